"""Choosing the penalty by cross-validation along a warm-started path."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from skglz._data._data import Data
from skglz._data._rows import Rows, threads
from skglz._data._totals import Totals
from skglz._design._block import Block
from skglz._messages import ConvergenceWarning, check_limit, holding_warnings, warn
from skglz._model._encode import encode
from skglz._model._exponential import minimize_deviance
from skglz._model._fit import solve
from skglz._model._fitted import FittedModel
from skglz._model._problem import Problem
from skglz._model._spec import ModelSpec
from skglz._model._start import find_start, with_imposed_as_offset
from skglz._model._statistics import Discrepancy, FittedRows
from skglz._solver._newton import Point
from skglz._solver._steps import Quadratic
from skglz._typing import Array

#: The most numbers in a path's coefficients.
_MOST_NUMBERS = 50_000_000


@dataclass(frozen=True)
class PenaltyPath:
    """By falling alpha: each fold's mean held-out loss, and the coefficients on all rows.

    ``fold_weights`` are what each fold's loss is a mean over.
    """

    alphas: Array
    losses: Array
    fold_weights: Array
    coef: Array


class _Fit(NamedTuple):
    """``bend`` is what the quadratic model of the fit before missed of the gradient, by weight."""

    theta: Array
    scalars: dict[str, float]
    converged: bool
    bend: Array | float = 0.0


def fit_path(
    spec: ModelSpec,
    data: Data,
    alphas: Array | int,
    folds: Iterator[tuple[Array, Array]],
    progress: Callable[[int], object],
) -> tuple[FittedModel, PenaltyPath]:
    """The model at the alpha of least held-out loss, of these or of so many that matter.

    The data's argument "position" numbers the rows, and ``progress`` is told of finished fits.
    """
    with threads():
        problem = encode(replace(spec, alpha=1.0), data)
        n_alphas = alphas if isinstance(alphas, int) else len(alphas)
        check_limit("alphas times coefficients", n_alphas * problem.predictors.size, _MOST_NUMBERS)
        numbered = _with_cell_numbers(problem)
        folds = chain(list(islice(folds, 1)), folds)  # a splitter's warnings come with the first
        # These fits are quiet, since the last one warns of what is amiss in the data.
        grid = holding_warnings(_grid, numbered, alphas)[0] if isinstance(alphas, int) else alphas
        (path, n_failed), _ = holding_warnings(
            _cross_validate, numbered, grid, folds, data.frame.n_rows, progress
        )
        if n_failed:
            message = f"{n_failed} fits along the path did not converge; raise max_iter."
            warn(message, ConvergenceWarning)
        best = replace(problem.with_alpha(_best(path)), cells=numbered.cells)
        return solve(find_start(best)), path


def _best(path: PenaltyPath) -> float:
    counted = path.fold_weights > 0
    if not counted.any():
        raise ValueError("No fold has weight in both of its parts. Choose another cv.")
    loss = path.losses[:, counted] @ path.fold_weights[counted]
    if not np.isfinite(loss).any():
        raise ValueError("The held-out loss is not finite at any alpha. Try link='log'.")
    return float(path.alphas[np.argmin(np.where(np.isfinite(loss), loss, np.inf))])


def _numbered(blocks: list[Block]) -> list[Block]:
    whole = Block.stacked(blocks)
    cell = whole.designs["mean"].cells(whole.offset)
    cells = np.split(cell, np.cumsum([len(block) for block in blocks[:-1]], dtype=np.intp))
    return [replace(x, extras={**x.extras, "cell": c}) for x, c in zip(blocks, cells, strict=True)]


def _with_cell_numbers(problem: Problem) -> Problem:
    """Rows that have one mean whatever the coefficients get one number."""
    return _on(problem, with_imposed_as_offset(problem).rows.regrouped(_numbered))


def _pooled(blocks: list[Block]) -> list[Block]:
    whole = Block.stacked(blocks)
    return [x.ready() for x in whole.summed_by(whole.extras["cell"]).split(max(map(len, blocks)))]


def _on(problem: Problem, rows: Rows) -> Problem:
    """The problem on numbered rows. Over the many passes of a path, it pays to pool even a few."""
    return replace(problem, rows=rows, totals=Totals.of(rows), cells=rows.regrouped(_pooled))


def _grid(problem: Problem, n: int) -> Array:
    """From a penalty that leaves nothing of the penalised terms to one that hardly bites."""
    problem = find_start(problem)
    space = problem.space
    penalised = (space.ridge > 0) | (space.lasso > 0)
    if not penalised.any():
        raise ValueError("No term is penalised, so there is no alpha to choose. Use GLZRegressor.")
    held = replace(space, free=space.free & ~penalised, inequalities=None)
    null = minimize_deviance(replace(problem, space=held).starting_at(problem.start.theta))
    point = null.objective(null.theta, "expected")
    assert point.hessian is not None
    # The alpha at which each coefficient is shrunk by half, or set to zero.
    halved = point.hessian.diagonal()[penalised] / (space.ridge + space.lasso)[penalised]
    halved = halved[halved > 0] if halved.any() else np.ones(1)
    top, bottom = 30 * halved.max(), np.quantile(halved, 0.1) / 300
    if space.lasso.any():
        pull = np.abs(point.gradient[penalised]) / space.lasso[penalised]
        top = pull.max() or top
        bottom = min(top / 1e3, np.quantile(pull[pull > 0], 0.1) / 10 if pull.any() else top)
    return np.geomspace(top, bottom, n)


def _foreseen(problem: Problem, bend: Array | float) -> Problem:
    """The problem started where the quadratic model at its start, with this bend, is least.

    The paths of different folds bend alike, so one tells the next where to go.
    """
    theta, point, space = problem.start.theta, problem.start.point, problem.space
    if point is None or point.hessian is None or problem.predictors.penalties():
        return problem
    if np.any(bend * (point.hessian.diagonal() == 0)):  # that fold had a level that this one lacks
        bend = 0.0
    gradient = point.gradient + space.ridge * theta + bend * problem.totals.weight
    try:
        moved = theta + Quadratic(point.hessian, space).step(gradient, theta)
    except LinAlgError:
        return problem
    there = problem.quasi(moved, "observed")
    better = there.value + space.penalty(moved) < point.value + space.penalty(theta)
    return problem.starting_at(moved, there) if better and there.is_finite() else problem


def _bend(problem: Problem, theta: Array, point: Point) -> Array | float:
    start, before = problem.start.theta, problem.start.point
    if before is None or before.hessian is None:
        return 0.0
    missed = point.gradient - before.gradient - before.hessian @ (theta - start)
    return missed / problem.totals.weight


def _fits(problem: Problem, alphas: Array, guide: list[_Fit]) -> Iterator[_Fit]:
    """The fit at each alpha, starting from the one before; ``guide`` is another fold's, if any."""
    problem = replace(problem, spec=replace(problem.spec, covariance="expected"))
    problem = find_start(problem.with_alpha(alphas[0]))
    for i, alpha in enumerate(alphas):
        problem, last_seen = problem.with_alpha(alpha), None
        if problem.family.by_deviance:
            ahead = _foreseen(problem, guide[i].bend if guide else 0.0) if i else problem
            solution = minimize_deviance(ahead, problem.control).solution
            last_seen = solution.last_seen  # the next fit's first step then needs no pass
            bend = _bend(problem, *last_seen) if last_seen else 0.0
            scalars = {"power": problem.family.start_power}
            fit = _Fit(solution.theta, scalars, not solution.failure, bend)
        else:
            model = solve(problem)
            theta = problem.predictors.uncentre(sign=-1) @ model.coef
            fit = _Fit(theta, model.values, model.statistics.converged)
        yield fit
        problem = problem.starting_at(*last_seen or (fit.theta, None), scalars=fit.scalars)


