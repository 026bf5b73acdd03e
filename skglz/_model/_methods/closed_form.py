"""ter Berg's closed-form estimators: least squares on logarithms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import threads
from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._messages import warn
from skglz._model._fit.assemble import build_fitted_model
from skglz._model._fit.covariance import invert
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
    """Eq. 2.10 for a Poisson, 3.10 and 3.11 for a gamma, or 7.2 and 7.3 for a log-scale normal."""
    with threads():
        return _least_squares(with_imposed_as_offset(encode(spec, data)))


def _residual_sums(block: Block, own: Parametrization, theta: Array) -> tuple[Array, ArrowMatrix]:
    """e'e and 1'N⁻¹1 for the residuals e of eq. 7.6, and the sandwich's filling X'N diag(e²) X."""
    squares = block.weight * np.square(np.log(block.y) - own.predictors(block, theta)["mean"])
    filling = own.hessian(block, {(0, 0): block.mass * squares})
    return np.array([block.total(squares), block.total(1 / block.weight)]), filling


def _column_sums(block: Block, own: Parametrization) -> Array:
    return own.gradient(block, {0: block.counted(np.ones(len(block)))})


def _n_empty(block: Block) -> float:
    return block.total(log_counts(block)[1] == 0)


def _check_filled(problem: Problem) -> None:
    n_empty, n = problem.rows.sum(_n_empty), problem.totals.n_rows
    if n_empty == n:
        raise ValueError("No row has a whole claim, and the closed form needs some. Check y.")
    if n_empty:
        warn(
            f"{n_empty:,.0f} of {n:,.0f} rows have no claim and are left out of the closed form, "
            "which biases it upwards. Pool the rows into well-filled cells, or use GLZRegressor."
        )


def _least_squares(problem: Problem) -> FittedModel:
    family, own, n = problem.family, problem.parametrization, problem.totals.n_rows
    counts = family.label == "poisson"
    if problem.predictors.penalties():
        raise ValueError("The closed forms have no penalty, so no splines. Use GLZRegressor.")
    if counts:
        _check_filled(problem)
    equations = normal_equations(problem, log_counts if counts else log_amounts)
    warn_of_aliases(problem.predictors.names, aliased := equations.aliased())
    problem = problem.with_free(~aliased)
    inverse = invert(equations.gram, problem.space, problem.start.theta)
    theta, dispersion = inverse.matrix @ equations.target, 1.0
    if not counts:
        (a, reciprocals), filling = problem.rows.sum(_residual_sums, own, theta)
        dispersion = float(a / n)
    if family.label == "gamma":
        sums = problem.rows.sum(_column_sums, own)
        c = max(reciprocals - sums @ (inverse.matrix @ sums), 0)
        dispersion = float(2 * a / (n + np.sqrt(n**2 + a * c)))
        theta = theta + dispersion / 2 * (inverse.matrix @ sums)
    if not counts and n <= problem.space.free.sum():
        warn("The model has as many coefficients as rows: no degrees of freedom for a dispersion.")
        dispersion = np.nan

    misfit = Discrepancy(family.distribution, family.variance if family.is_exponential else None)
    rows = FittedRows.of(problem.rows, own, theta, power=family.start_power, dispersion=dispersion)
    model = build_fitted_model(
        problem,
        Optimum(problem.quasi, Solution.exact(theta, n_iter=0), problem.space),
        inverse,
        Scalars(family.start_power, dispersion, dispersion),
        tuple(
            rows.sum(problem.spec.log_likelihood, misfit.deviance, null_deviance(problem, misfit))
        ),
        scale=dispersion,
        n_scalars=int(not counts),
        student=False,
    )
    if family.is_exponential or np.isnan(dispersion):
        return model
    plain, sandwich = model.uncertainty, filling.between(inverse.matrix)
    robust = replace(plain, kind="hc0", covariance=sandwich, model_based=plain.covariance)
    return replace(model, uncertainty=robust)
