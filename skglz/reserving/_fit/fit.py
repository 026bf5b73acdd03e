"""The fit of a triangle, from the user's cells to a `ReserveModel`.

A cell's mean is the product of the factors of its origin, its lag (development period) and its
diagonal (calendar period). *Ties* make each factor a linear function of shared parameters; without
them each origin and lag has a parameter, and each diagonal is 1. A *drift* adds a random walk of
the calendar periods and a trend in the speed of settlement. A *gap* is a run of cells of which only
the total is known, and counts as one observation.

The untied over-dispersed Poisson model is the chain ladder, and is solved as such. Every other
model goes to Newton's method.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from skglz._data._data import Data
from skglz._data._frame import Frame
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
from skglz.reserving._fit.chain_ladder import chain_ladder_applies, fit_marginal_totals
from skglz.reserving._fit.drift_fit import solve_with_drift
from skglz.reserving._fit.gap_cells import weigh_gaps, with_gaps
from skglz.reserving._fit.history import warn_of_zero_history
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._fit.start import find_start
from skglz.reserving._fit.student import warn_of_exact_fit
from skglz.reserving._fit.zeros import find_zero_parameters, without_zero_means
from skglz.reserving._model.drift import Sizes, read_drift
from skglz.reserving._model.factors import Factors, cells_at
from skglz.reserving._model.negative_means import is_mirrored
from skglz.reserving._model.quasi import with_floor
from skglz.reserving._model.ties import Ties, check_numbers_of_origins, read_ties
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._projection.projection import read_prior
from skglz.reserving._projection.tail import check_lags_for_tail, read_tail, warn_of_doubtful_tail
from skglz.reserving._triangle.checks import check_triangle
from skglz.reserving._triangle.from_frame import exposure_by_origin
from skglz.reserving._triangle.gaps import GAP_AMOUNT, has_unknown_start
from skglz.reserving._triangle.grid import cell_columns, locate_gaps, read_cells
from skglz.reserving._triangle.shape import refuse_dates_as_lags

#: The lag factors count as cancelling out if their sum is below this share of their sizes. Scaling
#: them to add up to 1 would then blow them up.
_CANCELLING_SHARE = 1e-6


class _Estimate(NamedTuple):
    """The result of fitting the factors, on whatever scale the solver left them."""

    #: The cells that counted in the fit.
    triangle: Triangle
    model: FittedModel
    #: Which parameters were held at 0, because nothing was paid in their cells.
    is_zero: Array


def fit_reserve(
    spec: ModelSpec, data: Data, ties: Ties, drift: object, prior: object, tail: object
) -> ReserveModel:
    """Fit the factors of a triangle, and return the model that projects its reserve.

    ``ties``, ``drift``, ``prior`` and ``tail`` are the estimator's parameters, not yet checked.
    """
    drift_sizes = read_drift(drift)
    tail = read_tail(tail)

    # Read the cells. The sample leaves out those of weight or exposure 0.
    frame = data.frame
    sample = data.sample()
    if not len(sample):
        raise ValueError("Every cell has a weight or exposure of zero: there is nothing to fit.")
    spec = replace(spec, family=with_floor(spec.family, sample.y))
    y = read_vector(data.arguments["y"], "y")
    cell_exposure = data.inputs.read(frame, "exposure", data.arguments["exposure"])
    grid, origin_index, lag_index = read_cells(frame)
    refuse_dates_as_lags(grid)
    check_lags_for_tail(tail, grid)
    check_triangle(frame, grid, origin_index, lag_index, y)
    has_exposure = cell_exposure is not None
    if cell_exposure is None:
        _warn_of_unused_exposure(frame, ties)
        cell_exposure = np.ones(len(origin_index))
    exposure = exposure_by_origin(cell_exposure, origin_index, grid.origins)

    # Read the parameters that go by the triangle's labels. Ties may add lags to the grid.
    prior = read_prior(prior, grid.origins, has_exposure)
    n_observed_lags = len(grid.lags)
    grid, factors = read_ties(grid, ties)
    _check_tail(tail, spec, ties_add_lags=len(grid.lags) > n_observed_lags)
    check_numbers_of_origins(factors, has_exposure)

    # Fit the factors.
    rows = np.arange(len(origin_index)) if sample.positions is None else sample.positions
    cells = cells_at(grid, origin_index[rows], lag_index[rows])
    gaps = locate_gaps(frame, grid, lag_index)
    triangle = Triangle(spec, data.inputs, grid, factors, cells, Block.of(sample, {}), rows)
    triangle = with_gaps(triangle, gaps, has_unknown_start(gaps, origin_index, lag_index))
    triangle = replace(triangle, origins_with_prior=_origins_with_prior(prior, len(exposure)))
    # The triangle's factors cannot say whether there are ties, since gaps add levels like ties do.
    has_ties = not factors.is_plain
    model = _fit_factors(triangle, np.flatnonzero(exposure == 0), has_ties, drift_sizes)

    # The result has the factors without the gaps' extra levels, but with any fitted drift.
    factors = factors.with_drift(cast(Factors, model.predictors).drift)
    paid = y + frame.numbers(GAP_AMOUNT) if GAP_AMOUNT in frame else y
    reserve_model = ReserveModel(
        **vars(replace(model, spec=spec, predictors=factors)),
        grid=grid,
        cell_columns=cell_columns(frame),
        exposure=exposure,
        latest=np.bincount(origin_index, paid),
        prior=prior,
        tail=tail,
    )
    _check_projection(reserve_model, origin_index[rows], lag_index[rows], y[rows])
    return reserve_model


def _warn_of_unused_exposure(frame: Frame, ties: Ties) -> None:
    """In a fit without exposure, warn if origins are tied and X has a column of exposures."""
    if "exposure" in frame and ties.origin is not None:
        warn(
            "X has a column 'exposure' that is not used, so the ties are between ultimates and "
            "not between loss ratios. Set exposure_column='exposure', or drop the column."
        )


def _check_tail(tail: float | str | None, spec: ModelSpec, ties_add_lags: bool) -> None:
    """Refuse a second tail beside one made by ties, and a recovery that the family cannot have."""
    if tail is not None and ties_add_lags:
        raise ValueError("The ties in lag= add a tail, and tail= would add another. Keep one.")
    if isinstance(tail, float) and tail < 1 and spec.family.support != "real":
        raise ValueError(
            f"tail={tail:g} is a recovery, which the {spec.family.label} distribution cannot have. "
            "Use 'overdispersed_poisson' or 'quasi'."
        )


def _origins_with_prior(prior: Array | str | None, n_origins: int) -> tuple[int, ...]:
    """List the positions of the origins that have a prior loss ratio. Under Cape Cod all do."""
    if prior is None:
        return ()
    if isinstance(prior, str):
        return tuple(range(n_origins))
    return tuple(np.flatnonzero(~np.isnan(prior)))


def _check_projection(
    model: ReserveModel, origin_index: Array, lag_index: Array, increments: Array
) -> None:
    """Check the prior, and warn of leading zeros or a fitted tail that distort the reserve.

    The arrays describe the cells that counted in the fit.
    """
    model.projection.check_prior()
    rectangle = np.full(model.grid.future.shape, np.nan)
    rectangle[origin_index, lag_index] = increments
    warn_of_zero_history(model.grid, rectangle)
    if model.tail == "exponential":
        warn_of_doubtful_tail(model.grid, model.projection.lag_factors, model.tail_factor)


def _fit_factors(
    triangle: Triangle, unexposed: Array, has_ties: bool, drift_sizes: Sizes | None
) -> FittedModel:
    """Fit by the method that suits the model. ``unexposed`` lists the origins of exposure 0."""
    with threads():
        if drift_sizes is None and not has_ties and _reproduces_marginal_totals(triangle):
            estimate = _fit_by_chain_ladder(triangle, unexposed)
        else:
            estimate = _fit_by_newton(triangle, unexposed, drift_sizes)
        if not triangle.spec.family.dispersion_is_given:
            warn_of_cancellation(estimate.triangle, estimate.model)
            warn_of_exact_fit(estimate.triangle, estimate.model)
        return _on_reported_scale(estimate)


def _reproduces_marginal_totals(triangle: Triangle) -> bool:
    """Whether a model without ties is fitted by matching the total of each origin and lag.

    That holds for a variance proportional to the mean. Gaps can be handled this way only in a
    triangle to which the chain ladder applies.
    """
    family = triangle.spec.family
    is_poisson_like = (
        family.power == 1 and family.is_exponential and family.variance == PowerVariance(1.0)
    )
    if not is_poisson_like:
        return False
    if not triangle.is_gap.any():
        return True
    return chain_ladder_applies(triangle.spans(), triangle.block.weight)


def _fit_by_chain_ladder(triangle: Triangle, unexposed: Array) -> _Estimate:
    """Fit the untied over-dispersed Poisson model, whose reserve is the chain ladder's."""
    triangle.check_support()
    # Without ties, the first parameters are the origins' factors. Whether the cells determine the
    # parameters does not depend on their values, so ones will do.
    n_parameters = triangle.factors.size
    ones = np.ones(n_parameters)
    is_unexposed = np.isin(np.arange(n_parameters), unexposed)
    triangle.check_identified(ones, triangle.free_parameters(ones, is_unexposed))

    coef, has_finite_means = fit_marginal_totals(
        triangle.grid, triangle.spans(), triangle.block.y, triangle.block.weight
    )
    is_zero = coef == 0
    triangle = weigh_gaps(without_zero_means(triangle, is_zero), coef)

    # The general fit takes these factors as its optimum, and adds dispersion and covariance.
    triangle = replace(triangle, spec=replace(triangle.spec, covariance="expected"))
    free = triangle.free_parameters(coef, is_zero)
    problem = triangle.problem(coef, free)
    optimum = Optimum(problem.quasi, Solution.exact(coef, n_iter=1), problem.space)
    model = with_advice_for_triangles(finish_quasi_likelihood_fit, problem, optimum)

    scalars = model.scalars
    covariance = model.uncertainty.covariance
    if not has_finite_means:
        warn(
            "A development factor is 0, so the chain ladder's reserve stands but the past cells "
            "have no finite means, and the errors are NaN. Tie that lag to another."
        )
        scalars = replace(scalars, dispersion=np.nan, predictive_dispersion=np.nan)
        covariance = covariance * np.nan
    elif (triangle.factors.means(coef, triangle.cells) < 0).any():
        covariance = _sandwich_covariance(triangle, coef, free) * scalars.dispersion
    uncertainty = replace(model.uncertainty, covariance=covariance)
    return _Estimate(triangle, replace(model, scalars=scalars, uncertainty=uncertainty), is_zero)


