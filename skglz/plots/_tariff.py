"""The tables of a tariff, drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._design._levels import level_label
from skglz._design._terms.base import Axis
from skglz._messages import first_few
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import (
    GUIDE,
    MANY,
    add_legend,
    exposure_bars,
    get_axes,
    label,
    level_edges,
    name_axes,
    name_levels,
    ratio_ticks,
    short,
)
from skglz.pricing._tariff import Effects, Tariff, build_tariff, term_axes, weighted_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most lines that the plot of an interaction draws.
_MOST_LINES = 10


def _find(tariff: Tariff, term: Any) -> Effects:
    """The table of this name, or else the one of this column."""
    tables = tariff.tables[1:]
    found = [table for table in tables if table.name == str(term)]
    found = found or [t for t in tables if [c for _, c, _, _ in t.columns()] == [term]]
    if len(found) != 1:
        names = first_few((table.name for table in tables), 30)
        raise ValueError(f"term must be one of the model's: {names}; got {term!r}.")
    return found[0]


def _directions(name: str, axes: Sequence[Axis]) -> tuple[Axis, Axis | None]:
    """The axis along the plot, which is the spline's or else the longer, and that of its lines."""
    if ":".join(axis.kind for axis in axes) in ("surface", "spline:spline"):
        raise ValueError(f"{name!r} is a surface. Draw it with plot_surface.")
    along, *others = sorted(axes, key=lambda axis: (axis.kind != "spline", -len(axis)))
    if others and len(others[0]) > _MOST_LINES:
        raise ValueError(
            f"{name!r} would need {len(others[0]):,} lines, and at most {_MOST_LINES} can be "
            "told apart. Read it in skglz.pricing.rating_table."
        )
    return along, others[0] if others else None


def _along_number(table: Effects, x: Array, weight: Array) -> Effects:
    """A number's first line, spread over the values of its column; any missing ones come last."""
    (axis,), (points, line) = table.axes, np.unique(x, return_inverse=True)
    own, distance = np.isnan(points).astype(int), axis.scale.apply(points)
    distance = np.nan_to_num(distance - axis.scale.apply(axis.values[0]), nan=1.0)
    ends = np.sort([table.lower[own] * distance, table.upper[own] * distance], axis=0)
    axes = (replace(axis, kind="spline", values=points[:, None]),)
    error, held = table.std_error[own], np.bincount(line, weight)
    return Effects(table.name, axes, table.effect[own] * distance, error, ends[0], ends[1], held)


