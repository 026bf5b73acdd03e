"""A Tweedie whose numbers of claims are known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV
from statsmodels.tools.numdiff import approx_hess3

from skglz import DoubleGLZRegressor, GLZRegressor, inference
from skglz.terms import Factor
from tests.support import REFERENCE, real_data, table


def compound(mean, dispersion, power, exposure):
    """The expected count, and the shape and scale of one claim."""
    expected = exposure * mean ** (2 - power) / (dispersion * (2 - power))
    return expected, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


@pytest.fixture(scope="module")
def policies():
    X, design, rng = table(3000)
    X["years"] = rng.uniform(0.5, 2, len(X))
    expected, shape, scale = compound(np.exp(design @ [5, 0.3, -0.2, 0.4, 0.2]), 20, 1.6, X.years)
    count = rng.poisson(expected)
    return X, design, rng.gamma(count * shape, scale), count


def test_swedish_cells_agree_with_r_and_with_smyth_and_jorgensen():
    case = json.loads((REFERENCE / "r_recorded_claims.json").read_text())["tweedie_with_counts"]
    data, terms = real_data("swautoins"), [Factor(x) for x in ("Kilometres", "Bonus", "Make")]
    options = {"power": "mle", "exposure_column": "Insured"}
    model = GLZRegressor("tweedie", terms=[*terms, Factor("Zone")], **options)
    model.fit(data, data.Payment, claim_count=data.Claims)
    for name in ("power", "dispersion", "log_likelihood"):
        assert getattr(model, f"{name}_") == pytest.approx(case[name], rel=1e-7)
    data = data.query("Zone == 1 and Make != 9")
    double = DoubleGLZRegressor("tweedie", terms=terms, **options)
    assert round(double.fit(data, data.Payment, claim_count=data.Claims).power_, 3) == 1.725


def test_the_fit_is_that_of_poisson_counts_and_gamma_totals(policies):
    X, design, y, count = policies
    options = {"power": "mle", "exposure_column": "years"}
    model = GLZRegressor("tweedie", covariance="observed", **options).fit(X, y, claim_count=count)

    def loss(theta):
        expected, shape, scale = compound(np.exp(design @ theta[:5]), *theta[5:], X.years)
        amounts = stats.gamma.logpdf(y[y > 0], shape * count[y > 0], scale=scale[y > 0])
        return -stats.poisson.logpmf(count, expected).sum() - amounts.sum()

    theta = np.r_[model.intercept_, model.coef_, model.dispersion_, model.power_]
    assert model.log_likelihood_ == pytest.approx(-loss(theta))
    assert optimize.minimize(loss, theta, method="Nelder-Mead").fun > loss(theta) - 1e-6
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(theta, loss))))[[0, 1, 2, 3, 4, 6]]
    np.testing.assert_allclose(
        [*model.coef_table().std_error, model.power_std_error_], errors, 1e-3
    )
    fisher = GLZRegressor("tweedie", **options).fit(X, y, claim_count=count)
    found = [*fisher.coef_table().std_error, fisher.power_std_error_]
    np.testing.assert_allclose(found, errors, rtol=0.03)

    plain = GLZRegressor("tweedie", **options).fit(X, y)
    assert model.power_std_error_ < 0.8 * plain.power_std_error_
    with pytest.raises(ValueError, match="claim counts"):
        inference.compare_models(model, plain)


def test_at_a_fixed_power_the_counts_change_only_the_dispersion(policies):
    X, _, y, count = policies
    model = GLZRegressor("tweedie", power=1.6, dispersion="pearson", exposure_column="years")
    plain = model.fit(X, y).coef_table()
    pd.testing.assert_frame_equal(model.fit(X, y, claim_count=count).coef_table(), plain, rtol=1e-4)
    model.set_params(dispersion="auto", exposure_column=None, terms=["area", "use", "value"])
    totals = model.fit(X, y, exposure=X.years, claim_count=count).dispersion_
    assert totals == pytest.approx(20, rel=0.05) and "(mle)" in model.summary()
    assert model.fit(X, y / X.years, X.years, claim_count=count).dispersion_ == pytest.approx(
        totals
    )


def test_counts_follow_their_rows_through_a_search_and_dask(policies):
    dd = pytest.importorskip("dask.dataframe")
    X, _, y, count = policies
    model = GLZRegressor("tweedie", terms=["area", "use", "value"], exposure_column="years")
    search = GridSearchCV(model, {"power": [1.3, 1.6, 1.9]}, cv=2).fit(X, y, claim_count=count)
    assert search.best_params_ == {"power": 1.6}
    rows = dd.from_pandas(X.assign(y=y, n=count), npartitions=2)
    model.set_params(power=1.6).fit(rows, rows.y, claim_count=rows.n)
    assert model.log_likelihood_ == pytest.approx(search.best_estimator_.log_likelihood_)


def test_counts_that_cannot_be_right_are_refused():
    X, y = [[0], [1], [2], [3]], [0, 5, 7, 9]
    with pytest.raises(ValueError, match=r"claim_count is 0 in 1 row \(at position 2"):
        GLZRegressor("tweedie").fit(X, y, [0, 1, 1, 1], claim_count=[0, 1, 0, 1])
    with pytest.raises(ValueError, match=r"claim_count is positive but y is 0"):
        GLZRegressor("tweedie").fit(X, y, claim_count=1)
    for model in (GLZRegressor("poisson"), GLZRegressor("tweedie", power=2)):
        with pytest.raises(ValueError, match="claim_count applies to distribution='tweedie'"):
            model.fit(X, y, claim_count=[0, 1, 1, 1])
    with pytest.raises(ValueError, match="single loss"):
        GLZRegressor("gamma", limit_column=0).fit(X, y, claim_count=[0, 1, 1, 1])
