"""A workbook of `Tariff.write` as a draft, also after people have changed it.

A *draft* holds a tariff's unchecked cells, and a `Ledger` records which cells of a sheet were used.
A sheet is *taken* once its role is known. The *index* is the list of tables among the settings.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. The *key
columns* of a table are those that hold its levels.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from skglz._io.headings import plain_heading
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Place, Sheet, address, describe
from skglz._messages import first_few
from skglz.pricing._tariff.formats.drafts import Draft, TableDraft, as_text, read_edit
from skglz.pricing._tariff.formats.figures import is_figure, shown_figure
from skglz.pricing._tariff.formats.headings import is_aside
from skglz.pricing._tariff.formats.labels import column_name, unquoted
from skglz.pricing._tariff.formats.lines import row_name
from skglz.pricing._tariff.formats.settings import FORMAT, check_version, is_setting
from skglz.pricing._tariff.formats.workbook.calculator import CALCULATOR
from skglz.pricing._tariff.formats.workbook.table_sheet import shown
from skglz.pricing._tariff.formats.workbook.workbook_writer import CONTENTS, EDITS, INDEX, SETTINGS
from skglz.pricing._tariff.formats.workbook.workings import WORKINGS
from skglz.pricing._tariff.formats.workbook.written_tables import (
    TableCells,
    find_columns,
    find_row,
    has_check,
    leading_run,
    read_grid,
    read_lines,
)
from skglz.pricing._tariff.plan import FIGURES, Edit

#: How the notes begin that the program writes, or once wrote, on the sheets that are read.
_PROSE = (
    "A risk's rate is the base rate",
    "To change the tariff, overwrite",
    "A relativity in blue",
    "Lower and upper are",
    "The base is the ",
    "Between their points",
    "The steps from the indicated tariff",
    "What skglz needs",
    "Multiply by the relativity",
    "Down: ",
)
#: The links on the first sheet, and the words beside them.
_LINKS = re.compile(rf"Tariff|{CALCULATOR}|{EDITS}|prices one risk|[\d,]+ on record")
#: The headings of the summary of tables on the contents sheet. The first three identify it.
_SUMMARY = ("table", "kind", "lines", "lowest", "highest", "edited")
#: A sheet is known by what stands in this many of its first rows.
_HEAD_ROWS = 30


class Workbook:
    """The sheets of a workbook, each with its ledger. A hidden one is only read if it is needed."""

    def __init__(self, visible: list[Sheet], open_sheet: Callable[[str], Sheet]) -> None:
        self.ledgers = {sheet.name or "": Ledger(sheet) for sheet in visible}
        self._open_sheet = open_sheet
        self._taken: set[str] = set()

    def named(self, name: str) -> Ledger | None:
        """Return the ledger of the sheet with this name, opening it if it is hidden."""
        if name not in self.ledgers:
            with suppress(ValueError):
                self.ledgers[name] = Ledger(self._open_sheet(name))
        return self.ledgers.get(name)

    def untaken(self) -> list[Ledger]:
        return [ledger for name, ledger in self.ledgers.items() if name not in self._taken]

    def take(self, ledger: Ledger) -> Ledger:
        self._taken.add(ledger.sheet.name or "")
        return ledger

    def is_taken(self, name: str) -> bool:
        return name in self._taken

    def find(self, name: str, fits: Callable[[Sheet], bool]) -> Ledger | None:
        """Take the sheet of this name if it fits, or else the one renamed sheet that does.

        The result is None if no sheet fits. Several renamed ones that fit are refused.
        """
        named = None if self.is_taken(name) else self.named(name)
        if named is not None and fits(named.sheet):
            return self.take(named)
        fitting = [ledger for ledger in self.untaken() if fits(ledger.sheet)]
        if len(fitting) > 1:
            raise ValueError(
                f"The sheets {first_few(ledger.sheet.name for ledger in fitting)} could each be "
                f"the one that was called {first_few([name])}. Give the right one that name again."
            )
        return self.take(fitting[0]) if fitting else None


def lost_sheet(name: str) -> ValueError:
    """Make the error for a sheet that the workbook should have."""
    return ValueError(
        f"It has no sheet {first_few([name])}. Restore it; to drop a table, delete its row in the "
        "list of tables too."
    )


def _head(sheet: Sheet) -> Iterable[Cell]:
    """Return the cells of a sheet's first rows, by which it is recognized."""
    return sheet.cells[:_HEAD_ROWS].ravel()


def _is_settings(sheet: Sheet) -> bool:
    return any(isinstance(cell, str) and cell.startswith(FORMAT + " ") for cell in _head(sheet))


