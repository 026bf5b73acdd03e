"""Random states, and draws that stay the same when their parameters change by rounding.

A fit's last digits differ between processors. One seed gives the same draws on all of them only if
the draws are a continuous function of the fit.
"""

from typing import TypeAlias

import numpy as np
from scipy import special

from skglz._typing import Array, Value

#: What a ``random_state`` argument may be.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

#: Below this, an eigenvalue of a correlation matrix may be mostly rounding error.
_SMALL_EIGENVALUE = 1e-10
#: A sampler's parameter keeps this many bits: about nine digits, far more than any draws can show.
_PARAMETER_BITS = 30


def generator(random_state: Seed) -> np.random.Generator:
    """Make a generator from a seed, a generator or a legacy RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)


def without_last_digits(parameter: Value) -> Array:
    """Round a parameter for one of NumPy's samplers, so that its last digits do not count.

    The samplers change their method at round values, such as a Poisson mean of 10 or a chance of
    one half. A fit to round data lands on these, on either side by rounding.
    """
    mantissa, exponent = np.frexp(parameter)
    leading_bits = np.round(np.ldexp(mantissa, _PARAMETER_BITS))
    return np.ldexp(leading_bits, exponent - _PARAMETER_BITS)


def steady_gamma_shape(shape: Value) -> Array:
    """Set a shape for NumPy's gamma sampler to exactly 1 where it is 1 but for rounding.

    That sampler has one method for shapes below 1, one for 1 itself, and one for those above.
    """
    return np.where(without_last_digits(shape) == 1, 1.0, shape)


def covariance_root(covariance: Array, scale: Array) -> Array:
    """A matrix R with ``R @ R.T == covariance``, which is a continuous function of the covariance.

    It is the symmetric root in units of ``scale``, the variables' typical errors. Unlike the
    eigenvectors that it is made of, it has no arbitrary signs or rotations, and unlike Cholesky's
    factor it exists for a singular covariance.
    """
    unit = np.where(scale > 0, scale, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / unit / unit[:, None])
    # A square root would turn an error of 1e-16 into 1e-8, so a straight line replaces it near 0.
    roots = eigenvalues.clip(0) / np.sqrt(eigenvalues.clip(_SMALL_EIGENVALUE))
    return scale[:, None] * ((eigenvectors * roots) @ eigenvectors.T)


def independent_gammas(rng: np.random.Generator, shape: Array) -> Array:
    """Standard gamma draws, each of which depends on its own shape and on no other.

    NumPy's sampler tries again after a rejection, so one changed decision shifts all later draws.
    Here each draw has one try of Marsaglia and Tsang's method, which succeeds at least 95% of the
    time, and otherwise inverts the distribution function.

    For a shape a, with d = a - 1/3, a standard normal z and v = (1 + z / sqrt(9d))³, that method
    accepts the draw dv with probability exp(z²/2 + d(ln v + 1 - v)) (Marsaglia and Tsang 2000).
    """
    normal = rng.standard_normal(len(shape))
    for_test, for_inversion, for_shrinking = rng.random((3, len(shape)))

    # The method needs a shape of at least 1, so it draws with shape + 1.
    d = shape + 2 / 3
    step = normal / np.sqrt(9 * d)
    draws = d * (1 + step) ** 3
    with np.errstate(divide="ignore", invalid="ignore"):
        log_chance = normal**2 / 2 + d * (3 * np.log1p(step) - step * (3 + step * (3 + step)))
        rejected = ~(np.log(for_test) < log_chance)
        draws[rejected] = special.gammaincinv(shape[rejected] + 1, for_inversion[rejected])
        # A gamma of shape a + 1, times a uniform to the power 1 / a, is a gamma of shape a.
        return draws * for_shrinking ** (1 / shape)
