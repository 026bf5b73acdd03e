"""Turn a fitted model into a `Plan`, the content of a tariff.

A model's tables have *axes*, which need its terms to look a row up, and *effects*, which are
logarithms. A tariff's tables have *keys*, which need no terms, and relativities. A *line* is one
entry of either. Start at `plan_of`.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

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
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._model._methods.parts import regression_parts
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import (
    ModelTables,
    has_offset,
    tabulate,
    weighted_rows,
)
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tables.lookup import nearest_lines
from skglz.pricing._tables.model_part import ModelPart
from skglz.pricing._tariff.edits.selection import IMPOSED_IN_PART
from skglz.pricing._tariff.keys import Band, Bands, Key, Levels, PerUnit, Places, Points, Risks
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable, in_handy_units, named_apart
from skglz.pricing._tariff.smooths import SmoothTabulator, has_places


def _multiplicative_model(estimator: BaseEstimator) -> PredictiveModel:
    """The estimator's model. It is refused unless its rate is a product of relativities of X."""
    model = fitted_model(estimator)[0]
    name = type(unwrap(estimator)[0]).__name__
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
        link = part.family.link.name
        if link != "log":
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


def _levels_key(column: Level, levels: Sequence[Level], other: bool, missing: bool) -> Levels:
    """The key of a factor. ``other`` and ``missing`` say whether such values get a line."""
    levels = [level for level in levels if level is not None]
    texts = tuple(map(str, levels))
    ambiguous = [text for text, count in Counter(texts).items() if count > 1]
    if ambiguous:
        raise ValueError(
            f"Column {column!r} has {first_few(ambiguous)} both as text and as a number, which no "
            "table can tell apart. Give the column one type, and refit."
        )
    if levels and all(map(is_number, levels)):
        kind = "code"
    elif levels and all(isinstance(level, bool) for level in levels):
        kind = "boolean"
    else:
        kind = "text"
    return Levels(column, missing, texts, other, kind)


def key_of(axis: Axis) -> tuple[Key, Array]:
    """The key that looks an axis up without its term, and the axis's line for each of the key's."""
    column = axis.term.columns[0]
    missing_line = axis.missing
    has_missing = missing_line is not None
    lines = np.arange(len(axis))
    values = axis.values[:-1, 0].tolist() if has_missing else axis.values[:, 0].tolist()
    if axis.per_unit:
        return PerUnit(column, has_missing, values[0], scale=axis.scale), lines
    if axis.kind == "bins":
        edges = pairwise([-np.inf, *values])
        bands = tuple(
            Band.of(low, high)._replace(label=label)
            for (low, high), label in zip(edges, axis.labels[:, 0], strict=False)
        )
        return Bands(column, has_missing, bands), lines
    if not isinstance(axis, LevelAxis):
        return Points(column, has_missing, tuple(values)), lines

    has_other = len(axis) > len(axis.levels)
    if missing_line is not None:
        # A key has its line for missing values last.
        lines = np.append(np.delete(lines, missing_line), missing_line)
    elif has_other and axis.term.missing == "level":
        # A missing value is then priced as any level that the fit never met.
        has_missing = True
        lines = np.append(lines, len(axis) - 1)
    return _levels_key(column, axis.levels, has_other, has_missing), lines


def _rating_table(table: EffectTable, error: float) -> RatingTable:
    """A model's table as a tariff's. ``error`` is the share by which interpolation may miss."""
    keys_and_lines = [key_of(axis) for axis in table.axes]
    keys = [key for key, _ in keys_and_lines]
    lines_by_axis = [lines for _, lines in keys_and_lines]
    figures = np.array([table.effect, table.lower, table.upper, table.exposure])
    figures = figures.reshape(4, *map(len, table.axes))[np.ix_(np.arange(4), *lines_by_axis)]
    effects = figures[:3]
    exposure = figures[3]
    for position, lines in enumerate(lines_by_axis):
        if len(lines) > len(table.axes[position]):
            # The last line is a copy of another, whose exposure must count only once.
            np.moveaxis(exposure, position, 0)[-1] *= 0
    in_handy_units(keys, effects)
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp(effects.reshape(3, -1))
    rating_table = RatingTable.of(
        table.name, tuple(keys), relativity, lower=lower, upper=upper, exposure=exposure.ravel()
    )
    return replace(rating_table, error=error)


def _surface_tables(table: EffectTable, smooths: SmoothTabulator) -> Iterator[RatingTable]:
    """A surface as a grid that prices any place, and a table that corrects it at known places.

    At the places in the data, the product of the two is exactly the model's relativity.
    """
    (axis,) = table.axes
    term = axis.term
    assert isinstance(term, FittedSmooth)
    x_column, y_column = term.columns
    surface = smooths.surfaces[term.key]
    x_key = Points(x_column, missing=False, points=tuple(surface.x.tolist()))
    y_key = Points(y_column, missing=False, points=tuple(surface.y.tolist()))
    grid = RatingTable.of(table.name, (x_key, y_key), np.exp(surface.effects.ravel()))
    places = Risks(Frame(axis.values).align(term.columns, named=False, owner=""))
    grid_exposure = np.bincount(grid.nearest(places), table.exposure, len(grid))
    yield replace(grid, exposure=grid_exposure, error=math.expm1(smooths.misses[term.key]))

    has_places_from_rows = not np.array_equal(axis.values, term.points)
    if has_places(term) or has_places_from_rows:
        key = Places(
            x_column,
            missing=False,
            second=y_column,
            places=tuple(map(tuple, axis.values.tolist())),
            other=True,
        )
        # All other places get no correction.
        correction = np.append(np.exp(table.effect) / grid.relativities(places), 1.0)
        exposure = np.append(table.exposure, 0.0)
        yield RatingTable.of(f"{table.name} at places", (key,), correction, exposure=exposure)


