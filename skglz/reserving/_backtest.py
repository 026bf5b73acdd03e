"""Back-testing: refit a model at earlier valuations, and compare its forecasts with what was paid.

A *valuation* is the last diagonal (calendar period) that a refit may see. In the private functions
it is that diagonal's number, counted from 0.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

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

#: By default a back-test has at most this many valuations. Each costs a fit and a simulation.
_MAX_DEFAULT_VALUATIONS = 10
#: The fewest draws from which a range and a percentile may be read.
_MIN_DRAWS = 100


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
        The number of diagonals to test after each valuation. By default all are tested, so the
        rows share payments and tend to miss together; with 1 they share none.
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
    check_number("n_draws", n_draws, _MIN_DRAWS, MAX_DRAWS, whole=True)
    if horizon is not None:
        check_number("horizon", horizon, 1, MAX_PERIODS, whole=True)
    history = _History.of(Frame(X), y=y, sample_weight=sample_weight, exposure=exposure)
    periods = history.grid.periods
    rng = generator(random_state)

    def outcome_as_of(valuation: int) -> dict[str, float]:
        """Refit on what was known at a valuation, and compare the forecast with what followed."""
        fitted = history.refit(estimator, valuation)
        cells, actual = history.later_cells(fitted, valuation, horizon)
        return _compare_forecast(fitted, cells, actual, level, int(n_draws), rng)

    outcomes: dict[int, dict[str, float]] = {}
    failures: dict[int, ValueError] = {}
    for valuation in _choose_valuations(valuations, history.grid, np.unique(history.known_from)):
        try:
            outcomes[valuation], held_warnings = holding_warnings(outcome_as_of, valuation)
        except ValueError as error:
            if _is_list(valuations):
                raise ValueError(
                    f"As of {periods[valuation]}: {error} Or choose other valuations."
                ) from error
            failures[valuation] = error
            continue
        for message, category in held_warnings:
            warn(f"As of {periods[valuation]}: {message}", category)

    tested = list(outcomes)
    _report_failures(failures, tested, periods, by_default=valuations is None)
    return pd.DataFrame(list(outcomes.values()), periods[tested].rename("valuation"))


@dataclass(frozen=True)
class _History:
    """All the data of the triangle, from which the part known at any valuation can be cut."""

    frame: Frame
    grid: Grid
    #: For each row of X, the position of its origin in the grid.
    origin_index: Array
    #: For each row of X, the position of its lag in the grid.
    lag_index: Array
    #: For each row of X, the first diagonal on which it was known.
    known_from: Array
    #: The other arguments of ``fit`` by name: y, and any weights and exposure.
    fit_arguments: dict[str, Array]

    @classmethod
    def of(cls, frame: Frame, **given: Vector) -> _History:
        """Read X and the other arguments of ``fit``, leaving out those that are None."""
        grid, origin_index, lag_index = read_cells(frame)
        fit_arguments = {
            name: read_vector(values, name, frame.n_rows, frame.index)
            for name, values in given.items()
            if values is not None
        }
        diagonal = known_from(frame, grid, origin_index, lag_index)
        return cls(frame, grid, origin_index, lag_index, diagonal, fit_arguments)

    def refit(self, estimator: ReserveRegressor, valuation: int) -> ReserveModel:
        """Fit a copy of the estimator to the cells that were known at the valuation."""
        train = np.flatnonzero(self.known_from <= valuation)
        data = self.frame.data
        X = data.iloc[train] if isinstance(data, pd.DataFrame) else data[train]
        arguments = {name: values[train] for name, values in self.fit_arguments.items()}
        fitted = model_of(clone(estimator).fit(X, **arguments))
        assert isinstance(fitted, ReserveModel)
        return fitted

    def later_cells(
        self, fitted: ReserveModel, valuation: int, horizon: int | None
    ) -> tuple[Cells, float]:
        """Return the cells after the valuation that the model can forecast, and their actual total.

        The cells are given by their positions in the model's grid, which is the smaller one.
        """
        diagonal = self.grid.diagonals[self.origin_index, self.lag_index]
        last_diagonal = valuation + (horizon or np.inf)
        in_horizon = (diagonal > valuation) & (diagonal <= last_diagonal)
        # An origin or a lag that the model does not know gets the position -1.
        origins = fitted.grid.origins.get_indexer(self.grid.origins)[self.origin_index]
        lags = fitted.grid.lags.get_indexer(self.grid.lags)[self.lag_index]
        test = in_horizon & (origins >= 0) & (lags >= 0)
        actual = self.fit_arguments["y"][test].sum()
        return cells_at(fitted.grid, origins[test], lags[test]), actual


def _is_list(valuations: object) -> TypeGuard[Iterable[Hashable]]:
    """Whether the user listed the valuations, as opposed to giving their number."""
    return np.iterable(valuations) and not isinstance(valuations, str)


def _report_failures(
    failures: dict[int, ValueError], tested: list[int], periods: pd.Index, by_default: bool
) -> None:
    """Warn of the valuations at which the model failed, or raise an error if none is left.

    ``tested`` lists the other valuations, in order. ``by_default`` says that the user did not
    choose the valuations.
    """
    if not tested:
        latest = max(failures)
        raise ValueError(
            f"The model cannot be tested at any valuation. As of {periods[latest]}: "
            f"{failures[latest]}"
        ) from failures[latest]
    skipped = list(failures)
    if by_default:
        # The default goes back only as far as the triangle allows, which needs no warning.
        skipped = [valuation for valuation in skipped if valuation > tested[0]]
    if skipped:
        warn(
            f"The valuations {first_few(map(str, periods[skipped]))} are left out, because the "
            f"model cannot be tested there. As of {periods[skipped[-1]]}: {failures[skipped[-1]]}"
        )


def _choose_valuations(valuations: object, grid: Grid, diagonals: Array) -> Array:
    """Turn the user's ``valuations`` into numbers of diagonals, in ascending order.

    ``diagonals`` are those that have cells. The latest is no valuation, since nothing follows it.
    """
    candidates = diagonals[:-1]
    if len(candidates) < 2:
        raise ValueError("A back-test needs a triangle of at least three diagonals.")
    if valuations is None:
        count = min(len(diagonals) // 2, _MAX_DEFAULT_VALUATIONS)
        return candidates[-count:]
    if not _is_list(valuations):
        name = "valuations, unless it is a list of periods,"
        check_number(name, valuations, 1, len(candidates) - 1, whole=True)
        count = int(np.asarray(valuations))
        return candidates[-count:]

    diagonal_by_label = dict(zip(map(str, grid.periods[candidates]), candidates, strict=True))
    wanted = [str(label) for label in valuations]
    if not wanted or any(label not in diagonal_by_label for label in wanted):
        raise ValueError(
            f"valuations must list some of the periods {grid.periods[candidates[0]]} to "
            f"{grid.periods[candidates[-1]]}; got [{first_few(wanted)}]."
        )
    return np.unique([diagonal_by_label[label] for label in wanted])


def _compare_forecast(
    model: ReserveModel,
    cells: Cells,
    actual: float,
    level: float,
    n_draws: int,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Make one row of the back-test: the forecast of these cells' total, beside the actual one."""
    n_cells = cells.shape[1]
    if not n_cells:
        raise ValueError("No later cell is of an origin and a lag that were known by then.")
    runoff = model.runoff_of(cells)
    single_group = np.zeros(runoff.cells.shape[1], dtype=int)
    forecast = runoff.table(single_group, 1, "predicted")
    predicted, total_sd = forecast[["predicted", "total_sd"]].iloc[-1]
    if np.isnan(total_sd) or not np.isfinite(predicted):
        raise ValueError(
            "The cells that were known by then give no estimate of the errors. Give the dispersion "
            "as a number, or tie some origins or lags."
        )
    draws = runoff.simulate(single_group, 1, n_draws, rng)[:, -1]
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    # Draws that equal the actual total count half.
    percentile = ((draws < actual).mean() + (draws <= actual).mean()) / 2
    return {
        "cells": n_cells,
        "predicted": predicted,
        "total_sd": total_sd,
        "lower": lower,
        "upper": upper,
        "actual": actual,
        "percentile": percentile,
    }
