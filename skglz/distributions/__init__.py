"""Distributions: the law of one row's y, given its mean and other parameters."""

from skglz.distributions._base import Distribution, Free, Parameters, Pilot
from skglz.distributions._counts import Binomial, NegativeBinomial, Poisson
from skglz.distributions._severity import Gamma, InverseGaussian
from skglz.distributions._symmetric import Normal
from skglz.distributions._tweedie import Tweedie
from skglz.distributions._zmcsp import ZMCSP, OverdispersedPoisson

__all__ = [
    "ZMCSP",
    "Binomial",
    "Distribution",
    "Free",
    "Gamma",
    "InverseGaussian",
    "NegativeBinomial",
    "Normal",
    "OverdispersedPoisson",
    "Parameters",
    "Pilot",
    "Poisson",
    "Tweedie",
]
