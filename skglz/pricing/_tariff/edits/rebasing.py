"""A new base level for a table, or for all tables of a column. No rate changes.

The indicated figures move too, each by its own base.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. *Selected* relativities are those that are charged, and *indicated*
ones are the model's.

A *plan* holds the base rate, the tables and the record of edits of a tariff. A *line* is one entry
of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skglz._messages import check_number, is_number
from skglz._typing import Array
from skglz.pricing._tariff.common_lines import (
    LineMap,
    common_key,
    cuts_of,
    flattened,
    rows_along,
    side_of,
    values_of,
)
from skglz.pricing._tariff.edits.folding import check_not_self_crossed
from skglz.pricing._tariff.edits.selection import find_line
from skglz.pricing._tariff.keys import Bands, Key, Levels, PerUnit, Points, numeral
from skglz.pricing._tariff.names import NamedTables
from skglz.pricing._tariff.plan import Plan, RatingTable


def _with_new_figures(table: RatingTable, relativity: Array, indicated: Array) -> RatingTable:
    """The table with these relativities, and without the intervals that no longer apply."""
    if np.array_equal(indicated, table.indicated, equal_nan=True):
        return replace(table, relativity=relativity)
    # An interval is that of the ratio to the model's base, and says nothing of another ratio.
    # A slope has no base, and an imposed line stays marked by its closed interval.
    lower = np.where(table.is_imposed, indicated, np.nan)
    upper = lower.copy()
    if len(table.keys) == 1 and table.is_per_unit and indicated[0] == table.indicated[0]:
        lower[0] = table.lower[0]
        upper[0] = table.upper[0]
    return replace(table, relativity=relativity, indicated=indicated, lower=lower, upper=upper)


def _with_base_rates(plan: Plan, selected: float, indicated: float) -> Plan:
    """The plan with its two base rates times these factors."""
    return replace(
        plan,
        base_rate=plan.base_rate * float(selected),
        indicated_base_rate=plan.indicated_base_rate * float(indicated),
    )


def _reference(table: RatingTable, key: PerUnit, level: object) -> float:
    """Check that a value lies within the range of a number, so that it can be the base."""
    low = max(key.scale.low, math.ulp(0.0)) if key.scale.log else key.scale.low
    check_number(f"The base of {table.name!r}", level, low, key.scale.high)
    return float(str(level))


def _position(key: Key, level: object) -> LineMap | None:
    """Where a level lies along a key; None if the key has no rate for it."""
    if isinstance(key, PerUnit | Points) and is_number(level):
        return LineMap.at_values(key, np.array([float(str(level))]))
    line = None if isinstance(key, PerUnit) else key.line_of(level)
    if line is None and isinstance(key, Levels) and key.other:
        line = len(key.levels)
    return None if line is None else LineMap.of_lines(np.array([line]), len(key))


def _divided(
    table: RatingTable, side: int, level: object, position: LineMap
) -> tuple[RatingTable, Array, Array]:
    """Divide a table by its relativities at one level of the key on this side.

    Returns the new table, and the selected and the indicated relativities that were divided out:
    one number each for a one-way table, and a row each for a two-way one.
    """
    key = table.keys[side]
    selected = rows_along(table, side, table.relativity)
    indicated = rows_along(table, side, table.indicated)
    selected_row = position.ratios(selected)[0]
    indicated_row = position.ratios(indicated)[0]
    indicated_row = np.where(np.isnan(indicated_row), selected_row, indicated_row)
    if (np.isnan(selected_row) & ~np.isnan(selected).all(axis=0)).any():
        raise ValueError(f"{level!r} has no rate in {table.name!r}, so it cannot be the base.")
    moved = slice(None)
    if isinstance(key, PerUnit):
        # The slope stays, and counts from the new reference, or from where the clip holds that.
        moved = slice(1, None)
        reference = min(max(float(str(level)), key.scale.low), key.scale.high)
        keys = (*table.keys[:side], replace(key, reference=reference), *table.keys[side + 1 :])
        table = replace(table, keys=keys)
    selected[moved] /= selected_row
    indicated[moved] /= indicated_row
    table = _with_new_figures(table, flattened(selected, side), flattened(indicated, side))
    return table, selected_row, indicated_row


def _rebase_at_value(plan: Plan, table: RatingTable, value: float) -> tuple[Plan, str]:
    """The plan in which a curve or a number is 1 at this value, and the value's label."""
    position = _position(table.keys[0], value)
    assert position is not None
    table, selected, indicated = _divided(table, 0, value, position)
    return _with_base_rates(plan.with_tables(table), *selected, *indicated), numeral(value)


