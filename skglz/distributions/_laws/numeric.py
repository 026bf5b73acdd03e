"""Laws worked out from a log-density alone, by integration or summation.

A law is a distribution with each row's parameters filled in. These serve a user's own distribution,
and any built-in one that has no formula for its tails. Integrals run in the law's coordinate t (see
`Law.position`), and "panels" are the intervals into which the adaptive quadrature cuts its range.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import elementwise

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._laws.quadrature import (
    MAX_ROWS_AT_ONCE,
    PARTIAL_WEIGHTS,
    WEIGHTS,
    Panels,
    at_nodes,
    in_chunks,
    integrate,
    lobatto,
    subdivide,
)
from skglz.distributions._parameters import Parameters

#: ``statistic(table, n, rows)`` gives one number for each of ``rows``, where ``table[i, j]`` is the
#: probability of the count ``n[j]`` on row ``rows[i]``.
Statistic = Callable[[Array, Array, Array], Array]

#: A distribution is refused if its probabilities add up to further from 1 than this.
_TOTAL_TOLERANCE = 1e-6
#: A density's total is checked on at most this many rows, since each check costs an integral.
_N_ROWS_TO_CHECK = 4
#: The density at 0 is read at this point instead, because at 0 itself a point mass may be given.
_JUST_ABOVE_ZERO = 1e-300
#: To judge whether there is a third moment, the density is probed this many deviations out.
_FAR_DEVIATIONS = 1e20
#: A standardised density above this there falls about as slowly as z^-4, so z³ has no mean.
_HEAVIEST_SKEWNESS_DENSITY = 1e-86
#: A cumulative probability that falls short of q by this share has reached it, but for rounding.
_ROUNDING = 1e-14
#: The search for a quantile ends when it is known this closely in t.
_QUANTILE_TOLERANCE = 1e-14
#: A number of trials this far below a whole number is taken to be that number.
_TRIALS_TOLERANCE = 1e-9
#: A table of probabilities starts with this many counts, and doubles until it is long enough.
_FIRST_N_COUNTS = 32
#: A distribution that needs more counts than this is refused.
_MAX_N_COUNTS = 2**22
#: Rows are tabulated in groups of about this many probabilities, which bounds the memory.
_MAX_TABLE_SIZE = 2**18
#: A table is long enough once its last quarter holds at most this share of the probability that is
#: wanted, which is that of an upper tail or of the whole law ...
_NEGLIGIBLE_SHARE = 1e-15
#: ... and it reaches this many standard deviations above the mean.
_MIN_DEVIATIONS_COVERED = 4


class Density(Protocol):
    """As much of a `Distribution` as the numerical methods need."""

    support: str
    measure: str

    def log_density(self, y: Array, at: Parameters) -> Value: ...
    def mean(self, at: Parameters) -> Value: ...
    def variance(self, at: Parameters) -> Value: ...
    def _label(self) -> str: ...
    def _is_atom(self, y: Array, power: float) -> Array: ...


def numerical_law(distribution: Density, at: Parameters) -> Law:
    """The law of a distribution that has no closed forms."""
    if distribution.measure == "discrete":
        return Affine(SummedLaw(distribution, at), scale=1.0, per=at.weight)
    law = IntegratedLaw(distribution, at)
    law.check_total()
    return law


def _check_total_is_one(distribution: Density, total: Array) -> None:
    """Refuse a distribution if any row's total probability is not 1."""
    is_wrong = np.abs(total - 1) > _TOTAL_TOLERANCE
    if is_wrong.any():
        raise ValueError(
            f"The probabilities of {distribution._label()} add up to {total[is_wrong][0]:.7g}, not "
            "1. Check its support and measure, and that log_density has all its constants."
        )


@dataclass(frozen=True)
class MomentsLaw(Law):
    """The law of a quasi-likelihood: it has a mean and a variance, and no probabilities."""

    distribution: Density
    at: Parameters

    def _no_probabilities(self) -> ValueError:
        """The error for any question that needs more than the two moments."""
        return ValueError(
            f"{self.distribution._label()} has no probabilities at power {self.at.power}, "
            "only a mean and a variance."
        )

    @property
    def lower(self) -> Value:
        # Every method that needs probabilities asks for the support, and so raises this.
        raise self._no_probabilities()

    def mean(self) -> Value:
        return self.distribution.mean(self.at)

    def variance(self) -> Value:
        return self.distribution.variance(self.at)

    def skewness(self) -> Value:
        return np.nan

    def zero_mass(self) -> Value:
        raise self._no_probabilities()


