"""Quasi-likelihood for triangles: a variance function without a distribution.

The variance is a power of the mean's size, so cells may have any sign. Below a *floor* it stays
constant, so that a mean near 0 still has some variance.
"""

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
    """The variance function V(mean) = max(abs(mean), floor)**power."""

    power: float
    floor: float

    def __call__(self, mean: Value) -> Value:
        return np.maximum(np.abs(mean), self.floor) ** self.power

    def slope(self, mean: Array) -> Value:
        """The derivative of V: power * V(mean) / mean beyond the floor, and 0 within it."""
        is_beyond_floor = np.abs(mean) > self.floor
        zeros = np.zeros(mean.shape)
        return np.divide(self.power * self(mean), mean, out=zeros, where=is_beyond_floor)

    def loss(self, y: Array, mean: Value) -> Array:
        """Minus the quasi-likelihood: the integral of (t - y) / V(t) over t from 0 to the mean.

        With f the floor, p the power and u = abs(t) / f, that is

            f^(1 - p) [f ∫ u / max(u, 1)^p du - y sign(mean) ∫ 1 / max(u, 1)^p du].

        Each integral has a part up to u = 1, and a part beyond that is a Box-Cox transform.
        """
        p = self.power
        size = np.abs(mean) / self.floor
        up_to_floor = np.minimum(size, 1)
        log_beyond_floor = np.log(np.maximum(size, 1))
        integral_of_u = up_to_floor**2 / 2 + box_cox(log_beyond_floor, 2 - p)
        integral_of_one = up_to_floor + box_cox(log_beyond_floor, 1 - p)
        bracket = self.floor * integral_of_u - y * np.sign(mean) * integral_of_one
        return self.floor ** (1 - p) * bracket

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
        The size of the mean below which the variance stays constant, in the unit of y, or of
        y / exposure. Without one, a negative cell draws its mean towards 0, where it would have no
        variance. By default it is the size of the largest cell whose sign is not the total's. If
        there is no such cell but some are 0, it is the size of the smallest other cell, and
        otherwise it is 0.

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
        """Its shape parameters, fixed or to be estimated, by name: it has none."""
        return {}

    def _support(self, power: float | None) -> str:
        """The values that y may take: any real number, whatever the variance's power."""
        return "real"

    def _has_density(self, power: float) -> bool:
        """There is only a quasi-likelihood, at any power."""
        return False

    def _variance_function(self, power: float) -> VarianceFunction:
        """The power variance function, with the floor unless that or the power is 0."""
        if self.floor and power:
            return FlooredVariance(power, self.floor)
        return PowerVariance(power)


def _default_floor(rates: Array) -> float:
    """The size of the largest cell whose sign is not the total's.

    If there is none but some cells are 0, it is the size of the smallest other cell. Else it is 0.
    """
    oriented = rates if rates.sum() >= 0 else -rates  # so that the total is not negative
    lowest = oriented.min()
    smallest_beside_zeros = 0.0
    if lowest == 0 and oriented.max() > 0:
        smallest_beside_zeros = oriented[oriented > 0].min()
    return float(max(-lowest, smallest_beside_zeros))


def with_floor(family: Family, rates: Array) -> Family:
    """The family with the default floor for these cells, if it is a `Quasi` without a floor.

    ``rates`` are the cells' amounts for each unit of exposure.
    """
    distribution = family.distribution
    if not isinstance(distribution, Quasi):
        return family
    if distribution.floor is not None:
        check_number("floor", distribution.floor, 0)
        return family
    return replace(family, distribution=Quasi(_default_floor(rates)))
