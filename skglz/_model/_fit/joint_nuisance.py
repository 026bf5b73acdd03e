"""The dispersion and the shapes of a joint likelihood, beside effects that are integrated out.

With the coefficients' information H and their penalty S, the criterion of REML has the term
ln det(H + S). That depends on the dispersion and the shapes through each row's information w. Its
derivative in such a parameter is Σ v ∂w, with v the posterior variance of the row's predictor. The
*adjustment* adds half of that slope to minus the log-likelihood, which keeps a dispersion from
shrinking as the effects absorb the noise.

*Scalars* are the parameters that all rows share, and *edf* are effective degrees of freedom. A
*bend* is a second derivative, and a row's *leverage* is h = w v.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors. The
*eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal and
is solved for separately.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A `Block`
is a batch of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._messages import holding_warnings
from skglz._model._fit.dispersion import estimate_dispersion
from skglz._model._fit.leverage import (
    Leverages,
    n_mean_coefficients,
    predictor_variances,
    reserved_df,
)
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._likelihood.objective import LikelihoodLoss
from skglz._model._setup.problem import Problem
from skglz._solver._newton import Point
from skglz._solver._nuisance import LEAST_DISPERSION, Adjustment, LaplacePosterior, Nuisance
from skglz._solver._steps import Space
from skglz._typing import Array

#: The information is differentiated by central differences over this share of a unit. The unit is 1
#: for a linear predictor, and at most its longest step for a scalar. That is long enough for
#: densities whose own derivatives are numerical.
_DIFFERENCE_SHARE = 0.01
#: The adjustment moves a dispersion by about edf / sqrt(2 n) standard errors. It is left out while
#: that is less than this, as for a few smooths on many rows, unless degrees of freedom are
#: reserved. On many rows, it is reused while a new one would change that move by less than half of
#: this.
_NEGLIGIBLE_SHIFT = 0.1
#: The priors are weighed against the scores' actual variance (*tempered*) only with more rows than
#: this to a coefficient. With fewer, too few rows repeat a level to estimate that variance.
_LEAST_ROWS_TO_TEMPER = 1.25
#: The adjustment keeps at least this share of its bend, however many rows the effects fit.
_LEAST_BEND_SHARE = 0.2
#: For a scalar that is not held as its logarithm, the unit of the central differences is at most
#: this many standard errors.
_MAX_STANDARD_ERRORS = 10
#: When rows of negative information are left out, the others keep at least this share of theirs.
_LEAST_KEPT_SHARE = 0.1


def needs_adjustment(problem: Problem, edf: float) -> bool:
    """Whether effects with ``edf`` degrees of freedom would noticeably bias the dispersion."""
    return edf > _NEGLIGIBLE_SHIFT * np.sqrt(2 * problem.totals.n_rows)


def _has_fisher_information(block: Block, loss: LikelihoodLoss, theta: Array) -> bool:
    """Whether Fisher's information has a formula, which the first row is enough to show."""
    return loss.has_fisher_information(block[:1], theta)


def _positive_information(
    block: Block, loss: LikelihoodLoss, theta: Array, name: str
) -> tuple[ArrowMatrix, float, float]:
    """Compute X'WX for the named predictor, leaving out the rows whose information w is negative.

    The other two results are Σ w over all rows, and over the positive ones.
    """
    block = block.ready()
    information = block.counted(loss.information_in(name, block, theta))
    positive = information.clip(0)
    matrix = ArrowMatrix(len(theta), loss.parametrization.eliminated)
    block.designs[name].gram(positive, matrix)
    return matrix, information.sum(), positive.sum()


def _determinant_slopes(
    block: Block,
    loss: LikelihoodLoss,
    theta: Array,
    covariance: Covariance | float,
    steps: dict[str, tuple[int, float]],
) -> tuple[Array, Array, float]:
    """Differentiate Σ v w / 2 twice in the dispersion and the shapes, by central differences.

    ``steps`` has, for each scalar or predictor, the index of the parameter that shifts it in all
    rows, and how far to shift it. The results are the slopes, the bends and Σ w.
    """
    parametrization = loss.parametrization
    variance = block.counted(predictor_variances(block, parametrization, theta, covariance))
    block = block.ready()
    information = loss.information_in("mean", block, theta)
    slopes = np.zeros(len(theta))
    bends = np.zeros(len(theta))
    for name, (index, step) in steps.items():
        shift = np.zeros(len(theta))
        shift[index] = step
        above = loss.information_in("mean", block, theta + shift)
        below = loss.information_in("mean", block, theta - shift)
        slope = variance * (above - below) / (4 * step)
        if name in block.designs:
            slopes += block.designs[name].rmatvec(slope, len(theta))
        else:
            slopes[index] = slope.sum()
        bends[index] = np.sum(variance * (above - 2 * information + below)) / (2 * step**2)
    return slopes, bends, block.total(information)


