"""A path pools equal rows and carries its Hessian on; it must still be a fit at each alpha."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import KFold

from skglz import GLZRegressor, GLZRegressorCV
from skglz.terms import Factor


@pytest.mark.parametrize(("power", "l1_ratio"), [(1, 1.0), (1.5, 0.5), (0, 1.0)])
def test_held_out_losses_are_those_of_separate_fits(power, l1_ratio):
    rng, n = np.random.default_rng(0), 42_000
    X = pd.DataFrame({name: rng.choice(list("abcde"), n) for name in ("area", "class")})
    X = X.assign(age=rng.integers(18, 80, n), shift=rng.choice([0.0, 0.3], n))
    weight = rng.uniform(0.2, 1, n)
    y = rng.poisson(weight * np.exp(X["shift"] + 0.3 * (X.area == "b") - X.age / 50)) / weight
    fixed = Factor("class", fixed=dict(zip("abcde", [1, 1.1, 1.2, 0.9, 0.8], strict=True)))
    same = {"power": power, "link": "log", "l1_ratio": l1_ratio, "offset_column": "shift"}
    same |= {"distribution": "tweedie", "terms": ["area", "age", fixed]}
    path = GLZRegressorCV(alphas=6, cv=KFold(2), **same).fit(X, y, weight)
    train, test = next(KFold(2).split(X))
    for k in (1, 3, 5):
        model = GLZRegressor(alpha=path.alphas_[k], **same)
        mean = model.fit(X.iloc[train], y[train], weight[train]).predict(X.iloc[test])
        loss = mean_tweedie_deviance(y[test], mean, sample_weight=weight[test], power=power)
        assert_allclose(path.loss_path_[k, 0], loss, rtol=1e-9)
        assert_allclose(path.coef_path_[k], model.fit(X, y, weight).coef_, atol=1e-7)
