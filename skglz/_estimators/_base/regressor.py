"""The base of all estimators."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Generic, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from skglz._data._data import Data
from skglz._data._partitions import by_row
from skglz._messages import advising, check_choice, check_flag, check_level, recording_warnings
from skglz._model._display.cautions import warn_of_small_errors
from skglz._model._fitted.base import PredictiveModel
from skglz._storage._storable import Storable
from skglz._typing import Array, Table, Vector

M = TypeVar("M", bound=PredictiveModel)

_ROW_ARGUMENTS = (
    "sample_weight",
    "exposure",
    "offset",
    "sum_squares",
    "sum_reciprocals",
    "cluster",
    "claim_count",
)


def _keeping_warnings(fit: Callable[..., Any]) -> Callable[..., Any]:
    """A ``fit`` that leaves its warnings in the model, for whoever reviews it later."""

    @wraps(fit)
    def keeping(self: Regressor[Any], *args: Any, **kwargs: Any) -> Any:
        with advising(self), recording_warnings() as messages:
            out = fit(self, *args, **kwargs)
        self._model = replace(self._model, warnings=tuple(dict.fromkeys(messages)))
        return out

    return keeping


class Regressor(Storable, RegressorMixin, BaseEstimator, Generic[M]):
    """A shell around a fitted model: metadata routing, tags, and a fit that is all or nothing."""

    _model: M
    _fits_dask = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # Every argument that comes with the rows is requested by default.
        for method in ("fit", "score", "predict"):
            names = inspect.signature(getattr(cls, method, lambda: None)).parameters
            requests = {name: True for name in names if name in _ROW_ARGUMENTS}
            setattr(cls, f"_{cls.__name__.lstrip('_')}__metadata_request__{method}", requests)
        if "fit" in vars(cls) and cls.__module__.startswith("skglz."):
            cls.fit = _keeping_warnings(cls.fit)
        super().__init_subclass__(**kwargs)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # a log-likelihood is no R²
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def _data(self, X: Table, **arguments: Vector) -> Data:
        """The arguments of ``fit``, to be read as this estimator's parameters say."""
        names = (
            "exposure_column",
            "offset_column",
            "weight_type",
            "deductible_column",
            "limit_column",
        )
        reading = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return Data.of(X, arguments, self._fits_dask, owner=type(self).__name__, **reading)

    def _attributes(self, model: M) -> dict[str, Any]:
        """The attributes ending in an underscore that follow from a fitted model."""
        columns = model.inputs.columns
        out: dict[str, Any] = {"n_features_in_": len(columns)}
        if model.inputs.named and all(isinstance(column, str) for column in columns):
            out["feature_names_in_"] = np.array(columns, dtype=object)
        return out

    def _adopt(self, model: M, **more: Any) -> Self:
        """Replace the last fit's attributes in one go, after everything that could fail."""
        attributes = self._attributes(model) | more
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(attributes, _model=model)
        return self

    def _with_edits(self, model: M) -> M:
        """The model with what users may change after a fit: ``handle_unknown``, and the estimates.

        No other parameter is read after ``fit``.
        """
        return model

    def _fitted(self) -> M:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._with_edits(self._model)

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
        with advising(self):
            return by_row(self._fitted().predict, X, exposure=exposure, offset=offset)

    def predict_rate(self, X: Table, offset: Vector = None) -> Array:
        """The prediction for one unit of exposure, with any offset. X needs no exposure column."""
        with advising(self):
            return by_row(self._fitted().predict_rate, X, offset=offset)

    def predict_distribution(
        self,
        X: Table,
        exposure: Vector = None,
        offset: Vector = None,
        sample_weight: Vector = None,
        *,
        include_mean_error: bool = False,
    ) -> Any:
        """The distribution of each row's y, with methods like those of ``scipy.stats``.

        Parameters
        ----------
        X, exposure, offset
            As for ``predict``.
        sample_weight : array of shape (n_samples,), optional
            Prior weights: y is an average over so many units.
        include_mean_error : bool, default=False
            Whether to allow for the error of each row's estimated mean. That widens the
            distribution, most of all for thin or new levels of a random effect. Each row stands
            alone, so draws do not show that the rows of one level share their error.

        Returns
        -------
        skglz.distributions.PredictiveDistribution
            With ``include_mean_error``, a `PosteriorPredictive`, which has the same methods.
        """
        check_flag("include_mean_error", include_mean_error)
        model = self._fitted()
        sample = model.inputs.unobserved(X, sample_weight, exposure, offset)
        return model.outcome_distribution(sample, include_mean_error)

    def predict_interval(
        self,
        X: Table,
        level: float = 0.95,
        kind: str = "mean",
        exposure: Vector = None,
        offset: Vector = None,
        sample_weight: Vector = None,
        *,
        include_mean_error: bool = False,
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
        include_mean_error : bool, default=False
            Whether an interval for the outcome also allows for the error of the estimated mean,
            as in ``predict_distribution``. Without it, the interval is too narrow on thin data.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        check_level(level)
        check_choice("kind", kind, ("mean", "outcome"))
        model = self._fitted()
        check_flag("include_mean_error", include_mean_error)
        if kind == "mean":
            warn_of_small_errors(model)
        sample = model.inputs.unobserved(X, sample_weight, exposure, offset)
        return model.interval(sample, level, kind, include_mean_error)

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
        model = self._fitted()
        return model.score(X, y=y, sample_weight=sample_weight, exposure=exposure, offset=offset)


def model_of(estimator: Regressor[M]) -> M:
    """An estimator's fitted model: all that tables, tests and plots need of it."""
    return estimator._fitted()  # noqa: SLF001 - the one way in
