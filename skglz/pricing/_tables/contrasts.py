"""A fitted model as a base and tables of effects.

An *axis* lists the *lines* of a table along one variable: its levels, bands or points. Every
variable gets a base line. The base is the linear predictor with all variables there, a variable's
table is the change when it alone moves, and an interaction's is what remains when two move. Each
line is thus a contrast of the coefficients, whatever the coding of the terms, and the two *parts*
of a frequency-severity model add up line by line.

Start at `tabulate`.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._inputs import Inputs
from skglz._design._terms.base import Axis, FittedTerm
from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._messages import check_choice, check_level, unique_name
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.parts import regression_parts
from skglz._typing import Array, SparseMatrix, Table, Vector
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tables.lookup import next_lines, row_effects, table_lines
from skglz.pricing._tables.model_part import AxesByKey, ModelPart, TableAxes

#: The name of the table without axes, whose one line is the base rate. It also stands for the base
#: rate in `Tariff.explain` and in a tariff's files, so no table of a tariff may take it.
BASE = "(base)"


@dataclass(frozen=True)
class ModelTables:
    """All effect tables of a model, with what they were made of."""

    #: The base comes first, as a table without axes.
    tables: list[EffectTable]
    link: str
    #: What the base is of, in words, such as "rate, before the offset".
    about: str
    parts: list[ModelPart]
    axes: AxesByKey
    #: The confidence level of the intervals.
    level: float

    def errors_of_sum(self, weights: dict[TableAxes, SparseMatrix]) -> Array:
        """Three rows: the standard error of a sum of tables, and its interval's reach down and up.

        ``weights`` has a matrix from each table's lines to those of the sum. The result is NaN if
        a table is too large for its contrasts to be held at once.
        """
        n_lines = next(iter(weights.values())).shape[0]
        # A line that the tables cannot price is NaN in the sum already.
        weights = {table: matrix.copy() for table, matrix in weights.items()}
        for matrix in weights.values():
            matrix.data = np.nan_to_num(matrix.data)
        errors = [np.zeros((3, n_lines))]
        for part in self.parts:
            part_errors = part.errors_of_sum(self.axes, weights, self.level)
            if part_errors is not None:
                errors.append(part_errors)
        # The parts' estimates are independent, so their errors add in squares.
        return np.hypot.reduce(errors)


def _parts_and_link(estimator: BaseEstimator, predictor: str) -> tuple[list[ModelPart], str]:
    """The linear predictors that add up to the tables, and the name of their link."""
    model = fitted_model(estimator)[0]
    other_links = model.spec.links if isinstance(model, FittedModel) else {}
    check_choice("predictor", predictor, list(dict.fromkeys(["mean", "dispersion", *other_links])))
    parts = [
        ModelPart(regression, predictor, is_severity=name == "severity")
        for name, regression in regression_parts(model).items()
    ]
    if not parts or parts[0].model.predictors.is_product:
        raise TypeError(
            "A rating table needs a fitted regression of skglz such as GLZRegressor; got "
            f"{type(unwrap(estimator)[0]).__name__}. For a minimum-bias plan, use "
            "Tariff.from_model. For a Tariff, use its tables or its method write."
        )
    if predictor != "mean":
        if len(parts) > 1 or predictor not in parts[0].model.predictors.others:
            raise ValueError("predictor='dispersion' needs a DoubleGLZRegressor.")
        return parts, other_links[predictor].name
    links = [part.model.family.link.name for part in parts]
    if len(parts) > 1 and set(links) != {"log"}:
        raise ValueError(
            "Frequency times severity is a product of relativities only if both have link='log'. "
            "Tabulate model.frequency_ and model.severity_ one by one."
        )
    return parts, links[0]


def _choose_axes(
    parts: list[ModelPart], frame: Frame | None
) -> tuple[AxesByKey, dict[Any, ModelPart]]:
    """An axis for each variable, and the part whose term it is taken from; both by key."""
    terms = [(part, term.sides) for part in parts for term in part.predictor.terms]
    # Where two penalized terms interact, each has many lines, so their axes are kept coarser.
    crossed_keys: set[object] = set()
    for _, sides in terms:
        penalized_sides = [side for side in sides if side.penalties()]
        if len(penalized_sides) == 2:
            crossed_keys.update(side.key for side in sides)

    def priority(term: tuple[ModelPart, tuple[FittedTerm, ...]]) -> tuple[bool, int]:
        """A frequency's terms come before a severity's, and main effects before interactions."""
        part, sides = term
        return part.is_severity, len(sides)

    axes: AxesByKey = {}
    part_by_key = {}
    for part, sides in sorted(terms, key=priority):
        for side in sides:
            if side.key in axes:
                continue
            slope = sum(each_part.slope(side.key) for each_part in parts)
            axes[side.key] = side.axis(frame, part.handle_unknown, slope, side.key in crossed_keys)
            part_by_key[side.key] = part
    return axes, part_by_key


def term_axes(
    estimator: BaseEstimator, X: Table, predictor: str, sample_weight: Vector, exposure: Vector
) -> Iterator[tuple[str, list[Axis]]]:
    """Each term's name with the axes of its table, which tell its size before it is computed."""
    parts, _ = _parts_and_link(estimator, predictor)
    frame, _ = weighted_rows(estimator, X, sample_weight, exposure)
    axes, _ = _choose_axes(parts, frame)
    for part in parts:
        for term in part.predictor.terms:
            yield term.label, [axes[side.key] for side in term.sides]


