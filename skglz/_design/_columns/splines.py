"""Cubic B-splines, in a basis that makes the roughness penalty diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from skglz._design._algebra.steady import settle_repeated
from skglz._typing import Array, SparseMatrix

#: A coefficient below this share of its curve's largest may owe its sign to rounding.
_NEGLIGIBLE = 1e-6
#: No curve counts as less rough than this share of the roughest. On a very skewed column, REML
#: misses the best smoothing if the penalties span more than that.
_LEAST_ROUGHNESS = 1e-16


def _ending_upwards(curves: Array) -> Array:
    """The curves, with the signs that make the last clear coefficient of each one positive.

    A rough curve lives where the knots are dense, and may be 0 to rounding at the upper end.
    """
    backwards = curves[::-1]
    is_clear = np.abs(backwards) > _NEGLIGIBLE * np.abs(curves).max(axis=0)
    last_clear = backwards[is_clear.argmax(axis=0), np.arange(curves.shape[1])]
    return curves * np.sign(last_clear)


def _curves_by_roughness(gram: Array, bends: Array, lines: Array) -> tuple[Array, Array]:
    """The rising roughness and the coefficients of orthonormal curves, orthogonal to the lines.

    ``gram`` integrates the products of the B-splines, and ``bends.T @ bends`` those of their
    second derivatives.
    """
    root = linalg.cholesky(gram)
    curves = linalg.solve_triangular(root, linalg.null_space((root @ lines).T))
    # Uneven knots spread the roughness over so many powers of ten that the smoothest curves would
    # drown in rounding. Singular values are its square roots, and lose half as many digits.
    _, singular_values, turn = linalg.svd(bends @ curves, full_matrices=False)
    roughness = singular_values[::-1] ** 2
    curves = curves @ turn[::-1].T
    # With many even knots, the two curves that bend at either end are equally rough.
    roughness, curves = settle_repeated(roughness, curves)
    return roughness, _ending_upwards(curves)


@dataclass(frozen=True)
class SplineBasis:
    """Functions on [lower, upper] that are orthonormal and have orthogonal second derivatives.

    ``knots`` are on the unit interval. Column j of ``transform`` holds the B-spline coefficients of
    function j, and ``roughness[j]`` is the integral of its squared second derivative. The first
    function is 1 and the second a straight line.
    """

    lower: float
    upper: float
    knots: Array
    transform: Array
    roughness: Array

    @classmethod
    def build(cls, lower: float, upper: float, breaks: Array) -> SplineBasis:
        """The basis whose pieces meet at ``breaks``, which run from 0 to 1."""
        knots = np.pad(breaks, 3, mode="edge")
        size = len(knots) - 4
        # Four Gauss-Legendre nodes in each piece integrate a product of cubics exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(breaks)[:, None] / 2
        x = (breaks[:-1, None] + half * (nodes + 1)).ravel()
        w = (half * weights).ravel()
        splines = BSpline(knots, np.eye(size), 3)
        gram = splines(x).T * w @ splines(x)
        greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        lines = np.column_stack([np.ones(size), np.sqrt(12) * (greville - 0.5)])
        bends = np.sqrt(w)[:, None] * splines(x, 2)
        roughness, curves = _curves_by_roughness(gram, bends, lines)
        roughness = np.maximum(roughness, roughness[-1] * _LEAST_ROUGHNESS)
        transform = np.ascontiguousarray(np.hstack([lines, curves]))
        return cls(lower, upper, knots, transform, np.append([0.0, 0.0], roughness))

    def record(self) -> dict[str, Any]:
        """The stored form."""
        arrays = {"knots": self.knots, "transform": self.transform, "roughness": self.roughness}
        return {"lower": self.lower, "upper": self.upper, **arrays}

    @classmethod
    def read(cls, record: dict[str, Any]) -> SplineBasis:
        arrays = (record[name] for name in ("knots", "transform", "roughness"))
        return cls(float(record["lower"]), float(record["upper"]), *arrays)

    def splines(self, x: Array) -> SparseMatrix:
        """The B-splines at x, as a sparse matrix; beyond the range they keep their last value."""
        unit = np.clip((x - self.lower) / (self.upper - self.lower), 0, 1)
        return BSpline.design_matrix(unit, self.knots, 3)
