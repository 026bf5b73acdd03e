"""Sums over the rows at their fitted means: deviance, Pearson's statistic, log-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skglz._solver._model import Model
from skglz._solver._rows import Block, Rows
from skglz._typing import Array, Value
from skglz.distributions import Distribution, Parameters
from skglz.distributions._variance import VarianceFunction


@dataclass(frozen=True)
class Law:
    """A distribution as it was fitted: by quasi-likelihood if it has a ``variance_function``.

    Then the moments are those of that function, which the ZMCSP density has only nearly.
    """

    distribution: Distribution
    variance_function: VarianceFunction | None = None

    @property
    def proportional(self) -> bool:
        """Whether a dispersion estimate simply multiplies the variance."""
        if self.variance_function is not None or not self.distribution.has_dispersion:
            return True
        return self.distribution.proportional

    def moments(self, at: Parameters) -> tuple[Value, Value]:
        """The mean and variance of y."""
        if self.variance_function is None:
            return self.distribution.mean(at), self.distribution.variance(at)
        return at.mean, at.dispersion * self.variance_function(at.mean) / at.weight

    def pearson(self, block: Block, at: Parameters) -> Array:
        """Squared Pearson residuals, not divided by the dispersion if it is proportional."""
        mean, variance = self.moments(replace(at, dispersion=1.0) if self.proportional else at)
        square = np.square(block.y - mean)
        return np.divide(square, variance, out=np.zeros(len(square)), where=square != 0)

    def deviance(self, block: Block, at: Parameters) -> Array:
        """The rows' weighted deviances."""
        if self.variance_function is None:
            return self.distribution.deviance(block.y, at)
        return at.weight * self.variance_function.unit_deviance(block.y, at.mean)

    def log_likelihood(self, block: Block, at: Parameters) -> Array:
        """The rows' log-likelihoods of y as the user gave it."""
        distribution: Any = self.distribution
        if "reciprocal" in block.extras:
            return distribution._single_claims(block.y, block.extras["reciprocal"], at)
        return distribution.log_density(block.y, at) - self.log_scale(block, at)

    def log_scale(self, block: Block, at: Parameters) -> Value:
        """By how much the log-density of a rate exceeds that of its total."""
        if block.exposure is None:
            return 0.0
        continuous = ~self.distribution._is_atom(block.y, float(at.power))
        return np.log(block.exposure, out=np.zeros(len(block.y)), where=continuous)


def _attach_means(block: Block, model: Model, theta: Array) -> list[Block]:
    at = model.parameters(block, theta)
    extras = dict(block.extras)
    if np.ndim(at.dispersion):
        extras["dispersion"] = at.dispersion
    if block.offsets[0] is not None and model.n_factors == 1:
        extras["offset"] = block.offsets[0]
    return [replace(block.with_mean(at.mean), extras=extras)]


def _totals(
    block: Block, values: dict[str, float], statistics: tuple[Callable[..., Array], ...]
) -> Array:
    shape = dict(values)
    dispersion, power = shape.pop("dispersion"), shape.pop("power")
    by_row = block.extras.get("dispersion", dispersion)
    at = Parameters(block.offsets[0], by_row, power, block.weight, shape)
    return np.array([block.total(statistic(block, at)) for statistic in statistics])


@dataclass(frozen=True)
class Fitted:
    """Rows that hold their fitted mean in place of a design, and the parameters they share."""

    rows: Rows
    law: Law
    values: dict[str, float]

    @classmethod
    def of(cls, rows: Rows, model: Model, theta: Array, law: Law, **values: float) -> Fitted:
        return cls(rows.map(_attach_means, model, theta), law, {"dispersion": 1.0, **values})

    def at(self, **changes: float) -> Fitted:
        """The same means with other parameters."""
        return replace(self, values=self.values | changes)

    def sum(self, *statistics: Callable[[Block, Parameters], Value]) -> list[float]:
        """The totals of row-wise statistics, in one pass."""
        return self.rows.sum(_totals, self.values, statistics).tolist()
