"""What deductibles and limits do to the cost of a portfolio's losses.

A *layer* is the part of a loss between a deductible and a limit.
"""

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

#: A table has at most this many pairs of a deductible and a limit; each costs a pass over X.
_MAX_LAYERS = 10_000


def _read_amounts(values: Vector, name: str) -> Array:
    """The argument ``name``, which is one amount or several, as an array that is not empty."""
    listed = [values] if np.ndim(values) == 0 else values
    amounts = to_numbers(as_column(listed, name, n_rows=None, index=None), name)
    if not len(amounts):
        raise ValueError(f"{name} is empty. Give at least one, or leave it out.")
    return amounts


def _read_layers(
    deductibles: Vector, limits: Vector, base: tuple[float, float] | None
) -> tuple[Array, Array]:
    """The deductible and the limit of every pair of the two, followed by those of the base."""
    deductibles = _read_amounts(deductibles, "deductibles")
    limits = _read_amounts(limits, "limits")
    check_limit("layers", len(deductibles) * len(limits), _MAX_LAYERS)
    base_layer = [deductibles[0], limits[0]] if base is None else _read_amounts(base, "base")
    if len(base_layer) != 2:
        raise ValueError(f"base must be a deductible and a limit, such as (0, 1e6); got {base!r}.")
    bottoms, tops = np.array([*product(deductibles, limits), base_layer]).T
    tops = np.where(np.isnan(tops), np.inf, tops)
    if not (np.isfinite(bottoms) & (bottoms >= 0) & (tops > 0)).all():
        raise ValueError("Deductibles must be finite and not negative, and limits positive.")
    return bottoms, tops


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
        Both are measured from the ground up. A missing or infinite limit means no limit.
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
    bottoms, tops = _read_layers(deductibles, limits, base)

    frame = fitted.inputs.frame(X)
    weight = fitted.inputs.read(frame, "sample_weight", sample_weight)
    require_rows("layer_factors", frame.n_rows if weight is None else weight.sum())
    parameters = fitted.single_losses("layer_factors", frame, offset)
    losses = PredictiveDistribution(fitted.family.distribution, parameters)
    if weight is not None:
        losses = losses[weight > 0]
        weight = weight[weight > 0]

    share_above = {bottom: np.average(losses.sf(bottom), weights=weight) for bottom in set(bottoms)}
    widths = (tops - bottoms).clip(0)
    layer_costs = map(losses.layer, bottoms, widths)
    cost = np.array([np.average(by_risk, weights=weight) for by_risk in layer_costs])
    base_cost = cost[-1]
    if not 0 < base_cost < np.inf:
        raise ValueError(
            f"The base layer, from {bottoms[-1]:g} to {tops[-1]:g}, costs {base_cost:g}, so there "
            "are no factors to it. Choose another with base=(deductible, limit)."
        )
    passing = [share_above[bottom] for bottom in bottoms]
    table = pd.DataFrame({"deductible": bottoms, "limit": tops, "passing": passing})
    table = table.assign(payment=cost / table.passing, cost=cost, factor=cost / base_cost)
    return table.iloc[:-1]  # The base layer was only appended to be priced.
