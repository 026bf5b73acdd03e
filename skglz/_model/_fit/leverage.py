"""How much of each row's noise the fitted effects absorb.

A row with the information w, whose predictor has the posterior variance v, has the leverage
h = w v. Its squared residual is then expected to be 1 - h times its noise, and all the leverages
add up to the effective degrees of freedom (edf).

The file also has the safeguards for effects that could absorb all of the noise, as on one row for
each level. A *prior* is the penalty of such effects, and its *ragged* part lets each band or cell
differ from its neighbours.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._design._algebra.block import Block
from skglz._design._algebra.covariance import Covariance
from skglz._design._penalty import Penalty, Prior
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.parametrization import Parametrization
from skglz._model._setup.problem import Problem
from skglz._solver._nuisance import LaplacePosterior
from skglz._typing import Array, Value

#: While the effects use less than this share of the rows' degrees of freedom, it hardly matters
#: which rows they take it from. All rows then count as equally uncertain, which saves a slow pass.
_EVEN_SHARE = 0.02
#: A rough fit, such as a trial of `AutoGLZRegressor`, skips the rows' leverages up to this share.
_ROUGH_EVEN_SHARE = 0.2
#: The degrees of freedom that are set aside where the effects could fit every row. Without them
#: the dispersion often ends at 0, and this many hold it about half a standard error above that
#: (compare Chung and others 2013, Psychometrika 78, 685-709). More would shrink precise cells.
_RESERVED_DF = 0.5
#: The reserve is at most this share of the rows that the unpenalised coefficients leave over.
_MAX_RESERVED_SHARE = 0.25
#: A ragged part needs extra evidence if it has fewer rows than this to a coefficient.
_MIN_ROWS_PER_RAGGED_COEFFICIENT = 2


def predictor_variances(
    block: Block, parametrization: Parametrization, theta: Array, covariance: Covariance | float
) -> Value:
    """Compute the variance of the mean's linear predictor in each row.

    A number in place of the ``covariance`` is returned as it is, as the variance of every row.
    """
    if not isinstance(covariance, Covariance):
        return covariance
    if len(parametrization.factors) == 1:
        return block.designs["mean"].variances(covariance)
    # A loss triangle's predictor is a product of several, so this is the delta method.
    product = parametrization.product(parametrization.variables(block, theta))
    jacobian = sparse.csr_array((len(block), parametrization.size))
    for variable, slope in product.first.items():
        design = parametrization.design(block, variable).tosparse(parametrization.size)
        jacobian += sparse.diags_array(slope + np.zeros(len(block))) @ design
    return covariance.variances(jacobian)


class Leverages:
    """Decides, for the rounds of one fit, whether each row's own leverage is worth computing."""

    def __init__(self, problem: Problem, is_rough: bool) -> None:
        self._in_mean = problem.predictors.in_mean
        self._even_share = _ROUGH_EVEN_SHARE if is_rough else _EVEN_SHARE
        self._matter = False

    def matter(self, posterior: LaplacePosterior, n_rows: float) -> bool:
        """Whether the effects use so much of ``n_rows`` that each row's own leverage is needed.

        Once the answer is yes it stays so. Otherwise the rounds of REML might never settle.
        """
        self._matter = self._matter or posterior.edf > self._even_share * n_rows
        return self._matter

    def covariance(self, posterior: LaplacePosterior) -> Covariance | None:
        """Return the covariance of the mean's coefficients, with all other parameters held."""
        n_scalars = len(posterior.free) - len(self._in_mean)
        return posterior.among(np.pad(self._in_mean, (0, n_scalars))).covariance


def n_mean_coefficients(problem: Problem) -> int:
    """Count the mean's coefficients that are estimated, whether shrunk or not."""
    return int((problem.space.free & problem.predictors.in_mean).sum())


def can_fit_every_row(problem: Problem) -> bool:
    """Whether the mean has as many coefficients as there are rows, as on one row for each cell."""
    return n_mean_coefficients(problem) >= problem.totals.n_rows


def estimates_dispersion_from_residuals(problem: Problem) -> bool:
    """Whether the dispersion is estimated, and nothing but the rows' residuals can tell it."""
    family = problem.family
    if family.dispersion_is_given or family.needs_claims:
        return False
    if family.by_deviance and not problem.predictors.others:
        has_dispersion = family.known_dispersion is None
    else:
        has_dispersion = family.distribution.has_dispersion
    return has_dispersion and type(problem.spec.observation) is Observation


def with_doubts(problem: Problem, penalties: list[Penalty]) -> list[Penalty]:
    """Ask for extra evidence of each ragged part that has few rows to a coefficient.

    Such a part and the dispersion can hardly be told apart, and most effects are smooth. A prior's
    ``doubt`` is a handicap in the REML criterion. At the root of the part's size, it asks for
    evidence of one to two standard errors.
    """
    if not estimates_dispersion_from_residuals(problem):
        return penalties
    doubted = []
    for penalty in penalties:
        size = len(penalty.indices)
        has_few_rows = _MIN_ROWS_PER_RAGGED_COEFFICIENT * size > problem.totals.n_rows
        if isinstance(penalty, Prior) and penalty.is_ragged and has_few_rows:
            penalty = replace(penalty, doubt=float(np.sqrt(size)))
        doubted.append(penalty)
    return doubted


def reserved_df(problem: Problem) -> float:
    """Find the degrees of freedom to set aside, so that the dispersion does not end at 0."""
    if problem.predictors.is_product or not can_fit_every_row(problem):
        return 0.0
    any_prior = any(isinstance(penalty, Prior) for penalty in problem.predictors.penalties())
    if not (any_prior and estimates_dispersion_from_residuals(problem)):
        return 0.0
    unpenalised = problem.space.free & problem.predictors.in_mean
    for penalty in problem.predictors.penalties():
        unpenalised[penalty.penalised] = False
    spare_rows = max(problem.totals.n_rows - unpenalised.sum(), 0)
    return float(min(_RESERVED_DF, _MAX_RESERVED_SHARE * spare_rows))
