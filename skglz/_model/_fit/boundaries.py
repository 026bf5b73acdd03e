"""Fits to truncated or censored losses whose likelihood has no maximum.

That happens in two ways. If every loss of a level reaches its limit, the level's mean goes to
infinity. And above a deductible, a gamma's likelihood may keep rising as its shape goes to 0, or a
lognormal's as it turns into a Pareto. The fit then puts nearly all losses below the deductible.

The *passing share* is the fitted probability that a loss exceeds its deductible, as a geometric
mean over the rows.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows. The *pilot* summarises a first, rough fit of the mean.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._design._algebra.block import Block
from skglz._messages import first_few, warn
from skglz._model._fit.max_likelihood import LikelihoodFit
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.deviance import FittedRows
from skglz._model._likelihood.truncation import InLayer, is_censored
from skglz._model._setup.problem import Optimum, Problem
from skglz._model._setup.separation import separated_levels

#: Below this passing share the data say little of the losses under the deductible. That earns a
#: warning, and counts as a boundary if the search also failed or ran off.
_LOW_PASSING_SHARE = 1e-3
#: Below this passing share the likelihood is level all the way to the boundary, so it counts as one
#: wherever the search stopped.
_NEGLIGIBLE_PASSING_SHARE = 1e-9


def _n_uncensored(rows: Outcomes) -> int:
    return int(np.count_nonzero(~is_censored(rows)))


def with_censored_levels(problem: Problem) -> Problem:
    """Warn of levels in which every loss is censored, and note that their estimates diverge."""
    if not isinstance(problem.spec.observation, InLayer):
        return problem
    if problem.rows.sum(_n_uncensored) == 0:
        raise ValueError(
            "Every loss is at or above its limit, so no mean can be estimated. Check limit_column."
        )
    separation = separated_levels(problem, is_censored, problem.rows)
    if not separation.names:
        return problem
    warn(
        f"Every loss is censored at its limit in {first_few(separation.names, most=10)}, so the "
        "mean there has no finite estimate, and its standard error is infinite. Merge such levels "
        "with others, or shrink them with alpha > 0."
    )
    start = problem.start
    divergence = start.divergence + separation.direction
    return problem.starting_at(start.theta, start.point, divergence=divergence)


def _least_fitted_value(block: Block, name: str) -> float:
    """Find the least value that the named parameter, such as a shape, has in these rows."""
    return block.fitted[name].min()


def _shape_at_lower_bound(joint: LikelihoodFit, optimum: Optimum, rows: FittedRows) -> str | None:
    """Name a shape that reached its lower bound, if any did. With terms, one row is enough."""
    distribution = joint.problem.family.distribution
    for name in distribution.shapes():
        if name in joint.scalars:
            index = joint.scalars[name].index
            if optimum.theta[index] <= joint.space.lower[index]:
                return name
        elif name in joint.problem.predictors.others:
            lower_bound = distribution.free(joint.pilot)[name].lower
            if min(rows.rows.gather(_least_fitted_value, name)) <= lower_bound:
                return name
    return None


def _sign_of_boundary(
    model: FittedModel,
    joint: LikelihoodFit,
    optimum: Optimum,
    rows: FittedRows,
    passing_share: float,
) -> str | None:
    """Say what shows that the fit ran to a boundary; None if nothing does."""
    solution = optimum.solution
    any_unbounded = any(joint.is_unbounded(optimum, name) for name in joint.scalars)
    ran_off = any_unbounded or solution.failure or model.diverges().any()
    least_share = _LOW_PASSING_SHARE if ran_off else _NEGLIGIBLE_PASSING_SHARE
    if passing_share < least_share:
        return f"only {passing_share:.1g} of all losses would pass a typical deductible"
    shape = _shape_at_lower_bound(joint, optimum, rows)
    if shape is not None:
        return f"{shape} is as low as it may be"
    if solution.failure and solution.cut_short:
        return "its parameters are at the edge of their range"
    return None


def _without_standard_errors(model: FittedModel) -> FittedModel:
    """Set all the model's errors and intervals to NaN, and mark it as not converged."""
    uncertainty = model.uncertainty
    unknown = replace(
        uncertainty,
        covariance=uncertainty.covariance * np.nan,
        scalar_errors=dict.fromkeys(uncertainty.scalar_errors, np.nan),
        power_interval=None if uncertainty.power_interval is None else (np.nan, np.nan),
    )
    statistics = replace(model.statistics, converged=False)
    return replace(model, uncertainty=unknown, statistics=statistics)


def checked_for_boundary(model: FittedModel, joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """Warn if deductibles or limits let the fit run to a boundary, and then drop its errors."""
    observation = model.spec.observation
    if not isinstance(observation, InLayer):
        return model
    problem = joint.problem
    scalars = joint.parametrization.scalar_values(optimum.theta)
    rows = FittedRows.of(problem.rows, joint.parametrization, optimum.theta, **scalars)
    (sum_of_logs,) = rows.sum(partial(observation.log_passing, model.family))
    passing_share = float(np.exp(sum_of_logs / problem.totals.n_rows))

    sign = _sign_of_boundary(model, joint, optimum, rows, passing_share)
    if sign is not None:
        warn(
            f"The {model.family.label} fit ran to a boundary: {sign}. So the mean from the ground "
            "up is no estimate, and the standard errors are NaN. Fix the dispersion or the shape, "
            "or try another distribution, such as Pareto(predictor='scale') for a heavy tail."
        )
        return _without_standard_errors(model)
    if passing_share < _LOW_PASSING_SHARE:
        warn(
            f"By this fit only {passing_share:.1g} of all losses pass a typical deductible, so the "
            "mean from the ground up is an extrapolation. Rely on it only above the "
            "deductibles, as predict_payment does."
        )
    return model
