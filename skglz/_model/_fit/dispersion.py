"""Estimators of the dispersion φ, once the means are fitted.

With the weights w, the fitted means μ, the variance power p and df residual degrees of freedom:

    "pearson"            Σ w (y - μ)² / V(μ) / df
    "deviance"           deviance / df
    "mle"                the φ at which the likelihood is highest
    "rosenlund"          Σ X² / Σ e^(1 - p) S^p   (Rosenlund's eq. 8)
    "rosenlund_fitted"   Σ X² / Σ w μ^p

Here X are the single claims, and e and S are the exposure and the total of a *tariff cell*, which
pools the rows with the same rating values. A *block* is a batch of rows.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block, regrouped
from skglz._messages import caller_takes, warn
from skglz._model._likelihood.deviance import Discrepancy, FittedRows, Statistic
from skglz._model._likelihood.objective import LikelihoodLoss, Objective
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.parametrization import Parametrization, Scalar
from skglz._solver._newton import Control, Point, Solution, minimize
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import Parameters
from skglz.distributions._family import Family

#: Residual degrees of freedom below this count as none, since they are a sum with rounding error.
#: Where REML needs a loss triangle's dispersion all the same, they are raised to this.
MIN_RESIDUAL_DF = 1e-6
#: The root of a moment equation is looked for at these distances in the log dispersion, in turn.
_BRACKET_WIDTHS = (0.1, 0.3, 1, 2, 4, 8, 16, 32)

#: With more claims than this, a Tweedie's likeliest dispersion is first found on condensed rows,
#: which saves most passes of its costly series.
_MIN_CLAIMS_TO_CONDENSE = 5000
#: Rows are condensed within bands of this width in ln(weight * y**(2 - power)).
_BAND_WIDTH = 0.1
#: A Newton step changes the logarithm of the dispersion by at most this. The limit doubles for as
#: long as steps that it cuts short succeed.
_MAX_LOG_STEP = 2.0
#: The search for the likeliest dispersion ends within this many standard errors of it.
_TOLERANCE = 1e-4

#: At a power above 1, a warning is given if Rosenlund's eq. 8 seems too low by more than this
#: share.
_MAX_BIAS = 0.05
#: Tariff cells count as thin if their totals' squared coefficient of variation averages above this.
#: The bias of eq. 8 is then also judged by the fitted means.
_THIN_CELL_VARIATION = 0.2


def estimate_dispersion(
    family: Family,
    discrepancy: Discrepancy,
    rows: FittedRows,
    df: float,
    total: float | None = None,
) -> float:
    """Estimate the dispersion by the family's named estimator, or else by Pearson's.

    ``df`` are the residual degrees of freedom. ``total`` is the estimator's statistic, Pearson's or
    the deviance, if the caller has summed it already.
    """
    if family.needs_claims:
        return by_single_claims(family, rows)
    if df < MIN_RESIDUAL_DF:
        by_claims = " use 'rosenlund' with single claims," if caller_takes("sum_squares") else ""
        warn(
            "The model has as many coefficients as rows, so no degrees of freedom are left for the "
            "dispersion. It is NaN, and so are the standard errors. Give the dispersion as a "
            f"number,{by_claims} or fit fewer coefficients."
        )
        return np.nan
    return _by_moments(family, discrepancy, rows, df, total)


# By moments


def _by_moments(
    family: Family, discrepancy: Discrepancy, rows: FittedRows, df: float, total: float | None
) -> float:
    """Find the dispersion at which the scaled Pearson statistic or deviance equals ``df``."""
    statistic = discrepancy.deviance if family.dispersion_by_deviance else discrepancy.pearson
    if discrepancy.proportional:
        if total is None:
            (total,) = rows.sum(statistic)
        estimate = total / df
    else:
        estimate = _solve_moment_equation(statistic, rows, df)

    # A quasi-likelihood can have the dispersion 0, but a distribution cannot.
    is_degenerate = estimate == 0 and discrepancy.variance_function is None
    if not np.isfinite(estimate) or is_degenerate:
        warn(
            f"dispersion={family.dispersion_estimator!r} has no solution for this fit, as when its "
            "variance is infinite or cannot be as small as the data's. It is NaN; use "
            "dispersion='mle'."
        )
        return np.nan
    return float(estimate)


def _solve_moment_equation(statistic: Statistic, rows: FittedRows, df: float) -> float:
    """Solve Σ statistic = df for a dispersion to which the variance is not proportional.

    The result is the root nearest to the dispersion that the rows have, or NaN if none is found.
    """
    start = rows.scalars["dispersion"]

    def excess(log_ratio: float) -> float:
        (total,) = rows.at(dispersion=start * np.exp(log_ratio)).sum(statistic)
        return total - df

    # The statistic falls as the dispersion rises, so the excess says on which side the root lies.
    excess_at_start = excess(log_ratio=0.0)
    for width in _BRACKET_WIDTHS:
        end = np.sign(excess_at_start) * width
        if excess(end) * excess_at_start <= 0:
            return start * np.exp(optimize.brentq(excess, 0.0, end))
    return np.nan


# By maximum likelihood


def _saturated(block: Block, power: float) -> list[Block]:
    """Give each row its own y as its mean, and drop a Tweedie's zeros, which are then certain."""
    block = Block(block.y, block.weight, block.count)
    if power > 1:
        non_zero = np.flatnonzero(block.y != 0)
        if len(non_zero) < len(block):
            block = block[non_zero]
    if not len(block):
        return []
    return [replace(block, fitted={"mean": block.y})]


