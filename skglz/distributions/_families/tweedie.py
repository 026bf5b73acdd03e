"""The Tweedie family: the exponential family whose variance is φ μ^p / w.

Here μ is the mean, φ the dispersion, p the power and w the weight. For 1 < p < 2, y is the total of
a Poisson(λ) number of gamma claims of shape α, where

    λ = w μ^(2-p) / (φ (2 - p)),      α = (2 - p) / (p - 1).

Above 2 it is a positive stable law, tilted by an exponential factor. The density for p > 1 is
computed in `_math.tweedie_density`. A "law" is a distribution with its parameters filled in.

The "pilot" is a first, rough fit, from which starting values and bounds come. ``pilot.mean``
averages its absolute fitted means, ``pilot.weight`` is the average weight, and ``pilot.zeros`` is
the share of rows with y = 0.
"""

from dataclasses import replace

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._compound import CompoundLaw
from skglz.distributions._families.counts import CountLaw
from skglz.distributions._families.gamma import Gamma, InverseGaussian
from skglz.distributions._families.symmetric import Normal, log_normal
from skglz.distributions._families.zmcsp import ZMCSP
from skglz.distributions._laws.base import Affine, DiscreteLaw, Law
from skglz.distributions._laws.numeric import IntegratedLaw, MomentsLaw
from skglz.distributions._math.jet import Jet, merge, overwrite, subset, value_of
from skglz.distributions._math.special import log_poisson, minus_exp, nan_unless
from skglz.distributions._math.tweedie_density import half_deviance_of_one, log_tweedie
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The powers at which the Tweedie is a family with formulas of its own.
_SPECIAL_CASES = ((0, Normal), (1, ZMCSP), (2, Gamma), (3, InverseGaussian))
#: The bounds of an estimated power if y has zeros, which need a power below 2.
_POWER_WITH_ZEROS = Free(1.01, 1.99, step=0.2)
#: The bounds of an estimated power if every y is positive.
_POWER_WITHOUT_ZEROS = Free(1.01, 6.0, step=0.5)
#: Above power 2 the density is probed at this share of the mean, which is about as near to 0 as its
#: numerical integral reaches.
_SMALLEST_INTEGRATED = np.exp(-600.0)
#: The integral is refused unless half the scaled deviance is at least this at that point, since
#: probability would be missed below it.
_MIN_EXPONENT_NEAR_ZERO = 25
#: That integral takes the density as 0 where half the scaled deviance is this large: it underflows.
_UNDERFLOW_EXPONENT = 1000


