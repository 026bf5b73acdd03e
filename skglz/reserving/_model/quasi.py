"""A variance function without a distribution, for cells of any sign."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skglz._messages import check_number
from skglz._storage._values import stored
from skglz._typing import Array, Value
from skglz.distributions import Tweedie
from skglz.distributions._family import Family
from skglz.distributions._variance import PowerVariance, VarianceFunction, box_cox


@dataclass(frozen=True)
class FlooredVariance(VarianceFunction):
    """V(mean) = max(abs(mean), floor)**power."""

    power: float
    floor: float

    def __call__(self, mean: Value) -> Value:
        return np.maximum(np.abs(mean), self.floor) ** self.power

    def slope(self, mean: Array) -> Value:
        above = np.abs(mean) > self.floor
        return np.divide(self.power * self(mean), mean, out=np.zeros(mean.shape), where=above)

    def loss(self, y: Array, mean: Value) -> Array:
        """The integral of (t - y) / V(t) from 0 to the mean."""
        size, p = np.abs(mean) / self.floor, self.power
        below, above = np.minimum(size, 1), np.log(np.maximum(size, 1))
        of_t, of_one = below**2 / 2 + box_cox(above, 2 - p), below + box_cox(above, 1 - p)
        return self.floor ** (1 - p) * (self.floor * of_t - y * np.sign(mean) * of_one)

    def unit_deviance(self, y: Array, mean: Value) -> Array:
        return 2 * (self.loss(y, mean) - self.loss(y, y))


@stored
class Quasi(Tweedie):
    """The variance ``dispersion * max(abs(mean), floor)**power``, for cells of any sign.

    On positive cells it gives the reserve of a Tweedie or, at ``power=2``, of a gamma. It has no
    density, and so no ``score``. `ReserveRegressor` also knows it as "quasi".

    Parameters
    ----------
    floor : float, optional
        In the unit of y, or of y / exposure. Without one, a negative cell draws its mean towards 0,
        where it would have no variance. By default it is the size of the largest cell whose sign
        is not the total's; if zeros are all there is, that of the smallest other cell; and else 0.

    Examples
    --------
    >>> from skglz import ReserveRegressor
    >>> from skglz.reserving import to_cells
    >>> paid = [[100, 60, 20, 10], [110, 70, -3], [120, 50], [130]]
    >>> model = ReserveRegressor("quasi", power=1.5).fit(*to_cells(paid, cumulative=False))
    >>> round(model.reserves_.loc["total", "reserve"])
    113
    """

    name = "quasi"
    support = "real"

    def __init__(self, floor: float | None = None) -> None:
        self.floor = floor

    def shapes(self) -> dict[str, float | None]:
        return {}

    def _support(self, power: float | None) -> str:
        return "real"

    def _has_density(self, power: float) -> bool:
        return False

    def _variance_function(self, power: float) -> VarianceFunction:
        return FlooredVariance(power, self.floor) if self.floor and power else PowerVariance(power)


def with_floor(family: Family, rates: Array) -> Family:
    """The family with the floor that these cells ask for, if it is a `Quasi` that has none."""
    if not isinstance(own := family.distribution, Quasi):
        return family
    if own.floor is not None:
        check_number("floor", own.floor, 0)
        return family
    signed = rates if rates.sum() >= 0 else -rates
    smallest = signed[signed > 0].min() if signed.min() == 0 < signed.max() else 0.0
    return replace(family, distribution=Quasi(float(max(-signed.min(), smallest))))
