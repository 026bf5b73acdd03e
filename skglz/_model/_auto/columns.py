"""What each column of a raw table is, and so which terms it may become."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._data._totals import NO_ROWS
from skglz._data._values import Level, kind_of, plain_levels
from skglz._design._columns.levels import MAX_LEVELS
from skglz._design._columns.scale import PLAIN
from skglz._design._default_terms import warn_of_numbers_as_text
from skglz._messages import warn
from skglz._typing import Array

Name: TypeAlias = str | int
#: A column with more values than this is not one of few classes.
MANY_VALUES = 100
#: An ordered factor of more levels than this is too large for steps.
_MOST_ORDERED = 1_000
_ID_NAME = re.compile(r"(?i:(?:^|[\W_])id(?:$|[\W_])|^unnamed: |^index$)|^ID|[a-z]I[Dd]$")


@dataclass(frozen=True)
class ColumnProfile:
    """A column is fit for steps if ``ordered``, and for a random effect if ``nominal``.

    Whole numbers may be both, as postcodes are. One that is neither has the ``reason`` for that.
    """

    name: Name
    n_values: int = 0
    ordered: bool = False
    nominal: bool = False
    reason: str = ""


@dataclass(frozen=True)
class _Profile:
    """A column in one partition. Its ``values`` are listed unless they are very many.

    Columns that rank the rows alike have the same ``digest``. ``matches`` counts the rows in which
    it is y, y as a rate, the exposure, the weight and the offset. ``zeros`` counts them by whether
    y is not 0, and by whether the column has a value other than 0.
    """

    n_values: int
    values: set[Level] | None
    whole: bool
    ends: tuple[float, float]
    digest: bytes
    matches: Array
    zeros: Array


def _matches(values: Array, sample: Sample) -> Array:
    others = sample.given, sample.y, sample.exposure, sample.mass, sample.offset
    close = (False if x is None else np.abs(values - x) <= 1e-6 * np.abs(x) for x in others)
    return np.array(list(map(np.count_nonzero, close)))


def _profile(sample: Sample, column: Name, is_factor: bool) -> _Profile:
    frame, matches, whole, ends = sample.frame, np.zeros(5), False, (np.inf, -np.inf)
    if is_factor and kind_of(frame.column(column)) != "boolean":
        codes, known, _ = frame.codes(column)
        ranks, present = pd.factorize(codes)
        stated, missing = codes >= 0, bool(present.min() < 0)
        values = np.asarray(known, dtype=object)[present[present >= 0]]
    else:
        numbers = PLAIN.clipped(frame, column, allow_missing=True)
        ranks, values = pd.factorize(numbers, sort=True)
        stated, missing = np.abs(numbers) > 0, bool(ranks.min() < 0)
        matches, whole = _matches(numbers, sample), bool((values == np.rint(values)).all())
        ends = values.min(initial=np.inf), values.max(initial=-np.inf)
    few = len(values) <= (MAX_LEVELS if whole or is_factor else 10 * MANY_VALUES)
    levels = {*plain_levels(values), *[None] * missing} if few else None
    digest = hashlib.sha256(ranks.tobytes() if ranks.any() else repr(levels).encode()).digest()
    zeros = np.bincount(2 * (sample.y != 0) + stated, minlength=4).reshape(2, 2)
    return _Profile(len(values) + missing, levels, whole, ends, digest, matches, zeros)


def _profiles(sample: Sample, factors: dict[Name, bool]) -> list[_Profile] | None:
    return [_profile(sample, *item) for item in factors.items()] if len(sample) else None


def _pooled(parts: Sequence[_Profile]) -> _Profile:
    lists = [part.values for part in parts if part.values is not None]
    listed = len(lists) == len(parts)
    return _Profile(
        len(set().union(*lists)) if listed else sum(part.n_values for part in parts),
        None,
        all(part.whole for part in parts),
        (min(part.ends[0] for part in parts), max(part.ends[1] for part in parts)),
        b"".join(part.digest for part in parts),
        np.sum([part.matches for part in parts], axis=0),
        np.sum([part.zeros for part in parts], axis=0),
    )


def _is_identifier(name: Name, own: _Profile, is_factor: bool) -> bool:
    n = int(own.zeros.sum())
    if is_factor:
        return own.n_values > MAX_LEVELS or (n >= 20 and own.n_values > 0.8 * n)
    if not (own.whole and own.n_values > 0.8 * n):
        return False
    # Amounts in whole units would have had ties by chance, where serial numbers have none.
    ties = n**2 / 2 / (own.ends[1] - own.ends[0] + 1)
    serial = own.n_values > MANY_VALUES and ties > 20 and n - own.n_values < ties / 10
    return bool(serial or _ID_NAME.search(str(name)))


def _is_outcome(own: _Profile) -> bool:
    """Whether a column has a value just where there is a claim, as their number or cost has."""
    (quiet, false_alarms), (missed, hits) = own.zeros
    return bool(hits >= 20 and hits > 2 * missed and 10 * false_alarms < min(hits, quiet))


def _objection(name: Name, own: _Profile, is_factor: bool) -> str:
    """Why a column is no rating factor, if it is none."""
    n = int(own.zeros.sum())
    if own.n_values < 2:
        return "constant"
    capped = own.n_values > MANY_VALUES and n - own.matches[:2].max() < 0.1 * own.zeros[1].sum()
    if capped or n in own.matches[:2]:
        return "y itself"
    if n in own.matches[2:]:
        return "the exposure, weight or offset"
    if _is_outcome(own) and own.zeros[0].sum() >= own.zeros[1].sum():
        warn(
            f"Column {name!r} has a value other than 0 just where y has, so it looks like an "
            "outcome and is left out. Drop it from X; if it is a rating factor, give it a term."
        )
        return "an outcome: it has a value just where y has"
    return "an identifier" * _is_identifier(name, own, is_factor)


def survey_columns(names: Sequence[Name], frame: Frame, samples: Rows) -> list[ColumnProfile]:
    """What each of these columns is, from one pass."""
    dates = [name for name in names if kind_of(frame.column(name)) == "date"]
    factors = {name: frame.is_factor(name) for name in names if name not in dates}
    if not (answers := [x for x in samples.gather(_profiles, factors) if x is not None]):
        raise ValueError(NO_ROWS)
    out = {
        name: ColumnProfile(name, reason="a date: make a number of it, such as an age")
        for name in dates
    }
    first_with: dict[bytes, Name] = {}
    for (name, is_factor), parts in zip(factors.items(), zip(*answers, strict=True), strict=True):
        if kind_of(frame.column(name)) == "text":
            warn_of_numbers_as_text(name, list(parts[0].values or ()))
        own = _pooled(parts)
        size, reason = own.n_values, _objection(name, own, is_factor)
        if not reason and (first := first_with.setdefault(own.digest, name)) != name:
            reason = f"the same as {first!r}"
        if reason:
            out[name] = ColumnProfile(name, size, reason=reason)
        elif is_factor:
            ordered = frame.is_ordered(name) and size <= _MOST_ORDERED
            out[name] = ColumnProfile(name, size, ordered, not ordered)
        else:
            codes = own.whole and MANY_VALUES < size <= min(own.zeros.sum() / 2, MAX_LEVELS)
            out[name] = ColumnProfile(name, size, True, bool(codes))
    return [out[name] for name in names]
