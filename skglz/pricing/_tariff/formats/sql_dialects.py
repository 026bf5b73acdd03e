"""What the three databases write differently: names, literals, and the reading of a column.

The statement does not know the types of its columns. So every expression here must be valid for a
column of any type, and must not fail on any value: one bad row would end the whole query.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Context, Decimal

import numpy as np

from skglz._design._columns.matching import exact_whole_limit
from skglz._messages import first_few
from skglz._text import SURROGATE

#: All finite numbers that are priced lie below this one.
_LARGEST = 1.79e308
#: PostgreSQL cuts a name after this many bytes.
_POSTGRESQL_NAME = 63
#: SQLite rounds a literal twice, which can go wrong only with more decimals than these.
_SQLITE_SAFE_DECIMALS = 4
#: SQLite's integers are below this.
_SQLITE_INTEGER_LIMIT = 2**63
#: A double holds the powers of ten up to this one exactly.
_EXACT_POWERS_OF_TEN = 22
#: A numeral of at most this length, with an exponent of two digits, cannot overflow a double.
_LONGEST_NUMERAL = 200
#: Text that PostgreSQL can cast to a double without an error.
_NUMERAL = "^ *([-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9][0-9]?)?|NaN) *$"


def case(branches: Iterable[tuple[str, str]], subject: str = "", otherwise: str = "NULL") -> str:
    """A CASE of tests and their values or, with a ``subject``, of what it equals and the values."""
    whens = [f"WHEN {test} THEN {value}" for test, value in branches]
    if not whens:
        return otherwise
    words = ["CASE", subject, *whens] if subject else ["CASE", *whens]
    if otherwise != "NULL":
        words += ["ELSE", otherwise]
    return " ".join([*words, "END"])


def _check_characters(text: str) -> None:
    if "\0" in text or SURROGATE.search(text):
        raise ValueError(
            f"{first_few([text])} has a null character or half a character, which SQL cannot "
            "hold. Rename it, and refit."
        )


class Dialect:
    """The SQL of one database. A ``column`` is quoted, and a ``number`` is it as a double."""

    title: str
    #: The functions for the smaller and the larger of two numbers.
    least = "least"
    greatest = "greatest"
    #: It makes text compare byte by byte, whatever the collation of its column.
    collation = 'COLLATE "C"'

    def name(self, name: object) -> str:
        """A quoted name.

        Refuses a name that is empty, is too long for PostgreSQL, or has a character that SQL cannot
        hold.
        """
        text = str(name)
        _check_characters(text)
        too_long = self.title == "postgresql" and len(text.encode()) > _POSTGRESQL_NAME
        if not text or too_long:
            raise ValueError(
                f"{first_few([text])} is too long or short for a name in {self.title}."
            )
        return '"' + text.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        """A literal of text."""
        _check_characters(text)
        return "'" + text.replace("'", "''") + "'"

    def double(self, number: float) -> str:
        """A literal of a double, or NULL for one that is not finite."""
        text = repr(float(number)) if math.isfinite(number) else "NULL"
        return f"({text})" if text.startswith("-") else text

    def exact_double(self, number: float) -> str:
        """A double that values are compared with, so that its last bit counts."""
        return self.double(number)

    def as_double(self, column: str) -> str:
        """The column as a double. Text that is no number gives NULL."""
        raise NotImplementedError

    def is_finite(self, column: str, number: str) -> str:
        """Whether the value is a finite number. NaN sorts above all numbers."""
        return f"abs({number}) < {self.double(_LARGEST)}"

    def is_nan(self, column: str) -> str:
        """Whether the value is the NaN of a column of numbers, and not that text."""
        return f"{self.has_fractions(column)} AND lower(CAST({column} AS TEXT)) IN ('nan', '-nan')"

    def is_missing(self, column: str) -> str:
        return f"{column} IS NULL OR ({self.is_nan(column)})"

    def has_fractions(self, column: str) -> str:
        """Whether the value's type is a float or a decimal."""
        raise NotImplementedError

    def is_float32(self, column: str) -> str | None:
        """Whether the column's type is float32. None means that the database has no such type."""
        return None

    def is_padded(self, column: str) -> str | None:
        """Whether the column's type pads text with spaces. None means that no type does."""
        return None

    def as_level(self, column: str, with_dates: bool) -> str:
        """The value as text that a `LevelIndex` knows, if it is a level.

        Databases write fractions and very large floats in their own ways, so these give NULL and
        are compared as numbers. Dates are written only if ``with_dates``.
        """
        raise NotImplementedError

    def _whole_float(self, number: str, precision: type[np.floating]) -> str:
        """The digits of a float that is a whole number."""
        is_whole = f"abs({number}) < {exact_whole_limit(precision)} AND {number} = floor({number})"
        return case([(is_whole, f"CAST(CAST({number} AS BIGINT) AS TEXT)")])

    def _whole_decimal(self, column: str) -> str:
        """The digits of a decimal that is a whole number."""
        text = f"CAST({column} AS TEXT)"
        is_whole = f"{text} ~ '^-?[0-9]+([.]0*)?$'"
        return case([(is_whole, f"split_part({text}, '.', 1)")])


