"""Seeded results stay the same when X, y and the weights change by rounding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import AutoGLZRegressor, BayesianGLZRegressor, GLZRegressor, GLZRegressorCV
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.inference import drop1, screen_interactions
from skglz.terms import Factor, Spline
from tests.rounding import nudged

# The factors are balanced, since symmetry is what leaves a choice to rounding.
N_ROWS = 360
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "band": np.arange(N_ROWS) % 6,
        "area": np.repeat(["x", "y", "z"], N_ROWS // 3),
        "value": RNG.uniform(0, 2, N_ROWS),
    }
)
MEAN = np.exp(0.1 * X["band"] + 0.4 * X["value"]).to_numpy()
COUNTS = RNG.poisson(MEAN).astype(float)
AMOUNTS = RNG.gamma(2, MEAN / 2)
TERMS = [Factor("band"), "area", "value"]


def assert_steady(result, y):
    """Check that ``result(X, y, weights)`` does not depend on their last digits."""
    weights = np.ones(N_ROWS)
    expected = result(X, y, weights)
    found = result(X.assign(value=nudged(X["value"], 1)), nudged(y, 2), nudged(weights, 3))
    assert np.std(expected) > 0
    assert_allclose(found, expected, rtol=0, atol=1e-7 * np.std(expected))


POSTERIORS = {
    "free": {},
    "monotone": {"constraints": [Monotone("band")]},
    "against the data": {"constraints": [Monotone("band", increasing=False)]},
    "bounds": {"constraints": [Bound("value", 0, 0.1), Bound("area[y]", 0, 1)]},
    "an equation": {"constraints": [Linear({"area[y]": 1, "area[z]": 1}, 0, 0), Monotone("band")]},
    "a mean": {"constraints": [MeanBound({"band": 0, "area": "x", "value": 1.0}, 1.1, 1.3)]},
    "a spline": {"terms": [Spline("value")], "constraints": [Monotone("value")]},
    "a dispersion": {"distribution": "gamma", "constraints": [Monotone("band")]},
}


@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("name", POSTERIORS)
def test_a_posterior(name):
    model = BayesianGLZRegressor(terms=TERMS, n_draws=100, random_state=0)
    model.set_params(**POSTERIORS[name])

    def draws(X, y, weights):
        model.fit(X, y, weights)
        outcomes = model.predict_distribution(X[:20]).rvs(random_state=0)
        return np.append(model.draws_, outcomes)

    assert_steady(draws, AMOUNTS if name == "a dispersion" else COUNTS)


@pytest.mark.parametrize(
    ("distribution", "power", "y"),
    [
        ("poisson", None, COUNTS),
        ("negative_binomial", None, np.round(2 * AMOUNTS)),
        ("gamma", None, AMOUNTS),
        ("inverse_gaussian", None, AMOUNTS),
        ("lognormal", None, AMOUNTS),
        ("tweedie", 1.5, COUNTS * AMOUNTS),
        ("zmcsp", None, COUNTS * AMOUNTS),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_predictive_draws_and_randomised_residuals(distribution, power, y):
    def draws(X, y, weights):
        model = GLZRegressor(distribution, power=power, terms=TERMS).fit(X, y, weights)
        outcomes = model.predict_distribution(X, sample_weight=weights).rvs(random_state=0)
        residuals = model.residuals(X, y, "quantile", sample_weight=weights, random_state=0)
        return np.append(outcomes, residuals)

    assert_steady(draws, y)


@pytest.mark.parametrize(
    "model", [GLZRegressorCV(terms=TERMS, alphas=5, cv=3), AutoGLZRegressor()], ids=["cv", "auto"]
)
def test_a_model_that_the_data_choose(model):
    assert_steady(lambda X, y, weights: model.fit(X, y, weights).predict(X), COUNTS)


@pytest.mark.parametrize(("distribution", "y"), [("poisson", COUNTS), ("gamma", AMOUNTS)])
def test_the_shuffles_of_drop1(distribution, y):
    def p_values(X, y, weights):
        terms = [Factor("band"), "area", Spline("value")]
        model = GLZRegressor(distribution, terms=terms).fit(X, y, weights)
        table = drop1(model, X, y, sample_weight=weights, random_state=0)
        return table[["statistic", "p_value"]].dropna().to_numpy()

    assert_steady(p_values, y)


def test_the_screening_of_a_balanced_table():
    def gains(X, y, weights):
        model = GLZRegressor("gamma", terms=TERMS).fit(X, y, weights)
        table = screen_interactions(model, X, y, sample_weight=weights)
        return np.sort(table["gain"].to_numpy())

    assert_steady(gains, AMOUNTS * np.where((X["band"] < 2) & (X["area"] == "x"), 3, 1))
