"""From a ledger of dated payments to the cells of a triangle.

The argument ``period`` is "Y", "H", "Q" or "M", the length of both the origins and the lags
(development periods). Within this file, months and periods are numbered from January 1970, as NumPy
counts them. The *valuation* is the last day that the triangle covers.
"""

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
from skglz.reserving._triangle.periods import MAX_YEAR, MIN_YEAR, as_calendar, read_date

#: The length of each kind of period, in months.
_MONTHS_IN_PERIOD = {"Y": 12, "H": 6, "Q": 3, "M": 1}
#: If no valuation date is given, the last period counts as complete if the payments stop at most
#: this many days before its end, which a weekend and holidays explain.
_MAX_QUIET_DAYS = 4
#: A longer wait at the end is compared with this many of the latest pauses between payment days.
_N_RECENT_PAUSES = 20
#: An origin looks like a slip or a placeholder if no other follows it within this many months.
_LONELY_MONTHS = 240
#: A run without payments is suspect from this many months on. A ledger in use seldom has one.
_SILENT_MONTHS = 12
#: A run without payments is suspect only if it is over this many times the longest earlier one.
_MIN_SILENCE_OVER_PAUSE = 2
#: It takes this many periods with payments to show how long the ledger's pauses usually are.
_MIN_PERIODS_TO_JUDGE = 3
#: A number that may be Excel's count of days. It only chooses the advice in an error.
_EXCEL_DAY = re.compile(r"[2-7]\d{4}(\.\d*)?")
#: An ISO date with a time and perhaps a zone. Group 1 is the date.
_ISO_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[ T]\d\d:[\d:.]+(?:Z| ?[-+]\d\d:?\d\d)?")
#: Labels that are not taken for periods: 20191 may be one of Excel's dates, and "2019/2020" does
#: not say in which month it begins.
_VAGUE_PERIOD = re.compile(r"^\d{5}$|\d ?[/-] ?\d{4}$")


class Days(NamedTuple):
    """The first and the last day of each date or period. For a date they are the same."""

    first: Array
    last: Array
    #: The time zone that the values were in, if they had one.
    zone: dt.tzinfo | str | None = None


def _month_number(days: Array) -> Array:
    """Count the months from January 1970 to that of each day."""
    return days.astype("datetime64[M]").astype(int)


