"""A fitted model as a base and tables of effects.

Every variable gets a base line. The base is the predictor with all variables there, a variable's
table is the change when it alone moves, and an interaction's is what remains when two move. Each
line is thus a contrast of the coefficients, whatever the coding of the terms, and the parts of a
frequency-severity model add up line by line.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._design._predictors import Predictor
from skglz._design._terms.base import Axis, Contribution, FittedTerm
from skglz._design._terms.smooth import SmoothAxis
from skglz._design._terms.spline import FittedSpline
from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._messages import check_choice, check_level, unique_name
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.parts import regression_parts
from skglz._typing import Array, SparseMatrix, Table, Vector
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tables.lookup import next_lines, row_effects, table_lines

#: The name of the table without axes.
BASE = "(base)"
#: The most lines in the table of one term.
MAX_LINES = 5_000_000
#: The contrasts of a table are built in slices of at most about so many numbers.
_ENTRIES = 2**21


@dataclass(frozen=True)
class ModelTables:
    """The base, which is a table without axes, and then the others; ``about`` says of what."""

    tables: list[EffectTable]
    link: str
    about: str
    #: What the tables were made of: the predictors, the axes by key, and the intervals' level.
    parts: list[ModelPart]
    axes: dict[Any, Axis]
    level: float

    def errors_of_sum(self, weights: dict[tuple[Axis, ...], SparseMatrix]) -> Array:
        """The standard error of a sum of tables, and its interval's reach down and up.

        Each table has a matrix from its lines to those of the sum. The result is NaN if a table
        is too large for its contrasts to be held at once.
        """
        n_lines = next(iter(weights.values())).shape[0]
        # A line that the tables cannot price is NaN in the sum already.
        weights = {table: matrix.copy() for table, matrix in weights.items()}
        for matrix in weights.values():
            matrix.data = np.nan_to_num(matrix.data)
        errors = [part.errors_of_sum(self.axes, weights, self.level) for part in self.parts]
        known = [error for error in errors if error is not None]
        # The parts' estimates are independent, so their errors add in squares.
        return np.hypot.reduce([np.zeros((3, n_lines)), *known])


def _in_slices(estimate: Callable[..., Any], matrix: SparseMatrix, level: float) -> Array:
    """The four rows of `Contrasts` for a matrix, which is taken a few rows at a time."""
    step = max(_ENTRIES * matrix.shape[0] // max(matrix.nnz, 1), 1)
    slices = (matrix[i : i + step] for i in range(0, matrix.shape[0], step))
    return np.hstack([estimate(rows, level) for rows in slices])


@dataclass(frozen=True)
class ModelPart:
    """One linear predictor. A severity knows only the levels and points that had claims."""

    model: FittedModel
    name: str = "mean"
    is_severity: bool = False

    @property
    def predictor(self) -> Predictor:
        return self.model.predictors[self.name]

    @property
    def unknown(self) -> str:
        return self.model.spec.handle_unknown

    @property
    def has_zeros_in_base(self) -> bool:
        """Whether a share of excess zeros is one more factor, the same for every risk."""
        model = self.model
        constant = model.family.has_excess_zeros and "zero" in model.scalars.shapes
        plain = model.family.link.name == "log" and not isinstance(model, PosteriorModel)
        return self.name == "mean" and constant and plain

    def slope(self, key: tuple[object, ...]) -> float:
        """About the most that one unit of a variable adds to a logarithmic predictor."""
        link = self.model.spec.links.get(self.name, self.model.family.link)
        if link.name not in ("log", "logit"):
            return 0.0
        own = (at for term, at in self.predictor if key in (side.key for side in term.sides))
        return sum(np.abs(self.model.coef[at]).max(initial=0) for at in own)

    def contributions(self, axes: dict[Any, Axis], only: object = None) -> Iterator[Contribution]:
        """What each term adds to which table, as a matrix on all of the model's coefficients.

        With ``only``, the terms without a side of that key are left out.
        """
        own, placed = self.predictor, self.model.predictors.placed
        yield (), placed(np.array([[float(own.intercept)]]), np.array([own.start])), False
        for term, indices in own:
            if only is not None and all(side.key != only for side in term.sides):
                continue
            along = tuple(axes[side.key] for side in term.sides)
            for table, matrix, refused in term.contributions(along, self.unknown):
                yield table, placed(matrix, indices), refused

    def _too_long(self, axes: dict[Any, Axis], only: object) -> object:
        """The key of a smooth whose table with another variable is best built in slices."""
        for term in self.predictor.terms:
            along = {side.key: axes[side.key] for side in term.sides}
            if (lines := math.prod(len(axes[side.key]) for side in term.sides)) > MAX_LINES:
                raise ValueError(
                    f"The table of {term.label!r} would have {lines:,} lines, and the limit is "
                    f"{MAX_LINES:,}. Use fewer bands or levels, or leave X out."
                )
            smooth = {key: x for key, x in along.items() if isinstance(x, SmoothAxis)}
            large = lines * math.prod(axis.term.size for axis in smooth.values()) > _ENTRIES
            if large and len(along) > 1 and (only is None or only in along):
                for key in (key for key, axis in smooth.items() if len(axis) > 3):
                    return key
        return None

    def estimates(
        self, axes: dict[Any, Axis], level: float, only: object = None
    ) -> dict[tuple[Axis, ...], Array]:
        """The four rows of `Contrasts` for each table; NaN at the lines that it refuses."""
        if (key := self._too_long(axes, only)) is not None:
            return self._in_halves(axes, level, only, key)
        contrasts: dict[tuple[Axis, ...], SparseMatrix] = {}
        refusals: dict[tuple[Axis, ...], Array | bool] = {}
        for table, contrast, refused in self.contributions(axes, only):
            contrasts[table] = contrasts[table] + contrast if table in contrasts else contrast
            refusals[table] = refusals.get(table, False) | refused
        out = {}
        for table, matrix in contrasts.items():
            inflated = not table and self.has_zeros_in_base
            estimate = self.model.log_rate if inflated else self.model.contrasts
            found = _in_slices(estimate, matrix, level)
            out[table] = np.where(refusals[table], np.nan, found)
        return out

    def errors_of_sum(
        self, axes: dict[Any, Axis], weights: dict[tuple[Axis, ...], SparseMatrix], level: float
    ) -> Array | None:
        """This predictor's share of `ModelTables.errors_of_sum`; None if it has no such table."""
        n_lines = next(iter(weights.values())).shape[0]
        if self._too_long(axes, None) is not None:
            return np.full((3, n_lines), np.nan)
        contrasts = [
            weights[table] @ contrast
            for table, contrast, _ in self.contributions(axes)
            if table in weights
        ]
        if not contrasts:
            return None
        matrix = sum(contrasts[1:], contrasts[0])
        return _in_slices(self.model.contrasts, matrix, level)[1:]

    def _in_halves(
        self, axes: dict[Any, Axis], level: float, only: object, key: object
    ) -> dict[tuple[Axis, ...], Array]:
        """The same, from each half of an axis behind its base line."""
        whole, out = axes[key], dict[tuple[Axis, ...], Array]()
        others = np.delete(np.arange(len(whole)), whole.base)
        for i, lines in enumerate(np.array_split(others, 2)):
            own = np.append(whole.base, lines)
            half = replace(whole, labels=whole.labels[own], values=whole.values[own], base=0)
            estimates = self.estimates(axes | {key: half}, level, key if i else only)
            for table, found in estimates.items():
                if half in table:
                    full = tuple(whole if axis is half else axis for axis in table)
                    grid = out.setdefault(full, np.zeros((4, *map(len, full))))
                    piece, j = found.reshape(4, *map(len, table)), table.index(half) + 1
                    grid.swapaxes(0, j)[own] = piece.swapaxes(0, j)
                elif not i:
                    out[table] = found
        return {table: found.reshape(4, -1) for table, found in out.items()}

    def imposed(self, axes: dict[Any, Axis]) -> Iterator[tuple[tuple[Axis, ...], Array]]:
        """What fixed relativities add to which table."""
        for term in (term for term in self.predictor.terms if term.imposes):
            axis = axes[term.key]
            effects = term.imposed_along(axis)
            yield (), effects[axis.base]
            yield (axis,), effects - effects[axis.base]


