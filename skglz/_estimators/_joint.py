"""Joint maximum likelihood of the mean, the dispersion, the power and the shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skglz._estimators._estimate import (
    Optimum,
    conclude,
    conclude_exponential,
    effective_size,
    minimize_deviance,
    named_dispersion,
    null_deviance,
)
from skglz._estimators._problem import Estimate, Problem
from skglz._inference._covariance import Bread, invert
from skglz._inference._dispersion import by_likelihood
from skglz._inference._statistics import Fitted, Law
from skglz._messages import warn
from skglz._solver._model import Model, Scalar
from skglz._solver._newton import minimize
from skglz._solver._objectives import LikelihoodLoss, Objective, Point
from skglz._solver._profile import profile_interval
from skglz._solver._rows import Block
from skglz._solver._smoothing import minimize_smoothly
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import NegativeBinomial, Normal, Parameters, Pilot, Poisson


def estimate(problem: Problem) -> Estimate:
    """Fit a problem: by quasi-likelihood where that is all its coefficients need, else jointly."""
    family = problem.family
    exponential = family.distribution._is_exponential(family.power) and not len(problem.dispersion)
    if exponential and family.power is not None:
        return conclude_exponential(problem, minimize_deviance(problem))
    joint = Joint.start(problem, keep_smoothing=exponential)
    if joint is None:
        return _exact_fit(problem)
    optimum = joint.maximize()
    if joint.is_poisson(optimum):
        return _poisson_limit(problem)
    joint.warn_of_limits(optimum)
    return joint.conclude_tweedie(optimum) if exponential else joint.conclude(optimum)


def _scaled_square(block: Block, at: Parameters) -> Array:
    if "reciprocal" in block.extras:  # the average of (x - mean)**2 / x over the single claims
        return (block.extras["reciprocal"] * at.mean**2 - 2 * at.mean + block.y) * at.mean ** (
            1 - at.power
        )
    return np.nan_to_num(np.square(block.y - at.mean) / at.variance, posinf=0)


def _square(block: Block, at: Parameters) -> Array:
    within = block.extras["reciprocal"] * block.y - 1 if "reciprocal" in block.extras else 0
    return at.weight * (np.square(block.y - at.mean) + within * np.square(block.y))


def _square_size(block: Block, at: Parameters) -> Array:
    return at.weight * np.square(block.y)


def _size(block: Block, at: Parameters) -> Array:
    return at.weight * np.abs(at.mean)


def _least_mean(block: Block) -> float:
    return np.min(np.asarray(block.offsets[0]))


def _survey(problem: Problem, theta: Array) -> Pilot | None:
    """What the distribution needs for its starting values; None if the means are exact."""
    family, totals = problem.family, problem.totals
    distribution, power, n = family.distribution, family.first_power, totals.n_rows
    law = Law(distribution, family.variance)
    fitted = Fitted.of(problem.rows, problem.model, theta, law, power=power)
    pearson, misfit, square, size = fitted.sum(_scaled_square, _square, _square_size, _size)
    if misfit <= 1e-13 * square and not isinstance(family.dispersion, float):
        return None
    dispersion = pearson / n
    if distribution._is_exponential(power) and distribution.has_dispersion and totals.n_zeros:
        (deviance,) = fitted.sum(law.deviance)  # beside zeros, Pearson's estimate is a poor start
        likeliest, _ = by_likelihood(fitted, totals, deviance, pearson)
        dispersion = likeliest if likeliest > 0 else dispersion
    least = min(fitted.rows.gather(_least_mean))
    spread = size / totals.weight, totals.weight / n, totals.smallest, totals.largest
    return Pilot(power, dispersion, *spread, least, totals.n_zeros / n, n)


def _as_exponential(
    problem: Problem, distribution: Poisson | Normal, dispersion: float
) -> Estimate:
    """The pilot fit, finished as if it were of this exponential family."""
    optimum = minimize_deviance(problem)
    power = distribution.default_power
    family = replace(problem.family, distribution=distribution, power=power, dispersion=dispersion)
    return conclude_exponential(replace(problem, family=family), optimum, n_scalars=1)


def _exact_fit(problem: Problem) -> Estimate:
    family = problem.family
    if isinstance(family.distribution, NegativeBinomial) and not len(problem.dispersion):
        return _poisson_limit(problem)
    warn(
        "The means fit every row exactly, so no degrees of freedom are left for the dispersion or "
        "any other parameter. They are NaN, and so are the standard errors. Fit fewer coefficients."
    )
    result = _as_exponential(problem, Normal(), np.nan)
    shapes = {k: np.nan if x is None else x for k, x in family.distribution.shapes().items()}
    power = np.nan if family.power is None else family.power
    result.attributes.update(power_=power, shape_params_=shapes)
    result.theta[problem.dispersion] = np.nan
    return result


def _poisson_limit(problem: Problem) -> Estimate:
    warn(
        "The counts vary no more than Poisson counts do, so the negative binomial's dispersion is "
        "0 and this is the Poisson fit. Use distribution='poisson'."
    )
    result = _as_exponential(problem, Poisson(), 1.0)
    power = problem.family.first_power
    result.attributes.update(power_=power, dispersion_=0.0, predictive_dispersion_=0.0)
    return result


@dataclass(frozen=True)
class Joint:
    """The likelihood of a problem, with the scalars after its coefficients."""

    problem: Problem
    pilot: Pilot
    coefficients: Array
    model: Model
    space: Space
    choose_smoothing: bool

    @classmethod
    def start(cls, problem: Problem, keep_smoothing: bool = False) -> Joint | None:
        """Set out from a pilot fit of the mean; None if that leaves nothing to estimate from."""
        first = minimize_deviance(problem, replace(problem.control, tol=0.5, max_iter=100))
        pilot = _survey(problem, first.theta)
        if pilot is None:
            return None
        family, size = problem.family, problem.model.size
        distribution = family.distribution
        fixed: dict[str, float | None] = {"power": family.power, **distribution.shapes()}
        if distribution.has_dispersion and not len(problem.dispersion):
            fixed["dispersion"] = (
                family.dispersion if isinstance(family.dispersion, float) else None
            )
        free = {name: distribution.free(pilot)[name] for name, x in fixed.items() if x is None}
        if "dispersion" in free:
            free["dispersion"] = replace(free["dispersion"], log=True)
        extra = Space.open(len(free))
        for i, search in enumerate(free.values()):
            bounds = np.array([search.lower, search.upper])
            with np.errstate(divide="ignore"):
                extra.lower[i], extra.upper[i] = np.log(bounds.clip(0)) if search.log else bounds
            extra.max_step[i] = search.step
        rules = problem.space.inequalities
        movable = "dispersion" in free or (
            len(problem.dispersion)
            and (not rules or not rules.matrix[:, problem.dispersion[0]].any())
        )
        model = replace(
            problem.model,
            size=size + len(free),
            scalars={name: Scalar(size + i, x.log) for i, (name, x) in enumerate(free.items())},
            fixed={name: float(x) for name, x in fixed.items() if x is not None},
            reference_power=pilot.power,
            log_reference=float(np.log(pilot.mean)) if "power" in free and movable else 0.0,
        )
        # Half a deviance is the dispersion times minus a log-likelihood.
        scaled = distribution.has_dispersion and distribution.proportional
        unit = (fixed.get("dispersion") or pilot.dispersion) if scaled else 1.0
        ridge = (first if keep_smoothing else problem).space.ridge
        space = replace(problem.space, ridge=ridge / unit, lasso=problem.space.lasso / unit)
        return cls(problem, pilot, first.theta, model, space.extended(extra), not keep_smoothing)

    def _theta(self, coefficients: Array, values: dict[str, float]) -> Array:
        model, where = self.model, self.problem.dispersion
        theta = np.append(coefficients, np.zeros(len(model.scalars)))
        values = {**values, **model.fixed}
        if "dispersion" in values:
            shift = (values.get("power", 0.0) - model.reference_power) * model.log_reference
            values["dispersion"] *= np.exp(shift)
            if len(where) and not theta[where].any():
                theta[where[0]] = np.log(values["dispersion"])
        for name, scalar in model.scalars.items():
            theta[scalar.index] = np.log(values[name]) if scalar.log else values[name]
        return theta.clip(self.space.lower, self.space.upper)

    def objective(self, model: Model | None = None) -> Objective:
        return Objective(self.problem.rows, LikelihoodLoss(model or self.model))

    def _search(self, theta: Array) -> Optimum:
        problem, size = self.problem, self.model.size
        roughness = [
            replace(r, diagonal=np.pad(r.diagonal, (0, size - len(r.diagonal))))
            for r in problem.roughness
            if self.choose_smoothing
        ]
        stages = self.model.distribution._stages()
        objective, *later = (self.objective(replace(self.model, distribution=d)) for d in stages)
        solution, space, smoothing = minimize_smoothly(
            objective, theta, self.space, problem.control, roughness, lambda _: 1.0
        )
        for objective in later:
            before = solution.n_iter
            solution = minimize(objective, solution.theta, space, problem.control)
            solution = replace(solution, n_iter=before + solution.n_iter)
        return Optimum(objective, solution, space, smoothing)

    def maximize(self) -> Optimum:
        """The best optimum from the most promising of the distribution's starting values."""
        distribution, problem = self.model.distribution, self.problem
        with np.errstate(all="ignore"):
            starts = [self._theta(self.coefficients, x) for x in distribution.starts(self.pilot)]
            if problem.warm.keys() >= self.model.scalars.keys() | {"power"}:
                starts.append(self._theta(problem.start, problem.warm))
        starts = list({theta.tobytes(): theta for theta in starts}.values())
        if len(starts) > 1:
            values = [self.objective().value(theta) for theta in starts]
            starts = [starts[i] for i in np.argsort(values, kind="stable")]
        found = [self._search(theta) for theta in starts[: distribution.n_searches]]
        best = min(found, key=lambda x: (x.solution.failure is not None, x.solution.value))
        if not np.isfinite(best.solution.value):
            raise ValueError(
                f"The {distribution._label()} likelihood is not finite at any starting value, as "
                "when a fitted mean or a y is outside its range. Try link='log', or another "
                "distribution."
            )
        return best

    def values(self, theta: Array) -> dict[str, float]:
        """The dispersion (unless it has a predictor), the power and the shapes."""
        model, out = self.model, dict(self.model.fixed)
        for name, scalar in model.scalars.items():
            out[name] = float(np.exp(theta[scalar.index]) if scalar.log else theta[scalar.index])
        if "dispersion" in model.scalars:
            shift = (out["power"] - model.reference_power) * model.log_reference
            out["dispersion"] = float(np.exp(theta[model.scalars["dispersion"].index] - shift))
        return out

    def is_unbounded(self, optimum: Optimum, name: str) -> bool:
        i, space = self.model.scalars[name].index, self.space
        solution = optimum.solution
        drifting = abs(solution.last_step[i]) > 0.01 * space.max_step[i] and not solution.failure
        return drifting or not space.lower[i] < optimum.theta[i] < space.upper[i]

    def is_poisson(self, optimum: Optimum) -> bool:
        """Whether a negative binomial's dispersion has gone to 0."""
        model = self.model
        if not (isinstance(model.distribution, NegativeBinomial) and "dispersion" in model.scalars):
            return False
        i = model.scalars["dispersion"].index
        return self.is_unbounded(optimum, "dispersion") and optimum.solution.last_step[i] <= 0

    def warn_of_limits(self, optimum: Optimum) -> None:
        for name in self.model.scalars:
            if self.is_unbounded(optimum, name):
                warn(
                    f"The estimate of {name}, {self.values(optimum.theta)[name]:.4g}, is at the "
                    "limit of its range, where the likelihood is still rising, and has no standard "
                    "error. Fix it at a value, or try another distribution."
                )

    def _without_reference(self, optimum: Optimum, bread: Bread) -> tuple[Array, Bread]:
        """The parameters and their covariance with the log dispersion itself among them."""
        model, theta = self.model, optimum.theta.copy()
        if not model.log_reference:
            return theta, bread
        scalar = model.scalars.get("dispersion")
        i, j = scalar.index if scalar else self.problem.dispersion[0], model.scalars["power"].index
        theta[i] -= (theta[j] - model.reference_power) * model.log_reference
        change = sparse.eye_array(model.size, format="lil")
        change[i, j] = -model.log_reference
        return theta, replace(bread, inverse=bread.inverse.transformed(change.tocsr()))

    def _report_scalars(self, result: Estimate, optimum: Optimum, errors: Array, at: Point) -> None:
        """Add the scalars' standard errors, and the power's profile interval."""
        values, found = self.values(optimum.theta), result.uncertainty.scalar_errors
        for name, scalar in self.model.scalars.items():
            error = np.nan if self.is_unbounded(optimum, name) else errors[scalar.index]
            found[name] = float(error * (values[name] if scalar.log else 1))
        if "power" in found:
            interval = profile_interval(
                optimum.objective,
                optimum.solution,
                optimum.space,
                self.model.scalars["power"].index,
                at,
            )
            result.attributes.update(power_std_error_=found["power"], power_interval_=interval)

    def conclude_tweedie(self, optimum: Optimum) -> Estimate:
        """Given its power a Tweedie is an exponential family, and the mean is orthogonal to it."""
        problem, size = self.problem, self.problem.model.size
        family = replace(problem.family, power=self.values(optimum.theta)["power"])
        problem = replace(problem, family=family, start=optimum.theta[:size], first=None)
        final = minimize_deviance(problem)
        failure = optimum.solution.failure or final.solution.failure
        solution = replace(final.solution, failure=failure, n_iter=optimum.solution.n_iter)
        result = conclude_exponential(problem, replace(final, solution=solution), n_scalars=1)
        point = optimum.objective(optimum.theta, "observed")
        assert point.hessian is not None
        bread = invert(point.hessian, optimum.space, optimum.theta)
        self._report_scalars(result, optimum, np.sqrt(bread.inverse.diagonal()), point)
        result.uncertainty.scalar_errors.pop("dispersion", None)
        return result

    def conclude(self, optimum: Optimum) -> Estimate:
        """Covariance, likelihood and any named dispersion of a joint fit."""
        problem, model = self.problem, self.model
        distribution, name = model.distribution, problem.family.dispersion
        # A sandwich's bread is the observed information, but a kinked density has none.
        smooth = len(distribution._stages()) == 1
        kind = "observed" if problem.covariance != "expected" and smooth else "expected"
        objective = self.objective()
        point = objective(optimum.theta, kind)
        assert point.hessian is not None
        held = optimum.space.free.copy()
        for key, scalar in model.scalars.items():
            held[scalar.index] = not self.is_unbounded(optimum, key)
        bread = invert(point.hessian, replace(optimum.space, free=held), optimum.theta)
        theta, bread = self._without_reference(optimum, bread)
        objective = self.objective(replace(model, log_reference=0.0))

        law, values = Law(distribution), {"dispersion": 1.0, **self.values(optimum.theta)}
        fitted = Fitted.of(problem.rows, objective.loss.model, theta, law, **values)
        dispersion, scale = values["dispersion"], 1.0
        if name not in ("auto", "mle") and "dispersion" not in model.fixed:
            df = problem.totals.n_rows - effective_size(problem, bread).sum()
            named = name if isinstance(name, float) else named_dispersion(fitted, name, df)
            scale = named / dispersion if law.proportional or np.isnan(named) else 1.0
            if not law.proportional and named > 0:
                moved = theta.copy()
                moved[model.scalars["dispersion"].index] = np.log(named)
                information = objective(moved, "expected").hessian
                assert information is not None
                held[problem.model.size :] = False
                bread = invert(information, replace(optimum.space, free=held), optimum.theta)
            dispersion = named
            fitted = fitted.at(dispersion=named) if distribution.has_dispersion else fitted
        sums = fitted.sum(law.log_likelihood, law.deviance, null_deviance(problem, fitted))
        solution = replace(optimum.solution, theta=theta)
        result = conclude(
            problem,
            replace(optimum, objective=objective, solution=solution),
            bread,
            scale=scale,
            n_scalars=len(model.scalars),
            student=name in ("pearson", "deviance"),
            power_=None if distribution.default_power is None else values["power"],
            dispersion_=dispersion,
            predictive_dispersion_=fitted.values["dispersion"],
            shape_params_={key: values[key] for key in distribution.shapes()},
            **dict(zip(("log_likelihood_", "deviance_", "null_deviance_"), sums, strict=True)),
        )
        robust = result.uncertainty.model_based is not None
        covariance = result.uncertainty.covariance if robust else bread.inverse
        errors = np.sqrt(np.where(held, covariance.diagonal().clip(0), np.nan))
        self._report_scalars(result, optimum, errors, point)
        if dispersion != values["dispersion"]:
            result.uncertainty.scalar_errors.pop("dispersion", None)
        return result
