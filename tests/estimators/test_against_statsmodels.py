from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skglz import GLZRegressor
from tests.support import table, tweedie_draws

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
links = sm.families.links
LINKS = {
    "log": links.Log,
    "identity": links.Identity,
    "inverse": links.InversePower,
    "sqrt": links.Sqrt,
    "logit": links.Logit,
}
FAMILIES = {
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "inverse_gaussian": sm.families.InverseGaussian,
    "normal": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "tweedie": partial(sm.families.Tweedie, var_power=1.5),
}
CASES = [
    (name, link) for name in FAMILIES for link in LINKS if link != "logit" or name == "binomial"
]


def simulate(name):
    X, design, rng = table()
    mean, w = np.exp(design @ [0.8, 0.3, -0.2, 0.2, 0.1]), rng.integers(1, 6, len(X)).astype(float)
    y = {
        "poisson": lambda: rng.poisson(w * mean) / w,
        "gamma": lambda: rng.gamma(3 * w, mean / (3 * w)),
        "inverse_gaussian": lambda: rng.wald(mean, 10 * w),
        "normal": lambda: rng.normal(mean, 0.5 / np.sqrt(w)),
        "binomial": lambda: rng.binomial(w.astype(int), mean / 10) / w,
        "tweedie": lambda: tweedie_draws(rng, mean, 2.0, 1.5, w),
    }[name]()
    return X, design, y, w


def peer(name, link, y, design, options=None, **arguments):
    model = sm.GLM(y, design, FAMILIES[name](LINKS[link](), check_link=False), **arguments)
    start = np.append(LINKS[link]()(y.mean()), np.zeros(design.shape[1] - 1))
    return model.fit(start_params=start, tol=1e-13, tol_criterion="params", **(options or {}))


@pytest.mark.parametrize(("name", "link"), CASES)
def test_every_family_and_link(name, link):
    X, design, y, w = simulate(name)
    offset = 0.02 * np.cos(np.arange(len(y)))
    ours = GLZRegressor(name, link=link).fit(X, y, sample_weight=w, offset=offset)
    theirs = peer(name, link, y, design, var_weights=w, offset=offset)
    assert ours.converged_
    assert_allclose(ours.coef_table().coef, theirs.params, atol=1e-8)
    assert_allclose(ours.covariance_, theirs.cov_params(), rtol=1e-6)
    assert_allclose(ours.predict(X, offset=offset), theirs.fittedvalues, rtol=1e-7)
    null = peer(name, link, y, design[:, :1], var_weights=w, offset=offset)
    assert_allclose([ours.deviance_, ours.null_deviance_], [theirs.deviance, null.deviance])
    assert (ours.df_resid_, ours.dispersion_) == pytest.approx((theirs.df_resid, theirs.scale))
    for kind in ("response", "pearson", "deviance"):
        residuals = ours.residuals(X, y, kind, sample_weight=w, offset=offset)
        assert_allclose(residuals, getattr(theirs, f"resid_{kind}"), atol=1e-6)

    ours.set_params(covariance="observed").fit(X, y, sample_weight=w, offset=offset)
    information = -theirs.model.hessian(theirs.params, scale=theirs.scale, observed=True)
    assert_allclose(ours.covariance_, np.linalg.inv(information), rtol=1e-5)


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1, 1.2, 1.999, 2, 2.5, 3, 4])
def test_tweedie_at_any_power(power):
    X, design, y, w = simulate("gamma")
    ours = GLZRegressor("tweedie", power=power, link="log").fit(X, y, sample_weight=w)
    mean = ours.predict(X)
    assert_allclose(design.T @ (w * (y - mean) * mean ** (1 - power)), 0, atol=1e-5)
    assert ours.dispersion_ == pytest.approx(np.sum(w * (y - mean) ** 2 / mean**power) / 395)
    if power in (-1, 0.5):
        assert np.isnan(ours.log_likelihood_)
        with pytest.raises(ValueError, match="no density at power"):
            ours.score(X, y, sample_weight=w)
    else:
        assert ours.score(X, y, sample_weight=w) * len(y) == pytest.approx(ours.log_likelihood_)


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("normal", lambda y, m, phi: stats.norm.logpdf(y, m, np.sqrt(phi))),
        ("gamma", lambda y, m, phi: stats.gamma.logpdf(y, 1 / phi, scale=m * phi)),
        ("inverse_gaussian", lambda y, m, phi: stats.invgauss.logpdf(y, m * phi, scale=1 / phi)),
    ],
)
def test_likelihood_and_its_dispersion(name, density):
    X, _, y, w = simulate(name)
    model = GLZRegressor(name).fit(X, y * w, exposure=w)
    mean, n = model.predict_rate(X), len(y)
    best = optimize.minimize_scalar(lambda t: -np.sum(density(y, mean, np.exp(t) / w) - np.log(w)))
    assert model.predictive_dispersion_ == pytest.approx(np.exp(best.x), rel=1e-6)
    assert model.log_likelihood_ == pytest.approx(-best.fun)
    assert model.score(X, y * w, exposure=w) == pytest.approx(-best.fun / n)
    assert model.aic_ == pytest.approx(2 * best.fun + 12)
    assert model.aicc_ == pytest.approx(model.aic_ + 2 * 6 * 7 / (n - 7))
    assert model.bic_ == pytest.approx(2 * best.fun + 6 * np.log(n))


