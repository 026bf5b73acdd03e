"""What older releases of the dependencies get wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from skglz import GLZRegressor


def test_a_pipeline_is_scored_with_routed_exposure():
    rng = np.random.default_rng(0)
    X, e = pd.DataFrame({"x": rng.random(60)}), rng.uniform(1, 5, 60)
    y, cv = rng.poisson(e), KFold(2)
    expected = [
        GLZRegressor().fit(X.iloc[a], y[a], exposure=e[a]).score(X.iloc[b], y[b], exposure=e[b])
        for a, b in cv.split(X)
    ]
    with config_context(enable_metadata_routing=True):
        found = cross_val_score(make_pipeline(GLZRegressor()), X, y, cv=cv, params={"exposure": e})
    assert_allclose(found, expected)


@pytest.mark.parametrize("dtype", [object, "string[python]"])
def test_text_is_compared_beyond_a_null_character(dtype):
    X = pd.DataFrame({"z": pd.Series(["a", "a\0"] * 2, dtype=dtype)})
    with pytest.warns(UserWarning, match="kept apart"):
        model = GLZRegressor().fit(X, [1, 4, 3, 8])
    assert_allclose(model.predict(X), [2, 6, 2, 6], rtol=1e-6)
