"""The score test of a term from the fit without it, with a reference that allows for heavy tails.

Rao's statistic is u'I⁻¹u, where u is the score and I the information of the "full" model's
coefficients, both at the "null" fit that lacks the term. A row's score and information are the
first and minus the expected second derivative of its log-likelihood in its linear predictor.

No one formula holds its size on claims: a large claim in a thin level inflates a statistic that is
scaled by one dispersion, and a level that happens to lack one inflates a sandwich's. So the
statistic is compared with those of the same residuals, shuffled among rows of like information.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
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

#: One pass over the rows makes this many shuffles.
_SHUFFLES_PER_PASS = 100
#: A test makes at most this many shuffles.
_MAX_SHUFFLES = 1000
#: The shuffling stops early once more than this many shuffles exceed the observed statistic.
_ENOUGH_EXCEEDANCES = 40
#: The shuffling also stops early at a p-value below this, which more shuffles could not resolve.
_DECISIVE_P_VALUE = 1e-4
#: A p-value is extrapolated if the statistic exceeds the shuffle of this rank from the top.
_TAIL_RANK = 5
#: The index of that extrapolation's Pareto tail is estimated from this many of the top shuffles.
_N_TAIL_SHUFFLES = 20
#: A block's seed takes in the sizes of its first this many claims. They tell blocks apart, and are
#: too few for rounding to change one.
_CLAIMS_IN_FINGERPRINT = 100
#: Rows are shuffled within at most this many strata of similar information.
_MAX_STRATA = 10
#: A stratum has at least this many rows, unless it is the only one.
_MIN_STRATUM_ROWS = 100
#: For shuffling, a row is repeated by its frequency weight. A partition that would grow to more
#: rows than this is refused.
_MAX_REPEATED_ROWS = 20_000_000
#: In the test, each of the term's own penalties leaves it about this many degrees of freedom.
_TEST_DF_PER_PENALTY = 4.0
#: In the test, a plain factor gets a ridge of this share of its levels' mean information.
#: Otherwise one claim in a thin level would drown all other evidence.
_FACTOR_RIDGE_SHARE = 0.25
#: These shares of the information's diagonal are added in turn, until it is positive definite.
_DAMPINGS = (1e-10, 1e-7, 1e-4)
#: Stands for the dispersion 0 of a negative binomial at its Poisson limit.
_POISSON_LIMIT_DISPERSION = 1e-8


def is_quasi(model: FittedModel) -> bool:
    """Whether a model's coefficients minimise a deviance, as opposed to a joint likelihood."""
    return model.spec.family.is_exponential and model.spec.needs_mean_only(model.predictors)


def objective_dispersion(model: FittedModel) -> float:
    """What to divide the model's objective by, to have it in the units of a log-likelihood."""
    return model.scalars.dispersion if is_quasi(model) else 1.0


def _row_loss(model: FittedModel) -> Loss:
    """The loss that the model's coefficients minimise, with its dispersion and shapes held."""
    family = model.family
    parametrization = Parametrization(family.link, model.predictors.size, links=model.spec.links)
    if is_quasi(model):
        return QuasiLoss(parametrization, family.variance)
    scalars = model.values
    if scalars.get("dispersion") == 0:
        scalars["dispersion"] = _POISSON_LIMIT_DISPERSION
    return LikelihoodLoss(replace(parametrization, fixed=scalars), family, model.spec.observation)


def _scored_block(
    sample: Sample, model: FittedModel, full: FittedModel, predictor: str
) -> list[Block]:
    """A sample's rows, with their scores and information under ``model``, and the full design.

    The score and the information are those of a single repeat of each row.
    """
    if not len(sample):
        return []
    predictors = model.predictors
    block = replace(Block.of(sample, predictors.encode(sample.frame)), count=None)
    centred_coef = predictors.uncentre(sign=-1) @ model.coef
    loss = _row_loss(model).rowwise(block, centred_coef, "expected")[0]
    position = list(predictors.by_name).index(predictor)
    # A derivative may be one number for all rows, and the zeros make it an array.
    zeros = np.zeros(len(block))
    score = zeros - loss.first[position]
    information = zeros + loss.second[position, position]
    if (information < 0).any():
        # Only the observed information is known, and its mean stands in for the expected one.
        information = zeros + abs(information.mean())
    design = full.predictors[predictor].encode(sample.frame)
    extras = {"score": score, "information": information}
    return [Block(block.y, block.weight, sample.count, extras=extras, designs={"full": design})]


def scored_rows(samples: Rows, model: FittedModel, full: FittedModel, predictor: str) -> Rows:
    """The rows' scores in one predictor of ``model``, beside their design in ``full``."""
    return samples.map(_scored_block, model, full, predictor).kept()