def _sandwich_covariance(triangle: Triangle, coef: Array, free: Array) -> Covariance:
    """Compute the chain ladder's covariance, at dispersion 1, where some means μ are negative.

    With the weights w and the Jacobian J of the means, the chain ladder solves
    J' diag(w / μ) (y - μ) = 0, while a cell's variance is |μ| / w. So the covariance is

        A⁻¹ B A⁻¹,  with A = J' diag(w / μ) J and B = J' diag(w / |μ|) J.

    A is indefinite, so it has no Cholesky factor. If it is singular, the result is NaN.
    """
    factors = triangle.factors
    cells = triangle.cells
    signed_weight = triangle.block.weight / factors.means(coef, cells)
    slope = factors.information(coef, cells, signed_weight)  # A
    meat = factors.information(coef, cells, np.abs(signed_weight))  # B

    free_block = np.ix_(free, free)
    bread = np.zeros((len(free), len(free)))
    with np.errstate(all="ignore"):
        # Origin and lag factors differ greatly in size, so A is equilibrated before inversion.
        inverse_scale = meat.diagonal()[free] ** -0.5
        scaling = np.outer(inverse_scale, inverse_scale)
        try:
            bread[free_block] = np.linalg.inv(slope.toarray()[free_block] * scaling) * scaling
        except np.linalg.LinAlgError:
            bread += np.nan
        return meat.between(Covariance(bread))


