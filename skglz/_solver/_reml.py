"""Restricted maximum likelihood (REML): the weights of penalties, with dispersion and shapes.

One criterion chooses them all. With the coefficients β integrated out by Laplace's approximation,
minus twice the marginal log-likelihood is

    -2 ℓ(β̂, ψ) + β̂'Sβ̂ + ln det(H + S) - ln det₊ S,

where S is the penalty, H the information of β, and ψ the dispersion and the shapes (Wood, Pya and
Säfken 2016, JASA 111, 1548-1563). Smooths and random effects differ only in their S.

Each round holds the means in H fixed, as mgcv's bam does, and takes three steps:

1. `WorkingModel` chooses the weights in S.
2. Newton's method finds β̂, and any ψ that the objective holds, with the third term's `Adjustment`.
3. The `Nuisance` finds a dispersion that the objective does not hold.

On thin data the variances and the dispersion can largely stand in for each other, so plain rounds
would creep along that ridge. `Acceleration` lengthens or shortens their steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._penalty import Penalty, Prior
from skglz._solver._acceleration import Acceleration
from skglz._solver._marginal import Choice, Penalties, WorkingModel
from skglz._solver._newton import ROUGH_TOLERANCE, Control, Function, Point, Solution, minimize
from skglz._solver._nuisance import Adjustment, LaplacePosterior, Nuisance
from skglz._solver._steps import Space
from skglz._typing import Array

#: A search that has not settled in this many rounds has failed; five to ten are usual.
_MAX_ROUNDS = 100
#: A given or guessed variance is raised to this. In place of 0, it leaves effects 0 to every digit.
_LEAST_VARIANCE = 1e-40
#: The rounds end once they move the fit by about this many standard errors, or by the solver's
#: tolerance if that is larger.
_USUAL_TARGET = 3e-3
#: The target for a fit with priors, if the rows are few or no weight is to be chosen. Digits are
#: cheap on few rows, and users check variances against R.
_FINE_TARGET = 1e-6
#: A round confirms the fit if it moves it by less than this many times the target, and the weights
#: are chosen at most this many times as precisely as the target.
_TARGET_MARGIN = 3
#: Within a round, the weights are chosen to the last round's move over this.
_WEIGHT_PRECISION_RATIO = 10
#: After the quick rounds, a minimum is found to the last round's move over this, or to
#: `ROUGH_TOLERANCE` if that is finer.
_MINIMUM_PRECISION_RATIO = 30
#: An accelerated step changes the logarithm of the dispersion by at most this beyond a plain one.
_LONGEST_LEAP = 1.0
#: A round raises the dispersion by this factor at most. After a long step its estimate may be wild.
_LARGEST_RISE = 3.0
#: While the means still move far, the weights need only be within this many standard errors.
_COARSEST_PRECISION = 5.0
#: Most fits have settled after this many rounds, in which rough minima save passes over the rows.
_N_QUICK_ROUNDS = 8
#: After this many rounds the usual target will do: the fine one may lie below the rounding of a
#: density whose derivatives are numerical.
_N_FINE_ROUNDS = 30
#: Where the acceleration has failed for this many rounds, plain half steps take over.
_N_ACCELERATED_ROUNDS = 40
#: With priors on many rows, a Hessian is kept until the means have changed by a share that is a
#: tenth of the tolerance, within these limits.
_HESSIAN_REACH = (3e-3, 0.2)

#: The failure of a search whose rounds did not come to rest.
UNSETTLED = "the penalties did not settle"


@dataclass(frozen=True)
class Shrinkage:
    """What REML chose: the weights of smooths and the variances of priors, by name.

    ``weights`` has those of all the ``penalties``, which were weighed against this
    ``dispersion``. ``information`` is the H of the criterion, ``edf`` the degrees of freedom of
    the fit, and ``adjustment`` what was added to the objective. Where everything was given, there
    was no need for these last three.
    """

    smoothing: dict[str, float] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    penalties: list[Penalty] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.zeros(0))
    dispersion: float = 1.0
    information: ArrowMatrix | None = None
    edf: float = 0.0
    adjustment: Adjustment | None = None

    @classmethod
    def of(
        cls, penalties: list[Penalty], weights: Array, vanished: Array, dispersion: float
    ) -> Shrinkage:
        """Name the weights. A prior's variance is the dispersion over its weight."""
        smoothing = {}
        variances = {}
        for penalty, weight, is_gone in zip(penalties, weights.tolist(), vanished, strict=True):
            if not isinstance(penalty, Prior):
                smoothing[penalty.name] = weight
            elif penalty.variance is not None:
                variances[penalty.name] = penalty.variance
            else:
                variances[penalty.name] = 0.0 if is_gone else float(dispersion / weight)
        return cls(smoothing, variances, penalties, weights, dispersion)

    def adjusted(self, function: Function) -> Function:
        """The objective whose minimum was found."""
        return function if self.adjustment is None else self.adjustment.applied(function)


