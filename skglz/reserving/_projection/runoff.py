"""The run-off: the expected payments of future cells, their errors, and draws of them.

The error of a total of future cells, such as a reserve, has two independent parts:

    process variance   = the sum of the cells' variances
    parameter variance = G'ΣG,

where Σ is the covariance of the estimated parameters and G the gradient of the total in them. The
second is the delta method (Venter 2007; see docs/triangle-models.md).

A cell's *rate* is its payment per unit of exposure. A *drift* is a random walk of the calendar
periods and a trend in the speed of settlement, whose parameters have normal priors.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from skglz._design._algebra.covariance import Covariance
from skglz._model._likelihood.deviance import Discrepancy
from skglz._random import covariance_root, independent_gammas
from skglz._typing import Array, SparseMatrix
from skglz.distributions import ZMCSP, Parameters
from skglz.distributions._family import Family
from skglz.reserving._model.factors import Cells
from skglz.reserving._model.negative_means import is_signed, unsigned

#: A simulation draws about this many payments (cells times draws) at a time, to bound its memory.
_PAYMENTS_PER_BATCH = 2**19
#: The dispersion's uncertainty is that of at least this many degrees of freedom. With fewer, the
#: mean of its lognormal multiple grows very fast.
_MIN_DISPERSION_DF = 2.0


def _summing_matrix(group: Array, n_groups: int) -> SparseMatrix:
    """Build the matrix that adds up cells: a row for each group, and a last row for the total."""
    n_cells = len(group)
    rows = np.append(group, np.full(n_cells, n_groups))
    columns = np.tile(np.arange(n_cells), 2)
    return sparse.csr_array((np.ones(2 * n_cells), (rows, columns)), shape=(n_groups + 1, n_cells))


def check_drawable(reserve: float, total_sd: float) -> None:
    """Refuse to simulate a model whose reserve is not finite or whose error is unknown."""
    if np.isnan(total_sd) or not np.isfinite(reserve):
        raise ValueError(
            "The model has no finite reserve or no estimate of its errors, as fit warned, so "
            "there is nothing to draw from. Tie parameters, or give the dispersion as a number."
        )


@dataclass(frozen=True)
class DispersionUncertainty:
    """The uncertainty of a dispersion that was estimated with ``df`` degrees of freedom.

    The true dispersion is the estimate times a multiple m = df / χ²(df), which has no mean for
    small df. So m is taken as lognormal, with the same moments of the logarithm:

        E ln m = ln(df / 2) - digamma(df / 2),    Var ln m = trigamma(df / 2).
    """

    df: float
    #: The part of the parameters' covariance that is due to the drift's priors. Unlike the rest,
    #: it does not grow with the dispersion.
    covariance_from_priors: Covariance

    @property
    def _log_moments(self) -> tuple[float, float]:
        """The mean and the variance of ln m."""
        half_df = max(self.df, _MIN_DISPERSION_DF) / 2
        log_mean = np.log(half_df) - special.digamma(half_df)
        log_variance = float(special.polygamma(1, half_df))
        return log_mean, log_variance

    @property
    def mean_multiple(self) -> float:
        """The mean of m."""
        log_mean, log_variance = self._log_moments
        return np.exp(log_mean + log_variance / 2)

    def draw_multiples(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Draw values of m, as a column."""
        log_mean, log_variance = self._log_moments
        return rng.lognormal(log_mean, log_variance**0.5, (n_draws, 1))


