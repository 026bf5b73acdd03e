"""From a user's constraints to rows of linear inequalities."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skglz._data._frame import Frame
from skglz._design._predictors import Predictors
from skglz._messages import check_number, first_few, warn
from skglz._solver._steps import Inequalities
from skglz._typing import Array
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.distributions._links import Link

#: Multipliers of the coefficients, the least value of their sum, and a name.
Row = tuple[Array, float, str]


def combination(predictors: Predictors, multipliers: Mapping[str, float]) -> Array:
    """Multipliers by coefficient name as a vector. A base level's name stands for 0."""
    where = {name: i for i, name in enumerate(predictors.names)}
    out, bases = np.zeros(len(where)), predictors.base_names()
    for name, multiplier in multipliers.items():
        check_number(f"The multiplier of {name!r}", multiplier)
        if name in where:
            out[where[name]] += multiplier
        elif name not in bases:
            close = difflib.get_close_matches(str(name), where, 5, 0.3) or where
            raise ValueError(f"The model has no coefficient {name!r}. It has {first_few(close)}.")
    return out


def _from_base(predictors: Predictors, row: Array) -> Array:
    """The row with each level measured from its base, which a penalty gives a coefficient too."""
    for own in predictors.by_name.values():
        factors = [(term, indices) for term, indices in own if term.has_levels]
        # Without an intercept the first factor's coefficients are rates, and have no base.
        for term, indices in factors[not own.intercept :]:
            row[indices] = term.measured_from_base(row[indices])
    return row


def _warn_of_interactions(predictors: Predictors, row: Array, constraint: Any) -> None:
    """Warn if an interaction adds to the lines of a rating table that a constraint is about."""
    for predictor in predictors.by_name.values():
        touched = [term.label for term, indices in predictor if row[indices].any()]
        for term in predictor.terms:
            for own, other in permutations(term.sides, 2):
                # Only a base level without a coefficient makes a side 0 where the table starts.
                if own.label in touched and other.base_name is None:
                    warn(
                        f"{constraint!r} holds for the term {own.label!r} alone, that is, where "
                        f"{term.label!r} adds nothing. A rating table starts from a value of "
                        f"{other.label!r} at which it does add, so it may not show the constraint "
                        "holding. Constrain the interaction too, or use a MeanBound."
                    )
                    return


def _check_imposed_order(rises: Array, imposed: Array, name: str) -> None:
    """Refuse a fall between two levels that differ by imposed relativities alone."""
    height, last = 0.0, {np.zeros(rises.shape[1]).tobytes(): 0.0}
    for level, rise in zip(np.cumsum(rises, axis=0) + 0.0, imposed, strict=True):
        height += rise
        if height < last.get(level.tobytes(), -np.inf) - 1e-12:
            raise ValueError(
                f"{name} cannot hold: the term's fixed relativities, with the base's of 1, run the "
                "other way. Change them or the base."
            )
        last[level.tobytes()] = height


