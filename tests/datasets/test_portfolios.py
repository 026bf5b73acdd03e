from urllib.error import URLError

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_tweedie_deviance
from sklearn.utils import Bunch

from examples.benchmarks import workloads
from skglz import GLZRegressor
from skglz.datasets import _french, fetch_french_motor, make_portfolio
from tests.support import real_data


@pytest.mark.parametrize("power", [1.2, 1.7])
def test_the_book_has_the_truth_that_it_states(power):
    book = make_portfolio(100_000, power=power)
    policies, truth = book.policies, book.truth
    model = GLZRegressor("tweedie", power="mle", terms=book.features, exposure_column="Exposure")
    found = model.fit(policies, policies.ClaimAmount).coef_table()
    assert ((found.coef - truth.coef) / found.std_error).abs().max(skipna=False) < 3.5
    assert abs(model.power_ - power) < 3.5 * model.power_std_error_
    assert model.predictive_dispersion_ == pytest.approx(truth.dispersion, rel=0.05)
    assert policies.ClaimNb.sum() == pytest.approx(truth.frequency @ policies.Exposure, rel=0.04)
    by_policy = book.claims.groupby("IDpol").ClaimAmount.agg(["size", "sum"])
    assert_allclose(
        by_policy.reindex(policies.IDpol, fill_value=0), policies[["ClaimNb", "ClaimAmount"]]
    )


def test_the_book_is_seeded():
    a, b, c = (make_portfolio(100, random_state=seed).policies for seed in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)


POLICIES = pd.DataFrame(
    {
        "IDpol": [1.0, 3.0],
        "Area": "A",
        "VehBrand": "B1",
        "VehGas": ["'Diesel'", "Regular"],
        "Region": "R11",
    }
)
CLAIMS = pd.DataFrame({"IDpol": [3, 3], "ClaimAmount": [10.0, 5.0]})


def check(data):
    assert list(data.policies.ClaimAmount) == [0, 15]
    assert list(data.policies.VehGas.cat.categories) == ["Diesel", "Regular"]


def test_french_motor_from_a_folder(tmp_path, monkeypatch):
    POLICIES.to_csv(tmp_path / "freMTPL2freq.csv.gz", index=False)
    CLAIMS.to_csv(tmp_path / "freMTPL2sev.csv", index=False)
    check(fetch_french_motor(tmp_path))
    monkeypatch.setenv("SKGLZ_DATA", str(tmp_path))
    check(fetch_french_motor())


def test_french_motor_from_openml_and_offline(tmp_path, monkeypatch):
    tables = {41214: POLICIES, 41215: CLAIMS}
    monkeypatch.setattr(
        _french, "fetch_openml", lambda data_id, **_: Bunch(frame=tables[data_id].copy())
    )
    check(fetch_french_motor(tmp_path))

    def offline(**_):
        raise URLError("no route")

    monkeypatch.setattr(_french, "fetch_openml", offline)
    with pytest.raises(OSError, match="could not be downloaded.*SKGLZ_DATA"):
        fetch_french_motor(tmp_path)


def test_the_french_workloads():
    real_data("freMTPL2sev")
    X, e, count, amount = workloads.french(None)
    for y, power, deviance in [(count, 1, 0.5927609444), (amount, 1.5, 73.5999689837)]:
        rate = GLZRegressor("tweedie", power=power).fit(X, y, exposure=e).predict(X)
        assert mean_tweedie_deviance(y / e, rate, sample_weight=e, power=power) == pytest.approx(
            deviance, rel=1e-9
        )
    model = GLZRegressor("tweedie", power="mle").fit(X, amount, exposure=e)
    assert model.power_ == pytest.approx(1.5235, abs=1e-3)  # the precision of the reference
    reference = GLZRegressor("tweedie", power=1.5235).fit(X, amount, exposure=e)
    assert model.log_likelihood_ >= reference.log_likelihood_
