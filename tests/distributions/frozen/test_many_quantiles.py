"""Quantiles of many rows are interpolated, and must be as exact as those found one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skglz.distributions import CompoundDistribution, Parameters, PredictiveDistribution
from skglz.distributions._laws.panels import by_panels

MEANS = np.random.default_rng(0).lognormal(-2, 1.5, 6000)


def test_a_smooth_function_is_called_at_few_points():
    calls = []

    def function(x):
        calls.append(len(x))
        return np.log1p(x)

    x = np.random.default_rng(0).uniform(1, 5, 50_000).round(4)
    assert_allclose(by_panels(function, x), np.log1p(x), rtol=1e-13)
    assert sum(calls) < len(x) / 20


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + 1e-9 * (x > 2),
        lambda x: 1 + np.abs(x - 2),
        lambda x: np.sqrt((x - 2).clip(0)),
        lambda x: np.where(x > 2, x, np.nan),
    ],
)
def test_steps_kinks_and_gaps_are_not_smoothed_over(function):
    x = np.random.default_rng(0).uniform(1, 5, 10_000)
    assert_allclose(by_panels(function, x), function(x), rtol=1e-12)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.9])
def test_tweedie_quantiles_invert_the_sum_over_claim_counts(power):
    claims, shape = MEANS ** (2 - power) / (30 * (2 - power)), (2 - power) / (power - 1)
    x = PredictiveDistribution("tweedie", Parameters(MEANS, 30.0, power)).ppf(0.995)
    assert_array_equal(x == 0, np.exp(-claims) >= 0.995)
    n, some = np.arange(1, 25)[:, None], x > 0
    tails = stats.poisson.pmf(n, claims) * stats.gamma.sf(
        x, n * shape, scale=MEANS / claims / shape
    )
    assert_allclose(tails.sum(axis=0)[some], 0.005, rtol=1e-10)


@pytest.mark.parametrize("severity", ["inverse_gaussian", "normal"])
def test_compound_quantiles_at_several_levels_are_those_of_few_rows(severity):
    count = PredictiveDistribution("poisson", Parameters(MEANS[:4800]))
    total = CompoundDistribution(count, PredictiveDistribution(severity, Parameters(2.0, 1.0, 2.0)))
    q = np.array([[0.999], [0.01]])
    assert_allclose(total.isf(q)[:, ::40], total[::40].isf(q), rtol=1e-10)
