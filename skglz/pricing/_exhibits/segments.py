"""Group the rows of X by the levels or bands of some variables, as ``by=`` and ``bins=`` ask.

A *segment* is one group of rows, and becomes one line of an exhibit. The *counted* rows are those
of the `Sample`, which leaves out the rows without weight.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._data._values import (
    Level,
    as_column,
    factorize,
    kind_of,
    level_order,
    plain_levels,
    precision_of,
    to_numbers,
)
from skglz._design._columns.learning import learn
from skglz._design._columns.levels import MAX_LEVELS, level_index
from skglz._design._terms.base import PredictorContext
from skglz._design._terms.bins import FittedBins
from skglz._messages import first_few, is_number
from skglz._typing import Array, Vector
from skglz.terms import Bins

#: With bins="auto", a number that has more distinct values than this is cut into bands. Likewise,
#: the experience of a term with more bands than this is shown in fewer.
MAX_UNBANDED_VALUES = 30
#: A variable, or a lift table, has at most this many bands.
MAX_BANDS = MAX_LEVELS


def level_codes(column: Any, name: str) -> tuple[Array, list[Level]]:
    """Each row's index among the levels that have rows, and those levels.

    They are ordered as a factor's levels are, and None stands for missing values. ``name`` is what
    an error calls the column.
    """
    codes, values, has_declared_order = factorize(column, name)
    level_of_code = [*plain_levels(values), None]
    codes = np.where(codes < 0, np.intp(len(values)), codes)
    used_codes = np.flatnonzero(np.bincount(codes))
    levels = list(dict.fromkeys(level_of_code[code] for code in used_codes))
    if not has_declared_order:
        levels.sort(key=level_order)
    position = {level: index for index, level in enumerate(levels)}
    new_codes = np.array([position.get(level, -1) for level in level_of_code])
    return new_codes[codes], levels


def combine_codes(codes: list[Array]) -> tuple[Array, Array]:
    """Number the combinations that occur in several arrays of codes, in lexicographic order.

    Returns each row's number, and the first row of each combination. A code may be -1.
    """
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    first_rows = combined
    for next_codes in codes:
        n_possible = next_codes.max(initial=0) + 2  # They run from -1 to the largest.
        pairs = combined * n_possible + next_codes
        _, first_rows, combined = np.unique(pairs, return_index=True, return_inverse=True)
    return combined, first_rows


def column_or_values(frame: Frame, values: Vector) -> Vector:
    """The column of that name if ``values`` is text, and otherwise the values as they are."""
    return frame.column(frame.resolve(values)) if isinstance(values, str) else values


def _lists_variables(frame: Frame, by: Any) -> bool:
    """Whether ``by`` is a list of variables, rather than one variable's name or values.

    A list with an item for each row of X is always taken for values.
    """
    if not isinstance(by, list | tuple) or len(by) in (0, frame.n_rows):
        return False
    if not any(map(is_number, by)):
        return True
    # Numbers are taken for names only if each names another column of X.
    are_columns = all(is_scalar(item) and item in frame for item in by)
    return are_columns and len(set(by)) == len(by)


def _named_columns(frame: Frame, by: Any) -> list[tuple[Any, Any]]:
    """The name and the values of each variable in ``by``. A plain array has the name None."""
    variables = by if _lists_variables(frame, by) else [by]
    columns = []
    for variable in variables:
        if is_scalar(variable):
            name = frame.resolve(variable)
            values = frame.column(name)
        else:
            values = as_column(variable, "by", frame.n_rows, frame.index)
            name = getattr(variable, "name", None)
        columns.append((name, values))
    return columns


def _check_n_bands(bins: Any) -> None:
    """Refuse a number of bands, or a list of edges, that asks for too many."""
    if is_number(bins):
        n_bands = bins
    elif isinstance(bins, Sized):
        n_bands = len(bins) - 1
    else:
        return
    if n_bands > MAX_BANDS:
        raise ValueError(
            f"bins asks for {n_bands:,.0f} bands or more, and the limit is {MAX_BANDS:,}. Ask for "
            "fewer, or pass bins=None for a group of each value."
        )


def _bins_by_variable(columns: list[tuple[Any, Any]], bins: Any) -> list[Any]:
    """The bins of each named column. Bands that are given for several apply to the numeric ones."""
    names = [name for name, _ in columns]
    if isinstance(bins, Mapping):
        unknown = [name for name in bins if name not in names]
        if unknown:
            raise ValueError(f"bins names {first_few(unknown)}, but by has {first_few(names)}.")
        return [bins.get(name, "auto") for name in names]
    if len(columns) == 1 or isinstance(bins, str):
        return [bins] * len(columns)
    return [bins if kind_of(values) == "number" else None for _, values in columns]


class Variable(NamedTuple):
    """Something to group the rows by."""

    name: Any
    #: A value for each row of X, counted or not.
    column: Any
    #: "auto", None for a group of each value, a number of bands, or their edges.
    bins: Any = "auto"
    #: The number of bands that "auto" gives a number with many values.
    n_auto_bands: int = 10

    def groups(self, sample: Sample) -> tuple[Array, list[Level]]:
        """Each counted row's index among the levels or bands, and the labels of those."""
        counted = slice(None) if sample.positions is None else sample.positions
        bins = self._resolved_bins(counted)
        if bins is None:
            codes, levels = level_codes(self.column, "by")
            return codes[counted], levels
        values = to_numbers(self.column, "To be cut into bins, `by`")[counted]
        # A float32 is cut at its own precision, as a model cuts it.
        frame = Frame(pd.DataFrame({"by": values.astype(precision_of(self.column))}))
        term = Bins("by", bins, missing="level")
        rows = Rows([Sample(sample.y, sample.mass, frame=frame)])
        bands = learn(
            FittedBins.learn(term, PredictorContext([term], intercept=True, penalised=False)), rows
        )
        return bands.lines(frame)[0], bands.levels

    def _resolved_bins(self, counted: Array | slice) -> Any:
        """The bins, with "auto" replaced by what it means for the counted rows."""
        if not isinstance(self.bins, str):
            return self.bins
        if self.bins != "auto":
            raise ValueError(
                f"bins must be 'auto', None, a number or the edges; got {self.bins!r}."
            )
        if kind_of(self.column) != "number":
            return None
        n_values = len(pd.unique(to_numbers(self.column, "by")[counted]))
        return self.n_auto_bands if n_values > MAX_UNBANDED_VALUES else None


