"""A triangle's mean as a product of predictors: three tied factors, and perhaps a drift.

    mean(i, j) = origin[i] * lag[j] * diagonal[i, j] * drift(i, j)

Origin, lag and diagonal are the *axes*, and their entries are *levels*. Each level's factor is a
constant plus multiples of parameters, as its *rule* says. Levels that share a parameter are *tied*.
The drift is the exponential of a linear predictor; the module `drift` describes it.
"""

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

#: The names of the axes, in the order of their parameters.
AXES = ("origin", "lag", "diagonal")
#: A level's factor, as multipliers by the name of the parameter. "const" has its constant.
Rule: TypeAlias = dict[str, float]
#: An array with a column for each cell, and as rows the positions of its origin, lag and diagonal.
Cells: TypeAlias = Array
#: In the search for parameters at which all factors are 0, a factor counts as 0 if its size is at
#: most this share of the largest constant.
_ZERO_TOLERANCE = 1e-10


def cells_at(grid: Grid, origins: Array, lags: Array) -> Cells:
    """The cells whose origins and lags have these positions."""
    diagonals = grid.down[origins] + grid.across[lags]
    return np.array([origins, lags, diagonals])


def multipliers(rule: Rule) -> Rule:
    """The rule without its constant, and without parameters whose multiplier is 0."""
    return {name: value for name, value in rule.items() if name != "const" and value}


@dataclass(frozen=True)
class TiedFactor(FittedTerm):
    """The levels of one axis, whose factors are ``basis @ coef + constant``.

    It reads no column of X itself: the model finds each row's levels in its grid.
    """

    kind = "tied"

    #: One of `AXES`.
    axis_name: str
    #: The names of its coefficients.
    parameters: list[str]
    #: The multipliers, with a row for each level and a column for each parameter.
    basis: Array
    #: The constant of each level.
    constant: Array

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
        """Refuse loaded fields with too many parameters, or with entries outside the basis."""
        n_parameters = len(values["parameters"])
        require(n_parameters <= MAX_PARAMETERS, "parameters", f"be at most {MAX_PARAMETERS}")
        lengths = {"entry_levels": len(values["constant"]), "entry_parameters": n_parameters}
        for name, length in lengths.items():
            require_shape(name, values[name], len(values["entry_multipliers"]))
            require_indices(name, values[name], length)

    def to_stored(self) -> dict[str, Any]:
        """Its members for storage, with the basis as a list of its nonzero entries."""
        members = super().to_stored()
        basis = members.pop("basis")
        levels, parameters = np.nonzero(basis)
        members["entry_levels"] = levels
        members["entry_parameters"] = parameters
        members["entry_multipliers"] = basis[levels, parameters]
        return members

    @classmethod
    def from_stored(cls, **members: Any) -> Self:
        """Rebuild the term, and its dense basis, from what `to_stored` gave."""
        basis = np.zeros((len(members["constant"]), len(members["parameters"])))
        levels = members.pop("entry_levels")
        parameters = members.pop("entry_parameters")
        basis[levels, parameters] = members.pop("entry_multipliers")
        return super().from_stored(basis=basis, **members)

    @classmethod
    def of(cls, axis_name: str, rules: Sequence[Rule]) -> Self:
        """Make the term from a rule for each level. Parameters are in the order of first use."""
        names = list(dict.fromkeys(name for rule in rules for name in multipliers(rule)))
        column_of = {name: column for column, name in enumerate(names)}
        basis = np.zeros((len(rules), len(names)))
        for level, rule in enumerate(rules):
            for name, multiplier in multipliers(rule).items():
                basis[level, column_of[name]] = multiplier
        constant = np.array([rule.get("const", 0.0) for rule in rules])
        return cls(axis_name, names, basis, constant)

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
        """A mask of the levels that depend on a parameter."""
        return np.count_nonzero(self.basis, axis=1) > 0

    @property
    def is_untied(self) -> bool:
        """Whether each level's factor is a parameter of its own."""
        return np.array_equal(self.basis, np.eye(self.size)) and not self.constant.any()

    def values(self, coef: Array) -> Array:
        """Each level's factor, given the values of this term's parameters."""
        return self.basis @ coef + self.constant

    def parameters_of(self, levels: Array) -> Array:
        """A mask of the parameters that any of these levels depends on."""
        return np.count_nonzero(self.basis[levels], axis=0) > 0

    def vanishes_with(self, zero: Array) -> Array:
        """A mask of the levels whose factor is 0 whenever the parameters in the mask are 0."""
        has_other_parameters = self.basis[:, ~zero].any(axis=1)
        return ~has_other_parameters & (self.constant == 0)

    def zero_point(self, levels: Array | slice = slice(None)) -> Array | None:
        """Values of the parameters at which all these levels' factors are 0, or None.

        If there is such a point, moving towards it or away scales all those factors alike. The ties
        then do not fix their scale.
        """
        basis = self.basis[levels]
        constant = self.constant[levels]
        point = np.linalg.lstsq(basis, -constant)[0] if constant.any() else np.zeros(self.size)
        misfit = np.abs(basis @ point + constant).max(initial=0)
        if misfit <= _ZERO_TOLERANCE * np.abs(constant).max(initial=0):
            return point
        return None

    def with_levels(self, basis: Array, constant: Array) -> Self:
        """The term with further levels after its own, of these multipliers and constants."""
        all_basis = np.vstack([self.basis, basis])
        all_constants = np.append(self.constant, constant)
        return replace(self, basis=all_basis, constant=all_constants)

    def design(self, levels: Array, indices: Array, sign: Array) -> Design:
        """The design of rows at these levels, with each level's factor times its ``sign``.

        ``indices`` are those of the term's parameters among the model's.
        """
        used_levels, codes = np.unique(levels, return_inverse=True)
        basis = sign[used_levels, None] * self.basis[used_levels]
        constant = (sign * self.constant)[levels]
        parts = ((Coded(codes, basis), indices),) if basis.any() else ()
        return Design(parts, len(levels), constant if constant.any() else None)


