"""Levels that share a relativity, and relativities that are imposed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skglz._data._values import Level, free_label, plain_level
from skglz._design._columns.levels import heaviest
from skglz._design._columns.lookalikes import diagnose
from skglz._design._columns.matching import LevelIndex
from skglz._messages import check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.terms import Factor

#: The name of the group of thin levels.
POOLED = "(pooled)"


@dataclass(frozen=True)
class Grouping:
    """A factor's levels in groups, which stand in the order of their first levels.

    A level on its own is a group of its own name. ``fixed`` is each group's imposed relativity to
    the base, or NaN. Such a group shares the base's coefficient.
    """

    names: list[Level]
    of_level: Array
    fixed: Array

    @classmethod
    def of(cls, names: list[Level], fixed: Mapping[Level, float]) -> Grouping:
        """From the name of each level's group, and the imposed relativities by name."""
        index = {name: i for i, name in enumerate(dict.fromkeys(names))}
        relativities = np.array([fixed.get(name, np.nan) for name in index])
        return cls(list(index), np.array([index[name] for name in names]), relativities)

    @property
    def firsts(self) -> Array:
        """Each group's first level."""
        return np.unique(self.of_level, return_index=True)[1]

    def owners(self, base: int) -> Array:
        """For each level, the one that stands for its coefficient."""
        free = np.isnan(self.fixed)[self.of_level]
        return self.firsts[np.where(free, self.of_level, self.of_level[base])]

    def choose_base(self, exposure: Array, given: int | None, term: str) -> int:
        """The base level: that given, or the heaviest in the heaviest group that is not fixed."""
        if given is not None:
            group = self.of_level[given]
            if self.fixed[group] != 1 and not np.isnan(self.fixed[group]):
                raise ValueError(
                    f"{term} fixes {self.names[group]!r} at {self.fixed[group]:g}, but that is its "
                    "base, whose relativity is 1. Choose another base."
                )
            return given
        totals = np.bincount(self.of_level, exposure)
        for eligible in (np.isnan(self.fixed), self.fixed == 1):
            if (totals * eligible).any():
                return heaviest(exposure * (self.of_level == heaviest(totals * eligible)))
        raise ValueError(
            f"{term} fixes every level, so none is left to be the base. Leave the base out of "
            "fixed, or fix it at 1."
        )

    def record(self) -> dict[str, Any]:
        """The stored form."""
        return {"names": self.names, "of_level": self.of_level, "fixed": self.fixed}

    @classmethod
    def read(cls, record: dict[str, Any]) -> Grouping:
        return cls(record["names"], record["of_level"], record["fixed"])


def read_fixed(fixed: Any, term: str) -> dict[Level, float]:
    """A description's ``fixed``, checked."""
    if fixed is None:
        return {}
    if not hasattr(fixed, "items"):
        raise ValueError(f"The fixed of {term} must be a dict of relativities; got {fixed!r}.")
    for level, value in fixed.items():
        if not (is_number(value) and value > 0):
            raise ValueError(
                f"The fixed relativity of {level!r} in {term} must be a positive number; got "
                f"{value!r}."
            )
    return {plain_level(level): float(value) for level, value in fixed.items()}


def read_groups(term: Factor) -> dict[Level, Level]:
    """The name of the group of each level that a description's ``groups`` lists."""
    name, out = f"Factor({term.col!r})", dict[Level, Level]()
    if term.groups is not None and not hasattr(term.groups, "items"):
        raise ValueError(f"The groups of {name} must be a dict of lists; got {term.groups!r}.")
    for group, members in () if term.groups is None else term.groups.items():
        if isinstance(members, str | bytes) or not np.iterable(members):
            raise ValueError(
                f"The group {group!r} of {name} must be a list of levels; got {members!r}."
            )
        for level in map(plain_level, members):
            if out.setdefault(level, plain_level(group)) != plain_level(group):
                raise ValueError(
                    f"The level {level!r} is in two groups of {name}, {out[level]!r} and "
                    f"{group!r}. Keep it in one."
                )
    if None in out and term.missing == "error":
        raise ValueError(f"The group {out[None]!r} of {name} has None in it; set missing='level'.")
    return out


def _check_names(column: Any, held: dict[Level, float], groups: dict[Level, Level]) -> None:
    name = f"Factor({column!r})"
    alone = [level for level in held if level not in groups]
    names = set(groups.values())
    if both := [level for level in alone if level in names]:
        raise ValueError(
            f"{name} has a group named {both[0]!r}, and a level of that name outside it. Rename "
            "the group, or add the level to it."
        )
    absent = [level for level in groups if not held[level]]
    # A list of all levels that there might be is no cause, so some must be left out as well.
    if alone and absent:
        finding = diagnose(column, alone, LevelIndex(absent))
        warn(
            f"The groups of {name} list {first_few(absent)}, which the column does not have, and "
            f"leave out {first_few(alone)}. {finding or 'Check the spelling.'}"
        )


def _check_fixed(name: str, fixed: dict[Level, float], group_of: dict[Level, Level]) -> None:
    names = dict.fromkeys(group_of.values())
    for level in (level for level in fixed if level not in names):
        if level in group_of:
            raise ValueError(
                f"{name} fixes {level!r}, which is in the group {group_of[level]!r}. Fix the "
                "group, or take the level out of it."
            )
        raise ValueError(
            f"{name} fixes {level!r}, but the column has no such level. It has "
            f"{first_few(names, 10)}."
        )


def group_levels(
    term: Factor, held: dict[Level, float], groups: dict[Level, Level]
) -> tuple[list[Level], Grouping | None]:
    """The levels that can be priced, and their grouping if there is any.

    ``held`` is the exposure by level. One without any is priced if its group has some or is fixed.
    """
    name = f"Factor({term.col!r})"
    fixed, least = read_fixed(term.fixed, name), term.min_exposure
    if not (groups or fixed or least is not None):
        return list(held), None
    check_number(f"The min_exposure of {name}", 0 if least is None else least, 0)
    group_of = {level: groups.get(level, level) for level in held}
    _check_fixed(name, fixed, group_of)
    _check_names(term.col, held, groups)
    totals = dict.fromkeys(group_of.values(), 0.0)
    for level, group in group_of.items():
        totals[group] += held[level]
    pool = free_label(POOLED, {x for x in (*held, *totals) if isinstance(x, str)})
    least = (least or 0) * (1 - 1e-12)  # the order of a sum does not decide
    names = {
        level: group if group in fixed or totals[group] >= least else pool
        for level, group in group_of.items()
        if totals[group] or group in fixed
    }
    if set(names.values()) == {pool} and len(totals) > 1:
        warn(
            f"Every level of {name} has less exposure than min_exposure={term.min_exposure:g}, so "
            f"the term has no effect. The most is {max(totals.values()):g}."
        )
    return list(names), Grouping.of(list(names.values()), fixed)
