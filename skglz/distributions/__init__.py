"""Distributions: the law of one row's y, given its mean and other parameters."""

from skglz._public import publish as _publish
from skglz.distributions._aggregate import GeometricExponential, PoissonGamma, PoissonNormal
from skglz.distributions._base import Distribution
from skglz.distributions._counts import Binomial, NegativeBinomial, Poisson
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._predictive import CompoundDistribution, PredictiveDistribution
from skglz.distributions._severity import Gamma, InverseGaussian, Lognormal, LogScaleNormal, Pareto
from skglz.distributions._shifted import Shifted
from skglz.distributions._symmetric import Laplace, Logistic, Normal, StudentT
from skglz.distributions._tweedie import Tweedie
from skglz.distributions._zmcsp import ZMCSP, OverdispersedPoisson

__all__ = [
    "Binomial",
    "CompoundDistribution",
    "Distribution",
    "Free",
    "Gamma",
    "GeometricExponential",
    "InverseGaussian",
    "Laplace",
    "LogScaleNormal",
    "Logistic",
    "Lognormal",
    "NegativeBinomial",
    "Normal",
    "OverdispersedPoisson",
    "Parameters",
    "Pareto",
    "Pilot",
    "Poisson",
    "PoissonGamma",
    "PoissonNormal",
    "PredictiveDistribution",
    "Shifted",
    "StudentT",
    "Tweedie",
    "ZMCSP",
]
_publish(__name__)
