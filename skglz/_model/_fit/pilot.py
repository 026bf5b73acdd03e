"""What a first, rough fit of the mean tells a distribution about where to start."""

from __future__ import annotations

import numpy as np

from skglz._design._algebra.block import Block
from skglz._model._fit.dispersion import by_likelihood
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._setup.problem import Problem
from skglz._typing import Array
from skglz.distributions import Parameters, Pilot


def _square(block: Block, at: Parameters) -> Array:
    return at.weight * np.square(block.y)


def _size(block: Block, at: Parameters) -> Array:
    return at.weight * np.abs(at.mean)


def _least_mean(block: Block) -> float:
    return block.fitted["mean"].min()


def pilot_of(problem: Problem, theta: Array, edf: float) -> Pilot | None:
    """What the distribution needs for its starting values; None if the means are exact.

    ``edf`` are the degrees of freedom of a fit with shrunk terms, and 0 for any other.
    """
    totals, seen = problem.totals, problem.spec.observation
    power, n = problem.family.start_power, totals.n_rows
    family = problem.family.at_power(power)
    rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=power)
    pearson, misfit, square, size = rows.sum(
        seen.rough_dispersions, seen.squared_errors, _square, _size
    )
    if misfit <= 1e-13 * square and not isinstance(family.dispersion, float):
        return None
    dispersion = pearson / max(n - edf, 1.0)
    if family.is_exponential and family.distribution.has_dispersion and totals.n_zeros:
        # Beside zeros, Pearson's estimate is a poor start.
        (deviance,) = rows.sum(Discrepancy.quasi(family).deviance)
        likeliest, _ = by_likelihood(family, rows, totals, deviance, pearson, edf)
        dispersion = likeliest if likeliest > 0 else dispersion
    return Pilot(
        power,
        dispersion,
        mean=size / totals.weight,
        weight=totals.weight / n,
        smallest=totals.smallest,
        largest=totals.largest,
        smallest_mean=min(rows.rows.gather(_least_mean)),
        zeros=totals.n_zeros / n,
        rows=n,
    )
