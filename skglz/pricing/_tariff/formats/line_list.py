"""A tariff as one list of lines that a program wrote: its own CSV file, or an export.

An *export* is a file of `export_rating_tables`. Beside the lines of the tables, a tariff's own file
has rows for its base rate, its settings, its edits and each table's checksum, which the column
"kind" tells apart.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. A *draft*
holds a tariff's unchecked cells.
"""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from skglz._io.headings import plain_heading
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Sheet
from skglz._io.write_workbook import FORMULA
from skglz._messages import first_few
from skglz.pricing._tables.contrasts import BASE
from skglz.pricing._tariff.formats.drafts import ADDITIVE, Draft, TableDraft, as_text, read_edit
from skglz.pricing._tariff.formats.figures import NO_RATE, is_relativity
from skglz.pricing._tariff.formats.headings import names_base_rate
from skglz.pricing._tariff.formats.labels import column_name, line_labels, unquoted, written
from skglz.pricing._tariff.formats.lines import (
    Line,
    figure_in_column,
    names_total,
    row_name,
    table_of_lines,
)
from skglz.pricing._tariff.formats.settings import (
    FORMAT,
    VERSION,
    check_version,
    is_setting,
    settings_of,
    table_check,
)
from skglz.pricing._tariff.formats.typed.column_roles import TypedColumn
from skglz.pricing._tariff.formats.workbook.written_tables import find_columns
from skglz.pricing._tariff.plan import FIGURES, Plan

#: The main columns of a list that has a line for each level of each table.
HEADINGS = ("term", "level", "level_2", *FIGURES, "kind", "column", "column_2")
#: The further columns of an export. All but the effect and the clips only repeat or explain others.
_EXPORT_HEADINGS = (
    *("effect", "std_error", "value", "value_2", "group", "group_2"),
    *("clip_low", "clip_high", "clip_low_2", "clip_high_2"),
)
#: Where the fields of an edit stand.
_EDIT_COLUMNS = ("level", "column", "level_2", "column_2")
#: The cells that are read in each kind of row that is no line.
_CELLS_OF_KIND = {
    "setting": ("term", "kind", "level"),
    "edit": ("term", "kind", *_EDIT_COLUMNS),
    "table": ("term", "kind", "level", "level_2", "upper"),
}
#: The headings are looked for in this many rows.
_ROWS_ABOVE_HEADINGS = 200


def _rows(plan: Plan) -> Iterator[dict[str, str | float]]:
    """Yield the rows of a tariff's CSV file, each as its filled cells by heading."""
    rates = {"relativity": plan.base_rate, "indicated": plan.indicated_base_rate}
    yield {"term": BASE, "level": "rate", "kind": "base", **rates}
    yield {"term": "(format)", "level": f"{FORMAT} {VERSION}", "kind": "setting"}
    for table in plan.tables:
        head = {"term": written(table.name), "kind": table.kind}
        head |= zip(("column", "column_2"), map(written, table.columns), strict=False)
        figures = np.column_stack(list(table.figures.values()))
        for labels, values in zip(line_labels(table), figures, strict=True):
            known = {
                name: value
                for name, value in zip(FIGURES, values.tolist(), strict=True)
                if not math.isnan(value)
            }
            levels = dict(zip(("level", "level_2"), labels, strict=False))
            yield {"relativity": NO_RATE, **head, **levels, **known}
    for table in plan.tables:
        # The checksum and the error of interpolation borrow the columns level_2 and upper.
        summary = {
            "level": written(table.name),
            "level_2": table_check(table),
            "upper": table.error,
        }
        yield {"term": "(table)", "kind": "table", **summary}  # type: ignore[dict-item]
    for edit in plan.edits:
        texts = {
            name: written(text) if text else ""
            for name, text in zip(_EDIT_COLUMNS, edit, strict=True)
        }
        yield {"term": "(edit)", "kind": "edit", **texts}
    for name, value in settings_of(plan).items():
        yield {"term": f"({name})", "level": value, "kind": "setting"}


