"""Bins, interactions, splines and surfaces, through the fits that they give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import make_smoothing_spline
from sklearn.metrics import mean_poisson_deviance

from skglz import GLZRegressor
from skglz._design._terms import smooth
from skglz._estimators._base.regressor import model_of
from skglz.datasets import make_portfolio
from skglz.terms import Bins, Interaction, Numeric, Spline, Surface
from tests.support import real_data, table


def test_bins_are_a_factor_of_bands():
    X, _, rng = table()
    y = rng.poisson(2, len(X))
    model = GLZRegressor(terms=[Bins("value", [0.5, 1, 1.5, 9], base=0)]).fit(X, y)
    assert list(model.coef_names_) == ["value[(0.5, 1]]", "value[(1, 1.5]]", "value[(1.5, 9]]"]
    means = pd.Series(y).groupby(pd.cut(X.value, [0, 0.5, 1, 1.5, 9]), observed=True).mean()
    assert_allclose(
        model.predict(pd.DataFrame({"value": [-7, 0.5, 0.500001, 2]})), means.iloc[[0, 0, 1, 3]]
    )
    with pytest.raises(ValueError, match=r"not seen in fit: '\(9, inf\)'"):
        model.predict(pd.DataFrame({"value": [10]}))
    with pytest.raises(ValueError, match="must increase"):
        GLZRegressor(terms=[Bins("value", [2, 1])]).fit(X, y)


def test_bins_of_equal_exposure_and_missing_values():
    x = np.r_[np.arange(1.0, 9), np.nan]
    e = np.r_[3, 1, 1, 1, 0.5, 0.5, 1, 1, 1]
    with pytest.raises(ValueError, match=r"Bins\('x0', missing='level'\)"):
        GLZRegressor(terms=[Bins(0, 3)]).fit(x[:, None], e, exposure=e)
    model = GLZRegressor(terms=[Bins(0, 3, missing="level")]).fit(x[:, None], e, exposure=e)
    assert list(model.coef_names_) == ["x0[(1, 4]]", "x0[(4, inf)]", "x0[(missing)]"]


@pytest.mark.parametrize(
    ("terms", "formula"),
    [
        (["area", "use", Interaction("area", "use")], "area * use"),
        (["area", Interaction("area", "use")], "area + area:use"),
        ([Interaction("area", "use")], "area:use"),
        (["area", "value", Interaction("area", "value")], "area * value"),
        ([Interaction("value", "area")], "value:area"),
        (["value", "other", Interaction("value", Numeric("other"))], "value * other"),
        ([Bins("value", [1]), "use", Interaction("value", "use")], "(value > 1) * use"),
    ],
)
def test_interactions_as_in_r(terms, formula):
    X, _, rng = table()
    X = X.assign(other=rng.normal(size=len(X)), y=rng.normal(size=len(X)))
    ours, theirs = (
        GLZRegressor("normal", terms=terms).fit(X, X.y),
        smf.ols(f"y ~ {formula}", X).fit(),
    )
    assert len(ours.coef_) + 1 == len(theirs.params)
    assert_allclose(ours.predict_interval(X), theirs.get_prediction(X).conf_int(), atol=1e-9)


def wave(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return x[:, None], np.sin(6 * x), rng


def test_a_spline_with_fixed_smoothing_is_a_smoothing_spline():
    X, truth, rng = wave(200)
    y, order = truth + rng.normal(0, 0.3, 200), np.argsort(X[:, 0])
    model = GLZRegressor("normal", terms=[Spline(0, n_basis=60, smoothing=0.002)]).fit(X, y)
    exact = make_smoothing_spline(X[order, 0], y[order], lam=0.002 * np.ptp(X) ** 3)
    assert_allclose(model.predict(X), exact(X[:, 0]), atol=2e-4)
    stiff = GLZRegressor("normal", terms=[Spline(0, smoothing=1e12)]).fit(X, y)
    assert_allclose(stiff.predict(X), GLZRegressor("normal").fit(X, y).predict(X), atol=1e-8)
    assert stiff.edf_["s(x0)"] == pytest.approx(1)


def test_the_smoothness_is_that_of_reml():
    X, truth, rng = wave(300)
    y = truth + rng.normal(0, 0.3, 300)
    model = GLZRegressor("normal", dispersion=0.09, terms=[Spline(0)]).fit(X, y)
    (term,) = model_of(model).predictors.mean.terms
    basis, roughness = (
        term.splines([X[:, 0]]) @ term.transform(),
        term.penalties()[0].diagonal,
    )
    lines, curves = np.c_[np.ones(300), basis[:, 0]], basis[:, 1:] / np.sqrt(roughness[1:])

    def misfit(log_weight):  # of the mixed model in which the curves are random effects
        inverse = np.linalg.inv(0.09 * (np.eye(300) + curves @ curves.T / np.exp(log_weight)))
        inner = lines.T @ inverse @ lines
        residual = y - lines @ np.linalg.solve(inner, lines.T @ inverse @ y)
        return (
            residual @ inverse @ residual
            - np.linalg.slogdet(inverse)[1]
            + np.linalg.slogdet(inner)[1]
        )

    best = optimize.minimize_scalar(misfit, bounds=(-12, 3))
    assert model.smoothing_["s(x0)"] == pytest.approx(np.exp(best.x), rel=1e-3)
    again = GLZRegressor("normal", terms=[Spline(0, smoothing=model.smoothing_["s(x0)"])]).fit(X, y)
    assert_allclose(again.predict(X), model.predict(X))
    assert again.df_resid_ == pytest.approx(299 - model.edf_["s(x0)"])


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "gamma"},
        {"distribution": "lognormal"},
        {"distribution": "tweedie", "power": "mle"},
    ],
)
def test_a_spline_follows_a_curve_whatever_the_units(options):
    X, truth, rng = wave(3000)
    skewed = options["distribution"] == "lognormal"
    y = np.exp(truth) * (rng.lognormal(-0.125, 0.5, 3000) if skewed else rng.gamma(3, 1 / 3, 3000))
    model = GLZRegressor(terms=[Spline(0)], **options).fit(X, y)
    assert np.abs(np.log(model.predict(X)) - truth).mean() < 0.04
    assert 5 < model.edf_["s(x0)"] < 11
    assert_allclose(model.predict([[-50], [50]]), model.predict([[X.min()], [X.max()]]))
    moved = GLZRegressor(terms=[Spline(0)], **options).fit(1e5 * X + 1e7, 1000 * y)
    assert_allclose(moved.predict(1e5 * X + 1e7), 1000 * model.predict(X), rtol=1e-3)
    assert "edf" in model.summary()


def test_a_straight_line_stays_straight():
    X, _, rng = wave(3000)
    edf = [
        GLZRegressor(terms=[Spline(0)]).fit(X, rng.poisson(np.exp(X[:, 0]))).edf_["s(x0)"]
        for _ in range(7)
    ]
    assert np.median(edf) < 1.3


@pytest.mark.parametrize(
    "term",
    [Spline("DrivAge"), Surface("Longitude", "Latitude"), Interaction(Spline("DrivAge"), "Fuel")],
)
def test_few_values_are_coded_with_the_same_result(term, monkeypatch):
    policies = make_portfolio(5000, spatial=True).policies
    model = GLZRegressor(terms=[term], exposure_column="Exposure")
    coded = model.fit(policies, policies.ClaimNb).predict_interval(policies)
    monkeypatch.setattr(smooth, "FEW_VALUES", 3)
    assert_allclose(
        model.fit(policies, policies.ClaimNb).predict_interval(policies), coded, rtol=1e-4
    )


def test_a_surface_finds_the_cities():
    book = make_portfolio(100_000, spatial=True)
    policies = book.policies
    terms = [*book.features[:-2], Surface("Longitude", "Latitude")]
    smooth, flat = (
        GLZRegressor("tweedie", terms=t, exposure_column="Exposure").fit(
            policies, policies.ClaimAmount
        )
        for t in (terms, book.features)
    )
    errors = [
        np.abs(np.log(m.predict_rate(policies) / book.truth.risk_premium)).mean()
        for m in (smooth, flat)
    ]
    assert errors[0] < errors[1] / 2
    lower, upper = smooth.predict_interval(policies).T / policies.Exposure.to_numpy()
    assert np.mean((lower < book.truth.risk_premium) & (book.truth.risk_premium < upper)) > 0.88


def test_degenerate_smooths():
    with pytest.raises(ValueError, match="constant, so it cannot be smoothed"):
        GLZRegressor(terms=[Spline(0)]).fit(np.ones((6, 1)), np.arange(6))
    X = np.c_[[0, 0, 0, 1, 1, 1]]
    assert_allclose(
        GLZRegressor(terms=[Spline(0)]).fit(X, [1, 2, 3, 2, 4, 6]).predict(X[2:4]), [2, 4]
    )


def test_belgian_frequency_predicts_as_well_as_mgcv():
    data = real_data("beMTPL97")
    train, test = data[data.id % 5 != 0], data[data.id % 5 == 0]
    terms = [
        "coverage",
        "fuel",
        Spline("ageph"),
        Spline("bm"),
        Spline("power"),
        Surface("long", "lat"),
    ]
    model = GLZRegressor(terms=terms, exposure_column="expo").fit(train, train.nclaims)
    assert mean_poisson_deviance(test.nclaims, model.predict(test)) < 0.537064
