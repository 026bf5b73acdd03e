"""The dispersion against which an exponential family's penalties are weighed.

In a normal model, the marginal likelihood is highest where the squared Pearson residuals r² add up
to the dispersion times Σ(1 - h), with h the rows' leverages. A quasi-likelihood has that equation
too, but claims have heavier tails than the normal, so each row enters it with a weight a:

    dispersion = Σ a r² / Σ a (1 - h).

The weight is the reciprocal of the variance of r². A row with a tiny exposure then counts as little
as it sways the fit, however large its residual is after a claim. Where the criterion has the
observed information, each 1 - h is multiplied by the row's observed over its expected information.

The *criterion* is the restricted likelihood by which REML chooses the penalties. The solver sees no
rows, so it asks one of the `Nuisance` classes of this file for the dispersion in each round.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._messages import holding_warnings
from skglz._model._fit.dispersion import by_single_claims
from skglz._model._fit.leverage import Leverages, n_mean_coefficients, reserved_df
from skglz._model._likelihood.deviance import FittedRows, row_scores
from skglz._model._setup.problem import Problem
from skglz._solver._nuisance import LEAST_DISPERSION, LaplacePosterior, Nuisance
from skglz._typing import Array
from skglz.distributions._family import Family
from skglz.distributions._variance import PowerVariance

#: No equation for the dispersion is left with fewer degrees of freedom than this.
_LEAST_DF = 0.1


def criterion_curvature(problem: Problem) -> str:
    """Choose the criterion's information: the observed, wherever that cannot be negative.

    Laplace's approximation asks for it. With Fisher's in its place, the variance of levels with two
    exponential claims comes out a quarter too large.
    """
    family = problem.family
    is_convex = family.link.name == "log" and 1 <= family.start_power <= 2
    is_regression = not problem.predictors.is_product
    has_power = isinstance(family.variance, PowerVariance)
    if is_convex and is_regression and has_power and problem.totals.smallest >= 0:
        return "observed"
    return "expected"


class _ResidualSums(NamedTuple):
    """Sums over the rows, with each row's weight a, information w, residual r and leverage h.

    The weight b is a times the row's observed over its expected information.
    """

    residuals: float  # of a r²
    weights: float  # of b
    squared_weights: float  # of a b
    information: float  # of w
    weighted_information: float  # of b w
    leverages: float  # of b h, if there was a covariance


def _residual_weights(block: Block, mean: Array, power: float, evenness: float) -> Array:
    """Compute the weights a: the reciprocals of the squared residuals' variances, up to a factor.

    With the power p and a row's precision t = weight * mean**(2 - p), that variance is 2 plus the
    excess kurtosis, p (2p - 1) dispersion / t. Its reciprocal is proportional to

        t / (1 + evenness * t),   with evenness = 2 / (p (2p - 1) dispersion).

    At an evenness of 0 the rows count by their precision, and as it grows they count alike.
    """
    precision = block.weight * np.abs(mean) ** (2 - power)
    return precision / (1 + evenness * precision)


def _sum_residuals(
    block: Block,
    family: Family,
    theta: Array,
    curvature: str,
    evenness: float,
    covariance: Covariance | None,
) -> Array:
    """Compute one block's `_ResidualSums`, as an array so that those of all blocks add up."""
    predictor = block.ready().designs["mean"].predictor(theta)
    if block.offset is not None:
        predictor = predictor + block.offset
    score, expected = row_scores(block, predictor, family)
    information = expected
    if curvature == "observed":
        # Under the log link the two differ by a multiple of the score.
        information = expected + (family.start_power - 1) * score
    per_information = np.divide(1.0, expected, out=np.zeros(len(block)), where=expected > 0)

    if evenness == np.inf:
        weight = np.ones(len(block))
    else:
        weight = _residual_weights(
            block, family.link.inverse(predictor), family.start_power, evenness
        )
    weight_per_information = block.counted(weight * per_information)
    observed_weight = weight_per_information * information
    leverages = 0.0
    if covariance is not None:
        leverage = information * block.designs["mean"].variances(covariance)
        # The covariance dates from before the last step, which may have raised the information.
        leverages = observed_weight @ np.minimum(leverage, 1.0)
    return np.array(
        _ResidualSums(
            residuals=weight_per_information @ np.square(score),
            weights=observed_weight.sum(),
            squared_weights=observed_weight @ weight,
            information=block.total(information),
            weighted_information=observed_weight @ information,
            leverages=leverages,
        )
    )


