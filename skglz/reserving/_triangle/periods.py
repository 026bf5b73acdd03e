"""Reading the labels of origins and lags (development periods) as points in time.

An origin may be a year, a quarter, a month, a date or a plain number, written in many ways. A lag
may be a number, a band such as "0-12", or words such as "One year later". `read_times` turns the
labels of one axis into numbers that can be sorted and subtracted. Each function that tries one form
returns None unless all the labels have that form. The argument ``axis`` is "origin" or "lag".
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from skglz._data._values import plain_level
from skglz._io.dates import both_readings, full_year
from skglz._messages import first_few
from skglz._typing import Array
from skglz.reserving._triangle.limits import MAX_LABEL, MAX_PERIODS
from skglz.reserving._triangle.relative_labels import periods_back, read_relative_lags

Parsed = TypeVar("Parsed")

#: The first year of dates and periods. Every version of pandas can hold those from here on.
MIN_YEAR = 1700
#: The last year of dates and periods. Every version of pandas can hold those up to here.
MAX_YEAR = 2200
#: The ``span`` of `Times` whose labels are each the last day of a month, and so end their periods.
MONTH_ENDS = -1

#: The day from which Excel counts its dates.
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
#: The numbers that may be read as Excel's dates: those from 1955 to 2099.
_EXCEL_DATES = range(20_090, 73_051)
#: A pandas period is a month or longer if it ends more than this many days after it starts.
_MAX_DAYS_BELOW_MONTH = 26
#: A message shows this many characters of a label that is too long.
_SHOWN_OF_LONG_LABEL = 30
#: A period is sought as the smallest distance between two labels, divided by each of these in turn.
#: So the lags 0, 6, 15 have a period of 3.
_STEP_DIVISORS = (1, 2, 3, 4)
#: A label may be this share of a period away from a whole number of periods, as with 0.33 for 1/3.
_STEP_TOLERANCE = 0.02
#: The smallest distance between labels counts as at least this share of their range, which keeps
#: the number of periods from overflowing.
_MIN_DISTANCE_SHARE = 1e-100
#: Two-digit years are taken to cross 2000 if their widest gap is at least this many times the
#: distance from the highest round to the lowest, as in 00, 01, 98, 99.
_MIN_GAP_OVER_WRAP = 3
#: The relative tolerance within which origins such as 2020.1, 2020.2 count as evenly spaced.
_EVEN_SPACING_TOLERANCE = 1e-3
#: The relative tolerance within which two labels mean the same time.
_SAME_TIME_TOLERANCE = 1e-12

# The patterns below are matched against labels in lower case.
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
#: A month, in full or abbreviated. The group "name" is its first three letters.
_MONTH_NAME = rf"(?P<name>{'|'.join(_MONTH_NAMES)})[a-z]*\.?"
#: A year of four digits, from 1800 to 2199.
_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
#: A year of two digits, perhaps after an apostrophe.
_SHORT_YEAR = r"'?(?P<year>\d\d)"
#: The ways to write a period, each with its length in months. The first that matches is taken. The
#: group "part" is the number of the period within its year.
_PERIOD_FORMATS = [
    (rf"{_YEAR}[ /._-]*q(?P<part>[1-4])", 3),  # 2020Q1
    (rf"q(?P<part>[1-4])[ /._-]*{_YEAR}", 3),  # Q1 2020
    (rf"(?P<part>[1-4])q[ /._-]*{_YEAR}", 3),  # 1Q2020
    (rf"{_YEAR}(?P<part>[1-4])", 3),  # 20201
    (rf"{_YEAR}[ /._-]*[hs](?P<part>[12])", 6),  # 2020H1
    (rf"[hs](?P<part>[12])[ /._-]*{_YEAR}", 6),  # H1 2020
    (rf"(?P<part>[12])h[ /._-]*{_YEAR}", 6),  # 1H2020
    (rf"{_YEAR}[m/_-](?P<part>0?[1-9]|1[0-2])", 1),  # 2020-03
    (rf"{_YEAR}(?P<part>0[1-9]|1[0-2])", 1),  # 202003
    (rf"(?P<part>0?[1-9]|1[0-2])[/-]{_YEAR}", 1),  # 03/2020
    (rf"{_MONTH_NAME}[ /-]*{_YEAR}", 1),  # Mar 2020
    (rf"{_YEAR}[ /-]*{_MONTH_NAME}", 1),  # 2020 Mar
    (rf"(?:[a-z]+[ _]*)?{_YEAR}", 12),  # 2020, AY2020
    (rf"{_MONTH_NAME}[ /-]*{_SHORT_YEAR}", 1),  # Mar-20
    (rf"{_SHORT_YEAR}[ /-]*{_MONTH_NAME}", 1),  # 20-Mar
    (rf"q(?P<part>[1-4])[ /._'-]+{_SHORT_YEAR}", 3),  # Q1 20
    (rf"(?P<part>[1-4])q[ /._-]*{_SHORT_YEAR}", 3),  # 1Q20
    (rf"{_SHORT_YEAR}[ /._-]*q(?P<part>[1-4])", 3),  # 20Q1
    (rf"(?P<part>[12])h[ /._-]*{_SHORT_YEAR}", 6),  # 1H20
    (rf"h(?P<part>[12])[ /._'-]+{_SHORT_YEAR}", 6),  # H1 20
]
#: The ways to write a date in which the day cannot be mistaken for the month.
_DATE_FORMATS = [
    rf"{_YEAR}([/.-]?)(0[1-9]|1[0-2])\2[0-3]\d([ t][\d:.]+z?)?",  # 2020-03-31, 20200331
    rf"{_YEAR}([/.-])\d\d?\2\d\d?",  # 2020/3/1
    rf"\d\d?[ -]*{_MONTH_NAME}[ -]*{_YEAR}",  # 31 Mar 2020
    rf"{_MONTH_NAME} \d\d?,? {_YEAR}",  # Mar 31, 2020
]
#: A lag such as "0-12" or "13 to 24 months". Groups 2 and 3 are its start and its end.
BAND = re.compile(r"([a-z ]*?) *(\d+) *(?:[-\u2013]|to) *(\d+) *([a-z]*)")
#: A last lag such as "48+" or "> 48". Group 1 is its start.
OPEN_BAND = re.compile(r"(?:> *|[a-z ]*?(?=\d+ *[a-z]* *\+))(\d+)[a-z +]*")
#: A number with any words around it. A dash is a minus unless it follows a word, as in "AY-1".
_NUMBER_IN_WORDS = r"(?P<prefix>\D*?) *(?P<number>(?<!\w)-?\d+\.?\d*|\d+) *(?P<suffix>\D*)"


class Times(NamedTuple):
    """The labels of an axis as numbers."""

    values: Array
    #: "month" for months since the year 0, "day" for ordinal days, or "number" for plain numbers.
    unit: str = "number"
    #: For periods, their length in months, of which ``values`` holds the first. For dates at the
    #: ends of months it is `MONTH_ENDS`, and for other dates and for numbers 0.
    span: int = 0


def _label_text(label: Any) -> str:
    """Write a label in lower case for the patterns to match.

    The text is empty, and so matches nothing, if the label cannot be a point in time: if it is a
    date out of range, or is too long or not printable.
    """
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[D]").item()  # an integer if it is out of range
        return _label_text(label) if isinstance(label, dt.date) else ""
    if isinstance(label, dt.date | pd.Period) and not MIN_YEAR <= label.year <= MAX_YEAR:
        return ""
    plain = plain_level(label)
    if isinstance(plain, int) and abs(plain) >= 10**MAX_LABEL:
        return ""  # Python refuses to write very long integers as text.
    text = str(plain).strip().lower()
    if len(text) > MAX_LABEL or not "".join(text.split()).isprintable():
        return ""
    return text


def _quote_labels(labels: Sequence[Any], max_count: int = 5) -> str:
    """List the first few labels for a message, each cut short if need be."""

    def shorten(label: Any) -> Any:
        if isinstance(label, int) and not _label_text(label):
            return f"a number of over {MAX_LABEL} digits"
        if isinstance(label, dt.date | np.datetime64 | pd.Period):
            return str(label)
        if len(repr(label)) > MAX_LABEL:
            return f"{str(label)[:_SHOWN_OF_LONG_LABEL]}..."
        return label

    return first_few(map(shorten, labels), max_count)


def _month_number(date: pd.Timestamp) -> int:
    """Count the months from January of the year 0 to that of a date."""
    return 12 * date.year + date.month - 1


def _read_period(label: Any) -> tuple[int, int] | None:
    """Read a year, half-year, quarter or month, as its first month and its length in months."""
    if isinstance(label, pd.Period):
        if (label.end_time - label.start_time).days <= _MAX_DAYS_BELOW_MONTH:
            return None
        first_month = _month_number(label.start_time)
        return first_month, _month_number(label.end_time) - first_month + 1
    text = _label_text(label)
    for pattern, length in _PERIOD_FORMATS:
        match = re.fullmatch(pattern, text)
        if not match:
            continue
        groups = match.groupdict()
        if "name" in groups:
            periods_into_year = _MONTH_NAMES.index(groups["name"])
        else:
            periods_into_year = int(groups.get("part", 1)) - 1
        return 12 * full_year(groups["year"]) + length * periods_into_year, length
    return None


def read_date(label: Any) -> pd.Timestamp | None:
    """Read a date, the start of a pandas period, or text that can mean only one date.

    A time zone is dropped, so a time stays on the day that its own clock shows.
    """
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, dt.date | np.datetime64):
        return pd.Timestamp(label).tz_localize(None)
    text = _label_text(label)
    if any(re.fullmatch(pattern, text) for pattern in _DATE_FORMATS):
        year_first = re.match(r"(\d{4})[/.-]?(\d\d?)[/.-]?(\d\d?)", text)
        try:
            if year_first:
                # Left to itself, pandas reads 2020-13-01 as a day in January.
                year, month, day = map(int, year_first.groups())
                return pd.Timestamp(dt.date(year, month, day))
            return pd.Timestamp(text)
        except ValueError:
            return None
    match = re.fullmatch(rf"(?P<day>\d\d?)[ -]*{_MONTH_NAME}[ -]*{_SHORT_YEAR}", text)
    if match:
        return read_date(f"{match['day']} {match['name']} {full_year(match['year'])}")
    return None


def _read_excel_date(label: Any) -> pd.Timestamp | None:
    """Read Excel's number of a date, if that begins or ends a month. Others may be anything."""
    match = re.fullmatch(r"(\d{5})(\.0*)?", _label_text(label))
    if not match or int(match[1]) not in _EXCEL_DATES:
        return None
    date = _EXCEL_EPOCH + pd.Timedelta(days=int(match[1]))
    return date if date.is_month_start or date.is_month_end else None


