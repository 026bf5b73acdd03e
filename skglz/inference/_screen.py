"""Which pairs of columns a fitted model treats as separate, and should not."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations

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

#: Giants may have bent a fit if they hold this share of it; so many sweeps then straighten it.
_BENT, _SWEEPS = 0.2, 3


def _sides(term: FittedTerm, frame: Frame) -> list[Factor | Steps]:
    """How a term's columns enter a table; not at all, if they have too many levels."""
    if term.kind in ("factor", "credibility"):
        few = len(term.levels) <= MAX_SIDE_LEVELS  # type: ignore[attr-defined]
        return [Factor(term.columns[0], missing="level")] * few
    return [
        Factor(column, missing="level")
        if term.kind != "steps" and frame.is_factor(column)
        else Steps(column, BANDS, missing="level")
        for column in term.columns
    ]


def _checked(model: FittedModel, sample: Sample) -> Sample:
    model.check_outcomes(sample)
    return model.as_recorded(sample)


def _with_predictor(sample: Sample, model: FittedModel) -> list[Sample]:
    """The rows, with the link of y's own mean as their offset."""
    if not len(sample):
        return []
    if model.family.has_excess_zeros or not model.spec.observation.is_whole:
        return [replace(sample, offset=model.family.link.predictor(model.recorded_rate(sample)))]
    return [replace(sample, offset=model.linear_predictor(sample.frame, sample.offset))]


def _shifted(sample: Sample, factor: FittedFactor, shifts: Array) -> list[Sample]:
    return [replace(sample, offset=sample.offset + shifts[factor.lines(sample.frame)[0]])]


def _predictor_and_dispersion(model: FittedModel, sample: Sample) -> tuple[Array, Value]:
    assert sample.offset is not None
    varies = "dispersion" in model.predictors.others and model.family.is_scaled
    dispersion = model.parameter("dispersion", sample.frame) if varies else 1.0
    return sample.offset, dispersion


def _scores(model: FittedModel, samples: Rows, factors: list[FittedFactor]) -> Scores:
    """The model's scores, once its columns' effects no longer lean towards giant claims.

    A giant bends each of its levels' relativities, and their product then misses the other rows by
    what looks like an interaction. So each column in turn is balanced to the scores as cut back.
    """
    edf = model.uncertainty.edf[model.predictors.in_mean].sum()
    fit = partial(_predictor_and_dispersion, model)
    scored = partial(Scores.of, fit=fit, family=model.family, edf=edf)
    scores = scored(rows := samples.map(_with_predictor, model).kept())
    if model.family.link.name == "log" and scores.cut > _BENT:
        for factor in factors * _SWEEPS:
            (table,) = scores.tables([factor], [(0,)])
            expected = table.information + 0.05 * table.information.mean()  # thin levels move less
            shifts = np.log((1 + table.score / expected).clip(0.05))
            scores = scored(rows := rows.map(_shifted, factor, shifts).kept())
    return scores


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
    inputs, terms = fitted.inputs, fitted.predictors.mean.terms
    inputs.require("screen_interactions", exposure=exposure, offset=offset)
    inputs.warn_if_unweighted(sample_weight)
    frame = schema(X) if is_dask(X) else inputs.frame(X)
    arguments = {"y": y, "sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    wanted = {x.col: x for t in terms for side in t.sides for x in _sides(side, frame)}
    joined = [set(term.columns) for term in terms]
    with threads():
        samples = Data(X, frame, arguments, inputs).samples(partial(_checked, fitted)).kept()
        # The fit has said what there is to say of the levels.
        sides = holding_warnings(learn, together(map(learn_side, wanted.values())), samples)[0]
        columns = list(wanted)
        pairs = [
            (i, j)
            for i, j in combinations(range(len(sides)), 2)
            if {columns[i], columns[j]} not in joined
        ]
        scores = _scores(fitted, samples, [side.factor for side in sides])
        gains = np.array([found.gain for found in screen_pairs(scores, sides, pairs)])
    table = pd.DataFrame([(columns[i], columns[j]) for i, j in pairs], columns=["a", "b"])
    return table.assign(gain=gains).sort_values(
        "gain", ascending=False, kind="stable", ignore_index=True
    )
