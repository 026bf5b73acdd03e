"""Reading the labels of origins and lags as points in time."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglz._data._values import plain_level
from skglz._io.dates import both_readings, full_year
from skglz._messages import first_few
from skglz._typing import Array
from skglz.reserving._triangle.limits import MAX_LABEL, MAX_PERIODS
from skglz.reserving._triangle.relative_labels import periods_back, read_relative_lags

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR, _NAME = r"(?P<year>(?:18|19|20|21)\d\d)", rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_SHORT_YEAR = r"'?(?P<year>\d\d)"
#: The years of dates and periods, within those that every version of pandas can hold.
YEARS = 1700, 2200
#: The day from which Excel counts, and the numbers of its dates from 1955 to 2099.
_EXCEL_EPOCH, _EXCEL_DATES = pd.Timestamp("1899-12-30"), range(20_090, 73_051)
#: Ways to write a part of a year, with the months in such a part.
_PARTS = [
    (rf"{_YEAR}[ /._-]*q(?P<part>[1-4])", 3),
    (rf"q(?P<part>[1-4])[ /._-]*{_YEAR}", 3),
    (rf"(?P<part>[1-4])q[ /._-]*{_YEAR}", 3),
    (rf"{_YEAR}(?P<part>[1-4])", 3),
    (rf"{_YEAR}[ /._-]*[hs](?P<part>[12])", 6),
    (rf"[hs](?P<part>[12])[ /._-]*{_YEAR}", 6),
    (rf"(?P<part>[12])h[ /._-]*{_YEAR}", 6),
    (rf"{_YEAR}[m/_-](?P<part>0?[1-9]|1[0-2])", 1),
    (rf"{_YEAR}(?P<part>0[1-9]|1[0-2])", 1),
    (rf"(?P<part>0?[1-9]|1[0-2])[/-]{_YEAR}", 1),
    (rf"{_NAME}[ /-]*{_YEAR}", 1),
    (rf"{_YEAR}[ /-]*{_NAME}", 1),
    (rf"(?:[a-z]+[ _]*)?{_YEAR}", 12),
    (rf"{_NAME}[ /-]*{_SHORT_YEAR}", 1),
    (rf"{_SHORT_YEAR}[ /-]*{_NAME}", 1),
    (rf"q(?P<part>[1-4])[ /._'-]+{_SHORT_YEAR}", 3),
    (rf"(?P<part>[1-4])q[ /._-]*{_SHORT_YEAR}", 3),
    (rf"{_SHORT_YEAR}[ /._-]*q(?P<part>[1-4])", 3),
    (rf"(?P<part>[12])h[ /._-]*{_SHORT_YEAR}", 6),
    (rf"h(?P<part>[12])[ /._'-]+{_SHORT_YEAR}", 6),
]
#: Lags such as "0-12" or "13 to 24 months", and a last one such as "48+".
BAND = re.compile(r"([a-z ]*?) *(\d+) *(?:[-\u2013]|to) *(\d+) *([a-z]*)")
OPEN_BAND = re.compile(r"(?:> *|[a-z ]*?(?=\d+ *[a-z]* *\+))(\d+)[a-z +]*")
_DATES = [
    rf"{_YEAR}([/.-]?)(0[1-9]|1[0-2])\2[0-3]\d([ t][\d:.]+z?)?",
    rf"{_YEAR}([/.-])\d\d?\2\d\d?",
    rf"\d\d?[ -]*{_NAME}[ -]*{_YEAR}",
    rf"{_NAME} \d\d?,? {_YEAR}",
]


class Times(NamedTuple):
    """Labels as numbers: months since the year 0, days, or plain numbers, as ``unit`` says.

    A month is the first of a period of ``span`` months. Dates have no span of their own: it is 0,
    or -1 if each is the last day of its month, and so ends a period.
    """

    values: Array
    unit: str = "number"
    span: int = 0


def _text(label: Any) -> str:
    """The label in lower case; empty, and so unreadable, if it cannot be a point in time."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[D]").item()  # an integer if it is out of range
        return _text(label) if isinstance(label, dt.date) else ""
    if isinstance(label, dt.date | pd.Period) and not YEARS[0] <= label.year <= YEARS[1]:
        return ""
    plain = plain_level(label)
    if isinstance(plain, int) and abs(plain) >= 10**MAX_LABEL:
        return ""
    text = str(plain).strip().lower()
    return text if len(text) <= MAX_LABEL and "".join(text.split()).isprintable() else ""