@dataclass(frozen=True)
class _Translator:
    predictors: Predictors
    frame: Frame
    link: Link
    offset_column: Hashable

    def rows(self, constraint: Any) -> Iterator[Row]:
        if isinstance(constraint, Monotone):
            return self.monotone(constraint)
        if not isinstance(constraint, Bound | Linear | MeanBound):
            raise ValueError(f"constraints must come from skglz.constraints; got {constraint!r}.")
        lower = -np.inf if constraint.lower is None else constraint.lower
        upper = np.inf if constraint.upper is None else constraint.upper
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(f"{constraint!r} cannot hold: its lower bound is above its upper.")
        if isinstance(constraint, MeanBound):
            return self.mean_bound(constraint, lower, upper)
        given = constraint.multipliers if isinstance(constraint, Linear) else {constraint.name: 1}
        row = _from_base(self.predictors, combination(self.predictors, given))
        _warn_of_interactions(self.predictors, row, constraint)
        return self.between(row, lower, upper, constraint)

    def between(self, row: Array, lower: float, upper: float, constraint: Any) -> Iterator[Row]:
        if lower > -np.inf:
            yield row, lower, repr(constraint)
        if upper < np.inf:
            yield -row, -upper, repr(constraint)

    def mean_bound(self, constraint: MeanBound, lower: float, upper: float) -> Iterator[Row]:
        risk = nw.from_native(constraint.row, eager_only=True, pass_through=True)
        if isinstance(risk, nw.DataFrame) and len(risk) == 1:
            risk = dict(zip(risk.columns, risk.row(0), strict=True))
        elif not isinstance(risk, Mapping | pd.Series):
            if np.size(risk) != len(self.frame.columns) or isinstance(risk, nw.DataFrame):
                raise ValueError("A MeanBound needs one row: a dict from column names to values.")
            risk = dict(zip(self.frame.columns, np.ravel(risk), strict=True))
        frame = Frame(pd.DataFrame([{self.frame.resolve(k): x for k, x in risk.items()}]))
        design = self.predictors.mean.encode(frame, centred=False)
        offset = frame.numbers(self.offset_column)[0] if self.offset_column in frame else 0.0
        offset += 0.0 if design.constant is None else design.constant[0]
        least, most = {"identity": (-np.inf, np.inf), "logit": (0, 1)}.get(
            self.link.name, (0, np.inf)
        )
        if upper <= least or lower >= most:
            raise ValueError(f"{constraint!r} cannot hold under link={self.link.name!r}.")
        with np.errstate(divide="ignore"):
            ends = np.sort(self.link.predictor(np.clip([lower, upper], least, most)))
        row = design.rmatvec(np.ones(1), self.predictors.size)
        return self.between(row, ends[0] - offset, ends[1] - offset, constraint)

    def monotone(self, constraint: Monotone) -> Iterator[Row]:
        column, name = self.frame.resolve(constraint.col), f"Monotone({constraint.col!r})"
        own = [(term, at) for term, at in self.predictors.mean if term.columns == [column]]
        if not own:
            raise ValueError(f"{name} needs a term of that column alone; the model has none.")
        rising = bool(constraint.increasing) != (self.link.name == "inverse")
        sign, relation = 1 if rising else -1, "<=" if constraint.increasing else ">="
        touched = np.isin(np.arange(self.predictors.size), np.hstack([at for _, at in own]))
        _warn_of_interactions(self.predictors, touched, constraint)
        for term, indices in own:
            rises, details = term.monotonicity_constraints(constraint.order, relation)
            imposed = np.broadcast_to(term.imposed_differences(constraint.order), len(rises))
            if term.imposes:
                _check_imposed_order(rises, sign * imposed, name)
            for rise, known, detail in zip(rises, imposed, details, strict=True):
                row = np.zeros(self.predictors.size)
                row[indices] = sign * rise
                if row.any():
                    yield row, 0.0 - sign * known, f"{name}: {detail}"


def translate(
    constraints: Any, predictors: Predictors, frame: Frame, link: Link, offset_column: Hashable
) -> Inequalities | None:
    """The inequalities on the coefficients that the user sees, those of uncentred columns."""
    if constraints is None:
        return None
    translator = _Translator(predictors, frame, link, offset_column)
    constraints = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows = [row for constraint in constraints for row in translator.rows(constraint)]
    if not rows:
        return None
    matrix, bounds, names = zip(*rows, strict=True)
    return Inequalities(np.array(matrix), np.array(bounds, dtype=float), list(names))


def snap(coef: Array, rules: Inequalities, active: list[str]) -> Array:
    """Remove rounding error, so that tied coefficients are equal and bounded ones at the bound."""
    coef, links, pinned = coef.copy(), np.zeros((0, 2), dtype=int), {}
    for row, bound, name in zip(rules.matrix, rules.bounds, rules.names, strict=True):
        (where,) = np.nonzero(row)
        if name in active and abs(row @ coef - bound) <= 1e-9 * (1 + abs(bound)):
            if len(where) == 1:
                pinned[where[0]] = bound / row[where[0]] + 0.0
            elif len(where) == 2 and bound == 0 and row.sum() == 0:
                links = np.vstack([links, where])
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(len(coef),) * 2)
    _, group = connected_components(graph, directed=False)
    values = np.zeros(len(coef))
    values[group] = coef
    for index, value in pinned.items():
        values[group[index]] = value
    return values[group]
