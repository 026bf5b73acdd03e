"""`plot_relativities`, which finds a term's table and chooses between lines and a heat map.

A table has a `Side` for each variable, so an interaction has two. Its *effects* are on the scale of
the link. The drawing itself is in `_effect_lines` and `_maps`.
"""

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
from skglz.plots._canvas import get_axes
from skglz.plots._effect_lines import draw_effect_lines, sides_in_plot_order
from skglz.plots._maps import MAX_HEAT_MAP_CELLS, draw_heat_map
from skglz.pricing._exhibits.sources import exhibit_tables, sides_by_term
from skglz.pricing._exhibits.whole_effects import find_table
from skglz.pricing._tables.effect_table import EffectTable, Side, is_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: By default, an interaction that needs more lines than this is drawn as a heat map.
_MAX_LINES_BY_DEFAULT = 5
#: More lines than this cannot be told apart, since matplotlib's colours repeat after ten.
_MAX_LINES = 10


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
    """Plot one term of `skglz.pricing.rating_table`, with its intervals, over bars of exposure.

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
    # `_choose_kind` is called here for its errors. A huge table is refused before it is computed,
    # and any other before a figure is opened.
    sides = sides_by_term(model, X, predictor, sample_weight, exposure).get(str(term), [])
    if len(sides) > 1:
        _choose_kind(str(term), sides, kind)

    tables = exhibit_tables(model, X, level, predictor, sample_weight, exposure)
    fitted, _ = fitted_model(model)
    warn_of_small_errors(fitted)
    table = find_table(tables, term)
    _choose_kind(table.name, table.sides, kind)

    ax = get_axes(ax)
    draw_relativities(ax, table, tables.frame, tables.weight, kind, sort, predictor)
    return ax


def draw_relativities(
    ax: Axes,
    table: EffectTable,
    frame: Frame | None,
    weight: Array,
    kind: str = "auto",
    sort: bool | None = None,
    predictor: str = "mean",
) -> None:
    """Draw a table as `plot_relativities` does, given any rows of X and their weights."""
    name = "relativity" if table.link == "log" else f"effect ({table.link} link)"
    if predictor != "mean":
        name += f" of the {predictor}"
    if len(table.sides) > 1:
        name += ", beyond the main effects"

    is_slope = [side.kind for side in table.sides] == ["number"]
    if _choose_kind(table.name, table.sides, kind) == "heatmap":
        draw_heat_map(ax, table, name)
    elif is_slope and frame is not None:
        curve = _slope_as_curve(table, frame, weight)
        draw_effect_lines(ax, curve, name, exposure_at_points=True, sort=sort)
    else:
        draw_effect_lines(ax, table, name, exposure_at_points=False, sort=sort)


def _choose_kind(name: str, sides: Sequence[Side], kind: str) -> str:
    """Decide whether the table of this name is drawn as "lines" or as a "heatmap".

    ``kind`` is what the user asked for. A table that cannot be drawn that way is refused.
    """
    if is_surface(sides):
        raise ValueError(f"{name!r} is a surface. Draw it with plot_surface.")
    if len(sides) == 1:
        if kind == "heatmap":
            raise ValueError(f"A heat map needs an interaction, and {name!r} is none.")
        return "lines"

    _, series_side = sides_in_plot_order(sides)
    n_lines = len(series_side)
    n_cells = math.prod(map(len, sides))
    fits_heat_map = n_cells <= MAX_HEAT_MAP_CELLS
    if kind == "auto":
        max_lines = _MAX_LINES_BY_DEFAULT if fits_heat_map else _MAX_LINES
        kind = "lines" if n_lines <= max_lines else "heatmap"

    if n_lines > _MAX_LINES and (kind == "lines" or not fits_heat_map):
        advice = "Use kind='heatmap'" if fits_heat_map else "Read it in pricing.rating_grid"
        raise ValueError(
            f"{name!r} would need {n_lines:,} lines, and at most {_MAX_LINES} can be told apart. "
            f"{advice}."
        )
    if kind == "heatmap" and not fits_heat_map:
        raise ValueError(
            f"{name!r} has {n_cells:,} cells, and the limit is {MAX_HEAT_MAP_CELLS:,}. Use "
            "kind='lines'."
        )
    return kind


def _slope_as_curve(table: EffectTable, frame: Frame, weight: Array) -> EffectTable:
    """Turn the table of a number's effect per unit into a curve over its values in ``frame``.

    The table's entry 0 is the slope, and any entry 1 is the effect of a missing value. The curve
    has a point for each distinct value, with the ``weight`` of its rows. NaN comes last.
    """
    (side,) = table.sides
    values = side.scale.clipped(frame, side.columns[0], allow_missing=True)
    points, point_of_row = np.unique(values, return_inverse=True)
    is_missing = np.isnan(points)
    entry = np.where(is_missing, 1, 0)
    n_units = side.distance(points)

    curve_side = replace(
        side,
        kind="spline",
        labels=[""] * (len(points) - 1) + side.labels[-1:],  # Only that of missing values is shown.
        values=points[:, None],
        missing=len(points) - 1 if is_missing[-1] else None,
    )
    # A negative number of units swaps the ends of a range, so these are sorted again.
    lower, upper = np.sort([table.lower[entry] * n_units, table.upper[entry] * n_units], axis=0)
    spread = None if table.spread is None else np.sort(table.spread[:, entry] * n_units, axis=0)
    indicated = None if table.indicated is None else table.indicated[entry] * n_units
    return replace(
        table,
        sides=(curve_side,),
        effect=table.effect[entry] * n_units,
        lower=lower,
        upper=upper,
        exposure=np.bincount(point_of_row, weight),
        diverges=table.diverges[entry],
        indicated=indicated,
        spread=spread,
    )
