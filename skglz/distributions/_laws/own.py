"""The law of a user's distribution that brings closed forms of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Affine
from skglz.distributions._parameters import Parameters

if TYPE_CHECKING:
    from skglz.distributions._base import Distribution

METHODS = ("skewness", "cdf", "sf", "ppf", "isf", "rvs", "limited_expected_value")


@dataclass(frozen=True, kw_only=True)
class OwnLaw(Affine):
    """Asks the distribution's public methods, and ``law`` for what those do not cover."""

    distribution: Distribution
    at: Parameters

    def _rate(self, x: Array) -> Array:
        return x / self.factor

    def skewness(self) -> Value:
        return self.distribution.skewness(self.at)

    def tail(self, x: Array, upper: bool) -> Array:
        return (self.distribution.sf if upper else self.distribution.cdf)(self._rate(x), self.at)

    def quantile(self, q: Array, upper: bool) -> Array:
        return self.factor * (self.distribution.isf if upper else self.distribution.ppf)(q, self.at)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.factor * self.distribution.rvs(self.at, size, rng)

    def limited(self, x: Array) -> Array:
        return self.factor * self.distribution.limited_expected_value(self._rate(x), self.at)
