"""Bounds on the relativities of a table, or on the whole effect of a column.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. To *fold* a column's tables is to multiply them into one. A *tail*
is a relativity per unit that applies only beyond one end of a curve.

A *plan* holds the base rate, the tables and the record of edits of a tariff. A *line* is one entry
of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._typing import Array
from skglz.pricing._tariff.common_lines import (
    LineMap,
    beside,
    common_key,
    on_key,
    product_on,
    rows_along,
    side_of,
    with_rows,
)
from skglz.pricing._tariff.edits.folding import (
    check_not_self_crossed,
    fold,
    fold_pairs,
)
from skglz.pricing._tariff.keys import Key, Levels, PerUnit, Places, Points, Risks
from skglz.pricing._tariff.names import NamedTables
from skglz.pricing._tariff.plan import Plan, RatingTable

#: A product may pass a bound by this share, which is only rounding.
_ROUNDING = 1e-12
#: Beyond a curve, a number is followed to these multiples of the curve's width.
_DISTANCES = 2.0 ** np.arange(-6, 40, 0.25)
#: This many halvings find the value at which an effect reaches a bound, to the last digit.
_BISECTIONS = 60
#: The value at which an effect reaches a bound keeps this many digits as a point of a curve.
_POINT_DIGITS = 12
#: An interaction that is capped along a number gets a line for each whole number, if its range
#: spans at most this many.
_MAX_WHOLE_NUMBERS = 250


@dataclass(frozen=True)
class Bounds:
    """The lowest and the highest relativity. They are 0 and infinity where there is no bound."""

    low: float
    high: float

    @property
    def allow_one(self) -> bool:
        return self.low <= 1 <= self.high

    def clip(self, relativity: Array) -> Array:
        return relativity.clip(self.low, self.high)

    def broken_by(self, relativity: Array) -> Array:
        """Mark the relativities that lie outside the bounds by more than rounding."""
        return (relativity < self.low * (1 - _ROUNDING)) | (
            relativity > self.high * (1 + _ROUNDING)
        )


def _stopped(table: RatingTable, first: float, last: float) -> RatingTable:
    """Clip the number of a table per unit to these values. Other tables stay as they are."""
    key = table.keys[0]
    if not isinstance(key, PerUnit):
        return table
    low, high = np.clip([key.scale.low, key.scale.high], first, last).tolist()
    return replace(table, keys=(replace(key, scale=replace(key.scale, low=low, high=high)),))


def cap_table(table: RatingTable, bounds: Bounds) -> RatingTable:
    """One table within the bounds. A number stops at the values where it reaches them.

    A table per unit is refused if it is two-way, or if the bounds exclude 1.
    """
    relativity = bounds.clip(table.relativity)
    if not table.is_per_unit:
        return replace(table, relativity=relativity)
    key = table.keys[0]
    if len(table.keys) > 1 or not isinstance(key, PerUnit) or not bounds.allow_one:
        raise ValueError(
            f"{table.name!r} is raised to a power, and cannot be capped so. Name the other terms "
            "in terms=, or fit this one in bands."
        )
    relativity[0] = table.relativity[0]
    table = replace(table, relativity=relativity)
    slope = math.log(relativity[0]) / key.unit
    if not slope:
        return table
    with np.errstate(divide="ignore", over="ignore"):
        reached = key.scale.undo(key.origin + np.log([bounds.low, bounds.high]) / slope)
    first, last = np.sort(reached).tolist()
    if key.scale.log and first == 0:
        first = -np.inf
    return _stopped(table, first, last)


def _product_at(tables: Sequence[RatingTable], values: Array) -> Array:
    """The product of one-way tables of a number at these values."""
    effects = (
        LineMap.at_values(table.keys[0], values).matrix() @ np.log(table.relativity)
        for table in tables
    )
    with np.errstate(over="ignore"):
        return np.exp(sum(effects, np.zeros(len(values))))


def _values_to_search(tables: Sequence[RatingTable], curve: Points) -> Array:
    """The points of a curve, and values far beyond its ends wherever the tables price those."""
    first = curve.points[0]
    last = curve.points[-1]
    distances = (last - first) * _DISTANCES
    towards_zero = first / (1 + _DISTANCES)
    values = np.unique([*curve.points, *(last + distances), *(first - distances), *towards_zero])
    return values[~np.isnan(_product_at(tables, values))]


def _crossings(tables: Sequence[RatingTable], values: Array, bounds: Bounds) -> list[float]:
    """The values at which the product passes a bound, in rising order."""
    product = _product_at(tables, values)
    crossings = []
    for bound in (bounds.low, bounds.high):
        if not 0 < bound < np.inf:
            continue
        is_above = product > bound
        before = np.flatnonzero(is_above[1:] != is_above[:-1])
        left = values[:-1][before]
        right = values[1:][before]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (left + right) / 2
            not_yet = (_product_at(tables, middle) > bound) == is_above[before]
            left = np.where(not_yet, middle, left)
            right = np.where(not_yet, right, middle)
        crossings += left.tolist()
    return sorted(crossings)


def _keeps_its_ends(tables: Sequence[RatingTable]) -> bool:
    """Whether points far beyond the ends would stretch a spline, or crowd along a logarithm."""
    keys = [table.keys[0] for table in tables]
    has_logarithm = any(isinstance(key, PerUnit) and key.scale.log for key in keys)
    return has_logarithm or any(isinstance(key, Points) for key in keys)


def _started(tail: RatingTable, below: float | None, above: float | None) -> RatingTable:
    """Move the start of a tail outwards, to ``below`` for a lower or ``above`` for an upper one."""
    key = tail.keys[0]
    if not isinstance(key, PerUnit):
        return tail
    if above is not None and key.reference == key.scale.low:
        start = min(max(above, key.scale.low), key.scale.high)
        key = replace(key, reference=start, scale=replace(key.scale, low=start))
    elif below is not None and key.reference == key.scale.high:
        start = max(min(below, key.scale.high), key.scale.low)
        key = replace(key, reference=start, scale=replace(key.scale, high=start))
    return replace(tail, keys=(key,))


def _cap_curve(
    tables: Sequence[RatingTable], curve: Points, bounds: Bounds, plan: Plan
) -> list[RatingTable]:
    """Cap a product that is a curve. It gets a point wherever it reaches a bound."""
    values = _values_to_search(tables, curve)
    broken = bounds.broken_by(_product_at(tables, values))
    if not broken.any() and not bounds.broken_by(product_on(tables, curve)).any():
        return list(tables)
    crossings = _crossings(tables, values, bounds)

    # A number that leaves the bounds for good stops there, or else at the end of the curve.
    first = min([curve.points[0], *crossings]) if broken[:1].any() else -np.inf
    last = max([curve.points[-1], *crossings]) if broken[-1:].any() else np.inf
    stopped = [_stopped(table, first, last) for table in tables]

    # One that comes back within the bounds beyond the curve only starts to count there.
    below = [value for value in crossings if first < value < curve.points[0]]
    above = [value for value in crossings if curve.points[-1] < value < last]
    ends_broken = bounds.broken_by(_product_at(tables, np.array(curve.points)[[0, -1]]))
    return_below = below[0] if ends_broken[0] and len(below) == 1 else None
    return_above = above[0] if ends_broken[1] and len(above) == 1 else None
    if _keeps_its_ends(tables):
        crossings = [value for value in crossings if first < value < last]
        crossings = [value for value in crossings if value not in (return_below, return_above)]
    else:
        return_below = return_above = None

    points = np.array(curve.points)
    more_points = list(curve.points)
    for value in crossings:
        is_new = not ((points > beside(value, -1)) & (points < beside(value, 1))).any()
        if value in (first, last):
            more_points.append(value)
        elif is_new:
            more_points.append(float(f"{value:.{_POINT_DIGITS}g}"))
    folded = fold(stopped, plan, more_points)
    main, *tails = folded.with_effect(bounds.clip(folded.effect())).tables
    return [main, *(_started(tail, return_below, return_above) for tail in tails)]


def _cap_product(tables: Sequence[RatingTable], bounds: Bounds, plan: Plan) -> list[RatingTable]:
    """The one-way tables of a column, with their product within the bounds."""
    if not tables:
        return []
    if len(tables) == 1 and (bounds.allow_one or not tables[0].is_per_unit):
        return [cap_table(tables[0], bounds)]
    key = common_key([table.keys[0] for table in tables])
    if isinstance(key, Points):
        return _cap_curve(tables, key, bounds, plan)
    product = product_on(tables, key)
    numbers = [table for table in tables if not isinstance(table.keys[0], Levels)]
    if isinstance(key, Levels) and key.other and numbers:
        # An unlisted level has the relativity of "(other)" times that of its number.
        other = float(product[len(key.levels)])
        capped = _cap_product(numbers, Bounds(bounds.low / other, bounds.high / other), plan)
        factors = [table for table in tables if table not in numbers]
        folded = fold([*factors, *capped], plan)
        effect = bounds.clip(product)
        effect[len(key.levels)] = other
        if np.allclose(effect, product_on([*factors, *capped], key), _ROUNDING, 0, equal_nan=True):
            return capped
        return folded.with_effect(effect).tables
    if not bounds.broken_by(product).any():
        return list(tables)
    return fold(tables, plan).with_effect(bounds.clip(product)).tables


def _share_room(grids: list[Array], main: Array, bounds: Bounds) -> list[Array]:
    """Cut back several interactions, so that no combination of their cells passes the bounds.

    Each grid has a row for each line of ``main``. In a row, the extremes of all grids give way in
    proportion to their logarithms.
    """
    logs = [np.log(grid) for grid in grids]
    with np.errstate(divide="ignore", invalid="ignore"):
        for sign, bound in ((1, bounds.high), (-1, bounds.low)):
            room = (sign * np.log(bound / main)).clip(0)
            extremes = [np.fmax.reduce(sign * log_grid, axis=1, initial=0.0) for log_grid in logs]
            needed = np.sum(extremes, axis=0)
            share = np.where(needed > room + _ROUNDING, room / needed, 1.0)
            logs = [
                sign * np.minimum(sign * log_grid, (share * extreme)[:, None])
                for log_grid, extreme in zip(logs, extremes, strict=True)
            ]
    return [np.exp(log_grid) for log_grid in logs]


def _lines_for_interactions(
    sides: list[Key], before: Sequence[RatingTable], after: Sequence[RatingTable]
) -> Key:
    """The lines along a column on which its interactions are capped."""
    keys = sides + [table.keys[0] for table in after]
    scales = [key.scale for key in keys if isinstance(key, PerUnit)]
    ends = [end for scale in scales for end in (scale.low, scale.high) if math.isfinite(end)]
    key = common_key(keys, ends)
    if not isinstance(key, Points) or not any(table.is_per_unit for table in before):
        return key
    # A cap is exact at the points, and a relativity per unit brings none of its own.
    first = math.ceil(key.points[0])
    last = math.floor(key.points[-1])
    if last - first > _MAX_WHOLE_NUMBERS:
        return key
    return common_key(keys, [*ends, *range(first, last + 1)])


def _check_unlisted_keep_rates(term: NamedTables[RatingTable], pair: RatingTable, key: Key) -> None:
    """Refuse to list an interaction of a number by level, where one line would take all others."""
    is_by_level = isinstance(pair.keys[side_of(pair, term.column)], Levels)
    if isinstance(key, Levels) and key.other and not is_by_level:
        term.refuse(
            f"{pair.name!r} reads it as a number and another as levels, so their product has no "
            "one relativity for the levels that are not listed."
        )


def _cap_interactions(
    term: NamedTables[RatingTable],
    pairs: Sequence[RatingTable],
    after: Sequence[RatingTable],
    bounds: Bounds,
) -> tuple[list[RatingTable], bool]:
    """The two-way tables that have to change, and whether several shared the cut.

    ``after`` are the column's one-way tables, with the cap.
    """
    before = term.one_way
    by_partner: dict[frozenset[object], list[RatingTable]] = {}
    for table in pairs:
        by_partner.setdefault(frozenset(table.columns), []).append(table)
    groups = [fold_pairs(tables) for tables in by_partner.values()]
    products = [group[0] for group in groups]
    sides = [side_of(table, term.column) for table in products]
    keys = [table.keys[side] for table, side in zip(products, sides, strict=True)]
    key = _lines_for_interactions(keys, before, after)

    grids = []
    for table, side in zip(products, sides, strict=True):
        finer = on_key(table, side, key)
        grids.append(rows_along(finer, side, finer.relativity))
    main = product_on(after, key)
    if len(grids) == 1:
        whole = product_on(before, key)[:, None] * grids[0]
        capped = [bounds.clip(whole) / main[:, None]]
    else:
        capped = _share_room(grids, main, bounds)

    changed = []
    for group, side, grid, new in zip(groups, sides, grids, capped, strict=True):
        moved = np.abs(new / grid - 1) > _ROUNDING
        if moved.any():
            _check_unlisted_keep_rates(term, group[0], key)
            changed += [with_rows(group[0], side, key, np.where(moved, new, grid)), *group[1:]]
    return changed, len(grids) > 1 and bool(changed)


def _cap_places(table: RatingTable, others: Sequence[RatingTable], bounds: Bounds) -> RatingTable:
    """A table of single places, such that its product with the others is within the bounds."""
    (key,) = table.keys
    assert isinstance(key, Places)
    risks = Risks(Frame(pd.DataFrame(list(key.places), columns=table.columns)))
    rest = np.ones(len(table))
    for other in others:
        if other.name != table.name and set(other.columns) <= set(table.columns):
            rest[: len(key.places)] *= other.relativities(risks)
    whole = rest * table.relativity
    relativity = np.where(bounds.broken_by(whole), bounds.clip(whole) / rest, table.relativity)
    return replace(table, relativity=relativity)


def cap_column(plan: Plan, column: object, bounds: Bounds) -> tuple[Plan, bool]:
    """The plan in which the product of a column's tables is within the bounds for every risk.

    With at most one interaction the product is clipped exactly. With several it depends on three
    columns or more, which no table can follow, so they share the cut. The flag says if they did.

    A column is refused if it interacts with itself, or if one of its interactions is per unit.
    """
    term = NamedTables.of_column(column, plan.tables)
    check_not_self_crossed(term)
    places = [table for table in term.two_way if isinstance(table.keys[0], Places)]
    pairs = [table for table in term.two_way if table not in places]
    for table in pairs:
        if table.is_per_unit:
            term.refuse(
                f"{table.name!r} is raised to a power, so their product has no bound. Fit that "
                "number in bands, or name other terms in terms=."
            )
    capped = _cap_product(term.one_way, bounds, plan)
    plan = plan.with_tables(*capped)
    is_shared = False
    if pairs:
        after = NamedTables.of_column(column, plan.tables).one_way
        changed, is_shared = _cap_interactions(term, pairs, after, bounds)
        plan = plan.with_tables(*changed)
    for table in places:
        others = NamedTables.of_column(column, plan.tables).tables
        plan = plan.with_tables(_cap_places(table, others, bounds))
    return plan, is_shared
