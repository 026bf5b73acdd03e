"""Link functions: the linear predictor is ``link(mean)``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Value
from skglz.distributions._math.jet import Jet, lift

#: The inverse logit stops at the largest float below 1, so that ln(1 - mean) stays finite.
_LARGEST_PROBABILITY = 1 - 2**-53


@dataclass(frozen=True)
class Link:
    """A link function and its inverse.

    ``predictor`` maps the mean to the linear predictor, and ``inverse`` maps it back. ``slope`` and
    ``curvature`` are the inverse's first two derivatives, written as functions of the mean.
    """

    name: str
    predictor: Callable[[Value], Value]
    inverse: Callable[[Value], Value]
    slope: Callable[[Value], Value]
    curvature: Callable[[Value], Value]

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return get_link, (self.name,)

    def mean(self, predictor: Value) -> Value:
        """The mean for a linear predictor, which may be a jet (an array with its derivatives)."""
        inverse_takes_jets = self.name in ("log", "identity")
        if not isinstance(predictor, Jet) or inverse_takes_jets:
            return self.inverse(predictor)
        mean = self.inverse(predictor.value)
        return lift([predictor], mean, [self.slope(mean)], {(0, 0): self.curvature(mean)})


def _inverse_of_sqrt(predictor: Value) -> Value:
    """The square of the predictor; NaN if that is negative, as no square root is."""
    return np.where(predictor >= 0, predictor * predictor, np.nan)


#: The links, by the names that ``link=`` accepts.
LINKS = {
    link.name: link
    for link in (
        Link(
            "log",
            predictor=np.log,
            inverse=np.exp,
            slope=lambda mean: mean,
            curvature=lambda mean: mean,
        ),
        Link(
            "identity",
            predictor=lambda mean: mean,
            inverse=lambda predictor: predictor,
            slope=lambda mean: 1.0,
            curvature=lambda mean: 0.0,
        ),
        Link(
            "inverse",
            predictor=lambda mean: 1 / mean,
            inverse=lambda predictor: 1 / predictor,
            slope=lambda mean: -mean * mean,
            curvature=lambda mean: 2 * mean**3,
        ),
        Link(
            "sqrt",
            predictor=np.sqrt,
            inverse=_inverse_of_sqrt,
            slope=lambda mean: 2 * np.sqrt(mean),
            curvature=lambda mean: 2.0,
        ),
        Link(
            "logit",
            predictor=special.logit,
            inverse=lambda predictor: np.minimum(special.expit(predictor), _LARGEST_PROBABILITY),
            slope=lambda mean: mean * (1 - mean),
            curvature=lambda mean: mean * (1 - mean) * (1 - 2 * mean),
        ),
    )
}


def get_link(name: str) -> Link:
    """The link of that name."""
    if not isinstance(name, str) or name not in LINKS:
        raise ValueError(f"link must be 'auto' or one of {list(LINKS)}; got {name!r}.")
    return LINKS[name]
