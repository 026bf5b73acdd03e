"""What the cells at the edge of a table say: a point in time, a total, a premium."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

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
PREMIUM = re.compile(r"prem|pr(ä|ae)mie|\bprim[ea]s?\b|exposure|beitr(ag|äge)|\b[gn]?[ew]p\b", re.I)
#: A row that holds several origins, as "2019 & prior" does.
PRIOR = re.compile(
    r"\b(prior|earlier|before|older|previous|pre|vorjahre?|früher|antérieure?s?)(\b|(?=\d))|^[<≤]",
    re.I,
)
ORIGIN_WORD = re.compile(r"origin|accident|underwriting|occurrence|\b(ay|uwy?|uy)\b", re.I)
LAG_WORD = re.compile(r"\b(lag|dev|age\b|delay|maturity|dy\b|later\b)", re.I)
CALENDAR, NUMBER, BANDS, OPEN = "calendar", "number", "bands", "open"

#: What R, pandas, SAS and databases write in an empty cell.
_EMPTY = {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", ".", "\\n"}
#: Such as "£000", and the name that pandas makes up for an empty header.
_NO_FIGURE = re.compile(r"^\D*000\D*$|^unnamed", re.I)
_WORD = re.compile(r"[^\W\d]{4}")
_FOOTNOTE = re.compile(r"(?<=.) ?([*†‡¹²³⁴⁵]+|[(\[][a-z\d][)\]])$")
_PART_OF_YEAR = re.compile(
    r"q[1-4]|h[12]|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*", re.I
)
#: No lags or numbered origins are further apart; amounts mostly are.
_WIDEST_STEP = 24
#: Lags such as "N+1" are looked for in this many rows and columns, from the first.
_LINES_SEARCHED = 250
_MONTHS_IN_YEAR = 12
_MAY_BE_RELATIVE = re.compile(r"\+ ?\d|later|after|\bon\b|same|end", re.I)


def holds(sheet: Sheet, place: Place) -> str:
    """Such as "B7 holds 'n/k'"."""
    return f"{address(*place)} holds {describe(sheet.cells[place])}"


def rough_numbers(cells: Array, decimal: str = ".") -> Array:
    """The numbers among some cells, and 0 for all else: enough to see the shape of a table."""

    def number(cell: Cell) -> float:
        if isinstance(cell, str):
            return read_number(cell, decimal) or 0.0
        return float(cell) if isinstance(cell, int | float) else 0.0

    return np.vectorize(number, otypes=[float])(cells).clip(-1e150, 1e150)


def is_empty(cell: Cell) -> bool:
    """Whether a cell holds nothing, or a word for that."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _EMPTY)


