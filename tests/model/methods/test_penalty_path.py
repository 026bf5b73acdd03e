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
    for k in (1, 3, 5):
        model = GLZRegressor(alpha=path.alphas_[k], **same)
        for fold, (train, test) in enumerate(KFold(2).split(X)):
            mean = model.fit(X.iloc[train], y[train], weight[train]).predict(X.iloc[test])
            loss = mean_tweedie_deviance(y[test], mean, sample_weight=weight[test], power=power)
            assert_allclose(path.loss_path_[k, fold], loss, rtol=1e-9)
        assert_allclose(path.coef_path_[k], model.fit(X, y, weight).coef_, atol=1e-7)


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_a_fold_that_is_unlike_the_one_before_is_not_misled_by_it(link, l1_ratio):
    """The rows are sorted by area, so each fold lacks other levels."""
    rng, n = np.random.default_rng(1), 900
    X = pd.DataFrame({"area": np.sort(rng.choice(list("abcdef"), n)), "age": rng.random(n)})
    y = rng.poisson(np.exp(3 * (X.area == "b") - (X.area == "f") + X.age))
    same = {"link": link, "l1_ratio": l1_ratio}
    folds = list(KFold(3).split(X))
    forwards = GLZRegressorCV(alphas=8, cv=folds, **same).fit(X, y)
    for i, fold in enumerate(folds):
        alone = GLZRegressorCV(alphas=forwards.alphas_, cv=[fold], **same).fit(X, y)
        assert_allclose(forwards.loss_path_[:, i], alone.loss_path_[:, 0], rtol=1e-5)
