import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from skglz import ReserveRegressor, metrics
from skglz.pricing import actual_vs_expected
from skglz.reserving import development_design, to_cells
from tests.reserving.triangles import RESERVE, T, changed, table_of, total
from tests.support import real_data

YEARS = range(2019, 2023)
PAID = table_of(T, YEARS).astype(float)
CUMULATIVE = PAID.cumsum(axis=1)
LONG = PAID.melt(ignore_index=False, var_name="lag").dropna().rename_axis("origin").reset_index()
ONE_RATIO = {"origin": dict.fromkeys(YEARS, "ratio"), "exposure_column": "exposure"}


@pytest.mark.parametrize("label", [int, str])
@pytest.mark.parametrize("absent", [2022, 2021])
def test_an_origin_with_exposure_and_no_payment_gets_its_reserve(absent, label):
    premium = {label(year): 250 for year in range(2017, 2025)}
    X, y = to_cells(LONG[LONG.origin != absent], False, exposure=premium, missing="zero")
    model = ReserveRegressor(**ONE_RATIO).fit(X, y)
    by_lag = PAID.mul(PAID.index != absent, axis=0).mean()  # the additive method
    assert total(model) == approx(by_lag @ np.arange(4))
    assert absent == 2021 or total(model) == approx(140)
    assert list(model.reserves_.index[:-1]) == [label(year) for year in YEARS]
    with pytest.warns(UserWarning, match=f"'{absent}' have exposure but no cell"):
        to_cells(LONG[LONG.origin != absent], False, exposure=premium)


@pytest.mark.parametrize("ratios", [[0.6] * 4, [1] * 4, [0.6, 0.6, 0.7, 0.8]])
def test_loss_ratios_that_free_lags_make_up_for(ratios):
    X, y = to_cells(PAID, False, exposure=[250] * 4)
    options = {"origin": dict(zip(YEARS, ratios, strict=True)), "exposure_column": "exposure"}
    with pytest.warns(UserWarning, match="only sets the scale"):
        ReserveRegressor(**options).fit(X, y)
    rest = {3: {"const": 1} | {f"lag[{j}]": -1 for j in range(3)}}
    fixed = ReserveRegressor(lag=rest, **options).fit(X, y)
    assert fixed.factors_["lag"].sum() == approx(1)
    assert list(fixed.factors_["origin"]) == approx(ratios)


def test_a_list_of_exposures_beside_rows_in_another_order():
    premium = [200, 210, 220, 230]
    with pytest.warns(UserWarning, match="200 for 2019, up to 230 for 2022"):
        X, _ = to_cells(PAID[::-1], False, exposure=premium)
    assert X.equals(to_cells(PAID, False, exposure=premium)[0])
    assert X.equals(to_cells(PAID[::-1], False, exposure=pd.Series(premium, YEARS))[0])


@pytest.mark.parametrize("read", [to_cells, development_design])
def test_amounts_that_are_not_what_they_are_said_to_be(read):
    with pytest.warns(UserWarning, match="look cumulative.*pass cumulative=True"):
        read(CUMULATIVE, cumulative=False)
    with pytest.warns(UserWarning, match="look like increments.*pass cumulative=False"):
        read(PAID, cumulative=True)


@pytest.mark.parametrize(
    ("cell", "unit"), [((2019, 3), 1e-3), ((2020, 1), 1e-3), ((2020, 1), 0), ((2021, 1), 1e3)]
)
def test_a_cumulative_amount_in_another_unit(cell, unit):
    table = CUMULATIVE.copy()
    table.loc[cell] *= unit
    with pytest.warns(UserWarning, match=f"hundredfold in '{cell[0]} at lag {cell[1]}'"):
        to_cells(table, cumulative=True)


def test_real_triangles_are_warned_of_only_when_given_wrongly():
    def warns(table, cumulative):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            to_cells(table, cumulative)
        return bool(caught)

    cells = real_data("schedule_p_squares").query("origin + lag <= 1998")
    alarms = []
    for _, company in list(cells.groupby(["line", "company"]))[::4]:
        paid = company.pivot(index="origin", columns="lag", values="paid").to_numpy()
        increments = np.diff(paid, prepend=0)
        assert not warns(paid, True) and not warns(increments, False)
        alarms += [warns(paid, False), warns(increments, True)]
    assert np.mean(alarms) > 0.95


def test_negative_increments_keep_their_sign_in_tables_and_scores():
    X, y = to_cells(changed({(0, 2): -20, (0, 3): 5, (1, 2): -25, (2, 1): 75}), cumulative=False)
    model = ReserveRegressor().fit(X, y)
    table, mean = actual_vs_expected(model, X, y, "lag"), model.predict(X)
    assert list(table.actual) == approx([460, 205, -45, 5]) == list(table.expected)
    assert metrics.make_deviance_scorer(0)(model, X, y) == approx(-np.mean((y - mean) ** 2))
    assert metrics.gini_scorer(model, X, y) == approx(metrics.gini_score(y, mean))
    assert model.residuals(X, y, "response") == approx(y - mean)
    deviance = 2 * (np.abs(y) * np.log(y / mean) - np.abs(y) + np.abs(mean))
    assert model.residuals(X, y) ** 2 == approx(deviance, abs=1e-9)
    null = 2 * (y * np.log(np.abs(y) / y.mean()) - np.abs(y) + y.mean())
    assert metrics.d2_scorer(model, X, y) == approx(1 - deviance.sum() / null.sum())


@pytest.mark.parametrize("options", [{}, {"distribution": "normal", "power": 1}])
def test_a_negated_triangle_is_the_mirror_image(options):
    X, y = to_cells(T, cumulative=False)
    up, down = (ReserveRegressor(**options).fit(X, sign * y) for sign in (1, -1))
    assert options or total(down) == approx(-RESERVE)
    assert down.score(X, -y) == approx(up.score(X, y))
    assert metrics.crps_scorer(down, X, -y) == approx(metrics.crps_scorer(up, X, y))
    for kind in ("pearson", "standardized_deviance", "quantile"):
        expected = approx(-up.residuals(X, y, kind), abs=1e-5, nan_ok=True)
        assert down.residuals(X, -y, kind) == expected
    ends = up.predict_interval(X, kind="outcome")
    assert down.predict_interval(X, kind="outcome") == approx(-ends[:, ::-1])
