"""Outcomes against predictions, drawn."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._evaluation import Evaluation
from skglz._messages import is_number
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import (
    GUIDE,
    MANY,
    add_legend,
    add_top_legend,
    exposure_bars,
    get_axes,
    keep_ticks,
    label,
    level_edges,
    name_axes,
    name_levels,
    with_room_for_bars,
)
from skglz.pricing import actual_vs_expected, lift_table, one_way
from skglz.pricing._exhibits.segments import MAX_UNBANDED_VALUES
from skglz.pricing._exhibits.term_exhibits import (
    evaluate_term,
    experience_by_level,
    period_variable,
)
from skglz.pricing._tables.effect_table import EffectTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most periods that get a line each.
MOST_PERIODS = 30
_BAND = re.compile(r"[(\[]\S+, \S+[)\]]")


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """The table with one label for each combination of levels."""
    if table.index.nlevels == 1:
        return table
    name = ", ".join(str(name) for name in table.index.names if name is not None)
    return table.set_axis(pd.Index([", ".join(map(str, x)) for x in table.index], name=name))


def _in_order(index: pd.Index) -> Array:
    """The levels that a line may join: numbers and bands, but no missing values."""
    ordered = [is_number(x) or bool(_BAND.fullmatch(str(x))) for x in index]
    return np.array(ordered) & all(ordered[:-1]) & (1 < len(index) <= 100)


def draw_dots(ax: Axes, values: pd.Series, **style: Any) -> None:
    size = 2 if len(values) > MANY else 5
    ax.plot(np.arange(len(values)), values, "o", markersize=size, zorder=3, **style)


def _draw_line(ax: Axes, values: pd.Series, name: Any, **style: Any) -> None:
    """A line through the levels that are in order, and a dash at each other one."""
    x, joined = np.arange(len(values)), _in_order(values.index)
    dash: Any = {"marker": "_", "markersize": 3 if len(x) > MANY else 16, "markeredgewidth": 1.5}
    if not joined.any():
        ax.plot(x, values, **style | dash | {"linestyle": "none"}, **label(name))
        return
    (line,) = ax.plot(x[joined], values[joined], **style, **label(name))
    if not joined.all():
        dash["markersize"] = 8
        ax.plot(x[~joined], values[~joined], linestyle="none", color=line.get_color(), **dash)


def stand_on_exposure(ax: Axes, exposure: pd.Series, name: str, title: Any = None) -> None:
    """Finish a plot by level: its bars, its axes' names and any legend."""
    low, high = ax.dataLim.intervaly if np.isfinite(ax.dataLim.y0) else (0.0, 1.0)
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) / 10 or 0.1), high + (abs(high) / 10 or 0.1)
    ax.set_ylim(*with_room_for_bars(low, high))
    keep_ticks(ax, max(low - 0.08 * (high - low), -np.inf if low < 0 else 0), ax.get_ylim()[1])
    exposure_bars(ax, level_edges(len(exposure)), exposure.to_numpy())
    name_levels(ax.xaxis, exposure.index.tolist())
    name_axes(ax, "" if exposure.index.name is None else exposure.index.name, name)
    if any(line.get_gid() == "named" for line in ax.lines):
        add_top_legend(ax, title)


def draw_rates(ax: Axes, table: pd.DataFrame) -> None:
    """The table of `actual_vs_expected`, or that of `term_experience` without time."""
    table, modelled = flattened(table), "modelled_rate" in table
    draw_dots(ax, table.actual_rate, color="C0", **label("observed" if modelled else "actual"))
    _draw_line(ax, table.expected_rate, "fitted" if modelled else "expected", color="C1")
    if modelled:
        _draw_line(ax, table.modelled_rate, "modelled", color="C2", linestyle="--")
    stand_on_exposure(ax, table.exposure, "rate")


