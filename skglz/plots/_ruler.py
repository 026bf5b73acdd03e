"""Where the lines of a table stand along the horizontal axis, and the exposure below them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from skglz._design._columns.scale import PLAIN, Scale
from skglz._typing import Array
from skglz.plots._canvas import MANY, evenly, level_edges, name_levels, ratio_ticks, short
from skglz.pricing._tables.effect_table import Side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More bands than this are a step line in the column's units, and not named one by one.
FEW_BANDS = 8


def _histogram(points: Array, exposure: Array, exact: bool) -> tuple[Array, Array]:
    """Bars of one width. Unless it is ``exact``, exposure is spread around its point."""
    step = np.diff(points).min() if len(points) > 1 else 1.0
    steps = (points - points[0]) / step
    if steps[-1] < 5000 and np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
        width = step * np.ceil((steps[-1] + 1) / 100 - 1e-6)  # whole steps, so no bar gets more
        edges = points[0] - step / 2 + width * np.arange(np.ptp(points) // width + 3)
        edges = edges[: np.searchsorted(edges, points[-1]) + 1]
    else:
        edges = np.linspace(points[0], points[-1], 41)
        if not exact:
            reaches = np.append((points[1:] + points[:-1]) / 2, points[-1])
            running = np.interp(edges[1:], [points[0], *reaches], [0, *np.cumsum(exposure)])
            return edges, np.diff(running, prepend=0)
    return edges, np.histogram(points, edges, weights=exposure)[0]


@dataclass(frozen=True)
class Ruler:
    """The ``shape`` is "levels", "ranks", a "curve" or "steps".

    ``x`` has each line's place, and ``cuts`` the ends of the steps. The ``bars`` of exposure stand
    between ``edges``, of which the last two belong to missing values if those stand apart.
    """

    side: Side
    shape: str
    x: Array
    edges: Array
    bars: Array
    scale: Scale = PLAIN
    cuts: Array | None = None
    bar_name: str = "exposure"

    @classmethod
    def of(cls, side: Side, held: Array, exact: bool, rank_by: Array | None) -> Ruler:
        """``exact`` says that a curve's exposure lies at its points, and not between them."""
        known, x = side.known, side.values[:, 0]
        if side.kind == "spline":
            edges, bars = _histogram(side.scale.apply(x[known]), held[known], exact)
            own = cls(side, "curve", x, side.scale.undo(edges), bars, side.scale)
        elif side.kind == "bins" and known.sum() > FEW_BANDS:
            own = cls._steps(side, held[known])
        else:
            order = np.arange(len(side)) if rank_by is None else np.argsort(rank_by, kind="stable")
            shape = "levels" if rank_by is None else "ranks"
            place = np.argsort(order).astype(float)
            return cls(side, shape, place, level_edges(len(side)), held[order])
        return own if known.all() else own.with_missing(held[~known])

    @classmethod
    def _steps(cls, side: Side, held: Array) -> Ruler:
        """The two open bands are drawn as wide as their neighbours."""
        inner = side.values[side.known, 0][:-1]
        skewed = inner[0] > 0 and np.median(inner) - inner[0] < 0.07 * np.ptp(inner)
        scale = Scale(log=bool(skewed))
        cuts = np.pad(scale.apply(inner), 1, "reflect", reflect_type="odd")
        x = np.full(len(side), np.nan)
        x[side.known], widths = scale.undo((cuts[1:] + cuts[:-1]) / 2), np.diff(cuts)
        # Among bands of unequal widths it is a bar's area that shows the exposure.
        name = "exposure"
        if not np.allclose(widths, widths[0]):
            held = held / widths * (np.log(2) if skewed else 1)
            name = "exposure per doubling" if skewed else "exposure per unit"
        return cls(side, "steps", x, scale.undo(cuts), held, scale, scale.undo(cuts), name)

    def with_missing(self, held: Array) -> Ruler:
        """Missing values have no place in the order, so they stand apart on the right."""
        edges = np.log(self.edges) if self.scale.log else self.edges
        more = edges[-1] + np.ptp(edges) * np.array([0.1, 0.13])
        if self.bar_name != "exposure":
            held = held / np.diff(more) * (np.log(2) if self.scale.log else 1)
        return replace(
            self,
            x=np.where(self.side.known, self.x, self.scale.undo(more.mean())),
            edges=np.append(self.edges, self.scale.undo(more)),
            bars=np.append(self.bars, [0, *held]),
        )

    @property
    def is_crowded(self) -> bool:
        return self.shape in ("levels", "ranks") and len(self.side) > MANY

    @property
    def title(self) -> str:
        return self.side.name + ", from the lowest level to the highest" * (self.shape == "ranks")

    def name_ticks(self, ax: Axes) -> None:
        """The levels' names, or else values in the column's own units and one for missing ones."""
        side = self.side
        if self.shape in ("levels", "ranks"):
            ends = evenly(len(side), 7).tolist()
            shown = ends if self.shape == "ranks" and self.is_crowded else None
            name_levels(ax.xaxis, [side.labels[i] for i in np.argsort(self.x)], shown)
            return
        end = self.edges[-1 if side.missing is None else -3]
        ticks = [tick for tick in ax.get_xticks() if self.edges[0] <= tick <= end]
        if self.scale.log:
            ax.set_xscale("log")
            ax.minorticks_off()
            ticks = ratio_ticks(self.edges[0], end).tolist()
        elif side.missing is None:
            return
        names = {tick: short(tick) for tick in ticks}
        if side.missing is not None:
            names[self.x[side.missing]] = side.labels[side.missing]
        ax.set_xticks(list(names), list(names.values()))
