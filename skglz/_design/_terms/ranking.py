"""The order in which a `Monotone` constraint ranks the levels of a factor."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skglz._data._values import plain_level
from skglz._messages import first_few, warn

if TYPE_CHECKING:
    from skglz._design._terms.factor import FittedFactor


def ranked_groups(factor: FittedFactor, order: Sequence[Any] | None) -> list[int]:
    """The indices of the ranked levels, in order, with one level for each group of merged levels.

    ``order`` names levels or groups. Without it, all levels but that of missing values are ranked
    as the factor has them.
    """
    ranked = _ranked_levels(factor, order)
    if factor.grouping is None:
        return ranked

    levels = np.array(ranked, dtype=int)
    groups = factor.grouping.of_level[levels]
    starts_group = np.diff(groups, prepend=-1) != 0
    representatives = levels[starts_group].tolist()

    group_names = factor.group_names()
    for name, n_runs in Counter(group_names[i] for i in representatives).items():
        if n_runs > 1:
            raise ValueError(
                f"The levels of the group {name!r} are not next to each other in the order of "
                f"Monotone({factor.column!r}). Give an order= that names the group once, or that "
                "leaves it out."
            )
    return representatives


def _ranked_levels(factor: FittedFactor, order: Sequence[Any] | None) -> list[int]:
    """The indices of the levels that the order names. A group's name stands for one of its own."""
    if order is None:
        return [i for i, level in enumerate(factor.levels) if level is not None]

    # A level may be absent from a fold of the data, but then the others are still ranked.
    names = [plain_level(name) for name in order]
    index_by_name = factor.by_name()
    group_names = factor.group_names()
    ranked = [index_by_name[name] for name in names if name in index_by_name]
    if len(ranked) < min(2, len(set(group_names))):
        raise ValueError(
            f"The order of Monotone({factor.column!r}), {first_few(names, most=10)}, does not "
            f"match the levels {first_few(dict.fromkeys(factor.levels), most=10)}."
        )

    # A name that matches no level, beside a level that has no rank, suggests a typing error.
    unmatched = [name for name in names if name not in index_by_name]
    ranked_names = {group_names[i] for i in ranked}
    unranked = [
        name for name in dict.fromkeys(group_names) if name is not None and name not in ranked_names
    ]
    if unmatched and unranked:
        warn(
            f"The order of Monotone({factor.column!r}) names {first_few(unmatched)}, which the "
            f"column does not have, and leaves {first_few(unranked)} unranked. Check the "
            "spelling."
        )
    return ranked
