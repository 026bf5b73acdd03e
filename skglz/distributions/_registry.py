"""The built-in distributions, by the names that ``distribution=`` accepts."""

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

#: The distributions' classes, by name.
DISTRIBUTIONS: dict[str, type[Distribution]] = {
    family.name: family
    for family in (
        Poisson,
        OverdispersedPoisson,
        ZMCSP,
        NegativeBinomial,
        Binomial,
        Tweedie,
        Normal,
        Gamma,
        InverseGaussian,
        Lognormal,
        LogScaleNormal,
        StudentT,
        Laplace,
        Logistic,
        Pareto,
        PoissonGamma,
        PoissonNormal,
        GeometricExponential,
    )
}


def get_distribution(distribution: str | Distribution) -> Distribution:
    """The distribution of that name with its defaults, or the object itself."""
    if isinstance(distribution, Distribution):
        return distribution
    if isinstance(distribution, str) and distribution in DISTRIBUTIONS:
        return DISTRIBUTIONS[distribution]()
    if isinstance(distribution, type) and issubclass(distribution, Distribution):
        name = distribution.__name__
        raise ValueError(f"distribution must be an object, not a class: write {name}().")
    raise ValueError(
        f"distribution must be one of {list(DISTRIBUTIONS)} or an object from "
        f"skglz.distributions; got {distribution!r}."
    )
