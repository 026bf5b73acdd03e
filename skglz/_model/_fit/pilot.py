"""The pilot: a summary of a first, rough fit of the mean.

From it a distribution derives the starting values and ranges of its dispersion, power and shapes.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

import numpy as np

from skglz._design._algebra.block import Block
from skglz._model._fit.dispersion import by_likelihood
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._setup.problem import Problem
from skglz._typing import Array
from skglz.distributions import Parameters, Pilot

#: The means fit exactly if the squared errors are no more than this share of the squares of y.
#: There is then no pilot, unless the dispersion is given.
_EXACT_FIT_SHARE = 1e-13


def _weighted_squared_y(block: Block, at: Parameters) -> Array:
    return at.weight * np.square(block.y)


def _weighted_absolute_mean(block: Block, at: Parameters) -> Array:
    """Give each row's part of ``Pilot.mean``, a typical size of the means, never negative."""
    return at.weight * np.abs(at.mean)


def _least_mean(block: Block) -> float:
    return block.fitted["mean"].min()


def pilot_of(problem: Problem, theta: Array, edf: float) -> Pilot | None:
    """Summarise the fit with the coefficients theta; None if it is exact, and so has no dispersion.

    ``edf`` are the effective degrees of freedom of a fit with shrunk terms, and 0 for any other.
    """
    totals = problem.totals
    n_rows = totals.n_rows
    observation = problem.spec.observation
    power = problem.family.start_power
    family = problem.family.at_power(power)
    rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=power)
    pearson, squared_errors, squared_y, absolute_means = rows.sum(
        observation.rough_dispersions,
        observation.squared_errors,
        _weighted_squared_y,
        _weighted_absolute_mean,
    )
    if squared_errors <= _EXACT_FIT_SHARE * squared_y and not family.dispersion_is_given:
        return None

    dispersion = pearson / max(n_rows - edf, 1.0)
    if family.is_exponential and family.distribution.has_dispersion and totals.n_zeros:
        # Where y has zeros, Pearson's estimate is a poor start for the likelihood.
        (deviance,) = rows.sum(Discrepancy.quasi(family).deviance)
        likeliest, _ = by_likelihood(family, rows, totals, deviance, pearson, edf)
        if likeliest > 0:
            dispersion = likeliest
    return Pilot(
        power,
        dispersion,
        mean=absolute_means / totals.weight,
        weight=totals.weight / n_rows,
        smallest=totals.smallest,
        largest=totals.largest,
        smallest_mean=min(rows.rows.gather(_least_mean)),
        zeros=totals.n_zeros / n_rows,
        rows=n_rows,
    )
