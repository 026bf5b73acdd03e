"""The term that a column becomes by default, and signs that it was not meant as that."""

import re
from collections.abc import Sequence
from typing import Any

from skglz._data._frame import Frame
from skglz._data._values import Level, kind_of
from skglz._messages import first_few, warn
from skglz.terms import Factor, Numeric

#: What pandas, polars, Dask and readr call the row labels that were written to a file.
_ROW_LABELS = re.compile(r"Unnamed: [\d.]+|__index_level_\d+__|__null_dask_index__|\.\.\.1|")
_UNIT = r"(?:[$€£¥%]|EUR|USD|GBP|CHF)?"
_NUMBER = re.compile(
    rf"[-+−(]?{_UNIT}\s?[-−]?[.,]?\d+(?:[.,]\d+|[\s'’]\d{{3}})*(?:[eE][-+]\d+)?\s?{_UNIT}[-)]?"
)
#: Text that shows the numbers beside it to be names: 01, 2A, M, 3+, <25 or 5-9.
_CODE = re.compile(r"0\d+|(?!NA$)\d*[A-Z]{1,2}\d*|\d+\s?\+|[<>≤≥]=?\s?\d+|\d+\s?[-–]\s?\d+")


class TextFactor(Factor):
    """A factor that nobody asked for: its column holds text."""


def default_term(frame: Frame, column: Any) -> Numeric | Factor:
    """A factor for text, categories and booleans, and else a number."""
    if not frame.is_factor(column):
        return Numeric(column)
    return (TextFactor if kind_of(frame.column(column)) == "text" else Factor)(column)


def warn_of_row_labels(columns: Sequence[object]) -> None:
    """Warn of columns that a file's row labels became."""
    if labels := [c for c in columns if isinstance(c, str) and _ROW_LABELS.fullmatch(c)]:
        warn(
            f"Every column of X is used as a term, and {first_few(labels)} looks like the row "
            "labels of a file. Drop it, or list the terms."
        )


def warn_of_numbers_as_text(column: object, levels: Sequence[Level]) -> None:
    """Warn of numbers that a stray cell, or their notation, kept from being read as numbers.

    Whole numbers alone are no cause: a file's reader converts those, so they are text on purpose.
    """
    cells = [level for level in levels if isinstance(level, str)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell.strip())]
    if len(numbers) < max(2, len(cells) / 2) or any(_CODE.fullmatch(x.strip()) for x in cells):
        return
    strays = sorted(set(cells) - set(numbers))
    if odd := strays or [cell for cell in numbers if not re.fullmatch(r"-?\d+", cell)]:
        warn(
            f"Column {column!r} looks like numbers, but holds text such as {first_few(odd, 3)} and "
            "is read as a factor. Convert it, for example with read_csv's na_values=, decimal= "
            f"and thousands=, or ask for Factor({column!r})."
        )
