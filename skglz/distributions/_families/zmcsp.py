"""Mack's zero-modified continuous scaled Poisson (ZMCSP), and the over-dispersed Poisson.

Measure a row's total in units of the dispersion: x = weight * y / dispersion, with the "rate"
r = weight * mean / dispersion. As in Venter's paper, x > 0 has the density

    f(x) = r^x exp(-r) / Γ(1 + x),

and the rest of the probability is a mass at zero. That mass and the moments come from

    I_k = r^k ∫ exp(k u - r exp(u)) / (π² + u²) du   over the whole line.

The mass is exp(-r) I_0. Each I_k is a smooth function of ln r alone, so it is tabulated once as a
spline. A "jet" is an array that carries its derivatives, and a "law" is a distribution with its
parameters filled in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._families.counts import CountLaw
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import Jet, overwrite, subset, trigamma, unary
from skglz.distributions._math.special import incomplete_gamma, log_poisson, on_support
from skglz.distributions._parameters import Parameters
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The knots of the splines of ln I_k, in asinh(ln r / π). They cover every r that a float can hold.
_KNOTS = np.linspace(-6.5, 6.5, 6501)
#: I_k is computed by the trapezoid rule in s = u + ln r, with this step ...
_TRAPEZOID_STEP = 0.25
#: ... over this range of s, outside which exp(s - exp(s)) is lost in rounding.
_TRAPEZOID_RANGE = (-40, 4.5)
#: The Gauss-Legendre rule on (0, 1) for integrals over an interval of length 1.
_NODES, _WEIGHTS = special.roots_sh_legendre(12)
#: That interval is cut into pieces, over each of which ln of the integrand changes by at most this.
_LOG_CHANGE_PER_PIECE = 10
#: A larger change than this over the interval gets no more pieces, as the integrand underflows.
_LARGEST_LOG_CHANGE = 800
#: The sampler finds the density's mode by this many Newton steps from r - 1/2.
_N_NEWTON_STEPS = 4
#: It keeps the mode at least this large, because the density's formula needs a positive x.
_SMALLEST_MODE = 1e-100


class ZMCSP(Distribution):
    """Mack's continuous analogue of a Poisson count of claims of constant size ``dispersion``.

    A positive total has the Poisson probability, with the factorial continued as a gamma
    function, for its density; the mass at zero makes up the rest. It is fitted by its full
    likelihood. ``mean`` and ``variance`` are the nominal moments, which fitting uses; the exact
    ones, which differ where few claims are expected, are those of `PredictiveDistribution`.

    Examples
    --------
    >>> from skglz.distributions import ZMCSP, Parameters
    >>> print(ZMCSP().cdf(0, Parameters(mean=500, dispersion=500)).round(4))
    0.1662
    """

    name = "zmcsp"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.0

    def log_density(self, y: Array, at: Parameters) -> Value:
        # x is y times this factor, which is therefore also the Jacobian.
        log_factor = np.log(at.weight) - np.log(at.dispersion)
        log_rate = np.log(at.mean) + log_factor
        rows = np.flatnonzero(y != 0)
        log_factor = subset(log_factor, rows)
        x = np.exp(np.log(y[rows]) + log_factor)
        log_density = log_poisson(x, subset(log_rate, rows)) + log_factor
        if len(rows) < len(y):
            log_density = overwrite(len(y), _log_zero_mass(log_rate), rows, log_density)
        return on_support(y >= 0, log_density)

    def variance(self, at: Parameters) -> Value:
        return replace(at, power=1.0).variance

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)

    def _law(self, at: Parameters) -> Law:
        count, claim_size = self._claim_count(at)
        return Affine(_ContinuousPoissonLaw(count.expected), claim_size, per=at.weight)

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        """The Poisson law with the rate r, and the claims for each count: the dispersion."""
        return CountLaw(at.weight * at.mean / at.dispersion), at.dispersion


class OverdispersedPoisson(ZMCSP):
    """The Poisson quasi-likelihood, with variance ``dispersion * mean / weight``.

    Its coefficients are the Poisson's, and y may be negative. It is scored, and predicts, with
    the density of `ZMCSP`, under which a negative y is impossible.

    Examples
    --------
    >>> from skglz.distributions import OverdispersedPoisson, Parameters
    >>> print(OverdispersedPoisson().variance(Parameters(mean=100, dispersion=50)))
    5000.0
    """

    name = "overdispersed_poisson"

    def _support(self, power: float | None) -> str:
        """The values of y that can be fitted: any, as a quasi-likelihood needs no density."""
        return "real"

    def _is_exponential(self, power: float | None) -> bool:
        """True, so that the coefficients minimise the Poisson deviance, whatever the density."""
        return True


def _log_zero_mass(log_rate: Value) -> Value:
    """ln of the mass at zero, ln I_0 - r; a jet if ``log_rate`` is one.

    The derivatives follow from dI_k / d ln r = k I_k - I_(k+1).
    """
    if not isinstance(log_rate, Jet):
        (log_i0,) = _log_integrals(log_rate, 0)
        return log_i0 - np.exp(log_rate)
    log_i0, log_i1, log_i2 = _log_integrals(log_rate.value, 0, 1, 2)
    rate = np.exp(log_rate.value)
    slope = -np.exp(log_i1 - log_i0)
    curvature = slope * (1 - slope) + np.exp(log_i2 - log_i0)
    return unary(log_rate, log_i0 - rate, slope - rate, curvature - rate)


def _log_integrals(log_rate: Value, *orders: int) -> list[Array]:
    """ln I_k for each order k, from the splines."""
    # The knots are evenly spaced, so a division finds each row's interval without a search.
    spacing = (_KNOTS[-1] - _KNOTS[0]) / (len(_KNOTS) - 1)
    position = (np.arcsinh(log_rate / np.pi) - _KNOTS[0]) / spacing
    interval = np.fmin(np.fmax(position, 0), len(_KNOTS) - 2).astype(np.intp)
    offset = (position - interval) * spacing
    log_integrals = []
    for k in orders:
        cubic, quadratic, linear, constant = _spline_coefficients(k).take(interval, axis=1)
        log_integrals.append(((cubic * offset + quadratic) * offset + linear) * offset + constant)
    return log_integrals


@cache
def _spline_coefficients(k: int) -> Array:
    """Tabulate ln I_k as a cubic spline, with a column of coefficients for each interval.

    With s = u + ln r, I_k is the integral of exp(k s - exp(s)) / (π² + u²).
    """
    s = np.arange(*_TRAPEZOID_RANGE, _TRAPEZOID_STEP)
    log_rate = np.pi * np.sinh(_KNOTS)
    u = s - log_rate[:, None]
    if k == 0:
        # This integrand falls only as 1 / u² to the left. Integration by parts cures that.
        antiderivative = np.arctan2(np.pi, -u) / np.pi
        sums = antiderivative @ np.exp(s - np.exp(s))
    else:
        sums = 1 / (np.pi**2 + u * u) @ np.exp(k * s - np.exp(s))
    return CubicSpline(_KNOTS, np.log(_TRAPEZOID_STEP * sums)).c


@dataclass(frozen=True)
class _ContinuousPoissonLaw(Law):
    """The density rate**x exp(-rate) / Γ(1 + x) for x > 0, and the rest as a mass at zero."""

    rate: Value

    def _excess_moments(self) -> tuple[Value, Value, Value]:
        """By how much E X, E X² and E X³ exceed those of the Poisson with the same rate.

        With J_k = exp(-rate) I_k, that is by J_1, by J_1 - J_2, and by J_1 - 3 J_2 + J_3.
        """
        log_integrals = _log_integrals(np.log(self.rate), 1, 2, 3)
        j1, j2, j3 = (np.exp(log_integral - self.rate) for log_integral in log_integrals)
        return j1, j1 - j2, j1 - 3 * j2 + j3

    def mean(self) -> Value:
        first, _, _ = self._excess_moments()
        return self.rate + first

    def variance(self) -> Value:
        first, second, _ = self._excess_moments()
        return self.rate + second - first * (2 * self.rate + first)

    def skewness(self) -> Value:
        rate = self.rate
        first, second, third = self._excess_moments()
        variance = self.variance()
        third_about_rate = rate + third - 3 * rate * second + 3 * rate**2 * first
        third_about_mean = third_about_rate - 3 * first * variance - first**3
        return third_about_mean / variance**1.5

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width to guide numerical searches, positive even at a rate of 0."""
        return self.rate + 0.5, np.sqrt(self.rate) + 0.5

    def zero_mass(self) -> Value:
        return np.exp(_log_zero_mass(np.log(self.rate)))

    def _unit_integral(self, function: Callable[[Array], Array], start: Array) -> Array:
        """Integrate from ``start`` to ``start + 1`` a function about as steep as the density."""
        log_change = np.max(np.abs(np.log(self.rate / (start + 2))))
        n_pieces = int(min(log_change, _LARGEST_LOG_CHANGE) // _LOG_CHANGE_PER_PIECE) + 1
        nodes = (np.arange(n_pieces)[:, None] + _NODES).ravel() / n_pieces
        weights = np.tile(_WEIGHTS, n_pieces) / n_pieces
        rule = zip(nodes, weights, strict=True)
        return np.sum([weight * function(start + node) for node, weight in rule], axis=0)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) is the integral of the incomplete gamma function P(t, rate) from x to x + 1.

        That is because the density is P(x, rate) - P(x + 1, rate). For the lower tail, take 1 - P.
        """

        def of_positive(law: _ContinuousPoissonLaw, rows: Array) -> Array:
            return law._unit_integral(lambda t: incomplete_gamma(t, law.rate, not upper), x[rows])

        at_zero = np.full(len(x), 1 - self.zero_mass() if upper else self.zero_mass())
        return self.fill(at_zero, x > 0, of_positive)

    def _stop_loss(self, x: Array) -> Array:
        """E max(X - x, 0) is the integral of t f(t) from x to x + 1, plus (rate - x) P(X > x).

        That is because (t - rate) f(t) = t f(t) - (t + 1) f(t + 1).
        """
        log_rate = np.log(self.rate)
        above_rate = self._unit_integral(lambda t: t * np.exp(log_poisson(t, log_rate)), x)
        return above_rate + (self.rate - x) * self._tail(x, upper=True)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw by rejection from the envelope that covers every log-concave density (Devroye).

        With the width = P(X > 0) / f(mode), the envelope is

            f(mode + width z) <= f(mode) min(1, exp(1 - |z|)).
        """
        rate = np.full(size, self.rate)
        log_rate = np.log(rate)
        mode = _mode(rate, log_rate)
        log_peak = log_poisson(mode, log_rate)
        probability_of_positive = 1 - self.zero_mass()
        width = probability_of_positive * np.exp(-log_peak)

        draws = np.zeros(size)
        pending = np.flatnonzero((rng.random(size) < probability_of_positive) & (rate > 0))
        while len(pending):
            # Half the envelope's area is under its flat top, and half under its two tails.
            uniform = rng.uniform(-2, 2, len(pending))
            log_envelope = np.where(np.abs(uniform) > 1, np.log(2 - np.abs(uniform)), 0.0)
            z = np.clip(uniform, -1, 1) - np.sign(uniform) * log_envelope
            x = mode[pending] + width[pending] * z
            log_ratio = log_poisson(x, log_rate[pending]) - log_peak[pending] - log_envelope
            is_accepted = (x > 0) & (log_ratio > -rng.standard_exponential(len(pending)))
            draws[pending[is_accepted]] = x[is_accepted]
            pending = pending[~is_accepted]
        return draws


def _mode(rate: Array, log_rate: Array) -> Array:
    """The mode of the density f, by Newton's method on digamma(x + 1) = ln(rate)."""
    mode = np.maximum(rate - 0.5, _SMALLEST_MODE)
    for _ in range(_N_NEWTON_STEPS):
        step = (log_rate - special.digamma(mode + 1)) / trigamma(mode + 1)
        mode = np.maximum(mode + step, _SMALLEST_MODE)
    return mode
