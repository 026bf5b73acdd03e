import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import skglz
from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.reserving import DiagonalSplit, to_cells, to_triangle
from tests.reserving.triangles import fit, total

NAN = np.nan
RECENT = [[NAN, NAN, 180, 190], [NAN, 180, 210], [120, 170], [130]]
FULL = load_taylor_ashe().cumsum(axis=1).to_numpy() / 1000
HOLED = FULL.copy()
HOLED[[0, 0, 0, 0, 1, 1, 1, 3, 5], [0, 3, 5, 6, 2, 4, 7, 0, 3]] = NAN


def link_ratio_reserve(totals):
    pairs = ~np.isnan(totals[:, 1:] + totals[:, :-1])
    factors = totals[:, 1:].sum(axis=0, where=pairs) / totals[:, :-1].sum(axis=0, where=pairs)
    last = [np.flatnonzero(~np.isnan(row))[-1] for row in totals]
    return sum(row[j] * (factors[j:].prod() - 1) for row, j in zip(totals, last, strict=True))


@pytest.mark.parametrize(
    ("rows", "reserve"),
    [([[NAN, 200, 210, 230], [100, 150, 200], [100, 150], [100]], 153.9456), (RECENT, 147.8164)],
)
@pytest.mark.parametrize("ties", [{}, {"origin": {0: 1}}])
def test_unknown_early_amounts_give_the_chain_ladder(rows, reserve, ties):
    model = fit(rows, cumulative=True, dispersion=1.0, **ties)
    assert total(model) == approx(reserve, abs=1e-4)


def test_the_latest_diagonals_with_a_negative_column():
    totals = np.where(np.add.outer(range(10), range(10)) < 6, NAN, FULL)
    totals[:2, 8:] -= 900
    assert total(fit(totals, cumulative=True)) == approx(link_ratio_reserve(totals))


def test_a_gap_and_a_negative_cell_are_fitted_in_closed_form():
    # The first origin opens with a gap of two cells, and the third lag has recoveries of 30 and 6.
    model = fit([[NAN, 200, 170, 187], [100, 160, 154], [100, 140], [120]], cumulative=True)
    # The development factors are 300 / 200 = 1.5, 324 / 360 = 0.9 and 187 / 170 = 1.1.
    by_hand = [0, 154 * (1.1 - 1), 140 * (0.9 * 1.1 - 1), 120 * (1.5 * 0.9 * 1.1 - 1)]
    assert list(model.reserves_.reserve[:-1]) == approx(by_hand, rel=1e-12)
    assert total(model) == approx(72.2, rel=1e-12)
    assert model.n_iter_ == 1


def test_a_hole_between_lags_of_opposite_sign():
    rows = np.outer([1, 2, 3, 4, 5], np.cumsum([100, 50, 20, -21, 5.0]))
    rows[np.add.outer(range(5), range(5)) > 4] = NAN
    reserve, rows[1, 2] = link_ratio_reserve(rows), NAN
    assert total(fit(rows, cumulative=True, dispersion=1.0)) == approx(reserve)


def observations(totals):
    """Each known difference, and the cells in it."""
    cells, amounts = [], []
    for i, row in enumerate(totals):
        known = np.flatnonzero(~np.isnan(row))
        amounts += list(np.diff(row[known], prepend=0))
        for start, end in zip([0, *known[:-1] + 1], known, strict=True):
            cells.append(np.zeros(totals.shape))
            cells[-1][i, start : end + 1] = 1
    return np.reshape(cells, (len(cells), -1)), np.array(amounts)


