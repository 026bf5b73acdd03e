import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV

from skglz import BayesianGLZRegressor, GLZRegressor
from skglz._solver._sampler import effective_sample_size, truncated_normal
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.terms import Factor
from tests.support import table

G = np.array([[0.0], [0], [0], [1], [1], [1]])


def assert_moments(model, points, log_density):
    """The draws against a grid, within four Monte Carlo standard errors."""
    weights = np.exp(log_density - log_density.max()).ravel()
    points = np.array([x.ravel() for x in points])
    mean, cov = (
        np.average(points, axis=1, weights=weights),
        np.cov(points, aweights=weights, ddof=0),
    )
    sd, error = np.sqrt(cov.diagonal()), 4 / np.sqrt(model.effective_sample_size_)
    assert np.abs((model.draws_.mean(axis=0) - mean) / sd).max() < error
    assert np.abs((model.covariance_ - cov) / sd / sd[:, None]).max() < 2.5 * error
    assert_allclose(np.r_[model.intercept_, model.coef_], model.draws_.mean(axis=0))
    return weights / weights.sum()


def test_a_poisson_posterior_against_quadrature():
    y = np.array([2, 4, 3, 1, 2, 3])
    model = BayesianGLZRegressor(constraints=[Monotone(0)], n_draws=10_000, random_state=0).fit(
        G, y
    )
    a, b = np.meshgrid(np.linspace(-3, 3, 600), (np.arange(600) + 0.5) / 150)
    weights = assert_moments(model, (a, b), 15 * a + 6 * b - 3 * np.exp(a) * (1 + np.exp(b)))
    rate = np.exp(a + b).ravel()
    assert model.predict([[1]], exposure=2) == pytest.approx(2 * weights @ rate, rel=0.015)
    law, counts = model.predict_distribution([[1]]), np.arange(8)[:, None]
    assert_allclose(law.pmf(counts)[:, 0], stats.poisson.pmf(counts, rate) @ weights, atol=0.01)
    assert law.ppf(law.cdf(counts) - 1e-9).tolist() == counts.tolist()
    assert law.crps(2) == pytest.approx(
        np.square(law.cdf(np.arange(60)[:, None])[:, 0] - (np.arange(60) >= 2)).sum()
    )
    central, shortest = (
        model.credible_interval(0.9, kind).loc["x0"] for kind in ("central", "hdi")
    )
    for lower, upper in (central, shortest):
        assert weights[(b.ravel() > lower) & (b.ravel() < upper)].sum() == pytest.approx(
            0.9, abs=0.02
        )
    assert shortest.lower < 0.01 < central.lower
    assert "Effective draws" in model.summary()


def test_the_dispersion_is_integrated():
    y = np.array([900.0, 1500, 400, 1100, 2500, 700, 1300, 600, 1800, 1000])
    X = np.repeat([0.0, 1], 5)[:, None]
    rules = [Monotone(0), MeanBound([1], upper=3000)]
    model = BayesianGLZRegressor("gamma", constraints=rules, n_draws=6000, random_state=0).fit(X, y)
    middles = (np.arange(90) + 0.5) / 90
    a, top, t = np.meshgrid(
        np.log(3000) - 2.7 * middles, np.log(3000) - 2.7 * middles, 6 * middles - 4
    )
    density = sum(
        stats.gamma.logpdf(v, np.exp(-t), scale=np.exp(t + (top if x else a)))
        for v, x in zip(y, X[:, 0], strict=True)
    )
    with np.errstate(divide="ignore"):
        weights = assert_moments(model, (a, top - a), density + np.log((np.sign(top - a) + 1) / 2))
    assert model.dispersion_ == pytest.approx(weights @ np.exp(t).ravel(), rel=0.04)
    law = model.predict_distribution(X[:1])
    assert integrate.quad(lambda x: law.pdf(x)[0], 0, 1500)[0] == pytest.approx(law.cdf(1500)[0])
    assert law.cdf(law.ppf(0.9)) == pytest.approx(0.9)
    assert law.rvs((20_000, 1), random_state=0).std() == pytest.approx(law.std()[0], rel=0.05)


def test_a_normal_posterior_is_students_t():
    X, _, rng = table(14)
    y = rng.normal(size=14)
    model = BayesianGLZRegressor("normal", terms=["value"], n_draws=10_000, random_state=0).fit(
        X, y
    )
    exact = GLZRegressor("normal", terms=["value"]).fit(X, y)
    assert_allclose(model.predict_interval(X), exact.predict_interval(X), atol=0.08)


