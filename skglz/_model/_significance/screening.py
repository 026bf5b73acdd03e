"""What a term would add to a fitted model, judged from its residuals and without a fit.

A term's "gain" is how far it would raise the restricted log-likelihood of the working linear model,
at its likeliest variance. All that this takes of the rows is a table of sums by band or by cell.

A row's score and information are the first and minus the expected second derivative of its
log-likelihood in its linear predictor. The largest scores are winsorized, that is, cut back to a
limit, so that a few giant claims are no evidence for anything.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from skglz._data._frame import Frame
from skglz._data._outcomes import Outcomes, Sample
from skglz._data._rows import Rows
from skglz._design._algebra.parts import compact
from skglz._design._algebra.steady import settle_repeated
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.shrunk import InteractionMargin, leading
from skglz._design._terms.steps import FittedSteps
from skglz._model._likelihood.deviance import row_scores
from skglz._typing import Array, Value
from skglz.distributions._family import Family

#: Gives each row's linear predictor under a fit, and its relative dispersion, or 1 for all rows.
Fit: TypeAlias = Callable[[Sample], tuple[Array, Value]]

#: Where the distribution has a dispersion, the scores of this share of the claims are winsorized.
_WINSORIZED_SHARE = 0.02
#: At least this many scores are winsorized, unless that is more than one claim in twenty.
_MIN_WINSORIZED = 10
#: At most this many scores are winsorized, so that each partition has few of them to report.
_MAX_WINSORIZED = 2_000
#: On fewer rows the residuals are mostly signal, so a dispersion that is known is not doubted.
_MIN_ROWS_TO_DOUBT_DISPERSION = 100
#: An interaction is judged by this many of its directions, those of most prior variance.
_N_PAIR_DIRECTIONS = 120
#: One pass sums the tables of this many pairs, which limits the memory.
_PAIRS_PER_PASS = 500
#: The regression on the main effects ignores eigenvalues below this share of the largest.
_RANK_TOLERANCE = 1e-10
#: A direction is dropped if the main effects leave it less than this share of the information
#: that all directions had.
_MIN_INFORMATION_SHARE = 1e-9
#: The least variance of the first search gives the best-informed effect about this credibility.
_MIN_CREDIBILITY = 1e-3
#: The first search tries variances up to this many times the squared noise of a typical effect.
#: Thin cells are far from normal, so they alone must not call for a huge variance.
_MAX_VARIANCE_RATIO = 30
#: The first search for the likeliest variance tries this many, evenly spaced in the logarithm.
_N_COARSE_VARIANCES = 20
#: The second search tries these multiples of the first one's best.
_FINE_MULTIPLES = np.geomspace(0.5, 2, 13)


class Evidence(NamedTuple):
    """A term's gain, and the variance of its effects at which it has that gain."""

    gain: float
    variance: float = 0.0


#: The evidence for a term that gains nothing at any variance.
NO_EVIDENCE = Evidence(gain=0.0)


@dataclass(frozen=True)
class _ScoredRows:
    """The rows of one partition, with the score and the information of a single repeat of each."""

    frame: Frame
    score: Array
    information: Array
    #: How often each row is repeated.
    count: Array
    #: The number of rows, with their repeats, whose y is not 0.
    n_claims: float


def _score_rows(sample: Sample, fit: Fit, family: Family) -> list[_ScoredRows]:
    """A partition's scores and information under a fit, each over its row's relative dispersion."""
    if not len(sample):
        return []
    predictor, dispersion = fit(sample)
    score, information = row_scores(sample, predictor, family)
    count = sample.counted(np.ones(len(sample)))
    n_claims = sample.total(sample.y != 0)
    return [
        _ScoredRows(sample.frame, score / dispersion, information / dispersion, count, n_claims)
    ]


def _largest_scores(rows: _ScoredRows) -> tuple[Array, Array, float]:
    """A partition's largest positive scores, their rows' counts, and its number of claims."""
    positive = np.flatnonzero(rows.score > 0)
    largest = positive[np.argsort(-rows.score[positive])[: _MAX_WINSORIZED + 1]]
    return rows.score[largest], rows.count[largest], rows.n_claims


def _winsorizing_limit(rows: Rows) -> float:
    """The largest score that is not winsorized, over all partitions."""
    by_partition = zip(*rows.gather(_largest_scores), strict=True)
    scores, counts, claims = map(np.hstack, by_partition)
    n_claims = claims.sum()
    n_winsorized = max(_WINSORIZED_SHARE * n_claims, min(_MIN_WINSORIZED, n_claims / 20))
    n_winsorized = min(n_winsorized, _MAX_WINSORIZED)
    order = np.argsort(-scores)
    remaining = scores[order][np.cumsum(counts[order]) > n_winsorized]
    if len(remaining):
        return float(remaining[0])
    # Giant claims may raise the mean above all other rows, which leaves no other positive score.
    return float(scores.min(initial=np.inf))


