"""From indicated relativities to selected ones. An edit gives a new plan, which records it.

`names` says which tables a name means. An edit of a column acts on the product of its tables.

*Selected* relativities are those that are charged, and *indicated* ones are the model's. A *slope*
is a relativity per unit of a number. An edit's *detail* is the sentence that the record keeps of
it.

A *plan* holds the base rate, the tables and the record of edits of a tariff. A *line* is one entry
of a rating table, such as a level or a band, with its relativity. A *key* lists the lines along one
side of a table: levels, bands, the points of a curve, or one relativity per unit of a number. To
*fold* a column's tables is to multiply them into one, the *main* table, and leave 1s in the others;
`folding` gives the exceptions.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from decimal import ROUND_HALF_UP, Context, Decimal

import numpy as np

from skglz._messages import check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.pricing._tariff.edits.caps import Bounds, cap_column, cap_table
from skglz.pricing._tariff.edits.folding import fold
from skglz.pricing._tariff.edits.rebasing import rebase_column, rebase_table
from skglz.pricing._tariff.edits.selection import set_in_column, set_in_table, set_slope
from skglz.pricing._tariff.keys import PerUnit, Points
from skglz.pricing._tariff.names import NamedTables, columns_of, find_term, name_alone
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable

Terms = Hashable | Iterable[Hashable]
#: A relativity per unit keeps this many more decimals, because it is raised to a power.
_PER_UNIT_DECIMALS = 3


def check_positive(name: str, value: object) -> float:
    """Return an argument as a float, and refuse it unless it is a positive number."""
    if not (is_number(value) and float(str(value)) > 0):
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(str(value))


def _listed(terms: Terms) -> list[object]:
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        return list(terms)
    return [terms]


def _find(plan: Plan, name: object) -> NamedTables[RatingTable]:
    """Find the tables that a name means, which must be one table or those of a column.

    An unknown name is refused, and so is a pair of columns that has several tables.
    """
    term = find_term(name, plan.tables, "tariff")
    if term.column is None and len(term.tables) > 1:
        term.refuse("An edit takes a column or one table.")
    return term


def _table_names(plan: Plan, names: list[object]) -> str:
    """The tables that an edit of these terms has reached, for its record."""
    tables = (table for name in names for table in _find(plan, name).tables)
    return ", ".join(dict.fromkeys(table.name for table in tables))


def _slope_named(term: NamedTables[RatingTable], names: Iterable[Hashable]) -> RatingTable | None:
    """The one table that has a line such as "per unit above 40" among these names, if any.

    Several such tables are refused.
    """
    slopes = [
        table
        for table in term.one_way
        if isinstance(table.keys[0], PerUnit) and table.keys[0].labels[0] in names
    ]
    if len(slopes) > 1:
        term.refuse(f"Several have the line {slopes[0].keys[0].labels[0]!r}.")
    return slopes[0] if slopes else None


def _set_one_number(term: NamedTables[RatingTable], value: object) -> tuple[list[RatingTable], str]:
    """Set the relativity per unit of a term. Returns the changed tables and the edit's detail."""
    table = term.tables[0]
    label = table.keys[0].labels[0]
    if not term.is_one_table:
        return set_slope(term, check_positive("The relativity per unit", value))
    if len(table.keys) > 1 or not table.is_per_unit:
        raise TypeError(
            f"Give the relativities of {table.name!r} by level, such as {{{label!r}: 0.9}}; got "
            f"{value!r}."
        )
    given: dict[Hashable, float] = {label: check_positive(f"The relativity of {label!r}", value)}
    table, detail = set_in_table(table, given, add=False)
    return [table], detail


def _set_lines(
    plan: Plan, term: NamedTables[RatingTable], values: Mapping[Hashable, float], add: bool
) -> tuple[list[RatingTable], str]:
    """Set the named lines of a term. Returns the changed tables and the edit's detail."""
    given = {
        name: check_positive(f"The relativity of {name!r}", value) for name, value in values.items()
    }
    table = term.tables[0] if term.is_one_table else _slope_named(term, given)
    if table is None:
        return set_in_column(term, plan, given, add)
    if len(table.keys) == 1 and isinstance(table.keys[0], Points):
        # A curve may need new points, as the product of several tables does.
        return set_in_column(NamedTables([table], table.columns[0]), plan, given, add)
    table, detail = set_in_table(table, given, add)
    return [table], detail


def with_relativities(
    plan: Plan, term: Hashable, values: Mapping[Hashable, float] | float, add: bool, note: str
) -> Plan:
    """Set lines of a table, or the effect of a column where the other columns are at their base.

    One number cannot say what a level's interactions are to be, so they keep their ratios to it.
    """
    named = _find(plan, term)
    interactions = []
    if named.column is not None:
        if not named.one_way:
            named.refuse("None of them is of this column alone.")
        interactions = [table.name for table in named.two_way]
        named = NamedTables(named.one_way, named.column)
    if hasattr(values, "items"):
        tables, detail = _set_lines(plan, named, dict(values.items()), add)
    else:
        tables, detail = _set_one_number(named, values)
    if interactions:
        detail += f"; times {', '.join(interactions)} as before"
    return plan.edited(Edit("set", tables[0].name, detail, note), *tables)


