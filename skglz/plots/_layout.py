"""Where the entries of a rating table stand along a plot's horizontal axis, with their exposure.

A `Side` holds a table's entries along one variable: its levels, its bands, or points of its curve.
An entry for missing values has no place in the order of numbers, so it stands apart on the right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from skglz._design._columns.scale import PLAIN, Scale
from skglz._typing import Array
from skglz.plots._canvas import (
    MANY_LEVELS,
    evenly_spaced,
    level_edges,
    log_axis_ticks,
    name_levels,
    short_number,
)
from skglz.pricing._tables.effect_table import Side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many bands are named one by one. More are drawn as steps, in the column's own units.
#: On a heat map's axis, more bands or points of a curve than this get ticks at some values only.
MAX_NAMED_BANDS = 8
#: Bands go on a logarithmic axis if half of their edges lie in this lowest share of their range.
_SKEWED_SHARE = 0.07
#: A curve's points count as a regular grid only if they span fewer than this many of its steps.
_MAX_GRID_STEPS = 5000
#: A number of steps, in all or per bar, counts as whole if it is within this of a whole number.
_WHOLE_STEP_TOLERANCE = 1e-6
#: The exposure of points on a regular grid is gathered in at most this many bars.
_MAX_BARS_ON_GRID = 100
#: The exposure of other points is gathered in this many bars.
_N_BARS_OFF_GRID = 40
#: The bar of missing values starts and ends this far beyond the others, as shares of their range.
_MISSING_BAR_EDGES = np.array([0.1, 0.13])
#: Of very many levels in the order of their effects, this many are named.
_N_NAMED_RANKS = 7


@dataclass(frozen=True)
class AxisLayout:
    """The places of a side's entries along the x axis, and the exposure bars below them."""

    side: Side
    #: "levels" for entries at 0, 1, ... in their own order, "ranks" if in that of their effects;
    #: "curve" for points, and "steps" for bands, in the column's own units.
    shape: str
    #: The place of each entry.
    x: Array
    #: The edges of the bars. If missing values stand apart, the last two are those of their bar.
    bar_edges: Array
    bar_heights: Array
    #: Says whether the axis is logarithmic.
    scale: Scale = PLAIN
    #: The edges of the bands, if the shape is "steps".
    step_edges: Array | None = None
    #: What the heights of the bars measure.
    bar_name: str = "exposure"

    @classmethod
    def of(
        cls, side: Side, exposure: Array, exposure_at_points: bool, rank_by: Array | None
    ) -> AxisLayout:
        """Lay out a side, whose entries have this ``exposure``.

        ``exposure_at_points`` says that a curve's exposure lies exactly at its points, and not also
        between them. Levels stand in the order of ``rank_by``, if that is given.
        """
        known = side.known  # every entry but the one for missing values
        if side.kind == "spline":
            layout = cls._of_curve(side, exposure[known], exposure_at_points)
        elif side.kind == "bins" and known.sum() > MAX_NAMED_BANDS:
            layout = cls._of_steps(side, exposure[known])
        else:
            return cls._of_levels(side, exposure, rank_by)
        return layout if known.all() else layout.with_missing(exposure[~known])

    @classmethod
    def _of_levels(cls, side: Side, exposure: Array, rank_by: Array | None) -> AxisLayout:
        """Put the entries at 0, 1, ...: in their own order, or else in that of ``rank_by``."""
        if rank_by is None:
            shape = "levels"
            order = np.arange(len(side))
        else:
            shape = "ranks"
            order = np.argsort(rank_by, kind="stable")
        x = np.argsort(order).astype(float)
        return cls(side, shape, x, level_edges(len(side)), exposure[order])

    @classmethod
    def _of_curve(cls, side: Side, exposure: Array, exposure_at_points: bool) -> AxisLayout:
        """Put a curve's points at their values, over a histogram of their exposure."""
        x = side.values[:, 0]
        scaled_points = side.scale.apply(x[side.known])
        edges, heights = _exposure_histogram(scaled_points, exposure, exposure_at_points)
        return cls(side, "curve", x, side.scale.undo(edges), heights, side.scale)

    @classmethod
    def _of_steps(cls, side: Side, exposure: Array) -> AxisLayout:
        """Put bands between their edges. The two open bands get the width of their neighbours."""
        # A band's value is its upper edge, which for the last band is infinite.
        inner_edges = side.values[side.known, 0][:-1]
        lowest = inner_edges[0]
        range_of_lower_half = np.median(inner_edges) - lowest
        is_skewed = lowest > 0 and range_of_lower_half < _SKEWED_SHARE * np.ptp(inner_edges)
        scale = Scale(log=bool(is_skewed))

        scaled_edges = np.pad(scale.apply(inner_edges), 1, "reflect", reflect_type="odd")
        x = np.full(len(side), np.nan)
        x[side.known] = scale.undo((scaled_edges[1:] + scaled_edges[:-1]) / 2)

        # Among bands of unequal widths it is a bar's area that shows the exposure.
        widths = np.diff(scaled_edges)
        if np.allclose(widths, widths[0]):
            heights = exposure
            bar_name = "exposure"
        else:
            heights = _exposure_density(exposure, widths, scale)
            bar_name = "exposure per doubling" if is_skewed else "exposure per unit"
        edges = scale.undo(scaled_edges)
        return cls(side, "steps", x, edges, heights, scale, step_edges=edges, bar_name=bar_name)

    def with_missing(self, exposure: Array) -> AxisLayout:
        """Add a place and a bar on the right for the missing values, which have this exposure."""
        scaled_edges = np.log(self.bar_edges) if self.scale.log else self.bar_edges
        new_edges = scaled_edges[-1] + np.ptp(scaled_edges) * _MISSING_BAR_EDGES
        if self.bar_name == "exposure":
            height = exposure
        else:
            height = _exposure_density(exposure, np.diff(new_edges), self.scale)
        return replace(
            self,
            x=np.where(self.side.known, self.x, self.scale.undo(new_edges.mean())),
            bar_edges=np.append(self.bar_edges, self.scale.undo(new_edges)),
            bar_heights=np.append(self.bar_heights, [0, *height]),  # An empty bar fills the gap.
        )

    @property
    def is_discrete(self) -> bool:
        """Whether the entries stand at 0, 1, ..., and not in the column's own units."""
        return self.shape in ("levels", "ranks")

    @property
    def is_crowded(self) -> bool:
        """Whether there are too many levels for markers of the usual size."""
        return self.is_discrete and len(self.side) > MANY_LEVELS

    @property
    def title(self) -> str:
        """The label of the axis."""
        if self.shape == "ranks":
            return f"{self.side.name}, from the lowest level to the highest"
        return self.side.name

    def name_ticks(self, ax: Axes) -> None:
        """Set the ticks of the x axis: the levels' names, or values in the column's own units."""
        if self.is_discrete:
            self._name_level_ticks(ax)
        elif self.scale.log or self.side.missing is not None:  # Otherwise matplotlib's own will do.
            self._name_value_ticks(ax)

    def _name_level_ticks(self, ax: Axes) -> None:
        """Name the levels from left to right; of very many ranked ones, only a few."""
        positions = None
        if self.shape == "ranks" and self.is_crowded:
            positions = evenly_spaced(len(self.side), _N_NAMED_RANKS).tolist()
        names = [self.side.labels[entry] for entry in np.argsort(self.x)]
        name_levels(ax.xaxis, names, positions)

    def _name_value_ticks(self, ax: Axes) -> None:
        """Put ticks at round values within the range of the data, and one at any missing values."""
        missing = self.side.missing
        start = self.bar_edges[0]
        end = self.bar_edges[-1] if missing is None else self.bar_edges[-3]
        if self.scale.log:
            ax.set_xscale("log")
            ax.minorticks_off()
            ticks = log_axis_ticks(start, end).tolist()
        else:
            ticks = [tick for tick in ax.get_xticks() if start <= tick <= end]

        names = {tick: short_number(tick) for tick in ticks}
        if missing is not None:
            names[self.x[missing]] = self.side.labels[missing]
        ax.set_xticks(list(names), list(names.values()))


