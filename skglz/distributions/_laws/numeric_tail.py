"""The logarithm of an upper tail, with its derivatives, from a log-density ℓ alone.

The tail S = P(Y > y) is an adaptive quadrature in the law's coordinate t (see `Law.position`).
Its derivatives in the parameters are moments, given Y > y, of those of ℓ:

    ∂i ln S = E ∂i ℓ,      ∂i ∂j ln S = E ∂i ∂j ℓ + Cov(∂i ℓ, ∂j ℓ).

They are taken over the same intervals ("panels") as S, so they are as exact as ℓ's derivatives.
A "jet" is an array that carries its first two derivatives.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._laws.numeric import Density, IntegratedLaw
from skglz.distributions._laws.quadrature import MAX_ROWS_AT_ONCE, Panels, subdivide
from skglz.distributions._math.jet import Jet, as_jet, lift, merge, value_of
from skglz.distributions._math.tails import DEPTH
from skglz.distributions._parameters import Parameters

#: The log-density of y, as a jet if the parameters are.
Differentiate = Callable[[Array, Parameters], Value]

#: The Gauss-Legendre rule on (0, 1) by which the moments are taken on each panel.
_NODES, _WEIGHTS = special.roots_sh_legendre(7)
#: If the log-density of t stays below this over a whole tail, it has more rounding error than the
#: quadrature allows, and the tail is taken as 0.
_LOWEST_LOG_DENSITY = -1e5
#: The search for the end of the integral moves in steps of this length in t.
_SEARCH_STEP = 0.5
#: It goes at least to this t, which is beyond the bulk of the law, unless the support ends sooner.
_END_OF_BULK = 1
#: A panel that holds less than this share of the tail is left out of the moments.
_NEGLIGIBLE_SHARE = 1e-12


def integrated_log_tail(
    distribution: Density, differentiate: Differentiate, y: Array, at: Parameters
) -> Value:
    """ln P(Y > y); a jet if any parameter is one.

    Rows with the same parameters and the same y are integrated once.
    """
    law = IntegratedLaw(distribution, at.map(value_of))
    keys = np.column_stack([y, *law.varying()])
    _, first_rows, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    n_groups = len(first_rows)
    arguments = at.arguments()
    variables = [i for i, argument in enumerate(arguments) if isinstance(argument, Jet)]

    pieces = []
    cuts = range(MAX_ROWS_AT_ONCE, n_groups, MAX_ROWS_AT_ONCE)
    for chunk in np.split(np.arange(n_groups), cuts):
        rows = first_rows[chunk]
        pieces.append((chunk, _log_tail(law[rows], differentiate, y[rows], variables)))
    log_tail = merge(n_groups, *pieces)[group.ravel()]
    if not variables:
        return log_tail

    # Those derivatives are in the distribution's parameters. The chain rule leads to the model's.
    slopes = [log_tail.first.get(i, 0.0) for i in range(len(arguments))]
    return lift(arguments, log_tail.value, slopes, log_tail.second)


def _log_integrand(law: IntegratedLaw, t: Array) -> Array:
    """The log-density of the coordinate t."""
    x, slope = law.position(t)
    return law.distribution.log_density(x, law.at) + np.log(slope)


def _end_and_peak(law: IntegratedLaw, start: Array) -> tuple[Array, Array]:
    """Step up in t from ``start`` until the integrand has died away.

    Return the t at which it has, and the logarithm of its highest value on the way.
    """
    end_of_support = law.coordinate(np.full(len(start), np.inf))
    end = start.copy()
    log_peak = _log_integrand(law, start)
    rows = np.flatnonzero(start < end_of_support)
    while len(rows):
        end[rows] = np.minimum(end[rows] + _SEARCH_STEP, end_of_support[rows])
        log_at_end = _log_integrand(law[rows], end[rows])
        log_peak[rows] = np.fmax(log_peak[rows], log_at_end)
        still_matters = (log_at_end > log_peak[rows] - DEPTH) | (end[rows] < _END_OF_BULK)
        rows = rows[still_matters & (end[rows] < end_of_support[rows])]
    return np.where(log_peak > _LOWEST_LOG_DENSITY, end, start), log_peak


def _log_tail(
    law: IntegratedLaw, differentiate: Differentiate, y: Array, variables: list[int]
) -> Value:
    """ln P(Y > y), with its derivatives in the `Parameters.arguments` at these positions."""
    start = law.coordinate(y)
    end, log_peak = _end_and_peak(law, start)

    def relative_to_peak(t: Array, rows: Array) -> Array:
        return np.exp(_log_integrand(law[rows], t) - log_peak[rows])

    # Dividing by the peak keeps a far tail from underflowing.
    panels = subdivide(relative_to_peak, start, end)
    total = np.bincount(panels.rows, panels.integral, len(y))
    log_tail = np.log(total) + log_peak
    if not variables:
        return log_tail
    matters = panels.integral > _NEGLIGIBLE_SHARE * total[panels.rows]
    return _with_derivatives(law, differentiate, log_tail, panels.select(matters), variables)


def _with_derivatives(
    law: IntegratedLaw,
    differentiate: Differentiate,
    log_tail: Array,
    panels: Panels,
    variables: list[int],
) -> Jet:
    """Make ``log_tail`` a jet, by taking moments of the log-density's derivatives over the tail."""
    if not len(panels.rows):
        return Jet(log_tail, dict.fromkeys(variables, np.nan))
    n_rows = len(log_tail)

    # From here on, arrays have an entry for each node of each panel.
    rows = np.repeat(panels.rows, len(_NODES))
    width = (panels.right - panels.left)[:, None]
    law_at_nodes = law[rows]
    x, slope = law_at_nodes.position((panels.left[:, None] + width * _NODES).ravel())
    arguments = law_at_nodes.at.arguments()
    for i in variables:
        arguments[i] = Jet.variable(arguments[i], i)
    log_density = as_jet(differentiate(x, law_at_nodes.at.with_arguments(arguments)))

    log_weight = np.log(slope * (width * _WEIGHTS).ravel())
    probability = np.exp(log_density.value + log_weight - log_tail[rows])
    total = np.bincount(rows, probability, n_rows)

    def mean(values: Value) -> Array:
        weighted = np.where(probability > 0, probability * values, 0.0)
        return np.bincount(rows, weighted, n_rows) / total

    first = {i: mean(score) for i, score in log_density.first.items()}
    centred = {i: score - first[i][rows] for i, score in log_density.first.items()}
    second = {}
    for i, j in combinations_with_replacement(sorted(first), 2):
        second[i, j] = mean(log_density.second.get((i, j), 0.0) + centred[i] * centred[j])
    return Jet(log_tail, first, second)
