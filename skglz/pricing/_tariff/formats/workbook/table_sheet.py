"""Laying out a rating table on its sheet: a one-way table as a list, a two-way one as a grid.

A *key* is the list of lines along one side of a table. The *selected* relativities are those that
are charged, and the *indicated* ones are the model's, before any edit.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglz._io.read_cells import address
from skglz._io.write_workbook import Entry, Formula, Page, reference
from skglz._text import replace_unprintable, shortened
from skglz._typing import Array
from skglz.pricing._tariff.formats.figures import NO_RATE
from skglz.pricing._tariff.formats.labels import line_labels, written, written_labels
from skglz.pricing._tariff.keys import Key, PerUnit, Places, Points
from skglz.pricing._tariff.plan import CURVE_EXPOSURE_RULE, RatingTable

#: The rows above the first line: a title, the rule, a gap and the headings.
TOP = 4
#: The grids of a two-way table, one below the other.
GRIDS = ("relativity", "indicated", "exposure")
#: The number format of an exposure.
EXPOSURE = "#,##0.0"
#: The number format of a relative change, as a percentage with its sign.
CHANGE = "+0.0%;-0.0%;0.0%"

#: A spreadsheet keeps this many digits of a number, so a longer code must stay text.
_MAX_DIGITS = 15
#: A column of labels is at most this many characters wide.
_MAX_COLUMN_WIDTH = 60
#: A column of labels is this many characters wider than its longest label.
_COLUMN_PADDING = 4
#: The width of a list's columns of figures, in characters.
_FIGURE_WIDTH = 11.5
#: A list has at most these figures: relativity, indicated, change, lower, upper and exposure.
_MAX_FIGURE_COLUMNS = 6
#: A list has at most two columns of labels, which are those of a place.
_MAX_LABEL_COLUMNS = 2
#: A grid's sheet is at least this many characters wide, so that its rule is printed in full.
_MIN_GRID_WIDTH = 80
#: Relativities count as rounded if they have from this many decimals up to `_UNROUNDED_DECIMALS`.
_MIN_ROUNDED_DECIMALS = 2
#: Relativities that were not rounded are compared with the indicated ones to this many decimals.
_UNROUNDED_DECIMALS = 12

Row = Sequence[Entry | None]


def shown(text: object, most: int = 60) -> str:
    """Write a name for running text: on one line, and in at most ``most`` characters."""
    return shortened(replace_unprintable(text, " "), most)


def headings(names: tuple[str, ...], n_text_columns: int) -> Row:
    """Make a row of headings. Those after the columns of text are aligned as figures are."""
    return [
        Entry(name, "heading" if column < n_text_columns else "figure heading")
        for column, name in enumerate(names)
    ]


def ratio_format(table: RatingTable) -> str:
    """Return the number format of a table's relativities."""
    return "0.000000" if table.is_per_unit or table.kind == "surface" else "0.0000"


def rule(table: RatingTable) -> str:
    """Say in words how a table is applied."""
    powers = [shown(key.column, 30) for key in table.keys if isinstance(key, PerUnit)]
    points = [shown(key.column, 30) for key in table.keys if isinstance(key, Points)]
    if table.kind == "surface":
        return "Multiply by the relativity of the place."
    words = "Multiply by the relativity"
    if powers:
        words += f" once for each step of {' times '.join(powers)}"
    if points:
        words += f"; between values of {' and '.join(points)}, interpolate geometrically"
    if points and np.isfinite(table.exposure).any():
        return f"{words}. {CURVE_EXPOSURE_RULE}"
    return f"{words}."


def label_value(key: Key, label: str) -> str | float:
    """A label that is a number is written as one, if a spreadsheet's 15 digits do for it."""
    is_code = key.kind == "code" and len(label) <= _MAX_DIGITS
    numeric = (is_code or isinstance(key, Points | Places)) and not label.startswith("(")
    return float(label) if numeric else label


def _width(labels: list[str], least: float = 14) -> float:
    """Return the width, in characters, of a column that holds these labels."""
    needed = max(len(label) for label in labels) + _COLUMN_PADDING
    return min(max(least, needed), _MAX_COLUMN_WIDTH)


def _range(top: int, left: int, height: int, width: int) -> str:
    """Name a block of cells, such as "B5:D9", from its top left cell and its size."""
    return f"{address(top, left)}:{address(top + height - 1, left + width - 1)}"


def _decimals(relativities: Array) -> int:
    """Return the number of decimals to which these relativities appear to be rounded."""
    for decimals in range(_MIN_ROUNDED_DECIMALS, _UNROUNDED_DECIMALS):
        if np.array_equal(relativities.round(decimals), relativities, equal_nan=True):
            return decimals
    return _UNROUNDED_DECIMALS


