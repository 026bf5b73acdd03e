"""Numbers and bands as people write them in labels: "£250", "18-24 years", "0-10k", "(2, 5]".

A `Form` is a label parsed into its two ends. These stay text until the decimal mark is known.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from skglz._io.numerals import DASHES, MARKS, read_number
from skglz.pricing._tariff.keys import Band

#: A label with two of the longest numbers that a program writes is shorter than this.
_MAX_LABEL_LENGTH = 700
#: What a suffix such as the "k" of "10k" multiplies by.
_MULTIPLES = {"k": 1_000, "m": 1_000_000, "mn": 1_000_000, "bn": 1_000_000_000}
#: Units that a label may carry, each under one name. X is taken to be in the same unit.
_UNITS = {
    "years": r"(?:years?|yrs?)(?: old)?|ans?|jahren?|jahr|jaar",
    "months": "months?",
    "weeks": "weeks?",
    "days": "days?",
    "kilometres": "km",
    "miles": "miles?",
    "capacity": "ccm?",
    "kilowatts": "kw",
    "horsepower": "b?hp|ps",
    "kilograms": "kg",
    "tonnes": "tonnes?|tons?",
    "doors": "doors?",
    "seats": "seats?",
    "claims": "claims?",
    "points": "points?",
    "currency": "eur|usd|gbp|chf",
}
#: The units' patterns as alternatives, each in a group that has the unit's name.
_UNIT_GROUPS = "|".join(f"(?P<{name}>{pattern})" for name, pattern in _UNITS.items())
#: Any of the units as a whole word, in a group that has the unit's name.
_UNIT = re.compile(rf"(?<![^\W\d])(?:{_UNIT_GROUPS})(?![^\W\d])", re.IGNORECASE)
#: One end of a band: a numeral with any currency and multiple, or infinity.
_END = re.compile(
    rf"(?P<numeral>[{DASHES}]?[$€£]? ?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?)"
    r"(?: ?(?P<multiple>k|mn|m|bn))?(?: ?[$€£])?|(?P<infinity>[-+]?(?:inf|∞))",
    re.IGNORECASE,
)
#: The pattern of an end without its named groups, so that it can occur twice in another.
_NUMBER = re.sub(r"\?P<\w+>", "?:", _END.pattern)
#: An interval in brackets, such as "(2, 5]" or "]2; 5]".
_INTERVAL = re.compile(r"([(\[\]]) ?(.+?) ?(?:;|, |,(?=[^,; ]*\Z)) ?(.+?) ?([)\]\[])")
#: Each way to write a band, with whether its lower and upper ends belong to it.
_BANDS = [
    (
        re.compile(form.format(low=f"(?P<low>{_NUMBER})", high=f"(?P<high>{_NUMBER})"), re.I),
        has_low,
        has_high,
    )
    for form, has_low, has_high in [
        (rf"{{low}} ?(?:[{DASHES}]|to|\.\.) ?(?:<|under) ?{{high}}", True, False),
        (rf"{{low}} ?(?:[{DASHES}]|to|\.\.) ?{{high}}", True, True),
        (rf"(?:>|over) ?{{low}} ?(?:[{DASHES}]|to|up to) ?{{high}}", False, True),
        ("(?:<=|≤|up to) ?{high}", False, True),
        ("{high} (?:or|and) (?:less|under|below|younger)", False, True),
        ("(?:<|under|below|less than) ?{high}", False, False),
        ("(?:>=|≥|from) ?{low}", True, False),
        (r"{low} ?(?:\+|(?:or|and) (?:more|over|above|up|older))", True, False),
        ("(?:>|over|above|more than) ?{low}", False, False),
    ]
]
#: A percentage, two numbers with a dash, or a comparison, perhaps among words that are not known.
_LIKE_A_BAND = re.compile(
    r"\d[\d.,]* ?%"
    rf"|(.* )?[$€£]?\d[\d.,]* ?\w{{0,2}} ?([{DASHES}]|to|bis|à) ?[$€£]?\d.*"
    r"|(.* )?[<>≤≥]=? ?[$€£]?\d.*"
    r"|(.* )?\d[\d.,]* ?\w{0,2}\+.*",
    re.IGNORECASE,
)
#: A number before a word, which may be its unit or, as in "3 Series", part of a name.
_NUMBER_AND_WORD = re.compile(r"[$€£]?\d[\d.,]* \w.*")
#: A day, a month such as "2024-01", or a financial year such as "2019-20".
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|(19|20)\d\d-\d\d")
#: A letter of any alphabet, or an underscore.
_LETTER = re.compile(r"[^\W\d]")
#: Such as "1A". Beside one of these, "1K" is a code too.
_CODE = re.compile(r"\d+[A-Z]+\d*")


class End(NamedTuple):
    """An end of a band: its digits, and a suffix such as the "k" of "10k"."""

    numeral: str
    multiple: str = ""

    @classmethod
    def of(cls, text: str) -> End | None:
        if text.isdecimal():
            return cls(text)
        match = _END.fullmatch(text.strip())
        if match is None:
            return None
        return cls(
            (match["numeral"] or match["infinity"]).strip(), (match["multiple"] or "").lower()
        )

    def value(self, decimal: str) -> float | None:
        """Read the end as a number with this decimal mark, or return None if it is not one."""
        if self.numeral.isdecimal() and not self.multiple:
            return float(self.numeral)
        if not re.search(r"\d", self.numeral):
            return -math.inf if self.numeral.startswith("-") else math.inf
        number = read_number(self.numeral, decimal)
        if number is None:
            return None
        return float(Decimal(repr(number)) * _MULTIPLES.get(self.multiple, 1))


class Form(NamedTuple):
    """A band or a single number, before the decimal mark is known."""

    low: End
    high: End
    has_low: bool = True
    has_high: bool = True
    units: frozenset[str] = frozenset()

    @property
    def is_range(self) -> bool:
        return self.low != self.high

    @property
    def has_unit(self) -> bool:
        return bool(self.units or self.low.multiple or self.high.multiple)

    @property
    def depends_on_mark(self) -> bool:
        """Whether it reads otherwise under a decimal comma than under a point."""
        if self.low.numeral.isdecimal() and self.high.numeral.isdecimal():
            return False
        return self.ends(MARKS[0]) != self.ends(MARKS[1])

    def ends(self, decimal: str) -> tuple[float, float] | None:
        """Its ends under a decimal mark, or None if they are no numbers under it."""
        low = self.low.value(decimal)
        high = self.high.value(decimal)
        if low is None or high is None:
            return None
        if self.high.multiple and not self.low.multiple:
            # "10-20k" begins at 10,000, and "500-1k" at 500.
            scaled = self.low._replace(multiple=self.high.multiple).value(decimal)
            if scaled is not None and scaled < high:
                low = scaled
        return low, high


def read_form(label: str) -> Form | None:
    """The band or the number that a label is, if it is one.

    A date, or a financial year such as "2019-20", is neither.
    """
    if len(label) > _MAX_LABEL_LENGTH or not re.search(r"\d|inf|∞", label, re.IGNORECASE):
        return None
    if label.isascii() and label.isdigit():
        return Form(End(label), End(label))
    if _DATE.fullmatch(label):
        return None
    units: set[str] = set()
    if _LETTER.search(label):
        units = {match.lastgroup or "" for match in _UNIT.finditer(label)}
        label = _UNIT.sub(" ", label)
    text = " ".join(label.split())
    parts = _parts(text)
    low = End.of(parts[0])
    high = End.of(parts[1])
    if low is None or high is None:
        return None
    form = Form(low, high, parts[2], parts[3], frozenset(units))
    if form.has_unit and re.search("[$€£]", text):
        return form._replace(units=form.units | {"currency"})
    return form


def _parts(text: str) -> tuple[str, str, bool, bool]:
    """What may be the two ends in a text, and whether each belongs to the band."""
    match = _INTERVAL.fullmatch(text)
    if match:
        return match[2], match[3], match[1] == "[", match[4] == "]"
    for pattern, has_low, has_high in _BANDS:
        match = pattern.fullmatch(text)
        if match:
            ends = {"low": "-inf", "high": "inf"} | match.groupdict()
            return ends["low"], ends["high"], has_low, has_high
    return text, text, True, True


def share_a_unit(forms: Sequence[Form]) -> bool:
    """Whether the labels are certainly on one scale, as "6 months" and "2 years" are not."""
    units = {unit for form in forms for unit in form.units}
    multiples = {end.multiple for form in forms for end in (form.low, form.high)}
    # Without a currency or thousands beside it, "6m" may be months or metres.
    has_doubtful_m = "m" in multiples and "k" not in multiples and "currency" not in units
    return len(units) <= 1 and not has_doubtful_m


def look_numeric(labels: Sequence[str]) -> list[bool]:
    """Which labels of a table a reader might expect to be matched with numbers."""
    numeric = [_looks_numeric(label) for label in labels]
    pairs = list(zip(labels, numeric, strict=True))
    if all(is_numeric or _NUMBER_AND_WORD.fullmatch(label) for label, is_numeric in pairs):
        return [True] * len(labels)
    if any(_CODE.fullmatch(label) and not is_numeric for label, is_numeric in pairs):
        return [is_numeric and not _CODE.fullmatch(label) for label, is_numeric in pairs]
    return numeric


def _looks_numeric(label: str) -> bool:
    if len(label) > _MAX_LABEL_LENGTH or _DATE.fullmatch(label) or not re.search(r"\d", label):
        return False
    return read_form(label) is not None or _LIKE_A_BAND.fullmatch(label) is not None


def overlap(below: Band, above: Band) -> bool:
    """Whether two bands, in rising order, have a number in common."""
    return below.high > above.low or (below.has_high and above.holds(below.high))


def adjoin(below: Band, above: Band) -> bool:
    """Whether nothing lies between two bands but what their digits cannot say.

    So it is with 18-25 and 26-35, and with 0-10k and 11k-20k.
    """
    if below.high == above.low:
        return below.has_high != above.has_low
    if not (below.has_high and above.has_low):
        return False
    high = Decimal(repr(below.high))
    low = Decimal(repr(above.low))
    exponents = (int(end.normalize().as_tuple().exponent) for end in (high, low))
    last_digit = Decimal(10) ** min(0, *exponents)
    gap = low - high
    are_wide = below.low < below.high and above.low < above.high
    in_thousands = are_wide and gap in _MULTIPLES.values() and high / gap == round(high / gap)
    return gap == last_digit or in_thousands


def gaps_around(bands: Sequence[Band]) -> list[Band]:
    """The bands of all numbers below, between and above these, which rise and do not overlap."""
    gaps = []
    if bands[0].low > -math.inf:
        gaps.append(Band.of(-math.inf, bands[0].low, False, not bands[0].has_low))
    for below, above in pairwise(bands):
        if not adjoin(below, above):
            gaps.append(Band.of(below.high, above.low, not below.has_high, not above.has_low))
    if bands[-1].high < math.inf:
        gaps.append(Band.of(bands[-1].high, math.inf, not bands[-1].has_high, False))
    return gaps
