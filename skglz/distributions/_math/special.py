"""Special functions of arrays or jets, in forms that do not cancel near their limits."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._math.jet import Jet, overwrite, trigamma, unary, value_of

LOG_TWO_PI = float(np.log(2 * np.pi))


def power_of(x: Value, exponent: Value) -> Value:
    """``x**exponent``; the plain number 1 when the exponent is 0, which saves work downstream."""
    if not isinstance(exponent, Jet) and np.ndim(exponent) == 0 and exponent in (0, 1):
        return x if exponent else 1.0
    return np.power(x, exponent)


def _horner(x: Array, coefficients: Array) -> Array:
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def _near_and_far(
    x: Value, radius: float, series: Array, formula: Callable[[Array, bool], list[Array]]
) -> Value:
    """A function from its power series within ``radius`` of 0, and from ``formula`` beyond.

    ``formula(x, derivatives)`` lists the value and, if asked, its two derivatives.
    """
    derivatives = isinstance(x, Jet)
    shape = np.shape(value_of(x))
    flat = np.ravel(value_of(x)).astype(float, copy=False)
    near = np.flatnonzero(np.abs(flat) < radius)
    if len(near) == len(flat):
        parts = [np.empty_like(flat) for _ in range(3 if derivatives else 1)]
    else:
        with np.errstate(all="ignore"):
            parts = formula(flat, derivatives)
    if len(near):
        small = flat[near]
        for order, part in enumerate(parts):
            part[near] = _horner(small, polynomial.polyder(series, order))
    parts = [part.reshape(shape)[()] for part in parts]
    return unary(x, *parts) if derivatives else parts[0]


def _even(coefficients: Array) -> Array:
    """The coefficients of a series in x, given those of the same series in x**2."""
    return np.kron(coefficients, [1.0, 0.0])[:-1]


_EXPREL = 1 / special.factorial(np.arange(1, 10))
_LOG1P_RATIO = (-1.0) ** np.arange(9) / np.arange(1, 10)
_K = np.arange(1, 17)
_LOG_SINC = _even(np.r_[0.0, -special.zeta(2 * _K) / (_K * np.pi ** (2.0 * _K))])
_STIRLING = np.r_[0.0, _even(special.bernoulli(12)[2::2] / (2 * _K[:6] * (2 * _K[:6] - 1)))]


def exprel(x: Value) -> Value:
    """(exp(x) - 1) / x."""

    def formula(x: Array, derivatives: bool) -> list[Array]:
        value = np.expm1(x) / x
        if not derivatives:
            return [value]
        exp = np.exp(x)
        slope = (exp - value) / x
        return [value, slope, (exp - 2 * slope) / x]

    return _near_and_far(x, 0.03, _EXPREL, formula)


def log1p_ratio(x: Value) -> Value:
    """ln(1 + x) / x."""

    def formula(x: Array, derivatives: bool) -> list[Array]:
        value = np.log1p(x) / x
        if not derivatives:
            return [value]
        inverse = 1 / (1 + x)
        slope = (inverse - value) / x
        return [value, slope, -(inverse * inverse + 2 * slope) / x]

    return _near_and_far(x, 0.005, _LOG1P_RATIO, formula)


def log_sinc(x: Value) -> Value:
    """ln(sin(x) / x)."""

    def formula(x: Array, derivatives: bool) -> list[Array]:
        value = np.log(np.sin(x) / x)
        return [value, 1 / np.tan(x) - 1 / x, x**-2 - np.sin(x) ** -2] if derivatives else [value]

    return _near_and_far(x, 0.8, _LOG_SINC, formula)


def stirling_error(reciprocal: Value) -> Value:
    """ln n! less Stirling's (n + 1/2) ln n - n + ln(2 pi)/2, as a function of 1/n."""

    def formula(reciprocal: Array, derivatives: bool) -> list[Array]:
        n, log_n = 1 / reciprocal, -np.log(reciprocal)
        value = special.gammaln(n + 1) - (n + 0.5) * log_n + n - LOG_TWO_PI / 2
        if not derivatives:
            return [value]
        first = n * (special.digamma(n + 1) - log_n) - 0.5
        second = n * (n * trigamma(n + 1) - 1) + 0.5
        return [value, -n * first, n * n * (2 * first + second)]

    return _near_and_far(reciprocal, 1 / 15, _STIRLING, formula)


def exp_remainder(x: Value) -> Value:
    """exp(x) - 1 - x: half the gamma deviance of the ratio exp(x)."""
    slope = np.expm1(value_of(x))
    value = slope - value_of(x)
    return unary(x, value, slope, slope + 1) if isinstance(x, Jet) else value


def minus_exp(x: Value) -> Value:
    """-exp(x), in one step of the chain rule instead of two."""
    value = -np.exp(value_of(x))
    return unary(x, value, value, value) if isinstance(x, Jet) else value


def incomplete_gamma(shape: Value, x: Value, upper: bool) -> Array:
    """The regularised incomplete gamma function, or with ``upper`` its complement.

    SciPy cuts its series short in the left tail of a huge shape; there Temme's expansion is used.
    """
    shape, x = np.broadcast_arrays(shape, x)
    out = (special.gammaincc if upper else special.gammainc)(shape, x)
    far = (shape > 1e5) & (x < shape - 4 * np.sqrt(shape))
    if far.any():
        a = shape[far]
        d = (x[far] - a) / a
        eta = -np.sqrt(2 * (d - np.log1p(d)))
        series = 1 / d - 1 / eta + (eta**-3 - d**-3 - d**-2 - 1 / (12 * d)) / a
        density = np.exp(-a * eta**2 / 2) / np.sqrt(2 * np.pi * a)
        below = special.ndtr(eta * np.sqrt(a)) - density * series
        out[far] = 1 - below if upper else below
    return out


def log_poisson(count: Value, log_mean: Value) -> Value:
    """The Poisson log-probability of a real count > 0, accurate however large it is."""
    log_count = np.log(count)
    saturated = -0.5 * (LOG_TWO_PI + log_count) - stirling_error(np.divide(1.0, count))
    return saturated - count * exp_remainder(log_mean - log_count)


def nan_unless(x: Value, condition: Value) -> Value:
    """``x``, with NaN on the rows whose parameters fail the condition."""
    return x if np.all(condition) else x + np.where(condition, 0.0, np.nan)


def on_support(support: Array, log_density: Value) -> Value:
    """``log_density``, with minus infinity on the rows outside the support."""
    if np.all(support):
        return log_density
    return overwrite(len(support), log_density, ~support, -np.inf)
