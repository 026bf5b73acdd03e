"""Before the first step: starting values and aliased columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skglz._data._totals import Totals
from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block, regrouped
from skglz._design._algebra.least_squares import LeastSquares
from skglz._messages import first_few, warn
from skglz._model._fitted.regression import FittedModel
from skglz._model._setup.null import guess_intercepts, null_value
from skglz._model._setup.problem import Problem
from skglz._model._setup.separation import hold_empty_levels
from skglz._solver._newton import Control, Point, minimize
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions._links import Link

#: Gives a block's responses and weights for a least-squares fit.
Regression = Callable[[Block], tuple[Array, Array]]
#: From this many rows on, the start comes from one row in ``_STRIDE``.
_SAMPLE_ABOVE, _STRIDE = 200_000, 10


class _Guess(NamedTuple):
    """A valid start, the objective there if it is known, a Gram matrix and the aliased columns."""

    theta: Array
    point: Point | None
    gram: ArrowMatrix
    aliased: Array


def find_start(problem: Problem) -> Problem:
    """The problem with its starting values, and without the coefficients it cannot estimate."""
    _check_estimable(problem)
    problem = with_imposed_as_offset(problem)
    predictors, space = problem.predictors, problem.space
    in_mean, penalised = predictors.in_mean, (space.ridge > 0) | (space.lasso > 0)
    for penalty in predictors.penalties():
        penalised[penalty.penalised] = True
    if all(problem.rows.gather(Block.can_pool)):
        problem = replace(problem, cells=problem.rows.map(Block.pooled).kept())
    mean_only = problem.with_free(in_mean), in_mean & ~penalised
    theta, point, gram, aliased = _from_sample(*mean_only) or _first_guess(*mean_only)
    for name, own in predictors.others.items():
        among = np.isin(np.arange(predictors.size), own.indices) & ~penalised
        aliased |= normal_equations(problem, _unit_weights, name).aliased(among)
    warn_of_aliases(predictors.names, aliased)

    # A number's scale is its root mean square: if it is centred, its standard deviation.
    weight = gram.diagonal()[0] if predictors.has_intercept else problem.totals.weight
    scale = np.where(predictors.indicators(), 1.0, np.sqrt(gram.diagonal() / weight))
    scale[in_mean] *= problem.family.link.name in ("log", "logit")
    return hold_empty_levels(
        problem.with_free(~aliased).starting_at(theta, point, column_scale=scale)
    )


def _imposed_as_offset(block: Block) -> list[Block]:
    design = block.designs["mean"]
    if design.constant is None:
        return [block]
    offset = design.constant if block.offset is None else block.offset + design.constant
    designs = {**block.designs, "mean": replace(design, constant=None)}
    return [replace(block, offset=offset, designs=designs)]


def with_imposed_as_offset(problem: Problem) -> Problem:
    """The problem with the mean's fixed relativities in its offset, and so in its null model."""
    imposing = [term.label for term in problem.predictors.mean.terms if term.imposes]
    if not imposing:
        return problem
    if problem.family.link.name != "log":
        raise ValueError(
            f"The term {imposing[0]!r} has fixed= relativities, and link="
            f"{problem.family.link.name!r} has none. Use link='log', or an offset."
        )
    return replace(problem, rows=problem.rows.map(_imposed_as_offset).kept())


def start_from(problem: Problem, previous: FittedModel) -> Problem:
    """The problem started from an earlier fit of the same terms, if that suits its rows."""
    start, same_terms = problem.start, previous.predictors.names == problem.predictors.names
    if not (same_terms and np.array_equal(previous.uncertainty.divergence, start.divergence)):
        return problem
    problem = problem.starting_at(start.theta, start.point, scalars=previous.values)
    theta = problem.predictors.uncentre(sign=-1) @ previous.coef
    theta = np.where(problem.space.free | (start.divergence != 0), theta, 0.0)
    point = problem.quasi(theta, "observed")
    if not (point.is_finite() and np.isfinite(theta).all()):
        return problem
    # The search measures its progress from the start, so an absurd one would end it early.
    absurd = point.value > problem.quasi.value(start.theta) + point.size / 2
    return problem if absurd else problem.starting_at(theta, point)


