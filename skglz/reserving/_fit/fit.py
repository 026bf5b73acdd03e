"""The fit of a triangle, from top to bottom."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import threads
from skglz._data._values import read_vector
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._messages import warn
from skglz._model._fit.fit import solve
from skglz._model._fit.quasi_likelihood import finish_quasi_likelihood_fit
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Optimum
from skglz._solver._newton import Solution
from skglz._typing import Array
from skglz.distributions._variance import PowerVariance
from skglz.reserving._fit.advice import with_advice_for_triangles
from skglz.reserving._fit.cancellation import warn_of_cancellation
from skglz.reserving._fit.chain_ladder import is_ladder, marginal_totals
from skglz.reserving._fit.drift_fit import solve_with_drift
from skglz.reserving._fit.gap_cells import weigh_sums, with_gaps
from skglz.reserving._fit.history import warn_of_zero_history
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._fit.start import find_start
from skglz.reserving._fit.student import warn_of_exact_fit
from skglz.reserving._fit.zeros import empty_parameters, without_zeros
from skglz.reserving._model.drift import Sizes, read_drift
from skglz.reserving._model.factors import Factors, cells_at
from skglz.reserving._model.negative_means import is_mirrored
from skglz.reserving._model.quasi import with_floor
from skglz.reserving._model.ties import Ties, check_numbers_of_origins, read_ties
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._projection.projection import read_prior
from skglz.reserving._projection.tail import check_lags_for_tail, read_tail, warn_of_doubtful_tail
from skglz.reserving._triangle.checks import check_triangle
from skglz.reserving._triangle.from_frame import by_origin
from skglz.reserving._triangle.gaps import GAP_AMOUNT, merged
from skglz.reserving._triangle.grid import cell_columns, locate_gaps, read_cells
from skglz.reserving._triangle.shape import refuse_dates_as_lags


def fit_reserve(
    spec: ModelSpec, data: Data, ties: Ties, drift: object, prior: object, tail: object
) -> ReserveModel:
    """Fit origin x lag x diagonal factors; the last four are the estimator's, as yet unchecked."""
    sizes, tail = read_drift(drift), read_tail(tail)
    frame, sample = data.frame, data.sample()
    if not len(sample):
        raise ValueError("Every cell has a weight or exposure of zero: there is nothing to fit.")
    spec = replace(spec, family=with_floor(spec.family, sample.y))
    y = read_vector(data.arguments["y"], "y")
    exposure = data.inputs.read(frame, "exposure", data.arguments["exposure"])
    grid, i, j = read_cells(frame)
    refuse_dates_as_lags(grid)
    check_lags_for_tail(tail, grid)
    check_triangle(frame, grid, i, j, y)
    if exposure is None and "exposure" in frame and ties.origin is not None:
        warn(
            "X has a column 'exposure' that is not used, so the ties are between ultimates and "
            "not between loss ratios. Set exposure_column='exposure', or drop the column."
        )
    volume = by_origin(np.ones(len(i)) if exposure is None else exposure, i, grid.origins)
    prior, n_lags = read_prior(prior, grid.origins, exposure is not None), len(grid.lags)
    grid, factors = read_ties(grid, ties)
    _check_tail_fits(tail, spec, tied=len(grid.lags) > n_lags)
    check_numbers_of_origins(factors, exposure is not None)

    rows = np.arange(len(i)) if sample.positions is None else sample.positions
    cells, gaps = cells_at(grid, i[rows], j[rows]), locate_gaps(frame, grid, j)
    triangle = Triangle(spec, data.inputs, grid, factors, cells, Block.of(sample, {}), rows)
    triangle = with_gaps(triangle, gaps, merged(gaps, i, j))
    if prior is not None:
        given = np.ones(len(volume)) if isinstance(prior, str) else ~np.isnan(prior)
        triangle = replace(triangle, by_prior=tuple(np.flatnonzero(given)))
    unexposed = np.flatnonzero(volume == 0)
    with threads():
        if sizes is None and factors.is_plain and _has_closed_form(triangle):
            triangle, model, zero = _by_chain_ladder(triangle, unexposed)
        else:
            triangle, model, zero = _by_newton(triangle, unexposed, sizes)
        if not spec.family.dispersion_is_given:
            warn_of_cancellation(triangle, model)
            warn_of_exact_fit(triangle, model)
        model = _finished(triangle, model, zero)
    factors = factors.with_drift(cast(Factors, model.predictors).drift)

    paid = y + frame.numbers(GAP_AMOUNT) if GAP_AMOUNT in frame else y
    reserve = ReserveModel(
        **vars(replace(model, spec=spec, predictors=factors)),
        grid=grid,
        cell_columns=cell_columns(frame),
        exposure=volume,
        latest=np.bincount(i, paid),
        prior=prior,
        tail=tail,
    )
    reserve.projection.check_prior()
    increments = np.full(grid.future.shape, np.nan)
    increments[i[rows], j[rows]] = y[rows]
    warn_of_zero_history(grid, increments)
    if tail == "exponential":
        warn_of_doubtful_tail(grid, reserve.projection.lag_factors, reserve.tail_factor)
    return reserve


def _check_tail_fits(tail: float | str | None, spec: ModelSpec, tied: bool) -> None:
    if tail is not None and tied:
        raise ValueError("The ties in lag= add a tail, and tail= would add another. Keep one.")
    if isinstance(tail, float) and tail < 1 and spec.family.support != "real":
        raise ValueError(
            f"tail={tail:g} is a recovery, which the {spec.family.label} distribution cannot have. "
            "Use 'overdispersed_poisson' or 'quasi'."
        )


