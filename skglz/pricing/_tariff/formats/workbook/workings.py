"""The sheet of formulas that find a risk's line in each table, for the workbook's calculator.

People sort, extend and overwrite the tables' sheets. So a line is found by its label and never by
its place, and a sheet that is in doubt gives #N/A and never a price. The formulas use only
functions that Excel 2007 and LibreOffice have, and none needs to be entered as an array.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. A *spelling* is another text or number that matches a level. Most
functions here return formulas as text.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skglz._data._values import Level, free_label
from skglz._io.read_cells import address
from skglz._io.write_workbook import SHEET_COLUMNS, Entry, Formula, Page, reference
from skglz._messages import holding_warnings
from skglz.pricing._tariff.formats.labels import written_labels
from skglz.pricing._tariff.formats.workbook.table_sheet import (
    TOP,
    Layout,
    Row,
    headings,
    label_value,
    shown,
)
from skglz.pricing._tariff.keys import (
    MISSING,
    OTHER,
    Bands,
    Key,
    Levels,
    PerUnit,
    Places,
    Points,
    Risks,
    RowLookup,
    numeral,
)

#: The name of the sheet that holds the calculator's intermediate steps.
WORKINGS = "Workings"
#: The row of the first line of the workings.
_FIRST_ROW = 5
#: Stands for the open end of a band.
_HUGE = 1e300
#: The formulas look at this many rows below a table, or columns beside a grid, for added lines.
_SPARE_LINES = 100
#: A spreadsheet compares and shows numbers to this many digits.
_DIGITS = 15
#: Spreadsheets count dates from this day.
_DAY_ZERO = np.datetime64("1899-12-30")

#: The steps from an input to its lines, each with the letter of its column.
_STEPS = {
    "sheet is sound": "C",
    "value": "D",
    "label": "E",
    "found at": "F",
    "line": "G",
    "weight": "H",
    "next label": "I",
    "next line": "J",
    "next weight": "K",
}
_BAND_HEADINGS = ("band", "from", "to", "with from", "with to")
#: The letters of the columns that list the bands.
_BAND_COLUMNS = "MNOPQ"
_SPELLING_HEADINGS = ("spelling", "of the level")
#: The letters of the columns that list the spellings.
_SPELLING_COLUMNS = "ST"

#: What a cell holds or a formula gives. NaN stands for an error.
Value = str | float


class Input(NamedTuple):
    """A reference to one of the calculator's inputs, and what it holds as it is written."""

    cell: str
    value: Value | None


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _missing_label(key: Key) -> str:
    return free_label(MISSING, key.names)


def _other_label(key: Levels | Places) -> str:
    return free_label(OTHER, key.levels) if isinstance(key, Levels) else OTHER


def _has_distinct_labels(key: Key) -> bool:
    """Whether a spreadsheet tells all of a key's labels apart."""
    if isinstance(key, Places):
        return len(np.unique(key.cells, axis=0)) == len(key.cells)
    if isinstance(key, Points):
        return len({f"{point:.{_DIGITS}g}" for point in key.points}) == len(key.points)
    return True


def _spellings(key: Levels) -> list[tuple[Value, Value]]:
    """The inputs that are a level but do not read as its label, each with that label."""
    labels = [label_value(key, label) for label in written_labels(key)]
    spellings: list[tuple[Value, Value]] = []
    for text, line in key.index.spellings.items():
        label = labels[line]
        # How a spreadsheet writes a fraction depends on its language.
        is_plain = isinstance(label, str) or label.is_integer()
        if text and not (is_plain and text == _as_text(label)):
            spellings.append((text, label))
    for number, line in key.index.numbers.items():
        is_plain = isinstance(number, int) and abs(number) < 10**_DIGITS
        reads_as_label = number == labels[line] or (is_plain and str(number) == labels[line])
        if not reads_as_label and float(number) == number:
            spellings.append((float(number), labels[line]))
    for line, moment in key.index.moments.items():
        if moment.tzinfo is None:
            days = (moment.to_datetime64() - _DAY_ZERO) / np.timedelta64(1, "D")
            spellings.append((float(days), labels[line]))
    return spellings


def _as_text(label: Value) -> str:
    """A label as text, if it is text or a whole number."""
    return label if isinstance(label, str) else numeral(label)


def _distance(key: PerUnit, number: str) -> str:
    """Write the formula for how many units the cell ``number`` lies above the reference."""
    for function, end in (("MAX", key.scale.low), ("MIN", key.scale.high)):
        if np.isfinite(end):
            number = f"{function}({number},{numeral(end)})"
    origin = numeral(key.reference)
    difference = f"LN({number}/{origin})" if key.scale.log else f"({number}-({origin}))"
    return f"{difference}/{numeral(key.unit)}"


