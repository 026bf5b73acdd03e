"""Distributions of positive amounts."""

from dataclasses import replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, Parameters
from skglz.distributions._jet import Jet, value_of
from skglz.distributions._special import (
    LOG_TWO_PI,
    exp_remainder,
    power_of,
    stirling_error,
    valid,
    within,
)
from skglz.distributions._variance import PowerVariance, VarianceFunction


class Gamma(Distribution):
    """Gamma with variance ``dispersion * mean**power / weight``, for any real power.

    Venter's "gamma p" has power 1 + p.
    """

    name = "gamma"
    free_power = True

    def log_density(self, y: Array, at: Parameters) -> Value:
        spread, log_y = at.relative_variance, np.log(y)  # The shape is 1 / spread.
        peak = -0.5 * (np.log(spread) + LOG_TWO_PI) - stirling_error(spread)
        return within(y > 0, peak - exp_remainder(log_y - np.log(at.mean)) / spread - log_y)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return 2 * at.weight * exp_remainder(np.log(y / at.mean)) * power_of(at.mean, 2 - at.power)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 2

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        spread = at.relative_variance
        s = value_of(spread)
        # With k = 1/s, this is k**2 trigamma(k) - k, free of its cancellation.
        error = stirling_error(Jet.variable(s, 0))
        of_shape = 0.5 + s * (2 * error.first[0] + s * error.second[0, 0])
        return [(np.log(at.mean), 1 / s), (np.log(spread), of_shape)]


class InverseGaussian(Distribution):
    """Inverse Gaussian with variance ``dispersion * mean**power / weight``, for any real power.

    Power 3 is the exponential family, and power 2 ter Berg's form.
    """

    name = "inverse_gaussian"
    default_power = 3.0
    free_power = True

    @staticmethod
    def _inverse_shape(at: Parameters) -> Value:
        """variance / mean**3; NaN for a mean that is not positive."""
        inverse = at.dispersion / at.weight * power_of(at.mean, at.power - 3)
        return valid(inverse, value_of(at.mean) > 0)

    def log_density(self, y: Array, at: Parameters) -> Value:
        inverse = self._inverse_shape(at)
        distance = np.square(y / at.mean - 1) / y
        log_density = -0.5 * (distance / inverse + np.log(inverse) + (3 * np.log(y) + LOG_TWO_PI))
        return within(y > 0, log_density)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * np.square(y / at.mean - 1) / y * power_of(at.mean, 3 - at.power)

    def _single_claims(self, y: Array, reciprocal: Array, at: Parameters) -> Value:
        """The summed log-densities of a cell's single claims, without -1.5 sum(ln claim).

        The cell has ``at.weight`` claims, with average ``y`` and average reciprocal ``reciprocal``.
        """
        inverse = self._inverse_shape(replace(at, weight=1.0))
        distance = np.square(y / at.mean - 1) / y + (reciprocal - 1 / y)
        return -0.5 * at.weight * (distance / inverse + np.log(inverse) + LOG_TWO_PI)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 3

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(3.0) if power == 3 else super()._variance_function(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return [(at.mean, 1 / value_of(at.variance)), (np.log(self._inverse_shape(at)), 0.5)]