class IntegratedLaw(MomentsLaw):
    """A law whose probabilities are integrals of its density. It may have a mass at zero too."""

    @property
    def lower(self) -> Value:
        return -np.inf if self.distribution.support == "real" else 0.0

    @property
    def upper(self) -> Value:
        return 1.0 if self.distribution.support == "unit" else np.inf

    def centre_and_width(self) -> tuple[Value, Value]:
        """The mean and standard deviation; where they are not finite, the parameters' own."""
        mean = self.mean()
        variance = self.variance()
        centre = np.where(np.isfinite(mean), mean, self.at.mean)
        width = np.sqrt(np.where(np.isfinite(variance), variance, self.at.variance))
        return np.where(centre > self.lower, centre, np.nan), width

    def _has_zero_mass(self) -> bool:
        return bool(np.all(self.distribution._is_atom(np.zeros(1), np.max(self.at.power))))

    def zero_mass(self) -> Value:
        if not self._has_zero_mass():
            return 0.0
        return np.exp(self.distribution.log_density(self.full(0.0), self.at))

    def _density(self, x: Array) -> Array:
        """The density, without any mass at zero."""
        return np.exp(self.distribution.log_density(np.where(x == 0, _JUST_ABOVE_ZERO, x), self.at))

    def _expectation(self, function: Callable[[IntegratedLaw, Array], Value]) -> Array:
        """E function(law, Y)."""
        at_zero = self.zero_mass() * function(self, self.full(0.0))
        return self.integral(lambda law, x: function(law, x) * law._density(x)) + at_zero

    def check_total(self) -> None:
        """Refuse a density that does not integrate to 1, judging by a few evenly spaced rows."""
        (n_rows,) = self.shape() or (1,)
        checked = self[np.linspace(0, n_rows - 1, min(n_rows, _N_ROWS_TO_CHECK)).astype(int)]
        total = checked._expectation(lambda law, x: 1.0)
        _check_total_is_one(self.distribution, np.where(checked.is_valid(), total, 1.0))

    def skewness(self) -> Value:
        """E z³ for the standardised z; infinite or NaN if a tail is too heavy for that."""

        def cube(law: IntegratedLaw, x: Array) -> Array:
            return ((x - law.mean()) / np.sqrt(law.variance())) ** 3

        sd = self.full(np.sqrt(self.variance()))

        def is_heavy_at(z: float) -> Array:
            return self._density(self.mean() + z * sd) * sd > _HEAVIEST_SKEWNESS_DENSITY

        heavy_right = is_heavy_at(_FAR_DEVIATIONS)
        heavy_left = is_heavy_at(-_FAR_DEVIATIONS) & (self.lower < 0)
        divergence = np.where(heavy_right, np.inf, 0.0) - np.where(heavy_left, np.inf, 0.0)
        skewness = np.where(np.isfinite(sd), self._expectation(cube) + divergence, np.nan)
        return skewness.reshape(self.shape())

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(Y > x) if ``upper``, and else P(Y <= x), with any mass at zero on its side of x."""
        # The tail that leads away from the centre is integrated, so that a small one is accurate.
        centre, _ = self.centre_and_width()
        is_right = x >= centre
        bottom = np.where(is_right, x, -np.inf)
        top = np.where(is_right, np.inf, x)
        outer_tail = self.integral(type(self)._density, bottom, top)
        holds_zero = (x < 0) == is_right
        outer_tail = outer_tail + np.where(holds_zero, self.zero_mass(), 0.0)
        return np.where(is_right == upper, outer_tail, 1 - outer_tail)

    def _stop_loss(self, x: Array) -> Array:
        """The stop-loss premium E max(Y - x, 0)."""
        density = self.integrand(type(self)._density)

        def weighted_payment(t: Array, rows: Array) -> Array:
            loss, _ = self[rows].position(t)
            return (loss - x[rows]) * density(t, rows)

        end = self.coordinate(np.full(len(x), np.inf))
        from_density = integrate(weighted_payment, self.coordinate(x), end)
        return from_density - self.zero_mass() * np.minimum(x, 0)

    def _half_mean_difference(self) -> Array:
        """E|Y - Y'| / 2 for two independent draws, which the ranked probability score needs."""
        if self.lower < 0 and self._has_zero_mass():  # The faster way needs any mass at the start.
            return super()._half_mean_difference()
        (n_rows,) = self.shape() or (1,)
        return in_chunks(
            lambda rows: self[rows]._rank_covariance(len(rows)), n_rows, MAX_ROWS_AT_ONCE
        )

    def _rank_covariance(self, n_rows: int) -> Array:
        """Compute E|Y - Y'| / 2 as E (Y - mean) (2 F(Y) - 1), with the distribution function F.

        F is accumulated over the panels of that one integral, so it needs no integral of its own.
        """

        def envelope(law: IntegratedLaw, x: Array) -> Array:
            """A bound on both integrands below, so that its panels suit them both."""
            _, width = law.centre_and_width()
            return np.hypot(x - law.mean(), width) * law._density(x)

        density = self.integrand(type(self)._density)
        deviation = self.integrand(lambda law, x: (x - law.mean()) * law._density(x))
        infinity = np.full(n_rows, np.inf)
        panels = subdivide(
            self.integrand(envelope), self.coordinate(-infinity), self.coordinate(infinity)
        )
        rows, left, right, _ = panels.select(np.lexsort((panels.left, panels.rows)))

        within_panel = at_nodes(density, rows, left, right) @ PARTIAL_WEIGHTS
        panel_mass = within_panel[:, -1]
        # This sum runs on through all the rows, so that of the earlier rows is taken off again.
        before_panel = np.cumsum(panel_mass) - panel_mass
        before_row = before_panel[np.searchsorted(rows, rows)]
        zero_mass = np.full(n_rows, self.zero_mass())
        cdf = within_panel + (zero_mass[rows] + before_panel - before_row)[:, None]

        by_panel = at_nodes(deviation, rows, left, right) * (2 * cdf - 1) @ WEIGHTS
        from_zero = self.mean() * zero_mass * (1 - zero_mass)
        return np.bincount(rows, by_panel, n_rows) + from_zero

    def _invert_tail(self, q: Array, upper: bool) -> Array:
        """Find the x at which a tail is q, for a q that does not fall within a mass at zero."""
        # The search is over the density alone, so a mass at zero within the tail comes off first.
        if self._has_zero_mass():
            tail_at_zero = self.tail(np.zeros(len(q)), upper)
            q = q - np.where(q > tail_at_zero, self.zero_mass(), 0.0)
        return in_chunks(
            lambda rows: self[rows]._search_tail(q[rows], upper), len(q), MAX_ROWS_AT_ONCE
        )

    def _search_tail(self, q: Array, upper: bool) -> Array:
        """Find the panel in which the density's tail reaches q, and then the point within it."""
        # Rows with the same parameters form a group, which is integrated once. The column of zeros
        # gives the table its rows when no parameter varies.
        parameters = np.column_stack([np.zeros(len(q)), *self.varying()])
        _, first_rows, group = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
        group = group.ravel()
        n_groups = len(first_rows)
        law = self[first_rows]

        density = law.integrand(type(self)._density)
        infinity = np.full(n_groups, np.inf)
        smallest_q = infinity.copy()
        np.minimum.at(smallest_q, group, q)
        panels = subdivide(density, law.coordinate(-infinity), law.coordinate(infinity), smallest_q)
        panel, needed = _panel_of_quantile(panels, n_groups, group, q, upper)

        def surplus(t: Array, left: Array, right: Array, group: Array, needed: Array) -> Array:
            limits = (t, right) if upper else (left, t)
            return lobatto(density, group.astype(np.intp), *limits) / needed - (1 - _ROUNDING)

        ends = (panels.left[panel], panels.right[panel])
        root = elementwise.find_root(
            surplus, ends, args=(*ends, group, needed), tolerances={"xatol": _QUANTILE_TOLERANCE}
        )
        x, _ = self.position(np.where(root.success, root.x, np.nan))
        return x


