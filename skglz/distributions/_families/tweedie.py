"""The Tweedie family.

Above power 1, and with xi = dispersion y**(power - 2) / weight, a positive y has the density

    exp(G - deviance / (2 dispersion)) / y,

where G, the log-density at y = mean = 1, depends on xi and the power alone. G is a series over
the claim count when few claims are expected, and Zolotarev's integral otherwise. The integral is
analytic in the power, so it serves on both sides of 2. Either way, rows of similar xi share their
terms, and the derivatives are moments of those terms.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._compound import CompoundLaw
from skglz.distributions._families.counts import CountLaw
from skglz.distributions._families.gamma import Gamma, InverseGaussian
from skglz.distributions._families.symmetric import Normal, log_normal
from skglz.distributions._families.zmcsp import ZMCSP
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._laws.numeric import IntegratedLaw, MomentsLaw
from skglz.distributions._math.jet import Jet, lift, merge, overwrite, subset, value_of
from skglz.distributions._math.special import (
    LOG_TWO_PI,
    exp_remainder,
    exprel,
    log1p_ratio,
    log_poisson,
    log_sinc,
    minus_exp,
    nan_unless,
    on_support,
    stirling_error,
)
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: Terms this far below the largest, in logs, are left out.
DEPTH = 40.0
#: Rows share the nodes of the integral if their ln xi lie in one band of this width.
BAND = 2.0
#: The most rows whose terms are held at once.
CHUNK = 4096


class Tweedie(Distribution):
    """The exponential family with variance ``dispersion * mean**power / weight``.

    Between powers 1 and 2 it is a Poisson number of gamma claims. Power 0 is the normal, 1 the
    over-dispersed Poisson, 2 the gamma and 3 the inverse Gaussian. Other powers below 1 are fitted
    by quasi-likelihood and have no density.

    Examples
    --------
    >>> from skglz.distributions import Parameters, Tweedie
    >>> print(Tweedie().cdf(0, Parameters(mean=100, dispersion=200, power=1.5)).round(4))
    0.9048
    """

    name = "tweedie"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.5
    free_power = True
    _other_powers = ()

    def log_density(self, y: Array, at: Parameters) -> Value:
        p = value_of(at.power)
        if np.ndim(p) and np.any(p <= 1) and np.any(p != p[0]):
            kinds = (p == 0, p == 1, (p != 0) & (p != 1))
            return merge(len(y), *((k, self._log_density(y[k], at[k])) for k in kinds if k.any()))
        return self._log_density(y, at)

    @staticmethod
    def _log_density(y: Array, at: Parameters) -> Value:
        if not isinstance(at.power, Jet):
            if np.all(at.power == 0):
                return log_normal(y - at.mean, at.dispersion / at.weight)
            if np.all(at.power == 1):
                return ZMCSP().log_density(y, at)
        log_dispersion = np.log(at.dispersion) - np.log(at.weight)
        power = nan_unless(at.power, value_of(at.power) > 1)
        return log_tweedie(y, np.log(at.mean), log_dispersion, power)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(float(at.power)).unit_deviance(y, at.mean)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        power = Free(1.01, 1.99, step=0.2) if pilot.zeros else Free(1.01, 6.0, step=0.5)
        return {"dispersion": Free(log=True), "power": power}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        dispersions = [pilot.dispersion]
        if 0 < pilot.zeros < 1 and 1 < pilot.power < 2:
            # Pearson's estimate is far too high on real claims; the share of zeros is steadier.
            rest = 2 - pilot.power
            dispersions.append(pilot.weight * pilot.mean**rest / (rest * -np.log(pilot.zeros)))
        return [{"dispersion": dispersion, "power": pilot.power} for dispersion in dispersions]

    def _support(self, power: float | None) -> str:
        if power is None:
            return "nonnegative"
        return "real" if power <= 0 or power == 1 else "nonnegative" if power < 2 else "positive"

    def _default_link(self, power: float | None) -> str:
        return "identity" if power is not None and power <= 0 else "log"

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _has_density(self, power: float) -> bool:
        return power == 0 or power >= 1

    def _is_atom(self, y: Array, power: float) -> Array:
        return (y == 0) & (1 <= power < 2)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Exact in the mean; in the rest, which is orthogonal to it, the squared score."""
        information = [(at.mean, 1 / at.map(value_of).variance)]
        if isinstance(at.dispersion, Jet) or isinstance(at.power, Jet):
            information.append((self.log_density(y, replace(at, mean=value_of(at.mean))), 1.0))
        return information

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value | None:
        for power, family in ((0, Normal), (2, Gamma), (3, InverseGaussian)):
            if not isinstance(at.power, Jet) and np.all(at.power == power):
                return family()._closed_log_sf(y, at)
        return None

    def _law(self, at: Parameters) -> Law:
        p = at.power
        for power, family in ((0, Normal), (1, ZMCSP), (2, Gamma), (3, InverseGaussian)):
            if np.all(p == power):
                return family()._law(at)
        if np.all((p > 1) & (p < 2)):
            return poisson_gamma_law(at, (2 - p) / (p - 1))
        if np.all(p >= 2):
            return Affine(_TiltedStableLaw(self, Parameters(1.0, at.relative_variance, p)), at.mean)
        if np.ndim(p):
            raise ValueError("Tweedie powers that vary must all lie between 1 and 2, or from 2 up.")
        return MomentsLaw(self, at)

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        return ZMCSP()._claim_count(at) if np.all(at.power == 1) else super()._claim_count(at)

    def _is_additive(self) -> bool:
        return True


