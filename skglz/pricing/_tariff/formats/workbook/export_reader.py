"""A workbook of `export_rating_tables` as a draft, also after people have changed it.

Such a workbook has a front sheet with the base rate and an *index* of the terms, and a sheet for
each term. A *draft* holds a tariff's unchecked cells, and a `Ledger` records which cells of a sheet
were used.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. The *key
columns* of a table are those that hold its levels.
"""

from __future__ import annotations

import math
import re
from functools import partial

from skglz._data._values import Level
from skglz._io.headings import plain_heading
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Sheet
from skglz._messages import first_few
from skglz.pricing._tariff.formats.drafts import ADDITIVE, Draft, TableDraft, as_text
from skglz.pricing._tariff.formats.figures import is_figure, shown_figure
from skglz.pricing._tariff.formats.lines import row_name
from skglz.pricing._tariff.formats.workbook.workbook_reader import Workbook, lost_sheet
from skglz.pricing._tariff.formats.workbook.written_tables import find_columns, find_row, read_lines
from skglz.pricing._tariff.keys import MISSING

#: The headings of the columns of numbers in an export's tables.
_FIGURES = ("relativity", "lower", "upper", "exposure", "effect", "std_error")
#: The headings of the list of terms on an export's front sheet.
_INDEX = ("term", "sheet", "rule")
#: What follows a column's name in the headings of an export.
_SUFFIX = re.compile(r"(.*) (line|group|up to|per unit above|relative to)", re.DOTALL)


def _row_of_base_headings(sheet: Sheet) -> int | None:
    return find_row(sheet, ("base", "std_error", "interval level"))


def read_export(book: Workbook) -> Draft | None:
    """The draft of a workbook that `export_rating_tables` made, or None if this is another.

    An export of additive effects is refused, and so is one that has lost the sheet of a term.
    """
    if not any(_row_of_base_headings(ledger.sheet) is not None for ledger in book.untaken()):
        return None
    front = book.find("Base", lambda sheet: _row_of_base_headings(sheet) is not None)
    assert front is not None
    index_top = find_row(front.sheet, _INDEX)
    draft = _read_base(front, index_top)
    entries = _read_index(front, index_top)
    # Sheets that still have their names are taken first, so that none passes for a renamed one.
    named = [book.named(sheet_name) for _, sheet_name, _ in entries]
    ledgers = [
        book.take(ledger) if ledger is not None and _lists_term(name, ledger.sheet) else None
        for ledger, (name, _, _) in zip(named, entries, strict=True)
    ]
    for ledger, (name, sheet_name, rule) in zip(ledgers, entries, strict=True):
        ledger = ledger or book.find(sheet_name, partial(_lists_term, name))
        if ledger is None and book.named(sheet_name) is not None:
            raise ValueError(
                f"Sheet {sheet_name!r} lacks the headings of {first_few([name])}: its column, "
                "'relativity' and 'effect'. Restore them."
            )
        if ledger is None:
            raise lost_sheet(sheet_name)
        draft.tables.append(_read_table(ledger, name, rule))
    draft.ledgers = list(book.ledgers.values())
    return draft


def _read_base(ledger: Ledger, index_top: int | None) -> Draft:
    """Start a draft with the base rate, which stands above the index on the front sheet."""
    sheet = ledger.sheet
    top = _row_of_base_headings(sheet) or 0
    columns = find_columns(ledger, top, ("base", *_FIGURES, "interval level"))
    if "relativity" not in columns:
        raise ValueError(ADDITIVE)
    below = range(top + 1, len(sheet.cells) if index_top is None else index_top)
    rows = [
        candidate for candidate in below if is_figure(sheet.cells[candidate, columns["relativity"]])
    ]
    rows = rows or [
        candidate
        for candidate in below
        if is_figure(sheet.cells[candidate, columns["interval level"]])
    ]
    if len(rows) != 1:
        raise ValueError(f"{row_name(sheet, top)}: one row with the base rate must follow this.")
    (row,) = rows
    ledger.use(row, list(columns.values()))
    base = row_name(sheet, row), shown_figure(sheet, (row, columns["relativity"]))
    return Draft(
        "export", base=base, settings={"about": as_text(sheet.cells[row, columns["base"]])}
    )


def _read_index(ledger: Ledger, top: int | None) -> list[tuple[str, str, str]]:
    """Each term's name, sheet and rule."""
    if top is None:
        return []
    sheet = ledger.sheet
    columns = find_columns(ledger, top, _INDEX)
    positions = [columns[name] for name in _INDEX]
    entries: list[tuple[str, str, str]] = []
    for row in range(top + 1, len(sheet.cells)):
        name, sheet_name, rule = map(as_text, sheet.cells[row, positions])
        if not (sheet_name and rule):
            continue
        if sheet_name in (entry[1] for entry in entries):
            raise ValueError(
                f"{row_name(sheet, row)}: {sheet_name!r} is listed twice. Keep one row."
            )
        entries.append((name, sheet_name, rule))
        ledger.use(row, positions)
    return entries


