"""A random effect: a factor whose levels are shrunk by their evidence."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._values import Level, free_label, plain_levels
from skglz._design._columns.learning import Learning, ask
from skglz._design._columns.levels import heaviest, learn_levels, level_labels
from skglz._design._columns.matching import NO_LEVEL, LevelIndex
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import Axis, PredictorContext
from skglz._design._terms.factor import UNSEEN, FittedFactor, LevelAxis
from skglz._messages import check_choice, check_number, first_few, warn
from skglz._schema import (
    FLOAT,
    VALUE,
    Fields,
    ListOf,
    Maybe,
    require_length,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Credibility, Factor


def _pairs(
    frame: Frame, weight: Array | None, column: Hashable, within: Hashable
) -> set[tuple[Level, Level]]:
    """Each level with every parent that it has in these rows."""
    (own, levels, _), (other, parents, _) = frame.codes(column), frame.codes(within)
    levels, parents = [*plain_levels(levels), None], [*plain_levels(parents), None]
    joint = own.astype(np.intp) % len(levels) * len(parents) + other.astype(np.intp) % len(parents)
    pairs = (divmod(code, len(parents)) for code in np.unique(joint).tolist())
    return {(levels[i], parents[j]) for i, j in pairs if levels[i] is not None}


def _learn_parents(term: Credibility, levels: list[Level]) -> Learning[list[Level]]:
    answers = yield from ask(partial(_pairs, column=term.col, within=term.within))
    parents: dict[Level, set[Level]] = {level: set() for level in levels}
    for level, parent in set().union(*answers):
        parents[level].add(parent)
    if split := [level for level, own in parents.items() if len(own) > 1]:
        raise ValueError(
            f"The levels {first_few(split)} of {term.col!r} lie in several levels of "
            f"{term.within!r}: the first in {first_few(sorted(parents[split[0]], key=str))}. Give "
            "each one parent, or make their names unique; if the columns cross, list two "
            "Credibility terms without within=."
        )
    return [next(iter(parents[level]), None) for level in levels]


@dataclass(frozen=True)
class FittedCredibility(FittedFactor):
    """Every level has a coefficient, and a last one stands for any level that the fit never met.

    No row bears on that one, so it is 0 and as uncertain as a new level is. ``parents`` has each
    level's own in the column ``within``.
    """

    kind, description, precedence = "credibility", Credibility, 3
    has_levels = can_interact = False
    is_shrunk = True

    variance: float | None = field(default=None, kw_only=True)
    within: Any = field(default=None, kw_only=True)
    parents: list[Level] = field(default_factory=list, kw_only=True)

    @classmethod
    def resolve(cls, term: Credibility, frame: Frame) -> Credibility:
        within = None if term.within is None else frame.resolve(term.within)
        if (column := frame.resolve(term.col)) == within:
            raise ValueError(f"Credibility({column!r}) cannot lie within its own column.")
        return replace(term, col=column, within=within)

    @classmethod
    def complete(
        cls, term: Credibility, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        """The parents get a random effect too, unless they have an effect of their own."""
        if term.within is None:
            return [term]
        listed = any(isinstance(x, Credibility | Factor) and x.col == term.within for x in mains)
        first = next(x for x in mains if getattr(x, "within", None) == term.within)
        parent = Credibility(term.within, missing=term.missing)
        return [term] if listed or first is not term else [parent, term]

    @classmethod
    def learn(cls, term: Any, setting: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        if term.variance is not None:
            check_number(f"The variance of Credibility({term.col!r})", term.variance, 0)
        levels, exposure = yield from learn_levels(term.col, term.missing, "Credibility")
        if len(levels) < 2 and term.variance is None:
            raise ValueError(
                f"Column {term.col!r} has one level, which says nothing of their variance. Give "
                "the variance, or leave the term out."
            )
        return cls(
            term.col,
            levels,
            exposure,
            heaviest(exposure),
            full=True,
            missing=term.missing,
            variance=None if term.variance is None else float(term.variance),
            within=term.within,
            parents=[] if term.within is None else (yield from _learn_parents(term, levels)),
        )

    @classmethod
    def without_implied_terms(cls, term: Credibility) -> Credibility:
        return replace(term, within=None)

    @classmethod
    def table_side(cls, term: Any, n_bands: int, keep_bands: bool = False) -> Factor:
        return Factor(term.col, missing=term.missing, unknown="neutral")

    @property
    def size(self) -> int:
        return len(self.levels) + 1

    def _labels(self) -> list[str]:
        labels = level_labels(self.levels)
        return [*labels, free_label(UNSEEN, labels)]

    def names(self) -> list[str]:
        return [f"{self.column}[{label}]" for label in self._labels()]

    def basis(self, levels: Array) -> SparseMatrix:
        entries = np.ones(len(levels)), levels % self.size, np.arange(len(levels) + 1)
        return sparse.csr_array(entries, shape=(len(levels), self.size))

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        return super().lookup(frame, "neutral")

    def refuses_unseen(self, unknown: str) -> bool:
        return False

    def warn_of_new_rows(self, frame: Frame) -> None:
        if self.within is None:
            return
        parents = LevelIndex(list(dict.fromkeys(self.parents)))
        pairs = list(_pairs(frame, None, self.column, self.within))
        positions = LevelIndex(self.levels).find(
            [x for x, _ in pairs], frame.precision(self.column)
        )
        new_parents = parents.find([x for _, x in pairs], frame.precision(self.within))
        old_parents = parents.find(self.parents)[positions]
        has_moved = (positions != NO_LEVEL) & (new_parents != old_parents)
        moved = sorted({pairs[i][0] for i in np.flatnonzero(has_moved)}, key=str)
        if moved:
            warn(
                f"The levels {first_few(moved)} of {self.column!r} lie in another level of "
                f"{self.within!r} than in fit, and are priced relative to the new one. Check them."
            )

    def penalties(self) -> list[Penalty]:
        return [Prior(self.label, np.arange(self.size), np.ones(self.size), self.variance)]

    def measured_from_base(self, multipliers: Array) -> Array:
        return multipliers

    def effects(self) -> Array:
        return np.eye(self.size)[:-1]

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        """The base is the line of unseen levels: the portfolio, or the parent."""
        own = super().axis(frame, "neutral", slope, crossed)
        return replace(own, kind="factor", base=len(self.levels))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        base, refused = sparse.csr_array((1, self.size)), np.zeros(len(axis), dtype=bool)
        return base, self.basis(self._on(axis)), refused

    stored_fields = {"variance": Maybe(FLOAT), "within": VALUE, "parents": ListOf(VALUE)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        n_parents = 0 if values["within"] is None else len(values["levels"])
        require_length("parents", values["parents"], n_parents)
