"""A fitted model keeps what its fit warned of."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import skglz
from skglz._estimators._base.regressor import model_of
from skglz._messages import holding_warnings
from skglz.datasets import load_taylor_ashe

X = pd.DataFrame({"area": list("abc") * 20, "size": ["1,5", "2,5"] * 30})
Y = np.where(X.area == "c", 0, np.arange(60) % 7 + 1)
CELLS, PAID = load_taylor_ashe(return_X_y=True)
CASES = [
    (skglz.GLZRegressor(), X, Y),
    (skglz.AutoGLZRegressor(terms=[skglz.terms.Factor("area")]), X, Y),
    (skglz.GLZRegressorCV(terms=["size", skglz.terms.Factor("area", penalty=0)], alphas=3), X, Y),
    (skglz.DoubleGLZRegressor("gamma"), X, Y + np.linspace(1, 2, 60)),
    (skglz.BayesianGLZRegressor(n_draws=100, random_state=0), X, Y + 1),
    (skglz.LogLeastSquaresRegressor(), X, Y + 1),
    (skglz.FrequencySeverityRegressor(), X, Y),
    (skglz.MinimumBiasRegressor(max_iter=1), X, Y + 1),
    (skglz.ReserveRegressor("gamma", max_iter=1), CELLS, PAID),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case[0]).__name__)
def test_those_that_were_given_are_kept_and_stored(case, tmp_path):
    model, rows, y = case
    with pytest.warns(UserWarning) as given:
        model.fit(rows, y)
    expected = tuple(dict.fromkeys(str(warning.message) for warning in given))
    assert {warning.filename for warning in given} == {__file__}
    skglz.save(model, tmp_path / "model.json")
    for copy in (model, skglz.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert model_of(copy).warnings == expected


def test_a_filter_hides_none_and_a_refit_starts_afresh():
    model = skglz.GLZRegressor(terms=["area"], warm_start=True)
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, Y)
    (kept,) = model_of(model).warnings
    assert "area[c]" in kept
    assert model_of(model.fit(X, Y + 1)).warnings == ()


def test_a_fit_that_fails_still_warns_and_leaves_the_last():
    model = skglz.GLZRegressor(terms=["area"]).fit(X, Y + 1)
    with pytest.raises(UserWarning, match="not finite"):  # the tests turn it into an error
        model.fit(X, Y)
    model.set_params(terms=["size"], constraints=["nothing >= 0"])
    with pytest.warns(UserWarning, match="size"), pytest.raises((ValueError, TypeError)):
        model.fit(X, Y)
    assert model_of(model).warnings == ()


def test_a_fit_that_is_held_quiet_keeps_its_own():
    model, held = holding_warnings(skglz.GLZRegressor().fit, X, Y)
    assert model_of(model).warnings == tuple(message for message, _ in held) != ()
