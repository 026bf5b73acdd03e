"""Estimating a triangle's parameters and their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skglz._design._arrow import ArrowMatrix, Covariance
from skglz._design._matrix import Design
from skglz._design._parts import Coded
from skglz._estimators._estimate import Optimum, conclude_exponential
from skglz._estimators._family import Family
from skglz._estimators._fit import estimate
from skglz._estimators._problem import Estimate, Problem
from skglz._messages import first_few, warn
from skglz._solver._model import Model
from skglz._solver._newton import Control, Solution
from skglz._solver._objectives import Objective, QuasiLoss
from skglz._solver._rows import Block, Rows
from skglz._solver._steps import Space
from skglz._solver._totals import Totals
from skglz._typing import Array
from skglz.distributions._variance import PowerVariance
from skglz.reserving._grid import Grid
from skglz.reserving._ladder import ROUNDING, gram, is_ladder, marginal_totals, sandwich
from skglz.reserving._start import find_start
from skglz.reserving._ties import Structure


def is_mirrored(family: Family) -> bool:
    """Whether a negative mean stands for the mirror image of the law at the positive one."""
    return family.support == "real" and family.variance != PowerVariance(0.0)


@dataclass(frozen=True)
class Triangle:
    """The cells that count, with their levels in ``codes``, and the model to fit to them.

    A known sum of cells counts as a cell whose lag is a level after the diagonals: ``sums`` holds
    such levels as combinations of the lags.
    """

    grid: Grid
    structure: Structure
    codes: Array
    block: Block
    positions: Array
    family: Family
    control: Control
    covariance: str
    sums: sparse.csr_array | None = None

    @property
    def is_sum(self) -> Array:
        return self.codes[1] >= self.structure.ends[3]

    def parts(self) -> sparse.csr_array:
        """For each cell that is a sum, the multipliers of the levels in it."""
        assert self.sums is not None
        return self.sums[self.codes[1, self.is_sum] - self.structure.ends[3]]

    def spans(self) -> tuple[Array, Array]:
        """The positions of each cell's first and last lag."""
        first, last = self.codes[1].copy(), self.codes[1].copy()
        if self.is_sum.any():
            parts = self.parts()
            first[self.is_sum] = np.minimum.reduceat(parts.indices, parts.indptr[:-1])
            last[self.is_sum] = np.maximum.reduceat(parts.indices, parts.indptr[:-1])
        return first - self.structure.ends[1], last - self.structure.ends[1]

    def keep(self, cells: Array) -> Triangle:
        rows = np.flatnonzero(cells)
        if not len(rows):
            raise ValueError("Every amount is 0, or they cancel out, so no mean can be estimated.")
        codes, block = self.codes[:, rows], self.block[rows]
        return replace(self, codes=codes, block=block, positions=self.positions[rows])

    def dead(self, zero: Array) -> Array:
        """The cells whose mean is 0 when these parameters are."""
        levels = (abs(self.structure.basis) @ ~zero == 0) & (self.structure.constant == 0)
        return levels[self.codes].any(axis=0)

    def by_level(self, values: Array) -> Array:
        """Sums over the cells of each level."""
        return np.bincount(self.codes.ravel(), np.tile(values, 3), len(self.structure.constant))

    def names(self, which: Array) -> str:
        return first_few(np.array(self.structure.names)[which], 8)

    def roots(self) -> Array | None:
        """If origins can grow as lags shrink, the parameters about which they do."""
        origins, lags = (self.structure.root(np.unique(codes)) for codes in self.codes[:2])
        return None if origins is None or lags is None else origins + lags

    def free(self, theta: Array, zero: Array) -> Array:
        """The parameters to estimate: not those at 0, nor the one lag that then sets the scale."""
        free, root = ~zero, self.roots()
        if root is not None:
            basis, columns = self.structure.block(np.unique(self.codes[1]))
            mass = self.by_level(self.block.weight)[np.unique(self.codes[1])] @ np.abs(basis)
            free[columns[np.argmax(mass * np.abs(theta - root)[columns])]] = False
        return free

    def check_identified(self, theta: Array, free: Array) -> None:
        structure = self.structure
        size = np.abs(structure.means(theta, self.codes))
        information = ArrowMatrix(len(theta), np.arange(0))
        information.columns = gram(structure.jacobian(theta, self.codes), 1 / (size + size.mean()))
        unknown = information.aliased(free)
        if self.roots() is not None:  # a level without cells must follow the others' scale
            for levels in map(structure.levels, (0, 1)):
                unknown[structure.parameters(levels)] |= structure.root(levels) is None
        if unknown.any():
            raise ValueError(
                f"The cells do not determine the parameters {self.names(unknown)}: they have no "
                "known cell of positive weight, or other parameters can make up for any change in "
                "them. Tie them to others or fix them at a number, and leave at least two "
                "diagonals at 1."
            )

    def problem(self, theta: Array, free: Array) -> Problem:
        """The solver's problem; a mirrored family sees each factor and y with its sign removed."""
        structure, family, size = self.structure, self.family, len(theta)
        sign = np.ones(len(structure.constant))
        if is_mirrored(family):
            sign[structure.factors(theta) < 0] = -1.0
        designs: list[Design] = []
        offsets = []
        for codes in self.codes:
            levels, code = np.unique(codes, return_inverse=True)
            basis, columns = structure.block(levels)
            parts = ((Coded(code, sign[levels, None] * basis), columns),)
            if len(columns) or len(designs) < 2 or (structure.constant[levels] != 1).any():
                designs.append(Design(parts if len(columns) else (), len(code)))
                offsets.append((sign * structure.constant)[codes])
        y = self.block.y * sign[self.codes].prod(axis=0)
        rows = Rows([replace(self.block, y=y, designs=tuple(designs), offsets=tuple(offsets))])
        return Problem(
            rows,
            Totals.of(rows),
            family,
            Model(family.distribution, family.link, size, n_factors=len(designs)),
            structure.names,
            replace(Space.open(size), free=free),
            start=theta,
            spread=np.zeros(size),
            escape=np.zeros(size),
            control=self.control,
            covariance=self.covariance,
        )


