"""Plots for reserving: a triangle's residuals, its simulated reserves, and its back-test."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._values import read_vector
from skglz._estimators._base.unwrap import unwrap
from skglz._messages import first_few
from skglz._typing import Array, Table, Vector
from skglz.plots._canvas import (
    DARK_CELL_SHARE,
    add_legend,
    get_axes,
    in_legend,
    name_axes,
    name_levels,
    short_number,
)
from skglz.reserving import to_triangle

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Residuals are written in their cells only if the triangle has at most this many origins and lags.
_MAX_SIDE_WITH_TEXT = 15
#: Nor are they written unless all are smaller than this, since longer numbers would not fit.
_MAX_RESIDUAL_WITH_TEXT = 1000
#: The number of reserves that are simulated if the user gives a model in place of draws.
_N_DRAWS = 10_000
#: The histogram spans these quantiles, so that a few wild draws do not squeeze the rest into a bar.
_HISTOGRAM_QUANTILES = (0.0005, 0.9995)
#: The number of bars in the histogram of reserves.
_N_HISTOGRAM_BARS = 60
#: A back-test of up to this many valuations has room for each outcome's percentile beside it.
_MAX_VALUATIONS_WITH_TEXT = 12


def plot_triangle_residuals(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    kind: str = "standardized",
    *,
    ax: Axes | None = None,
    **arguments: Any,
) -> Axes:
    """Plot a triangle's residuals as a heat map. A calendar effect is a diagonal of one colour.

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
    estimator, cells = unwrap(model, X)
    if not hasattr(estimator, "residuals"):
        raise TypeError(f"Residuals need an estimator of skglz; got {type(estimator).__name__}.")
    residuals = np.asarray(estimator.residuals(cells, y, kind, **arguments))
    triangle = to_triangle(X, residuals)
    observed_cells = to_triangle(X, np.zeros(len(residuals)))
    values = triangle.to_numpy()
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0

    ax = get_axes(ax)
    # All observed cells are painted light grey first, which shows where a residual is NaN.
    ax.imshow(observed_cells, cmap="Greys", vmin=-1, vmax=3, aspect="auto")
    clipped = values.clip(-largest, largest)
    image = ax.imshow(clipped, "RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
    name = f"{kind.replace('_', ' ')} residual"
    ax.figure.colorbar(image, ax=ax, label=name, format=short_number)
    if max(values.shape) <= _MAX_SIDE_WITH_TEXT and largest < _MAX_RESIDUAL_WITH_TEXT:
        _write_residuals(ax, values, largest)
    name_levels(ax.xaxis, triangle.columns.tolist())
    name_levels(ax.yaxis, triangle.index.tolist())
    name_axes(ax, "lag", "origin")
    return ax


def _write_residuals(ax: Axes, residuals: Array, largest: float) -> None:
    """Write each residual in its cell of a heat map whose colours end at ± ``largest``."""
    if largest < 1:
        decimals = 2
    elif largest < 10:
        decimals = 1
    else:
        decimals = 0
    for origin, lag in np.argwhere(~np.isnan(residuals)):
        residual = residuals[origin, lag]
        colour = "white" if abs(residual) > DARK_CELL_SHARE * largest else "black"
        text = f"{residual:z.{decimals}f}"
        ax.text(lag, origin, text, color=colour, fontsize="x-small", ha="center", va="center")


def plot_reserve_distribution(
    draws: pd.DataFrame | Vector | BaseEstimator,
    origin: Hashable = "total",
    *,
    quantiles: Sequence[float] = (0.75, 0.95, 0.995),
    ax: Axes | None = None,
) -> Axes:
    """Plot a histogram of simulated reserves, with their mean and some quantiles.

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
    reserves = _read_draws(draws, origin)
    probabilities = read_vector(np.atleast_1d(quantiles), "quantiles")
    if not len(reserves):
        raise ValueError("There are no draws. Pass the result of ReserveRegressor.simulate.")
    if ((probabilities <= 0) | (probabilities >= 1)).any():
        raise ValueError(f"quantiles must lie between 0 and 1, such as 0.995; got {quantiles!r}.")
    marked_reserves = np.quantile(reserves, probabilities)
    must_show = np.append(np.quantile(reserves, _HISTOGRAM_QUANTILES), marked_reserves)

    ax = get_axes(ax)
    weights = np.full(len(reserves), 1 / len(reserves))
    limits = (must_show.min(), must_show.max())
    ax.hist(reserves, _N_HISTOGRAM_BARS, range=limits, weights=weights, alpha=0.55)

    number_format = ",.0f" if np.abs(must_show).max() >= 1000 else ".4g"
    mean = reserves.mean()
    ax.axvline(mean, color="black", **in_legend(f"mean: {mean:{number_format}}"))
    marks = zip(probabilities, marked_reserves, strict=True)
    for colour_number, (probability, reserve) in enumerate(marks, start=1):
        entry = in_legend(f"{100 * probability:g}%: {reserve:{number_format}}")
        ax.axvline(reserve, color=f"C{colour_number}", linestyle="--", linewidth=1.2, **entry)

    ax.xaxis.set_major_formatter(short_number)
    name_axes(ax, "reserve" if origin == "total" else f"reserve of {origin}", "share of draws")
    add_legend(ax, loc="upper right")
    return ax


def _read_draws(draws: pd.DataFrame | Vector | BaseEstimator, origin: Hashable) -> Array:
    """Get an origin's simulated reserves from a table of draws or a model. A vector is kept."""
    model, _ = unwrap(draws)
    if hasattr(model, "simulate"):
        draws = model.simulate(_N_DRAWS, random_state=0)
    if isinstance(draws, pd.DataFrame):
        names = [str(column) for column in draws.columns]
        if str(origin) not in names:
            raise ValueError(f"origin must be one of {first_few(names, most=50)}; got {origin!r}.")
        draws = draws.iloc[:, names.index(str(origin))]
    return read_vector(draws, "draws")


def plot_backtest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each past valuation's forecast and range, beside what was paid and its percentile.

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
    x = np.arange(len(table))

    ax = get_axes(ax)
    width = min(14.0, 150 / len(table))  # in points; narrower for many valuations
    ax.vlines(x, lower, upper, color="C0", alpha=0.3, linewidth=width)
    # The legend lists only lines, so an empty one stands for the ranges.
    ax.plot([], [], color="C0", alpha=0.3, linewidth=7, solid_capstyle="butt", **in_legend("range"))
    ax.plot(
        x, predicted, "_", color="C0", markersize=width, markeredgewidth=2, **in_legend("predicted")
    )

    is_outside = (actual < lower) | (actual > upper)
    groups = [(~is_outside, "black", "actual"), (is_outside, "C3", "actual, outside")]
    for in_group, colour, name in groups:
        if in_group.any():
            entry = in_legend(name)
            ax.plot(x[in_group], actual[in_group], "o", color=colour, markersize=5, **entry)
    if len(table) <= _MAX_VALUATIONS_WITH_TEXT:
        for valuation in x:
            ax.annotate(
                f"{percentile[valuation]:.0%}",
                xy=(valuation, actual[valuation]),
                xytext=(9, 0),
                textcoords="offset points",
                va="center",
                fontsize="small",
            )

    ax.set_xlim(-0.5, len(table) - 0.3)  # The last percentile needs room on the right.
    if min(*lower, *actual) >= 0:
        ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(short_number)
    name_levels(ax.xaxis, table.index.tolist())
    name_axes(ax, "valuation", "paid after the valuation")
    add_legend(ax)
    return ax
