"""The term that a column becomes by default, and warnings that it may not be meant as that."""

import re
from collections.abc import Sequence
from typing import Any

from skglz._data._frame import Frame
from skglz._data._values import Level, kind_of
from skglz._messages import first_few, warn
from skglz.terms import Factor, Numeric

#: What pandas, polars, Dask and readr call a column of row labels that was written to a file. The
#: last alternative is the empty name.
_ROW_LABELS = re.compile(r"Unnamed: [\d.]+|__index_level_\d+__|__null_dask_index__|\.\.\.1|")
#: An optional currency or percent sign.
_UNIT = r"(?:[$€£¥%]|EUR|USD|GBP|CHF)?"
#: A number as people write it, such as 1,234.5, 1 234,5 €, (12), 5% or 1e+05.
_NUMBER = re.compile(
    rf"[-+−(]?{_UNIT}\s?[-−]?[.,]?\d+(?:[.,]\d+|[\s'’]\d{{3}})*(?:[eE][-+]\d+)?\s?{_UNIT}[-)]?"
)
#: Text that shows the numbers beside it to be the names of levels: 01, 2A, M, 3+, <25 or 5-9.
_CODE = re.compile(r"0\d+|(?!NA$)\d*[A-Z]{1,2}\d*|\d+\s?\+|[<>≤≥]=?\s?\d+|\d+\s?[-–]\s?\d+")
#: A whole number without any separator or unit.
_PLAIN_INTEGER = re.compile(r"-?\d+")


class TextFactor(Factor):
    """A factor that the user did not ask for: its column is one only because it holds text."""


def default_term(frame: Frame, column: Any) -> Numeric | Factor:
    """The term for a bare name: a factor for text, categories and booleans, and else a number."""
    if not frame.is_factor(column):
        return Numeric(column)
    if kind_of(frame.column(column)) == "text":
        return TextFactor(column)
    return Factor(column)


def warn_of_row_labels(columns: Sequence[object]) -> None:
    """Warn of columns whose names suggest that they are a file's row labels, and not features."""
    suspects = [name for name in columns if isinstance(name, str) and _ROW_LABELS.fullmatch(name)]
    if suspects:
        warn(
            f"Every column of X is used as a term, and {first_few(suspects)} looks like the row "
            "labels of a file. Drop it, or list the terms."
        )


def warn_of_numbers_as_text(column: object, levels: Sequence[Level]) -> None:
    """Warn of numbers that a stray cell, or their notation, kept from being read as numbers.

    Plain whole numbers alone give no warning: a file's reader would have converted those, so they
    are text on purpose.
    """
    texts = [level for level in levels if isinstance(level, str)]
    numbers = [text for text in texts if _NUMBER.fullmatch(text.strip())]
    mostly_numbers = len(numbers) >= max(2, len(texts) / 2)
    if not mostly_numbers or any(_CODE.fullmatch(text.strip()) for text in texts):
        return

    # Show what kept the column from being read: other text or, if there is none, the notation.
    examples = sorted(set(texts) - set(numbers))
    if not examples:
        examples = [text for text in numbers if not _PLAIN_INTEGER.fullmatch(text)]
    if examples:
        warn(
            f"Column {column!r} looks like numbers, but holds text such as "
            f"{first_few(examples, most=3)} and is read as a factor. Convert it, for example with "
            f"read_csv's na_values=, decimal= and thousands=, or ask for Factor({column!r})."
        )
