"""From a user's constraints to linear inequalities, ``matrix @ coef >= bounds``.

The *base level* of a factor is the one against which the others are measured. A term's *imposed*
relativities are those that the user fixed with ``fixed=``, which have no coefficient.
"""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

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

#: The number of similar names that are suggested for a coefficient that does not exist.
_N_SUGGESTIONS = 5
#: A name is suggested only if its similarity to the given one, from 0 to 1, is at least this.
_MIN_SIMILARITY = 0.3
#: Imposed log relativities may run against a monotone constraint by this much, from rounding.
_IMPOSED_ROUNDING = 1e-12
#: An active constraint is made to hold exactly if it does so to this relative tolerance already.
_SNAP_TOLERANCE = 1e-9


class _Inequality(NamedTuple):
    """The inequality ``multipliers @ coef >= bound``, with the name that results give it."""

    multipliers: Array
    bound: float
    name: str


def multiplier_vector(predictors: Predictors, multipliers: Mapping[str, float]) -> Array:
    """Turn multipliers by coefficient name into a vector. A base level is allowed, and adds 0."""
    index_of = {name: index for index, name in enumerate(predictors.names)}
    base_names = predictors.base_names()
    vector = np.zeros(len(index_of))
    for name, multiplier in multipliers.items():
        check_number(f"The multiplier of {name!r}", multiplier)
        if name in index_of:
            vector[index_of[name]] += multiplier
        elif name not in base_names:
            similar = difflib.get_close_matches(
                str(name), index_of, _N_SUGGESTIONS, _MIN_SIMILARITY
            )
            suggestions = first_few(similar or index_of)
            raise ValueError(f"The model has no coefficient {name!r}. It has {suggestions}.")
    return vector


def _measured_from_base(predictors: Predictors, multipliers: Array) -> Array:
    """Rewrite multipliers, in place, so that each level stands for its difference from the base.

    That matters under a penalty, which gives the base level a coefficient too.
    """
    for predictor in predictors.by_name.values():
        factors = [(term, indices) for term, indices in predictor if term.has_levels]
        if not predictor.intercept:
            factors = factors[1:]  # The first factor's coefficients are rates, and have no base.
        for term, indices in factors:
            multipliers[indices] = term.measured_from_base(multipliers[indices])
    return multipliers


def _warn_of_interactions(predictors: Predictors, multipliers: Array, constraint: Any) -> None:
    """Warn if an interaction adds to the rating table of a term that a constraint is about."""
    for predictor in predictors.by_name.values():
        constrained = [term.label for term, indices in predictor if multipliers[indices].any()]
        for term in predictor.terms:
            for side, other_side in permutations(term.sides, 2):
                # Only a base level without a coefficient makes a side 0 where the table starts.
                if side.label in constrained and other_side.base_name is None:
                    warn(
                        f"{constraint!r} holds for the term {side.label!r} alone, that is, where "
                        f"{term.label!r} adds nothing. A rating table starts from a value of "
                        f"{other_side.label!r} at which it does add, so it may not show the "
                        "constraint holding. Constrain the interaction too, or use a MeanBound."
                    )
                    return


def _check_imposed_order(differences: Array, imposed_rises: Array, name: str) -> None:
    """Refuse a monotone constraint that imposed relativities break, whatever the coefficients.

    From each level to the next, the effect rises by a row of ``differences`` times the
    coefficients, plus an entry of ``imposed_rises``. Two levels with the same cumulative row differ
    by their imposed parts alone, so those must not fall.
    """
    level_rows = np.cumsum(differences, axis=0) + 0.0  # Adding 0 gives -0.0 the bytes of 0.0.
    imposed = 0.0
    first_level = np.zeros(differences.shape[1])
    latest_imposed = {first_level.tobytes(): imposed}
    for row, rise in zip(level_rows, imposed_rises, strict=True):
        imposed += rise
        if imposed < latest_imposed.get(row.tobytes(), -np.inf) - _IMPOSED_ROUNDING:
            raise ValueError(
                f"{name} cannot hold: the term's fixed relativities, with the base's of 1, run the "
                "other way. Change them or the base."
            )
        latest_imposed[row.tobytes()] = imposed


def _between(
    multipliers: Array, lower: float, upper: float, constraint: Any
) -> Iterator[_Inequality]:
    """Yield an inequality for each finite end of ``lower <= multipliers @ coef <= upper``."""
    if lower > -np.inf:
        yield _Inequality(multipliers, lower, repr(constraint))
    if upper < np.inf:
        yield _Inequality(-multipliers, -upper, repr(constraint))


def _range_of_means(link: Link) -> tuple[float, float]:
    """Return the least and the largest mean that a `MeanBound` can refer to under this link."""
    if link.name == "identity":
        return -np.inf, np.inf
    if link.name == "logit":
        return 0, 1
    return 0, np.inf


