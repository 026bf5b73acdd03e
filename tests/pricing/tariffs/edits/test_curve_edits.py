"""Edits between the points of a curve, and the exposure of those points."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor, pricing
from skglz.pricing import Tariff
from skglz.terms import Spline

RNG = np.random.default_rng(0)
X = pd.DataFrame({"age": RNG.integers(18, 60, 5000), "power": RNG.lognormal(4, 0.4, 5000)})
Y = RNG.poisson(5 * np.exp(np.exp((18 - X.age) / 4) + np.sin(X.power / 30) / 4))
MODEL = GLZRegressor(terms=[Spline("age"), Spline("power", n_basis=6)]).fit(X, Y)
TARIFF = Tariff.from_model(MODEL, X, max_error=2e-4)


def relativities(tariff, column, values):
    rows = X.iloc[[0] * len(values)].assign(**{column: np.array(values)})
    return tariff.explain(rows)[f"s({column})"].to_numpy()


@pytest.mark.parametrize(
    "given",
    [dict.fromkeys(range(18, 23), 1.2), {"[18, 22]": 1.2}, {pd.Interval(18, 22, "both"): 1.2}],
)
@pytest.mark.parametrize("tolerance", [0, 0.03])
def test_an_edit_holds_between_its_points(given, tolerance):
    assert "21.5" in TARIFF.tables["s(age)"].index
    old = TARIFF.simplify(X, tolerance)
    new = old.with_relativities("age", given)
    assert_allclose(relativities(new, "age", np.linspace(18, 22, 33)), 1.2)
    assert_allclose(
        relativities(new, "age", range(23, 60)), relativities(old, "age", range(23, 60))
    )
    assert_allclose(new.indicated.predict(X), old.indicated.predict(X))
    assert_allclose(relativities(new.simplify(X, 0.5), "age", np.linspace(18, 22, 33)), 1.2)


def test_unequal_neighbours_are_joined_and_distant_points_are_not():
    new = TARIFF.with_relativities("age", {20: 1.0, 21: 4.0, 50: 1.0})
    assert_allclose(relativities(new, "age", [20.5]), 2)
    assert_allclose(
        relativities(new, "age", range(22, 50)), relativities(TARIFF, "age", range(22, 50))
    )


def test_whole_numbers_are_joined_where_risks_lie_between_them():
    new = TARIFF.with_relativities("power", dict.fromkeys(range(40, 61), 0.8))
    assert_allclose(relativities(new, "power", X.power[X.power.between(40, 60)]), 0.8)


def test_a_point_beyond_the_ends_is_added_only_on_request():
    with pytest.raises(ValueError, match="no line 180.*add=True"):
        TARIFF.with_relativities("age", {180: 2})
    assert_allclose(
        relativities(TARIFF.with_relativities("age", {80: 2}, add=True), "age", [80, 90]), 2
    )


@pytest.mark.parametrize("tolerance", [None, 0.02])
@pytest.mark.parametrize("column", ["age", "power"])
def test_a_point_has_the_exposure_of_the_nearest_values(column, tolerance):
    tariff = TARIFF if tolerance is None else TARIFF.simplify(X, tolerance)
    table = tariff.tables[f"s({column})"]
    nearest = np.abs(X[[column]].to_numpy() - table.index.to_numpy(float)).argmin(axis=1)
    assert_allclose(table.exposure, np.bincount(nearest, minlength=len(table)))


def test_the_report_has_the_same_exposure_and_states_the_rule(tmp_path):
    tariff = Tariff.from_model(GLZRegressor(terms=[Spline("age")]).fit(X, Y)).simplify(X, 0.02)
    pricing.report(tariff, X, Y, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "the values that are nearest to it" in page
    for exposure in tariff.tables["s(age)"].exposure:
        assert f">{exposure:,.0f}<" in page


def test_any_value_of_a_curve_can_be_its_base():
    old = TARIFF.simplify(X, 0.03)
    assert "33.3" not in old.tables["s(age)"].index
    new = old.rebase("age", 33.3)
    assert_allclose(relativities(new, "age", [33.3]), 1)
    assert_allclose(new.predict(X), old.predict(X))
    assert_allclose(new.indicated.predict(X), old.indicated.predict(X))


def test_the_refusal_of_a_stretch_shows_how_to_write_one():
    with pytest.raises(ValueError, match=r"no line '<25'.*'\(-inf, 25\)'"):
        TARIFF.with_relativities("age", {"<25": 1.2})
    new = TARIFF.with_relativities("age", {"(-inf, 25)": 1.2})
    assert_allclose(relativities(new, "age", [10, 18, 24.9]), 1.2)
