"""Profiles over the variance power."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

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

#: The most powers in a profile; each is a fit.
MAX_POWERS = 1_000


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


def _default_powers(family: Family, y: Array, method: str) -> Array:
    if family.label != "tweedie":
        return family.start_power + np.linspace(-2, 2, 17)
    within = np.linspace(1.05, 1.95, 19).round(2)
    return within if y.min() <= 0 or method == "deviance" else np.linspace(1.1, 4, 30).round(1)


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
    known: dict[str, Any] = getattr(estimator, "get_params", dict)()
    if "power" not in known:
        raise ValueError(f"profile_power needs an estimator with a `power`; got {estimator!r}.")
    changes: dict[str, Any] = {"warm_start": True}
    if isinstance(known.get("dispersion"), str):
        changes["dispersion"] = "mle"
    model = clone(estimator).set_params(**{k: x for k, x in changes.items() if k in known})
    family = Family.resolve(known["distribution"], power="mle")
    if powers is None:
        powers = _default_powers(family, read_vector(y, "y"), method)
    grid = np.unique(read_vector(powers, "powers"))
    if len(grid) < 2:
        raise ValueError("A profile needs at least two different powers.")
    fits: dict[float, tuple[float, float, float]] = {}

    with tqdm(total=len(grid), desc="Profiling the power", unit="fit", disable=not progress) as bar:

        def misfit(power: float) -> float:
            """Minus twice the log-likelihood, or the deviance."""
            if power not in fits:
                model.set_params(power=float(power)).fit(X, y, **fit_params)
                dispersion = getattr(model, "predictive_dispersion_", np.nan)
                fits[power] = model.log_likelihood_, model.deviance_, dispersion
                bar.total = max(bar.total, len(fits))
                bar.update()
            return fits[power][1] if method == "deviance" else -2 * fits[power][0]

        values = np.array([misfit(power) for power in grid])
        if not np.isfinite(values).any():
            raise ValueError(f"The {method} is not finite at any of these powers; choose others.")
        i = int(np.nanargmin(values))
        near = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        found = optimize.minimize_scalar(misfit, bounds=near, options={"xatol": 1e-4})
        best = float(found.x if found.fun < values[i] else grid[i])
        is_peak = best not in (grid[0], grid[-1])
        if not is_peak and method == "likelihood":
            warn(f"The likelihood is highest at the end of the range, {best:g}. Widen `powers`.")
        lowest, reach = misfit(best), stats.norm.isf((1 - level) / 2)

        def root(power: float) -> float:
            return float(np.sqrt(max(misfit(power) - lowest, 0)))

        def end(outwards: Array) -> float:
            outside = next((power for power in outwards if root(power) > reach), None)
            if outside is None or not is_peak or method == "deviance":
                return np.nan
            step = outside - best
            guess = reach / min(root(outside), 100 * reach)
            return best + step * interval_reach(lambda x: root(best + step * x), reach, guess, 1.0)

        interval = float(end(grid[grid < best][::-1])), float(end(grid[grid > best]))
    columns, index = ["log_likelihood", "deviance", "dispersion"], pd.Index(grid, name="power")
    table = pd.DataFrame([fits[power] for power in grid], index, columns)
    return PowerProfile(table, best, interval, level, method)
