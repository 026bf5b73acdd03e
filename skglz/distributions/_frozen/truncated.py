"""A loss as an insurer records it: only above a deductible, and only up to a limit.

That is left truncation at the deductible d, and right censoring at the limit u, both measured on
the whole loss. With the loss's density f and upper tail S, a record y has the likelihood

    f(y) / S(d)  below the limit,      S(u) / S(d)  at the limit.

A row without a deductible has d = -inf. A "law" is a distribution with its parameters filled in.
"""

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
from skglz.distributions._laws.base import Law
from skglz.distributions._laws.evaluation import evaluate
from skglz.distributions._math.jet import merge, overwrite
from skglz.distributions._parameters import Parameters

#: Where a smaller share of losses than this passes the deductible, tails may underflow. They are
#: then divided by way of their logarithms, and the mean payment is the integral of that ratio.
_RARE = 1e-30


def log_passing(distribution: Distribution, deductible: Array, at: Parameters) -> Value:
    """ln S(d), the probability that a loss exceeds its deductible. It is 0 on rows without one."""
    lower_end = -np.inf if distribution.support == "real" else 0.0
    rows = np.flatnonzero(deductible > lower_end)
    if len(rows) == len(deductible):
        return distribution._log_sf(deductible, at)
    if not len(rows):
        return np.zeros(len(deductible))
    return merge(len(deductible), (rows, distribution._log_sf(deductible[rows], at[rows])))


def log_recorded(
    distribution: Distribution, y: Array, deductible: Array, limit: Array, at: Parameters
) -> Value:
    """The log-likelihood of recorded losses, with derivatives if the parameters carry them."""
    if at.has_jets:
        log_likelihood = distribution._differentiate(y, at)
    else:
        log_likelihood = distribution.log_density(y, at)
    censored = np.flatnonzero(y >= limit)
    if len(censored):
        log_tail = distribution._log_sf(limit[censored], at[censored])
        log_likelihood = overwrite(len(y), log_likelihood, censored, log_tail)
    return log_likelihood - log_passing(distribution, deductible, at)


@dataclass(frozen=True)
class _RecordedLaw(Law):
    """The law of min(Y, limit) given Y > deductible.

    The whole loss Y has the law ``loss``, which is ``distribution`` at the parameters ``at``.
    ``log_passing`` is ln P(Y > deductible).
    """

    loss: Law
    distribution: Distribution
    at: Parameters
    deductible: Array
    limit: Array
    log_passing: Array

    @property
    def lower(self) -> Value:
        return np.maximum(self.deductible, self.loss.lower)

    @property
    def upper(self) -> Value:
        return np.minimum(self.limit, self.loss.upper)

    @property
    def _is_rare(self) -> Array:
        """The rows on which a loss hardly ever passes the deductible."""
        return self.log_passing < np.log(_RARE)

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width to guide numerical searches, not below the deductible."""
        centre, width = self.loss.centre_and_width()
        return np.maximum(centre, self.deductible), width

    def _tail_without_limit(self, x: Array) -> Array:
        """P(Y > x) given Y > deductible."""

        def by_division(law: _RecordedLaw, rows: Array) -> Array:
            return law.loss.tail(x[rows], upper=True) / np.exp(law.log_passing)

        def by_logarithms(law: _RecordedLaw, rows: Array) -> Array:
            return np.exp(law.distribution._log_sf(x[rows], law.at) - law.log_passing)

        tail = np.empty(len(x))
        is_rare = self._is_rare
        self.fill(tail, ~is_rare, by_division)
        return self.fill(tail, is_rare, by_logarithms)

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(record > x) if ``upper``, and else P(record <= x), for x below the limit."""
        upper_tail = self._tail_without_limit(x)
        return upper_tail if upper else 1 - upper_tail

    def mass(self, x: Array) -> Array:
        """P(record = x). All losses above the limit are recorded at the limit."""
        return self.fill(
            np.zeros(len(x)), x == self.limit, lambda law, rows: law._tail_without_limit(x[rows])
        )

    def payment(self) -> Array:
        """The mean of the record, less the deductible if there is one."""

        def by_division(law: _RecordedLaw, _: Array) -> Array:
            return law.loss.layer(law.deductible, law.limit) / np.exp(law.log_passing)

        def by_integration(law: _RecordedLaw, _: Array) -> Array:
            return law._tail_integral(law.deductible, law.limit, upper=True, power=1)

        payment = self.full(np.nan)
        has_deductible = ~np.isinf(self.deductible)
        self.fill(payment, ~has_deductible, lambda law, _: law.loss.limited_mean(law.limit))
        self.fill(payment, has_deductible, by_division)
        return self.fill(payment, self._is_rare, by_integration)

    def mean(self) -> Value:
        return self.payment() + np.where(np.isinf(self.deductible), 0.0, self.deductible)

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score, by integration, since it has no formula here."""
        return self._crps_by_integration(y)

    def log_density(self, y: Array) -> Array:
        log_likelihood = log_recorded(self.distribution, y, self.deductible, self.limit, self.at)
        can_be_recorded = (y >= self.deductible) & (y <= self.limit)
        return np.where(can_be_recorded, log_likelihood, -np.inf)


class RecordedDistribution(FrozenDistribution):
    """The distribution of each row's recorded loss, for judging a model against such records.

    It has probabilities, a mean and the CRPS, but no higher moments.
    """

    def __init__(
        self, distribution: Distribution, at: Parameters, deductible: Array, limit: Array
    ) -> None:
        self.distribution = distribution
        self.at = at
        self.deductible = deductible
        self.limit = limit
        self._prepare()

    def _prepare(self) -> None:
        """Mark no row as 0 for certain. The base class counts the rows by this mask."""
        self._certain = np.zeros(len(self.limit), dtype=bool)

    def __getitem__(self, rows: RowIndex) -> RecordedDistribution:
        return RecordedDistribution(
            self.distribution, self.at[rows], self.deductible[rows], self.limit[rows]
        )

    @cached_property
    def _law(self) -> _RecordedLaw:
        with np.errstate(all="ignore"):
            passing = log_passing(self.distribution, self.deductible, self.at)
        loss = PredictiveDistribution(self.distribution, self.at)._law
        return _RecordedLaw(loss, self.distribution, self.at, self.deductible, self.limit, passing)

    def _log_density(self, y: Array) -> Array:
        return evaluate(self._law, _RecordedLaw.log_density, y)

    def payment(self) -> Array:
        """The mean of min(y, limit) less the deductible, given that y is above the deductible."""
        return evaluate(self._law, _RecordedLaw.payment)
