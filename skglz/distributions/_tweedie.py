"""The Tweedie family."""

from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._jet import Jet, merge, overwrite, subset, value_of
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.counts import CountLaw
from skglz.distributions._laws.mixture import Mixture
from skglz.distributions._laws.numeric import IntegratedLaw, MomentsLaw
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._severity import Gamma, InverseGaussian
from skglz.distributions._special import minus_exp, valid, within
from skglz.distributions._symmetric import Normal, log_normal
from skglz.distributions._tweedie_density import half_deviance, log_tweedie
from skglz.distributions._variance import PowerVariance, VarianceFunction
from skglz.distributions._zmcsp import ZMCSP, log_zmcsp


def log_compound(y: Array, log_mean: Value, log_dispersion: Value, power: Value) -> Value:
    """The Tweedie log-density for a power above 1, the mass at zero included."""
    rows = np.flatnonzero(y > 0)
    density = log_tweedie(y[rows], *(subset(x, rows) for x in (log_mean, log_dispersion, power)))
    if len(rows) == len(y):
        return density
    zero = minus_exp((2 - power) * log_mean - (log_dispersion + np.log(2 - power)))
    support = (y > 0) | ((y == 0) & (value_of(power) < 2))
    return within(support, overwrite(len(y), zero, rows, density))


def poisson_gamma_law(at: Parameters, alpha: Value) -> Law:
    """The law of a Poisson number of gamma claims of shape alpha, with the moments of ``at``."""
    claims = (1 + 1 / alpha) / at.relative_variance
    total = Mixture(CountLaw(claims), Gamma(), Parameters(1.0, 1 / alpha, 2.0))
    return Affine(total, at.mean / claims)


@dataclass(frozen=True)
class _TiltedStableLaw(IntegratedLaw):
    """The Tweedie above power 2, with mean 1."""

    def _exponent(self, x: Array) -> Array:
        """Half the scaled deviance."""
        p = self.at.power
        return half_deviance(-np.log(x), p) * x ** (2 - p) / self.at.dispersion

    def _density(self, x: Array) -> Array:
        if np.any(self._exponent(np.exp(-600.0)) < 25):
            raise ValueError(
                "So near power 2 and with so large a dispersion, much of the Tweedie's probability "
                "is too close to 0 to be integrated. Use power=2."
            )
        # The deviance is cheap, and says where the costly factor need not be computed.
        matters = self._exponent(x) < 1000
        return self._fill(
            np.zeros(len(x)), matters, lambda law, r: IntegratedLaw._density(law, x[r])
        )


class Tweedie(Distribution):
    """The exponential family with variance ``dispersion * mean**power / weight``.

    Between powers 1 and 2 it is a Poisson number of gamma claims. Power 0 is the normal, 1 the
    over-dispersed Poisson, 2 the gamma and 3 the inverse Gaussian. Other powers below 1 are fitted
    by quasi-likelihood and have no density.
    """

    name = "tweedie"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.5
    free_power = True
    _other_powers = ()

    def log_density(self, y: Array, at: Parameters) -> Value:
        p = value_of(at.power)
        if np.ndim(p) and np.any(p <= 1) and np.any(p != p[0]):
            kinds = (p == 0, p == 1, (p != 0) & (p != 1))
            return merge(len(y), *((k, self._log_density(y[k], at[k])) for k in kinds if k.any()))
        return self._log_density(y, at)

    @staticmethod
    def _log_density(y: Array, at: Parameters) -> Value:
        if not isinstance(at.power, Jet):
            if np.all(at.power == 0):
                return log_normal(y - at.mean, at.dispersion / at.weight)
            if np.all(at.power == 1):
                return log_zmcsp(y, at)
        log_dispersion = np.log(at.dispersion) - np.log(at.weight)
        power = valid(at.power, value_of(at.power) > 1)
        return log_compound(y, np.log(at.mean), log_dispersion, power)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(float(at.power)).unit_deviance(y, at.mean)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        power = Free(1.01, 1.99, step=0.2) if pilot.zeros else Free(1.01, 6.0, step=0.5)
        return {"dispersion": Free(log=True), "power": power}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        dispersions = [pilot.dispersion]
        if 0 < pilot.zeros < 1 and 1 < pilot.power < 2:
            # Pearson's estimate is far too high on real claims; the share of zeros is steadier.
            rest = 2 - pilot.power
            dispersions.append(pilot.weight * pilot.mean**rest / (rest * -np.log(pilot.zeros)))
        return [{"dispersion": dispersion, "power": pilot.power} for dispersion in dispersions]

    def _support(self, power: float | None) -> str:
        if power is None:
            return "nonnegative"
        return "real" if power <= 0 or power == 1 else "nonnegative" if power < 2 else "positive"

    def _default_link(self, power: float | None) -> str:
        return "identity" if power is not None and power <= 0 else "log"

    def _is_exponential(self, power: float | None) -> bool:
        return True

    def _has_density(self, power: float) -> bool:
        return power == 0 or power >= 1

    def _is_atom(self, y: Array, power: float) -> Array:
        return (y == 0) & (1 <= power < 2)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Exact in the mean; in the rest, which is orthogonal to it, the squared score."""
        information = [(at.mean, 1 / at.map(value_of).variance)]
        if isinstance(at.dispersion, Jet) or isinstance(at.power, Jet):
            information.append((self.log_density(y, replace(at, mean=value_of(at.mean))), 1.0))
        return information

    def _law(self, at: Parameters) -> Law:
        p = at.power
        for power, family in ((0, Normal), (1, ZMCSP), (2, Gamma), (3, InverseGaussian)):
            if np.all(p == power):
                return family()._law(at)
        if np.all((p > 1) & (p < 2)):
            return poisson_gamma_law(at, (2 - p) / (p - 1))
        if np.all(p >= 2):
            return Affine(_TiltedStableLaw(self, Parameters(1.0, at.relative_variance, p)), at.mean)
        if np.ndim(p):
            raise ValueError("Tweedie powers that vary must all lie between 1 and 2, or from 2 up.")
        return MomentsLaw(self, at)

    def _claim_count(self, at: Parameters) -> tuple[CountLaw, Value]:
        return ZMCSP()._claim_count(at) if np.all(at.power == 1) else super()._claim_count(at)

    def _is_additive(self) -> bool:
        return True