def _fit_by_newton(triangle: Triangle, unexposed: Array, drift_sizes: Sizes | None) -> _Estimate:
    """Fit a model with any ties, any distribution and perhaps a drift, by Newton's method."""
    is_zero = find_zero_parameters(triangle, unexposed)
    triangle = without_zero_means(triangle, is_zero)
    triangle.check_support()
    start = np.where(is_zero, 0.0, find_start(triangle))
    free = triangle.free_parameters(start, is_zero)
    # A drift is determined by its priors, so the cells need only determine the rest.
    triangle.check_identified(start, free)
    variance_goes_by_size = is_mirrored(triangle.spec.family)
    if variance_goes_by_size and not triangle.factors.means(start, triangle.cells).all():
        raise ValueError(
            "The best fit gives some cells a mean of 0, and so no variance. Tie the origins or "
            "lags whose amounts are zero or cancel out to others, or use distribution='normal'."
        )
    triangle = weigh_gaps(triangle, start)

    if drift_sizes is None:
        model = with_advice_for_triangles(solve, triangle.problem(start, free))
        return _Estimate(triangle, model, is_zero)
    triangle, model = with_advice_for_triangles(
        solve_with_drift, triangle, drift_sizes, start, free
    )
    n_drift_parameters = len(model.coef) - len(is_zero)
    return _Estimate(triangle, model, np.pad(is_zero, (0, n_drift_parameters)))


