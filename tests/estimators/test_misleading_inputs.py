"""Ways to a plausible but wrong number, each of which must be closed or flagged."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skglz import (
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    LogLeastSquaresRegressor,
    ReserveRegressor,
    inference,
)
from skglz.datasets import load_taylor_ashe
from skglz.distributions import Shifted
from skglz.reserving import to_cells
from skglz.terms import Factor, Interaction
from tests.support import real_data, table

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
    with pytest.warns(UserWarning, match="'amount' of X is y itself"):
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


def test_the_higher_of_two_peaks_in_the_power():
    claims = real_data("freMTPL2sev").merge(real_data("freMTPL2freq"), on="IDpol")[::6]
    X, y = claims[["Area", "DrivAge", "BonusMalus", "VehGas"]], claims.ClaimAmount
    free, fixed = (GLZRegressor("inverse_gaussian", power=p).fit(X, y) for p in ("mle", 6))
    assert free.log_likelihood_ >= fixed.log_likelihood_


@pytest.mark.parametrize(
    "model", [DoubleGLZRegressor(power="mle"), GLZRegressor("lognormal", power="mle", terms=[])]
)
def test_a_power_that_the_dispersion_can_mimic(model):
    X, design, rng = table()
    with pytest.warns(UserWarning, match="power cannot be estimated"):
        model.fit(X, rng.lognormal(design @ [1, 0.5, -0.5, 0.3, 0.3], 0.5))
    assert model.power_ == 2
    assert model.coef_table().std_error.max() < 1


def test_predictions_that_do_not_add_up(book):
    with pytest.warns(UserWarning, match="predictions total .* times y"):
        GLZRegressor("zmcsp", terms=["Area"]).fit(book.policies, book.policies.ClaimAmount)


def test_one_huge_claim_does_not_keep_a_shift_from_zero():
    y, X = np.append(np.random.default_rng(0).gamma(2, 500, 3000), 1e8), np.zeros((3001, 1))
    with pytest.warns(UserWarning, match="shift.* limit"):
        shifted = GLZRegressor(Shifted("gamma"), link="log", terms=[]).fit(X, y)
    assert shifted.log_likelihood_ > GLZRegressor("gamma", terms=[]).fit(X, y).log_likelihood_


def test_posteriors_without_a_mode_or_a_tail():
    with pytest.raises(ValueError, match="mode was not found"), pytest.warns(ConvergenceWarning):
        BayesianGLZRegressor(link="identity").fit(Z, [1, 2, 3, 0, 0, 0])
    with pytest.warns(UserWarning) as caught:
        BayesianGLZRegressor("inverse_gaussian", n_draws=20, random_state=0).fit(
            Z, [1, 20, 3, 2, 40, 6]
        )
    assert any("improper" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("ties", "message"),
    [
        ({"lag": {9: "last", 10: {"lsat": 0.5}}}, "lag 10 is left out"),
        ({"lag": {9: "last", 11: {"last": 0.5}}}, "lag 11 is left out"),
        ({"origin": {9: 5e6}}, "fixes no ultimate"),
    ],
)
def test_ties_without_effect(ties, message):
    with pytest.warns(UserWarning, match=message):
        ReserveRegressor(**ties).fit(*load_taylor_ashe(return_X_y=True))


def test_a_triangles_exposure_and_years_are_not_overlooked():
    wide = load_taylor_ashe()
    with pytest.warns(UserWarning, match="'exposure' that is not used"):
        ReserveRegressor(origin={8: "r", 9: "r"}).fit(
            *to_cells(wide, cumulative=False, exposure=np.arange(1.0, 11))
        )
    with pytest.raises(ValueError, match="consecutive years"):
        to_cells(np.c_[np.arange(2010, 2020), wide], cumulative=False)
