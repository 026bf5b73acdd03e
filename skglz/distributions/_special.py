"""Special functions of arrays or jets, in forms that do not cancel near their limits."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._jet import Jet, lift, overwrite, subset, trigamma, unary, value_of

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


def log_poisson_count(count: Array, mean: Value) -> Value:
    """The Poisson log-probability of any real count, zero included."""
    rows = np.flatnonzero(count != 0)
    positive = log_poisson(count[rows], np.log(subset(mean, rows)))
    log_probability = overwrite(len(count), -valid(mean, value_of(mean) >= 0), rows, positive)
    return within(count >= 0, log_probability)


def log_binomial(successes: Array, failures: Array, chance: Value) -> Value:
    """The binomial log-probability, as that of two Poisson counts given their sum."""
    trials = successes + failures
    joint = log_poisson_count(successes, trials * chance)
    joint = joint + log_poisson_count(failures, trials * (1 - chance))
    return within((successes >= 0) & (failures >= 0), joint - log_poisson(trials, np.log(trials)))


def log_negative_binomial(count: Array, log_mean: Value, log_contagion: Value) -> Value:
    """The log-probability of a count of variance mean + contagion mean**2.

    A positive count's is written as a Poisson's and a remainder that vanishes with the contagion.
    """
    rows = np.flatnonzero(count != 0)
    n, log_m, k = count[rows], subset(log_mean, rows), np.exp(subset(log_contagion, rows))
    m = np.exp(log_m)
    log_grown, odds = np.log1p(k * n), k * m
    residual = (n - m) / (1 + odds)
    log_probability = (
        log_poisson(n, log_m + log_grown - np.log1p(odds))
        + residual * (log1p_ratio(k * residual) - 1)
        + (stirling_error(k / (1 + k * n)) - stirling_error(k) - 0.5 * log_grown)
    )
    if len(rows) < len(count):
        zero = _log_no_claims(log_mean, log_contagion)
        log_probability = overwrite(len(count), zero, rows, log_probability)
    return within(count >= 0, log_probability)


def _log_no_claims(log_mean: Value, log_contagion: Value) -> Value:
    """-ln(1 + contagion mean) / contagion. Most policies take this branch, so it is one step."""
    mean = np.exp(value_of(log_mean))
    odds = mean * np.exp(value_of(log_contagion))
    value = -mean * np.where(odds == 0, 1.0, np.log1p(odds) / odds)
    if not (isinstance(log_mean, Jet) or isinstance(log_contagion, Jet)):
        return value
    damping = 1 / (1 + odds)
    by_mean = -mean * damping
    by_contagion, twice_by_mean = by_mean - value, by_mean * damping
    mixed = -odds * twice_by_mean
    second = {(0, 0): twice_by_mean, (0, 1): mixed, (1, 1): mixed - by_contagion}
    return lift([log_mean, log_contagion], value, [by_mean, by_contagion], second)


def log_student_t(square: Value, df: Value) -> Value:
    """The standard t log-density, given the square of its argument."""
    stirling = stirling_error(2 / (df + 1)) - stirling_error(2 / df)
    constant = 0.5 * (log1p_ratio(1 / df) - 1 - LOG_TWO_PI) + stirling
    return constant - (df + 1) / 2 * np.log1p(square / df)


def valid(x: Value, condition: Value) -> Value:
    """``x``, with NaN on the rows whose parameters fail the condition."""
    return x if np.all(condition) else x + np.where(condition, 0.0, np.nan)


def within(support: Array, log_density: Value) -> Value:
    """``log_density``, with minus infinity on the rows outside the support."""
    if np.all(support):
        return log_density
    return overwrite(len(support), log_density, ~support, -np.inf)
