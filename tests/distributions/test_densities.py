"""Densities against published figures, SciPy and high-precision arithmetic."""

import json
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skglz import distributions as d
from skglz.distributions import Parameters, PredictiveDistribution
from skglz.distributions._math import special as _special
from skglz.distributions._math.jet import Jet

REFERENCE = Path(__file__).parents[1] / "reference"
PAPERS = json.loads((REFERENCE / "papers.json").read_text())


@pytest.fixture(autouse=True)
def _precision():
    with mp.workdps(50), np.errstate(all="ignore"):
        yield


def law(family, *parameters, **shape):
    return PredictiveDistribution(family, Parameters(*parameters, shape=shape))


SIGMA = np.sqrt(np.log1p(0.25))
IN_SCIPY = [
    (law("poisson", 2.5), stats.poisson(2.5)),
    (law("negative_binomial", 6, 0.5, 2), stats.nbinom(2, 0.25)),
    (law("negative_binomial", 6, 0.5, 1), stats.nbinom(12, 2 / 3)),
    (law("negative_binomial", 6, 0.0, 1), stats.poisson(6)),
    (PredictiveDistribution("binomial", Parameters(0.3, weight=49), 49), stats.binom(49, 0.3)),
    (law("normal", -4, 2, 1, 2), stats.norm(-4, 2)),
    (law("gamma", 4, 2, 1, 2), stats.gamma(4)),
    (law("inverse_gaussian", 4, 2, 1, 2), stats.invgauss(0.25, scale=16)),
    (law("lognormal", 4, 2, 1, 2), stats.lognorm(SIGMA, scale=4 / np.sqrt(1.25))),
    (law("log_scale_normal", 4, 0.5, 2, 2), stats.lognorm(0.5, scale=4 * np.exp(-0.125))),
    (law(d.LogScaleNormal(False), 4, 0.5, 2, 2), stats.lognorm(0.5, scale=4)),
    (law(d.StudentT(5), 4, 2, 1, 2), stats.t(5, 4, 2)),
    (law("laplace", 4, 2, 1), stats.laplace(4, 2)),
    (law("logistic", 4, np.pi**2 / 3, 1), stats.logistic(4, 2)),
    (law(d.Pareto(5), 4), stats.lomax(5, scale=16)),
    (law(d.Pareto(0.5, "median"), 6), stats.lomax(0.5, scale=2)),
    (law(d.Shifted("gamma", -5), -1, 2, 1, 2), stats.gamma(4, loc=-5)),
]


@pytest.mark.parametrize(("ours", "theirs"), IN_SCIPY, ids=[t.dist.name for _, t in IN_SCIPY])
def test_against_scipy(ours, theirs):
    levels = np.array([1e-9, 0.01, 0.4, 0.9, 1 - 1e-6])
    y = theirs.ppf(levels)
    log_density = theirs.logpmf if hasattr(theirs.dist, "pmf") else theirs.logpdf
    assert_allclose(ours.logpdf(y), log_density(y), rtol=1e-12)
    assert_allclose(ours.ppf(levels), y, rtol=1e-9)
    assert_allclose(ours.sf(y), theirs.sf(y), rtol=1e-9)
    assert_allclose([ours.mean(), ours.var()], theirs.stats("mv"), rtol=1e-12)


def test_tweedie_reference_points():
    table = np.loadtxt(REFERENCE / "tweedie_log_density.csv", delimiter=",", skiprows=1)
    y, mean, dispersion, power, expected = table.T
    assert_allclose(law("tweedie", mean, dispersion, power).logpdf(y), expected, 1e-9, 1e-9)


def exact_tweedie(y, dispersion, p):
    """The log-density at mean 1, from its series in high precision."""
    a = (2 - p) / (p - 1)
    tilt = (y / (1 - p) - 1 / (2 - p)) / dispersion
    if p < 2:
        z = a * mp.log(y / (dispersion * (p - 1))) - mp.log(dispersion * (2 - p))
        peak = int(y ** (2 - p) / (dispersion * (2 - p)))
        reach = int(12 * mp.sqrt(peak * (p - 1))) + 25
        counts = range(max(peak - reach, 1), peak + reach)
        terms = (mp.exp(n * z - mp.loggamma(n + 1) - mp.loggamma(n * a)) for n in counts)
    else:
        z = (y / (dispersion * (p - 1))) ** a / (dispersion * (p - 2))
        terms = (
            (-z) ** n * mp.gamma(1 - a * n) / mp.factorial(n) * mp.sinpi(a * n) / mp.pi
            for n in range(1, 120)
        )
    return mp.log(mp.fsum(terms) / y) + tilt


