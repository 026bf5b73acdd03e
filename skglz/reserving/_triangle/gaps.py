"""Gaps: runs of an origin's cells whose increments are unknown, but whose total is known.

A hole in a cumulative row leaves a gap. In the row 100, ?, 180 the second and third increments are
unknown, and add up to 80. X has rows only for known increments, so a gap is recorded in the row of
a *host* cell of the same origin: the cell before it, or else the origin's first.

The host's ``gap_amount`` is the total of all its gaps, and ``gap_end`` is where the last one ends.
If it has several, ``gap_amount_1``, ``gap_end_1`` and so on give each but the last. A row without a
gap has the amount 0, and its own lag as the end.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._typing import Array

#: The column of X with the total that was paid in a row's gaps.
GAP_AMOUNT = "gap_amount"
#: The column of X with the lag at which the last of a row's gaps ends.
GAP_END = "gap_end"


class Gaps(NamedTuple):
    """The gaps of a triangle, with an entry for each."""

    #: The row of X that records the gap.
    row: Array
    #: The position of the gap's first lag.
    first: Array
    #: The position of the gap's last lag.
    last: Array
    #: The total paid from the first lag to the last, both included.
    amount: Array

    def keep(self, mask: Array) -> Gaps:
        """Select some of the gaps."""
        return Gaps(*(values[mask] for values in self))


def cells_in_gaps(first_lag: Array, last_lag: Array) -> tuple[Array, Array]:
    """List the cells that gaps cover: the number of each one's gap, and the position of its lag."""
    lengths = last_lag - first_lag + 1
    gap_of_cell = np.repeat(np.arange(len(lengths)), lengths)
    start_in_list = lengths.cumsum() - lengths
    place_in_gap = np.arange(len(gap_of_cell)) - start_in_list[gap_of_cell]
    return gap_of_cell, first_lag[gap_of_cell] + place_in_gap


def _column_names(number: int) -> tuple[str, str]:
    """Name a numbered pair of columns for an amount and an end. Number 0 is the plain pair."""
    if number == 0:
        return GAP_AMOUNT, GAP_END
    return f"{GAP_AMOUNT}_{number}", f"{GAP_END}_{number}"


def gap_columns(frame: Frame) -> list[tuple[str, str]]:
    """List the pairs of gap columns in X, in order of time: the numbered ones, then the plain."""
    pairs: list[tuple[str, str]] = []
    while True:
        amount_name, end_name = _column_names(len(pairs))
        if end_name not in frame:
            return pairs[1:] + pairs[:1]
        pairs.append((amount_name, end_name))


def _gaps_by_host(
    cumulative: Array, origin_index: Array, lag_index: Array
) -> dict[int, list[tuple[float, int]]]:
    """Find the gaps of a cumulative triangle, as (amount, last lag), by their host's row of X."""
    gaps: dict[int, list[tuple[float, int]]] = {}
    for origin in np.unique(origin_index):
        rows = np.flatnonzero(origin_index == origin)
        known_lags = np.flatnonzero(~np.isnan(cumulative[origin]))
        # The lag -1 stands for the origin's start, when nothing had been paid.
        for previous, end in pairwise([-1, *known_lags]):
            if end - previous == 1:
                continue
            paid_before = cumulative[origin, previous] if previous >= 0 else 0.0
            n_earlier_cells = np.searchsorted(lag_index[rows], end)
            host = rows[max(n_earlier_cells - 1, 0)]
            gaps.setdefault(host, []).append((cumulative[origin, end] - paid_before, end))
    return gaps


def record_gaps(
    cumulative: Array, origin_index: Array, lag_index: Array, lags: pd.Index
) -> dict[str, Array]:
    """Build the columns of X that record the gaps of a cumulative triangle, if it has any.

    ``origin_index`` and ``lag_index`` give the cell of each row of X, sorted by origin and lag.
    """
    gaps_by_host = _gaps_by_host(cumulative, origin_index, lag_index)
    if not gaps_by_host:
        return {}
    n_pairs = max(map(len, gaps_by_host.values()))
    amounts = np.zeros((n_pairs, len(origin_index)))
    ends = np.tile(lag_index, (n_pairs, 1))
    for host, gaps in gaps_by_host.items():
        _, last_end = gaps[-1]
        amounts[0, host] = sum(amount for amount, _ in gaps)
        ends[0, host] = last_end
        for number, (amount, end) in enumerate(gaps[:-1], 1):
            amounts[number, host] = amount
            ends[number, host] = end

    columns: dict[str, Array] = {}
    for number in range(n_pairs):
        amount_name, end_name = _column_names(number)
        columns[amount_name] = amounts[number]
        columns[end_name] = lags[ends[number]].to_numpy()
    return columns


def read_gaps(frame: Frame, lag_index: Array, ends: list[Array]) -> Gaps:
    """Read the gaps that X records.

    ``lag_index`` holds the position of each row's lag, and ``ends`` the positions of the lags in
    each column of ends, in the order of `gap_columns`.
    """
    no_positions = lag_index[:0]
    parts = [Gaps(no_positions, no_positions, no_positions, np.zeros(0))]
    previous_end = np.full(len(lag_index), -1)
    amount_so_far = np.zeros(len(lag_index))
    for (amount_name, _), end in zip(gap_columns(frame), ends, strict=True):
        amount = read_vector(frame.column(amount_name), amount_name)
        if amount_name == GAP_AMOUNT:
            # The plain column is the total, of which the last gap has what the others leave.
            amount = amount - amount_so_far
        # A gap starts after the row's previous gap and, if it follows its host, after the host.
        follows_host = end > lag_index
        first = np.where(follows_host, np.maximum(previous_end, lag_index), previous_end) + 1
        rows = np.flatnonzero(end != lag_index)
        parts.append(Gaps(rows, first[rows], end[rows], amount[rows]))
        previous_end[rows] = end[rows]
        amount_so_far += amount
    return Gaps(*map(np.concatenate, zip(*parts, strict=True)))


def has_unknown_start(gaps: Gaps, origin_index: Array, lag_index: Array) -> Array:
    """Mark the gaps whose amount may include what was paid before their host.

    That is so if the host is its origin's first cell, is not at the first lag, and records no
    separate gap from the first lag on. Such an amount counts only towards the total paid to date.
    """
    first_lag_of_origin = np.full(origin_index.max() + 1, lag_index.max())
    np.minimum.at(first_lag_of_origin, origin_index, lag_index)
    host_lag = lag_index[gaps.row]
    host_comes_first = host_lag == first_lag_of_origin[origin_index[gaps.row]]
    host_has_opening_gap = np.isin(gaps.row, gaps.row[gaps.first == 0])
    return host_comes_first & (host_lag > 0) & ~host_has_opening_gap
