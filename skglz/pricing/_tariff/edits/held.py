"""The lines that `simplify` must leave as they are: those imposed in a model, or set by hand.

Both are told from what every file of a tariff holds: the intervals, and the record of edits. Where
neither would show a held line, the record gets an entry with the action "keep".

An interval is *closed* if its two ends are equal, as for a base level or an imposed relativity.
*Selected* relativities are those that are charged, and *indicated* ones are the model's.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. It is
*held* if `simplify` must keep that relativity. A *key* lists the lines along one side of a table:
levels, bands, the points of a curve, or one relativity per unit of a number. To *fold* a column's
tables is to multiply them into one, the *main* table, and leave 1s in the others; `folding` gives
the exceptions.
"""

from __future__ import annotations

import re

import numpy as np

from skglz._typing import Array
from skglz.pricing._tariff.common_lines import LineMap, common_key, flattened, rows_along, side_of
from skglz.pricing._tariff.edits.operations import half_up
from skglz.pricing._tariff.edits.selection import lines_on_record
from skglz.pricing._tariff.keys import Levels
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable

#: The actions on record that hold lines: an edit in code, an edit in a file, and a reminder.
_HOLDING_ACTIONS = ("set", "file", "keep")


def _hand_edits(plan: Plan, table: RatingTable) -> list[Edit]:
    """The edits by hand, in code or in a file, of this table or of one that was folded into it."""
    related = {other.name for other in plan.tables if set(other.columns) <= set(table.columns)}
    return [edit for edit in plan.edits if edit.action in _HOLDING_ACTIONS and edit.term in related]


def _is_only_rounded(plan: Plan, table: RatingTable) -> Array:
    """Which relativities are the indicated ones, after the roundings on record."""
    is_rounded = np.zeros(len(table), dtype=bool)
    rounded_in_turn = table.indicated
    for edit in plan.edits:
        match = re.fullmatch(r"to (\d{1,2})(?:\.0)? decimals", edit.detail)
        if edit.action == "round" and match:
            rounded_in_turn = half_up(rounded_in_turn, int(match[1]))
            is_rounded |= table.relativity == rounded_in_turn
            is_rounded |= table.relativity == half_up(table.indicated, int(match[1]))
    return is_rounded


def _set_by_hand(plan: Plan, table: RatingTable) -> Array:
    """The lines that an edit names, and any others of its table that are not as indicated.

    None counts if the table has no edit by hand, and a line without a rate never does. A line that
    was only rounded does not count either, unless an edit names it or the record of an edit is cut
    short.
    """
    edits = _hand_edits(plan, table)
    if not edits:
        return np.zeros(len(table), dtype=bool)
    held = ~np.isclose(table.relativity, table.indicated, rtol=1e-12, atol=0, equal_nan=True)
    records = [lines_on_record(edit.detail) for edit in edits if edit.action != "file"]
    if None not in records:
        held &= ~_is_only_rounded(plan, table)
    named = set().union(*(record for record in records if record))
    if named:
        held |= np.array([label in named for label in table.labels])
    return held & ~np.isnan(table.relativity)


def _beside_hand_set(plan: Plan, table: RatingTable) -> Array:
    """The lines that are part of a column's whole effect where that was set in another table."""
    held = np.zeros(len(table), dtype=bool)
    for main in plan.tables:
        if main is table or len(main.columns) > 1 or main.is_per_unit or table.kind == "surface":
            continue
        if main.columns[0] not in table.columns:
            continue
        by_hand = _set_by_hand(plan, main)
        if by_hand.any():
            side = side_of(table, main.columns[0])
            key = common_key([main.keys[0], table.keys[side]])
            edited = LineMap.between(main.keys[0], key).matrix() @ by_hand.astype(float) >= 1
            reached = abs(LineMap.between(table.keys[side], key).matrix()[np.flatnonzero(edited)])
            grid = rows_along(table, side, held)
            grid[reached.sum(axis=0) > 0] = True
            held = flattened(grid, side)
    return held & ~np.isnan(table.relativity)


def _base_lines(table: RatingTable) -> Array:
    """The positions of the lines that count as the base of a one-way table.

    Only a line with a relativity of exactly 1 can. In order of preference, these are: all such
    lines with a closed interval; the line "(other)"; the first such line. The result is empty if no
    line is 1.
    """
    (key,) = table.keys
    is_one = table.relativity == 1
    closed = np.flatnonzero(is_one & (table.lower == table.upper))
    if len(closed):
        return closed
    if isinstance(key, Levels) and key.other and is_one[len(key.levels)]:
        return np.array([len(key.levels)])
    return np.flatnonzero(is_one)[:1]


def inherited_edits(before: Plan, after: Plan) -> list[Edit]:
    """The entries that keep lines held, when the table in which they were set has been dropped.

    That table was first folded into another, which now holds its relativities.
    """
    inherited = []
    for table in after.tables:
        released = _set_by_hand(before, table) & ~_set_by_hand(after, table)
        if released.any():
            still_known = _hand_edits(after, table)
            lost = [edit for edit in _hand_edits(before, table) if edit not in still_known]
            inherited += [
                Edit("keep", table.name, lost_edit.detail, f"from {lost_edit.term}")
                for lost_edit in lost
            ]
    return inherited


def held_lines(plan: Plan, table: RatingTable) -> Array:
    """Which lines of a table keep their relativities when it is simplified.

    These are the lines that are imposed or set by hand, and those that share in an effect which was
    set by hand in another table. If there are any in a one-way table that is not per unit, its base
    is held too.
    """
    held = table.is_imposed | _set_by_hand(plan, table) | _beside_hand_set(plan, table)
    if held.any() and len(table.keys) == 1 and not table.is_per_unit:
        # Such a relativity is a ratio to the base, so the base stays too.
        held[_base_lines(table)] = True
    return held
