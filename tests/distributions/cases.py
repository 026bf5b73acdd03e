"""Every distribution and its variants, each with the parameters of one typical row."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from skglz import distributions as d
from skglz.distributions import Parameters, PredictiveDistribution


class Weibull(d.Distribution):
    """A user's own distribution, on SciPy's, which cannot take jets."""

    has_dispersion = False

    def shapes(self):
        return {"k": None}

    @staticmethod
    def _frozen(at):
        k = at.shape["k"]
        return k, 0, at.mean / stats.weibull_min.mean(k)

    def log_density(self, y, at):
        return stats.weibull_min.logpdf(y, *self._frozen(at))

    def variance(self, at):
        return stats.weibull_min.var(*self._frozen(at))


class Gumbel(d.Distribution):
    """A user's own distribution on the whole line."""

    support = "real"
    default_power = 0.0

    def log_density(self, y, at):
        scale = np.sqrt(6 * at.variance) / np.pi
        z = (y - at.mean) / scale + np.euler_gamma
        return -z - np.exp(-z) - np.log(scale)


class Geometric(d.Distribution):
    """A user's own count."""

    support = "nonnegative"
    measure = "discrete"
    has_dispersion = False

    def log_density(self, y, at):
        m = at.weight * at.mean
        return at.weight * y * np.log(m / (1 + m)) - np.log1p(m)

    def variance(self, at):
        return at.mean * (at.mean + 1 / at.weight)


@dataclass(frozen=True)
class Case:
    family: d.Distribution
    at: Parameters
    #: The power of the currency in the dispersion's unit; None if y is not money.
    unit: float | None

    @property
    def law(self):
        return PredictiveDistribution(self.family, self.at)

    def in_currency(self, rate):
        shape = {k: x * rate if k == "shift" else x for k, x in self.at.shape.items()}
        dispersion = self.at.dispersion * rate**self.unit
        return replace(self.at, mean=self.at.mean * rate, dispersion=dispersion, shape=shape)


def case(family, mean, dispersion=1.0, power=None, weight=1.7, unit="usual", **shape):
    power = (family.default_power or 0.0) if power is None else power
    unit = None if family.measure == "discrete" else 2 - power if unit == "usual" else unit
    return Case(family, Parameters(mean, dispersion, power, weight, shape), unit)


CASES = {
    "poisson": case(d.Poisson(), 2.3),
    "binomial": case(d.Binomial(), 0.3, weight=12),
    "negative_binomial": case(d.NegativeBinomial(), 2.3, 0.6),
    "negative_binomial-linear": case(d.NegativeBinomial(), 2.3, 0.6, 1.0),
    "overdispersed_poisson": case(d.OverdispersedPoisson(), 9.0, 2.0),
    "zmcsp": case(d.ZMCSP(), 2.0, 5.0),
    "tweedie": case(d.Tweedie(), 3.0, 2.0, 1.4),
    "tweedie-0": case(d.Tweedie(), -3.0, 2.0, 0.0),
    "tweedie-1": case(d.Tweedie(), 3.0, 2.0, 1.0),
    "tweedie-1.05": case(d.Tweedie(), 3.0, 2.0, 1.05),
    "tweedie-many-claims": case(d.Tweedie(), 3.0, 0.002, 1.6),
    "tweedie-2": case(d.Tweedie(), 3.0, 0.5, 2.0),
    "tweedie-2.6": case(d.Tweedie(), 3.0, 0.3, 2.6),
    "normal": case(d.Normal(), -3.0, 2.0, 0.8),
    "gamma": case(d.Gamma(), 3.0, 0.9, 1.3),
    "inverse_gaussian": case(d.InverseGaussian(), 3.0, 0.5, 2.0),
    "lognormal": case(d.Lognormal(), 3.0, 0.7, 1.6),
    "log_scale_normal": case(d.LogScaleNormal(), 3.0, 0.5),
    "log_scale_normal-median": case(d.LogScaleNormal(bias_correction=False), 3.0, 0.5),
    "student_t": case(d.StudentT(), -3.0, 2.0, 0.5, df=9.0),
    "laplace": case(d.Laplace(), 3.0, 2.0, 0.5),
    "logistic": case(d.Logistic(), 3.0, 2.0, 0.5),
    "pareto": case(d.Pareto(), 3.0, alpha=8.0),
    "pareto-median": case(d.Pareto(predictor="median"), 3.0, alpha=8.0),
    "pareto-scale": case(d.Pareto(predictor="scale"), 3.0, alpha=8.0),
    "shifted-gamma": case(d.Shifted("gamma"), -1.0, 0.3, shift=-4.0),
    "shifted-lognormal": case(d.Shifted(d.Lognormal()), 3.0, 0.5, 1.5, shift=1.0),
    "poisson_gamma": case(d.PoissonGamma(), 3.0, 2.0, 1.2, alpha=2.5),
    "poisson_normal": case(d.PoissonNormal(), 3.0, 2.0, cv=0.8),
    "poisson_normal-lumpy": case(d.PoissonNormal(), 3.0, 1.0, cv=0.1),
    "poisson_normal-frequency": case(d.PoissonNormal("frequency"), -3.0, 2.0, frequency=1.5),
    "geometric_exponential": case(d.GeometricExponential(), 3.0, 2.0, unit=1.0),
    "own-weibull": case(Weibull(), 3.0, k=1.6),
    "own-gumbel": case(Gumbel(), -3.0, 2.0),
    "own-geometric": case(Geometric(), 1.2),
}


def each_case(keep=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if keep(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def atoms(law, *cuts, step=None, lower=-np.inf):
    """Points and probabilities that stand for a one-row law, made from its density alone.

    ``step`` is that of a lattice. Otherwise they are Gauss-Legendre nodes on panels that break at
    the cuts, and shrink towards the lower end of the support.
    """
    if step:
        points = np.arange(200) * step
        return points, law.pdf(points)
    mean, sd = float(law.mean()), float(law.std())
    edges = np.r_[mean + sd * np.sinh(np.linspace(-7, 7, 281)), 0.0, cuts]
    if np.isfinite(lower):
        edges = np.r_[edges[edges > lower], lower + sd * np.geomspace(1e-15, 1, 60), lower]
    edges = np.unique(edges)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    probabilities = law.pdf(points) * (half * weights).ravel()
    if law.mass(0.0) > 0:
        points, probabilities = np.r_[points, 0.0], np.r_[probabilities, law.pdf(0.0)]
    order = np.argsort(points)
    keep = order[probabilities[order] > 1e-200]
    return points[keep], probabilities[keep]


def atoms_of(case, *cuts):
    step = 1 / case.at.weight if case.family.measure == "discrete" else None
    points, probabilities = atoms(case.law, case.at.mean, *cuts, step=step, lower=case.law.ppf(0))
    return points[probabilities > 0], probabilities[probabilities > 0]
