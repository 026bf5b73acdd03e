"""The plain records of which a fitted model is made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from skglz._data._totals import Totals
from skglz._design._algebra.covariance import Covariance
from skglz._model._likelihood.observations import Recorded
from skglz._typing import Array


@dataclass(frozen=True)
class Scalars:
    """The parameters that all rows share. One that has a predictor is not taken from here.

    ``power`` is None for a distribution without one. ``dispersion`` is the one behind the
    covariance, and ``predictive_dispersion`` that behind the likelihood and predicted outcomes.
    """

    power: float | None
    dispersion: float
    predictive_dispersion: float
    shapes: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Uncertainty:
    """What standard errors, intervals and tests need.

    The covariances are for centred columns, and may cover scalars after the coefficients.
    ``model_based`` is None where it is ``covariance``. ``fixed`` marks the coefficients that were
    not free to move, ``divergence`` is the direction in which others have no finite estimate, and
    ``edf`` each one's effective degrees of freedom. Statistics follow Student's t with ``df``
    degrees of freedom, which may be infinite.
    """

    kind: str
    covariance: Covariance
    model_based: Covariance | None
    fixed: Array
    divergence: Array
    edf: Array
    df: float
    scalar_errors: Mapping[str, float] = field(default_factory=dict)
    power_interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, and what it is of.

    Of ``n_samples`` rows, ``n_masses`` have a probability and the others a density. By the sums of
    y and of its squares, two models know whether they were fitted to the same data, and by
    ``recorded`` whether they saw it in the same way.
    """

    value: float
    n_parameters: float
    n_samples: float
    n_masses: float
    sum_of_y: float
    sum_of_squares: float
    recorded: Recorded = Recorded()

    @classmethod
    def of(cls, value: float, n_parameters: float, totals: Totals, atoms: Array) -> Likelihood:
        """``atoms`` says whether a zero, and whether any other y, is a point mass."""
        n_masses = float(atoms @ [totals.n_zeros, totals.n_rows - totals.n_zeros])
        return cls(value, n_parameters, totals.n_rows, n_masses, *totals.given)

    @property
    def aic(self) -> float:
        return -2 * self.value + 2 * self.n_parameters

    @property
    def aicc(self) -> float:
        n, k = self.n_samples, self.n_parameters
        return -2 * self.value + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf

    @property
    def bic(self) -> float:
        return float(-2 * self.value + np.log(self.n_samples) * self.n_parameters)

    def is_of_same_y(self, other: Likelihood) -> bool:
        n, squares = self.n_samples, self.sum_of_squares
        return bool(
            abs(n - other.n_samples) <= 1e-9 * n
            and abs(squares - other.sum_of_squares) <= 1e-9 * squares
            and abs(self.sum_of_y - other.sum_of_y) <= 1e-9 * np.sqrt(n * squares)
        )


@dataclass(frozen=True)
class Statistics:
    """How well a model fits, and how its search ended.

    ``smoothing`` has each penalty's weight, and ``variances`` each prior's variance.
    ``pearson`` is Pearson's statistic of an exponential family, whichever dispersion was asked
    for, and NaN for any other. ``experience`` is that of `level_experience`.
    ``fitted_over_actual`` is the predictions' total over that of y, or None if it is not known.
    """

    deviance: float
    null_deviance: float
    df_resid: float
    n_iter: int
    converged: bool
    smoothing: Mapping[str, float] = field(default_factory=dict)
    active_constraints: list[str] = field(default_factory=list)
    pearson: float = np.nan
    variances: Mapping[str, float] = field(default_factory=dict)
    experience: Mapping[str, Array] = field(default_factory=dict)
    fitted_over_actual: float | None = None
