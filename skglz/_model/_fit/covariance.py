"""The covariance of the estimates: from the information, or as a sandwich.

With the information H and the ridge penalty S, the model-based covariance is the dispersion times
B = (H + S)⁻¹. A robust covariance is the sandwich B M B, whose *meat* M is the sum of the outer
products of the scores: those of the rows or, if they are clustered, those of the clusters.

Theta is the vector of all parameters, and a `Space` holds its bounds, constraints and penalties.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.arrow import ArrowMatrix, Factorization
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.parts import Coded
from skglz._design._limits import MAX_COEFFICIENTS
from skglz._messages import first_few, warn
from skglz._model._likelihood.objective import Loss, Objective, outer_products
from skglz._solver._steps import Inequalities, Space
from skglz._typing import Array, SparseMatrix

#: Fewer clusters than this earn a warning: tests at 5% then reject a true hypothesis clearly more
#: often.
_FEW_CLUSTERS = 20
#: Where rounding leaves the information indefinite, these shares of its diagonal are added in turn.
_DAMPINGS = (0, 1e-14, 1e-11)
#: An inequality is active if its slack is below this share of its terms' size and standard error.
_ACTIVE_TOLERANCE = 1e-10
#: Active constraints may repeat each other. Eigenvalues of their correlation matrix below this
#: share of the largest count as 0.
_RANK_TOLERANCE = 1e-11
#: The constraints pin a parameter if they leave it no more than this share of its variance.
_PINNED_VARIANCE_SHARE = 1e-10
#: A row whose leverage is this close to 1 is fitted exactly.
_LEVERAGE_ROUNDING = 1e-9
#: A clustered variance below this share of the unclustered sandwich's is rounding error.
_VANISHED_VARIANCE_SHARE = 1e-8
#: No row bears on a coefficient with fewer degrees of freedom than this, as on an unseen level.
_MIN_EDF = 1e-9


@dataclass(frozen=True)
class InverseInformation:
    """The inverse of the penalised information, given the constraints that are active."""

    matrix: Covariance
    #: Each parameter's effective degrees of freedom: the diagonal of (H + S)⁻¹H.
    edf: Array
    #: Marks the parameters that were free to move.
    estimated: Array
    #: The names of the inequalities that hold with equality.
    active: list[str]


def _free_at_estimate(information: ArrowMatrix, space: Space, theta: Array) -> Array:
    """Mark the parameters that are not held, not at a bound, and not set to 0 by the lasso."""
    free = space.free & (theta > space.lower) & (theta < space.upper)
    if space.lasso.any():
        free &= (space.lasso == 0) | (theta != 0)
        # The lasso may keep collinear columns, which only a ridge would make invertible.
        free &= ~information.aliased(free & (space.ridge == 0))
    return free


def _factorize(information: ArrowMatrix, free: Array, ridge: Array) -> Factorization | None:
    """Factorise H + S on the free parameters; None if it is not positive definite."""
    diagonal = np.abs(information.diagonal())
    for damping in _DAMPINGS:
        cholesky = information.factor(free, ridge + damping * diagonal)
        if cholesky is not None:
            return cholesky
    return None


def _given_active_constraints(
    inverse: InverseInformation, inequalities: Inequalities, theta: Array
) -> InverseInformation:
    """Treat the inequalities that hold with equality as known equations.

    With their rows A, the covariance B becomes B - B A'(A B A')⁻ A B. Each independent equation
    takes one degree of freedom.
    """
    b_times_a = inverse.matrix @ inequalities.matrix.T
    std_errors = np.sqrt(np.einsum("ij,ji->i", inequalities.matrix, b_times_a))
    size = np.abs(inequalities.matrix) @ np.abs(theta) + np.abs(inequalities.bounds)
    has_no_slack = inequalities.slack(theta) <= _ACTIVE_TOLERANCE * (size + std_errors)
    is_active = (std_errors > 0) & has_no_slack
    if not is_active.any():
        return inverse

    # Each row is scaled to a standard error of 1, so that the rank does not depend on units.
    a = inequalities.matrix[is_active] / std_errors[is_active, None]
    b_times_a = b_times_a[:, is_active] / std_errors[is_active]
    pseudo_inverse = linalg.pinvh(a @ b_times_a, rtol=_RANK_TOLERANCE)
    unconstrained_variances = inverse.matrix.diagonal()
    matrix = inverse.matrix.update(b_times_a, -pseudo_inverse)
    edf = inverse.edf - np.einsum("ij,ji->i", b_times_a @ pseudo_inverse, a)
    can_move = matrix.diagonal() > _PINNED_VARIANCE_SHARE * unconstrained_variances
    names = [inequalities.names[index] for index in np.flatnonzero(is_active)]
    return InverseInformation(matrix, edf, inverse.estimated & can_move, names)


def invert_information(information: ArrowMatrix, space: Space, theta: Array) -> InverseInformation:
    """Invert the penalised information on the parameters that are free at the estimate theta."""
    free = _free_at_estimate(information, space, theta)
    cholesky = _factorize(information, free, space.ridge)
    if cholesky is None:
        warn(
            "The information matrix is not positive definite at the estimate, so the standard "
            "errors are NaN. Simplify the model, or fix a parameter that the data cannot tell."
        )
        # One NaN that every parameter loads on makes every entry NaN, without a dense matrix.
        all_nan = Covariance(np.full((1, 1), np.nan), np.ones((len(free), 1)), np.zeros(len(free)))
        return InverseInformation(all_nan, free.astype(float), free, [])

    inverse = InverseInformation(cholesky.inverse(), free.astype(float), free, [])
    if space.inequalities is not None:
        inverse = _given_active_constraints(inverse, space.inequalities, theta)
    # The ridge takes its share of the degrees of freedom: (H + S)⁻¹H = I - (H + S)⁻¹S.
    return replace(inverse, edf=inverse.edf - inverse.matrix.diagonal() * space.ridge)


def _meat(
    block: Block, loss: Loss, theta: Array, inverse: Covariance | None
) -> tuple[ArrowMatrix, int]:
    """Sum the outer products of the rows' scores.

    Given the ``inverse`` information, each is divided by (1 - h)² for its leverage h, as HC3 asks.
    Rows of leverage 1 are then left out, and the second result is their number.
    """
    curvature = None if inverse is None else "expected"
    jet, _ = loss.rowwise(block, theta, curvature)
    # A row's score includes its frequency weight, so its square has that weight once too often.
    weight = 1 / block.counted(np.ones(len(block)))
    n_exact = 0
    if inverse is not None:
        leverage = weight * jet.second[0, 0] * block.designs["mean"].variances(inverse)
        unexplained = 1 - leverage
        is_exact = unexplained < _LEVERAGE_ROUNDING
        n_exact = int(np.count_nonzero(is_exact))
        weight = np.where(is_exact, 0, weight / unexplained**2)
    return loss.parametrization.hessian(block, outer_products([(jet, weight)])), n_exact


def squared_scores(objective: Objective, theta: Array) -> ArrowMatrix:
    """Sum the outer products of the rows' scores."""
    meat, _ = objective.rows.sum(_meat, objective.loss, theta, None)
    return meat


