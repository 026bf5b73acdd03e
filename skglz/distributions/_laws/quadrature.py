"""Adaptive quadrature of a different integrand for each row.

SciPy's vectorised rule, tanh-sinh, needs a smooth integrand; a user's density may have kinks and
jumps, and quantiles need the panels themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from scipy.interpolate import make_interp_spline

from skglz._typing import Array, Value

#: f(t, rows): the integrand of row ``rows[i]`` at ``t[i]``.
Integrand = Callable[[Array, Array], Array]

# Lobatto's rule includes a panel's ends, so that no jump can hide beside them.
_NODES = np.r_[-1.0, Legendre.basis(10).deriv().roots(), 1.0]
WEIGHTS = 1 / (110 * Legendre.basis(10)(_NODES) ** 2)
#: Column j holds the weights of the integral up to node j.
PARTIAL_WEIGHTS = np.array(
    [Legendre.fit(_NODES, unit, 10).integ(lbnd=-1)(_NODES) / 2 for unit in np.eye(11)]
)
_BREAKS = np.array([-np.inf, -4.0, -2.5, -1.25, 0.0, 1.25, 2.5, 4.0, np.inf])
TOLERANCE = 1e-10
#: The most rows that are integrated at once.
CHUNK = 2048


class Panels(NamedTuple):
    """Intervals, each with its row and its integral."""

    rows: Array
    left: Array
    right: Array
    integral: Array


def at_nodes(f: Integrand, rows: Array, left: Array, right: Array) -> Array:
    """f times the interval's width at the rule's points; 0 where f is not finite."""
    t = left[:, None] + (right - left)[:, None] * ((_NODES + 1) / 2)
    values = f(t.ravel(), np.repeat(rows, len(_NODES))).reshape(t.shape)
    return np.where(np.isfinite(values), values, 0.0) * (right - left)[:, None]


def lobatto(f: Integrand, rows: Array, left: Array, right: Array) -> Array:
    """One 11-point rule on each interval."""
    return at_nodes(f, rows, left, right) @ WEIGHTS


def subdivide(f: Integrand, lower: Array, upper: Array, scale: Value = np.inf) -> Panels:
    """Halve panels until each is exact relative to its row's integral, or ``scale`` if less."""
    size = len(lower)
    edges = np.clip(_BREAKS, lower[:, None], upper[:, None])
    rows, k = np.nonzero(np.diff(edges) > 0)
    left, right = edges[rows, k], edges[rows, k + 1]
    whole, settled = lobatto(f, rows, left, right), np.zeros(size)
    done = []
    for depth in range(50):
        middle = (left + right) / 2
        rows, left, right = np.tile(rows, 2), np.r_[left, middle], np.r_[middle, right]
        halves = lobatto(f, rows, left, right)
        error = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2)
        magnitude = np.minimum(settled + np.bincount(rows, np.abs(halves), size), scale)
        allowed = TOLERANCE * np.maximum(magnitude[rows], np.abs(halves)) + 1e-305
        rough = (error > allowed) & (depth < 49)
        done.append((rows[~rough], left[~rough], right[~rough], halves[~rough]))
        settled += np.bincount(rows[~rough], np.abs(halves[~rough]), size)
        rows, left, right, whole = rows[rough], left[rough], right[rough], halves[rough]
        if not len(rows):
            break
        if len(rows) > 20_000 + 200 * size:
            raise ValueError("The distribution is too rough to be integrated numerically.")
    return Panels(*map(np.concatenate, zip(*done, strict=True)))


def integrate(f: Integrand, lower: Array, upper: Array) -> Array:
    """Each row's integral between finite limits; t should be of order 1 where f has its bulk."""

    def chunk(rows: Array) -> Array:
        panels = subdivide(lambda t, local: f(t, rows[local]), lower[rows], upper[rows])
        return np.bincount(panels.rows, panels.integral, len(rows))

    return in_chunks(chunk, len(lower), CHUNK)


def in_chunks(function: Callable[[Array], Array], size: int, chunk: int) -> Array:
    """``function(rows)`` for all the rows, a few at a time."""
    out = np.empty(size)
    for start in range(0, size, chunk):
        out[start : start + chunk] = function(np.arange(start, min(start + chunk, size)))
    return out


def interpolate(function: Callable[[Array], Array], x: Array) -> Array:
    """A costly, smooth, positive function of x > 0, interpolated where that saves work."""
    log_x = np.log(x)
    points = np.ptp(log_x) / 0.05 + 8
    if not points < len(x):
        return function(x)
    grid = np.linspace(log_x.min() - 0.05, log_x.max() + 0.05, int(points))
    return np.exp(make_interp_spline(grid, np.log(function(np.exp(grid))), k=5)(log_x))