class Tweedie(Distribution):
    """The exponential family with variance ``dispersion * mean**power / weight``.

    Between powers 1 and 2 it is a Poisson number of gamma claims. Power 0 is the normal, 1 the
    over-dispersed Poisson, 2 the gamma and 3 the inverse Gaussian. Other powers below 1 are fitted
    by quasi-likelihood and have no density.

    Examples
    --------
    >>> from skglz.distributions import Parameters, Tweedie
    >>> print(Tweedie().cdf(0, Parameters(mean=100, dispersion=200, power=1.5)).round(4))
    0.9048
    """

    name = "tweedie"
    support = "nonnegative"
    measure = "mixed"
    default_power = 1.5
    free_power = True
    _other_powers = ()

    def log_density(self, y: Array, at: Parameters) -> Value:
        p = value_of(at.power)
        needs_several_formulas = np.ndim(p) and np.any(p <= 1) and np.any(p != p[0])
        if not needs_several_formulas:
            return self._log_density_by_one_formula(y, at)
        pieces = []
        for rows in (p == 0, p == 1, (p != 0) & (p != 1)):
            if rows.any():
                pieces.append((rows, self._log_density_by_one_formula(y[rows], at[rows])))
        return merge(len(y), *pieces)

    @staticmethod
    def _log_density_by_one_formula(y: Array, at: Parameters) -> Value:
        """The log-density of rows whose powers are all 0, or all 1, or else valid only above 1."""
        if not isinstance(at.power, Jet):
            if np.all(at.power == 0):
                return log_normal(y - at.mean, at.dispersion / at.weight)
            if np.all(at.power == 1):
                return ZMCSP().log_density(y, at)
        log_dispersion = np.log(at.dispersion) - np.log(at.weight)
        power = nan_unless(at.power, value_of(at.power) > 1)
        return log_tweedie(y, np.log(at.mean), log_dispersion, power)

    def deviance(self, y: Array, at: Parameters) -> Array:
        return at.weight * PowerVariance(float(at.power)).unit_deviance(y, at.mean)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        power = _POWER_WITH_ZEROS if pilot.zeros else _POWER_WITHOUT_ZEROS
        return {"dispersion": Free(log=True), "power": power}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        dispersions = [pilot.dispersion]
        if 0 < pilot.zeros < 1 and 1 < pilot.power < 2:
            # Pearson's estimate is far too high on real claims. A steadier one solves
            # exp(-λ) = the share of zeros.
            expected_claims = -np.log(pilot.zeros)
            exponent = 2 - pilot.power
            dispersions.append(pilot.weight * pilot.mean**exponent / (exponent * expected_claims))
        return [{"dispersion": dispersion, "power": pilot.power} for dispersion in dispersions]

    def _support(self, power: float | None) -> str:
        """The values of y that can be fitted at this power; None stands for an estimated power."""
        if power is None:
            return "nonnegative"
        if power <= 0 or power == 1:  # At 1 it is the over-dispersed Poisson's quasi-likelihood.
            return "real"
        return "nonnegative" if power < 2 else "positive"

    def _default_link(self, power: float | None) -> str:
        return "identity" if power is not None and power <= 0 else "log"

    def _is_exponential(self, power: float | None) -> bool:
        """Whether it is an exponential family, which the Tweedie is at every power.

        So at a given power the mean can be fitted by minimising the deviance, which needs only the
        variance function and no density.
        """
        return True

    def _has_density(self, power: float) -> bool:
        """Whether there is a density at this power, and not merely a quasi-likelihood."""
        return power == 0 or power >= 1

    def _is_atom(self, y: Array, power: float) -> Array:
        """Which values of y are point masses: the zeros, at a power from 1 up to 2."""
        return (y == 0) & (1 <= power < 2)

    def _variance_function(self, power: float) -> VarianceFunction:
        return PowerVariance(power)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information, which is 1 / variance in the mean.

        The dispersion and the power are orthogonal to the mean. Their information has no formula,
        so the square of their score stands in for it.
        """
        information = [(at.mean, 1 / at.map(value_of).variance)]
        if isinstance(at.dispersion, Jet) or isinstance(at.power, Jet):
            at_fixed_mean = replace(at, mean=value_of(at.mean))
            information.append((self.log_density(y, at_fixed_mean), 1.0))
        return information

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value | None:
        """ln P(Y > y) if the power is fixed at a special case with a formula for it; else None."""
        if isinstance(at.power, Jet):
            return None
        family = _special_case(at.power)
        return None if family is None else family._closed_log_sf(y, at)

    def _law(self, at: Parameters) -> Law:
        """The law of y. At a power without a density it has only a mean and a variance."""
        p = at.power
        family = _special_case(p)
        if family is not None:
            return family._law(at)
        if np.all((p > 1) & (p < 2)):
            return poisson_gamma_law(at, alpha=(2 - p) / (p - 1))
        if np.all(p >= 2):
            at_mean_one = Parameters(mean=1.0, dispersion=at.relative_variance, power=p)
            return Affine(_TiltedStableLaw(self, at_mean_one), at.mean)
        if np.ndim(p):
            raise ValueError("Tweedie powers that vary must all lie between 1 and 2, or from 2 up.")
        return MomentsLaw(self, at)

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """At power 1, a Poisson count's law and the claims for each count. Other powers raise."""
        if np.all(at.power == 1):
            return ZMCSP()._claim_count(at)
        return super()._claim_count(at)

    def _is_additive(self) -> bool:
        """True, as y at the weight n is the average of n independent values at the weight 1."""
        return True


