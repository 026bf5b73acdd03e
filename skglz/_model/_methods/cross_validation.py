"""Choosing the penalty by cross-validation."""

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


def fit_by_cross_validation(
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
        if isinstance(alphas, int):
            alphas, _ = holding_warnings(alphas_that_matter, numbered, alphas)
        (path, n_failed), _ = holding_warnings(
            _cross_validate, numbered, alphas, folds, data.frame.n_rows, progress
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
        raise ValueError(
            "The held-out loss is not finite at any alpha. Try link='log' if the link is another, "
            "or else fewer terms or another distribution."
        )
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
    cells = whole.summed_by(whole.extras["cell"]).split(max(map(len, blocks)), for_deviance=True)
    return [block.ready() for block in cells]


def _on(problem: Problem, rows: Rows) -> Problem:
    """The problem on numbered rows. Over the many passes of a path, it pays to pool even a few."""
    return replace(problem, rows=rows, totals=Totals.of(rows), cells=rows.regrouped(_pooled))


def _select(block: Block, chosen: Array) -> list[Block]:
    rows = np.flatnonzero(chosen[block.extras["position"].astype(np.intp)])
    return [block[rows]] if len(rows) else []


def _loss(problem: Problem, rows: Rows, fit: PathFit) -> float:
    """The deviance of an exponential family of fixed power, or else minus the log-likelihood."""
    fitted = FittedRows.of(rows, problem.parametrization, fit.theta, **fit.scalars)
    if problem.family.by_deviance:
        return fitted.sum(Discrepancy.quasi(problem.family).deviance)[0]
    return -fitted.sum(problem.spec.log_likelihood)[0]


def _losses(problem: Problem, rows: Rows, fits: list[PathFit]) -> Array:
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
    losses, weights, converged, fits = [], [], [], list[PathFit]()

    def follow(part: Problem, guide: list[PathFit]) -> Iterator[PathFit]:
        for fit in follow_path(part, alphas, guide):
            converged.append(fit.converged)
            progress(1)
            yield fit

    for fold in folds:
        masks = (np.bincount(np.arange(n_rows)[rows], minlength=n_rows) > 0 for rows in fold)
        train, test = (problem.rows.map(_select, mask) for mask in masks)
        weight, loss = 0.0, np.full(len(alphas), np.nan)
        if train.gather(len) and test.gather(len):
            held = Totals.of(test)
            weight = held.weight if problem.family.by_deviance else held.n_rows
            fits = list(follow(_on(problem, train), guide=fits))
            loss = _losses(problem, test, fits) / weight
        else:
            progress(len(alphas))
        losses.append(loss)
        weights.append(weight)
    coef = np.array([problem.coefficients(fit.theta, []) for fit in follow(problem, guide=fits)])
    path = PenaltyPath(alphas, np.reshape(losses, (-1, len(alphas))).T, np.array(weights), coef)
    return path, converged.count(False)
