"""Zero-inflated counts: with the probability z a row is 0, and otherwise it follows a base count.

If the base has the probabilities f, the mean m and the variance v, then

    P(0) = z + (1 - z) f(0),   P(n) = (1 - z) f(n) for n > 0,
    mean = (1 - z) m,          variance = (1 - z) (v + z m²).
"""

from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._math.jet import merge, subset
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._registry import get_distribution
from skglz.distributions._variance import VarianceFunction

#: The estimated share of excess zeros stays this far from 0 and 1, so that logarithms are finite.
_ZERO_MARGIN = 1e-8
#: The starting values take these shares of the observed zeros to be excess zeros.
_START_SHARES_OF_ZEROS = (0.1, 0.3, 0.6, 0.9)
#: If the share of excess zeros is estimated, no search starts from a smaller one than this.
_SMALLEST_START = 1e-3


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
        zero = self._shape("zero", at)
        log_base = self._base.log_density(y, at)
        from_base = np.log1p(-zero) + log_base
        zero_rows = np.flatnonzero(y == 0)
        other_rows = np.flatnonzero(y)
        with np.errstate(divide="ignore"):
            from_either = np.logaddexp(np.log(subset(zero, zero_rows)), from_base[zero_rows])
        return merge(len(y), (zero_rows, from_either), (other_rows, from_base[other_rows]))

    def mean(self, at: Parameters) -> Value:
        return self._share(at) * self._base.mean(at)

    def variance(self, at: Parameters) -> Value:
        from_mixing = self._shape("zero", at) * np.square(self._base.mean(at))
        return self._share(at) * (self._base.variance(at) + from_mixing)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """The base's deviance, plus twice what the excess zeros cost in log-likelihood."""
        cost = self._base.log_density(y, at) - self.log_density(y, at)
        return self._base.deviance(y, at) + 2 * cost

    def free(self, pilot: Pilot) -> dict[str, Free]:
        zero = Free(_ZERO_MARGIN, 1 - _ZERO_MARGIN, log=True, step=1.0)
        return self._base.free(pilot) | {"zero": zero}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        if self.zero is None:
            zeros = [max(share * pilot.zeros, _SMALLEST_START) for share in _START_SHARES_OF_ZEROS]
        else:
            zeros = [self.zero]
        return [start | {"zero": zero} for start in self._base.starts(pilot) for zero in zeros]

    def _label(self) -> str:
        return f"zero-inflated {self._base._label()}"

    def _share(self, at: Parameters) -> Value:
        """The probability 1 - z that a row is not an excess zero."""
        return 1 - self._shape("zero", at)

    def _predicts_mean(self, power: float, shape: dict[str, float]) -> bool:
        """Whether the linear predictor models the base's mean; the excess zeros do not count.

        Predictions allow for the excess zeros, so the fitted total is still checked against y.
        """
        return self._base._predicts_mean(power, shape)

    def _variance_function(self, power: float) -> VarianceFunction:
        """The base's variance function, for a first, rough fit that ignores the excess zeros."""
        return self._base._variance_function(power)

    def _law(self, at: Parameters) -> Law:
        # The base's law is a count divided by the weight, and the zeros are added to that count.
        base = self._base._law(at)
        assert isinstance(base, Affine)
        assert isinstance(base.law, DiscreteLaw)
        return replace(base, law=_InflatedLaw(base.law, self._shape("zero", at)))


@dataclass(frozen=True)
class _InflatedLaw(DiscreteLaw):
    """A count that is 0 with the probability ``zero``, and otherwise has the law ``count``."""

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
        third_moment = (1 - self.zero) * self.count.third_moment(mean) - self.zero * mean**3
        return third_moment / self.variance() ** 1.5

    def log_probability(self, n: Array) -> Array:
        from_count = np.log1p(-self.zero) + self.count.log_probability(n)
        return np.where(n == 0, np.logaddexp(np.log(self.zero), from_count), from_count)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(N > x) if ``upper``, and else P(N <= x), for x >= 0."""
        from_zeros = 0.0 if upper else self.zero
        return (1 - self.zero) * self.count.tail(x, upper) + from_zeros

    def _stop_loss(self, x: Array) -> Array:
        """E max(N - x, 0) for x > 0, to which the excess zeros add nothing."""
        return (1 - self.zero) * self.count.stop_loss(x)

    def half_mean_difference(self) -> Value:
        """E|Y - Y'| / 2, for two draws: either both come from the count, or just one does."""
        both_from_count = (1 - self.zero) ** 2 * self.count.half_mean_difference()
        one_from_count = self.zero * self.mean()
        return both_from_count + one_from_count

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.count.sample(rng, size)
        is_from_count = rng.uniform(size=size) >= self.zero
        return np.where(is_from_count, counts, 0.0)
