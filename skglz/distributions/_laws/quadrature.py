"""Adaptive Gauss-Lobatto quadrature of a different integrand for each row.

The range is cut into intervals, called panels, and a panel is halved until the rule gives the same
on the whole as on its halves. SciPy's vectorised rule, tanh-sinh, will not do: it needs a smooth
integrand, while a user's density may have kinks and jumps, and quantiles need the panels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from scipy.interpolate import make_interp_spline

from skglz._typing import Array, Value

#: ``integrand(t, rows)[i]`` is the integrand of row ``rows[i]`` at ``t[i]``.
Integrand = Callable[[Array, Array], Array]

#: Lobatto's rule has this many nodes, n. They include a panel's ends, so no jump can hide there.
_N_NODES = 11
#: The Legendre polynomial P of degree n - 1, which defines the rule.
_LEGENDRE = Legendre.basis(_N_NODES - 1)
#: The nodes on [-1, 1]: its ends, and the roots of P'.
_NODES = np.r_[-1.0, _LEGENDRE.deriv().roots(), 1.0]
#: The weights for a panel of width 1: 1 / (n (n - 1) P(node)²).
WEIGHTS = 1 / (_N_NODES * (_N_NODES - 1) * _LEGENDRE(_NODES) ** 2)
#: For each node, the polynomial that is 1 there and 0 at the other nodes.
_LAGRANGE_BASIS = [Legendre.fit(_NODES, unit, _N_NODES - 1) for unit in np.eye(_N_NODES)]
#: Column j holds the weights of the integral from the panel's left end to node j.
PARTIAL_WEIGHTS = np.array([basis.integ(lbnd=-1)(_NODES) / 2 for basis in _LAGRANGE_BASIS])

#: The first panels are cut at these points, since an integrand has its bulk where t is of order 1.
_FIRST_CUTS = np.array([-np.inf, -4.0, -2.5, -1.25, 0.0, 1.25, 2.5, 4.0, np.inf])
#: A panel is accepted if halving it changes its integral by at most this share of the row's, or of
#: a smaller ``scale`` given to `subdivide`. This share of the half's own integral is always
#: allowed.
_RELATIVE_TOLERANCE = 1e-10
#: It is also accepted if the change is this small, where floats lose their digits to underflow.
_ABSOLUTE_TOLERANCE = 1e-305
#: After this many halvings a panel is accepted as it is: its width is near the rounding of t.
_MAX_HALVINGS = 50
#: An integrand is refused as too rough if its unfinished panels exceed this number ...
_MAX_PANELS = 20_000
#: ... plus this many for each row.
_MAX_PANELS_PER_ROW = 200
#: At most this many rows are integrated at once, here and by the numerical laws. It bounds memory.
MAX_ROWS_AT_ONCE = 2048
#: The knots of `interpolate` are at most about this far apart in ln x, and reach this far beyond
#: the points at either end.
_KNOT_SPACING = 0.05
#: It adds this many knots, so that even a narrow range has enough for a quintic spline.
_N_EXTRA_KNOTS = 8


class Panels(NamedTuple):
    """Intervals, each with the row that it belongs to and the integral over it."""

    rows: Array
    left: Array
    right: Array
    integral: Array

    def select(self, which: Array) -> "Panels":
        """The panels at these positions, or where this mask holds."""
        return Panels(self.rows[which], self.left[which], self.right[which], self.integral[which])


def at_nodes(integrand: Integrand, rows: Array, left: Array, right: Array) -> Array:
    """The integrand at each panel's nodes, times the panel's width; 0 where it is not finite."""
    width = (right - left)[:, None]
    t = left[:, None] + width * ((_NODES + 1) / 2)
    values = integrand(t.ravel(), np.repeat(rows, _N_NODES)).reshape(t.shape)
    return np.where(np.isfinite(values), values, 0.0) * width


def lobatto(integrand: Integrand, rows: Array, left: Array, right: Array) -> Array:
    """Integrate over each panel by one application of Lobatto's rule."""
    return at_nodes(integrand, rows, left, right) @ WEIGHTS


