"""The score test of a term from the fit without it, with a reference that allows for heavy tails.

No one formula holds its size on claims: a large claim in a thin level inflates a statistic that is
scaled by one dispersion, and a level that happens to lack one inflates a sandwich's. So the
statistic is compared with those of the same residuals, shuffled among rows of like information.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._design._algebra.arrow import ArrowMatrix, Factorization
from skglz._design._algebra.block import Block
from skglz._design._algebra.steady import steady_argsort
from skglz._design._penalty import Prior
from skglz._design._terms.base import FittedTerm
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.objective import LikelihoodLoss, Loss, QuasiLoss
from skglz._model._likelihood.parametrization import Parametrization
from skglz._model._significance.wald import penalty_precisions
from skglz._typing import Array

_BATCH, _MOST_SHUFFLES = 100, 1000
#: The sizes of this many claims tell blocks apart, and are too few for rounding to change one.
_CLAIMS_IN_FINGERPRINT = 100
#: Rows are shuffled within at most so many strata, of at least so many rows.
_STRATA, _STRATUM = 10, 100
#: Frequency weights are unrolled for shuffling, to at most so many rows in a partition.
_MOST_ROWS = 20_000_000
#: Each of a tested term's own penalties leaves it about so many degrees of freedom.
_FREEDOM = 4.0


def is_quasi(model: FittedModel) -> bool:
    """Whether its coefficients minimise a deviance, as opposed to a joint likelihood."""
    return model.spec.family.is_exponential and model.spec.needs_mean_only(model.predictors)


def _loss(model: FittedModel) -> Loss:
    family = model.family
    own = Parametrization(family.link, model.predictors.size, links=model.spec.links)
    if is_quasi(model):
        return QuasiLoss(own, family.variance)
    values = model.values
    if values.get("dispersion") == 0:  # a negative binomial at its Poisson limit
        values["dispersion"] = 1e-8
    return LikelihoodLoss(replace(own, fixed=values), family, model.spec.observation)


def _scored(sample: Sample, model: FittedModel, full: FittedModel, predictor: str) -> list[Block]:
    """The rows with the full model's design, and one repeat's score and information in a model."""
    if not len(sample):
        return []
    own = model.predictors
    block = replace(Block.of(sample, own.encode(sample.frame)), count=None)
    jet = _loss(model).rowwise(block, own.uncentre(sign=-1) @ model.coef, "expected")[0]
    i, zeros = list(own.by_name).index(predictor), np.zeros(len(block))
    score, information = zeros - jet.first[i], zeros + jet.second[i, i]
    if (information < 0).any():  # only the observed information is known
        information = zeros + abs(information.mean())
    design = full.predictors[predictor].encode(sample.frame)
    extras = {"score": score, "information": information}
    return [Block(block.y, block.weight, sample.count, extras=extras, designs={"full": design})]


def scored_rows(samples: Rows, model: FittedModel, full: FittedModel, predictor: str) -> Rows:
    """The rows' scores in one predictor of ``model``, beside their design in ``full``."""
    return samples.map(_scored, model, full, predictor).kept()


def _moments(block: Block) -> Array:
    squares, information = np.square(block.extras["score"]), block.extras["information"]
    return np.array([block.total(x) for x in (squares, information, squares**2, information**2)])


class ScoreMoments(NamedTuple):
    """The scores' variance over their information, and how many claims their tails amount to.

    That is the inverse excess kurtosis of their sum: the number of claims for rare counts, far less
    where a few claims are huge, and infinite for normal errors.
    """

    dispersion: float
    n_claims: float

    @classmethod
    def of(cls, rows: Rows) -> ScoreMoments:
        squares, information, fourth, squared_information = rows.sum(_moments)
        dispersion = squares / information
        excess = fourth - 3 * dispersion**2 * squared_information
        return cls(dispersion, squares**2 / excess if excess > 0 else np.inf)


def _sums(block: Block, size: int, eliminated: Array) -> tuple[Array, ArrowMatrix]:
    design, information = block.designs["full"], ArrowMatrix(size, eliminated)
    design.gram(block.counted(block.extras["information"]), information)
    return design.rmatvec(block.counted(block.extras["score"]), size), information


def _fingerprint(y: Array) -> int:
    """A number that gives each block of rows its own shuffles, whatever the last digits of y."""
    with_claim = np.flatnonzero(y)
    sizes = np.round(np.log(np.abs(y[with_claim[:_CLAIMS_IN_FINGERPRINT]])), 2)
    # Adding 0 turns -0.0, which has other bytes, into 0.0.
    return zlib.crc32(np.append(with_claim, sizes + 0.0).tobytes())


