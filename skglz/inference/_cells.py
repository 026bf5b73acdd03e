"""Rosenlund's estimate of the dispersion in each tariff cell."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._inputs import refuse_column_name
from skglz._data._values import check_not_negative, read_vector
from skglz._estimators._base.unwrap import fitted_regression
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
    """Rosenlund's eq. 6 for each tariff cell, at a fitted model's power.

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
    cell = fitted.design(frame).cells(sample.offset)
    examples = frame[np.unique(cell, return_index=True)[1]]
    sides = (side for term in fitted.predictors.mean.terms for side in term.sides)
    labels = {name: x for side in sides for name, x in side.rating_values(examples).items()}
    amounts = sample.mass, sample.mass * sample.y, sample.counted(squares)
    size, total, square = (np.bincount(cell, values) for values in amounts)
    with np.errstate(invalid="ignore", divide="ignore"):
        weight = size * (total / size) ** fitted.values["power"]
        sums: dict[str, Array] = {"exposure": size, "total": total, "sum_squares": square}
        sums |= {"dispersion": square / weight, "weight": weight / weight.sum()}
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(sums)], axis=1)
