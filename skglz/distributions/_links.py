"""Link functions: the linear predictor is ``link(mean)``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Value
from skglz.distributions._math.jet import Jet, lift


@dataclass(frozen=True)
class Link:
    """A link, its inverse, and the inverse's two derivatives as functions of the mean."""

    name: str
    predictor: Callable[[Value], Value]
    inverse: Callable[[Value], Value]
    slope: Callable[[Value], Value]
    curvature: Callable[[Value], Value]

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return get_link, (self.name,)

    def mean(self, predictor: Value) -> Value:
        """The mean for a linear predictor, which may be a jet."""
        if not isinstance(predictor, Jet) or self.name in ("log", "identity"):
            return self.inverse(predictor)
        mean = self.inverse(predictor.value)
        return lift([predictor], mean, [self.slope(mean)], {(0, 0): self.curvature(mean)})


def _square(predictor: Value) -> Value:
    # A negative predictor is the square root of no mean.
    return np.where(predictor >= 0, predictor * predictor, np.nan)


LINKS = {
    link.name: link
    for link in (
        Link("log", np.log, np.exp, lambda m: m, lambda m: m),
        Link("identity", lambda m: m, lambda eta: eta, lambda m: 1.0, lambda m: 0.0),
        Link("inverse", lambda m: 1 / m, lambda eta: 1 / eta, lambda m: -m * m, lambda m: 2 * m**3),
        Link("sqrt", np.sqrt, _square, lambda m: 2 * np.sqrt(m), lambda m: 2.0),
        Link(
            "logit",
            special.logit,
            lambda eta: np.minimum(special.expit(eta), 1 - 2**-53),
            lambda m: m * (1 - m),
            lambda m: m * (1 - m) * (1 - 2 * m),
        ),
    )
}


def get_link(name: str) -> Link:
    """The link of that name."""
    if not isinstance(name, str) or name not in LINKS:
        raise ValueError(f"link must be 'auto' or one of {list(LINKS)}; got {name!r}.")
    return LINKS[name]
