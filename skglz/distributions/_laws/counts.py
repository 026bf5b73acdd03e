"""Laws on the integers."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Law
from skglz.distributions._special import (
    incomplete_gamma,
    log1p_ratio,
    log_binomial,
    log_negative_binomial,
    log_poisson_count,
)


@dataclass(frozen=True)
class Lattice(Law):
    """A law on 0, 1, 2, ..."""

    lattice = True

    def log_probability(self, n: Array) -> Array:
        raise NotImplementedError

    def zero_mass(self) -> Value:
        return np.exp(self.log_probability(np.zeros(self.shape() or 1)))

    def mass(self, x: Array) -> Array:
        on_lattice = (x == np.round(x)) & (x >= 0) & np.isfinite(x)
        return self._fill(
            np.zeros(len(x)), on_lattice, lambda law, r: np.exp(law.log_probability(x[r]))
        )

    def _quantile(self, q: Array, upper: bool) -> Array:
        def reached(n: Array, rows: Array) -> Array:
            tail = self[rows].tail(n, upper)
            return ~(tail > q[rows]) if upper else ~(tail < q[rows])

        low, high = np.full(len(q), -1.0), np.floor(np.full(len(q), self.bulk()[0]))
        rows = np.arange(len(q))
        while len(rows := rows[~reached(high[rows], rows)]):
            low[rows], high[rows] = high[rows], 2 * high[rows] + 1
        while True:
            middle = np.floor((low + high) / 2)
            rows = np.flatnonzero((low < middle) & (middle < high))
            if not len(rows):
                return high
            enough = reached(middle[rows], rows)
            high[rows[enough]], low[rows[~enough]] = middle[rows[enough]], middle[rows[~enough]]


@dataclass(frozen=True)
class CountLaw(Lattice):
    """The count with variance m + contagion m**2: negative binomial, or at 0 Poisson."""

    expected: Value
    contagion: Value = 0.0

    def mean(self) -> Value:
        return self.expected

    def variance(self) -> Value:
        return self.expected * (1 + self.contagion * self.expected)

    def skewness(self) -> Value:
        return (1 + 2 * self.contagion * self.expected) / np.sqrt(self.variance())

    def is_valid(self) -> Value:
        return super().is_valid() & (self.expected >= 0)

    def log_probability(self, n: Array) -> Array:
        if np.any(self.contagion):
            return log_negative_binomial(n, np.log(self.expected), np.log(self.contagion))
        return log_poisson_count(n, self.expected)

    def _tail(self, x: Array, upper: bool) -> Array:
        n, odds = np.floor(x), np.full(len(x), self.contagion * self.expected)
        # Each form of the beta integral is given the one of p and 1 - p that is small.
        below, above = special.betainc, special.betaincc
        narrow, wide = (below, above) if upper else (above, below)
        out = np.empty(len(x))
        self._fill(
            out, odds < 1e-17, lambda law, r: incomplete_gamma(n[r] + 1, law.expected, not upper)
        )
        self._fill(
            out,
            (odds >= 1e-17) & (odds < 1),
            lambda law, r: narrow(n[r] + 1, 1 / law.contagion, odds[r] / (1 + odds[r])),
        )
        return self._fill(
            out, odds >= 1, lambda law, r: wide(1 / law.contagion, n[r] + 1, 1 / (1 + odds[r]))
        )

    def _excess(self, x: Array) -> Array:
        n, m = np.floor(x) + 1, self.expected
        deviations = n * np.exp(self.log_probability(n)) * (1 + self.contagion * m)
        return deviations + (m - x) * self._tail(x, True)

    def half_mean_difference(self) -> Value:
        """The integral of (1 - abs(characteristic function)**2) / (2 pi s**2), s = tan(t / 2)."""
        variance = self.variance()
        if not np.any(self.contagion):
            return variance * (special.i0e(2 * variance) + special.i1e(2 * variance))
        step, total = 0.2, 0.0
        reach = 0.5 * np.log1p(np.max(4 * variance * (1 + np.abs(self.contagion))))
        for s in np.exp(np.arange(-28 - reach, 28, step)):
            z = 4 * variance / (1 + s**-2)
            total -= np.expm1(-z * log1p_ratio(np.maximum(self.contagion * z, -1.0))) / s
        return total * step / (2 * np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        mixed = self.contagion > 1e-300
        k = np.where(mixed, self.contagion, 1.0)
        intensity = np.where(mixed, rng.gamma(1 / k, k, size), 1.0) if np.any(mixed) else 1.0
        return rng.poisson(self.expected * intensity, size).astype(float)


@dataclass(frozen=True)
class BinomialLaw(CountLaw):
    """The count whose contagion is -1 / trials."""

    @property
    def upper(self) -> Value:
        trials = -1 / self.contagion
        if np.any(np.abs(trials - np.round(trials)) > 1e-9 * trials):
            raise ValueError(
                "A binomial has probabilities only for a whole number of trials: "
                "pass whole numbers as the weight or exposure."
            )
        return np.round(trials)

    @property
    def chance(self) -> Value:
        return -self.expected * self.contagion

    def log_probability(self, n: Array) -> Array:
        return log_binomial(n, self.upper - n, self.chance)

    def _tail(self, x: Array, upper: bool) -> Array:
        n = np.floor(x)
        return (special.betainc if upper else special.betaincc)(n + 1, self.upper - n, self.chance)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.binomial(self.upper.astype(np.int64), self.chance, size).astype(float)
