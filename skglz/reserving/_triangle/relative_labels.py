"""Labels that count from another period.

Lags may count from the origin, as "N, N+1, N+2" or "Same year, One year later" do. Origins may
count back from the current period, as "N-2, N-1, N" do.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

_COUNTS = (  # noqa: SIM905
    "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen "
    "sixteen seventeen eighteen nineteen twenty"
).split()
_NUMBER_WORDS = {"a": 1} | {word: number for number, word in enumerate(_COUNTS, 1)}
_COUNT = rf"(?P<count>\d{{1,4}}|{'|'.join(_NUMBER_WORDS)})"
_UNIT = r"(?P<unit>year|quarter|month|period)s?"
_PERIOD = r"(?:[a-z]+ )?(?:year|quarter|month|period)"

_PLUS = re.compile(r"(?P<base>[a-z][a-z ]*?)? ?\+ ?(?P<count>\d{1,4})(?: [a-z]+)?")
_LATER = re.compile(rf"{_COUNT} {_UNIT} (?:later|after|on)")
_AFTER = re.compile(rf"after {_COUNT} {_UNIT}")
_PLAIN = re.compile(r"\d{1,4}")
#: Names that can only be those of the first lag.
_FIRST_LAG = re.compile(
    rf"(?:in )?(?:the )?same {_PERIOD}|(?:.* )?end of (?:the )?{_PERIOD}|at {_PERIOD}[ -]end"
)
#: Names of the first lag before "+1", which head the origins in other tables.
_BARE_PERIOD = re.compile(_PERIOD)
#: An origin such as "N-2" or "Year t-1". After other letters, as in "AY-1", a dash is a hyphen.
_COUNTED_BACK = re.compile(r"(?:[^\W\d]+ )?[nt](?: ?[-\u2013\u2212] ?(?P<count>\d{1,2}))?", re.I)
#: Lags count in periods, or in the months of quarters, half-years or years.
_STEPS = (1, 3, 6, 12)


class RelativeLags(NamedTuple):
    """The labels of lags, each with a spelling of it in the one form that all then share.

    ``doubtful`` is the label of the first lag, if it might as well be the header of the origins.
    """

    spellings: dict[str, str]
    doubtful: str | None = None


class _Offset(NamedTuple):
    """A distance from the origin, a template to write it with, and the "N" of "N+1"."""

    distance: int
    template: str
    base: str | None = None


def periods_back(label: object) -> int | None:
    """How many periods an origin such as "N-2" or "N" lies before the current one."""
    match = _COUNTED_BACK.fullmatch(label.strip()) if isinstance(label, str) else None
    if match is None:
        return None
    return int(match["count"] or 0)


def _plain(label: str) -> str:
    """The label in lower case, without the dashes and colons of a list."""
    return " ".join(label.lower().split()).strip("-\u2013\u2014\u2022:. ")


def _offset(label: str) -> _Offset | None:
    text = _plain(label)
    plus = _PLUS.fullmatch(text)
    if plus:
        base = plus["base"] or ""
        return _Offset(int(plus["count"]), base.upper() + "+{}", base)
    later = _LATER.fullmatch(text) or _AFTER.fullmatch(text)
    if later:
        count = _NUMBER_WORDS.get(later["count"]) or int(later["count"])
        return _Offset(count, f"{{}} {later['unit']}s later")
    return None


def _step(counts: list[int]) -> int | None:
    """The step of counts, if they rise evenly and start within two steps of 0."""
    step = counts[1] - counts[0] if len(counts) > 1 else counts[0]
    is_even = counts == [counts[0] + k * step for k in range(len(counts))]
    if is_even and step in _STEPS and counts[0] in (0, step, 2 * step):
        return step
    return None


def _before_numbers(labels: list[str], first_lag: str) -> RelativeLags | None:
    """Lags such as "Same year, 1, 2", in this order or backwards. The first is one step earlier."""
    numbers = [label for label in labels if _PLAIN.fullmatch(label)]
    if not numbers:
        return None
    position = labels.index(first_lag)
    if labels.index(numbers[-1]) == position - 1:
        numbers.reverse()
    elif labels.index(numbers[0]) != position + 1:
        return None
    counts = [int(label) for label in numbers]
    step = _step(counts)
    if step is None or counts[0] == 0:
        return None
    return RelativeLags({label: label for label in numbers} | {first_lag: str(counts[0] - step)})


def read_relative_lags(labels: Iterable[str]) -> RelativeLags | None:
    """The lags among these labels, if they count evenly from the origin. Others are passed over."""
    labels = list(dict.fromkeys(labels))
    first_lags = [label for label in labels if _FIRST_LAG.fullmatch(_plain(label))]
    offsets = {label: offset for label in labels if (offset := _offset(label))}
    if len(first_lags) == 1 and not offsets:
        return _before_numbers(labels, first_lags[0])
    if len({offset.template for offset in offsets.values()}) != 1:
        return None
    counts = sorted({offset.distance for offset in offsets.values()})
    if _step(counts) is None:
        return None

    _, template, base = next(iter(offsets.values()))
    doubtful = None
    if not first_lags and base is not None:
        first_lags = [x for x in labels if _plain(x) == base]
        # Of "Accident year, Year, +1" the nearer name is that of the lag.
        first_lags = first_lags or [x for x in labels if _BARE_PERIOD.fullmatch(_plain(x))][-1:]
        doubtful = next(iter(first_lags), None)
    if base == "" and not first_lags:
        return None  # These may be amounts with a sign.

    spellings = {label: template.format(offset.distance) for label, offset in offsets.items()}
    if len(first_lags) != 1 or counts[0] == 0:
        return RelativeLags(spellings)
    spellings[first_lags[0]] = template.format(0)
    return RelativeLags(spellings, doubtful)