def test_twenty_ranked_levels_with_the_same_data():
    """The posterior is that of the order statistics of twenty gamma variables."""
    model = BayesianGLZRegressor(terms=[Factor(0)], constraints=[Monotone(0)], random_state=0)
    X = np.arange(20)[:, None]
    model.fit(np.r_[X, X], np.full(40, 4))
    exact = np.sort(np.random.default_rng(0).gamma(8, 0.5, (100_000, 20)), axis=1)
    assert model.effective_sample_size_ > 1000
    assert (np.diff(model.draws_[:, 1:], axis=1) > 0).all()
    assert np.abs((model.predict(X) - exact.mean(axis=0)) / exact.std(axis=0)).max() < 0.12


def test_an_optimum_far_outside_the_set():
    """At the wall the log-likelihood falls by 50,000 for each unit of the slope."""
    model = BayesianGLZRegressor(constraints=[Monotone(0)], random_state=0).fit(
        [[0], [1]], [200_000, 100_000]
    )
    assert model.effective_sample_size_ > 1000
    assert stats.kstest(model.draws_[::4, 1] * 50_000, "expon").pvalue > 0.01
    X = np.arange(20)[:, None]
    model.set_params(terms=[Factor(0)]).fit(np.r_[X, X], np.tile(5000 - 200 * X[:, 0], 2))
    assert model.effective_sample_size_ > 1000
    assert_allclose(model.predict(X), 3100, rtol=0.01)


def test_a_level_without_claims_needs_a_floor():
    X, y = pd.DataFrame({"z": list("aaabbb")}), [1, 2, 3, 0, 0, 0]
    model = BayesianGLZRegressor(random_state=0)
    with (
        pytest.warns(UserWarning, match="improper"),
        pytest.warns(UserWarning, match="Every y is 0"),
    ):
        model.fit(X, y)
    assert model.predict(X)[0] == pytest.approx(2, rel=0.05)
    assert np.isinf(model.coef_table().std_error["z[b]"])
    model.set_params(constraints=[MeanBound({"z": "b"}, lower=1e-3)]).fit(X, y)
    expected = np.exp(-0.003) / 3 / integrate.quad(lambda r: np.exp(-3 * r) / r, 1e-3, np.inf)[0]
    assert model.predict(X)[-1] == pytest.approx(expected, rel=0.15)


def test_equations_hold_in_every_draw():
    X, _, rng = table()
    rules = [Linear({"area[b]": 1, "area[c]": -1}, 0, 0), Bound("value", 0.1, 0.1), Monotone("use")]
    model = BayesianGLZRegressor(constraints=rules, n_draws=1000, random_state=0).fit(
        X, rng.poisson(2, len(X))
    )
    assert_allclose(model.draws_[:, 1], model.draws_[:, 2], atol=1e-12)
    assert_allclose(model.draws_[:, 4], 0.1)
    assert model.draws_[:, 3].min() > 0


def test_seeds_and_few_draws():
    with pytest.warns(UserWarning, match="effective sample size is only"):
        a, b, c = (
            BayesianGLZRegressor(n_draws=55, random_state=s).fit(G, [1, 2, 3, 2, 4, 6]).draws_
            for s in (0, 0, 1)
        )
    assert a.shape == (55, 2)
    assert (a == b).all()
    assert (a != c).any()


def test_a_search_prefers_the_true_ranking():
    X, design, rng = table()
    y = rng.poisson(np.exp(design @ [0, 0.4, 0.8, 0, 0]))
    grid = {"constraints": [[Monotone("area", increasing=False)], [Monotone("area")]]}
    assert (
        GridSearchCV(BayesianGLZRegressor(n_draws=1000, random_state=0), grid, cv=2)
        .fit(X, y)
        .best_index_
        == 1
    )


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (-1, 2), (40, np.inf), (-9, -8.9)])
def test_truncated_normal(lower, upper):
    draws = truncated_normal(np.random.default_rng(0), np.full(5000, lower), np.full(5000, upper))
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > 0.01


def test_effective_sample_size_of_known_chains():
    noise = np.random.default_rng(0).standard_normal((500, 40, 3))
    for step in range(1, 500):
        noise[step, :, 1] = 0.8 * noise[step - 1, :, 1] + 0.6 * noise[step, :, 1]
    noise[:, :, 2] = noise[0, :, 2]
    assert_allclose(effective_sample_size(noise), [20_000, 20_000 / 9, 40], rtol=0.15)
