"""How one vector, theta, gives every row its mean, dispersion, power and shapes."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Dense
from skglz._typing import Array, Value
from skglz.distributions import Parameters
from skglz.distributions._links import Link
from skglz.distributions._math.jet import Jet


def as_parameters(values: Mapping[str, Value], weight: Value) -> Parameters:
    """Values by name as a distribution takes them; whatever it does not know is a shape."""
    shapes = dict(values)
    mean, dispersion = shapes.pop("mean"), shapes.pop("dispersion", 1.0)
    power = shapes.pop("power", 0.0)
    return Parameters(mean, dispersion, power, weight, shapes)


@dataclass(frozen=True)
class Scalar:
    """A parameter common to all rows, at ``index`` of theta, perhaps as its logarithm."""

    index: int
    log: bool


@dataclass(frozen=True)
class Parametrization:
    """The linear predictors named in ``factors`` multiply to the link of the mean.

    A regression has one such, and a triangle several, of which those in ``logged`` are logarithms.
    Any other predictor is named after its parameter, and has one of the ``links``. The remaining
    parameters are ``scalars`` or ``fixed``.

    With a free power p, the log dispersion is replaced by ``ln(dispersion) + (p - reference_power)
    * log_reference``, which is nearly uncorrelated with p.
    """

    link: Link
    size: int
    eliminated: Array = field(default_factory=lambda: np.arange(0))
    factors: tuple[str, ...] = ("mean",)
    logged: tuple[str, ...] = ()
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    reference_power: float = 0.0
    log_reference: float = 0.0
    links: Mapping[str, Link] = field(default_factory=dict)

    def predictors(self, block: Block, theta: Array) -> dict[str, Value]:
        """The linear predictor of each design, and then the scalars."""
        values = {name: design.predictor(theta) for name, design in block.designs.items()}
        if block.offset is not None and "mean" in values:
            values["mean"] += block.offset
        return values | {name: float(theta[x.index]) for name, x in self.scalars.items()}

    def variables(self, block: Block, theta: Array) -> dict[str, Value]:
        """The predictors as jets, in which variable i is the i-th of them."""
        constant = [name for name, design in block.designs.items() if not design.parts]
        return {
            name: x if name in constant else Jet.variable(x, i)
            for i, (name, x) in enumerate(self.predictors(block, theta).items())
        }

    def product(self, predictors: Mapping[str, Value]) -> Value:
        """The link of the mean: the product of the predictors that are its factors."""
        factors = [
            np.exp(predictors[name]) if name in self.logged else predictors[name]
            for name in self.factors
            if name in predictors
        ]
        return reduce(operator.mul, factors)

    def values(self, predictors: Mapping[str, Value]) -> dict[str, Value]:
        """The parameters that these predictors stand for."""
        raw = {name: x for name, x in predictors.items() if name not in self.factors}
        out = {}
        if len(raw) < len(predictors):
            out["mean"] = self.link.mean(self.product(predictors))
        if self.log_reference and "dispersion" in raw:
            raw["dispersion"] = raw["dispersion"] - self.dispersion_shift(raw["power"])
        for name, x in raw.items():
            if name in self.scalars:
                out[name] = np.exp(x) if self.scalars[name].log else x
            else:
                out[name] = self.links[name].mean(x)
        return out

    def dispersion_shift(self, power: Value) -> Value:
        """What theta adds to the log dispersion at this power."""
        return (power - self.reference_power) * self.log_reference

    def scalar_values(self, theta: Array) -> dict[str, float]:
        """The parameters that are common to all rows, fixed or not."""
        own = self.values({name: theta[scalar.index] for name, scalar in self.scalars.items()})
        return {**self.fixed, **{name: float(x) for name, x in own.items()}}

    def parameters(self, block: Block, theta: Array, jets: bool = False) -> Parameters:
        """Each row's parameters."""
        own = self.values((self.variables if jets else self.predictors)(block, theta))
        return as_parameters({**self.fixed, **block.fitted, **own}, block.weight)

    def parameters_along(self, name: str, block: Block, theta: Array) -> Parameters:
        """Each row's parameters as jets of one variable: this predictor, or the link of "mean"."""
        predictors = self.predictors(block, theta)
        if name == "mean":
            others = {key: x for key, x in predictors.items() if key not in self.factors}
            link_of_mean = Jet.variable(self.product(predictors), 0)
            values = self.values(others) | {"mean": self.link.mean(link_of_mean)}
        else:
            values = self.values(predictors | {name: Jet.variable(predictors[name], 0)})
        return as_parameters({**self.fixed, **values}, block.weight)

    def gradient(self, block: Block, first: Mapping[int, Value]) -> Array:
        """Sum the rows' derivatives by variable into derivatives in theta."""
        out = np.zeros(self.size)
        for i, values in first.items():
            out += self._totals(block, i, values)
        return out

    def hessian(self, block: Block, second: Mapping[tuple[int, int], Value]) -> ArrowMatrix:
        """Sum the rows' second derivatives by pair of variables into a matrix."""
        out, designs = ArrowMatrix(self.size, self.eliminated), list(block.designs.values())
        for (i, j), values in second.items():
            values = np.broadcast_to(values, block.y.shape)
            if j < len(designs):
                designs[i].gram(values, out, None if i == j else designs[j])
            else:
                column = np.array([self._scalar_index(block, j)])
                totals = self._totals(block, i, values)
                for rows in (out.eliminated, out.rest) if i != j else (column,):
                    out.add(rows, column, totals[rows, None], mirror=i != j)
        return out

    def design(self, block: Block, variable: int) -> Design:
        """The design of a variable; a scalar's is a column of ones."""
        if variable < len(block.designs):
            return list(block.designs.values())[variable]
        column = np.array([self._scalar_index(block, variable)])
        return Design(((Dense(np.ones((len(block), 1))), column),), len(block))

    def _scalar_index(self, block: Block, variable: int) -> int:
        return list(self.scalars.values())[variable - len(block.designs)].index

    def _totals(self, block: Block, variable: int, values: Value) -> Array:
        values = np.broadcast_to(values, block.y.shape)
        if variable < len(block.designs):
            return self.design(block, variable).rmatvec(values, self.size)
        out = np.zeros(self.size)
        out[self._scalar_index(block, variable)] = values.sum()
        return out
