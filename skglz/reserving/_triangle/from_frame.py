"""Reading a triangle as actuaries keep it, wide or long, into a rectangle of amounts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skglz._data._frame import as_table
from skglz._data._values import quieted, to_numbers, unmasked
from skglz._io.numerals import MARKS, read_number
from skglz._messages import first_few, is_number
from skglz._typing import Array
from skglz.reserving._triangle.grid import (
    PeriodAxis,
    distinct,
    first_month,
    read_axis,
    refuse_repeats,
)
from skglz.reserving._triangle.limits import check_levels
from skglz.reserving._triangle.periods import as_calendar, read_times, try_times

ORIGIN = r"origin( ?(year|period|date))?|(accident|underwriting) ?(year|quarter|month)|ay|uwy"
LAG = r"lag|age|dev(elopment)?( ?(lag|period|year|quarter|month)s?)?"
VALUATION = r"e?valuation( ?date)?|calendar ?(year|period)"
#: This many values tell whether a column of text holds numbers.
_SAMPLE = 20


class Rectangle(NamedTuple):
    """Amounts by origin and lag, NaN where there is none, and perhaps each origin's exposure.

    ``in_order`` is whether the table listed its origins in order of time.
    """

    origins: PeriodAxis
    lags: PeriodAxis
    values: Array
    exposure: Array | None
    in_order: bool


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series) and table.index.nlevels == 2:
        return table.rename("value").rename_axis(["origin", "lag"]).reset_index()
    if not isinstance(table, pd.DataFrame):
        other = nw.from_native(as_table(table), pass_through=True)
        if isinstance(other, nw.DataFrame):
            check_levels(other.shape[1], "column")
            return pd.DataFrame(other.to_dict(as_series=False))
        rows = isinstance(table, list | tuple) and all(np.ndim(row) == 1 for row in table)
        if not (rows or (isinstance(table, np.ndarray) and table.ndim == 2)):
            raise TypeError(
                "The triangle must be a table, a two-dimensional array or a list of rows; got a "
                f"{type(table).__name__}. Read a file with read_triangle, and export a chainladder "
                "Triangle with its to_frame method."
            )
        width = max(map(len, table), default=0)
        check_levels(len(table), "origin")
        check_levels(width, "lag")
        return pd.DataFrame([[*row, *[np.nan] * (width - len(row))] for row in unmasked(table)])
    check_levels(table.shape[1], "column")
    table = table.set_axis(quieted(table.index)).set_axis(quieted(table.columns), axis=1)
    if table.columns.nlevels == 2 and table.columns.get_level_values(0).nunique() == 1:
        table = table.droplevel(0, axis=1)  # as pivot leaves it
    named = [name for name in table.index.names if name not in table.columns]
    if find_name(named, ORIGIN) and find_name([*named, *table.columns], f"{LAG}|{VALUATION}"):
        table = table.reset_index(named)
    return table


def find_name(columns: Any, pattern: str) -> Any:
    """The first of these names that the pattern matches, or None."""
    words = {c: c.strip().lower().replace("_", " ") for c in columns if isinstance(c, str)}
    return next((c for c, word in words.items() if re.fullmatch(pattern, word)), None)


def _is_unnamed(column: Any) -> bool:
    """Whether pandas made this name up for an empty header."""
    return isinstance(column, str) and column.startswith("Unnamed:")


def _column(table: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    if list(table.columns).count(name) != 1:
        raise ValueError(
            f"{argument}={name!r} must name one column; the table has {first_few(table, 20)}."
        )
    return quieted(table[name])


def are_valuations(lags: pd.Series) -> bool:
    """Whether a column of lags holds dates."""
    return as_calendar(distinct(lags, "lag")[1]) is not None


def ages_of(origins: PeriodAxis, i: Array, column: Any) -> Any:
    """Valuation dates as months since the origin began; lags as they are."""
    codes, labels = distinct(column, "lag")
    dates = as_calendar(labels)
    if dates is None or "day" in (dates.unit, origins.times.unit):
        return read_times(labels, "lag").values[codes]
    if origins.times.unit != "month":
        raise ValueError(
            f"The lags {first_few(labels, 3)} are valuation dates, but the origins "
            f"{first_few(origins.labels, 3)} are no dates. Write them as years or dates, or name "
            "their column with origin=; if origins run across the table, transpose it."
        )
    return (dates.values + max(dates.span, 1))[codes] - first_month(origins)[i]


def _are_origins(labels: list[Any]) -> bool:
    """Whether a column holds text or dates, or numbers that count up by one as no amounts do."""
    if not all(map(is_number, labels)):
        return True
    return bool((np.diff(sorted(labels)) == 1).all())


def _origin_column(table: pd.DataFrame) -> Any:
    """The column of a wide table that holds the origins, as after read_csv; None for its index."""
    first, *others = table.columns
    if (named := find_name(table.columns, ORIGIN)) is not None:
        return named
    unlabelled = table.index.name is None and pd.api.types.is_integer_dtype(table.index)

    def readable(labels: list[Any]) -> bool:
        return bool(try_times(labels, "lag") or as_calendar(labels))

    odd = _is_unnamed(first) or not readable([first, *others])
    if not odd and try_times([first], "lag") is None:
        # Before "+1" and "+2", a header such as "Year" may name the origins or the first lag.
        labels = list(table.iloc[:, 0].dropna())
        odd = _are_origins(labels) and readable(others) and not readable([first])
    top: Any = table.iloc[0, 0] if len(table) > 2 else None
    years = (
        is_number(top)
        and 1900 <= top <= 2200
        and list(table.iloc[:, 0]) == list(top + np.arange(len(table)))
    )
    if unlabelled and others and years and not odd:
        raise ValueError(
            f"The first column holds consecutive years, but its header {first!r} is that of a lag. "
            f"Name it with origin={first!r}, or leave it out."
        )
    return first if unlabelled and others and odd else None


def _melt(table: pd.DataFrame, origin: Any, exposure: Any) -> tuple[Any, Any, Array, Any]:
    """A wide table's origin, lag, amount and exposure for each of its cells."""
    row = np.arange(len(table))
    if table.shape[1] == 1 and re.search(r"[;,\t|]", str(table.columns[0])):
        raise ValueError(
            f"The table has the single column {table.columns[0]!r}. Read the file with the right "
            "separator, such as read_csv(..., sep=';')."
        )
    if exposure is not None:
        table, exposure = table.drop(columns=exposure), _column(table, exposure, "exposure")
    origin = _origin_column(table) if origin is None else origin
    index = pd.Series(table.index.to_flat_index(), table.index, table.index.dtype)
    labels = index if origin is None else _column(table, origin, "origin")
    table = table if origin is None else table.drop(columns=origin)
    if labels.index.nlevels > 1 and origin is None:
        raise ValueError(
            "The table's index has several levels. Select one triangle or, if it comes from a "
            "file, skip the lines above its header."
        )
    if not table.shape[1]:
        raise ValueError(
            f"The table has no amounts, only the column {origin!r}. If it comes from a file, "
            "check read_csv's sep= and header= options."
        )
    check_levels(int(labels.notna().sum()), "origin")
    if not as_calendar(list(table.columns)):
        read_times(list(table.columns), "lag")
    values = [to_numbers(column, f"Column {name!r}") for name, column in table.items()]
    rows, lags = np.tile(row, table.shape[1]), table.columns.repeat(len(row))
    exposure = None if exposure is None else exposure.iloc[rows]
    return labels.iloc[rows], pd.Series(lags), np.concatenate(values), exposure


