"""How a term reads a number: clipped first, and then perhaps as its logarithm."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skglz._data._frame import Frame
from skglz._data._values import plain_level
from skglz._messages import check_flag, first_few, is_number, which_rows
from skglz._typing import Array


@dataclass(frozen=True)
class Scale:
    """Values are held between ``low`` and ``high``, which are in the column's own units."""

    low: float = -np.inf
    high: float = np.inf
    log: bool = False

    @classmethod
    def of(cls, term: Any) -> Scale:
        """The scale that a description asks for by its ``clip`` and ``log``."""
        name = f"{type(term).__name__}({term.col!r})"
        check_flag(f"The log of {name}", term.log)
        clip = (None, None) if term.clip is None else term.clip
        ends = list(clip) if np.iterable(clip) and not isinstance(clip, set | dict) else []
        valid = (x is None or is_number(x) or x in (-np.inf, np.inf) for x in ends)
        if len(ends) != 2 or not all(valid):
            raise ValueError(
                f"The clip of {name} must be (low, high), each a number or None; got {clip!r}."
            )
        low = -np.inf if ends[0] is None else float(str(ends[0]))
        high = np.inf if ends[1] is None else float(str(ends[1]))
        if not low < high:
            raise ValueError(f"The clip of {name} needs low below high; got {clip!r}.")
        return cls(low, high, bool(term.log))

    @property
    def clips(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    @property
    def is_plain(self) -> bool:
        return not (self.clips or self.log)

    def clipped(self, frame: Frame, column: Hashable, allow_missing: bool = False) -> Array:
        """A column in its own units: finite and valid for `apply`, or NaN if that is allowed."""
        values = frame.numbers(column, allow_missing)
        if allow_missing and np.isinf(values).any():
            frame[np.isinf(values)].numbers(column)  # refuses them
        if self.clips:
            values = values.clip(self.low, self.high)
        if self.log and (outside := values <= 0).any():
            shown = first_few(map(plain_level, np.unique(values[outside])), 3)
            raise ValueError(
                f"log=True needs positive values, but column {column!r} is {shown} in "
                f"{which_rows(outside, frame.positions)}, which has no logarithm. Set a positive "
                "floor with clip=(low, None), or make these NaN and use missing='level'."
            )
        return values

    def apply(self, values: Array) -> Array:
        """Values in the column's own units, as the term sees them."""
        values = values.clip(self.low, self.high) if self.clips else values
        return np.log(values) if self.log else values

    def undo(self, values: Array) -> Array:
        """Back to the column's own units."""
        return np.exp(values) if self.log else values

    def read(self, frame: Frame, column: Hashable, allow_missing: bool = False) -> Array:
        """A column as the term sees it."""
        return self.apply(self.clipped(frame, column, allow_missing))

    def record(self) -> dict[str, Any]:
        """Its fields of a term's stored form."""
        ends = [end if np.isfinite(end) else None for end in (self.low, self.high)]
        return {"clip": ends, "log": self.log}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Scale:
        low, high = record["clip"]
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        return cls(float(low), float(high), record["log"])


#: The column as it is.
PLAIN = Scale()