def warn_of_aliases(names: list[str], aliased: Array) -> None:
    if aliased.any():
        warn(
            f"These coefficients are aliased with earlier columns (or constant, or without rows), "
            f"so they are 0 with no standard error: {first_few(np.array(names)[aliased], 10)}. "
            "Remove the redundant terms."
        )


def _check_estimable(problem: Problem) -> None:
    family, totals = problem.family, problem.totals
    edges = {"nonnegative": [0.0], "unit": [0.0, 1.0]}.get(family.support, [])
    edges += [0.0] * (family.link.name != "identity" or family.start_power == 1)
    if totals.smallest == totals.largest and totals.smallest in edges:
        raise ValueError(f"Every y is {totals.smallest:g}, so no mean can be estimated. Add data.")
    if family.link.name == "log" and totals.mean <= 0 and family.start_power == 1:
        raise ValueError("The total of y is not positive, so no positive means fit it. Check y.")


def _equations(
    block: Block, regression: Regression, predictor: str, size: int, eliminated: Array
) -> LeastSquares:
    response, weight = regression(block)
    if predictor == "mean" and block.offset is not None:
        response = response - block.offset
    return LeastSquares.of(block.designs[predictor], response, weight, size, eliminated)


def normal_equations(
    problem: Problem, regression: Regression, predictor: str = "mean"
) -> LeastSquares:
    """Those of a regression on one predictor's design, after the offset."""
    size, eliminated = problem.predictors.size, problem.predictors.eliminated()
    return LeastSquares(*problem.rows.sum(_equations, regression, predictor, size, eliminated))


def log_counts(block: Block) -> tuple[Array, Array]:
    """ter Berg's eq. 2.10: ln((n - 1/2) / exposure) with weights n - 1/2, where n >= 1."""
    n = block.weight * block.y
    weight = np.where(n >= 1 - 1e-9, n - 0.5, 0.0)
    return np.log(np.where(weight > 0, weight / block.weight, 1.0)), block.counted(weight)


def log_amounts(block: Block) -> tuple[Array, Array]:
    """ter Berg's eq. 7.2: the log of the average claim, weighted by the number of claims."""
    return np.log(block.y), block.mass


def _towards_mean(block: Block, link: Link, mean: float, share: float) -> tuple[Array, Array]:
    return link.predictor(mean + share * (block.y - mean)), block.mass


def _unit_weights(block: Block) -> tuple[Array, Array]:
    """A regression that is wanted for its X'X alone."""
    return np.zeros(len(block)), block.counted(np.ones(len(block)))


def _fewest_claims(block: Block) -> float:
    return (block.weight * block.y).min()


def _closed_form(problem: Problem) -> Regression | None:
    """ter Berg's estimator, where the cells are so well filled that it saves iterations."""
    space, totals, power = problem.space, problem.totals, problem.family.start_power
    if problem.family.link.name != "log" or totals.smallest <= 0 or power < 1:
        return None
    if (space.ridge + space.lasso).any() or space.inequalities or problem.predictors.penalties():
        return None
    if not problem.family.distribution.has_dispersion and power == 1:
        return log_counts if min(problem.rows.gather(_fewest_claims)) >= 1 else None
    return log_amounts if totals.weight >= 5 * totals.n_rows and power >= 2 else None


def _null_models(problem: Problem) -> list[Array]:
    intercepts = guess_intercepts(problem.rows, problem.totals, problem.family.link)
    return [np.append(intercept, np.zeros(problem.predictors.size - 1)) for intercept in intercepts]


