"""How one parameter vector gives every row its mean, dispersion, power and shapes."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from skglz._design._arrow import ArrowMatrix
from skglz._design._matrix import Design
from skglz._design._parts import Dense
from skglz._solver._rows import Block
from skglz._typing import Array, Value
from skglz.distributions import Distribution, Parameters
from skglz.distributions._jet import Jet
from skglz.distributions._links import Link


@dataclass(frozen=True)
class Scalar:
    """A parameter common to all rows, at ``index`` of the vector, perhaps as its logarithm."""

    index: int
    log: bool


@dataclass(frozen=True)
class Model:
    """A distribution with its predictors.

    The first ``n_factors`` designs of a block multiply to the mean's predictor: one in a
    regression, three in a triangle. A further design is the log dispersion's. The other parameters
    are ``scalars`` or ``fixed``. With a free power p the dispersion's predictor stands for
    ``ln(dispersion) + (p - reference_power) * log_reference``, which is nearly uncorrelated with p.
    """

    distribution: Distribution
    link: Link
    size: int
    lone: Array = field(default_factory=lambda: np.arange(0))
    n_factors: int = 1
    scalars: dict[str, Scalar] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    reference_power: float = 0.0
    log_reference: float = 0.0

    def predictors(self, block: Block, theta: Array) -> list[Value]:
        """The linear predictor of each design, and then the scalars."""
        values = [design.matvec(theta) for design in block.designs]
        for value, offset in zip(values, block.offsets, strict=False):
            if offset is not None:
                value += offset
        return values + [float(theta[scalar.index]) for scalar in self.scalars.values()]

    def mean(self, predictors: list[Value]) -> Value:
        return self.link.mean(reduce(operator.mul, predictors[: self.n_factors]))

    def parameters(self, block: Block, theta: Array, jets: bool = False) -> Parameters:
        """Each row's parameters; as jets, variable i is predictor i."""
        predictors, n = self.predictors(block, theta), len(block.designs)
        if jets:
            moves = [bool(design.parts) for design in block.designs] + [True] * len(self.scalars)
            predictors = [Jet.variable(x, i) if moves[i] else x for i, x in enumerate(predictors)]
        raw = dict(zip(self.scalars, predictors[n:], strict=True))
        if n > self.n_factors:
            raw["dispersion"] = predictors[n - 1]
        if self.log_reference:
            shift = (raw["power"] - self.reference_power) * self.log_reference
            raw["dispersion"] = raw["dispersion"] - shift
        values: dict[str, Value] = {"dispersion": 1.0, "power": 0.0, **self.fixed}
        for name, x in raw.items():
            values[name] = np.exp(x) if name == "dispersion" or self.scalars[name].log else x
        dispersion, power = values.pop("dispersion"), values.pop("power")
        return Parameters(self.mean(predictors), dispersion, power, block.weight, values)

    def gradient(self, block: Block, first: dict[int, Value]) -> Array:
        """Sum the rows' derivatives by predictor into derivatives by parameter."""
        out = np.zeros(self.size)
        for i, values in first.items():
            out += self._totals(block, i, values)
        return out

    def hessian(self, block: Block, second: dict[tuple[int, int], Value]) -> ArrowMatrix:
        """Sum the rows' second derivatives by pair of predictors into a matrix."""
        out, designs = ArrowMatrix(self.size, self.lone), block.designs
        for (i, j), values in second.items():
            values = np.broadcast_to(values, block.y.shape)
            if j < len(designs):
                designs[i].gram(values, out, None if i == j else designs[j])
            else:
                column = np.array([self._scalar(block, j)])
                totals = self._totals(block, i, values)
                for rows in (out.lone, out.rest) if i != j else (column,):
                    out.add(rows, column, totals[rows, None], mirror=i != j)
        return out

    def design(self, block: Block, predictor: int) -> Design:
        """The design of a predictor; a scalar's is a column of ones."""
        if predictor < len(block.designs):
            return block.designs[predictor]
        ones, column = Dense(np.ones((len(block.y), 1))), np.array([self._scalar(block, predictor)])
        return Design(((ones, column),), len(block.y))

    def _scalar(self, block: Block, predictor: int) -> int:
        return list(self.scalars.values())[predictor - len(block.designs)].index

    def _totals(self, block: Block, predictor: int, values: Value) -> Array:
        values = np.broadcast_to(values, block.y.shape)
        if predictor < len(block.designs):
            return block.designs[predictor].rmatvec(values, self.size)
        out = np.zeros(self.size)
        out[self._scalar(block, predictor)] = values.sum()
        return out
