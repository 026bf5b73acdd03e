"""The probability of totals as they were recorded, whatever the kind of their distribution.

A log-likelihood is a log-probability under a count law and a log-density under another, and a
density has a unit, so the two cannot be ranked. But every law gives a probability to the cell of
values that would have been recorded as the total was, and that has no unit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from skglz._typing import Array
from skglz.distributions._frozen.predictive import FrozenDistribution

Measure = Literal["discrete", "mixed", "continuous"]

#: Unrounded numbers count as known to this share of their size: single precision.
_PRECISION = 2.0**-23
#: Fewer totals than this, zeros apart, may be whole or share a divisor by chance.
_ENOUGH = 10
#: A density that is rounded to whole numbers can mimic a count law, and would then win by chance
#: half the time. So on counts it starts at these odds against it, which also bound that chance.
_ODDS = 20


def _is_whole(x: Array) -> Array:
    """Allowing for a total that was rebuilt from a rate in single precision, or of six decimals."""
    nearest = np.abs(np.round(x))
    slack = np.minimum(1e-3 * (nearest > 0) + 3 * _PRECISION * nearest, 0.05)
    return (np.abs(np.abs(x) - nearest) <= slack) & (nearest < 1e14)


def resolution(totals: Array) -> float:
    """The step of which all the totals are multiples, such as 1 or a cent; 0 if there is none."""
    sizes = np.sort(np.abs(totals[totals != 0]))
    if not len(sizes):
        return 1.0
    enough = len(sizes) >= _ENOUGH
    coarsest = int(np.log10(2 * sizes[0]) // 1)
    coarsest = coarsest if enough else min(coarsest, 0)
    units = [10.0**k for k in range(coarsest, max(coarsest - 9, -300), -1)]
    if enough:  # a step that is no decimal, as after a change of currency
        gaps = np.diff(sizes, prepend=0)
        gap = gaps[gaps > 8 * _PRECISION * sizes].min()
        units.append(sizes[-1] / np.round(sizes[-1] / gap))
    steps = [0.0]
    for unit in units:
        if (
            _is_whole(sizes[:: len(sizes) // 100 + 1] / unit).all()
            and _is_whole(sizes / unit).all()
        ):
            multiples = np.round(sizes / unit).astype(np.int64)
            steps.append(unit * (np.gcd.reduce(multiples) if enough else 1))
    best = max(steps)
    return float(next(step for step in [*steps[1:], 0.0] if step >= 0.99 * best))


@dataclass(frozen=True)
class _Cells:
    """Laws of totals, and the cells of one width whose probability is wanted."""

    law: FrozenDistribution
    measure: Measure
    centre: Array
    width: float

    def __getitem__(self, rows: Array) -> _Cells:
        return _Cells(self.law[rows], self.measure, self.centre[rows], self.width)

    def log_density(self, x: Array) -> Array:
        """Under a count law a count stands for the amounts that are nearest to it; 0 for itself."""
        if self.measure != "discrete":
            return self.law.logpdf(x)
        count = np.where(x > 0, np.maximum(np.round(x), 1), -1.0)
        return self.law.logpdf(count) - np.log(1.5) * (count == 1)

    def by_quadrature(self, n_nodes: int) -> tuple[Array, Array]:
        """The log-probabilities, and the range of the log-density within each cell."""
        nodes, weights = special.roots_legendre(n_nodes)
        logs = self.log_density(self.centre + self.width / 2 * nodes[:, None])
        shares = np.log(self.width / 2 * weights)[:, None]
        return np.logaddexp.reduce(logs + shares), np.ptp(logs, axis=0)

    def by_tails(self) -> Array:
        """The log-probabilities as differences of the nearer tail, unless those lose the digits."""
        low, high = self.centre - self.width / 2, self.centre + self.width / 2
        outer = self.law.sf(low)
        inner, left = np.empty(len(low)), outer > 0.5
        if (right := ~left).any():
            inner[right] = self.law[right].sf(high[right])
        if left.any():
            law = self.law[left]
            outer[left], inner[left] = law.cdf(high[left]), law.cdf(low[left])
        out = np.log(outer - inner)
        if (lost := outer - inner <= 1e-6 * outer + 1e-280).any():
            out[lost] = self[lost].by_quadrature(32)[0]
            if self.measure != "continuous" and (zero := lost & (self.centre == 0)).any():
                out[zero] = np.logaddexp(out[zero], self.law[zero].logpdf(0.0))
        return out

    def log_probability(self) -> Array:
        """By the density where it is nearly level across a cell, which is quicker and exact."""
        out, rough = np.empty(len(self.centre)), np.full(len(self.centre), True)
        if self.measure != "discrete" and (far := np.abs(self.centre) > 20 * self.width).any():
            out[far], change = self[far].by_quadrature(3)
            rough[far] = ~(change < 0.05)
        if rough.any():
            out[rough] = self[rough].by_tails()
        return out


def _log_probabilities(law: FrozenDistribution, measure: Measure, totals: Array) -> Array:
    """Each row's log-probability of a total that is recorded as this one is."""
    step = resolution(totals)
    cells = _Cells(law, measure, np.round(totals / step) * step if step else totals, step)
    with np.errstate(divide="ignore", invalid="ignore"):
        if measure == "discrete" and step == 1:
            return law.logpdf(cells.centre)
        if step > (measure == "discrete"):
            return cells.log_probability()
        zero = totals == 0
        sizes = np.where(zero, np.median(np.abs(totals[~zero])), np.abs(totals))
        out = cells.log_density(totals) + np.log(step or _PRECISION * sizes)
        if zero.any():
            at_zero = law[zero]
            atom = measure != "continuous" or at_zero.mass(0.0) > 0
            out[zero] = np.where(atom, at_zero.logpdf(0.0), out[zero])
        return out


