"""What the solver minimises: half a deviance, or minus a log-likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas

from skglz._data._rows import Rows
from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.parametrization import Parametrization
from skglz._solver._newton import Point
from skglz._typing import Array, Value
from skglz.distributions import Parameters
from skglz.distributions._family import Family
from skglz.distributions._links import get_link
from skglz.distributions._math.jet import Jet, lift
from skglz.distributions._variance import PowerVariance, VarianceFunction


def _absolute_sum(values: Array) -> float:
    return blas.dasum(values) if len(values) else 0.0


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

    parametrization: Parametrization

    @property
    def is_canonical(self) -> bool:
        """Whether its observed Hessian is known to be the expected one."""
        return False

    @property
    def skew(self) -> float:
        """About its third derivative in the predictor over its second."""
        return 1.0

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

    @property
    def is_canonical(self) -> bool:
        own = self.parametrization
        return len(own.factors) == 1 and (own.link.name, self.variance) == ("log", PowerVariance(1))

    @property
    def skew(self) -> float:
        own, variance = self.parametrization, self.variance
        if len(own.factors) == 1 and own.link.name == "log" and isinstance(variance, PowerVariance):
            return max(abs(3 - 2 * variance.power), 0.05)  # its average, and what chance leaves
        return 1.0

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        own, mass, mean = self.parametrization, block.mass, None
        if len(own.factors) == 1:
            eta, link = own.predictors(block, theta)[own.factors[0]], own.link
        else:
            mean = own.values(own.variables(block, theta))["mean"]
            eta, link = mean.value, get_link("identity")
        loss, slope, bend = self.variance.derivatives(block.y, eta, link, curvature)
        loss *= mass
        slope *= mass
        second, sums = {}, np.zeros(3)
        if curvature:
            bend *= mass
            second[0, 0] = bend
            total = _absolute_sum(bend)
            magnitude = total if link.name in ("log", "logit") else _absolute_sum(bend * eta * eta)
            sums = np.array([np.dot(slope, slope), total, magnitude])
        if mean is None:
            return Jet(loss, {0: slope}, second), sums
        jet = lift([mean], loss, [slope], second)
        if curvature == "expected":
            jet.second = outer_products([(mean, bend)])
        return jet, sums


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the log-likelihood of the rates."""

    family: Family
    observation: Observation

    def values(self, block: Block, theta: Array) -> Array:
        at = self.parametrization.parameters(block, theta)
        return -block.counted(self.observation.log_density(self.family, block, at))

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        at = self.parametrization.parameters(block, theta, jets=True)
        density = self.observation.log_density(self.family, block, at)
        density = density if isinstance(density, Jet) else Jet(density)
        sign = -1.0 if block.count is None else -block.count
        jet = Jet(sign * density.value, {i: sign * d for i, d in density.first.items()})
        fisher = curvature == "expected"
        if fisher and (pairs := self.observation.information(self.family, block, at)) is not None:
            jet.second = outer_products((u, block.counted(c)) for u, c in pairs)
        elif curvature:
            jet.second = {ij: sign * d for ij, d in density.second.items()}
        return jet, np.array([1.0, 1.0, 0.0])

    def has_fisher_information(self, block: Block, theta: Array) -> bool:
        """Whether Fisher's information has a formula, so that the observed need not stand in."""
        at = self.parametrization.parameters_along("mean", block, theta)
        return self._fisher_information(block, at) is not None

    def _fisher_information(self, block: Block, at: Parameters) -> Array | None:
        """Each row's information in the one variable of ``at``, if it has a formula."""
        pairs = self.observation.information(self.family, block, at)
        if pairs is None:
            return None
        return outer_products(pairs).get((0, 0), 0.0) + np.zeros(len(block))

    def information_in(self, name: str, block: Block, theta: Array) -> Array:
        """Each row's information in one predictor, for one repeat: Fisher's, or the observed."""
        at = self.parametrization.parameters_along(name, block, theta)
        information = self._fisher_information(block, at)
        return self._observed(block, at)[1] if information is None else information

    def derivatives_in(self, name: str, block: Block, theta: Array) -> tuple[Array, Array]:
        """Each row's score in one predictor, and its `information_in` it."""
        at = self.parametrization.parameters_along(name, block, theta)
        score, observed = self._observed(block, at)
        information = self._fisher_information(block, at)
        return score, observed if information is None else information

    def _observed(self, block: Block, at: Parameters) -> tuple[Array, Array]:
        """Each row's score and observed information in the one variable of ``at``."""
        density = self.observation.log_density(self.family, block, at)
        zeros = np.zeros(len(block))
        if not isinstance(density, Jet):
            return zeros, zeros
        return zeros + density.first.get(0, 0.0), zeros - density.second.get((0, 0), 0.0)


def _evaluate(block: Block, loss: Loss, theta: Array, curvature: str | None) -> tuple[Any, ...]:
    block = block.ready()
    jet, sums = loss.rowwise(block, theta, curvature)
    hessian = loss.parametrization.hessian(block, jet.second) if curvature else None
    gradient = loss.parametrization.gradient(block, jet.first)
    return jet.value.sum(), _absolute_sum(jet.value), gradient, hessian, sums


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
        shape = self.loss.is_canonical, self.loss.skew
        return Point(value, size, gradient, hessian, noise, sums[2], *shape)

    def hessian(self, theta: Array, curvature: str) -> ArrowMatrix:
        """The "observed" or "expected" Hessian alone."""
        hessian = self(theta, curvature).hessian
        assert hessian is not None
        return hessian

    def value(self, theta: Array) -> float:
        """The value alone; infinite where the parameters are invalid."""
        value = self.rows.sum(_value, self.loss, theta)
        return float(value) if np.isfinite(value) else np.inf
