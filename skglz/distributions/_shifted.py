"""A positive distribution whose origin is moved."""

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

    def _moved(self, at: Parameters) -> tuple[Value, Parameters]:
        """The shift, and the parameters of y - shift."""
        shift = self._shape("shift", at)
        return shift, replace(at, mean=at.mean - shift)

    def log_density(self, y: Array, at: Parameters) -> Value:
        shift, moved = self._moved(at)
        return on_support(y > value_of(shift), self._base.log_density(y - shift, moved))

    def mean(self, at: Parameters) -> Value:
        shift, moved = self._moved(at)
        return shift + self._base.mean(moved)

    def variance(self, at: Parameters) -> Value:
        return self._base.variance(self._moved(at)[1])

    def deviance(self, y: Array, at: Parameters) -> Array:
        shift, moved = self._moved(at)
        return self._base.deviance(y - shift, moved)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        # The likelihood may be unbounded as the shift nears the smallest y.
        span = _span(pilot)
        shift = Free(
            pilot.smallest - 1e3 * span, pilot.smallest - 1e-6 * min(span, pilot.mean), step=span
        )
        return self._base.free(pilot) | {"shift": shift}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        if self.shift is not None and self.shift >= pilot.smallest:
            raise ValueError(
                f"shift must be below the smallest y per unit of exposure, {pilot.smallest:g}; "
                f"got {self.shift:g}. Lower it, or pass shift=None to estimate it."
            )
        span, lowest = _span(pilot), min(pilot.smallest, pilot.smallest_mean)
        gaps = (0.003, 0.03, 0.3, 1.0)
        shifts = [lowest - gap * span for gap in gaps] if self.shift is None else [self.shift]
        # The pilot's dispersion says little if a mean is near 0, so the range of y is tried too.
        variances = [pilot.dispersion * pilot.mean**pilot.power]
        variances += [pilot.weight * (share * span) ** 2 for share in (0.02, 0.06, 0.2)]
        candidates = []
        for shift in shifts:
            mean = max(min(pilot.mean, pilot.largest) - shift, 1e-3 * span)
            for variance in variances:
                moved = replace(pilot, mean=mean, dispersion=variance / mean**pilot.power)
                candidates += [start | {"shift": shift} for start in self._base.starts(moved)]
        return candidates

    def _label(self) -> str:
        return f"shifted {self._base._label()}"

    def _variance_function(self, power: float) -> VarianceFunction:
        positive = self.shift is not None and self.shift >= 0
        return self._base._variance_function(power) if positive else PowerVariance(0.0)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        if self.shift is None:
            return None
        shift, moved = self._moved(at)
        return self._base._information(y - shift, moved)

    def _log_sf(self, y: Array, at: Parameters) -> Value:
        rows = np.flatnonzero(y > value_of(self._shape("shift", at)))
        if not len(rows):
            return np.zeros(len(y))
        shift, moved = self._moved(at[rows])
        tail = self._base._closed_log_sf(y[rows] - shift, moved)
        return merge(len(y), (rows, super()._log_sf(y[rows], at[rows]) if tail is None else tail))

    def _law(self, at: Parameters) -> Law:
        shift, moved = self._moved(at)
        return Affine(self._base._law(moved), 1.0, shift)

    def _is_additive(self) -> bool:
        return self._base._is_additive()


def _span(pilot: Pilot) -> float:
    return (pilot.largest - pilot.smallest) or pilot.mean or 1.0