@dataclass(frozen=True)
class Factors(Predictors):
    """The predictors of the origins, the lags, the diagonals and any drift, each with one term.

    They share no parameter. ``coef`` is always the vector of all their parameters.
    """

    by_name: Mapping[str, Predictor]
    factors: tuple[str, ...] = AXES

    @classmethod
    def of(cls, *terms: TiedFactor | Drift) -> Self:
        """Make a predictor of each term: those of the three axes, and perhaps then a drift."""
        by_name = {}
        start = 0
        for term in terms:
            by_name[term.label] = Predictor([term], intercept=False, start=start)
            start += term.size
        return cls(by_name, tuple(by_name))

    @property
    def logged(self) -> tuple[str, ...]:
        """The predictors that enter the mean by their exponential: only the drift, if any."""
        return self.factors[len(AXES) :]

    @property
    def drift(self) -> Drift | None:
        """The drift, if there is one. Its parameters come last."""
        return cast(Drift, self["drift"].terms[0]) if self.logged else None

    def steps_after(self, diagonal: int) -> Array:
        """A mask of the parameters that are the drift's steps into diagonals after this one."""
        is_later_step = np.zeros(self.size, dtype=bool)
        if self.drift is not None:
            is_later_step[self["drift"].indices[diagonal : len(self.drift.steps)]] = True
        return is_later_step

    def with_drift(self, drift: Drift | None) -> Self:
        """The factors with this drift in place of any that they have. None changes nothing."""
        return self if drift is None else self.of(*self.terms, drift)

    def with_unit_origins(self) -> Self:
        """Factors with the same parameters, in which every origin's factor is 1."""
        origin, lag, diagonal = self.terms
        ones = replace(origin, basis=0 * origin.basis, constant=np.ones(len(origin.constant)))
        return self.of(ones, lag, diagonal).with_drift(self.drift)

    @property
    def terms(self) -> list[TiedFactor]:
        """The terms of the three axes, without any drift."""
        return [cast(TiedFactor, self[name].terms[0]) for name in AXES]

    @property
    def axes(self) -> list[tuple[TiedFactor, Array]]:
        """Each axis's term with the indices of its parameters."""
        return [(term, self[term.label].indices) for term in self.terms]

    @property
    def is_plain(self) -> bool:
        """Whether each origin and lag has a parameter of its own, and each diagonal is 1."""
        origin, lag, diagonal = self.terms
        diagonals_are_one = diagonal.size == 0 and bool((diagonal.constant == 1).all())
        return origin.is_untied and lag.is_untied and diagonals_are_one

    def values(self, coef: Array) -> list[Array]:
        """The factors of all origins, of all lags, and of all diagonals."""
        return [term.values(coef[indices]) for term, indices in self.axes]

    def _drift_factors(self, coef: Array, cells: Cells) -> Array | float:
        """What the drift multiplies these cells' means by; 1 without a drift."""
        if self.drift is None:
            return 1.0
        return self.drift.factors(coef[self["drift"].indices], cells[0], cells[1])

    def means(self, coef: Array, cells: Cells) -> Array:
        """The product of all factors in each cell."""
        return by_cell(self.values(coef), cells).prod(axis=0) * self._drift_factors(coef, cells)

    def jacobian(self, coef: Array, cells: Cells) -> SparseMatrix:
        """The derivatives of the cells' means in the parameters, with a row for each cell."""
        origin, lag, diagonal = by_cell(self.values(coef), cells)
        # The derivative in one axis's factor is the product of all other factors.
        slopes = np.array([lag * diagonal, origin * diagonal, origin * lag])
        slopes *= self._drift_factors(coef, cells)
        blocks = [
            Coded(levels, term.basis).scaled(slope) @ sparse.csr_array(term.basis)
            for term, levels, slope in zip(self.terms, cells, slopes, strict=True)
        ]
        if self.drift is not None:
            means = origin * slopes[0]
            blocks.append(self.drift.slopes(cells[0], cells[1], means))
        return sparse.hstack(blocks, format="csr")

    def information(self, coef: Array, cells: Cells, weight: Array) -> ArrowMatrix:
        """The information J'WJ, with J the `jacobian` at ``coef`` and W the cells' weights."""
        jacobian = Sparse(self.jacobian(coef, cells))
        design = Design(((jacobian, np.arange(self.size)),), len(weight))
        return LeastSquares.of(design, 0.0, weight, self.size).gram


def by_cell(by_level: Sequence[Array], cells: Cells) -> Array:
    """Look up each cell's origin, lag and diagonal in an array for each axis, giving three rows."""
    return np.array([values[levels] for values, levels in zip(by_level, cells, strict=True)])
