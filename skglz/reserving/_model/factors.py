"""A triangle's mean as a product of predictors: three tied factors, and perhaps a drift."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, cast

import numpy as np
from scipy import sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Sparse
from skglz._design._predictors import Predictor, Predictors
from skglz._design._terms.base import FittedTerm
from skglz._schema import (
    INDICES,
    TEXT,
    VECTOR,
    Field,
    Fields,
    ListOf,
    require,
    require_indices,
    require_shape,
)
from skglz._typing import Array, SparseMatrix
from skglz.reserving._model.drift import Drift
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.limits import MAX_PARAMETERS

AXES = ("origin", "lag", "diagonal")
#: A level's factor as multipliers by parameter; "const" is its constant.
Rule: TypeAlias = dict[str, float]
#: Three rows, with the positions of each cell's origin, lag and diagonal.
Cells: TypeAlias = Array


def cells_at(grid: Grid, i: Array, j: Array) -> Cells:
    """The cells of the origins and lags at these positions."""
    return np.array([i, j, grid.down[i] + grid.across[j]])


def multipliers(rule: Rule) -> Rule:
    """The rule without its constant, and without the parameters that do not count."""
    return {name: x for name, x in rule.items() if name != "const" and x}


@dataclass(frozen=True)
class TiedFactor(FittedTerm):
    """The levels of one of the `AXES`, whose factors are ``basis @ coef + constant``.

    It reads no column itself: the model finds each row's levels in its grid.
    """

    kind = "tied"

    axis_name: str
    parameters: list[str]
    basis: Array
    constant: Array

    @classmethod
    def of(cls, axis_name: str, rules: Sequence[Rule]) -> Self:
        """From a rule for each level."""
        names = list(dict.fromkeys(name for rule in rules for name in multipliers(rule)))
        column = {name: k for k, name in enumerate(names)}
        basis = np.zeros((len(rules), len(names)))
        for level, rule in enumerate(rules):
            for name, multiplier in multipliers(rule).items():
                basis[level, column[name]] = multiplier
        return cls(axis_name, names, basis, np.array([rule.get("const", 0.0) for rule in rules]))

    @property
    def columns(self) -> list[object]:
        return []

    @property
    def label(self) -> str:
        return self.axis_name

    def names(self) -> list[str]:
        return self.parameters

    @property
    def is_estimated(self) -> Array:
        """Which levels depend on a parameter."""
        return np.count_nonzero(self.basis, axis=1) > 0

    @property
    def is_untied(self) -> bool:
        """Whether each level is a parameter of its own."""
        return np.array_equal(self.basis, np.eye(self.size)) and not self.constant.any()

    def values(self, coef: Array) -> Array:
        """Each level's factor."""
        return self.basis @ coef + self.constant

    def parameters_of(self, levels: Array) -> Array:
        """Which parameters these levels depend on."""
        return np.count_nonzero(self.basis[levels], axis=0) > 0

    def vanishes_with(self, zero: Array) -> Array:
        """Which levels are 0 when these parameters are."""
        return ~self.basis[:, ~zero].any(axis=1) & (self.constant == 0)

    def zero_point(self, levels: Array | slice = slice(None)) -> Array | None:
        """Parameters at which these levels are all 0, if any: then their scale is free."""
        basis, constant = self.basis[levels], self.constant[levels]
        point = np.linalg.lstsq(basis, -constant)[0] if constant.any() else np.zeros(self.size)
        misfit = np.abs(basis @ point + constant).max(initial=0)
        return point if misfit <= 1e-10 * np.abs(constant).max(initial=0) else None

    def with_levels(self, basis: Array, constant: Array) -> Self:
        """The term with further levels after its own."""
        basis, constant = np.vstack([self.basis, basis]), np.append(self.constant, constant)
        return replace(self, basis=basis, constant=constant)

    def design(self, levels: Array, indices: Array, sign: Array) -> Design:
        """The design of rows at these levels, each of whose factors is times its ``sign``."""
        used, codes = np.unique(levels, return_inverse=True)
        basis, constant = sign[used, None] * self.basis[used], (sign * self.constant)[levels]
        parts = ((Coded(codes, basis), indices),) if basis.any() else ()
        return Design(parts, len(levels), constant if constant.any() else None)

    # The basis is mostly zeros, so only its other entries are stored.
    stored_fields = {
        "axis": Field(TEXT, member="axis_name"),
        "parameters": ListOf(TEXT),
        "constant": VECTOR,
        "entry_levels": INDICES,
        "entry_parameters": INDICES,
        "entry_multipliers": VECTOR,
    }

    @staticmethod
    def check_stored(values: Fields) -> None:
        n_parameters = len(values["parameters"])
        require(n_parameters <= MAX_PARAMETERS, "parameters", f"be at most {MAX_PARAMETERS}")
        lengths = {"entry_levels": len(values["constant"]), "entry_parameters": n_parameters}
        for name, length in lengths.items():
            require_shape(name, values[name], len(values["entry_multipliers"]))
            require_indices(name, values[name], length)

    def to_stored(self) -> dict[str, Any]:
        members = super().to_stored()
        basis = members.pop("basis")
        levels, parameters = np.nonzero(basis)
        members["entry_levels"] = levels
        members["entry_parameters"] = parameters
        members["entry_multipliers"] = basis[levels, parameters]
        return members

    @classmethod
    def from_stored(cls, **members: Any) -> Self:
        basis = np.zeros((len(members["constant"]), len(members["parameters"])))
        levels = members.pop("entry_levels")
        parameters = members.pop("entry_parameters")
        basis[levels, parameters] = members.pop("entry_multipliers")
        return super().from_stored(basis=basis, **members)


