"""The Pareto (Lomax) distribution of heavy-tailed amounts.

With the scale θ and the tail index α,

    P(Y > y) = (1 + y / θ)^-α,     density = α / θ (1 + y / θ)^-(α + 1),
    mean = θ / (α - 1),            median = θ (2^(1/α) - 1).

A "law" is a distribution with its parameters filled in.
"""

from dataclasses import dataclass

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import nan_unless, on_support
from skglz.distributions._parameters import Free, Parameters, Pilot

#: The bounds of an estimated tail index. At the upper one the Pareto is nearly an exponential.
_ALPHA_BOUNDS = Free(0.01, 1e4, log=True, step=1.0)
#: Its bounds if the model predicts the mean, which exists only above 1.
_ALPHA_BOUNDS_WITH_MEAN = Free(1.001, 1e4, log=True, step=1.0)
#: The tail indices from which a search may start, from a very heavy tail to a light one.
_START_ALPHAS = (1.2, 2.0, 4.0, 10.0)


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

    def _scale_and_alpha(self, at: Parameters) -> tuple[Value, Value]:
        """θ and α. Here ``at.mean`` holds whatever the model predicts: mean, median or scale."""
        alpha = self._shape("alpha", at)
        predicted = nan_unless(at.mean, value_of(at.mean) > 0)
        if self.predictor == "mean":
            return predicted * (alpha - 1), alpha
        if self.predictor == "median":
            return predicted / np.expm1(np.log(2) / alpha), alpha
        return predicted, alpha

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale, alpha = self._scale_and_alpha(at)
        log_density = np.log(alpha) - np.log(scale) - (alpha + 1) * np.log1p(y / scale)
        return on_support(y >= 0, log_density)

    def mean(self, at: Parameters) -> Value:
        if self.predictor == "mean":
            return at.mean
        scale, alpha = self._scale_and_alpha(at)
        with np.errstate(divide="ignore"):
            return scale * _ParetoLaw(alpha).mean()

    def variance(self, at: Parameters) -> Value:
        scale, alpha = self._scale_and_alpha(at)
        with np.errstate(divide="ignore"):
            return np.square(scale) * _ParetoLaw(alpha).variance()

    def deviance(self, y: Array, at: Parameters) -> Array:
        """Twice the log-likelihood lost against the best scale for that y, which is alpha y."""
        scale, alpha = self._scale_and_alpha(at)
        ratio = alpha * y / scale
        return 2 * ((alpha + 1) * np.log1p((ratio - 1) / (alpha + 1)) - np.log(ratio))

    def free(self, pilot: Pilot) -> dict[str, Free]:
        alpha = _ALPHA_BOUNDS_WITH_MEAN if self.predictor == "mean" else _ALPHA_BOUNDS
        return super().free(pilot) | {"alpha": alpha}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        return [
            {"dispersion": 1.0, "power": pilot.power, "alpha": alpha} for alpha in _START_ALPHAS
        ]

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        """ln P(Y > y), by a formula that can carry derivatives."""
        scale, alpha = self._scale_and_alpha(at)
        return -alpha * np.log1p(y / nan_unless(scale, value_of(scale) > 0))

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, as pairs (function of the parameters, information in it).

        For the tail index a, it is a / (a + 2) in ln θ, 1 / a² in a, and -1 / (a + 1) in both.
        Completing the square removes the mixed term: ln θ - coupling * a is orthogonal to a.
        """
        scale, alpha = self._scale_and_alpha(at)
        a = value_of(alpha)
        coupling = (a + 2) / (a * (a + 1))
        return [(np.log(scale) - coupling * alpha, a / (a + 2)), (alpha, 1 / (a * (a + 1)) ** 2)]

    def _law(self, at: Parameters) -> Law:
        scale, alpha = self._scale_and_alpha(at)
        return Affine(_ParetoLaw(alpha), scale)


@dataclass(frozen=True)
class _ParetoLaw(Law):
    """The Pareto of scale 1, with the upper tail (1 + x)**-alpha.

    Its moment of order k needs alpha > k. Otherwise the formulas divide by 0, to give infinity.
    """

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
        """A rough centre and width to guide numerical searches, finite even without a mean."""
        return 1 / self.alpha, 1 / self.alpha

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if ``upper``, and else P(X <= x), for x inside the support."""
        log_tail = -self.alpha * np.log1p(x)
        return np.exp(log_tail) if upper else -np.expm1(log_tail)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The x whose ``upper`` tail, or else lower tail, has the probability q."""
        log_tail = np.log(q) if upper else np.log1p(-q)
        return np.expm1(-log_tail / self.alpha)

    def _stop_loss(self, x: Array) -> Array:
        """E max(X - x, 0) = (1 + x)^(1 - alpha) / (alpha - 1)."""
        return self.mean() * np.exp((1 - self.alpha) * np.log1p(x))

    def half_mean_difference(self) -> Value:
        """E|X - X'| / 2 for two draws: the mean times Gini's index, alpha / (2 alpha - 1)."""
        return self.mean() * self.alpha / (2 * self.alpha - 1)