class SQLite(Dialect):
    """Each value has its own type. Booleans are 1 and 0, dates are text, and NaN is NULL."""

    title = "sqlite"
    least = "min"
    greatest = "max"
    collation = "COLLATE BINARY"

    def exact_double(self, number: float) -> str:
        """SQLite misreads the last bit of some literals, but it divides whole numbers exactly."""
        if not math.isfinite(number):
            return self.double(number)
        decimal = Decimal(repr(float(number)))
        n_decimals = -int(decimal.as_tuple().exponent)
        if n_decimals <= _SQLITE_SAFE_DECIMALS:
            return self.double(number)
        digits = int(decimal.scaleb(n_decimals, Context()))
        if abs(digits) < exact_whole_limit(np.float64) and n_decimals <= _EXACT_POWERS_OF_TEN:
            return f"({digits} / 1e{n_decimals})"
        numerator, denominator = float(number).as_integer_ratio()
        if denominator >= _SQLITE_INTEGER_LIMIT:
            return self.double(number)
        return f"({numerator} * 1.0 / {denominator})"

    def as_double(self, column: str) -> str:
        """Text that is no number gives 0 here, and `is_finite` tells it from one."""
        return f"({column} + 0.0)"

    def is_finite(self, column: str, number: str) -> str:
        return f"{column} = CAST({column} AS NUMERIC) AND {super().is_finite(column, number)}"

    def is_missing(self, column: str) -> str:
        return f"{column} IS NULL"

    def has_fractions(self, column: str) -> str:
        return f"typeof({column}) = 'real'"

    def as_level(self, column: str, with_dates: bool) -> str:
        floats = self.has_fractions(column), self._whole_float(column, np.float64)
        return case([floats], otherwise=f"CAST({column} AS TEXT)")


