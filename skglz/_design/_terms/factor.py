"""A factor: one coefficient for each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._values import Level, free_label, plain_level, plain_levels
from skglz._design._learning import Learning
from skglz._design._levels import (
    heaviest,
    learn_levels,
    level_label,
    level_labels,
    refuse_missing,
    spelling,
)
from skglz._design._parts import PACK_LEVELS, Coded, Part, compact, dense
from skglz._design._suspects import TextFactor, warn_of_numbers_as_text
from skglz._design._terms.base import Axis, FittedTerm, Record, Setting
from skglz._messages import check_choice, first_few, is_number, warn
from skglz._typing import Array, SparseMatrix
from skglz.terms import Factor

#: The label of the line for every level that a factor has not seen.
UNSEEN = "(other)"


@dataclass(frozen=True, eq=False)
class LevelAxis(Axis):
    """Levels or bands. There may be one line more than ``levels``: that of all unseen ones."""

    term: FittedFactor
    levels: list[Level]

    @classmethod
    def of(
        cls, term: FittedFactor, levels: list[Level], labels: list[str], values: list[Any]
    ) -> LevelAxis:
        columns = np.array(labels, dtype=object)[:, None], np.array(values, dtype=float)[:, None]
        return cls(term.kind, term, *columns, levels.index(term.levels[term.base]), levels)

    def locate(self, frame: Frame, unknown: str) -> Array:
        self.term.lookup(frame, unknown)  # refuses what predict would
        codes, levels = self.term.read_levels(frame)
        line = self.term.positions(frame, self.levels)
        return np.array([line.get(level, len(self.levels)) for level in levels])[codes]


@dataclass(frozen=True)
class FittedFactor(FittedTerm):
    """Levels with their exposure. ``base`` is an index; it has a coefficient only if ``full``."""

    kind, precedence, has_levels = "factor", 1, True
    description: ClassVar[type] = Factor

    column: Any
    levels: list[Level]
    exposure: Array
    base: int
    full: bool
    #: With "level", a missing value that the fit never met is an unseen level like any other.
    missing: str = field(default="error", kw_only=True)

    @classmethod
    def learn(cls, term: Factor, setting: Setting) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        levels, exposure = yield from learn_levels(term.col, term.missing)
        if isinstance(term, TextFactor):
            warn_of_numbers_as_text(term.col, levels)
        if term.base is not None and plain_level(term.base) not in levels:
            raise ValueError(
                f"The base level {term.base!r} has no rows in column {term.col!r}; choose one of "
                f"{first_few(levels, 10)}."
            )
        base = heaviest(exposure) if term.base is None else levels.index(plain_level(term.base))
        full = setting.penalised and term.penalty > 0
        return cls(
            term.col, levels, exposure, base, full, penalty=term.penalty, missing=term.missing
        )

    def with_all_levels(self, full: bool) -> Self:
        return replace(self, full=full)

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    def level_names(self) -> list[str]:
        """Every level's name, in the form of a coefficient's."""
        return [f"{self.column}[{label}]" for label in level_labels(self.levels)]

    def names(self) -> list[str]:
        names = self.level_names()
        return [names[i] for i in self._kept()]

    @property
    def base_name(self) -> str | None:
        return None if self.full else self.level_names()[self.base]

    @property
    def size(self) -> int:
        return len(self.levels) - (not self.full)

    @property
    def is_indicator(self) -> bool:
        return True

    def _kept(self) -> Array:
        """The indices of the levels that have a coefficient."""
        every = np.arange(len(self.levels))
        return every if self.full else np.delete(every, self.base)

    def basis(self, levels: Array) -> Array | SparseMatrix:
        """The rows of the design for these level indices; -1 gives a row of zeros."""
        column = np.full(len(self.levels) + 1, -1)
        column[self._kept()] = np.arange(self.size)
        column = column[levels]
        if len(levels) <= PACK_LEVELS and self.size <= PACK_LEVELS:
            return (column[:, None] == np.arange(self.size)).astype(float)
        rows = np.flatnonzero(column >= 0)
        entries = np.ones(len(rows)), (rows, column[rows])
        return sparse.csr_array(entries, shape=(len(levels), self.size))

    def read_levels(self, frame: Frame) -> tuple[Array, list[Level]]:
        """Codes, none negative, and the level that each stands for."""
        codes, values, _ = frame.codes(self.column)
        levels = plain_levels(values)
        if len(codes) and codes.min() < 0:
            return np.where(codes < 0, np.intp(len(levels)), codes), [*levels, None]
        return codes, levels

    def positions(self, frame: Frame, levels: list[Level]) -> dict[Level, int]:
        """Each level's index. In a column of float32, a number is found by its nearest float32."""
        known = {level: i for i, level in enumerate(levels)}
        if (narrow := frame.precision(self.column)) is np.float64:
            return known
        with np.errstate(over="ignore"):
            return {plain_level(narrow(x)): i for x, i in known.items() if is_number(x)} | known

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        """Each row's code, and each code's index in ``levels``; -1 is no level at all."""
        (codes, levels), known = self.read_levels(frame), self.positions(frame, self.levels)
        index = np.array([known.get(level, -1) for level in levels], dtype=np.intp)
        if (index < 0).any():
            present = np.bincount(codes, minlength=len(levels)) > 0
            unseen = [levels[i] for i in np.flatnonzero(present & (index < 0))]
            if None in unseen and "error" in (unknown, self.missing):
                missing = np.array([level is None for level in levels])[codes]
                refuse_missing(frame, self.column, missing, self.description.__name__)
            self._check_unseen(unseen, unknown)
            if unknown != "neutral":
                index[index < 0] = self.base
        return codes, index

    def _check_unseen(self, unseen: list[Level], unknown: str) -> None:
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
                "known ones only in case, type or spaces and are priced as unknown. Recode them."
            )

    def encode(self, frame: Frame, unknown: str) -> Part:
        codes, index = self.lookup(frame, unknown)
        if len(index) > len(self.levels) + 1:  # many declared levels without rows
            codes, index = (index + 1).take(codes), np.arange(-1, len(self.levels))
        return Coded(compact(codes, len(index)), self.basis(index))

    def measured_from_base(self, multipliers: Array) -> Array:
        if not self.full:
            return multipliers
        return multipliers - multipliers.sum() * (np.arange(self.size) == self.base)

    def _ranked(self, order: Sequence[Any] | None) -> list[int]:
        index = {level: i for i, level in enumerate(self.levels)}
        if order is None:
            return [i for level, i in index.items() if level is not None]
        # A level may be absent from a fold of the data, but then the others are still ranked.
        order = [plain_level(level) for level in order]
        ranked = [index[level] for level in order if level in index]
        if len(ranked) < min(2, len(index)):
            raise ValueError(
                f"The order of Monotone({self.column!r}), {first_few(order, 10)}, does not match "
                f"the levels {first_few(index, 10)}."
            )
        unknown = [level for level in order if level not in index]
        if unknown and (unranked := [x for x in index if x is not None and x not in order]):
            warn(
                f"The order of Monotone({self.column!r}) names {first_few(unknown)}, which the "
                f"column does not have, and leaves {first_few(unranked)} unranked. Check the "
                "spelling."
            )
        return ranked

    def rises(self, order: Sequence[Any] | None, relation: str) -> tuple[Array, list[str]]:
        ranked = self._ranked(order)
        labels = [level_label(self.levels[i]) for i in ranked]
        names = [f"{a} {relation} {b}" for a, b in zip(labels, labels[1:], strict=False)]
        return np.diff(dense(self.basis(np.array(ranked, dtype=int))), axis=0), names

    def effects(self) -> Array:
        """With all its levels, it has no effect if they are equal."""
        return np.diff(np.eye(self.size), axis=0) if self.full else np.eye(self.size)

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        codes, index = self.lookup(frame, "base")
        return index[codes], len(self.levels)

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        return {self.column: [self.levels[i] for i in self.lines(frame)[0]]}

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        labels = level_labels(self.levels)
        values = [level if is_number(level) else np.nan for level in self.levels]
        if unknown != "error":
            labels, values = [*labels, free_label(UNSEEN, labels)], [*values, np.nan]
        return LevelAxis.of(self, self.levels, labels, values)

    def places(self, axis: Axis) -> Array:
        assert isinstance(axis, LevelAxis)
        line = {level: i for i, level in enumerate(axis.levels)}
        return np.array([line[level] for level in self.levels])

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        assert isinstance(axis, LevelAxis)
        known, index = {level: i for i, level in enumerate(self.levels)}, np.full(len(axis), -1)
        index[: len(axis.levels)] = [known.get(level, -1) for level in axis.levels]
        refused = (index < 0) & (unknown == "error")
        if None in axis.levels and self.missing == "error":
            refused[axis.levels.index(None)] = None not in known
        if unknown == "base":
            index[index < 0] = self.base
        return *axis.from_base(self.basis(index)), refused

    def record(self) -> Record:
        return super().record() | {
            "column": self.column,
            "levels": self.levels,
            "exposure": self.exposure,
            "base": self.base,
            "all_levels": self.full,
            "missing": self.missing,
        }

    @classmethod
    def read(cls, record: Record, *more: Any) -> Self:
        own = (record[name] for name in ("column", "levels", "exposure", "base", "all_levels"))
        return cls(*own, *more, missing=record["missing"])
