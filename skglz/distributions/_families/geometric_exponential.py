"""A geometric number of exponential claims."""

from dataclasses import dataclass

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import on_support
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction


class GeometricExponential(Distribution):
    """A geometric number of exponential claims, whose mean is the dispersion.

    With m = weight * mean, the total is 0 with probability dispersion / (m + dispersion), and
    otherwise exponential with mean m + dispersion.

    Examples
    --------
    >>> from skglz.distributions import GeometricExponential, Parameters
    >>> print(GeometricExponential().cdf(0, Parameters(mean=100, dispersion=900)).round(4))
    0.9
    """

    name = "geometric_exponential"
    support = "nonnegative"
    measure = "mixed"
    default_power = None
    proportional = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        claim = at.dispersion / at.weight
        log_scale, some = np.log(at.mean + claim), (y > 0).astype(float)
        chance = some * np.log(at.mean) + (1 - some) * np.log(claim)
        return on_support(y >= 0, chance - (1 + some) * log_scale - y * np.exp(-log_scale))

    def variance(self, at: Parameters) -> Value:
        return at.mean * (at.mean + 2 * at.dispersion / at.weight)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        floor = 1e-8 * pilot.weight * pilot.mean
        return super().free(pilot) | {"dispersion": Free(floor, log=True)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        odds = (pilot.zeros + 0.5 / pilot.rows) / (1 - pilot.zeros + 0.5 / pilot.rows)
        return [{"dispersion": pilot.weight * pilot.mean * odds, "power": pilot.power}]

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        claim = at.dispersion / at.weight
        some = value_of(at.mean) / (value_of(at.mean) + value_of(claim))
        log_odds = np.log(at.mean) - np.log(claim)
        return [(log_odds, some * (1 - some)), (np.log(at.mean + claim), some)]

    def _law(self, at: Parameters) -> Law:
        claim = at.dispersion / at.weight
        return Affine(_ZeroOrExponentialLaw(at.mean / claim), at.mean + claim)


@dataclass(frozen=True)
class _ZeroOrExponentialLaw(Law):
    """A standard exponential with the given odds, and 0 otherwise."""

    odds: Value

    def mean(self) -> Value:
        return np.where(self.odds >= 0, self.odds / (1 + self.odds), np.nan)

    def variance(self) -> Value:
        return self.mean() * (2 - self.mean())

    def skewness(self) -> Value:
        p = self.mean()
        return 2 * p * (3 - 3 * p + p * p) / self.variance() ** 1.5

    def zero_mass(self) -> Value:
        return 1 / (1 + self.odds)

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._stop_loss(x) if upper else self.zero_mass() - self.mean() * np.expm1(-x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        p = self.mean()
        return np.maximum(-np.log(q / p) if upper else -np.log1p((self.zero_mass() - q) / p), 0)

    def _stop_loss(self, x: Array) -> Array:
        return self.mean() * np.exp(-x)

    def half_mean_difference(self) -> Value:
        return self.variance() / 2
