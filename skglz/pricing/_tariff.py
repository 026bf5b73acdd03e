"""A fitted model as a base and tables of effects.

Every variable gets a base line. The base is the predictor with all variables there, a variable's
table is the change when it alone moves, and an interaction's is what remains when two move. Each
line is thus a contrast of the coefficients, whatever the coding of the terms, and the parts of a
frequency-severity model add up line by line.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, stats

from skglz._design._encoders import (
    FEW_VALUES,
    Encoder,
    FactorEncoder,
    InteractionEncoder,
    NumericEncoder,
    SmoothEncoder,
)
from skglz._design._frame import Frame
from skglz._design._layout import Layout
from skglz._estimators._frequency_severity import FrequencySeverityRegressor
from skglz._estimators._linear import LinearRegressor
from skglz._evaluation import unwrap
from skglz._messages import check_choice, check_level
from skglz._typing import Array, Table, Vector
from skglz.pricing._axes import Axis, LevelAxis, NumberAxis, SmoothAxis, axis_key

#: The most points along a spline that interacts with another.
_CROSSED_POINTS = 200
#: The most lines in the table of one term.
MAX_LINES = 5_000_000


@dataclass(frozen=True)
class Effects:
    """One table, on the scale of the link. With two axes, the second runs fastest."""

    name: str
    axes: tuple[Axis, ...]
    effect: Array
    std_error: Array
    lower: Array
    upper: Array
    exposure: Array

    @property
    def kind(self) -> str:
        return ":".join(axis.kind for axis in self.axes) or "base"

    def columns(self) -> Iterator[tuple[Axis, Any, Array, Array]]:
        """Each column of X that the table reads: its axis, name, and label and value by line."""
        lines = np.indices([len(axis) for axis in self.axes])
        for axis, line in zip(self.axes, lines, strict=True):
            for j, name in enumerate(axis.encoder.columns):
                yield axis, name, axis.labels[line.ravel(), j], axis.values[line.ravel(), j]


@dataclass(frozen=True)
class Tariff:
    """The base, which is a table without axes, and then the others; ``about`` says of what."""

    tables: list[Effects]
    link: str
    about: str


@dataclass(frozen=True)
class _Part:
    """One linear predictor. A severity knows only the levels and points that had claims."""

    model: Any
    layout: Layout
    is_severity: bool = False

    @property
    def unknown(self) -> str:
        return getattr(self.model, "handle_unknown", "error")

    def slope(self, column: Any) -> float:
        """About the most that one unit of a number adds to a logarithmic predictor."""
        if self.model._family.link.name not in ("log", "logit") and not self.layout.start:
            return 0.0
        coef, number = np.abs(self.model._coefficients()), (NumericEncoder, column)
        return sum(coef[at].max() for e, at in self.layout if number in map(axis_key, _sides(e)))

    def contrasts(self, axes: dict[Any, Axis]) -> Iterator[tuple[tuple[Axis, ...], Any, Any]]:
        """What each term adds to which table: a sparse matrix on the coefficients, and refusals."""
        size = len(self.model._predictors.names)

        def placed(matrix: Any, indices: Array) -> Any:
            rows = sparse.csr_array(matrix)
            entries = rows.data, indices[rows.indices], rows.indptr
            return sparse.csr_array(entries, shape=(rows.shape[0], size))

        yield (), placed([[float(self.layout.intercept)]], np.array([self.layout.start])), False
        for encoder, indices in self.layout:
            own = tuple(axes[axis_key(side)] for side in _sides(encoder))
            if (lines := math.prod(map(len, own))) > MAX_LINES:
                raise ValueError(
                    f"The table of {encoder.label!r} would have {lines:,} lines, and the limit is "
                    f"{MAX_LINES:,}. Use fewer bands or levels, or leave X out."
                )
            sides = [
                x.contrasts(e, self.unknown) for x, e in zip(own, _sides(encoder), strict=True)
            ]
            if not isinstance(encoder, InteractionEncoder):
                ((base, change, refused),) = sides
                yield (), placed(base, indices), False
                yield own, placed(change, indices), refused
                continue
            (a, da, no_a), (b, db, no_b) = sides
            for table, left, right, refused in (
                ((), a, b, np.zeros(1, dtype=bool)),
                (own[:1], da, b, no_a),
                (own[1:], a, db, no_b),
                (own, da, db, (no_a[:, None] | no_b).ravel()),
            ):
                product = sparse.csr_array(sparse.kron(left, right))[:, encoder.kept()]
                if table is own or product.count_nonzero():
                    yield table, placed(product, indices), refused

    def estimate(self, contrast: Any, level: float) -> Array:
        """Rows of the effects, their standard errors, and how far intervals reach down and up."""
        model, uncertainty = self.model, self.model._uncertainty
        effect, centred = contrast @ model._coefficients(), contrast @ model._predictors.uncentre()
        covariance, size = uncertainty.covariance, contrast.shape[1]
        variance, squares = np.zeros(len(effect)), centred.multiply(centred)
        reach = np.empty((2, len(effect)))
        draws = getattr(model, "draws_", None)
        step = max(2**21 // max(len(covariance.core), 0 if draws is None else len(draws)), 1)
        for start in range(0, len(effect), step):
            rows = slice(start, start + step)
            if covariance.left is None:
                spread = centred[rows] @ covariance.core[:size, :size]
                variance[rows] = centred[rows].multiply(spread).sum(axis=1)
            else:
                reduced = centred[rows] @ covariance.left[:size]
                variance[rows] = np.einsum("ij,ij->i", reduced @ covariance.core, reduced)
                variance[rows] += squares[rows] @ covariance.own[:size]
            if draws is not None:
                tails = [(1 - level) / 2, (1 + level) / 2]
                ends = np.quantile(contrast[rows] @ draws.T, tails, axis=1)
                reach[:, rows] = (ends - effect[rows]) * [[-1], [1]]
        error = np.sqrt(variance.clip(0))
        # A level that was not free to move, or that a constraint ties to the base, has no error.
        own, free = (contrast > 0).astype(float), ~uncertainty.fixed
        held = (own.sum(axis=1) > 0) & (own @ free == 0)
        error[held | (variance <= 1e-12 * (squares @ covariance.diagonal()[:size]))] = np.nan
        escape = uncertainty.escape
        error[np.abs(centred @ escape) > 0.01 * (abs(centred) @ np.abs(escape))] = np.inf
        error[abs(contrast).sum(axis=1) == 0] = 0.0
        if draws is None:
            reach[:] = stats.t.isf((1 - level) / 2, uncertainty.df) * error
        return np.vstack([effect, error, np.where(np.isfinite(error), reach, error)])


def _sides(encoder: Encoder) -> list[Encoder]:
    return [encoder.a, encoder.b] if isinstance(encoder, InteractionEncoder) else [encoder]


def _parts(model: Any, predictor: str) -> tuple[list[_Part], str]:
    """The predictors that add up to the tariff, and their link."""
    check_choice("predictor", predictor, ("mean", "dispersion"))
    if not isinstance(model, LinearRegressor | FrequencySeverityRegressor):
        raise TypeError(
            "A rating table needs a fitted regression of skglz such as GLZRegressor; got "
            f"{type(model).__name__}."
        )
    model._check_fitted()
    if predictor == "dispersion":
        if not isinstance(model, LinearRegressor) or model._predictors.dispersion is None:
            raise ValueError("predictor='dispersion' needs a DoubleGLZRegressor.")
        return [_Part(model, model._predictors.dispersion)], "log"
    if isinstance(model, LinearRegressor):
        return [_Part(model, model._predictors.mean)], model._family.link.name
    if any(part._family.link.name != "log" for part in model._parts()):
        raise ValueError(
            "Frequency times severity is a product of relativities only if both have link='log'. "
            "Tabulate model.frequency_ and model.severity_ one by one."
        )
    return [_Part(m, m._predictors.mean, bool(i)) for i, m in enumerate(model._parts())], "log"


def _axes(parts: list[_Part], frame: Frame | None) -> tuple[dict[Any, Axis], dict[Axis, _Part]]:
    """An axis for each variable, by key, and the part whose term it is taken from."""
    terms = [(part, _sides(encoder)) for part in parts for encoder in part.layout.encoders]
    smooth_pairs = [s for _, s in terms if sum(isinstance(e, SmoothEncoder) for e in s) == 2]
    crossed = {axis_key(encoder) for sides in smooth_pairs for encoder in sides}
    axes: dict[Any, Axis] = {}
    owners = {}
    for part, sides in sorted(terms, key=lambda term: (term[0].is_severity, len(term[1]))):
        for encoder in sides:
            if (key := axis_key(encoder)) in axes:
                continue
            if isinstance(encoder, FactorEncoder):
                axes[key] = LevelAxis.of(encoder, part.unknown)
            elif isinstance(encoder, NumericEncoder):
                axes[key] = NumberAxis.of(encoder, sum(p.slope(encoder.column) for p in parts))
            elif isinstance(encoder, SmoothEncoder):
                most = _CROSSED_POINTS if key in crossed else FEW_VALUES
                axes[key] = SmoothAxis.of(encoder, frame, most)
            owners[axes[key]] = part
    return axes, owners


def _training_exposure(table: tuple[Axis, ...], part: _Part, axes: dict[Any, Axis]) -> Array:
    """The exposure by line, from a term that has these axes; NaN if there is none."""
    out = np.zeros([len(axis) for axis in table])
    if all(axis.kind == "number" for axis in table):
        totals = (e.exposure.sum() for _, e, _ in part.model._predictors if hasattr(e, "exposure"))
        return out.ravel() + next(totals, np.nan)
    for encoder in part.layout.encoders:
        own = [axes[axis_key(side)] for side in _sides(encoder)]
        if isinstance(encoder, NumericEncoder) or not set(table) <= set(own):
            continue
        sides, held = _sides(encoder), encoder.exposure  # type: ignore[attr-defined]
        if len(table) < len(own):
            j = own.index(table[0])
            sides, held = [sides[j]], held.sum(axis=1 - j)
        elif list(table) != own:
            continue
        out[np.ix_(*(x.training_lines(e) for x, e in zip(table, sides, strict=True)))] = held
        return out.ravel()
    return out.ravel() + np.nan


def weighted_rows(model: Any, X: Table, sample_weight: Vector, exposure: Vector) -> tuple[Any, Any]:
    """The rows of X that count, and their weights."""
    given = {"sample_weight": sample_weight, "exposure": exposure}
    if X is None:
        if sample_weight is not None or exposure is not None:
            raise ValueError("sample_weight and exposure belong to the rows of X. Pass X too.")
        return None, None
    frame, inputs = model._frame(X), model._inputs
    needed = [name for name in inputs.arguments if name == "exposure"]
    replace(inputs, arguments=needed).require("a rating table of X", exposure=exposure)
    weight = np.ones(frame.n_rows)
    for name, argument in given.items():
        if (values := inputs.read(frame, name, argument)) is not None:
            weight = weight * values
    if not weight.any():
        raise ValueError("No row of X has a positive weight and exposure. Leave X out.")
    return frame.keep(weight > 0), weight[weight > 0]


def _describe(parts: list[_Part], link: str, predictor: str) -> str:
    about = "dispersion" if predictor == "dispersion" else "rate"
    about = about if link == "log" else f"predictor under the {link} link"
    inputs = [part.model._inputs for part in parts if predictor == "mean"]
    if any(x.offset_column is not None or "offset" in x.arguments for x in inputs):
        about += ", before the offset"
    if any(hasattr(part.model, "draws_") for part in parts):
        about += ", at the posterior-mean coefficients"
    return about


def unique_name(name: str, taken: list[str], most: int | None = None) -> str:
    """The name, numbered if it is taken. Cut to so many characters, as a sheet's, in any case."""
    fold = str if most is None else str.casefold
    used, out, number = {fold(x) for x in taken}, name[:most], 1
    while fold(out) in used:
        number += 1
        suffix = f" ({number})"
        out = name[: None if most is None else most - len(suffix)] + suffix
    return out


