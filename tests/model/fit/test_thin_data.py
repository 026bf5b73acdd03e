"""Shrinkage on thin data: against REML written out, lme4's formulas, and known truths."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skglz import DoubleGLZRegressor, GLZRegressor
from skglz.datasets import make_portfolio
from skglz.distributions import Shifted, ZeroInflated
from skglz.terms import Credibility, Interaction, Spline, Steps

BENCHMARK = runpy.run_path(str(Path(__file__).parents[3] / "examples/benchmarks/credibility.py"))
CONFOUNDED = "cannot tell the variance of"


def fleets(n_fleets=200, n_claims=2, seed=0):
    """Fleets of a few claims each, with the logarithms of these."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"fleet": np.repeat(np.arange(n_fleets), n_claims)})
    return X, rng.normal(0, 0.5, n_fleets)[X.fleet] + rng.normal(0, 0.5, len(X))


def analysis_of_variance(X, y):
    """The variances within and between the fleets, which are REML's if all are of one size."""
    by_fleet = pd.Series(y).groupby(X.fleet)
    within = by_fleet.var().mean()
    return within, by_fleet.mean().var() - within / by_fleet.size().mean()


def test_a_lognormal_of_two_claims_a_fleet_has_the_variances_of_their_logarithms():
    X, log_y = fleets()
    within, between = analysis_of_variance(X, log_y)
    model = GLZRegressor("lognormal", terms=[Credibility("fleet")]).fit(X, np.exp(log_y))
    assert np.log1p(model.dispersion_) == pytest.approx(within, rel=1e-4)
    assert model.predictive_dispersion_ == model.dispersion_
    assert model.variances_["fleet"] == pytest.approx(between, rel=1e-4)


@pytest.mark.parametrize("dispersion", ["auto", "mle"])
def test_both_dispersions_of_a_normal_allow_for_the_effects(dispersion):
    X, y = fleets()
    within, _ = analysis_of_variance(X, y)
    model = GLZRegressor("normal", dispersion=dispersion, terms=[Credibility("fleet")]).fit(X, y)
    assert_allclose([model.dispersion_, model.predictive_dispersion_], within, rtol=1e-5)
    density = stats.norm.logpdf(y, model.predict(X), np.sqrt(model.predictive_dispersion_))
    assert model.log_likelihood_ == pytest.approx(density.sum())


def test_a_modelled_dispersion_maximises_the_restricted_likelihood():
    X, y = fleets(40, 3)
    X["x"] = np.random.default_rng(1).normal(size=len(X))
    same_fleet = np.equal.outer(X.fleet.to_numpy(), X.fleet.to_numpy())

    def criterion(logs):
        inverse = np.linalg.inv(
            np.exp(logs[0]) * same_fleet + np.diag(np.exp(logs[1] + logs[2] * X.x))
        )
        error = y - (inverse @ y).sum() / inverse.sum()
        return np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1] + error @ inverse @ error

    best = optimize.minimize(criterion, [-1.0, -1.0, 0.0]).x
    model = DoubleGLZRegressor("normal", terms=[Credibility("fleet")], dispersion_terms=["x"])
    model.fit(X, y)
    assert_allclose(model.predict_dispersion(X), np.exp(best[1] + best[2] * X.x), rtol=1e-3)
    # The evidence is weighed by the scores' own variance, which differs from the model's by chance.
    assert model.variances_["fleet"] == pytest.approx(np.exp(best[0]), rel=0.01)


@pytest.mark.parametrize("name", BENCHMARK["CASES"])
def test_two_rows_a_level_give_the_true_variance_and_dispersion(name):
    found = BENCHMARK["averaged"]([BENCHMARK["one_run"](name, 2, True, 12_000, seed=0)])
    assert found.converged == 1
    assert found.variance == pytest.approx(1, abs=0.25)
    assert found.dispersion == pytest.approx(1, abs=0.1)
    assert found.predictive == pytest.approx(1, abs=0.1)
    assert found.error < 1.05


def test_skewed_claims_of_two_rows_a_level_give_the_true_variance():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"fleet": np.arange(40_000) // 2})
    y = rng.gamma(0.5, np.exp(rng.normal(0, 0.6, 20_000))[X.fleet])
    model = GLZRegressor("gamma", terms=[Credibility("fleet")]).fit(X, y)
    assert model.variances_["fleet"] == pytest.approx(0.36, rel=0.25)
    assert model.predictive_dispersion_ == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("with_areas", [False, True])
@pytest.mark.parametrize("name", ["gamma", "tweedie"])
def test_one_row_a_cell_is_nearly_as_good_as_with_the_true_dispersion(name, with_areas):
    runs = [BENCHMARK["one_table"](name, with_areas, seed) for seed in range(3)]
    assert BENCHMARK["averaged"](runs).error < 1.25


