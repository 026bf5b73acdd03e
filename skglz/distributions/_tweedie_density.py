"""The Tweedie density of a positive y, for every power above 1.

With xi = dispersion y**(power - 2) / weight, the density is exp(G - deviance / (2 dispersion)) / y,
where G, the log-density at y = mean = 1, depends on xi and the power alone. G is a series over
the claim count when few claims are expected, and Zolotarev's integral otherwise. The integral is
analytic in the power, so it serves on both sides of 2. Either way, rows of similar xi share their
terms, and the derivatives are moments of those terms.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._jet import Jet, lift, merge, value_of
from skglz.distributions._special import (
    LOG_TWO_PI,
    exp_remainder,
    exprel,
    log1p_ratio,
    log_sinc,
    stirling_error,
)

#: Terms this far below the largest, in logs, are left out.
DEPTH = 40.0
#: Rows share the nodes of the integral if their ln xi lie in one band of this width.
BAND = 2.0
#: The most rows whose terms are held at once.
CHUNK = 4096


def log_tweedie(y: Array, log_mean: Value, log_dispersion: Value, power: Value) -> Value:
    """The log-density of y > 0, for a dispersion that is already divided by the weight."""
    log_y = np.log(y)
    log_xi = log_dispersion + (power - 2) * log_y
    exponent = half_deviance(log_mean - log_y, power) * np.exp(-log_xi)
    return _log_peak(log_xi, power) - exponent - log_y


def half_deviance(gap: Value, power: Value) -> Value:
    """Half the unit deviance of y = 1 from the mean exp(gap), smooth through powers 1 and 2."""
    return gap * (exprel((2 - power) * gap) - exprel((1 - power) * gap))


def groups(keys: Array) -> Iterator[tuple[float, Array]]:
    """Each distinct key with its rows; rows whose key is NaN are left out."""
    order = np.argsort(keys)[: np.count_nonzero(~np.isnan(keys))]
    if len(order):
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            yield keys[rows[0]], rows


def _log_peak(log_xi: Value, power: Value) -> Value:
    """G for each row; NaN where the parameters are invalid."""
    t, p = value_of(log_xi), value_of(power)
    usable = (np.abs(t) < 600) & (p > 1) & (p < 1e3)
    pieces: list[tuple[Array, Value]] = [(~usable, np.nan)]
    if np.ndim(p):
        for p_here, rows in groups(np.where(usable, p, np.nan)):
            pieces.append((rows, _log_peak(log_xi[rows], _constant(power[rows], p_here))))
    elif usable.any():
        band = np.ceil(t / BAND) * BAND
        by_series = usable & (band > _integral_limit(p))
        for top, rows in groups(np.where(usable & ~by_series, band, np.nan)):
            pieces.append((rows, _integral(log_xi[rows], power, top)))
        if by_series.any():
            # On the scale of its square root, the claim count has a constant spread.
            width = max(2 * np.sqrt(p - 1), 1.0)
            root = np.floor(np.sqrt(np.exp(-t) / (2 - p)) / width)
            for key, rows in groups(np.where(by_series, root, np.nan)):
                claims = np.square(width * key), np.square(width * (key + 1))
                pieces.append((rows, _series(log_xi[rows], power, *claims)))
    return merge(len(t), *pieces)


def _constant(power: Value, value: float) -> Value:
    return Jet(value, power.first, power.second) if isinstance(power, Jet) else value


def _integral_limit(p: float) -> float:
    """The largest ln xi at which the integral's one saddle point is the whole density."""
    if p >= 2:
        return np.inf
    next_saddle = 2 * np.sin(np.pi * min(p - 1, 0.25)) ** 2
    return np.log(next_saddle / (1.5 * DEPTH * (p - 1) * (2 - p)))


def _series(log_xi: Value, power: Value, fewest: float, most: float) -> Value:
    """G as the sum over n of Poisson(n; claims) times the gamma density of n claims at 1."""
    a, b = _terms(float(value_of(power)), fewest, most, isinstance(power, Jet))
    centre = (fewest + most) / 2
    x = -log_xi - np.log((2 - power) * centre)  # ln(claims / centre)
    return _log_sum(a, b, x, power) - exp_remainder(x) * (centre / (power - 1))


@lru_cache(maxsize=256)
def _terms(power: float, fewest: float, most: float, derivatives: bool) -> tuple[Value, Value]:
    """The logs of the series' terms midway between two expected counts, and their slopes."""
    depth = DEPTH * (power - 1)
    first = max(np.floor(fewest - np.sqrt(2 * depth * fewest)) - 1, 1)
    last = most + depth / 3 + np.sqrt(depth * (depth / 9 + 2 * most)) + 3
    n, centre = np.arange(first, last), (fewest + most) / 2

    p = Jet.variable(power, 0) if derivatives else power
    alpha = (2 - p) / (p - 1)
    at_centre = (
        0.5 * np.log(alpha)
        - n * exp_remainder(np.log(centre / n)) / (p - 1)
        - stirling_error(1 / (n * alpha))
        - (stirling_error(1 / n) + LOG_TWO_PI)
    )
    return at_centre, (n - centre) / (p - 1)