def _first_day(months: Array | int) -> Array:
    """Return the first day of each month, given its number from January 1970."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]")


def _to_days(times: pd.DatetimeIndex) -> Array:
    return times.to_numpy().astype("datetime64[D]")


def _read_day(value: object) -> dt.date | None:
    """Read a value as a single day; None if it is missing, a period, or no unambiguous date."""
    if value is pd.NaT or isinstance(value, pd.Period):
        return None
    if isinstance(value, dt.datetime):
        return value.date()
    if isinstance(value, dt.date):
        return value
    timestamp = read_date(value)
    return None if timestamp is None else timestamp.date()


def _read_each_day(
    values: Sequence[object], name: str, dayfirst: bool | None
) -> list[dt.date | None]:
    """Read each value as a day, or None. Text such as 01/02/2024 is judged with all the others."""
    column_of_text = {value: name for value in values if isinstance(value, str)}
    numeric_dates = read_days_and_months(column_of_text, dayfirst)
    day_of_text = {text: numeric_dates.get(text) or _read_day(text) for text in column_of_text}
    return [day_of_text[value] if isinstance(value, str) else _read_day(value) for value in values]


def _read_period_labels(values: Sequence[object]) -> Days | None:
    """Read labels such as 2020 or "2020Q1"; None unless all are periods of one length."""
    times = as_calendar(values)
    if times is None or times.span <= 0:
        return None
    # A fiscal year such as "2019/20" does not say in which month it begins.
    texts = [value for value in values if isinstance(value, str)]
    if times.span >= 12 and any("/" in text or "-" in text for text in texts):
        return None
    first_months = times.values.astype(int) - 12 * 1970
    return Days(_first_day(first_months), _first_day(first_months + times.span) - 1)


def _read_values(values: Sequence[object], name: str, dayfirst: bool | None) -> Days:
    """Read values that are all dates, or all periods. ``name`` is what an error calls them."""
    zone = getattr(values[0], "tzinfo", None)
    values = [
        _ISO_TIME.sub(r"\1", value.strip()) if isinstance(value, str) else value for value in values
    ]
    days = _read_each_day(values, name, dayfirst)
    if all(days):
        dates = np.array(days, dtype="datetime64[D]")
        return Days(dates, dates, zone)

    pandas_periods = [value for value in values if isinstance(value, pd.Period)]
    if len(pandas_periods) == len(values):
        starts = pd.DatetimeIndex([period.start_time for period in pandas_periods])
        ends = pd.DatetimeIndex([period.end_time for period in pandas_periods])
        return Days(_to_days(starts), _to_days(ends))

    unreadable = [value for value in values if _VAGUE_PERIOD.search(str(plain_level(value)))]
    if not unreadable:
        periods = _read_period_labels(values)
        if periods is not None:
            return periods
        unreadable = [value for value, day in zip(values, days, strict=True) if day is None]

    conversion = "pandas.to_datetime"
    if unreadable and all(_EXCEL_DAY.fullmatch(str(value)) for value in unreadable):
        conversion += "(..., unit='D', origin='1899-12-30') if they are Excel's numbers of days"
    raise ValueError(
        f"{name} must hold dates, or periods such as 2020 or '2020Q1' all in one form; it holds "
        f"{first_few(unreadable, most=3)}. Correct these, or convert it with {conversion}."
    )


def _read_days(frame: Frame, column: Hashable, dayfirst: bool | None) -> Days:
    """Read a column of dates or periods. Each distinct value is read only once."""
    name = f"Column {column!r}"
    dates = frame.column(frame.resolve(column))
    column_zone = None
    if isinstance(dates, nw.Series) and isinstance(dates.dtype, nw.Datetime):
        # Times from polars or Arrow are converted all at once, and not one by one.
        column_zone = dates.dtype.time_zone
        local_times = dates.dt.replace_time_zone(None).to_numpy()
        dates = pd.Series(local_times.astype("datetime64[s]"))
    codes, categories, _ = factorize(dates, name)
    if (codes < 0).any():
        raise ValueError(
            f"{name} has no date in {which_rows(codes < 0)}. Fill in or remove these rows; none "
            "is dropped for you."
        )

    used_codes, codes = np.unique(codes, return_inverse=True)
    if isinstance(categories, pd.DatetimeIndex):
        local_days = _to_days(categories[used_codes].tz_localize(None))
        distinct = Days(local_days, local_days, categories.tz)
    else:
        values = list(categories)
        distinct = _read_values([values[code] for code in used_codes], name, dayfirst)

    years = 1970 + _month_number(distinct.first) // 12
    out_of_range = (years < MIN_YEAR) | (years > MAX_YEAR)
    if out_of_range.any():
        raise ValueError(
            f"{name} has a date outside the years {MIN_YEAR} to {MAX_YEAR}, such as "
            f"{distinct.first[out_of_range][0]}, in {which_rows(out_of_range[codes])}. Correct or "
            "remove these rows."
        )
    return Days(distinct.first[codes], distinct.last[codes], column_zone or distinct.zone)


def _check_days(origin: Days, paid: Days, period: str) -> None:
    """Refuse mixed time zones, values that straddle periods, and payments before their origin."""
    if origin.zone and paid.zone and str(origin.zone) != str(paid.zone):
        raise ValueError(
            f"The origins are in the time zone {origin.zone} and the payments in {paid.zone}, so "
            "their periods end at different moments. Convert both to the zone of your accounts."
        )
    months = _MONTHS_IN_PERIOD[period]
    for what, days in (("origins", origin), ("times of payment", paid)):
        straddles = _month_number(days.first) // months != _month_number(days.last) // months
        if straddles.any():
            cure = "Give dates." if period == "Y" else "Give dates, or choose a longer period."
            raise ValueError(
                f"The {what} are periods that do not each lie within one of period={period!r}. "
                f"{cure}"
            )
    too_early = paid.last < origin.first
    if too_early.any():
        raise ValueError(
            f"The payment comes before its origin in {which_rows(too_early)}, as "
            f"{paid.last[too_early][0]} before {origin.first[too_early][0]}. Correct or remove "
            "these rows, and check that origin= and paid= are not swapped."
        )


def _last_period(payment_days: Array, valuation: Array | None, months: int) -> int:
    """Find the number of the triangle's last period, and check that this period is complete.

    It is the period of the valuation or, without one, of the last payment. ``months`` is the length
    of a period.
    """
    last_day = payment_days.max() if valuation is None else valuation
    period = int(_month_number(last_day)) // months
    previous_end = _first_day(period * months) - 1
    end = _first_day((period + 1) * months) - 1
    days_to_end = (end - last_day).astype(int)
    allowed_days = _MAX_QUIET_DAYS if valuation is None else 0
    if days_to_end <= allowed_days:
        return period

    cure = f"valuation='{previous_end}' to leave that period out"
    if months > 1:
        cure += ", or choose a shorter period="
    if valuation is not None:
        raise ValueError(
            f"The valuation {last_day} leaves the period to {end} incomplete, and its payments "
            f"would pass for those of a whole one. Pass {cure}."
        )
    message = (
        f"The payments stop on {last_day}, so the last period, to {end}, may be incomplete. Pass "
        f"valuation='{end}' if it is complete. If not, pass {cure}."
    )
    recent_pauses = np.diff(np.unique(payment_days))[-_N_RECENT_PAUSES:].astype(int)
    if days_to_end > recent_pauses.max(initial=0):
        raise ValueError(message)
    warn(f"{message} It is taken as complete, because recent payments have paused as long.")
    return period


def _period_labels(periods: Array, period: str) -> pd.Index:
    """Turn the numbers of periods into labels such as 2020, "2020H1" or a pandas period."""
    if period == "Y":
        return pd.Index(1970 + periods)
    if period == "H":
        return pd.Index([f"{1970 + half // 2}H{1 + half % 2}" for half in periods])
    return pd.PeriodIndex.from_ordinals(periods, freq=period)


def _warn_of_lonely_origin(origins: Array, last: int, period: str) -> None:
    """Warn of an origin that lies long before the next one, or before the ``last`` period.

    ``origins`` are the sorted numbers of the origin periods that have payments.
    """
    lonely = np.diff(origins, append=last) * _MONTHS_IN_PERIOD[period] > _LONELY_MONTHS
    if lonely.any():
        warn(
            f"No origin with payments follows {_period_labels(origins[lonely], period)[0]} for "
            f"over {_LONELY_MONTHS // 12} years. Check for a mistyped date or a placeholder."
        )


def _warn_of_silence(paid: Array, last: int, period: str) -> None:
    """Warn of a long run of empty periods that only the valuation, or one period, comes after.

    ``paid`` is the period of each payment, and ``last`` that of the valuation.
    """
    months = _MONTHS_IN_PERIOD[period]
    busy = np.unique(paid[paid < last])
    if len(busy) < _MIN_PERIODS_TO_JUDGE:
        return
    silent_until = last - 1 if (paid == last).any() else last
    silence = silent_until - busy[-1]
    longest_pause = np.diff(busy).max() - 1
    if silence * months < _SILENT_MONTHS or silence <= _MIN_SILENCE_OVER_PAUSE * longest_pause:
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
    check_choice("period", period, tuple(_MONTHS_IN_PERIOD))
    months = _MONTHS_IN_PERIOD[period]
    frame = Frame(table)
    if not frame.n_rows:
        raise ValueError("The table has no payments.")
    origin_days = _read_days(frame, origin, dayfirst)
    paid_days = _read_days(frame, paid, dayfirst)
    amounts = frame.numbers(frame.resolve(amount))
    _check_days(origin_days, paid_days, period)
    as_of = None
    if valuation is not None:
        as_of = _read_values([valuation], "valuation", dayfirst).last[0]

    # Periods are numbered from 1970.
    last = _last_period(paid_days.last, as_of, months)
    paid_in = _month_number(paid_days.last) // months
    known = paid_in <= last
    if not known.any():
        raise ValueError(f"Every payment comes after the valuation {as_of}. Check it.")
    paid_in = paid_in[known]
    began_in = _month_number(origin_days.first[known]) // months
    first = began_in.min()
    size = last - first + 1
    check_levels(size, "origin")
    _warn_of_lonely_origin(np.unique(began_in), last, period)
    if known.all():  # Payments after the valuation show that the ledger reaches it.
        _warn_of_silence(paid_in, last, period)

    cell_of_payment = (began_in - first) * size + (paid_in - began_in)
    totals = np.bincount(cell_of_payment, amounts[known], size**2)
    up_to_valuation = np.add.outer(np.arange(size), np.arange(size)) < size
    origin_index, lag_index = np.nonzero(up_to_valuation)
    origins = _period_labels(first + np.arange(size), period)
    X = pd.DataFrame({"origin": origins[origin_index], "lag": months * (lag_index + 1)})
    return X, pd.Series(totals[origin_index * size + lag_index], name="increment")
