import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from skglz import BayesianGLZRegressor, DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz._data._dask import DaskRows
from skglz.constraints import Monotone
from skglz.datasets import make_portfolio
from skglz.terms import Bins, Interaction, Spline, Surface

pytestmark = pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
BOOK = make_portfolio(6000, spatial=True)
# Sorted, so that a partition lacks most levels and most of the range of a number.
POLICIES = (
    BOOK.policies.sort_values(["Area", "DrivAge"]).astype({"Area": str}).reset_index(drop=True)
)
POLICIES["Value"] = np.random.default_rng(0).lognormal(size=len(POLICIES))
TERMS = ["Area", "Fuel", "DrivAge"]


def partitioned(table=POLICIES, ends=(0, 0, 900, 900, 2500, 4000, 6000)):
    return dd.from_map(lambda a, b: table[a:b], ends[:-1], ends[1:], meta=table[:0])


@pytest.fixture(scope="module")
def client():
    # Without an address the scheduler still serves HTTP, and wants port 8787 for it.
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", protocol="tcp://", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


MODELS = [
    GLZRegressor("tweedie", power="mle", terms=TERMS, covariance="hc3"),
    GLZRegressor("tweedie", terms=["Area", "Fuel"], constraints=[Monotone("Area")]),
    GLZRegressor(
        "tweedie",
        terms=[
            Bins("Value"),
            Spline("DrivAge"),
            Surface("Longitude", "Latitude", n_basis=5),
            Interaction("Fuel", "VehAge"),
        ],
    ),
    GLZRegressor(
        "overdispersed_poisson", terms=["Postcode", Spline("Value")], alpha=0.3, l1_ratio=0.5
    ),
    DoubleGLZRegressor("tweedie", terms=TERMS, dispersion_terms=["Area"]),
]


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_partitions_give_the_in_memory_fit(model):
    model.set_params(exposure_column="Exposure").fit(POLICIES, POLICIES.ClaimAmount)
    expected, predictions, score = (
        model.coef_table(),
        model.predict(POLICIES),
        model.score(POLICIES, POLICIES.ClaimAmount),
    )
    data = partitioned()
    with dask.config.set(scheduler="synchronous"):
        model.fit(data, data.ClaimAmount)
        assert_allclose(model.predict(data).compute(), predictions, rtol=1e-5)
        assert model.score(data, data.ClaimAmount) == pytest.approx(score)
    assert list(model.coef_table().index) == list(expected.index)
    assert_allclose(model.coef_table().coef, expected.coef, atol=1e-5)
    assert_allclose(model.coef_table().std_error, expected.std_error, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[-1]], ids=["single", "double"])
def test_on_a_cluster_rows_stay_on_the_workers(client, model, tmp_path, monkeypatch):
    partitioned().to_parquet(tmp_path)
    data, sizes = dd.read_parquet(tmp_path), []
    for name, method in (("gather", DaskRows.gather), ("sum", DaskRows.sum)):

        def measured(*args, original=method):
            result = original(*args)
            sizes.append(len(pickle.dumps(result)))
            return result

        monkeypatch.setattr(DaskRows, name, measured)
    model.set_params(exposure_column=None).fit(
        data[TERMS], data.ClaimAmount, exposure=data.Exposure
    )
    found, lazy = model.coef_table(), model.predict(data[TERMS], exposure=data.Exposure)
    assert max(sizes) < len(POLICIES)  # less than a byte for each row
    model.fit(POLICIES[TERMS], 2 * POLICIES.ClaimAmount, exposure=POLICIES.Exposure)
    assert_allclose(
        2 * lazy.compute(), model.predict(POLICIES, exposure=POLICIES.Exposure), rtol=1e-6
    )
    model.fit(POLICIES[TERMS], POLICIES.ClaimAmount, exposure=POLICIES.Exposure)
    assert_allclose(found, model.coef_table(), rtol=1e-6)