def given_weights(penalties: list[Penalty], dispersion: float) -> Array:
    """The weight that the user asked for, for each penalty; NaN where it is to be chosen."""
    weights = []
    for penalty in penalties:
        if isinstance(penalty, Prior) and penalty.variance is not None:
            weights.append(dispersion / max(penalty.variance, _LEAST_VARIANCE))
        else:
            weights.append(np.nan if penalty.weight is None else penalty.weight)
    return np.array(weights)


def minimize_penalised(
    function: Function,
    start: Array,
    space: Space,
    control: Control,
    penalties: list[Penalty],
    nuisance: Nuisance,
    first: Point | None = None,
    guesses: Mapping[str, float] | None = None,
) -> tuple[Solution, Space, Shrinkage]:
    """Minimise a function with penalties, whose weights are chosen where they are not given.

    ``first`` is the function at the start, and ``guesses`` are variances to start from, by name.
    The space that is returned has the penalties in its ridge.
    """
    if not penalties:
        return minimize(function, start, space, control, first), space, Shrinkage()
    combined = Penalties(penalties, space.ridge)
    dispersion = nuisance.first_dispersion(start)
    given = given_weights(penalties, dispersion)
    if nuisance.is_estimated or np.isnan(given).any():
        guesses = guesses or {}
        variances = np.array([guesses.get(penalty.name, np.nan) for penalty in penalties])
        guess = dispersion / variances.clip(_LEAST_VARIANCE)
        rounds = _Rounds(function, space, control, combined, nuisance)
        solution, shrinkage = rounds.run(start, first, dispersion, guess)
    else:
        solution = minimize(
            function, start, replace(space, ridge=combined.ridge(given)), control, first
        )
        shrinkage = Shrinkage.of(penalties, given, np.zeros(len(given)), dispersion)
    return solution, replace(space, ridge=combined.ridge(shrinkage.weights)), shrinkage


class _KeepingHessians:
    """A function that gives an earlier Hessian again while the means are near those it had.

    ``reach`` is how near, as the root mean square of the means' relative changes.
    """

    def __init__(self, function: Function, reach: float) -> None:
        self.function = function
        self.reach = reach
        #: By kind of Hessian, the parameters and the point at which it was last computed.
        self.kept: dict[str, tuple[Array, Point]] = {}

    def __call__(self, theta: Array, curvature: str | None) -> Point:
        if curvature in self.kept:
            old_theta, old = self.kept[curvature]
            assert old.hessian is not None
            move = theta - old_theta
            if move @ (old.hessian @ move) < self.reach**2 * old.magnitude:
                new = self.function(theta, None)
                return replace(old, value=new.value, size=new.size, gradient=new.gradient)
        point = self.function(theta, curvature)
        if curvature and point.is_finite():
            kinds = ("observed", "expected") if point.canonical else (curvature,)
            self.kept |= dict.fromkeys(kinds, (theta, point))
        return point


@dataclass(frozen=True)
class _Start:
    """Where a round sets out: the parameters, the objective there, and guesses of the rest."""

    theta: Array
    point: Point
    dispersion: float
    weights: Array