def _row_of_headings(sheet: Sheet) -> int | None:
    """Find the row of a term's headings, preferring one with a figure beside the relativity."""
    for last in ("effect", "lower", "exposure"):
        row = find_row(sheet, ("relativity", last))
        if row is not None:
            return row
    return find_row(sheet, ("relativity",))


def _is_column_of(term: str, title: Cell) -> bool:
    """Whether a heading is that of a column of X which a term such as "s(age):area" reads."""
    text = as_text(title)
    suffixed = _SUFFIX.fullmatch(text)
    for column in (text, suffixed[1] if suffixed else text):
        if column and re.search(rf"(\A|[(:]|, ) *{re.escape(column)} *(\Z|[):,]| \(\d)", term):
            return True
    return False


def _key_columns(sheet: Sheet, top: int, term: str) -> list[int]:
    """The columns that say which line a row is.

    Those before the last "relativity" come first, and then any that were moved behind it.
    """
    row = sheet.cells[top]
    relativity = max(
        column for column, cell in enumerate(row) if plain_heading(cell) == "relativity"
    )
    before = [column for column in range(relativity) if _is_column_of(term, row[column])]
    # Someone may have moved the levels behind the figures.
    names = set(map(plain_heading, _FIGURES))
    behind = range(relativity + 1, len(row))
    return before + [
        column
        for column in behind
        if _is_column_of(term, row[column]) and plain_heading(row[column]) not in names
    ]


def _lists_term(term: str, sheet: Sheet) -> bool:
    """Whether a sheet has the headings of this term's table."""
    top = _row_of_headings(sheet)
    return top is not None and bool(_key_columns(sheet, top, term))


def _read_table(ledger: Ledger, name: str, rule: str) -> TableDraft:
    """Read a term's sheet. ``rule`` is the index's sentence on how to apply it."""
    sheet = ledger.sheet
    top = _row_of_headings(sheet) or 0
    keys = _key_columns(sheet, top, name)
    titles = [as_text(sheet.cells[top, position]) for position in keys]
    if len(set(titles)) < len(titles):
        raise ValueError(
            f"{row_name(sheet, top)}: a heading of the levels is there twice. Keep one."
        )
    others = [position for position in range(sheet.cells.shape[1]) if position not in keys]
    columns = find_columns(ledger, top, _FIGURES, ["relativity"], others)

    def is_total(rows_above: list[int], row: int) -> bool:
        """Whether a row labelled like a total is one. A level's effect is its log relativity."""
        relativity = sheet.cells[row, columns["relativity"]]
        effect = sheet.cells[row, columns["effect"]] if "effect" in columns else None
        if not (isinstance(relativity, int | float) and isinstance(effect, int | float)):
            return True
        is_last = not any(map(is_figure, sheet.cells[row + 1 :, columns["effect"]]))
        agrees = relativity > 0 and math.isclose(math.log(relativity), effect, abs_tol=1e-9)
        return is_last and not agrees

    cells, figures, where = read_lines(ledger, top, keys, columns, is_total)
    sides = _sides(dict(zip(titles, cells, strict=True)), rule)
    names: list[Level] = [column for column, _, _ in sides]
    kinds = [kind for _, kind, _ in sides]
    is_surface = kinds == ["spline"] * 2 and name.startswith(f"s({names[0]}, {names[1]})")
    kind = "surface" if is_surface else ":".join(kinds)
    return TableDraft(name, names, kind, [labels for _, _, labels in sides], figures, where)


def _sides(cells: dict[str, list[Cell]], rule: str) -> list[tuple[str, str, list[Cell]]]:
    """Each column of X with its kind and labels, from the cells under each heading."""
    sides = []
    for title, labels in cells.items():
        suffixed = _SUFFIX.fullmatch(title)
        column, suffix = suffixed.groups() if suffixed else (title, "")
        if suffix in ("line", "group", "up to") and any(
            other != title and other.startswith(column) for other in cells
        ):
            continue  # it only repeats or explains another column
        if any(isinstance(cell, str) for cell in labels):
            sides.append((title, "bins" if f"{title} up to" in cells else "factor", labels))
        elif suffix in ("per unit above", "relative to"):
            is_logged = suffix == "relative to"
            sides.append((column, "number", _number_labels(column, labels, rule, is_logged)))
        else:
            sides.append((title, "spline", [MISSING if cell is None else cell for cell in labels]))
    return sides


def _number_labels(column: str, cells: list[Cell], rule: str, is_logged: bool) -> list[Cell]:
    """The labels of a number, whose clip is only in the words of its rule."""
    ends = re.findall(rf"take {re.escape(column)} as (at least|at most) ([^;]+)", rule)
    clip = "".join(f", x {word} {end}" for word, end in dict(ends).items())
    form = "per unit of ln(x / {})" if is_logged else "per unit above {}"
    return [MISSING if cell is None else form.format(as_text(cell)) + clip for cell in cells]
