"""`Family`: a distribution with the user's link, power and dispersion, as a fit sees it.

Code outside this folder reaches a distribution's private hooks through this class, and asks its
properties what ``dispersion=`` means.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skglz._messages import is_number, which_rows
from skglz._typing import Array, Value
from skglz.distributions._base import Distribution
from skglz.distributions._links import Link, get_link
from skglz.distributions._parameters import Parameters
from skglz.distributions._registry import get_distribution
from skglz.distributions._variance import VarianceFunction
from skglz.distributions._zero_inflated import ZeroInflated

#: The names that ``dispersion=`` accepts.
_DISPERSIONS = ("auto", "pearson", "deviance", "mle", "rosenlund", "rosenlund_fitted")
#: How an error message states each kind of support.
_SUPPORT_IN_WORDS = {
    "positive": "y > 0",
    "nonnegative": "y >= 0",
    "unit": "0 <= y <= exposure (1 if none)",
}
#: The labels of the distributions of a sum of independent claims that arrive as a Poisson process.
#: Only these may have Rosenlund's dispersions.
_COMPOUND = (
    "poisson",
    "overdispersed_poisson",
    "zmcsp",
    "tweedie",
    "poisson_gamma",
    "poisson_normal",
)


def _resolve_power(distribution: Distribution, power: Any) -> float | None:
    """Check ``power=``, and return the fixed power, or None if it is to be estimated."""
    default = distribution.default_power
    if power is None:
        return float(default or 0.0)
    is_estimated = isinstance(power, str) and power == "mle"
    if not (is_estimated or is_number(power)):
        raise ValueError(f"power must be None, a number or 'mle'; got {power!r}.")
    if power != default and not distribution.free_power:
        has = "no variance power" if default is None else f"the fixed variance power {default:g}"
        raise ValueError(
            f"The {distribution._label()} distribution has {has}, so power={power!r} does not "
            "apply. Leave power=None, or choose a distribution with a free power, such as "
            "'tweedie'."
        )
    return None if is_estimated else float(power)


def _resolve_dispersion(dispersion: Any) -> str | float:
    """Check ``dispersion=``, and return it as a float or as the name of an estimator."""
    if is_number(dispersion) and dispersion > 0:
        return float(dispersion)
    if isinstance(dispersion, str) and dispersion in _DISPERSIONS:
        return dispersion
    raise ValueError(
        f"dispersion must be a positive number or one of {list(_DISPERSIONS)}; got {dispersion!r}."
    )


@dataclass(frozen=True)
class Family:
    """A distribution with its link, its variance power and the choice of its dispersion.

    ``power`` is None if it is to be estimated. ``dispersion`` is a number or an estimator's name.
    """

    distribution: Distribution
    link: Link
    power: float | None
    dispersion: str | float

    @classmethod
    def resolve(
        cls, distribution: Any, power: Any = None, dispersion: Any = "auto", link: Any = "auto"
    ) -> Family:
        """Check a user's choices, and fill in the defaults."""
        distribution = clone(get_distribution(distribution))
        distribution.shapes()  # This checks the arguments of its constructor.
        power = _resolve_power(distribution, power)
        dispersion = _resolve_dispersion(dispersion)
        if isinstance(link, str) and link == "auto":
            link = distribution._default_link(power)
        family = cls(distribution, get_link(link), power, dispersion)
        if family.needs_claims and not family.is_compound:
            raise ValueError(
                f"dispersion={dispersion!r} holds for a total of Poisson-distributed claims, so "
                f"for one of {list(_COMPOUND)}, not for {family.label!r}. Use 'pearson' or 'mle'."
            )
        if family.dispersion_is_mle and power is not None and not family.has_density:
            raise ValueError(
                f"The {family.label} distribution has no likelihood at power {power:g}, so use "
                "dispersion='pearson' or 'deviance'."
            )
        return family

    def at_power(self, power: float | None) -> Family:
        """The family at a fitted power; None, for a family without one, changes nothing."""
        return self if power is None else replace(self, power=power)

    @property
    def label(self) -> str:
        """The distribution's name in messages and summaries."""
        return self.distribution._label()

    @property
    def start_power(self) -> float:
        """The power if it is fixed, or else the one from which its search starts."""
        if self.power is not None:
            return self.power
        return self.distribution.default_power or 0.0

    @property
    def other_start_powers(self) -> tuple[float, ...]:
        """Offsets from `start_power` for further searches, as the likelihood may have two peaks."""
        return self.distribution._other_powers

    @property
    def given_dispersion(self) -> float | None:
        """The dispersion if the user gave it as a number, else None."""
        return self.dispersion if isinstance(self.dispersion, float) else None

    @property
    def dispersion_is_given(self) -> bool:
        """Whether the user gave the dispersion as a number."""
        return self.given_dispersion is not None

    @property
    def dispersion_is_auto(self) -> bool:
        """Whether the choice of the dispersion's estimator is left to the fit."""
        return self.dispersion == "auto"

    @property
    def dispersion_is_mle(self) -> bool:
        """Whether the maximum likelihood estimate of the dispersion was asked for by name."""
        return self.dispersion == "mle"

    @property
    def dispersion_follows_likelihood(self) -> bool:
        """Whether the dispersion is "auto" or "mle": no number or other estimator overrides it."""
        return self.dispersion_is_auto or self.dispersion_is_mle

    @property
    def dispersion_by_deviance(self) -> bool:
        """Whether the dispersion is estimated from the deviance."""
        return self.dispersion == "deviance"

    @property
    def dispersion_by_moments(self) -> bool:
        """Whether the dispersion was asked to come from Pearson's statistic or the deviance."""
        return self.dispersion in ("pearson", "deviance")

    @property
    def needs_claims(self) -> bool:
        """Whether the dispersion comes from the squares of single claims, as Rosenlund's does."""
        return self.names_claims_estimator(self.dispersion)

    @staticmethod
    def names_claims_estimator(dispersion: object) -> bool:
        """Whether a value of ``dispersion=``, checked or not, names an estimator of Rosenlund's."""
        return str(dispersion).startswith("rosenlund")

    @property
    def dispersion_by_cells(self) -> bool:
        """Whether the dispersion is Rosenlund's eq. 8, which groups the rows into tariff cells."""
        return self.dispersion == "rosenlund"

    @property
    def dispersion_estimator(self) -> str:
        """The estimator to use where the likelihood does not supply the dispersion.

        That is the one that the user named: "pearson", "deviance", "rosenlund" or
        "rosenlund_fitted". If none of these was named, it is "pearson".
        """
        if isinstance(self.dispersion, float) or self.dispersion_follows_likelihood:
            return "pearson"
        return self.dispersion

    @property
    def dispersion_is_one(self) -> bool:
        """Whether the distribution has no dispersion, and the user did not ask for one."""
        return not self.distribution.has_dispersion and self.dispersion_follows_likelihood

    @property
    def known_dispersion(self) -> float | None:
        """The variance of y over the variance function, or None if that has to be estimated."""
        if self.dispersion_is_given and self.is_exponential:
            return self.given_dispersion
        return 1.0 if self.dispersion_is_one else None

    @property
    def is_compound(self) -> bool:
        """Whether y is a sum of claims that arrive as a Poisson process."""
        return self.label in _COMPOUND

    @property
    def is_exponential(self) -> bool:
        """Whether it is an exponential family: at every power, if that is to be estimated."""
        return self.distribution._is_exponential(self.power)

    @property
    def by_deviance(self) -> bool:
        """Whether minimising the deviance fits it: it is an exponential family of fixed power."""
        return self.power is not None and self.is_exponential

    @property
    def is_scaled(self) -> bool:
        """Whether there is a dispersion, and the variance is proportional to it."""
        return self.distribution.has_dispersion and self.distribution.proportional

    @property
    def has_density(self) -> bool:
        """Whether there is a density, and not merely a quasi-likelihood."""
        return self.distribution._has_density(self.start_power)

    @property
    def has_default_link(self) -> bool:
        """Whether the link is the one that ``link="auto"`` gives, even if the user named it."""
        return self.link.name == self.distribution._default_link(self.power)

    @property
    def variance(self) -> VarianceFunction:
        """The exponential family's variance function, or else one for a first, rough fit."""
        return self.distribution._variance_function(self.start_power)

    @property
    def support(self) -> str:
        """The values of y that can be fitted: "real", "positive", "nonnegative" or "unit"."""
        return self.distribution._support(self.power)

    def stages(self) -> list[Family]:
        """The families to fit in turn: itself, or ever closer smooth forms of a kinked density."""
        return [replace(self, distribution=stage) for stage in self.distribution._stages()]

    def predicts_mean(self, shapes: dict[str, float]) -> bool:
        """Whether the linear predictor models the mean, and not a median or a scale.

        ``shapes`` holds the shape parameters that are the same on all rows.
        """
        # The other shapes have terms. Any valid value will do for them.
        names_with_terms = self.distribution.shapes().keys() - shapes.keys()
        stand_ins = {name: self.link_of(name).inverse(1.0) for name in names_with_terms}
        return self.distribution._predicts_mean(self.start_power, stand_ins | shapes)

    def link_of(self, name: str) -> Link:
        """The link of the dispersion or of a shape, should it have terms."""
        if name == "dispersion":
            return get_link("log")
        return get_link(self.distribution._shape_link(name))

    @property
    def has_excess_zeros(self) -> bool:
        return isinstance(self.distribution, ZeroInflated)

    def prediction(self, at: Parameters) -> Value:
        """What a model predicts: ``at.mean`` times the probability of not being an excess zero."""
        return self.distribution._share(at) * at.mean

    def predicting(self, at: Parameters, rate: Value) -> Parameters:
        """Invert `prediction`: change ``at.mean`` so that the model predicts this rate."""
        return replace(at, mean=rate / self.distribution._share(at))

    def is_atom(self, y: Array) -> Array:
        """Which values of y are point masses, where the log-density is a log-probability."""
        return self.distribution._is_atom(y, self.start_power)

    def log_density(self, y: Array, at: Parameters) -> Value:
        """The log-density of y per unit of weight, with derivatives if any parameter has them."""
        if at.has_jets:
            return self.distribution._differentiate(y, at)
        return self.distribution.log_density(y, at)

    def log_density_of_claims(self, y: Array, reciprocal: Array, at: Parameters) -> Value:
        """The log-likelihood of single inverse Gaussian claims, from two averages for each row.

        ``y`` is the average claim, and ``reciprocal`` the average of 1 / claim.
        """
        return self.distribution._single_claims(y, reciprocal, at)

    def information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        """Fisher's information as pairs (u, c), for the sum of c grad(u) grad(u)'; or None."""
        return self.distribution._information(y, at)

    def check_support(self, y: Array, positions: Array | None) -> None:
        """Refuse values of y per unit of weight that the distribution cannot have.

        ``positions`` are the numbers of these rows in the user's data, for the message.
        """
        if self.support == "real" or not len(y):
            return
        is_outside = y <= 0 if self.support == "positive" else y < 0
        if self.support == "unit":
            is_outside |= y > 1
        if not is_outside.any():
            return

        if y.min() < 0:
            remedy = "'overdispersed_poisson' and 'normal' allow negative values"
        elif self.support == "unit":
            remedy = "pass the number of trials as exposure, or use 'poisson' for counts"
        else:
            remedy = "'tweedie' with a power between 1 and 2 allows zeros"
        subject = f"The {self.label} distribution"
        if self.distribution.free_power and self.power is not None:
            subject += f" of power {self.power:g}"
        raise ValueError(
            f"{subject} needs {_SUPPORT_IN_WORDS[self.support]}, but y is outside that in "
            f"{which_rows(np.asarray(is_outside), positions)}. Correct these rows, or: {remedy}."
        )
