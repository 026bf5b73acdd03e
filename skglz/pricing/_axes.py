"""The axes of rating tables: which lines a variable has, and what each means to a term."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, spatial

from skglz._design._encoders import (
    BinsEncoder,
    Encoder,
    FactorEncoder,
    NumericEncoder,
    SmoothEncoder,
    band_labels,
    distinct_points,
    level_labels,
)
from skglz._design._frame import Frame
from skglz._design._values import Level, as_written, free_label, plain_level
from skglz._messages import is_number
from skglz._typing import Array

#: The label of the line for every level that a factor has not seen.
UNSEEN = "(other)"


def axis_key(encoder: Encoder) -> tuple[Any, ...]:
    """The same for terms that can share one axis."""
    return type(encoder), *encoder.columns, *getattr(encoder, "edges", ())


@dataclass(frozen=True, eq=False)
class Axis:
    """The lines of a table along one variable, as the first term that reads it has them.

    ``labels`` and ``values`` have a column for each column of X, and ``base`` is the base line.
    """

    kind: str
    encoder: Any
    labels: Array
    values: Array
    base: int

    def __len__(self) -> int:
        return len(self.values)

    def contrasts(self, encoder: Any, unknown: str) -> tuple[Any, Any, Array]:
        """A term's columns at the base, their change to each line, and the lines it refuses."""
        raise NotImplementedError

    def locate(self, frame: Frame, unknown: str) -> Array:
        """The line of each row."""
        raise NotImplementedError

    def training_lines(self, encoder: Any) -> Array:
        """The line of each entry in a term's training exposure."""
        return np.arange(len(self))

    def _from_base(self, rows: Any) -> tuple[Any, Any]:
        rows = sparse.csr_array(rows)
        return rows[[self.base]], rows - rows[np.full(len(self), self.base)]


@dataclass(frozen=True, eq=False)
class LevelAxis(Axis):
    """Levels or bands. There may be one line more than ``levels``: that of all unseen ones."""

    levels: list[Level]

    @classmethod
    def of(cls, encoder: FactorEncoder, unknown: str) -> LevelAxis:
        levels, values = encoder.levels, [x if is_number(x) else np.nan for x in encoder.levels]
        labels = level_labels(levels)
        if isinstance(encoder, BinsEncoder):
            missing = [None] * (
                None in levels or (encoder.missing == "level" and unknown != "error")
            )
            levels = [*band_labels(encoder.edges), *missing]
            values = [*encoder.edges, np.inf] + [np.nan] * len(missing)
            labels = level_labels(levels)
        elif unknown != "error":
            labels, values = [*labels, free_label(UNSEEN, labels)], [*values, np.nan]
        kind = "bins" if isinstance(encoder, BinsEncoder) else "factor"
        columns = np.array(labels, dtype=object)[:, None], np.array(values, dtype=float)[:, None]
        return cls(kind, encoder, *columns, levels.index(encoder.levels[encoder.base]), levels)

    def training_lines(self, encoder: FactorEncoder) -> Array:
        line = {level: i for i, level in enumerate(self.levels)}
        return np.array([line[level] for level in encoder.levels])

    def contrasts(self, encoder: FactorEncoder, unknown: str) -> tuple[Any, Any, Array]:
        known, index = {level: i for i, level in enumerate(encoder.levels)}, np.full(len(self), -1)
        index[: len(self.levels)] = [known.get(level, -1) for level in self.levels]
        refused = (index < 0) & (unknown == "error")
        if None in self.levels and encoder.missing == "error":
            refused[self.levels.index(None)] = None not in known
        if unknown == "base":
            index[index < 0] = encoder.base
        return *self._from_base(encoder.basis(index)), refused

    def locate(self, frame: Frame, unknown: str) -> Array:
        self.encoder.lookup(frame, unknown)  # refuses what predict would
        codes, levels = self.encoder._read(frame)
        line = {level: i for i, level in enumerate(self.levels)}
        line = line if self.kind == "bins" else self.encoder.positions(frame)
        return np.array([line.get(level, len(self.levels)) for level in levels])[codes]


class NumberAxis(Axis):
    """One line: the effect of each unit above a reference value."""

    @classmethod
    def of(cls, encoder: NumericEncoder, slope: float) -> NumberAxis:
        """The reference is the mean, as a whole number unless that would move the rate far."""
        rounded = (round(encoder.mean, digits) for digits in range(16))
        reference = next((x for x in rounded if abs(x - encoder.mean) * slope <= 1), encoder.mean)
        label = np.array([[f"per unit above {plain_level(reference)}"]], dtype=object)
        return cls("number", encoder, label, np.array([[reference]]), 0)

    def contrasts(self, encoder: NumericEncoder, unknown: str) -> tuple[Any, Any, Array]:
        return sparse.csr_array(self.values), sparse.csr_array([[1.0]]), np.zeros(1, dtype=bool)

    def locate(self, frame: Frame, unknown: str) -> Array:
        return np.zeros(frame.n_rows, dtype=np.intp)


class SmoothAxis(Axis):
    """The points at which a spline or a surface is tabulated."""

    @classmethod
    def of(cls, encoder: SmoothEncoder, frame: Frame | None, most: int) -> SmoothAxis:
        """At the frame's points if they are at most so many, else at those of the training data.

        The base, a spline's median or the place with most exposure, is always the training data's.
        """
        points, exposure, line = encoder.points, encoder.exposure, len(encoder.axes) == 1
        halfway = np.cumsum(exposure) >= exposure.sum() * (0.5 - 1e-12)
        base = points[np.argmax(halfway if line else exposure)]
        if frame is not None:
            distinct = distinct_points([frame.numbers(column) for column in encoder.axes])
            if distinct is not None and len(distinct[1][0]) <= most:
                places = list(map(as_written, distinct[1], map(frame.precision, encoder.axes)))
                points = np.unique(np.vstack([np.column_stack(places), base]), axis=0)
        labels = np.array([[str(plain_level(x)) for x in point] for point in points], dtype=object)
        at = int(np.argmax((points == base).all(axis=1)))
        return cls("spline" if line else "surface", encoder, labels, points, at)

    def contrasts(self, encoder: SmoothEncoder, unknown: str) -> tuple[Any, Any, Array]:
        rows = encoder.splines(list(self.values.T)) @ encoder.transform()
        return *self._from_base(rows), np.zeros(len(self), dtype=bool)

    def locate(self, frame: Frame, unknown: str) -> Array:
        places = frame.matrix(self.encoder.axes)
        if self.kind == "spline":
            return frame.cut(self.encoder.axes[0], self.values[:-1, 0], places[:, 0])
        span = [basis.upper - basis.lower for basis in self.encoder.bases]
        return spatial.KDTree(self.values / span).query(places / span)[1]
