"""Distributions on the whole line, symmetric about the mean."""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, Parameters
from skglz.distributions._jet import value_of
from skglz.distributions._special import LOG_TWO_PI


def log_normal(residual: Value, variance: Value) -> Value:
    """The normal log-density."""
    return -0.5 * (np.square(residual) / variance + (np.log(variance) + LOG_TWO_PI))


def normal_information(location: Value, variance: Value) -> list[tuple[Value, Value]]:
    """Fisher's information of a normal variable."""
    return [(location, 1 / value_of(variance)), (np.log(variance), 0.5)]


class Normal(Distribution):
    """Normal with variance ``dispersion * abs(mean)**power / weight``, for any real power."""

    name = "normal"
    support = "real"
    default_power = 0.0
    free_power = True

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_normal(y - at.mean, at.variance)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 0

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return normal_information(at.mean, at.variance)