def write_csv(plan: Plan, path: Path) -> None:
    """Write a tariff as CSV, with an apostrophe before text that would pass for a formula."""

    def cell(value: str | float) -> str | float:
        return "'" + value if isinstance(value, str) and FORMULA.match(value) else value

    texts = (
        text for table in plan.tables for key in table.keys for text in (table.name, *key.labels)
    )
    is_ascii = all(map(str.isascii, texts)) and f"{plan.edits}{plan.inputs.reserved}".isascii()
    # Excel reads a file as UTF-8 only if it has the byte-order mark.
    with open(path, "w", newline="", encoding="utf-8" if is_ascii else "utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(HEADINGS)
        writer.writerows([cell(row.get(name, "")) for name in HEADINGS] for row in _rows(plan))


def find_list(sheet: Sheet) -> tuple[int, str] | None:
    """The row of the headings of a list that a program wrote, and the origin of that list.

    The origin is "export" or "tariff". The result is None if the sheet has no such list. An export
    of additive effects is refused, and so is a tariff's file that has lost its headings or its line
    "(format)".
    """
    for row, cells in enumerate(sheet.cells[:_ROWS_ABOVE_HEADINGS]):
        names = set(map(plain_heading, cells))
        if not {"term", "level", "kind"} <= names:
            continue
        if {"effect", "std error"} <= names:
            if "relativity" not in names:
                raise ValueError(ADDITIVE)
            return row, "export"
        if (sheet.cells == "(format)").any():
            return row, "tariff"
        kinds = sheet.cells[row:, list(map(plain_heading, cells)).index("kind")]
        if any(kind in ("table", "setting") for kind in kinds):
            raise ValueError("It lacks the line '(format)'. Restore it from a copy.")
    if (sheet.cells == "(format)").any() and (sheet.cells == "(base check)").any():
        raise ValueError("It lacks the headings 'term', 'level' and 'kind'. Restore them.")
    return None


def read_list(sheet: Sheet, top: int, origin: str) -> Draft:
    """The draft of the list whose headings are in the row ``top``."""
    return _ListReader(sheet, top, origin).read()


class _ListReader:
    """Sorts the rows of a list by their kind, and marks the cells that it uses."""

    def __init__(self, sheet: Sheet, top: int, origin: str) -> None:
        self.sheet = sheet
        self.top = top
        self.ledger = Ledger(sheet)
        self.draft = Draft(origin, ledgers=[self.ledger])
        names = HEADINGS + _EXPORT_HEADINGS if origin == "export" else HEADINGS
        self.columns = find_columns(self.ledger, top, names, required=("relativity",))
        self.terms: dict[str, list[Line]] = {}
        #: The rows that hold a table's check and error, by its name.
        self.listed: dict[str, Line] = {}

    def read(self) -> Draft:
        lines = {row: self._line(row) for row in range(self.top + 1, len(self.sheet.cells))}
        for line in lines.values():
            if line.cells["term"] == "(format)":
                check_version(line.cells["level"])
        self._mark_line_numbers()
        term: Cell = None
        for row, line in lines.items():
            if self._is_headings(row):
                self.ledger.use(row, list(self.columns.values()))
                continue
            if line.cells["term"] is None and line.cells["level"] is not None:
                line.cells["term"] = term
            used = self._read_row(line)
            self.ledger.use_places(
                (row, self.columns[role]) for role in used if role in self.columns
            )
            if used:
                term = line.cells["term"] if line.cells["kind"] not in _CELLS_OF_KIND else None
        if self.draft.origin == "tariff" and "about" not in self.draft.settings:
            raise ValueError("It ends before its last line, '(about)'. Restore it from a copy.")
        self.draft.tables = [self._table(name, lines) for name, lines in self.terms.items()]
        for name, line in self.listed.items():
            if name not in self.terms:
                raise ValueError(
                    f"{line.where}: the table {first_few([name])} has no lines. Restore them, or "
                    "delete this row."
                )
        if self.draft.base is None:
            raise ValueError(f"It lacks the line {BASE!r}. Restore it from a copy.")
        return self.draft

    def _line(self, row: int) -> Line:
        cells = {
            name: _unescaped(self.sheet.cells[row, column]) for name, column in self.columns.items()
        }
        cells["relativity"] = figure_in_column(self.sheet, row, self.columns["relativity"])
        return Line(row_name(self.sheet, row), cells)

    def _is_headings(self, row: int) -> bool:
        """Whether a row repeats the headings."""
        cells = self.sheet.cells
        return all(
            cells[row, column] == cells[self.top, column] for column in self.columns.values()
        )

    def _mark_line_numbers(self) -> None:
        """Mark as used any added column that only numbers the rows."""
        for position, title in enumerate(self.sheet.cells[self.top]):
            column = TypedColumn(
                position, title, self.sheet.cells[self.top + 1 :, position].tolist()
            )
            if position not in self.columns.values() and column.counts_lines:
                self.ledger.use(slice(self.top, None), position)

    def _read_row(self, line: Line) -> tuple[str, ...]:
        """Put a row into the draft. Returns the names of the cells that went into it."""
        cells = line.cells
        kind = as_text(cells["kind"])
        if kind == "setting":
            return self._read_setting(line)
        if kind == "edit":
            self.draft.edits.append(read_edit(map(cells.get, _EDIT_COLUMNS)))
        elif kind == "table":
            self.listed[as_text(cells["level"])] = line
        elif kind == "base" or (not kind and self._is_typed_base_rate(line)):
            self._read_base_rate(line)
        elif not kind and self._is_note(line):
            return ()
        elif cells["term"] is None:
            raise ValueError(f"{line.where}: the line has no term. Name its table.")
        else:
            self.terms.setdefault(as_text(cells["term"]), []).append(line)
        return _CELLS_OF_KIND.get(kind, tuple(self.columns))

    @staticmethod
    def _is_typed_base_rate(line: Line) -> bool:
        return names_base_rate(line.cells["term"]) and is_relativity(line.cells["relativity"])

    @staticmethod
    def _is_note(line: Line) -> bool:
        """Whether a row that someone added is a note or a total, and no new line."""
        cells = line.cells
        is_total = names_total(cells["term"]) or names_total(cells["level"])
        return is_total or cells["level"] is None or not is_relativity(cells["relativity"])

    def _read_setting(self, line: Line) -> tuple[str, ...]:
        name = plain_heading(line.cells["term"])
        if not is_setting(name):
            return ()
        value = as_text(line.cells["level"])
        if self.draft.settings.setdefault(name, value) != value:
            raise ValueError(f"{line.where}: the setting {name!r} is there twice. Keep one.")
        return _CELLS_OF_KIND["setting"]

    def _read_base_rate(self, line: Line) -> None:
        if self.draft.base is not None:
            first = self.draft.base[0]
            raise ValueError(f"{line.where}: the base rate is there twice: see {first}.")
        self.draft.base = line.where, line.cells["relativity"]
        self.draft.indicated_base = line.cells.get("indicated")
        if self.draft.origin == "export":
            self.draft.settings["about"] = as_text(line.cells["level"])

    def _table(self, name: str, lines: list[Line]) -> TableDraft:
        for line in lines:
            for side in ("", "_2"):
                line.cells["level" + side] = _with_clip(line.cells, side)
        table = table_of_lines(name, lines)
        if self.draft.origin == "tariff":
            table.name = str(unquoted(name))
            table.columns = [column_name(str(column)) for column in table.columns]
        if name in self.listed:
            table.check = as_text(self.listed[name].cells.get("level_2"))
            table.error = self.listed[name].cells.get("upper")
        return table


def _unescaped(cell: Cell) -> Cell:
    """Remove the apostrophe that `write_csv` puts before text that looks like a formula."""
    if isinstance(cell, str) and cell.startswith("'") and FORMULA.match(cell[1:]):
        return cell[1:]
    return cell


def _with_clip(cells: dict[str, Cell], side: str) -> Cell:
    """Return a line's label, with the limits of its number that an export lists separately.

    ``side`` is "" for the first column of the table, and "_2" for the second.
    """
    label = cells.get("level" + side)
    if not (isinstance(label, str) and label.startswith("per unit ")):
        return label
    ends = {"least": cells.get("clip_low" + side), "most": cells.get("clip_high" + side)}
    kept = {word: end for word, end in ends.items() if end is not None and "inf" not in str(end)}
    return label + "".join(f", x at {word} {end}" for word, end in kept.items())
