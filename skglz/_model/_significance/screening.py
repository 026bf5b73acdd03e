"""What a term would add to a fitted model, judged from its residuals and without a fit.

A term's gain is how far it would raise the restricted log-likelihood of the working linear model,
at its likeliest variance. All that this takes of the rows is a table of sums by band or by cell.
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
from skglz._model._likelihood.deviance import known_dispersion, row_scores
from skglz._typing import Array, Value
from skglz.distributions._family import Family

#: Gives each row's linear predictor, and a dispersion by which the rows differ.
Fit: TypeAlias = Callable[[Sample], tuple[Array, Value]]
#: Where there is a dispersion, the scores of this share of the claims are cut back to the next.
_GIANT_SHARE, _FEWEST_GIANTS, _MOST_GIANTS = 0.02, 10, 2_000
#: On fewer rows the residuals are mostly signal, so a dispersion that is known is not doubted.
_FEW_ROWS = 100
#: A pair is judged by so many of its leading directions.
_DIRECTIONS = 120


class Evidence(NamedTuple):
    """A term's gain, and the variance at which it has it."""

    gain: float
    variance: float = 0.0


NO_EVIDENCE = Evidence(0.0)


@dataclass(frozen=True)
class _Scored:
    frame: Frame
    score: Array
    information: Array
    count: Array
    n_claims: float


def _scored(sample: Sample, fit: Fit, family: Family) -> list[_Scored]:
    if not len(sample):
        return []
    predictor, dispersion = fit(sample)
    score, information = (x / dispersion for x in row_scores(sample, predictor, family))
    count = sample.counted(np.ones(len(sample)))
    return [_Scored(sample.frame, score, information, count, sample.total(sample.y != 0))]


def _largest(rows: _Scored) -> tuple[Array, Array, float]:
    positive = np.flatnonzero(rows.score > 0)
    top = positive[np.argsort(-rows.score[positive])[: _MOST_GIANTS + 1]]
    return rows.score[top], rows.count[top], rows.n_claims


def _limit(rows: Rows) -> float:
    """The largest score but for the giants'."""
    scores, counts, n = (np.hstack(x) for x in zip(*rows.gather(_largest), strict=True))
    giants = max(_GIANT_SHARE * n.sum(), min(_FEWEST_GIANTS, n.sum() / 20))
    order = np.argsort(-scores)
    rest = scores[order][np.cumsum(counts[order]) > min(giants, _MOST_GIANTS)]
    # Giants may raise the mean above all other rows.
    return float(rest[0] if len(rest) else scores.min(initial=np.inf))


def _summands(rows: _Scored, limit: float) -> tuple[Array, Array, Array]:
    score = np.minimum(rows.score, limit)
    return rows.count * score, rows.count * rows.information, rows.count * score**2


def _totals(rows: _Scored, limit: float) -> Array:
    cut = rows.count * (rows.score - limit).clip(0)
    return np.array([x.sum() for x in (*_summands(rows, limit), rows.count, cut)])


def _tables(
    rows: _Scored, limit: float, factors: Sequence[FittedFactor], groups: Sequence[Sequence[int]]
) -> tuple[Array, ...]:
    summands, sizes = _summands(rows, limit), [len(factor.levels) for factor in factors]
    lines = {i: compact(*factors[i].lines(rows.frame)) for i in set().union(*groups)}
    out = []
    for group in groups:
        shape = [sizes[i] for i in group]
        cell = np.ravel_multi_index([lines[i] for i in group], shape)
        sums = [np.bincount(cell, x, int(np.prod(shape))) for x in summands]
        out.append(np.reshape(sums, (3, *shape)))
    return tuple(out)


@dataclass(frozen=True)
class Scores:
    """The rows' scores under a fit, none above ``limit``, and what their variance is.

    That is ``dispersion`` times the information. If ``robust``, it is the squared scores wherever
    they say more, so that no one row can be evidence of anything. ``information`` is that of all
    rows, with the dispersion allowed for, and ``cut`` is what the limit took, as a share of it.
    """

    rows: Rows
    limit: float
    dispersion: float
    information: float
    robust: bool
    cut: float

    @classmethod
    def of(cls, samples: Rows, fit: Fit, family: Family, edf: float) -> Scores:
        """``edf`` are the degrees of freedom that the fit has spent on these rows."""
        rows, known = samples.map(_scored, fit, family).kept(), known_dispersion(family)
        limit = _limit(rows) if family.distribution.has_dispersion else np.inf
        _, information, squares, n, cut = rows.sum(_totals, limit)
        robust = known is None or n >= _FEW_ROWS
        seen = squares / information * n / max(n - edf, n / 2) if robust else 0.0
        dispersion = max(seen, known or 0.0) or 1.0
        return cls(rows, limit, dispersion, information / dispersion, robust, cut / information)

    def tables(
        self, factors: Sequence[FittedFactor], groups: Sequence[Sequence[int]]
    ) -> list[Table]:
        """In one pass, the table of each group of these factors, which it names by position."""
        if not groups:
            return []
        sums, unit = self.rows.sum(_tables, self.limit, factors, groups), self.dispersion
        return [
            Table(score / unit, weight / unit, squares / unit**2 if self.robust else weight / unit)
            for score, weight, squares in sums
        ]


