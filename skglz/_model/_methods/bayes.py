"""ter Berg's Bayesian fit: a uniform prior on a convex set, integrated by Monte Carlo.

The constraints define the set. The fit finds the posterior's mode, and draws around it. The
"scalars" are the parameters other than coefficients: the dispersion, the power and any shapes. A
posterior is "improper" if its integral is infinite, as when nothing bounds a parameter.

*Theta* is the vector of parameters that the solver works on, with the coefficients first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import threads
from skglz._design._algebra.covariance import Covariance
from skglz._messages import check_number, first_few, warn
from skglz._model._fit.fit import solve
from skglz._model._fit.max_likelihood import LikelihoodFit
from skglz._model._fit.quasi_likelihood import minimize_deviance
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.objective import Objective
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.encode import encode
from skglz._model._setup.problem import Optimum, Problem
from skglz._model._setup.start import find_start
from skglz._solver._sampler import effective_sample_size, sample
from skglz._solver._steps import Space
from skglz._typing import Array

#: The largest number of coefficients that is sampled. The sampler works with dense matrices.
_MAX_COEFFICIENTS = 1_000
#: The least ``n_draws`` that is accepted.
_MIN_DRAWS = 20
#: The largest ``n_draws`` that is accepted.
_MAX_DRAWS = 1_000_000
#: The limit on the draws times the coefficients, all of which the fitted model stores.
_MAX_STORED_NUMBERS = 20_000_000
#: A parameter with fewer effective draws than this earns a warning, since its Monte Carlo error is
#: above 5% of its standard deviation.
_MIN_EFFECTIVE_DRAWS = 400
#: A diverging coefficient is held if it has less than this share of the first coefficient's
#: information, or if the others explain all but this share of its own.
_NO_INFORMATION_SHARE = 1e-7
#: A probe for a flat tail moves a linear predictor, or the log dispersion, by about this much.
_PROBE_DISTANCE = 15.0
#: A tail is flat if the probe loses less log-posterior than this.
_FLAT_TAIL_LOSS = 5
#: A probe counts as within the constraints if it breaks none by more than this.
_CONSTRAINT_ROUNDING = 1e-9


def fit_posterior(
    spec: ModelSpec, data: Data, n_draws: int, rng: np.random.Generator
) -> PosteriorModel:
    """Find the mode, and draw from the posterior around it."""
    check_number("n_draws", n_draws, _MIN_DRAWS, _MAX_DRAWS, whole=True)
    n_draws = int(n_draws)
    if spec.family.needs_claims:
        raise ValueError("Fit Rosenlund's dispersion with GLZRegressor, and pass it as a number.")
    with threads():
        problem = encode(spec, data)
        _check_size(problem.predictors.size, n_draws)
        problem = find_start(problem)
        mode = solve(problem)
        chains, scalar_chains = _draw(problem, mode, n_draws, rng)
    return _posterior_model(problem, mode, chains, scalar_chains, n_draws)


def _check_size(n_coef: int, n_draws: int) -> None:
    """Refuse more coefficients than can be sampled, or more draws of them than can be stored."""
    if n_coef > _MAX_COEFFICIENTS:
        raise ValueError(
            f"{n_coef:,} coefficients are too many to sample; the limit is {_MAX_COEFFICIENTS:,}. "
            "Group the levels of the largest factor, or use GLZRegressor with alpha > 0, whose "
            "estimates are a normal prior's posterior mode."
        )
    if n_coef * n_draws > _MAX_STORED_NUMBERS:
        raise ValueError(
            f"n_draws={n_draws:,} times {n_coef:,} coefficients is above the limit of "
            f"{_MAX_STORED_NUMBERS:,}. Set n_draws to at most {_MAX_STORED_NUMBERS // n_coef:,}."
        )


def _parameters_to_sample(
    problem: Problem, optimum: Optimum, divergence: Array, likelihood_fit: LikelihoodFit | None
) -> Array:
    """A mask of the parameters to sample. Those that nothing bounds are held, with a warning.

    ``divergence`` is not 0 for each coefficient whose mode is infinite.
    """
    n_coef = len(divergence)
    free = optimum.space.free.copy()
    diverges = divergence != 0
    unbounded = list(np.array(problem.predictors.names)[~free[:n_coef] | diverges])

    diverged_in_fit = free[:n_coef] & diverges & (problem.start.divergence == 0)
    if diverged_in_fit.any():
        # Of coefficients that diverge together, only enough are held to identify the others.
        information = optimum.objective.hessian(optimum.theta, "expected")
        diagonal = information.diagonal()
        is_flat = diagonal[:n_coef] < _NO_INFORMATION_SHARE * np.abs(diagonal[0])
        is_aliased = information.aliased(free, _NO_INFORMATION_SHARE)[:n_coef]
        free[:n_coef] &= ~(diverged_in_fit & (is_flat | is_aliased))
    if likelihood_fit is not None:
        for name, scalar in likelihood_fit.scalars.items():
            if likelihood_fit.is_unbounded(optimum, name):
                free[scalar.index] = False
                unbounded.append(name)
    if unbounded:
        warn(
            f"The posterior is improper: neither the data nor the constraints bound "
            f"{first_few(unbounded)}. They are held where the search for the mode ended, and the "
            "rest is sampled given that. Add a Bound or MeanBound, or simplify the model."
        )
    return free


def _warn_of_flat_tails(
    problem: Problem, objective: Objective, scale: float, space: Space, mode: Array
) -> None:
    """Warn where a mean or a dispersion can go to 0 or infinity and hardly lose any likelihood.

    Each parameter in turn is moved far from the ``mode``. The objective over ``scale`` is minus
    the log-likelihood.
    """

    def minus_log_posterior(theta: Array) -> float:
        return objective.value(theta) / scale + space.penalty(theta)

    def is_allowed(theta: Array) -> bool:
        if space.inequalities is None:
            return True
        return bool((space.inequalities.slack(theta) >= -_CONSTRAINT_ROUNDING).all())

    # By name, each parameter's index and how far to move it.
    probes = {}
    names = problem.predictors.names
    for index, column_scale in enumerate(problem.start.column_scale):
        if column_scale > 0:
            probes[names[index]] = (index, _PROBE_DISTANCE / column_scale)
    dispersion = objective.loss.parametrization.scalars.get("dispersion")
    if dispersion is not None:
        probes["dispersion"] = (dispersion.index, _PROBE_DISTANCE)

    at_mode = minus_log_posterior(mode)
    flat = []
    for name, (index, distance) in probes.items():
        if not space.free[index]:
            continue
        for sign in (-1, 1):
            far = mode.copy()
            far[index] += sign * distance
            if is_allowed(far) and minus_log_posterior(far) < at_mode + _FLAT_TAIL_LOSS:
                flat.append(name)
    if flat:
        warn(
            f"The posterior is improper, or nearly: the likelihood stays high however far "
            f"{first_few(dict.fromkeys(flat))} goes, so more draws will not steady the results. "
            "Add a Bound or MeanBound, merge levels with few rows, or fix the dispersion."
        )


def _check_can_sample(problem: Problem, mode: FittedModel, samples_dispersion: bool) -> None:
    """Refuse an unfound mode under a link with edges, or to draw a dispersion without a density."""
    family = problem.family
    if not mode.statistics.converged and family.link.name not in ("log", "logit"):
        raise ValueError(
            "The posterior's mode was not found, as when it lies on the edge of the valid means, "
            "so there is no place to sample from. Use link='log', or keep each mean off 0 with a "
            "MeanBound."
        )
    if samples_dispersion and not family.has_density:
        raise ValueError(
            f"There is no likelihood at power {family.power:g} to integrate the dispersion over. "
            "Set dispersion='pearson' or a number."
        )


def _draw(
    problem: Problem, mode: FittedModel, n_draws: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draws by step and chain: those of the centred coefficients, and of each scalar by name."""
    family = problem.family
    dispersion = float(mode.scalars.dispersion)
    samples_dispersion = family.distribution.has_dispersion and family.dispersion_follows_likelihood
    _check_can_sample(problem, mode, samples_dispersion)
    problem = problem.starting_at(problem.predictors.uncentre(sign=-1) @ mode.coef)
    if not samples_dispersion:
        problem = problem.with_family(dispersion=dispersion)

    # With its dispersion held, an exponential family needs only the deviance.
    likelihood_fit = None
    if dispersion > 0 and (samples_dispersion or not family.by_deviance):
        likelihood_fit = LikelihoodFit.start(problem)
    if not dispersion > 0 or (samples_dispersion and likelihood_fit is None):
        warn(
            "The posterior is improper: the data do not bound the dispersion away from 0, so every "
            "draw is the mode. Give the dispersion as a number, or use distribution='poisson'."
        )
        return np.tile(problem.start.theta, (n_draws, 1, 1)), {}

    optimum = minimize_deviance(problem) if likelihood_fit is None else likelihood_fit.maximize()
    # The objective over this scale is minus the log-likelihood.
    scale = dispersion
    if likelihood_fit is not None and family.distribution.has_dispersion:
        scale = 1.0
    free = _parameters_to_sample(problem, optimum, mode.uncertainty.divergence, likelihood_fit)
    space = replace(optimum.space, free=free, ridge=optimum.space.ridge / scale)
    objective = optimum.objective if likelihood_fit is None else likelihood_fit.objective()
    _warn_of_flat_tails(problem, objective, scale, space, optimum.theta)
    curvature = "observed" if len(family.stages()) == 1 else "expected"

    def value(theta: Array) -> float:
        return objective.value(theta) / scale

    def derivatives(theta: Array) -> tuple[Array, Array]:
        point = objective(theta, curvature)
        assert point.hessian is not None
        return point.gradient / scale, point.hessian.toarray() / scale

    draws = sample(value, derivatives, space, optimum.theta, n_draws, rng)
    if likelihood_fit is None:
        return draws, {}
    return draws[:, :, : problem.predictors.size], _scalar_chains(likelihood_fit, draws)


