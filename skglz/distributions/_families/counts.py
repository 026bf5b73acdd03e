"""Distributions of counts: n = weight * y is a number of events, with the mean m = weight * mean.

All three have the variance m + k m², where k is the "contagion":

    Poisson            k = 0            P(n) = m^n exp(-m) / n!
    negative binomial  k > 0            P(n) = Γ(n + 1/k) / (Γ(1/k) n!) (k m)^n / (1 + k m)^(n+1/k)
    binomial           k = -1 / trials  P(n) = C(trials, n) mean^n (1 - mean)^(trials - n)

The code writes each by way of `log_poisson`, so that huge counts do not cancel. A "jet" is an array
that carries its derivatives, and a "law" is a distribution with its parameters filled in.

The "pilot" is a first, rough fit, from which starting values and bounds come. ``pilot.mean`` and
``pilot.weight`` are the averages of its fitted means and of the weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._random import steady_gamma_shape, without_last_digits
from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._math.jet import Jet, lift, overwrite, subset, value_of
from skglz.distributions._math.special import (
    incomplete_gamma,
    log1p_ratio,
    log_poisson,
    nan_unless,
    on_support,
    power_of,
    stirling_error,
)
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import BinomialVariance, PowerVariance, VarianceFunction

#: On a row of average mean and weight, at the starting power, a negative binomial's estimated
#: variance exceeds the Poisson's by at least this share. The search runs on the logarithm of the
#: dispersion, so it needs a bound above 0.
_SMALLEST_EXCESS = 1e-8
#: The bounds of a negative binomial's estimated power.
_POWER_BOUNDS = Free(-5, 10, step=1.0)
#: Where k m is below this, a negative binomial's tails are the Poisson's, to within rounding.
_POISSON_ODDS = 1e-17
#: A contagion up to this is drawn as a Poisson, since its reciprocal may overflow.
_POISSON_CONTAGION = 1e-300
#: The integral for the mean difference uses the trapezoid rule in ln s, with this step.
_TRAPEZOID_STEP = 0.2
#: It runs this far in ln s beyond its bulk on either side, where the integrand is down to 1e-12.
_TRAPEZOID_MARGIN = 28
#: A number of trials counts as whole if it is within this share of a whole number.
_TRIALS_TOLERANCE = 1e-9


class _Count(Distribution):
    """What the distributions of counts share. A subclass gives its law by `_claim_count`."""

    support = "nonnegative"
    measure = "discrete"

    def _variance_function(self, power: float) -> VarianceFunction:
        """The Poisson's variance function, which a negative binomial uses for its pilot fit."""
        return PowerVariance(1.0)

    def _law(self, at: Parameters) -> Law:
        """The law of y, which is the count divided by the weight."""
        count, _ = self._claim_count(at)
        return Affine(count, scale=1.0, per=at.weight)


class Poisson(_Count):
    """The total is Poisson; its factorial continues as a gamma function between the integers.

    Examples
    --------
    >>> from skglz.distributions import Parameters, Poisson
    >>> print(Poisson().sf(0, Parameters(mean=0.1, weight=2)).round(4))  # a claim within two years
    0.1813
    """

    name = "poisson"
    default_power = 1.0
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return _log_poisson_count(at.weight * y, at.weight * at.mean)

    def variance(self, at: Parameters) -> Value:
        return at.mean / at.weight

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(1.0).unit_deviance(y, at.mean)

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, as the one pair (the mean, the information in it)."""
        return [(at.mean, at.weight / value_of(at.mean))]

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """The law of the count weight * y, and the number of claims for each count, which is 1."""
        return CountLaw(at.weight * at.mean), 1.0


class Binomial(_Count):
    """y is the proportion of successes in ``weight`` trials.

    Examples
    --------
    >>> from skglz.distributions import Binomial, Parameters
    >>> print(Binomial().cdf(0.2, Parameters(mean=0.5, weight=10)).round(4))  # at most 2 of 10
    0.0547
    """

    name = "binomial"
    support = "unit"
    default_power = None
    has_dispersion = False

    def log_density(self, y: Array, at: Parameters) -> Value:
        return _log_binomial(at.weight * y, at.weight * (1 - y), at.mean)

    def variance(self, at: Parameters) -> Value:
        return at.mean * (1 - at.mean) / at.weight

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * BinomialVariance().unit_deviance(y, at.mean)

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _variance_function(self, power: float) -> VarianceFunction:
        return BinomialVariance()

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, as the one pair (the mean, the information in it)."""
        mean = value_of(at.mean)
        return [(at.mean, at.weight / (mean * (1 - mean)))]

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """The law of the count weight * y, and the number of claims for each count, which is 1."""
        return _BinomialLaw(expected=at.weight * at.mean, contagion=-1 / at.weight), 1.0