class _Rounds:
    """The rounds of one fit, which go on until they no longer move the minimum."""

    def __init__(
        self,
        function: Function,
        space: Space,
        control: Control,
        penalties: Penalties,
        nuisance: Nuisance,
    ) -> None:
        self.function = function
        self.space = space
        self.control = control
        self.penalties = penalties
        self.penalty_list = list(penalties.each)
        self.nuisance = nuisance
        self.scalars = nuisance.scalars(len(space.free))
        self.acceleration = Acceleration()
        self.had_vanished = np.zeros(len(self.penalty_list), dtype=bool)

        self.any_prior = bool(penalties.is_prior.any())
        any_open = np.isnan(given_weights(self.penalty_list, dispersion=1.0)).any()
        # Given variances should lead to the same fit from any start, however many rows there are.
        is_fine = self.any_prior and not (control.reuse_hessian and any_open)
        #: The rounds end once they move the fit by about this many standard errors.
        self.target = max(control.tol, _FINE_TARGET if is_fine else _USUAL_TARGET)
        #: The objective for passes whose Hessian need not be exact.
        self.rough_function = function
        if self.any_prior and control.reuse_hessian:
            reach = float(np.clip(control.tol / 10, *_HESSIAN_REACH))
            self.rough_function = _KeepingHessians(function, reach)

    def run(
        self, theta: Array, point: Point | None, dispersion: float, guess: Array
    ) -> tuple[Solution, Shrinkage]:
        """The minimum and its penalties, from a start and a ``guess`` of the weights."""
        start = _Start(theta, point or self._point(theta), dispersion, guess)
        adjustment = None
        moved = np.inf  # How far the last round moved the fit, in standard errors.
        next_move = np.inf  # How far the next one is expected to move it.
        n_iter = 0
        for round_ in range(_MAX_ROUNDS):
            target = self.target if round_ < _N_FINE_ROUNDS else max(self.target, _USUAL_TARGET)
            precision = min(moved / _WEIGHT_PRECISION_RATIO, _COARSEST_PRECISION)
            precision = max(precision, target / _TARGET_MARGIN)
            choice, posterior = self._choose(start, adjustment, precision)
            adjustment = self.nuisance.adjustment(start.theta, posterior)

            should_be_last = next_move < _TARGET_MARGIN * target
            control = self.control
            if not should_be_last:
                control = self._unsettled_control(round_, moved, choice.edf)
            solution = self._minimize(start, posterior.ridge, adjustment, control)
            n_iter += solution.n_iter

            has_settled = should_be_last and solution.first_length < _TARGET_MARGIN * target
            if solution.failure or has_settled or self._is_rough_enough(round_, solution):
                break
            if round_ == _MAX_ROUNDS - 1:
                solution = replace(solution, failure=UNSETTLED)
                break
            start, stretch = self._next_start(round_, start, solution.theta, choice, posterior)
            moved_before = moved
            moved = solution.first_length * max(stretch, 1.0)
            next_move = moved
            if moved < moved_before < np.inf:
                # The moves are expected to go on shrinking by the same factor.
                next_move = moved * (moved / moved_before)

        shrinkage = replace(
            Shrinkage.of(self.penalty_list, choice.weights, choice.vanished, start.dispersion),
            information=posterior.information,
            edf=choice.edf,
            adjustment=adjustment,
        )
        return replace(solution, n_iter=n_iter), shrinkage

    def _point(self, theta: Array) -> Point:
        """The objective at theta, with the Hessian that the criterion takes."""
        return self.rough_function(theta, self.nuisance.curvature)

    def _choose(
        self, start: _Start, adjustment: Adjustment | None, precision: float
    ) -> tuple[Choice, LaplacePosterior]:
        """The likeliest weights by the working model at the start, and the posterior under them."""
        theta = start.theta
        information = self.nuisance.information(theta, start.point)
        gradient = start.point.gradient
        if adjustment is not None:
            gradient = gradient + adjustment.gradient(theta)
        coefficients = replace(self.space, free=self.space.free & ~self.scalars)
        given = given_weights(self.penalty_list, start.dispersion)
        model = WorkingModel.of(
            information, gradient, theta, coefficients, self.penalties, given, start.dispersion
        )
        choice = model.choose(start.weights, precision, self.control.is_rough)
        ridge = self.penalties.ridge(choice.weights)
        return choice, LaplacePosterior(information, coefficients.active(theta), ridge, choice.edf)

    def _unsettled_control(self, round_: int, moved: float, edf: float) -> Control:
        """The solver's settings for a round in which the weights still move, and a rough fit does.

        The last round ``moved`` the fit by this many standard errors.
        """
        # A tenth of a standard error in each of many coefficients is a long way in all of them.
        tolerance = ROUGH_TOLERANCE * max(min(moved, np.sqrt(max(edf, 0.0))), 1.0)
        if round_ >= _N_QUICK_ROUNDS:
            # The way is hard, and the errors of rough minima would mislead the acceleration.
            tolerance = min(ROUGH_TOLERANCE, moved / _MINIMUM_PRECISION_RATIO)
        return replace(self.control, tol=max(self.control.tol, tolerance), last=None)

    def _minimize(
        self, start: _Start, ridge: Array, adjustment: Adjustment | None, control: Control
    ) -> Solution:
        """The minimum of the adjusted objective under this ridge."""
        # A Hessian that is to serve the covariance must be that of the very solution.
        function = self.rough_function if control.last is None else self.function
        point = start.point
        if adjustment is not None:
            function = adjustment.applied(function)
            point = adjustment.add_to(point, start.theta)
        return minimize(function, start.theta, replace(self.space, ridge=ridge), control, point)

    def _is_rough_enough(self, round_: int, solution: Solution) -> bool:
        """Whether a rough fit of priors can end here, without a round to confirm it."""
        is_near = solution.first_length < self.control.tol
        return self.control.is_rough and self.any_prior and round_ > 0 and is_near

    def _next_start(
        self, round_: int, start: _Start, theta: Array, choice: Choice, posterior: LaplacePosterior
    ) -> tuple[_Start, float]:
        """The start after a round that ended at theta, and how many times as far away it is."""
        estimate = self.nuisance.dispersion(theta, posterior, start.dispersion)
        estimate = min(estimate, _LARGEST_RISE * start.dispersion)
        before = np.append(start.theta, np.log(start.dispersion))
        after = np.append(theta, np.log(estimate))

        # The first round starts far away, and one in which an effect vanishes takes a jump.
        is_like_the_last = round_ > 0 and np.array_equal(choice.vanished, self.had_vanished)
        self.had_vanished = choice.vanished
        stretch = 1.0
        if round_ >= _N_ACCELERATED_ROUNDS:
            after = (before + after) / 2
        elif is_like_the_last:
            after, stretch = self._accelerated(before, after, posterior, start.point.noise)
        else:
            self.acceleration.forget()

        point = self._point(after[:-1])
        if point.is_finite():
            theta = after[:-1]
        else:
            self.acceleration.forget()
            point = self._point(theta)
        # The weights follow the dispersion, so that the variances stay as they are.
        change = float(np.exp(after[-1] - before[-1]))
        return _Start(theta, point, start.dispersion * change, choice.weights * change), stretch

    def _accelerated(
        self, before: Array, after: Array, posterior: LaplacePosterior, noise: float
    ) -> tuple[Array, float]:
        """Where to go on after a round, and how many times as far that is as the round went.

        The vectors hold the parameters, and last the logarithm of the dispersion.
        """
        # A change of the dispersion counts as the change of the effects that it would cause.
        effects = after[:-1] * posterior.free
        of_dispersion = (effects**2 @ posterior.ridge) / 4 + noise

        def metric(vector: Array) -> Array:
            """Multiply by the matrix that measures steps: H + S, and the dispersion's entry."""
            of_theta = posterior.information @ vector[:-1] + posterior.ridge * vector[:-1]
            return np.append(of_theta, of_dispersion * vector[-1])

        plain = after - before
        extra = self.acceleration.step(before, after, metric) - plain
        limits = np.append(self.space.max_step, _LONGEST_LEAP)
        extra /= max(np.abs(extra / limits).max(), 1.0)
        accelerated = after + extra
        theta = accelerated[:-1].clip(self.space.lower, self.space.upper)
        accelerated[:-1] = np.where(self.space.active(after[:-1]), theta, after[:-1])

        step = accelerated - before
        plain_square = plain @ metric(plain)
        stretch = np.sqrt(abs(step @ metric(step)) / plain_square) if plain_square > 0 else 1.0
        return accelerated, float(stretch)
