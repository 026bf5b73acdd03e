"""Outcomes beside predictions: wrappers, ties, two-way tables, limits and negative increments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import VotingRegressor
from sklearn.pipeline import make_pipeline

from skglz import GLZRegressor, ReserveRegressor, metrics
from skglz.pricing import actual_vs_expected, lift_table
from tests.support import table


def test_a_wrapper_that_predicts_totals_needs_their_exposure():
    X, y = pd.DataFrame({"z": list("aabb"), "e": [1, 8, 1, 2]}), [1, 8, 2, 4]
    member = make_pipeline(GLZRegressor(exposure_column="e"))
    model = VotingRegressor([("glz", member)]).fit(X, y)
    with pytest.raises(ValueError, match="exposure_column='e'.*Pass that column as exposure="):
        metrics.gini_scorer(model, X, y)
    assert metrics.gini_scorer(model, X, y, exposure=X.e) == pytest.approx(0.15)
    assert_allclose(actual_vs_expected(model, X, y, "z", exposure=X.e).expected_rate, [1, 2])


def test_rates_that_single_precision_has_parted_are_tied():
    y, e = [0, 1, 0, 3, 0, 2], np.array([0.1, 0.7, 0.3, 0.9, 0.23, 0.61])
    for total, exposure in [(np.float32(0.1 * e), e), (0.1 * e, np.float32(e))]:
        assert metrics.gini_score(y, total, exposure=exposure) == pytest.approx(0, abs=1e-15)


def test_close_rates_do_not_chain_into_one_tie():
    rate, ones = 1 + 2e-7 * np.arange(10_000), np.ones(10_000)
    found = metrics.gini_score(np.arange(10_000), rate, exposure=ones, normalize=True)
    assert found == pytest.approx(1, abs=1e-5)


def test_a_two_way_table():
    X, _, rng = table()
    X, y = X.assign(value=10 * X.value), rng.poisson(1, len(X))
    model = GLZRegressor().fit(X, y)
    found = actual_vs_expected(model, X, y, ["area", "use"])
    sums = X.assign(actual=y, expected=model.predict(X)).groupby(["area", "use"]).sum()
    assert found.index.names == ["area", "use"] and list(found.index) == list(sums.index)
    assert_allclose(found[["actual", "expected"]], sums[["actual", "expected"]])
    for bins in ([5, 10], {"value": [5, 10]}):
        grid = actual_vs_expected(model, X, y, ["area", "value"], bins=bins).exposure.unstack()
        assert list(grid.columns) == ["(-inf, 5]", "(5, 10]", "(10, inf)"]
        assert_allclose(grid, pd.crosstab(X.area, pd.cut(X.value, [0, 5, 10, 20])))
    with pytest.raises(ValueError, match="'uze'"):
        actual_vs_expected(model, X, y, ["area", "uze"])
    with pytest.raises(ValueError, match="bins names 'value'"):
        actual_vs_expected(model, X, y, ["area", "use"], bins={"value": 3})
    assert list(actual_vs_expected(model, X, y, list(X.area)).index) == ["a", "b", "c"]


def test_a_two_way_plot_names_both_levels():
    figure = pytest.importorskip("matplotlib.figure")
    from skglz.plots import plot_actual_vs_expected

    X, _, rng = table()
    y, ax = rng.poisson(1, len(X)), figure.Figure().subplots()
    plot_actual_vs_expected(GLZRegressor().fit(X, y), X, y, ["area", "use"], ax=ax)
    assert ax.get_xticklabels()[1].get_text() == "a, work"


def test_a_code_for_unknown_leaves_the_other_values_their_bands():
    X, y = pd.DataFrame({"x": np.append(-999, np.arange(1, 41) / 100)}), np.arange(41) % 3
    found = actual_vs_expected(GLZRegressor(terms=[]).fit(X, y), X, y, "x", bins=4)
    assert sorted(found.exposure) == [10, 10, 10, 11]


def test_too_many_bands_are_refused_before_the_model_is_asked():
    X, y = pd.DataFrame({"x": [1.0, 2.0]}), [1, 2]
    for bins in (10**9, range(10**9), {"x": 100_001}):
        with pytest.raises(ValueError, match="bins asks for .* the limit is 100,000"):
            actual_vs_expected(GLZRegressor(), X, y, "x", bins=bins)
    with pytest.raises(ValueError, match="n_bands must be a whole number from 1 to 100,?000"):
        lift_table(GLZRegressor(), X, y, 10**9)


def test_negative_increments_keep_their_sign():
    X = pd.DataFrame([(i, j) for i in range(4) for j in range(4 - i)], columns=["origin", "lag"])
    y = np.array([100, 60, -20, 5, 110, 70, -25, 120, 75, 130])
    model = ReserveRegressor().fit(X, y)
    found, fitted = actual_vs_expected(model, X, y, "lag"), model.predict(X)
    assert_allclose(found[["actual", "expected"]].T, [[460, 205, -45, 5]] * 2, rtol=1e-6)
    assert lift_table(model, X, y, 2).actual.sum() == pytest.approx(y.sum())
    assert metrics.make_deviance_scorer(0)(model, X, y) == pytest.approx(
        -np.mean((y - fitted) ** 2)
    )
    assert metrics.gini_scorer(model, X, y) == pytest.approx(metrics.gini_score(y, fitted))
    assert -5 < metrics.crps_scorer(model, X, y) < 0
    assert -5 < metrics.likelihood_scorer(model, X, y) < 0
    with pytest.raises(ValueError, match="needs y >= 0"):
        metrics.poisson_deviance_scorer(model, X, y)
