"""Interpreting the cells at the edge of a triangle: times, totals, premiums and notes.

A *label* is a cell that gives an origin or a lag. Its *form* is the way in which it is written,
such as a date, a number or a band like "0-12". An *axis* is a row or column of labels of one form.
A *figure* is a cell that may be meant as an amount.

A *line* is the cells of one row or column of a sheet.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skglz._io.dates import DAY_AND_MONTH, read_days_and_months
from skglz._io.headings import says
from skglz._io.numerals import read_number
from skglz._io.read_cells import Cell, Place, Sheet, address, describe
from skglz._typing import Array
from skglz.reserving._triangle.limits import MAX_LABEL
from skglz.reserving._triangle.periods import BAND, OPEN_BAND, as_calendar, as_numbers, try_times
from skglz.reserving._triangle.relative_labels import periods_back, read_relative_lags

#: Rows and columns that are worked out from a triangle, or that comment on it. The words of the
#: second group may also follow a label, as in "2022 to date", and then do not count.
DERIVED = re.compile(
    r"\b((sub|grand ?)?tota(l|ls|le|al|ux)|sum(me|ma)?|somme|gesamt\w*|итого|factors?|[lc]df|"
    r"ratios?|average|avg|mean)\b|Σ|合計|合计|"
    r"^(?!\S*\d\S* ).*\b(all|ult(imates?)?|latest|ibnr|reserves?|outstanding|diagonal|to date|"
    r"current estimate|liability recogni[sz]ed|provisions?|"
    r"selected|check|notes?|comments?|remarks?|source)\b",
    re.I,
)
#: The heading of a premium or an exposure, in several languages, and abbreviations such as GWP.
PREMIUM = re.compile(r"prem|pr(ä|ae)mie|\bprim[ea]s?\b|exposure|beitr(ag|äge)|\b[gn]?[ew]p\b", re.I)
#: A row that holds several origins, as "2019 & prior" does.
PRIOR = re.compile(
    r"\b(prior|earlier|before|older|previous|pre|vorjahre?|früher|antérieure?s?)(\b|(?=\d))|^[<≤]",
    re.I,
)
#: Words that show a heading or a label to be about origins.
ORIGIN_WORD = re.compile(r"origin|accident|underwriting|occurrence|\b(ay|uwy?|uy)\b", re.I)
#: Words that show a heading or a label to be about lags.
LAG_WORD = re.compile(r"\b(lag|dev|age\b|delay|maturity|dy\b|later\b)", re.I)

#: The form of a year, a quarter, a month or a date.
CALENDAR = "calendar"
#: The form of a plain number, such as 12.
NUMBER = "number"
#: The form of a band, such as "0-12".
BANDS = "bands"
#: The form of a last band without an upper end, such as "120+".
OPEN = "open"

#: What R, pandas, SAS and databases write in an empty cell.
_EMPTY = {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", ".", "\\n"}
#: Such as "£000", and the name that pandas makes up for an empty header.
_NO_FIGURE = re.compile(r"^\D*000\D*$|^unnamed", re.I)
#: Four letters in a row make a word. Fewer may be a currency or a unit beside an amount.
_WORD = re.compile(r"[^\W\d]{4}")
#: The mark of a footnote at the end of a label, such as "*" or "(a)".
_FOOTNOTE = re.compile(r"(?<=.) ?([*†‡¹²³⁴⁵]+|[(\[][a-z\d][)\]])$")
#: A quarter, a half or a month, without its year.
_PART_OF_YEAR = re.compile(
    r"q[1-4]|h[12]|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*", re.I
)
#: No lags or numbered origins are further apart; amounts mostly are.
_WIDEST_STEP = 24
#: Lags such as "N+1" are looked for in this many rows and columns, from the first.
_LINES_SEARCHED = 250
_MONTHS_IN_YEAR = 12
#: Years above their quarters or months are looked for in this many rows, from the first.
_ROWS_SEARCHED_FOR_YEARS = 50
#: A smaller whole number is a lag or a numbered origin, and this or a larger one may be a year.
_FIRST_YEAR = 1700
#: Rough numbers are clipped to this size, so that arithmetic on them does not overflow.
_MAX_ROUGH_NUMBER = 1e150
#: A whole number, perhaps with zero decimals. A format for amounts may have been put on the years
#: too, so "2,021.00" counts.
_WHOLE_NUMBER = re.compile(r"(-?\d+|1[,. ']9\d\d|2[,. ']0\d\d)([.,]0{1,2})?", re.ASCII)
#: A quick test for text that may be a lag relative to its origin, such as "N+1" or "a year later".
_MAY_BE_RELATIVE = re.compile(r"\+ ?\d|later|after|\bon\b|same|end", re.I)


def holds(sheet: Sheet, place: Place) -> str:
    """Say what a cell holds, for a message, as in "B7 holds 'n/k'"."""
    return f"{address(*place)} holds {describe(sheet.cells[place])}"


def rough_numbers(cells: Array, decimal: str = ".") -> Array:
    """The numbers among some cells, and 0 for all else: enough to see the shape of a table."""

    def number(cell: Cell) -> float:
        if isinstance(cell, str):
            return read_number(cell, decimal) or 0.0
        return float(cell) if isinstance(cell, int | float) else 0.0

    return np.vectorize(number, otypes=[float])(cells).clip(-_MAX_ROUGH_NUMBER, _MAX_ROUGH_NUMBER)


def is_empty(cell: Cell) -> bool:
    """Whether a cell holds nothing, or a word for that."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _EMPTY)


