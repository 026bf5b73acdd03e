import numpy as np
import pandas as pd
import pytest
from pytest import approx

from skglz import GLZRegressor, MinimumBiasRegressor, ReserveRegressor
from skglz.datasets import load_taylor_ashe, load_venter_triangle
from skglz.reserving import development_design, future_cells
from tests.reserving.triangles import SIX, total
from tests.support import PAPERS, REFERENCE

ASHE, TABLE_3 = PAPERS["taylor_ashe"], PAPERS["venter_table_3"]
NAMES = ASHE["pcs"]["names"]
X, y = load_taylor_ashe(return_X_y=True)


def test_plain_model():
    model, expected = ReserveRegressor().fit(X, y), ASHE["odp"]
    table = model.reserves_
    assert list(table.index) == [*range(10), "total"]
    assert list(table) == "latest ultimate reserve process_sd parameter_sd total_sd".split()  # noqa: SIM905
    assert list(table.reserve) == approx([*expected["reserve_by_origin"], expected["reserve"]])
    errors = [*expected["prediction_error_by_origin"], expected["prediction_error"]]
    assert list(table.total_sd) == approx(errors)
    for column in ("process_sd", "parameter_sd"):
        assert total(model, column) == approx(expected[column])
    assert model.dispersion_ == approx(expected["pearson_scale"])
    assert model.deviance_ == approx(expected["deviance"])
    origins, lags = model.factors_["origin"].to_numpy(), model.factors_["lag"].to_numpy()
    assert origins == approx(table.ultimate.to_numpy()[:-1])
    assert lags.cumsum()[1:] / lags.cumsum()[:-1] == approx(expected["factors"])
    logs = np.log([origins[0] * lags[0], *origins[1:] / origins[0], *lags[1:] / lags[0]])
    assert logs == approx(expected["coef"])
    by_deviance = ReserveRegressor(dispersion="deviance").fit(X, y)
    assert by_deviance.dispersion_ == approx(expected["deviance_scale"])


@pytest.mark.parametrize("options", [{"dispersion": "mle"}, {"distribution": "zmcsp"}])
def test_plain_model_by_likelihood(options):
    model = ReserveRegressor(**options).fit(X, y)
    assert total(model) == approx(ASHE["odp"]["reserve"])
    assert model.dispersion_ == approx(ASHE["odp"]["zmcsp_theta_mle"])
    assert -model.log_likelihood_ == approx(ASHE["odp"]["zmcsp_nll"])


@pytest.mark.parametrize("covariance", ["expected", "observed"])
@pytest.mark.parametrize("dispersion", ["pearson", "mle"])
def test_six_parameters(dispersion, covariance):
    model = ReserveRegressor(dispersion=dispersion, covariance=covariance, **SIX).fit(X, y)
    expected = ASHE[f"{covariance}_{dispersion}"]
    assert list(model.params_[NAMES]) == approx(ASHE["pcs"]["params"])
    assert total(model) == approx(ASHE["pcs"]["reserve"])
    assert model.dispersion_ == approx(expected["theta"])
    assert list(model.coef_table().std_error[NAMES]) == approx(expected["se"])
    for column in ("process_sd", "parameter_sd", "total_sd"):
        assert total(model, column) == approx(expected[column])
    if dispersion == "mle":
        assert -model.log_likelihood_ == approx(ASHE["pcs"]["nll"])
        assert model.aicc_ / 2 == approx(ASHE["pcs"]["half_aicc_7"])


def test_exact_moments_of_the_zmcsp():
    model = ReserveRegressor("zmcsp", **SIX).fit(X, y)
    cells = model.predict_distribution(future_cells(X))
    error = np.sqrt(cells.var().sum() + total(model, "parameter_sd") ** 2)
    assert cells.mean().sum() - total(model) == approx(
        ASHE["zmcsp_adjust"]["reserve_increase"], 1e-4
    )
    change = error - total(model, "total_sd")
    assert change == approx(ASHE["zmcsp_adjust"]["total_sd_change"], 1e-2)


def test_gamma_p():
    model, expected = ReserveRegressor("gamma", power="mle", **SIX).fit(X, y), ASHE["gamma_p"]
    assert list(model.params_[NAMES]) == approx(expected["params"], 1e-3)
    assert [model.power_ - 1, model.dispersion_] == approx([expected["p"], expected["lam"]], 1e-3)
    assert -model.log_likelihood_ == approx(expected["nll"])
    assert model.aicc_ / 2 == approx(expected["half_aicc_8"])
    assert total(model) == approx(expected["reserve"])
    observed = model.set_params(covariance="observed").fit(X, y)
    assert observed.power_std_error_ == approx(expected["se_p"], 1e-3)


def test_poisson_normal_at_its_best_optimum():
    model, expected = ReserveRegressor("poisson_normal", **SIX).fit(X, y), ASHE["poisson_normal"]
    cv = model.shape_params_["cv"]
    claim = model.dispersion_ / (1 + cv**2)
    assert -model.log_likelihood_ == approx(expected["nll"])
    assert [claim, claim * cv] == approx([expected["m"], expected["s"]], 1e-3)
    assert list(model.params_[NAMES]) == approx(expected["params"], 1e-3)
    assert total(model) == approx(expected["reserve"])


@pytest.mark.parametrize(("r", "reserve"), ASHE["minimum_bias_reserve_by_r"].items())
def test_minimum_bias_reserves(r, reserve):
    model = MinimumBiasRegressor(r=float(r)).fit(X, y)
    assert model.predict(future_cells(X)).sum() == approx(reserve)
    assert total(ReserveRegressor("tweedie", power=2 - float(r)).fit(X, y)) == approx(reserve)


def design():
    effects = {"diag3": 3, "diag_4_7_9_minus_10": {4: 1, 7: 1, 9: 1, 10: -1}}
    return development_design(load_venter_triangle(), lags=range(5), diagonals=effects)


def test_design_of_table_3():
    expected = pd.read_csv(REFERENCE / "venter_table3_design.csv", index_col=["origin", "lag"])
    X, y = design()
    pd.testing.assert_frame_equal(X, expected[TABLE_3["columns"][:-1]].astype(float))
    assert list(y) == list(expected.y)


@pytest.mark.parametrize("name", ["normal", "zmcsp", "gamma_p"])
def test_fits_of_table_3(name):
    options = {"power": "mle"} if name == "gamma_p" else {"dispersion": "mle"}
    model = GLZRegressor(name.removesuffix("_p"), link="identity", **options).fit(*design())
    expected, close = TABLE_3[name], 1e-3 if name == "gamma_p" else 1e-6
    scale = expected.get("theta") or expected.get("lam") or expected["sigma_mle"] ** 2
    assert [*model.coef_, model.intercept_] == approx(expected["coef"], close)
    assert model.dispersion_ == approx(scale, close)
    assert -model.log_likelihood_ == approx(expected["nll"])
    if name == "gamma_p":
        assert model.power_ - 1 == approx(expected["p"], close)


def test_design_refuses_what_is_not_there():
    with pytest.raises(ValueError, match="No increment follows the lags 11"):
        development_design(load_venter_triangle(), lags=[0, 11])
    with pytest.raises(ValueError, match="diagonal of 'late'.*0 to 11"):
        development_design(load_venter_triangle(), diagonals={"late": 12})
