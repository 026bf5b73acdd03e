"""Special functions, in forms that do not lose their digits to cancellation near their limits.

Most take an array or a jet, which is an array that carries its derivatives (see `jet`).
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._math.jet import Jet, overwrite, trigamma, unary, value_of

LOG_TWO_PI = float(np.log(2 * np.pi))

#: `exprel` uses its series below this size of x, where the formula's derivatives cancel.
_EXPREL_RADIUS = 0.03
#: `log1p_ratio` uses its series below this size of x, where the formula's derivatives cancel.
_LOG1P_RATIO_RADIUS = 0.005
#: `log_sinc` uses its series below this size of x, where the formula cancels.
_LOG_SINC_RADIUS = 0.8
#: `stirling_error` uses Stirling's series where 1/n is below this, since the formula cancels there.
_STIRLING_RADIUS = 1 / 15
#: Above this shape, SciPy's incomplete gamma function is inaccurate in the left tail.
_HUGE_GAMMA_SHAPE = 1e5
#: That left tail begins this many standard deviations below the mean.
_LEFT_TAIL_DEVIATIONS = 4


def power_of(x: Value, exponent: Value) -> Value:
    """``x**exponent``; the plain number 1 when the exponent is 0, which saves work downstream."""
    is_plain_number = not isinstance(exponent, Jet) and np.ndim(exponent) == 0
    if is_plain_number and exponent in (0, 1):
        return x if exponent == 1 else 1.0
    return np.power(x, exponent)


def _horner(x: Array, coefficients: Array) -> Array:
    """Evaluate a polynomial, whose constant term comes first, by Horner's rule in place."""
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def _series_or_formula(
    x: Value, radius: float, series: Array, formula: Callable[[Array, bool], list[Array]]
) -> Value:
    """Evaluate a function by its power series within ``radius`` of 0, and by ``formula`` beyond.

    ``formula(x, with_derivatives)`` lists the value and, if asked, its first two derivatives.
    """
    with_derivatives = isinstance(x, Jet)
    shape = np.shape(value_of(x))
    flat = np.ravel(value_of(x)).astype(float, copy=False)
    near_zero = np.flatnonzero(np.abs(flat) < radius)
    if len(near_zero) == len(flat):
        n_orders = 3 if with_derivatives else 1
        by_order = [np.empty_like(flat) for _ in range(n_orders)]
    else:
        with np.errstate(all="ignore"):
            by_order = formula(flat, with_derivatives)
    if len(near_zero):
        small_x = flat[near_zero]
        for order, derivative in enumerate(by_order):
            derivative[near_zero] = _horner(small_x, polynomial.polyder(series, order))
    by_order = [derivative.reshape(shape)[()] for derivative in by_order]
    return unary(x, *by_order) if with_derivatives else by_order[0]


def _in_even_powers(coefficients: Array) -> Array:
    """Turn the coefficients of a series in x² into those of the same series in x."""
    return np.kron(coefficients, [1.0, 0.0])[:-1]


def _log_sinc_series(n_terms: int) -> Array:
    """The coefficients of ln(sin(x) / x) = -Σ_k ζ(2k) x^2k / (k π^2k), for k from 1."""
    k = np.arange(1, n_terms + 1)
    coefficients = -special.zeta(2 * k) / (k * np.pi ** (2.0 * k))
    return _in_even_powers(np.r_[0.0, coefficients])


def _stirling_series(n_terms: int) -> Array:
    """The coefficients of Stirling's series Σ_k B_2k x^(2k-1) / (2k (2k - 1)), for k from 1."""
    k = np.arange(1, n_terms + 1)
    bernoulli_numbers = special.bernoulli(2 * n_terms)[2::2]
    return np.r_[0.0, _in_even_powers(bernoulli_numbers / (2 * k * (2 * k - 1)))]


#: The coefficients of (exp(x) - 1) / x = Σ_k x^k / (k + 1)!, for k from 0.
_EXPREL_SERIES = 1 / special.factorial(np.arange(1, 10))
#: The coefficients of ln(1 + x) / x = Σ_k (-x)^k / (k + 1), for k from 0.
_LOG1P_RATIO_SERIES = (-1.0) ** np.arange(9) / np.arange(1, 10)
#: The coefficients of ln(sin(x) / x) in powers of x, for use within `_LOG_SINC_RADIUS`.
_LOG_SINC_SERIES = _log_sinc_series(n_terms=16)
#: The coefficients of Stirling's error in powers of 1/n, for use within `_STIRLING_RADIUS`.
_STIRLING_SERIES = _stirling_series(n_terms=6)


def exprel(x: Value) -> Value:
    """(exp(x) - 1) / x, which is 1 at 0."""

    def formula(x: Array, with_derivatives: bool) -> list[Array]:
        value = np.expm1(x) / x
        if not with_derivatives:
            return [value]
        exp = np.exp(x)
        slope = (exp - value) / x
        curvature = (exp - 2 * slope) / x
        return [value, slope, curvature]

    return _series_or_formula(x, _EXPREL_RADIUS, _EXPREL_SERIES, formula)


