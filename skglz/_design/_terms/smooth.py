"""What a spline and a surface share: products of B-splines under a roughness penalty."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import as_written, plain_level
from skglz._design._algebra.parts import Coded, Part, Sparse, compact, product
from skglz._design._columns.histogram import learn_histogram, learn_range
from skglz._design._columns.learning import Learning
from skglz._design._columns.levels import level_label
from skglz._design._columns.scale import PLAIN, Scale
from skglz._design._columns.splines import SplineBasis
from skglz._design._penalty import Penalty
from skglz._design._terms.base import Axis, FittedTerm
from skglz._messages import check_number
from skglz._schema import (
    FLOAT,
    MATRIX,
    TEXT,
    VALUE,
    VECTOR,
    Field,
    Fields,
    ListOf,
    Maybe,
    Record,
    require_length,
    require_shape,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Spline, Surface

#: A smooth of columns with at most this many distinct values is coded like a factor.
FEW_VALUES = 4096
#: The most points in a rating table along a smooth that interacts with another.
_CROSSED_POINTS = 200


def distinct_points(values: list[Array]) -> tuple[Array, list[Array]] | None:
    """Codes for the rows' distinct points and those points' coordinates; None if they are many."""
    key = values[0] if len(values) == 1 else values[0] + 1j * values[1]
    if len(key) > 4 * FEW_VALUES and len(pd.unique(key[: 4 * FEW_VALUES])) > FEW_VALUES:
        return None
    codes, points = pd.factorize(key, use_na_sentinel=False)
    coordinates = [points.real, points.imag][: len(values)]
    return (codes, coordinates) if len(points) <= FEW_VALUES else None


def written_points(
    frame: Frame, columns: list[Any], values: list[Array] | None = None
) -> tuple[Array, list[Array]] | None:
    """The `distinct_points` of these columns, as the decimals that they stand for."""
    if (distinct := distinct_points(values or [frame.numbers(x) for x in columns])) is None:
        return None
    return distinct[0], list(map(as_written, distinct[1], map(frame.precision, columns)))


def learn_basis(
    column: Hashable, term: Spline | Surface, most: int, scale: Scale = PLAIN, missing: bool = False
) -> Learning[tuple[SplineBasis, pd.DataFrame]]:
    """A basis with knots at the quantiles of half the exposure and half an even spread."""
    name = f"For a {type(term).__name__} of {column!r}, n_basis"
    check_number(name, term.n_basis, 4, most, whole=True)
    lower, upper = yield from learn_range(column, missing, scale)
    if lower > upper:
        raise ValueError(f"Column {column!r} is missing in every row. Leave it out.")
    if lower == upper:
        cure = "Widen its clip." if scale.clips else "Leave it out."
        raise ValueError(f"Column {column!r} is constant, so it cannot be smoothed. {cure}")
    buckets = yield from learn_histogram(column, np.array([lower]), scale)
    values, weight = buckets["most"].to_numpy(), buckets["weight"].to_numpy()
    unit = (values - lower) / (upper - lower)
    share = np.cumsum(weight) - weight / 2
    blend = (unit + (share - share[0]) / (share[-1] - share[0])) / 2
    breaks = np.interp(np.linspace(0, 1, int(term.n_basis) - 2), blend, unit)
    return SplineBasis.build(lower, upper, breaks), buckets


def read_smoothing(term: Spline | Surface, n_axes: int) -> list[float | None]:
    """The weight of the penalty along each axis."""
    given: list[Any] = np.broadcast_to(np.array(term.smoothing, dtype=object), n_axes).tolist()
    for value in given:
        if value is not None:
            check_number("smoothing", value, 0)
    return [None if value is None else float(value) for value in given]


def _check_stored_basis(values: Fields) -> None:
    n_splines = len(values["roughness"])
    require_shape("knots", values["knots"], n_splines + 4)  # as the splines are cubic
    require_shape("transform", values["transform"], n_splines, n_splines)


#: How the splines along one column are stored.
STORED_BASIS = Record(
    "basis",
    SplineBasis,
    {"lower": FLOAT, "upper": FLOAT, "knots": VECTOR, "transform": MATRIX, "roughness": VECTOR},
    check=_check_stored_basis,
)


@dataclass(frozen=True, eq=False)
class SmoothAxis(Axis):
    """The points at which a smooth is tabulated."""

    term: FittedSmooth

    def locate(self, frame: Frame, unknown: str) -> Array:
        self.term.values(frame, unknown)  # refuses what predict would
        return self.term.nearest(frame, self.values)


@dataclass(frozen=True)
class FittedSmooth(FittedTerm, record_name="smooth"):
    """The tensor product of a spline along each coordinate, without its constant.

    ``points`` (one row each) and their ``exposure`` are where a rating table lists it.
    """

    coordinates: list[Any]
    bases: list[SplineBasis]
    smoothing: list[float | None]
    points: Array
    exposure: Array
    missing: str = field(default="error", kw_only=True)

    @property
    def columns(self) -> list[Any]:
        return self.coordinates

    @property
    def label(self) -> str:
        return self.title or f"s({', '.join(map(str, self.coordinates))})"

    @property
    def size(self) -> int:
        return math.prod(len(basis.roughness) for basis in self.bases) - 1

    def transform(self) -> Array:
        """From the term's coefficients to those of the B-splines."""
        return reduce(np.kron, [basis.transform for basis in self.bases])[:, 1:]

    def splines(self, values: list[Array]) -> SparseMatrix:
        """The B-splines, or their products, at these coordinates."""
        parts: list[Part] = [
            Sparse(basis.splines(x)) for basis, x in zip(self.bases, values, strict=True)
        ]
        return reduce(product, parts).data

    def accepts_missing(self, unknown: str) -> bool:
        return False

    def values(self, frame: Frame, unknown: str) -> list[Array]:
        """The rows' coordinates, in the columns' own units."""
        return [frame.numbers(column) for column in self.coordinates]

    def encode(self, frame: Frame, unknown: str) -> Part:
        values = self.values(frame, unknown)
        if (distinct := distinct_points(values)) is None:
            return Sparse(self.splines(values), self.transform())
        codes, points = distinct
        return Coded(compact(codes, len(points[0])), self.splines(points) @ self.transform())

    def encode_by_row(self, frame: Frame, unknown: str) -> Part:
        return Sparse(self.splines(self.values(frame, unknown)), self.transform())

    def penalties(self) -> list[Penalty]:
        """The squared second derivative along each coordinate."""
        out = []
        for i, (column, weight) in enumerate(zip(self.coordinates, self.smoothing, strict=True)):
            factors: list[Array] = [np.ones(len(basis.roughness)) for basis in self.bases]
            factors[i] = self.bases[i].roughness
            name = self.label if len(self.bases) == 1 else f"{self.label}[{column}]"
            diagonal = reduce(np.kron, factors)[1:]
            diagonal = np.pad(diagonal, (0, self.size - len(diagonal)))  # missing values go free
            out.append(Penalty(name, np.arange(self.size), diagonal, weight))
        return out

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def reference(self) -> Array:
        """The point at which its relativity is 1."""
        raise NotImplementedError

    def nearest(self, frame: Frame, points: Array) -> Array:
        """The one of these points that stands for each row."""
        raise NotImplementedError

    def lines(self, frame: Frame) -> tuple[Array, int]:
        return self.nearest(frame, self.points), len(self.points)

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """At the frame's points if they are few enough, and else at the training data's."""
        points, base = self.points, self.reference()
        found = None
        if frame is not None:
            found = written_points(frame, self.coordinates, self.values(frame, unknown))
        if found is not None and len(found[1][0]) <= (_CROSSED_POINTS if crossed else FEW_VALUES):
            points = np.unique(np.vstack([np.column_stack(found[1]), base]), axis=0)
        points = points[~np.isnan(points[:, 0])]
        if self.accepts_missing(unknown):
            points = np.vstack([points, [np.nan]])
        labels = np.array([[level_label(plain_level(x)) for x in p] for p in points], dtype=object)
        return SmoothAxis(self.kind, self, labels, points, int(np.argmax((points == base).all(1))))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        rows = self.splines(list(axis.values.T)) @ self.transform()
        refused = np.isnan(axis.values[:, 0]) & (not self.accepts_missing(unknown))
        return *axis.from_base(rows), refused

    stored_fields = {
        "columns": Field(ListOf(VALUE), member="coordinates"),
        "bases": ListOf(STORED_BASIS),
        "smoothing": ListOf(Maybe(FLOAT)),
        "points": MATRIX,
        "exposure": VECTOR,
        "missing": Field(TEXT, default="error"),
    }

    @staticmethod
    def check_stored(values: Fields) -> None:
        n_columns = len(values["columns"])
        require_length("bases", values["bases"], n_columns)
        require_length("smoothing", values["smoothing"], n_columns)
        require_shape("points", values["points"], len(values["exposure"]), n_columns)