def test_binomial_likelihood():
    X, _, y, w = simulate("binomial")
    model = GLZRegressor("binomial").fit(X, np.round(y * w), exposure=w)
    expected = stats.binom.logpmf(np.round(y * w), w, model.predict_rate(X)).sum()
    assert model.log_likelihood_ == pytest.approx(expected)


def test_frequency_weights():
    X, design, y, w = simulate("gamma")
    ours = GLZRegressor("gamma", weight_type="frequency").fit(X, y, sample_weight=w)
    theirs = peer("gamma", "log", y, design, freq_weights=w)
    assert_allclose(ours.covariance_, theirs.cov_params(), rtol=1e-6)
    assert ours.df_resid_ == theirs.df_resid


def test_sandwiches():
    X, design, y, w = simulate("poisson")
    y, groups = y * w, np.arange(len(y)) % 37
    plain = peer("poisson", "log", y, design, exposure=w)
    hc0 = peer("poisson", "log", y, design, {"cov_type": "HC0"}, exposure=w).cov_params()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    clustered = peer("poisson", "log", y, design, options, exposure=w).cov_params()
    scores = design * (plain.resid_response / (1 - plain.get_hat_matrix_diag()))[:, None]
    hc3 = plain.cov_params() @ scores.T @ scores @ plain.cov_params()
    for kind, expected in {"hc0": hc0, "hc1": hc0 * 400 / 395, "hc3": hc3}.items():
        assert_allclose(
            GLZRegressor(covariance=kind).fit(X, y, exposure=w).covariance_, expected, 1e-6
        )
    labels = [f"household {g}" for g in groups]
    ours = GLZRegressor(covariance="cluster").fit(X, y, exposure=w, cluster=labels)
    assert_allclose(ours.covariance_, clustered * 37 / 36, rtol=1e-6)


def test_tests_intervals_and_leverage():
    X, design, y, w = simulate("gamma")
    ours = GLZRegressor("gamma").fit(X, y, sample_weight=w)
    theirs = peer("gamma", "log", y, design, {"use_t": True}, var_weights=w)
    table_ = ours.coef_table(level=0.9)
    assert list(table_.index) == ["intercept", "area[b]", "area[c]", "use[work]", "value"]
    assert_allclose(table_.statistic, theirs.tvalues, rtol=1e-6)
    assert_allclose(table_.p_value, theirs.pvalues, rtol=1e-4)
    assert_allclose(table_[["lower", "upper"]], theirs.conf_int(0.1), atol=1e-7)
    assert_allclose(ours.predict_interval(X), theirs.get_prediction(design).conf_int(), rtol=1e-6)
    room = 1 - theirs.get_hat_matrix_diag(observed=False)
    for kind, raw in (("standardised", "pearson"), ("standardized_deviance", "deviance")):
        expected = getattr(theirs, f"resid_{raw}") / np.sqrt(theirs.scale * room)
        assert_allclose(ours.residuals(X, y, kind, sample_weight=w), expected, atol=1e-6)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
def test_without_an_intercept_the_first_factor_keeps_its_levels(link):
    X, _, y, _ = simulate("gamma")
    ours = GLZRegressor("gamma", link=link, fit_intercept=False).fit(X, y)
    assert list(ours.coef_names_) == ["area[a]", "area[b]", "area[c]", "use[work]", "value"]
    assert ours.intercept_ == 0
    assert ours.covariance_.shape == (5, 5)
    assert_allclose(ours.predict(X), GLZRegressor("gamma", link=link).fit(X, y).predict(X))