def _moment_sums(block: Block) -> Array:
    """The sums of the squared scores, of the information, and of the squares of both."""
    squares = np.square(block.extras["score"])
    information = block.extras["information"]
    summands = (squares, information, squares**2, information**2)
    return np.array([block.total(values) for values in summands])


class ScoreMoments(NamedTuple):
    """How variable the rows' scores are, and how heavy their tails."""

    #: The sum of the squared scores over that of the information.
    dispersion: float
    #: The effective number of claims, which is 1 over the excess kurtosis of the scores' sum. It
    #: is the number of claims for rare counts, far less where a few claims are huge, and infinite
    #: for normal errors.
    n_claims: float

    @classmethod
    def of(cls, rows: Rows) -> ScoreMoments:
        """The moments of rows that come from `scored_rows`."""
        squares, information, fourth_powers, squared_information = rows.sum(_moment_sums)
        dispersion = squares / information
        fourth_cumulant = fourth_powers - 3 * dispersion**2 * squared_information
        n_claims = squares**2 / fourth_cumulant if fourth_cumulant > 0 else np.inf
        return cls(dispersion, n_claims)


def _score_and_information(block: Block, size: int, eliminated: Array) -> tuple[Array, ArrowMatrix]:
    """A block's share of the score vector and of the information matrix of the full model."""
    design = block.designs["full"]
    information = ArrowMatrix(size, eliminated)
    design.gram(block.counted(block.extras["information"]), information)
    return design.rmatvec(block.counted(block.extras["score"]), size), information


def _fingerprint(y: Array) -> int:
    """A number that gives each block of rows its own shuffles, whatever the last digits of y."""
    with_claim = np.flatnonzero(y)
    sizes = np.round(np.log(np.abs(y[with_claim[:_CLAIMS_IN_FINGERPRINT]])), 2)
    # Adding 0 turns -0.0, which has other bytes, into 0.0.
    return zlib.crc32(np.append(with_claim, sizes + 0.0).tobytes())


