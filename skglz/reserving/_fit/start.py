"""Starting values for Newton's method on a triangle.

A cell's mean is the product of a factor on each of three *axes*: its origin, its lag (development
period) and its diagonal (calendar period). A *level* is one origin, lag or diagonal. The user's
*ties* make the factors of an axis ``basis @ coef + constant``.

The start is found by the method of marginal totals. One axis at a time, each level's factor is set
to reproduce that level's total, as closely as the ties allow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Dense
from skglz._typing import Array
from skglz.reserving._fit.problem import DIAGONAL_AXIS, LAG_AXIS, ORIGIN_AXIS, Triangle
from skglz.reserving._model.factors import TiedFactor

#: The number of sweeps over lags and origins that first fit the amounts' sizes without any ties.
_N_UNTIED_SWEEPS = 3
#: The number of sweeps over the axes with their ties. A start need not have converged.
_N_SWEEPS = 25
#: The relative ridge that lets least squares be solved when the ties' columns are collinear.
_RIDGE = 1e-12
#: A level's weight is at least this share of the largest on its axis, so that it can be divided by.
_MIN_WEIGHT_SHARE = 1e-12
#: Added to the smallest weight of a level, in case all weights on its axis are 0.
_TINY_WEIGHT = 1e-300
#: A level's typical size is at least this share of the average on its axis, and so never 0.
_MIN_SIZE_SHARE = 1e-3
#: In weighting a level, its factor counts as at least this share of its typical size. Otherwise a
#: factor near 0 would get nearly infinite weight.
_MIN_FACTOR_SHARE_IN_WEIGHT = 1e-3
#: A factor counts as positive only if it is above this share of its level's typical size.
_POSITIVE_SHARE = 1e-9
#: In the search for positive factors, each must reach this share of its level's typical size.
_MIN_SHARE_IN_SEARCH = 1e-6
#: In the search for positive factors, the cost of a factor's excess over its typical size. It is
#: small, so that keeping the factors away from 0 comes first.
_COST_OF_EXCESS = 1e-4


def _least_squares(basis: Array, target: Array, weight: Array) -> Array:
    """Regress the target on the columns of the basis. Of several solutions, take the shortest."""
    n_levels, n_columns = basis.shape
    columns = np.arange(n_columns)
    design = Design(((Dense(basis), columns),), n_levels)
    all_free = np.ones(n_columns, dtype=bool)
    # Levels that are untied, or simply equal, have a diagonal X'WX and need no factorisation.
    is_indicator = ((basis == 0) | (basis == 1)).all() and basis.sum(axis=1).max() <= 1
    if is_indicator:
        return LeastSquares.of(design, target, weight, n_columns, columns).solve(all_free, 0.0)
    return LeastSquares.of(design, target, weight, n_columns, None).solve(all_free, _RIDGE)


def _parameters_with_positive_factors(
    basis: Array, constant: Array, typical_size: Array, axis_name: str
) -> Array:
    """Find parameters that make all factors of an axis positive, and not far from their sizes.

    This is a linear programme in the parameters, a share t, and an excess for each level:

        maximise t - cost * Σ excess,  subject to  t <= factor / typical size <= 1 + excess.
    """
    n_levels, n_parameters = basis.shape
    relative_basis = basis / typical_size[:, None]
    relative_constant = constant / typical_size
    # The programme's tolerances are absolute, so each column is scaled to a largest entry of 1.
    column_scale = np.abs(relative_basis).max(axis=0)
    scaled_basis = relative_basis / column_scale

    costs = np.r_[np.zeros(n_parameters), -1.0, np.full(n_levels, _COST_OF_EXCESS)]
    at_least_share = np.c_[-scaled_basis, np.ones(n_levels), np.zeros((n_levels, n_levels))]
    at_most_size = np.c_[scaled_basis, np.zeros(n_levels), -np.eye(n_levels)]
    solution = optimize.linprog(
        costs,
        A_ub=np.r_[at_least_share, at_most_size],
        b_ub=np.r_[relative_constant, 1 - relative_constant],
        bounds=[(None, None)] * n_parameters + [(_MIN_SHARE_IN_SEARCH, 1)] + [(0, None)] * n_levels,
    )
    if not solution.success:
        raise ValueError(
            f"The ties in {axis_name}= allow no factors that are all positive, which this "
            "distribution needs. Change them, or use 'overdispersed_poisson' or 'normal'."
        )
    return solution.x[:n_parameters] / column_scale


@dataclass(frozen=True)
class _ObservedAxis:
    """The ties of one axis, cut down to the levels with cells and the parameters that those use."""

    term: TiedFactor
    #: The positions of the levels that have cells.
    levels: Array
    #: For each cell, the position of its level in ``levels``.
    level_of_cell: Array
    #: The positions of the used parameters among all those of the model.
    parameters: Array
    basis: Array
    constant: Array

    @classmethod
    def of(cls, triangle: Triangle, axis: int) -> _ObservedAxis:
        term, parameters = triangle.factors.axes[axis]
        levels, level_of_cell = np.unique(triangle.cells[axis], return_inverse=True)
        is_used = term.parameters_of(levels)
        basis = term.basis[levels][:, is_used]
        return cls(term, levels, level_of_cell, parameters[is_used], basis, term.constant[levels])

    def factors(self, coef: Array) -> Array:
        """Compute the levels' factors from all the parameters of the model."""
        return self.basis @ coef[self.parameters] + self.constant


