"""Tables that a user holds as dicts, Series or DataFrames, as a draft of a tariff.

A *draft* holds a tariff's unchecked cells. A frame is either a *list*, with a line in each row, or
a *grid* of two columns' levels. Its *notes* are what a tariff stored in its ``attrs``.

A *line* is one entry of a rating table, with its relativity. The *keys* here are the columns that
hold the levels.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skglz._data._values import Level, plain_level
from skglz._io.headings import heading_words, plain_heading
from skglz._io.read_cells import Cell
from skglz._messages import first_few, is_number, warn
from skglz.pricing._tariff.formats import settings
from skglz.pricing._tariff.formats.drafts import Draft, TableDraft
from skglz.pricing._tariff.formats.figures import NO_RATE, PLAIN_UNIT, Unit
from skglz.pricing._tariff.formats.headings import hints_at_relativities, names_base_rate
from skglz.pricing._tariff.formats.labels import Exact, Quoted, reads_as_special
from skglz.pricing._tariff.formats.lines import Line, split_pair, stated
from skglz.pricing._tariff.formats.typed.column_roles import TypedColumn, assign_roles
from skglz.pricing._tariff.keys import MISSING, Levels
from skglz.pricing._tariff.plan import FIGURES, RatingTable

#: Under this key, the ``attrs`` of a frame of `Tariff.tables` say what its labels cannot.
_NOTES = "skglz"
#: The headings that pandas gives an index without a name when it becomes a column.
_FORMER_INDEX = ("Unnamed: 0", "index")
#: The forms in which a table may be given, as error messages list them.
_FORMS = "a dict of levels and relativities, a Series or a DataFrame"


def frame_of(table: RatingTable) -> pd.DataFrame:
    """The table as users see it, with the notes by which `draft_of_tables` takes it back."""
    frame = table.to_frame()
    levels = [level for key in table.keys if isinstance(key, Levels) for level in key.levels]
    frame.attrs[_NOTES] = {
        "name": table.name,
        "columns": table.columns,
        "kind": table.kind,
        "error": table.error if is_number(table.error) else None,
        "plain levels": list(filter(reads_as_special, levels)),
        "settings": settings.label_settings([table]),
    }
    return frame


def draft_of_tables(
    base_rate: float, tables: Mapping[Any, Any], kinds: Mapping[Any, str] | None
) -> Draft:
    """The draft of a tariff, with the arguments of `Tariff.from_tables`."""
    if not isinstance(tables, Mapping):
        raise TypeError(
            f"tables must be a dict that holds, under each column's name, {_FORMS}; got "
            f"{type(tables).__name__}. For one long frame with the columns factor, level and "
            "relativity, pass {name: rows for name, rows in frame.groupby('factor')}."
        )
    if not isinstance(kinds, Mapping | None):
        raise TypeError(f"kinds must be a dict such as {{'Zone': 'text'}}; got {kinds!r}.")
    unknown = [name for name in kinds or () if name not in tables]
    if unknown:
        raise ValueError(
            f"kinds names {first_few(unknown)}; the tables are {first_few(tables, 20)}."
        )
    draft = Draft("tables", base=("base_rate", base_rate))
    for name, table in tables.items():
        if names_base_rate(name) and is_number(table):
            raise ValueError(f"Pass the base rate as the first argument, and not as {name!r}.")
        drafted = _draft_of_table(name, table)
        drafted.kind = str((kinds or {}).get(name, drafted.kind))
        draft.tables.append(drafted)
    return draft


def _draft_of_table(name: Hashable, table: Any) -> TableDraft:
    """Draft one table from a dict, a Series or a DataFrame."""
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if isinstance(table, Mapping):
        keys, figures = _from_dict(name, table)
        return _draft(name, keys, {"relativity": figures}, PLAIN_UNIT, {})
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise TypeError(f"The table {name!r} must be {_FORMS}; got {type(table).__name__}.")
    notes = table.attrs.get(_NOTES, {})
    if isinstance(table, pd.Series):
        # A Series with a name is mostly a frame's column, whose levels may have been left behind.
        # One without is mostly made from a dict, and then the levels 0, 1, ... are meant.
        if table.name is None and _counts_rows(table.index):
            table = table.rename_axis("level")
        # The name of a Series may be a unit, such as "discount", or anything else.
        table = table.to_frame(table.name if hints_at_relativities(table.name) else "relativity")
    elif _is_grid(name, table):
        keys, figures = _from_grid(name, table)
        return _draft(name, keys, {"relativity": figures}, PLAIN_UNIT, {})
    return _from_list(name, table, notes)


def _counts_rows(index: pd.Index) -> bool:
    """Whether an index is the one that pandas gives a frame that has none."""
    return (
        isinstance(index, pd.RangeIndex)
        and index.name is None
        and index.start == 0
        and index.step == 1
    )


def _warn_of_row_numbers(name: Hashable, index: pd.Index) -> None:
    if _counts_rows(index):
        warn(
            f"The table {name!r} has no levels but its row numbers 0, 1, ..., and these are taken "
            "as its levels. Make the levels its index with set_index, or, if the row numbers are "
            "meant, name the index with rename_axis."
        )


def _values(values: pd.Index | pd.Series) -> list[Any]:
    """The values of an index or a column. A float32 stays one, since 0.1 is not 0.10000000149."""
    return list(values.to_numpy()) if values.dtype == np.float32 else values.tolist()


def _side_named(title: Any, parts: list[Any]) -> int | None:
    """Which of a table's two columns a title names, as "AGE", "Age band" and "Age / Area" do."""
    if title in parts:
        return parts.index(title)
    title_words = heading_words(title)
    lengths = {}
    for side, part in enumerate(parts):
        part_words = heading_words(part)
        if part_words and title_words[: len(part_words)] == part_words:
            lengths[side] = len(part_words)
    return max(lengths, key=lengths.__getitem__, default=None)


