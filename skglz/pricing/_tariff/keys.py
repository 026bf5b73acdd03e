"""The ways in which a rating table is looked up: by level, band, unit, point or place."""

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

MISSING, OTHER = "(missing)", "(other)"
#: Up to so many pairs of two columns' values are all priced, whether or not they occur.
_FEW_PAIRS = 2**14
_ADD_A_LINE = "Correct these rows, or add a line."


def numeral(x: float) -> str:
    """The shortest text that is this number."""
    return repr(float(x)).removesuffix(".0") if x else "0"


def is_code(text: str) -> bool:
    """Whether this is a number as Python writes it, so that 01 is none."""
    number = number_of(text)
    return number is not None and math.isfinite(number)


class RowLookup(NamedTuple):
    """Where rows lie along a key. A row's effect is the sum of its ``lines``' times ``weights``.

    Both have a column for each distinct value, to which ``codes`` lead, or else for each row.
    """

    codes: Array | None
    lines: Array
    weights: Array | None = None

    def at(self, index: Array | None) -> RowLookup:
        if index is None:
            return self
        return RowLookup(
            None, self.lines[:, index], None if self.weights is None else self.weights[:, index]
        )

    def by_row(self) -> RowLookup:
        return self.at(self.codes)


class Risks:
    """The rows to price. Tables share columns and keys, so each is read once."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._numbers: dict[Level, tuple[Array | None, Array]] = {}
        self._levels: dict[Level, tuple[Array, list[Level]]] = {}
        self._pairs: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._found: dict[Key, RowLookup] = {}

    def find(self, key: Key) -> RowLookup:
        if key not in self._found:
            self._found[key] = key.find(self)
        return self._found[key]

    def numbers(self, column: Level) -> tuple[Array | None, Array]:
        """Codes and the distinct values or, if those are many, no codes and all values."""
        if column not in self._numbers:
            values = PLAIN.clipped(self.frame, column, allow_missing=True)
            few = distinct_points([values])
            self._numbers[column] = (None, values) if few is None else (few[0], few[1][0])
        return self._numbers[column]

    def places(self, columns: tuple[Level, ...]) -> tuple[Array | None, list[Array]]:
        """The same for pairs of coordinates. Tables that read either later share these codes."""
        values = [self.frame.numbers(column) for column in columns]
        if (few := distinct_points(values)) is None:
            return None, values
        for column, own in zip(columns, few[1], strict=True):
            self._numbers.setdefault(column, (few[0], own))
        return few

    def levels(self, column: Level) -> tuple[Array, list[Level]]:
        """Codes, none negative, and their levels."""
        if column not in self._levels:
            self._levels[column] = read_levels(self.frame, column)
        return self._levels[column]

    def together(self, a: RowLookup, b: RowLookup) -> tuple[Array | None, RowLookup, RowLookup]:
        """Codes of pairs of values, and where each pair lies along either key."""
        if a.codes is b.codes:
            return a.codes, a, b
        if a.codes is None or b.codes is None:
            return None, a.at(a.codes), b.at(b.codes)
        m, n, both = a.lines.shape[1], b.lines.shape[1], (id(a.codes), id(b.codes))
        if both not in self._pairs:
            joint = a.codes.astype(np.intp, copy=False) * n + b.codes
            self._pairs[both] = (
                pd.factorize(joint) if m * n > _FEW_PAIRS else (joint, np.arange(m * n))
            )
        codes, pairs = self._pairs[both]
        return codes, a.at(pairs // max(n, 1)), b.at(pairs % max(n, 1))

    def refuse(
        self, column: Level, rows: Array, values: list[Level], known: str, cure: str = _ADD_A_LINE
    ) -> NoReturn:
        """Raise the error for rows whose values have no line. ``known`` says what has one."""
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
        found: RowLookup,
        values: Array | list[Level],
        known: str = "",
        cure: str = _ADD_A_LINE,
    ) -> RowLookup:
        """Refuse rows whose line is -1."""
        lost = found.lines[0] < 0
        if lost.any() and (rows := lost if found.codes is None else lost[found.codes]).any():
            at = np.flatnonzero(lost) if found.codes is None else np.unique(found.codes[rows])
            shown = list(dict.fromkeys(plain_level(values[i]) for i in at[:1000]))
            self.refuse(column, rows, shown, known, cure)
        return found


@dataclass(frozen=True)
class Key:
    """The lines of a table along one variable. If ``missing`` values have one, it is the last."""

    #: Whether rows get multiples of its lines' effects, and not those of one line.
    is_continuous: ClassVar[bool] = False

    column: Level
    missing: bool

    @property
    def kind(self) -> str:
        """Its name in files."""
        raise NotImplementedError

    @property
    def columns(self) -> tuple[Level, ...]:
        return (self.column,)

    @property
    def names(self) -> list[str]:
        """The labels of its lines, but for that of missing values."""
        raise NotImplementedError

    @cached_property
    def labels(self) -> list[str]:
        return self.names + [free_label(MISSING, self.names)] * self.missing

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def missing_line(self) -> int:
        return len(self) - 1 if self.missing else -1

    def find(self, risks: Risks) -> RowLookup:
        raise NotImplementedError

    @cached_property
    def _line_by_label(self) -> dict[str, int]:
        return {label: line for line, label in enumerate(self.labels)}

    def line_of(self, name: object) -> int | None:
        """The line that a user names by its label, or by a value."""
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
        return [*self.levels] + [free_label(OTHER, self.levels)] * self.other

    @cached_property
    def index(self) -> LevelIndex:
        """It finds the levels, and after them missing values if those have a line."""
        levels = [*self.levels, None] if self.missing else self.levels
        return LevelIndex(levels, self.spellings)

    def find(self, risks: Risks) -> RowLookup:
        codes, values = risks.levels(self.column)
        precision = risks.frame.precision(self.column)
        lines = self.index.find(values, precision)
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
        elif merged := diagnose_merged_codes(self.column, values, self.index):
            warn(str(merged))
        known = f"Its levels are {first_few(self.levels)}. "
        return risks.check(self.column, RowLookup(codes, lines[None]), values, known, cure)

    def line_of(self, name: object) -> int | None:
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
        has_low = bool(has_low and low > -np.inf)
        has_high = bool(has_high and high < np.inf)
        opening = "[" if has_low else "("
        closing = "]" if has_high else ")"
        label = f"{opening}{numeral(low)}, {numeral(high)}{closing}"
        return cls(label, low, high, has_low, has_high)

    def holds(self, x: float) -> bool:
        above = x > self.low or (x == self.low and self.has_low)
        return above and (x < self.high or (x == self.high and self.has_high))


@dataclass(frozen=True)
class Bands(Key):
    """Intervals of a number in rising order. A column of text is matched with their labels."""

    kind = "bins"

    bands: tuple[Band, ...]

    @property
    def names(self) -> list[str]:
        return [band.label for band in self.bands]

    def _is_banded(self, risks: Risks) -> bool:
        """Whether the column holds the names of bands, and no numbers."""
        if kind_of(risks.frame.column(self.column)) not in ("text", "category", "mixed"):
            return False
        texts = [level for level in risks.levels(self.column)[1] if isinstance(level, str)]
        names = Levels(self.column, self.missing, tuple(self.names))
        if any(names.line_of(text) is not None for text in texts):
            return True
        # Numbers that are held as text are refused as such, and not as unknown names.
        return bool(pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any())

    def find(self, risks: Risks) -> RowLookup:
        frame = risks.frame
        if self._is_banded(risks):
            return Levels(self.column, self.missing, tuple(self.names)).find(risks)
        codes, x = risks.numbers(self.column)
        _, low, high, has_low, has_high = map(np.array, zip(*self.bands, strict=True))
        last = len(self.bands) - 1
        line = frame.cut(self.column, high[:-1], x)
        cuts_all = low[0] == -np.inf and high[-1] == np.inf and (low[1:] == high[:-1]).all()
        if not (cuts_all and has_high[:-1].all()):
            with np.errstate(over="ignore"):
                low, high = np.array([low, high]).astype(frame.precision(self.column)).astype(float)
            line = np.minimum(line + ((x == high[line]) & ~has_high[line]), last)
            above = np.where(has_low[line], x >= low[line], x > low[line])
            line[~(above & np.where(has_high[line], x <= high[line], x < high[line]))] = -1
        line[np.isnan(x)] = self.missing_line
        listed = f"Its bands are {first_few(self.names)}. "
        return risks.check(self.column, RowLookup(codes, line[None]), x, listed)

    def line_of(self, name: object) -> int | None:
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

    kind, is_continuous = "number", True

    reference: float
    unit: float = 1.0
    scale: Scale = PLAIN

    @property
    def names(self) -> list[str]:
        unit, reference = "unit" if self.unit == 1 else numeral(self.unit), numeral(self.reference)
        label = f"of ln(x / {reference})" if self.scale.log else f"above {reference}"
        ends = ("at least", self.scale.low), ("at most", self.scale.high)
        clip = "".join(f", x {word} {numeral(end)}" for word, end in ends if np.isfinite(end))
        return [f"per {unit} {label}{clip}"]

    @property
    def origin(self) -> float:
        return scaled_reference(self.reference, self.scale)

    def distance(self, x: Array) -> Array:
        """So many units lie between the reference and these values."""
        return units_above(x, self.reference, self.unit, self.scale)

    def find(self, risks: Risks) -> RowLookup:
        x = self.scale.clipped(risks.frame, self.column, allow_missing=True)
        distance, gaps = self.distance(x), np.isnan(x)
        distance[gaps] = 1.0
        lines = np.where(gaps, self.missing_line, 0)
        return risks.check(self.column, RowLookup(None, lines[None], distance[None]), x)


@dataclass(frozen=True)
class Points(Key):
    """Rising values, between which the logarithm of the relativity is a straight line."""

    kind, is_continuous = "spline", True

    points: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        return [numeral(x) for x in self.points]

    def between(self, x: Array) -> RowLookup:
        """The two points around each value. Beyond the ends, the end counts alone."""
        lines, weights = interpolation_weights(np.array(self.points), x, self.missing_line)
        return RowLookup(None, lines, weights)

    def find(self, risks: Risks) -> RowLookup:
        codes, x = risks.numbers(self.column)
        return risks.check(self.column, self.between(x)._replace(codes=codes), x)


@dataclass(frozen=True)
class Places(Key):
    """Pairs of coordinates, and perhaps a line for all ``other`` ones."""

    kind = "surface"

    second: Level
    places: tuple[tuple[float, float], ...]
    other: bool = False

    @property
    def columns(self) -> tuple[Level, ...]:
        return self.column, self.second

    @property
    def names(self) -> list[str]:
        return [f"{numeral(x)}, {numeral(y)}" for x, y in self.places] + [OTHER] * self.other

    @property
    def label_pairs(self) -> list[list[str]]:
        """Each line's label for either column."""
        return [(label.split(", ") * 2)[:2] for label in self.labels]

    @cached_property
    def zooms(self) -> Array:
        """Coordinates are compared to 11 digits, since files and databases round the last ones."""
        largest = np.abs(self.places).max(axis=0).clip(1e-100)
        return 10.0 ** (10 - np.floor(np.log10(largest)))

    @cached_property
    def cells(self) -> Array:
        """The places as whole numbers."""
        return np.floor(np.array(self.places) * self.zooms + 0.5)

    def find(self, risks: Risks) -> RowLookup:
        frame, (codes, points) = risks.frame, risks.places(self.columns)
        written = np.column_stack(list(map(as_written, points, map(frame.precision, self.columns))))
        cells = np.floor(written * self.zooms + 0.5)
        # As one complex number, a pair is looked up in one pass.
        known, firsts = np.unique(self.cells.view(complex), return_index=True)
        line = np.append(firsts, -1)[pd.Index(known).get_indexer(cells.view(complex).ravel())]
        if not self.other and (new := (line if codes is None else line[codes]) < 0).any():
            first = [plain_level(frame.numbers(x)[new][0]) for x in self.columns]
            cure = "It lists single places; Tariff.from_model gives a grid for all others. "
            risks.refuse(self.column, new, [f"{first[0]}, {first[1]}"], cure)
        return RowLookup(codes, np.where(line < 0, len(self) - 1, line)[None])

    @cached_property
    def _line_by_place(self) -> dict[tuple[object, ...], int]:
        return {place: line for line, place in enumerate(self.places)}

    def line_of(self, name: object) -> int | None:
        if isinstance(name, tuple):
            return self._line_by_place.get(name)
        return super().line_of(name)