def _read_all(read: Callable[[Any], Parsed | None], labels: Sequence[Any]) -> list[Parsed]:
    """Apply a reader to every label. The list is empty if it returns None for any of them."""
    results = []
    for label in labels:
        result = read(label)
        if result is None:
            return []
        results.append(result)
    return results


def _read_fiscal_year(label: Any) -> int | None:
    """Read "2019/20", "FY2019/20" or "FY19/20", as the number of the first year's January."""
    first_year = rf"(?:[a-z]+[ _]*)?{_YEAR}|[a-z]*y[ _]*(?P<short_year>\d\d)"
    pattern = rf"(?:{first_year}) ?[/\u2013-] ?(?P<next_year>\d\d|\d{{4}})"
    match = re.fullmatch(pattern, _label_text(label))
    if not match:
        return None
    year = full_year(match["year"] or match["short_year"])
    are_consecutive = (int(match["next_year"]) - year) % 100 == 1
    return 12 * year if are_consecutive else None


def _times_of_dates(dates: list[pd.Timestamp]) -> Times:
    """Count dates in months or, if two of them fall into one month, in days."""
    months = np.array([_month_number(date) for date in dates], dtype=float)
    days = np.array([date.toordinal() for date in dates], dtype=float)
    if len(set(months)) < len(set(days)):
        return Times(days, "day")
    if all(date.is_month_end for date in dates):
        return Times(months, "month", MONTH_ENDS)
    return Times(months, "month")


