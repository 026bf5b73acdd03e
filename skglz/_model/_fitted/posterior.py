"""A model that holds draws from its posterior, and averages over them."""

from __future__ import annotations

import math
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

#: The posterior predictive distribution is a mixture over at most this many evenly spaced draws.
_MAX_MIXTURE_MEMBERS = 200
#: A table of rows by draws is computed in chunks of about this many numbers, to limit the memory.
_NUMBERS_PER_CHUNK = 2**21


def _equal_tailed_intervals(draws: Array, level: float) -> Array:
    """Find the two ends of the interval with equal tails, for each row of draws."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1).T


def _shortest_intervals(draws: Array, level: float) -> Array:
    """Find the two ends of the shortest (highest density) interval, for each row of draws."""
    ordered = np.sort(draws, axis=1)
    n_draws = draws.shape[1]
    n_inside = int(np.ceil(level * n_draws))
    widths = ordered[:, n_inside - 1 :] - ordered[:, : n_draws - n_inside + 1]
    first = np.argmin(widths, axis=1)
    last = first + n_inside - 1
    return np.take_along_axis(ordered, np.column_stack([first, last]), axis=1)


def _rows_per_chunk(n_draws: int) -> int:
    return max(_NUMBERS_PER_CHUNK // n_draws, 1)


@dataclass(frozen=True)
class PosteriorModel(FittedModel):
    """A Bayesian fit, whose coefficients, scalars and covariance are those of the posterior.

    Its other results, such as the deviance, are taken at the posterior mode. The *scalars* are the
    parameters that all rows share, such as the dispersion.
    """

    #: A row of coefficients for each draw.
    draws: Array
    #: The draws of each scalar that was sampled, by name.
    scalar_draws: Mapping[str, Array]
    #: The effective sample size of each coefficient.
    effective_sizes: Array
    #: The least effective sample size of all parameters.
    effective_size: float

    def _drawn_means(
        self, frame: Frame, offset: Array | None, draws: Array
    ) -> tuple[Iterator[Array], Array]:
        """Compute the inverse link of each distinct row's predictor under each draw.

        Returns chunks of a table of distinct rows by draws, and for each row of the frame its
        position among the distinct rows.
        """
        design = self.design(frame)
        link = self.family.link
        if design.constant is not None:
            offset = design.constant if offset is None else offset + design.constant
        positions = design.cells(offset)
        _, distinct_rows = np.unique(positions, return_index=True)
        n_chunks = max(math.ceil(len(distinct_rows) / _rows_per_chunk(len(draws))), 1)

        def chunks() -> Iterator[Array]:
            for rows in np.array_split(distinct_rows, n_chunks):
                predictor = design[rows].matvec(draws.T)
                if offset is not None:
                    predictor = predictor + offset[rows, None]
                yield link.inverse(predictor)

        return chunks(), positions

    @property
    def _non_excess_share(self) -> Array | float:
        """One less the probability of an excess zero, for each draw if that was sampled."""
        if not self.family.has_excess_zeros:
            return 1.0
        return 1 - self.scalar_draws.get("zero", self.values["zero"])

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        """Compute the posterior mean of each row's prediction for one unit of exposure."""
        chunks, positions = self._drawn_means(frame, offset, self.draws)
        rates = [(means * self._non_excess_share).mean(axis=1) for means in chunks]
        return np.concatenate(rates)[positions]

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """Compute an equal-tailed credible interval for each row's rate, as two columns of ends."""
        chunks, positions = self._drawn_means(frame, offset, self.draws)
        ends = [_equal_tailed_intervals(means * self._non_excess_share, level) for means in chunks]
        return np.vstack(ends)[positions]

    def distribution(self, sample: Sample) -> PosteriorPredictive:
        """Mix the distributions of each row's y over some evenly spaced draws."""
        self.check_density()
        evenly_spaced = np.linspace(0, len(self.draws) - 1, _MAX_MIXTURE_MEMBERS)
        chosen = np.unique(evenly_spaced.astype(int))
        chunks, positions = self._drawn_means(sample.frame, sample.offset, self.draws[chosen])
        means_by_draw = np.vstack(list(chunks)).T
        members = []
        for means, draw in zip(means_by_draw, chosen, strict=True):
            scalars = {name: values[draw] for name, values in self.scalar_draws.items()}
            at = as_parameters(self.values | scalars | {"mean": means[positions]}, sample.weight)
            members.append(PredictiveDistribution(self.family.distribution, at, sample.scale))
        return PosteriorPredictive(members)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """Return the distribution as it is, since it includes the error of every parameter."""
        return estimated

    def contrasts(self, matrix: SparseMatrix, level: float) -> Contrasts:
        """Estimate each row of ``matrix @ coef``, with an equal-tailed credible interval."""
        value, error, _, _ = super().contrasts(matrix, level)
        n_rows = _rows_per_chunk(len(self.draws))
        ends = []
        for start in range(0, len(value), n_rows):
            drawn_values = matrix[start : start + n_rows] @ self.draws.T
            ends.append(_equal_tailed_intervals(drawn_values, level))
        lower, upper = np.vstack(ends).T
        has_error = np.isfinite(error)
        down = np.where(has_error, value - lower, error)
        up = np.where(has_error, upper - value, error)
        return Contrasts(value, error, down, up)

    def credible_intervals(self, level: float, kind: str) -> Array:
        """Find the "central" or "hdi" interval of each coefficient, and then of each scalar."""
        draws = np.vstack([self.draws.T, *self.scalar_draws.values()])
        if kind == "hdi":
            ends = _shortest_intervals(draws, level)
        else:
            ends = _equal_tailed_intervals(draws, level)
        ends[np.flatnonzero(self.diverges())] = [-np.inf, np.inf]
        return ends
