"""The relativities of one term, drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._estimators._base.unwrap import fitted_model
from skglz._messages import check_choice
from skglz._model._display.cautions import warn_of_small_errors
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import (
    GUIDE,
    MANY,
    add_top_legend,
    drawable,
    exposure_bars,
    get_axes,
    keep_ticks,
    label,
    name_axes,
    ratio_ticks,
    short,
    with_room_for_bars,
)
from skglz.plots._maps import MOST_CELLS, draw_heat_map
from skglz.plots._ruler import Ruler
from skglz.pricing._exhibits.sources import exhibit_tables, sides_by_term
from skglz.pricing._exhibits.whole_effects import find_table
from skglz.pricing._tables.effect_table import EffectTable, Side, is_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

#: The most lines that the plot of an interaction draws unasked, and the most that it can.
_FEW_LINES, _MOST_LINES = 5, 10
#: A curve is drawn through about so many of its points.
_CURVE_POINTS = 500
#: An interval is shown up to this factor beyond all relativities, and then ends in an arrowhead.
_FARTHEST = 100.0
#: The names of the columns that one interacts with are cut to so many characters.
_LONGEST_PARTNERS = 45


def choose_kind(name: str, sides: Sequence[Side], kind: str = "auto") -> str:
    """Whether a table is drawn as "lines" or as a "heatmap"."""
    if is_surface(sides):
        raise ValueError(f"{name!r} is a surface. Draw it with plot_surface.")
    if len(sides) == 1:
        if kind == "heatmap":
            raise ValueError(f"A heat map needs an interaction, and {name!r} is none.")
        return "lines"
    n_lines, cells = len(_directions(sides)[1]), math.prod(map(len, sides))
    if kind == "auto":
        few = _FEW_LINES if cells <= MOST_CELLS else _MOST_LINES
        kind = "lines" if n_lines <= few else "heatmap"
    if n_lines > _MOST_LINES and (kind == "lines" or cells > MOST_CELLS):
        cure = "Use kind='heatmap'" if cells <= MOST_CELLS else "Read it in pricing.rating_grid"
        raise ValueError(
            f"{name!r} would need {n_lines:,} lines, and at most {_MOST_LINES} can be told apart. "
            f"{cure}."
        )
    if kind == "heatmap" and cells > MOST_CELLS:
        raise ValueError(
            f"{name!r} has {cells:,} cells, and the limit is {MOST_CELLS:,}. Use kind='lines'."
        )
    return kind


def _directions(sides: Sequence[Side]) -> list[Side]:
    """The side along the plot, which is the spline's or else the longer, then that of its lines."""
    return sorted(sides, key=lambda side: (side.kind != "spline", -len(side)))


def _along_number(table: EffectTable, frame: Frame, weight: Array) -> EffectTable:
    """A number's first line, spread over the values of its column; any missing ones come last."""
    (side,) = table.sides
    points, line = np.unique(side.scale.clipped(frame, side.columns[0], True), return_inverse=True)
    own, distance = np.isnan(points).astype(int), side.distance(points)
    lower, upper = np.sort([table.lower[own] * distance, table.upper[own] * distance], axis=0)
    curve = replace(
        side,
        kind="spline",
        labels=[""] * (len(points) - 1) + side.labels[-1:],
        values=points[:, None],
        missing=len(points) - 1 if own[-1] else None,
    )
    return replace(
        table,
        sides=(curve,),
        effect=table.effect[own] * distance,
        lower=lower,
        upper=upper,
        exposure=np.bincount(line, weight),
        diverges=table.diverges[own],
        indicated=None if table.indicated is None else table.indicated[own] * distance,
        spread=None if table.spread is None else np.sort(table.spread[:, own] * distance, axis=0),
    )


def _reach(effects: Array, ends: Array, link: str) -> tuple[float, float]:
    """The range of all estimates and their intervals."""
    effects, ends = effects[np.isfinite(effects)], ends[np.isfinite(ends)]
    low, high = effects.min(initial=0), effects.max(initial=0)
    far = np.log(_FARTHEST) if link == "log" else np.inf
    low, high = max(ends.min(initial=low), low - far), min(ends.max(initial=high), high + far)
    return (low, high) if high - low > 1e-9 else (low - 0.05, high + 0.05)


