import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from pytest import approx

from skglz import ReserveRegressor
from skglz.reserving import to_cells
from tests.reserving.triangles import RESERVE, T, fit, table_of, total

YEAR_ENDS = pd.date_range("2019", periods=4, freq="YE")
QUARTERS = pd.period_range("1999Q3", periods=4, freq="Q")
MONTHS = pd.period_range("1999-11", periods=4, freq="M")


def excel(dates):
    return list((dates - pd.Timestamp("1899-12-30")).days)


def right_aligned(origins, headers, padding=0.0):
    rows = [[padding] * i + list(np.cumsum(row)) for i, row in enumerate(T)]
    return pd.DataFrame(rows, origins, headers)


@pytest.mark.parametrize("padding", [0.0, np.nan])
@pytest.mark.parametrize(
    ("origins", "headers"),
    [
        *[
            (range(2019, 2023), YEAR_ENDS.strftime(form))
            for form in ("%b-%y", "%B %y", "%y-%b", "%d-%b-%y", "4Q%y", "Q4 '%y")
        ],
        (range(2019, 2023), excel(YEAR_ENDS)),
        (range(2019, 2023), [f"{x}.0" for x in excel(YEAR_ENDS)]),
        (excel(YEAR_ENDS - pd.offsets.YearBegin()), excel(YEAR_ENDS)),
        (QUARTERS.strftime("%qQ%y"), QUARTERS.strftime("%b-%y")),
        (MONTHS.strftime("%b-%y"), MONTHS.strftime("%b-%y")),
    ],
)
def test_valuations_as_spreadsheets_write_them(origins, headers, padding):
    model = fit(right_aligned(origins, headers, padding), cumulative=True)
    assert total(model) == approx(RESERVE)
    assert list(model.reserves_.index[:-1]) == list(origins)


@pytest.mark.parametrize("padding", [0.0, np.nan])
@pytest.mark.parametrize(
    "headers", [range(19, 23), ["FY19", "FY20", "FY21", "FY22"], range(43835, 43863, 7)]
)
def test_valuations_that_cannot_be_read_are_not_taken_for_lags(headers, padding):
    with pytest.raises(ValueError, match="aligned to the right.*look like valuation dates"):
        to_cells(right_aligned(range(2019, 2023), headers, padding), cumulative=True)


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        (["98", "99", "00", "01"], "'98', '99', '00', '01' look like years of two digits"),
        ([98, 99, 0, 1], "years of two digits"),
        (["AY97", "AY98", "AY99", "AY00"], "'AY00' look like years of two digits"),
        (["9911", "9912", "0001", "0002"], "years of two digits"),
        ([993, 994, 1, 2], "years of two digits"),
        ([2020.3, 2020.4, 2021.1, 2021.2], "2020.3, 2020.4, 2021.1, 2021.2 look like a year and"),
        (["2020.11", "2020.12", "2021.01", "2021.02"], "look like a year and"),
        ([2020.8, 2020.9, 2020.10, 2020.11], "look like a year and"),
    ],
)
def test_abbreviations_that_would_be_misordered(origins, message):
    with pytest.raises(ValueError, match=message):
        to_cells(table_of(T, origins), cumulative=False)


@pytest.mark.parametrize(
    "origins",
    [range(96, 100), range(98, 102), [2020.5, 2020.75, 2021, 2021.25], range(30001, 30005)],
)
def test_numbers_that_only_resemble_abbreviations(origins):
    assert total(fit(table_of(T, origins))) == approx(RESERVE)


@pytest.mark.parametrize(
    ("origins", "message"),
    [([193, 194, 201, 202], "201 came straight after 194"), ([3, 2, 1, 0], "run backwards")],
)
def test_labels_are_blamed_for_a_diagonal_that_they_break(origins, message):
    with pytest.warns(UserWarning, match=message) as caught:
        fit(table_of(T, origins))
    assert not any("missing='zero'" in str(w.message) for w in caught)
    with pytest.warns(UserWarning, match=f"fills in zeros.*{message}"):
        to_cells(table_of(T, origins), cumulative=False, missing="zero")


PIECES = "2020 1999 0000 9999 20220101 43830 19 00 99 1 4 12 13 31 q h m t z dec feb ay e9 ٣ ²"
TEXT = st.lists(st.sampled_from([*PIECES.split(), *" -/.:'_,\0\ud800"]), max_size=6).map("".join)
KINDS = [
    TEXT,
    st.text(max_size=8),
    st.binary(max_size=4),
    st.integers(),
    st.integers(-3, 2030),
    st.floats(),
    st.decimals(allow_nan=False),
    st.dates(),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC])),
    st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999)),
    st.builds(pd.Period, ordinal=st.integers(-(10**6), 10**6), freq=st.sampled_from("YQMWD")),
    st.builds(np.datetime64, st.integers(-(10**6), 10**6), st.sampled_from("YMD")),
    st.sampled_from([None, True, pd.NaT, pd.NA, 1j, (1, 2), pd.Interval(0, 12)]),
]
#: Three labels of one kind, of one pattern, or of any kinds.
LABELS = st.one_of(
    st.just([2020, 2021, 2022]),
    st.sampled_from(KINDS).flatmap(lambda kind: st.tuples(kind, kind, kind)),
    st.builds(
        lambda a, b, n: [f"{a}{n + k}{b}" for k in range(3)], TEXT, TEXT, st.integers(0, 2100)
    ),
    st.tuples(*[st.one_of(KINDS)] * 3),
)


@settings(max_examples=120, phases=[Phase.explicit, Phase.generate])
@given(LABELS, st.just([12, 24, 36]) | LABELS, st.booleans())
@example([" " * 10**5 + "x y" + " " * 10**5 + "1 1", "1", "2"], [1, 2, 3], False)
@example([-1e308, 0, 1e308], [0, 5e-324, 1], False)
def test_any_labels_give_a_reserve_or_an_error_that_names_them(origins, lags, wide):
    origins, lags = pd.Series(origins, dtype=object), pd.Series(lags, dtype=object)
    i, j, paid = [0, 0, 0, 1, 1, 2], [0, 1, 2, 0, 1, 0], [100, 60, 20, 110, 70, 120]
    table = pd.DataFrame({"origin": origins[i].values, "lag": lags[j].values}, dtype=object)
    table = table.assign(paid=paid)
    if wide:
        axes = (pd.Index(x, dtype=object, tupleize_cols=False) for x in (origins, lags))
        table = table_of([paid[:3], paid[3:5], paid[5:]], *axes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            X, y = to_cells(table, cumulative=False)
            model = ReserveRegressor().fit(X, y)
        except ValueError as error:
            assert any(word in str(error) for word in ("origin", "lag")) and len(str(error)) < 2000
            return
    assert total(model, "latest") == sum(paid) and np.isfinite(total(model))
    assert model.predict(X).sum() == approx(sum(paid)) and "total" in model.summary()


def test_a_label_too_long_to_print():
    # As an example above, hypothesis 6.100 would try to print it.
    check = test_any_labels_give_a_reserve_or_an_error_that_names_them.hypothesis.inner_test
    check([10**5000, 1, 2], ["9" * 400, "1", "2"], False)
