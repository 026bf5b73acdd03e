"""Levels in which every y is at the edge of the support, so that no estimate is finite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._design._encoders import FactorEncoder
from skglz._design._layout import Layout
from skglz._estimators._problem import Problem
from skglz._messages import first_few, warn
from skglz._solver._rows import Block
from skglz._typing import Array


def _hits(block: Block, size: int, edge: float) -> tuple[Array, int]:
    rows = np.flatnonzero(block.y != edge)
    return block.designs[0][rows].rmatvec(np.ones(len(rows)), size), len(rows)


def _escapes(problem: Problem, layout: Layout, open_: Array, edge: float) -> tuple[Array, Array]:
    """Find the levels in which every y is at the edge of the support.

    Returns a direction that raises their predictor by 1 and no other, and for each level one
    coefficient that must be held so that the solver leaves it there.
    """
    size = problem.model.size
    hits, total = (problem.pooled or problem.rows).sum(_hits, size, edge)
    direction, held, names = np.zeros(size), np.zeros(size, dtype=bool), []
    for encoder, indices in layout:
        if not encoder.is_indicator():
            continue
        empty = indices[(hits[indices] == 0) & open_[indices]]
        direction[empty], held[empty] = 1, True
        names += [problem.names[i] for i in empty]
        has_base = isinstance(encoder, FactorEncoder) and not encoder.full and layout.intercept
        if has_base and hits[indices].sum() == total and open_[indices].all() and open_[0]:
            direction[indices] -= 1
            direction[0] += 1
            held[indices[np.argmax(hits[indices])]] = True
            names.append(f"{encoder.level_names()[encoder.base]}")  # type: ignore[attr-defined]
    if names:
        warn(
            f"Every y is {edge:g} in {first_few(names, 10)}, so the estimate there is not finite: "
            f"the mean is put next to {edge:g}, with an infinite standard error. Merge such levels "
            "with others, or shrink them with alpha > 0."
        )
    return direction, held


def hold_empty_levels(problem: Problem, layout: Layout) -> Problem:
    link, space, family = problem.model.link.name, problem.space, problem.family
    if link not in ("log", "logit") or problem.totals.smallest < 0 or family.support == "positive":
        return problem
    if not any(encoder.is_indicator() for encoder in layout.encoders):
        return problem
    open_ = space.free & (space.ridge == 0) & (space.lasso == 0)
    if space.inequalities is not None:
        open_ &= ~space.inequalities.matrix.any(axis=0)
    edges = [0.0] * bool(problem.totals.n_zeros) + [1.0] * (link == "logit")
    # A zero's share of a Tweedie likelihood vanishes only as mean**(2 - power).
    power = 1.8 if family.power is None else family.power
    distance = min(30 / (2 - power), 300) if 1 < power < 2 else 30.0
    for edge in edges:
        direction, held = _escapes(problem, layout, open_, edge)
        if held.any():
            direction *= 1 if edge else -1
            space = replace(problem.space, free=problem.space.free & ~held)
            start, escape = problem.start + distance * direction, problem.escape + direction
            problem = replace(problem, space=space, start=start, escape=escape, first=None)
    return problem
