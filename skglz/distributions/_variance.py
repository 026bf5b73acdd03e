"""Variance functions and their quasi-likelihoods, which are all that a GLM's coefficients need.

For a variance function V, the unit deviance of y from the mean μ is

    d(y, μ) = 2 ∫ (y - t) / V(t) dt   from μ to y.

A fit minimises the "loss", which is d / 2 less any term in y alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._links import Link

#: Within this distance of power 1 or 2 the loss uses `box_cox`, since its plain form has a pole.
_NEAR_POLE = 0.01


def box_cox(log_x: Value, exponent: float) -> Value:
    """The Box-Cox transform (x**exponent - 1) / exponent from ln x; it is ln x at exponent 0."""
    return np.expm1(exponent * log_x) / exponent if exponent else log_x


class VarianceFunction(ABC):
    """A variance function V(mean), and the loss with the derivative (mean - y) / V(mean)."""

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
        """The loss, and its first and second derivatives in the linear predictor.

        ``curvature`` asks for the "observed" or the "expected" second derivative, or for none.
        With μ' and μ'' for the derivatives of the mean in the predictor, and r = (μ - y) / V:

            first = r μ',   expected = μ'² / V,   observed = expected + r (μ'' - expected V').

        The arrays are new, so the caller may change them.
        """
        mean = link.inverse(predictor)
        variance = self(mean)
        mean_slope = link.slope(mean)
        residual = (mean - y) / variance
        second = None
        if curvature:
            second = mean_slope * mean_slope / variance
        if curvature == "observed":
            second = second + residual * (link.curvature(mean) - second * self.slope(mean))
        return self.loss(y, mean), residual * mean_slope, second


@dataclass(frozen=True)
class PowerVariance(VarianceFunction):
    """V(mean) = mean**power."""

    power: float

    def __call__(self, mean: Value) -> Value:
        size = np.abs(mean)
        if self.power == 1:
            return size
        if self.power == 1.5:
            return size * np.sqrt(size)  # This is three times as fast as the power.
        return size**self.power

    def slope(self, mean: Array) -> Value:
        if self.power == 0:
            return 0.0
        return self.power * self(mean) / mean

    def loss(self, y: Array, mean: Array) -> Array:
        if self.power == 0:
            return 0.5 * np.square(y - mean)
        loss, _, _ = self._derivatives_for_log_link(y, np.log(mean), curvature=None)
        return loss

    def unit_deviance(self, y: Array, mean: Value) -> Array:
        """The Tweedie's unit deviance, in a form that does not cancel near powers 1 and 2.

        With the power p, the ratio r = y / mean and B(r, k) = (r^k - 1) / k, it is

            2 mean^(2-p) (r B(r, 1 - p) - B(r, 2 - p)).

        At y = 0 that is 2 mean^(2-p) / (2 - p) for p < 2, and else infinite.
        """
        p = self.power
        if p == 0:
            return np.square(y - mean)
        scale = mean if p == 1 else mean ** (2 - p)

        # Most policies have no claim, so every row starts with the deviance of a zero.
        deviance = np.empty(np.shape(y))
        if p < 2:
            np.multiply(scale, 2 / (2 - p), out=deviance)
        else:
            deviance[:] = np.inf

        rows = np.flatnonzero(y != 0)
        if np.ndim(mean):
            mean = mean[rows]
            scale = scale[rows]
        ratio = y[rows] / mean
        # A negative y has no saturated mean. Its deviance is taken from the mean abs(y), which
        # keeps differences of deviances right.
        log_ratio = np.log(np.abs(ratio))
        deviance[rows] = 2 * scale * (ratio * box_cox(log_ratio, 1 - p) - box_cox(log_ratio, 2 - p))
        return deviance

    def derivatives(
        self, y: Array, predictor: Array, link: Link, curvature: str | None
    ) -> tuple[Array, Array, Value]:
        """The loss and its first two derivatives in the predictor, by a shortcut for a log link."""
        if link.name == "log" and self.power != 0:
            return self._derivatives_for_log_link(y, predictor, curvature)
        return super().derivatives(y, predictor, link, curvature)

    def _derivatives_for_log_link(
        self, y: Array, log_mean: Array, curvature: str | None
    ) -> tuple[Array, Array, Value]:
        """The loss and its first two derivatives in ln(mean).

        With the power p, a = mean^(2-p) and b = y mean^(1-p):

            loss = a / (2 - p) - b / (1 - p),   first = a - b,
            expected = a,                       observed = (2 - p) a + (p - 1) b.
        """
        p = self.power
        if p == 1:
            mean = np.exp(log_mean)
            return mean - y * log_mean, mean - y, mean
        a = 1.0 if p == 2 else np.exp((2 - p) * log_mean)
        b = y / a if p == 1.5 else y * np.exp((1 - p) * log_mean)
        loss = b * (1 / (p - 1)) if abs(1 - p) > _NEAR_POLE else -y * box_cox(log_mean, 1 - p)
        loss += a * (1 / (2 - p)) if abs(2 - p) > _NEAR_POLE else box_cox(log_mean, 2 - p)
        if curvature == "observed":
            return loss, a - b, (2 - p) * a + (p - 1) * b
        return loss, a - b, a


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
        """The loss and its first two derivatives in the predictor, by a shortcut for the logit."""
        if link.name != "logit":
            return super().derivatives(y, predictor, link, curvature)
        mean = special.expit(predictor)
        complement = special.expit(-predictor)  # 1 - mean would lose its digits near 1.
        loss = np.logaddexp(0, predictor) - y * predictor
        return loss, (1 - y) * mean - y * complement, mean * complement
