"""The outcomes of some rows, as rates with weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from skglz._data._frame import Frame
from skglz._typing import Array, Value


@dataclass(frozen=True)
class Outcomes:
    """``y`` is a rate, an average over ``weight`` units; ``count`` is how often a row repeats.

    ``extras`` holds whatever else came with the rows, by the name of its argument.
    """

    y: Array
    weight: Array
    count: Array | None = None
    exposure: Array | None = None
    offset: Array | None = None
    extras: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> Self:
        def cut(values: Any) -> Any:
            if isinstance(values, Mapping):
                return {name: x[rows] for name, x in values.items()}
            return None if values is None else values[rows]

        return replace(self, **{f.name: cut(getattr(self, f.name)) for f in fields(self)})

    def counted(self, values: Value) -> Value:
        """Values of single rows, times the number of their repeats."""
        return values if self.count is None else self.count * values

    def total(self, values: Value) -> float:
        """The sum of values over the rows and their repeats."""
        values = self.counted(values)
        if np.ndim(values) == 0:
            return float(values) * len(self) if len(self) else 0.0
        return float(np.count_nonzero(values) if values.dtype == bool else values.sum())

    @property
    def mass(self) -> Array:
        """The weight of each row with its repeats."""
        return self.counted(self.weight)

    @property
    def scale(self) -> Array:
        """What turns a rate into y as the user has it."""
        return np.ones(len(self)) if self.exposure is None else self.exposure

    @property
    def given(self) -> Array:
        """y as the user has it."""
        return self.y if self.exposure is None else self.y * self.exposure


@dataclass(frozen=True)
class Sample(Outcomes):
    """Outcomes beside their columns of X."""

    frame: Frame = field(kw_only=True)

    @property
    def positions(self) -> Array | None:
        """Where the rows stand in X, unless they are all of it."""
        return self.frame.positions

    def selected(self, values: Array) -> Array:
        """Of one value for each row of X, those of the rows that count."""
        return values if self.positions is None else values[self.positions]

    def for_all_rows(self, values: Array) -> Array:
        """One value for each row of X: NaN for those that do not count."""
        if self.positions is None:
            return values
        out = np.full(self.frame.data.shape[0], np.nan)
        out[self.positions] = values
        return out
