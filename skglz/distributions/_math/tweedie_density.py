"""The Tweedie log-density for a variance power p > 1, with its derivatives.

With the mean μ, the dispersion φ (already divided by the weight) and the unit deviance d, a
positive y has the density

    exp(G(ξ, p) - d(y, μ) / (2 φ)) / y,   where ξ = φ y^(p-2).

The "peak" G is the log-density at y = μ = 1 for the dispersion ξ. It has no closed form, and is
computed in one of two ways:

- For p < 2, y is the total of a Poisson number of gamma claims, of which λ = 1 / (ξ (2 - p)) are
  expected. If λ is small, G is a series over the number of claims (`_peak_by_series`).
- Otherwise G is Zolotarev's integral for a stable law (`_peak_by_integral`). That is analytic in
  p, so it serves on both sides of 2.

Both have the form ln Σ_j exp(a_j + b_j x), where only x differs between rows of similar ξ. So those
rows share a and b, and the derivatives are moments of the terms (`_log_sum_exp`).

Any parameter may be a jet, which is an array that carries its first two derivatives.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._math.jet import Jet, lift, merge, overwrite, subset, value_of
from skglz.distributions._math.special import (
    LOG_TWO_PI,
    exp_remainder,
    exprel,
    log1p_ratio,
    log_sinc,
    minus_exp,
    on_support,
    stirling_error,
)

#: Terms that are this far below the largest, in logs, are lost in rounding and are left out.
_DEPTH = 40.0
#: The integral's nodes run until its exponent c(u) / ξ reaches this, a little beyond that depth.
_INTEGRAL_DEPTH = 1.1 * _DEPTH
#: Below power 2 the integral is used only if what it leaves out is this far below it, in logs.
_NEXT_SADDLE_DEPTH = 1.5 * _DEPTH
#: Rows share the integral's nodes if their ln ξ lie in one band of this width. Below power 2, the
#: band's top also decides between the integral and the series.
_BAND_WIDTH = 2.0
#: The integral's step is at most this many standard deviations of the integrand's peak.
_STEP_IN_DEVIATIONS = 0.6
#: Nor is the step longer than this, or above power 2 than this over p - 1.
_LONGEST_STEP = 0.1
#: The search for the integrand's end starts with this many nodes, and doubles them.
_FIRST_N_NODES = 64
#: From this angle u on, its sine comes from π - u, which keeps its digits as u nears π.
_LARGE_ANGLE = 2
#: The density is NaN if ln ξ is this large in size, since exp(ln ξ) would be near overflow.
_LARGEST_LOG_XI = 600
#: The density is NaN from this power on.
_LARGEST_POWER = 1e3
#: A term counts as at least this, in logs relative to the largest, because underflow is slow.
_LOWEST_LOG_TERM = -600.0
#: The terms of at most this many rows are held in memory at once.
_MAX_ROWS_AT_ONCE = 4096

#: Some rows, as positions or as a mask, and their values of G.
_Piece = tuple[Array, Value]


def log_tweedie(y: Array, log_mean: Value, log_dispersion: Value, power: Value) -> Value:
    """The Tweedie log-density for a power above 1, and a dispersion divided by the weight.

    Below power 2, a zero has the log-probability -μ^(2-p) / (φ (2 - p)).
    """
    rows = np.flatnonzero(y > 0)
    of_positive = _log_density_of_positive(
        y[rows], subset(log_mean, rows), subset(log_dispersion, rows), subset(power, rows)
    )
    if len(rows) == len(y):
        return of_positive
    of_zero = minus_exp((2 - power) * log_mean - (log_dispersion + np.log(2 - power)))
    is_possible = (y > 0) | ((y == 0) & (value_of(power) < 2))
    return on_support(is_possible, overwrite(len(y), of_zero, rows, of_positive))


def _log_density_of_positive(
    y: Array, log_mean: Value, log_dispersion: Value, power: Value
) -> Value:
    """G - d(y, μ) / (2 φ) - ln y, by way of d(y, μ) / φ = d(1, μ / y) / ξ."""
    log_y = np.log(y)
    log_xi = log_dispersion + (power - 2) * log_y
    half_scaled_deviance = half_deviance_of_one(log_mean - log_y, power) * np.exp(-log_xi)
    return _peak(log_xi, power) - half_scaled_deviance - log_y


def half_deviance_of_one(log_mean: Value, power: Value) -> Value:
    """Half the unit deviance of y = 1, in a form that is smooth through powers 1 and 2.

    It is (μ^(2-p) - 1) / (2 - p) - (μ^(1-p) - 1) / (1 - p).
    """
    return log_mean * (exprel((2 - power) * log_mean) - exprel((1 - power) * log_mean))


# Sorting the rows into groups that share their terms


def _groups(keys: Array) -> Iterator[tuple[float, Array]]:
    """Yield each distinct key with its rows. Rows whose key is NaN are left out."""
    n_with_key = np.count_nonzero(~np.isnan(keys))
    order = np.argsort(keys)[:n_with_key]  # NaN sorts last.
    if not len(order):
        return
    boundaries = np.flatnonzero(np.diff(keys[order])) + 1
    for rows in np.split(order, boundaries):
        yield keys[rows[0]], rows


def _peak(log_xi: Value, power: Value) -> Value:
    """G for each row; NaN where the parameters are invalid."""
    log_xi_value = value_of(log_xi)
    p = value_of(power)
    is_valid = (np.abs(log_xi_value) < _LARGEST_LOG_XI) & (p > 1) & (p < _LARGEST_POWER)
    pieces: list[_Piece] = [(~is_valid, np.nan)]
    if np.ndim(p):
        for shared_power, rows in _groups(np.where(is_valid, p, np.nan)):
            pieces.append((rows, _peak_at_shared_power(log_xi[rows], power[rows], shared_power)))
    elif is_valid.any():
        top_of_band = np.ceil(log_xi_value / _BAND_WIDTH) * _BAND_WIDTH
        needs_series = is_valid & (top_of_band > _largest_log_xi_for_integral(p))
        for top, rows in _groups(np.where(is_valid & ~needs_series, top_of_band, np.nan)):
            pieces.append((rows, _peak_by_integral(log_xi[rows], power, top)))
        if needs_series.any():
            for fewest, most, rows in _bands_of_expected_claims(log_xi_value, p, needs_series):
                pieces.append((rows, _peak_by_series(log_xi[rows], power, fewest, most)))
    return merge(len(log_xi_value), *pieces)


def _peak_at_shared_power(log_xi: Value, power: Value, shared_power: float) -> Value:
    """G for rows whose powers have one value, though the powers' derivatives may differ by row."""
    if not isinstance(power, Jet):
        return _peak(log_xi, shared_power)
    peak = _peak(Jet.variable(value_of(log_xi), 0), Jet.variable(shared_power, 1))
    return lift([log_xi, power], peak.value, [peak.first[0], peak.first[1]], peak.second)


