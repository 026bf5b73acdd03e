"""Drift: a random walk of the calendar periods, and a trend in the speed of settlement.

Both add to the logarithm of a cell's mean, and have normal priors. The walk's future steps are
parameters like the past ones. No cell bears on them, so they stay at 0 with their prior's variance,
and reach the reserve's error through its gradient as any other parameter does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Dense
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import FittedTerm
from skglz._messages import check_number, first_few, warn
from skglz._schema import (
    FLOAT,
    INDICES,
    TEXT,
    VECTOR,
    Fields,
    ListOf,
    require,
    require_shape,
)
from skglz._typing import Array, SparseMatrix
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.periods import read_times

#: More diagonals than this are unlikely to be years, unless their labels say so.
_MOST_YEARS = 25


class Sizes(NamedTuple):
    """The standard deviations of a year's calendar step, and of the yearly change in speed."""

    calendar: float = 0.15
    settlement: float = 0.05
    periods_per_year: float | None = None


def read_drift(drift: object) -> Sizes | None:
    """The parameter ``drift`` of `ReserveRegressor`, checked."""
    if drift is None or isinstance(drift, bool | np.bool_):
        return Sizes() if drift else None
    if not isinstance(drift, Mapping) or drift.keys() - set(Sizes._fields):
        raise ValueError(
            f"drift must be True, False or a dict with some of the keys {first_few(Sizes._fields)}"
            f", such as {{'calendar': 0.05}}; got {drift!r}."
        )
    sizes = Sizes(**drift)
    for name in ("calendar", "settlement"):
        check_number(f"drift[{name!r}], in which 0.05 is 5% a year,", getattr(sizes, name), 0, 0.5)
    if sizes.periods_per_year is not None:
        check_number("drift['periods_per_year']", sizes.periods_per_year, 0.1, 366)
    return sizes if sizes.calendar or sizes.settlement else None


def _periods_per_year(grid: Grid) -> float:
    """How many diagonals make a year: by the origins' dates, by lags in months, or else 1."""
    if by_dates := grid.diagonals_per_year:
        return by_dates
    lags = read_times(list(grid.lags), "lag")
    if (step := np.diff(lags.values).min(initial=np.inf)) in (3, 6, 12):
        return float(12 / step * np.diff(grid.across).min())
    if grid.latest >= _MOST_YEARS or grid.down[:2].sum() != grid.across[:2].sum():
        warn(
            "The labels do not say how long a period is, so drift takes each diagonal for a year. "
            "For quarters that makes the range far too wide. Label the origins by their dates, or "
            "pass drift={'periods_per_year': 4}, or 1 if they are years."
        )
    return 1.0


def _lateness(sizes: Array) -> Array:
    """By lag, how the logarithm of its share moves as settlement slows: from far below 0 to 1.

    If the share paid is G**(1 + s), as Meyers has it, this is the derivative in s at 0.
    """
    paid = np.append(0, np.cumsum(sizes)) / sizes.sum()
    rise, limit = np.diff(paid), 1 + np.log(paid[1:].clip(1e-9))
    return np.divide(np.diff(special.xlogy(paid, paid)), rise, out=limit, where=rise > 1e-9)


@dataclass(frozen=True)
class Drift(FittedTerm):
    """A step into each diagonal but the first, and the speed of settlement.

    The cell (i, j) has the sum of the steps up to the diagonal ``down[i] + across[j]``, less speed
    x ``years[i]`` x ``lateness[j]``. A part whose standard deviation is 0 has no parameter.
    """

    kind = "drift"

    steps: list[str]
    step_sd: float
    speed_sd: float
    down: Array
    across: Array
    years: Array
    lateness: Array

    @classmethod
    def of(cls, sizes: Sizes, grid: Grid, lag_factors: Array) -> Self:
        """The drift of a triangle whose lags have about these factors."""
        per_year = sizes.periods_per_year or _periods_per_year(grid)
        count = grid.down[-1] + grid.across[-1] if sizes.calendar else 0
        return cls(
            [f"calendar[{period}]" for period in grid.periods[1 : count + 1]],
            sizes.calendar / per_year**0.5,
            sizes.settlement,
            grid.down,
            grid.across,
            (grid.down - grid.down[-1] / 2) / per_year,
            _lateness(np.abs(lag_factors)),
        )

    @property
    def columns(self) -> list[object]:
        return []

    @property
    def label(self) -> str:
        return "drift"

    def names(self) -> list[str]:
        return self.steps + ["settlement"] * (self.speed_sd > 0)

    @property
    def variances(self) -> Array:
        """Each parameter's prior variance."""
        return np.where(np.arange(self.size) < len(self.steps), self.step_sd, self.speed_sd) ** 2

    def penalties(self) -> list[Penalty]:
        return [Prior("drift", np.arange(self.size), 1 / self.variances, 1.0)]

    def with_sums(self, shares: SparseMatrix) -> Self:
        """With a further lag for each sum of lags, which lies at their average by these shares."""
        across = np.append(self.across, np.rint(shares @ self.across).astype(int))
        lateness = np.append(self.lateness, shares @ self.lateness)
        return replace(self, across=across, lateness=lateness)

    def design(self, i: Array, j: Array, indices: Array) -> Design:
        """The design of the cells of these origins and lags."""
        n, parts = len(self.steps), []
        if n:
            parts.append((Coded(self.down[i] + self.across[j], np.tri(n + 1, n, -1)), indices[:n]))
        speed = Dense(-(self.years[i] * self.lateness[j])[:, None]), indices[n:]
        return Design((*parts, speed) if self.speed_sd else tuple(parts), len(i))

    def factors(self, coef: Array, i: Array, j: Array) -> Array:
        """What the drift multiplies these cells' means by."""
        return np.exp(self.design(i, j, np.arange(self.size)).matvec(coef))

    def slopes(self, i: Array, j: Array, means: Array) -> SparseMatrix:
        """The derivatives of these cells' means in the parameters."""
        blocks = [
            part.scaled(means) @ sparse.csr_array(part.basis)
            if isinstance(part, Coded)
            else sparse.csr_array(means[:, None] * part.data)
            for part, _ in self.design(i, j, np.arange(self.size)).parts
        ]
        return sparse.hstack(blocks, format="csr")

    stored_fields = {
        "steps": ListOf(TEXT),
        "step_sd": FLOAT,
        "speed_sd": FLOAT,
        "down": INDICES,
        "across": INDICES,
        "years": VECTOR,
        "lateness": VECTOR,
    }

    @staticmethod
    def check_stored(values: Fields) -> None:
        require_shape("years", values["years"], len(values["down"]))
        require_shape("lateness", values["lateness"], len(values["across"]))
        if values["steps"]:
            require(values["step_sd"] > 0, "step_sd", "be positive")
        else:
            require(values["speed_sd"] > 0, "speed_sd", "be positive if there are no steps")
