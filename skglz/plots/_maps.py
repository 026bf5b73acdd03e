"""Terms of two columns in colour: a surface's map, and an interaction's heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._messages import first_few
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import SLANTED, get_axes, name_axes, name_levels, ratio_ticks, short
from skglz.plots._ruler import FEW_BANDS
from skglz.pricing._exhibits.sources import exhibit_tables
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tariff.names import NamedTables, look_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most cells of a heat map, and the most that get a dot for their exposure.
MOST_CELLS, _MOST_DOTS = 100_000, 5_000


def _add_colour_bar(ax: Axes, drawn: Any, ends: tuple[float, float], link: str, name: str) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
    bar.set_label(name)
    if link == "log":
        ticks = ratio_ticks(*np.exp(np.clip(ends, -700, 700)))
        bar.set_ticks(np.log(ticks).tolist(), labels=[short(tick) for tick in ticks])


def _name_cells(axis: Any, side: Side) -> None:
    """Many bands are named by the edges between them, and the points of a curve by a few."""
    n = int(side.known.sum())
    if side.kind not in ("bins", "spline") or n <= FEW_BANDS:
        name_levels(axis, side.labels)
        return
    between = side.kind == "bins"
    shown = range(0, n - between - (side.missing is not None), -(-n // 12))
    names = {i + between / 2: short(side.values[i, 0]) for i in shown}
    if side.missing is not None:
        names[side.missing] = side.labels[side.missing]
    crowded = axis.axis_name == "x" and sum(map(len, names.values())) > 36
    axis.set_ticks(list(names), list(names.values()), **SLANTED if crowded else {})


def draw_heat_map(ax: Axes, table: EffectTable, name: str) -> None:
    """The longer side runs across. A cell that had no exposure is left empty."""
    grids = np.array([table.effect, table.exposure, table.diverges])
    grids, (down, across) = grids.reshape(3, len(table.sides[0]), -1), table.sides
    if len(down) > len(across):
        grids, down, across = grids.swapaxes(1, 2), across, down
    effect, held, diverges = grids
    seen = np.isfinite(effect) & (held != 0) & (diverges == 0)
    reach = max(np.abs(effect[seen]).max(initial=0), 1e-2 if table.link == "log" else 1e-12)
    edges = (np.arange(len(side) + 1) - 0.5 for side in (across, down))
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    drawn = ax.pcolormesh(*edges, np.ma.masked_array(effect, ~seen), **colours)
    ax.set_facecolor("0.8")
    row, column = np.nonzero(seen)
    dark, weight = np.abs(effect[seen]) > 0.6 * reach, held[seen]
    if len(across) <= 10 and len(down) <= 8:
        for i, j, on_dark in zip(row.tolist(), column.tolist(), dark, strict=True):
            value = table.shown(effect[i, j])
            text = f"{value:.2f}" if table.link == "log" else f"{value:,.3g}"
            ink: Any = {"color": "w" if on_dark else "k", "ha": "center"}
            ax.text(j, i, text, va="bottom", **ink)
            if np.isfinite(held[i, j]):
                amount = short(float(f"{held[i, j]:.3g}"))
                ax.text(j, i, f"({amount})", va="top", fontsize="x-small", **ink)
        note = "exposure in brackets"
    elif seen.sum() <= _MOST_DOTS:
        points = np.array(ax.bbox.size) * 72 / ax.figure.dpi / [1.2 * len(across), len(down)]
        area = min(0.6 * points.min(), 14) ** 2 * weight / weight.max(initial=1e-300)
        ax.scatter(column, row, area, np.where(dark, "w", "k"), alpha=0.5, linewidths=0)
        note = "a dot's area is the exposure"
    else:
        note = ""
    if diverges.any():
        ax.plot(*np.nonzero(diverges)[::-1], "x", color="C3", markersize=5)
    if down.kind == "factor":
        ax.invert_yaxis()
    _add_colour_bar(ax, drawn, (-reach, reach), table.link, name)
    _name_cells(ax.xaxis, across)
    _name_cells(ax.yaxis, down)
    name_axes(ax, across.name, down.name)
    if note and np.isfinite(weight).any():
        ax.set_title(note, loc="right", fontsize="x-small", color="0.4")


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


def draw_surface(ax: Axes, table: EffectTable) -> None:
    (east, north), (x, y), is_log = table.columns, table.coordinates(), table.link == "log"
    weight = np.nan_to_num(table.exposure, nan=1.0)
    rated = np.isfinite(table.effect)
    mean = np.average(table.shown(table.effect)[rated], weights=weight[rated])
    effect = table.effect - (np.log(mean) if is_log else mean)
    on_map = rated & ~np.isnan(x + y)
    x, y, effect, weight = (v[on_map] for v in (x, y, effect, weight))
    reach, mesh = max(np.abs(effect).max(), 1e-3), _triangles(x, y)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    low, high = min(effect.min(), -1e-3), max(effect.max(), 1e-3)
    if mesh is None:
        drawn: Any = ax.scatter(x, y, c=effect, **colours)
        low, high = -reach, reach
    else:
        drawn = ax.tricontourf(mesh, effect, np.linspace(low, high, 19), **colours)
        if len(table.sides) == 1 and len(x) <= 1000:
            ax.scatter(x, y, 1 + 40 * weight / weight.max(), "k", alpha=0.25, linewidths=0)
    name = "relative to the average" if is_log else f"effect ({table.link} link)"
    _add_colour_bar(ax, drawn, (low, high), table.link, name)
    if str(north).lower().startswith("lat") and np.abs(y).max() < 90:
        ax.set_aspect(1 / np.cos(np.radians(y.mean())))
    ax.use_sticky_edges = False
    ax.margins(0.03)
    name_axes(ax, east, north)


def _find_surface(tables: list[EffectTable], name: object) -> EffectTable | None:
    """The surface that a name means or, without a name, the only one."""
    term = NamedTables([table for table in tables if table.is_surface])
    if name is not None:
        term = look_up(name, tables)
    # A tariff's table of places only corrects the grid before it.
    whole = [table for table in term.tables if not table.name.endswith(" at places")] or term.tables
    if not any(table.is_surface for table in whole):
        return None
    if len(whole) > 1 and name is not None:
        term.refuse("A map shows one surface.")
    return whole[0] if len(whole) == 1 else None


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
        A surface or an interaction of two splines, by its name in the rating table or by a column
        that has no other table. By default the model's only one.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_surface
    >>> from skglz.terms import Surface
    >>> policies = make_portfolio(5000, spatial=True).policies
    >>> terms = [Surface("Longitude", "Latitude", n_basis=6)]
    >>> model = GLZRegressor(terms=terms, exposure_column="Exposure")
    >>> ax = plot_surface(model.fit(policies, policies["ClaimNb"]))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Longitude', 'Latitude')
    """
    found = exhibit_tables(model, X, 0.95, predictor, sample_weight, exposure)
    surfaces = [table.name for table in found.tables if table.is_surface]
    if not surfaces:
        raise ValueError("The model has no surface. Fit it with a skglz.terms.Surface.")
    table = _find_surface(found.tables, term)
    if table is None:
        raise ValueError(f"term must be one of the surfaces {first_few(surfaces)}; got {term!r}.")
    ax = get_axes(ax)
    draw_surface(ax, table)
    return ax
