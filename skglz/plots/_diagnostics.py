"""Whether a distribution and its power suit the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special, stats
from sklearn.base import BaseEstimator

from skglz._estimators._base.regressor import Regressor
from skglz._estimators._base.unwrap import unwrap
from skglz._evaluation import Evaluation
from skglz._messages import warn
from skglz._random import Seed
from skglz._typing import Table, Vector
from skglz.inference import PowerProfile
from skglz.plots._canvas import GUIDE, add_legend, get_axes, label, name_axes, ratio_ticks, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More rows than this are drawn as a density.
_MOST_POINTS = 5000


def _check_model(model: BaseEstimator) -> None:
    if not isinstance(inner := unwrap(model)[0], Regressor):
        raise TypeError(f"Residuals need an estimator of skglz; got {type(inner).__name__}.")


def plot_power_profile(profile: PowerProfile, *, ax: Axes | None = None) -> Axes:
    """The profile over the variance power, with the best power and its confidence interval.

    Parameters
    ----------
    profile : skglz.inference.PowerProfile
        The result of `skglz.inference.profile_power`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.inference import profile_power
    >>> from skglz.plots import plot_power_profile
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor("tweedie", terms=["Area"], exposure_column="Exposure")
    >>> profile = profile_power(model, policies, policies["ClaimAmount"], [1.4, 1.5, 1.6])
    >>> plot_power_profile(profile).get_ylabel()
    'log-likelihood'
    """
    if not isinstance(profile, PowerProfile):
        raise TypeError(
            "plot_power_profile takes the result of skglz.inference.profile_power(model, X, y); "
            f"got {type(profile).__name__}."
        )
    column = "deviance" if profile.method == "deviance" else "log_likelihood"
    ax = get_axes(ax)
    (line,) = ax.plot(profile.table.index, profile.table[column], "o-", markersize=4)
    ax.axvline(
        profile.power, color=line.get_color(), linewidth=0.8, **label(f"best {profile.power:.3f}")
    )
    if profile.method != "deviance":
        ends = np.where(np.isnan(profile.interval), profile.table.index[[0, -1]], profile.interval)
        lower, upper = ("beyond" if np.isnan(end) else f"{end:.3f}" for end in profile.interval)
        ax.axvspan(ends[0], ends[1], color=line.get_color(), alpha=0.2, linewidth=0)
        name = label(f"{100 * profile.level:g}% interval: {lower} to {upper}")
        ax.plot([], [], color=line.get_color(), alpha=0.2, linewidth=8, **name)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    name_axes(ax, "variance power", column.replace("_", "-"))
    add_legend(ax)
    return ax


def plot_pp(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    *,
    name: str | None = None,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    random_state: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Each outcome's probability in its own predictive distribution, against its rank.

    A right model follows the diagonal. The band is Kolmogorov's at 95%, which is too wide for the
    rows that the model was fitted to. Within a point mass the probability is drawn at random.

    Parameters
    ----------
    model, X, y, sample_weight, exposure, offset
        As for the model's ``score``.
    name : str, optional
        For a legend. Draw several models on the same axes to compare them.
    random_state : int, Generator or None, default=0
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import numpy as np
    >>> from skglz import GLZRegressor
    >>> from skglz.plots import plot_pp
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.normal(size=(500, 1)), rng.gamma(2, 500, 500)
    >>> ax = plot_pp(GLZRegressor("gamma").fit(X, y), X, y, name="gamma")
    >>> ax = plot_pp(GLZRegressor("lognormal").fit(X, y), X, y, name="lognormal", ax=ax)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['gamma', 'lognormal']
    """
    _check_model(model)
    data = Evaluation.of("plot_pp", model, X, y, sample_weight, exposure, offset, by_mean=False)
    fitted = data.probabilistic("plot_pp")
    fitted.check_outcomes(data.sample)
    probability = special.ndtr(fitted.quantile_residuals(data.sample, random_state))
    if np.isnan(probability).any():
        raise ValueError("The model has no valid distribution for some rows. Check its dispersion.")
    order = np.argsort(probability)
    count = data.sample.counted(np.ones(len(order)))[order]
    rank = (np.cumsum(count) - count / 2 + 0.5) / (count.sum() + 1)
    shown = np.unique(np.linspace(0, len(order) - 1, 1000).round().astype(int))
    ax = get_axes(ax)
    if not ax.lines:
        reach = stats.kstwobign.isf(0.05) / np.sqrt(count.sum())
        ax.fill_between([0, 1], [-reach, 1 - reach], [reach, 1 + reach], color="0.92")
        ax.plot([0, 1], [0, 1], **GUIDE)
    style, named = "o" if len(order) <= 200 else "-", {} if name is None else label(name)
    ax.plot(rank[shown], probability[order[shown]], style, markersize=3, **named)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    name_axes(ax, "empirical probability", "fitted probability")
    if named:
        add_legend(ax, loc="upper left")
    return ax