def _special_case(power: Value) -> Distribution | None:
    """The simpler family that the Tweedie is on all rows, if there is one."""
    for special_power, family in _SPECIAL_CASES:
        if np.all(power == special_power):
            return family()
    return None


def _given_counts(count: Array, at: Parameters) -> tuple[Value, Array, Parameters]:
    """Split the Tweedie into its Poisson count and the gamma of y given that count.

    Return ln λ, the rows with claims, and the gamma's parameters on those rows. With n claims, y
    has the mean n μ / λ and the shape n α.
    """
    p = at.power
    log_mean = np.log(at.mean)
    log_expected = (2 - p) * log_mean + np.log(at.weight) - np.log(at.dispersion) - np.log(2 - p)
    rows = np.flatnonzero(count)
    mean = np.exp(subset(log_mean - log_expected, rows) + np.log(count[rows]))
    gamma_at = Parameters(mean, dispersion=(p - 1) / (2 - p), power=2.0, weight=count[rows])
    return log_expected, rows, gamma_at


def log_density_with_count(y: Array, count: Array, at: Parameters) -> Value:
    """The joint log-likelihood of y and its number of claims (Smyth and Jørgensen 2002).

    It is the count's Poisson probability, times the gamma density of y given the count.
    """
    log_expected, rows, gamma_at = _given_counts(count, at)
    of_count = log_poisson(count[rows], subset(log_expected, rows))
    with_claims = of_count + Gamma().log_density(y[rows], gamma_at)
    return overwrite(len(y), minus_exp(log_expected), rows, with_claims)


def information_with_count(y: Array, count: Array, at: Parameters) -> list[tuple[Value, Value]]:
    """Fisher's information of y and its number of claims, as pairs (parameter, information).

    The three parameters are orthogonal. The information is λ in ln λ, and λ α in ln of the mean
    claim. That in ln of the claims' shape is the gamma's, given the counts that were observed.
    """
    log_expected, rows, gamma_at = _given_counts(count, at)
    expected = np.exp(value_of(log_expected))
    inverse_shape = gamma_at.dispersion
    _, (_, with_claims) = Gamma()._information(y[rows], gamma_at.map(value_of))
    of_shape = merge(len(y), (rows, with_claims))
    log_claim = np.log(at.mean) - log_expected
    return [
        (log_expected, expected),
        (log_claim, expected / value_of(inverse_shape)),
        (np.log(inverse_shape), of_shape),
    ]


def poisson_gamma_law(at: Parameters, alpha: Value) -> Law:
    """The law of a Poisson number of gamma claims of shape alpha, with the moments of ``at``.

    With λ expected claims, the variance over the squared mean is (1 + 1 / alpha) / λ.
    """
    expected_claims = (1 + 1 / alpha) / at.relative_variance
    claim_of_mean_one = Parameters(mean=1.0, dispersion=1 / alpha, power=2.0)
    total = CompoundLaw(CountLaw(expected_claims), Gamma(), claim_of_mean_one)
    return Affine(total, at.mean / expected_claims)


class _TiltedStableLaw(IntegratedLaw):
    """The Tweedie above power 2, with mean 1. Its probabilities are integrals of its density."""

    def _half_scaled_deviance(self, x: Array) -> Array:
        """d(x, 1) / (2 φ) for the unit deviance d. The density has the factor exp(-this)."""
        p = self.at.power
        return half_deviance_of_one(-np.log(x), p) * x ** (2 - p) / self.at.dispersion

    def _density(self, x: Array) -> Array:
        """The density, for integration. It is refused if too much probability is next to 0."""
        if np.any(self._half_scaled_deviance(_SMALLEST_INTEGRATED) < _MIN_EXPONENT_NEAR_ZERO):
            raise ValueError(
                "So near power 2 and with so large a dispersion, much of the Tweedie's probability "
                "is too close to 0 to be integrated. Use power=2."
            )
        # The deviance is cheap, and says where the costly factor need not be computed.
        matters = self._half_scaled_deviance(x) < _UNDERFLOW_EXPONENT
        return self.fill(
            np.zeros(len(x)), matters, lambda law, rows: IntegratedLaw._density(law, x[rows])
        )
