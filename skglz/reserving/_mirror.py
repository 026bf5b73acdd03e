"""Negative means, as the mirror images of a distribution at positive ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skglz._inference._statistics import Law
from skglz._solver._rows import Block
from skglz._typing import Array, Value, Vector
from skglz.distributions import Distribution, Parameters, PredictiveDistribution


def _unsigned(at: Parameters) -> tuple[Parameters, Array]:
    return replace(at, mean=np.abs(at.mean)), np.where(at.mean < 0, -1.0, 1.0)


class MirroredLaw(Law):
    """The moments and deviance of y at means of either sign."""

    def moments(self, at: Parameters) -> tuple[Value, Value]:
        at, sign = _unsigned(at)
        mean, variance = super().moments(at)
        return sign * mean, variance

    def deviance(self, block: Block, at: Parameters) -> Array:
        at, sign = _unsigned(at)
        return super().deviance(replace(block, y=sign * block.y), at)


class MirroredDistribution:
    """The distribution of y at means of either sign, for scores, residuals and intervals."""

    def __init__(self, distribution: Distribution, at: Parameters, scale: Array) -> None:
        self.distribution, self.at, self.scale = distribution, at, scale
        unsigned, self._sign = _unsigned(at)
        self._image = PredictiveDistribution(distribution, unsigned, scale)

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