def _parts(estimator: BaseEstimator, predictor: str) -> tuple[list[ModelPart], str]:
    """The predictors that add up to the tables, and their link."""
    model = fitted_model(estimator)[0]
    shapes = model.spec.links if isinstance(model, FittedModel) else {}
    check_choice("predictor", predictor, list(dict.fromkeys(["mean", "dispersion", *shapes])))
    parts = [
        ModelPart(regression, predictor, is_severity=name == "severity")
        for name, regression in regression_parts(model).items()
    ]
    if not parts or parts[0].model.predictors.is_product:
        raise TypeError(
            "A rating table needs a fitted regression of skglz such as GLZRegressor; got "
            f"{type(unwrap(estimator)[0]).__name__}. Of a minimum-bias plan take "
            "Tariff.from_model, and of a Tariff its tables or write."
        )
    if predictor != "mean":
        if len(parts) > 1 or predictor not in parts[0].model.predictors.others:
            raise ValueError("predictor='dispersion' needs a DoubleGLZRegressor.")
        return parts, shapes[predictor].name
    links = [part.model.family.link.name for part in parts]
    if len(parts) > 1 and set(links) != {"log"}:
        raise ValueError(
            "Frequency times severity is a product of relativities only if both have link='log'. "
            "Tabulate model.frequency_ and model.severity_ one by one."
        )
    return parts, links[0]


