"""Finding the fitted model inside an estimator, a pipeline, a search or a tariff.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

from __future__ import annotations

from typing import Any, Generic, TypeVar

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skglz._estimators._base.regressor import Regressor, model_of
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Table

M = TypeVar("M", bound=PredictiveModel)


class Rater(Generic[M]):
    """The base class of objects that hold a model but are no estimators, such as a `Tariff`."""

    def __init__(self, model: M) -> None:
        self._model = model


def _transformers(pipeline: Pipeline) -> list[Any]:
    """List the steps before a pipeline's final estimator, without those that do nothing."""
    steps = [step for _, step in pipeline.steps[:-1]]
    return [step for step in steps if step is not None and step != "passthrough"]


def unwrap(estimator: BaseEstimator, X: Table = None) -> tuple[BaseEstimator, Table]:
    """The estimator inside searches and pipelines, and X as it reaches that estimator."""
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, X)
    if isinstance(estimator, Pipeline):
        for transformer in _transformers(estimator):
            if X is not None:
                X = transformer.transform(X)
        return unwrap(estimator[-1], X)
    best = getattr(estimator, "best_estimator_", None)
    return (estimator, X) if best is None else unwrap(best, X)


def transforms(estimator: BaseEstimator) -> bool:
    """Whether a pipeline changes X on its way to the estimator inside."""
    if isinstance(estimator, FrozenEstimator):
        return transforms(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return bool(_transformers(estimator)) or transforms(estimator[-1])
    best = getattr(estimator, "best_estimator_", None)
    return best is not None and transforms(best)


def fitted_model(estimator: BaseEstimator, X: Table = None) -> tuple[PredictiveModel | None, Table]:
    """The model of an estimator, pipeline, search or tariff, and X as it reaches that model.

    The model is None if the estimator is another library's.
    """
    inner, X = unwrap(estimator, X)
    if isinstance(inner, Rater):
        return inner._model, X  # noqa: SLF001 - the one way in
    if isinstance(inner, Regressor):
        return model_of(inner), X
    return None, X


def fitted_regression(estimator: BaseEstimator, X: Table = None) -> tuple[FittedModel, Table]:
    """Find the model and X as `fitted_model` does, and require its mean to be a sum of terms."""
    model, X = fitted_model(estimator, X)
    if not isinstance(model, FittedModel) or model.predictors.is_product:
        inner, _ = unwrap(estimator)
        raise TypeError(
            "This needs a fitted regression such as GLZRegressor; got "
            f"{type(inner).__name__}. Of a frequency-severity model pass one of its "
            "parts."
        )
    return model, X
