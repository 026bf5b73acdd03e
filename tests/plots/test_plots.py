import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from skglz import (
    FrequencySeverityRegressor,
    GLZRegressor,
    ReserveRegressor,
    metrics,
    plots,
    pricing,
)
from skglz.datasets import load_taylor_ashe
from skglz.inference import profile_power
from skglz.terms import Bins, Factor, Interaction, Spline, Surface

RNG = np.random.default_rng(0)
LEVELS = ["$\\bad$", "$a$", "<b>", "_x"]
X = pd.DataFrame({"$\\odd$": RNG.choice(LEVELS, 6000), "age": RNG.integers(20, 40, 6000)})
X[["east", "north", "value"]] = RNG.uniform(size=(6000, 3)).round(1)
Y = RNG.poisson(np.exp(X.east - X.value / 2 + np.sin(X.age / 4)))


@pytest.fixture
def ax():
    ax = Figure(dpi=30).subplots()
    yield ax
    ax.figure.draw_without_rendering()  # which fails on a label that is read as mathematics


@pytest.fixture(scope="module")
def model():
    terms = ["$\\odd$", Spline("age"), "value", Surface("east", "north", n_basis=4)]
    return GLZRegressor(terms=[*terms, Interaction("$\\odd$", "age")]).fit(X, Y)


def bars(ax):
    return [bar.get_height() for bar in ax.figure.axes[1].patches]


def texts(items):
    return [item.get_text() for item in items]


def test_matplotlib_is_only_needed_to_draw():
    code = (
        "import sys, skglz; assert not {'matplotlib', 'openpyxl'} & set(sys.modules); "
        "sys.modules['matplotlib'] = None; skglz.plots.plot_reserve_distribution([1, 2])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "skglz[plot]" in run.stderr.splitlines()[-1]


def test_a_factor_is_drawn_as_tabulated(model, ax):
    table = pricing.rating_table(model).query("kind == 'factor'")
    assert plots.plot_relativities(model, "$\\odd$", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table.relativity)
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    assert texts(ax.get_xticklabels()) == LEVELS
    assert bars(ax) == X["$\\odd$"].value_counts()[LEVELS].tolist()


@pytest.mark.parametrize("column", ["age", "value"])
def test_a_curve_follows_the_predictions(model, ax, column):
    x, y = plots.plot_relativities(model, column, X, ax=ax).lines[0].get_data()
    rows = X.iloc[[0] * len(x)].assign(**{column: x, "$\\odd$": X["$\\odd$"].mode()[0]})
    np.testing.assert_allclose(y / y[0], model.predict(rows) / model.predict(rows)[0])
    assert bars(ax) == X[column].value_counts().sort_index().tolist()


def test_an_interaction_has_a_line_for_each_level(model, ax):
    plots.plot_relativities(model, "$\\odd$:s(age)", ax=ax)
    assert texts(ax.get_legend().get_texts()) == LEVELS
    table = pricing.rating_table(model).query("kind == 'factor:spline' and level == '_x'")
    np.testing.assert_allclose(ax.lines[3].get_ydata(), table.relativity)
    with pytest.raises(ValueError, match="plot_surface"):
        plots.plot_relativities(model, "s(east, north)", ax=ax)
    with pytest.raises(ValueError, match=r"one of the model's: .*'s\(age\)'"):
        plots.plot_relativities(model, "Age", ax=ax)


def test_levels_without_claims_do_not_flatten_the_others(ax):
    rows = pd.DataFrame({"zip": np.arange(6000) // 10})
    with pytest.warns(UserWarning, match="not finite"):
        model = GLZRegressor(terms=[Factor("zip", 9)]).fit(rows, Y * (rows.zip > 2))
    plots.plot_relativities(model, "zip", ax=ax)
    assert ax.get_ylim()[0] > 1e-3 and len(ax.get_xticks()) <= 20
    assert ax.lines[1].get_xdata().tolist() == [0, 1, 2]


def test_additive_effects_are_labelled(ax):
    model = GLZRegressor("normal", terms=[Bins("age", 3)]).fit(X, Y)
    plots.plot_relativities(model, "age", ax=ax)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("linear", "effect (identity link)")


def test_the_map_is_relative_to_the_average(model, ax):
    drawn = plots.plot_surface(model, ax=ax).collections[0]
    rates = model.predict(X.assign(**{"$\\odd$": "_x", "age": 30, "value": 0}))
    np.testing.assert_allclose(
        np.exp([drawn.zmin, drawn.zmax]), np.percentile(rates, [0, 100]) / rates.mean()
    )


def test_a_tariffs_map_is_relative_to_the_same_average(model, ax):
    tariff = pricing.Tariff.from_model(model)
    drawn = plots.plot_surface(tariff, ax=ax).collections[0]
    name = "s(east, north)"
    top = tariff.tables[name].relativity.max() / tariff.explain(X)[name].mean()
    assert np.exp(drawn.zmax) == pytest.approx(top, rel=0.002)


def test_places_on_one_line_are_points(model, ax):
    assert len(plots.plot_surface(model, X=X.head(1), ax=ax).collections[0].get_offsets()) == 2


def test_actual_against_expected(model, ax):
    plots.plot_actual_vs_expected(model, X, Y, "$\\odd$", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), pd.Series(Y).groupby(X["$\\odd$"]).mean())
    assert texts(ax.get_xticklabels()) == LEVELS


def test_lift(model, ax):
    plots.plot_lift(model, X, Y, 5, ax=ax)
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), np.sort(model.predict(X)).reshape(5, -1).mean(axis=1)
    )


