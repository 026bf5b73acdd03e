"""A tariff as a workbook for people to review and edit.

The workbook has the contents, a calculator, the record of edits, a sheet for each table, the
calculator's workings and the settings. A `Layout` says where a table's cells are on its sheet.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. A *key*
lists the lines along one side of a table: levels, bands, the points of a curve, or one relativity
per unit of a number.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from skglz._io.read_cells import MAX_CELLS
from skglz._io.write_workbook import (
    SHEET_COLUMNS,
    Entry,
    Formula,
    Page,
    reference,
    sheet_names,
    write_pages,
)
from skglz._messages import first_few
from skglz.pricing._tariff.formats.labels import written
from skglz.pricing._tariff.formats.settings import FORMAT, VERSION, settings_of, table_check
from skglz.pricing._tariff.formats.workbook.calculator import (
    CALCULATOR,
    amount_format,
    calculator_pages,
)
from skglz.pricing._tariff.formats.workbook.table_sheet import (
    CHANGE,
    Layout,
    Row,
    headings,
    ratio_format,
    shown,
)
from skglz.pricing._tariff.formats.workbook.workings import WORKINGS
from skglz.pricing._tariff.plan import Edit, Plan

#: The names of the sheets for the contents, the record of edits and the settings.
CONTENTS = "Contents"
EDITS = "Edits"
SETTINGS = "Settings"
#: The sheets of every workbook, whose names no table's sheet may take.
OWN_SHEETS = (CONTENTS, CALCULATOR, EDITS, WORKINGS, SETTINGS)
#: What the settings list of each table.
INDEX = ("table", "sheet", "kind", "column", "column 2", "across", "error", "check")
#: The contents, the calculator and the settings have at most this many cells for each table.
_CELLS_ABOUT_A_TABLE = 100
#: The height of one line of wrapped text, in points.
_LINE_HEIGHT = 14
#: A row is at most this many points high, which is just below Excel's limit.
_MAX_ROW_HEIGHT = 400
#: What the contents call each kind of key. All others are "levels".
_KINDS = {"bins": "bands", "number": "per unit", "spline": "curve", "surface": "places"}


def _summary(layout: Layout) -> Row:
    """Make a table's row in the contents."""
    table = layout.table
    ratio = ratio_format(table)
    rated = table.relativity[~np.isnan(table.relativity)].tolist()
    lowest = Formula(f"MIN({layout.relativities})", min(rated, default=0.0))
    highest = Formula(f"MAX({layout.relativities})", max(rated, default=0.0))
    return [
        Entry(shown(table.name), "link", link=layout.sheet),
        Entry(" by ".join(_KINDS.get(key.kind, "levels") for key in table.keys)),
        Entry(len(table), "figure", "#,##0"),
        Entry(lowest, "figure", ratio),
        Entry(highest, "figure", ratio),
        Entry(int(layout.edited.sum()) or None, "figure", "#,##0"),
    ]


def _contents(plan: Plan, layouts: list[Layout]) -> Page:
    """Make the first sheet: the base rates, a row for each table, and notes."""
    amount = amount_format(plan.base_rate)
    change = Formula(
        "IF(COUNT(B4:B5)=2,B4/B5-1,NA())", plan.base_rate / plan.indicated_base_rate - 1
    )
    notes = [
        "To change the tariff, overwrite the base rate above, or a relativity on its sheet.",
        "A relativity in blue differs from the indicated one by more than rounding.",
        "Lower and upper are the ends of an indicated relativity's interval.",
    ]
    if plan.about != "rate":
        notes.append(f"The base is the {shown(plan.about, 80)}.")
    if plan.error > 0:
        notes.append(f"Between their points the curves miss the model by at most {plan.error:.3%}.")
    others = {CALCULATOR: "prices one risk", EDITS: f"{len(plan.edits):,} on record"}
    rows: list[Row] = [
        [Entry("Tariff", "title")],
        [Entry("A risk's rate is the base rate times one relativity from each table.", "note")],
        [],
        [Entry("Base rate", "total"), Entry(plan.base_rate, "figure total", amount)],
        [Entry("Indicated base rate"), Entry(plan.indicated_base_rate, "figure", amount)],
        [Entry("Change"), Entry(change, "figure", CHANGE)],
        [],
        headings(("Table", "kind", "lines", "lowest", "highest", "edited"), 2),
        *map(_summary, layouts),
        [],
        *([Entry(name, "link", link=name), Entry(text)] for name, text in others.items()),
        [],
        *([Entry(note, "note")] for note in notes),
    ]
    return Page(CONTENTS, rows, [32, 19, 9, 11, 11, 9])


