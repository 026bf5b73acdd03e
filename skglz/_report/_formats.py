"""How the report writes numbers. A *format* turns a column of numbers into a list of texts."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from skglz._typing import Vector

Format: TypeAlias = Callable[[Vector], list[str]]
#: The columns of a data frame that a table shows, by name, each with its heading and its format.
Columns: TypeAlias = dict[str, tuple[str, Format]]

#: Stands for a figure that is not known or does not apply.
DASH = "–"
#: A column whose median size is at least 10 to this power is written with exponents, since a float
#: holds only about this many digits. Whole numbers are sure to get no decimals only below it.
_LARGE_EXPONENT = 15
#: A column is also written with exponents, to save leading zeros, if the first digit of its median
#: size is at 10 to this power or below.
_SMALL_EXPONENT = -7


def formatted(values: Vector, spec: str) -> list[str]:
    """Format numbers by a format spec, with true signs for minus and infinity, and – for NaN."""
    texts = []
    for value in np.asarray(values, dtype=float):
        if np.isnan(value):
            texts.append(DASH)
        else:
            texts.append(format(value, spec).replace("-", "−").replace("inf", "∞"))
    return texts


def significant(values: Vector, digits: int = 4) -> list[str]:
    """Format a column with the same decimals throughout, enough for ``digits`` in its median.

    A column of whole numbers gets no decimals.
    """
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    are_whole = (sizes == sizes.round()).all()
    if are_whole and sizes.max(initial=0) < 10.0**_LARGE_EXPONENT:
        return formatted(values, ",.0f")

    exponent = int(np.floor(np.log10(np.median(sizes))))
    if not _SMALL_EXPONENT < exponent < _LARGE_EXPONENT:
        return formatted(values, ".3e")
    decimals = max(digits - 1 - exponent, 0)
    return formatted(values, f",.{decimals}f")


def amounts(values: Vector) -> list[str]:
    """Format totals, counts or exposures, to three significant digits or more."""
    return significant(values, digits=3)


def ratios(values: Vector) -> list[str]:
    """Format numbers near 1, such as relativities, with three decimals."""
    return formatted(values, ",.3f")


def shares(values: Vector) -> list[str]:
    """Format shares as percentages, such as 12.5%."""
    return formatted(values, ".1%")


def changes(values: Vector) -> list[str]:
    """Format relative changes as percentages with a sign, such as +2.5%. No change has no sign."""
    return [text.replace("+0.0%", "0.0%") for text in formatted(values, "+z,.1%")]


#: The columns of a table of actual against expected outcomes.
EXPERIENCE_COLUMNS: Columns = {
    "exposure": ("Exposure", amounts),
    "actual": ("Actual", amounts),
    "expected": ("Expected", amounts),
    "actual_rate": ("Actual rate", significant),
    "expected_rate": ("Expected rate", significant),
    "ratio": ("Actual / expected", ratios),
}
