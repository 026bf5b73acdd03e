"""Before the first Newton step: find starting values, and set aside the aliased columns.

A column is *aliased* if it is a linear combination of earlier ones, so that its coefficient cannot
be estimated. The mean's coefficients start from the first of these that applies:

1. On very many rows, a rough fit to a sample of them.
2. On well-filled cells, ter Berg's closed forms.
3. The null model, which is an intercept alone.
4. Least squares on the link of y, after y is pulled towards its mean.

Theta is the vector of coefficients, for centred columns. A *block* is a batch of rows.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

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
from skglz._model._setup.separation import hold_separated_levels
from skglz._solver._newton import Control, Point, minimize
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions._links import Link

#: A function that gives a block's responses and weights for a least-squares fit.
Regression = Callable[[Block], tuple[Array, Array]]

#: From this many rows on, the first Newton steps may be taken on a sample, which saves time.
#: `_suits_sampling` has the other conditions.
_SAMPLE_ABOVE = 200_000
#: A sample is drawn only if the data have at least this many rows for each coefficient.
_MIN_ROWS_PER_COEFFICIENT = 1000
#: The sample has about one row in this many, and all the rows with a claim if those are few.
_SAMPLE_STRIDE = 10
#: The sample's optimum is itself some standard errors off, so its fit is short and rough.
_SAMPLE_CONTROL = Control(max_iter=6, tol=10)
#: A coefficient is left out of the step from the sample to all rows if that would move it by more
#: than its longest allowed step divided by this.
_FAR_STEP_DIVISOR = 5
#: The sample's start is dropped if it gives the intercept over this many times the information that
#: the first guess did, which is a sign of absurd means.
_MAX_INFORMATION_GROWTH = 3

#: The closed form for amounts is used as a start only if the rows' weights, which are their numbers
#: of claims, average at least this.
_MIN_CLAIMS_PER_ROW = 5
#: A count that was rebuilt from a rate may fall short of 1 by this much, and still be a claim.
_COUNT_ROUNDING = 1e-9
#: Least squares is tried on a y that keeps these shares of its distance from the mean, in turn. At
#: its whole distance, a y of 0 would have no logarithm.
_SHARES_OF_DEVIATION = (0.5, 0.0)
#: Penalised columns may be collinear, so in a least-squares start this share of X'WX's diagonal
#: is added to it for them.
_START_RIDGE = 1e-6


class _Guess(NamedTuple):
    """Starting values that give every row a valid mean, with what was learnt on the way."""

    theta: Array
    #: The quasi-likelihood loss with its derivatives at ``theta``, if that was computed.
    point: Point | None
    #: X'WX, with the weights W of whichever method gave ``theta``.
    gram: ArrowMatrix
    aliased: Array


def find_start(problem: Problem) -> Problem:
    """Give the problem its starting values, and hold the coefficients that cannot be estimated."""
    _check_estimable(problem)
    problem = with_imposed_as_offset(problem)
    if all(problem.rows.gather(Block.can_pool)):
        problem = replace(problem, cells=problem.rows.map(Block.pooled).kept())

    predictors = problem.predictors
    may_be_aliased = ~_penalised(problem)  # A penalty determines even a redundant coefficient.
    mean_problem = problem.with_free(predictors.in_mean)
    candidates = predictors.in_mean & may_be_aliased
    guess = _guess_from_sample(mean_problem, candidates) or _first_guess(mean_problem, candidates)

    aliased = guess.aliased
    for name, predictor in predictors.others.items():
        candidates = np.isin(np.arange(predictors.size), predictor.indices) & may_be_aliased
        aliased |= normal_equations(problem, _unit_weights, name).aliased(candidates)
    warn_of_aliases(predictors.names, aliased)

    column_scale = _column_scales(problem, guess.gram)
    problem = problem.with_free(~aliased)
    problem = problem.starting_at(guess.theta, guess.point, column_scale=column_scale)
    return hold_separated_levels(problem)


def _check_estimable(problem: Problem) -> None:
    """Refuse a y whose best constant mean is one that the distribution or the link cannot have."""
    family = problem.family
    totals = problem.totals
    is_constant = totals.smallest == totals.largest
    zero_is_edge = (
        family.support in ("nonnegative", "unit")
        or family.link.name != "identity"
        or family.start_power == 1
    )
    is_at_zero = totals.smallest == 0 and zero_is_edge
    is_at_one = totals.smallest == 1 and family.support == "unit"
    if is_constant and (is_at_zero or is_at_one):
        raise ValueError(f"Every y is {totals.smallest:g}, so no mean can be estimated. Add data.")
    if family.link.name == "log" and totals.mean <= 0 and family.start_power == 1:
        raise ValueError("The total of y is not positive, so no positive means fit it. Check y.")


def _penalised(problem: Problem) -> Array:
    """Mark the coefficients that are under the elastic net, or under a penalty of their term."""
    is_penalised = (problem.space.ridge > 0) | (problem.space.lasso > 0)
    for penalty in problem.predictors.penalties():
        is_penalised[penalty.penalised] = True
    return is_penalised


def _column_scales(problem: Problem, gram: ArrowMatrix) -> Array:
    """Measure how much each column varies, so that a long step in its coefficient can be told.

    A level's column has the scale 1. A number's has its root mean square, which is its standard
    deviation if it is centred.
    """
    predictors = problem.predictors
    total_weight = gram.diagonal()[0] if predictors.has_intercept else problem.totals.weight
    scales = np.where(predictors.indicators(), 1.0, np.sqrt(gram.diagonal() / total_weight))
    if problem.family.link.name not in ("log", "logit"):
        # The predictor then has a unit, so the length of a step says nothing about divergence.
        scales[predictors.in_mean] *= 0.0
    return scales


def warn_of_aliases(names: list[str], aliased: Array) -> None:
    """Warn of the coefficients that ``aliased`` marks, if there are any."""
    if aliased.any():
        warn(
            "These coefficients are aliased with earlier columns (or constant, or without rows), "
            "so they are 0 with no standard error: "
            f"{first_few(np.array(names)[aliased], most=10)}. Remove the redundant terms."
        )


def _move_constant_to_offset(block: Block) -> list[Block]:
    """Move the part of the mean's predictor that has no coefficient into the block's offset."""
    design = block.designs["mean"]
    if design.constant is None:
        return [block]
    offset = design.constant if block.offset is None else block.offset + design.constant
    designs = {**block.designs, "mean": replace(design, constant=None)}
    return [replace(block, offset=offset, designs=designs)]


def with_imposed_as_offset(problem: Problem) -> Problem:
    """Move the relativities given by ``fixed=`` into the offset, and so into the null model."""
    labels = [term.label for term in problem.predictors.mean.terms if term.imposes]
    if not labels:
        return problem
    if problem.family.link.name != "log":
        raise ValueError(
            f"The term {labels[0]!r} has fixed= relativities, and link="
            f"{problem.family.link.name!r} has none. Use link='log', or an offset."
        )
    return replace(problem, rows=problem.rows.map(_move_constant_to_offset).kept())


def start_from(problem: Problem, previous: FittedModel) -> Problem:
    """Start the problem from an earlier fit of the same terms, if that suits its rows."""
    start = problem.start
    if previous.predictors.names != problem.predictors.names:
        return problem
    if not np.array_equal(previous.uncertainty.divergence, start.divergence):
        return problem
    problem = problem.starting_at(start.theta, start.point, scalars=previous.values)

    theta = problem.predictors.uncentre(sign=-1) @ previous.coef
    is_aliased = ~problem.space.free & (start.divergence == 0)
    theta = np.where(is_aliased, 0.0, theta)
    point = problem.quasi(theta, "observed")
    if not (point.is_finite() and np.isfinite(theta).all()):
        return problem
    # The search measures its progress from the start, so an absurd one would end it early.
    is_absurd = point.value > problem.quasi.value(start.theta) + point.size / 2
    if is_absurd:
        return problem
    return problem.starting_at(theta, point)


# Least squares


def _block_normal_equations(
    block: Block, regression: Regression, predictor: str, size: int, eliminated: Array
) -> LeastSquares:
    """Compute one block's part of X'WX and X'Wz, for the response z less any offset."""
    response, weight = regression(block)
    if predictor == "mean" and block.offset is not None:
        response = response - block.offset
    return LeastSquares.of(block.designs[predictor], response, weight, size, eliminated)


