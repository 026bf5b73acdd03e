"""Counts with more zeros than their distribution gives."""

from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._math.jet import merge, subset
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._registry import get_distribution
from skglz.distributions._variance import VarianceFunction


class ZeroInflated(Distribution):
    """A count that is 0 for certain with the chance ``zero``, and else follows ``base``.

    A model's coefficients are those of the base's mean, as in R's pscl, and ``predict`` gives the
    overall mean, which is ``1 - zero`` times that.

    Parameters
    ----------
    base : str or Distribution, default="poisson"
        A distribution of counts, such as "poisson", "negative_binomial" or "binomial".
    zero : float, default=None
        The share of excess zeros, whatever a row's exposure. None estimates it, and an estimator's
        ``shape_terms={"zero": [...]}`` gives its logit terms.

    Examples
    --------
    >>> from skglz.distributions import Parameters, ZeroInflated
    >>> print(ZeroInflated("poisson", zero=0.25).cdf(0, Parameters(mean=2)).round(4))
    0.3515
    """

    name = "zero_inflated"
    measure = "discrete"

    def __init__(self, base: str | Distribution = "poisson", zero: float | None = None) -> None:
        self.base = base
        self.zero = zero

    @property
    def _base(self) -> Distribution:
        return get_distribution(self.base)

    support = property(lambda self: self._base.support)
    default_power = property(lambda self: self._base.default_power)
    free_power = property(lambda self: self._base.free_power)
    has_dispersion = property(lambda self: self._base.has_dispersion)
    uses_weight = property(lambda self: self._base.uses_weight)
    _other_powers = property(lambda self: self._base._other_powers)
    proportional = False

    def shapes(self) -> dict[str, float | None]:
        base = self._base
        if base.measure != "discrete" or base.support == "positive" or "zero" in base.shapes():
            raise ValueError(
                "base must be a distribution of counts, such as 'poisson' or 'negative_binomial'; "
                f"got {base._label()}. For amounts with zeros use 'tweedie' or a "
                "FrequencySeverityRegressor."
            )
        zero = check_shape("zero", self.zero, above=-np.inf)
        if zero is not None and not 0 <= zero < 1:
            raise ValueError(f"zero must be at least 0 and below 1, or None; got {zero:g}.")
        return base.shapes() | {"zero": zero}

    def log_density(self, y: Array, at: Parameters) -> Value:
        zero, base = self._shape("zero", at), self._base.log_density(y, at)
        counted, zeros, others = np.log1p(-zero) + base, np.flatnonzero(y == 0), np.flatnonzero(y)
        with np.errstate(divide="ignore"):
            either = np.logaddexp(np.log(subset(zero, zeros)), counted[zeros])
        return merge(len(y), (zeros, either), (others, counted[others]))

    def mean(self, at: Parameters) -> Value:
        return self._share(at) * self._base.mean(at)

    def variance(self, at: Parameters) -> Value:
        between = self._shape("zero", at) * np.square(self._base.mean(at))
        return self._share(at) * (self._base.variance(at) + between)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """Twice the log-likelihood lost against the base with the mean y and no excess zeros."""
        lost = self._base.log_density(y, at) - self.log_density(y, at)
        return self._base.deviance(y, at) + 2 * lost

    def free(self, pilot: Pilot) -> dict[str, Free]:
        return self._base.free(pilot) | {"zero": Free(1e-8, 1 - 1e-8, log=True, step=1.0)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        zeros = [max(share * pilot.zeros, 1e-3) for share in (0.1, 0.3, 0.6, 0.9)]
        zeros = zeros if self.zero is None else [self.zero]
        return [start | {"zero": zero} for start in self._base.starts(pilot) for zero in zeros]

    def _label(self) -> str:
        return f"zero-inflated {self._base._label()}"

    def _share(self, at: Parameters) -> Value:
        return 1 - self._shape("zero", at)

    def _predicts_mean(self, power: float, shape: dict[str, float]) -> bool:
        return self._base._predicts_mean(power, shape)

    def _variance_function(self, power: float) -> VarianceFunction:
        return self._base._variance_function(power)

    def _law(self, at: Parameters) -> Law:
        base = self._base._law(at)
        assert isinstance(base, Affine)
        assert isinstance(base.law, DiscreteLaw)
        return replace(base, law=_InflatedLaw(base.law, self._shape("zero", at)))


@dataclass(frozen=True)
class _InflatedLaw(DiscreteLaw):
    count: DiscreteLaw
    zero: Value

    @property
    def upper(self) -> Value:
        return self.count.upper

    def is_valid(self) -> Value:
        return self.count.is_valid() & (self.zero >= 0) & (self.zero < 1)

    def mean(self) -> Value:
        return (1 - self.zero) * self.count.mean()

    def variance(self) -> Value:
        return (1 - self.zero) * (self.count.variance() + self.zero * self.count.mean() ** 2)

    def skewness(self) -> Value:
        mean = self.mean()
        third = (1 - self.zero) * self.count.third_moment(mean) - self.zero * mean**3
        return third / self.variance() ** 1.5

    def log_probability(self, n: Array) -> Array:
        counted = np.log1p(-self.zero) + self.count.log_probability(n)
        return np.where(n == 0, np.logaddexp(np.log(self.zero), counted), counted)

    def _tail(self, x: Array, upper: bool) -> Array:
        return (1 - self.zero) * self.count.tail(x, upper) + (0.0 if upper else self.zero)

    def _stop_loss(self, x: Array) -> Array:
        return (1 - self.zero) * self.count.stop_loss(x)

    def half_mean_difference(self) -> Value:
        both = (1 - self.zero) ** 2 * self.count.half_mean_difference()
        return both + self.zero * self.mean()

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.count.sample(rng, size) * (rng.uniform(size=size) >= self.zero)