def as_calendar(labels: Sequence[Any]) -> Times | None:
    """Read the labels as fiscal years, as periods of one length, or as dates."""
    if not all(map(_label_text, labels)):
        return None
    # A single label such as "2011-12" is more likely a month.
    if len(labels) > 1:
        fiscal_years = _read_all(_read_fiscal_year, labels)
        if fiscal_years:
            return Times(np.array(fiscal_years, dtype=float), "month", span=12)

    periods = _read_all(_read_period, labels)
    lengths = {length for _, length in periods}
    if len(lengths) == 1:
        first_months = [first_month for first_month, _ in periods]
        return Times(np.array(first_months, dtype=float), "month", lengths.pop())

    dates = _read_all(read_date, labels) or _read_all(_read_excel_date, labels)
    return _times_of_dates(dates) if dates else None


def as_numbers(labels: Sequence[Any]) -> Times | None:
    """Read the labels as numbers. Any words around them, as in "12 months", must be the same."""
    numbers: list[float | str] = []
    wordings = set()
    for label in map(plain_level, labels):
        text = _label_text(label)
        if not text:
            return None
        if isinstance(label, int | float) and not isinstance(label, bool) and abs(label) < np.inf:
            numbers.append(label)
            continue
        match = re.fullmatch(_NUMBER_IN_WORDS, text)
        if not match:
            return None
        numbers.append(match["number"])
        # "1 year" and "2 years" are worded alike.
        wordings.add((match["prefix"], match["suffix"].removesuffix("s")))
    if len(wordings) > 1:
        return None
    return Times(np.array(numbers, dtype=float))


