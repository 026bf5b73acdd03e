"""One seed gives the same draws on either side of the round values where samplers change method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skglz.datasets import make_portfolio
from skglz.distributions import Binomial, Gamma, NegativeBinomial, Parameters, Poisson, Tweedie
from tests.rounding import nudged

#: Each has a distribution, and its mean, dispersion, power and weight.
ROUND_CASES = {
    "a Poisson mean of 10": (Poisson(), 10.0, 1.0, 1.0, 1.0),
    "a gamma shape of 1": (Gamma(), 5.0, 1.0, 2.0, 1.0),
    "a geometric": (NegativeBinomial(), 3.0, 1.0, 1.0, 1.0),
    "a chance of one half": (Binomial(), 0.5, 1.0, 1.0, 8.0),
    "30 expected successes": (Binomial(), 0.3, 1.0, 1.0, 100.0),
    "10 exponential claims": (Tweedie(), 25.0, 1.0, 1.5, 1.0),
    "one exponential claim": (Tweedie(), 0.25, 1.0, 1.5, 1.0),
}


@pytest.mark.parametrize("name", ROUND_CASES)
def test_draws_at_round_parameters(name):
    distribution, mean, dispersion, power, weight = ROUND_CASES[name]
    means = np.full(200, mean)
    weights = np.full(200, weight)
    expected = distribution.rvs(Parameters(means, dispersion, power, weights), random_state=0)
    assert expected.std() > 0
    for change in (1 - 1e-13, 1 + 1e-13):
        moved_power = power * change if isinstance(distribution, Tweedie) else power
        at = Parameters(nudged(means), dispersion, moved_power, weights * change)
        assert_allclose(distribution.rvs(at, random_state=0), expected, rtol=1e-10)


@pytest.mark.parametrize("change", [-1e-13, 1e-13])
def test_a_portfolio_of_exponential_claims(change):
    expected = make_portfolio(1000, power=1.5).claims
    assert_allclose(make_portfolio(1000, power=1.5 + change).claims, expected, rtol=1e-10)
