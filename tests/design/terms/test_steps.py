"""Steps and shrunk interactions, against Gaussian processes written out and known truths."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skglz
from skglz import GLZRegressor
from skglz.constraints import Monotone
from skglz.pricing import rating_table
from skglz.terms import Bins, Credibility, Factor, Interaction, Spline, Steps


def drivers(n=6000, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.integers(18, 70, n),
        "power": rng.lognormal(4, 0.5, n),
        "area": rng.choice(list("abcdef"), n, p=[0.3, 0.3, 0.2, 0.1, 0.05, 0.05]),
        "use": rng.choice(list("xyz"), n),
    }
    return pd.DataFrame(columns), rng


def test_steps_are_the_posterior_mean_under_their_prior():
    n, rng = 30, np.random.default_rng(0)
    X, y = pd.DataFrame({"x": np.arange(n) ** 2}), rng.normal(size=n)
    variance = {"spike": 0.1, "step": 0.05, "bend": 0.002, "slope": 0.3}
    model = GLZRegressor("normal", dispersion=0.5, terms=[Steps("x", variance=variance)]).fit(X, y)
    differences = np.diff(np.eye(n), axis=0)
    walk, line = np.linalg.pinv(differences.T @ differences), (X.x - X.x.mean()) / X.x.std(ddof=0)
    parts = [np.eye(n) - 1 / n, walk, walk @ walk, np.outer(line, line)]
    prior = np.tensordot(list(variance.values()), parts, 1)
    expected = y.mean() + prior @ np.linalg.solve(prior + 0.5 * np.eye(n), y - y.mean())
    assert_allclose(model.predict(X), expected, rtol=1e-7)


def test_the_data_choose_the_form():
    X = pd.DataFrame({"x": np.arange(60), "years": 20_000})
    rng, x = np.random.default_rng(0), X.x.to_numpy()
    truths = {"flat": 0 * x, "line": x / 60, "jump": 0.5 * (x > 30), "spike": 0.5 * (x == 20)}
    edf, errors = {}, {}
    for name, truth in truths.items():
        y = rng.poisson(X.years * 0.1 * np.exp(truth))
        for term in (Steps("x"), Spline("x")):
            model = GLZRegressor(terms=[term], exposure_column="years").fit(X, y)
            errors[name, type(term)] = np.abs(np.log(model.predict_rate(X) / 0.1) - truth).max()
            edf.setdefault(name, sum(model.edf_.values()))
    assert edf["flat"] < 3 and errors["line", Steps] < 0.03
    for name in ("jump", "spike"):
        assert errors[name, Steps] < 0.1 < 0.2 < errors[name, Spline]


def test_monotone_steps_and_an_ordered_factor():
    X, rng = drivers()
    y = rng.poisson(np.exp(1 + 0.4 * (X.age > 40) + 0.2 * np.sin(X.age)))
    model = GLZRegressor(terms=[Steps("age")], constraints=[Monotone("age")]).fit(X, y)
    rates = model.predict(pd.DataFrame({"age": np.arange(18, 70)}))
    assert (np.diff(rates) > -1e-9).all() and rates[-1] > 1.3 * rates[0]
    words = [f"age {99 - age}" for age in range(18, 70)]
    ranked = X.assign(age=pd.Categorical.from_codes(X.age - 18, words, ordered=True))
    assert_allclose(
        model.predict(X),
        skglz.GLZRegressor(**model.get_params()).fit(ranked, y).predict(ranked),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("options", "prepare"),
    [
        ({"log": True}, np.log),
        ({"clip": (30, 120)}, lambda x: x.clip(30, 120)),
        ({"clip": (30, None), "log": True}, lambda x: np.log(x.clip(30))),
    ],
)
def test_options_equal_prepared_columns(options, prepare):
    X, rng = drivers()
    y, by_hand = rng.poisson(X.power**0.5 / 5), X.assign(power=prepare(X.power))
    model = GLZRegressor(terms=[Steps("power", 20, **options)]).fit(X, y)
    other = GLZRegressor(terms=[Steps("power", 20)]).fit(by_hand, y)
    assert_allclose(model.predict_interval(X), other.predict_interval(by_hand), rtol=1e-6)
    assert 30 < rating_table(model).value[10] < 120


def test_missing_values_get_a_relativity_that_their_evidence_supports():
    X, rng = drivers()
    model = GLZRegressor(terms=[Steps("age", missing="level")])
    gaps = X.assign(age=X.age.where(X.index % 5 > 0))
    rates = model.fit(gaps, rng.poisson(1 + gaps.age.isna())).predict(gaps[:2])
    assert_allclose(rates, [2, 1], rtol=0.07)
    rare = X.assign(age=X.age.where(X.index > 1))
    assert model.fit(rare, rng.poisson(0.1 * rare.age.notna())).predict(rare[:1]) > 0.08


def test_a_table_of_two_factors_is_a_random_effect_of_their_cells():
    X, rng = drivers()
    X["cell"] = X.area + X.use
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.2, 18)[pd.factorize(X.cell)[0]]))
    table = GLZRegressor(terms=["area", "use", Interaction("area", "use", shrink=True)]).fit(X, y)
    cells = GLZRegressor(terms=["area", "use", Credibility("cell")]).fit(X, y)
    assert table.variances_["area:use"] == pytest.approx(cells.variances_["cell"], rel=1e-4)
    assert_allclose(table.predict_interval(X), cells.predict_interval(X), rtol=1e-5)


TERMS = [
    Steps("age", 20),
    Spline("power"),
    Credibility("area"),
    Factor("use", groups={"xy": ["x", "y"]}),
    Interaction("age", "area", shrink=True),
    Interaction("age", Bins("power", 6), shrink=True, n_basis=30),
    Interaction("use", "area", shrink=True),
]


def planted():
    X, rng = drivers()
    truth = np.exp(1 + 0.6 * (X.age < 30) * (X.area == "b") + 0.01 * (X.age - 40))
    return X, truth, rng.poisson(truth)


def test_a_planted_interaction_is_found_and_the_others_are_shrunk_away(tmp_path):
    X, truth, y = planted()
    model = GLZRegressor(terms=TERMS).fit(X, y)
    assert model.edf_["age:area"] > 10 > 4 * max(model.edf_["age:power"], model.edf_["use:area"])
    plain = GLZRegressor(terms=TERMS[:4]).fit(X, y)
    assert np.std(model.predict(X) / truth) < 0.6 * np.std(plain.predict(X) / truth)

    skglz.save(model, tmp_path / "model.json")
    copy = skglz.load(tmp_path / "model.json")
    assert_allclose(copy.predict_interval(X), model.predict_interval(X), rtol=0, atol=0)
    pd.testing.assert_frame_equal(rating_table(copy), rating_table(model))
    assert (copy.variances_, copy.summary()) == (model.variances_, model.summary())


def test_the_tables_multiply_out():
    X, _, y = planted()
    model = GLZRegressor(terms=[TERMS[0], *TERMS[2:]]).fit(X, y)
    table, rate = rating_table(model), 1.0
    for _, lines in table.groupby("term"):
        chosen = np.ones((len(X), len(lines)), dtype=bool)
        for kind, end in zip(lines.kind.iloc[0].split(":"), ("", "_2"), strict=False):
            column, edges = lines["column" + end].iloc[0], lines["value" + end].to_numpy()
            if kind == "factor":
                chosen &= X[column].to_numpy()[:, None] == lines["level" + end].to_numpy()
            elif kind == "bins":
                upper = np.unique(edges)
                chosen &= upper[np.searchsorted(upper, X[column])][:, None] == edges
        rate = rate * (chosen @ lines.relativity.to_numpy())
    assert_allclose(rate, model.predict(X))


def test_dask_gives_the_same_fit():
    X, _, y = planted()
    X["half"] = X.area < "d"
    terms = [TERMS[0], Credibility("area", within="half"), TERMS[4]]
    lazy = dd.from_pandas(X.assign(y=y), npartitions=3)
    model, other = GLZRegressor(terms=terms).fit(lazy, lazy.y), GLZRegressor(terms=terms).fit(X, y)
    assert_allclose(model.predict(X), other.predict(X), rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Steps("area")], "'area' has no order"),
        ([Steps("age", 10**6)], "max_bands of Steps"),
        ([Steps("age", variance=0.1)], "must be a dict"),
        ([Steps("zero", log=True)], "'zero' is 0 in .* no logarithm"),
        ([Steps("gap")], "Steps.'gap', missing='level'"),
        ([Steps("one")], "'one' is constant"),
        ([Steps("age"), Interaction("age", "use")], "Set shrink=True"),
        ([Interaction("area", "use", variance=1)], "need shrink=True"),
        ([Interaction("one", "use", shrink=True)], "is constant"),
        ([Interaction("age", "age", shrink=True)], "'age' twice"),
    ],
)
def test_bad_input_is_named(terms, message):
    X = drivers(300)[0].assign(zero=lambda x: x.age - x.age.min(), one=1)
    with pytest.raises(ValueError, match=message):
        GLZRegressor(terms=terms).fit(X.assign(gap=X.age.where(X.age > 20)), np.arange(300) % 3)
