"""Single claims, added up by policy or by tariff cell.

A claim finds its policy by a *key*: the values of the columns that ``on`` names in both tables.
"""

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
from skglz.pricing._exhibits.segments import combine_codes, level_codes

#: The amounts of an event add up to exactly 0 if their sum is below this share of the sum of their
#: sizes. A payment and its refund then cancel in spite of rounding.
_CANCELLATION_TOLERANCE = 1e-14


def _to_pandas(table: Table, name: str) -> pd.DataFrame:
    """The argument ``name``, which is any table in memory, as a pandas DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    frame = nw.from_native(as_table(table), pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"{name} must be a pandas, polars or Arrow table in memory; got {type(table).__name__}."
        )
    try:
        return frame.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may not be installed.
        return pd.DataFrame(frame.to_dict(as_series=False))


def _column(table: pd.DataFrame, table_name: str, column: Hashable) -> pd.Series:
    """The one column of this name. It is an error if the table has none, or several."""
    n_namesakes = Counter(table.columns)[column]
    if n_namesakes > 1:
        raise ValueError(f"{table_name} has {n_namesakes} columns named {column!r}. Rename them.")
    if n_namesakes == 0:
        raise ValueError(
            f"{table_name} has no column {column!r}; it has {first_few(table.columns, most=20)}."
        )
    return table[column]


def _column_names(columns: Any, argument: str) -> list[Any]:
    """An argument that names one column or several, as a list without repeats."""
    names = list(columns) if pd.api.types.is_list_like(columns) else [columns]
    if not names:
        raise ValueError(f"{argument} must name at least one column.")
    return list(dict.fromkeys(names))


def _factorize_keys(
    table: pd.DataFrame, table_name: str, column: Hashable
) -> tuple[Array, pd.Index]:
    """Each row's code (-1 where missing), and the keys that the codes stand for.

    The keys are plain Python values, so that columns of different types can be compared.
    """
    series = _column(table, table_name, column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.remove_unused_categories()
    codes, values, _ = factorize(series, f"column {column!r}")
    if values.dtype.kind == "f" and len(values):
        numbers = values.to_numpy()
        # From here on, a float of this precision cannot hold every whole number.
        first_inexact = 2 ** (np.finfo(numbers.dtype).nmant + 1)
        if np.abs(numbers).max() >= first_inexact:
            raise ValueError(
                f"The keys in column {column!r} of {table_name} are too long for the floats that "
                "hold them, so their last digits may be lost. Read them as integers or as text."
            )
    keys = values.tolist() if values.dtype.kind in "iu" else plain_levels(values)
    return codes, pd.Index(keys, dtype=object)


def _normalized(key: Any) -> str:
    """A key without what commonly differs between two files: case, spaces, zeros and type."""
    return str(key).strip().casefold().removesuffix(".0").lstrip("0")


def _check_spelling(column: Hashable, policy_keys: pd.Index, unmatched_keys: pd.Index) -> None:
    """Refuse claims whose keys match no policy, but would if they were written alike."""
    if not len(unmatched_keys):
        return
    unmatched = {_normalized(key): key for key in unmatched_keys}
    for key in policy_keys:
        spelling = _normalized(key)
        if spelling in unmatched:
            raise ValueError(
                f"Column {column!r} has the key {unmatched[spelling]!r} in claims and {key!r} in "
                "policies, which differ only in type, case, spaces or leading zeros. Write the "
                "keys alike in both tables, for example by reading both with "
                f"dtype={{{column!r}: str}} and trimming them."
            )


def _shared_codes(policies: pd.DataFrame, claims: pd.DataFrame, column: Hashable) -> Array:
    """Codes of one key column for all policies and then all claims, equal where the keys are.

    The code is -1 for a missing key, and for a claim's key that no policy has.
    """
    policy_codes, policy_keys = _factorize_keys(policies, "policies", column)
    claim_codes, claim_keys = _factorize_keys(claims, "claims", column)
    distinct_keys = policy_keys.drop_duplicates()  # 1 and Decimal(1) are one key.
    code_of_policy_key = distinct_keys.get_indexer(policy_keys)
    code_of_claim_key = distinct_keys.get_indexer(claim_keys)
    _check_spelling(column, distinct_keys, claim_keys[code_of_claim_key < 0])
    # The code -1 picks the -1 that is appended, so a missing key stays missing.
    for_policies = np.append(code_of_policy_key, -1)[policy_codes]
    for_claims = np.append(code_of_claim_key, -1)[claim_codes]
    return np.append(for_policies, for_claims)


def _policy_of_each_claim(policies: pd.DataFrame, claims: pd.DataFrame, on: Any) -> Array:
    """The position of each claim's policy, or -1. Policies that share a key are refused."""
    n_policies = len(policies)
    columns = _column_names(on, "on")
    # These arrays have the policies first and the claims after them.
    codes = [_shared_codes(policies, claims, column) for column in columns]
    has_whole_key = np.min(codes, axis=0) >= 0
    key, first_row_of_key = combine_codes(codes)
    first_with_same_key = first_row_of_key[key]

    has_earlier_twin = first_with_same_key[:n_policies] != np.arange(n_policies)
    repeated = has_whole_key[:n_policies] & has_earlier_twin
    if repeated.any():
        example = [plain_level(policies[name].iloc[np.argmax(repeated)]) for name in columns]
        raise ValueError(
            f"The key {first_few(columns)} of policies repeats an earlier one in "
            f"{which_rows(repeated)}, such as {first_few(example)}, so a claim could count twice. "
            "Remove the duplicates or, if a policy has several periods, add the period to `on`."
        )
    policy = first_with_same_key[n_policies:]
    is_matched = has_whole_key[n_policies:] & (policy < n_policies)
    return np.where(is_matched, policy, -1)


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
    policies = _to_pandas(policies, "policies")
    claims = _to_pandas(claims, "claims")
    return claims[_policy_of_each_claim(policies, claims, on) < 0].copy()


