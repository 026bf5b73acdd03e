"""The outcomes of some rows, as rates with weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from skglz._data._frame import Frame
from skglz._typing import Array, Value


def _take_rows(values: Any, rows: slice | Array) -> Any:
    """Select rows from an array, a frame, or each array of a mapping. None stays None."""
    if values is None:
        return None
    if isinstance(values, Mapping):
        return {name: array[rows] for name, array in values.items()}
    return values[rows]


@dataclass(frozen=True)
class Outcomes:
    """The response of some rows, with their weights, exposures and offsets."""

    #: The rate: the user's y divided by the exposure. It is an average over ``weight`` units.
    y: Array
    #: The prior weight times the exposure.
    weight: Array
    #: The frequency weight: how often each row repeats. None means once.
    count: Array | None = None
    exposure: Array | None = None
    offset: Array | None = None
    #: Whatever else came with the rows, such as "cluster", by the name of its argument.
    extras: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> Self:
        names = [attribute.name for attribute in fields(self)]
        return replace(self, **{name: _take_rows(getattr(self, name), rows) for name in names})

    def counted(self, values: Value) -> Value:
        """Multiply each row's value by the number of times that the row repeats."""
        return values if self.count is None else self.count * values

    def total(self, values: Value) -> float:
        """Sum values over the rows and their repeats. A single number stands for every row."""
        values = self.counted(values)
        if np.ndim(values) == 0:
            return float(values) * len(self) if len(self) else 0.0
        if values.dtype == bool:
            return float(np.count_nonzero(values))
        return float(values.sum())

    @property
    def mass(self) -> Array:
        """Each row's total weight: prior weight times exposure times frequency weight."""
        return self.counted(self.weight)

    @property
    def scale(self) -> Array:
        """The factor that turns a rate into the user's y: the exposure, or else 1."""
        return np.ones(len(self)) if self.exposure is None else self.exposure

    @property
    def given(self) -> Array:
        """The response as the user gave it: the rate times the exposure."""
        return self.y if self.exposure is None else self.y * self.exposure


@dataclass(frozen=True)
class Sample(Outcomes):
    """`Outcomes` together with the same rows of X. A fit leaves out the rows of weight 0."""

    frame: Frame = field(kw_only=True)

    @property
    def positions(self) -> Array | None:
        """The positions in X of the sample's rows, or None if it has all rows of X."""
        return self.frame.positions

    def selected(self, values: Array) -> Array:
        """Reduce an array with a value for each row of X to the sample's rows."""
        return values if self.positions is None else values[self.positions]

    def for_all_rows(self, values: Array) -> Array:
        """Expand values of the sample's rows to all rows of X, with NaN for the others."""
        if self.positions is None:
            return values
        expanded = np.full(self.frame.data.shape[0], np.nan)
        expanded[self.positions] = values
        return expanded
