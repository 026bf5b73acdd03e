"""A rating plan: a base rate and tables of relativities, which price rows without a model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import iadd, imul
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import Level
from skglz._design._algebra.parts import Coded, joint_codes
from skglz._messages import first_few, unique_name, warn, which_rows
from skglz._model._fitted.base import PredictiveModel
from skglz._typing import Array
from skglz.pricing._tables.contrasts import BASE
from skglz.pricing._tariff.keys import Key, PerUnit, Places, Points, Risks, RowLookup

#: What a table has for each line.
FIGURES = ("relativity", "indicated", "lower", "upper", "exposure")
#: With the base, the columns of `Tariff.explain` that are no table's.
OFFSET = "(offset)"
#: How a curve's exposure is counted, wherever its table is shown.
CURVE_EXPOSURE_RULE = "A point has the exposure of the values that are nearest to it."
#: Small tables are multiplied out up to so many lines.
_PACKED_LINES = 2**12


class Edit(NamedTuple):
    """One step from the indicated tariff to the selected one. ``term`` is "" for the whole."""

    action: str
    term: str
    detail: str
    note: str = ""


def _in_grid(codes: Array | None, a: RowLookup, b: RowLookup, width: int) -> RowLookup:
    """Where rows lie among the cells of a grid."""
    corners = list(product(range(len(a.lines)), range(len(b.lines))))
    lines = np.array([a.lines[i] * width + b.lines[j] for i, j in corners]).clip(0)
    if a.weights is None or b.weights is None:
        return RowLookup(codes, lines, b.weights if a.weights is None else a.weights)
    return RowLookup(codes, lines, np.array([a.weights[i] * b.weights[j] for i, j in corners]))


@dataclass(frozen=True, eq=False)
class RatingTable:
    """The selected ``relativity`` of each line, beside the ``indicated`` one and its interval.

    With two keys the second runs fastest. A line without a rate is NaN. ``error`` is the most by
    which interpolation missed the model.
    """

    name: str
    keys: tuple[Key, ...]
    relativity: Array
    indicated: Array
    lower: Array
    upper: Array
    exposure: Array
    error: float = 0.0

    @classmethod
    def of(cls, name: str, keys: tuple[Key, ...], relativity: Array, **figures: Array) -> Self:
        """A table as it is indicated; figures that are not given are unknown."""
        unknown = np.full(len(relativity), np.nan)
        table = cls(name, keys, relativity, relativity, unknown, unknown, unknown)
        return table.with_figures(figures)

    def with_figures(self, figures: dict[str, Array]) -> Self:
        return replace(self, **figures)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.relativity)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.keys))

    @property
    def kind(self) -> str:
        return ":".join(key.kind for key in self.keys)

    @property
    def columns(self) -> list[Level]:
        return [column for key in self.keys for column in key.columns]

    @property
    def is_continuous(self) -> bool:
        return any(key.is_continuous for key in self.keys)

    @property
    def is_interpolated(self) -> bool:
        return any(isinstance(key, Points) for key in self.keys)

    @property
    def is_per_unit(self) -> bool:
        return any(isinstance(key, PerUnit) for key in self.keys)

    @property
    def figures(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in FIGURES}

    @property
    def is_imposed(self) -> Array:
        """Which lines of a one-way table were given to the model, and not estimated.

        They have an interval of no width, as the base has, which counts among them.
        """
        if len(self.keys) > 1 or self.is_per_unit:
            return np.zeros(len(self), dtype=bool)
        closed = (self.lower == self.upper) & (self.lower == self.indicated)
        # A line without exposure may only be priced as the base.
        closed &= (self.exposure != 0) | (self.indicated != 1)
        is_base_alone = closed.sum() == 1 and self.indicated[closed][0] == 1
        return np.zeros(len(self), dtype=bool) if is_base_alone else closed

    @property
    def labels(self) -> list[str]:
        """The label of every line."""
        return [" & ".join(cell) for cell in product(*(key.labels for key in self.keys))]

    def label(self, line: int | np.integer) -> str:
        lines = np.unravel_index(line, self.shape)
        return " & ".join(key.labels[i] for key, i in zip(self.keys, lines, strict=True))

    def to_frame(self) -> pd.DataFrame:
        key, names = self.keys[0], ["level", "level_2"]
        if isinstance(key, Places):
            index = pd.MultiIndex.from_tuples(key.label_pairs, names=names)
        elif len(self.keys) == 1:
            index = pd.Index(key.labels, name="level", dtype=object)
        else:
            labels = [pd.Index(key.labels, dtype=object) for key in self.keys]
            index = pd.MultiIndex.from_product(labels, names=names)
        return pd.DataFrame(self.figures, index, copy=True)

    def find(self, risks: Risks) -> RowLookup:
        first, *others = map(risks.find, self.keys)
        return _in_grid(*risks.together(first, others[0]), self.shape[1]) if others else first

    def nearest(self, risks: Risks) -> Array:
        """The line that counts most for each row."""
        found = self.find(risks)
        _, around, shares = found.at(found.codes)
        most = 0 if shares is None else np.abs(shares).argmax(axis=0)
        return around[most, np.arange(around.shape[1])]

    def coded(self, risks: Risks) -> tuple[Array | None, Array]:
        """Any codes of the rows, and the relativities or, if it is continuous, their logarithms."""
        found = self.find(risks)
        if found.weights is None:
            values = self.relativity.take(found.lines[0])
        else:
            values = np.einsum("ij,ij->j", np.log(self.relativity).take(found.lines), found.weights)
        empty = np.isnan(values)
        if empty.any() and (rows := empty if found.codes is None else empty[found.codes]).any():
            lines = found.at(found.codes).lines[:, rows]
            empty = np.unique(lines[np.isnan(self.relativity[lines])])
            raise ValueError(
                f"The table {self.name!r} has no rate for {first_few(map(self.label, empty))}, "
                f"which X has in {which_rows(rows, risks.frame.positions)}: the model had no such "
                "rows. Set one with with_relativities."
            )
        return found.codes, values

    def relativities(self, risks: Risks) -> Array:
        codes, values = self.coded(risks)
        values = np.exp(values) if self.is_continuous else values
        return values if codes is None else values.take(codes)

    def same_as(self, other: RatingTable) -> bool:
        pairs = zip(self.figures.values(), other.figures.values(), strict=True)
        alike = (self.name, self.keys) == (other.name, other.keys)
        return alike and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def named_apart(tables: Sequence[RatingTable]) -> tuple[RatingTable, ...]:
    """The tables, numbered where they would share a name."""
    names = [BASE, OFFSET]
    for table in tables:
        names.append(unique_name(table.name, names))
    return tuple(replace(x, name=name) for x, name in zip(tables, names[2:], strict=True))


def in_handy_units(keys: list[Key], effects: Array) -> None:
    """Count a number in thousands or the like, if its relativity would drown in rounding."""
    for j, key in enumerate(keys):
        slopes = np.moveaxis(effects, j + 1, 1)[:, 0]
        largest = np.nan_to_num(np.abs(slopes[0])).max()
        if isinstance(key, PerUnit) and largest and not 1e-4 <= largest <= 10:
            unit = float(f"1e{min(-3 - math.floor(math.log10(largest)), 15)}")
            keys[j] = replace(key, unit=unit)
            slopes *= unit


def _plain_number(table: RatingTable) -> PerUnit | None:
    key = table.keys[0]
    if len(table.keys) == len(table) == 1 and isinstance(key, PerUnit) and key.scale.is_plain:
        return key if np.isfinite(table.relativity[0]) else None
    return None


def _packed(coded: Iterable[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Codes and relativities, with small tables multiplied out so that one look-up serves them."""
    out: list[tuple[Array, Array]] = []
    for codes, values in sorted(coded, key=lambda pair: len(pair[1])):
        if out and len(out[-1][1]) * len(values) <= _PACKED_LINES:
            before, theirs = out.pop()
            codes = joint_codes(Coded(before, theirs), Coded(codes, values))
            values = np.outer(theirs, values).ravel()
        out.append((codes, values))
    return out


