"""Variance functions and their quasi-likelihoods, which are all that a GLM's coefficients need."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._links import Link


def box_cox(log_x: Value, exponent: float) -> Value:
    """(x**exponent - 1) / exponent from ln x, exact as the exponent goes to 0."""
    return np.expm1(exponent * log_x) / exponent if exponent else log_x


class VarianceFunction(ABC):
    """V(mean), with the loss whose derivative in the mean is (mean - y) / V(mean)."""

    @abstractmethod
    def __call__(self, mean: Value) -> Value:
        """V(mean)."""

    @abstractmethod
    def slope(self, mean: Array) -> Value:
        """V'(mean)."""

    @abstractmethod
    def loss(self, y: Array, mean: Array) -> Array:
        """Half the unit deviance, less a term in y alone; not finite at an invalid mean."""

    @abstractmethod
    def unit_deviance(self, y: Array, mean: Value) -> Array:
        """2 times the integral of (y - t) / V(t) from the mean to y."""

    def derivatives(
        self, y: Array, predictor: Array, link: Link, curvature: str | None
    ) -> tuple[Array, Array, Value]:
        """The loss, its derivative in the linear predictor, and its second derivative.

        ``curvature`` asks for the "observed" or the "expected" second derivative, or for none.
        The arrays are new, so the caller may change them.
        """
        mean = link.inverse(predictor)
        variance, slope = self(mean), link.slope(mean)
        residual = (mean - y) / variance
        second = None
        if curvature:
            second = slope * slope / variance
        if curvature == "observed":
            second = second + residual * (link.curvature(mean) - second * self.slope(mean))
        return self.loss(y, mean), residual * slope, second


@dataclass(frozen=True)
class PowerVariance(VarianceFunction):
    """V(mean) = mean**power."""

    power: float

    def __call__(self, mean: Value) -> Value:
        size = np.abs(mean)
        if self.power == 1:
            return size
        return size * np.sqrt(size) if self.power == 1.5 else size**self.power  # thrice as fast

    def slope(self, mean: Array) -> Value:
        return self.power * self(mean) / mean if self.power else 0.0

    def loss(self, y: Array, mean: Array) -> Array:
        if self.power == 0:
            return 0.5 * np.square(y - mean)
        return self._log_link(y, np.log(mean), None)[0]

    def unit_deviance(self, y: Array, mean: Value) -> Array:
        p = self.power
        if p == 0:
            return np.square(y - mean)
        # The deviance of a zero. A negative y has no saturated mean; its deviance is taken from
        # the mean abs(y), which keeps differences of deviances right.
        scale, deviance = mean if p == 1 else mean ** (2 - p), np.empty(np.shape(y))
        if p < 2:
            np.multiply(scale, 2 / (2 - p), out=deviance)
        else:
            deviance[:] = np.inf
        rows = np.flatnonzero(y != 0)
        if np.ndim(mean):
            mean, scale = mean[rows], scale[rows]
        ratio = y[rows] / mean
        log_ratio = np.log(np.abs(ratio))
        deviance[rows] = 2 * scale * (ratio * box_cox(log_ratio, 1 - p) - box_cox(log_ratio, 2 - p))
        return deviance

    def derivatives(
        self, y: Array, predictor: Array, link: Link, curvature: str | None
    ) -> tuple[Array, Array, Value]:
        if link.name == "log" and self.power != 0:
            return self._log_link(y, predictor, curvature)
        return super().derivatives(y, predictor, link, curvature)

    def _log_link(self, y: Array, eta: Array, curvature: str | None) -> tuple[Array, Array, Value]:
        """With a = mean**(2 - p) and b = y mean**(1 - p), the loss is a/(2 - p) - b/(1 - p)."""
        p = self.power
        if p == 1:
            mean = np.exp(eta)
            return mean - y * eta, mean - y, mean
        a = 1.0 if p == 2 else np.exp((2 - p) * eta)
        b = y / a if p == 1.5 else y * np.exp((1 - p) * eta)
        loss = b * (1 / (p - 1)) if abs(1 - p) > 0.01 else -y * box_cox(eta, 1 - p)
        loss += a * (1 / (2 - p)) if abs(2 - p) > 0.01 else box_cox(eta, 2 - p)
        return loss, a - b, (2 - p) * a + (p - 1) * b if curvature == "observed" else a


@dataclass(frozen=True)
class BinomialVariance(VarianceFunction):
    """V(mean) = mean (1 - mean)."""

    def __call__(self, mean: Value) -> Value:
        return mean * (1 - mean)

    def slope(self, mean: Array) -> Value:
        return 1 - 2 * mean

    def loss(self, y: Array, mean: Array) -> Array:
        return -y * np.log(mean) - (1 - y) * np.log1p(-mean)

    def unit_deviance(self, y: Array, mean: Value) -> Array:
        return 2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean))

    def derivatives(
        self, y: Array, predictor: Array, link: Link, curvature: str | None
    ) -> tuple[Array, Array, Value]:
        if link.name != "logit":
            return super().derivatives(y, predictor, link, curvature)
        mean, rest = special.expit(predictor), special.expit(-predictor)
        loss = np.logaddexp(0, predictor) - y * predictor
        return loss, (1 - y) * mean - y * rest, mean * rest
