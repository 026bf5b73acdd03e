"""Laws worked out from a log-density alone, by integration or summation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import elementwise

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._laws.quadrature import (
    CHUNK,
    PARTIAL_WEIGHTS,
    WEIGHTS,
    at_nodes,
    in_chunks,
    integrate,
    lobatto,
    subdivide,
)
from skglz.distributions._parameters import Parameters

MOST_COUNTS = 2**22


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
        return Affine(SummedLaw(distribution, at), 1.0, per=at.weight)
    law = IntegratedLaw(distribution, at)
    law.check_total()
    return law


def _refuse_total(distribution: Density, total: Array) -> None:
    wrong = np.abs(total - 1) > 1e-6
    if wrong.any():
        raise ValueError(
            f"The probabilities of {distribution._label()} add up to {total[wrong][0]:.7g}, not 1. "
            "Check its support and measure, and that log_density has all its constants."
        )


@dataclass(frozen=True)
class MomentsLaw(Law):
    """A quasi-likelihood: a mean and a variance, and no probabilities."""

    distribution: Density
    at: Parameters

    @property
    def lower(self) -> Value:
        raise ValueError(
            f"{self.distribution._label()} has no probabilities at power {self.at.power}, "
            "only a mean and a variance."
        )

    def mean(self) -> Value:
        return self.distribution.mean(self.at)

    def variance(self) -> Value:
        return self.distribution.variance(self.at)

    def skewness(self) -> Value:
        return np.nan

    def zero_mass(self) -> Value:
        return self.lower


class IntegratedLaw(MomentsLaw):
    """A density, perhaps beside a mass at zero."""

    @property
    def lower(self) -> Value:
        return -np.inf if self.distribution.support == "real" else 0.0

    @property
    def upper(self) -> Value:
        return 1.0 if self.distribution.support == "unit" else np.inf

    def centre_and_width(self) -> tuple[Value, Value]:
        mean, variance = self.mean(), self.variance()
        centre = np.where(np.isfinite(mean), mean, self.at.mean)
        width = np.sqrt(np.where(np.isfinite(variance), variance, self.at.variance))
        return np.where(centre > self.lower, centre, np.nan), width

    def _has_atom(self) -> bool:
        return bool(np.all(self.distribution._is_atom(np.zeros(1), np.max(self.at.power))))

    def zero_mass(self) -> Value:
        if not self._has_atom():
            return 0.0
        return np.exp(self.distribution.log_density(self.full(0.0), self.at))

    def _density(self, x: Array) -> Array:
        return np.exp(self.distribution.log_density(np.where(x == 0, 1e-300, x), self.at))

    def _expect(self, f: Callable[[IntegratedLaw, Array], Value]) -> Array:
        at_zero = self.zero_mass() * f(self, self.full(0.0))
        return self.integral(lambda law, x: f(law, x) * law._density(x)) + at_zero

    def check_total(self) -> None:
        """Refuse a density that does not integrate to 1, judging by a few rows."""
        (size,) = self.shape() or (1,)
        few = self[np.linspace(0, size - 1, min(size, 4)).astype(int)]
        total = few._expect(lambda law, x: 1.0)
        _refuse_total(self.distribution, np.where(few.is_valid(), total, 1.0))

    def skewness(self) -> Value:
        def cube(law: IntegratedLaw, x: Array) -> Array:
            return ((x - law.mean()) / np.sqrt(law.variance())) ** 3

        # Where the integrand has not died away 1e20 standard deviations out, there is no moment.
        sd = self.full(np.sqrt(self.variance()))
        right, left = (self._density(self.mean() + z * sd) * sd > 1e-86 for z in (1e20, -1e20))
        unbounded = np.where(right, np.inf, 0.0) - np.where(left & (self.lower < 0), np.inf, 0.0)
        skewness = np.where(np.isfinite(sd), self._expect(cube) + unbounded, np.nan)
        return skewness.reshape(self.shape())

    def _tail(self, x: Array, upper: bool) -> Array:
        right = x >= self.centre_and_width()[0]
        bottom, top = np.where(right, x, -np.inf), np.where(right, np.inf, x)
        outer = self.integral(type(self)._density, bottom, top)
        outer = outer + np.where((x < 0) == right, self.zero_mass(), 0.0)
        return np.where(right == upper, outer, 1 - outer)

    def _stop_loss(self, x: Array) -> Array:
        payment = self.integrand(type(self)._density)
        above = integrate(
            lambda t, rows: (self[rows].position(t)[0] - x[rows]) * payment(t, rows),
            self.coordinate(x),
            self.coordinate(np.full(len(x), np.inf)),
        )
        return above - self.zero_mass() * np.minimum(x, 0)

    def _half_mean_difference(self) -> Array:
        if self.lower < 0 and self._has_atom():
            return super()._half_mean_difference()
        (size,) = self.shape() or (1,)
        return in_chunks(lambda rows: self[rows]._rank_covariance(len(rows)), size, CHUNK)

    def _rank_covariance(self, size: int) -> Array:
        """E (Y - mean)(2 F(Y) - 1), with F accumulated over the panels of the one integral."""
        ends = np.full(size, np.inf)
        density = self.integrand(type(self)._density)
        deviation = self.integrand(lambda law, x: (x - law.mean()) * law._density(x))
        both = self.integrand(
            lambda law, x: np.hypot(x - law.mean(), law.centre_and_width()[1]) * law._density(x)
        )
        panels = subdivide(both, self.coordinate(-ends), self.coordinate(ends))
        order = np.lexsort((panels.left, panels.rows))
        rows, left, right = (x[order] for x in panels[:3])
        rises = at_nodes(density, rows, left, right) @ PARTIAL_WEIGHTS
        before, atom = np.cumsum(rises[:, -1]) - rises[:, -1], np.full(size, self.zero_mass())
        cdf = rises + (atom[rows] + before - before[np.searchsorted(rows, rows)])[:, None]
        parts = at_nodes(deviation, rows, left, right) * (2 * cdf - 1) @ WEIGHTS
        return np.bincount(rows, parts, size) + self.mean() * atom * (1 - atom)

    def _invert(self, q: Array, upper: bool) -> Array:
        # The search is over the density alone, so a mass at zero within the tail comes off first.
        if self._has_atom():
            edge = self.tail(np.zeros(len(q)), upper)
            q = q - np.where(q > edge, self.zero_mass(), 0.0)
        return in_chunks(lambda rows: self[rows]._search(q[rows], upper), len(q), CHUNK)

    def _search(self, q: Array, upper: bool) -> Array:
        """Find the panel in which the tail reaches q, then the point within it."""
        parameters = np.column_stack([np.zeros(len(q)), *self.varying()])
        _, first, kind = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
        law, ends, kind = self[first], np.full(len(first), np.inf), kind.ravel()
        density = law.integrand(type(self)._density)
        smallest = ends.copy()
        np.minimum.at(smallest, kind, q)
        panels = subdivide(density, law.coordinate(-ends), law.coordinate(ends), smallest)

        order = np.lexsort((-panels.left if upper else panels.left, panels.rows))
        rows = panels.rows[order]
        offset = np.searchsorted(rows, np.arange(len(first)))
        masses = np.zeros((len(first), np.bincount(rows).max() + 1))
        masses[rows, np.arange(len(rows)) - offset[rows] + 1] = panels.integral[order]
        before = np.cumsum(masses, axis=1)[kind]
        q = np.minimum(q, before[:, -1])
        passed = np.maximum((before < q[:, None]).sum(axis=1) - 1, 0)
        panel = order[offset[kind] + passed]
        left, right = panels.left[panel], panels.right[panel]
        needed = np.minimum(q - before[np.arange(len(q)), passed], panels.integral[panel])

        def gap(t: Array, left: Array, right: Array, kind: Array, needed: Array) -> Array:
            limits = (t, right) if upper else (left, t)
            return lobatto(density, kind.astype(np.intp), *limits) / needed - (1 - 1e-14)

        root = elementwise.find_root(
            gap, (left, right), args=(left, right, kind, needed), tolerances={"xatol": 1e-14}
        )
        return self.position(np.where(root.success, root.x, np.nan))[0]


@dataclass(frozen=True)
class SummedLaw(DiscreteLaw):
    """The count, weight times y, of a discrete distribution."""

    distribution: Density
    at: Parameters

    @property
    def upper(self) -> Value:
        return np.floor(self.at.weight + 1e-9) if self.distribution.support == "unit" else np.inf

    def mean(self) -> Value:
        return self.at.weight * self.distribution.mean(self.at)

    def variance(self) -> Value:
        return self.at.weight**2 * self.distribution.variance(self.at)

    def log_probability(self, n: Array) -> Array:
        log_probability = self.distribution.log_density(n / self.at.weight, self.at)
        possible = (n <= self.upper) & ((n > 0) | (self.distribution.support != "positive"))
        return np.where(possible, log_probability, -np.inf)

    def _reduce(self, f: Callable[[Array, Array, Array], Array], reach: Array) -> Array:
        """``f(probabilities, counts, rows)`` on tables that run until the probabilities die away.

        They die away relative to those beyond ``reach``, so that a far tail stays accurate.
        """
        out, pending, width = np.empty(len(reach)), np.arange(len(reach)), 32
        while len(pending):
            if width > MOST_COUNTS:
                raise ValueError(
                    f"{self.distribution._label()} is spread over too many counts to be summed."
                )
            n, unfinished = np.arange(float(width)), []
            for rows in np.array_split(
                pending, min(len(pending) * width // 2**18 + 1, len(pending))
            ):
                law = self[np.repeat(rows, width)]
                table = np.exp(law.log_probability(np.tile(n, len(rows)))).reshape(-1, width)
                beyond = (table * (n > reach[rows, None])).sum(axis=1)
                last = table[:, -width // 4 :].sum(axis=1)
                centre, sd = self[rows].centre_and_width()
                more = (last > 1e-15 * beyond) | (width < centre + 4 * sd)
                _refuse_total(self.distribution, table[~more].sum(axis=1))
                out[rows] = f(table, n, rows)
                unfinished.append(rows[more])
            pending, width = np.concatenate(unfinished), 2 * width
        return out

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._reduce(
            lambda table, n, rows: (table * ((n > x[rows, None]) == upper)).sum(axis=1),
            x if upper else np.full(len(x), -1.0),
        )

    def _stop_loss(self, x: Array) -> Array:
        return self._reduce(
            lambda table, n, rows: (table * np.maximum(n - x[rows, None], 0)).sum(axis=1), x
        )

    def _quantile(self, q: Array, upper: bool) -> Array:
        if upper:
            return super()._quantile(q, upper)

        def first_to_reach(table: Array, n: Array, rows: Array) -> Array:
            cdf = np.cumsum(table, axis=1)
            return (cdf < np.minimum(q[rows, None], cdf[:, -1:]) * (1 - 1e-14)).sum(axis=1)

        return self._reduce(first_to_reach, np.full(len(q), -1.0))

    def _whole(self, f: Callable[[Array, Array, Array], Array]) -> Array:
        return self._reduce(f, self.full(-1.0)).reshape(self.shape())

    def skewness(self) -> Value:
        def third(table: Array, n: Array, rows: Array) -> Array:
            return (table * (n - (table @ n)[:, None]) ** 3).sum(axis=1)

        return self._whole(third) / self.variance() ** 1.5

    def half_mean_difference(self) -> Value:
        def product(table: Array, n: Array, rows: Array) -> Array:
            cdf = np.cumsum(table, axis=1)
            return (cdf * (cdf[:, -1:] - cdf)).sum(axis=1)

        return self._whole(product)