def weighted_rows(
    estimator: BaseEstimator, X: Table, sample_weight: Vector, exposure: Vector
) -> tuple[Any, Any]:
    """The frame of the rows of X whose weight times exposure is positive, and those products.

    Both are None if X is.
    """
    if X is None:
        if sample_weight is not None or exposure is not None:
            raise ValueError("sample_weight and exposure belong to the rows of X. Pass X too.")
        return None, None
    model, X = fitted_model(estimator, X)
    assert model is not None
    inputs = model.inputs
    frame = inputs.frame(X)
    # Of the arguments that the fit was given, only the exposure is needed again.
    needed = [name for name in inputs.arguments if name == "exposure"]
    replace(inputs, arguments=needed).require("a rating table of X", exposure=exposure)
    weight = np.ones(frame.n_rows)
    for name, argument in (("sample_weight", sample_weight), ("exposure", exposure)):
        values = inputs.read(frame, name, argument)
        if values is not None:
            weight = weight * values
    if not weight.any():
        raise ValueError("No row of X has a positive weight and exposure. Leave X out.")
    return frame[weight > 0], weight[weight > 0]


def _total_training_exposure(model: FittedModel) -> float:
    """The exposure of all training rows; NaN if no term kept it."""
    for _, term, _ in model.predictors:
        exposure = term.exposure_by_line
        if exposure is not None:
            return exposure.sum()
    return np.nan


def _training_exposure(table: TableAxes, part: ModelPart, axes: AxesByKey) -> Array:
    """The training exposure on each line of a table, from a term with these axes; or else NaN."""
    exposure = np.zeros([len(axis) for axis in table])
    # The base, and a plain number, have one line that holds every row.
    if all(axis.per_unit and len(axis) == 1 for axis in table):
        return exposure.ravel() + _total_training_exposure(part.model)
    for term in part.predictor.terms:
        sides = term.sides
        stored = term.exposure_by_line
        axes_of_term = tuple(axes[side.key] for side in sides)
        if stored is None or not set(table) <= set(axes_of_term):
            continue
        if len(table) < len(axes_of_term):
            # A one-way table takes a margin of an interaction's exposure.
            position = axes_of_term.index(table[0])
            sides = (sides[position],)
            stored = stored.sum(axis=1 - position)
        elif table != axes_of_term:
            continue
        lines = [side.places(axis) for side, axis in zip(sides, table, strict=True)]
        np.add.at(exposure, np.ix_(*lines), stored)
        return exposure.ravel()
    return np.full(exposure.size, np.nan)


def _exposure_of_rows(
    table: TableAxes, lines_by_axis: dict[Axis, Array], weight: Array, n_lines: int
) -> Array:
    """The total weight on each line of a table, given each row's line along each axis."""
    lines = np.zeros(len(weight), dtype=np.intp)
    for axis in table:
        lines = lines * len(axis) + lines_by_axis[axis]
    return np.bincount(lines, weight, n_lines)


