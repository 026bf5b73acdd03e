"""Drift: a random walk of the calendar periods, and a trend in the speed of settlement.

The drift multiplies the mean of a triangle's cell by exp(W - s t z). W is the sum of the walk's
*steps* up to the cell's diagonal, s is the yearly change in *speed*, t counts the years from the
middle origin to the cell's, and z is the *lateness* of the cell's lag.

The steps and the speed have normal priors. The walk's future steps are parameters like the past
ones. No cell bears on them, so they stay at 0 with their prior's variance, and reach the reserve's
error through its gradient as any other parameter does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Dense, Part
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import FittedTerm
from skglz._messages import check_number, first_few, warn
from skglz._schema import FLOAT, INDICES, TEXT, VECTOR, Fields, ListOf, require, require_shape
from skglz._typing import Array, SparseMatrix
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.periods import read_times

#: More diagonals than this are unlikely to be years, so a drift warns if it has to take them for
#: years because the labels do not say how long a period is.
_MAX_LIKELY_YEARS = 25
#: Lags that are this far apart are taken for months: they are quarters, half-years or years.
_STEPS_IN_MONTHS = (3, 6, 12)
#: The largest standard deviation that a user may give. A larger one may be meant as a percentage.
_MAX_STANDARD_DEVIATION = 0.5
#: The fewest periods in a year that a user may give, which makes a period ten years long.
_MIN_PERIODS_PER_YEAR = 0.1
#: The most periods in a year that a user may give, which makes a period one day long.
_MAX_PERIODS_PER_YEAR = 366
#: A share of the ultimate below this counts as none: it is no divisor, and has no logarithm.
_NEGLIGIBLE_SHARE = 1e-9


class Sizes(NamedTuple):
    """The options of a drift. A standard deviation of 0 leaves its part out."""

    #: The prior standard deviation of the random walk over one year.
    calendar: float = 0.15
    #: The prior standard deviation of the yearly change in the speed of settlement.
    settlement: float = 0.05
    #: How many diagonals make a year. With None, the labels must tell.
    periods_per_year: float | None = None


def read_drift(drift: object) -> Sizes | None:
    """Check the parameter ``drift`` of `ReserveRegressor`. The result is None for no drift."""
    if drift is None or isinstance(drift, bool | np.bool_):
        return Sizes() if drift else None
    if not isinstance(drift, Mapping) or drift.keys() - set(Sizes._fields):
        raise ValueError(
            f"drift must be True, False or a dict with some of the keys {first_few(Sizes._fields)}"
            f", such as {{'calendar': 0.05}}; got {drift!r}."
        )
    sizes = Sizes(**drift)
    for key in ("calendar", "settlement"):
        name = f"drift[{key!r}], in which 0.05 is 5% a year,"
        check_number(name, getattr(sizes, key), 0, _MAX_STANDARD_DEVIATION)
    if sizes.periods_per_year is not None:
        name = "drift['periods_per_year']"
        check_number(name, sizes.periods_per_year, _MIN_PERIODS_PER_YEAR, _MAX_PERIODS_PER_YEAR)
    return sizes if sizes.calendar or sizes.settlement else None


def _periods_per_year(grid: Grid) -> float:
    """How many diagonals make a year: by the origins' dates, by lags in months, or else 1."""
    by_dates = grid.diagonals_per_year
    if by_dates:
        return by_dates

    lags = read_times(list(grid.lags), "lag")
    lag_step = np.diff(lags.values).min(initial=np.inf)
    if lag_step in _STEPS_IN_MONTHS:
        diagonals_per_lag = np.diff(grid.across).min()
        return float(12 / lag_step * diagonals_per_lag)

    has_many_diagonals = grid.latest >= _MAX_LIKELY_YEARS
    # Origins and lags of different lengths, such as years and quarters, cannot both be years.
    has_unequal_periods = grid.down[:2].sum() != grid.across[:2].sum()
    if has_many_diagonals or has_unequal_periods:
        warn(
            "The labels do not say how long a period is, so drift takes each diagonal for a year. "
            "For quarters that makes the range far too wide. Label the origins by their dates, or "
            "pass drift={'periods_per_year': 4}, or 1 if they are years."
        )
    return 1.0


def _lateness(payments: Array) -> Array:
    """For each lag, how the logarithm of its share of the ultimate moves as settlement slows.

    ``payments`` are in proportion to those shares, and G is their cumulative share. If G becomes
    G^(1 + s), as in Meyers's changing settlement rate, the derivative in s at 0 is

        Δ(G ln G) / ΔG,

    with Δ the change over the lag. It runs from far below 0 at the first lag to 1 at the last.
    """
    share_paid = np.append(0, np.cumsum(payments)) / payments.sum()
    share_in_lag = np.diff(share_paid)
    change = np.diff(special.xlogy(share_paid, share_paid))
    # For a lag without payments the ratio is its limit, the derivative of G ln G.
    limit = 1 + np.log(share_paid[1:].clip(_NEGLIGIBLE_SHARE))
    return np.divide(change, share_in_lag, out=limit, where=share_in_lag > _NEGLIGIBLE_SHARE)


