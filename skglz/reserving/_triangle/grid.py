"""Where the cells of a triangle lie: their origins, lags and diagonals.

An *origin* is an accident or underwriting period, a *lag* a development period, and a *diagonal* a
calendar period. A `Grid` is the rectangle of all origins by all lags, with the edge up to which it
is known. Origins and lags may differ in length, as with quarterly lags on yearly origins.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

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
    MONTH_ENDS,
    Times,
    as_index,
    check_origins,
    locate,
    read_times,
    spacing,
)

#: The numbers of lags in an origin period that are tried, with their reciprocals. Of those that
#: explain the triangle's edge equally well, the first is taken.
_CANDIDATE_RATIOS = [Fraction(count) ** sign for count in (1, 4, 12, 2, 3, 6) for sign in (1, -1)]
#: Lags that are this far apart, on dated origins, are taken to be in months.
_LAG_STEPS_IN_MONTHS = (3, 6, 12)
#: Lags are taken to differ in length from origins only if equal lengths would leave at least this
#: many times as many origins short of the latest diagonal, plus `_MIN_EXTRA_OVERDUE`.
_MIN_OVERDUE_RATIO = 4
#: The margin in that comparison, so that one origin that ends early changes no period's length.
_MIN_EXTRA_OVERDUE = 2
#: A number of periods that is this little above a whole number is taken as whole.
_ROUNDING = 1e-6
#: Zeros pass for a filled future if they end this many origins, after a diagonal with this many
#: payments. Fewer may be true zeros.
_MIN_ORIGINS_ON_EDGE = 3


class PeriodAxis(NamedTuple):
    """The distinct origins, or the distinct lags, of a triangle in order of time."""

    labels: pd.Index
    #: The labels as numbers.
    times: Times
    #: For each label, the whole number of periods since the first; its rank if they are uneven.
    steps: Array
    #: The length of a period in the unit of ``times``; NaN for uneven labels, or a single one.
    step: float


def read_axis(column: Any, name: str) -> tuple[PeriodAxis, Array]:
    """Read a column of labels as an axis, and find each row's position on it.

    ``name`` is "origin" or "lag". Labels that mean the same time share a position.
    """
    codes, labels = distinct_labels(column, name)
    times = read_times(labels, name)
    if name == "origin":
        check_origins(labels, times)
    sorted_times, first_label, position_of_label = np.unique(
        times.values, return_index=True, return_inverse=True
    )
    index = as_index([labels[code] for code in first_label], name)
    steps, step = spacing(sorted_times, index)
    axis = PeriodAxis(index, times._replace(values=sorted_times), steps, step)
    return axis, position_of_label[codes]


def distinct_labels(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Return a code for each row, and the labels that the codes stand for. None may be missing."""
    codes, categories, _ = factorize(column, name)
    if (codes < 0).any():
        raise ValueError(
            f"The {name} is missing (NaN) in {which_rows(codes < 0)}. Fill it in, or remove them."
        )
    # A categorical column may declare categories that do not occur.
    used_codes, codes = np.unique(codes, return_inverse=True)
    check_levels(len(used_codes), name)
    labels = list(categories)
    return codes, [labels[code] for code in used_codes]


def positions(column: Any, levels: pd.Index, name: str) -> Array:
    """Find each row's position among a fitted model's origins or lags, and refuse unknown ones."""
    codes, labels = distinct_labels(column, name)
    position_of_label = locate(labels, levels, name)
    if (position_of_label < 0).any():
        unknown = np.array(labels, object)[position_of_label < 0]
        raise ValueError(
            f"The model has no factor for the {name} {first_few(unknown)}: it knows {levels[0]} to "
            f"{levels[-1]}. Leave these cells out; in a cross-validation "
            "skglz.reserving.DiagonalSplit does that."
        )
    return position_of_label[codes]


def first_month(origins: PeriodAxis) -> Array:
    """Find the month in which each dated origin starts, counted from the year 0."""
    if origins.times.span != MONTH_ENDS:
        return origins.times.values
    # Each label is the last day of its period.
    months_in_period = origins.step if np.isfinite(origins.step) else 1
    return origins.times.values - (months_in_period - 1)


def _lags_per_origin(origins: PeriodAxis, lags: PeriodAxis, last_lag: Array) -> Fraction:
    """Work out how many lags make up an origin period, such as 4 for quarters on years.

    Lags in months on dated origins say so themselves. Otherwise the ratio is the one under which
    the origins' latest cells, at the positions ``last_lag``, most nearly lie on one diagonal.
    """
    lags_are_months = origins.times.unit == "month" and lags.step in _LAG_STEPS_IN_MONTHS
    if lags_are_months and origins.step >= 1:
        return Fraction(round(origins.step), round(lags.step))

    def count_overdue(ratio: Fraction) -> int:
        """Count the origins whose next cell should already be known, under this ratio."""
        down = ratio.numerator * origins.steps
        across = ratio.denominator * lags.steps
        latest_diagonal = (down + across[last_lag]).max()
        next_diagonal = down + np.append(across[1:], np.inf)[last_lag]
        return int((next_diagonal <= latest_diagonal).sum())

    best = min(_CANDIDATE_RATIOS, key=count_overdue)
    threshold = _MIN_OVERDUE_RATIO * count_overdue(best) + _MIN_EXTRA_OVERDUE
    return best if count_overdue(Fraction(1)) >= threshold else Fraction(1)


