"""The drift against a direct fit, against simulated truth, and on real squares."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.reserving import future_cells, to_cells
from tests.reserving.triangles import SIX, T, fit, total

X, y = load_taylor_ashe(return_X_y=True)


def drifting(*arguments, drift=True, **options):
    return ReserveRegressor(*arguments, drift=drift, **options).fit(X, y)


def test_it_is_the_penalised_log_linear_fit():
    """The same model with dummy columns and a general minimiser."""
    model, (i, j) = drifting(dispersion=5e4), np.indices((10, 10)).reshape(2, -1)
    paid = np.append(0, ReserveRegressor().fit(X, y).development_["share_paid"])
    lateness = np.diff(special.xlogy(paid, paid)) / np.diff(paid)
    steps, speed = (i + j)[:, None] > np.arange(18), -(i - 4.5) * lateness[j]
    design = np.c_[np.eye(10)[i], np.eye(10)[j][:, 1:], steps, speed]
    precision = np.r_[np.zeros(19), np.full(18, 0.15**-2), 0.05**-2]
    past, future, counts = design[10 * X.origin + X.lag], design[i + j > 9], y.to_numpy() / 5e4

    def information(b):
        return past.T * np.exp(past @ b) @ past + np.diag(precision)

    def gradient(b):
        return past.T @ (np.exp(past @ b) - counts) + precision * b

    b = optimize.root(gradient, np.r_[np.full(10, 2.0), np.zeros(28)], jac=information).x
    means = 5e4 * np.exp(future @ b)
    slope = means @ future
    assert total(model) == pytest.approx(means.sum(), rel=1e-5)
    assert total(model, "process_sd") == pytest.approx((5e4 * means.sum()) ** 0.5, rel=1e-5)
    error = (slope @ np.linalg.solve(information(b), slope)) ** 0.5
    assert total(model, "parameter_sd") == pytest.approx(error, rel=1e-5)
    assert model.params_["settlement"] == pytest.approx(b[-1], rel=1e-3)
    np.testing.assert_allclose(
        model.factors_["calendar"], np.exp(np.r_[0, b[19:37].cumsum()]), 1e-4
    )


def test_a_vanishing_drift_leaves_the_chain_ladder_and_the_doubt_in_its_dispersion():
    model = drifting(drift={"calendar": 1e-6, "settlement": 1e-6})
    assert total(model) == pytest.approx(18_680_856)
    assert total(model, "total_sd") == pytest.approx(2_945_646 * (36 / 34) ** 0.5, rel=1e-3)
    assert total(drifting(drift={"calendar": 0, "settlement": 0}), "total_sd") == pytest.approx(
        2_945_646
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"dispersion": "mle"}, {"distribution": "lognormal"}, SIX, {"distribution": "normal"}],
)
def test_the_future_keeps_its_prior_and_all_results_agree(options):
    model = drifting(drift={"calendar": 0.08}, **options)
    np.testing.assert_allclose(model.coef_table()["std_error"].iloc[-10:-1], 0.08, rtol=1e-3)
    assert model.predict(future_cells(X)).sum() == pytest.approx(total(model))
    assert model.cash_flows_["payment"].sum() == pytest.approx(total(model))
    draws = model.simulate(10_000, random_state=0)["total"]
    assert draws.mean() == pytest.approx(total(model), rel=0.015)
    assert draws.std() == pytest.approx(total(model, "total_sd"), rel=0.05)


def test_the_draws_carry_the_doubt_in_the_dispersion():
    """With normal cells and no drift to speak of, the run-off is Student's and not normal."""
    cells = X.origin + X.lag < 6
    model = ReserveRegressor("normal", drift={"calendar": 1e-6, "settlement": 0})
    draws = model.fit(X[cells], y[cells]).simulate(100_000, random_state=0)["total"]
    plain = ReserveRegressor("normal").fit(X[cells], y[cells])
    reach = (draws.quantile(0.99) - total(plain)) / total(plain, "total_sd")
    assert reach == pytest.approx(stats.t.ppf(0.99, 10), rel=0.025)


def test_it_finds_faster_settlement_which_the_chain_ladder_reserves_for_twice():
    i, j = np.indices((10, 10))
    means = 1e6 * np.diff((1 - 0.6 ** (j + 1)) ** np.exp(-0.06 * i), prepend=0)
    paid = np.random.default_rng(0).gamma(means / 20, 20)
    rows, truth = np.where(i + j < 10, paid, np.nan), means[i + j > 9].sum()
    model = fit(rows, drift=True)
    assert model.params_["settlement"] == pytest.approx(0.06, abs=0.01)
    assert total(model) == pytest.approx(truth, rel=0.1)
    assert total(fit(rows)) > 1.25 * truth


