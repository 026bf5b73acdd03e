"""The rule by which a value finds its level, which docs/lookup.md states for users.

A value and a level are the same if their plain texts are, as `plain_level` writes them. So 1, 1.0
and "1" are one level, while "01", "1.0" and " 1" are three others. A value whose text is no
level's may still be another spelling of one:

- True is 1, and False is 0.
- A date is its midnight, and a moment with a time zone is the same in every zone.
- A float32 is the one level that rounds to it.
- A level of a typed tariff is also the text that was typed for it, such as "£250" for 250.

Models and tariffs look values up with a `LevelIndex`. The SQL and the workbook's calculator cannot
call it, so they are written from its tables of spellings.
"""

from __future__ import annotations

import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import Level, plain_level, plain_levels
from skglz._typing import Array

#: The position of a value that is no level, or of a narrow float to which several levels round.
NO_LEVEL = -1

#: For the text of a boolean or of its number, the text of the other.
_BOOLEAN_TWINS = {"True": "1", "False": "0", "1": "True", "0": "False"}
#: Matches a date in ISO's form, perhaps with a time and a zone. A moment is any of these.
_ISO_MOMENT = re.compile(
    r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[-+]\d\d:\d\d)?)?", re.ASCII
)
#: Matches the text of a plain number. No finite float has more than 309 digits before the point.
_PLAIN_NUMBER = re.compile(r"-?\d{1,309}(?P<fraction>(?:\.\d+)?(?:e-\d+)?)|-?inf", re.ASCII)


def number_of(text: str) -> int | float | None:
    """The number whose plain text this is, or None. "1" is that of 1, but "01" is no number's."""
    match = _PLAIN_NUMBER.fullmatch(text)
    if match is None:
        return None
    number = int(text) if match["fraction"] == "" else float(text)
    is_beyond_floats = isinstance(number, int) and math.isinf(float(text))
    if is_beyond_floats:
        return None
    return number if str(plain_level(number)) == text else None


def moment_of(text: str) -> pd.Timestamp | None:
    """The date or the moment that this text gives in ISO's form, or None."""
    if not _ISO_MOMENT.fullmatch(text):
        return None
    try:
        return pd.Timestamp(text)
    except ValueError:
        return None


def exact_whole_limit(precision: type[np.floating]) -> int:
    """The limit below which floats of this precision tell apart all whole numbers."""
    return 2 ** (np.finfo(precision).nmant + 1)


def _spellings_of_moment(moment: pd.Timestamp) -> list[str]:
    """The ways in which Python and databases write a moment. One with a zone is given in UTC."""
    zone = ""
    if moment.tzinfo is not None:
        zone = "+00:00"
        moment = moment.tz_convert("UTC").tz_localize(None)
    in_python = moment.isoformat(" ")
    in_full = in_python if "." in in_python else f"{in_python}.000000"
    in_database = in_full.rstrip("0").rstrip(".")
    spellings = [text + zone for text in (in_python, in_database, in_full, moment.isoformat("T"))]
    day, time = in_python.split(" ")
    if time == "00:00:00" and not zone:
        spellings.append(day)
    return spellings


def _in_utc_if_zoned(value: object) -> object:
    """Convert a moment that has a time zone to UTC, and leave any other value as it is."""
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return pd.Timestamp(value).tz_convert("UTC")
    return value


def read_levels(frame: Frame, column: Hashable) -> tuple[Array, list[Level]]:
    """Read a code for each row, and the plain value of each code. Missing values get the last."""
    codes, values, _ = frame.codes(column)
    first_value = next(iter(values[:1]), None)
    if isinstance(first_value, dt.datetime):
        values = [_in_utc_if_zoned(value) for value in values]
    levels = plain_levels(values)
    if codes.min(initial=0) < 0:
        return np.where(codes < 0, np.intp(len(levels)), codes), [*levels, None]
    return codes, levels


class LevelIndex:
    """Finds the positions of values among some levels. None is the level of missing values.

    ``aliases`` are further texts that name a level, each with that level's plain text.
    """

    def __init__(self, levels: Sequence[Level], aliases: Sequence[tuple[str, str]] = ()) -> None:
        self.levels = levels
        self._aliases = aliases
        # A model may have both 1 and "1", and then each finds itself.
        self._by_value = {level: position for position, level in enumerate(levels)}

    @cached_property
    def texts(self) -> dict[str, int]:
        """The position of each level, by its plain text."""
        return {
            str(level): position for level, position in self._by_value.items() if level is not None
        }

    @cached_property
    def numbers(self) -> dict[int | float, int]:
        """The positions of the levels that a number can match, by that number."""
        position_by_number = {}
        for text, position in self.spellings.items():
            number = number_of(text)
            if number is not None:
                position_by_number[number] = position
        return position_by_number

    @cached_property
    def moments(self) -> dict[int, pd.Timestamp]:
        """The levels that are dates or moments, by their position."""
        moment_by_position = {}
        for text, position in self.texts.items():
            moment = moment_of(text)
            if moment is not None:
                moment_by_position[position] = moment
        return moment_by_position

    @cached_property
    def spellings(self) -> dict[str, int]:
        """Every text that matches a level, with that level's position."""
        spellings = dict(self.texts)
        for alias, text in self._aliases:
            if text in self.texts:
                spellings.setdefault(alias, self.texts[text])
        for text, twin in _BOOLEAN_TWINS.items():
            if text in self.texts:
                spellings.setdefault(twin, self.texts[text])
        for position, moment in self.moments.items():
            for text in _spellings_of_moment(moment):
                spellings.setdefault(text, position)
        return spellings

    def rounded(self, precision: type[np.floating]) -> dict[Level, int]:
        """The narrow floats that levels round to, each with its level's position.

        A narrow float is a float32 or a float16. One to which several levels round has `NO_LEVEL`.
        Small whole numbers are left out where they need no rounding to find their level.
        """
        candidates = defaultdict(list)
        with np.errstate(over="ignore"):
            for number, position in self.numbers.items():
                candidates[plain_level(precision(float(number)))].append(position)
        rounded = {}
        for value, positions in candidates.items():
            is_exact = isinstance(value, int) and abs(value) < exact_whole_limit(precision)
            if not (is_exact and value in self.numbers):
                rounded[value] = positions[0] if len(positions) == 1 else NO_LEVEL
        return rounded

    def find(self, values: Sequence[Level], precision: type[np.floating] = np.float64) -> Array:
        """The position of each plain value, or `NO_LEVEL`. ``precision`` is their column's."""
        known = self._by_value
        if precision is not np.float64:
            known = known | self.rounded(precision)
        positions = [known.get(value) for value in values]
        for index, value in enumerate(values):
            if positions[index] is not None:
                continue
            if value is None:
                positions[index] = NO_LEVEL
            else:
                positions[index] = self.spellings.get(str(value), NO_LEVEL)
        return np.array(positions, dtype=np.intp)
