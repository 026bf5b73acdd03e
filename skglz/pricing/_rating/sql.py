"""A tariff as one SELECT.

Each key becomes an expression for a row's line, which is NULL if it has none. A short table is a
CASE on that, and a long or interpolated one a list of values that is joined.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from skglz._data._values import Level
from skglz._messages import SURROGATE, check_choice, first_few
from skglz.pricing._rating.keys import Band, Bands, Key, Levels, PerUnit, Places, Points
from skglz.pricing._rating.plan import Plan, RatingTable

DIALECTS = ("sqlite", "duckdb", "postgresql")
#: A table of up to so many lines is a CASE, and so many tests follow each other in one.
_SHORT, _FLAT = 64, 8
#: SQLite joins 64 tables at most, and PostgreSQL cuts a name after 63 bytes.
_SQLITE_JOINS, _POSTGRESQL_NAME = 63, 63
#: Products are bracketed in groups of so many, since expressions may nest only 1,000 deep.
_GROUP = 50
_LARGEST = 1.79e308


def _cases(pairs: Iterable[tuple[str, str]], subject: str = "", otherwise: str = "NULL") -> str:
    whens = " ".join(f"WHEN {test} THEN {value}" for test, value in pairs)
    ending = "" if otherwise == "NULL" else f" ELSE {otherwise}"
    return f"CASE {subject + ' ' * bool(subject)}{whens}{ending} END" if whens else otherwise


def _search(tests: Sequence[str], values: Sequence[str]) -> str:
    """The value of the first test to pass, or the last one; any test implies all after it."""
    if len(tests) <= _FLAT:
        return _cases(zip(tests, values, strict=False), otherwise=values[-1])
    half = len(tests) // 2
    below, above = (tests[:half], values[: half + 1]), (tests[half + 1 :], values[half + 1 :])
    return _cases([(tests[half], _search(*below))], otherwise=_search(*above))


def _product(factors: list[str]) -> str:
    if len(factors) <= _GROUP:
        return "\n    * ".join(factors)
    return _product(
        [f"({_product(factors[i : i + _GROUP])})" for i in range(0, len(factors), _GROUP)]
    )


@dataclass
class Query:
    """The parts of the statement. The policies are p, and all other names begin with ``prefix``."""

    dialect: str
    prefix: str
    lists: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    #: Each column that is read as a double, with its name as one.
    doubles: dict[Level, str] = field(default_factory=dict)
    lines: dict[Key, str] = field(default_factory=dict)

    # Names and values

    def _check(self, text: str) -> None:
        if "\0" in text or SURROGATE.search(text):
            raise ValueError(
                f"{first_few([text])} has a null character or half a character, which SQL cannot "
                "hold. Rename it, and refit."
            )

    def name(self, name: object) -> str:
        self._check(text := str(name))
        if not text or (self.dialect == "postgresql" and len(text.encode()) > _POSTGRESQL_NAME):
            raise ValueError(
                f"{first_few([text])} is too long or short for a name in {self.dialect}."
            )
        return '"' + text.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        self._check(text)
        quoted = "'" + text.replace("'", "''") + "'"
        # What a backslash means in a plain literal depends on the server's settings.
        escaped = self.dialect == "postgresql" and "\\" in text
        return "E" + quoted.replace("\\", "\\\\") if escaped else quoted

    def double(self, x: float) -> str:
        """DuckDB and PostgreSQL would take 1.1 for a decimal."""
        text = repr(float(x)) if math.isfinite(x) else "NULL"
        text += "e0" * (self.dialect == "duckdb" and math.isfinite(x) and "e" not in text)
        text = f"({text})" if text[0] == "-" else text
        return text + "::float8" * (self.dialect == "postgresql")

    # Columns

    def column(self, column: Level) -> str:
        """With its table, since SQLite takes an unknown name alone for a string."""
        return f"p.{self.name(column)}"

    def number(self, column: Level) -> str:
        if self.dialect == "sqlite":
            return f"({self.column(column)} + 0.0)"
        own = self.doubles.setdefault(column, f"{self.prefix}_x{len(self.doubles) + 1}")
        return f"{'p' if self.dialect == 'duckdb' else self.prefix}.{own}"

    def is_finite(self, column: Level) -> str:
        """NaN sorts above all numbers, and in SQLite so does text."""
        own, bounded = self.column(column), f"abs({self.number(column)}) < {self.double(_LARGEST)}"
        return (
            f"{own} = CAST({own} AS NUMERIC) AND {bounded}" if self.dialect == "sqlite" else bounded
        )

    def is_missing(self, key: Key) -> str:
        """NULL, or the NaN of a column of numbers."""
        own = self.column(key.column)
        if self.dialect == "sqlite":
            return f"{own} IS NULL"
        if isinstance(key, Levels):
            kind = f"typeof({own})" if self.dialect == "duckdb" else f"pg_typeof({own})::text"
            floats = "'float', 'double', 'real', 'double precision', 'numeric'"
            nan = f"lower({kind}) IN ({floats}) AND lower(CAST({own} AS TEXT)) IN ('nan', '-nan')"
            return f"{own} IS NULL OR ({nan})"
        return f"{own} IS NULL OR {self.number(key.column)} = CAST('NaN' AS DOUBLE PRECISION)"

    def _as_double(self, column: str) -> str:
        """By way of text, so that 1.2 in single precision is not above 1.2."""
        if self.dialect == "duckdb":
            narrow = f"CAST(CAST({column} AS TEXT) AS DOUBLE)"
            wide = f"CAST({column} AS DOUBLE)"
            return _cases([(f"typeof({column}) = 'FLOAT'", narrow)], otherwise=wide)
        booleans = ("'true'", "'1'"), ("'false'", "'0'")
        return _cases(booleans, f"{column}::text", f"{column}::text") + "::float8"

    # Lines

    def join(self, names: Sequence[str], rows: Iterable[Sequence[str]], on: Sequence[str]) -> str:
        """Join a list of values whose first columns are these expressions, and give its name."""
        own = f"{self.prefix}_{len(self.lists) + 1}"
        values = ",\n    ".join(f"({', '.join(row)})" for row in rows)
        self.lists.append(f"{own} ({', '.join(names)}) AS (VALUES\n    {values}\n)")
        tests = (f"{own}.{name} = {value}" for name, value in zip(names, on, strict=False))
        self.joins.append(f"LEFT JOIN {own} ON {' AND '.join(tests)}")
        return own

    def _level(self, key: Levels) -> tuple[str, list[str]]:
        """What is compared, and with what."""
        own = self.column(key.column)
        text = f"CAST({own} AS TEXT)" + " COLLATE BINARY" * (self.dialect == "sqlite")
        text += ' COLLATE "C"' * (self.dialect != "sqlite")
        if key.kind == "boolean":
            words = {"True": ("true", "1", "1.0"), "False": ("false", "0", "0.0")}
            pairs = ((f"'{x}'", f"'{level}'") for level in words for x in words[level])
            return _cases(pairs, f"lower({text})"), list(map(self.text, key.levels))
        if key.kind == "code" and all(abs(float(x)) < 2**53 for x in key.levels):
            subject = _cases([(self.is_finite(key.column), self.number(key.column))])
            return subject, [self.double(float(level)) for level in key.levels]
        return text, list(map(self.text, key.levels))

    def _by_level(self, key: Levels, values: Sequence[str]) -> str:
        subject, levels = self._level(key)
        other = values[len(levels)] if key.other else "NULL"
        if len(levels) <= _SHORT:
            return _cases(zip(levels, values, strict=False), subject, other)
        own = self.join(["level", "value"], zip(levels, values, strict=False), [subject])
        found = [(f"{own}.level IS NULL", other)] * key.other
        return _cases(found, otherwise=f"{own}.value")

    def _by_band(self, key: Bands, values: Sequence[str]) -> str:
        x, steps = self.number(key.column), list[tuple[str, str]]()
        last = Band.of(-np.inf, -np.inf)
        for band, value in zip(key.bands, values, strict=False):
            if band.low > last.high:  # no band holds what lies between
                steps.append(
                    (f"{x} {'<' if band.has_low else '<='} {self.double(band.low)}", "NULL")
                )
            steps.append((f"{x} {'<=' if band.has_high else '<'} {self.double(band.high)}", value))
            last = band
        tests, found = map(list, zip(*steps, strict=True))
        return (
            _search(tests[:-1], found) if last.high == np.inf else _search(tests, [*found, "NULL"])
        )

    def _by_place(self, key: Places, values: Sequence[str]) -> str:
        cells = {
            tuple(map(self.double, cell)): x
            for cell, x in reversed(list(zip(key.cells, values, strict=False)))
        }
        on = [
            f"floor({self.number(column)} * {self.double(zoom)} + {self.double(0.5)})"
            for column, zoom in zip(key.columns, key.zooms, strict=True)
        ]
        own = self.join(["x", "y", "value"], ((*a, b) for a, b in reversed(cells.items())), on)
        return _cases([(f"{own}.x IS NULL", values[-1])] * key.other, otherwise=f"{own}.value")

    def choose(self, key: Key, values: Sequence[str]) -> str:
        """The one of these values that belongs to a row's line."""
        missing = values[-1] if key.missing else "NULL"
        if isinstance(key, Levels):
            gaps = [(self.is_missing(key), missing)] * (key.missing or key.other)
            return _cases(gaps, otherwise=self._by_level(key, values))
        if isinstance(key, Bands):
            found = self._by_band(key, values)
        elif isinstance(key, Places):
            found = self._by_place(key, values)
        elif isinstance(key, Points):
            tests = [f"{self.number(key.column)} < {self.double(x)}" for x in key.points[1:]]
            found = _search(tests, values[: len(key.points)])
        else:
            found = values[0]
        known = " AND ".join(map(self.is_finite, key.columns))
        return _cases([(known, found)] + [(self.is_missing(key), missing)] * key.missing)

    def line(self, key: Key) -> str:
        if key not in self.lines:
            self.lines[key] = self.choose(key, list(map(str, range(len(key)))))
        return self.lines[key]

    # Relativities

    def _power(self, key: PerUnit) -> str:
        x, scale = self.number(key.column), key.scale
        ends = ("<", scale.low), (">", scale.high)
        held = (
            (f"{x} {sign} {self.double(end)}", self.double(end))
            for sign, end in ends
            if np.isfinite(end)
        )
        x = _cases(held, otherwise=x)
        x = _cases([(f"{x} > 0", f"ln({x})")]) if scale.log else x  # log is to the base 10
        unit = f" / {self.double(key.unit)}" * (key.unit != 1)
        return self.choose(key, [f"({x} - {self.double(key.origin)}){unit}", "1"])

    def _share(self, key: Points, start: str, step: str) -> str:
        """How far a row is on the way from its point to the next; 0 beyond the ends."""
        x = self.number(key.column)
        return _cases([(f"{step} > 0 AND {x} > {start}", f"({x} - {start}) / {step}")], "", "0")

    def _interpolated(self, table: RatingTable) -> str:
        """The logarithm. A joined line has the effects at its own and at the following points."""
        effects = np.log(table.relativity).reshape(table.shape)
        lines = np.indices(table.shape).reshape(len(table.shape), -1)
        columns, sides = dict[str, np.ndarray](), []
        for j, key in enumerate(table.keys):
            sides.append([(lines[j], "")])
            if isinstance(key, Points):
                starts = np.append(key.points, 0.0)[lines[j]]
                steps = np.append(np.diff(key.points), [0.0, 0.0])[lines[j]]
                columns |= {f"start{j}": starts, f"step{j}": steps}
                share = self._share(key, f"{{own}}.start{j}", f"{{own}}.step{j}")
                sides[j] = [
                    (lines[j], f" * (1 - {share})"),
                    (lines[j] + (steps > 0), f" * {share}"),
                ]
        terms = []
        for i, corner in enumerate(product(*sides)):
            columns[f"effect{i}"] = effects[tuple(line for line, _ in corner)]
            terms.append(f"{{own}}.effect{i}" + "".join(weight for _, weight in corner))
        figures = np.column_stack(list(columns.values()))
        rows = ([str(i), *map(self.double, row)] for i, row in enumerate(figures))
        own = self.join(["line", *columns], rows, [self._cell(table)])
        return "(" + " + ".join(terms).replace("{own}.", f"{own}.") + ")"

    def _cell(self, table: RatingTable) -> str:
        first, *others = map(self.line, table.keys)
        return f"{first} * {table.shape[1]} + {others[0]}" if others else first

    def relativity(self, table: RatingTable) -> str:
        figures = np.log(table.relativity) if table.is_continuous else table.relativity
        if table.is_interpolated:
            found = self._interpolated(table)
        elif len(table) == 1 and table.kind in ("number", "number:number"):
            found = self.double(figures[0])
        elif len(table.keys) == 1:
            found = self.choose(table.keys[0], list(map(self.double, figures)))
        else:
            rows = [(str(i), self.double(x)) for i, x in enumerate(figures)]
            if len(rows) <= _SHORT:
                found = _cases(rows, self._cell(table))
            else:
                found = self.join(["line", "value"], rows, [self._cell(table)]) + ".value"
        powers = (self._power(key) for key in table.keys if isinstance(key, PerUnit))
        return f"exp({' * '.join([found, *powers])})" if table.is_continuous else found

    def select(self, source: str, factors: list[str], rate: str) -> str:
        if self.dialect == "sqlite" and len(self.joins) > _SQLITE_JOINS:
            raise ValueError(
                f"The tariff needs {len(self.joins)} joins, and SQLite allows {_SQLITE_JOINS}. "
                "Simplify it, or use another database."
            )
        every, tables = "p.*", f"{source} AS p"
        doubles = ", ".join(
            f"{self._as_double(self.column(a))} AS {b}" for a, b in self.doubles.items()
        )
        if doubles and self.dialect == "duckdb":
            every += f" EXCLUDE ({', '.join(self.doubles.values())})"
            tables = f"(SELECT p.*, {doubles} FROM {tables}) AS p"
        elif doubles:  # the OFFSET keeps them from being computed again at every use
            tables += f"\nCROSS JOIN LATERAL (SELECT {doubles} OFFSET 0) AS {self.prefix}"
        head = "WITH " + ",\n".join(self.lists) + "\n" if self.lists else ""
        body = f"SELECT {every},\n    {_product(factors)}\n    AS {rate}\nFROM {tables}"
        return head + "\n".join([body, *self.joins])


def to_sql(plan: Plan, table: str, dialect: str, schema: str | None, rate_column: str) -> str:
    check_choice("dialect", dialect, DIALECTS)
    if odd := [x for x in (table, schema or "", rate_column) if not isinstance(x, str)]:
        raise TypeError(f"A table, schema or column is named by text; got {type(odd[0]).__name__}.")
    names = [*map(str, plan.columns), rate_column]
    folded = names if dialect == "postgresql" else [name.lower() for name in names]
    if twice := [name for name, own in zip(names, folded, strict=True) if folded.count(own) > 1]:
        raise ValueError(
            f"The columns {first_few(twice)} would be one in {dialect}. Rename them, or set "
            "rate_column."
        )
    prefix = "tariff"
    while any(name.lower().startswith(prefix) for name in (table, *names)):
        prefix += "_"
    query = Query(dialect, prefix)
    factors = [query.double(plan.base_rate), *map(query.relativity, plan.tables)]
    if (offset := plan.inputs.offset_column) is not None:
        factors.append(_cases([(query.is_finite(offset), f"exp({query.number(offset)})")]))
    source = ".".join(query.name(name) for name in (schema, table) if name is not None)
    return query.select(source, factors, query.name(rate_column))
