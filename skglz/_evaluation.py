"""A model's predictions beside the outcomes, which is what metrics, exhibits and plots start from.

Outcomes and predictions are held as *rates*: totals divided by the exposure. A *foreign* model is
an estimator of another library, which may hold estimators of this one inside it.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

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

#: Sorted predictions, or other values that rank the rows, are tied with their neighbour if they
#: differ by at most this share; only rounding has parted them. No group of ties is wider than twice
#: this.
_TIE_TOLERANCE = 1e-13
#: The tolerance for ties if bare predictions come with an exposure, and single precision holds all
#: the totals or all the exposures exactly: four times the machine epsilon of that type.
_SINGLE_PRECISION_TIE_TOLERANCE = 4 * 2.0**-23
#: The least width of a group of tied rates, which keeps a rate of 0 from causing a division by 0.
_MIN_TIE_WIDTH = 1e-300


def _nested_estimators(value: object, visited_ids: set[int]) -> Iterator[Regressor]:
    """Yield the estimators of this package that an object is or holds, however deep.

    The search goes through dicts, lists, tuples and the attributes of estimators. ``visited_ids``
    collects the objects that were searched, so that a cycle of references ends.
    """
    if id(value) in visited_ids:
        return
    visited_ids.add(id(value))
    if isinstance(value, Regressor):
        yield value

    if isinstance(value, dict):
        children = list(value.values())
    elif hasattr(value, "fit") or hasattr(value, "predict"):
        children = list(getattr(value, "__dict__", {}).values())
    elif isinstance(value, list | tuple):
        children = list(value)
    else:
        return
    for child in children:
        yield from _nested_estimators(child, visited_ids)


def _named_columns(estimators: list[Regressor], parameter: str) -> list[object]:
    """List the columns that the estimators name in a parameter such as ``exposure_column``."""
    columns = [getattr(estimator, parameter, None) for estimator in estimators]
    return [column for column in columns if column is not None]


def _check_foreign(model: object, exposure: Vector, offset: Vector) -> None:
    """Refuse a foreign model whose predictions would not be on the same footing as y.

    Its ``predict`` takes X alone. That returns totals if an estimator inside it reads an exposure
    column, and otherwise predicts y as given.
    """
    name = type(model).__name__
    estimators = list(_nested_estimators(model, set()))
    for estimator in estimators:
        if estimator.__sklearn_is_fitted__() and model_of(estimator).inputs.arguments:
            raise ValueError(
                f"{name} holds a model that was fitted with exposure= or offset=, which its "
                "predict would not get. Make them columns of X, named in exposure_column and "
                "offset_column."
            )

    deductible_columns = _named_columns(estimators, "deductible_column")
    limit_columns = _named_columns(estimators, "limit_column")
    if deductible_columns or limit_columns:
        raise ValueError(
            f"{name} holds a model with a deductible_column or limit_column, so it predicts losses "
            "from the ground up, which y is not. Judge that model itself."
        )

    exposure_columns = _named_columns(estimators, "exposure_column")
    if exposure_columns and exposure is None:
        raise ValueError(
            f"{name} holds a model with exposure_column={exposure_columns[0]!r}, so it predicts "
            "totals, which would be taken for rates. Pass that column as exposure= too; in a "
            "search, by metadata routing."
        )
    if offset is not None or (exposure is not None and not exposure_columns):
        raise ValueError(
            f"{name} is not of skglz, so it knows no exposure or offset. Give y as a rate, with "
            "the exposure as sample_weight."
        )


def _is_single_precision(values: Array) -> bool:
    """Whether single precision holds all these numbers exactly, as if they had been through it."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())


def _starts_of_ties(sorted_rates: Array, tolerance: float) -> Array:
    """Find where each group of tied rates starts, among rates in ascending order.

    A rate is tied with the one before it if they differ by at most the share ``tolerance``.
    """
    starts_chain = np.append(True, np.diff(sorted_rates) > tolerance * np.abs(sorted_rates[1:]))

    # Among millions of rates each is close to the next, so a long chain of ties is cut into pieces
    # that are twice the tolerance wide.
    first_of_chain = sorted_rates[starts_chain][np.cumsum(starts_chain) - 1]
    piece_width = np.maximum(2 * tolerance * np.abs(first_of_chain), _MIN_TIE_WIDTH)
    piece = np.floor((sorted_rates - first_of_chain) / piece_width)
    starts_piece = np.diff(piece, prepend=0) != 0
    return np.flatnonzero(starts_chain | starts_piece)