class Tally(NamedTuple):
    """Sums over rows that tell counts from amounts. Those of several blocks add up."""

    rows: float
    zeros: float
    negatives: float
    fractions: float
    averages: float
    total: float
    squares: float
    weight: float
    weight_with_claims: float

    @classmethod
    def of(cls, rate: Array, weight: Array, scale: Array) -> Tally:
        """From rates over ``weight`` units, which the user gave as ``scale`` times the rate."""
        totals = rate * weight
        flags = rate == 0, rate < 0, ~_is_whole(totals), weight != scale
        sums = totals, totals * rate, weight, weight[rate != 0]
        return cls(len(rate), *(float(x.sum()) for x in (*flags, *sums)))

    def whole_numbers(self) -> Literal["counts", "amounts"] | None:
        """What the totals are, if they are whole: amounts are larger than counts, and vary more."""
        claims = self.rows - self.zeros
        if self.fractions or claims < _ENOUGH:
            return None
        rate = self.total / self.weight
        overdispersed = self.squares - rate * self.total > 10 * rate * self.rows
        large = self.total > 20 * self.weight_with_claims
        large |= self.zeros > claims and self.total > 20 * claims  # whatever the unit of exposure
        return "amounts" if self.negatives or (overdispersed and large) else "counts"

    def mismatch(self, measure: Measure) -> str | None:
        """How the data differ in kind from a law of this measure, if they do."""
        if measure == "discrete":
            # A density of whole totals is as good as their probability; that of a rate is not.
            if self.fractions or (self.averages and self.whole_numbers() == "amounts"):
                return "The distribution is one of counts, but the totals of y look like amounts"
            return None
        if self.whole_numbers() == "counts":
            return "The distribution has a density, but the totals of y look like counts"
        if measure == "continuous" and self.zeros > max(1, 0.05 * self.rows * (self.negatives > 0)):
            return f"The distribution has no mass at zero, but y is 0 in {self.zeros:,.0f} rows"
        return None


def log_score(
    law: FrozenDistribution,
    measure: Measure,
    rate: Array,
    weight: Array,
    repeats: Array | None,
    censored: Array,
) -> float:
    """The mean log-probability of the recorded totals, ``rate * weight``, which follow ``law``.

    A ``censored`` one is at a point mass of its own, its limit.
    """
    totals, out = rate * weight, np.empty(len(rate))
    if censored.any():
        out[censored], law = law[censored].logpdf(totals[censored]), law[~censored]
    if not censored.all():
        out[~censored] = _log_probabilities(law, measure, totals[~censored])
    score = np.average(out, weights=repeats)
    if measure != "discrete" and Tally.of(rate, weight, weight).whole_numbers() == "counts":
        score -= np.log(_ODDS) / (len(rate) if repeats is None else repeats.sum())
    return float(score)