def test_lorenz_curves_share_their_axes(model, ax):
    plots.plot_lorenz(GLZRegressor(terms=[]).fit(X, Y), X, Y, name="_flat", ax=ax)
    plots.plot_lorenz(model, X, Y, ax=ax)
    gini = metrics.gini_score(Y, model.predict(X))
    assert texts(ax.get_legend().get_texts()) == ["_flat (Gini 0.000)", f"model (Gini {gini:.3f})"]
    assert 1 - 2 * np.trapezoid(*ax.lines[2].get_data()[::-1]) == pytest.approx(gini, abs=1e-3)


def test_pp(ax):
    rows, y = X.head(50), X.east[:50]
    model = GLZRegressor("normal", terms=["age"], dispersion=0.09).fit(rows, y)
    x, probability = plots.plot_pp(model, rows, y, ax=ax).lines[1].get_data()
    np.testing.assert_allclose(x, np.arange(1, 51) / 51)
    np.testing.assert_allclose(probability, np.sort(stats.norm.cdf(y, model.predict(rows), 0.3)))


def test_residuals_leave_out_rows_of_weight_zero(ax):
    rows, y, weight = X.head(60), Y[:60] * X.age[:60], np.arange(60) % 3 > 0
    model = FrequencySeverityRegressor(terms=["east"]).fit(rows, y)
    plots.plot_residuals(model, rows, y, "response", sample_weight=weight, ax=ax)
    expected = np.c_[model.predict(rows), y - model.predict(rows)][weight]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)


def test_many_residuals_are_a_density(model, ax):
    assert plots.plot_residuals(model, X, Y, ax=ax).collections[0].get_array().sum() == len(X)


@pytest.mark.parametrize(("method", "column"), [("likelihood", 0), ("deviance", 1)])
def test_power_profile(ax, method, column):
    model = GLZRegressor("tweedie", terms=[])
    y = RNG.gamma(RNG.poisson(1, 300))
    profile = profile_power(model, X.head(300), y, [1.2, 1.5, 1.8], method=method)
    plots.plot_power_profile(profile, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), profile.table.iloc[:, column])
    assert len(ax.patches) == (method == "likelihood")


def test_triangle_residuals(ax):
    cells, paid = load_taylor_ashe(return_X_y=True)
    model = ReserveRegressor().fit(cells, paid)
    image = plots.plot_triangle_residuals(model, cells, paid, "response", ax=ax).images[1]
    drawn = image.get_array()[cells["origin"], cells["lag"]]
    np.testing.assert_allclose(drawn, paid - model.predict(cells), atol=1e-6)
    assert image.get_array().count() == 55 and image.norm(0) == 0.5


def test_reserve_distribution(ax):
    draws = pd.DataFrame({2020: np.arange(2001.0), "total": 0.0})
    plots.plot_reserve_distribution(draws, 2020, quantiles=[0.995], ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["mean: 1,000", "99.5%: 1,990"]
    with pytest.raises(ValueError, match="origin must be one of '2020', 'total'"):
        plots.plot_reserve_distribution(draws, 2021, ax=ax)
