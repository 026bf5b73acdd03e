"""A Tweedie's likeliest dispersion on many claims, which is first found on a few bands of them."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from skglz import GLZRegressor


@pytest.mark.parametrize("power", [1.1, 1.5, 1.8])
def test_it_maximises_the_sum_over_claim_counts(power):
    rng, n, shape = np.random.default_rng(0), 4000, (2 - power) / (power - 1)
    exposure, repeats = rng.uniform(0.05, 1, n), rng.integers(1, 8, n)
    y = rng.gamma(shape * rng.poisson(2 * exposure), 50.0)
    model = GLZRegressor(
        "tweedie", power=power, dispersion="mle", weight_type="frequency", terms=[]
    )
    model.fit(np.ones((n, 1)), y, repeats, exposure)
    mean, counts = np.exp(model.intercept_), np.arange(1, 25)[:, None]

    def loss(log_dispersion):
        rate = mean ** (2 - power) / (np.exp(log_dispersion) * (2 - power))
        terms = stats.poisson.logpmf(counts, rate * exposure)
        terms += stats.gamma.logpdf(y + (y == 0), counts * shape, scale=mean / rate / shape)
        return -repeats @ np.where(y > 0, special.logsumexp(terms, axis=0), -rate * exposure)

    near = np.log(model.dispersion_)
    best = optimize.minimize_scalar(loss, (near - 0.05, near + 0.03), tol=1e-8)
    assert model.dispersion_ == pytest.approx(np.exp(best.x), rel=1e-6)
    assert model.log_likelihood_ == pytest.approx(-best.fun, rel=1e-11)
