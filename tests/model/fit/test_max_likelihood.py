"""Fits outside the exponential family, held to the same laws as those within."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.model_selection import GridSearchCV
from statsmodels.tools.numdiff import approx_hess

from skglz import GLZRegressor, inference
from skglz import distributions as d
from skglz._estimators._base.regressor import model_of
from tests.support import real_data, table

COEF = np.array([1.5, 0.7, -0.5, 0.3, 0.5])
#: A distribution, its power (estimated if in a list), its dispersion, and its shapes.
CASES = {
    "gamma": (d.Gamma(), [1.3], 0.8, {}),
    "inverse_gaussian": (d.InverseGaussian(), [2.0], 0.3, {}),
    "lognormal": (d.Lognormal(), [1.5], 0.8, {}),
    "normal": (d.Normal(), [1.0], 0.3, {}),
    "log_scale_normal": (d.LogScaleNormal(), 2, 0.4, {}),
    "harvey": (d.LogScaleNormal(bias_correction=False), 2, 0.4, {}),
    "negative_binomial_1": (d.NegativeBinomial(), 1, 2.0, {}),
    "negative_binomial_p": (d.NegativeBinomial(), [1.6], 0.8, {}),
    "zmcsp": (d.ZMCSP(), 1, 3.0, {}),
    "tweedie": (d.Tweedie(), [1.4], 3.0, {}),
    "student_t": (d.StudentT(), 0, 2.0, {"df": 4.0}),
    "laplace": (d.Laplace(), [1.0], 0.3, {}),
    "logistic": (d.Logistic(), 0, 2.0, {}),
    "pareto": (d.Pareto(), 2, 1.0, {"alpha": 2.5}),
    "pareto_median": (d.Pareto(predictor="median"), 2, 1.0, {"alpha": 0.8}),
    "pareto_scale": (d.Pareto(predictor="scale"), 2, 1.0, {"alpha": 1.5}),
    "shifted": (d.Shifted("lognormal"), 2, 0.3, {"shift": -3.0}),
    "poisson_gamma": (d.PoissonGamma(), 1, 6.0, {"alpha": 3.0}),
    "poisson_normal": (d.PoissonNormal(), 1, 4.0, {"cv": 0.3}),
    "poisson_normal_frequency": (d.PoissonNormal("frequency"), None, 2.0, {"frequency": 2.0}),
    "geometric_exponential": (d.GeometricExponential(), None, 3.0, {}),
}
every_case = pytest.mark.parametrize("case", CASES)


def simulate(case, n, seed):
    distribution, power, dispersion, shape = CASES[case]
    X, design, rng = table(n, seed)
    weight = rng.integers(1, 3, n) if distribution.uses_weight else np.ones(n)
    at = d.Parameters(np.exp(design @ COEF), dispersion, np.ravel(power or 0)[0], weight, shape)
    y = d.PredictiveDistribution(distribution, at, weight).rvs(random_state=rng)
    power = "mle" if isinstance(power, list) else power
    return GLZRegressor(distribution, power=power, dispersion="mle", link="log"), X, y, weight


@every_case
def test_parameters_are_recovered_with_intervals_that_cover(case):
    _, power, dispersion, shape = CASES[case]
    truth = {"dispersion": dispersion, "power": np.ravel(power or 0)[0], **shape}
    coefficients, scalars = [], []
    for seed in range(10):
        model, X, y, e = simulate(case, 1200, seed)
        found = model.fit(X, y, exposure=e).coef_table()
        assert model.converged_
        coefficients.extend((found.coef - COEF) / found.std_error)
        values = {"dispersion": model.dispersion_, "power": model.power_, **model.shape_params_}
        errors = model_of(model).uncertainty.scalar_errors
        scalars.extend((values[name] - truth[name]) / error for name, error in errors.items())
    assert np.mean(np.abs(coefficients) < 1.96) >= 0.84  # of 50
    assert 0.65 < np.std(coefficients) < 1.4
    assert 0.4 < np.sqrt(np.mean(np.square(scalars))) < 1.7
    assert (
        stats.kstest(model.residuals(X, y, "quantile", exposure=e, random_state=0), "norm").pvalue
        > 0.001
    )
    lower, upper = model.predict_interval(X, 0.8, "outcome", exposure=e).T
    assert (
        np.mean((y > lower) & (y < upper)) - 0.04
        < 0.8
        < np.mean((y >= lower) & (y <= upper)) + 0.04
    )
    assert all(name in model.summary() for name in errors)


@pytest.mark.parametrize("case", [case for case in CASES if "binomial" not in case])
def test_the_currency_changes_nothing(case):
    model, X, y, e = simulate(case, 500, 0)
    model.fit(X, y, exposure=e)
    expected, score = model.predict_interval(X), model.log_likelihood_
    model.fit(X, 1e4 * y, exposure=e)
    assert_allclose(model.predict_interval(X), 1e4 * expected, rtol=1e-4)
    assert model.log_likelihood_ + np.count_nonzero(y) * np.log(1e4) == pytest.approx(
        score, abs=1e-5
    )


@every_case
def test_named_dispersions_keep_the_coefficients(case):
    model, X, y, e = simulate(case, 500, 0)
    coef = model.fit(X, y, exposure=e).coef_
    if case in ("pareto_median", "pareto_scale"):  # their variance is infinite
        with pytest.warns(UserWarning, match="has no solution"):
            assert np.isnan(
                model.set_params(dispersion="pearson").fit(X, y, exposure=e).dispersion_
            )
        return
    for name in ("pearson", "deviance"):
        model.set_params(dispersion=name).fit(X, y, exposure=e)
        assert_allclose(model.coef_, coef, atol=1e-6)
        if case != "student_t" or name == "pearson":  # its deviance holds the likelihood's scale
            squares = np.square(model.residuals(X, y, name, exposure=e)).sum()
            assert squares / (
                model.dispersion_ if model_of(model).discrepancy.proportional else 1
            ) == pytest.approx(495)
        assert np.isfinite(model.covariance_).all()


def test_a_free_power_against_a_general_optimiser():
    model, X, y, e = simulate("gamma", 400, 0)
    design = table(400)[1]

    def misfit(theta):
        mean = np.exp(design @ theta[:5])
        shape = e * mean ** (2 - theta[6]) / theta[5]
        return -stats.gamma.logpdf(y, shape, scale=e * mean / shape).sum()

    model.set_params(covariance="observed").fit(X, y, exposure=e)
    found = np.r_[model.intercept_, model.coef_, model.dispersion_, model.power_]
    assert model.log_likelihood_ == pytest.approx(-misfit(found))
    assert optimize.minimize(misfit, 1.02 * found).fun > misfit(found) - 1e-8
    covariance = np.linalg.inv(approx_hess(found, misfit))
    assert_allclose(model.covariance_, covariance[:5, :5], rtol=1e-3, atol=1e-8)
    errors = model_of(model).uncertainty.scalar_errors
    assert_allclose(
        [errors["dispersion"], errors["power"]], np.sqrt(covariance.diagonal()[5:]), 1e-3
    )
    robust = model.set_params(covariance="hc0").fit(X, y, exposure=e).covariance_
    clustered = model.set_params(covariance="cluster").fit(X, y, exposure=e, cluster=np.arange(400))
    assert_allclose(clustered.covariance_, robust * 400 / 399)
    assert_allclose(robust.diagonal(), covariance.diagonal()[:5], rtol=0.3)


def test_laplace_is_median_regression():
    y = np.random.default_rng(0).standard_cauchy(42)
    model = GLZRegressor("laplace").fit(np.c_[np.arange(42) % 2], y)
    assert_allclose(model.predict([[0], [1]]), [np.median(y[::2]), np.median(y[1::2])], atol=1e-6)


def test_fixed_parameters_stay_fixed():
    model, X, y, e = simulate("student_t", 400, 0)
    model.set_params(distribution__df=7, dispersion=1.5).fit(X, y, exposure=e)
    assert (model.shape_params_, model.dispersion_, model.n_parameters_) == ({"df": 7}, 1.5, 5)
    assert "fixed" in model.summary()
    with pytest.warns(UserWarning, match="estimate of df.* limit of its range"):
        GLZRegressor("student_t").fit(X, np.random.default_rng(0).random(400))
    with pytest.warns(UserWarning, match="each row counts as one claim"):
        GLZRegressor(d.Pareto(3)).fit(X, np.abs(y), exposure=e)


class Weibull(d.Distribution):
    """A user's own, through functions that take no jets."""

    has_dispersion = False

    def shapes(self):
        return {"k": None}

    def log_density(self, y, at):
        k = at.shape["k"]
        return stats.weibull_min.logpdf(y, k, scale=at.mean / special.gamma(1 + 1 / k))

    def variance(self, at):
        k = at.shape["k"]
        return at.mean**2 * (special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1)


