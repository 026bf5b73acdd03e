"""From a fitted model to a plan."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._inputs import Inputs
from skglz._data._values import Level
from skglz._design._terms.base import Axis
from skglz._design._terms.factor import FittedFactor, LevelAxis
from skglz._design._terms.smooth import FittedSmooth
from skglz._estimators._base.unwrap import fitted_model, transforms, unwrap
from skglz._messages import check_number, first_few, is_number, warn
from skglz._model._display.cautions import warn_of_small_errors
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._model._methods.parts import regression_parts
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import (
    ModelTables,
    tabulate,
    weighted_rows,
)
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tables.lookup import nearest_lines
from skglz.pricing._tables.model_part import ModelPart
from skglz.pricing._tariff.edits.selection import IMPOSED_IN_PART
from skglz.pricing._tariff.keys import Band, Bands, Key, Levels, PerUnit, Places, Points, Risks
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable, in_handy_units, named_apart
from skglz.pricing._tariff.smooths import Smooths, has_places


def _multiplicative(estimator: BaseEstimator) -> PredictiveModel:
    """The model, if its rate is a product of relativities of X's own columns."""
    model, name = fitted_model(estimator)[0], type(unwrap(estimator)[0]).__name__
    if transforms(estimator):
        raise ValueError(
            "This Pipeline changes X before the model sees it, and a tariff holds tables only. Use "
            "the options of the terms (groups, clip, log, missing), or pass the pipeline's last "
            "step and give the tariff the changed columns."
        )
    if isinstance(model, MinimumBiasModel):
        return model
    parts = list(regression_parts(model).values())
    if not parts or parts[0].predictors.is_product:
        raise TypeError(
            "A tariff needs a fitted multiplicative model of skglz, such as GLZRegressor, "
            f"FrequencySeverityRegressor or MinimumBiasRegressor; got {name}."
        )
    for part in parts:
        if (link := part.family.link.name) != "log":
            raise ValueError(
                f"This {name} has link={link!r}, so its rate is no product of relativities. Refit "
                "with link='log', or list its additive effects with rating_table."
            )
        if part.family.has_excess_zeros and not ModelPart(part).has_zeros_in_base:
            raise ValueError(
                f"The excess zeros of this {name} are not one number, so its rate is no product of "
                "relativities. Refit as a GLZRegressor without shape_terms, or use rating_table."
            )
    if isinstance(model, FittedModel) and not model.spec.observation.is_whole:
        warn(
            "A tariff knows no deductibles and limits. It prices the loss from the ground up, so "
            "judge it by no recorded losses, and take the cost of a layer from layer_factors."
        )
    if any(isinstance(part, PosteriorModel) for part in parts):
        warn(
            "A BayesianGLZRegressor predicts the average rate over its posterior, which is no "
            "product. The tariff has the posterior-mean coefficients, and so a little lower rates; "
            "balance restores the total."
        )
    assert model is not None
    return model


def _levels(column: Level, levels: Sequence[Level], other: bool, missing: bool) -> Levels:
    known = [level for level in levels if level is not None]
    if twice := [text for text, n in Counter(map(str, known)).items() if n > 1]:
        raise ValueError(
            f"Column {column!r} has {first_few(twice)} both as text and as a number, which no "
            "table can tell apart. Give the column one type, and refit."
        )
    kind = "boolean" if all(isinstance(level, bool) for level in known) else "text"
    kind = "code" if all(map(is_number, known)) else kind
    return Levels(column, missing, tuple(map(str, known)), other, kind if known else "text")


def key_of(axis: Axis) -> tuple[Key, Array]:
    """The key that looks an axis up without its term, and the axis's line for each of the key's."""
    column = axis.term.columns[0]
    missing_line = axis.missing
    has_missing = missing_line is not None
    lines = np.arange(len(axis))
    values = axis.values[: len(axis) - has_missing, 0].tolist()
    if axis.per_unit:
        return PerUnit(column, has_missing, values[0], scale=axis.scale), lines
    if axis.kind == "bins":
        ends = zip([-np.inf, *values], values, strict=False)
        labels = axis.labels[:, 0]
        bands = (Band.of(*x)._replace(label=name) for x, name in zip(ends, labels, strict=False))
        return Bands(column, has_missing, tuple(bands)), lines
    if not isinstance(axis, LevelAxis):
        return Points(column, has_missing, tuple(values)), lines
    has_other = len(axis) > len(axis.levels)
    if missing_line is not None:
        lines = np.append(np.delete(lines, missing_line), missing_line)
    elif has_other and axis.term.missing == "level":
        # A missing value is then priced as any level that the fit never met.
        has_missing = True
        lines = np.append(lines, len(axis) - 1)
    return _levels(column, axis.levels, has_other, has_missing), lines


