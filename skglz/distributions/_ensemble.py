"""The average of several predictive distributions, such as those of a posterior's draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self, cast

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._predictive import FrozenDistribution, PredictiveDistribution, RowIndex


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
        out, chosen = np.empty(size), rng.integers(len(self.members), size=size)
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


class PosteriorPredictive(FrozenDistribution):
    """The equal mixture of some predictive distributions, such as those of a posterior's draws.

    It has the methods of a `PredictiveDistribution`.

    Parameters
    ----------
    members : sequence of PredictiveDistribution
        They must be of the same family, rows, weights and scale.

    Examples
    --------
    >>> from skglz.distributions import Parameters, PosteriorPredictive, PredictiveDistribution
    >>> draws = [PredictiveDistribution("poisson", Parameters([mean])) for mean in (1, 3)]
    >>> PosteriorPredictive(draws).var()
    array([3.])
    """

    def __init__(self, members: Sequence[PredictiveDistribution]) -> None:
        self.members = list(members)
        self._prepare()

    def _prepare(self) -> None:
        if not self.members:
            raise ValueError("A mixture needs at least one member.")
        first = self.members[0]
        for member in self.members[1:]:
            same_family = type(member.distribution) is type(first.distribution)
            same_rows = len(member) == len(first) and np.all(member.scale == first.scale)
            if not (same_family and same_rows and np.all(member.at.weight == first.at.weight)):
                raise ValueError(
                    "The members of a mixture must have the same family, rows, weights and scale."
                )
        self._certain = np.logical_and.reduce([member._certain for member in self.members])

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_members" in state:  # Pickles of skglz 0.1.0 have this name.
            state["members"] = state.pop("_members")
        super().__setstate__(state)

    def __repr__(self) -> str:
        return f"PosteriorPredictive({len(self.members)} draws of {self.members[0]!r})"

    def __getitem__(self, rows: RowIndex) -> PosteriorPredictive:
        return PosteriorPredictive([member[rows] for member in self.members])

    @cached_property
    def _law(self) -> Law:
        laws = [member._law for member in self.members]
        first = laws[0]
        if isinstance(first, Affine) and isinstance(first.law, DiscreteLaw):
            counts = _CountEnsemble(tuple(cast(Affine, law).law for law in laws))
            return Affine(counts, first.scale, first.shift, first.per)
        return _Ensemble(tuple(laws))

    def _log_density(self, y: Array) -> Array:
        total = reduce(np.logaddexp, (member.logpdf(y) for member in self.members))
        return total - np.log(len(self.members))