def _is_contents(sheet: Sheet) -> bool:
    return "Indicated base rate" in _head(sheet) and find_row(sheet, _SUMMARY[:3]) is not None


def read_workbook(book: Workbook) -> Draft | None:
    """The draft of a workbook that `Tariff.write` made, or None if this is another.

    Such a workbook is refused if it has lost a sheet that it needs, or has a sheet of relativities
    that the index does not list.
    """
    has_contents = any(_is_contents(ledger.sheet) for ledger in book.untaken())
    if not (has_contents or any(_is_settings(ledger.sheet) for ledger in book.untaken())):
        return None
    settings = book.find(SETTINGS, _is_settings)
    if settings is None:
        raise ValueError(f"Its sheet {SETTINGS!r} is lost or damaged. Restore it from a copy.")
    draft = Draft("tariff")
    index_top = find_row(settings.sheet, INDEX[:2])
    draft.settings = _read_settings(settings, index_top)
    contents = book.find(CONTENTS, _is_contents) or book.named(CONTENTS)
    if contents is None:
        raise lost_sheet(CONTENTS)
    _read_contents(book.take(contents), draft)
    edits = book.find(EDITS, lambda sheet: find_row(sheet, Edit._fields) is not None)
    draft.edits = [] if edits is None else _read_edits(edits)
    draft.tables = _read_tables(book, _read_index(settings, index_top))
    _pass_over_calculator(book)
    for ledger in book.untaken():
        _refuse_unlisted_table(ledger.sheet)
    for ledger in book.ledgers.values():
        ledger.use_if(lambda cell: isinstance(cell, str) and cell.startswith(_PROSE))
    draft.ledgers = list(book.ledgers.values())
    return draft


def _pass_over_calculator(book: Workbook) -> None:
    """Mark the calculator and its workings as used, since they hold no part of the tariff."""
    for ledger in book.untaken():
        first = next((cell for cell in _head(ledger.sheet) if cell is not None), None)
        if {first, ledger.sheet.name} & {CALCULATOR, WORKINGS}:
            book.take(ledger).use()


def _refuse_unlisted_table(sheet: Sheet) -> None:
    if "relativity" in map(plain_heading, _head(sheet)):
        raise ValueError(
            f"Sheet {sheet.name!r} has relativities, but the sheet {SETTINGS!r} does not list it. "
            "Add a row there with its table, sheet and column, or delete the sheet."
        )


def _labelled(sheet: Sheet, label: str, bottom: int | None) -> Place | None:
    """The one cell with this label above the row ``bottom``.

    The result is None if there is none, and several are refused.
    """
    places = [
        (row, column)
        for row, cells in enumerate(sheet.cells[:bottom])
        for column, cell in enumerate(cells)
        if plain_heading(cell) == label
    ]
    if len(places) > 1:
        raise ValueError(
            f"{row_name(sheet, places[1][0])}: {label!r} is there twice: see "
            f"{address(*places[0])}. Keep one."
        )
    return places[0] if places else None


# The sheets about the whole tariff


def _read_settings(ledger: Ledger, index_top: int | None) -> dict[str, str]:
    """The settings, whose names and values stand in the columns of the format and its version."""
    sheet = ledger.sheet
    format_row, value_column = next(
        (row, column)
        for row, cells in enumerate(sheet.cells)
        for column, cell in enumerate(cells)
        if as_text(cell).startswith(FORMAT + " ")
    )
    check_version(sheet.cells[format_row, value_column])
    name_column = next(
        (
            column
            for column in range(value_column)
            if plain_heading(sheet.cells[format_row, column]) == "format"
        ),
        None,
    )
    if name_column is None:
        raise ValueError(f"{row_name(sheet, format_row)}: the word 'format' is lost. Restore it.")
    settings: dict[str, str] = {}
    for row in range(len(sheet.cells) if index_top is None else index_top):
        name = plain_heading(sheet.cells[row, name_column])
        if not is_setting(name):
            continue
        value = as_text(sheet.cells[row, value_column])
        if settings.setdefault(name, value) != value:
            raise ValueError(
                f"{row_name(sheet, row)}: the setting {name!r} is there twice. Keep one."
            )
        ledger.use(row, [name_column, value_column])
    ledger.use_if(lambda cell: cell == SETTINGS)
    return settings


def _read_index(ledger: Ledger, top: int | None) -> list[tuple[str, dict[str, Cell]]]:
    """Each row of the list of tables, with its place."""
    sheet = ledger.sheet
    if top is None:
        raise ValueError(f"Sheet {sheet.name!r} has no list of tables. Restore it from a copy.")
    columns = find_columns(ledger, top, INDEX, required=INDEX)
    entries = []
    for row in range(top + 1, len(sheet.cells)):
        entry = {name: sheet.cells[row, column] for name, column in columns.items()}
        if entry["column"] is not None or entry["check"] is not None:
            entries.append((row_name(sheet, row), entry))
            ledger.use(row, list(columns.values()))
    return entries