@pytest.fixture(scope="module")
def ages():
    """A portfolio's policies, and the same with one row for each age."""
    book = make_portfolio(30_000, spatial=True)
    squares = np.square(book.claims.ClaimAmount).groupby(book.claims.IDpol).sum()
    policies = book.policies.assign(squares=book.policies.IDpol.map(squares).fillna(0))
    cells = policies.groupby("DrivAge")[["Exposure", "ClaimAmount", "squares"]].sum()
    return policies, cells.reset_index()


def tweedie(term, **options):
    return GLZRegressor("tweedie", terms=[term], exposure_column="Exposure", **options)


def test_steps_on_one_row_an_age_are_near_the_fit_of_the_policies(ages):
    policies, cells = ages
    expected = tweedie(Steps("DrivAge")).fit(policies, policies.ClaimAmount)
    model = tweedie(Steps("DrivAge")).fit(cells, cells.ClaimAmount)
    assert model.edf_["DrivAge"] == pytest.approx(expected.edf_["DrivAge"], abs=4)
    assert_allclose(model.predict_rate(cells), expected.predict_rate(cells), rtol=0.1)


@pytest.mark.parametrize("term", [Steps("DrivAge"), Credibility("DrivAge")])
def test_single_claims_give_the_dispersion_of_one_row_an_age(ages, term):
    policies, cells = ages
    model = tweedie(term, dispersion="rosenlund")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too thin")
        model.fit(cells, cells.ClaimAmount, sum_squares=cells.squares)
    given = tweedie(term, dispersion=model.dispersion_).fit(cells, cells.ClaimAmount)
    assert_allclose(model.predict(cells), given.predict(cells), rtol=1e-4)
    expected = tweedie(term).fit(policies, policies.ClaimAmount)
    assert_allclose(model.predict_rate(cells), expected.predict_rate(cells), rtol=0.1)


def test_a_random_effect_that_was_all_taken_for_noise_is_pointed_out(ages):
    _, cells = ages
    with pytest.warns(UserWarning, match=f"{CONFOUNDED} 'DrivAge'.*'rosenlund'.*as a number"):
        tweedie(Credibility("DrivAge")).fit(cells, cells.ClaimAmount)


@pytest.mark.parametrize("distribution", ["normal", "gamma", "lognormal", "negative_binomial"])
def test_equal_single_rows_cannot_tell_the_variance_from_the_dispersion(distribution):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"town": np.arange(50)})
    y = 1 + rng.poisson(30 * rng.lognormal(0, 0.3, 50))
    model = GLZRegressor(distribution, terms=[Credibility("town")])
    with pytest.warns(UserWarning, match=f"{CONFOUNDED} 'town'") as caught:
        model.fit(X, y)
    assert len(caught) == 1
    assert "rosenlund" not in str(caught[0].message)
    # Nearly all is taken for noise, until the remedy says that most of it is not.
    in_doubt = model.variances_["town"]
    model.set_params(dispersion=model.dispersion_ / 3).fit(X, y)
    assert in_doubt < model.variances_["town"] / 3


def test_precise_single_rows_are_hardly_shrunk_and_the_doubt_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"town": np.arange(60), "claims": rng.lognormal(5.3, 1, 60)})
    y = rng.gamma(5 * X.claims, rng.lognormal(0, 0.5, 60))
    model = GLZRegressor("gamma", terms=[Credibility("town")], exposure_column="claims")
    with pytest.warns(UserWarning, match=CONFOUNDED):
        model.fit(X, y)
    assert np.std(np.log(model.predict(X) / y)) < 0.1


def test_steps_on_a_clear_curve_need_no_warning():
    X = pd.DataFrame({"age": np.arange(50)})
    truth = np.exp(np.sin(X.age / 8))
    y = np.random.default_rng(0).gamma(200, truth / 200)
    model = GLZRegressor("gamma", terms=[Steps("age")]).fit(X, y)
    assert model.dispersion_ == pytest.approx(1 / 200, rel=0.5)


def test_a_spline_through_every_row_is_pointed_out():
    X = pd.DataFrame({"x": np.arange(6.0)})
    with pytest.warns(UserWarning, match=CONFOUNDED):
        model = GLZRegressor("normal", terms=[Spline("x")]).fit(X, np.sin(X.x))
    assert_allclose(model.predict(X), np.sin(X.x), atol=0.01)