def _table(table: EffectTable, error: float) -> RatingTable:
    found = list(map(key_of, table.axes))
    keys, lines = [key for key, _ in found], [order for _, order in found]
    figures = np.array([table.effect, table.lower, table.upper, table.exposure])
    figures = figures.reshape(4, *map(len, table.axes))[np.ix_(np.arange(4), *lines)]
    for j, (_, order) in enumerate(found):
        if len(order) > len(table.axes[j]):  # the exposure of a copied line counts once
            np.moveaxis(figures[3], j, 0)[-1] *= 0
    in_handy_units(keys, figures[:3])
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp(figures[:3].reshape(3, -1))
    own = {"lower": lower, "upper": upper, "exposure": figures[3].ravel()}
    return replace(RatingTable.of(table.name, tuple(keys), relativity, **own), error=error)


def _surface(table: EffectTable, smooths: Smooths) -> Iterator[RatingTable]:
    """A grid for anywhere, and what it leaves of the model at the places in the data."""
    (axis,), term = table.axes, table.axes[0].term
    assert isinstance(term, FittedSmooth)
    (x, y, effects), (east, north) = smooths.surfaces[term.key], term.columns
    keys = Points(east, False, tuple(x.tolist())), Points(north, False, tuple(y.tolist()))
    grid = RatingTable.of(table.name, keys, np.exp(effects.ravel()))
    at = Risks(Frame(axis.values).align(term.columns, False, ""))
    held = np.bincount(grid.nearest(at), table.exposure, len(grid))
    yield replace(grid, exposure=held, error=math.expm1(smooths.misses[term.key]))
    if has_places(term) or not np.array_equal(axis.values, term.points):
        rest = np.append(np.exp(table.effect) / grid.relativities(at), 1.0)
        places = Places(east, False, north, tuple(map(tuple, axis.values.tolist())), True)
        exposure = np.append(table.exposure, 0.0)
        yield RatingTable.of(f"{table.name} at places", (places,), rest, exposure=exposure)


def _tables(tables: list[EffectTable], smooths: Smooths) -> Iterator[RatingTable]:
    """A spline's error is that of all its tables together, and is stated in the first."""
    misses = dict(smooths.misses)
    for table in tables:
        if table.kind == "surface":
            yield from _surface(table, smooths)
        else:
            miss = sum(misses.pop(axis.term.key, 0.0) for axis in table.axes)
            yield _table(table, math.expm1(miss))


def _minimum_bias(
    model: MinimumBiasModel, frame: Frame | None, weight: Array
) -> Iterator[RatingTable]:
    for term, factors in zip(model.terms, model.factors, strict=True):
        other = model.handle_unknown == "base"
        key = _levels(term.column, term.levels, other, missing=False)
        relativity = np.append(factors, [factors[term.base]] * other)
        exposure = np.append(term.exposure, [0.0] * other)
        if frame is not None:
            found = key.find(Risks(frame))
            exposure = np.bincount(found.at(found.codes).lines[0], weight, len(key))
        yield RatingTable.of(str(term.column), (key,), relativity, exposure=exposure)


def _check_positive(base_rate: float, tables: Sequence[RatingTable]) -> None:
    if not 0 < base_rate < np.inf:
        raise ValueError(f"The model's base rate is {base_rate:g}; a tariff needs a positive one.")
    for table in tables:
        if len(odd := np.flatnonzero((table.relativity <= 0) | np.isinf(table.relativity))):
            raise ValueError(
                f"The relativity of {first_few(map(table.label, odd))} in {table.name!r} is "
                f"{table.relativity[odd[0]]:g}, and a tariff needs a positive number. Merge such "
                "levels with others, and refit."
            )


