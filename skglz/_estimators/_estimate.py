"""Estimation by quasi-likelihood, and the steps that every kind of fit ends with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skglz._design._matrix import Design
from skglz._design._parts import Dense
from skglz._estimators._problem import Estimate, Problem, Uncertainty
from skglz._estimators._start import null_intercepts
from skglz._inference._covariance import Bread, clustered, invert, sandwich
from skglz._inference._dispersion import by_likelihood, by_moments, by_single_claims
from skglz._inference._statistics import Fitted, Law
from skglz._messages import first_few, warn
from skglz._solver._model import Model
from skglz._solver._newton import Control, Solution, minimize
from skglz._solver._objectives import Objective, QuasiLoss
from skglz._solver._rows import Block
from skglz._solver._smoothing import minimize_smoothly
from skglz._solver._steps import Inequalities, Space
from skglz._solver._totals import Totals
from skglz._typing import Array
from skglz.distributions import Parameters


@dataclass(frozen=True)
class Optimum:
    """A minimum, with the space that holds its final penalties and their smoothing weights."""

    objective: Objective
    solution: Solution
    space: Space
    smoothing: dict[str, float]

    @property
    def theta(self) -> Array:
        return self.solution.theta


def _mean_space(problem: Problem) -> Space:
    """The space without the dispersion's coefficients and their constraints."""
    free, rules = problem.space.free.copy(), problem.space.inequalities
    free[problem.dispersion] = False
    if rules is not None and len(problem.dispersion):
        keep = np.flatnonzero(~rules.matrix[:, problem.dispersion].any(axis=1))
        names = [rules.names[i] for i in keep]
        rules = Inequalities(rules.matrix[keep], rules.bounds[keep], names) if names else None
    return replace(problem.space, free=free, inequalities=rules)


def _information(problem: Problem) -> str:
    """Which information an exponential family's covariance is made from, as in R."""
    return "observed" if problem.covariance == "observed" else "expected"


def minimize_deviance(problem: Problem, control: Control | None = None) -> Optimum:
    """Fit the mean by the family's variance function."""
    family, model, rows = problem.family, problem.model, problem.rows
    objective, space = problem.quasi, _mean_space(problem)
    roughness = [r for r in problem.roughness if not r.diagonal[problem.dispersion].any()]
    law = Law(family.distribution, family.variance)

    def dispersion(theta: Array) -> float:
        """The dispersion against which REML weighs smoothness."""
        if isinstance(family.dispersion, float) and family.distribution._is_exponential(
            family.power
        ):
            return family.dispersion
        if not family.distribution.has_dispersion and family.dispersion in ("auto", "mle"):
            return 1.0
        fitted = Fitted.of(rows, model, theta, law, power=family.first_power)
        unsmoothed = space.free & ~np.any([r.diagonal for r in roughness], axis=0)
        n = problem.totals.n_rows
        return max(fitted.sum(law.pearson)[0] / max(n - unsmoothed.sum(), n / 2), 1e-150)

    control = control or replace(problem.control, last=_information(problem))
    found = minimize_smoothly(
        objective, problem.start, space, control, roughness, dispersion, problem.first
    )
    return Optimum(objective, *found)


def _longest_move(block: Block, step: Array) -> float:
    return np.abs(block.designs[0].matvec(step)).max()


def _still_moving(problem: Problem, solution: Solution) -> Array:
    """The coefficients by which the last step still moved some rows' predictors."""
    step, space = solution.last_step[: len(problem.spread)], problem.space
    reach = np.abs(step) * problem.spread
    if solution.failure:
        return reach > 0.01
    # A penalty keeps its coefficients finite, and with them the intercept that offsets them.
    penalised = space.ridge + space.lasso > 0
    reach[penalised] = 0
    if penalised.any() and problem.has_intercept and not (reach[1:] > 0.01).any():
        reach[0] = 0
    # A column that singles out a few rows of many has a small spread, so the rows are asked.
    unclear = solution.slow and 1e-4 / np.sqrt(problem.totals.n_rows) < reach.max() < 0.5
    if unclear and max(problem.rows.gather(_longest_move, step * (reach > 0))) > 0.5:
        return reach > 0.01 * reach.max()
    return reach > 0.01


