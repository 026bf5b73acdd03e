"""Numbers and weights of kinds that trip other GLM libraries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skglz import GLZRegressor
from skglz.terms import Factor

g = np.array([0.0, 0, 0, 1, 1, 1])
G = g[:, None]
n = np.array([1.0, 2, 3, 2, 4, 6])
e = np.array([1, 0.5, 0.25, 1, 1, 0.5])
Z = pd.DataFrame({"z": list("aaabbb")})
MEANS = 2 + 2 * g


@pytest.mark.parametrize(
    "X",
    [
        2023 + G,
        1.7e9 + 86400 * G,
        (2023 + G).astype("float32"),
        1e-12 * G,
        1e12 + G,
        sparse.csr_array(1e12 + G),
    ],
)
def test_columns_of_any_size(X):
    model = GLZRegressor().fit(X, n)
    assert_allclose(model.predict(X), MEANS, rtol=1e-3 if X.max() > 1e11 else 1e-10)
    expected = GLZRegressor().fit(G, n).predict_interval(G)
    assert_allclose(model.predict_interval(X), expected, rtol=1e-3 if X.max() > 1e11 else 1e-10)


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e9, 1e30])
@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie", "inverse_gaussian"])
def test_y_of_any_size(name, unit):
    model = GLZRegressor(name).fit(G, n * unit)
    assert model.converged_
    assert np.exp(model.coef_[0]) == pytest.approx(2, rel=1e-9)


def test_wild_gamma():
    model = GLZRegressor("gamma").fit(np.arange(6.0)[:, None], [5000, 2, 1, 1, 3, 80000])
    assert_allclose([model.intercept_, *model.coef_], [7.418833, 0.554497], atol=1e-6)


@pytest.mark.parametrize("base", ["a", "b"])
@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_a_level_without_claims(name, base):
    with pytest.warns(UserWarning, match=r"z\[b\]"):
        model = GLZRegressor(name, terms=[Factor("z", base=base)]).fit(Z, [1, 2, 3, 0, 0, 0])
    assert_allclose(model.predict(Z), 2 - 2 * g, atol=1e-10)
    errors = model.coef_table().std_error
    assert np.isinf(errors.iloc[1])
    assert np.isinf(errors.iloc[0]) == (base == "b")
    interval = model.predict_interval(Z)
    assert 0 < interval[0, 0] < 2 < interval[0, 1] < 10
    assert list(interval[-1]) == [0, np.inf]


def test_separation_by_a_number():
    with pytest.warns(UserWarning, match="'x0'.* no finite estimate"):
        model = GLZRegressor().fit(G, [1, 2, 3, 0, 0, 0])
    assert_allclose(model.predict(G), 2 - 2 * g, atol=1e-7)
    assert np.isinf(model.coef_table().std_error["x0"])
    with pytest.warns(UserWarning, match="no finite estimate"):
        GLZRegressor("binomial").fit(np.arange(6.0)[:, None], g)
    with pytest.warns(UserWarning, match=r"Every y is 1 in 'z\[b\]'"):
        GLZRegressor("binomial").fit(Z, [0, 1, 0, 1, 1, 1])


@pytest.mark.parametrize(
    ("X", "aliased"),
    [
        (np.c_[g, g], "x1"),
        (np.c_[g, np.full(6, 0.1)], "x1"),
        (np.c_[g, np.zeros(6)], "x1"),
        (np.c_[g, 1.7e9 - 3 * g], "x1"),
        (Z.assign(region=list("xxxyyy")), "region[y]"),
    ],
)
def test_aliased_columns(X, aliased):
    with pytest.warns(UserWarning, match="aliased") as caught:
        model = GLZRegressor().fit(X, n)
    assert aliased in str(caught[0].message)
    row = model.coef_table().loc[aliased]
    assert row.coef == 0
    assert np.isnan(row.std_error)
    assert model.df_resid_ == 4
    assert_allclose(model.predict(X), MEANS)


@pytest.mark.parametrize("name", ["gamma", "normal", "tweedie", "lognormal"])
def test_as_many_coefficients_as_rows(name):
    with pytest.warns(UserWarning, match="degrees of freedom"):
        model = GLZRegressor(name).fit(G[2:4], [2, 5])
    assert_allclose(model.predict(G[2:4]), [2, 5])
    assert np.isnan([model.dispersion_, model.predictive_dispersion_]).all()
    assert GLZRegressor().fit(G[2:4], [2, 5]).coef_table().std_error.notna().all()


def test_negative_binomial_at_and_off_its_boundary():
    with pytest.warns(UserWarning, match="dispersion is 0.*Poisson"):
        model = GLZRegressor("negative_binomial").fit(G, [2, 2, 3, 4, 4, 5])
    poisson = GLZRegressor().fit(G, [2, 2, 3, 4, 4, 5])
    assert model.dispersion_ == 0
    assert_allclose(model.coef_table(), poisson.coef_table())
    assert model.score(G, n) == pytest.approx(poisson.score(G, n))
    model.fit(G, [0, 0, 9, 0, 1, 20])
    assert_allclose([model.dispersion_, model.log_likelihood_], [4.1088, -13.7781], atol=1e-4)


@pytest.mark.parametrize("link", ["identity", "inverse", "sqrt"])
@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_steps_stay_among_the_valid_means(name, link):
    x, y = np.arange(6.0), np.array([0.01, 0.02, 0.5, 1, 30, 200])
    model = GLZRegressor(name, link=link).fit(x[:, None], y)
    mean = model.predict(x[:, None])
    slope = {"identity": 1, "inverse": mean**2, "sqrt": mean**0.5}[link] / mean**model.power_
    assert model.converged_
    assert mean.min() > 0
    assert_allclose(np.c_[x**0, x].T @ (y * slope), np.c_[x**0, x].T @ (mean * slope), rtol=1e-6)


def test_an_optimum_on_the_edge_is_explained():
    with pytest.warns(ConvergenceWarning, match="edge of the valid means"):
        model = GLZRegressor(link="identity").fit(np.arange(6.0)[:, None], [0, 0, 0, 1, 5, 20])
    assert not model.converged_


def test_stopping_short():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not GLZRegressor(max_iter=1).fit(G, n).converged_


def test_an_invalid_prediction_is_flagged():
    model = GLZRegressor(link="identity").fit(G, n)
    with pytest.warns(UserWarning, match="no valid mean in 1 row"):
        model.predict([[-5.0], [1.0]])


def test_exposure_is_no_offset():
    y = [0, 100, 300, 200, 0, 600]
    model = GLZRegressor("tweedie").fit(G, y, exposure=e)
    assert np.exp(model.coef_[0]) == pytest.approx(1.4)
    assert model.predict(G, exposure=e).sum() == pytest.approx(1200)


def test_statistics_with_exposure():
    model = GLZRegressor().fit(G, n, exposure=e)
    found = [model.deviance_, model.null_deviance_, model.aic_]
    assert_allclose(found, [11.70393, 12.17214, 32.84633], atol=1e-5)


def test_weights_do_not_count_as_rows():
    small = GLZRegressor("gamma").fit(G, n, sample_weight=np.full(6, 0.25))
    weight = [1] * 6 + [0] * 4
    padded = GLZRegressor("gamma").fit(np.r_[G, G[:4]], np.r_[n, 0, -1, 5, 9], sample_weight=weight)
    for model in (small, padded):
        assert model.df_resid_ == 4
        assert model.coef_table().std_error["x0"] == pytest.approx(0.408248, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "error"), [("expected", 0.5), ("hc0", 0.3333), ("hc1", 0.4082), ("hc3", 0.5)]
)
def test_small_sandwiches(kind, error):
    model = GLZRegressor(covariance=kind).fit(G, n)
    assert model.coef_table().std_error["x0"] == pytest.approx(error, abs=1e-4)


def test_a_row_without_exposure_is_ignored():
    X, y, exposure = pd.DataFrame({"z": list("aaabbbc")}), np.r_[n, 0], np.r_[e, 0]
    model, plain = GLZRegressor().fit(X, y, exposure=exposure), GLZRegressor().fit(Z, n, exposure=e)
    assert_allclose(model.coef_table(), plain.coef_table())
    assert model.score(X, y, exposure=exposure) == plain.score(Z, n, exposure=e)
    assert np.isnan(model.residuals(X, y, exposure=exposure)[-1])
    with pytest.raises(ValueError, match=r"exposure is 0 but y is not in 1 row \(at position 6"):
        model.fit(X, y + 1, exposure=exposure)


@pytest.mark.parametrize("bad", [-1, np.inf, np.nan, None])
@pytest.mark.parametrize("name", ["sample_weight", "exposure"])
def test_bad_weights(name, bad):
    with pytest.raises(ValueError, match=rf"{name} is .* in 2 rows \(at positions 1, 4\)"):
        GLZRegressor().fit(G, n, **{name: [1, bad, 1, 1, bad, 1]})


@pytest.mark.parametrize("name", ["y", "sample_weight", "exposure"])
def test_a_series_in_another_order(name):
    arguments = {"y": n, "sample_weight": e, "exposure": e}
    plain = GLZRegressor().fit(Z, **arguments)
    arguments[name] = pd.Series(arguments[name], index=Z.index[::-1])
    with pytest.warns(UserWarning, match=f"{name} has the index labels of X in another order"):
        assert GLZRegressor().fit(Z, **arguments).coef_ == plain.coef_


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gamma", 0, "y > 0.*1 row.*tweedie"),
        ("tweedie", -1, "y >= 0.*1 row.*overdispersed_poisson"),
        ("binomial", 2, "1 row.*exposure"),
    ],
)
def test_y_outside_the_support(name, value, message):
    with pytest.raises(ValueError, match=message):
        GLZRegressor(name).fit(G, [value, 0.5, 0.2, 0.3, 0.4, 0.9])


def test_overdispersed_poisson_takes_negative_y():
    model = GLZRegressor("overdispersed_poisson").fit(G, [-1, 4, 3, 2, 4, 6])
    assert_allclose(model.predict(G), MEANS)
    assert model.dispersion_ == model.predictive_dispersion_ == pytest.approx((14 / 2 + 8 / 4) / 4)


def test_nothing_to_fit():
    with pytest.raises(ValueError, match="Every y is 0"):
        GLZRegressor().fit(G, 0 * n)
    with pytest.raises(ValueError, match="weight or exposure of zero"):
        GLZRegressor().fit(G, n, sample_weight=0 * n)


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "possion"},
        {"power": 1.5},
        {"power": "profile", "distribution": "tweedie"},
        {"dispersion": -1},
        {"link": "probit"},
        {"alpha": -1},
        {"l1_ratio": 2},
        {"covariance": "hc2"},
        {"covariance": "cluster"},
        {"weight_type": "survey"},
        {"handle_unknown": "ignore"},
        {"max_iter": 0},
        {"terms": "x0"},
    ],
)
def test_a_bad_parameter_is_named_and_leaves_the_last_fit(options):
    model = GLZRegressor().fit(G, n)
    with pytest.raises(ValueError, match=next(iter(options))):
        model.set_params(**options).fit(np.c_[G, n], n)
    assert model.n_features_in_ == 1
    assert_allclose(model.predict(G), MEANS)
