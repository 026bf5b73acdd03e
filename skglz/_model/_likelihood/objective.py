"""What the solver minimises: half a deviance, or minus a log-likelihood.

A `Loss` gives each row's term with its derivatives in the linear predictors. An `Objective` sums
those over the rows, and turns them into a gradient and a Hessian in theta, the parameter vector.

A *jet* is a value with its derivatives: ``first[i]`` in the variable i, and ``second[i, j]`` for
i <= j. A *block* is a batch of rows. The argument ``curvature`` asks for the "observed" Hessian,
for the "expected" one (Fisher's information) or, if it is None, for no Hessian.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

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
from skglz.distributions._links import Link, get_link
from skglz.distributions._math.jet import Jet, lift
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: The least `Loss.skew`. Under the log link the skew averages 3 - 2 * power, which is 0 at the
#: power 1.5, but chance leaves some in any real data.
_MIN_SKEW = 0.05


def _absolute_sum(values: Array) -> float:
    """Sum the absolute values, without a temporary array."""
    return blas.dasum(values) if len(values) else 0.0


def outer_products(pairs: Iterable[tuple[Value, Value]]) -> dict[tuple[int, int], Value]:
    """Sum c grad(u) grad(u)' over the pairs (u, c), in the layout of a jet's second derivatives."""
    products: dict[tuple[int, int], Value] = {}
    for u, c in pairs:
        if not isinstance(u, Jet):
            continue  # A constant has no gradient.
        for i, derivative_i in u.first.items():
            scaled = c * derivative_i
            for j, derivative_j in u.first.items():
                if i > j:
                    continue
                if (i, j) in products:
                    products[i, j] = products[i, j] + scaled * derivative_j
                else:
                    products[i, j] = scaled * derivative_j
    return products


@dataclass(frozen=True)
class Loss:
    """A loss that is a sum over rows."""

    parametrization: Parametrization

    @property
    def is_canonical(self) -> bool:
        """Whether the observed Hessian is known to equal the expected one."""
        return False

    @property
    def skew(self) -> float:
        """The rough ratio of the loss's third derivative in the predictor to its second.

        From this the solver foresees how much error a Newton step leaves.
        """
        return 1.0

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        """Compute each row's loss, times its frequency weight, as a jet in the predictors.

        The second result holds three sums by which the solver measures its steps. The first two
        are the squared scores and the information, whose ratio is about the dispersion. The third
        is ``Point.magnitude``, which is 0 if it is not known.
        """
        raise NotImplementedError

    def values(self, block: Block, theta: Array) -> Array:
        """Compute each row's loss, without derivatives."""
        jet, _ = self.rowwise(block, theta, curvature=None)
        return jet.value


def _step_yardsticks(score: Array, information: Array, eta: Array, link: Link) -> Array:
    """Compute the three sums that `Loss.rowwise` returns, for the linear predictor ``eta``."""
    total_information = _absolute_sum(information)
    # A step of 1 in a log or a logit changes the means by about their size. Under other links that
    # takes a step as large as the predictor.
    if link.name in ("log", "logit"):
        magnitude = total_information
    else:
        magnitude = _absolute_sum(information * eta * eta)
    return np.array([np.dot(score, score), total_information, magnitude])