class ResidualDispersion(Nuisance):
    """Estimates the dispersion from the rows' residuals, each corrected for its own leverage."""

    is_estimated = True

    def __init__(self, problem: Problem, is_rough: bool) -> None:
        super().__init__(curvature=criterion_curvature(problem))
        self._problem = problem
        self._leverages = Leverages(problem, is_rough)
        self._reserved_df = reserved_df(problem)

    def _evenness(self, dispersion: float) -> float:
        """Choose the evenness for `_residual_weights`. Infinity stands for equal weights."""
        problem = self._problem
        power = problem.family.start_power
        kurtosis = power * (2 * power - 1)
        if kurtosis <= 0:
            return np.inf
        # With rows to spare, each should count by its information, as it does in the effects: that
        # holds even if the variance function is wrong. But where each cell has one row, that very
        # equation is the one for the cells' variance, and only evener weights tell the two apart.
        thinness = min(n_mean_coefficients(problem) / problem.totals.n_rows, 1.0)
        return 2 * thinness**2 / (kurtosis * dispersion)

    def _sums(
        self, theta: Array, dispersion: float, covariance: Covariance | None
    ) -> _ResidualSums:
        """Sum the rows, with the weights that an earlier estimate of the dispersion gives."""
        problem = self._problem
        evenness = self._evenness(dispersion)
        sums = problem.rows.sum(
            _sum_residuals, problem.family, theta, self.curvature, evenness, covariance
        )
        return _ResidualSums(*sums)

    def first_dispersion(self, theta: Array) -> float:
        """Estimate the dispersion that REML starts from, with every leverage taken as 0."""
        # An infinite dispersion gives the evenness 0, and no effects are allowed for yet.
        sums = self._sums(theta, dispersion=np.inf, covariance=None)
        return _usable_dispersion(sums.residuals / sums.weights)

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        """Solve the equation at the top of this file, with the ``previous`` result's weights."""
        n_rows = self._problem.totals.n_rows
        sums = None
        if not self._leverages.matter(posterior, n_rows):
            sums = self._sums(theta, previous, covariance=None)
            # A few rows may hold most of the weight, and then the effects can absorb them.
            # So the rows are counted again, as their effective number.
            n_rows = sums.weights**2 / sums.squared_weights
        covariance = None
        if self._leverages.matter(posterior, n_rows):
            covariance = self._leverages.covariance(posterior)
        if sums is None or covariance is not None:
            sums = self._sums(theta, previous, covariance)

        leverages = sums.leverages
        if covariance is None:
            # All predictors count as equally uncertain, so h is edf times a row's share of Σ w.
            leverages = posterior.edf * sums.weighted_information / sums.information
        rows_left = max(self._problem.totals.n_rows - posterior.edf, _LEAST_DF)
        weights_left = max(sums.weights - leverages, sums.weights * _LEAST_DF / n_rows)
        # The reserve is added to the residuals. Taken off the rows, it might leave none of them.
        reserve = previous * self._reserved_df / rows_left
        return _usable_dispersion(sums.residuals / weights_left + reserve)


class ClaimsDispersion(Nuisance):
    """Estimates Rosenlund's dispersion from single claims, which needs no degrees of freedom."""

    is_estimated = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(curvature=criterion_curvature(problem))
        self._problem = problem

    def first_dispersion(self, theta: Array) -> float:
        """Estimate the dispersion at theta's means, for the start of REML and for every round."""
        problem = self._problem
        power = problem.family.start_power
        rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=power)
        # The finished fit gives any warning of thin cells, once.
        dispersion, _ = holding_warnings(by_single_claims, problem.family, rows)
        return _usable_dispersion(dispersion)

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        return self.first_dispersion(theta)


def _usable_dispersion(dispersion: float) -> float:
    """Keep an estimate positive, and replace one that is not finite by 1, for REML to go on."""
    if not np.isfinite(dispersion):
        return 1.0
    return max(float(dispersion), LEAST_DISPERSION)
