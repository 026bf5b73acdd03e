"""A Poisson number of gamma claims, whose shape is free of the variance power."""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._families.tweedie import log_tweedie, poisson_gamma_law
from skglz.distributions._laws.base import Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import nan_unless
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction


class PoissonGamma(Distribution):
    """A Poisson number of gamma claims, with variance ``dispersion * mean**power / weight``.

    The mean claim is ``dispersion * mean**(power - 1) * alpha / (alpha + 1)``, so it is constant
    at power 1. The Tweedie is the case alpha = (2 - power) / (power - 1).

    Parameters
    ----------
    alpha : float, default=None
        The gamma shape of one claim; None estimates it.

    Examples
    --------
    >>> from skglz.distributions import Parameters, PoissonGamma
    >>> print(PoissonGamma(alpha=1).cdf(0, Parameters(100, dispersion=2000, power=1)).round(4))
    0.9048
    """

    name = "poisson_gamma"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.0
    free_power = True
    n_searches = 2

    def __init__(self, alpha: float | None = None) -> None:
        self.alpha = alpha

    def shapes(self) -> dict[str, float | None]:
        return {"alpha": check_shape("alpha", self.alpha)}

    def log_density(self, y: Array, at: Parameters) -> Value:
        # Each row is the Tweedie that has this claim shape and this variance.
        alpha, log_mean = self._shape("alpha", at), np.log(at.mean)
        power = 1 + 1 / (1 + nan_unless(alpha, value_of(alpha) > 0))
        log_dispersion = np.log(at.dispersion) - np.log(at.weight) + (at.power - power) * log_mean
        return log_tweedie(y, log_mean, log_dispersion, power)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        return super().free(pilot) | {"alpha": Free(0.01, 100.0, log=True, step=1.0)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        candidates = []
        for alpha in (0.4, 1.0, 3.0, 50.0) if self.alpha is None else (self.alpha,):
            dispersions = [pilot.dispersion]
            if 0 < pilot.zeros < 1:
                scale = pilot.weight * pilot.mean ** (2 - pilot.power)
                dispersions.append(scale * (1 + 1 / alpha) / -np.log(pilot.zeros))
            candidates += [
                {"dispersion": dispersion, "power": pilot.power, "alpha": alpha}
                for dispersion in dispersions
            ]
        return candidates

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(min(max(power, 1.0), 1.9))  # A zero needs a power below 2.

    def _law(self, at: Parameters) -> Law:
        return poisson_gamma_law(at, self._shape("alpha", at))

    def _is_additive(self) -> bool:
        return True
