import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe, load_venter_triangle
from skglz.reserving import to_cells, to_triangle
from tests.reserving.triangles import RESERVE, T, chain_ladder, changed, fit, table_of, total

WIDE = table_of(T, range(2020, 2024), [12, 24, 36, 48])
YEARS = pd.period_range("2020", periods=4, freq="Y")
QUARTERS = pd.period_range("2020Q3", periods=4, freq="Q")
MONTHS = pd.period_range("2020-11", periods=4, freq="M")
LONG = WIDE.cumsum(axis=1).melt(ignore_index=False, var_name="development").dropna()
LONG = LONG.rename_axis("origin").reset_index()


@pytest.mark.parametrize(
    ("origins", "lags", "next_period"),
    [
        (range(4), range(4), "4"),
        (range(1, 5), range(1, 5), "5"),
        (range(2020, 2024), [12, 24, 36, 48], "2024"),
        (range(2020, 2024), [24, 36, 48, 60], "2025"),
        (YEARS, ["12", "24", "36", "48"], "2024"),
        (YEARS.to_timestamp(), ["Lag 0", "Lag 1", "Lag 2", "Lag 3"], "2024"),
        ([dt.date(y, 12, 31) for y in range(2020, 2024)], [1, 2, 3, 4], "2024"),
        (YEARS.strftime("%Y-01-01"), ["12m", "24m", "36m", "48m"], "2024"),
        (YEARS.strftime("AY%Y"), ["dev9", "dev10", "dev11", "dev12"], "2032"),
        (["2019/20", "2020/21", "2021/22", "2022/23"], range(4), "2023"),
        (QUARTERS, [3, 6, 9, 12], "2021Q3"),
        (QUARTERS.astype(str), range(4), "2021Q3"),
        (QUARTERS.strftime("Q%q %Y"), range(4), "2021Q3"),
        (QUARTERS.to_timestamp(how="end"), range(4), "2021Q3"),
        ([202011, 202012, 202101, 202102], range(4), "2021-03"),
        (MONTHS.strftime("%b %Y"), range(4), "2021-03"),
        (pd.date_range("2020-01-06", periods=4, freq="7D"), range(4), "4"),
    ],
)
def test_labels(origins, lags, next_period):
    wide = table_of(T, origins, lags)
    model = fit(wide.iloc[[2, 0, 3, 1], [1, 3, 0, 2]])
    assert total(model) == approx(RESERVE)
    own = [pd.Timestamp(x) if isinstance(x, dt.date) else x for x in origins]
    assert list(model.reserves_.index) == [*own, "total"]
    assert str(model.cash_flows_.index[0]) == next_period and len(model.cash_flows_) == 3
    tied = fit(wide, diagonal={2: "h"}, origin={wide.index[2]: "u", wide.index[3]: "u"})
    assert total(tied) == approx(total(fit(T, diagonal={2: "h"}, origin={2: "u", 3: "u"})))


