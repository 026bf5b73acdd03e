import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skglz import GLZRegressor, inference
from tests.support import PAPERS

CASE = PAPERS["rosenlund_3_cells"]
CELLS = pd.DataFrame({"cell": list("abc"), "e": CASE["exposure"]})
TOTALS = [sum(claims) for claims in CASE["claims"]]
SQUARES = [sum(x * x for x in claims) for claims in CASE["claims"]]


def model(power, dispersion="rosenlund"):
    return GLZRegressor("tweedie", power=power, dispersion=dispersion, exposure_column="e")


def test_one_rating_factor_where_pearson_has_no_degrees_of_freedom():
    with pytest.warns(UserWarning, match="too thin.*rosenlund_fitted"):
        fit = model(1.5).fit(CELLS, TOTALS, sum_squares=SQUARES)
    assert fit.dispersion_ == fit.predictive_dispersion_ == pytest.approx(CASE["eq8_p15"])
    assert fit.coef_table().std_error.notna().all()
    cells = inference.cell_dispersions(fit, CELLS, TOTALS, SQUARES)
    assert list(cells.cell) == list("abc")
    assert_allclose(cells.dispersion, CASE["eq6_p15"])
    assert cells.weight @ cells.dispersion == pytest.approx(CASE["eq8_p15"])
    assert model(1).fit(CELLS, TOTALS, sum_squares=SQUARES).dispersion_ == pytest.approx(
        CASE["eq9"]
    )
    saturated = model(1.5, "rosenlund_fitted").fit(CELLS, TOTALS, sum_squares=SQUARES)
    assert saturated.dispersion_ == pytest.approx(CASE["eq8_p15"])


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_policies_are_pooled_into_cells():
    policies = pd.DataFrame({"cell": list("abcabba"), "e": [0.5, 1, 1, 0.5, 2, 2, 1]})
    y, squares = np.array([1, 4, 4, 3, 5, 0, 0]), [1, 8, 16, 9, 25, 0, 0]
    assert model(1.5).fit(policies, y, sum_squares=squares).dispersion_ == pytest.approx(
        CASE["eq8_p15"]
    )
    rates = GLZRegressor("tweedie", dispersion="rosenlund", terms=["cell"])
    rates.fit(policies, y / policies.e, sample_weight=policies.e, sum_squares=squares)
    assert rates.dispersion_ == pytest.approx(CASE["eq8_p15"])


def test_clustered_claim_counts():
    rng = np.random.default_rng(0)
    owner = np.repeat(np.arange(5000), rng.poisson(0.5, 5000))
    batch = rng.integers(1, 4, len(owner))
    y, squares = np.bincount(owner, batch, 5000), np.bincount(owner, batch**2, 5000)
    X = rng.integers(0, 2, (5000, 1))
    fit = GLZRegressor(dispersion="rosenlund").fit(X, y, sum_squares=squares)
    assert fit.dispersion_ == pytest.approx(14 / 6, rel=0.02)
    assert_allclose(fit.covariance_, fit.dispersion_ * GLZRegressor().fit(X, y).covariance_)


@pytest.mark.parametrize(("claims", "ratio"), [(0.11, 0.25), (1, 0.61), (10, 0.93), (100, 0.99)])
def test_the_bias_of_thin_cells_and_its_cure(claims, ratio, recwarn):
    rng, side = np.random.default_rng(0), int(np.sqrt(30_000 / claims))
    cell = np.arange(side**2)
    X = pd.DataFrame({"a": cell % side, "b": cell // side, "e": claims}).astype(float)
    owner = np.repeat(cell, rng.poisson(claims, len(cell)))
    amounts = rng.exponential(1, len(owner))  # the dispersion is 2
    y, squares = (np.bincount(owner, x, len(cell)) for x in (amounts, amounts**2))
    assert model(1.5).fit(X, y, sum_squares=squares).dispersion_ / 2 == pytest.approx(
        ratio, rel=0.03
    )
    assert len(recwarn) == (claims < 100)
    assert model(1.5, "rosenlund_fitted").fit(
        X, y, sum_squares=squares
    ).dispersion_ == pytest.approx(2, rel=0.03)


def test_errors_say_what_is_missing():
    with pytest.raises(ValueError, match="sum_squares=.*aggregate_claims"):
        model(1.5).fit(CELLS, TOTALS)
    with pytest.raises(ValueError, match="sum_squares is 0 but y is not in 1 row"):
        model(1.5).fit(CELLS, TOTALS, sum_squares=[10, 0, 16])
    with pytest.raises(ValueError, match="Poisson-distributed claims"):
        GLZRegressor("gamma", dispersion="rosenlund").fit(CELLS, TOTALS, sum_squares=SQUARES)


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_a_search_over_power_and_all_five_estimators(book):
    policies, claims = book.policies, book.claims
    squares = np.bincount(claims.IDpol - 1, claims.ClaimAmount**2, len(policies))
    estimators = ["pearson", "deviance", "mle", "rosenlund", "rosenlund_fitted"]
    tweedie = GLZRegressor("tweedie", terms=book.features, exposure_column="Exposure")
    search = GridSearchCV(
        tweedie, {"power": [1.3, 1.5], "dispersion": estimators}, cv=2, error_score="raise"
    )
    search.fit(policies, policies.ClaimAmount, sum_squares=squares)
    assert len(set(search.cv_results_["mean_test_score"])) == 10
    assert search.best_params_["power"] == 1.5
    assert search.best_estimator_.dispersion_ == pytest.approx(book.truth.dispersion, rel=0.08)