@dataclass(frozen=True, eq=False)
class Plan(PredictiveModel):
    """All that a tariff is. ``about`` says what its rate is of."""

    has_distribution = False

    base_rate: float
    indicated_base_rate: float
    tables: tuple[RatingTable, ...]
    about: str = "rate"
    edits: tuple[Edit, ...] = ()
    #: False if nobody said whether its risks have an exposure, as for a typed tariff.
    exposure_is_known: bool = True

    @property
    def columns(self) -> list[Level]:
        """Those that the rate depends on."""
        own = [column for table in self.tables for column in table.columns]
        offset = self.inputs.offset_column
        return list(dict.fromkeys(own + [offset] * (offset is not None)))

    @property
    def n_lines(self) -> int:
        return sum(map(len, self.tables))

    @property
    def error(self) -> float:
        return math.prod(1 + table.error for table in self.tables) - 1.0

    def _factors(self, frame: Frame, offset: Array | None) -> Iterator[Array]:
        """New arrays whose product is the rate over the base rate, as few as is cheap."""
        risks, logs = Risks(frame), [] if offset is None else [offset.copy()]
        slopes, shift, coded = dict[Level, float](), 0.0, dict[int, tuple[Array, Array]]()
        # Places come first, so that the grid of their surface is looked up once for each.
        for table in sorted(self.tables, key=lambda table: table.kind != "surface"):
            if key := _plain_number(table):  # these are one product of a matrix and a vector
                slope = math.log(table.relativity[0]) / key.unit
                slopes[key.column] = slopes.get(key.column, 0.0) + slope
                shift += slope * key.reference
                continue
            codes, values = table.coded(risks)
            if codes is not None:  # tables of the same columns share their codes
                values = np.exp(values) if table.is_continuous else values
                coded[id(codes)] = codes, values * coded.get(id(codes), (codes, 1.0))[1]
            elif table.is_continuous:
                logs = [reduce(iadd, logs, values)]
            else:
                yield values
        if slopes:
            read = frame.sparse_matrix if frame.is_sparse else frame.matrix
            effect = read(list(slopes)) @ np.array(list(slopes.values()))
            logs = [reduce(iadd, [-shift, *logs], effect)]
        yield from (values.take(codes) for codes, values in _packed(coded.values()))
        yield from (np.exp(effect, out=effect) for effect in logs)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        with np.errstate(over="ignore"):
            factors = self._factors(frame, offset)
            rate = np.ones(frame.n_rows) if (first := next(factors, None)) is None else first
            rate = reduce(imul, factors, imul(rate, self.base_rate))
        if not (finite := np.isfinite(rate)).all():
            warn(
                f"The rate is beyond the range of floats in {which_rows(~finite, frame.positions)}."
                " Check the numbers in these rows."
            )
        return rate

    def free_name(self, name: str) -> str:
        """A name for a new table: this one, numbered if it is taken."""
        return unique_name(name, [BASE, OFFSET, *(table.name for table in self.tables)])

    def with_tables(self, *tables: RatingTable) -> Self:
        """The plan with these tables in place of their namesakes. New ones come last."""
        by_name = {table.name: table for table in (*self.tables, *tables)}
        return replace(self, tables=tuple(by_name.values()))

    def edited(self, edit: Edit, *tables: RatingTable) -> Self:
        """The plan with these tables, and with the edit on record."""
        return replace(self.with_tables(*tables), edits=(*self.edits, edit))

    def same_as(self, other: Plan) -> bool:
        def head(x: Plan) -> tuple[object, ...]:
            rates = x.base_rate, x.indicated_base_rate
            return rates, x.inputs.exposure_column, x.inputs.offset_column, x.edits, len(x.tables)

        return head(self) == head(other) and all(
            map(RatingTable.same_as, self.tables, other.tables)
        )