def _quoted(labels: Sequence[Any], most: int = 5) -> str:
    """The first few labels for a message, cut short if need be."""

    def short(label: Any) -> Any:
        if isinstance(label, int) and not _text(label):
            return f"a number of over {MAX_LABEL} digits"
        if isinstance(label, dt.date | np.datetime64 | pd.Period):
            return str(label)
        return label if len(repr(label)) <= MAX_LABEL else f"{str(label)[:30]}..."

    return first_few(map(short, labels), most)


def _period(label: Any) -> tuple[int, int] | None:
    """The first month and the length of a year, half-year, quarter or month."""
    if isinstance(label, pd.Period):
        first, last = (12 * t.year + t.month - 1 for t in (label.start_time, label.end_time))
        return (first, last - first + 1) if (label.end_time - label.start_time).days > 26 else None
    text = _text(label)
    for pattern, span in _PARTS:
        if match := re.fullmatch(pattern, text):
            found = match.groupdict()
            part = (
                _MONTHS.index(found["name"]) if "name" in found else int(found.get("part", 1)) - 1
            )
            return 12 * full_year(found["year"]) + span * part, span
    return None


def read_date(label: Any) -> pd.Timestamp | None:
    """A date, or text that can be only one, as its own clock shows it."""
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, dt.date | np.datetime64):
        return pd.Timestamp(label).tz_localize(None)
    if any(re.fullmatch(pattern, _text(label)) for pattern in _DATES):
        digits = re.match(r"(\d{4})[/.-]?(\d\d?)[/.-]?(\d\d?)", _text(label))
        try:  # left to itself, pandas reads 2020-13-01 as a day in January
            return pd.Timestamp(dt.date(*map(int, digits.groups())) if digits else _text(label))
        except ValueError:
            return None
    if match := re.fullmatch(rf"(?P<day>\d\d?)[ -]*{_NAME}[ -]*{_SHORT_YEAR}", _text(label)):
        return read_date(f"{match['day']} {match['name']} {full_year(match['year'])}")
    return None


def _excel_date(label: Any) -> pd.Timestamp | None:
    """The date of one of Excel's numbers, if it begins or ends a month; others may be anything."""
    match = re.fullmatch(r"(\d{5})(\.0*)?", _text(label))
    if not match or int(match[1]) not in _EXCEL_DATES:
        return None
    date = _EXCEL_EPOCH + pd.Timedelta(days=int(match[1]))
    return date if date.is_month_start or date.is_month_end else None


def _each(read: Any, labels: Sequence[Any]) -> list[Any]:
    """What ``read`` makes of each label; nothing unless it can read them all."""
    out = []
    for label in labels:
        if (found := read(label)) is None:
            return []
        out.append(found)
    return out


def _split_year(label: Any) -> int | None:
    """The first month of the first year of "2019/20", "FY2019/20" or "FY19/20"."""
    first = rf"(?:[a-z]+[ _]*)?{_YEAR}|[a-z]*y[ _]*(\d\d)"
    match = re.fullmatch(rf"(?:{first}) ?[/\u2013-] ?(\d\d|\d{{4}})", _text(label))
    year = full_year(match[1] or match[2]) if match else 0
    return 12 * year if match and (int(match[3]) - year) % 100 == 1 else None


def as_calendar(labels: Sequence[Any]) -> Times | None:
    """The labels as periods or dates, if they all are."""
    if not all(map(_text, labels)):
        return None
    if len(labels) > 1 and (years := _each(_split_year, labels)):
        return Times(np.array(years, dtype=float), "month", 12)
    periods = _each(_period, labels)
    if len({span for _, span in periods}) == 1:
        return Times(np.array([first for first, _ in periods], dtype=float), "month", periods[0][1])
    if not (dates := _each(read_date, labels) or _each(_excel_date, labels)):
        return None
    months = np.array([12 * date.year + date.month - 1 for date in dates], dtype=float)
    days = np.array([date.toordinal() for date in dates], dtype=float)
    if len(set(months)) < len(set(days)):
        return Times(days, "day")
    return Times(months, "month", -all(date.is_month_end for date in dates))


