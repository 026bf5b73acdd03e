"""A rating plan: a base rate and tables of relativities, which price rows without a model.

A *line* is one entry of a table, and a table's *keys* say which lines a row of X gets. The
*indicated* relativities are those of the model, and the *selected* ones are what is charged after
any edits. *Codes* give each row's position among the distinct values of its columns, so that a
relativity is computed once for each value.

Pickles of a tariff hold the names of these classes' fields, so those must stay.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self, cast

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

#: The arrays of a `RatingTable` that have an entry for each line. A tariff's files use these names
#: too. The relativity must come first: readers take the others as optional.
FIGURES = ("relativity", "indicated", "lower", "upper", "exposure")
#: The heading of the offset in `Tariff.explain`. Like that of the base, no table may take it.
OFFSET = "(offset)"
#: How a curve's exposure is counted, wherever its table is shown.
CURVE_EXPOSURE_RULE = "A point has the exposure of the values that are nearest to it."
#: For pricing, small tables are multiplied out into one of at most this many lines.
_MAX_PACKED_LINES = 2**12
#: A number gets a new unit if its largest effect per unit is below this in size, but not 0. It
#: would drown in the rounding of its relativity, which is near 1.
_MIN_EFFECT_PER_UNIT = 1e-4
#: A number also gets a new unit if that effect is above this, as its relativity would be unwieldy.
_MAX_EFFECT_PER_UNIT = 10
#: A new unit is the power of ten that brings the effect between 10**this and ten times as much.
_HANDY_EFFECT_EXPONENT = -3
#: A new unit is at most 10**this.
_MAX_UNIT_EXPONENT = 15


class Edit(NamedTuple):
    """One step from the indicated tariff to the selected one. ``term`` is "" for the whole."""

    action: str
    term: str
    detail: str
    note: str = ""


def _two_way_lookup(
    codes: Array | None, first: RowLookup, second: RowLookup, n_second_lines: int
) -> RowLookup:
    """The lookup in a two-way table, from those along its keys as `Risks.pair_up` aligned them."""
    corners = list(product(range(len(first.lines)), range(len(second.lines))))
    lines = np.array([first.lines[i] * n_second_lines + second.lines[j] for i, j in corners])
    # A pair of values that no row has may lack a line, and any valid line will do for it.
    lines = lines.clip(0)
    if first.weights is None:
        return RowLookup(codes, lines, second.weights)
    if second.weights is None:
        return RowLookup(codes, lines, first.weights)
    weights = np.array([first.weights[i] * second.weights[j] for i, j in corners])
    return RowLookup(codes, lines, weights)


@dataclass(frozen=True, eq=False)
class RatingTable:
    """The selected ``relativity`` of each line, beside the ``indicated`` one and its interval.

    With two keys the second runs fastest. A line without a rate is NaN. ``error`` is the largest
    share by which interpolation between its lines missed the model.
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
        """A table that was not edited. Any of the `FIGURES` that is not given is NaN."""
        unknown = np.full(len(relativity), np.nan)
        table = cls(name, keys, relativity, relativity, unknown, unknown, unknown)
        return table.with_figures(figures)

    def with_figures(self, figures: dict[str, Array]) -> Self:
        """The table with these arrays, named as in `FIGURES`, in place of its own."""
        return replace(self, **figures)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.relativity)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.keys))

    @property
    def kind(self) -> str:
        """The kinds of its keys, joined by ":"."""
        return ":".join(key.kind for key in self.keys)

    @property
    def columns(self) -> list[Level]:
        return [column for key in self.keys for column in key.columns]

    @property
    def is_continuous(self) -> bool:
        """Whether a row may get a multiple or a blend of lines' effects, rather than one line."""
        return any(key.is_continuous for key in self.keys)

    @property
    def is_interpolated(self) -> bool:
        """Whether it has a curve, so that a row may fall between its lines."""
        return any(isinstance(key, Points) for key in self.keys)

    @property
    def is_per_unit(self) -> bool:
        """Whether a row gets its relativity once for each unit of some number."""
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
        is_fixed = (self.lower == self.upper) & (self.lower == self.indicated)
        # A line without exposure that has the relativity 1 may merely be priced as the base.
        is_fixed &= (self.exposure != 0) | (self.indicated != 1)
        is_base_alone = is_fixed.sum() == 1 and self.indicated[is_fixed][0] == 1
        return np.zeros(len(self), dtype=bool) if is_base_alone else is_fixed

    @property
    def labels(self) -> list[str]:
        """The label of every line."""
        return [" & ".join(cell) for cell in product(*(key.labels for key in self.keys))]

    def label(self, line: int | np.integer) -> str:
        """The label of one line, such as "A & (18, 25]" in a two-way table."""
        lines = np.unravel_index(line, self.shape)
        return " & ".join(key.labels[i] for key, i in zip(self.keys, lines, strict=True))

    def to_frame(self) -> pd.DataFrame:
        """The figures by line, indexed by ``level`` and, for a second column, ``level_2``."""
        first_key = self.keys[0]
        names = ["level", "level_2"]
        if isinstance(first_key, Places):
            index = pd.MultiIndex.from_tuples(first_key.label_pairs, names=names)
        elif len(self.keys) == 1:
            index = pd.Index(first_key.labels, name="level", dtype=object)
        else:
            labels = [pd.Index(key.labels, dtype=object) for key in self.keys]
            index = pd.MultiIndex.from_product(labels, names=names)
        return pd.DataFrame(self.figures, index, copy=True)

    def find(self, risks: Risks) -> RowLookup:
        """The lines of this table that the rows get."""
        lookups = [risks.find(key) for key in self.keys]
        if len(lookups) == 1:
            return lookups[0]
        codes, first, second = risks.pair_up(*lookups)
        return _two_way_lookup(codes, first, second, self.shape[1])

    def nearest(self, risks: Risks) -> Array:
        """The line that counts most for each row."""
        _, lines, weights = self.find(risks).by_row()
        heaviest = 0 if weights is None else np.abs(weights).argmax(axis=0)
        return lines[heaviest, np.arange(lines.shape[1])]

    def coded_values(self, risks: Risks) -> tuple[Array | None, Array]:
        """The rows' codes, and the relativity for each code; or None, and that of each row.

        A continuous table gives the logarithms of the relativities instead.
        """
        lookup = self.find(risks)
        if lookup.weights is None:
            values = self.relativity.take(lookup.lines[0])
        else:
            # The weighted sum of the effects of each value's lines.
            effects = np.log(self.relativity)
            values = np.einsum("ij,ij->j", effects.take(lookup.lines), lookup.weights)
        self._check_rated(lookup, np.isnan(values), risks)
        return lookup.codes, values

    def _check_rated(self, lookup: RowLookup, has_no_rate: Array, risks: Risks) -> None:
        """Refuse rows on a line without a relativity. The mask is of the lookup's columns."""
        if not has_no_rate.any():
            return
        rows = lookup.rows_where(has_no_rate)
        if not rows.any():
            return
        lines = lookup.by_row().lines[:, rows]
        empty_lines = np.unique(lines[np.isnan(self.relativity[lines])])
        raise ValueError(
            f"The table {self.name!r} has no rate for {first_few(map(self.label, empty_lines))}, "
            f"which X has in {which_rows(rows, risks.frame.positions)}: the model had no such "
            "rows. Set one with with_relativities."
        )

    def relativities(self, risks: Risks) -> Array:
        """The relativity of each row."""
        codes, values = self.coded_values(risks)
        if self.is_continuous:
            values = np.exp(values)
        return values if codes is None else values.take(codes)

    def same_as(self, other: RatingTable) -> bool:
        """Whether both have the same name, keys and figures."""
        if (self.name, self.keys) != (other.name, other.keys):
            return False
        pairs = zip(self.figures.values(), other.figures.values(), strict=True)
        return all(np.array_equal(mine, theirs, equal_nan=True) for mine, theirs in pairs)


