import tracemalloc

import numpy as np
import pandas as pd
import pytest

from skglz import ReserveRegressor
from skglz.reserving import DiagonalSplit, development_design, to_cells
from tests.reserving.triangles import T, fit, table_of


def cells(n):
    X = pd.DataFrame(np.argwhere(np.tri(n)[::-1]), columns=["origin", "lag"])
    return X, np.random.default_rng(0).gamma(20, 0.97**X.lag)


def staircase(n):
    return pd.DataFrame({"origin": np.arange(n), "lag": np.arange(n)[::-1], "paid": 1.0})


TOO_LARGE = {
    "origins span 20,218,081 periods.*2021 to 20220101": lambda: fit(
        table_of(T[1:], [2020, 2021, 20220101])
    ),
    "lags span .* periods": lambda: fit(table_of(T, None, [0, 1, 2, 10**9])),
    "50,000 origins.*2,000": lambda: to_cells(staircase(50_000), False),
    "60,000 origins.*2,000": lambda: ReserveRegressor().fit(staircase(60_000), np.ones(60_000)),
    "40,000 lags.*2,000": lambda: to_cells([[1.0] * 40_000] + [[1.0]] * 1000, False),
    "30,000 columns.*2,000": lambda: to_cells(pd.DataFrame(np.ones((2, 30_000))), False),
    "number of draws": lambda: fit(T).simulate(10**9),
    "draws would hold 10,000,000 x 21": lambda: ReserveRegressor().fit(*cells(20)).simulate(10**7),
    "6,007 parameters.*5,000": lambda: fit(T, lag={3: {f"g{k}": 1 for k in range(6000)}}),
    "origin has 6,000 ties": lambda: fit(T, origin=dict.fromkeys(range(6000), "u")),
    "design would hold": lambda: development_design(np.ones((520, 520)).cumsum(axis=1)),
    "n_splits.*5000": lambda: DiagonalSplit(10**9),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_sizes_beyond_use_are_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


def test_residuals_and_intervals_take_memory_in_proportion_to_the_cells():
    def bytes_per_cell(n):
        X, y = cells(n)
        model = ReserveRegressor().fit(X, y)
        tracemalloc.start()
        model.residuals(X, y, "standardized"), model.predict_interval(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / len(y)

    assert bytes_per_cell(190) < 1.2 * bytes_per_cell(60)