def _band_ends(bands: list[re.Match[str]]) -> Array | None:
    """Find the age at which each match of `BAND` ends; None if these are not bands of lags."""
    starts = np.array([band[2] for band in bands], dtype=float)
    ends = np.array([band[3] for band in bands], dtype=float)
    # Columns that begin with "12-24" hold development factors.
    if (ends <= starts).any() or starts.min() > 1:
        return None
    # The bands 0-11, 12-23 name their last whole month, and so end at 12 and 24.
    if starts.min() == 0 and np.isin(starts, ends + 1).any():
        return ends + 1
    return ends


def _as_bands(labels: Sequence[Any]) -> Times | None:
    """Read lags such as "0-12" as their ends. A last one such as "48+" is one step later."""
    open_matches = [OPEN_BAND.fullmatch(_label_text(label)) for label in labels]
    is_open = np.array([match is not None for match in open_matches], dtype=bool)
    closed_labels = [label for label, match in zip(labels, open_matches, strict=True) if not match]

    ends = None
    bands = _read_all(lambda label: BAND.fullmatch(_label_text(label)), closed_labels)
    if bands:
        ends = _band_ends(bands)
    elif closed_labels and is_open.any():
        # Plain numbers may come before an open band, as in 12, 24, 36+.
        numbers = as_numbers(closed_labels)
        ends = None if numbers is None else numbers.values
    if ends is None:
        return None

    values = np.empty(len(labels))
    values[~is_open] = ends
    open_starts = {float(match[1]) for match in open_matches if match}
    if open_starts:
        previous_end, last_end = np.append(0.0, np.unique(ends))[-2:]
        next_end = 2 * last_end - previous_end
        if len(open_starts) > 1 or not last_end <= min(open_starts) <= next_end:
            return None
        values[is_open] = next_end
    return Times(values)