@pytest.mark.parametrize(
    ("y", "dispersion", "power"),
    [
        (1.3, 0.3, 1.01),
        (1.02, 0.002, 1.01),
        (1.1, 0.01, 1.1),
        (1.1, 0.02, 1.5),
        (1.1, 0.1, 1.5),
        (0.3, 2.0, 1.99),
        (0.3, 500.0, 1.9999),
        (0.3, 50.0, 2.01),
        (0.7, 0.8, 2.5),
        (40.0, 3.0, 4.0),
        (2.0, 0.5, 6.0),
    ],
)
def test_tweedie_and_its_derivatives_in_high_precision(y, dispersion, power):
    at = Parameters(1.0, np.exp(Jet.variable(np.log(dispersion), 0)), Jet.variable(power, 1))
    jet = d.Tweedie()._differentiate(np.array([y]), at)
    h = mp.mpf("1e-12")
    f = {
        (i, j): exact_tweedie(mp.mpf(y), dispersion * mp.exp(i * h), mp.mpf(power) + j * h)
        for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)]
    }
    first = [(f[1, 0] - f[-1, 0]) / (2 * h), (f[0, 1] - f[0, -1]) / (2 * h)]
    second = [f[1, 0] + f[-1, 0], f[1, 1] - f[1, 0] - f[0, 1] + 3 * f[0, 0], f[0, 1] + f[0, -1]]
    assert_allclose(jet.value, float(f[0, 0]), rtol=1e-11)
    assert_allclose(np.ravel([jet.first[0], jet.first[1]]), np.array(first, float), rtol=1e-8)
    ours = np.ravel([jet.second[ij] for ij in [(0, 0), (0, 1), (1, 1)]])
    assert_allclose(ours, [float((x - 2 * f[0, 0]) / h**2) for x in second], 1e-6, 1e-7)


@pytest.mark.parametrize(("power", "family"), [(2, "gamma"), (3, "inverse_gaussian")])
@pytest.mark.parametrize("dispersion", [1e-9, 0.01, 1.0, 1e6])
def test_the_tweedie_integral_gives_the_closed_forms(power, family, dispersion):
    y = np.geomspace(1e-4, 1e4, 17)
    ours, closed = (law(f, 1.01 * y, dispersion, power).logpdf(y) for f in ("tweedie", family))
    assert_allclose(ours, closed, rtol=1e-10)


def test_the_tweedie_is_smooth_through_power_two():
    y = np.array([0.01, 1.0, 7.0])
    below, at, above = (
        d.Tweedie()._differentiate(y, Parameters(2.0, 0.8, Jet.variable(p, 0)))
        for p in (2 - 1e-9, 2.0, 2 + 1e-9)
    )
    for jet in (below, above):
        assert_allclose(jet.first[0], at.first[0], rtol=1e-7)
        assert_allclose(jet.second[0, 0], at.second[0, 0], rtol=1e-7)


@pytest.mark.parametrize("dispersion", [1e-12, 1e-20])
def test_a_huge_number_of_claims_is_nearly_normal(dispersion):
    for family in ("tweedie", d.PoissonGamma(2.0), d.PoissonNormal(cv=0.5), "zmcsp"):
        peak = law(family, 1.0, dispersion, 1.5).logpdf(1.0)
        assert peak == pytest.approx(-0.5 * np.log(2 * np.pi * dispersion), abs=1e-5)
    assert law("tweedie", 1.0, 1e-10, 1.5).sf(1 + 1e-5) == pytest.approx(stats.norm.sf(1), abs=1e-6)


