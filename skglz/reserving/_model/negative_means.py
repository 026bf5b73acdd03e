"""Negative means, which a triangle may have where recoveries exceed payments.

Most distributions need a positive mean. If one allows y of either sign, its *mirror image* stands
for a negative mean: y has the mean -m if -y has the distribution with the mean m.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._model._likelihood.deviance import Discrepancy
from skglz._typing import Array, Value, Vector
from skglz.distributions import Distribution, Parameters, PredictiveDistribution
from skglz.distributions._family import Family
from skglz.distributions._variance import PowerVariance


def is_signed(family: Family) -> bool:
    """Whether the distribution itself takes a mean of either sign, as the normal does."""
    return family.support == "real" and family.variance == PowerVariance(0.0)


def is_mirrored(family: Family) -> bool:
    """Whether a negative mean stands for the mirror image of the distribution at its size."""
    return family.support == "real" and not is_signed(family)


def unsigned(at: Parameters) -> tuple[Parameters, Array]:
    """The parameters with the absolute values of their means, and the means' signs, as -1 or 1."""
    sign = np.where(at.mean < 0, -1.0, 1.0)
    return replace(at, mean=np.abs(at.mean)), sign


class MirroredDiscrepancy(Discrepancy):
    """The moments and the deviance of y, at means of either sign."""

    def moments(self, at: Parameters) -> tuple[Value, Value]:
        """The mean of y, with its sign, and the variance that goes with the mean's size."""
        positive, sign = unsigned(at)
        mean, variance = super().moments(positive)
        return sign * mean, variance

    def deviance(self, rows: Outcomes, at: Parameters) -> Array:
        positive, sign = unsigned(at)
        return super().deviance(replace(rows, y=sign * rows.y), positive)


class MirroredDistribution:
    """Each row's distribution of y at means of either sign, for scores, residuals and intervals.

    Its methods mean what those of `PredictiveDistribution` do.
    """

    def __init__(self, distribution: Distribution, at: Parameters, scale: Array) -> None:
        self.distribution = distribution
        self.at = at
        self.scale = scale
        positive, self._sign = unsigned(at)
        #: The distribution of y times the sign of its mean.
        self._positive = PredictiveDistribution(distribution, positive, scale)

    def __len__(self) -> int:
        return len(self._sign)

    def __getitem__(self, rows: Any) -> MirroredDistribution:
        at = self.at.map(lambda parameter: np.broadcast_to(parameter, len(self))[rows])
        return MirroredDistribution(self.distribution, at, self.scale[rows])

    def mean(self) -> Array:
        return self._sign * self._positive.mean()

    def std(self) -> Array:
        return self._positive.std()

    def logpdf(self, y: Vector) -> Array:
        return self._positive.logpdf(self._sign * y)

    def mass(self, y: Vector) -> Array:
        """The probability of exactly y."""
        return self._positive.mass(self._sign * y)

    def crps(self, y: Vector) -> Array:
        """The continuous ranked probability score, which mirroring leaves unchanged."""
        return self._positive.crps(self._sign * y)

    def cdf(self, y: Vector) -> Array:
        """P(Y <= y). For a negative mean that is P(-Y > -y) + P(-Y = -y)."""
        signed_y = self._sign * y
        if_positive = self._positive.cdf(signed_y)
        if_negative = self._positive.sf(signed_y) + self._positive.mass(signed_y)
        return np.where(self._sign > 0, if_positive, if_negative)

    def sf(self, y: Vector) -> Array:
        """P(Y > y). For a negative mean that is P(-Y <= -y) - P(-Y = -y)."""
        signed_y = self._sign * y
        if_positive = self._positive.sf(signed_y)
        if_negative = (self._positive.cdf(signed_y) - self._positive.mass(signed_y)).clip(0)
        return np.where(self._sign > 0, if_positive, if_negative)

    def interval(self, level: float) -> tuple[Array, Array]:
        ends = self._sign * np.array(self._positive.interval(level))
        lower, upper = np.sort(ends, axis=0)  # A negative sign swaps the two ends.
        return lower, upper
