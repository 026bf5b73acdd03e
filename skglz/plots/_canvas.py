"""What all plots share: the axes, exposure bars, and labels that stay plain text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skglz._messages import shortened
from skglz._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
#: More levels than this are drawn with smaller marks, and only some are named.
MANY = 40
#: The share of the height that the exposure bars take.
_BARS = 0.25
#: Characters that have no glyph, or that an SVG file cannot hold.
_UNDRAWABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def get_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'skglz[plot]'.") from error
    return pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]


def drawable(name: Any, most: int = 80) -> str:
    """A name of at most so many characters, with an escape such as \\x01 for one that is unseen."""
    return shortened(_UNDRAWABLE.sub(lambda found: ascii(found[0])[1:-1], str(name)), most)


def name_axes(ax: Axes, x: Any, y: Any) -> None:
    ax.set_xlabel(drawable(x), parse_math=False)
    ax.set_ylabel(drawable(y), parse_math=False)


def name_levels(axis: Any, levels: Sequence[Any], shown: Sequence[int] | None = None) -> None:
    """Name the positions 0, 1, ... along an axis, by default as many as can be read."""
    shown = shown or range(0, len(levels), 1 if len(levels) <= MANY else -(-len(levels) // 15))
    names = [drawable(levels[i], 24) for i in shown]
    style: dict[str, Any] = {"fontsize": "small"} if len(names) > 20 else {}
    # About ten characters an inch, at the usual ten points.
    room = axis.axes.bbox.width / axis.axes.figure.dpi * 100 / axis.label.get_fontsize()
    if axis.axis_name == "x" and len(names) * (max(map(len, names)) + 1) > room:
        style |= SLANTED if 3 * len(names) < room else {"rotation": 90}
    axis.set_ticks(list(shown), names, parse_math=False, **style)


def add_legend(ax: Axes, title: str | None = None, loc: Any = "best", **style: Any) -> Legend:
    """A legend of the lines that `label` has named; a name may start with an underscore."""
    lines = [line for line in ax.lines if line.get_gid() == "named"]
    title = None if title is None else drawable(title, 40)
    legend = ax.legend(lines, ["-"] * len(lines), title=title, loc=loc, fontsize="small", **style)
    legend.get_title().set_parse_math(False)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    return legend


def add_top_legend(ax: Axes, title: str | None = None) -> None:
    """A legend in a strip that is added above the data, so that it covers nothing."""
    style = {"frameon": False, "columnspacing": 1}
    for columns in (6, 5, 4, 3, 2, 1):
        legend = add_legend(ax, title, "upper center", ncols=columns, **style)
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.width < 0.95:
            break
    low, high = ax.get_ylim()
    keep_ticks(ax, low, high)
    # The exposure bars keep their share of the height, so the data must keep that much room.
    strip = min(1.02 - box.y0, 0.45)
    lift = (1 - _BARS) / (1 - _BARS - strip)
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    floor, span = bottom + _BARS * (top - bottom), (top - bottom) * lift
    ax.set_ylim(*scale.inverted().transform(floor + span * np.array([-_BARS, 1 - _BARS])))


def keep_ticks(ax: Axes, low: float, high: float) -> None:
    """Fix the ticks between these values, so that none appear beside the bars or the legend."""
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])


def with_room_for_bars(low: float, high: float) -> tuple[float, float]:
    """The limits of an axis on which these values stay above the exposure bars."""
    span = (high - low) or abs(high) or 1.0
    low, high = low - 0.07 * span, high + 0.06 * span
    return low - (high - low) * _BARS / (1 - _BARS), high


def label(name: Any) -> dict[str, Any]:
    """The keywords that put a line in the legend."""
    return {"label": drawable(name, 60), "gid": "named"}


def short(value: float, position: Any = None) -> str:
    """A tick such as 0.25, 1,500 or 2.5M."""
    if abs(value) >= 1e6:
        return f"{value / 1e9:g}bn" if abs(value) >= 1e9 else f"{value / 1e6:g}M"
    return f"{value:,g}"


def ratio_ticks(low: float, high: float) -> Array:
    """Round numbers that are spread well over a logarithmic axis."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if high / low < 5:
        ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    else:
        subs = (1.0, 2.0, 5.0) if high / low < 3000 else (1.0,)
        ticks = LogLocator(subs=subs, numticks=10).tick_values(low, high)
    return np.array([tick for tick in ticks if low <= tick <= high])


def exposure_bars(ax: Axes, edges: Array, exposure: Array, name: str = "exposure") -> None:
    """Grey bars between these edges, in the lowest quarter and behind everything else."""
    if not np.nansum(exposure) > 0:
        return
    from matplotlib.ticker import MaxNLocator

    back: Any = ax.twinx()
    if len(exposure) <= 100:
        back.bar((edges[1:] + edges[:-1]) / 2, exposure, 0.85 * np.diff(edges), color="0.85")
    else:
        back.fill_between(edges, np.append(exposure, 0), step="post", color="0.8", linewidth=0.4)
    top = np.nanmax(exposure)
    ticks = np.array(MaxNLocator(3).tick_values(0, top))
    back.set(ylim=(0, top / _BARS), yticks=ticks[ticks < 1.3 * top])
    back.yaxis.set_major_formatter(short)
    back.set_ylabel(name, color="0.4", y=0, ha="left")
    back.tick_params(axis="y", colors="0.4")
    ax.set_zorder(back.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.figure.sca(ax)


def evenly(n: int, most: int) -> Array:
    """At most so many of n positions, from the first to the last."""
    return np.unique(np.linspace(0, n - 1, min(n, most)).round().astype(int))


def level_edges(n: int) -> Array:
    return np.arange(n + 1) - 0.5


def percent(value: float, position: Any = None) -> str:
    """A tick such as -5% or +12.5%."""
    return f"{100 * value:+,.6g}%" if abs(value) > 1e-12 else "0%"