def check_convergence(problem: Problem, solution: Solution) -> Array:
    """Warn if the search stopped short or diverges; the direction in which coefficients do."""
    step, diverging = solution.last_step[: len(problem.spread)], _still_moving(problem, solution)
    if solution.failure:
        advice = "Raise max_iter, or simplify the model."
        if solution.cut_short and problem.model.link.name not in ("log", "logit"):
            advice = (
                "Its steps keep being cut short, as when the best fit lies on the edge of the "
                "valid means, which a log link does not have."
            )
        elif diverging.any():
            moving = first_few(np.array(problem.names)[diverging])
            advice = f"Still moving, perhaps without end: {moving}. {advice}"
        warn(f"The fit did not converge: {solution.failure}. {advice}", ConvergenceWarning)
    if solution.failure or not diverging.any():
        return problem.escape
    # The intercept offsets the centring of a number that diverges, which the user does not see.
    named = diverging.copy()
    if problem.has_intercept and (problem.spread[diverging] != 1).any():
        named[0], diverging[0] = False, True
    warn(
        f"The coefficients {first_few(np.array(problem.names)[named], 10)} have no finite "
        "estimate: the likelihood keeps rising as they grow, as when they separate the zeros from "
        "the other rows, or a dispersion goes to 0. Their standard errors are infinite. Simplify "
        "the model, or set alpha > 0."
    )
    return problem.escape + np.where(diverging, step, 0) / np.abs(step * problem.spread).max()


def _null_block(block: Block, intercept: bool) -> list[Block]:
    ones = Dense(np.ones((len(block.y), 1))), np.array([0])
    design = Design((ones,) if intercept else (), len(block.y))
    return [replace(block, designs=(design,), offsets=(block.extras.get("offset"),))]


def _deviance_at(block: Block, at: Parameters, law: Law, model: Model, intercept: float) -> Array:
    mean = model.link.inverse(intercept + block.extras.get("offset", np.float64(0)))
    if law.distribution.support != "real" and at.power != 0:
        mean = np.where(mean < 0, np.nan, mean)  # some deviances would give a number all the same
    return law.deviance(block, replace(at, mean=mean))


def _has_offset(block: Block) -> bool:
    return "offset" in block.extras


def null_deviance(problem: Problem, fitted: Fitted) -> Any:
    """The row-wise deviance of the model with the intercept and offset alone."""
    model, intercept = Model(problem.model.distribution, problem.model.link, 1), 0.0
    if problem.has_intercept and not any(fitted.rows.gather(_has_offset)):
        with np.errstate(all="ignore"):
            intercept = model.link.predictor(np.float64(problem.totals.mean))
    elif problem.has_intercept:
        rows = fitted.rows.map(_null_block, True)
        variance = fitted.law.variance_function or problem.family.variance
        objective = Objective(rows, QuasiLoss(model, variance))
        start = np.array(null_intercepts(problem, rows)[-1:])
        solution = minimize(objective, start, Space.open(1), Control())
        intercept = np.nan if solution.failure else solution.theta[0]
    return partial(_deviance_at, law=fitted.law, model=model, intercept=intercept)


def named_dispersion(fitted: Fitted, name: str, df: float, total: float | None = None) -> float:
    """The estimate by moments or from single claims."""
    if name.startswith("rosenlund"):
        return by_single_claims(fitted, name)
    if df < 1e-6:
        warn(
            "The model has as many coefficients as rows, so no degrees of freedom are left for the "
            "dispersion. It is NaN, and so are the standard errors. Give the dispersion as a "
            "number, use 'rosenlund' with single claims, or fit fewer coefficients."
        )
        return np.nan
    return by_moments(fitted, name, df, total)


def effective_size(problem: Problem, bread: Bread) -> Array:
    """Each coefficient's effective degrees of freedom. One that is held at infinity counts."""
    size = problem.model.size
    return bread.edf[:size] + (~problem.space.free & (problem.escape != 0))


def criteria(
    log_likelihood: float, n_parameters: float, totals: Totals, atoms: Array
) -> dict[str, Any]:
    """The attributes by which models are compared."""
    n, misfit = totals.n_rows, -2 * log_likelihood
    spare = n - n_parameters - 1
    return {
        "_outcomes": totals.outcomes(atoms),
        "n_samples_": n,
        "n_parameters_": n_parameters,
        "log_likelihood_": log_likelihood,
        "aic_": misfit + 2 * n_parameters,
        "aicc_": misfit + 2 * n_parameters * n / spare if spare > 0 else np.inf,
        "bic_": float(misfit + np.log(n) * n_parameters),
    }