def build_tariff(
    model: Any, X: Table, level: float, predictor: str, sample_weight: Vector, exposure: Vector
) -> Tariff:
    """The tariff of a model, with the exposure of X if that is given."""
    check_level(level)
    model, X = unwrap(model, X)
    parts, link = _parts(model, predictor)
    frame, weight = weighted_rows(model, X, sample_weight, exposure)
    axes, owners = _axes(parts, frame)
    estimates: dict[tuple[Axis, ...], list[Array]] = {}
    refusals: dict[tuple[Axis, ...], Any] = {}
    for part in parts:
        contrasts: dict[tuple[Axis, ...], Any] = {}
        for table, contrast, refused in part.contrasts(axes):
            contrasts[table] = contrasts[table] + contrast if table in contrasts else contrast
            refusals[table] = refusals.get(table, False) | refused
        for table, contrast in contrasts.items():
            estimates.setdefault(table, []).append(part.estimate(contrast, level))
    lines = {x: x.locate(frame, p.unknown) for x, p in owners.items() if frame is not None}

    tables: list[Effects] = []
    for table, each in estimates.items():
        stacked = np.where(refusals[table], np.nan, each)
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
        name = ":".join(axis.encoder.label for axis in table) if table else "(base)"
        name = unique_name(name, [other.name for other in tables])
        tables.append(Effects(name, table, effect, error, effect - down, effect + up, held))
    return Tariff(tables, link, _describe(parts, link, predictor))
