"""Each level's experience in a random effect: its actual and expected totals, and credibility.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors. A row's
``mass`` is its weight, exposure included, times the number of times that it is repeated.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

import numpy as np

from skglz._design._algebra.block import Block
from skglz._model._likelihood.objective import Loss
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Optimum, Problem
from skglz._typing import Array


def _sum_by_level(
    block: Block, spec: ModelSpec, loss: Loss, theta: Array, indices_by_term: list[Array]
) -> Array:
    """Compute three rows of sums, with a column for each parameter.

    For a level of the given terms they are its actual total, the total that the model expects
    without that term, and its Fisher information. Both totals weight the rows by their mass.
    """
    design = block.designs["mean"]
    parametrization = loss.parametrization
    size = parametrization.size
    jet, _ = loss.rowwise(block, theta, "expected")
    row_information = jet.second[0, 0] + np.zeros(len(block))

    expected = np.zeros(size)
    for indices in indices_by_term:
        without_term = theta.copy()
        without_term[indices] = 0
        at = parametrization.parameters(block, without_term)
        rates = spec.observation.expected(spec.family, block, at)
        expected[indices] = design.rmatvec(block.mass * rates, size)[indices]
    actual = design.rmatvec(block.mass * block.y, size)
    return np.array([actual, expected, design.rmatvec(row_information, size)])


def level_experience(problem: Problem, optimum: Optimum) -> dict[str, Array]:
    """For each random effect of the mean, tabulate its levels' experience in three rows.

    The rows are the actual totals, the totals expected without the term, and the credibility

        z = information / (information + prior precision).

    That is 1 less the ratio of a level's posterior variance, with all other effects held, to its
    prior variance.
    """
    if problem.predictors.is_product:
        return {}
    random_effects = {
        term.label: indices
        for term, indices in problem.predictors.mean
        if term.is_indicator and term.penalties()
    }
    if not random_effects:
        return {}
    loss = optimum.objective.loss
    actual, expected, information = problem.rows.sum(
        _sum_by_level, problem.spec, loss, optimum.theta, list(random_effects.values())
    )
    information = information.clip(0)
    precision = optimum.space.ridge
    credibility = np.divide(
        information, information + precision, out=np.zeros(len(precision)), where=precision > 0
    )
    experience = np.array([actual, expected, credibility])
    return {label: experience[:, indices] for label, indices in random_effects.items()}
