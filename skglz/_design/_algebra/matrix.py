"""The design matrix X of some rows, and all the algebra that a fit needs of it.

X is held as "parts". Each is a group of columns Z B, where B is a small basis and the raw matrix Z
is dense, sparse, or "coded": the indicators of a factor, held as one integer for each row. A part
multiplies by B in `expand`, by Z in `times`, by Z' in `totals`, and by B' in `fold`.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.gram import Products
from skglz._design._algebra.parts import PACK_LEVELS, Coded, Dense, Paired, Part, pack
from skglz._design._algebra.row_variances import row_products
from skglz._typing import Array, SparseMatrix

#: Two coded parts share one lookup if there are at least this many rows for each pair of levels.
_MIN_ROWS_PER_JOINT_LEVEL = 4
#: For the rows' variances, X is written out as a sparse matrix this many rows at a time, to limit
#: the memory.
_SPARSE_CHUNK_ROWS = 2**14
#: The number of a row's cell must stay below this, to fit a 64-bit integer.
_MAX_CELLS = 2**63


def _pack_factors(factors: list[tuple[Coded, Array]]) -> list[tuple[Coded, Array]]:
    """Merge small coded parts, with their columns, into few of at most `PACK_LEVELS` levels each.

    This is bin packing by the rule "first fit decreasing".
    """
    packs: list[tuple[Coded, Array]] = []
    for part, columns in sorted(factors, key=lambda item: -item[0].n_levels):
        for i, (packed, packed_columns) in enumerate(packs):
            if packed.n_levels * part.n_levels <= PACK_LEVELS:
                packs[i] = (pack(packed, part), np.append(packed_columns, columns))
                break
        else:
            packs.append((part, columns))
    return packs


def _with_wide_codes(part: Part) -> Part:
    """The part with any codes as 32-bit integers, so that sums by code need not convert them."""
    if isinstance(part, Coded):
        return replace(part, data=np.asarray(part.data, np.int32))
    return part


@dataclass(frozen=True)
class Design:
    """X as parts, each with the indices of the parameters that it multiplies.

    The indices point into the whole parameter vector of a model, which several designs may share.
    ``constant`` is what the terms add to each row's predictor whatever the parameters, if anything.
    """

    parts: tuple[tuple[Part, Array], ...]
    n_rows: int
    constant: Array | None = None

    @classmethod
    def packed(cls, parts: Iterable[tuple[Part, Array]], n_rows: int) -> Design:
        """A design in which small factors share codes, so that X'WX needs few tables of sums."""
        small_factors = []
        final_parts = []
        for part, columns in parts:
            if isinstance(part, Coded) and part.n_levels <= PACK_LEVELS:
                small_factors.append((part, columns))
            elif len(columns):
                final_parts.append((part, columns))
        for part, columns in _pack_factors(small_factors):
            if part.n_levels == 1:
                # Sums over a single level are faster as a product with a column of ones.
                part = Dense(np.ones((n_rows, 1)), part.basis)
            final_parts.append((part, columns))
        return cls(tuple(final_parts), n_rows)

    def __getitem__(self, rows: slice | Array) -> Design:
        """The design of some rows, which are given as a slice or as indices."""
        n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        parts = tuple((part[rows], columns) for part, columns in self.parts)
        constant = None if self.constant is None else self.constant[rows]
        return Design(parts, n_rows, constant)

    @classmethod
    def stacked(cls, designs: Sequence[Design]) -> Design:
        """The rows of several slices of one design, one below the other."""
        parts = []
        for slices in zip(*(design.parts for design in designs), strict=True):
            first, columns = slices[0]
            pieces = [part.data for part, _ in slices]
            if sparse.issparse(first.data):
                data = sparse.vstack(pieces, "csr")
            else:
                data = np.concatenate(pieces)
            parts.append((replace(first, data=data), columns))
        constants = [design.constant for design in designs if design.constant is not None]
        constant = np.concatenate(constants) if constants else None
        return cls(tuple(parts), sum(design.n_rows for design in designs), constant)

    def ready(self) -> Design:
        """This design, prepared for many calls of `matvec`, `rmatvec` and `gram`, and no others.

        Codes are widened once, and two parts share one if their table is small beside the rows.
        """
        pairable: list[tuple[Coded, Array]] = []
        others: list[tuple[Part, Array]] = []
        for part, columns in self.parts:
            if type(part) is Coded and part.has_dense_basis:
                pairable.append((part, columns))
            else:
                others.append((part, columns))
        pairable.sort(key=lambda item: item[0].n_levels)
        while len(pairable) > 1:
            first, first_columns = pairable[0]
            second, second_columns = pairable[1]
            if _MIN_ROWS_PER_JOINT_LEVEL * first.n_levels * second.n_levels > self.n_rows:
                break
            others.append((Paired.of(first, second), np.append(first_columns, second_columns)))
            del pairable[:2]
        parts = tuple((_with_wide_codes(part), columns) for part, columns in (*pairable, *others))
        return replace(self, parts=parts)

    def matvec(self, coef: Array) -> Array:
        """X @ coef, for a vector or a matrix of coefficients."""
        if not self.parts:
            return np.zeros((self.n_rows, *coef.shape[1:]))
        summands = (part.times(part.expand(coef[columns])) for part, columns in self.parts)
        # The sum is built in the first summand, which saves an array and a pass.
        total = next(summands)
        for summand in summands:
            total += summand
        return total

    def predictor(self, coef: Array) -> Array:
        """The linear predictor without any offset: X @ coef plus the constant."""
        if self.constant is None:
            return self.matvec(coef)
        return self.matvec(coef) + self.constant

    def rmatvec(self, values: Array, size: int) -> Array:
        """X' @ values, as a vector of ``size`` parameters."""
        totals = np.zeros(size)
        for part, columns in self.parts:
            totals[columns] += part.fold(part.totals(values))
        return totals

    def gram(self, weight: Array, into: ArrowMatrix, other: Design | None = None) -> None:
        """Add X'WX to the matrix ``into`` or, given an ``other`` design Y, X'WY + Y'WX."""
        products = Products(weight)
        for i, (part, rows) in enumerate(self.parts):
            partners = self.parts[i + 1 :] if other is None else other.parts
            for partner, columns in partners:
                into.add(rows, columns, products(part, partner))
        if other is not None:
            return
        # The diagonal blocks come last, since they use the margins of the tables above.
        for part, rows in self.parts:
            if into.is_eliminated[rows].any():
                into.pivots[rows] += part.fold(products.margin(part))
            else:
                into.add(rows, rows, products(part, part), mirror=False)

    def tosparse(self, size: int) -> SparseMatrix:
        """X itself, with a column for each of ``size`` parameters."""
        matrix = sparse.csr_array((self.n_rows, size))
        identity = sparse.eye_array(size, format="csr")
        for part, columns in self.parts:
            matrix += part.tosparse() @ sparse.csr_array(part.expand(identity[columns]))
        return matrix

    def variances(self, covariance: Covariance) -> Array:
        """The variance of the predictor in each row, which is the diagonal of X V X'."""
        left = covariance.left
        if sparse.issparse(left):
            # Written out as dense tables, the products below would be too large.
            chunks = []
            for start in range(0, max(self.n_rows, 1), _SPARSE_CHUNK_ROWS):
                rows = self[start : start + _SPARSE_CHUNK_ROWS]
                chunks.append(covariance.variances(rows.tosparse(covariance.size)))
            return np.concatenate(chunks)
        # Two matrices L and R side by side, for which L R' is V without its diagonal part.
        if left is None:
            factors = np.hstack([np.eye(len(covariance.core)), covariance.core])
        else:
            factors = np.hstack([left, left @ covariance.core])
        parts = [(part, part.expand(factors[columns])) for part, columns in self.parts]
        variances = row_products(parts, self.n_rows)
        if covariance.own is None:
            return variances
        # The diagonal part belongs to indicator columns, whose entries are their own squares.
        return variances + self.matvec(covariance.own)

    def group_sums(self, values: Array, groups: Coded, size: int) -> Any:
        """X' @ values within each group of rows, as a sparse matrix of parameters by groups."""
        sums = sparse.csr_array((size, groups.n_levels))
        values_by_group = groups.scaled(values)
        for part, columns in self.parts:
            of_part = sparse.csr_array(part.fold(part.tosparse().T @ values_by_group))
            # The indicators of the part's columns put its sums into their rows among all.
            placement = Coded(columns, np.empty((size, 0))).tosparse()
            sums += placement.T @ of_part
        return sums

    @property
    def n_table_cells(self) -> int:
        """About how many cells the tables of X'WX have, but for those of large factors."""
        n_levels = 0
        for part, _ in self.parts:
            if isinstance(part, Coded) and part.has_dense_basis:
                n_levels += part.n_levels
        return n_levels**2 // 2

    @property
    def n_combinations(self) -> float:
        """How many different rows the codes allow; infinite unless all parts are coded."""
        return math.prod(
            part.n_levels if isinstance(part, Coded) else math.inf for part, _ in self.parts
        )

    def combinations(self) -> Array:
        """Number each row by its combination of codes. `n_combinations` must be small."""
        combination = np.zeros(self.n_rows, dtype=np.intp)
        for part, _ in self.parts:
            combination = combination * part.basis.shape[0] + part.data
        return combination

    def _row_keys(self, offset: Array | None) -> Iterator[tuple[Array, int | None]]:
        """Vectors that together tell rows apart: codes with their number, or values with None."""
        if offset is not None:
            yield offset, None
        for part, _ in self.parts:
            if isinstance(part, Coded):
                yield part.data, part.n_levels
                continue
            values = part.data
            if not isinstance(part, Dense):
                # Sparse rows are taken to be equal if two random projections of them are.
                values = part.times(np.random.default_rng(0).random((part.data.shape[1], 2)))
            for column in values.T:
                yield column, None

    def cells(self, offset: Array | None = None) -> Array:
        """Number the rows from 0, with one number for rows that are equal in X and the offset."""
        cell = np.zeros(self.n_rows, dtype=np.int64)
        n_cells = 1
        for codes, n_codes in self._row_keys(offset):
            if n_codes is None:
                codes, values = pd.factorize(codes)
                n_codes = len(values)
            if n_cells * n_codes >= _MAX_CELLS:
                # Numbering only the cells that occur makes room for the next key.
                cell, distinct = pd.factorize(cell)
                n_cells = len(distinct)
                if n_cells == self.n_rows:
                    return cell
            cell = cell * n_codes + codes
            n_cells *= n_codes
        return pd.factorize(cell)[0]