def sandwich(
    kind: str,
    objective: Objective,
    theta: Array,
    inverse: InverseInformation,
    n_rows: float,
    df_resid: float,
) -> Covariance:
    """Compute the robust covariance "hc0", "hc1" or "hc3", as R's sandwich package defines them."""
    bread = inverse.matrix
    for_leverages = bread if kind == "hc3" else None
    meat, n_exact = objective.rows.sum(_meat, objective.loss, theta, for_leverages)
    if n_exact:
        warn(
            f"{n_exact:,} rows have leverage 1, as the only row of a level has. They show no "
            "error, so the robust standard errors of their coefficients are too small. Group such "
            "levels."
        )
    small_sample_factor = 1.0
    if kind == "hc1":
        small_sample_factor = n_rows / df_resid if df_resid > 0 else np.nan
    return meat.between(bread) * small_sample_factor


def _largest_cluster_number(block: Block) -> int:
    """Find the block's largest cluster number. The clusters of all rows are numbered from 0."""
    return int(block.extras["cluster"].max())


def _cluster_scores(block: Block, loss: Loss, theta: Array, n_clusters: int) -> SparseMatrix:
    """Sum the rows' scores into a matrix with a row for each parameter and a column by cluster."""
    parametrization = loss.parametrization
    jet, _ = loss.rowwise(block, theta, curvature=None)
    clusters = Coded(block.extras["cluster"], np.empty((n_clusters, 0)))
    total = sparse.csr_array((parametrization.size, n_clusters))
    for variable, derivative in jet.first.items():
        by_row = derivative + 0 * block.y  # The derivative may be one number for all rows.
        design = parametrization.design(block, variable)
        total += design.group_sums(by_row, clusters, parametrization.size)
    return total


