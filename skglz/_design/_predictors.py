"""Linear predictors: fitted terms, each at its place in one vector of coefficients.

A model has a predictor for the mean, and perhaps others for the dispersion or a shape. A *design*
is a predictor's design matrix, which is held as *parts*: blocks of columns, each with the indices
of its coefficients. A fit works with *centred* numbers, from which their mean is subtracted.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Part
from skglz._design._limits import largest_factor
from skglz._design._penalty import Penalty
from skglz._design._terms.base import FittedTerm, by_kind
from skglz._typing import Array, SparseMatrix


@dataclass(frozen=True)
class Predictor:
    """A sum of terms, perhaps with an intercept."""

    terms: Sequence[FittedTerm]
    intercept: bool
    #: The index of its first coefficient among all of the model's.
    start: int = 0
    #: What the names of its coefficients begin with, such as "dispersion:".
    prefix: str = ""

    @cached_property
    def _boundaries(self) -> Array:
        """The index of each term's first coefficient, and then one past the last term's last."""
        first = self.start + 1 if self.intercept else self.start
        return np.cumsum([first, *(term.size for term in self.terms)])

    @property
    def indices(self) -> Array:
        """The indices of all its coefficients, the intercept first."""
        return np.arange(self.start, self._boundaries[-1])

    def __iter__(self) -> Iterator[tuple[FittedTerm, Array]]:
        """Each term with the indices of its coefficients."""
        for i, term in enumerate(self.terms):
            yield term, np.arange(self._boundaries[i], self._boundaries[i + 1])

    def names(self) -> list[str]:
        """The names of its coefficients, without the prefix."""
        names = ["intercept"] if self.intercept else []
        for term in self.terms:
            names += term.names()
        return names

    def eliminated(self) -> Array:
        """The coefficients of the large factor that is a diagonal block of the Hessian, if any.

        Only a model's first predictor has such a factor.
        """
        largest = largest_factor(self.terms) if self.start == 0 else None
        for term, indices in self:
            if term is largest:
                return indices
        return np.arange(0)

    def _parts(self, frame: Frame, unknown: str, centred: bool) -> list[tuple[Part, Array]]:
        """The columns of all terms and of the intercept, with the indices of their coefficients."""
        terms = list(self)
        parts: list[tuple[Part, Array]] = []
        for kind, positions in by_kind(type(term) for term in self.terms).items():
            parts += kind.encode_all([terms[i] for i in positions], frame, unknown, centred)
        if self.intercept:
            ones = Coded(np.zeros(frame.n_rows, np.int8), np.ones((1, 1)))
            parts.append((ones, self.indices[:1]))
        return parts

    def encode(self, frame: Frame, unknown: str = "error", centred: bool = True) -> Design:
        """The design of these rows. ``unknown`` is the model's ``handle_unknown``."""
        parts = self._parts(frame, unknown, centred)
        eliminated = self.eliminated()
        kept_apart = []
        to_pack = []
        for part, indices in parts:
            if len(eliminated) and eliminated[0] in indices[:1]:
                # With a sparse basis, the eliminated factor shares its codes with no other part.
                kept_apart.append((replace(part, basis=sparse.csr_array(part.basis)), indices))
            else:
                to_pack.append((part, indices))

        imposed = [term.imposed(frame) for term in self.terms if term.imposes]
        offset = np.sum(imposed, axis=0) if imposed else None
        packed = Design.packed(to_pack, frame.n_rows).parts
        return Design((*kept_apart, *packed), frame.n_rows, offset)