def _from_dict(name: Hashable, table: Mapping[Any, Any]) -> tuple[list[TypedColumn], list[Any]]:
    """The levels and relativities of a dict, whose keys may be pairs and whose values dicts."""
    lines: list[tuple[tuple[Any, ...], Any]] = []
    for level, value in table.items():
        if isinstance(value, Mapping | pd.Series):
            lines += [((level, second), figure) for second, figure in value.items()]
        else:
            lines.append((level if isinstance(level, tuple) else (level,), value))
    if len({len(levels) for levels, _ in lines}) > 1:
        raise ValueError(
            f"The table {name!r} mixes single levels and pairs. Give each line a pair."
        )
    sides = zip(*(levels for levels, _ in lines), strict=True)
    keys = [TypedColumn(position, None, list(side)) for position, side in enumerate(sides)]
    return keys, [figure for _, figure in lines]


def _parts(name: Hashable) -> list[Any]:
    """The two columns of X in the name of a two-way table. Any other name has one part."""
    if isinstance(name, tuple):
        return list(name)
    return split_pair(name) if isinstance(name, str) else [name]


def _is_grid(name: Hashable, frame: pd.DataFrame) -> bool:
    """Whether a frame has one column's levels down its index, and the other's across."""
    is_pair = len(_parts(name)) == 2 or None not in (frame.index.name, frame.columns.name)
    is_list = (
        any(hints_at_relativities(title) for title in frame.columns) and frame.columns.name is None
    )
    has_both = set(_parts(name)) <= set(frame.columns)
    return is_pair and frame.index.nlevels == 1 and not (is_list or has_both)


def _from_grid(name: Hashable, frame: pd.DataFrame) -> tuple[list[TypedColumn], list[Any]]:
    """Flatten a grid to its two columns of levels, and a relativity for each pair."""
    parts = _parts(name)
    if frame.columns.nlevels > 1:
        frame = _without_outer_heading(name, frame)
    down = [part for part in parts if part in frame.columns]
    if not down and _counts_rows(frame.index):
        first = frame.columns[:1]
        down = [
            title for title in first if title in _FORMER_INDEX or _side_named(title, parts) == 0
        ]
    if down:
        frame = frame.set_index(down[0])
    _warn_of_row_numbers(name, frame.index)
    pairs = list(product(_values(frame.index), _values(frame.columns)))
    keys = [
        TypedColumn(0, frame.index.name, [row_level for row_level, _ in pairs]),
        TypedColumn(1, frame.columns.name, [column_level for _, column_level in pairs]),
    ]
    return keys, frame.to_numpy(dtype=object).ravel().tolist()


