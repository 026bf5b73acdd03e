"""The null model: an intercept and the offset, and nothing else.

It gives a fit its starting values, and the null deviance against which the fit is measured. A
*block* is a batch of rows, and its ``mass`` is each row's weight times its frequency weight.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Dense
from skglz._model._likelihood.deviance import Discrepancy, Statistic
from skglz._model._likelihood.objective import Objective, QuasiLoss
from skglz._model._likelihood.parametrization import Parametrization
from skglz._model._setup.problem import Problem
from skglz._solver._newton import Control, minimize
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import Parameters
from skglz.distributions._family import Family
from skglz.distributions._links import Link
from skglz.distributions._variance import VarianceFunction


def _summarise_offsets(block: Block) -> Array:
    """Compute Σ w o, the least o, and ln Σ w exp(o), for the offsets o and the weights w."""
    offset = block.offset
    weight = block.mass
    if offset is None:
        return np.array([0.0, 0.0, np.log(weight.sum())])
    largest = offset.max()  # It is taken out of the exponentials, so that they cannot overflow.
    log_sum_exp = largest + np.log(weight @ np.exp(offset - largest))
    return np.array([weight @ offset, offset.min(), log_sum_exp])


def guess_intercepts(rows: Rows, totals: Totals, link: Link) -> list[float]:
    """List intercepts to start from. The last is the likeliest to give every row a valid mean.

    Under the log link there is one, at which the fitted total is that of y. Under other links, the
    first gives the mean of y to a row with the average offset, and the second gives it to the row
    with the least offset.
    """
    weighted_sums, minima, log_sum_exps = np.array(rows.gather(_summarise_offsets)).T
    with np.errstate(all="ignore"):
        link_of_mean = link.predictor(np.float64(totals.mean))
        if not np.isfinite(link_of_mean):
            link_of_mean = link.predictor(np.float64(totals.mean_size))  # the mean of abs(y)
    if link.name == "log":
        return [link_of_mean + np.log(totals.weight) - np.logaddexp.reduce(log_sum_exps)]
    at_average_offset = link_of_mean - weighted_sums.sum() / totals.weight
    at_least_offset = link_of_mean - minima.min()
    if at_average_offset == at_least_offset:
        return [at_average_offset]
    return [at_average_offset, at_least_offset]


def _has_offset(block: Block) -> bool:
    return block.offset is not None


def _null_loss(block: Block, family: Family, intercept: float) -> float:
    """Sum the rows' quasi-likelihood losses at intercept + offset, weighted by their mass."""
    assert block.offset is not None
    predictor = intercept + block.offset
    loss, _, _ = family.variance.derivatives(block.y, predictor, family.link, curvature=None)
    return float(block.mass @ loss)


def null_value(problem: Problem, intercept: float) -> float:
    """Compute the problem's quasi-likelihood loss at an intercept alone, without any design."""
    rows = problem.rows
    if not any(rows.gather(_has_offset)):
        # All rows then have one mean, and the loss is linear in y, so one pooled row will do.
        totals = problem.totals
        pooled = Block(np.array([totals.mean]), np.array([totals.weight]), offset=np.zeros(1))
        rows = Rows([pooled])
    return rows.sum(_null_loss, problem.family, intercept)


def _with_intercept_only(block: Block) -> list[Block]:
    """Replace the block's designs by a single column of ones."""
    ones = Dense(np.ones((len(block), 1)))
    design = Design(((ones, np.array([0])),), len(block))
    return [Block.of(block, {"mean": design})]


def null_intercept(rows: Rows, totals: Totals, link: Link, variance: VarianceFunction) -> float:
    """Fit the null model's intercept by this quasi-likelihood; NaN if the fit fails."""
    if not any(rows.gather(_has_offset)):
        with np.errstate(all="ignore"):
            return link.predictor(np.float64(totals.mean))
    loss = QuasiLoss(Parametrization(link, size=1), variance)
    objective = Objective(rows.map(_with_intercept_only), loss)
    safest_guess = guess_intercepts(rows, totals, link)[-1]
    solution = minimize(objective, np.array([safest_guess]), Space.open(size=1), Control())
    return np.nan if solution.failure else solution.theta[0]


def _null_deviances(
    discrepancy: Discrepancy, family: Family, intercept: float, block: Block, at: Parameters
) -> Array:
    """Compute each row's weighted deviance in the null model.

    The weights and all parameters but the mean come from ``at``. Frequency weights are left to the
    caller's sum. The inverse link gives the predicted rate. With excess zeros, `Family.predicting`
    divides that by the probability of not being one, to get the distribution's mean parameter.
    """
    offset = np.float64(0) if block.offset is None else block.offset
    mean = family.link.inverse(intercept + offset)
    if discrepancy.distribution.support != "real" and at.power != 0:
        # A negative mean is invalid, but some deviances would give a number all the same.
        mean = np.where(mean < 0, np.nan, mean)
    return discrepancy.deviance(block, family.predicting(at, mean))


def null_deviance(problem: Problem, discrepancy: Discrepancy) -> Statistic:
    """Fit the null model, and return the function that gives each row's weighted deviance in it.

    The null model of a regression without an intercept is the offset alone.
    """
    family = problem.family
    intercept = 0.0
    if problem.predictors.has_intercept or problem.predictors.is_product:
        intercept = null_intercept(problem.rows, problem.totals, family.link, family.variance)
    return partial(_null_deviances, discrepancy, family, intercept)
