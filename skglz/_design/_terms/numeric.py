"""A straight line in a number: the fitted term of `skglz.terms.Numeric`.

A *plain* number has no clip, no logarithm and no missing values. A model may have thousands of
them, so they are learnt and encoded together, as one matrix. The module `base` defines other words.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._values import plain_level
from skglz._design._algebra.parts import Dense, Part, Sparse
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._columns.levels import level_label, read_numbers
from skglz._design._columns.scale import Scale
from skglz._design._limits import check_size
from skglz._design._terms.base import Axis, FittedTerm, PredictorContext
from skglz._messages import check_choice
from skglz._schema import FLOAT, TEXT, VALUE, VECTOR, Field, Maybe
from skglz._typing import Array, SparseMatrix
from skglz.terms import Numeric, Steps

#: The reference value of a rating table is the mean, rounded to the fewest decimals that will do.
#: If this many do not, it is not rounded.
_MAX_REFERENCE_DECIMALS = 15
#: That rounding may move the logarithm of the base rate by at most this much, so that the base
#: rate stays near the rate of a typical risk.
_MAX_ROUNDING_EFFECT = 1


def _weighted_sums(frame: Frame, weight: Array, columns: list[Any]) -> Array:
    """The weighted sum of each column, followed by the total weight.

    A sparse column with empty cells gets 0. So it is not centred, which would make it dense.
    """
    filled = [j for j, column in enumerate(columns) if frame.is_full(column)]
    sums = np.append(np.zeros(len(columns)), weight.sum())
    if filled:
        sums[filled] = frame.sums([columns[j] for j in filled], weight)
    return sums


class NumberAxis(Axis):
    """The effect of each unit above a reference value, and perhaps a line for missing values."""

    per_unit = True
    term: FittedNumeric

    def distance(self, values: Array) -> Array:
        """How many units these values lie above the reference, after any clip and logarithm."""
        reference = self.values[0]
        return self.scale.apply(values) - self.scale.apply(reference)

    def multiplier(self, frame: Frame) -> Array:
        """How many times each row gets the effect of its line: its distance from the reference."""
        distance = self.distance(self.term.values(frame, "base"))
        # A missing value gets the effect of its own line once.
        return np.nan_to_num(distance, nan=1.0)

    def locate(self, frame: Frame, unknown: str) -> Array:
        """Each row's line of the rating table: 0 for a number, and 1 for a missing value."""
        if self.term.is_plain:
            return np.zeros(frame.n_rows, dtype=np.intp)
        return np.isnan(self.term.values(frame, unknown)).astype(np.intp)


