"""ter Berg's two papers: the closed forms, his identities, and the loglinear dispersion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV

from skglz import DoubleGLZRegressor, GLZRegressor, LogLeastSquaresRegressor, inference
from skglz.distributions import LogScaleNormal, StudentT
from skglz.terms import Spline
from tests.support import PAPERS, table, tweedie_draws

CASE = PAPERS["ter_berg_12_cells"]
X, Z, n, y, exposure = (np.array(CASE[key]) for key in ("X", "Z", "n", "y", "exposure"))
CELLS = pd.DataFrame(np.c_[X[:, 1:], Z[:, 1]], columns=["a", "b", "c", "z"])
MEAN = ["a", "b", "c"]
v, inv = np.log(y / n), np.linalg.inv


def theta(model):
    return np.r_[model.intercept_, model.coef_]


def eta(model):
    return -np.r_[model.dispersion_intercept_, model.dispersion_coef_]


def test_poisson_closed_form():
    model = LogLeastSquaresRegressor(terms=MEAN).fit(CELLS, n, exposure=exposure)
    assert_allclose(theta(model), CASE["poisson_2.10"])
    assert_allclose(model.covariance_, inv(X.T * (n - 0.5) @ X), atol=1e-15)
    with pytest.warns(UserWarning, match="1 of 12 rows have no claim"):
        model.fit(CELLS, np.r_[0, n[1:]], exposure=exposure)
    rest = LogLeastSquaresRegressor(terms=MEAN).fit(CELLS[1:], n[1:], exposure=exposure[1:])
    assert_allclose(theta(model), theta(rest))


def test_gamma_closed_form():
    model = LogLeastSquaresRegressor("gamma", terms=MEAN).fit(CELLS, y, exposure=n)
    assert_allclose(theta(model), CASE["eq3.10_3.11"]["theta"])
    assert 1 / model.dispersion_ == pytest.approx(CASE["eq3.10_3.11"]["phi"])
    assert_allclose(model.covariance_, model.dispersion_ * inv(X.T * n @ X))
    shape = n / model.dispersion_
    expected = stats.gamma.logpdf(y, shape, scale=model.predict(CELLS, n) / shape).mean()
    assert model.score(CELLS, y, exposure=n) == pytest.approx(expected)


def test_lognormal_closed_form():
    model = LogLeastSquaresRegressor("lognormal", terms=MEAN).fit(CELLS, y, exposure=n)
    assert_allclose(theta(model), CASE["eq7.2"])
    assert_allclose(model.covariance_, sm.WLS(v, X, n).fit(cov_type="HC0").cov_params())
    assert "Iterations" not in model.summary()


def test_maximum_likelihood_and_its_identities():
    poisson = GLZRegressor(terms=MEAN).fit(CELLS, n, exposure=exposure)
    assert_allclose(theta(poisson), CASE["poisson_mle"], rtol=1e-6)
    assert_allclose(X.T @ poisson.predict(CELLS, exposure), X.T @ n)

    gamma = GLZRegressor("gamma", dispersion="mle", terms=MEAN).fit(CELLS, y, exposure=n)
    assert_allclose(theta(gamma), CASE["gamma_mle"]["theta"], rtol=1e-6)
    assert 1 / gamma.dispersion_ == pytest.approx(CASE["gamma_mle"]["phi"])
    assert gamma.log_likelihood_ == pytest.approx(CASE["gamma_mle"]["loglik"])
    assert_allclose(theta(gamma), -theta(poisson.fit(CELLS, n, exposure=y)))
    assert_allclose(gamma.covariance_, gamma.dispersion_ * inv(X.T * n @ X))

    rows = np.repeat(np.arange(12), n.astype(int))
    shares = np.random.default_rng(0).exponential(size=len(rows))
    claims = y[rows] * shares / np.bincount(rows, shares)[rows]
    assert_allclose(
        theta(GLZRegressor("gamma", terms=MEAN).fit(CELLS.iloc[rows], claims)), theta(gamma)
    )


def test_his_condition_for_a_finite_estimate_is_not_enough():
    with pytest.warns(UserWarning, match="no finite estimate"):
        GLZRegressor().fit(X[:6, 1:], [0, 0, 0, 5, 3, 2])


def double(distribution, **options):
    return DoubleGLZRegressor(distribution, terms=MEAN, dispersion_terms=["z"], **options)


def test_inverse_gaussian():
    model, expected = double("inverse_gaussian", power=2).fit(CELLS, y, exposure=n), CASE["ig_mle"]
    assert_allclose(theta(model), expected["theta"], atol=1e-6)
    assert_allclose(eta(model), expected["eta"], atol=1e-6)
    assert model.log_likelihood_ == pytest.approx(expected["loglik"])
    k = n / model.predict_dispersion(CELLS)
    information = np.block([[X.T * (k + 0.5) @ X, -X.T @ Z / 2], [-Z.T @ X / 2, Z.T @ Z / 2]])
    assert_allclose(model.covariance_, inv(information), atol=1e-10)
    assert "dispersion:z" in model.summary()


@pytest.mark.parametrize("d", [0, 1])
def test_log_scale_normal(d):
    model = double(LogScaleNormal(bias_correction=bool(d))).fit(CELLS, y, exposure=n)
    expected = CASE[f"lognormal_mle_d{d}"]
    assert_allclose(theta(model), expected["theta"], atol=1e-6)
    assert_allclose(eta(model), expected["eta"], atol=1e-6)
    assert model.log_likelihood_ + np.log(y).sum() == pytest.approx(expected["loglik_of_w"])
    k, cross = n / model.predict_dispersion(CELLS), -d * X.T @ Z / 2
    information = np.block([[X.T * k @ X, cross], [cross.T, Z.T * (0.5 + d / (4 * k)) @ Z]])
    assert_allclose(model.covariance_, inv(information), atol=1e-10)


@pytest.mark.parametrize("power", [2, 3, "mle"])
def test_reciprocals_recover_the_single_claim_fit(power):
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(12), 10 * n.astype(int))
    mean = np.exp(X @ [4, 0.3, 0.6, -0.4])[rows]
    claims = rng.wald(mean, mean * np.exp(Z @ [0, 1])[rows])
    single = double("inverse_gaussian", power=power).fit(CELLS.iloc[rows], claims)
    totals, reciprocals = np.bincount(rows, claims), np.bincount(rows, 1 / claims)
    cells = double("inverse_gaussian", power=power)
    cells.fit(CELLS, totals, exposure=10 * n, sum_reciprocals=reciprocals)
    assert_allclose(cells.coef_table(), single.coef_table(), rtol=1e-5, atol=1e-9)
    assert cells.log_likelihood_ - 1.5 * np.log(claims).sum() == pytest.approx(
        single.log_likelihood_
    )
    with pytest.raises(ValueError, match="less than any claims could give"):
        cells.fit(CELLS, totals, exposure=10 * n, sum_reciprocals=reciprocals / 100)


def test_reciprocals_work_with_one_cell_for_each_coefficient():
    claims = np.array([[1.0, 2, 6], [10, 11, 12]])
    model = DoubleGLZRegressor("inverse_gaussian")
    model.fit([[0], [1]], claims.sum(1), exposure=3, sum_reciprocals=(1 / claims).sum(1))
    assert_allclose(model.predict_dispersion([[0], [1]]), (1 / claims).mean(1) - 1 / claims.mean(1))


def test_aggregation_efficiency():
    model = double("inverse_gaussian", power=2).fit(CELLS, y, exposure=n)
    s = 1 / model.predict_dispersion(CELLS)

    def information(c):
        return (
            X.T * (n * s) @ X + (X.T * c @ X - X.T * c @ Z @ inv(Z.T * c @ Z) @ (Z.T * c @ X)) / 2
        )

    found = inference.aggregation_efficiency(model, CELLS, exposure=n)
    assert found.efficiency == pytest.approx(np.linalg.det(information(1) @ inv(information(n))))
    ratio = s.max() / s.min()
    assert found.watson_bound == pytest.approx(4 * ratio / (1 + ratio) ** 2)
    assert found.watson_bound < found.simple_estimator < 1

    model.set_params(dispersion_terms=[]).fit(CELLS, y, exposure=n)
    s = 1 / model.predict_dispersion(CELLS)[0]
    limit = inference.aggregation_efficiency(model, CELLS, exposure=1e7 * n)
    assert limit.efficiency == pytest.approx((s / (s + 0.5)) ** 3, rel=1e-6)
    model.set_params(terms=["z"], dispersion_terms=["z"]).fit(CELLS, y, exposure=n)
    assert inference.aggregation_efficiency(model, CELLS, exposure=n).efficiency == pytest.approx(1)


def test_simulated_efficiency_tends_to_its_limit():
    rng, size, s, slopes = np.random.default_rng(0), 400, 0.5, []
    x = np.tile([0.0, 1.0], 10)[:, None]
    model = DoubleGLZRegressor("inverse_gaussian", power=2, dispersion_terms=[])
    for _ in range(150):
        claims = rng.wald(1, s, (20, size))
        fits = (
            model.fit(x, claims.sum(1), exposure=size, sum_reciprocals=r)
            for r in ((1 / claims).sum(1), None)
        )
        slopes.append([fit.coef_[0] for fit in fits])
    single, aggregated = np.var(slopes, axis=0)
    assert single / aggregated == pytest.approx(s / (s + 0.5), abs=0.15)  # 2.5 standard errors


def test_godfrey_and_koenker():
    model = GLZRegressor("gamma", terms=MEAN).fit(CELLS, y, exposure=n)
    godfrey = inference.heteroscedasticity_test(
        model, CELLS, y, ["z"], method="godfrey", exposure=n
    )
    assert (godfrey.statistic, godfrey.df) == pytest.approx((CASE["eq7.9_T"], 1))
    koenker = inference.heteroscedasticity_test(model, CELLS, y, ["z"], exposure=n)
    expected = sm.stats.het_breuschpagan(sm.WLS(v, X, n).fit().wresid, Z)
    assert (koenker.statistic, koenker.p_value) == pytest.approx(expected[:2])


def test_the_tests_hold_their_size():
    X, design, rng = table(200)
    mean, rejected = np.exp(design @ [7, 0.2, -0.3, 0.1, 0.4]), []
    model = LogLeastSquaresRegressor("lognormal").fit(X, mean * rng.lognormal(size=200))
    for _ in range(400):
        claims, normal = rng.exponential(mean), mean * rng.lognormal(size=200)
        p = [
            inference.heteroscedasticity_test(model, X, claims, method=m).p_value
            for m in ("koenker", "godfrey")
        ]
        rejected.append(np.r_[p, inference.outlier_test(model, X, normal).p_adjusted.min()] < 0.05)
    koenker, godfrey, outliers = np.mean(rejected, axis=0)
    assert 0.02 < koenker < 0.08
    assert 0.02 < outliers < 0.08
    assert godfrey > 0.15
    spread = mean * rng.lognormal(0, np.where(X.use == "work", 2, 1))
    assert inference.heteroscedasticity_test(model, X, spread).p_value < 1e-3


def test_outliers():
    amounts = y * np.where(np.arange(12) == 4, 30, 1)
    model = LogLeastSquaresRegressor("lognormal", terms=MEAN).fit(CELLS, amounts, exposure=n)
    found, root = inference.outlier_test(model, CELLS, amounts, exposure=n), np.sqrt(n)
    expected = sm.OLS(root * np.log(amounts / n), X * root[:, None]).fit().outlier_test()
    assert_allclose(found[["studentized", "p_value", "p_adjusted"]], expected)
    assert list(np.flatnonzero(found.p_adjusted < 0.05)) == [4]

    gamma = GLZRegressor("gamma", terms=MEAN).fit(CELLS, y, exposure=n)
    shape = n / gamma.predictive_dispersion_
    below = stats.gamma.cdf(y, shape, scale=gamma.predict(CELLS, n) / shape)
    assert_allclose(
        inference.outlier_test(gamma, CELLS, y, exposure=n).residual, stats.norm.ppf(below)
    )


MEAN_TRUTH, DISPERSION_TRUTH = (
    np.array([1.5, 0.6, -0.4, 0.3, 0.5]),
    np.array([0.3, 0.5, -0.5, 0, -0.3]),
)


def test_a_double_tweedie_recovers_its_truth():
    X, design, rng = table(8000)
    e = rng.uniform(0.2, 1, len(X))
    y = e * tweedie_draws(
        rng, np.exp(design @ MEAN_TRUTH), np.exp(design @ DISPERSION_TRUTH), 1.4, e
    )
    model = DoubleGLZRegressor("tweedie", power="mle").fit(X, y, exposure=e)
    found = model.coef_table(0.999)
    assert model.converged_
    assert (
        (found.lower < (truth := np.r_[MEAN_TRUTH, DISPERSION_TRUTH])) & (truth < found.upper)
    ).all()
    assert found.std_error.max() < 0.06
    assert abs(model.power_ - 1.4) < 3 * model.power_std_error_ < 0.03
    assert model.score(X, y, exposure=e) * len(y) == pytest.approx(model.log_likelihood_)
    assert (
        stats.kstest(model.residuals(X, y, "quantile", exposure=e, random_state=0), "norm").pvalue
        > 0.01
    )
    assert model.residuals(X, y, "standardized", exposure=e).std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "distribution",
    [
        "gamma",
        "lognormal",
        "normal",
        "laplace",
        "logistic",
        StudentT(),
        "negative_binomial",
        "zmcsp",
        "overdispersed_poisson",
        "poisson_gamma",
        "geometric_exponential",
    ],
    ids=str,
)
def test_every_distribution_with_a_dispersion(distribution):
    from skglz.distributions import Parameters, PredictiveDistribution

    X, design, rng = table(3000)
    model = DoubleGLZRegressor(distribution, link="log", dispersion_terms=["area"])
    power, shape = model._resolve_family().start_power, {"df": 5, "alpha": 2}
    at = Parameters(
        np.exp(design @ MEAN_TRUTH), np.exp(design[:, :3] @ [-0.5, 0.5, -0.5]), power, 1, shape
    )
    found = model.fit(X, PredictiveDistribution(distribution, at).rvs(random_state=rng)).coef_table(
        0.9999
    )
    assert model.converged_
    assert (
        (found.lower < (truth := np.r_[MEAN_TRUTH, -0.5, 0.5, -0.5])) & (truth < found.upper)
    ).all()


def test_a_search_finds_the_dispersion_terms():
    X, design, rng = table(3000)
    dispersion = np.exp(np.sin(3 * X.value) - 1)
    y = rng.gamma(1 / dispersion, np.exp(design @ MEAN_TRUTH) * dispersion)
    grid = {"dispersion_terms": [[], ["area"], ["value"], [Spline("value")]]}
    search = GridSearchCV(DoubleGLZRegressor(), grid, cv=3).fit(X, y)
    assert search.best_index_ == 3
    assert np.abs(np.log(search.best_estimator_.predict_dispersion(X) / dispersion)).mean() < 0.08


def test_what_a_double_model_refuses():
    with pytest.raises(
        ValueError, match="poisson distribution has no likelihood with a dispersion"
    ):
        double("poisson").fit(CELLS, n)
    with pytest.raises(ValueError, match="inverse_gaussian' only"):
        double("gamma").fit(CELLS, y, sum_reciprocals=1 / y)
    with pytest.warns(UserWarning, match="converge|no finite estimate|not positive definite"):
        DoubleGLZRegressor().fit(pd.DataFrame({"z": list("aaab")}), [1.0, 2, 4, 5])
