"""A rating table on its sheet: a list of lines, or a grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglz._io.read_cells import address
from skglz._io.write_workbook import Entry, Formula, Page, reference
from skglz._messages import shortened
from skglz._typing import Array
from skglz.pricing._tariff.formats.figures import NO_RATE
from skglz.pricing._tariff.formats.labels import line_labels, written, written_labels
from skglz.pricing._tariff.keys import Key, PerUnit, Places, Points
from skglz.pricing._tariff.plan import CURVE_EXPOSURE_RULE, RatingTable

#: The rows above the first line: a title, the rule, a gap and the headings.
TOP = 4
#: The grids of a two-way table, one below the other.
GRIDS = ("relativity", "indicated", "exposure")
EXPOSURE, CHANGE = "#,##0.0", "+0.0%;-0.0%;0.0%"

Row = Sequence[Entry | None]


def shown(text: object, most: int = 60) -> str:
    """A name in running text."""
    return shortened("".join(x if x.isprintable() else " " for x in str(text)), most)


def headings(names: tuple[str, ...], texts: int) -> Row:
    return [Entry(x, "heading" if j < texts else "figure heading") for j, x in enumerate(names)]


def ratio_format(table: RatingTable) -> str:
    return "0.000000" if table.is_per_unit or table.kind == "surface" else "0.0000"


def rule(table: RatingTable) -> str:
    """How a table is applied, in words."""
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
    is_code = key.kind == "code" and len(label) < 16
    numeric = (is_code or isinstance(key, Points | Places)) and not label.startswith("(")
    return float(label) if numeric else label


def _width(labels: list[str], least: float = 14) -> float:
    return min(max(least, *(len(label) + 4 for label in labels)), 60)


@dataclass(frozen=True)
class Layout:
    """Where a table stands. In a grid the key with fewer lines runs across."""

    table: RatingTable
    sheet: str

    @property
    def is_grid(self) -> bool:
        return len(self.table.keys) > 1

    @property
    def is_turned(self) -> bool:
        return self.is_grid and self.table.shape[1] > self.table.shape[0]

    @property
    def keys(self) -> tuple[Key, ...]:
        """That of the rows, and then any of the columns."""
        return self.table.keys[:: -1 if self.is_turned else 1]

    def _range(self, top: int, left: int, height: int, width: int) -> str:
        return f"{address(top, left)}:{address(top + height - 1, left + width - 1)}"

    def labels(self, side: int) -> str:
        """A reference to the labels down the rows (side 0) or across (side 1)."""
        n = len(self.keys[side])
        cells = self._range(TOP - 1, 1, 1, n) if side else self._range(TOP, 0, n, 1)
        return reference(self.sheet, cells)

    @property
    def _body(self) -> str:
        width = len(self.keys[1]) if self.is_grid else 1
        return self._range(TOP, len(self.keys[0].columns), len(self.keys[0]), width)

    @property
    def relativities(self) -> str:
        return reference(self.sheet, self._body)

    @property
    def _grids(self) -> list[str]:
        return [x for x in GRIDS if x != "exposure" or not np.isnan(self.table.exposure).all()]

    @property
    def n_cells(self) -> int:
        if not self.is_grid:
            return (TOP + len(self.table)) * 8
        return (TOP + len(self._grids) * (len(self.keys[0]) + 2)) * (len(self.keys[1]) + 1)

    @cached_property
    def edited(self) -> Array:
        """Which relativities differ from the indicated ones by more than the table's rounding."""
        own, indicated = self.table.relativity, self.table.indicated
        steps = (n for n in range(2, 12) if np.array_equal(own.round(n), own, equal_nan=True))
        slack = 0.5 * 10.0 ** -next(steps, 12)
        return ~np.isclose(own, indicated, rtol=1e-12, atol=slack, equal_nan=True)

    def _selected(self, relativity: float, edited: bool, look: str) -> Entry:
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

    def _list(self) -> Iterator[Row]:
        table, ratio = self.table, ratio_format(self.table)
        key, left = table.keys[0], len(table.columns)
        known = [x for x in ("lower", "upper", "exposure") if np.isfinite(table.figures[x]).any()]
        names = ["relativity", "indicated", "change", *known]
        yield headings((*map(written, table.columns), *names), left)
        for i, labels in enumerate(line_labels(table)):
            yield [
                *(Entry(label_value(key, label)) for label in labels),
                self._selected(table.relativity[i], self.edited[i], "selected"),
                Entry(table.indicated[i], "figure", ratio),
                Entry(self._change(i), "figure", CHANGE),
                *(
                    Entry(table.figures[x][i], "aside", EXPOSURE if x == "exposure" else ratio)
                    for x in known
                ),
            ]

    def _turned(self, values: Array) -> Array:
        grid = values.reshape(self.table.shape)
        return grid.T if self.is_turned else grid

    def _grid(self) -> Iterator[Row]:
        down, across = ([label_value(key, x) for x in written_labels(key)] for key in self.keys)
        edited = self._turned(self.edited)
        for name in self._grids:
            yield from [[]] * (name != "relativity")
            yield [Entry(name, "heading"), *(Entry(x, "figure heading") for x in across)]
            number = EXPOSURE if name == "exposure" else ratio_format(self.table)
            for i, values in enumerate(self._turned(self.table.figures[name])):
                cells = [Entry(x, "aside", number) for x in values]
                if name == "relativity":
                    pairs = zip(values, edited[i], strict=True)
                    cells = [self._selected(*pair, "figure") for pair in pairs]
                yield [Entry(down[i], "total"), *cells]

    def _rows(self) -> Iterator[Row]:
        yield [Entry(shown(self.table.name), "title")]
        yield [Entry(rule(self.table), "note")]
        if self.is_grid:
            down, across = (shown(key.column) for key in self.keys)
            yield [Entry(f"Down: {down}. Across: {across}.", "note")]
        else:
            yield []
        yield from self._grid() if self.is_grid else self._list()

    def page(self) -> Page:
        first = self.keys[0]
        if not self.is_grid:
            labels = [] if isinstance(first, Places) else first.labels
            widths = [_width([str(column), *labels]) for column in first.columns]
            return Page(self.sheet, self._rows(), widths + [11.5] * 6, (TOP, 0))
        widths = [_width(first.labels), *(_width([x], 10) for x in self.keys[1].labels)]
        widths += [max(80 - sum(widths), 1)]  # room for the rule
        printed = self._range(0, 0, TOP + len(first), len(widths))
        return Page(self.sheet, self._rows(), widths, (TOP, 1), printed, shaded=[self._body])
