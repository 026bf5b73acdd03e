import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import skglz
from skglz import AutoGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz.constraints import Monotone
from skglz.pricing import credibility_table, rating_table
from skglz.terms import Credibility, Factor, Interaction, Numeric, Steps


def policies(n, seed=0):
    """Rating columns and exposure, the true frequency, and the generator."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 50, n),
            "fuel": rng.choice(["petrol", "diesel"], n),
            "area": rng.choice(list("abcde"), n),
            "noise": rng.integers(12, size=n) / 3,
            "years": rng.uniform(0.1, 1, n),
        }
    )
    rate = 0.4 * np.where(X.area == "a", 1.6, 1) * np.exp((35 - X.age) / 40)
    return X, (rate * np.where((X.age < 26) & (X.fuel == "diesel"), 2, 1)).to_numpy(), rng


def amounts(counts, sizes):
    return np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))


def auto(*args, **kwargs):
    return AutoGLZRegressor(*args, exposure_column="years", **kwargs)


def taken(model):
    return set(model.selection_.query("taken").candidate)


def reasons(model):
    return dict(zip(model.selection_.candidate, model.selection_.reason, strict=True))


@pytest.fixture(scope="module")
def planted():
    X, rate, rng = policies(10_000)
    y = rng.poisson(X.years * rate)
    return X, y, rate, auto().fit(X, y)


def test_it_finds_what_was_planted_and_no_more(planted):
    X, y, rate, model = planted
    assert taken(model) == {"age", "fuel", "area", "age:fuel"}
    assert reasons(model)["noise"] == "gains no more than chance"
    plain = GLZRegressor(exposure_column="years").fit(X, y)
    own, other = (np.std(np.log(m.predict_rate(X) / rate)) for m in (model, plain))
    assert own < 0.6 * other
    low, high = model.predict_interval(X).T / X.years.to_numpy()
    assert np.mean((low < rate) & (rate < high)) > 0.85


def test_its_terms_are_an_ordinary_model(planted, tmp_path):
    X, y, _, model = planted
    same = GLZRegressor(terms=model.terms_, exposure_column="years").fit(X, y)
    assert {k for k in vars(same) if k[-1] == "_"} <= set(vars(model))
    new = X[:3].assign(age=[np.nan, 99, 30], area=["z", None, "a"])
    for rows in (X, new):
        np.testing.assert_allclose(same.predict(rows), model.predict(rows), rtol=1e-6)
    at_median = model.predict(new.fillna({"age": X.age.median()}))
    np.testing.assert_allclose(model.predict(new)[0], at_median[0], rtol=1e-14)
    assert {"age", "area", "age:fuel"} <= set(rating_table(model).term)
    skglz.save(model, tmp_path / "model.json")
    loaded = skglz.load(tmp_path / "model.json")
    assert loaded.terms_ == model.terms_
    pd.testing.assert_frame_equal(loaded.selection_, model.selection_)
    np.testing.assert_array_equal(loaded.predict(new), model.predict(new))


@pytest.mark.parametrize("container", ["pandas", "polars", "dask"])
def test_the_model_depends_on_the_data_alone(planted, container, capsys):
    X, y, _, model = planted
    rows, outcome = (pl.from_pandas(X) if container == "polars" else X), y
    if container == "dask":
        parts = dd.from_pandas(X.assign(y=y), npartitions=2)
        rows, outcome = parts[list(X)], parts.y
    again = auto(progress=True).fit(rows, outcome)
    assert "Round 2" in capsys.readouterr().err
    assert again.terms_ == model.terms_
    np.testing.assert_allclose(again.predict(X), model.predict(X), rtol=1e-7)


@pytest.mark.parametrize("distribution", ["poisson", "tweedie", "gamma"])
def test_noise_gives_nearly_one_rate_even_with_giant_claims(distribution):
    spreads = []
    for seed in range(4):
        X, _, rng = policies(3000, seed)
        y = rng.poisson(0.4 * X.years)
        if distribution != "poisson":
            X["years"] = y if distribution == "gamma" else X.years
            y = amounts(y, 1 + rng.pareto(1.3, y.sum()))
            y[np.flatnonzero(y * (X.age < 22) * (X.area == "b"))[:3]] *= 300
        model = auto(distribution).fit(X, y)
        assert not any(isinstance(term, Interaction) for term in model.terms_)
        spreads.append(np.log(model.predict_rate(X)).std())
    assert np.median(spreads) == pytest.approx(0, abs=1e-9) and max(spreads) < 0.15


@pytest.mark.parametrize("options", [{"power": 1.4}, {"power": "mle"}])
def test_amounts(planted, options):
    X, counts, *_ = planted
    y = amounts(counts, np.random.default_rng(0).gamma(2, 500, counts.sum()))
    model = auto("tweedie", **options).fit(X, y)
    assert {"age", "area", "age:fuel"} <= taken(model)
    assert model.power_ == pytest.approx(4 / 3, abs=0.07)
    same = GLZRegressor("tweedie", terms=model.terms_, exposure_column="years", **options)
    np.testing.assert_allclose(same.fit(X, y).predict(X), model.predict(X), rtol=1e-5)


def test_both_parts_of_frequency_times_severity(planted):
    X, counts, _, frequency = planted
    size = np.repeat(np.where(X.noise > 2, 900, 500), counts)
    y = amounts(counts, np.random.default_rng(0).gamma(2, size))
    model = FrequencySeverityRegressor(
        AutoGLZRegressor(), AutoGLZRegressor("gamma"), exposure_column="years"
    ).fit(X.assign(n=counts, paid=0.0), y, claim_count=counts)
    assert model.frequency_.terms_ == frequency.terms_
    assert taken(model.severity_) == {"noise"}
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.02)


def test_every_kind_of_column_in_a_raw_table():
    X, rate, rng = policies(8000)
    n, place = len(X), rng.integers(400, size=len(X))
    X = X.assign(
        id=np.arange(n),
        reference=[f"P{i}" for i in range(n)],
        postcode=1000 + 7 * place,
        make=rng.choice([f"m{i}" for i in range(300)], n),
        garage=rng.random(n) < 0.5,
        size=pd.Categorical.from_codes(rng.integers(4, size=n), ["s", "m", "l", "xl"], True),
        value=np.where(rng.random(n) < 0.2, np.nan, rng.integers(9, size=n)),
        one=1.0,
        empty=None,
        start=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D"),
        again=X.area,
        months=12 * X.age,
    )
    log_rate = rng.normal(0, 0.5, 400)[place] + 0.2 * X["size"].cat.codes - 0.4 * X.garage
    y = rng.poisson(X.years * rate * np.exp(log_rate + 0.6 * X.value.isna()))
    X = X.assign(claims=y, paid=y * rng.gamma(2, 500, n))
    with pytest.warns(UserWarning, match="'paid' .* looks like an outcome"):
        model = auto(max_interactions=0).fit(X, y)
    assert taken(model) == {"age", "fuel", "area", "postcode", "garage", "size", "value"}
    assert {k: x.split(":")[0] for k, x in reasons(model).items() if "gains" not in x}.items() >= {
        "id": "an identifier",
        "reference": "an identifier",
        "one": "constant",
        "empty": "constant",
        "start": "a date",
        "again": "the same as 'area'",
        "months": "the same as 'age'",
        "claims": "y itself",
        "paid": "an outcome",
    }.items()
    assert model.variances_["postcode"] == pytest.approx(0.25, rel=0.3)
    assert len(credibility_table(model, "postcode")) >= 400
    assert any(isinstance(x, Steps) and x.col == "size" for x in model.terms_)
    known, unknown = (model.predict(X.assign(value=x)) for x in (4, np.nan))
    assert np.log(unknown / known).mean() == pytest.approx(0.6, abs=0.15)


def test_a_single_value_stands_out_only_if_it_is_real(planted):
    X, y, rate, model = planted
    assert model.variances_["age[spike]"] == 0
    odd = y + np.random.default_rng(0).poisson(X.years * rate * X.age.isin([33, 41]))
    ages = X[:1].drop(columns="age").merge(pd.Series([40, 41, 42], name="age"), how="cross")
    before, at, after = auto(max_interactions=0).fit(X, odd).predict_rate(ages)
    assert at > 1.4 * max(before, after)


def test_an_interaction_without_main_effects(planted):
    X, *_ = planted
    y = np.random.default_rng(0).poisson(np.where((X.noise > 1.8) ^ (X.fuel == "diesel"), 1.2, 0.8))
    model = AutoGLZRegressor(terms=["age", "fuel", "noise"]).fit(X, y)
    assert taken(model) == {"fuel", "noise", "fuel:noise"}
    assert reasons(model)["fuel"] == "part of an interaction"


def test_few_of_many_columns():
    rng = np.random.default_rng(0)
    X = rng.integers(10, size=(1000, 80))
    model = AutoGLZRegressor().fit(X, rng.poisson(np.exp(0.1 * (X[:, 3] - X[:, 77]))))
    assert {"x3", "x77"} <= taken(model) and len(taken(model)) <= 3


def test_tiny_tables():
    X = pd.DataFrame({"area": list("abc"), "years": 1000})
    np.testing.assert_allclose(auto().fit(X, [100, 200, 400]).predict(X), [100, 200, 400], 0.03)
    assert auto().fit(X, [1, 2, 3]).predict(X) == pytest.approx(2)
    assert auto().fit(X[:1], [5]).predict(X) == pytest.approx(5)


def test_the_users_terms_and_offset_stay(planted):
    X, y, rate, _ = planted
    own = [Numeric("noise"), Factor("fuel")]
    model = auto(terms=[*own, "age"]).fit(X, y)
    assert model.terms_[:2] == own and taken(model) == {"noise", "fuel", "age", "age:fuel"}
    assert reasons(model)["noise"] == "given"
    current = X.assign(tariff=np.log(rate / np.where(X.area == "a", 1.6, 1)))
    (missed,) = auto(offset_column="tariff").fit(current, y).terms_
    assert isinstance(missed, Credibility) and missed.col == "area"


def test_monotone_holds_for_every_risk(planted):
    X, *_ = planted
    rate = np.exp(np.where(X.fuel == "diesel", 0.04, -0.01) * (X.age - 30))
    y = np.random.default_rng(0).poisson(X.years * rate)
    rules = [Monotone("age"), Monotone("noise", increasing=False)]
    model = auto(constraints=rules).fit(X, y)
    for column, values in (("age", range(15, 55)), ("noise", np.arange(12)[::-1] / 3)):
        grid = X[:40].drop(columns=column).merge(pd.Series(values, name=column), how="cross")
        assert np.diff(np.log(model.predict_rate(grid)).reshape(40, -1)).min() > -1e-9
    same = GLZRegressor(terms=model.terms_, constraints=rules, exposure_column="years").fit(X, y)
    np.testing.assert_allclose(same.predict(X), model.predict(X), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_interactions": -1}, "max_interactions must be"),
        ({"terms": "age"}, "terms must be a list"),
        ({"terms": ["agee"]}, "no column 'agee'"),
        ({"constraints": [Monotone("one")]}, "left out: it is constant"),
        (
            {"terms": ["age", Interaction("age", "fuel")], "constraints": [Monotone("age")]},
            "beside the given term 'age:fuel'",
        ),
    ],
)
def test_mistakes_are_named(planted, options, message):
    X, y, *_ = planted
    with pytest.raises(ValueError, match=message):
        auto(**options).fit(X.assign(one=1), y)


def test_amounts_are_not_taken_for_counts_in_silence():
    X, rate, rng = policies(1000)
    counts = rng.poisson(rate * X.years)
    with pytest.warns(UserWarning, match="Use 'tweedie' for amounts"):
        auto(max_interactions=0).fit(X, amounts(counts, rng.gamma(2, 500, counts.sum())))


def test_numbers_read_as_text_are_named():
    X, rate, rng = policies(1000)
    X["value"] = [f"{x:,.2f}" for x in rng.lognormal(9, 1, len(X))]
    with pytest.warns(UserWarning, match="'value' looks like numbers"):
        auto().fit(X, rng.poisson(rate * X.years))
