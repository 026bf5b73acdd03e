import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from skglz import DoubleGLZRegressor, GLZRegressor
from skglz.distributions import ZeroInflated
from skglz.inference import screen_interactions
from skglz.terms import Credibility, Interaction, Spline, Steps


def policies(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "value": rng.lognormal(size=n),
            "area": rng.choice(list("abcdefgh"), n, p=np.arange(1, 9) / 36),
            "fuel": rng.choice(["petrol", "diesel"], n),
            "power": rng.integers(1, 8, n),
            "years": rng.uniform(0.01, 1, n),
        }
    )
    return X, rng


def amounts(counts, rng):
    """Totals of claims that have no variance."""
    sizes = 1000 * (1 + rng.pareto(1.3, counts.sum()))
    return np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))


@pytest.mark.parametrize("distribution", ["poisson", "tweedie"])
def test_a_planted_pair_comes_first(distribution):
    X, rng = policies(20_000)
    y = rng.poisson(X.years * np.where((X.age < 35) & (X.fuel == "diesel"), 1.0, 0.3))
    y = amounts(y, rng) if distribution == "tweedie" else y
    model = GLZRegressor(distribution, exposure_column="years").fit(X, y)
    table = screen_interactions(model, X, y)
    assert table.columns.tolist() == ["a", "b", "gain"] and len(table) == 10
    assert {table.a[0], table.b[0]} == {"age", "fuel"}
    assert table.gain[0] > 10 and table.gain[1] < 5 and table.gain.is_monotonic_decreasing


@pytest.mark.parametrize("distribution", ["poisson", "tweedie"])
def test_noise_seldom_gains_even_beside_a_main_effect_that_the_model_misses(distribution):
    gains = []
    for seed in range(8):
        X, rng = policies(5000, seed)
        y = rng.poisson(X.years * np.where(abs(X.age - 50) < 10, 0.4, 0.2))
        y = amounts(y, rng) if distribution == "tweedie" else y
        model = GLZRegressor(distribution, exposure_column="years").fit(X, y)
        gains += screen_interactions(model, X, y).gain.tolist()
    assert np.mean(np.array(gains) > 2) < 0.05 and max(gains) < 6


def test_a_giant_that_bends_the_model_buys_no_interaction():
    X, rng = policies(5000)
    counts = rng.poisson(0.3 * X.years)
    y = rng.gamma(counts, 1000)
    y[np.flatnonzero(counts * (X.area == "b"))[0]] = 20 * y.sum()
    model = GLZRegressor("tweedie", exposure_column="years").fit(X, y)
    assert np.log(model.predict_rate(X)).std() > 1
    assert screen_interactions(model, X, y).gain[0] < 4


def test_the_gain_is_that_of_the_restricted_likelihood():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"a": list("pqr") * 20, "b": np.repeat(list("stuv"), 15)})
    y = rng.normal(size=12)[X.groupby(["a", "b"]).ngroup()] + rng.normal(size=60)
    model = GLZRegressor("normal", dispersion=1.0).fit(X, y)
    mains, cells = (pd.get_dummies(x).to_numpy(float) for x in (X, X.a + X.b))
    contrasts = np.linalg.svd(mains)[0][:, 6:]
    mean, mixed = np.zeros(54), contrasts.T @ cells @ cells.T @ contrasts
    residual = y - model.predict(X)
    y = y - residual + np.minimum(residual, np.sort(residual)[-4])

    def loss(v):
        return -stats.multivariate_normal(mean, np.eye(54) + v * mixed).logpdf(contrasts.T @ y)

    best = optimize.minimize_scalar(loss, bounds=(0, 20)).fun
    assert screen_interactions(model, X, y).gain[0] == pytest.approx(loss(0) - best, rel=0.002)


def test_pairs_of_the_model_and_huge_factors_are_left_out():
    X, rng = policies(4000)
    X["postcode"], y = rng.integers(1500, size=4000), rng.poisson(X.years)
    X["power"] = X.power.mask(X.index % 9 == 0)
    terms = [Spline("age"), "fuel", Steps("power", missing="level"), Credibility("postcode")]
    model = GLZRegressor(terms=[*terms, Interaction("fuel", "age")]).fit(X, y, exposure=X.years)
    table = screen_interactions(model, X, y, exposure=X.years)
    assert {frozenset(x) for x in zip(table.a, table.b, strict=True)} == {
        frozenset({"age", "power"}),
        frozenset({"fuel", "power"}),
    }
    with pytest.raises(ValueError, match="screen_interactions needs exposure="):
        screen_interactions(model, X, y)
    assert screen_interactions(GLZRegressor(terms=["age"]).fit(X, y), X, y).empty


def test_dask_gives_the_same_gains():
    X, rng = policies(3000)
    X["y"] = rng.gamma(2, np.where((X.age < 35) & (X.power > 4), 2, 1))
    model = DoubleGLZRegressor("gamma", terms=["age", "power", "area"], dispersion_terms=["fuel"])
    model.fit(X, X.y)
    parts = dd.from_pandas(X, npartitions=3)
    expected = screen_interactions(model, X, X.y)
    assert expected.gain[0] > 10
    pd.testing.assert_frame_equal(screen_interactions(model, parts, parts.y), expected)


@pytest.mark.parametrize("kind", ["layers", "excess zeros"])
def test_a_pair_shows_through_layers_and_excess_zeros(kind):
    rng, n = np.random.default_rng(0), 4000
    X = pd.DataFrame({"a": rng.choice(["p", "q"], n), "x": rng.uniform(-1, 1, n)})

    def gain(slope):
        effect = 0.4 * (X.a == "q") - 0.3 * X.x + slope * (X.a == "q") * X.x
        if kind == "layers":
            rows = X.assign(d=rng.choice([300, 900], n), u=5000, y=rng.lognormal(7 + effect, 0.8))
            rows = rows[rows.y > rows.d]
            model = GLZRegressor(
                "lognormal", terms=list(X), deductible_column="d", limit_column="u"
            )
        else:
            rows = X.assign(y=rng.poisson(3 * np.exp(effect)) * (rng.random(n) < 0.7))
            model = GLZRegressor(ZeroInflated("poisson"), terms=list(X))
        return screen_interactions(model.fit(rows, rows.y), rows, rows.y).gain[0]

    assert gain(0) < 3 and gain(0.5) > 10
