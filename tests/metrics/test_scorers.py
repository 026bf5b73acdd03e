import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance, roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skglz import FrequencySeverityRegressor, GLZRegressor, metrics
from skglz.pricing import actual_vs_expected, lift_table
from skglz.terms import Factor
from tests.support import table

G, N, E = (
    np.c_[[0, 0, 0, 1, 1, 1]],
    np.array([1, 2, 3, 2, 4, 6]),
    np.array([1, 0.5, 0.25, 1, 1, 0.5]),
)
X, _, RNG = table(300)
YEARS, WEIGHT, OFFSET = RNG.uniform(0.2, 2, (3, 300))
Y = RNG.poisson(YEARS * np.exp(X.value.to_numpy()))
SCORERS = {
    "deviance": metrics.poisson_deviance_scorer,
    "tweedie": metrics.make_d2_scorer(1.5),
    "d2": metrics.d2_scorer,
    "gini": metrics.gini_scorer,
    "crps": metrics.crps_scorer,
}
ROWS = st.lists(
    st.tuples(st.integers(0, 5), st.sampled_from([0.1, 0.3, 0.7]), st.floats(0.01, 9)), max_size=20
)


@given(ROWS, st.randoms())
def test_gini_is_the_mean_over_pairs_in_any_order(rows, random):
    rows = [*rows, (1, 0.3, 1.0)]
    y, rate, years = np.array(rows).T
    expected = y @ np.sign(rate[:, None] - rate) @ years / (y.sum() * years.sum())
    random.shuffle(rows)
    y, rate, years = np.array(rows).T
    assert metrics.gini_score(y, rate * years, exposure=years) == pytest.approx(expected, abs=1e-12)
    assert metrics.gini_score(y / years, rate, sample_weight=years) == pytest.approx(
        expected, abs=1e-12
    )


def test_the_normalised_gini_of_an_indicator_is_that_of_the_roc_curve():
    claimed, rate = Y > 2, X.value.round(1)
    gini = metrics.gini_score(claimed, rate, sample_weight=WEIGHT, normalize=True)
    assert gini == pytest.approx(2 * roc_auc_score(claimed, rate, sample_weight=WEIGHT) - 1)


@pytest.mark.parametrize(
    ("y", "predicted", "options", "message"),
    [
        ([0, 0], [1, 2], {}, "total of y is not positive"),
        ([1, 1], [1, 2], {"normalize": True}, "same rate"),
        ([1, 2], [1, np.nan], {}, "y_pred is missing"),
        ([1, 2], [1], {}, "inconsistent numbers"),
        ([1, 2], [1, 2], {"exposure": [0, 1]}, "exposure is 0 but y is not"),
        ([1, 2], [1, 2], {"sample_weight": [-1, 1]}, "sample_weight is negative"),
        ([], [], {}, "No row"),
    ],
)
def test_gini_names_bad_input(y, predicted, options, message):
    with pytest.raises(ValueError, match=message):
        metrics.gini_score(y, predicted, **options)


def test_d2_with_exposure():
    model = GLZRegressor().fit(G, N, exposure=E)
    assert metrics.d2_scorer(model, G, N, exposure=E) == pytest.approx(0.038465, abs=1e-6)
    assert metrics.poisson_deviance_scorer(model, G, N, exposure=E) == pytest.approx(
        -11.70393 / E.sum()
    )


@pytest.mark.parametrize("power", [-1, 0, 1, 1.5, 2, 3])
def test_deviances_agree_with_scikit_learn(power):
    y, rows = Y + 0.5, {"sample_weight": WEIGHT, "exposure": YEARS}
    model = GLZRegressor("gamma").fit(X, y, **rows)
    rates, options = (
        (y / YEARS, model.predict(X)),
        {"sample_weight": WEIGHT * YEARS, "power": power},
    )
    deviance = metrics.make_deviance_scorer(power)(model, X, y, **rows)
    assert deviance == pytest.approx(-mean_tweedie_deviance(*rates, **options))
    assert metrics.make_d2_scorer(power)(model, X, y, **rows) == pytest.approx(
        d2_tweedie_score(*rates, **options)
    )


@pytest.mark.parametrize("distribution", ["poisson", "tweedie", "normal"])
def test_the_null_model_keeps_the_offset(distribution):
    model = GLZRegressor(distribution).fit(X, Y, exposure=YEARS, offset=OFFSET)
    d2 = metrics.d2_scorer(model, X, Y, exposure=YEARS, offset=OFFSET)
    assert d2 == pytest.approx(1 - model.deviance_ / model.null_deviance_)


def test_crps_is_the_sum_over_the_counts():
    model, k = GLZRegressor().fit(G, N, exposure=E), np.arange(99)[:, None]
    each = np.square(stats.poisson.cdf(k, model.predict(G, E)) - (k >= N)).sum(axis=0)
    assert metrics.crps_scorer(model, G, N, exposure=E) == pytest.approx(-each.mean())


def search(estimator, rows=X, y=Y, **options):
    found = GridSearchCV(estimator, {}, scoring=SCORERS, refit=False, cv=2, error_score="raise")
    results = pickle.loads(pickle.dumps(found)).fit(rows, y, **options).cv_results_
    return [results[f"split0_test_{name}"][0] for name in SCORERS]


def by_hand(**rows):
    train, test = next(KFold(2).split(X))
    model = GLZRegressor().fit(X.iloc[train], Y[train], **{k: x[train] for k, x in rows.items()})
    held_out = {k: x[test] for k, x in rows.items()}
    return pytest.approx(
        [scorer(model, X.iloc[test], Y[test], **held_out) for scorer in SCORERS.values()]
    )


