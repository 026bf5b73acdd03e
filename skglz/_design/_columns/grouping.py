"""Levels that share a relativity, and relativities that are imposed.

This implements the arguments ``groups``, ``min_exposure`` and ``fixed`` of `Factor`. A relativity
is a level's multiplier of the rate, relative to the base level.
"""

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

#: The name of the group of the levels that have less exposure than ``min_exposure``.
POOLED = "(pooled)"
#: An exposure may fall short of ``min_exposure`` by this share, so that rounding does not decide.
_EXPOSURE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Grouping:
    """A factor's levels in groups. The groups stand in the order of their first levels."""

    #: Each group's name. A level that is not grouped forms a group of its own name.
    names: list[Level]
    #: For each level, the index of its group.
    of_level: Array
    #: Each group's imposed relativity, or NaN. A fixed group shares the base's coefficient.
    fixed: Array

    @classmethod
    def of(cls, names: list[Level], fixed: Mapping[Level, float]) -> Grouping:
        """Build a grouping from each level's group name, and the imposed relativities by name."""
        index_by_name = {name: index for index, name in enumerate(dict.fromkeys(names))}
        group_of_level = np.array([index_by_name[name] for name in names])
        relativities = np.array([fixed.get(name, np.nan) for name in index_by_name])
        return cls(list(index_by_name), group_of_level, relativities)

    @property
    def firsts(self) -> Array:
        """The index of each group's first level."""
        _, first_levels = np.unique(self.of_level, return_index=True)
        return first_levels

    def owners(self, base: int) -> Array:
        """For each level, find the index of the level whose coefficient it uses.

        That is the first level of its group or, if its group is fixed, of the base level's group.
        """
        is_estimated = np.isnan(self.fixed)[self.of_level]
        return self.firsts[np.where(is_estimated, self.of_level, self.of_level[base])]

    def choose_base(self, exposure: Array, given: int | None, term: str) -> int:
        """Choose the index of the base level, or check the one that is ``given``.

        By default it is the level with most exposure, in the estimated group with most exposure. If
        all groups are fixed, one that is fixed at 1 serves. ``term`` is a name for messages.
        """
        if given is not None:
            group = self.of_level[given]
            if self.fixed[group] != 1 and not np.isnan(self.fixed[group]):
                raise ValueError(
                    f"{term} fixes {self.names[group]!r} at {self.fixed[group]:g}, but that is its "
                    "base, whose relativity is 1. Choose another base."
                )
            return given
        group_exposure = np.bincount(self.of_level, exposure)
        for is_eligible in (np.isnan(self.fixed), self.fixed == 1):
            eligible_exposure = np.where(is_eligible, group_exposure, 0.0)
            if eligible_exposure.any():
                in_base_group = self.of_level == heaviest(eligible_exposure)
                return heaviest(np.where(in_base_group, exposure, 0.0))
        raise ValueError(
            f"{term} fixes every level, so none is left to be the base. Leave the base out of "
            "fixed, or fix it at 1."
        )


def read_fixed(fixed: Any, term: str) -> dict[Level, float]:
    """Check a term's argument ``fixed``, and give its relativities by plain level."""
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
    """Check a factor's argument ``groups``, and give the group's name for each level in it."""
    if term.groups is None:
        return {}
    name = f"Factor({term.col!r})"
    if not hasattr(term.groups, "items"):
        raise ValueError(f"The groups of {name} must be a dict of lists; got {term.groups!r}.")
    group_of: dict[Level, Level] = {}
    for group, members in term.groups.items():
        if isinstance(members, str | bytes) or not np.iterable(members):
            raise ValueError(
                f"The group {group!r} of {name} must be a list of levels; got {members!r}."
            )
        group_name = plain_level(group)
        for level in map(plain_level, members):
            first_group = group_of.setdefault(level, group_name)
            if first_group != group_name:
                raise ValueError(
                    f"The level {level!r} is in two groups of {name}, {first_group!r} and "
                    f"{group!r}. Keep it in one."
                )
    if None in group_of and term.missing == "error":
        raise ValueError(
            f"The group {group_of[None]!r} of {name} has None in it; set missing='level'."
        )
    return group_of


def _check_groups_against_levels(
    column: Any, exposure: dict[Level, float], groups: dict[Level, Level]
) -> None:
    """Refuse a group that is named like a level outside it, and warn of likely misspellings."""
    name = f"Factor({column!r})"
    ungrouped = [level for level in exposure if level not in groups]
    group_names = set(groups.values())
    clashes = [level for level in ungrouped if level in group_names]
    if clashes:
        raise ValueError(
            f"{name} has a group named {clashes[0]!r}, and a level of that name outside it. Rename "
            "the group, or add the level to it."
        )
    absent = [level for level in groups if not exposure[level]]
    # Groups may well list levels that the data lack. That suggests a misspelling only if they also
    # leave out levels that the data have.
    if ungrouped and absent:
        finding = diagnose(column, ungrouped, LevelIndex(absent))
        warn(
            f"The groups of {name} list {first_few(absent)}, which the column does not have, and "
            f"leave out {first_few(ungrouped)}. {finding or 'Check the spelling.'}"
        )


def _check_fixed(name: str, fixed: dict[Level, float], group_of: dict[Level, Level]) -> None:
    """Require every key of ``fixed`` to name a group, or a level that is in no larger group."""
    group_names = dict.fromkeys(group_of.values())
    for level in fixed:
        if level in group_names:
            continue
        if level in group_of:
            raise ValueError(
                f"{name} fixes {level!r}, which is in the group {group_of[level]!r}. Fix the "
                "group, or take the level out of it."
            )
        raise ValueError(
            f"{name} fixes {level!r}, but the column has no such level. It has "
            f"{first_few(group_names, most=10)}."
        )


def group_levels(
    term: Factor, exposure: dict[Level, float], groups: dict[Level, Level]
) -> tuple[list[Level], Grouping | None]:
    """Find the levels that can be priced, and their grouping if the term asks for any.

    ``exposure`` is by level, and ``groups`` is the result of `read_groups`. A level without
    exposure is priced if its group has some or is fixed.
    """
    name = f"Factor({term.col!r})"
    fixed = read_fixed(term.fixed, name)
    if not groups and not fixed and term.min_exposure is None:
        return list(exposure), None
    min_exposure = 0 if term.min_exposure is None else term.min_exposure
    check_number(f"The min_exposure of {name}", min_exposure, lower=0)
    group_of = {level: groups.get(level, level) for level in exposure}
    _check_fixed(name, fixed, group_of)
    _check_groups_against_levels(term.col, exposure, groups)

    group_exposure = dict.fromkeys(group_of.values(), 0.0)
    for level, group in group_of.items():
        group_exposure[group] += exposure[level]

    taken_labels = {label for label in (*exposure, *group_exposure) if isinstance(label, str)}
    pool = free_label(POOLED, taken_labels)
    threshold = min_exposure * (1 - _EXPOSURE_TOLERANCE)
    final_group_of: dict[Level, Level] = {}
    for level, group in group_of.items():
        if group in fixed:
            final_group_of[level] = group
        elif group_exposure[group] > 0:
            final_group_of[level] = group if group_exposure[group] >= threshold else pool

    if set(final_group_of.values()) == {pool} and len(group_exposure) > 1:
        warn(
            f"Every level of {name} has less exposure than min_exposure={term.min_exposure:g}, so "
            f"the term has no effect. The most is {max(group_exposure.values()):g}."
        )
    return list(final_group_of), Grouping.of(list(final_group_of.values()), fixed)