def _has_closed_form(triangle: Triangle) -> bool:
    """Whether, without ties, the fit is the one that reproduces the rows' and columns' totals."""
    family = triangle.spec.family
    if not (family.power == 1 and family.is_exponential and family.variance == PowerVariance(1.0)):
        return False
    return not triangle.is_sum.any() or is_ladder(*triangle.spans(), triangle.block.weight)


def _by_chain_ladder(triangle: Triangle, unexposed: Array) -> tuple[Triangle, FittedModel, Array]:
    """The cells that counted, their model, and the parameters that are held at 0."""
    block, size = triangle.block, triangle.factors.size
    triangle.check_support()
    ones = np.ones(size)
    triangle.check_identified(ones, triangle.free(ones, np.isin(np.arange(size), unexposed)))
    coef, finite = marginal_totals(triangle.grid, *triangle.spans(), block.y, block.weight)
    zero = coef == 0
    triangle = weigh_sums(without_zeros(triangle, zero), coef)
    triangle = replace(triangle, spec=replace(triangle.spec, covariance="expected"))
    free = triangle.free(coef, zero)
    problem = triangle.problem(coef, free)
    optimum = Optimum(problem.quasi, Solution.exact(coef, n_iter=1), problem.space)
    model = with_advice_for_triangles(finish_quasi_likelihood_fit, problem, optimum)

    scalars, covariance = model.scalars, model.uncertainty.covariance
    if not finite:
        warn(
            "A development factor is 0, so the chain ladder's reserve stands but the past cells "
            "have no finite means, and the errors are NaN. Tie that lag to another."
        )
        scalars = replace(scalars, dispersion=np.nan, predictive_dispersion=np.nan)
        covariance = covariance * np.nan
    elif (triangle.factors.means(coef, triangle.cells) < 0).any():
        covariance = _saddle_covariance(triangle, coef, free) * scalars.dispersion
    uncertainty = replace(model.uncertainty, covariance=covariance)
    return triangle, replace(model, scalars=scalars, uncertainty=uncertainty), zero


def _saddle_covariance(triangle: Triangle, coef: Array, free: Array) -> Covariance:
    """The chain ladder's covariance for a dispersion of 1, where some means are negative.

    Its equations weigh a cell by 1 / mean, and the variance goes by the mean's size: a sandwich.
    Their slope is indefinite, so it has no Cholesky factor.
    """
    factors, cells, among = triangle.factors, triangle.cells, np.ix_(free, free)
    weight = triangle.block.weight / factors.means(coef, cells)
    slope, meat = (factors.information(coef, cells, x) for x in (weight, np.abs(weight)))
    bread = np.zeros((len(free), len(free)))
    with np.errstate(all="ignore"):
        unit = np.outer(*[meat.diagonal()[free] ** -0.5] * 2)
        try:
            bread[among] = np.linalg.inv(slope.toarray()[among] * unit) * unit
        except np.linalg.LinAlgError:
            bread += np.nan
        return meat.between(Covariance(bread))


def _by_newton(
    triangle: Triangle, unexposed: Array, sizes: Sizes | None
) -> tuple[Triangle, FittedModel, Array]:
    """As `_by_chain_ladder`, for any ties, any family and a drift."""
    zero, family = empty_parameters(triangle, unexposed), triangle.spec.family
    triangle = without_zeros(triangle, zero)
    triangle.check_support()
    coef = np.where(zero, 0.0, find_start(triangle))
    free = triangle.free(coef, zero)
    triangle.check_identified(coef, free)
    if is_mirrored(family) and not triangle.factors.means(coef, triangle.cells).all():
        raise ValueError(
            "The best fit gives some cells a mean of 0, and so no variance. Tie the origins or "
            "lags whose amounts are zero or cancel out to others, or use distribution='normal'."
        )
    triangle = weigh_sums(triangle, coef)
    if sizes is None:
        return triangle, with_advice_for_triangles(solve, triangle.problem(coef, free)), zero
    # Its priors determine a drift, so the cells need only determine the rest.
    triangle, model = with_advice_for_triangles(solve_with_drift, triangle, sizes, coef, free)
    return triangle, model, np.pad(zero, (0, len(model.coef) - len(zero)))


def _finished(triangle: Triangle, model: FittedModel, zero: Array) -> FittedModel:
    """The model on the scale that users see, on which only the parameters at 0 have no error."""
    covariance = model.uncertainty.covariance.block(np.arange(len(zero)))
    coef, covariance = _normalised(triangle, model.coef, covariance)
    covariance[zero] = covariance[:, zero] = 0.0
    return replace(
        model,
        coef=coef,
        uncertainty=replace(model.uncertainty, covariance=Covariance(covariance), fixed=zero),
        # Models are compared by the y that the user gave, not by its mirror image.
        likelihood=replace(model.likelihood, sum_of_y=triangle.block.total(triangle.block.given)),
    )


def _normalised(triangle: Triangle, coef: Array, covariance: Array) -> tuple[Array, Array]:
    """Where the scale is free, make the lags add up to 1, or their sizes if they cancel out."""
    if (pivot := triangle.pivot()) is None:
        return coef, covariance
    (_, in_origin), (lag, in_lag), _ = triangle.factors.axes
    lags = lag.values(coef[in_lag])[: len(triangle.grid.lags)]
    sign = np.sign(lags) if abs(lags.sum()) < 1e-6 * np.abs(lags).sum() else np.ones(len(lags))
    total, slope, power = sign @ lags, np.zeros(len(coef)), np.zeros(len(coef))
    slope[in_lag] = sign @ lag.basis[: len(lags)]
    power[in_origin], power[in_lag] = 1.0, -1.0
    moved = (coef - pivot) * total**power
    change = np.diag(total**power) + np.outer(power * moved / total, slope)
    return pivot + moved, change @ covariance @ change.T