@dataclass(frozen=True)
class Evaluation:
    """The rows of positive weight and exposure, and the rate that a model predicts for each.

    ``model`` is None if the predictions are not this package's. With deductibles and limits
    both y and the prediction are of the recorded loss: above its deductible, and cut at its limit.
    """

    model: PredictiveModel | None
    sample: Sample
    rate: Array
    #: Rates within this share of each other count as one.
    tied: float = _TIE_TOLERANCE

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
        """Read the data as ``score`` does, and predict. A foreign model must predict y as given.

        ``purpose`` names the calling function in error messages. A caller that judges only the
        predicted distributions passes ``by_mean=False``. That skips the mean of the recorded loss,
        which may be infinite, and ``rate`` is then the rate before any deductible or limit.
        """
        fitted, inner_X = fitted_model(model, X)
        if fitted is not None:
            sample = fitted.inputs.observed(purpose, inner_X, y, sample_weight, exposure, offset)
            sample = fitted.as_recorded(sample)
            if by_mean:
                rate = fitted.recorded_rate(sample)
            else:
                rate = fitted.rate(sample.frame, sample.offset)
            check_finite(rate, "The prediction", sample.positions)
            return cls(fitted, sample, rate)

        if not hasattr(model, "predict"):
            raise TypeError(f"{purpose} needs a fitted model; got {type(model).__name__}.")
        final_estimator, _ = unwrap(model)
        _check_foreign(final_estimator, exposure, offset)
        return cls.of_predictions(y, model.predict(X), sample_weight, exposure)

    @classmethod
    def of_predictions(
        cls,
        y: Vector,
        predicted: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
    ) -> Evaluation:
        """Pair y with predictions of it. With an exposure both are totals, and else rates."""
        index = y.index if isinstance(y, pd.Series) else None
        y = read_vector(y, "y")
        if index is None:
            index = pd.RangeIndex(len(y))
        # There is no X, so a table without columns carries the rows' index.
        frame = Frame(pd.DataFrame(index=index))
        sample = Inputs("A metric", [], named=True).sample(frame, y, sample_weight, exposure)
        if not len(sample):
            raise ValueError("No row has a positive weight and exposure, and one is needed.")

        totals = sample.selected(read_vector(predicted, "y_pred", frame.n_rows, frame.index))
        is_coarse = exposure is not None and (
            _is_single_precision(totals) or _is_single_precision(sample.scale)
        )
        tolerance = _SINGLE_PRECISION_TIE_TOLERANCE if is_coarse else _TIE_TOLERANCE
        return cls(None, sample, totals / sample.scale, tolerance)

    def probabilistic(self, purpose: str) -> PredictiveModel:
        """Give the model, and refuse one that predicts no distribution, which ``purpose`` needs."""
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

    @property
    def total_weight(self) -> float:
        """The total exposure, with any sample weights."""
        return self.weight.sum()

    @property
    def actual_total(self) -> float:
        """The total of the outcomes."""
        return float(self.weight @ self.actual)

    @property
    def expected_total(self) -> float:
        """The total that the model predicts."""
        return float(self.weight @ self.rate)

    def ranked(self, by: Array | None = None, *others: Array) -> tuple[Array, Array]:
        """Sort the rows by their predicted rate, or else by ``by``, and pool the rows that tie.

        Returns the distinct values in ascending order, and a matrix with a column for each of them.
        Its rows are the total weight, the actual total and the expected total, and then the
        weighted total of each array in ``others``.
        """
        values = self.rate if by is None else by
        order = np.argsort(values)
        values = values[order]
        weight = self.weight[order]
        starts = _starts_of_ties(values, self.tied)
        weighted = (weight * rates[order] for rates in (self.actual, self.rate, *others))
        by_row = np.stack([weight, *weighted])
        return values[starts], np.add.reduceat(by_row, starts, axis=1)

    def lorenz(self, by: Array | None = None) -> tuple[Array, Array]:
        """Compute the Lorenz curve: the cumulative shares of the weight and of y, from 0 to 1.

        The rows are in the order of their predicted rates, or else of ``by``.
        """
        _, totals = self.ranked(by)
        cumulative = np.cumsum(totals[:2], axis=1)
        # A leading 0 makes the curve start at the origin.
        cumulative_weight, cumulative_y = np.pad(cumulative, ((0, 0), (1, 0)))
        if not cumulative_y[-1] > 0:
            raise ValueError(
                "The total of y is not positive, so it has no Lorenz curve and no Gini index. Use "
                "rows that have claims, or fewer folds."
            )
        return cumulative_weight / cumulative_weight[-1], cumulative_y / cumulative_y[-1]

    def gini(self, by: Array | None = None) -> float:
        """Compute the Gini index: twice the area between the diagonal and the Lorenz curve."""
        share_of_weight, share_of_y = self.lorenz(by)
        return float(1 - 2 * np.trapezoid(share_of_y, share_of_weight))