def _summands(rows: _ScoredRows, limit: float) -> tuple[Array, Array, Array]:
    """What each row adds to the winsorized score, to the information, and to the squared scores."""
    score = np.minimum(rows.score, limit)
    return rows.count * score, rows.count * rows.information, rows.count * score**2


def _totals(rows: _ScoredRows, limit: float) -> Array:
    """The sums of the `_summands`, the number of rows, and the sum of what the limit cuts off."""
    cut_off = rows.count * (rows.score - limit).clip(0)
    return np.array([values.sum() for values in (*_summands(rows, limit), rows.count, cut_off)])


def _sums_by_cell(
    rows: _ScoredRows,
    limit: float,
    factors: Sequence[FittedFactor],
    groups: Sequence[Sequence[int]],
) -> tuple[Array, ...]:
    """For each group of positions among the factors, the three `_summands` by their levels."""
    summands = _summands(rows, limit)
    codes = {i: compact(*factors[i].lines(rows.frame)) for i in set().union(*groups)}
    tables = []
    for group in groups:
        shape = [len(factors[i].levels) for i in group]
        cell = np.ravel_multi_index([codes[i] for i in group], shape)
        sums = [np.bincount(cell, values, int(np.prod(shape))) for values in summands]
        tables.append(np.reshape(sums, (len(summands), *shape)))
    return tuple(tables)


@dataclass(frozen=True)
class Scores:
    """The rows' scores under a fit, and what is known of their variance."""

    rows: Rows
    #: The limit at which the scores are winsorized.
    limit: float
    #: A score's variance over its information.
    dispersion: float
    #: The information of all rows, over the dispersion.
    information: float
    #: Whether the squared scores serve as the variance wherever they are larger than the model's,
    #: so that no one row can be evidence of anything.
    robust: bool
    #: The sum of what the limit cut off the scores, as a share of the information.
    cut: float

    @classmethod
    def of(cls, samples: Rows, fit: Fit, family: Family, edf: float) -> Scores:
        """Score the rows under a fit, which has spent ``edf`` degrees of freedom on them."""
        rows = samples.map(_score_rows, fit, family).kept()
        limit = _winsorizing_limit(rows) if family.distribution.has_dispersion else np.inf
        _, information, squares, n_rows, cut_off = rows.sum(_totals, limit)
        known = family.known_dispersion
        robust = known is None or n_rows >= _MIN_ROWS_TO_DOUBT_DISPERSION
        dispersion = known or 0.0
        if robust:
            df_resid = max(n_rows - edf, n_rows / 2)
            dispersion = max(squares / information * n_rows / df_resid, dispersion)
        if dispersion == 0:  # The fit is exact, and any unit will do.
            dispersion = 1.0
        return cls(rows, limit, dispersion, information / dispersion, robust, cut_off / information)

    def tables(
        self, factors: Sequence[FittedFactor], groups: Sequence[Sequence[int]]
    ) -> list[Table]:
        """In one pass, a table for each group, which lists positions among the factors."""
        if not groups:
            return []
        tables = []
        for score, weight, squares in self.rows.sum(_sums_by_cell, self.limit, factors, groups):
            information = weight / self.dispersion
            variance = squares / self.dispersion**2 if self.robust else information
            tables.append(Table(score / self.dispersion, information, variance))
        return tables


