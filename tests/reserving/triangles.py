"""Small triangles, Venter's ties, and references that share no code with the package."""

from fractions import Fraction

import numpy as np
import pandas as pd

from skglz import ReserveRegressor
from skglz.reserving import to_cells

T = [[100, 60, 20, 10], [110, 70, 30], [120, 50], [130]]
RESERVE = 160.757576
SIX = {
    "origin": dict.fromkeys(range(10), "Ua") | {0: "U0", 6: {"Ua": 0.5, "U7": 0.5}, 7: "U7"},
    "lag": dict.fromkeys(range(9), "ga")
    | dict.fromkeys([1, 2, 3], "gb")
    | {4: {"ga": 0.5, "gb": 0.5}, 9: {"const": 1, "ga": -5.5, "gb": -3.5}},
    "diagonal": {4: {"const": 1, "c": 1}, 6: {"const": 1, "c": 1}, 7: {"const": 1, "c": -1}},
}


def table_of(rows, origins=None, lags=None):
    padded = [[*row, *[np.nan] * (len(rows[0]) - len(row))] for row in rows]
    return pd.DataFrame(padded, origins, lags)


def changed(cells, rows=T):
    return [[cells.get((i, j), x) for j, x in enumerate(row)] for i, row in enumerate(rows)]


def fit(rows, *arguments, cumulative=False, **options):
    return ReserveRegressor(*arguments, **options).fit(*to_cells(rows, cumulative=cumulative))


def total(model, column="reserve"):
    return model.reserves_.loc["total", column]


def chain_ladder(rows):
    """Each origin's reserve in exact arithmetic; ZeroDivisionError where there is none."""
    totals = [np.cumsum([Fraction(x) for x in row]) for row in rows]
    ultimate = [row[-1] for row in totals]
    for j in range(1, len(rows[0])):
        reach = [row for row in totals if len(row) > j]
        factor = sum(row[j] for row in reach) / sum(row[j - 1] for row in reach)
        ultimate = [
            u * factor if len(row) <= j else u for u, row in zip(ultimate, rows, strict=True)
        ]
    return np.array([float(u - row[-1]) for u, row in zip(ultimate, totals, strict=True)])