def _panel_of_quantile(
    panels: Panels, n_groups: int, group: Array, q: Array, upper: bool
) -> tuple[Array, Array]:
    """For each q, find the panel in which a tail reaches it, and the probability needed from that.

    ``panels`` hold the probabilities of ``n_groups`` laws, and ``q[i]`` is for law ``group[i]``.
    """
    # Each group's panels are put in order, from the far end of the tail inwards.
    order = np.lexsort((-panels.left if upper else panels.left, panels.rows))
    group_of_panel = panels.rows[order]
    first_of_group = np.searchsorted(group_of_panel, np.arange(n_groups))
    rank_in_group = np.arange(len(order)) - first_of_group[group_of_panel]

    # The first column stays 0, so that column k of the running sum is the tail before panel k.
    masses = np.zeros((n_groups, np.bincount(group_of_panel).max() + 1))
    masses[group_of_panel, rank_in_group + 1] = panels.integral[order]
    tail_before = np.cumsum(masses, axis=1)[group]

    q = np.minimum(q, tail_before[:, -1])
    rank = np.maximum(np.count_nonzero(tail_before < q[:, None], axis=1) - 1, 0)
    panel = order[first_of_group[group] + rank]
    needed = np.minimum(q - tail_before[np.arange(len(q)), rank], panels.integral[panel])
    return panel, needed


