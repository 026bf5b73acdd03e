"""The figures of a tariff as people write them, and the relativity that each stands for.

A *figure* is a number together with how it was written, since 0.9, 90% and -10% may all mean the
same relativity. The heading of its column, read as a `Unit`, says which is meant.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self

from skglz._io.numerals import MARKS, read_number
from skglz._io.read_cells import Cell, ErrorCell, Place, Sheet, Uncalculated, describe
from skglz._messages import first_few, warn

#: Stands for the relativity of a line that prices nothing.
NO_RATE = "(no rate)"
#: Ends every refusal of a layout or a heading.
OTHER_LAYOUTS = "For any other layout, read it with pandas and pass it to Tariff.from_tables."
#: A table of relativities in percent has one above this. If not, they may be plain ratios.
_LEAST_TOP_PERCENTAGE = 0.1
#: A table of loadings has a small one. If all reach this share, they may be relativities.
_LARGE_SHARE = 0.5
#: Hardly any relativity is larger than this, and most amounts are.
MAX_MULTIPLIER = 10
#: The median of some relativities lies between these. That of shares or of changes is lower.
_USUAL_MEDIAN = (0.5, 2)
#: Digits with at most one point or comma among them, and no sign, unit or exponent.
_PLAIN_NUMBER = re.compile(r"[0-9]{1,20}([.,][0-9]{1,20})?")
_DIGIT = re.compile(r"\d")


class Figure(NamedTuple):
    """A number, which is 0.9 for "90%", and how it was written."""

    number: float
    is_percent: bool = False
    is_signed: bool = False


class Formatted(float):
    """A workbook's number whose format shows it in percent or with a sign."""

    figure: Figure

    @classmethod
    def of(cls, figure: Figure) -> Self:
        formatted = cls(figure.number)
        formatted.figure = figure
        return formatted

    def __repr__(self) -> str:
        sign = "+" if self.figure.is_signed else ""
        if self.figure.is_percent:
            return f"{100 * self:{sign}g}%"
        return f"{float(self):{sign}g}"


def visible_format(sheet: Sheet, place: Place) -> str:
    """A cell's format for positive numbers, without its colours, locales and padding."""
    first_section = sheet.number_formats.get(place, "").split(";")[0]
    return re.sub(r"\[[^]]*]|[_*].", "", first_section)


def shown_figure(sheet: Sheet, place: Place) -> Cell:
    """The cell at a place, with what its number format adds to its meaning."""
    cell = sheet.cells[place]
    if place not in sheet.number_formats or not isinstance(cell, int | float):
        return cell
    pattern = visible_format(sheet, place)
    shown = re.sub(r'["\\ ]', "", pattern)
    is_percent = "%" in shown
    is_signed = shown.startswith(("+", "-"))
    if not (is_percent or is_signed):
        return cell
    number = float(cell)
    if is_percent and "%" not in re.sub(r'"[^"]*"|\\.', "", pattern):
        # A quoted percent sign is only printed after the number, which is then 90 for 90%.
        number = _hundredth(number)
    if shown.startswith("-") and number > 0:
        number = -number
    return Formatted.of(Figure(number, is_percent, is_signed or number < 0))


def _hundredth(number: float) -> float:
    """A hundredth without a rounding error, so that 107.3% is the same as 1.073."""
    return float(Decimal(repr(number)) / 100)


def read_figure(cell: Cell, decimal: str) -> Figure | None:
    """The figure in a cell, or None if it holds no number."""
    if isinstance(cell, Formatted):
        return cell.figure
    if isinstance(cell, int | float):
        return Figure(float(cell), is_signed=cell < 0)
    if not isinstance(cell, str):
        return None
    if cell in ("inf", "-inf"):
        return Figure(float(cell))
    if _PLAIN_NUMBER.fullmatch(cell) and (decimal in cell or cell.isdecimal()):
        return Figure(float(cell.replace(",", ".")))
    number = read_number(cell.removesuffix("%").strip(), decimal)
    if number is None:
        return None
    is_signed = number < 0 or cell.startswith("+")
    if cell.endswith("%"):
        return Figure(_hundredth(number), True, is_signed)
    return Figure(number, False, is_signed)


def is_figure(cell: Cell) -> bool:
    """Whether a cell holds a number under either mark, or a formula that should give one."""
    if isinstance(cell, ErrorCell | Uncalculated):
        return True
    # Most cells of a CSV file are plain numbers, which need no closer look.
    if isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell):
        return True
    if isinstance(cell, str) and not (_DIGIT.search(cell) or cell.endswith("inf")):
        return False
    return any(read_figure(cell, mark) is not None for mark in MARKS)


def is_relativity(cell: Cell) -> bool:
    """Whether a cell holds a figure, or says that its line has no rate."""
    return is_figure(cell) or (isinstance(cell, str) and cell.lower() == NO_RATE)


