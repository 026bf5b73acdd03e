"""A straight line in a number."""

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
from skglz._schema import (
    FLOAT,
    TEXT,
    VALUE,
    VECTOR,
    Field,
    Maybe,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Numeric, Steps


def _sums(frame: Frame, weight: Array, columns: list[Any]) -> Array:
    """Weighted sums, and last the total weight. Columns with empty cells stay sparse, at 0."""
    full = [j for j, column in enumerate(columns) if frame.is_full(column)]
    sums = np.append(np.zeros(len(columns)), weight.sum())
    if full:
        sums[full] = frame.sums([columns[j] for j in full], weight)
    return sums


class NumberAxis(Axis):
    """The effect of each unit above a reference value, and perhaps a line for missing values."""

    per_unit = True
    term: FittedNumeric

    def distance(self, values: Array) -> Array:
        """How many units these values lie above the reference, on the term's scale."""
        return self.scale.apply(values) - self.scale.apply(self.values[0])

    def multiplier(self, frame: Frame) -> Array:
        return np.nan_to_num(self.distance(self.term.values(frame, "base")), nan=1.0)

    def locate(self, frame: Frame, unknown: str) -> Array:
        if self.term.is_plain:
            return np.zeros(frame.n_rows, dtype=np.intp)
        return np.isnan(self.term.values(frame, unknown)).astype(np.intp)


@dataclass(frozen=True)
class FittedNumeric(FittedTerm):
    """A fit works on the distance from ``centre``, and a tariff starts near ``mean``.

    Both are on the term's scale. A missing value counts as the mean, plus a coefficient if the fit
    met any. The plain numbers of a predictor are learnt and encoded together, as one matrix.
    """

    kind, description, precedence = "number", Numeric, 0
    is_per_unit = True

    column: Any
    centre: float = 0.0
    mean: float = 0.0
    missing: str = field(default="error", kw_only=True)
    #: Of the rows with a value and, if there were any, of those without. A plain number keeps none.
    exposure: Array | None = field(default=None, kw_only=True)

    @classmethod
    def learn(cls, term: Numeric, setting: PredictorContext) -> Learning[Self]:
        return (yield from cls.learn_all([term], setting))[0]

    @classmethod
    def learn_all(cls, terms: Sequence[Numeric], setting: PredictorContext) -> Learning[list[Self]]:
        for term in terms:
            check_choice("missing", term.missing, ("error", "level"))
        own = [cls(x.col, penalty=x.penalty, scale=Scale.of(x), missing=x.missing) for x in terms]
        check_size(own)
        plain, *others = yield from together(
            [cls._learn_plain([x for x in own if x.is_plain])]
            + [cls._learn_alone(x) for x in own if not x.is_plain]
        )
        found = {True: iter(plain), False: chain.from_iterable(others)}
        own = [next(found[term.is_plain]) for term in own]
        return [replace(term, centre=term.mean) for term in own] if setting.intercept else own

    @classmethod
    def _learn_plain(cls, terms: list[Self]) -> Learning[list[Self]]:
        sums = np.sum((yield from ask(partial(_sums, columns=[x.column for x in terms]))), axis=0)
        means = (sums[:-1] / sums[-1]).tolist()
        return [replace(term, mean=mean) for term, mean in zip(terms, means, strict=True)]

    def _totals(self, frame: Frame, weight: Array) -> Array:
        values = self.scale.apply(self.values(frame, "base"))
        return np.append(weight @ np.nan_to_num(values), np.bincount(np.isnan(values), weight, 2))

    def _learn_alone(self) -> Learning[list[Self]]:
        total, known, missing = np.sum((yield from ask(self._totals)), axis=0).tolist()
        if not known:
            raise ValueError(f"Column {self.column!r} is missing in every row. Leave it out.")
        exposure = np.array([known, missing] if missing else [known])
        return [replace(self, mean=total / known, exposure=exposure)]

    @classmethod
    def is_same_variable(cls, term: Numeric, other: Numeric) -> bool:
        return term.col == other.col and Scale.of(term) == Scale.of(other)

    @classmethod
    def table_side(cls, term: Numeric, n_bands: int, keep_bands: bool = False) -> Steps:
        return Steps(term.col, n_bands, clip=term.clip, missing=term.missing)

    @property
    def is_plain(self) -> bool:
        return self.scale.is_plain and self.missing == "error"

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    @property
    def label(self) -> str:
        return self.title or (f"log({self.column})" if self.scale.log else str(self.column))

    @property
    def size(self) -> int:
        return 1 if self.exposure is None else len(self.exposure)

    def names(self) -> list[str]:
        return [self.label, f"{self.label}[{level_label(None)}]"][: self.size]

    @property
    def centres(self) -> Array:
        return np.array([self.centre, 0.0][: self.size])

    def accepts_missing(self, unknown: str) -> bool:
        """Missing values that the fit never met are like an unseen level."""
        return self.size > 1 or (self.missing == "level" and unknown != "error")

    def values(self, frame: Frame, unknown: str) -> Array:
        """The column, clipped."""
        accepted = self.accepts_missing(unknown)
        return read_numbers(frame, self.column, self.scale, self.missing, accepted, "Numeric")

    def _rows(self, values: Array) -> Array:
        """The rows of the design for these values of the column."""
        values = self.scale.apply(values)
        if self.missing == "error":
            return values[:, None]
        gaps = np.isnan(values)
        return np.column_stack([np.where(gaps, self.mean, values), gaps][: self.size])

    def encode(self, frame: Frame, unknown: str) -> Part:
        return Dense(self._rows(self.values(frame, unknown)))

    @classmethod
    def encode_all(
        cls, terms: Sequence[tuple[Self, Array]], frame: Frame, unknown: str, centred: bool
    ) -> list[tuple[Part, Array]]:
        parts: list[tuple[Part, Array]] = []
        for term, indices in terms:
            if not term.is_plain:
                rows = term.encode(frame, unknown).data
                parts.append((Dense(rows - term.centres if centred else rows), indices))
        terms = [item for item in terms if item[0].is_plain]
        for stay_sparse in (True, False):
            own = [
                item for item in terms if (frame.is_sparse and not item[0].centre) == stay_sparse
            ]
            if not own:
                continue
            columns, indices = [x.column for x, _ in own], np.concatenate([at for _, at in own])
            if stay_sparse:
                parts.append((Sparse(frame.sparse_matrix(columns)), indices))
            else:
                centres = [x.centre for x, _ in own] if centred else None
                parts.append((Dense(frame.matrix(columns, centres)), indices))
        return parts

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        return np.eye(1, self.size), [f"0 {relation} slope"]

    @property
    def exposure_by_line(self) -> Array | None:
        return self.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        if self.size == 1:
            return super().lines(frame)
        return np.isnan(self.values(frame, "base")).astype(np.intp), 2

    def _reference(self, slope: float) -> float:
        """The mean, as a whole number unless that would move the rate far or be clipped."""
        scale, mean = self.scale, float(self.scale.undo(np.array(self.mean)))
        for x in (round(mean, digits) for digits in range(16)):
            valid = scale.low <= x <= scale.high and (x > 0 or not scale.log)
            if valid and abs(scale.apply(np.array(x)) - self.mean) * slope <= 1:
                return x
        return mean

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        reference, n = self._reference(slope), 1 + self.accepts_missing(unknown)
        kind, label = self.kind, f"per unit above {plain_level(reference)}"
        if self.scale.log:
            kind, label = "log_number", f"per unit of ln({self.column} / {plain_level(reference)})"
        labels = np.array([[label], [level_label(None)]], dtype=object)
        return NumberAxis(kind, self, labels[:n], np.array([[reference], [np.nan]])[:n], 0)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        rows = np.nan_to_num(self._rows(axis.values[:, 0]))
        change = np.vstack([np.eye(1, self.size), rows[1:] - rows[0]])
        refused = np.isnan(axis.values[:, 0]) & (not self.accepts_missing(unknown))
        return sparse.csr_array(rows[:1]), sparse.csr_array(change), refused

    stored_fields = {
        "column": VALUE,
        "centre": FLOAT,
        "mean": FLOAT,
        "missing": Field(TEXT, default="error"),
        "exposure": Field(Maybe(VECTOR), default=None),
    }
