"""What the solver minimises: half a deviance, or minus a log-likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skglz._design._arrow import ArrowMatrix
from skglz._solver._model import Model
from skglz._solver._rows import Block, Rows
from skglz._typing import Array, Value
from skglz.distributions import Parameters
from skglz.distributions._jet import Jet, lift
from skglz.distributions._links import get_link
from skglz.distributions._variance import VarianceFunction


@dataclass(frozen=True)
class Point:
    """An objective at some parameters.

    ``size``, the sum of the rows' absolute values, says how much rounding ``value`` holds.
    ``noise`` is about the dispersion: a step that gains ``noise / 2`` is one standard error long.
    One that gains ``magnitude / 2`` changes the means by about their size. Both come with a Hessian
    only.
    """

    value: float
    size: float
    gradient: Array
    hessian: ArrowMatrix | None
    noise: float
    magnitude: float

    def is_finite(self) -> bool:
        finite = np.isfinite(self.value) and np.isfinite(self.gradient).all()
        return bool(finite and (self.hessian is None or self.hessian.is_finite()))


def outer_products(pairs: Iterable[tuple[Value, Value]]) -> dict[tuple[int, int], Value]:
    """The sum of c grad(u) grad(u)' over pairs (u, c), as a jet's second derivatives."""
    out: dict[tuple[int, int], Value] = {}
    for u, c in pairs:
        for i, di in u.first.items() if isinstance(u, Jet) else ():
            scaled = c * di
            for j, dj in u.first.items():
                if i <= j:
                    out[i, j] = out[i, j] + scaled * dj if (i, j) in out else scaled * dj
    return out


@dataclass(frozen=True)
class Loss:
    """A loss that is a sum over rows."""

    model: Model

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        """Each row's loss, repeats included, with its derivatives in the predictors.

        The array holds three sums for ``Point``: squared scores, information, and magnitude.
        """
        raise NotImplementedError

    def values(self, block: Block, theta: Array) -> Array:
        """Each row's loss alone."""
        return self.rowwise(block, theta, None)[0].value


@dataclass(frozen=True)
class QuasiLoss(Loss):
    """Half the deviance of a variance function, up to a constant."""

    variance: VarianceFunction

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        model, mass, link = self.model, block.mass, self.model.link
        predictors = model.predictors(block, theta)
        eta = predictors[0]
        if model.n_factors > 1:
            mean = model.mean([Jet.variable(x, i) for i, x in enumerate(predictors)])
            eta, link = mean.value, get_link("identity")
        loss, slope, bend = self.variance.derivatives(block.y, eta, link, curvature)
        loss, slope, sums = mass * loss, mass * slope, np.zeros(3)
        second = {}
        if curvature:
            second[0, 0] = bend = mass * bend
            information = np.abs(bend)
            total = information.sum()
            magnitude = total if link.name in ("log", "logit") else np.dot(information, eta * eta)
            sums = np.array([np.dot(slope, slope), total, magnitude])
        if model.n_factors == 1:
            return Jet(loss, {0: slope}, second), sums
        jet = lift([mean], loss, [slope], second)
        if curvature == "expected":
            jet.second = outer_products([(mean, bend)])
        return jet, sums


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the log-likelihood of the rates."""

    def _log_density(self, block: Block, at: Parameters, jets: bool) -> Value:
        distribution: Any = self.model.distribution
        if "reciprocal" in block.extras:
            return distribution._single_claims(block.y, block.extras["reciprocal"], at)
        return (distribution._differentiate if jets else distribution.log_density)(block.y, at)

    def _information(self, block: Block, at: Parameters) -> list[tuple[Value, Value]] | None:
        information = self.model.distribution._information
        if "reciprocal" not in block.extras:
            return information(block.y, at)
        single = information(block.y, replace(at, weight=1.0))
        return single and [(u, c * block.weight) for u, c in single]

    def values(self, block: Block, theta: Array) -> Array:
        return -block.counted(self._log_density(block, self.model.parameters(block, theta), False))

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        at = self.model.parameters(block, theta, jets=True)
        density = self._log_density(block, at, True)
        density = density if isinstance(density, Jet) else Jet(density)
        sign = -1.0 if block.count is None else -block.count
        jet = Jet(sign * density.value, {i: sign * d for i, d in density.first.items()})
        if curvature == "expected" and (pairs := self._information(block, at)) is not None:
            jet.second = outer_products((u, block.counted(c)) for u, c in pairs)
        elif curvature:
            jet.second = {ij: sign * d for ij, d in density.second.items()}
        return jet, np.array([1.0, 1.0, 0.0])


def _evaluate(block: Block, loss: Loss, theta: Array, curvature: str | None) -> tuple[Any, ...]:
    block = replace(block, designs=tuple(design.ready() for design in block.designs))
    jet, sums = loss.rowwise(block, theta, curvature)
    hessian = loss.model.hessian(block, jet.second) if curvature else None
    gradient = loss.model.gradient(block, jet.first)
    return jet.value.sum(), np.abs(jet.value).sum(), gradient, hessian, sums


def _value(block: Block, loss: Loss, theta: Array) -> float:
    return loss.values(block, theta).sum()


@dataclass(frozen=True)
class Objective:
    """A loss summed over all rows."""

    rows: Rows
    loss: Loss

    def __call__(self, theta: Array, curvature: str | None) -> Point:
        """The value and gradient and, if asked, the "observed" or "expected" Hessian."""
        value, size, gradient, hessian, sums = self.rows.sum(_evaluate, self.loss, theta, curvature)
        noise = sums[0] / sums[1] if 0 < sums[1] < np.inf else 0.0
        return Point(value, size, gradient, hessian, noise, sums[2])

    def value(self, theta: Array) -> float:
        """The value alone; infinite where the parameters are invalid."""
        value = self.rows.sum(_value, self.loss, theta)
        return float(value) if np.isfinite(value) else np.inf
