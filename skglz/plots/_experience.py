"""Plots of *experience*: the outcomes that were observed, beside what a model predicts for them.

Each ``plot_`` function computes a table of `skglz.pricing`, and a ``draw_`` function draws it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._evaluation import Evaluation
from skglz._typing import Array, Table, Vector
from skglz.plots._by_level import (
    draw_dots,
    draw_line_or_dashes,
    finish_with_exposure,
    joinable_levels,
    with_flat_index,
)
from skglz.plots._canvas import (
    GUIDE_LINE,
    MANY_LEVELS,
    add_legend,
    get_axes,
    in_legend,
    interval_style,
    name_axes,
    name_levels,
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

#: The maximum number of periods in a plot of stability, where each gets a line of its own. The
#: report refuses a ``time`` with more.
MAX_PERIODS = 30
#: In that plot a number, or a term with many bands, is cut into this many bands, since finer ones
#: would show only noise.
_N_BANDS_BY_PERIOD = 10
#: The periods share this width at each unordered level, so that their points do not overlap.
_WIDTH_OF_ALL_PERIODS = 0.4
#: A Lorenz curve is drawn at this many evenly spaced shares of the exposure.
_N_LORENZ_POINTS = 1001


def draw_rates(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the rates in a table of `actual_vs_expected`, or of `term_experience` without time."""
    table = with_flat_index(table)
    is_term_experience = "modelled_rate" in table
    if is_term_experience:
        draw_dots(ax, table.actual_rate, color="C0", **in_legend("observed"))
        draw_line_or_dashes(ax, table.expected_rate, "fitted", color="C1")
        draw_line_or_dashes(ax, table.modelled_rate, "modelled", color="C2", linestyle="--")
    else:
        draw_dots(ax, table.actual_rate, color="C0", **in_legend("actual"))
        draw_line_or_dashes(ax, table.expected_rate, "expected", color="C1")
    finish_with_exposure(ax, table.exposure, "rate")