def _scalar_chains(likelihood_fit: LikelihoodFit, draws: Array) -> dict[str, Array]:
    """Each scalar on its natural scale by step and chain, from the draws of all parameters."""
    n_steps, n_chains, size = draws.shape
    by_draw = list(map(likelihood_fit.parametrization.scalar_values, draws.reshape(-1, size)))
    return {
        name: np.reshape([values[name] for values in by_draw], (n_steps, n_chains))
        for name in likelihood_fit.scalars
    }


def _mean_scalars(draws: dict[str, Array], at_mode: Scalars) -> Scalars:
    """The posterior means of the scalars that were drawn, and the mode's values of the others."""
    means = {name: float(values.mean()) for name, values in draws.items()}
    return Scalars(
        means.get("power", at_mode.power),
        means.get("dispersion", at_mode.dispersion),
        means.get("dispersion", at_mode.predictive_dispersion),
        {name: means.get(name, value) for name, value in at_mode.shapes.items()},
    )


def _posterior_model(
    problem: Problem,
    mode: FittedModel,
    chains: Array,
    scalar_chains: dict[str, Array],
    n_draws: int,
) -> PosteriorModel:
    """The model at the mode, with the means and the covariance of the first ``n_draws`` draws."""
    n_coef = problem.predictors.size
    centred = chains.reshape(-1, n_coef)
    draws = centred @ problem.predictors.uncentre().T

    all_chains = np.dstack([draws.reshape(chains.shape), *scalar_chains.values()])
    effective_sizes = effective_sample_size(all_chains).clip(max=n_draws)
    min_effective_size = float(np.nan_to_num(effective_sizes, nan=n_draws).min())
    if min_effective_size < _MIN_EFFECTIVE_DRAWS:
        names = np.array([*problem.predictors.names, *scalar_chains])
        noisy = first_few(names[effective_sizes < _MIN_EFFECTIVE_DRAWS])
        warn(
            f"The effective sample size is only {min_effective_size:.0f} ({noisy}), so the "
            "posterior's summaries are noisy. Raise n_draws, or merge levels with little data."
        )

    scalar_draws = {name: values.ravel()[:n_draws] for name, values in scalar_chains.items()}
    never_varies = np.isnan(effective_sizes[:n_coef])
    uncertainty = replace(
        mode.uncertainty,
        kind="posterior",
        covariance=Covariance(np.atleast_2d(np.cov(centred[:n_draws], rowvar=False))),
        fixed=never_varies & (mode.uncertainty.divergence == 0),
        df=np.inf,
        scalar_errors={name: float(values.std(ddof=1)) for name, values in scalar_draws.items()},
        power_interval=None,
    )
    return PosteriorModel(
        mode.inputs,
        mode.spec,
        mode.predictors,
        problem.coefficients(centred[:n_draws].mean(axis=0), []),
        _mean_scalars(scalar_draws, mode.scalars),
        uncertainty,
        mode.likelihood,
        replace(mode.statistics, active_constraints=[]),
        np.ascontiguousarray(draws[:n_draws]),
        scalar_draws,
        effective_sizes[:n_coef],
        min_effective_size,
    )
