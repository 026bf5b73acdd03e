"""Where the typed tables stand on a sheet: side by side, or one below the other."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from skglz._io.headings import heading_words, plain_heading
from skglz._io.read_cells import Cell, Place, Sheet
from skglz.pricing._tariff.formats.figures import is_figure, is_relativity
from skglz.pricing._tariff.formats.headings import (
    figure_name,
    hints_at_relativities,
    is_aside,
    is_known,
    names_factors,
    names_levels,
)
from skglz.pricing._tariff.formats.lines import place_in_column
from skglz.pricing._tariff.formats.typed.column_roles import TypedColumn

#: A heading has a figure among the first few cells below it; a note or a fault may come first.
_CELLS_TO_LOOK_AT = 3
#: A table's title stands at most this many rows above its headings.
_TITLE_ROWS = 2
#: Dates, years and the numbers of versions and tables, which are no amounts.
_NO_AMOUNT = re.compile(
    r"\b\d{1,4}[-./]\d{1,2}[-./]\d{1,4}\b"
    r"|\b\d{1,2}(st|nd|rd|th|\.)? (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \d{1,2}\b"
    r"|(?<!\d)(19|20)\d\d([-/]\d\d)?\b"
    r"|\b(v|version|edition|table|exhibit|page|q|no\.?) ?\d[\d.]*",
    re.IGNORECASE,
)
#: A title with one of these may say how the figures are meant.
_TELLING = re.compile(r"[\d%]|\b(per ?cent|log|ln\b|discount|loading|surcharge)", re.IGNORECASE)


@dataclass
class TypedTableRange:
    """A typed table: the row of its headings, their columns, and the row at which it has ended."""

    sheet: Sheet
    top: int
    headed: list[int]
    bottom: int
    #: The columns whose figures show that a row is one of its lines.
    figure_columns: list[int]

    @property
    def rows(self) -> range:
        return range(self.top + 1, self.bottom)

    @property
    def span(self) -> range:
        return range(self.headed[0], self.headed[-1] + 1)

    def has_line_in(self, row: int) -> bool:
        return any(is_figure(self.sheet.cells[row, j]) for j in self.figure_columns)

    def column(self, j: int) -> TypedColumn:
        title = self.sheet.cells[self.top, j] if j in self.headed else None
        places = (place_in_column(self.sheet, row, j) for row in self.rows)
        # A heading that is merged with the cell below it is no level.
        return TypedColumn(
            j, title, [self.sheet.cells[x] if x[0] > self.top else None for x in places]
        )

    @cached_property
    def title_place(self) -> Place | None:
        """Where a lone text stands just above the headings."""
        for row in range(self.top - 1, max(self.top - _TITLE_ROWS, 0) - 1, -1):
            filled = [j for j in self.span if self.sheet.cells[row, j] is not None]
            if len(filled) == 1 and isinstance(self.sheet.cells[row, filled[0]], str):
                return row, filled[0]
            if filled:
                return None
        return None


def is_title(cell: Cell) -> bool:
    """Whether a text above a table only names it: it has no amount, and says nothing of units."""
    return isinstance(cell, str) and not _TELLING.search(_NO_AMOUNT.sub("", cell))


def find_blocks(sheet: Sheet) -> list[TypedTableRange]:
    """The tables of a sheet. Each reaches down to the next headings in its columns."""
    blocks: list[TypedTableRange] = []
    open_blocks: list[TypedTableRange] = []
    for row, cells in enumerate(sheet.cells):
        taken = {j for block in open_blocks if block.has_line_in(row) for j in block.span}
        filled = [j for j, cell in enumerate(cells) if cell is not None and j not in taken]
        for block in _blocks_in_row(sheet, row, filled):
            for above in open_blocks:
                if set(above.span) & set(block.span):
                    above.bottom = row
            open_blocks = [x for x in open_blocks if x.bottom > row] + [block]
            blocks.append(block)
    return [block for block in blocks if _has_lines(block)]


def _has_lines(block: TypedTableRange) -> bool:
    """Whether it is a table, and no title or note that happens to read like headings."""
    if not block.figure_columns:
        return any(block.column(j).filled for j in block.headed)
    return any(map(block.has_line_in, block.rows))


def _has_figures_below(sheet: Sheet, row: int, column: int) -> bool:
    below = (cell for cell in sheet.cells[row + 1 :, column] if cell is not None)
    return any(map(is_relativity, islice(below, _CELLS_TO_LOOK_AT)))


def _blocks_in_row(sheet: Sheet, row: int, filled: list[int]) -> list[TypedTableRange]:
    """The tables whose headings are among these cells of a row."""
    cells = sheet.cells[row]
    hinting = [j for j in filled if hints_at_relativities(cells[j]) and not names_levels(cells[j])]
    anchors = [j for j in hinting if _has_figures_below(sheet, row, j)]
    if not anchors:
        return _block_of_levels(sheet, row, filled)
    # The row may also hold the base rate, or a line of a table that is not understood.
    runs = [run for run in _runs(filled) if _may_be_headings(cells, run, anchors)]
    blocks = []
    for group in _split([j for run in runs for j in run], cells, anchors):
        headed = _without_bystanders(group, cells)
        if len(headed) > 1 or _has_labels_on_the_left(sheet, row, headed[0]):
            figure_columns = [j for j in anchors if j in headed]
            blocks.append(TypedTableRange(sheet, row, headed, len(sheet.cells), figure_columns))
    return blocks


def _block_of_levels(sheet: Sheet, row: int, filled: list[int]) -> list[TypedTableRange]:
    """A table that is known by the heading of its levels, whatever stands beside that."""
    cells = sheet.cells[row]
    levels = [j for j in filled if names_levels(cells[j])]
    factors = [j for j in filled if names_factors(cells[j])]
    if not (levels or (factors and any(is_known(cells[j]) for j in filled if j not in factors))):
        return []
    others = [j for j in filled if j not in (*levels, *factors)]
    if levels and factors and not others and filled[-1] + 1 < len(cells):
        # The figures beside "Factor" and "Level" may have no heading.
        others = [filled[-1] + 1]
        filled = [*filled, *others]
    with_figures = [j for j in others if _has_figures_below(sheet, row, j)]
    if with_figures or any(hints_at_relativities(cells[j]) for j in others):
        return [TypedTableRange(sheet, row, filled, len(sheet.cells), with_figures)]
    return []


def _runs(columns: list[int]) -> list[list[int]]:
    """The columns in groups that no empty cell divides."""
    runs: list[list[int]] = []
    for j in columns:
        if runs and runs[-1][-1] == j - 1:
            runs[-1].append(j)
        else:
            runs.append([j])
    return runs


def _may_be_headings(cells: list[Cell], run: list[int], anchors: list[int]) -> bool:
    return any(j in anchors for j in run) or not any(is_figure(cells[j]) for j in run)


def _split(columns: list[int], cells: list[Cell], anchors: list[int]) -> list[list[int]]:
    """The headings of each table, where several stand side by side."""
    starts = [columns[0]]
    for left, right in pairwise(anchors):
        if left == starts[-1] and left == columns[0] and cells[left] != cells[right]:
            continue  # the first heading alone is no table, as "Discount" in "Discount, Relativity"
        between = [j for j in columns if left < j < right and figure_name(cells[j]) is None]
        after_gap = [j for j in between if j - 1 not in columns]
        may_be_levels = [j for j in between if not is_aside(cells[j])]
        if after_gap:
            starts.append(after_gap[0])
        elif may_be_levels and plain_heading(cells[left]) == plain_heading(cells[right]):
            starts.append(may_be_levels[0])
    ends = [*starts[1:], len(cells)]
    return [[j for j in columns if a <= j < b] for a, b in zip(starts, ends, strict=True)]


def _without_bystanders(group: list[int], cells: list[Cell]) -> list[int]:
    """Leave out what an empty column divides from a table that is complete without it."""
    known = [j for run in _runs(group) if any(is_known(cells[j]) for j in run) for j in run]
    may_be_levels = [
        j
        for j in known
        if names_levels(cells[j])
        or not (hints_at_relativities(cells[j]) or figure_name(cells[j]) or is_aside(cells[j]))
    ]
    return known if may_be_levels else group


def _has_labels_on_the_left(sheet: Sheet, row: int, column: int) -> bool:
    """Whether levels without a heading stand beside a lone heading, as pandas writes a Series."""
    if (
        column == 0
        or row + 1 == len(sheet.cells)
        or len(heading_words(sheet.cells[row, column])) > 3
    ):
        return False
    label, figure = sheet.cells[row + 1, column - 1 : column + 1]
    return label is not None and is_figure(figure)