def _first_guess(problem: Problem, among: Array) -> _Guess:
    """The null model if it is valid and no closed form is better, or else least squares."""
    link, totals, closed_form = problem.family.link, problem.totals, _closed_form(problem)
    if problem.predictors.has_intercept and closed_form is None:
        for theta in _null_models(problem):
            point = problem.quasi(theta, "expected")
            if point.is_finite() and point.hessian is not None:
                return _Guess(theta, point, point.hessian, point.hessian.aliased(among))
    mean = totals.mean if link.name == "identity" else totals.mean_size
    regressions: list[Regression] = [] if closed_form is None else [closed_form]
    regressions += [partial(_towards_mean, link=link, mean=mean, share=s) for s in (0.5, 0.0)]
    for regression in regressions:
        equations = normal_equations(problem, regression)
        aliased = equations.aliased(among)
        theta = equations.solve(problem.space.free & ~aliased, np.where(among, 0, 1e-6))
        if regression is closed_form or np.isfinite(problem.quasi.value(theta)):
            return _Guess(theta, None, equations.gram, aliased)
    raise ValueError(
        f"No starting values were found that give every row a valid mean under link="
        f"{link.name!r}. Use link='log', fit an intercept, or check the offset."
    )


def _suits_sampling(problem: Problem) -> bool:
    space, totals, family, own = problem.space, problem.totals, problem.family, problem.predictors
    plain = not (problem.cells or own.penalties() or space.inequalities or space.lasso.any())
    convex = 1 <= family.start_power <= 2 and totals.smallest >= 0 and family.link.name == "log"
    many = totals.n_rows >= max(_SAMPLE_ABOVE, 1000 * own.size)
    return plain and convex and many and own.has_intercept


def _fit_roughly(sample: Problem, guess: _Guess, space: Space) -> tuple[Array, ArrowMatrix]:
    """Coefficients within a few standard errors of the optimum, and a Hessian from near there."""
    theta, point = guess.theta, guess.point
    # From the null model a whole Newton step overshoots, the more so the further the means move.
    if point is not None and (factor := guess.gram.factor(space.free, space.ridge)):
        step = factor.solve(point.gradient)
        change = np.sqrt(step @ point.gradient / point.magnitude)
        theta, point = theta - step / max(1 + change, np.abs(step / space.max_step).max()), None
    solution = minimize(sample.quasi, theta, space, Control(max_iter=6, tol=10), point)
    hessian = solution.last_seen and solution.last_seen[1].hessian
    return solution.theta, hessian or sample.quasi.hessian(solution.theta, "observed")


def _from_sample(problem: Problem, among: Array) -> _Guess | None:
    """On many rows, take the first and longest steps on a sample of them."""
    if not _suits_sampling(problem):
        return None
    rows = regrouped(problem.rows.map(Block.thinned, _STRIDE))
    sample = replace(problem, rows=rows, totals=Totals.of(rows))
    guess = _first_guess(sample, among)
    space = replace(problem.space, free=problem.space.free & ~guess.aliased)
    theta, hessian = _fit_roughly(sample, guess, space)
    # One step by the sample's Hessian and the gradient of all rows removes most of its error.
    gradient = problem.quasi(theta, None).gradient + space.ridge * theta
    if (factor := hessian.factor(space.free, space.ridge)) is None:
        return None
    # Levels that it would throw far, as the sample hardly saw them, sit it out. To clip their part
    # alone would not do: the other coefficients' parts are there to offset it.
    if (far := np.abs(factor.solve(gradient)) > space.max_step / 5).any():
        factor = hessian.factor(space.free & ~far, space.ridge)
    theta = theta if factor is None else theta - factor.solve(gradient)
    point = problem.quasi(theta, "observed")
    # A row far outside the sample may have been given an absurd mean.
    if (
        not (point.is_finite() and point.hessian)
        or point.value + space.penalty(theta) > null_value(problem, _null_models(problem)[0][0])
        or point.hessian.diagonal()[0] > 3 * guess.gram.diagonal()[0]
    ):
        return None
    return _Guess(theta, point, point.hessian, point.hessian.aliased(among) & guess.aliased)
