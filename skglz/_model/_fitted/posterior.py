"""A model that holds draws from its posterior, and averages over them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._model._fitted.regression import Contrasts, FittedModel
from skglz._model._likelihood.parametrization import as_parameters
from skglz._typing import Array, SparseMatrix
from skglz.distributions import PredictiveDistribution
from skglz.distributions._frozen.mixture import PosteriorPredictive
from skglz.distributions._frozen.predictive import FrozenDistribution

#: The posterior predictive distribution is a mixture over this many of the draws.
_MEMBERS = 200
#: Products with the draws are taken about this many numbers at a time.
_CHUNK = 2**21


def _central(draws: Array, level: float) -> Array:
    """The two ends of the interval with equal tails, for each row of draws."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1).T


def _shortest(draws: Array, level: float) -> Array:
    """The two ends of the shortest interval, for each row of draws."""
    ordered, n = np.sort(draws, axis=1), draws.shape[1]
    inside = int(np.ceil(level * n))
    first = np.argmin(ordered[:, inside - 1 :] - ordered[:, : n - inside + 1], axis=1)
    return np.take_along_axis(ordered, np.c_[first, first + inside - 1], axis=1)


@dataclass(frozen=True)
class PosteriorModel(FittedModel):
    """Its coefficients, scalars and covariance are the posterior's; the rest is at the mode.

    ``draws`` has a row of coefficients for each draw, and ``scalar_draws`` the further parameters.
    ``effective_sizes`` is by coefficient, and ``effective_size`` the least of all parameters.
    """

    draws: Array
    scalar_draws: Mapping[str, Array]
    effective_sizes: Array
    effective_size: float

    def _rates(
        self, frame: Frame, offset: Array | None, draws: Array
    ) -> tuple[Iterator[Array], Array]:
        """Each distinct row's rate under each draw, a few rows at a time, and each row's number."""
        design, link = self.design(frame), self.family.link
        if design.constant is not None:
            offset = design.constant if offset is None else offset + design.constant
        cell = design.cells(offset)
        first, step = np.unique(cell, return_index=True)[1], max(_CHUNK // len(draws), 1)

        def chunks() -> Iterator[Array]:
            for rows in np.array_split(first, max(-(-len(first) // step), 1)):
                predictor = design[rows].matvec(draws.T)
                yield link.inverse(predictor if offset is None else predictor + offset[rows, None])

        return chunks(), cell

    @property
    def _shares(self) -> Array | float:
        """By draw, the share of the rows that are no excess zeros."""
        if not self.family.has_excess_zeros:
            return 1.0
        return 1 - self.scalar_draws.get("zero", self.values["zero"])

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        chunks, cell = self._rates(frame, offset, self.draws)
        return np.concatenate([(rates * self._shares).mean(axis=1) for rates in chunks])[cell]

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        chunks, cell = self._rates(frame, offset, self.draws)
        return np.vstack([_central(rates * self._shares, level) for rates in chunks])[cell]

    def distribution(self, sample: Sample) -> PosteriorPredictive:
        self.check_density()
        chosen = np.unique(np.linspace(0, len(self.draws) - 1, _MEMBERS).astype(int))
        chunks, cell = self._rates(sample.frame, sample.offset, self.draws[chosen])
        members = []
        for rate, draw in zip(np.vstack(list(chunks)).T, chosen, strict=True):
            drawn = {name: values[draw] for name, values in self.scalar_draws.items()}
            at = as_parameters(self.values | drawn | {"mean": rate[cell]}, sample.weight)
            members.append(PredictiveDistribution(self.family.distribution, at, sample.scale))
        return PosteriorPredictive(members)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """A posterior's distribution includes the error of every parameter already."""
        return estimated

    def contrasts(self, matrix: SparseMatrix, level: float) -> Contrasts:
        value, error, _, _ = super().contrasts(matrix, level)
        step = max(_CHUNK // len(self.draws), 1)
        chunks = (matrix[i : i + step] @ self.draws.T for i in range(0, len(value), step))
        lower, upper = np.vstack([_central(draws, level) for draws in chunks]).T
        down, up = np.where(np.isfinite(error), [value - lower, upper - value], error)
        return Contrasts(value, error, down, up)

    def credible_intervals(self, level: float, kind: str) -> Array:
        """The "central" or "hdi" ends for each coefficient, and then each further parameter."""
        draws = np.vstack([self.draws.T, *self.scalar_draws.values()])
        ends = (_shortest if kind == "hdi" else _central)(draws, level)
        ends[np.flatnonzero(self.diverges())] = -np.inf, np.inf
        return ends
