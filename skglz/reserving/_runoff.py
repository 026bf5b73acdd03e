"""The future cells of a fitted triangle: their totals, their errors, and draws of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._inference._statistics import Law
from skglz._typing import Array
from skglz.distributions import ZMCSP, Parameters

#: About this many cells are drawn at a time.
_CHUNK = 2**19
#: About this many products of a cell and a parameter are held at a time.
_PRODUCTS = 2**15


def _members(group: Array, count: int) -> Any:
    """The matrix that sums cells by group and, in its last row, in total."""
    cells = np.arange(len(group))
    where = np.append(group, np.full(len(group), count)), np.tile(cells, 2)
    return sparse.csr_array((np.ones(2 * len(group)), where), shape=(count + 1, len(group)))


def variances(jacobian: sparse.csr_array, covariance: Array) -> Array:
    """The diagonal of J Σ J', without a table of all cells by all parameters."""
    out, step = np.zeros(jacobian.shape[0]), max(_PRODUCTS // len(covariance), 64)
    for start in range(0, len(out), step):
        rows = jacobian[start : start + step]
        out[start : start + step] = rows.multiply(rows @ covariance).sum(axis=1)
    return out.clip(0)


@dataclass(frozen=True)
class Runoff:
    """Future cells: ``at`` holds their rates and exposures, and ``jacobian`` the rates' gradients.

    If ``signed``, the law itself takes a negative mean; otherwise that is a mirror image.
    """

    law: Law
    at: Parameters
    signed: bool
    jacobian: Any
    covariance: Array

    def _unsigned(self, at: Parameters) -> tuple[Parameters, Array]:
        sign = np.ones(len(at.mean)) if self.signed else np.sign(at.mean)
        return replace(at, mean=sign * at.mean), sign

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each cell's payment."""
        at, sign = self._unsigned(self.at)
        with np.errstate(all="ignore"):
            mean, variance = self.law.moments(at)
        # The parameter is the mean but for a few laws, and it stays known if the others are not.
        mean = np.where(np.isnan(mean), at.mean, mean)
        return sign * mean * at.weight, variance * at.weight**2

    def table(self, group: Array, count: int, name: str) -> pd.DataFrame:
        """The expected payments of each group of cells and of all, with their errors."""
        members, (mean, variance) = _members(group, count), self.moments
        gradient = (members @ sparse.diags_array(mean / self.at.mean) @ self.jacobian).toarray()
        with np.errstate(invalid="ignore"):
            parameter = np.einsum("ij,ij->i", gradient @ self.covariance, gradient).clip(0)
        parameter, process = np.where(gradient.any(axis=1), parameter, 0.0), members @ variance
        errors = {"process": process, "parameter": parameter, "total": process + parameter}
        return pd.DataFrame({name: members @ mean} | {f"{k}_sd": x**0.5 for k, x in errors.items()})

    def _means(self, shocks: Array, error: Array) -> Array:
        """Rates with the estimate's mean and variance, which stay on their side of any bound.

        ``shocks`` are normal with the estimate's covariance. A lognormal in place of the normal
        keeps a rate valid; multiplying draws of the factors would shift its mean.
        """
        mean, shift = self.at.mean, self.at.shape.get("shift")
        if self.signed and shift is None:
            return mean + shocks
        room = mean - (shift or 0.0)
        spread = np.sqrt(np.log1p(np.square(error / room)))
        normal = shocks * np.divide(np.sign(room), error, out=0 * error, where=error > 0)
        return (shift or 0.0) + room * np.exp(spread * normal - spread**2 / 2)

    def _outcomes(self, at: Parameters, rng: Any) -> Array:
        """One draw of each rate."""
        (at, sign), distribution = self._unsigned(at), self.law.distribution
        if at.dispersion == 0 and self.law.proportional:
            return sign * at.mean
        quasi = self.law.variance_function is not None and (
            not distribution._has_density(at.power) or at.power == 1
        )
        counts = not distribution.has_dispersion and at.dispersion == 1
        if isinstance(distribution, ZMCSP) or (quasi and not counts):
            # A quasi-likelihood has only two moments, and the ZMCSP overshoots in small cells.
            mean, variance = self.law.moments(at)
            return sign * rng.gamma(mean**2 / variance, variance / mean)
        return sign * distribution.rvs(at, random_state=rng)

    def simulate(self, group: Array, count: int, n: int, rng: Any) -> Array:
        """n draws of the payments of each group of cells and of all."""
        out, cells = np.zeros((n, count + 1)), len(group)
        if not cells:
            return out
        unit = np.sqrt(self.covariance.diagonal().clip(0))
        unit[unit == 0] = 1.0
        values, vectors = np.linalg.eigh(self.covariance / unit / unit[:, None])
        root = unit[:, None] * vectors * np.sqrt(values.clip(0))
        error = np.sqrt(variances(self.jacobian, root @ root.T))
        members, step = _members(group, count), max(_CHUNK // cells, 1)
        for start in range(0, n, step):
            size = min(step, n - start)
            shocks = (self.jacobian @ (root @ rng.standard_normal((len(root), size)))).T
            weight = np.tile(self.at.weight, size)
            at = replace(self.at, mean=self._means(shocks, error).ravel(), weight=weight)
            paid = (self._outcomes(at, rng) * weight).reshape(size, cells)
            out[start : start + size] = (members @ paid.T).T
        return out