def as_numbers(labels: Sequence[Any]) -> Times | None:
    """The labels as numbers, if they all are, or all have the same words around one."""
    values: list[float | str] = []
    words = set()
    for label in map(plain_level, labels):
        if not _text(label):
            return None
        if isinstance(label, int | float) and not isinstance(label, bool) and abs(label) < np.inf:
            values.append(label)
        elif match := re.fullmatch(r"(\D*?) *((?<!\w)-?\d+\.?\d*|\d+) *(\D*)", _text(label)):
            values.append(match[2])
            words.add((match[1], match[3].removesuffix("s")))
        else:
            return None
    return Times(np.array(values, dtype=float)) if len(words) < 2 else None


def _as_bands(labels: Sequence[Any]) -> Times | None:
    """Lags such as "0-12" as their ends. A last one such as "48+" is one step after the others."""
    opened = [OPEN_BAND.fullmatch(_text(label)) for label in labels]
    closed = [label for label, match in zip(labels, opened, strict=True) if not match]
    if bands := _each(lambda label: BAND.fullmatch(_text(label)), closed):
        starts, ends = (np.array([band[k] for band in bands], dtype=float) for k in (2, 3))
        if (ends <= starts).any() or starts.min() > 1:  # "12-24" first heads development factors
            return None
        ends += starts.min() == 0 and np.isin(starts, ends + 1).any()  # 0-11, 12-23
    elif closed and any(opened) and (numbers := as_numbers(closed)):
        ends = numbers.values
    else:
        return None
    values = np.empty(len(labels))
    values[[not match for match in opened]] = ends
    if starts_of_open := {float(match[1]) for match in opened if match}:
        before, last = np.append(0.0, np.unique(ends))[-2:]
        if len(starts_of_open) > 1 or not last <= min(starts_of_open) <= 2 * last - before:
            return None
        values[[bool(match) for match in opened]] = 2 * last - before
    return Times(values)


def _as_relative(labels: Sequence[Any]) -> Times | None:
    """Lags such as "N, N+1" or "At end of year, One year later" as the periods since the origin."""
    texts = [_text(label) for label in labels]
    found = read_relative_lags(texts)
    if found is None or not found.spellings.keys() >= set(texts):
        return None
    return as_numbers([found.spellings[text] for text in texts])


def _as_counted_back(labels: Sequence[Any]) -> Times | None:
    """Origins such as "N-2, N-1, N" as the numbers -2, -1, 0."""
    counts = _each(periods_back, [_text(label) for label in labels])
    return Times(-np.array(counts, dtype=float)) if counts else None


def try_times(labels: Sequence[Any], axis: str) -> Times | None:
    """Origins as periods, dates or numbers, and lags as numbers or bands."""
    if axis == "origin":
        return as_calendar(labels) or _as_counted_back(labels) or as_numbers(labels)
    return _as_bands(labels) or as_numbers(labels) or _as_relative(labels)


