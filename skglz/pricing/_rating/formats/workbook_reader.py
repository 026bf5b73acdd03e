"""Workbooks as drafts: a tariff's own, and those that `export_rating_tables` writes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

from skglz._data._sheets import Cell, Sheet, address
from skglz._data._values import Level
from skglz._messages import first_few
from skglz.pricing._rating.formats.drafts import (
    ADDITIVE,
    FORMAT,
    Draft,
    TableDraft,
    as_text,
    check_version,
    read_edit,
)
from skglz.pricing._rating.formats.labels import column_name, unquoted
from skglz.pricing._rating.formats.line_list import heading, place
from skglz.pricing._rating.formats.table_sheet import GRIDS
from skglz.pricing._rating.formats.workbook_writer import (
    CONTENTS,
    EDITS,
    INDEX,
    OWN_SHEETS,
    SETTINGS,
)
from skglz.pricing._rating.keys import MISSING
from skglz.pricing._rating.plan import FIGURES, Edit

#: Gives the sheet of a name, also if it is hidden.
Opener = Callable[[str], Sheet]
Cells = tuple[list[list[Cell]], dict[str, list[Cell]], Callable[[int], str]]


def _find(sheet: Sheet, *names: str) -> tuple[int, int]:
    """The first cell with the first of these headings, in a row that has the others after it."""
    for i, row in enumerate(sheet.cells):
        texts = list(map(heading, row))
        for j in (j for j, text in enumerate(texts) if text == names[0]):
            if tuple(texts[j : j + len(names)]) == names and sum(map(bool, texts)) > 1:
                return i, j
    raise ValueError(f"Sheet {sheet.name!r} has no {first_few(names)} with a cell beside it.")


def _beside(sheet: Sheet, name: str) -> tuple[str, Cell]:
    i, j = _find(sheet, name)
    return place(sheet, i), next((x for x in sheet.cells[i, j + 1 :] if x is not None), None)


def _records(sheet: Sheet, names: Sequence[str]) -> Iterator[list[Cell]]:
    """The rows below these headings."""
    i, j = _find(sheet, *names)
    rows = (list(row[j : j + len(names)]) for row in sheet.cells[i + 1 :])
    return (row for row in rows if any(cell is not None for cell in row))


def _listed(sheet: Sheet, top: int, keys: Sequence[int], first: int) -> Cells:
    """The lines below a row of headings, whose figures begin in the column ``first``."""
    names = list(map(heading, sheet.cells[top]))
    columns = {x: names.index(x, first) for x in (*FIGURES, "effect") if x in names[first:]}
    used = [*keys, columns["relativity"]]
    rows = [
        i
        for i in range(top + 1, len(sheet.cells))
        if any(x is not None for x in sheet.cells[i, used])
    ]
    figures = {name: sheet.cells[rows, j].tolist() for name, j in columns.items()}
    return [sheet.cells[rows, j].tolist() for j in keys], figures, lambda i: place(sheet, rows[i])


def _list(sheet: Sheet, n_columns: int) -> Cells:
    top = _find(sheet, "relativity")[0]
    used = [j for j, cell in enumerate(sheet.cells[top]) if cell is not None]
    if "relativity" not in map(heading, sheet.cells[top, used[n_columns:]]):
        raise ValueError(f"{place(sheet, top)}: the levels need a heading before 'relativity'.")
    return _listed(sheet, top, used[:n_columns], used[n_columns])


def _grid(sheet: Sheet, is_turned: bool) -> Cells:
    """The cells of the first grid. Those below it are matched with them by their labels."""
    top, left = _find(sheet, "relativity")
    grids: dict[str, list[tuple[int, int, tuple[Cell, Cell]]]] = {}
    cells, head, own = sheet.cells, top, grids.setdefault("relativity", [])
    across = [j for j in range(left + 1, cells.shape[1]) if cells[top, j] is not None]
    for i in range(top + 1, len(cells)):
        label, after_gap = cells[i, left], all(x is None for x in cells[i - 1, left:])
        if after_gap and label in GRIDS[1:] and label not in grids:
            head, own = i, grids.setdefault(label, [])
        elif label is not None or any(x is not None for x in cells[i, across]):
            own += [(i, j, (label, cells[head, j])) for j in across]
            stray = (
                j for j in range(left + 1, across[-1] if across else 0) if cells[top, j] is None
            )
            if head == top and any(isinstance(cells[i, j], int | float) for j in stray):
                raise ValueError(f"{place(sheet, i)}: a relativity has no level above it.")
    selected = grids.pop("relativity")
    figures = {"relativity": [cells[i, j] for i, j, _ in selected]}
    for name, found in grids.items():
        values = {pair: cells[i, j] for i, j, pair in found}
        figures[name] = [values.get(pair) for _, _, pair in selected]
    labels = [[pair[side] for _, _, pair in selected] for side in ((1, 0) if is_turned else (0, 1))]

    def where(line: int) -> str:
        i, j, _ = selected[line]
        return f"{place(sheet, i)} (cell {address(i, j)})"

    return labels, figures, where


def is_own(sheet: Sheet) -> bool:
    return any(as_text(cell).startswith(FORMAT + " ") for cell in sheet.cells[:30].ravel())


def read_workbook(settings: Sheet, visible: list[Sheet], open_: Opener) -> Draft:
    check_version(_beside(settings, "format")[1])
    front, draft = open_(CONTENTS), Draft("tariff")
    draft.base = _beside(front, "base rate")
    draft.indicated_base = _beside(front, "indicated base rate")[1]
    top, left = _find(settings, *INDEX)
    draft.settings = {heading(a): as_text(b) for a, b in settings.cells[:top, left : left + 2]}
    draft.edits = list(map(read_edit, _records(open_(EDITS), Edit._fields)))
    known = set(OWN_SHEETS)
    for *cells, error, check in _records(settings, INDEX):
        name, title, kind, first, second, across = map(as_text, cells)
        columns, sheet = [column_name(text) for text in (first, second) if text], open_(title)
        found = _grid(sheet, across == "column") if across else _list(sheet, len(columns))
        table = TableDraft(str(unquoted(name)), columns, kind, *found, error, as_text(check))
        draft.tables.append(table)
        known.add(title)
    for sheet in (sheet for sheet in visible if sheet.name not in known):
        if "relativity" in map(heading, sheet.cells[:30].ravel()):
            raise ValueError(
                f"Sheet {sheet.name!r} has relativities, but the sheet {SETTINGS!r} does not list "
                "it. Add a row there with its table, sheet and column, or hide or delete it."
            )
    return draft


def is_export(sheet: Sheet) -> bool:
    names = list(map(heading, sheet.cells[:1].ravel()))
    return sheet.name == "Base" and names[:1] == ["base"] and "std error" in names


def _number_labels(column: str, cells: list[Cell], rule: str, log: bool) -> list[Cell]:
    """The labels of a number, whose clip is only in the words of its rule."""
    ends = re.findall(rf"take {re.escape(column)} as (at least|at most) ([^;]+)", rule)
    clip = "".join(f", x {word} {end}" for word, end in dict(ends).items())
    form = "per unit of ln(x / {})" if log else "per unit above {}"
    return [MISSING if x is None else form.format(as_text(x)) + clip for x in cells]


def _exported(sheet: Sheet, name: str, rule: str) -> TableDraft:
    names = [as_text(cell) for cell in sheet.cells[:1].ravel()]
    if "relativity" not in names[1:]:
        raise ValueError(f"Sheet {sheet.name!r} has no column 'relativity'.")
    first = len(names) - 1 - names[::-1].index("relativity")
    cells, figures, where = _listed(sheet, 0, range(first), first)
    columns: list[Level] = []
    kinds: list[str] = []
    labels: list[list[Cell]] = []
    left = list(zip(names, cells, strict=False))
    while left:
        (column, own), following = left.pop(0), [name for name, _ in left]
        if column.endswith(" line") and following and following[0].startswith(column[:-5]):
            continue  # it only names the line of missing values
        number = re.fullmatch(r"(.*) (per unit above|relative to)", column, re.S)
        if any(isinstance(cell, str) for cell in own):
            extras = [x for x in (f"{column} group", f"{column} up to") if x in following[:2]]
            kind, left = "bins" if f"{column} up to" in extras else "factor", left[len(extras) :]
        elif number:
            column, kind = number[1], "number"
            own = _number_labels(column, own, rule, number[2] == "relative to")
        else:
            kind, own = "spline", [MISSING if cell is None else cell for cell in own]
        columns, kinds, labels = [*columns, column], [*kinds, kind], [*labels, own]
    is_surface = kinds == ["spline"] * 2 and name.startswith(f"s({columns[0]}, {columns[1]})")
    kind = "surface" if is_surface else ":".join(kinds)
    return TableDraft(name, columns, kind, labels, figures, where)


def read_export(front: Sheet, open_: Opener) -> Draft:
    names = list(map(heading, front.cells[0]))
    if "relativity" not in names or len(front.cells) < 2:
        raise ValueError(ADDITIVE)
    draft = Draft("export", settings={"about": as_text(front.cells[1, 0])})
    draft.base = place(front, 1), front.cells[1, names.index("relativity")]
    for row in _records(front, ("term", "sheet", "rule")) if len(front.cells) > 2 else ():
        name, title, rule = map(as_text, row)
        draft.tables.append(_exported(open_(title), name, rule))
    return draft
