"""A tariff as one list of lines: its own CSV file, an export, or a table that was typed."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from skglz._data._sheets import Cell, Sheet
from skglz._data._values import Level
from skglz._design._levels import spelling
from skglz._messages import first_few, warn
from skglz.pricing._effects import BASE
from skglz.pricing._rating.formats.drafts import (
    ADDITIVE,
    FORMAT,
    NO_RATE,
    VERSION,
    Draft,
    TableDraft,
    as_text,
    check_version,
    read_edit,
    settings_of,
    table_check,
)
from skglz.pricing._rating.formats.labels import (
    column_name,
    line_labels,
    unquoted,
    written,
)
from skglz.pricing._rating.plan import FIGURES, Plan
from skglz.pricing._spreadsheets import FORMULA

HEADINGS = ("term", "level", "level_2", *FIGURES, "kind", "column", "column_2")
#: Where the fields of an edit stand.
_EDIT_COLUMNS = ("level", "column", "level_2", "column_2")
#: What people call the first columns, with the best name first.
_NAMES = {
    "relativity": ("relativity", "relativities", "selected", "selected relativity", "multiplier"),
    "term": ("term", "factor", "rating factor", "variable", "rating variable", "column"),
    "level": ("level", "levels", "factor level", "band", "category", "class", "value"),
}
_BASES = {"base", "base rate", "base premium", "intercept"}

Row = dict[str, Cell]


def _rows(plan: Plan) -> Iterator[dict[str, str | float]]:
    rates = {"relativity": plan.base_rate, "indicated": plan.indicated_base_rate}
    yield {"term": BASE, "level": "rate", "kind": "base", **rates}
    yield {"term": "(format)", "level": f"{FORMAT} {VERSION}", "kind": "setting"}
    for table in plan.tables:
        head = {"term": written(table.name), "kind": table.kind}
        head |= zip(("column", "column_2"), map(written, table.columns), strict=False)
        figures = np.column_stack(list(table.figures.values()))
        for labels, values in zip(line_labels(table), figures, strict=True):
            known = {a: x for a, x in zip(FIGURES, values.tolist(), strict=True) if x == x}
            levels = dict(zip(("level", "level_2"), labels, strict=False))
            yield {"relativity": NO_RATE, **head, **levels, **known}
    for table in plan.tables:
        own = {"level": written(table.name), "level_2": table_check(table), "upper": table.error}
        yield {"term": "(table)", "kind": "table", **own}  # type: ignore[dict-item]
    for edit in plan.edits:
        texts = {name: x and written(x) for name, x in zip(_EDIT_COLUMNS, edit, strict=True)}
        yield {"term": "(edit)", "kind": "edit", **texts}
    for name, value in settings_of(plan).items():
        yield {"term": f"({name})", "level": value, "kind": "setting"}


def write_csv(plan: Plan, path: Path) -> None:
    def cell(value: str | float) -> str | float:
        return "'" + value if isinstance(value, str) and FORMULA.match(value) else value

    texts = (x for table in plan.tables for key in table.keys for x in (table.name, *key.labels))
    plain = all(map(str.isascii, texts)) and f"{plan.edits}{plan.inputs.reserved}".isascii()
    # Excel reads a file as UTF-8 only if it has the byte-order mark.
    with open(path, "w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(HEADINGS)
        writer.writerows([cell(row.get(name, "")) for name in HEADINGS] for row in _rows(plan))


def heading(cell: Cell) -> str:
    """A heading as it is compared."""
    return " ".join(as_text(cell).lower().replace("_", " ").strip("()*: ").split())


def place(sheet: Sheet, row: int) -> str:
    return f"Row {row + 1}" if sheet.name is None else f"Sheet {sheet.name!r}, row {row + 1}"


def _named_columns(cells: Sequence[Cell]) -> dict[str, int] | None:
    """The columns by their meaning, if these cells are the headings."""
    names = [re.sub(r" ?2\Z", "_2", heading(cell)) for cell in cells]
    found = {name: names.index(name) for name in names if name}
    for meaning, spellings in _NAMES.items():
        if (own := next((x for x in spellings if x in found), None)) is not None:
            if names.count(own) > 1:
                raise ValueError(f"It has the heading {own!r} twice. Keep one such column.")
            found[meaning] = found.pop(own)
    if "relativity" not in found and {"term", "level", "factor"} <= set(found):
        found["relativity"] = found["factor"]
    return found if {"relativity", "level"} <= set(found) else None


def _header(sheet: Sheet) -> tuple[int, dict[str, int]] | None:
    """The first row of lines, and the columns. Three columns need no headings that are known."""
    for i, cells in enumerate(sheet.cells[:200]):
        if (found := _named_columns(cells)) is not None:
            return i + 1, found
    filled = sheet.cells != None  # noqa: E711
    used = np.flatnonzero(filled[filled.sum(axis=1) > 1].any(axis=0))
    if len(used) != 3 or not (whole := filled[:, used[2]] & (filled.sum(axis=1) > 1)).any():
        return None
    top = int(np.argmax(whole))
    first, _, last = sheet.cells[top, used]
    if "effect" in map(heading, sheet.cells[top]):
        return None
    named = not re.search(r"\d", as_text(last)) and first not in sheet.cells[top + 1 :, used[0]]
    return top + named, dict(zip(("term", "level", "relativity"), used.tolist(), strict=True))


def _lines(sheet: Sheet, top: int, columns: dict[str, int]) -> Iterator[tuple[str, Row]]:
    """The rows that say something. One without a term has that of the last."""
    term: Cell = None if "term" in columns else sheet.name
    headings = [sheet.cells[top - 1, j] for j in columns.values()] if top else None
    for i, cells in enumerate(sheet.cells[top:], top):
        row: Row = {name: cells[j] for name, j in columns.items()}
        if list(row.values()) == headings:
            continue
        said = row.get("term") is not None
        term = row["term"] = row["term"] if said else term
        if row["level"] is None and row["relativity"] is None and not row.get("kind"):
            if said and heading(term) in _BASES:
                yield place(sheet, i), row
        elif term is None:
            raise ValueError(f"{place(sheet, i)}: the line has no factor. Name its column.")
        else:
            yield place(sheet, i), row


def _unescaped(cell: Cell) -> Cell:
    if isinstance(cell, str) and cell.startswith("'") and FORMULA.match(cell[1:]):
        return cell[1:]
    return cell


def _with_clip(row: Row, side: str) -> Cell:
    """An export has the clip of a number beside its label."""
    label = row.get("level" + side)
    if not (isinstance(label, str) and label.startswith("per unit ")):
        return label
    ends = {"least": row.get("clip low" + side), "most": row.get("clip high" + side)}
    kept = {word: x for word, x in ends.items() if x is not None and "inf" not in str(x)}
    return label + "".join(f", x at {word} {x}" for word, x in kept.items())


def _table(name: str, lines: list[tuple[str, Row]], origin: str) -> TableDraft:
    places, rows = zip(*lines, strict=True)

    def stated(heading: str) -> str:
        """What a column says of the whole table, in any of its lines."""
        values = {as_text(x[heading]): at for at, x in lines[::-1] if x.get(heading) is not None}
        if len(values) > 1:
            raise ValueError(
                f"{next(iter(values.values()))}: {first_few([name])} has more than one {heading}: "
                f"{first_few(values)}. Give each table a name of its own."
            )
        return next(iter(values), "")

    sides = ["", "_2"][: 1 + any(row.get("level_2") is not None for row in rows)]
    texts = [stated("column" + side) for side in sides]
    if not all(texts):
        texts = [name] if len(sides) == 1 else re.split(r" *: *| +[x×*] +", name)
    columns: list[Level] = [column_name(x) if origin == "tariff" else x for x in texts]
    labels = [[_with_clip(row, side) for row in rows] for side in sides]
    given = (x for x in (*FIGURES, "effect") if any(x in row for row in rows))
    figures = {figure: [row.get(figure) for row in rows] for figure in given}
    title = str(unquoted(name)) if origin == "tariff" else name
    return TableDraft(title, columns, stated("kind").lower(), labels, figures, places.__getitem__)


def _is_base(row: Row, alone: bool) -> bool:
    if row.get("kind") is not None:
        return row["kind"] == "base"
    return alone and (heading(row["term"]) in _BASES or heading(row["level"]) in _BASES - {"base"})


def _origin(rows: list[Row]) -> str:
    for row in rows:
        if row["term"] == "(format)":
            check_version(row["level"])
            return "tariff"
    if any(row.get("kind") in ("table", "setting") for row in rows):
        raise ValueError("It lacks the line '(format)'. Restore it from a copy.")
    return "export" if rows and {"effect", "std error", "kind"} <= set(rows[0]) else "typed"


def _all_lines(sheets: list[Sheet]) -> list[tuple[str, Row]]:
    headers = [_header(sheet) for sheet in sheets]
    if not any(headers):
        if any({"effect", "std error"} <= set(map(heading, x.cells[:1].ravel())) for x in sheets):
            raise ValueError(ADDITIVE)
        raise ValueError(
            "It has no row with the headings 'factor', 'level' and 'relativity'. Add them above "
            "the lines, or name the separator=."
        )
    lines: list[tuple[str, Row]] = []
    for sheet, header in zip(sheets, headers, strict=True):
        if header is not None:
            lines += _lines(sheet, *header)
        elif any(isinstance(cell, int | float) for cell in sheet.cells.ravel()):
            warn(
                f"Sheet {sheet.name!r} has no headings 'level' and 'relativity', and is left out. "
                "Add them, or name the tariff's own sheet with sheet=."
            )
    return lines


def _check_spelling(terms: dict[str, list[tuple[str, Row]]]) -> None:
    first: dict[str, str] = {}
    for name, lines in terms.items():
        if (other := first.setdefault(spelling(name), name)) != name:
            raise ValueError(
                f"{lines[0][0]}: the factor {first_few([name])} is also spelt "
                f"{first_few([other])}. Spell it as its column is called."
            )


def read_list(sheets: list[Sheet]) -> Draft:
    lines = _all_lines(sheets)
    draft = Draft(_origin([row for _, row in lines]))
    terms: dict[str, list[tuple[str, Row]]] = {}
    listed: dict[str, tuple[str, Row]] = {}
    for at, row in lines:
        if draft.origin != "typed":
            row = {name: _unescaped(cell) for name, cell in row.items()}
        if (kind := row.get("kind")) == "setting":
            draft.settings[heading(row["term"])] = as_text(row["level"])
        elif kind == "edit":
            draft.edits.append(read_edit(map(row.get, _EDIT_COLUMNS)))
        elif kind == "table":
            listed[as_text(row["level"])] = at, row
        elif kind is None and draft.origin == "export" and row["level"] is None:
            raise ValueError(f"{at} is no line of a table. Delete it.")
        else:
            terms.setdefault(as_text(row["term"]), []).append((at, row))
    if draft.origin == "tariff" and "about" not in draft.settings:
        raise ValueError("It ends before its last line, '(about)'. Restore it from a copy.")
    if draft.origin == "typed":
        _check_spelling(terms)
    for name, own in terms.items():
        alone = len(own) == 1 or all(row["level"] is None for _, row in own)
        if not _is_base(own[0][1], alone):
            table, about = _table(name, own, draft.origin), listed.pop(name, ("", {}))[1]
            table.check, table.error = as_text(about.get("level_2")), about.get("upper")
            draft.tables.append(table)
            continue
        for at, row in own:
            if draft.base is not None:
                raise ValueError(f"{at}: the base rate is there twice: see {draft.base[0]}.")
            draft.base, draft.indicated_base = (at, row["relativity"]), row.get("indicated")
            if draft.origin == "export":
                draft.settings["about"] = as_text(row["level"])
    for name, (at, _) in listed.items():
        raise ValueError(
            f"{at}: the table {first_few([name])} has no lines. Restore them, or delete this row."
        )
    if draft.origin != "typed" and draft.base is None:
        raise ValueError(f"It lacks the line {BASE!r}. Restore it from a copy.")
    return draft
