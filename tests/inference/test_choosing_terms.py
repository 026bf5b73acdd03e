"""Tests of smooths and of whole columns, and information criteria under heavy tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skglz import GLZRegressor
from skglz.inference import compare_models, profile_power, wald_test
from skglz.terms import Bins, Interaction, Spline
from tests.support import table


def test_a_smooth_has_the_statistic_and_the_p_value_of_wood():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(size=400)})
    y = 0.15 * np.sin(6 * X.x) + rng.normal(size=400)
    model = GLZRegressor("normal", terms=[Spline("x", smoothing=0.1)], dispersion=1.0)
    # The smooth's fitted values are linear in y. Their covariance is the smoother matrix.
    probes = np.vander(2 * X.x - 1, 24)
    probes = np.linalg.qr(probes - probes.mean(axis=0))[0][:, :-1]
    smoother = probes.T @ np.column_stack([model.fit(X, probe).predict(X) for probe in probes.T])
    variances, axes = np.linalg.eigh(smoother)
    df = np.sum(2 * variances - variances**2)
    k, part = int(df), df % 1
    z = (axes.T @ probes.T @ model.fit(X, y).predict(X))[::-1][: k + 1]
    z /= np.sqrt(variances[::-1][: k + 1])

    def statistic(z, sign):
        cross = sign * np.sqrt(2 * part * (1 - part)) * z[-1] * z[-2]
        return np.sum(z[:k] ** 2, axis=0) + part * z[-1] ** 2 + cross

    null = statistic(rng.normal(size=(k + 1, 200_000)), 1)
    p_value = np.mean([null > statistic(z, sign) for sign in (1, -1)])
    found = wald_test(model, "x")
    assert k > 1 and found[:2] == pytest.approx((statistic(z, 0), df), rel=1e-3)
    assert found.p_value == pytest.approx(p_value, abs=4 * np.sqrt(p_value / 200_000))


@pytest.mark.parametrize("covariance", ["expected", "hc1"])
def test_a_curve_without_a_trend_is_found(covariance):
    X, _, rng = table()
    y = rng.gamma(2, np.exp((X.value - 1) ** 2))
    model = GLZRegressor("gamma", terms=["area", Spline("value")], covariance=covariance).fit(X, y)
    found = wald_test(model, "value")
    assert found == wald_test(model, "s(value)") and found.p_value < 1e-8
    assert model.edf_["s(value)"] < found.df < model.edf_["s(value)"] + 1.5


def test_an_unpenalised_spline_gets_the_plain_test():
    X, _, rng = table()
    model = GLZRegressor(terms=[Spline("value", n_basis=5, smoothing=0)])
    model.fit(X, rng.poisson(2, len(X)))
    statistic = model.coef_ @ np.linalg.solve(model.covariance_[1:, 1:], model.coef_)
    assert wald_test(model, "value") == pytest.approx((statistic, 4, stats.chi2.sf(statistic, 4)))


def test_a_column_stands_for_all_its_own_terms():
    X, _, rng = table()
    terms = ["value", Bins("value", 4), "use", Interaction("value", "use")]
    model = GLZRegressor(terms=terms).fit(X, rng.poisson(2, len(X)))
    assert wald_test(model, "value") == pytest.approx(wald_test(model, np.eye(7)[1:5]))
    assert wald_test(model, {"value": 1}).df == 1


def test_qaic_is_not_fooled_by_heavy_tails():
    rng = np.random.default_rng(0)
    X, y = (
        pd.DataFrame({"noise": rng.integers(20, size=4000).astype(str)}),
        rng.lognormal(0, 1.5, 4000),
    )
    terms = {"plain": [], "noise": ["noise"]}
    fits = {name: GLZRegressor("gamma", terms=x).fit(X, y) for name, x in terms.items()}
    with pytest.warns(UserWarning, match="Pearson's dispersion is .* qaic"):
        found = compare_models(fits)
    assert found.index[0] == "noise" and found.qaic.idxmin() == "plain"
    gain = (fits["plain"].deviance_ - fits["noise"].deviance_) / fits["noise"].dispersion_
    assert found.delta_qaic["noise"] == pytest.approx(2 * 19 - gain, abs=0.5)

    y = rng.gamma(2, 1, 4000)
    found = compare_models([GLZRegressor("gamma", terms=x).fit(X, y) for x in terms.values()])
    assert found.delta_qaic.to_numpy() == pytest.approx(found.delta_aic, abs=1.5)


def test_too_many_powers_are_refused():
    with pytest.raises(ValueError, match="powers has 1,000,000,000 values, and the limit is 1,000"):
        profile_power(GLZRegressor("tweedie"), [[0], [1]], [1, 2], range(10**9))