def _as_relative(labels: Sequence[Any]) -> Times | None:
    """Read lags such as "N, N+1" or "At end of year, One year later" as the numbers 0, 1."""
    texts = [_label_text(label) for label in labels]
    lags = read_relative_lags(texts)
    if lags is None or any(text not in lags.spellings for text in texts):
        return None
    return as_numbers([lags.spellings[text] for text in texts])


def _as_counted_back(labels: Sequence[Any]) -> Times | None:
    """Read origins such as "N-2, N-1, N" as the numbers -2, -1, 0."""
    counts = _read_all(periods_back, [_label_text(label) for label in labels])
    return Times(-np.array(counts, dtype=float)) if counts else None


def try_times(labels: Sequence[Any], axis: str) -> Times | None:
    """Read origins as periods, dates or numbers, and lags as bands or numbers; else return None."""
    if axis == "origin":
        return as_calendar(labels) or _as_counted_back(labels) or as_numbers(labels)
    return _as_bands(labels) or as_numbers(labels) or _as_relative(labels)


def read_times(labels: Sequence[Any], axis: str) -> Times:
    """Read the labels of an axis as numbers, or raise an error that says what is wrong."""
    times = try_times(labels, axis)
    if times is None:
        raise ValueError(_why_unreadable(labels, axis))
    return times


def _why_unreadable(labels: Sequence[Any], axis: str) -> str:
    """Write the error message for labels that cannot be read as times."""
    ambiguous_dates = [
        label for label in labels if re.match(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}", _label_text(label))
    ]
    if ambiguous_dates:
        return (
            f"The {axis} labels {_quote_labels(ambiguous_dates, 3)} are ambiguous: as text, the "
            "day or the month may come first. Convert them with pandas.to_datetime(..., "
            f"dayfirst=True) or format=: {both_readings(map(_label_text, ambiguous_dates))}"
        )
    if axis == "origin" and _as_relative(labels):
        return (
            f"The origin labels {_quote_labels(labels, 3)} are those of lags. Transpose the table, "
            "so that the origins run down."
        )
    # If each label can be read alone, it is their mixture of forms that fails.
    unreadable = [label for label in labels if try_times([label], axis) is None]
    if axis == "origin":
        forms = "numbers, years, dates, periods, or text such as '2020Q1' or '2020-03'"
    else:
        forms = "numbers, such as 0, 1, 2 or 12, 24, 36"
    if not all(map(_label_text, labels)):
        forms += f" (in the years {MIN_YEAR} to {MAX_YEAR}, and {MAX_LABEL} printable characters)"
    return (
        f"The {axis} labels {_quote_labels(unreadable or labels)} cannot be put in order of time. "
        f"Use {forms}, all in one form, and remove totals, titles and any other rows or columns."
    )


def spacing(values: Array, labels: pd.Index) -> tuple[Array, float]:
    """Find the period length that sorted times have in common.

    The result is each time's whole number of periods since the first, and that length. If there is
    no common length, it is the times' ranks and NaN. ``labels`` name the times in a message.
    """
    smallest_distance = np.diff(values).min(initial=np.inf)
    if np.isinf(smallest_distance):
        return np.zeros(len(values), dtype=int), np.nan
    since_first = values - values[0]
    whole_range = since_first[-1]
    smallest_distance = max(smallest_distance, _MIN_DISTANCE_SHARE * whole_range)
    for divisor in _STEP_DIVISORS:
        # Dividing the whole range gives a more exact length than one rounded distance does.
        step = whole_range / np.round(whole_range * divisor / smallest_distance)
        n_steps = since_first / step
        if np.abs(n_steps - np.round(n_steps)).max() < _STEP_TOLERANCE:
            _check_number_of_periods(values, labels, step)
            return np.round(n_steps).astype(int), float(step)
    return np.arange(len(values)), np.nan


