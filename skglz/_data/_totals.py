"""The totals of y and the weights, from one pass before a fit.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._data._rows import Rows
from skglz._typing import Array

#: The error for data in which no row counts.
NO_ROWS = "X has no rows, or all have a weight or exposure of zero, so there is nothing to fit."


def _summarise_piece(rows: Outcomes) -> tuple[Array, float, float]:
    """Give one piece's sums, as `Totals.of` unpacks them, and its smallest and largest rate."""
    weight = rows.mass
    rate = rows.y
    y_as_given = rows.given
    repeated_y = rows.counted(y_as_given)
    smallest_rate = rate.min()
    rate_total = weight @ rate
    absolute_total = rate_total if smallest_rate >= 0 else weight @ np.abs(rate)
    sums = [
        rows.total(1.0),
        rows.total(rate == 0),
        weight.sum(),
        rate_total,
        absolute_total,
        repeated_y.sum(),
        repeated_y @ y_as_given,
    ]
    return np.array(sums), smallest_rate, rate.max()


@dataclass(frozen=True)
class Totals:
    """A summary of the rates, which are y per unit of exposure. Repeated rows count repeatedly."""

    n_rows: float
    #: The number of rows whose y is 0.
    n_zeros: float
    #: The total weight, including the exposure.
    weight: float
    #: The weighted mean of the rates.
    mean: float
    #: The weighted mean of the absolute rates.
    mean_size: float
    smallest: float
    largest: float
    #: The sums of y as the user gave it and of its square. By these, models know that they were
    #: fitted to the same data.
    given: tuple[float, float]

    @classmethod
    def of(cls, rows: Rows) -> Totals:
        """Summarise rows whose pieces are `Outcomes`."""
        summaries = rows.gather(_summarise_piece)
        if not summaries:
            raise ValueError(NO_ROWS)
        sums_by_piece, minima, maxima = zip(*summaries, strict=True)
        sums = np.array(sums_by_piece).sum(axis=0).tolist()
        n_rows, n_zeros, weight, rate_total, absolute_total, y_total, y_squared_total = sums
        return cls(
            n_rows=n_rows,
            n_zeros=n_zeros,
            weight=weight,
            mean=rate_total / weight,
            mean_size=absolute_total / weight,
            smallest=np.min(minima),
            largest=np.max(maxima),
            given=(y_total, y_squared_total),
        )
