"""What every regressor of the package does with the distribution that it predicts."""

from __future__ import annotations

import inspect
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from skglz._design._frame import Frame, is_dask
from skglz._estimators._distributed import predict_lazily, read_partitions
from skglz._estimators._inputs import Inputs, Sample
from skglz._log_score import Measure, Tally
from skglz._messages import check_choice, check_level, warn
from skglz._random import generator
from skglz._solver._rows import Block
from skglz._storage._storable import Storable
from skglz._typing import Array, Table, Vector

_ROW_ARGUMENTS = (
    "sample_weight",
    "exposure",
    "offset",
    "sum_squares",
    "sum_reciprocals",
    "cluster",
    "claim_count",
)


def _require_rows(method: str, n_rows: float) -> None:
    if not n_rows:
        raise ValueError(f"No row has a positive weight and exposure, and {method} needs one.")


class Regressor(Storable, RegressorMixin, BaseEstimator):
    """The base of all estimators: metadata routing, tags, and a fit that is all or nothing."""

    _inputs: Inputs
    _fits_dask = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # Every argument that comes with the rows is requested by default.
        for method in ("fit", "score", "predict"):
            names = inspect.signature(getattr(cls, method, lambda: None)).parameters
            requests = {name: True for name in names if name in _ROW_ARGUMENTS}
            setattr(cls, f"_{cls.__name__.lstrip('_')}__metadata_request__{method}", requests)
        super().__init_subclass__(**kwargs)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # a log-likelihood is no R²
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_inputs" in vars(self)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def _adopt(self, state: dict[str, Any]) -> Self:
        """Replace the last fit's attributes in one go, after everything that could fail."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(state)
        return self

    def _frame(self, X: Table) -> Frame:
        self._check_fitted()
        return self._inputs.frame(X)

    def _observed(
        self,
        method: str,
        X: Table,
        y: Vector,
        sample_weight: Vector,
        exposure: Vector,
        offset: Vector,
    ) -> Sample:
        """New rows with their outcomes, read as in ``fit``."""
        frame = self._frame(X)
        self._inputs.require(method, exposure=exposure, offset=offset)
        sample = self._inputs.sample(frame, y, sample_weight, exposure, offset)
        _require_rows(method, len(sample.block.y))
        return sample

    def _unobserved(
        self, X: Table, sample_weight: Vector, exposure: Vector, offset: Vector
    ) -> Sample:
        """New rows without outcomes. Those of exposure 0 stay."""
        frame = self._frame(X)
        inputs = self._inputs
        weight = inputs.read(frame, "sample_weight", sample_weight)
        if inputs.weight_type == "frequency" or weight is None:
            weight = np.ones(frame.n_rows)
        exposure = inputs.read(frame, "exposure", exposure)
        weight = weight if exposure is None else weight * exposure
        offsets = (inputs.read(frame, "offset", offset),)
        return Sample(frame, Block(np.zeros(frame.n_rows), weight, None, exposure, offsets))

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        """Each row's prediction for one unit of exposure."""
        raise NotImplementedError

    def _distribution(self, sample: Sample) -> Any:
        """The distribution of each row's y."""
        raise NotImplementedError

    def _mean_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """The two ends of an interval for each row's rate."""
        raise NotImplementedError

    def _predictive(self, sample: Sample) -> Any:
        """``_distribution`` for the user, with a warning if it would mislead."""
        return self._distribution(sample)

    def _check_outcomes(self, sample: Sample) -> None:
        """Refuse outcomes that the model cannot score."""

    def _measure(self) -> Measure:
        """The kind of the predictive distribution. One without a family is a compound."""
        if (family := getattr(self, "_family", None)) is None:
            return "mixed"
        power = getattr(self, "power_", None) or 0.0
        zero, one = family.distribution._is_atom(np.array([0.0, 1.0]), power)
        return "discrete" if one else "mixed" if zero else "continuous"

    def _check_weighted(self, sample_weight: Vector) -> None:
        self._check_fitted()
        if self._inputs.weighted and sample_weight is None:
            warn(
                "This model was fitted with prior weights but is scored without, as if each were "
                "1. Pass sample_weight. In a pipeline turn on metadata routing, or fit totals with "
                "exposure_column."
            )

    def predict(self, X: Table, exposure: Vector = None, offset: Vector = None) -> Array:
        """The expected total for each row's exposure, or the rate if there is none.

        Parameters
        ----------
        X : table or array of shape (n_samples, n_features)
            Named columns are matched by name, and levels by value. A Dask DataFrame gives a lazy
            Series.
        exposure, offset : array of shape (n_samples,) or float, optional
            Unless they are columns of X.
        """
        if is_dask(X):
            return predict_lazily(self, "predict", X, exposure=exposure, offset=offset)
        frame = self._frame(X)
        exposure = self._inputs.read(frame, "exposure", exposure)
        rate = self._rate(frame, self._inputs.read(frame, "offset", offset))
        return rate if exposure is None else rate * exposure

    def predict_rate(self, X: Table, offset: Vector = None) -> Array:
        """The prediction for one unit of exposure, with any offset. X needs no exposure column."""
        if is_dask(X):
            return predict_lazily(self, "predict_rate", X, offset=offset)
        frame = self._frame(X)
        return self._rate(frame, self._inputs.read(frame, "offset", offset))

    def predict_distribution(
        self, X: Table, exposure: Vector = None, offset: Vector = None, sample_weight: Vector = None
    ) -> Any:
        """The distribution of each row's y, with methods like those of ``scipy.stats``.

        Parameters
        ----------
        X, exposure, offset
            As for ``predict``.
        sample_weight : array of shape (n_samples,), optional
            Prior weights: y is an average over so many units.

        Returns
        -------
        skglz.distributions.PredictiveDistribution
        """
        return self._predictive(self._unobserved(X, sample_weight, exposure, offset))

    def predict_interval(
        self,
        X: Table,
        level: float = 0.95,
        kind: str = "mean",
        exposure: Vector = None,
        offset: Vector = None,
        sample_weight: Vector = None,
    ) -> Array:
        """A central interval for each row.

        Parameters
        ----------
        X, exposure, offset, sample_weight
            As for ``predict_distribution``.
        level : float, default=0.95
            The probability inside.
        kind : {"mean", "outcome"}, default="mean"
            An interval for what ``predict`` estimates, or the quantiles of y itself.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        check_level(level)
        check_choice("kind", kind, ("mean", "outcome"))
        sample = self._unobserved(X, sample_weight, exposure, offset)
        if kind == "outcome":
            return np.column_stack(self._predictive(sample).interval(level))
        ends, scale = (
            self._mean_interval(sample.frame, sample.block.offsets[0], level),
            sample.scale,
        )
        return np.where(np.c_[scale] == 0, 0.0, ends) * np.c_[scale]

    def score(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> float:
        """The mean log-likelihood per row of y as given, with all its constants.

        Unlike a deviance it is comparable between powers, dispersions and distributions, though not
        between probabilities and densities: it warns if y is not of the distribution's kind, and
        `skglz.metrics.likelihood_scorer` compares any two. The arguments are as in ``fit``.
        """
        self._check_weighted(sample_weight)
        if is_dask(X):
            self._inputs.require("score", exposure=exposure, offset=offset)
            given = {"y": y, "sample_weight": sample_weight, "exposure": exposure, "offset": offset}
            parts = read_partitions(self._read_outcomes, X, given).gather(self._score_sums)
        else:
            sample = self._observed("score", X, y, sample_weight, exposure, offset)
            parts = [self._score_sums(sample)]
        _require_rows("score", sum(part[1] for part in parts))
        log_likelihood, n_rows, *tally = np.sum(parts, axis=0)
        if mismatch := Tally(*tally).mismatch(self._measure()):
            warn(
                f"{mismatch}, so this score cannot rank it against a distribution of another kind. "
                "Use scoring=skglz.metrics.likelihood_scorer, which can."
            )
        return float(log_likelihood / n_rows)

    def _read_outcomes(self, frame: Frame, arguments: dict[str, Vector]) -> Sample:
        inputs = self._inputs
        return inputs.sample(frame.align(inputs.columns, inputs.named, inputs.owner), **arguments)

    def _score_sums(self, sample: Sample) -> Array:
        """The log-likelihood, the number of rows, and their tally."""
        block = sample.block
        if not len(block.y):
            return np.zeros(2 + len(Tally._fields))
        self._check_outcomes(sample)
        density = self._distribution(sample).logpdf(block.y * sample.scale)
        open_ = (block.y != 0) | (density != 0)  # a zero that was certain suits any law
        tally = Tally.of(block.y[open_], block.weight[open_], sample.scale[open_])
        return np.array([block.total(density), block.total(1.0), *tally])

    def _quantile_residuals(self, sample: Sample, random_state: Any) -> Array:
        """Dunn and Smyth's residuals, from whichever tail is nearer."""
        law, y = self._distribution(sample), sample.block.y * sample.scale
        # A stream of its own, lest data simulated with the same seed be judged by their own draws.
        jump = law.mass(y) * generator(random_state).spawn(1)[0].uniform(size=len(y))
        below, out = law.cdf(y) - jump, np.empty(len(y))
        upper = below > 0.5
        out[~upper] = special.ndtri(below[~upper].clip(0))
        if upper.any():
            out[upper] = -special.ndtri(law[upper].sf(y[upper]) + jump[upper])
        return out
