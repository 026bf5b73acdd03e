"""The sheets that price one risk by formulas, from the cells of the tables' own sheets.

Lines are found by their labels, so a label that is changed gives #N/A and never a stale price.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from skglz._data._values import Level
from skglz.pricing._rating.formats.labels import written, written_labels
from skglz.pricing._rating.formats.table_sheet import (
    Layout,
    Row,
    headings,
    label_value,
    ratio_format,
    shown,
)
from skglz.pricing._rating.keys import Bands, Key, Levels, PerUnit, Places, Points, numeral
from skglz.pricing._rating.plan import Plan, RatingTable
from skglz.pricing._spreadsheets import Entry, Formula, Page, reference

CALCULATOR, WORKINGS = "Calculator", "Workings"
#: The row of the first input, and that of the first line of the workings.
_FIRST = 5
#: Stands for the open end of a band.
_HUGE = 1e300


def amount_format(amount: float) -> str:
    return "#,##0.00" if amount >= 10 else "0.000000" if amount >= 1e-3 else "0.0000E+00"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _position(labels: str, side: int, test: str) -> str:
    """The place of the label that passes a test; 0 if none does. MATCH would take * for any."""
    index = "COLUMN" if side else "ROW"
    return f"SUMPRODUCT(MAX(({test})*({index}({labels})-MIN({index}({labels}))+1)))"


def _typical(table: RatingTable) -> list[str | float | None]:
    """The values of the risk with most exposure."""
    weight = np.where(np.isnan(table.relativity), -1, np.nan_to_num(table.exposure))
    middle = np.ravel_multi_index([(n - 1) // 2 for n in table.shape], table.shape)
    line = (
        np.argmax(weight) if weight.max() > max(weight[middle], 0) or weight[middle] < 0 else middle
    )
    values: list[str | float | None] = []
    for key, i in zip(table.keys, np.unravel_index(line, table.shape), strict=True):
        if i == key.missing_line:
            values.append(None)
        elif isinstance(key, Places):
            values += key.places[min(int(i), len(key.places) - 1)]
        elif isinstance(key, PerUnit):
            values.append(key.reference)
        elif isinstance(key, Bands):
            band = key.bands[i]
            inside = band.high, band.low, np.floor(band.low + 1), np.ceil(band.high - 1), 0.0
            values.append(next(filter(band.holds, inside), band.low / 2 + band.high / 2))
        else:
            values.append(label_value(key, written_labels(key)[i]))
    return values


@dataclass
class Calculator:
    """Each key has a row of workings: what is looked up, its lines, and their weights."""

    plan: Plan
    layouts: list[Layout]
    base_rate: str
    workings: list[Row] = field(default_factory=list)
    bands: list[Row] = field(default_factory=list)

    def _cell(self, column: Level) -> str:
        return f"B{_FIRST + self.plan.columns.index(column)}"

    def _input(self, column: Level) -> str:
        return reference(CALCULATOR, self._cell(column))

    def _band(self, key: Bands, x: str) -> str:
        """The label of the band that holds x, from a list of the bands' ends."""
        first = _FIRST + len(self.bands)
        for band in key.bands:
            ends = max(band.low, -_HUGE), min(band.high, _HUGE), band.has_low, band.has_high
            self.bands.append([Entry(band.label), *(Entry(float(end), "aside") for end in ends)])
        last = _FIRST + len(self.bands) - 1
        label, low, high, has_low, has_high = (f"${c}${first}:${c}${last}" for c in "JKLMN")
        test = f"(({x}>{low})+({x}={low})*{has_low})*(({x}<{high})+({x}={high})*{has_high})"
        return f"IF(SUMPRODUCT({test})=0,NA(),INDEX({label},{_position(label, 0, test)}))"

    def _wanted(self, key: Key, x: str) -> str:
        if isinstance(key, Bands):
            return f"IF(ISNUMBER({x}),{self._band(key, x)},{x})"
        if isinstance(key, Levels):
            truth = f'IF(ISTEXT({x}),PROPER({x}),IF({x},"True","False"))'
            return truth if key.kind == "boolean" else x
        own = _quoted(key.labels[0]) if isinstance(key, PerUnit) else x
        return f"IF(ISNUMBER({x}),{own},NA())"

    def _work(self, layout: Layout, side: int) -> list[tuple[str, str]]:
        """Add a key's row of workings, and give the cells of each line with its weight."""
        key, labels, row = layout.keys[side], layout.labels(side), _FIRST + len(self.workings)
        x, wanted, found, line = self._input(key.column), f"C{row}", f"D{row}", f"E{row}"
        missing = _quoted(key.labels[-1]) if key.missing else "NA()"
        search, other = _position(labels, side, f'EXACT({labels}&"",{wanted}&"")'), "NA()"
        weight, following, share = "1", None, None
        if isinstance(key, Levels | Places) and key.other:
            at = _position(labels, side, f'EXACT({labels}&"",{_quoted(key.names[-1])})')
            other = f"IF({at}>0,{at},NA())"
        if isinstance(key, Places):
            both = (layout.labels(0, j, len(key.places)) for j in (0, 1))
            near = (
                f"(ABS({own}-{self._input(column)})<{numeral(1 / zoom)})"
                for own, column, zoom in zip(both, key.columns, key.zooms, strict=True)
            )
            first = layout.labels(0, 0, len(key.places))
            search = f"IF(ISNUMBER({wanted}),{_position(first, 0, '*'.join(near))},NA())"
        elif isinstance(key, PerUnit):
            weight = f'IF({x}="",1,{_distance(key, x)})'
        elif isinstance(key, Points):
            held = f"MAX({wanted},MIN({labels}))"
            search = f"IF(ISNUMBER({wanted}),MATCH({held},{labels},1),{search})"
            low, high = f"INDEX({labels},{line})", f"INDEX({labels},G{row})"
            between = f"IF(AND({held}>{low},{held}<MAX({labels})),1,0)"
            following = f"{line}+IF(ISNUMBER({wanted}),{between},0)"
            share, weight = f"IF(G{row}={line},0,({held}-{low})/({high}-{low}))", f"1-H{row}"
        formulas = [
            f'IF({x}="",{missing},{self._wanted(key, x)})',
            search,
            f"IF({found}>0,{found},{other})",
            weight,
            following,
            share,
        ]
        names = Entry(shown(layout.table.name)), Entry(shown(", ".join(map(str, key.columns))))
        formats = ["General"] * 3 + ["0.0000", "General", "0.0000"]
        cells = (
            Entry(f and Formula(f), "figure", x) for f, x in zip(formulas, formats, strict=True)
        )
        self.workings.append([*names, *cells])
        pairs = [(line, f"F{row}"), (f"G{row}", f"H{row}")][: 1 + (share is not None)]
        return [(reference(WORKINGS, a), reference(WORKINGS, b)) for a, b in pairs]

    def _relativity(self, layout: Layout) -> Formula:
        sides = [self._work(layout, side) for side in range(len(layout.keys))]
        terms = []
        for corner in product(*sides):
            lines, weights = zip(*corner, strict=True)
            terms.append(
                "*".join([f"LN(INDEX({layout.relativities},{','.join(lines)}))", *weights])
            )
        return Formula(f"EXP({'+'.join(terms)})")

    def _inputs(self) -> tuple[list[Row], dict[str, str]]:
        """A row for each column, filled in for a typical risk, and the lists to choose from."""
        values: dict[Level, str | float | None] = {}
        choices, hints = {}, dict[Level, str]()
        for layout in sorted(self.layouts, key=lambda x: (x.table.kind != "surface", x.is_grid)):
            values = dict(zip(layout.table.columns, _typical(layout.table), strict=True)) | values
            for side, key in enumerate(layout.keys):
                if isinstance(key, Levels) and key.column not in hints:
                    choices[self._cell(key.column)] = layout.labels(side)
                    hints[key.column] = "choose a level" + ", or type another" * key.other
        if (offset := self.plan.inputs.offset_column) is not None:
            hints[offset] = "the offset, a logarithm"
        rows: list[Row] = [
            [Entry(written(x)), Entry(values.get(x, 0.0), "input"), Entry(hints.get(x, "a number"))]
            for x in self.plan.columns
        ]
        return rows, choices

    def pages(self) -> tuple[Page, Page]:
        inputs, choices = self._inputs()
        exposure = f"B{_FIRST + len(inputs)}"
        inputs.append([Entry("Exposure"), Entry(1.0, "input"), Entry("in the unit of the rate")])
        amount, first = amount_format(self.plan.base_rate), _FIRST + len(inputs) + 2
        factors = [[Entry("Base rate"), Entry(Formula(self.base_rate), "figure", amount)]]
        for layout in self.layouts:
            value = Entry(self._relativity(layout), "figure", ratio_format(layout.table))
            factors.append([Entry(shown(layout.table.name), "link", link=layout.sheet), value])
        if (offset := self.plan.inputs.offset_column) is not None:
            value = Entry(Formula(f"EXP({self._input(offset)})"), "figure", "0.0000")
            factors.append([Entry("Offset"), value])
        last = first + len(factors) - 1
        for i, factor in enumerate(factors, first):
            factor.append(Entry(Formula(f"PRODUCT(B${first}:B{i})"), "aside", amount))
        totals = {"Rate": f"PRODUCT(B{first}:B{last})", "Premium": f"B{last + 1}*{exposure}"}
        rows: list[Row] = [
            [Entry(CALCULATOR, "title")],
            [Entry("Fill in the shaded cells; an empty one is a missing value.", "note")],
            [Entry("An error means that the tariff has no rate for the risk.", "note")],
            [*headings(("Risk", "value"), 1), Entry(None, "heading")],
            *inputs,
            [],
            headings(("Price", "factor", "rate so far"), 1),
            *factors,
            *(
                [Entry(a, "total"), Entry(Formula(b), "figure total", amount), Entry(None, "total")]
                for a, b in totals.items()
            ),
        ]
        return Page(CALCULATOR, rows, [34, 20, 30], choices=choices), self._workings()

    def _workings(self) -> Page:
        left = "table", "column", "looked up", "found at", "line", "weight", "next line", "weight"
        right = "band", "from", "to", "with from", "with to"
        note = "How the calculator finds the risk's lines. Nothing here needs editing."
        rows: list[Row] = [
            [Entry(WORKINGS, "title")],
            [Entry(note, "note")],
            [],
            [*headings(left, 2), None, *headings(right, 1)[: 5 * bool(self.bands)]],
        ]
        for i in range(max(len(self.workings), len(self.bands))):
            own: Row = self.workings[i] if i < len(self.workings) else [None] * len(left)
            rows.append([*own, None, *(self.bands[i] if i < len(self.bands) else [])])
        widths = [24, 16, 20, 9, 9, 11, 9, 11, 3, 18, 10, 10, 9, 9]
        return Page(WORKINGS, rows, widths, (_FIRST - 1, 0), f"A1:H{_FIRST + len(self.workings)}")


def _distance(key: PerUnit, x: str) -> str:
    for function, end in (("MAX", key.scale.low), ("MIN", key.scale.high)):
        x = f"{function}({x},{numeral(end)})" if np.isfinite(end) else x
    origin = numeral(key.reference)
    return (f"LN({x}/{origin})" if key.scale.log else f"({x}-({origin}))") + f"/{numeral(key.unit)}"
