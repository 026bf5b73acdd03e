"""What every fitted model can do, whatever it is made of: predict, give intervals and score.

A *rate* is a prediction or an outcome for one unit of exposure. A `Sample` holds checked rows:
their columns of X as ``frame``, their rates as ``y``, and y as the user passed it as ``given``. A
loss *as recorded* is one that exceeded its deductible, cut at its limit.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from skglz._data._frame import Frame, is_dask
from skglz._data._inputs import Inputs, require_rows
from skglz._data._outcomes import Sample
from skglz._data._partitions import read_partitions
from skglz._messages import warn
from skglz._model._fitted.log_score import Measure, Tally
from skglz._random import Seed, generator
from skglz._typing import Array, Table, Vector
from skglz.distributions._frozen.predictive import FrozenDistribution


@dataclass(frozen=True)
class PredictiveModel:
    """A model that prices rows. ``inputs`` says how it reads them."""

    has_distribution: ClassVar[bool] = True

    inputs: Inputs
    #: The distinct warnings of its fit, or None if they were not recorded.
    warnings: tuple[str, ...] | None = field(default=None, kw_only=True)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        """Predict each row's mean for one unit of exposure."""
        raise NotImplementedError

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """Compute a confidence interval for each row's rate, as two columns of ends."""
        raise NotImplementedError

    def distribution(self, sample: Sample) -> FrozenDistribution:
        """Return the distribution of each row's y, in the units in which the user gives it."""
        raise NotImplementedError

    def checked_distribution(self, sample: Sample) -> FrozenDistribution:
        """Return the distribution for a user, and warn if it would mislead."""
        return self.distribution(sample)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """Widen ``estimated``, the distribution at the estimates, by the error of the means."""
        raise NotImplementedError

    def outcome_distribution(self, sample: Sample, include_mean_error: bool) -> FrozenDistribution:
        """Return the checked distribution, with the error of the means if that is asked for."""
        estimated = self.checked_distribution(sample)
        if include_mean_error:
            return self.with_mean_error(sample, estimated)
        return estimated

    @property
    def measure(self) -> Measure:
        """Whether the distribution is discrete, continuous or mixed."""
        raise NotImplementedError

    def check_outcomes(self, sample: Sample) -> None:
        """Refuse outcomes that the model cannot score."""

    def as_recorded(self, sample: Sample) -> Sample:
        """Cut each y at its limit, if the model has limits."""
        return sample

    def recorded_distribution(self, sample: Sample) -> FrozenDistribution:
        """Return the distribution of y as recorded: above its deductible, and cut at its limit."""
        return self.distribution(sample)

    def recorded_rate(self, sample: Sample) -> Array:
        """Predict the rate as recorded: above its deductible, and cut at its limit."""
        return self.rate(sample.frame, sample.offset)

    def predict_rate(self, X: Table, offset: Vector = None) -> Array:
        """Read a user's rows, and predict each one's mean for one unit of exposure."""
        frame = self.inputs.frame(X)
        return self.rate(frame, self.inputs.read(frame, "offset", offset))

    def predict(self, X: Table, exposure: Vector = None, offset: Vector = None) -> Array:
        """Predict each row's rate times its exposure."""
        frame = self.inputs.frame(X)
        exposure = self.inputs.read(frame, "exposure", exposure)
        rate = self.rate(frame, self.inputs.read(frame, "offset", offset))
        return rate if exposure is None else rate * exposure

    def interval(self, sample: Sample, level: float, kind: str, include_mean_error: bool) -> Array:
        """Compute a central interval for each row's "mean" or "outcome"."""
        if kind == "outcome":
            distribution = self.outcome_distribution(sample, include_mean_error)
            return np.column_stack(distribution.interval(level))
        ends = self.rate_interval(sample.frame, sample.offset, level)
        if sample.exposure is not None:
            ends[sample.exposure == 0] = 0  # An infinite rate times 0 would be NaN.
            ends *= sample.exposure[:, None]
        return ends

    def log_densities(self, sample: Sample) -> Array:
        """Compute each row's log-likelihood of y as the user gave it."""
        self.check_outcomes(sample)
        sample = self.as_recorded(sample)
        return self.recorded_distribution(sample).logpdf(sample.given)

    def score(self, X: Table, **arguments: Vector) -> float:
        """Compute the mean log-likelihood per row. The arguments go to `Inputs.observed`."""
        self.inputs.warn_if_unweighted(arguments["sample_weight"])
        if is_dask(X):
            self.inputs.require("score", **arguments)
            partitions = read_partitions(self._read_partition, X, arguments)
            partial_sums = partitions.gather(self._score_sums)
        else:
            sample = self.inputs.observed("score", X, **arguments)
            partial_sums = [self._score_sums(sample)]
        # An empty Dask frame has no partial sums at all, so the rows are counted first.
        require_rows("score", sum(sums[1] for sums in partial_sums))
        log_likelihood, n_rows, *tally = np.sum(partial_sums, axis=0)
        mismatch = Tally(*tally).mismatch(self.measure)
        if mismatch:
            warn(
                f"{mismatch}, so this score cannot rank it against a distribution of another kind. "
                "Use scoring=skglz.metrics.likelihood_scorer, which can."
            )
        return float(log_likelihood / n_rows)

    def _read_partition(self, frame: Frame, arguments: Mapping[str, Vector]) -> Sample:
        """Read one partition of a Dask DataFrame, with its part of y, the weights and so on."""
        inputs = self.inputs
        aligned = frame.align(inputs.columns, inputs.named, inputs.owner)
        return inputs.sample(aligned, **arguments)

    def _score_sums(self, sample: Sample) -> Array:
        """Sum the log-likelihood, the number of rows and the fields of a `Tally`, in that order."""
        if not len(sample):
            return np.zeros(2 + len(Tally._fields))
        log_density = self.log_densities(sample)
        # A zero that had the probability 1 suits any kind of distribution, so it is not tallied.
        tallied = (sample.y != 0) | (log_density != 0)
        tally = Tally.of(sample.y[tallied], sample.weight[tallied], sample.scale[tallied])
        return np.array([sample.total(log_density), sample.total(1.0), *tally])

    def quantile_residuals(self, sample: Sample, random_state: Seed) -> Array:
        """Compute Dunn and Smyth's randomised quantile residuals, Φ⁻¹(F(y) - U P(Y = y)).

        F is the row's distribution function, Φ the standard normal's, and U is uniform on (0, 1).
        """
        sample = self.as_recorded(sample)
        distribution = self.recorded_distribution(sample)
        y = sample.given
        # The stream is spawned, so that data simulated with the same seed do not share its draws.
        (random,) = generator(random_state).spawn(1)
        part_of_mass = distribution.mass(y) * random.uniform(size=len(y))
        lower_tail = distribution.cdf(y) - part_of_mass

        # A probability near 1 has lost its digits, so each residual comes from the nearer tail.
        is_high = lower_tail > 0.5
        residuals = np.empty(len(y))
        residuals[~is_high] = special.ndtri(lower_tail[~is_high].clip(0))
        if is_high.any():
            upper_tail = distribution[is_high].sf(y[is_high]) + part_of_mass[is_high]
            residuals[is_high] = -special.ndtri(upper_tail)
        return residuals
