"""Distributions of counts: weight times y is a number of events."""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, Free, Parameters, Pilot
from skglz.distributions._jet import overwrite, subset, value_of
from skglz.distributions._special import (
    log1p_ratio,
    log_poisson,
    log_poisson_count,
    power_of,
    stirling_error,
    valid,
    within,
)
from skglz.distributions._variance import BinomialVariance, PowerVariance, VarianceFunction


class Poisson(Distribution):
    """The total is Poisson; its factorial continues as a gamma function between the integers."""

    name = "poisson"
    support = "nonnegative"
    measure = "discrete"
    default_power = 1.0
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_poisson_count(at.weight * y, at.weight * at.mean)

    def variance(self, at: Parameters) -> Value:
        return at.mean / at.weight

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, at.weight / value_of(at.mean))]


class Binomial(Distribution):
    """y is the proportion of successes in ``weight`` trials."""

    name = "binomial"
    support = "unit"
    measure = "discrete"
    default_power = None
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        # Two Poisson counts, given their sum.
        trials = at.weight
        successes = log_poisson_count(trials * y, trials * at.mean)
        failures = log_poisson_count(trials * (1 - y), trials * (1 - at.mean))
        return successes + failures - log_poisson(trials, np.log(trials))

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


class NegativeBinomial(Distribution):
    """The total has mean m = weight * mean and variance m + dispersion * m**power.

    Power 2 is the usual quadratic form and power 1 the linear one. Dispersion 0 is the Poisson.
    """

    name = "negative_binomial"
    support = "nonnegative"
    measure = "discrete"
    free_power = True
    proportional = False

    @staticmethod
    def _total(at: Parameters) -> tuple[Value, Value]:
        """The expected total m, and the contagion k, for which the variance is m + k m**2."""
        expected = np.exp(np.log(at.mean) + np.log(at.weight))
        contagion = at.dispersion * power_of(expected, at.power - 2)
        return expected, valid(contagion, value_of(at.dispersion) >= 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        m, k = self._total(at)
        zero = -(m * log1p_ratio(k * m))
        rows = np.flatnonzero(y != 0)
        n = y[rows] * subset(at.weight, rows)
        positive = _log_negative_binomial(n, subset(m, rows), subset(k, rows))
        return within(y >= 0, overwrite(len(y), zero, rows, positive))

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

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)


def _log_negative_binomial(n: Array, m: Value, k: Value) -> Value:
    """ln P(n) for n > 0, as a Poisson's and a remainder that vanishes with the contagion k."""
    log_grown, damping = np.log1p(k * n), 1 / (1 + k * m)
    residual = (n - m) * damping
    poisson = log_poisson(n, np.log(m) + log_grown + np.log(damping))
    stirling = stirling_error(k / (1 + k * n)) - stirling_error(k)
    return poisson + residual * (log1p_ratio(k * residual) - 1) - 0.5 * log_grown + stirling
