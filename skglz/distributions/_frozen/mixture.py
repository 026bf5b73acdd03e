"""A mixture of several predictive distributions, such as those of a posterior's draws.

Its probabilities and expected payments are the weighted averages of its members'. The mathematics
is in "laws", which are distributions with each row's parameters filled in.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self, TypeAlias, cast

import numpy as np

from skglz._typing import Array, Value, Vector
from skglz.distributions._frozen.predictive import (
    CompoundDistribution,
    FrozenDistribution,
    PredictiveDistribution,
    RowIndex,
)
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law

#: What a mixture can be made of.
Member: TypeAlias = PredictiveDistribution | CompoundDistribution

#: The sum over counts for a mixture's mean difference leaves out this much probability at each end.
_NEGLIGIBLE_TAIL = 1e-12
#: That sum takes at most this many counts. A wider law is smooth, so an even grid of them will do.
_MAX_COUNTS_SUMMED = 500
#: The members' probabilities must add up to 1 within this, which allows for rounding.
_TOTAL_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _MixtureLaw(Law):
    """A mixture of ``members`` with the probabilities ``chances``, or else with equal ones."""

    members: tuple[Law, ...]
    chances: tuple[float, ...] | None = None

    def map(self, function: Callable[[Array], Value]) -> Self:
        """This mixture, with ``function`` applied to each member's parameters that vary by row."""
        return type(self)(tuple(member.map(function) for member in self.members), self.chances)

    def _average(self, function: Callable[[Law], Value]) -> Value:
        """Average ``function(member)`` over the members, weighted by their probabilities."""
        values = map(function, self.members)
        if self.chances is None:
            return sum(values) / len(self.members)
        return sum(chance * value for chance, value in zip(self.chances, values, strict=True))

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
        mean = self.mean()
        return self._average(lambda law: law.third_moment(mean)) / self.variance() ** 1.5

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width to guide numerical searches, averaged over the members."""
        centre = self._average(lambda law: law.centre_and_width()[0])

        def width_about_centre(law: Law) -> Value:
            member_centre, member_width = law.centre_and_width()
            return np.hypot(member_width, member_centre - centre)

        return centre, self._average(width_about_centre)

    def zero_mass(self) -> Value:
        return self.mass(self.full(0.0))

    def mass(self, x: Array) -> Array:
        return self._average(lambda law: law.mass(x))

    def tail(self, x: Array, upper: bool) -> Array:
        return self._average(lambda law: law.tail(x, upper))

    def stop_loss(self, x: Array) -> Array:
        """The stop-loss premium E max(Y - x, 0)."""
        return self._average(lambda law: law.stop_loss(x))

    def layer(self, bottom: Array, top: Array) -> Array:
        """The expected part of Y between ``bottom`` and ``top``."""
        return self._average(lambda law: law.layer(bottom, top))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        if self.chances is None:
            chosen = rng.integers(len(self.members), size=size)
        else:
            chosen = rng.choice(len(self.members), size=size, p=self.chances)
        draws = np.empty(size)
        for index, member in enumerate(self.members):
            member.fill(draws, chosen == index, lambda law, rows: law.sample(rng, len(rows)))
        return draws


class _CountMixtureLaw(_MixtureLaw, DiscreteLaw):
    """A mixture of laws on the counts 0, 1, 2, ..."""

    def half_mean_difference(self) -> Value:
        """E|Y - Y'| / 2 for two independent draws, as the sum of F(n) (1 - F(n))."""
        negligible = self.full(_NEGLIGIBLE_TAIL)
        first = self.quantile(negligible, upper=False)
        last = self.quantile(negligible, upper=True)
        stride = np.ceil((last - first + 1) / _MAX_COUNTS_SUMMED)
        n_steps = int(((last - first) / stride).max()) + 1
        total = np.zeros(len(first))
        for step in range(n_steps):
            upper_tail = self.tail(first + step * stride, upper=True)
            total += stride * upper_tail * (1 - upper_tail)
        return total


def _are_alike(one: Member, other: Member) -> bool:
    """Whether two distributions have the same family, rows, weights and scale."""
    if isinstance(one, CompoundDistribution) and isinstance(other, CompoundDistribution):
        same_frequency = _are_alike(one.frequency, other.frequency)
        return same_frequency and _are_alike(one.severity, other.severity)
    if isinstance(one, CompoundDistribution) or isinstance(other, CompoundDistribution):
        return False
    if type(one.distribution) is not type(other.distribution) or len(one) != len(other):
        return False
    return bool(np.all(one.scale == other.scale) and np.all(one.at.weight == other.at.weight))


def _are_probabilities(chances: Array, n_members: int) -> bool:
    """Whether there is a positive number for each member, and they add up to 1."""
    if chances.shape != (n_members,):
        return False
    return bool(abs(chances.sum() - 1) < _TOTAL_TOLERANCE and (chances > 0).all())


class PosteriorPredictive(FrozenDistribution):
    """A mixture of some predictive distributions, such as those of a posterior's draws.

    It has the methods of a `PredictiveDistribution`.

    Parameters
    ----------
    members : sequence of PredictiveDistribution, or of CompoundDistribution
        They must be of the same family, rows, weights and scale.
    chances : array of shape (n_members,), optional
        The probability of each member. By default they are equally likely.

    Examples
    --------
    >>> from skglz.distributions import Parameters, PosteriorPredictive, PredictiveDistribution
    >>> draws = [PredictiveDistribution("poisson", Parameters([mean])) for mean in (1, 3)]
    >>> PosteriorPredictive(draws).var()
    array([3.])
    """

    def __init__(self, members: Sequence[Member], chances: Vector = None) -> None:
        self.members = list(members)
        self.chances = None if chances is None else np.asarray(chances, dtype=float)
        self._prepare()

    def _prepare(self) -> None:
        """Check the members, and mark in ``_certain`` the rows that are surely 0 in them all."""
        if not self.members:
            raise ValueError("A mixture needs at least one member.")
        if not all(_are_alike(self.members[0], member) for member in self.members[1:]):
            raise ValueError(
                "The members of a mixture must have the same family, rows, weights and scale."
            )
        if self.chances is not None and not _are_probabilities(self.chances, len(self.members)):
            raise ValueError("chances must be positive, one for each member, and add up to 1.")
        self._certain = np.logical_and.reduce([member._certain for member in self.members])

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"chances": None, **state}
        if "_members" in state:  # Pickles of skglz 0.1.0 have this name.
            state["members"] = state.pop("_members")
        super().__setstate__(state)

    def __repr__(self) -> str:
        return f"PosteriorPredictive({len(self.members)} draws of {self.members[0]!r})"

    def __getitem__(self, rows: RowIndex) -> PosteriorPredictive:
        return PosteriorPredictive([member[rows] for member in self.members], self.chances)

    @cached_property
    def _law(self) -> Law:
        laws = [member._law for member in self.members]
        chances = None if self.chances is None else tuple(self.chances.tolist())
        first = laws[0]
        if isinstance(first, Affine) and isinstance(first.law, DiscreteLaw):
            # Each member is a count on the same scale, so the mixture is one too.
            counts = tuple(cast(Affine, law).law for law in laws)
            return Affine(_CountMixtureLaw(counts, chances), first.scale, first.shift, first.per)
        return _MixtureLaw(tuple(laws), chances)

    def _log_density(self, y: Array) -> Array:
        log_densities = (member.logpdf(y) for member in self.members)
        if self.chances is None:
            return reduce(np.logaddexp, log_densities) - np.log(len(self.members))
        weighted = map(np.add, np.log(self.chances), log_densities)
        return reduce(np.logaddexp, weighted)