@dataclass(frozen=True)
class Predictors:
    """All of a model's predictors, which share one vector of coefficients."""

    #: In the order of their coefficients. Those that are not among ``factors`` are named after the
    #: parameter that they model, such as "dispersion".
    by_name: Mapping[str, Predictor]
    #: The names of the first predictors, whose product is the link of the mean. A regression has
    #: one, and a reserving triangle has several.
    factors: tuple[str, ...] = ("mean",)

    def __getitem__(self, name: str) -> Predictor:
        return self.by_name[name]

    def __iter__(self) -> Iterator[tuple[str, FittedTerm, Array]]:
        """For each term: its label with its prefix, the term, and its coefficients' indices."""
        for predictor in self.by_name.values():
            for term, indices in predictor:
                yield predictor.prefix + term.label, term, indices

    def prefix_at(self, indices: Array) -> str:
        """The prefix of the predictor that has the first of these coefficients."""
        return next(
            predictor.prefix
            for predictor in self.by_name.values()
            if np.isin(indices[:1], predictor.indices).all()
        )

    @property
    def mean(self) -> Predictor:
        """The predictor of a regression's mean."""
        return self.by_name["mean"]

    @property
    def others(self) -> dict[str, Predictor]:
        """The predictors of the dispersion and the shapes."""
        return {
            name: predictor for name, predictor in self.by_name.items() if name not in self.factors
        }

    @property
    def is_product(self) -> bool:
        """Whether the mean is a product of several predictors."""
        return len(self.factors) > 1

    @property
    def logged(self) -> tuple[str, ...]:
        """Those ``factors`` that enter the product as the exponential of their predictor."""
        return ()

    @property
    def has_intercept(self) -> bool:
        """Whether the first coefficient is the mean's intercept."""
        return not self.is_product and self.mean.intercept

    @cached_property
    def names(self) -> list[str]:
        """The names of all coefficients, with their prefixes."""
        return [
            predictor.prefix + name
            for predictor in self.by_name.values()
            for name in predictor.names()
        ]

    @cached_property
    def size(self) -> int:
        """The number of all coefficients."""
        return sum(len(predictor.indices) for predictor in self.by_name.values())

    @property
    def in_mean(self) -> Array:
        """A mask of the coefficients that belong to the mean."""
        n_in_mean = sum(len(self[name].indices) for name in self.factors)
        return np.arange(self.size) < n_in_mean

    def base_names(self) -> list[str]:
        """The names of the base levels that have no coefficient."""
        names = []
        for predictor in self.by_name.values():
            for term in predictor.terms:
                name = term.base_name
                if name is not None:
                    names.append(predictor.prefix + name)
        return names

    def eliminated(self) -> Array:
        """The coefficients of the large factor that is a diagonal block of the Hessian, if any."""
        return np.arange(0) if self.is_product else self.mean.eliminated()

    def encode(self, frame: Frame) -> dict[str, Design]:
        """Each predictor's design for training rows, with numbers centred."""
        return {name: predictor.encode(frame) for name, predictor in self.by_name.items()}

    def penalties(self) -> list[Penalty]:
        """The terms' penalties besides the elastic net, with indices among all coefficients."""
        penalties = []
        for predictor in self.by_name.values():
            for term, indices in predictor:
                for penalty in term.penalties():
                    name = predictor.prefix + penalty.name
                    penalties.append(replace(penalty, name=name, indices=indices[penalty.indices]))
        return penalties

    def placed(self, matrix: Array | SparseMatrix, indices: Array) -> SparseMatrix:
        """Widen a matrix with a column for each of these coefficients to one for all of them."""
        rows = sparse.csr_array(matrix)
        columns = indices[rows.indices]
        return sparse.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], self.size))

    def uncentre(self, size: int | None = None, sign: float = 1.0) -> SparseMatrix:
        """The matrix that turns the coefficients of centred columns into those of the user's.

        As a + b (x - c) = (a - b c) + b x, only the intercepts change. ``sign=-1`` gives the
        inverse. A larger ``size`` leaves further parameters after the coefficients as they are.
        """
        size = size or self.size
        centres = np.zeros(size)
        intercept_of = np.zeros(size, dtype=np.intp)
        for predictor in self.by_name.values():
            intercept_of[predictor.indices] = predictor.start
            for term, indices in predictor:
                centres[indices] = term.centres
        (centred,) = np.nonzero(centres)
        entries = (centres[centred], (intercept_of[centred], centred))
        shifts = sparse.csr_array(entries, shape=(size, size))
        return sparse.eye_array(size, format="csr") - sign * shifts

    def indicators(self) -> Array:
        """A mask of the columns that hold only 0 and 1 by construction."""
        is_indicator = np.zeros(self.size, dtype=bool)
        for _, term, indices in self:
            is_indicator[indices] = term.is_indicator
        for predictor in self.by_name.values():
            if predictor.intercept:
                is_indicator[predictor.start] = True
        return is_indicator