def _integral(log_xi: Value, power: Value, top: float) -> Value:
    """G as ln of the mean of B(u) exp(-c(u) / xi) over (0, pi), less ln((power - 1) xi).

    The midpoint rule in v, u = pi tanh(v), converges geometrically.
    """
    a, b = _nodes(float(value_of(power)), top, isinstance(power, Jet))
    return _log_sum(a, b, np.exp(top - log_xi), power) - log_xi


@lru_cache(maxsize=256)
def _nodes(power: float, top: float, derivatives: bool) -> tuple[Value, Value]:
    """a and b, such that the integral's terms are exp(a + b exp(top) / xi)."""
    xi, spread = np.exp(top), (power - 1) * np.exp((top - BAND) / 2) / np.pi
    step = 1 / np.hypot(1 / (0.6 * spread), max(power - 1, 1) / 0.1)
    v = step * (np.arange(64) + 0.5)
    while (inside := _zolotarev(v, power)[1] < 1.1 * DEPTH * xi).all():
        v = step * (np.arange(2 * len(v)) + 0.5)
    v = v[: max(int(np.argmin(inside)), 1)]

    p = Jet.variable(power, 0) if derivatives else power
    log_b, c = _zolotarev(v, p)
    log_weight = np.log(4 * step) - 2 * np.logaddexp(v, -v)
    return log_b + log_weight - np.log(p - 1), -c / xi


def _zolotarev(v: Array, p: Value) -> tuple[Value, Value]:
    """ln B and c = (B - 1) / ((p - 1)(p - 2)) at u = pi tanh(v), with no 0/0 at p = 2 or u = 0.

    B(u) = sinc(a u)**(p - 2) sinc((1 - a) u) / sinc(u)**(p - 1), where a = (p - 2) / (p - 1) is
    the index of the stable law.
    """
    u, rest = np.pi * np.tanh(v), 2 * np.pi / (1 + np.exp(2 * v))
    near = log_sinc(Jet.variable(u, 0))
    with np.errstate(all="ignore"):
        log_sinc_u = np.where(u < 2, near.value, np.log(np.sin(rest) / u))
        cotangent_gap = np.where(u < 2, -u * near.first[0], 1 + u / np.tan(rest))  # 1 - u cot u
        au = (p - 2) / (p - 1) * u
        log_sinc_au = log_sinc(au)
        # sinc((1 - a) u) / sinc(u) = 1 + (p - 2) r
        r = cotangent_gap * np.exp(log_sinc_au) - np.expm1(log_sinc_au)
        r = r - 0.5 * u * au * np.exp(2 * log_sinc(au / 2))
        rate = log_sinc_au - log_sinc_u + r * log1p_ratio((p - 2) * r)
        log_b = (p - 2) * rate
        return log_b, rate * exprel(log_b) / (p - 1)


def _log_sum(a: Value, b: Value, x: Value, power: Value) -> Value:
    """ln sum_j exp(a_j + b_j x) for each row's x; a and b are jets in the power alone."""
    a0, b0, x0 = value_of(a), value_of(b), value_of(x)
    columns = [np.ones_like(b0), b0, b0 * b0]
    if isinstance(power, Jet):
        a1, b1, a2, b2 = a.first[0], b.first[0], a.second[0, 0], b.second[0, 0]
        columns += [a1, b1, a1 * b0, b1 * b0, a1 * a1 + a2, 2 * a1 * b1 + b2, b1 * b1]
    features = np.array(columns)
    peak, sums = np.empty(len(x0)), np.empty((len(columns), len(x0)))
    for start in range(0, len(x0), CHUNK):
        rows = slice(start, start + CHUNK)
        terms = np.multiply.outer(b0, x0[rows])
        terms += a0[:, None]
        peak[rows] = terms.max(axis=0)
        terms -= peak[rows]
        np.maximum(terms, -600.0, out=terms)  # Underflow is slow.
        sums[:, rows] = features @ np.exp(terms, out=terms)
    value = peak + np.log(sums[0])
    if not isinstance(x, Jet):
        return value
    by_x, square, *rest = sums[1:] / sums[0]
    first, second = [by_x, 0.0], {(0, 0): square - by_x * by_x}
    if rest:
        e_a1, e_b1, e_a1_b, e_b1_b, constant, linear, quadratic = rest
        first[1] = by_power = e_a1 + x0 * e_b1
        second[0, 1] = e_b1 + e_a1_b + x0 * e_b1_b - by_x * by_power
        second[1, 1] = constant + x0 * (linear + x0 * quadratic) - by_power * by_power
    return lift([x, power], value, first, second)