@dataclass(frozen=True)
class QuasiLoss(Loss):
    """Half the deviance of a variance function V, up to a constant: minus the quasi-likelihood.

    A row of weight w has the derivative -w (y - μ) / V(μ) in its mean μ.
    """

    variance: VarianceFunction

    @property
    def _is_loglinear(self) -> bool:
        """Whether the logarithm of the mean is a single linear predictor."""
        return len(self.parametrization.factors) == 1 and self.parametrization.link.name == "log"

    @property
    def is_canonical(self) -> bool:
        return self._is_loglinear and self.variance == PowerVariance(power=1)

    @property
    def skew(self) -> float:
        if self._is_loglinear and isinstance(self.variance, PowerVariance):
            return max(abs(3 - 2 * self.variance.power), _MIN_SKEW)
        return 1.0

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        parametrization = self.parametrization
        weight = block.mass
        if len(parametrization.factors) == 1:
            product = None
            eta = parametrization.predictors(block, theta)[parametrization.factors[0]]
            link = parametrization.link
        else:
            # A triangle's mean is a product of predictors. The loss is differentiated in the mean
            # itself, and the chain rule leads on from there to the predictors.
            product = parametrization.values(parametrization.variables(block, theta))["mean"]
            eta = product.value
            link = get_link("identity")

        loss, slope, information = self.variance.derivatives(block.y, eta, link, curvature)
        loss *= weight
        slope *= weight
        second = {}
        yardsticks = np.zeros(3)
        if curvature:
            information *= weight
            second[0, 0] = information
            yardsticks = _step_yardsticks(slope, information, eta, link)
        if product is None:
            return Jet(loss, {0: slope}, second), yardsticks

        jet = lift([product], loss, [slope], second)
        if curvature == "expected":
            # The chain rule's other term is a multiple of the score, whose expectation is 0.
            jet.second = outer_products([(product, information)])
        return jet, yardsticks


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the log-likelihood of the rates, that is, of y for one unit of exposure."""

    family: Family
    observation: Observation

    def values(self, block: Block, theta: Array) -> Array:
        at = self.parametrization.parameters(block, theta)
        return -block.counted(self.observation.log_density(self.family, block, at))

    def rowwise(self, block: Block, theta: Array, curvature: str | None) -> tuple[Jet, Array]:
        at = self.parametrization.parameters(block, theta, jets=True)
        log_density = self.observation.log_density(self.family, block, at)
        if not isinstance(log_density, Jet):
            log_density = Jet(log_density)
        minus_count = -1.0 if block.count is None else -block.count
        first = {i: minus_count * derivative for i, derivative in log_density.first.items()}
        jet = Jet(minus_count * log_density.value, first)

        fisher_terms = None
        if curvature == "expected":
            fisher_terms = self.observation.information(self.family, block, at)
        if fisher_terms is not None:
            jet.second = outer_products((u, block.counted(c)) for u, c in fisher_terms)
        elif curvature:
            jet.second = {
                pair: minus_count * derivative for pair, derivative in log_density.second.items()
            }
        # A log-likelihood includes its dispersion, so the solver is given the ratio 1.
        return jet, np.array([1.0, 1.0, 0.0])

    def has_fisher_information(self, block: Block, theta: Array) -> bool:
        """Whether Fisher's information has a formula, so that the observed need not stand in."""
        at = self.parametrization.parameters_along("mean", block, theta)
        return self._fisher_information(block, at) is not None

    def information_in(self, name: str, block: Block, theta: Array) -> Array:
        """Compute each row's information in the named predictor, without its frequency weight.

        It is Fisher's information where that has a formula, and otherwise the observed one.
        """
        at = self.parametrization.parameters_along(name, block, theta)
        information = self._fisher_information(block, at)
        if information is None:
            _, information = self._observed_derivatives(block, at)
        return information

    def derivatives_in(self, name: str, block: Block, theta: Array) -> tuple[Array, Array]:
        """Compute each row's score in the named predictor, and what `information_in` gives."""
        at = self.parametrization.parameters_along(name, block, theta)
        score, observed = self._observed_derivatives(block, at)
        fisher = self._fisher_information(block, at)
        if fisher is None:
            return score, observed
        return score, fisher

    def _fisher_information(self, block: Block, at: Parameters) -> Array | None:
        """Compute each row's information in the one variable of ``at``, if it has a formula."""
        fisher_terms = self.observation.information(self.family, block, at)
        if fisher_terms is None:
            return None
        return outer_products(fisher_terms).get((0, 0), 0.0) + np.zeros(len(block))

    def _observed_derivatives(self, block: Block, at: Parameters) -> tuple[Array, Array]:
        """Compute each row's score and observed information in the one variable of ``at``."""
        log_density = self.observation.log_density(self.family, block, at)
        zeros = np.zeros(len(block))
        if not isinstance(log_density, Jet):
            return zeros, zeros
        score = zeros + log_density.first.get(0, 0.0)
        information = zeros - log_density.second.get((0, 0), 0.0)
        return score, information


def _evaluate_block(
    block: Block, loss: Loss, theta: Array, curvature: str | None
) -> tuple[Any, ...]:
    """Compute one block's part of each of the sums from which `Objective` makes a ``Point``."""
    block = block.ready()
    jet, yardsticks = loss.rowwise(block, theta, curvature)
    hessian = loss.parametrization.hessian(block, jet.second) if curvature else None
    gradient = loss.parametrization.gradient(block, jet.first)
    return jet.value.sum(), _absolute_sum(jet.value), gradient, hessian, yardsticks


def _block_loss(block: Block, loss: Loss, theta: Array) -> float:
    return loss.values(block, theta).sum()


@dataclass(frozen=True)
class Objective:
    """A loss summed over all rows, as a function of theta."""

    rows: Rows
    loss: Loss

    def __call__(self, theta: Array, curvature: str | None) -> Point:
        """Compute the value, the gradient and, if asked, the "observed" or "expected" Hessian."""
        sums = self.rows.sum(_evaluate_block, self.loss, theta, curvature)
        value, absolute_sum, gradient, hessian, yardsticks = sums
        squared_scores, information, magnitude = yardsticks
        rough_dispersion = squared_scores / information if 0 < information < np.inf else 0.0
        return Point(
            value,
            absolute_sum,
            gradient,
            hessian,
            rough_dispersion,
            magnitude,
            self.loss.is_canonical,
            self.loss.skew,
        )

    def hessian(self, theta: Array, curvature: str) -> ArrowMatrix:
        """Compute the "observed" or "expected" Hessian."""
        hessian = self(theta, curvature).hessian
        assert hessian is not None
        return hessian

    def value(self, theta: Array) -> float:
        """Compute the value without derivatives. It is infinite where theta is invalid."""
        value = self.rows.sum(_block_loss, self.loss, theta)
        return float(value) if np.isfinite(value) else np.inf
