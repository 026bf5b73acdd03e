"""Relativities that are set by hand, in one table or for the whole effect of a column.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. A *stretch* is an interval of a curve, such as "[18, 22]". An
edit's *detail* is the sentence that the tariff's record keeps of it.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. To *fold* a
column's tables is to multiply them into one, the *main* table, and leave 1s in the others;
`folding` gives the exceptions. A *tail* is a relativity per unit that applies only beyond one end
of a curve.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from skglz._data._values import plain_level
from skglz._messages import first_few, is_number
from skglz._typing import Array
from skglz.pricing._tariff.common_lines import (
    beside,
    common_key,
    flattened,
    rows_along,
    values_of,
)
from skglz.pricing._tariff.edits.folding import (
    Folded,
    check_not_self_crossed,
    fold,
)
from skglz.pricing._tariff.keys import (
    MISSING,
    OTHER,
    Band,
    Bands,
    Key,
    Levels,
    PerUnit,
    Places,
    Points,
    is_code,
)
from skglz.pricing._tariff.names import NamedTables
from skglz.pricing._tariff.plan import Plan, RatingTable

#: On a curve of at least this width, consecutive whole numbers are neighbours, as ages are. On a
#: narrower one, such as that of a ratio, 0 and 1 are far apart.
_MIN_WIDTH_OF_COUNTS = 10
#: The record of an edit lists up to this many lines.
_MAX_LINES_ON_RECORD = 20
#: The pattern for one end of an interval: a number, or infinity, with any sign.
_NUMBER = r"[-+]?(?:inf|[\d.]+(?:e[-+]?\d+)?)"
#: An interval such as "[18, 22)". The groups are its brackets and its two ends.
_STRETCH = re.compile(rf"([(\[]) *({_NUMBER}) *, *({_NUMBER}) *([)\]])")
#: On the record, this follows a line that was imposed in the frequency or in the severity alone.
IMPOSED_IN_PART = "is imposed in one part of the model"
#: One change in an edit's detail, such as "A from 1 to 0.9". The group is the line's label.
_LINE_ON_RECORD = re.compile(
    rf"(.*?) (?:from (?:no rate|\S+) to [^;\s]+|{IMPOSED_IN_PART})(?:; |\Z)", re.DOTALL
)

Relativities = Mapping[Hashable, float]


def _describe(table: RatingTable, lines: Sequence[int], before: Array, after: Array) -> str:
    """The detail of an edit, which `lines_on_record` reads."""
    changes = []
    for line in lines[:_MAX_LINES_ON_RECORD]:
        old = "no rate" if np.isnan(before[line]) else f"{before[line]:.6g}"
        changes.append(f"{table.label(line)} from {old} to {after[line]:.6g}")
    if len(lines) > _MAX_LINES_ON_RECORD:
        changes.append(f"and {len(lines) - _MAX_LINES_ON_RECORD:,} more")
    return "; ".join(changes)


def lines_on_record(detail: str) -> set[str] | None:
    """The labels of the lines that an edit has set, or None if it does not list them all."""
    if re.search(r"; and [\d,]+ more(?:; |\Z)", detail):
        return None
    return set(_LINE_ON_RECORD.findall(detail))


def _how_to_set(table: RatingTable, name: object) -> str:
    """The advice for a user who sets a line that this table lacks."""
    if len(table.keys) > 1:
        return ""
    (key,) = table.keys
    if isinstance(key, Levels):
        return "Pass add=True for a new level."
    if isinstance(key, PerUnit):
        return "Give one number, the relativity per unit, in place of the dict."
    if isinstance(key, Points) and is_number(name):
        return "Pass add=True for a point beyond its ends."
    if isinstance(key, Points):
        return "Name a value by a number, and a stretch as in '[18, 22]' or '(-inf, 25)'."
    return ""


def find_line(table: RatingTable, name: object, cure: str = "") -> int:
    """The line that a user names by a level or, in a two-way table, by a pair of levels.

    If there is none, the error ends with the ``cure``.
    """
    names = name if len(table.keys) > 1 else (name,)
    if not isinstance(names, tuple) or len(names) != len(table.keys):
        raise ValueError(f"A line of {table.name!r} is named by a pair of levels; got {name!r}.")
    line = 0
    for key, level in zip(table.keys, names, strict=True):
        position = key.line_of(level)
        if position is None:
            labels = first_few(key.labels, 10)
            message = f"The table {table.name!r} has no line {level!r}; it has {labels}. {cure}"
            raise ValueError(message.rstrip())
        line = line * len(key) + position
    return line


def _line_to_set(table: RatingTable, name: object) -> int:
    return find_line(table, name, _how_to_set(table, name))


def _with_lines(table: RatingTable, names: Iterable[object], fill: float = np.nan) -> RatingTable:
    """A one-way table with a line for each of these levels, "(other)" or "(missing)".

    New lines get the relativity ``fill``. Only a key of levels gets new levels or "(other)". A
    two-way table, or one of places, is returned as it is.
    """
    key = table.keys[0]
    lacking = [plain_level(name) for name in names if key.line_of(name) is None]
    if len(table.keys) > 1 or isinstance(key, Places) or not lacking:
        return table
    new_key = key
    positions = []
    if isinstance(key, Levels):
        levels = list(
            dict.fromkeys(str(level) for level in lacking if level not in (None, MISSING, OTHER))
        )
        if key.kind == "code":
            same_kind = all(map(is_code, levels))
        else:
            same_kind = set(levels) <= {"True", "False"}
        other = key.other or OTHER in lacking
        kind = key.kind if same_kind else "text"
        new_key = replace(key, levels=(*key.levels, *levels), other=other, kind=kind)
        positions += [len(key.levels)] * (len(new_key) - len(key))
    if None in lacking or MISSING in lacking:
        new_key = replace(new_key, missing=True)
        positions.append(len(key))
    insert_before = np.array(positions, dtype=np.intp)
    figures = {
        name: np.insert(
            values, insert_before, fill if name in ("relativity", "indicated") else np.nan
        )
        for name, values in table.figures.items()
    }
    return replace(table, keys=(new_key,)).with_figures(figures)


def _holds_between(points: Array, exposure: Array, left: int, right: int) -> bool:
    """Whether the points between two edited ones only serve the interpolation."""
    no_risk_between = bool((exposure[left + 1 : right] == 0).all())
    consecutive = points[left] % 1 == 0 and points[right] == points[left] + 1
    is_wide = points[-1] - points[0] >= _MIN_WIDTH_OF_COUNTS
    return no_risk_between or bool(consecutive and is_wide)


def _joined(table: RatingTable, relativity: Array, edited: Array) -> Array:
    """The relativities, with an edit of a curve carried over the points between its neighbours."""
    for side, key in enumerate(table.keys):
        if not isinstance(key, Points):
            continue
        points = np.array(key.points)
        grid = rows_along(table, side, relativity)
        marks = rows_along(table, side, edited)
        exposure = rows_along(table, side, table.exposure).sum(axis=1)
        for column in np.flatnonzero(marks.any(axis=0)):
            for left, right in pairwise(np.flatnonzero(marks[: len(points), column]).tolist()):
                if right > left + 1 and _holds_between(points, exposure, left, right):
                    inner = slice(left + 1, right)
                    share = (points[inner] - points[left]) / (points[right] - points[left])
                    grid[inner, column] = (
                        grid[left, column] * (grid[right, column] / grid[left, column]) ** share
                    )
                    marks[inner, column] = True
        relativity = flattened(grid, side)
        edited = flattened(marks, side)
    return relativity


def _assign(
    table: RatingTable, before: Array, chosen: Iterable[tuple[int, float]]
) -> tuple[Array, str]:
    """The relativities with these lines set, and the edit's detail.

    On a curve, the points between two that are set may move too; see `_joined`. A line that is
    given twice is refused.
    """
    after = before.copy()
    edited = np.zeros(len(table), dtype=bool)
    lines = []
    for line, value in chosen:
        if edited[line]:
            raise ValueError(f"The line {table.label(line)!r} of {table.name!r} is given twice.")
        after[line] = value
        edited[line] = True
        lines.append(line)
    return _joined(table, after, edited), _describe(table, lines, before, after)


def set_in_table(table: RatingTable, given: Relativities, add: bool) -> tuple[RatingTable, str]:
    """The table with these lines set, and the edit's detail.

    A line that the table lacks is refused, unless ``add`` is true and `_with_lines` can add it.
    """
    if add:
        table = _with_lines(table, given)
    chosen = ((_line_to_set(table, name), value) for name, value in given.items())
    relativity, detail = _assign(table, table.relativity, chosen)
    return replace(table, relativity=relativity), detail


def _stretch(name: object) -> Band | None:
    """The interval that a user writes as "[18, 22]" or as a ``pandas.Interval``."""
    if isinstance(name, pd.Interval):
        return Band.of(name.left, name.right, name.closed_left, name.closed_right)
    match = _STRETCH.fullmatch(name.strip()) if isinstance(name, str) else None
    if match is None:
        return None
    return Band.of(float(match[2]), float(match[3]), match[1] == "[", match[4] == "]")


def _stretches(keys: Sequence[Key], names: Iterable[Hashable]) -> dict[Hashable, Band]:
    """The names that are a band of any table or, on a curve, any interval."""
    bands = {band.label: band for key in keys if isinstance(key, Bands) for band in key.bands}
    is_curve = isinstance(common_key(keys), Points)
    stretches = {}
    for name in names:
        band = bands.get(str(name)) or (_stretch(name) if is_curve else None)
        if band is not None:
            stretches[name] = band
    return stretches


def _points_needed(
    keys: Sequence[Key], names: Iterable[object], stretches: Iterable[Band], add: bool
) -> list[float]:
    """The points that a curve needs, so that an edit changes what it names and little else."""
    curve = common_key(keys)
    if not isinstance(curve, Points):
        return []
    first = curve.points[0]
    last = curve.points[-1]
    has_ends = all(isinstance(key, Points) for key in keys)
    has_number = any(isinstance(key, PerUnit) for key in keys)
    listed = {point for key in keys if isinstance(key, Points) for point in key.points}
    in_counts = last - first >= _MIN_WIDTH_OF_COUNTS or (has_number and not listed)
    points = []
    for value in (float(str(name)) for name in names if is_number(name)):
        if value in listed or (has_ends and not add and not first <= value <= last):
            continue
        points.append(value)
        if in_counts and value % 1 == 0:
            # The next whole numbers keep their rates.
            points += [
                neighbour
                for neighbour in (value - 1, value + 1)
                if first < neighbour < last or not has_ends
            ]
    for band in stretches:
        if math.isfinite(band.low):
            points += [band.low, beside(band.low, -1 if band.has_low else 1)]
        if math.isfinite(band.high):
            points += [band.high, beside(band.high, 1 if band.has_high else -1)]
    return points


def _lines_in(band: Band, values: Array) -> list[int]:
    """List the lines whose values lie in a band."""
    above = values >= band.low if band.has_low else values > band.low
    below = values <= band.high if band.has_high else values < band.high
    return np.flatnonzero(above & below).tolist()


def _without_tails(tables: Iterable[RatingTable], stretches: Sequence[Band]) -> list[RatingTable]:
    """The tables, less any slope beyond a curve's end where a stretch runs on for ever."""
    open_above = any(band.high == np.inf for band in stretches)
    open_below = any(band.low == -np.inf for band in stretches)
    changed = []
    for table in tables:
        key = table.keys[0]
        if isinstance(key, PerUnit):
            # An upper tail starts at the curve's last point, which is both its reference and its
            # lower clip. A lower tail ends at the first point, its reference and its upper clip.
            is_upper = key.reference == key.scale.low
            is_lower = key.reference == key.scale.high
            if (is_upper and open_above) or (is_lower and open_below):
                table = replace(table, relativity=np.ones(len(table)))
        changed.append(table)
    return changed