def _axes(
    parts: list[ModelPart], frame: Frame | None
) -> tuple[dict[Any, Axis], dict[Axis, ModelPart]]:
    """An axis for each variable, by key, and the part whose term it is taken from."""
    terms = [(part, term.sides) for part in parts for term in part.predictor.terms]
    smooth_pairs = [s for _, s in terms if sum(bool(side.penalties()) for side in s) == 2]
    crossed = {side.key for sides in smooth_pairs for side in sides}
    axes: dict[Any, Axis] = {}
    owners = {}
    for part, sides in sorted(terms, key=lambda term: (term[0].is_severity, len(term[1]))):
        for side in (side for side in sides if side.key not in axes):
            slope = sum(other.slope(side.key) for other in parts)
            axes[side.key] = side.axis(frame, part.unknown, slope, side.key in crossed)
            owners[axes[side.key]] = part
    return axes, owners


def term_axes(
    estimator: BaseEstimator, X: Table, predictor: str, sample_weight: Vector, exposure: Vector
) -> Iterator[tuple[str, list[Axis]]]:
    """Each term's name with the axes of its table, which tell its size before it is computed."""
    parts = _parts(estimator, predictor)[0]
    axes = _axes(parts, weighted_rows(estimator, X, sample_weight, exposure)[0])[0]
    for part in parts:
        for term in part.predictor.terms:
            yield term.label, [axes[side.key] for side in term.sides]


def _places(term: FittedTerm, axis: Axis) -> Array:
    """The line for each place in a term's exposure. A spline's axis may have more points."""
    if isinstance(term, FittedSpline):
        return np.searchsorted(axis.values[:, 0], term.points[:, 0])
    return term.places(axis)


def _training_exposure(table: tuple[Axis, ...], part: ModelPart, axes: dict[Any, Axis]) -> Array:
    """The exposure by line, from a term that has these axes; NaN if there is none."""
    out = np.zeros([len(axis) for axis in table])
    if all(axis.per_unit and len(axis) == 1 for axis in table):
        each = (term.exposure_by_line for _, term, _ in part.model.predictors)
        return out.ravel() + next((held.sum() for held in each if held is not None), np.nan)
    for term in part.predictor.terms:
        sides, held = term.sides, term.exposure_by_line
        own = tuple(axes[side.key] for side in sides)
        if held is None or not set(table) <= set(own):
            continue
        if len(table) < len(own):
            j = own.index(table[0])
            sides, held = (sides[j],), held.sum(axis=1 - j)
        elif table != own:
            continue
        places = (_places(side, axis) for axis, side in zip(table, sides, strict=True))
        np.add.at(out, np.ix_(*places), held)
        return out.ravel()
    return out.ravel() + np.nan


