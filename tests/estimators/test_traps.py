"""Ways to a plausible but wrong number, each of which must be closed or flagged."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skglz import (
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    LogLeastSquaresRegressor,
    inference,
)
from skglz.terms import Factor, Interaction
from tests.support import table

Z = pd.DataFrame({"z": list("aaabbb")})


@pytest.mark.parametrize(
    "options", [{"distribution": "normal"}, {"distribution": "tweedie", "power": 0}]
)
def test_a_zero_has_a_density_under_the_normal(options):
    y = np.array([1, 2, 3, 0, 0, 6])
    model = GLZRegressor(**options).fit(Z, y)
    assert model.predictive_dispersion_ == pytest.approx(np.var(y))
    assert model.log_likelihood_ == pytest.approx(stats.norm.logpdf(y, 2, np.std(y)).sum())


def test_y_among_the_columns():
    data = Z.assign(amount=[1.0, 2, 3, 2, 4, 6])
    with pytest.warns(UserWarning, match="'amount', as y is called"):
        GLZRegressor("gamma").fit(data, data.amount)
    assert list(DoubleGLZRegressor(terms=["z"]).fit(data, data.amount).dispersion_coef_names_) == [
        "z[b]"
    ]


def test_scoring_without_the_weights_of_the_fit():
    y = [1, 2, 3, 2, 4, 6]
    with pytest.warns(UserWarning, match="scored without"):
        GLZRegressor("gamma").fit(Z, y, sample_weight=y).score(Z, y)


def test_a_likelihood_ratio_under_heavy_tails():
    X, _, rng = table(3000)
    y = rng.lognormal(0, 1.5, 3000)
    pair = [GLZRegressor("gamma", terms=terms).fit(X, y) for terms in (["use"], ["use", "area"])]
    with pytest.warns(UserWarning, match="heavier tails"):
        inference.likelihood_ratio_test(*pair)
    cured = inference.likelihood_ratio_test(
        *(m.set_params(dispersion="pearson").fit(X, y) for m in pair)
    )
    assert cured.statistic == pytest.approx(inference.wald_test(pair[1], "area").statistic, rel=0.1)


def test_an_overdispersed_poisson_on_single_policies(book):
    policies = book.policies
    model = GLZRegressor("overdispersed_poisson", terms=["Area"]).fit(
        policies, policies.ClaimAmount
    )
    with pytest.warns(UserWarning, match="times the predicted mean"):
        model.predict_distribution(policies)
    law = model.predict_distribution(policies, exposure=1000)
    assert law.mean() == pytest.approx(model.predict(policies, exposure=1000))


def test_a_pair_of_levels_that_never_occurred():
    X = Z.assign(w=list("xxyxxx"))
    with pytest.warns(UserWarning, match="aliased"):
        model = GLZRegressor(terms=[Interaction("z", "w")]).fit(X, [1, 2, 3, 2, 4, 6])
    assert model.predict(X)[2] == pytest.approx(3)
    with pytest.warns(UserWarning, match="3 rows .* never occurred together"):
        model.predict(X.assign(w="y"))


def test_a_severity_that_predicts_the_median():
    with pytest.raises(ValueError, match="predicts a median"):
        FrequencySeverityRegressor(severity=LogLeastSquaresRegressor("lognormal")).fit(
            Z, [1, 2, 3, 2, 4, 6]
        )


def test_known_levels_in_another_type():
    model = GLZRegressor(terms=[Factor("z")], handle_unknown="base").fit(
        pd.DataFrame({"z": [1, 1, 2, 2]}), [1, 2, 3, 4]
    )
    with pytest.warns(UserWarning, match="only in case, type or spaces"):
        model.predict(pd.DataFrame({"z": ["1", "2"]}))


def test_displaying_a_large_model_builds_no_covariance(monkeypatch):
    model = GLZRegressor().fit(
        pd.DataFrame({"z": pd.Categorical(np.arange(12_000) % 6000)}), np.ones(12_000)
    )
    monkeypatch.setattr(GLZRegressor, "covariance_", property(lambda self: pytest.fail("built")))
    assert "coef_" in dict(inspect.getmembers(model))
