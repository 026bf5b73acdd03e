"""A tariff as one SELECT.

Each key becomes an expression for a row's line, which is NULL if it has none. A short table is a
CASE on that, and a long or interpolated one a list of values that is joined.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. An *effect* is the logarithm of a relativity. Nearly every function
here takes and returns SQL as text.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from skglz._data._values import Level, plain_level
from skglz._design._columns.matching import NO_LEVEL, LevelIndex, exact_whole_limit
from skglz._messages import check_choice, first_few
from skglz.pricing._tariff.formats.sql_dialects import DIALECTS, Dialect, case
from skglz.pricing._tariff.keys import Bands, Key, Levels, PerUnit, Places, Points
from skglz.pricing._tariff.plan import Plan, RatingTable

#: A table of up to this many lines is a CASE, and a longer one is joined.
_MAX_LINES_IN_CASE = 64
#: Up to this many tests follow each other in one CASE; more are searched by halving.
_MAX_TESTS_IN_ROW = 8
#: SQLite joins 64 tables at most.
_SQLITE_JOINS = 63
#: Products and sums are bracketed in groups of this size, since they may nest only 1,000 deep.
_GROUP = 50

# PostgreSQL ends the whole query if one row's arithmetic overflows or underflows.
#: A number that enters a product is at most this large, so that two and a slope stay finite.
_LARGEST_OPERAND = 1e100
#: A number below this size enters a product as 0.
_SMALLEST_OPERAND = 1e-100
#: The exponential of a larger number is no finite double.
_LARGEST_LOGARITHM = 709.78
#: The exponential of a smaller number is no normal double.
_SMALLEST_LOGARITHM = -708.0

#: A test or a value to compare with, and the value that it leads to.
Branch = tuple[str, str]


def _search(tests: Sequence[str], values: Sequence[str]) -> str:
    """Write a binary search for the value of the first test that passes, or else the last value.

    There is one more value than there are tests, and a test that passes implies all after it.
    """
    if len(tests) <= _MAX_TESTS_IN_ROW:
        return case(zip(tests, values, strict=False), otherwise=values[-1])
    half = len(tests) // 2
    below = _search(tests[:half], values[: half + 1])
    above = _search(tests[half + 1 :], values[half + 1 :])
    return case([(tests[half], below)], otherwise=above)


def _chain(operands: list[str], operator: str) -> str:
    """The product or the sum of any number of operands."""
    if len(operands) <= _GROUP:
        return f"\n    {operator} ".join(operands)
    groups = (operands[start : start + _GROUP] for start in range(0, len(operands), _GROUP))
    return _chain([f"({_chain(group, operator)})" for group in groups], operator)


def _first_known(values: list[str]) -> str:
    """Write the first of these expressions that is not NULL."""
    return values[0] if len(values) == 1 else f"COALESCE({', '.join(values)})"


def _product_is_safe(base_rate: float, tables: Iterable[RatingTable]) -> bool:
    """Whether no product of the base rate and relativities can leave the range of doubles."""
    logarithms = (np.nan_to_num(np.abs(np.log(table.relativity))).max() for table in tables)
    return abs(math.log(base_rate)) + sum(logarithms) < -_SMALLEST_LOGARITHM


@dataclass
class Query:
    """The parts of the statement. The policies are p, and all other names begin with ``prefix``."""

    dialect: Dialect
    prefix: str
    lists: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    #: The name of each expression that reads a column, and is computed once for a row.
    readings: dict[str, str] = field(default_factory=dict)
    lines: dict[Key, str] = field(default_factory=dict)

    def double(self, number: float) -> str:
        return self.dialect.double(number)

    # Columns

    def column(self, column: Level) -> str:
        """A column with its table, since SQLite takes an unknown name alone for a string."""
        return f"p.{self.dialect.name(column)}"

    def _read_once(self, expression: str) -> str:
        """Name an expression so that it is computed once for a row. SQLite gets it as it is."""
        if self.dialect.title == "sqlite":
            return expression
        name = self.readings.setdefault(expression, f"{self.prefix}_x{len(self.readings) + 1}")
        return f"p.{name}" if self.dialect.title == "duckdb" else f"{self.prefix}.{name}"

    def number(self, column: Level) -> str:
        """A column as a double."""
        return self._read_once(self.dialect.as_double(self.column(column)))

    def operand(self, column: Level) -> str:
        """A column as a double that neither overflows nor underflows in a product.

        Its size is clipped to `_LARGEST_OPERAND`. In PostgreSQL a tiny number becomes 0.
        """
        number = self.number(column)
        branches = [
            (f"{number} > {self.double(_LARGEST_OPERAND)}", self.double(_LARGEST_OPERAND)),
            (f"{number} < {self.double(-_LARGEST_OPERAND)}", self.double(-_LARGEST_OPERAND)),
        ]
        if self.dialect.title == "postgresql":
            branches.append((f"abs({number}) < {self.double(_SMALLEST_OPERAND)}", self.double(0)))
        return case(branches, otherwise=number)

    def is_finite(self, column: Level) -> str:
        return self.dialect.is_finite(self.column(column), self.number(column))

    # Lists of values

    def join(self, names: Sequence[str], rows: Iterable[Sequence[str]], on: Sequence[str]) -> str:
        """Join a list of values whose first columns are these expressions, and give its name."""
        table = f"{self.prefix}_{len(self.lists) + 1}"
        values = ",\n    ".join(f"({', '.join(row)})" for row in rows)
        self.lists.append(f"{table} ({', '.join(names)}) AS (VALUES\n    {values}\n)")
        tests = (f"{table}.{name} = {value}" for name, value in zip(names, on, strict=False))
        self.joins.append(f"LEFT JOIN {table} ON {' AND '.join(tests)}")
        return table

    def look_up(self, subject: str, branches: Sequence[Branch], otherwise: str = "NULL") -> str:
        """The value beside the constant that the subject equals.

        More than `_MAX_LINES_IN_CASE` branches add a join to the query.
        """
        if len(branches) <= _MAX_LINES_IN_CASE:
            return case(branches, subject, otherwise)
        table = self.join(["level", "value"], branches, [subject])
        if otherwise == "NULL":
            return f"{table}.value"
        return case([(f"{table}.level IS NULL", otherwise)], otherwise=f"{table}.value")

    # Levels

    def _level_by_number(self, key: Levels, positions: dict[float, int]) -> str:
        """The text of the level that a row's number stands for."""
        branches = [
            (self.dialect.exact_double(number), self.dialect.text(key.levels[position]))
            for number, position in positions.items()
            if position != NO_LEVEL and math.isfinite(number)
        ]
        return self.look_up(self.number(key.column), branches)

    def _level_of_float32(self, key: Levels, is_float32: str) -> list[str]:
        """The text of the level that rounds to a row's float32, if any level needs rounding."""
        # A float32 is read by way of its shortest text.
        rounded = key.index.rounded(np.float32).items()
        positions = {float(str(np.float32(number))): position for number, position in rounded}
        if not positions:
            return []
        return [case([(is_float32, self._level_by_number(key, positions))])]

    def _level_of_fraction(self, key: Levels) -> list[str]:
        """The text of the level that a row's fraction or very large float is, if there is any."""
        positions = {
            float(number): position
            for number, position in key.index.numbers.items()
            if isinstance(number, float) or abs(number) >= exact_whole_limit(np.float64)
            if plain_level(float(number)) == number
        }
        if not positions:
            return []
        column = self.column(key.column)
        applies = self.dialect.has_fractions(column)
        is_float32 = self.dialect.is_float32(column)
        if is_float32:
            applies += f" AND NOT {is_float32}"
        return [case([(applies, self._level_by_number(key, positions))])]

    def _level_of_padded(self, key: Levels, text: str, is_padded: str) -> str:
        """The text of a row's level in a CHAR(n) column, whose padding a level may have or lack."""
        padded = [level for level in key.levels if level.endswith(" ")]
        quote = self.dialect.text
        as_it_is = self.look_up(text, [(quote(level), quote(level)) for level in padded])
        return case([(is_padded, f"COALESCE({as_it_is}, rtrim({text}, ' '))")], otherwise=text)

    def _level(self, key: Levels) -> str:
        """A row's value as text, which is among the key's spellings if the value is a level."""
        column = self.column(key.column)
        text = self.dialect.as_level(column, with_dates=bool(key.index.moments))
        text = self._read_once(f"{text} {self.dialect.collation}")
        is_padded = self.dialect.is_padded(column)
        if is_padded:
            text = self._level_of_padded(key, text, is_padded)
        candidates = [text, *self._level_of_fraction(key)]
        is_float32 = self.dialect.is_float32(column)
        if is_float32:
            candidates = self._level_of_float32(key, is_float32) + candidates
        return _first_known(candidates)

    def _spellings(self, index: LevelIndex, values: Sequence[str]) -> list[Branch]:
        """Pair each text that matches a level with the value of that level's line."""
        return [(self.dialect.text(text), values[line]) for text, line in index.spellings.items()]

    def _by_level(self, key: Levels, values: Sequence[str]) -> str:
        """Choose among ``values``, one for each line, by a row's level."""
        other = values[len(key.levels)] if key.other else "NULL"
        missing = values[-1] if key.missing else "NULL"
        chosen = self.look_up(self._level(key), self._spellings(key.index, values), other)
        if not (key.missing or key.other):
            return chosen
        return case([(self.dialect.is_missing(self.column(key.column)), missing)], otherwise=chosen)

    # Numbers

    def _by_band(self, key: Bands, values: Sequence[str]) -> str:
        """Choose among ``values``, one for each line, by the band of a row's number."""
        number = self.number(key.column)
        exact = self.dialect.exact_double
        tests = []
        outcomes = []
        end = -np.inf
        for band, value in zip(key.bands, values, strict=False):
            if band.low > end:  # no band holds what lies between
                tests.append(f"{number} {'<' if band.has_low else '<='} {exact(band.low)}")
                outcomes.append("NULL")
            tests.append(f"{number} {'<=' if band.has_high else '<'} {exact(band.high)}")
            outcomes.append(value)
            end = band.high
        if end == np.inf:
            return _search(tests[:-1], outcomes)
        return _search(tests, [*outcomes, "NULL"])

    def _by_name_of_band(self, key: Bands, values: Sequence[str]) -> str:
        """The value of the band that a row's text names. Numbers never get here, so it is flat."""
        text = f"CAST({self.column(key.column)} AS TEXT) {self.dialect.collation}"
        return case(zip(map(self.dialect.text, key.names), values, strict=False), text)

    def _by_place(self, key: Places, values: Sequence[str]) -> str:
        """Choose among ``values`` by the cell of a fine grid in which a row's coordinates lie."""
        by_cell: dict[tuple[str, ...], str] = {}
        for cell, value in zip(key.cells, values, strict=False):
            by_cell.setdefault(tuple(map(self.double, cell)), value)
        on = [
            f"floor({self.operand(column)} * {self.double(zoom)} + {self.double(0.5)})"
            for column, zoom in zip(key.columns, key.zooms, strict=True)
        ]
        rows = ((*cell, value) for cell, value in by_cell.items())
        table = self.join(["x", "y", "value"], rows, on)
        other = [(f"{table}.x IS NULL", values[-1])] if key.other else []
        return case(other, otherwise=f"{table}.value")

    def choose(self, key: Key, values: Sequence[str]) -> str:
        """The one of these values that belongs to a row's line."""
        if isinstance(key, Levels):
            return self._by_level(key, values)
        otherwise = "NULL"
        if isinstance(key, Bands):
            chosen = self._by_band(key, values)
            otherwise = self._by_name_of_band(key, values)
        elif isinstance(key, Places):
            chosen = self._by_place(key, values)
        elif isinstance(key, Points):
            tests = [
                f"{self.number(key.column)} < {self.double(point)}" for point in key.points[1:]
            ]
            chosen = _search(tests, values[: len(key.points)])
        else:
            chosen = values[0]
        branches = [(" AND ".join(map(self.is_finite, key.columns)), chosen)]
        if key.missing:
            branches.append((self.dialect.is_missing(self.column(key.column)), values[-1]))
        return case(branches, otherwise=otherwise)

    def line(self, key: Key) -> str:
        """Write the index of a row's line along a key, from 0."""
        if key not in self.lines:
            self.lines[key] = self.choose(key, list(map(str, range(len(key)))))
        return self.lines[key]

    # Relativities

    def _distance(self, key: PerUnit) -> str:
        """How many units a row lies above the reference. A missing value counts once."""
        scale = key.scale
        number = self.number(key.column)
        clips = [
            (f"{number} {sign} {self.double(end)}", self.double(end))
            for sign, end in (("<", scale.low), (">", scale.high))
            if np.isfinite(end)
        ]
        if scale.log:
            clipped = case(clips, otherwise=number)
            scaled = case([(f"{clipped} > 0", f"ln({clipped})")])
        else:
            scaled = case(clips, otherwise=self.operand(key.column))
        distance = f"({scaled} - {self.double(key.origin)})"
        if key.unit != 1:
            distance += f" / {self.double(key.unit)}"
        return self.choose(key, [distance, "1"])

    def _share(self, key: Points, start: str, step: str) -> str:
        """How far a row is on the way from its point to the next; 0 beyond the ends."""
        is_between = f"{step} > 0 AND {self.number(key.column)} > {start}"
        return case([(is_between, f"({self.operand(key.column)} - {start}) / {step}")], "", "0")

    def _interpolated(self, table: RatingTable) -> str:
        """Write a row's effect in a table with a curve, by linear or bilinear interpolation.

        Each line of the joined list holds the effects at its own point and at the following ones.
        """
        effects = np.log(table.relativity).reshape(table.shape)
        lines = np.indices(table.shape).reshape(len(table.shape), -1)
        columns = {}
        # For each key, the lines around each cell: its own and, on a curve, the following one.
        around = []
        for side, key in enumerate(table.keys):
            around.append([lines[side]])
            if isinstance(key, Points):
                steps = np.append(np.diff(key.points), [0.0, 0.0])[lines[side]]
                columns[f"start{side}"] = np.append(key.points, 0.0)[lines[side]]
                columns[f"step{side}"] = steps
                around[side].append(np.where(steps > 0, lines[side] + 1, lines[side]))
        for index, corner in enumerate(product(*around)):
            columns[f"effect{index}"] = effects[corner]
        figures = np.column_stack(list(columns.values()))
        rows = ([str(index), *map(self.double, row)] for index, row in enumerate(figures))
        joined = self.join(["line", *columns], rows, [self._cell(table)])

        weights = []
        for side, key in enumerate(table.keys):
            if isinstance(key, Points):
                share = self._share(key, f"{joined}.start{side}", f"{joined}.step{side}")
                weights.append([f"(1 - {share})", share])
        terms = (
            " * ".join([f"{joined}.effect{index}", *corner])
            for index, corner in enumerate(product(*weights))
        )
        return f"({' + '.join(terms)})"

    def _cell(self, table: RatingTable) -> str:
        """Write the index of a row's line in a whole table, which may have two keys."""
        first, *others = map(self.line, table.keys)
        return f"{first} * {table.shape[1]} + {others[0]}" if others else first

    def _figure(self, table: RatingTable, figures: np.ndarray) -> str:
        """The figure of a row's line."""
        values = list(map(self.double, figures))
        if len(table.keys) == 1:
            return self.choose(table.keys[0], values)
        return self.look_up(
            self._cell(table), [(str(line), value) for line, value in enumerate(values)]
        )

    def logarithm(self, table: RatingTable) -> str:
        """The logarithm of a row's relativity."""
        distances = [self._distance(key) for key in table.keys if isinstance(key, PerUnit)]
        if table.is_interpolated:
            effect = self._interpolated(table)
        elif len(table) == 1 and len(distances) == len(table.keys):
            effect = self.double(np.log(table.relativity[0]))
        else:
            effect = self._figure(table, np.log(table.relativity))
        return " * ".join([effect, *distances])

    def relativity(self, table: RatingTable) -> str:
        """A row's relativity in a table that has none per unit."""
        if table.is_interpolated:
            return f"exp({self.logarithm(table)})"
        return self._figure(table, table.relativity)

    def _exponential(self, logarithm: str) -> str:
        """The exponential, which is NULL if it is too large for a double and 0 if too small."""
        largest = self.double(_LARGEST_LOGARITHM)
        smallest = self.double(_SMALLEST_LOGARITHM)
        # Where LEAST skips a NULL it gives the largest value, which NULLIF makes NULL again.
        held = f"{self.dialect.greatest}({self.dialect.least}({logarithm}, {largest}), {smallest})"
        return f"exp(NULLIF({held}, {largest})) - exp({smallest})"

    def rate(self, plan: Plan) -> str:
        """The base rate times the relativities. Those without a bound are added as logarithms.

        So are all the others, if their product could leave the range of doubles, and any offset.
        """
        bounded = [table for table in plan.tables if not table.is_per_unit]
        if not _product_is_safe(plan.base_rate, bounded):
            bounded = []
        factors = [self.double(plan.base_rate), *map(self.relativity, bounded)]
        logarithms = [self.logarithm(table) for table in plan.tables if table not in bounded]
        offset = plan.inputs.offset_column
        if offset is not None:
            logarithms.append(case([(self.is_finite(offset), self.operand(offset))]))
        if not logarithms:
            return _chain(factors, "*")
        return self._exponential(_chain([f"ln({_chain(factors, '*')})", *logarithms], "+"))

    def select(self, source: str, rate: str, rate_column: str) -> str:
        """Assemble the statement: the lists of values, the policies and their rate, the joins.

        A tariff that needs more joins than SQLite allows is refused for that database.
        """
        if self.dialect.title == "sqlite" and len(self.joins) > _SQLITE_JOINS:
            raise ValueError(
                f"The tariff needs {len(self.joins)} joins, and SQLite allows {_SQLITE_JOINS}. "
                "Simplify it, or use another database."
            )
        columns = "p.*"
        tables = f"{source} AS p"
        readings = ",\n    ".join(f"{text} AS {name}" for text, name in self.readings.items())
        if readings and self.dialect.title == "duckdb":
            columns += f" EXCLUDE ({', '.join(self.readings.values())})"
            tables = f"(SELECT p.*,\n    {readings}\nFROM {tables}) AS p"
        elif readings:  # the OFFSET keeps them from being computed again at every use
            tables += f"\nCROSS JOIN LATERAL (SELECT\n    {readings}\nOFFSET 0) AS {self.prefix}"
        head = "WITH " + ",\n".join(self.lists) + "\n" if self.lists else ""
        body = f"SELECT {columns},\n    {rate}\n    AS {rate_column}\nFROM {tables}"
        return head + "\n".join([body, *self.joins])


