"""Distributions of counts: weight times y is a number of events."""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._jet import Jet, value_of
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.counts import BinomialLaw, CountLaw
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._special import (
    log1p_ratio,
    log_binomial,
    log_negative_binomial,
    log_poisson_count,
    power_of,
    valid,
)
from skglz.distributions._variance import BinomialVariance, PowerVariance, VarianceFunction


class _Count(Distribution):
    support = "nonnegative"
    measure = "discrete"

    def _law(self, at: Parameters) -> Law:
        return Affine(self._claim_count(at)[0], 1.0, per=at.weight)


class Poisson(_Count):
    """The total is Poisson; its factorial continues as a gamma function between the integers."""

    name = "poisson"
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

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        return CountLaw(at.weight * at.mean), 1.0


class Binomial(_Count):
    """y is the proportion of successes in ``weight`` trials."""

    name = "binomial"
    support = "unit"
    default_power = None
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_binomial(at.weight * y, at.weight * (1 - y), at.mean)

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

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        return BinomialLaw(at.weight * at.mean, -1 / at.weight), 1.0


class NegativeBinomial(_Count):
    """The total has mean m = weight * mean and variance m + dispersion * m**power.

    Power 2 is the usual quadratic form and power 1 the linear one. Dispersion 0 is the Poisson.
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
        return expected, valid(contagion, value_of(at.dispersion) >= 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        with np.errstate(divide="ignore", invalid="ignore"):  # Dispersion 0 is allowed.
            return log_negative_binomial(at.weight * y, *self._logs(at))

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

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Exact in the mean; in the contagion, which is orthogonal to it, the squared score."""
        log_m, log_k = self._logs(at)
        m, k = np.exp(value_of(log_m)), np.exp(value_of(log_k))
        information = [(log_m, m / (1 + k * m))]
        if isinstance(log_k, Jet):
            contagion = Jet.variable(log_k.value, 0)
            score = log_negative_binomial(at.weight * y, value_of(log_m), contagion).first[0]
            information.append((log_k, np.square(score)))
        return information

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        return CountLaw(*self._total(at)), 1.0