def is_figure(cell: Cell) -> bool:
    """Whether a cell may be meant as an amount, and is no mere word or unit."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(re.search(r"\d", cell)) and not (says(cell, _WORD) or says(cell, _NO_FIGURE))


def label_of(cell: Cell) -> Cell:
    """Clean a cell for use as a label: drop a footnote's mark, and make a whole number an int."""
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if not isinstance(cell, str) or len(cell) > MAX_LABEL:
        return cell
    text = _FOOTNOTE.sub("", " ".join(cell.split())).lstrip("'")
    whole = _WHOLE_NUMBER.fullmatch(text)
    if whole:
        return int(re.sub(r"[,. ']", "", whole[1]))
    return text.replace(",", ".") if re.fullmatch(r"\d+,\d\d?", text) else text


@lru_cache(maxsize=16_384)
def form_of(cell: Cell) -> str | None:
    """Return the form in which a cell gives a time, or None if it is no label.

    A number with words has a form for those words: "12 months" and "24 months" share one, which
    differs from that of "Year 1".
    """
    label = label_of(cell)
    if isinstance(label, dt.date):
        return CALENDAR
    if isinstance(label, float) or (isinstance(label, int) and label < _FIRST_YEAR):
        return NUMBER if 0 <= label < _FIRST_YEAR else None
    if isinstance(label, int):
        return CALENDAR if as_calendar([label]) else None
    if not isinstance(label, str) or len(label) > MAX_LABEL or not re.search(r"\d", label):
        return None
    if any(says(label, words) for words in (DERIVED, PREMIUM, PRIOR, _NO_FIGURE)):
        return None
    if re.fullmatch(r"[-\d]+\.\d+", label):
        return NUMBER
    if DAY_AND_MONTH.fullmatch(label) or as_calendar([label, label]):
        return CALENDAR
    for form, pattern in ((BANDS, BAND), (OPEN, OPEN_BAND)):
        if pattern.fullmatch(label.lower()):
            return form
    words = re.sub(r"[\d. ]|s$", "", label.lower())
    return f"{NUMBER}{words}" if as_numbers([label]) else None


def typical_step(cells: Sequence[Cell]) -> float | None:
    """Return the distance between at least half of all neighbouring labels, or None.

    The distance between calendar labels is in months.
    """
    labels = [label_of(cell) for cell in cells if form_of(cell) != OPEN]
    times = as_calendar(labels) or as_numbers(labels)
    if times is None:
        return None
    steps = np.diff(np.unique(times.values)).round(2)
    if len(steps) == 0:
        return None
    sizes, counts = np.unique(steps, return_counts=True)
    if 2 * counts.max() < len(steps):
        return None
    return float(sizes[counts.argmax()])


def ranks(labels: Sequence[Cell]) -> Array:
    """Rank labels in time, from 0 for the first to 1 for the last. If unreadable, all are 0."""
    cleaned = list(map(label_of, labels))
    # The name of the place is only for errors, which are suppressed here.
    texts = {label: "A label" for label in cleaned if isinstance(label, str)}
    for dayfirst in (True, False):  # Evenly spaced dates are in the same order either way.
        with suppress(ValueError):
            dates = read_days_and_months(texts, dayfirst)
            with_dates = [dates.get(str(label), label) for label in cleaned]
            times = as_calendar(with_dates) or try_times(cleaned, "lag")
            if times:
                return times.values.argsort().argsort() / (len(labels) - 1)
    return np.zeros(len(labels))


