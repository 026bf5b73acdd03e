"""The ways in which a rating table is looked up: by level, band, unit, point or place.

A *line* is one entry of a table, and a `Key` describes the lines along one variable. A table has
one key or two. `Key.find` takes the rows to price, the `Risks`, and says in a `RowLookup` which
lines each of them gets. For speed that is worked out once for each distinct value where those are
few, and *codes* then give each row's distinct value. The line -1 means that a value has no line.

Pickles of a tariff hold the names of the keys' fields, so those must stay.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import (
    Level,
    as_written,
    free_label,
    kind_of,
    plain_level,
)
from skglz._design._columns.lookalikes import diagnose_merged_codes, diagnose_rows
from skglz._design._columns.matching import NO_LEVEL, LevelIndex, number_of, read_levels
from skglz._design._columns.scale import PLAIN, Scale
from skglz._design._terms.smooth import distinct_points
from skglz._messages import first_few, is_number, warn, which_rows
from skglz._typing import Array
from skglz.pricing._tables.lookup import interpolation_weights, scaled_reference, units_above

#: The label of the line for missing values.
MISSING = "(missing)"
#: The label of the line for all values that have no line of their own.
OTHER = "(other)"
#: If two columns' values make at most this many pairs, all pairs are priced. That is cheaper than
#: finding out which of them occur.
_MAX_PAIRS_PRICED_IN_FULL = 2**14
#: An error takes its examples of values without a line from the first this many of them.
_MAX_EXAMPLES_SEARCHED = 1000
#: Coordinates are compared to this many digits, since files and databases round the last ones.
_COORDINATE_DIGITS = 11
#: The usual last sentence of the error for a value without a line.
_ADD_A_LINE = "Correct these rows, or add a line."


def numeral(x: float) -> str:
    """The shortest text that reads back as this number, without ".0" and without "-0"."""
    return repr(float(x)).removesuffix(".0") if x else "0"


def is_code(text: str) -> bool:
    """Whether the text is a finite number as Python writes it: "1" is, but "01" is not."""
    number = number_of(text)
    return number is not None and math.isfinite(number)


class RowLookup(NamedTuple):
    """Which lines some rows get. A row's effect is the sum of its lines' effects times weights."""

    #: Each row's column in the two arrays below; None if those have a column for each row.
    codes: Array | None
    #: One row of line numbers, or several where a value is interpolated between lines.
    lines: Array
    #: The weight of each entry of ``lines``; None if there is one line that counts once.
    weights: Array | None = None

    def at(self, index: Array | None) -> RowLookup:
        """The lookup of the columns at these positions, without codes. None changes nothing."""
        if index is None:
            return self
        weights = None if self.weights is None else self.weights[:, index]
        return RowLookup(codes=None, lines=self.lines[:, index], weights=weights)

    def by_row(self) -> RowLookup:
        """The lookup with a column for each row."""
        return self.at(self.codes)

    def rows_where(self, mask: Array) -> Array:
        """Turn a mask of the columns of ``lines`` into a mask of the rows."""
        return mask if self.codes is None else mask[self.codes]


class Risks:
    """The rows to price. Tables share columns and keys, so each is read once and then cached."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._numbers: dict[Level, tuple[Array | None, Array]] = {}
        self._levels: dict[Level, tuple[Array, list[Level]]] = {}
        self._pairs: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._lookups: dict[Key, RowLookup] = {}

    def find(self, key: Key) -> RowLookup:
        """The lines of this key that the rows get."""
        if key not in self._lookups:
            self._lookups[key] = key.find(self)
        return self._lookups[key]

    def numbers(self, column: Level) -> tuple[Array | None, Array]:
        """A column's codes and distinct values or, if those are many, None and all its values."""
        if column not in self._numbers:
            values = PLAIN.clipped(self.frame, column, allow_missing=True)
            distinct = distinct_points([values])
            if distinct is None:
                self._numbers[column] = (None, values)
            else:
                codes, (distinct_values,) = distinct
                self._numbers[column] = (codes, distinct_values)
        return self._numbers[column]

    def places(self, columns: tuple[Level, ...]) -> tuple[Array | None, list[Array]]:
        """Codes and the distinct pairs of two coordinates or, if those are many, None and all rows.

        Tables that read either column later share these codes.
        """
        values = [self.frame.numbers(column) for column in columns]
        distinct = distinct_points(values)
        if distinct is None:
            return None, values
        codes, coordinates = distinct
        for column, coordinate in zip(columns, coordinates, strict=True):
            self._numbers.setdefault(column, (codes, coordinate))
        return distinct

    def levels(self, column: Level) -> tuple[Array, list[Level]]:
        """A column's codes, none of which is negative, and the levels that they stand for."""
        if column not in self._levels:
            self._levels[column] = read_levels(self.frame, column)
        return self._levels[column]

    def pair_up(
        self, first: RowLookup, second: RowLookup
    ) -> tuple[Array | None, RowLookup, RowLookup]:
        """Align the lookups of two keys, so that their columns stand for the same pairs of values.

        Returns each row's code of its pair, or None if the columns are the rows, and both lookups.
        """
        if first.codes is second.codes:
            return first.codes, first, second
        if first.codes is None or second.codes is None:
            return None, first.by_row(), second.by_row()
        n_second = second.lines.shape[1]
        n_pairs = first.lines.shape[1] * n_second
        cache_key = (id(first.codes), id(second.codes))
        if cache_key not in self._pairs:
            pair_of_row = first.codes.astype(np.intp, copy=False) * n_second + second.codes
            if n_pairs > _MAX_PAIRS_PRICED_IN_FULL:
                self._pairs[cache_key] = pd.factorize(pair_of_row)
            else:
                self._pairs[cache_key] = (pair_of_row, np.arange(n_pairs))
        codes, pairs = self._pairs[cache_key]
        first_values, second_values = np.divmod(pairs, max(n_second, 1))
        return codes, first.at(first_values), second.at(second_values)

    def refuse(
        self, column: Level, rows: Array, values: list[Level], known: str, cure: str = _ADD_A_LINE
    ) -> NoReturn:
        """Raise the error for the masked ``rows``, whose ``values`` have no line.

        The message ends with ``known``, which says what has a line, and then the ``cure``.
        """
        what = first_few(values)
        if values == [None]:
            what = "a missing value (NaN)"
            cure = f"Correct these rows, or add a line such as {MISSING!r}."
        raise ValueError(
            f"The tariff has no line for {what} in column {column!r}, which X has in "
            f"{which_rows(rows, self.frame.positions)}. {known}{cure}"
        )

    def check(
        self,
        column: Level,
        lookup: RowLookup,
        values: Array | list[Level],
        known: str = "",
        cure: str = _ADD_A_LINE,
    ) -> RowLookup:
        """Return the lookup if every row has a line, and otherwise `refuse`.

        ``values`` has the value behind each column of the lookup.
        """
        has_no_line = lookup.lines[0] < 0
        if not has_no_line.any():
            return lookup
        rows = lookup.rows_where(has_no_line)
        if not rows.any():  # Only values that no row has lack a line.
            return lookup
        positions = np.flatnonzero(rows) if lookup.codes is None else np.unique(lookup.codes[rows])
        examples = [plain_level(values[i]) for i in positions[:_MAX_EXAMPLES_SEARCHED]]
        self.refuse(column, rows, list(dict.fromkeys(examples)), known, cure)