def test_very_unequal_single_rows_can_tell_them_apart():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"town": np.arange(300), "claims": rng.lognormal(3, 1.5, 300)})
    y = rng.gamma(X.claims, rng.lognormal(0, 0.3, 300))
    model = GLZRegressor("gamma", terms=[Credibility("town")], exposure_column="claims").fit(X, y)
    assert model.variances_["town"] == pytest.approx(0.09, rel=0.3)
    assert model.dispersion_ == pytest.approx(1, rel=0.4)


def test_a_zero_in_a_new_level_leaves_the_variance_beside_excess_zeros():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(30), 30)
    y = rng.poisson(4 * np.exp(rng.normal(0, 0.45, 30))[level]) * (rng.random(900) > 0.3)
    model = GLZRegressor(ZeroInflated("poisson"), terms=[Credibility("level")])
    model.fit(pd.DataFrame({"level": np.append(level, 30)}), np.append(y, 0))
    assert model.variances_["level"] == pytest.approx(0.1385, rel=0.05)  # glmmTMB, by REML


@pytest.mark.parametrize("kind", ["deductible", "shifted"])
def test_one_odd_level_leaves_the_variance_of_other_likelihoods(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"level": np.repeat(np.arange(30), 60), "deductible": 1.0})
    scale = np.exp(rng.normal(0, 0.45, 30))[X.level]
    terms = [Credibility("level")]
    if kind == "deductible":
        y = 1 + (1 + 6 * scale) * rng.pareto(3, len(X))
        model = GLZRegressor("pareto", terms=terms, deductible_column="deductible")
    else:
        y = 0.2 + rng.gamma(3, scale)
        model = GLZRegressor(Shifted("gamma"), link="log", terms=terms)
    before = model.fit(X, y).variances_["level"]
    assert 0.08 < before < 0.4
    for odd in (1.001, 10 * y.mean()):
        more = pd.concat([X, pd.DataFrame({"level": [30], "deductible": 1.0})])
        after = model.fit(more, np.append(y, odd)).variances_["level"]
        assert 0.8 * before < after < 2 * before


@pytest.mark.parametrize("n_areas", [12, 600])
def test_a_random_effect_that_a_factor_spans_changes_no_standard_error(n_areas):
    rng = np.random.default_rng(0)
    area = rng.integers(n_areas, size=30 * n_areas)
    X = pd.DataFrame({"area": area.astype(str), "region": area // 3})
    y = rng.poisson(np.exp(0.3 * (X.region % 3)))
    plain = GLZRegressor(terms=["area"]).fit(X, y)
    model = GLZRegressor(terms=["area", Credibility("region")]).fit(X, y)
    assert model.variances_ == {"region": 0.0}
    errors = model.coef_table().std_error[:n_areas]
    assert_allclose(errors, plain.coef_table().std_error, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_penalties_settle_under_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    n = 300
    X = pd.DataFrame({"ship": rng.integers(100, size=n), "age": rng.integers(30, size=n)})
    X["flag"] = rng.choice(list("abcd"), n)
    terms = [Credibility("ship"), Steps("age"), "flag", Interaction("age", "flag", shrink=True)]
    y = rng.lognormal(rng.normal(0, 0.5, 100)[X.ship], 2)
    assert GLZRegressor("gamma", terms=terms).fit(X, y).converged_


def test_a_negative_binomial_beside_a_random_effect_reaches_its_poisson_limit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"town": np.arange(1000) // 5})
    y = rng.binomial(12, rng.beta(4, 12, 200)[X.town])
    with pytest.warns(UserWarning, match="vary no more than Poisson"):
        model = GLZRegressor("negative_binomial", terms=[Credibility("town")]).fit(X, y)
    assert_allclose(
        model.predict(X), GLZRegressor(terms=model.terms).fit(X, y).predict(X), rtol=1e-5
    )


@pytest.mark.parametrize("distribution", ["gamma", "lognormal", "negative_binomial"])
def test_units_row_order_and_repeats_change_nothing(distribution):
    rng = np.random.default_rng(0)
    X, log_y = fleets(60, 3)
    X = X.assign(x=rng.normal(size=len(X)))
    y = np.ceil(5 * np.exp(log_y + np.sin(X.x)))
    terms = [Credibility("fleet"), Spline("x")]
    model = GLZRegressor(distribution, terms=terms, weight_type="frequency")
    repeats = rng.integers(1, 3, len(X))
    expected = model.fit(X, y, sample_weight=repeats).predict(X)
    order = rng.permutation(np.repeat(np.arange(len(X)), repeats))
    unit = 1 if distribution == "negative_binomial" else 1000
    model.fit(X.iloc[order], unit * y.iloc[order])
    assert_allclose(model.predict(X), unit * expected, rtol=1e-4)
