"""Linear predictors: fitted terms, each at its place in one vector of coefficients."""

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
    """A sum of terms. Its coefficients begin at ``start``, and their names with ``prefix``."""

    terms: Sequence[FittedTerm]
    intercept: bool
    start: int = 0
    prefix: str = ""

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([self.start + self.intercept, *(term.size for term in self.terms)])

    @property
    def indices(self) -> Array:
        """The indices of all its coefficients, the intercept first."""
        return np.arange(self.start, self._ends[-1])

    def __iter__(self) -> Iterator[tuple[FittedTerm, Array]]:
        """Each term with the indices of its coefficients."""
        for i, term in enumerate(self.terms):
            yield term, np.arange(self._ends[i], self._ends[i + 1])

    def names(self) -> list[str]:
        """Those of its coefficients, without the prefix."""
        return ["intercept"] * self.intercept + [n for term in self.terms for n in term.names()]

    def eliminated(self) -> Array:
        """The coefficients of the factor that is eliminated from the Newton step, if any."""
        largest = largest_factor(self.terms) if self.start == 0 else None
        return next((indices for term, indices in self if term is largest), np.arange(0))

    def encode(self, frame: Frame, unknown: str = "error", centred: bool = True) -> Design:
        """The design of these rows."""
        placed, n = list(self), frame.n_rows
        parts: list[tuple[Part, Array]] = []
        for kind, own in by_kind(type(term) for term in self.terms).items():
            parts += kind.encode_all([placed[i] for i in own], frame, unknown, centred)
        if self.intercept:
            parts.append((Coded(np.zeros(n, np.int8), np.ones((1, 1))), self.indices[:1]))
        eliminated = self.eliminated()
        alone = [item for item in parts if len(eliminated) and eliminated[0] in item[1][:1]]
        others = [item for item in parts if not (alone and item is alone[0])]
        # With a sparse basis it shares its codes with no other part.
        alone = [(replace(x, basis=sparse.csr_array(x.basis)), at) for x, at in alone]
        imposed = [term.imposed(frame) for term in self.terms if term.imposes]
        constant = np.sum(imposed, axis=0) if imposed else None
        return Design((*alone, *Design.packed(others, n).parts), n, constant)


@dataclass(frozen=True)
class Predictors:
    """A model's predictors by name, which share one vector of coefficients.

    Those named in ``factors`` come first, and multiply to the link of the mean: one in a
    regression, and several in a triangle. Any other is named after the parameter that it models.
    """

    by_name: Mapping[str, Predictor]
    factors: tuple[str, ...] = ("mean",)

    def __getitem__(self, name: str) -> Predictor:
        return self.by_name[name]

    def __iter__(self) -> Iterator[tuple[str, FittedTerm, Array]]:
        """Each term, after its full label and before the indices of its coefficients."""
        for own in self.by_name.values():
            yield from ((own.prefix + term.label, term, indices) for term, indices in own)

    def prefix_at(self, indices: Array) -> str:
        """What the names of a term's coefficients and penalties begin with, if it has any."""
        return next(
            x.prefix for x in self.by_name.values() if np.isin(indices[:1], x.indices).all()
        )

    @property
    def mean(self) -> Predictor:
        return self.by_name["mean"]

    @property
    def others(self) -> dict[str, Predictor]:
        """The predictors of the dispersion and the shapes."""
        return {name: own for name, own in self.by_name.items() if name not in self.factors}

    @property
    def is_product(self) -> bool:
        return len(self.factors) > 1

    @property
    def logged(self) -> tuple[str, ...]:
        """The ``factors`` whose predictor is their logarithm."""
        return ()

    @property
    def has_intercept(self) -> bool:
        """Whether the first coefficient is the mean's intercept."""
        return not self.is_product and self.mean.intercept

    @cached_property
    def names(self) -> list[str]:
        return [own.prefix + name for own in self.by_name.values() for name in own.names()]

    @cached_property
    def size(self) -> int:
        return sum(len(own.indices) for own in self.by_name.values())

    @property
    def in_mean(self) -> Array:
        """Which coefficients belong to the mean."""
        return np.arange(self.size) < sum(len(self[name].indices) for name in self.factors)

    def base_names(self) -> list[str]:
        """The names of the base levels that have no coefficient."""
        own = ((x.prefix, term.base_name) for x in self.by_name.values() for term in x.terms)
        return [prefix + name for prefix, name in own if name is not None]

    def eliminated(self) -> Array:
        return np.arange(0) if self.is_product else self.mean.eliminated()

    def encode(self, frame: Frame) -> dict[str, Design]:
        """The designs of training rows, with numbers centred."""
        return {name: own.encode(frame) for name, own in self.by_name.items()}

    def penalties(self) -> list[Penalty]:
        """The terms' own penalties, as opposed to the elastic net."""
        return [
            replace(penalty, name=own.prefix + penalty.name, indices=indices[penalty.indices])
            for own in self.by_name.values()
            for term, indices in own
            for penalty in term.penalties()
        ]

    def placed(self, matrix: Array | SparseMatrix, indices: Array) -> SparseMatrix:
        """Combinations of the coefficients at these indices, as combinations of all."""
        rows = sparse.csr_array(matrix)
        entries = rows.data, indices[rows.indices], rows.indptr
        return sparse.csr_array(entries, shape=(rows.shape[0], self.size))

    def uncentre(self, size: int | None = None, sign: float = 1.0) -> SparseMatrix:
        """The map from the coefficients of centred columns to the user's; -1 maps back."""
        size = size or self.size
        centres, intercept = np.zeros(size), np.zeros(size, dtype=np.intp)
        for own in self.by_name.values():
            intercept[own.indices] = own.start
            for term, indices in own:
                centres[indices] = term.centres
        (where,) = np.nonzero(centres)
        shifts = sparse.csr_array((centres[where], (intercept[where], where)), shape=(size, size))
        return sparse.eye_array(size, format="csr") - sign * shifts

    def indicators(self) -> Array:
        """Which columns hold only 0 and 1 by construction."""
        out = np.zeros(self.size, dtype=bool)
        for _, term, indices in self:
            out[indices] = term.is_indicator
        out[[own.start for own in self.by_name.values() if own.intercept]] = True
        return out
