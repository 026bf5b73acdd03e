"""A random effect: the fitted term of `skglz.terms.Credibility`.

The levels' effects are independent and normal with the mean 0, so each is shrunk the more, the less
data it has. A level may lie within a *parent*, a level of another column, as a postcode lies within
a district. The parent has a term of its own, and this term adds to it.
"""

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
from skglz._schema import FLOAT, VALUE, Fields, ListOf, Maybe, require_length
from skglz._typing import Array, SparseMatrix
from skglz.terms import Credibility, Factor


def _codes_with_missing(frame: Frame, column: Hashable) -> tuple[Array, list[Level]]:
    """A code from 0 for each row, and each code's level. The last is None, for missing values."""
    codes, values, _ = frame.codes(column)
    levels = [*plain_levels(values), None]
    return codes.astype(np.intp) % len(levels), levels  # A missing value had the code -1.


def _level_parent_pairs(
    frame: Frame, weight: Array | None, column: Hashable, within: Hashable
) -> set[tuple[Level, Level]]:
    """The distinct pairs of a level of ``column`` and a parent in ``within`` in these rows.

    Rows whose level is missing are left out, because they may lie in any parent. ``weight`` is
    unused; `ask` passes it to every question.
    """
    level_codes, levels = _codes_with_missing(frame, column)
    parent_codes, parents = _codes_with_missing(frame, within)
    pairs = set()
    for pair_code in np.unique(level_codes * len(parents) + parent_codes).tolist():
        level_code, parent_code = divmod(pair_code, len(parents))
        if levels[level_code] is not None:
            pairs.add((levels[level_code], parents[parent_code]))
    return pairs


def _learn_parents(term: Credibility, levels: list[Level]) -> Learning[list[Level]]:
    """Find each level's parent, and refuse a level that has several."""
    question = partial(_level_parent_pairs, column=term.col, within=term.within)
    pairs_by_partition = yield from ask(question)
    parents_of: dict[Level, set[Level]] = {level: set() for level in levels}
    for level, parent in set().union(*pairs_by_partition):
        parents_of[level].add(parent)

    ambiguous = [level for level, parents in parents_of.items() if len(parents) > 1]
    if ambiguous:
        parents_of_first = sorted(parents_of[ambiguous[0]], key=str)
        raise ValueError(
            f"The levels {first_few(ambiguous)} of {term.col!r} lie in several levels of "
            f"{term.within!r}: the first in {first_few(parents_of_first)}. Give "
            "each one parent, or make their names unique; if the columns cross, list two "
            "Credibility terms without within=."
        )
    return [next(iter(parents_of[level]), None) for level in levels]