@dataclass(frozen=True)
class Runoff:
    """Some future cells, none with a mean of 0, and all that their errors depend on."""

    cells: Cells
    #: The cells' distribution. Its ``mean`` holds their rates, and its ``weight`` their exposures.
    at: Parameters
    family: Family
    #: Gives the mean and the variance of a rate.
    discrepancy: Discrepancy
    #: The derivatives of the cells' rates in the model's parameters.
    jacobian: SparseMatrix
    #: The covariance Σ of the model's parameters.
    covariance: Covariance
    #: None if the dispersion counts as certain.
    dispersion_uncertainty: DispersionUncertainty | None = None

    def _split_signs(self, at: Parameters) -> tuple[Parameters, Array]:
        """Return parameters that the distribution accepts, and the sign to give each payment.

        Unless the distribution takes means of either sign, a cell with a negative mean is the
        mirror image of one with the positive mean.
        """
        if is_signed(self.family):
            return at, np.ones(len(at.mean))
        return unsigned(at)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the process variance of each cell's payment."""
        at, sign = self._split_signs(self.at)
        with np.errstate(all="ignore"):
            mean, variance = self.discrepancy.moments(at)
        # For most distributions the parameter is the mean, which so stays known even if the
        # dispersion or a shape is NaN.
        mean = np.where(np.isnan(mean), at.mean, mean)
        return sign * mean * at.weight, variance * at.weight**2

    def table(self, group: Array, n_groups: int, name: str) -> pd.DataFrame:
        """Tabulate the expected payments and their errors, by group and in a last row in total.

        ``group`` holds the number of each cell's group, and ``name`` heads the payments' column.
        """
        summing = _summing_matrix(group, n_groups)
        cell_means, cell_variances = self.moments
        payment_per_rate = sparse.diags_array(cell_means / self.at.mean)
        gradient = summing @ payment_per_rate @ self.jacobian
        with np.errstate(invalid="ignore"):
            process = summing @ cell_variances
            parameter = self.covariance.variances(gradient).clip(0)

        uncertainty = self.dispersion_uncertainty
        if uncertainty is not None:
            # Whatever is proportional to the dispersion grows by its mean multiple.
            from_priors = uncertainty.covariance_from_priors.variances(gradient)
            from_data = (parameter - from_priors).clip(0)
            process = uncertainty.mean_multiple * process
            parameter = parameter + (uncertainty.mean_multiple - 1) * from_data

        return pd.DataFrame(
            {
                name: summing @ cell_means,
                "process_sd": process**0.5,
                "parameter_sd": parameter**0.5,
                "total_sd": (process + parameter) ** 0.5,
            }
        )

    def _perturb_rates(self, shocks: Array, std_error: Array) -> Array:
        """Add parameter error to the rates, without letting one cross 0 or a distribution's shift.

        ``shocks`` are normal draws of the rates' errors, a row for each draw, and ``std_error`` is
        their standard deviation. A rate's distance d from its bound is made lognormal, with the
        same mean and variance:

            d exp(s z - s² / 2),  with s² = ln(1 + (std_error / d)²) and z standard normal.

        Multiplying draws of the factors would keep a rate valid too, but would move its mean.
        """
        rates = self.at.mean
        shift = self.at.shape.get("shift")
        if is_signed(self.family) and shift is None:
            return rates + shocks
        bound = shift or 0.0
        distance = rates - bound
        log_sd = np.sqrt(np.log1p(np.square(std_error / distance)))
        # With the sign, a positive shock raises a negative rate too.
        standardizer = np.divide(
            np.sign(distance), std_error, out=0 * std_error, where=std_error > 0
        )
        standard_normal = shocks * standardizer
        return bound + distance * np.exp(log_sd * standard_normal - log_sd**2 / 2)

    def _draws_from_gamma(self, at: Parameters) -> bool:
        """Whether a gamma with the same mean and variance stands in for the distribution.

        A quasi-likelihood has only these two moments, and the ZMCSP overshoots in small cells.
        """
        distribution = self.family.distribution
        is_quasi_likelihood = self.discrepancy.variance_function is not None and (
            not self.family.has_density or at.power == 1
        )
        is_plain_count = not distribution.has_dispersion and at.dispersion == 1
        return isinstance(distribution, ZMCSP) or (is_quasi_likelihood and not is_plain_count)

    def _draw_outcomes(self, at: Parameters, rng: np.random.Generator) -> Array:
        """Add process error: draw one payment per unit of exposure about each mean of ``at``."""
        at, sign = self._split_signs(at)
        if not np.any(at.dispersion) and self.discrepancy.proportional:
            return sign * at.mean
        if self._draws_from_gamma(at):
            # The gamma's shape is mean² / variance, and its scale variance / mean.
            mean, variance = self.discrepancy.moments(at)
            return sign * independent_gammas(rng, mean**2 / variance) * variance / mean
        return sign * self.family.distribution.rvs(at, random_state=rng)

    def _covariance_roots(self) -> list[Array]:
        """Factorise the parameters' covariance as R R', to draw from it.

        If the dispersion is uncertain there are two roots: first that of the part which grows with
        the dispersion, and then that of the part from the priors.
        """
        covariance = self.covariance.core
        # A part's own variance may be nothing but rounding error, so it cannot serve as the scale.
        scale = np.sqrt(covariance.diagonal().clip(0))
        if self.dispersion_uncertainty is None:
            return [covariance_root(covariance, scale)]
        from_priors = self.dispersion_uncertainty.covariance_from_priors.core
        from_data = covariance - from_priors
        return [covariance_root(from_data, scale), covariance_root(from_priors, scale)]

    def _draw_payments(
        self, roots: list[Array], rate_variances: list[Array], size: int, rng: np.random.Generator
    ) -> Array:
        """Draw every cell's payment ``size`` times, with a row for each draw.

        ``roots`` are those of `_covariance_roots`, and ``rate_variances`` holds the variance that
        each of them gives to the cells' rates.
        """
        n_cells = self.cells.shape[1]
        errors_by_root = [root @ rng.standard_normal((len(root), size)) for root in roots]
        at = self.at
        parameter_errors = errors_by_root[0]
        rate_variance = rate_variances[0]
        if self.dispersion_uncertainty is not None:
            multiple = self.dispersion_uncertainty.draw_multiples(size, rng)
            parameter_errors = parameter_errors * np.sqrt(multiple.T) + errors_by_root[1]
            rate_variance = rate_variance * multiple + rate_variances[1]
            at = replace(at, dispersion=np.repeat(at.dispersion * multiple, n_cells))

        rates = self._perturb_rates((self.jacobian @ parameter_errors).T, np.sqrt(rate_variance))
        exposure = np.tile(self.at.weight, size)
        at = replace(at, mean=rates.ravel(), weight=exposure)
        return (self._draw_outcomes(at, rng) * exposure).reshape(size, n_cells)

    def simulate(
        self, group: Array, n_groups: int, n_draws: int, rng: np.random.Generator
    ) -> Array:
        """Draw the payments: a row for each draw, a column for each group, and last the total."""
        draws = np.zeros((n_draws, n_groups + 1))
        n_cells = len(group)
        if not n_cells:
            return draws
        roots = self._covariance_roots()
        rate_variances = [
            Covariance(root @ root.T).variances(self.jacobian).clip(0) for root in roots
        ]
        summing = _summing_matrix(group, n_groups)
        batch_size = max(_PAYMENTS_PER_BATCH // n_cells, 1)
        for start in range(0, n_draws, batch_size):
            size = min(batch_size, n_draws - start)
            payments = self._draw_payments(roots, rate_variances, size, rng)
            draws[start : start + size] = (summing @ payments.T).T
        return draws
