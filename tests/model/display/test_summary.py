import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from skglz import GLZRegressor
from skglz.inference import wald_test
from skglz.pricing import rating_table
from skglz.terms import Credibility, Factor, Interaction, Numeric, Spline, Steps

rng, n = np.random.default_rng(0), 3000
X = pd.DataFrame(
    {
        "a": rng.choice(list("pqrst"), n),
        "b": rng.choice(list("uv"), n),
        "x": np.where(rng.random(n) < 0.1, np.nan, rng.integers(20, size=n)),
        "zip": rng.integers(300, size=n),
        "e": rng.uniform(0.5, 1.5, n),
    }
)
y = rng.gamma(5, np.exp(0.2 * (X.a == "q") + rng.normal(0, 0.1, 300)[X.zip]) * X.e / 5)


def fitted(*terms, **options):
    return GLZRegressor("gamma", terms=terms, exposure_column="e", **options).fit(X, y)


def cells(summary, label):
    lines = [x.removeprefix(label) for x in summary.splitlines() if x.startswith(label + "  ")]
    return lines[-1].replace(",", "").split()


def test_levels_are_those_of_the_rating_table():
    model = fitted(
        Factor("a", groups={"pq": ["p", "q"]}, fixed={"t": 1.25}, base="r"),
        Numeric("x", missing="level"),
    )
    summary, table = model.summary(), rating_table(model).query("term == 'a'").set_index("level")
    columns = ["exposure", "relativity", "lower", "upper"]
    assert [*map(float, cells(summary, "a[s]")[:4])] == approx([*table.loc["s", columns]], 1e-3)
    assert float(cells(summary, "a[pq]")[0]) == approx(X.e[X.a < "r"].sum(), 1e-3)
    assert cells(summary, "a[r]")[1:3] == ["1", "base"]
    assert cells(summary, "a[t]")[1:3] == ["1.25", "fixed"]
    assert cells(summary, "x")[:3] == ["per", "unit", f"{np.exp(model.coef_[-2]):.4g}"]
    assert float(cells(summary, "x[(missing)]")[0]) == approx(X.e[X.x.isna()].sum(), 1e-3)
    assert float(cells(summary, "a")[3]) == approx(wald_test(model, "a").p_value, 1e-2)
    assert "a[pq] is 'p', 'q'." in summary
    assert f"The dispersion {model.dispersion_:.4g} serves the standard errors" in summary


def test_cells_have_their_exposure_and_other_links_no_relativities():
    model = fitted(Factor("a", base="p"), Factor("b", base="u"), Interaction("a", "b"), link="sqrt")
    held = X.e[(X.a == "r") & (X.b == "v")].sum()
    assert float(cells(model.summary(), "a[r]:b[v]")[0]) == approx(held, 1e-3)
    assert "relativit" not in model.summary()


@pytest.mark.parametrize(
    ("term", "label", "word"),
    [
        (Spline("e"), "s(e)", "smoothing"),
        (Steps("e"), "e", "variance"),
        (Credibility("zip"), "zip", "variance"),
        (Interaction("a", "b", shrink=True), "a:b", "variance"),
    ],
)
def test_a_shrunk_term_has_one_line(term, label, word):
    model = fitted("a", "b", term)
    line = cells(model.summary(), label)
    assert word in line and float(line[1]) == approx(model.edf_[label], 0.01, 0.01)
    assert model.coef_names_[-1] not in model.summary()


def test_long_names_stay_whole_within_100_columns():
    name = "a name that goes on " * 4
    summary = GLZRegressor("gamma").fit(X[["a"]].rename(columns={"a": name}), y).summary()
    assert max(map(len, summary.splitlines())) <= 100 and f"{name}[q]" in summary


@pytest.mark.parametrize("options", [{}, {"covariance": "hc1"}, {"alpha": 1e-3}])
def test_a_large_factor_has_the_test_of_its_contrasts(options):
    model = fitted("b", Factor("zip"), **options)
    own = np.eye(len(model.coef_) + 1)[2 + ("alpha" in options) :]
    contrasts = np.diff(own, axis=0) if "alpha" in options else own
    assert wald_test(model, "zip") == approx(wald_test(model, contrasts), rel=1e-6)


def test_a_balanced_random_effect_has_the_analysis_of_variance():
    groups = np.random.default_rng(1).normal(size=(40, 25)) + np.linspace(0, 0.6, 40)[:, None]
    rows = pd.DataFrame({"g": np.repeat(np.arange(40), 25)})
    model = GLZRegressor("normal", terms=[Credibility("g")]).fit(rows, groups.ravel())
    ours, theirs = wald_test(model, "g"), stats.f_oneway(*groups)
    assert ours.statistic / ours.df == approx(theirs.statistic, rel=1e-3)
    assert ours.p_value == approx(theirs.pvalue, rel=0.2)


@pytest.mark.parametrize("kind", [Factor, Credibility])
def test_35_000_levels_need_no_dense_matrix(kind):
    rows = pd.DataFrame({"g": np.arange(140_000) // 4})
    rng = np.random.default_rng(0)
    amounts = rng.gamma(9, rng.gamma(9, size=35_000)[rows.g])
    model = GLZRegressor("gamma", terms=[kind("g")]).fit(rows, amounts)
    tracemalloc.start()
    summary, test = model.summary(), wald_test(model, "g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8 and len(summary.splitlines()) < 50 and test.p_value < 1e-9


@pytest.mark.parametrize("n_levels", [40, 400])
def test_a_random_effect_without_variance_has_no_effect(n_levels):
    level = np.repeat(np.arange(n_levels), 30)
    counts = np.tile([0, 1, 5], len(level) // 3)  # the same in every level
    model = GLZRegressor(terms=[Credibility("level")]).fit(pd.DataFrame({"level": level}), counts)
    assert model.variances_ == {"level": 0}
    assert cells(model.summary(), "level")[2:] == ["0", "1", "variance", "0"]