def _without_outer_heading(name: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    """A grid without the heading "relativity" that `unstack` leaves above its levels.

    Any other outer heading, or more than two rows of headings, is refused.
    """
    outer = frame.columns.get_level_values(0).unique()
    if frame.columns.nlevels > 2 or [plain_heading(title) for title in outer] != ["relativity"]:
        raise ValueError(
            f"The table {name!r} has several rows of headings. Keep only the relativities, with "
            f"one row of levels above them, as with frame[{outer[0]!r}]."
        )
    return frame.droplevel(0, axis=1)


def _from_list(name: Hashable, frame: pd.DataFrame, notes: Mapping[str, Any]) -> TableDraft:
    """The table of a frame with a line in each row. Its columns are read as a typed table's are.

    Warns of columns that are not used, and of row numbers that are taken as levels.
    """
    index = [
        TypedColumn(
            position - frame.index.nlevels, title, _values(frame.index.get_level_values(position))
        )
        for position, title in enumerate(frame.index.names)
    ]
    raw = [
        TypedColumn(position, title, _values(frame.iloc[:, position]))
        for position, title in enumerate(frame.columns)
    ]
    keys = _key_columns(name, index, raw)
    if keys == index:
        _warn_of_row_numbers(name, frame.index)
    columns = [
        column if column in keys else _with_cells(column)
        for column in raw
        if not _repeats_name(column, name)
    ]
    try:
        roles = assign_roles(columns, str(name), keys)
    except ValueError as error:
        # The advice to use this very function is for files.
        message = str(error).partition(" For any other layout")[0]
        raise ValueError(f"The table {name!r}: {message}") from None
    used = roles.columns.values()
    unused = [
        column.title
        for column in columns
        if column not in used and column.filled and not column.counts_lines
    ]
    unused += [column.title for column in index if column not in keys and column.title is not None]
    if unused:
        warn(
            f"The table {name!r} has the columns {first_few(unused)}, which are not used. "
            "Drop them."
        )
    figures = {
        figure: list(roles.columns[figure].cells) for figure in FIGURES if figure in roles.columns
    }
    draft = _draft(name, keys, figures, roles.unit, notes)
    details = {
        role: roles.columns[role]
        for role in ("kind", "column", "column_2")
        if role in roles.columns
    }
    lines = [
        Line(draft.where(row), {role: column.cells[row] for role, column in details.items()})
        for row in range(len(frame) if details else 0)
    ]
    draft.kind = stated(str(name), lines, "kind").lower() or draft.kind
    for position, role in enumerate(("column", "column_2")[: len(draft.columns)]):
        draft.columns[position] = stated(str(name), lines, role) or draft.columns[position]
    return draft


def _key_columns(
    name: Hashable, index: list[TypedColumn], columns: list[TypedColumn]
) -> list[TypedColumn]:
    """The columns that are named as the table is, or "level" and "level 2"; or else the index.

    An unnamed index of integers is refused if one of the first columns may hold the levels.
    """
    everything = index + columns
    for titles in ([name], _parts(name)):
        matches = [column for title in titles for column in everything if column.title == title]
        if len(matches) == len(titles) and len(index) <= len(titles):
            return matches
    matches = [
        column for title in ("level", "level 2") for column in everything if column.heading == title
    ]
    levels = [
        column
        for column in matches
        if column.heading == "level" or any(map(_is_given, column.cells))
    ]
    if levels and levels[0].heading == "level":
        return levels
    is_counter = len(index) == 1 and index[0].title is None
    is_counter = is_counter and all(type(label) is int for label in index[0].cells)
    before = [
        column for column in columns[: len(_parts(name))] if not hints_at_relativities(column.title)
    ]
    if is_counter and before:
        raise ValueError(
            f"The table {name!r} has no column {name!r} or 'level', and its index has no name. "
            f"Make the levels its index, as with set_index({before[0].title!r}), or name the index."
        )
    return index


def _is_given(value: Any) -> bool:
    return plain_level(value) not in (None, "") and not _is_missing(value)


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or value is pd.NaT or value != value


def _repeats_name(column: TypedColumn, name: Hashable) -> bool:
    """Whether a column only names the table, as the column "factor" does after a groupby."""
    return column.title != name and all(
        type(cell) is type(name) and cell == name for cell in column.cells
    )


def _with_cells(column: TypedColumn) -> TypedColumn:
    """Convert a column's values to what a file's cells would hold."""
    return TypedColumn(column.position, column.title, _figures(column.cells))


def _figures(values: Iterable[Any]) -> list[Cell]:
    """Values as a file's cells would hold them. A boolean is no number."""
    cells: list[Cell] = []
    for value in values:
        plain = None if _is_missing(value) else plain_level(value)
        if isinstance(plain, bool | str):
            cells.append(str(plain).strip() or None)
        elif plain is not None and not is_number(plain):
            cells.append("inf" if plain > 0 else "-inf")
        else:
            cells.append(plain)
    return cells


def _label(value: Any, plain_levels: Sequence[str]) -> Cell:
    """Convert a level to a label. ``plain_levels`` are real levels with names such as "(other)"."""
    if _is_missing(value):
        return MISSING
    if not isinstance(value, str):
        return Exact.of(value)
    return Quoted(value) if value in plain_levels else str(value)


def _draft(
    name: Hashable,
    keys: list[TypedColumn],
    figures: dict[str, list[Any]],
    unit: Unit,
    notes: Mapping[str, Any],
) -> TableDraft:
    """The draft of one table, from the levels and figures of each line."""
    title = ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
    if not keys or not keys[0].cells:
        raise ValueError(f"The table {name!r} has no lines.")
    if len(notes.get("columns", ())) != len(keys):
        notes = {}
    _refuse_groups(name, keys)
    keys, columns = _columns_of_x(name, keys, notes)
    labels = [[_label(level, notes.get("plain levels", ())) for level in key.cells] for key in keys]
    cells = {figure: _figures(values) for figure, values in figures.items()}
    if notes:
        # A tariff's own table shows a line without a rate as NaN.
        cells["relativity"] = [NO_RATE if cell is None else cell for cell in cells["relativity"]]

    def where(line: int) -> str:
        return f"Table {first_few([title])}, line {line + 1}"

    units = [unit] * len(labels[0])
    draft = TableDraft(title, columns, notes.get("kind", ""), labels, cells, where, units=units)
    draft.error = notes.get("error", 0.0)
    draft.label_settings = notes.get("settings") if notes else None
    return draft


def _refuse_groups(name: Hashable, keys: list[TypedColumn]) -> None:
    """Refuse a set or a range as a level, since it would become a name that no value of X has."""
    for level in (level for key in keys for level in key.cells):
        if isinstance(level, Set | range | list | tuple):
            raise ValueError(
                f"The table {name!r} has the group {first_few([level])} as a level. Give each of "
                "its members a line, or write a band as '[18, 25)' or as a pandas.Interval."
            )


def _columns_of_x(
    name: Hashable, keys: list[TypedColumn], notes: Mapping[str, Any]
) -> tuple[list[TypedColumn], list[Level]]:
    """The sides of a table in the order of its name, and the column of X that each reads."""
    titles = [key.title for key in keys]
    if notes.get("name") == name:
        if titles == ["level_2", "level"]:
            keys = keys[::-1]
        return keys, list(notes["columns"])
    if len(keys) == 1 and not isinstance(name, tuple):
        return keys, [plain_level(name)]
    parts = _parts(name)
    if len(parts) == 1 and None not in titles and not {"level", "level_2"} & set(titles):
        parts = titles
    if len(parts) != len(keys) or len(keys) > 2:
        raise ValueError(
            f"The table {name!r} has {len(keys)} levels in each line. A table reads one column of "
            "X, or two, and is then named as in 'Age:Area' or ('Age', 'Area')."
        )
    # The names of a frame's axes say which side is which.
    if len(keys) == 2:
        first, second = (_side_named(title, parts) for title in titles)
        if (first == 1 or second == 0) and first != second:
            keys = keys[::-1]
    return keys, [plain_level(part) for part in parts]
