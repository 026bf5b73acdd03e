"""A loss as an insurer records it: only above a deductible, and only up to a limit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._frozen.predictive import (
    FrozenDistribution,
    PredictiveDistribution,
    RowIndex,
)
from skglz.distributions._laws.base import Law, evaluate
from skglz.distributions._math.jet import merge, overwrite
from skglz.distributions._parameters import Parameters

#: Where fewer losses than this pass the deductible, tails are divided by way of their logarithms.
_RARE = 1e-30


def log_passing(distribution: Distribution, deductible: Array, at: Parameters) -> Value:
    """ln of each row's chance of passing its deductible; only rows that have one cost anything."""
    rows = np.flatnonzero(deductible > (-np.inf if distribution.support == "real" else 0.0))
    if len(rows) == len(deductible):
        return distribution._log_sf(deductible, at)
    if not len(rows):
        return np.zeros(len(deductible))
    return merge(len(deductible), (rows, distribution._log_sf(deductible[rows], at[rows])))


def log_recorded(
    distribution: Distribution, y: Array, deductible: Array, limit: Array, at: Parameters
) -> Value:
    """The log-likelihood of losses within their layers: a density, or a chance at the limit."""
    density = distribution._differentiate(y, at) if at.has_jets else distribution.log_density(y, at)
    if len(rows := np.flatnonzero(y >= limit)):
        density = overwrite(len(y), density, rows, distribution._log_sf(limit[rows], at[rows]))
    return density - log_passing(distribution, deductible, at)


@dataclass(frozen=True)
class _LayerLaw(Law):
    """The law of min(Y, top) given Y > bottom, where Y has ``law``."""

    law: Law
    distribution: Distribution
    at: Parameters
    bottom: Array
    top: Array
    log_chance: Array

    @property
    def lower(self) -> Value:
        return np.maximum(self.bottom, self.law.lower)

    @property
    def upper(self) -> Value:
        return np.minimum(self.top, self.law.upper)

    @property
    def _is_rare(self) -> Array:
        return self.log_chance < np.log(_RARE)

    def centre_and_width(self) -> tuple[Value, Value]:
        centre, width = self.law.centre_and_width()
        return np.maximum(centre, self.bottom), width

    def _beyond(self, x: Array) -> Array:
        """The chance of a loss above x, whatever the limit."""
        out, rare = np.empty(len(x)), self._is_rare
        self.fill(out, ~rare, lambda own, r: own.law.tail(x[r], True) / np.exp(own.log_chance))
        return self.fill(
            out,
            rare,
            lambda own, r: np.exp(own.distribution._log_sf(x[r], own.at) - own.log_chance),
        )

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._beyond(x) if upper else 1 - self._beyond(x)

    def mass(self, x: Array) -> Array:
        return self.fill(np.zeros(len(x)), x == self.top, lambda own, r: own._beyond(x[r]))

    def payment(self) -> Array:
        """The mean less the deductible, if there is one."""
        out, rare, whole = self.full(np.nan), self._is_rare, np.isinf(self.bottom)
        self.fill(out, whole, lambda own, _: own.law.limited_mean(own.top))
        self.fill(
            out, ~whole, lambda own, _: own.law.layer(own.bottom, own.top) / np.exp(own.log_chance)
        )
        return self.fill(out, rare, lambda own, _: own._tail_integral(own.bottom, own.top, True, 1))

    def mean(self) -> Value:
        return self.payment() + np.where(np.isinf(self.bottom), 0.0, self.bottom)

    def crps(self, y: Array) -> Array:
        return self._heavy_crps(y)

    def log_density(self, y: Array) -> Array:
        density = log_recorded(self.distribution, y, self.bottom, self.top, self.at)
        return np.where((y >= self.bottom) & (y <= self.top), density, -np.inf)


class RecordedDistribution(FrozenDistribution):
    """What judging a model needs of each row's recorded loss: its probabilities, mean and CRPS."""

    def __init__(
        self, distribution: Distribution, at: Parameters, deductible: Array, limit: Array
    ) -> None:
        self.distribution, self.at = distribution, at
        self.deductible, self.limit = deductible, limit
        self._prepare()

    def _prepare(self) -> None:
        self._certain = np.zeros(len(self.limit), dtype=bool)

    def __getitem__(self, rows: RowIndex) -> RecordedDistribution:
        return RecordedDistribution(
            self.distribution, self.at[rows], self.deductible[rows], self.limit[rows]
        )

    @cached_property
    def _law(self) -> _LayerLaw:
        with np.errstate(all="ignore"):
            chance = log_passing(self.distribution, self.deductible, self.at)
        whole = PredictiveDistribution(self.distribution, self.at)._law
        return _LayerLaw(whole, self.distribution, self.at, self.deductible, self.limit, chance)

    def _log_density(self, y: Array) -> Array:
        return evaluate(self._law, _LayerLaw.log_density, y)

    def payment(self) -> Array:
        """The mean of min(y, limit) less the deductible, given that y is above the deductible."""
        return evaluate(self._law, _LayerLaw.payment)