def named_apart(tables: Sequence[RatingTable]) -> tuple[RatingTable, ...]:
    """The tables, numbered where they would share a name."""
    taken = [BASE, OFFSET]
    renamed = []
    for table in tables:
        name = unique_name(table.name, taken)
        taken.append(name)
        renamed.append(replace(table, name=name))
    return tuple(renamed)


def in_handy_units(keys: list[Key], effects: Array) -> None:
    """Count a number in thousands or the like, if its relativity per unit is hard to write down.

    Both arguments are changed in place. ``effects`` has one dimension for the estimates and any
    ends of their intervals, with the estimates first, and then one for each key.
    """
    for position, key in enumerate(keys):
        if not isinstance(key, PerUnit):
            continue
        # The key's first line is the effect per unit; any second is that of missing values.
        slopes = np.moveaxis(effects, position + 1, 1)[:, 0]
        largest = np.nan_to_num(np.abs(slopes[0])).max()
        if largest == 0 or _MIN_EFFECT_PER_UNIT <= largest <= _MAX_EFFECT_PER_UNIT:
            continue
        exponent = _HANDY_EFFECT_EXPONENT - math.floor(math.log10(largest))
        unit = float(f"1e{min(exponent, _MAX_UNIT_EXPONENT)}")
        keys[position] = replace(key, unit=unit)
        slopes *= unit


