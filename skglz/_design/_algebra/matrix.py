"""The design matrix X of some rows, and all the algebra that a fit needs of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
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
        """A design in which small factors share codes, so that X'WX needs few tables."""
        packs: list[tuple[Coded, Array]] = []
        others, small = [], []
        for part, columns in parts:
            if isinstance(part, Coded) and part.n_levels <= PACK_LEVELS:
                small.append((part, columns))
            elif len(columns):
                others.append((part, columns))
        for part, columns in sorted(small, key=lambda item: -item[0].n_levels):
            for i, (held, held_columns) in enumerate(packs):
                if held.n_levels * part.n_levels <= PACK_LEVELS:
                    packs[i] = pack(held, part), np.append(held_columns, columns)
                    break
            else:
                packs.append((part, columns))
        for part, columns in packs:
            constant = part.n_levels == 1  # sums over one level are faster as a dense product
            others.append((Dense(np.ones((n_rows, 1)), part.basis) if constant else part, columns))
        return cls(tuple(others), n_rows)

    def __getitem__(self, rows: slice | Array) -> Design:
        n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        parts = tuple((part[rows], columns) for part, columns in self.parts)
        return Design(parts, n_rows, None if self.constant is None else self.constant[rows])

    @classmethod
    def stacked(cls, designs: Sequence[Design]) -> Design:
        """The rows of several slices of one design, one below the other."""
        parts = []
        for same in zip(*(design.parts for design in designs), strict=True):
            (part, columns), data = same[0], [other.data for other, _ in same]
            joined = (
                sparse.vstack(data, "csr") if sparse.issparse(part.data) else np.concatenate(data)
            )
            parts.append((replace(part, data=joined), columns))
        constants = [design.constant for design in designs if design.constant is not None]
        constant = np.concatenate(constants) if constants else None
        return cls(tuple(parts), sum(design.n_rows for design in designs), constant)

    def ready(self) -> Design:
        """The same design made ready for `matvec`, `rmatvec` and `gram`, and for nothing else.

        Codes are widened once, and two parts share one if their table is small beside the rows.
        """
        small = [(x, at) for x, at in self.parts if type(x) is Coded and x.has_dense_basis]
        parts = [item for item in self.parts if not any(item[0] is x for x, _ in small)]
        small.sort(key=lambda item: item[0].n_levels)
        while len(small) > 1 and 4 * small[0][0].n_levels * small[1][0].n_levels <= self.n_rows:
            (a, of_a), (b, of_b), *small = small
            parts.append((Paired.of(a, b), np.append(of_a, of_b)))
        widened = (
            (replace(x, data=np.asarray(x.data, np.int32)) if isinstance(x, Coded) else x, at)
            for x, at in (*small, *parts)
        )
        return replace(self, parts=tuple(widened))

    def matvec(self, coef: Array) -> Array:
        """X @ coef, for a vector or a matrix of coefficients."""
        terms = (part.times(part.expand(coef[columns])) for part, columns in self.parts)
        out = next(terms) if self.parts else np.zeros((self.n_rows, *coef.shape[1:]))
        for term in terms:
            out += term
        return out

    def predictor(self, coef: Array) -> Array:
        """X @ coef and the constant."""
        return self.matvec(coef) if self.constant is None else self.matvec(coef) + self.constant

    def rmatvec(self, values: Array, size: int) -> Array:
        """X' @ values, as a vector of ``size`` parameters."""
        out = np.zeros(size)
        for part, columns in self.parts:
            out[columns] += part.fold(part.totals(values))
        return out

    def gram(self, weight: Array, into: ArrowMatrix, other: Design | None = None) -> None:
        """Add X'WX to a matrix or, given another design Z, X'WZ + Z'WX."""
        products = Products(weight)
        for i, (a, rows) in enumerate(self.parts):
            for b, columns in self.parts[i + 1 :] if other is None else other.parts:
                into.add(rows, columns, products(a, b))
        for a, rows in self.parts if other is None else ():
            if into.is_eliminated[rows].any():
                into.pivots[rows] += a.fold(products.margin(a))
            else:
                into.add(rows, rows, products(a, a), mirror=False)

    def tosparse(self, size: int) -> SparseMatrix:
        """X itself, with a column for each of ``size`` parameters."""
        out, unit = sparse.csr_array((self.n_rows, size)), sparse.eye_array(size, format="csr")
        for part, columns in self.parts:
            out += part.scaled(np.ones(self.n_rows)) @ sparse.csr_array(part.expand(unit[columns]))
        return out

    def variances(self, covariance: Covariance) -> Array:
        """The variance of the predictor in each row."""
        left = covariance.left
        if sparse.issparse(left):  # as tables, its products would be too large
            chunks = (self[i : i + 2**14] for i in range(0, max(self.n_rows, 1), 2**14))
            return np.concatenate(
                [covariance.variances(x.tosparse(covariance.size)) for x in chunks]
            )
        if left is None:
            both = np.hstack([np.eye(len(covariance.core)), covariance.core])
        else:
            both = np.hstack([left, left @ covariance.core])
        parts = [(part, part.expand(both[columns])) for part, columns in self.parts]
        out = row_products(parts, self.n_rows)
        return out if covariance.own is None else out + self.matvec(covariance.own)

    def group_sums(self, values: Array, groups: Coded, size: int) -> Any:
        """X' @ values within each group of rows, as a sparse matrix of parameters by groups."""
        out = sparse.csr_array((size, groups.n_levels))
        members = groups.scaled(values)
        for part, columns in self.parts:
            sums = sparse.csr_array(part.fold(part.scaled(np.ones(self.n_rows)).T @ members))
            out += Coded(columns, np.empty((size, 0))).scaled(np.ones(len(columns))).T @ sums
        return out

    @property
    def n_table_cells(self) -> int:
        """About how many cells the tables of X'WX have, but for those of large factors."""
        small = (part for part, _ in self.parts if isinstance(part, Coded) and part.has_dense_basis)
        return sum(part.n_levels for part in small) ** 2 // 2

    @property
    def n_combinations(self) -> float:
        """How many different rows the codes allow; infinite unless all parts are coded."""
        return math.prod(p.n_levels if isinstance(p, Coded) else math.inf for p, _ in self.parts)

    def combinations(self) -> Array:
        """Each row's number below ``n_combinations``, which must be small."""
        cell = np.zeros(self.n_rows, dtype=np.intp)
        for part, _ in self.parts:
            cell = cell * part.basis.shape[0] + part.data
        return cell

    def cells(self, offset: Array | None = None) -> Array:
        """A number from 0 for each row, the same for rows that are the same."""
        keys: list[tuple[Array, int | None]] = [] if offset is None else [(offset, None)]
        for part, _ in self.parts:
            if isinstance(part, Coded):
                keys.append((part.data, part.n_levels))
            elif isinstance(part, Dense):
                keys.extend((column, None) for column in part.data.T)
            else:  # equal random projections stand for equal sparse rows
                projection = np.random.default_rng(0).random((part.data.shape[1], 2))
                keys.extend((column, None) for column in part.times(projection).T)
        cell, n_cells = np.zeros(self.n_rows, dtype=np.int64), 1
        for codes, n_codes in keys:
            if n_codes is None:
                codes, values = pd.factorize(codes)
                n_codes = len(values)
            if n_cells * n_codes >= 2**63:
                cell, distinct = pd.factorize(cell)
                if (n_cells := len(distinct)) == self.n_rows:
                    return cell
            cell, n_cells = cell * n_codes + codes, n_cells * n_codes
        return pd.factorize(cell)[0]
