"""The fits of R 4.2 (glm, statmod, mgcv, sandwich, glmmTMB) on two real portfolios."""

import warnings

import pytest
from numpy.testing import assert_allclose

from skglz import DoubleGLZRegressor, GLZRegressor
from tests.support import in_r_order, r_case

pytestmark = pytest.mark.parametrize("place", ["sweden", "australia"])


def agree(column, reference, tolerance=1e-6):
    expected = list(reference.values())
    # R stops when the deviance settles, which leaves its coefficients an absolute error.
    absolute = tolerance if column.name == "coef" else 0
    assert_allclose(
        in_r_order(column, reference), expected, rtol=tolerance - absolute, atol=absolute
    )


def test_poisson(place):
    case, X, y, options = r_case(place, "poisson")
    model = GLZRegressor(**options).fit(X, y)
    agree(model.coef_table().coef, case["coef"])
    agree(model.coef_table().std_error, case["std_error"])
    for name in ("deviance", "log_likelihood", "aic"):
        assert getattr(model, f"{name}_") == pytest.approx(case[name], rel=1e-9)
    robust = GLZRegressor(covariance="hc0", dispersion="pearson", **options).fit(X, y)
    agree(robust.coef_table().std_error, case["std_error_hc0"])
    assert robust.dispersion_ == pytest.approx(case["dispersion"]["pearson"], rel=1e-6)


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "tweedie"])
def test_exponential_families(place, name):
    case, X, y, options = r_case(place, name)
    model = GLZRegressor(name, **options).fit(X, y)
    agree(model.coef_table().coef, case["coef"])
    agree(model.coef_table().std_error, case["std_error_pearson"])
    assert model.deviance_ == pytest.approx(case["deviance"], rel=1e-9)
    assert model.dispersion_ == pytest.approx(case["dispersion"]["pearson"], rel=1e-6)
    assert model.predictive_dispersion_ == pytest.approx(case["dispersion"]["mle"], rel=1e-6)
    assert model.score(X, y) * len(y) == pytest.approx(case["log_likelihood"]["mle"], rel=1e-9)
    for estimator, expected in case["dispersion"].items():
        model.set_params(dispersion=estimator).fit(X, y)
        assert (
            model.dispersion_ == model.predictive_dispersion_ == pytest.approx(expected, rel=1e-6)
        )
        if estimator in case["log_likelihood"]:
            assert model.log_likelihood_ == pytest.approx(
                case["log_likelihood"][estimator], rel=1e-6
            )


def test_estimated_power(place):
    case, X, y, options = r_case(place, "tweedie_power_mle")
    model = GLZRegressor("tweedie", power="mle", **options).fit(X, y)
    assert model.power_ == pytest.approx(case["power"], abs=1e-5)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"]["mle"], rel=1e-9)
    assert model.predictive_dispersion_ == pytest.approx(case["dispersion"]["mle"], rel=1e-3)
    agree(model.coef_table().coef, case["coef"], 1e-3)
    agree(model.coef_table().std_error, case["std_error_pearson"], 1e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_negative_binomial(place, power):
    case, X, y, options = r_case(place, f"negative_binomial_{power}")
    model = GLZRegressor("negative_binomial", power=power, **options).fit(X, y)
    agree(model.coef_table().coef, case["coef"], 1e-3)
    assert model.dispersion_ == pytest.approx(case["dispersion"]["mle"], rel=1e-3)
    assert -1e-6 < model.log_likelihood_ - case["log_likelihood"]["mle"] < 1e-3


def test_double_gamma(place):
    case, X, y, options = r_case(place, "double_gamma")
    terms = [
        term for term in options["terms"] if getattr(term, "col", 0) in case["dispersion_terms"]
    ]
    model = DoubleGLZRegressor(dispersion_terms=terms, **options).fit(X, y)
    with warnings.catch_warnings():
        # Real claims have heavier tails than a gamma, but only the estimates are compared here.
        warnings.filterwarnings("ignore", "The standard errors are about")
        coef = model.coef_table().coef
    agree(coef, case["coef"], 1e-3)
    own = coef.filter(like="dispersion:").rename(lambda name: name.removeprefix("dispersion:"))
    agree(own, case["dispersion_coef"], 1e-3)
    assert -1e-6 < model.log_likelihood_ - case["log_likelihood"]["mle"] < 1e-3
