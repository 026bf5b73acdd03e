"""The table of one term's effects, which exports, exhibits, plots and the report all read.

A table has one *side* for each variable, so an interaction has two. A *line* is one entry: a level,
a band, a point of a curve, or a pair of those. An *effect* is on the scale of the link, so under
the log link it is the logarithm of a relativity.

`contrasts.tabulate` makes these tables of a model. A tariff is made from them, but stores its own
`RatingTable`, because it must keep the very relativities that someone selected, and must price
without the model's terms. `_exhibits.sources` turns those into effect tables again.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skglz._data._frame import Frame
from skglz._design._columns.scale import PLAIN, Scale
from skglz._design._terms.base import Axis
from skglz._typing import Array
from skglz.pricing._tables.lookup import units_above

#: The labels "(missing)" and "(other)". They have more brackets if a real level has that name.
_SPECIAL_LABEL = re.compile(r"\(+(missing|other)\)+")


@dataclass(frozen=True, eq=False)
class Side:
    """The lines of a table along one variable, as they are shown."""

    #: "factor", "bins", "spline", "surface", or "number" for an effect per unit.
    kind: str
    #: The columns of X that it reads. Only a surface has two.
    columns: list[Any]
    labels: list[str]
    #: A row for each line and a column for each of ``columns``. A value is a band's upper edge, a
    #: curve's point, a level that is a number, or a number's reference; otherwise it is NaN.
    values: Array
    #: The line for missing values, if there is one.
    missing: int | None
    scale: Scale = PLAIN
    #: The effect of a "number" counts once for each step of this size above its reference.
    unit: float = 1.0

    @classmethod
    def of_axis(cls, axis: Axis) -> Side:
        """Describe the axis of a model's term."""
        labels_by_column = [map(str, column) for column in axis.labels.T]
        labels = list(map(", ".join, zip(*labels_by_column, strict=True)))
        kind = "number" if axis.per_unit else axis.kind
        return cls(kind, axis.term.columns, labels, axis.values, axis.missing, axis.scale)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return ", ".join(map(str, self.columns))

    @property
    def known(self) -> Array:
        """A mask that is true for every line but the one for missing values."""
        return np.arange(len(self)) != self.missing

    @property
    def is_nominal(self) -> bool:
        """Whether it is a factor whose levels have no meaningful order.

        Text levels count as unordered if they are in alphabetical order. Numeric levels do if they
        are mere codes, like those of a random effect, which shows in a line for all other levels.
        """
        if self.kind != "factor":
            return False
        special_labels = [label for label in self.labels[-2:] if _SPECIAL_LABEL.fullmatch(label)]
        if np.isnan(self.values).all():
            levels = self.labels[: len(self) - len(special_labels)]
            return levels == sorted(levels)
        return any("other" in label for label in special_labels)

    def distance(self, values: Array) -> Array:
        """How many times the effect of a "number" counts at these values; once for NaN."""
        distance = units_above(values, self.values[0, 0], self.unit, self.scale)
        return np.nan_to_num(distance, nan=1.0)


def is_surface(sides: Sequence[Side]) -> bool:
    """Whether a table with these sides is a smooth function of two numbers."""
    return [side.kind for side in sides] in (["surface"], ["spline", "spline"])


class LookupColumn(NamedTuple):
    """A column of X by which a model's table is looked up, with an entry for each line."""

    axis: Axis
    name: Any
    labels: Array
    values: Array
    #: The names of the levels' groups; None if the term merges no levels.
    groups: Array | None


@dataclass(frozen=True, eq=False)
class EffectTable:
    """The effects of one term, with their intervals and exposure.

    The arrays have an entry for each line. With two sides, the second runs fastest.
    """

    name: str
    sides: tuple[Side, ...]
    link: str
    effect: Array
    lower: Array
    upper: Array
    exposure: Array
    #: Which lines have no finite estimate.
    diverges: Array
    #: Finds the line of each row of a frame.
    lines: Callable[[Frame], Array]
    #: Computes the effect on each row of a frame.
    by_row: Callable[[Frame], Array]
    #: Of an edited tariff: the effects before any edit, to which the intervals belong.
    indicated: Array | None = None
    #: Of a model's table: the axis behind each side. A tariff's, or a sum of tables, has none.
    axes: tuple[Axis, ...] = ()
    #: Of a model's table: the standard errors of the effects.
    std_error: Array | None = None
    #: Of the whole effect of a column: the columns that it interacts with. ``effect`` holds where
    #: those are at their base, and the two rows of ``spread`` are its lowest and highest elsewhere.
    partners: tuple[Any, ...] = ()
    spread: Array | None = None

    @property
    def columns(self) -> list[Any]:
        """The columns of X that it reads."""
        return [column for side in self.sides for column in side.columns]

    @property
    def kind(self) -> str:
        """The kinds of a model's axes as `rating_table` lists them, such as "bins:factor"."""
        return ":".join(axis.kind for axis in self.axes) or "base"

    @property
    def term_keys(self) -> tuple[object, ...]:
        """The `FittedTerm.key` of each axis, by which the model's terms of this table are found."""
        return tuple(axis.term.key for axis in self.axes)

    @property
    def is_surface(self) -> bool:
        return is_surface(self.sides)

    @property
    def has_places(self) -> bool:
        """Whether its lines are single pairs of coordinates, rather than a grid of two columns."""
        return self.sides[0].kind == "surface"

    def shown(self, effect: Array) -> Array:
        """Effects as people read them: as relativities, under the log link."""
        with np.errstate(over="ignore"):
            return np.exp(effect) if self.link == "log" else effect

    def _lines_by_side(self) -> list[Array]:
        """For each side, its line on each line of the table."""
        return [lines.ravel() for lines in np.indices([len(side) for side in self.sides])]

    def coordinates(self) -> Array:
        """A row for each column of X, with its value on each line."""
        pairs = zip(self.sides, self._lines_by_side(), strict=True)
        return np.vstack([side.values[lines].T for side, lines in pairs])

    def lookup_columns(self) -> Iterator[LookupColumn]:
        """Each column of X that a model's table reads, as it is listed beside the effects."""
        for axis, lines in zip(self.axes, self._lines_by_side(), strict=True):
            groups = axis.groups
            if groups is not None:
                groups = groups[lines]
            for position, name in enumerate(axis.term.columns):
                labels = axis.labels[lines, position]
                values = axis.values[lines, position]
                yield LookupColumn(axis, name, labels, values, groups)
