import numpy as np
import pytest
from scipy import stats

from skglz import GLZRegressor, inference
from tests.support import table, tweedie_draws


def simulate(power, n=1500, seed=0):
    X, design, rng = table(n, seed)
    mean = np.exp(design @ [4, 0.6, -0.5, 0.3, 0.5])
    if power < 2:
        return X, tweedie_draws(rng, mean, 100 ** (2 - power), power)
    return X, rng.wald(mean, 200) if power == 3 else rng.gamma(2, mean / 2)


def test_the_interval_covers():
    intervals = np.array(
        [
            GLZRegressor("tweedie", power="mle").fit(*simulate(1.5, 600, s)).power_interval_
            for s in range(200)
        ]
    )
    assert 0.91 < np.mean((intervals[:, 0] < 1.5) & (intervals[:, 1] > 1.5)) < 0.99


@pytest.mark.parametrize(
    ("name", "truth"), [("tweedie", 1.2), ("tweedie", 2), ("tweedie", 3), ("gamma", 2)]
)
def test_the_estimate_its_error_and_its_interval_come_from_the_profile(name, truth):
    X, y = simulate(truth)
    model = GLZRegressor(name, power="mle").fit(X, y)
    assert abs(model.power_ - truth) < 3 * model.power_std_error_

    def drop(power):
        return 2 * (
            model.log_likelihood_ - GLZRegressor(name, power=power).fit(X, y).log_likelihood_
        )

    assert [drop(end) for end in model.power_interval_] == pytest.approx(
        [stats.chi2.isf(0.05, 1)] * 2, rel=0.005
    )
    sides = [drop(model.power_ + sign * model.power_std_error_ / 10) for sign in (-1, 1)]
    assert sides == pytest.approx([0.01, 0.01], rel=0.06)
    assert "profile likelihood interval" in model.summary()
    assert model.n_parameters_ == 7


def test_profile_power(capsys):
    X, y = simulate(1.5)
    model = GLZRegressor("tweedie", power="mle").fit(X, y)
    profile = inference.profile_power(GLZRegressor("tweedie"), X, y, progress=True)
    assert "Profiling" in capsys.readouterr().err
    assert profile.power == pytest.approx(model.power_, abs=1e-4)
    assert profile.interval == pytest.approx(model.power_interval_, abs=1e-4)
    fixed = GLZRegressor("tweedie", power=1.3).fit(X, y)
    assert list(profile.table.loc[1.3]) == pytest.approx(
        [fixed.log_likelihood_, fixed.deviance_, fixed.predictive_dispersion_]
    )
    with pytest.warns(UserWarning, match="end of the range"):
        assert np.isnan(inference.profile_power(model, X, y, [1.1, 1.2]).interval).all()
    with pytest.raises(ValueError, match="fixed variance power"):
        inference.profile_power(GLZRegressor(), X, y)


def test_only_the_deviance_profile_depends_on_the_currency():
    X, y = simulate(1.5)

    def best(method):
        model, powers = GLZRegressor("tweedie"), [1.05, 1.3, 1.5, 1.7, 1.95]
        return [
            inference.profile_power(model, X, y * c, powers, method=method).power
            for c in (1e-4, 1e3)
        ]

    small, large = best("deviance")
    assert small < 1.1 and large > 1.8
    assert best("likelihood") == pytest.approx([best("likelihood")[0]] * 2, abs=1e-4)


def test_a_power_at_the_limit_of_its_range():
    X, _, rng = table()
    with pytest.warns(UserWarning, match="estimate of power, 1.01, is at the limit"):
        model = GLZRegressor("tweedie", power="mle").fit(X, 1.0 * rng.poisson(1, len(X)))
    assert np.isnan(model.power_std_error_)
