import tracemalloc

import numpy as np
import pandas as pd

from skglz import GLZRegressor
from skglz.terms import Interaction, Spline


def test_two_splines_of_many_values_need_no_table_of_all_pairs():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((1000, 2)), columns=["a", "b"])
    a, b = Spline("a", n_basis=6, smoothing=1), Spline("b", n_basis=6, smoothing=1)
    tracemalloc.start()
    model = GLZRegressor(terms=[a, b, Interaction(a, b)]).fit(X, rng.poisson(1 + X.a * X.b))
    predicted, peak = model.predict(X), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(model.predict(X[:20]), predicted[:20], rtol=1e-12)