def _claims(count: Array, at: Parameters) -> tuple[Value, Array, Parameters]:
    """ln of the expected count; the rows with claims, and the gamma law of their y given theirs."""
    p, log_mean = at.power, np.log(at.mean)
    log_expected = (2 - p) * log_mean + np.log(at.weight) - np.log(at.dispersion) - np.log(2 - p)
    rows = np.flatnonzero(count)
    mean = np.exp(subset(log_mean - log_expected, rows) + np.log(count[rows]))
    return log_expected, rows, Parameters(mean, (p - 1) / (2 - p), 2.0, count[rows])


def log_density_with_count(y: Array, count: Array, at: Parameters) -> Value:
    """Smyth and Jørgensen's joint likelihood: a Poisson count, and a gamma average given that."""
    log_expected, rows, given = _claims(count, at)
    both = log_poisson(count[rows], subset(log_expected, rows)) + Gamma().log_density(
        y[rows], given
    )
    return overwrite(len(y), minus_exp(log_expected), rows, both)


def information_with_count(y: Array, count: Array, at: Parameters) -> list[tuple[Value, Value]]:
    """Fisher's information of that; in the claims' shape, given the counts that were seen."""
    log_expected, rows, given = _claims(count, at)
    expected, cv2 = np.exp(value_of(log_expected)), given.dispersion
    of_shape = merge(len(y), (rows, Gamma()._information(y[rows], given.map(value_of))[1][1]))
    log_claim = np.log(at.mean) - log_expected
    return [
        (log_expected, expected),
        (log_claim, expected / value_of(cv2)),
        (np.log(cv2), of_shape),
    ]


def poisson_gamma_law(at: Parameters, alpha: Value) -> Law:
    """The law of a Poisson number of gamma claims of shape alpha, with the moments of ``at``."""
    claims = (1 + 1 / alpha) / at.relative_variance
    total = CompoundLaw(CountLaw(claims), Gamma(), Parameters(1.0, 1 / alpha, 2.0))
    return Affine(total, at.mean / claims)


class _TiltedStableLaw(IntegratedLaw):
    """The Tweedie above power 2, with mean 1."""

    def _exponent(self, x: Array) -> Array:
        """Half the scaled deviance."""
        p = self.at.power
        return _half_deviance(-np.log(x), p) * x ** (2 - p) / self.at.dispersion

    def _density(self, x: Array) -> Array:
        if np.any(self._exponent(np.exp(-600.0)) < 25):
            raise ValueError(
                "So near power 2 and with so large a dispersion, much of the Tweedie's probability "
                "is too close to 0 to be integrated. Use power=2."
            )
        # The deviance is cheap, and says where the costly factor need not be computed.
        matters = self._exponent(x) < 1000
        return self.fill(
            np.zeros(len(x)), matters, lambda law, r: IntegratedLaw._density(law, x[r])
        )


