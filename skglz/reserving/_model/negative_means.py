"""Negative means, as the mirror images of a distribution at positive ones."""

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
    """Whether the distribution itself takes a mean of either sign."""
    return family.support == "real" and family.variance == PowerVariance(0.0)


def is_mirrored(family: Family) -> bool:
    """Whether a negative mean stands for the mirror image of the law at the positive one."""
    return family.support == "real" and not is_signed(family)


def unsigned(at: Parameters) -> tuple[Parameters, Array]:
    """The parameters at the sizes of their means, and the signs of those."""
    return replace(at, mean=np.abs(at.mean)), np.where(at.mean < 0, -1.0, 1.0)


class MirroredDiscrepancy(Discrepancy):
    """The moments and deviance of y at means of either sign."""

    def moments(self, at: Parameters) -> tuple[Value, Value]:
        at, sign = unsigned(at)
        mean, variance = super().moments(at)
        return sign * mean, variance

    def deviance(self, rows: Outcomes, at: Parameters) -> Array:
        at, sign = unsigned(at)
        return super().deviance(replace(rows, y=sign * rows.y), at)


class MirroredDistribution:
    """The distribution of y at means of either sign, for scores, residuals and intervals."""

    def __init__(self, distribution: Distribution, at: Parameters, scale: Array) -> None:
        self.distribution, self.at, self.scale = distribution, at, scale
        positive, self._sign = unsigned(at)
        self._image = PredictiveDistribution(distribution, positive, scale)

    def __len__(self) -> int:
        return len(self._sign)

    def __getitem__(self, rows: Any) -> MirroredDistribution:
        at = self.at.map(lambda x: np.broadcast_to(x, len(self))[rows])
        return MirroredDistribution(self.distribution, at, self.scale[rows])

    def mean(self) -> Array:
        return self._sign * self._image.mean()

    def std(self) -> Array:
        return self._image.std()

    def logpdf(self, y: Vector) -> Array:
        return self._image.logpdf(self._sign * y)

    def mass(self, y: Vector) -> Array:
        return self._image.mass(self._sign * y)

    def crps(self, y: Vector) -> Array:
        return self._image.crps(self._sign * y)

    def cdf(self, y: Vector) -> Array:
        image, x = self._image, self._sign * y
        return np.where(self._sign > 0, image.cdf(x), image.sf(x) + image.mass(x))

    def sf(self, y: Vector) -> Array:
        image, x = self._image, self._sign * y
        return np.where(self._sign > 0, image.sf(x), (image.cdf(x) - image.mass(x)).clip(0))

    def interval(self, level: float) -> tuple[Array, Array]:
        lower, upper = np.sort(self._sign * np.array(self._image.interval(level)), axis=0)
        return lower, upper