class LabelsInLine(NamedTuple):
    """The labels of an axis within a row or column: their common form, and their positions."""

    form: str
    positions: list[int]


def continues_axis(cell_form: str | None, axis_form: str) -> bool:
    """Whether a label of one form belongs to an axis. An open band may end any axis but dates."""
    return cell_form == axis_form or (cell_form == OPEN and axis_form != CALENDAR)


def axis_in(line: Sequence[Cell] | Array) -> LabelsInLine | None:
    """Find the labels of the commonest form in a row or column, or None if they make no axis."""
    forms = [form_of(cell) for cell in line]
    candidates = [form for form in dict.fromkeys(forms) if form is not None and form != OPEN]
    if not candidates:
        return None
    axis_form = max(candidates, key=forms.count)
    positions = [index for index, form in enumerate(forms) if continues_axis(form, axis_form)]
    labels = [line[index] for index in positions]
    if len(set(labels)) < 2:
        return None
    # Bare numbers may as well be amounts. Labels differ from those by their small, even steps.
    if axis_form == NUMBER or all(isinstance(label_of(label), int) for label in labels):
        step = typical_step(labels)
        is_uneven = len(labels) > 2 and not step
        if is_uneven or (step or 0) > _WIDEST_STEP:
            return None
    return LabelsInLine(axis_form, positions)


def join_years(cells: Array) -> None:
    """Where a row of years stands above their quarters or months, write both into the lower row.

    ``cells`` is changed in place, and the years are cleared from the upper row. A single year is
    not joined.
    """
    for upper, lower in zip(cells[:_ROWS_SEARCHED_FOR_YEARS], cells[1:], strict=False):
        columns = [
            column
            for column, cell in enumerate(lower)
            if isinstance(cell, str) and _PART_OF_YEAR.fullmatch(cell)
        ]
        years = {column: label_of(upper[column]) for column in columns if upper[column] is not None}
        are_years = all(
            isinstance(year, int) and form_of(year) == CALENDAR for year in years.values()
        )
        if are_years and len(set(years.values())) > 1 and columns[0] in years:
            # A year is often written only above its first quarter or month.
            year = years[columns[0]]
            for column in columns:
                year = years.get(column, year)
                upper[column] = None
                lower[column] = f"{year} {lower[column]}"


def _heads_origins(cells: Array, row: int, column: int) -> bool:
    """Whether a cell stands over dates, or over the first column that holds anything."""
    below = cells[row + 1 : row + _LINES_SEARCHED]
    axis = axis_in(below[:, column])
    if axis and axis.form == CALENDAR:
        # Amounts such as 2000, 2010 pass for years, but lie further apart than origins do.
        months = typical_step(list(below[axis.positions, column]))
        if months is None or months <= _MONTHS_IN_YEAR:
            return True
    return all(cell is None for cell in below[:, :column].flat)


def respell_relative_lags(cells: Array) -> None:
    """Where a row holds lags such as "N, N+1" or "Same year, 1, 2", write them all in one form.

    ``cells`` is changed in place.
    """
    for row, line in enumerate(cells[:_LINES_SEARCHED]):
        if not any(says(cell, _MAY_BE_RELATIVE) for cell in line[:_LINES_SEARCHED]):
            continue
        labels = {
            column: str(label_of(cell))[:MAX_LABEL]
            for column, cell in enumerate(line)
            if cell is not None
        }
        relative = read_relative_lags(labels.values())
        if relative is None:
            continue
        spellings = {
            column: relative.spellings[text]
            for column, text in labels.items()
            if text in relative.spellings
        }
        # A doubtful label is either the first lag or the header of the origins. In a long table
        # the label repeats, and only its first place can be a header.
        doubtful = [column for column in spellings if labels[column] == relative.doubtful]
        if doubtful and _heads_origins(cells, row, doubtful[0]):
            del spellings[doubtful[0]]
        for column, spelling in spellings.items():
            if spelling != labels[column]:
                line[column] = spelling


def respell_current_origin(cells: Array) -> None:
    """Where a row holds origins such as "N-2, N-1, N", write the last in their form, as "N-0".

    ``cells`` is changed in place.
    """
    for line in cells[:_LINES_SEARCHED]:
        earlier = next((cell for cell in line[:_LINES_SEARCHED] if periods_back(cell)), None)
        if earlier is None:
            continue
        for column, cell in enumerate(line):
            if periods_back(cell) == 0:
                line[column] = re.sub(r"\d+", "0", earlier)