def log1p_ratio(x: Value) -> Value:
    """ln(1 + x) / x, which is 1 at 0."""

    def formula(x: Array, with_derivatives: bool) -> list[Array]:
        value = np.log1p(x) / x
        if not with_derivatives:
            return [value]
        inverse = 1 / (1 + x)
        slope = (inverse - value) / x
        curvature = -(inverse * inverse + 2 * slope) / x
        return [value, slope, curvature]

    return _series_or_formula(x, _LOG1P_RATIO_RADIUS, _LOG1P_RATIO_SERIES, formula)


def log_sinc(x: Value) -> Value:
    """ln(sin(x) / x), which is 0 at 0."""

    def formula(x: Array, with_derivatives: bool) -> list[Array]:
        value = np.log(np.sin(x) / x)
        if not with_derivatives:
            return [value]
        slope = 1 / np.tan(x) - 1 / x
        curvature = x**-2 - np.sin(x) ** -2
        return [value, slope, curvature]

    return _series_or_formula(x, _LOG_SINC_RADIUS, _LOG_SINC_SERIES, formula)


def stirling_error(reciprocal: Value) -> Value:
    """The error δ(n) of Stirling's formula, as a function of 1/n so that n may be infinite.

    It is defined by ln n! = (n + 1/2) ln n - n + ln(2π) / 2 + δ(n).
    """

    def formula(reciprocal: Array, with_derivatives: bool) -> list[Array]:
        n = 1 / reciprocal
        log_n = -np.log(reciprocal)
        value = special.gammaln(n + 1) - (n + 0.5) * log_n + n - LOG_TWO_PI / 2
        if not with_derivatives:
            return [value]
        # These are n δ'(n) and n² δ''(n). The chain rule turns them into derivatives in 1/n.
        first = n * (special.digamma(n + 1) - log_n) - 0.5
        second = n * (n * trigamma(n + 1) - 1) + 0.5
        return [value, -n * first, n * n * (2 * first + second)]

    return _series_or_formula(reciprocal, _STIRLING_RADIUS, _STIRLING_SERIES, formula)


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
    """The regularised incomplete gamma function P(shape, x), or with ``upper`` its complement.

    SciPy cuts its series short in the left tail of a huge shape; there Temme's expansion is used.
    """
    shape, x = np.broadcast_arrays(shape, x)
    scipy_function = special.gammaincc if upper else special.gammainc
    probability = scipy_function(shape, x)
    is_far_left = (shape > _HUGE_GAMMA_SHAPE) & (x < shape - _LEFT_TAIL_DEVIATIONS * np.sqrt(shape))
    if is_far_left.any():
        below = _temme_left_tail(shape[is_far_left], x[is_far_left])
        probability[is_far_left] = 1 - below if upper else below
    return probability


def _temme_left_tail(a: Array, x: Array) -> Array:
    """The incomplete gamma function P(a, x) for x < a, by two terms of Temme's uniform expansion.

    With d = x/a - 1, η = -√(2 (d - ln(1 + d))) and the normal distribution function Φ,

        P  = Φ(η √a) - exp(-a η² / 2) / √(2π a) (c0 + c1 / a),
        c0 = 1/d - 1/η,   c1 = 1/η³ - 1/d³ - 1/d² - 1/(12 d).
    """
    d = (x - a) / a
    eta = -np.sqrt(2 * (d - np.log1p(d)))
    c0 = 1 / d - 1 / eta
    c1 = eta**-3 - d**-3 - d**-2 - 1 / (12 * d)
    density = np.exp(-a * eta**2 / 2) / np.sqrt(2 * np.pi * a)
    return special.ndtr(eta * np.sqrt(a)) - density * (c0 + c1 / a)


def log_poisson(count: Value, log_mean: Value) -> Value:
    """The Poisson log-probability of a real count n > 0, accurate however large n is.

    With the mean m and Stirling's error δ, n ln m - m - ln n! is the value at m = n less half the
    deviance. Neither part has large terms that cancel:

        -ln(2π n) / 2 - δ(n) - n (m/n - 1 - ln(m/n)).
    """
    log_count = np.log(count)
    saturated = -0.5 * (LOG_TWO_PI + log_count) - stirling_error(np.divide(1.0, count))
    return saturated - count * exp_remainder(log_mean - log_count)


def nan_unless(x: Value, condition: Value) -> Value:
    """``x``, with NaN on the rows whose parameters fail the condition."""
    return x if np.all(condition) else x + np.where(condition, 0.0, np.nan)


def on_support(support: Array, log_density: Value) -> Value:
    """``log_density``, with minus infinity on the rows where the mask ``support`` is False."""
    if np.all(support):
        return log_density
    return overwrite(len(support), log_density, ~support, -np.inf)
