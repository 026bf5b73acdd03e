"""The first step of a fit: check the data, learn the terms, and build the design matrices.

A *sample* holds checked rows of the user's data, all of them or one Dask partition. A *block* is a
batch of rows with their design matrices, and every later pass over the data is a sum over blocks.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skglz._data._data import Data
from skglz._data._outcomes import Sample
from skglz._data._values import read_vector
from skglz._design._algebra.block import Block
from skglz._design._predictors import Predictors
from skglz._design._survey import learn_predictors
from skglz._messages import warn, which_rows
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.constraints import to_inequalities
from skglz._model._setup.problem import Problem

#: Each block builds a Hessian, which should not cost more than the block's rows do. So a block may
#: grow to one row for this many entries of the Hessian.
_HESSIAN_ENTRIES_PER_ROW = 8
#: A block also builds tables of sums by pairs of factor levels. To spread their cost, it may grow
#: to one row for this many cells of those tables.
_TABLE_CELLS_PER_ROW = 32


def encode(spec: ModelSpec, data: Data) -> Problem:
    """Set up the problem of fitting the spec to the data, as yet without starting values."""
    _check_arguments(spec, data)
    samples = data.samples(partial(_checked_sample, spec))
    predictors = learn_predictors(
        spec.terms, data.frame, samples, data.inputs.reserved, spec.fit_intercept, spec.alpha > 0
    )
    uses_every_column = spec.terms["mean"] is None
    if uses_every_column and not data.is_distributed:
        _warn_if_y_is_a_term(data, predictors)
    constraints = to_inequalities(
        spec.constraints, predictors, data.frame, spec.family.link, data.inputs.offset_column
    )
    rows = samples.map(_to_blocks, predictors, spec).kept()
    return Problem.of(spec, data.inputs, predictors, rows, constraints)


def _check_arguments(spec: ModelSpec, data: Data) -> None:
    """Refuse a dispersion or a covariance that the arguments of this fit cannot support."""
    family = spec.family
    clustered = spec.covariance == "cluster"
    if family.needs_claims and not data.has("sum_squares"):
        raise ValueError(
            f"dispersion={family.dispersion!r} needs each row's sum of squared single claims: pass "
            "fit(..., sum_squares=). skglz.pricing.aggregate_claims computes it from a claims "
            "table."
        )
    if clustered and not data.has("cluster"):
        raise ValueError("covariance='cluster' needs each row's cluster: pass fit(..., cluster=).")
    if not clustered and data.has("cluster"):
        warn(
            f"cluster= has no effect under covariance={spec.covariance!r}; set "
            "covariance='cluster'."
        )
    if data.is_distributed and (family.dispersion_by_cells or clustered):
        raise ValueError(
            "dispersion='rosenlund' and covariance='cluster' group rows across partitions, so "
            "they cannot run on a Dask DataFrame. Use 'rosenlund_fitted' or 'hc1'."
        )


def _checked_sample(spec: ModelSpec, sample: Sample) -> Sample:
    """Check that the rows suit the distribution, and prepare them for its likelihood."""
    family = spec.family
    family.check_support(sample.y, sample.positions)
    if not family.distribution.uses_weight and (sample.weight != sample.weight[:1]).any():
        warn(
            f"An average of {family.label} claims is not of that family, so prior weights and "
            "exposure do not change its distribution: each row counts as one claim. Fit single "
            "claims, or use weight_type='frequency' for repeated rows."
        )
    if family.needs_claims:
        _check_sum_squares(sample)
    return spec.observation.prepare(family, sample)


def _check_sum_squares(sample: Sample) -> None:
    """Refuse rows that have claims, but whose sum of squared claims is 0."""
    is_missing = (sample.extras["sum_squares"] == 0) & (sample.y != 0)
    if is_missing.any():
        raise ValueError(
            f"sum_squares is 0 but y is not in {which_rows(is_missing, sample.positions)}. It must "
            "hold the sum of the squares of the claims that make up y; see "
            "skglz.pricing.aggregate_claims."
        )


def _warn_if_y_is_a_term(data: Data, predictors: Predictors) -> None:
    """Warn if a numeric term is y itself, as happens when y is a column of X and all are used."""
    y = data.arguments["y"]
    name = getattr(y, "name", None)
    terms = predictors.mean.terms
    if not any(term.columns == [name] and not term.is_indicator for term in terms):
        return
    if np.array_equal(data.frame.numbers(name, allow_missing=True), read_vector(y, "y")):
        warn(
            f"The column {name!r} of X is y itself, and is used as a term. Drop it, or list "
            "the terms."
        )


def _to_blocks(sample: Sample, predictors: Predictors, spec: ModelSpec) -> list[Block]:
    """Build the sample's design matrices, and split its rows into blocks."""
    if not len(sample):
        return []
    designs = predictors.encode(sample.frame)
    extras = dict(sample.extras)
    if spec.family.dispersion_by_cells:
        extras["cell"] = designs["mean"].cells(sample.offset)
    if "cluster" in extras:
        _, cluster_numbers = np.unique(extras["cluster"], return_inverse=True)
        extras["cluster"] = cluster_numbers
    all_rows = replace(Block.of(sample, designs), extras=extras)

    # The coefficients of an eliminated factor have only a diagonal among themselves.
    n_dense_columns = predictors.size - len(predictors.eliminated())
    n_hessian_entries = predictors.size * n_dense_columns
    rows_worth_a_block = max(
        n_hessian_entries // _HESSIAN_ENTRIES_PER_ROW,
        designs["mean"].n_table_cells // _TABLE_CELLS_PER_ROW,
    )
    fits_by_deviance = spec.family.by_deviance and spec.needs_mean_only(predictors)
    return all_rows.split(rows_worth_a_block, for_deviance=fits_by_deviance)
