"""Weighted least squares on a design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.matrix import Design
from skglz._typing import Array


class LeastSquares(NamedTuple):
    """The normal equations X'WX and X'Wy. Those of several blocks of rows add up."""

    gram: ArrowMatrix
    target: Array

    @classmethod
    def of(
        cls,
        design: Design,
        response: Array | float,
        weight: Array,
        size: int,
        eliminated: Array | None = None,
    ) -> LeastSquares:
        gram = ArrowMatrix(size, np.arange(0) if eliminated is None else eliminated)
        design.gram(weight, gram)
        return cls(gram, design.rmatvec(weight * response, size))

    def aliased(self, among: Array | None = None) -> Array:
        """Which columns, by default of all, are combinations of earlier ones."""
        return self.gram.aliased(np.ones(len(self.target), dtype=bool) if among is None else among)

    def solve(self, free: Array, damping: Array | float = 0.0) -> Array:
        """The coefficients, 0 where they are not free. ``damping`` is a relative ridge."""
        diagonal = self.gram.diagonal()
        factor = self.gram.factor(free & (diagonal > 0), damping * diagonal)
        return np.zeros(len(free)) if factor is None else factor.solve(self.target)

    def inverse(self, free: Array) -> Covariance:
        """The inverse of X'WX on free columns, none of which may be aliased."""
        factor = self.gram.factor(free, np.zeros(len(free)))
        assert factor is not None
        return factor.inverse()
