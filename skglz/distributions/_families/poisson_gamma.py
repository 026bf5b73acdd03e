"""A Poisson number of gamma claims, whose shape α is free of the variance power p (Venter).

Each row is a Tweedie: the one whose claims have the shape α, and whose variance is φ μ^p / w for
the mean μ, the dispersion φ and the weight w. So that Tweedie has

    the power q = 1 + 1 / (1 + α),   and the dispersion φ μ^(p-q) / w.

The "pilot" is a first, rough fit, from which starting values and bounds come. ``pilot.mean``
averages its absolute fitted means, ``pilot.weight`` is the average weight, and ``pilot.zeros`` is
the share of rows with y = 0.
"""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._families.tweedie import poisson_gamma_law
from skglz.distributions._laws.base import Law
from skglz.distributions._math.jet import value_of
from skglz.distributions._math.special import nan_unless
from skglz.distributions._math.tweedie_density import log_tweedie
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The bounds of an estimated claim shape.
_ALPHA_BOUNDS = Free(0.01, 100.0, log=True, step=1.0)
#: The shapes from which a search may start, from very skewed claims to nearly constant ones.
_START_ALPHAS = (0.4, 1.0, 3.0, 50.0)
#: The first, rough fit uses at most this power, because a zero needs a power below 2.
_LARGEST_PILOT_POWER = 1.9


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
        alpha = self._shape("alpha", at)
        log_mean = np.log(at.mean)
        tweedie_power = 1 + 1 / (1 + nan_unless(alpha, value_of(alpha) > 0))
        log_dispersion = np.log(at.dispersion) - np.log(at.weight)
        log_dispersion = log_dispersion + (at.power - tweedie_power) * log_mean
        return log_tweedie(y, log_mean, log_dispersion, tweedie_power)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        return super().free(pilot) | {"alpha": _ALPHA_BOUNDS}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        alphas = _START_ALPHAS if self.alpha is None else (self.alpha,)
        candidates = []
        for alpha in alphas:
            dispersions = [pilot.dispersion]
            if 0 < pilot.zeros < 1:
                # The expected claims are w μ^(2-p) (1 + 1/α) / φ, and exp(-that) is P(0).
                expected_claims = -np.log(pilot.zeros)
                scale = pilot.weight * pilot.mean ** (2 - pilot.power)
                dispersions.append(scale * (1 + 1 / alpha) / expected_claims)
            for dispersion in dispersions:
                candidates.append({"dispersion": dispersion, "power": pilot.power, "alpha": alpha})
        return candidates

    def _variance_function(self, power: float) -> VarianceFunction:
        """The variance function of the pilot fit: the nearest power that allows zeros."""
        return PowerVariance(min(max(power, 1.0), _LARGEST_PILOT_POWER))

    def _law(self, at: Parameters) -> Law:
        return poisson_gamma_law(at, self._shape("alpha", at))

    def _is_additive(self) -> bool:
        """True, as y at the weight n is the average of n independent values at the weight 1."""
        return True
