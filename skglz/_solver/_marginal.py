"""The weights of penalties that make a quadratic model of the objective likeliest.

With the information H, the ridge S and the dispersion φ, the working model is

    (x'Hx / 2 - b'x + x'Sx / 2) / φ.

Integrating x out gives, up to a constant, minus twice the restricted log-likelihood:

    ln det(H + S) - ln det₊ S - b'(H + S)⁻¹b / φ

(Wood 2011, JRSS B 73, 3-36). This file minimises that in the logarithms of the weights, by Newton
steps on the average information (Gilmour, Thompson and Cullis 1995, Biometrics 51, 1440-1450).

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.arrow import ArrowMatrix, Factorization
from skglz._design._penalty import Penalty, Prior
from skglz._solver._steps import Space
from skglz._typing import Array, SparseMatrix

#: The damping keeps an iteration's change of a log weight to about this, and it is cut off at twice
#: this. A weight that is redundant, or rising at its upper limit, gets a step of just this.
_LONGEST_STEP = 3.0
#: The criterion is nearly quadratic while no log weight moves by more than this, so such a step
#: needs no check. Steps of up to twice this serve to correct the curvature.
_SAFE_STEP = 0.5
#: A longer step is dropped, and ends the search, if it has fewer standard errors than both this and
#: the precision asked for, and lowers no log weight by 1 or more.
_NEGLIGIBLE_STEP = 0.1
#: In a rough fit, this takes the place of `_NEGLIGIBLE_STEP`.
_ROUGH_NEGLIGIBLE_STEP = 0.5
#: The search for the weights ends after this many iterations; it usually takes fewer than ten.
_MAX_ITERATIONS = 200
#: This many of the latest steps correct the curvature; older ones were taken too far away.
_MEMORY = 3
#: A line search tries these shares of a step.
_STEP_SHARES = 0.3 ** np.arange(6)
#: Where rounding leaves a matrix indefinite, these shares of its diagonal are added in turn.
_DAMPINGS = (0.0, 1e-12, 1e-8, 1e-4)
#: A penalty is redundant if other terms leave it less than this share of the degrees of freedom
#: that it would have alone. The criterion is then flat in its weight, but for rounding.
_REDUNDANT_SHARE = 1e-6
#: The least log weight that is tried lies this far below the least that halves a coefficient.
#: Further down, nothing is shrunk.
_LOG_RANGE_BELOW = 8
#: No log weight lies further than this below the largest that halves a coefficient, since the
#: ridge would then be lost in rounding.
_MAX_LOG_RANGE = 28
#: A smooth's largest log weight lies this far above the largest that halves a coefficient.
_LOG_RANGE_ABOVE_SMOOTH = 12
#: A prior's largest log weight lies this far above the largest that halves a coefficient. A
#: vanished prior must leave less than a millionth, since its variance is shown as 0.
_LOG_RANGE_ABOVE_PRIOR = 16
#: Profiling the unpenalised parameters out pays unless the others are this many times as many.
_PROFILE_RATIO = 4
#: A penalty's effects have vanished if its log weight still rises by this share of the longest
#: step. Far out the criterion flattens, and the damped steps keep their full length.
_VANISHING_SHARE = 0.8
#: A diagonal entry counts as at least this share of the largest, so that it has a logarithm.
_MIN_SIZE_SHARE = 1e-10
#: This is added to that least size, for a diagonal that is all 0.
_MIN_SIZE = 1e-200
#: The relative error that a weight may get from taking its logarithm and back.
_LOG_ROUNDING = 1e-12
#: A line search lets the criterion rise by this share of its value, which is rounding error.
_RELATIVE_ROUNDING = 1e-13
#: It also lets the criterion rise by this much, which matters where the value is near 0.
_ABSOLUTE_ROUNDING = 1e-9


class Penalties:
    """How weights, one for ``each`` penalty, add to a ``base`` ridge on all parameters.

    The weights of smooths add to the ridge. Priors on one coefficient are parts of one effect, so
    their variances add up, and the ridge gets the reciprocal of that sum.
    """

    def __init__(self, each: Sequence[Penalty], base: Array) -> None:
        self.each = each
        self.base = base
        self.is_prior = np.array([isinstance(penalty, Prior) for penalty in each], dtype=bool)
        #: For each penalty, the number d for which the criterion adds d ln(1 / (1 - z)), where z is
        #: the credibility of a typical coefficient. That leans towards a variance of 0.
        self.doubt = np.array(
            [penalty.doubt if isinstance(penalty, Prior) else 0.0 for penalty in each]
        )
        rows = np.repeat(np.arange(len(each)), [len(penalty.indices) for penalty in each])
        columns = np.concatenate([np.arange(0), *(penalty.indices for penalty in each)])
        diagonal = np.concatenate([np.zeros(0), *(penalty.diagonal for penalty in each)])
        with np.errstate(divide="ignore"):
            entries = np.where(self.is_prior[rows], 1 / diagonal, diagonal)
        #: By penalty and parameter, at weight 1: a prior's variance, or a smooth's diagonal.
        self.shapes = sparse.csr_array((entries, (rows, columns)), shape=(len(each), len(base)))
        self.shapes.eliminate_zeros()
        #: The penalty and the parameter of each stored entry of ``shapes``.
        self._rows = np.repeat(np.arange(len(each)), np.diff(self.shapes.indptr))
        self._columns = self.shapes.indices

    def _by_parameter(self, entries: Array) -> Array:
        """Sum a number for each stored entry of ``shapes`` over the penalties."""
        return np.bincount(self._columns, entries, len(self.base))

    def _parts(self, weights: Array) -> tuple[Array, Array, Array]:
        """What each entry adds to the ridge and to the variance, and each prior precision."""
        weight = weights[self._rows]
        is_prior = self.is_prior[self._rows]
        to_ridge = np.where(is_prior, 0.0, self.shapes.data * weight)
        to_variance = np.divide(self.shapes.data, weight, out=np.zeros(len(weight)), where=is_prior)
        variance = self._by_parameter(to_variance)
        precision = np.divide(1.0, variance, out=np.zeros(len(variance)), where=variance > 0)
        return to_ridge, to_variance, precision

    def ridge(self, weights: Array) -> Array:
        """The diagonal of S at these weights."""
        to_ridge, _, precision = self._parts(weights)
        return self.base + self._by_parameter(to_ridge) + precision

    def slopes(self, weights: Array) -> SparseMatrix:
        """The derivatives of the ridge in the logarithms of the weights, a row for each."""
        to_ridge, to_variance, precision = self._parts(weights)
        entries = to_ridge + to_variance * np.square(precision[self._columns])
        return sparse.csr_array((entries, self._columns, self.shapes.indptr), self.shapes.shape)

    @property
    def is_penalised(self) -> Array:
        """Which parameters any of the penalties bears on."""
        return self._by_parameter(self.shapes.data) > 0


class Choice(NamedTuple):
    """The likeliest weights.

    ``vanished`` marks the penalties that leave nothing of their effects, and ``edf`` is the
    effective degrees of freedom of all free parameters.
    """

    weights: Array
    vanished: Array
    edf: float


class _Minimum(NamedTuple):
    """The working model's minimum at some weights, with the criterion's ``value`` there."""

    value: float
    ridge: Array
    factor: Factorization | None
    coef: Array


class _Derivatives(NamedTuple):
    """The criterion's gradient and average information in the logarithms of the weights.

    ``edf`` is that of all free parameters. ``redundant`` marks the penalties whose effects other
    terms can mimic in full, as areas do for the regions that they lie in.
    """

    gradient: Array
    information: Array
    edf: float
    redundant: Array


def damped_factor(
    matrix: ArrowMatrix, free: Array, ridge: Array, sizes: Array | None = None
) -> Factorization | None:
    """Factor a positive semidefinite matrix plus a ridge, with as little damping as it takes.

    ``sizes`` are the diagonal against which the rounding is judged; by default the matrix's.
    """
    if (factor := matrix.factor(free, ridge)) is not None:
        return factor
    sizes = _positive_sizes(matrix.diagonal()) if sizes is None else sizes
    for damping in _DAMPINGS[1:]:
        if (factor := matrix.factor(free, ridge + damping * sizes)) is not None:
            return factor
    return None


def _positive_sizes(diagonal: Array) -> Array:
    """The sizes of a diagonal's entries, with the zeros raised to a tiny share of the largest."""
    sizes = np.abs(diagonal)
    return np.maximum(sizes, _MIN_SIZE_SHARE * sizes.max() + _MIN_SIZE)


