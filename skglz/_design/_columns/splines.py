"""Cubic B-splines, in a basis that makes the roughness penalty diagonal.

A curve is a column of B-spline coefficients, and its roughness is the integral of its squared
second derivative. With G the integrals of the products of the B-splines, and S those of their
second derivatives, the curves of the basis solve the eigenproblem S c = roughness · G c.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from skglz._design._algebra.steady import settle_repeated
from skglz._typing import Array, SparseMatrix

#: The degree of the splines.
_DEGREE = 3
#: This many Gauss-Legendre nodes in each piece integrate a product of cubics exactly.
_N_NODES = 4
#: A coefficient below this share of its curve's largest may owe its sign to rounding.
_NEGLIGIBLE_SHARE = 1e-6
#: No curve counts as less rough than this share of the roughest. On a very skewed column, REML
#: misses the best smoothing if the penalties span more than that.
_MIN_ROUGHNESS_SHARE = 1e-16


def _with_fixed_signs(curves: Array) -> Array:
    """Choose each curve's arbitrary sign so that its last non-negligible coefficient is positive.

    A rough curve lives where the knots are dense, and may be 0 to rounding at the upper end.
    """
    backwards = curves[::-1]
    is_clear = np.abs(backwards) > _NEGLIGIBLE_SHARE * np.abs(curves).max(axis=0)
    last_clear = backwards[is_clear.argmax(axis=0), np.arange(curves.shape[1])]
    return curves * np.sign(last_clear)


def _curves_by_roughness(
    gram: Array, second_derivatives: Array, lines: Array
) -> tuple[Array, Array]:
    """Find the orthonormal curves that are orthogonal to the ``lines`` and diagonalise the penalty.

    ``gram`` is G, and ``second_derivatives.T @ second_derivatives`` is S. The result is the curves'
    roughness, in increasing order, and their coefficients.
    """
    gram_root = linalg.cholesky(gram)
    curves = linalg.solve_triangular(gram_root, linalg.null_space((gram_root @ lines).T))
    # Uneven knots spread the roughness over so many powers of ten that the smoothest curves would
    # drown in rounding. Singular values are its square roots, and lose half as many digits.
    _, singular_values, rotation = linalg.svd(second_derivatives @ curves, full_matrices=False)
    roughness = singular_values[::-1] ** 2
    curves = curves @ rotation[::-1].T
    # With many even knots, the two curves that bend at either end are equally rough.
    roughness, curves = settle_repeated(roughness, curves)
    return roughness, _with_fixed_signs(curves)


def _quadrature(breaks: Array) -> tuple[Array, Array]:
    """Give the Gauss-Legendre nodes and weights of all pieces between the breaks."""
    standard_nodes, standard_weights = np.polynomial.legendre.leggauss(_N_NODES)
    half_widths = np.diff(breaks)[:, None] / 2
    nodes = breaks[:-1, None] + half_widths * (standard_nodes + 1)
    weights = half_widths * standard_weights
    return nodes.ravel(), weights.ravel()


def _orthonormal_lines(knots: Array) -> Array:
    """Give the B-spline coefficients of 1 and √12 (x - 1/2), which are orthonormal on [0, 1]."""
    # The coefficients of x itself are the Greville abscissae: the means of three knots in a row.
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    return np.column_stack([np.ones(len(greville)), np.sqrt(12) * (greville - 0.5)])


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
        """Build the basis whose pieces meet at ``breaks``, which run from 0 to 1."""
        knots = np.pad(breaks, _DEGREE, mode="edge")
        n_splines = len(knots) - _DEGREE - 1
        splines = BSpline(knots, np.eye(n_splines), _DEGREE)
        nodes, weights = _quadrature(breaks)
        values = splines(nodes)
        gram = (values.T * weights) @ values
        second_derivatives = np.sqrt(weights)[:, None] * splines(nodes, 2)
        lines = _orthonormal_lines(knots)
        roughness, curves = _curves_by_roughness(gram, second_derivatives, lines)
        roughness = np.maximum(roughness, roughness[-1] * _MIN_ROUGHNESS_SHARE)
        transform = np.ascontiguousarray(np.hstack([lines, curves]))
        return cls(lower, upper, knots, transform, np.append([0.0, 0.0], roughness))

    def splines(self, x: Array) -> SparseMatrix:
        """Evaluate the B-splines at x, as a sparse matrix. They are constant beyond the range."""
        unit = np.clip((x - self.lower) / (self.upper - self.lower), 0, 1)
        return BSpline.design_matrix(unit, self.knots, _DEGREE)