class NegativeBinomial(_Count):
    """The total has mean m = weight * mean and variance m + dispersion * m**power.

    Power 2 is the usual quadratic form and power 1 the linear one. Dispersion 0 is the Poisson.

    Examples
    --------
    >>> from skglz.distributions import NegativeBinomial, Parameters
    >>> print(NegativeBinomial().variance(Parameters(mean=2, dispersion=0.5, power=2)))
    4.0
    """

    name = "negative_binomial"
    free_power = True
    _other_powers = ()
    proportional = False

    @staticmethod
    def _mean_and_contagion(at: Parameters) -> tuple[Value, Value]:
        """The count's mean m, and its contagion k = dispersion * m**(power - 2)."""
        m = at.mean * at.weight
        k = at.dispersion * power_of(m, at.power - 2)
        return m, nan_unless(k, value_of(at.dispersion) >= 0)

    @staticmethod
    def _log_mean_and_contagion(at: Parameters) -> tuple[Value, Value]:
        """ln m and ln k, for the count's mean m and its contagion k."""
        log_m = np.log(at.mean) + np.log(at.weight)
        log_k = np.log(at.dispersion)
        if isinstance(at.power, Jet) or np.any(at.power != 2):
            log_k = log_k + (at.power - 2) * log_m
        return log_m, log_k

    def log_density(self, y: Array, at: Parameters) -> Value:
        with np.errstate(divide="ignore", invalid="ignore"):  # Dispersion 0 is allowed.
            log_m, log_k = self._log_mean_and_contagion(at)
            return _log_negative_binomial(at.weight * y, log_m, log_k)

    def variance(self, at: Parameters) -> Value:
        m, k = self._mean_and_contagion(at)
        return m * (1 + k * m) / np.square(at.weight)

    def deviance(self, y: Array, at: Parameters) -> Array:
        # This is 2 (n ln(n / m) - (n + 1/k) ln((1 + k n) / (1 + k m))), in a form that allows
        # k = 0: the last ratio is 1 + k * residual.
        m, k = self._mean_and_contagion(at)
        n = at.weight * y
        residual = (n - m) / (1 + k * m)
        log_ratio = np.log(np.where(n > 0, n, m) / m)
        return 2 * (n * log_ratio - (1 + k * n) * residual * log1p_ratio(k * residual))

    def free(self, pilot: Pilot) -> dict[str, Free]:
        smallest = _SMALLEST_EXCESS * (pilot.mean * pilot.weight) ** (1 - pilot.power)
        return {"dispersion": Free(smallest, log=True), "power": _POWER_BOUNDS}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        # An excess is variance / mean - 1, which is k m. For small counts the first two starts are
        # k = 0.3 and k = 1. The third is Pearson's estimate, kept positive.
        m = pilot.mean * pilot.weight
        usual_excess = min(m, 1.0)
        pearson = pilot.dispersion * pilot.mean ** (pilot.power - 1)
        excesses = [0.3 * usual_excess, usual_excess, max(pearson - 1, 1e-3 * usual_excess)]
        to_dispersion = m ** (1 - pilot.power)
        return [{"dispersion": excess * to_dispersion, "power": pilot.power} for excess in excesses]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, which is m / (1 + k m) in ln m.

        The contagion is orthogonal to the mean. Its information has no formula, so the square of
        its score stands in for it.
        """
        log_m, log_k = self._log_mean_and_contagion(at)
        m = np.exp(value_of(log_m))
        k = np.exp(value_of(log_k))
        information = [(log_m, m / (1 + k * m))]
        if isinstance(log_k, Jet):
            only_variable = Jet.variable(log_k.value, 0)
            score = _log_negative_binomial(at.weight * y, value_of(log_m), only_variable).first[0]
            information.append((log_k, np.square(score)))
        return information

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """The law of the count weight * y, and the number of claims for each count, which is 1."""
        return CountLaw(*self._mean_and_contagion(at)), 1.0


def _log_poisson_count(count: Array, mean: Value) -> Value:
    """The Poisson log-probability of any real count, zero included."""
    rows = np.flatnonzero(count != 0)
    of_positive = log_poisson(count[rows], np.log(subset(mean, rows)))
    of_zero = -nan_unless(mean, value_of(mean) >= 0)
    return on_support(count >= 0, overwrite(len(count), of_zero, rows, of_positive))


def _log_binomial(successes: Array, failures: Array, probability: Value) -> Value:
    """The binomial log-probability, as that of two Poisson counts given their sum."""
    trials = successes + failures
    of_both = _log_poisson_count(successes, trials * probability)
    of_both = of_both + _log_poisson_count(failures, trials * (1 - probability))
    given_sum = of_both - log_poisson(trials, np.log(trials))
    return on_support((successes >= 0) & (failures >= 0), given_sum)


def _log_negative_binomial(count: Array, log_mean: Value, log_contagion: Value) -> Value:
    """The log-probability of a count n with the mean m and the variance m + k m².

    For n > 0 it is written as a Poisson's and a remainder that vanishes with k. With Stirling's
    error δ and the residual r = (n - m) / (1 + k m), it is

        ln Poisson(n; m (1 + k n) / (1 + k m)) + ln(1 + k r) / k - r
            + δ(n + 1/k) - δ(1/k) - ln(1 + k n) / 2.
    """
    rows = np.flatnonzero(count != 0)
    n = count[rows]
    log_m = subset(log_mean, rows)
    k = np.exp(subset(log_contagion, rows))
    m = np.exp(log_m)
    log1p_kn = np.log1p(k * n)
    km = k * m
    residual = (n - m) / (1 + km)
    log_probability = (
        log_poisson(n, log_m + log1p_kn - np.log1p(km))
        + residual * (log1p_ratio(k * residual) - 1)
        + (stirling_error(k / (1 + k * n)) - stirling_error(k) - 0.5 * log1p_kn)
    )
    if len(rows) < len(count):
        of_zero = _log_negative_binomial_zero(log_mean, log_contagion)
        log_probability = overwrite(len(count), of_zero, rows, log_probability)
    return on_support(count >= 0, log_probability)


def _log_negative_binomial_zero(log_mean: Value, log_contagion: Value) -> Value:
    """ln P(0) = -ln(1 + k m) / k, for the mean m and the contagion k.

    Most policies have no claim, so for speed the derivatives in ln m and ln k are written out.
    """
    m = np.exp(value_of(log_mean))
    km = m * np.exp(value_of(log_contagion))
    value = -m * np.where(km == 0, 1.0, np.log1p(km) / km)
    if not (isinstance(log_mean, Jet) or isinstance(log_contagion, Jet)):
        return value
    damping = 1 / (1 + km)
    by_mean = -m * damping
    by_contagion = by_mean - value
    twice_by_mean = by_mean * damping
    by_both = -km * twice_by_mean
    second = {(0, 0): twice_by_mean, (0, 1): by_both, (1, 1): by_both - by_contagion}
    return lift([log_mean, log_contagion], value, [by_mean, by_contagion], second)


@dataclass(frozen=True)
class CountLaw(DiscreteLaw):
    """The count with the mean m = ``expected`` and the variance m + k m², for k = ``contagion``.

    It is negative binomial, or at k = 0 Poisson.
    """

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
            return _log_negative_binomial(n, np.log(self.expected), np.log(self.contagion))
        return _log_poisson_count(n, self.expected)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(N > n) is the incomplete beta function I(n + 1, 1/k) at q = odds / (1 + odds).

        The odds are k m. For the Poisson, it is the incomplete gamma function P(n + 1, m).
        """
        n = np.floor(x)
        odds = np.full(len(x), self.contagion * self.expected)

        def as_poisson(law: CountLaw, rows: Array) -> Array:
            return incomplete_gamma(n[rows] + 1, law.expected, not upper)

        # By symmetry the beta function can take q or 1 - q. The smaller one has all its digits.
        def from_q(law: CountLaw, rows: Array) -> Array:
            beta = special.betainc if upper else special.betaincc
            return beta(n[rows] + 1, 1 / law.contagion, odds[rows] / (1 + odds[rows]))

        def from_one_less_q(law: CountLaw, rows: Array) -> Array:
            beta = special.betaincc if upper else special.betainc
            return beta(1 / law.contagion, n[rows] + 1, 1 / (1 + odds[rows]))

        tail = np.empty(len(x))
        self.fill(tail, odds < _POISSON_ODDS, as_poisson)
        self.fill(tail, (odds >= _POISSON_ODDS) & (odds < 1), from_q)
        return self.fill(tail, odds >= 1, from_one_less_q)

    def _stop_loss(self, x: Array) -> Array:
        """E max(N - x, 0) = n P(n) (1 + k m) + (m - x) P(N > x), for the first count n above x."""
        n = np.floor(x) + 1
        m = self.expected
        above_mean = n * np.exp(self.log_probability(n)) * (1 + self.contagion * m)
        return above_mean + (m - x) * self._tail(x, upper=True)

    def half_mean_difference(self) -> Value:
        """E|N - N'| / 2 for two independent draws.

        With the variance v, a Poisson's is v exp(-2v) (I0(2v) + I1(2v)), in Bessel functions.
        Otherwise, with the characteristic function c(t) and s = tan(t / 2), it is

            ∫ (1 - |c|²) / s² ds / 2π   over s > 0,
            |c|² = (1 + k z)^(-1/k),    z = 4 v s² / (1 + s²).
        """
        variance = self.variance()
        if not np.any(self.contagion):
            return variance * (special.i0e(2 * variance) + special.i1e(2 * variance))
        # The wider the law, the smaller the s at which the integrand's bulk begins.
        bulk_start = -0.5 * np.log1p(np.max(4 * variance * (1 + np.abs(self.contagion))))
        log_s = np.arange(bulk_start - _TRAPEZOID_MARGIN, _TRAPEZOID_MARGIN, _TRAPEZOID_STEP)
        total = 0.0
        for s in np.exp(log_s):
            z = 4 * variance / (1 + s**-2)
            log_squared_modulus = -z * log1p_ratio(np.maximum(self.contagion * z, -1.0))
            total -= np.expm1(log_squared_modulus) / s
        return total * _TRAPEZOID_STEP / (2 * np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw Poisson counts, whose means have a gamma factor of mean 1 and variance k."""
        is_mixed = self.contagion > _POISSON_CONTAGION
        mean = self.expected
        if np.any(is_mixed):
            variance = np.where(is_mixed, self.contagion, 1.0)
            intensity = rng.gamma(steady_gamma_shape(1 / variance), variance, size)
            mean = mean * np.where(is_mixed, intensity, 1.0)
        # At a mean of exactly 0 NumPy would use no random number, and shift all later draws.
        mean = np.maximum(without_last_digits(mean), np.finfo(float).tiny)
        return rng.poisson(mean, size).astype(float)


class _BinomialLaw(CountLaw):
    """The binomial count. The moments of `CountLaw` hold for it at the contagion -1 / trials."""

    @property
    def upper(self) -> Value:
        """The number of trials, which must be whole."""
        trials = -1 / self.contagion
        if np.any(np.abs(trials - np.round(trials)) > _TRIALS_TOLERANCE * trials):
            raise ValueError(
                "A binomial has probabilities only for a whole number of trials: "
                "pass whole numbers as the weight or exposure."
            )
        return np.round(trials)

    @property
    def probability(self) -> Value:
        """The probability of success in one trial."""
        return -self.expected * self.contagion

    def log_probability(self, n: Array) -> Array:
        return _log_binomial(n, self.upper - n, self.probability)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(N > n) is the incomplete beta function I(n + 1, trials - n) at the probability."""
        n = np.floor(x)
        beta = special.betainc if upper else special.betaincc
        return beta(n + 1, self.upper - n, self.probability)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        trials = self.upper.astype(np.int64)
        return rng.binomial(trials, without_last_digits(self.probability), size).astype(float)
