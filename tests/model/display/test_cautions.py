"""What a summary and the tables say of a model that fits, yet would mislead."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import skglz
from skglz import (
    AutoGLZRegressor,
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    GLZRegressorCV,
    LogLeastSquaresRegressor,
    ReserveRegressor,
)
from skglz.datasets import load_taylor_ashe
from skglz.distributions import ZeroInflated
from skglz.inference import wald_test
from skglz.pricing import rating_table
from skglz.terms import Bins, Credibility, Factor, Interaction, Numeric, Spline, Steps, Surface
from tests.storage.test_storage import through_json

rng = np.random.default_rng(0)
N = 2000
X = pd.DataFrame(
    {
        "area": rng.choice(list("abc"), N),
        "age": rng.integers(18, 60, N),
        "years": rng.uniform(0.5, 1, N),
    }
)
COUNT = rng.poisson(X.years)
LIGHT = rng.gamma(2 * COUNT, 50)
HEAVY = COUNT * rng.lognormal(4, 1.8, N)
SIZE = rng.gamma(0.6, 500, N)
ROWS = {"terms": ["area"], "exposure_column": "years"}


def text(summary):
    return " ".join(summary.split())


# Standard errors


@pytest.mark.parametrize("dispersion", ["mle", "deviance"])
def test_errors_that_are_too_small_are_named_wherever_they_are_read(dispersion, tmp_path):
    model = GLZRegressor("tweedie", dispersion=dispersion, **ROWS).fit(X, HEAVY)
    mean = model.predict_rate(X)
    pearson = np.sum(X.years * (HEAVY / X.years - mean) ** 2 / mean**1.5) / (N - 3)
    message = f"about {np.sqrt(pearson / model.dispersion_):.1f} times too small"
    for copy in (model, through_json(model, tmp_path), pickle.loads(pickle.dumps(model))):
        with pytest.warns(UserWarning, match=message) as caught:
            assert message in text(copy.summary())
        assert [warning.filename for warning in caught] == [__file__]
        with pytest.warns(UserWarning, match=message):
            copy.coef_table()
    with pytest.warns(UserWarning, match=message):
        wald_test(model, "area")
    with pytest.warns(UserWarning, match=message):
        rating_table(model)
    with pytest.warns(UserWarning, match=message):
        model.predict_interval(X[:1])
    model.predict_interval(X[:1], kind="outcome")


@pytest.mark.parametrize(
    ("model", "extras", "cure"),
    [
        (GLZRegressor("tweedie", **ROWS), {"claim_count": COUNT}, {"dispersion": "pearson"}),
        (DoubleGLZRegressor("tweedie", **ROWS), {}, {"covariance": "hc1"}),
    ],
)
def test_joint_likelihoods_warn_too_and_their_cure_works(model, extras, cure):
    ((name, value),) = cure.items()
    with pytest.warns(UserWarning, match=f"too small.*Refit with {name}='{value}'"):
        small = model.fit(X, HEAVY, **extras).coef_table().std_error["intercept"]
    sound = model.set_params(**cure).fit(X, HEAVY, **extras).coef_table().std_error["intercept"]
    assert sound > 1.4 * small


def test_the_part_with_small_errors_is_named():
    model = FrequencySeverityRegressor(severity=GLZRegressor("gamma", dispersion="mle"), **ROWS)
    model.fit(X, HEAVY, claim_count=COUNT)
    for read in (model.coef_table, model.summary, lambda: rating_table(model)):
        with pytest.warns(UserWarning, match="too small.*that you pass as severity="):
            read()


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (LIGHT, {"dispersion": "mle"}),
        (HEAVY, {}),
        (HEAVY, {"dispersion": "mle", "covariance": "hc1"}),
    ],
)
def test_sound_errors_get_no_caution(y, options):
    assert "CAUTION" not in GLZRegressor("tweedie", **options, **ROWS).fit(X, y).summary()


# The total


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GLZRegressor("tweedie", alpha=0.1, terms=["age"], exposure_column="years"), LIGHT),
        (GLZRegressor("lognormal", **ROWS), SIZE),
        (GLZRegressor(ZeroInflated("poisson", zero=0.3), **ROWS), COUNT),
        (GLZRegressorCV("gamma", alphas=2, cv=2, **ROWS), SIZE),
        (AutoGLZRegressor("lognormal", **ROWS), SIZE),
        (DoubleGLZRegressor("lognormal", **ROWS), SIZE),
        (LogLeastSquaresRegressor("lognormal", **ROWS), SIZE),
        (
            BayesianGLZRegressor("gamma", dispersion=50.0, n_draws=1000, random_state=0, **ROWS),
            SIZE,
        ),
        (FrequencySeverityRegressor(severity=GLZRegressor("lognormal"), **ROWS), LIGHT),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:The predictions total")
def test_the_summary_has_the_fitted_total_over_the_actual_one(model, y, tmp_path):
    weight = 1 + np.arange(N) % 3
    model.set_params(weight_type="frequency").fit(X, y, sample_weight=weight)
    ratio = (weight @ model.predict(X)) / (weight @ y)
    summary = model.summary()
    assert model.fitted_over_actual_ == approx(ratio, rel=1e-9)
    assert f"Fitted / actual {ratio:.3f}" in text(summary)
    assert (f"the fitted total is {ratio:.0%} of" in text(summary)) == (abs(ratio - 1) > 0.05)
    assert through_json(model, tmp_path).summary() == summary


def test_the_total_of_a_triangle():
    cells, paid = load_taylor_ashe(return_X_y=True)
    model = ReserveRegressor("lognormal").fit(cells, paid)
    assert f"Fitted / actual {model.predict(cells).sum() / paid.sum():.3f}" in text(model.summary())


def test_limited_losses_are_compared_as_they_were_recorded():
    rows = X.assign(limit=600.0)
    model = GLZRegressor("lognormal", terms=["area"], limit_column="limit").fit(rows, SIZE)
    ratio = model.predict_payment(rows).sum() / SIZE.clip(max=600).sum()
    assert model.fitted_over_actual_ == approx(ratio)


def test_a_total_near_zero_is_no_yardstick():
    model = GLZRegressor("student_t", terms=["age"]).fit(X, np.log(SIZE) - np.log(SIZE).mean())
    assert "Fitted / actual" not in model.summary()


@pytest.mark.parametrize("name", ["tweedie", "frequency_severity"])
def test_a_model_that_was_stored_without_the_total(name):
    model = skglz.load(Path(__file__).parents[2] / f"storage/format_2/{name}.json")
    assert "Fitted / actual" not in model.summary()


# The intercept


@pytest.mark.parametrize(
    ("terms", "risk", "where"),
    [
        ([Factor("area", base="b"), "age"], {"age": 0}, " at the base levels, with numbers at 0"),
        ([Numeric("age", log=True)], {"age": 1}, ", with logged numbers at 1"),
        ([Bins("age", [30], base=20)], {"age": 20}, " at the base levels"),
        (
            [Factor("area", base="b"), "age", Interaction("area", "age")],
            {"age": 0},
            " at the base levels, with numbers at 0",
        ),
    ],
)
def test_the_risk_that_the_summary_names_has_the_intercept_as_its_rate(terms, risk, where):
    model = GLZRegressor(terms=terms).fit(X, COUNT)
    assert f"The intercept's relativity is the rate{where}. " in text(model.summary())
    rate = model.predict_rate(pd.DataFrame([{"area": "b", **risk}]))
    assert rate == approx(np.exp(model.intercept_))


@pytest.mark.parametrize(
    "options",
    [
        {"terms": [Spline("age")]},
        {"terms": [Surface("age", "years", n_basis=4)]},
        {"terms": [Steps("age")]},
        {"terms": [Credibility("area")]},
        {"terms": [Numeric("age", clip=(20, 50))]},
        {"terms": ["age", Bins("age", [30], base=50)]},
        {"terms": ["area"], "alpha": 0.1},
    ],
    ids=str,
)
def test_no_risk_is_named_where_none_need_have_that_rate(options):
    summary = text(GLZRegressor(**options).fit(X, COUNT).summary())
    assert "need not be any risk's rate" in summary
    assert "numbers at 0" not in summary
