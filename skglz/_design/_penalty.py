"""Quadratic penalties on a term's coefficients.

Each term works in a basis in which the matrix of its penalty is diagonal. So a ridge, a smooth and
a random effect are all the same thing to the solver. REML is restricted maximum likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from skglz._typing import Array


@dataclass(frozen=True)
class Penalty:
    """The penalty ``weight * sum(diagonal * coef[indices]**2) / 2``."""

    #: The name under which its weight or variance is reported.
    name: str
    indices: Array
    diagonal: Array
    #: None leaves the weight to REML.
    weight: float | None

    @property
    def penalised(self) -> Array:
        """The indices of the coefficients on which the penalty is not 0."""
        return self.indices[(self.diagonal > 0) & (self.weight != 0)]

    def is_within(self, mask: Array) -> bool:
        """Whether a boolean mask over all coefficients holds for all of its own."""
        return bool(mask[self.indices].all())


@dataclass(frozen=True)
class Prior(Penalty):
    """The coefficients are independent and normal, with the variances ``variance / diagonal``.

    That is the penalty with the weight ``dispersion / variance``. Several priors on one coefficient
    are parts of one effect, so their variances add up. For other penalties the weights add up.
    """

    weight: None = field(default=None, init=False)
    #: None leaves the variance to REML.
    variance: float | None
    #: Whether it is a part that could pass for noise, beside smoother parts of the same effect.
    is_ragged: bool = False
    #: How reluctant REML is to give it variance. With a doubt of d, giving a typical coefficient
    #: the credibility z costs d ln(1 / (1 - z)), as d further coefficients without effect would.
    doubt: float = 0.0
