"""What a first, rough fit of the mean tells a distribution about where to start."""

from __future__ import annotations

import numpy as np

from skglz._estimators._problem import Problem
from skglz._inference._dispersion import by_likelihood
from skglz._inference._statistics import Fitted, Law
from skglz._solver._rows import Block
from skglz._typing import Array
from skglz.distributions import (
    Parameters,
    Pilot,
)


def _scaled_square(block: Block, at: Parameters) -> Array:
    if "reciprocal" in block.extras:  # the average of (x - mean)**2 / x over the single claims
        return (block.extras["reciprocal"] * at.mean**2 - 2 * at.mean + block.y) * at.mean ** (
            1 - at.power
        )
    return np.nan_to_num(np.square(block.y - at.mean) / at.variance, posinf=0)


def _square(block: Block, at: Parameters) -> Array:
    within = block.extras["reciprocal"] * block.y - 1 if "reciprocal" in block.extras else 0
    return at.weight * (np.square(block.y - at.mean) + within * np.square(block.y))


def _square_size(block: Block, at: Parameters) -> Array:
    return at.weight * np.square(block.y)


def _size(block: Block, at: Parameters) -> Array:
    return at.weight * np.abs(at.mean)


def _least_mean(block: Block) -> float:
    return np.min(np.asarray(block.offsets[0]))


def survey(problem: Problem, theta: Array) -> Pilot | None:
    """What the distribution needs for its starting values; None if the means are exact."""
    family, totals = problem.family, problem.totals
    distribution, power, n = family.distribution, family.first_power, totals.n_rows
    law = Law(distribution, family.variance)
    fitted = Fitted.of(problem.rows, problem.model, theta, law, power=power)
    pearson, misfit, square, size = fitted.sum(_scaled_square, _square, _square_size, _size)
    if misfit <= 1e-13 * square and not isinstance(family.dispersion, float):
        return None
    dispersion = pearson / n
    if distribution._is_exponential(power) and distribution.has_dispersion and totals.n_zeros:
        (deviance,) = fitted.sum(law.deviance)  # beside zeros, Pearson's estimate is a poor start
        likeliest, _ = by_likelihood(fitted, totals, deviance, pearson)
        dispersion = likeliest if likeliest > 0 else dispersion
    least = min(fitted.rows.gather(_least_mean))
    spread = size / totals.weight, totals.weight / n, totals.smallest, totals.largest
    return Pilot(power, dispersion, *spread, least, totals.n_zeros / n, n)
