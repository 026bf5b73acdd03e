"""The bases of smooths and shrunk tables do not depend on the last digits of their input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg
from scipy.interpolate import BSpline

from skglz import GLZRegressor
from skglz._design._algebra.steady import span_and_complement, steady_argsort
from skglz._design._columns.splines import SplineBasis
from skglz.terms import Interaction
from tests.rounding import nudged

SPACINGS = {
    "even": lambda u: u,
    "dense below": lambda u: 0.9 * u**4 + 0.1 * u,
    "dense above": lambda u: 1 - 0.9 * (1 - u) ** 4 - 0.1 * (1 - u),
    "crowded": lambda u: 0.999 * u**8 + 0.001 * u,
}


@pytest.mark.parametrize("n_breaks", [8, 18, 40])
@pytest.mark.parametrize("spacing", SPACINGS)
def test_a_spline_basis_is_steady(spacing, n_breaks):
    breaks = SPACINGS[spacing](np.linspace(0, 1, n_breaks))
    expected = SplineBasis.build(0, 1, breaks).transform
    size = np.abs(expected).max(axis=0)
    for seed in range(3):
        moved = np.r_[0, nudged(breaks[1:-1], seed), 1]
        assert_allclose(SplineBasis.build(0, 1, moved).transform / size, expected / size, atol=1e-5)


@pytest.mark.parametrize(("spacing", "n_breaks"), [("even", 40), ("crowded", 8)])
def test_the_roughness_is_the_integral_of_the_squared_second_derivative(spacing, n_breaks):
    breaks = SPACINGS[spacing](np.linspace(0, 1, n_breaks))
    basis = SplineBasis.build(0, 1, breaks)
    curves = BSpline(basis.knots, basis.transform[:, 2:] / np.sqrt(basis.roughness[2:]), 3)
    products, _ = integrate.quad_vec(
        lambda x: np.outer(curves(x, 2), curves(x, 2)), 0, 1, points=breaks[1:-1]
    )
    assert_allclose(products, np.eye(n_breaks), atol=1e-6)


def test_a_shrunk_table_of_equally_large_levels_is_steady():
    rows = np.arange(360)
    X = pd.DataFrame({"a": pd.Categorical(rows % 6), "b": pd.Categorical(rows // 6 % 6)})
    y = np.random.default_rng(0).poisson(2, len(X))
    # Seven of 25 equally likely directions are kept, so their choice shows in the predictions.
    table = Interaction("a", "b", shrink=True, n_basis=7, variance=0.1)
    first = GLZRegressor(terms=["a", "b", table]).fit(X, y)
    second = GLZRegressor(terms=["a", "b", table]).fit(X, y, nudged(np.ones(len(X))))
    assert_allclose(second.coef_, first.coef_, atol=1e-9)
    assert_allclose(second.predict(X), first.predict(X), rtol=1e-9)


def test_values_that_tie_but_for_rounding_keep_their_order():
    values = np.array([2, 0.1 + 0.2, 0, 0.3, -1, 2 - 1e-13, 0])
    assert steady_argsort(values).tolist() == [4, 2, 6, 1, 3, 0, 5]


def test_a_span_and_its_complement():
    rows = np.array([[1, -1, 0, 0, 0], [0, 1, -1, 0, 0], [1, 0, -1, 0, 0]]) / np.sqrt(2)
    span, complement = span_and_complement(rows, 1e-9)
    null_space = linalg.null_space(rows)
    assert_allclose(complement @ complement.T, null_space @ null_space.T, atol=1e-14)
    both = np.hstack([span, complement])
    assert_allclose(both.T @ both, np.eye(5), atol=1e-14)
    assert_allclose(np.hstack(span_and_complement(nudged(rows), 1e-9)), both, atol=1e-11)
