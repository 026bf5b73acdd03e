"""A geometric number of exponential claims (Venter).

With the mean μ, and the mean claim per unit of weight c = dispersion / weight, y is 0 with the
probability c / (μ + c). Otherwise it is exponential with the mean μ + c, so y > 0 has the density

    μ / (μ + c)² exp(-y / (μ + c)).

A "law" is a distribution with its parameters filled in.

The "pilot" is a first, rough fit, from which starting values and bounds come. ``pilot.mean``
averages its absolute fitted means, ``pilot.weight`` is the average weight, and ``pilot.zeros`` is
the share of rows with y = 0.
"""

from dataclasses import dataclass

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import on_support
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The estimated odds of a zero, c / μ, are at least this on a row of average mean and weight. On
#: data without zeros they tend to 0.
_SMALLEST_ODDS_OF_ZERO = 1e-8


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
        log_scale = np.log(at.mean + claim)
        # An indicator joins the two formulas, as np.where cannot take values with derivatives.
        indicator = np.where(y > 0, 1.0, 0.0)
        log_numerator = indicator * np.log(at.mean) + (1 - indicator) * np.log(claim)
        log_density = log_numerator - (1 + indicator) * log_scale - y * np.exp(-log_scale)
        return on_support(y >= 0, log_density)

    def variance(self, at: Parameters) -> Value:
        return at.mean * (at.mean + 2 * at.dispersion / at.weight)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        smallest = _SMALLEST_ODDS_OF_ZERO * pilot.weight * pilot.mean
        return super().free(pilot) | {"dispersion": Free(smallest, log=True)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        # Half a row on each side keeps the odds positive and finite.
        half_row = 0.5 / pilot.rows
        odds_of_zero = (pilot.zeros + half_row) / (1 - pilot.zeros + half_row)
        return [{"dispersion": pilot.weight * pilot.mean * odds_of_zero, "power": pilot.power}]

    def _variance_function(self, power: float) -> VarianceFunction:
        """The Poisson's variance function, a stand-in for the pilot fit that allows zeros."""
        return PowerVariance(1.0)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, as pairs (function of the parameters, information in it).

        With p = P(y > 0), it is p (1 - p) in the log-odds of p, and p in ln(μ + c).
        """
        claim = at.dispersion / at.weight
        p = value_of(at.mean) / (value_of(at.mean) + value_of(claim))
        log_odds = np.log(at.mean) - np.log(claim)
        return [(log_odds, p * (1 - p)), (np.log(at.mean + claim), p)]

    def _law(self, at: Parameters) -> Law:
        claim = at.dispersion / at.weight
        return Affine(_ZeroOrExponentialLaw(at.mean / claim), at.mean + claim)


@dataclass(frozen=True)
class _ZeroOrExponentialLaw(Law):
    """A standard exponential with the probability p = odds / (1 + odds), and 0 otherwise.

    Its mean is p. Both P(X > x) and E max(X - x, 0) are p exp(-x).
    """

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
        """P(X > x) if ``upper``, and else P(X <= x), for x inside the support."""
        p = self.mean()
        return p * np.exp(-x) if upper else self.zero_mass() - p * np.expm1(-x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The x whose ``upper`` tail, or else lower tail, has the probability q."""
        p = self.mean()
        x = -np.log(q / p) if upper else -np.log1p((self.zero_mass() - q) / p)
        return np.maximum(x, 0)  # A q within the mass at zero gives a negative x.

    def _stop_loss(self, x: Array) -> Array:
        return self.mean() * np.exp(-x)

    def half_mean_difference(self) -> Value:
        """E|X - X'| / 2 for two independent draws, which here equals half the variance."""
        return self.variance() / 2
