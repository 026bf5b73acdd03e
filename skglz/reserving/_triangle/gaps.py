"""The known sums of unknown increments, which holes in a cumulative row leave."""

from __future__ import annotations

from itertools import count, pairwise, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._typing import Array

#: The columns in which `to_cells` records what was paid in cells of unknown increment.
GAP_AMOUNT, GAP_END = "gap_amount", "gap_end"


class Gaps(NamedTuple):
    """What was paid from the lag at position ``first`` to that at ``last``, both included.

    Each gap is recorded in a ``row`` of X, of the same origin: the cell before it, if there is one.
    """

    row: Array
    first: Array
    last: Array
    amount: Array

    def keep(self, which: Array) -> Gaps:
        return Gaps(*(values[which] for values in self))


def spanned(first: Array, last: Array) -> tuple[Array, Array]:
    """For each cell of some gaps, the number of its gap and the position of its lag."""
    sizes = last - first + 1
    gap = np.repeat(np.arange(len(sizes)), sizes)
    return gap, np.arange(len(gap)) + (last + 1 - sizes.cumsum())[gap]


def _names(k: int) -> tuple[str, str]:
    return (f"{GAP_AMOUNT}_{k}", f"{GAP_END}_{k}") if k else (GAP_AMOUNT, GAP_END)


def gap_columns(frame: Frame) -> list[tuple[str, str]]:
    """The columns of amounts and ends that X has: the numbered ones, and last the totals."""
    pairs = list(takewhile(lambda pair: pair[1] in frame, map(_names, count())))
    return pairs[1:] + pairs[:1]


def record_gaps(totals: Array, i: Array, j: Array, lags: pd.Index) -> dict[str, Array]:
    """The columns of X that record the gaps in these cumulative amounts beside the known cells.

    `GAP_AMOUNT` is the total of a cell's gaps, and `GAP_END` the end of the last. Where a cell has
    several, each of the earlier ones also has a numbered pair of columns.
    """
    beside: dict[int, list[tuple[float, int]]] = {}
    for origin in np.unique(i):
        row, cells = np.append(totals[origin], 0.0), np.flatnonzero(i == origin)
        for before, end in pairwise([-1, *np.flatnonzero(~np.isnan(totals[origin]))]):
            if end - before > 1:
                cell = cells[max(np.searchsorted(j[cells], end) - 1, 0)]
                beside.setdefault(cell, []).append((row[end] - row[before], end))
    if not beside:
        return {}
    most = max(map(len, beside.values()))
    amounts, ends = np.zeros((most, len(i))), np.tile(j, (most, 1))
    for cell, gaps in beside.items():
        amounts[0, cell], ends[0, cell] = sum(amount for amount, _ in gaps), gaps[-1][1]
        for k, gap in enumerate(gaps[:-1], 1):
            amounts[k, cell], ends[k, cell] = gap
    columns: dict[str, Array] = {}
    for k, (amount, end) in enumerate(map(_names, range(most))):
        columns |= {amount: amounts[k], end: lags[ends[k]].to_numpy()}
    return columns


def read_gaps(frame: Frame, j: Array, ends: list[Array]) -> Gaps:
    """The gaps that X records; ``j`` and ``ends`` are the positions of its lags and its ends."""
    found = [(j[:0], j[:0], j[:0], np.zeros(0))]
    reached, counted = np.full(len(j), -1), np.zeros(len(j))
    for (name, _), end in zip(gap_columns(frame), ends, strict=True):
        amount = read_vector(frame.column(name), name)
        amount = amount - counted if name == GAP_AMOUNT else amount
        rows = np.flatnonzero(end != j)
        first = np.where(end > j, np.maximum(reached, j), reached) + 1
        found.append((rows, first[rows], end[rows], amount[rows]))
        reached[rows] = end[rows]
        counted += amount
    return Gaps(*map(np.concatenate, zip(*found, strict=True)))


def merged(gaps: Gaps, i: Array, j: Array) -> Array:
    """Which gaps follow an origin's first cell with no record of what was paid before that cell.

    Their amount may include it, so they count towards ``latest`` and nothing else.
    """
    start = np.full(i.max() + 1, j.max())
    np.minimum.at(start, i, j)
    opened = np.isin(gaps.row, gaps.row[gaps.first == 0])
    return (j[gaps.row] == start[i[gaps.row]]) & (j[gaps.row] > 0) & ~opened
