"""A tariff that someone typed, in a CSV file or a workbook.

Every filled cell becomes part of the tariff, is understood as a heading or a title, or is named in
a warning or an error.

A *block* is the range of one table on a sheet, and its `Roles` say what each column holds. The
"term" of a row is the name of its rating factor.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. A *draft*
holds a tariff's unchecked cells.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import count, takewhile

import numpy as np

from skglz._design._columns.levels import spelling
from skglz._io.headings import plain_heading
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Place, Sheet, Uncalculated, describe
from skglz._messages import first_few
from skglz.pricing._tariff.formats.band_labels import read_form
from skglz.pricing._tariff.formats.drafts import Draft, as_text
from skglz.pricing._tariff.formats.figures import OTHER_LAYOUTS, is_figure, is_relativity
from skglz.pricing._tariff.formats.headings import names_base_rate, without_relativity_words
from skglz.pricing._tariff.formats.lines import (
    Line,
    cell_name,
    figure_in_column,
    label_in_column,
    names_total,
    row_name,
    table_of_lines,
)
from skglz.pricing._tariff.formats.typed.column_roles import Roles, TypedColumn, assign_roles
from skglz.pricing._tariff.formats.typed.typed_layout import TypedTableRange, find_blocks, is_title
from skglz.pricing._tariff.keys import MISSING, OTHER
from skglz.pricing._tariff.plan import FIGURES

#: The names that spreadsheets give new sheets.
_UNNAMED_SHEET = re.compile(r"(sheet|tabelle|feuil|blad|hoja|foglio) ?\d*", re.IGNORECASE)
#: Headings that say nothing, above a base rate on a sheet of its own.
_IDLE_HEADINGS = ("item", "name", "parameter", "setting", "description", "value", "amount")
#: The name that a spreadsheet gives the copy of a sheet, around the name of the original.
_COPIED_SHEET = re.compile(r"(?:copy of )?(.+?)(?: \(\d+\)| copy\d*)?", re.IGNORECASE)
#: A year from 1900 to 2099.
_YEAR = re.compile(r"(19|20)\d\d")
#: Ditto marks, which repeat the factor of the row above.
_DITTO = ('"', "''", "〃")
#: Among a row's cells, the factor that the row itself names.
_STATED_TERM = "stated term"

BaseRate = tuple[str, Cell]


def read_typed(sheets: list[Sheet]) -> Draft:
    """The draft of all typed tables on these sheets.

    Refuses a file without lines, with two base rates, with a factor that is spelt in two ways, or
    with a sheet that seems to be the copy of another.
    """
    readers = [_SheetReader(sheet, find_blocks(sheet)) for sheet in sheets]
    has_headings = any(reader.blocks for reader in readers)
    for reader in readers:
        reader.read(has_headings)
    terms: dict[str, list[Line]] = {}
    for reader in readers:
        for line in reader.lines:
            terms.setdefault(as_text(line.cells["term"]), []).append(line)
    base = _only_base_rate([rate for reader in readers for rate in reader.base_rates])
    if not terms:
        raise ValueError(
            "It has no line with a relativity under the headings 'factor', 'level' and "
            f"'relativity'. Add them above the lines, or name the separator=. {OTHER_LAYOUTS}"
        )
    _check_spelling(terms)
    _check_copies(terms, sheets)
    return Draft(
        "typed",
        tables=[table_of_lines(name, lines) for name, lines in terms.items()],
        base=base,
        indicated_base=next(
            (reader.indicated_base for reader in readers if reader.base_rates), None
        ),
        ledgers=[reader.ledger for reader in readers],
    )


def _only_base_rate(rates: list[BaseRate]) -> BaseRate | None:
    if len(rates) > 1:
        raise ValueError(f"{rates[1][0]}: the base rate is there twice: see {rates[0][0]}.")
    return rates[0] if rates else None


def _check_spelling(terms: dict[str, list[Line]]) -> None:
    """Refuse two factors whose names are different spellings of the same word."""
    first_spellings: dict[str, str] = {}
    for name, lines in terms.items():
        first = first_spellings.setdefault(spelling(name), name)
        if first != name:
            raise ValueError(
                f"{lines[0].where}: the factor {first_few([name])} is also spelt "
                f"{first_few([first])}. Spell it as its column is called."
            )


def _check_copies(terms: dict[str, list[Line]], sheets: list[Sheet]) -> None:
    """Refuse a table that has its name from a sheet such as "Area (2)", beside that of "Area"."""
    for name in (sheet.name for sheet in sheets if sheet.name in terms):
        parts = _COPIED_SHEET.fullmatch(name or "")
        if parts is not None and parts[1] != name and parts[1] in terms:
            raise ValueError(
                f"Sheet {name!r} seems to be a copy of the table {parts[1]!r}. Delete one of the "
                "two, or name the sheet as its own column in X is named."
            )


class _SheetReader:
    """Collects the lines and base rates of one sheet, and marks their cells as used."""

    def __init__(self, sheet: Sheet, blocks: list[TypedTableRange]) -> None:
        self.sheet = sheet
        self.blocks = blocks
        self.ledger = Ledger(sheet)
        self.lines: list[Line] = []
        self.base_rates: list[BaseRate] = []
        self.indicated_base: Cell = None
        #: The first row of each table and base rate. Titles stand above all of them.
        self._tops = [block.top for block in blocks]
        #: The factor that was last named in each column of factors.
        self._last_terms: dict[int, Cell] = {}

    def read(self, file_has_headings: bool) -> None:
        roles = [self._roles(block) for block in self.blocks]
        n_unnamed = sum(
            not (table_roles.key_names or "term" in table_roles.columns) for table_roles in roles
        )
        for block, block_roles in zip(self.blocks, roles, strict=True):
            name = self._table_name(block, block_roles, n_unnamed)
            self._read_lines(block.rows, block_roles, name)
        if not file_has_headings:
            self._read_list_without_headings()
        self._read_lone_base_rates()
        self._mark_titles()

    # Headings

    def _roles(self, block: TypedTableRange) -> Roles:
        """What each column of a table holds. Its headings and line numbers count as used."""
        positions = list(block.span)
        before = block.span.start - 1
        is_free = not any(
            before in other.span and set(other.rows) & set(block.rows) for other in self.blocks
        )
        if before >= 0 and is_free:
            positions.insert(0, before)
        columns = [block.column(position) for position in positions]
        try:
            roles = assign_roles(columns, self.sheet.name or "")
        except ValueError as error:
            raise ValueError(f"{row_name(self.sheet, block.top)}: {error}") from None
        read = list(roles.columns.values())
        self.ledger.use(block.top, [column.position for column in read if column.title is not None])
        for column in columns:
            if column not in read and column.filled and column.counts_lines:
                self.ledger.use(block.rows, column.position)
                if column.title is not None:
                    self.ledger.use(block.top, column.position)
        return roles

    def _table_name(self, block: TypedTableRange, roles: Roles, n_unnamed: int) -> str | None:
        """The name of a table whose lines do not name their factor.

        It is None if they do name it. A title that gives the name is marked as used, and a table
        for which no name is found is refused.
        """
        if "term" in roles.columns:
            return None
        if roles.key_names:
            return ":".join(roles.key_names)
        sheet_name = self.sheet.name
        has_named_sheet = sheet_name is not None and not _UNNAMED_SHEET.fullmatch(sheet_name)
        if block.title_place is not None and not (has_named_sheet and len(self.blocks) == 1):
            self.ledger.use_places([block.title_place])
            return without_relativity_words(self.sheet.cells[block.title_place])
        if has_named_sheet and n_unnamed == 1:
            return sheet_name
        level = roles.columns.get("level")
        if level is not None and level.heading in ("band", "category", "class", "value"):
            return str(level.title)
        if sheet_name is not None and n_unnamed == 1:
            return sheet_name
        raise ValueError(
            f"{row_name(self.sheet, block.top)}: the table has no factor. Head its levels with the "
            f"name of their column in X, or add a column 'factor'. {OTHER_LAYOUTS}"
        )

    def _read_list_without_headings(self) -> None:
        """Read a sheet without headings, if it has three columns: factors, levels and figures."""
        filled = np.not_equal(self.sheet.cells, np.array(None))
        rows = np.flatnonzero(filled.sum(axis=1) > 1)
        positions = np.flatnonzero(filled[rows].any(axis=0)).tolist()
        if len(positions) != 3 or not any(
            map(is_relativity, self.sheet.cells[rows, positions[-1]])
        ):
            return
        top = int(rows[0])
        first_line = self.sheet.cells[top, positions]
        if not is_relativity(first_line[-1]):
            raise ValueError(
                f"{row_name(self.sheet, top)}: the headings {first_few(first_line)} are not "
                f"understood. Call the columns 'factor', 'level' and 'relativity'. {OTHER_LAYOUTS}"
            )
        columns = [TypedColumn(position, None, []) for position in positions]
        roles = Roles(dict(zip(("term", "level", "relativity"), columns, strict=True)))
        self._tops.append(top)
        self._read_lines(range(top, len(self.sheet.cells)), roles, None)

    # Lines

    def _read_lines(self, rows: range, roles: Roles, name: str | None) -> None:
        """Read the lines of one table. ``name`` is its factor, unless a column names that."""
        cells_by_row = {row: self._cells(row, roles) for row in rows if self._is_filled(row, roles)}
        cells_by_row = self._without_base_rates(cells_by_row, roles)
        cells_by_row = self._with_factors(cells_by_row, roles, name)
        for row, cells in _without_notes(cells_by_row):
            if cells["term"] is None:
                raise ValueError(
                    f"{row_name(self.sheet, row)}: the line has no factor. Name its column."
                )
            for side, column in zip(("column", "column_2"), roles.key_names, strict=False):
                cells[side] = column
            self.lines.append(Line(row_name(self.sheet, row), cells, roles.unit))
            self._use(row, roles)

    def _is_filled(self, row: int, roles: Roles) -> bool:
        return any(
            self.sheet.cells[row, column.position] is not None for column in roles.columns.values()
        )

    def _use(self, row: int, roles: Roles) -> None:
        self.ledger.use_places((row, column.position) for column in roles.columns.values())

    def _cells(self, row: int, roles: Roles) -> dict[str, Cell]:
        """Read the cells of a row, keyed by their roles."""
        cells: dict[str, Cell] = {"term": None, "level": None}
        for role, column in roles.columns.items():
            if role in FIGURES:
                cells[role] = figure_in_column(self.sheet, row, column.position)
            else:
                cells[role] = label_in_column(self.sheet, row, column.position)
        if cells["term"] in _DITTO:
            cells["term"] = None
        return cells | {_STATED_TERM: cells["term"]}

    def _without_base_rates(
        self, cells_by_row: dict[int, dict[str, Cell]], roles: Roles
    ) -> dict[int, dict[str, Cell]]:
        """Take the base rates out of a table's rows.

        They are added to ``self.base_rates``, and their cells are marked as used. One with two
        amounts is refused.
        """
        rows = list(cells_by_row)
        kept = {}
        for index, row in enumerate(rows):
            cells = cells_by_row[row]
            neighbours = [
                cells_by_row[nearby]
                for nearby in rows[max(index - 1, 0) : index + 2]
                if nearby != row
            ]
            following = cells_by_row[rows[index + 1]] if index + 1 < len(rows) else None
            if not _is_base_rate(cells, neighbours, following):
                kept[row] = cells
            elif cells["relativity"] is not None:
                self.base_rates.append((row_name(self.sheet, row), cells["relativity"]))
                self.indicated_base = cells.get("indicated")
                self._use(row, roles)
                if is_figure(cells["level"]) and not _YEAR.fullmatch(as_text(cells["level"])):
                    raise ValueError(
                        f"{row_name(self.sheet, row)}: the base rate has two amounts. Keep one."
                    )
        return kept

    def _with_factors(
        self, cells_by_row: dict[int, dict[str, Cell]], roles: Roles, name: str | None
    ) -> dict[int, dict[str, Cell]]:
        """Give each row its factor. A row that names none has that of the row above."""
        if name is not None:
            return {row: cells | {"term": name} for row, cells in cells_by_row.items()}
        rows = list(cells_by_row)
        # Headings may be repeated within a table, as on each printed page.
        column = roles.columns["term"].position
        term = self._last_terms.get(column)
        kept = {}
        for index, row in enumerate(rows):
            cells = cells_by_row[row]
            is_alone = all(cells[role] is None for role in roles.columns if role != "term")
            if not is_alone:
                term = term if cells["term"] is None else cells["term"]
                kept[row] = cells | {"term": term}
            elif index + 1 < len(rows) and _heads(cells["term"], cells_by_row[rows[index + 1]]):
                term = cells["term"]
                self._use(row, roles)
        self._last_terms[column] = term
        return kept

    # What stands around the tables

    def _read_lone_base_rates(self) -> None:
        """Find a base rate outside the tables: beside its label, below it, or in the same cell."""
        unused = self.ledger.unused()
        figures = {place for place in unused if is_figure(self.sheet.cells[place])}
        for place in unused:
            cell = self.sheet.cells[place]
            label, amount = _label_and_amount(cell)
            if not names_base_rate(label):
                continue
            amounts = [place] if amount else self._amounts_beside(place, figures)
            if len(amounts) > 1:
                listed = ", ".join(describe(self.sheet.cells[place]) for place in amounts[:3])
                raise ValueError(
                    f"{cell_name(self.sheet, place)}: the base rate has several amounts beside it "
                    f"({listed}). Keep one."
                )
            if amounts:
                self._take_base_rate(amounts[0], amount)
                self.ledger.use_places([place])
                self._mark_idle_headings(place[0] - 1)
        has_nothing_else = not (self.base_rates or self.blocks or self.lines)
        if (
            names_base_rate(self.sheet.name)
            and has_nothing_else
            and len(unused) == len(figures) == 1
        ):
            self._take_base_rate(unused[0], "")

    def _take_base_rate(self, place: Place, amount: str) -> None:
        """Record a base rate. ``amount`` is its text, if it shares a cell with its label."""
        rate = amount or figure_in_column(self.sheet, *place)
        self.base_rates.append((row_name(self.sheet, place[0]), rate))
        self.ledger.use_places([place])
        self._tops.append(place[0])

    def _amounts_beside(self, label: Place, figures: set[Place]) -> list[Place]:
        """The unused figures that follow a label in its row, or else those below it."""
        row, column = label
        amounts = []
        for right in range(column + 1, self.sheet.cells.shape[1]):
            if (row, right) in figures:
                amounts.append((row, right))
            elif self.sheet.cells[row, right] is not None and not amounts:
                break
        below = ((lower, column) for lower in count(row + 1))
        return amounts or list(takewhile(figures.__contains__, below))

    def _mark_idle_headings(self, row: int) -> None:
        """Mark a row as used if it holds only headings such as "Item" and "Value"."""
        if row >= 0:
            filled = [cell for cell in self.sheet.cells[row] if cell is not None]
            if all(plain_heading(cell) in _IDLE_HEADINGS for cell in filled):
                self.ledger.use(row)

    def _mark_titles(self) -> None:
        """A title stands alone in its row above all else on a sheet, or just above a table."""
        places = [block.title_place for block in self.blocks if block.title_place is not None]
        for row in range(min(self._tops, default=0)):
            filled = [
                column for column, cell in enumerate(self.sheet.cells[row]) if cell is not None
            ]
            if len(filled) == 1:
                places.append((row, filled[0]))
        self.ledger.use_places(place for place in places if is_title(self.sheet.cells[place]))


def _heads(term: Cell, below: dict[str, Cell]) -> bool:
    """Whether a factor that stands on a row of its own is that of the row below."""
    return below["term"] in (None, term) and below["level"] is not None


def _label_and_amount(cell: Cell) -> tuple[Cell, str]:
    """The two parts of a cell such as "Base rate: £250". Other cells have no amount."""
    match = re.fullmatch(r"([^:=]+)[:=](.+)", cell) if isinstance(cell, str) else None
    if match and is_figure(match[2].strip()):
        return match[1], match[2].strip()
    return cell, ""


def _is_base_rate(
    cells: dict[str, Cell], neighbours: list[dict[str, Cell]], following: dict[str, Cell] | None
) -> bool:
    """Whether a row is the base rate's. A factor or a level may be called "Base" too."""
    if cells.get("kind") is not None:
        return plain_heading(cells["kind"]) == "base"
    term = cells["term"]
    continues = following is not None and following["term"] is None
    has_other_levels = continues or any(neighbour["term"] == term for neighbour in neighbours)
    if names_base_rate(term):
        return cells["level"] is None or not has_other_levels
    if not names_base_rate(cells["level"]) or plain_heading(cells["level"]) == "base":
        return False
    return term is None or not has_other_levels


