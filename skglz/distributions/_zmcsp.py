"""Mack's zero-modified continuous scaled Poisson (ZMCSP), and the over-dispersed Poisson."""

from dataclasses import replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._jet import overwrite, subset
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.counts import CountLaw
from skglz.distributions._laws.zmcsp import ContinuousPoissonLaw, log_zero_mass
from skglz.distributions._parameters import Parameters
from skglz.distributions._special import log_poisson, within
from skglz.distributions._variance import PowerVariance, VarianceFunction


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
    likelihood. ``mean`` and ``variance`` are the nominal moments, which fitting uses; the exact
    ones, which differ where few claims are expected, are those of `PredictiveDistribution`.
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

    def _law(self, at: Parameters) -> Law:
        count, batch = self._claim_count(at)
        return Affine(ContinuousPoissonLaw(count.expected), batch, per=at.weight)

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        return CountLaw(at.weight * at.mean / at.dispersion), at.dispersion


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
