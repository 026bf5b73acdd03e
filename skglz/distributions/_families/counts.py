"""Distributions of counts: weight times y is a number of events."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._random import steady_gamma_shape, without_last_digits
from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._math.jet import Jet, lift, overwrite, subset, value_of
from skglz.distributions._math.special import (
    incomplete_gamma,
    log1p_ratio,
    log_poisson,
    nan_unless,
    on_support,
    power_of,
    stirling_error,
)
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import BinomialVariance, PowerVariance, VarianceFunction


class _Count(Distribution):
    support = "nonnegative"
    measure = "discrete"

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)

    def _law(self, at: Parameters) -> Law:
        return Affine(self._claim_count(at)[0], 1.0, per=at.weight)


class Poisson(_Count):
    """The total is Poisson; its factorial continues as a gamma function between the integers.

    Examples
    --------
    >>> from skglz.distributions import Parameters, Poisson
    >>> print(Poisson().sf(0, Parameters(mean=0.1, weight=2)).round(4))  # a claim within two years
    0.1813
    """

    name = "poisson"
    default_power = 1.0
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return _log_poisson_count(at.weight * y, at.weight * at.mean)

    def variance(self, at: Parameters) -> Value:
        return at.mean / at.weight

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, at.weight / value_of(at.mean))]

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        return CountLaw(at.weight * at.mean), 1.0


class Binomial(_Count):
    """y is the proportion of successes in ``weight`` trials.

    Examples
    --------
    >>> from skglz.distributions import Binomial, Parameters
    >>> print(Binomial().cdf(0.2, Parameters(mean=0.5, weight=10)).round(4))  # at most 2 of 10
    0.0547
    """

    name = "binomial"
    support = "unit"
    default_power = None
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return _log_binomial(at.weight * y, at.weight * (1 - y), at.mean)

    def variance(self, at: Parameters) -> Value:
        return at.mean * (1 - at.mean) / at.weight

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * BinomialVariance().unit_deviance(y, at.mean)

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _variance_function(self, power: float) -> VarianceFunction:
        return BinomialVariance()

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        mean = value_of(at.mean)
        return [(at.mean, at.weight / (mean * (1 - mean)))]

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        return _BinomialLaw(at.weight * at.mean, -1 / at.weight), 1.0


class NegativeBinomial(_Count):
    """The total has mean m = weight * mean and variance m + dispersion * m**power.

    Power 2 is the usual quadratic form and power 1 the linear one. Dispersion 0 is the Poisson.

    Examples
    --------
    >>> from skglz.distributions import NegativeBinomial, Parameters
    >>> print(NegativeBinomial().variance(Parameters(mean=2, dispersion=0.5, power=2)))
    4.0
    """

    name = "negative_binomial"
    free_power = True
    _other_powers = ()
    proportional = False

    @staticmethod
    def _logs(at: Parameters) -> tuple[Value, Value]:
        """ln of the expected total m and of the contagion k; the variance is m + k m**2."""
        log_expected, log_contagion = np.log(at.mean) + np.log(at.weight), np.log(at.dispersion)
        if isinstance(at.power, Jet) or np.any(at.power != 2):
            log_contagion = log_contagion + (at.power - 2) * log_expected
        return log_expected, log_contagion

    @staticmethod
    def _total(at: Parameters) -> tuple[Value, Value]:
        """m and k."""
        expected = at.mean * at.weight
        contagion = at.dispersion * power_of(expected, at.power - 2)
        return expected, nan_unless(contagion, value_of(at.dispersion) >= 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        with np.errstate(divide="ignore", invalid="ignore"):  # Dispersion 0 is allowed.
            return _log_negative_binomial(at.weight * y, *self._logs(at))

    def variance(self, at: Parameters) -> Value:
        m, k = self._total(at)
        return m * (1 + k * m) / np.square(at.weight)

    def deviance(self, y: Array, at: Parameters) -> Array:
        m, k = self._total(at)
        n = at.weight * y
        residual = (n - m) / (1 + k * m)
        log_ratio = np.log(np.where(n > 0, n, m) / m)
        return 2 * (n * log_ratio - (1 + k * n) * residual * log1p_ratio(k * residual))

    def free(self, pilot: Pilot) -> dict[str, Free]:
        # At this bound the variance exceeds the Poisson's by one part in a hundred million.
        floor = 1e-8 * (pilot.mean * pilot.weight) ** (1 - pilot.power)
        return {"dispersion": Free(floor, log=True), "power": Free(-5, 10, step=1.0)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        total = pilot.mean * pilot.weight
        pearson = pilot.dispersion * pilot.mean ** (pilot.power - 1)
        excesses = [0.3 * min(total, 1.0), min(total, 1.0), max(pearson - 1, 1e-3 * min(total, 1))]
        scale = total ** (1 - pilot.power)
        return [{"dispersion": excess * scale, "power": pilot.power} for excess in excesses]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Exact in the mean; in the contagion, which is orthogonal to it, the squared score."""
        log_m, log_k = self._logs(at)
        m, k = np.exp(value_of(log_m)), np.exp(value_of(log_k))
        information = [(log_m, m / (1 + k * m))]
        if isinstance(log_k, Jet):
            contagion = Jet.variable(log_k.value, 0)
            score = _log_negative_binomial(at.weight * y, value_of(log_m), contagion).first[0]
            information.append((log_k, np.square(score)))
        return information

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        return CountLaw(*self._total(at)), 1.0


