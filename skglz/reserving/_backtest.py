"""How a model's reserves would have turned out."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._estimators._regressor import model_of
from skglz._estimators._unwrap import unwrap
from skglz._messages import check_level, check_number, first_few, is_number
from skglz._random import Seed, generator
from skglz._typing import Array, Table, Vector
from skglz.reserving._factors import Cells, cells_at
from skglz.reserving._fitted import ReserveModel
from skglz.reserving._grid import Grid, read_cells
from skglz.reserving._limits import MAX_DRAWS, MAX_PERIODS
from skglz.reserving._regressor import ReserveRegressor
from skglz.reserving._runoff import check_drawable
from skglz.reserving._split import known_from

_MOST_VALUATIONS = 10


def backtest(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    *,
    valuations: int | Sequence[Hashable] | None = None,
    horizon: int | None = None,
    level: float = 0.9,
    n_draws: int = 10_000,
    random_state: Seed = 0,
    sample_weight: Vector = None,
    exposure: Vector = None,
) -> pd.DataFrame:
    """Refit a model as of earlier diagonals, and set its forecasts against what was then paid.

    A forecast covers the cells of X after its valuation whose origin had begun by then and whose
    lag had been reached. So it is a part of that date's reserve, and a ``tail`` is not tested.

    Parameters
    ----------
    model : ReserveRegressor, fitted or not, or a fitted search of one
    X, y, sample_weight, exposure
        As for its ``fit``.
    valuations : int or list of calendar periods, optional
        How many of the diagonals before the latest to go back to, or which. By default as many as
        leave half of the diagonals, but no more than 10.
    horizon : int, optional
        Test only so many diagonals after each valuation. By default all are, so the rows share
        payments and tend to miss together; with 1 they share none.
    level : float, default=0.9
        The probability of the central range.
    n_draws : int, default=10000
    random_state : int, Generator or RandomState, default=0

    Returns
    -------
    DataFrame
        By valuation: the number of ``cells``, their ``predicted`` total with its ``total_sd`` and
        the range from ``lower`` to ``upper``, their ``actual`` total, and its ``percentile`` among
        the draws, from 0 to 1.

    Examples
    --------
    >>> from skglz import ReserveRegressor
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.reserving import backtest
    >>> table = backtest(ReserveRegressor(), *load_taylor_ashe(return_X_y=True), valuations=1)
    >>> table[["cells", "predicted", "actual"]].round().to_numpy().tolist()
    [[8.0, 4841124.0, 5581583.0]]
    """
    estimator, X = unwrap(model, X)
    if not isinstance(estimator, ReserveRegressor):
        raise TypeError(f"backtest needs a ReserveRegressor; got {type(estimator).__name__}.")
    check_level(level)
    check_number("n_draws", n_draws, 100, MAX_DRAWS, whole=True)
    if horizon is not None:
        check_number("horizon", horizon, 1, MAX_PERIODS, whole=True)
    frame, rng = Frame(X), generator(random_state)
    grid, i, j = read_cells(frame)
    given = {"y": y, "sample_weight": sample_weight, "exposure": exposure}
    vectors = {k: read_vector(x, k, len(i), frame.index) for k, x in given.items() if x is not None}
    known, paid_in = known_from(frame, grid, i, j), grid.diagonals[i, j]

    table = frame.data.iloc if isinstance(frame.data, pd.DataFrame) else frame.data
    cuts, rows = _cuts(valuations, grid, np.unique(known)), []
    for cut in cuts:
        train = np.flatnonzero(known <= cut)
        later = (paid_in > cut) & (paid_in <= cut + (horizon or np.inf))
        try:
            arguments = {name: x[train] for name, x in vectors.items()}
            fitted = model_of(clone(estimator).fit(table[train], **arguments))
            assert isinstance(fitted, ReserveModel)
            origins = fitted.grid.origins.get_indexer(grid.origins)[i]
            lags = fitted.grid.lags.get_indexer(grid.lags)[j]
            test = later & (origins >= 0) & (lags >= 0)
            cells = cells_at(fitted.grid, origins[test], lags[test])
            rows.append(_outcome(fitted, cells, vectors["y"][test].sum(), level, int(n_draws), rng))
        except ValueError as error:
            raise ValueError(
                f"As of {grid.periods[cut]}: {error} Or choose later valuations."
            ) from error
    return pd.DataFrame(rows, grid.periods[cuts].rename("valuation"))


def _cuts(valuations: object, grid: Grid, diagonals: Array) -> Array:
    """The diagonals to go back to, from those that have cells."""
    earlier = diagonals[:-1]
    if len(earlier) < 2:
        raise ValueError("A back-test needs a triangle of at least three diagonals.")
    if valuations is None:
        return earlier[-min(len(diagonals) // 2, _MOST_VALUATIONS) :]
    if is_number(valuations) or not np.iterable(valuations) or isinstance(valuations, str):
        name = "valuations, unless it is a list of periods,"
        check_number(name, valuations, 1, len(earlier) - 1, whole=True)
        return earlier[-int(np.asarray(valuations)) :]
    by_name = dict(zip(map(str, grid.periods[earlier]), earlier, strict=True))
    wanted = [str(name) for name in valuations]
    if not wanted or not by_name.keys() >= set(wanted):
        raise ValueError(
            f"valuations must list some of the periods {grid.periods[earlier[0]]} to "
            f"{grid.periods[earlier[-1]]}; got [{first_few(wanted)}]."
        )
    return np.unique([by_name[name] for name in wanted])


def _outcome(
    model: ReserveModel, cells: Cells, actual: float, level: float, n: int, rng: np.random.Generator
) -> dict[str, float]:
    """A model's forecast of the total of some future cells, and where the actual one fell."""
    if not cells.shape[1]:
        raise ValueError("No later cell is of an origin and a lag that were known by then.")
    runoff = model.runoff_of(cells)
    together = np.zeros(runoff.cells.shape[1], dtype=int)
    predicted, error = runoff.table(together, 1, "predicted")[["predicted", "total_sd"]].iloc[-1]
    check_drawable(predicted, error)
    draws = runoff.simulate(together, 1, n, rng)[:, -1]
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return {
        "cells": cells.shape[1],
        "predicted": predicted,
        "total_sd": error,
        "lower": lower,
        "upper": upper,
        "actual": actual,
        "percentile": ((draws < actual).mean() + (draws <= actual).mean()) / 2,
    }