def _edits(plan: Plan) -> Page:
    """Make the sheet that lists the record of edits."""
    widths = [11, 22, 58, 36]
    heights: dict[int, float] = {}
    rows: list[Row] = [
        [Entry(EDITS, "title")],
        [Entry("The steps from the indicated tariff to the selected one, in order.", "note")],
        [],
        headings(Edit._fields, 4),
    ]
    for edit in plan.edits:
        rows.append([Entry(written(text) if text else None, "wrapped") for text in edit])
        lines = max(
            math.ceil(len(text) / (width - 2)) for text, width in zip(edit, widths, strict=True)
        )
        heights[len(rows)] = min(_LINE_HEIGHT * lines, _MAX_ROW_HEIGHT)
    return Page(EDITS, rows, widths, (4, 0), heights=heights)


def _settings(plan: Plan, layouts: list[Layout]) -> Page:
    """Make the sheet of the settings and the list of tables, from which the workbook is read."""
    settings = {"format": f"{FORMAT} {VERSION}"} | settings_of(plan)
    rows: list[Row] = [
        [Entry(SETTINGS, "title")],
        [Entry("What skglz needs to read this workbook again.", "note")],
        [],
        *([Entry(name), Entry(value or None)] for name, value in settings.items()),
        [],
        headings(INDEX, len(INDEX)),
    ]
    for layout in layouts:
        table = layout.table
        columns = [*map(written, table.columns), None][:2]
        across = None
        if layout.is_grid:
            across = "column" if layout.is_turned else "column 2"
        cells = written(table.name), layout.sheet, table.kind, *columns, across
        rows.append(
            [*map(Entry, cells), Entry(table.error, number="0.000%"), Entry(table_check(table))]
        )
    return Page(SETTINGS, rows, [26, 26, 15, 16, 16, 11, 9, 12])


def _check_size(layouts: list[Layout], n_other_cells: int = 0) -> None:
    """Refuse a workbook that would be too large to read back, or too wide for a sheet."""
    cells = n_other_cells + sum(layout.n_cells + _CELLS_ABOUT_A_TABLE for layout in layouts)
    # A grid needs a column for its labels, and an empty one after its last.
    too_wide = any(len(layout.keys[-1]) + 2 > SHEET_COLUMNS for layout in layouts if layout.is_grid)
    if cells > MAX_CELLS or too_wide:
        largest = max(layouts, key=lambda layout: layout.n_cells).table
        raise ValueError(
            f"The workbook would have {cells:,} cells, and at most {MAX_CELLS:,} can be read back; "
            f"{first_few([largest.name])} has {len(largest):,} lines. Simplify the tariff, or "
            "write a .json file."
        )


def write_workbook(plan: Plan, path: Path) -> None:
    names = sheet_names((table.name for table in plan.tables), OWN_SHEETS)
    layouts = list(map(Layout, plan.tables, names))
    _check_size(layouts)
    calculator, workings = calculator_pages(plan, layouts, reference(CONTENTS, "B4"))
    _check_size(layouts, sum(map(len, workings.rows)))
    front = [_contents(plan, layouts), calculator, _edits(plan)]
    write_pages([*front, *map(Layout.page, layouts), workings, _settings(plan, layouts)], path)