def plot_residuals(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    kind: str = "quantile",
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    random_state: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Residuals against the predicted rate: points, or their density if there are over 5,000.

    From 500 rows, lines follow the 5%, 50% and 95% points of the residuals. For quantile residuals
    of a right model they are level, at -1.64, 0 and 1.64.

    Parameters
    ----------
    model, X, y, kind, sample_weight, exposure, offset, random_state
        As for the model's ``residuals``. Venter plots the kind "standardized".
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.plots import plot_residuals
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor(terms=["Area", "BonusMalus"], exposure_column="Exposure")
    >>> model = model.fit(policies, policies["ClaimNb"])
    >>> plot_residuals(model, policies, policies["ClaimNb"]).get_ylabel()
    'quantile residual'
    """
    _check_model(model)
    rows = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    data = Evaluation.of("plot_residuals", model, X, y, **rows)
    inner, inner_X = unwrap(model, X)
    given = {name: values for name, values in rows.items() if values is not None}
    residuals = np.asarray(inner.residuals(inner_X, y, kind, random_state=random_state, **given))
    residuals = data.sample.selected(residuals)
    if not (finite := np.isfinite(residuals)).any():
        raise ValueError(f"No residual of the kind {kind!r} is finite. Try kind='response'.")
    if infinite := np.isinf(residuals).sum():
        warn(f"{infinite:,} residuals are infinite and not drawn: the model rules those y out.")
    rate, residuals = data.rate[finite], residuals[finite]
    is_log = rate.min() > 0 and rate.max() > 20 * rate.min() and rate.max() < 1e8 * rate.min()
    ax = get_axes(ax)
    if len(rate) <= _MOST_POINTS:
        size, alpha = (18, 0.8) if len(rate) < 500 else (6, 0.4)
        ax.scatter(rate, residuals, size, alpha=alpha, linewidths=0)
    else:
        scale: Any = "log" if is_log else "linear"
        cells = ax.hexbin(rate, residuals, xscale=scale, gridsize=70, bins="log", mincnt=1)
        cells.set(cmap="Blues", linewidth=0.2, clim=(0.1, None))  # a single row stays visible
    if len(rate) >= 500:
        bands = np.array_split(np.argsort(rate, kind="stable"), min(len(rate) // 200, 25))
        middles = [np.median(rate[band]) for band in bands]
        points = [np.quantile(residuals[band], [0.05, 0.5, 0.95]) for band in bands]
        ax.plot(middles, points, color="C1", linewidth=1.3)
    for height in (-1.645, 0, 1.645) if kind == "quantile" else (0,):
        ax.axhline(height, **GUIDE)
    if is_log:
        ax.set_xscale("log")
        ax.set_xticks(ratio_ticks(rate.min(), rate.max()))
        ax.minorticks_off()
    ax.xaxis.set_major_formatter(short)
    name_axes(ax, "predicted rate", f"{kind.replace('_', ' ')} residual")
    return ax
