"""A Poisson number of normal claims (Venter).

With λ expected claims, the total is 0 with the probability exp(-λ). Measured in standard deviations
of one claim, with the mean claim v, any other total u has the density

    Σ_n Poisson(n; λ) exp(-(u - n v)² / (2 n)) / √(2π n)   over n >= 1.

A "jet" is an array that carries its derivatives, and the "pilot" is a first, rough fit.

``pilot.mean`` averages that fit's absolute means, so it is never negative. ``pilot.weight`` is the
average weight, and ``pilot.zeros`` is the share of rows with y = 0.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._compound import CompoundLaw
from skglz.distributions._families.counts import CountLaw
from skglz.distributions._families.symmetric import Normal
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import Jet, lift, merge, overwrite, subset, value_of
from skglz.distributions._math.special import LOG_TWO_PI, log_poisson, nan_unless
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The bounds of the claims' coefficient of variation. The likelihood is unbounded as it goes to 0.
_CV_BOUNDS = Free(0.05, 100.0, log=True, step=0.5)
#: With constant="frequency", the claims' estimated variance is at least this share of a typical
#: total's, for the same reason.
_SMALLEST_VARIANCE_SHARE = 1e-8
#: An estimated frequency gives a row of average weight at least this many expected claims ...
_FEWEST_CLAIMS = 1e-8
#: ... and at most this many. That also caps the starts from `_START_FREQUENCY_MULTIPLES`.
_MOST_CLAIMS = 1e4

#: Starting coefficients of variation that go with the pilot's dispersion.
_START_CVS = (0.3, 1.0, 3.0)
#: Starting coefficients of variation that go with the mean claim implied by the share of zeros.
_START_CVS_FROM_ZEROS = (0.1, 0.3, 1.0)
#: Claims of nearly constant size give an optimum wherever the totals fall near multiples of that
#: size. So the starts scan the dispersion between these multiples of the pilot's ...
_SCAN_RANGE = (0.5, 2.0)
#: ... at this small coefficient of variation.
_SCAN_CV = 0.1
#: The scan's points times the data's rows are about this many, which bounds its cost ...
_SCAN_BUDGET = 2e5
#: ... but its number of points stays within these limits.
_SCAN_POINTS = (3, 300)
#: Starting numbers of expected claims on a row, if the share of zeros is 0 or 1 and so is no guide.
_START_CLAIMS = (5.0, 20.0, 100.0)
#: Further starting frequencies are these multiples of mean² / variance, the least that is possible.
_START_FREQUENCY_MULTIPLES = (1.2, 3)
#: The starts put these shares of y's variance down to the variance of the claims.
_START_VARIANCE_SHARES = (0.05, 0.3, 1.0)

#: Where (u / n)² is below this at the largest term, that term's n comes from its limit as u -> 0.
_SMALLEST_RATIO = 1e-8
#: Terms may be skipped if the largest is beyond this n, so that their bell is clear of n = 0.
_MIN_COUNT_FOR_STRIDE = 60
#: At least this many terms are then taken for each standard deviation of the bell.
_TERMS_PER_DEVIATION = 1.6
#: The sum reaches this many standard deviations to either side, where a bell is lost in rounding.
_REACH_IN_DEVIATIONS = 9
#: It reaches two counts further, and up to this many more, since the bell is skewed at small
#: counts.
_REACH_FOR_SKEW = 10
#: No row sums more terms than this.
_MAX_TERMS = 200
#: The terms of at most this many rows are held in memory at once.
_MAX_ROWS_AT_ONCE = 4096


class PoissonNormal(Distribution):
    """A Poisson number of normal claims: a mass at zero, and y may be negative.

    Parameters
    ----------
    constant : {"claim", "frequency"}, default="claim"
        With "claim", the claims' mean and standard deviation are the same on every row. The
        variance is ``dispersion * mean / weight`` and the mean claim ``dispersion / (1 + cv**2)``.
        With "frequency", the frequency and the claims' variance, which is the dispersion, are the
        same on every row, and the mean may be negative.
    cv : float, default=None
        A claim's standard deviation over its mean, for "claim"; None estimates it.
    frequency : float, default=None
        The expected claims per unit of weight, for "frequency"; None estimates it.

    Examples
    --------
    >>> from skglz.distributions import Parameters, PoissonNormal
    >>> print(PoissonNormal(cv=0.5).variance(Parameters(mean=100, dispersion=1250)))
    125000.0
    """

    name = "poisson_normal"
    support = "real"
    measure = "mixed"
    n_searches = 6

    def __init__(
        self, constant: str = "claim", cv: float | None = None, frequency: float | None = None
    ) -> None:
        self.constant = constant
        self.cv = cv
        self.frequency = frequency

    @property
    def default_power(self) -> float | None:  # type: ignore[override]
        return 1.0 if self.constant == "claim" else None

    @property
    def proportional(self) -> bool:  # type: ignore[override]
        return self.constant == "claim"

    def shapes(self) -> dict[str, float | None]:
        if self.constant not in ("claim", "frequency"):
            raise ValueError(f"constant must be 'claim' or 'frequency'; got {self.constant!r}.")
        used = "cv" if self.constant == "claim" else "frequency"
        unused = "frequency" if self.constant == "claim" else "cv"
        if getattr(self, unused) is not None:
            raise ValueError(f"{unused} has no meaning with constant={self.constant!r}.")
        return {used: check_shape(used, getattr(self, used))}

    def _claims(self, at: Parameters) -> tuple[Value, Value, Value]:
        """The expected number of claims, and one claim's mean and standard deviation."""
        if self.constant == "claim":
            cv = self._shape("cv", at)
            claim_mean = at.dispersion / (1 + np.square(cv))
            return at.weight * at.mean / claim_mean, claim_mean, cv * claim_mean
        frequency = self._shape("frequency", at)
        return at.weight * frequency, at.mean / frequency, np.sqrt(at.dispersion)

    def log_density(self, y: Array, at: Parameters) -> Value:
        expected, claim_mean, claim_sd = self._claims(at)
        is_valid = (value_of(expected) >= 0) & (value_of(claim_sd) > 0)
        of_zero = -nan_unless(expected, is_valid)

        rows = np.flatnonzero(y != 0)
        log_expected = np.log(subset(expected, rows))
        v = subset(claim_mean / claim_sd, rows)
        # u is y times this factor, which is therefore also the Jacobian.
        factor = subset(at.weight / claim_sd, rows)
        of_others = _log_poisson_normal(log_expected, y[rows] * factor, v) + np.log(factor)
        return overwrite(len(y), of_zero, rows, of_others)

    def variance(self, at: Parameters) -> Value:
        expected, claim_mean, claim_sd = self._claims(at)
        return expected * (claim_mean**2 + claim_sd**2) / at.weight**2

    def free(self, pilot: Pilot) -> dict[str, Free]:
        if self.constant == "claim":
            return super().free(pilot) | {"cv": _CV_BOUNDS}
        variance = pilot.dispersion * pilot.mean**pilot.power
        dispersion = Free(_SMALLEST_VARIANCE_SHARE * variance * pilot.weight, log=True)
        frequency = Free(
            _FEWEST_CLAIMS / pilot.weight, _MOST_CLAIMS / pilot.weight, log=True, step=1.0
        )
        return super().free(pilot) | {"dispersion": dispersion, "frequency": frequency}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        if self.constant == "claim":
            return _starts_for_constant_claim(pilot)
        return _starts_for_constant_frequency(pilot, self.frequency)

    def _default_link(self, power: float | None) -> str:
        return "log" if self.constant == "claim" else "identity"

    def _variance_function(self, power: float) -> VarianceFunction:
        """The pilot fit's variance function: the mean, or a constant if that may be negative."""
        return PowerVariance(1.0 if self.constant == "claim" else 0.0)

    def _law(self, at: Parameters) -> Law:
        expected, claim_mean, claim_sd = self._claims(at)
        claim_of_variance_one = Parameters(mean=claim_mean / claim_sd)
        total = CompoundLaw(CountLaw(expected), Normal(), claim_of_variance_one)
        return Affine(total, claim_sd, per=at.weight)

    def _is_additive(self) -> bool:
        """True, as y at the weight n is the average of n independent values at the weight 1."""
        return True


