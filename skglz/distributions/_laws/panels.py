"""Interpolation of a costly function at very many points, by piecewise Chebyshev series.

The range of the points is cut into intervals, called panels, and each gets a series of its own.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skglz._typing import Array

#: Chebyshev's points on [-1, 1]. They include a panel's ends, so that no jump can hide beside them.
_NODES = chebyshev.chebpts2(12)
#: This matrix turns a function's values at the nodes into the coefficients of its series.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
#: The range of the points is cut into this many panels.
_N_PANELS = 32
#: For fewer points than this, computing the function at all the panels' nodes does not pay. A law
#: interpolates its quantiles only if it has this many rows, on average, for each probability level.
MIN_POINTS_TO_INTERPOLATE = 1500
#: A series' convergence is judged by this many of its last coefficients.
_N_LAST_TERMS = 3
#: It has converged if they are this small, relative to the function's least value on the panel.
_TOLERANCE = 1e-12


def by_panels(function: Callable[[Array], Array], x: Array, depth: int = 3) -> Array:
    """Compute ``function(x)`` to about twelve digits, by a Chebyshev series on each panel.

    Where a series does not converge, as near a pole or a jump, the points get new panels, in up to
    ``depth`` rounds. For the points that remain, the function itself is called.
    """
    if depth > 0 and len(x) >= MIN_POINTS_TO_INTERPOLATE and 0 < np.ptp(x) < np.inf:
        values = _interpolate(function, x)
        failed = ~np.isfinite(values)
        if failed.any():
            values[failed] = by_panels(function, x[failed], depth - 1)
        return values
    distinct, positions = np.unique(x, return_inverse=True)
    return function(distinct)[positions]


def _interpolate(function: Callable[[Array], Array], x: Array) -> Array:
    """Evaluate each panel's series at its points; NaN where the series has not converged."""
    spacing = np.geomspace if x.min() > 0 else np.linspace
    edges = spacing(x.min(), x.max(), _N_PANELS + 1)
    width = np.diff(edges)
    panel = np.searchsorted(edges[1:-1], x)
    has_points = np.bincount(panel, minlength=_N_PANELS) > 0

    # These tables have a column for each panel.
    nodes = edges[:-1] + np.outer((_NODES + 1) / 2, width)
    nodes = nodes.clip(edges[:-1], edges[1:])
    at_nodes = np.full(nodes.shape, np.nan)
    at_nodes[:, has_points] = function(nodes[:, has_points].ravel()).reshape(len(nodes), -1)
    series = _TO_SERIES @ at_nodes

    last_terms = np.abs(series[-_N_LAST_TERMS:]).max(axis=0)
    has_converged = last_terms <= _TOLERANCE * np.abs(at_nodes).min(axis=0)
    series[0, ~has_converged] = np.nan
    within_panel = 2 * (x - edges[panel]) / width[panel] - 1
    return chebyshev.chebval(within_panel, series[:, panel], tensor=False)
