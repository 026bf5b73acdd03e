"""Fitted terms: what was learnt about some columns, and how new rows become part of a design."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._design._frame import Frame
from skglz._design._parts import PACK_LEVELS, Coded, Dense, Part, Sparse, compact, dense, product
from skglz._design._splines import SplineBasis
from skglz._design._values import Level, free_label, plain_level, plain_levels
from skglz._messages import first_few, is_number, warn, which_rows
from skglz._typing import Array

#: A smooth of columns with at most this many distinct values is coded like a factor.
FEW_VALUES = 4096


@dataclass(frozen=True)
class Roughness:
    """One penalty ``smoothing * sum(diagonal * coef**2) / 2``; None asks for REML's smoothing."""

    name: str
    diagonal: Array
    smoothing: float | None


class Encoder:
    """A fitted term."""

    #: The term's multiple of ``alpha``.
    penalty: float

    @property
    def label(self) -> str:
        """The term's name."""
        return str(self.columns[0])

    @property
    def columns(self) -> list[Any]:
        """The columns of X that it reads."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.names())

    def names(self) -> list[str]:
        """The names of the coefficients."""
        raise NotImplementedError

    def encode(self, frame: Frame, unknown: str) -> Part:
        """The term's columns for these rows."""
        raise NotImplementedError

    def roughness(self) -> list[Roughness]:
        """The smoothness penalties."""
        return []

    def is_indicator(self) -> bool:
        """Whether every column is 0 or 1."""
        return False


@dataclass(frozen=True)
class NumericEncoder(Encoder):
    """A number. A fit works on its distance from ``centre``, and a tariff starts near ``mean``."""

    column: Any
    penalty: float
    centre: float = 0.0
    mean: float = 0.0

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    def names(self) -> list[str]:
        return [self.label]

    def encode(self, frame: Frame, unknown: str) -> Part:
        return Dense(frame.numbers(self.column)[:, None])


def level_label(level: Level) -> str:
    """A level as text."""
    return "(missing)" if level is None else str(level)


def level_labels(levels: list[Level]) -> list[str]:
    """Levels as distinct texts. Text keeps its own, so a missing value may be "((missing))"."""
    texts = {level for level in levels if isinstance(level, str)}
    return [x if isinstance(x, str) else free_label(level_label(x), texts) for x in levels]


def spelling(level: Level) -> str:
    """What levels share that a reader would take for the same."""
    text = str(level)
    if not (text.isascii() and text.isprintable()):
        text = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
    return text.strip().casefold()


def refuse_missing(frame: Frame, column: Any, rows: Array, term: str) -> None:
    """Raise the error for missing values in a column that could make them a level."""
    raise ValueError(
        f"Column {column!r} is missing (NaN) in {which_rows(rows, frame.positions)}. Fill these "
        f"in, or fit with {term}({column!r}, missing='level') on data that has such rows."
    )


