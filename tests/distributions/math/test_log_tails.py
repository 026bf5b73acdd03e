"""The logarithm of the upper tail, and its derivatives, against mpmath and finite differences."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from skglz import distributions as d
from skglz.distributions import Parameters
from skglz.distributions._math.jet import Jet


class Weibull(d.Distribution):
    """By its scale, with the dispersion as the reciprocal of its shape."""

    def log_density(self, y, at):
        z = (np.log(y) - np.log(at.mean)) / at.dispersion
        return z - np.exp(z) - np.log(at.dispersion) - np.log(y)


class OpaqueWeibull(d.Distribution):
    def log_density(self, y, at):
        return stats.weibull_min.logpdf(y, 1 / at.dispersion, scale=at.mean)


class WeibullWithTail(OpaqueWeibull):
    def sf(self, y, at):
        return stats.weibull_min.sf(y, 1 / at.dispersion, scale=at.mean)


class Kinked(d.Laplace):
    def log_density(self, y, at):
        return super().log_density(y, at)


def normal(z):
    return mp.ncdf(-z)


def gamma(y, mean, cv2):
    return mp.gammainc(1 / cv2, y / mean / cv2, regularized=True)


def lognormal(y, mean, v):
    return normal((mp.log(y / mean) + v / 2) / mp.sqrt(v))


def inverse_gaussian(y, mean, phi):
    root = mp.sqrt(phi * y)
    return normal((y / mean - 1) / root) - mp.exp(2 / phi / mean) * normal((y / mean + 1) / root)


def student(y, mean, phi, df):
    z = (y - mean) / mp.sqrt(phi)
    half = mp.betainc(df / 2, 0.5, 0, df / (df + z * z), regularized=True) / 2
    return half if z > 0 else 1 - half


def laplace(y, mean, phi):
    z = (y - mean) / mp.sqrt(phi / 2)
    return mp.exp(-z) / 2 if z > 0 else 1 - mp.exp(z) / 2


def logistic(y, mean, phi):
    return 1 / (1 + mp.exp((y - mean) * mp.pi / mp.sqrt(3 * phi)))


def weibull(y, scale, phi):
    return mp.exp(-((y / scale) ** (1 / phi)))


NEAR, FAR = [0.01, 1.5, 9.0], [1e-5, 1.5, 9.0, 3e3]
#: The family, its power, its mean, dispersion and shapes, the tail, and where to look.
CASES = {
    "gamma": (d.Gamma(), 2, (2, 0.7), gamma, FAR),
    "gamma of a tiny shape": (d.Gamma(), 2, (2, 1e4), gamma, [1e-3, 9.0, 1e6]),
    "gamma of a huge shape": (d.Gamma(), 2, (2, 1.3e-3), gamma, [1.7, 2.0, 2.1, 9.0]),
    "gamma p": (d.Gamma(), 1, (2, 0.7), lambda y, m, f: gamma(y, m, f / m), NEAR),
    "lognormal": (d.Lognormal(), 2, (2, 0.03), lambda y, m, f: lognormal(y, m, mp.log1p(f)), FAR),
    "log-scale normal": (d.LogScaleNormal(), 2, (2, 0.7), lognormal, FAR),
    "inverse gaussian": (d.InverseGaussian(), 3, (2, 0.4), inverse_gaussian, [*FAR, 1e5]),
    "pareto": (d.Pareto(), 2, (2, 1, 2.5), lambda y, m, _, a: (1 + y / m / (a - 1)) ** -a, FAR),
    "normal": (d.Normal(), 0, (2, 0.7), lambda y, m, f: normal((y - m) / mp.sqrt(f)), FAR),
    "student": (d.StudentT(), 0, (2, 0.7, 3.3), student, [-50.0, *FAR]),
    "student, heavy": (d.StudentT(), 0, (2, 0.7, 0.9), student, [-50.0, 1.5, 3e3]),
    "student, light": (d.StudentT(), 0, (2, 0.7, 800), student, [1.5, 9.0, 3e3]),
    "laplace": (d.Laplace(), 0, (2, 0.7), laplace, FAR),
    "logistic": (d.Logistic(), 0, (2, 0.7), logistic, FAR),
    "shifted": (
        d.Shifted("gamma"),
        2,
        (2, 0.7, 0.5),
        lambda y, m, f, b: gamma(y - b, m - b, f) if y > b else mp.mpf(1),
        NEAR,
    ),
    "tweedie 3": (d.Tweedie(), 3, (2, 0.4), inverse_gaussian, NEAR),
    "own": (Weibull(), 2, (2, 1.3), weibull, [1e-4, 1.5, 9.0, 2e4]),
    "own, opaque": (OpaqueWeibull(), 2, (2, 1.3), weibull, NEAR),
    "own, with its tail": (WeibullWithTail(), 2, (2, 1.3), weibull, NEAR),
    "own, shifted": (
        d.Shifted(Weibull()),
        2,
        (2, 0.8, 0.5),
        lambda y, m, f, b: weibull(y - b, m - b, f) if y > b else mp.mpf(1),
        NEAR,
    ),
}


def log_tail(family, y, values, power):
    shapes = dict(zip(family.shapes(), values[2:], strict=True))
    with np.errstate(all="ignore"):
        return family._log_sf(np.array(y), Parameters(values[0], values[1], power, 1.0, shapes))


@pytest.mark.parametrize("name", CASES)
def test_the_tail_and_its_derivatives_are_mpmath_s(name):
    family, power, values, tail, ys = CASES[name]
    logs = [np.full(len(ys), np.log(values[0])), *np.log(values[1:])]
    jet = log_tail(family, ys, [np.exp(Jet.variable(x, i)) for i, x in enumerate(logs)], power)
    np.testing.assert_allclose(log_tail(family, ys, values, power), jet.value, 1e-12, 1e-12)
    orders = np.eye(len(values), dtype=int)
    found = {tuple(orders[i]): jet.first.get(i, 0.0) for i in range(len(values))}
    for i, j in zip(*np.triu_indices(len(values)), strict=True):
        found[tuple(orders[i] + orders[j])] = jet.second.get((i, j), 0.0)
    with mp.workdps(30):
        at = [mp.log(x) for x in values]
        for row, y in enumerate(ys):

            def exact(*logs, y=y):
                return mp.log(tail(mp.mpf(y), *map(mp.exp, logs)))

            assert jet.value[row] == pytest.approx(float(exact(*at)), rel=1e-10, abs=1e-9)
            for order, derivative in found.items():
                expected = float(mp.diff(exact, at, [int(k) for k in order]))
                own = np.broadcast_to(derivative, len(ys))[row]
                assert own == pytest.approx(expected, rel=1e-6, abs=1e-6), (y, order)


@pytest.mark.parametrize("power", [2.0, 2.4, 3.0, 4.5])
def test_a_tweedie_s_tail_has_derivatives_in_its_power(power):
    ys, point = [0.05, 1.5, 9.0, 2e3], np.array([2.0, 0.4, power])

    def jet(point):
        mean, dispersion, p = (Jet.variable(x, i) for i, x in enumerate(point))
        return log_tail(d.Tweedie(), ys, [mean, dispersion], p)

    here = jet(point)
    known = d.Tweedie().sf(ys[:3], Parameters(*point))
    np.testing.assert_allclose(np.exp(here.value[:3]), known, rtol=1e-8)
    for i, step in enumerate(1e-4 * np.eye(3)):
        up, down = jet(point + step), jet(point - step)
        np.testing.assert_allclose(here.first[i], (up.value - down.value) / 2e-4, 1e-5, 1e-5)
        for j in range(i, 3):
            slope = (up.first[j] - down.first[j]) / 2e-4
            np.testing.assert_allclose(here.second[i, j], slope, 1e-4, 1e-4)


def test_a_kink_does_not_spoil_an_integrated_tail():
    ys = [-3.0, 1.9, 2.0, 30.0]
    exact = log_tail(d.Laplace(), ys, [2.0, 0.7], 0)
    np.testing.assert_allclose(log_tail(Kinked(), ys, [2.0, 0.7], 0), exact, atol=1e-8)


def test_the_gamma_s_tail_is_scipy_s_over_its_whole_range():
    shape, q = (x.ravel() for x in np.meshgrid(np.logspace(-2, 5, 29), special.expit(np.r_[-60:8])))
    y = stats.gamma.isf(q, shape, scale=1 / shape).clip(1e-12)
    expected = stats.gamma.logsf(y, shape, scale=1 / shape)
    np.testing.assert_allclose(log_tail(d.Gamma(), y, [1.0, 1 / shape], 2), expected, 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("family", "values"),
    [(d.Gamma(), (2, 5.0)), (d.Gamma(), (2, 0.02)), (d.StudentT(), (2, 0.7, 3.3))],
)
def test_many_rows_of_one_shape_get_the_tails_of_a_few(family, values):
    y, jets = np.geomspace(0.01, 300, 20_000), [Jet.variable(x, i) for i, x in enumerate(values)]
    many, few = log_tail(family, y, jets, 2)[::400], log_tail(family, y[::400], jets, 2)
    np.testing.assert_allclose(many.value, few.value, 1e-12, 1e-12)
    for pair in few.second:
        np.testing.assert_allclose(many.second[pair], few.second[pair], 1e-6, 1e-9)
