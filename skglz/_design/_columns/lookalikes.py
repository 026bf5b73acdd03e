"""Signs that values miss their levels only because a column was read or stored in another way.

Nothing here changes a price. Each finding is a few sentences for a warning or an error, which
name the likely cause and its cure.

Throughout, ``unseen`` lists the values in new data that match no level of the model. A reading of a
value is something that a person could take it for: a spelling, a number or a day.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from skglz._data._values import Level
from skglz._design._columns.levels import spelling
from skglz._design._columns.matching import (
    NO_LEVEL,
    LevelIndex,
    exact_whole_limit,
    moment_of,
    number_of,
)
from skglz._io.numerals import MARKS, read_number
from skglz._messages import first_few
from skglz._typing import Array

#: A message lists at most this many examples: of values beside the levels that they resemble, or of
#: the known levels.
_N_EXAMPLES = 3
#: Fractions are compared to this many significant digits. A float32 holds about that many, and
#: arithmetic in doubles spoils none of them.
_STEADY_DIGITS = 6
#: What ``astype(str)`` makes of a missing value.
_MISSING_AS_TEXT = ("nan", "None", "<NA>", "NaT")
#: Whole numbers from this size on may be too large to convert to a float.
_FLOAT_LIMIT = 1e308

#: Matches a whole number, perhaps with leading zeros or with zeros after the point.
_DIGITS = re.compile(r"[-+]?\d{1,300}(?:\.0*)?", re.ASCII)
#: Matches a date like 2024-01-31 or 20240131. The groups are year, separator, month and day.
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)(?:[ t].*)?", re.ASCII)
#: Matches a date like 31.01.2024 or 1/31/2024. The second group is the separator.
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?: .*)?", re.ASCII)
#: The number that each boolean's spelling stands for.
_TRUTH_VALUES = {"true": 1, "false": 0}

#: A value, and the level that it resembles.
Pair = tuple[Level, Level]


class Finding(NamedTuple):
    """What seems to have happened to a column, and what to do about it. Both are sentences."""

    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}"


def _examples(pairs: Sequence[Pair]) -> str:
    """List the first few pairs for a message, as in "1067 for '01067' and 2 more"."""
    shown = [f"{first_few([value])} for {first_few([level])}" for value, level in pairs]
    text = ", ".join(shown[:_N_EXAMPLES])
    if len(shown) > _N_EXAMPLES:
        text += f" and {len(shown) - _N_EXAMPLES:,} more"
    return text


def _as_spelling(level: Level) -> list[Hashable]:
    """The one reading of a level as text, regardless of case and surrounding spaces."""
    return [spelling(level)]


def _as_number(level: Level) -> list[Hashable]:
    """The numbers that a reader could take a level for. Fractions count to a few digits only."""
    text = spelling(level)
    if text in _TRUTH_VALUES:
        return [_TRUTH_VALUES[text]]
    if _DIGITS.fullmatch(text):
        return [int(Decimal(text))]
    readings: list[Hashable] = []
    for decimal_mark in MARKS:
        number = read_number(text, decimal_mark)
        if number is None:
            continue
        if not number.is_integer():
            number = float(f"{number:.{_STEADY_DIGITS}g}")
        readings.append(number)
    return readings


def _as_day(level: Level) -> list[Hashable]:
    """The days that a reader could take a level for, with the day or the month first."""
    text = spelling(level)
    readings = []
    if match := _YEAR_FIRST.fullmatch(text):
        # Without separators, a shorter number is more likely a code.
        separator = match[2]
        if separator or len(text) == len("20240131"):
            readings = [match.group(1, 3, 4)]
    elif match := _YEAR_LAST.fullmatch(text):
        readings = [match.group(4, 3, 1), match.group(4, 1, 3)]
    days: list[Hashable] = []
    for year, month, day in readings:
        with suppress(ValueError):
            days.append(dt.date(int(year), int(month), int(day)))
    return days


def _resembling(
    values: Iterable[Level], levels: Iterable[Level], readings: Callable[[Level], list[Hashable]]
) -> list[Pair]:
    """Pair each value with a level that has one of the same ``readings``, if there is any."""
    by_reading: dict[Hashable, Level] = {}
    for value in values:
        for reading in readings(value):
            by_reading.setdefault(reading, value)
    if not by_reading:
        return []
    pairs: dict[Level, Level] = {}
    for level in levels:
        for reading in readings(level):
            if reading in by_reading:
                pairs.setdefault(by_reading[reading], level)
    return list(pairs.items())


def _leading_zeros(level: Level) -> int:
    """Count the zeros before a level's first other digit: "007" has two, and "0" has none."""
    digits = re.match(r"[-+]?(0*)\d", spelling(level))
    return len(digits[1]) if digits else 0


