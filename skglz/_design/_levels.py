"""The levels of a column: learning them, and naming them."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable
from functools import partial
from typing import NoReturn

import numpy as np

from skglz._data._frame import Frame
from skglz._data._values import Level, free_label, level_order, plain_levels
from skglz._design._learning import Learning, ask
from skglz._design._scale import Scale
from skglz._messages import first_few, warn, which_rows
from skglz._typing import Array

#: The most levels that one factor may have.
MAX_LEVELS = 100_000
#: The rules for a level that the fit never met.
UNKNOWN_LEVELS = ("error", "base", "neutral")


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
    raise ValueError(
        f"Column {column!r} is missing (NaN) in {which_rows(rows, frame.positions)}. Fill these "
        f"in, or fit with {term}({column!r}, missing='level') on data that has such rows."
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


def _tally(
    frame: Frame, weight: Array, column: Hashable, missing: str, term: str
) -> tuple[dict[Level, float], bool, int]:
    """The exposure by level, whether their order is declared, and the number of rows."""
    (codes, values, declared), unknown = frame.codes(column), 0.0
    if codes.min() < 0:
        if missing == "error":
            refuse_missing(frame, column, codes < 0, term)
        unknown, codes, weight = weight[codes < 0].sum(), codes[codes >= 0], weight[codes >= 0]
    step, sums = max(2**16, len(values)), np.zeros(len(values))
    for start in range(0, len(codes), step):  # in pieces that stay in the cache
        sums += np.bincount(codes[start : start + step], weight[start : start + step], len(values))
    _check_count(column, int(np.count_nonzero(sums)))
    tally: dict[Level, float] = defaultdict(float)
    for level, total in zip([*plain_levels(values), None], [*sums.tolist(), unknown], strict=True):
        tally[level] += total
    return tally, declared, frame.n_rows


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
    answers = yield from ask(partial(_tally, column=column, missing=missing, term=term))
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