def test_a_users_own_distribution():
    y = 1000 * np.random.default_rng(0).weibull(0.7, 600)
    model = GLZRegressor(Weibull(), terms=[]).fit(np.zeros((600, 1)), y)
    k, _, scale = stats.weibull_min.fit(y, floc=0)
    assert model.shape_params_["k"] == pytest.approx(k, rel=1e-4)
    assert model.predict_distribution([[0]]).ppf(0.9) == pytest.approx(
        stats.weibull_min.ppf(0.9, k, scale=scale), rel=1e-4
    )


GRID = {
    "distribution": ["gamma", "inverse_gaussian", "lognormal"],
    "power": [1.5, 2, "mle"],
    "dispersion": ["mle", "pearson"],
}


@pytest.mark.parametrize("case", GRID["distribution"])
def test_a_search_finds_the_true_family(case):
    _, X, y, e = simulate(case, 6000, 0)
    search = GridSearchCV(GLZRegressor(exposure_column="e"), GRID, cv=2, error_score="raise")
    assert search.fit(X.assign(e=e), y).best_params_["distribution"] == case


def test_a_search_on_real_severities_has_no_failed_fit():
    claims = real_data("ausprivauto0405").query("ClaimNb > 0")
    model = GLZRegressor(
        terms=["VehAge", "Gender", "DrivAge", "VehValue"], exposure_column="ClaimNb"
    )
    grid = GRID | {"dispersion": ["mle", "pearson", "deviance"], "power": [1, 2, 3, "mle"]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(claims, claims.ClaimAmount)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_compare_models():
    _, X, y, e = simulate("lognormal", 3000, 0)
    X, y = X[e == 1], y[e == 1]
    models = {name: GLZRegressor(name, power="mle").fit(X, y) for name in GRID["distribution"]}
    found = inference.compare_models(models)
    assert found.index[0] == "lognormal"
    assert found.loc["gamma", "bic"] == models["gamma"].bic_
    assert found.delta_aic.iloc[0] == 0
    assert_allclose(inference.compare_models(*models.values()), found)
    with pytest.raises(ValueError, match="different y"):
        inference.compare_models([models["gamma"], GLZRegressor("gamma").fit(X, 2 * y)])
    counts = np.round(y)
    poisson, mixed = (
        GLZRegressor(name).fit(X, counts) for name in ("poisson", "negative_binomial")
    )
    assert len(inference.compare_models(poisson, mixed)) == 2
    for name in ("normal", "tweedie"):
        with pytest.raises(
            ValueError, match="probability cannot be ranked against a density.*crps"
        ):
            inference.compare_models(poisson, GLZRegressor(name).fit(X, counts))


def test_wald_and_likelihood_ratio_tests():
    import statsmodels.api as sm

    X, design, rng = table()
    y = rng.negative_binomial(20, 20 / (20 + np.exp(design @ [1, 0.1, -0.1, 0.3, 0.2])))
    full, small = GLZRegressor().fit(X, y), GLZRegressor(terms=["use", "value"]).fit(X, y)
    peer = sm.GLM(y, design, sm.families.Poisson()).fit(tol=1e-13)
    for hypothesis, rows in [
        ("area", np.eye(5)[1:3]),
        ({"area[b]": 1, "area[c]": -1}, [0, 1, -1, 0, 0]),
        (np.eye(5)[3:], np.eye(5)[3:]),
    ]:
        found, expected = inference.wald_test(full, hypothesis), peer.wald_test(rows, scalar=True)
        assert (found.statistic, found.p_value) == pytest.approx(
            (expected.statistic, expected.pvalue), rel=1e-5
        )
    gamma = GLZRegressor("gamma").fit(X, y + 1)
    assert inference.wald_test(gamma, "area[b]").p_value == pytest.approx(
        gamma.coef_table().p_value["area[b]"]
    )
    assert inference.wald_test(full, "value", full.coef_[-1]).statistic == 0

    drop = sm.GLM(y, design[:, [0, 3, 4]], sm.families.Poisson()).fit().deviance - peer.deviance
    assert inference.likelihood_ratio_test(small, full) == pytest.approx(
        (drop, 2, stats.chi2.sf(drop, 2))
    )
    quasi = [GLZRegressor("overdispersed_poisson", terms=m.terms).fit(X, y) for m in (small, full)]
    assert inference.likelihood_ratio_test(*quasi).statistic == pytest.approx(
        drop / quasi[1].dispersion_
    )
    boundary = inference.likelihood_ratio_test(full, GLZRegressor("negative_binomial").fit(X, y))
    assert boundary.p_value == pytest.approx(stats.chi2.sf(boundary.statistic, 1) / 2)
    with pytest.raises(ValueError, match="more parameters"):
        inference.likelihood_ratio_test(full, small)
