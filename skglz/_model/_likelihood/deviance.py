"""Sums over the rows at their fitted parameters, such as the deviance and Pearson's statistic.

With the weight w, the mean μ, the variance function V and its unit deviance d, these two are

    deviance = Σ w d(y, μ)
    Pearson's statistic = Σ w (y - μ)² / V(μ).

A *block* is a batch of rows, and a *scalar* is a parameter that all rows share, such as the power.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.

*Theta* is the vector of parameters that the solver works on, with the coefficients first.
"""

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

#: A function that gives one number for each row, from the rows and their parameters.
Statistic: TypeAlias = Callable[[Block, Parameters], Value]
#: The predictions' total is compared with that of y only if the mean of y exceeds this share of the
#: mean of abs(y). Where negative and positive amounts cancel more than that, a ratio says little.
_MIN_NET_SHARE = 0.5


@dataclass(frozen=True)
class Discrepancy:
    """The two measures of how far y is from a fit: Pearson's residuals and the deviance.

    They follow the ``variance_function`` if there is one, and otherwise the distribution. The two
    differ for the over-dispersed Poisson, whose density has the assumed moments only nearly.
    """

    distribution: Distribution
    variance_function: VarianceFunction | None = None

    @classmethod
    def quasi(cls, family: Family) -> Discrepancy:
        """Build the measures of the family's quasi-likelihood, from its variance function."""
        return cls(family.distribution, family.variance)

    @property
    def proportional(self) -> bool:
        """Whether a dispersion estimate simply multiplies the variance."""
        if self.variance_function is not None or not self.distribution.has_dispersion:
            return True
        return self.distribution.proportional

    def moments(self, at: Parameters) -> tuple[Value, Value]:
        """Return the mean and the variance of y."""
        if self.variance_function is None:
            return self.distribution.mean(at), self.distribution.variance(at)
        return at.mean, at.dispersion * self.variance_function(at.mean) / at.weight

    def pearson(self, rows: Outcomes, at: Parameters) -> Array:
        """Compute the squared Pearson residuals, (y - mean)² / variance.

        Where the variance is proportional to the dispersion, it is taken at a dispersion of 1.
        """
        if self.proportional:
            at = replace(at, dispersion=1.0)
        mean, variance = self.moments(at)
        squared_error = np.square(rows.y - mean)
        residuals = np.zeros(len(squared_error))
        return np.divide(squared_error, variance, out=residuals, where=squared_error != 0)

    def deviance(self, rows: Outcomes, at: Parameters) -> Array:
        """Compute each row's deviance, with its weight."""
        if self.variance_function is None:
            return self.distribution.deviance(rows.y, at)
        return at.weight * self.variance_function.unit_deviance(rows.y, at.mean)


def _with_fitted_parameters(
    block: Block, parametrization: Parametrization, theta: Array
) -> list[Block]:
    """Replace the block's designs by the fitted parameters that vary from row to row."""
    predictors = parametrization.predictors(block.ready(), theta)
    parameters = parametrization.values(predictors)
    by_row = {name: value for name, value in parameters.items() if np.ndim(value) > 0}
    return [replace(block, designs={}, fitted=by_row)]


def _sum_statistics(
    block: Block, scalars: Mapping[str, float], statistics: tuple[Statistic, ...]
) -> Array:
    """Total each statistic over a block that holds its fitted parameters.

    A row counts as often as it is repeated. Any other weight must be part of the statistic.
    """
    at = as_parameters({**scalars, **block.fitted}, block.weight)
    return np.array([block.total(statistic(block, at)) for statistic in statistics])


@dataclass(frozen=True)
class FittedRows:
    """Rows that hold their fitted parameters, and the values of the scalars that they share."""

    rows: Rows
    scalars: Mapping[str, float]

    @classmethod
    def of(
        cls, rows: Rows, parametrization: Parametrization, theta: Array, **scalars: float
    ) -> FittedRows:
        """Evaluate the rows' parameters at theta. The dispersion is 1 unless it is given."""
        fitted = rows.map(_with_fitted_parameters, parametrization, theta)
        return cls(fitted, {"dispersion": 1.0, **scalars})

    def at(self, **changes: float) -> FittedRows:
        """Return these rows with other values of some scalars. The means stay as they are."""
        return replace(self, scalars={**self.scalars, **changes})

    def sum(self, *statistics: Statistic) -> list[float]:
        """Total each of these statistics over the rows, all in one pass.

        A row counts as often as it is repeated. Any other weight must be part of the statistic.
        """
        return self.rows.sum(_sum_statistics, self.scalars, statistics).tolist()


def over_actual(fitted_total: float, totals: Totals) -> float | None:
    """Divide the predictions' weighted total by that of y. It is None where it means nothing."""
    has_clear_total = totals.mean > _MIN_NET_SHARE * totals.mean_size
    if np.isnan(fitted_total) or not has_clear_total:
        return None
    return float(fitted_total / (totals.mean * totals.weight))


def rates_over_actual(rates: Array, sample: Outcomes) -> float | None:
    """Divide the weighted total of these rates by that of the sample's y; see `over_actual`."""
    return over_actual(float(sample.mass @ rates), Totals.of(Rows([sample])))


def row_scores(rows: Outcomes, predictor: Array, family: Family) -> tuple[Array, Array]:
    """Compute each row's quasi-likelihood score and Fisher information in the linear predictor.

    With μ' the slope of the inverse link, they are w (y - μ) μ' / V(μ) and w μ'² / V(μ). Both are
    at a dispersion of 1, and are not multiplied by a row's frequency weight.
    """
    _, first, second = family.variance.derivatives(rows.y, predictor, family.link, "expected")
    return -rows.weight * first, rows.weight * second