def _lost_zeros(column: Hashable, pairs: Sequence[Pair]) -> Finding:
    """The finding for codes that match their levels but for missing leading zeros."""
    _, first_level = pairs[0]
    width = len(str(first_level))
    return Finding(
        f"The codes in column {column!r} seem to have lost their leading zeros: "
        f"{_examples(pairs)}.",
        "Read the column as text, as with read_csv's dtype=str, or restore the zeros with "
        f".astype(float).astype('Int64').astype('string').str.zfill({width}).",
    )


def _other_numerals(column: Hashable, pairs: Sequence[Pair]) -> Finding:
    """The finding for values that are the same numbers as levels, but are written otherwise."""
    lost = [
        (value, level) for value, level in pairs if _leading_zeros(value) < _leading_zeros(level)
    ]
    if lost:
        return _lost_zeros(column, lost)
    cure = "Write them as the levels are written."
    if all(number_of(str(level)) is not None for _, level in pairs):
        cure = "Convert the column with pandas.to_numeric, or write them as the levels are written."
    gained = [
        (value, level) for value, level in pairs if _leading_zeros(value) > _leading_zeros(level)
    ]
    if gained:
        cause = f"The codes in column {column!r} seem to have gained leading zeros"
        return Finding(f"{cause}: {_examples(gained)}.", cure)
    as_floats = [(value, level) for value, level in pairs if value == f"{level}.0"]
    if as_floats:
        cause = (
            f"The codes in column {column!r} seem to have gained a trailing '.0' (a decimal zero)"
        )
        return Finding(f"{cause}: {_examples(as_floats)}.", cure)
    cure = "Write them as the levels are written."
    if all(isinstance(value, float) for value, _ in pairs):
        cure = "Round the column."
    cause = f"Column {column!r} has numbers that differ from known levels only in zeros or digits"
    return Finding(f"{cause}: {_examples(pairs)}.", cure)


def _differing_slightly(column: Hashable, pairs: Sequence[Pair]) -> str:
    """Write the sentence for values that differ from levels only in case, type or spaces."""
    values = first_few(value for value, _ in pairs)
    levels = first_few(level for _, level in pairs)
    return (
        f"Column {column!r} has the levels {values}, which differ from the known {levels} only in "
        "case, type or spaces."
    )


def _rounded_codes(
    unseen: Sequence[Level], index: LevelIndex, precision: type[np.floating]
) -> list[Pair]:
    """Pair values with the levels that they equal when both are rounded to the column's floats.

    This finds long codes that lost their last digits in a column of floats.
    """
    numbers = [value for value in unseen if isinstance(value, int | float)]
    if precision is np.float64:
        # Long codes lie close together, so a near miss counts only if all values could be floats.
        limit = exact_whole_limit(precision)
        numbers = [number for number in numbers if limit <= abs(number) < _FLOAT_LIMIT]
        if any(float(number) != number for number in numbers):
            return []
    if not numbers:
        return []
    with np.errstate(over="ignore"):
        level_by_float = {}
        for number, position in index.numbers.items():
            level_by_float[precision(float(number))] = index.levels[position]
        pairs: list[Pair] = []
        for number in numbers:
            rounded = precision(float(number))
            if rounded in level_by_float:
                pairs.append((number, level_by_float[rounded]))
    return pairs


def _other_dates(unseen: Sequence[Level], index: LevelIndex) -> list[Pair]:
    """The values that are a level's day, but in another form or with a time or a zone."""
    days = _resembling(unseen, index.texts, _as_day)

    def is_another_time(value: Level, level: Level) -> bool:
        """Whether the level has a time of day, and the value is plainly another one."""
        new = moment_of(str(value))
        known = moment_of(str(level))
        if new is None or known is None:
            return False
        only_one_has_zone = (new.tzinfo is None) != (known.tzinfo is None)
        if only_one_has_zone:
            return False
        return known != known.normalize() and new != new.normalize()

    return [pair for pair in days if not is_another_time(*pair)]


def _other_type(unseen: Sequence[Level], index: LevelIndex) -> str | None:
    """Name the type of the unseen values for a message, or give None if it is the levels' type."""
    texts = index.texts
    levels_are_booleans = set(texts) <= {"True", "False"}
    if not any(isinstance(value, str) for value in unseen):
        if any(_as_number(text) for text in texts):
            return "numbers" if levels_are_booleans else None
        return "booleans" if isinstance(unseen[0], bool) else "numbers"
    values_are_dates = all(moment_of(str(value)) is not None for value in unseen)
    if values_are_dates:
        return None if index.moments else "dates"
    levels_are_dates = len(index.moments) == len(texts)
    if levels_are_booleans or levels_are_dates:
        return "other text"
    # Beside the levels 1 and 75, a code such as 2A is no surprise.
    has_digits = any(re.search(r"\d", str(value)) for value in unseen)
    if not has_digits and all(number_of(text) is not None for text in texts):
        return "text"
    return None


