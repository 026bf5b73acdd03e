"""Back-tests against refits by hand, and their plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from skglz import GLZRegressor, ReserveRegressor, plots
from skglz.datasets import load_taylor_ashe
from skglz.reserving import DiagonalSplit, backtest, to_cells
from tests.reserving.triangles import total

TRIANGLE = load_taylor_ashe().set_axis(range(2016, 2026))
X, y = to_cells(TRIANGLE, cumulative=False, exposure=np.linspace(1e7, 1.4e7, 10))
YEAR = X.origin + X.lag


@pytest.mark.parametrize("horizon", [None, 1])
def test_each_row_is_a_refit_on_what_was_known(horizon):
    model = ReserveRegressor(prior={2023: 0.4, 2025: 0.5, 2020: 0.4}, exposure_column="exposure")
    table = backtest(model, X, y, horizon=horizon, n_draws=200)
    assert table.index.tolist() == list(range(2020, 2025))
    assert not hasattr(model, "reserves_")
    for year, row in table.iterrows():
        known = year >= YEAR
        later = ~known & (X.origin <= year) & (X.lag <= year - 2016)
        later &= year + (horizon or 99) >= YEAR
        assert (row.cells, row.actual) == (later.sum(), y[later].sum())
        assert row.predicted == pytest.approx(model.fit(X[known], y[known]).predict(X[later]).sum())


def test_on_a_whole_square_it_tests_the_reserve():
    square = np.random.default_rng(0).gamma(40 * 0.7 ** np.indices((6, 6))[1], 10)
    cells, paid = to_cells(square, cumulative=False)
    known, model = cells.origin + cells.lag < 6, ReserveRegressor(drift=True)
    row = backtest(model, cells.to_numpy(), paid, valuations=[5], level=0.8).loc[5]
    draws = model.fit(cells[known], paid[known]).simulate(10_000, random_state=1)["total"]
    assert [row.predicted, row.total_sd] == pytest.approx([total(model), total(model, "total_sd")])
    assert [row.lower, row.upper] == pytest.approx(draws.quantile([0.1, 0.9]).tolist(), rel=0.03)
    assert row.percentile == pytest.approx((draws < paid[~known].sum()).mean(), abs=0.025)


def test_weights_and_exposures_reach_the_refits():
    weight, cells = np.where(np.arange(55) == 3, 0, 1), X[["origin", "lag"]]
    arguments, model = (
        {"sample_weight": weight, "exposure": X.exposure},
        ReserveRegressor(prior=0.4),
    )
    row = backtest(model, cells, y, valuations=1, n_draws=100, **arguments).iloc[0]
    known, later = YEAR < 2025, (YEAR == 2025) & X.lag.between(1, 8)
    model.fit(cells[known], y[known], weight[known], X.exposure[known])
    assert row.predicted == pytest.approx(model.predict(cells[later], X.exposure[later]).sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"valuations": 9}, "from 1 to 8"),
        ({"valuations": [2025]}, "periods 2016 to 2024"),
        ({"valuations": [2017]}, "As of 2017: The model fits the cells exactly"),
        ({"horizon": 0}, "horizon must be"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        backtest(ReserveRegressor(drift=True), X, y, **arguments)


def test_other_estimators_and_tables_are_refused():
    with pytest.raises(TypeError, match="needs a ReserveRegressor"):
        backtest(GLZRegressor(), X, y)
    with pytest.raises(TypeError, match="needs the table"):
        plots.plot_backtest(X)


def test_the_plot_marks_the_misses():
    columns = ["predicted", "lower", "upper", "actual", "percentile"]
    table = pd.DataFrame([[5, 3, 8, 4, 0.3], [5, 4, 6, 9, 0.99]], ["$a$", "b"], columns)
    ax = plots.plot_backtest(table, ax=Figure().subplots())
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (lines["actual"], lines["actual, outside"]) == ([[0, 4]], [[1, 9]])
    assert [text.get_text() for text in ax.texts] == ["30%", "99%"]


def test_increments_in_another_order_than_their_cells_are_warned_of():
    shuffled = y.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="index labels of X in another order"):
        backtest(ReserveRegressor(), X, shuffled, valuations=1, n_draws=100)
    with pytest.warns(UserWarning, match="index labels of X in another order"):
        list(DiagonalSplit().split(X, shuffled))


SMALL = [[100, 150, 175, 180], [110, 168, 195], [120, 178], [130]]


def test_valuations_that_are_too_early_to_fit_are_skipped():
    cells, paid = to_cells(SMALL, cumulative=True)
    table = backtest(ReserveRegressor(), cells, paid, n_draws=100)
    assert table.index.tolist() == [2]
    assert table.loc[2, "predicted"] == pytest.approx(168 * 25 / 150 + 120 * 108 / 210)
    assert table.loc[2, "actual"] == 27 + 58
    with pytest.warns(UserWarning, match="valuations '1' are left out"):
        backtest(ReserveRegressor(), cells, paid, valuations=2, n_draws=100)


def test_a_later_valuation_that_cannot_be_fitted_is_named():
    with_recovery = y.mask((X.origin == 2022) & (X.lag == 2), -1.0)
    with pytest.warns(UserWarning, match="valuations '2024' are left out.*needs y > 0"):
        table = backtest(ReserveRegressor("gamma"), X, with_recovery, n_draws=100)
    assert table.index.tolist() == [2020, 2021, 2022, 2023]


def test_a_back_test_without_any_valuation_is_refused():
    cells, paid = to_cells([row[:-1] for row in SMALL[:-1]], cumulative=True)
    with pytest.raises(ValueError, match="at any valuation.*dispersion as a number"):
        backtest(ReserveRegressor(), cells, paid)
    assert len(backtest(ReserveRegressor(dispersion=1.0), cells, paid, n_draws=100)) == 1


def test_the_warning_of_a_refit_names_its_valuation():
    cells, paid = to_cells([[100, 60, 0, 5], [110, 70, 9], [120, 50], [130]], cumulative=False)
    with pytest.warns(UserWarning, match="As of 2: The amounts of 'lag.2.' are all zero"):
        backtest(ReserveRegressor(), cells, paid, n_draws=100)