def _claims_from_zeros(pilot: Pilot) -> float | None:
    """The λ at which exp(-λ) is the share of zeros; None if no row, or every row, is zero."""
    return -np.log(pilot.zeros) if 0 < pilot.zeros < 1 else None


def _starts_for_constant_claim(pilot: Pilot) -> list[dict[str, float]]:
    """Starting values for the dispersion and the claims' coefficient of variation."""
    pairs = [(pilot.dispersion, cv) for cv in _START_CVS]
    expected = _claims_from_zeros(pilot)
    if expected is not None:
        claim_mean = pilot.weight * pilot.mean / expected
        pairs += [(claim_mean * (1 + cv**2), cv) for cv in _START_CVS_FROM_ZEROS]
    n_points = int(np.clip(_SCAN_BUDGET / pilot.rows, *_SCAN_POINTS))
    for multiple in np.geomspace(*_SCAN_RANGE, n_points):
        pairs.append((pilot.dispersion * float(multiple), _SCAN_CV))
    return [{"dispersion": dispersion, "power": pilot.power, "cv": cv} for dispersion, cv in pairs]


def _starts_for_constant_frequency(pilot: Pilot, fixed: float | None) -> list[dict[str, float]]:
    """Starting values for the claims' variance, and for their frequency unless that is fixed."""
    variance = pilot.dispersion * pilot.mean**pilot.power
    if fixed is None:
        expected = _claims_from_zeros(pilot)
        counts = _START_CLAIMS if expected is None else (expected,)
        frequencies = [count / pilot.weight for count in counts]
        highest = _MOST_CLAIMS / pilot.weight
        for multiple in _START_FREQUENCY_MULTIPLES:
            frequencies.append(min(multiple * pilot.mean**2 / variance, highest))
    else:
        frequencies = [fixed]
    return [
        {"dispersion": share * variance / frequency, "power": pilot.power, "frequency": frequency}
        for frequency in frequencies
        for share in _START_VARIANCE_SHARES
    ]


