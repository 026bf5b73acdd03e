"""The sheet that prices one risk by formulas, from the cells of the tables' own sheets.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. The *workings* are another sheet, whose formulas find the risk's
line along each key. The inputs start out filled in for a typical risk.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import Level
from skglz._design._columns.matching import number_of
from skglz._io.write_workbook import Entry, Formula, Page, reference
from skglz._messages import holding_warnings
from skglz.pricing._tariff.formats.labels import written, written_labels
from skglz.pricing._tariff.formats.workbook.table_sheet import (
    Layout,
    Row,
    headings,
    label_value,
    ratio_format,
    shown,
)
from skglz.pricing._tariff.formats.workbook.workings import Input, TableRanges, Value, Workings
from skglz.pricing._tariff.keys import OTHER, Band, Bands, Key, Levels, PerUnit, Places, Risks
from skglz.pricing._tariff.plan import Plan, RatingTable

#: The name of the sheet that prices one risk.
CALCULATOR = "Calculator"
#: The row of the first input.
_FIRST_INPUT_ROW = 5


def amount_format(amount: float) -> str:
    """Choose a number format that suits the size of an amount."""
    if amount >= 10:
        return "#,##0.00"
    if amount >= 1e-3:
        return "0.000000"
    return "0.0000E+00"


def _typical_line(table: RatingTable) -> int:
    """The line with a rate that has most exposure, or the middle one if none has more."""
    weight = np.where(np.isnan(table.relativity), -1, np.nan_to_num(table.exposure))
    middle = np.ravel_multi_index([(size - 1) // 2 for size in table.shape], table.shape)
    return int(np.argmax(weight) if weight.max() > weight[middle] else middle)


def _number_in(band: Band) -> float:
    """Pick a number that a band holds, preferring its ends and whole numbers."""
    candidates = band.high, band.low, np.floor(band.low + 1), np.ceil(band.high - 1), 0.0
    return float(next(filter(band.holds, candidates), band.low / 2 + band.high / 2))


def _values_of_line(key: Key, line: int) -> list[tuple[Value | None, Value | None]]:
    """For each of a key's columns, a value of this line as X holds it and as a cell does."""
    if line == key.missing_line:
        return [(None, None)]
    if isinstance(key, Places):
        return [
            (coordinate, coordinate) for coordinate in key.places[min(line, len(key.places) - 1)]
        ]
    if isinstance(key, PerUnit):
        return [(key.reference, key.reference)]
    if isinstance(key, Bands):
        number = _number_in(key.bands[line])
        return [(number, number)]
    label = label_value(key, written_labels(key)[line])
    if not isinstance(label, str):
        return [(label, label)]
    # A long fraction is labelled with text, but another table may need it as a number.
    fraction = number_of(label) if key.kind == "code" else None
    if isinstance(fraction, float):
        return [(fraction, fraction)]
    return [(key.labels[line], label)]


def _typical_risk(layouts: list[Layout]) -> dict[Level, tuple[Value | None, Value | None]]:
    """A value for each column, as X holds it and as a cell does."""
    risk: dict[Level, tuple[Value | None, Value | None]] = {}
    # Places must be taken in pairs, so they choose first.
    for layout in sorted(
        layouts, key=lambda layout: (layout.table.kind != "surface", layout.is_grid)
    ):
        table = layout.table
        lines = np.unravel_index(_typical_line(table), table.shape)
        for key, line in zip(table.keys, lines, strict=True):
            for column, values in zip(key.columns, _values_of_line(key, int(line)), strict=True):
                risk.setdefault(column, values)
    return risk


def _workings_of(plan: Plan, layouts: list[Layout]) -> Workings:
    """Empty workings, whose inputs are filled in for a typical risk."""
    typical = _typical_risk(layouts)
    inputs = {}
    columns = {}
    for row, column in enumerate(plan.columns, _FIRST_INPUT_ROW):
        in_table, in_cell = typical.get(column, (0.0, 0.0))  # only the offset is in no table
        inputs[column] = Input(reference(CALCULATOR, f"B{row}"), in_cell)
        columns[column] = [np.nan if in_table is None else in_table]
    return Workings(inputs, Risks(Frame(pd.DataFrame(columns))))


def _relativity(layout: Layout, workings: Workings) -> Formula:
    """A table's relativity, from those of the lines around the risk and their weights."""
    sides = [workings.add(layout, side) for side in range(len(layout.keys))]
    relativities = TableRanges(layout).relativities
    terms = []
    for corner in product(*sides):
        lines, weights = zip(*corner, strict=True)
        # N makes 0 of text, and so an error. LN would read it in the language of the spreadsheet.
        terms.append("*".join([f"LN(N(INDEX({relativities},{','.join(lines)})))", *weights]))
    try:
        with np.errstate(over="ignore"):
            result = float(holding_warnings(layout.table.relativities, workings.risks)[0][0])
    except ValueError:
        result = math.nan
    return Formula(f"EXP({'+'.join(terms)})", result)