def _shuffled_scores(block: Block, size: int, seed: int) -> Array:
    """A block's share of the score vectors of one pass of shuffles, with a column for each.

    A row's score is its Pearson residual times the root of its information. The residuals are
    shuffled within strata of similar information, and each row keeps its root and its design.
    """
    frequency = block.counted(np.ones(len(block)))
    repeats = np.ceil(frequency)
    if repeats.sum() > max(_MAX_REPEATED_ROWS, len(block)):
        raise ValueError(
            f"The frequency weights stand for more than {_MAX_REPEATED_ROWS:,} rows, which are too "
            "many to shuffle. Add up equal rows' y and exposure instead."
        )
    rng = np.random.default_rng([seed, _fingerprint(block.y)])
    # The permutation lets rows of equal information fall into the strata at random.
    rows = rng.permutation(np.repeat(np.arange(len(block)), repeats.astype(np.intp)))
    rows = rows[steady_argsort(block.extras["information"][rows])]

    root = np.sqrt(block.extras["information"][rows])
    residuals = np.divide(block.extras["score"][rows], root, out=0 * root, where=root > 0)
    # A fractional frequency was rounded up, so each of its repeats counts for less.
    root *= np.sqrt(frequency / repeats)[rows]

    # Each stratum is a view of the residuals, so shuffling it shuffles them.
    strata = np.array_split(residuals, np.clip(len(rows) // _MIN_STRATUM_ROWS, 1, _MAX_STRATA))
    lengths = [len(stratum) for stratum in strata]
    # A stratum's mean may hold the very effect that is tested, so it is drawn anew.
    mean_errors = [stratum.std() / np.sqrt(len(stratum)) for stratum in strata]
    residuals -= np.repeat([stratum.mean() for stratum in strata], lengths)
    drawn_means = rng.normal(0, mean_errors, (_SHUFFLES_PER_PASS, len(strata)))

    design = block.designs["full"][rows].ready()
    scores = np.empty((size, _SHUFFLES_PER_PASS))
    for shuffle, means in enumerate(drawn_means):
        for stratum in strata:
            rng.shuffle(stratum)
        scores[:, shuffle] = design.rmatvec(root * (residuals + np.repeat(means, lengths)), size)
    return scores


def _reciprocal_or_zero(values: Array) -> Array:
    return np.divide(1, values, out=0 * values, where=values > 0)


def _test_ridge(term: FittedTerm, information: Array) -> Array:
    """A ridge on the term's coefficients that aims the test at its likely effects.

    It must not depend on y, so it is set from the diagonal of their ``information`` alone.
    """
    ridge = np.zeros(term.size)
    prior_variance = np.zeros(term.size)
    for penalty in term.penalties():
        is_penalised = penalty.diagonal > 0
        indices = penalty.indices[is_penalised]
        diagonal = penalty.diagonal[is_penalised]
        # Under a heavy ridge, a coefficient has about information / ridge degrees of freedom.
        precision = diagonal * np.sum(information[indices] / diagonal) / _TEST_DF_PER_PENALTY
        if isinstance(penalty, Prior):
            # Priors on one coefficient are parts of one effect, so their variances add up.
            prior_variance[indices] += _reciprocal_or_zero(precision)
        else:
            ridge[indices] += precision
    if term.is_indicator and not term.penalties():
        ridge += information.mean() * _FACTOR_RIDGE_SHARE
    return ridge + _reciprocal_or_zero(prior_variance)


@dataclass(frozen=True)
class ScoreTest:
    """The score and the information of the full model's coefficients, at the fit without a term."""

    rows: Rows
    term: FittedTerm
    #: The indices of the term's coefficients.
    indices: Array
    score: Array
    information: ArrowMatrix
    #: Which coefficients were free in the null fit.
    others: Array
    #: The penalty on each coefficient in the null fit.
    ridge: Array
    #: The rows over the residual degrees of freedom: how much the fit has shrunk their variance.
    inflation: float

    @classmethod
    def of(
        cls, rows: Rows, full: FittedModel, null: FittedModel, term: FittedTerm, indices: Array
    ) -> ScoreTest:
        """Sum the scores of rows that come from `scored_rows` under the null model."""
        size = full.predictors.size
        score, information = rows.sum(_score_and_information, size, full.predictors.eliminated())
        in_null = np.setdiff1d(np.arange(size), indices)
        others = np.zeros(size, dtype=bool)
        others[in_null] = ~null.uncertainty.fixed & (information.diagonal()[in_null] > 0)
        ridge = np.zeros(size)
        ridge[in_null] = np.nan_to_num(penalty_precisions(null) * objective_dispersion(null))
        # The null fit is at its optimum, where what is left of these scores balances penalties.
        score[in_null] = 0
        inflation = null.likelihood.n_samples / max(null.statistics.df_resid, 1)
        return cls(rows, term, indices, score, information, others, ridge, inflation)

    def _factor(self, term_ridge: Array | float | None) -> Factorization:
        """Factor the information, with the term under this ridge or, for None, without the term."""
        diagonal = self.information.diagonal()
        free = self.others.copy()
        ridge = self.ridge.copy()
        if term_ridge is not None:
            free[self.indices] = diagonal[self.indices] > 0
            ridge[self.indices] = term_ridge
        factors = (
            self.information.factor(free, ridge + damping * diagonal) for damping in _DAMPINGS
        )
        return next(factor for factor in factors if factor is not None)

    def rao(self) -> float:
        """Rao's statistic u'I⁻¹u, not yet divided by the dispersion."""
        return float(self.score @ self._factor(term_ridge=0.0).solve(self.score))

    def shuffled(self, dispersion: float, rng: np.random.Generator) -> tuple[float, float]:
        """The statistic over its mean in shuffles of the residuals, and its p-value."""
        with_term = self._factor(_test_ridge(self.term, self.information.diagonal()[self.indices]))
        without_term = self._factor(term_ridge=None)
        observed = float(self.score @ with_term.solve(self.score))
        statistics = np.empty(0)
        while len(statistics) < _MAX_SHUFFLES:
            scores = self.rows.sum(_shuffled_scores, len(self.score), int(rng.integers(2**32)))
            # To the other terms' penalties their effects are random, which adds to their scores.
            scores += np.sqrt(dispersion * self.ridge)[:, None] * rng.normal(size=scores.shape)
            scores *= np.sqrt(self.inflation)
            # A shuffle gives the other terms scores too, and what they would gain is taken off.
            term_steps = with_term.solve(scores) - without_term.solve(scores)
            statistics = np.append(statistics, np.einsum("ij,ij->j", scores, term_steps))
            p_value = _permutation_p_value(observed, statistics)
            if p_value * len(statistics) > _ENOUGH_EXCEEDANCES or p_value < _DECISIVE_P_VALUE:
                break
        return observed / statistics.mean(), p_value


def _permutation_p_value(observed: float, shuffled: Array) -> float:
    """The share of the shuffles' statistics that reach the observed one, itself included.

    Far out, where too few shuffles lie, the share falls as a Pareto tail with Hill's index.
    """
    largest = np.sort(shuffled)[-(_N_TAIL_SHUFFLES + 1) :]
    threshold = largest[-_TAIL_RANK]
    can_fit_tail = 0 < largest[0] < largest[-1]
    if observed <= threshold or not can_fit_tail:
        return float(1 + np.sum(shuffled >= observed)) / (1 + len(shuffled))
    mean_log_excess = np.log(largest[1:] / largest[0]).mean()
    return float(_TAIL_RANK / len(shuffled) * (observed / threshold) ** (-1 / mean_log_excess))