def _histogram(points: Array, exposure: Array, exact: bool) -> tuple[Array, Array]:
    """Bars of one width. Unless it is ``exact``, exposure is spread from the point before."""
    step = np.diff(points).min() if len(points) > 1 else 1.0
    steps = (points - points[0]) / step
    if steps[-1] < 5000 and np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
        width = step * np.ceil((steps[-1] + 1) / 100 - 1e-6)  # whole steps, so no bar gets more
        edges = points[0] - step / 2 + width * np.arange(np.ptp(points) // width + 3)
        edges = edges[: np.searchsorted(edges, points[-1]) + 1]
    else:
        edges = np.linspace(points[0], points[-1], 41)
        if not exact:
            return edges, np.diff(np.interp(edges[1:], points, np.cumsum(exposure)), prepend=0)
    return edges, np.histogram(points, edges, weights=exposure)[0]


def _lay_out_curve(along: Axis, held: Array, exact: bool) -> tuple[Array, Array, Array]:
    """Each line's place, and the bars' edges and heights. Missing values stand apart."""
    x, scale = along.values[:, 0], along.scale
    known = ~np.isnan(x)
    edges, bars = _histogram(scale.apply(x[known]), held[known], exact)
    if not known.all():
        more = edges[-1] + np.ptp(edges) * np.array([0.1, 0.13])
        x = np.where(known, x, scale.undo(more.mean()))
        edges, bars = np.append(edges, more), np.append(bars, [0, held[-1]])
    return x, scale.undo(edges), bars


def _name_values(ax: Axes, along: Axis, x: Array, edges: Array) -> None:
    """Ticks in the column's own units, and one for missing values."""
    if not along.scale.log and along.missing is None:
        return
    end = edges[-1 if along.missing is None else -3]
    ticks = [tick for tick in ax.get_xticks() if edges[0] <= tick <= end]
    if along.scale.log:
        ax.set_xscale("log")
        ax.minorticks_off()
        ticks = ratio_ticks(edges[0], end).tolist()
    names = {tick: short(tick) for tick in ticks}
    if along.missing is not None:
        names[x[-1]] = level_label(None)
    ax.set_xticks(list(names), list(names.values()))


def _limits(effect: Array, ends: Array) -> tuple[float, float]:
    """Room for all estimates and most intervals, and below them for the bars."""
    ends = ends[np.isfinite(ends)]
    low, high = effect.min(initial=0), effect.max(initial=0)
    if len(ends):
        reach = max((high - low) / 2, np.median(np.abs(ends - (low + high) / 2)))
        low, high = (
            min(low, max(ends.min(), low - reach)),
            max(high, min(ends.max(), high + reach)),
        )
    span = (high - low) or 1.0
    return low - 0.4 * span, high + 0.06 * span


def plot_relativities(
    model: BaseEstimator,
    term: Any,
    X: Table = None,
    *,
    level: float = 0.95,
    predictor: str = "mean",
    sample_weight: Vector = None,
    exposure: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """One term of `skglz.pricing.rating_table`, with its intervals, over bars of exposure.

    A level without a finite estimate is a triangle at the edge. An interaction has a line for each
    level of one of its variables, and at most 10.

    Parameters
    ----------
    model, X, level, predictor, sample_weight, exposure
        As for `skglz.pricing.rating_table`. A number is a line over its values in X or, without X,
        one point for each unit.
    term : str
        A term of the rating table, or the column of a spline.
    ax : matplotlib.axes.Axes, optional
    """
    for title, axes in term_axes(model, X, predictor, sample_weight, exposure):
        if title == str(term):
            _directions(title, axes)  # refuses a huge table before it is computed
    tariff = build_tariff(model, X, level, predictor, sample_weight, exposure)
    table, is_log = _find(tariff, term), tariff.link == "log"
    exact = X is not None and len(table.axes) == 1 and table.axes[0].per_unit
    if exact:
        frame, weight = weighted_rows(model, X, sample_weight, exposure)
        (values,) = table.axes[0].term.rating_values(frame).values()
        table = _along_number(table, np.asarray(values), weight)
    along, across = _directions(table.name, table.axes)
    grids = np.array([table.effect, table.lower, table.upper, table.std_error, table.exposure])
    grids = grids.reshape(5, len(table.axes[0]), -1)
    effect, lower, upper, error, held = grids if along is table.axes[0] else grids.swapaxes(1, 2)
    sound = np.isfinite(effect) & ~np.isinf(error)
    low, high = _limits(effect[sound], np.append(lower[sound], upper[sound]))

    ax = get_axes(ax)
    show: Any = (lambda x: np.exp(x.clip(-700, 700))) if is_log else (lambda x: x)
    smooth, many = along.kind == "spline", len(along) > MANY
    x, edges, bars = np.arange(len(along), dtype=float), level_edges(len(along)), held.sum(axis=1)
    if smooth:
        x, edges, bars = _lay_out_curve(along, bars, exact)
    # Missing values have no place in the order, so no line leads to them.
    apart = (np.arange(len(along)) == along.missing) & (along.kind != "factor")
    for j in range(effect.shape[1]):
        at = x if smooth else x + 0.5 * (j - (effect.shape[1] - 1) / 2) / effect.shape[1]
        y, *ends = (show(np.where(sound, v, np.nan)[:, j]) for v in (effect, lower, upper))
        name = {} if across is None else label(across.labels[j, 0])
        marks: Any = {"markersize": 2 if many and not smooth else 5, "linewidth": 0.8}
        look: Any = {"alpha": 0.25, "linewidth": 0.6} if many and not smooth else {"alpha": 0.6}
        if smooth:
            (line,) = ax.plot(at[~apart], y[~apart], **name)
            band = at[~apart], ends[0][~apart], ends[1][~apart]
            ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            style = "o-" if along.kind == "bins" and not many else "o"
            (line,) = ax.plot(at[~apart], y[~apart], style, **marks, **name)
        if apart.any():
            ax.plot(at[apart], y[apart], "o", color=line.get_color(), **marks)
        if (dots := apart | (not smooth)).any():
            ax.vlines(at[dots], ends[0][dots], ends[1][dots], color=line.get_color(), **look)
        for side, marker in ((effect[:, j] <= 0, "v"), (effect[:, j] > 0, "^")):
            if (off := np.isinf(error[:, j]) & side).any():
                edge = np.full(off.sum(), low if marker == "v" else high)
                ax.plot(at[off], show(edge), marker, color="C3", markersize=5, clip_on=False)
    ax.axhline(float(is_log), **GUIDE)
    limits = show(np.array([low, high]))
    if is_log:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(short)
        ax.set_yticks(ratio_ticks(*limits))
        ax.minorticks_off()
    ax.set_ylim(*limits)
    exposure_bars(ax, edges, bars)
    if smooth:
        _name_values(ax, along, x, edges)
    else:
        name_levels(ax.xaxis, along.labels[:, 0].tolist())
    if across is not None:
        add_legend(ax, across.term.label)
    what = "relativity" if is_log else f"effect ({tariff.link} link)"
    what += f" of the {predictor}" * (predictor != "mean")
    name_axes(ax, along.term.columns[0], what + ", beyond the main effects" * (across is not None))
    return ax


def _triangles(x: Array, y: Array) -> Any:
    """Triangles between neighbouring places, without those across gaps; None if there are none."""
    from matplotlib.tri import Triangulation

    unit = np.column_stack([(v - v.min()) / (np.ptp(v) or 1) for v in (x, y)])
    try:
        corners = Triangulation(unit[:, 0], unit[:, 1]).triangles
    except (RuntimeError, ValueError):  # the places lie on one line
        return None
    longest = np.linalg.norm(unit[corners] - unit[np.roll(corners, 1, 1)], axis=2).max(axis=1)
    return Triangulation(x, y, corners, longest > max(3 * np.median(longest), 0.1))


def plot_surface(
    model: BaseEstimator,
    term: str | None = None,
    X: Table = None,
    *,
    predictor: str = "mean",
    sample_weight: Vector = None,
    exposure: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of a surface where it has data, relative to its average over the exposure.

    If the second column is named like "lat" or "Latitude", the map has its true proportions.

    Parameters
    ----------
    model, X, predictor, sample_weight, exposure
        As for `skglz.pricing.rating_table`.
    term : str, optional
        A surface or an interaction of two splines, by its name in the rating table. By default the
        model's only one.
    ax : matplotlib.axes.Axes, optional
    """
    tariff = build_tariff(model, X, 0.95, predictor, sample_weight, exposure)
    surfaces = {t.name: t for t in tariff.tables if t.kind in ("surface", "spline:spline")}
    if not surfaces:
        raise ValueError("The model has no surface. Fit it with a skglz.terms.Surface.")
    if term not in surfaces and (term is not None or len(surfaces) > 1):
        raise ValueError(f"term must be one of the surfaces {first_few(surfaces)}; got {term!r}.")
    table, is_log = surfaces[term or next(iter(surfaces))], tariff.link == "log"
    (_, east, _, x), (_, north, _, y) = table.columns()
    weight = np.nan_to_num(table.exposure, nan=1.0)
    mean = np.average(np.exp(table.effect) if is_log else table.effect, weights=weight)
    effect = table.effect - (np.log(mean) if is_log else mean)
    x, y, effect, weight = (v[~np.isnan(x + y)] for v in (x, y, effect, weight))  # not on a map

    ax = get_axes(ax)
    reach, mesh = max(np.abs(effect).max(), 1e-3), _triangles(x, y)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    low, high = min(effect.min(), -1e-3), max(effect.max(), 1e-3)
    if mesh is None:
        drawn: Any = ax.scatter(x, y, c=effect, **colours)
        low, high = -reach, reach
    else:
        drawn = ax.tricontourf(mesh, effect, np.linspace(low, high, 19), **colours)
        if table.kind == "surface" and len(x) <= 1000:
            ax.scatter(x, y, 1 + 40 * weight / weight.max(), "k", alpha=0.25, linewidths=0)
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
    bar.set_label("relative to the average" if is_log else f"effect ({tariff.link} link)")
    if is_log:
        ticks = ratio_ticks(np.exp(low), np.exp(high))
        bar.set_ticks(np.log(ticks).tolist(), labels=[short(tick) for tick in ticks])
    if str(north).lower().startswith("lat") and np.abs(y).max() < 90:
        ax.set_aspect(1 / np.cos(np.radians(y.mean())))
    ax.use_sticky_edges = False
    ax.margins(0.03)
    name_axes(ax, east, north)
    return ax