def _refuse_right_aligned(lags: PeriodAxis, values: Array) -> None:
    """Refuse lags under which each origin starts later than the last, and all end together."""
    given = np.nan_to_num(values) != 0
    starts = given.argmax(axis=1)[given.any(axis=1)]
    if len(set(starts)) < 3 or np.isnan(values[given.any(axis=1), -1]).any():
        return
    if (np.diff(starts) >= 0).all() and 2 * starts[-1] >= values.shape[1]:
        raise ValueError(
            f"The amounts are aligned to the right, so the lags {first_few(lags.labels, 3)} look "
            "like valuation dates, but they cannot be read as such. Write them as years, dates or "
            "text such as 'Dec 2020', or move each row to the left."
        )


def _holds_numerals(column: pd.Series) -> bool:
    """Whether most of a column's values are numbers, be they written as text."""
    texts = [str(x) for x in np.ravel(column.dropna().head(_SAMPLE))]
    count = sum(any(read_number(text, mark) is not None for mark in MARKS) for text in texts)
    return 2 * count > len(texts)


def refuse_rivals(columns: Mapping[Any, Sequence[Any]], argument: str) -> None:
    """Refuse several columns with the usual names of origins, or of lags, unless they agree."""
    if argument == "lag":
        # A column of valuations tells the same as one of lags, in another way.
        columns = {name: x for name, x in columns.items() if not as_calendar(list(x[:1]))}
    names = list(columns)
    for name in names[1:]:
        first, other = (pd.factorize(np.array(columns[x], object))[0] for x in (names[0], name))
        if not np.array_equal(first, other):
            raise ValueError(
                f"The columns {first_few([names[0], name])} both look like the {argument}, and "
                f"they differ. Name the one to use with {argument}=."
            )