def _largest_log_xi_for_integral(p: float) -> float:
    """The largest ln ξ at which the integral is the whole density, to within rounding.

    Below power 2, the integral is the part from one saddle point. That from the next is smaller by
    the factor exp(-2 sin²(π (p - 1)) / (ξ (p - 1) (2 - p))). The angle is capped at π/4 here.
    """
    if p >= 2:
        return np.inf
    next_saddle = 2 * np.sin(np.pi * min(p - 1, 0.25)) ** 2
    return np.log(next_saddle / (_NEXT_SADDLE_DEPTH * (p - 1) * (2 - p)))


def _bands_of_expected_claims(
    log_xi: Array, p: float, is_wanted: Array
) -> Iterator[tuple[float, float, Array]]:
    """Group the wanted rows by their expected claims λ; yield a band's two ends and its rows.

    The bands are even in √λ, because on that scale the claim count has a constant spread.
    """
    band_width = max(2 * np.sqrt(p - 1), 1.0)
    position = np.sqrt(np.exp(-log_xi) / (2 - p)) / band_width
    # Most policies expect far less than one claim and need few terms, so the first band is halved.
    band_start = np.where(position < 1, np.floor(2 * position) / 2, np.floor(position))
    for start, rows in _groups(np.where(is_wanted, band_start, np.nan)):
        end = start + (1 if start >= 1 else 0.5)
        yield np.square(band_width * start), np.square(band_width * end), rows


# The series over the number of claims


def _peak_by_series(log_xi: Value, power: Value, fewest: float, most: float) -> Value:
    """G by the series, for rows whose expected claims λ lie between ``fewest`` and ``most``.

    Term n is the Poisson probability of n claims, times the gamma density of their total at 1.
    With the claims' shape α = (2 - p) / (p - 1), Stirling's error δ and R(x) = exp(x) - 1 - x,

        ln term(n) = ln(α) / 2 - n R(ln(λ / n)) / (p - 1) - δ(n α) - δ(n) - ln 2π.

    If λ is exp(x) times the band's centre c, that is its value at λ = c plus

        x (n - c) / (p - 1) - c R(x) / (p - 1).
    """
    at_centre, slopes = _series_terms(float(value_of(power)), fewest, most, isinstance(power, Jet))
    centre = (fewest + most) / 2
    x = -log_xi - np.log((2 - power) * centre)
    return _log_sum_exp(at_centre, slopes, x, power) - exp_remainder(x) * (centre / (power - 1))


