"""Rosenlund's estimate of the dispersion in each tariff cell."""

from typing import Any

import numpy as np
import pandas as pd

from skglz._design._encoders import FactorEncoder
from skglz._design._layout import table_rows
from skglz._design._values import check_not_negative, read_vector
from skglz._inference._dispersion import cell_sums
from skglz._typing import Table, Vector
from skglz.inference._comparison import check_regression


def cell_dispersions(
    model: Any,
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
    """
    check_regression(model)
    sample = model._observed("cell_dispersions", X, y, sample_weight, exposure, offset)
    frame, block = sample.frame, sample.block
    squares = read_vector(sum_squares, "sum_squares", frame.data.shape[0], frame.index)
    check_not_negative(squares, "sum_squares")
    squares = squares if frame.positions is None else squares[frame.positions]
    cell = model._design(frame).cells(block.offsets[0])
    first = np.unique(cell, return_index=True)[1]
    labels = {}
    for encoder in model._predictors.mean.encoders:
        for part in (encoder.a, encoder.b) if hasattr(encoder, "a") else (encoder,):
            if isinstance(part, FactorEncoder):
                labels[part.column] = [part.levels[i] for i in table_rows(part, frame)[0][first]]
            else:
                labels |= {column: frame.numbers(column)[first] for column in part.columns}
    size, total, square = cell_sums(cell, block.mass, block.mass * block.y, block.counted(squares))
    with np.errstate(invalid="ignore", divide="ignore"):
        weight = size * (total / size) ** model.power_
        sums = {"exposure": size, "total": total, "sum_squares": square}
        sums |= {"dispersion": square / weight, "weight": weight / weight.sum()}
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(sums)], axis=1)
