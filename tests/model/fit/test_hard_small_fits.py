"""Small inputs on which a fit could be wrong without a word, each with its right result."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.model_selection import GroupKFold, LeaveOneOut, LeavePOut, cross_validate

from skglz import BayesianGLZRegressor, DoubleGLZRegressor, GLZRegressor, GLZRegressorCV
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.terms import Factor, Interaction, Spline
from tests.support import real_data, table

Z, N = pd.DataFrame({"z": list("aaabbb")}), np.array([1, 2, 3, 2, 4, 6])


@pytest.mark.parametrize("alpha", [1e-9, 1e-7, 1e-5])
def test_a_rare_level_does_not_derail_the_sampled_start(alpha):
    i = np.arange(200_000)
    level = pd.Categorical.from_codes(np.where(i < 3, 0, 1 + i % 2), ["rare", "u", "v"])
    X, y = pd.DataFrame({"level": level, "x": np.sin(i)}), 1000.0 * (i % 100 >= 98)
    model = GLZRegressor("overdispersed_poisson", dispersion="pearson", alpha=alpha).fit(X, y)
    predicted = model.predict(X)
    assert model.converged_ and np.isfinite(model.coef_table().std_error).all()
    assert_allclose(predicted[3:], 20, rtol=0.01)
    assert predicted[:3].sum() == pytest.approx(-alpha * len(y) * model.coef_[0], rel=1e-3)


def test_french_amounts_under_a_slight_penalty():
    data, claims = real_data("freMTPL2freq"), real_data("freMTPL2sev")
    y = data.IDpol.map(claims.groupby("IDpol").ClaimAmount.sum()).fillna(0)
    terms = [Factor("VehAge"), Factor("DrivAge"), "Region", "BonusMalus"]
    model = GLZRegressor(dispersion="pearson", terms=terms, exposure_column="Exposure", alpha=1e-6)
    assert model.fit(data, y).converged_ and model.deviance_ < model.null_deviance_
    assert model.predict(data).sum() == pytest.approx(y.sum())
    assert np.isfinite(model.coef_table().std_error).all()


def test_a_warm_start_from_other_data_does_not_end_the_search_early():
    X, y = pd.DataFrame({"x": [0.0, 0, 1, 1]}), [1, 3, 10, 30]
    model = GLZRegressor(warm_start=True).fit(X, y)
    assert_allclose(model.fit(25 * X, y).predict(25 * X), [2, 2, 20, 20])


def test_a_giant_claim_does_not_make_a_small_level_look_empty():
    X = pd.DataFrame({"z": ["giant", "small"] + ["usual"] * 10_000})
    y = np.r_[1e9, 5, np.full(10_000, 1000)]
    assert_allclose(GLZRegressor().fit(X, y).predict(X), y, rtol=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "n"),
    [("poisson", 500), ("poisson", 50_000), ("poisson", 250_000), ("binomial", 50_000)],
)
def test_a_number_that_separates_a_few_rows_is_reported_at_any_size(name, n, intercept):
    i = np.arange(n)
    X = pd.DataFrame({"flag": 1.0 * (i < 3), "x": np.sin(i)})
    with pytest.warns(UserWarning, match="coefficients 'flag' have no finite estimate"):
        model = GLZRegressor(name, fit_intercept=intercept).fit(X, 1.0 * (i % 10 == 5))
    errors = model.coef_table().std_error
    assert errors["flag"] == np.inf and np.isfinite(errors.drop("flag")).all()
    assert list(np.isfinite(model.predict_interval(X[2:4])[:, 1])) == [name == "binomial", True]


@pytest.mark.parametrize("l1_ratio", [0, 0.1])
@pytest.mark.parametrize("factor", [30, 1000])
@pytest.mark.parametrize("name", ["lognormal", "student_t"])
@pytest.mark.filterwarnings("ignore:The (estimate of|predictions total)")
def test_one_outlier_does_not_switch_the_penalty_off(name, factor, l1_ratio):
    x = np.linspace(-1, 1, 40)[:, None]
    y = np.exp(0.5 * x[:, 0] + 0.3 * np.sin(7 * np.arange(40)))
    model = GLZRegressor(name, alpha=1, l1_ratio=l1_ratio)
    if not l1_ratio:
        assert model.fit(x, y).coef_[0] == pytest.approx(0.14, abs=0.015)
    y[20] *= factor
    assert 0 <= model.fit(x, y).coef_[0] < GLZRegressor(name).fit(x, y).coef_[0] / 2


@pytest.mark.parametrize(
    "model",
    [
        GLZRegressor(alpha=0.1),
        GLZRegressor(alpha=0.1, l1_ratio=1),
        GLZRegressorCV(alphas=[0.1, 1], cv=2),
        DoubleGLZRegressor(alpha=0.1),
    ],
)
@pytest.mark.parametrize("rule", [Bound, lambda name, *ends: Linear({name: 1}, *ends)])
def test_a_bound_under_a_penalty_is_on_the_relativity(model, rule):
    model.set_params(constraints=[rule("z[b]", np.log(1.1), np.log(1.1))]).fit(Z, N)
    assert model.predict(Z)[3] / model.predict(Z)[0] == pytest.approx(1.1)


def test_a_bound_without_an_intercept_is_on_the_rate():
    model = GLZRegressor(alpha=0.1, fit_intercept=False, constraints=[Bound("z[b]", 1, 1)])
    assert model.fit(Z, N).predict(Z)[3] == pytest.approx(np.e)


@pytest.mark.parametrize("rule", [Bound("area[b]", 0, 0), Monotone("area")])
@pytest.mark.parametrize(("other", "alpha"), [(Spline("value"), 0), ("value", 0), ("use", 0.01)])
def test_a_constraint_beside_an_interaction_says_where_it_holds(rule, other, alpha):
    X, _, rng = table()
    terms = ["area", other, Interaction("area", other)]
    with pytest.warns(UserWarning, match="holds for the term 'area' alone.*adds nothing"):
        GLZRegressor(terms=terms, alpha=alpha, constraints=[rule]).fit(X, rng.poisson(3, 400))


def test_a_misspelt_level_is_named_and_an_absent_one_is_not():
    X = pd.DataFrame({"size": ["low", "mid", "high"]})
    with pytest.warns(UserWarning, match="names 'mdi'.*leaves 'mid' unranked"):
        GLZRegressor(constraints=[Monotone("size", order=["low", "mdi", "high"])]).fit(X, [1, 2, 4])
    rule = Monotone("size", order=["low", "mid", "high", "vast"])
    assert_allclose(GLZRegressor(constraints=[rule]).fit(X, [1, 4, 2]).predict(X), [1, 3, 3])


def test_constraints_print_plain_numbers():
    rule = Bound(np.str_("z[b]"), np.float32(0.1), np.float64(0.25))
    assert (
        "Bound('z[b]', lower=0.1, upper=0.25)"
        in GLZRegressor(constraints=[rule]).fit(Z, N).summary()
    )
    assert repr(Linear({"x": np.int64(2)}, np.float64(1))) == "Linear({'x': 2}, lower=1.0)"
    assert repr(Monotone("x", order=np.arange(2))) == "Monotone('x', order=[0, 1])"
    assert repr(MeanBound({"x": np.float64(2)}, 1)) == "MeanBound({'x': 2.0}, lower=1)"


@pytest.mark.parametrize("name", ["poisson", "lognormal"])
def test_a_level_that_is_a_cluster_has_no_standard_error(name):
    with pytest.warns(UserWarning, match=r"'intercept', 'z\[b\]' are NaN"):
        model = GLZRegressor(name, covariance="cluster").fit(Z, N, cluster=Z.z)
    assert model.coef_table()[["std_error", "p_value"]].isna().all(axis=None)
    assert np.isnan(model.predict_interval(Z)).all()


def test_a_slope_within_clusters_keeps_its_standard_error():
    X, _, rng = table()
    X, y = X[["value"]].assign(fleet=(np.arange(400) % 25).astype(str)), rng.poisson(3, 400)
    with pytest.warns(UserWarning, match="rests on a single cluster"):
        model = GLZRegressor(covariance="cluster").fit(X, y, cluster=X.fleet)
    errors = model.coef_table().std_error
    assert errors["value"] > 0 and errors.filter(like="fleet").isna().all()
    with pytest.warns(UserWarning, match="only 5 clusters"):
        model.fit(X[["value"]], y, cluster=np.arange(400) % 5)


def test_folds_count_by_their_weight():
    y, exposure = np.array([100, 104, 1, 200, 196, 0]), np.array([1000, 1000, 1] * 2)
    model = GLZRegressorCV(alphas=[1e-4, 1e-2, 1, 100], cv=LeaveOneOut())
    assert model.fit(Z, y, exposure=exposure).alpha_ == 1e-4
    assert_allclose(model.fold_weights_, exposure)
    model.fit(Z, y, exposure=exposure, sample_weight=[1, 1, 0, 1, 1, 1])
    assert model.alpha_ == 1e-4
    assert (
        list(np.isnan(model.loss_path_[0])) == list(model.fold_weights_ == 0) == [0, 0, 1, 0, 0, 0]
    )
    with pytest.raises(ValueError, match="No fold has weight"):
        model.set_params(cv=[([0, 1, 3], [2])]).fit(Z, y, sample_weight=[1, 1, 0, 1, 1, 1])


@pytest.mark.parametrize("inner", [GroupKFold(2), 2])
def test_groups_are_routed_to_a_splitter_that_uses_them(inner):
    X, _, rng = table()
    y, groups = rng.poisson(2, 400), np.arange(400) % 7
    model = GLZRegressorCV(alphas=2, cv=inner)
    options = {"params": {"groups": groups}, "return_estimator": True, "return_indices": True}
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(model, X, y, cv=GroupKFold(2), **options)
    rows = found["indices"]["train"][0]
    model.fit(X.iloc[rows], y[rows], groups=None if inner == 2 else groups[rows])
    assert_allclose(found["estimator"][0].loss_path_, model.loss_path_)


def test_a_null_model_with_negative_means_has_no_deviance():
    x, y = np.array([2.0, 3, 4, 5]), np.array([1.1, 0.45, 0.35, 0.25])
    model = GLZRegressor("inverse_gaussian", link="inverse", fit_intercept=False)
    assert np.isnan(model.fit(x[:, None], y, offset=np.full(4, -1.0)).null_deviance_)
    best = optimize.minimize_scalar(lambda b: np.sum((y * (b * x - 1) - 1) ** 2 / y))
    assert model.deviance_ == pytest.approx(best.fun)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GLZRegressorCV(alphas=10**9), "alphas, and the limit is 10,000"),
        (GLZRegressorCV(alphas=range(1, 10**9)), "alphas, and the limit is 10,000"),
        (GLZRegressorCV(alphas=10_000, terms=["many"]), "alphas times coefficients"),
        (GLZRegressorCV(cv=10**9), "folds in cv, and the limit is 10,000"),
        (GLZRegressorCV(cv=LeavePOut(3)), "folds in cv, and the limit is 10,000"),
        (BayesianGLZRegressor(n_draws=10**9), "n_draws must be a whole number from 20 to"),
        (BayesianGLZRegressor(n_draws=10**6, terms=["some"]), "n_draws to at most 200,000"),
        (BayesianGLZRegressor(terms=["many"]), "too many to sample"),
    ],
)
def test_sizes_have_limits(model, message):
    i = np.arange(24_000)
    X = pd.DataFrame({"many": i % 6000, "some": i % 100}).astype("category")
    with pytest.raises(ValueError, match=message):
        model.fit(X, i % 7)


@pytest.mark.parametrize("change", [{"alpha": 3}, {"l1_ratio": 1}, {"constraints": None}])
def test_the_summary_reports_what_was_fitted(change):
    model = GLZRegressor(alpha=0.1, constraints=[Bound("z[b]", upper=0.1)]).fit(Z, N)
    fitted = model.summary()
    assert model.set_params(**change).summary() == fitted