@lru_cache(maxsize=256)
def _series_terms(
    power: float, fewest: float, most: float, with_derivatives: bool
) -> tuple[Value, Value]:
    """The series' log-terms at the centre of a band of expected claims, and their slopes in x.

    The formulas are in `_peak_by_series`. With derivatives, both results are jets in the power.
    """
    # The terms fall like a Poisson's probabilities to the power 1 / (p - 1), so bounds on the
    # Poisson's two tails say which counts matter anywhere in the band.
    depth = _DEPTH * (power - 1)
    first_count = max(np.floor(fewest - np.sqrt(2 * depth * fewest)) - 1, 1)
    last_count = most + depth / 3 + np.sqrt(depth * (depth / 9 + 2 * most)) + 3
    n = np.arange(first_count, last_count)
    centre = (fewest + most) / 2

    p = Jet.variable(power, 0) if with_derivatives else power
    alpha = (2 - p) / (p - 1)
    at_centre = (
        0.5 * np.log(alpha)
        - n * exp_remainder(np.log(centre / n)) / (p - 1)
        - stirling_error(1 / (n * alpha))
        - (stirling_error(1 / n) + LOG_TWO_PI)
    )
    slopes = (n - centre) / (p - 1)

    # The upper bound is loose, so drop the last terms that are negligible even at the band's top.
    at_top = value_of(at_centre) + value_of(slopes) * np.log(most / centre)
    n_terms = np.flatnonzero(at_top > at_top.max() - _DEPTH)[-1] + 1
    return at_centre[:n_terms], slopes[:n_terms]


# Zolotarev's integral


def _peak_by_integral(log_xi: Value, power: Value, top: float) -> Value:
    """G by Zolotarev's integral, for rows whose ln ξ lie in the band that ends at ``top``.

        exp(G) = ∫ B(u) exp(-c(u) / ξ) du / (π (p - 1) ξ)   over 0 < u < π,

    with the B and c of `_zolotarev`. The midpoint rule in v, where u = π tanh(v), converges
    geometrically.
    """
    intercepts, slopes = _integral_terms(float(value_of(power)), top, isinstance(power, Jet))
    return _log_sum_exp(intercepts, slopes, np.exp(top - log_xi), power) - log_xi


@lru_cache(maxsize=256)
def _integral_terms(power: float, top: float, with_derivatives: bool) -> tuple[Value, Value]:
    """Return a and b, such that the midpoint rule's terms are exp(a + b exp(top) / ξ).

    They serve every ln ξ in the band that ends at ``top``. With derivatives, they are jets in the
    power.
    """
    # Near 0 the integrand is a bell in v with the standard deviation (p - 1) √ξ / π. The step must
    # suit the band's narrowest bell, and the range its widest.
    largest_xi = np.exp(top)
    narrowest = (power - 1) * np.exp((top - _BAND_WIDTH) / 2) / np.pi
    step = 1 / np.hypot(1 / (_STEP_IN_DEVIATIONS * narrowest), max(power - 1, 1) / _LONGEST_STEP)

    n_nodes = _FIRST_N_NODES
    while True:
        v = step * (np.arange(n_nodes) + 0.5)
        _, c = _zolotarev(v, power)
        matters = c < _INTEGRAL_DEPTH * largest_xi
        if not matters.all():
            break
        n_nodes *= 2
    first_negligible = int(np.argmin(matters))
    v = v[: max(first_negligible, 1)]

    p = Jet.variable(power, 0) if with_derivatives else power
    log_b, c = _zolotarev(v, p)
    log_weight = np.log(4 * step) - 2 * np.logaddexp(v, -v)  # du / π = dv / cosh²(v)
    return log_b + log_weight - np.log(p - 1), -c / largest_xi


