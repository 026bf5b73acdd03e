"""Development factors, Bornhuetter-Ferguson, Cape Cod and tails."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.reserving import future_cells, to_cells
from tests.reserving.triangles import SIX, T, changed, fit, total

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/reserving.json").read_text("utf-8"))
PREMIUM = REFERENCE["taylor_ashe_with_premium"]
X, y = to_cells(load_taylor_ashe(), cumulative=False, exposure=PREMIUM["premium"])


def exposed(**options):
    return ReserveRegressor(exposure_column="exposure", **options).fit(X, y)


@pytest.mark.parametrize("name", REFERENCE["triangles"])
def test_development_factors(name):
    model = fit(REFERENCE["triangles"][name], cumulative=True)
    table, factors = model.development_, [*REFERENCE["mack"][name]["factors"], 1]
    np.testing.assert_allclose(table["factor"], factors, rtol=1e-9)
    np.testing.assert_allclose(table["to_ultimate"], np.cumprod(factors[::-1])[::-1], rtol=1e-9)
    np.testing.assert_allclose(table["share_paid"] * table["to_ultimate"], 1)


@pytest.mark.parametrize("name", ["taylor_ashe", "raa"])
def test_tails(name):
    rows, factor = REFERENCE["triangles"][name], REFERENCE["exponential_tail"][name]
    ultimates = fit(rows, cumulative=True).reserves_["ultimate"]
    for tail in "exponential", factor:
        model = fit(rows, cumulative=True, tail=tail)
        assert model.development_["to_ultimate"].iloc[-1] == pytest.approx(factor, rel=1e-9)
        np.testing.assert_allclose(model.reserves_["ultimate"], factor * ultimates, rtol=1e-9)
        assert len(model.cash_flows_) == (18 if tail == "exponential" else 10)


def test_priors():
    assert total(exposed(prior=0.45)) == pytest.approx(PREMIUM["bf_elr_0_45"], rel=1e-9)
    cape_cod = exposed(prior="cape_cod")
    assert total(cape_cod) == pytest.approx(PREMIUM["capecod_reserve"], rel=1e-9)
    np.testing.assert_allclose(cape_cod.prior_, PREMIUM["capecod_elr"], rtol=1e-9)
    assert "Cape Cod, with the loss ratio 0.459" in str(cape_cod.summary())


def test_a_prior_by_origin_includes_the_tail_and_leaves_other_origins_alone():
    model, ladder = exposed(prior={8: 0.4, 9: 0.5, 10: 0.6}, tail=1.05), exposed(tail=1.05)
    unpaid = 1 - exposed().development_["share_paid"].to_numpy()[[1, 0]] / 1.05
    expected = [*ladder.reserves_["reserve"][:8], *(unpaid * [0.4 * 13.2e6, 0.5 * 13.6e6])]
    np.testing.assert_allclose(model.reserves_["reserve"][:10], expected)
    np.testing.assert_allclose(model.predict(X), ladder.predict(X))


def test_a_prior_reserves_for_an_origin_that_has_paid_nothing():
    cells, paid = to_cells(changed({(3, 0): 0}), cumulative=False, exposure=[300] * 4)
    model = ReserveRegressor(prior=0.7, exposure_column="exposure").fit(cells, paid)
    to_ultimate = 510 / 330 * 390 / 340 * 190 / 180
    assert model.reserves_.loc[3, "reserve"] == pytest.approx(210 * (1 - 1 / to_ultimate))


@pytest.mark.parametrize(
    "options",
    [
        {"prior": 0.45, "tail": 1.05},
        {"prior": "cape_cod", "tail": "exponential"},
        {"prior": {9: 0.5}, "distribution": "gamma", "tail": "exponential"},
        {"prior": "cape_cod", "tail": 1.02, **SIX},
        {"tail": "exponential", "drift": True, "dispersion": 5e4},
        {"prior": "cape_cod", "drift": {"calendar": 0}, "dispersion": 5e4},
    ],
)
def test_all_results_agree_and_errors_follow_the_gradient(options):
    model = exposed(**options)
    n_lags = {"exponential": 19, None: 10}.get(options.get("tail"), 11)
    i, j = np.nonzero(np.arange(n_lags) > 9 - np.arange(10)[:, None])
    future = pd.DataFrame({"origin": i, "lag": j, "exposure": np.take(PREMIUM["premium"], i)})
    np.testing.assert_allclose(np.bincount(i, model.predict(future)), model.reserves_.reserve[:10])
    assert model.cash_flows_["payment"].sum() == pytest.approx(total(model))
    draws = model.simulate(5000, random_state=0)["total"]
    assert draws.mean() == pytest.approx(total(model), rel=0.02)
    assert draws.std() == pytest.approx(total(model, "total_sd"), rel=0.08)

    def moved(step):
        other = copy.copy(model)
        other.params_ = model.params_ + step
        return other.predict(future).sum()

    values, vectors = np.linalg.eigh(model.covariance_)
    slopes = [(moved(1e-6 * v) - total(model)) / 1e-6 for v in vectors.T]
    assert total(model, "parameter_sd") == pytest.approx((values @ np.square(slopes)) ** 0.5, 1e-3)


def test_inflation_to_come_is_not_absorbed_by_a_prior():
    """The youngest origin's payments all lie after the next step, so they have all its error."""
    model = exposed(prior=0.45, drift=True)
    assert model.predict(future_cells(X)).sum() == pytest.approx(total(model))
    assert model.reserves_.loc[9, "parameter_sd"] > 0.15 * model.reserves_.loc[9, "reserve"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "bf"}, "prior must be a loss ratio"),
        ({"prior": True}, "prior must be a loss ratio"),
        ({"prior": -0.1}, "prior must be a number of at least 0"),
        ({"prior": {2020: 0.5}}, "origin 2020, which the triangle does not have"),
        ({"prior": {3: np.nan}}, "The prior of origin 3"),
        ({"prior": 0.5, "exposure_column": None}, "needs each origin's premium"),
        ({"tail": 0.05}, "such as 1.05 for 5% more"),
        ({"tail": "weibull"}, "tail must be None"),
        ({"tail": 0.98, "distribution": "gamma"}, "is a recovery"),
        ({"tail": 1.05, "lag": {9: "a", 10: "a"}}, "would add another"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ReserveRegressor(**{"exposure_column": "exposure"} | options).fit(X, y)


def test_doubtful_priors_and_tails():
    with pytest.warns(UserWarning, match="Write 60% as 0.6"):
        exposed(prior=45)
    with pytest.raises(ValueError, match="which die away"):
        fit([[100, 10, 20, 40], [110, 12, 21], [120, 11], [130]], tail="exponential")
    with pytest.warns(UserWarning, match="rests on the curve alone"):
        fit([[100, 30, 32, 35], [110, 34, 33], [120, 35], [130]], tail="exponential")
    assert total(fit(T, tail=0.98), "ultimate") == pytest.approx(0.98 * total(fit(T), "ultimate"))
