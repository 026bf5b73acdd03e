"""Weighted least squares on a design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.matrix import Design
from skglz._typing import Array


class LeastSquares(NamedTuple):
    """The normal equations, with ``gram`` = X'WX and ``target`` = X'Wy.

    Those of several blocks of rows add up.
    """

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
        """The equations of some rows, in ``size`` coefficients.

        ``eliminated`` are the indices of a large factor, whose block of X'WX is held as a diagonal.
        """
        if eliminated is None:
            eliminated = np.arange(0)
        gram = ArrowMatrix(size, eliminated)
        design.gram(weight, gram)
        return cls(gram, design.rmatvec(weight * response, size))

    def aliased(self, among: Array | None = None) -> Array:
        """Which columns are combinations of earlier ones, ``among`` those of a mask or all."""
        if among is None:
            among = np.ones(len(self.target), dtype=bool)
        return self.gram.aliased(among)

    def solve(self, free: Array, damping: Array | float = 0.0) -> Array:
        """The coefficients. They are 0 where not ``free``, and all 0 if X'WX is singular.

        ``damping`` is the share of its own diagonal that is added to X'WX.
        """
        diagonal = self.gram.diagonal()
        factor = self.gram.factor(free & (diagonal > 0), damping * diagonal)
        return np.zeros(len(free)) if factor is None else factor.solve(self.target)

    def inverse(self, free: Array) -> Covariance:
        """The inverse of X'WX on free columns, none of which may be aliased."""
        factor = self.gram.factor(free, np.zeros(len(free)))
        assert factor is not None
        return factor.inverse()