def rebase_table(plan: Plan, table: RatingTable, level: object) -> tuple[Plan, str]:
    """The plan in which this line of a table is 1, and the line's label.

    The base rate moves to make up for it. A line without a rate is refused, and so is a two-way
    table that is per unit.
    """
    key = table.keys[0]
    if table.is_per_unit:
        if len(table.keys) > 1 or not isinstance(key, PerUnit):
            raise ValueError(f"{table.name!r} is raised to a power, so it has no base to move.")
        return _rebase_at_value(plan, table, _reference(table, key, level))
    if table.kind == "spline" and is_number(level) and key.line_of(level) is None:
        return _rebase_at_value(plan, table, float(str(level)))
    line = find_line(table, level)
    label = table.label(line)
    base = table.relativity[line]
    if np.isnan(base):
        raise ValueError(f"{label!r} has no rate in {table.name!r}, so it cannot be the base.")
    indicated_base = base if np.isnan(table.indicated[line]) else table.indicated[line]
    table = _with_new_figures(table, table.relativity / base, table.indicated / indicated_base)
    return _with_base_rates(plan.with_tables(table), base, indicated_base), label


def _value_of_band(keys: list[Key], level: object) -> object:
    """A value in the band of this name, if no other table cuts that band; or else the name."""
    common = common_key(keys)
    if not isinstance(common, Bands):
        return level
    named = {band.label: cuts_of(band) for key in keys for band in key.bands}  # type: ignore[attr-defined]
    values = dict(zip(map(cuts_of, common.bands), values_of(common).tolist(), strict=False))
    return values.get(named[str(level)], level) if str(level) in named else level


def _absorb(plan: Plan, key: Key, selected: Array, indicated: Array) -> Plan:
    """Multiply relativities into the one-way table that has this key, or add such a table."""
    if (selected[~np.isnan(selected)] == 1).all() and (indicated[~np.isnan(indicated)] == 1).all():
        return plan
    for table in plan.tables:
        if table.keys == (key,):
            figures = table.relativity * selected, table.indicated * indicated
            return plan.with_tables(_with_new_figures(table, *figures))
    name = plan.free_name(str(key.column))
    return plan.with_tables(RatingTable.of(name, (key,), selected, indicated=indicated))


def _without_surfaces(term: NamedTables[RatingTable]) -> list[RatingTable]:
    """A column's tables but for its surfaces, whose base is a place and no value of one column."""
    surfaces = [table.columns for table in term.tables if table.kind == "surface"]
    tables = [table for table in term.tables if table.columns not in surfaces]
    if not tables:
        term.refuse("A table of places has no line for a value of the column alone.")
    return tables


def rebase_column(
    plan: Plan, term: NamedTables[RatingTable], level: object
) -> tuple[Plan, list[str]]:
    """The plan in which the tables of a column are 1 at this level, and the names of those tables.

    The row of an interaction at that level moves into a table of the other column. If the level is
    a line such as a band, a table that varies within it has no one relativity there, and stays.

    The base rate makes up for the one-way tables. Surfaces stay as they are. Refuses a column that
    interacts with itself, and a value that one of the tables does not price.
    """
    check_not_self_crossed(term)
    tables = _without_surfaces(term)
    sides = [side_of(table, term.column) for table in tables]
    keys = [table.keys[side] for table, side in zip(tables, sides, strict=True)]
    is_label = isinstance(level, str) and any(
        level in table.keys[0].labels for table in term.one_way if not table.is_per_unit
    )
    factors = [key for key in keys if isinstance(key, Levels)]
    if factors and all(key.line_of(level) is None for key in factors):
        term.refuse(f"None of them lists the level {level!r}.")
    level = _value_of_band(keys, level)
    rebased = []
    for table, side, key in zip(tables, sides, keys, strict=True):
        position = _position(key, level)
        if position is None and is_label:
            continue
        if position is None:
            term.refuse(
                f"{table.name!r} has no one relativity for {level!r}, so give a value of the "
                "column that all of them price."
            )
        table, selected, indicated = _divided(table, side, level, position)
        plan = plan.with_tables(table)
        if len(table.keys) == 1:
            plan = _with_base_rates(plan, *selected, *indicated)
        else:
            plan = _absorb(plan, table.keys[1 - side], selected, indicated)
        rebased.append(table.name)
    return plan, rebased
