"""ter Berg's closed-form estimators: least squares on logarithms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skglz._design._arrow import ArrowMatrix
from skglz._estimators._estimate import Optimum, conclude, null_deviance
from skglz._estimators._family import Family
from skglz._estimators._linear import LinearRegressor
from skglz._estimators._problem import Estimate, Problem
from skglz._estimators._report import summarise
from skglz._estimators._start import log_amounts, log_counts, normal_equations, warn_of_aliases
from skglz._estimators._summary import Summary
from skglz._estimators._training import Training, read_settings
from skglz._inference._covariance import invert
from skglz._inference._statistics import Fitted, Law
from skglz._messages import check_choice, warn
from skglz._solver._model import Model
from skglz._solver._newton import Solution
from skglz._solver._rows import Block, threads
from skglz._typing import Array, Table, Vector
from skglz.distributions import LogScaleNormal


def _residual_sums(block: Block, model: Model, theta: Array) -> tuple[Array, ArrowMatrix]:
    """e'e and 1'N⁻¹1 for the residuals e of eq. 7.6, and the sandwich's filling X'N diag(e²) X."""
    squares = block.weight * np.square(np.log(block.y) - model.predictors(block, theta)[0])
    filling = model.hessian(block, {(0, 0): block.mass * squares})
    return np.array([block.total(squares), block.total(1 / block.weight)]), filling


def _column_sums(block: Block, model: Model) -> Array:
    return model.gradient(block, {0: block.counted(np.ones(len(block.y)))})


def _n_empty(block: Block) -> float:
    return block.total(log_counts(block)[1] == 0)


def least_squares(problem: Problem, kind: str) -> Estimate:
    """Eq. 2.10 for "poisson", 3.10 and 3.11 for "gamma", or 7.2 and 7.3 for "lognormal"."""
    rows, model, n = problem.rows, problem.model, problem.totals.n_rows
    if problem.roughness:
        raise ValueError("The closed forms have no penalty, so no splines. Use GLZRegressor.")
    if kind == "poisson" and (n_empty := rows.sum(_n_empty)):
        if n_empty == n:
            raise ValueError("No row has a whole claim, and the closed form needs some. Check y.")
        warn(
            f"{n_empty:,.0f} of {n:,.0f} rows have no claim and are left out of the closed form, "
            "which biases it upwards. Pool the rows into well-filled cells, or use GLZRegressor."
        )
    gram, target = normal_equations(rows, model, log_counts if kind == "poisson" else log_amounts)
    aliased = gram.aliased(problem.space.free)
    warn_of_aliases(problem.names, aliased)
    space = replace(problem.space, free=~aliased)
    bread = invert(gram, space, problem.start)
    theta, dispersion = bread.inverse @ target, 1.0
    if kind != "poisson":
        (a, reciprocals), filling = rows.sum(_residual_sums, model, theta)
        dispersion = a / n
    if kind == "gamma":
        sums = rows.sum(_column_sums, model)
        c = max(reciprocals - sums @ (bread.inverse @ sums), 0)
        dispersion = 2 * a / (n + np.sqrt(n**2 + a * c))
        theta = theta + dispersion / 2 * (bread.inverse @ sums)
    if kind != "poisson" and n <= space.free.sum():
        warn("The model has as many coefficients as rows: no degrees of freedom for a dispersion.")
        dispersion = np.nan

    family = problem.family
    law = Law(family.distribution, None if kind == "lognormal" else family.variance)
    fitted = Fitted.of(rows, model, theta, law, power=family.first_power, dispersion=dispersion)
    sums = fitted.sum(law.log_likelihood, law.deviance, null_deviance(problem, fitted))
    result = conclude(
        replace(problem, space=space),
        Optimum(problem.quasi, Solution(theta, np.nan, 0, None, 0 * theta, 0.0), space, {}),
        bread,
        scale=dispersion,
        n_scalars=int(kind != "poisson"),
        student=False,
        power_=family.first_power,
        dispersion_=float(dispersion),
        predictive_dispersion_=float(dispersion),
        shape_params_={},
        **dict(zip(("log_likelihood_", "deviance_", "null_deviance_"), sums, strict=True)),
    )
    if kind != "lognormal" or np.isnan(dispersion):
        return result
    plain = result.uncertainty
    sandwich = bread.inverse.sandwich(filling)
    robust = replace(plain, kind="hc0", covariance=sandwich, model_based=plain.covariance)
    return replace(result, uncertainty=robust)


class LogLeastSquaresRegressor(LinearRegressor):
    """ter Berg's loglinear estimators that need no iteration, for well-filled tariff cells.

    Parameters
    ----------
    distribution : {"poisson", "gamma", "lognormal"}, default="poisson"
        "poisson" regresses ``ln((n - 1/2) / exposure)`` with weights ``n - 1/2`` on the cells with
        claims; on sparse cells that is biased upwards. For "gamma" and "lognormal" y is the total
        of ``exposure`` claims, and the log of their average is regressed with their number as
        weight. "gamma" corrects for the bias of the logarithm. "lognormal" does not, so it predicts
        a median, and its covariance is a sandwich that allows any dispersion in each cell.
    terms, exposure_column, offset_column, fit_intercept, weight_type, handle_unknown
        As for `GLZRegressor`, without splines.

    The attributes are those of `GLZRegressor`.

    Examples
    --------
    >>> from skglz import LogLeastSquaresRegressor
    >>> model = LogLeastSquaresRegressor().fit([[0], [1]], [10, 40], exposure=[100, 200])
    >>> model.predict_rate([[0], [1]]).round(4)
    array([0.095 , 0.1975])
    """

    def __init__(
        self,
        distribution: str = "poisson",
        *,
        terms: list[Any] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        weight_type: str = "prior",
        handle_unknown: str = "error",
    ) -> None:
        self.distribution = distribution
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown

    def _resolve_family(self) -> Family:
        check_choice("distribution", self.distribution, ("poisson", "gamma", "lognormal"))
        median = self.distribution == "lognormal"
        return Family.resolve(
            LogScaleNormal(bias_correction=False) if median else self.distribution
        )

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> Self:
        """Compute the closed form. The arguments are those of `GLZRegressor.fit`."""
        family, settings = self._resolve_family(), read_settings(self)
        with threads():
            training = Training.prepare(
                self, family, settings, X, y, sample_weight, exposure, offset
            )
            result = least_squares(training.unstarted(), self.distribution)
        return self._adopt(training.state(result))

    def summary(self) -> Summary:
        """The model, its fit and its coefficients: text in a terminal, HTML in a notebook."""
        dispersion = None if self.distribution == "poisson" else self.dispersion_
        return summarise(self, self.coef_table(), Iterations=None, Dispersion=dispersion)
