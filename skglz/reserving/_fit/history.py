"""The warning about leading zeros that stand for an unknown history.

If the records begin after some origins did, those origins' early cells are often filled with 0.
Their cumulative amounts then grow from 0, which inflates the development factors. A *step* leads
from one lag (development period) to the next, and the masks here are by origin and step.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._triangle.grid import Grid

#: The fit warns if growth from 0 makes up more than this share of the chain ladder's reserve.
_MAX_SHARE_OF_RESERVE = 0.05
#: If this many origins start with zeros that look true, late starts are usual in the business.
_USUAL_LATE_STARTS = 2
#: A payment is taken for a catching up only at a lag whose average cumulative amount is over this
#: many times its average increment. Otherwise chance confuses the two.
_MIN_TOTAL_OVER_INCREMENT = 1.5

#: The advice in warnings about amounts that grow from 0.
UNKNOWN_ZEROS_CURE = (
    "If the zeros stand for unknown amounts, leave these cells of the triangle empty or, for "
    "increments, remove their rows from X and y."
)


def _chain_ladder_reserve(grid: Grid, totals: Array, links: Array) -> float:
    """Compute the total reserve from cumulative ``totals``, using only the steps in ``links``.

    A development factor that has no volume behind it is taken as 1.
    """
    before = totals[:, :-1].sum(axis=0, where=links)
    after = totals[:, 1:].sum(axis=0, where=links)
    factors = np.divide(after, before, out=np.ones(len(before)), where=before != 0)
    growth = np.where(grid.future[:, 1:], factors, 1.0).prod(axis=1)
    latest = totals[np.arange(len(totals)), grid.last]
    return float(np.nansum(latest * (growth - 1)))


def _catches_up(increments: Array, totals: Array, usual: Array) -> Array:
    """Mark the steps whose payment looks like the whole cumulative amount up to their lag.

    Such a payment is nearer to the lag's average cumulative amount than to its average increment.
    The averages are over the steps in the mask ``usual``.
    """
    count = np.maximum(usual.sum(axis=0), 1)
    usual_increment = increments[:, 1:].sum(axis=0, where=usual) / count
    usual_total = totals[:, 1:].sum(axis=0, where=usual) / count
    paid = increments[:, 1:]
    nearer_to_total = np.abs(paid - usual_total) < np.abs(paid - usual_increment)
    return nearer_to_total & (usual_total > _MIN_TOTAL_OVER_INCREMENT * usual_increment)


def warn_of_zero_history(grid: Grid, increments: Array) -> None:
    """Warn if much of the reserve rests on zeros that seem to stand for unknown amounts.

    ``increments`` is the rectangle of the cells that count in the fit, with NaN for all others.
    """
    totals = increments.cumsum(axis=1)
    nothing_yet = np.abs(increments).cumsum(axis=1) == 0
    links = ~np.isnan(totals[:, 1:])
    from_zero = links & nothing_yet[:, :-1] & ~nothing_yet[:, 1:]
    if not from_zero.any():
        return

    # A zero is suspect if it is older than every record, or if the next cell makes up for it.
    first_record = grid.diagonals[np.nan_to_num(increments) != 0].min()
    before_records = grid.diagonals[:, :-1] < first_record
    made_up_for = _catches_up(increments, totals, links & ~nothing_yet[:, :-1])
    suspect = from_zero & (before_records | made_up_for)
    if (from_zero & ~suspect).sum() >= _USUAL_LATE_STARTS:
        return

    with np.errstate(all="ignore"):
        reserve = _chain_ladder_reserve(grid, totals, links)
        without_them = _chain_ladder_reserve(grid, totals, links & ~suspect)
    if abs(reserve - without_them) > _MAX_SHARE_OF_RESERVE * abs(reserve):
        origins = grid.origins[suspect.any(axis=1)]
        warn(
            f"The amounts of the origins {first_few(map(str, origins))} grow "
            "from 0. The zeros count as observations, which makes the development look slower: "
            f"the chain ladder's reserve is {reserve:,.6g} with these steps and "
            f"{without_them:,.6g} without them. {UNKNOWN_ZEROS_CURE}"
        )