def _exposure_density(exposure: Array, widths: Array, scale: Scale) -> Array:
    """Divide exposures by their bars' widths: per unit, or on a logarithmic scale per doubling."""
    per_unit = exposure / widths
    return per_unit * np.log(2) if scale.log else per_unit


def _exposure_histogram(
    points: Array, exposure: Array, exposure_at_points: bool
) -> tuple[Array, Array]:
    """Gather the exposure of ascending points in bars of one width; give their edges and heights.

    Unless ``exposure_at_points``, an irregular point stands for the values around it, and its
    exposure is spread evenly as far as halfway to its neighbours.
    """
    edges = _bar_edges_on_grid(points)
    if edges is None:
        edges = np.linspace(points[0], points[-1], _N_BARS_OFF_GRID + 1)
        if not exposure_at_points:
            midpoints = (points[1:] + points[:-1]) / 2
            boundaries = [points[0], *midpoints, points[-1]]
            cumulative = np.interp(edges[1:], boundaries, [0, *np.cumsum(exposure)])
            return edges, np.diff(cumulative, prepend=0)
    heights, _ = np.histogram(points, edges, weights=exposure)
    return edges, heights


def _bar_edges_on_grid(points: Array) -> Array | None:
    """Choose the edges of bars for points on a regular grid, such as whole ages; else give None.

    Each bar spans the same whole number of the grid's steps, so that none gets an extra point.
    """
    step = np.diff(points).min() if len(points) > 1 else 1.0
    n_steps = (points - points[0]) / step
    is_on_grid = n_steps[-1] < _MAX_GRID_STEPS and np.allclose(
        n_steps, n_steps.round(), rtol=0, atol=_WHOLE_STEP_TOLERANCE
    )
    if not is_on_grid:
        return None

    steps_per_bar = np.ceil((n_steps[-1] + 1) / _MAX_BARS_ON_GRID - _WHOLE_STEP_TOLERANCE)
    width = step * steps_per_bar
    # More than enough edges are made, and those beyond the last point's bar are dropped.
    edges = points[0] - step / 2 + width * np.arange(np.ptp(points) // width + 3)
    return edges[: np.searchsorted(edges, points[-1]) + 1]