def test_huge_shapes_and_counts_do_not_cancel():
    k, y = mp.mpf(10) ** 14, 1 + 2.0**-23
    gamma = k * mp.log(k) + (k - 1) * mp.log(y) - k * y - mp.loggamma(k)
    assert_allclose(law("gamma", 1, 1e-14, 2).logpdf(y), float(gamma), rtol=1e-9)
    m, n = mp.mpf(10) ** 12, 10**12 + 10**6
    poisson = n * mp.log(m) - m - mp.loggamma(n + 1)
    assert_allclose(law("poisson", 1e12).logpdf(n), float(poisson), rtol=1e-9)


@pytest.mark.parametrize("dispersion", [1e-9, 1e-4, 1.0, 1e4])
@pytest.mark.parametrize(("mean", "count"), [(0.1, 0), (0.1, 3), (1e7, 10_020_000)])
def test_negative_binomial_in_high_precision(dispersion, mean, count):
    def exact(log_dispersion):
        r = mp.exp(-log_dispersion)
        ways = mp.loggamma(r + count) - mp.loggamma(r) - mp.loggamma(count + 1)
        return ways + count * mp.log(mean / (r + mean)) + r * mp.log(r / (r + mean))

    at = Parameters(mean, np.exp(Jet.variable(np.log(dispersion), 0)), 2.0)
    jet = d.NegativeBinomial()._differentiate(np.array([float(count)]), at)
    value, slope, curvature = map(float, mp.diffs(exact, mp.log(dispersion), 2))
    assert_allclose(jet.value, value, rtol=1e-11)
    assert_allclose([jet.first[0][0], jet.second[0, 0][0]], [slope, curvature], rtol=1e-5)


def test_the_negative_binomial_at_dispersion_zero_is_the_poisson():
    y, at = np.array([0.0, 1.0, 7.0]), Parameters(np.exp(Jet.variable(0.4, 0)), 0.0, 1.0, 2.0)
    ours, poisson = (f._differentiate(y, at) for f in (d.NegativeBinomial(), d.Poisson()))
    assert_allclose(ours.first[0], poisson.first[0])
    assert_allclose(ours.second[0, 0], poisson.second[0, 0])
    at = Parameters(1.5, 0.0, 1.0, 2.0)
    assert_allclose(d.NegativeBinomial().deviance(y, at), d.Poisson().deviance(y, at))


def test_the_negative_binomial_deviance_is_a_likelihood_ratio():
    y, r = np.array([0.0, 1.0, 7.0]), 2.0
    ratio = stats.nbinom.logpmf(y, r, r / (r + y)) - stats.nbinom.logpmf(y, r, r / (r + 3))
    assert_allclose(d.NegativeBinomial().deviance(y, Parameters(3.0, 1 / r, 2.0)), 2 * ratio)