def conclude(
    problem: Problem,
    optimum: Optimum,
    bread: Bread,
    scale: float,
    n_scalars: int,
    student: bool,
    **attributes: Any,
) -> Estimate:
    """Put an estimate together; ``scale`` turns the inverse information into a covariance."""
    escape = check_convergence(problem, optimum.solution)
    edf, n = effective_size(problem, bread), problem.totals.n_rows
    n_parameters = round(float(edf.sum()), 9) + n_scalars
    df_resid = round(n - edf.sum() + edf[problem.dispersion].sum(), 9)
    covariance, model_based, unknown = bread.inverse * scale, None, ~bread.estimated
    if problem.covariance not in ("expected", "observed"):
        model_based, student = covariance, False
        objective = replace(optimum.objective, rows=problem.rows)
        if problem.covariance == "cluster":
            covariance, unknown = clustered(objective, optimum.theta, bread, problem.names)
        else:
            covariance = sandwich(
                problem.covariance, objective, optimum.theta, bread.inverse, n, df_resid
            )
    fixed = unknown[: len(edf)] & (escape == 0)
    df = df_resid if student and df_resid > 0 else np.inf
    atoms = problem.family.distribution._is_atom(np.array([0.0, 1.0]), attributes["power_"] or 0.0)
    attributes |= criteria(attributes["log_likelihood_"], n_parameters, problem.totals, atoms)
    attributes |= {
        "df_resid_": float(df_resid),
        "n_iter_": optimum.solution.n_iter,
        "converged_": optimum.solution.failure is None,
        "smoothing_": optimum.smoothing,
        "active_constraints_": bread.active,
    }
    uncertainty = Uncertainty(
        problem.covariance, covariance, model_based, fixed, escape, edf, df, {}
    )
    return Estimate(optimum.theta[: len(edf)], uncertainty, attributes)


def _checked(problem: Problem, optimum: Optimum, deviance: float, null: float) -> Optimum:
    """The optimum, marked as a failure if its deviance shows that it cannot be one."""
    totals, power = problem.totals, problem.family.first_power
    if optimum.solution.failure or problem.model.n_factors > 1 or (totals.smallest < 0 < power):
        return optimum
    nested = problem.has_intercept and problem.space.inequalities is None
    rounding = 1e-9 * totals.weight * totals.mean_size ** (2 - power)
    if np.isfinite(deviance) and not (nested and deviance > 1.000001 * null + rounding):
        return optimum
    failure = "it ended at means that are not finite, or fit worse than a constant"
    return replace(optimum, solution=replace(optimum.solution, failure=failure))


def conclude_exponential(problem: Problem, optimum: Optimum, n_scalars: int = 0) -> Estimate:
    """Dispersion, covariance and likelihood of an exponential family at a given power."""
    family, totals, theta = problem.family, problem.totals, optimum.theta
    distribution, power, name = family.distribution, family.first_power, family.dispersion
    information = (
        optimum.solution.hessian or optimum.objective(theta, _information(problem)).hessian
    )
    assert information is not None
    bread = invert(information, optimum.space, theta)
    df = totals.n_rows - effective_size(problem, bread).sum()

    law = Law(distribution, family.variance)
    fitted = Fitted.of(problem.rows, problem.model, theta, law, power=power)
    deviance, pearson, null = fitted.sum(law.deviance, law.pearson, null_deviance(problem, fitted))
    has_likelihood = distribution._has_density(power)

    # The likelihood's own estimate serves "mle", and under "auto" the predictive distribution.
    likeliest = distribution.has_dispersion and (
        name == "mle" or (name == "auto" and has_likelihood and power != 1)
    )
    predictive = log_likelihood = np.nan
    if likeliest and df >= 1e-6:
        predictive, log_likelihood = by_likelihood(fitted, totals, deviance, pearson)
    if isinstance(name, float):
        dispersion = name
    elif name in ("auto", "mle") and not distribution.has_dispersion:
        dispersion = 1.0
    elif name == "mle" and df >= 1e-6:
        dispersion = predictive
    else:
        name = "pearson" if name in ("auto", "mle") else name
        dispersion = named_dispersion(fitted, name, df, deviance if name == "deviance" else pearson)
    if not likeliest:
        predictive = dispersion if distribution.has_dispersion else 1.0
        if has_likelihood and predictive > 0:
            (log_likelihood,) = fitted.at(dispersion=predictive).sum(law.log_likelihood)
    return conclude(
        problem,
        _checked(problem, optimum, deviance, null),
        bread,
        scale=dispersion,
        n_scalars=n_scalars + (distribution.has_dispersion and not isinstance(name, float)),
        student=name in ("pearson", "deviance"),
        power_=None if distribution.default_power is None else power,
        dispersion_=dispersion,
        predictive_dispersion_=predictive,
        shape_params_={},
        log_likelihood_=log_likelihood,
        deviance_=deviance,
        null_deviance_=null,
    )
