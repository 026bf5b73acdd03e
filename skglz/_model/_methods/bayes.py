"""ter Berg's Bayesian fit: a uniform prior on a convex set, integrated by Monte Carlo."""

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

#: The most coefficients, the most draws, and the most draws times coefficients.
_MOST_COEFFICIENTS, _MOST_DRAWS, _MOST_NUMBERS = 1_000, 1_000_000, 20_000_000
#: Fewer effective draws than this leave a Monte Carlo error above 5% of a standard deviation.
_ENOUGH = 400


def fit_posterior(
    spec: ModelSpec, data: Data, n_draws: int, rng: np.random.Generator
) -> PosteriorModel:
    """Find the mode, and draw from the posterior around it."""
    check_number("n_draws", n_draws, 20, _MOST_DRAWS, whole=True)
    if spec.family.needs_claims:
        raise ValueError("Fit Rosenlund's dispersion with GLZRegressor, and pass it as a number.")
    with threads():
        problem = encode(spec, data)
        _check_size(problem.predictors.size, int(n_draws))
        problem = find_start(problem)
        mode = solve(problem)
        chains, scalars = _draw(problem, mode, int(n_draws), rng)
    return _posterior_model(problem, mode, chains, scalars, int(n_draws))


def _check_size(size: int, n_draws: int) -> None:
    if size > _MOST_COEFFICIENTS:
        raise ValueError(
            f"{size:,} coefficients are too many to sample; the limit is {_MOST_COEFFICIENTS:,}. "
            "Group the levels of the largest factor, or use GLZRegressor with alpha > 0, whose "
            "estimates are a normal prior's posterior mode."
        )
    if size * n_draws > _MOST_NUMBERS:
        raise ValueError(
            f"n_draws={n_draws:,} times {size:,} coefficients is above the limit of "
            f"{_MOST_NUMBERS:,}. Set n_draws to at most {_MOST_NUMBERS // size:,}."
        )


def _hold_improper(
    problem: Problem, optimum: Optimum, divergence: Array, joint: LikelihoodFit | None
) -> Array:
    """Warn of the parameters in which the likelihood is flat for ever; those that stay free."""
    size, free = len(divergence), optimum.space.free.copy()
    names = list(np.array(problem.predictors.names)[~free[:size] | (divergence != 0)])
    if (drifting := free[:size] & (divergence != 0) & (problem.start.divergence == 0)).any():
        information = optimum.objective.hessian(optimum.theta, "expected")
        lost = information.diagonal()[:size] < 1e-7 * np.abs(information.diagonal()[0])
        free[:size] &= ~(drifting & (lost | information.aliased(free, 1e-7)[:size]))
    for name, scalar in joint.scalars.items() if joint else ():
        if joint and joint.is_unbounded(optimum, name):
            free[scalar.index] = False
            names.append(name)
    if names:
        warn(
            f"The posterior is improper: neither the data nor the constraints bound "
            f"{first_few(names)}. They are held where the search for the mode ended, and the rest "
            "is sampled given that. Add a Bound or MeanBound, or simplify the model."
        )
    return free


def _warn_of_flat_tails(
    problem: Problem, objective: Objective, scale: float, space: Space, theta: Array
) -> None:
    """Warn where a mean or a dispersion can go to 0 or infinity and hardly lose any likelihood."""
    names, rules, flat = problem.predictors.names, space.inequalities, []
    probes = {names[i]: (i, 15 / x) for i, x in enumerate(problem.start.column_scale) if x > 0}
    if (scalar := objective.loss.parametrization.scalars.get("dispersion")) is not None:
        probes["dispersion"] = scalar.index, 15.0
    best = objective.value(theta) / scale + space.penalty(theta)
    for name, (index, distance) in probes.items():
        for sign in (-1, 1) if space.free[index] else ():
            far = theta.copy()
            far[index] += sign * distance
            allowed = rules is None or (rules.slack(far) >= -1e-9).all()
            if allowed and objective.value(far) / scale + space.penalty(far) < best + 5:
                flat.append(name)
    if flat:
        warn(
            f"The posterior is improper, or nearly: the likelihood stays high however far "
            f"{first_few(dict.fromkeys(flat))} goes, so more draws will not steady the results. "
            "Add a Bound or MeanBound, merge levels with few rows, or fix the dispersion."
        )


