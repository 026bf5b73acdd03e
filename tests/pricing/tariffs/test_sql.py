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
