"""The search for the joint maximum likelihood of mean, dispersion, power and shapes.

1. A *pilot*, which is a rough quasi-likelihood fit of the mean, gives the starting values.
2. Newton's method climbs the likelihood from the most promising starts. REML chooses the weights of
   any smooths and the variances of any priors on the way.
3. The highest of the optima is kept.

*Scalars* are the parameters that all rows share. In the parameter vector theta they follow the
coefficients. A `Space` says which entries of theta are free, and holds their bounds and penalties.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.

A *nuisance* is the object through which REML estimates the dispersion and the shapes.
"""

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

#: The pilot fit ends within this many standard errors of its optimum. Where the search chooses the
#: penalties again, that is multiplied by the root of the number of shrunk coefficients, if any.
_PILOT_TOLERANCE = 0.5
#: The pilot fit takes at most this many iterations, whatever the user's ``max_iter``.
_PILOT_MAX_ITER = 100
#: Before a search from a distant power, the other parameters are fitted to that power, to within
#: this many standard errors.
_DISTANT_START_TOLERANCE = 0.3
#: That fit to a distant power takes at most this many iterations.
_DISTANT_START_MAX_ITER = 20
#: The pilot's dispersion scales the elastic net unless it is over this many times the likelihood's.
#: The likelihood's then takes over gradually, and in full from the square of this ratio on.
_MAX_DISPERSION_EXCESS = 3
#: A scalar is on its way to infinity if its last step is above this share of its longest allowed.
_DRIFTING_STEP_SHARE = 0.01


def _split_scalars(problem: Problem, pilot: Pilot) -> tuple[dict[str, float], dict[str, Free]]:
    """Split the scalars into the fixed ones, with their values, and the free ones, with ranges."""
    family = problem.family
    distribution = family.distribution
    given: dict[str, float | None] = {"power": family.power, **distribution.shapes()}
    if distribution.has_dispersion:
        given["dispersion"] = family.given_dispersion
    ranges = problem.spec.observation.searches(family, distribution.free(pilot))

    fixed = {}
    free = {}
    for name, value in given.items():
        if name in problem.predictors.others:
            continue  # It has terms, so it is no scalar.
        if value is None:
            free[name] = ranges[name]
        else:
            fixed[name] = float(value)
    if "dispersion" in free:
        free["dispersion"] = replace(free["dispersion"], log=True)
    return fixed, free


def _scalar_space(free: Mapping[str, Free]) -> Space:
    """Build the space of the free scalars, with their bounds and longest steps."""
    space = Space.open(len(free))
    for index, search in enumerate(free.values()):
        bounds = np.array([search.lower, search.upper])
        if search.log:
            with np.errstate(divide="ignore"):
                bounds = np.log(bounds.clip(0))
        space.lower[index], space.upper[index] = bounds
        space.max_step[index] = search.step
    return space


def _can_shift_dispersion(problem: Problem, free: Mapping[str, Free]) -> bool:
    """Whether the log dispersion has a constant that is estimated and under no constraint."""
    intercept_index = problem.dispersion_index(scalars={})
    if intercept_index is None:  # The dispersion has no terms.
        return "dispersion" in free
    inequalities = problem.space.inequalities
    return inequalities is None or not inequalities.matrix[:, intercept_index].any()


def _fit_pilot(problem: Problem, keep_smoothing: bool) -> Optimum:
    """Fit the mean roughly by quasi-likelihood."""
    tolerance = _PILOT_TOLERANCE
    if not keep_smoothing:
        # The search chooses the penalties again, so their effects need only be near.
        n_shrunk = sum(len(penalty.penalised) for penalty in mean_penalties(problem))
        tolerance = max(tolerance, _PILOT_TOLERANCE * np.sqrt(n_shrunk))
    control = replace(problem.control, tol=tolerance, max_iter=_PILOT_MAX_ITER)
    return minimize_deviance(problem, control)


