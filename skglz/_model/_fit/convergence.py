"""Warnings for a search that stopped short, or whose coefficients have no finite estimate.

A coefficient *diverges* if the likelihood keeps rising as it grows. The objective then levels off,
so the search ends, but its Newton steps do not shrink. So a long last step is the sign to look for.
A coefficient's *move* is its last step times the scale of its column, which is about how far that
step moved the linear predictor.

A *block* is a batch of rows.
"""

from __future__ import annotations

import numpy as np

from skglz._design._algebra.block import Block
from skglz._messages import ConvergenceWarning, caller_takes, first_few, warn
from skglz._model._setup.problem import Problem
from skglz._solver._newton import Solution
from skglz._solver._reml import UNSETTLED
from skglz._typing import Array

#: A coefficient counts as still moving if its last move was longer than this. In a search that
#: converged, that holds only for coefficients outside the elastic net.
_MIN_MOVE = 0.01
#: A last step that changed some row's linear predictor by more than this shows divergence. The rows
#: are looked at only after slow convergence, and if every coefficient's move is shorter than this.
_SURE_MOVE = 0.5
#: Moves below this over the root of the number of rows are too small to be looked into row by row.
_NEGLIGIBLE_MOVE = 1e-4
#: Once single rows show divergence, it is blamed on the moves above this share of the longest.
_MIN_SHARE_OF_MOVE = 0.01


def _longest_row_move(block: Block, step: Array) -> float:
    """Find the most by which this step changes the mean's linear predictor in any row."""
    return np.abs(block.designs["mean"].matvec(step)).max()


def _still_moving(problem: Problem, solution: Solution) -> Array:
    """Mark the coefficients by which the last step still moved some rows' predictors."""
    step = solution.last_step[: problem.predictors.size]
    move = np.abs(step) * problem.start.column_scale
    if solution.failure:
        return move > _MIN_MOVE

    # A penalty keeps its coefficients finite, and with them the intercept that offsets them.
    is_penalised = problem.space.ridge + problem.space.lasso > 0
    move[is_penalised] = 0
    others_have_settled = not (move[1:] > _MIN_MOVE).any()
    if is_penalised.any() and problem.predictors.has_intercept and others_have_settled:
        move[0] = 0

    # A column that singles out a few rows of many has a small scale, so the rows are looked at.
    negligible = _NEGLIGIBLE_MOVE / np.sqrt(problem.totals.n_rows)
    if solution.slow and negligible < move.max() < _SURE_MOVE:
        row_moves = problem.rows.gather(_longest_row_move, np.where(move > 0, step, 0.0))
        if max(row_moves) > _SURE_MOVE:
            return move > _MIN_SHARE_OF_MOVE * move.max()
    return move > _MIN_MOVE


def _advice_for_failure(problem: Problem, solution: Solution, is_moving: Array) -> str:
    """Say what to do about a search that did not converge, in terms of the caller's arguments."""
    if solution.failure == UNSETTLED:
        advice = "Try another distribution, or give the dispersion as a number."
        if caller_takes("max_iter") and caller_takes("terms"):
            advice += " Or give each shrunk term its variance, and each smooth its smoothing."
        return advice
    if solution.cut_short and problem.family.link.name not in ("log", "logit"):
        return (
            "Its steps keep being cut short, as when the best fit lies on the edge of the "
            "valid means, which a log link does not have."
        )
    advice = "Simplify the model."
    if caller_takes("max_iter"):
        advice = "Raise max_iter, or simplify the model."
    if is_moving.any():
        names = first_few(np.array(problem.predictors.names)[is_moving])
        return f"Still moving, perhaps without end: {names}. {advice}"
    return advice


def _warn_of_divergence(names: Array) -> None:
    advice = "Simplify the model."
    if caller_takes("alpha"):
        advice = "Simplify the model, or set alpha > 0."
    warn(
        f"The coefficients {first_few(names, most=10)} have no finite estimate: the likelihood "
        "keeps rising as they grow, as when they separate the zeros from the other rows, or a "
        f"dispersion goes to 0. Their standard errors are infinite. {advice}"
    )


def check_convergence(problem: Problem, solution: Solution) -> Array:
    """Warn if the search failed or diverged, and return the direction of any divergence.

    That direction includes what was known before the search, and is all 0 if nothing diverges.
    """
    start = problem.start
    is_moving = _still_moving(problem, solution)
    if solution.failure:
        advice = _advice_for_failure(problem, solution, is_moving)
        warn(f"The fit did not converge: {solution.failure}. {advice}", ConvergenceWarning)
        return start.divergence
    is_news = is_moving & (start.divergence == 0)
    if not is_news.any():
        return start.divergence

    is_named = is_moving.copy()
    any_number_diverges = (start.column_scale[is_moving] != 1).any()  # Levels have the scale 1.
    if problem.predictors.has_intercept and any_number_diverges:
        # The intercept moves to offset the centring of that column, which the user does not see.
        is_named[0] = False
        is_moving[0] = True
    _warn_of_divergence(np.array(problem.predictors.names)[is_named])

    step = solution.last_step[: problem.predictors.size]
    longest_move = np.abs(step * start.column_scale).max()
    return start.divergence + np.where(is_moving, step, 0) / longest_move
