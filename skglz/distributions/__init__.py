"""Distributions: the probabilities of one row's y, given its mean and other parameters.

To read the code, start at `_base`, which says what a distribution must provide.
"""

from skglz.distributions._base import Distribution
from skglz.distributions._families.counts import Binomial, NegativeBinomial, Poisson
from skglz.distributions._families.gamma import Gamma, InverseGaussian
from skglz.distributions._families.geometric_exponential import GeometricExponential
from skglz.distributions._families.lognormal import Lognormal, LogScaleNormal
from skglz.distributions._families.pareto import Pareto
from skglz.distributions._families.poisson_gamma import PoissonGamma
from skglz.distributions._families.poisson_normal import PoissonNormal
from skglz.distributions._families.symmetric import Laplace, Logistic, Normal, StudentT
from skglz.distributions._families.tweedie import Tweedie
from skglz.distributions._families.zmcsp import ZMCSP, OverdispersedPoisson
from skglz.distributions._frozen.mixture import PosteriorPredictive
from skglz.distributions._frozen.predictive import CompoundDistribution, PredictiveDistribution
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._shifted import Shifted
from skglz.distributions._zero_inflated import ZeroInflated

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
    "PosteriorPredictive",
    "PredictiveDistribution",
    "Shifted",
    "StudentT",
    "Tweedie",
    "ZMCSP",
    "ZeroInflated",
]
