"""A triangle's residuals, the distribution of its reserve, and its back-test."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._values import read_vector
from skglz._estimators._base.unwrap import unwrap
from skglz._messages import first_few
from skglz._typing import Table, Vector
from skglz.plots._canvas import add_legend, get_axes, label, name_axes, name_levels, short
from skglz.reserving import to_triangle

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_triangle_residuals(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    kind: str = "standardized",
    *,
    ax: Axes | None = None,
    **arguments: Any,
) -> Axes:
    """A triangle's residuals as a heat map, in which a calendar effect is a diagonal of one colour.

    A grey cell has no residual, as when a parameter of its own fits it exactly.

    Parameters
    ----------
    model : fitted ReserveRegressor, or another estimator of skglz fitted to the cells
    X, y
        The cells, as `skglz.reserving.to_cells` returns them.
    kind, **arguments
        For the model's ``residuals``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import ReserveRegressor
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.plots import plot_triangle_residuals
    >>> X, y = load_taylor_ashe(return_X_y=True)
    >>> ax = plot_triangle_residuals(ReserveRegressor().fit(X, y), X, y)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('lag', 'origin')
    """
    inner, cells = unwrap(model, X)
    if not hasattr(inner, "residuals"):
        raise TypeError(f"Residuals need an estimator of skglz; got {type(inner).__name__}.")
    residuals = np.asarray(inner.residuals(cells, y, kind, **arguments))
    triangle, known = to_triangle(X, residuals), to_triangle(X, np.zeros(len(residuals)))
    values = triangle.to_numpy()
    reach = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    ax = get_axes(ax)
    ax.imshow(known, cmap="Greys", vmin=-1, vmax=3, aspect="auto")
    image = ax.imshow(values.clip(-reach, reach), "RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=f"{kind.replace('_', ' ')} residual", format=short)
    if max(values.shape) <= 15 and reach < 1000:
        digits = 2 if reach < 1 else 1 if reach < 10 else 0
        for i, j in np.argwhere(~np.isnan(values)):
            colour = "white" if abs(values[i, j]) > 0.6 * reach else "black"
            text = f"{values[i, j]:z.{digits}f}"
            ax.text(j, i, text, color=colour, fontsize="x-small", ha="center", va="center")
    name_levels(ax.xaxis, triangle.columns.tolist())
    name_levels(ax.yaxis, triangle.index.tolist())
    name_axes(ax, "lag", "origin")
    return ax


def plot_reserve_distribution(
    draws: pd.DataFrame | Vector | BaseEstimator,
    origin: Hashable = "total",
    *,
    quantiles: Sequence[float] = (0.75, 0.95, 0.995),
    ax: Axes | None = None,
) -> Axes:
    """A histogram of simulated reserves, with their mean and some quantiles.

    Parameters
    ----------
    draws : DataFrame, array of shape (n_draws,) or fitted ReserveRegressor
        The result of ``simulate``, or a model to take 10,000 seeded draws from.
    origin : label, default="total"
        The column of the draws.
    quantiles : sequence of float, default=(0.75, 0.95, 0.995)
        The probabilities to mark.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import ReserveRegressor
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.plots import plot_reserve_distribution
    >>> X, y = load_taylor_ashe(return_X_y=True)
    >>> draws = ReserveRegressor().fit(X, y).simulate(1000, random_state=0)
    >>> plot_reserve_distribution(draws, quantiles=[0.995]).get_ylabel()
    'share of draws'
    """
    if hasattr(model := unwrap(draws)[0], "simulate"):
        draws = model.simulate(10_000, random_state=0)
    if isinstance(draws, pd.DataFrame):
        names = [str(column) for column in draws.columns]
        if str(origin) not in names:
            raise ValueError(f"origin must be one of {first_few(names, 50)}; got {origin!r}.")
        draws = draws.iloc[:, names.index(str(origin))]
    values, shares = read_vector(draws, "draws"), read_vector(np.atleast_1d(quantiles), "quantiles")
    if not len(values):
        raise ValueError("There are no draws. Pass the result of ReserveRegressor.simulate.")
    if ((shares <= 0) | (shares >= 1)).any():
        raise ValueError(f"quantiles must lie between 0 and 1, such as 0.995; got {quantiles!r}.")
    marks = np.quantile(values, shares)
    # A few wild draws should not squeeze all the others into one bar.
    ends = np.append(np.quantile(values, [0.0005, 0.9995]), marks)
    ax = get_axes(ax)
    weights = np.full(len(values), 1 / len(values))
    ax.hist(values, 60, range=(ends.min(), ends.max()), weights=weights, alpha=0.55)
    form = ",.0f" if np.abs(ends).max() >= 1000 else ".4g"
    ax.axvline(values.mean(), color="black", **label(f"mean: {values.mean():{form}}"))
    for i, (share, mark) in enumerate(zip(shares, marks, strict=True), start=1):
        name = label(f"{100 * share:g}%: {mark:{form}}")
        ax.axvline(mark, color=f"C{i}", linestyle="--", linewidth=1.2, **name)
    ax.xaxis.set_major_formatter(short)
    name_axes(ax, "reserve" if origin == "total" else f"reserve of {origin}", "share of draws")
    add_legend(ax, loc="upper right")
    return ax


def plot_backtest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each earlier valuation's forecast and range, beside what was then paid and its percentile.

    Parameters
    ----------
    table : DataFrame
        The result of `skglz.reserving.backtest`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import ReserveRegressor, plots, reserving
    >>> from skglz.datasets import load_taylor_ashe
    >>> X, y = load_taylor_ashe(return_X_y=True)
    >>> plots.plot_backtest(reserving.backtest(ReserveRegressor(), X, y)).get_xlabel()
    'valuation'
    """
    columns = ["predicted", "lower", "upper", "actual", "percentile"]
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table) or table.empty:
        raise TypeError("plot_backtest needs the table that skglz.reserving.backtest returns.")
    predicted, lower, upper, actual, percentile = table[columns].to_numpy(float).T
    ax, x, outside = get_axes(ax), np.arange(len(table)), (actual < lower) | (actual > upper)
    width = min(14.0, 150 / len(x))
    ax.vlines(x, lower, upper, color="C0", alpha=0.3, linewidth=width)
    ax.plot([], [], color="C0", alpha=0.3, linewidth=7, solid_capstyle="butt", **label("range"))
    ax.plot(x, predicted, "_", color="C0", ms=width, mew=2, **label("predicted"))
    for which, colour, name in (~outside, "black", "actual"), (outside, "C3", "actual, outside"):
        if which.any():
            ax.plot(x[which], actual[which], "o", color=colour, ms=5, **label(name))
    for k in x if len(x) <= 12 else ():
        text, at = f"{percentile[k]:.0%}", (k, actual[k])
        ax.annotate(text, at, (9, 0), textcoords="offset points", va="center", fontsize="small")
    ax.set_xlim(-0.5, len(x) - 0.3)
    if min(*lower, *actual) >= 0:
        ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(short)
    name_levels(ax.xaxis, table.index.tolist())
    name_axes(ax, "valuation", "paid after the valuation")
    add_legend(ax)
    return ax
