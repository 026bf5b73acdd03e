"""From dated payments to the cells of a triangle."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import factorize, plain_level
from skglz._io.dates import read_days_and_months
from skglz._messages import check_choice, first_few, warn, which_rows
from skglz._typing import Array, Table
from skglz.reserving._triangle.limits import check_levels
from skglz.reserving._triangle.periods import YEARS, as_calendar, read_date

_MONTHS = {"Y": 12, "H": 6, "Q": 3, "M": 1}
#: The days without a payment that a weekend and holidays explain.
_QUIET_DAYS = 4
#: The months without an origin after which an earlier one looks like a slip or a placeholder.
_LONELY_MONTHS = 240
#: A ledger that has been in use seldom goes without a payment for this many months.
_SILENT_MONTHS = 12
#: It takes this many periods with payments to show how long the ledger's pauses usually are.
_MIN_PERIODS_TO_JUDGE = 3
_EXCEL_DAY = re.compile(r"[2-7]\d{4}(\.\d*)?")
_ISO_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[ T]\d\d:[\d:.]+(?:Z| ?[-+]\d\d:?\d\d)?")


class Days(NamedTuple):
    """The first and the last day of each value, which are one for a date; and its time zone."""

    first: Array
    last: Array
    zone: dt.tzinfo | str | None = None


def _month(days: Array) -> Array:
    """Months since January 1970."""
    return days.astype("datetime64[M]").astype(int)


def _first_day(months: Array | int) -> Array:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]")


def _day(value: object) -> dt.date | None:
    if value is pd.NaT or isinstance(value, pd.Period):
        return None
    if isinstance(value, dt.date):
        return value.date() if isinstance(value, dt.datetime) else value
    return None if (date := read_date(value)) is None else date.date()


def _read_values(values: Sequence[object], name: str, dayfirst: bool | None) -> Days:
    """Dates in any form that is certain, or else periods such as 2020 or "2020Q1"."""
    zone = getattr(values[0], "tzinfo", None)
    values = [_ISO_TIME.sub(r"\1", x.strip()) if isinstance(x, str) else x for x in values]
    texts = {x: name for x in values if isinstance(x, str)}
    dates = read_days_and_months(texts, dayfirst)
    found = {text: dates.get(text) or _day(text) for text in texts}
    days = [found[x] if isinstance(x, str) else _day(x) for x in values]
    if all(days):
        day = np.array(days, dtype="datetime64[D]")
        return Days(day, day, zone)
    if all(isinstance(x, pd.Period) for x in values):
        ends = ([getattr(x, end) for x in values] for end in ("start_time", "end_time"))
        return Days(*(pd.DatetimeIndex(x).to_numpy().astype("datetime64[D]") for x in ends))
    # "2019/20" does not say in which month it begins, and 20191 may be one of Excel's dates.
    vague = [x for x in values if re.search(r"^\d{5}$|\d ?[/-] ?\d{4}$", str(plain_level(x)))]
    times = None if vague else as_calendar(values)
    if (
        times
        and times.span > 0
        and (times.span < 12 or not any("/" in x or "-" in x for x in texts))
    ):
        months = times.values.astype(int) - 12 * 1970
        return Days(_first_day(months), _first_day(months + times.span) - 1)
    odd = vague or [x for x, day in zip(values, days, strict=True) if day is None]
    conversion = "pandas.to_datetime"
    if odd and all(_EXCEL_DAY.fullmatch(str(x)) for x in odd):
        conversion += "(..., unit='D', origin='1899-12-30') if they are Excel's numbers of days"
    raise ValueError(
        f"{name} must hold dates, or periods such as 2020 or '2020Q1' all in one form; it holds "
        f"{first_few(odd, 3)}. Correct these, or convert it with {conversion}."
    )


def _read_days(frame: Frame, column: Hashable, dayfirst: bool | None) -> Days:
    name = f"Column {column!r}"
    dates, declared = frame.column(frame.resolve(column)), None
    if isinstance(dates, nw.Series) and isinstance(dates.dtype, nw.Datetime):  # not one by one
        declared, dates = dates.dtype.time_zone, dates.dt.replace_time_zone(None).to_numpy()
        dates = pd.Series(dates.astype("datetime64[s]"))
    codes, values, _ = factorize(dates, name)
    if (codes < 0).any():
        raise ValueError(
            f"{name} has no date in {which_rows(codes < 0)}. Fill in or remove these rows; none "
            "is dropped for you."
        )
    used, codes = np.unique(codes, return_inverse=True)
    if isinstance(values, pd.DatetimeIndex):
        day = values[used].tz_localize(None).to_numpy().astype("datetime64[D]")
        first, last, zone = Days(day, day, values.tz)
    else:
        values = list(values)
        first, last, zone = _read_values([values[k] for k in used], name, dayfirst)
    years = 1970 + _month(first) // 12
    if (wild := (years < YEARS[0]) | (years > YEARS[1])).any():
        raise ValueError(
            f"{name} has a date outside the years {YEARS[0]} to {YEARS[1]}, such as "
            f"{first[wild][0]}, in {which_rows(wild[codes])}. Correct or remove these rows."
        )
    return Days(first[codes], last[codes], declared or zone)


def _check_days(origin: Days, paid: Days, period: str) -> None:
    if origin.zone and paid.zone and str(origin.zone) != str(paid.zone):
        raise ValueError(
            f"The origins are in the time zone {origin.zone} and the payments in {paid.zone}, so "
            "their periods end at different moments. Convert both to the zone of your accounts."
        )
    for what, days in (("origins", origin), ("times of payment", paid)):
        if (_month(days.first) // _MONTHS[period] != _month(days.last) // _MONTHS[period]).any():
            cure = "Give dates." if period == "Y" else "Give dates, or choose a longer period."
            raise ValueError(
                f"The {what} are periods that do not each lie within one of period={period!r}. "
                f"{cure}"
            )
    if (early := paid.last < origin.first).any():
        raise ValueError(
            f"The payment comes before its origin in {which_rows(early)}, as "
            f"{paid.last[early][0]} before {origin.first[early][0]}. Correct or remove these rows, "
            "and check that origin= and paid= are not swapped."
        )


def _last_period(paid: Array, valuation: Array | None, months: int) -> int:
    """The number of the last period since 1970, which has to be complete."""
    last = paid.max() if valuation is None else valuation
    period = int(_month(last)) // months
    before, end = _first_day(period * months) - 1, _first_day((period + 1) * months) - 1
    quiet = (end - last).astype(int)
    if quiet <= (_QUIET_DAYS if valuation is None else 0):
        return period
    cure = f"valuation='{before}' to leave that period out"
    if months > 1:
        cure += ", or choose a shorter period="
    if valuation is not None:
        raise ValueError(
            f"The valuation {last} leaves the period to {end} incomplete, and its payments would "
            f"pass for those of a whole one. Pass {cure}."
        )
    message = (
        f"The payments stop on {last}, so the last period, to {end}, may be incomplete. Pass "
        f"valuation='{end}' if it is complete. If not, pass {cure}."
    )
    pauses = np.diff(np.unique(paid)[-21:]).astype(int)
    if quiet > pauses.max(initial=0):
        raise ValueError(message)
    warn(f"{message} It is taken as complete, because recent payments have paused as long.")
    return period


def _labels(periods: Array, period: str) -> pd.Index:
    if period == "Y":
        return pd.Index(1970 + periods)
    if period == "H":
        return pd.Index([f"{1970 + half // 2}H{1 + half % 2}" for half in periods])
    return pd.PeriodIndex.from_ordinals(periods, freq=period)


def _warn_of_lonely_origin(origins: Array, last: int, period: str) -> None:
    """Warn of an origin long before all later ones. ``origins`` are those with payments."""
    lonely = np.diff(origins, append=last) * _MONTHS[period] > _LONELY_MONTHS
    if lonely.any():
        warn(
            f"No origin with payments follows {_labels(origins[lonely], period)[0]} for over "
            f"{_LONELY_MONTHS // 12} years. Check for a mistyped date or a placeholder."
        )


def _warn_of_silence(paid: Array, last: int, period: str) -> None:
    """Warn of a long run of empty periods that only the valuation, or one period, comes after.

    ``paid`` is the period of each payment, and ``last`` that of the valuation.
    """
    months = _MONTHS[period]
    busy = np.unique(paid[paid < last])
    if len(busy) < _MIN_PERIODS_TO_JUDGE:
        return
    silent_until = last - 1 if (paid == last).any() else last
    silence = silent_until - busy[-1]
    longest_pause = np.diff(busy).max() - 1
    if silence * months < _SILENT_MONTHS or silence <= 2 * longest_pause:
        return
    start = _first_day((busy[-1] + 1) * months)
    end = _first_day((silent_until + 1) * months) - 1
    warn(
        f"Nothing is paid from {start} to {end}. These periods count as observed zeros, which "
        "lowers the reserve. If the ledger ends before them, or a later date is mistyped, pass "
        f"valuation='{start - 1}'."
    )


def from_transactions(
    table: Table,
    *,
    origin: Hashable,
    paid: Hashable,
    amount: Hashable,
    period: str = "Y",
    valuation: str | int | dt.date | np.datetime64 | pd.Period | None = None,
    dayfirst: bool | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Add up dated payments to the cells of a triangle.

    Parameters
    ----------
    table : pandas, polars or Arrow table
        A row for each payment. A recovery is a negative one.
    origin, paid : column names
        The dates of the accident and of the payment, or their periods, such as 2020 or "2020Q1".
        A time counts on the day that its own clock shows.
    amount : column name
    period : {"Y", "H", "Q", "M"}, default="Y"
        Calendar years, half-years, quarters or months, for both origins and lags.
    valuation : date or period, optional
        The last day of the last period. Later payments are left out. By default it is the end of
        the period of the last payment, unless the payments stop too early for that.
    dayfirst : bool, optional
        Whether the text 01/02/2024 is in February. It is needed only if no date shows it.

    Returns
    -------
    X : DataFrame
        The ``origin``, and the ``lag`` in months, of every cell from the first origin to the
        valuation.
    y : Series
        The increments, which are 0 where nothing was paid.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz.reserving import from_transactions
    >>> payments = pd.DataFrame(
    ...     {
    ...         "accident": ["2022-03-01", "2022-03-01", "2023-07-15"],
    ...         "date": ["2022-05-20", "2022-11-02", "2023-09-30"],
    ...         "paid": [70, 30, 110],
    ...     }
    ... )
    >>> X, y = from_transactions(
    ...     payments, origin="accident", paid="date", amount="paid", valuation="2023-12-31"
    ... )
    >>> X.assign(y=y)
       origin  lag      y
    0    2022   12  100.0
    1    2022   24    0.0
    2    2023   12  110.0
    """
    check_choice("period", period, tuple(_MONTHS))
    months = _MONTHS[period]
    frame = Frame(table)
    if not frame.n_rows:
        raise ValueError("The table has no payments.")
    origin_days = _read_days(frame, origin, dayfirst)
    paid_days = _read_days(frame, paid, dayfirst)
    amounts = frame.numbers(frame.resolve(amount))
    _check_days(origin_days, paid_days, period)
    as_of = None if valuation is None else _read_values([valuation], "valuation", dayfirst).last[0]

    # Periods are numbered from 1970.
    last = _last_period(paid_days.last, as_of, months)
    paid_in = _month(paid_days.last) // months
    known = paid_in <= last
    if not known.any():
        raise ValueError(f"Every payment comes after the valuation {as_of}. Check it.")
    paid_in = paid_in[known]
    began_in = _month(origin_days.first[known]) // months
    first = began_in.min()
    size = last - first + 1
    check_levels(size, "origin")
    _warn_of_lonely_origin(np.unique(began_in), last, period)
    if known.all():  # Payments after the valuation show that the ledger reaches it.
        _warn_of_silence(paid_in, last, period)

    cell_of_payment = (began_in - first) * size + (paid_in - began_in)
    totals = np.bincount(cell_of_payment, amounts[known], size**2)
    i, j = np.nonzero(np.add.outer(np.arange(size), np.arange(size)) < size)
    origins = _labels(first + np.arange(size), period)
    X = pd.DataFrame({"origin": origins[i], "lag": months * (j + 1)})
    return X, pd.Series(totals[i * size + j], name="increment")
