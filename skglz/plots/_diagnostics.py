"""Plots that show whether a distribution and its variance power suit the data."""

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
from skglz._typing import Array, Table, Vector
from skglz.inference import PowerProfile
from skglz.plots._canvas import (
    GUIDE_LINE,
    add_legend,
    get_axes,
    in_legend,
    log_axis_ticks,
    name_axes,
    short_number,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A PP plot of up to this many rows has a dot for each, and a larger one is a line.
_MAX_PP_DOTS = 200
#: That line goes through at most this many of the rows.
_MAX_PP_POINTS = 1000
#: The residuals of more rows than this are drawn as a density, since their points would merge.
_MAX_RESIDUAL_POINTS = 5000
#: From this many rows, residuals get smaller points, and lines that follow their quantiles.
_MANY_RESIDUALS = 500
#: Those quantiles are taken in bands of the predicted rate with at least this many rows each.
_MIN_ROWS_PER_BAND = 200
#: There are at most this many such bands.
_MAX_BANDS = 25
#: The 95% point of the standard normal, which the quantile residuals of a right model follow.
_NORMAL_95_PERCENT_POINT = 1.645
#: Predicted rates go on a logarithmic axis if the highest is more than this times the lowest.
_MIN_RATIO_FOR_LOG_AXIS = 20
#: From this ratio on they do not, since rates of nearly 0 would take up most of such an axis.
_MAX_RATIO_FOR_LOG_AXIS = 1e8


def _check_has_residuals(model: BaseEstimator) -> None:
    """Refuse a model that is no estimator of skglz, nor a pipeline or search that ends in one."""
    estimator, _ = unwrap(model)
    if not isinstance(estimator, Regressor):
        raise TypeError(f"Residuals need an estimator of skglz; got {type(estimator).__name__}.")


def plot_power_profile(profile: PowerProfile, *, ax: Axes | None = None) -> Axes:
    """Plot the profile over the variance power, with the best power and its confidence interval.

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
    colour = line.get_color()
    ax.axvline(profile.power, color=colour, linewidth=0.8, **in_legend(f"best {profile.power:.3f}"))
    if profile.method != "deviance":
        _shade_power_interval(ax, profile, colour)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    name_axes(ax, "variance power", column.replace("_", "-"))
    add_legend(ax)
    return ax


def _shade_power_interval(ax: Axes, profile: PowerProfile, colour: Any) -> None:
    """Shade the confidence interval of the power. An unknown end is drawn at the profile's end."""
    ends_of_profile = profile.table.index[[0, -1]]
    left, right = np.where(np.isnan(profile.interval), ends_of_profile, profile.interval)
    ax.axvspan(left, right, color=colour, alpha=0.2, linewidth=0)

    # The legend lists only lines, so an empty one stands for the shading.
    lower, upper = ("beyond" if np.isnan(end) else f"{end:.3f}" for end in profile.interval)
    legend_entry = in_legend(f"{100 * profile.level:g}% interval: {lower} to {upper}")
    ax.plot([], [], color=colour, alpha=0.2, linewidth=8, **legend_entry)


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
    """Plot each outcome's probability in its own predictive distribution, against its rank.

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
    _check_has_residuals(model)
    evaluation = Evaluation.of(
        "plot_pp", model, X, y, sample_weight, exposure, offset, by_mean=False
    )
    sample = evaluation.sample
    fitted = evaluation.probabilistic("plot_pp")
    fitted.check_outcomes(sample)
    probability = special.ndtr(fitted.quantile_residuals(sample, random_state))
    if np.isnan(probability).any():
        raise ValueError("The model has no valid distribution for some rows. Check its dispersion.")

    # The i-th of n observations is plotted at i / (n + 1). A row that a frequency weight repeats
    # takes the middle one of its ranks.
    n_rows = len(probability)
    order = np.argsort(probability)
    repeats = sample.counted(np.ones(n_rows))[order]
    n_observations = repeats.sum()
    empirical = (np.cumsum(repeats) - repeats / 2 + 0.5) / (n_observations + 1)

    ax = get_axes(ax)
    is_first_model = not ax.lines
    if is_first_model:
        _draw_kolmogorov_band(ax, n_observations)
    points = np.unique(np.linspace(0, n_rows - 1, _MAX_PP_POINTS).round().astype(int))
    marker = "o" if n_rows <= _MAX_PP_DOTS else "-"
    legend_entry = {} if name is None else in_legend(name)
    ax.plot(empirical[points], probability[order[points]], marker, markersize=3, **legend_entry)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    name_axes(ax, "empirical probability", "fitted probability")
    if name is not None:
        add_legend(ax, loc="upper left")
    return ax


def _draw_kolmogorov_band(ax: Axes, n_observations: float) -> None:
    """Draw the diagonal of a PP plot, in the band that a right model stays in 95% of the time."""
    half_width = stats.kstwobign.isf(0.05) / np.sqrt(n_observations)
    lower = [-half_width, 1 - half_width]
    upper = [half_width, 1 + half_width]
    ax.fill_between([0, 1], lower, upper, color="0.92")
    ax.plot([0, 1], [0, 1], **GUIDE_LINE)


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
    """Plot residuals against the predicted rate: as points, or as a density if over 5,000.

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
    _check_has_residuals(model)
    row_arguments = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    evaluation = Evaluation.of("plot_residuals", model, X, y, **row_arguments)
    estimator, inner_X = unwrap(model, X)
    given = {name: values for name, values in row_arguments.items() if values is not None}
    residuals = estimator.residuals(inner_X, y, kind, random_state=random_state, **given)
    residuals = evaluation.sample.selected(np.asarray(residuals))

    is_finite = np.isfinite(residuals)
    if not is_finite.any():
        raise ValueError(f"No residual of the kind {kind!r} is finite. Try kind='response'.")
    n_infinite = np.isinf(residuals).sum()
    if n_infinite:
        warn(f"{n_infinite:,} residuals are infinite and not drawn: the model rules those y out.")

    ax = get_axes(ax)
    _draw_residuals(ax, evaluation.rate[is_finite], residuals[is_finite], kind)
    return ax


def _draw_residuals(ax: Axes, rate: Array, residuals: Array, kind: str) -> None:
    """Draw finite residuals of this kind against the predicted rates, with reference lines."""
    is_log = _suits_log_axis(rate)
    if len(rate) > _MAX_RESIDUAL_POINTS:
        x_scale: Any = "log" if is_log else "linear"
        density = ax.hexbin(rate, residuals, xscale=x_scale, gridsize=70, bins="log", mincnt=1)
        # The colours start below a count of 1, so that a single row stays visible.
        density.set(cmap="Blues", linewidth=0.2, clim=(0.1, None))
    elif len(rate) >= _MANY_RESIDUALS:
        ax.scatter(rate, residuals, s=6, alpha=0.4, linewidths=0)
    else:
        ax.scatter(rate, residuals, s=18, alpha=0.8, linewidths=0)

    if len(rate) >= _MANY_RESIDUALS:
        _draw_running_quantiles(ax, rate, residuals)
    guides = [-_NORMAL_95_PERCENT_POINT, 0, _NORMAL_95_PERCENT_POINT] if kind == "quantile" else [0]
    for height in guides:
        ax.axhline(height, **GUIDE_LINE)

    if is_log:
        ax.set_xscale("log")
        ax.set_xticks(log_axis_ticks(rate.min(), rate.max()))
        ax.minorticks_off()
    ax.xaxis.set_major_formatter(short_number)
    name_axes(ax, "predicted rate", f"{kind.replace('_', ' ')} residual")


def _suits_log_axis(rate: Array) -> bool:
    """Whether the rates are positive, and spread widely enough for a logarithmic axis."""
    lowest = rate.min()
    if not lowest > 0:
        return False
    return bool(_MIN_RATIO_FOR_LOG_AXIS * lowest < rate.max() < _MAX_RATIO_FOR_LOG_AXIS * lowest)


def _draw_running_quantiles(ax: Axes, rate: Array, residuals: Array) -> None:
    """Draw lines through the residuals' 5%, 50% and 95% points in equal bands of the rate."""
    n_bands = min(len(rate) // _MIN_ROWS_PER_BAND, _MAX_BANDS)
    bands = np.array_split(np.argsort(rate, kind="stable"), n_bands)
    median_rates = [np.median(rate[band]) for band in bands]
    quantiles = [np.quantile(residuals[band], [0.05, 0.5, 0.95]) for band in bands]
    ax.plot(median_rates, quantiles, color="C1", linewidth=1.3)
