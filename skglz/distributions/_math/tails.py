"""Logarithms of upper tail probabilities, which stay accurate where the tail itself underflows.

A fit with deductibles or limits needs them with their derivatives, so they take arrays or jets
(arrays that carry their derivatives, see `jet`). No special function gives the derivative of a
gamma's or a Student t's tail in its shape a. But a change of variable turns both tails into

    I(a, start) = ∫ exp(-a h(v)) dv   over v > start,

where the "exponent" h is convex and has its minimum 0 at v = 0. The derivatives of ln I in a are
then moments of h under the integrand, and one Gauss-Legendre rule gives them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from skglz._typing import Array, Value
from skglz.distributions._math.jet import Jet, lift, unary, value_of
from skglz.distributions._math.special import LOG_TWO_PI, exp_remainder, stirling_error

#: An integrand is followed until it is this far below its peak, in logs: those of this file, and
#: any density whose tail is integrated in `_laws.numeric_tail`.
DEPTH = 36.0
#: The Gauss-Legendre rule on (0, 1) that is used on each side of an integrand's peak.
_NODES, _WEIGHTS = special.roots_sh_legendre(40)
#: The nodes of at most this many rows are held in memory at once.
_MAX_ROWS_AT_ONCE = 2048
#: Beyond this z the normal's hazard is so near z that their difference needs a continued fraction.
_FAR_NORMAL_TAIL = 8
#: That continued fraction is cut off at this depth.
_FRACTION_DEPTH = 20
#: A spline of the integral has its knots this far apart, divided by √shape if the shape is above 1,
#: since the integrand then narrows.
_KNOT_SPACING = 0.01
#: The spline has this many further knots beyond either end, where it would be least accurate.
_N_OUTER_KNOTS = 5


def _normal_hazard(z: Array) -> tuple[Array, Array, Array]:
    """The standard normal's hazard H (density over upper tail), H - z, and 1 - H'.

    The hazard's slope is H' = H (H - z). Far in the tail both differences cancel, and come from
    Laplace's continued fraction H = z + 1 / (z + 2 / (z + 3 / (z + ...))).
    """
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    excess = hazard - z
    one_less_slope = 1 - hazard * excess
    is_far = z > _FAR_NORMAL_TAIL
    if is_far.any():
        fraction = np.zeros(np.count_nonzero(is_far))
        for numerator in range(_FRACTION_DEPTH, 1, -1):
            fraction = numerator / (z[is_far] + fraction)
        excess[is_far] = 1 / (z[is_far] + fraction)
        one_less_slope[is_far] = excess[is_far] * (fraction - excess[is_far])
    return hazard, excess, one_less_slope


def log_normal_tail(z: Value) -> Value:
    """ln P(Z > z) for a standard normal Z."""
    value = special.log_ndtr(-value_of(z))
    if not isinstance(z, Jet):
        return value
    hazard, excess, _ = _normal_hazard(z.value)
    return unary(z, value, -hazard, -hazard * excess)


def log_mills_ratio(z: Value) -> Value:
    """ln of Mills' ratio, which is the standard normal's upper tail over its density."""
    x = value_of(z)
    hazard, excess, one_less_slope = _normal_hazard(x)
    # The ratio is 1 / hazard, but the hazard underflows far to the left.
    with np.errstate(divide="ignore"):
        value = np.where(x > 0, -np.log(hazard), special.log_ndtr(-x) + (x * x + LOG_TWO_PI) / 2)
    return unary(z, value, -excess, one_less_slope) if isinstance(z, Jet) else value


def log_laplace_tail(z: Value) -> Value:
    """ln P(Z > z) for the density exp(-|z|) / 2.

    The tail is 1 - exp(z) / 2 for z < 0, and exp(-z) / 2 from there on.
    """
    x = value_of(z)
    lower_tail = np.exp(np.minimum(x, 0)) / 2
    value = np.log1p(-lower_tail) - np.maximum(x, 0)
    hazard = lower_tail / (1 - lower_tail)
    if not isinstance(z, Jet):
        return value
    curvature = np.where(x < 0, -hazard * (1 + hazard), 0.0)
    return unary(z, value, -hazard, curvature)


class _Exponent(NamedTuple):
    """The convex function h of an integrand exp(-shape * h(v)).

    ``ends(peak, rise)`` gives a point on either side of the integrand's peak, at which h is higher
    than at the peak by at least ``rise``.
    """

    height: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    ends: Callable[[Array, Array], tuple[Array, Array]]


def _moments_by_quadrature(exponent: _Exponent, shape: Value, start: Array) -> Array:
    """ln I, and the mean and variance of h under I's integrand, as the three rows of an array."""
    shape = np.broadcast_to(shape, start.shape)
    peak = np.maximum(start, 0)
    left, right = exponent.ends(peak, DEPTH / shape)
    height_at_peak = exponent.height(peak)

    # The integrals of rise**k exp(-shape * rise) for k = 0, 1, 2, where rise = h(v) - h(peak).
    integrals = np.zeros((3, len(start)))
    for end in (np.maximum(left, start), right):
        with_width = np.flatnonzero(end != peak)
        cuts = range(_MAX_ROWS_AT_ONCE, len(with_width), _MAX_ROWS_AT_ONCE)
        for rows in np.split(with_width, cuts):
            width = end[rows] - peak[rows]
            rise = (
                exponent.height(peak[rows] + np.multiply.outer(_NODES, width))
                - height_at_peak[rows]
            )
            terms = np.exp(-shape[rows] * rise)
            for integral in integrals:
                integral[rows] += np.abs(width) * (_WEIGHTS @ terms)
                terms *= rise

    mean_rise, mean_square_rise = integrals[1:] / integrals[0]
    log_integral = np.log(integrals[0]) - shape * height_at_peak
    variance = mean_square_rise - mean_rise * mean_rise
    return np.array([log_integral, height_at_peak + mean_rise, variance])