def with_base_rate(plan: Plan, rate: float, action: str, why: str, note: str) -> Plan:
    """Set the base rate, and record it under ``action``. ``why`` is appended to the detail."""
    detail = f"base rate from {plan.base_rate:.6g} to {rate:.6g}{why}"
    return replace(plan, base_rate=rate).edited(Edit(action, "", detail, note))


def rebase(plan: Plan, term: Hashable, level: object, note: str) -> Plan:
    """Make a level the base of a table or a column, without changing any rate."""
    named = _find(plan, term)
    if named.is_one_table:
        plan, label = rebase_table(plan, named.tables[0], level)
        names = [named.tables[0].name]
    else:
        plan, names = rebase_column(plan, named, level)
        label = str(level)
    return plan.edited(Edit("rebase", ", ".join(names), f"{label} is the base", note))


def _bounds(low: float | None, high: float | None) -> Bounds:
    if low is None and high is None:
        raise ValueError("Give low, high or both, as in cap(0.5, 2).")
    floor = 0.0 if low is None else check_positive("low", low)
    ceiling = np.inf if high is None else check_positive("high", high)
    if floor > ceiling:
        raise ValueError(f"low must not be above high; got {low!r} and {high!r}.")
    return Bounds(floor, ceiling)


def _cap_all(plan: Plan, bounds: Bounds) -> Plan:
    """Cap the whole effect of every column, and then every two-way table by itself.

    The second step is left out if the bounds exclude 1.
    """
    for column in columns_of(plan.tables):
        plan, _ = cap_column(plan, column, bounds)
    if not bounds.allow_one:
        return plan
    # A cell only moves towards 1 here, which keeps the columns' effects within the bounds.
    pairs = [table for table in plan.tables if len(table.keys) > 1]
    return plan.with_tables(*(cap_table(table, bounds) for table in pairs))


def _cap_term(plan: Plan, name: object, bounds: Bounds) -> Plan:
    """Cap one table, or the whole effect of a column.

    Warns if several interactions were cut back together, since risks within the bounds then move
    too.
    """
    term = _find(plan, name)
    if term.is_one_table:
        return plan.with_tables(cap_table(term.tables[0], bounds))
    plan, is_shared = cap_column(plan, term.column, bounds)
    if is_shared:
        warn(
            f"Column {term.column!r} has several interactions, which were cut back together. The "
            "cap holds for every risk, but some that were within it move too; see "
            f"pricing.dislocation. To cap each table by itself, name it in terms=: "
            f"{first_few(map(name_alone, term.tables), 30)}."
        )
    return plan


def cap(plan: Plan, low: float | None, high: float | None, terms: Terms, note: str) -> Plan:
    """Bound the relativities of these terms, or of all if ``terms`` is None."""
    bounds = _bounds(low, high)
    ends = [
        f"{word} {bound:g}"
        for word, bound in (("at least", low), ("at most", high))
        if bound is not None
    ]
    detail = " and ".join(ends)
    if terms is None:
        return _cap_all(plan, bounds).edited(Edit("cap", "", detail, note))
    names = _listed(terms)
    for name in names:
        plan = _cap_term(plan, name, bounds)
    return plan.edited(Edit("cap", _table_names(plan, names), detail, note))


def half_up(values: Array, decimals: int) -> Array:
    """Round as a spreadsheet does: 1.005 to 1.01."""
    step = Decimal(10) ** -decimals
    context = Context(prec=400, rounding=ROUND_HALF_UP)
    return np.array([float(context.quantize(Decimal(f"{value:.15g}"), step)) for value in values])


def _round_table(table: RatingTable, decimals: int) -> RatingTable:
    """Round a table's relativities, and refuse to round one to 0.

    A table per unit keeps `_PER_UNIT_DECIMALS` more decimals than were asked for.
    """
    if table.is_per_unit:
        decimals += _PER_UNIT_DECIMALS
    relativity = half_up(table.relativity, decimals)
    lost = np.flatnonzero(relativity == 0)
    if len(lost):
        raise ValueError(
            f"{first_few(map(table.label, lost))} of {table.name!r} would be rounded to 0. "
            "Keep more decimals, or cap the relativities first."
        )
    return replace(table, relativity=relativity)


def _tables_to_round(plan: Plan, name: object) -> list[RatingTable]:
    """The tables of a term, with the one-way tables of a column multiplied into one.

    Relativities per unit alone have no lines on which their product could be round.
    """
    term = _find(plan, name)
    one_way = [table for table in term.one_way if len(table.keys) == 1]
    if len(one_way) < 2 or all(table.is_per_unit for table in one_way):
        return term.tables
    return [*fold(one_way, plan).tables, *(table for table in term.tables if table not in one_way)]


def rounded(plan: Plan, decimals: int, terms: Terms, note: str) -> Plan:
    """Round the relativities of these terms, or of all if ``terms`` is None.

    The one-way tables of a column that is named are folded first, unless all are per unit. With
    None, each table is rounded by itself. A relativity that would become 0 is refused.
    """
    check_number("decimals", decimals, 0, 15, whole=True)
    detail = f"to {decimals} decimals"
    if terms is None:
        tables = [_round_table(table, int(decimals)) for table in plan.tables]
        return plan.edited(Edit("round", "", detail, note), *tables)
    names = _listed(terms)
    for name in names:
        tables = [_round_table(table, int(decimals)) for table in _tables_to_round(plan, name)]
        plan = plan.with_tables(*tables)
    return plan.edited(Edit("round", _table_names(plan, names), detail, note))
