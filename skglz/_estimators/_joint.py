"""The search for the joint maximum likelihood of mean, dispersion, power and shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skglz._estimators._estimate import (
    Optimum,
    minimize_deviance,
)
from skglz._estimators._pilot import survey
from skglz._estimators._problem import Problem
from skglz._inference._covariance import squared_scores
from skglz._messages import warn
from skglz._solver._model import Model, Scalar
from skglz._solver._newton import minimize
from skglz._solver._objectives import LikelihoodLoss, Objective, QuasiLoss
from skglz._solver._smoothing import minimize_smoothly
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import (
    NegativeBinomial,
    Pilot,
)
from skglz.distributions._variance import PowerVariance


@dataclass(frozen=True)
class Joint:
    """The likelihood of a problem, with the scalars after its coefficients."""

    problem: Problem
    pilot: Pilot
    coefficients: Array
    model: Model
    space: Space
    choose_smoothing: bool
    #: The pilot's dispersion, if the penalties were divided by it and no later fit undoes that.
    penalty_unit: float | None = None

    @classmethod
    def start(cls, problem: Problem, keep_smoothing: bool = False) -> Joint | None:
        """Set out from a pilot fit of the mean; None if that leaves nothing to estimate from."""
        first = minimize_deviance(problem, replace(problem.control, tol=0.5, max_iter=100))
        pilot = survey(problem, first.theta)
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
        guessed = unit if scaled and not fixed.get("dispersion") and not keep_smoothing else None
        space = space.extended(extra)
        return cls(problem, pilot, first.theta, model, space, not keep_smoothing, guessed)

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

    def _search_afar(self, near: Optimum, shift: float) -> Optimum:
        """Look for a higher peak of the likelihood, from a power well off the usual one."""
        index, theta = self.model.scalars["power"].index, near.theta.copy()
        theta[: len(self.coefficients)][~self._in_dispersion] = self.coefficients[
            ~self._in_dispersion
        ]
        theta[index] = np.clip(
            self.pilot.power + shift, self.space.lower[index], self.space.upper[index]
        )
        held = replace(near.space, free=near.space.free & (np.arange(len(theta)) != index))
        rough = replace(self.problem.control, tol=0.3, max_iter=20, verbose=False)
        objective = self.objective(
            replace(self.model, distribution=self.model.distribution._stages()[0])
        )
        return self._search(minimize(objective, theta, held, rough).theta)

    @property
    def _in_dispersion(self) -> Array:
        return np.isin(np.arange(len(self.coefficients)), self.problem.dispersion)

    def lacks_power(self) -> bool:
        """Whether the dispersion can mimic any change of an estimated power."""
        scalar = self.model.scalars.get("power")
        if scalar is None or self.model.distribution._is_exponential(None):
            return False
        with np.errstate(all="ignore"):
            theta = self._theta(self.coefficients, self.model.distribution.starts(self.pilot)[0])
        squares = squared_scores(self.objective(), theta)
        among = self.space.free & np.append(
            self._in_dispersion, np.zeros(len(self.model.scalars), bool)
        )
        among[[s.index for k, s in self.model.scalars.items() if k in ("dispersion", "power")]] = (
            True
        )
        order = self.model.scalars.get("dispersion", scalar).index
        return bool(squares.is_finite() and squares.aliased(among)[[scalar.index, order]].any())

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
        if "power" in self.model.scalars and np.isfinite(found[0].solution.value):
            found += [self._search_afar(found[0], x) for x in distribution._other_powers]
        best = min(found, key=lambda x: (x.solution.failure is not None, x.solution.value))
        if not np.isfinite(best.solution.value):
            raise ValueError(
                f"The {distribution._label()} likelihood is not finite at any starting value, as "
                "when a fitted mean or a y is outside its range. Try link='log', or another "
                "distribution."
            )
        return self._with_penalty_restored(best)

    def _with_penalty_restored(self, best: Optimum) -> Optimum:
        """Fit again if outliers blew up the pilot's dispersion, and so switched the penalty off.

        The likelihood has a dispersion of its own: the one at which a quasi-likelihood would know
        as much about the mean. Pearson's stands up to 3 times that, and gives way to it by 9 times.
        """
        problem, space, size = self.problem, self.space, len(self.coefficients)
        if self.penalty_unit is None or not (space.ridge + space.lasso).any():
            return best
        at = np.flatnonzero(~self._in_dispersion)
        quasi = Objective(problem.rows, QuasiLoss(problem.model, PowerVariance(self.pilot.power)))
        own = self.objective()(best.theta, "expected").hessian
        plain = quasi(best.theta[:size], "expected").hessian
        assert own is not None and plain is not None
        known = plain.diagonal()[at] > 0
        ratios = own.diagonal()[at][known] / plain.diagonal()[at][known]
        excess = self.penalty_unit * np.median(ratios) if known.any() else 1.0
        if not 3 < excess < np.inf:
            return best
        gain = min(excess, excess**2 / 9)
        space = replace(space, ridge=gain * space.ridge, lasso=gain * space.lasso)
        return replace(self, space=space)._search(best.theta)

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
