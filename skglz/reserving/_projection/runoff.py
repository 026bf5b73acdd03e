"""The future cells of a fitted triangle: their totals, their errors, and draws of them."""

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

#: About this many cells are drawn at a time.
_CHUNK = 2**19


def _members(group: Array, count: int) -> SparseMatrix:
    """The matrix that sums cells by group and, in its last row, in total."""
    cells = np.arange(len(group))
    where = np.append(group, np.full(len(group), count)), np.tile(cells, 2)
    return sparse.csr_array((np.ones(2 * len(group)), where), shape=(count + 1, len(group)))


def check_drawable(reserve: float, error: float) -> None:
    if np.isnan(error) or not np.isfinite(reserve):
        raise ValueError(
            "The model has no finite reserve or no estimate of its errors, as fit warned, so "
            "there is nothing to draw from. Tie parameters, or give the dispersion as a number."
        )


@dataclass(frozen=True)
class DispersionUncertainty:
    """The uncertainty of a dispersion that was estimated with ``df`` degrees of freedom.

    Its true multiple is df over a chi-square. The lognormal with the same moments of the logarithm
    stands in for that, since it has a mean however few those are. ``by_priors`` is the part of the
    parameters' covariance that does not grow with the dispersion.
    """

    df: float
    by_priors: Covariance

    @property
    def _logs(self) -> tuple[float, float]:
        half = max(self.df, 2.0) / 2
        return np.log(half) - special.digamma(half), float(special.polygamma(1, half))

    @property
    def mean(self) -> float:
        centre, variance = self._logs
        return np.exp(centre + variance / 2)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        centre, variance = self._logs
        return rng.lognormal(centre, variance**0.5, (n, 1))


@dataclass(frozen=True)
class Runoff:
    """Future cells: ``at`` has their rates and exposures, and ``jacobian`` the rates' gradients."""

    cells: Cells
    at: Parameters
    family: Family
    discrepancy: Discrepancy
    jacobian: SparseMatrix
    covariance: Covariance
    doubt: DispersionUncertainty | None = None

    def _unsigned(self, at: Parameters) -> tuple[Parameters, Array]:
        return (at, np.ones(len(at.mean))) if is_signed(self.family) else unsigned(at)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each cell's payment."""
        at, sign = self._unsigned(self.at)
        with np.errstate(all="ignore"):
            mean, variance = self.discrepancy.moments(at)
        # The parameter is the mean but for a few laws, and it stays known if the others are not.
        mean = np.where(np.isnan(mean), at.mean, mean)
        return sign * mean * at.weight, variance * at.weight**2

    def table(self, group: Array, count: int, name: str) -> pd.DataFrame:
        """The expected payments of each group of cells and of all, with their errors."""
        members, (mean, variance) = _members(group, count), self.moments
        gradient = members @ sparse.diags_array(mean / self.at.mean) @ self.jacobian
        with np.errstate(invalid="ignore"):
            process, parameter = members @ variance, self.covariance.variances(gradient).clip(0)
        if (doubt := self.doubt) is not None:
            by_data = (parameter - doubt.by_priors.variances(gradient)).clip(0)
            process, parameter = doubt.mean * process, parameter + (doubt.mean - 1) * by_data
        errors = {"process": process, "parameter": parameter, "total": process + parameter}
        return pd.DataFrame({name: members @ mean} | {f"{k}_sd": x**0.5 for k, x in errors.items()})

    def _means(self, shocks: Array, error: Array) -> Array:
        """Rates with the estimate's mean and variance, which stay on their side of any bound.

        ``shocks`` are normal with the estimate's covariance. A lognormal in place of the normal
        keeps a rate valid; multiplying draws of the factors would shift its mean.
        """
        mean, shift = self.at.mean, self.at.shape.get("shift")
        if is_signed(self.family) and shift is None:
            return mean + shocks
        room = mean - (shift or 0.0)
        spread = np.sqrt(np.log1p(np.square(error / room)))
        normal = shocks * np.divide(np.sign(room), error, out=0 * error, where=error > 0)
        return (shift or 0.0) + room * np.exp(spread * normal - spread**2 / 2)

    def _outcomes(self, at: Parameters, rng: np.random.Generator) -> Array:
        """One draw of each rate."""
        (at, sign), distribution = self._unsigned(at), self.family.distribution
        if not np.any(at.dispersion) and self.discrepancy.proportional:
            return sign * at.mean
        quasi = self.discrepancy.variance_function is not None and (
            not self.family.has_density or at.power == 1
        )
        counts = not distribution.has_dispersion and at.dispersion == 1
        if isinstance(distribution, ZMCSP) or (quasi and not counts):
            # A quasi-likelihood has only two moments, and the ZMCSP overshoots in small cells.
            mean, variance = self.discrepancy.moments(at)
            return sign * independent_gammas(rng, mean**2 / variance) * variance / mean
        return sign * distribution.rvs(at, random_state=rng)

    def _roots(self) -> list[Array]:
        """The roots of the covariance's part from the data and, if any, of that from the priors."""
        whole = self.covariance.core
        # A part's own variance may be nothing but rounding error, so it cannot serve as the scale.
        scale = np.sqrt(whole.diagonal().clip(0))
        if self.doubt is None:
            return [covariance_root(whole, scale)]
        by_priors = self.doubt.by_priors.core
        return [covariance_root(whole - by_priors, scale), covariance_root(by_priors, scale)]

    def simulate(self, group: Array, count: int, n: int, rng: np.random.Generator) -> Array:
        """Draw the payments of each group of cells and of all, n times."""
        out = np.zeros((n, count + 1))
        n_cells = len(group)
        if not n_cells:
            return out
        roots = self._roots()
        variances = [Covariance(root @ root.T).variances(self.jacobian).clip(0) for root in roots]
        members = _members(group, count)
        step = max(_CHUNK // n_cells, 1)
        for start in range(0, n, step):
            size = min(step, n - start)
            moves = [root @ rng.standard_normal((len(root), size)) for root in roots]
            at = self.at
            move = moves[0]
            variance = variances[0]
            if self.doubt is not None:
                multiple = self.doubt.draw(size, rng)
                move = move * np.sqrt(multiple.T) + moves[1]
                variance = variance * multiple + variances[1]
                at = replace(at, dispersion=np.repeat(at.dispersion * multiple, n_cells))
            means = self._means((self.jacobian @ move).T, np.sqrt(variance))
            weight = np.tile(self.at.weight, size)
            at = replace(at, mean=means.ravel(), weight=weight)
            paid = (self._outcomes(at, rng) * weight).reshape(size, n_cells)
            out[start : start + size] = (members @ paid.T).T
        return out