def look_like_multipliers(cells: Iterable[Cell]) -> bool:
    """Whether the figures are plain numbers around 1, and so no amounts, shares or changes."""
    numbers = []
    for cell in cells:
        figure = read_figure(cell, "," if "," in str(cell) else ".")
        if figure is None:
            continue
        if figure.is_percent or figure.is_signed or not 0 < figure.number <= MAX_MULTIPLIER:
            return False
        numbers.append(figure.number)
    low, high = _USUAL_MEDIAN
    return bool(numbers) and low < statistics.median(numbers) <= high


@dataclass(frozen=True)
class Unit:
    """What a heading says of its figures: each is a "relativity", a "discount" or a "loading"."""

    meaning: str = "relativity"
    in_percent: bool = False
    heading: str = "relativity"

    def relativities(
        self, cells: Sequence[Cell], decimal: str, where: Callable[[int], str]
    ) -> list[float]:
        """The relativities of some lines of one table, with NaN for each that has no rate.

        A cell that gives no certain and positive relativity is refused. `_check_together` may
        refuse, or warn of, the figures as a whole.
        """
        figures = {}
        for line, cell in enumerate(cells):
            if isinstance(cell, str) and cell.lower() == NO_RATE:
                continue
            figure = read_figure(cell, decimal)
            fault = self._fault(figure)
            if figure is None or fault:
                raise ValueError(f"{where(line)}: the {self.meaning} is {describe(cell)}. {fault}")
            figures[line] = figure
        if figures:
            self._check_together(list(figures.values()), where(0))
        return [
            self._relativity(figures[line]) if line in figures else math.nan
            for line in range(len(cells))
        ]

    def _share(self, figure: Figure) -> float:
        """Return a figure as a fraction: 10 is 0.1 under a heading in percent."""
        if self.in_percent and not figure.is_percent:
            return _hundredth(figure.number)
        return figure.number

    def _relativity(self, figure: Figure) -> float:
        """Convert a figure to a multiplier: a discount of 10% is 0.9, and such a loading 1.1."""
        share = self._share(figure)
        if self.meaning == "relativity":
            return share
        change = Decimal(repr(share))
        return float(1 - change if self.meaning == "discount" else 1 + change)

    def _fault(self, figure: Figure | None) -> str:
        """The cure for a figure that gives no certain and positive relativity, or else nothing."""
        if figure is not None and self.meaning == "relativity":
            if figure.is_signed and (
                figure.is_percent or 0 <= figure.number < 1 or self.in_percent
            ):
                return (
                    "With its sign it looks like a change. Write 1.1 for +10%, or head the column "
                    "'loading' if all its figures are changes."
                )
        elif figure is not None:
            if figure.number != 0 and not (figure.is_percent or self.in_percent):
                return (
                    f"Write it in percent, as in 10%, or head the column '{self.meaning} (%)'. If "
                    "it multiplies the rate, head the column 'relativity'."
                )
            if figure.is_signed and self.meaning == "discount":
                return (
                    "Its sign leaves open whether it lowers the rate. Write discounts without a "
                    "sign, or head the column 'loading', where -10% lowers the rate."
                )
        if figure is not None and 0 < self._relativity(figure) < math.inf:
            return ""
        if self.meaning == "relativity":
            return f"Write a positive number, or {NO_RATE!r} for a risk that is not priced."
        return "Write a percentage that leaves a positive rate, with 0% for no change."

    def _check_together(self, figures: list[Figure], where: str) -> None:
        """Refuse a table whose figures are all of a size that belies its heading.

        Relativities in percent that are all at most `_LARGE_SHARE` may only get a warning.
        """
        under = f"{where}: the figures under {first_few([self.heading])}"
        bare = [
            abs(figure.number) for figure in figures if not figure.is_percent and figure.number != 0
        ]
        shares = [self._share(figure) for figure in figures]
        if self.meaning == "relativity":
            may_be_ratios = max(shares) <= _LEAST_TOP_PERCENTAGE
        else:
            may_be_ratios = max(bare, default=0) < 1
        if self.in_percent and bare and may_be_ratios:
            raise ValueError(
                f"{under} are so small that they may not be in percent. Write each with its "
                "percent sign, or write multipliers and head the column 'relativity'."
            )
        if self.meaning != "relativity" and min(shares) >= _LARGE_SHARE:
            raise ValueError(
                f"{under} are all {_LARGE_SHARE:.0%} or more, so they may be relativities in "
                "percent. If so, head the column 'relativity (%)'. If not, add the level that has "
                "0%, or write multipliers and head the column 'relativity'."
            )
        in_percent = self.in_percent or all(figure.is_percent for figure in figures)
        if self.meaning == "relativity" and in_percent and max(shares) <= _LARGE_SHARE:
            warn(
                f"{under} are all {_LARGE_SHARE:.0%} or less, and multiply the rate as they are. "
                "If they are changes, head the column 'loading' or 'discount'; if not, write them "
                "without percent, as 0.1 for 10%."
            )


#: The unit of figures that are multipliers as they stand.
PLAIN_UNIT = Unit()
