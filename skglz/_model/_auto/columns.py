"""What each column of a raw table is, and so which terms it may become.

One pass summarises every column in each partition of the rows. Rules of thumb then leave out the
columns that are no rating factors: constants, copies, identifiers, and outcomes that leak y.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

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

#: The name of a column of X.
Name: TypeAlias = str | int

#: A column with more distinct values than this is no short list of classes. Only then may its
#: numbers be taken for codes, serial numbers or a capped y. The search also keeps a term of more
#: levels than this out of interactions, unless it has steps, which can be merged into few bands.
MANY_VALUES = 100
#: An ordered factor of more levels than this is too large for steps, and is treated as unordered.
_MAX_ORDERED_LEVELS = 1_000
#: A partition lists the distinct values of a column of fractional numbers if they are at most this
#: many. Without the lists, a value that occurs in several partitions is counted in each.
_MAX_LISTED_FRACTIONS = 1_000
#: A column's value matches y, the exposure, the weight or the offset if it differs by at most this
#: share.
_MATCH_RTOL = 1e-6
#: A column of many values is y with its large claims capped if it differs from y in fewer rows than
#: this share of the claims.
_MAX_CAPPED_SHARE = 0.1
#: A column may be an identifier if its distinct values are more than this share of the rows.
_IDENTIFIER_SHARE = 0.8
#: A factor is judged to be an identifier by that share only if there are at least this many rows.
_MIN_ROWS_TO_JUDGE = 20
#: A lack of ties marks serial numbers only if chance would have given more ties than this.
_MIN_EXPECTED_TIES = 20
#: A column is judged to leak the outcome only if it has a value on at least this many claims.
_MIN_CLAIMS_TO_JUDGE = 20
#: Matches names such as "id", "policy_id", "IDpol", "PolicyId", "index" and "Unnamed: 0". Such a
#: name marks an identifier only in a column of whole numbers that are mostly distinct.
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
class _Summary:
    """What is known of a column, in one partition or in all."""

    #: The number of distinct values, of which a missing one is one.
    n_values: int
    #: Those values, unless they are very many or the summary is of all partitions.
    values: set[Level] | None
    #: Whether the column holds whole numbers.
    is_whole: bool
    minimum: float
    maximum: float
    #: A hash that is the same for columns that rank the rows alike.
    digest: bytes
    #: In how many rows the column equals y as given, and y per unit of exposure.
    y_matches: Array
    #: In how many rows the column equals the exposure, the weight, and the offset.
    input_matches: Array
    #: The numbers of rows without a claim and with one (first axis), in which the column is empty
    #: and filled (second axis). It is empty where it is missing, or is the number 0.
    fill_counts: Array

    @property
    def n_rows(self) -> int:
        return int(self.fill_counts.sum())

    @property
    def n_claims(self) -> int:
        """The number of rows in which y is not 0."""
        return int(self.fill_counts[1].sum())


def _count_matches(numbers: Array | None, references: Sequence[Array | None]) -> Array:
    """For each reference, in how many rows the numbers equal it; 0 if either is None."""
    counts = np.zeros(len(references), dtype=int)
    for i, reference in enumerate(references):
        if numbers is not None and reference is not None:
            is_close = np.abs(numbers - reference) <= _MATCH_RTOL * np.abs(reference)
            counts[i] = np.count_nonzero(is_close)
    return counts


def _summarise_column(sample: Sample, column: Name, is_factor: bool) -> _Summary:
    """Summarise a column in one partition."""
    frame = sample.frame
    if is_factor and kind_of(frame.column(column)) != "boolean":
        numbers = None
        codes, levels, _ = frame.codes(column)
        # Levels are ranked by their first row, so that a relabelled copy gets the same ranks.
        ranks, present = pd.factorize(codes)
        values = np.asarray(levels, dtype=object)[present[present >= 0]]
        is_filled = codes >= 0
        has_missing = bool(present.min() < 0)
        is_whole = False
        minimum = np.inf
        maximum = -np.inf
    else:
        numbers = PLAIN.clipped(frame, column, allow_missing=True)
        ranks, values = pd.factorize(numbers, sort=True)
        is_filled = np.abs(numbers) > 0
        has_missing = bool(ranks.min() < 0)
        is_whole = bool((values == np.rint(values)).all())
        minimum = values.min(initial=np.inf)
        maximum = values.max(initial=-np.inf)

    listed: set[Level] | None = None
    if len(values) <= (MAX_LEVELS if is_whole or is_factor else _MAX_LISTED_FRACTIONS):
        listed = {*plain_levels(values), None} if has_missing else set(plain_levels(values))
    # The ranks of a column that is constant in this partition say nothing, so its value is hashed.
    content = ranks.tobytes() if ranks.any() else repr(listed).encode()
    has_claim = sample.y != 0
    cell = np.ravel_multi_index((has_claim, is_filled), (2, 2))
    return _Summary(
        n_values=len(values) + 1 if has_missing else len(values),
        values=listed,
        is_whole=is_whole,
        minimum=minimum,
        maximum=maximum,
        digest=hashlib.sha256(content).digest(),
        y_matches=_count_matches(numbers, [sample.given, sample.y]),
        input_matches=_count_matches(numbers, [sample.exposure, sample.mass, sample.offset]),
        fill_counts=np.bincount(cell, minlength=4).reshape(2, 2),
    )


def _summarise_partition(sample: Sample, is_factor: dict[Name, bool]) -> list[_Summary] | None:
    """A summary of each column that ``is_factor`` names; None if the partition has no rows."""
    if not len(sample):
        return None
    return [_summarise_column(sample, name, is_factor[name]) for name in is_factor]


def _combine(summaries: Sequence[_Summary]) -> _Summary:
    """One column's summary over all rows, from those of the partitions."""
    value_sets = [summary.values for summary in summaries if summary.values is not None]
    if len(value_sets) == len(summaries):
        n_values = len(set().union(*value_sets))
    else:
        # This overcounts the values that occur in several partitions.
        n_values = sum(summary.n_values for summary in summaries)
    return _Summary(
        n_values=n_values,
        values=None,
        is_whole=all(summary.is_whole for summary in summaries),
        minimum=min(summary.minimum for summary in summaries),
        maximum=max(summary.maximum for summary in summaries),
        digest=b"".join(summary.digest for summary in summaries),
        y_matches=np.sum([summary.y_matches for summary in summaries], axis=0),
        input_matches=np.sum([summary.input_matches for summary in summaries], axis=0),
        fill_counts=np.sum([summary.fill_counts for summary in summaries], axis=0),
    )


