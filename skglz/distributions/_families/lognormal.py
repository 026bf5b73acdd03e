"""Amounts whose logarithm is normal, with some location and the variance σ².

With the predicted μ, the dispersion φ, the power p and the weight w:

    Lognormal       σ² = ln(1 + φ μ^(p-2) / w)   location = ln μ - σ² / 2
    LogScaleNormal  σ² = φ / w                   location = ln μ - σ² / 2, or ln μ for a median

The second is ter Berg's. A "law" is a distribution with its parameters filled in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._messages import check_flag
from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._families.symmetric import NormalLaw, log_normal, normal_information
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.special import on_support
from skglz.distributions._math.tails import log_normal_tail
from skglz.distributions._parameters import Parameters, Pilot


class _NormalLogarithm(Distribution):
    """A distribution under which ln y is normal. A subclass gives that normal's two moments."""

    def _moments_of_log(self, at: Parameters) -> tuple[Value, Value]:
        """The mean and variance of ln y."""
        raise NotImplementedError

    def log_density(self, y: Array, at: Parameters) -> Value:
        location, variance = self._moments_of_log(at)
        log_y = np.log(y)
        return on_support(y > 0, log_normal(log_y - location, variance) - log_y)

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        """ln P(Y > y), by a formula that can carry derivatives."""
        location, variance = self._moments_of_log(at)
        return log_normal_tail((np.log(y) - location) / np.sqrt(variance))

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, as pairs (function of the parameters, information in it)."""
        return normal_information(*self._moments_of_log(at))

    def _law(self, at: Parameters) -> Law:
        location, variance = self._moments_of_log(at)
        return Affine(_LognormalLaw(np.sqrt(variance)), np.exp(location))


class Lognormal(_NormalLogarithm):
    """Lognormal with variance ``dispersion * mean**power / weight``, for any real power.

    Examples
    --------
    >>> from skglz.distributions import Lognormal, Parameters
    >>> print(Lognormal().ppf(0.5, Parameters(mean=1000, dispersion=3, power=2)).round(4))
    500.0
    """

    name = "lognormal"
    free_power = True

    def _moments_of_log(self, at: Parameters) -> tuple[Value, Value]:
        variance = np.log1p(at.relative_variance)
        return np.log(at.mean) - 0.5 * variance, variance

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        """Split off the scale: return the parameters of y / μ, and μ."""
        return Parameters(mean=1.0, dispersion=at.relative_variance, power=2.0), at.mean


class LogScaleNormal(_NormalLogarithm):
    """ter Berg's model: ln y is normal with variance ``dispersion / weight``.

    Parameters
    ----------
    bias_correction : bool, default=True
        Whether the predictor is the mean of y. If False it is the median, as in Harvey's model.

    Examples
    --------
    >>> from skglz.distributions import LogScaleNormal, Parameters
    >>> print(LogScaleNormal(bias_correction=False).cdf(1000, Parameters(1000)).round(4))
    0.5
    """

    name = "log_scale_normal"
    proportional = False

    def __init__(self, bias_correction: bool = True) -> None:
        self.bias_correction = bias_correction

    def shapes(self) -> dict[str, float | None]:
        check_flag("bias_correction", self.bias_correction)
        return {}

    def _moments_of_log(self, at: Parameters) -> tuple[Value, Value]:
        location = np.log(at.mean)
        variance = at.dispersion / at.weight
        if self.bias_correction:
            location = location - 0.5 * variance
        return location, variance

    def mean(self, at: Parameters) -> Value:
        if self.bias_correction:
            return at.mean
        return at.mean * np.exp(at.dispersion / at.weight / 2)

    def variance(self, at: Parameters) -> Value:
        return np.square(self.mean(at)) * np.expm1(at.dispersion / at.weight)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """The square of ln(y / predictor), over its expectation."""
        variance = at.dispersion / at.weight
        squared_bias = variance**2 / 4 if self.bias_correction else 0.0
        return np.square(np.log(y / at.mean)) / (variance + squared_bias)

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        # The pilot fit estimates y's squared coefficient of variation, which is exp(σ²) - 1.
        dispersion = pilot.weight * np.log1p(pilot.dispersion / pilot.weight)
        return [{"dispersion": dispersion, "power": pilot.power}]


@dataclass(frozen=True)
class _LognormalLaw(Law):
    """The lognormal with median 1: X = exp(sigma Z), for a standard normal Z."""

    sigma: Value

    def mean(self) -> Value:
        return np.exp(self.sigma**2 / 2)

    def variance(self) -> Value:
        return np.exp(self.sigma**2) * np.expm1(self.sigma**2)

    def skewness(self) -> Value:
        cv2 = np.expm1(self.sigma**2)
        return (3 + cv2) * np.sqrt(cv2)

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width to guide numerical searches: the median, and sigma."""
        return 1.0, self.sigma

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if ``upper``, and else P(X <= x), for x inside the support."""
        return NormalLaw()._tail(np.log(x) / self.sigma, upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The x whose ``upper`` tail, or else lower tail, has the probability q."""
        return np.exp(self.sigma * NormalLaw()._quantile(q, upper))

    def _stop_loss(self, x: Array) -> Array:
        """E max(X - x, 0) = E X Φ(sigma - z) - x Φ(-z), where z = ln(x) / sigma."""
        z = np.log(x) / self.sigma
        return self.mean() * special.ndtr(self.sigma - z) - x * special.ndtr(-z)

    def half_mean_difference(self) -> Value:
        """E|X - X'| / 2 for two draws: the mean times Gini's index, which is erf(sigma / 2)."""
        return self.mean() * special.erf(self.sigma / 2)