def _shuffled_scores(block: Block, size: int, seed: int) -> Array:
    """The score vectors of a batch of shuffles, as columns."""
    rows, count = np.arange(len(block)), block.counted(np.ones(len(block)))
    if (repeats := np.ceil(count)).sum() > max(_MOST_ROWS, len(block)):
        raise ValueError(
            f"The frequency weights stand for more than {_MOST_ROWS:,} rows, which are too many to "
            "shuffle. Add up equal rows' y and exposure instead."
        )
    rng = np.random.default_rng([seed, _fingerprint(block.y)])
    rows = rng.permutation(np.repeat(rows, repeats.astype(np.intp)))  # ties fall at random
    rows = rows[steady_argsort(block.extras["information"][rows])]
    root = np.sqrt(block.extras["information"][rows])
    residuals = np.divide(block.extras["score"][rows], root, out=0 * root, where=root > 0)
    root *= np.sqrt(count / repeats)[rows]
    strata = np.array_split(residuals, np.clip(len(rows) // _STRATUM, 1, _STRATA))
    # A stratum's mean may hold the very effect that is tested, so it is drawn anew.
    errors, sizes = [x.std() / np.sqrt(len(x)) for x in strata], [len(x) for x in strata]
    residuals -= np.repeat([x.mean() for x in strata], sizes)
    design, out = block.designs["full"][rows].ready(), np.empty((size, _BATCH))
    for j, means in enumerate(rng.normal(0, errors, (_BATCH, len(strata)))):
        for stratum in strata:  # each is a view of the residuals
            rng.shuffle(stratum)
        out[:, j] = design.rmatvec(root * (residuals + np.repeat(means, sizes)), size)
    return out


def _shrinkage(term: FittedTerm, information: Array) -> Array:
    """A ridge that aims the test at the term's likely effects. It must not depend on y."""
    ridge, variance = np.zeros(term.size), np.zeros(term.size)
    for penalty in term.penalties():
        at, diagonal = (x[penalty.diagonal > 0] for x in (penalty.indices, penalty.diagonal))
        weights = diagonal * np.sum(information[at] / diagonal) / _FREEDOM
        if isinstance(penalty, Prior):
            variance[at] += np.divide(1, weights, out=0 * weights, where=weights > 0)
        else:
            ridge[at] += weights
    if term.is_indicator and not term.penalties():  # or one claim in a thin level would drown all
        ridge += information.mean() / 4
    return ridge + np.divide(1, variance, out=0 * variance, where=variance > 0)


@dataclass(frozen=True)
class ScoreTest:
    """The scores and information of the full model's coefficients, at the fit without a term.

    ``others`` marks the coefficients that were free in that fit, and ``ridge`` is their penalty.
    """

    rows: Rows
    term: FittedTerm
    indices: Array
    score: Array
    information: ArrowMatrix
    others: Array
    ridge: Array
    #: The rows over the residual degrees of freedom: how much the fit has shrunk their variance.
    inflation: float

    @classmethod
    def of(
        cls, rows: Rows, full: FittedModel, null: FittedModel, term: FittedTerm, indices: Array
    ) -> ScoreTest:
        size = full.predictors.size
        score, information = rows.sum(_sums, size, full.predictors.eliminated())
        kept = np.setdiff1d(np.arange(size), indices)
        others, ridge = np.zeros(size, dtype=bool), np.zeros(size)
        others[kept] = ~null.uncertainty.fixed & (information.diagonal()[kept] > 0)
        unit = null.scalars.dispersion if is_quasi(null) else 1.0
        ridge[kept] = np.nan_to_num(penalty_precisions(null) * unit)
        score[kept] = 0  # whatever is left of theirs is balanced by penalties
        inflation = null.likelihood.n_samples / max(null.statistics.df_resid, 1)
        return cls(rows, term, indices, score, information, others, ridge, inflation)

    def _factor(self, own: Array | float | None) -> Factorization:
        """The information with the term under this ridge, or without the term."""
        free, diagonal, ridge = self.others.copy(), self.information.diagonal(), self.ridge.copy()
        if own is not None:
            free[self.indices], ridge[self.indices] = diagonal[self.indices] > 0, own
        factors = (self.information.factor(free, ridge + x * diagonal) for x in (1e-10, 1e-7, 1e-4))
        return next(factor for factor in factors if factor is not None)

    def rao(self) -> float:
        """Rao's statistic, not yet divided by the dispersion."""
        return float(self.score @ self._factor(0.0).solve(self.score))

    def shuffled(self, dispersion: float, rng: np.random.Generator) -> tuple[float, float]:
        """The statistic over its mean in the shuffles, and its p-value."""
        larger = self._factor(_shrinkage(self.term, self.information.diagonal()[self.indices]))
        smaller, size = self._factor(None), len(self.score)
        observed, drawn = float(self.score @ larger.solve(self.score)), np.empty(0)
        while len(drawn) < _MOST_SHUFFLES:
            scores = self.rows.sum(_shuffled_scores, size, int(rng.integers(2**32)))
            # To the other terms' penalties their effects are random, which adds to their scores.
            scores += np.sqrt(dispersion * self.ridge)[:, None] * rng.normal(size=scores.shape)
            scores *= np.sqrt(self.inflation)
            gains = np.einsum("ij,ij->j", scores, larger.solve(scores) - smaller.solve(scores))
            drawn = np.append(drawn, gains)
            p_value = _tail_share(observed, drawn)
            if p_value * len(drawn) > 40 or p_value < 1e-4:
                break
        return observed / drawn.mean(), p_value


def _tail_share(observed: float, drawn: Array) -> float:
    """The share of draws above a value. Beyond the fifth largest it falls as a Pareto tail."""
    top = np.sort(drawn)[-21:]
    if observed <= top[-5] or not 0 < top[0] < top[-1]:
        return float(1 + np.sum(drawn >= observed)) / (1 + len(drawn))
    return float(5 / len(drawn) * (observed / top[-5]) ** (-1 / np.log(top[1:] / top[0]).mean()))
