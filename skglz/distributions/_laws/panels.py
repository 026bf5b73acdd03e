"""A costly function at very many points, from a few of its values."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skglz._typing import Array

#: Chebyshev's points include a panel's ends, so that no step can hide beside them.
_NODES = chebyshev.chebpts2(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
#: So many neighbouring points share a polynomial.
PANEL = 384
#: A series has converged if its last terms are this small, relative to the least value.
_TOLERANCE = 1e-12


def by_panels(function: Callable[[Array], Array], x: Array) -> Array:
    """``function(x)`` to about twelve digits, by a Chebyshev series through each run of points.

    Where a series does not converge, as near a pole or a step, the function itself is called.
    """
    x, positions = np.unique(x, return_inverse=True)
    out = np.full(len(x), np.nan)
    if n := len(x) // PANEL * PANEL:
        points = x[:n].reshape(-1, PANEL).T
        first, width = points[0], points[-1] - points[0]
        nodes = first + np.outer((_NODES + 1) / 2, width)
        values = function(nodes.ravel()).reshape(nodes.shape)
        series = _TO_SERIES @ values
        converged = np.abs(series[-3:]).max(axis=0) <= _TOLERANCE * np.abs(values).min(axis=0)
        sums = chebyshev.chebval(2 * (points - first) / width - 1, series, tensor=False)
        out[:n] = np.where(converged, sums, np.nan).T.ravel()
    if (rest := ~np.isfinite(out)).any():
        out[rest] = function(x[rest])
    return out[positions]