@dataclass(frozen=True)
class Drift(FittedTerm):
    """The term whose coefficients are a step into each diagonal but the first, and then the speed.

    A part whose standard deviation is 0 has no coefficient.
    """

    kind = "drift"

    #: The names of the steps.
    steps: list[str]
    #: The prior standard deviation of one step.
    step_sd: float
    #: The prior standard deviation of the speed.
    speed_sd: float
    #: By origin, how many diagonals it starts after the first origin.
    down: Array
    #: By lag, how many diagonals it lies after the first lag.
    across: Array
    #: By origin, its years after the middle origin.
    years: Array
    #: By lag, what `_lateness` gives.
    lateness: Array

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
        """Refuse loaded fields whose lengths disagree, or whose prior has no spread."""
        require_shape("years", values["years"], len(values["down"]))
        require_shape("lateness", values["lateness"], len(values["across"]))
        if values["steps"]:
            require(values["step_sd"] > 0, "step_sd", "be positive")
        else:
            require(values["speed_sd"] > 0, "speed_sd", "be positive if there are no steps")

    @classmethod
    def of(cls, sizes: Sizes, grid: Grid, lag_factors: Array) -> Self:
        """Make the drift of a triangle whose lags have about these factors."""
        per_year = sizes.periods_per_year or _periods_per_year(grid)
        last_diagonal = grid.down[-1] + grid.across[-1]
        n_steps = last_diagonal if sizes.calendar else 0
        return cls(
            steps=[f"calendar[{period}]" for period in grid.periods[1 : n_steps + 1]],
            step_sd=sizes.calendar / per_year**0.5,  # The variances of a year's steps add up.
            speed_sd=sizes.settlement,
            down=grid.down,
            across=grid.across,
            years=(grid.down - grid.down[-1] / 2) / per_year,
            lateness=_lateness(np.abs(lag_factors)),
        )

    @property
    def columns(self) -> list[object]:
        """The columns of X that it reads: none, since it goes by the cells' origins and lags."""
        return []

    @property
    def label(self) -> str:
        return "drift"

    def names(self) -> list[str]:
        """The names of its coefficients: the steps, then "settlement" for any speed."""
        if self.speed_sd > 0:
            return [*self.steps, "settlement"]
        return list(self.steps)

    @property
    def variances(self) -> Array:
        """Each coefficient's prior variance."""
        is_step = np.arange(self.size) < len(self.steps)
        return np.where(is_step, self.step_sd, self.speed_sd) ** 2

    def penalties(self) -> list[Penalty]:
        """The coefficients' independent normal priors, with mean 0 and the `variances`."""
        return [Prior("drift", np.arange(self.size), 1 / self.variances, variance=1.0)]

    def with_sums(self, shares: SparseMatrix) -> Self:
        """The drift with a further lag for each amount that is known only as a sum over lags.

        ``shares`` has a row for each such sum, with each lag's share of it. The new lag has the
        average position and lateness under those shares.
        """
        across = np.append(self.across, np.rint(shares @ self.across).astype(int))
        lateness = np.append(self.lateness, shares @ self.lateness)
        return replace(self, across=across, lateness=lateness)

    def design(self, origins: Array, lags: Array, indices: Array) -> Design:
        """The design of the cells at these positions. ``indices`` are those of its coefficients."""
        n_steps = len(self.steps)
        parts: list[tuple[Part, Array]] = []
        if n_steps:
            diagonals = self.down[origins] + self.across[lags]
            steps_taken = np.tri(n_steps + 1, n_steps, -1)  # Diagonal d has the first d steps.
            parts.append((Coded(diagonals, steps_taken), indices[:n_steps]))
        if self.speed_sd:
            speed_column = -(self.years[origins] * self.lateness[lags])
            parts.append((Dense(speed_column[:, None]), indices[n_steps:]))
        return Design(tuple(parts), len(origins))

    def factors(self, coef: Array, origins: Array, lags: Array) -> Array:
        """What the drift multiplies the means of these cells by."""
        return np.exp(self.design(origins, lags, np.arange(self.size)).matvec(coef))

    def slopes(self, origins: Array, lags: Array, means: Array) -> SparseMatrix:
        """The derivatives of these cells' means in its coefficients: each mean times its row."""
        blocks = []
        for part, _ in self.design(origins, lags, np.arange(self.size)).parts:
            if isinstance(part, Coded):
                blocks.append(part.scaled(means) @ sparse.csr_array(part.basis))
            else:
                blocks.append(sparse.csr_array(means[:, None] * part.data))
        return sparse.hstack(blocks, format="csr")
