"""The average of several predictive distributions, such as those of a posterior's draws."""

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


@dataclass(frozen=True)
class _Ensemble(Law):
    """One of ``members``, with these ``chances``; without them, each is as likely as the next."""

    members: tuple[Law, ...]
    chances: tuple[float, ...] | None = None

    def map(self, function: Callable[[Array], Value]) -> Self:
        return type(self)(tuple(member.map(function) for member in self.members), self.chances)

    def _average(self, function: Callable[[Law], Value]) -> Value:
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
        centre = self._average(lambda law: law.centre_and_width()[0])
        width = self._average(
            lambda law: np.hypot(law.centre_and_width()[1], law.centre_and_width()[0] - centre)
        )
        return centre, width

    def zero_mass(self) -> Value:
        return self.mass(self.full(0.0))

    def mass(self, x: Array) -> Array:
        return self._average(lambda law: law.mass(x))

    def tail(self, x: Array, upper: bool) -> Array:
        return self._average(lambda law: law.tail(x, upper))

    def stop_loss(self, x: Array) -> Array:
        return self._average(lambda law: law.stop_loss(x))

    def layer(self, bottom: Array, top: Array) -> Array:
        return self._average(lambda law: law.layer(bottom, top))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        out = np.empty(size)
        if self.chances is None:
            chosen = rng.integers(len(self.members), size=size)
        else:
            chosen = rng.choice(len(self.members), size=size, p=self.chances)
        for i, member in enumerate(self.members):
            member.fill(out, chosen == i, lambda law, rows: law.sample(rng, len(rows)))
        return out


class _CountEnsemble(_Ensemble, DiscreteLaw):
    """An ensemble of laws on the integers."""

    def half_mean_difference(self) -> Value:
        """The sum of F(1 - F) over the integers between the extreme quantiles."""
        tiny = self.full(1e-12)
        first, last = self.quantile(tiny, False), self.quantile(tiny, True)
        stride = np.ceil((last - first + 1) / 500)  # a wide law is smooth, so a grid will do
        total = np.zeros(len(first))
        for step in range(int(((last - first) / stride).max()) + 1):
            above = self.tail(first + step * stride, True)
            total += stride * above * (1 - above)
        return total


def _are_alike(a: Member, b: Member) -> bool:
    """Whether two distributions have the same family, rows, weights and scale."""
    if isinstance(a, CompoundDistribution) and isinstance(b, CompoundDistribution):
        return _are_alike(a.frequency, b.frequency) and _are_alike(a.severity, b.severity)
    if isinstance(a, CompoundDistribution) or isinstance(b, CompoundDistribution):
        return False
    if type(a.distribution) is not type(b.distribution) or len(a) != len(b):
        return False
    return bool(np.all(a.scale == b.scale) and np.all(a.at.weight == b.at.weight))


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
        if not self.members:
            raise ValueError("A mixture needs at least one member.")
        if not all(_are_alike(self.members[0], member) for member in self.members[1:]):
            raise ValueError(
                "The members of a mixture must have the same family, rows, weights and scale."
            )
        if (chances := self.chances) is not None:
            is_complete = chances.shape == (len(self.members),) and abs(chances.sum() - 1) < 1e-9
            if not (is_complete and (chances > 0).all()):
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
            counts = _CountEnsemble(tuple(cast(Affine, law).law for law in laws), chances)
            return Affine(counts, first.scale, first.shift, first.per)
        return _Ensemble(tuple(laws), chances)

    def _log_density(self, y: Array) -> Array:
        densities = (member.logpdf(y) for member in self.members)
        if self.chances is None:
            return reduce(np.logaddexp, densities) - np.log(len(self.members))
        return reduce(np.logaddexp, map(np.add, np.log(self.chances), densities))
