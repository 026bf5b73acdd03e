"""The logarithm of an upper tail from a log-density alone.

The tail is an adaptive quadrature. Its derivatives are moments, over the same panels, of the
derivatives of the log-density, so they are as exact as those.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._laws.numeric import Density, IntegratedLaw
from skglz.distributions._laws.quadrature import CHUNK, Panels, subdivide
from skglz.distributions._math.jet import Jet, lift, merge, value_of
from skglz.distributions._math.tails import DEPTH
from skglz.distributions._parameters import Parameters

#: The log-density of y, as a jet if the parameters are.
Differentiate = Callable[[Array, Parameters], Value]

_NODES, _WEIGHTS = special.roots_sh_legendre(7)
#: A log-density below minus this holds more rounding than the quadrature allows.
_FARTHEST = 1e5


def integrated_log_tail(
    distribution: Density, differentiate: Differentiate, y: Array, at: Parameters
) -> Value:
    """ln P(Y > y). Rows with the same parameters and the same y are integrated once."""
    law = IntegratedLaw(distribution, at.map(value_of))
    keys = np.column_stack([y, *law.varying()])
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    varied = [i for i, x in enumerate(at.arguments()) if isinstance(x, Jet)]
    pieces = []
    for part in np.split(np.arange(len(first)), range(CHUNK, len(first), CHUNK)):
        rows = first[part]
        pieces.append((part, _log_tail(law[rows], differentiate, y[rows], varied)))
    tail = merge(len(first), *pieces)[kind.ravel()]
    if not varied:
        return tail
    slopes = [tail.first.get(i, 0.0) for i in range(len(at.arguments()))]
    return lift(at.arguments(), tail.value, slopes, tail.second)


def _log_integrand(law: IntegratedLaw, t: Array) -> Array:
    x, slope = law.position(t)
    return law.distribution.log_density(x, law.at) + np.log(slope)


def _extent(law: IntegratedLaw, start: Array) -> tuple[Array, Array]:
    """Where the integrand has died away, and the logarithm of about its highest value."""
    last = law.coordinate(np.full(len(start), np.inf))
    end, height, rows = start.copy(), _log_integrand(law, start), np.flatnonzero(start < last)
    while len(rows):
        end[rows] = np.minimum(end[rows] + 0.5, last[rows])
        here = _log_integrand(law[rows], end[rows])
        height[rows] = np.fmax(height[rows], here)
        alive = (here > height[rows] - DEPTH) | (end[rows] < 1)
        rows = rows[alive & (end[rows] < last[rows])]
    return np.where(height > -_FARTHEST, end, start), height


def _log_tail(
    law: IntegratedLaw, differentiate: Differentiate, y: Array, varied: list[int]
) -> Value:
    """A jet in the distribution's own parameters, of which those at ``varied`` are variables."""
    start = law.coordinate(y)
    end, height = _extent(law, start)
    panels = subdivide(
        lambda t, rows: np.exp(_log_integrand(law[rows], t) - height[rows]), start, end
    )
    total = np.bincount(panels.rows, panels.integral, len(y))
    value = np.log(total) + height
    if not varied:
        return value
    matters = panels.integral > 1e-12 * total[panels.rows]
    return _with_moments(law, differentiate, value, Panels(*(x[matters] for x in panels)), varied)


def _with_moments(
    law: IntegratedLaw,
    differentiate: Differentiate,
    value: Array,
    panels: Panels,
    varied: list[int],
) -> Jet:
    if not len(panels.rows):
        return Jet(value, dict.fromkeys(varied, np.nan))
    rows, width = np.repeat(panels.rows, len(_NODES)), (panels.right - panels.left)[:, None]
    here = law[rows]
    x, slope = here.position((panels.left[:, None] + width * _NODES).ravel())
    own = [Jet.variable(a, i) if i in varied else a for i, a in enumerate(here.at.arguments())]
    density = differentiate(x, here.at.with_arguments(own))
    density = density if isinstance(density, Jet) else Jet(density)
    chance = np.exp(density.value + np.log(slope * (width * _WEIGHTS).ravel()) - value[rows])
    total = np.bincount(rows, chance, len(value))

    def mean(values: Value) -> Array:
        return np.bincount(rows, np.where(chance > 0, chance * values, 0.0), len(value)) / total

    first = {i: mean(d) for i, d in density.first.items()}
    centred = {i: d - first[i][rows] for i, d in density.first.items()}
    second = {
        (i, j): mean(density.second.get((i, j), 0.0) + centred[i] * centred[j])
        for i, j in combinations_with_replacement(sorted(first), 2)
    }
    return Jet(value, first, second)
