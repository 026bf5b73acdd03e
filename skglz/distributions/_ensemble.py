"""The average of several predictive distributions, such as those of a posterior's draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.counts import Lattice
from skglz.distributions._predictive import PredictiveDistribution, _Frozen


@dataclass(frozen=True)
class _Ensemble(Law):
    """One of ``members``, each as likely as the next."""

    members: tuple[Law, ...]

    def map(self, function: Callable[[Array], Value]) -> Self:
        return type(self)(tuple(member.map(function) for member in self.members))

    def _average(self, function: Callable[[Law], Value]) -> Value:
        return sum(map(function, self.members)) / len(self.members)

    @property
    def lower(self) -> Value:
        return reduce(np.minimum, (member.lower for member in self.members))

    @property
    def upper(self) -> Value:
        return reduce(np.maximum, (member.upper for member in self.members))

    def mean(self) -> Value:
        return self._average(lambda law: law.mean())

    def variance(self) -> Value:
        mean = self.mean()
        return self._average(lambda law: law.variance() + np.square(law.mean() - mean))

    def skewness(self) -> Value:
        def third_moment(law: Law) -> Value:
            gap, variance = law.mean() - mean, law.variance()
            return law.skewness() * variance**1.5 + 3 * gap * variance + gap**3

        mean = self.mean()
        return self._average(third_moment) / self.variance() ** 1.5

    def bulk(self) -> tuple[Value, Value]:
        centre = self._average(lambda law: law.bulk()[0])
        spread = self._average(lambda law: np.hypot(law.bulk()[1], law.bulk()[0] - centre))
        return centre, spread

    def zero_mass(self) -> Value:
        return self.mass(np.zeros(self.shape() or 1))

    def mass(self, x: Array) -> Array:
        return self._average(lambda law: law.mass(x))

    def tail(self, x: Array, upper: bool) -> Array:
        return self._average(lambda law: law.tail(x, upper))

    def excess(self, x: Array) -> Array:
        return self._average(lambda law: law.excess(x))

    def layer(self, bottom: Array, top: Array) -> Array:
        return self._average(lambda law: law.layer(bottom, top))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        out, chosen = np.empty(size), rng.integers(len(self.members), size=size)
        for i, member in enumerate(self.members):
            member._fill(out, chosen == i, lambda law, rows: law.sample(rng, len(rows)))
        return out


@dataclass(frozen=True)
class _CountEnsemble(_Ensemble, Lattice):
    """An ensemble of laws on the integers."""

    def half_mean_difference(self) -> Value:
        """The sum of F(1 - F) over the integers between the extreme quantiles."""
        tiny = np.full(self.shape() or 1, 1e-12)
        first, last = self.quantile(tiny, False), self.quantile(tiny, True)
        stride = np.ceil((last - first + 1) / 500)  # a wide law is smooth, so a grid will do
        total = np.zeros(len(first))
        for step in range(int(((last - first) / stride).max()) + 1):
            above = self.tail(first + step * stride, True)
            total += stride * above * (1 - above)
        return total


class PosteriorPredictive(_Frozen):
    """The equal mixture of some predictive distributions of the same rows and family."""

    def __init__(self, members: Sequence[PredictiveDistribution]) -> None:
        self._members = list(members)
        self._certain = np.logical_and.reduce([member._certain for member in self._members])

    def __repr__(self) -> str:
        return f"PosteriorPredictive({len(self._members)} draws of {self._members[0]!r})"

    def __getitem__(self, rows: Any) -> PosteriorPredictive:
        return PosteriorPredictive([member[rows] for member in self._members])

    @cached_property
    def _law(self) -> Law:
        laws: list[Any] = [member._law for member in self._members]
        first = laws[0]
        if isinstance(first, Affine) and first.law.lattice:
            counts = _CountEnsemble(tuple(law.law for law in laws))
            return Affine(counts, first.scale, first.shift, first.per)
        return _Ensemble(tuple(laws))

    def _log_density(self, y: Array) -> Array:
        total = reduce(np.logaddexp, (member.logpdf(y) for member in self._members))
        return total - np.log(len(self._members))