def _report_unmatched(is_unmatched: Array, amounts: Array, action: str) -> None:
    """Warn of claims without a policy, or refuse them, as the argument ``unmatched`` asks."""
    if not is_unmatched.any() or action == "ignore":
        return
    message = (
        f"{is_unmatched.sum():,} of {len(is_unmatched):,} claims, with an amount of "
        f"{amounts[is_unmatched].sum():,.2f} out of {amounts.sum():,.2f}, match no policy. "
        "skglz.pricing.unmatched_claims(policies, claims, on) lists them."
    )
    if action == "error":
        raise ValueError(f"{message} Add their policies, or pass unmatched='ignore'.")
    warn(f"{message} They are left out; unmatched='ignore' accepts that.")


def _result_rows(policies: pd.DataFrame, by: Any, exposure: Any) -> tuple[pd.DataFrame, Array]:
    """The rows to which the claims are added up, and each policy's position among them.

    They are the policies themselves or, with ``by``, the tariff cells with their total exposure.
    """
    rows = policies
    row_of_policy = np.arange(len(policies))
    if by is not None:
        by = _column_names(by, "by")
        codes = [
            level_codes(_column(policies, "policies", name), f"column {name!r}")[0] for name in by
        ]
        row_of_policy, first_policies = combine_codes(codes)
        rows = policies[by].iloc[first_policies].reset_index(drop=True)
    if exposure is not None:
        description = f"Column {exposure!r} of policies"
        exposures = read_vector(_column(policies, "policies", exposure), description)
        check_not_negative(exposures, description)
        if by is not None:
            if exposure in by:
                raise ValueError(f"The exposure {exposure!r} is added up, so it cannot be in `by`.")
            rows[exposure] = np.bincount(row_of_policy, exposures, len(rows))
    return rows, row_of_policy