def _changed_type(
    column: Hashable, new_type: str, unseen: Sequence[Level], levels: Sequence[Level]
) -> Finding:
    """The finding for a column that holds another type, such as "dates", than its levels."""
    cause = (
        f"Column {column!r} seems to have changed its type: it holds {new_type} such as "
        f"{first_few(unseen[:1])}, and the levels are {first_few(levels, _N_EXAMPLES)}."
    )
    return Finding(cause, "Convert it to the type of the levels.")


def diagnose(
    column: Hashable,
    unseen: Sequence[Level],
    index: LevelIndex,
    precision: type[np.floating] = np.float64,
    none_found: bool = False,
) -> Finding | None:
    """Why these values may have missed their levels. None means that they seem to be new.

    ``none_found`` says that no value of the column has found a level.
    """
    unseen = [value for value in unseen if value is not None]
    levels = [level for level in index.levels if level is not None]
    if not unseen or not levels:
        return None
    if pairs := _resembling(unseen, levels, _as_spelling):
        return Finding(_differing_slightly(column, pairs), "Recode them.")
    if pairs := _rounded_codes(unseen, index, precision):
        cause = f"Column {column!r} holds floats with too few digits to tell its levels apart"
        return Finding(f"{cause}: {_examples(pairs)}.", "Read it as text or as whole numbers.")
    if pairs := _resembling(unseen, levels, _as_number):
        return _other_numerals(column, pairs)
    if pairs := _other_dates(unseen, index):
        cause = f"Column {column!r} seems to hold known dates in another form"
        cure = "Convert them to the levels' form, with pandas.to_datetime or strftime."
        return Finding(f"{cause}: {_examples(pairs)}.", cure)
    missing = [value for value in unseen if value in _MISSING_AS_TEXT]
    if missing and None in index.levels:
        cause = f"Column {column!r} seems to hold missing values as the text {first_few(missing)}."
        return Finding(cause, "Replace that text with None.")
    if not none_found:
        return None
    new_type = _other_type(unseen, index)
    return None if new_type is None else _changed_type(column, new_type, unseen, levels)


def diagnose_rows(
    column: Hashable,
    codes: Array,
    values: Sequence[Level],
    positions: Array,
    index: LevelIndex,
    precision: type[np.floating],
) -> tuple[list[Level], Finding | None]:
    """List the values that occur in the rows but match no level, and give the likely reason.

    ``codes`` has each row's index into ``values``. ``positions`` has each value's position among
    the levels, which is negative if it matches none.
    """
    occurs = np.bincount(codes, minlength=len(values)) > 0
    unseen = [values[code] for code in np.flatnonzero(occurs & (positions < 0)).tolist()]
    matched_codes = np.flatnonzero(occurs & (positions >= 0)).tolist()
    none_found = all(values[code] is None for code in matched_codes)
    return unseen, diagnose(column, unseen, index, precision, none_found)


def diagnose_merged_codes(
    column: Hashable, values: Sequence[Level], index: LevelIndex
) -> Finding | None:
    """The finding for a number that finds the level "1067", although it may have been "01067"."""
    numbers = {value for value in values if type(value) is int}
    if not numbers:
        return None
    pairs: list[Pair] = []
    for text in index.texts:
        if text.startswith("0") and _DIGITS.fullmatch(text):
            number = int(Decimal(text))
            has_twin_level = str(number) != text and str(number) in index.texts
            if number in numbers and has_twin_level:
                pairs.append((number, text))
    if not pairs:
        return None
    cause = (
        f"The codes in column {column!r} are numbers, and may have lost their leading zeros: "
        f"{_examples(pairs)}. They are priced as the levels without zeros."
    )
    return Finding(cause, "Read the column as text, as with read_csv's dtype=str.")


def diagnose_type(
    column: Hashable,
    values: Sequence[Level],
    positions: Array,
    unseen: Sequence[Level],
    index: LevelIndex,
) -> Finding | None:
    """The finding for text where a fit had numbers, or for numbers where it had text.

    Only a model can tell, since a tariff holds all its levels as text.
    """
    changed: list[Pair] = []
    for value, position in zip(values, positions.tolist(), strict=True):
        if position == NO_LEVEL:
            continue
        level = index.levels[position]
        if isinstance(value, str) != isinstance(level, str):
            changed.append((value, level))
    if changed:
        cause = f"{_differing_slightly(column, changed)} They are priced as those levels."
        merged = diagnose_merged_codes(column, [value for value, _ in changed], index)
        return merged or Finding(cause, "Give the column the type that it had in fit.")
    unseen = [value for value in unseen if value is not None]
    if not unseen:
        return None
    levels = [level for level in index.levels if level is not None]
    # This holds True if any level is text, and False if any is a number.
    is_text_among_levels = {isinstance(level, str) for level in levels}
    of_new_type = [value for value in unseen if isinstance(value, str) not in is_text_among_levels]
    if not of_new_type or not levels:
        return None
    new_type = "text" if isinstance(of_new_type[0], str) else "numbers"
    return _changed_type(column, new_type, of_new_type, levels)
