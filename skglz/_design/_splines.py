"""Cubic B-splines, in a basis that makes the roughness penalty diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from skglz._typing import Array, SparseMatrix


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
        nodes, weights = np.polynomial.legendre.leggauss(4)  # exact for products of cubics
        half = np.diff(breaks)[:, None] / 2
        x, w = (breaks[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        splines = BSpline(knots, np.eye(size), 3)
        gram = splines(x).T * w @ splines(x)
        greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        lines = np.column_stack([np.ones(size), np.sqrt(12) * (greville - 0.5)])
        curves = linalg.null_space(lines.T @ gram)
        bends = splines(x, 2) @ curves
        roughness, vectors = linalg.eigh(bends.T * w @ bends, curves.T @ gram @ curves)
        curves = curves @ vectors
        curves *= np.where(curves[-1] < 0, -1, 1)
        roughness = np.maximum(roughness, roughness[-1] * 1e-16)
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
