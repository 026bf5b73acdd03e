"""Triangles from dated payments."""

from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skglz import ReserveRegressor
from skglz.reserving import from_transactions, mack, to_cells, to_triangle

RNG = np.random.default_rng(0)
BORN = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 1096, 1500), "D")
DUE = BORN + pd.to_timedelta(RNG.exponential(200, 1500).astype(int), "D")
BOOK = pd.DataFrame({"a": BORN, "p": DUE, "x": RNG.integers(-20, 200, 1500)})


def cells(table, valuation="2022-12-31", **options):
    return from_transactions(
        table, origin="a", paid="p", amount="x", valuation=valuation, **options
    )


def few(origins, dates, **options):
    return cells(pd.DataFrame({"a": origins, "p": dates, "x": 1.0}), **options)[1].tolist()


@pytest.mark.parametrize(("period", "months"), [("Y", 12), ("H", 6), ("Q", 3), ("M", 1)])
def test_payments_are_added_up_by_period(period, months):
    sums, count = Counter(), 36 // months
    for a, p, x in BOOK.itertuples(index=False):
        i, k = ((12 * (day.year - 2020) + day.month - 1) // months for day in (a, p))
        sums[i, k] += x
    X, y = cells(BOOK, period=period)
    assert y.tolist() == [sums[i, k] for i in range(count) for k in range(i, count)]
    pd.testing.assert_frame_equal(X, to_cells(to_triangle(X, y), cumulative=False)[0])


def test_the_estimator_and_mack_agree_on_half_years():
    X, y = cells(BOOK, period="H")
    model = ReserveRegressor().fit(X, y)
    assert model.reserves_["reserve"].to_dict() == pytest.approx(mack(X, y)["reserve"].to_dict())
    assert str(model.cash_flows_.index[0]) == "2023Q2"


def dated(change):
    return BOOK.assign(a=change(BOOK["a"]), p=change(BOOK["p"]))


@pytest.mark.parametrize(
    "table",
    [
        pl.from_pandas(BOOK),
        pl.from_pandas(BOOK).with_columns(pl.col("a", "p").dt.replace_time_zone("Asia/Tokyo")),
        pa.table(dated(lambda x: x.dt.date)),
        pa.table(dated(lambda x: x.dt.tz_localize("Asia/Tokyo"))),
        dated(lambda x: x.dt.date).convert_dtypes(dtype_backend="pyarrow"),
        dated(lambda x: x.dt.tz_localize("Asia/Tokyo")),
        dated(lambda x: x.dt.strftime("%Y-%m-%dT23:30:00-05:00")),
        dated(lambda x: x.dt.strftime("%d/%m/%Y").astype("category")),
        dated(lambda x: x.dt.strftime("%m/%d/%y")),
        dated(lambda x: x.dt.strftime("%Y%m%d").astype(int)),
        dated(lambda x: x.dt.strftime("%Y-%m")),
        dated(lambda x: x.dt.to_period("Q")),
        BOOK.assign(a=BOOK["a"].dt.year),
    ],
)
def test_every_form_of_dates_gives_the_same(table):
    assert cells(table, valuation=2022)[1].tolist() == cells(BOOK)[1].tolist()


def test_origins_without_payments_have_zeros():
    assert few(["2020-05-01"], ["2021-01-01"]) == [0, 1, 0, 0, 0, 0]


def test_an_incomplete_last_period():
    whole = cells(BOOK[BOOK["p"] <= "2022-12-29"], valuation=None)
    assert len(whole[1]) == 6
    with pytest.raises(ValueError, match="may be incomplete.*valuation='2021-12-31'"):
        cells(BOOK[BOOK["p"] <= "2022-09-30"], valuation=None)
    with pytest.raises(ValueError, match="incomplete.*valuation='2021-12-31'"):
        cells(BOOK, valuation="2022-09-30")
    assert len(cells(BOOK, valuation="2022Q3", period="Q")[1]) == 66
    with pytest.warns(UserWarning, match="taken as complete"):
        assert few([2021, 2021], ["2021-06-30", "2022-06-30"], valuation=None) == [1, 1, 0]


def test_the_order_of_day_and_month_is_not_guessed():
    dates = ["01/02/2022"]
    with pytest.raises(ValueError, match="'01/02/2022'.*dayfirst="):
        few(dates, dates)
    assert len(few(dates, dates, period="M", dayfirst=True)) == 66
    assert len(few(dates, dates, period="M", dayfirst=False)) == 78


@pytest.mark.parametrize(
    ("origins", "dates", "options", "message"),
    [
        (["2022-05-02"], ["2022-05-01"], {}, "before its origin in 1 row"),
        ([2021, 2021], ["2022-05-01", None], {}, "'p' has no date in 1 row .at position 1"),
        ([2021, 2021], ["2022-05-01", "soon"], {}, "'soon'"),
        ([2021, 2021], ["13/01/2022", "01/13/2022"], {}, "no date with dayfirst=True"),
        ([2021], ["2022-13-01"], {}, "2022-13-01"),
        ([2021], [44562], {}, "44562"),
        (["2019/20", "2020/21"], ["2022-05-01"] * 2, {}, "2019/20"),
        ([2021], np.array(["9999-12-31"], "datetime64[s]"), {}, "outside the years"),
        ([2021], ["2022-05-01"], {"period": "Q"}, "longer period"),
        ([2021], ["2023-05-01"], {}, "after the valuation"),
        ([2021], ["2022-05-01"], {"valuation": pd.NaT}, "valuation must"),
        (BORN[:1].tz_localize("UTC"), DUE[:1].tz_localize("Asia/Tokyo"), {}, "time zone"),
    ],
)
def test_faults_are_named(origins, dates, options, message):
    with pytest.raises(ValueError, match=message):
        few(origins, dates, **options)


def test_a_placeholder_for_an_origin_is_noticed():
    with pytest.warns(UserWarning, match="follows 1900"):
        few(["1900-01-01", "2022-01-01"], ["2022-05-01"] * 2)