def is_figure(cell: Cell) -> bool:
    """Whether a cell may be meant as an amount, and is no mere word or unit."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(re.search(r"\d", cell)) and not (says(cell, _WORD) or says(cell, _NO_FIGURE))


def label_of(cell: Cell) -> Cell:
    """The cell without the mark of a footnote, and as a number if it is a whole one."""
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if not isinstance(cell, str) or len(cell) > MAX_LABEL:
        return cell
    text = _FOOTNOTE.sub("", " ".join(cell.split())).lstrip("'")
    # A format for amounts may have been put on the years too.
    if whole := re.fullmatch(r"(-?\d+|1[,. ']9\d\d|2[,. ']0\d\d)([.,]0{1,2})?", text, re.ASCII):
        return int(re.sub(r"[,. ']", "", whole[1]))
    return text.replace(",", ".") if re.fullmatch(r"\d+,\d\d?", text) else text


@lru_cache(maxsize=16_384)
def form_of(cell: Cell) -> str | None:
    """The way in which a cell gives a time, which the labels of one axis share; None if in none."""
    label = label_of(cell)
    if isinstance(label, dt.date):
        return CALENDAR
    if isinstance(label, float) or (isinstance(label, int) and label < 1700):
        return NUMBER if 0 <= label < 1700 else None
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
    """The distance between the labels that at least half of all neighbours keep, if any."""
    labels = [label_of(cell) for cell in cells if form_of(cell) != OPEN]
    times = as_calendar(labels) or as_numbers(labels)
    if times is None or len(steps := np.diff(np.unique(times.values)).round(2)) == 0:
        return None
    sizes, counts = np.unique(steps, return_counts=True)
    return float(sizes[counts.argmax()]) if 2 * counts.max() >= len(steps) else None


def ranks(labels: Sequence[Cell]) -> Array:
    """Where each label lies between the first and the last in time, from 0 to 1."""
    plain = list(map(label_of, labels))
    texts = {x: "A label" for x in plain if isinstance(x, str)}
    for dayfirst in (True, False):  # Evenly spaced dates are in the same order either way.
        with suppress(ValueError):
            dates = read_days_and_months(texts, dayfirst)
            times = as_calendar([dates.get(str(x), x) for x in plain]) or try_times(plain, "lag")
            if times:
                return times.values.argsort().argsort() / (len(labels) - 1)
    return np.zeros(len(labels))


def axis_in(line: Sequence[Cell] | Array) -> tuple[str, list[int]] | None:
    """The form and the positions of the labels in a row or column, unless they are amounts."""
    forms = [form_of(cell) for cell in line]
    kinds = [form for form in dict.fromkeys(forms) if form not in (None, OPEN)]
    if not kinds or (form := max(kinds, key=forms.count)) is None:
        return None
    where = [k for k, x in enumerate(forms) if x == form or (x == OPEN and form != CALENDAR)]
    labels = [line[k] for k in where]
    bare = form == NUMBER or all(isinstance(label_of(x), int) for x in labels)
    if len(set(labels)) < 2 or (bare and len(where) > 2 and not typical_step(labels)):
        return None
    return None if bare and (typical_step(labels) or 0) > _WIDEST_STEP else (form, where)


def join_years(cells: Array) -> None:
    """Where a row of years stands above their quarters or months, write both into the lower row."""
    for years, parts in zip(cells[:50], cells[1:], strict=False):
        where = [
            k for k, x in enumerate(parts) if isinstance(x, str) and _PART_OF_YEAR.fullmatch(x)
        ]
        given = {k: label_of(years[k]) for k in where if years[k] is not None}
        dated = all(isinstance(x, int) and form_of(x) == CALENDAR for x in given.values())
        if dated and len(set(given.values())) > 1 and where[0] in given:
            year = given[where[0]]
            for k in where:
                year = given.get(k, year)
                years[k], parts[k] = None, f"{year} {parts[k]}"


def _heads_origins(cells: Array, row: int, column: int) -> bool:
    """Whether a cell stands over dates, or over the first column that holds anything."""
    below = cells[row + 1 : row + _LINES_SEARCHED]
    axis = axis_in(below[:, column])
    if axis and axis[0] == CALENDAR:
        # Amounts such as 2000, 2010 pass for years, but lie further apart than origins do.
        months = typical_step(list(below[axis[1], column]))
        if months is None or months <= _MONTHS_IN_YEAR:
            return True
    return all(cell is None for cell in below[:, :column].flat)


def respell_relative_lags(cells: Array) -> None:
    """Where a row holds lags such as "N, N+1" or "Same year, 1, 2", write them all in one form."""
    for row, line in enumerate(cells[:_LINES_SEARCHED]):
        if not any(says(cell, _MAY_BE_RELATIVE) for cell in line[:_LINES_SEARCHED]):
            continue
        labels = {k: str(label_of(x))[:MAX_LABEL] for k, x in enumerate(line) if x is not None}
        found = read_relative_lags(labels.values())
        if found is None:
            continue
        lags = {k: found.spellings[text] for k, text in labels.items() if text in found.spellings}
        # In a long table the label repeats, and only its first place can be a header.
        for k in [k for k in lags if labels[k] == found.doubtful][:1]:
            if _heads_origins(cells, row, k):
                del lags[k]
        for k, spelling in lags.items():
            if spelling != labels[k]:
                line[k] = spelling


def respell_current_origin(cells: Array) -> None:
    """Where a row holds origins such as "N-2, N-1, N", write the last in their form, as "N-0"."""
    for line in cells[:_LINES_SEARCHED]:
        earlier = next((cell for cell in line[:_LINES_SEARCHED] if periods_back(cell)), None)
        if earlier is None:
            continue
        for k, cell in enumerate(line):
            if periods_back(cell) == 0:
                line[k] = re.sub(r"\d+", "0", earlier)
