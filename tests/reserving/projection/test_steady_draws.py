"""One seed gives the same run-off when the amounts change by rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skglz import ReserveRegressor
from skglz._random import covariance_root, independent_gammas
from skglz.datasets import load_taylor_ashe
from skglz.reserving import backtest, to_cells
from tests.reserving.triangles import SIX, changed
from tests.rounding import nudged

X, PAID = load_taylor_ashe(return_X_y=True)
MODELS = {
    "chain ladder": {},
    "drift": {"drift": True},
    "tail": {"tail": "exponential"},
    "ties": SIX,
    "gamma": {"distribution": "gamma"},
    "tweedie": {"distribution": "tweedie", "power": 1.5},
    "normal": {"distribution": "normal"},
}


def assert_steady(model, cells, paid):
    expected = model.fit(cells, paid).simulate(300, random_state=0)
    for seed in range(2):
        weights = nudged(np.ones(len(paid)), seed + 10) if seed else None
        draws = model.fit(cells, nudged(paid, seed), weights).simulate(300, random_state=0)
        assert_allclose(draws, expected, atol=1e-7 * expected["total"].std())


@pytest.mark.parametrize("name", MODELS)
def test_the_draws_of_a_reserve(name):
    assert_steady(ReserveRegressor(**MODELS[name]), X, PAID)


@pytest.mark.filterwarnings("ignore:The amounts of .* are all zero")
@pytest.mark.parametrize("cells", [{(0, 3): 0}, {(0, 3): -10, (1, 2): 0}])
def test_the_draws_with_zero_and_negative_cells(cells):
    assert_steady(ReserveRegressor(), *to_cells(changed(cells), cumulative=False))


def test_a_backtest():
    expected = backtest(ReserveRegressor(), X, PAID, valuations=2, n_draws=200)
    found = backtest(ReserveRegressor(), X, nudged(PAID), valuations=2, n_draws=200)
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "covariance",
    [np.eye(4), np.ones((4, 4)), np.eye(4) - 1 / 4, np.diag([1e12, 0, 1e-12, 1])],
    ids=["repeated", "rank one", "singular and repeated", "of mixed sizes"],
)
def test_the_root_of_a_covariance(covariance):
    scale = np.sqrt(covariance.diagonal())
    root = covariance_root(covariance, scale)
    assert_allclose(root @ root.T, covariance, rtol=1e-12)
    noise = 1e-15 * np.random.default_rng(0).normal(size=(4, 4)) * np.outer(scale, scale)
    moved = covariance_root(covariance + noise + noise.T, scale)
    assert (np.abs(moved - root) <= 1e-9 * scale[:, None]).all()


@pytest.mark.parametrize("shape", [0.02, 0.5, 1, 3, 1e4, 1e14])
def test_the_gamma_draws_have_scipys_distribution(shape):
    draws = independent_gammas(np.random.default_rng(0), np.full(50_000, float(shape)))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.001


def test_a_gamma_draw_depends_on_no_other_shape():
    shapes = np.ones(2000)
    expected = independent_gammas(np.random.default_rng(0), shapes)
    shapes[:1000] = np.geomspace(1e-3, 1e3, 1000)
    draws = independent_gammas(np.random.default_rng(0), nudged(shapes))
    assert_allclose(draws[1000:], expected[1000:], rtol=1e-10)
