"""A straight line in a number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._values import plain_level
from skglz._design._learning import Learning, ask
from skglz._design._limits import check_size
from skglz._design._parts import Dense, Part, Sparse
from skglz._design._terms.base import Axis, FittedTerm, Record, Setting
from skglz._typing import Array, SparseMatrix
from skglz.terms import Numeric


def _sums(frame: Frame, weight: Array, columns: list[Any]) -> Array:
    """Weighted sums, and last the total weight. Columns with empty cells stay sparse, at 0."""
    full = [j for j, column in enumerate(columns) if frame.is_full(column)]
    sums = np.append(np.zeros(len(columns)), weight.sum())
    if full:
        sums[full] = weight @ frame.matrix([columns[j] for j in full])
    return sums


class NumberAxis(Axis):
    """One line: the effect of each unit above a reference value."""

    def locate(self, frame: Frame, unknown: str) -> Array:
        return np.zeros(frame.n_rows, dtype=np.intp)


@dataclass(frozen=True)
class FittedNumeric(FittedTerm):
    """A fit works on the distance from ``centre``, and a tariff starts near ``mean``.

    The numbers of a predictor are learnt and encoded together, as one matrix.
    """

    kind, description, precedence = "number", Numeric, 0

    column: Any
    centre: float = 0.0
    mean: float = 0.0

    @classmethod
    def learn(cls, term: Numeric, setting: Setting) -> Learning[Self]:
        return (yield from cls.learn_all([term], setting))[0]

    @classmethod
    def learn_all(cls, terms: Sequence[Numeric], setting: Setting) -> Learning[list[Self]]:
        own = [cls(term.col, penalty=term.penalty) for term in terms]
        check_size(own)
        sums = np.sum((yield from ask(partial(_sums, columns=[x.column for x in own]))), axis=0)
        return [
            replace(term, centre=mean if setting.intercept else 0.0, mean=mean)
            for term, mean in zip(own, (sums[:-1] / sums[-1]).tolist(), strict=True)
        ]

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    def names(self) -> list[str]:
        return [self.label]

    @property
    def centres(self) -> float:
        return self.centre

    def encode(self, frame: Frame, unknown: str) -> Part:
        return Dense(frame.numbers(self.column)[:, None])

    @classmethod
    def encode_all(
        cls, terms: Sequence[tuple[Self, Array]], frame: Frame, unknown: str, centred: bool
    ) -> list[tuple[Part, Array]]:
        parts: list[tuple[Part, Array]] = []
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
                values, centres = frame.matrix(columns), [x.centre for x, _ in own]
                parts.append((Dense(values - centres if centred else values), indices))
        return parts

    def rises(self, order: Sequence[Any] | None, relation: str) -> tuple[Array, list[str]]:
        return np.ones((1, 1)), [f"0 {relation} slope"]

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """The reference is the mean, as a whole number unless that would move the rate far."""
        rounded = (round(self.mean, digits) for digits in range(16))
        reference = next((x for x in rounded if abs(x - self.mean) * slope <= 1), self.mean)
        label = np.array([[f"per unit above {plain_level(reference)}"]], dtype=object)
        return NumberAxis(self.kind, self, label, np.array([[reference]]), 0)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        return sparse.csr_array(axis.values), sparse.csr_array([[1.0]]), np.zeros(1, dtype=bool)

    def record(self) -> Record:
        return super().record() | {"column": self.column, "centre": self.centre, "mean": self.mean}

    @classmethod
    def read(cls, record: Record) -> Self:
        return cls(record["column"], float(record["centre"]), float(record["mean"]))
