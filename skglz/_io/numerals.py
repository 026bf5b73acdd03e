"""Text as a number, in the ways in which accounts and spreadsheets write one."""

import math
import re
from collections.abc import Mapping

from skglz._messages import first_few

#: The two decimal marks.
MARKS = (".", ",")
#: The hyphen, and what typography and word processors make of it.
DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212"

#: Longer text is not tried as a number.
_MAX_NUMERAL_LENGTH = 60
#: The full-width digits and marks that Chinese and Japanese keyboards type.
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-"}
#: Turns typographic dashes and apostrophes, and full-width characters, into ASCII.
_TO_ASCII = str.maketrans(
    dict.fromkeys(DASHES, "-") | dict.fromkeys("\u2019\u02bc", "'") | _FULL_WIDTH
)
_CURRENCY = re.compile(r"(?:US|[ACR])?\$|[€£¥₹]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|kr\.?")
#: A number with its sign. Accounts write a negative one as (5), -5 or 5-.
_SIGNED = re.compile(r"\((?P<bracketed>.+)\)|-(?P<leading>.+)|(?P<trailing>.+)-|\+?(?P<plus>.+)")


def _unsigned_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Build the pattern of a number without a sign, for a decimal mark and a thousands separator.

    A space or an apostrophe may separate thousands too, if the number keeps to one separator.
    """
    decimal = re.escape(decimal)
    thousands = re.escape(thousands)
    groups_of_three = rf"[1-9]\d{{0,2}}(?P<by>[{thousands} '])(?:\d{{3}}(?P=by))*\d{{3}}"
    # India writes groups of two digits before the last three, as in 12,34,567.
    indian_groups = rf"[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(
        rf"(?P<whole>\d*|{groups_of_three}|{indian_groups})"
        rf"(?:{decimal}(?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?",
        re.ASCII,
    )


#: The pattern of a number without a sign, for each decimal mark.
_UNSIGNED = {".": _unsigned_pattern(".", ","), ",": _unsigned_pattern(",", ".")}


def _without_currency(text: str) -> str:
    """Remove a currency from a text, and make its spaces, hyphens and apostrophes plain."""
    currency = _CURRENCY.search(text)
    if currency:
        digit_before = re.search(r"\d", text[: currency.start()])
        digit_after = re.search(r"\d", text[currency.end() :])
        # Removing a currency between digits would join two numbers into one.
        if not (digit_before and digit_after):
            text = text.replace(currency[0], " ", 1)
    return " ".join(text.translate(_TO_ASCII).split())


def is_dash(text: str) -> bool:
    """Whether this is the dash that accounts write for nothing, as in "$ -"."""
    return _without_currency(text) in ("-", "--", "---")


def read_number(text: str, decimal: str) -> float | None:
    """Read a text as a finite number with the given decimal mark, or return None.

    >>> from skglz._io.numerals import read_number
    >>> read_number("(1.050,5 €)", ","), read_number("1,05", ".")
    (-1050.5, None)
    """
    if len(text) > _MAX_NUMERAL_LENGTH:
        return None
    signed = _SIGNED.fullmatch(_without_currency(text))
    if not signed:
        return None
    # Only one of the pattern's groups takes part in a match, and it holds the digits.
    parts = _UNSIGNED[decimal].fullmatch(signed[signed.lastgroup or 0].strip())
    if not parts or not (parts["whole"] or parts["fraction"]):
        return None
    whole = re.sub(r"\D", "", parts["whole"])
    if parts["exponent"] and whole != parts["whole"]:
        return None  # A number with an exponent has no thousands separator.
    magnitude = float(f"0{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}")
    if not math.isfinite(magnitude):
        return None
    # Subtracting from zero reads "-0" as 0.0, where negating would give -0.0.
    return magnitude if signed["plus"] else 0.0 - magnitude


def decimal_mark(texts: Mapping[str, str], comma_separated: bool = False) -> str:
    """Infer the decimal mark of some numbers. ``texts`` maps the name of a place to its text.

    A text shows the mark if it is a number under only one of the two. "1.050" is a number under
    both, and is refused unless another text shows the mark. So is "1,050", with one exception.
    A file that is ``comma_separated`` has decimal points, so there it is a thousand and fifty,
    unless another number in the thousands goes without a separator.

    Texts that show different marks are refused. If the mark matters to none, it is ".".
    """
    place_showing: dict[str, str] = {}
    ambiguous_places = []
    has_ungrouped_thousands = False
    for place, text in texts.items():
        with_point = read_number(text, ".")
        with_comma = read_number(text, ",")
        if with_point == with_comma:
            has_ungrouped_thousands |= abs(with_point or 0) >= 1000
        elif with_point is None:
            place_showing.setdefault(",", place)
        elif with_comma is None:
            place_showing.setdefault(".", place)
        else:
            ambiguous_places.append(place)

    if len(place_showing) > 1:
        point_example, comma_example = (
            f"{place_showing[mark]} holds {first_few([texts[place_showing[mark]]])}"
            for mark in MARKS
        )
        raise ValueError(
            f"{point_example}, which needs decimal='.', but {comma_example}, which needs "
            "decimal=','. Write all numbers in one way."
        )
    if place_showing:
        return next(iter(place_showing))
    if not ambiguous_places:
        return "."
    all_have_commas = all("," in texts[place] for place in ambiguous_places)
    if comma_separated and all_have_commas and not has_ungrouped_thousands:
        return "."
    text = texts[ambiguous_places[0]]
    raise ValueError(
        f"{ambiguous_places[0]} holds {text!r}, and no other number shows the decimal mark. Pass "
        f"decimal='.' if it is {read_number(text, '.'):g}, or decimal=',' if it is "
        f"{read_number(text, ','):g}."
    )
