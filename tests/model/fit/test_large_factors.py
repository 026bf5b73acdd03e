"""Concentrating out the largest factor, and pooling rows, change no result."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import DoubleGLZRegressor, GLZRegressor, inference
from skglz._design import _limits
from skglz._design._algebra import block as _block
from skglz._design._algebra.block import Block
from skglz._estimators._base.regressor import model_of
from skglz._model._setup import start as _start
from skglz.constraints import Bound, Monotone
from skglz.terms import Spline
from tests.support import table


def data():
    X, design, rng = table(3000)
    code = rng.integers(60, size=3000)
    mean = np.exp(design @ [1, 0.3, -0.3, 0.2, 0.4] + rng.normal(0, 0.3, 60)[code])
    return X.assign(code=code.astype(str)), rng.gamma(3, mean / 3)


@pytest.mark.parametrize(
    "model",
    [
        GLZRegressor("gamma"),
        GLZRegressor("gamma", covariance="hc3", link="sqrt"),
        GLZRegressor("gamma", fit_intercept=False, terms=["code", "value"]),
        GLZRegressor("gamma", alpha=0.002, l1_ratio=0.5),
        GLZRegressor("gamma", power="mle", covariance="hc0"),
        GLZRegressor("gamma", terms=["code", Spline("value")], alpha=0.01),
        GLZRegressor("gamma", constraints=[Monotone("area"), Bound("code[7]", 1)]),
        DoubleGLZRegressor(dispersion_terms=["use", "value"]),
    ],
    ids=range(8),
)
def test_a_concentrated_factor(model, monkeypatch):
    X, y = data()

    def results():
        model.fit(X, y)
        test = inference.wald_test(model, model.coef_names_[-1])
        return model.coef_table(), model.covariance_, model.predict_interval(X), model.aic_, test

    dense = results()
    monkeypatch.setattr(_limits, "ELIMINATE_ABOVE", 50)
    for found, expected in zip(results(), dense, strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
    assert model_of(model).uncertainty.covariance.core.shape[0] < 30


def test_aliases_and_empty_levels_beside_a_concentrated_factor(monkeypatch):
    X, y = data()
    X, y = X.assign(region=X.code.str[0]), np.where(X.code == "11", 0, np.round(y))
    monkeypatch.setattr(_limits, "ELIMINATE_ABOVE", 50)
    with (
        pytest.warns(UserWarning, match=r"aliased.*region\["),
        pytest.warns(UserWarning, match=r"code\[11\]"),
    ):
        model = GLZRegressor().fit(X, y)
    assert_allclose(pd.Series(model.predict(X) - y).groupby(X.code).sum(), 0, atol=1e-6)
    many = pd.DataFrame({"code": np.arange(12_000) % 6000}).astype(str)
    with pytest.raises(ValueError, match="covariance='cluster' would need a dense matrix"):
        GLZRegressor(covariance="cluster").fit(many, np.ones(12_000), cluster=many.index % 9)


@pytest.mark.parametrize("outlier", [1, 300])
@pytest.mark.parametrize("name", ["poisson", "tweedie", "gamma"])
def test_a_start_from_a_sample_and_a_kept_hessian(name, outlier, monkeypatch):
    X, design, rng = table(30_000)
    offset = rng.normal(0, 0.3, 30_000)
    y = rng.poisson(np.exp(design @ [-3, 0.5, -0.5, 0.3, 0.6] + offset)) + 0.01 * (name == "gamma")
    X = X.assign(rare=np.arange(30_000) % 9973 == 5, twin=X.use)
    X.loc[17, "value"], y[5] = outlier, 1
    monkeypatch.setattr(_block, "BLOCK_ROWS", 8000)
    with pytest.warns(UserWarning, match=r"aliased.*: 'twin\[work\]'\."):
        exact = GLZRegressor(name, tol=1e-9).fit(X, y, offset=offset)
        monkeypatch.setattr(_start, "_SAMPLE_ABOVE", 10_000)
        quick = GLZRegressor(name).fit(X, y, offset=offset)
    assert_allclose(quick.coef_, exact.coef_, atol=1e-6)
    assert_allclose(quick.coef_table().std_error, exact.coef_table().std_error, rtol=1e-6)


@pytest.mark.parametrize("covariance", ["observed", "hc1"])
@pytest.mark.parametrize("name", ["tweedie", "lognormal"])
def test_pooled_rows(name, covariance, monkeypatch):
    X, y = data()
    model, pooled, original = (
        GLZRegressor(name, terms=["area", "use"], covariance=covariance),
        [],
        Block.pooled,
    )
    monkeypatch.setattr(Block, "pooled", lambda block: pooled.append(None) or original(block))
    found = model.fit(X, y, sample_weight=X.value).coef_table()
    assert pooled
    monkeypatch.setattr(Block, "can_pool", lambda block: False)
    assert_allclose(found, model.fit(X, y, sample_weight=X.value).coef_table(), rtol=1e-6)


UNDER_A_CAP = """
import resource, numpy as np, pandas as pd, skglz
rng = np.random.default_rng(0)
sizes = {"a": 35_000, "b": 30_000, "c": 9}
X = pd.DataFrame({k: pd.Categorical(rng.integers(m, size=200_000)) for k, m in sizes.items()})
y = rng.gamma(2, size=len(X))
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(skglz.GLZRegressor("gamma", terms=["a", "c"]).fit(X, y).coef_table().std_error.notna().all())
try:
    skglz.GLZRegressor("gamma").fit(X, y)
except ValueError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the way Linux does")
def test_within_a_gigabyte_one_huge_factor_fits_and_two_are_refused():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert run.stdout.startswith("True\n"), run.stderr
    assert "limit is 5,000. The term 'b'" in run.stdout