def _describe_base(parts: list[ModelPart], link: str, predictor: str) -> str:
    """Say what the base and the tables together give, such as "rate, before the offset"."""
    is_mean = predictor == "mean"
    if link == "log":
        phrases = ["rate" if is_mean else predictor]
    else:
        subject = "predictor" if is_mean else predictor
        phrases = [f"{subject} under the {link} link"]
    if is_mean:
        if parts[0].model.family.has_excess_zeros and not parts[0].has_zeros_in_base:
            phrases.append("before the excess zeros")
        with_offset = [part for part in parts if has_offset(part.model.inputs)]
        if len(with_offset) > 1:
            phrases.append("before the offset of each part")
        elif with_offset:
            phrases.append("before the offset")
    if any(isinstance(part.model, PosteriorModel) for part in parts):
        phrases.append("at the posterior-mean coefficients")
    return ", ".join(phrases)


def has_offset(inputs: Inputs) -> bool:
    """Whether a model that reads its rows in this way has an offset, as a column or an argument."""
    return inputs.offset_column is not None or "offset" in inputs.arguments


def _estimates_by_table(
    parts: list[ModelPart], axes: AxesByKey, level: float
) -> dict[TableAxes, list[Array]]:
    """For each table, the `ModelPart.estimates` of every part that has it, with imposed effects."""
    estimates: dict[TableAxes, list[Array]] = {}
    for part in parts:
        for table, figures in part.estimates(axes, level).items():
            estimates.setdefault(table, []).append(figures)
        for table, imposed_effects in part.imposed(axes):
            part_effects = estimates[table][-1][0]
            part_effects += imposed_effects
    return estimates


def _sum_of_parts(estimates: list[Array]) -> tuple[Array, Array]:
    """The total effect of a table, and three rows: its standard error and reach down and up."""
    stacked = np.array(estimates)
    effect = stacked[:, 0].sum(axis=0)
    if len(estimates) == 1:
        return effect, stacked[0, 1:]
    # The parts' estimates are independent, so their errors add in squares.
    return effect, np.hypot.reduce(stacked[:, 1:])


def tabulate(
    model: BaseEstimator,
    X: Table,
    level: float,
    predictor: str,
    sample_weight: Vector,
    exposure: Vector,
    refine: Callable[[list[ModelPart], AxesByKey], AxesByKey] | None = None,
    locate: Callable[[Axis, Frame, str], Array] = next_lines,
) -> ModelTables:
    """The effect tables of a model. The first six arguments are those of `rating_table`.

    ``refine`` may replace the axes by finer ones before anything is estimated. ``locate`` finds the
    line of an axis on which the exposure of each row of X is counted.
    """
    check_level(level)
    parts, link = _parts_and_link(model, predictor)
    frame, weight = weighted_rows(model, X, sample_weight, exposure)
    axes, part_by_key = _choose_axes(parts, frame)
    if refine is not None:
        axes = refine(parts, axes)
    estimates = _estimates_by_table(parts, axes, level)
    lines_by_axis = {}
    if frame is not None:
        for key, part in part_by_key.items():
            lines_by_axis[axes[key]] = locate(axes[key], frame, part.handle_unknown)
    side_by_axis = {axis: Side.of_axis(axis) for axis in axes.values()}

    tables: list[EffectTable] = []
    for table_axes, part_estimates in estimates.items():
        effect, (std_error, reach_down, reach_up) = _sum_of_parts(part_estimates)
        if frame is None:
            line_exposure = _training_exposure(table_axes, parts[0], axes)
        else:
            line_exposure = _exposure_of_rows(table_axes, lines_by_axis, weight, len(effect))
        name = ":".join(axis.term.label for axis in table_axes) if table_axes else BASE
        table = EffectTable(
            name=unique_name(name, [earlier.name for earlier in tables]),
            sides=tuple(side_by_axis[axis] for axis in table_axes),
            link=link,
            effect=effect,
            lower=effect - reach_down,
            upper=effect + reach_up,
            exposure=line_exposure,
            diverges=np.isinf(std_error),
            lines=partial(table_lines, table_axes),
            by_row=partial(row_effects, table_axes, effect),
            axes=table_axes,
            std_error=std_error,
        )
        tables.append(table)
    return ModelTables(tables, link, _describe_base(parts, link, predictor), parts, axes, level)