def _select(block: Block, chosen: Array) -> list[Block]:
    rows = np.flatnonzero(chosen[block.extras["position"].astype(np.intp)])
    return [block[rows]] if len(rows) else []


def _loss(problem: Problem, rows: Rows, fit: _Fit) -> float:
    """The deviance of an exponential family of fixed power, or else minus the log-likelihood."""
    fitted = FittedRows.of(rows, problem.parametrization, fit.theta, **fit.scalars)
    if problem.family.by_deviance:
        return fitted.sum(Discrepancy.quasi(problem.family).deviance)[0]
    return -fitted.sum(problem.spec.log_likelihood)[0]


def _losses(problem: Problem, rows: Rows, fits: list[_Fit]) -> Array:
    """That of each fit. A deviance is its cells' and a part within them, which no fit changes."""
    if not problem.family.by_deviance:
        return np.array([_loss(problem, rows, fit) for fit in fits])
    quasi = replace(problem.quasi, rows=rows.regrouped(_pooled))
    values = 2 * np.array([quasi.value(fit.theta) for fit in fits])
    best = np.argmin(values)
    return _loss(problem, rows, fits[best]) + (values - values[best])


def _cross_validate(
    problem: Problem,
    alphas: Array,
    folds: Iterable[tuple[Array, Array]],
    n_rows: int,
    progress: Callable[[int], object],
) -> tuple[PenaltyPath, int]:
    """The path, and how many of its fits did not converge."""
    losses, weights, converged, latest = [], [], [], list[_Fit]()

    def fits(part: Problem) -> list[_Fit]:
        guide = latest.copy()
        latest.clear()
        for fit in _fits(part, alphas, guide):
            converged.append(fit.converged)
            latest.append(fit)
            progress(1)
        return latest

    for fold in folds:
        masks = (np.bincount(np.arange(n_rows)[rows], minlength=n_rows) > 0 for rows in fold)
        train, test = (problem.rows.map(_select, mask) for mask in masks)
        weight, loss = 0.0, np.full(len(alphas), np.nan)
        if train.gather(len) and test.gather(len):
            held = Totals.of(test)
            weight = held.weight if problem.family.by_deviance else held.n_rows
            part = _on(problem, train)
            loss = _losses(problem, test, fits(part)) / weight
        else:
            progress(len(alphas))
        losses.append(loss)
        weights.append(weight)
    coef = np.array([problem.coefficients(fit.theta, []) for fit in fits(problem)])
    path = PenaltyPath(alphas, np.reshape(losses, (-1, len(alphas))).T, np.array(weights), coef)
    return path, converged.count(False)