def _read_contents(ledger: Ledger, draft: Draft) -> None:
    """Read the two base rates. The rest of this sheet only sums up the others."""
    sheet = ledger.sheet
    summary_top = find_row(sheet, _SUMMARY[:3])
    label = _labelled(sheet, "base rate", summary_top)
    if label is None:
        raise ValueError(f"Sheet {sheet.name!r} has no 'Base rate' with a cell beside it.")
    amounts = _figures_beside(sheet, label)
    if len(amounts) > 1:
        listed = " and ".join(
            f"{describe(sheet.cells[place])} in {address(*place)}" for place in amounts[:3]
        )
        raise ValueError(
            f"{row_name(sheet, label[0])}: the base rate has several amounts beside it, {listed}. "
            "Keep the one that is charged."
        )
    indicated = _labelled(sheet, "indicated base rate", summary_top)
    indicated_amounts = [] if indicated is None else _figures_beside(sheet, indicated)
    # The two rates stand in one column, so a figure elsewhere in the row is not the base rate.
    columns = [position for _, position in indicated_amounts]
    shared = [position for _, position in amounts if position in columns or not columns]
    column = (shared or columns or [min(label[1] + 1, sheet.cells.shape[1] - 1)])[0]
    draft.base = row_name(sheet, label[0]), shown_figure(sheet, (label[0], column))
    if indicated is not None:
        draft.indicated_base = sheet.cells[indicated[0], column]
    for place in (label, indicated, _labelled(sheet, "change", summary_top)):
        if place is not None:
            ledger.use(place[0], [place[1], column])
    if summary_top is not None:
        summary = find_columns(ledger, summary_top, _SUMMARY)
        for row in range(summary_top + 1, len(sheet.cells)):
            if is_figure(sheet.cells[row, summary["lines"]]) and sheet.cells[row, summary["kind"]]:
                ledger.use(row, list(summary.values()))
    ledger.use_if(lambda cell: isinstance(cell, str) and _LINKS.fullmatch(cell) is not None)


def _figures_beside(sheet: Sheet, label: Place) -> list[Place]:
    row, column = label
    after = range(column + 1, sheet.cells.shape[1])
    return [(row, position) for position in after if is_figure(sheet.cells[row, position])]


def _read_edits(ledger: Ledger) -> list[Edit]:
    sheet = ledger.sheet
    top = find_row(sheet, Edit._fields) or 0
    columns = find_columns(ledger, top, Edit._fields)
    positions = [columns[name] for name in Edit._fields]
    edits = []
    for row in range(top + 1, len(sheet.cells)):
        action, *others = sheet.cells[row, positions]
        if action is not None and any(cell is not None for cell in others):
            edits.append(read_edit([action, *others]))
            ledger.use(row, positions)
    ledger.use_if(lambda cell: cell == EDITS)
    return edits


# The sheets of the tables


def _read_tables(book: Workbook, entries: list[tuple[str, dict[str, Cell]]]) -> list[TableDraft]:
    """Find and read the sheet of each table in the index, even if it was renamed."""
    names = [str(unquoted(as_text(entry["table"]))) for _, entry in entries]
    titles = [shown(name).strip() for name in names]
    sheet_names = [as_text(entry["sheet"]) for _, entry in entries]
    for index, (where, _) in enumerate(entries):
        if sheet_names[index] in sheet_names[:index]:
            raise ValueError(
                f"{where}: the sheet {sheet_names[index]!r} is listed twice. Keep one row."
            )
    # Sheets that still have their names are taken first, so that none passes for a renamed one.
    ledgers = [
        _sheet_by_name(book, sheet_name, title, titles)
        for sheet_name, title in zip(sheet_names, titles, strict=True)
    ]
    tables = []
    for index, (_, entry) in enumerate(entries):
        ledger = ledgers[index] or book.find(sheet_names[index], _has_title(titles[index]))
        if ledger is None:
            raise lost_sheet(sheet_names[index])
        tables.append(_read_table(ledger, names[index], entry))
        _mark_title(ledger, titles[index])
    return tables


def _mark_title(ledger: Ledger, title: str) -> None:
    ledger.use_if(lambda cell: as_text(cell) == title)


def _title(sheet: Sheet) -> str | None:
    """The name of a table, which stands above the rule of how it is applied."""
    for row, cells in enumerate(sheet.cells[:_HEAD_ROWS]):
        for column, cell in enumerate(cells):
            if as_text(cell).startswith("Multiply by the relativity"):
                above = [earlier for earlier in sheet.cells[:row, column] if earlier is not None]
                return as_text(above[-1]) if above else None
    return None


