"""What a spline and a surface share: products of B-splines under a roughness penalty.

A *smooth* is either of them. Its *coordinates* are its one or two columns of X, and a *point* is a
value for each coordinate. Its coefficients are not those of the B-splines, but those of a basis in
which the penalty is diagonal; `FittedSmooth.transform` leads from the one to the other.
"""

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

#: A smooth with at most this many distinct points is evaluated once for each, and its rows are
#: coded like a factor's. A rating table also lists at most this many points of the user's data, and
#: a surface with more training places keeps a grid in their stead.
FEW_VALUES = 4096
#: The most points of the user's data that a rating table lists along a smooth that interacts with
#: another, as the table has a line for each pair.
_MAX_CROSSED_POINTS = 200
#: The order of a cubic spline: it needs this many B-splines, and has this many more knots.
_SPLINE_ORDER = 4


def distinct_points(values: list[Array]) -> tuple[Array, list[Array]] | None:
    """A code for each row's point, and the distinct points; None if they exceed `FEW_VALUES`.

    ``values`` and the points are lists with an array for each of one or two coordinates.
    """
    # As a complex number, a pair of coordinates can be hashed like one value.
    keys = values[0] if len(values) == 1 else values[0] + 1j * values[1]
    # The first rows often show that the points are many, which saves hashing all rows.
    n_first = 4 * FEW_VALUES
    if len(keys) > n_first and len(pd.unique(keys[:n_first])) > FEW_VALUES:
        return None
    codes, points = pd.factorize(keys, use_na_sentinel=False)
    if len(points) > FEW_VALUES:
        return None
    return codes, [points.real, points.imag][: len(values)]


def written_points(
    frame: Frame, columns: list[Any], values: list[Array] | None = None
) -> tuple[Array, list[Array]] | None:
    """The `distinct_points` of these columns, with a float32 as the decimal that it stands for.

    ``values`` are the columns' values, if the caller has already read them.
    """
    distinct = distinct_points(values or [frame.numbers(column) for column in columns])
    if distinct is None:
        return None
    codes, points = distinct
    precisions = [frame.precision(column) for column in columns]
    return codes, list(map(as_written, points, precisions))


def learn_basis(
    column: Hashable,
    term: Spline | Surface,
    max_basis: int,
    scale: Scale = PLAIN,
    allow_missing: bool = False,
) -> Learning[tuple[SplineBasis, pd.DataFrame]]:
    """Learn the splines along one column. The histogram that placed the knots is returned too.

    The knots are the quantiles of an equal mixture of the exposure's distribution and a uniform
    one. So they are closer where the data are dense, but leave no wide gap where they are thin.
    """
    name = f"For a {type(term).__name__} of {column!r}, n_basis"
    check_number(name, term.n_basis, _SPLINE_ORDER, max_basis, whole=True)
    lower, upper = yield from learn_range(column, allow_missing, scale)
    if lower > upper:
        raise ValueError(f"Column {column!r} is missing in every row. Leave it out.")
    if lower == upper:
        cure = "Widen its clip." if scale.clips else "Leave it out."
        raise ValueError(f"Column {column!r} is constant, so it cannot be smoothed. {cure}")

    histogram = yield from learn_histogram(column, np.array([lower]), scale)
    values = histogram["most"].to_numpy()  # the largest value in each bucket
    weight = histogram["weight"].to_numpy()
    uniform_cdf = (values - lower) / (upper - lower)
    weight_below = np.cumsum(weight) - weight / 2
    exposure_cdf = (weight_below - weight_below[0]) / (weight_below[-1] - weight_below[0])
    mixture_cdf = (uniform_cdf + exposure_cdf) / 2

    n_breaks = int(term.n_basis) - 2  # the distinct knots, with both ends
    breaks = np.interp(np.linspace(0, 1, n_breaks), mixture_cdf, uniform_cdf)
    return SplineBasis.build(lower, upper, breaks), histogram


def read_smoothing(term: Spline | Surface, n_axes: int) -> list[float | None]:
    """The user's weight of the penalty along each coordinate, checked; None leaves it to REML."""
    given: list[Any] = np.broadcast_to(np.array(term.smoothing, dtype=object), n_axes).tolist()
    for weight in given:
        if weight is not None:
            check_number("smoothing", weight, lower=0)
    return [None if weight is None else float(weight) for weight in given]


def _check_stored_basis(values: Fields) -> None:
    """The knots and the transform must fit the number of splines; each has one roughness."""
    n_splines = len(values["roughness"])
    require_shape("knots", values["knots"], n_splines + _SPLINE_ORDER)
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
    """The points at which a rating table lists a smooth."""

    term: FittedSmooth

    def locate(self, frame: Frame, unknown: str) -> Array:
        """For each row, the index of the listed point that stands for it."""
        self.term.values(frame, unknown)  # refuses what predict would
        return self.term.nearest(frame, self.values)


