"""An estimator's choice of distribution, power, dispersion and link, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from skglz._inference._dispersion import ESTIMATORS
from skglz._messages import is_number, which_rows
from skglz._storage._state import stored
from skglz._typing import Array
from skglz.distributions import Distribution
from skglz.distributions._links import Link, get_link
from skglz.distributions._registry import get_distribution
from skglz.distributions._variance import VarianceFunction

_RULES = {"positive": "y > 0", "nonnegative": "y >= 0", "unit": "0 <= y <= exposure (1 if none)"}
#: Distributions of a sum of independent claims that arrive as a Poisson process.
_COMPOUND = (
    "poisson",
    "overdispersed_poisson",
    "zmcsp",
    "tweedie",
    "poisson_gamma",
    "poisson_normal",
)


@stored
@dataclass(frozen=True)
class Family:
    """``power`` is None if it is to be estimated."""

    distribution: Distribution
    link: Link
    power: float | None
    dispersion: str | float

    @classmethod
    def resolve(
        cls, distribution: Any, power: Any = None, dispersion: Any = "auto", link: Any = "auto"
    ) -> Family:
        distribution = clone(get_distribution(distribution))
        distribution.shapes()
        label, usual = distribution._label(), distribution.default_power
        if not (power is None or is_number(power) or (isinstance(power, str) and power == "mle")):
            raise ValueError(f"power must be None, a number or 'mle'; got {power!r}.")
        if power is not None and power != usual and not distribution.free_power:
            has = "no variance power" if usual is None else f"the fixed variance power {usual:g}"
            raise ValueError(
                f"The {label} distribution has {has}, so power={power!r} does not apply. Leave "
                "power=None, or choose a distribution with a free power, such as 'tweedie'."
            )
        power = None if power == "mle" else float((usual or 0.0) if power is None else power)
        if power is not None:
            distribution._check_power(power)
        if is_number(dispersion) and dispersion > 0:
            dispersion = float(dispersion)
        elif not (isinstance(dispersion, str) and dispersion in ("auto", *ESTIMATORS)):
            raise ValueError(
                f"dispersion must be a positive number or one of {['auto', *ESTIMATORS]}; got "
                f"{dispersion!r}."
            )
        auto = isinstance(link, str) and link == "auto"
        family = cls(
            distribution,
            get_link(distribution._default_link(power) if auto else link),
            power,
            dispersion,
        )
        if family.needs_claims and label not in _COMPOUND:
            raise ValueError(
                f"dispersion={dispersion!r} holds for a total of Poisson-distributed claims, so "
                f"for one of {list(_COMPOUND)}, not for {label!r}. Use 'pearson' or 'mle'."
            )
        if dispersion == "mle" and power is not None and not distribution._has_density(power):
            raise ValueError(
                f"The {label} distribution has no likelihood at power {power:g}, so use "
                "dispersion='pearson' or 'deviance'."
            )
        return family

    @property
    def needs_claims(self) -> bool:
        return str(self.dispersion).startswith("rosenlund")

    @property
    def by_deviance(self) -> bool:
        """Whether it is an exponential family of fixed power, which needs no joint likelihood."""
        return self.power is not None and self.distribution._is_exponential(self.power)

    @property
    def first_power(self) -> float:
        """The power if it is fixed, else the one to start from."""
        return (self.distribution.default_power or 0.0) if self.power is None else self.power

    @property
    def variance(self) -> VarianceFunction:
        """The variance function of the fit, or of its pilot."""
        return self.distribution._variance_function(self.first_power)

    @property
    def support(self) -> str:
        return self.distribution._support(self.power)

    def check_support(self, y: Array, positions: Array | None) -> None:
        """Refuse rates that the distribution cannot have."""
        if self.support == "real" or not len(y):
            return
        outside = y <= 0 if self.support == "positive" else y < 0
        if self.support == "unit":
            outside |= y > 1
        if not outside.any():
            return
        if y.min() < 0:
            cure = "'overdispersed_poisson' and 'normal' allow negative values"
        elif self.support == "unit":
            cure = "pass the number of trials as exposure, or use 'poisson' for counts"
        else:
            cure = "'tweedie' with a power between 1 and 2 allows zeros"
        name = f"The {self.distribution._label()} distribution"
        if self.distribution.free_power and self.power is not None:
            name += f" of power {self.power:g}"
        raise ValueError(
            f"{name} needs {_RULES[self.support]}, but y is outside that in "
            f"{which_rows(np.asarray(outside), positions)}. Correct these rows, or: {cure}."
        )
