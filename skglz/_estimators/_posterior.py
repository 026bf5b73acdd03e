"""The posterior of a problem under flat priors, set up for the sampler."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._estimators._estimate import Optimum, minimize_deviance
from skglz._estimators._joint import Joint
from skglz._estimators._problem import Estimate, Problem
from skglz._messages import first_few, warn
from skglz._solver._objectives import Objective, Point
from skglz._solver._sampler import sample
from skglz._solver._steps import Space
from skglz._typing import Array

_MOST_COEFFICIENTS = 1_000
#: The most draws, and the most draws times coefficients.
MOST_DRAWS, _MOST_NUMBERS = 1_000_000, 20_000_000


def check_size(size: int, n_draws: int) -> None:
    """Refuse a posterior that is too large to sample or to hold."""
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


def _hold_improper(problem: Problem, optimum: Optimum, escape: Array, joint: Joint | None) -> Array:
    """Warn of the parameters in which the likelihood is flat for ever; those that stay free."""
    size, free = len(escape), optimum.space.free.copy()
    improper = ~free[:size] | (escape != 0)
    if (drifting := free[:size] & (escape != 0) & (problem.escape == 0)).any():
        information = optimum.objective(optimum.theta, "expected").hessian
        assert information is not None
        lost = information.diagonal()[:size] < 1e-7 * np.abs(information.diagonal()[0])
        free[:size] &= ~(drifting & (lost | information.aliased(free, 1e-7)[:size]))
    names = list(np.array(problem.names)[improper])
    for name, scalar in joint.model.scalars.items() if joint else ():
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
    probes = {problem.names[i]: (i, 15 / x) for i, x in enumerate(problem.spread) if x > 0}
    if (scalar := objective.loss.model.scalars.get("dispersion")) is not None:
        probes["dispersion"] = scalar.index, 15.0
    best, flat, rules = (
        objective.value(theta) / scale + space.penalty(theta),
        [],
        space.inequalities,
    )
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


def draw_posterior(
    problem: Problem, mode: Estimate, n_draws: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draws by step and chain of the centred coefficients, and of the scalars by name."""
    family, size = problem.family, problem.model.size
    if not mode.attributes["converged_"] and family.link.name not in ("log", "logit"):
        raise ValueError(
            "The posterior's mode was not found, as when it lies on the edge of the valid means, "
            "so there is no place to sample from. Use link='log', or keep each mean off 0 with a "
            "MeanBound."
        )
    distribution, dispersion = family.distribution, float(mode.attributes["dispersion_"])
    integrate = distribution.has_dispersion and family.dispersion in ("auto", "mle")
    if integrate and not distribution._has_density(family.first_power):
        raise ValueError(
            f"There is no likelihood at power {family.power:g} to integrate the dispersion over. "
            "Set dispersion='pearson' or a number."
        )
    dense = replace(problem.model, lone=np.arange(0))
    problem = replace(problem, model=dense, start=mode.theta, first=None)
    if not integrate:
        problem = replace(problem, family=replace(family, dispersion=dispersion))
    joint = None
    if dispersion > 0 and (integrate or not family.by_deviance):
        joint = Joint.start(problem)
    if not dispersion > 0 or (integrate and joint is None):
        warn(
            "The posterior is improper: the data do not bound the dispersion away from 0, so every "
            "draw is the mode. Give the dispersion as a number, or use distribution='poisson'."
        )
        return np.tile(mode.theta, (n_draws, 1, 1)), {}
    optimum = minimize_deviance(problem) if joint is None else joint.maximize()
    scale = 1.0 if joint is not None and distribution.has_dispersion else dispersion
    free = _hold_improper(problem, optimum, mode.uncertainty.escape, joint)
    space = replace(optimum.space, free=free, ridge=optimum.space.ridge / scale)
    objective = optimum.objective if joint is None else joint.objective()
    _warn_of_flat_tails(problem, objective, scale, space, optimum.theta)
    curvature = "observed" if len(distribution._stages()) == 1 else "expected"

    def expand(theta: Array) -> Point:
        point = objective(theta, curvature)
        assert point.hessian is not None
        point.hessian.columns /= scale
        return replace(point, gradient=point.gradient / scale)

    draws = sample(lambda t: objective.value(t) / scale, expand, space, optimum.theta, n_draws, rng)
    if joint is None:
        return draws, {}
    values = [joint.values(theta) for theta in draws.reshape(-1, draws.shape[2])]
    scalars = {k: np.reshape([x[k] for x in values], draws.shape[:2]) for k in joint.model.scalars}
    return draws[:, :, :size], scalars
