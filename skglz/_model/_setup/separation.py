"""Levels in which every y is at the edge of the support, so that no estimate is finite."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._messages import caller_takes, first_few, warn
from skglz._model._setup.problem import Problem
from skglz._typing import Array


def _is_at(edge: float, block: Block) -> Array:
    return block.y == edge


def _hits(block: Block, size: int, marked: Callable[[Block], Array]) -> tuple[Array, int]:
    rows = np.flatnonzero(~marked(block))
    return block.designs["mean"][rows].rmatvec(np.ones(len(rows)), size), len(rows)


def _unrestrained(problem: Problem) -> Array:
    """The coefficients that no penalty or constraint keeps finite."""
    space = problem.space
    open_ = space.free & (space.ridge == 0) & (space.lasso == 0)
    for penalty in problem.predictors.penalties():
        open_[penalty.penalised] = False
    if space.inequalities is not None:
        open_ &= ~space.inequalities.matrix.any(axis=0)
    return open_


def separated_levels(
    problem: Problem, marked: Callable[[Block], Array], rows: Rows
) -> tuple[Array, Array, list[str]]:
    """Find the unrestrained levels in which every row is marked.

    Returns a direction that raises their predictor by 1 and no other, for each level one
    coefficient that must be held so that the solver leaves it there, and their names.
    """
    size, mean, open_ = problem.predictors.size, problem.predictors.mean, _unrestrained(problem)
    hits, total = rows.sum(_hits, size, marked)
    direction, held, names = np.zeros(size), np.zeros(size, dtype=bool), []
    for term, indices in mean:
        if not term.is_indicator:
            continue
        empty = indices[(hits[indices] == 0) & open_[indices]]
        direction[empty], held[empty] = 1, True
        names += [problem.predictors.names[i] for i in empty]
        has_base = term.base_name is not None and mean.intercept
        if has_base and hits[indices].sum() == total and open_[indices].all() and open_[0]:
            direction[indices] -= 1
            direction[0] += 1
            held[indices[np.argmax(hits[indices])]] = True
            names.append(str(term.base_name))
    return direction, held, names


def hold_empty_levels(problem: Problem) -> Problem:
    """The problem with such levels put next to the edge, and no longer free."""
    family, link = problem.family, problem.family.link.name
    if link not in ("log", "logit") or problem.totals.smallest < 0 or family.support == "positive":
        return problem
    if not any(term.is_indicator for term in problem.predictors.mean.terms):
        return problem
    edges = [0.0] * bool(problem.totals.n_zeros) + [1.0] * (link == "logit")
    # A zero's share of a Tweedie likelihood vanishes only as mean**(2 - power).
    power = 1.8 if family.power is None else family.power
    distance = min(30 / (2 - power), 300) if 1 < power < 2 else 30.0
    rows = problem.cells or problem.rows
    found = [(edge, *separated_levels(problem, partial(_is_at, edge), rows)) for edge in edges]
    for edge, direction, held, names in found:
        if names:
            shrink = ", or shrink them with alpha > 0" if caller_takes("alpha") else ""
            warn(
                f"Every y is {edge:g} in {first_few(names, 10)}, so the estimate there is not "
                f"finite: the mean is put next to {edge:g}, with an infinite standard error. Merge "
                f"such levels with others{shrink}."
            )
            start, direction = problem.start, direction if edge else -direction
            problem = problem.with_free(problem.space.free & ~held).starting_at(
                start.theta + distance * direction, divergence=start.divergence + direction
            )
    return problem
