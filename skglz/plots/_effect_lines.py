"""Drawing a term's effects as points, steps or curves with their intervals, over exposure bars.

An *effect* is on the scale of the link, so under the log link it is the logarithm of a relativity.
A table has a `Side` for each variable, whose *entries* are levels, bands or points of a curve. One
side runs along the x axis. For an interaction, each entry of the other side is a *series*.

An edited tariff has *selected* effects, which it charges, and *indicated* ones, which its model
estimated and to which the intervals belong.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skglz._text import drawable
from skglz._typing import Array
from skglz.plots._canvas import (
    GUIDE_LINE,
    MANY_LEVELS,
    MAX_LOG,
    REMARK_TEXT,
    add_top_legend,
    exposure_bars,
    in_legend,
    interval_style,
    keep_ticks,
    log_axis_ticks,
    name_axes,
    short_number,
    with_room_for_bars,
)
from skglz.plots._layout import AxisLayout
from skglz.pricing._tables.effect_table import EffectTable, Side

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

#: A curve with more points than this is thinned to about this many.
_MAX_CURVE_POINTS = 500
#: An interval is shown up to this factor beyond all relativities, and then ends in an arrowhead.
_MAX_INTERVAL_FACTOR = 100.0
#: Effects that span no more than this are all equal but for rounding.
_FLAT_RANGE = 1e-9
#: The y axis then reaches this far to either side of them.
_MARGIN_IF_FLAT = 0.05
#: The series of an interaction share this width at each level, so that their points do not overlap.
_WIDTH_OF_ALL_SERIES = 0.5
#: A selected effect stands this far to the right of its level's indicated one.
_SHIFT_OF_SELECTED = 0.12
#: The list of the columns that a column interacts with is cut to this many characters.
_MAX_PARTNERS_CHARACTERS = 45


class _Grids(NamedTuple):
    """A table's figures, with a row for each entry along the x axis and a column for each series.

    An effect without a finite estimate is NaN, and so are the ends of its interval.
    """

    #: The effects that are drawn with intervals.
    estimate: Array
    lower: Array
    upper: Array
    #: The table's own effects, which differ from ``estimate`` only for an edited tariff.
    selected: Array
    exposure: Array
    #: Where the estimate runs off towards minus infinity.
    diverges_down: Array
    #: Where the estimate runs off towards plus infinity.
    diverges_up: Array


@dataclass(frozen=True)
class _EffectRange:
    """The range of effects, from ``low`` to ``high``, that the plot of a table shows."""

    table: EffectTable
    low: float
    high: float

    def heights(self, effects: Array) -> Array:
        """Convert effects to what the y axis shows: relativities, under the log link."""
        if self.table.link == "log":
            effects = np.clip(effects, -MAX_LOG, MAX_LOG)
        return self.table.shown(effects)

    def clipped_heights(self, effects: Array) -> Array:
        """Convert effects to what the y axis shows, and stop them at the ends of the range."""
        return self.heights(np.clip(effects, self.low, self.high))


def sides_in_plot_order(sides: Sequence[Side]) -> list[Side]:
    """Put first the side that runs along the x axis: a spline's, or else the longer one."""
    return sorted(sides, key=lambda side: (side.kind != "spline", -len(side)))


def draw_effect_lines(
    ax: Axes, table: EffectTable, y_name: str, *, exposure_at_points: bool, sort: bool | None
) -> None:
    """Draw a table of one or two sides, with its exposure, the names of the axes and any legend.

    ``exposure_at_points`` says that a curve's exposure lies exactly at its points, and not also
    between them. ``sort`` is the argument of `plot_relativities`.
    """
    x_side, *other_sides = sides_in_plot_order(table.sides)
    series_side = other_sides[0] if other_sides else None
    shows_edits = table.indicated is not None and series_side is None

    grids = _arrange(table, x_side)
    spread = None if table.spread is None else np.where(table.diverges, np.nan, table.spread)
    effect_range = _range_to_show(table, grids, spread)
    rank_by = table.effect if series_side is None and _is_ranked(x_side, sort) else None
    layout = AxisLayout.of(x_side, grids.exposure.sum(axis=1), exposure_at_points, rank_by)

    if series_side is not None:
        for series, name in enumerate(series_side.labels):
            _draw_estimates(ax, layout, grids, series, effect_range, **in_legend(name))
    elif shows_edits:
        _draw_estimates(
            ax, layout, grids, series=0, effect_range=effect_range, **in_legend("indicated")
        )
        _draw_selected(ax, layout, effect_range.heights(grids.selected[:, 0]))
    else:
        _draw_estimates(ax, layout, grids, series=0, effect_range=effect_range)
    if spread is not None:
        _draw_spread(ax, layout, effect_range.clipped_heights(spread), table.partners)

    _set_y_axis(ax, effect_range)
    exposure_bars(ax, layout.bar_edges, layout.bar_heights, layout.bar_name)
    layout.name_ticks(ax)
    name_axes(ax, layout.title, y_name)
    if series_side is not None:
        add_top_legend(ax, series_side.name)
    elif shows_edits:
        add_top_legend(ax)