@dataclass(frozen=True)
class Table:
    """By cell: the score of a log-likelihood, its variance by the model, and the squared scores."""

    score: Array
    information: Array
    squares: Array

    def of_levels(self) -> Evidence:
        """The evidence for an independent effect in each cell, beside one for all."""
        weight = self.information
        score = self.score - weight * self.score.sum() / weight.sum()
        # A row's own square tells of the tails, not of its level: only pairs of rows count.
        excess = score**2 - self.squares * (1 - weight / weight.sum())
        weight = weight * (1 - weight / weight.sum())
        scale = 1 - 1 / len(weight)  # as the cells are one more than their differences
        found = _likeliest(excess + weight, weight)
        return found._replace(gain=found.gain * scale)

    def of_steps(self, steps: FittedSteps) -> Evidence:
        """The evidence for the best of the parts of these steps, beside a constant."""
        constant = np.ones((len(self.score), 1))
        parts = (steps.transform[:, x.indices] / np.sqrt(x.diagonal) for x in steps.penalties())
        return max(self._of_basis(basis, constant) for basis in parts)

    def of_pair(self, a: InteractionMargin, b: InteractionMargin) -> Evidence:
        """The evidence for a shrunk table, beside any effects of its rows and of its columns."""
        i, j, shares = leading(a, b, _DIRECTIONS)
        down, across = np.nonzero(self.information > 0)
        rows, columns = a.design[down], b.design[across]
        basis = (rows @ a.directions[:, i]) * (columns @ b.directions[:, j]) * np.sqrt(shares)
        filled = Table(*(x[down, across] for x in (self.score, self.information, self.squares)))
        return filled._of_basis(basis, np.hstack([rows, columns]))  # noqa: SLF001

    def _of_basis(self, basis: Array, margins: Array) -> Evidence:
        """The evidence for standard normal multiples of a basis, with the margins projected out."""
        weight = self.information[:, None]
        whole = np.sum(weight * basis**2)
        gram = margins.T @ (weight * margins)
        unit = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
        inverse = linalg.pinvh(gram * unit * unit[:, None], rtol=1e-10) * unit * unit[:, None]
        basis = basis - margins @ (inverse @ (margins.T @ (weight * basis)))
        information, vectors = linalg.eigh(basis.T @ (weight * basis))
        kept = information > 1e-9 * whole
        # A balanced table has equal information in many directions, and each has its own excess.
        information, directions = settle_repeated(information[kept], basis @ vectors[:, kept])
        excess = np.maximum(self.squares @ directions**2 / information, 1.0)
        return _likeliest(np.square(self.score @ directions / excess), information / excess)


def _likeliest(squares: Array, information: Array) -> Evidence:
    """The best variance for independent effects with these squared scores and this information."""
    if not (len(information) and information.max() > 0):
        return NO_EVIDENCE
    # Thin cells are far from normal, so they alone cannot call for a huge variance.
    typical = information @ information / information.sum()
    most = 30 * max(squares.sum() / information.sum(), 1.0) / typical

    def gain(variance: float) -> Evidence:
        shrunk = variance * information
        value = (variance * squares / (1 + shrunk) - np.log1p(shrunk)).sum() / 2
        return Evidence(float(value), float(variance))

    rough = max(map(gain, np.geomspace(1e-3 / information.max(), most, 20)))
    best = max(map(gain, rough.variance * np.geomspace(0.5, 2, 13)))
    return best if best.gain > 0 else NO_EVIDENCE


def screen_pairs(
    scores: Scores, sides: Sequence[InteractionMargin], pairs: Sequence[tuple[int, int]]
) -> list[Evidence]:
    """The evidence for the shrunk interaction of each of these pairs of sides."""
    out, factors = [], [side.factor for side in sides]
    for start in range(0, len(pairs), 500):  # few tables wait in memory
        some = pairs[start : start + 500]
        tables = zip(scores.tables(factors, some), some, strict=True)
        out += [table.of_pair(sides[i], sides[j]) for table, (i, j) in tables]
    return out


def winsorize_scores(rows: Outcomes, predictor: Array, family: Family, limit: float) -> Outcomes:
    """The rows with y drawn towards its mean, until no score is above the limit."""
    score, mean = row_scores(rows, predictor, family)[0], family.link.inverse(predictor)
    return replace(rows, y=np.where(score > limit, mean + (rows.y - mean) * limit / score, rows.y))
