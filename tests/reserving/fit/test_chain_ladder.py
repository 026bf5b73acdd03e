import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from pytest import approx

from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.reserving import future_cells, to_cells
from tests.reserving.triangles import RESERVE, T, chain_ladder, changed, fit, total


@st.composite
def triangles(draw):
    lags, extra = draw(st.integers(2, 6)), draw(st.integers(0, 2))
    amounts = draw(st.sampled_from([st.integers(-2, 3), st.just(0) | st.integers(-300, 1000)]))
    return [[draw(amounts) for _ in range(min(n, lags))] for n in range(lags + extra, 0, -1)]


@settings(max_examples=200)
@given(triangles(), st.sampled_from([1, 0.01, 1e7]))
@example([[5, 3, -8], [4, 1], [7]], 1)  # the last factor is 0
@example([[5, -2, 4], [4, -7], [7]], 0.01)  # an earlier one is
@example([[5, 3, 2], [4, -3], [-7]], 1)  # a column adds up to 0
@example([[1, 5], [-1]], 1)  # the first column does
def test_equals_the_chain_ladder_wherever_that_is_defined(rows, unit):
    try:
        expected = chain_ladder(rows)
    except ZeroDivisionError:
        assume(False)
    X = np.array([(i, j) for i, row in enumerate(rows) for j in range(len(row))])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = ReserveRegressor().fit(X, unit * np.concatenate(rows))
    assert model.reserves_.reserve.to_numpy()[:-1] / unit == approx(expected, rel=1e-8, abs=1e-7)


@pytest.mark.parametrize(
    ("cells", "reserve"),
    [({}, RESERVE), ({(0, 2): -5}, 137.4194), ({(0, 3): -10}, 90.1515), ({(1, 0): 0}, 227.7426)],
)
def test_awkward_cells(cells, reserve):
    assert total(fit(changed(cells))) == approx(reserve, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*nearly cancel out")
@pytest.mark.parametrize("cells", [{(0, 3): -10}, {(3, 0): -40}, {(0, 2): -50, (2, 1): -150}])
def test_errors_with_negative_means_are_the_chain_ladders_own(cells):
    """The delta method on the chain ladder itself, with variances dispersion * abs(mean)."""
    X, y = to_cells(changed(cells), cumulative=False)
    model = ReserveRegressor().fit(X, y)
    mean = model.predict(X)

    def reserves(values):
        out = chain_ladder(np.split(values, [4, 7, 9]))
        return np.append(out, out.sum())

    slopes = np.array([reserves(mean + h) - reserves(mean - h) for h in 1e-5 * np.eye(10)]) / 2e-5
    dispersion = ((y - mean) ** 2 / np.abs(mean)).sum() / 3
    assert mean.min() < 0 and model.dispersion_ == approx(dispersion)
    expected = np.sqrt(dispersion * np.abs(mean) @ slopes**2)
    assert model.reserves_.parameter_sd.to_numpy() == approx(expected, abs=1e-5)
    future = model.predict(future_cells(X))
    assert total(model, "process_sd") ** 2 == approx(dispersion * np.abs(future).sum())
    assert model.residuals(X, y, "pearson") == approx((y - mean) / np.abs(mean) ** 0.5, abs=1e-9)


@pytest.mark.parametrize("distribution", ["overdispersed_poisson", "gamma", "normal"])
@pytest.mark.parametrize(
    ("cells", "name"), [({(0, 2): 0, (1, 2): 0}, r"lag\[2\]"), ({(3, 0): 0}, r"origin\[3\]")]
)
def test_nothing_is_reserved_from_all_zeros(cells, name, distribution):
    with pytest.warns(UserWarning, match=f"{name}.*no reserve"):
        model = fit(changed(cells), distribution)
    assert (model.predict(pd.DataFrame(list(cells), columns=["origin", "lag"])) == 0).all()
    assert total(model) > 0 and 0 < total(model, "total_sd") < total(model)
    assert model.coef_table().std_error.isna().sum() == 1
    X, y = to_cells(changed(cells), cumulative=False)
    assert np.isnan(model.residuals(X, y)).sum() == len(cells) and np.isfinite(model.score(X, y))
    if distribution == "overdispersed_poisson":
        assert total(model) == approx(chain_ladder(changed(cells)).sum())


def test_a_first_column_of_zeros():
    with pytest.warns(UserWarning, match="no reserve"):
        model = fit([[0, *row] for row in T] + [[0]])
    assert total(model) == approx(RESERVE)
    assert total(model, "total_sd") == approx(total(fit(T), "total_sd"))


def test_an_infinite_factor_is_refused():
    with pytest.raises(ValueError, match="factor to lag 1 is infinite.*origin 3"):
        fit(changed({(0, 0): 0, (1, 0): 0, (2, 0): 0}))


def test_a_factor_of_zero_leaves_no_errors():
    with pytest.warns(UserWarning) as caught:
        model = fit(changed({(0, 1): -300, (1, 1): -80}))
    assert any("development factor is 0" in str(w.message) for w in caught)
    assert np.isnan(total(model, "total_sd"))
    with pytest.raises(ValueError, match="nothing to draw from"):
        model.simulate(10)


def dummies(X):
    return np.c_[np.eye(10)[X.origin], np.eye(10)[X.lag][:, 1:]]


@pytest.mark.parametrize(("distribution", "power"), [("overdispersed_poisson", 1), ("gamma", 2)])
def test_weights_and_exposure_against_statsmodels(distribution, power):
    X, y = load_taylor_ashe(return_X_y=True)
    weight, volume = np.random.default_rng(0).uniform(0.5, 2, 55), np.linspace(1, 3, 10)
    weight[12], exposure, future = 0, volume[X.origin], future_cells(X)
    model = ReserveRegressor(distribution).fit(X, y, weight, exposure)

    used, family = weight > 0, sm.families.Tweedie(var_power=power)
    rates, weights = (y / exposure)[used], (weight * exposure)[used]
    glm = sm.GLM(rates, dummies(X)[used], family, var_weights=weights).fit(tol=1e-14)
    rate, scale = glm.predict(dummies(future)), volume[future.origin]
    gradient = (rate * scale) @ dummies(future)
    assert total(model) == approx(rate @ scale)
    assert total(model, "process_sd") ** 2 == approx(glm.scale * rate**power @ scale)
    assert total(model, "parameter_sd") ** 2 == approx(gradient @ glm.cov_params() @ gradient)
    assert total(model, "latest") == y.sum()


def test_unknown_cells_beside_a_negative_column_keep_the_marginal_totals():
    X, y = to_cells(changed({(0, 1): np.nan, (0, 3): -10}), cumulative=False)
    with pytest.warns(UserWarning, match="'0' have unknown increments"):
        misfit = y - ReserveRegressor().fit(X, y).predict(X)
    for column in X:
        assert misfit.groupby(X[column]).sum().abs().max() < 1e-7