def _is_ranked(side: Side, sort: bool | None) -> bool:
    """Whether a factor's levels are to stand in the order of their effects.

    Unless the user's ``sort`` says so, they do if they are many and have no order of their own.
    """
    if side.kind != "factor":
        return False
    if sort is None:
        return len(side) > MANY_LEVELS and side.is_nominal
    return bool(sort)


def _arrange(table: EffectTable, x_side: Side) -> _Grids:
    """Choose the figures of a table to draw, and arrange them with ``x_side`` as the rows."""
    estimate = table.effect
    lower = table.lower
    upper = table.upper
    if table.indicated is not None:
        if len(table.sides) == 1:
            estimate = table.indicated
        else:
            # An edited interaction shows only its selected effects, which have no intervals.
            lower = np.full(len(table.effect), np.nan)
            upper = lower

    # An indicated relativity may have no finite estimate where the selected one is sound.
    table_diverges = np.asarray(table.diverges, dtype=bool)
    diverges = table_diverges | (np.isinf(lower) & np.isinf(upper))
    is_positive = estimate > 0

    def as_grid(values: Array) -> Array:
        """Arrange the lines' values with a row for each x, and a column for each series."""
        grid = values.reshape(len(table.sides[0]), -1)
        return grid if x_side is table.sides[0] else grid.T

    return _Grids(
        estimate=as_grid(np.where(diverges, np.nan, estimate)),
        lower=as_grid(np.where(diverges, np.nan, lower)),
        upper=as_grid(np.where(diverges, np.nan, upper)),
        selected=as_grid(np.where(table_diverges, np.nan, table.effect)),
        exposure=as_grid(np.array(table.exposure, dtype=float)),
        diverges_down=as_grid(diverges & ~is_positive),
        diverges_up=as_grid(diverges & is_positive),
    )


def _range_to_show(table: EffectTable, grids: _Grids, spread: Array | None) -> _EffectRange:
    """Find the range that holds 0, all finite effects and, within reason, their intervals.

    ``spread`` holds any further ends of ranges, which count as those of intervals do.
    """
    effects = np.append(grids.estimate, grids.selected)
    effects = effects[np.isfinite(effects)]
    lowest_effect = effects.min(initial=0)
    highest_effect = effects.max(initial=0)

    ends = np.append(grids.lower, grids.upper)
    if spread is not None:
        ends = np.append(ends, spread)
    ends = ends[np.isfinite(ends)]

    max_overhang = np.log(_MAX_INTERVAL_FACTOR) if table.link == "log" else np.inf
    low = max(ends.min(initial=lowest_effect), lowest_effect - max_overhang)
    high = min(ends.max(initial=highest_effect), highest_effect + max_overhang)
    if high - low > _FLAT_RANGE:
        return _EffectRange(table, low, high)
    return _EffectRange(table, low - _MARGIN_IF_FLAT, high + _MARGIN_IF_FLAT)


def _draw_estimates(
    ax: Axes,
    layout: AxisLayout,
    grids: _Grids,
    series: int,
    effect_range: _EffectRange,
    **style: Any,
) -> None:
    """Draw one series of estimates with their intervals, and arrowheads for what is out of range.

    A red arrowhead stands for an infinite estimate. One in the series' colour ends a cut interval.
    """
    x = layout.x
    if layout.shape == "levels":
        n_series = grids.estimate.shape[1]
        x = x + _WIDTH_OF_ALL_SERIES * (series - (n_series - 1) / 2) / n_series
    lower = grids.lower[:, series]
    upper = grids.upper[:, series]
    heights = effect_range.clipped_heights(np.array([grids.estimate[:, series], lower, upper]))
    colour = _draw_with_intervals(ax, layout, x, heights, **style)

    def draw_arrowheads(where: Array, effect: float, marker: str, colour: ColorType) -> None:
        """Put a marker at the height of this effect, at each x that the mask ``where`` selects."""
        if where.any():
            y = effect_range.heights(np.full(where.sum(), effect))
            ax.plot(x[where], y, marker, color=colour, markersize=5)

    draw_arrowheads(grids.diverges_down[:, series], effect_range.low, "v", "C3")
    draw_arrowheads(lower < effect_range.low, effect_range.low, "v", colour)
    draw_arrowheads(grids.diverges_up[:, series], effect_range.high, "^", "C3")
    draw_arrowheads(upper > effect_range.high, effect_range.high, "^", colour)


def _draw_selected(ax: Axes, layout: AxisLayout, selected: Array) -> None:
    """Draw the selected values of an edited tariff, which have no intervals."""
    x = layout.x + _SHIFT_OF_SELECTED if layout.shape == "levels" else layout.x
    no_interval = np.full((2, len(selected)), np.nan)
    heights = np.vstack([selected, no_interval])
    _draw_with_intervals(ax, layout, x, heights, color="C1", **in_legend("selected"))