def test_scorers_in_a_search():
    model = GLZRegressor(exposure_column="years")
    rename = FunctionTransformer(pd.DataFrame.rename, kw_args={"columns": {"e": "years"}})
    assert search(model, X.assign(years=YEARS)) == by_hand(exposure=YEARS)
    assert search(make_pipeline(rename, model), X.assign(e=YEARS)) == by_hand(exposure=YEARS)
    assert search(GLZRegressor(), sample_weight=WEIGHT) == by_hand(sample_weight=WEIGHT)
    rows = {"sample_weight": WEIGHT, "exposure": YEARS, "offset": OFFSET}
    with sklearn.config_context(enable_metadata_routing=True):
        assert search(GLZRegressor(), **rows) == by_hand(**rows)
        assert search(make_pipeline(rename, GLZRegressor()), **rows) == by_hand(**rows)
        alone = GridSearchCV(GLZRegressor(), {}, scoring=metrics.crps_scorer, cv=2).fit(
            X, Y, **rows
        )
        assert alone.cv_results_["split0_test_score"][0] == search(GLZRegressor(), **rows)[-1]


@pytest.mark.parametrize("name", SCORERS)
def test_a_forgotten_exposure_is_the_error_of_score(name):
    model = GLZRegressor().fit(G, N, exposure=E)
    with pytest.raises(ValueError) as expected:
        model.score(G, N)
    with pytest.raises(ValueError) as raised:
        SCORERS[name](model, G, N)
    assert str(raised.value) == str(expected.value)


def test_what_a_scorer_cannot_do_is_named():
    other, both = DummyRegressor().fit(X, Y), FrequencySeverityRegressor().fit(X, Y)
    assert metrics.make_d2_scorer(1)(other, X, Y) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="knows no exposure"):
        metrics.gini_scorer(other, X, Y, exposure=YEARS)
    with pytest.raises(TypeError, match="predictive distribution"):
        metrics.crps_scorer(other, X, Y)
    with pytest.raises(TypeError, match="make_d2_scorer"):
        metrics.d2_scorer(both, X, Y)
    with pytest.raises(ValueError, match="needs y > 0"):
        metrics.gamma_deviance_scorer(both, X, Y)
    with pytest.raises(ValueError, match="does not exist"):
        metrics.make_d2_scorer(1)(both, X, 0 * Y + 0.1)


def test_actual_against_expected_agrees_with_a_groupby():
    years = np.where(np.arange(300) < 9, 0, YEARS)
    rows, y = X.assign(years=years, other=X.use.where(X.value < 1.8)), Y * (years > 0)
    model = GLZRegressor(terms=["area"], exposure_column="years").fit(rows, y)
    sums = pd.DataFrame({"exposure": years, "actual": y, "expected": model.predict(rows)})
    np.testing.assert_allclose(actual_vs_expected(model, rows, y, "area").ratio, 1)
    for by, bins, groups in [
        ("other", "auto", rows.other.fillna("~")),
        ("value", [0.5, 1], pd.cut(rows.value, [-1, 0.5, 1, 9])),
        (np.arange(300) // 5, None, np.arange(300) // 5),
    ]:
        out = actual_vs_expected(model, pl.from_pandas(rows), y, by, bins=bins)
        expected = sums.groupby(groups, observed=True).sum().query("exposure > 0")
        np.testing.assert_allclose(out[list(sums)], expected)
        np.testing.assert_allclose(out.ratio, expected.actual / expected.expected)
    assert actual_vs_expected(model, rows, y, "other").index[-1] == "(missing)"
    bands = actual_vs_expected(model, rows, y, "value").exposure
    np.testing.assert_allclose(bands, np.full(10, years.sum() / 10), atol=2 * years.max())


def test_a_numeric_factor_is_not_banded():
    rows = pd.DataFrame({"zip": np.arange(300) // 6})
    model = GLZRegressor(terms=[Factor("zip")], alpha=0.1).fit(rows, Y)
    assert len(actual_vs_expected(model, rows, Y, "zip")) == 50
    assert (
        len(actual_vs_expected(clone(model).set_params(terms=None).fit(rows, Y), rows, Y, "zip"))
        == 10
    )


def test_lift_shares_tied_rates_between_bands():
    model, years = GLZRegressor().fit(G, N), [1, 1, 1, 2, 2, 2]
    out = lift_table(model, G, N, 2, exposure=years)
    expected = [[4.5, 6 + 3, 6 + 6, 1, 2, 4], [4.5, 9, 18, 1, 4, 4]]
    np.testing.assert_allclose(
        out[["exposure", "actual", "expected", "lift", "lowest", "highest"]], expected
    )
    np.testing.assert_allclose(lift_table(model, G, N, 2)[["lowest", "highest"]], [[2, 2], [4, 4]])


def test_lift_does_not_depend_on_the_order_of_the_rows():
    model, order = GLZRegressor(terms=["area", "use"]).fit(X, Y), RNG.permutation(300)
    out = lift_table(model, X, Y, exposure=YEARS)
    pd.testing.assert_frame_equal(
        out, lift_table(model, X.iloc[order], Y[order], exposure=YEARS[order])
    )
    np.testing.assert_allclose(out.exposure, YEARS.sum() / 10)
    assert out.actual.sum() == pytest.approx(Y.sum())
