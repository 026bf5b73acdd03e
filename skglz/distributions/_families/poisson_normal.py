"""A Poisson number of normal claims."""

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
        used, unused = ("cv", "frequency") if self.constant == "claim" else ("frequency", "cv")
        if getattr(self, unused) is not None:
            raise ValueError(f"{unused} has no meaning with constant={self.constant!r}.")
        return {used: check_shape(used, getattr(self, used))}

    def _claims(self, at: Parameters) -> tuple[Value, Value, Value]:
        """The expected number of claims, and one claim's mean and standard deviation."""
        if self.constant == "claim":
            cv = self._shape("cv", at)
            claim = at.dispersion / (1 + np.square(cv))
            return at.weight * at.mean / claim, claim, cv * claim
        frequency = self._shape("frequency", at)
        return at.weight * frequency, at.mean / frequency, np.sqrt(at.dispersion)

    def log_density(self, y: Array, at: Parameters) -> Value:
        count, claim, sd = self._claims(at)
        zero = -nan_unless(count, (value_of(count) >= 0) & (value_of(sd) > 0))
        rows = np.flatnonzero(y != 0)
        count, claim, unit = (subset(x, rows) for x in (count, claim / sd, at.weight / sd))
        density = _log_poisson_normal(np.log(count), y[rows] * unit, claim) + np.log(unit)
        return overwrite(len(y), zero, rows, density)

    def variance(self, at: Parameters) -> Value:
        count, claim, sd = self._claims(at)
        return count * (claim**2 + sd**2) / at.weight**2

    def free(self, pilot: Pilot) -> dict[str, Free]:
        # The likelihood is unbounded as the claims' standard deviation goes to 0.
        if self.constant == "claim":
            return super().free(pilot) | {"cv": Free(0.05, 100.0, log=True, step=0.5)}
        variance = pilot.dispersion * pilot.mean**pilot.power
        frequency = Free(1e-8 / pilot.weight, 1e4 / pilot.weight, log=True, step=1.0)
        dispersion = Free(1e-8 * variance * pilot.weight, log=True)
        return super().free(pilot) | {"dispersion": dispersion, "frequency": frequency}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        counts = [-np.log(pilot.zeros)] if 0 < pilot.zeros < 1 else []
        if self.constant == "frequency":
            variance = pilot.dispersion * pilot.mean**pilot.power
            frequencies = [count / pilot.weight for count in counts or (5.0, 20.0, 100.0)]
            frequencies += [min(k * pilot.mean**2 / variance, 1e4 / pilot.weight) for k in (1.2, 3)]
            return [
                {"dispersion": share * variance / f, "power": pilot.power, "frequency": f}
                for f in (frequencies if self.frequency is None else [self.frequency])
                for share in (0.05, 0.3, 1.0)
            ]
        pairs = [(pilot.dispersion, cv) for cv in (0.3, 1.0, 3.0)]
        for count in counts:
            claim = pilot.weight * pilot.mean / count
            pairs += [(claim * (1 + cv**2), cv) for cv in (0.1, 0.3, 1.0)]
        # Claims of nearly constant size give an optimum wherever the totals fall near multiples.
        scan = np.geomspace(0.5, 2.0, int(np.clip(2e5 / pilot.rows, 3, 300)))
        pairs += [(pilot.dispersion * float(ratio), 0.1) for ratio in scan]
        return [{"dispersion": d, "power": pilot.power, "cv": cv} for d, cv in pairs]

    def _default_link(self, power: float | None) -> str:
        return "log" if self.constant == "claim" else "identity"

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(1.0 if self.constant == "claim" else 0.0)

    def _law(self, at: Parameters) -> Law:
        count, claim, sd = self._claims(at)
        total = CompoundLaw(CountLaw(count), Normal(), Parameters(claim / sd))
        return Affine(total, sd, per=at.weight)

    def _is_additive(self) -> bool:
        return True


def _log_poisson_normal(log_count: Value, total: Value, claim: Value) -> Value:
    """ln of the sum over n > 0 of Poisson(n) Normal(total; n claim, n), around its largest term."""
    rate, u, v = np.broadcast_arrays(*map(value_of, (log_count, total, claim)))
    ratio = special.wrightomega(v * v - 2 * rate + 2 * np.log(np.abs(u)))  # (u / n)**2 at the peak
    peak = np.maximum(
        np.where(ratio > 1e-8, np.abs(u) / np.sqrt(ratio), np.exp(rate - v * v / 2)), 1
    )
    width = np.sqrt(peak / (1 + np.square(u / peak)))
    stride = np.where(peak > 60, np.maximum(np.floor(width / 1.6), 1), 1)
    reach = np.ceil((9 * width + 10 * np.minimum(width, 1) + 2) / stride)
    first = np.maximum(np.round(peak) - reach * stride, 1)
    terms = (np.round(peak) - first) / stride + reach + 1

    usable = np.isfinite(terms + rate)
    pieces: list[tuple[Array, Value]] = [(~usable, np.nan)]
    good = np.flatnonzero(usable)
    for start in range(0, len(good), 4096):
        rows = good[start : start + 4096]
        n = first[rows] + stride[rows] * np.arange(min(terms[rows].max(), 200))[:, None]
        log_sum = _sum_terms(n, *(subset(x, rows) for x in (log_count, total, claim)))
        pieces.append((rows, log_sum + np.log(stride[rows])))
    return merge(len(u), *pieces)


def _sum_terms(n: Array, log_count: Value, total: Value, claim: Value) -> Value:
    """The sum for a table of counts, with its derivatives as moments of the terms."""
    arguments = (log_count, total, claim)
    rate, u, v = map(value_of, arguments)
    residual = u - n * v
    terms = log_poisson(n, rate) - 0.5 * (residual**2 / n + np.log(n) + LOG_TWO_PI)
    value = special.logsumexp(terms, axis=0)
    if not any(isinstance(x, Jet) for x in arguments):
        return value
    shares = np.exp(terms - value)

    def expect(x: Array) -> Array:
        return np.einsum("ij,ij->j", shares, x)

    scores = [n - np.exp(rate), -residual / n, residual]
    first = [expect(score) for score in scores]
    centred = [score - mean for score, mean in zip(scores, first, strict=True)]
    own = {(0, 0): -np.exp(rate), (1, 1): -expect(1 / n), (1, 2): 1.0, (2, 2): -expect(n)}
    second = {
        (a, b): expect(centred[a] * centred[b]) + own.get((a, b), 0.0)
        for a in range(3)
        for b in range(a, 3)
    }
    return lift(arguments, value, first, second)