@dataclass(frozen=True)
class Key:
    """The lines of a table along one variable. If ``missing`` values have one, it is the last."""

    #: Whether rows get multiples of its lines' effects, and not those of one line.
    is_continuous: ClassVar[bool] = False

    column: Level
    missing: bool

    @property
    def kind(self) -> str:
        """The name of this kind of key in files."""
        raise NotImplementedError

    @property
    def columns(self) -> tuple[Level, ...]:
        return (self.column,)

    @property
    def names(self) -> list[str]:
        """The labels of its lines, except the line for missing values."""
        raise NotImplementedError

    @cached_property
    def labels(self) -> list[str]:
        """The labels of all its lines."""
        names = self.names
        if self.missing:
            return [*names, free_label(MISSING, names)]
        return names

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def missing_line(self) -> int:
        """The line for missing values; -1 if there is none."""
        return len(self) - 1 if self.missing else -1

    def find(self, risks: Risks) -> RowLookup:
        """The lines that the rows get. A row without a line is an error."""
        raise NotImplementedError

    @cached_property
    def _line_by_label(self) -> dict[str, int]:
        return {label: line for line, label in enumerate(self.labels)}

    def line_of(self, name: object) -> int | None:
        """The line that a user names by its label or by a value; None if there is none."""
        level = plain_level(name)
        if level is None:
            return self.missing_line if self.missing else None
        return self._line_by_label.get(str(level))