def read_times(labels: Sequence[Any], axis: str) -> Times:
    """``try_times``, or an error that says what is wrong with the labels."""
    if (times := try_times(labels, axis)) is not None:
        return times
    dates = [x for x in labels if re.match(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}", _text(x))]
    if dates:
        raise ValueError(
            f"The {axis} labels {_quoted(dates, 3)} are ambiguous: as text, the day or the month "
            "may come first. Convert them with pandas.to_datetime(..., dayfirst=True) or format=: "
            f"{both_readings(map(_text, dates))}"
        )
    if axis == "origin" and _as_relative(labels):
        raise ValueError(
            f"The origin labels {_quoted(labels, 3)} are those of lags. Transpose the table, so "
            "that the origins run down."
        )
    odd = [x for x in labels if try_times([x], axis) is None]
    forms = "numbers, such as 0, 1, 2 or 12, 24, 36"
    if axis == "origin":
        forms = "numbers, years, dates, periods, or text such as '2020Q1' or '2020-03'"
    if not all(map(_text, labels)):
        forms += f" (in the years {YEARS[0]} to {YEARS[1]}, and {MAX_LABEL} printable characters)"
    raise ValueError(
        f"The {axis} labels {_quoted(odd or labels)} cannot be put in order of time. Use "
        f"{forms}, all in one form, and remove totals, titles and any other rows or columns."
    )


def spacing(values: Array, labels: pd.Index) -> tuple[Array, float]:
    """Sorted values as whole steps from the first, and the step; ranks and NaN if there is none."""
    least = np.diff(values).min(initial=np.inf)
    if np.isinf(least):
        return np.zeros(len(values), dtype=int), np.nan
    distance = values - values[0]
    for parts in (1, 2, 3, 4):
        step = distance[-1] / np.round(distance[-1] * parts / max(least, 1e-100 * distance[-1]))
        if np.abs(distance / step - np.round(distance / step)).max() < 0.02:
            if distance[-1] > MAX_PERIODS * step:
                k = int(np.argmax(np.diff(values)))
                raise ValueError(
                    f"The {labels.name}s span {distance[-1] / step:,.0f} periods, and the limit is "
                    f"{MAX_PERIODS:,}. The widest gap is from {labels[k]} to {labels[k + 1]}: "
                    "check these labels, and write all in one form."
                )
            return np.round(distance / step).astype(int), float(step)
    return np.arange(len(values)), np.nan


def _crosses_2000(values: Array) -> bool:
    """Whether sorted numbers lie much closer together if 00 is taken to follow 99."""
    # Years alone, with a digit for the quarter, and with two for the month.
    for scale, parts in ((1, range(1)), (10, range(1, 5)), (100, range(1, 13))):
        years = values // scale
        if np.isin(values % scale, parts).all() and 0 <= years[0] <= years[-1] < 100:
            return bool(np.diff(years).max() >= 3 * (years[0] + 100 - years[-1]))
    return False


def check_origins(labels: Sequence[Any], times: Times) -> None:
    """Refuse numbers that are short for points in time, and whose order or distances mislead."""
    values = np.unique(times.values)
    if times.unit != "number" or len(values) < 2:
        return
    if _crosses_2000(values):
        raise ValueError(
            f"The origin labels {_quoted(labels, 8)} look like years of two digits on both sides "
            "of 2000, which would be put in the wrong order. Write the years in full, such as "
            "1999 and 2000."
        )
    dotted = (re.fullmatch(rf"\D*{_YEAR}\.(0?[1-9]|1[0-2])\D*", _text(x)) for x in labels)
    if all(dotted) and not np.allclose(np.diff(values), values[1] - values[0], 1e-3):
        raise ValueError(
            f"The origin labels {_quoted(labels, 8)} look like a year and its quarter, half or "
            "month, but would be read as decimal numbers. Write them as '2020Q3', '2020H2' or "
            "'2020-03'."
        )


def as_index(labels: Sequence[Any], name: str) -> pd.Index:
    """Labels in the types that a stored model can hold."""

    def plain(label: Any) -> Any:
        if isinstance(label, dt.date | np.datetime64):
            return pd.Timestamp(label)
        return label if isinstance(label, pd.Period) else plain_level(label)

    return pd.Index([plain(label) for label in labels], name=name)


def comparable(label: Any, times: Times, axis: str) -> float | None:
    """A label on the scale of these times, if it is of their kind."""
    new = try_times([label], axis)
    if new is None or new.unit != times.unit:
        return None
    return new.values[0] if new.span == times.span or min(new.span, times.span) <= 0 else None


def locate(labels: Sequence[Any], levels: pd.Index, axis: str) -> Array:
    """Each label's position among the levels, however it is written; -1 if it is not there."""
    known = {plain_level(level): k for k, level in enumerate(levels)}
    out = np.array([known.get(plain_level(label), -1) for label in labels], dtype=int)
    if (out < 0).any():
        own = read_times(list(levels), axis)
        for k in np.flatnonzero(out < 0).tolist():
            if (time := comparable(labels[k], own, axis)) is not None:
                out[k] = next(iter(np.flatnonzero(np.isclose(own.values, time, 1e-12))), -1)
    return out
