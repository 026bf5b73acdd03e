"""Choosing the strength alpha of a ridge or lasso penalty by cross-validation.

Each fold fits a "path" of falling alphas to its training rows, and scores it on the held-out rows.
A path takes many passes over the rows, so rows that have the same mean whatever the coefficients
are first pooled into "cells".

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import Rows, threads
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block
from skglz._messages import ConvergenceWarning, check_limit, holding_warnings, warn
from skglz._model._fit.fit import solve
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._methods.penalty_path import PathFit, alphas_that_matter, follow_path
from skglz._model._setup.encode import encode
from skglz._model._setup.problem import Problem
from skglz._model._setup.start import find_start, with_imposed_as_offset
from skglz._typing import Array

#: The limit on the alphas times the coefficients, all of which a path stores.
_MAX_STORED_NUMBERS = 50_000_000


@dataclass(frozen=True)
class PenaltyPath:
    """The results of a cross-validation, by falling alpha."""

    alphas: Array
    #: The mean held-out loss, with a row for each alpha and a column for each fold.
    losses: Array
    #: For each fold, the held-out weight or number of rows that its loss is a mean over.
    fold_weights: Array
    #: The coefficients of the fit to all rows, with a row for each alpha.
    coef: Array


def fit_by_cross_validation(
    spec: ModelSpec,
    data: Data,
    alphas: Array | int,
    folds: Iterator[tuple[Array, Array]],
    progress: Callable[[int], object],
) -> tuple[FittedModel, PenaltyPath]:
    """The model at the alpha of least held-out loss, and the whole path.

    ``alphas`` are the values to try, or how many to choose. ``folds`` gives training and test rows
    by their positions, which the data hold as their argument "position". ``progress`` is called
    with the number of fits that have just finished.
    """
    with threads():
        problem = encode(replace(spec, alpha=1.0), data)
        n_alphas = alphas if isinstance(alphas, int) else len(alphas)
        n_numbers = n_alphas * problem.predictors.size
        check_limit("alphas times coefficients", n_numbers, _MAX_STORED_NUMBERS)
        rows = with_imposed_as_offset(problem).rows.regrouped(_number_cells)
        pooled = _pooled_problem(problem, rows)
        # A splitter warns as it makes its first fold, which must happen before warnings are held.
        folds = chain(list(islice(folds, 1)), folds)
        # The fits along the path are quiet, since the final fit warns of what is amiss in the data.
        if isinstance(alphas, int):
            alphas, _ = holding_warnings(alphas_that_matter, pooled, alphas)
        (path, n_failed), _ = holding_warnings(
            _cross_validate, pooled, alphas, folds, data.frame.n_rows, progress
        )
        if n_failed:
            message = f"{n_failed} fits along the path did not converge; raise max_iter."
            warn(message, ConvergenceWarning)
        best = replace(problem.with_alpha(_best_alpha(path)), cells=pooled.cells)
        return solve(find_start(best)), path


def _best_alpha(path: PenaltyPath) -> float:
    """The alpha of least held-out loss, summed over the folds."""
    has_weight = path.fold_weights > 0
    if not has_weight.any():
        raise ValueError("No fold has weight in both of its parts. Choose another cv.")
    loss = path.losses[:, has_weight] @ path.fold_weights[has_weight]
    if not np.isfinite(loss).any():
        raise ValueError(
            "The held-out loss is not finite at any alpha. Try link='log' if the link is another, "
            "or else fewer terms or another distribution."
        )
    return float(path.alphas[np.argmin(np.where(np.isfinite(loss), loss, np.inf))])


def _number_cells(blocks: list[Block]) -> list[Block]:
    """The blocks with the number of each row's cell, as the extra column "cell"."""
    all_rows = Block.stacked(blocks)
    cell = all_rows.designs["mean"].cells(all_rows.offset)
    cuts = np.cumsum([len(block) for block in blocks[:-1]], dtype=np.intp)
    return [
        replace(block, extras={**block.extras, "cell": cell_of_block})
        for block, cell_of_block in zip(blocks, np.split(cell, cuts), strict=True)
    ]