def _on_reported_scale(estimate: _Estimate) -> FittedModel:
    """Rescale the model so that its lags add up to 1.

    The solver held one lag's parameter fixed to set the scale. After rescaling that one has an
    error too, and only the parameters held at 0 have none.
    """
    triangle, model, is_zero = estimate
    covariance = model.uncertainty.covariance.block(np.arange(len(is_zero)))
    coef, covariance = _normalize_lags(triangle, model.coef, covariance)
    covariance[is_zero] = 0.0
    covariance[:, is_zero] = 0.0
    return replace(
        model,
        coef=coef,
        uncertainty=replace(model.uncertainty, covariance=Covariance(covariance), fixed=is_zero),
        # The solver saw y with its sign flipped where the mean is negative. Models are compared by
        # the y that the user gave.
        likelihood=replace(model.likelihood, sum_of_y=triangle.block.total(triangle.block.given)),
    )


def _normalize_lags(triangle: Triangle, coef: Array, covariance: Array) -> tuple[Array, Array]:
    """Divide the lag factors by their sum T, and multiply the origin factors by it.

    The means stay as they are. If the lags cancel out, T is the sum of their sizes. If the ties set
    the scale, nothing is done. With c the parameters at which the factors are all 0,

        new coef = c + (coef - c) T^e,

    where e is 1 for an origin's parameter, -1 for a lag's, and else 0. The covariance follows by
    the delta method.
    """
    centre = triangle.scaling_centre()
    if centre is None:
        return coef, covariance
    (_, origin_parameters), (lag_term, lag_parameters), _ = triangle.factors.axes
    n_lags = len(triangle.grid.lags)
    lag_factors = lag_term.values(coef[lag_parameters])[:n_lags]
    cancel_out = abs(lag_factors.sum()) < _CANCELLING_SHARE * np.abs(lag_factors).sum()
    signs = np.sign(lag_factors) if cancel_out else np.ones(n_lags)
    total = signs @ lag_factors
    total_gradient = np.zeros(len(coef))
    total_gradient[lag_parameters] = signs @ lag_term.basis[:n_lags]

    exponent = np.zeros(len(coef))
    exponent[origin_parameters] = 1.0
    exponent[lag_parameters] = -1.0
    rescaled = (coef - centre) * total**exponent
    jacobian = np.diag(total**exponent) + np.outer(exponent * rescaled / total, total_gradient)
    return centre + rescaled, jacobian @ covariance @ jacobian.T