@dataclass(frozen=True)
class SummedLaw(DiscreteLaw):
    """The count, weight times y, of a discrete distribution, by summing its probabilities."""

    distribution: Density
    at: Parameters

    @property
    def upper(self) -> Value:
        if self.distribution.support == "unit":  # y is a proportion of ``weight`` trials.
            return np.floor(self.at.weight + _TRIALS_TOLERANCE)
        return np.inf

    def mean(self) -> Value:
        return self.at.weight * self.distribution.mean(self.at)

    def variance(self) -> Value:
        return self.at.weight**2 * self.distribution.variance(self.at)

    def log_probability(self, n: Array) -> Array:
        log_probability = self.distribution.log_density(n / self.at.weight, self.at)
        allows_zero = self.distribution.support != "positive"
        is_possible = (n <= self.upper) & ((n > 0) | allows_zero)
        return np.where(is_possible, log_probability, -np.inf)

    def _from_tables(self, statistic: Statistic, threshold: Array) -> Array:
        """Compute a statistic from tables of probabilities that run until these die away.

        They must die away relative to the probability above each row's ``threshold``, so that a
        far tail stays accurate. A threshold of -1 stands for the whole law.
        """
        values = np.empty(len(threshold))
        pending = np.arange(len(threshold))
        n_counts = _FIRST_N_COUNTS
        while len(pending):
            if n_counts > _MAX_N_COUNTS:
                raise ValueError(
                    f"{self.distribution._label()} is spread over too many counts to be summed."
                )
            n = np.arange(float(n_counts))
            n_tables = min(len(pending) * n_counts // _MAX_TABLE_SIZE + 1, len(pending))
            unfinished = []
            for rows in np.array_split(pending, n_tables):
                law = self[np.repeat(rows, n_counts)]
                table = np.exp(law.log_probability(np.tile(n, len(rows)))).reshape(-1, n_counts)
                is_too_short = self[rows]._is_too_short(table, n, threshold[rows])
                _check_total_is_one(self.distribution, table[~is_too_short].sum(axis=1))
                values[rows] = statistic(table, n, rows)
                unfinished.append(rows[is_too_short])
            pending = np.concatenate(unfinished)
            n_counts *= 2
        return values

    def _is_too_short(self, table: Array, n: Array, threshold: Array) -> Array:
        """Which rows of a table of probabilities need more counts than ``n``."""
        above_threshold = (table * (n > threshold[:, None])).sum(axis=1)
        last_quarter = table[:, -len(n) // 4 :].sum(axis=1)
        mean, sd = self.centre_and_width()
        ends_too_high = last_quarter > _NEGLIGIBLE_SHARE * above_threshold
        misses_bulk = len(n) < mean + _MIN_DEVIATIONS_COVERED * sd
        return ends_too_high | misses_bulk

    def _from_whole_law(self, statistic: Statistic) -> Array:
        """Compute a statistic that does not depend on a far tail, in the shape of the rows."""
        return self._from_tables(statistic, threshold=self.full(-1.0)).reshape(self.shape())

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(N > x) if ``upper``, and else P(N <= x), for the count N."""

        def tail(table: Array, n: Array, rows: Array) -> Array:
            is_in_tail = (n > x[rows, None]) == upper
            return (table * is_in_tail).sum(axis=1)

        return self._from_tables(tail, threshold=x if upper else np.full(len(x), -1.0))

    def _stop_loss(self, x: Array) -> Array:
        """The stop-loss premium E max(N - x, 0) of the count N."""

        def premium(table: Array, n: Array, rows: Array) -> Array:
            return (table * np.maximum(n - x[rows, None], 0)).sum(axis=1)

        return self._from_tables(premium, threshold=x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The least count whose lower tail is at least q, or whose ``upper`` tail is at most q."""
        if upper:
            return super()._quantile(q, upper)

        def first_to_reach(table: Array, n: Array, rows: Array) -> Array:
            cdf = np.cumsum(table, axis=1)
            target = np.minimum(q[rows, None], cdf[:, -1:]) * (1 - _ROUNDING)
            return np.count_nonzero(cdf < target, axis=1)

        return self._from_tables(first_to_reach, threshold=np.full(len(q), -1.0))

    def skewness(self) -> Value:
        def third_central_moment(table: Array, n: Array, rows: Array) -> Array:
            mean = table @ n
            return (table * (n - mean[:, None]) ** 3).sum(axis=1)

        return self._from_whole_law(third_central_moment) / self.variance() ** 1.5

    def half_mean_difference(self) -> Value:
        """E|Y - Y'| / 2 for two independent draws, as the sum of F(n) (1 - F(n))."""

        def sum_of_products(table: Array, n: Array, rows: Array) -> Array:
            cdf = np.cumsum(table, axis=1)
            return (cdf * (cdf[:, -1:] - cdf)).sum(axis=1)

        return self._from_whole_law(sum_of_products)
