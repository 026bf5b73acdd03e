import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import skglz
from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.distributions import Shifted, StudentT
from skglz.reserving import DiagonalSplit, future_cells, to_cells
from tests.reserving.triangles import RESERVE, SIX, T, changed, fit, table_of, total

X, y = load_taylor_ashe(return_X_y=True)


@pytest.mark.parametrize(
    "ties",
    [
        {"origin": {0: 1}},
        {"origin": {2: 1e9}},
        {"lag": {9: 0.01}},
        {"lag": {3: {"g": 2, "const": 5}}},
        {"lag": {9: {"const": 1} | {f"lag[{j}]": -1 for j in range(9)}}},
    ],
)
@pytest.mark.filterwarnings("ignore:.*only sets the scale")
def test_ties_that_restrict_nothing_change_nothing(ties):
    expected = ReserveRegressor().fit(X, y).reserves_.to_numpy()
    assert ReserveRegressor(**ties).fit(X, y).reserves_.to_numpy() == approx(expected)


def test_normalising_gives_the_errors_of_an_explicit_sum_to_one():
    plain = ReserveRegressor().fit(X, y).coef_table()
    rest = {"const": 1} | {f"lag[{j}]": -1 for j in range(9)}
    explicit = ReserveRegressor(lag={9: rest}).fit(X, y).coef_table()
    columns = ["coef", "std_error"]
    assert plain[columns].to_numpy()[:-1] == approx(explicit[columns].to_numpy())


def test_one_rate_for_all_origins_is_the_additive_method():
    premium = np.array([200.0, 230, 210, 260])
    X, y = to_cells(T, cumulative=False, exposure=premium)
    model = ReserveRegressor(origin=dict.fromkeys(range(4), "ratio"), exposure_column="exposure")
    ratios = [sum(row[j] for row in T[: 4 - j]) / premium[: 4 - j].sum() for j in range(4)]
    expected = [p * sum(ratios[4 - i :]) for i, p in enumerate(premium)]
    assert list(model.fit(X, y).reserves_.reserve)[:-1] == approx(expected)
    assert model.params_["ratio"] == approx(sum(ratios))
    assert model.predict(future_cells(X)).sum() == approx(total(model))
    with pytest.raises(ValueError, match="one number for each origin"):
        model.fit(X.assign(exposure=np.arange(1, 11)), y)


def test_a_tail_and_a_future_diagonal():
    plain = ReserveRegressor().fit(X, y)
    tail = ReserveRegressor(lag={9: "last", 10: {"last": 0.5}}).fit(X, y)
    last = plain.predict(pd.DataFrame({"origin": range(10), "lag": 9}))
    assert total(tail) == approx(total(plain) + last.sum() / 2)
    inflated = ReserveRegressor(diagonal={10: 1.1}).fit(X, y)
    assert total(inflated) == approx(total(plain) + 0.1 * plain.cash_flows_.payment[10])
    with pytest.warns(UserWarning, match="lag 10 is left out"):
        assert total(ReserveRegressor(lag={10: 0.01}).fit(X, y)) == approx(total(plain))
    with pytest.warns(UserWarning, match="12 lie in the future"):
        assert total(ReserveRegressor(diagonal={12: "h"}).fit(X, y)) == approx(total(plain))


def test_cash_flows():
    model, future = ReserveRegressor().fit(X, y), future_cells(X)
    expected = pd.Series(model.predict(future)).groupby(future.origin + future.lag).sum()
    assert model.cash_flows_.payment.to_dict() == approx(expected.to_dict())
    corner = future.tail(1)
    lower, upper = np.log(model.predict_interval(corner)[0])
    error = (upper - lower) / 2 / 2.028094 * model.predict(corner)[0]  # Student's t on 36 df
    assert model.cash_flows_.parameter_sd[18] == approx(error)


