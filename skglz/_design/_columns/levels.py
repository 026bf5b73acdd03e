"""The levels of a column: learning them with their exposure, and labelling them.

None is the level of missing values. An argument ``missing`` is the term's rule for those: "error"
or "level". An argument ``term`` is the name of the term's class, for messages.
"""

from __future__ import annotations

import math
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._rows import BLOCK_ROWS
from skglz._data._values import Level, free_label, level_order, plain_levels
from skglz._design._algebra.parts import sums_by_code
from skglz._design._columns.learning import Batched, Learning, ask, map_on_threads
from skglz._design._columns.scale import Scale
from skglz._messages import caller_takes, first_few, warn, which_rows
from skglz._text import SURROGATE
from skglz._typing import Array

#: The most levels of one factor, and the most bands or edges of `Bins`. The automatic search takes
#: no column with more values for a factor, and the reader of triangles allows a wide table twice
#: this many rows and columns.
MAX_LEVELS = 100_000
#: The values of ``handle_unknown``: the rules for a level that the fit never met.
UNKNOWN_LEVELS = ("error", "base", "neutral")
#: Columns share one pass over the rows while their codes have at most this many combinations.
_MAX_JOINT_CODES = 2**13
#: No more columns than this fit into those combinations, even at two codes each.
_MAX_JOINT_COLUMNS = 13
#: An exposure counts as the largest if it falls short by at most this share of that, and as
#: reaching the median if by at most this share of the total. So rounding breaks no tie.
_TIE_TOLERANCE = 1e-12
#: A factor looks like an identifier if its levels are more than this share of its rows.
_IDENTIFIER_SHARE = 0.8
#: With fewer rows than this, no factor is taken for an identifier.
_MIN_ROWS_FOR_IDENTIFIER = 20


def level_label(level: Level) -> str:
    """Write a level as text."""
    return "(missing)" if level is None else str(level)


def level_labels(levels: list[Level]) -> list[str]:
    """Write levels as distinct texts.

    A level that is text keeps it. Any other gets brackets where it would clash with such a level,
    so the number 1 beside the text "1" is "(1)".
    """
    texts = {level for level in levels if isinstance(level, str)}
    return [
        level if isinstance(level, str) else free_label(level_label(level), texts)
        for level in levels
    ]


def spelling(level: Level) -> str:
    """Normalise a level's text, so that levels which look the same to a reader compare equal.

    This ignores case, surrounding spaces, invisible characters and variant forms in Unicode.
    """
    text = str(level)
    if not (text.isascii() and text.isprintable()):
        text = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
    return text.strip().casefold()


def heaviest(exposure: Array) -> int:
    """Find the index with most exposure. Of those that tie but for rounding, it is the first."""
    return int(np.argmax(exposure >= exposure.max() * (1 - _TIE_TOLERANCE)))


def weighted_median_index(exposure: Array) -> int:
    """Find the index of the weighted median: the first by which half the exposure is reached."""
    return int(np.argmax(np.cumsum(exposure) >= exposure.sum() * (0.5 - _TIE_TOLERANCE)))


def refuse_missing(frame: Frame, column: Hashable, rows: Array, term: str) -> NoReturn:
    """Raise the error for missing values, which the mask ``rows`` marks, in a term's column."""
    advice = "Fill these in, for example with a level such as 'unknown'."
    if caller_takes("terms"):
        advice = (
            f"Fill these in, or fit with {term}({column!r}, missing='level') on data that has "
            "such rows."
        )
    raise ValueError(
        f"Column {column!r} is missing (NaN) in {which_rows(rows, frame.positions)}. {advice}"
    )


def read_numbers(
    frame: Frame, column: Hashable, scale: Scale, missing: str, accepted: bool, term: str
) -> Array:
    """Read a numeric column, clipped by the scale.

    It may hold NaN only under ``missing="level"``, and only if that is ``accepted``: if the term
    has a level for missing values, or another way to price them.
    """
    values = scale.clipped(frame, column, allow_missing=missing == "level")
    if missing == "level" and not accepted and np.isnan(values).any():
        refuse_missing(frame, column, np.isnan(values), term)
    return values


def _check_level_count(column: Hashable, n_levels: int) -> None:
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {column!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. If it is "
            "an identifier, leave it out; if it holds amounts as text, convert it to numbers."
        )


def _joint_weights(columns: list[tuple[Array, int]], weight: Array) -> Array:
    """Sum the weights by each combination of codes, in a table with an axis for each column.

    Each column is given as its rows' codes and the number of possible codes.
    """
    shape = [n_codes for _, n_codes in columns]
    first_codes, _ = columns[0]
    table = np.zeros(math.prod(shape))
    # The narrowest signed integers that hold every joint code are the fastest to work with.
    code_type = np.min_scalar_type(-len(table) - 1)
    block_rows = max(BLOCK_ROWS, shape[0])
    for start in range(0, len(weight), block_rows):
        rows = slice(start, start + block_rows)
        joint_codes = first_codes[rows].astype(code_type)
        for codes, n_codes in columns[1:]:
            joint_codes *= n_codes
            np.add(joint_codes, codes[rows], out=joint_codes, casting="unsafe")
        table += sums_by_code(joint_codes, weight[rows], len(table))
    return table.reshape(shape)