def _pool_cells(blocks: list[Block]) -> list[Block]:
    """Blocks with one row for each cell, from blocks whose cells are numbered."""
    all_rows = Block.stacked(blocks)
    cells = all_rows.summed_by(all_rows.extras["cell"])
    return [block.ready() for block in cells.split(max(map(len, blocks)), for_deviance=True)]


def _pooled_problem(problem: Problem, rows: Rows) -> Problem:
    """The problem on these rows, whose cells are numbered, with its deviance summed by cell.

    Over the many passes of a path, pooling pays even if few rows share a cell.
    """
    return replace(problem, rows=rows, totals=Totals.of(rows), cells=rows.regrouped(_pool_cells))


def _select(block: Block, is_chosen: Array) -> list[Block]:
    """The block's rows that a mask over all positions marks."""
    rows = np.flatnonzero(is_chosen[block.extras["position"].astype(np.intp)])
    return [block[rows]] if len(rows) else []


def _rows_at(rows: Rows, positions: Array, n_rows: int) -> Rows:
    """The rows that an index into all ``n_rows`` positions selects, each of them once."""
    is_chosen = np.zeros(n_rows, dtype=bool)
    is_chosen[positions] = True
    return rows.map(_select, is_chosen)


def _loss(problem: Problem, rows: Rows, fit: PathFit) -> float:
    """The deviance of an exponential family of fixed power, or else minus the log-likelihood."""
    fitted = FittedRows.of(rows, problem.parametrization, fit.theta, **fit.scalars)
    if problem.family.by_deviance:
        return fitted.sum(Discrepancy.quasi(problem.family).deviance)[0]
    return -fitted.sum(problem.spec.log_likelihood)[0]


def _path_losses(problem: Problem, rows: Rows, fits: list[PathFit]) -> Array:
    """The loss of each fit on these rows."""
    if not problem.family.by_deviance:
        return np.array([_loss(problem, rows, fit) for fit in fits])
    # A deviance is that of the cells plus a part within them, which no fit changes. So only one
    # fit needs a pass over the single rows.
    half_deviance = replace(problem.quasi, rows=rows.regrouped(_pool_cells))
    of_cells = 2 * np.array([half_deviance.value(fit.theta) for fit in fits])
    best = np.argmin(of_cells)
    return _loss(problem, rows, fits[best]) + (of_cells - of_cells[best])


def _cross_validate(
    problem: Problem,
    alphas: Array,
    folds: Iterable[tuple[Array, Array]],
    n_rows: int,
    progress: Callable[[int], object],
) -> tuple[PenaltyPath, int]:
    """Fit the path on each fold and on all rows. Also returns how many fits did not converge."""
    converged = []

    def fit_path(training: Problem, guide: list[PathFit]) -> Iterator[PathFit]:
        for fit in follow_path(training, alphas, guide):
            converged.append(fit.converged)
            progress(1)
            yield fit

    losses = []
    fold_weights = []
    # The latest path guides the starting values of the next.
    fits: list[PathFit] = []
    for train_positions, test_positions in folds:
        train = _rows_at(problem.rows, train_positions, n_rows)
        test = _rows_at(problem.rows, test_positions, n_rows)
        if not (train.gather(len) and test.gather(len)):
            progress(len(alphas))
            losses.append(np.full(len(alphas), np.nan))
            fold_weights.append(0.0)
            continue
        held_out = Totals.of(test)
        weight = held_out.weight if problem.family.by_deviance else held_out.n_rows
        fits = list(fit_path(_pooled_problem(problem, train), guide=fits))
        losses.append(_path_losses(problem, test, fits) / weight)
        fold_weights.append(weight)

    coef = np.array([problem.coefficients(fit.theta, []) for fit in fit_path(problem, guide=fits)])
    losses_by_alpha = np.reshape(losses, (-1, len(alphas))).T
    path = PenaltyPath(alphas, losses_by_alpha, np.array(fold_weights), coef)
    return path, converged.count(False)