def _merge_events(rows: Array, amounts: Array, event_codes: list[Array]) -> tuple[Array, Array]:
    """Add up the claims of one event within each row of the result; return new rows and amounts.

    ``rows`` has each claim's row, and ``event_codes`` its code in each column that names the event.
    A claim without an event stays alone.
    """
    has_no_event = np.min(event_codes, axis=0) < 0
    separator = np.where(has_no_event, np.arange(len(rows)), -1)
    merged_claim, first_claims = combine_codes([rows, separator, *event_codes])
    net = np.bincount(merged_claim, amounts, len(first_claims))
    gross = np.bincount(merged_claim, np.abs(amounts), len(first_claims))
    return rows[first_claims], np.where(np.abs(net) > _CANCELLATION_TOLERANCE * gross, net, 0.0)


def _counted_claims(rows: Array, amounts: Array, zeros: str) -> tuple[Array, Array]:
    """The rows and amounts of the claims that count, with warnings of zero and negative amounts."""
    if zeros != "count":
        is_zero = amounts == 0
        if zeros == "warn" and is_zero.any():
            warn(
                f"The amount is 0 in {np.count_nonzero(is_zero):,} of {len(amounts):,} "
                "claims, which are not counted. Pass zeros='ignore' to accept that, or "
                "zeros='count'."
            )
        rows = rows[~is_zero]
        amounts = amounts[~is_zero]
    is_negative = amounts < 0
    if is_negative.any():
        warn(
            f"The amount is negative in {is_negative.sum():,} of {len(amounts):,} claims, "
            f"{amounts[is_negative].sum():,.2f} in all. They count as claims, and make "
            "sum_reciprocals NaN. If they are recoveries, net them with event= naming the claim's "
            "number."
        )
    return rows, amounts


def _claim_totals(rows: Array, amounts: Array, n_rows: int, cap: float | None) -> dict[str, Array]:
    """The columns that `aggregate_claims` adds, from each claim's row and amount."""
    capped = amounts if cap is None else np.minimum(amounts, cap)
    summands = {
        "claim_amount": capped,
        "sum_squares": capped * capped,
        "sum_reciprocals": 1 / np.where(capped > 0, capped, np.nan),
    }
    if cap is not None:
        summands["excess_amount"] = amounts - capped
    totals: dict[str, Array] = {"claim_count": np.bincount(rows, minlength=n_rows)}
    for name, values in summands.items():
        totals[name] = np.bincount(rows, values, n_rows).astype(float)
    return totals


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
        The largest amount that one claim counts for, after events are merged.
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
    if cap is not None:
        is_amount = is_number(cap) or cap == np.inf
        if not (is_amount and cap > 0):
            raise ValueError(f"cap must be a positive number or None; got {cap!r}.")
    policies = _to_pandas(policies, "policies")
    claims = _to_pandas(claims, "claims")
    amounts = read_vector(_column(claims, "claims", amount), f"Column {amount!r} of claims")
    policy_of_claim = _policy_of_each_claim(policies, claims, on)
    _report_unmatched(policy_of_claim < 0, amounts, unmatched)

    result, row_of_policy = _result_rows(policies, by, exposure)
    is_matched = policy_of_claim >= 0
    rows = row_of_policy[policy_of_claim[is_matched]]
    amounts = amounts[is_matched]
    if event is not None:
        event_codes = [
            _factorize_keys(claims, "claims", name)[0][is_matched]
            for name in _column_names(event, "event")
        ]
        rows, amounts = _merge_events(rows, amounts, event_codes)
    rows, amounts = _counted_claims(rows, amounts, zeros)

    totals = _claim_totals(rows, amounts, len(result), cap)
    taken = [name for name in totals if name in result.columns]
    if taken:
        raise ValueError(
            f"policies already has the columns {first_few(taken)}. Drop or rename them first."
        )
    return result.assign(**totals)