@pytest.mark.parametrize(
    ("ties", "message"),
    [
        ({"diagonal": {k: f"h{k}" for k in range(1, 10)}}, "do not determine.*'h9'"),
        ({"diagonal": dict.fromkeys(range(10), "h")}, "do not determine.*'h'"),
        ({"lag": {2: {"a": 1, "b": 1}}}, "do not determine.*'b'"),
        ({"origin": {1990: "a"}}, "1990, which the triangle does not have"),
        ({"diagonal": {1990: "a"}}, "counts from 0"),
        ({"origin": {1: "a"}, "lag": {1: "a"}}, "'a' appear in more than one"),
        ({"lag": {1: ["a"]}}, "tie of lag 1 must be"),
        ({"lag": ["a"]}, "must be a dict"),
        ({"lag": {8: "a", 9: {"a": -1}}, "distribution": "gamma"}, "no factors that are all posi"),
        ({"dispersion": "rosenlund"}, "needs single claims"),
    ],
)
def test_a_refused_model_leaves_the_last_fit(ties, message):
    model = ReserveRegressor().fit(X, y)
    before = model.reserves_
    with pytest.raises(ValueError, match=message):
        model.set_params(**ties).fit(X, y)
    assert model.reserves_ is before


def test_stopping_short():
    with pytest.warns(ConvergenceWarning):
        assert not ReserveRegressor("gamma", max_iter=1).fit(X, y).converged_


def test_tied_negative_columns_solve_the_quasi_likelihood_equations():
    signed = y.where(X.lag < 8, -y)
    model = ReserveRegressor(lag={8: "late", 9: "late"}).fit(X, signed)
    mean = model.predict(X)
    score = (signed - mean) * np.sign(mean)
    assert model.params_["late"] < 0
    for groups in (X.origin, X.lag.clip(upper=8)):
        assert score.groupby(groups).sum().abs().max() < 1e-6 * y.mean()
    assert (model.predict_interval(X[X.lag == 9], kind="outcome") <= 0).all()
    with pytest.raises(ValueError, match="mean is negative in 3 rows"):
        model.predict_distribution(X)


def test_normal_with_a_negative_column_is_least_squares():
    cells, paid = to_cells(changed({(0, 3): -10, (0, 2): -40}), cumulative=False)

    def misfit(theta):
        return theta[cells.origin] * np.append(1, theta[4:])[cells.lag] - paid

    best = optimize.least_squares(misfit, [100] * 4 + [0.1] * 3, xtol=1e-14, ftol=1e-14)
    mean = ReserveRegressor("normal").fit(cells, paid).predict(cells)
    assert mean == approx(best.fun + paid.to_numpy())
    with pytest.raises(ValueError, match="needs y > 0.*2 rows.*allow negative"):
        ReserveRegressor("gamma").fit(cells, paid)


@pytest.mark.parametrize(
    "options",
    [
        {},
        SIX,
        {"distribution": "gamma"},
        {"distribution": "lognormal", "power": 1},
        {"distribution": "normal"},
        {"distribution": "tweedie", "power": 0.5},
        {"distribution": "tweedie"},
        {"distribution": "poisson", "dispersion": "pearson"},
        {"distribution": "negative_binomial"},
        {"distribution": "poisson_normal", **SIX},
        {"distribution": StudentT(df=8), **SIX},
        {"distribution": Shifted("gamma", shift=-2e5)},
    ],
)
def test_draws_have_the_analytic_moments(options):
    model = ReserveRegressor(**options).fit(X, y)
    draws, table = model.simulate(4000, random_state=0), model.reserves_
    assert list(draws) == list(table.index)
    assert draws.iloc[:, :-1].sum(axis=1).to_numpy() == approx(draws.total.to_numpy())
    assert ((draws.mean() - table.reserve).abs() <= 4 * table.total_sd / 4000**0.5).all()
    assert draws.std().to_numpy() == approx(table.total_sd.to_numpy(), rel=0.1)


