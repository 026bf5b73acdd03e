"""ter Berg's closed-form estimators: weighted least squares on logarithms.

With the claim counts n, N = diag(n), and v the logarithm of each row's average claim:

- Poisson (eq. 2.10 of his first paper): regress ln((n - ½) / exposure) with the weights n - ½, on
  the rows with a claim.
- Log-scale normal (eq. 7.2 and 7.3 of his second paper): the coefficients are (X'NX)⁻¹X'Nv, and
  their covariance is a sandwich.
- Gamma (eq. 3.10 and 3.11 of his first paper): the same regression, with a correction for the bias
  of the logarithm.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import threads
from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._messages import warn
from skglz._model._fit.assemble import build_fitted_model
from skglz._model._fit.covariance import invert_information
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._likelihood.parametrization import Parametrization
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.encode import encode
from skglz._model._setup.null import null_deviance
from skglz._model._setup.problem import Optimum, Problem
from skglz._model._setup.start import (
    log_amounts,
    log_counts,
    normal_equations,
    warn_of_aliases,
    with_imposed_as_offset,
)
from skglz._solver._newton import Solution
from skglz._typing import Array


def fit_closed_form(spec: ModelSpec, data: Data) -> FittedModel:
    """Fit a Poisson, a gamma or a log-scale normal model by its closed form."""
    with threads():
        return _fit_least_squares(with_imposed_as_offset(encode(spec, data)))


def _residual_sums(
    block: Block, parametrization: Parametrization, theta: Array
) -> tuple[Array, ArrowMatrix]:
    """A block's share of the pair (e'e, 1'N⁻¹1), and of the sandwich's meat X'N diag(e²) X.

    The residuals are e = √n (v - X theta), as in eq. 7.6.
    """
    predictor = parametrization.predictors(block, theta)["mean"]
    squares = block.weight * np.square(np.log(block.y) - predictor)
    meat = parametrization.hessian(block, {(0, 0): block.mass * squares})
    return np.array([block.total(squares), block.total(1 / block.weight)]), meat


def _column_sums(block: Block, parametrization: Parametrization) -> Array:
    """A block's share of X'1."""
    return parametrization.gradient(block, {0: block.counted(np.ones(len(block)))})


def _n_rows_without_claim(block: Block) -> float:
    """Count the rows with less than one whole claim, which the Poisson's formula leaves out."""
    _, weight = log_counts(block)
    return block.total(weight == 0)


def _check_rows_have_claims(problem: Problem) -> None:
    """Warn of rows without a whole claim, and refuse data that have no other rows."""
    n_empty = problem.rows.sum(_n_rows_without_claim)
    n_rows = problem.totals.n_rows
    if n_empty == n_rows:
        raise ValueError("No row has a whole claim, and the closed form needs some. Check y.")
    if n_empty:
        warn(
            f"{n_empty:,.0f} of {n_rows:,.0f} rows have no claim and are left out of the closed "
            "form, which biases it upwards. Pool the rows into well-filled cells, or use "
            "GLZRegressor."
        )


def _gamma_estimates(
    problem: Problem, theta: Array, inverse: Covariance, a: float, sum_of_reciprocals: float
) -> tuple[Array, float]:
    """A gamma's coefficients and dispersion φ, from the least squares estimate theta.

    With R rows, the residual sum of squares a, and c = 1'N⁻¹1 - 1'X (X'NX)⁻¹ X'1, they are

        φ = 2a / (R + √(R² + a c))    and    theta + φ (X'NX)⁻¹ X'1 / 2.

    ``inverse`` is (X'NX)⁻¹, and ``sum_of_reciprocals`` is 1'N⁻¹1.
    """
    n_rows = problem.totals.n_rows
    column_sums = problem.rows.sum(_column_sums, problem.parametrization)
    correction = inverse @ column_sums
    c = max(sum_of_reciprocals - column_sums @ correction, 0)
    dispersion = float(2 * a / (n_rows + np.sqrt(n_rows**2 + a * c)))
    return theta + dispersion / 2 * correction, dispersion


def _estimates_for_amounts(
    problem: Problem, theta: Array, inverse: Covariance
) -> tuple[Array, float, ArrowMatrix]:
    """The coefficients, the dispersion and the sandwich's meat of a model of claim amounts.

    ``theta`` is the least squares estimate, and ``inverse`` is (X'NX)⁻¹.
    """
    n_rows = problem.totals.n_rows
    sums, meat = problem.rows.sum(_residual_sums, problem.parametrization, theta)
    sum_of_squares, sum_of_reciprocals = sums
    dispersion = float(sum_of_squares / n_rows)
    if problem.family.label == "gamma":
        theta, dispersion = _gamma_estimates(
            problem, theta, inverse, sum_of_squares, sum_of_reciprocals
        )
    if n_rows <= problem.space.free.sum():
        warn("The model has as many coefficients as rows: no degrees of freedom for a dispersion.")
        dispersion = np.nan
    return theta, dispersion, meat


def _fit_least_squares(problem: Problem) -> FittedModel:
    """Solve the family's regression from the top of this file, and build the fitted model."""
    family = problem.family
    is_poisson = family.label == "poisson"
    if problem.predictors.penalties():
        raise ValueError("The closed forms have no penalty, so no splines. Use GLZRegressor.")
    if is_poisson:
        _check_rows_have_claims(problem)

    equations = normal_equations(problem, log_counts if is_poisson else log_amounts)
    aliased = equations.aliased()
    warn_of_aliases(problem.predictors.names, aliased)
    problem = problem.with_free(~aliased)
    inverse = invert_information(equations.gram, problem.space, problem.start.theta)
    theta = inverse.matrix @ equations.target
    dispersion = 1.0
    if not is_poisson:
        theta, dispersion, meat = _estimates_for_amounts(problem, theta, inverse.matrix)

    power = family.start_power
    variance = family.variance if family.is_exponential else None
    discrepancy = Discrepancy(family.distribution, variance)
    rows = FittedRows.of(
        problem.rows, problem.parametrization, theta, power=power, dispersion=dispersion
    )
    totals = rows.sum(
        problem.spec.log_likelihood, discrepancy.deviance, null_deviance(problem, discrepancy)
    )
    model = build_fitted_model(
        problem,
        Optimum(problem.quasi, Solution.exact(theta, n_iter=0), problem.space),
        inverse,
        Scalars(power, dispersion, dispersion),
        tuple(totals),
        scale=dispersion,
        n_scalars=0 if is_poisson else 1,
        student=False,
    )
    if family.is_exponential or np.isnan(dispersion):
        return model
    # The log-scale normal has the sandwich covariance of eq. 7.3.
    uncertainty = replace(
        model.uncertainty,
        kind="hc0",
        covariance=meat.between(inverse.matrix),
        model_based=model.uncertainty.covariance,
    )
    return replace(model, uncertainty=uncertainty)