def _plain_number_key(table: RatingTable) -> PerUnit | None:
    """The table's key if its effect is just a slope times a column; otherwise None."""
    key = table.keys[0]
    has_one_line = len(table.keys) == 1 and len(table) == 1
    is_linear = isinstance(key, PerUnit) and key.scale.is_plain
    if has_one_line and is_linear and np.isfinite(table.relativity[0]):
        return cast(PerUnit, key)
    return None


def _pack_small_tables(tables: Iterable[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Multiply out small tables, so that one pass over the rows serves several.

    A table is given, and returned, as the rows' codes and the relativity for each code.
    """
    packed: list[tuple[Array, Array]] = []
    for codes, values in sorted(tables, key=lambda table: len(table[1])):
        if packed:
            last_codes, last_values = packed[-1]
            if len(last_values) * len(values) <= _MAX_PACKED_LINES:
                packed.pop()
                codes = joint_codes(Coded(last_codes, last_values), Coded(codes, values))
                values = np.outer(last_values, values).ravel()
        packed.append((codes, values))
    return packed


@dataclass(frozen=True, eq=False)
class Plan(PredictiveModel):
    """The content of a `Tariff`. ``about`` says in words what its rate is of."""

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
        """The columns of X that the rate depends on."""
        columns = [column for table in self.tables for column in table.columns]
        if self.inputs.offset_column is not None:
            columns.append(self.inputs.offset_column)
        return list(dict.fromkeys(columns))

    @property
    def n_lines(self) -> int:
        return sum(map(len, self.tables))

    @property
    def error(self) -> float:
        """The largest share by which interpolation in all tables together misses the model."""
        return math.prod(1 + table.error for table in self.tables) - 1.0

    def _factors(self, frame: Frame, offset: Array | None) -> Iterator[Array]:
        """New arrays, with an entry for each row, whose product is the rate over the base rate.

        Each costs a pass over the rows, so tables are combined first wherever that is cheap.
        """
        risks = Risks(frame)
        # Effects that differ from row to row are added up here, for one exponential in the end.
        log_factor = None if offset is None else offset.copy()
        # The effects of plain numbers are one product of a matrix and a vector.
        slopes: dict[Level, float] = {}
        effect_at_references = 0.0
        # Tables of the same columns share their codes, so their relativities are multiplied first.
        by_codes: dict[int, tuple[Array, Array]] = {}

        # Places come first, so that the grid of their surface is looked up once for each.
        for table in sorted(self.tables, key=lambda table: table.kind != "surface"):
            number = _plain_number_key(table)
            if number is not None:
                slope = math.log(table.relativity[0]) / number.unit
                slopes[number.column] = slopes.get(number.column, 0.0) + slope
                effect_at_references += slope * number.reference
                continue
            codes, values = table.coded_values(risks)
            if codes is not None:
                if table.is_continuous:
                    values = np.exp(values)
                if id(codes) in by_codes:
                    values = values * by_codes[id(codes)][1]
                by_codes[id(codes)] = (codes, values)
            elif table.is_continuous:
                if log_factor is not None:
                    values += log_factor
                log_factor = values
            else:
                yield values

        if slopes:
            read_matrix = frame.sparse_matrix if frame.is_sparse else frame.matrix
            effect = read_matrix(list(slopes)) @ np.array(list(slopes.values()))
            effect -= effect_at_references
            if log_factor is not None:
                effect += log_factor
            log_factor = effect
        for codes, values in _pack_small_tables(by_codes.values()):
            yield values.take(codes)
        if log_factor is not None:
            yield np.exp(log_factor, out=log_factor)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        """Each row's rate per unit of exposure: base rate times relativities times exp(offset)."""
        with np.errstate(over="ignore"):
            factors = self._factors(frame, offset)
            # The first factor is a new array, so it can hold the product.
            rate = next(factors, None)
            if rate is None:
                rate = np.ones(frame.n_rows)
            rate *= self.base_rate
            for factor in factors:
                rate *= factor
        is_finite = np.isfinite(rate)
        if not is_finite.all():
            rows = which_rows(~is_finite, frame.positions)
            warn(
                f"The rate is beyond the range of floats in {rows}. Check the numbers in these "
                "rows."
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
        """Whether both have the same base rates, exposure and offset columns, edits and tables."""

        def settings(plan: Plan) -> tuple[object, ...]:
            """What two equal plans must share besides their tables."""
            return (
                plan.base_rate,
                plan.indicated_base_rate,
                plan.inputs.exposure_column,
                plan.inputs.offset_column,
                plan.edits,
            )

        if settings(self) != settings(other) or len(self.tables) != len(other.tables):
            return False
        return all(map(RatingTable.same_as, self.tables, other.tables))