@pytest.mark.parametrize(
    "rows", [[[5, 160, 20, 10], [60, 20, 90], [2, 150], [30]], changed({(0, 3): -10})]
)
def test_draws_of_awkward_triangles_are_centred(rows):
    model = fit(rows)
    draws = model.simulate(50_000, random_state=1)
    assert draws.mean().to_numpy() == approx(model.reserves_.reserve.to_numpy(), rel=0.05)
    assert model.simulate(5, random_state=1).equals(model.simulate(5, random_state=1))


def test_draws_without_a_variance_warn():
    with pytest.warns(UserWarning, match="tails too heavy"):
        ReserveRegressor(StudentT(df=2), **SIX).fit(X, y).simulate(100, random_state=0)


def test_the_split_holds_out_the_latest_diagonals():
    shuffled = X.sample(frac=1, random_state=0).assign(lag=lambda x: 12 * x.lag + 12)
    splits = list(DiagonalSplit(2, n_diagonals=2).split(shuffled))
    for (train, test), cut in zip(splits, (6, 8), strict=True):
        diagonal = X.origin + X.lag
        assert set(shuffled.index[train]) == set(X.index[diagonal < cut])
        expected = diagonal.between(cut, cut + 1) & (X.origin < cut) & (X.lag < cut)
        assert set(shuffled.index[test]) == set(X.index[expected])
    ((_, test),) = DiagonalSplit(1).split(X, y.mask((X.origin == 8) & (X.lag == 0), 0))
    assert set(X.origin[test]) == set(range(1, 8))
    with pytest.raises(ValueError, match="Lower n_splits"):
        list(DiagonalSplit(9).split(X))


def test_a_search_finds_the_true_structure():
    truth = ReserveRegressor(**SIX).fit(X, y).predict(X)
    paid = np.random.default_rng(0).gamma(truth / 3000, 3000)
    grid = [{}, {name: [ties] for name, ties in SIX.items()}]
    search = GridSearchCV(ReserveRegressor(), grid, cv=DiagonalSplit(2), error_score="raise")
    assert search.fit(X, paid).best_params_ == SIX


@pytest.mark.parametrize(("origins", "freq"), [(pd.period_range, "Q"), (pd.date_range, "QS")])
def test_storage(origins, freq, tmp_path):
    wide = table_of(T, origins("2020", periods=4, freq=freq))
    X, y = to_cells(wide, cumulative=False)
    model = ReserveRegressor(lag={2: "a", 3: {"a": 0.5}}).fit(X, y)
    skglz.save(model, tmp_path / "model.json")
    for other in (pickle.loads(pickle.dumps(model)), skglz.load(tmp_path / "model.json")):
        assert other.simulate(5, 0).equals(model.simulate(5, 0))
        assert list(other.predict(X)) == list(model.predict(X))
        assert other.summary() == model.summary() and "total_sd" in model.summary()


def test_inputs_stay_as_they_were_and_a_second_fit_is_the_same():
    cells, paid, weight = X.copy(), y.copy(), np.linspace(1, 2, 55)
    model = ReserveRegressor(**SIX)
    first = model.fit(cells, paid, weight).reserves_
    assert model.fit(cells, paid, weight).reserves_.equals(first)
    assert cells.equals(X) and paid.equals(y) and (weight == np.linspace(1, 2, 55)).all()
    with pytest.raises(ValueError, match="lag is missing"):
        model.predict(X.assign(lag=np.nan))
    with pytest.raises(ValueError, match="no factor for the origin inf"):
        model.predict(X.assign(origin=np.inf))


def test_arrays_and_unknown_levels():
    X, y = to_cells(T, cumulative=False)
    model = clone(ReserveRegressor()).fit(X.to_numpy(), list(y))
    assert total(model) == approx(RESERVE)
    with pytest.raises(ValueError, match="no factor for the lag 4"):
        model.predict([[0, 4]])
    with pytest.raises(ValueError, match="needs the columns 'origin' and 'lag'.*to_cells"):
        model.fit(X.rename(columns={"lag": "dev"}), y)
    with pytest.raises(ValueError, match="y is missing"):
        model.fit(X, y.mask(y == 60))
