"""The search for the joint maximum likelihood of mean, dispersion, power and shapes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from skglz._design._penalty import Penalty, Prior
from skglz._messages import warn
from skglz._model._fit.covariance import squared_scores
from skglz._model._fit.joint_nuisance import JointNuisance, needs_adjustment
from skglz._model._fit.leverage import with_doubts
from skglz._model._fit.pilot import pilot_of
from skglz._model._fit.quasi_likelihood import is_shrunk, mean_penalties, minimize_deviance
from skglz._model._likelihood.objective import LikelihoodLoss, Objective, QuasiLoss
from skglz._model._likelihood.parametrization import Parametrization, Scalar
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._newton import minimize
from skglz._solver._nuisance import Nuisance
from skglz._solver._reml import Shrinkage, minimize_penalised
from skglz._solver._steps import Space
from skglz._typing import Array
from skglz.distributions import Free, NegativeBinomial, Pilot
from skglz.distributions._family import Family
from skglz.distributions._variance import PowerVariance

#: The pilot fit ends within this many standard errors of its optimum.
_PILOT_TOLERANCE = 0.5


def _scalars(problem: Problem, pilot: Pilot) -> tuple[dict[str, float], dict[str, Free]]:
    """The parameters common to all rows: those that are fixed, and how the others are searched."""
    family, distribution = problem.family, problem.family.distribution
    given: dict[str, float | None] = {"power": family.power, **distribution.shapes()}
    if distribution.has_dispersion:
        given["dispersion"] = family.dispersion if isinstance(family.dispersion, float) else None
    given = {name: x for name, x in given.items() if name not in problem.predictors.others}
    searches = problem.spec.observation.searches(family, distribution.free(pilot))
    free = {name: searches[name] for name, x in given.items() if x is None}
    if "dispersion" in free:
        free["dispersion"] = replace(free["dispersion"], log=True)
    return {name: float(x) for name, x in given.items() if x is not None}, free


def _space_of(free: Mapping[str, Free]) -> Space:
    space = Space.open(len(free))
    for i, search in enumerate(free.values()):
        bounds = np.array([search.lower, search.upper])
        with np.errstate(divide="ignore"):
            space.lower[i], space.upper[i] = np.log(bounds.clip(0)) if search.log else bounds
        space.max_step[i] = search.step
    return space


def _can_shift_dispersion(problem: Problem, free: Mapping[str, Free]) -> bool:
    """Whether the log dispersion has a constant that is estimated and under no constraint."""
    index = problem.dispersion_index(scalars={})
    rules = problem.space.inequalities
    if index is None:
        return "dispersion" in free
    return rules is None or not rules.matrix[:, index].any()


@dataclass(frozen=True)
class LikelihoodFit:
    """The likelihood of a problem. In its theta the scalars follow the coefficients.

    ``coefficients`` and ``shrinkage`` are those of the pilot fit. The space's penalties are the
    problem's over ``penalty_unit``, a dispersion. With ``keep_smoothing`` they include those that
    the pilot chose.
    """

    problem: Problem
    pilot: Pilot
    coefficients: Array
    shrinkage: Shrinkage
    parametrization: Parametrization
    space: Space
    penalty_unit: float
    keep_smoothing: bool

    @classmethod
    def start(cls, problem: Problem, keep_smoothing: bool = False) -> LikelihoodFit | None:
        """Set out from a pilot fit of the mean; None if that leaves nothing to estimate from."""
        tolerance = _PILOT_TOLERANCE
        if not keep_smoothing:
            # The search chooses the penalties again, so their effects need only be near.
            n_shrunk = sum(len(x.penalised) for x in mean_penalties(problem))
            tolerance = max(tolerance, _PILOT_TOLERANCE * np.sqrt(n_shrunk))
        first = minimize_deviance(problem, replace(problem.control, tol=tolerance, max_iter=100))
        if (pilot := pilot_of(problem, first.theta, first.shrinkage.edf)) is None:
            return None
        (fixed, free), size = _scalars(problem, pilot), problem.predictors.size
        shifts = "power" in free and _can_shift_dispersion(problem, free)
        parametrization = replace(
            problem.parametrization,
            size=size + len(free),
            scalars={name: Scalar(size + i, x.log) for i, (name, x) in enumerate(free.items())},
            fixed=fixed,
            reference_power=pilot.power,
            log_reference=float(np.log(pilot.mean)) if shifts else 0.0,
        )
        # Half a deviance is the dispersion times minus a log-likelihood.
        unit = fixed.get("dispersion", pilot.dispersion) if problem.family.is_scaled else 1.0
        ridge = (first if keep_smoothing else problem).space.ridge
        space = replace(problem.space, ridge=ridge / unit, lasso=problem.space.lasso / unit)
        space = space.extended(_space_of(free))
        return cls(
            problem,
            pilot,
            first.theta,
            first.shrinkage,
            parametrization,
            space,
            unit,
            keep_smoothing,
        )

    @property
    def scalars(self) -> Mapping[str, Scalar]:
        return self.parametrization.scalars

    @property
    def dispersion_index(self) -> int | None:
        """Where theta holds the log dispersion or its intercept, if it does."""
        return self.problem.dispersion_index(self.scalars)

    def objective(self, family: Family | None = None) -> Objective:
        """Minus the log-likelihood, of the problem's family or of a stand-in for it."""
        spec = self.problem.spec
        loss = LikelihoodLoss(self.parametrization, family or spec.family, spec.observation)
        return Objective(self.problem.rows, loss)

    def _theta(self, coefficients: Array, values: Mapping[str, float]) -> Array:
        """A start from these coefficients and scalars. A predictor that is all 0 takes its own."""
        theta = np.append(coefficients, np.zeros(len(self.scalars)))
        values = {**values, **self.parametrization.fixed}
        if "dispersion" in values:
            shift = self.parametrization.dispersion_shift(values.get("power", 0.0))
            values["dispersion"] *= np.exp(shift)
        for name, own in self.problem.predictors.others.items():
            if name in values and not theta[own.indices].any():
                theta[own.start] = self.parametrization.links[name].predictor(values[name])
        for name, scalar in self.scalars.items():
            theta[scalar.index] = np.log(values[name]) if scalar.log else values[name]
        return theta.clip(self.space.lower, self.space.upper)

    def _starts(self) -> list[Array]:
        """The distribution's starting values and an earlier fit's, the most promising first."""
        distribution, earlier = self.problem.family.distribution, self.problem.start
        with np.errstate(all="ignore"):
            starts = [self._theta(self.coefficients, x) for x in distribution.starts(self.pilot)]
            if earlier.scalars.keys() >= self.scalars.keys() | {"power"}:
                starts.append(self._theta(earlier.theta, earlier.scalars))
        starts = list({theta.tobytes(): theta for theta in starts}.values())
        return sorted(starts, key=self.objective().value) if len(starts) > 1 else starts

    def maximize(self) -> Optimum:
        """The best optimum from the most promising starts."""
        family = self.problem.family
        found = [self.search(theta) for theta in self._starts()[: family.distribution.n_searches]]
        if "power" in self.scalars and np.isfinite(found[0].solution.value):
            found += [self._search_afar(found[0], x) for x in family.other_start_powers]
        best = min(found, key=lambda x: (x.solution.failure is not None, x.solution.value))
        if not np.isfinite(best.solution.value):
            raise ValueError(
                f"The {family.label} likelihood is not finite at any starting value, as when a "
                "fitted mean or a y is outside its range. Try link='log', or another distribution."
            )
        return self._with_penalty_restored(best)

    def _penalties(self) -> list[Penalty]:
        """The penalties that the search adds to those in its space."""
        penalties = self.problem.predictors.penalties()
        if not self.keep_smoothing:
            return with_doubts(self.problem, penalties)
        # The space has them already, so each comes with the weight 0.
        return [Penalty(x.name, x.indices, x.diagonal, 0.0) for x in penalties]

    def _nuisance(self, loss: LikelihoodLoss, penalties: list[Penalty]) -> Nuisance:
        if not is_shrunk(self.problem):
            return Nuisance()
        edf = self.shrinkage.edf
        if self.keep_smoothing and edf > 0 and not needs_adjustment(self.problem, edf):
            return Nuisance()
        # A triangle's priors must reach the covariance as they were given.
        any_prior = any(isinstance(penalty, Prior) for penalty in penalties)
        tempered = any_prior and not self.problem.predictors.is_product
        return JointNuisance(self.problem, loss, self.space, tempered)

    def search(self, theta: Array) -> Optimum:
        """The optimum nearest to a start, through each of the family's stages."""
        control = self.problem.control
        penalties = self._penalties()
        objective, *later_stages = map(self.objective, self.problem.family.stages())
        assert isinstance(objective.loss, LikelihoodLoss)
        nuisance = self._nuisance(objective.loss, penalties)
        solution, space, shrinkage = minimize_penalised(
            objective, theta, self.space, control, penalties, nuisance
        )
        for objective in later_stages:
            n_iter = solution.n_iter
            solution = minimize(shrinkage.adjusted(objective), solution.theta, space, control)
            solution = replace(solution, n_iter=n_iter + solution.n_iter)
        return Optimum(objective, solution, space, shrinkage)

    def _search_afar(self, near: Optimum, shift: float) -> Optimum:
        """Look for a higher peak of the likelihood, from a power well off the usual one."""
        index, theta, space = self.scalars["power"].index, near.theta.copy(), self.space
        in_mean = np.flatnonzero(self.problem.predictors.in_mean)
        theta[in_mean] = self.coefficients[in_mean]
        theta[index] = np.clip(self.pilot.power + shift, space.lower[index], space.upper[index])
        held = replace(near.space, free=near.space.free & (np.arange(len(theta)) != index))
        rough = replace(self.problem.control, tol=0.3, max_iter=20, verbose=False)
        objective = self.objective(self.problem.family.stages()[0])
        return self.search(minimize(objective, theta, held, rough).theta)

    def _with_penalty_restored(self, best: Optimum) -> Optimum:
        """Fit again if outliers blew up the pilot's dispersion, and so switched the penalty off.

        The likelihood has a dispersion of its own: the one at which a quasi-likelihood would know
        as much about the mean. Pearson's stands up to 3 times that, and gives way to it by 9 times.
        """
        problem, space, size = self.problem, self.space, len(self.coefficients)
        guessed = problem.family.is_scaled and "dispersion" not in self.parametrization.fixed
        if self.keep_smoothing or not guessed or not (space.ridge + space.lasso).any():
            return best
        loss = QuasiLoss(problem.parametrization, PowerVariance(self.pilot.power))
        plain = Objective(problem.rows, loss).hessian(best.theta[:size], "expected").diagonal()
        own = self.objective().hessian(best.theta, "expected").diagonal()[:size]
        known = problem.predictors.in_mean & (plain > 0)
        excess = self.penalty_unit * np.median(own[known] / plain[known]) if known.any() else 1.0
        if not 3 < excess < np.inf:
            return best
        gain = min(excess, excess**2 / 9)
        space = replace(space, ridge=gain * space.ridge, lasso=gain * space.lasso)
        return replace(self, space=space).search(best.theta)

    def lacks_power(self) -> bool:
        """Whether the dispersion can mimic any change of an estimated power."""
        family = self.problem.family
        if "power" not in self.scalars or family.is_exponential:
            return False
        with np.errstate(all="ignore"):
            theta = self._theta(self.coefficients, family.distribution.starts(self.pilot)[0])
        squares = squared_scores(self.objective(), theta)
        own = [x.index for name, x in self.scalars.items() if name in ("dispersion", "power")]
        among = np.isin(np.arange(len(theta)), own)
        if (predictor := self.problem.predictors.others.get("dispersion")) is not None:
            among[predictor.indices] = self.space.free[predictor.indices]
        return bool(squares.is_finite() and squares.aliased(among)[own].any())

    def is_unbounded(self, optimum: Optimum, name: str) -> bool:
        """Whether a scalar ended at a bound, or on its way to infinity."""
        i, space, solution = self.scalars[name].index, self.space, optimum.solution
        drifting = abs(solution.last_step[i]) > 0.01 * space.max_step[i] and not solution.failure
        return drifting or not space.lower[i] < optimum.theta[i] < space.upper[i]

    def is_poisson(self, optimum: Optimum) -> bool:
        """Whether a negative binomial's dispersion has gone to 0."""
        counts = isinstance(self.problem.family.distribution, NegativeBinomial)
        if not (counts and "dispersion" in self.scalars):
            return False
        falling = optimum.solution.last_step[self.scalars["dispersion"].index] <= 0
        return falling and self.is_unbounded(optimum, "dispersion")

    def warn_of_limits(self, optimum: Optimum) -> None:
        values = self.parametrization.scalar_values(optimum.theta)
        for name in self.scalars:
            if not self.is_unbounded(optimum, name):
                continue
            if name == "zero" and self.problem.family.has_excess_zeros and values[name] < 0.5:
                warn(
                    "The counts have no more zeros than the base distribution gives, so the share "
                    "of excess zeros goes to 0, with no standard error, and this is the base's "
                    "fit. Use the base itself."
                )
            else:
                warn(
                    f"The estimate of {name}, {values[name]:.4g}, is at the limit of its range, "
                    "where the likelihood is still rising, and has no standard error. Fix it at a "
                    "value, or try another distribution."
                )