class DuckDB(Dialect):
    title = "duckdb"

    def double(self, number: float) -> str:
        """Without an exponent, 1.1 would be a decimal."""
        if not math.isfinite(number):
            return "NULL"
        text = repr(float(number))
        text = text if "e" in text else f"{text}e0"
        return f"({text})" if text.startswith("-") else text

    def as_double(self, column: str) -> str:
        # By way of text, 1.2 in single precision is not above 1.2, and a decimal misses no bit.
        by_text = f"{self.is_float32(column)} OR {self._is_decimal(column)}"
        branches = [(by_text, f"TRY_CAST(CAST({column} AS TEXT) AS DOUBLE)")]
        return case(branches, otherwise=f"TRY_CAST({column} AS DOUBLE)")

    def _is_decimal(self, column: str) -> str:
        return f"typeof({column}) LIKE 'DECIMAL%'"

    def has_fractions(self, column: str) -> str:
        return f"(typeof({column}) IN ('FLOAT', 'DOUBLE') OR {self._is_decimal(column)})"

    def is_float32(self, column: str) -> str:
        return f"typeof({column}) = 'FLOAT'"

    def as_level(self, column: str, with_dates: bool) -> str:
        text = f"CAST({column} AS TEXT)"
        number = f"TRY_CAST({column} AS DOUBLE)"
        truth = case([("'true'", "'True'"), ("'false'", "'False'")], text)
        branches = [
            (f"typeof({column}) = 'DOUBLE'", self._whole_float(number, np.float64)),
            (self.is_float32(column), self._whole_float(number, np.float32)),
            (self._is_decimal(column), self._whole_decimal(column)),
            (f"typeof({column}) = 'BOOLEAN'", truth),
        ]
        if with_dates:
            in_utc = f"make_timestamp(epoch_us(TRY_CAST({text} AS TIMESTAMPTZ)))"
            is_zoned = f"typeof({column}) = 'TIMESTAMP WITH TIME ZONE'"
            branches.append((is_zoned, f"CAST({in_utc} AS TEXT) || '+00:00'"))
        return case(branches, otherwise=text)


class PostgreSQL(Dialect):
    """Only the cast to text is valid for every type, so all other casts start from that."""

    title = "postgresql"

    def text(self, text: str) -> str:
        quoted = super().text(text)
        # What a backslash means in a plain literal depends on the server's settings.
        return "E" + quoted.replace("\\", "\\\\") if "\\" in text else quoted

    def double(self, number: float) -> str:
        """Without a cast, 1.1 would be a decimal."""
        return f"{super().double(number)}::float8"

    def _has_type(self, column: str, *types: str) -> str:
        # COALESCE gives the type that a domain is based on.
        names = ", ".join(f"'{name}'::regtype" for name in types)
        return f"pg_typeof(COALESCE({column}, NULL)) IN ({names})"

    def as_double(self, column: str) -> str:
        text = f"{column}::text"
        is_number = self._has_type(column, "float8", "float4", "int2", "int4", "int8")
        is_numeral = (
            f"length({text}) <= {_LONGEST_NUMERAL} AND {text} {self.collation} ~ '{_NUMERAL}'"
        )
        truth = case([("'true'", self.double(1)), ("'false'", self.double(0))], text)
        branches = [
            (is_number, f"{text}::float8"),
            (self._has_type(column, "bool"), truth),
            (is_numeral, f"{text}::float8"),
        ]
        return case(branches)

    def has_fractions(self, column: str) -> str:
        return self._has_type(column, "float8", "float4", "numeric")

    def is_float32(self, column: str) -> str:
        return self._has_type(column, "float4")

    def is_padded(self, column: str) -> str:
        return self._has_type(column, "bpchar")

    def as_level(self, column: str, with_dates: bool) -> str:
        """The text of a CHAR(n) has its padding, as it has when it is fetched."""
        text = f"{column}::text"
        number = f"{text}::float8"
        branches = [
            (self._has_type(column, "float8"), self._whole_float(number, np.float64)),
            (self.is_float32(column), self._whole_float(number, np.float32)),
            (self._has_type(column, "numeric"), self._whole_decimal(column)),
            (self._has_type(column, "bool"), f"initcap({text})"),
        ]
        if with_dates:  # their own text depends on the session's date style and time zone
            form = "'YYYY-MM-DD HH24:MI:SS.US'"
            local = f"to_char({text}::timestamp, {form})"
            zoned = f"(to_json({column}) #>> '{{}}')::timestamptz"
            in_utc = f"to_char({zoned} AT TIME ZONE 'UTC', {form}) || '+00:00'"
            branches.append((self._has_type(column, "date", "timestamp"), local))
            branches.append((self._has_type(column, "timestamptz"), in_utc))
        branches.append((self.is_padded(column), f"concat({column})"))
        return case(branches, otherwise=text)


#: The dialects of SQL that can be written, by their titles.
DIALECTS = {dialect.title: dialect for dialect in (SQLite(), DuckDB(), PostgreSQL())}
