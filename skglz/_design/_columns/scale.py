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


def _is_clip_end(value: Any) -> bool:
    """Whether a value can be one end of ``clip``: a number, an infinity or None."""
    return value is None or is_number(value) or value in (-np.inf, np.inf)


def _read_clip(clip: Any, term_name: str) -> tuple[float, float]:
    """Check a term's argument ``clip``, and give its ends. An open end is infinite."""
    if clip is None:
        return -np.inf, np.inf
    is_sequence = np.iterable(clip) and not isinstance(clip, set | dict)
    ends = list(clip) if is_sequence else []
    if len(ends) != 2 or not all(_is_clip_end(end) for end in ends):
        raise ValueError(
            f"The clip of {term_name} must be (low, high), each a number or None; got {clip!r}."
        )
    # By way of text, the float32 nearest to 1.2 becomes 1.2.
    low = -np.inf if ends[0] is None else float(str(ends[0]))
    high = np.inf if ends[1] is None else float(str(ends[1]))
    if not low < high:
        raise ValueError(f"The clip of {term_name} needs low below high; got {clip!r}.")
    return low, high


def _refuse_non_positive(values: Array, column: Hashable, positions: Array | None) -> None:
    """Refuse values that have no logarithm. ``positions`` are the rows' positions in X."""
    is_non_positive = values <= 0
    if is_non_positive.any():
        examples = first_few(map(plain_level, np.unique(values[is_non_positive])), most=3)
        raise ValueError(
            f"log=True needs positive values, but column {column!r} is {examples} in "
            f"{which_rows(is_non_positive, positions)}, which has no logarithm. Set a positive "
            "floor with clip=(low, None), or make these NaN and use missing='level'."
        )


@dataclass(frozen=True)
class Scale:
    """A term's transformation of a numeric column.

    Values are clipped to ``low`` and ``high``, which are in the column's own units. With ``log``,
    their logarithm is then taken.
    """

    low: float = -np.inf
    high: float = np.inf
    log: bool = False

    @classmethod
    def of(cls, term: Any) -> Scale:
        """Make the scale that a term of `skglz.terms` asks for by its ``clip`` and ``log``."""
        name = f"{type(term).__name__}({term.col!r})"
        check_flag(f"The log of {name}", term.log)
        low, high = _read_clip(term.clip, name)
        return cls(low, high, bool(term.log))

    @property
    def clips(self) -> bool:
        """Whether either end is finite."""
        return self.low > -np.inf or self.high < np.inf

    @property
    def is_plain(self) -> bool:
        """Whether the scale leaves every value as it is."""
        return not (self.clips or self.log)

    def clipped(self, frame: Frame, column: Hashable, allow_missing: bool = False) -> Array:
        """Read a column in its own units, clipped, and refuse values that `apply` cannot take."""
        values = frame.numbers(column, allow_missing)
        if allow_missing and np.isinf(values).any():
            frame[np.isinf(values)].numbers(column)  # This raises the error for these rows.
        if self.clips:
            values = values.clip(self.low, self.high)
        if self.log:
            _refuse_non_positive(values, column, frame.positions)
        return values

    def apply(self, values: Array) -> Array:
        """Transform values from the column's own units: clip them, and take any logarithm."""
        if self.clips:
            values = values.clip(self.low, self.high)
        return np.log(values) if self.log else values

    def undo(self, values: Array) -> Array:
        """Bring transformed values back to the column's own units."""
        return np.exp(values) if self.log else values

    def read(self, frame: Frame, column: Hashable, allow_missing: bool = False) -> Array:
        """Read a column, check it and transform it."""
        return self.apply(self.clipped(frame, column, allow_missing))


#: The scale that leaves a column as it is.
PLAIN = Scale()
