"""From whatever a user holds to the fitted model inside it."""

from __future__ import annotations

from typing import Generic, TypeVar

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skglz._estimators._base.regressor import Regressor, model_of
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Table

M = TypeVar("M", bound=PredictiveModel)


class Rater(Generic[M]):
    """The base of what prices rows without being an estimator, as a tariff does."""

    def __init__(self, model: M) -> None:
        self._model = model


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


def transforms(estimator: BaseEstimator) -> bool:
    """Whether a pipeline changes X on its way to the estimator inside."""
    if isinstance(estimator, FrozenEstimator):
        return transforms(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = (step for _, step in estimator.steps[:-1])
        return any(x is not None and x != "passthrough" for x in steps) or transforms(estimator[-1])
    best = getattr(estimator, "best_estimator_", None)
    return best is not None and transforms(best)


def fitted_model(estimator: BaseEstimator, X: Table = None) -> tuple[PredictiveModel | None, Table]:
    """The model of an estimator, pipeline, search or tariff, and X as it reaches that model.

    There is none if the estimator is another library's.
    """
    inner, X = unwrap(estimator, X)
    if isinstance(inner, Rater):
        return inner._model, X  # noqa: SLF001 - the one way in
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
