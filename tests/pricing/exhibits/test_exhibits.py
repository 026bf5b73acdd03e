"""One-ways, double lift, dislocation and a term's experience, against sums by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skglz import FrequencySeverityRegressor, GLZRegressor, MinimumBiasRegressor
from skglz.pricing import (
    Tariff,
    dislocation,
    double_lift_table,
    one_way,
    rating_grid,
    rating_table,
    term_experience,
)
from skglz.terms import Bins, Credibility, Interaction, Spline, Steps

RNG, N = np.random.default_rng(0), 3000
X = pd.DataFrame({"area": RNG.choice(list("abc"), N), "age": RNG.integers(18, 80, N)})
X["use"], X["year"] = RNG.choice(["home", "work"], N), RNG.integers(2021, 2024, N)
X["years"] = RNG.uniform(0.2, 2, N) * (np.arange(N) % 50 > 0)
X["y"] = Y = RNG.poisson(X.years * np.exp((X.area == "b") / 2 - X.age / 60 + (X.year - 2021) / 4))
WEIGHT, SEEN = RNG.integers(0, 3, N), X[X.years > 0]


def fit(*terms, **options):
    return GLZRegressor(terms=list(terms), exposure_column="years", **options).fit(X, Y)


NEW, OLD = fit("area", "age"), fit("use", Bins("age", [40]))


def totals(values, by, rows=X):
    return pd.Series(np.asarray(values)).groupby(np.asarray(rows[by])).sum()


def test_a_one_way_has_the_sums_of_each_level():
    table = one_way(X, Y, "area", exposure=X.years, sample_weight=WEIGHT)
    assert_allclose(table.exposure, totals(X.years * WEIGHT, "area"))
    assert_allclose(table.actual, totals(Y * WEIGHT, "area"))
    assert_allclose(table.rows, totals(X.years * WEIGHT > 0, "area"))
    assert_allclose(table.relativity, table.actual_rate * (X.years @ WEIGHT) / (Y @ WEIGHT))


def test_its_error_is_the_sandwich():
    rows = SEEN[SEEN.area == "a"]
    wls = sm.WLS(rows.y / rows.years, np.ones(len(rows)), rows.years).fit(cov_type="HC1")
    assert_allclose(one_way(X, Y, "area", exposure="years").std_error["a"], wls.bse.item())
    assert one_way(X, 0 * Y, "area").std_error.isna().all()


def test_it_reads_names_and_polars_and_splits_the_rate():
    rows = X.assign(paid=Y * X.age, age=X.age.mask(X.index % 9 == 0))
    table = one_way(
        pl.from_pandas(rows), "paid", "age", bins=[40], exposure="years", claim_count="y"
    )
    assert table.index.tolist() == ["(-inf, 40]", "(40, inf)", "(missing)"]
    young = rows[rows.age <= 40]
    assert_allclose(table.severity.iloc[0], young.paid.sum() / young.y.sum())
    assert_allclose(table.frequency * table.severity, table.actual_rate)
    with pytest.raises(ValueError, match="claim_count is 0 but y is not"):
        one_way(X, Y, "area", claim_count=0 * Y)


def test_double_lift_sorts_by_the_ratio():
    rows = pd.DataFrame({"a": RNG.uniform(1, 2, 40), "b": RNG.uniform(1, 2, 40), "y": range(40)})
    table = double_lift_table("a", rows.b, rows, rows.y, 4)
    bands = rows.groupby(pd.qcut(rows.a / rows.b, 4, labels=False))
    assert_allclose(table[["expected_a", "expected_b", "actual"]], bands.sum())
    assert_allclose(table.lowest, (rows.a / rows.b).sort_values()[::10])
    balanced = double_lift_table("a", "b", rows, rows.y, 4, balance=True)
    assert_allclose(balanced.expected_b, table.expected_b * rows.y.sum() / rows.b.sum())


def test_double_lift_shares_ties_out():
    table = double_lift_table(NEW, 2 * NEW.predict(X), X, Y, 3, sample_weight=WEIGHT)
    assert_allclose(table.actual, Y @ WEIGHT / 3)
    assert_allclose(table.ratio_a, 2 * table.ratio_b)


def renamed(rows):
    return rows.rename(columns={"years": "time"})


RIVALS = {
    "tariff": lambda: Tariff.from_model(OLD),
    "totals": lambda: OLD.predict(X),
    "search": lambda: GridSearchCV(OLD, {"max_iter": [50]}, cv=2).fit(X, Y),
    "pipeline": lambda: make_pipeline(
        FunctionTransformer(renamed), GLZRegressor(terms=OLD.terms, exposure_column="time")
    ).fit(X, Y),
    "argument": lambda: GLZRegressor(terms=OLD.terms).fit(X, Y, exposure=X.years),
    "rates": lambda: GLZRegressor(terms=OLD.terms).fit(SEEN, SEEN.y / SEEN.years, SEEN.years),
}


@pytest.mark.parametrize("kind", RIVALS)
def test_the_same_prices_in_any_form_compare_alike(kind):
    old = RIVALS[kind]()
    assert_allclose(double_lift_table(NEW, old, X, Y), double_lift_table(NEW, OLD, X, Y), rtol=1e-6)
    table = dislocation(old, NEW, X, "area", sample_weight=WEIGHT)
    assert_allclose(table.old, totals(OLD.predict(X) * WEIGHT, "area"), rtol=1e-6)
    assert_allclose(table.exposure, totals(X.years * WEIGHT, "area"))


def test_an_offset_goes_only_to_the_model_that_had_one():
    offset = np.log(OLD.predict_rate(X))
    new = GLZRegressor(terms=["area"], exposure_column="years").fit(X, Y, offset=offset)
    table = dislocation(OLD, new, X, "area", offset=offset)
    assert_allclose(table.old, totals(OLD.predict(X), "area"))
    assert_allclose(table.new, totals(Y, "area"))
    with pytest.raises(ValueError, match="Neither old nor new was fitted with offset"):
        dislocation(OLD, NEW, X, offset=offset)


def test_prices_in_unknown_units_are_refused():
    for old in (DummyRegressor().fit(X, Y), GLZRegressor(terms=["area"]).fit(X, Y)):
        with pytest.raises(ValueError, match="not known whether old predicts rates or totals"):
            dislocation(old, NEW, X)
    rows = X.assign(days=365 * X.years)
    daily = GLZRegressor(terms=[], exposure_column="days").fit(rows, Y)
    with pytest.raises(ValueError, match="'days' of b differs"):
        double_lift_table(NEW, daily, rows, Y)
    with pytest.raises(ValueError, match="old premium is not positive in 1 row"):
        dislocation([1, 0], [1, 1], [[0], [0]])
    with pytest.raises(ValueError, match="changes must be rising shares"):
        dislocation(OLD, NEW, X, changes=[-10, 10])


def test_dislocation_counts_who_pays_more():
    change = NEW.predict(SEEN) / OLD.predict(SEEN) - 1
    table = dislocation(OLD, NEW, X, changes=[-0.1, 0, 0.1, 9])
    counts = np.histogram(change, [-1, -0.1, 0, 0.1, 9, 99], weights=SEEN.years)[0]
    assert_allclose(table.exposure, counts, atol=1e-9)
    assert table.index[1] == "(-10%, 0%]" and table.rows.iloc[-1] == 0
    table = dislocation(OLD, NEW, X, "use")
    assert_allclose(table.more * table.exposure, totals(SEEN.years * (change > 0), "use", SEEN))
    assert_allclose(table.highest, pd.Series(change).groupby(SEEN.use.to_numpy()).max())


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_flat_rise_moves_nobody_past_its_edge(precision):
    new = (1.1 * OLD.predict(X)).astype(precision)
    assert dislocation(OLD, new, X).share["(+5%, +10%]"] == pytest.approx(1)
    assert not dislocation(OLD, new, X, "area", balance=True)[["more", "less"]].any(axis=None)


@pytest.mark.parametrize("wrap", [lambda model: model, Tariff.from_model], ids=["model", "tariff"])
def test_the_modelled_rate_follows_one_term(wrap):
    table = term_experience(wrap(NEW), X, Y, "area")
    assert_allclose(table.actual, totals(Y, "area"))
    assert_allclose(table.relativity, rating_table(NEW).query("term == 'area'").relativity)
    alone = NEW.predict(X.assign(age=50))
    assert_allclose(
        table.modelled_rate * table.exposure, totals(alone, "area") * Y.sum() / alone.sum()
    )
    assert_allclose(table.implied, table.relativity)  # as a Poisson fit meets each level's total
    table = term_experience(wrap(NEW), X, Y, "age", bins=None)
    assert_allclose(np.diff(np.log(table.modelled_rate)), NEW.coef_[-1])


def test_each_period_implies_relativities_at_its_own_level():
    table = term_experience(NEW, X, Y, "area", time="year")
    for year, rows in SEEN.groupby("year"):
        without = NEW.predict(rows.assign(area=SEEN.groupby("area").years.sum().idxmax()))
        level = rows.y.sum() / NEW.predict(rows).sum()
        implied = totals(rows.y, "area", rows) / totals(without, "area", rows) / level
        assert_allclose(table.implied.xs(year, level="year"), implied)
    dates = pd.to_datetime(X.year.astype(str)) + pd.to_timedelta(X.age, "D")
    assert_allclose(term_experience(NEW, X, Y, "area", time=dates), table)


def test_additive_effects_have_their_experience():
    model = fit("area", "use", distribution="normal")
    table = term_experience(model, X, Y, "area")
    assert_allclose(np.diff(table.modelled_rate), np.diff(table.effect))
    assert_allclose(table.modelled_rate @ table.exposure, Y.sum())
    assert_allclose(table.implied, table.effect, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "n_lines"),
    [(Bins("age", [30, 50]), 3), (Spline("age"), 20), (Steps("age"), 20), (Credibility("age"), 62)],
)
def test_a_term_is_shown_in_lines_that_suit_it(term, n_lines):
    model = fit(term)
    table = term_experience(model, X, Y, "age")
    assert len(table) == n_lines
    assert_allclose(table.modelled_rate, table.expected_rate)  # there is no other term
    ranked = term_experience(model, X, Y, "age", bins="relativity")
    assert len(ranked) <= 10 and ranked.relativity.is_monotonic_increasing


def test_other_multiplicative_models_have_it_too():
    rows = SEEN[["area", "use", "years"]]
    for model in (MinimumBiasRegressor, FrequencySeverityRegressor):
        model = model(exposure_column="years").fit(rows, SEEN.y * SEEN.age)
        rates = model.predict_rate(pd.DataFrame({"area": list("abc"), "use": "home"}))
        ratio = term_experience(model, rows, SEEN.y, "area").modelled_rate / rates
        assert_allclose(ratio, ratio.mean())


@pytest.mark.parametrize("shrink", [False, True])
def test_a_grid_is_the_rating_table_laid_out(shrink):
    options = {"shrink": True, "variance": 0.1} if shrink else {}
    model = fit("area", Bins("age", [30]), Interaction("area", "age", **options))
    lines = rating_table(model).query("term == 'area:age'").set_index(["level", "level_2"])
    for values in ("relativity", "upper", "exposure"):
        for source in (model, Tariff.from_model(model)):
            grid = rating_grid(source, "area:age", values=values)
            assert_allclose(grid.stack()[lines.index], lines[values])
    assert rating_grid(model, ("age", "area")).columns.tolist() == list("abc")
    assert_allclose(term_experience(model, X, Y, "area:age").actual.sum(), Y.sum())
    with pytest.raises(ValueError, match="'area' is no interaction"):
        rating_grid(model, "area")


def test_losses_in_a_layer_are_compared_as_recorded_or_refused():
    loss = RNG.gamma(2, 100 + 50 * (X.area == "b"))
    rows, loss = X.assign(floor=50.0, top=400.0)[loss > 50], loss[loss > 50]
    layer = {"deductible_column": "floor", "limit_column": "top"}
    a, b = (GLZRegressor("gamma", terms=x, **layer).fit(rows, loss) for x in (["area"], []))
    table = double_lift_table(a, b, rows, loss)
    assert_allclose(table.actual.sum(), loss.clip(max=400).sum())
    assert_allclose(table.expected_a.sum(), (a.predict_payment(rows) + 50).sum())
    for refused in (
        lambda: double_lift_table(a, a.predict(rows), rows, loss),
        lambda: dislocation(b, a, rows),
        lambda: term_experience(a, rows, loss, "area"),
    ):
        with pytest.raises(ValueError, match="deductible_column or limit_column"):
            refused()


@pytest.mark.parametrize("log", [False, True])
def test_a_spline_of_many_values_is_modelled_between_its_listed_points(log):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"value": rng.lognormal(9, 0.8, 6000)})
    y = rng.poisson(np.sqrt(rows.value / 8000))
    model = GLZRegressor(terms=[Spline("value", n_basis=5, log=log)]).fit(rows, y)
    table = term_experience(model, rows, y, "value")
    assert_allclose(table.modelled_rate, table.expected_rate, rtol=1e-3)  # it is the only term
