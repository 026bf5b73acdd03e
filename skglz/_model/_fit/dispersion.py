"""Estimators of the dispersion at given means."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block, regrouped
from skglz._messages import caller_takes, warn
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._likelihood.objective import LikelihoodLoss, Objective
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.parametrization import Parametrization, Scalar
from skglz._solver._newton import Control, Point, minimize
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import Parameters
from skglz.distributions._family import Family

#: With more claims than this, a Tweedie's dispersion is first found on bands of this width.
_MANY_CLAIMS, _BAND = 5000, 0.1


def estimate_dispersion(
    name: str, discrepancy: Discrepancy, rows: FittedRows, df: float, total: float | None = None
) -> float:
    """The estimate from single claims, or by the moments whose ``total`` may be known."""
    if name.startswith("rosenlund"):
        return by_single_claims(rows, name)
    if df < 1e-6:
        by_claims = " use 'rosenlund' with single claims," if caller_takes("sum_squares") else ""
        warn(
            "The model has as many coefficients as rows, so no degrees of freedom are left for the "
            "dispersion. It is NaN, and so are the standard errors. Give the dispersion as a "
            f"number,{by_claims} or fit fewer coefficients."
        )
        return np.nan
    return _by_moments(name, discrepancy, rows, df, total)


def _by_moments(
    name: str, discrepancy: Discrepancy, rows: FittedRows, df: float, total: float | None
) -> float:
    """The dispersion at which Pearson's statistic or the deviance equals its degrees of freedom."""
    statistic = getattr(discrepancy, name)
    if discrepancy.proportional:
        estimate = (rows.sum(statistic)[0] if total is None else total) / df
    else:
        scale = rows.scalars["dispersion"]

        def excess(log_ratio: float) -> float:
            return rows.at(dispersion=scale * np.exp(log_ratio)).sum(statistic)[0] - df

        # The root nearest to the likelihood's estimate; the statistic falls with the dispersion.
        start = excess(0.0)
        ends = np.sign(start) * np.array([0.1, 0.3, 1, 2, 4, 8, 16, 32])
        end = next((end for end in ends if excess(end) * start <= 0), None)
        estimate = np.nan if end is None else scale * np.exp(optimize.brentq(excess, 0.0, end))
    if not np.isfinite(estimate) or (estimate == 0 and discrepancy.variance_function is None):
        warn(
            f"dispersion={name!r} has no solution for this fit, as when its variance is infinite "
            "or cannot be as small as the data's. It is NaN; use dispersion='mle'."
        )
        return np.nan
    return float(estimate)


def _saturated(block: Block, power: float) -> list[Block]:
    """The rows that are no point mass, each as its own mean."""
    block = Block(block.y, block.weight, block.count)
    if power > 1 and len(rows := np.flatnonzero(block.y != 0)) < len(block):
        block = block[rows]
    return [replace(block, fitted={"mean": block.y})] if len(block) else []


def _one_weight(block: Block) -> list[Block]:
    """Equal weights as one number, so that special functions of it are called once."""
    equal = (block.weight == block.weight[0]).all()
    return [replace(block, weight=block.weight[0]) if equal else block]


def _condensed(block: Block, power: float) -> list[Block]:
    """A few rows with nearly the same saturated Tweedie likelihood, up to a constant.

    That depends on weight * y**(2 - power) alone. For each narrow band of its logarithm there are
    two rows, which keep the band's mean and variance.
    """
    x = np.log(block.weight) + (2 - power) * np.log(block.y)
    band, count = ((x - x.min()) / _BAND).astype(np.intp), block.counted(np.ones(len(x)))
    n = np.bincount(band, count)
    mean = np.bincount(band, count * x) / n
    spread = np.sqrt(np.bincount(band, count * np.square(x - mean[band])) / n)
    weight = np.exp(np.append((mean - spread)[n > 0], (mean + spread)[n > 0]))
    ones = np.ones(len(weight))
    return [Block(ones, weight, np.tile(n[n > 0] / 2, 2), fitted={"mean": ones})]


def _first_guess(totals: Totals, power: float, deviance: float, pearson: float) -> float:
    n, zeros = totals.n_rows, totals.n_zeros
    if 1 < power < 2 and 0 < zeros < n:  # the dispersion that gives this share of zeros
        return totals.weight * totals.mean ** (2 - power) / ((2 - power) * n * np.log(n / zeros))
    return (deviance if deviance > 0 else pearson) / n


