"""What the training rows said about each level of a random effect."""

from __future__ import annotations

import numpy as np

from skglz._design._algebra.block import Block
from skglz._model._likelihood.objective import Loss
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Optimum, Problem
from skglz._typing import Array


def _sums(block: Block, spec: ModelSpec, loss: Loss, theta: Array, terms: list[Array]) -> Array:
    """By coefficient: the actual total, that expected without its term, and the information."""
    design, own = block.designs["mean"], loss.parametrization
    information = loss.rowwise(block, theta, "expected")[0].second[0, 0] + np.zeros(len(block))
    expected = np.zeros(own.size)
    for indices in terms:
        others = theta.copy()
        others[indices] = 0
        without = spec.observation.expected(spec.family, block, own.parameters(block, others))
        expected[indices] = design.rmatvec(block.mass * without, own.size)[indices]
    actual = design.rmatvec(block.mass * block.y, own.size)
    return np.array([actual, expected, design.rmatvec(information, own.size)])


def level_experience(problem: Problem, optimum: Optimum) -> dict[str, Array]:
    """For each random effect of the mean, rows of its levels' actual and expected totals and z.

    The credibility z is 1 less a level's posterior variance, with all other effects held, over its
    prior variance.
    """
    own = () if problem.predictors.is_product else problem.predictors.mean
    terms = {term.label: indices for term, indices in own if term.is_indicator and term.penalties()}
    if not terms:
        return {}
    loss = optimum.objective.loss
    sums = problem.rows.sum(_sums, problem.spec, loss, optimum.theta, list(terms.values()))
    information, ridge = sums[2].clip(0), optimum.space.ridge
    sums[2] = np.divide(information, information + ridge, out=0 * ridge, where=ridge > 0)
    return {label: sums[:, indices] for label, indices in terms.items()}