def _imposed_in_one_part(found: ModelTables, tables: Sequence[RatingTable]) -> Iterator[Edit]:
    """The record of lines that one part of a model imposes and the other estimates.

    Their product has an interval, so only the record can tell `simplify` to keep them.
    """
    names = {effects.axes: effects.name for effects in found.tables}
    by_name = {table.name: table for table in tables}
    for part in found.parts:
        for term in part.predictor.terms:
            if not (isinstance(term, FittedFactor) and term.imposes):
                continue
            table = by_name[names[(found.axes[term.key],)]]
            lines = (table.keys[0].line_of(term.levels[i]) for i in term.fixed_levels)
            estimated = [i for i in lines if i is not None and table.lower[i] != table.upper[i]]
            if estimated:
                detail = "; ".join(f"{table.label(line)} {IMPOSED_IN_PART}" for line in estimated)
                yield Edit("keep", table.name, detail)


def _severity_offset(model: PredictiveModel) -> list[RatingTable]:
    """A tariff has one offset, so that of a severity becomes a number with the slope 1."""
    if not isinstance(model, CompoundModel) or model.severity.inputs.offset_column is None:
        return []
    column = model.severity.inputs.offset_column
    return [RatingTable.of(str(column), (PerUnit(column, False, 0.0),), np.exp([1.0]))]


def plan_of(
    estimator: BaseEstimator,
    X: Table,
    level: float,
    max_error: float,
    sample_weight: Vector,
    exposure: Vector,
) -> Plan:
    """The plan that prices as this model does; see `Tariff.from_model`."""
    check_number("max_error", max_error, 1e-6, 0.1)
    model = _multiplicative(estimator)
    frame, weight = weighted_rows(estimator, X, sample_weight, exposure)
    about = "rate"
    edits: tuple[Edit, ...] = ()
    if isinstance(model, MinimumBiasModel):
        base_rate = float(model.base_rate)
        tables = list(_minimum_bias(model, frame, weight))
    else:
        smooths = Smooths(max_error, frame)
        found = tabulate(
            estimator, X, level, "mean", sample_weight, exposure, smooths, nearest_lines
        )
        with np.errstate(over="ignore"):
            base_rate = float(np.exp(found.tables[0].effect[0]))
        about = found.about
        tables = list(_tables(found.tables[1:], smooths))
        if isinstance(model, CompoundModel):
            edits = tuple(_imposed_in_one_part(found, tables))
    tables += _severity_offset(model)
    _check_positive(base_rate, tables)
    warn_of_small_errors(model)

    given = model.inputs
    reading = given.exposure_column, given.offset_column, given.weight_type, given.arguments
    inputs = Inputs("Tariff", given.columns, given.named, *reading)
    return Plan(
        inputs, base_rate, base_rate, named_apart(tables), about, edits, warnings=model.warnings
    )


def on_top_of(plan: Plan, current: Plan) -> Plan:
    """One plan for a model whose offset was the logarithm of the ``current`` plan's rate."""
    inputs = plan.inputs
    if inputs.offset_column is None and "offset" not in inputs.arguments:
        raise ValueError(
            "The model was fitted without an offset, so it is a whole tariff already. Leave out "
            "offset=, or fit with offset=tariff.offset(X)."
        )
    arguments = [name for name in inputs.arguments if name != "offset"]
    if "offset" in current.inputs.arguments:
        arguments.append("offset")

    # A new table is numbered if its name is taken, and its edits follow it.
    tables = named_apart([*current.tables, *plan.tables])
    pairs = zip(plan.tables, tables[len(current.tables) :], strict=True)
    new_names = {old.name: new.name for old, new in pairs}
    edits = [edit._replace(term=new_names.get(edit.term, edit.term)) for edit in plan.edits]

    names = first_few((table.name for table in plan.tables), 30) or "none"
    refit = Edit("refit", "", f"base rate times {plan.base_rate:.6g}; new tables: {names}")
    return Plan(
        replace(inputs, offset_column=current.inputs.offset_column, arguments=arguments),
        current.base_rate * plan.base_rate,
        current.indicated_base_rate * plan.base_rate,
        tables,
        current.about,
        (*current.edits, *edits, refit),
        warnings=plan.warnings,
    )
