"""A rough fit of the terms that are taken, and what each is worth beside the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skglz._data._outcomes import Outcomes, Sample
from skglz._design._algebra.block import Block
from skglz._design._predictors import Predictor
from skglz._design._terms.base import FittedTerm
from skglz._model._auto.candidates import CLEAR_GAIN, LEAST_GAIN, STAND_IN, Candidate
from skglz._model._fit.covariance import invert
from skglz._model._fit.quasi_likelihood import minimize_deviance
from skglz._model._setup.problem import Problem
from skglz._model._setup.start import with_imposed_as_offset
from skglz._model._significance.screening import winsorize_scores
from skglz._typing import Array
from skglz.distributions._family import Family

#: A trial ends within so many standard errors, over all its coefficients.
_ROUGH = 2.0
#: A larger term is not weighed again beside the others, which would cost too much.
_MOST_WEIGHED = 1_000
#: A term with fewer degrees of freedom has next to no effect.
_LEAST_EDF = 0.5


def linear_predictor(mean: Predictor, theta: Array, sample: Sample) -> tuple[Array, float]:
    """A `Fit` for the screen."""
    out = mean.encode(sample.frame).predictor(theta)
    return out if sample.offset is None else out + sample.offset, 1.0


def _winsorized_block(block: Block, theta: Array, family: Family, limit: float) -> list[Outcomes]:
    predictor = block.designs["mean"].predictor(theta)
    predictor = predictor if block.offset is None else predictor + block.offset
    return [winsorize_scores(block, predictor, family, limit)]


def _priors(term: FittedTerm) -> dict[str, str]:
    """The names of a term's priors, by their part; a term of one prior has the part ""."""
    return {x.name.removeprefix(term.label).strip("[]"): x.name for x in term.penalties()}


@dataclass(frozen=True)
class _Posterior:
    """The coefficients of some terms, in units of their priors, and where each term has its own."""

    mean: Array
    covariance: Array
    places: Mapping[Candidate, Array]

    def gain(self, term: Candidate, left: Array | None = None) -> float:
        """What the restricted log-likelihood would lose without it: Savage and Dickey's ratio.

        Or what it would lose if only these shares of the coefficients' variances were ``left``.
        """
        own = self.places[term]
        covariance, mean = self.covariance[np.ix_(own, own)], self.mean[own]
        if left is not None:
            root = np.sqrt(1 - left)
            covariance, mean = covariance * root * root[:, None] + np.diag(left), mean * root
        values, vectors = linalg.eigh(covariance)
        values = values.clip(1e-14)
        lost = (np.square(mean @ vectors) / values + np.log(values)).sum()
        return float(lost / 2)

    def without(self, term: Candidate) -> _Posterior:
        """That of the other terms, once this one is 0."""
        if (own := self.places.get(term)) is None:
            return self
        slopes = self.covariance[:, own] @ linalg.pinvh(self.covariance[np.ix_(own, own)])
        covariance = self.covariance - slopes @ self.covariance[own]
        return _Posterior(self.mean - slopes @ self.mean[own], covariance, self.places)


def _prune(posterior: _Posterior, edf: Mapping[Candidate, float]) -> _Posterior:
    """Drop, the weakest first, the terms that gain too little beside the others, which remain."""
    doubtful, before = list(edf), {x: x.gain for x in edf}
    while True:
        for x in doubtful:
            x.gain = posterior.gain(x) if x in posterior.places else x.gain * (edf[x] > _LEAST_EDF)
        doubtful = [x for x in doubtful if x.gain < LEAST_GAIN and not x.fixed]
        paired = {(name,) for x in edf if x.taken and x.is_pair for name in x.columns}
        if not (weak := [x for x in doubtful if x.is_code or x.columns not in paired]):
            break
        worst = min(reversed(weak), key=lambda x: round(x.gain, 3))
        worst.settle(False, STAND_IN if before[worst] > CLEAR_GAIN else "adds too little")
        doubtful.remove(worst)
        posterior = posterior.without(worst)
    for x in edf:
        if x.taken and not x.fixed:
            x.reason = "part of an interaction" if x in doubtful else "gains more than chance"
    return posterior