def by_valuation():
    valued = LONG.assign(development=LONG.origin + LONG.development // 12 - 1)
    return valued.pivot(index="origin", columns="development", values="value").rename(columns=str)


FORMS = {
    "long": LONG.sample(frac=1, random_state=0),
    "polars long": pl.DataFrame(LONG.to_dict("list")),
    "polars wide": pl.read_csv(WIDE.cumsum(axis=1).to_csv(index_label="year").encode()),
    "series": LONG.set_index(["origin", "development"])["value"],
    "indexed": LONG.set_index(["origin", "development"]),
    "pivot": LONG.pivot(index="origin", columns="development"),
    "csv": pd.read_csv(io.StringIO(WIDE.cumsum(axis=1).to_csv() + ",,,,\n")),
    "array": WIDE.cumsum(axis=1).to_numpy(),
    "nullable": WIDE.cumsum(axis=1).astype("Int64"),
    "valuations across": by_valuation(),
    "chainladder long": LONG.assign(
        origin=pd.to_datetime(LONG.origin.astype(str), format="%Y")
    ).set_axis(pd.Index(["Total"] * 10, name="Total")),
    "chainladder valuations": LONG.drop(columns="development").assign(
        origin=pd.to_datetime(LONG.origin.astype(str), format="%Y"),
        valuation=pd.to_datetime((LONG.origin + LONG.development // 12).astype(str), format="%Y")
        - pd.Timedelta(1, "us"),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    before = repr(FORMS[form])
    X, y = to_cells(FORMS[form], cumulative=True)
    assert list(X) == ["origin", "lag"] and list(y) == sum(T, [])
    assert total(ReserveRegressor().fit(X, y)) == approx(RESERVE)
    assert repr(FORMS[form]) == before


def test_named_columns_and_exposure():
    table = LONG.set_axis(["year", "months", "paid"], axis=1).assign(
        premium=lambda x: x.year - 2000
    )
    names = {"origin": "year", "lag": "months", "value": "paid"}
    X, _ = to_cells(table, True, **names, exposure="premium")
    assert list(X.exposure) == list(X.origin - 2000)
    premium = pd.Series([23, 22, 21, 20], ["2023", "2022", "2021", "2020"])
    assert to_cells(WIDE, False, exposure=premium)[0].equals(X)
    assert to_cells(WIDE.assign(premium=range(20, 24)), False, exposure="premium")[0].equals(X)
    with pytest.raises(ValueError, match="one number for each origin.*2023"):
        to_cells(WIDE, False, exposure=premium[1:])


def test_round_trips():
    for wide, cumulative in ((load_taylor_ashe(), False), (load_venter_triangle(), True)):
        pd.testing.assert_frame_equal(to_triangle(*to_cells(wide, cumulative), cumulative), wide)


def test_a_trapezoid():
    rows = [[90, 50, 25, 5], *T]
    assert total(fit(rows)) == approx(chain_ladder(rows).sum())


@pytest.mark.parametrize(
    ("origins", "lags"), [(range(2020, 2024), range(3, 45, 3)), (range(4), range(14))]
)
def test_quarterly_lags_on_yearly_origins(origins, lags):
    rng = np.random.default_rng(0)
    rows = [rng.integers(1, 99, n).tolist() for n in (14, 10, 6, 2)]
    model = fit(table_of(rows, origins, lags))
    assert total(model) == approx(chain_ladder(rows).sum())
    following = [[origins[i], lags[n]] for i, n in ((1, 10), (2, 6), (3, 2))]
    expected = model.predict(pd.DataFrame(following, columns=["origin", "lag"])).sum()
    assert model.cash_flows_.payment.iloc[0] == approx(expected)
    assert str(model.cash_flows_.index[0]) == ("2023Q3" if origins[0] else "14")


@pytest.mark.parametrize("hole", [(0, 1), (0, 0), (1, 1)])
def test_a_hole_in_a_cumulative_row(hole):
    wide = WIDE.cumsum(axis=1).astype(float)
    wide.iloc[hole] = np.nan
    X, y = to_cells(wide, cumulative=True)
    expected = WIDE.to_numpy(copy=True)
    expected[hole[0], hole[1] : hole[1] + 2] = np.nan
    np.testing.assert_array_equal(to_triangle(X, y), expected)
    np.testing.assert_array_equal(to_triangle(X, y, cumulative=True), wide)
    model = ReserveRegressor().fit(X[::-1], y[::-1])
    assert list(model.reserves_.latest) == [190, 210, 170, 130, 700]
    assert model.reserves_.reserve[2021] == approx(model.predict(X[:1].assign(origin=2021, lag=48)))


def test_a_hole_that_hides_a_whole_lag_or_origin():
    rows = [list(np.cumsum(row)) for row in T]
    model = fit(changed({(0, 2): np.nan}, rows), cumulative=True)
    assert model.reserves_.reserve[2] == approx(170 * (190 / 160 - 1))
    assert model.reserves_.reserve[1] == approx(210 * (190 / 160 * 180 / 210 - 1))
    with pytest.warns(UserWarning, match="'2' have no known increment.*missing='zero'"):
        to_cells(changed({(2, 0): np.nan}, rows), cumulative=True)


def test_blanks_that_are_zeros():
    cells = [(1, 0), (1, 2)]
    blank = changed(dict.fromkeys(cells, np.nan))
    assert to_cells(blank, False, missing="zero")[1].equals(
        to_cells(changed(dict.fromkeys(cells, 0)), False)[1]
    )
    diagonal = [(0, 3), (1, 2), (2, 1), (3, 0)]
    _, y = to_cells(changed(dict.fromkeys(diagonal, np.nan)), False, missing="zero")
    assert list(y) == sum(changed(dict.fromkeys(diagonal, 0)), [])
    with pytest.warns(UserWarning, match="'1' end before the latest diagonal"):
        model = fit(changed({(1, 2): np.nan}))
    assert model.cash_flows_.payment.sum() == approx(total(model))


@pytest.mark.parametrize(
    ("wide", "cumulative"),
    [
        (WIDE.fillna(0), False),
        (WIDE.cumsum(axis=1).fillna(0), True),
        (WIDE.fillna(0).cumsum(axis=1), True),
    ],
)
def test_a_future_of_zeros(wide, cumulative):
    with pytest.warns(UserWarning, match="6 cells after the latest diagonal"):
        assert total(fit(wide, cumulative=cumulative)) == approx(RESERVE)


def test_zeros_and_missing_lags_that_reach_the_estimator():
    with pytest.warns(UserWarning, match="If these are future cells"):
        ReserveRegressor().fit(np.argwhere(np.ones((4, 4))), WIDE.fillna(0).to_numpy().ravel())
    with pytest.warns(UserWarning, match="no cell between the lags 12 and 36"):
        X, y = load_taylor_ashe(return_X_y=True)
        used = (X.lag != 1) & (X.origin < 8)
        ReserveRegressor().fit(X.assign(lag=12 * X.lag + 12)[used], y[used])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.set_axis([f"01/0{m}/2020" for m in range(1, 5)]), "ambiguous.*dayfirst"),
        (WIDE.set_axis([2020, 2021, 2022, "Total"]), "'Total' cannot be put in order"),
        (WIDE.assign(Total=1), "'Total' cannot be put in order"),
        (WIDE.set_axis([2020, 2020, 2022, 2023]), r"given twice.*\(2020, 12\)"),
        (pd.concat([LONG, LONG[:1]]), "given twice"),
        (WIDE.map(lambda x: "1,234.50" if x == 60 else x), "Column 24 must be numeric.*1,234.50"),
        (WIDE.replace(60, np.inf), "finite amounts"),
        (LONG.assign(incurred=1), "value="),
        (WIDE.T, "transpose"),
        (pd.read_csv(io.StringIO(WIDE.to_csv(sep=";"))), "right separator"),
        (pd.DataFrame(), "empty"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(ValueError, match=message):
        to_cells(table, cumulative=False)


def test_cumulative_amounts_are_never_taken_for_increments():
    assert len(to_cells(WIDE)[1]) == 10
    with pytest.raises(ValueError, match="cumulative=True"):
        to_cells(WIDE.cumsum(axis=1))


def test_an_arrow_record_batch_is_read_as_other_tables_are():
    pyarrow = pytest.importorskip("pyarrow")
    batch = pyarrow.record_batch({"origin": [1, 1, 2], "lag": [0, 1, 0], "paid": [100, 160, 110]})
    assert to_cells(batch, cumulative=True)[1].tolist() == [100, 60, 110]
