"""Single claims, added up by policy or by tariff cell."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skglz._data._frame import as_table
from skglz._data._values import (
    check_not_negative,
    factorize,
    plain_level,
    plain_levels,
    read_vector,
)
from skglz._messages import check_choice, first_few, is_number, warn, which_rows
from skglz._typing import Array, Table
from skglz.pricing._exhibits.segments import combine, level_codes


def _to_pandas(table: Table, name: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    frame = nw.from_native(as_table(table), pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"{name} must be a pandas, polars or Arrow table in memory; got {type(table).__name__}."
        )
    try:
        return frame.to_pandas()
    except ImportError:  # polars converts through pyarrow
        return pd.DataFrame(frame.to_dict(as_series=False))


def _column(table: pd.DataFrame, owner: str, column: Hashable) -> pd.Series:
    found = Counter(table.columns)[column]
    if found > 1:
        raise ValueError(f"{owner} has {found} columns named {column!r}. Rename them.")
    if not found:
        raise ValueError(
            f"{owner} has no column {column!r}; it has {first_few(table.columns, 20)}."
        )
    return table[column]


def _names(columns: Any, name: str) -> list[Any]:
    names = list(columns) if pd.api.types.is_list_like(columns) else [columns]
    if not names:
        raise ValueError(f"{name} must name at least one column.")
    return list(dict.fromkeys(names))


def _keys(table: pd.DataFrame, owner: str, column: Hashable) -> tuple[Array, pd.Index]:
    """Codes (-1 where missing) and the keys that they stand for, in a comparable form."""
    series = _column(table, owner, column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.remove_unused_categories()
    codes, values, _ = factorize(series, f"column {column!r}")
    if values.dtype.kind == "f" and len(values):
        numbers = values.to_numpy()
        if np.abs(numbers).max() >= 2 ** (np.finfo(numbers.dtype).nmant + 1):
            raise ValueError(
                f"The keys in column {column!r} of {owner} are too long for the floats that hold "
                "them, so their last digits may be lost. Read them as integers or as text."
            )
    whole = values.dtype.kind in "iu"
    return codes, pd.Index(values.tolist() if whole else plain_levels(values), dtype=object)


def _spelling(key: Any) -> str:
    """A key without what commonly differs between two files: case, spaces, zeros and type."""
    return str(key).strip().casefold().removesuffix(".0").lstrip("0")


def _check_spelling(column: Hashable, known: pd.Index, strange: pd.Index) -> None:
    """Refuse claims' keys that are policies' keys in another form."""
    if not len(strange):
        return
    sought = {_spelling(key): key for key in strange}
    for key in known:
        if (spelling := _spelling(key)) in sought:
            raise ValueError(
                f"Column {column!r} has the key {sought[spelling]!r} in claims and {key!r} in "
                "policies, which differ only in type, case, spaces or leading zeros. Write the "
                "keys alike in both tables, for example by reading both with "
                f"dtype={{{column!r}: str}} and trimming them."
            )


def _owners(policies: pd.DataFrame, claims: pd.DataFrame, on: Any) -> Array:
    """The position of each claim's policy, or -1."""
    n, columns, codes = len(policies), _names(on, "on"), []
    for column in columns:
        own, known = _keys(policies, "policies", column)
        theirs, sought = _keys(claims, "claims", column)
        every, known = known, known.drop_duplicates()  # 1 and Decimal(1) are one key
        merged, index = known.get_indexer(every), known.get_indexer(sought)
        _check_spelling(column, known, sought[index < 0])
        codes.append(np.append(np.append(merged, -1)[own], np.append(index, -1)[theirs]))
    complete = np.min(codes, axis=0) >= 0
    key, first = combine(codes)
    repeated = complete[:n] & (first[key[:n]] != np.arange(n))
    if repeated.any():
        example = [plain_level(policies[c].iloc[np.argmax(repeated)]) for c in columns]
        raise ValueError(
            f"The key {first_few(columns)} of policies repeats an earlier one in "
            f"{which_rows(repeated)}, such as {first_few(example)}, so a claim could count twice. "
            "Remove the duplicates or, if a policy has several periods, add the period to `on`."
        )
    owner = first[key[n:]]
    return np.where(complete[n:] & (owner < n), owner, -1)


def unmatched_claims(policies: Table, claims: Table, on: Any) -> pd.DataFrame:
    """The claims that `aggregate_claims` finds no policy for.

    Parameters
    ----------
    policies, claims, on
        As for `aggregate_claims`.

    Returns
    -------
    DataFrame
        Those rows of ``claims``, with their index.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz.pricing import unmatched_claims
    >>> policies = pd.DataFrame({"id": [1, 2]})
    >>> claims = pd.DataFrame({"id": [2, 7], "paid": [10, 40]})
    >>> unmatched_claims(policies, claims, "id")
       id  paid
    1   7    40
    """
    policies, claims = _to_pandas(policies, "policies"), _to_pandas(claims, "claims")
    return claims[_owners(policies, claims, on) < 0].copy()


def _report_unmatched(lost: Array, amounts: Array, action: str) -> None:
    if not lost.any() or action == "ignore":
        return
    message = (
        f"{lost.sum():,} of {len(lost):,} claims, with an amount of {amounts[lost].sum():,.2f} out "
        f"of {amounts.sum():,.2f}, match no policy. skglz.pricing.unmatched_claims(policies, "
        "claims, on) lists them."
    )
    if action == "error":
        raise ValueError(f"{message} Add their policies, or pass unmatched='ignore'.")
    warn(f"{message} They are left out; unmatched='ignore' accepts that.")


