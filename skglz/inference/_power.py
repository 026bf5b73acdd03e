"""The profile of a model's likelihood or deviance over the variance power.

The *loss* at a power is what the search minimises: minus twice the log-likelihood of a fit at that
power, or its deviance.
"""

from __future__ import annotations

from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.base import BaseEstimator, clone
from tqdm import tqdm

from skglz._data._values import read_vector
from skglz._messages import check_choice, check_level, warn
from skglz._pickling import pickled_by_public_name
from skglz._solver._profile import interval_reach
from skglz._typing import Array, Table, Vector
from skglz.distributions._family import Family

#: The most values that ``powers`` may hold, since each takes a fit. The searches add further fits.
MAX_POWERS = 1_000
#: The best power is refined between those of the grid until it is known to within this.
_POWER_TOLERANCE = 1e-4
#: The search for an end of the interval starts at least 1 / this of the way from the best power to
#: the first one of the grid that lies outside, even if the loss there is huge or infinite.
_MAX_FIRST_STEP_DIVISOR = 100


@pickled_by_public_name
@dataclass(frozen=True)
class PowerProfile:
    """The result of `profile_power`.

    Attributes
    ----------
    table : DataFrame
        Indexed by power, with the columns ``log_likelihood``, ``deviance`` and ``dispersion``.
    power : float
        The best power, refined between those of the table.
    interval : pair of float
        The likelihood's confidence interval. An end is NaN if it lies beyond the table. Both are if
        the best power does, and for the deviance, which gives none.
    level : float
    method : str

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.inference import profile_power
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor("tweedie", terms=["Area"], exposure_column="Exposure")
    >>> profile = profile_power(model, policies, policies["ClaimAmount"], [1.4, 1.5, 1.6])
    >>> [round(power, 2) for power in (profile.power, *profile.interval)]
    [1.52, 1.49, 1.55]
    >>> profile.table.columns.tolist()
    ['log_likelihood', 'deviance', 'dispersion']
    """

    table: pd.DataFrame
    power: float
    interval: tuple[float, float]
    level: float
    method: str


class _FitAtPower(NamedTuple):
    """A row of the profile's table."""

    log_likelihood: float
    deviance: float
    dispersion: float


@dataclass
class _Profiler:
    """Fits one estimator at any power that is asked for, and remembers the results in ``fits``."""

    estimator: BaseEstimator
    X: Table
    y: Vector
    fit_params: dict[str, Any]
    method: str
    progress_bar: tqdm
    fits: dict[float, _FitAtPower] = field(default_factory=dict)

    def loss(self, power: float) -> float:
        """Give minus twice the log-likelihood at this power, or the deviance for that method."""
        if power not in self.fits:
            self._fit(power)
        fit = self.fits[power]
        return fit.deviance if self.method == "deviance" else -2 * fit.log_likelihood

    def _fit(self, power: float) -> None:
        """Fit at this power, and record the result, with the predictive dispersion, in ``fits``."""
        estimator = self.estimator
        estimator.set_params(power=float(power)).fit(self.X, self.y, **self.fit_params)
        dispersion = getattr(estimator, "predictive_dispersion_", np.nan)
        self.fits[power] = _FitAtPower(estimator.log_likelihood_, estimator.deviance_, dispersion)
        # The searches between the powers of the grid take further fits.
        self.progress_bar.total = max(self.progress_bar.total, len(self.fits))
        self.progress_bar.update()


