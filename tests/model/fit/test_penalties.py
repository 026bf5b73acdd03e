import warnings

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

from skglz import GLZRegressor, GLZRegressorCV
from skglz.terms import Factor, Numeric
from tests.support import table, tweedie_draws

# glum is asked for more digits than its line search can tell apart.
pytestmark = pytest.mark.filterwarnings("ignore:Line search failed")


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("poisson",) * 2,
        ("gamma",) * 2,
        ("normal",) * 2,
        ("tweedie", "tweedie (1.5)"),
        ("binomial",) * 2,
    ],
)
def test_elastic_net_against_glum(name, family, l1_ratio):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 12)) @ (np.eye(12) + 0.3) + 1
    mean, w = np.exp(X[:, :3] @ [0.3, -0.3, 0.1]), rng.uniform(0.5, 2, 500)
    y = rng.random(500) < mean / (1 + mean) if name == "binomial" else rng.gamma(2, mean / 2)
    weights = rng.uniform(0, 2, 12) * (np.arange(12) != 5)
    options = {"alpha": 0.03, "l1_ratio": l1_ratio}
    ours = GLZRegressor(
        name, terms=[Numeric(j, penalty=x) for j, x in enumerate(weights)], **options
    ).fit(X, y, w)
    theirs = GeneralizedLinearRegressor(
        family=family, P1=weights, P2=weights, gradient_tol=1e-10, **options
    )
    with warnings.catch_warnings():  # glum 3.1 stalls just short of so fine a tolerance
        warnings.filterwarnings("ignore", "IRLS failed to converge")
        theirs.fit(X, 1.0 * y, sample_weight=w)
    assert_allclose(ours.coef_table().coef, np.r_[theirs.intercept_, theirs.coef_], atol=1e-7)
    assert list(ours.coef_ == 0) == list(theirs.coef_ == 0)
    assert (ours.coef_ == 0).any() == (l1_ratio > 0)


def postcodes(n=4000, n_levels=80):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"code": rng.integers(n_levels, size=n).astype(str), "use": rng.choice(list("pqr"), n)}
    )
    return X, rng.poisson(0.3 * np.exp(rng.normal(0, 0.4, n_levels))[X.code.astype(int)])


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_a_penalised_factor_keeps_all_levels_and_has_no_base(l1_ratio):
    X, y = postcodes()
    options = {"alpha": 0.0007, "l1_ratio": l1_ratio}
    a, b = (GLZRegressor(terms=[Factor("code", base), "use"], **options).fit(X, y) for base in "07")
    assert len(a.coef_) == 83
    assert_allclose(a.predict(X), b.predict(X))
    dummies = pd.get_dummies(X).to_numpy(float)
    theirs = GeneralizedLinearRegressor(family="poisson", gradient_tol=1e-10, **options).fit(
        dummies, y
    )
    assert_allclose(a.predict(X), theirs.predict(dummies), rtol=1e-6)
    assert 1 < a.edf_["code"] < 79
    assert_allclose(a.set_params(alpha=1e7).fit(X, y).predict(X), y.mean(), rtol=1e-6)


def test_ridge_covariance_and_degrees_of_freedom():
    _, design, rng = table()
    model = GLZRegressor("normal", alpha=0.1).fit(design[:, 1:], y := rng.normal(size=400))
    inverse = np.linalg.inv(design.T @ design + 40 * np.diag([0, 1, 1, 1, 1]))
    edf = np.trace(inverse @ design.T @ design)
    assert model.df_resid_ == pytest.approx(400 - edf)
    assert model.dispersion_ == pytest.approx(
        np.square(y - design @ inverse @ design.T @ y).sum() / (400 - edf)
    )
    assert_allclose(model.covariance_, model.dispersion_ * inverse)
    assert model.aic_ == pytest.approx(2 * (edf + 1 - model.log_likelihood_))


def test_an_exempt_term_keeps_its_base():
    X, y = postcodes()
    model = GLZRegressor(terms=["code", Factor("use", penalty=0)], alpha=1e7).fit(X, y)
    assert_allclose(model.coef_[-2:], GLZRegressor(terms=["use"]).fit(X, y).coef_, atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_cross_validation_equals_a_grid_search(l1_ratio, capsys):
    X, y = postcodes()
    folds = KFold(3)
    model = GLZRegressorCV(l1_ratio=l1_ratio, alphas=8, cv=folds, progress=True).fit(X, y)
    assert "32/32" in capsys.readouterr().err
    plain = GLZRegressor(l1_ratio=l1_ratio)
    search = GridSearchCV(
        plain, {"alpha": model.alphas_}, cv=folds, scoring="neg_mean_poisson_deviance"
    ).fit(X, y)
    assert_allclose(
        model.loss_path_.mean(axis=1), -search.cv_results_["mean_test_score"], rtol=1e-7
    )
    assert model.alphas_[-1] < model.alpha_ == search.best_params_["alpha"] < model.alphas_[0]
    assert_allclose(model.predict(X), search.predict(X), rtol=1e-6)
    assert np.abs(model.coef_path_[0]).max() < 0.01
    if not l1_ratio:
        assert_allclose(model.coef_path_[search.best_index_], model.coef_, atol=1e-7)
    assert "alpha" in model.summary()


def test_cross_validation_with_rare_levels_groups_and_a_free_power():
    X, _ = postcodes(1200, 300)
    rng = np.random.default_rng(1)
    y = tweedie_draws(rng, 100 * np.exp(rng.normal(0, 0.7, 300))[X.code.astype(int)], 15, 1.5)
    model = GLZRegressorCV("tweedie", power="mle", alphas=4, cv=GroupKFold(2))
    model.fit(X, y, sample_weight=np.arange(1200) > 9, groups=np.arange(1200) % 7)
    assert np.isfinite(model.loss_path_).all()
    assert model.power_ == pytest.approx(1.5, abs=0.06)
