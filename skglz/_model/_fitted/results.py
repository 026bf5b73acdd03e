"""The plain records of which a fitted model is made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from skglz._data._totals import Totals
from skglz._design._algebra.covariance import Covariance
from skglz._model._likelihood.observations import Recorded
from skglz._typing import Array

#: Two sums over the same rows agree to this relative tolerance, in whatever order they were added.
_SAME_SUM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Scalars:
    """The parameters that all rows share. One that has a linear predictor is not read from here."""

    #: The variance power, or None for a distribution without one.
    power: float | None
    #: The dispersion that scales the covariance.
    dispersion: float
    #: The dispersion of the log-likelihood and of predicted outcomes.
    predictive_dispersion: float
    shapes: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Uncertainty:
    """What standard errors, intervals and tests need.

    The covariances are those of the coefficients of centred columns. After the coefficients they
    may also cover the scalars, the parameters that all rows share.
    """

    #: The argument ``covariance`` of the fit, such as "expected" or "hc1".
    kind: str
    covariance: Covariance
    #: The covariance from the information, if ``covariance`` is a robust one; otherwise None.
    model_based: Covariance | None
    #: Marks the coefficients that have no standard error, as when they were not free to move.
    fixed: Array
    #: The direction in which the coefficients have no finite estimate; all 0 if there is none.
    divergence: Array
    #: Each coefficient's effective degrees of freedom.
    edf: Array
    #: The degrees of freedom of Student's t for tests and intervals; infinite for the normal.
    df: float
    #: The standard errors of the estimated scalars, by name.
    scalar_errors: Mapping[str, float] = field(default_factory=dict)
    #: The profile likelihood interval of an estimated power.
    power_interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, with enough about its data to tell whether another is comparable."""

    value: float
    n_parameters: float
    n_samples: float
    #: The number of rows that contribute a probability. The others contribute a density.
    n_masses: float
    #: By the sums of y and of its squares, two models know whether they saw the same data.
    sum_of_y: float
    sum_of_squares: float
    #: The sums of the deductibles, censored losses and claim counts that came with y.
    recorded: Recorded = Recorded()

    @classmethod
    def of(cls, value: float, n_parameters: float, totals: Totals, atoms: Array) -> Likelihood:
        """Build the record. ``atoms`` says whether 0, and whether any other y, is a point mass."""
        n_non_zeros = totals.n_rows - totals.n_zeros
        n_masses = float(atoms @ [totals.n_zeros, n_non_zeros])
        sum_of_y, sum_of_squares = totals.given
        return cls(value, n_parameters, totals.n_rows, n_masses, sum_of_y, sum_of_squares)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, -2 ln L + 2 k, for k parameters."""
        return -2 * self.value + 2 * self.n_parameters

    @property
    def aicc(self) -> float:
        """The AIC for small samples, -2 ln L + 2 k n / (n - k - 1), for k parameters and n rows."""
        n = self.n_samples
        k = self.n_parameters
        if n > k + 1:
            return -2 * self.value + 2 * k * n / (n - k - 1)
        return np.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 ln L + k ln n, for k parameters and n rows."""
        return float(-2 * self.value + np.log(self.n_samples) * self.n_parameters)

    def is_of_same_y(self, other: Likelihood) -> bool:
        """Whether the number of rows and the sums of y and of its squares agree with another's."""
        n_rows = self.n_samples
        squares = self.sum_of_squares
        # The sum of y may cancel to 0, so it is measured against the largest that it could be.
        largest_sum = np.sqrt(n_rows * squares)
        same_rows = abs(n_rows - other.n_samples) <= _SAME_SUM_TOLERANCE * n_rows
        same_squares = abs(squares - other.sum_of_squares) <= _SAME_SUM_TOLERANCE * squares
        same_sum = abs(self.sum_of_y - other.sum_of_y) <= _SAME_SUM_TOLERANCE * largest_sum
        return bool(same_rows and same_squares and same_sum)


@dataclass(frozen=True)
class Statistics:
    """How well a model fits, and how its search ended."""

    deviance: float
    null_deviance: float
    df_resid: float
    n_iter: int
    converged: bool
    #: The weight of each smooth's penalty, by name.
    smoothing: Mapping[str, float] = field(default_factory=dict)
    #: The names of the constraints that hold with equality.
    active_constraints: list[str] = field(default_factory=list)
    #: Pearson's statistic of an exponential family, whichever dispersion was asked for; else NaN.
    pearson: float = np.nan
    #: The variance of each prior, such as a random effect's, by name.
    variances: Mapping[str, float] = field(default_factory=dict)
    #: For each random effect, three rows: its levels' actual and expected totals, and credibility.
    experience: Mapping[str, Array] = field(default_factory=dict)
    #: The predictions' total over that of y, or None if it is not known.
    fitted_over_actual: float | None = None
