"""What all plots share: the axes, ticks, legends and the bars of exposure below the data.

Names from the user's data are always drawn as plain text, so that a dollar sign in one is not read
as mathematics. matplotlib is optional, so it is imported only inside the functions that need it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skglz._text import drawable
from skglz._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

#: The style of a reference line, such as the diagonal or a relativity of 1.
GUIDE_LINE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
#: The style of tick labels that would overlap if they were level.
SLANTED_TEXT: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
#: The style of a short remark above a plot, which is set as its title.
REMARK_TEXT: dict[str, Any] = {"loc": "right", "fontsize": "x-small", "color": "0.4"}
#: More levels than this are drawn with smaller markers, and only some of them are named. If they
#: have no order, plots sort or group them by their effects. In the report's price changes, a factor
#: with more levels is left out, and a column with more bands is cut into fewer.
MANY_LEVELS = 40
#: Logarithms are clipped to plus or minus this before they are drawn, since exp overflows near 710.
MAX_LOG = 700
#: On a heat map, marks are white where the value exceeds this share of the colour scale's end.
DARK_CELL_SHARE = 0.6

#: Of more than `MANY_LEVELS` levels, about this many are named along an axis.
_N_NAMES_OF_MANY = 15
#: More names than this along an axis are set in a small font.
_MAX_NAMES_IN_NORMAL_FONT = 20
#: A level's name is cut to this many characters along an axis.
_MAX_TICK_CHARACTERS = 24
#: A slanted name takes as much of the axis as this many level characters.
_SLANTED_NAME_WIDTH = 3
#: A line's name is cut to this many characters in a legend.
_MAX_LEGEND_CHARACTERS = 60
#: A legend's title is cut to this many characters.
_MAX_LEGEND_TITLE_CHARACTERS = 40
#: A legend above the data has at most this many columns.
_MAX_LEGEND_COLUMNS = 6
#: It gets fewer columns until it takes less than this share of the width of the axes.
_MAX_LEGEND_WIDTH = 0.95
#: The strip that is freed for it takes at most this share of the height of the axes, so that the
#: data stay readable. A taller legend is not shrunk, and reaches below the strip.
_MAX_LEGEND_HEIGHT = 0.45
#: The matplotlib group id that marks the lines that belong in the legend.
_IN_LEGEND = "named"
#: The share of the height of the axes that the exposure bars take.
_BARS_HEIGHT = 0.25
#: More exposure bars than this are too thin to draw apart, and become one filled area.
_MAX_SEPARATE_BARS = 100
#: A logarithmic axis whose ends are in a smaller ratio than this gets ticks at equal differences.
_MAX_RATIO_FOR_LINEAR_TICKS = 5
#: Below this ratio of its ends it gets ticks at 1, 2 and 5 times the powers of ten; beyond, at 1.
_MAX_RATIO_FOR_FINE_TICKS = 3000
#: A tick of a share that is this close to 0 is 0 but for rounding.
_ZERO_TICK_TOLERANCE = 1e-12


def get_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'skglz[plot]'.") from error
    _, new_axes = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    return new_axes


def name_axes(ax: Axes, x_name: Any, y_name: Any) -> None:
    """Label the horizontal and the vertical axis."""
    ax.set_xlabel(drawable(x_name), parse_math=False)
    ax.set_ylabel(drawable(y_name), parse_math=False)


def name_levels(axis: Any, levels: Sequence[Any], positions: Sequence[int] | None = None) -> None:
    """Put the names of the levels at 0, 1, ... along a matplotlib axis.

    Only the levels at ``positions`` are named: by default, as many as can be read.
    """
    if not positions:
        stride = 1 if len(levels) <= MANY_LEVELS else math.ceil(len(levels) / _N_NAMES_OF_MANY)
        positions = range(0, len(levels), stride)
    names = [drawable(levels[position], _MAX_TICK_CHARACTERS) for position in positions]

    style: dict[str, Any] = {}
    if len(names) > _MAX_NAMES_IN_NORMAL_FONT:
        style["fontsize"] = "small"
    if axis.axis_name == "x":
        style |= _rotation_to_fit(axis, names)
    axis.set_ticks(list(positions), names, parse_math=False, **style)


def _rotation_to_fit(axis: Any, names: Sequence[str]) -> dict[str, Any]:
    """Give the style that keeps names apart along the x axis: level, slanted or upright."""
    inches = axis.axes.bbox.width / axis.axes.figure.dpi
    # An inch holds about ten characters at the usual ten points.
    room_in_characters = inches * 100 / axis.label.get_fontsize()
    width_of_level_name = max(map(len, names)) + 1
    if len(names) * width_of_level_name <= room_in_characters:
        return {}
    if len(names) * _SLANTED_NAME_WIDTH < room_in_characters:
        return SLANTED_TEXT
    return {"rotation": 90}


def in_legend(name: Any) -> dict[str, Any]:
    """Give the keywords of ``plot`` that make `add_legend` list the line under this name."""
    return {"label": drawable(name, _MAX_LEGEND_CHARACTERS), "gid": _IN_LEGEND}


def legend_lines(ax: Axes) -> list[Any]:
    """List the lines that were drawn with `in_legend`."""
    return [line for line in ax.lines if line.get_gid() == _IN_LEGEND]


def add_legend(ax: Axes, title: str | None = None, loc: Any = "best", **style: Any) -> Legend:
    """Add a legend of the lines that were drawn with `in_legend`."""
    lines = legend_lines(ax)
    if title is not None:
        title = drawable(title, _MAX_LEGEND_TITLE_CHARACTERS)
    # matplotlib would drop a name that starts with an underscore, so the names are set afterwards.
    placeholders = ["-"] * len(lines)
    legend = ax.legend(lines, placeholders, title=title, loc=loc, fontsize="small", **style)
    legend.get_title().set_parse_math(False)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    return legend


def add_top_legend(ax: Axes, title: str | None = None) -> None:
    """Add a legend in a new strip above the data, so that it covers nothing."""
    for n_columns in range(_MAX_LEGEND_COLUMNS, 0, -1):
        legend = add_legend(
            ax, title, "upper center", ncols=n_columns, frameon=False, columnspacing=1
        )
        # The legend's box, in shares of the width and the height of the axes.
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.width < _MAX_LEGEND_WIDTH:
            break
    _free_top_strip(ax, min(1.02 - box.y0, _MAX_LEGEND_HEIGHT))


def _free_top_strip(ax: Axes, strip_height: float) -> None:
    """Widen the limits of the y axis, so that this share of the height is empty at the top.

    The exposure bars keep their share of the height, so the data are squeezed between the two.
    """
    low, high = ax.get_ylim()
    keep_ticks(ax, low, high)
    # Shares of the height are linear on the axis's own scale, which may be logarithmic.
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    top_of_bars = bottom + _BARS_HEIGHT * (top - bottom)
    stretch = (1 - _BARS_HEIGHT) / (1 - _BARS_HEIGHT - strip_height)
    new_span = (top - bottom) * stretch
    new_limits = top_of_bars + new_span * np.array([-_BARS_HEIGHT, 1 - _BARS_HEIGHT])
    ax.set_ylim(*scale.inverted().transform(new_limits))


def keep_ticks(ax: Axes, low: float, high: float) -> None:
    """Keep only the y ticks between these values, so that none stand beside bars or a legend."""
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])


def with_room_for_bars(low: float, high: float) -> tuple[float, float]:
    """Give the limits of a y axis on which values from low to high stay above the exposure bars."""
    span = (high - low) or abs(high) or 1.0
    # Small margins keep the markers clear of the bars and of the frame.
    bottom_of_data = low - 0.07 * span
    top = high + 0.06 * span
    room_for_bars = (top - bottom_of_data) * _BARS_HEIGHT / (1 - _BARS_HEIGHT)
    return bottom_of_data - room_for_bars, top


def exposure_bars(ax: Axes, edges: Array, exposure: Array, name: str = "exposure") -> None:
    """Draw grey bars between these edges, at the foot of the axes and behind everything else.

    The bars have an axis of their own on the right, which is labelled ``name``.
    """
    if not np.nansum(exposure) > 0:
        return
    from matplotlib.ticker import MaxNLocator

    bar_axes: Any = ax.twinx()
    if len(exposure) <= _MAX_SEPARATE_BARS:
        centres = (edges[1:] + edges[:-1]) / 2
        bar_axes.bar(centres, exposure, 0.85 * np.diff(edges), color="0.85")
    else:
        heights = np.append(exposure, 0)
        bar_axes.fill_between(edges, heights, step="post", color="0.8", linewidth=0.4)

    # The ticks stop just above the tallest bar.
    tallest = np.nanmax(exposure)
    ticks = np.array(MaxNLocator(nbins=3).tick_values(0, tallest))
    bar_axes.set(ylim=(0, tallest / _BARS_HEIGHT), yticks=ticks[ticks < 1.3 * tallest])
    bar_axes.yaxis.set_major_formatter(short_number)
    bar_axes.set_ylabel(name, color="0.4", y=0, ha="left")
    bar_axes.tick_params(axis="y", colors="0.4")

    # Twin axes start out in front, and as pyplot's current axes.
    ax.set_zorder(bar_axes.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.figure.sca(ax)


def level_edges(n_levels: int) -> Array:
    """Give the edges of the cells around levels that stand at 0, 1, ..."""
    return np.arange(n_levels + 1) - 0.5


def interval_style(is_crowded: bool) -> dict[str, Any]:
    """Give the style of the vertical lines that show intervals; fainter among many levels."""
    return {"alpha": 0.25, "linewidth": 0.6} if is_crowded else {"alpha": 0.6}


def evenly_spaced(n_positions: int, max_chosen: int) -> Array:
    """Choose at most ``max_chosen`` of the positions 0, 1, ..., evenly from first to last."""
    positions = np.linspace(0, n_positions - 1, min(n_positions, max_chosen))
    return np.unique(positions.round().astype(int))


def log_axis_ticks(low: float, high: float) -> Array:
    """Choose round numbers that are spread well over a logarithmic axis from low to high."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if high / low < _MAX_RATIO_FOR_LINEAR_TICKS:
        ticks = MaxNLocator(nbins=7, steps=[1, 2, 5, 10]).tick_values(low, high)
    else:
        multiples = (1.0, 2.0, 5.0) if high / low < _MAX_RATIO_FOR_FINE_TICKS else (1.0,)
        ticks = LogLocator(subs=multiples, numticks=10).tick_values(low, high)
    return np.array([tick for tick in ticks if low <= tick <= high])


def short_number(value: float, position: Any = None) -> str:
    """Format a tick such as 0.25, 1,500 or 2.5M. matplotlib passes the unused ``position``."""
    if abs(value) >= 1e9:
        return f"{value / 1e9:g}bn"
    if abs(value) >= 1e6:
        return f"{value / 1e6:g}M"
    return f"{value:,g}"


def signed_percent(value: float, position: Any = None) -> str:
    """Format a tick such as -5% or +12.5%. matplotlib passes the unused ``position``."""
    return f"{100 * value:+,.6g}%" if abs(value) > _ZERO_TICK_TOLERANCE else "0%"