@dataclass(frozen=True)
class FactorEncoder(Encoder):
    """Levels with their exposure. ``base`` is an index; it has a coefficient only if ``full``."""

    column: Any
    penalty: float
    levels: list[Level]
    exposure: Array
    base: int
    full: bool
    #: With "level", a missing value that the fit never met is an unseen level like any other.
    missing: str = field(default="error", kw_only=True)
    #: The term's name, if the column has other terms too.
    title: str | None = field(default=None, kw_only=True)

    @property
    def label(self) -> str:
        return self.title or str(self.column)

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    @property
    def size(self) -> int:
        return len(self.levels) - (not self.full)

    def is_indicator(self) -> bool:
        return True

    def kept(self) -> Array:
        """The indices of the levels that have a coefficient."""
        every = np.arange(len(self.levels))
        return every if self.full else np.delete(every, self.base)

    def level_names(self) -> list[str]:
        """Every level's name, in the form of a coefficient's."""
        return [f"{self.column}[{label}]" for label in level_labels(self.levels)]

    def names(self) -> list[str]:
        names = self.level_names()
        return [names[i] for i in self.kept()]

    def basis(self, levels: Array) -> Any:
        """The rows of the design for these level indices; -1 gives a row of zeros."""
        column = np.full(len(self.levels) + 1, -1)
        column[self.kept()] = np.arange(self.size)
        column = column[levels]
        if len(levels) <= PACK_LEVELS and self.size <= PACK_LEVELS:
            return (column[:, None] == np.arange(self.size)).astype(float)
        rows = np.flatnonzero(column >= 0)
        entries = np.ones(len(rows)), (rows, column[rows])
        return sparse.csr_array(entries, shape=(len(levels), self.size))

    def _read(self, frame: Frame) -> tuple[Array, list[Level]]:
        """Codes, none negative, and the level that each stands for."""
        codes, values, _ = frame.codes(self.column)
        levels = plain_levels(values)
        if len(codes) and codes.min() < 0:
            return np.where(codes < 0, np.intp(len(levels)), codes), [*levels, None]
        return codes, levels

    def positions(self, frame: Frame) -> dict[Level, int]:
        """Each level's index. In a column of float32, a number is found by its nearest float32."""
        known = {level: i for i, level in enumerate(self.levels)}
        if (narrow := frame.precision(self.column)) is np.float64:
            return known
        with np.errstate(over="ignore"):
            return {plain_level(narrow(x)): i for x, i in known.items() if is_number(x)} | known

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        """Each row's code, and each code's index in ``levels``; -1 is no level at all."""
        codes, levels = self._read(frame)
        known = self.positions(frame)
        index = np.array([known.get(level, -1) for level in levels], dtype=np.intp)
        if (index < 0).any():
            present = np.bincount(codes, minlength=len(levels)) > 0
            unseen = [levels[i] for i in np.flatnonzero(present & (index < 0))]
            if None in unseen and "error" in (unknown, self.missing):
                missing = np.array([level is None for level in levels])[codes]
                refuse_missing(frame, self.column, missing, type(self).__name__[:-7])
            if unseen and unknown == "error":
                raise ValueError(
                    f"Column {self.column!r} has levels that were not seen in fit: "
                    f"{first_few(unseen)}. The known levels are {first_few(self.levels)}. Recode "
                    "them, or set handle_unknown='base' to price them as the base level."
                )
            texts = {spelling(level) for level in self.levels}
            if alike := [level for level in unseen if spelling(level) in texts]:
                warn(
                    f"Column {self.column!r} has the levels {first_few(alike)}, which differ from "
                    "known ones only in case, type or spaces and are priced as unknown. Recode "
                    "them."
                )
            if unknown != "neutral":
                index[index < 0] = self.base
        return codes, index

    def encode(self, frame: Frame, unknown: str) -> Part:
        codes, index = self.lookup(frame, unknown)
        if len(index) > len(self.levels) + 1:  # many declared levels without rows
            codes, index = (index + 1).take(codes), np.arange(-1, len(self.levels))
        return Coded(compact(codes, len(index)), self.basis(index))


def band_labels(edges: Array) -> list[Level]:
    """The names of the bands that these edges cut."""
    ends = ["-inf", *(str(plain_level(edge)) for edge in edges)]
    bands = [f"({a}, {b}]" for a, b in zip(ends, ends[1:], strict=False)]
    return [*bands, f"({ends[-1]}, inf)"]


def band_codes(frame: Frame, column: Any, edges: Array) -> Array:
    """Each row's band; one past the last where the value is missing."""
    values = frame.numbers(column, allow_missing=True)
    if np.isinf(values).any():
        frame.numbers(column)
    return np.where(np.isnan(values), len(edges) + 1, frame.cut(column, edges, values))


@dataclass(frozen=True)
class BinsEncoder(FactorEncoder):
    """A factor whose levels are those bands between ``edges`` that had exposure."""

    edges: Array

    def _read(self, frame: Frame) -> tuple[Array, list[Level]]:
        return band_codes(frame, self.column, self.edges), [*band_labels(self.edges), None]


