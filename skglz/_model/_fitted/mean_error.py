"""Predictive distributions that include the error of the estimated mean.

The true mean of a row is taken as normal about its estimate on the link's scale, with the standard
error of that estimate. The outcome then follows a mixture over those means, which the trapezoidal
rule turns into a finite one. For a smooth integrand under a normal density, that rule is accurate
to about eight digits once its spacing is as fine as the integrand's narrowest feature.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skglz._messages import warn, which_rows
from skglz._typing import Array
from skglz.distributions import PredictiveDistribution
from skglz.distributions._family import Family

#: The means reach this many standard errors to either side, which leaves out 4e-8 of the chance.
_REACH = 5.5
#: The finest spacing of the means, in standard errors. It limits the time; and where the outcome's
#: own spread is narrower still, a quantile is off by half of this at most.
_FINEST_SPACING = 0.05
#: The standard error of a logarithm or a logit is capped at this, with a warning. A larger one says
#: only that the mean is unknown.
_LARGEST_ERROR = 3.0


def normal_nodes(spacing: float) -> tuple[Array, Array]:
    """Return evenly spaced values of a standard normal variable, and their probabilities."""
    n_each_side = int(_REACH / spacing)
    nodes = spacing * np.arange(-n_each_side, n_each_side + 1)
    density = np.exp(-np.square(nodes) / 2)
    return nodes, density / density.sum()


@dataclass(frozen=True)
class UncertainMean:
    """A distribution at estimated rates, and their standard errors on a ``scale``.

    The scale is "log", "logit" or "identity", so that every rate on it is a valid one.
    """

    family: Family
    estimated: PredictiveDistribution
    rate: Array
    scale: str
    error: Array

    @classmethod
    def of(
        cls, family: Family, estimated: PredictiveDistribution, variance: Array
    ) -> UncertainMean:
        """Choose the scale, and carry the variance of each rate to it by the delta method."""
        # The rate is the mean parameter times the probability of not being an excess zero.
        rate = np.broadcast_to(family.prediction(estimated.at), variance.shape)
        if family.support == "unit":
            scale = "logit"
            slope = rate * (1 - rate)
        elif family.link.name == "identity" and family.support == "real":
            scale = "identity"
            slope = np.ones(len(rate))
        else:
            scale = "log"
            slope = np.abs(rate)
        error = np.sqrt(variance.clip(0))
        error = np.divide(error, slope, out=np.zeros(len(rate)), where=slope > 0)

        is_unknown = error > _LARGEST_ERROR
        if scale != "identity" and is_unknown.any():
            warn(
                f"The mean is all but unknown in {which_rows(is_unknown)}, as for a level without "
                "claims, so its error there is understated. Merge such levels with others, or "
                "shrink them with Credibility."
            )
            error = np.minimum(error, _LARGEST_ERROR)
        return cls(family, estimated, rate, scale, error)

    def _rate_at(self, n_errors: float) -> Array:
        """Move each rate up by this number of standard errors, on the chosen scale."""
        shift = n_errors * self.error
        if self.scale == "identity":
            return self.rate + shift
        if self.scale == "log":
            return self.rate * np.exp(shift)
        # Excess zeros leave a proportion less room than 1.
        largest_rate = self.family.prediction(replace(self.estimated.at, mean=1.0))
        return np.minimum(special.expit(special.logit(self.rate) + shift), largest_rate)

    def at(self, n_errors: float) -> PredictiveDistribution:
        """Return the distribution with each rate raised by ``n_errors`` standard errors."""
        estimated = self.estimated
        # The mean parameter is the rate, divided by the probability of not being an excess zero.
        parameters = self.family.predicting(estimated.at, self._rate_at(n_errors))
        return PredictiveDistribution(estimated.distribution, parameters, estimated.scale)

    def spacing(self) -> float:
        """Find how closely the means must lie, in standard errors, for their mixture to be smooth.

        With r the standard error of a row's mean over the standard deviation of its outcome, the
        integrand is 1 / sqrt(1 + r²) wide. The row with the largest r decides.
        """
        with np.errstate(all="ignore"):
            mean_spread = (
                self._rate_at(n_errors=0.5) - self._rate_at(n_errors=-0.5)
            ) * self.estimated.scale
            ratios = mean_spread / self.estimated.std()
        largest_ratio = np.abs(ratios[np.isfinite(ratios)]).max(initial=0.0)
        return max(float(1 / np.hypot(1, largest_ratio)), _FINEST_SPACING)