@dataclass(frozen=True)
class TableRanges:
    """References to a table's cells, for the key down its rows (side 0) or across (side 1).

    Each range starts at the headings and ends in empty cells, so that it grows with a line that is
    inserted anywhere. The first line is at position 2.
    """

    layout: Layout
    side: int = 0

    @property
    def _last_row(self) -> int:
        # One empty row parts a grid from the one below it.
        spare = 1 if self.layout.is_grid else _SPARE_LINES
        return TOP + len(self.layout.keys[0]) + spare - 1

    @property
    def _last_column(self) -> int:
        return min(len(self.layout.keys[1]) + _SPARE_LINES, SHEET_COLUMNS - 1)

    def _range(self, last_row: int, first_column: int, last_column: int) -> str:
        cells = f"{address(TOP - 1, first_column)}:{address(last_row, last_column)}"
        return reference(self.layout.sheet, cells)

    def labels(self, column: int = 0) -> str:
        """The labels. Places have a second column of them."""
        if self.side == 1:
            return self._range(TOP - 1, 0, self._last_column)
        return self._range(self._last_row, column, column)

    @property
    def relativities(self) -> str:
        if self.layout.is_grid:
            return self._range(self._last_row, 0, self._last_column)
        column = len(self.layout.table.columns)
        return self._range(self._last_row, column, column)

    @property
    def _offsets(self) -> str:
        """How far each label is from the heading."""
        index = f"{'COLUMN' if self.side == 1 else 'ROW'}({self.labels()})"
        return f"({index}-MIN({index}))"

    def count(self, test: str) -> str:
        """The number of lines that pass a test."""
        return f"SUMPRODUCT(({self._offsets}>0)*({test}))"

    def reads(self, label: str) -> str:
        """The test for a label. MATCH would ignore its case, and take * for any text."""
        return f'EXACT({self.labels()}&"",{label}&"")'

    def position(self, test: str) -> str:
        """The position of the line that passes a test; 1 if none does, and an error if two do.

        In a key whose written labels a spreadsheet cannot tell apart, the last that passes is
        taken, without an error.
        """
        last = f"1+SUMPRODUCT(MAX(({test})*{self._offsets}))"
        if not _has_distinct_labels(self.layout.keys[self.side]):
            return last
        return f"IF({self.count(test)}>1,NA(),{last})"

    def is_sound(self) -> str:
        """Whether the headings are in place, and every relativity has a label that can be found."""
        key = self.layout.keys[self.side]
        labels = self.labels()
        has_number = f"ISNUMBER({self.relativities})"
        not_missing = f"({labels}<>{_quoted(_missing_label(key))})"
        end = f"INDEX({labels},{'COLUMNS' if self.side == 1 else 'ROWS'}({labels}))"
        checks = [f'INDEX({self.relativities},1,1)="relativity"', f'{end}=""']

        unusable = f'({labels}="")'
        if isinstance(key, Points):
            unusable = f"(1-ISNUMBER({labels}))*{not_missing}"
        elif isinstance(key, Places):
            are_numbers = f"ISNUMBER({labels})*ISNUMBER({self.labels(1)})"
            unusable = f"(1-{are_numbers})*({labels}<>{_quoted(OTHER)})"
        checks.append(f"{self.count(f'{unusable}*{has_number}')}=0")

        # The formulas know these lines from the time of writing, and would pass over a new one.
        if isinstance(key, Bands | PerUnit):
            is_filled = f'({labels}<>"")' if self.layout.is_grid else has_number
            checks.append(f"{self.count(f'{is_filled}*{not_missing}')}<={len(key.names)}")
        return f"AND({','.join(checks)})"


