"""Any variance power on cells of any sign."""

import pickle

import numpy as np
import pytest
from scipy import integrate

from skglz import ReserveRegressor, load, save
from skglz.datasets import load_taylor_ashe
from skglz.reserving import Quasi
from skglz.reserving._model.quasi import FlooredVariance
from tests.reserving.triangles import total

X, y = load_taylor_ashe(return_X_y=True)


@pytest.mark.parametrize(("name", "power"), [("gamma", 2), ("tweedie", 1.5)])
def test_on_positive_cells_it_is_the_distributions_fit(name, power):
    quasi, own = ReserveRegressor("quasi", power=power), ReserveRegressor(name)
    np.testing.assert_allclose(quasi.fit(X, y).reserves_, own.fit(X, y).reserves_, rtol=1e-5)


@pytest.mark.parametrize(("cell", "floor"), [(-2e5, 2e5), (0, y.min())])
def test_it_solves_its_equations_where_the_gamma_refuses(cell, floor):
    paid = y.mask((X.origin == 1) & (X.lag == 7), cell)
    with pytest.raises(ValueError, match=r"y > 0.*ReserveRegressor\('quasi', power=2\)"):
        ReserveRegressor("gamma").fit(X, paid)
    model = ReserveRegressor("quasi", power=2).fit(X, paid)
    mean = model.predict(X)
    variance = np.maximum(np.abs(mean), floor) ** 2
    for levels in X.origin, X.lag:
        np.testing.assert_allclose(
            np.bincount(levels, (paid - mean) * mean / variance), 0, atol=1e-6
        )
    assert model.dispersion_ == pytest.approx(((paid - mean) ** 2 / variance).sum() / 36)
    assert total(ReserveRegressor(Quasi(floor), power=2).fit(X, paid)) == total(model)
    draws = model.simulate(5000, random_state=0)["total"]
    assert draws.std() == pytest.approx(total(model, "total_sd"), rel=0.08)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_the_deviance_and_slope_follow_from_the_variance(power):
    own = FlooredVariance(power, 2.0)
    paid, mean = np.array([-5.0, 0, 1, 7, 9]), np.array([3.0, -4, 0.5, 1, 20])
    expected = [
        2 * integrate.quad(lambda t, x=x: (x - t) / own(t), m, x, epsabs=1e-10)[0]
        for x, m in zip(paid, mean, strict=True)
    ]
    np.testing.assert_allclose(own.unit_deviance(paid, mean), expected, rtol=1e-6)
    np.testing.assert_allclose(own.slope(mean), (own(mean + 1e-7) - own(mean)) / 1e-7, rtol=1e-5)


def test_it_is_stored_with_its_floor(tmp_path):
    model = ReserveRegressor("quasi", power=2).fit(X, y.mask(y == y.min(), -1e5))
    save(model, tmp_path / "quasi.json")
    for other in load(tmp_path / "quasi.json"), pickle.loads(pickle.dumps(model)):
        assert other.reserves_.equals(model.reserves_)
        assert "smaller than 1e+05" in str(other.summary())


def test_it_has_no_likelihood():
    with pytest.raises(ValueError, match="has no 'mle'"):
        ReserveRegressor("quasi", power="mle").fit(X, y)
    with pytest.raises(ValueError, match="no density"):
        ReserveRegressor("quasi").fit(X, y).score(X, y)
