"""Mack's error and the one-year error."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from skglz.reserving import mack, to_cells
from tests.reserving.triangles import chain_ladder, table_of
from tests.support import REFERENCE, real_data

KNOWN = json.loads((REFERENCE / "reserving.json").read_text(encoding="utf-8"))
ERRORS = ["process_sd", "parameter_sd", "total_sd", "one_year_sd"]


def table(rows, **labels):
    return mack(*to_cells(table_of(rows, **labels), cumulative=True))


@pytest.mark.parametrize("name", KNOWN["triangles"])
def test_the_reference_values(name):
    found, known = table(KNOWN["triangles"][name]), KNOWN["mack"][name]
    for column, key in (("reserve", "reserve"), ("total_sd", "se"), ("one_year_sd", "cdr_se")):
        assert found[column].tolist() == pytest.approx([*known[key], known[f"total_{key}"]], 1e-9)


def by_differences(rows, diagonals):
    """The errors of the ultimates after some more diagonals, by refitting after small shocks."""
    width, pairs = (
        len(rows[0]),
        lambda rows, k: np.array([x[k : k + 2] for x in rows if x[k + 1 :]]),
    )

    def factors(rows):
        return [np.divide(*pairs(rows, k).sum(axis=0)[::-1]) for k in range(width - 1)]

    def ultimates(shocks):
        later = [list(row) for row in rows]
        for i, row in enumerate(later):
            for k in range(len(row) - 1, min(len(row) - 1 + diagonals, width - 1)):
                true = f[k] + shocks[-1, k] * (sigma2[k] * error[k]) ** 0.5
                row.append(row[-1] * true + shocks[i, k] * (sigma2[k] * abs(row[-1])) ** 0.5)
        each = [row[-1] * np.prod(factors(later)[len(row) - 1 :]) for row in later]
        return np.append(each, sum(each))

    f, sigma2, error = factors(rows), [], []
    for k in range(width - 1):
        a, b = pairs(rows, k).T
        sigma2.append(((b - f[k] * a) ** 2 / abs(a)).sum() / (len(a) - 1))
        error.append(abs(a).sum() / a.sum() ** 2)
    steps = 1e-4 * np.eye((len(rows) + 1) * (width - 1)).reshape(-1, len(rows) + 1, width - 1)
    return np.linalg.norm([(ultimates(x) - ultimates(-x)) / 2e-4 for x in steps], axis=0)


@pytest.mark.parametrize(("frequency", "diagonals"), [("Y", 1), ("Q", 4), ("M", 7), ("W", 7)])
def test_a_trapezoid_with_negative_and_falling_amounts(frequency, diagonals):
    rows = [row[:7] for row in KNOWN["triangles"]["raa"]]
    rows[1][0], rows[8] = -106, [3133, -500]
    found = table(rows, origins=pd.period_range("2010", periods=10, freq=frequency))
    assert found["one_year_sd"].tolist() == pytest.approx(by_differences(rows, diagonals), 1e-6)
    assert found["total_sd"].tolist() == pytest.approx(by_differences(rows, 7), 1e-6)
    assert found["reserve"][:-1].tolist() == pytest.approx(
        chain_ladder([np.diff(row, prepend=0).tolist() for row in rows])
    )


def test_tiny_triangles():
    assert table([[5]]).loc["total"].tolist() == [5, 5, 0, 0, 0, 0, 0]
    with pytest.warns(UserWarning, match="fewer than two link ratios"):
        found = table([[100, 150], [120]])
    assert found.loc[1, "reserve"] == 60 and found.loc[1, ERRORS].isna().all()
    # The factor is 1.5 with a variance of 2 a unit, which the last step takes over.
    found = table([[100, 160, 176], [100, 140], [100]])
    assert found.loc[1, "total_sd"] ** 2 == pytest.approx(2 * 140 + 140**2 * 2 / 160)


def test_zeros_and_holes():
    with pytest.warns(UserWarning, match="stand at 0"):
        assert not table([[10, 16, 18], [11, 17, 20], [12, 17], [0]]).loc[3].any()
    with pytest.warns(UserWarning, match="grow from 0"):
        assert table([[10, 16], [0, 9], [20, 35], [10]]).loc[3, "ultimate"] == pytest.approx(20)
    with pytest.raises(ValueError, match="factor to lag 1 is infinite"):
        table([[0, 16], [0, 9], [10]])
    late = table([[np.nan, 200, 210, 230], [100, 150, 200], [100, 150], [100]])
    assert late.loc["total", "reserve"] == pytest.approx(153.9456, abs=1e-4)
    with pytest.raises(ValueError, match="unknown increments"):
        mack(*to_cells([[100, np.nan, 10], [110, 50], [120]], cumulative=False))


def test_real_triangles():
    squares = real_data("schedule_p_squares").query("origin + lag <= 1998")
    for _, square in squares.groupby(["line", "company"]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            X, y = to_cells(square, cumulative=True, value="paid")
            found = mack(X, y)
        exact = chain_ladder(y.groupby(X["origin"]).agg(list).tolist())
        assert found["reserve"][:-1].tolist() == pytest.approx(exact, abs=1e-6)
        assert np.isfinite(found).all(axis=None)
        assert (found["one_year_sd"] <= found["total_sd"] * (1 + 1e-9)).all()
