"""Mack's zero-modified continuous scaled Poisson (ZMCSP), and the over-dispersed Poisson."""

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

_GRID = np.linspace(-6.5, 6.5, 6501)
_NODES, _WEIGHTS = special.roots_sh_legendre(12)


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
        log_units = np.log(at.weight) - np.log(at.dispersion)
        log_rate = np.log(at.mean) + log_units
        rows = np.flatnonzero(y != 0)
        log_units = subset(log_units, rows)
        count = np.exp(np.log(y[rows]) + log_units)
        density = log_poisson(count, subset(log_rate, rows)) + log_units
        if len(rows) < len(y):
            density = overwrite(len(y), _log_zero_mass(log_rate), rows, density)
        return on_support(y >= 0, density)

    def variance(self, at: Parameters) -> Value:
        return replace(at, power=1.0).variance

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)

    def _law(self, at: Parameters) -> Law:
        count, batch = self._claim_count(at)
        return Affine(_ContinuousPoissonLaw(count.expected), batch, per=at.weight)

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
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
        return "real"

    def _is_exponential(self, power: float | None) -> bool:
        return True


def _log_zero_mass(log_rate: Value) -> Value:
    """ln of the ZMCSP's mass at zero, from ln(expected total / dispersion)."""
    if not isinstance(log_rate, Jet):
        return _log_integrals(log_rate, 0)[0] - np.exp(log_rate)
    zeroth, first, second = _log_integrals(log_rate.value, 0, 1, 2)
    rate, slope = np.exp(log_rate.value), -np.exp(first - zeroth)
    curvature = slope * (1 - slope) + np.exp(second - zeroth)
    return unary(log_rate, zeroth - rate, slope - rate, curvature - rate)


def _log_integrals(log_rate: Value, *orders: int) -> list[Array]:
    """ln of r**k times the integral of exp(k u - r exp(u)) / (pi**2 + u**2), for each order k."""
    step = (_GRID[-1] - _GRID[0]) / (len(_GRID) - 1)
    position = (np.arcsinh(log_rate / np.pi) - _GRID[0]) / step
    cell = np.fmin(np.fmax(position, 0), len(_GRID) - 2).astype(np.intp)
    offset = (position - cell) * step
    tables = (_spline(k).take(cell, axis=1) for k in orders)
    return [((a * offset + b) * offset + c) * offset + d for a, b, c, d in tables]


@cache
def _spline(k: int) -> Array:
    """The coefficients of the log-integral of order k, as a cubic spline in asinh(x / pi)."""
    step = 0.25
    s = np.arange(-40, 4.5, step)
    u = s - np.pi * np.sinh(_GRID)[:, None]
    if k == 0:  # By parts, which removes the slow left tail.
        values = np.arctan2(np.pi, -u) / np.pi @ np.exp(s - np.exp(s))
    else:
        values = 1 / (np.pi**2 + u * u) @ np.exp(k * s - np.exp(s))
    return CubicSpline(_GRID, np.log(step * values)).c


@dataclass(frozen=True)
class _ContinuousPoissonLaw(Law):
    """The density rate**x exp(-rate) / Gamma(1 + x) for x > 0, and the rest as a mass at zero."""

    rate: Value

    def _corrections(self) -> tuple[Value, Value, Value]:
        """By how much the first three raw moments exceed the Poisson's."""
        a, b, c = (np.exp(x - self.rate) for x in _log_integrals(np.log(self.rate), 1, 2, 3))
        return a, a - b, a - 3 * b + c

    def mean(self) -> Value:
        return self.rate + self._corrections()[0]

    def variance(self) -> Value:
        first, second, _ = self._corrections()
        return self.rate + second - first * (2 * self.rate + first)

    def skewness(self) -> Value:
        rate, (first, second, third) = self.rate, self._corrections()
        about_rate = rate + third - 3 * rate * second + 3 * rate**2 * first
        variance = self.variance()
        return (about_rate - 3 * first * variance - first**3) / variance**1.5

    def centre_and_width(self) -> tuple[Value, Value]:
        return self.rate + 0.5, np.sqrt(self.rate) + 0.5

    def zero_mass(self) -> Value:
        return np.exp(_log_zero_mass(np.log(self.rate)))

    def _over_unit(self, f: Callable[[Array], Array], start: Array) -> Array:
        """The integral of f over (start, start + 1); f falls as steeply as rate**x."""
        steepest = np.max(np.abs(np.log(self.rate / (start + 2))))
        pieces = int(min(steepest, 800) // 10) + 1
        nodes = (np.arange(pieces)[:, None] + _NODES).ravel() / pieces
        rule = zip(nodes, np.tile(_WEIGHTS, pieces) / pieces, strict=True)
        return np.sum([weight * f(start + node) for node, weight in rule], axis=0)

    def _tail(self, x: Array, upper: bool) -> Array:
        def positive(law: _ContinuousPoissonLaw, rows: Array) -> Array:
            # The density is the difference of the incomplete gamma function at x and x + 1.
            return law._over_unit(lambda t: incomplete_gamma(t, law.rate, not upper), x[rows])

        at_zero = np.full(len(x), 1 - self.zero_mass() if upper else self.zero_mass())
        return self.fill(at_zero, x > 0, positive)

    def _stop_loss(self, x: Array) -> Array:
        log_rate = np.log(self.rate)
        deviations = self._over_unit(lambda t: t * np.exp(log_poisson(t, log_rate)), x)
        return deviations + (self.rate - x) * self._tail(x, True)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """By rejection from the envelope that covers every log-concave density (Devroye)."""
        rate = np.full(size, self.rate)
        log_rate, mode = np.log(rate), np.maximum(rate - 0.5, 1e-100)
        for _ in range(4):
            step = (log_rate - special.digamma(mode + 1)) / trigamma(mode + 1)
            mode = np.maximum(mode + step, 1e-100)
        peak, positive = log_poisson(mode, log_rate), 1 - self.zero_mass()
        width = positive * np.exp(-peak)
        out, rows = np.zeros(size), np.flatnonzero((rng.random(size) < positive) & (rate > 0))
        while len(rows):
            u = rng.uniform(-2, 2, len(rows))
            log_envelope = np.where(np.abs(u) > 1, np.log(2 - np.abs(u)), 0.0)
            x = mode[rows] + width[rows] * (np.clip(u, -1, 1) - np.sign(u) * log_envelope)
            log_ratio = log_poisson(x, log_rate[rows]) - peak[rows] - log_envelope
            accepted = (x > 0) & (log_ratio > -rng.standard_exponential(len(rows)))
            out[rows[accepted]] = x[accepted]
            rows = rows[~accepted]
        return out