@dataclass
class Workings:
    """A row of steps for each key, beside the lists of bands and of spellings that those use.

    ``risks`` holds the one risk that the inputs describe as they are written.
    """

    inputs: dict[Level, Input]
    risks: Risks
    steps: list[Row] = field(default_factory=list)
    bands: list[Row] = field(default_factory=list)
    spellings: list[Row] = field(default_factory=list)
    #: For each column of levels, a formula for whether its input is priced as another level.
    is_other: dict[Level, Formula] = field(default_factory=dict)

    def _band_label(self, key: Bands, value: str) -> str:
        """The label of the band that holds a number, from a list of the bands' ends.

        The key's bands are appended to ``self.bands``, which is that list.
        """
        first = _FIRST_ROW + len(self.bands)
        for band in key.bands:
            ends = max(band.low, -_HUGE), min(band.high, _HUGE), band.has_low, band.has_high
            self.bands.append([Entry(band.label), *(Entry(float(end), "aside") for end in ends)])
        last = _FIRST_ROW + len(self.bands) - 1
        labels, low, high, has_low, has_high = (
            f"${letter}${first}:${letter}${last}" for letter in _BAND_COLUMNS
        )
        above = f"(({value}>{low})+({value}={low})*{has_low})"
        below = f"(({value}<{high})+({value}={high})*{has_high})"
        return _pick(labels, f"{above}*{below}", "NA()")

    def _level_label(self, key: Levels, value: str, ranges: TableRanges) -> str:
        """The value or, if that is no label but another spelling of one, that label.

        The key's spellings are appended to ``self.spellings``.
        """
        first = _FIRST_ROW + len(self.spellings)
        self.spellings += [[Entry(text), Entry(label)] for text, label in _spellings(key)]
        last = _FIRST_ROW + len(self.spellings) - 1
        if last < first:
            return value
        texts, labels = (f"${letter}${first}:${letter}${last}" for letter in _SPELLING_COLUMNS)
        test = f'EXACT({texts}&"",{value}&"")*(ISNUMBER({texts})=ISNUMBER({value}))'
        return f"IF({ranges.count(ranges.reads(value))}>0,{value},{_pick(labels, test, value)})"

    def _formulas(self, ranges: TableRanges, cells: dict[str, str]) -> dict[str, str]:
        """The formula of each step that a key needs. ``cells`` has the address of each step."""
        key = ranges.layout.keys[ranges.side]
        given = self.inputs[key.column].cell
        value = cells["value"]
        formulas = {
            "sheet is sound": ranges.is_sound(),
            "value": f'IF({given}="","",{given})',
            "found at": ranges.position(ranges.reads(cells["label"])),
            "weight": "1",
        }
        if isinstance(key, Levels):
            formulas["value"] = (
                f'IF({given}="","",IF(ISLOGICAL({given}),IF({given},"True","False"),{given}))'
            )
            label = self._level_label(key, value, ranges)
        elif isinstance(key, Bands):
            label = f"IF(ISNUMBER({value}),{self._band_label(key, value)},{value})"
        elif isinstance(key, PerUnit):
            label = f"IF(ISNUMBER({value}),{_quoted(key.labels[0])},NA())"
            formulas["weight"] = f'IF({value}="",1,{_distance(key, value)})'
        elif isinstance(key, Places):
            label = value
            formulas["found at"] = self._place(key, ranges)
        else:
            n_below = f"SUMPRODUCT(ISNUMBER({ranges.labels()})*({ranges.labels()}<={value}))"
            label = f"IF(ISNUMBER({value}),SMALL({ranges.labels()},MAX({n_below},1)),NA())"
            formulas |= _next_point(ranges, n_below, cells)
        formulas["label"] = f'IF({value}="",{_quoted(_missing_label(key))},{label})'

        other = "NA()"
        if isinstance(key, Levels | Places):
            test = ranges.reads(_quoted(_other_label(key)))
            has_other = f'AND({value}<>"",{ranges.count(test)}>0)'
            other = f"IF({has_other},{ranges.position(test)},NA())"
        position = cells["found at"]
        formulas["line"] = f"IF({cells['sheet is sound']},IF({position}>1,{position},{other}),NA())"
        return formulas

    def _place(self, key: Places, ranges: TableRanges) -> str:
        """The position of the place that has both coordinates."""
        coordinates = [self.inputs[column].cell for column in key.columns]
        tests = []
        for axis, (coordinate, zoom) in enumerate(zip(coordinates, key.zooms, strict=True)):
            labels = ranges.labels(axis)
            slack = numeral(1 / zoom)
            tests.append(
                f"ISNUMBER({labels})*({labels}>{coordinate}-{slack})*({labels}<{coordinate}+{slack})"
            )
        return f"IF(COUNT({','.join(coordinates)})=2,{ranges.position('*'.join(tests))},NA())"

    def _look_up(self, key: Key) -> RowLookup | None:
        """Where the tariff finds the written risk, or None if it has no line for it."""
        try:
            lookup = holding_warnings(self.risks.find, key)[0]
        except ValueError:
            return None
        return lookup.at(lookup.codes)

    def _results(self, key: Key) -> dict[str, Value]:
        """What each step gives for the written risk."""
        value = self.inputs[key.column].value
        results: dict[str, Value] = dict.fromkeys(_STEPS, math.nan)
        results["sheet is sound"] = True
        results["value"] = "" if value is None else value
        lookup = self._look_up(key)
        if lookup is None:
            return results
        lines = lookup.lines[:, 0].tolist()
        weights = [1.0] if lookup.weights is None else lookup.weights[:, 0].tolist()
        # Positions count from 1, and the heading comes first.
        results["line"] = results["found at"] = lines[0] + 2
        results["weight"] = weights[0]
        results["next line"] = lines[-1] + 2
        results["next weight"] = weights[-1]
        if isinstance(key, Places):
            results["label"] = results["value"]
        else:
            labels = written_labels(key)
            results["label"] = label_value(key, labels[lines[0]])
            results["next label"] = label_value(key, labels[lines[-1]])
        is_other = isinstance(key, Levels | Places) and key.other and lines[0] == len(key.names) - 1
        if is_other and value != key.names[-1]:
            results["label"] = results["value"]
            results["found at"] = 1
        return results

    def add(self, layout: Layout, side: int) -> list[tuple[str, str]]:
        """Add the steps of a key, and give references to each of its lines with its weight."""
        key = layout.keys[side]
        row = _FIRST_ROW + len(self.steps)
        cells = {step: f"{letter}{row}" for step, letter in _STEPS.items()}
        formulas = self._formulas(TableRanges(layout, side), cells)
        results = self._results(key)
        entries = [Entry(shown(layout.table.name)), Entry(shown(", ".join(map(str, key.columns))))]
        for step in _STEPS:
            formula = Formula(formulas[step], results[step]) if step in formulas else None
            entries.append(Entry(formula, "figure", "0.0000" if "weight" in step else "General"))
        self.steps.append(entries)

        references = {step: reference(WORKINGS, cell) for step, cell in cells.items()}
        if isinstance(key, Levels):
            test = f"IFERROR({references['found at']}<{references['line']},FALSE)"
            self.is_other.setdefault(key.column, Formula(test, results["found at"] == 1))
        lines = [(references["line"], references["weight"])]
        if isinstance(key, Points):
            lines.append((references["next line"], references["next weight"]))
        return lines

    def page(self) -> Page:
        """Make the sheet, with the steps, the bands and the spellings side by side."""
        blocks = [
            (("table", "column", *_STEPS), 2, self.steps),
            (_BAND_HEADINGS, 1, self.bands),
            (_SPELLING_HEADINGS, 2, self.spellings),
        ]
        n_rows = 1 + max(len(lines) for _, _, lines in blocks)
        table: list[list[Entry | None]] = [[] for _ in range(n_rows)]
        left = 0
        for names, n_texts, lines in blocks:
            if lines:
                for row, entries in zip(table, [headings(names, n_texts), *lines], strict=False):
                    row += [None] * (left - len(row))
                    row += entries
            left += len(names) + 1
        note = "How the calculator finds the risk's lines. Nothing here needs editing."
        rows: list[Row] = [[Entry(WORKINGS, "title")], [Entry(note, "note")], [], *table]
        widths = [24, 16, 14, 16, 20, 9, 7, 11, 11, 9, 12, 3, 18, 10, 10, 9, 9, 3, 28, 22]
        return Page(
            WORKINGS, rows, widths, (_FIRST_ROW - 1, 0), f"A1:K{_FIRST_ROW + len(self.steps)}"
        )


def _pick(labels: str, test: str, otherwise: str) -> str:
    """The label in the one row of a list that passes a test."""
    position = f"SUMPRODUCT({test}*(ROW({labels})-MIN(ROW({labels}))+1))"
    count = f"SUMPRODUCT({test})"
    return f"IF({count}=0,{otherwise},IF({count}=1,INDEX({labels},{position}),NA()))"


def _next_point(ranges: TableRanges, n_below: str, cells: dict[str, str]) -> dict[str, str]:
    """The steps to the point above a value. On a point or beyond the ends, one counts alone."""
    value = cells["value"]
    low = cells["label"]
    high = cells["next label"]
    is_between = f"AND(ISNUMBER({value}),{value}>{low},{value}<MAX({ranges.labels()}))"
    return {
        "next label": f"IF({is_between},SMALL({ranges.labels()},{n_below}+1),{low})",
        "next line": ranges.position(ranges.reads(high)),
        "next weight": f"IF({high}={low},0,({value}-{low})/({high}-{low}))",
        "weight": f"1-{cells['next weight']}",
    }