def _check_distinct(names: list[str], dialect: str) -> None:
    """Refuse names of columns that the database would not tell apart."""
    folded = names if dialect == "postgresql" else [name.lower() for name in names]
    counts = Counter(folded)
    twice = [name for name, same in zip(names, folded, strict=True) if counts[same] > 1]
    if twice:
        raise ValueError(
            f"The columns {first_few(twice)} would be one in {dialect}. Rename them, or set "
            "rate_column."
        )


def to_sql(plan: Plan, table: str, dialect: str, schema: str | None, rate_column: str) -> str:
    """The statement of `Tariff.to_sql`."""
    check_choice("dialect", dialect, DIALECTS)
    for name in (table, schema or "", rate_column):
        if not isinstance(name, str):
            raise TypeError(
                f"A table, schema or column is named by text; got {type(name).__name__}."
            )
    names = [*map(str, plan.columns), rate_column]
    _check_distinct(names, dialect)
    prefix = "tariff"
    while any(name.lower().startswith(prefix) for name in (table, *names)):
        prefix += "_"
    query = Query(DIALECTS[dialect], prefix)
    rate = query.rate(plan)
    source = ".".join(query.dialect.name(name) for name in (schema, table) if name is not None)
    return query.select(source, rate, query.dialect.name(rate_column))
