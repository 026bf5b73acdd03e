"""The Pareto distribution of heavy-tailed amounts."""

from dataclasses import dataclass

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import nan_unless, on_support
from skglz.distributions._parameters import Free, Parameters, Pilot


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

    Examples
    --------
    >>> from skglz.distributions import Parameters, Pareto
    >>> print(Pareto(alpha=2).limited_expected_value(3000, Parameters(mean=1000)).round(4))
    750.0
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
        alpha, mean = self._shape("alpha", at), nan_unless(at.mean, value_of(at.mean) > 0)
        if self.predictor == "mean":
            return mean * (alpha - 1), alpha
        return (mean / np.expm1(np.log(2) / alpha) if self.predictor == "median" else mean), alpha

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale, alpha = self._scale(at)
        return on_support(y >= 0, np.log(alpha) - np.log(scale) - (alpha + 1) * np.log1p(y / scale))

    def mean(self, at: Parameters) -> Value:
        if self.predictor == "mean":
            return at.mean
        scale, alpha = self._scale(at)
        with np.errstate(divide="ignore"):
            return scale * _ParetoLaw(alpha).mean()

    def variance(self, at: Parameters) -> Value:
        scale, alpha = self._scale(at)
        with np.errstate(divide="ignore"):
            return np.square(scale) * _ParetoLaw(alpha).variance()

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

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        scale, alpha = self._scale(at)
        return -alpha * np.log1p(y / nan_unless(scale, value_of(scale) > 0))

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        scale, alpha = self._scale(at)
        a = value_of(alpha)
        tilt = (a + 2) / (a * (a + 1))
        return [(np.log(scale) - tilt * alpha, a / (a + 2)), (alpha, 1 / (a * (a + 1)) ** 2)]

    def _law(self, at: Parameters) -> Law:
        scale, alpha = self._scale(at)
        return Affine(_ParetoLaw(alpha), scale)


@dataclass(frozen=True)
class _ParetoLaw(Law):
    """The upper tail is (1 + x)**-alpha."""

    alpha: Value

    def mean(self) -> Value:
        return 1 / np.maximum(self.alpha - 1, 0.0)

    def variance(self) -> Value:
        return self.mean() ** 2 * self.alpha / np.maximum(self.alpha - 2, 0.0)

    def skewness(self) -> Value:
        alpha = self.alpha
        skewness = 2 * (alpha + 1) / np.maximum(alpha - 3, 0.0) * np.sqrt(1 - 2 / alpha)
        return np.where(alpha > 2, skewness, np.nan)

    def centre_and_width(self) -> tuple[Value, Value]:
        return 1 / self.alpha, 1 / self.alpha

    def _tail(self, x: Array, upper: bool) -> Array:
        log_tail = -self.alpha * np.log1p(x)
        return np.exp(log_tail) if upper else -np.expm1(log_tail)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return np.expm1(-(np.log(q) if upper else np.log1p(-q)) / self.alpha)

    def _stop_loss(self, x: Array) -> Array:
        return self.mean() * np.exp((1 - self.alpha) * np.log1p(x))

    def half_mean_difference(self) -> Value:
        return self.mean() * self.alpha / (2 * self.alpha - 1)