def _draw(
    problem: Problem, mode: FittedModel, n_draws: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draws by step and chain of the centred coefficients, and of the scalars by name."""
    family, dispersion = problem.family, float(mode.scalars.dispersion)
    if not mode.statistics.converged and family.link.name not in ("log", "logit"):
        raise ValueError(
            "The posterior's mode was not found, as when it lies on the edge of the valid means, "
            "so there is no place to sample from. Use link='log', or keep each mean off 0 with a "
            "MeanBound."
        )
    integrate = family.distribution.has_dispersion and family.dispersion in ("auto", "mle")
    if integrate and not family.has_density:
        raise ValueError(
            f"There is no likelihood at power {family.power:g} to integrate the dispersion over. "
            "Set dispersion='pearson' or a number."
        )
    problem = problem.starting_at(problem.predictors.uncentre(sign=-1) @ mode.coef)
    problem = problem if integrate else problem.with_family(dispersion=dispersion)
    joint = None
    if dispersion > 0 and (integrate or not family.by_deviance):
        joint = LikelihoodFit.start(problem)
    if not dispersion > 0 or (integrate and joint is None):
        warn(
            "The posterior is improper: the data do not bound the dispersion away from 0, so every "
            "draw is the mode. Give the dispersion as a number, or use distribution='poisson'."
        )
        return np.tile(problem.start.theta, (n_draws, 1, 1)), {}

    optimum = minimize_deviance(problem) if joint is None else joint.maximize()
    scale = 1.0 if joint is not None and family.distribution.has_dispersion else dispersion
    free = _hold_improper(problem, optimum, mode.uncertainty.divergence, joint)
    space = replace(optimum.space, free=free, ridge=optimum.space.ridge / scale)
    objective = optimum.objective if joint is None else joint.objective()
    _warn_of_flat_tails(problem, objective, scale, space, optimum.theta)
    curvature = "observed" if len(family.stages()) == 1 else "expected"

    def expand(theta: Array) -> tuple[Array, Array]:
        point = objective(theta, curvature)
        assert point.hessian is not None
        return point.gradient / scale, point.hessian.toarray() / scale

    draws = sample(lambda t: objective.value(t) / scale, expand, space, optimum.theta, n_draws, rng)
    if joint is None:
        return draws, {}
    values = list(map(joint.parametrization.scalar_values, draws.reshape(-1, draws.shape[2])))
    scalars = {k: np.reshape([x[k] for x in values], draws.shape[:2]) for k in joint.scalars}
    return draws[:, :, : problem.predictors.size], scalars


def _posterior_model(
    problem: Problem, mode: FittedModel, chains: Array, scalars: dict[str, Array], n: int
) -> PosteriorModel:
    """The mode with the posterior's means and covariance, from the first n draws."""
    names, size = problem.predictors.names, problem.predictors.size
    centred = chains.reshape(-1, size)
    draws = centred @ problem.predictors.uncentre().T
    sizes = effective_sample_size(np.dstack([draws.reshape(chains.shape), *scalars.values()]))
    sizes = sizes.clip(max=n)
    least = float(np.nan_to_num(sizes, nan=n).min())
    if least < _ENOUGH:
        worst = first_few(np.array([*names, *scalars])[sizes < _ENOUGH])
        warn(
            f"The effective sample size is only {least:.0f} ({worst}), so the posterior's "
            "summaries are noisy. Raise n_draws, or merge levels with little data."
        )
    scalars = {name: values.ravel()[:n] for name, values in scalars.items()}
    means, own = {name: float(values.mean()) for name, values in scalars.items()}, mode.scalars
    uncertainty = replace(
        mode.uncertainty,
        kind="posterior",
        covariance=Covariance(np.atleast_2d(np.cov(centred[:n], rowvar=False))),
        fixed=np.isnan(sizes[:size]) & (mode.uncertainty.divergence == 0),
        df=np.inf,
        scalar_errors={name: float(values.std(ddof=1)) for name, values in scalars.items()},
        power_interval=None,
    )
    return PosteriorModel(
        mode.inputs,
        mode.spec,
        mode.predictors,
        problem.coefficients(centred[:n].mean(axis=0), []),
        Scalars(
            means.get("power", own.power),
            means.get("dispersion", own.dispersion),
            means.get("dispersion", own.predictive_dispersion),
            {name: means.get(name, value) for name, value in own.shapes.items()},
        ),
        uncertainty,
        mode.likelihood,
        replace(mode.statistics, active_constraints=[]),
        np.ascontiguousarray(draws[:n]),
        scalars,
        sizes[:size],
        least,
    )