def _collapse_equal_weights(block: Block) -> list[Block]:
    """Replace equal weights by one number, so that special functions of it are called once."""
    if (block.weight == block.weight[0]).all():
        return [replace(block, weight=block.weight[0])]
    return [block]


def _condensed(block: Block, power: float) -> list[Block]:
    """Build a few rows with nearly the same saturated Tweedie likelihood, up to a constant.

    That likelihood depends on x = ln(weight * y**(2 - power)) alone. Each narrow band of x becomes
    two rows, one standard deviation to either side of its mean, so that both moments are kept.
    """
    x = np.log(block.weight) + (2 - power) * np.log(block.y)
    band = ((x - x.min()) / _BAND_WIDTH).astype(np.intp)
    repeats = block.counted(np.ones(len(x)))
    n_in_band = np.bincount(band, repeats)
    mean = np.bincount(band, repeats * x) / n_in_band
    spread = np.sqrt(np.bincount(band, repeats * np.square(x - mean[band])) / n_in_band)

    # The new rows have y = 1, so their weight is exp(x).
    is_filled = n_in_band > 0
    weight = np.exp(np.append((mean - spread)[is_filled], (mean + spread)[is_filled]))
    half_counts = np.tile(n_in_band[is_filled] / 2, 2)
    ones = np.ones(len(weight))
    return [Block(ones, weight, half_counts, fitted={"mean": ones})]


def _starting_dispersion(totals: Totals, power: float, deviance: float, pearson: float) -> float:
    """Guess the likeliest dispersion: from a Tweedie's share of zeros, or as the mean deviance."""
    n_rows = totals.n_rows
    if 1 < power < 2 and 0 < totals.n_zeros < n_rows:
        # A row is 0 with the probability exp(-weight * mean**(2 - p) / (dispersion * (2 - p))).
        minus_log_share = np.log(n_rows / totals.n_zeros)
        return totals.weight * totals.mean ** (2 - power) / ((2 - power) * n_rows * minus_log_share)
    if deviance > 0:
        return deviance / n_rows
    return pearson / n_rows


def _dispersion_objective(
    blocks: Rows,
    loss: LikelihoodLoss,
    half_deviance: float,
    half_edf: float,
    theta: Array,
    curvature: str | None,
) -> Point:
    """Evaluate loss + half_deviance / φ - half_edf * ln φ, with its derivatives in theta = [ln φ].

    The Hessian is always the observed one, whatever ``curvature`` asks for.
    """
    log_dispersion = theta[0]
    point = Objective(blocks, loss)(theta, "observed")
    misfit = half_deviance * np.exp(-log_dispersion)
    assert point.hessian is not None
    point.hessian.add(np.array([0]), np.array([0]), np.array([[misfit]]), mirror=False)
    return replace(
        point,
        value=point.value + misfit - half_edf * log_dispersion,
        size=point.size + misfit + abs(half_edf * log_dispersion),
        gradient=point.gradient - misfit - half_edf,
    )


