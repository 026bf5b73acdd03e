"""Where the cells of a triangle lie: their origins, lags and diagonals."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import factorize, plain_level
from skglz._messages import first_few, which_rows
from skglz._typing import Array
from skglz.reserving._triangle.gaps import Gaps, gap_columns, read_gaps
from skglz.reserving._triangle.limits import check_levels
from skglz.reserving._triangle.periods import (
    Times,
    as_index,
    check_origins,
    locate,
    read_times,
    spacing,
)

#: How many lags may make up an origin period, or origin periods a lag.
_RATIOS = [Fraction(k) ** sign for k in (1, 4, 12, 2, 3, 6) for sign in (1, -1)]


class PeriodAxis(NamedTuple):
    """Labels in order of time, each a whole number of steps of size ``step`` after the first."""

    labels: pd.Index
    times: Times
    steps: Array
    step: float


def read_axis(column: Any, name: str) -> tuple[PeriodAxis, Array]:
    """The axis of a column of labels, and each row's position on it."""
    codes, labels = distinct(column, name)
    times = read_times(labels, name)
    if name == "origin":
        check_origins(labels, times)
    values, first, position = np.unique(times.values, return_index=True, return_inverse=True)
    index = as_index([labels[k] for k in first], name)
    return PeriodAxis(index, times._replace(values=values), *spacing(values, index)), position[
        codes
    ]


