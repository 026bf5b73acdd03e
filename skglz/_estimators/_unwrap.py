"""From whatever a user holds to the fitted model inside it."""

from __future__ import annotations

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skglz._estimators._regressor import Regressor, model_of
from skglz._model._fitted import FittedModel
from skglz._model._predictive import PredictiveModel
from skglz._typing import Table


def unwrap(estimator: BaseEstimator, X: Table = None) -> tuple[BaseEstimator, Table]:
    """The estimator inside searches and pipelines, and X as it reaches that estimator."""
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, X)
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if X is not None and step is not None and step != "passthrough":
                X = step.transform(X)
        return unwrap(estimator[-1], X)
    best = getattr(estimator, "best_estimator_", None)
    return (estimator, X) if best is None else unwrap(best, X)


def fitted_model(estimator: BaseEstimator, X: Table = None) -> tuple[PredictiveModel | None, Table]:
    """The model of an estimator, pipeline or search, and X as it reaches that model.

    There is none if the estimator is another library's.
    """
    inner, X = unwrap(estimator, X)
    return model_of(inner) if isinstance(inner, Regressor) else None, X


def fitted_regression(estimator: BaseEstimator, X: Table = None) -> tuple[FittedModel, Table]:
    """The same, for what needs a model whose mean is a sum of terms."""
    model, X = fitted_model(estimator, X)
    if not isinstance(model, FittedModel) or model.predictors.is_product:
        raise TypeError(
            "This needs a fitted regression such as GLZRegressor; got "
            f"{type(unwrap(estimator)[0]).__name__}. Of a frequency-severity model pass one of its "
            "parts."
        )
    return model, X