def _is_identifier(name: Name, summary: _Summary, is_factor: bool) -> bool:
    """Whether a column seems to name the rows, as a policy number does."""
    n_rows = summary.n_rows
    is_mostly_distinct = summary.n_values > _IDENTIFIER_SHARE * n_rows
    if is_factor:
        has_too_many_levels = summary.n_values > MAX_LEVELS
        return has_too_many_levels or (n_rows >= _MIN_ROWS_TO_JUDGE and is_mostly_distinct)
    if not (summary.is_whole and is_mostly_distinct):
        return False
    # Amounts in whole units would have had ties by chance, where serial numbers have none. Of n
    # uniform draws from m integers, about n² / 2m pairs are equal.
    expected_ties = n_rows**2 / 2 / (summary.maximum - summary.minimum + 1)
    n_ties = n_rows - summary.n_values
    lacks_ties = expected_ties > _MIN_EXPECTED_TIES and n_ties < expected_ties / 10
    is_serial = summary.n_values > MANY_VALUES and lacks_ties
    return bool(is_serial or _ID_NAME.search(str(name)))


def _is_copy_of_y(summary: _Summary) -> bool:
    """Whether a column equals y, or would do so but for a cap on a few large claims."""
    n_different = summary.n_rows - summary.y_matches.max()
    differs_in_few = n_different < _MAX_CAPPED_SHARE * summary.n_claims
    return bool(n_different == 0 or (summary.n_values > MANY_VALUES and differs_in_few))


