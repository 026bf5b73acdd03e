"""Exhibits of a column: its whole effect, in the model's own levels or bands."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skglz import FrequencySeverityRegressor, GLZRegressor, plots, pricing
from skglz.pricing import Tariff
from skglz.terms import Bins, Credibility, Factor, Interaction, Spline, Steps

RNG = np.random.default_rng(0)
N = 2000
X = pd.DataFrame({"bm": RNG.integers(0, 40, N), "zip": RNG.integers(1000, 1050, N)})
X["use"] = RNG.choice(list("abc"), N)
X["fuel"] = RNG.choice(["gas", "oil"], N)
COUNT = RNG.poisson(
    2 * np.exp(X.bm / 40 + np.sin(X.bm / 5) / 3 + 0.3 * (X.use == "a") * (X.bm > 20))
)
AMOUNT = RNG.gamma(5 * COUNT, 20 * np.exp(X.bm / 50))
BANDS = Bins("bm", [10, 25])
ALONG = X.iloc[[0] * 40].assign(bm=range(40))


def compound(frequency, severity):
    parts = GLZRegressor(terms=frequency), GLZRegressor("gamma", terms=severity)
    return FrequencySeverityRegressor(*parts).fit(X, AMOUNT, claim_count=COUNT)


BOTH = compound([Spline("bm", n_basis=6)], ["bm"])


def drawn(*arguments):
    return plots.plot_relativities(*arguments, ax=Figure(dpi=30).subplots())


@pytest.mark.parametrize("model", [BOTH, Tariff.from_model(BOTH)], ids=["model", "tariff"])
def test_a_column_is_drawn_and_judged_by_the_product_of_its_tables(model):
    rates = BOTH.predict(ALONG)
    for rows in (X, None):
        x, y = drawn(model, "bm", rows).lines[0].get_data()
        whole = y[x % 1 == 0]
        assert_allclose(whole / whole[0], rates / rates[0])
    table = pricing.term_experience(model, X, AMOUNT, "bm", bins=None)
    assert_allclose(table.relativity, whole)
    assert_allclose(table.modelled_rate, rates)
    curve = pricing.term_experience(model, X, AMOUNT, "s(bm)", bins=None).relativity
    number = pricing.term_experience(model, X, AMOUNT, "bm (1)", bins=None).relativity
    assert_allclose(curve * number, whole)
    assert np.ptp(curve) > 0.5 and np.ptp(number) > 0.5


def test_the_interval_of_a_product_knows_the_covariance_of_its_terms():
    model = GLZRegressor(terms=[Bins("bm", [10, 25], base=0), Bins("bm", [18], base=0)]).fit(
        X, COUNT
    )
    design = np.column_stack([np.ones(N), X.bm.between(11, 25), X.bm > 25, X.bm > 18])
    reference = sm.GLM(COUNT, design, sm.families.Poisson()).fit()
    ends = reference.t_test([[0, 1, 0, 0], [0, 1, 0, 1], [0, 0, 1, 1]]).conf_int()
    ax = drawn(model, "bm")
    assert [text.get_text() for text in ax.get_xticklabels()][1:3] == ["(10, 18]", "(18, 25]"]
    assert_allclose(np.array(ax.collections[0].get_segments())[1:, :, 1], np.exp(ends), rtol=1e-5)


def test_interactions_are_the_spread_of_a_columns_effect():
    pairs = [Interaction("bm", "use"), Interaction("bm", "fuel")]
    model = GLZRegressor(terms=[BANDS, "use", "fuel", *pairs]).fit(X, COUNT)
    risks = pd.DataFrame(product([0, 20, 30], "abc", ["gas", "oil"]), columns=["bm", "use", "fuel"])
    rates = model.predict(risks.assign(zip=0)[X.columns]).reshape(3, 6)
    base = pricing.rating_table(model).query("term == 'bm'").relativity.tolist().index(1)
    ratios = rates / rates[base]
    spread = np.array(drawn(model, "bm").collections[-1].get_segments())[:, :, 1]
    assert_allclose(spread, np.c_[ratios.min(axis=1), ratios.max(axis=1)])
    by_row = model.predict(X) / model.predict(X.assign(bm=[0, 20, 30][base]))
    expected = pd.Series(by_row).groupby(np.searchsorted([10, 25], X.bm)).mean()
    assert_allclose(pricing.term_experience(model, X, COUNT, "bm").relativity, expected)
    with pytest.raises(ValueError, match=r"'bm \(1\)', 'bm:use', 'bm:fuel'"):
        pricing.rating_grid(model, "bm")


def test_two_tables_of_one_pair_make_one_grid():
    first, second = (Interaction(Bins("bm", [edge]), "use") for edge in (10, 25))
    model = compound([first], [second])
    grid = pricing.rating_grid(model, ("bm", "use"))
    risks = pd.DataFrame(product([0, 20, 30], "abc"), columns=["bm", "use"])
    explained = Tariff.from_model(model).explain(risks.assign(zip=0, fuel="gas"))
    assert_allclose(grid.to_numpy().ravel(), explained.filter(like=":").prod(axis=1))


def test_the_report_shows_a_columns_whole_effect_before_its_tables(tmp_path):
    pricing.report(BOTH, X, AMOUNT, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    whole = page[page.index("tables s(bm), bm together") : page.index("only a part of the effect")]
    for relativity in pricing.term_experience(BOTH, X, AMOUNT, "bm", bins=None).relativity:
        assert f">{relativity:.3f}<" in whole


@pytest.mark.parametrize(
    ("frequency", "severity", "by", "levels"),
    [
        ([Credibility("zip", variance=0.1)], [], "zip", list(range(1000, 1050))),
        ([], [Factor("zip")], "zip", list(range(1000, 1050))),
        ([BANDS], ["bm"], "bm", ["(-inf, 10]", "(10, 25]", "(25, inf)"]),
        ([BANDS], [Bins("bm", [5])], "bm", ["(-inf, 5]", "(5, 10]", "(10, 25]", "(25, inf)"]),
        ([Steps("bm", 2)], [], "bm", ["(-inf, 20]", "(20, inf)"]),
    ],
)
def test_exhibits_group_by_the_models_levels_or_bands(frequency, severity, by, levels):
    model = compound(frequency, severity)
    weights = {"sample_weight": np.arange(N) % 3}
    flat = np.ones(N)
    for prices in (model, Tariff.from_model(model)):
        table = pricing.actual_vs_expected(prices, X, AMOUNT, by, **weights)
        assert table.index.tolist() == levels
        first = X[by] <= (levels[0] if by == "zip" else float(levels[0][7:-1]))
        assert table.actual.iloc[0] == pytest.approx(
            (AMOUNT * weights["sample_weight"])[first].sum()
        )
        assert pricing.dislocation(flat, prices, X, by).index.tolist() == levels
        assert pricing.dislocation(prices, flat, X, by, **weights).index.tolist() == levels
        crossed = pricing.actual_vs_expected(prices, X, AMOUNT, [by, "fuel"])
        assert crossed.ratio.unstack().index.tolist() == levels
    assert len(pricing.actual_vs_expected(model, X, AMOUNT, by, bins=4)) == 4


def test_a_models_bands_are_not_laid_over_other_values():
    halve = FunctionTransformer(lambda rows: rows.assign(bm=rows.bm / 2))
    pipeline = make_pipeline(halve, GLZRegressor(terms=[Bins("bm", [10])])).fit(X, COUNT)
    assert len(pricing.actual_vs_expected(pipeline, X, COUNT, "bm")) == 10
