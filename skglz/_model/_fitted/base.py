"""What every fitted model can do, whatever it is made of."""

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
    #: What its fit warned of, each once; None if that was not recorded.
    warnings: tuple[str, ...] | None = field(default=None, kw_only=True)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        """Each row's prediction for one unit of exposure."""
        raise NotImplementedError

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """The two ends of an interval for each row's rate."""
        raise NotImplementedError

    def distribution(self, sample: Sample) -> FrozenDistribution:
        """The distribution of each row's y, as the user has it."""
        raise NotImplementedError

    def checked_distribution(self, sample: Sample) -> FrozenDistribution:
        """The distribution to hand to a user, with a warning if it would mislead."""
        return self.distribution(sample)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """The rows' distribution at the estimates, widened by the error of their means."""
        raise NotImplementedError

    def outcome_distribution(self, sample: Sample, include_mean_error: bool) -> FrozenDistribution:
        """The distribution that a user asked for."""
        estimated = self.checked_distribution(sample)
        return self.with_mean_error(sample, estimated) if include_mean_error else estimated

    @property
    def measure(self) -> Measure:
        """Whether the distribution is discrete, continuous or mixed."""
        raise NotImplementedError

    def check_outcomes(self, sample: Sample) -> None:
        """Refuse outcomes that the model cannot score."""

    def as_recorded(self, sample: Sample) -> Sample:
        """The rows with y as far as the model sees it: no further than its limit."""
        return sample

    def recorded_distribution(self, sample: Sample) -> FrozenDistribution:
        """The distribution that such a y follows, given that it was recorded at all."""
        return self.distribution(sample)

    def recorded_rate(self, sample: Sample) -> Array:
        """What the model predicts for such a y."""
        return self.rate(sample.frame, sample.offset)

    def predict_rate(self, X: Table, offset: Vector = None) -> Array:
        frame = self.inputs.frame(X)
        return self.rate(frame, self.inputs.read(frame, "offset", offset))

    def predict(self, X: Table, exposure: Vector = None, offset: Vector = None) -> Array:
        """Each row's rate times its exposure."""
        frame = self.inputs.frame(X)
        exposure = self.inputs.read(frame, "exposure", exposure)
        rate = self.rate(frame, self.inputs.read(frame, "offset", offset))
        return rate if exposure is None else rate * exposure

    def interval(self, sample: Sample, level: float, kind: str, include_mean_error: bool) -> Array:
        """A central interval for each row's "mean" or "outcome"."""
        if kind == "outcome":
            distribution = self.outcome_distribution(sample, include_mean_error)
            return np.column_stack(distribution.interval(level))
        ends = self.rate_interval(sample.frame, sample.offset, level)
        if sample.exposure is not None:
            ends[sample.exposure == 0] = 0  # also where the rate has no bound
            ends *= sample.exposure[:, None]
        return ends

    def log_densities(self, sample: Sample) -> Array:
        """Each row's log-likelihood of y as given."""
        self.check_outcomes(sample)
        sample = self.as_recorded(sample)
        return self.recorded_distribution(sample).logpdf(sample.given)

    def score(self, X: Table, **arguments: Vector) -> float:
        """The mean log-likelihood per row; the arguments are those of `Inputs.observed`."""
        self.inputs.warn_if_unweighted(arguments["sample_weight"])
        if is_dask(X):
            self.inputs.require("score", **arguments)
            parts = read_partitions(self._read_partition, X, arguments).gather(self._score_sums)
        else:
            parts = [self._score_sums(self.inputs.observed("score", X, **arguments))]
        require_rows("score", sum(part[1] for part in parts))
        log_likelihood, n_rows, *tally = np.sum(parts, axis=0)
        if mismatch := Tally(*tally).mismatch(self.measure):
            warn(
                f"{mismatch}, so this score cannot rank it against a distribution of another kind. "
                "Use scoring=skglz.metrics.likelihood_scorer, which can."
            )
        return float(log_likelihood / n_rows)

    def _read_partition(self, frame: Frame, arguments: Mapping[str, Vector]) -> Sample:
        inputs = self.inputs
        return inputs.sample(frame.align(inputs.columns, inputs.named, inputs.owner), **arguments)

    def _score_sums(self, sample: Sample) -> Array:
        """The log-likelihood, the number of rows, and their tally."""
        if not len(sample):
            return np.zeros(2 + len(Tally._fields))
        density = self.log_densities(sample)
        open_ = (sample.y != 0) | (density != 0)  # a zero that was certain suits any law
        tally = Tally.of(sample.y[open_], sample.weight[open_], sample.scale[open_])
        return np.array([sample.total(density), sample.total(1.0), *tally])

    def quantile_residuals(self, sample: Sample, random_state: Seed) -> Array:
        """Dunn and Smyth's residuals, from whichever tail is nearer."""
        sample = self.as_recorded(sample)
        law, y = self.recorded_distribution(sample), sample.given
        # A stream of its own, lest data simulated with the same seed be judged by their own draws.
        jump = law.mass(y) * generator(random_state).spawn(1)[0].uniform(size=len(y))
        below, out = law.cdf(y) - jump, np.empty(len(y))
        upper = below > 0.5
        out[~upper] = special.ndtri(below[~upper].clip(0))
        if upper.any():
            out[upper] = -special.ndtri(law[upper].sf(y[upper]) + jump[upper])
        return out
