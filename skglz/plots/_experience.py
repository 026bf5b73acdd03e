"""Outcomes against predictions, drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._evaluation import Evaluation
from skglz._typing import Table, Vector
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
)
from skglz.pricing import actual_vs_expected, lift_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_rates(ax: Axes, table: pd.DataFrame, joined: bool) -> None:
    x, many = np.arange(len(table)), len(table) > MANY
    ax.plot(x, table.actual_rate, "o", markersize=2 if many else 5, zorder=3, **label("actual"))
    marks: dict[str, Any] = {"marker": "_", "markersize": 3 if many else 16, "linestyle": "none"}
    style = {} if joined else marks | {"markeredgewidth": 1.5}
    ax.plot(x, table.expected_rate, **style, **label("expected"))
    name_levels(ax.xaxis, table.index.tolist())
    add_legend(ax)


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
    """
    table = actual_vs_expected(
        model, X, y, by, bins=bins, sample_weight=sample_weight, exposure=exposure, offset=offset
    )
    if table.index.nlevels > 1:
        name = ", ".join(str(name) for name in table.index.names if name is not None)
        table.index = pd.Index([", ".join(map(str, line)) for line in table.index], name=name)
        joinable = False
    else:
        joinable = len(table) <= 100 and "(missing)" not in table.index
    ax = get_axes(ax)
    ordered = table.index.dtype.kind in "iuf" or str(table.index[0]).startswith("(-inf")
    _draw_rates(ax, table, joined=ordered and joinable)
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - 0.35 * (high - low), high)
    exposure_bars(ax, level_edges(len(table)), table.exposure.to_numpy())
    name_axes(ax, "" if table.index.name is None else table.index.name, "rate")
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
    """
    table = lift_table(
        model, X, y, n_bands, sample_weight=sample_weight, exposure=exposure, offset=offset
    )
    ax = get_axes(ax)
    _draw_rates(ax, table, joined=len(table) > 1)
    ax.axhline(table.actual_rate.mean(), **GUIDE)
    name_axes(ax, "band of equal exposure, by predicted rate", "rate")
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
    """
    data = Evaluation.of("plot_lorenz", model, X, y, sample_weight, exposure, offset)
    weight, share = data.lorenz()
    shown = np.unique(np.searchsorted(weight, np.linspace(0, 1, 1001)))
    shown = np.union1d(shown, (shown - 1).clip(0))  # both ends of a long stretch of ties
    ax = get_axes(ax)
    if not ax.lines:
        ax.plot([0, 1], [0, 1], **GUIDE)
    ax.plot(weight[shown], share[shown], **label(f"{name} (Gini {data.gini():.3f})"))
    ax.set_aspect("equal")
    ax.margins(0)
    name_axes(ax, "share of exposure, lowest predicted rate first", "share of claims")
    add_legend(ax, loc="upper left")
    return ax