@dataclass(frozen=True)
class FittedCredibility(FittedFactor):
    """Every level has a coefficient, and a last one stands for any level that the fit never met.

    No training row bears on that last one. So it is 0 and has the prior's variance, which is right
    for a new level.
    """

    kind = "credibility"
    description = Credibility
    precedence = 3
    has_levels = False
    can_interact = False
    is_shrunk = True

    #: The variance of the effects, if the user gave it; else REML estimates it.
    variance: float | None = field(default=None, kw_only=True)
    #: The column of the parents, or None.
    within: Any = field(default=None, kw_only=True)
    #: Each level's parent; empty without ``within``.
    parents: list[Level] = field(default_factory=list, kw_only=True)

    stored_fields = {"variance": Maybe(FLOAT), "within": VALUE, "parents": ListOf(VALUE)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        n_parents = 0 if values["within"] is None else len(values["levels"])
        require_length("parents", values["parents"], n_parents)

    @classmethod
    def resolve(cls, term: Credibility, frame: Frame) -> Credibility:
        """The description with its column and its parents' column by name, not by position."""
        within = None if term.within is None else frame.resolve(term.within)
        column = frame.resolve(term.col)
        if column == within:
            raise ValueError(f"Credibility({column!r}) cannot lie within its own column.")
        return replace(term, col=column, within=within)

    @classmethod
    def complete(
        cls, term: Credibility, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        """Add a random effect for the parents, unless they already have an effect."""
        if term.within is None:
            return [term]
        parents_are_listed = any(
            isinstance(main, Credibility | Factor) and main.col == term.within for main in mains
        )
        # Of several terms with the same parents, only the first adds them.
        first_child = next(main for main in mains if getattr(main, "within", None) == term.within)
        if parents_are_listed or first_child is not term:
            return [term]
        return [Credibility(term.within, missing=term.missing), term]

    @classmethod
    def without_implied_terms(cls, term: Credibility) -> Credibility:
        """The description without parents, so that `complete` adds no term for them."""
        return replace(term, within=None)

    @classmethod
    def table_side(cls, term: Any, n_bands: int, keep_bands: bool = False) -> Factor:
        """In a shrunk interaction it is a plain factor, whose unseen levels get no effect."""
        return Factor(term.col, missing=term.missing, unknown="neutral")

    @classmethod
    def learn(cls, term: Any, context: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        if term.variance is not None:
            check_number(f"The variance of Credibility({term.col!r})", term.variance, lower=0)
        levels, exposure = yield from learn_levels(term.col, term.missing, "Credibility")
        if len(levels) < 2 and term.variance is None:
            raise ValueError(
                f"Column {term.col!r} has one level, which is too few to estimate the variance "
                "between levels. Give the variance, or leave the term out."
            )
        parents: list[Level] = []
        if term.within is not None:
            parents = yield from _learn_parents(term, levels)
        return cls(
            term.col,
            levels,
            exposure,
            base=heaviest(exposure),
            full=True,
            missing=term.missing,
            variance=None if term.variance is None else float(term.variance),
            within=term.within,
            parents=parents,
        )

    @property
    def size(self) -> int:
        return len(self.levels) + 1

    def names(self) -> list[str]:
        labels = level_labels(self.levels)
        unseen_label = free_label(UNSEEN, labels)
        return [f"{self.column}[{label}]" for label in [*labels, unseen_label]]

    def basis(self, levels: Array) -> SparseMatrix:
        """The rows of the design for these level indices; -1 picks the last coefficient."""
        ones = np.ones(len(levels))
        columns = levels % self.size
        row_starts = np.arange(len(levels) + 1)
        return sparse.csr_array((ones, columns, row_starts), shape=(len(levels), self.size))

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        """An unseen level always gets the index -1, whatever the model's rule is."""
        return super().lookup(frame, "neutral")

    def refuses_unseen(self, unknown: str) -> bool:
        """Never, whatever the model's ``handle_unknown``: new levels get the last coefficient."""
        return False

    def warn_of_new_rows(self, frame: Frame) -> None:
        """Warn of known levels that these rows put within another parent than the fit did."""
        if self.within is None:
            return
        pairs = list(
            _level_parent_pairs(frame, weight=None, column=self.column, within=self.within)
        )
        levels = [level for level, _ in pairs]
        parents = [parent for _, parent in pairs]

        positions = LevelIndex(self.levels).find(levels, frame.precision(self.column))
        parent_index = LevelIndex(list(dict.fromkeys(self.parents)))
        new_parents = parent_index.find(parents, frame.precision(self.within))
        old_parents = parent_index.find(self.parents)[positions]
        has_moved = (positions != NO_LEVEL) & (new_parents != old_parents)
        moved = sorted({levels[i] for i in np.flatnonzero(has_moved)}, key=str)
        if moved:
            warn(
                f"The levels {first_few(moved)} of {self.column!r} lie in another level of "
                f"{self.within!r} than in fit, and are priced relative to the new one. Check them."
            )

    def penalties(self) -> list[Penalty]:
        """One normal prior, which gives every coefficient the same variance."""
        return [Prior(self.label, np.arange(self.size), np.ones(self.size), self.variance)]

    def measured_from_base(self, multipliers: Array) -> Array:
        """The effects are measured from their prior mean of 0, and not from a level."""
        return multipliers

    def effects(self) -> Array:
        """Every level's effect; that of unseen levels is 0 anyway."""
        return np.eye(self.size)[:-1]

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        """The base is the line of unseen levels, which are priced as the portfolio or a parent."""
        axis = super().axis(frame, "neutral", slope, crossed)
        return replace(axis, kind="factor", base=len(self.levels))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """It adds nothing to the base rate, and refuses no line."""
        at_base = sparse.csr_array((1, self.size))
        refused = np.zeros(len(axis), dtype=bool)
        return at_base, self.basis(self._levels_along(axis)), refused