@dataclass(frozen=True)
class Levels(Key):
    """Levels, which a `LevelIndex` matches, and perhaps a line for all ``other`` ones.

    The ``kind`` tells files how to write the levels: as "text", as a "code" that is a number, or as
    "boolean". It has no bearing on which values match.
    """

    levels: tuple[str, ...]
    other: bool = False
    kind: str = "text"
    #: Other texts that name a level, each with that level: ("£250", "250") if it was typed so.
    spellings: tuple[tuple[str, str], ...] = ()

    @property
    def names(self) -> list[str]:
        if self.other:
            return [*self.levels, free_label(OTHER, self.levels)]
        return list(self.levels)

    @cached_property
    def index(self) -> LevelIndex:
        """The index of the levels, followed by None if missing values have a line."""
        levels = [*self.levels, None] if self.missing else self.levels
        return LevelIndex(levels, self.spellings)

    def find(self, risks: Risks) -> RowLookup:
        codes, values = risks.levels(self.column)
        precision = risks.frame.precision(self.column)
        lines = self.index.find(values, precision)
        # A value may match no level only because it is written differently, which is worth saying.
        finding = None
        if (lines == NO_LEVEL).any():
            _, finding = diagnose_rows(self.column, codes, values, lines, self.index, precision)
        if self.other:
            lines[lines == NO_LEVEL] = len(self.levels)
        lines[np.array([value is None for value in values], dtype=bool)] = self.missing_line

        cure = f"Correct these rows, or add a line such as {OTHER!r}."
        if finding is not None and self.other:
            warn(f"{finding.cause} These values are priced as {OTHER}. {finding.cure}")
        elif finding is not None:
            cure = str(finding)
        else:
            merged_codes = diagnose_merged_codes(self.column, values, self.index)
            if merged_codes:
                warn(str(merged_codes))
        known = f"Its levels are {first_few(self.levels)}. "
        return risks.check(self.column, RowLookup(codes, lines[None]), values, known, cure)

    def line_of(self, name: object) -> int | None:
        """The line of a label, or else of another spelling of a level; None if there is none."""
        line = super().line_of(name)
        level = plain_level(name)
        if line is None and level is not None:
            return self.index.spellings.get(str(level))
        return line


class Band(NamedTuple):
    """An interval, with whether each of its ends belongs to it."""

    label: str
    low: float
    high: float
    has_low: bool = False
    has_high: bool = True

    @classmethod
    def of(cls, low: float, high: float, has_low: bool = False, has_high: bool = True) -> Band:
        """A band with a label such as "(18, 25]". An infinite end never belongs to it."""
        has_low = bool(has_low and low > -np.inf)
        has_high = bool(has_high and high < np.inf)
        opening = "[" if has_low else "("
        closing = "]" if has_high else ")"
        label = f"{opening}{numeral(low)}, {numeral(high)}{closing}"
        return cls(label, low, high, has_low, has_high)

    def holds(self, x: float) -> bool:
        """Whether the value lies in the band."""
        above_low = x > self.low or (x == self.low and self.has_low)
        below_high = x < self.high or (x == self.high and self.has_high)
        return above_low and below_high


