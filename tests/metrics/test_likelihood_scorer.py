"""Choosing a distribution: the likelihood scorer, and the warnings of the default score."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import special, stats
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skglz import (
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    MinimumBiasRegressor,
)
from skglz.metrics import likelihood_scorer
from tests.support import tweedie_draws

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=600)})
RISK = np.exp(0.3 * X.x.to_numpy())
CELLS, YEARS = rng.uniform(50, 500, 600), rng.uniform(0.2, 1, 600)
MIXED_COUNTS = rng.poisson(0.1 * CELLS * RISK * rng.gamma(4, 0.25, 600))
COUNTS = rng.poisson(0.01 * CELLS * RISK)
AMOUNTS = tweedie_draws(rng, 1000 * RISK, 60, 1.5, YEARS) * YEARS
CLAIMS = rng.gamma(2, 500 * RISK)

FAMILIES = [{"distribution": [name]} for name in ("poisson", "negative_binomial", "tweedie")]
NEAR_POISSON = [FAMILIES[0], {"distribution": ["tweedie"], "power": [1.05]}]
POWERS = {"distribution": ["tweedie"], "power": [0, 1, 1.5]}
CASES = {
    "negative binomial": (FAMILIES, MIXED_COUNTS, CELLS, 1),
    "amounts in thousands": (FAMILIES, AMOUNTS / 1000, YEARS, 2),
    "poisson": (NEAR_POISSON, COUNTS, CELLS, 0),
    "zeros under a density": (POWERS, AMOUNTS / 10_000, YEARS, 2),
    "whole amounts": (FAMILIES[1:], AMOUNTS.round(), YEARS, 1),
    "rounded to thousands": (FAMILIES[1:], AMOUNTS.round(-3), YEARS, 1),
}


def search(grid, total, exposure, scoring, rates):
    model = GLZRegressor(terms=["x"], exposure_column=None if rates else "e")
    found = GridSearchCV(model, grid, scoring=scoring, cv=2, refit=False, error_score="raise")
    if rates:
        return found.fit(X, total / exposure, sample_weight=exposure)
    return found.fit(X.assign(e=exposure), total)


@pytest.mark.parametrize("case", CASES)
def test_the_true_family_is_picked_from_rates_and_totals_alike(case):
    *data, truth = CASES[case]
    rates, totals = (search(*data, likelihood_scorer, form) for form in (True, False))
    assert rates.best_index_ == truth
    scores = rates.cv_results_["mean_test_score"]
    assert scores == pytest.approx(totals.cv_results_["mean_test_score"], rel=1e-7)
    with pytest.warns(UserWarning, match="metrics.likelihood_scorer"):
        search(*data, None, True)


def test_a_density_that_mimics_poisson_counts_does_not_win_by_chance():
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(10.0 ** -(1 + seed % 3) * CELLS * RISK)
        assert search(NEAR_POISSON, counts, CELLS, likelihood_scorer, False).best_index_ == 0


@pytest.mark.parametrize("routing", [False, True])
def test_in_a_pipeline(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = GLZRegressor(terms=["x"], exposure_column=None if routing else "e")
        grid = {"glzregressor__distribution": ["negative_binomial", "tweedie"]}
        found = GridSearchCV(make_pipeline(model), grid, scoring=likelihood_scorer, cv=2)
        if routing:
            found.fit(X, MIXED_COUNTS / CELLS, sample_weight=CELLS)
        else:
            found.fit(X.assign(e=CELLS), MIXED_COUNTS)
    assert found.best_index_ == 0


@pytest.mark.parametrize("y", [AMOUNTS, AMOUNTS.round(2), AMOUNTS.round(), AMOUNTS.round(-2)])
@pytest.mark.parametrize("power", [0, 1.5])
def test_the_currency_does_not_matter(y, power):
    scores = [
        likelihood_scorer(GLZRegressor("tweedie", power=power).fit(X, c * y), X, c * y)
        for c in (1, 1e-4, 1000)
    ]
    assert scores == pytest.approx([scores[0]] * 3, rel=1e-6)


@pytest.mark.parametrize("step", [0.01, 1, 5, 10.937])
def test_it_is_the_probability_of_the_recorded_cell(step):
    y = np.round(CLAIMS / step) * step
    model = GLZRegressor("gamma").fit(X, y)
    shape = 1 / model.predictive_dispersion_
    law = stats.gamma(shape, scale=model.predict(X) / shape)
    expected = np.log(law.sf(y - step / 2) - law.sf(y + step / 2)).mean()
    assert likelihood_scorer(model, X, y) == pytest.approx(expected, rel=1e-9)


def test_counts_keep_their_probability_in_single_precision_and_as_short_decimals():
    model = GLZRegressor().fit(X, COUNTS / CELLS, CELLS)
    expected = stats.poisson.logpmf(COUNTS, model.predict(X) * CELLS).mean()
    for rate in (np.float32(COUNTS / CELLS), np.round(COUNTS / CELLS, 6)):
        found = likelihood_scorer(model, X, rate, np.float32(CELLS))
        assert found == pytest.approx(expected, rel=1e-6)
        assert model.score(X, rate, np.float32(CELLS)) == pytest.approx(expected, rel=1e-4)


def test_a_far_tail_keeps_its_digits():
    y = CLAIMS.round(-2)
    model = GLZRegressor("normal").fit(X, y)
    y[:2] = 200_000, -100_000
    distance, sd = np.abs(y - model.predict(X)), np.sqrt(model.predictive_dispersion_)
    outer, inner = (special.log_ndtr(-(distance + half) / sd) for half in (-50, 50))
    expected = np.mean(outer + np.log1p(-np.exp(inner - outer)))
    assert likelihood_scorer(model, X, y) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        FrequencySeverityRegressor(),
        DoubleGLZRegressor("tweedie", dispersion_terms=["x"]),
        BayesianGLZRegressor("tweedie", n_draws=1000, random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_predictive_distribution_is_scored(model):
    y = AMOUNTS.round(2)
    model.fit(X, y, exposure=YEARS)
    rows, y, years = X[:60], y[:60], YEARS[:60]
    expected = model.score(rows, y, exposure=years) + np.log(0.01) * np.mean(y > 0)
    assert likelihood_scorer(model, rows, y, exposure=years) == pytest.approx(expected, rel=1e-3)


def test_frequency_weights_are_repeated_rows():
    repeats, y = np.arange(600) % 3, AMOUNTS.round()
    model = GLZRegressor("tweedie", weight_type="frequency").fit(X, y, repeats)
    rows = np.repeat(np.arange(600), repeats)
    expected = likelihood_scorer(model, X.iloc[rows], y[rows])
    assert likelihood_scorer(model, X, y, repeats) == pytest.approx(expected)


def test_what_cannot_be_scored_is_named():
    for model in (PoissonRegressor().fit(X, COUNTS), MinimumBiasRegressor().fit(X > 0, COUNTS)):
        with pytest.raises(TypeError, match="likelihood_scorer needs the predictive distribution"):
            likelihood_scorer(model, X > 0, COUNTS)
    with pytest.warns(UserWarning, match="scored without"):
        likelihood_scorer(GLZRegressor().fit(X, COUNTS / CELLS, CELLS), X, COUNTS / CELLS)


@pytest.mark.parametrize(
    ("distribution", "total", "weight"),
    [
        ("poisson", COUNTS, CELLS),
        ("negative_binomial", 30 * MIXED_COUNTS, CELLS),
        ("tweedie", AMOUNTS, YEARS),
        ("tweedie", AMOUNTS.round(), YEARS),
        ("tweedie", AMOUNTS.round(), 365 * YEARS),
        ("gamma", CLAIMS.round(), 1.0 + COUNTS),
        ("normal", CLAIMS.round(-1) - 1000, np.ones(600)),
    ],
)
def test_the_default_score_is_silent_on_its_own_kind(distribution, total, weight):
    model = GLZRegressor(distribution).fit(X, total / weight, weight)
    assert model.score(X, total / weight, weight) == pytest.approx(model.log_likelihood_ / 600)


def test_dask_score_needs_a_row_and_warns_like_pandas():
    dd = pytest.importorskip("dask.dataframe")
    data = X.assign(e=CELLS, y=COUNTS)
    model = GLZRegressor("tweedie", terms=["x"], exposure_column="e").fit(data, data.y)
    for empty in (data[:0], data.assign(e=0.0, y=0)):
        for table in (empty, dd.from_pandas(empty, npartitions=2)):
            with pytest.raises(ValueError, match="No row has a positive weight and exposure"):
                model.score(table, table.y)
    table = dd.from_pandas(data, npartitions=3)
    with pytest.warns(UserWarning, match="look like counts"):
        assert model.score(table, table.y) == pytest.approx(model.log_likelihood_ / 600)