def _draw_line(ax: Axes, ruler: Ruler, x: Array, figures: Array, **style: Any) -> ColorType:
    """Values with the two ends of their intervals; the result is their colour."""
    side, (y, lower, upper) = ruler.side, figures
    # Missing values have no place in the order, so no line leads to them.
    apart = ~side.known & (side.kind != "factor")
    at = np.flatnonzero(~apart)
    marks: Any = {"markersize": 2 if ruler.is_crowded else 5, "linewidth": 0.8}
    band: Any = {"alpha": 0.2, "linewidth": 0}
    if ruler.shape == "curve":
        if len(at) > _CURVE_POINTS:
            even = np.searchsorted(x[at], np.linspace(x[0], x[at[-1]], _CURVE_POINTS // 2))
            at = np.union1d(at[:: 2 * len(at) // _CURVE_POINTS], at[even.clip(max=len(at) - 1)])
        (line,) = ax.plot(x[at], y[at], **style)
        ax.fill_between(x[at], lower[at], upper[at], color=line.get_color(), **band)
    elif ruler.cuts is not None:
        (line,) = ax.plot(ruler.cuts, y[[*at, at[-1]]], drawstyle="steps-post", **style)
        ends, twice = ruler.cuts.repeat(2)[1:-1], at.repeat(2)
        ax.fill_between(ends, lower[twice], upper[twice], color=line.get_color(), **band)
    else:
        joined = side.kind == "bins" and not ruler.is_crowded
        (line,) = ax.plot(x[at], y[at], "o-" if joined else "o", **marks, **style)
    colour = line.get_color()
    if apart.any():
        ax.plot(x[apart], y[apart], "o", color=colour, **marks)
    if (dots := apart | (ruler.shape in ("levels", "ranks"))).any():
        look: Any = {"alpha": 0.25, "linewidth": 0.6} if ruler.is_crowded else {"alpha": 0.6}
        ax.vlines(x[dots], lower[dots], upper[dots], color=colour, **look)
    return colour


def _draw_spread(ax: Axes, ruler: Ruler, ends: Array, partners: Sequence[Any]) -> None:
    """The range of a column's effect over its interactions, shaded behind all else."""
    lowest, highest = ends
    look: Any = {"color": "C4", "alpha": 0.25, "zorder": 0.9}
    joined = ruler.side.known & (ruler.shape in ("curve", "steps"))
    if ruler.shape == "curve":
        ax.fill_between(ruler.x[joined], lowest[joined], highest[joined], linewidth=0, **look)
    elif ruler.cuts is not None:
        twice = np.flatnonzero(joined).repeat(2)
        ax.fill_between(ruler.cuts.repeat(2)[1:-1], *ends[:, twice], linewidth=0, **look)
    if not joined.all():
        width = 1.5 if ruler.is_crowded else 9
        ax.vlines(ruler.x[~joined], lowest[~joined], highest[~joined], linewidth=width, **look)
    names = drawable(", ".join(map(str, partners)), _LONGEST_PARTNERS)
    note = f"at the base of {names}; purple: elsewhere"
    ax.set_title(note, loc="right", fontsize="x-small", color="0.4", parse_math=False)


def _draw_lines(ax: Axes, table: EffectTable, name: str, exact: bool, sort: bool | None) -> None:
    along, *across = _directions(table.sides)
    edited = table.indicated is not None
    estimate = table.indicated if edited and not across else table.effect
    ends = [np.full(len(table.effect), np.nan)] * 2 if edited and across else None
    grids = np.array(
        [table.effect, estimate, *(ends or (table.lower, table.upper)), table.exposure]
        + [table.diverges]
    ).reshape(6, len(table.sides[0]), -1)
    grids = grids if along is table.sides[0] else grids.swapaxes(1, 2)
    selected, figures, held, diverges = grids[0], grids[1:4], grids[4], grids[5] > 0
    # An indicated relativity may have no finite estimate where the selected one is sound.
    diverges |= np.isinf(figures[1]) & np.isinf(figures[2])
    sign, figures = figures[0] > 0, np.where(diverges, np.nan, figures)
    selected = np.where(grids[5] > 0, np.nan, selected)
    spread = np.empty(0)
    if table.spread is not None:
        spread = np.where(table.diverges, np.nan, table.spread)
    low, high = _reach(np.append(figures[0], selected), np.append(figures[1:], spread), table.link)
    ranked = along.kind == "factor" and not across
    ranked &= len(along) > MANY and along.is_nominal if sort is None else bool(sort)
    ruler = Ruler.of(along, held.sum(axis=1), exact, table.effect if ranked else None)

    def show(effect: Any) -> Array:
        return table.shown(np.clip(effect, -700, 700) if table.link == "log" else effect)

    n = figures.shape[2]
    for j in range(n):
        x = ruler.x + 0.5 * (j - (n - 1) / 2) / n * (ruler.shape == "levels")
        title = label(across[0].labels[j]) if across else label("indicated") if edited else {}
        own = _, lower, upper = figures[:, :, j]
        colour = _draw_line(ax, ruler, x, show(own.clip(low, high)), **title)
        for marker, edge, lost, cut in (
            ("v", low, ~sign[:, j], lower < low),
            ("^", high, sign[:, j], upper > high),
        ):
            for where, ink in ((diverges[:, j] & lost, "C3"), (cut, colour)):
                if where.any():
                    y = show(np.full(where.sum(), edge))
                    ax.plot(x[where], y, marker, color=ink, markersize=5)
    if edited and not across:
        alone = np.vstack([selected[:, 0], np.full((2, len(along)), np.nan)])
        x = ruler.x + 0.12 * (ruler.shape == "levels")
        _draw_line(ax, ruler, x, show(alone), color="C1", **label("selected"))
    if table.spread is not None:
        _draw_spread(ax, ruler, show(np.clip(spread, low, high)), table.partners)
    ax.axhline(float(table.link == "log"), **GUIDE)
    bottom, top = with_room_for_bars(low, high)
    margin = 0.08 * (high - low)
    if table.link == "log":
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(short)
        ax.set_yticks(ratio_ticks(*show(np.array([low - margin, top]))))
        ax.minorticks_off()
    ax.set_ylim(*show(np.array([bottom, top])))
    keep_ticks(ax, *show(np.array([low - margin, top])))
    exposure_bars(ax, ruler.edges, ruler.bars, ruler.bar_name)
    ruler.name_ticks(ax)
    name_axes(ax, ruler.title, name)
    if across or edited:
        add_top_legend(ax, across[0].name if across else None)


def draw_relativities(
    ax: Axes,
    table: EffectTable,
    rows: tuple[Frame | None, Array],
    kind: str = "auto",
    sort: bool | None = None,
    predictor: str = "mean",
) -> None:
    """The picture of `plot_relativities`; ``rows`` are those of X, if any, and their weights."""
    name = "relativity" if table.link == "log" else f"effect ({table.link} link)"
    name += f" of the {predictor}" * (predictor != "mean")
    name += ", beyond the main effects" * (len(table.sides) > 1)
    frame, weight = rows
    if choose_kind(table.name, table.sides, kind) == "heatmap":
        draw_heat_map(ax, table, name)
    elif frame is not None and [side.kind for side in table.sides] == ["number"]:
        _draw_lines(ax, _along_number(table, frame, weight), name, True, sort)
    else:
        _draw_lines(ax, table, name, False, sort)


def plot_relativities(
    model: BaseEstimator,
    term: Any,
    X: Table = None,
    *,
    level: float = 0.95,
    predictor: str = "mean",
    kind: str = "auto",
    sort: bool | None = None,
    sample_weight: Vector = None,
    exposure: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """One term of `skglz.pricing.rating_table`, with its intervals, over bars of exposure.

    More than eight bands are a step line in the column's units. A level without a finite estimate
    is a red triangle, or a red cross in a heat map. An edited tariff has its selected relativities
    beside the indicated ones.

    Parameters
    ----------
    model : fitted regression, search, pipeline or tariff
    term : str or pair of columns
        A column, which means the product of all its tables; or one table of the rating table, by
        its name or its two columns. A table that is named as its column, such as "age", is called
        "age (1)". A column with interactions is drawn where the other columns are at their base,
        over a purple range of its relativities at their other values.
    X, level, predictor, sample_weight, exposure
        As for `skglz.pricing.rating_table`. A number is a line over its values in X or, without X,
        one point for each unit.
    kind : {"auto", "lines", "heatmap"}, default="auto"
        For an interaction: a line for each of at most 10 levels of one variable, or a heat map
        with each cell's exposure. "auto" draws up to five lines.
    sort : bool, optional
        Whether a factor's levels stand in the order of their relativities. By default they do if
        they are more than 40 and have no order of their own.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_relativities
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor(terms=["Area", "BonusMalus"], exposure_column="Exposure")
    >>> model = model.fit(policies, policies["ClaimNb"])
    >>> ax = plot_relativities(model, "Area")
    >>> ax.get_ylabel(), [text.get_text() for text in ax.get_xticklabels()]
    ('relativity', ['A', 'B', 'C', 'D', 'E'])
    """
    check_choice("kind", kind, ("auto", "lines", "heatmap"))
    # A huge table is refused before it is computed, and any other before a figure is opened.
    sides = sides_by_term(model, X, predictor, sample_weight, exposure).get(str(term), [])
    if len(sides) > 1:
        choose_kind(str(term), sides, kind)
    found = exhibit_tables(model, X, level, predictor, sample_weight, exposure)
    warn_of_small_errors(fitted_model(model)[0])
    table = find_table(found, term)
    choose_kind(table.name, table.sides, kind)
    ax = get_axes(ax)
    draw_relativities(ax, table, (found.frame, found.weight), kind, sort, predictor)
    return ax
