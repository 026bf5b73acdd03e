"""Logarithms of upper tails, of arrays or jets, that stay exact where the tail underflows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from skglz._typing import Array, Value
from skglz.distributions._math.jet import Jet, lift, unary, value_of
from skglz.distributions._math.special import LOG_TWO_PI, exp_remainder, stirling_error

#: An integrand is followed until it is this far below its peak, in logs.
DEPTH = 36.0
_NODES, _WEIGHTS = special.roots_sh_legendre(40)
#: The most rows whose nodes are held at once.
_CHUNK = 2048


def _normal_hazard(z: Array) -> tuple[Array, Array, Array]:
    """The standard normal's hazard h, its excess h - z, and 1 less its slope."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    excess = hazard - z
    bend = 1 - hazard * excess
    if (far := z > 8).any():  # Laplace's continued fraction, as both differences cancel
        rest = np.zeros(np.count_nonzero(far))
        for k in range(20, 1, -1):
            rest = k / (z[far] + rest)
        excess[far] = 1 / (z[far] + rest)
        bend[far] = excess[far] * (rest - excess[far])
    return hazard, excess, bend


def log_normal_tail(z: Value) -> Value:
    """ln P(Z > z) for a standard normal Z."""
    value = special.log_ndtr(-value_of(z))
    if not isinstance(z, Jet):
        return value
    hazard, excess, _ = _normal_hazard(z.value)
    return unary(z, value, -hazard, -hazard * excess)


def log_mills_ratio(z: Value) -> Value:
    """ln of the standard normal's upper tail over its density."""
    x = value_of(z)
    hazard, excess, bend = _normal_hazard(x)
    with np.errstate(divide="ignore"):
        value = np.where(x > 0, -np.log(hazard), special.log_ndtr(-x) + (x * x + LOG_TWO_PI) / 2)
    return unary(z, value, -excess, bend) if isinstance(z, Jet) else value


def log_laplace_tail(z: Value) -> Value:
    """ln P(Z > z) for the density exp(-abs(z)) / 2."""
    x = value_of(z)
    below = np.exp(np.minimum(x, 0)) / 2
    value, hazard = np.log1p(-below) - np.maximum(x, 0), below / (1 - below)
    if not isinstance(z, Jet):
        return value
    return unary(z, value, -hazard, np.where(x < 0, -hazard * (1 + hazard), 0.0))


class _Bowl(NamedTuple):
    """A convex function that is least at 0, with its slope.

    ``ends(peak, rise)`` lie on either side of the peak, where it has risen by at least that.
    """

    height: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    ends: Callable[[Array, Array], tuple[Array, Array]]


def _moments(bowl: _Bowl, shape: Value, start: Array) -> Array:
    """`_log_integral`, and the mean and variance of the bowl's height under its integrand."""
    a, peak = np.broadcast_to(shape, start.shape), np.maximum(start, 0)
    (left, right), least = bowl.ends(peak, DEPTH / a), bowl.height(peak)
    sums = np.zeros((3, len(start)))
    for end in (np.maximum(left, start), right):
        needed = np.flatnonzero(end != peak)
        for rows in np.split(needed, range(_CHUNK, len(needed), _CHUNK)):
            width = end[rows] - peak[rows]
            rise = bowl.height(peak[rows] + np.multiply.outer(_NODES, width)) - least[rows]
            terms = np.exp(-a[rows] * rise)
            for total in sums:
                total[rows] += np.abs(width) * (_WEIGHTS @ terms)
                terms *= rise
    mean, square = sums[1:] / sums[0]
    return np.array([np.log(sums[0]) - a * least, least + mean, square - mean * mean])


def _shared_moments(bowl: _Bowl, shape: float, start: Array) -> Array:
    """The same for one shape: from a spline as exact as the quadrature, where that saves work."""
    step = 0.01 / np.sqrt(np.maximum(shape, 1.0))
    if not (n_knots := np.ptp(start) / step + 12) < len(start) / 2:
        return _moments(bowl, shape, start)
    knots = start.min() + step * (np.arange(int(n_knots)) - 5)
    if not np.isfinite(known := _moments(bowl, shape, knots)).all():
        return _moments(bowl, shape, start)
    # SciPy looks for each point's interval from the last one's, so order pays.
    order, out = np.argsort(start), np.empty((3, len(start)))
    out[:, order] = make_interp_spline(knots, known, k=5, axis=1)(start[order])
    return out


def _log_integral(bowl: _Bowl, shape: Value, start: Value) -> Value:
    """ln of the integral of exp(-shape * height(v)) over v > start.

    Its derivatives in the shape, which no special function gives, are moments of the height.
    """
    a, v = value_of(shape), value_of(start)
    value, mean, variance = (_moments if np.ndim(a) else _shared_moments)(bowl, a, v)
    if not (isinstance(shape, Jet) or isinstance(start, Jet)):
        return value
    height = bowl.height(v)
    hazard = np.exp(-a * height - value)
    second = {
        (0, 0): variance,
        (0, 1): hazard * (height - mean),
        (1, 1): hazard * (a * bowl.slope(v) - hazard),
    }
    return lift([shape, start], value, [-mean, -hazard], second)


def _gamma_ends(peak: Array, rise: Array) -> tuple[Array, Array]:
    reach = rise + np.sqrt(2 * rise)
    with np.errstate(divide="ignore"):
        return -reach, peak + np.log1p(np.minimum(reach, rise / np.expm1(peak)))


def log_gamma_peak(cv2: Value) -> Value:
    """The log-density at 1 of the gamma with mean 1 and variance cv2."""
    return -0.5 * (np.log(cv2) + LOG_TWO_PI) - stirling_error(cv2)


def log_gamma_tail(log_x: Value, cv2: Value) -> Value:
    """ln P(X > x) for the gamma with mean 1 and variance cv2."""
    integral = _log_integral(_Bowl(exp_remainder, np.expm1, _gamma_ends), 1 / cv2, log_x)
    return log_gamma_peak(cv2) + integral


def _log_cosh(v: Array) -> Array:
    return np.logaddexp(v, -v) - np.log(2)


def _student_ends(peak: Array, rise: Array) -> tuple[Array, Array]:
    def inverse(height: Array) -> Array:
        return height + np.log1p(np.sqrt(-np.expm1(-2 * height)))

    return -inverse(rise), inverse(_log_cosh(peak) + rise)


def log_student_integral(z: Value, df: Value) -> Value:
    """ln of the integral of (1 + t**2 / df)**(-(df + 1) / 2) over t > z."""
    start = np.arcsinh(z / np.sqrt(df))
    return 0.5 * np.log(df) + _log_integral(_Bowl(_log_cosh, np.tanh, _student_ends), df, start)