def normal_equations(
    problem: Problem, regression: Regression, predictor: str = "mean"
) -> LeastSquares:
    """Build the normal equations of a weighted regression on one predictor's design."""
    size = problem.predictors.size
    eliminated = problem.predictors.eliminated()
    sums = problem.rows.sum(_block_normal_equations, regression, predictor, size, eliminated)
    return LeastSquares(*sums)


def log_counts(block: Block) -> tuple[Array, Array]:
    """Give the responses and weights of ter Berg's closed form for claim counts (his eq. 2.10).

    A row with n >= 1 claims has the response ln((n - 1/2) / exposure) and the weight n - 1/2.
    The regression gives starting values here, and is the fit itself in `_methods/closed_form.py`.
    """
    n = block.weight * block.y
    weight = np.where(n >= 1 - _COUNT_ROUNDING, n - 0.5, 0.0)
    frequency = np.where(weight > 0, weight / block.weight, 1.0)
    return np.log(frequency), block.counted(weight)


def log_amounts(block: Block) -> tuple[Array, Array]:
    """Give the responses and weights of ter Berg's closed form for claim amounts (his eq. 7.2).

    The response is the logarithm of the average claim, and the weight is the number of claims.
    The regression gives starting values here, and is the fit itself in `_methods/closed_form.py`,
    which corrects its bias for the gamma.
    """
    return np.log(block.y), block.mass