def draw_stability(ax: Axes, table: pd.DataFrame) -> None:
    """The table of `term_experience` by period."""
    from matplotlib import colormaps

    name = "relativity" if "relativity" in table else "effect"
    implied, held = table.implied.unstack(), table.exposure.groupby(level=0, observed=True).sum()
    held.index = held.index.astype(object)
    if implied.shape[1] > MOST_PERIODS:
        raise ValueError(
            f"time has {implied.shape[1]:,} periods, and at most {MOST_PERIODS} can be drawn. "
            "Group them into years."
        )
    implied = implied.reindex(held.index).replace([np.inf, -np.inf], np.nan)
    own = (table[name] * table.exposure).groupby(level=0, observed=True).sum().to_numpy() / held
    _draw_line(ax, own, "model", color="k", linewidth=2, zorder=3)
    x, joined, n = np.arange(len(held)), _in_order(held.index), implied.shape[1]
    colours = colormaps["viridis"](np.linspace(0.1, 0.9, n))
    for j, (period, values) in enumerate(implied.items()):
        at = x if joined.any() else x + 0.4 * (j - (n - 1) / 2) / n
        style: Any = {"color": colours[j], "markersize": 3 if joined.any() else 5, "linewidth": 0.9}
        ax.plot(at, values, "o", **style, **label(period))
        ax.plot(at[joined], values[joined], **style)
    stand_on_exposure(ax, held, f"implied {name}")


def draw_lift(ax: Axes, table: pd.DataFrame) -> None:
    draw_dots(ax, table.actual_rate, **label("actual"))
    _draw_line(ax, table.expected_rate, "expected")
    ax.axhline(table.actual_rate.mean(), **GUIDE)
    name_levels(ax.xaxis, table.index.tolist())
    name_axes(ax, "band of equal exposure, by predicted rate", "rate")
    add_legend(ax, loc="upper left")


def draw_lorenz(ax: Axes, data: Evaluation, name: str) -> None:
    weight, share = data.lorenz()
    shown = np.unique(np.searchsorted(weight, np.linspace(0, 1, 1001)))
    shown = np.union1d(shown, (shown - 1).clip(0))  # both ends of a long stretch of ties
    if not ax.lines:
        ax.plot([0, 1], [0, 1], **GUIDE)
    ax.plot(weight[shown], share[shown], **label(f"{name} (Gini {data.gini():.3f})"))
    ax.set_aspect("equal")
    ax.margins(0)
    name_axes(ax, "share of exposure, lowest predicted rate first", "share of claims")
    add_legend(ax, loc="upper left")


