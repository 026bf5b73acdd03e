"""Rosenlund's estimate of the dispersion in each tariff cell.

A tariff cell holds the rows with the same rating values and the same offset. For a cell with the
exposure e and the claims X, whose total is S, his eq. 6 at the variance power p is

    dispersion = ΣX² / (e (S / e)^p).

``sample.y`` is a row's rate, and ``sample.mass`` is its sample weight times its exposure.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._inputs import refuse_column_name
from skglz._data._values import check_not_negative, read_vector
from skglz._estimators._base.unwrap import fitted_regression
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array, Table, Vector


def cell_dispersions(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    sum_squares: Vector,
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Estimate each tariff cell's dispersion by Rosenlund's eq. 6, at a fitted model's power.

    A trend across the cells says that one dispersion, or this power, does not suit them all. Above
    power 1 the estimate is too low in a cell with few claims.

    Parameters
    ----------
    model : fitted skglz regression
        Rows with the same values of its terms, and the same offset, form a cell.
    X, y, sum_squares, sample_weight, exposure, offset
        As for `GLZRegressor.fit`.

    Returns
    -------
    DataFrame
        One row for each cell, in order of appearance: its rating values, then ``exposure``,
        ``total``, ``sum_squares``, ``dispersion`` (NaN without a claim) and ``weight``. Eq. 8 is
        the average of the dispersions with these weights.

    Examples
    --------
    Area a had claims of 10 and 30, and area b two of 40.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import cell_dispersions
    >>> X, y = pd.DataFrame({"area": list("aabb")}), [10, 30, 40, 40]
    >>> model = GLZRegressor("tweedie", power=1.5).fit(X, y)
    >>> cell_dispersions(model, X, y, sum_squares=[100, 900, 1600, 1600]).round(2)
      area  exposure  total  sum_squares  dispersion  weight
    0    a       2.0   40.0       1000.0        5.59    0.26
    1    b       2.0   80.0       3200.0        6.32    0.74
    """
    fitted, X = fitted_regression(model, X)
    fitted.require_whole("cell_dispersions", "Fit a DoubleGLZRegressor")
    sample = fitted.inputs.observed("cell_dispersions", X, y, sample_weight, exposure, offset)
    frame = sample.frame

    refuse_column_name("sum_squares", sum_squares)
    squares = read_vector(sum_squares, "sum_squares", frame.data.shape[0], frame.index)
    check_not_negative(squares, "sum_squares")
    squares = sample.selected(squares)

    cell_of_row = fitted.design(frame).cells(sample.offset)
    rating_values = _rating_values_by_cell(fitted, frame, cell_of_row)
    cell_exposure = np.bincount(cell_of_row, sample.mass)
    cell_total = np.bincount(cell_of_row, sample.mass * sample.y)
    cell_squares = np.bincount(cell_of_row, sample.counted(squares))

    # A cell without claims has the dispersion 0 / 0.
    with np.errstate(invalid="ignore", divide="ignore"):
        denominator = cell_exposure * (cell_total / cell_exposure) ** fitted.values["power"]
        figures = {
            "exposure": cell_exposure,
            "total": cell_total,
            "sum_squares": cell_squares,
            "dispersion": cell_squares / denominator,
            "weight": denominator / denominator.sum(),
        }
    return pd.concat([rating_values, pd.DataFrame(figures)], axis=1)


def _rating_values_by_cell(model: FittedModel, frame: Frame, cell_of_row: Array) -> pd.DataFrame:
    """Tabulate each cell's level, band or number in each column that the model's mean uses."""
    _, first_row_of_cell = np.unique(cell_of_row, return_index=True)
    first_rows = frame[first_row_of_cell]
    columns: dict[Any, Any] = {}
    for term in model.predictors.mean.terms:
        for variable in term.sides:  # both variables of an interaction, or else the term itself
            columns.update(variable.rating_values(first_rows))
    return pd.DataFrame(columns)
