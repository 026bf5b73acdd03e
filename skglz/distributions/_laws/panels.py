"""A costly function at very many points, from a few of its values."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skglz._typing import Array

#: Chebyshev's points include a panel's ends, so that no step can hide beside them.
_NODES = chebyshev.chebpts2(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
#: The range of the points is cut into so many panels; on fewer than ``MANY`` that does not pay.
_PANELS, MANY = 32, 1500
#: A series has converged if its last terms are this small, relative to the least value.
_TOLERANCE = 1e-12


def by_panels(function: Callable[[Array], Array], x: Array, depth: int = 3) -> Array:
    """``function(x)`` to about twelve digits, by a Chebyshev series on each panel of x's range.

    A panel whose series does not converge, as near a pole or a step, is cut again. In the end the
    function itself is called.
    """
    if depth and len(x) >= MANY and 0 < np.ptp(x) < np.inf:
        out = _interpolated(function, x)
        if (rest := ~np.isfinite(out)).any():
            out[rest] = by_panels(function, x[rest], depth - 1)
        return out
    distinct, positions = np.unique(x, return_inverse=True)
    return function(distinct)[positions]


def _interpolated(function: Callable[[Array], Array], x: Array) -> Array:
    """The series' values; NaN where one has not converged."""
    edges = (np.geomspace if x.min() > 0 else np.linspace)(x.min(), x.max(), _PANELS + 1)
    panel = np.searchsorted(edges[1:-1], x)
    used, width = np.bincount(panel, minlength=_PANELS) > 0, np.diff(edges)
    nodes = (edges[:-1] + np.outer((_NODES + 1) / 2, width)).clip(edges[:-1], edges[1:])
    values = np.full(nodes.shape, np.nan)
    values[:, used] = function(nodes[:, used].ravel()).reshape(len(nodes), -1)
    series = _TO_SERIES @ values
    converged = np.abs(series[-3:]).max(axis=0) <= _TOLERANCE * np.abs(values).min(axis=0)
    series[0, ~converged] = np.nan
    within = 2 * (x - edges[panel]) / width[panel] - 1
    return chebyshev.chebval(within, series[:, panel], tensor=False)
