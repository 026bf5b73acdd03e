"""A "trial": a rough fit of the terms that a search has taken, and what each is worth there.

A term's "gain" is what the restricted log-likelihood would lose without it. It is read from the
posterior of the coefficients, so dropping a term takes no refit. "edf" stands for effective degrees
of freedom. A "spike" is the part of a `Steps` term that lets a single band stand out.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skglz._data._outcomes import Outcomes, Sample
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._design._predictors import Predictor
from skglz._design._terms.base import FittedTerm
from skglz._model._auto.candidates import CLEAR_GAIN, MIN_GAIN, REDUNDANT, Candidate
from skglz._model._fit.covariance import invert_information
from skglz._model._fit.quasi_likelihood import minimize_deviance
from skglz._model._setup.problem import Optimum, Problem
from skglz._model._setup.start import with_imposed_as_offset
from skglz._model._significance.screening import winsorize_scores
from skglz._typing import Array
from skglz.distributions._family import Family

#: A trial's fit ends within this many standard errors of the optimum, over all its coefficients.
_TRIAL_TOLERANCE = 2.0
#: A term of more coefficients than this keeps the gain that the screen gave it, unless the trial
#: leaves it next to no effect. Its dense posterior covariance would cost too much.
_MAX_SIZE_TO_REWEIGH = 1_000
#: A term with no more effective degrees of freedom than this has next to no effect. Dropping it
#: calls for no refit, and if it is too large to be weighed again, its gain is set to 0.
_MIN_EDF = 0.5
#: The eigenvalues of a posterior covariance are raised to this, so that they have logarithms.
_MIN_VARIANCE = 1e-14
#: Gains that agree to this many decimals are tied, so that rounding does not choose among them.
_GAIN_DECIMALS = 3


def linear_predictor(mean: Predictor, theta: Array, sample: Sample) -> tuple[Array, float]:
    """Each row's linear predictor, and a relative dispersion of 1, as `Scores.of` asks of a fit."""
    predictor = mean.encode(sample.frame).predictor(theta)
    if sample.offset is not None:
        predictor = predictor + sample.offset
    return predictor, 1.0


def _winsorized_block(block: Block, theta: Array, family: Family, limit: float) -> list[Outcomes]:
    """The block with y drawn towards its mean under theta, until no score is above the limit."""
    predictor = block.designs["mean"].predictor(theta)
    if block.offset is not None:
        predictor = predictor + block.offset
    return [winsorize_scores(block, predictor, family, limit)]


class _PlacedTerm(NamedTuple):
    """A candidate's term in a trial, with the indices of its coefficients."""

    term: FittedTerm
    indices: Array

    def prior_names(self) -> dict[str, str]:
        """The full names of its priors by their short ones, such as "age[spike]" by "spike".

        A term's only prior has the short name "".
        """
        return {
            prior.name.removeprefix(self.term.label).strip("[]"): prior.name
            for prior in self.term.penalties()
        }