def test_quarters_and_years_have_the_same_drift():
    i, j = np.nonzero(np.add.outer(range(28), range(28)) < 28)
    paid = np.random.default_rng(0).gamma(200 * np.exp(-j / 8), 100)
    quarters = pd.DataFrame({"origin": pd.period_range("2018", periods=28, freq="Q")[i], "lag": j})
    model = ReserveRegressor(drift=True).fit(quarters, paid)
    assert model.coef_table().loc["calendar[2025Q1]", "std_error"] == pytest.approx(0.075, 1e-3)
    for cells, drift in [(np.c_[i, 3 * j + 3], True), (np.c_[i, j], {"periods_per_year": 4})]:
        same = ReserveRegressor(drift=drift).fit(cells, paid)
        np.testing.assert_allclose(same.reserves_, model.reserves_, rtol=1e-6)
    with pytest.warns(UserWarning, match="do not say how long a period is"):
        ReserveRegressor(drift=True).fit(np.c_[i, j], paid)

    years = pd.DataFrame({"origin": i // 4, "lag": (i + j) // 4 - i // 4, "paid": paid})
    years = years.groupby(["origin", "lag"], as_index=False).sum().query("lag < 7")
    yearly = ReserveRegressor(drift=True).fit(years[["origin", "lag"]], years.paid)
    spreads = [total(x, "total_sd") / total(x) for x in (model, yearly)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.3)


def test_premiums_units_and_signs_change_nothing():
    model = drifting()
    exposed = ReserveRegressor(drift=True).fit(X, y, exposure=1 + X.origin)
    np.testing.assert_allclose(exposed.reserves_, model.reserves_, rtol=1e-5)
    other = ReserveRegressor(drift=True).fit(X, -1e-6 * y)
    np.testing.assert_allclose(1e6 * other.reserves_.abs(), model.reserves_, rtol=1e-5)


def test_zeros_negative_cells_gaps_and_few_cells():
    paid = load_taylor_ashe().to_numpy(copy=True)
    paid[0, 9], paid[0, 8], paid[1, 8], paid[3, 5] = 0, -9e4, 2e4, -5e4
    with pytest.warns(UserWarning, match="lag.9.. are all zero"):
        model = fit(paid, drift=True)
    assert model.converged_
    assert model.reserves_.loc[2, "reserve"] < 0 < total(model, "total_sd")
    holed = load_taylor_ashe().cumsum(axis=1)
    holed.iloc[2, 3] = np.nan
    assert total(fit(holed, cumulative=True, drift=True)) == pytest.approx(total(drifting()), 0.03)
    small = fit(T, drift=True)
    assert total(small, "total_sd") > total(fit(T), "total_sd")
    assert small.simulate(5000, 0)["total"].mean() == pytest.approx(total(small), rel=0.03)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (0.1, "drift must be True, False or a dict"),
        ({"calender": 0.1}, "keys 'calendar', 'settlement'"),
        ({"calendar": 10}, "0.05 is 5% a year"),
        ({"periods_per_year": 0}, "periods_per_year"),
    ],
)
def test_bad_sizes_are_refused(drift, message):
    with pytest.raises(ValueError, match=message):
        drifting(drift=drift)


def test_cells_without_noise_are_refused():
    for paid in 0.7**X.lag, 0.7**X.lag * np.where(X.origin + X.lag > 5, 1.2, 1):
        with pytest.raises(ValueError, match="no noise for drift="):
            ReserveRegressor(drift=True).fit(X, paid)
    with pytest.raises(ValueError, match="has a parameter 'settlement'"):
        fit(T, drift=True, origin={0: "settlement"})


@pytest.mark.skipif("SKGLZ_DATA" not in os.environ, reason="SKGLZ_DATA names no folder of data")
def test_ranges_hold_on_a_quarter_of_the_real_squares():
    rows = pd.read_csv(Path(os.environ["SKGLZ_DATA"]) / "schedule_p_squares.csv.gz")
    held = []
    for _, square in list(rows.groupby(["line", "company"]))[::4]:
        known = square[square.origin + square.lag <= 1998][["origin", "lag", "paid"]]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(are all zero|though their mean is|nearly cancel)")
            cells, paid = to_cells(known, cumulative=True, value="paid")
            model = ReserveRegressor(drift=True).fit(cells, paid)
        lower, upper = model.simulate(900, random_state=0)["total"].quantile([0.05, 0.95])
        held.append(lower <= square.paid[square.lag == 10].sum() - paid.sum() <= upper)
    assert np.mean(held) >= stats.binom.ppf(0.01, 50, 0.9) / 50
