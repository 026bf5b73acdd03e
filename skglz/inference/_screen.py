"""Screening the pairs of a fitted model's columns for interactions that it lacks.

Each pair is judged without a refit, from the rows' *scores*: the derivatives of their
log-likelihoods in the linear predictor, summed over the cells of the pair's two-way table. The
largest scores are winsorised, so that a few giant claims are no evidence. The statistics are
computed in `skglz._model._significance.screening`.

To save computing it again, the rows here carry the model's whole linear predictor as their offset.
Functions that are mapped over blocks of rows return a list of blocks.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._data import Data
from skglz._data._frame import Frame, is_dask
from skglz._data._outcomes import Sample
from skglz._data._partitions import schema
from skglz._data._rows import Rows, threads
from skglz._design._columns.learning import learn, together
from skglz._design._terms.base import FittedTerm
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.shrunk import BANDS, MAX_SIDE_LEVELS, learn_side
from skglz._estimators._base.unwrap import fitted_regression
from skglz._messages import holding_warnings
from skglz._model._fitted.regression import FittedModel
from skglz._model._significance.screening import Scores, screen_pairs
from skglz._typing import Array, Table, Value, Vector
from skglz.terms import Factor, Steps

#: Giant claims may have distorted the fit if winsorising takes more than this from the scores, as a
#: share of the total information. The main effects are then rebalanced, if the link is the log.
_MAX_WINSORISED_SHARE = 0.2
#: Rebalancing goes through all columns this many times.
_N_REBALANCING_SWEEPS = 3
#: Rebalancing adds this share of the mean information to each level's, so thin levels move less.
_REBALANCING_RIDGE = 0.05
#: One step of rebalancing multiplies a level's rate by at least this, which keeps its log finite.
_MIN_REBALANCING_FACTOR = 0.05


def screen_interactions(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Rank the pairs of a model's columns by what their interaction would add, without refitting.

    The gain is the rise in the restricted log-likelihood from ``Interaction(a, b, shrink=True)``,
    beside any effect of either column alone. Noise gains more than 2 in about one pair of fifty,
    and more than 5 hardly ever. Heavy tails are allowed for, so a few giant claims gain nothing.

    Parameters
    ----------
    model : fitted estimator
        A regression, or a pipeline or search that ends in one. Pairs that it has as interactions or
        surfaces are left out, and so are factors of more than 1,000 levels.
    X, y, sample_weight, exposure, offset
        As for ``fit``, in memory or on Dask. They may be other rows than the model's own.

    Returns
    -------
    DataFrame
        With the columns ``a``, ``b`` and ``gain``, the best pair first.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import screen_interactions
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.integers(0, 10, (5000, 3)), columns=["age", "power", "zone"])
    >>> claims = rng.poisson(np.where((X.age < 3) & (X.power > 6), 2, 1))
    >>> screen_interactions(GLZRegressor().fit(X, claims), X, claims).loc[0, ["a", "b"]].tolist()
    ['age', 'power']
    """
    fitted, X = fitted_regression(model, X)
    inputs = fitted.inputs
    inputs.require("screen_interactions", exposure=exposure, offset=offset)
    inputs.warn_if_unweighted(sample_weight)
    frame = schema(X) if is_dask(X) else inputs.frame(X)
    arguments = {"y": y, "sample_weight": sample_weight, "exposure": exposure, "offset": offset}

    margin_terms = _margin_terms_by_column(fitted, frame)
    columns = list(margin_terms)
    pairs = _pairs_not_in_model(fitted, columns)
    with threads():
        data = Data(X, frame, arguments, inputs)
        samples = data.samples(partial(_checked_sample, fitted)).kept()
        # Warnings about the levels are dropped, because the fit has already given them.
        learning = together(map(learn_side, margin_terms.values()))
        margins, _ = holding_warnings(learn, learning, samples)
        scores = _rebalanced_scores(fitted, samples, [margin.factor for margin in margins])
        gains = np.array([evidence.gain for evidence in screen_pairs(scores, margins, pairs)])

    names = [(columns[first], columns[second]) for first, second in pairs]
    table = pd.DataFrame(names, columns=["a", "b"]).assign(gain=gains)
    return table.sort_values("gain", ascending=False, kind="stable", ignore_index=True)


