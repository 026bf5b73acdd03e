"""The total S of a random number N of claims, as a sum over that number.

The density, the tails and the stop-loss premium of S all have the form

    P(N = 0) g(0) + Σ_n P(N = n) g(n)   over n >= 1,

where g(n) is that quantity for the total of n claims. The terms form a bell in n, so the sum starts
near its largest term and runs outwards until they are negligible. A "law" is a distribution with
each row's parameters filled in.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import DiscreteLaw, Law
from skglz.distributions._parameters import Parameters

#: The g(n) of a sum. ``g(law, n, rows)[i]`` is for ``n[i]`` claims on row ``rows[i]``, and ``law``
#: holds just those rows.
Summand = Callable[["CompoundLaw", Array, Array], Array]

#: A sum is refused if it needs more than this many terms on one side of its start.
_MAX_TERMS = 2_000_000
#: A term ends one side of a sum if the terms are not rising and it is at most this share of the
#: total, and so lost in rounding.
_NEGLIGIBLE_SHARE = 1e-16
#: That limit for a sum in logarithms, as a distance below the total; exp(-37) is about 1e-16.
_NEGLIGIBLE_LOG_GAP = 37
#: Terms may be skipped if the count at their peak is more than this many times Var N / E N. Their
#: bell is then far from n = 0, which would cut it off.
_MIN_PRECISION_FOR_STRIDE = 200
#: The first pass on each side takes this many terms a row. Each later one takes up to twice as
#: many.
_FIRST_BLOCK = 4
#: A later pass holds at most this many terms over all its rows, but never fewer than two a row.
_MAX_TERMS_AT_ONCE = 100_000
#: The guess at the likeliest count is cut off here, to keep it finite.
_LARGEST_GUESS = 1e100


@dataclass(frozen=True)
class CompoundLaw(Law):
    """The total of ``batch * count`` claims, each with the distribution ``severity`` at ``at``.

    The average of n claims is given the severity's law at n times the weight. ``batch`` is 1,
    except for an over-dispersed Poisson number of claims, where it is the dispersion.
    """

    count: DiscreteLaw
    severity: Distribution
    at: Parameters
    batch: Value = 1.0

    def _parameters_of_average(self, n: Value) -> Parameters:
        """The severity's parameters for the average claim, when the count is n."""
        return replace(self.at, weight=self.at.weight * self.batch * n)

    def given_count(self, n: Value) -> Law:
        """The law of the total when the count is n > 0."""
        return self.severity._law(self._parameters_of_average(n)).scaled(self.batch * n)

    @property
    def lower(self) -> Value:
        return 0.0 if np.all(self.given_count(1.0).lower >= 0) else -np.inf

    def zero_mass(self) -> Value:
        return self.count.zero_mass()

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width of the totals other than 0."""
        claim_centre, claim_width = self.given_count(1.0).centre_and_width()
        expected_count = self.count.mean()
        variance = (1 + expected_count) * claim_width**2 + self.count.variance() * claim_centre**2
        return np.maximum(expected_count, 1.0) * claim_centre, np.sqrt(variance)

    def is_valid(self) -> Value:
        return self.count.is_valid() & self.given_count(1.0).is_valid()

    # Moments. The formulas, in which X is one claim, hold if the severity is closed under
    # averaging. Otherwise the moments are summed over the count.

    def mean(self) -> Value:
        """E N E X."""
        if self.severity._is_additive():
            return self.count.mean() * self.given_count(1.0).mean()
        return self._summed_moment(lambda law, centre: law.mean(), centre=0.0, order=1)

    def variance(self) -> Value:
        """E N Var X + Var N (E X)²."""
        if self.severity._is_additive():
            claim = self.given_count(1.0)
            return self.count.mean() * claim.variance() + self.count.variance() * claim.mean() ** 2

        def second_moment(law: Law, centre: Value) -> Value:
            return law.variance() + (law.mean() - centre) ** 2

        mean = self.mean()
        variance = self._summed_moment(second_moment, centre=mean, order=2)
        return np.where(mean == np.inf, np.inf, variance)

    def skewness(self) -> Value:
        """From the third central moment κ(S) = E N κ(X) + 3 Var N E X Var X + κ(N) (E X)³."""
        count = self.count
        claim = self.given_count(1.0)
        if self.severity._is_additive():
            moment = count.mean() * claim.third_moment(claim.mean())
            moment = moment + 3 * count.variance() * claim.mean() * claim.variance()
            moment = moment + count.third_moment(count.mean()) * claim.mean() ** 3
        else:
            moment = self._summed_moment(Law.third_moment, centre=self.mean(), order=3)
        return moment / self.variance() ** 1.5

    def _summed_moment(
        self, moment_of: Callable[[Law, Value], Value], centre: Value, order: int
    ) -> Array:
        """E (S - centre)**order, where ``moment_of(law, centre)`` gives it for a fixed count."""
        centre = self.full(centre)

        def term(law: CompoundLaw, n: Array, rows: Array) -> Array:
            return moment_of(law.given_count(n), centre[rows])

        with_claims = self._sum_over_counts(term, np.full(len(centre), self.count.mean()))
        without_claims = self.zero_mass() * (-centre) ** order
        return (with_claims + without_claims).reshape(self.shape())

    # Probabilities and payments

    def log_density(self, x: Array) -> Array:
        """The log-density, or the log-probability of a zero."""
        log_density = np.where(x == 0, self.count.log_probability(np.zeros(len(x))), -np.inf)
        is_inside = (x != 0) & (x > self.lower) & (x < np.inf)
        return self.fill(
            log_density, is_inside, lambda law, rows: law._log_density_with_claims(x[rows])
        )

    def _log_density_with_claims(self, x: Array) -> Array:
        """The log-density of a total other than 0, by way of the average claim's density."""

        def term(law: CompoundLaw, n: Array, rows: Array) -> Array:
            n_claims = law.batch * n
            of_average = law.severity.log_density(x[rows] / n_claims, law._parameters_of_average(n))
            return of_average - np.log(n_claims)

        return self._sum_over_counts(term, self._likeliest_count(x), in_logs=True)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(S > x) if ``upper``, and else P(S <= x), with the mass at zero on its side of x."""
        tail_holds_zero = (x < 0) == upper
        without_claims = np.where(tail_holds_zero, self.zero_mass(), 0.0)
        # Up to the lower end of the support, every total of some claims is in the upper tail.
        with_claims = np.zeros(len(x))
        if upper:
            with_claims = -np.expm1(self.count.log_probability(np.zeros(len(x))))
        self.fill(
            with_claims, x > self.lower, lambda law, rows: law._tail_with_claims(x[rows], upper)
        )
        return without_claims + with_claims

    def _tail_with_claims(self, x: Array, upper: bool) -> Array:
        """The probability that there is a claim and the total is in the tail."""

        def term(law: CompoundLaw, n: Array, rows: Array) -> Array:
            return law.given_count(n).tail(x[rows], upper)

        return self._sum_over_counts(term, self._likeliest_count(x))

    def _stop_loss(self, x: Array) -> Array:
        """E max(S - x, 0). A total without claims adds to it only if x is negative."""

        def term(law: CompoundLaw, n: Array, rows: Array) -> Array:
            return law.given_count(n).stop_loss(x[rows])

        with_claims = self._sum_over_counts(term, self._likeliest_count(x))
        return with_claims - self.zero_mass() * np.minimum(x, 0)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.count.sample(rng, size)

        def draw_totals(law: CompoundLaw, rows: Array) -> Array:
            return law.given_count(counts[rows]).sample(rng, len(rows))

        return self.fill(counts.copy(), counts > 0, draw_totals)

    # The sum over the count

    def _precisions(self) -> tuple[Value, Value]:
        """The precision (1 / variance) of ln N per claim: from N's law, and from a known total."""
        claim_centre, claim_width = self.given_count(1.0).centre_and_width()
        from_count = self.count.mean() / self.count.variance()
        from_total = np.square(claim_centre / claim_width)
        return from_count, from_total

    def _likeliest_count(self, x: Array) -> Array:
        """Guess the most probable count, given the total x.

        The guess is a geometric mean of the expected count and of x over the typical claim, each
        weighted by its precision.
        """
        from_count, from_total = self._precisions()
        expected = self.count.mean()
        claim_centre, _ = self.given_count(1.0).centre_and_width()
        implied = np.abs(x / claim_centre)
        guess = expected * (implied / expected) ** (from_total / (from_count + from_total))
        return np.clip(np.nan_to_num(guess), 1.0, _LARGEST_GUESS)

    def _stride(self, start: Array) -> Array:
        """The distance between the counts that are summed, for terms that peak near ``start``.

        If the terms form a wide bell far from 0, two for each standard deviation give their sum
        to within rounding. That keeps their number bounded.
        """
        from_count, from_total = self._precisions()
        is_far_from_zero = start * from_count > _MIN_PRECISION_FOR_STRIDE
        standard_deviation = np.sqrt(start / (from_count + from_total))
        stride = np.fmax(np.floor(standard_deviation / 2), 1.0)
        return np.where(is_far_from_zero, stride, 1.0)

    def _sum_over_counts(self, term: Summand, guess: Array, in_logs: bool = False) -> Array:
        """Sum P(n) term(n) over n >= 1, given a guess at the count with the largest term.

        With ``in_logs``, both ``term`` and the result are logarithms.
        """
        start = self._starting_count(term, guess, in_logs)
        stride = self._stride(start)
        total = np.full(len(start), -np.inf if in_logs else 0.0)
        self._add_one_side(total, term, start, stride, in_logs, first_step=0)
        self._add_one_side(total, term, start, -stride, in_logs, first_step=1)
        return total + np.log(stride) if in_logs else total * stride

    def _add_one_side(
        self,
        total: Array,
        term: Summand,
        start: Array,
        stride: Array,
        in_logs: bool,
        first_step: int,
    ) -> None:
        """Add to ``total`` the terms at n = start + stride * step, for steps from ``first_step``.

        A row is done when n falls below 1, or when its terms are both falling and negligible.
        """
        step = first_step
        block = _FIRST_BLOCK
        rows = np.flatnonzero(np.full(len(start), self.is_valid()))
        while True:
            rows = rows[start[rows] + step * stride[rows] >= 1]
            if not len(rows):
                return
            n = start[rows] + stride[rows] * (step + np.arange(block))[:, None]
            terms = self._weighted_terms(term, n, rows, in_logs)
            if in_logs:
                total[rows] = np.logaddexp(total[rows], np.logaddexp.reduce(terms))
                sizes = terms
                negligible = total[rows] - _NEGLIGIBLE_LOG_GAP
            else:
                total[rows] += terms.sum(axis=0)
                sizes = np.abs(terms)
                negligible = _NEGLIGIBLE_SHARE * np.abs(total[rows])
            still_matters = sizes[-1] > negligible
            still_rising = sizes[-1] > sizes[-2]
            rows = rows[still_matters | still_rising]

            step += block
            if step > _MAX_TERMS:
                raise ValueError("The claim count is spread over too many values to be summed.")
            affordable = _MAX_TERMS_AT_ONCE // max(len(rows), 1)
            block = int(np.clip(affordable, 2, 2 * block))

    def _starting_count(self, term: Summand, guess: Array, in_logs: bool) -> Array:
        """Choose the guess or the expected count, rounded, whichever has the larger term."""
        candidates = np.maximum(np.round(np.broadcast_arrays(self.count.mean(), guess)), 1.0)
        start = candidates[0]
        rows = np.flatnonzero(np.abs(candidates[0] - candidates[1]) > 1)
        if len(rows):
            terms = self._weighted_terms(term, candidates[:, rows], rows, in_logs)
            at_expected, at_guess = terms if in_logs else np.abs(terms)
            start[rows] = np.where(at_guess > at_expected, guess[rows].round(), start[rows])
        return start

    def _weighted_terms(self, term: Summand, n: Array, rows: Array, in_logs: bool) -> Array:
        """P(n) term(n) for a table of counts with a column for each row; nothing where n < 1."""
        counts = np.maximum(n, 1.0).ravel()
        row_of_count = np.tile(rows, len(n))
        law = self[row_of_count]
        log_probability = law.count.log_probability(counts)
        values = term(law, counts, row_of_count)
        values = log_probability + values if in_logs else np.exp(log_probability) * values
        nothing = -np.inf if in_logs else 0.0
        return np.where(n >= 1, values.reshape(n.shape), nothing)
