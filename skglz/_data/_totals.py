"""The totals of y and the weights, from one pass before a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._data._rows import Rows
from skglz._typing import Array

NO_ROWS = "X has no rows, or all have a weight or exposure of zero, so there is nothing to fit."


def _survey(rows: Outcomes) -> Array:
    mass, y, given = rows.mass, rows.y, rows.given
    total, least, counted = mass @ y, y.min(), rows.counted(given)
    size = total if least >= 0 else mass @ np.abs(y)
    sums = rows.total(1.0), rows.total(y == 0), mass.sum(), total, size
    return np.array([*sums, counted.sum(), counted @ given, least, y.max()])


@dataclass(frozen=True)
class Totals:
    """The number of rows and of zeros, the total weight, and the rates' means and extremes.

    ``given`` holds the sums of y as the user gave it and of its square, by which models know that
    they were fitted to the same data.
    """

    n_rows: float
    n_zeros: float
    weight: float
    mean: float
    mean_size: float
    smallest: float
    largest: float
    given: tuple[float, float]

    @classmethod
    def of(cls, rows: Rows) -> Totals:
        each = np.array(rows.gather(_survey)).reshape(-1, 9)
        if not len(each):
            raise ValueError(NO_ROWS)
        n, zeros, weight, total, size, first, second = each[:, :7].sum(axis=0).tolist()
        extremes = each[:, 7].min(), each[:, 8].max()
        return cls(n, zeros, weight, total / weight, size / weight, *extremes, (first, second))