@dataclass(frozen=True)
class Table:
    """By cell: the score of a log-likelihood, its variance by the model, and the squared scores."""

    score: Array
    information: Array
    squares: Array

    def of_levels(self) -> Evidence:
        """The evidence for an independent effect in each cell, beside an intercept."""
        total_information = self.information.sum()
        # The intercept takes each cell's share of the total score, and of its information.
        score = self.score - self.information * self.score.sum() / total_information
        remaining_share = 1 - self.information / total_information
        information = self.information * remaining_share
        # A row's own square tells of the tails, not of its level. So only the products of pairs
        # of rows count, and the model's variance takes the place of the squares.
        cross_products = score**2 - self.squares * remaining_share
        evidence = _likeliest_variance(cross_products + information, information)
        # The cells are one more than their independent differences.
        return evidence._replace(gain=evidence.gain * (1 - 1 / len(information)))

    def of_steps(self, steps: FittedSteps) -> Evidence:
        """The evidence for the best of the priors of a term of steps, beside an intercept."""
        intercept = np.ones((len(self.score), 1))
        evidence = []
        for prior in steps.penalties():
            basis = steps.transform[:, prior.indices] / np.sqrt(prior.diagonal)
            evidence.append(self.of_basis(basis, intercept))
        return max(evidence)

    def of_pair(self, first: InteractionMargin, second: InteractionMargin) -> Evidence:
        """The evidence for a shrunk interaction, beside any effects of its rows and its columns."""
        of_first, of_second, prior_variances = leading(first, second, _N_PAIR_DIRECTIONS)
        filled = np.nonzero(self.information > 0)
        row_design = first.design[filled[0]]
        column_design = second.design[filled[1]]
        row_directions = row_design @ first.directions[:, of_first]
        column_directions = column_design @ second.directions[:, of_second]
        basis = row_directions * column_directions * np.sqrt(prior_variances)
        cells = Table(self.score[filled], self.information[filled], self.squares[filled])
        return cells.of_basis(basis, np.hstack([row_design, column_design]))

    def of_basis(self, basis: Array, main_effects: Array) -> Evidence:
        """The evidence for independent multiples of a basis's columns, all of one variance.

        Both matrices have a row for each cell. What the ``main_effects`` can explain is left out.
        """
        weight = self.information[:, None]
        total_information = np.sum(weight * basis**2)

        # Replace the basis by its residuals from a weighted regression on the main effects.
        gram = main_effects.T @ (weight * main_effects)
        scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
        scaled_inverse = linalg.pinvh(gram * scale * scale[:, None], rtol=_RANK_TOLERANCE)
        inverse = scaled_inverse * scale * scale[:, None]
        basis = basis - main_effects @ (inverse @ (main_effects.T @ (weight * basis)))

        # Along the eigenvectors of the information, the scores are uncorrelated.
        information, eigenvectors = linalg.eigh(basis.T @ (weight * basis))
        kept = information > _MIN_INFORMATION_SHARE * total_information
        # A balanced table has equal information in many directions, and since each gets its own
        # overdispersion, rounding must not choose among them.
        information, directions = settle_repeated(information[kept], basis @ eigenvectors[:, kept])
        overdispersion = np.maximum(self.squares @ directions**2 / information, 1.0)
        score = self.score @ directions / overdispersion
        return _likeliest_variance(np.square(score), information / overdispersion)


def _likeliest_variance(squared_scores: Array, information: Array) -> Evidence:
    """The variance v of independent normal effects that gains most, found on a grid.

    With the effects' scores u and information I, the gain is Σ(v u² / (1 + v I) - ln(1 + v I)) / 2.
    """
    if not (len(information) and information.max() > 0):
        return NO_EVIDENCE

    def evidence_at(variance: float) -> Evidence:
        signal_to_noise = variance * information
        gains = variance * squared_scores / (1 + signal_to_noise) - np.log1p(signal_to_noise)
        return Evidence(float(gains.sum() / 2), float(variance))

    typical_information = information @ information / information.sum()
    overdispersion = max(squared_scores.sum() / information.sum(), 1.0)
    smallest = _MIN_CREDIBILITY / information.max()
    largest = _MAX_VARIANCE_RATIO * overdispersion / typical_information
    coarse = max(map(evidence_at, np.geomspace(smallest, largest, _N_COARSE_VARIANCES)))
    best = max(map(evidence_at, coarse.variance * _FINE_MULTIPLES))
    return best if best.gain > 0 else NO_EVIDENCE


def screen_pairs(
    scores: Scores, sides: Sequence[InteractionMargin], pairs: Sequence[tuple[int, int]]
) -> list[Evidence]:
    """The evidence for the shrunk interaction of each pair, given as positions among the sides."""
    factors = [side.factor for side in sides]
    evidence = []
    for start in range(0, len(pairs), _PAIRS_PER_PASS):
        batch = pairs[start : start + _PAIRS_PER_PASS]
        for table, (i, j) in zip(scores.tables(factors, batch), batch, strict=True):
            evidence.append(table.of_pair(sides[i], sides[j]))
    return evidence


def winsorize_scores(rows: Outcomes, predictor: Array, family: Family, limit: float) -> Outcomes:
    """The rows with y drawn towards its mean, just so far that no score is above the limit."""
    score, _ = row_scores(rows, predictor, family)
    mean = family.link.inverse(predictor)
    # The score is proportional to y less its mean.
    return replace(rows, y=np.where(score > limit, mean + (rows.y - mean) * limit / score, rows.y))