def _periods_ending_in(end_months: Array, months_in_period: float, origins: pd.Index) -> pd.Index:
    """Label calendar periods, given the last month of each, counted from the year 0.

    Calendar years are integers if the origins' labels are. Otherwise the labels are years,
    quarters or months: the longest of these that all the periods end with.
    """
    are_calendar_years = months_in_period == 12 and end_months[0] % 12 == 11
    if are_calendar_years and pd.api.types.is_integer_dtype(origins):
        return pd.Index(end_months // 12, name="period")
    months = pd.PeriodIndex.from_ordinals(end_months - 12 * 1970, freq="M", name="period")
    for frequency, length in (("Y", 12), ("Q", 3)):
        if ((end_months + 1) % length == 0).all():
            return months.asfreq(frequency)
    return months


def _calendar_periods(
    origins: PeriodAxis, lags: PeriodAxis, lags_per_origin: Fraction, n_diagonals: int
) -> pd.Index:
    """Label the first diagonals by calendar period, or by number if the labels do not tell it."""
    # Lags that start at 0 or at one step begin with the origin. Those that start later skip some.
    first_lag_in_steps = lags.times.values[0] / lags.step
    n_skipped_lags = 0
    if np.isfinite(first_lag_in_steps):
        n_skipped_lags = max(int(np.ceil(first_lag_in_steps - _ROUNDING)) - 1, 0)
    # The time from the start of the first origin to the end of each diagonal, in diagonals.
    elapsed = np.arange(n_diagonals) + (n_skipped_lags + 1) * lags_per_origin.denominator

    diagonal_length = origins.step / lags_per_origin.numerator
    if origins.times.unit == "month" and diagonal_length.is_integer():
        end_months = (first_month(origins)[0] + elapsed * diagonal_length - 1).astype(int)
        return _periods_ending_in(end_months, diagonal_length, origins.labels)
    if origins.times.unit == "number" and origins.step == lags_per_origin == 1:
        return as_index(list(origins.times.values[0] + elapsed - 1), "period")
    return pd.Index(np.arange(n_diagonals), name="diagonal")


class Grid(NamedTuple):
    """A triangle's shape. Origin i and lag j meet on the diagonal ``down[i] + across[j]``."""

    #: The labels of the origins, in order of time.
    origins: pd.Index
    #: The labels of the lags, in order of time.
    lags: pd.Index
    #: For each origin, the number of diagonals since the first origin.
    down: Array
    #: For each lag, the number of diagonals since the first lag.
    across: Array
    #: For each origin, the position of its last known lag.
    last: Array
    #: The label of each diagonal, far into the future.
    periods: pd.Index

    @classmethod
    def of(
        cls, origins: PeriodAxis, lags: PeriodAxis, origin_index: Array, lag_index: Array
    ) -> Grid:
        """Build the grid of a triangle whose known cells are at these positions on the axes."""
        last = np.zeros(len(origins.labels), dtype=int)
        np.maximum.at(last, origin_index, lag_index)
        lags_per_origin = _lags_per_origin(origins, lags, last)
        down = lags_per_origin.numerator * origins.steps
        across = lags_per_origin.denominator * lags.steps
        # Ties or a tail may add lags later, so the labels reach well beyond the rectangle.
        n_diagonals = down[-1] + 3 * across[-1] + 2
        periods = _calendar_periods(origins, lags, lags_per_origin, n_diagonals)
        return cls(origins.labels, lags.labels, down, across, last, periods)

    @property
    def diagonals(self) -> Array:
        """The diagonal of every cell of the rectangle."""
        return self.down[:, None] + self.across

    @property
    def latest(self) -> int:
        """The latest diagonal with a known cell."""
        return int((self.down + self.across[self.last]).max())

    @property
    def future(self) -> Array:
        """Which cells of the rectangle lie after their origin's last known one."""
        return np.arange(len(self.lags)) > self.last[:, None]

    @property
    def is_overdue(self) -> Array:
        """Which origins end early: they have a future cell on or before the latest diagonal."""
        overdue_cells = self.future & (self.diagonals <= self.latest)
        return overdue_cells.sum(axis=1) > 0

    @property
    def diagonals_per_year(self) -> float | None:
        """How many diagonals make a year; None if the origins have no dates, or there is one."""
        times = read_times(list(self.origins), "origin")
        if times.unit == "number" or not self.down[-1]:
            return None
        year_length = 12 if times.unit == "month" else 365.25
        return float(year_length * self.down[-1] / np.ptp(times.values))

    @property
    def origins_and_total(self) -> pd.Index:
        """The row labels of a table of reserves."""
        return pd.Index([*self.origins, "total"], dtype=object, name="origin")

    def cells(self, origin_index: Array, lag_index: Array) -> pd.DataFrame:
        """Make a table of the labels of the cells at these positions."""
        return pd.DataFrame({"origin": self.origins[origin_index], "lag": self.lags[lag_index]})


def cell_columns(frame: Frame) -> list[Any]:
    """Name the two columns of X that hold the origin and the lag.

    In an X without names they are the first two, and a third may hold the exposure.
    """
    if frame.is_sparse:
        raise TypeError("X holds the labels of cells, so it cannot be sparse. Pass a dense table.")
    if "origin" in frame and "lag" in frame:
        return ["origin", "lag"]
    n_columns = len(frame.columns)
    is_unnamed = not frame.named or frame.columns == list(range(n_columns))
    if is_unnamed and n_columns in (2, 3):
        return frame.columns[:2]
    raise ValueError(
        f"X needs the columns 'origin' and 'lag', with a row for each cell; it has "
        f"{n_columns} feature(s): {first_few(frame.columns)}. skglz.reserving.to_cells "
        "makes X and y from a triangle."
    )


def refuse_repeats(
    origins: pd.Index, lags: pd.Index, origin_index: Array, lag_index: Array
) -> None:
    """Refuse a cell that is given twice."""
    cell_numbers, counts = np.unique(origin_index * len(lags) + lag_index, return_counts=True)
    if not (counts > 1).any():
        return
    repeated_origins, repeated_lags = np.divmod(cell_numbers[counts > 1], len(lags))
    repeated = [
        (plain_level(origins[origin]), plain_level(lags[lag]))
        for origin, lag in zip(repeated_origins, repeated_lags, strict=True)
    ]
    raise ValueError(
        f"The same cell is given twice or more: (origin, lag) = {first_few(repeated, 3)}. Select "
        "one triangle, remove the duplicates, or add up their amounts, as pandas does with "
        "groupby(...).sum()."
    )


def read_cells(frame: Frame) -> tuple[Grid, Array, Array]:
    """Read X, and return its grid and the positions of each row's origin and lag in that."""
    origin_column, lag_column = (frame.column(name) for name in cell_columns(frame))
    if not frame.n_rows:
        raise ValueError("X has 0 sample(s); a triangle needs cells.")
    origins, origin_index = read_axis(origin_column, "origin")
    lags, lag_index = read_axis(lag_column, "lag")

    # A row may record a gap: the total of further cells, up to a later lag. The origin is then
    # known up to that lag, which belongs on the axis even if it has no cell.
    last_lag_of_row = lag_index
    gap_ends = [frame.numbers(end_name) for _, end_name in gap_columns(frame)]
    if gap_ends:
        lags, stacked = read_axis(np.concatenate([lags.labels[lag_index], *gap_ends]), "lag")
        positions_by_column = stacked.reshape(-1, len(lag_index))
        lag_index = positions_by_column[0]
        last_lag_of_row = positions_by_column.max(axis=0)

    refuse_repeats(origins.labels, lags.labels, origin_index, lag_index)
    return Grid.of(origins, lags, origin_index, last_lag_of_row), origin_index, lag_index


def locate_gaps(frame: Frame, grid: Grid, lag_index: Array) -> Gaps:
    """Read the gaps of X: the runs of cells of which it records only the total.

    ``lag_index`` holds the position of each row's lag in the grid.
    """
    ends = [
        positions(frame.column(end_name), grid.lags, "lag") for _, end_name in gap_columns(frame)
    ]
    return read_gaps(frame, lag_index, ends)


def zero_future(origins: PeriodAxis, lags: PeriodAxis, values: Array) -> Array:
    """Mark the cells of a rectangle of amounts that look like a future filled with zeros.

    These are all cells after the last diagonal with a payment, or else none.
    """
    no_cells = np.zeros(values.shape, dtype=bool)
    if np.isnan(values[-1]).any() or len(values) < 2:
        return no_cells
    is_paid = np.nan_to_num(values) != 0
    if not is_paid.any():
        return no_cells
    grid = Grid.of(origins, lags, *np.nonzero(is_paid))
    after_payments = grid.diagonals > grid.latest

    # Either the last origin has only just begun, or the zeros start along a whole diagonal.
    next_origin_starts = 2 * grid.down[-1] - grid.down[-2]
    last_origin_is_new = grid.latest < next_origin_starts
    n_origins_ending_in_zeros = after_payments.any(axis=1).sum()
    n_payments_on_edge = np.count_nonzero(values[grid.diagonals == grid.latest])
    has_clear_edge = min(n_origins_ending_in_zeros, n_payments_on_edge) >= _MIN_ORIGINS_ON_EDGE
    return after_payments if last_origin_is_new or has_clear_edge else no_cells
