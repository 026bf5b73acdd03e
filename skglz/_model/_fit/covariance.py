"""The covariance of the estimates: from the information, or as a sandwich."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.parts import Coded
from skglz._design._limits import MAX_COEFFICIENTS
from skglz._messages import first_few, warn
from skglz._model._likelihood.objective import Loss, Objective, outer_products
from skglz._solver._steps import Space
from skglz._typing import Array, SparseMatrix

#: With fewer clusters than this, tests at 5% reject a truth clearly more often.
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class InverseInformation:
    """The inverse of the penalised information, given the constraints that are active.

    ``edf`` is each parameter's share of the effective degrees of freedom, ``estimated`` marks those
    that were free to move, and ``active`` names the inequalities that hold with equality.
    """

    matrix: Covariance
    edf: Array
    estimated: Array
    active: list[str]


def invert(information: ArrowMatrix, space: Space, theta: Array) -> InverseInformation:
    """Invert the information on the parameters that are not held, zeroed or at a bound."""
    free = space.free & (theta > space.lower) & (theta < space.upper)
    if space.lasso.any():
        free &= (space.lasso == 0) | (theta != 0)
        free &= ~information.aliased(free & (space.ridge == 0))
    diagonal = np.abs(information.diagonal())
    factors = (information.factor(free, space.ridge + d * diagonal) for d in (0, 1e-14, 1e-11))
    factor = next((factor for factor in factors if factor is not None), None)
    if factor is None:
        warn(
            "The information matrix is not positive definite at the estimate, so the standard "
            "errors are NaN. Simplify the model, or fix a parameter that the data cannot tell."
        )
        unknown = Covariance(np.full((1, 1), np.nan), np.ones((len(free), 1)), np.zeros(len(free)))
        return InverseInformation(unknown, free.astype(float), free, [])
    inverse, edf, active = factor.inverse(), free.astype(float), []
    if (rules := space.inequalities) is not None:
        columns = inverse @ rules.matrix.T
        error = np.sqrt(np.einsum("ij,ji->i", rules.matrix, columns))
        size = np.abs(rules.matrix) @ np.abs(theta) + np.abs(rules.bounds)
        tight = (error > 0) & (rules.slack(theta) <= 1e-10 * (size + error))
        if active := [rules.names[i] for i in np.flatnonzero(tight)]:
            matrix = rules.matrix[tight] / error[tight, None]
            columns = columns[:, tight] / error[tight]
            core = linalg.pinvh(matrix @ columns, rtol=1e-11)
            before = inverse.diagonal()
            inverse = inverse.update(columns, -core)
            edf -= np.einsum("ij,ji->i", columns @ core, matrix)
            free = free & (inverse.diagonal() > 1e-10 * before)
    return InverseInformation(inverse, edf - inverse.diagonal() * space.ridge, free, active)


def _meat(
    block: Block, loss: Loss, theta: Array, inverse: Covariance | None
) -> tuple[ArrowMatrix, int]:
    """The sum of squared scores; with ``inverse``, each is inflated by its leverage."""
    jet, _ = loss.rowwise(block, theta, None if inverse is None else "expected")
    weight, exact = 1 / block.counted(np.ones(len(block))), 0
    if inverse is not None:
        room = 1 - weight * jet.second[0, 0] * block.designs["mean"].variances(inverse)
        exact = int(np.count_nonzero(room < 1e-9))
        weight = np.where(room < 1e-9, 0, weight / room**2)
    return loss.parametrization.hessian(block, outer_products([(jet, weight)])), exact


def squared_scores(objective: Objective, theta: Array) -> ArrowMatrix:
    """The sum of the outer products of the rows' scores."""
    return objective.rows.sum(_meat, objective.loss, theta, None)[0]


def sandwich(
    kind: str, objective: Objective, theta: Array, inverse: InverseInformation, n: float, df: float
) -> Covariance:
    """A robust covariance, with the small-sample factors of R's sandwich package."""
    bread = inverse.matrix
    meat, exact = objective.rows.sum(_meat, objective.loss, theta, bread if kind == "hc3" else None)
    if exact:
        warn(
            f"{exact:,} rows have leverage 1, as the only row of a level has. They show no error, "
            "so the robust standard errors of their coefficients are too small. Group such levels."
        )
    return meat.between(bread) * (1.0 if kind != "hc1" else n / df if df > 0 else np.nan)


def _last_cluster(block: Block) -> int:
    return int(block.extras["cluster"].max())


def _cluster_scores(block: Block, loss: Loss, theta: Array, n_clusters: int) -> SparseMatrix:
    own, jet = loss.parametrization, loss.rowwise(block, theta, None)[0]
    groups = Coded(block.extras["cluster"], np.empty((n_clusters, 0)))
    total = sparse.csr_array((own.size, n_clusters))
    for i, values in jet.first.items():
        total += own.design(block, i).group_sums(values + 0 * block.y, groups, own.size)
    return total


def clustered(
    objective: Objective, theta: Array, inverse: InverseInformation, names: list[str]
) -> tuple[Covariance, Array]:
    """The covariance of R's ``vcovCL``, and the parameters whose error it cannot tell."""
    rows, own = objective.rows, objective.loss.parametrization
    n_clusters = 1 + max(rows.gather(_last_cluster))
    if n_clusters < 2:
        raise ValueError("covariance='cluster' needs at least two clusters; there is one.")
    if own.size > MAX_COEFFICIENTS:
        raise ValueError(
            "covariance='cluster' would need a dense matrix for a factor of "
            f"{len(own.eliminated):,} levels. Use 'hc1', or group the levels."
        )
    scores = rows.sum(_cluster_scores, objective.loss, theta, n_clusters)
    bread, meat = inverse.matrix.block(np.arange(own.size)), (scores @ scores.T).toarray()
    covariance = Covariance(bread @ (meat @ bread)) * (n_clusters / (n_clusters - 1))
    # The fit balances a column that lies within one cluster, which then shows no error at all.
    by_row = squared_scores(objective, theta).between(inverse.matrix)
    blind = ((scores != 0).sum(axis=1) < 2) | (covariance.diagonal() < 1e-8 * by_row.diagonal())
    blind &= inverse.estimated & (inverse.edf > 1e-9)  # no row bears on an unseen level
    if lost := [name for name, is_blind in zip(names, blind, strict=False) if is_blind]:
        warn(
            f"The standard errors of {first_few(lost)} are NaN: each rests on a single cluster, "
            "which cannot show its own error, and intervals for its rows are too narrow. Use "
            "clusters that cut across the levels, or covariance='hc1'."
        )
    elif n_clusters < _FEW_CLUSTERS:
        warn(
            f"There are only {n_clusters} clusters, and with fewer than {_FEW_CLUSTERS} the "
            "standard errors are noisy and tend to be too small. Use finer clusters, or "
            "covariance='hc1'."
        )
    unknown = blind | ~inverse.estimated
    return covariance * (np.nan if lost and unknown[: len(names)].all() else 1.0), unknown
