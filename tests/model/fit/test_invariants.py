"""Properties that every fit has, whatever the data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from skglz import GLZRegressor
from skglz._design._algebra import block as _block
from tests.support import table, tweedie_draws

seeds = st.integers(0, 10_000)
units = st.floats(-8, 8).map(lambda x: 10.0**x)
models = st.sampled_from(
    [
        {"distribution": "poisson"},
        {"distribution": "overdispersed_poisson"},
        {"distribution": "tweedie", "power": 1.3},
        {"distribution": "tweedie", "power": "mle"},
        {"distribution": "gamma"},
        {"distribution": "gamma", "power": "mle"},
        {"distribution": "inverse_gaussian"},
        {"distribution": "lognormal"},
        {"distribution": "normal"},
    ]
)
#: The Poisson is fitted to amounts here, of which its score rightly warns.
ANY_KIND = pytest.mark.filterwarnings("ignore:The distribution is one of counts")


def data(seed, options, n=300):
    X, design, rng = table(n, seed)
    mean, e = np.exp(design @ [1, 0.5, -0.4, 0.3, 0.4]), rng.uniform(0.5, 2, n)
    zeros = "poisson" in options["distribution"] or options["distribution"] == "tweedie"
    rate = tweedie_draws(rng, mean, 2.0, 1.5, e) if zeros else rng.gamma(3 * e, mean / (3 * e))
    return X, rate * e, e, rng


def assert_same(a, b, rtol=1e-6):
    assert_allclose(
        a.coef_table().loc[b.coef_table().index], b.coef_table(), rtol=10 * rtol, atol=1e-7
    )
    assert_allclose([a.power_, a.dispersion_], [b.power_, b.dispersion_], rtol=rtol)


@ANY_KIND
@given(seeds, models, st.sampled_from([0, 0.01]))
def test_totals_rates_and_columns_agree(seed, options, alpha):
    X, y, e, _ = data(seed, options)
    totals = GLZRegressor(alpha=alpha, **options).fit(X, y, exposure=e)
    assert_same(totals, GLZRegressor(alpha=alpha, **options).fit(X, y / e, sample_weight=e))
    column = GLZRegressor(alpha=alpha, exposure_column="e", **options).fit(X.assign(e=e), y)
    assert_same(totals, column)
    assert_allclose(column.predict(X.assign(e=e)), e * column.predict_rate(X))
    assert column.score(X.assign(e=e), y) == pytest.approx(totals.log_likelihood_ / len(y))


@given(seeds, models, units)
def test_currency(seed, options, unit):
    X, y, e, _ = data(seed, options)
    a, b = (GLZRegressor(**options).fit(X, y * u, exposure=e) for u in (1, unit))
    assert_allclose(b.predict(X), unit * a.predict(X), rtol=1e-6)
    assert b.power_ == pytest.approx(a.power_, rel=1e-6)
    if options["distribution"] != "poisson":
        assert_allclose(b.predict_interval(X), unit * a.predict_interval(X), rtol=1e-5)
        shift = np.count_nonzero(y) * np.log(unit)
        assert b.log_likelihood_ + shift == pytest.approx(a.log_likelihood_, rel=1e-7)


@given(seeds, models, units)
def test_units_of_x_and_row_order(seed, options, unit):
    X, y, e, rng = data(seed, options)
    moved, order = X.assign(value=(X.value + 2000) * unit), rng.permutation(len(y))
    a = GLZRegressor(**options).fit(X, y, exposure=e)
    b = GLZRegressor(**options).fit(moved.iloc[order], y[order], exposure=e[order])
    assert_allclose(b.predict_interval(moved), a.predict_interval(X), rtol=1e-6)


@given(seeds, st.sampled_from([1, 1.5, 2, 3]))
def test_aggregation(seed, power):
    X, y, e, _ = data(seed, {"distribution": "gamma"})
    rows = X[["area", "use"]].assign(y=y, e=e)
    cells = rows.groupby(["area", "use"], as_index=False).sum()
    model = GLZRegressor(
        "tweedie", power=power, dispersion=1, terms=["area", "use"], exposure_column="e"
    )
    assert_allclose(
        model.fit(rows, rows.y).coef_table(), model.fit(cells, cells.y).coef_table(), 1e-6
    )


@ANY_KIND
@given(seeds, models, st.sampled_from(["expected", "observed", "hc1", "hc3"]))
def test_frequency_weights_are_repeated_rows(seed, options, covariance):
    X, y, e, rng = data(seed, options)
    count = rng.integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), count)
    a = GLZRegressor(weight_type="frequency", covariance=covariance, **options).fit(X, y, count, e)
    b = GLZRegressor(covariance=covariance, **options).fit(X.iloc[rows], y[rows], exposure=e[rows])
    assert_same(a, b)
    assert a.bic_ == pytest.approx(b.bic_)
    assert a.score(X, y, count, e) == pytest.approx(
        b.score(X.iloc[rows], y[rows], exposure=e[rows])
    )


@given(seeds)
def test_for_counts_an_offset_is_an_exposure(seed):
    X, y, e, _ = data(seed, {"distribution": "poisson"})
    a = GLZRegressor(offset_column="o").fit(X.assign(o=np.log(e)), y)
    b = GLZRegressor().fit(X, y, exposure=e)
    assert_same(a, b)
    assert_allclose([a.aic_, a.null_deviance_], [b.aic_, b.null_deviance_])


@pytest.mark.parametrize("power", [1.5, "mle"])
def test_blocks_and_threads_change_nothing(monkeypatch, power):
    X, y, e, _ = data(0, {"distribution": "tweedie"}, 3000)
    model = GLZRegressor("tweedie", power=power, covariance="cluster")
    fit = lambda: model.fit(X, y, exposure=e, cluster=np.arange(3000) % 50).coef_table()  # noqa: E731
    whole = fit()
    monkeypatch.setattr(_block, "BLOCK_ROWS", 500)
    with threadpool_limits(1):
        serial = fit()
    with threadpool_limits(3):
        assert fit().equals(serial)
    assert_allclose(serial, whole, rtol=1e-8)


@pytest.mark.parametrize("options", [{"distribution": "gamma"}, {"distribution": "lognormal"}])
def test_warm_start(options):
    X, y, e, _ = data(0, options)
    model = GLZRegressor(warm_start=True, **options).fit(X, y, exposure=e)
    cold = model.coef_table()
    assert model.fit(X, y, exposure=e).n_iter_ == 1
    assert_allclose(model.coef_table(), cold, rtol=1e-6)
    assert len(model.fit(X[["value"]], y, exposure=e).coef_) == 1