@dataclass(frozen=True)
class _Posterior:
    """The normal posterior of some terms' coefficients, in units that make each prior N(0, 1)."""

    mean: Array
    covariance: Array
    #: The positions of each candidate's coefficients in the mean and the covariance.
    positions: Mapping[Candidate, Array]

    @classmethod
    def of(
        cls, optimum: Optimum, inverse: Covariance, terms: Mapping[Candidate, _PlacedTerm]
    ) -> _Posterior:
        """The posterior of all but the largest terms, from the penalised Hessian's ``inverse``."""
        indices_by_candidate = {
            candidate: placed.indices
            for candidate, placed in terms.items()
            if len(placed.indices) <= _MAX_SIZE_TO_REWEIGH
        }
        indices = np.concatenate([np.arange(0), *indices_by_candidate.values()])
        # A coefficient's prior variance is the dispersion over its ridge.
        root_ridge = np.sqrt(optimum.space.ridge[indices])
        mean = optimum.theta[indices] * root_ridge / np.sqrt(optimum.shrinkage.dispersion)
        covariance = inverse.block(indices) * root_ridge * root_ridge[:, None]
        positions = {
            candidate: np.searchsorted(indices, of_term)
            for candidate, of_term in indices_by_candidate.items()
        }
        return cls(mean, covariance, positions)

    def gain(self, candidate: Candidate, kept_share: Array | None = None) -> float:
        """What the restricted log-likelihood would lose without a candidate's term.

        By Savage and Dickey's ratio, that is the log of the prior density over the posterior
        density at 0: (m'V⁻¹m + ln det V) / 2, for the posterior mean m and covariance V. With
        ``kept_share``, each coefficient keeps that share of its prior variance, and loses the rest.
        """
        positions = self.positions[candidate]
        mean = self.mean[positions]
        covariance = self.covariance[np.ix_(positions, positions)]
        if kept_share is not None:
            # The posterior of the part that is lost, in units of its own prior.
            root = np.sqrt(1 - kept_share)
            mean = mean * root
            covariance = covariance * root * root[:, None] + np.diag(kept_share)
        variances, axes = linalg.eigh(covariance)
        variances = variances.clip(_MIN_VARIANCE)
        return float((np.square(mean @ axes) / variances + np.log(variances)).sum() / 2)

    def without(self, candidate: Candidate) -> _Posterior:
        """The conditional posterior, given that a candidate's coefficients are 0."""
        positions = self.positions.get(candidate)
        if positions is None:
            return self
        precision = linalg.pinvh(self.covariance[np.ix_(positions, positions)])
        regression = self.covariance[:, positions] @ precision
        mean = self.mean - regression @ self.mean[positions]
        covariance = self.covariance - regression @ self.covariance[positions]
        return _Posterior(mean, covariance, self.positions)


def _droppable(weak: list[Candidate], candidates: list[Candidate]) -> list[Candidate]:
    """The ``weak`` candidates, without the main effects of any pair that is still taken."""
    paired_columns: set[tuple[object, ...]] = set()
    for candidate in candidates:
        if candidate.is_taken and candidate.is_pair:
            paired_columns.update((name,) for name in candidate.columns)
    return [
        candidate
        for candidate in weak
        if candidate.is_code or candidate.columns not in paired_columns
    ]


def _prune(posterior: _Posterior, edf: Mapping[Candidate, float]) -> _Posterior:
    """Backward elimination: drop, the weakest first, the terms that gain too little beside others.

    ``edf`` has all candidates of the trial, which get their new gains and reasons. Returns the
    posterior of those that remain.
    """
    candidates = list(edf)
    earlier_gain = {candidate: candidate.gain for candidate in candidates}
    # A term that has once shown enough gain is not weighed again.
    weak = candidates
    while True:
        for candidate in weak:
            if candidate in posterior.positions:
                candidate.gain = posterior.gain(candidate)
            elif not edf[candidate] > _MIN_EDF and not np.isnan(candidate.gain):
                # The term is too large to be weighed again, but REML has left nothing of it.
                candidate.gain = 0.0
        weak = [
            candidate for candidate in weak if candidate.gain < MIN_GAIN and not candidate.is_forced
        ]
        droppable = _droppable(weak, candidates)
        if not droppable:
            break
        # Of tied terms, the last one goes.
        worst = min(
            reversed(droppable), key=lambda candidate: round(candidate.gain, _GAIN_DECIMALS)
        )
        reason = REDUNDANT if earlier_gain[worst] > CLEAR_GAIN else "adds too little"
        worst.settle(is_taken=False, reason=reason)
        weak.remove(worst)
        posterior = posterior.without(worst)

    for candidate in candidates:
        if candidate.is_taken and not candidate.is_forced:
            is_weak = candidate in weak
            candidate.reason = "part of an interaction" if is_weak else "gains more than chance"
    return posterior


def _drop_chance_spikes(
    candidate: Candidate, term: FittedTerm, prior_variances: Array, posterior: _Posterior
) -> None:
    """Set the variance of a term's spikes to 0, unless they gain as much as a term must.

    A ragged table is hard to file. ``prior_variances`` are those of the term's coefficients, of
    which the spikes' variance is a part.
    """
    with_spike = term.penalties()[0].indices
    kept_share = np.ones(term.size)
    spike_share = candidate.variances["spike"] / prior_variances[with_spike]
    kept_share[with_spike] = (1 - spike_share).clip(0)
    if posterior.gain(candidate, kept_share) < MIN_GAIN:
        candidate.variances["spike"] = 0.0