def weighted_rows(
    estimator: BaseEstimator, X: Table, sample_weight: Vector, exposure: Vector
) -> tuple[Any, Any]:
    """The rows of X that count, and their weights."""
    given = {"sample_weight": sample_weight, "exposure": exposure}
    if X is None:
        if sample_weight is not None or exposure is not None:
            raise ValueError("sample_weight and exposure belong to the rows of X. Pass X too.")
        return None, None
    model, X = fitted_model(estimator, X)
    assert model is not None
    frame, inputs = model.inputs.frame(X), model.inputs
    needed = [name for name in inputs.arguments if name == "exposure"]
    replace(inputs, arguments=needed).require("a rating table of X", exposure=exposure)
    weight = np.ones(frame.n_rows)
    for name, argument in given.items():
        if (values := inputs.read(frame, name, argument)) is not None:
            weight = weight * values
    if not weight.any():
        raise ValueError("No row of X has a positive weight and exposure. Leave X out.")
    return frame[weight > 0], weight[weight > 0]


def _describe(parts: list[ModelPart], link: str, predictor: str) -> str:
    about = "rate" if predictor == "mean" else predictor
    if link != "log":
        about = f"{'predictor' if predictor == 'mean' else predictor} under the {link} link"
    if predictor == "mean" and parts[0].model.family.has_excess_zeros:
        about += "" if parts[0].has_zeros_in_base else ", before the excess zeros"
    inputs = [part.model.inputs for part in parts if predictor == "mean"]
    if n_offsets := sum(x.offset_column is not None or "offset" in x.arguments for x in inputs):
        about += ", before the offset" + " of each part" * (n_offsets > 1)
    if any(isinstance(part.model, PosteriorModel) for part in parts):
        about += ", at the posterior-mean coefficients"
    return about


def tabulate(
    model: BaseEstimator,
    X: Table,
    level: float,
    predictor: str,
    sample_weight: Vector,
    exposure: Vector,
    refine: Callable[[list[ModelPart], dict[Any, Axis]], dict[Any, Axis]] | None = None,
    locate: Callable[[Axis, Frame, str], Array] = next_lines,
) -> ModelTables:
    """The tables of a model, with the exposure of X if that is given, perhaps on finer axes."""
    check_level(level)
    parts, link = _parts(model, predictor)
    frame, weight = weighted_rows(model, X, sample_weight, exposure)
    axes, owners = _axes(parts, frame)
    if refine is not None:
        finer = refine(parts, axes)
        axes, owners = finer, {finer[key]: owners[axis] for key, axis in axes.items()}
    estimates: dict[tuple[Axis, ...], list[Array]] = {}
    for part in parts:
        for table, estimate in part.estimates(axes, level).items():
            estimates.setdefault(table, []).append(estimate)
        for table, effects in part.imposed(axes):
            estimates[table][-1][0] += effects
    lines = {x: locate(x, frame, p.unknown) for x, p in owners.items() if frame is not None}

    tables: list[EffectTable] = []
    for table, each in estimates.items():
        stacked = np.array(each)
        effect = stacked[:, 0].sum(axis=0)
        # The parts' estimates are independent, so their errors add in squares.
        error, down, up = np.hypot.reduce(stacked[:, 1:]) if len(each) > 1 else stacked[0, 1:]
        if frame is None:
            held = _training_exposure(table, parts[0], axes)
        else:
            line = np.zeros(len(weight), dtype=np.intp)
            for axis in table:
                line = line * len(axis) + lines[axis]
            held = np.bincount(line, weight, len(effect))
        name = ":".join(axis.term.label for axis in table) if table else BASE
        name = unique_name(name, [other.name for other in tables])
        tables.append(
            EffectTable(
                name=name,
                sides=tuple(map(Side.of_axis, table)),
                link=link,
                effect=effect,
                lower=effect - down,
                upper=effect + up,
                exposure=held,
                diverges=np.isinf(error),
                lines=partial(table_lines, table),
                by_row=partial(row_effects, table, effect),
                axes=table,
                std_error=error,
            )
        )
    return ModelTables(tables, link, _describe(parts, link, predictor), parts, axes, level)