def draw_stability(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a term's relativities in the model, beside those that each period's outcomes imply.

    ``table`` is that of `term_experience` with time, which is indexed by level and period.
    """
    column = "relativity" if "relativity" in table else "effect"
    implied = table.implied.unstack()
    n_periods = implied.shape[1]
    if n_periods > MAX_PERIODS:
        raise ValueError(
            f"time has {n_periods:,} periods, and at most {MAX_PERIODS} can be drawn. "
            "Group them into years."
        )

    exposure = table.exposure.groupby(level=0, observed=True).sum()
    exposure.index = exposure.index.astype(object)
    weighted_totals = (table[column] * table.exposure).groupby(level=0, observed=True).sum()
    in_model = weighted_totals.to_numpy() / exposure
    draw_line_or_dashes(ax, in_model, "model", color="k", linewidth=2, zorder=3)

    implied = implied.reindex(exposure.index).replace([np.inf, -np.inf], np.nan)
    _draw_periods(ax, implied, joinable_levels(exposure.index))
    finish_with_exposure(ax, exposure, f"implied {column}")


def _draw_periods(ax: Axes, by_period: pd.DataFrame, is_joined: Array) -> None:
    """Draw each period's column as points by level, with a line through those in ``is_joined``."""
    from matplotlib import colormaps

    n_levels, n_periods = by_period.shape
    colours = colormaps["viridis"](np.linspace(0.1, 0.9, n_periods))
    marker_size = 3 if is_joined.any() else 5
    for position, (period, values) in enumerate(by_period.items()):
        x: Array = np.arange(n_levels)
        if not is_joined.any():
            x = x + _WIDTH_OF_ALL_PERIODS * (position - (n_periods - 1) / 2) / n_periods
        style: Any = {"color": colours[position], "markersize": marker_size, "linewidth": 0.9}
        ax.plot(x, values, "o", **style, **in_legend(period))
        ax.plot(x[is_joined], values[is_joined], **style)


def draw_lift(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the actual and expected rates in a table of `lift_table`, and the overall rate."""
    draw_dots(ax, table.actual_rate, **in_legend("actual"))
    draw_line_or_dashes(ax, table.expected_rate, "expected")
    ax.axhline(table.actual_rate.mean(), **GUIDE_LINE)  # The bands have equal exposure.
    name_levels(ax.xaxis, table.index.tolist())
    name_axes(ax, "band of equal exposure, by predicted rate", "rate")
    add_legend(ax, loc="upper left")


def draw_lorenz(ax: Axes, evaluation: Evaluation, name: str) -> None:
    """Add a model's Lorenz curve to the axes, with its ``name`` and Gini index in the legend."""
    share_of_exposure, share_of_claims = evaluation.lorenz()
    even_shares = np.linspace(0, 1, _N_LORENZ_POINTS)
    points = np.unique(np.searchsorted(share_of_exposure, even_shares))
    # With the point before each, a long straight stretch of tied rates keeps both of its ends.
    points = np.union1d(points, (points - 1).clip(0))

    is_first_curve = not ax.lines
    if is_first_curve:
        ax.plot([0, 1], [0, 1], **GUIDE_LINE)
    legend_entry = in_legend(f"{name} (Gini {evaluation.gini():.3f})")
    ax.plot(share_of_exposure[points], share_of_claims[points], **legend_entry)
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
    """Plot each level's observed rate, with two standard errors to either side, and its exposure.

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
    table = one_way(X, y, by, bins=bins, sample_weight=sample_weight, exposure=exposure)
    table = with_flat_index(table)
    x = np.arange(len(table))
    rate = table.actual_rate
    lower = rate - 2 * table.std_error
    upper = rate + 2 * table.std_error
    if rate.min() >= 0:
        lower = lower.clip(lower=0)

    ax = get_axes(ax)
    draw_dots(ax, rate, color="C0")
    is_joined = joinable_levels(table.index)
    ax.plot(x[is_joined], rate[is_joined], color="C0", linewidth=0.8)
    ax.vlines(x, lower, upper, color="C0", **interval_style(len(table) > MANY_LEVELS))
    overall_rate = table.actual.sum() / table.exposure.sum()
    ax.axhline(overall_rate, **GUIDE_LINE)
    finish_with_exposure(ax, table.exposure, "rate")
    return ax


def readable_bins(table: EffectTable, by_period: bool) -> str | int:
    """Choose the ``bins`` of `term_experience` for a plot, where thin levels show only noise.

    The result is "relativity" to group the levels by that, a number of bands, or "auto".
    """
    side = table.sides[0]
    has_many_unordered_levels = len(side) > MANY_LEVELS and side.is_nominal
    if len(table.columns) > 1 or has_many_unordered_levels:
        return "relativity"
    is_continuous = side.kind in ("number", "spline")
    has_many_bands = side.kind == "bins" and len(side) > MAX_UNBANDED_VALUES
    if by_period and (is_continuous or has_many_bands):
        return _N_BANDS_BY_PERIOD
    return "auto"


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
    """Plot a term's observed, fitted and modelled rates by level, or its stability over time.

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
    evaluation, effects = evaluate_term(model, X, y, term, sample_weight, exposure, offset)
    if isinstance(bins, str) and bins == "auto":
        bins = readable_bins(effects, by_period=time is not None)
    period = None if time is None else period_variable(X, time, evaluation)
    table = experience_by_level(evaluation, effects, bins, period)

    ax = get_axes(ax)
    if period is None:
        draw_rates(ax, table)
    else:
        draw_stability(ax, table)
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
    """Plot the observed and the predicted rate by level of a variable, over bars of exposure.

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
    """Plot the observed and the predicted rate in bands of equal exposure, and the overall rate.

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
    """Plot the Lorenz curve, with `skglz.metrics.gini_score` in the legend.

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
    evaluation = Evaluation.of("plot_lorenz", model, X, y, sample_weight, exposure, offset)
    ax = get_axes(ax)
    draw_lorenz(ax, evaluation, name)
    return ax
