"""How one parameter vector, theta, gives every row its mean, dispersion, power and shapes.

Theta holds the coefficients of all linear predictors, and then the *scalars*: the estimated
parameters that all rows share. A row's loss depends on theta through a few *variables*, which are
numbered in this order: the linear predictor of each design matrix, and then each scalar.
Derivatives are taken row by row in those variables, and the chain rule carries them to theta.

A *jet* is a value that carries its first two derivatives, and a *block* is a batch of rows.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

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
    """Build `Parameters` from named values. All but the mean, dispersion and power are shapes."""
    shapes = dict(values)
    mean = shapes.pop("mean")
    dispersion = shapes.pop("dispersion", 1.0)
    power = shapes.pop("power", 0.0)
    return Parameters(mean, dispersion, power, weight, shapes)


@dataclass(frozen=True)
class Scalar:
    """A parameter that all rows share. ``theta[index]`` holds it or, if ``log``, its logarithm."""

    index: int
    log: bool


@dataclass(frozen=True)
class Parametrization:
    """The map from theta to the parameters of each row's distribution.

    With a free power p, the variance is dispersion * mean**p, so the likelihood has a narrow ridge
    in p and the dispersion. In place of the log dispersion, theta then holds

        ln(dispersion) + (p - reference_power) * log_reference,

    which is nearly uncorrelated with p.
    """

    #: The link of the mean.
    link: Link
    #: The length of theta.
    size: int
    #: The coefficients of one large factor, whose block of the Hessian is kept as a diagonal.
    eliminated: Array = field(default_factory=lambda: np.arange(0))
    #: The linear predictors whose product is the link of the mean. A regression has one, and a
    #: loss triangle has several.
    factors: tuple[str, ...] = ("mean",)
    #: Those of the ``factors`` that enter the product by their exponential.
    logged: tuple[str, ...] = ()
    #: Where theta holds each estimated parameter that all rows share.
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    #: The values of the shared parameters that are not estimated.
    fixed: Mapping[str, float] = field(default_factory=dict)
    #: The power at which theta holds the plain log dispersion.
    reference_power: float = 0.0
    #: The logarithm of a typical mean, or 0 if the log dispersion is not shifted.
    log_reference: float = 0.0
    #: The link of each other parameter that has a linear predictor, which is named after it.
    links: Mapping[str, Link] = field(default_factory=dict)

    def predictors(self, block: Block, theta: Array) -> dict[str, Value]:
        """Evaluate the variables: the linear predictor of each design, and then the scalars."""
        predictors = {name: design.predictor(theta) for name, design in block.designs.items()}
        if block.offset is not None and "mean" in predictors:
            predictors["mean"] += block.offset
        scalars = {name: float(theta[scalar.index]) for name, scalar in self.scalars.items()}
        return predictors | scalars

    def variables(self, block: Block, theta: Array) -> dict[str, Value]:
        """Evaluate the variables as jets. A predictor without coefficients stays a plain value."""
        constant = [name for name, design in block.designs.items() if not design.parts]
        variables = self.predictors(block, theta)
        for number, name in enumerate(variables):
            if name not in constant:
                variables[name] = Jet.variable(variables[name], number)
        return variables

    def product(self, predictors: Mapping[str, Value]) -> Value:
        """Compute the link of the mean, which is the product of the predictors in ``factors``."""
        factors = [
            np.exp(predictors[name]) if name in self.logged else predictors[name]
            for name in self.factors
            if name in predictors
        ]
        return reduce(operator.mul, factors)

    def values(self, predictors: Mapping[str, Value]) -> dict[str, Value]:
        """Apply the inverse links, to turn variables into parameters of the distribution."""
        others = self._without_factors(predictors)
        parameters = {}
        if any(name in predictors for name in self.factors):
            parameters["mean"] = self.link.mean(self.product(predictors))
        if self.log_reference and "dispersion" in others:
            others["dispersion"] = others["dispersion"] - self.dispersion_shift(others["power"])
        for name, variable in others.items():
            if name not in self.scalars:
                parameters[name] = self.links[name].mean(variable)
            elif self.scalars[name].log:
                parameters[name] = np.exp(variable)
            else:
                parameters[name] = variable
        return parameters

    def _without_factors(self, predictors: Mapping[str, Value]) -> dict[str, Value]:
        """Keep the variables that have no part in the mean."""
        return {name: value for name, value in predictors.items() if name not in self.factors}

    def dispersion_shift(self, power: Value) -> Value:
        """Compute by how much theta's entry exceeds the log dispersion at this power."""
        return (power - self.reference_power) * self.log_reference

    def scalar_values(self, theta: Array) -> dict[str, float]:
        """Return the values of the parameters that all rows share, whether fixed or estimated."""
        variables = {name: theta[scalar.index] for name, scalar in self.scalars.items()}
        estimated = {name: float(value) for name, value in self.values(variables).items()}
        return {**self.fixed, **estimated}

    def parameters(self, block: Block, theta: Array, jets: bool = False) -> Parameters:
        """Compute each row's parameters; with ``jets``, also their derivatives in the variables."""
        evaluate = self.variables if jets else self.predictors
        estimated = self.values(evaluate(block, theta))
        return as_parameters({**self.fixed, **block.fitted, **estimated}, block.weight)

    def parameters_along(self, name: str, block: Block, theta: Array) -> Parameters:
        """Compute each row's parameters as jets in the named variable alone.

        The name "mean" stands for the link of the mean, even where that is a product of predictors.
        """
        predictors = self.predictors(block, theta)
        if name == "mean":
            link_of_mean = Jet.variable(self.product(predictors), index=0)
            estimated = self.values(self._without_factors(predictors))
            estimated["mean"] = self.link.mean(link_of_mean)
        else:
            predictors[name] = Jet.variable(predictors[name], index=0)
            estimated = self.values(predictors)
        return as_parameters({**self.fixed, **estimated}, block.weight)

    def gradient(self, block: Block, first: Mapping[int, Value]) -> Array:
        """Compute the gradient in theta, Σ Xᵢ' first[i], with Xᵢ the design of variable i."""
        gradient = np.zeros(self.size)
        for variable, derivatives in first.items():
            gradient += self._transposed_product(block, variable, derivatives)
        return gradient

    def hessian(self, block: Block, second: Mapping[tuple[int, int], Value]) -> ArrowMatrix:
        """Compute the Hessian in theta, with the blocks Xᵢ' diag(second[i, j]) Xⱼ for i <= j."""
        hessian = ArrowMatrix(self.size, self.eliminated)
        designs = list(block.designs.values())
        for (i, j), derivatives in second.items():
            derivatives = np.broadcast_to(derivatives, block.y.shape)
            if j < len(designs):
                other_design = None if i == j else designs[j]
                designs[i].gram(derivatives, hessian, other_design)
                continue
            # Variable j is a scalar, so the block is a single column.
            column = np.array([self._scalar_index(block, j)])
            entries = self._transposed_product(block, i, derivatives)
            if i == j:
                hessian.add(column, column, entries[column, None], mirror=False)
            else:
                for rows in (hessian.eliminated, hessian.rest):
                    hessian.add(rows, column, entries[rows, None], mirror=True)
        return hessian

    def design(self, block: Block, variable: int) -> Design:
        """Return the design matrix of a variable. That of a scalar is a column of ones."""
        if variable < len(block.designs):
            return list(block.designs.values())[variable]
        ones = Dense(np.ones((len(block), 1)))
        column = np.array([self._scalar_index(block, variable)])
        return Design(((ones, column),), len(block))

    def _scalar_index(self, block: Block, variable: int) -> int:
        """Find where theta holds the scalar that has this number among the variables."""
        scalars = list(self.scalars.values())
        return scalars[variable - len(block.designs)].index

    def _transposed_product(self, block: Block, variable: int, values: Value) -> Array:
        """Compute X' values for the design X of a variable, as a vector as long as theta."""
        values = np.broadcast_to(values, block.y.shape)
        if variable < len(block.designs):
            return self.design(block, variable).rmatvec(values, self.size)
        product = np.zeros(self.size)
        product[self._scalar_index(block, variable)] = values.sum()
        return product