@dataclass(frozen=True)
class Layout:
    """The cells that a table takes on the named sheet. A grid's shorter key runs across."""

    table: RatingTable
    sheet: str

    @property
    def is_grid(self) -> bool:
        return len(self.table.keys) > 1

    @property
    def is_turned(self) -> bool:
        """Whether the table's second key runs down the rows."""
        return self.is_grid and self.table.shape[1] > self.table.shape[0]

    @property
    def keys(self) -> tuple[Key, ...]:
        """The key that runs down the rows and then, in a grid, the one that runs across."""
        return self.table.keys[::-1] if self.is_turned else self.table.keys

    def labels(self, side: int) -> str:
        """A reference to the labels down the rows (side 0) or across (side 1)."""
        n_labels = len(self.keys[side])
        if side == 0:
            return reference(self.sheet, _range(TOP, 0, n_labels, 1))
        return reference(self.sheet, _range(TOP - 1, 1, 1, n_labels))

    @property
    def _body(self) -> str:
        """The range of the selected relativities."""
        width = len(self.keys[1]) if self.is_grid else 1
        return _range(TOP, len(self.keys[0].columns), len(self.keys[0]), width)

    @property
    def relativities(self) -> str:
        """A reference to the selected relativities, for formulas on other sheets."""
        return reference(self.sheet, self._body)

    @property
    def _grids(self) -> list[str]:
        """The figures that get a grid. The exposure gets none if it is unknown."""
        if np.isnan(self.table.exposure).all():
            return [name for name in GRIDS if name != "exposure"]
        return list(GRIDS)

    @property
    def n_cells(self) -> int:
        """An upper bound on the number of cells that the sheet spans."""
        if not self.is_grid:
            return (TOP + len(self.table)) * (_MAX_LABEL_COLUMNS + _MAX_FIGURE_COLUMNS)
        return (TOP + len(self._grids) * (len(self.keys[0]) + 2)) * (len(self.keys[1]) + 1)

    @cached_property
    def edited(self) -> Array:
        """Which relativities differ from the indicated ones by more than the table's rounding."""
        selected = self.table.relativity
        half_digit = 0.5 * 10.0 ** -_decimals(selected)
        indicated = self.table.indicated
        return ~np.isclose(selected, indicated, rtol=1e-12, atol=half_digit, equal_nan=True)

    def _selected(self, relativity: float, edited: bool, look: str) -> Entry:
        """Make the cell of a selected relativity, which is highlighted if it was edited."""
        if np.isnan(relativity):
            return Entry(NO_RATE, "aside")
        return Entry(relativity, "edited" if edited else look, ratio_format(self.table))

    def _change(self, line: int) -> Formula:
        """How far a line's relativity is from the indicated one; empty if they are the same."""
        column = len(self.table.columns)
        selected = address(TOP + line, column)
        indicated = address(TOP + line, column + 1)
        change = f'IF({selected}={indicated},"",{selected}/{indicated}-1)'
        result = float(self.table.relativity[line] / self.table.indicated[line] - 1)
        is_changed = np.isfinite(result) and result != 0
        formula = f'IF(COUNT({selected}:{indicated})<2,"",{change})'
        return Formula(formula, result if is_changed else "")

    def _list_rows(self) -> Iterator[Row]:
        """Yield the headings and the lines of a one-way table."""
        table = self.table
        ratio = ratio_format(table)
        extras = [
            name
            for name in ("lower", "upper", "exposure")
            if np.isfinite(table.figures[name]).any()
        ]
        names = (*map(written, table.columns), "relativity", "indicated", "change", *extras)
        yield headings(names, len(table.columns))
        for line, labels in enumerate(line_labels(table)):
            row = [Entry(label_value(table.keys[0], label)) for label in labels]
            row.append(self._selected(table.relativity[line], self.edited[line], "selected"))
            row.append(Entry(table.indicated[line], "figure", ratio))
            row.append(Entry(self._change(line), "figure", CHANGE))
            for name in extras:
                number_format = EXPOSURE if name == "exposure" else ratio
                row.append(Entry(table.figures[name][line], "aside", number_format))
            yield row

    def _as_grid(self, values: Array) -> Array:
        """Arrange a value for each line of a two-way table as the sheet shows it."""
        grid = values.reshape(self.table.shape)
        return grid.T if self.is_turned else grid

    def _grid_rows(self) -> Iterator[Row]:
        """Yield the grids of a two-way table, with an empty row between them."""
        down, across = (
            [label_value(key, label) for label in written_labels(key)] for key in self.keys
        )
        edited = self._as_grid(self.edited)
        for name in self._grids:
            if name != "relativity":
                yield []
            yield [Entry(name, "heading"), *(Entry(label, "figure heading") for label in across)]
            number_format = EXPOSURE if name == "exposure" else ratio_format(self.table)
            for row, values in enumerate(self._as_grid(self.table.figures[name])):
                if name == "relativity":
                    pairs = zip(values, edited[row], strict=True)
                    cells = [self._selected(*pair, "figure") for pair in pairs]
                else:
                    cells = [Entry(value, "aside", number_format) for value in values]
                yield [Entry(down[row], "total"), *cells]

    def _rows(self) -> Iterator[Row]:
        yield [Entry(shown(self.table.name), "title")]
        yield [Entry(rule(self.table), "note")]
        if self.is_grid:
            down, across = (shown(key.column) for key in self.keys)
            yield [Entry(f"Down: {down}. Across: {across}.", "note")]
            yield from self._grid_rows()
        else:
            yield []
            yield from self._list_rows()

    def page(self) -> Page:
        """Describe the whole sheet, for writing."""
        down = self.keys[0]
        if not self.is_grid:
            labels = [] if isinstance(down, Places) else down.labels
            widths = [_width([str(column), *labels]) for column in down.columns]
            widths += [_FIGURE_WIDTH] * _MAX_FIGURE_COLUMNS
            return Page(self.sheet, self._rows(), widths, frozen=(TOP, 0))
        widths = [_width(down.labels)]
        widths += [_width([label], least=10) for label in self.keys[1].labels]
        widths.append(max(_MIN_GRID_WIDTH - sum(widths), 1))
        # Only the grid of the selected relativities is printed.
        printed = _range(0, 0, TOP + len(down), len(widths))
        return Page(
            self.sheet, self._rows(), widths, frozen=(TOP, 1), printed=printed, shaded=[self._body]
        )