def _usual_column(table: pd.DataFrame, pattern: str, argument: str) -> Any:
    """The column that has one of the usual names, or None."""
    names = [name for name in table.columns if find_name([name], pattern)]
    if len(names) > 1:
        refuse_rivals({x: list(_column(table, x, argument)) for x in names}, argument)
    return next(iter(names), None)


def _value_column(table: pd.DataFrame, taken: list[Any]) -> Any:
    others = [c for c in table if c not in taken and not find_name([c], VALUATION)]
    numeric = [c for c in others if pd.api.types.is_numeric_dtype(table[c])]
    if not others:
        raise ValueError(
            f"The table has no column of amounts, only {first_few(table, 20)}. Add one."
        )
    # Amounts that were read as text must not give way to another column of numbers.
    as_text = [c for c in others if c not in numeric and _holds_numerals(table[c])]
    if len(numeric or others) != 1 or (numeric and as_text):
        raise ValueError(
            f"Name the column of amounts with value=; the table has {first_few(table, 20)}."
        )
    return (numeric or others)[0]


def by_origin(exposure: Array, i: Array, origins: pd.Index) -> Array:
    """Each origin's exposure from that of its cells."""
    out = np.full(len(origins), np.nan)
    given = ~np.isnan(exposure)
    out[i[given]] = exposure[given]
    bad = ~np.isfinite(out) | (out < 0)
    bad[i[given & ~np.isclose(exposure, out[i], rtol=1e-9, atol=0)]] = True
    if bad.any():
        raise ValueError(
            "The exposure must be one number for each origin, not negative and the same in all its "
            f"cells; it is not for {first_few(map(str, origins[bad]))}. For a weight that varies "
            "by cell, pass sample_weight to fit."
        )
    return out


def read_table(
    triangle: Any,
    origin: Any = None,
    lag: Any = None,
    value: Any = None,
    exposure: Any = None,
    blank_lags: bool = False,
) -> Rectangle:
    """A wide or long table as a rectangle; the other arguments name its columns.

    A lag without any amount is left out, unless ``blank_lags``.
    """
    table = _as_frame(triangle)
    blank = [_is_unnamed(c) and x.isna().all() for c, x in table.items()]
    table = table.loc[:, ~np.array(blank, dtype=bool)]
    if not table.size:
        raise ValueError("The triangle is empty.")
    if lag is None:
        lag = _usual_column(table, LAG, "lag") or find_name(table, VALUATION)
    if lag is None and value is None:
        labels, lags, values, exposure = _melt(table, origin, exposure)
    else:
        if origin is None:
            origin = _usual_column(table, ORIGIN, "origin")
        labels, lags = _column(table, origin, "origin"), _column(table, lag, "lag")
        value = _value_column(table, [origin, lag, exposure]) if value is None else value
        values = to_numbers(_column(table, value, "value"), f"Column {value!r}")
        exposure = None if exposure is None else _column(table, exposure, "exposure")
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("The triangle needs finite amounts, with NaN where a cell has none.")

    rows = labels.notna().to_numpy() | ~np.isnan(values)  # all but blank lines
    origins, i = read_axis(labels[rows], "origin")
    every, known = i, ~np.isnan(values[rows])
    if blank_lags and not are_valuations(lags[rows][known]):
        known = lags[rows].notna().to_numpy() | known
    i, values, lags = i[known], values[rows][known], lags[rows][known]
    ages = ages_of(origins, i, lags)
    if by_valuation := are_valuations(lags):  # a valuation before its origin is mere padding
        keep = (ages > 0) | (values != 0)
        i, values, ages = i[keep], values[keep], ages[keep]
        if not len(ages) or ages.min() <= 0:
            raise ValueError("Some amounts are valued before their origin began. Check the labels.")
    axis, j = read_axis(ages, "lag")
    refuse_repeats(origins.labels, axis.labels, i, j)
    out = np.full((len(origins.labels), len(axis.labels)), np.nan)
    out[i, j] = values
    if not by_valuation:
        _refuse_right_aligned(axis, out)
    if exposure is not None:
        exposure = by_origin(to_numbers(exposure, "The exposure")[rows], every, origins.labels)
    return Rectangle(origins, axis, out, exposure, bool((np.diff(pd.unique(every)) > 0).all()))
