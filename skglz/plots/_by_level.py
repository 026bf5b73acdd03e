"""Drawing figures by level of a variable, at 0, 1, ... along the x axis and over exposure bars.

The figures come as pandas objects whose index holds the levels, as the exhibits of `skglz.pricing`
return them.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skglz._messages import is_number
from skglz._typing import Array
from skglz.plots._canvas import (
    MANY_LEVELS,
    add_top_legend,
    exposure_bars,
    in_legend,
    keep_ticks,
    legend_lines,
    level_edges,
    name_axes,
    name_levels,
    with_room_for_bars,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The label of a band of numbers, such as "(25, 30]".
_BAND_LABEL = re.compile(r"[(\[]\S+, \S+[)\]]")
#: No line is drawn through more levels than this.
_MAX_JOINED_LEVELS = 100
#: Values whose range is at most this share of their size are all equal but for rounding.
_FLAT_RANGE_SHARE = 1e-9


def with_flat_index(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table that is indexed by several variables one label for each row, such as "A, 3"."""
    if table.index.nlevels == 1:
        return table
    name = ", ".join(str(name) for name in table.index.names if name is not None)
    labels = [", ".join(map(str, levels)) for levels in table.index]
    return table.set_axis(pd.Index(labels, name=name))


def joinable_levels(levels: pd.Index) -> Array:
    """Mark the levels that a line may join, because they are numbers or bands of numbers.

    The last level may be something else, such as missing values. If any other is, none is marked.
    """
    is_numeric = [is_number(level) or bool(_BAND_LABEL.fullmatch(str(level))) for level in levels]
    if all(is_numeric[:-1]) and 1 < len(levels) <= _MAX_JOINED_LEVELS:
        return np.array(is_numeric)
    return np.zeros(len(levels), dtype=bool)


def draw_dots(ax: Axes, values: pd.Series, **style: Any) -> None:
    """Draw a dot for each level, in front of any lines."""
    size = 2 if len(values) > MANY_LEVELS else 5
    ax.plot(np.arange(len(values)), values, "o", markersize=size, zorder=3, **style)


def draw_line_or_dashes(ax: Axes, values: pd.Series, name: Any, **style: Any) -> None:
    """Draw a line through the levels that have an order, and a dash at each other level.

    ``name`` is for the legend.
    """
    x = np.arange(len(values))
    is_joined = joinable_levels(values.index)
    dash_style: Any = {"marker": "_", "markeredgewidth": 1.5, "linestyle": "none"}
    if not is_joined.any():
        size = 3 if len(values) > MANY_LEVELS else 16
        ax.plot(x, values, markersize=size, **(style | dash_style), **in_legend(name))
        return

    (line,) = ax.plot(x[is_joined], values[is_joined], **style, **in_legend(name))
    if not is_joined.all():
        colour = line.get_color()
        ax.plot(x[~is_joined], values[~is_joined], color=colour, markersize=8, **dash_style)


def finish_with_exposure(ax: Axes, exposure: pd.Series, y_name: str) -> None:
    """Finish a plot by level: put exposure bars below the data, name the axes, add any legend."""
    low, high = _range_of_data(ax)
    bottom, top = with_room_for_bars(low, high)
    ax.set_ylim(bottom, top)
    # The ticks stop a little below the data, and data that are never negative get no negative tick.
    lowest_tick = low - 0.08 * (high - low)
    if low >= 0:
        lowest_tick = max(lowest_tick, 0)
    keep_ticks(ax, lowest_tick, ax.get_ylim()[1])

    exposure_bars(ax, level_edges(len(exposure)), exposure.to_numpy())
    name_levels(ax.xaxis, exposure.index.tolist())
    x_name = "" if exposure.index.name is None else exposure.index.name
    name_axes(ax, x_name, y_name)
    if legend_lines(ax):
        add_top_legend(ax)


def _range_of_data(ax: Axes) -> tuple[float, float]:
    """Give the lowest and the highest y that has been drawn, moved apart if they are equal."""
    if not np.isfinite(ax.dataLim.y0):  # nothing finite has been drawn
        return 0.0, 1.0
    low, high = ax.dataLim.intervaly
    if high - low <= _FLAT_RANGE_SHARE * abs(high):
        low = low - (abs(low) / 10 or 0.1)
        high = high + (abs(high) / 10 or 0.1)
    return low, high
