import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.isotonic import isotonic_regression

from skglz import DoubleGLZRegressor, GLZRegressor
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.terms import Bins, Factor, Spline
from tests.support import table


@given(
    st.integers(0, 10_000),
    st.booleans(),
    st.sampled_from([("poisson", "log"), ("gamma", "inverse"), ("normal", "identity")]),
)
def test_a_monotone_factor_is_isotonic_regression(seed, increasing, family):
    rng = np.random.default_rng(seed)
    level, e = np.arange(90) % 30, rng.uniform(1, 3, 90)
    y = rng.gamma(3, e * (1 + level / 30))
    model = GLZRegressor(
        family[0], link=family[1], terms=[Factor(0)], constraints=[Monotone(0, increasing)]
    )
    rates = model.fit(level[:, None], y, exposure=e).predict(np.arange(30)[:, None])
    size = np.bincount(level, e)
    assert_allclose(
        rates,
        isotonic_regression(
            np.bincount(level, y) / size, sample_weight=size, increasing=increasing
        ),
    )
    assert (np.diff(rates) * (1 if increasing else -1) >= 0).all()
    assert len(model.active_constraints_) == 30 - len(np.unique(rates))
    assert model.df_resid_ == 90 - len(np.unique(rates))


def poisson_data():
    X, design, rng = table(500)
    return X, design, rng.poisson(np.exp(design @ [0.5, 0.4, -0.3, 0.2, 0.3]))


RISK = {"area": "b", "use": "work", "value": 2}


@pytest.mark.parametrize(("alpha", "l1_ratio"), [(0, 0), (0.05, 0), (0.05, 1)])
def test_against_a_general_optimiser(alpha, l1_ratio):
    X, design, y = poisson_data()
    rules = [
        Bound("x1", upper=0),
        Linear({"x0": 1, "x2": -1}, lower=0.4),
        Bound("intercept", 0.6),
        MeanBound([1, 0, 1, 2], upper=4),
    ]
    matrix = np.array([[0, 0, -1, 0, 0], [0, 1, 0, -1, 0], [1, 0, 0, 0, 0], [-1, -1, 0, -1, -2]])

    def loss(both):
        beta = both[:5] - both[5:]
        penalty = (
            l1_ratio * (both[1:5].sum() + both[6:].sum()) + (1 - l1_ratio) * beta[1:] @ beta[1:] / 2
        )
        return np.mean(np.exp(design @ beta) - y * (design @ beta)) + alpha * penalty

    constraint = optimize.LinearConstraint(np.c_[matrix, -matrix], [0, 0.4, 0.6, -np.log(4)])
    best = optimize.minimize(
        loss,
        np.zeros(10),
        method="SLSQP",
        bounds=[(0, None)] * 10,
        constraints=constraint,
        tol=1e-15,
    )
    model = GLZRegressor(constraints=rules, alpha=alpha, l1_ratio=l1_ratio).fit(design[:, 1:], y)
    assert_allclose(model.coef_table().coef, best.x[:5] - best.x[5:], atol=1e-6)


def test_an_active_bound_acts_as_an_offset():
    X, _, y = poisson_data()
    model = GLZRegressor(constraints=[Bound("value", upper=0.1), Bound("area[b]", -5, 5)]).fit(X, y)
    fixed = GLZRegressor().fit(X[["area", "use"]], y, offset=0.1 * X.value)
    assert model.coef_[-1] == 0.1
    assert_allclose(model.coef_table()[:4], fixed.coef_table())
    assert np.isnan(model.coef_table().std_error["value"])
    assert model.aic_ == pytest.approx(fixed.aic_)
    assert "Active constraints: Bound('value', upper=0.1)." in model.summary()


def test_slack_constraints_change_nothing():
    X, _, y = poisson_data()
    rules = [
        Monotone("value"),
        Monotone("area", order=["c", "a", "b"]),
        Linear({"area[a]": 1, "area[c]": -1}, 0),
    ]
    model = GLZRegressor(constraints=rules).fit(X, y)
    assert model.active_constraints_ == []
    assert_allclose(model.coef_table(), GLZRegressor().fit(X, y).coef_table())


@pytest.mark.parametrize("link", ["log", "identity", "inverse", "sqrt"])
@pytest.mark.parametrize("row", [RISK, pd.Series(RISK), pd.DataFrame([RISK])])
def test_a_cap_on_one_risk(link, row):
    X, _, y = poisson_data()
    model = GLZRegressor(link=link, constraints=[MeanBound(row, upper=4)]).fit(X, y)
    assert model.predict(pd.DataFrame([RISK])) == pytest.approx(4)
    assert len(model.active_constraints_) == 1


def test_equations():
    X, _, y = poisson_data()
    model = GLZRegressor(constraints=[Linear({"area[b]": 1, "area[c]": -1}, 0, 0)]).fit(X, y)
    merged = X.replace({"area": {"c": "b"}})
    assert_allclose(
        model.predict_interval(X), GLZRegressor().fit(merged, y).predict_interval(merged)
    )


@pytest.mark.parametrize("term", [Spline("value"), Bins("value")])
@pytest.mark.parametrize(
    "estimator",
    [
        GLZRegressor("gamma"),
        GLZRegressor("lognormal"),
        DoubleGLZRegressor(dispersion_terms=["use"]),
    ],
)
def test_monotone_curves(term, estimator):
    X, _, rng = table(2000)
    y = rng.gamma(4, np.exp(np.sin(2 * X.value)))
    model = estimator.set_params(terms=[term], constraints=[Monotone("value")]).fit(X, y)
    curve = model.predict(pd.DataFrame({"value": np.linspace(-1, 3, 500)}))
    assert model.converged_
    assert np.diff(curve).min() > -1e-10
    assert curve[-1] > 1.2 * curve[0]


def test_a_bound_on_the_dispersion():
    X, _, rng = table(1000)
    rules = [Bound("dispersion:use[work]", lower=1)]
    model = DoubleGLZRegressor(dispersion_terms=["use"], constraints=rules).fit(
        X, rng.gamma(2, size=1000)
    )
    assert model.dispersion_coef_ == [1]


def test_a_monotone_level_without_claims():
    X, y = np.c_[[0, 0, 1, 1, 2, 2]], [2, 4, 0, 0, 5, 7]
    model = GLZRegressor(terms=[Factor(0)], constraints=[Monotone(0)]).fit(X, y)
    assert_allclose(model.predict(X), [1.5, 1.5, 1.5, 1.5, 6, 6])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (
            [Monotone("area"), Bound("value", 0), Bound("area[c]", upper=-1)],
            r"cannot all hold: .*Monotone\('area'\): a <= b.*Bound\('area\[c\]'",
        ),
        ([Bound("value", 2, 1)], "lower bound is above"),
        ([Bound("area[a]", 1)], r"cannot all hold: .*area\[a\]"),
        ([Bound("area[d]", 1)], r"no coefficient 'area\[d\]'"),
        ([MeanBound(RISK, upper=-1)], "cannot hold under link='log'"),
        ([MeanBound({"area": "a"}, 1)], "lacks the column"),
        ([Monotone("area", order=["x", "y"])], "does not match the levels"),
        (["area"], "must come from skglz.constraints"),
    ],
)
def test_impossible_constraints_are_refused_by_name(rules, message):
    X, _, y = poisson_data()
    with pytest.raises(ValueError, match=message) as error:
        GLZRegressor(constraints=rules).fit(X, y)
    assert "Bound('value', lower=0)" not in str(error.value)