def _warn_of_weak_clusters(names_without_error: list[str], n_clusters: int) -> None:
    """Warn of coefficients that rest on a single cluster, or else of too few clusters."""
    if names_without_error:
        warn(
            f"The standard errors of {first_few(names_without_error)} are NaN: each rests on a "
            "single cluster, which cannot show its own error, and intervals for its rows are too "
            "narrow. Use clusters that cut across the levels, or covariance='hc1'."
        )
    elif n_clusters < _FEW_CLUSTERS:
        warn(
            f"There are only {n_clusters} clusters, and with fewer than {_FEW_CLUSTERS} the "
            "standard errors are noisy and tend to be too small. Use finer clusters, or "
            "covariance='hc1'."
        )


def clustered(
    objective: Objective, theta: Array, inverse: InverseInformation, names: list[str]
) -> tuple[Covariance, Array]:
    """Compute the cluster-robust covariance B M B G / (G - 1) for G clusters, as R's ``vcovCL``.

    The second result marks the parameters that are left without a standard error. ``names`` are
    those of the coefficients.
    """
    parametrization = objective.loss.parametrization
    n_clusters = 1 + max(objective.rows.gather(_largest_cluster_number))
    if n_clusters < 2:
        raise ValueError("covariance='cluster' needs at least two clusters; there is one.")
    if parametrization.size > MAX_COEFFICIENTS:
        raise ValueError(
            "covariance='cluster' would need a dense matrix for a factor of "
            f"{len(parametrization.eliminated):,} levels. Use 'hc1', or group the levels."
        )
    scores = objective.rows.sum(_cluster_scores, objective.loss, theta, n_clusters)
    bread = inverse.matrix.block(np.arange(parametrization.size))
    meat = (scores @ scores.T).toarray()
    covariance = Covariance(bread @ (meat @ bread)) * (n_clusters / (n_clusters - 1))

    # The scores of a column that lies within one cluster add up to 0 there, so it shows no error.
    unclustered = squared_scores(objective, theta).between(inverse.matrix)
    in_one_cluster = (scores != 0).sum(axis=1) < 2
    has_vanished = covariance.diagonal() < _VANISHED_VARIANCE_SHARE * unclustered.diagonal()
    rests_on_rows = inverse.estimated & (inverse.edf > _MIN_EDF)
    shows_no_error = (in_one_cluster | has_vanished) & rests_on_rows
    names_without_error = [names[index] for index in np.flatnonzero(shows_no_error[: len(names)])]
    _warn_of_weak_clusters(names_without_error, n_clusters)

    lacks_error = shows_no_error | ~inverse.estimated
    if names_without_error and lacks_error[: len(names)].all():
        covariance = covariance * np.nan
    return covariance, lacks_error
