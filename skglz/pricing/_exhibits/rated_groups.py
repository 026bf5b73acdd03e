"""The levels or bands by which a model rates a column, so that exhibits can group by them.

They are given as a tariff's *key*: the `Levels` or `Bands` by which a table is looked up.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from skglz._data._values import kind_of, to_numbers
from skglz._design._terms.base import FittedTerm
from skglz._evaluation import Evaluation
from skglz._model._fitted.base import PredictiveModel
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._model._methods.parts import regression_parts
from skglz.pricing._exhibits.segments import Variable, banded_variable
from skglz.pricing._tariff.common_lines import common_key
from skglz.pricing._tariff.from_model import key_of
from skglz.pricing._tariff.keys import Bands, Key, Levels, Risks
from skglz.pricing._tariff.plan import Plan


def _all_terms(model: PredictiveModel | None) -> list[FittedTerm]:
    """All terms of a model: of both its parts, and of every predictor."""
    if isinstance(model, MinimumBiasModel):
        return list(model.terms)
    return [term for part in regression_parts(model).values() for _, term, _ in part.predictors]


def _keys_of_column(model: PredictiveModel | None, column: object) -> Iterator[tuple[Key, bool]]:
    """The levels and bands that a model has for a column, and whether each is of an interaction."""
    if isinstance(model, Plan):
        for table in model.tables:
            for key in table.keys:
                if isinstance(key, Levels | Bands) and key.column == column:
                    yield key, len(table.keys) > 1
    for term in _all_terms(model):
        for side in term.sides:
            factor = side.as_factor
            if side.columns != [column] or factor is None:
                continue
            if factor.is_categorical:
                key = Levels(factor.column, missing=False, levels=tuple(map(str, factor.levels)))
            else:
                key, _ = key_of(factor.axis(frame=None, unknown="base", slope=0.0, crossed=False))
            yield key, len(term.sides) > 1


def rated_by(model: PredictiveModel | None, column: object) -> Key | None:
    """The levels of a column, or else all its bands laid over each other; None if it has neither.

    The bands of an interaction count only if the column has none of its own.
    """
    keys = list(_keys_of_column(model, column))
    for key, _ in keys:
        if isinstance(key, Levels):
            return key
    one_way = [key for key, is_interaction in keys if not is_interaction]
    bands = one_way or [key for key, _ in keys]
    return common_key(bands) if bands else None


def _in_bands(variable: Variable, key: Key, data: Evaluation) -> Variable:
    """The variable cut into a model's bands; unchanged if the model reads other values."""
    sample = data.sample
    if kind_of(variable.column) != "number" or key.column not in sample.frame:
        return variable
    values = sample.selected(to_numbers(variable.column, "by"))
    # A pipeline may have changed the column, or the user may have passed others under its name.
    if not np.array_equal(
        values, sample.frame.numbers(key.column, allow_missing=True), equal_nan=True
    ):
        return variable
    bands = key.find(Risks(sample.frame)).by_row().lines[0]
    return banded_variable(variable.name, bands, key.labels, sample)


def as_rated(variable: Variable, evaluations: Sequence[Evaluation]) -> Variable:
    """A variable whose bins are "auto", in the levels or bands of the first model that has any."""
    if not (isinstance(variable.bins, str) and variable.bins == "auto"):
        return variable
    for data in evaluations:
        key = rated_by(data.model, variable.name)
        if isinstance(key, Levels):
            return variable._replace(bins=None)
        if key is not None:
            return _in_bands(variable, key, data)
    return variable