@dataclass(frozen=True)
class Factors(Predictors):
    """The predictors of origins, lags, diagonals and any drift. They share no parameter."""

    by_name: Mapping[str, Predictor]
    factors: tuple[str, ...] = AXES

    @classmethod
    def of(cls, *terms: TiedFactor | Drift) -> Self:
        starts = np.cumsum([0, *(term.size for term in terms)]).tolist()
        own = {x.label: Predictor([x], False, k) for x, k in zip(terms, starts, strict=False)}
        return cls(own, tuple(own))

    @property
    def logged(self) -> tuple[str, ...]:
        return self.factors[len(AXES) :]

    @property
    def drift(self) -> Drift | None:
        """Its parameters come last."""
        return cast(Drift, self["drift"].terms[0]) if self.logged else None

    def steps_after(self, diagonal: int) -> Array:
        """Which parameters are the drift's steps into later diagonals."""
        out = np.zeros(self.size, dtype=bool)
        if self.drift is not None:
            out[self["drift"].indices[diagonal : len(self.drift.steps)]] = True
        return out

    def with_drift(self, drift: Drift | None) -> Self:
        return self if drift is None else self.of(*self.terms, drift)

    def with_unit_origins(self) -> Self:
        """The same parameters, with every origin's factor at 1."""
        origin, *others = self.terms
        ones = replace(origin, basis=0 * origin.basis, constant=np.ones(len(origin.constant)))
        return self.of(ones, *others).with_drift(self.drift)

    @property
    def terms(self) -> list[TiedFactor]:
        return [cast(TiedFactor, self[name].terms[0]) for name in AXES]

    @property
    def axes(self) -> list[tuple[TiedFactor, Array]]:
        """Each term with the indices of its parameters."""
        return [(term, self[term.label].indices) for term in self.terms]

    @property
    def is_plain(self) -> bool:
        """Whether each origin and lag has a parameter of its own, and each diagonal is 1."""
        origin, lag, diagonal = self.terms
        ones = not diagonal.size and bool((diagonal.constant == 1).all())
        return origin.is_untied and lag.is_untied and ones

    def values(self, coef: Array) -> list[Array]:
        """The factors of all origins, of all lags, and of all diagonals."""
        return [term.values(coef[indices]) for term, indices in self.axes]

    def _drifted(self, coef: Array, cells: Cells) -> Array | float:
        if self.drift is None:
            return 1.0
        return self.drift.factors(coef[self["drift"].indices], cells[0], cells[1])

    def means(self, coef: Array, cells: Cells) -> Array:
        return by_cell(self.values(coef), cells).prod(axis=0) * self._drifted(coef, cells)

    def jacobian(self, coef: Array, cells: Cells) -> SparseMatrix:
        """The derivatives of the cells' means in the parameters."""
        origin, lag, diagonal = by_cell(self.values(coef), cells)
        slopes = np.array([lag * diagonal, origin * diagonal, origin * lag])
        slopes *= self._drifted(coef, cells)
        blocks = [
            Coded(levels, term.basis).scaled(slope) @ sparse.csr_array(term.basis)
            for term, levels, slope in zip(self.terms, cells, slopes, strict=True)
        ]
        if self.drift is not None:
            blocks.append(self.drift.slopes(cells[0], cells[1], origin * slopes[0]))
        return sparse.hstack(blocks, format="csr")

    def information(self, coef: Array, cells: Cells, weight: Array) -> ArrowMatrix:
        """That of a regression with these weights on the means, linearised at ``coef``."""
        columns = Sparse(self.jacobian(coef, cells)), np.arange(self.size)
        return LeastSquares.of(Design((columns,), len(weight)), 0.0, weight, self.size).gram


def by_cell(by_level: Sequence[Array], cells: Cells) -> Array:
    """Three rows with the values of each cell's origin, lag and diagonal."""
    return np.array([values[levels] for values, levels in zip(by_level, cells, strict=True)])
