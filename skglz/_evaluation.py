"""A fitted model beside outcomes, as metrics, tables and plots need them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._inputs import Inputs
from skglz._data._outcomes import Sample
from skglz._data._values import check_finite, read_vector
from skglz._estimators._base.regressor import Regressor, model_of
from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._model._fitted.base import PredictiveModel
from skglz._typing import Array, Table, Vector

#: Predictions that differ by less than this share are tied; only rounding has parted them.
_TIED = 1e-13
#: The same for a total over an exposure, if either is in single precision.
_TIED_SINGLE = 4 * 2.0**-23


def _members(value: object, seen: set[int]) -> Iterator[Regressor]:
    """The estimators of this package inside another library's, however deep."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Regressor):
        yield value
    if isinstance(value, dict):
        value = list(value.values())
    elif hasattr(value, "fit") or hasattr(value, "predict"):
        value = list(getattr(value, "__dict__", {}).values())
    for part in value if isinstance(value, list | tuple) else ():
        yield from _members(part, seen)


def _check_foreign(model: object, exposure: Vector, offset: Vector) -> None:
    """Refuse to take another library's totals for rates, or its rates for totals."""
    name, members = type(model).__name__, list(_members(model, set()))
    if any(m.__sklearn_is_fitted__() and model_of(m).inputs.arguments for m in members):
        raise ValueError(
            f"{name} holds a model that was fitted with exposure= or offset=, which its predict "
            "would not get. Make them columns of X, named in exposure_column and offset_column."
        )
    layers = (getattr(m, f"{x}_column", None) for m in members for x in ("deductible", "limit"))
    if any(column is not None for column in layers):
        raise ValueError(
            f"{name} holds a model with a deductible_column or limit_column, so it predicts losses "
            "from the ground up, which y is not. Judge that model itself."
        )
    columns = [c for m in members if (c := getattr(m, "exposure_column", None)) is not None]
    if columns and exposure is None:
        raise ValueError(
            f"{name} holds a model with exposure_column={columns[0]!r}, so it predicts totals, "
            "which would be taken for rates. Pass that column as exposure= too; in a search, by "
            "metadata routing."
        )
    if offset is not None or (exposure is not None and not columns):
        raise ValueError(
            f"{name} is not of skglz, so it knows no exposure or offset. Give y as a rate, with "
            "the exposure as sample_weight."
        )


def _is_single(values: Array) -> bool:
    """Whether these numbers have been through single precision, whatever their type is now."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())


@dataclass(frozen=True)
class Evaluation:
    """The rows that count, and the rate that a model predicts for each.

    ``model`` is None if the predictions are not this package's. With deductibles and limits
    both y and the prediction are of the recorded loss: above its deductible, and cut at its limit.
    """

    model: PredictiveModel | None
    sample: Sample
    rate: Array
    #: Rates within this share of each other count as one.
    tied: float = _TIED

    @classmethod
    def of(
        cls,
        purpose: str,
        model: BaseEstimator,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        by_mean: bool = True,
    ) -> Evaluation:
        """Read the data as ``score`` does. Another library's regressor must predict y as given.

        What judges probabilities and not ``by_mean`` can do without that of a recorded loss, which
        may be infinite; the rate is then from the ground up.
        """
        own, inner_X = fitted_model(model, X)
        if own is not None:
            sample = own.inputs.observed(purpose, inner_X, y, sample_weight, exposure, offset)
            sample = own.as_recorded(sample)
            rate = own.recorded_rate(sample) if by_mean else own.rate(sample.frame, sample.offset)
            check_finite(rate, "The prediction", sample.positions)
            return cls(own, sample, rate)
        if not hasattr(model, "predict"):
            raise TypeError(f"{purpose} needs a fitted model; got {type(model).__name__}.")
        _check_foreign(unwrap(model)[0], exposure, offset)
        return cls.of_predictions(y, model.predict(X), sample_weight, exposure)

    @classmethod
    def of_predictions(
        cls,
        y: Vector,
        predicted: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
    ) -> Evaluation:
        """From predictions of y as given: totals, if there is an exposure."""
        index = y.index if isinstance(y, pd.Series) else None
        y = read_vector(y, "y")
        frame = Frame(pd.DataFrame(index=pd.RangeIndex(len(y)) if index is None else index))
        sample = Inputs("A metric", [], True).sample(frame, y, sample_weight, exposure)
        if not len(sample):
            raise ValueError("No row has a positive weight and exposure, and one is needed.")
        total = sample.selected(read_vector(predicted, "y_pred", frame.n_rows, frame.index))
        single = exposure is not None and (_is_single(total) or _is_single(sample.scale))
        tied = _TIED_SINGLE if single else _TIED
        return cls(None, sample, total / sample.scale, tied)

    def probabilistic(self, purpose: str) -> PredictiveModel:
        """The model, which must have a distribution for these outcomes."""
        if self.model is None or not self.model.has_distribution:
            raise TypeError(
                f"{purpose} needs the predictive distribution of an estimator of skglz, and this "
                "model has none. Use a deviance scorer or gini_scorer."
            )
        return self.model

    @property
    def weight(self) -> Array:
        """Sample weight times exposure."""
        return self.sample.mass

    @property
    def actual(self) -> Array:
        """The observed rates."""
        return self.sample.y

    def ranked(self, by: Array | None = None, *others: Array) -> tuple[Array, Array]:
        """The distinct rates in order, with their weights and actual and expected totals.

        The totals of any ``others`` follow.
        """
        rate = self.rate if by is None else by
        order = np.argsort(rate)
        rate, weight = rate[order], self.weight[order]
        apart = np.append(True, np.diff(rate) > self.tied * np.abs(rate[1:]))
        # Among millions of rates each is close to the next, so a long chain of ties is cut up.
        first = rate[apart][np.cumsum(apart) - 1]
        link = np.floor((rate - first) / np.maximum(2 * self.tied * np.abs(first), 1e-300))
        starts = np.flatnonzero(apart | (np.diff(link, prepend=0) != 0))
        rows = np.stack([weight, *(weight * x[order] for x in (self.actual, self.rate, *others))])
        return rate[starts], np.add.reduceat(rows, starts, axis=1)

    def lorenz(self, by: Array | None = None) -> tuple[Array, Array]:
        """The shares of the weight and of y up to each predicted rate, from 0 to 1."""
        sums = np.pad(np.cumsum(self.ranked(by)[1][:2], axis=1), ((0, 0), (1, 0)))
        if not sums[1, -1] > 0:
            raise ValueError(
                "The total of y is not positive, so it has no Lorenz curve and no Gini index. Use "
                "rows that have claims, or fewer folds."
            )
        return sums[0] / sums[0, -1], sums[1] / sums[1, -1]

    def gini(self, by: Array | None = None) -> float:
        """Twice the area between the diagonal and the Lorenz curve."""
        weight, share = self.lorenz(by)
        return float(1 - 2 * np.trapezoid(share, weight))