def _margin_terms_by_column(model: FittedModel, frame: Frame) -> dict[Any, Factor | Steps]:
    """For each column of the model's mean, describe how it is cut up for a two-way table."""
    by_column = {}
    for term in model.predictors.mean.terms:
        for variable in term.sides:  # both variables of an interaction, or else the term itself
            for margin_term in _margin_terms(variable, frame):
                by_column[margin_term.col] = margin_term
    return by_column


def _margin_terms(term: FittedTerm, frame: Frame) -> list[Factor | Steps]:
    """Describe each of a term's columns as the margin of a two-way table: by levels, or in bands.

    A factor with too many levels is left out.
    """
    if term.is_categorical:
        assert term.as_factor is not None
        if len(term.as_factor.levels) > MAX_SIDE_LEVELS:
            return []
        return [Factor(term.columns[0], missing="level")]

    margin_terms: list[Factor | Steps] = []
    for column in term.columns:
        if frame.is_factor(column) and not term.uses_level_order:
            margin_terms.append(Factor(column, missing="level"))
        else:
            margin_terms.append(Steps(column, BANDS, missing="level"))
    return margin_terms


def _pairs_not_in_model(model: FittedModel, columns: list[Any]) -> list[tuple[int, int]]:
    """List the pairs of positions in ``columns`` that no term of the model's mean joins."""
    joined = [set(term.columns) for term in model.predictors.mean.terms]
    return [
        (first, second)
        for first, second in combinations(range(len(columns)), 2)
        if {columns[first], columns[second]} not in joined
    ]


def _checked_sample(model: FittedModel, sample: Sample) -> Sample:
    """Refuse a y that the model cannot have, and apply any deductibles and limits to the rows."""
    model.check_outcomes(sample)
    return model.as_recorded(sample)


def _rebalanced_scores(model: FittedModel, samples: Rows, factors: list[FittedFactor]) -> Scores:
    """Compute the rows' winsorised scores, with main effects that do not lean to giant claims.

    A giant claim raises the relativity of each of its levels. Their product then misses the other
    rows by what looks like an interaction. So, if giants weigh much, the rates are rescaled by the
    levels of each of the ``factors`` in turn, to bring each level's winsorised scores to about 0.
    """
    edf = model.uncertainty.edf[model.predictors.in_mean].sum()
    fit = partial(_predictor_and_dispersion, model)
    rows = samples.map(_with_predictor_as_offset, model).kept()
    scores = Scores.of(rows, fit, model.family, edf)

    needs_rebalancing = model.family.link.name == "log" and scores.cut > _MAX_WINSORISED_SHARE
    if not needs_rebalancing:
        return scores

    for _ in range(_N_REBALANCING_SWEEPS):
        for factor in factors:
            (by_level,) = scores.tables([factor], [(0,)])
            information = by_level.information + _REBALANCING_RIDGE * by_level.information.mean()
            # Under a log link, 1 + score / information is a level's actual over expected.
            actual_over_expected = 1 + by_level.score / information
            shifts = np.log(actual_over_expected.clip(_MIN_REBALANCING_FACTOR))
            rows = rows.map(_shifted_by_level, factor, shifts).kept()
            scores = Scores.of(rows, fit, model.family, edf)
    return scores


def _with_predictor_as_offset(sample: Sample, model: FittedModel) -> list[Sample]:
    """Set the rows' offset to the link of their expected y. An empty block is dropped."""
    if not len(sample):
        return []
    if model.family.has_excess_zeros or not model.spec.observation.is_whole:
        # The model's own predictor is of a mean before excess zeros, deductibles and limits.
        predictor = model.family.link.predictor(model.recorded_rate(sample))
    else:
        predictor = model.linear_predictor(sample.frame, sample.offset)
    return [replace(sample, offset=predictor)]


def _shifted_by_level(sample: Sample, factor: FittedFactor, shifts: Array) -> list[Sample]:
    """Add to each row's offset the one of the ``shifts`` that belongs to its level of a factor."""
    level_of_row, _ = factor.lines(sample.frame)
    return [replace(sample, offset=sample.offset + shifts[level_of_row])]


def _predictor_and_dispersion(model: FittedModel, sample: Sample) -> tuple[Array, Value]:
    """Give the rows' linear predictor, which is their offset, and their dispersions.

    A dispersion that all rows share is given as 1, since `Scores` estimates a common factor itself.
    """
    assert sample.offset is not None
    varies_by_row = "dispersion" in model.predictors.others and model.family.is_scaled
    dispersion = model.parameter("dispersion", sample.frame) if varies_by_row else 1.0
    return sample.offset, dispersion
