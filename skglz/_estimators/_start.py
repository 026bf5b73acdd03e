"""Before the first step: starting values and aliased columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skglz._design._arrow import ArrowMatrix
from skglz._design._layout import Layout
from skglz._estimators._problem import Problem
from skglz._estimators._separation import hold_empty_levels
from skglz._messages import first_few, warn
from skglz._solver._model import Model
from skglz._solver._newton import Control, minimize
from skglz._solver._objectives import Point
from skglz._solver._rows import Block, Rows
from skglz._solver._totals import Totals
from skglz._typing import Array
from skglz.distributions._links import Link

#: Gives a block's responses and weights for a least-squares fit.
Regression = Callable[[Block], tuple[Array, Array]]
#: A valid start, the objective there if known, a Gram matrix, and the aliased columns.
Guess = tuple[Array, Point | None, ArrowMatrix, Array]
#: From this many rows on, the start comes from one row in ``_STRIDE``.
_SAMPLE_ABOVE, _STRIDE = 200_000, 10


def _normal_equations(
    block: Block, model: Model, regression: Regression, predictor: int
) -> tuple[ArrowMatrix, Array]:
    response, weight = regression(block)
    if predictor == 0 and block.offsets[0] is not None:
        response = response - block.offsets[0]
    gram = model.hessian(block, {(predictor, predictor): weight})
    return gram, model.gradient(block, {predictor: weight * response})


def normal_equations(
    rows: Rows, model: Model, regression: Regression, predictor: int = 0
) -> tuple[ArrowMatrix, Array]:
    """X'WX and X'W(response - offset)."""
    return rows.sum(_normal_equations, model, regression, predictor)


def solve(gram: ArrowMatrix, target: Array, free: Array, damping: Array | float = 0.0) -> Array:
    """The least-squares coefficients, 0 where they are not free."""
    diagonal = gram.diagonal()
    factor = gram.factor(free & (diagonal > 0), damping * diagonal)
    return np.zeros(len(free)) if factor is None else factor.solve(target)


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


def unit_weights(block: Block) -> tuple[Array, Array]:
    """A regression that is wanted for its X'X alone."""
    return np.zeros(len(block.y)), block.counted(np.ones(len(block.y)))


def _offsets(block: Block) -> Array:
    offset = block.offsets[0]
    if offset is None:
        return np.array([0.0, 0.0, np.log(block.mass.sum())])
    top = offset.max()
    return np.array(
        [block.mass @ offset, offset.min(), top + np.log(block.mass @ np.exp(offset - top))]
    )


def null_intercepts(problem: Problem, rows: Rows) -> list[float]:
    """Intercepts that put the average row at the average y, the likeliest to be valid last."""
    link, totals = problem.model.link, problem.totals
    each = np.array(rows.gather(_offsets))
    with np.errstate(all="ignore"):
        centre = link.predictor(np.float64(totals.mean))
        centre = centre if np.isfinite(centre) else link.predictor(np.float64(totals.mean_size))
    if link.name == "log":
        return [centre + np.log(totals.weight) - np.logaddexp.reduce(each[:, 2])]
    return list(
        dict.fromkeys([centre - each[:, 0].sum() / totals.weight, centre - each[:, 1].min()])
    )


def _fewest_claims(block: Block) -> float:
    return (block.weight * block.y).min()


def _closed_form(problem: Problem) -> Regression | None:
    """ter Berg's estimator, where the cells are so well filled that it saves iterations."""
    space, totals, power = problem.space, problem.totals, problem.family.first_power
    if problem.model.link.name != "log" or totals.smallest <= 0 or power < 1:
        return None
    if space.ridge.any() or space.lasso.any() or space.inequalities or problem.roughness:
        return None
    if not problem.family.distribution.has_dispersion and power == 1:
        return log_counts if min(problem.rows.gather(_fewest_claims)) >= 1 else None
    return log_amounts if totals.weight >= 5 * totals.n_rows and power >= 2 else None


def _from_sample(problem: Problem, among: Array) -> Guess | None:
    """On many rows, take the first and longest steps on a sample of them."""
    space, totals = problem.space, problem.totals
    plain = not (problem.pooled or problem.roughness or space.inequalities or space.lasso.any())
    convex = 1 <= problem.family.first_power <= 2 and totals.smallest >= 0
    if not (plain and convex and problem.has_intercept and problem.model.link.name == "log"):
        return None
    if totals.n_rows < max(_SAMPLE_ABOVE, 1000 * problem.model.size):
        return None
    rows = problem.rows.map(Block.thinned, _STRIDE).gathered()
    sample = replace(problem, rows=rows, totals=Totals.of(rows))
    theta, first, gram, aliased = _first_guess(sample, among)
    space = replace(space, free=space.free & ~aliased)
    theta = minimize(sample.quasi, theta, space, Control(max_iter=6, tol=10), first).theta
    # One step by the sample's Hessian and the gradient of all rows removes most of its error.
    gradient = problem.quasi(theta, None).gradient + space.ridge * theta
    hessian = sample.quasi(theta, "observed").hessian
    if hessian is None or (factor := hessian.factor(space.free, space.ridge)) is None:
        return None
    # Levels that it would throw far, as the sample hardly saw them, sit it out. To clip their part
    # alone would not do: the other coefficients' parts are there to offset it.
    if (far := np.abs(factor.solve(gradient)) > space.max_step / 5).any():
        factor = hessian.factor(space.free & ~far, space.ridge)
    theta = theta if factor is None else theta - factor.solve(gradient)
    point = problem.quasi(theta, "observed")
    null = np.append(null_intercepts(problem, problem.rows), np.zeros(len(theta) - 1))
    # A row far outside the sample may have been given an absurd mean.
    if (
        not (point.is_finite() and point.hessian)
        or point.value + space.penalty(theta) > problem.quasi.value(null)
        or point.hessian.diagonal()[0] > 3 * gram.diagonal()[0]
    ):
        return None
    return theta, point, point.hessian, point.hessian.aliased(among) & aliased