def _is_outcome(summary: _Summary) -> bool:
    """Whether a column has a value just where there is a claim, as their number or cost has."""
    empty_without_claim, filled_without_claim = summary.fill_counts[0]
    empty_with_claim, filled_with_claim = summary.fill_counts[1]
    # A leaked count or cost is filled in on nearly all rows with a claim, and on hardly any other.
    enough_claims = filled_with_claim >= _MIN_CLAIMS_TO_JUDGE
    covers_most_claims = filled_with_claim > 2 * empty_with_claim
    rare_without_claim = 10 * filled_without_claim < min(filled_with_claim, empty_without_claim)
    claims_are_minority = 2 * summary.n_claims <= summary.n_rows
    return bool(enough_claims and covers_most_claims and rare_without_claim and claims_are_minority)


def _reason_to_leave_out(name: Name, summary: _Summary, is_factor: bool) -> str | None:
    """Why a column is no rating factor; None if it may be one."""
    if summary.n_values < 2:
        return "constant"
    if _is_copy_of_y(summary):
        return "y itself"
    if summary.n_rows in summary.input_matches:
        return "the exposure, weight or offset"
    if _is_outcome(summary):
        warn(
            f"Column {name!r} has a value other than 0 just where y has, so it looks like an "
            "outcome and is left out. Drop it from X; if it is a rating factor, give it a term."
        )
        return "an outcome: it has a value just where y has"
    if _is_identifier(name, summary, is_factor):
        return "an identifier"
    return None


def _usable_profile(name: Name, summary: _Summary, frame: Frame) -> ColumnProfile:
    """The profile of a column that may be a rating factor."""
    n_values = summary.n_values
    if frame.is_factor(name):
        ordered = frame.is_ordered(name) and n_values <= _MAX_ORDERED_LEVELS
        return ColumnProfile(name, n_values, ordered=ordered, nominal=not ordered)
    # Many whole numbers, each with two rows or more on average, may be codes such as postcodes.
    max_codes = min(summary.n_rows / 2, MAX_LEVELS)
    may_be_codes = summary.is_whole and MANY_VALUES < n_values <= max_codes
    return ColumnProfile(name, n_values, ordered=True, nominal=may_be_codes)


def survey_columns(names: Sequence[Name], frame: Frame, samples: Rows) -> list[ColumnProfile]:
    """The profile of each of these columns, from one pass. Of two alike, the first is kept."""
    profiles = {}
    is_factor = {}
    for name in names:
        if kind_of(frame.column(name)) == "date":
            reason = "a date: make a number of it, such as an age"
            profiles[name] = ColumnProfile(name, reason=reason)
        else:
            is_factor[name] = frame.is_factor(name)
    gathered = samples.gather(_summarise_partition, is_factor)
    by_partition = [summaries for summaries in gathered if summaries is not None]
    if not by_partition:
        raise ValueError(NO_ROWS)

    first_with_digest: dict[bytes, Name] = {}
    for name, summaries in zip(is_factor, zip(*by_partition, strict=True), strict=True):
        if kind_of(frame.column(name)) == "text":
            warn_of_numbers_as_text(name, list(summaries[0].values or ()))
        summary = _combine(summaries)
        objection = _reason_to_leave_out(name, summary, is_factor[name])
        if objection is None:
            first = first_with_digest.setdefault(summary.digest, name)
            if first != name:
                objection = f"the same as {first!r}"
        if objection is None:
            profiles[name] = _usable_profile(name, summary, frame)
        else:
            profiles[name] = ColumnProfile(name, summary.n_values, reason=objection)
    return [profiles[name] for name in names]