def _first_panels(integrand: Integrand, lower: Array, upper: Array) -> Panels:
    """Cut each row's range at those of the fixed first cuts that lie within it."""
    edges = np.clip(_FIRST_CUTS, lower[:, None], upper[:, None])
    rows, cut = np.nonzero(np.diff(edges) > 0)
    left = edges[rows, cut]
    right = edges[rows, cut + 1]
    return Panels(rows, left, right, lobatto(integrand, rows, left, right))


def _halve(integrand: Integrand, panels: Panels) -> Panels:
    """Return the left halves of all the panels, followed by their right halves."""
    middle = (panels.left + panels.right) / 2
    rows = np.tile(panels.rows, 2)
    left = np.r_[panels.left, middle]
    right = np.r_[middle, panels.right]
    return Panels(rows, left, right, lobatto(integrand, rows, left, right))


def subdivide(integrand: Integrand, lower: Array, upper: Array, scale: Value = np.inf) -> Panels:
    """Cut each row's range into panels on which the rule is accurate. They come in no order.

    A panel's error is judged against its row's whole integral, or against ``scale`` if that is
    less. A small ``scale`` thus makes the tails accurate too.
    """
    n_rows = len(lower)
    pending = _first_panels(integrand, lower, upper)
    accepted = []
    accepted_size = np.zeros(n_rows)
    for n_halvings in range(1, _MAX_HALVINGS + 1):
        halves = _halve(integrand, pending)
        sum_of_halves = halves.integral.reshape(2, -1).sum(axis=0)
        error = np.tile(np.abs(sum_of_halves - pending.integral), 2)

        size = np.abs(halves.integral)
        row_size = np.minimum(accepted_size + np.bincount(halves.rows, size, n_rows), scale)
        reference = np.maximum(row_size[halves.rows], size)
        allowed_error = _RELATIVE_TOLERANCE * reference + _ABSOLUTE_TOLERANCE
        is_rough = (error > allowed_error) & (n_halvings < _MAX_HALVINGS)

        smooth = halves.select(~is_rough)
        accepted.append(smooth)
        accepted_size += np.bincount(smooth.rows, np.abs(smooth.integral), n_rows)
        pending = halves.select(is_rough)
        if not len(pending.rows):
            break
        if len(pending.rows) > _MAX_PANELS + _MAX_PANELS_PER_ROW * n_rows:
            raise ValueError("The distribution is too rough to be integrated numerically.")
    return Panels(*(np.concatenate(field) for field in zip(*accepted, strict=True)))


def integrate(integrand: Integrand, lower: Array, upper: Array) -> Array:
    """Integrate each row between finite limits. The bulk should lie where t is of order 1."""

    def integrate_chunk(rows: Array) -> Array:
        panels = subdivide(
            lambda t, within_chunk: integrand(t, rows[within_chunk]), lower[rows], upper[rows]
        )
        return np.bincount(panels.rows, panels.integral, len(rows))

    return in_chunks(integrate_chunk, len(lower), MAX_ROWS_AT_ONCE)


def in_chunks(function: Callable[[Array], Array], n_rows: int, chunk_size: int) -> Array:
    """Compute ``function(rows)`` for the rows 0 to ``n_rows - 1``, a chunk at a time."""
    values = np.empty(n_rows)
    for start in range(0, n_rows, chunk_size):
        stop = min(start + chunk_size, n_rows)
        values[start:stop] = function(np.arange(start, stop))
    return values


def interpolate(function: Callable[[Array], Array], x: Array) -> Array:
    """Compute a costly, smooth, positive function of x > 0, by a spline in logs on both axes.

    If the spline would need as many knots as there are points, the function itself is called.
    """
    log_x = np.log(x)
    n_knots = np.ptp(log_x) / _KNOT_SPACING + _N_EXTRA_KNOTS
    saves_work = n_knots < len(x)
    if not saves_work:
        return function(x)
    knots = np.linspace(log_x.min() - _KNOT_SPACING, log_x.max() + _KNOT_SPACING, int(n_knots))
    spline = make_interp_spline(knots, np.log(function(np.exp(knots))), k=5)
    return np.exp(spline(log_x))