def banded_variable(name: Any, bands: Array, labels: list[str], sample: Sample) -> Variable:
    """A variable that is already cut: ``bands`` has each counted row's index among the labels."""
    # The rows that are not counted get the first band, which is never read.
    codes = np.nan_to_num(sample.for_all_rows(bands)).astype(int)
    return Variable(
        name, pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True)), bins=None
    )


def variables_of(frame: Frame, by: Any, bins: Any) -> list[Variable]:
    """The variables that the arguments ``by`` and ``bins`` of an exhibit ask for."""
    columns = _named_columns(frame, by)
    variables = []
    for (name, values), its_bins in zip(columns, _bins_by_variable(columns, bins), strict=True):
        _check_n_bands(its_bins)
        variables.append(Variable(name, values, its_bins))
    return variables


@dataclass(frozen=True)
class Segments:
    """A division of the counted rows into segments."""

    #: Each row's segment, as a position in ``index``.
    codes: Array
    #: The labels of the segments, as the index of an exhibit.
    index: pd.Index

    @classmethod
    def of(cls, variables: Sequence[Variable], sample: Sample) -> Segments:
        """A segment for each combination of the variables' levels or bands that has rows."""
        groups = [variable.groups(sample) for variable in variables]
        segment_codes, first_rows = combine_codes([codes for codes, _ in groups])
        labels_by_variable = []
        for variable, (codes, levels) in zip(variables, groups, strict=True):
            all_labels = level_index(levels, variable.name)
            labels = all_labels[codes[first_rows]]
            if len(variables) == 1:
                return cls(segment_codes, labels)
            # Levels keep their own order, so that unstack does not sort bands as text.
            ordered = pd.CategoricalIndex(labels, all_labels.unique(), name=all_labels.name)
            labels_by_variable.append(ordered)
        return cls(segment_codes, pd.MultiIndex.from_arrays(labels_by_variable))

    def sum(self, values: Array | None) -> Array:
        """Each segment's total of the values or, given None, its number of rows."""
        return np.bincount(self.codes, values, len(self.index))

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Each segment's lowest and highest value; NaN if it has no rows."""
        lowest, highest = np.full((2, len(self.index)), np.nan)
        np.fmin.at(lowest, self.codes, values)
        np.fmax.at(highest, self.codes, values)
        return lowest, highest