def _joint_parametrization(
    problem: Problem, pilot: Pilot, fixed: Mapping[str, float], free: Mapping[str, Free]
) -> Parametrization:
    """Lay out theta, with the free scalars after the coefficients."""
    n_coefficients = problem.predictors.size
    scalars = {
        name: Scalar(index, search.log)
        for index, (name, search) in enumerate(free.items(), start=n_coefficients)
    }
    log_reference = 0.0
    if "power" in free and _can_shift_dispersion(problem, free):
        log_reference = float(np.log(pilot.mean))
    return replace(
        problem.parametrization,
        size=n_coefficients + len(free),
        scalars=scalars,
        fixed=fixed,
        reference_power=pilot.power,
        log_reference=log_reference,
    )


def _failure_then_value(optimum: Optimum) -> tuple[bool, float]:
    """Give the key that sorts converged optima first, and among those the likeliest."""
    return optimum.solution.failure is not None, optimum.solution.value


@dataclass(frozen=True)
class LikelihoodFit:
    """A problem that is set up for maximum likelihood. Build it by `start`, and call `maximize`."""

    problem: Problem
    pilot: Pilot
    #: The coefficients of the pilot fit.
    coefficients: Array
    #: The weights and variances that the pilot fit chose for the penalties.
    shrinkage: Shrinkage
    parametrization: Parametrization
    #: Its penalties are the problem's, divided by ``penalty_unit``.
    space: Space
    #: The dispersion that takes a penalty from the scale of half a deviance to a log-likelihood's.
    penalty_unit: float
    #: Whether the penalties keep the weights that the pilot chose. The space then includes them.
    keep_smoothing: bool

    @classmethod
    def start(cls, problem: Problem, keep_smoothing: bool = False) -> LikelihoodFit | None:
        """Fit the pilot and set up the search; None if the pilot fits every row exactly."""
        pilot_fit = _fit_pilot(problem, keep_smoothing)
        pilot = pilot_of(problem, pilot_fit.theta, pilot_fit.shrinkage.edf)
        if pilot is None:
            return None
        fixed, free = _split_scalars(problem, pilot)

        # Half a deviance is the dispersion times minus a log-likelihood.
        penalty_unit = 1.0
        if problem.family.is_scaled:
            penalty_unit = fixed.get("dispersion", pilot.dispersion)
        ridge = pilot_fit.space.ridge if keep_smoothing else problem.space.ridge
        coefficient_space = replace(
            problem.space, ridge=ridge / penalty_unit, lasso=problem.space.lasso / penalty_unit
        )
        return cls(
            problem=problem,
            pilot=pilot,
            coefficients=pilot_fit.theta,
            shrinkage=pilot_fit.shrinkage,
            parametrization=_joint_parametrization(problem, pilot, fixed, free),
            space=coefficient_space.extended(_scalar_space(free)),
            penalty_unit=penalty_unit,
            keep_smoothing=keep_smoothing,
        )

    @property
    def scalars(self) -> Mapping[str, Scalar]:
        """Where theta holds each free scalar, by name."""
        return self.parametrization.scalars

    @property
    def dispersion_index(self) -> int | None:
        """Where theta holds the log dispersion or its intercept, if it does."""
        return self.problem.dispersion_index(self.scalars)

    def objective(self, family: Family | None = None) -> Objective:
        """Build minus the log-likelihood, of the problem's family or of a stand-in for it."""
        spec = self.problem.spec
        loss = LikelihoodLoss(self.parametrization, family or spec.family, spec.observation)
        return Objective(self.problem.rows, loss)

    def _starting_theta(self, coefficients: Array, values: Mapping[str, float]) -> Array:
        """Build a theta from coefficients, and from values of the dispersion, power and shapes.

        A parameter that has terms, but whose coefficients are all 0, has its intercept set.
        """
        theta = np.append(coefficients, np.zeros(len(self.scalars)))
        values = {**values, **self.parametrization.fixed}
        if "dispersion" in values:
            shift = self.parametrization.dispersion_shift(values.get("power", 0.0))
            values["dispersion"] *= np.exp(shift)
        for name, predictor in self.problem.predictors.others.items():
            if name in values and not theta[predictor.indices].any():
                theta[predictor.start] = self.parametrization.links[name].predictor(values[name])
        for name, scalar in self.scalars.items():
            theta[scalar.index] = np.log(values[name]) if scalar.log else values[name]
        return theta.clip(self.space.lower, self.space.upper)

    def _starts(self) -> list[Array]:
        """List the distribution's starting values and any earlier fit's, the likeliest first."""
        earlier = self.problem.start
        starts = []
        with np.errstate(all="ignore"):
            for values in self.problem.family.distribution.starts(self.pilot):
                starts.append(self._starting_theta(self.coefficients, values))
            if all(name in earlier.scalars for name in ["power", *self.scalars]):
                starts.append(self._starting_theta(earlier.theta, earlier.scalars))
        distinct = list({theta.tobytes(): theta for theta in starts}.values())
        if len(distinct) > 1:
            distinct.sort(key=self.objective().value)
        return distinct

    def maximize(self) -> Optimum:
        """Search from the most promising starts, and return the best optimum."""
        family = self.problem.family
        starts = self._starts()[: family.distribution.n_searches]
        optima = [self.search(theta) for theta in starts]
        first = optima[0]
        if "power" in self.scalars and np.isfinite(first.solution.value):
            for shift in family.other_start_powers:
                optima.append(self._search_from_distant_power(first, shift))
        best = min(optima, key=_failure_then_value)
        if not np.isfinite(best.solution.value):
            raise ValueError(
                f"The {family.label} likelihood is not finite at any starting value, as when a "
                "fitted mean or a y is outside its range. Try link='log', or another distribution."
            )
        return self._with_penalty_restored(best)

    def _penalties(self) -> list[Penalty]:
        """List the penalties that the search adds to those in its space."""
        penalties = self.problem.predictors.penalties()
        if not self.keep_smoothing:
            return with_doubts(self.problem, penalties)
        # The space has them already, so each comes with the weight 0.
        return [
            Penalty(penalty.name, penalty.indices, penalty.diagonal, weight=0.0)
            for penalty in penalties
        ]

    def _nuisance(self, loss: LikelihoodLoss, penalties: list[Penalty]) -> Nuisance:
        """Choose how REML allows for the scalars. A plain `Nuisance` makes no allowance."""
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
        """Climb from this start to the nearest optimum.

        A density with a kink is approached through smooth stand-ins, its *stages*, each of which
        starts where the one before ended. Any other density has a single stage.
        """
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

    def _search_from_distant_power(self, first: Optimum, shift: float) -> Optimum:
        """Look for a higher peak than ``first``, from the pilot's power plus ``shift``."""
        index = self.scalars["power"].index
        in_mean = np.flatnonzero(self.problem.predictors.in_mean)
        theta = first.theta.copy()
        theta[in_mean] = self.coefficients[in_mean]
        power = self.pilot.power + shift
        theta[index] = np.clip(power, self.space.lower[index], self.space.upper[index])

        # The other parameters are fitted to that power first, or it would slide straight back.
        all_but_power = first.space.free.copy()
        all_but_power[index] = False
        control = replace(
            self.problem.control,
            tol=_DISTANT_START_TOLERANCE,
            max_iter=_DISTANT_START_MAX_ITER,
            verbose=False,
        )
        objective = self.objective(self.problem.family.stages()[0])
        solution = minimize(objective, theta, replace(first.space, free=all_but_power), control)
        return self.search(solution.theta)

    def _dispersion_excess(self, theta: Array) -> float:
        """Divide the pilot's dispersion by the one that the likelihood implies at theta.

        The latter is the dispersion at which a quasi-likelihood would have as much information
        about the mean's coefficients as the likelihood has. The median over them is taken.
        """
        problem = self.problem
        size = len(self.coefficients)
        quasi_loss = QuasiLoss(problem.parametrization, PowerVariance(self.pilot.power))
        quasi = Objective(problem.rows, quasi_loss)
        quasi_information = quasi.hessian(theta[:size], "expected").diagonal()
        information = self.objective().hessian(theta, "expected").diagonal()[:size]
        is_informed = problem.predictors.in_mean & (quasi_information > 0)
        if not is_informed.any():
            return 1.0
        ratios = information[is_informed] / quasi_information[is_informed]
        return self.penalty_unit * np.median(ratios)

    def _with_penalty_restored(self, best: Optimum) -> Optimum:
        """Fit again if outliers blew up the pilot's dispersion, and so weakened the elastic net.

        The penalty is divided by the pilot's dispersion. That stands while it is at most 3 times
        the likelihood's, and gives way to the likelihood's gradually, in full from 9 times on.
        """
        space = self.space
        is_unit_from_pilot = (
            self.problem.family.is_scaled and "dispersion" not in self.parametrization.fixed
        )
        has_elastic_net = (space.ridge + space.lasso).any()
        if self.keep_smoothing or not (is_unit_from_pilot and has_elastic_net):
            return best
        excess = self._dispersion_excess(best.theta)
        if not _MAX_DISPERSION_EXCESS < excess < np.inf:
            return best
        gain = min(excess, excess**2 / _MAX_DISPERSION_EXCESS**2)
        stronger = replace(space, ridge=gain * space.ridge, lasso=gain * space.lasso)
        return replace(self, space=stronger).search(best.theta)

    def is_power_unidentified(self) -> bool:
        """Whether the dispersion can mimic any change of an estimated power.

        It can if the rows' scores in the power and in the dispersion's parameters are collinear.
        """
        family = self.problem.family
        if "power" not in self.scalars or family.is_exponential:
            return False
        with np.errstate(all="ignore"):
            values = family.distribution.starts(self.pilot)[0]
            theta = self._starting_theta(self.coefficients, values)
        score_products = squared_scores(self.objective(), theta)

        scalar_indices = [self.scalars["power"].index]
        if "dispersion" in self.scalars:
            scalar_indices.append(self.scalars["dispersion"].index)
        compared = np.isin(np.arange(len(theta)), scalar_indices)
        dispersion_predictor = self.problem.predictors.others.get("dispersion")
        if dispersion_predictor is not None:
            compared[dispersion_predictor.indices] = self.space.free[dispersion_predictor.indices]
        if not score_products.is_finite():
            return False
        return bool(score_products.aliased(compared)[scalar_indices].any())

    def is_unbounded(self, optimum: Optimum, name: str) -> bool:
        """Whether the named scalar ended at a bound, or on its way to infinity."""
        index = self.scalars[name].index
        space = self.space
        solution = optimum.solution
        is_inside = space.lower[index] < optimum.theta[index] < space.upper[index]
        has_long_step = (
            abs(solution.last_step[index]) > _DRIFTING_STEP_SHARE * space.max_step[index]
        )
        is_drifting = has_long_step and not solution.failure
        return is_drifting or not is_inside

    def reached_poisson_limit(self, optimum: Optimum) -> bool:
        """Whether a negative binomial's dispersion has gone to 0."""
        is_negative_binomial = isinstance(self.problem.family.distribution, NegativeBinomial)
        if not (is_negative_binomial and "dispersion" in self.scalars):
            return False
        is_falling = optimum.solution.last_step[self.scalars["dispersion"].index] <= 0
        return is_falling and self.is_unbounded(optimum, "dispersion")

    def warn_of_limits(self, optimum: Optimum) -> None:
        """Warn of each scalar that ended at the limit of its range."""
        values = self.parametrization.scalar_values(optimum.theta)
        for name in self.scalars:
            if not self.is_unbounded(optimum, name):
                continue
            is_share_of_zeros = name == "zero" and self.problem.family.has_excess_zeros
            if is_share_of_zeros and values[name] < 0.5:  # It is at 0, and not at 1.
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
