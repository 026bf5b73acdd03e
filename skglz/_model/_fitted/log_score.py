"""A log score that can rank distributions of counts against distributions with a density.

A log-likelihood is a log-probability under the one and a log-density under the other. A density has
a unit, so the two cannot be compared. But totals are recorded in steps, such as 1 or a cent, and
every distribution gives a probability to a total's *cell*: the interval of values that would have
been recorded as that total. That probability has no unit, and the score is its mean logarithm.

A distribution's *measure* is "discrete" for counts, "mixed" for a density with a mass at zero, and
otherwise "continuous".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from skglz._typing import Array
from skglz.distributions._frozen.predictive import FrozenDistribution

Measure = Literal["discrete", "mixed", "continuous"]

#: Numbers count as known to this share of their size, as in single precision. It is the relative
#: width of a cell where the totals have no step, and a few times it is allowed as rounding error in
#: whole numbers and in the gaps between totals.
_PRECISION = 2.0**-23
#: With fewer non-zero totals than this, they may all be whole or share a divisor by chance. Their
#: step is then a power of ten of at most 1, and they are not judged to be counts or amounts.
_MIN_TOTALS_TO_JUDGE = 10
#: A density that is rounded to whole numbers can mimic a count distribution, and would then win by
#: chance half the time. So on counts it starts at these odds against it, which bound that chance.
_ODDS_AGAINST_DENSITY = 20

#: A total, or a total over a step, may miss a whole number other than 0 by this much, as when it
#: was rebuilt from a rate of six decimals.
_DECIMAL_SLACK = 1e-3
#: However large a total is, it counts as whole only if it is this close to a whole number.
_MAX_SLACK = 0.05
#: From this size on, a float has too few digits left to tell whether it is whole.
_MAX_WHOLE = 1e14
#: This many powers of ten are tried as the step of the totals, from the smallest total downwards.
_N_DECIMAL_STEPS = 9
#: No power of ten with this exponent or a lower one is tried, since floats end soon after it.
_MIN_EXPONENT = -300
#: A step is tried on about this many totals first, which rejects most wrong steps cheaply.
_N_TOTALS_IN_TRIAL = 100
#: Steps above this share of the largest are one step but for rounding. A decimal one is preferred.
_SAME_STEP_SHARE = 0.99

#: A difference of two tail probabilities has lost its digits below this share of the larger one.
_MIN_TAIL_SHARE = 1e-6
#: A difference of two tail probabilities below this is too close to underflow to be trusted.
_MIN_PROBABILITY = 1e-280
#: The number of Gauss-Legendre nodes for a cell whose tail probabilities have lost their digits.
_N_CAREFUL_NODES = 32
#: The number of Gauss-Legendre nodes for a cell across which the density is nearly level.
_N_QUICK_NODES = 3
#: A density is nearly level across a cell if its logarithm varies by less than this at the nodes.
_MAX_LEVEL_CHANGE = 0.05
#: The quick quadrature is tried only on cells that lie more than this many widths from zero.
_MIN_WIDTHS_FROM_ZERO = 20

#: Whole totals, none of them negative, may be amounts only if their variance is over about this
#: many times a Poisson's.
_MAX_DISPERSION_OF_COUNTS = 10
#: Whole totals may be amounts only if the non-zero ones average more than this, per unit of weight
#: or, where most rows are zeros, per row. A negative total marks amounts in any case.
_MAX_MEAN_OF_COUNTS = 20
#: Where some y is negative, up to this share of the rows may be 0 from rounding, without a mass at
#: zero. One zero is always allowed.
_MAX_SHARE_OF_CHANCE_ZEROS = 0.05


def _is_whole(values: Array) -> Array:
    """Mark the whole numbers, allowing for totals that were rebuilt from rounded rates."""
    nearest = np.abs(np.round(values))
    decimal_slack = np.where(nearest > 0, _DECIMAL_SLACK, 0.0)
    slack = np.minimum(decimal_slack + 3 * _PRECISION * nearest, _MAX_SLACK)
    return (np.abs(np.abs(values) - nearest) <= slack) & (nearest < _MAX_WHOLE)


def _candidate_steps(sizes: Array) -> list[float]:
    """List the steps that these sorted positive totals may have been rounded to, decimals first."""
    has_enough = len(sizes) >= _MIN_TOTALS_TO_JUDGE
    coarsest = int(np.log10(2 * sizes[0]) // 1)
    if not has_enough:
        coarsest = min(coarsest, 0)
    too_fine = max(coarsest - _N_DECIMAL_STEPS, _MIN_EXPONENT)
    candidates = [10.0**exponent for exponent in range(coarsest, too_fine, -1)]
    if has_enough:
        # After a change of currency the step is no decimal. It may then be the smallest gap that
        # is more than rounding error, and the largest total gives it more digits.
        gaps = np.diff(sizes, prepend=0)
        smallest_gap = gaps[gaps > 8 * _PRECISION * sizes].min()
        candidates.append(sizes[-1] / np.round(sizes[-1] / smallest_gap))
    return candidates


def resolution(totals: Array) -> float:
    """Find the largest step, such as 1 or a cent, that divides all the totals; 0 if none does."""
    sizes = np.sort(np.abs(totals[totals != 0]))
    if not len(sizes):
        return 1.0
    trial_sizes = sizes[:: len(sizes) // _N_TOTALS_IN_TRIAL + 1]
    steps = []
    for step in _candidate_steps(sizes):
        if not (_is_whole(trial_sizes / step).all() and _is_whole(sizes / step).all()):
            continue
        if len(sizes) >= _MIN_TOTALS_TO_JUDGE:
            multiples = np.round(sizes / step).astype(np.int64)
            step = step * np.gcd.reduce(multiples)
        steps.append(step)
    if not steps:
        return 0.0
    largest = max(steps)
    return float(next(step for step in steps if step >= _SAME_STEP_SHARE * largest))


@dataclass(frozen=True)
class _Cells:
    """For each row, the distribution of its total and a cell: ``centre`` ± ``width`` / 2."""

    distribution: FrozenDistribution
    measure: Measure
    centre: Array
    width: float

    def __getitem__(self, rows: Array) -> _Cells:
        return _Cells(self.distribution[rows], self.measure, self.centre[rows], self.width)

    def log_density(self, amounts: Array) -> Array:
        """Evaluate the log-density, for which a count distribution is spread over the amounts.

        Each positive count is spread evenly over the positive amounts that are nearest to it. So
        the count 1 covers the range from 0 to 1.5, and any other a range of width 1.
        """
        if self.measure != "discrete":
            return self.distribution.logpdf(amounts)
        impossible_count = -1.0
        count = np.where(amounts > 0, np.maximum(np.round(amounts), 1), impossible_count)
        log_width = np.where(count == 1, np.log(1.5), 0.0)
        return self.distribution.logpdf(count) - log_width

    def by_quadrature(self, n_nodes: int) -> tuple[Array, Array]:
        """Integrate the density over each cell by the Gauss-Legendre rule.

        Returns the log-probabilities, and the range of the log-density over each cell's nodes.
        """
        nodes, weights = special.roots_legendre(n_nodes)
        log_densities = self.log_density(self.centre + self.width / 2 * nodes[:, None])
        log_weights = np.log(self.width / 2 * weights)[:, None]
        return np.logaddexp.reduce(log_densities + log_weights), np.ptp(log_densities, axis=0)

    def by_tails(self) -> Array:
        """Compute each cell's log-probability as a difference of two values of the nearer tail.

        Where that difference loses its digits, the density is integrated instead.
        """
        low = self.centre - self.width / 2
        high = self.centre + self.width / 2
        tail_with_cell = self.distribution.sf(low)
        tail_without_cell = np.empty(len(low))
        is_left = tail_with_cell > 0.5
        is_right = ~is_left
        if is_right.any():
            tail_without_cell[is_right] = self.distribution[is_right].sf(high[is_right])
        if is_left.any():
            distribution = self.distribution[is_left]
            tail_with_cell[is_left] = distribution.cdf(high[is_left])
            tail_without_cell[is_left] = distribution.cdf(low[is_left])
        probability = tail_with_cell - tail_without_cell
        log_probability = np.log(probability)

        is_imprecise = probability <= _MIN_TAIL_SHARE * tail_with_cell + _MIN_PROBABILITY
        if is_imprecise.any():
            log_probability[is_imprecise], _ = self[is_imprecise].by_quadrature(_N_CAREFUL_NODES)
            # The integral of the density leaves out a mass at zero.
            is_zero = is_imprecise & (self.centre == 0)
            if self.measure != "continuous" and is_zero.any():
                log_mass = self.distribution[is_zero].logpdf(0.0)
                log_probability[is_zero] = np.logaddexp(log_probability[is_zero], log_mass)
        return log_probability

    def log_probability(self) -> Array:
        """Compute each cell's log-probability.

        Where the density is nearly level across a cell, a short quadrature is accurate, and is
        quicker than the tails.
        """
        log_probability = np.empty(len(self.centre))
        needs_tails = np.full(len(self.centre), fill_value=True)
        is_far = np.abs(self.centre) > _MIN_WIDTHS_FROM_ZERO * self.width
        if self.measure != "discrete" and is_far.any():
            log_probability[is_far], change = self[is_far].by_quadrature(_N_QUICK_NODES)
            needs_tails[is_far] = ~(change < _MAX_LEVEL_CHANGE)
        if needs_tails.any():
            log_probability[needs_tails] = self[needs_tails].by_tails()
        return log_probability


def _density_times_width(cells: _Cells, totals: Array) -> Array:
    """Approximate the log-probabilities of narrow cells by the density times the cell's width.

    Totals that have no step get a width in proportion to their size, and a zero among them that of
    the median size. A mass at zero is taken as it is.
    """
    is_zero = totals == 0
    sizes = np.where(is_zero, np.median(np.abs(totals[~is_zero])), np.abs(totals))
    width = cells.width or _PRECISION * sizes
    log_probability = cells.log_density(totals) + np.log(width)
    if is_zero.any():
        of_zeros = cells.distribution[is_zero]
        has_mass = cells.measure != "continuous" or of_zeros.mass(0.0) > 0
        log_mass = of_zeros.logpdf(0.0)
        log_probability[is_zero] = np.where(has_mass, log_mass, log_probability[is_zero])
    return log_probability


def _log_probabilities(distribution: FrozenDistribution, measure: Measure, totals: Array) -> Array:
    """Compute each row's log-probability of the cell in which its total was recorded."""
    step = resolution(totals)
    centre = np.round(totals / step) * step if step else totals
    cells = _Cells(distribution, measure, centre, step)
    # A cell that is narrower than 1 may hold no count at all, so its tails would say nothing.
    too_fine_for_tails = 1 if measure == "discrete" else 0
    with np.errstate(divide="ignore", invalid="ignore"):
        if measure == "discrete" and step == 1:
            return distribution.logpdf(centre)
        if step > too_fine_for_tails:
            return cells.log_probability()
        return _density_times_width(cells, totals)


