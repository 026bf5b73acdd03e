"""The null model: an intercept and the offset, and nothing else."""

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


def _offsets(block: Block) -> Array:
    """The weighted sum of the offsets, the least, and the log of their weighted exponentials."""
    offset, mass = block.offset, block.mass
    if offset is None:
        return np.array([0.0, 0.0, np.log(mass.sum())])
    top = offset.max()
    return np.array([mass @ offset, offset.min(), top + np.log(mass @ np.exp(offset - top))])


def guess_intercepts(rows: Rows, totals: Totals, link: Link) -> list[float]:
    """Intercepts that put the average row at the average y, the likeliest to be valid last."""
    each = np.array(rows.gather(_offsets))
    with np.errstate(all="ignore"):
        centre = link.predictor(np.float64(totals.mean))
        centre = centre if np.isfinite(centre) else link.predictor(np.float64(totals.mean_size))
    if link.name == "log":
        return [centre + np.log(totals.weight) - np.logaddexp.reduce(each[:, 2])]
    shifts = each[:, 0].sum() / totals.weight, each[:, 1].min()
    return list(dict.fromkeys(centre - shift for shift in shifts))


def _null_loss(block: Block, family: Family, intercept: float) -> float:
    assert block.offset is not None
    predictor = intercept + block.offset
    return float(block.mass @ family.variance.derivatives(block.y, predictor, family.link, None)[0])


def null_value(problem: Problem, intercept: float) -> float:
    """The problem's quasi-likelihood loss at an intercept alone, which needs no design."""
    rows, totals = problem.rows, problem.totals
    if not any(rows.gather(_has_offset)):  # they have one mean, so they are one cell
        rows = Rows([Block(np.array([totals.mean]), np.array([totals.weight]), offset=np.zeros(1))])
    return rows.sum(_null_loss, problem.family, intercept)


def _has_offset(block: Block) -> bool:
    return block.offset is not None


def _intercept_only(block: Block) -> list[Block]:
    ones = Dense(np.ones((len(block), 1))), np.array([0])
    return [Block.of(block, {"mean": Design((ones,), len(block))})]


def null_intercept(rows: Rows, totals: Totals, link: Link, variance: VarianceFunction) -> float:
    """The intercept that suits the rows best by this quasi-likelihood; NaN if none is found."""
    if not any(rows.gather(_has_offset)):
        with np.errstate(all="ignore"):
            return link.predictor(np.float64(totals.mean))
    objective = Objective(rows.map(_intercept_only), QuasiLoss(Parametrization(link, 1), variance))
    start = np.array(guess_intercepts(rows, totals, link)[-1:])
    solution = minimize(objective, start, Space.open(1), Control())
    return np.nan if solution.failure else solution.theta[0]


def _deviance(
    discrepancy: Discrepancy, family: Family, intercept: float, block: Block, at: Parameters
) -> Array:
    offset = np.float64(0) if block.offset is None else block.offset
    mean = family.link.inverse(intercept + offset)
    if discrepancy.distribution.support != "real" and at.power != 0:
        mean = np.where(mean < 0, np.nan, mean)  # some deviances would give a number all the same
    return discrepancy.deviance(block, family.predicting(at, mean))


def null_deviance(problem: Problem, discrepancy: Discrepancy) -> Statistic:
    """Each row's deviance in the problem's null model, which has an intercept if that has."""
    family, own, intercept = problem.family, problem.predictors, 0.0
    if own.has_intercept or own.is_product:
        intercept = null_intercept(problem.rows, problem.totals, family.link, family.variance)
    return partial(_deviance, discrepancy, family, intercept)