@dataclass(frozen=True)
class FittedSmooth(FittedTerm, record_name="smooth"):
    """The tensor product of a spline along each coordinate, without the constant function."""

    #: The columns of X.
    coordinates: list[Any]
    #: The splines along each coordinate.
    bases: list[SplineBasis]
    #: The weight of the penalty along each coordinate, or None where REML chooses it.
    smoothing: list[float | None]
    #: The points, one to a row, at which a rating table lists it by default.
    points: Array
    #: The training exposure at each of those points.
    exposure: Array
    #: Whether missing values are an "error" or a "level".
    missing: str = field(default="error", kw_only=True)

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
        """The matrix that turns the term's coefficients into those of the B-splines."""
        with_constant = reduce(np.kron, [basis.transform for basis in self.bases])
        return with_constant[:, 1:]

    def splines(self, values: list[Array]) -> SparseMatrix:
        """The B-splines, or their products, at points given as an array for each coordinate."""
        parts: list[Part] = [
            Sparse(basis.splines(coordinate))
            for basis, coordinate in zip(self.bases, values, strict=True)
        ]
        return reduce(product, parts).data

    def accepts_missing(self, unknown: str) -> bool:
        """Whether it prices rows with a missing value."""
        return False

    def values(self, frame: Frame, unknown: str) -> list[Array]:
        """The rows' coordinates, in the columns' own units."""
        return [frame.numbers(column) for column in self.coordinates]

    def encode(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design, evaluated once for each distinct point if those are few."""
        values = self.values(frame, unknown)
        distinct = distinct_points(values)
        if distinct is None:
            return Sparse(self.splines(values), self.transform())
        codes, points = distinct
        return Coded(compact(codes, len(points[0])), self.splines(points) @ self.transform())

    def encode_by_row(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design without a table of distinct points, for a large interaction."""
        return Sparse(self.splines(self.values(frame, unknown)), self.transform())

    def penalties(self) -> list[Penalty]:
        """For each coordinate, the integral of the squared second derivative along it."""
        penalties = []
        for i, (column, weight) in enumerate(zip(self.coordinates, self.smoothing, strict=True)):
            # The functions along another coordinate are orthonormal, so each contributes a 1.
            factors: list[Array] = [np.ones(len(basis.roughness)) for basis in self.bases]
            factors[i] = self.bases[i].roughness
            diagonal = reduce(np.kron, factors)[1:]
            # A last coefficient for missing values is not penalised.
            diagonal = np.pad(diagonal, (0, self.size - len(diagonal)))
            name = self.label if len(self.bases) == 1 else f"{self.label}[{column}]"
            penalties.append(Penalty(name, np.arange(self.size), diagonal, weight))
        return penalties

    # Rating tables

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def reference(self) -> Array:
        """The point at which its relativity is 1."""
        raise NotImplementedError

    def nearest(self, frame: Frame, points: Array) -> Array:
        """For each row, the index of the one among these points that stands for it."""
        raise NotImplementedError

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """For each row, the index of the point that stands for it; and the number of points."""
        return self.nearest(frame, self.points), len(self.points)

    def _points_to_list(self, frame: Frame | None, unknown: str, crossed: bool) -> Array:
        """The frame's points and the reference if they are few enough, and else its own points."""
        if frame is None:
            return self.points
        distinct = written_points(frame, self.coordinates, self.values(frame, unknown))
        if distinct is None:
            return self.points
        points = np.column_stack(distinct[1])
        if len(points) > (_MAX_CROSSED_POINTS if crossed else FEW_VALUES):
            return self.points
        return np.unique(np.vstack([points, self.reference()]), axis=0)

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """Its lines of a rating table, one for each point listed, with the reference as the base.

        ``crossed`` says that it interacts with a term of many lines, so it lists fewer points.
        """
        points = self._points_to_list(frame, unknown, crossed)
        # Missing values have one line, the last, and only if they are priced.
        points = points[~np.isnan(points[:, 0])]
        if self.accepts_missing(unknown):
            points = np.vstack([points, [np.nan]])
        labels = [[level_label(plain_level(value)) for value in point] for point in points]
        is_reference = (points == self.reference()).all(axis=1)
        base = int(np.argmax(is_reference))
        return SmoothAxis(self.kind, self, np.array(labels, dtype=object), points, base)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """The base line's row of the design, each line's row less that, and the lines refused."""
        rows = self.splines(list(axis.values.T)) @ self.transform()
        at_base, from_base = axis.from_base(rows)
        refused = np.isnan(axis.values[:, 0]) & (not self.accepts_missing(unknown))
        return at_base, from_base, refused
