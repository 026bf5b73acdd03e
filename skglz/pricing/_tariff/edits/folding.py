"""The tables of one column multiplied into one, so that an edit can act on their product.

This is called *folding*, and the table that takes the product is the *main* one. No rate changes,
whether selected or indicated, but for the error of interpolating a logarithm along a curve. The
other tables stay under their names, with relativities of 1, until `simplify` drops them. `Folded`
gives the exception. Beyond the ends of a curve, a relativity per unit stays in force as a *tail*.

A *key* lists the lines along one side of a table: levels, bands, the points of a curve, or one
relativity per unit of a number. *Selected* relativities are those that are charged, and *indicated*
ones are the model's.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skglz._typing import Array
from skglz.pricing._tariff.common_lines import (
    LOG_ERROR,
    LineMap,
    common_key,
    exposure_on,
    on_key,
    product_on,
    side_of,
)
from skglz.pricing._tariff.keys import Key, Levels, PerUnit, Points
from skglz.pricing._tariff.names import NamedTables
from skglz.pricing._tariff.plan import Plan, RatingTable


@dataclass(frozen=True)
class Folded:
    """The ``main`` table, which holds a column's effect, and the column's ``other`` one-way tables.

    The others are 1 on the lines of the main one, with one exception. Beside a factor that has a
    line "(other)", the tables of a number stay as they were, because they price the unlisted
    values.
    """

    main: RatingTable
    others: list[RatingTable]

    @property
    def key(self) -> Key:
        return self.main.keys[0]

    @property
    def tables(self) -> list[RatingTable]:
        return [self.main, *self.others]

    def _rest(self) -> Array:
        """Return the product of the other tables on each line of the main one."""
        return np.nan_to_num(product_on(self.others, self.key), nan=1.0)

    def effect(self) -> Array:
        """The column's relativity on each line of the main table."""
        return self.main.relativity * self._rest()

    def with_effect(self, effect: Array) -> Folded:
        """The tables with this relativity of the column on each line of the main one."""
        return replace(self, main=replace(self.main, relativity=effect / self._rest()))


def check_not_self_crossed(term: NamedTables[RatingTable]) -> None:
    """Refuse a column that interacts with itself, since no one-way table holds such a product."""
    if any(len(table.keys) > 1 for table in term.one_way):
        term.refuse("It interacts with itself, so their product cannot be edited.")


def _emptied(table: RatingTable) -> RatingTable:
    """Return a table with the same name, lines and exposure, and relativities of 1."""
    ones = np.ones(len(table))
    return RatingTable.of(table.name, table.keys, ones, exposure=table.exposure)


def _tails(table: RatingTable, curve: Points, plan: Plan) -> Iterator[RatingTable]:
    """What a relativity per unit adds beyond either end of a curve that holds the rest of it."""
    (key,) = table.keys
    assert isinstance(key, PerUnit)
    scale = key.scale
    first, last = np.clip([curve.points[0], curve.points[-1]], scale.low, scale.high).tolist()
    keys = []
    if last < scale.high:
        keys.append(replace(key, reference=last, scale=replace(scale, low=last)))
    if first > scale.low:
        keys.append(replace(key, reference=first, scale=replace(scale, high=first)))
    if not keys or table.relativity[0] == table.indicated[0] == 1:
        yield _emptied(table)
        return
    # The curve holds the line of missing values too.
    is_slope = np.arange(len(table)) == 0
    figures = {
        "relativity": np.where(is_slope, table.relativity, 1.0),
        "indicated": np.where(is_slope, table.indicated, 1.0),
        "lower": np.where(is_slope, table.lower, np.nan),
        "upper": np.where(is_slope, table.upper, np.nan),
    }
    names = [table.name, plan.free_name(f"{table.name}, low end")]
    for name, tail in zip(names, keys, strict=False):
        yield replace(table, name=name, keys=(tail,)).with_figures(figures)


def _interpolation_error(tables: Sequence[RatingTable], key: Key) -> float:
    """The most by which a table on this key misses the model of these tables."""
    if not isinstance(key, Points):
        return 0.0
    error = sum(math.log1p(table.error) for table in tables)
    for table in tables:
        number = table.keys[0]
        if isinstance(number, PerUnit) and number.scale.log:
            error += LOG_ERROR * abs(math.log(table.indicated[0])) / number.unit
    return math.expm1(error)


def _product(name: str, tables: Sequence[RatingTable], key: Key) -> RatingTable:
    """Multiply tables into one.

    Their errors may be correlated, so it has no intervals, except that an imposed line stays marked
    by an interval with equal ends.
    """
    indicated = product_on(tables, key, "indicated")
    imposed = np.zeros(len(key), dtype=bool)
    exposure = np.full(len(key), np.nan)
    for table in tables:
        source = table.keys[0]
        imposed |= LineMap.between(source, key).matrix() @ table.is_imposed.astype(float) >= 1
        moved = exposure_on(source, key, table.exposure)
        if np.isnan(moved).sum() < np.isnan(exposure).sum():
            exposure = moved
    closed = np.where(imposed, indicated, np.nan)
    figures = {"indicated": indicated, "lower": closed, "upper": closed, "exposure": exposure}
    product = RatingTable.of(name, (key,), product_on(tables, key), **figures)
    return replace(product, error=_interpolation_error(tables, key))


def fold(tables: Sequence[RatingTable], plan: Plan, more_points: Iterable[float] = ()) -> Folded:
    """Multiply the one-way tables of a column into the first that has the finest kind of key.

    If their product is a curve, it also gets ``more_points``. If none of them is a curve, that is
    a new table, and ``plan`` says which names are taken.

    Beside a factor with a line "(other)", the tables of a number are left out of the product. A
    product of several tables loses its intervals, except the closed ones that mark imposed lines.
    """
    key = common_key([table.keys[0] for table in tables], more_points)
    same_kind = [table for table in tables if type(table.keys[0]) is type(key)]
    name = same_kind[0].name if same_kind else plan.free_name(f"s({key.column})")
    folded = same_kind if isinstance(key, Levels) and key.other else tables
    if len(folded) == 1 and same_kind:
        main = on_key(folded[0], 0, key)
    else:
        main = _product(name, folded, key)
    others = []
    for table in tables:
        if table.name == name:
            continue
        if table not in folded:
            others.append(table)
        elif table.is_per_unit and isinstance(key, Points):
            others += _tails(table, key, plan)
        else:
            others.append(_emptied(table))
    return Folded(main, others)


def fold_pairs(tables: Sequence[RatingTable]) -> list[RatingTable]:
    """Multiply two-way tables of the same columns into the first. None may be per unit."""
    first, *others = tables
    if not others:
        return [first]
    keys = tuple(
        common_key([table.keys[side_of(table, key.column)] for table in tables])
        for key in first.keys
    )
    figures = {"relativity": np.ones(1), "indicated": np.ones(1)}
    for table in tables:
        for key in keys:
            table = on_key(table, side_of(table, key.column), key)
        for name in figures:
            grid = table.figures[name].reshape(table.shape)
            figures[name] = figures[name] * (grid if table.keys == keys else grid.T).ravel()
    product = RatingTable.of(first.name, keys, **figures)
    error = math.prod(1 + table.error for table in tables) - 1
    return [replace(product, error=error), *map(_emptied, others)]