@dataclass(frozen=True)
class FittedNumeric(FittedTerm):
    """A slope, and a second coefficient for missing values if the fit met any.

    A missing value counts as the mean, plus that second coefficient.
    """

    kind = "number"
    description = Numeric
    precedence = 0
    is_per_unit = True

    column: Any
    #: What the fit subtracts from the number, after any clip and logarithm, to keep its precision.
    #: It is the mean if the predictor has an intercept, and else 0.
    centre: float = 0.0
    #: The weighted mean, after any clip and logarithm. A plain number whose column is sparse, with
    #: empty cells, has 0 here, so that it is not centred.
    mean: float = 0.0
    #: Whether missing values are an "error" or a "level".
    missing: str = field(default="error", kw_only=True)
    #: The exposure of the rows with a value and, if there were any, of those without. A plain
    #: number has None.
    exposure: Array | None = field(default=None, kw_only=True)

    stored_fields = {
        "column": VALUE,
        "centre": FLOAT,
        "mean": FLOAT,
        "missing": Field(TEXT, default="error"),
        "exposure": Field(Maybe(VECTOR), default=None),
    }

    @classmethod
    def is_same_variable(cls, term: Numeric, other: Numeric) -> bool:
        """Whether one description can be the main effect for the other in an interaction."""
        return term.col == other.col and Scale.of(term) == Scale.of(other)

    @classmethod
    def table_side(cls, term: Numeric, n_bands: int, keep_bands: bool = False) -> Steps:
        """Its description as a side of a shrunk interaction: at most ``n_bands`` ordered bands."""
        return Steps(term.col, n_bands, clip=term.clip, missing=term.missing)

    # Learning

    @classmethod
    def learn(cls, term: Numeric, context: PredictorContext) -> Learning[Self]:
        (fitted,) = yield from cls.learn_all([term], context)
        return fitted

    @classmethod
    def learn_all(cls, terms: Sequence[Numeric], context: PredictorContext) -> Learning[list[Self]]:
        for term in terms:
            check_choice("missing", term.missing, ("error", "level"))
        drafts = [
            cls(term.col, penalty=term.penalty, scale=Scale.of(term), missing=term.missing)
            for term in terms
        ]
        check_size(drafts)

        learners = [cls._learn_plain([draft for draft in drafts if draft.is_plain])]
        learners += [cls._learn_with_options(draft) for draft in drafts if not draft.is_plain]
        plain, *with_options = yield from together(learners)

        # Put the terms back in the order of their descriptions.
        plain_terms = iter(plain)
        other_terms = chain.from_iterable(with_options)
        fitted = [next(plain_terms if draft.is_plain else other_terms) for draft in drafts]
        if not context.intercept:
            return fitted
        return [replace(number, centre=number.mean) for number in fitted]

    @classmethod
    def _learn_plain(cls, drafts: list[Self]) -> Learning[list[Self]]:
        """Fill in the means of plain numbers, with one question for all their columns."""
        columns = [draft.column for draft in drafts]
        sums_by_partition = yield from ask(partial(_weighted_sums, columns=columns))
        sums = np.sum(sums_by_partition, axis=0)
        means = (sums[:-1] / sums[-1]).tolist()
        return [replace(draft, mean=mean) for draft, mean in zip(drafts, means, strict=True)]

    def _totals(self, frame: Frame, weight: Array) -> Array:
        """The weighted sum of the values, and the weight of the rows with and without a value."""
        values = self.scale.apply(self.values(frame, "base"))
        weighted_sum = weight @ np.nan_to_num(values)
        return np.append(weighted_sum, np.bincount(np.isnan(values), weight, 2))

    def _learn_with_options(self) -> Learning[list[Self]]:
        """Fill in the mean and the exposure of one number that is not plain, as a list of one."""
        totals_by_partition = yield from ask(self._totals)
        weighted_sum, known_weight, missing_weight = np.sum(totals_by_partition, axis=0).tolist()
        if not known_weight:
            raise ValueError(f"Column {self.column!r} is missing in every row. Leave it out.")
        exposure = [known_weight]
        if missing_weight:
            exposure.append(missing_weight)
        return [replace(self, mean=weighted_sum / known_weight, exposure=np.array(exposure))]

    # Names and the design

    @property
    def is_plain(self) -> bool:
        """Whether it has no clip and no logarithm, and refuses missing values."""
        return self.scale.is_plain and self.missing == "error"

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    @property
    def label(self) -> str:
        if self.title:
            return self.title
        return f"log({self.column})" if self.scale.log else str(self.column)

    @property
    def size(self) -> int:
        return 1 if self.exposure is None else len(self.exposure)

    def names(self) -> list[str]:
        name_for_missing = f"{self.label}[{level_label(None)}]"
        return [self.label, name_for_missing][: self.size]

    @property
    def centres(self) -> Array:
        """What a centred design subtracts from each of its columns."""
        return np.array([self.centre, 0.0][: self.size])

    def accepts_missing(self, unknown: str) -> bool:
        """Whether it prices missing values. If the fit met none, they count as an unseen level."""
        met_in_fit = self.size > 1
        return met_in_fit or (self.missing == "level" and unknown != "error")

    def values(self, frame: Frame, unknown: str) -> Array:
        """The column in its own units, clipped. It has NaN only if missing values are accepted."""
        accepted = self.accepts_missing(unknown)
        return read_numbers(frame, self.column, self.scale, self.missing, accepted, "Numeric")

    def _design_at(self, values: Array) -> Array:
        """The rows of the design, not centred, for these values of the column."""
        values = self.scale.apply(values)
        if self.missing == "error":
            return values[:, None]
        is_missing = np.isnan(values)
        columns = [np.where(is_missing, self.mean, values), is_missing]
        return np.column_stack(columns[: self.size])

    def encode(self, frame: Frame, unknown: str) -> Part:
        return Dense(self._design_at(self.values(frame, unknown)))

    @classmethod
    def encode_all(
        cls, terms: Sequence[tuple[Self, Array]], frame: Frame, unknown: str, centred: bool
    ) -> list[tuple[Part, Array]]:
        """The plain numbers share a sparse or a dense matrix, and any other has its own."""
        parts: list[tuple[Part, Array]] = []
        sparse_terms = []
        dense_terms = []
        for term, indices in terms:
            if not term.is_plain:
                rows = term.encode(frame, unknown).data
                parts.append((Dense(rows - term.centres if centred else rows), indices))
            elif frame.is_sparse and not term.centre:
                sparse_terms.append((term, indices))
            else:
                dense_terms.append((term, indices))

        if sparse_terms:
            columns, indices = _columns_and_indices(sparse_terms)
            parts.append((Sparse(frame.sparse_matrix(columns)), indices))
        if dense_terms:
            columns, indices = _columns_and_indices(dense_terms)
            centres = [term.centre for term, _ in dense_terms] if centred else None
            parts.append((Dense(frame.matrix(columns, centres)), indices))
        return parts

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """The row that picks the slope, which is at least 0 if the term never falls; its name."""
        return np.eye(1, self.size), [f"0 {relation} slope"]

    # Rating tables

    @property
    def exposure_by_line(self) -> Array | None:
        return self.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """Each row's index into ``exposure`` (1 if missing), and the number of such indices."""
        if self.size == 1:
            return super().lines(frame)
        return np.isnan(self.values(frame, "base")).astype(np.intp), 2

    def _reference(self, slope: float) -> float:
        """The value at which the relativity is 1: the mean, with as few decimals as will do.

        The rounded value must lie within the clip, have a logarithm if one is taken, and give
        about the same rate as the mean. ``slope`` is the effect of a unit on the rate's logarithm.
        """
        scale = self.scale
        mean = float(scale.undo(np.array(self.mean)))
        for decimals in range(_MAX_REFERENCE_DECIMALS + 1):
            rounded = round(mean, decimals)
            is_in_clip = scale.low <= rounded <= scale.high
            if not is_in_clip or (scale.log and rounded <= 0):
                continue
            effect = abs(scale.apply(np.array(rounded)) - self.mean) * slope
            if effect <= _MAX_ROUNDING_EFFECT:
                return rounded
        return mean

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """Its lines of a rating table: the effect per unit, and missing values if priced."""
        reference = self._reference(slope)
        if self.scale.log:
            kind = "log_number"
            label = f"per unit of ln({self.column} / {plain_level(reference)})"
        else:
            kind = self.kind
            label = f"per unit above {plain_level(reference)}"
        labels = np.array([[label], [level_label(None)]], dtype=object)
        values = np.array([[reference], [np.nan]])
        n_lines = 2 if self.accepts_missing(unknown) else 1
        return NumberAxis(kind, self, labels[:n_lines], values[:n_lines], base=0)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """The design at the reference, each line's change from that, and the lines refused."""
        rows = np.nan_to_num(self._design_at(axis.values[:, 0]))
        # The first line is per unit, so its effect is the slope and no difference of rows.
        from_base = np.vstack([np.eye(1, self.size), rows[1:] - rows[0]])
        refused = np.isnan(axis.values[:, 0]) & (not self.accepts_missing(unknown))
        return sparse.csr_array(rows[:1]), sparse.csr_array(from_base), refused


def _columns_and_indices(terms: Sequence[tuple[FittedNumeric, Array]]) -> tuple[list[Any], Array]:
    """The columns of X of several numbers, and the indices of all their coefficients."""
    columns = [term.column for term, _ in terms]
    return columns, np.concatenate([indices for _, indices in terms])