@pytest.mark.parametrize("rate", PAPERS["venter_table_1"])
@pytest.mark.parametrize("family", ["zmcsp", "overdispersed_poisson", "tweedie"])
def test_venters_table_1(rate, family):
    row, rate = {k: float(x) for k, x in PAPERS["venter_table_1"][rate].items()}, float(rate)
    total = law(family, 10 * rate, 10, 1)
    mean, variance = total.mean() / 10, total.var() / 100
    ratios = np.array([mean, (variance + mean**2) / (rate + 1), variance]) / rate - 1
    assert_allclose(total.mass(0), row["zm"], rtol=1e-10)
    expected = [row["mean_ratio_m1"], row["m2_ratio_m1"], row["var_ratio_m1"]]
    assert_allclose(ratios, expected, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("power", [0.5, 2.0, 3.0])
def test_venters_ratios_of_skewness_to_cv(power):
    def ratio(family, power=power):
        total = law(family, 3.0, 0.2, power)
        return total.skewness() * total.mean() / total.std()

    cv_squared, beta = 0.2 * 3.0 ** (power - 2), 0.2 * 3.0 ** (power - 1)
    assert_allclose([ratio("normal"), ratio("poisson")], [0, 1])
    assert_allclose([ratio("gamma"), ratio("inverse_gaussian")], [2, 3])
    assert_allclose(ratio("lognormal"), 3 + cv_squared)
    assert_allclose(ratio("negative_binomial"), 1 + beta / (1 + beta))
    assert_allclose(ratio("tweedie", 1 + power / 2), 1 + power / 2)
    cv_squared = (power + 3) / (power + 1)
    assert_allclose(ratio(d.Pareto(power + 3)), 2 * (3 - 1 / cv_squared) / (3 - cv_squared))


@pytest.mark.parametrize("total", [0.8, 6.0, 15.0])
def test_mongs_inversion_integral(total):
    def density(claim):
        def integrand(t):
            continuous = np.exp(3 * (claim(t) - 1)) - np.exp(-3)
            return (continuous * np.exp(-1j * t * total)).real

        return integrate.quad(integrand, 0, 60, limit=500, epsabs=1e-12)[0] / np.pi

    # Three claims are expected, each with mean 2 and variance 1/2.
    gamma, normal = law(d.PoissonGamma(8), 6, 2.25, 1), law(d.PoissonNormal(cv=8**-0.5), 6, 2.25, 1)
    assert_allclose(gamma.pdf(total), density(lambda t: (1 - 0.25j * t) ** -8), rtol=1e-7)
    assert_allclose(normal.pdf(total), density(lambda t: np.exp(2j * t - t * t / 4)), rtol=1e-7)


@pytest.mark.parametrize("count", [1e-3, 0.7, 55.0, 70.0, 3000.0])
@pytest.mark.parametrize("cv", [0.05, 1.0, 30.0])
def test_poisson_normal_against_its_whole_series(count, cv):
    total = law(d.PoissonNormal(cv=cv), count, 1 + cv**2, 1)
    y, n = (
        total.mean() + total.std() * np.array([-8.0, -1, 0.1, 3, 20]),
        np.arange(1, 6000)[:, None],
    )
    terms = stats.poisson.logpmf(n, count) + stats.norm.logpdf(y, n, cv * np.sqrt(n))
    assert_allclose(total.logpdf(y), np.logaddexp.reduce(terms), rtol=1e-10)


def test_single_claims_from_the_totals_of_a_cell():
    claims, family = np.array([0.5, 2.0, 7.0]), d.InverseGaussian()
    each = family.log_density(claims, Parameters(3.0, 0.4, 2.0)) + 1.5 * np.log(claims)
    totals = np.mean(claims, keepdims=True), np.mean(1 / claims, keepdims=True)
    assert_allclose(family._single_claims(*totals, Parameters(3.0, 0.4, 2.0, 3.0)), each.sum())


def test_one_gamma_shape_is_evaluated_once(monkeypatch):
    sizes, digamma = [], _special.special.digamma
    monkeypatch.setattr(_special.special, "digamma", lambda x: sizes.append(x.size) or digamma(x))
    y = np.linspace(1, 2, 50)
    d.Gamma()._differentiate(y, Parameters(y, np.exp(Jet.variable(0.1, 0)), 2.0))
    assert sizes == [1]


def test_the_stages_of_the_laplace_approach_it():
    y, at = np.array([-2.0, 1.0, 5.0]), Parameters(1.0, 3.0)
    exact = d.Laplace().log_density(y, at)
    errors = [np.abs(s.log_density(y, at) - exact).max() for s in d.Laplace()._stages()]
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < 2e-6


@pytest.mark.parametrize("shape", [2e5, 1e8])
def test_far_tails_of_a_huge_shape_or_count(shape):
    def density(t):
        return mp.exp((shape - 1) * mp.log(t) - t - mp.loggamma(shape))

    x = shape - 5 * np.sqrt(shape)
    exact = float(mp.quad(density, x - np.sqrt(shape) * np.array([6, 2, 0.0])))
    assert_allclose(law("gamma", shape, 1, 1).cdf(x), exact, rtol=1e-9)
    assert_allclose(law("gamma", shape, 1, 1).ppf(exact), x, rtol=1e-12)
    assert_allclose(law("poisson", x).sf(shape - 1), exact, rtol=1e-9)


def test_a_tweedie_that_underflows_is_refused():
    with pytest.raises(ValueError, match="too close to 0"):
        law("tweedie", 1, 1e4, 2.01).cdf(0.5)