class _Margins(NamedTuple):
    """What the cells say of each level of one axis, while the other two axes are held.

    Below, w is a cell's weight, y its amount per unit of exposure, and u the product of its other
    two factors. The sums run over a level's cells.
    """

    #: Σ w y sign(u) / Σ w |u|: the factor that reproduces the level's total.
    best_factor: Array
    #: Σ w |y| / Σ w |u|: a positive factor on the scale of the level's amounts.
    typical_size: Array
    #: Σ w |u|.
    weight: Array


def _margins(
    triangle: Triangle, axes: list[_ObservedAxis], factors: list[Array], axis: int
) -> _Margins:
    """Sum the cells by the levels of one axis, at the present ``factors`` of all three."""
    rate = triangle.block.y
    weight = triangle.block.weight
    level_of_cell = axes[axis].level_of_cell
    first, second = (other for other in range(len(axes)) if other != axis)
    others = factors[first][axes[first].level_of_cell] * factors[second][axes[second].level_of_cell]

    level_weight = np.bincount(level_of_cell, weight * np.abs(others))
    level_weight = np.maximum(level_weight, _MIN_WEIGHT_SHARE * level_weight.max() + _TINY_WEIGHT)
    size = np.bincount(level_of_cell, weight * np.abs(rate)) / level_weight
    best_factor = np.bincount(level_of_cell, weight * rate * np.sign(others)) / level_weight
    return _Margins(best_factor, np.maximum(size, _MIN_SIZE_SHARE * size.mean()), level_weight)


def _untied_factors(triangle: Triangle, axes: list[_ObservedAxis]) -> list[Array]:
    """Fit positive origin and lag factors to the amounts' sizes, with every diagonal at 1.

    The ties are ignored, except that constants in them set the scale.
    """
    factors = [np.ones(len(observed.levels)) for observed in axes]
    for _ in range(_N_UNTIED_SWEEPS):
        for axis in (LAG_AXIS, ORIGIN_AXIS):
            factors[axis] = _margins(triangle, axes, factors, axis).typical_size

    for axis, other_axis in ((ORIGIN_AXIS, LAG_AXIS), (LAG_AXIS, ORIGIN_AXIS)):
        observed = axes[axis]
        has_free_scale = observed.term.zero_point(observed.levels) is not None
        if has_free_scale:
            continue
        # Solve basis @ coef + constant ≈ scale * untied for the parameters and the scale.
        untied = factors[axis]
        solution = _least_squares(np.c_[observed.basis, -untied], -observed.constant, 1 / untied)
        scale = abs(solution[-1]) or 1.0
        factors[axis] = untied * scale
        factors[other_axis] = factors[other_axis] / scale
    return factors


def find_start(triangle: Triangle) -> Array:
    """Find parameters that reproduce the totals of origins, lags and diagonals as ties allow."""
    axes = [_ObservedAxis.of(triangle, axis) for axis in (ORIGIN_AXIS, LAG_AXIS, DIAGONAL_AXIS)]
    factors = _untied_factors(triangle, axes)
    needs_positive_means = triangle.spec.family.support != "real"
    coef = np.zeros(triangle.factors.size)

    first_sweep = (LAG_AXIS, ORIGIN_AXIS)
    later_sweeps = (DIAGONAL_AXIS, LAG_AXIS, ORIGIN_AXIS) * (_N_SWEEPS - 1)
    for axis in first_sweep + later_sweeps:
        observed = axes[axis]
        best_factor, typical_size, weight = _margins(triangle, axes, factors, axis)
        if len(observed.parameters):
            # As for a Poisson, the variance of a level's best factor is |factor| / weight.
            size = np.maximum(np.abs(factors[axis]), _MIN_FACTOR_SHARE_IN_WEIGHT * typical_size)
            coef[observed.parameters] = _least_squares(
                observed.basis, best_factor - observed.constant, weight / size
            )
        if needs_positive_means:
            not_positive = observed.factors(coef) <= _POSITIVE_SHARE * typical_size
            if not_positive.any():
                coef[observed.parameters] = _parameters_with_positive_factors(
                    observed.basis, observed.constant, typical_size, observed.term.label
                )
        factors[axis] = observed.factors(coef)
    return coef
