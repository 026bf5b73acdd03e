"""Fits whose numbers should not be trusted say so, and the cures that they name work."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skglz import ReserveRegressor
from skglz.distributions import StudentT
from skglz.reserving import development_design, from_transactions, mack, to_cells, to_triangle
from tests.reserving.triangles import T, changed, fit, total

nan = np.nan


def cancelling(amount):
    """Cumulative amounts whose third lag adds up to 0 at an amount of 1100."""
    return [[1000, 1100, 1110, 1111], [1010, 1110, amount], [990, 1085], [1000]]


def with_factors(*factors):
    pattern = np.cumprod([1000, *factors])
    return [list(pattern[: len(pattern) - k] * (1 + k / 10)) for k in range(len(pattern))]


@pytest.mark.parametrize("amount", [1095, 1099, 1100, 1100.1, 1101, 1105])
@pytest.mark.parametrize("options", [{}, {"drift": True}, {"origin": {2: "u", 3: "u"}}])
def test_a_lag_that_nearly_cancels_points_to_mack(amount, options):
    with pytest.warns(UserWarning) as caught:
        fit(cancelling(amount), cumulative=True, **options)
    assert any("reserving.mack" in str(warning.message) for warning in caught)


def test_an_origin_that_nearly_cancels_points_to_mack():
    with pytest.warns(UserWarning, match="origin 2 nearly cancel.*mack"):
        fit(changed({(2, 1): -119}))


@pytest.mark.filterwarnings("ignore:.*(add up to zero|though their mean is)")
@pytest.mark.parametrize("drift", [False, True])
def test_a_lag_that_cancels_but_for_rounding_counts_as_zero(drift):
    rows = [[100, 60, 20, 0.1, 4], [110, 70, 30, -0.1], [120, 50, 22], [130, 66], [90]]
    X, y = to_cells(rows, cumulative=False)
    rounded = y * (1 + 1e-13 * np.random.default_rng(2).normal(size=len(y)))
    first, second = (ReserveRegressor(drift=drift).fit(X, x).simulate(50, 0) for x in (y, rounded))
    np.testing.assert_allclose(first, second, rtol=1e-4)


def test_the_cures_for_cancellation_give_steady_errors():
    triangles = [cancelling(amount) for amount in (1099, 1100.1, 1101)]
    by_mack = [mack(*to_cells(rows, True)).total_sd["total"] for rows in triangles]
    by_quasi = [total(fit(x, "quasi", power=1, cumulative=True), "total_sd") for x in triangles]
    assert max(by_mack) < 1.2 * min(by_mack)
    assert max(by_quasi) < 1.2 * min(by_quasi)


def test_recoveries_that_leave_the_errors_steady_do_not_warn():
    assert total(fit(cancelling(1109), cumulative=True), "total_sd") < 30
    assert total(fit(cancelling(1101), dispersion=5.0, cumulative=True), "total_sd") < 30


@pytest.mark.parametrize(
    "factors",
    [(1.10, 1.08, 0.95, 0.95, 0.95), (1.10, 1.08, 0.9, 0.95, 1.04), (1.5, 1.3, 1.2, 1.1, 0.97)],
)
def test_a_tail_that_the_last_factors_contradict(factors):
    with pytest.warns(UserWarning, match="only through the development factors above 1"):
        fit(with_factors(*factors), tail="exponential", cumulative=True)


def test_one_early_fall_does_not_discredit_a_tail():
    model = fit(with_factors(1.8, 0.99, 1.2, 1.1, 1.05), tail="exponential", cumulative=True)
    halving = np.prod(1 + 0.025 * 0.5 ** np.arange(60))
    assert model.development_["factor"].iloc[-1] == pytest.approx(halving)


@pytest.mark.parametrize("tail", ["exponential", 1.05])
def test_a_tail_on_a_single_lag_is_refused(tail):
    with pytest.warns(UserWarning, match="no known increment"):
        X, y = to_cells([[nan, nan, 300], [nan, 200], [100]], cumulative=True)
    with pytest.raises(ValueError, match="tail= needs .* only at the lag 0"):
        ReserveRegressor(tail=tail).fit(X, y)


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0, 175, 180], [0, 150, 175], [100, 150], [100]],
        [[100, 150, 175, 180], [0, 150, 175], [100, 150], [100]],
    ],
)
def test_zeros_for_an_unknown_history(rows):
    with pytest.warns(UserWarning, match="grow from 0.* 115 without them.*leave these cells"):
        fit(rows, cumulative=True)
    blanks = [[amount or nan for amount in row] for row in rows]
    assert total(fit(blanks, dispersion=1.0, cumulative=True)) == pytest.approx(115)


def test_a_ledger_that_begins_after_its_origins():
    payments = pd.DataFrame(
        [
            (2020 + i, 2020 + i + j, x)
            for i, row in enumerate(T)
            for j, x in enumerate(row)
            if i + j
        ],
        columns=["accident", "year", "paid"],
    )
    X, y = from_transactions(payments, origin="accident", paid="year", amount="paid")
    with pytest.warns(UserWarning, match="origins '2020' grow from 0.*remove their rows"):
        ReserveRegressor().fit(X, y)


def test_a_business_that_often_starts_late_does_not_warn():
    rows = [[0, 50, 30, 10, 5], [20, 60, 25, 12], [0, 55, 35], [0, 45], [15]]
    assert total(fit(rows)) > 0


@pytest.mark.parametrize(
    ("rows", "options"),
    [([[100, 60], [110]], {}), (T, {"distribution": "gamma", "max_iter": 1, "tol": 1e-12})],
)
def test_warnings_of_the_general_fit_advise_ties(rows, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(rows, **options)
    text = " ".join(str(warning.message) for warning in caught)
    assert "with origin= or lag=" in text
    assert "rosenlund" not in text


def test_development_design_says_whose_arguments_name_the_columns():
    X, y = to_cells(T, cumulative=False)
    table = X.assign(paid=y, count=1)
    with pytest.raises(ValueError, match="value=.*argument of to_cells"):
        development_design(table)
    triangle = to_triangle(*to_cells(table, False, value="paid"), cumulative=True)
    assert development_design(triangle)[1].tolist() == [60, 20, 10, 70, 30, 50]


def test_a_monthly_ledger_is_not_told_to_choose_a_shorter_period():
    payments = pd.DataFrame({"a": ["2024-01-05"], "b": ["2024-02-10"], "c": [1]})
    with pytest.raises(ValueError, match=r"valuation='2024-01-31' to leave that period out\.$"):
        from_transactions(payments, origin="a", paid="b", amount="c", period="M")


def test_a_student_t_without_a_maximum_advises_a_df_that_is_steady():
    with pytest.warns(UserWarning) as caught:
        fit(T, StudentT(df=2.2))
    assert any("StudentT(df=7)" in str(warning.message) for warning in caught)
    X, y = to_cells(T, cumulative=False)
    rounded = y * (1 + 1e-13 * np.random.default_rng(0).normal(size=len(y)))
    first, second = (ReserveRegressor(StudentT(df=7)).fit(X, x) for x in (y, rounded))
    assert total(first) == pytest.approx(total(second), rel=1e-8)
