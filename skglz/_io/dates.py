"""Text as a date, where the day or the month may come first."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

#: Two digits stand for one of the hundred years from this one on.
_FIRST_SHORT_YEAR = 1960
_MONTHS_IN_YEAR = 12
#: Periods that are shorter than a month are days or weeks.
_STEPS_IN_DAYS = ({1}, {7})
#: A question about the order of day and month gives this many dates in each order.
_DATES_SHOWN = 3
#: Such as 01/02/2024 or 1.2.24, perhaps with a time of day.
DAY_AND_MONTH = re.compile(
    r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?: \d\d?:[\d:.]+(?: ?[ap]m)?)?", re.ASCII | re.I
)


def full_year(digits: str) -> int:
    """Read a year of two or four digits. Two digits give a year from 1960 to 2059."""
    year = int(digits)
    return year if len(digits) > 2 else _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100


def _date(text: str, dayfirst: bool) -> dt.date | None:
    """Read a text such as 01/02/2024 in the given order, or return None if it is no date."""
    match = DAY_AND_MONTH.fullmatch(text)
    if not match:
        return None
    day, month = map(int, match.group(1, 3) if dayfirst else match.group(3, 1))
    try:
        return dt.date(full_year(match[4]), month, day)
    except ValueError:
        return None


def order_shown(texts: Iterable[str]) -> bool | None:
    """Whether the day comes first, judged by the first number above 12, or None without one."""
    for match in filter(None, map(DAY_AND_MONTH.fullmatch, texts)):
        if int(match[1]) > _MONTHS_IN_YEAR:
            return True
        if int(match[3]) > _MONTHS_IN_YEAR:
            return False
    return None


def order_of_periods(texts: Iterable[str]) -> bool | None:
    """Whether the day comes first, if only one order makes these the starts of periods.

    01/01/2024, 01/04/2024 and 01/07/2024 start quarters, since nobody counts in steps of three
    days. 01/01/2024, 01/02/2024 and 01/03/2024 may be months or days, so they give None.
    """
    texts = [text for text in texts if DAY_AND_MONTH.fullmatch(text)]
    for dayfirst in (True, False):
        dates = [_date(text, dayfirst) for text in texts]
        if not all(date and date.day == 1 for date in dates):
            continue
        swapped = sorted(filter(None, {_date(text, not dayfirst) for text in texts}))
        steps = {(later - earlier).days for earlier, later in pairwise(swapped)}
        several_months = len({date.day for date in swapped}) > 1
        if several_months and steps not in _STEPS_IN_DAYS:
            return dayfirst
    return None


def both_readings(texts: Iterable[str]) -> str:
    """Write a sentence that gives the first few texts as dates, in each of the two orders."""
    texts = list(texts)[:_DATES_SHOWN]
    day_first, month_first = (
        ", ".join(str(_date(text, dayfirst) or "no date") for text in texts)
        for dayfirst in (True, False)
    )
    return f"dayfirst=True gives {day_first}, and dayfirst=False gives {month_first}."


def read_days_and_months(places: Mapping[str, str], dayfirst: bool | None) -> dict[str, dt.date]:
    """Read each text such as 01/02/2024 as a date, and skip all other texts.

    ``places`` maps each text to the name of its place, for messages. If ``dayfirst`` is None, the
    order is inferred from a day after the 12th.

    Raises a ValueError if the order matters and nothing shows it, or if such a text is no date in
    that order.
    """
    if not (dayfirst is None or isinstance(dayfirst, bool)):
        raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
    texts = [text for text in places if DAY_AND_MONTH.fullmatch(text)]
    if dayfirst is None:
        dayfirst = order_shown(texts)
    if dayfirst is None:
        ambiguous = [text for text in texts if _date(text, True) != _date(text, False)]
        if ambiguous:
            raise ValueError(
                f"{places[ambiguous[0]]} holds {ambiguous[0]!r}, and no other date shows whether "
                f"the day or the month comes first. Pass dayfirst: {both_readings(ambiguous)}"
            )
    dates = {}
    for text in texts:
        date = _date(text, bool(dayfirst))
        if date is None:
            raise ValueError(
                f"{places[text]} holds {text!r}, which is no date with dayfirst={bool(dayfirst)}. "
                "Correct it, and write all dates in one way."
            )
        dates[text] = date
    return dates
