import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.pricing.tariffs.cases import X, tariff, typed


def test_an_edit_changes_its_lines_alone_and_is_on_record():
    old = tariff("plain")
    new = old.with_relativities("area", {"a": 0.9}, note="market").with_relativities("size", {3: 2})
    before, after = old.explain(X), new.explain(X)
    before.loc[X.area == "a", "area"] = 0.9
    before.loc[(X["size"] > 2) & (X["size"] <= 5.5), "size"] = 2
    assert after.equals(before) and old.edits.empty and new != old
    assert new.edits[["action", "term", "note"]].values.tolist() == [
        ["set", "area", "market"],
        ["set", "size", ""],
    ]
    assert new.tables["area"].indicated.equals(old.tables["area"].relativity)
    assert new.indicated == old
    table = new.tables["area"]
    table.iloc[0, 0] = 5
    assert new.tables["area"].relativity["a"] == 0.9


def test_lines_are_added_only_on_request():
    rows, lines = X.head(3).assign(area=["d", "e", None]), {"d": 2, "(other)": 3, None: 4}
    new = tariff("plain").with_relativities("area", lines, add=True)
    assert new.explain(rows).area.tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="no line 'd'.*add=True"):
        tariff("plain").with_relativities("area", lines)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1", True, None])
def test_a_relativity_is_a_positive_number(value):
    with pytest.raises(ValueError, match="positive number"):
        tariff("plain").with_relativities("area", {"a": value})


@pytest.mark.parametrize(
    ("name", "term", "level", "row"),
    [
        ("plain", "area", "c", {"area": "c"}),
        ("plain", "age", 25, {"age": 25}),
        ("options", "log(size)", 2, {"size": 2}),
        ("smooth", "s(age)", 30, {"age": 30}),
        ("shrunk", "age:fleet", (20, True), {"age": 20, "fleet": True}),
    ],
)
def test_a_new_base_changes_no_rate(name, term, level, row):
    old = tariff(name).round(1)
    new = old.rebase(term, level)
    assert_allclose(new.predict(X), old.predict(X))
    assert_allclose(new.indicated.predict(X), tariff(name).predict(X))
    assert new.explain(X.head(1).assign(**row))[term].item() == pytest.approx(1)


def test_a_cap_holds_for_every_row():
    old = tariff("plain").with_relativities("age", 1.05)
    capped = old.cap(0.95, 1.1).explain(X).iloc[:, 1:]
    assert_allclose(capped, old.explain(X).iloc[:, 1:].clip(0.95, 1.1))
    logged = tariff("options").with_relativities("log(size)", 0.5)
    capped = logged.cap(high=1.2, terms="log(size)").explain(X)["log(size)"]
    assert_allclose(capped, logged.explain(X)["log(size)"].clip(upper=1.2))
    with pytest.raises(ValueError, match=r"'area:log\(size\)' is raised to a power"):
        logged.cap(0.5, 2)


def test_rounding_is_a_spreadsheets_and_spares_a_power():
    old = tariff("plain").with_relativities("area", {"a": 1.005, "c": 0.125})
    tables = old.with_relativities("age", 1.0041234).round(2).tables
    assert tables["area"].relativity.tolist() == [1.01, 1, 0.13]
    assert tables["age"].relativity.item() == 1.00412
    with pytest.raises(ValueError, match="'c' of 'area' would be rounded to 0"):
        old.round(0)


def test_balance_moves_the_base_rate_alone():
    old = tariff("options")
    new = old.balance(X, 1e6)
    assert new.predict(X).sum() == pytest.approx(1e6)
    assert_allclose(new.predict(X) / old.predict(X), new.base_rate / old.base_rate)


def test_a_boolean_is_named_by_its_number_too():
    new = tariff("plain").with_relativities("fleet", {1: 4}, add=True)
    assert_allclose(new.explain(X).fleet, np.where(X.fleet, 4, 1))


def test_places_get_no_line_of_missing_values():
    with pytest.raises(ValueError, match=r"no line '\(missing\)'"):
        tariff("smooth").with_relativities("s(east, north) at places", {"(missing)": 2}, add=True)


def test_a_cap_below_a_numbers_whole_range_outlasts_a_file(tmp_path):
    capped = typed(tmp_path, "age;per unit above 0, x at least 18;1.05").cap(high=2)
    capped.write(path := tmp_path / "capped.json")
    assert_allclose(capped.read(path).predict(pd.DataFrame({"age": [10, 20, 30]})), 200)
