"""The base class of all estimators.

An estimator is a thin shell around a frozen fitted model, which it keeps in ``_model``. The ``fit``
of a subclass reads its arguments with `_data`, computes the model, and ends with `_adopt`. Every
later method gets the model from `_fitted`.
"""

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

#: The arguments with a value for each row, which scikit-learn's metadata routing is to pass on.
_ROW_ARGUMENTS = (
    "sample_weight",
    "exposure",
    "offset",
    "sum_squares",
    "sum_reciprocals",
    "cluster",
    "claim_count",
)
#: The parameters that say how the data are read. An estimator may have any of them.
_READING_PARAMETERS = (
    "exposure_column",
    "offset_column",
    "weight_type",
    "deductible_column",
    "limit_column",
)


def _keeping_warnings(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a ``fit`` so that it also stores its warnings in the model, for a later review."""

    @wraps(fit)
    def fit_and_keep_warnings(self: Regressor[Any], *args: Any, **kwargs: Any) -> Any:
        with advising(self), recording_warnings() as messages:
            result = fit(self, *args, **kwargs)
        distinct_messages = tuple(dict.fromkeys(messages))
        self._model = replace(self._model, warnings=distinct_messages)
        return result

    return fit_and_keep_warnings


class Regressor(Storable, RegressorMixin, BaseEstimator, Generic[M]):
    """A scikit-learn estimator around a fitted model of type M. A failed fit changes nothing."""

    _model: M
    #: Whether ``fit`` takes a Dask DataFrame.
    _fits_dask = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Request the row arguments for metadata routing, and make ``fit`` keep its warnings."""
        for method in ("fit", "score", "predict"):
            parameters = inspect.signature(getattr(cls, method, lambda: None)).parameters
            requests = {name: True for name in parameters if name in _ROW_ARGUMENTS}
            # scikit-learn reads default requests from ``__metadata_request__fit`` and the like.
            # Python would mangle such a name in the body of a class, so that is done here too.
            mangled_name = f"_{cls.__name__.lstrip('_')}__metadata_request__{method}"
            setattr(cls, mangled_name, requests)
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
        """Collect the arguments of ``fit``, to be read as this estimator's parameters say."""
        reading = {name: getattr(self, name) for name in _READING_PARAMETERS if hasattr(self, name)}
        return Data.of(X, arguments, self._fits_dask, owner=type(self).__name__, **reading)

    def _attributes(self, model: M) -> dict[str, Any]:
        """Derive the public attributes, whose names end in an underscore, from a fitted model."""
        columns = model.inputs.columns
        attributes: dict[str, Any] = {"n_features_in_": len(columns)}
        if model.inputs.named and all(isinstance(column, str) for column in columns):
            attributes["feature_names_in_"] = np.array(columns, dtype=object)
        return attributes

    def _adopt(self, model: M, **more: Any) -> Self:
        """Make this the estimator's fitted model, and set its attributes and any ``more``.

        The last fit's attributes are removed only after everything that could fail.
        """
        attributes = self._attributes(model) | more
        old_names = [name for name in vars(self) if name.endswith("_")]
        for name in old_names:
            delattr(self, name)
        self.__dict__.update(attributes, _model=model)
        return self

    def _with_edits(self, model: M) -> M:
        """Put into the model what a user may have changed on the estimator since the fit.

        That is ``handle_unknown``, and estimates such as ``intercept_``.
        No other parameter is read after ``fit``.
        """
        return model

    def _fitted(self) -> M:
        """Get the fitted model with the user's edits, or raise if there is none yet."""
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
            Prior weights: each y is an average over this number of units.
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
    """Get an estimator's fitted model, which is all that tables, tests and plots need of it."""
    return estimator._fitted()  # noqa: SLF001 - the one way in
