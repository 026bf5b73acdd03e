"""Text as a number, in the ways in which accounts and spreadsheets write one."""

import math
import re
from collections.abc import Mapping

from skglz._messages import first_few

MARKS = (".", ",")
#: The hyphen, and what typography and word processors make of it.
DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212"

_LONGEST = 60
#: The full-width digits and marks that Chinese and Japanese keyboards type.
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-"}
_PLAIN = str.maketrans(
    dict.fromkeys(DASHES, "-") | dict.fromkeys("\u2019\u02bc", "'") | _FULL_WIDTH
)
_CURRENCY = re.compile(r"(?:US|[ACR])?\$|[€£¥₹]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|kr\.?")
_SIGNED = re.compile(r"\((?P<a>.+)\)|-(?P<b>.+)|(?P<c>.+)-|\+?(?P<plus>.+)")
#: Groups of three digits, or India's of two before the last three.
_GROUPED = r"[1-9]\d{{0,2}}(?P<by>[{0} '])(?:\d{{3}}(?P=by))*\d{{3}}|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"
_UNSIGNED = {
    mark: re.compile(
        rf"(?P<whole>\d*|{_GROUPED.format(re.escape(other))})"
        rf"(?:{re.escape(mark)}(?P<part>\d*))?(?P<power>[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (MARKS, MARKS[::-1])
}


def _bare(text: str) -> str:
    """The text without its currency, and with plain spaces, hyphens and apostrophes."""
    found = _CURRENCY.search(text)
    if found and not all(re.search(r"\d", x) for x in (text[: found.start()], text[found.end() :])):
        text = text.replace(found[0], " ", 1)
    return " ".join(text.translate(_PLAIN).split())


def is_dash(text: str) -> bool:
    """Whether this is the dash that accounts write for nothing, as in "$ -"."""
    return _bare(text) in ("-", "--", "---")


def read_number(text: str, decimal: str) -> float | None:
    """The finite number that the text is under this decimal mark, or None.

    >>> from skglz._io.numerals import read_number
    >>> read_number("(1.050,5 €)", ","), read_number("1,05", ".")
    (-1050.5, None)
    """
    if len(text) > _LONGEST or not (signed := _SIGNED.fullmatch(_bare(text))):
        return None
    found = _UNSIGNED[decimal].fullmatch(signed[signed.lastgroup or 0].strip())
    if not found or not (found["whole"] or found["part"]):
        return None
    whole = re.sub(r"\D", "", found["whole"])
    if found["power"] and whole != found["whole"]:
        return None  # a number with an exponent has no thousands separator
    size = float(f"0{whole}.{found['part'] or 0}{found['power'] or ''}")
    return (size if signed["plus"] else 0.0 - size) if math.isfinite(size) else None


def decimal_mark(texts: Mapping[str, str], comma_separated: bool = False) -> str:
    """The decimal mark that these texts show; each is keyed by the name of its place.

    "1.050" shows none, and is refused unless another text does. Nor does "1,050", but whoever
    separates fields by commas has a decimal point, so there it is a thousand and fifty, unless
    another number goes without its thousands separator.
    """
    shown: dict[str, str] = {}
    doubtful, ungrouped = [], False
    for place, text in texts.items():
        point, comma = (read_number(text, mark) for mark in MARKS)
        if point == comma:
            ungrouped |= abs(point or 0) >= 1000
        elif point is None or comma is None:
            shown.setdefault("," if point is None else ".", place)
        else:
            doubtful.append(place)
    if len(shown) > 1:
        point_at, comma_at = (f"{shown[m]} holds {first_few([texts[shown[m]]])}" for m in MARKS)
        raise ValueError(
            f"{point_at}, which needs decimal='.', but {comma_at}, which needs decimal=','. Write "
            "all numbers in one way."
        )
    if shown or not doubtful:
        return next(iter(shown), ".")
    if comma_separated and not ungrouped and all("," in texts[place] for place in doubtful):
        return "."
    text = texts[doubtful[0]]
    raise ValueError(
        f"{doubtful[0]} holds {text!r}, and no other number shows the decimal mark. Pass "
        f"decimal='.' if it is {read_number(text, '.'):g}, or decimal=',' if it is "
        f"{read_number(text, ','):g}."
    )
