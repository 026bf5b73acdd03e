import sqlite3

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor
from skglz.pricing import Tariff
from skglz.terms import Bins, Factor
from tests.pricing.tariffs.cases import NAMES, X, between, tariff, typed
from tests.pricing.tariffs.engines import in_sqlite, rates_by


def or_nan(own, rows):
    """The rates, with NaN for each row that is refused."""

    def one(i):
        try:
            return own.predict_rate(rows.iloc[[i]])[0]
        except ValueError:
            return np.nan

    return np.array([one(i) for i in range(len(rows))])


@pytest.mark.parametrize("name", NAMES)
def test_a_database_gives_the_rates(database, name):
    own = tariff(name).simplify(X, 1e-4) if name == "two splines" else tariff(name)
    rows = pd.concat([X.head(200), between(200)])
    assert_allclose(rates_by(*database, own, rows), own.predict_rate(rows), rtol=1e-11)


@pytest.mark.parametrize("name", ["plain", "options", "smooth", "shrunk", "penalised"])
def test_what_has_no_line_is_null(database, name):
    changes = [{x: value} for x in ("age", "size", "east") for value in (np.nan, np.inf, -np.inf)]
    changes += [{x: value} for x in ("area", "use") for value in (None, "new", "NaN", "")]
    changes += [{"size": 25.0}, {"zip": np.nan}, {"zip": 7}, {"year": 1999}, {"shift": np.nan}]
    rows = pd.DataFrame([X.iloc[0].to_dict() | change for change in changes])
    expected = or_nan(tariff(name), rows)
    assert 0 < np.isnan(expected).sum() < len(rows)
    assert_allclose(rates_by(*database, tariff(name), rows), expected, rtol=1e-11)


def test_bands_keep_their_ends_in_any_precision(database, tmp_path):
    own = typed(tmp_path, "x;[0.1, 1.2];2\nx;(1.2, 3.3);3\nx;[3.3, 4];5\nx;5-9;7\n")
    rows = pd.DataFrame({"x": [0, 0.1, 1.2, 1.21, 3.3, 4, 4.5, 5, 9, 9.5]})
    expected = 100 * np.array([np.nan, 2, 2, 3, 5, 5, np.nan, 7, 7, np.nan])
    for kind in ["float64"] + ["float32"] * (database[1] != "sqlite"):
        assert_allclose(rates_by(*database, own, rows.astype(kind)), expected)
        assert_allclose(or_nan(own, rows.astype(kind)), expected)


def test_many_tables_bands_and_levels(database, tmp_path):
    lines = [f"x{j};1;1.1\nx{j};2;0.9\n" for j in range(1100 if database[1] == "sqlite" else 60)]
    lines += [f"n;({i}, {i + 1}];{1 + i / 1000}\nz;z{i};{2 + i / 1000}\n" for i in range(1200)]
    own = typed(tmp_path, "".join(lines))
    rows = pd.DataFrame({x: [1, 2, 1] for x in own.tables} | {"n": [1, 777, 1200], "z": "z1100"})
    assert_allclose(rates_by(*database, own, rows), own.predict(rows), rtol=1e-11)


def test_names_stay_names(database):
    rows = pd.DataFrame({'p"; --': list("aabb"), "Select": [1, 2] * 2, "tariff_x1": [0.5, 1, 3, 2]})
    own = Tariff.from_model(GLZRegressor(alpha=0.1).fit(rows, [1, 2, 4, 3]))
    assert_allclose(rates_by(*database, own, rows, "my tariff_1"), own.predict(rows))


def test_sqlite_takes_no_name_for_a_string_and_no_text_for_a_number():
    with pytest.raises((sqlite3.Error, pd.errors.DatabaseError), match="no such column"):
        in_sqlite(X.drop(columns="area"), "p", tariff("penalised").to_sql("p"))
    rows = X.head(3).assign(size=["unknown", "", "3"])
    expected = [np.nan, np.nan, tariff("penalised").predict_rate(rows.assign(size=3))[2]]
    assert_allclose(rates_by(in_sqlite, "sqlite", tariff("penalised"), rows), expected)


