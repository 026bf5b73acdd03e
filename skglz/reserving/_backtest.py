"""How a model's reserves would have turned out."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._estimators._base.regressor import model_of
from skglz._estimators._base.unwrap import unwrap
from skglz._messages import check_level, check_number, first_few, holding_warnings, warn
from skglz._random import Seed, generator
from skglz._typing import Array, Table, Vector
from skglz.reserving._model.factors import Cells, cells_at
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._regressor import ReserveRegressor
from skglz.reserving._split import known_from
from skglz.reserving._triangle.grid import Grid, read_cells
from skglz.reserving._triangle.limits import MAX_DRAWS, MAX_PERIODS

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
        leave half of the diagonals, but no more than 10. Unless they are listed, valuations at
        which the model cannot be fitted are skipped.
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
    history = _History.of(Frame(X), y=y, sample_weight=sample_weight, exposure=exposure)
    periods = history.grid.periods
    rng = generator(random_state)

    def outcome_as_of(cut: int) -> dict[str, float]:
        fitted = history.refit(estimator, cut)
        cells, actual = history.later_cells(fitted, cut, horizon)
        return _outcome(fitted, cells, actual, level, int(n_draws), rng)

    outcomes: dict[int, dict[str, float]] = {}
    failures: dict[int, ValueError] = {}
    for cut in _cuts(valuations, history.grid, np.unique(history.known_from)):
        try:
            outcomes[cut], held = holding_warnings(outcome_as_of, cut)
        except ValueError as error:
            if _is_list(valuations):
                raise ValueError(
                    f"As of {periods[cut]}: {error} Or choose other valuations."
                ) from error
            failures[cut] = error
            continue
        for message, category in held:
            warn(f"As of {periods[cut]}: {message}", category)

    _report_failures(failures, list(outcomes), periods, by_default=valuations is None)
    return pd.DataFrame(list(outcomes.values()), periods[list(outcomes)].rename("valuation"))


@dataclass(frozen=True)
class _History:
    """The cells of X, with the positions of their origins and lags and the other data of a fit."""

    frame: Frame
    grid: Grid
    origins: Array
    lags: Array
    #: The diagonal from which each cell is known.
    known_from: Array
    vectors: dict[str, Array]

    @classmethod
    def of(cls, frame: Frame, **given: Vector) -> _History:
        grid, origins, lags = read_cells(frame)
        vectors = {
            name: read_vector(values, name, frame.n_rows, frame.index)
            for name, values in given.items()
            if values is not None
        }
        return cls(frame, grid, origins, lags, known_from(frame, grid, origins, lags), vectors)

    def refit(self, estimator: ReserveRegressor, cut: int) -> ReserveModel:
        """The model of the cells that were known on this diagonal."""
        train = np.flatnonzero(self.known_from <= cut)
        data = self.frame.data
        X = data.iloc[train] if isinstance(data, pd.DataFrame) else data[train]
        arguments = {name: values[train] for name, values in self.vectors.items()}
        fitted = model_of(clone(estimator).fit(X, **arguments))
        assert isinstance(fitted, ReserveModel)
        return fitted

    def later_cells(
        self, fitted: ReserveModel, cut: int, horizon: int | None
    ) -> tuple[Cells, float]:
        """The cells after this diagonal that the model can forecast, and what they paid."""
        paid_in = self.grid.diagonals[self.origins, self.lags]
        later = (paid_in > cut) & (paid_in <= cut + (horizon or np.inf))
        origins = fitted.grid.origins.get_indexer(self.grid.origins)[self.origins]
        lags = fitted.grid.lags.get_indexer(self.grid.lags)[self.lags]
        test = later & (origins >= 0) & (lags >= 0)
        return cells_at(fitted.grid, origins[test], lags[test]), self.vectors["y"][test].sum()


def _is_list(valuations: object) -> TypeGuard[Iterable[Hashable]]:
    """Whether the valuations are named one by one."""
    return np.iterable(valuations) and not isinstance(valuations, str)


def _report_failures(
    failures: dict[int, ValueError], fitted: list[int], periods: pd.Index, by_default: bool
) -> None:
    """Refuse a back-test without any valuation, and warn of gaps that nobody would expect."""
    if not fitted:
        latest = max(failures)
        raise ValueError(
            f"The model cannot be tested at any valuation. As of {periods[latest]}: "
            f"{failures[latest]}"
        ) from failures[latest]
    # The default goes back only as far as the triangle allows, which needs no warning.
    skipped = [cut for cut in failures if not by_default or cut > fitted[0]]
    if skipped:
        warn(
            f"The valuations {first_few(map(str, periods[skipped]))} are left out, because the "
            f"model cannot be tested there. As of {periods[skipped[-1]]}: {failures[skipped[-1]]}"
        )


def _cuts(valuations: object, grid: Grid, diagonals: Array) -> Array:
    """The diagonals to go back to, from those that have cells."""
    earlier = diagonals[:-1]
    if len(earlier) < 2:
        raise ValueError("A back-test needs a triangle of at least three diagonals.")
    if valuations is None:
        return earlier[-min(len(diagonals) // 2, _MOST_VALUATIONS) :]
    if not _is_list(valuations):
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
    if np.isnan(error) or not np.isfinite(predicted):
        raise ValueError(
            "The cells that were known by then give no estimate of the errors. Give the dispersion "
            "as a number, or tie some origins or lags."
        )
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