def _number_or_error(cell: str) -> str:
    """Write a formula for a cell's number, or #N/A. PRODUCT would skip text and an empty cell."""
    return f"IF(ISNUMBER({cell}),{cell},NA())"


def _price(
    plan: Plan, layouts: list[Layout], workings: Workings, base_rate: str, exposure_row: int
) -> list[Row]:
    """The rows of the base rate, the relativities and their product."""
    amount = amount_format(plan.base_rate)
    base = Formula(f"IF(N({base_rate})>0,{base_rate},NA())", float(plan.base_rate))
    factors = [(Entry("Base rate"), base, amount)]
    for layout in layouts:
        name = Entry(shown(layout.table.name), "link", link=layout.sheet)
        factors.append((name, _relativity(layout, workings), ratio_format(layout.table)))
    if plan.inputs.offset_column is not None:
        cell, value = workings.inputs[plan.inputs.offset_column]
        with np.errstate(over="ignore"):
            result = float(np.exp(value)) if isinstance(value, float) else math.nan
        factors.append(
            (Entry("Offset"), Formula(f"EXP({_number_or_error(cell)})", result), "0.0000")
        )

    # An empty row and the headings lie between the exposure and the base rate.
    first = exposure_row + 3
    last = first + len(factors) - 1
    rate = 1.0
    rows: list[Row] = []
    for row, (name, factor, number_format) in enumerate(factors, first):
        assert isinstance(factor.result, float)
        rate *= factor.result
        so_far = Formula(f"PRODUCT(B${first}:B{row})", rate)
        rows.append([name, Entry(factor, "figure", number_format), Entry(so_far, "aside", amount)])
    totals = {
        "Rate": f"PRODUCT(B{first}:B{last})",
        "Premium": f"B{last + 1}*{_number_or_error(f'B{exposure_row}')}",
    }
    for title, formula in totals.items():
        total = Entry(Formula(formula, rate), "figure total", amount)
        rows.append([Entry(title, "total"), total, Entry(None, "total")])
    return rows


def _input(plan: Plan, column: Level, keys: list[Key], workings: Workings) -> Row:
    """The row of a column's input. ``keys`` are those that read it."""
    levels = [key for key in keys if isinstance(key, Levels)]
    hint = "a number"
    if column == plan.inputs.offset_column:
        hint = "the offset, a logarithm"
    elif levels:
        hint = "choose a level, or type another" if levels[0].other else "choose a level"
    # In a cell that is not formatted as text, a typed 01067 would become 1067.
    only_levels = bool(levels) and len(levels) == len(keys)
    is_text = only_levels and any(
        isinstance(label_value(key, level), str) for key in levels for level in key.levels
    )
    value = Entry(workings.inputs[column].value, "input", "@" if is_text else "General")
    if column in workings.is_other:
        is_other = workings.is_other[column]
        notice = f"no such level: priced as {OTHER}"
        hint = Formula(f'IF({is_other},"{notice}","{hint}")', notice if is_other.result else hint)
    return [Entry(written(column)), value, Entry(hint)]


def calculator_pages(plan: Plan, layouts: list[Layout], base_rate: str) -> tuple[Page, Page]:
    """The calculator and its workings. ``base_rate`` is a reference to the cell that holds it."""
    workings = _workings_of(plan, layouts)
    rows_of_inputs = {column: row for row, column in enumerate(workings.inputs, _FIRST_INPUT_ROW)}
    price = _price(plan, layouts, workings, base_rate, _FIRST_INPUT_ROW + len(rows_of_inputs))

    keys: dict[Level, list[Key]] = {column: [] for column in workings.inputs}
    choices: dict[str, str] = {}
    for layout in sorted(layouts, key=lambda layout: layout.is_grid):
        for side, key in enumerate(layout.keys):
            for column in key.columns:
                keys[column].append(key)
            if isinstance(key, Levels):
                choices.setdefault(f"B{rows_of_inputs[key.column]}", layout.labels(side))
    rows: list[Row] = [
        [Entry(CALCULATOR, "title")],
        [Entry("Fill in the shaded cells; an empty one is a missing value.", "note")],
        [Entry("An error means that the risk has no rate, or that a sheet has a fault.", "note")],
        [*headings(("Risk", "value"), 1), Entry(None, "heading")],
        *(_input(plan, column, keys[column], workings) for column in workings.inputs),
        [Entry("Exposure"), Entry(1.0, "input"), Entry("in the unit of the rate")],
        [],
        headings(("Price", "factor", "rate so far"), 1),
        *price,
    ]
    return Page(CALCULATOR, rows, [34, 20, 30], choices=choices), workings.page()
