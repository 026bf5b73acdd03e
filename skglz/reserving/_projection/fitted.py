"""A fitted triangle, and the tables of reserves, cash flows and factors that follow from it.

A cell's *rate* is its expected payment per unit of exposure: the product of the factors of its
origin, its lag (development period) and its diagonal (calendar period). A *drift* multiplies that
by a random walk of the calendar periods and a trend in the speed of settlement.

A distribution is *signed* if it takes means of either sign itself, as the normal does. It is
*mirrored* if a negative mean stands for the mirror image of the distribution at the positive one.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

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
from skglz.reserving._model.factors import Cells, Factors, cells_at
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

#: Draws are compared with the analytic reserve only if there are at least this many. Fewer are too
#: noisy. An infinite analytic error gets its warning at any number of draws.
_MIN_DRAWS_TO_JUDGE = 1000
#: The draws' mean may miss the reserve by this many Monte Carlo standard errors without a warning.
_MEAN_TOLERANCE_IN_STD_ERRORS = 5
#: The draws' mean may miss by this share of the reserve on top of that Monte Carlo error.
_MEAN_TOLERANCE_SHARE = 0.02
#: The draws' standard deviation may miss the analytic one by this share of it without a warning.
_SD_TOLERANCE_SHARE = 0.25
#: The draws' standard deviation may also miss by this share of the reserve, which is rounding.
_SD_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True)
class ReserveModel(FittedModel):
    """The fitted model behind a `ReserveRegressor`."""

    predictors: Factors
    grid: Grid
    #: The two columns of X that hold the origin and the lag.
    cell_columns: list[object]
    #: The exposure of each origin; 1 if none was given.
    exposure: Array
    #: What each origin has paid so far.
    latest: Array
    #: None, "cape_cod", or each origin's prior loss ratio, with NaN where it has none.
    prior: Array | str | None = None
    #: None, "exponential", or the tail factor.
    tail: float | str | None = None

    @cached_property
    def projection(self) -> Projection:
        """The rates of cells under the prior and the tail, with their derivatives."""
        return Projection(
            self.predictors, self.coef, self.grid, self.exposure, self.prior, self.tail
        )

    @cached_property
    def grid_with_tail(self) -> Grid:
        """The grid, extended by the lags in which any tail is paid."""
        return with_tail(self.grid, self.tail)

    @property
    def tail_factor(self) -> float:
        """The development factor from the last lag to ultimate; 1 without a tail."""
        return float(1 + self.projection.tail_shares.value.sum())

    # Single cells

    def cells(self, frame: Frame) -> Cells:
        """Find the positions of the origin, the lag and the diagonal of each row of X."""
        grid = self.grid_with_tail
        origin_labels, lag_labels = map(frame.column, self.cell_columns)
        origin_index = positions(origin_labels, grid.origins, "origin")
        lag_index = positions(lag_labels, grid.lags, "lag")
        cells = cells_at(grid, origin_index, lag_index)
        return cells if frame.positions is None else cells[:, frame.positions]

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        """Compute each row's expected payment per unit of exposure."""
        if offset is not None:
            raise ValueError("A ReserveRegressor takes no offset. Use exposure, or fix a factor.")
        return self.projection.rates(self.cells(frame)).value

    def rate_variance(self, frame: Frame, rate: Array) -> Array:
        """Compute the parameter variance of each row's rate, by the delta method."""
        jacobian = self.projection.rates(self.cells(frame)).jacobian
        return self.uncertainty.covariance.variances(jacobian).clip(0)

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """Compute Wald intervals of the rates, on the log scale if they cannot change sign."""
        rate = self.rate(frame, offset)
        std_error = np.sqrt(self.rate_variance(frame, rate))
        margins = np.outer(self.critical_value(level) * std_error, [-1, 1])
        if is_signed(self.spec.family):
            return rate[:, None] + margins
        nonzero_rate = np.where(rate == 0, 1.0, rate)
        with np.errstate(over="ignore"):
            return rate[:, None] * np.exp(margins / nonzero_rate[:, None])

    @property
    def discrepancy(self) -> Discrepancy:
        """The moments and the deviance of a cell, also at a negative mean if that is mirrored."""
        plain = super().discrepancy
        if is_mirrored(self.spec.family):
            return MirroredDiscrepancy(**vars(plain))
        return plain

    def distribution(self, sample: Sample) -> FrozenDistribution:
        """Build the distribution of each row's payment. A cell with mean 0 is 0 for certain."""
        self.check_density()
        at = self.parameters(sample)
        needs_mirror = is_mirrored(self.spec.family) and (at.mean < 0).any()
        frozen_class = MirroredDistribution if needs_mirror else PredictiveDistribution
        scale = np.where(at.mean == 0, 0.0, sample.scale)
        return cast(FrozenDistribution, frozen_class(self.family.distribution, at, scale))

    def check_outcomes(self, sample: Sample) -> None:
        """Refuse amounts that the distribution cannot have, except in cells whose mean is 0."""
        has_mean = np.flatnonzero(self.rate(sample.frame, None))
        super().check_outcomes(sample[has_mean])

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        """Compute residuals. A cell with mean 0 has no variance, so only its raw one is not NaN."""
        with np.errstate(all="ignore"):
            residuals = super().residuals(sample, kind, random_state)
        undefined = (self.rate(sample.frame, None) == 0) & (kind != "response")
        return np.where(undefined, np.nan, residuals)

    # The run-off

    @cached_property
    def runoff(self) -> Runoff:
        """The run-off of all future cells, with those of the tail."""
        grid = self.grid_with_tail
        return self.runoff_of(cells_at(grid, *np.nonzero(grid.future)))

    def runoff_of(self, cells: Cells) -> Runoff:
        """Build the run-off of some future cells, less those whose expected payment is 0."""
        scalars = self.scalars
        rates = self.projection.rates(cells)
        exposure = self.exposure[cells[0]]
        paying = np.flatnonzero(rates.value * exposure != 0)
        rates = rates[paying]
        at = Parameters(
            rates.value, scalars.dispersion, scalars.power or 0.0, exposure[paying], scalars.shapes
        )
        return Runoff(
            cells[:, paying],
            at,
            self.family,
            self.discrepancy,
            rates.jacobian,
            self.uncertainty.covariance,
            self._dispersion_uncertainty(),
        )

    def _dispersion_uncertainty(self) -> DispersionUncertainty | None:
        """Describe the error of the estimated dispersion, or return None if it counts as certain.

        Only a model with a drift allows for that error. With H the information in the cells and S
        the precision of the drift's priors, the covariance Σ = (H + S)⁻¹ equals ΣHΣ + ΣSΣ. The
        second summand is the part that is due to the priors.
        """
        family = self.spec.family
        if self.predictors.drift is None or family.dispersion_is_given:
            return None
        if not family.is_scaled or not self.scalars.dispersion > 0:
            return None
        drift_columns = self.uncertainty.covariance.core[:, self.predictors["drift"].indices]
        from_priors = drift_columns * prior_precisions(self) @ drift_columns.T
        return DispersionUncertainty(self.statistics.df_resid, Covariance(from_priors))

    def reserves(self) -> pd.DataFrame:
        """Tabulate the latest amount, the ultimate, the reserve and its errors, by origin."""
        origin_of_cell = self.runoff.cells[0]
        table = self.runoff.table(origin_of_cell, len(self.grid.origins), "reserve")
        table.insert(0, "latest", np.append(self.latest, self.latest.sum()))
        table.insert(1, "ultimate", table["latest"] + table["reserve"])
        return table.set_axis(self.grid.origins_and_total)

    def cash_flows(self) -> pd.DataFrame:
        """Tabulate the payments by future calendar period. Overdue cells fall into the first."""
        grid = self.grid_with_tail
        future_diagonals = np.unique(np.maximum(grid.diagonals[grid.future], grid.latest + 1))
        period_of_cell = np.searchsorted(future_diagonals, self.runoff.cells[2])
        with_total = self.runoff.table(period_of_cell, len(future_diagonals), "payment")
        return with_total.iloc[:-1].set_axis(grid.periods[future_diagonals])

    def factors(self) -> dict[str, pd.Series]:
        """Return the factor of each origin, lag and diagonal, and of any drift's calendar walk."""
        origin_factors, lag_factors, diagonal_factors = self.predictors.values(self.coef)
        diagonals = pd.Index(np.arange(len(diagonal_factors)), name="diagonal")
        factors = {
            "origin": pd.Series(origin_factors, self.grid.origins),
            "lag": pd.Series(lag_factors, self.grid.lags),
            "diagonal": pd.Series(diagonal_factors, diagonals),
        }
        drift = self.predictors.drift
        if drift is not None and drift.steps:
            # The drift's first parameters are the walk's steps into each diagonal but the first.
            drift_coef = self.coef[self.predictors["drift"].indices]
            log_walk = np.cumsum(np.append(0, drift_coef))[: len(diagonals)]
            factors["calendar"] = pd.Series(np.exp(log_walk), self.grid.periods[diagonals])
        return factors

    def development(self) -> pd.DataFrame:
        """Tabulate by lag the factor to the next lag, that to ultimate, and the share paid."""
        _, lag_factors, _ = self.predictors.values(self.coef)
        paid = np.cumsum(lag_factors)
        ultimate = paid[-1] * self.tail_factor
        paid_at_next_lag = np.append(paid[1:], ultimate)
        with np.errstate(all="ignore"):
            columns = {
                # A factor of 0 / 0 is taken as 1.
                "factor": np.where(paid_at_next_lag == paid, 1.0, paid_at_next_lag / paid),
                "to_ultimate": ultimate / paid,
                "share_paid": paid / ultimate,
            }
        return pd.DataFrame(columns, self.grid.lags)

    def simulate(self, n_draws: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw the future payments, with a column for each origin and one for the total."""
        reserves = self.reserves()
        reserve, total_sd = reserves[["reserve", "total_sd"]].iloc[-1]
        check_drawable(reserve, total_sd)
        origin_of_cell = self.runoff.cells[0]
        draws = self.runoff.simulate(origin_of_cell, len(self.grid.origins), n_draws, rng)
        _warn_of_unreliable_draws(draws[:, -1], reserve, total_sd)
        return pd.DataFrame(draws, columns=reserves.index, copy=False)


def _warn_of_unreliable_draws(totals: Array, reserve: float, total_sd: float) -> None:
    """Warn if the drawn totals miss the analytic reserve or its error, or if that is infinite."""
    n_draws = len(totals)
    mean = totals.mean()
    sd = totals.std()
    monte_carlo_margin = _MEAN_TOLERANCE_IN_STD_ERRORS * total_sd / n_draws**0.5
    mean_tolerance = monte_carlo_margin + _MEAN_TOLERANCE_SHARE * abs(reserve)
    sd_tolerance = _SD_TOLERANCE_SHARE * total_sd + _SD_ROUNDING_SHARE * abs(reserve)
    misses = abs(mean - reserve) > mean_tolerance or abs(sd - total_sd) > sd_tolerance
    if (misses and n_draws >= _MIN_DRAWS_TO_JUDGE) or np.isinf(total_sd):
        warn(
            f"The draws have mean {mean:,.6g} and standard deviation {sd:,.6g}, against "
            f"{reserve:,.6g} and {total_sd:,.6g} in reserves_. Some factors are too uncertain, or "
            "the tails too heavy, for the percentiles to be trusted. Tie thin origins or lags."
        )


def prior_precisions(model: FittedModel) -> Array:
    """Recover the prior precision of each of the drift's parameters from the fitted covariance.

    With the covariance Σ and a diagonal prior precision S, parameter k has the effective degrees
    of freedom edf[k] = 1 - Σ[k, k] S[k]. This solves that for S[k].
    """
    indices = model.predictors["drift"].indices
    uncertainty = model.uncertainty
    with np.errstate(all="ignore"):
        return (1 - uncertainty.edf[indices]) / uncertainty.covariance.diagonal()[indices]