def log_tweedie(y: Array, log_mean: Value, log_dispersion: Value, power: Value) -> Value:
    """The Tweedie log-density for a power above 1, the mass at zero included."""
    rows = np.flatnonzero(y > 0)
    density = _log_positive(y[rows], *(subset(x, rows) for x in (log_mean, log_dispersion, power)))
    if len(rows) == len(y):
        return density
    zero = minus_exp((2 - power) * log_mean - (log_dispersion + np.log(2 - power)))
    support = (y > 0) | ((y == 0) & (value_of(power) < 2))
    return on_support(support, overwrite(len(y), zero, rows, density))


def _log_positive(y: Array, log_mean: Value, log_dispersion: Value, power: Value) -> Value:
    """The log-density of y > 0, for a dispersion that is already divided by the weight."""
    log_y = np.log(y)
    log_xi = log_dispersion + (power - 2) * log_y
    exponent = _half_deviance(log_mean - log_y, power) * np.exp(-log_xi)
    return _log_peak(log_xi, power) - exponent - log_y


def _half_deviance(gap: Value, power: Value) -> Value:
    """Half the unit deviance of y = 1 from the mean exp(gap), smooth through powers 1 and 2."""
    return gap * (exprel((2 - power) * gap) - exprel((1 - power) * gap))


def _groups(keys: Array) -> Iterator[tuple[float, Array]]:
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
        for p_here, rows in _groups(np.where(usable, p, np.nan)):
            pieces.append((rows, _log_peak_at(log_xi[rows], power[rows], p_here)))
    elif usable.any():
        band = np.ceil(t / BAND) * BAND
        by_series = usable & (band > _integral_limit(p))
        for top, rows in _groups(np.where(usable & ~by_series, band, np.nan)):
            pieces.append((rows, _integral(log_xi[rows], power, top)))
        if by_series.any():
            # On the scale of its square root, the claim count has a constant spread.
            width = max(2 * np.sqrt(p - 1), 1.0)
            root = np.sqrt(np.exp(-t) / (2 - p)) / width
            # Most policies expect far less than one claim, and then few terms count.
            root = np.where(root < 1, np.floor(2 * root) / 2, np.floor(root))
            for key, rows in _groups(np.where(by_series, root, np.nan)):
                claims = np.square(width * key), np.square(width * (key + (1 if key >= 1 else 0.5)))
                pieces.append((rows, _series(log_xi[rows], power, *claims)))
    return merge(len(t), *pieces)


def _log_peak_at(log_xi: Value, power: Value, value: float) -> Value:
    """G for rows whose powers have one value, though their derivatives may differ."""
    if not isinstance(power, Jet):
        return _log_peak(log_xi, value)
    own = _log_peak(Jet.variable(value_of(log_xi), 0), Jet.variable(value, 1))
    return lift([log_xi, power], own.value, [own.first[0], own.first[1]], own.second)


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
    slopes = (n - centre) / (p - 1)
    at_most = value_of(at_centre) + value_of(slopes) * np.log(most / centre)
    counting = slice(np.flatnonzero(at_most > at_most.max() - DEPTH)[-1] + 1)
    return at_centre[counting], slopes[counting]


def _integral(log_xi: Value, power: Value, top: float) -> Value:
    """G as ln of the mean of B(u) exp(-c(u) / xi) over (0, pi), less ln((power - 1) xi).

    The midpoint rule in v, u = pi tanh(v), converges geometrically.
    """
    a, b = _nodes(float(value_of(power)), top, isinstance(power, Jet))
    return _log_sum(a, b, np.exp(top - log_xi), power) - log_xi


@lru_cache(maxsize=256)
def _nodes(power: float, top: float, derivatives: bool) -> tuple[Value, Value]:
    """a and b, such that the integral's terms are exp(a + b exp(top) / xi)."""
    xi, width = np.exp(top), (power - 1) * np.exp((top - BAND) / 2) / np.pi
    step = 1 / np.hypot(1 / (0.6 * width), max(power - 1, 1) / 0.1)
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