def _draw_with_intervals(
    ax: Axes, layout: AxisLayout, x: Array, heights: Array, **style: Any
) -> ColorType:
    """Draw values as a curve, steps or points, as the layout has it, and return their colour.

    The three rows of ``heights`` are the values, and the lower and upper ends of their intervals.
    """
    side = layout.side
    y, lower, upper = heights
    # Missing values have no place in the order of numbers, so no line leads to them.
    stands_apart = ~side.known & (side.kind != "factor")
    entries = np.flatnonzero(~stands_apart)
    marker_style: Any = {"markersize": 2 if layout.is_crowded else 5, "linewidth": 0.8}
    band_style: Any = {"alpha": 0.2, "linewidth": 0}

    if layout.shape == "curve":
        entries = _thinned(entries, x)
        (line,) = ax.plot(x[entries], y[entries], **style)
        ax.fill_between(
            x[entries], lower[entries], upper[entries], color=line.get_color(), **band_style
        )
    elif layout.step_edges is not None:
        # The last value is repeated, to carry its step to the last edge.
        steps = y[[*entries, entries[-1]]]
        (line,) = ax.plot(layout.step_edges, steps, drawstyle="steps-post", **style)
        _fill_steps(
            ax,
            layout.step_edges,
            lower[entries],
            upper[entries],
            color=line.get_color(),
            **band_style,
        )
    else:
        is_joined = side.kind == "bins" and not layout.is_crowded
        marker = "o-" if is_joined else "o"
        (line,) = ax.plot(x[entries], y[entries], marker, **marker_style, **style)

    colour = line.get_color()
    if stands_apart.any():
        ax.plot(x[stands_apart], y[stands_apart], "o", color=colour, **marker_style)
    is_point = stands_apart | layout.is_discrete
    if is_point.any():
        line_style = interval_style(layout.is_crowded)
        ax.vlines(x[is_point], lower[is_point], upper[is_point], color=colour, **line_style)
    return colour


def _thinned(entries: Array, x: Array) -> Array:
    """Choose which ``entries`` of a long curve to draw, where ``x`` has the places of all.

    Half are evenly spaced by rank and half along the axis, to cover dense and sparse stretches.
    """
    if len(entries) <= _MAX_CURVE_POINTS:
        return entries
    by_rank = entries[:: 2 * len(entries) // _MAX_CURVE_POINTS]
    even_places = np.linspace(x[0], x[entries[-1]], _MAX_CURVE_POINTS // 2)
    next_entries = np.searchsorted(x[entries], even_places).clip(max=len(entries) - 1)
    return np.union1d(by_rank, entries[next_entries])


def _fill_steps(ax: Axes, edges: Array, lower: Array, upper: Array, **style: Any) -> None:
    """Shade the area between two step functions, which have a value for each band between edges."""
    both_ends_of_bands = edges.repeat(2)[1:-1]
    ax.fill_between(both_ends_of_bands, lower.repeat(2), upper.repeat(2), **style)


def _draw_spread(ax: Axes, layout: AxisLayout, spread: Array, partners: Sequence[Any]) -> None:
    """Shade how far a column's effect varies with the ``partners``, the columns it interacts with.

    The two rows of ``spread`` are each entry's lowest and highest value.
    """
    lowest, highest = spread
    style: Any = {"color": "C4", "alpha": 0.25, "zorder": 0.9}  # behind everything else
    in_band = layout.side.known & (not layout.is_discrete)
    if layout.shape == "curve":
        ax.fill_between(layout.x[in_band], lowest[in_band], highest[in_band], linewidth=0, **style)
    elif layout.step_edges is not None:
        _fill_steps(ax, layout.step_edges, lowest[in_band], highest[in_band], linewidth=0, **style)

    is_point = ~in_band
    if is_point.any():
        width = 1.5 if layout.is_crowded else 9
        ax.vlines(layout.x[is_point], lowest[is_point], highest[is_point], linewidth=width, **style)

    names = drawable(", ".join(map(str, partners)), _MAX_PARTNERS_CHARACTERS)
    ax.set_title(f"at the base of {names}; purple: elsewhere", parse_math=False, **REMARK_TEXT)


def _set_y_axis(ax: Axes, effect_range: _EffectRange) -> None:
    """Set the scale, limits and ticks of the y axis, and draw the line of no effect."""
    is_log = effect_range.table.link == "log"
    ax.axhline(1.0 if is_log else 0.0, **GUIDE_LINE)

    low = effect_range.low
    high = effect_range.high
    bottom, top = with_room_for_bars(low, high)
    # The ticks stop a little below the data, where the exposure bars begin.
    lowest_tick = low - 0.08 * (high - low)
    tick_range = effect_range.heights(np.array([lowest_tick, top]))
    if is_log:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(short_number)
        ax.set_yticks(log_axis_ticks(*tick_range))
        ax.minorticks_off()
    ax.set_ylim(*effect_range.heights(np.array([bottom, top])))
    keep_ticks(ax, *tick_range)