def profile_power(
    estimator: BaseEstimator,
    X: Table,
    y: Vector,
    powers: Vector = None,
    *,
    method: str = "likelihood",
    level: float = 0.95,
    progress: bool = False,
    **fit_params: Any,
) -> PowerProfile:
    """Refit a model over a range of variance powers, each fit starting from the last.

    Parameters
    ----------
    estimator : skglz estimator
        With a distribution whose power is free. It is cloned, so it need not be fitted.
    X, y, **fit_params
        For its ``fit``.
    powers : sequence of float, optional
        By default 1.05 to 1.95 for a Tweedie with zeros, 1.1 to 4 without, and else 2 either side
        of the distribution's usual power. At most 1,000.
    method : {"likelihood", "deviance"}, default="likelihood"
        The likelihood, maximised over the coefficients and the dispersion, or Renshaw's deviance.
        **The deviance's best power depends on the currency**: multiplying y by c multiplies the
        deviance by ``c**(2 - power)``, so large amounts pull it towards 2 and small ones towards 1.
        Use it only to reproduce such an analysis.
    level : float, default=0.95
        Of the confidence interval.
    progress : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> from skglz.inference import profile_power
    >>> policies = make_portfolio(5000).policies
    >>> model = GLZRegressor("tweedie", terms=["Area"], exposure_column="Exposure")
    >>> profile = profile_power(model, policies, policies["ClaimAmount"], [1.3, 1.5, 1.7])
    >>> profile.interval[0] < 1.5 < profile.interval[1]
    True
    """
    check_choice("method", method, ("likelihood", "deviance"))
    check_level(level)
    if isinstance(powers, Sized) and len(powers) > MAX_POWERS:
        raise ValueError(
            f"powers has {len(powers):,} values, and the limit is {MAX_POWERS:,}. A few dozen will "
            "do, since the best power is refined between them."
        )
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    if "power" not in parameters:
        raise ValueError(f"profile_power needs an estimator with a `power`; got {estimator!r}.")
    model = _clone_for_profiling(estimator, parameters)

    # This also refuses a distribution whose power is not free.
    family = Family.resolve(parameters["distribution"], power="mle")
    if powers is None:
        powers = _default_powers(family, read_vector(y, "y"), method)
    grid = np.unique(read_vector(powers, "powers"))
    if len(grid) < 2:
        raise ValueError("A profile needs at least two different powers.")

    with tqdm(total=len(grid), desc="Profiling the power", unit="fit", disable=not progress) as bar:
        profiler = _Profiler(model, X, y, fit_params, method, bar)
        best = _best_power(profiler, grid)
        is_at_edge = best in (grid[0], grid[-1])
        if is_at_edge and method == "likelihood":
            warn(f"The likelihood is highest at the end of the range, {best:g}. Widen `powers`.")

        if is_at_edge or method == "deviance":
            interval = (np.nan, np.nan)
        else:
            lower = _interval_end(profiler.loss, best, grid[grid < best][::-1], level)
            upper = _interval_end(profiler.loss, best, grid[grid > best], level)
            interval = (lower, upper)

    table = pd.DataFrame(
        [profiler.fits[power] for power in grid],
        index=pd.Index(grid, name="power"),
        columns=list(_FitAtPower._fields),
    )
    return PowerProfile(table, best, interval, level, method)


def _clone_for_profiling(estimator: BaseEstimator, parameters: dict[str, Any]) -> BaseEstimator:
    """Clone an estimator that has these ``parameters``, so that each fit starts from the last.

    Unless its dispersion is a given number, the clone maximises the likelihood over that too.
    """
    changes: dict[str, Any] = {}
    if "warm_start" in parameters:
        changes["warm_start"] = True
    if isinstance(parameters.get("dispersion"), str):
        changes["dispersion"] = "mle"
    return clone(estimator).set_params(**changes)


def _default_powers(family: Family, y: Array, method: str) -> Array:
    """Choose the grid of powers for a user who gave none."""
    if family.label != "tweedie":
        return family.start_power + np.linspace(-2, 2, 17)
    # From the power 2 upwards, a Tweedie distribution has no zeros.
    if y.min() <= 0 or method == "deviance":
        return np.linspace(1.05, 1.95, 19).round(2)
    return np.linspace(1.1, 4, 30).round(1)


def _best_power(profiler: _Profiler, grid: Array) -> float:
    """Find the power of least loss: first on the grid, and then between that one's neighbours."""
    losses = np.array([profiler.loss(power) for power in grid])
    if not np.isfinite(losses).any():
        raise ValueError(
            f"The {profiler.method} is not finite at any of these powers; choose others."
        )
    best_index = int(np.nanargmin(losses))
    below = grid[max(best_index - 1, 0)]
    above = grid[min(best_index + 1, len(grid) - 1)]
    refined = optimize.minimize_scalar(
        profiler.loss, bounds=(below, above), options={"xatol": _POWER_TOLERANCE}
    )
    return float(refined.x if refined.fun < losses[best_index] else grid[best_index])


def _interval_end(
    loss: Callable[[float], float], best: float, outward_powers: Array, level: float
) -> float:
    """Find one end of the profile likelihood interval, or NaN if it lies beyond the grid.

    The end is the power at which √(loss - least loss) reaches the normal quantile for ``level``.
    ``outward_powers`` are those of the grid on one side of the ``best`` power, the nearest first.
    """
    least_loss = loss(best)
    quantile = stats.norm.isf((1 - level) / 2)

    def root_of_excess(power: float) -> float:
        return float(np.sqrt(max(loss(power) - least_loss, 0)))

    outside = next((power for power in outward_powers if root_of_excess(power) > quantile), None)
    if outside is None:
        return np.nan

    # The root is nearly linear in the power, which gives a first guess of the share of the step.
    step = outside - best
    guess = quantile / min(root_of_excess(outside), _MAX_FIRST_STEP_DIVISOR * quantile)
    share_of_step = interval_reach(
        lambda share: root_of_excess(best + step * share), quantile, guess, most=1.0
    )
    return float(best + step * share_of_step)
