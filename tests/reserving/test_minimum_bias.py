import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from sklearn.exceptions import ConvergenceWarning

from skglz import GLZRegressor, MinimumBiasRegressor
from skglz.reserving import future_cells, to_cells
from tests.reserving.triangles import changed
from tests.support import real_data


@pytest.mark.parametrize("r", [-1, 0, 0.5, 1, 2])
def test_equals_the_glm_of_power_two_less_r(r):
    data = real_data("ukautocoll")
    X, y, weight = data[["Age", "Vehicle_Use"]], data.Severity, data.Claim_Count
    model = MinimumBiasRegressor(r=r).fit(X, y, weight)
    glm = GLZRegressor("tweedie", power=2 - r, link="log").fit(X, y, weight)
    assert model.predict(X) == approx(glm.predict(X))
    assert model.base_rate_ == approx(np.exp(glm.intercept_))
    totals = MinimumBiasRegressor(r=r, exposure_column="n").fit(X.assign(n=weight), y * weight)
    assert totals.predict(X.assign(n=weight)) == approx(model.predict(X) * weight)


@pytest.mark.parametrize(("r", "s"), [(1, 2), (0, -1), (1.5, 0.5), (0, 0), (0.5, 1)])
def test_three_factors_against_statsmodels(r, s):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(4, size=(200, 3)), columns=list("abc"))
    y, weight = rng.gamma(8, 1 + X.a + X.b * X.c / 4), rng.uniform(1, 5, 200)
    design = sm.add_constant(pd.get_dummies(X.astype(str), drop_first=True, dtype=float))
    if s:
        glm = sm.GLM(y**s, design, sm.families.Tweedie(var_power=2 - r / s), var_weights=weight)
        expected = glm.fit(tol=1e-12, tol_criterion="params").fittedvalues ** (1 / s)
    else:
        expected = np.exp(sm.WLS(np.log(y), design, weight).fit().fittedvalues)
    model = MinimumBiasRegressor(r, s).fit(X, y, weight)
    assert model.predict(X) == approx(expected.to_numpy())
    relativities = np.prod([model.factors_[c][X[c]] for c in X], axis=0)
    assert model.base_rate_ * relativities == approx(expected.to_numpy())


def test_a_negative_column():
    X, y = to_cells(changed({(0, 3): -10}), cumulative=False)
    assert MinimumBiasRegressor().fit(X, y).predict(future_cells(X)).sum() == approx(90.151515)
    with pytest.raises(ValueError, match="at least 0.*1 row.*s=1"):
        MinimumBiasRegressor(s=2).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert not MinimumBiasRegressor(max_iter=2).fit(X, y).converged_


@pytest.mark.parametrize("r", [0, 1, 2])
def test_awkward_levels(r):
    X = pd.DataFrame({"z": list("aaabbb")})
    with pytest.warns(UserWarning, match=r"z\[a\].*factor is 0"):
        assert MinimumBiasRegressor(r).fit(X, [0, 0, 0, 1, 2, 3]).predict(X[2:4]) == approx([0, 2])
    with pytest.warns(UserWarning, match=r"copy\[b\].*aliased"):
        model = MinimumBiasRegressor(r).fit(X.assign(copy=X.z), [1, 2, 3, 2, 4, 6])
    new = pd.DataFrame({"z": ["c"], "copy": ["a"]})
    with pytest.raises(ValueError, match="'z' has levels that were not seen"):
        model.predict(new)
    assert model.set_params(handle_unknown="base").predict(new) == approx([2])
    assert not hasattr(model, "predict_distribution")


def test_fractional_levels():
    model = MinimumBiasRegressor().fit([[0.5], [0.5], [1.5], [1.5]], [1, 3, 4, 6])
    with pytest.warns(UserWarning, match="0.9, 7.0.*nearest level"):
        assert model.predict([[0.9], [7.0]]) == approx([2, 5])
    with pytest.raises(ValueError, match="not seen"):
        model.set_params(handle_unknown="error").predict([[0.9]])