def _zolotarev(v: Array, p: Value) -> tuple[Value, Value]:
    """The functions ln B(u) and c(u) of Zolotarev's integrand, at u = π tanh(v).

    With sinc(u) = sin(u) / u, and the stable law's index a = (p - 2) / (p - 1),

        B(u) = sinc(a u)^(p-2) sinc((1 - a) u) / sinc(u)^(p-1),
        c(u) = (B(u) - 1) / ((p - 1) (p - 2)).

    To avoid 0/0 at p = 2 or u = 0, write sinc((1 - a) u) / sinc(u) = 1 + (p - 2) r. Then

        r = (1 - u cot u) sinc(a u) - (sinc(a u) - 1) - u (a u) sinc²(a u / 2) / 2,
        ln B / (p - 2) = ln sinc(a u) - ln sinc(u) + ln(1 + (p - 2) r) / (p - 2).
    """
    u = np.pi * np.tanh(v)
    pi_less_u = 2 * np.pi / (1 + np.exp(2 * v))
    is_small = u < _LARGE_ANGLE
    # The slope of ln sinc(u) is cot u - 1/u, so this jet also gives 1 - u cot u without cancelling.
    for_small_u = log_sinc(Jet.variable(u, 0))
    with np.errstate(all="ignore"):
        log_sinc_u = np.where(is_small, for_small_u.value, np.log(np.sin(pi_less_u) / u))
        one_less_u_cot_u = np.where(is_small, -u * for_small_u.first[0], 1 + u / np.tan(pi_less_u))
        au = (p - 2) / (p - 1) * u
        log_sinc_au = log_sinc(au)
        r = one_less_u_cot_u * np.exp(log_sinc_au) - np.expm1(log_sinc_au)
        r = r - 0.5 * u * au * np.exp(2 * log_sinc(au / 2))
        log_b_over_p_less_2 = log_sinc_au - log_sinc_u + r * log1p_ratio((p - 2) * r)
        log_b = (p - 2) * log_b_over_p_less_2
        c = log_b_over_p_less_2 * exprel(log_b) / (p - 1)
    return log_b, c


# The sum that both ways end in


def _log_sum_exp(intercepts: Value, slopes: Value, x: Value, power: Value) -> Value:
    """L = ln Σ_j exp(a_j + b_j x) for each row's x, with its derivatives in x and the power.

    The ``intercepts`` a and the ``slopes`` b depend on the power alone; primes are derivatives in
    that. With E for the mean over j, weighted by the terms,

        L_x  = E b,                 L_p  = E a' + x E b',
        L_xx = E b² - L_x²,         L_xp = E b' + E a'b + x E b'b - L_x L_p,
        L_pp = E (a'² + a'') + x E (2 a'b' + b'') + x² E b'² - L_p².
    """
    a = value_of(intercepts)
    b = value_of(slopes)
    x_value = value_of(x)
    factors = [np.ones_like(b), b, b * b]
    if isinstance(power, Jet):
        da = intercepts.first[0]
        db = slopes.first[0]
        dda = intercepts.second[0, 0]
        ddb = slopes.second[0, 0]
        factors += [da, db, da * b, db * b, da * da + dda, 2 * da * db + ddb, db * db]
    log_largest, sums = _weighted_sums(a, b, x_value, np.array(factors))
    value = log_largest + np.log(sums[0])
    if not isinstance(x, Jet):
        return value

    by_x, mean_b_squared, *means_for_power = sums[1:] / sums[0]
    first = [by_x, 0.0]
    second = {(0, 0): mean_b_squared - by_x * by_x}
    if means_for_power:
        mean_da, mean_db, mean_da_b, mean_db_b, constant, linear, quadratic = means_for_power
        by_power = mean_da + x_value * mean_db
        first[1] = by_power
        second[0, 1] = mean_db + mean_da_b + x_value * mean_db_b - by_x * by_power
        second[1, 1] = constant + x_value * (linear + x_value * quadratic) - by_power * by_power
    return lift([x, power], value, first, second)


def _weighted_sums(a: Array, b: Array, x: Array, factors: Array) -> tuple[Array, Array]:
    """Compute Σ_j factors[k, j] exp(a_j + b_j x) for each k and each x, without overflow.

    Return the logarithm of each x's largest exponential, and the sums divided by that exponential.
    """
    log_largest = np.empty(len(x))
    sums = np.empty((len(factors), len(x)))
    for start in range(0, len(x), _MAX_ROWS_AT_ONCE):
        rows = slice(start, start + _MAX_ROWS_AT_ONCE)
        terms = np.multiply.outer(b, x[rows])
        terms += a[:, None]
        log_largest[rows] = terms.max(axis=0)
        terms -= log_largest[rows]
        np.maximum(terms, _LOWEST_LOG_TERM, out=terms)
        sums[:, rows] = factors @ np.exp(terms, out=terms)
    return log_largest, sums
