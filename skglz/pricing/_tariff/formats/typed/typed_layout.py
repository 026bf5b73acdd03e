"""Where the typed tables stand on a sheet: side by side, or one below the other.

A *typed* table is one that a person made, and a *block* is its range of cells. An *anchor* is a
column whose heading hints at relativities, and that has figures below it. A *run* is a group of
filled cells in a row with no empty one between them.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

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
#: A heading that stands alone has at most this many words. Longer text is a title or a note.
_MAX_WORDS_IN_LONE_HEADING = 3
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
        return any(is_figure(self.sheet.cells[row, column]) for column in self.figure_columns)

    def column(self, position: int) -> TypedColumn:
        """Collect the heading and the cells of one column of the sheet, within this table."""
        title = self.sheet.cells[self.top, position] if position in self.headed else None
        places = (place_in_column(self.sheet, row, position) for row in self.rows)
        # A heading that is merged with the cell below it is no level.
        return TypedColumn(
            position,
            title,
            [self.sheet.cells[place] if place[0] > self.top else None for place in places],
        )

    @cached_property
    def title_place(self) -> Place | None:
        """Where a lone text stands just above the headings."""
        for row in range(self.top - 1, max(self.top - _TITLE_ROWS, 0) - 1, -1):
            filled = [column for column in self.span if self.sheet.cells[row, column] is not None]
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
        taken = {column for block in open_blocks if block.has_line_in(row) for column in block.span}
        filled = [
            column for column, cell in enumerate(cells) if cell is not None and column not in taken
        ]
        for block in _blocks_in_row(sheet, row, filled):
            for above in open_blocks:
                if set(above.span) & set(block.span):
                    above.bottom = row
            open_blocks = [earlier for earlier in open_blocks if earlier.bottom > row] + [block]
            blocks.append(block)
    return [block for block in blocks if _has_lines(block)]


def _has_lines(block: TypedTableRange) -> bool:
    """Whether it is a table, and no title or note that happens to read like headings."""
    if not block.figure_columns:
        return any(block.column(column).filled for column in block.headed)
    return any(map(block.has_line_in, block.rows))


def _has_figures_below(sheet: Sheet, row: int, column: int) -> bool:
    below = (cell for cell in sheet.cells[row + 1 :, column] if cell is not None)
    return any(map(is_relativity, islice(below, _CELLS_TO_LOOK_AT)))


def _blocks_in_row(sheet: Sheet, row: int, filled: list[int]) -> list[TypedTableRange]:
    """The tables whose headings are among these cells of a row."""
    cells = sheet.cells[row]
    hinting = [
        column
        for column in filled
        if hints_at_relativities(cells[column]) and not names_levels(cells[column])
    ]
    anchors = [column for column in hinting if _has_figures_below(sheet, row, column)]
    if not anchors:
        return _block_of_levels(sheet, row, filled)
    # The row may also hold the base rate, or a line of a table that is not understood.
    runs = [run for run in _runs(filled) if _may_be_headings(cells, run, anchors)]
    blocks = []
    for group in _split([column for run in runs for column in run], cells, anchors):
        headed = _without_bystanders(group, cells)
        if len(headed) > 1 or _has_labels_on_the_left(sheet, row, headed[0]):
            figure_columns = [column for column in anchors if column in headed]
            blocks.append(TypedTableRange(sheet, row, headed, len(sheet.cells), figure_columns))
    return blocks


def _block_of_levels(sheet: Sheet, row: int, filled: list[int]) -> list[TypedTableRange]:
    """A table that is known by the heading of its levels, whatever stands beside that."""
    cells = sheet.cells[row]
    levels = [column for column in filled if names_levels(cells[column])]
    factors = [column for column in filled if names_factors(cells[column])]
    if not (
        levels
        or (factors and any(is_known(cells[column]) for column in filled if column not in factors))
    ):
        return []
    others = [column for column in filled if column not in (*levels, *factors)]
    if levels and factors and not others and filled[-1] + 1 < len(cells):
        # The figures beside "Factor" and "Level" may have no heading.
        others = [filled[-1] + 1]
        filled = [*filled, *others]
    with_figures = [column for column in others if _has_figures_below(sheet, row, column)]
    if with_figures or any(hints_at_relativities(cells[column]) for column in others):
        return [TypedTableRange(sheet, row, filled, len(sheet.cells), with_figures)]
    return []


def _runs(columns: list[int]) -> list[list[int]]:
    """The columns in groups that no empty cell divides."""
    runs: list[list[int]] = []
    for column in columns:
        if runs and runs[-1][-1] == column - 1:
            runs[-1].append(column)
        else:
            runs.append([column])
    return runs


def _may_be_headings(cells: list[Cell], run: list[int], anchors: list[int]) -> bool:
    """Whether a run may be headings: it has an anchor, or at least no figure."""
    return any(column in anchors for column in run) or not any(
        is_figure(cells[column]) for column in run
    )


def _split(columns: list[int], cells: list[Cell], anchors: list[int]) -> list[list[int]]:
    """The headings of each table, where several stand side by side."""
    starts = [columns[0]]
    for left, right in pairwise(anchors):
        if left == starts[-1] and left == columns[0] and cells[left] != cells[right]:
            continue  # the first heading alone is no table, as "Discount" in "Discount, Relativity"
        between = [
            column
            for column in columns
            if left < column < right and figure_name(cells[column]) is None
        ]
        after_gap = [column for column in between if column - 1 not in columns]
        may_be_levels = [column for column in between if not is_aside(cells[column])]
        if after_gap:
            starts.append(after_gap[0])
        elif may_be_levels and plain_heading(cells[left]) == plain_heading(cells[right]):
            starts.append(may_be_levels[0])
    ends = [*starts[1:], len(cells)]
    return [
        [column for column in columns if start <= column < end]
        for start, end in zip(starts, ends, strict=True)
    ]


def _without_bystanders(group: list[int], cells: list[Cell]) -> list[int]:
    """Leave out what an empty column divides from a table that is complete without it."""
    known = [
        column
        for run in _runs(group)
        if any(is_known(cells[column]) for column in run)
        for column in run
    ]
    may_be_levels = [
        column
        for column in known
        if names_levels(cells[column])
        or not (
            hints_at_relativities(cells[column])
            or figure_name(cells[column])
            or is_aside(cells[column])
        )
    ]
    return known if may_be_levels else group


def _has_labels_on_the_left(sheet: Sheet, row: int, column: int) -> bool:
    """Whether levels without a heading stand beside a lone heading, as pandas writes a Series."""
    if column == 0 or row + 1 == len(sheet.cells):
        return False
    if len(heading_words(sheet.cells[row, column])) > _MAX_WORDS_IN_LONE_HEADING:
        return False
    label, figure = sheet.cells[row + 1, column - 1 : column + 1]
    return label is not None and is_figure(figure)
