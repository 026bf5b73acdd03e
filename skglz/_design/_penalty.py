"""Quadratic penalties on a term's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field

from skglz._typing import Array


@dataclass(frozen=True)
class Penalty:
    """``weight * sum(diagonal * coef[indices]**2) / 2``; a weight of None is chosen by REML.

    Each term works in a basis in which the matrix of its penalty is diagonal. So a ridge, a smooth
    and a random effect are all the same thing to the solver.
    """

    name: str
    indices: Array
    diagonal: Array
    weight: float | None

    @property
    def penalised(self) -> Array:
        """The coefficients that it bears on."""
        return self.indices[(self.diagonal > 0) & (self.weight != 0)]

    def is_within(self, mask: Array) -> bool:
        return bool(mask[self.indices].all())


@dataclass(frozen=True)
class Prior(Penalty):
    """The coefficients are independent and normal, with the variances ``variance / diagonal``.

    That is the penalty of weight ``dispersion / variance``; a variance of None is chosen by REML.
    Several priors on a coefficient are parts of one effect, so their variances add up, where the
    weights of other penalties do.

    ``is_ragged`` marks a part that could pass for noise, beside smoother parts of the same effect.
    A ``doubt`` of d makes REML pay d ln(1 / (1 - z)) for giving a typical coefficient the
    credibility z, as d further coefficients without any effect would.
    """

    weight: None = field(default=None, init=False)
    variance: float | None
    is_ragged: bool = False
    doubt: float = 0.0
