"""The total of a random number of claims, as a sum over that number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import DiscreteLaw, Law
from skglz.distributions._parameters import Parameters

#: term(law, n, rows): what is averaged over the count, for ``n[i]`` claims on row ``rows[i]``.
Summand = Callable[["CompoundLaw", Array, Array], Array]

MOST_TERMS = 2_000_000


@dataclass(frozen=True)
class CompoundLaw(Law):
    """The total of n = ``batch * count`` claims, whose average is ``severity`` at weight n."""

    count: DiscreteLaw
    severity: Distribution
    at: Parameters
    batch: Value = 1.0

    def _average(self, n: Value) -> Parameters:
        return replace(self.at, weight=self.at.weight * self.batch * n)

    def given_count(self, n: Value) -> Law:
        """The law of the total when the count is n > 0."""
        return self.severity._law(self._average(n)).scaled(self.batch * n)

    @property
    def lower(self) -> Value:
        return 0.0 if np.all(self.given_count(1.0).lower >= 0) else -np.inf

    def zero_mass(self) -> Value:
        return self.count.zero_mass()

    def centre_and_width(self) -> tuple[Value, Value]:
        """That of the totals other than 0."""
        centre, width = self.given_count(1.0).centre_and_width()
        claims = self.count.mean()
        variance = (1 + claims) * width**2 + self.count.variance() * centre**2
        return np.maximum(claims, 1.0) * centre, np.sqrt(variance)

    def is_valid(self) -> Value:
        return self.count.is_valid() & self.given_count(1.0).is_valid()

    def mean(self) -> Value:
        if self.severity._is_additive():
            return self.count.mean() * self.given_count(1.0).mean()
        return self._moment(lambda law, centre: law.mean(), 0.0, 1)

    def variance(self) -> Value:
        if self.severity._is_additive():
            claim = self.given_count(1.0)
            return self.count.mean() * claim.variance() + self.count.variance() * claim.mean() ** 2
        mean = self.mean()
        variance = self._moment(lambda law, c: law.variance() + (law.mean() - c) ** 2, mean, 2)
        return np.where(mean == np.inf, np.inf, variance)

    def skewness(self) -> Value:
        count, claim = self.count, self.given_count(1.0)
        if self.severity._is_additive():
            moment = count.mean() * claim.third_moment(claim.mean())
            moment = moment + 3 * count.variance() * claim.mean() * claim.variance()
            moment = moment + count.third_moment(count.mean()) * claim.mean() ** 3
        else:
            moment = self._moment(Law.third_moment, self.mean(), 3)
        return moment / self.variance() ** 1.5

    def _moment(self, given: Callable[[Law, Value], Value], centre: Value, order: int) -> Array:
        """The moment about ``centre``, from that of the total for each count."""
        centre = self.full(centre)
        start = np.full(len(centre), self.count.mean())
        claims = self._sum(lambda law, n, rows: given(law.given_count(n), centre[rows]), start)
        return (claims + self.zero_mass() * (-centre) ** order).reshape(self.shape())

    def log_density(self, x: Array) -> Array:
        """The log-density, or the log-probability of a zero."""

        def density(law: CompoundLaw, x: Array) -> Array:
            def term(law: CompoundLaw, n: Array, rows: Array) -> Array:
                claims = law.batch * n
                return law.severity.log_density(x[rows] / claims, law._average(n)) - np.log(claims)

            return law._sum(term, law._likeliest(x), logs=True)

        out = np.where(x == 0, self.count.log_probability(np.zeros(len(x))), -np.inf)
        inside = (x != 0) & (x > self.lower) & (x < np.inf)
        return self.fill(out, inside, lambda law, r: density(law, x[r]))

    def _tail(self, x: Array, upper: bool) -> Array:
        def claims(law: CompoundLaw, x: Array) -> Array:
            return law._sum(
                lambda law, n, r: law.given_count(n).tail(x[r], upper), law._likeliest(x)
            )

        none = np.where((x < 0) == upper, self.zero_mass(), 0.0)
        some = -np.expm1(self.count.log_probability(np.zeros(len(x)))) * upper
        return none + self.fill(some, x > self.lower, lambda law, r: claims(law, x[r]))

    def _stop_loss(self, x: Array) -> Array:
        claims = self._sum(
            lambda law, n, rows: law.given_count(n).stop_loss(x[rows]), self._likeliest(x)
        )
        return claims - self.zero_mass() * np.minimum(x, 0)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        n = self.count.sample(rng, size)
        return self.fill(n.copy(), n > 0, lambda law, r: law.given_count(n[r]).sample(rng, len(r)))

    def _precisions(self) -> tuple[Value, Value]:
        """What the count's own law and the total each say about ln n, per claim."""
        centre, width = self.given_count(1.0).centre_and_width()
        return self.count.mean() / self.count.variance(), np.square(centre / width)

    def _likeliest(self, x: Array) -> Array:
        """Roughly the most probable count, given the total."""
        prior, evidence = self._precisions()
        expected = self.count.mean()
        implied = np.abs(x / self.given_count(1.0).centre_and_width()[0])
        guess = expected * (implied / expected) ** (evidence / (prior + evidence))
        return np.clip(np.nan_to_num(guess), 1.0, 1e100)

    def _sum(self, term: Summand, guess: Array, logs: bool = False) -> Array:
        """The sum over n > 0 of P(n) term(n), outwards from near its largest term.

        Terms that form a wide bell far from 0 are sampled with a stride, which is exact to
        rounding and keeps their number bounded. With ``logs``, terms and sum are logarithms.
        """
        prior, evidence = self._precisions()
        start = self._start(term, guess, logs)
        clear = start * prior > 200
        stride = np.floor(np.sqrt(start / (prior + evidence)) / 2)
        stride = np.where(clear, np.fmax(stride, 1.0), 1.0)
        total = np.full(len(start), -np.inf if logs else 0.0)
        for direction in (1, -1):
            taken, block = int(direction < 0), 4
            rows = np.flatnonzero(np.full(len(start), self.is_valid()))
            while len(rows := rows[start[rows] + direction * taken * stride[rows] >= 1]):
                n = start[rows] + direction * stride[rows] * (taken + np.arange(block))[:, None]
                values = self._terms(term, n, rows, logs)
                if logs:
                    total[rows] = np.logaddexp(total[rows], np.logaddexp.reduce(values))
                    sizes, negligible = values, total[rows] - 37
                else:
                    total[rows] += values.sum(axis=0)
                    sizes, negligible = np.abs(values), 1e-16 * np.abs(total[rows])
                rows = rows[(sizes[-1] > negligible) | (sizes[-1] > sizes[-2])]
                taken += block
                block = int(np.clip(100_000 // max(len(rows), 1), 2, 2 * block))
                if taken > MOST_TERMS:
                    raise ValueError("The claim count is spread over too many values to be summed.")
        return total + np.log(stride) if logs else total * stride

    def _start(self, term: Summand, guess: Array, logs: bool) -> Array:
        """The guess or the expected count, whichever has the larger term."""
        both = np.maximum(np.round(np.broadcast_arrays(self.count.mean(), guess)), 1.0)
        start, rows = both[0], np.flatnonzero(np.abs(both[0] - both[1]) > 1)
        if len(rows):
            values = self._terms(term, both[:, rows], rows, logs)
            usual, guessed = values if logs else np.abs(values)
            start[rows] = np.where(guessed > usual, guess[rows].round(), start[rows])
        return start

    def _terms(self, term: Summand, n: Array, rows: Array, logs: bool) -> Array:
        """P(n) term(n) for a table of counts with one column for each row."""
        counts, each = np.maximum(n, 1.0).ravel(), np.tile(rows, len(n))
        law = self[each]
        log_probability, values = law.count.log_probability(counts), term(law, counts, each)
        values = log_probability + values if logs else np.exp(log_probability) * values
        return np.where(n >= 1, values.reshape(n.shape), -np.inf if logs else 0.0)