def _log_poisson_normal(log_expected: Value, total: Value, claim_mean: Value) -> Value:
    """The log-density of a total other than 0, for claims whose standard deviation is 1."""
    arguments = (log_expected, total, claim_mean)
    log_lambda, u, v = np.broadcast_arrays(*map(value_of, arguments))
    first_count, stride, n_terms = _counts_to_sum(log_lambda, u, v)

    is_valid = np.isfinite(n_terms + log_lambda)
    pieces: list[tuple[Array, Value]] = [(~is_valid, np.nan)]
    valid_rows = np.flatnonzero(is_valid)
    for start in range(0, len(valid_rows), _MAX_ROWS_AT_ONCE):
        rows = valid_rows[start : start + _MAX_ROWS_AT_ONCE]
        steps = np.arange(min(n_terms[rows].max(), _MAX_TERMS))
        n = first_count[rows] + stride[rows] * steps[:, None]
        log_sum = _log_sum_of_terms(n, *(subset(argument, rows) for argument in arguments))
        pieces.append((rows, log_sum + np.log(stride[rows])))
    return merge(len(u), *pieces)


def _counts_to_sum(log_lambda: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Choose the counts n whose terms matter: return the first, their stride, and how many.

    The terms form a bell in n. By Stirling's formula, at its peak the ratio ρ = (u / n)² solves

        ρ + ln ρ = v² - 2 ln λ + 2 ln|u|,

    whose root is Wright's omega function. The bell's variance is n / (1 + ρ).
    """
    ratio = special.wrightomega(v * v - 2 * log_lambda + 2 * np.log(np.abs(u)))
    peak_for_tiny_u = np.exp(log_lambda - v * v / 2)
    peak = np.where(ratio > _SMALLEST_RATIO, np.abs(u) / np.sqrt(ratio), peak_for_tiny_u)
    peak = np.maximum(peak, 1)
    sd = np.sqrt(peak / (1 + np.square(u / peak)))

    longest_stride = np.maximum(np.floor(sd / _TERMS_PER_DEVIATION), 1)
    stride = np.where(peak > _MIN_COUNT_FOR_STRIDE, longest_stride, 1)
    reach = _REACH_IN_DEVIATIONS * sd + _REACH_FOR_SKEW * np.minimum(sd, 1) + 2
    n_each_side = np.ceil(reach / stride)
    first_count = np.maximum(np.round(peak) - n_each_side * stride, 1)
    n_below_peak = (np.round(peak) - first_count) / stride
    return first_count, stride, n_below_peak + n_each_side + 1


def _log_sum_of_terms(n: Array, log_expected: Value, total: Value, claim_mean: Value) -> Value:
    """ln of the sum of the density's terms, for a table of counts with a column for each row.

    With ℓ for the logarithm of a term, and moments over n weighted by the terms, the sum's
    logarithm has the gradient E ∂ℓ and the Hessian E ∂²ℓ + Cov(∂ℓ).
    """
    arguments = (log_expected, total, claim_mean)
    log_lambda, u, v = map(value_of, arguments)
    residual = u - n * v
    log_terms = log_poisson(n, log_lambda) - 0.5 * (residual**2 / n + np.log(n) + LOG_TWO_PI)
    value = special.logsumexp(log_terms, axis=0)
    if not any(isinstance(argument, Jet) for argument in arguments):
        return value
    shares = np.exp(log_terms - value)

    def mean_over_counts(table: Array) -> Array:
        return np.einsum("ij,ij->j", shares, table)

    # The derivatives are in ln λ, u and v, in that order.
    scores = [n - np.exp(log_lambda), -residual / n, residual]
    first = [mean_over_counts(score) for score in scores]
    centred = [score - mean for score, mean in zip(scores, first, strict=True)]
    mean_curvature = {
        (0, 0): -np.exp(log_lambda),
        (1, 1): -mean_over_counts(1 / n),
        (1, 2): 1.0,
        (2, 2): -mean_over_counts(n),
    }
    second = {}
    for a, b in combinations_with_replacement(range(len(arguments)), 2):
        covariance = mean_over_counts(centred[a] * centred[b])
        second[a, b] = covariance + mean_curvature.get((a, b), 0.0)
    return lift(arguments, value, first, second)