def _drop_chance_spikes(
    candidate: Candidate, term: FittedTerm, variances: Array, posterior: _Posterior
) -> None:
    """Let single bands stand out only for a term's least gain: ragged tables are hard to file."""
    spikes, left = term.penalties()[0].indices, np.ones(term.size)
    left[spikes] = (1 - candidate.variances["spike"] / variances[spikes]).clip(0)
    if posterior.gain(candidate, left) < LEAST_GAIN:
        candidate.variances["spike"] = 0.0


@dataclass(frozen=True)
class Trial:
    """A rough fit that has spent ``edf``. It is ``stale`` if a term that had an effect is gone."""

    problem: Problem
    theta: Array
    edf: float
    stale: bool

    @classmethod
    def of(cls, problem: Problem, chosen: Sequence[Candidate], limit: float = np.inf) -> Trial:
        """Fit with no score above the limit, and update the candidates: its last terms."""
        placed, start = list(problem.predictors.mean), problem.start
        terms = dict(zip(chosen, placed[len(placed) - len(chosen) :], strict=True))
        names = {x: _priors(term) for x, (term, _) in terms.items()}
        guesses = {names[x][part]: v for x in chosen for part, v in x.variances.items()}
        problem = problem.starting_at(start.theta, start.point, variances=guesses)
        if limit < np.inf:
            rows = problem.rows.map(_winsorized_block, start.theta, problem.family, limit)
            problem = replace(problem, rows=rows.kept())
        # The screen judged the candidates by the residuals, so the trial must weigh them alike.
        by_residuals = problem
        if problem.family.needs_claims:
            by_residuals = problem.with_family(dispersion="pearson")
        optimum = minimize_deviance(by_residuals, replace(problem.control, tol=_ROUGH))
        theta, space = optimum.theta, replace(optimum.space, inequalities=None)
        for x in chosen:
            x.variances = {part: optimum.variances[name] for part, name in names[x].items()}

        hessian = optimum.shrinkage.information or optimum.objective.hessian(theta, "expected")
        inverse = invert(hessian, space, theta)
        edf = {x: float(inverse.edf[at].sum()) for x, (_, at) in terms.items()}
        weighed = {x: at for x, (_, at) in terms.items() if len(at) <= _MOST_WEIGHED}
        indices = np.concatenate([np.arange(0), *weighed.values()])
        root = np.sqrt(space.ridge[indices])
        dispersion = optimum.shrinkage.dispersion
        mean = theta[indices] * root / np.sqrt(dispersion)
        places = {x: np.searchsorted(indices, at) for x, at in weighed.items()}
        posterior = _Posterior(mean, inverse.matrix.block(indices) * root * root[:, None], places)
        posterior = _prune(posterior, edf)
        for x, (term, at) in terms.items():
            if x.taken and x.variances.get("spike"):
                _drop_chance_spikes(x, term, dispersion / space.ridge[at], posterior)
        stale = any(not x.taken and edf[x] > _LEAST_EDF for x in chosen)
        return cls(problem, theta, float(inverse.edf.sum()), stale)

    def continued(self, problem: Problem) -> Problem:
        """Another problem, started from here. Its further terms are shrunk, so none is aliased."""
        old, problem = self.problem, with_imposed_as_offset(problem)
        where = {name: i for i, name in enumerate(old.predictors.names)}
        index = np.array([where.get(name, -1) for name in problem.predictors.names])

        def carried(values: Array, otherwise: float) -> Array:
            return np.where(index < 0, otherwise, values[index])

        return problem.with_free(carried(old.space.free, True)).starting_at(
            carried(self.theta, 0.0),
            divergence=carried(old.start.divergence, 0.0),
            column_scale=carried(old.start.column_scale, 0.0),
        )
