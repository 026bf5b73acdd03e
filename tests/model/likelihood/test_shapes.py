"""Excess zeros, and terms for a distribution's further parameters."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn.model_selection import GridSearchCV

from skglz import (
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    ReserveRegressor,
    inference,
    metrics,
)
from skglz.datasets import load_taylor_ashe
from skglz.distributions import (
    Parameters,
    Pareto,
    PredictiveDistribution,
    Shifted,
    ZeroInflated,
)
from skglz.pricing import Tariff, credibility_table, rating_table
from skglz.terms import Credibility
from tests.support import REFERENCE, in_r_order, real_data, table

TERMS = ["area", "use", "value"]


@pytest.fixture(scope="module")
def counts():
    X, design, rng = table(2500)
    X["years"] = rng.uniform(0.5, 2, len(X))
    mean, zero = np.exp(design @ [0.3, 0.3, -0.2, 0.4, 0.2]), special.expit(X.value - 1.5)
    return X, design, rng.poisson(mean * X.years) * (rng.uniform(size=len(X)) > zero)


def inflated(base="poisson", **options):
    return GLZRegressor(ZeroInflated(base), terms=TERMS, exposure_column="years", **options)


def test_belgian_counts_agree_with_pscl():
    case = json.loads((REFERENCE / "r_recorded_claims.json").read_text())["zero_inflated_poisson"]
    data, terms = real_data("beMTPL97"), ["coverage", "ageph", "bm"]
    model = GLZRegressor(
        ZeroInflated("poisson"), terms=terms, shape_terms={"zero": ["bm"]}, exposure_column="expo"
    ).fit(data, data.nclaims)
    found = in_r_order(model.coef_table().coef, case["coef"])
    np.testing.assert_allclose(found, [*case["coef"].values()], rtol=1e-4)
    found = [model.zero_intercept_, *model.zero_coef_]
    np.testing.assert_allclose(found, [*case["zero_coef"].values()], rtol=1e-3)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("varies", [False, True])
def test_the_fit_and_its_intervals_are_those_of_statsmodels(counts, varies):
    X, design, y = counts
    model = inflated(shape_terms={"zero": ["value"]} if varies else None).fit(X, y)
    Z = design[:, [0, 4] if varies else [0]]
    other = sm.ZeroInflatedPoisson(y, design, Z, exposure=X.years.to_numpy())
    theta = other.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=0).params
    covariance = np.linalg.inv(-sm.tools.numdiff.approx_hess3(theta, other.loglike))
    np.testing.assert_allclose([model.intercept_, *model.coef_], theta[-5:], rtol=1e-5)
    errors = np.sqrt(covariance.diagonal()[-5:])
    np.testing.assert_allclose(model.coef_table().std_error[:5], errors, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(other.loglike(theta))
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y))

    zero = special.expit(Z @ theta[:-5])
    mean = (1 - zero) * np.exp(design @ theta[-5:]) * X.years.to_numpy()
    np.testing.assert_allclose(model.predict_shape(X, "zero"), zero, rtol=1e-5)
    for predicted in (model.predict(X), model.predict_distribution(X).mean()):
        np.testing.assert_allclose(predicted, mean, rtol=1e-5)
    np.testing.assert_allclose(model.residuals(X, y, "response"), y - mean, atol=1e-4)
    gradient = np.column_stack([-zero[:, None] * Z, design])
    reach = 1.959964 * np.sqrt(np.einsum("ij,jk,ik->i", gradient, covariance, gradient))
    ends = mean[:, None] * np.exp(np.outer(reach, [-1, 1]))
    np.testing.assert_allclose(model.predict_interval(X), ends, rtol=1e-4)
    assert model.residuals(X, y, "standardized").std() == pytest.approx(1, abs=0.05)
    assert np.square(model.residuals(X, y)).sum() == pytest.approx(model.deviance_)
    assert metrics.d2_scorer(model, X, y) == pytest.approx(
        1 - model.deviance_ / model.null_deviance_
    )


def test_a_rating_table_multiplies_out_or_says_what_it_leaves_out(counts):
    X, _, y = counts
    model = inflated("negative_binomial", dispersion=0.05, power="mle").fit(X, y)
    lines = rating_table(model)
    risk = pd.DataFrame(
        {"area": ["a"], "use": "private", "value": lines.value.iloc[-1], "years": 1}
    )
    base = lines.loc[0, ["relativity", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(base, [*model.predict(risk), *model.predict_interval(risk)[0]])
    assert lines.level[0] == "rate"
    np.testing.assert_allclose(Tariff.from_model(model).predict(X), model.predict(X))

    model = inflated(shape_terms={"zero": ["use"]}).fit(X, y)
    count, zero = rating_table(model), rating_table(model, predictor="zero")
    assert count.level[0] == "rate, before the excess zeros"
    assert zero.level[0] == "zero under the logit link" and "logit zero" in model.summary()
    rate = count.relativity[0] * special.expit(-zero.effect[0])
    assert rate == pytest.approx(model.predict(risk)[0])
    with pytest.raises(ValueError, match="excess zeros .* are not one number"):
        Tariff.from_model(model)


def test_excess_zeros_are_not_taken_for_an_interaction(counts):
    X, _, y = counts
    model = inflated(shape_terms={"zero": ["value"]}).fit(X, y)
    assert inference.screen_interactions(model, X, y).gain.max() < 3


def test_without_excess_zeros_it_is_the_base_with_a_warning(counts):
    X, design, _ = counts
    y = np.random.default_rng(1).binomial(6, 0.1 + 0.05 * design[:, 1])
    X = X.assign(years=1.0)
    plain = GLZRegressor(terms=TERMS, exposure_column="years").fit(X, y)
    with pytest.warns(UserWarning, match="no more zeros"):
        model = inflated().fit(X, y)
    assert model.shape_params_["zero"] < 1e-6
    pd.testing.assert_frame_equal(model.coef_table(), plain.coef_table(), rtol=1e-3)
    with pytest.warns(UserWarning, match="'zero:intercept'.* no finite estimate"):
        varying = inflated(shape_terms={"zero": ["use"]}).fit(X, y)
    assert np.isinf(varying.coef_table().std_error["zero:intercept"])
    for fit in (model, varying):
        np.testing.assert_allclose(fit.predict_interval(X), plain.predict_interval(X), rtol=1e-3)


def test_excess_zeros_are_found_by_a_search_and_by_a_test(counts):
    X, _, y = counts
    grid = {"distribution": ["poisson", "negative_binomial", ZeroInflated()]}
    search = GridSearchCV(inflated(), grid, cv=2, scoring=metrics.likelihood_scorer).fit(X, y)
    assert search.best_index_ == 2
    X, y = X[:25], y[:25]
    small, large = (
        inflated().set_params(distribution=x).fit(X, y) for x in grid["distribution"][::2]
    )
    test = inference.likelihood_ratio_test(small, large)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_what_would_leave_out_the_excess_zeros_refuses_them(counts):
    X, _, y = counts
    with pytest.raises(ValueError, match="got zero-inflated poisson"):
        FrequencySeverityRegressor(inflated()).fit(X, y * X.years, claim_count=y)
    with pytest.raises(ValueError, match="no excess zeros"):
        ReserveRegressor(ZeroInflated()).fit(*load_taylor_ashe(return_X_y=True))


def test_a_credibility_table_expects_the_overall_mean(counts):
    X, _, y = counts
    terms = [Credibility("area", variance=0.01), "use", "value"]
    lines = credibility_table(inflated().set_params(terms=terms).fit(X, y), "area")
    assert lines.expected @ lines.relativity == pytest.approx(y.sum(), rel=0.02)


def test_a_posterior_predicts_the_overall_mean(counts):
    X, y = counts[0][:300], counts[2][:300]
    options = {"terms": [], "exposure_column": "years"}
    mode = GLZRegressor(ZeroInflated(), **options).fit(X, y)
    model = BayesianGLZRegressor(ZeroInflated(), n_draws=1000, random_state=0, **options).fit(X, y)
    np.testing.assert_allclose(model.predict(X), mode.predict(X), rtol=0.02)
    np.testing.assert_allclose(model.predict_interval(X), mode.predict_interval(X), rtol=0.04)


@pytest.mark.parametrize(
    ("base", "count"),
    [
        ("poisson", stats.poisson(2.4)),
        ("negative_binomial", stats.nbinom(2, 2 / 4.4)),
        ("binomial", stats.binom(6, 0.4)),
    ],
)
def test_the_law_is_the_mixture(base, count):
    at = Parameters(0.4, 0.5, 2, 6.0, {"zero": 0.3})
    law, n = PredictiveDistribution(ZeroInflated(base), at, 6.0), np.arange(200.0)
    p = 0.7 * count.pmf(n) + 0.3 * (n == 0)
    mixture, cdf = stats.rv_discrete(values=(n, p)), np.cumsum(p)
    np.testing.assert_allclose([law.pmf(n[:7]), law.mass(n[:7])], [p[:7]] * 2)
    np.testing.assert_allclose([law.cdf(n[:6]), law.sf(n[:6])], [cdf[:6], 1 - cdf[:6]])
    np.testing.assert_allclose(
        [law.mean(), law.var(), law.skewness()], mixture.stats(moments="mvs")
    )
    np.testing.assert_allclose(law.ppf([0.2, 0.6, 0.99]), mixture.ppf([0.2, 0.6, 0.99]))
    assert law.layer(1, 3) == pytest.approx(p @ (n - 1).clip(0, 3))
    assert law.crps(2) == pytest.approx(np.square(cdf - (n >= 2)).sum())
    assert law.rvs(20_000, 0).mean() == pytest.approx(p @ n, rel=0.03)


@pytest.mark.parametrize(
    ("family", "shape", "draw"),
    [
        ("pareto", "alpha", lambda rng, b: 1000 * rng.pareto(2 + 2 * b)),
        ("student_t", "df", lambda rng, b: rng.standard_t(2 + 4 * b)),
        ("poisson_gamma", "alpha", lambda rng, b: rng.gamma(rng.poisson(1 + b) * (2 + 3 * b))),
        (Shifted("lognormal"), "shift", lambda rng, b: rng.lognormal(0 * b, 0.5) - 2 * b),
    ],
)
def test_a_shape_for_each_segment_is_a_fit_for_each_segment(family, shape, draw):
    X = pd.DataFrame({"area": np.repeat(["a", "b"], [700, 600])})
    y = draw(np.random.default_rng(0), (X.area == "b").to_numpy(float))
    estimator = GLZRegressor if family == "pareto" else DoubleGLZRegressor
    model = estimator(family, shape_terms={shape: ["area"]}).fit(X, y)
    parts = [GLZRegressor(family, terms=[]).fit(X[X.area == k], y[X.area == k]) for k in "ab"]
    assert model.log_likelihood_ == pytest.approx(sum(x.log_likelihood_ for x in parts))
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y))
    a, b = (part.shape_params_[shape] for part in parts)
    np.testing.assert_allclose(model.predict_shape(X, shape)[[0, -1]], [a, b], rtol=1e-4)
    lines = rating_table(model, predictor=shape)
    if shape == "shift":
        np.testing.assert_allclose(lines.effect, [a, 0, b - a], rtol=1e-4)
    else:
        np.testing.assert_allclose(lines.relativity, [a, 1, b / a], rtol=1e-4)
    assert model.shape_params_ == {} and model.n_parameters_ == 2 * parts[0].n_parameters_


@pytest.mark.parametrize(
    ("family", "shape_terms", "message"),
    [
        ("pareto", {"zero": []}, r"shapes of the pareto distribution are \['alpha'\]"),
        ("gamma", {"dispersion": []}, "DoubleGLZRegressor"),
        ("pareto", ["alpha"], "must be a dict"),
        (Pareto(2), {"alpha": []}, "alpha is fixed at 2"),
        (ZeroInflated("gamma"), None, "base must be a distribution of counts"),
        (ZeroInflated(zero=1), None, "zero must be at least 0 and below 1"),
    ],
)
def test_what_is_no_free_shape_is_refused(family, shape_terms, message):
    with pytest.raises(ValueError, match=message):
        GLZRegressor(family, shape_terms=shape_terms).fit([[0], [1], [2]], [1, 3, 2])
