"""Labels and cells that do not fit the shape of a triangle are named, and the cures work."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skglz import ReserveRegressor
from skglz.reserving import from_transactions, mack, read_triangle, to_cells
from tests.reserving.sheets import flipped, rows, text
from tests.reserving.triangles import chain_ladder, table_of, total

PAID = [[1000, 520, 240, 90, 30], [1100, 600, 230, 110], [1230, 580, 300], [1290, 720], [1400]]
CUMULATIVE = [np.cumsum(row).tolist() for row in PAID]
RESERVE = chain_ladder(PAID).sum()
YEARS = [2020, 2021, 2022, 2023, 2024]
LAGS = [12, 24, 36, 48, 60]
ULTIMATES = [1900, 2100, 2300, 2500, 2700]


def by_regressor(X, y):
    return total(ReserveRegressor().fit(X, y))


def by_mack(X, y):
    return mack(X, y).loc["total", "reserve"]


METHODS = pytest.mark.parametrize("reserve", [by_regressor, by_mack])


def ledger():
    X, y = to_cells(table_of(PAID, YEARS, LAGS), cumulative=False)
    year_paid = X["origin"] + X["lag"] // 12 - 1
    return pd.DataFrame({"accident": X["origin"], "year": year_paid, "paid": y})


def added_up(payments, **options):
    return from_transactions(payments, origin="accident", paid="year", amount="paid", **options)


@settings(max_examples=40)
@given(st.integers(1, 130).filter(lambda lag: lag not in LAGS), st.integers(1, 6), st.booleans())
def test_no_column_under_a_valid_lag_is_used_in_silence(lag, position, cumulative):
    columns = flipped(rows(YEARS, LAGS, amounts=CUMULATIVE if cumulative else PAID))
    columns.insert(position, [lag, *ULTIMATES])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((UserWarning, ValueError)):
            by_regressor(*read_triangle(text(flipped(columns)), cumulative=cumulative))


@pytest.mark.parametrize("missing", ["unknown", "zero"])
def test_ultimates_under_the_next_lag(missing):
    table = table_of(CUMULATIVE, YEARS, LAGS)
    table[72] = ULTIMATES
    with pytest.warns(UserWarning) as caught:
        to_cells(table, cumulative=True, missing=missing)
    assert "at the lag 72, beyond the diagonal" in str(caught[0].message)


@METHODS
def test_lags_without_a_common_step(reserve):
    with pytest.warns(UserWarning, match="not evenly spaced: the step from 7 to 12"):
        reserve(*to_cells(table_of(PAID, YEARS, [7, 12, 24, 36, 48]), cumulative=False))


@pytest.mark.parametrize("lags", [[7, 19, 31, 43, 55], [365, 730, 1095, 1461, 1826]])
def test_lags_that_are_even_do_not_warn(lags):
    assert by_mack(*to_cells(table_of(PAID, YEARS, lags), False)) == pytest.approx(RESERVE)


def test_a_first_origin_far_before_the_others():
    table = table_of([PAID[0], *PAID], [1990, *YEARS], LAGS)
    with pytest.warns(UserWarning, match="origin 1990 lies far before the next one, 2020"):
        by_regressor(*to_cells(table, cumulative=False))
    assert by_regressor(*to_cells(table.rename({1990: 2017}), cumulative=False)) > 0


def test_a_single_amount_in_the_future_is_named():
    table = table_of(CUMULATIVE, YEARS, LAGS)
    table.loc[2023, 36] = 2500
    with pytest.warns(UserWarning, match="Only the origin 2023 reaches it, at the lag 36"):
        by_regressor(*to_cells(table, cumulative=True))


@pytest.mark.parametrize("placeholder", [-999, -1, 99999])
@pytest.mark.parametrize("cumulative", [False, True])
def test_a_future_of_placeholders_is_read_as_empty(placeholder, cumulative):
    table = table_of(CUMULATIVE if cumulative else PAID).fillna(placeholder)
    with pytest.warns(UserWarning, match="All 10 cells after the latest diagonal hold"):
        X, y = to_cells(table, cumulative=cumulative)
    assert by_regressor(X, y) == pytest.approx(RESERVE)


@METHODS
def test_a_cumulative_y(reserve):
    X, y = to_cells(PAID, cumulative=False)
    with pytest.warns(UserWarning, match="y looks cumulative"):
        reserve(X, y.groupby(X["origin"]).cumsum())


def test_indexed_annuities_are_not_taken_for_a_cumulative_y():
    X, _ = to_cells(PAID, cumulative=False)
    assert by_mack(X, 100 * 1.03 ** X["lag"]) > 0


@METHODS
def test_calendar_years_as_the_lags_of_x(reserve):
    payments = ledger()
    X = pd.DataFrame({"origin": payments["accident"], "lag": payments["year"]})
    y = payments["paid"]
    with pytest.raises(ValueError, match="are calendar periods.*to_cells"):
        reserve(X, y)
    cured = to_cells(X.assign(paid=y), cumulative=False, value="paid")
    assert reserve(*cured) == pytest.approx(RESERVE)


@pytest.mark.parametrize(
    "origins",
    [
        ["N-4", "N-3", "N-2", "N-1", "N"],
        ["N - 4", "N - 3", "N - 2", "N - 1", "N"],
        ["Year t-5", "Year t-4", "Year t-3", "Year t-2", "Year t-1"],
    ],
)
@pytest.mark.parametrize("lags", [[1, 2, 3, 4, 5], ["N", "N+1", "N+2", "N+3", "N+4"]])
def test_origins_that_count_back(origins, lags):
    wide = rows(origins, lags, amounts=PAID)
    long = [["Origin", "Lag", "Paid"]]
    for origin, amounts in zip(origins, PAID, strict=True):
        long += [[origin, lag, amount] for lag, amount in zip(lags, amounts, strict=False)]
    readings = [read_triangle(text(x), cumulative=False) for x in (wide, flipped(wide), long)]
    readings.append(to_cells(table_of(PAID, origins, lags), cumulative=False))
    for X, y in readings:
        reserves = ReserveRegressor().fit(X, y).reserves_["reserve"]
        np.testing.assert_allclose(reserves.iloc[:-1], chain_ladder(PAID), atol=1e-9)


def test_a_hyphen_does_not_count_back():
    origins = [f"AY-{k}" for k in range(1, 6)]
    assert by_mack(*to_cells(table_of(PAID, origins), False)) == pytest.approx(RESERVE)


def test_a_valuation_a_year_after_the_ledger_ends():
    with pytest.warns(UserWarning, match="2025-01-01 to 2025-12-31.*valuation='2024-12-31'"):
        added_up(ledger(), valuation=2025)


def test_a_mistyped_year_of_payment():
    payments = pd.concat([ledger(), pd.DataFrame({"accident": [2024], "year": 2042, "paid": 5})])
    with pytest.warns(UserWarning, match="2025-01-01 to 2041-12-31.*valuation='2024-12-31'"):
        added_up(payments)
    assert by_mack(*added_up(payments, valuation="2024-12-31")) == pytest.approx(RESERVE)


def test_excels_numbers_of_days_get_a_conversion_that_works():
    days = pd.DataFrame({"accident": [45000, 45400], "year": [45100, 45657], "paid": [1, 2]})
    with pytest.raises(ValueError, match="unit='D', origin='1899-12-30'"):
        added_up(days)
    for column in ("accident", "year"):
        days[column] = pd.to_datetime(days[column], unit="D", origin="1899-12-30")
    X, y = added_up(days)
    assert X["origin"].tolist() == [2023, 2023, 2024]
    assert y.tolist() == [1, 0, 2]