def _first_guess(problem: Problem, among: Array) -> Guess:
    rows, model, size = problem.rows, problem.model, problem.model.size
    objective = problem.quasi
    closed_form = _closed_form(problem)
    if problem.has_intercept and closed_form is None:
        for intercept in null_intercepts(problem, rows):
            theta = np.append(intercept, np.zeros(size - 1))
            point = objective(theta, "expected")
            if point.is_finite() and point.hessian is not None:
                return theta, point, point.hessian, point.hessian.aliased(among)
    mean = problem.totals.mean if model.link.name == "identity" else problem.totals.mean_size
    regressions: list[Regression] = [] if closed_form is None else [closed_form]
    regressions += [partial(_towards_mean, link=model.link, mean=mean, share=s) for s in (0.5, 0.0)]
    for regression in regressions:
        gram, target = normal_equations(rows, model, regression)
        aliased = gram.aliased(among)
        theta = solve(gram, target, problem.space.free & ~aliased, np.where(among, 0, 1e-6))
        if regression is closed_form or np.isfinite(objective.value(theta)):
            return theta, None, gram, aliased
    raise ValueError(
        f"No starting values were found that give every row a valid mean under link="
        f"{model.link.name!r}. Use link='log', fit an intercept, or check the offset."
    )


def warn_of_aliases(names: list[str], aliased: Array) -> None:
    if aliased.any():
        warn(
            f"These coefficients are aliased with earlier columns (or constant, or without rows), "
            f"so they are 0 with no standard error: {first_few(np.array(names)[aliased], 10)}. "
            "Remove the redundant terms."
        )


def find_start(problem: Problem, layout: Layout) -> Problem:
    """The problem with its starting values, and without the coefficients it cannot estimate."""
    family, totals, space = problem.family, problem.totals, problem.space
    edges = {"nonnegative": [0.0], "unit": [0.0, 1.0]}.get(family.support, [])
    edges += [0.0] * (family.link.name != "identity" or family.first_power == 1)
    if totals.smallest == totals.largest and totals.smallest in edges:
        raise ValueError(f"Every y is {totals.smallest:g}, so no mean can be estimated. Add data.")
    if family.link.name == "log" and totals.mean <= 0 and family.first_power == 1:
        raise ValueError("The total of y is not positive, so no positive means fit it. Check y.")
    penalised = (space.ridge > 0) | (space.lasso > 0)
    for penalty in problem.roughness:
        penalised |= (penalty.diagonal > 0) & (penalty.smoothing != 0)
    if all(problem.rows.gather(Block.can_pool)):
        problem = replace(problem, pooled=problem.rows.map(Block.pooled).kept())
    in_mean = np.ones(problem.model.size, dtype=bool)
    in_mean[problem.dispersion] = False
    mean_only = replace(problem, space=replace(space, free=in_mean)), in_mean & ~penalised
    start, first, gram, aliased = _from_sample(*mean_only) or _first_guess(*mean_only)
    spread = problem.spread.copy()
    # A number's spread is its root mean square: if it is centred, its standard deviation.
    weight = gram.diagonal()[0] if layout.intercept else totals.weight
    spread = np.where(spread > 0, spread, np.sqrt(gram.diagonal() / weight))
    spread[in_mean] *= family.link.name in ("log", "logit")
    if len(problem.dispersion):
        gram, _ = normal_equations(problem.rows, problem.model, unit_weights, 1)
        aliased |= gram.aliased(~in_mean & ~penalised)
    warn_of_aliases(problem.names, aliased)
    space = replace(space, free=~aliased)
    problem = replace(problem, space=space, start=start, first=first, spread=spread)
    return hold_empty_levels(problem, layout)


def start_from(problem: Problem, theta: Array) -> Problem:
    """The problem started from an earlier fit's coefficients, if they suit its rows."""
    theta = np.where(problem.space.free | (problem.escape != 0), theta, 0.0)
    point = problem.quasi(theta, "observed")
    usable = point.is_finite() and np.isfinite(theta).all()
    # The search measures its progress from the start, so an absurd one would end it early.
    absurd = point.value > problem.quasi.value(problem.start) + point.size / 2
    return replace(problem, start=theta, first=point) if usable and not absurd else problem