def _profiled(
    matrix: ArrowMatrix, target: Array, ridge: Array, kept: Array, others: Array
) -> tuple[ArrowMatrix, Array]:
    """The quadratic model of the ``kept`` parameters, with the ``others`` at their best."""
    unit = np.zeros((len(kept), kept.sum()))
    unit[np.flatnonzero(kept), np.arange(kept.sum())] = 1
    columns = matrix @ unit
    factor = damped_factor(matrix, others, ridge)
    regression = np.zeros_like(columns) if factor is None else factor.solve(columns)
    schur_complement = columns[kept] - columns[others].T @ regression[others]
    return ArrowMatrix.of(schur_complement), target[kept] - regression.T @ target


@dataclass(frozen=True)
class WorkingModel:
    """The model ``(x' matrix x / 2 - target' x) / dispersion`` of the parameters at ``indices``.

    Only the ``free`` ones move. ``n_profiled`` further parameters, which have no penalty, were
    profiled out, and ``sizes`` is the diagonal of the matrix before that. ``given`` has the weight
    of each penalty, or NaN where that is to be chosen.
    """

    matrix: ArrowMatrix
    target: Array
    dispersion: float
    indices: Array
    free: Array
    n_profiled: int
    sizes: Array
    penalties: Penalties
    given: Array

    @classmethod
    def of(
        cls,
        information: ArrowMatrix,
        gradient: Array,
        theta: Array,
        space: Space,
        penalties: Penalties,
        given: Array,
        dispersion: float,
    ) -> WorkingModel:
        """The quadratic model at theta. The information must be positive semidefinite."""
        free = space.active(theta)
        target = information @ (theta * free) - gradient - space.lasso * np.sign(theta)
        sizes = _positive_sizes(information.diagonal())
        indices = np.arange(len(theta))

        penalised = free & penalties.is_penalised
        others = free & ~penalised
        n_profiled = 0
        # A penalised factor of many levels must stay the diagonal block that it is.
        can_profile = penalised.any() and not penalised[information.eliminated].any()
        if can_profile and penalised.sum() < _PROFILE_RATIO * others.sum():
            information, target = _profiled(information, target, space.ridge, penalised, others)
            indices = indices[penalised]
            sizes = sizes[penalised]
            free = np.ones(len(indices), dtype=bool)
            n_profiled = int(others.sum())
        return cls(
            information, target, dispersion, indices, free, n_profiled, sizes, penalties, given
        )

    @property
    def _is_open(self) -> Array:
        """Which weights are to be chosen."""
        return np.isnan(self.given)

    def _weights(self, log_weights: Array) -> Array:
        """All weights: the given ones, and the others from their logarithms."""
        return np.where(self._is_open, np.exp(log_weights), self.given)

    def _typical_credibility(self, weights: Array) -> Array:
        """For each penalty that is doubted, the credibility of a typical coefficient on its own."""
        is_doubted = self.penalties.doubt > 0
        typical = np.exp(self._ranges[1])
        return np.divide(typical, typical + weights, out=np.zeros(len(weights)), where=is_doubted)

    def _minimum(self, weights: Array) -> _Minimum:
        """Solve (H + S) x = b at these weights, and evaluate the criterion."""
        ridge = self.penalties.ridge(weights)[self.indices]
        factor = damped_factor(self.matrix, self.free, ridge, self.sizes)
        if factor is None:
            return _Minimum(value=np.inf, ridge=ridge, factor=None, coef=np.zeros(len(ridge)))
        coef = factor.solve(self.target)
        log_determinants = factor.log_determinant() - np.log(ridge[self.free & (ridge > 0)]).sum()
        value = log_determinants - self.target @ coef / self.dispersion
        value -= self.penalties.doubt @ np.log1p(-self._typical_credibility(weights))
        return _Minimum(value, ridge, factor, coef)

    def _derivatives(self, weights: Array, minimum: _Minimum) -> _Derivatives:
        """The criterion's derivatives in the log weights, at the working model's minimum x.

        With Sⱼ the derivative of S in the j-th log weight and C = S⁻¹ - (H + S)⁻¹, the gradient is
        x'Sⱼx / φ - tr(C Sⱼ), and the average information is x'Sⱼ C Sₖx / φ.
        """
        factor = minimum.factor
        assert factor is not None
        has_prior = self.free & (minimum.ridge > 0)
        prior_variance = np.zeros(len(has_prior))
        prior_variance[has_prior] = 1 / minimum.ridge[has_prior]
        posterior_variance = factor.inverse_diagonal()
        # The data explain the part of a coefficient's prior variance that its posterior lacks.
        explained = np.where(has_prior, prior_variance - posterior_variance, 0.0)

        slopes = self.penalties.slopes(weights)
        if self.n_profiled:
            slopes = slopes[:, self.indices]
        edf_by_penalty = slopes @ explained
        gradient = slopes @ np.square(minimum.coef) / self.dispersion - edf_by_penalty
        gradient -= self.penalties.doubt * self._typical_credibility(weights)

        pulls = slopes.toarray().T * minimum.coef[:, None]
        unexplained = prior_variance[:, None] * pulls - factor.solve(pulls)
        information = pulls.T @ unexplained / self.dispersion

        credibility_alone = self.sizes / (self.sizes + minimum.ridge)
        edf_alone = slopes @ (prior_variance * credibility_alone)
        redundant = edf_by_penalty < _REDUNDANT_SHARE * edf_alone
        edf = self.n_profiled + self.free.sum() - minimum.ridge @ posterior_variance
        return _Derivatives(gradient, information, float(edf), redundant)

    @cached_property
    def _ranges(self) -> tuple[Array, Array, Array]:
        """For each log weight: the least that is tried, a first guess, and the most."""
        position = np.full(len(self.penalties.base), -1)
        position[self.indices[self.free]] = np.flatnonzero(self.free)
        shapes = self.penalties.shapes
        ranges = []
        for i, is_prior in enumerate(self.penalties.is_prior):
            entries = slice(shapes.indptr[i], shapes.indptr[i + 1])
            where = position[shapes.indices[entries]]
            shape = shapes.data[entries][where >= 0]
            diagonal = 1 / shape if is_prior else shape
            # At each of these log weights, one coefficient is shrunk by half.
            halving = np.log(self.sizes[where[where >= 0]] / diagonal)
            if not len(halving):
                halving = np.zeros(1)
            # Most of a prior's coefficients are usually shrunk by more than half.
            guess = np.quantile(halving, 0.8 if is_prior else 0.5)
            least = max(halving.min() - _LOG_RANGE_BELOW, halving.max() - _MAX_LOG_RANGE)
            most = halving.max() + (_LOG_RANGE_ABOVE_PRIOR if is_prior else _LOG_RANGE_ABOVE_SMOOTH)
            ranges.append([least, guess, most])
        lower, guesses, upper = np.array(ranges).T
        return lower, guesses, upper

    def choose(self, guess: Array, precision: float, is_rough: bool) -> Choice:
        """The likeliest weights, from a ``guess`` that is NaN where there is none.

        The search ends with a step of fewer standard errors than ``precision``, if that
        step is safe to take unseen. Otherwise it goes on until hardly anything is left to gain.
        """
        negligible = min(precision, _ROUGH_NEGLIGIBLE_STEP if is_rough else _NEGLIGIBLE_STEP)
        is_open = self._is_open
        lower, first_guess, upper = self._ranges
        with np.errstate(divide="ignore"):
            log_weights = np.where(np.isnan(guess), first_guess, np.log(guess)).clip(lower, upper)
        weights = self._weights(log_weights)
        # The logarithm and back would round a guess, and so waste its factorization.
        is_guess = np.isclose(weights, guess, rtol=_LOG_ROUNDING, atol=0)
        weights = np.where(is_guess, guess, weights)
        minimum = self._minimum(weights)
        if minimum.factor is None:
            return Choice(weights, np.zeros(len(weights), dtype=bool), float(self.n_profiled))

        visited = []
        for _ in range(_MAX_ITERATIONS):
            derivatives = self._derivatives(weights, minimum)
            gradient = derivatives.gradient
            visited.append((log_weights, gradient))
            curvature = _bfgs_corrected(derivatives.information, visited[-_MEMORY - 1 :])
            rising = (gradient < 0) | derivatives.redundant
            at_bound = np.where(rising, log_weights >= upper - 1, log_weights <= lower)
            blocked = at_bound | derivatives.redundant
            step = _newton_step(gradient, curvature, is_open & ~blocked)
            step[is_open & blocked & rising] = _LONGEST_STEP
            vanished = is_open & (step > _VANISHING_SHARE * _LONGEST_STEP)
            length = np.sqrt(max(float(-gradient[~blocked] @ step[~blocked]), 0.0))
            is_safe = np.abs(step[~blocked]).max(initial=0) <= _SAFE_STEP
            if is_safe and length < precision:
                log_weights = (log_weights + step).clip(lower, upper)
                break
            # A weight that leaves next to nothing gains next to nothing at first by falling.
            if length < negligible and step.min() > -1:
                break
            better = self._line_search(log_weights, step, (lower, upper), minimum.value)
            if better is None:
                break
            log_weights, minimum = better
            weights = self._weights(log_weights)
        weights = self._weights(np.where(vanished, upper, log_weights))
        return Choice(weights, vanished, derivatives.edf)

    def _line_search(
        self, log_weights: Array, step: Array, bounds: tuple[Array, Array], value: float
    ) -> tuple[Array, _Minimum] | None:
        """The longest share of a step that does not raise the criterion, if there is one."""
        rounding = _RELATIVE_ROUNDING * abs(value) + _ABSOLUTE_ROUNDING
        for share in _STEP_SHARES:
            moved = (log_weights + share * step).clip(*bounds)
            minimum = self._minimum(self._weights(moved))
            if minimum.value <= value + rounding:
                return moved, minimum
        return None


