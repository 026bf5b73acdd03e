"""Rows in groups, by the levels of a column."""

from typing import Any

import numpy as np

from skglz._data._values import Level, factorize, level_order, plain_levels
from skglz._typing import Array


def level_codes(column: Any, name: str) -> tuple[Array, list[Level]]:
    """Each row's index in the levels that have rows, ordered as a factor's; None is missing."""
    codes, values, declared = factorize(column, name)
    found = [*plain_levels(values), None]
    codes = np.where(codes < 0, np.intp(len(values)), codes)
    levels = list(dict.fromkeys(found[i] for i in np.flatnonzero(np.bincount(codes))))
    if not declared:
        levels.sort(key=level_order)
    index = {level: i for i, level in enumerate(levels)}
    return np.array([index.get(level, -1) for level in found])[codes], levels


def combine(codes: list[Array]) -> tuple[Array, Array]:
    """One code for each combination of codes, in their order, and the first row of each."""
    joint = first = np.zeros(len(codes[0]), dtype=np.intp)
    for more in codes:
        key = joint * (more.max(initial=0) + 2) + more
        _, first, joint = np.unique(key, return_index=True, return_inverse=True)
    return joint, first