def _log_poisson_count(count: Array, mean: Value) -> Value:
    """The Poisson log-probability of any real count, zero included."""
    rows = np.flatnonzero(count != 0)
    positive = log_poisson(count[rows], np.log(subset(mean, rows)))
    log_probability = overwrite(len(count), -nan_unless(mean, value_of(mean) >= 0), rows, positive)
    return on_support(count >= 0, log_probability)


def _log_binomial(successes: Array, failures: Array, chance: Value) -> Value:
    """The binomial log-probability, as that of two Poisson counts given their sum."""
    trials = successes + failures
    joint = _log_poisson_count(successes, trials * chance)
    joint = joint + _log_poisson_count(failures, trials * (1 - chance))
    return on_support(
        (successes >= 0) & (failures >= 0), joint - log_poisson(trials, np.log(trials))
    )


def _log_negative_binomial(count: Array, log_mean: Value, log_contagion: Value) -> Value:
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
    return on_support(count >= 0, log_probability)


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


@dataclass(frozen=True)
class CountLaw(DiscreteLaw):
    """The count with variance m + contagion m**2: negative binomial, or at 0 Poisson."""

    expected: Value
    contagion: Value = 0.0

    def mean(self) -> Value:
        return self.expected

    def variance(self) -> Value:
        return self.expected * (1 + self.contagion * self.expected)

    def skewness(self) -> Value:
        return (1 + 2 * self.contagion * self.expected) / np.sqrt(self.variance())

    def is_valid(self) -> Value:
        return super().is_valid() & (self.expected >= 0)

    def log_probability(self, n: Array) -> Array:
        if np.any(self.contagion):
            return _log_negative_binomial(n, np.log(self.expected), np.log(self.contagion))
        return _log_poisson_count(n, self.expected)

    def _tail(self, x: Array, upper: bool) -> Array:
        n, odds = np.floor(x), np.full(len(x), self.contagion * self.expected)
        # Each form of the beta integral is given the one of p and 1 - p that is small.
        below, above = special.betainc, special.betaincc
        narrow, wide = (below, above) if upper else (above, below)
        out = np.empty(len(x))
        self.fill(
            out, odds < 1e-17, lambda law, r: incomplete_gamma(n[r] + 1, law.expected, not upper)
        )
        self.fill(
            out,
            (odds >= 1e-17) & (odds < 1),
            lambda law, r: narrow(n[r] + 1, 1 / law.contagion, odds[r] / (1 + odds[r])),
        )
        return self.fill(
            out, odds >= 1, lambda law, r: wide(1 / law.contagion, n[r] + 1, 1 / (1 + odds[r]))
        )

    def _stop_loss(self, x: Array) -> Array:
        n, m = np.floor(x) + 1, self.expected
        deviations = n * np.exp(self.log_probability(n)) * (1 + self.contagion * m)
        return deviations + (m - x) * self._tail(x, True)

    def half_mean_difference(self) -> Value:
        """The integral of (1 - abs(characteristic function)**2) / (2 pi s**2), s = tan(t / 2)."""
        variance = self.variance()
        if not np.any(self.contagion):
            return variance * (special.i0e(2 * variance) + special.i1e(2 * variance))
        step, total = 0.2, 0.0
        reach = 0.5 * np.log1p(np.max(4 * variance * (1 + np.abs(self.contagion))))
        for s in np.exp(np.arange(-28 - reach, 28, step)):
            z = 4 * variance / (1 + s**-2)
            total -= np.expm1(-z * log1p_ratio(np.maximum(self.contagion * z, -1.0))) / s
        return total * step / (2 * np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        mixed = self.contagion > 1e-300
        mean = self.expected
        if np.any(mixed):
            variance = np.where(mixed, self.contagion, 1.0)
            intensity = rng.gamma(steady_gamma_shape(1 / variance), variance, size)
            mean = mean * np.where(mixed, intensity, 1.0)
        # At a mean of exactly 0 NumPy would use no random number, and shift all later draws.
        mean = np.maximum(without_last_digits(mean), np.finfo(float).tiny)
        return rng.poisson(mean, size).astype(float)


class _BinomialLaw(CountLaw):
    """The count whose contagion is -1 / trials."""

    @property
    def upper(self) -> Value:
        trials = -1 / self.contagion
        if np.any(np.abs(trials - np.round(trials)) > 1e-9 * trials):
            raise ValueError(
                "A binomial has probabilities only for a whole number of trials: "
                "pass whole numbers as the weight or exposure."
            )
        return np.round(trials)

    @property
    def chance(self) -> Value:
        return -self.expected * self.contagion

    def log_probability(self, n: Array) -> Array:
        return _log_binomial(n, self.upper - n, self.chance)

    def _tail(self, x: Array, upper: bool) -> Array:
        n = np.floor(x)
        return (special.betainc if upper else special.betaincc)(n + 1, self.upper - n, self.chance)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        trials = self.upper.astype(np.int64)
        return rng.binomial(trials, without_last_digits(self.chance), size).astype(float)