def _empty_parameters(triangle: Triangle, unexposed: Array) -> Array:
    """The parameters that serve only levels in which nothing was paid."""
    structure, paid = triangle.structure, triangle.block.weight * triangle.block.y
    size = triangle.by_level(np.abs(paid))
    total = np.abs(triangle.by_level(paid)) if is_mirrored(triangle.family) else size
    seen = triangle.by_level(np.ones(len(paid))) > 0
    seen[unexposed] = True
    uses = abs(structure.basis)
    empty = (total <= ROUNDING * size) & (structure.constant == 0)
    # What was paid in a sum may belong to any of its lags, so it does not keep one from being 0.
    seen[structure.ends[3] :] &= empty[structure.ends[3] :]
    zero = uses.T @ seen > 0
    while True:
        settled = zero & (uses.T @ (seen & ~(empty & (uses @ ~zero == 0))) == 0)
        if (settled == zero).all():
            return zero
        zero = settled


def _without_zeros(triangle: Triangle, zero: Array) -> Triangle:
    """Leave out the cells whose mean is 0 for certain, and say so."""
    dead = triangle.dead(zero)
    kept = triangle.keep(~dead)
    if zero.any():
        warn(
            f"The amounts of {triangle.names(zero)} are all zero or add up to zero, so these "
            "factors are 0, with no reserve and no error from them. If more is to be paid there, "
            "tie them to other origins or lags."
        )
    if odd := np.count_nonzero(triangle.block.y[dead]):
        warn(
            f"{odd:,} cells are not zero though their mean is. They are left out of the dispersion "
            "and the errors, which may be too small. Tie their origin or lag to another."
        )
    return kept


def _fit_plain(triangle: Triangle, unexposed: Array) -> tuple[Triangle, Estimate, Array]:
    structure, block = triangle.structure, triangle.block
    ones, zero = np.ones(len(structure.names)), np.isin(np.arange(len(structure.names)), unexposed)
    triangle.check_identified(ones, triangle.free(ones, zero))
    cells = triangle.codes[0], *triangle.spans()
    theta, finite = marginal_totals(triangle.grid, *cells, block.y, block.weight)
    triangle = replace(_without_zeros(triangle, theta == 0), covariance="expected")
    triangle = _weigh_sums(triangle, theta)
    free = triangle.free(theta, theta == 0)
    problem = triangle.problem(theta, free)
    objective = Objective(problem.rows, QuasiLoss(problem.model, problem.family.variance))
    solution = Solution(theta, np.nan, 1, None, 0 * theta, 0.0)
    result = conclude_exponential(problem, Optimum(objective, solution, problem.space, {}))
    mean, covariance = structure.means(theta, triangle.codes), result.uncertainty.covariance
    if not finite:
        warn(
            "A development factor is 0, so the chain ladder's reserve stands but the past cells "
            "have no finite means, and the errors are NaN. Tie that lag to another."
        )
        result.attributes.update(dispersion_=np.nan, predictive_dispersion_=np.nan)
        covariance = covariance * np.nan
    elif (mean < 0).any():
        jacobian = structure.jacobian(theta, triangle.codes)
        covariance = Covariance(sandwich(jacobian, mean, triangle.block.weight, free))
        covariance *= result.attributes["dispersion_"]
    uncertainty = replace(result.uncertainty, covariance=covariance)
    return triangle, replace(result, uncertainty=uncertainty), theta == 0


