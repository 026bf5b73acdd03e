"""What deductibles and limits do to the cost of a portfolio's losses."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._inputs import require_rows
from skglz._data._values import as_column, to_numbers
from skglz._estimators._base.unwrap import fitted_regression
from skglz._messages import check_limit
from skglz._typing import Array, Table, Vector
from skglz.distributions import PredictiveDistribution

#: The most pairs of a deductible and a limit.
_MOST_LAYERS = 10_000


def _amounts(values: Vector, name: str) -> Array:
    listed = [values] if np.ndim(values) == 0 else values
    amounts = to_numbers(as_column(listed, name, None, None), name)
    if not len(amounts):
        raise ValueError(f"{name} is empty. Give at least one, or leave it out.")
    return amounts


def layer_factors(
    model: BaseEstimator,
    X: Table,
    deductibles: Vector = 0.0,
    limits: Vector = np.inf,
    *,
    base: tuple[float, float] | None = None,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Deductible relativities and increased-limit factors, over the risks of X.

    Parameters
    ----------
    model : fitted regression of skglz, or a search or pipeline that ends in one
        A continuous severity, fitted with or without deductibles and limits.
    X : table
        The risks. Their own deductibles and limits play no part.
    deductibles, limits : float or sequence of float, default=0 and no limit
        Both from the ground up. A missing or infinite limit is none.
    base : pair of float, optional
        The deductible and the limit whose factor is 1; by default the first of each.
    sample_weight : array of shape (n_samples,), optional
        Each risk's share of the losses, such as its expected number from the ground up.
    offset : array of shape (n_samples,), optional
        As for ``predict``.

    Returns
    -------
    DataFrame
        A row for each ``deductible`` with each ``limit``. ``passing`` is the share of all losses
        that pass the deductible, ``payment`` the mean payment for those, ``cost`` their product,
        and ``factor`` the cost over that of the base. A limit that is not above its deductible
        costs nothing.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import layer_factors
    >>> X = [[0], [0]]
    >>> exponential = GLZRegressor("gamma", dispersion=1, terms=[]).fit(X, [500, 1500])
    >>> layer_factors(exponential, X, deductibles=[0, 500], limits=[1000, None]).round(3)
       deductible   limit  passing   payment      cost  factor
    0         0.0  1000.0    1.000   632.121   632.121   1.000
    1         0.0     inf    1.000  1000.000  1000.000   1.582
    2       500.0  1000.0    0.607   393.469   238.651   0.378
    3       500.0     inf    0.607  1000.000   606.531   0.960
    """
    fitted, X = fitted_regression(model, X)
    bottoms, tops = _amounts(deductibles, "deductibles"), _amounts(limits, "limits")
    check_limit("layers", len(bottoms) * len(tops), _MOST_LAYERS)
    first = [bottoms[0], tops[0]] if base is None else _amounts(base, "base")
    if len(first) != 2:
        raise ValueError(f"base must be a deductible and a limit, such as (0, 1e6); got {base!r}.")
    bottom, top = np.array([*product(bottoms, tops), first]).T
    top = np.where(np.isnan(top), np.inf, top)
    if not (np.isfinite(bottom) & (bottom >= 0) & (top > 0)).all():
        raise ValueError("Deductibles must be finite and not negative, and limits positive.")

    frame = fitted.inputs.frame(X)
    weight = fitted.inputs.read(frame, "sample_weight", sample_weight)
    require_rows("layer_factors", frame.n_rows if weight is None else weight.sum())
    at = fitted.single_losses("layer_factors", frame, offset)
    losses = PredictiveDistribution(fitted.family.distribution, at)
    if weight is not None:
        losses, weight = losses[weight > 0], weight[weight > 0]
    chances = {d: np.average(losses.sf(d), weights=weight) for d in set(bottom)}
    widths = zip(bottom, (top - bottom).clip(0), strict=True)
    cost = np.array([np.average(losses.layer(d, width), weights=weight) for d, width in widths])
    if not 0 < cost[-1] < np.inf:
        raise ValueError(
            f"The base layer, from {bottom[-1]:g} to {top[-1]:g}, costs {cost[-1]:g}, so there are "
            "no factors to it. Choose another with base=(deductible, limit)."
        )
    passing = [chances[d] for d in bottom]
    table = pd.DataFrame({"deductible": bottom, "limit": top, "passing": passing})
    return table.assign(payment=cost / table.passing, cost=cost, factor=cost / cost[-1]).iloc[:-1]