def test_what_sql_cannot_say_is_refused():
    rows = pd.DataFrame({"a": ["x", "y\0"] * 2, "b": [1, 1, 2, 2], "B": [1, 2, 2, 1]}, dtype=object)
    for terms, cause in [
        (["a"], "null character"),
        ([Factor("b"), Bins("B", [1])], "would be one"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Tariff.from_model(GLZRegressor(terms=terms).fit(rows, [1, 2, 3, 4])).to_sql("p")
    with pytest.raises(ValueError, match="dialect must be"):
        tariff("plain").to_sql("p", "oracle")


def test_a_code_that_is_added_by_its_label_stays_a_number(tmp_path):
    own = typed(tmp_path, "year;2020;1\nyear;2021;2\nyear;(other);3")
    own = own.with_relativities("year", {"2022": 4}, add=True)
    rows = pd.DataFrame({"year": [2020.0, 2021, 2022, 2023]})
    assert_allclose(rates_by(in_sqlite, "sqlite", own, rows), [100, 200, 400, 300])


def test_an_extreme_number_spoils_no_other_row(database, tmp_path):
    lines = "x;per unit above 0;1.5\ny;per unit above 0;0.5\n"
    pairs = [(2, 1), (-99999, 0), (99999, 0), (1700, -1), (1e308, 0), (-1e308, 0), (5e-324, 0)]
    rows = pd.DataFrame([*pairs, (2000, 1170), (None, 0)], columns=["x", "y"])
    cancelling = 100 * np.exp(2000 * np.log(1.5) - 1170 * np.log(2))
    expected = [112.5, 0, np.nan, 200 * 1.5**1700, np.nan, 0, 100, cancelling, np.nan]
    found = rates_by(*database, typed(tmp_path, lines), rows)
    assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["options", "smooth", "crossed", "no main effects"])
@pytest.mark.filterwarnings("ignore:The rate is beyond", "ignore::RuntimeWarning")
def test_extreme_numbers_in_every_kind_of_table(database, name):
    extremes = 1e308, -1e308, 5e-324, -99999.0, 0.0
    changes = [dict.fromkeys(("east", "north"), x) for x in extremes]
    changes += [{column: x} for column in ("age", "size", "shift") for x in extremes]
    rows = pd.DataFrame([X.iloc[0].to_dict() | change for change in changes])
    expected = or_nan(tariff(name), rows)
    expected[np.isinf(expected)] = np.nan
    assert_allclose(rates_by(*database, tariff(name), rows), expected, rtol=1e-11, atol=1e-300)


def test_a_product_beyond_the_range_of_doubles_spoils_no_other_row(database, tmp_path):
    lines = "".join(f"{x};big;1e200\n{x};small;1e-200\n" for x in "ab")
    rows = pd.DataFrame({"a": ["big", "big", "small"], "b": ["big", "small", "small"]})
    assert_allclose(rates_by(*database, typed(tmp_path, lines), rows), [np.nan, 100, 0])


def test_text_in_a_column_of_numbers_spoils_no_other_row(database, tmp_path):
    tariff = typed(tmp_path, "n;0-9;2\nn;10+;3\nn;(missing);5\n")
    rows = pd.DataFrame({"n": ["4", "10+", None, "unknown", "", "1e999", "9" * 400, "4,5"]})
    assert_allclose(rates_by(*database, tariff, rows), [200, 300, 500] + [np.nan] * 5)


def test_a_code_among_text_is_matched_as_text(database, tmp_path):
    tariff = typed(tmp_path, "z;1;2\nz;75;3\nz;(other);5\n")
    rows = pd.DataFrame({"z": ["1", "75", "2A", "01", "1.0"]})
    assert_allclose(rates_by(*database, tariff, rows), [200, 300, 500, 500, 500])


def test_the_last_bit_of_a_level_or_an_edge_counts(database):
    # SQLite 3.40 reads each of these literals as the neighbouring double.
    numbers = [0.105441, 0.107689, 0.111061, 0.113309]
    rows = pd.DataFrame({"x": numbers * 2})
    rates = np.tile(np.arange(1, 1 + len(numbers)), 2)
    for term in (Factor("x"), Bins("x", numbers[:-1])):
        tariff = Tariff.from_model(GLZRegressor(terms=[term]).fit(rows, rates))
        assert_allclose(rates_by(*database, tariff, rows), rates, rtol=1e-6)