def by_likelihood(
    family: Family,
    rows: FittedRows,
    totals: Totals,
    deviance: float,
    pearson: float,
    edf: float = 0.0,
) -> tuple[float, float]:
    """Find the likeliest dispersion φ of an exponential family, and the log-likelihood there.

    The log-likelihood is that of the saturated model, in which each mean is its y, less
    deviance / (2 φ). Zeros add nothing to the former, so only the other rows are visited. The
    over-dispersed Poisson's density, at power 1, does not split in this way, and needs all rows.

    Where coefficients with ``edf`` degrees of freedom are integrated out, the marginal likelihood
    is maximised. It has the further term edf * ln(φ) / 2.
    """
    if not pearson > 0:
        return 0.0, np.nan
    power = rows.scalars["power"]
    observation = Observation()
    parametrization = Parametrization(
        family.link,
        size=1,
        scalars={"dispersion": Scalar(index=0, log=True)},
        fixed={"power": power},
    )
    loss = LikelihoodLoss(parametrization, family, observation)
    if power == 1:
        blocks = rows.rows
        half_deviance = 0.0
    else:
        blocks = regrouped(rows.rows.map(_saturated, power)).map(_collapse_equal_weights)
        half_deviance = deviance / 2
    # Only the rows with a claim keep the dispersion from infinity, so the edf is capped by them.
    n_informative = totals.n_rows - totals.n_zeros if power > 0 else totals.n_rows
    half_edf = min(edf, n_informative) / 2

    def search(blocks: Rows, start: Array) -> Solution:
        objective = partial(_dispersion_objective, blocks, loss, half_deviance, half_edf)
        space = replace(Space.open(size=1), max_step=np.array([_MAX_LOG_STEP]))
        return minimize(objective, start, space, Control(tol=_TOLERANCE))

    start = np.log([_starting_dispersion(totals, power, deviance, pearson)])
    if 1 < power < 2 and n_informative > _MIN_CLAIMS_TO_CONDENSE:
        start = search(blocks.map(_condensed, power), start).theta
    solution = search(blocks, start)
    if solution.failure:
        warn(
            "The dispersion has no maximum likelihood estimate here (as with a negative y at power "
            "1, or an exact fit), so that is NaN. Use dispersion='pearson' or a number."
        )
        return np.nan, np.nan

    # The log-likelihood that is reported is the plain one, of y as the user gave it.
    (log_jacobian,) = rows.sum(partial(observation.log_scale, family))
    log_dispersion = solution.theta[0]
    log_likelihood = -solution.value - half_edf * log_dispersion - log_jacobian
    return float(np.exp(log_dispersion)), log_likelihood


# From single claims


def _claims_by_row(block: Block) -> tuple[Array, ...]:
    """Give each row's tariff cell, exposure, total and sum of squared claims."""
    exposure = block.mass
    squares = block.counted(block.extras["sum_squares"])
    return block.extras["cell"], exposure, exposure * block.y, squares


def _fitted_variance(block: Block, at: Parameters) -> Array:
    """Compute w μ^p, the variance of each row's total at a dispersion of 1."""
    return at.weight * np.abs(at.mean) ** at.power


def _squared_claims(block: Block, at: Parameters) -> Array:
    """Give each row's Σ X², the sum of the squares of its single claims."""
    return block.extras["sum_squares"]


def _bias_of_thin_cells(
    power: float, totals: Array, squares: Array, cell_variances: Array, fitted_variance: float
) -> float:
    """Estimate the share by which Rosenlund's eq. 8 is too low.

    The arrays are by tariff cell: the total S, Σ X², and the denominator's term e^(1 - p) S^p.
    ``fitted_variance`` is the denominator from fitted means.
    """
    # A cell's total has a squared coefficient of variation of about Σ X² / S².
    has_claims = totals > 0
    variation = np.average(
        squares[has_claims] / totals[has_claims] ** 2, weights=np.abs(cell_variances[has_claims])
    )
    # To second order, that noise raises the expectation of S^p by this share.
    bias = power * (power - 1) / 2 * variation
    if variation > _THIN_CELL_VARIATION:
        # The expansion is poor in thin cells, so the fitted means are consulted too.
        bias = max(bias, 1 - fitted_variance / cell_variances.sum())
    return bias


def by_single_claims(family: Family, rows: FittedRows) -> float:
    """Estimate the dispersion by "rosenlund" or "rosenlund_fitted", whichever the family names."""
    sum_of_squares, fitted_variance = rows.sum(_squared_claims, _fitted_variance)
    if not family.dispersion_by_cells:
        return sum_of_squares / fitted_variance

    by_block = rows.rows.gather(_claims_by_row)
    cell, *by_row = (np.concatenate(column) for column in zip(*by_block, strict=True))
    exposures, totals, squares = (np.bincount(cell, column) for column in by_row)
    power = rows.scalars["power"]
    cell_variances = exposures * (totals / exposures) ** power
    bias = _bias_of_thin_cells(power, totals, squares, cell_variances, fitted_variance)
    if power > 1 and bias > _MAX_BIAS:
        warn(
            f"The {len(totals):,} tariff cells are too thin, with too few claims each, for "
            f"Rosenlund's eq. 8: at power {power:.4g} it is biased low by {bias:.0%} or more. Use "
            "dispersion='rosenlund_fitted', or fewer and coarser rating factors."
        )
    return float(sum_of_squares / cell_variances.sum())