def _weights_by_code(columns: list[tuple[Array, int]], weight: Array) -> list[Array]:
    """Sum the weights by code, for each column of codes and their number.

    Neighbouring columns with few codes share a pass: their sums are the margins of a joint table.
    """
    margins: list[Array] = []
    while len(margins) < len(columns):
        n_done = len(margins)
        batch = columns[n_done : n_done + _MAX_JOINT_COLUMNS]
        while len(batch) > 1 and math.prod(n_codes for _, n_codes in batch) > _MAX_JOINT_CODES:
            batch.pop()
        table = _joint_weights(batch, weight)
        for axis in range(table.ndim):
            other_axes = tuple(other for other in range(table.ndim) if other != axis)
            margins.append(table.sum(axis=other_axes))
    return margins


def _read_codes(frame: Frame, column: Hashable, missing: str, term: str) -> tuple[Array, int]:
    """Read a column's codes, and count them. Missing values, if any, get the last code."""
    codes, values, _ = frame.codes(column)
    if codes.min() >= 0:
        return codes, len(values)
    if missing == "error":
        refuse_missing(frame, column, codes < 0, term)
    return np.where(codes < 0, np.intp(len(values)), codes), len(values) + 1


class _Tally(NamedTuple):
    """What one partition holds of a factor."""

    exposure_by_level: dict[Level, float]
    #: Whether the column's type declares the order of the levels.
    has_declared_order: bool
    n_rows: int


def _tally_levels(
    frame: Frame, weight: Array, subjects: list[tuple[Hashable, str, str]]
) -> list[_Tally]:
    """Tally several factors in one partition. Each subject is (column, missing, term)."""
    coded = map_on_threads(lambda subject: _read_codes(frame, *subject), subjects, len(weight))
    tallies = []
    for (column, _, _), sums in zip(subjects, _weights_by_code(coded, weight), strict=True):
        _, values, has_declared_order = frame.codes(column)
        _check_level_count(column, int(np.count_nonzero(sums[: len(values)])))
        # The level None is always listed. Its exposure is the appended 0 if no value is missing.
        levels = [*plain_levels(values), None]
        exposures = [*sums.tolist(), 0.0]
        # Several values may have the same plain form.
        exposure_by_level: dict[Level, float] = defaultdict(float)
        for level, exposure in zip(levels, exposures, strict=False):
            exposure_by_level[level] += exposure
        tallies.append(_Tally(exposure_by_level, has_declared_order, frame.n_rows))
    return tallies


def _warn_of_similar_levels(column: Hashable, levels: list[Level]) -> None:
    """Warn of distinct levels that a reader would take for the same, such as "A" and "a "."""
    levels_by_spelling = defaultdict(list)
    for level in levels:
        levels_by_spelling[spelling(level)].append(level)
    similar = [group for group in levels_by_spelling.values() if len(group) > 1]
    if similar:
        warn(
            f"Column {column!r} has levels that differ only in case, type or surrounding spaces: "
            f"{first_few(similar)}. They are kept apart; clean the column if they are the same."
        )


def _warn_of_identifier(column: Hashable, levels: list[Level], n_rows: int) -> None:
    """Warn if nearly every row has a level of its own."""
    if n_rows >= _MIN_ROWS_FOR_IDENTIFIER and len(levels) > _IDENTIFIER_SHARE * n_rows:
        warn(
            f"Column {column!r} is read as a factor with {len(levels):,} levels in {n_rows:,} "
            "rows. If it is an identifier, leave it out; if it holds amounts as text, convert it "
            "to numbers."
        )


def learn_levels(
    column: Hashable, missing: str, term: str = "Factor", also: Collection[Level] = ()
) -> Learning[tuple[list[Level], Array]]:
    """Learn the levels that have exposure, and the exposure of each.

    The levels keep an order that all partitions declare alike, and are sorted otherwise. Those in
    ``also`` are listed even if they have no exposure.
    """
    tallies = yield from ask(Batched(_tally_levels, (column, missing, term)))
    totals: dict[Level, float] = defaultdict(float)
    for tally in tallies:
        for level, exposure in tally.exposure_by_level.items():
            totals[level] += exposure
    has_declared_order = all(
        tally.has_declared_order and list(tally.exposure_by_level) == list(totals)
        for tally in tallies
    )
    levels = [level for level, total in totals.items() if total > 0 or level in also]
    levels += [level for level in also if level not in totals]
    _check_level_count(column, len(levels))
    if not has_declared_order:
        levels.sort(key=level_order)

    exposed_levels = [level for level in levels if totals[level] > 0]
    _warn_of_similar_levels(column, exposed_levels)
    if term == "Factor":  # A random effect may well have a level for each row.
        _warn_of_identifier(column, exposed_levels, sum(tally.n_rows for tally in tallies))
    return levels, np.array([totals[level] for level in levels])


def level_index(levels: list[Level], name: Any) -> pd.Index:
    """Make a pandas index of levels. They keep their types, but None is shown by its label."""
    pairs = zip(levels, level_labels(levels), strict=True)
    shown = [label if level is None else level for level, label in pairs]
    # pandas may keep text in Arrow, which cannot hold half a character.
    has_surrogate = any(isinstance(level, str) and SURROGATE.search(level) for level in shown)
    return pd.Index(shown, dtype=object if has_surrogate else None, name=name)
