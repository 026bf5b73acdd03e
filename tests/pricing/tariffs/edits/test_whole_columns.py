"""An edit of a column acts on the product of all its tables."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import FrequencySeverityRegressor, GLZRegressor, plots
from skglz.pricing import Tariff
from skglz.terms import Bins, Credibility, Factor, Interaction, Numeric, Spline, Surface
from tests.pricing.tariffs.cases import typed

RNG = np.random.default_rng(0)
N = 1500
X = pd.DataFrame({"bm": RNG.integers(1, 23, N), "use": RNG.choice(list("abc"), N)})
X["fuel"] = RNG.choice(["gas", "oil"], N)
RISK = 0.04 * X.bm + np.sin(X.bm / 3) / 3 + 0.4 * (X.use == "a") * (X.bm > 12)
COUNT = RNG.poisson(3 * np.exp(RISK + 0.3 * (X.fuel == "gas") * (X.bm > 15)))
AMOUNT = RNG.gamma(5 * COUNT, 20 * np.exp(0.03 * X.bm))
CURVE = Spline("bm", n_basis=6)
BANDS = Bins("bm", [5, 12, 18])
#: The terms of the frequency, and those of the severity.
PARTS = {
    "curve, number": ([CURVE], ["bm"]),
    "curve, bands": ([CURVE], [BANDS]),
    "bands, bands": ([BANDS], [Bins("bm", [8, 12])]),
    "bands, number": ([BANDS], ["bm"]),
    "number, logarithm": (["bm"], [Numeric("bm", log=True)]),
    "credibility, number": ([Credibility("bm", variance=0.1)], ["bm"]),
    "interaction": ([BANDS, "use", Interaction("bm", "use")], [CURVE]),
    "two interactions": (
        [BANDS, "use", "fuel", Interaction("bm", "use"), Interaction("bm", "fuel")],
        [],
    ),
}
EXACT = [name for name in PARTS if name != "two interactions"]
#: Every risk, with values of bm beyond those of the fit too.
RISKS = pd.DataFrame(
    product([0.5, *range(1, 23), 30, 99], "abc", ["gas", "oil"]), columns=X.columns
)


@cache
def tariff(name):
    frequency, severity = PARTS[name]
    model = FrequencySeverityRegressor(
        GLZRegressor(terms=frequency), GLZRegressor("gamma", terms=severity)
    )
    return Tariff.from_model(model.fit(X, AMOUNT, claim_count=COUNT), max_error=0.01)


def effect(tariff, rows=RISKS, column="bm"):
    return tariff.explain(rows).filter(like=column).prod(axis=1).to_numpy()


def precision(name):
    """A logarithm is followed by straight lines, and all else exactly."""
    return 1e-4 if "logarithm" in name else 1e-9


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("bounds", [(0.9, 1.5), (None, 1.2)])
def test_a_cap_clips_the_product(name, bounds):
    old = tariff(name)
    new = old.cap(*bounds, terms="bm")
    assert effect(old).max() > 1.5
    assert_allclose(effect(new), effect(old).clip(*bounds), rtol=precision(name))
    assert set(old.tables) <= set(new.tables)


@pytest.mark.parametrize("name", PARTS)
def test_a_cap_without_terms_holds_for_every_column(name):
    new = tariff(name).cap(0.9, 1.5)
    for column in X:
        effects = effect(new, column=column)
        assert 0.9 - 1e-9 < effects.min() <= effects.max() < 1.5 + 1e-9


def test_several_interactions_share_a_cap_and_say_so():
    old = tariff("two interactions")
    with pytest.warns(UserWarning, match=r"'bm \(1\)', 'bm:use', 'bm:fuel'"):
        new = old.cap(high=1.5, terms="bm")
    assert effect(old).max() > 2
    assert effect(new).max() == pytest.approx(1.5)


@pytest.mark.parametrize("slope", [0.8, 0.99, 1.01, 1.2])
@pytest.mark.parametrize("bounds", [(0.9, 1.5), (None, 1.2), (1.1, None)])
def test_a_cap_holds_far_beyond_a_curve_without_stretching_it(slope, bounds):
    old = tariff("curve, number").with_relativities("bm (1)", slope)
    new = old.cap(*bounds, terms="bm")
    rows = RISKS.iloc[[0] * 1000].assign(bm=range(-500, 500))
    assert_allclose(effect(new, rows), effect(old, rows).clip(*bounds))
    assert new.tables["s(bm)"].index[[0, -1]].tolist() == ["1", "22"]


def test_a_cap_that_does_not_bind_changes_no_table():
    old = tariff("bands, bands")
    for name, table in old.cap(0.01, 100, terms="bm").tables.items():
        assert table.equals(old.tables[name])


@pytest.mark.parametrize(
    ("name", "capped", "spared"), [("s(bm)", "s(bm)", "bm"), ("bm (1)", "bm", "s(bm)")]
)
def test_a_tables_name_means_that_table_alone(name, capped, spared):
    before = tariff("curve, number").explain(RISKS)
    after = tariff("curve, number").cap(0.9, 1.2, terms=name).explain(RISKS)
    assert_allclose(after[capped], before[capped].clip(0.9, 1.2))
    assert after[spared].equals(before[spared])


def test_a_level_that_is_set_keeps_its_interactions_in_proportion():
    old = tariff("interaction")
    new = old.with_relativities("bm", {20: 1.25})
    interaction = old.explain(RISKS)["bm:use"]
    assert interaction[RISKS.bm == 20].max() > 1.1
    assert_allclose(effect(new), np.where(RISKS.bm == 20, 1.25 * interaction, effect(old)))
    assert new.edits.detail[0].endswith("to 1.25; times bm:use as before")


@pytest.mark.parametrize("name", [name for name in PARTS if "interaction" not in name])
def test_a_relativity_that_is_set_is_the_products(name):
    old = tariff(name)
    new = old.with_relativities("bm", {20: 1.25})
    is_set = RISKS.bm > 18 if name == "bands, bands" else RISKS.bm == 20
    assert_allclose(effect(new), np.where(is_set, 1.25, effect(old)), rtol=precision(name))
    assert_allclose(new.indicated.predict(RISKS), old.predict(RISKS), rtol=precision(name))
    assert_allclose(effect(new.simplify(X, 0.5))[RISKS.bm == 20], 1.25)


@pytest.mark.parametrize("name", ["curve, bands", "bands, bands", "bands, number"])
@pytest.mark.parametrize(("band", "low", "high"), [("(5, 12]", 5, 12), ("(18, inf)", 18, np.inf)])
def test_a_band_of_one_table_is_set_throughout(name, band, low, high):
    new = tariff(name).with_relativities("bm", {band: 1.1})
    inside = RISKS.bm.between(low, high, "right")
    assert_allclose(effect(new), np.where(inside, 1.1, effect(tariff(name))))


@pytest.mark.parametrize("name", PARTS)
def test_a_new_base_is_that_of_the_product(name):
    new = tariff(name).rebase("bm", 20)
    assert_allclose(effect(new)[RISKS.bm == 20], 1)
    assert_allclose(new.predict(RISKS), tariff(name).predict(RISKS))
    assert_allclose(new.indicated.predict(RISKS), tariff(name).predict(RISKS))


@pytest.mark.parametrize("name", ["curve, number", "curve, bands", "bands, bands"])
def test_rounding_makes_the_product_round(name):
    assert_allclose(effect(tariff(name).round(2, terms="bm"), X), effect(tariff(name), X).round(2))


def test_what_has_no_meaning_for_the_product_is_refused_by_name():
    both = tariff("curve, number")
    with pytest.raises(ValueError, match=r"'s\(bm\)', 'bm \(1\)'.*not one relativity per unit"):
        both.with_relativities("bm", 1.01)
    assert both.with_relativities("bm (1)", 1.01).tables["bm"].relativity.item() == 1.01
    label = both.tables["bm"].index[0]
    assert both.with_relativities("bm", {label: 1.01}).tables["bm"].relativity.item() == 1.01
    with pytest.raises(ValueError, match=r"'s\(bm\)' has no one relativity for 'young'"):
        tariff("curve, bands").rebase("bm", "young")
    model = GLZRegressor(terms=["use", "bm", Interaction("use", "bm")]).fit(X, COUNT)
    with pytest.raises(ValueError, match=r"'use \(1\)', 'use:bm'.*no bound"):
        Tariff.from_model(model).cap(high=1.1, terms="use")


def test_the_levels_of_an_offset_tariff_and_its_refit_are_one_effect(tmp_path):
    current = typed(tmp_path, "use;a;1.4\nuse;z;3\nuse;(other);0.95")
    refit = GLZRegressor(terms=[Factor("use", "b")], handle_unknown="base")
    old = Tariff.from_model(
        refit.fit(X, COUNT * (1 + (X.use != "b")), offset=current.offset(X)), offset=current
    )
    rows = pd.DataFrame({"use": [*"abcz", "new"]}).assign(bm=1, fuel="gas")
    before = effect(old, rows, "use")
    assert_allclose(effect(old.cap(1, 1.5, terms="use"), rows, "use"), before.clip(1, 1.5))
    new = old.with_relativities("use", {"c": 2, "new": 4}, add=True)
    assert_allclose(effect(new, rows, "use"), [*before[:2], 2, before[3], 4])


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_a_product_outlasts_a_file(tmp_path, suffix):
    for name in ("curve, bands", "bands, number"):
        new = tariff(name).with_relativities("bm", {7: 1.1}).cap(high=1.5, terms="bm")
        new.write(path := tmp_path / f"tariff.{suffix}")
        assert_allclose(Tariff.read(path).predict(RISKS), new.predict(RISKS))
        assert Tariff.read(path).edits.action.tolist() == ["set", "cap"]


@pytest.mark.parametrize("name", ["curve, bands", "bands, bands", "bands, number"])
def test_a_band_is_the_base_of_its_table_where_others_vary_within_it(name):
    old = tariff(name)
    new = old.rebase("bm", "(5, 12]")
    moved = new.edits.term.item()
    assert new.tables[moved].relativity["(5, 12]"] == 1
    assert_allclose(new.predict(RISKS), old.predict(RISKS))


def test_a_column_beside_its_surface_can_be_rebased_and_drawn():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    rows = X.assign(north=np.arange(N) % 7)
    terms = [Surface("bm", "north", n_basis=10), BANDS]
    model = GLZRegressor(terms=terms).fit(rows, COUNT)
    old = Tariff.from_model(model, max_error=0.05)
    new = old.rebase("bm", 20)
    assert new.tables["bm"].relativity["(18, inf)"] == 1
    assert list(new.tables) == list(old.tables)
    assert_allclose(new.predict(rows), old.predict(rows))
    for prices in (model, old):
        with pytest.warns(UserWarning, match=r"surface .* is left out.*'bm \(1\)'"):
            drawn = plots.plot_relativities(prices, "bm")
        alone = plots.plot_relativities(prices, "bm (1)")
        assert_allclose(drawn.lines[0].get_ydata(), alone.lines[0].get_ydata())
    pyplot.close("all")


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_a_hand_set_line_stays_held_after_its_table_is_folded_and_dropped(tmp_path, suffix):
    edited = tariff("bands, bands").with_relativities("bm (2)", {10: 1.5}).round(4, terms="bm")
    once = edited.simplify(X, 1e-6)
    assert list(once.tables) == ["bm"]
    once.write(tmp_path / f"once.{suffix}")
    twice = Tariff.read(tmp_path / f"once.{suffix}").simplify(X, 1)
    held = RISKS[RISKS.bm.between(9, 12)]
    assert_allclose(effect(twice, held), effect(edited, held))


@pytest.mark.parametrize(
    ("imposing", "estimating", "label"),
    [
        (Factor("use", fixed={"b": 1.03}), "use", "b"),
        (Bins("bm", [5, 12], fixed={3: 0.9}), Bins("bm", [5, 12]), "(-inf, 5]"),
    ],
)
def test_a_line_that_one_part_imposes_stays(tmp_path, imposing, estimating, label):
    model = FrequencySeverityRegressor(
        GLZRegressor(terms=[imposing, "fuel"]), GLZRegressor("gamma", terms=[estimating])
    )
    old = Tariff.from_model(model.fit(X, AMOUNT, claim_count=COUNT))
    old.write(tmp_path / "tariff.csv")
    new = Tariff.read(tmp_path / "tariff.csv").simplify(X, 1)
    (name,) = new.tables
    assert name == imposing.col
    assert new.tables[name].relativity[label] == old.tables[name].relativity[label]


def test_hand_set_lines_stay_held_on_top_of_an_offset_tariff():
    current = Tariff.from_tables(3, {"use": {"a": 1.1, "b": 1, "c": 1}})
    model = GLZRegressor(terms=["use"]).fit(X, COUNT, offset=current.offset(X))
    update = Tariff.from_model(model).with_relativities("use", {"a": 1.01})
    revised = Tariff.from_model(update, offset=current).simplify(X, 1)
    assert revised.tables["use (2)"].relativity["a"] == 1.01