def _bfgs_corrected(information: Array, visited: list[tuple[Array, Array]]) -> Array:
    """The average information, with BFGS updates from the log weights visited and their gradients.

    On its own it may miss most of the curvature, as between the two penalties of a surface.
    """
    for (start, old_gradient), (end, new_gradient) in pairwise(visited):
        step = end - start
        change = new_gradient - old_gradient
        expected_change = information @ step
        is_short = np.abs(step).max() <= 2 * _SAFE_STEP
        if is_short and step @ change > 0 and step @ expected_change > 0:
            information = information + np.outer(change, change) / (step @ change)
            information -= np.outer(expected_change, expected_change) / (step @ expected_change)
    return information


def _newton_step(gradient: Array, information: Array, moving: Array) -> Array:
    """Newton's step, damped by the gradient so that no weight goes far where it hardly matters."""
    step = np.zeros(len(gradient))
    indices = np.flatnonzero(moving & (gradient != 0))
    if not len(indices):
        return step
    matrix = information[np.ix_(indices, indices)]
    rounding = (-matrix.diagonal()).clip(0)
    damping = np.abs(gradient[indices]) / _LONGEST_STEP + rounding
    # The weights' information differs by many orders, so the system is scaled to a unit diagonal.
    scale = (matrix.diagonal() + damping) ** -0.5
    scaled = (matrix + np.diag(damping)) * scale * scale[:, None]
    step[indices] = -scale * (linalg.pinvh(scaled) @ (scale * gradient[indices]))
    return step.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
