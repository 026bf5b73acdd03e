"""Terms of two columns in colour: the heat map of an interaction, and the map of a surface.

The colours show *effects*, which are on the scale of the link: under the log link, the logarithms
of relativities. A table has a `Side` for each variable, with its levels, bands or points.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._messages import first_few
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import (
    DARK_CELL_SHARE,
    MAX_LOG,
    REMARK_TEXT,
    SLANTED_TEXT,
    get_axes,
    level_edges,
    log_axis_ticks,
    name_axes,
    name_levels,
    short_number,
)
from skglz.plots._layout import MAX_NAMED_BANDS
from skglz.pricing._exhibits.sources import exhibit_tables
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tariff.names import NamedTables, look_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The maximum number of cells in a heat map. The report draws no chart of a larger interaction.
MAX_HEAT_MAP_CELLS = 100_000
#: The cells of a heat map have room for their figures if it has at most this many columns.
_MAX_COLUMNS_WITH_TEXT = 10
#: For that, the heat map must also have at most this many rows.
_MAX_ROWS_WITH_TEXT = 8
#: In a larger heat map, dots show the exposure, but only if at most this many cells are coloured.
_MAX_CELLS_WITH_DOTS = 5_000
#: The diameter of the largest such dot is at most this many points.
_MAX_DOT_DIAMETER = 14
#: A heat map's colours reach at least this log relativity, so that tiny effects stay pale.
_MIN_COLOUR_LIMIT_OF_LOG = 1e-2
#: Under another link the effects have no known scale, and this only keeps the range from being 0.
_MIN_COLOUR_LIMIT_OF_OTHERS = 1e-12
#: An axis of many bands or points gets at most this many ticks.
_MAX_VALUE_TICKS = 12
#: Ticks along the x axis are slanted if they have more than this many characters together.
_MAX_LEVEL_TICK_CHARACTERS = 36

#: The colours of a surface reach at least this effect on either side of 0, even if it is flat.
_MIN_SURFACE_EFFECT = 1e-3
#: The number of contour lines of a surface, those at its lowest and highest effect included.
_N_CONTOURS = 19
#: A surface's places get dots that show their exposure only if there are at most this many.
_MAX_PLACES_WITH_DOTS = 1000
#: A triangle between places spans a gap in the data, and is left blank, if its longest edge is more
#: than this many times the median of all triangles' longest edges.
_GAP_RATIO = 3
#: To span a gap, that edge must also be longer than this, on a map scaled to the unit square.
_MIN_GAP_SHARE = 0.1


def _diverging_colours(limit: float) -> dict[str, Any]:
    """Give the keywords for colours from blue at ``-limit`` through white to red at ``limit``."""
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _add_colour_bar(ax: Axes, image: Any, ends: tuple[float, float], link: str, name: str) -> None:
    """Add the key to an image of effects between ``ends``; in relativities, under the log link."""
    colour_bar = ax.figure.colorbar(image, ax=ax, shrink=0.8)
    colour_bar.set_label(name)
    if link == "log":
        ticks = log_axis_ticks(*np.exp(np.clip(ends, -MAX_LOG, MAX_LOG)))
        colour_bar.set_ticks(np.log(ticks).tolist(), labels=[short_number(tick) for tick in ticks])


def draw_heat_map(ax: Axes, table: EffectTable, name: str) -> None:
    """Draw an interaction as a heat map whose colours are called ``name``.

    The longer side runs across. A cell that had no exposure is left grey, and one without a finite
    estimate gets a red cross.
    """
    row_side, column_side = table.sides
    grids = np.array([table.effect, table.exposure, table.diverges]).reshape(3, len(row_side), -1)
    if len(row_side) > len(column_side):
        column_side, row_side = table.sides
        grids = grids.swapaxes(1, 2)
    effect, exposure, diverges = grids

    is_coloured = np.isfinite(effect) & (exposure != 0) & (diverges == 0)
    min_limit = _MIN_COLOUR_LIMIT_OF_LOG if table.link == "log" else _MIN_COLOUR_LIMIT_OF_OTHERS
    limit = max(np.abs(effect[is_coloured]).max(initial=0), min_limit)
    image = ax.pcolormesh(
        level_edges(len(column_side)),
        level_edges(len(row_side)),
        np.ma.masked_array(effect, ~is_coloured),
        **_diverging_colours(limit),
    )
    ax.set_facecolor("0.8")

    # What is drawn on a cell is white if the cell is dark, and otherwise black.
    ink = np.where(np.abs(effect) > DARK_CELL_SHARE * limit, "w", "k")
    remark = ""
    if len(column_side) <= _MAX_COLUMNS_WITH_TEXT and len(row_side) <= _MAX_ROWS_WITH_TEXT:
        _write_cells(ax, table, effect, exposure, ink, is_coloured)
        remark = "exposure in brackets"
    elif is_coloured.sum() <= _MAX_CELLS_WITH_DOTS:
        _draw_exposure_dots(ax, exposure, ink, is_coloured)
        remark = "a dot's area is the exposure"
    if diverges.any():
        rows, columns = np.nonzero(diverges)
        ax.plot(columns, rows, "x", color="C3", markersize=5)

    if row_side.kind == "factor":  # Levels read from the top down, and numbers from the bottom up.
        ax.invert_yaxis()
    _add_colour_bar(ax, image, (-limit, limit), table.link, name)
    _name_cells(ax.xaxis, column_side)
    _name_cells(ax.yaxis, row_side)
    name_axes(ax, column_side.name, row_side.name)
    if remark and np.isfinite(exposure[is_coloured]).any():
        ax.set_title(remark, **REMARK_TEXT)


def _write_cells(
    ax: Axes, table: EffectTable, effect: Array, exposure: Array, ink: Array, is_coloured: Array
) -> None:
    """Write in each coloured cell its relativity or effect, and below that any known exposure.

    The arrays have the shape of the heat map, and ``ink`` holds the colour of each cell's text.
    """
    for row, column in np.argwhere(is_coloured).tolist():
        style: Any = {"color": str(ink[row, column]), "ha": "center"}
        value = table.shown(effect[row, column])
        text = f"{value:.2f}" if table.link == "log" else f"{value:,.3g}"
        ax.text(column, row, text, va="bottom", **style)
        if np.isfinite(exposure[row, column]):
            rounded = float(f"{exposure[row, column]:.3g}")
            text = f"({short_number(rounded)})"
            ax.text(column, row, text, va="top", fontsize="x-small", **style)


def _draw_exposure_dots(ax: Axes, exposure: Array, ink: Array, is_coloured: Array) -> None:
    """Draw in each coloured cell a dot whose area is in proportion to its exposure.

    The arrays have the shape of the heat map, and ``ink`` holds the colour of each cell's dot.
    """
    n_rows, n_columns = exposure.shape
    axes_size = np.array(ax.bbox.size) * 72 / ax.figure.dpi  # in points, of which an inch has 72
    # The colour bar is yet to take its part of the width.
    cell_size = axes_size / [1.2 * n_columns, n_rows]
    largest_diameter = min(0.6 * cell_size.min(), _MAX_DOT_DIAMETER)

    rows, columns = np.nonzero(is_coloured)
    weight = exposure[is_coloured]
    area = largest_diameter**2 * weight / weight.max(initial=1e-300)
    ax.scatter(columns, rows, area, ink[is_coloured], alpha=0.5, linewidths=0)


def _name_cells(axis: Any, side: Side) -> None:
    """Set the ticks of one axis of a heat map.

    Levels and few bands are named. Many bands get some of the edges between them as ticks, and a
    curve gets some of its points.
    """
    n_known = int(side.known.sum())  # without the cell for missing values
    if side.kind not in ("bins", "spline") or n_known <= MAX_NAMED_BANDS:
        name_levels(axis, side.labels)
        return

    if side.kind == "bins":
        # A band's value is its upper edge, which the last band lacks.
        shift = 0.5
        n_candidates = n_known - 1
    else:
        shift = 0.0
        n_candidates = n_known
    if side.missing is not None:  # A tick next to that of the missing values would run into it.
        n_candidates -= 1
    cells = range(0, n_candidates, math.ceil(n_known / _MAX_VALUE_TICKS))
    names = {cell + shift: short_number(side.values[cell, 0]) for cell in cells}
    if side.missing is not None:
        names[side.missing] = side.labels[side.missing]

    n_characters = sum(map(len, names.values()))
    is_crowded = axis.axis_name == "x" and n_characters > _MAX_LEVEL_TICK_CHARACTERS
    style = SLANTED_TEXT if is_crowded else {}
    axis.set_ticks(list(names), list(names.values()), **style)


def draw_surface(ax: Axes, table: EffectTable) -> None:
    """Draw a surface as a map of filled contours, relative to its average over the exposure."""
    x_column, y_column = table.columns
    x, y, effect, weight = _centred_places(table)
    limit = max(np.abs(effect).max(), _MIN_SURFACE_EFFECT)

    triangles = _triangulate(x, y)
    image: Any
    if triangles is None:
        ends = (-limit, limit)
        image = ax.scatter(x, y, c=effect, **_diverging_colours(limit))
    else:
        ends = (min(effect.min(), -_MIN_SURFACE_EFFECT), max(effect.max(), _MIN_SURFACE_EFFECT))
        contours = np.linspace(*ends, _N_CONTOURS)
        image = ax.tricontourf(triangles, effect, contours, **_diverging_colours(limit))
        # A table of one side lists real places, and one of two sides is only a grid.
        if len(table.sides) == 1 and len(x) <= _MAX_PLACES_WITH_DOTS:
            area = 1 + 40 * weight / weight.max()
            ax.scatter(x, y, area, "k", alpha=0.25, linewidths=0)

    name = "relative to the average" if table.link == "log" else f"effect ({table.link} link)"
    _add_colour_bar(ax, image, ends, table.link, name)
    is_latitude = str(y_column).lower().startswith("lat") and np.abs(y).max() < 90
    if is_latitude:
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        ax.set_aspect(1 / np.cos(np.radians(y.mean())))
    ax.use_sticky_edges = False  # Filled contours would otherwise allow no margin.
    ax.margins(0.03)
    name_axes(ax, x_column, y_column)


def _centred_places(table: EffectTable) -> tuple[Array, Array, Array, Array]:
    """Give x, y, the effect and the weight of each place of a surface that can be drawn.

    The effects are measured from the weighted average relativity, or effect. A weight is the
    exposure, or 1 where that is unknown.
    """
    x, y = table.coordinates()
    weight = np.nan_to_num(table.exposure, nan=1.0)
    has_effect = np.isfinite(table.effect)
    mean = np.average(table.shown(table.effect)[has_effect], weights=weight[has_effect])
    effect = table.effect - (np.log(mean) if table.link == "log" else mean)
    on_map = has_effect & ~np.isnan(x + y)
    return x[on_map], y[on_map], effect[on_map], weight[on_map]


def _triangulate(x: Array, y: Array) -> Any:
    """Join neighbouring places into matplotlib's triangles, and mask those that span gaps.

    The result is None if the places form no triangle.
    """
    from matplotlib.tri import Triangulation

    # Neighbours are found in the unit square, so that the columns' units do not matter.
    unit_x = (x - x.min()) / (np.ptp(x) or 1)
    unit_y = (y - y.min()) / (np.ptp(y) or 1)
    try:
        corners = Triangulation(unit_x, unit_y).triangles
    except (RuntimeError, ValueError):  # The places lie on one line.
        return None

    places = np.column_stack([unit_x, unit_y])
    edges = places[corners] - places[np.roll(corners, 1, axis=1)]
    longest_edge = np.linalg.norm(edges, axis=2).max(axis=1)
    spans_gap = longest_edge > max(_GAP_RATIO * np.median(longest_edge), _MIN_GAP_SHARE)
    return Triangulation(x, y, corners, mask=spans_gap)


def _find_surface(tables: list[EffectTable], name: object) -> EffectTable | None:
    """Find the surface that a name means or, without a name, the only one. Else give None."""
    if name is None:
        matches = NamedTables([table for table in tables if table.is_surface])
    else:
        matches = look_up(name, tables)
    # A tariff keeps a surface as a grid and a table "... at places", which only corrects the grid.
    grids = [table for table in matches.tables if not table.name.endswith(" at places")]
    candidates = grids or matches.tables

    if not any(table.is_surface for table in candidates):
        return None
    if len(candidates) > 1 and name is not None:
        matches.refuse("A map shows one surface.")
    return candidates[0] if len(candidates) == 1 else None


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
    """Plot a map of a surface where it has data, relative to its average over the exposure.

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
    tables = exhibit_tables(
        model, X, level=0.95, predictor=predictor, sample_weight=sample_weight, exposure=exposure
    ).tables
    surfaces = [table.name for table in tables if table.is_surface]
    if not surfaces:
        raise ValueError("The model has no surface. Fit it with a skglz.terms.Surface.")
    table = _find_surface(tables, term)
    if table is None:
        raise ValueError(f"term must be one of the surfaces {first_few(surfaces)}; got {term!r}.")
    ax = get_axes(ax)
    draw_surface(ax, table)
    return ax