def _is_name(label: str) -> bool:
    """Whether a label is no number, band or total, and not that of missing or other values."""
    is_special = names_total(label) or label.lower() in (MISSING, OTHER)
    return not is_special and read_form(label) is None


def _without_notes(
    cells_by_row: dict[int, dict[str, Cell]],
) -> Iterator[tuple[int, dict[str, Cell]]]:
    """The rows that are lines. Notes and totals are left unused, and so get a warning.

    A row that may be a faulty line is kept, so that it is refused.
    """
    last_lines: dict[Cell, int] = {}
    labels: dict[Cell, list[str]] = {}
    for row, cells in cells_by_row.items():
        label = as_text(cells["level"])
        if label and is_relativity(cells["relativity"]):
            last_lines[cells["term"]] = row
            labels.setdefault(cells["term"], []).append(label)
    for row, cells in cells_by_row.items():
        term = cells["term"]
        is_below = cells[_STATED_TERM] is None and row > last_lines.get(term, row)
        if cells["level"] is None:
            is_note = is_below or names_total(term) or not is_relativity(cells["relativity"])
        elif names_total(cells["level"]):
            # Among names, "Total" or "Average" may be a level. Among numbers and bands it is not.
            is_formula = isinstance(cells["relativity"], Uncalculated)
            has_names = any(map(_is_name, labels.get(term, ())))
            is_note = not has_names or is_formula or cells["relativity"] is None
        elif all(cells.get(name) is None for name in FIGURES):
            is_note = is_below or term not in last_lines
        else:
            after_gap = row - 1 not in cells_by_row
            is_note = is_below and after_gap
        if not is_note:
            yield row, cells
