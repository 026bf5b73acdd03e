"""Which tables a user means by a name. Every edit, exhibit and plot asks here.

One column can have several tables: from both parts of a frequency-severity model, from an offset
tariff, from two terms, or from an interaction. A column's name means all of them. A table's name
means that table. Where a table is named as a column, the column wins, and the table alone is
called "age (1)".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from skglz._messages import first_few

#: A message lists up to this many tables.
_MAX_NAMES_LISTED = 30
#: After a table's name, this says that the table is meant and not the column of that name.
_TABLE_SUFFIX = " (1)"


class NamedTable(Protocol):
    """A table of a tariff or of a model, as far as its name goes."""

    @property
    def name(self) -> str: ...

    @property
    def columns(self) -> list[Any]: ...


T = TypeVar("T", bound=NamedTable)


@dataclass(frozen=True)
class NamedTables(Generic[T]):
    """The tables that a name stands for. ``column`` is None unless the name is a column's."""

    tables: list[T]
    column: Any = None

    @classmethod
    def of_column(cls, column: Any, tables: Sequence[T]) -> NamedTables[T]:
        """All of these tables that read a column."""
        return cls([table for table in tables if column in table.columns], column)

    @property
    def is_one_table(self) -> bool:
        """Whether the name means a table as it stands, and no product or side of tables."""
        if len(self.tables) > 1:
            return False
        return self.column is None or len(self.tables[0].columns) == 1

    @property
    def one_way(self) -> list[T]:
        """The tables that read the column and no other."""
        return [table for table in self.tables if set(table.columns) == {self.column}]

    @property
    def two_way(self) -> list[T]:
        """The tables that the column shares with another."""
        return [table for table in self.tables if set(table.columns) != {self.column}]

    def refuse(self, reason: str) -> NoReturn:
        """Raise an error that gives the reason, and the name by which to reach each table."""
        names = [name_alone(table) for table in self.tables]
        subject = "This pair of columns" if self.column is None else f"Column {self.column!r}"
        raise ValueError(
            f"{subject} has the tables {first_few(names, _MAX_NAMES_LISTED)}. {reason} To take one "
            "table alone, give its name as it is listed here."
        )


def name_alone(table: NamedTable) -> str:
    """The name that means this table, even if its column has others."""
    if table.name in map(str, table.columns):
        return table.name + _TABLE_SUFFIX
    return table.name


def columns_of(tables: Sequence[NamedTable]) -> list[Any]:
    """The columns that these tables read, each once."""
    return list(dict.fromkeys(column for table in tables for column in table.columns))


def look_up(name: object, tables: Sequence[T]) -> NamedTables[T]:
    """The tables of a column, of a table's name, or of a pair of columns; perhaps none."""
    if isinstance(name, list | tuple) and len(name) == 1:
        name = name[0]
    for column in columns_of(tables):
        if str(column) == str(name):
            return NamedTables.of_column(column, tables)
    for table_name in (str(name), str(name).removesuffix(_TABLE_SUFFIX)):
        namesakes = [table for table in tables if table.name == table_name]
        if namesakes:
            return NamedTables(namesakes)
    if isinstance(name, list | tuple):
        both_orders = list(name), list(name)[::-1]
        return NamedTables([table for table in tables if table.columns in both_orders])
    return NamedTables([])


def find_term(name: object, tables: Sequence[T], owner: str) -> NamedTables[T]:
    """The tables of a column, of a table's name, or of a pair of columns.

    An unknown name is an error. ``owner`` is "tariff" or "model", for the message.
    """
    term = look_up(name, tables)
    if not tables:
        raise ValueError(f"The {owner} has a base rate and no tables, so it has no term {name!r}.")
    if not term.tables:
        names = first_few((table.name for table in tables), _MAX_NAMES_LISTED)
        raise ValueError(f"term must be one of the {owner}'s: {names}; got {name!r}.")
    return term
