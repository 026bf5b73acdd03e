"""Rows in groups, by the levels or bands of columns."""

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

#: Unless it is told otherwise, a number with more distinct values than this is banded.
MAX_UNBANDED_VALUES = 30
#: The most bands of a variable, or of a lift table.
MAX_BANDS = MAX_LEVELS


def level_codes(column: Any, name: str) -> tuple[Array, list[Level]]:
    """Each row's index in the levels that have rows, ordered as a factor's; None is missing."""
    codes, values, declared = factorize(column, name)
    found = [*plain_levels(values), None]
    codes = np.where(codes < 0, np.intp(len(values)), codes)
    levels = list(dict.fromkeys(found[i] for i in np.flatnonzero(np.bincount(codes))))
    if not declared:
        levels.sort(key=level_order)
    index = {level: i for i, level in enumerate(levels)}
    return np.array([index.get(level, -1) for level in found])[codes], levels


def combine(codes: list[Array]) -> tuple[Array, Array]:
    """One code for each combination of codes, in their order, and the first row of each."""
    joint = first = np.zeros(len(codes[0]), dtype=np.intp)
    for more in codes:
        key = joint * (more.max(initial=0) + 2) + more
        _, first, joint = np.unique(key, return_index=True, return_inverse=True)
    return joint, first


def named_values(frame: Frame, values: Vector) -> Vector:
    """The column that some text names; anything else as it is."""
    return frame.column(frame.resolve(values)) if isinstance(values, str) else values


def _columns(frame: Frame, by: Any) -> list[tuple[Any, Any]]:
    """The name and the column of each variable. A list as long as X holds one's values."""
    several = isinstance(by, list | tuple) and 0 < len(by) != frame.n_rows
    if several and any(map(is_number, by)):
        several = all(is_scalar(x) and x in frame for x in by) and len(set(by)) == len(by)
    variables = []
    for one in by if several else [by]:
        if is_scalar(one):
            variables.append((frame.resolve(one), frame.column(frame.resolve(one))))
        else:
            column = as_column(one, "by", frame.n_rows, frame.index)
            variables.append((getattr(one, "name", None), column))
    return variables


def _bins_of(variables: list[tuple[Any, Any]], bins: Any) -> list[Any]:
    """Each variable's bins. Among several, those given for all are for the numbers."""
    names = [name for name, _ in variables]
    if isinstance(bins, Mapping):
        if unknown := [name for name in bins if name not in names]:
            raise ValueError(f"bins names {first_few(unknown)}, but by has {first_few(names)}.")
        each = [bins.get(name, "auto") for name in names]
    else:
        alone = len(variables) == 1 or isinstance(bins, str)
        each = [bins if alone or kind_of(x) == "number" else None for _, x in variables]
    for one in each:
        size = one if is_number(one) else len(one) - 1 if isinstance(one, Sized) else 0
        if size > MAX_BANDS:
            raise ValueError(
                f"bins asks for {size:,.0f} bands or more, and the limit is {MAX_BANDS:,}. Ask for "
                "fewer, or pass bins=None for a group of each value."
            )
    return each


class Variable(NamedTuple):
    """A value for each row of X, and the ``bins`` in which to group them."""

    name: Any
    column: Any
    bins: Any = "auto"
    #: The number of bands that "auto" gives a number with many values.
    usual: int = 10

    def groups(self, sample: Sample) -> tuple[Array, list[Level]]:
        """Each counted row's index in the levels or bands."""
        column, bins = self.column, self.bins
        rows = slice(None) if sample.positions is None else sample.positions
        if isinstance(bins, str):
            if bins != "auto":
                raise ValueError(f"bins must be 'auto', None, a number or the edges; got {bins!r}.")
            number = kind_of(column) == "number"
            many = number and len(pd.unique(to_numbers(column, "by")[rows])) > MAX_UNBANDED_VALUES
            bins = self.usual if many else None
        if bins is None:
            codes, levels = level_codes(column, "by")
            return codes[rows], levels
        values = to_numbers(column, "To be cut into bins, `by`")[rows]
        # A float32 is cut at its own precision, as a model cuts it.
        frame = Frame(pd.DataFrame({"by": values.astype(precision_of(column))}))
        term = Bins("by", bins, missing="level")
        rows_of_by = Rows([Sample(sample.y, sample.mass, frame=frame)])
        bands = learn(FittedBins.learn(term, PredictorContext([term], True, False)), rows_of_by)
        return bands.lines(frame)[0], bands.levels


def variables_of(frame: Frame, by: Any, bins: Any) -> list[Variable]:
    """What the arguments of `actual_vs_expected` ask for."""
    columns = _columns(frame, by)
    return [Variable(*x, own) for x, own in zip(columns, _bins_of(columns, bins), strict=True)]


@dataclass(frozen=True)
class Segments:
    """The combinations of levels that have rows. ``cell`` is each row's position in ``index``."""

    cell: Array
    index: pd.Index

    @classmethod
    def of(cls, variables: Sequence[Variable], sample: Sample) -> Segments:
        groups = [variable.groups(sample) for variable in variables]
        cell, first = combine([codes for codes, _ in groups])
        labels = [level_index(x, own.name) for own, (_, x) in zip(variables, groups, strict=True)]
        lines = [index[codes[first]] for index, (codes, _) in zip(labels, groups, strict=True)]
        if len(lines) == 1:
            return cls(cell, lines[0])
        # Levels in their own order, so that unstack does not sort bands as text.
        pairs = zip(lines, labels, strict=True)
        ordered = [pd.CategoricalIndex(x, i.unique(), name=i.name) for x, i in pairs]
        return cls(cell, pd.MultiIndex.from_arrays(ordered))

    def sum(self, values: Array | None) -> Array:
        """Each segment's total or, of None, its number of rows."""
        return np.bincount(self.cell, values, len(self.index))

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Each segment's lowest and highest value; NaN if it has no rows."""
        lowest, highest = np.full((2, len(self.index)), np.nan)
        np.fmin.at(lowest, self.cell, values)
        np.fmax.at(highest, self.cell, values)
        return lowest, highest