def distinct(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Codes, and the labels that occur."""
    codes, labels, _ = factorize(column, name)
    if (codes < 0).any():
        raise ValueError(
            f"The {name} is missing (NaN) in {which_rows(codes < 0)}. Fill it in, or remove them."
        )
    used, codes = np.unique(codes, return_inverse=True)
    check_levels(len(used), name)
    labels = list(labels)
    return codes, [labels[k] for k in used]


def positions(column: Any, levels: pd.Index, name: str) -> Array:
    """Each row's position among the levels of a fitted model."""
    codes, labels = distinct(column, name)
    where = locate(labels, levels, name)
    if (where < 0).any():
        raise ValueError(
            f"The model has no factor for the {name} "
            f"{first_few(np.array(labels, object)[where < 0])}: it knows {levels[0]} to "
            f"{levels[-1]}. Leave these cells out; in a cross-validation "
            "skglz.reserving.DiagonalSplit does that."
        )
    return where[codes]


def first_month(origins: PeriodAxis) -> Array:
    """The month in which each origin period starts."""
    months = origins.step if np.isfinite(origins.step) else 1
    return origins.times.values - (months - 1) * (origins.times.span < 0)


def _ratio(origins: PeriodAxis, lags: PeriodAxis, last: Array) -> Fraction:
    """The lags in an origin period: from lags in months, or else from the triangle's edge."""
    if origins.times.unit == "month" and lags.step in (3, 6, 12) and origins.step >= 1:
        return Fraction(round(origins.step), round(lags.step))

    def overdue(ratio: Fraction) -> int:
        down, across = ratio.numerator * origins.steps, ratio.denominator * lags.steps
        following = np.append(across[1:], np.inf)[last]
        return int((down + following <= (down + across[last]).max()).sum())

    best = min(_RATIOS, key=overdue)
    clear = 4 * overdue(best) + 2 <= overdue(Fraction(1))
    return best if clear else Fraction(1)


def _calendar(origins: PeriodAxis, lags: PeriodAxis, ratio: Fraction, count: int) -> pd.Index:
    """The calendar period of each of the first diagonals; its number if that cannot be told."""
    first = lags.times.values[0] / lags.step
    elapsed = max(int(np.ceil(first - 1e-6)) - 1, 0) if np.isfinite(first) else 0
    periods = np.arange(count) + (elapsed + 1) * ratio.denominator
    months = origins.step / ratio.numerator
    if origins.times.unit == "month" and months.is_integer():
        ends = (first_month(origins)[0] + periods * months - 1).astype(int)
        if months == 12 and pd.api.types.is_integer_dtype(origins.labels) and ends[0] % 12 == 11:
            return pd.Index(ends // 12, name="period")
        index = pd.PeriodIndex.from_ordinals(ends - 12 * 1970, freq="M", name="period")
        for freq, span in (("Y", 12), ("Q", 3)):
            if not ((ends + 1) % span).any():
                return index.asfreq(freq)
        return index
    if origins.times.unit == "number" and origins.step == ratio == 1:
        return as_index(list(origins.times.values[0] + periods - 1), "period")
    return pd.Index(np.arange(count), name="diagonal")


class Grid(NamedTuple):
    """A triangle's shape. Origin i is known up to the lag at position ``last[i]``.

    The cell (i, j) is on the diagonal ``down[i] + across[j]``, whose label is in ``periods``.
    """

    origins: pd.Index
    lags: pd.Index
    down: Array
    across: Array
    last: Array
    periods: pd.Index

    @classmethod
    def of(cls, origins: PeriodAxis, lags: PeriodAxis, i: Array, j: Array) -> Grid:
        last = np.zeros(len(origins.labels), dtype=int)
        np.maximum.at(last, i, j)
        ratio = _ratio(origins, lags, last)
        down, across = ratio.numerator * origins.steps, ratio.denominator * lags.steps
        # There is room for as many lags again, which ties may add.
        periods = _calendar(origins, lags, ratio, down[-1] + 3 * across[-1] + 2)
        return cls(origins.labels, lags.labels, down, across, last, periods)

    @property
    def diagonals(self) -> Array:
        """The diagonal of every cell of the rectangle."""
        return self.down[:, None] + self.across

    @property
    def latest(self) -> int:
        """The latest diagonal."""
        return int((self.down + self.across[self.last]).max())

    @property
    def future(self) -> Array:
        """Which cells of the rectangle are still to come."""
        return np.arange(len(self.lags)) > self.last[:, None]

    @property
    def short(self) -> Array:
        """Which origins end before the latest diagonal."""
        return (self.future & (self.diagonals <= self.latest)).sum(axis=1) > 0

    @property
    def diagonals_per_year(self) -> float | None:
        """By the origins' dates; None if they are mere numbers, or there is only one."""
        times = read_times(list(self.origins), "origin")
        if times.unit == "number" or not self.down[-1]:
            return None
        year = 12 if times.unit == "month" else 365.25
        return float(year * self.down[-1] / np.ptp(times.values))

    @property
    def origins_and_total(self) -> pd.Index:
        """The rows of a table of reserves."""
        return pd.Index([*self.origins, "total"], dtype=object, name="origin")

    def cells(self, i: Array, j: Array) -> pd.DataFrame:
        """These cells by their labels."""
        return pd.DataFrame({"origin": self.origins[i], "lag": self.lags[j]})


def cell_columns(frame: Frame) -> list[Any]:
    """The columns of X that hold the origin and the lag."""
    if frame.is_sparse:
        raise TypeError("X holds the labels of cells, so it cannot be sparse. Pass a dense table.")
    if "origin" in frame and "lag" in frame:
        return ["origin", "lag"]
    unnamed = not frame.named or frame.columns == list(range(len(frame.columns)))
    if unnamed and len(frame.columns) in (2, 3):
        return frame.columns[:2]
    raise ValueError(
        f"X needs the columns 'origin' and 'lag', with a row for each cell; it has "
        f"{len(frame.columns)} feature(s): {first_few(frame.columns)}. skglz.reserving.to_cells "
        "makes X and y from a triangle."
    )


def refuse_repeats(origins: pd.Index, lags: pd.Index, i: Array, j: Array) -> None:
    """Refuse a cell that is given twice."""
    cells, counts = np.unique(i * len(lags) + j, return_counts=True)
    if (counts > 1).any():
        pairs = zip(*np.divmod(cells[counts > 1], len(lags)), strict=True)
        twice = [(plain_level(origins[a]), plain_level(lags[b])) for a, b in pairs]
        raise ValueError(
            f"The same cell is given twice or more: (origin, lag) = {first_few(twice, 3)}. Select "
            "one triangle, remove the duplicates, or add up their amounts, as pandas does with "
            "groupby(...).sum()."
        )


def read_cells(frame: Frame) -> tuple[Grid, Array, Array]:
    """The grid of X, and each row's origin and lag as positions."""
    origin, lag = (frame.column(name) for name in cell_columns(frame))
    if not frame.n_rows:
        raise ValueError("X has 0 sample(s); a triangle needs cells.")
    origins, i = read_axis(origin, "origin")
    lags, j = read_axis(lag, "lag")
    reach = j
    if ends := [frame.numbers(end) for _, end in gap_columns(frame)]:
        # The lag that ends a gap is known, though it may have no cell.
        lags, every = read_axis(np.concatenate([lags.labels[j], *ends]), "lag")
        j, reach = every[: len(j)], every.reshape(-1, len(j)).max(axis=0)
    refuse_repeats(origins.labels, lags.labels, i, j)
    return Grid.of(origins, lags, i, reach), i, j


def locate_gaps(frame: Frame, grid: Grid, j: Array) -> Gaps:
    """The gaps that X records, whose rows have the lags at the positions ``j``."""
    ends = [positions(frame.column(end), grid.lags, "lag") for _, end in gap_columns(frame)]
    return read_gaps(frame, j, ends)


def zero_future(origins: PeriodAxis, lags: PeriodAxis, values: Array) -> Array:
    """The cells of a full rectangle that look like a future filled with zeros."""
    none = np.zeros(values.shape, dtype=bool)
    if np.isnan(values[-1]).any() or len(values) < 2 or not np.nan_to_num(values).any():
        return none
    grid = Grid.of(origins, lags, *np.nonzero(np.nan_to_num(values)))
    beyond = grid.diagonals > grid.latest
    # Either the last origin has only just begun, or the zeros start along a whole diagonal.
    young = grid.latest < 2 * grid.down[-1] - grid.down[-2]
    edge = np.count_nonzero(values[(grid.diagonals == grid.latest)])
    return beyond if young or (beyond.any(axis=1).sum() >= 3 and edge >= 3) else none
