"""A fitted triangle: a `FittedModel` whose mean is a product, and the reserve that follows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._design._algebra.covariance import Covariance
from skglz._messages import warn
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.deviance import Discrepancy
from skglz._random import Seed
from skglz._typing import Array
from skglz.distributions import Parameters, PredictiveDistribution
from skglz.distributions._frozen.predictive import FrozenDistribution
from skglz.reserving._model.factors import AXES, Cells, Factors, cells_at
from skglz.reserving._model.negative_means import (
    MirroredDiscrepancy,
    MirroredDistribution,
    is_mirrored,
    is_signed,
)
from skglz.reserving._projection.projection import Projection
from skglz.reserving._projection.runoff import DispersionUncertainty, Runoff, check_drawable
from skglz.reserving._projection.tail import with_tail
from skglz.reserving._triangle.grid import Grid, positions


@dataclass(frozen=True)
class ReserveModel(FittedModel):
    """``cell_columns`` are those of X with the origin and the lag.

    Each origin has an ``exposure``, which is 1 if none was given, and has paid ``latest`` so far.
    ``prior`` and ``tail`` are as `read_prior` and `read_tail` return them.
    """

    predictors: Factors
    grid: Grid
    cell_columns: list[object]
    exposure: Array
    latest: Array
    prior: Array | str | None = None
    tail: float | str | None = None

    @cached_property
    def projection(self) -> Projection:
        return Projection(
            self.predictors, self.coef, self.grid, self.exposure, self.prior, self.tail
        )

    @cached_property
    def whole_grid(self) -> Grid:
        """The grid with the lags of the ``tail``."""
        return with_tail(self.grid, self.tail)

    @property
    def tail_factor(self) -> float:
        return float(1 + self.projection.shares.value.sum())

    # Single cells

    def cells(self, frame: Frame) -> Cells:
        """Where the rows lie in the grid."""
        grid, (origin, lag) = self.whole_grid, map(frame.column, self.cell_columns)
        i, j = positions(origin, grid.origins, "origin"), positions(lag, grid.lags, "lag")
        cells = cells_at(grid, i, j)
        return cells if frame.positions is None else cells[:, frame.positions]

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        if offset is not None:
            raise ValueError("A ReserveRegressor takes no offset. Use exposure, or fix a factor.")
        return self.projection.rates(self.cells(frame)).value

    def rate_variance(self, frame: Frame, rate: Array) -> Array:
        jacobian = self.projection.rates(self.cells(frame)).gradient
        return self.uncertainty.covariance.variances(jacobian).clip(0)

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """A Wald interval; on the log scale where a mean cannot change its sign."""
        rate = self.rate(frame, offset)
        error = np.sqrt(self.rate_variance(frame, rate))
        reach = np.outer(self.critical_value(level) * error, [-1, 1])
        if is_signed(self.spec.family):
            return rate[:, None] + reach
        with np.errstate(over="ignore"):
            return rate[:, None] * np.exp(reach / np.where(rate == 0, 1.0, rate)[:, None])

    @property
    def discrepancy(self) -> Discrepancy:
        own = super().discrepancy
        return MirroredDiscrepancy(**vars(own)) if is_mirrored(self.spec.family) else own

    def distribution(self, sample: Sample) -> FrozenDistribution:
        """A cell whose mean is 0 is 0 for certain."""
        self.check_density()
        at = self.parameters(sample)
        mirrored = is_mirrored(self.spec.family) and (at.mean < 0).any()
        kind = MirroredDistribution if mirrored else PredictiveDistribution
        scale = np.where(at.mean == 0, 0.0, sample.scale)
        return cast(FrozenDistribution, kind(self.family.distribution, at, scale))

    def check_outcomes(self, sample: Sample) -> None:
        super().check_outcomes(sample[np.flatnonzero(self.rate(sample.frame, None))])

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        with np.errstate(all="ignore"):
            out = super().residuals(sample, kind, random_state)
        return np.where((self.rate(sample.frame, None) == 0) & (kind != "response"), np.nan, out)

    # The run-off

    @cached_property
    def runoff(self) -> Runoff:
        """The future cells in which something is expected."""
        return self.runoff_of(cells_at(self.whole_grid, *np.nonzero(self.whole_grid.future)))

    def runoff_of(self, cells: Cells) -> Runoff:
        """Those of some future cells in which something is expected."""
        own, rates, exposure = self.scalars, self.projection.rates(cells), self.exposure[cells[0]]
        due = np.flatnonzero(rates.value * exposure != 0)
        rates = rates[due]
        at = Parameters(rates.value, own.dispersion, own.power or 0.0, exposure[due], own.shapes)
        return Runoff(
            cells[:, due],
            at,
            self.family,
            self.discrepancy,
            rates.gradient,
            self.uncertainty.covariance,
            self._doubt(),
        )

    def _doubt(self) -> DispersionUncertainty | None:
        """With a drift, the errors allow for that of an estimated dispersion."""
        family, drift = self.spec.family, self.predictors.drift
        given = isinstance(family.dispersion, float)
        if drift is None or given or not family.is_scaled or not self.scalars.dispersion > 0:
            return None
        columns = self.uncertainty.covariance.core[:, self.predictors["drift"].indices]
        by_priors = columns * prior_precisions(self) @ columns.T
        return DispersionUncertainty(self.statistics.df_resid, Covariance(by_priors))

    def reserves(self) -> pd.DataFrame:
        """By origin and in total: what is paid, what is to come, and the errors of that."""
        table = self.runoff.table(self.runoff.cells[0], len(self.grid.origins), "reserve")
        table.insert(0, "latest", np.append(self.latest, self.latest.sum()))
        table.insert(1, "ultimate", table["latest"] + table["reserve"])
        return table.set_axis(self.grid.origins_and_total)

    def cash_flows(self) -> pd.DataFrame:
        """The payments by future calendar period. What is overdue falls into the first."""
        grid = self.whole_grid
        due = np.unique(np.maximum(grid.diagonals[grid.future], grid.latest + 1))
        table = self.runoff.table(np.searchsorted(due, self.runoff.cells[2]), len(due), "payment")
        return table.iloc[:-1].set_axis(grid.periods[due])

    def factors(self) -> dict[str, pd.Series]:
        """The factor of each origin, lag and diagonal."""
        values = self.predictors.values(self.coef)
        diagonals = pd.Index(np.arange(len(values[2])), name="diagonal")
        labels = self.grid.origins, self.grid.lags, diagonals
        out = dict(zip(AXES, map(pd.Series, values, labels), strict=True))
        if (drift := self.predictors.drift) is not None and drift.steps:
            walk = np.cumsum(np.append(0, self.coef[self.predictors["drift"].indices]))
            out["calendar"] = pd.Series(
                np.exp(walk[: len(diagonals)]), self.grid.periods[diagonals]
            )
        return out

    def development(self) -> pd.DataFrame:
        """By lag: the factor to the next, that to ultimate, and the share of that which is paid."""
        paid = np.cumsum(self.predictors.values(self.coef)[1])
        following = np.append(paid[1:], paid[-1] * self.tail_factor)
        with np.errstate(all="ignore"):
            columns = {
                "factor": np.where(following == paid, 1.0, following / paid),
                "to_ultimate": following[-1] / paid,
                "share_paid": paid / following[-1],
            }
        return pd.DataFrame(columns, self.grid.lags)

    def simulate(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """n draws of the reserve, by origin and in total."""
        reserves = self.reserves()
        reserve, error = reserves[["reserve", "total_sd"]].iloc[-1]
        check_drawable(reserve, error)
        draws = self.runoff.simulate(self.runoff.cells[0], len(self.grid.origins), n, rng)
        mean, spread = draws[:, -1].mean(), draws[:, -1].std()
        off = abs(mean - reserve) > 5 * error / n**0.5 + 0.02 * abs(reserve)
        off |= abs(spread - error) > 0.25 * error + 1e-9 * abs(reserve)
        if (off and n >= 1000) or np.isinf(error):
            warn(
                f"The draws have mean {mean:,.6g} and standard deviation {spread:,.6g}, against "
                f"{reserve:,.6g} and {error:,.6g} in reserves_. Some factors are too uncertain, or "
                "the tails too heavy, for the percentiles to be trusted. Tie thin origins or lags."
            )
        return pd.DataFrame(draws, columns=reserves.index, copy=False)


def prior_precisions(model: FittedModel) -> Array:
    """Those of the drift's parameters, as the covariance has them."""
    own, uncertainty = model.predictors["drift"].indices, model.uncertainty
    with np.errstate(all="ignore"):
        return (1 - uncertainty.edf[own]) / uncertainty.covariance.diagonal()[own]
