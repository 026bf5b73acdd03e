"""The laws that every distribution obeys."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skglz import distributions as d
from skglz.distributions import Parameters, Pilot, PredictiveDistribution
from skglz.distributions._math.jet import Jet, value_of
from skglz.distributions._registry import DISTRIBUTIONS
from tests.distributions.cases import CASES, Geometric, atoms_of, each_case

LEVELS = np.array([1e-4, 0.03, 0.3, 0.5, 0.8, 0.99, 0.9999])


@pytest.fixture(autouse=True)
def _as_the_solver_calls():
    with np.errstate(all="ignore"):
        yield


def vector(at):
    return np.array([at.mean, at.dispersion, at.power, *at.shape.values()])


def parameters(case, x):
    shape = dict(zip(case.at.shape, x[3:], strict=True))
    return Parameters(x[0], x[1], x[2], case.at.weight, shape)


def searched(case):
    """The positions in ``vector`` of what a fit may estimate."""
    at_an_end = isinstance(case.family, d.Tweedie) and case.at.power <= 1
    flags = [True, case.family.has_dispersion, case.family.free_power and not at_an_end]
    return np.flatnonzero(flags + [True] * len(case.at.shape)).tolist()


def jets(case, size):
    x = list(vector(case.at))
    x[0] = np.full(size, x[0])
    return parameters(
        case, [Jet.variable(v, i) if i in searched(case) else v for i, v in enumerate(x)]
    )


def gradient(jet, case, size):
    first = jet.first if isinstance(jet, Jet) else {}
    return np.array([np.broadcast_to(first.get(i, 0.0), size) for i in searched(case)])


def test_every_distribution_has_a_case():
    assert set(DISTRIBUTIONS.values()) <= {type(case.family) for case in CASES.values()}


@each_case()
def test_total_probability_and_moments(case):
    y, p = atoms_of(case)
    mean = p @ y
    variance = p @ (y - mean) ** 2
    assert_allclose(p.sum(), 1, rtol=1e-10)
    assert_allclose([case.law.mean(), case.law.var()], [mean, variance], rtol=1e-8)
    assert_allclose(case.law.skewness(), p @ (y - mean) ** 3 / variance**1.5, atol=1e-7)


@each_case(lambda case: case.at.power != 1 or not isinstance(case.family, d.ZMCSP | d.Tweedie))
def test_the_moments_used_in_fitting_are_exact(case):
    assert_allclose(case.family.mean(case.at), case.law.mean(), rtol=1e-12)
    assert_allclose(case.family.variance(case.at), case.law.var(), rtol=1e-12)


@each_case()
def test_tails_and_layers_agree_with_the_density(case):
    law = case.law
    cuts = np.r_[law.mean() + law.std() * np.array([-9.1, -1.03, 0.21, 2.07, 5.9]), 0.0]
    y, p = atoms_of(case, *cuts)
    assert_allclose(law.cdf(cuts), (y <= cuts[:, None]) @ p, rtol=1e-8)
    assert_allclose(law.sf(cuts), (y > cuts[:, None]) @ p, rtol=1e-8)
    limited = np.minimum(y, cuts[:, None]) @ p
    assert_allclose(law.limited_expected_value(cuts), limited, rtol=1e-8, atol=1e-12)
    assert_allclose(law.layer(cuts), np.maximum(y - cuts[:, None], 0) @ p, rtol=1e-7)
    assert_allclose(law.layer(cuts[1], cuts[3] - cuts[1]), limited[3] - limited[1], rtol=1e-8)
    assert law.limited_expected_value(np.inf) == pytest.approx(law.mean(), rel=1e-12)


@each_case()
def test_quantiles_are_the_generalised_inverse(case):
    law = case.law
    y = law.ppf(LEVELS)
    assert np.all(law.cdf(y) >= LEVELS * (1 - 1e-8))
    assert np.all(law.cdf(y) - law.mass(y) <= LEVELS * (1 + 1e-8))
    far = law.isf(1e-13)
    assert law.sf(far) <= 1e-13 * (1 + 1e-7)
    assert law.sf(far) + law.mass(far) >= 1e-13 * (1 - 1e-7)
    assert_allclose(law.isf(1 - LEVELS), y, rtol=1e-8, atol=1e-12)


@each_case()
def test_draws_agree_with_the_cdf(case):
    law, size = case.law, 20_000
    draws = law.rvs(size, random_state=0)
    cuts = law.ppf(LEVELS[1:-1])
    expected = law.cdf(cuts)
    error = np.sqrt(expected * (1 - expected) / size)
    assert np.all(np.abs((draws <= cuts[:, None]).mean(axis=1) - expected) < 4 * error)
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / np.sqrt(size)


@each_case()
def test_crps_agrees_with_its_definition(case):
    law = case.law
    outcome = law.mean() + 0.77 * law.std()
    y, p = atoms_of(case, outcome)
    # E abs(Y - Y') / 2 is the mean of Y (2 F - 1), with F taken midway up any jump.
    spread = p @ (y * (2 * law.cdf(y) - law.mass(y) - 1))
    assert_allclose(law.crps(outcome), p @ np.abs(y - outcome) - spread, rtol=1e-7)


@each_case()
def test_jets_agree_with_finite_differences(case):
    y, x, free = case.law.ppf(LEVELS[1:-1]), vector(case.at), searched(case)
    if case.family.name == "laplace":
        y = y + 0.1  # Off the corner.
    jet = case.family._differentiate(y, jets(case, len(y)))
    steps = np.diag(2e-5 * np.where(x == 0, 1, np.abs(x)))

    def f(step):
        return case.family.log_density(y, parameters(case, x + step))

    assert_allclose(jet.value, f(0), rtol=1e-12)
    for i in free:
        a = steps[i]
        assert_allclose(jet.first[i], (f(a) - f(-a)) / (2 * a[i]), rtol=1e-5, atol=1e-6)
        for j in free[free.index(i) :]:
            b = steps[j]
            second = (f(a + b) - f(a - b) - f(b - a) + f(-a - b)) / (4 * a[i] * b[j])
            noise = 1e-13 / (a[i] * b[j])
            assert_allclose(jet.second.get((i, j), 0.0), second, rtol=1e-4, atol=noise)


@each_case(lambda case: case.family._information(np.ones(1), case.at) is not None)
def test_information_is_the_expected_squared_score(case):
    y, p = atoms_of(case)
    at = jets(case, len(y))
    score = gradient(case.family._differentiate(y, at), case, len(y))
    information = 0.0
    for u, c in case.family._information(y, at):
        slope = gradient(u, case, len(y))
        information = information + (slope * (p * c)) @ slope.T
    assert_allclose(score @ p, 0, atol=1e-7)
    expected = (score * p) @ score.T
    if case.at.power == 1 and isinstance(case.family, d.Tweedie):
        # The quasi-likelihood's information in the mean; the ZMCSP is no exponential family.
        assert_allclose(information[0, 0], 1 / case.at.variance)
    else:
        assert_allclose(information, expected, rtol=1e-7, atol=1e-8)


@each_case(lambda case: case.unit is not None)
@pytest.mark.parametrize("rate", [1e-6, 1e9])
def test_a_change_of_currency(case, rate):
    law, other = case.law, PredictiveDistribution(case.family, case.in_currency(rate))
    y = law.ppf(LEVELS[1:-1])
    jacobian = np.where(law.mass(y) > 0, 0.0, np.log(rate))
    assert_allclose(other.logpdf(rate * y) + jacobian, law.logpdf(y), rtol=1e-9, atol=1e-9)
    assert_allclose(other.ppf(LEVELS[1:-1]), rate * y, rtol=1e-8)


def pilot_of(case, rate=1.0):
    y, at = rate * case.law.rvs(300, random_state=1), case.at
    mean = rate * at.mean
    dispersion = np.mean(at.weight * (y - mean) ** 2) / abs(mean) ** at.power
    zeros = np.mean(y == 0)
    return y, Pilot(at.power, dispersion, abs(mean), at.weight, y.min(), y.max(), mean, zeros, 300)


def start_likelihoods(case, rate=1.0):
    y, pilot = pilot_of(case, rate)
    bounds, likelihoods = case.family.free(pilot), []
    for start in case.family.starts(pilot)[:20]:
        shape = {name: start[name] for name in case.family.shapes()}
        for name in ["dispersion", *shape]:
            assert bounds[name].lower <= start[name] <= bounds[name].upper
        at = Parameters(
            rate * case.at.mean, start["dispersion"], start["power"], pilot.weight, shape
        )
        likelihoods.append(
            case.family.log_density(y, at).sum() + np.count_nonzero(y) * np.log(rate)
        )
    return np.array(likelihoods)


@each_case()
def test_starts_are_valid_and_free_of_the_currency(case):
    likelihoods = start_likelihoods(case)
    assert np.isfinite(likelihoods).all()
    if case.unit is not None:
        assert_allclose(start_likelihoods(case, 1e4), likelihoods, rtol=1e-7)


@each_case()
def test_parameters_may_vary_by_row(case):
    factors = np.array([1.0, 1.2, 0.9])
    at = replace(
        case.at,
        mean=case.at.mean * factors,
        dispersion=case.at.dispersion * factors[::-1],
        weight=case.at.weight * np.array([1.0, 2.0, 3.0]),
        shape={name: x * factors for name, x in case.at.shape.items()},
    )
    law = PredictiveDistribution(case.family, at, scale=[1.0, 0.5, 4.0])
    y = law.ppf(0.7)
    for method in ("logpdf", "cdf", "limited_expected_value", "crps"):
        one_by_one = [getattr(law[i], method)(y[i]) for i in range(3)]
        assert_allclose(getattr(law, method)(y), one_by_one, rtol=1e-8)
    assert_allclose(law.skewness(), [law[i].skewness() for i in range(3)], rtol=1e-8)


@each_case()
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0, 0.0])
def test_invalid_parameters_give_no_likelihood(case, bad):
    y = np.full(2, case.law.ppf(0.8))
    assert y[0] != 0
    names = ["dispersion"] * case.family.has_dispersion
    if bad == 0 and isinstance(case.family, d.NegativeBinomial):
        names = []
    if not np.isfinite(bad) or case.law.ppf(0) == 0:
        names.append("mean")
    for name in names:
        at = replace(case.at, **{name: np.array([bad, getattr(case.at, name)])})
        first, second = case.family.log_density(y, at)
        assert np.isnan(first) or first == -np.inf
        assert second == pytest.approx(case.law.logpdf(y[0]))
        at = replace(case.at, **{name: Jet.variable(bad, 0)})
        assert not np.any(value_of(case.family._differentiate(y, at)) > -np.inf)


@each_case()
def test_the_ends_of_the_support(case):
    law = case.law
    assert_array_equal(law.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    assert_array_equal(law.pdf([-np.inf, np.inf]), 0)
    assert np.isnan(law.ppf([-0.1, 1.1, np.nan])).all()
    if np.isfinite(lower := law.ppf(0)) and not isinstance(case.family, Geometric):
        assert law.pdf(lower - 1) == law.cdf(lower - 1) == 0


@each_case(lambda case: case.family.has_dispersion and case.at.power != 1)
def test_the_deviance_estimates_a_small_dispersion(case):
    if isinstance(case.family, d.NegativeBinomial):
        case = replace(case, at=replace(case.at, mean=20.0, dispersion=0.02))
    else:
        case = replace(case, at=replace(case.at, dispersion=case.at.dispersion / 100))
    y, p = atoms_of(case)
    scale = case.at.dispersion if case.family.proportional else 1.0
    assert p @ case.family.deviance(y, case.at) == pytest.approx(scale, rel=0.02)


@each_case()
def test_clone_keeps_the_arguments(case):
    assert repr(clone(case.family)) == repr(case.family)
