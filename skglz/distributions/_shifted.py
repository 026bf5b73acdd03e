"""A distribution of positive amounts whose origin is moved, so that y may be negative.

The density of y at the mean μ is the base's density of y - shift at the mean μ - shift.

The "pilot" is a first, rough fit, from which starting values and bounds come. ``pilot.mean``
averages its absolute fitted means, so it is never negative, even where y is. ``pilot.smallest`` and
``pilot.largest`` are the extremes of y, and ``pilot.smallest_mean`` is the least fitted mean, with
its sign.
"""

from dataclasses import replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import merge, value_of
from skglz.distributions._math.special import on_support
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._registry import get_distribution
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: An estimated shift stays below the smallest y by this share of y's range, or of the average
#: absolute fitted mean if that is less. The likelihood may be unbounded as the shift nears that y.
_SMALLEST_GAP = 1e-6
#: An estimated shift is below the smallest y by at most this multiple of y's range.
_LARGEST_GAP = 1e3
#: Starting shifts lie below every y and every fitted mean by these shares of y's range.
_START_GAPS = (0.003, 0.03, 0.3, 1.0)
#: Starting standard deviations are these shares of y's range. They are tried beside the pilot
#: fit's, whose dispersion says little if a mean is near 0.
_START_DEVIATIONS = (0.02, 0.06, 0.2)
#: A start takes the mean of y - shift to be at least this share of y's range, to keep it positive.
_SMALLEST_START_MEAN = 1e-3


class Shifted(Distribution):
    """y - shift follows ``base`` with mean ``mean - shift``, so y and its mean may be negative.

    Parameters
    ----------
    base : str or Distribution
        A distribution of positive amounts, such as "gamma" or "lognormal".
    shift : float, default=None
        The lower end of the support, per unit of exposure; None estimates it.

    Examples
    --------
    >>> from skglz.distributions import Parameters, Shifted
    >>> print(Shifted("gamma", shift=-1).sf(0, Parameters(0, dispersion=1, power=2)).round(4))
    0.3679
    """

    name = "shifted"
    support = "real"

    def __init__(self, base: str | Distribution, shift: float | None = None) -> None:
        self.base = base
        self.shift = shift

    @property
    def _base(self) -> Distribution:
        return get_distribution(self.base)

    default_power = property(lambda self: self._base.default_power)
    free_power = property(lambda self: self._base.free_power)
    has_dispersion = property(lambda self: self._base.has_dispersion)
    proportional = property(lambda self: self._base.proportional)
    uses_weight = property(lambda self: self._base.uses_weight)

    def shapes(self) -> dict[str, float | None]:
        base = self._base
        if (base.support, base.measure) != ("positive", "continuous"):
            raise ValueError(
                "base must be a continuous distribution of positive amounts, such as 'gamma' or "
                f"'lognormal'; got {base._label()}."
            )
        return base.shapes() | {"shift": check_shape("shift", self.shift, above=-np.inf)}

    def _split_off_shift(self, at: Parameters) -> tuple[Value, Parameters]:
        """Return the shift, and the base's parameters, which are those of y - shift."""
        shift = self._shape("shift", at)
        return shift, replace(at, mean=at.mean - shift)

    def log_density(self, y: Array, at: Parameters) -> Value:
        shift, base_at = self._split_off_shift(at)
        return on_support(y > value_of(shift), self._base.log_density(y - shift, base_at))

    def mean(self, at: Parameters) -> Value:
        shift, base_at = self._split_off_shift(at)
        return shift + self._base.mean(base_at)

    def variance(self, at: Parameters) -> Value:
        _, base_at = self._split_off_shift(at)
        return self._base.variance(base_at)

    def deviance(self, y: Array, at: Parameters) -> Array:
        shift, base_at = self._split_off_shift(at)
        return self._base.deviance(y - shift, base_at)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        span = _range_of_y(pilot)
        lowest = pilot.smallest - _LARGEST_GAP * span
        highest = pilot.smallest - _SMALLEST_GAP * min(span, pilot.mean)
        return self._base.free(pilot) | {"shift": Free(lowest, highest, step=span)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        if self.shift is not None and self.shift >= pilot.smallest:
            raise ValueError(
                f"shift must be below the smallest y per unit of exposure, {pilot.smallest:g}; "
                f"got {self.shift:g}. Lower it, or pass shift=None to estimate it."
            )
        span = _range_of_y(pilot)
        if self.shift is None:
            lowest = min(pilot.smallest, pilot.smallest_mean)
            shifts = [lowest - gap * span for gap in _START_GAPS]
        else:
            shifts = [self.shift]
        variances = [pilot.dispersion * pilot.mean**pilot.power]
        variances += [pilot.weight * (share * span) ** 2 for share in _START_DEVIATIONS]

        candidates = []
        for shift in shifts:
            mean = max(min(pilot.mean, pilot.largest) - shift, _SMALLEST_START_MEAN * span)
            for variance in variances:
                base_pilot = replace(pilot, mean=mean, dispersion=variance / mean**pilot.power)
                candidates += [start | {"shift": shift} for start in self._base.starts(base_pilot)]
        return candidates

    def _label(self) -> str:
        return f"shifted {self._base._label()}"

    def _variance_function(self, power: float) -> VarianceFunction:
        """The pilot fit's variance function: a constant, unless a fixed shift keeps y positive."""
        y_is_positive = self.shift is not None and self.shift >= 0
        return self._base._variance_function(power) if y_is_positive else PowerVariance(0.0)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        """The base's Fisher information if the shift is fixed; otherwise there is no formula."""
        if self.shift is None:
            return None
        shift, base_at = self._split_off_shift(at)
        return self._base._information(y - shift, base_at)

    def _log_sf(self, y: Array, at: Parameters) -> Value:
        """ln P(Y > y), which is 0 where y is at or below the shift."""
        rows = np.flatnonzero(y > value_of(self._shape("shift", at)))
        if not len(rows):
            return np.zeros(len(y))
        shift, base_at = self._split_off_shift(at[rows])
        log_tail = self._base._closed_log_sf(y[rows] - shift, base_at)
        if log_tail is None:
            log_tail = super()._log_sf(y[rows], at[rows])
        return merge(len(y), (rows, log_tail))

    def _law(self, at: Parameters) -> Law:
        shift, base_at = self._split_off_shift(at)
        return Affine(self._base._law(base_at), scale=1.0, shift=shift)

    def _is_additive(self) -> bool:
        """Whether y at the weight n is the average of n independent values at the weight 1."""
        return self._base._is_additive()


def _range_of_y(pilot: Pilot) -> float:
    """The largest y less the smallest; if that is 0, the average absolute mean, or else 1."""
    return (pilot.largest - pilot.smallest) or pilot.mean or 1.0