def test_a_worker_lost_in_mid_fit(client, monkeypatch):
    passes, original = [], DaskRows.sum

    def lose_one(*args):
        passes.append(None)
        if len(passes) == 3:
            held = client.has_what()
            victim = max(held, key=lambda worker: len(held[worker]))
            assert held[victim]
            client.restart_workers([victim])
            assert victim not in client.has_what()
        return original(*args)

    monkeypatch.setattr(DaskRows, "sum", lose_one)
    data, model = partitioned(), GLZRegressor(terms=TERMS, exposure_column="Exposure")
    found = model.fit(data, data.ClaimNb).coef_table()
    assert len(passes) > 3
    assert_allclose(found, model.fit(POLICIES, POLICIES.ClaimNb).coef_table(), rtol=1e-6)


def test_the_cluster_listens_on_loopback_only(client, listening):
    assert listening() == {"127.0.0.1"}


@pytest.mark.parametrize("scheduler", ["cluster", "threads"])
def test_warnings_on_workers_reach_the_user_once(client, scheduler):
    def turned(part):
        return part[::-1]

    def messages(call):
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", "Running on a single-machine scheduler")
            call()
        assert {w.filename for w in found if w.category is UserWarning} <= {__file__}
        return [str(w.message) for w in found if w.category is UserWarning]

    data, model = partitioned(), GLZRegressor(terms=TERMS, handle_unknown="base")
    with dask.config.set(scheduler=client if scheduler == "cluster" else scheduler):
        weight = data.Exposure.map_partitions(turned)
        (order,) = messages(lambda: model.fit(data, data.ClaimNb, exposure=weight))
        assert "exposure has the index labels of X in another order" in order
        shouted = partitioned(POLICIES.assign(Fuel="DIESEL"))
        for _ in range(2):
            (case,) = messages(lambda: model.score(shouted, data.ClaimNb, exposure=data.Exposure))
            assert "'DIESEL', which differ" in case


def test_default_terms_and_object_columns():
    table = POLICIES[TERMS].astype({"Area": object, "DrivAge": object})
    with dask.config.set({"dataframe.convert-string": False, "scheduler": "synchronous"}):
        found = GLZRegressor().fit(partitioned(table), partitioned().ClaimNb)
    assert_allclose(found.coef_, GLZRegressor().fit(table, POLICIES.ClaimNb).coef_)


def test_what_cannot_run_distributed_is_refused_by_name():
    data = partitioned()
    X, y = data[TERMS], data.ClaimNb
    with pytest.raises(ValueError, match="covariance='cluster'.*cannot run on a Dask"):
        GLZRegressor(covariance="cluster").fit(X, y, cluster=data.Area)
    with pytest.raises(ValueError, match="dispersion='rosenlund'"):
        GLZRegressor(dispersion="rosenlund").fit(X, y, sum_squares=y)
    with pytest.raises(ValueError, match="exposure must be a Dask Series"):
        GLZRegressor().fit(X, y, exposure=POLICIES.Exposure)
    with pytest.raises(ValueError, match="y must be a Dask Series with the same partitions"):
        GLZRegressor().fit(X, y.repartition(npartitions=2))
    fitted = GLZRegressor().fit(POLICIES[TERMS], POLICIES.ClaimNb)
    for call in (BayesianGLZRegressor().fit, FrequencySeverityRegressor().fit, fitted.residuals):
        with pytest.raises(TypeError, match="cannot run distributed"):
            call(X, y)
    broken = partitioned(POLICIES.assign(DrivAge=POLICIES.DrivAge.where(POLICIES.index != 5000)))
    with (
        dask.config.set(scheduler="synchronous"),
        pytest.raises(ValueError, match="'DrivAge' is missing"),
    ):
        fitted.fit(broken[TERMS], y)
    assert isinstance(fitted.predict(broken), dd.Series)  # nothing is computed yet
    assert isinstance(fitted.coef_table(), pd.DataFrame)
