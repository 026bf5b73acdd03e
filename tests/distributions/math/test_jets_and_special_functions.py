"""Jets, special functions, links and variance functions."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

from skglz.distributions._links import LINKS, get_link
from skglz.distributions._math import special as _special
from skglz.distributions._math.jet import Jet, merge, overwrite, trigamma
from skglz.distributions._variance import BinomialVariance, PowerVariance

FORMULAS = {
    "arithmetic": (lambda a, b: (a * b - 2) / (a + b) - 3 / b + (-a) * a,) * 2,
    "powers": (lambda a, b: a**b + 2**a + b**2.5 + a**1 + b**0 + abs(a - b),) * 2,
    "exponentials": (
        lambda a, b: np.exp(a * b) ** 0.5 + np.log(np.exp(a)) * np.expm1(b) + np.log1p(a / b),
        lambda a, b: mp.exp(a * b / 2) + a * mp.expm1(b) + mp.log1p(a / b),
    ),
    "special": (
        lambda a, b: special.gammaln(a * b) + np.logaddexp(a, np.square(b)) + np.sqrt(np.log(b)),
        lambda a, b: mp.loggamma(a * b) + mp.log(mp.exp(a) + mp.exp(b**2)) + mp.sqrt(mp.log(b)),
    ),
}


@pytest.mark.parametrize(("ours", "exact"), FORMULAS.values(), ids=FORMULAS)
def test_jets_carry_exact_derivatives(ours, exact):
    jet = ours(Jet.variable(0.7, 0), Jet.variable(1.9, 1))
    found = [jet.value, *(jet.first[i] for i in (0, 1))]
    found += [jet.second[ij] for ij in [(0, 0), (0, 1), (1, 1)]]
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    assert_allclose(found, [float(mp.diff(exact, (0.7, 1.9), n)) for n in orders], rtol=1e-12)


def test_a_jet_never_loses_its_derivatives_silently():
    jet = Jet.variable(np.ones(2), 0)
    for operation in (np.asarray, np.sin, list, float, lambda x: x > 0):
        with pytest.raises(TypeError):
            operation(jet)


def test_rows_are_put_together_with_their_derivatives():
    x = Jet.variable(np.array([1.0, 2.0, 3.0]), 0)
    merged = merge(3, ([0, 2], np.square(x[[0, 2]])), ([1], 5.0))
    for jet in (merged, overwrite(3, np.square(x), [1], 5.0)):
        assert_array_equal(
            [jet.value, jet.first[0], jet.second[0, 0]], [[1, 5, 9], [2, 0, 6], [2, 0, 2]]
        )


def test_trigamma():
    x = np.geomspace(1e-6, 1e9, 40)
    assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-14)


def stirling_error(r):
    return mp.loggamma(1 / r + 1) + (1 / r + 0.5) * mp.log(r) + 1 / r - mp.log(2 * mp.pi) / 2


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (_special.exprel, lambda x: mp.expm1(x) / x),
        (_special.log1p_ratio, lambda x: mp.log1p(x) / x),
        (_special.log_sinc, lambda x: mp.log(mp.sinc(x))),
        (_special.stirling_error, stirling_error),
    ],
)
def test_special_functions_on_both_sides_of_their_switch(ours, exact):
    x = np.array([1e-8, 0.0049, 0.0051, 0.029, 0.031, 0.066, 0.067, 0.79, 0.81, 3.0])
    jet = ours(Jet.variable(x, 0))
    with mp.workdps(60):
        value, slope, curvature = np.array([list(mp.diffs(exact, v, 2)) for v in x], float).T
    assert_allclose(jet.value, value, rtol=1e-11)
    assert_allclose(jet.first[0], slope, rtol=1e-10)
    assert_allclose(jet.second[0, 0], curvature, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_links(link):
    mean, h = np.array([0.1, 0.6]), 1e-4
    eta = link.predictor(mean)
    below, above = link.inverse(eta - h), link.inverse(eta + h)
    jet = link.mean(Jet.variable(eta, 0))
    assert_allclose(jet.value, mean)
    for slope in (jet.first[0], link.slope(mean)):
        assert_allclose(slope, (above - below) / (2 * h), rtol=1e-6)
    for curvature in (jet.second.get((0, 0), 0.0), link.curvature(mean)):
        assert_allclose(curvature, (above + below - 2 * mean) / h**2, atol=1e-6)
    assert pickle.loads(pickle.dumps(link)) is link


def test_an_unknown_link_is_refused():
    with pytest.raises(ValueError, match="'logit'"):
        get_link("probit")


VARIANCES = [*map(PowerVariance, [-1, 0, 0.5, 1, 1.001, 1.5, 1.999, 2, 3]), BinomialVariance()]


@pytest.mark.parametrize("variance", VARIANCES, ids=repr)
def test_the_deviance_is_the_integral_of_the_quasi_score(variance):
    y = np.array([0.2, 0.9])
    exact = [2 * integrate.quad(lambda t, v=v: (v - t) / variance(t), 0.4, v)[0] for v in y]
    assert_allclose(variance.unit_deviance(y, 0.4), exact)
    assert_allclose(2 * (variance.loss(y, np.full(2, 0.4)) - variance.loss(y, y)), exact)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("variance", VARIANCES, ids=repr)
def test_derivatives_of_the_quasi_likelihood(variance, link):
    y, mean, h = np.array([0.0, 0.9]), np.array([0.3, 0.6]), 1e-6
    eta = link.predictor(mean)
    _, slope, observed = variance.derivatives(y, eta, link, "observed")
    below, above = (variance.derivatives(y, eta + step, link, None) for step in (-h, h))
    assert_allclose(slope, (above[0] - below[0]) / (2 * h), rtol=1e-6)
    assert_allclose(observed, (above[1] - below[1]) / (2 * h), rtol=1e-6, atol=1e-8)
    expected = variance.derivatives(y, eta, link, "expected")[2]
    assert_allclose(expected, link.slope(mean) ** 2 / variance(mean))


@pytest.mark.parametrize("gap", [-1e-15, 0, 1e-15])
def test_the_tweedie_deviance_within_rounding_of_powers_one_and_two(gap):
    deviances = [PowerVariance(p + gap).unit_deviance(np.array([3.0]), 2.0)[0] for p in (1, 2)]
    assert_allclose(deviances, [0.432791, 0.189070], atol=5e-7)
