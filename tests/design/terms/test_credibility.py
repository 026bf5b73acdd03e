"""Random effects, against R, against REML written out with dense matrices, and in simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import skglz
from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz._design import _limits
from skglz._design._algebra import arrow as _arrow
from skglz._design._algebra import gram as _products
from skglz._estimators._base.regressor import model_of
from skglz.constraints import Monotone
from skglz.pricing import credibility_table, rating_table
from skglz.terms import Credibility, Factor, Spline, Surface
from tests.support import REFERENCE, in_r_order, real_data, tweedie_draws

R = json.loads((REFERENCE / "r_beyond_glm.json").read_text())


def towns(n=4000, n_towns=80, seed=0):
    """Towns in districts, crossed with makes, and each row's effect."""
    rng = np.random.default_rng(seed)
    town, make = rng.integers(n_towns, size=n), rng.integers(15, size=n)
    X = pd.DataFrame({"town": town, "district": town // 8, "make": make, "x": rng.normal(size=n)})
    effects = {"town": rng.normal(0, 0.3, n_towns), "make": rng.normal(0, 0.2, 15)}
    effects["district"] = rng.normal(0, 0.25, n_towns // 8)
    return X, 0.2 * X.x + sum(x[X[name]] for name, x in effects.items()), rng


NESTED = ["x", Credibility("town", within="district"), Credibility("make")]


def test_hachemeister_agrees_with_lme4():
    case, data = R["hachemeister"], pd.read_csv(REFERENCE / "hachemeister.csv")
    model = GLZRegressor("normal", terms=[Credibility("state")])
    model.fit(data, data.severity, sample_weight=data.claims)
    assert model.variances_ == pytest.approx(case["variance"], rel=1e-6)
    assert (model.dispersion_, model.intercept_) == pytest.approx(
        (case["dispersion"], case["intercept"]), rel=1e-6
    )
    assert_allclose(model.predict(data[:5]), case["predicted"], rtol=1e-6)

    table, claims = credibility_table(model, "state"), data.groupby("state").claims.sum()
    z = claims / (claims + case["dispersion"] / case["variance"]["state"])
    assert_allclose(table.z, z, rtol=1e-6)
    assert_allclose(table.exposure, claims)
    assert_allclose(table.relativity, z * table.actual / table.expected + 1 - z, rtol=1e-6)


@pytest.mark.parametrize("name", ["postcode", "postcode_in_district"])
def test_belgian_postcodes_agree_with_glmmtmb(name):
    case, data = R[name], real_data("beMTPL97").assign(district=lambda x: x.postcode // 100)
    random = Credibility("postcode", "district" if "district" in name else None)
    terms = [Factor("coverage", "TPL"), Factor("fuel", "diesel"), "bm", "ageph", random]
    model = GLZRegressor(terms=terms, exposure_column="expo").fit(data, data.nclaims)
    assert model.variances_ == pytest.approx(case["variance"], rel=0.05)
    assert_allclose(model.predict(data.iloc[case["rows"]]), case["predicted"], rtol=0.005)
    errors = in_r_order(model.coef_table().std_error, case["std_error"])
    assert_allclose(errors, list(case["std_error"].values()), rtol=0.01)


def test_nested_and_crossed_effects_maximise_the_restricted_likelihood():
    X, effect, rng = towns(300, 32)
    y, fixed = effect + rng.normal(0, 0.5, 300), np.c_[np.ones(300), X.x]
    names = ["district", "town", "make"]
    same = [np.eye(300), *(np.equal.outer(X[c].to_numpy(), X[c].to_numpy()) for c in names)]

    def deviance(logs):
        inverse = np.linalg.inv(np.tensordot(np.exp(logs), same, 1))
        gram = fixed.T @ inverse @ fixed
        error = y - fixed @ np.linalg.solve(gram, fixed.T @ inverse @ y)
        return np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1] + error @ inverse @ error

    best = optimize.minimize(deviance, np.log([0.25, 0.06, 0.09, 0.04]), method="BFGS")
    model = GLZRegressor("normal", terms=NESTED).fit(X, y)
    assert list(model.variances_) == names
    assert_allclose([model.dispersion_, *model.variances_.values()], np.exp(best.x), rtol=2e-4)


def test_a_variance_of_zero_is_a_result():
    X = pd.DataFrame({"town": np.repeat(np.arange(30), 4)})
    model = GLZRegressor(terms=[Credibility("town")]).fit(
        X, np.tile([1, 2, 3, 2], 30) + (X.index == 0)
    )
    assert model.variances_ == {"town": 0.0} and model.converged_
    assert model.edf_["town"] < 1e-5 and not credibility_table(model, "town").z.any()
    assert_allclose(model.predict(X), 241 / 120, rtol=1e-6)


@pytest.mark.parametrize("distribution", ["poisson", "gamma"])
def test_the_fitted_variances_given_back_give_the_same_fit(distribution):
    X, effect, rng = towns()
    y = rng.poisson(np.exp(effect)) if distribution == "poisson" else rng.gamma(2, np.exp(effect))
    free = GLZRegressor(distribution, terms=NESTED).fit(X, y)
    terms = ["x", *(Credibility(name, variance=x) for name, x in free.variances_.items())]
    given = GLZRegressor(distribution, terms=terms).fit(X, y)
    assert given.variances_ == free.variances_
    assert_allclose(given.predict(X), free.predict(X), rtol=1e-6)
    none = GLZRegressor(distribution, terms=["x", Credibility("town", variance=0)]).fit(X, y)
    assert_allclose(
        none.predict(X), GLZRegressor(distribution, terms=["x"]).fit(X, y).predict(X), rtol=1e-6
    )


def test_a_new_level_is_priced_at_its_parent_and_is_as_uncertain_as_a_level():
    X, effect, rng = towns()
    model = GLZRegressor(terms=NESTED[1:2]).fit(X, rng.poisson(np.exp(effect)))
    new = pd.DataFrame({"town": [999, 999], "district": [3, 99]})
    district = credibility_table(model, "district").relativity[3]
    assert_allclose(model.predict(new), np.exp(model.intercept_) * np.array([district, 1]))
    error = np.diff(np.log(model.predict_interval(new[1:]))).item() / 2 / 1.959964
    assert error**2 == pytest.approx(sum(model.variances_.values()) + model.covariance_[0, 0])
    with pytest.warns(UserWarning, match="levels 0 of 'town' lie in another level of 'district'"):
        model.predict(pd.DataFrame({"town": [0], "district": [1]}))


def test_an_unseen_level_is_no_blind_cluster():
    X, effect, rng = towns()
    model = GLZRegressor(terms=NESTED[2:], covariance="cluster")
    model.fit(X, rng.poisson(np.exp(effect)), cluster=X.town)
    assert (model.coef_table().std_error[:-1] > 0).all()


def test_tables_multiply_out_and_show_the_experience():
    X, effect, rng = towns()
    y = rng.poisson(np.exp(effect))
    model = GLZRegressor(terms=NESTED[1:]).fit(X, y)
    table = rating_table(model).set_index(["term", "level"]).relativity
    product = np.prod([table[name][X[name].astype(str)] for name in model.variances_], axis=0)
    assert_allclose(table["(base)"].item() * product, model.predict(X))
    assert table["town", "(other)"] == 1
    own = credibility_table(model, "town")
    assert_allclose(own.actual, pd.Series(y).groupby(X.town).sum())
    assert_allclose(
        own.expected * own.relativity, pd.Series(model.predict(X)).groupby(X.town).sum()
    )
    fitted = own.expected * own.relativity
    assert_allclose(own.z, fitted / (fitted + 1 / model.variances_["town"]), rtol=1e-5)
    assert (own.parent == own.index // 8).all()
    with pytest.raises(ValueError, match="no Credibility term of 'x'; it has 'district', 'town'"):
        credibility_table(model, "x")


def test_the_intervals_of_the_effects_cover():
    rng, inside = np.random.default_rng(0), []
    X = pd.DataFrame({"town": np.arange(150), "years": rng.gamma(1, 150, 150) + 1})
    for _ in range(12):
        effect = rng.normal(0, 0.3, 150)
        model = GLZRegressor(terms=[Credibility("town")], exposure_column="years")
        table = model.fit(X, rng.poisson(0.1 * X.years * np.exp(effect))).coef_table()[1:-1]
        inside += list((table.lower < effect) & (effect < table.upper))
    assert 0.93 < np.mean(inside) < 0.97


@pytest.mark.parametrize(
    ("distribution", "options", "draw"),
    [
        ("negative_binomial", {}, lambda rng, m: rng.poisson(m * rng.gamma(3, 1 / 3, len(m)))),
        ("lognormal", {}, lambda rng, m: m * rng.lognormal(-0.5, 1, len(m))),
        ("pareto", {}, lambda rng, m: 3 * m * rng.pareto(4, len(m))),
        ("tweedie", {"power": "mle"}, lambda rng, m: tweedie_draws(rng, m, 1, 1.4)),
        ("binomial", {}, lambda rng, m: rng.random(len(m)) < m / (1 + m)),
    ],
)
def test_other_distributions_recover_the_variance(distribution, options, draw):
    rng = np.random.default_rng(1)
    X, effect = pd.DataFrame({"town": np.arange(12_000) % 200}), rng.normal(0, 0.5, 200)
    model = GLZRegressor(distribution, terms=[Credibility("town")], **options)
    model.fit(X, draw(rng, np.exp(effect[X.town])))
    assert model.variances_["town"] == pytest.approx(effect.var(), rel=0.2)


def test_beside_a_smooth_a_constraint_and_an_offset():
    X, effect, rng = towns()
    X = X.assign(east=X.town % 9, north=X.town // 9, lift=rng.normal(0, 0.2, len(X)))
    y = rng.poisson(np.exp(effect + X.lift + np.sin(X.east / 2)))
    terms = [Spline("x"), Surface("east", "north", n_basis=5), Credibility("town")]
    model = GLZRegressor(terms=terms, constraints=[Monotone("x")], offset_column="lift").fit(X, y)
    alone = GLZRegressor(terms=[terms[0], terms[2]], offset_column="lift").fit(X, y)
    assert model.converged_ and 0.05 < model.variances_["town"] < 0.6 * alone.variances_["town"]
    assert (np.diff(rating_table(model).query("term == 's(x)'").effect) > -1e-9).all()


def test_in_the_double_and_the_frequency_severity_models():
    X, effect, rng = towns(8000)
    spread = rng.normal(0, 0.5, 15)
    shape = 3 * np.exp(-spread[X.make])
    double = DoubleGLZRegressor(terms=NESTED, dispersion_terms=[Credibility("make")])
    double.fit(X, rng.gamma(shape, np.exp(effect) / shape))
    assert double.variances_["dispersion:make"] == pytest.approx(spread.var(ddof=1), rel=0.2)

    count = rng.poisson(np.exp(effect - 1)) * (X.town != 5)
    both = FrequencySeverityRegressor(terms=NESTED[1:2])
    both.fit(X, rng.gamma(2 * count, 50 * np.exp(spread[X.district])), claim_count=count)
    table = rating_table(both).set_index(["term", "level"]).relativity
    product = (
        table["town"][X.town.astype(str)].to_numpy() * table["district"][X.district.astype(str)]
    )
    assert_allclose(table["(base)"].item() * product, both.predict(X))
    assert set(credibility_table(both, "town").index.levels[0]) == {"frequency", "severity"}


def test_a_sparse_border_gives_the_same_fit(monkeypatch, tmp_path):
    X, effect, rng = towns(900, 320)
    X = X.assign(make=rng.integers(270, size=900))
    y = rng.poisson(5 * np.exp(effect))
    monkeypatch.setattr(_products, "_TABLE_CELLS", 1000)
    monkeypatch.setattr(_limits, "ELIMINATE_ABOVE", 280)
    fits = []
    for share in (0.0, 1.0):
        monkeypatch.setattr(_arrow, "_SPARSE_BELOW", share)
        model = GLZRegressor(
            terms=NESTED, covariance="hc1", constraints=[skglz.constraints.Bound("x", upper=0.1)]
        )
        fits.append(model.fit(X, y))
    dense, thin = fits
    assert sparse.issparse(model_of(thin).uncertainty.covariance.left)
    assert not sparse.issparse(model_of(dense).uncertainty.covariance.left)
    skglz.save(thin, tmp_path / "model.json")
    thin = skglz.load(tmp_path / "model.json")
    assert thin.variances_ == pytest.approx(dense.variances_, rel=1e-5)
    assert_allclose(thin.coef_table(), dense.coef_table(), rtol=1e-4, atol=1e-6)
    assert_allclose(thin.predict_interval(X), dense.predict_interval(X), rtol=1e-5)
    assert_allclose(rating_table(thin).std_error, rating_table(dense).std_error, atol=1e-5)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Credibility("district", within="town"), "levels 0, 1, .* lie in several levels of 'town'"),
        (Credibility("town", within="town"), "within its own column"),
        (Credibility("town", variance=-1), "variance of Credibility"),
        (Credibility("one"), "has one level"),
        (Credibility("gap"), "Credibility.'gap', missing='level'"),
    ],
)
def test_bad_input_is_named(term, message):
    X = towns(400)[0].assign(one="a", gap=lambda x: x.town.where(x.town > 3))
    with pytest.raises(ValueError, match=message):
        GLZRegressor(terms=[term]).fit(X, np.arange(400) % 3)


def test_claims_in_rows_of_tiny_exposure_do_not_hide_a_variance():
    rng, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame({"town": rng.integers(100, size=n), "years": 1.0})
    counts = rng.poisson(0.2 * rng.lognormal(0, 0.3, 100)[X.town])
    X.loc[np.flatnonzero(counts)[:20], "years"] = 1e-4  # policies that ended with their claim
    model = GLZRegressor("tweedie", terms=[Credibility("town")], exposure_column="years")
    model.fit(X, rng.gamma(counts, 1000))
    assert model.variances_["town"] == pytest.approx(0.09, rel=0.4)
