"""Labels of lags (development periods) and of origins that count from another period.

Lags may count from the origin, as "N, N+1, N+2" or "Same year, One year later" do. Origins may
count back from the current period, as "N-2, N-1, N" do. The patterns here are for lower case.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

_ONE_TO_TWENTY = (  # noqa: SIM905
    "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen "
    "sixteen seventeen eighteen nineteen twenty"
).split()
#: The value of each word for a count. "a" is that of "A year later".
_NUMBER_WORDS = {"a": 1} | {word: number for number, word in enumerate(_ONE_TO_TWENTY, 1)}
#: A count of periods, in digits or as a word.
_COUNT = rf"(?P<count>\d{{1,4}}|{'|'.join(_NUMBER_WORDS)})"
#: The period that is counted, in the singular or the plural.
_UNIT = r"(?P<unit>year|quarter|month|period)s?"
#: A period with perhaps one word before it, such as "year" or "accident year".
_PERIOD = r"(?:[a-z]+ )?(?:year|quarter|month|period)"

#: A lag such as "N+1", "Year +2" or "+3 years".
_PLUS = re.compile(r"(?P<base>[a-z][a-z ]*?)? ?\+ ?(?P<count>\d{1,4})(?: [a-z]+)?")
#: A lag such as "One year later".
_LATER = re.compile(rf"{_COUNT} {_UNIT} (?:later|after|on)")
#: A lag such as "After 2 years".
_AFTER = re.compile(rf"after {_COUNT} {_UNIT}")
#: A lag that is just a number.
_BARE_NUMBER = re.compile(r"\d{1,4}")
#: Names that can only be those of the first lag, such as "Same year" or "At end of accident year".
_FIRST_LAG = re.compile(
    rf"(?:in )?(?:the )?same {_PERIOD}|(?:.* )?end of (?:the )?{_PERIOD}|at {_PERIOD}[ -]end"
)
#: Names such as "Year", which mean the first lag before "+1", but head the origins in other tables.
_BARE_PERIOD = re.compile(_PERIOD)
#: An origin such as "N-2" or "Year t-1". After other letters, as in "AY-1", a dash is a hyphen.
_COUNTED_BACK = re.compile(r"(?:[^\W\d]+ )?[nt](?: ?[-\u2013\u2212] ?(?P<count>\d{1,2}))?", re.I)
#: The steps by which lags may rise: single periods, or the months of quarters, half-years or years.
_USUAL_STEPS = (1, 3, 6, 12)


class RelativeLags(NamedTuple):
    """The labels that were recognised as lags.

    ``spellings`` rewrites each in one form that all share, with its distance from the origin as a
    number: "Same year" and "One year later" become "0 years later" and "1 years later".
    ``doubtful`` is the label of the first lag, if it might as well be the header of the origins.
    """

    spellings: dict[str, str]
    doubtful: str | None = None


class _Offset(NamedTuple):
    """A label such as "N+1" or "One year later", taken apart."""

    #: The number of periods after the origin.
    distance: int
    #: The label's form, with "{}" in place of the distance.
    template: str
    #: The "n" of "N+1". It is empty for "+1", and None for a label without a plus.
    base: str | None = None


def periods_back(label: object) -> int | None:
    """Count the periods that an origin such as "N-2" lies before "N"; None for other labels."""
    match = _COUNTED_BACK.fullmatch(label.strip()) if isinstance(label, str) else None
    if match is None:
        return None
    return int(match["count"] or 0)


def _normalize(label: str) -> str:
    """Put a label in lower case, with single spaces and without the dashes and colons of a list."""
    return " ".join(label.lower().split()).strip("-\u2013\u2014\u2022:. ")


def _read_offset(label: str) -> _Offset | None:
    """Read a label that gives a distance from the origin; None for any other."""
    text = _normalize(label)
    plus = _PLUS.fullmatch(text)
    if plus:
        base = plus["base"] or ""
        return _Offset(int(plus["count"]), base.upper() + "+{}", base)
    later = _LATER.fullmatch(text) or _AFTER.fullmatch(text)
    if later:
        count = _NUMBER_WORDS.get(later["count"]) or int(later["count"])
        return _Offset(count, f"{{}} {later['unit']}s later")
    return None


def _common_step(counts: list[int]) -> int | None:
    """Return the step of counts that rise evenly from within two steps of 0, or else None."""
    step = counts[1] - counts[0] if len(counts) > 1 else counts[0]
    is_even = counts == [counts[0] + position * step for position in range(len(counts))]
    if is_even and step in _USUAL_STEPS and counts[0] in (0, step, 2 * step):
        return step
    return None


def _read_name_then_numbers(labels: list[str], first_lag: str) -> RelativeLags | None:
    """Read lags such as "Same year, 1, 2", listed forwards or backwards.

    ``first_lag`` is the label in words. It must stand beside the lowest number, and is read as one
    step before that.
    """
    numbers = [label for label in labels if _BARE_NUMBER.fullmatch(label)]
    if not numbers:
        return None
    position = labels.index(first_lag)
    if labels.index(numbers[-1]) == position - 1:
        numbers.reverse()
    elif labels.index(numbers[0]) != position + 1:
        return None
    counts = [int(label) for label in numbers]
    step = _common_step(counts)
    if step is None or counts[0] == 0:
        return None
    return RelativeLags({label: label for label in numbers} | {first_lag: str(counts[0] - step)})


def _labels_for_base(labels: list[str], base: str) -> list[str]:
    """Find the labels that may name the first lag before "N+1" or "+1", such as "N" or "Year"."""
    same_as_base = [label for label in labels if _normalize(label) == base]
    if same_as_base:
        return same_as_base
    # Of "Accident year, Year, +1" the nearer name is that of the lag.
    period_names = [label for label in labels if _BARE_PERIOD.fullmatch(_normalize(label))]
    return period_names[-1:]


def read_relative_lags(labels: Iterable[str]) -> RelativeLags | None:
    """Pick out the labels that count evenly from the origin; None if there is no such series."""
    labels = list(dict.fromkeys(labels))
    first_lags = [label for label in labels if _FIRST_LAG.fullmatch(_normalize(label))]
    offsets = {}
    for label in labels:
        offset = _read_offset(label)
        if offset is not None:
            offsets[label] = offset
    if len(first_lags) == 1 and not offsets:
        return _read_name_then_numbers(labels, first_lags[0])
    if len({offset.template for offset in offsets.values()}) != 1:
        return None
    distances = sorted({offset.distance for offset in offsets.values()})
    if _common_step(distances) is None:
        return None

    _, template, base = next(iter(offsets.values()))
    doubtful = None
    if not first_lags and base is not None:
        first_lags = _labels_for_base(labels, base)
        doubtful = first_lags[0] if first_lags else None
    if base == "" and not first_lags:
        return None  # "+1" and "+2" alone may be amounts with a sign.

    spellings = {label: template.format(offset.distance) for label, offset in offsets.items()}
    if len(first_lags) != 1 or distances[0] == 0:
        return RelativeLags(spellings)
    spellings[first_lags[0]] = template.format(0)
    return RelativeLags(spellings, doubtful)
