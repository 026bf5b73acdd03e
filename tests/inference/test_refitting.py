"""`drop1` refits the model that was fitted, however its arguments were given or later changed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz._estimators._base.regressor import model_of
from skglz.constraints import Linear, Monotone
from skglz.inference import drop1
from skglz.terms import Bins, Factor, Interaction, Numeric
from tests.storage.test_storage import through_json

rng = np.random.default_rng(0)
N = 600
X = pd.DataFrame({"area": rng.choice(list("abcd"), N), "age": rng.integers(18, 60, N)})
COUNT = rng.poisson(X.age / 20)
AMOUNT = rng.gamma(2 * COUNT, 50)
LISTED = GLZRegressor(terms=["area", "age"], constraints=[Monotone("age")]).fit(X, COUNT)
EXPECTED = drop1(LISTED, X, COUNT)


@pytest.mark.parametrize(
    "terms",
    [X.columns, X.columns.to_numpy(), X.columns.to_series(), dict(X).keys(), iter(X.columns)],
    ids=lambda terms: type(terms).__name__,
)
def test_terms_in_any_sequence_and_a_constraint_without_a_list(terms):
    model = GLZRegressor(terms=terms, constraints=Monotone("age")).fit(X, COUNT)
    assert_frame_equal(drop1(model, X, COUNT), EXPECTED)


def test_a_stored_spec_that_holds_them_as_they_were_given(tmp_path):
    fitted = model_of(LISTED)
    spec = replace(fitted.spec, terms={"mean": X.columns}, constraints=Monotone("age"))
    model = through_json(GLZRegressor()._adopt(replace(fitted, spec=spec)), tmp_path)
    assert_frame_equal(drop1(model, X, COUNT), EXPECTED)


def test_an_iterator_that_is_used_up_does_not_fit_a_model_without_terms():
    model = GLZRegressor(terms=map(Factor, ["area"])).fit(X, COUNT)
    with pytest.raises(ValueError, match="used up. Pass a list"):
        model.fit(X, COUNT)


@pytest.mark.parametrize("estimator", [GLZRegressor, FrequencySeverityRegressor])
def test_later_changes_to_the_arguments_do_not_reach_the_model(estimator):
    groups = {"town": ["a", "b"]}
    fixed = {"c": 1.1}
    edges = np.array([30.0, 45.0])
    clip = [20, 50]
    terms = [
        Factor("area", groups=groups, fixed=fixed),
        Bins("age", edges),
        Interaction("area", Numeric("age", clip=clip)),
    ]
    y = COUNT if estimator is GLZRegressor else AMOUNT
    model = estimator(terms=terms).fit(X, y)
    before = drop1(model, X, y)
    groups["town"].append("d")
    fixed["c"] = 2.0
    edges[0] = 25
    clip[1] = 40
    terms.pop()
    assert_frame_equal(drop1(model, X, y), before)


def test_later_changes_to_a_constraint_do_not_reach_the_model():
    multipliers = {"age": 1.0}
    model = GLZRegressor(constraints=[Linear(multipliers, upper=0.01)]).fit(X, COUNT)
    before = drop1(model, X, COUNT)
    multipliers["age"] = -1.0
    assert_frame_equal(drop1(model, X, COUNT), before)


@pytest.mark.parametrize(
    ("model", "y", "extras"),
    [
        (GLZRegressor("tweedie"), AMOUNT, {"claim_count": COUNT}),
        (FrequencySeverityRegressor(), AMOUNT, {"claim_count": COUNT}),
        (
            GLZRegressor("tweedie", dispersion="rosenlund_fitted"),
            AMOUNT,
            {"sum_squares": AMOUNT**2},
        ),
        (
            DoubleGLZRegressor("inverse_gaussian", dispersion_terms=[]),
            COUNT + 1,
            {"sum_reciprocals": 1 / (COUNT + 1)},
        ),
    ],
)
def test_what_the_fit_had_beside_y_is_asked_for(model, y, extras):
    (name,) = extras
    model.set_params(terms=["age"]).fit(X, y, **extras)
    with pytest.raises(ValueError, match=f"fitted with {name}=, so drop1 needs {name}= too"):
        drop1(model, X, y)
    assert drop1(model, X, y, **extras).p_value.iloc[0] < 0.01
