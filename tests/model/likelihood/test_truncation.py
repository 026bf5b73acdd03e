"""Losses that are seen only above a deductible and up to a limit."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from sklearn.ensemble import VotingRegressor
from sklearn.model_selection import GridSearchCV
from statsmodels.tools.numdiff import approx_hess3

from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor, inference, metrics
from skglz.distributions import Distribution, Pareto, Shifted
from skglz.pricing import Tariff, actual_vs_expected, credibility_table, layer_factors, lift_table
from skglz.terms import Credibility, Factor, Spline
from tests.support import REFERENCE, in_r_order, real_data

R_CLAIMS = json.loads((REFERENCE / "r_recorded_claims.json").read_text())
LAYER = {"deductible_column": "deductible", "limit_column": "limit"}
TRUTH = np.array([7.0, 0.4, -0.3])
LAWS = {
    "gamma": lambda mean, phi=1.2: stats.gamma(1 / phi, scale=mean * phi),
    "lognormal": lambda mean, phi=2.0: stats.lognorm(
        np.sqrt(np.log1p(phi)), scale=mean / np.sqrt(1 + phi)
    ),
    "pareto": lambda mean, alpha=3.0: stats.lomax(alpha, scale=mean * (alpha - 1)),
}


def losses(law="lognormal", n=1500, seed=0):
    """Of n losses about a third are below their deductible, and a tenth of the rest censored."""
    rng, law = np.random.default_rng(seed), LAWS.get(law, law)
    X = pd.DataFrame({"area": rng.choice(["a", "b"], n, p=[0.6, 0.4]), "x": rng.uniform(-1, 1, n)})
    y = law(np.exp(design(X) @ TRUTH)).rvs(random_state=rng)
    X["deductible"] = rng.choice(np.quantile(y, [0.15, 0.35, 0.5]), n)
    X["limit"] = rng.choice([*np.quantile(y, [0.85, 0.95]), np.nan], n)
    seen = y > X.deductible
    return X[seen].reset_index(drop=True), np.fmin(y, X.limit)[seen].to_numpy()


def design(X):
    return np.column_stack([np.ones(len(X)), X.area == "b", X.x])


def log_likelihoods(law, X, y):
    recorded = np.where(y >= X.limit, law.logsf(y), law.logpdf(y))
    return recorded - law.logsf(X.deductible)


@pytest.fixture(scope="module")
def fitted():
    """A lognormal fit, its data, and its law by SciPy."""
    X, y = losses()
    model = GLZRegressor("lognormal", **LAYER).fit(X, y)
    return model, X, y, LAWS["lognormal"](model.predict(X), model.dispersion_)


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_belgian_claims_agree_with_r(family):
    case, data = R_CLAIMS[f"layered_{family}"], real_data("beMTPL97")
    data = data.assign(
        deductible=np.array([100, 250, 500])[data.id % 3], limit=np.array([5e3, 2e4])[data.id % 2]
    ).query("nclaims == 1 and amount > deductible")
    model = GLZRegressor(family, terms=["coverage", "ageph"], **LAYER).fit(data, data.amount)
    table = model.coef_table()
    np.testing.assert_allclose(in_r_order(table.coef, case["coef"]), [*case["coef"].values()], 1e-5)
    assert model.dispersion_ == pytest.approx(case["dispersion"], rel=1e-5)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    # R's errors are from coarse differences; the next test holds them to 1e-4.
    errors = in_r_order(table.std_error, case["coef"])
    np.testing.assert_allclose(errors, [*case["std_error"].values()], 2e-3)


@pytest.mark.parametrize("family", LAWS)
def test_the_estimates_and_errors_are_those_of_scipy_s_likelihood(family):
    X, y = losses(family)
    model = GLZRegressor(family, **LAYER).fit(X, y)

    def loss(theta):
        return -log_likelihoods(LAWS[family](np.exp(design(X) @ theta[:3]), theta[3]), X, y).sum()

    other = model.shape_params_.get("alpha", model.dispersion_)
    theta = np.r_[model.intercept_, model.coef_, other]
    assert model.log_likelihood_ == pytest.approx(-loss(theta))
    assert model.score(X, y) == pytest.approx(-loss(theta) / len(y))
    assert optimize.minimize(loss, theta).fun > loss(theta) - 1e-7
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(theta, loss))))
    np.testing.assert_allclose(model.coef_table().std_error, errors[:3], rtol=1e-4)
    assert np.isnan([model.deviance_, model.null_deviance_]).all()
    assert "Censored" in model.summary() and "(pearson)" not in model.summary()


def test_censored_liability_claims_have_the_published_lognormal():
    data = real_data("lossalaefull")
    model = GLZRegressor("lognormal", terms=[], limit_column="Limit").fit(data, data.Loss)
    variance = np.log1p(model.dispersion_)
    found = model.intercept_ - variance / 2, np.sqrt(variance), model.log_likelihood_
    np.testing.assert_allclose(found, [9.392285, 1.667006, -16535.196], rtol=1e-6)


def test_intervals_cover_the_truth():
    inside = []
    for seed in range(30):
        family = list(LAWS)[seed % 3]
        table = GLZRegressor(family, **LAYER).fit(*losses(family, seed=seed)).coef_table()
        inside += list((table.lower < TRUTH) & (table.upper > TRUTH))
    assert 0.9 < np.mean(inside) < 0.995


@pytest.mark.filterwarnings("ignore:.*(limit of its range|boundary|no finite estimate)")
@pytest.mark.parametrize("family", LAWS)
def test_a_search_finds_the_true_family(family):
    search = GridSearchCV(GLZRegressor(**LAYER), {"distribution": list(LAWS)}, cv=2)
    assert search.fit(*losses(family, 9000)).best_params_ == {"distribution": family}


class OwnLognormal(Distribution):
    def log_density(self, y, at):
        v = np.log1p(at.relative_variance)
        square = np.square(np.log(y / at.mean) + v / 2) / v
        return -0.5 * (square + np.log(2 * np.pi * v)) - np.log(y)


def test_a_user_s_family_needs_only_its_density():
    X, y = losses(n=400)
    own, known = (GLZRegressor(x, **LAYER).fit(X, y) for x in (OwnLognormal(), "lognormal"))
    pd.testing.assert_frame_equal(own.coef_table(), known.coef_table(), rtol=1e-5)
    np.testing.assert_allclose(own.predict_payment(X), known.predict_payment(X), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "options", "law"),
    [
        ("normal", {}, lambda m: stats.norm(m, 700)),
        ("student_t", {}, lambda m: stats.t(4, m, 500)),
        ("laplace", {}, lambda m: stats.laplace(m, 500)),
        ("logistic", {}, lambda m: stats.logistic(m, 400)),
        ("inverse_gaussian", {}, lambda m: stats.invgauss(m / 900, scale=900)),
        ("log_scale_normal", {}, "lognormal"),
        ("gamma", {"power": "mle"}, "gamma"),
        ("tweedie", {"power": "mle", "terms": ["area"]}, lambda m: stats.invgauss(m / 900, 0, 900)),
        (Shifted("gamma", -200), {}, lambda m: stats.gamma(2, -200, (m + 200) / 2)),
        ("lognormal", {"alpha": 1e-4, "l1_ratio": 0.5, "covariance": "hc3"}, "lognormal"),
    ],
)
def test_every_continuous_family_finds_the_mean_from_the_ground_up(family, options, law):
    X, y = losses(law, 3000)
    model = GLZRegressor(family, link="log", **options, **LAYER).fit(X, y)
    risks = pd.DataFrame({"area": ["a", "b"], "x": 0.0})
    lower, upper = model.predict_interval(risks, 0.999).T
    truth = np.exp(design(risks) @ TRUTH)
    assert ((lower < truth) & (truth < upper) & (upper < 1.6 * lower)).all()
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y))


def test_a_smooth_and_a_modelled_dispersion_are_recovered():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(0, 6, 6000), "area": rng.choice(["a", "b"], 6000)})
    mean, phi = 1000 * np.exp(0.5 * np.sin(X.x)), np.where(X.area == "a", 1.0, 2.5)
    X = X.assign(y=LAWS["lognormal"](mean, phi).rvs(random_state=rng), deductible=300, limit=3000)
    seen = X[X.y > 300]
    model = DoubleGLZRegressor(
        "lognormal", terms=[Spline("x")], dispersion_terms=[Factor("area", base="b")], **LAYER
    )
    model.fit(seen, seen.y)
    assert np.abs(np.log(model.predict(X) / mean)).mean() < 0.05
    ends, truth = model.coef_table(0.999).tail(2), np.log([2.5, 0.4])
    assert ((ends.lower < truth) & (truth < ends.upper) & (ends.std_error < 0.15)).all()


def test_random_effects_are_recovered_and_their_table_is_of_recorded_losses():
    rng = np.random.default_rng(0)
    effect, town = rng.normal(0, 0.3, 80), rng.integers(80, size=6000)
    y = LAWS["lognormal"](1000 * np.exp(effect[town])).rvs(random_state=rng)
    X = pd.DataFrame({"town": town, "y": y, "deductible": 400, "limit": 3000}).query("y > 400")
    model = GLZRegressor("lognormal", terms=[Credibility("town")], **LAYER).fit(X, X.y)
    assert model.variances_["town"] == pytest.approx(effect.var(), rel=0.3)
    table = credibility_table(model, "town")
    assert table.actual.sum() == pytest.approx(X.y.clip(upper=3000).sum())
    assert table.expected.sum() == pytest.approx(table.actual.sum(), rel=0.04)
    assert np.corrcoef(table.effect, effect)[0, 1] ** 2 == pytest.approx(table.z.mean(), abs=0.1)


def test_what_lies_beyond_a_limit_changes_nothing(fitted):
    model, X, y, _ = fitted
    whole = np.where(y >= X.limit, 3 * y, y)
    other = GLZRegressor("lognormal", **LAYER).fit(X.fillna(np.inf), whole)
    pd.testing.assert_frame_equal(other.coef_table(), model.coef_table())
    for scorer in (metrics.likelihood_scorer, metrics.gamma_deviance_scorer, GLZRegressor.score):
        assert scorer(model, X, whole) == scorer(model, X, y)


def test_without_a_deductible_or_limit_in_any_row_it_is_the_plain_fit(fitted):
    _, X, y, _ = fitted
    X = X.assign(deductible=0, limit=None)
    plain = GLZRegressor("gamma", terms=["area", "x"], dispersion="mle", covariance="observed")
    model = GLZRegressor("gamma", **LAYER).fit(X, y)
    pd.testing.assert_frame_equal(model.coef_table(), plain.fit(X, y).coef_table(), rtol=1e-5)
    assert inference.compare_models(model, plain).delta_aic.max() < 1e-6


def test_repeated_rows_and_dask_give_the_same_fit(fitted):
    dd = pytest.importorskip("dask.dataframe")
    model, X, y, _ = fitted
    twice = GLZRegressor("lognormal", weight_type="frequency", **LAYER).fit(X, y, 2)
    assert twice.log_likelihood_ == pytest.approx(2 * model.log_likelihood_)
    table = dd.from_pandas(X.assign(y=y), npartitions=2)
    spread = GLZRegressor("lognormal", terms=["area", "x"], **LAYER).fit(table, table.y)
    pd.testing.assert_frame_equal(spread.coef_table(), model.coef_table(), rtol=1e-6)
    assert spread.score(table, table.y) == pytest.approx(model.score(X, y))
    np.testing.assert_allclose(spread.predict_payment(table).compute(), model.predict_payment(X))


def test_payments_and_crps_are_integrals_of_the_conditional_tail(fitted):
    model, X, y, _ = fitted
    rows = np.r_[0:5, np.flatnonzero(y >= X.limit)[:2]]
    X, y, payments, scores = X.iloc[rows], y[rows], [], []
    layers = X.deductible, X.limit.fillna(np.inf)
    for mean, loss, low, high in zip(model.predict(X), y, *layers, strict=True):
        sf = LAWS["lognormal"](mean, model.dispersion_).sf

        def area(f, a, b, sf=sf, low=low):
            return integrate.quad(lambda x: f(sf(x) / sf(low)), a, b)[0]

        payments.append(area(lambda s: s, low, high))
        scores.append(area(lambda s: (1 - s) ** 2, low, loss) + area(np.square, loss, high))
    np.testing.assert_allclose(model.predict_payment(X), payments, rtol=1e-7)
    assert metrics.crps_scorer(model, X, y) == pytest.approx(-np.mean(scores), rel=1e-7)
    np.testing.assert_allclose(model.residuals(X, y, "response"), y - X.deductible - payments, 1e-6)


def test_a_payment_far_out_in_the_tail_is_still_the_mean_excess():
    X = pd.DataFrame({"x": [0, 0]})
    exponential = GLZRegressor("gamma", dispersion=1, terms=[]).fit(X, [5, 15])
    np.testing.assert_allclose(exponential.predict_payment(X, [20, 1e5]), 10, rtol=1e-8)
    np.testing.assert_allclose(exponential.predict_payment(X, limit=10), 10 * (1 - np.exp(-1)))


def test_residuals_scores_and_tables_are_those_of_the_recorded_loss(fitted):
    model, X, y, law = fitted
    censored, beyond = (y >= X.limit).to_numpy(), law.sf(y) / law.sf(X.deductible)
    residuals = model.residuals(X, y, "quantile", random_state=0)
    np.testing.assert_allclose(special.ndtr(-residuals[~censored]), beyond[~censored], rtol=1e-8)
    assert stats.kstest(special.ndtr(-residuals[censored]) / beyond[censored], "uniform")[1] > 0.01
    assert inference.outlier_test(model, X, y).p_adjusted.min() > 0.01

    expected = X.deductible + model.predict_payment(X)
    table = actual_vs_expected(model, X, y, "deductible")
    np.testing.assert_allclose(table.expected, expected.groupby(X.deductible).sum())
    np.testing.assert_allclose(table.ratio, 1, atol=0.08)
    assert lift_table(model, X, y).expected.sum() == pytest.approx(expected.sum())
    assert metrics.gini_scorer(model, X, y) == pytest.approx(metrics.gini_score(y, expected))

    X = X.round({"deductible": 0, "limit": 0})
    y = np.where(censored, X.limit, np.clip(y.round(), X.deductible + 1, X.limit.fillna(1e9) - 1))
    chance = np.where(censored, law.sf(y), law.sf(y - 0.5) - law.sf(y + 0.5)) / law.sf(X.deductible)
    assert metrics.likelihood_scorer(model, X, y) == pytest.approx(np.log(chance).mean())


def test_a_segment_s_deductibles_are_not_taken_for_an_interaction():
    X, y = losses(n=6000)
    X["deductible"] = X.deductible.mask((X.area == "b") & (X.x > 0), 1000)
    X, y = X[y > X.deductible], y[y > X.deductible]
    gains = [
        inference.screen_interactions(GLZRegressor("lognormal", **options).fit(X, y), X, y).gain[0]
        for options in (LAYER, {"terms": ["area", "x"]})
    ]
    assert gains[0] < 3 < gains[1]


def test_the_pp_plot_follows_the_diagonal(fitted):
    figure = pytest.importorskip("matplotlib.figure")
    from skglz.plots import plot_pp

    x, y = plot_pp(*fitted[:3], ax=figure.Figure().subplots()).lines[-1].get_data()
    assert np.abs(x - y).max() < 0.03


def test_models_compare_only_if_they_saw_the_same_layers(fitted):
    model, X, y, _ = fitted
    small = GLZRegressor("lognormal", terms=["x"], **LAYER).fit(X, y)
    gain = 2 * (model.log_likelihood_ - small.log_likelihood_)
    assert inference.likelihood_ratio_test(small, model).statistic == pytest.approx(gain)
    for options in ({}, {"limit_column": "limit"}, {"deductible_column": "deductible"}):
        other = GLZRegressor("lognormal", terms=["x"], **options).fit(X, y)
        for compare in (inference.compare_models, inference.likelihood_ratio_test):
            with pytest.raises(ValueError, match="differ in their deductibles"):
                compare(other, model)


def test_what_needs_whole_losses_is_refused(fitted):
    model, X, y, _ = fitted
    for call in (
        lambda: model.residuals(X, y),
        lambda: model.residuals(X, y, "pearson"),
        lambda: metrics.d2_scorer(model, X, y),
        lambda: inference.heteroscedasticity_test(model, X, y),
        lambda: inference.outlier_test(model, X, y, method="studentized"),
        lambda: inference.cell_dispersions(model, X, y, y * y),
        lambda: GLZRegressor("gamma", dispersion="pearson", **LAYER).fit(X, y),
        lambda: GLZRegressor("poisson", **LAYER).fit(X, y),
        lambda: GLZRegressor("tweedie", **LAYER).fit(X, y),
        lambda: FrequencySeverityRegressor(severity=model).fit(X, y),
        lambda: metrics.gini_scorer(VotingRegressor([("a", model)]).fit(X, y), X, y),
    ):
        with pytest.raises(ValueError, match="deductible_column or limit_column"):
            call()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", 1.0, "below its deductible in 1 row .at position 3.*net of the deductible"),
        ("limit", 5.0, "limit is not above the deductible in 1 row .at position 3"),
        ("deductible", np.nan, "missing.* 1 row .at position 3.*0 where there is none"),
        ("deductible", -5.0, "negative in 1 row"),
        ("exposure", 2.0, "single loss.* 1 row .at position 3.*a row of its own"),
        ("sample_weight", 2.0, "single loss.* 1 row .at position 3"),
    ],
)
def test_bad_rows_are_named_in_a_fit_and_in_a_score(fitted, column, value, message):
    model, X, y, _ = fitted
    X = X.assign(y=y, exposure=1.0, sample_weight=1.0)
    X.loc[0, "sample_weight"], X.loc[3, column] = 0, value
    for method in (GLZRegressor("gamma", terms=[], **LAYER).fit, model.score):
        with pytest.raises(ValueError, match=message):
            method(X, X.y, X.sample_weight, X.exposure)


def test_only_predict_can_do_without_the_columns(fitted):
    model, X, y, _ = fitted
    np.testing.assert_array_equal(model.predict(X[["area", "x"]]), model.predict(X))
    with pytest.raises(ValueError, match="X lacks the deductible column"):
        model.predict_payment(X[["area", "x"]])


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("base", ["a", "c"])
def test_a_level_that_is_all_censored_has_no_finite_error(family, base):
    X, y = losses(family)
    X.loc[np.flatnonzero(y >= X.limit)[:4], "area"] = "c"
    model = GLZRegressor(family, terms=[Factor("area", base=base), "x"], **LAYER)
    with pytest.warns(UserWarning, match=r"Every loss is censored at its limit in 'area\[c\]'"):
        model.fit(X, y)
    rest = X.area != "c"
    others = GLZRegressor(family, **LAYER).fit(X[rest], y[rest])
    np.testing.assert_allclose(
        model.predict_interval(X[rest]), others.predict_interval(X[rest]), rtol=2e-3
    )
    assert (model.predict_interval(X[~rest]) == [0, np.inf]).all()
    assert np.isfinite(model.set_params(alpha=0.01).fit(X, y).coef_table().std_error).all()
    with pytest.raises(ValueError, match="Every loss is at or above its limit"):
        model.set_params(terms=[]).fit(X[~rest], y[~rest])


@pytest.mark.parametrize("family", ["gamma", "lognormal", "pareto", Pareto(predictor="scale")])
def test_a_fit_that_runs_to_a_boundary_has_no_errors(family):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400), "deductible": 1000.0, "limit": np.inf})
    y = 1000 * np.exp(rng.gamma(0.6, 1.0, 400))  # steeper at the deductible than any Pareto
    with pytest.warns(UserWarning) as caught:
        model = GLZRegressor(family, terms=[], **LAYER).fit(X, y)
    assert any("ran to a boundary" in str(w.message) for w in caught)
    assert not np.isfinite(model.coef_table().std_error).any() and not model.converged_


def test_a_tail_too_heavy_for_a_mean_is_a_boundary():
    X, y = losses(lambda scale: stats.lomax(0.8, scale=scale))
    for options in ({}, {"shape_terms": {"alpha": ["area"]}}):
        with pytest.warns(UserWarning) as caught:
            model = GLZRegressor("pareto", **options, **LAYER).fit(X, y)
        assert any("ran to a boundary" in str(w.message) for w in caught)
        assert not np.isfinite(model.coef_table().std_error).any()
    model = GLZRegressor(Pareto(predictor="scale"), **LAYER).fit(X, y)
    assert model.shape_params_["alpha"] == pytest.approx(0.8, abs=0.15)
    np.testing.assert_array_equal(np.isinf(model.predict_payment(X)), X.limit.isna())
    assert np.isfinite(metrics.likelihood_scorer(model, X, y))


def test_layer_factors_are_ratios_of_limited_expected_values(fitted):
    model, X, _, _ = fitted
    X, weight = X[["area", "x"]].head(3), np.array([1.0, 0.0, 3.0])
    table = layer_factors(model, X, [0, 500], [400, 5e3, None], base=(0, 5e3), sample_weight=weight)
    sf = LAWS["lognormal"](model.predict(X), model.dispersion_).sf

    def passing(x):
        return sf(x) @ weight / 4

    ends = zip(table.deductible, table.limit, strict=True)
    cost = np.array([integrate.quad(passing, low, max(low, high))[0] for low, high in ends])
    np.testing.assert_allclose(table[["cost", "factor"]].T, [cost, cost / cost[1]], rtol=1e-7)
    np.testing.assert_allclose(table.passing, [1] * 3 + [passing(500)] * 3)
    with pytest.raises(ValueError, match="base layer"):
        layer_factors(model, X, 500, 400)
    with pytest.raises(ValueError, match="not negative"):
        layer_factors(model, X, -1)
    with pytest.raises(ValueError, match="continuous distribution of single losses"):
        layer_factors(GLZRegressor().fit(X, [1, 2, 3]), X)


def test_a_tariff_says_that_it_prices_from_the_ground_up(fitted):
    model, X, *_ = fitted
    with pytest.warns(UserWarning, match="knows no deductibles"):
        tariff = Tariff.from_model(model)
    np.testing.assert_allclose(tariff.predict(X), model.predict(X))