def _check_number_of_periods(values: Array, labels: pd.Index, step: float) -> None:
    """Refuse sorted times that span too many periods of length ``step``, as a typing slip does."""
    whole_range = values[-1] - values[0]
    if whole_range > MAX_PERIODS * step:
        widest = int(np.argmax(np.diff(values)))
        raise ValueError(
            f"The {labels.name}s span {whole_range / step:,.0f} periods, and the limit is "
            f"{MAX_PERIODS:,}. The widest gap is from {labels[widest]} to {labels[widest + 1]}: "
            "check these labels, and write all in one form."
        )


def _crosses_2000(values: Array) -> bool:
    """Whether sorted numbers look like two-digit years on both sides of 2000.

    They do if they lie much closer together when 00 is taken to follow 99.
    """
    # The forms are a year alone (98), with a digit for the quarter (984), and with a month (9812).
    for scale, valid_endings in ((1, range(1)), (10, range(1, 5)), (100, range(1, 13))):
        years = values // scale
        if np.isin(values % scale, valid_endings).all() and 0 <= years[0] <= years[-1] < 100:
            distance_round_2000 = years[0] + 100 - years[-1]
            return bool(np.diff(years).max() >= _MIN_GAP_OVER_WRAP * distance_round_2000)
    return False


def check_origins(labels: Sequence[Any], times: Times) -> None:
    """Refuse origins that were read as plain numbers, but seem to abbreviate calendar periods.

    As numbers, 98, 99, 00 are in the wrong order, and 2020.4, 2021.1 are the wrong distance apart.
    """
    values = np.unique(times.values)
    if times.unit != "number" or len(values) < 2:
        return
    if _crosses_2000(values):
        raise ValueError(
            f"The origin labels {_quote_labels(labels, 8)} look like years of two digits on both "
            "sides of 2000, which would be put in the wrong order. Write the years in full, such "
            "as 1999 and 2000."
        )
    year_dot_part = rf"\D*{_YEAR}\.(0?[1-9]|1[0-2])\D*"
    if not all(re.fullmatch(year_dot_part, _label_text(label)) for label in labels):
        return
    if not np.allclose(np.diff(values), values[1] - values[0], rtol=_EVEN_SPACING_TOLERANCE):
        raise ValueError(
            f"The origin labels {_quote_labels(labels, 8)} look like a year and its quarter, half "
            "or month, but would be read as decimal numbers. Write them as '2020Q3', '2020H2' or "
            "'2020-03'."
        )


def as_index(labels: Sequence[Any], name: str) -> pd.Index:
    """Make an index of the labels, in types that a stored model can hold."""

    def storable(label: Any) -> Any:
        if isinstance(label, dt.date | np.datetime64):
            return pd.Timestamp(label)
        return label if isinstance(label, pd.Period) else plain_level(label)

    return pd.Index([storable(label) for label in labels], name=name)


def comparable(label: Any, times: Times, axis: str) -> float | None:
    """Read one label as a number on the scale of ``times``.

    The result is None if the label is of another kind, such as a quarter among years. A date has no
    length, so it can be compared with any periods.
    """
    label_time = try_times([label], axis)
    if label_time is None or label_time.unit != times.unit:
        return None
    both_are_periods = label_time.span > 0 and times.span > 0
    if both_are_periods and label_time.span != times.span:
        return None
    return label_time.values[0]


def locate(labels: Sequence[Any], levels: pd.Index, axis: str) -> Array:
    """Find each label's position among the origins or lags ``levels``; -1 if it is not there.

    A label that is written in another way, such as "Q1 2020" for "2020Q1", is matched by its time.
    """
    position_by_label = {plain_level(level): position for position, level in enumerate(levels)}
    positions = np.array(
        [position_by_label.get(plain_level(label), -1) for label in labels], dtype=int
    )
    unmatched = np.flatnonzero(positions < 0)
    if not len(unmatched):
        return positions
    level_times = read_times(list(levels), axis)
    for index in unmatched.tolist():
        time = comparable(labels[index], level_times, axis)
        if time is None:
            continue
        matches = np.flatnonzero(np.isclose(level_times.values, time, rtol=_SAME_TIME_TOLERANCE))
        if len(matches):
            positions[index] = matches[0]
    return positions