def plot_one_way(
    X: Table,
    y: Vector,
    by: Any,
    *,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed rate of each level, with two standard errors to either side, over its exposure.

    Parameters
    ----------
    X, y, by, bins, sample_weight, exposure
        As for `skglz.pricing.one_way`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> from skglz.plots import plot_one_way
    >>> X = pd.DataFrame({"area": list("aabb")})
    >>> plot_one_way(X, [1, 2, 4, 5], "area", ax=Figure().subplots()).get_xlabel()
    'area'
    """
    table = flattened(one_way(X, y, by, bins=bins, sample_weight=sample_weight, exposure=exposure))
    ax, x, rate = get_axes(ax), np.arange(len(table)), table.actual_rate
    draw_dots(ax, rate, color="C0")
    joined, lower = _in_order(table.index), rate - 2 * table.std_error
    ax.plot(x[joined], rate[joined], color="C0", linewidth=0.8)
    lower = lower.clip(lower=0) if rate.min() >= 0 else lower
    look: Any = {"alpha": 0.25, "linewidth": 0.6} if len(x) > MANY else {"alpha": 0.6}
    ax.vlines(x, lower, rate + 2 * table.std_error, color="C0", **look)
    ax.axhline(table.actual.sum() / table.exposure.sum(), **GUIDE)
    stand_on_exposure(ax, table.exposure, "rate")
    return ax


def readable_bins(table: EffectTable, by_period: bool) -> str | int:
    """The ``bins`` for a picture of a term's experience: many thin lines would show only noise."""
    side = table.sides[0]
    if len(table.columns) > 1 or (len(side) > MANY and side.is_nominal):
        return "relativity"
    fine = side.kind in ("number", "spline") or (
        side.kind == "bins" and len(side) > MAX_UNBANDED_VALUES
    )
    return 10 if fine and by_period else "auto"


def plot_term_experience(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    term: Any,
    *,
    time: Any = None,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's observed, fitted and modelled rates over its exposure, or its stability over time.

    Parameters
    ----------
    model, X, y, term, bins, sample_weight, exposure, offset
        As for `skglz.pricing.term_experience`, but "auto" groups more than 40 levels that have no
        order by their relativity and, with ``time``, cuts a number into ten bands.
    time : column name or array of shape (n_samples,), optional
        With it the picture is of the model's relativities, and those that each period implies.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> from skglz import GLZRegressor
    >>> from skglz.plots import plot_term_experience
    >>> X, y = pd.DataFrame({"area": list("aabb")}), [1, 2, 4, 5]
    >>> ax = plot_term_experience(GLZRegressor().fit(X, y), X, y, "area", ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['observed', 'fitted', 'modelled']
    """
    data, view = evaluate_term(model, X, y, term, sample_weight, exposure, offset)
    if isinstance(bins, str) and bins == "auto":
        bins = readable_bins(view, time is not None)
    table = experience_by_level(
        data, view, bins, None if time is None else period_variable(X, time, data)
    )
    ax = get_axes(ax)
    (draw_rates if time is None else draw_stability)(ax, table)
    return ax


def plot_actual_vs_expected(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    by: Any,
    *,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed and the predicted rate for each level of a variable, over bars of exposure.

    Parameters
    ----------
    model, X, y, by, bins, sample_weight, exposure, offset
        As for `skglz.pricing.actual_vs_expected`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    Does the model miss an effect of the vehicle's class?

    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_actual_vs_expected
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor(terms=["Area", "BonusMalus"], exposure_column="Exposure")
    >>> model = model.fit(policies, policies["ClaimNb"])
    >>> ax = plot_actual_vs_expected(model, policies, policies["ClaimNb"], "VehClass")
    >>> [text.get_text() for text in ax.get_xticklabels()]
    ['small', 'medium', 'large', 'sport']
    """
    table = actual_vs_expected(
        model, X, y, by, bins=bins, sample_weight=sample_weight, exposure=exposure, offset=offset
    )
    ax = get_axes(ax)
    draw_rates(ax, table)
    return ax


def plot_lift(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    n_bands: int = 10,
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed and the predicted rate in bands of equal exposure, and the overall rate.

    Parameters
    ----------
    model, X, y, n_bands, sample_weight, exposure, offset
        As for `skglz.pricing.lift_table`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_lift
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor(terms=["Area", "BonusMalus"], exposure_column="Exposure")
    >>> model = model.fit(policies, policies["ClaimNb"])
    >>> plot_lift(model, policies, policies["ClaimNb"], n_bands=5).get_xlabel()
    'band of equal exposure, by predicted rate'
    """
    table = lift_table(
        model, X, y, n_bands, sample_weight=sample_weight, exposure=exposure, offset=offset
    )
    ax = get_axes(ax)
    draw_lift(ax, table)
    return ax


def plot_lorenz(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    *,
    name: str = "model",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    ax: Axes | None = None,
) -> Axes:
    """The Lorenz curve, with `skglz.metrics.gini_score` in the legend.

    Parameters
    ----------
    model, X, y, sample_weight, exposure, offset
        As for `skglz.pricing.lift_table`.
    name : str, default="model"
        For the legend. Draw several models on the same axes to compare them.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_lorenz
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor(terms=["Area", "BonusMalus"], exposure_column="Exposure")
    >>> model = model.fit(policies, policies["ClaimNb"])
    >>> ax = plot_lorenz(model, policies, policies["ClaimNb"], name="frequency")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['frequency (Gini 0.100)']
    """
    data = Evaluation.of("plot_lorenz", model, X, y, sample_weight, exposure, offset)
    ax = get_axes(ax)
    draw_lorenz(ax, data, name)
    return ax