@pytest.mark.parametrize("inflation", [1, 1.2])
@pytest.mark.parametrize(("distribution", "power"), [("overdispersed_poisson", 1), ("normal", 0)])
def test_holes_against_the_estimating_equations_of_the_sums(distribution, power, inflation):
    members, amounts = observations(HOLED)
    diagonal, volume = np.add.outer(range(10), range(10)), np.linspace(1, 2, 10)
    future = (diagonal > 9).ravel()

    def means(theta):
        cells = np.exp(theta[:10, None] + np.append(0, theta[10:]))
        return (volume[:, None] * cells * np.where(diagonal == 3, inflation, 1)).ravel()

    def slopes(theta):
        return np.transpose([means(theta + h).imag / 1e-20 for h in 1e-20j * np.eye(19)])

    def variances(theta):
        return means(theta) ** power * np.repeat(volume, 10) ** (1 - power)

    def score(theta):
        misfit = (amounts - members @ means(theta)) / (members @ variances(theta))
        return misfit @ members @ slopes(theta)

    X, y = to_cells(HOLED, cumulative=True, exposure=volume)
    options = {"diagonal": {3: inflation}, "exposure_column": "exposure", "tol": 1e-9}
    model = ReserveRegressor(distribution, **options).fit(X, y)
    u, g = (np.log(model.factors_[axis].to_numpy()) for axis in ("origin", "lag"))
    theta = optimize.fsolve(score, np.append(u + g[0], g[1:] - g[0]) + 0.01, xtol=1e-12)
    assert total(model) == approx(means(theta)[future].sum())
    variance, jacobian = members @ variances(theta), members @ slopes(theta)
    dispersion = ((amounts - members @ means(theta)) ** 2 / variance).sum() / (len(amounts) - 19)
    assert model.dispersion_ == approx(dispersion)
    gradient = slopes(theta)[future].sum(axis=0)
    error = gradient @ np.linalg.solve(jacobian.T / variance @ jacobian, gradient)
    assert total(model, "parameter_sd") ** 2 == approx(dispersion * error)


def test_a_gamma_weighs_a_sum_by_the_variances_of_its_cells():
    members, amounts = observations(HOLED)
    model = fit(HOLED, "gamma", cumulative=True)
    means = np.outer(model.factors_["origin"], model.factors_["lag"]).ravel()
    pearson = ((amounts - members @ means) ** 2 / (members @ means**2)).sum()
    assert model.dispersion_ == approx(pearson / (len(amounts) - 19), rel=0.01)


def test_every_known_total_survives_the_cells_and_storage(tmp_path):
    X, y = to_cells(HOLED, cumulative=True)
    np.testing.assert_allclose(to_triangle(X, y, cumulative=True), HOLED)
    model = ReserveRegressor().fit(X[::-1], y[::-1])
    assert list(model.reserves_.latest[:-1]) == approx(FULL[::-1].diagonal()[::-1])
    skglz.save(model, tmp_path / "model.json")
    assert skglz.load(tmp_path / "model.json").simulate(5, 0).equals(model.simulate(5, 0))


def test_sums_that_cannot_be_fitted_are_named():
    X, y = to_cells(HOLED, cumulative=True)
    with pytest.warns(UserWarning, match="origins '0', '1' count towards latest.*cross a diagonal"):
        ReserveRegressor(diagonal={5: "h"}).fit(X, y)
    with pytest.warns(UserWarning, match="origins '5' count towards latest.*cannot have"):
        ReserveRegressor("gamma").fit(X.assign(gap_amount=X.gap_amount * (X.origin != 5)), y)
    X, y = to_cells(
        np.where(np.isin(np.arange(100), [0, 3]), NAN, FULL.ravel()).reshape(10, 10), True
    )
    with pytest.warns(UserWarning, match="origins '0' count towards latest.*all the rows"):
        ReserveRegressor().fit(X.drop(columns=["gap_amount_1", "gap_end_1"]), y)


def test_a_split_does_not_train_on_a_gap_that_ends_later():
    X, y = to_cells(HOLED, cumulative=True)
    reach = X.origin + X[["lag", "gap_end"]].max(axis=1)
    for cut, (train, _) in zip((7, 8, 9), DiagonalSplit(3).split(X, y), strict=True):
        assert reach[train].max() == cut - 1
