"""Sums over the rows at their fitted parameters, such as the deviance and Pearson's statistic."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block
from skglz._model._likelihood.parametrization import Parametrization, as_parameters
from skglz._typing import Array, Value
from skglz.distributions import Distribution, Parameters
from skglz.distributions._family import Family
from skglz.distributions._variance import VarianceFunction

#: One number for each row, from the rows and their parameters.
Statistic: TypeAlias = Callable[[Block, Parameters], Value]
#: Where negative and positive amounts cancel to less than this share, their total is no yardstick.
_MIN_NET_SHARE = 0.5


@dataclass(frozen=True)
class Discrepancy:
    """How far y is from a fit: by a ``variance_function`` if it has one, else by the distribution.

    The two differ for the over-dispersed Poisson, whose density has those moments only nearly.
    """

    distribution: Distribution
    variance_function: VarianceFunction | None = None

    @classmethod
    def quasi(cls, family: Family) -> Discrepancy:
        return cls(family.distribution, family.variance)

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

    def pearson(self, rows: Outcomes, at: Parameters) -> Array:
        """Squared Pearson residuals, not divided by the dispersion if it is proportional."""
        mean, variance = self.moments(replace(at, dispersion=1.0) if self.proportional else at)
        square = np.square(rows.y - mean)
        return np.divide(square, variance, out=np.zeros(len(square)), where=square != 0)

    def deviance(self, rows: Outcomes, at: Parameters) -> Array:
        """The rows' weighted deviances."""
        if self.variance_function is None:
            return self.distribution.deviance(rows.y, at)
        return at.weight * self.variance_function.unit_deviance(rows.y, at.mean)


def _attach(block: Block, parametrization: Parametrization, theta: Array) -> list[Block]:
    values = parametrization.values(parametrization.predictors(block.ready(), theta))
    return [replace(block, designs={}, fitted={k: x for k, x in values.items() if np.ndim(x)})]


def _totals(block: Block, scalars: Mapping[str, float], statistics: tuple[Statistic, ...]) -> Array:
    at = as_parameters({**scalars, **block.fitted}, block.weight)
    return np.array([block.total(statistic(block, at)) for statistic in statistics])


@dataclass(frozen=True)
class FittedRows:
    """Blocks that hold their fitted parameters, and the scalars that they share."""

    rows: Rows
    scalars: Mapping[str, float]

    @classmethod
    def of(
        cls, rows: Rows, parametrization: Parametrization, theta: Array, **scalars: float
    ) -> FittedRows:
        return cls(rows.map(_attach, parametrization, theta), {"dispersion": 1.0, **scalars})

    def at(self, **changes: float) -> FittedRows:
        """The same means with other scalars."""
        return replace(self, scalars={**self.scalars, **changes})

    def sum(self, *statistics: Statistic) -> list[float]:
        """The totals of row-wise statistics, in one pass."""
        return self.rows.sum(_totals, self.scalars, statistics).tolist()


def over_actual(fitted_total: float, totals: Totals) -> float | None:
    """Divide the predictions' weighted total by that of y. It is None where it means nothing."""
    if np.isnan(fitted_total) or not totals.mean > _MIN_NET_SHARE * totals.mean_size:
        return None
    return float(fitted_total / (totals.mean * totals.weight))


def rates_over_actual(rates: Array, sample: Outcomes) -> float | None:
    """Divide the weighted total of these rates by that of the sample's y; see `over_actual`."""
    return over_actual(float(sample.mass @ rates), Totals.of(Rows([sample])))


def known_dispersion(family: Family) -> float | None:
    """The multiple of the variance function that y's variance is, unless that is estimated."""
    if isinstance(family.dispersion, float) and family.is_exponential:
        return family.dispersion
    fixed = not family.distribution.has_dispersion and family.dispersion in ("auto", "mle")
    return 1.0 if fixed else None


def row_scores(rows: Outcomes, predictor: Array, family: Family) -> tuple[Array, Array]:
    """The quasi-likelihood's score and information in the linear predictor, for one repeat."""
    _, slope, bend = family.variance.derivatives(rows.y, predictor, family.link, "expected")
    return -rows.weight * slope, rows.weight * bend
