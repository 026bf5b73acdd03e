"""The gamma and the inverse Gaussian: amounts whose averages stay in the family.

Each is the member of its family with the mean μ and the variance v = dispersion μ^power / weight.
``cv2`` is v / μ², the squared coefficient of variation. The densities are

    gamma, with the shape a = 1 / cv2:     (a y / μ)^a exp(-a y / μ) / (y Γ(a))
    inverse Gaussian, with λ = μ³ / v:     √(λ / (2π y³)) exp(-λ (y / μ - 1)² / (2 y))

A "law" is a distribution with its parameters filled in; the laws here are those of y / μ.
`_information` lists pairs: a function of the parameters, and Fisher's information in it.
"""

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

#: Below this cv2, SciPy's incomplete gamma function is inaccurate in the left tail. If any row is
#: below it, all rows get their quantiles by a search on `incomplete_gamma`, and not SciPy's
#: inverse.
_SMALLEST_CV2_FOR_SCIPY = 1e-5


class _Additive(Distribution):
    """A scale family that is closed under averaging."""

    free_power = True

    def _is_additive(self) -> bool:
        """True, as y at the weight n is the average of n independent values at the weight 1."""
        return True

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        """Split off the scale: return the parameters of y / μ, and μ."""
        return Parameters(mean=1.0, dispersion=at.relative_variance, power=2.0), at.mean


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
        # Written as a constant less half the scaled deviance, it does not cancel at a huge shape.
        cv2 = at.relative_variance
        log_y = np.log(y)
        log_density = log_gamma_peak(cv2) - exp_remainder(log_y - np.log(at.mean)) / cv2 - log_y
        return on_support(y > 0, log_density)

    def deviance(self, y: Array, at: Parameters) -> Array:
        # The usual deviance, times the power of μ that keeps its mean near the dispersion.
        return 2 * at.weight * exp_remainder(np.log(y / at.mean)) * power_of(at.mean, 2 - at.power)

    def _is_exponential(self, power: float | None) -> bool:
        """Whether this power makes it an exponential family, which its deviance alone can fit."""
        return power == 2

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        """ln P(Y > y), by a formula that can carry derivatives."""
        return log_gamma_tail(np.log(y) - np.log(at.mean), at.relative_variance)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information: the shape a in ln μ, and a² trigamma(a) - a in ln cv2.

        The latter cancels at a large shape. With Stirling's error as a function δ(cv2), it equals
        1/2 + 2 cv2 δ' + cv2² δ''.
        """
        cv2 = at.relative_variance
        cv2_value = value_of(cv2)
        delta = stirling_error(Jet.variable(cv2_value, 0))
        of_shape = 0.5 + cv2_value * (2 * delta.first[0] + cv2_value * delta.second[0, 0])
        return [(np.log(at.mean), 1 / cv2_value), (np.log(cv2), of_shape)]

    def _law(self, at: Parameters) -> Law:
        return Affine(_GammaLaw(at.relative_variance), at.mean)


class _GammaLaw(_UnitMeanLaw):
    """The gamma with mean 1: its shape a is 1 / cv2, and its scale is cv2."""

    def skewness(self) -> Value:
        return 2 * np.sqrt(self.cv2)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if ``upper``, and else P(X <= x), for x inside the support."""
        return incomplete_gamma(1 / self.cv2, x / self.cv2, upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The x whose ``upper`` tail, or else lower tail, has the probability q."""
        if np.any(self.cv2 < _SMALLEST_CV2_FOR_SCIPY):
            return super()._quantile(q, upper)
        inverse = special.gammainccinv if upper else special.gammaincinv
        return self.cv2 * inverse(1 / self.cv2, q)

    def _stop_loss(self, x: Array) -> Array:
        """E max(X - x, 0) = (a x)^a exp(-a x) / Γ(a + 1) + (1 - x) P(X > x)."""
        shape = 1 / self.cv2
        above_mean = np.exp(log_poisson(shape, np.log(shape * x)))
        return above_mean + (1 - x) * self._tail(x, upper=True)

    def half_mean_difference(self) -> Value:
        """E|X - X'| / 2 = Γ(a + 1/2) / (a Γ(a) √π), for two independent draws."""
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
        """1 / λ, which is variance / mean³; NaN for a mean that is not positive."""
        inverse_shape = at.dispersion / at.weight * power_of(at.mean, at.power - 3)
        return nan_unless(inverse_shape, value_of(at.mean) > 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        inverse_shape = self._inverse_shape(at)
        unit_deviance = np.square(y / at.mean - 1) / y
        log_density = -0.5 * (
            unit_deviance / inverse_shape + np.log(inverse_shape) + (3 * np.log(y) + LOG_TWO_PI)
        )
        return on_support(y > 0, log_density)

    def deviance(self, y: Array, at: Parameters) -> Array:
        # The usual deviance, times the power of μ that keeps its mean near the dispersion.
        return at.weight * np.square(y / at.mean - 1) / y * power_of(at.mean, 3 - at.power)

    def _single_claims(self, y: Array, reciprocal: Array, at: Parameters) -> Value:
        """The summed log-densities of a cell's single claims, without -1.5 Σ ln(claim).

        The cell has ``at.weight`` claims. Their average ``y`` and their average ``reciprocal``
        are sufficient statistics (ter Berg).
        """
        inverse_shape = self._inverse_shape(replace(at, weight=1.0))
        mean_deviance = np.square(y / at.mean - 1) / y + (reciprocal - 1 / y)
        per_claim = mean_deviance / inverse_shape + np.log(inverse_shape) + LOG_TWO_PI
        return -0.5 * at.weight * per_claim

    def _is_exponential(self, power: float | None) -> bool:
        """Whether this power makes it an exponential family, which its deviance alone can fit."""
        return power == 3

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        """ln P(Y > y), where P(Y > y) = Φ(-z₋) - exp(2 λ / μ) Φ(-z₊) and z± = (y / μ ± 1) √(λ / y).

        With Mills' ratio M, that is Φ(-z₋) (1 - M(z₊) / M(z₋)), which cannot overflow.
        """
        root = np.sqrt(self._inverse_shape(at) * y)
        z_minus = (y / at.mean - 1) / root
        z_plus = (y / at.mean + 1) / root
        log_ratio = log_mills_ratio(z_plus) - log_mills_ratio(z_minus)
        return log_normal_tail(z_minus) + np.log(-np.expm1(log_ratio))

    def _variance_function(self, power: float) -> VarianceFunction:
        """μ³ for the exponential family; at other powers, a safe one for a first, rough fit."""
        return PowerVariance(3.0) if power == 3 else super()._variance_function(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, 1 / value_of(at.variance)), (np.log(self._inverse_shape(at)), 0.5)]

    def _law(self, at: Parameters) -> Law:
        return Affine(_InverseGaussianLaw(at.relative_variance), at.mean)


class _InverseGaussianLaw(_UnitMeanLaw):
    """The inverse Gaussian with mean 1, whose shape λ is 1 / cv2."""

    def skewness(self) -> Value:
        return 3 * np.sqrt(self.cv2)

    def _cdf_parts(self, x: Array) -> tuple[Array, Array]:
        """Return z and the "reflected" term, such that P(X <= x) = Φ(z) + reflected.

        Here z = (x - 1) √(λ / x). The reflected term is exp(2 λ) Φ(-(x + 1) √(λ / x)), and is
        computed with the scaled error function so that it cannot overflow.
        """
        root = np.sqrt(self.cv2 * x)
        z = (x - 1) / root
        reflected = np.exp(-z * z / 2) * special.erfcx((x + 1) / (root * np.sqrt(2))) / 2
        return z, reflected

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if ``upper``, and else P(X <= x), for x inside the support."""
        z, reflected = self._cdf_parts(x)
        return special.ndtr(-z) - reflected if upper else special.ndtr(z) + reflected

    def _stop_loss(self, x: Array) -> Array:
        """The stop-loss premium E max(X - x, 0)."""
        z, reflected = self._cdf_parts(x)
        return (1 - x) * special.ndtr(-z) + (1 + x) * reflected

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.wald(1.0, 1 / self.cv2, size)