class _ScoreSums(NamedTuple):
    """Sums over the rows, in which w is a row's information and w₊ its positive part."""

    squares: float  # of the squared scores
    information: float  # of w
    positive: float  # of w₊
    squared_positive: float  # of w₊²
    absorbed: float  # of v w₊², if there was a covariance


def _score_sums(
    block: Block, loss: LikelihoodLoss, theta: Array, covariance: Covariance | None
) -> Array:
    """Compute one block's `_ScoreSums`, as an array so that those of all blocks add up."""
    score, information = loss.derivatives_in("mean", block.ready(), theta)
    positive = information.clip(0)
    absorbed = 0.0
    if covariance is not None:
        variance = predictor_variances(block, loss.parametrization, theta, covariance)
        # The covariance dates from before the last step, which may have raised the information.
        absorbed = block.total(positive * np.minimum(variance * positive, 1.0))
    sums = [block.total(values) for values in (score**2, information, positive, positive**2)]
    return np.array([*sums, absorbed])


class JointNuisance(Nuisance):
    """Adjusts a likelihood for the effects, and tempers it if its tails are too light.

    With ``tempered``, the priors are weighed against the variance that the mean's scores do have,
    as a multiple of the variance that the likelihood expects of them.
    """

    is_estimated = True

    def __init__(
        self, problem: Problem, loss: LikelihoodLoss, space: Space, tempered: bool
    ) -> None:
        super().__init__()
        self._problem = problem
        self._loss = loss
        self._space = space
        # Where the effects can fit nearly every row, only the likelihood tells them from the noise.
        rows_to_coefficient = problem.totals.n_rows / max(n_mean_coefficients(problem), 1)
        self._tempered = tempered and rows_to_coefficient > _LEAST_ROWS_TO_TEMPER
        self._leverages = Leverages(problem, is_rough=False)
        self._reserved_df = reserved_df(problem)
        self._is_adjusting = self._reserved_df > 0
        #: Whether the observed information stands in for Fisher's, and whether a row's was
        #: negative at the last look. Neither is known before the first.
        self._can_be_negative = False
        self._has_negative_rows: bool | None = None
        #: The edf that the latest adjustment allowed for, and that adjustment.
        self._latest: tuple[float, Adjustment] | None = None

    def scalars(self, size: int) -> Array:
        """Mark the entries of theta that are scalars, which REML does not integrate out."""
        return np.arange(size) >= self._problem.predictors.size

    def information(self, theta: Array, point: Point) -> ArrowMatrix:
        """Fisher's information or, where that has no formula, the observed one made positive.

        A row's observed information may be negative, as for a zero among large counts. Such rows
        are left out, and the others are scaled down so that the total stays what it was.
        """
        assert point.hessian is not None
        rows = self._problem.rows
        if self._has_negative_rows is None:
            has_formula = all(rows.gather(_has_fisher_information, self._loss, theta))
            self._has_negative_rows = not (has_formula or self._problem.predictors.is_product)
            self._can_be_negative = self._has_negative_rows
        is_scalar = self.scalars(len(theta))
        if self._can_be_negative and (point.hessian.diagonal()[~is_scalar] < 0).any():
            self._has_negative_rows = True
        if not self._has_negative_rows:
            return point.hessian

        self._has_negative_rows = False
        of_scalars = np.abs(point.hessian.diagonal()) * is_scalar
        total = ArrowMatrix(len(theta), point.hessian.eliminated).plus_diagonal(of_scalars)
        for name in self._problem.predictors.by_name:
            matrix, information, positive = rows.sum(_positive_information, self._loss, theta, name)
            total += matrix * _kept_share(information, positive)
            self._has_negative_rows |= information < positive
        return total

    def first_dispersion(self, theta: Array) -> float:
        """Start REML from 1, since the likelihood has its dispersion in it; see `dispersion`."""
        return 1.0

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        """Divide the squared scores s² by their expectation under the likelihood, Σ w (1 - h).

        The likelihood has its dispersion in it, so this is 1 if the distribution is right.
        """
        if self._follows_named_dispersion():
            return self._named_over_likeliest(theta, posterior.edf)
        if not self._tempered:
            return 1.0
        problem = self._problem
        covariance = None
        if self._leverages.matter(posterior, problem.totals.n_rows):
            covariance = self._leverages.covariance(posterior)
        sums = _ScoreSums(*problem.rows.sum(_score_sums, self._loss, theta, covariance))
        if not 0 < sums.information < np.inf:
            return 1.0
        if self._can_be_negative and sums.information < sums.positive:
            self._has_negative_rows = True
        # A few rows may hold most of the information, and then the effects can absorb them.
        self._leverages.matter(posterior, sums.positive**2 / sums.squared_positive)
        absorbed = sums.absorbed
        if covariance is None:
            absorbed = sums.squared_positive * posterior.edf / sums.information
        absorbed *= _kept_share(sums.information, sums.positive) ** 2
        if not absorbed < sums.information:
            return previous
        return max(sums.squares / (sums.information - absorbed), LEAST_DISPERSION)

    def _follows_named_dispersion(self) -> bool:
        """Whether the priors are weighed against a dispersion that the user asked for by name.

        Single claims tell more than the residuals do. And a triangle's priors reach its covariance
        as they were given only if they are weighed against what that is scaled by.
        """
        family = self._problem.family
        is_common = "dispersion" in self._loss.parametrization.scalars
        is_named = is_common and family.is_scaled and not family.dispersion_follows_likelihood
        return is_named and (family.needs_claims or self._problem.predictors.is_product)

    def _named_over_likeliest(self, theta: Array, edf: float) -> float:
        """Divide the named estimator's dispersion by the one that theta holds."""
        problem = self._problem
        family = problem.family
        parametrization = self._loss.parametrization
        values = parametrization.scalar_values(theta)
        rows = FittedRows.of(problem.rows, parametrization, theta, **values)
        df = problem.totals.n_rows - edf
        discrepancy = Discrepancy(family.distribution)
        # The finished fit gives any warning, once.
        named, _ = holding_warnings(estimate_dispersion, family, discrepancy, rows, df)
        return named / values["dispersion"] if named > 0 else 1.0

    def _steps(self, posterior: LaplacePosterior) -> dict[str, tuple[int, float]]:
        """For each parameter but the mean, give the index in theta that shifts it, and a step."""
        predictors = self._problem.predictors
        steps = {
            name: (predictor.start, _DIFFERENCE_SHARE)
            for name, predictor in predictors.others.items()
        }
        information = np.abs(posterior.information.diagonal())
        for name, scalar in self._loss.parametrization.scalars.items():
            unit = self._space.max_step[scalar.index]
            if scalar.log:
                unit = min(unit, 1.0)
            elif information[scalar.index] > 0:
                unit = min(unit, _MAX_STANDARD_ERRORS * information[scalar.index] ** -0.5)
            steps[name] = (scalar.index, _DIFFERENCE_SHARE * unit)
        return steps

    def adjustment(self, theta: Array, posterior: LaplacePosterior) -> Adjustment | None:
        """Approximate ln det(H + S) / 2 near theta; None while it would hardly move the fit."""
        problem = self._problem
        n_rows = problem.totals.n_rows
        # Once it is made it stays, or the rounds might never settle.
        self._is_adjusting |= needs_adjustment(problem, posterior.edf)
        steps = self._steps(posterior)
        if not (self._is_adjusting and steps):
            return None

        covariance = None
        if self._leverages.matter(posterior, n_rows):
            covariance = self._leverages.covariance(posterior)
        else:
            latest = self._still_valid(theta, posterior.edf)
            if latest is not None:
                return latest
        slopes, bends, information = problem.rows.sum(
            _determinant_slopes, self._loss, theta, covariance or 1.0, steps
        )
        if covariance is None:
            # The sums took v as 1. If all rows have the same v, it is edf / Σ w.
            even_variance = posterior.edf / information if information > 0 else 0.0
            slopes *= even_variance
            bends *= even_variance
        # At a bound, a step beyond it may have no density.
        slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        has_rate = (slopes != 0) & np.isfinite(bends)
        rates = np.divide(bends, slopes, out=np.zeros(len(theta)), where=has_rate)
        # The variances v fall as the information grows, which Σ v w does not show. Of its bend,
        # the logarithm of the determinant keeps the share 1 - h.
        rates[bends > 0] *= max(1 - posterior.edf / n_rows, _LEAST_BEND_SHARE)
        steady_slopes = np.zeros(len(theta))
        if self._reserved_df:
            steady_slopes[steps["dispersion"][0]] = -self._reserved_df / 2
        adjustment = Adjustment(theta, slopes, rates, steady_slopes)
        self._latest = posterior.edf, adjustment
        return adjustment

    def _still_valid(self, theta: Array, edf: float) -> Adjustment | None:
        """Return the latest adjustment, if the rows are many and a new one would hardly differ."""
        if self._latest is None or not self._problem.control.reuse_hessian:
            return None
        latest_edf, adjustment = self._latest
        scalars_move = np.abs(theta - adjustment.origin)[self.scalars(len(theta))].max(initial=0)
        change = abs(np.log(edf / latest_edf)) + scalars_move
        shift = edf / np.sqrt(2 * self._problem.totals.n_rows)
        return adjustment if change * shift < _NEGLIGIBLE_SHIFT / 2 else None


def _kept_share(information: float, positive: float) -> float:
    """Find the factor that scales the positive rows' information down to that of all rows."""
    if not positive > 0:
        return 1.0
    # Far from the optimum the total may itself be negative, and then says nothing.
    return float(np.clip(information / positive, _LEAST_KEPT_SHARE, 1.0))
