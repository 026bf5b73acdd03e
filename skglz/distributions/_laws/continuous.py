"""Continuous laws in closed form, each at a standard location and scale."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Law
from skglz.distributions._special import incomplete_gamma, log_poisson, log_student_t


@dataclass(frozen=True)
class Symmetric(Law):
    """A law that is symmetric about 0, given by its cdf."""

    @property
    def lower(self) -> Value:
        return -np.inf

    def mean(self) -> Value:
        return 0.0

    def skewness(self) -> Value:
        return 0.0

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _ppf(self, q: Array) -> Array:
        raise NotImplementedError

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._cdf(-x if upper else x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return -self._ppf(q) if upper else self._ppf(q)


@dataclass(frozen=True)
class NormalLaw(Symmetric):
    def variance(self) -> Value:
        return 1.0

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(x)

    def _ppf(self, q: Array) -> Array:
        return special.ndtri(q)

    def _excess(self, x: Array) -> Array:
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi) - x * special.ndtr(-x)

    def half_mean_difference(self) -> Value:
        return 1 / np.sqrt(np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.standard_normal(size)


@dataclass(frozen=True)
class LaplaceLaw(Symmetric):
    def variance(self) -> Value:
        return 2.0

    def _cdf(self, x: Array) -> Array:
        return np.where(x < 0, np.exp(x) / 2, 1 - np.exp(-x) / 2)

    def _ppf(self, q: Array) -> Array:
        return np.where(q < 0.5, np.log(2 * q), -np.log(2 * (1 - q)))

    def _excess(self, x: Array) -> Array:
        return np.exp(-np.abs(x)) / 2 - np.minimum(x, 0)

    def half_mean_difference(self) -> Value:
        return 0.75


@dataclass(frozen=True)
class LogisticLaw(Symmetric):
    def variance(self) -> Value:
        return np.pi**2 / 3

    def _cdf(self, x: Array) -> Array:
        return special.expit(x)

    def _ppf(self, q: Array) -> Array:
        return special.logit(q)

    def _excess(self, x: Array) -> Array:
        return np.logaddexp(0, -x)

    def half_mean_difference(self) -> Value:
        return 1.0


@dataclass(frozen=True)
class StudentLaw(Symmetric):
    df: Value

    def mean(self) -> Value:
        return np.where(self.df > 1, 0.0, np.nan)

    def variance(self) -> Value:
        return np.where(self.df > 1, self.df / np.maximum(self.df - 2, 0.0), np.nan)

    def skewness(self) -> Value:
        return np.where(self.df > 3, 0.0, np.nan)

    def bulk(self) -> tuple[Value, Value]:
        return 0.0, np.where(self.df > 0, 1.0, np.nan)

    def _cdf(self, x: Array) -> Array:
        return special.stdtr(self.df, x)

    def _ppf(self, q: Array) -> Array:
        return special.stdtrit(self.df, q)

    def _excess(self, x: Array) -> Array:
        df = self.df
        return (df + x * x) / (df - 1) * np.exp(log_student_t(x * x, df)) - x * self._cdf(-x)

    def limited(self, x: Array) -> Array:
        return np.where((self.df > 1) | (x == np.inf), super().limited(x), -np.inf)

    def half_mean_difference(self) -> Value:
        df = self.df
        betas = special.beta(0.5, df - 0.5) / special.beta(0.5, df / 2) ** 2
        return 2 * np.sqrt(df) / (df - 1) * betas

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.standard_t(self.df, size)


@dataclass(frozen=True)
class UnitMean(Law):
    """A positive law with mean 1 and variance ``spread``."""

    spread: Value

    def mean(self) -> Value:
        return 1.0

    def variance(self) -> Value:
        return self.spread

    def is_valid(self) -> Value:
        return (self.spread > 0) & np.isfinite(self.spread)


@dataclass(frozen=True)
class GammaLaw(UnitMean):
    def skewness(self) -> Value:
        return 2 * np.sqrt(self.spread)

    def _tail(self, x: Array, upper: bool) -> Array:
        return incomplete_gamma(1 / self.spread, x / self.spread, upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        if np.any(self.spread < 1e-5):
            return super()._quantile(q, upper)
        inverse = special.gammainccinv if upper else special.gammaincinv
        return self.spread * inverse(1 / self.spread, q)

    def _excess(self, x: Array) -> Array:
        shape = 1 / self.spread
        return np.exp(log_poisson(shape, np.log(shape * x))) + (1 - x) * self._tail(x, True)

    def half_mean_difference(self) -> Value:
        return self.spread * special.poch(1 / self.spread, 0.5) / np.sqrt(np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.gamma(1 / self.spread, self.spread, size)


@dataclass(frozen=True)
class InverseGaussianLaw(UnitMean):
    def skewness(self) -> Value:
        return 3 * np.sqrt(self.spread)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """z and r, such that the cdf is Phi(z) + r."""
        root = np.sqrt(self.spread * x)
        z = (x - 1) / root
        return z, np.exp(-z * z / 2) * special.erfcx((x + 1) / (root * np.sqrt(2))) / 2

    def _tail(self, x: Array, upper: bool) -> Array:
        z, reflected = self._terms(x)
        return special.ndtr(-z) - reflected if upper else special.ndtr(z) + reflected

    def _excess(self, x: Array) -> Array:
        z, reflected = self._terms(x)
        return (1 - x) * special.ndtr(-z) + (1 + x) * reflected

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.wald(1.0, 1 / self.spread, size)


@dataclass(frozen=True)
class LognormalLaw(Law):
    """exp(sigma Z), with median 1."""

    sigma: Value

    def mean(self) -> Value:
        return np.exp(self.sigma**2 / 2)

    def variance(self) -> Value:
        return np.exp(self.sigma**2) * np.expm1(self.sigma**2)

    def skewness(self) -> Value:
        spread = np.expm1(self.sigma**2)
        return (3 + spread) * np.sqrt(spread)

    def bulk(self) -> tuple[Value, Value]:
        return 1.0, self.sigma

    def _tail(self, x: Array, upper: bool) -> Array:
        return NormalLaw()._tail(np.log(x) / self.sigma, upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return np.exp(self.sigma * NormalLaw()._quantile(q, upper))

    def _excess(self, x: Array) -> Array:
        z = np.log(x) / self.sigma
        return self.mean() * special.ndtr(self.sigma - z) - x * special.ndtr(-z)

    def half_mean_difference(self) -> Value:
        return self.mean() * special.erf(self.sigma / 2)


@dataclass(frozen=True)
class ParetoLaw(Law):
    """The upper tail is (1 + x)**-alpha."""

    alpha: Value

    def mean(self) -> Value:
        return 1 / np.maximum(self.alpha - 1, 0.0)

    def variance(self) -> Value:
        return self.mean() ** 2 * self.alpha / np.maximum(self.alpha - 2, 0.0)

    def skewness(self) -> Value:
        alpha = self.alpha
        skewness = 2 * (alpha + 1) / np.maximum(alpha - 3, 0.0) * np.sqrt(1 - 2 / alpha)
        return np.where(alpha > 2, skewness, np.nan)

    def bulk(self) -> tuple[Value, Value]:
        return 1 / self.alpha, 1 / self.alpha

    def _tail(self, x: Array, upper: bool) -> Array:
        log_tail = -self.alpha * np.log1p(x)
        return np.exp(log_tail) if upper else -np.expm1(log_tail)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return np.expm1(-(np.log(q) if upper else np.log1p(-q)) / self.alpha)

    def _excess(self, x: Array) -> Array:
        return self.mean() * np.exp((1 - self.alpha) * np.log1p(x))

    def half_mean_difference(self) -> Value:
        return self.mean() * self.alpha / (2 * self.alpha - 1)


@dataclass(frozen=True)
class ZeroExponentialLaw(Law):
    """A standard exponential with the given odds, and 0 otherwise."""

    odds: Value

    def mean(self) -> Value:
        return np.where(self.odds >= 0, self.odds / (1 + self.odds), np.nan)

    def variance(self) -> Value:
        return self.mean() * (2 - self.mean())

    def skewness(self) -> Value:
        p = self.mean()
        return 2 * p * (3 - 3 * p + p * p) / self.variance() ** 1.5

    def zero_mass(self) -> Value:
        return 1 / (1 + self.odds)

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._excess(x) if upper else self.zero_mass() - self.mean() * np.expm1(-x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        p = self.mean()
        return np.maximum(-np.log(q / p) if upper else -np.log1p((self.zero_mass() - q) / p), 0)

    def _excess(self, x: Array) -> Array:
        return self.mean() * np.exp(-x)

    def half_mean_difference(self) -> Value:
        return self.variance() / 2