def by_likelihood(
    family: Family,
    rows: FittedRows,
    totals: Totals,
    deviance: float,
    pearson: float,
    edf: float = 0.0,
) -> tuple[float, float]:
    """The likeliest dispersion of an exponential family, and the log-likelihood there.

    That is the saturated model's less ``deviance / (2 * dispersion)``, and a mass at 0 adds nothing
    to the former. Only the ZMCSP, at power 1, needs all rows.

    Where coefficients with ``edf`` degrees of freedom are integrated out, the marginal likelihood
    is maximised. It has the further term ``edf * ln(dispersion) / 2``.
    """
    if not pearson > 0:
        return 0.0, np.nan
    power, exact = rows.scalars["power"], Observation()
    scalars, fixed = {"dispersion": Scalar(0, log=True)}, {"power": power}
    parametrization = Parametrization(family.link, 1, scalars=scalars, fixed=fixed)
    blocks, half = rows.rows, 0.0
    if power != 1:
        blocks, half = regrouped(blocks.map(_saturated, power)).map(_one_weight), deviance / 2
    loss = LikelihoodLoss(parametrization, family, exact)
    # Only the rows with a claim keep the dispersion from infinity, so no more can be spent.
    half_edf = min(edf, totals.n_rows - totals.n_zeros * (power > 0)) / 2

    def function(blocks: Rows, theta: Array, curvature: str | None) -> Point:
        point, misfit = Objective(blocks, loss)(theta, "observed"), half * np.exp(-theta[0])
        assert point.hessian is not None
        point.hessian.add(np.array([0]), np.array([0]), np.array([[misfit]]), mirror=False)
        return replace(
            point,
            value=point.value + misfit - half_edf * theta[0],
            size=point.size + misfit + abs(half_edf * theta[0]),
            gradient=point.gradient - misfit - half_edf,
        )

    space, control = replace(Space.open(1), max_step=np.array([2.0])), Control(tol=1e-4)
    start = np.log([_first_guess(totals, power, deviance, pearson)])
    if 1 < power < 2 and totals.n_rows - totals.n_zeros > _MANY_CLAIMS:
        start = minimize(
            partial(function, blocks.map(_condensed, power)), start, space, control
        ).theta
    solution = minimize(partial(function, blocks), start, space, control)
    if solution.failure:
        warn(
            "The dispersion has no maximum likelihood estimate here (as with a negative y at power "
            "1, or an exact fit), so that is NaN. Use dispersion='pearson' or a number."
        )
        return np.nan, np.nan
    (scaling,) = rows.sum(partial(exact.log_scale, family))
    log_dispersion = solution.theta[0]
    log_likelihood = -solution.value - half_edf * log_dispersion - scaling
    return float(np.exp(log_dispersion)), log_likelihood


def _claims(block: Block) -> tuple[Array, ...]:
    mass, squares = block.mass, block.counted(block.extras["sum_squares"])
    return block.extras["cell"], mass, mass * block.y, squares


def _fitted_variance(block: Block, at: Parameters) -> Array:
    return at.weight * np.abs(at.mean) ** at.power


def _squares(block: Block, at: Parameters) -> Array:
    return block.extras["sum_squares"]


def by_single_claims(rows: FittedRows, name: str) -> float:
    """Rosenlund's eq. 8 or, with fitted means in its denominator, ``rosenlund_fitted``."""
    squares, expected = rows.sum(_squares, _fitted_variance)
    if name == "rosenlund_fitted":
        return squares / expected
    power = rows.scalars["power"]
    cell, *columns = map(np.concatenate, zip(*rows.rows.gather(_claims), strict=True))
    exposure, total, square = (np.bincount(cell, column) for column in columns)
    observed = exposure * (total / exposure) ** power
    # A cell's total has a squared coefficient of variation of about square / total**2.
    filled = total > 0
    noise = np.average(square[filled] / total[filled] ** 2, weights=np.abs(observed[filled]))
    bias = max(power * (power - 1) / 2 * noise, (1 - expected / observed.sum()) * (noise > 0.2))
    if power > 1 and bias > 0.05:
        warn(
            f"The {len(total):,} tariff cells are too thin, with too few claims each, for "
            f"Rosenlund's eq. 8: at power {power:.4g} it is biased low by {bias:.0%} or more. Use "
            "dispersion='rosenlund_fitted', or fewer and coarser rating factors."
        )
    return float(squares / observed.sum())
