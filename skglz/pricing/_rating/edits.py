"""From indicated relativities to selected ones. An edit gives a new plan, which records it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from decimal import ROUND_HALF_UP, Context, Decimal

import numpy as np

from skglz._data._values import plain_level
from skglz._messages import check_number, first_few, is_number
from skglz._typing import Array
from skglz.pricing._rating.keys import (
    MISSING,
    OTHER,
    Key,
    Levels,
    PerUnit,
    Places,
    is_code,
    numeral,
)
from skglz.pricing._rating.plan import Edit, Plan, RatingTable

Terms = Hashable | Iterable[Hashable]
#: A relativity that is raised to a power is rounded to so many more decimals.
_PER_UNIT_DECIMALS = 3


def check_positive(name: str, value: object) -> float:
    if not (is_number(value) and (number := float(str(value))) > 0):
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return number


def _chosen(plan: Plan, terms: Terms) -> list[RatingTable]:
    if terms is None:
        return list(plan.tables)
    several = isinstance(terms, Iterable) and not isinstance(terms, str)
    return [plan.table(term) for term in (terms if several else [terms])]  # type: ignore[union-attr]


def _line(table: RatingTable, name: object) -> int:
    names = name if len(table.keys) > 1 else (name,)
    if not isinstance(names, tuple) or len(names) != len(table.keys):
        raise ValueError(f"A line of {table.name!r} is named by a pair of levels; got {name!r}.")
    line = 0
    for key, own in zip(table.keys, names, strict=True):
        if (found := key.line_of(own)) is None:
            cure = " Pass add=True for a new level." * (isinstance(key, Levels) and own is name)
            raise ValueError(
                f"The table {table.name!r} has no line {own!r}; it has "
                f"{first_few(key.labels, 10)}.{cure}"
            )
        line = line * len(key) + found
    return line


def _with_line(table: RatingTable, name: object) -> RatingTable:
    """The table with a line for this level, for missing values, or for all other levels."""
    key, level = table.keys[0], plain_level(name)
    if len(table.keys) > 1 or isinstance(key, Places) or key.line_of(name) is not None:
        return table
    new: Key
    if level in (None, MISSING):
        new, at = replace(key, missing=True), len(key)
    elif not isinstance(key, Levels):
        return table
    elif level == OTHER:
        new, at = replace(key, other=True), len(key.levels)
    else:
        fits = is_code(str(level)) if key.kind == "code" else str(level) in ("True", "False")
        kind = key.kind if fits else "text"
        new, at = replace(key, levels=(*key.levels, str(level)), kind=kind), len(key.levels)
    figures = {name: np.insert(values, at, np.nan) for name, values in table.figures.items()}
    return replace(table, keys=(new,)).with_figures(figures)


def with_relativities(
    plan: Plan, term: Hashable, values: Mapping[Hashable, float] | float, add: bool, note: str
) -> Plan:
    table = plan.table(term)
    if not hasattr(values, "items"):
        if not (len(table.keys) == 1 and table.is_per_unit):
            raise TypeError(
                f"Give the relativities of {table.name!r} by level, such as "
                f"{{{table.keys[0].labels[0]!r}: 0.9}}; got {values!r}."
            )
        values = {table.keys[0].labels[0]: values}
    given = dict(values.items())
    for name in given if add else ():
        table = _with_line(table, name)
    relativity, changes = table.relativity.copy(), dict[int, str]()
    for name, value in given.items():
        if (line := _line(table, name)) in changes:
            raise ValueError(f"The line {table.label(line)!r} of {table.name!r} is given twice.")
        relativity[line] = check_positive(f"The relativity of {name!r}", value)
        before = "no rate" if np.isnan(old := table.relativity[line]) else f"{old:.6g}"
        changes[line] = f"{table.label(line)} from {before} to {relativity[line]:.6g}"
    shown = list(changes.values())
    detail = "; ".join(shown[:20]) + f"; and {len(shown) - 20:,} more" * (len(shown) > 20)
    return plan.edited(Edit("set", table.name, detail, note), replace(table, relativity=relativity))


def with_base_rate(plan: Plan, rate: float, action: str, why: str, note: str) -> Plan:
    detail = f"base rate from {plan.base_rate:.6g} to {rate:.6g}{why}"
    return replace(plan, base_rate=rate).edited(Edit(action, "", detail, note))


def rebase(plan: Plan, term: Hashable, level: object, note: str) -> Plan:
    """The indicated figures move too, each by its own base, so that no rate changes."""
    table = plan.table(term)
    key, both = table.keys[0], np.array([table.relativity, table.indicated])
    if table.is_per_unit:
        if len(table.keys) > 1 or not isinstance(key, PerUnit):
            raise ValueError(f"{table.name!r} is raised to a power, so it has no base to move.")
        low = max(key.scale.low, math.ulp(0.0)) if key.scale.log else key.scale.low
        check_number(f"The base of {table.name!r}", level, low, key.scale.high)
        label = numeral(reference := float(str(level)))
        bases = both[:, 0] ** key.distance(np.array(reference))
        both[:, 1:] /= bases[:, None]
        table = replace(table, keys=(replace(key, reference=reference),))
    else:
        line = _line(table, level)
        label, bases = table.label(line), both[:, line].copy()
        if np.isnan(bases[0]):
            raise ValueError(f"{label!r} has no rate in {table.name!r}, so it cannot be the base.")
        bases[np.isnan(bases)] = bases[0]
        both /= bases[:, None]
    # An interval is that of the ratio to the model's base, and says nothing of another ratio.
    stale = np.arange(len(table)) >= table.is_per_unit if (bases[1] != 1) else False
    lower, upper = (np.where(stale, np.nan, end) for end in (table.lower, table.upper))
    table = replace(table, relativity=both[0], indicated=both[1], lower=lower, upper=upper)
    selected, indicated = (bases * [plan.base_rate, plan.indicated_base_rate]).tolist()
    edit = Edit("rebase", table.name, f"{label} is the base", note)
    return replace(plan, base_rate=selected, indicated_base_rate=indicated).edited(edit, table)


def _capped(table: RatingTable, low: float, high: float) -> RatingTable:
    key, relativity = table.keys[0], table.relativity.clip(low, high)
    if not table.is_per_unit:
        return replace(table, relativity=relativity)
    if len(table.keys) > 1 or not isinstance(key, PerUnit) or not low <= 1 <= high:
        raise ValueError(
            f"{table.name!r} is raised to a power, and cannot be capped so. Name the other terms "
            "in terms=, or fit this one in bands."
        )
    relativity[0], scale = table.relativity[0], key.scale
    if slope := math.log(relativity[0]) / key.unit:  # the number stops where the cap is reached
        with np.errstate(divide="ignore", over="ignore"):
            first, last = np.sort(scale.undo(key.origin + np.log([low, high]) / slope)).tolist()
        first = first if first or not scale.log else -np.inf
        first, last = np.clip([scale.low, scale.high], first, last).tolist()
        scale = replace(scale, low=first, high=last)
    return replace(table, keys=(replace(key, scale=scale),), relativity=relativity)


def cap(plan: Plan, low: float | None, high: float | None, terms: Terms, note: str) -> Plan:
    if low is None and high is None:
        raise ValueError("Give low, high or both, as in cap(0.5, 2).")
    floor = 0.0 if low is None else check_positive("low", low)
    ceiling = np.inf if high is None else check_positive("high", high)
    if floor > ceiling:
        raise ValueError(f"low must not be above high; got {low!r} and {high!r}.")
    ends = [f"{word} {x:g}" for word, x in (("at least", low), ("at most", high)) if x is not None]
    tables = [_capped(table, floor, ceiling) for table in _chosen(plan, terms)]
    return plan.edited(Edit("cap", _names(tables, terms), " and ".join(ends), note), *tables)


def _names(tables: list[RatingTable], terms: Terms) -> str:
    return "" if terms is None else ", ".join(table.name for table in tables)


def _half_up(values: Array, decimals: int) -> Array:
    """As a spreadsheet rounds: 1.005 to 1.01."""
    step, context = Decimal(10) ** -decimals, Context(prec=400, rounding=ROUND_HALF_UP)
    return np.array([float(context.quantize(Decimal(f"{x:.15g}"), step)) for x in values])


def rounded(plan: Plan, decimals: int, terms: Terms, note: str) -> Plan:
    check_number("decimals", decimals, 0, 15, whole=True)
    tables = []
    for table in _chosen(plan, terms):
        own = _half_up(table.relativity, int(decimals) + _PER_UNIT_DECIMALS * table.is_per_unit)
        if len(lost := np.flatnonzero(own == 0)):
            raise ValueError(
                f"{first_few(map(table.label, lost))} of {table.name!r} would be rounded to 0. "
                "Keep more decimals, or cap the relativities first."
            )
        tables.append(replace(table, relativity=own))
    return plan.edited(
        Edit("round", _names(tables, terms), f"to {decimals} decimals", note), *tables
    )
