"""From a spec and a user's data to a problem: checked, its terms learnt, and its rows encoded."""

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
from skglz._model._setup.constraints import translate
from skglz._model._setup.problem import Problem


def encode(spec: ModelSpec, data: Data) -> Problem:
    """The problem of fitting the spec to the data, as yet without starting values."""
    _check_arguments(spec, data)
    samples = data.samples(partial(_checked, spec))
    predictors = learn_predictors(
        spec.terms, data.frame, samples, data.inputs.reserved, spec.fit_intercept, spec.alpha > 0
    )
    if spec.terms["mean"] is None and not data.is_distributed:
        _warn_of_leak(data, predictors)
    constraints = translate(
        spec.constraints, predictors, data.frame, spec.family.link, data.inputs.offset_column
    )
    rows = samples.map(_to_blocks, predictors, spec).kept()
    return Problem.of(spec, data.inputs, predictors, rows, constraints)


def _check_arguments(spec: ModelSpec, data: Data) -> None:
    family, clustered = spec.family, spec.covariance == "cluster"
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
    if data.is_distributed and (family.dispersion == "rosenlund" or clustered):
        raise ValueError(
            "dispersion='rosenlund' and covariance='cluster' group rows across partitions, so "
            "they cannot run on a Dask DataFrame. Use 'rosenlund_fitted' or 'hc1'."
        )


def _checked(spec: ModelSpec, sample: Sample) -> Sample:
    family = spec.family
    family.check_support(sample.y, sample.positions)
    if not family.distribution.uses_weight and (sample.weight != sample.weight[:1]).any():
        warn(
            f"An average of {family.label} claims is not of that family, so prior weights and "
            "exposure do not change its law: each row counts as one claim. Fit single claims, or "
            "use weight_type='frequency' for repeated rows."
        )
    if family.needs_claims and (odd := (sample.extras["sum_squares"] == 0) & (sample.y != 0)).any():
        raise ValueError(
            f"sum_squares is 0 but y is not in {which_rows(odd, sample.positions)}. It must hold "
            "the sum of the squares of the claims that make up y; see "
            "skglz.pricing.aggregate_claims."
        )
    return spec.observation.prepare(family, sample)


def _warn_of_leak(data: Data, predictors: Predictors) -> None:
    """Using every column is a trap where the table holds y, which then has its column's name."""
    y = data.arguments["y"]
    name = getattr(y, "name", None)
    used = any(term.columns == [name] and not term.is_indicator for term in predictors.mean.terms)
    if used and np.array_equal(data.frame.numbers(name, allow_missing=True), read_vector(y, "y")):
        warn(
            f"The column {name!r} of X is y itself, and is used as a term. Drop it, or list "
            "the terms."
        )


def _to_blocks(sample: Sample, predictors: Predictors, spec: ModelSpec) -> list[Block]:
    if not len(sample):
        return []
    designs, extras = predictors.encode(sample.frame), dict(sample.extras)
    if spec.family.dispersion == "rosenlund":
        extras["cell"] = designs["mean"].cells(sample.offset)
    if "cluster" in extras:
        extras["cluster"] = np.unique(extras["cluster"], return_inverse=True)[1]
    # A block's Hessian should not cost more than its rows do.
    entries = predictors.size * (predictors.size - len(predictors.eliminated()))
    least = max(entries // 8, designs["mean"].n_table_cells // 32)
    plain = spec.family.by_deviance and spec.needs_mean_only(predictors)
    return replace(Block.of(sample, designs), extras=extras).split(least, for_deviance=plain)
