import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import skglz
from skglz import GLZRegressorCV, ReserveRegressor
from skglz._estimators._base.regressor import model_of
from skglz.datasets import load_taylor_ashe
from skglz.reserving import DiagonalSplit
from skglz.reserving._model.factors import cells_at
from tests.storage.test_other_programs import sealed

X, y = load_taylor_ashe(return_X_y=True)


def tied():
    lag = {8: "g", 9: {"g": 0.5}, 10: {"g": 0.25}}
    diagonal = {4: {"const": 1, "c": 1}, 7: {"const": 1, "c": -1}, 11: 1.05}
    return ReserveRegressor(origin={0: "u", 1: "u"}, lag=lag, diagonal=diagonal).fit(X, y)


def test_the_jacobian_is_the_derivative_of_the_means():
    model = model_of(tied())
    factors, coef = model.predictors, model.coef
    cells = cells_at(model.grid, *np.indices(model.grid.future.shape).reshape(2, -1))
    slopes = [
        (factors.means(coef + step, cells) - factors.means(coef - step, cells)) / (2 * step.sum())
        for step in np.diag(1e-4 * coef)
    ]
    assert_allclose(factors.jacobian(coef, cells).toarray(), np.transpose(slopes), rtol=1e-8)


def test_parameters_changed_after_the_fit_change_nothing():
    model, same = tied(), tied()
    model.lag[9]["g"] = 5.0
    model.set_params(distribution="gamma", diagonal=None, exposure_column="x", covariance="?")
    assert_array_equal(model.predict_interval(X), same.predict_interval(X))
    assert_frame_equal(model.simulate(50, 0), same.simulate(50, 0))
    assert model.summary() == same.summary()


def test_ties_with_constants_and_a_tail_are_stored(tmp_path):
    skglz.save(model := tied(), tmp_path / "model.json")
    for copy in (skglz.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_frame_equal(copy.reserves_, model.reserves_, check_exact=True)
        assert_frame_equal(copy.simulate(50, 0), model.simulate(50, 0), check_exact=True)


DAMAGE = {
    "entry_levels must lie": lambda x: x["predictors"][1]["entry_levels"]["items"].__setitem__(
        0, -1
    ),
    "last must lie": lambda x: x["grid"]["last"]["items"].__setitem__(0, 11),
    "predictors must be the tied terms": lambda x: x["predictors"].reverse(),
    "latest must have the shape": lambda x: x.update(latest=x["coef"]),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_stored_triangle_whose_parts_do_not_fit_is_refused(message, tmp_path):
    skglz.save(tied(), path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    DAMAGE[message](document["model"]["model"])
    path.write_text(sealed(document))
    with pytest.raises(ValueError, match=message):
        skglz.load(path)


def test_the_splitter_is_stored(tmp_path):
    skglz.save(GLZRegressorCV(cv=DiagonalSplit(2, n_diagonals=3)), tmp_path / "model.json")
    assert (
        repr(skglz.load(tmp_path / "model.json").cv) == "DiagonalSplit(n_diagonals=3, n_splits=2)"
    )