def set_slope(term: NamedTables[RatingTable], value: float) -> tuple[list[RatingTable], str]:
    """A column's one-way tables with this relativity per unit in all, and the edit's detail.

    The first table takes the value, and the others get 1 per unit. The column is refused unless all
    its tables are per unit on the same scale.
    """
    check_not_self_crossed(term)
    first, *others = term.tables
    keys = [table.keys[0] for table in term.tables]
    scales = {key.scale if isinstance(key, PerUnit) else None for key in keys}
    if len(scales) > 1 or None in scales:
        term.refuse("Their product is not one relativity per unit, so give relativities by value.")
    main, detail = set_in_table(first, {first.keys[0].labels[0]: value}, add=False)
    flat = [replace(table, relativity=np.append(1.0, table.relativity[1:])) for table in others]
    return [main, *flat], detail


def set_in_column(
    term: NamedTables[RatingTable], plan: Plan, given: Relativities, add: bool
) -> tuple[list[RatingTable], str]:
    """Set the product of a column's one-way tables on the given lines.

    The tables are first folded: they are multiplied into the main one, and the others are left with
    1s. There are two exceptions. Beside a factor with a line "(other)", the tables of a number keep
    their relativities. Beside a curve, a relativity per unit keeps its tails, unless a stretch that
    is set runs to infinity on that side.

    Returns the tables, the main one first, and the edit's detail. Refuses a column that interacts
    with itself, a line that is given twice, and one that the main table lacks and cannot get.
    ``add`` allows new levels, and points beyond the ends of a curve.
    """
    check_not_self_crossed(term)
    tables = term.tables
    keys = [table.keys[0] for table in tables]
    stretches = _stretches(keys, given)
    folded = fold(tables, plan, _points_needed(keys, given, stretches.values(), add))
    single = [name for name in given if name not in stretches]
    main = _with_lines(folded.main, single) if add else folded.main
    others = [_with_lines(table, single, fill=1.0) for table in folded.others]
    if isinstance(folded.key, Points):
        others = _without_tails(others, list(stretches.values()))
    folded = Folded(main, others)

    values = values_of(folded.key)
    chosen = []
    for name, value in given.items():
        lines = _lines_in(stretches[name], values) if name in stretches else []
        chosen += [(line, value) for line in lines or [_line_to_set(main, name)]]
    effect, detail = _assign(main, folded.effect(), chosen)
    return folded.with_effect(effect).tables, detail
