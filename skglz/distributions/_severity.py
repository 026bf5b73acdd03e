"""Distributions of positive amounts."""

from dataclasses import replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._jet import Jet, value_of
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.continuous import (
    GammaLaw,
    InverseGaussianLaw,
    LognormalLaw,
    ParetoLaw,
)
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._special import (
    LOG_TWO_PI,
    exp_remainder,
    power_of,
    stirling_error,
    valid,
    within,
)
from skglz.distributions._symmetric import log_normal, normal_information
from skglz.distributions._variance import PowerVariance, VarianceFunction


class _Additive(Distribution):
    """A scale family that is closed under averaging."""

    free_power = True

    def _is_additive(self) -> bool:
        return True

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        return Parameters(1.0, at.relative_variance, 2.0), at.mean


class Gamma(_Additive):
    """Gamma with variance ``dispersion * mean**power / weight``, for any real power.

    Venter's "gamma p" has power 1 + p.
    """

    name = "gamma"
    _other_powers = ()

    def log_density(self, y: Array, at: Parameters) -> Value:
        spread, log_y = at.relative_variance, np.log(y)  # The shape is 1 / spread.
        peak = -0.5 * (np.log(spread) + LOG_TWO_PI) - stirling_error(spread)
        return within(y > 0, peak - exp_remainder(log_y - np.log(at.mean)) / spread - log_y)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return 2 * at.weight * exp_remainder(np.log(y / at.mean)) * power_of(at.mean, 2 - at.power)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 2

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        spread = at.relative_variance
        s = value_of(spread)
        # With k = 1/s, this is k**2 trigamma(k) - k, free of its cancellation.
        error = stirling_error(Jet.variable(s, 0))
        of_shape = 0.5 + s * (2 * error.first[0] + s * error.second[0, 0])
        return [(np.log(at.mean), 1 / s), (np.log(spread), of_shape)]

    def _law(self, at: Parameters) -> Law:
        return Affine(GammaLaw(at.relative_variance), at.mean)


class InverseGaussian(_Additive):
    """Inverse Gaussian with variance ``dispersion * mean**power / weight``, for any real power.

    Power 3 is the exponential family, and power 2 ter Berg's form.
    """

    name = "inverse_gaussian"
    default_power = 3.0

    @staticmethod
    def _inverse_shape(at: Parameters) -> Value:
        """variance / mean**3; NaN for a mean that is not positive."""
        inverse = at.dispersion / at.weight * power_of(at.mean, at.power - 3)
        return valid(inverse, value_of(at.mean) > 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        inverse = self._inverse_shape(at)
        distance = np.square(y / at.mean - 1) / y
        log_density = -0.5 * (distance / inverse + np.log(inverse) + (3 * np.log(y) + LOG_TWO_PI))
        return within(y > 0, log_density)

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

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(3.0) if power == 3 else super()._variance_function(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, 1 / value_of(at.variance)), (np.log(self._inverse_shape(at)), 0.5)]

    def _law(self, at: Parameters) -> Law:
        return Affine(InverseGaussianLaw(at.relative_variance), at.mean)


class _NormalLogarithm(Distribution):
    """ln y is normal."""

    def _of_log(self, at: Parameters) -> tuple[Value, Value]:
        """The mean and variance of ln y."""
        raise NotImplementedError

    def log_density(self, y: Array, at: Parameters) -> Value:
        (location, variance), log_y = self._of_log(at), np.log(y)
        return within(y > 0, log_normal(log_y - location, variance) - log_y)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return normal_information(*self._of_log(at))

    def _law(self, at: Parameters) -> Law:
        location, variance = self._of_log(at)
        return Affine(LognormalLaw(np.sqrt(variance)), np.exp(location))


class Lognormal(_NormalLogarithm):
    """Lognormal with variance ``dispersion * mean**power / weight``, for any real power."""

    name = "lognormal"
    free_power = True

    def _of_log(self, at: Parameters) -> tuple[Value, Value]:
        variance = np.log1p(at.relative_variance)
        return np.log(at.mean) - 0.5 * variance, variance

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        return Parameters(1.0, at.relative_variance, 2.0), at.mean