class Tally(NamedTuple):
    """Sums over rows that tell counts from amounts. The tallies of several batches add up."""

    n_rows: float
    n_zeros: float
    n_negatives: float
    #: The number of totals that are no whole number.
    n_fractions: float
    #: The number of rows whose y the user gave as an average, and not as a total.
    n_averages: float
    total: float
    #: The sum of weight * rate².
    weighted_squares: float
    weight: float
    #: The weight of the rows whose total is not 0.
    weight_with_claims: float

    @classmethod
    def of(cls, rate: Array, weight: Array, scale: Array) -> Tally:
        """Tally the totals ``rate * weight``, for which the user gave ``rate * scale`` as y."""
        totals = rate * weight
        return cls(
            n_rows=len(rate),
            n_zeros=float(np.count_nonzero(rate == 0)),
            n_negatives=float(np.count_nonzero(rate < 0)),
            n_fractions=float(np.count_nonzero(~_is_whole(totals))),
            n_averages=float(np.count_nonzero(weight != scale)),
            total=float(totals.sum()),
            weighted_squares=float((totals * rate).sum()),
            weight=float(weight.sum()),
            weight_with_claims=float(weight[rate != 0].sum()),
        )

    def whole_numbers(self) -> Literal["counts", "amounts"] | None:
        """Guess what whole totals are: amounts are larger than counts, and vary more.

        The result is None if some total is not whole, or if there are too few to judge.
        """
        n_with_claims = self.n_rows - self.n_zeros
        if self.n_fractions or n_with_claims < _MIN_TOTALS_TO_JUDGE:
            return None
        if self.n_negatives:
            return "amounts"
        mean_rate = self.total / self.weight
        # For Poisson counts, Σ weight (rate - mean_rate)² is about mean_rate for each row.
        squared_errors = self.weighted_squares - mean_rate * self.total
        is_overdispersed = squared_errors > _MAX_DISPERSION_OF_COUNTS * mean_rate * self.n_rows
        is_large_per_unit = self.total > _MAX_MEAN_OF_COUNTS * self.weight_with_claims
        # Where most rows are zeros, counts are small in each row, whatever the unit of exposure.
        is_mostly_zeros = self.n_zeros > n_with_claims
        is_large_per_row = is_mostly_zeros and self.total > _MAX_MEAN_OF_COUNTS * n_with_claims
        if is_overdispersed and (is_large_per_unit or is_large_per_row):
            return "amounts"
        return "counts"

    def mismatch(self, measure: Measure) -> str | None:
        """Say how the data differ in kind from a distribution of this measure, if they do."""
        if measure == "discrete":
            # A density of whole totals is as good as their probability; that of an average is not.
            if self.n_fractions or (self.n_averages and self.whole_numbers() == "amounts"):
                return "The distribution is one of counts, but the totals of y look like amounts"
            return None
        if self.whole_numbers() == "counts":
            return "The distribution has a density, but the totals of y look like counts"
        n_chance_zeros = 1.0
        if self.n_negatives > 0:
            n_chance_zeros = max(1.0, _MAX_SHARE_OF_CHANCE_ZEROS * self.n_rows)
        if measure == "continuous" and self.n_zeros > n_chance_zeros:
            return f"The distribution has no mass at zero, but y is 0 in {self.n_zeros:,.0f} rows"
        return None


def log_score(
    law: FrozenDistribution,
    measure: Measure,
    rate: Array,
    weight: Array,
    repeats: Array | None,
    censored: Array,
) -> float:
    """Compute the mean log-probability of the totals ``rate * weight``, which follow ``law``.

    ``repeats`` are the frequency weights, if any. ``censored`` marks the totals that reached their
    limit, where the distribution has a point mass.
    """
    totals = rate * weight
    log_probabilities = np.empty(len(rate))
    if censored.any():
        log_probabilities[censored] = law[censored].logpdf(totals[censored])
        law = law[~censored]
    if not censored.all():
        log_probabilities[~censored] = _log_probabilities(law, measure, totals[~censored])
    score = np.average(log_probabilities, weights=repeats)
    if measure != "discrete" and Tally.of(rate, weight, weight).whole_numbers() == "counts":
        n_rows = len(rate) if repeats is None else repeats.sum()
        score -= np.log(_ODDS_AGAINST_DENSITY) / n_rows
    return float(score)