@dataclass(frozen=True)
class _Translator:
    """Turns each kind of constraint into inequalities. ``frame`` is the training data."""

    predictors: Predictors
    frame: Frame
    link: Link
    offset_column: Hashable

    def inequalities(self, constraint: Any) -> Iterator[_Inequality]:
        """Check a constraint of any kind, and give its inequalities."""
        if isinstance(constraint, Monotone):
            return self._monotone(constraint)
        if not isinstance(constraint, Bound | Linear | MeanBound):
            raise ValueError(f"constraints must come from skglz.constraints; got {constraint!r}.")
        lower = -np.inf if constraint.lower is None else constraint.lower
        upper = np.inf if constraint.upper is None else constraint.upper
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(f"{constraint!r} cannot hold: its lower bound is above its upper.")
        if isinstance(constraint, MeanBound):
            return self._mean_bound(constraint, lower, upper)

        by_name = constraint.multipliers if isinstance(constraint, Linear) else {constraint.name: 1}
        multipliers = _measured_from_base(
            self.predictors, multiplier_vector(self.predictors, by_name)
        )
        _warn_of_interactions(self.predictors, multipliers, constraint)
        return _between(multipliers, lower, upper, constraint)

    def _read_risk(self, row: Any) -> Frame:
        """Read the one row of a `MeanBound`: a mapping, a Series, a DataFrame or an array."""
        risk = nw.from_native(row, eager_only=True, pass_through=True)
        if isinstance(risk, nw.DataFrame) and len(risk) == 1:
            risk = dict(zip(risk.columns, risk.row(0), strict=True))
        elif not isinstance(risk, Mapping | pd.Series):
            if np.size(risk) != len(self.frame.columns) or isinstance(risk, nw.DataFrame):
                raise ValueError("A MeanBound needs one row: a dict from column names to values.")
            risk = dict(zip(self.frame.columns, np.ravel(risk), strict=True))
        values = {self.frame.resolve(column): value for column, value in risk.items()}
        return Frame(pd.DataFrame([values]))

    def _mean_bound(
        self, constraint: MeanBound, lower: float, upper: float
    ) -> Iterator[_Inequality]:
        """Bound one risk's mean, by bounding its linear predictor on the scale of the link."""
        risk = self._read_risk(constraint.row)
        design = self.predictors.mean.encode(risk, centred=False)
        offset = risk.numbers(self.offset_column)[0] if self.offset_column in risk else 0.0
        if design.constant is not None:
            offset += design.constant[0]

        least, largest = _range_of_means(self.link)
        if upper <= least or lower >= largest:
            raise ValueError(f"{constraint!r} cannot hold under link={self.link.name!r}.")
        with np.errstate(divide="ignore"):
            ends = self.link.predictor(np.clip([lower, upper], least, largest))
        low_end, high_end = np.sort(ends)  # The inverse link turns the order round.
        design_row = design.rmatvec(np.ones(1), self.predictors.size)
        return _between(design_row, low_end - offset, high_end - offset, constraint)

    def _monotone(self, constraint: Monotone) -> Iterator[_Inequality]:
        """Keep each term of the column from falling, or rising, between neighbouring values."""
        column = self.frame.resolve(constraint.col)
        name = f"Monotone({constraint.col!r})"
        terms = [
            (term, indices) for term, indices in self.predictors.mean if term.columns == [column]
        ]
        if not terms:
            raise ValueError(f"{name} needs a term of that column alone; the model has none.")
        is_constrained = np.zeros(self.predictors.size, dtype=bool)
        for _, indices in terms:
            is_constrained[indices] = True
        _warn_of_interactions(self.predictors, is_constrained, constraint)

        relation = "<=" if constraint.increasing else ">="
        sign = 1 if constraint.increasing else -1
        if self.link.name == "inverse":  # The mean then falls as the predictor rises.
            sign = -sign
        for term, indices in terms:
            differences, labels = term.monotonicity_constraints(constraint.order, relation)
            imposed = np.broadcast_to(term.imposed_differences(constraint.order), len(differences))
            if term.imposes:
                _check_imposed_order(differences, sign * imposed, name)
            for difference, imposed_part, label in zip(differences, imposed, labels, strict=True):
                multipliers = np.zeros(self.predictors.size)
                multipliers[indices] = sign * difference
                if multipliers.any():
                    yield _Inequality(multipliers, 0.0 - sign * imposed_part, f"{name}: {label}")


def to_inequalities(
    constraints: Any, predictors: Predictors, frame: Frame, link: Link, offset_column: Hashable
) -> Inequalities | None:
    """Turn a constraint, or a list of them, into inequalities; None if there are none.

    They are on the coefficients that the user sees, those of columns that are not centred.
    """
    if constraints is None:
        return None
    if not isinstance(constraints, list | tuple):
        constraints = [constraints]
    translator = _Translator(predictors, frame, link, offset_column)
    inequalities: list[_Inequality] = []
    for constraint in constraints:
        inequalities.extend(translator.inequalities(constraint))
    if not inequalities:
        return None
    matrix, bounds, names = zip(*inequalities, strict=True)
    return Inequalities(np.array(matrix), np.array(bounds, dtype=float), list(names))


def snap(coef: Array, inequalities: Inequalities, active: list[str]) -> Array:
    """Remove rounding error, so that tied coefficients are equal and bounded ones at the bound.

    ``active`` names the inequalities that hold with equality.
    """
    tied_pairs = np.zeros((0, 2), dtype=int)
    at_bound = {}
    rows = zip(inequalities.matrix, inequalities.bounds, inequalities.names, strict=True)
    for row, bound, name in rows:
        is_tight = name in active and abs(row @ coef - bound) <= _SNAP_TOLERANCE * (1 + abs(bound))
        if not is_tight:
            continue
        involved = np.flatnonzero(row)
        if len(involved) == 1:
            index = involved[0]
            at_bound[index] = bound / row[index] + 0.0  # Adding 0 turns -0.0 into 0.0.
        elif len(involved) == 2 and bound == 0 and row.sum() == 0:
            tied_pairs = np.vstack([tied_pairs, involved])

    # All coefficients in a chain of ties take one value: the bound if one of them is at its bound.
    ties = sparse.coo_array((np.ones(len(tied_pairs)), tied_pairs.T), shape=(len(coef), len(coef)))
    _, group = connected_components(ties, directed=False)
    group_values = np.zeros(len(coef))
    group_values[group] = coef
    for index, value in at_bound.items():
        group_values[group[index]] = value
    return group_values[group]