def _weigh_sums(triangle: Triangle, theta: Array) -> Triangle:
    """Give each sum the variance of its cells together, at these parameters."""
    variance, weight = triangle.family.variance, triangle.block.weight.copy()
    if not triangle.is_sum.any():
        return triangle
    factors, parts = triangle.structure.factors(theta), triangle.parts()
    starts, origins = parts.indptr[:-1], factors[triangle.codes[0, triangle.is_sum]]
    means = parts.data * factors[parts.indices] * np.repeat(origins, np.diff(parts.indptr))
    together = np.add.reduceat(np.broadcast_to(variance(means), means.shape), starts)
    with np.errstate(all="ignore"):
        ratio = variance(np.add.reduceat(means, starts)) / together
    weight[triangle.is_sum] *= np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return replace(triangle, block=replace(triangle.block, weight=weight))


def _fit_general(triangle: Triangle, unexposed: Array) -> tuple[Triangle, Estimate, Array]:
    zero = _empty_parameters(triangle, unexposed)
    # Without the cells of those parameters, nothing may be left in others.
    while (more := _empty_parameters(triangle.keep(~triangle.dead(zero)), unexposed) & ~zero).any():
        zero |= more
    triangle = _without_zeros(triangle, zero)
    structure, block, family = triangle.structure, triangle.block, triangle.family
    family.check_support(block.y, triangle.positions)
    theta = find_start(structure, triangle.codes, block.y, block.weight, family.support != "real")
    theta[zero] = 0.0
    free = triangle.free(theta, zero)
    triangle.check_identified(theta, free)
    if is_mirrored(family) and not structure.means(theta, triangle.codes).all():
        raise ValueError(
            "The best fit gives some cells a mean of 0, and so no variance. Tie the origins or "
            "lags whose amounts are zero or cancel out to others, or use distribution='normal'."
        )
    triangle = _weigh_sums(triangle, theta)
    return triangle, estimate(triangle.problem(theta, free)), zero


def _normalise(triangle: Triangle, theta: Array, covariance: Array) -> tuple[Array, Array]:
    """Where the scale is free, make the lags add up to 1, or their sizes if they cancel out."""
    structure, root = triangle.structure, triangle.roots()
    if root is None:
        return theta, covariance
    lags = structure.factors(theta)[structure.levels(1)]
    sign = np.sign(lags) if abs(lags.sum()) < 1e-6 * np.abs(lags).sum() else np.ones(len(lags))
    total, slope = sign @ lags, sign @ structure.basis[structure.levels(1)]
    power = np.zeros(len(theta))
    power[structure.parameters(structure.levels(0))] = 1.0
    power[structure.parameters(structure.levels(1))] = -1.0
    moved = (theta - root) * total**power
    change = np.diag(total**power) + np.outer(power * moved / total, slope)
    return root + moved, change @ covariance @ change.T


def fit_triangle(triangle: Triangle, unexposed: Array) -> Estimate:
    """Fit the model; ``unexposed`` are the positions of origins that have no exposure."""
    family = triangle.family
    poisson = family.power == 1 and family.distribution._is_exponential(1.0)
    plain = poisson and triangle.structure.is_plain
    if plain and triangle.is_sum.any():
        plain = is_ladder(triangle.codes[0], *triangle.spans(), triangle.block.weight)
    if plain:
        family.check_support(triangle.block.y, triangle.positions)
    triangle, result, zero = (_fit_plain if plain else _fit_general)(triangle, unexposed)
    covariance = result.uncertainty.covariance.block(np.arange(len(zero)))
    theta, covariance = _normalise(triangle, result.theta, covariance)
    covariance[zero] = covariance[:, zero] = 0.0
    uncertainty = replace(result.uncertainty, covariance=Covariance(covariance), fixed=zero)
    # Models are compared by the y that the user gave, not by its mirror image.
    result.attributes["_outcomes"]["sum"] = Totals.of(Rows([triangle.block])).given[0]
    return Estimate(theta, uncertainty, result.attributes)