def _regression_tables(
    tables: list[EffectTable], smooths: SmoothTabulator
) -> Iterator[RatingTable]:
    """The tariff's tables for those of a regression.

    A spline's interpolation error is that of all its tables together, and is stated in the first.
    """
    unstated_misses = dict(smooths.misses)
    for table in tables:
        if table.kind == "surface":
            yield from _surface_tables(table, smooths)
        else:
            miss = sum(unstated_misses.pop(key, 0.0) for key in table.term_keys)
            yield _rating_table(table, math.expm1(miss))


def _minimum_bias_tables(
    model: MinimumBiasModel, frame: Frame | None, weight: Array
) -> Iterator[RatingTable]:
    """The tables of a minimum-bias plan, with the exposure of these rows or else of its fit."""
    has_other = model.handle_unknown == "base"
    for term, factors in zip(model.terms, model.factors, strict=True):
        key = _levels_key(term.column, term.levels, has_other, missing=False)
        relativity = np.array(factors, dtype=float)
        exposure = np.array(term.exposure, dtype=float)
        if has_other:
            relativity = np.append(relativity, factors[term.base])
            exposure = np.append(exposure, 0.0)
        if frame is not None:
            lines = key.find(Risks(frame)).by_row().lines[0]
            exposure = np.bincount(lines, weight, len(key))
        yield RatingTable.of(str(term.column), (key,), relativity, exposure=exposure)


def _check_positive(base_rate: float, tables: Sequence[RatingTable]) -> None:
    """Refuse a base rate or a relativity that is zero, negative or infinite.

    A NaN relativity passes. It marks a line without a rate, which is refused when a row needs it.
    """
    if not 0 < base_rate < np.inf:
        raise ValueError(f"The model's base rate is {base_rate:g}; a tariff needs a positive one.")
    for table in tables:
        bad_lines = np.flatnonzero((table.relativity <= 0) | np.isinf(table.relativity))
        if len(bad_lines):
            raise ValueError(
                f"The relativity of {first_few(map(table.label, bad_lines))} in {table.name!r} is "
                f"{table.relativity[bad_lines[0]]:g}, and a tariff needs a positive number. Merge "
                "such levels with others, and refit."
            )


def _imposed_in_one_part(estimates: ModelTables, tables: Sequence[RatingTable]) -> Iterator[Edit]:
    """Edits that record the lines which the frequency or the severity imposes, but not both.

    Their product has an interval, so only this record can tell `simplify` to keep them.
    """
    name_by_axes = {table.axes: table.name for table in estimates.tables}
    table_by_name = {table.name: table for table in tables}
    for part in estimates.parts:
        for term in part.predictor.terms:
            if not (isinstance(term, FittedFactor) and term.imposes):
                continue
            axis = estimates.axes[term.key]
            table = table_by_name[name_by_axes[(axis,)]]
            details = []
            for fixed_level in term.fixed_levels:
                line = table.keys[0].line_of(term.levels[fixed_level])
                if line is not None and table.lower[line] != table.upper[line]:
                    details.append(f"{table.label(line)} {IMPOSED_IN_PART}")
            if details:
                yield Edit("keep", table.name, "; ".join(details))


def _severity_offset_tables(model: PredictiveModel) -> list[RatingTable]:
    """A table for the offset column of a severity, if the model has one.

    A tariff has only one offset, the frequency's, so this one becomes a number with the slope 1.
    """
    severity = regression_parts(model).get("severity")
    if severity is None or severity.inputs.offset_column is None:
        return []
    column = severity.inputs.offset_column
    return [
        RatingTable.of(str(column), (PerUnit(column, missing=False, reference=0.0),), np.exp([1.0]))
    ]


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
    model = _multiplicative_model(estimator)
    frame, weight = weighted_rows(estimator, X, sample_weight, exposure)
    about = "rate"
    edits: tuple[Edit, ...] = ()
    if isinstance(model, MinimumBiasModel):
        base_rate = float(model.base_rate)
        tables = list(_minimum_bias_tables(model, frame, weight))
    else:
        smooths = SmoothTabulator(max_error, frame)
        estimates = tabulate(
            estimator, X, level, "mean", sample_weight, exposure, smooths.refine, nearest_lines
        )
        base_table, *term_tables = estimates.tables
        base_rate = float(base_table.shown(base_table.effect[0]))
        about = estimates.about
        tables = list(_regression_tables(term_tables, smooths))
        if len(estimates.parts) > 1:
            edits = tuple(_imposed_in_one_part(estimates, tables))
    tables += _severity_offset_tables(model)
    _check_positive(base_rate, tables)
    warn_of_small_errors(model)

    inputs = Inputs(
        "Tariff",
        model.inputs.columns,
        model.inputs.named,
        model.inputs.exposure_column,
        model.inputs.offset_column,
        model.inputs.weight_type,
        model.inputs.arguments,
    )
    return Plan(
        inputs, base_rate, base_rate, named_apart(tables), about, edits, warnings=model.warnings
    )


def on_top_of(plan: Plan, current: Plan) -> Plan:
    """One plan for a model whose offset was the logarithm of the ``current`` plan's rate."""
    inputs = plan.inputs
    if not has_offset(inputs):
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

    names = first_few((table.name for table in plan.tables), most=30) or "none"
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
