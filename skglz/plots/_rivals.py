"""Plots that compare two sets of prices: the double lift, and the dislocation.

Dislocation is how far premiums change when one set of prices replaces the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skglz._typing import Prices, Table, Vector
from skglz.plots._by_level import draw_dots, finish_with_exposure, with_flat_index
from skglz.plots._canvas import (
    GUIDE_LINE,
    add_top_legend,
    get_axes,
    in_legend,
    name_axes,
    name_levels,
    signed_percent,
)
from skglz.pricing._exhibits.comparison import DEFAULT_CHANGES, dislocation, double_lift_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many bars have room for their shares to be written above them.
_MAX_LABELLED_BARS = 20
#: The axis of changes reaches at least this far to either side of 0, so tiny changes look tiny.
_MIN_CHANGE_SHOWN = 0.01


def draw_double_lift(ax: Axes, table: pd.DataFrame, names: Sequence[str]) -> None:
    """Draw the rates in a table of `double_lift_table`. ``names`` are those of its two models."""
    name_a, name_b = names
    x = np.arange(len(table))
    draw_dots(ax, table.actual_rate, **in_legend("actual"))
    ax.plot(x, table.rate_a, ".-", **in_legend(name_a))
    ax.plot(x, table.rate_b, ".--", **in_legend(name_b))
    name_levels(ax.xaxis, [f"{ratio:.2f}" for ratio in table.expected_a / table.expected_b])
    name_axes(ax, f"{name_a} over {name_b}, in bands of equal exposure", "rate")
    add_top_legend(ax)


def draw_changes(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a table of `dislocation` by band of change, without the empty bands at its ends."""
    filled_bands = np.flatnonzero(table.rows)
    table = table.iloc[filled_bands[0] : filled_bands[-1] + 1]
    # A band is blue if all of it pays less, red if all of it pays more, and otherwise grey.
    colours = np.select([table.less == 1, table.more == 1], ["C0", "C3"], "0.6")
    bars = ax.bar(np.arange(len(table)), table.share, color=colours, alpha=0.8)
    if len(table) <= _MAX_LABELLED_BARS:
        ax.bar_label(bars, [f"{share:.1%}" for share in table.share], fontsize="x-small")
    ax.margins(y=0.1)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    name_levels(ax.xaxis, table.index.tolist())
    name_axes(ax, "change of premium", "share of exposure")


def draw_change_by_segment(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a table of `dislocation` by segment: each one's change, and that of all together."""
    table = with_flat_index(table)
    draw_dots(ax, table.change, color="C0", **in_legend("segment"))
    ax.vlines(np.arange(len(table)), 0, table.change, color="C0", alpha=0.5)
    ax.axhline(0, color="0.5", linewidth=0.8)
    overall_change = table.new.sum() / table.old.sum() - 1
    ax.axhline(overall_change, **(GUIDE_LINE | {"color": "C1"}), **in_legend("all"))
    ax.update_datalim([(0, -_MIN_CHANGE_SHOWN), (0, _MIN_CHANGE_SHOWN)])
    ax.yaxis.set_major_formatter(signed_percent)
    finish_with_exposure(ax, table.exposure, "change of premium")


def plot_double_lift(
    a: Prices,
    b: Prices,
    X: Table,
    y: Vector,
    n_bands: int = 10,
    *,
    names: Sequence[str] = ("a", "b"),
    balance: bool = False,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the observed rate and two models' rates, in bands of the ratio of a to b.

    Parameters
    ----------
    a, b, X, y, n_bands, balance, sample_weight, exposure, offset
        As for `skglz.pricing.double_lift_table`.
    names : pair of str, default=("a", "b")
        For the legend.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skglz.plots import plot_double_lift
    >>> X, y, ax = [[0], [0], [1], [1]], [1, 2, 4, 5], Figure().subplots()
    >>> plot_double_lift([1, 1, 5, 5], [3, 3, 3, 3], X, y, 2, ax=ax).lines[0].get_ydata().tolist()
    [1.5, 4.5]
    """
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"names must be a pair, such as ('new', 'current'); got {names!r}.")
    row_arguments = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    table = double_lift_table(a, b, X, y, n_bands, balance=balance, **row_arguments)
    ax = get_axes(ax)
    draw_double_lift(ax, table, names)
    return ax


def plot_dislocation(
    old: Prices,
    new: Prices,
    X: Table,
    by: Any = None,
    *,
    bins: Any = "auto",
    changes: Sequence[float] = DEFAULT_CHANGES,
    balance: bool = False,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the share of exposure in each band of change or, with ``by``, each segment's change.

    Parameters
    ----------
    old, new, X, by, bins, changes, balance, sample_weight, exposure, offset
        As for `skglz.pricing.dislocation`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> from skglz.plots import plot_dislocation
    >>> X = pd.DataFrame({"now": 100, "next": [90, 100, 110, 130]})
    >>> plot_dislocation("now", "next", X, ax=Figure().subplots()).get_ylabel()
    'share of exposure'
    """
    row_arguments = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    table = dislocation(
        old, new, X, by, bins=bins, changes=changes, balance=balance, **row_arguments
    )
    ax = get_axes(ax)
    if by is None:
        draw_changes(ax, table)
    else:
        draw_change_by_segment(ax, table)
    return ax