def _link_of_shrunk_y(block: Block, link: Link, mean: float, share: float) -> tuple[Array, Array]:
    """Give the responses link(mean + share * (y - mean)), with the rows' weights."""
    return link.predictor(mean + share * (block.y - mean)), block.mass


def _unit_weights(block: Block) -> tuple[Array, Array]:
    """Give responses of 0 and weights of 1, for a regression that is wanted for its X'X alone."""
    return np.zeros(len(block)), block.counted(np.ones(len(block)))


def _fewest_claims(block: Block) -> float:
    """Find the least claim count of any row, where y is a claim frequency."""
    return (block.weight * block.y).min()


def _closed_form(problem: Problem) -> Regression | None:
    """Choose ter Berg's estimator, if the cells are so well filled that it saves iterations."""
    space = problem.space
    totals = problem.totals
    power = problem.family.start_power
    if problem.family.link.name != "log" or totals.smallest <= 0:
        return None
    if (space.ridge + space.lasso).any() or space.inequalities or problem.predictors.penalties():
        return None
    is_poisson = power == 1 and not problem.family.distribution.has_dispersion
    if is_poisson and min(problem.rows.gather(_fewest_claims)) >= 1:
        return log_counts
    if power >= 2 and totals.weight >= _MIN_CLAIMS_PER_ROW * totals.n_rows:
        return log_amounts
    return None


def _null_models(problem: Problem) -> list[Array]:
    """List values of theta to try that have a guess of the intercept, and 0 for all the rest."""
    intercepts = guess_intercepts(problem.rows, problem.totals, problem.family.link)
    slopes = np.zeros(problem.predictors.size - 1)
    return [np.append(intercept, slopes) for intercept in intercepts]


def _first_guess(problem: Problem, may_be_aliased: Array) -> _Guess:
    """Start from a closed form if one applies, else the null model, else by least squares."""
    closed_form = _closed_form(problem)
    if closed_form is not None:
        return _least_squares_guess(problem, closed_form, may_be_aliased)

    if problem.predictors.has_intercept:
        for theta in _null_models(problem):
            point = problem.quasi(theta, "expected")
            if point.is_finite() and point.hessian is not None:
                return _Guess(theta, point, point.hessian, point.hessian.aliased(may_be_aliased))

    link = problem.family.link
    # Other links than the identity need a positive mean, so they take that of abs(y).
    mean = problem.totals.mean if link.name == "identity" else problem.totals.mean_size
    for share in _SHARES_OF_DEVIATION:
        regression = partial(_link_of_shrunk_y, link=link, mean=mean, share=share)
        guess = _least_squares_guess(problem, regression, may_be_aliased)
        if np.isfinite(problem.quasi.value(guess.theta)):
            return guess
    raise ValueError(
        "No starting values were found that give every row a valid mean under link="
        f"{link.name!r}. Use link='log', fit an intercept, or check the offset."
    )


