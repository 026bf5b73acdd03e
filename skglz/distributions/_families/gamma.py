"""The gamma and the inverse Gaussian: amounts whose averages stay in the family."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skglz._random import steady_gamma_shape
from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import Jet, value_of
from skglz.distributions._math.special import (
    LOG_TWO_PI,
    exp_remainder,
    incomplete_gamma,
    log_poisson,
    nan_unless,
    on_support,
    power_of,
    stirling_error,
)
from skglz.distributions._math.tails import (
    log_gamma_peak,
    log_gamma_tail,
    log_mills_ratio,
    log_normal_tail,
)
from skglz.distributions._parameters import Parameters
from skglz.distributions._variance import PowerVariance, VarianceFunction


class _Additive(Distribution):
    """A scale family that is closed under averaging."""

    free_power = True

    def _is_additive(self) -> bool:
        return True

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        return Parameters(1.0, at.relative_variance, 2.0), at.mean


@dataclass(frozen=True)
class _UnitMeanLaw(Law):
    """A positive law with mean 1 and variance ``cv2``, the squared coefficient of variation."""

    cv2: Value

    def mean(self) -> Value:
        return 1.0

    def variance(self) -> Value:
        return self.cv2

    def is_valid(self) -> Value:
        return (self.cv2 > 0) & np.isfinite(self.cv2)


class Gamma(_Additive):
    """Gamma with variance ``dispersion * mean**power / weight``, for any real power.

    Venter's "gamma p" has power 1 + p.

    Examples
    --------
    >>> from skglz.distributions import Gamma, Parameters
    >>> print(Gamma().sf(2000, Parameters(mean=1000, dispersion=1, power=2)).round(4))
    0.1353
    """

    name = "gamma"
    _other_powers = ()

    def log_density(self, y: Array, at: Parameters) -> Value:
        cv2, log_y = at.relative_variance, np.log(y)  # The shape is 1 / cv2.
        peak = log_gamma_peak(cv2)
        return on_support(y > 0, peak - exp_remainder(log_y - np.log(at.mean)) / cv2 - log_y)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return 2 * at.weight * exp_remainder(np.log(y / at.mean)) * power_of(at.mean, 2 - at.power)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 2

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        return log_gamma_tail(np.log(y) - np.log(at.mean), at.relative_variance)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        cv2 = at.relative_variance
        s = value_of(cv2)
        # With k = 1/s, this is k**2 trigamma(k) - k, free of its cancellation.
        error = stirling_error(Jet.variable(s, 0))
        of_shape = 0.5 + s * (2 * error.first[0] + s * error.second[0, 0])
        return [(np.log(at.mean), 1 / s), (np.log(cv2), of_shape)]

    def _law(self, at: Parameters) -> Law:
        return Affine(_GammaLaw(at.relative_variance), at.mean)


class _GammaLaw(_UnitMeanLaw):
    def skewness(self) -> Value:
        return 2 * np.sqrt(self.cv2)

    def _tail(self, x: Array, upper: bool) -> Array:
        return incomplete_gamma(1 / self.cv2, x / self.cv2, upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        if np.any(self.cv2 < 1e-5):
            return super()._quantile(q, upper)
        inverse = special.gammainccinv if upper else special.gammaincinv
        return self.cv2 * inverse(1 / self.cv2, q)

    def _stop_loss(self, x: Array) -> Array:
        shape = 1 / self.cv2
        return np.exp(log_poisson(shape, np.log(shape * x))) + (1 - x) * self._tail(x, True)

    def half_mean_difference(self) -> Value:
        return self.cv2 * special.poch(1 / self.cv2, 0.5) / np.sqrt(np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.gamma(steady_gamma_shape(1 / self.cv2), self.cv2, size)


class InverseGaussian(_Additive):
    """Inverse Gaussian with variance ``dispersion * mean**power / weight``, for any real power.

    Power 3 is the exponential family, and power 2 ter Berg's form.

    Examples
    --------
    >>> from skglz.distributions import InverseGaussian, Parameters
    >>> print(InverseGaussian().skewness(Parameters(mean=2, dispersion=0.5, power=3)).round(4))
    3.0
    """

    name = "inverse_gaussian"
    default_power = 3.0

    @staticmethod
    def _inverse_shape(at: Parameters) -> Value:
        """variance / mean**3; NaN for a mean that is not positive."""
        inverse = at.dispersion / at.weight * power_of(at.mean, at.power - 3)
        return nan_unless(inverse, value_of(at.mean) > 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        inverse = self._inverse_shape(at)
        distance = np.square(y / at.mean - 1) / y
        log_density = -0.5 * (distance / inverse + np.log(inverse) + (3 * np.log(y) + LOG_TWO_PI))
        return on_support(y > 0, log_density)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * np.square(y / at.mean - 1) / y * power_of(at.mean, 3 - at.power)

    def _single_claims(self, y: Array, reciprocal: Array, at: Parameters) -> Value:
        """The summed log-densities of a cell's single claims, without -1.5 sum(ln claim).

        The cell has ``at.weight`` claims, with average ``y`` and average reciprocal ``reciprocal``.
        """
        inverse = self._inverse_shape(replace(at, weight=1.0))
        distance = np.square(y / at.mean - 1) / y + (reciprocal - 1 / y)
        return -0.5 * at.weight * (distance / inverse + np.log(inverse) + LOG_TWO_PI)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 3

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        root = np.sqrt(self._inverse_shape(at) * y)
        below, above = (y / at.mean - 1) / root, (y / at.mean + 1) / root
        reflected = log_mills_ratio(above) - log_mills_ratio(below)
        return log_normal_tail(below) + np.log(-np.expm1(reflected))

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(3.0) if power == 3 else super()._variance_function(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, 1 / value_of(at.variance)), (np.log(self._inverse_shape(at)), 0.5)]

    def _law(self, at: Parameters) -> Law:
        return Affine(_InverseGaussianLaw(at.relative_variance), at.mean)


class _InverseGaussianLaw(_UnitMeanLaw):
    def skewness(self) -> Value:
        return 3 * np.sqrt(self.cv2)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """z and r, such that the cdf is Phi(z) + r."""
        root = np.sqrt(self.cv2 * x)
        z = (x - 1) / root
        return z, np.exp(-z * z / 2) * special.erfcx((x + 1) / (root * np.sqrt(2))) / 2

    def _tail(self, x: Array, upper: bool) -> Array:
        z, reflected = self._terms(x)
        return special.ndtr(-z) - reflected if upper else special.ndtr(z) + reflected

    def _stop_loss(self, x: Array) -> Array:
        z, reflected = self._terms(x)
        return (1 - x) * special.ndtr(-z) + (1 + x) * reflected

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.wald(1.0, 1 / self.cv2, size)