def distinct_points(values: list[Array]) -> tuple[Array, list[Array]] | None:
    """Codes for the rows' distinct points and those points' coordinates; None if they are many."""
    key = values[0] if len(values) == 1 else values[0] + 1j * values[1]
    if len(key) > 4 * FEW_VALUES and len(pd.unique(key[: 4 * FEW_VALUES])) > FEW_VALUES:
        return None
    codes, points = pd.factorize(key)
    coordinates = [points.real, points.imag][: len(values)]
    return (codes, coordinates) if len(points) <= FEW_VALUES else None


@dataclass(frozen=True)
class SmoothEncoder(Encoder):
    """A spline of one column, or the tensor product of two. The constant is left out.

    ``points`` (one row each) and their ``exposure`` are where a rating table lists it.
    """

    axes: list[Any]
    bases: list[SplineBasis]
    smoothing: list[float | None]
    points: Array
    exposure: Array
    penalty: float = 0.0

    @property
    def label(self) -> str:
        return f"s({', '.join(map(str, self.axes))})"

    @property
    def columns(self) -> list[Any]:
        return self.axes

    @property
    def size(self) -> int:
        return math.prod(len(basis.roughness) for basis in self.bases) - 1

    def names(self) -> list[str]:
        return [f"{self.label}[{j}]" for j in range(1, self.size + 1)]

    def transform(self) -> Array:
        """From the term's coefficients to those of the B-splines."""
        return reduce(np.kron, [basis.transform for basis in self.bases])[:, 1:]

    def roughness(self) -> list[Roughness]:
        out = []
        for i, (axis, smoothing) in enumerate(zip(self.axes, self.smoothing, strict=True)):
            factors: list[Array] = [np.ones(len(basis.roughness)) for basis in self.bases]
            factors[i] = self.bases[i].roughness
            name = self.label if len(self.axes) == 1 else f"{self.label}[{axis}]"
            out.append(Roughness(name, reduce(np.kron, factors)[1:], smoothing))
        return out

    def splines(self, values: list[Array]) -> Any:
        """The B-splines, or their products, at these coordinates."""
        parts: list[Part] = [
            Sparse(basis.splines(x)) for basis, x in zip(self.bases, values, strict=True)
        ]
        return reduce(product, parts).data

    def encode(self, frame: Frame, unknown: str) -> Part:
        values = [frame.numbers(column) for column in self.axes]
        distinct = distinct_points(values)
        if distinct is None:
            return Sparse(self.splines(values), self.transform())
        codes, points = distinct
        return Coded(compact(codes, len(points[0])), self.splines(points) @ self.transform())


@dataclass(frozen=True)
class InteractionEncoder(Encoder):
    """The products of two terms' columns, except that of index ``dropped``.

    ``exposure`` is by pair of the two terms' rows in a rating table.
    """

    a: Encoder
    b: Encoder
    penalty: float
    dropped: int | None
    exposure: Array

    @property
    def label(self) -> str:
        return f"{self.a.label}:{self.b.label}"

    @property
    def columns(self) -> list[Any]:
        return self.a.columns + self.b.columns

    @property
    def size(self) -> int:
        return self.a.size * self.b.size - (self.dropped is not None)

    def is_indicator(self) -> bool:
        return self.a.is_indicator() and self.b.is_indicator()

    def kept(self) -> Array:
        """The indices of the products that have a coefficient."""
        every = np.arange(self.a.size * self.b.size)
        return every if self.dropped is None else np.delete(every, self.dropped)

    def names(self) -> list[str]:
        second = self.b.names()
        names = [f"{a}:{b}" for a in self.a.names() for b in second]
        return [names[i] for i in self.kept()]

    def roughness(self) -> list[Roughness]:
        first = [(r, np.repeat(r.diagonal, self.b.size)) for r in self.a.roughness()]
        second = [(r, np.tile(r.diagonal, self.a.size)) for r in self.b.roughness()]
        return [
            Roughness(self.label + f"[{r.name}]" * bool(first and second), diagonal, r.smoothing)
            for r, diagonal in first + second
        ]

    def encode(self, frame: Frame, unknown: str) -> Part:
        part = product(self.a.encode(frame, unknown), self.b.encode(frame, unknown))
        basis = part.basis[:, self.kept()]
        return type(part)(part.data, dense(basis) if basis.shape[0] <= PACK_LEVELS else basis)