def _least_squares_guess(problem: Problem, regression: Regression, may_be_aliased: Array) -> _Guess:
    """Solve a weighted regression for the free coefficients that are not aliased."""
    equations = normal_equations(problem, regression)
    aliased = equations.aliased(may_be_aliased)
    ridge = np.where(may_be_aliased, 0, _START_RIDGE)
    theta = equations.solve(problem.space.free & ~aliased, ridge)
    return _Guess(theta, point=None, gram=equations.gram, aliased=aliased)


# A start from a sample of the rows


def _suits_sampling(problem: Problem) -> bool:
    """Whether the rows are very many, and the objective is smooth and convex."""
    space = problem.space
    family = problem.family
    predictors = problem.predictors
    if problem.cells or not predictors.has_intercept:
        return False
    if predictors.penalties() or space.inequalities or space.lasso.any():
        return False
    is_convex = (
        family.link.name == "log" and 1 <= family.start_power <= 2 and problem.totals.smallest >= 0
    )
    rows_needed = max(_SAMPLE_ABOVE, _MIN_ROWS_PER_COEFFICIENT * predictors.size)
    return is_convex and problem.totals.n_rows >= rows_needed


def _fit_roughly(sample: Problem, guess: _Guess, space: Space) -> tuple[Array, ArrowMatrix]:
    """Find coefficients within a few standard errors of the optimum, and a Hessian near there."""
    theta = guess.theta
    point = guess.point
    cholesky = None if point is None else guess.gram.factor(space.free, space.ridge)
    if point is not None and cholesky is not None:
        # From the null model a whole Newton step overshoots, the more so the further the means
        # move. So the first step is damped.
        step = cholesky.solve(point.gradient)
        relative_change = np.sqrt(step @ point.gradient / point.magnitude)
        damping = max(1 + relative_change, np.abs(step / space.max_step).max())
        theta = theta - step / damping
        point = None

    solution = minimize(sample.quasi, theta, space, _SAMPLE_CONTROL, point)
    hessian = None
    if solution.last_seen is not None:
        _, last_point = solution.last_seen
        hessian = last_point.hessian
    if hessian is None:
        hessian = sample.quasi.hessian(solution.theta, "observed")
    return solution.theta, hessian


def _step_to_all_rows(
    problem: Problem, theta: Array, sample_hessian: ArrowMatrix, space: Space
) -> Array | None:
    """Take a Newton step with the gradient of all rows and the sample's Hessian.

    That removes most of the sample's error. The result is None if the Hessian cannot be inverted.
    """
    gradient = problem.quasi(theta, curvature=None).gradient + space.ridge * theta
    cholesky = sample_hessian.factor(space.free, space.ridge)
    if cholesky is None:
        return None
    # The step would throw levels far that the sample hardly saw, so it is solved again without
    # them. To clip their part would not do, since the other coefficients' parts offset it.
    is_far = np.abs(cholesky.solve(gradient)) > space.max_step / _FAR_STEP_DIVISOR
    if is_far.any():
        cholesky = sample_hessian.factor(space.free & ~is_far, space.ridge)
    if cholesky is None:
        return theta
    return theta - cholesky.solve(gradient)


def _guess_from_sample(problem: Problem, may_be_aliased: Array) -> _Guess | None:
    """Take the first and longest steps on a sample; None if that does not apply or goes wrong."""
    if not _suits_sampling(problem):
        return None
    rows = regrouped(problem.rows.map(Block.thinned, _SAMPLE_STRIDE))
    sample = replace(problem, rows=rows, totals=Totals.of(rows))
    guess = _first_guess(sample, may_be_aliased)
    space = replace(problem.space, free=problem.space.free & ~guess.aliased)
    sample_theta, sample_hessian = _fit_roughly(sample, guess, space)
    theta = _step_to_all_rows(problem, sample_theta, sample_hessian, space)
    if theta is None:
        return None

    # A row far outside the sample may have been given an absurd mean.
    point = problem.quasi(theta, "observed")
    if not point.is_finite() or point.hessian is None:
        return None
    null_intercept = guess_intercepts(problem.rows, problem.totals, problem.family.link)[0]
    if point.value + space.penalty(theta) > null_value(problem, null_intercept):
        return None
    if point.hessian.diagonal()[0] > _MAX_INFORMATION_GROWTH * guess.gram.diagonal()[0]:
        return None
    aliased = point.hessian.aliased(may_be_aliased) & guess.aliased
    return _Guess(theta, point, point.hessian, aliased)