class LogScaleNormal(_NormalLogarithm):
    """ter Berg's model: ln y is normal with variance ``dispersion / weight``.

    Parameters
    ----------
    bias_correction : bool, default=True
        Whether the predictor is the mean of y. If False it is the median, as in Harvey's model.
    """

    name = "log_scale_normal"
    proportional = False

    def __init__(self, bias_correction: bool = True) -> None:
        self.bias_correction = bias_correction

    def shapes(self) -> dict[str, float | None]:
        if not isinstance(self.bias_correction, bool | np.bool_):
            raise ValueError(
                f"bias_correction must be True or False; got {self.bias_correction!r}."
            )
        return {}

    def _of_log(self, at: Parameters) -> tuple[Value, Value]:
        location, variance = np.log(at.mean), at.dispersion / at.weight
        return (location - 0.5 * variance if self.bias_correction else location), variance

    def mean(self, at: Parameters) -> Value:
        return at.mean if self.bias_correction else at.mean * np.exp(at.dispersion / at.weight / 2)

    def variance(self, at: Parameters) -> Value:
        return np.square(self.mean(at)) * np.expm1(at.dispersion / at.weight)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """The square of ln(y / predictor), over its expectation."""
        variance = at.dispersion / at.weight
        expected = variance + self.bias_correction * variance**2 / 4
        return np.square(np.log(y / at.mean)) / expected

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        dispersion = pilot.weight * np.log1p(pilot.dispersion / pilot.weight)
        return [{"dispersion": dispersion, "power": pilot.power}]


class Pareto(Distribution):
    """The Pareto (Lomax) law, whose survival function is (1 + y / scale)**-alpha.

    It has no dispersion, and an average of Pareto claims is not Pareto: a prior weight has no
    effect, and exposure only scales the total.

    Parameters
    ----------
    alpha : float, default=None
        The tail index; None estimates it.
    predictor : {"mean", "median", "scale"}, default="mean"
        What the model predicts. The mean needs alpha > 1.
    """

    name = "pareto"
    has_dispersion = False
    uses_weight = False

    def __init__(self, alpha: float | None = None, predictor: str = "mean") -> None:
        self.alpha = alpha
        self.predictor = predictor

    def shapes(self) -> dict[str, float | None]:
        if self.predictor not in ("mean", "median", "scale"):
            raise ValueError(
                f"predictor must be 'mean', 'median' or 'scale'; got {self.predictor!r}."
            )
        alpha = check_shape("alpha", self.alpha)
        if self.predictor == "mean" and alpha is not None and alpha <= 1:
            raise ValueError(
                f"A Pareto with alpha={alpha:g} has no mean: use predictor='median' or 'scale'."
            )
        return {"alpha": alpha}

    def _scale(self, at: Parameters) -> tuple[Value, Value]:
        """The scale and alpha."""
        alpha, mean = self._shape("alpha", at), valid(at.mean, value_of(at.mean) > 0)
        if self.predictor == "mean":
            return mean * (alpha - 1), alpha
        return (mean / np.expm1(np.log(2) / alpha) if self.predictor == "median" else mean), alpha

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale, alpha = self._scale(at)
        return within(y >= 0, np.log(alpha) - np.log(scale) - (alpha + 1) * np.log1p(y / scale))

    def mean(self, at: Parameters) -> Value:
        if self.predictor == "mean":
            return at.mean
        scale, alpha = self._scale(at)
        with np.errstate(divide="ignore"):
            return scale * ParetoLaw(alpha).mean()

    def variance(self, at: Parameters) -> Value:
        scale, alpha = self._scale(at)
        with np.errstate(divide="ignore"):
            return np.square(scale) * ParetoLaw(alpha).variance()

    def deviance(self, y: Array, at: Parameters) -> Array:
        """Twice the log-likelihood lost against the best scale for that y, which is alpha y."""
        scale, alpha = self._scale(at)
        ratio = alpha * y / scale
        return 2 * ((alpha + 1) * np.log1p((ratio - 1) / (alpha + 1)) - np.log(ratio))

    def free(self, pilot: Pilot) -> dict[str, Free]:
        lowest = 1.001 if self.predictor == "mean" else 0.01
        return super().free(pilot) | {"alpha": Free(lowest, 1e4, log=True, step=1.0)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        alphas = (1.2, 2.0, 4.0, 10.0)
        return [{"dispersion": 1.0, "power": pilot.power, "alpha": alpha} for alpha in alphas]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        scale, alpha = self._scale(at)
        a = value_of(alpha)
        tilt = (a + 2) / (a * (a + 1))
        return [(np.log(scale) - tilt * alpha, a / (a + 2)), (alpha, 1 / (a * (a + 1)) ** 2)]

    def _law(self, at: Parameters) -> Law:
        scale, alpha = self._scale(at)
        return Affine(ParetoLaw(alpha), scale)
