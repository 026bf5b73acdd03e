import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skglz
from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz.constraints import Bound, Monotone
from skglz.inference import drop1
from skglz.terms import Credibility, Factor, Interaction, Spline, Steps

rng, n = np.random.default_rng(0), 3000
X = pd.DataFrame(
    {
        "a": rng.choice(list("pqr"), n),
        "b": rng.choice(list("uv"), n),
        "x": rng.integers(20, size=n) / 10,
        "zip": rng.integers(40, size=n),
        "e": rng.uniform(0.5, 1.5, n),
    }
)
rate = np.exp(0.08 * (X.a == "q") + 0.3 * X.x)
N = rng.poisson(rate * X.e)
size = rng.gamma(5, rate / 5)


@pytest.mark.parametrize(
    ("name", "y", "family"),
    [
        ("poisson", N, sm.families.Poisson()),
        ("gamma", size, sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_clean_data_get_the_analysis_of_deviance(name, y, family):
    terms, offset = ["a", "b", "x"], np.log(X.e) * (name == "poisson")
    table = drop1(GLZRegressor(name, terms=terms).fit(X, y, offset=offset), X, y, offset=offset)

    def theirs(terms):
        return smf.glm("y ~" + "+".join(terms), X.assign(y=y), family=family, offset=offset).fit()

    full = theirs(terms)
    for term, line in table.iterrows():
        null = theirs([other for other in terms if other != term])
        rise, df = null.deviance - full.deviance, null.df_resid - full.df_resid
        p_value = stats.f.sf(rise / df / full.scale, df, full.df_resid)
        if name == "poisson":
            p_value = stats.chi2.sf(rise, df)
            assert line.delta_aic == approx(null.aic - full.aic, abs=1e-6)
        assert (line.df, line.delta_deviance) == approx((df, rise), abs=1e-6)
        assert (line.p_value, line.p_classical) == approx((p_value, p_value), rel=1e-4)


def test_marginal_terms_and_a_stand_in_for_the_intercept_are_kept():
    model = GLZRegressor(terms=["a", "b", "x", Interaction("b", "x")], fit_intercept=False)
    table = drop1(model.fit(X, N), X, N)
    assert table.test.tolist()[:3] == [
        "kept: stands for the intercept",
        *["kept: marginal to b:x"] * 2,
    ]
    assert table.p_value.notna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("term", "options"),
    [
        (Spline("x"), {}),
        (Steps("x"), {"constraints": [Monotone("x")]}),
        (Credibility("x"), {}),
        ("x", {"alpha": 0.01, "l1_ratio": 0.5}),
        ("x", {"constraints": [Bound("x", upper=0.2)]}),
        (Factor("x", fixed={1.9: 1.5}, base=0), {}),
    ],
)
def test_every_kind_of_term_equals_a_refit_by_hand(term, options):
    model = GLZRegressor(terms=["b", term], exposure_column="e", **options).fit(X, N)
    line = drop1(model, X, N).iloc[1]
    null = GLZRegressor(terms=["b"], exposure_column="e", **options | {"constraints": None})
    assert line.delta_deviance == approx(null.fit(X, N).deviance_ - model.deviance_, abs=0.01)
    assert line.delta_aic == approx(null.aic_ - model.aic_, abs=0.01)
    assert line.p_value < 0.002 and np.isnan(line.p_classical)


def test_parents_are_tested_against_the_variation_of_their_levels():
    nested = X.assign(district=X.zip // 4)
    y = np.random.default_rng(1).poisson(np.exp(np.tile([0.4, -0.4], 20)[X.zip]))
    model = GLZRegressor(terms=[Credibility("zip", within="district")]).fit(nested, y)
    table = drop1(model, nested, y)
    assert table.p_value["district"] > 0.5 and table.p_value["zip"] < 0.002


def test_dispersion_terms():
    shape = np.where(X.b == "u", 2, 6)
    y = np.random.default_rng(1).gamma(shape, rate / shape)
    model = DoubleGLZRegressor("gamma", terms=["x"], dispersion_terms=["a", "b"]).fit(X, y)
    table = drop1(model, X, y)
    null = DoubleGLZRegressor("gamma", terms=["x"], dispersion_terms=["a"]).fit(X, y)
    rise = 2 * (model.log_likelihood_ - null.log_likelihood_)
    assert table.delta_deviance["dispersion:b"] == approx(rise)
    assert (table.p_value < 0.002).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("options", "y", "arguments"),
    [
        ({"distribution": "tweedie", "power": 1.5}, N * size, {"claim_count": N}),
        ({"distribution": "gamma", "limit_column": "limit"}, size.clip(max=2), {}),
    ],
)
def test_claims_as_they_were_recorded(options, y, arguments):
    rows = X.assign(limit=2.0)
    model, null = (GLZRegressor(terms=x, **options) for x in (["b", "x"], ["b"]))
    table = drop1(model.fit(rows, y, **arguments), rows, y, **arguments)
    assert table.delta_aic["x"] == approx(null.fit(rows, y, **arguments).aic_ - model.aic_)
    assert (table.p_value < 0.002).tolist() == [False, True]


def test_frequency_and_severity_are_tested_apart():
    model = FrequencySeverityRegressor(terms=["a", "x"], exposure_column="e")
    table = drop1(model.fit(X, N * size, claim_count=N), X, N * size, claim_count=N)
    pd.testing.assert_frame_equal(table.loc["frequency"], drop1(model.frequency_, X, N))
    pd.testing.assert_frame_equal(
        table.loc["severity"], drop1(model.severity_, X, N * size, exposure=N)
    )


def test_pipelines_dask_repeats_and_later_parameters():
    model = GLZRegressor(terms=["a", Credibility("zip")], exposure_column="e").fit(X, N)
    table = drop1(model, X, N)
    pipeline = make_pipeline(FunctionTransformer(lambda x: x.rename(columns=str.lower)), model)
    model.set_params(terms=["b"], alpha=1)
    pd.testing.assert_frame_equal(drop1(pipeline, X.rename(columns=str.upper), N), table)
    parts = dd.from_pandas(X.assign(y=N), 2)
    lazy = drop1(model, parts[list(X)], parts.y)
    assert lazy.delta_aic.to_numpy() == approx(table.delta_aic.to_numpy(), abs=1e-3)
    assert lazy.p_value.to_numpy() == approx(table.p_value.to_numpy(), abs=0.15)

    cells = X.assign(y=N).value_counts(["a", "zip", "y"]).reset_index()
    model = GLZRegressor(terms=["a", Factor("zip")], weight_type="frequency")
    table = drop1(model.fit(X, N), X, N)
    model.fit(cells, cells.y, cells["count"])
    short = drop1(model, cells, cells.y, sample_weight=cells["count"])
    assert short.p_value.to_numpy() == approx(table.p_value.to_numpy(), abs=0.15)


def test_other_data_and_other_fits_are_refused():
    model = GLZRegressor(terms=["a", "x"]).fit(X, N)
    for rows, y in [(X[:-1], N[:-1]), (X, N[::-1]), (X.assign(x=X.zip), N)]:
        with pytest.raises(ValueError, match="needs the X, y, weights"):
            drop1(model, rows, y)
    with pytest.raises(TypeError, match="LogLeastSquaresRegressor is not"):
        drop1(skglz.LogLeastSquaresRegressor("gamma", terms=["a"]).fit(X, size), X, size)


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_p_values_of_noise_are_uniform_under_heavy_tails(name):
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        noise = pd.DataFrame({"z": rng.integers(25, size=500)})
        y = rng.negative_binomial(0.5, 0.1, 500) if name == "poisson" else rng.pareto(1.8, 500)
        table = drop1(GLZRegressor(name, terms=[Factor("z")]).fit(noise, y), noise, y)
        found.append(table.loc["z", ["p_value", "p_classical"]].tolist())
    ours, classical = (stats.kstest(x, "uniform").pvalue for x in np.transpose(found))
    assert ours > 0.01 and classical < 1e-3
