"""Mack's zero-modified continuous scaled Poisson (ZMCSP), and the over-dispersed Poisson."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, Parameters
from skglz.distributions._jet import Jet, overwrite, subset, unary
from skglz.distributions._special import log_poisson, within
from skglz.distributions._variance import PowerVariance, VarianceFunction

_GRID = np.linspace(-6.5, 6.5, 6501)


@cache
def _spline(k: int) -> Array:
    """The coefficients of ln ``_integral(k, x)`` as a cubic spline in asinh(x / pi)."""
    step = 0.25
    s = np.arange(-40, 4.5, step)
    u = s - np.pi * np.sinh(_GRID)[:, None]
    if k == 0:  # By parts, which removes the slow left tail.
        values = np.arctan2(np.pi, -u) / np.pi @ np.exp(s - np.exp(s))
    else:
        values = 1 / (np.pi**2 + u * u) @ np.exp(k * s - np.exp(s))
    return CubicSpline(_GRID, np.log(step * values)).c


def _log_integrals(log_rate: Value, *orders: int) -> list[Array]:
    """ln of r**k times the integral of exp(k u - r exp(u)) / (pi**2 + u**2), for each order k."""
    step = (_GRID[-1] - _GRID[0]) / (len(_GRID) - 1)
    position = (np.arcsinh(log_rate / np.pi) - _GRID[0]) / step
    cell = np.fmin(np.fmax(position, 0), len(_GRID) - 2).astype(np.intp)
    offset = (position - cell) * step
    tables = (_spline(k).take(cell, axis=1) for k in orders)
    return [((a * offset + b) * offset + c) * offset + d for a, b, c, d in tables]


def log_zero_mass(log_rate: Value) -> Value:
    """ln of the ZMCSP's mass at zero, from ln(expected total / dispersion)."""
    if not isinstance(log_rate, Jet):
        return _log_integrals(log_rate, 0)[0] - np.exp(log_rate)
    zeroth, first, second = _log_integrals(log_rate.value, 0, 1, 2)
    rate, slope = np.exp(log_rate.value), -np.exp(first - zeroth)
    curvature = slope * (1 - slope) + np.exp(second - zeroth)
    return unary(log_rate, zeroth - rate, slope - rate, curvature - rate)


def log_zmcsp(y: Array, at: Parameters) -> Value:
    """The ZMCSP log-density, or the log-probability of a zero."""
    log_units = np.log(at.weight) - np.log(at.dispersion)
    log_rate = np.log(at.mean) + log_units
    rows = np.flatnonzero(y != 0)
    log_units = subset(log_units, rows)
    density = log_poisson(np.exp(np.log(y[rows]) + log_units), subset(log_rate, rows)) + log_units
    if len(rows) < len(y):
        density = overwrite(len(y), log_zero_mass(log_rate), rows, density)
    return within(y >= 0, density)


class ZMCSP(Distribution):
    """Mack's continuous analogue of a Poisson count of claims of constant size ``dispersion``.

    A positive total has the Poisson probability, with the factorial continued as a gamma
    function, for its density; the mass at zero makes up the rest. It is fitted by its full
    likelihood. The exact mean is a little above the predicted one where few claims are expected.
    """

    name = "zmcsp"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.0

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_zmcsp(y, at)

    def variance(self, at: Parameters) -> Value:
        return replace(at, power=1.0).variance

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0)


class OverdispersedPoisson(ZMCSP):
    """The Poisson quasi-likelihood, with variance ``dispersion * mean / weight``.

    Its coefficients are the Poisson's, and y may be negative. It is scored, and predicts, with
    the density of `ZMCSP`, under which a negative y is impossible.
    """

    name = "overdispersed_poisson"

    def _support(self, power: float | None) -> str:
        return "real"

    def _is_exponential(self, power: float | None) -> bool:
        return True
