"""Predictive distributions that include the error of the mean."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skglz import BayesianGLZRegressor, FrequencySeverityRegressor, GLZRegressor, ReserveRegressor
from skglz.distributions import (
    Parameters,
    PosteriorPredictive,
    PredictiveDistribution,
    ZeroInflated,
)
from skglz.reserving import to_cells
from skglz.terms import Credibility


def fleets(n_fleets, seed=0):
    """Two rows for each fleet, each row's effect, and a generator."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"fleet": np.repeat(np.arange(n_fleets), 2)})
    return X, rng.normal(0, 0.6, n_fleets)[X.fleet], rng


def standard_errors(model, X, link):
    return np.diff(link(model.predict_interval(X, level=1 - 2 * stats.norm.sf(1)))).ravel() / 2


@pytest.mark.parametrize("weight", [1, 100])
def test_a_normal_adds_the_variance_of_its_mean(weight):
    X, effect, rng = fleets(50)
    model = GLZRegressor("normal", dispersion=0.25, terms=[Credibility("fleet")])
    model.fit(X, rng.normal(effect, 0.5))
    new = pd.DataFrame({"fleet": [0, 999]})
    spread = np.hypot(0.5 / weight**0.5, standard_errors(model, new, lambda x: x))
    expected = np.column_stack(stats.norm.interval(0.99, model.predict(new), spread))
    weights = np.full(2, weight)
    found = model.predict_interval(
        new, 0.99, "outcome", sample_weight=weights, include_mean_error=True
    )
    assert_allclose(found, expected, atol=1e-5)


def test_a_poisson_becomes_a_poisson_lognormal():
    X, effect, rng = fleets(50)
    model = GLZRegressor(terms=[Credibility("fleet")]).fit(X, rng.poisson(4 * np.exp(effect)))
    new = pd.DataFrame({"fleet": [999]})
    means = stats.lognorm(standard_errors(model, new, np.log)[0], scale=model.predict(new)[0])
    law = model.predict_distribution(new, include_mean_error=True)
    for count in (0, 3, 12):
        expected = integrate.quad(lambda m, k=count: stats.poisson.pmf(k, m) * means.pdf(m), 0, 200)
        assert law.pmf(count) == pytest.approx(expected[0], rel=1e-3)
    assert law.mean() == pytest.approx(means.mean(), rel=1e-5)
    draws = law.rvs((20_000, 1), random_state=0)
    assert draws.std() == pytest.approx(law.std()[0], rel=0.05)
    assert_allclose(pickle.loads(pickle.dumps(law))[:1].cdf(5), law.cdf(5))


@pytest.mark.parametrize(
    ("distribution", "draw"),
    [
        ("lognormal", lambda rng, mean: mean * rng.lognormal(0, 0.4, len(mean))),
        ("gamma", lambda rng, mean: rng.gamma(6, mean)),
    ],
)
def test_the_interval_holds_the_next_outcomes_of_thin_levels(distribution, draw):
    X, effect, rng = fleets(1500)
    model = GLZRegressor(distribution, terms=[Credibility("fleet")])
    model.fit(X, draw(rng, np.exp(effect)))
    later = draw(rng, np.exp(effect))

    def share_held(**options):
        lower, upper = model.predict_interval(X, 0.9, "outcome", **options).T
        return np.mean((lower < later) & (later < upper))

    assert share_held() < 0.86
    assert share_held(include_mean_error=True) == pytest.approx(0.9, abs=0.02)


def test_frequency_times_severity_has_the_errors_of_both():
    X, effect, rng = fleets(60)
    count = rng.poisson(3 * np.exp(effect))
    amount = rng.gamma(3 * count, np.exp(rng.normal(0, 0.4, 60))[X.fleet])
    model = FrequencySeverityRegressor(terms=[Credibility("fleet")])
    model.fit(X, amount, claim_count=count)
    new = pd.DataFrame({"fleet": [0, 999]})
    parts = model.frequency_, model.severity_
    variance = sum(standard_errors(part, new, np.log) ** 2 for part in parts)
    law = model.predict_distribution(new, include_mean_error=True)
    assert_allclose(law.mean(), model.predict(new) * np.exp(variance / 2), rtol=5e-3)
    assert (law.ppf(0.95) > model.predict_distribution(new).ppf(0.95)).all()


@pytest.mark.parametrize("distribution", ["binomial", ZeroInflated("poisson"), "tweedie"])
def test_other_distributions_widen(distribution):
    X, effect, rng = fleets(80)
    X["trials"] = 20
    y = rng.binomial(20, 1 / (1 + np.exp(1 - effect))) * (rng.random(len(X)) > 0.1)
    model = GLZRegressor(distribution, terms=[Credibility("fleet")], exposure_column="trials")
    model.fit(X, y)
    wider = model.predict_distribution(X[:6], include_mean_error=True)
    assert (wider.var() >= model.predict_distribution(X[:6]).var()).all()
    assert_allclose(wider.cdf(5) + wider.sf(5), 1)


def test_a_posterior_has_the_error_already():
    X = pd.DataFrame({"area": list("aabbab")})
    model = BayesianGLZRegressor(random_state=0).fit(X, [11, 12, 25, 23, 9, 28])
    both = [model.predict_distribution(X, include_mean_error=x).var() for x in (False, True)]
    assert_allclose(*both)


def test_a_cell_of_a_triangle():
    paid = [[100, 60, 20, 10], [110, 75, 18], [120, 50], [130]]
    model = ReserveRegressor("gamma").fit(*to_cells(paid, cumulative=False))
    X, _ = to_cells(paid, cumulative=False)
    wider = model.predict_distribution(X, include_mean_error=True)
    assert (wider.std() > 1.1 * model.predict_distribution(X).std()).all()


def test_a_mean_without_a_finite_error_is_pointed_out():
    X = pd.DataFrame({"area": list("aaabbb")})
    with pytest.warns(UserWarning):
        model = GLZRegressor().fit(X, [1, 2, 3, 0, 0, 0])
    with pytest.warns(UserWarning, match="mean is all but unknown in 3 rows"):
        model.predict_distribution(X, include_mean_error=True)


@pytest.mark.parametrize("chances", [[1.0], [0.5, 0.6], [1.5, -0.5]])
def test_bad_chances_are_refused(chances):
    members = [PredictiveDistribution("poisson", Parameters([mean])) for mean in (1, 3)]
    with pytest.raises(ValueError, match="chances must be"):
        PosteriorPredictive(members, chances)