def _has_title(title: str) -> Callable[[Sheet], bool]:
    return lambda sheet: _title(sheet) == title


def _sheet_by_name(book: Workbook, name: str, title: str, titles: list[str]) -> Ledger | None:
    """Take the sheet of this name, unless its title shows that another sheet is the table's."""
    ledger = None if book.is_taken(name) else book.named(name)
    if ledger is None:
        return None
    actual_title = _title(ledger.sheet)
    is_in_doubt = actual_title != title and (actual_title in titles or actual_title is None)
    if is_in_doubt and any(_title(other.sheet) == title for other in book.untaken()):
        return None
    return book.take(ledger)


def _read_table(ledger: Ledger, name: str, entry: dict[str, Cell]) -> TableDraft:
    """Read a table's sheet as a grid or as a list, as its ``entry`` in the index says."""
    key_headings = [
        as_text(entry[heading]) for heading in ("column", "column 2") if entry[heading] is not None
    ]
    kind = as_text(entry["kind"])
    check = as_text(entry["check"])
    if entry["across"] is not None:
        cells = read_grid(ledger, is_turned=entry["across"] == "column")
    else:
        cells = _read_list(ledger, key_headings, kind, check)
    columns = [column_name(text) for text in key_headings]
    return TableDraft(name, columns, kind, *cells, entry["error"], check)


def _read_list(ledger: Ledger, key_headings: list[str], kind: str, check: str) -> TableCells:
    sheet = ledger.sheet
    top = _row_of_headings(sheet)
    row = sheet.cells[top].tolist()
    among = _columns_of_list(row, key_headings)
    keys = _key_columns(sheet, top, among, key_headings)
    others = [column for column in among if column not in keys]
    columns = find_columns(ledger, top, (*FIGURES, "change"), ["relativity"], others)

    def is_total(rows_above: list[int], candidate: int) -> bool:
        """Among names, "Total" or "Average" may be a level. The check tells if it was added."""
        relativity = sheet.cells[candidate, columns["relativity"]]
        if kind not in ("text", "") or not isinstance(relativity, int | float | str):
            return True
        return has_check(sheet, rows_above, keys[0], columns["relativity"], check)

    return read_lines(ledger, top, keys, columns, is_total)


def _row_of_headings(sheet: Sheet) -> int:
    for row, cells in enumerate(sheet.cells):
        filled = [cell for cell in cells if cell is not None]
        if len(filled) > 1 and "relativity" in map(plain_heading, filled):
            return row
    raise ValueError(
        f"Sheet {sheet.name!r} has no 'relativity' with a cell beside it. Restore that heading."
    )


def _columns_of_list(row: list[Cell], key_headings: list[str]) -> list[int]:
    """The headed columns, without any second table that stands apart from the written one."""
    headed = [column for column, cell in enumerate(row) if cell is not None]
    runs = {leading_run(row, column) for column in headed if as_text(row[column]) in key_headings}
    whole = [
        run
        for run in runs
        if {"relativity", "indicated"} <= {plain_heading(row[column]) for column in run}
    ]
    if len(whole) != 1:
        return headed
    apart = {leading_run(row, column) for column in headed} - set(whole)
    tables = [
        run
        for run in apart
        if len(run) > 1 and "relativity" in (plain_heading(row[column]) for column in run)
    ]
    return [column for column in headed if not any(column in table for table in tables)]


def _key_columns(sheet: Sheet, top: int, among: list[int], key_headings: list[str]) -> list[int]:
    """The columns of the levels, which are headed with the names of their columns in X."""
    row = sheet.cells[top]
    figure_headings = (*FIGURES, "change")
    keys = []
    for name in key_headings:
        matches = [
            column for column in among if as_text(row[column]) == name and column not in keys
        ]
        # A column of X may be called as a figure is.
        if len(matches) > (2 if plain_heading(name) in figure_headings else 1):
            raise ValueError(
                f"{row_name(sheet, top)}: {name!r} is there twice. Keep one such column."
            )
        keys += matches[:1]
    if len(keys) == len(key_headings):
        return keys
    relativity = max(column for column in among if plain_heading(row[column]) == "relativity")
    before = [
        column
        for column in among
        if column < relativity and plain_heading(row[column]) not in figure_headings
    ]
    renamed = [column for column in before if not is_aside(row[column])]
    if len(renamed) != len(key_headings):
        raise ValueError(
            f"{row_name(sheet, top)}: the levels need the heading {first_few(key_headings)} before "
            "'relativity'."
        )
    return renamed