def settle_band_ends(
    lines: Array, values: Array, low: Array, high: Array, has_low: Array, has_high: Array
) -> Array:
    """The band that holds each value, or -1, where bands may have gaps and open ends.

    ``lines`` has the first band whose upper end is not below the value, or else the last band. The
    other arrays are the fields of `Band`, with an entry for each band.
    """
    on_open_end = (values == high[lines]) & ~has_high[lines]
    lines = np.where(on_open_end, np.minimum(lines + 1, len(high) - 1), lines)
    above_low = np.where(has_low[lines], values >= low[lines], values > low[lines])
    below_high = np.where(has_high[lines], values <= high[lines], values < high[lines])
    lines[~(above_low & below_high)] = -1
    return lines


@dataclass(frozen=True)
class Bands(Key):
    """Intervals of a number in rising order. A column of text is matched with their labels."""

    kind = "bins"

    bands: tuple[Band, ...]

    @property
    def names(self) -> list[str]:
        return [band.label for band in self.bands]

    def _as_levels(self) -> Levels:
        """The key that matches text with the labels of the bands."""
        return Levels(self.column, self.missing, tuple(self.names))

    def _column_holds_labels(self, risks: Risks) -> bool:
        """Whether the column is to be read as the labels of bands, rather than as numbers."""
        if kind_of(risks.frame.column(self.column)) not in ("text", "category", "mixed"):
            return False
        _, levels = risks.levels(self.column)
        texts = [level for level in levels if isinstance(level, str)]
        by_label = self._as_levels()
        if any(by_label.line_of(text) is not None for text in texts):
            return True
        # Numbers that are held as text are refused as such, and not as unknown labels.
        return bool(pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any())

    def find(self, risks: Risks) -> RowLookup:
        if self._column_holds_labels(risks):
            return self._as_levels().find(risks)
        frame = risks.frame
        codes, values = risks.numbers(self.column)
        _, low, high, has_low, has_high = map(np.array, zip(*self.bands, strict=True))
        # This is the answer for a model's bands, which leave no gap and include their upper ends.
        lines = frame.cut(self.column, high[:-1], values)
        has_no_gaps = low[0] == -np.inf and high[-1] == np.inf and (low[1:] == high[:-1]).all()
        if not (has_no_gaps and has_high[:-1].all()):
            # The ends are rounded to the column's precision, so a float32 1.2 equals the end 1.2.
            with np.errstate(over="ignore"):
                low, high = np.array([low, high]).astype(frame.precision(self.column)).astype(float)
            lines = settle_band_ends(lines, values, low, high, has_low, has_high)
        lines[np.isnan(values)] = self.missing_line
        known = f"Its bands are {first_few(self.names)}. "
        return risks.check(self.column, RowLookup(codes, lines[None]), values, known)

    def line_of(self, name: object) -> int | None:
        """The band that holds a number, or that has a label; None if there is none."""
        if not is_number(name):
            return super().line_of(name)
        value = float(str(name))
        first = bisect_left(self.bands, value, key=lambda band: band.high)
        # A value on an open upper end belongs to the next band.
        candidates = range(first, min(first + 2, len(self.bands)))
        return next((line for line in candidates if self.bands[line].holds(value)), None)


@dataclass(frozen=True)
class PerUnit(Key):
    """One line, whose relativity counts once for each ``unit`` above the ``reference``."""

    kind = "number"
    is_continuous = True

    reference: float
    unit: float = 1.0
    scale: Scale = PLAIN

    @property
    def names(self) -> list[str]:
        unit = "unit" if self.unit == 1 else numeral(self.unit)
        reference = numeral(self.reference)
        if self.scale.log:
            label = f"per {unit} of ln(x / {reference})"
        else:
            label = f"per {unit} above {reference}"
        for words, limit in (("at least", self.scale.low), ("at most", self.scale.high)):
            if np.isfinite(limit):
                label += f", x {words} {numeral(limit)}"
        return [label]

    @property
    def origin(self) -> float:
        """The reference, or its logarithm if the key takes that of the column."""
        return scaled_reference(self.reference, self.scale)

    def distance(self, x: Array) -> Array:
        """How many units these values lie above the reference."""
        return units_above(x, self.reference, self.unit, self.scale)

    def find(self, risks: Risks) -> RowLookup:
        """Each row's line, weighted by the row's distance from the reference in units."""
        values = self.scale.clipped(risks.frame, self.column, allow_missing=True)
        distance = self.distance(values)
        is_missing = np.isnan(values)
        distance[is_missing] = 1.0  # The line for missing values counts once.
        lines = np.where(is_missing, self.missing_line, 0)
        return risks.check(
            self.column, RowLookup(codes=None, lines=lines[None], weights=distance[None]), values
        )


