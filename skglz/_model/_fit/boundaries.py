"""Fits to truncated or censored losses whose likelihood has no maximum."""

from __future__ import annotations

from collections.abc import Iterator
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

#: Where typically fewer losses than this pass the deductible, the data say little of the rest.
_FEW_PASS = 1e-3
#: Below this the likelihood is level all the way to the boundary, wherever the search stopped.
_NONE_PASS = 1e-9


def _n_open(rows: Outcomes) -> int:
    return int(np.count_nonzero(~is_censored(rows)))


def with_censored_levels(problem: Problem) -> Problem:
    """The problem, knowing of the levels whose mean the search will take to infinity."""
    if not isinstance(problem.spec.observation, InLayer):
        return problem
    if not problem.rows.sum(_n_open):
        raise ValueError(
            "Every loss is at or above its limit, so no mean can be estimated. Check limit_column."
        )
    direction, _, names = separated_levels(problem, is_censored, problem.rows)
    if not names:
        return problem
    warn(
        f"Every loss is censored at its limit in {first_few(names, 10)}, so the mean there has no "
        "finite estimate, and its standard error is infinite. Merge such levels with others, or "
        "shrink them with alpha > 0."
    )
    start = problem.start
    return problem.starting_at(start.theta, start.point, divergence=start.divergence + direction)


def _least(block: Block, name: str) -> float:
    return block.fitted[name].min()


def _shapes_at_floor(joint: LikelihoodFit, optimum: Optimum, rows: FittedRows) -> Iterator[str]:
    """The shapes that reached the lower end of their search; with terms, in some row."""
    for name in joint.problem.family.distribution.shapes():
        if (scalar := joint.scalars.get(name)) is not None:
            if optimum.theta[scalar.index] <= joint.space.lower[scalar.index]:
                yield name
        elif name in joint.problem.predictors.others:
            floor = joint.problem.family.distribution.free(joint.pilot)[name].lower
            if min(rows.rows.gather(_least, name)) <= floor:
                yield name


def _boundary(
    model: FittedModel, joint: LikelihoodFit, optimum: Optimum, rows: FittedRows, passing: float
) -> str | None:
    """What shows that the fit ran to a boundary, if it did.

    Above a deductible a gamma's likelihood may keep rising as its shape goes to 0, and a
    lognormal's as it turns into a Pareto. The fit then puts nearly all losses below the deductible.
    """
    solution = optimum.solution
    unbounded = any(joint.is_unbounded(optimum, name) for name in joint.scalars)
    ran_off = unbounded or solution.failure or model.diverges().any()
    if passing < (_FEW_PASS if ran_off else _NONE_PASS):
        return f"only {passing:.1g} of all losses would pass a typical deductible"
    if name := next(_shapes_at_floor(joint, optimum, rows), None):
        return f"{name} is as low as it may be"
    jammed = solution.failure and solution.cut_short
    return "its parameters are at the edge of their range" if jammed else None


def checked_for_boundary(model: FittedModel, joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """The model, without standard errors if the deductibles or limits let it run to a boundary."""
    seen, problem, own = model.spec.observation, joint.problem, joint.parametrization
    if not isinstance(seen, InLayer):
        return model
    rows = FittedRows.of(problem.rows, own, optimum.theta, **own.scalar_values(optimum.theta))
    (total,) = rows.sum(partial(seen.log_passing, model.family))
    passing = float(np.exp(total / problem.totals.n_rows))
    if (cause := _boundary(model, joint, optimum, rows, passing)) is None:
        if passing < _FEW_PASS:
            warn(
                f"By this fit only {passing:.1g} of all losses pass a typical deductible, so the "
                "mean from the ground up is an extrapolation. Rely on it only above the "
                "deductibles, as predict_payment does."
            )
        return model
    warn(
        f"The {model.family.label} fit ran to a boundary: {cause}. So the mean from the ground up "
        "is no estimate, and the standard errors are NaN. Fix the dispersion or the shape, or try "
        "another distribution, such as Pareto(predictor='scale') for a heavy tail."
    )
    known = model.uncertainty
    unknown = replace(
        known,
        covariance=known.covariance * np.nan,
        scalar_errors=dict.fromkeys(known.scalar_errors, np.nan),
        power_interval=known.power_interval and (np.nan, np.nan),
    )
    return replace(
        model, uncertainty=unknown, statistics=replace(model.statistics, converged=False)
    )
