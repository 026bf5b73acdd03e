"""Separation: levels of a factor in which every y is 0, or every proportion is 1.

Under a log or logit link, the likelihood keeps rising as the coefficient of such a level goes to
infinity. So the level is found before the fit, put next to that edge, and held there.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._messages import caller_takes, first_few, warn
from skglz._model._setup.problem import Problem
from skglz._typing import Array
from skglz.distributions._family import Family

#: A separated level's predictor is moved this far, where its loss has fallen by exp(-30), or 1e-13.
#: At a power between 1 and 2, the distance is divided by 2 - power.
_DISTANCE_TO_EDGE = 30.0
#: A Tweedie needs a longer move, but gets no more than this, so that its means do not underflow.
_MAX_DISTANCE_TO_EDGE = 300
#: Where the power is yet to be estimated, the move is made long enough for powers up to this one.
_ASSUMED_POWER = 1.8


class Separation(NamedTuple):
    """The levels whose estimate is not finite."""

    #: The change of the coefficients that raises these levels' predictor by 1, and no other's.
    direction: Array
    #: Marks one coefficient for each level, which must be held for the level to stay where it is.
    held: Array
    names: list[str]


def _y_equals(edge: float, block: Block) -> Array:
    """Mark the rows whose y is at the ``edge`` of its range, which is 0 or 1."""
    return block.y == edge


def _count_unmarked(block: Block, size: int, marked: Callable[[Block], Array]) -> tuple[Array, int]:
    """Count the rows that are not marked: in each level, by its coefficient, and in all."""
    unmarked = np.flatnonzero(~marked(block))
    by_coefficient = block.designs["mean"][unmarked].rmatvec(np.ones(len(unmarked)), size)
    return by_coefficient, len(unmarked)


def _unrestrained(problem: Problem) -> Array:
    """Mark the free coefficients that no penalty or constraint keeps finite."""
    space = problem.space
    is_unrestrained = space.free & (space.ridge == 0) & (space.lasso == 0)
    for penalty in problem.predictors.penalties():
        is_unrestrained[penalty.penalised] = False
    if space.inequalities is not None:
        is_unrestrained &= ~space.inequalities.matrix.any(axis=0)
    return is_unrestrained


def separated_levels(problem: Problem, marked: Callable[[Block], Array], rows: Rows) -> Separation:
    """Find the levels in which every row is marked, and which nothing keeps finite.

    ``marked`` takes a batch of rows, and says which of them pull their mean towards the edge.
    """
    predictors = problem.predictors
    is_unrestrained = _unrestrained(problem)
    n_unmarked, n_unmarked_in_all = rows.sum(_count_unmarked, predictors.size, marked)
    direction = np.zeros(predictors.size)
    held = np.zeros(predictors.size, dtype=bool)
    names = []
    for term, indices in predictors.mean:
        if not term.is_indicator:
            continue
        separated = indices[(n_unmarked[indices] == 0) & is_unrestrained[indices]]
        direction[separated] = 1
        held[separated] = True
        names += [predictors.names[index] for index in separated]

        # The base level has no coefficient. It moves if the intercept does, and all the other
        # levels move back.
        has_base = term.base_name is not None and predictors.mean.intercept
        others_hold_all_unmarked = n_unmarked[indices].sum() == n_unmarked_in_all
        can_move_base = has_base and is_unrestrained[indices].all() and is_unrestrained[0]
        if can_move_base and others_hold_all_unmarked:
            direction[indices] -= 1
            direction[0] += 1
            held[indices[np.argmax(n_unmarked[indices])]] = True
            names.append(str(term.base_name))
    return Separation(direction, held, names)


def _edges_at_infinity(problem: Problem) -> list[float]:
    """List the values of y, among 0 and 1, that a mean reaches only at an infinite predictor."""
    family = problem.family
    if family.link.name not in ("log", "logit"):
        return []
    if problem.totals.smallest < 0 or family.support == "positive":
        return []
    edges = []
    if problem.totals.n_zeros:
        edges.append(0.0)
    if family.link.name == "logit":
        edges.append(1.0)
    return edges


def _distance_to_edge(family: Family) -> float:
    """Find how far a level's predictor must move for its rows' loss to be negligible."""
    power = _ASSUMED_POWER if family.power is None else family.power
    if 1 < power < 2:
        # A zero's share of a Tweedie likelihood vanishes only as mean**(2 - power).
        return min(_DISTANCE_TO_EDGE / (2 - power), _MAX_DISTANCE_TO_EDGE)
    return _DISTANCE_TO_EDGE


def _warn_of_separation(edge: float, names: list[str]) -> None:
    remedy = "Merge such levels with others"
    if caller_takes("alpha"):
        remedy += ", or shrink them with alpha > 0"
    warn(
        f"Every y is {edge:g} in {first_few(names, most=10)}, so the estimate there is not finite: "
        f"the mean is put next to {edge:g}, with an infinite standard error. {remedy}."
    )


def hold_separated_levels(problem: Problem) -> Problem:
    """Start each level whose y are all 0, or all 1, next to that edge, and hold it there."""
    if not any(term.is_indicator for term in problem.predictors.mean.terms):
        return problem
    rows = problem.cells or problem.rows
    separations = {
        edge: separated_levels(problem, partial(_y_equals, edge), rows)
        for edge in _edges_at_infinity(problem)
    }
    for edge, separation in separations.items():
        if not separation.names:
            continue
        _warn_of_separation(edge, separation.names)
        direction = -separation.direction if edge == 0 else separation.direction
        start = problem.start
        theta = start.theta + _distance_to_edge(problem.family) * direction
        problem = problem.with_free(problem.space.free & ~separation.held)
        problem = problem.starting_at(theta, divergence=start.divergence + direction)
    return problem