@dataclass(frozen=True)
class Points(Key):
    """Rising values, between which the logarithm of the relativity is a straight line."""

    kind = "spline"
    is_continuous = True

    points: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        return [numeral(x) for x in self.points]

    def between(self, x: Array) -> RowLookup:
        """The two points around each value. Beyond the ends, the end counts alone."""
        lines, weights = interpolation_weights(np.array(self.points), x, self.missing_line)
        return RowLookup(codes=None, lines=lines, weights=weights)

    def find(self, risks: Risks) -> RowLookup:
        codes, values = risks.numbers(self.column)
        return risks.check(self.column, self.between(values)._replace(codes=codes), values)


@dataclass(frozen=True)
class Places(Key):
    """Pairs of coordinates, and perhaps a line for all ``other`` ones."""

    kind = "surface"

    #: The column of the second coordinate.
    second: Level
    places: tuple[tuple[float, float], ...]
    other: bool = False

    @property
    def columns(self) -> tuple[Level, ...]:
        return self.column, self.second

    @property
    def names(self) -> list[str]:
        names = [f"{numeral(x)}, {numeral(y)}" for x, y in self.places]
        if self.other:
            names.append(OTHER)
        return names

    @property
    def label_pairs(self) -> list[list[str]]:
        """Each line's label for either column. A label such as "(other)" serves for both."""
        return [label.split(", ") if ", " in label else [label, label] for label in self.labels]

    @cached_property
    def zooms(self) -> Array:
        """For each coordinate, the power of ten that puts the compared digits before the point."""
        # The lower bound only keeps the logarithm finite.
        largest = np.abs(self.places).max(axis=0).clip(1e-100)
        return 10.0 ** (_COORDINATE_DIGITS - 1 - np.floor(np.log10(largest)))

    def _rounded(self, places: Array) -> Array:
        """Pairs of coordinates as the whole numbers by which they are compared."""
        return np.floor(places * self.zooms + 0.5)

    @cached_property
    def cells(self) -> Array:
        """The key's places as the whole numbers by which they are compared."""
        return self._rounded(np.array(self.places))

    def find(self, risks: Risks) -> RowLookup:
        """Each row's line: that of the place with the same rounded coordinates, or ``other``."""
        frame = risks.frame
        codes, coordinates = risks.places(self.columns)
        precisions = map(frame.precision, self.columns)
        cells = self._rounded(np.column_stack(list(map(as_written, coordinates, precisions))))
        # As one complex number, a pair is looked up in one pass.
        listed_cells, first_lines = np.unique(self.cells.view(complex), return_index=True)
        positions = pd.Index(listed_cells).get_indexer(cells.view(complex).ravel())
        lines = np.append(first_lines, -1)[positions]
        if not self.other:
            is_unlisted = (lines if codes is None else lines[codes]) < 0
            if is_unlisted.any():
                x, y = (plain_level(frame.numbers(name)[is_unlisted][0]) for name in self.columns)
                known = "It lists single places; Tariff.from_model gives a grid for all others. "
                risks.refuse(self.column, is_unlisted, [f"{x}, {y}"], known)
        return RowLookup(codes, np.where(lines < 0, len(self) - 1, lines)[None])

    @cached_property
    def _line_by_place(self) -> dict[tuple[object, ...], int]:
        return {place: line for line, place in enumerate(self.places)}

    def line_of(self, name: object) -> int | None:
        """The line of a pair of coordinates, or of a label; None if there is none."""
        if isinstance(name, tuple):
            return self._line_by_place.get(name)
        return super().line_of(name)