def _merge_events(rows: Array, amounts: Array, events: list[Array]) -> tuple[Array, Array]:
    """One claim for each event in each row of the result. A claim without an event stays alone."""
    alone = np.where(np.min(events, axis=0) < 0, np.arange(len(rows)), -1)
    claim, first = combine([rows, alone, *events])
    net, gross = (np.bincount(claim, x, len(first)) for x in (amounts, np.abs(amounts)))
    return rows[first], np.where(np.abs(net) > 1e-14 * gross, net, 0.0)  # a refund may cancel


def _sums(rows: Array, amounts: Array, n: int, cap: float | None, zeros: str) -> dict[str, Array]:
    if zeros != "count":
        if zeros == "warn" and (amounts == 0).any():
            warn(
                f"The amount is 0 in {np.count_nonzero(amounts == 0):,} of {len(amounts):,} "
                "claims, which are not counted. Pass zeros='ignore' to accept that, or "
                "zeros='count'."
            )
        rows, amounts = rows[amounts != 0], amounts[amounts != 0]
    if (negative := amounts < 0).any():
        warn(
            f"The amount is negative in {negative.sum():,} of {len(amounts):,} claims, "
            f"{amounts[negative].sum():,.2f} in all. They count as claims, and make "
            "sum_reciprocals NaN. If they are recoveries, net them with event= naming the claim's "
            "number."
        )
    kept = amounts if cap is None else np.minimum(amounts, cap)
    values = {
        "claim_amount": kept,
        "sum_squares": kept * kept,
        "sum_reciprocals": 1 / np.where(kept > 0, kept, np.nan),
    }
    if cap is not None:
        values["excess_amount"] = amounts - kept
    sums = {name: np.bincount(rows, x, n).astype(float) for name, x in values.items()}
    return {"claim_count": np.bincount(rows, minlength=n), **sums}


def aggregate_claims(
    policies: Table,
    claims: Table,
    on: Any,
    amount: Any,
    *,
    by: Any = None,
    exposure: Any = None,
    event: Any = None,
    cap: float | None = None,
    unmatched: str = "warn",
    zeros: str = "warn",
) -> pd.DataFrame:
    """Add up single claims by policy or by tariff cell.

    Parameters
    ----------
    policies, claims : pandas, polars or Arrow table
        One row for each policy, and one for each claim.
    on : column name or list of them
        The key, in both tables. It must not repeat in ``policies``, and a missing key matches
        nothing. 1 matches 1.0. Keys that differ only in type, case, spaces or leading zeros, such
        as 1 and "1", are refused.
    amount : column name
        The amounts in ``claims``.
    by : column name or list of them, optional
        Columns of ``policies`` whose values form the cells. A missing value is a value too.
    exposure : column name, optional
        A column of ``policies`` to add up in each cell.
    event : column name or list of them, optional
        Claims with the same values in these columns of ``claims`` become one claim within each
        policy or, with ``by``, each cell (Rosenlund, section 1.2). One without an event stays
        alone.
    cap : float, optional
        The most that one claim counts for, after events are merged.
    unmatched : {"warn", "error", "ignore"}, default="warn"
        Claims that match no policy are left out, or refused. `unmatched_claims` lists them.
    zeros : {"warn", "ignore", "count"}, default="warn"
        Claims of amount 0 are not counted, as a severity model needs, unless this is "count".

    Returns
    -------
    DataFrame
        The rows, index and columns of ``policies``, or one row for each cell with its ``by`` and
        ``exposure`` columns. Then ``claim_count``, ``claim_amount``, ``sum_squares``,
        ``sum_reciprocals`` (NaN where a claim is not positive) and, with a cap, ``excess_amount``:
        what was cut off.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz.pricing import aggregate_claims
    >>> policies = pd.DataFrame({"id": [1, 2]})
    >>> claims = pd.DataFrame({"id": [2, 2], "paid": [10, 40]})
    >>> aggregate_claims(policies, claims, "id", "paid")
       id  claim_count  claim_amount  sum_squares  sum_reciprocals
    0   1            0           0.0          0.0            0.000
    1   2            2          50.0       1700.0            0.125
    """
    check_choice("unmatched", unmatched, ("warn", "error", "ignore"))
    check_choice("zeros", zeros, ("warn", "ignore", "count"))
    if cap is not None and not ((is_number(cap) or cap == np.inf) and cap > 0):
        raise ValueError(f"cap must be a positive number or None; got {cap!r}.")
    policies, claims = _to_pandas(policies, "policies"), _to_pandas(claims, "claims")
    amounts = read_vector(_column(claims, "claims", amount), f"Column {amount!r} of claims")
    owner = _owners(policies, claims, on)
    _report_unmatched(owner < 0, amounts, unmatched)

    out, cell = policies, np.arange(len(policies))
    if by is not None:
        by = _names(by, "by")
        codes = [level_codes(_column(policies, "policies", c), f"column {c!r}")[0] for c in by]
        cell, first = combine(codes)
        out = policies[by].iloc[first].reset_index(drop=True)
    if exposure is not None:
        name = f"Column {exposure!r} of policies"
        years = read_vector(_column(policies, "policies", exposure), name)
        check_not_negative(years, name)
        if by is not None:
            if exposure in by:
                raise ValueError(f"The exposure {exposure!r} is added up, so it cannot be in `by`.")
            out[exposure] = np.bincount(cell, years, len(out))

    found = owner >= 0
    rows, amounts = cell[owner[found]], amounts[found]
    if event is not None:
        events = [_keys(claims, "claims", c)[0][found] for c in _names(event, "event")]
        rows, amounts = _merge_events(rows, amounts, events)
    sums = _sums(rows, amounts, len(out), cap, zeros)
    if taken := [name for name in sums if name in out.columns]:
        raise ValueError(
            f"policies already has the columns {first_few(taken)}. Drop or rename them first."
        )
    return out.assign(**sums)
