import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor, inference
from tests.support import table


def simulate(n=3000):
    """Frequency and severity pull in opposite directions, which no Tweedie can."""
    X, design, rng = table(n)
    e = rng.uniform(0.3, 1, n)
    count = rng.poisson(e * np.exp(design @ [-0.5, 1, -0.5, 0.3, 0.2]))
    y = rng.gamma(2 * count, np.exp(design @ [7, -1, 0.8, 0, 0.1]) / 2)
    return X.assign(e=e), y, count


def test_its_parts_and_its_likelihood():
    X, y, count = simulate()
    model = FrequencySeverityRegressor(exposure_column="e").fit(X, y, claim_count=count)
    frequency = GLZRegressor(exposure_column="e").fit(X, count)
    severity = GLZRegressor("gamma").fit(X.drop(columns="e"), y, exposure=count)
    assert_allclose(model.predict(X), frequency.predict(X) * severity.predict(X))
    assert_allclose(model.predict_rate(X.drop(columns="e")) * X.e, model.predict(X))
    n, phi = np.arange(1, 60)[:, None], severity.predictive_dispersion_
    terms = stats.poisson.logpmf(n, frequency.predict(X))
    terms = terms + stats.gamma.logpdf(
        np.where(y > 0, y, 1), n / phi, scale=phi * severity.predict(X)
    )
    expected = np.where(y > 0, special.logsumexp(terms, axis=0), -frequency.predict(X))
    assert model.score(X, y) == pytest.approx(expected.mean())
    assert model.log_likelihood_ == pytest.approx(expected.sum())
    assert_allclose(model.predict_distribution(X).mean(), model.predict(X))
    assert stats.kstest(model.residuals(X, y, random_state=0), "norm").pvalue > 0.01
    reach = np.log(model.predict_interval(X)[:, 1] / model.predict(X))
    parts = [np.log(m.predict_interval(X)[:, 1] / m.predict(X)) for m in (frequency, severity)]
    assert_allclose(reach, np.hypot(*parts))
    assert "Severity" in model.summary()
    assert_allclose(model.coef_table().loc["severity"], severity.coef_table())


def test_rates_totals_and_an_exposure_column_of_the_frequency_agree():
    X, y, count = simulate(600)
    plain = X.drop(columns="e")
    totals = FrequencySeverityRegressor().fit(plain, y, exposure=X.e, claim_count=count)
    rates = FrequencySeverityRegressor().fit(plain, y / X.e, sample_weight=X.e, claim_count=count)
    inner = FrequencySeverityRegressor(GLZRegressor(exposure_column="e")).fit(
        X, y, claim_count=count
    )
    for other in (rates, inner):
        assert_allclose(other.coef_table(), totals.coef_table(), rtol=1e-6)
    assert rates.log_likelihood_ - np.log(X.e[y > 0]).sum() == pytest.approx(totals.log_likelihood_)
    with pytest.raises(ValueError, match="exposure_column.*routing"):
        totals.score(plain, y)


def test_a_search_sets_it_against_a_tweedie():
    X, y, count = simulate()
    candidates = [
        GLZRegressor("tweedie", power="mle", exposure_column="e"),
        FrequencySeverityRegressor(exposure_column="e"),
    ]
    search = GridSearchCV(Pipeline([("model", candidates[0])]), {"model": candidates}, cv=3)
    assert search.fit(X, y).best_index_ == 1
    fits = {
        "tweedie": candidates[0].fit(X, y),
        "two parts": candidates[1].fit(X, y, claim_count=count),
    }
    assert inference.compare_models(fits).index[0] == "two parts"
    grid = {"severity__distribution": ["inverse_gaussian", "gamma"]}
    assert GridSearchCV(candidates[1], grid, cv=3).fit(X, y, claim_count=count).best_index_ == 1


def test_other_parts():
    X, y, count = simulate(1000)
    frequency = GLZRegressor("negative_binomial", dispersion=0.3)
    model = FrequencySeverityRegressor(frequency, DoubleGLZRegressor(), exposure_column="e")
    law = model.fit(X, y, claim_count=count).predict_distribution(X[:3])
    assert_allclose(law.rvs((40_000, 3), random_state=0).var(axis=0), law.var(), rtol=0.08)


def test_a_level_without_claims_is_priced_and_an_unknown_one_refused():
    X = pd.DataFrame({"z": list("aaabbbcc")})
    with pytest.warns(UserWarning, match=r"z\[c\]"):
        model = FrequencySeverityRegressor().fit(X, [0, 5, 7, 3, 0, 9, 0, 0])
    assert_allclose(model.predict(X[2:]), [4, 4, 4, 4, 0, 0], atol=1e-9)
    with pytest.raises(ValueError, match="not seen in fit: 'd'"):
        model.predict(pd.DataFrame({"z": ["d"]}))
    assert model.set_params(handle_unknown="base").predict(
        pd.DataFrame({"z": ["d"]})
    ) == pytest.approx(4)


@pytest.mark.parametrize(
    ("count", "message"),
    [([0, 1, 1], "y is positive but claim_count is 0"), ([1, 1, 1], "without a payment")],
)
def test_counts_that_contradict_the_amounts(count, message):
    with pytest.raises(ValueError, match=message):
        FrequencySeverityRegressor().fit([[0], [1], [2]], [5, 0, 7], claim_count=count)
