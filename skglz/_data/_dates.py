"""Text as a date, where the day or the month may come first."""

import datetime as dt
import re
from collections.abc import Mapping

#: Two digits stand for one of the hundred years from this one on.
_FIRST_SHORT_YEAR = 1960
#: Such as 01/02/2024 or 1.2.24, perhaps with a time of day.
DAY_AND_MONTH = re.compile(
    r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?: \d\d?:[\d:.]+(?: ?[ap]m)?)?", re.ASCII | re.I
)


def full_year(digits: str) -> int:
    """The year that four digits stand for, or two."""
    year = int(digits)
    return year if len(digits) > 2 else _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100


def read_days_and_months(places: Mapping[str, str], dayfirst: bool | None) -> dict[str, dt.date]:
    """The date of each text such as 01/02/2024; ``places`` leads from a text to where it stands.

    Unless it is given, the order is that which a day after the 12th shows. Other texts are skipped.
    """
    if not (dayfirst is None or isinstance(dayfirst, bool)):
        raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
    parts = {
        text: (int(found[1]), int(found[3]), full_year(found[4]))
        for text in places
        if (found := DAY_AND_MONTH.fullmatch(text))
    }
    if dayfirst is None:
        dayfirst = next((a > 12 for a, b, _ in parts.values() if max(a, b) > 12), None)
    dates = {}
    for text, (a, b, year) in parts.items():
        if dayfirst is None and a != b:
            raise ValueError(
                f"{places[text]} holds {text!r}, and no other date shows whether the day or the "
                "month comes first. Pass dayfirst=True or dayfirst=False."
            )
        try:
            dates[text] = dt.date(year, b, a) if dayfirst else dt.date(year, a, b)
        except ValueError:
            raise ValueError(
                f"{places[text]} holds {text!r}, which is no date with dayfirst={bool(dayfirst)}. "
                "Correct it, and write all dates in one way."
            ) from None
    return dates
