"""The levels of a column: learning them, and naming them."""

from __future__ import annotations

import math
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._rows import BLOCK_ROWS
from skglz._data._values import Level, free_label, level_order, plain_levels
from skglz._design._algebra.parts import sums_by_code
from skglz._design._columns.learning import Batched, Learning, ask, side_by_side
from skglz._design._columns.scale import Scale
from skglz._messages import SURROGATE, caller_takes, first_few, warn, which_rows
from skglz._typing import Array

#: The most levels that one factor may have.
MAX_LEVELS = 100_000
#: The rules for a level that the fit never met.
UNKNOWN_LEVELS = ("error", "base", "neutral")
#: Columns are tallied together while they have fewer joint codes than this.
_JOINT_CODES = 2**13


def level_label(level: Level) -> str:
    """A level as text."""
    return "(missing)" if level is None else str(level)


def level_labels(levels: list[Level]) -> list[str]:
    """Levels as distinct texts. Text keeps its own, so a missing value may be "((missing))"."""
    texts = {level for level in levels if isinstance(level, str)}
    return [x if isinstance(x, str) else free_label(level_label(x), texts) for x in levels]


def spelling(level: Level) -> str:
    """What levels share that a reader would take for the same."""
    text = str(level)
    if not (text.isascii() and text.isprintable()):
        text = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
    return text.strip().casefold()


def heaviest(exposure: Array) -> int:
    """The first index with most exposure; ties are not left to rounding."""
    return int(np.argmax(exposure >= exposure.max() * (1 - 1e-12)))


def middle(exposure: Array) -> int:
    """The first index by which half of the exposure is reached: that of the median."""
    return int(np.argmax(np.cumsum(exposure) >= exposure.sum() * (0.5 - 1e-12)))


def refuse_missing(frame: Frame, column: Hashable, rows: Array, term: str) -> NoReturn:
    """Raise the error for missing values in a column that could make them a level."""
    cure = "Fill these in, for example with a level such as 'unknown'."
    if caller_takes("terms"):
        cure = (
            f"Fill these in, or fit with {term}({column!r}, missing='level') on data that has "
            "such rows."
        )
    raise ValueError(
        f"Column {column!r} is missing (NaN) in {which_rows(rows, frame.positions)}. {cure}"
    )


def read_numbers(
    frame: Frame, column: Hashable, scale: Scale, missing: str, accepted: bool, term: str
) -> Array:
    """A column, clipped. Under ``missing="level"`` it may have NaN, if that is ``accepted``."""
    values = scale.clipped(frame, column, allow_missing=missing == "level")
    if missing == "level" and not accepted and np.isnan(values).any():
        refuse_missing(frame, column, np.isnan(values), term)
    return values


def _check_count(column: Hashable, n_levels: int) -> None:
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {column!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. If it is "
            "an identifier, leave it out; if it holds amounts as text, convert it to numbers."
        )


def _margins(columns: list[tuple[Array, int]], weight: Array) -> list[Array]:
    """The weights by code in columns of so many codes; those with few share a sum over the rows."""
    out: list[Array] = []
    while rest := columns[len(out) :]:
        sizes = [n for _, n in rest[:13]]  # no more fit, even at two codes each
        while len(sizes) > 1 and math.prod(sizes) > _JOINT_CODES:
            sizes.pop()
        table, step = np.zeros(math.prod(sizes)), max(BLOCK_ROWS, sizes[0])
        for rows in (slice(start, start + step) for start in range(0, len(weight), step)):
            joint = rest[0][0][rows].astype(np.min_scalar_type(-len(table) - 1))
            for codes, n in rest[1 : len(sizes)]:
                joint *= n
                np.add(joint, codes[rows], out=joint, casting="unsafe")
            table += sums_by_code(joint, weight[rows], len(table))
        axes = set(range(len(sizes)))
        out += [table.reshape(sizes).sum(axis=tuple(axes - {i})) for i in sorted(axes)]
    return out


def _read_codes(frame: Frame, column: Hashable, missing: str, term: str) -> tuple[Array, int]:
    """A column's codes and their number. A missing value has the last, if there is any."""
    codes, values, _ = frame.codes(column)
    if codes.min() >= 0:
        return codes, len(values)
    if missing == "error":
        refuse_missing(frame, column, codes < 0, term)
    return np.where(codes < 0, np.intp(len(values)), codes), len(values) + 1


def _tallies(
    frame: Frame, weight: Array, subjects: list[tuple[Hashable, str, str]]
) -> list[tuple[dict[Level, float], bool, int]]:
    """For each column the exposure by level, whether their order is declared, and the rows."""
    columns, out = side_by_side(lambda x: _read_codes(frame, *x), subjects, len(weight)), []
    for (column, _, _), sums in zip(subjects, _margins(columns, weight), strict=True):
        _, values, declared = frame.codes(column)
        _check_count(column, int(np.count_nonzero(sums[: len(values)])))
        tally: dict[Level, float] = defaultdict(float)
        for level, total in zip([*plain_levels(values), None], [*sums.tolist(), 0.0], strict=False):
            tally[level] += total
        out.append((tally, declared, frame.n_rows))
    return out


def _warn_of_alike(column: Hashable, levels: list[Level]) -> None:
    alike = defaultdict(list)
    for level in levels:
        alike[spelling(level)].append(level)
    if groups := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Column {column!r} has levels that differ only in case, type or surrounding spaces: "
            f"{first_few(groups)}. They are kept apart; clean the column if they are the same."
        )


def _warn_of_identifier(column: Hashable, levels: list[Level], n_rows: int) -> None:
    if n_rows >= 20 and len(levels) > 0.8 * n_rows:
        warn(
            f"Column {column!r} is read as a factor with {len(levels):,} levels in {n_rows:,} "
            "rows. If it is an identifier, leave it out; if it holds amounts as text, convert it "
            "to numbers."
        )


def learn_levels(
    column: Hashable, missing: str, term: str = "Factor", also: Collection[Level] = ()
) -> Learning[tuple[list[Level], Array]]:
    """The levels with exposure, and that. They keep a declared order, and are else sorted.

    Those in ``also`` are listed even if they have none.
    """
    answers = yield from ask(Batched(_tallies, (column, missing, term)))
    totals: dict[Level, float] = defaultdict(float)
    for tally, _, _ in answers:
        for level, total in tally.items():
            totals[level] += total
    declared = all(declared and list(tally) == list(totals) for tally, declared, _ in answers)
    levels = [level for level, total in totals.items() if total > 0 or level in also]
    levels += [level for level in also if level not in totals]
    _check_count(column, len(levels))
    if not declared:
        levels.sort(key=level_order)
    seen = [level for level in levels if totals[level] > 0]
    _warn_of_alike(column, seen)
    if term == "Factor":  # a random effect may well have a level for each row
        _warn_of_identifier(column, seen, sum(n_rows for _, _, n_rows in answers))
    return levels, np.array([totals[level] for level in levels])


def level_index(levels: list[Level], name: Any) -> pd.Index:
    """The levels as they are, but for that of missing values."""
    pairs = zip(levels, level_labels(levels), strict=True)
    shown = [label if level is None else level for level, label in pairs]
    broken = any(isinstance(x, str) and SURROGATE.search(x) for x in shown)  # Arrow holds no such
    return pd.Index(shown, object if broken else None, name=name)