def _placed_terms(problem: Problem, chosen: Sequence[Candidate]) -> dict[Candidate, _PlacedTerm]:
    """The term of each chosen candidate. They are the last terms of the problem's mean."""
    placed = [_PlacedTerm(term, indices) for term, indices in problem.predictors.mean]
    n_given = len(placed) - len(chosen)
    return dict(zip(chosen, placed[n_given:], strict=True))


def _prepared(problem: Problem, terms: Mapping[Candidate, _PlacedTerm], limit: float) -> Problem:
    """The problem started at the candidates' latest variances, with no score above the limit."""
    guesses = {}
    for candidate, placed in terms.items():
        full_names = placed.prior_names()
        for short_name, variance in candidate.variances.items():
            guesses[full_names[short_name]] = variance
    start = problem.start
    problem = problem.starting_at(start.theta, start.point, variances=guesses)
    if limit < np.inf:
        rows = problem.rows.map(_winsorized_block, start.theta, problem.family, limit)
        problem = replace(problem, rows=rows.kept())
    return problem


def _fit_roughly(problem: Problem) -> Optimum:
    """Fit the mean and the priors' variances by quasi-likelihood, to a trial's tolerance."""
    control = replace(problem.control, tol=_TRIAL_TOLERANCE)
    if problem.family.needs_claims:
        # The screen judged the candidates by the residuals, so the trial must weigh them alike,
        # and not by a dispersion that comes from single claims.
        problem = problem.with_family(dispersion="pearson")
    return minimize_deviance(problem, control)


@dataclass(frozen=True)
class Trial:
    """A rough fit of a search's current terms."""

    problem: Problem
    #: The centred coefficients.
    theta: Array
    #: The effective degrees of freedom that the fit has spent.
    edf: float
    #: Whether a term that had an effect in this fit was then dropped, which calls for a refit.
    is_stale: bool

    @classmethod
    def of(cls, problem: Problem, chosen: Sequence[Candidate], limit: float = np.inf) -> Trial:
        """Fit a problem whose last terms are the ``chosen`` candidates, and update those in place.

        They get new variances and gains, and the needless ones are dropped. The rows' scores are
        winsorized at the ``limit``, as they were in the screen.
        """
        terms = _placed_terms(problem, chosen)
        problem = _prepared(problem, terms, limit)
        optimum = _fit_roughly(problem)
        for candidate, placed in terms.items():
            candidate.variances = {
                short_name: optimum.variances[full_name]
                for short_name, full_name in placed.prior_names().items()
            }

        theta = optimum.theta
        hessian = optimum.shrinkage.information or optimum.objective.hessian(theta, "expected")
        inverse = invert_information(hessian, replace(optimum.space, inequalities=None), theta)
        edf = {
            candidate: float(inverse.edf[placed.indices].sum())
            for candidate, placed in terms.items()
        }
        posterior = _prune(_Posterior.of(optimum, inverse.matrix, terms), edf)
        for candidate, (term, indices) in terms.items():
            if candidate.is_taken and candidate.variances.get("spike"):
                prior_variances = optimum.shrinkage.dispersion / optimum.space.ridge[indices]
                _drop_chance_spikes(candidate, term, prior_variances, posterior)
        is_stale = any(not candidate.is_taken and edf[candidate] > _MIN_EDF for candidate in chosen)
        return cls(problem, theta, float(inverse.edf.sum()), is_stale)

    def continued(self, problem: Problem) -> Problem:
        """Another problem, started at this fit's coefficients, which are matched by name.

        New coefficients start at 0. They are shrunk, so none is aliased, and all are free.
        """
        problem = with_imposed_as_offset(problem)
        old_index = {name: i for i, name in enumerate(self.problem.predictors.names)}
        sources = np.array([old_index.get(name, -1) for name in problem.predictors.names])
        is_new = sources < 0

        def carried_over(values: Array, default: float) -> Array:
            return np.where(is_new, default, values[sources])

        problem = problem.with_free(carried_over(self.problem.space.free, default=True))
        return problem.starting_at(
            carried_over(self.theta, default=0.0),
            divergence=carried_over(self.problem.start.divergence, default=0.0),
            column_scale=carried_over(self.problem.start.column_scale, default=0.0),
        )
