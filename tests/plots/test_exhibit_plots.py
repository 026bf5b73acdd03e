"""Fine bands, many levels, two-way terms and the exhibits, drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skglz import GLZRegressor, plots, pricing
from skglz.terms import Bins, Credibility, Factor, Interaction, Steps

RNG, N = np.random.default_rng(0), 4000
X = pd.DataFrame({"age": RNG.integers(18, 60, N), "zip": RNG.integers(1000, 1300, N)})
X["use"], X["year"] = RNG.choice(["home", "work", "$\\odd$"], N), RNG.integers(2021, 2024, N)
X["size"] = np.where(np.arange(N) % 20, RNG.lognormal(8, 2, N), np.nan)
Y = RNG.poisson(np.exp((X.age < 25) + np.sin(X.zip) / 3))
SHRUNK = Interaction(Steps("age", 12), "use", shrink=True, variance=0.1)
MODEL = GLZRegressor(terms=["use", Steps("age"), Credibility("zip"), SHRUNK]).fit(X, Y)
TABLE = pricing.rating_table(MODEL)


@pytest.fixture
def ax():
    ax = Figure(dpi=30).subplots()
    yield ax
    ax.figure.draw_without_rendering()


def test_steps_are_a_line_in_the_columns_units(ax):
    x, y = plots.plot_relativities(MODEL, "age", ax=ax).lines[0].get_data()
    lines = TABLE.query("term == 'age'")
    assert ax.lines[0].get_drawstyle() == "steps-post" and len(ax.get_xticks()) < 12
    assert_allclose(x[1:-1], lines.value[:-1])
    assert_allclose(y[:-1], lines.relativity)


def test_skewed_bands_get_a_logarithmic_axis_and_missing_values_stand_apart(ax):
    model = GLZRegressor(terms=[Bins("size", 20, missing="level")]).fit(X, Y)
    steps, dot, _ = plots.plot_relativities(model, "size", ax=ax).lines
    assert ax.get_xscale() == "log" and ax.get_xticklabels()[-1].get_text() == "(missing)"
    assert steps.get_xdata().max() < dot.get_xdata().item()


def test_many_levels_stand_in_rising_order(ax):
    x, y = plots.plot_relativities(MODEL, "zip", ax=ax).lines[0].get_data()
    lines = TABLE.query("term == 'zip'").sort_values("relativity")
    assert_allclose(y[np.argsort(x)], lines.relativity)
    names = [text.get_text() for text in ax.get_xticklabels()]
    assert [names[0], names[-1]] == lines.level.iloc[[0, -1]].tolist() and len(names) < 10
    x = (
        plots.plot_relativities(MODEL, "zip", sort=False, ax=Figure().subplots())
        .lines[0]
        .get_xdata()
    )
    assert (np.diff(x) == 1).all()


def test_a_wide_interval_is_shown_whole_and_above_the_bars(ax):
    rows = pd.DataFrame({"area": [*"abc" * 200, "d"]})
    model = GLZRegressor(terms=[Factor("area")]).fit(rows, np.ones(601))
    plots.plot_relativities(model, "area", ax=ax)
    ends = pricing.rating_table(model).iloc[-1][["lower", "upper"]]
    heights = (ax.transData + ax.transAxes.inverted()).transform([(3, end) for end in ends])[:, 1]
    assert 0.25 < heights[0] < heights[1] < 1


def test_a_legend_covers_nothing(ax):
    plots.plot_relativities(MODEL, ("use", "age"), ax=ax)
    assert len(ax.get_legend().get_texts()) == 3
    top = ax.transData.transform((30, TABLE.query("kind == 'bins:factor'").upper.max()))[1]
    assert top < ax.get_legend().get_window_extent().y0


def test_a_heat_map_has_the_grid_and_its_exposure(ax):
    mesh, dots = plots.plot_relativities(MODEL, ("age", "use"), kind="heatmap", ax=ax).collections
    assert_allclose(np.exp(mesh.get_array()), pricing.rating_grid(MODEL, ("use", "age")))
    held = pricing.rating_grid(MODEL, ("use", "age"), values="exposure").to_numpy().ravel()
    assert_allclose(dots.get_sizes() / dots.get_sizes().max(), held / held.max())
    with pytest.raises(ValueError, match="needs an interaction"):
        plots.plot_relativities(MODEL, "use", kind="heatmap", ax=ax)


def test_an_edited_tariff_shows_both_relativities(ax):
    tariff = pricing.Tariff.from_model(MODEL).with_relativities("use", {"work": 3})
    indicated, selected, _ = plots.plot_relativities(tariff, "use", ax=ax).lines
    assert_allclose(indicated.get_ydata(), tariff.tables["use"].indicated)
    assert_allclose(selected.get_ydata(), tariff.tables["use"].relativity)


def test_no_line_of_rates_leads_to_missing_values(ax):
    actual, line, dash = plots.plot_actual_vs_expected(MODEL, X, Y, "size", ax=ax).lines
    assert line.get_xdata().tolist() == list(range(10)) and dash.get_xdata().tolist() == [10]
    assert_allclose(actual.get_ydata()[-1], Y[X["size"].isna()].mean())


def test_a_one_way(ax):
    plots.plot_one_way(X, Y, "use", ax=ax)
    by = pd.Series(Y).groupby(X.use)
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_allclose(ends, np.c_[by.mean() - 2 * by.sem(), by.mean() + 2 * by.sem()])


def test_a_terms_experience(ax):
    lines = plots.plot_term_experience(MODEL, X, Y, "zip", ax=ax).lines
    table = pricing.term_experience(MODEL, X, Y, "zip", bins="relativity")
    rates = table[["actual_rate", "expected_rate", "modelled_rate"]]
    assert_allclose([line.get_ydata() for line in lines], rates.T)


def test_a_terms_stability(ax):
    lines = plots.plot_term_experience(MODEL, X, Y, "age", time="year", ax=ax).lines
    table = pricing.term_experience(MODEL, X, Y, "age", time="year", bins=10)
    (last,) = (line for line in lines if line.get_label() == "2023")
    assert_allclose(last.get_ydata(), table.implied.xs(2023, level="year"))


def test_double_lift(ax):
    flat = np.full(N, 2.0)
    lines = plots.plot_double_lift(MODEL, flat, X, Y, 4, names=("_new", "old"), ax=ax).lines
    assert_allclose(lines[1].get_ydata(), np.sort(MODEL.predict(X)).reshape(4, -1).mean(axis=1))
    assert_allclose(lines[2].get_ydata(), 2)


def test_dislocation(ax):
    rows = pd.DataFrame({"old": 100, "new": [91, 100, 101, 115], "use": list("aabb")})
    plots.plot_dislocation("old", "new", rows, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [0.25, 0, 0.5, 0, 0, 0.25]
    by_use = plots.plot_dislocation("old", "new", rows, "use", ax=Figure().subplots())
    assert_allclose(by_use.lines[0].get_ydata(), [-0.045, 0.08])


def test_a_number_counts_from_its_reference_also_outside_its_clip(ax, tmp_path):
    lines = "factor;level;relativity\nbase rate;;1\nage;per unit above 0, x at least 18;1.05"
    (path := tmp_path / "typed.csv").write_text(lines)
    rows = pd.DataFrame({"age": [10, 20, 30]})
    plots.plot_relativities(pricing.Tariff.read(path), "age", rows, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), 1.05 ** np.array([18, 20, 30]))