def _moments_by_spline(exponent: _Exponent, shape: float, start: Array) -> Array:
    """Interpolate `_moments_by_quadrature` in ``start``, for rows that share one shape.

    The spline is as accurate as the quadrature. It is used only if it at least halves the work.
    """
    spacing = _KNOT_SPACING / np.sqrt(np.maximum(shape, 1.0))
    n_knots = np.ptp(start) / spacing + 2 * (_N_OUTER_KNOTS + 1)
    saves_work = n_knots < len(start) / 2
    if not saves_work:
        return _moments_by_quadrature(exponent, shape, start)
    knots = start.min() + spacing * (np.arange(int(n_knots)) - _N_OUTER_KNOTS)
    at_knots = _moments_by_quadrature(exponent, shape, knots)
    if not np.isfinite(at_knots).all():
        return _moments_by_quadrature(exponent, shape, start)
    # SciPy looks for each point's interval from the last one's, so sorted points are faster.
    order = np.argsort(start)
    moments = np.empty((3, len(start)))
    moments[:, order] = make_interp_spline(knots, at_knots, k=5, axis=1)(start[order])
    return moments


def _log_integral(exponent: _Exponent, shape: Value, start: Value) -> Value:
    """ln I, where I is the integral of exp(-shape * h(v)) over v > start.

    Its first two derivatives in the shape are -E h and Var h under the integrand. Its derivative
    in the start is minus the hazard, exp(-shape * h(start)) / I.
    """
    shape_value = value_of(shape)
    start_value = value_of(start)
    moments = _moments_by_quadrature if np.ndim(shape_value) else _moments_by_spline
    value, mean, variance = moments(exponent, shape_value, start_value)
    if not (isinstance(shape, Jet) or isinstance(start, Jet)):
        return value
    height = exponent.height(start_value)
    hazard = np.exp(-shape_value * height - value)
    second = {
        (0, 0): variance,
        (0, 1): hazard * (height - mean),
        (1, 1): hazard * (shape_value * exponent.slope(start_value) - hazard),
    }
    return lift([shape, start], value, [-mean, -hazard], second)


def _gamma_ends(peak: Array, rise: Array) -> tuple[Array, Array]:
    """Points left and right of ``peak`` where exp(v) - 1 - v has risen by at least ``rise``."""
    reach = rise + np.sqrt(2 * rise)
    with np.errstate(divide="ignore"):
        right = peak + np.log1p(np.minimum(reach, rise / np.expm1(peak)))
    return -reach, right


def log_gamma_peak(cv2: Value) -> Value:
    """The log-density at 1 of the gamma with mean 1 and variance cv2.

    With the shape a = 1 / cv2 and Stirling's error δ, a ln a - a - ln Γ(a) = ln(a / 2π) / 2 - δ(a).
    """
    return -0.5 * (np.log(cv2) + LOG_TWO_PI) - stirling_error(cv2)


def log_gamma_tail(log_x: Value, cv2: Value) -> Value:
    """ln P(X > x) for the gamma with mean 1 and variance cv2.

    The density of v = ln X is that of X at 1, times exp(-(exp(v) - 1 - v) / cv2).
    """
    exponent = _Exponent(exp_remainder, np.expm1, _gamma_ends)
    log_integral = _log_integral(exponent, 1 / cv2, log_x)
    return log_gamma_peak(cv2) + log_integral


def _log_cosh(v: Array) -> Array:
    return np.logaddexp(v, -v) - np.log(2)


def _inverse_log_cosh(height: Array) -> Array:
    """The positive v at which ln cosh(v) has this height."""
    return height + np.log1p(np.sqrt(-np.expm1(-2 * height)))


def _student_ends(peak: Array, rise: Array) -> tuple[Array, Array]:
    """Points left and right of ``peak`` where ln cosh(v) has risen by ``rise``."""
    return -_inverse_log_cosh(rise), _inverse_log_cosh(_log_cosh(peak) + rise)


def log_student_integral(z: Value, df: Value) -> Value:
    """ln of the integral of (1 + t² / df)^(-(df + 1) / 2) over t > z.

    With t = √df sinh(v), the integrand becomes √df exp(-df ln cosh(v)).
    """
    start = np.arcsinh(z / np.sqrt(df))
    exponent = _Exponent(_log_cosh, np.tanh, _student_ends)
    return 0.5 * np.log(df) + _log_integral(exponent, df, start)
