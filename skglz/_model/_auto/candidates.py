"""The terms that a search may take, and the rule by which it takes them.

A term's "gain" is how far it raises the restricted log-likelihood. A "pair" is a shrunk interaction
of two columns.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._design._default_terms import TextFactor
from skglz._design._survey import resolve_terms
from skglz._design._terms.base import FittedTerm, kind_for
from skglz._model._auto.columns import ColumnProfile, Name
from skglz.terms import Credibility, Factor, Interaction, Steps

#: The least gain for which a term is worth having. The screen asks for this beyond what chance
#: gives. A trial fit drops a term, or the spikes of a `Steps` term, that gains less.
MIN_GAIN = 1.0
#: The least gain for which a pair is worth trying, if both of its columns are in the model.
_MIN_PAIR_GAIN = 2.0
#: A gain that noise hardly ever reaches. Numbers as codes must exceed it, and so must pairs whose
#: columns are not both in the model. A term that exceeded it and is then dropped is `REDUNDANT`.
CLEAR_GAIN = 5.0
#: The largest number of bands into which the search cuts a numeric column or an ordered factor.
MAX_BANDS = 100

#: The reason that the selection table gives for a screened candidate, until it gets another.
BY_CHANCE = "gains no more than chance"
#: The reason for a candidate that once had a clear gain, and then too little beside the other
#: terms. Such a candidate enters no new pair.
REDUNDANT = "says what other terms say"


@dataclass(eq=False)
class Candidate:
    """A term, or a column that cannot be one, with what the search has made of it so far."""

    columns: tuple[Name, ...]
    #: The term's description; None for a column that cannot be a term.
    term: object = None
    #: Why it was taken or left, for the selection table.
    reason: str = ""
    #: About the number of its coefficients.
    size: int = 0
    #: Whether the search has yet to decide on it.
    is_open: bool = False
    is_taken: bool = False
    #: Whether it stays in the model whatever its gain.
    is_forced: bool = False
    #: Whether it reads whole numbers as the names of levels, as for postcodes.
    is_code: bool = False
    gain: float = np.nan
    #: The latest variance of each of the term's priors, by name. A single prior has the name "".
    variances: dict[str, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def is_indicator(self) -> bool:
        """Whether the term has a coefficient for each level of a factor."""
        return isinstance(self.term, Credibility | Factor)

    @property
    def is_pair(self) -> bool:
        return isinstance(self.term, Interaction)

    def settle(self, is_taken: bool, reason: str) -> None:
        """Record the decision to take or leave it, after which it is not screened again."""
        self.is_open = False
        self.is_taken = is_taken
        self.reason = reason

    def with_variances(self) -> object:
        """The term with the variances that it was found to have, to four significant digits."""
        rounded = {name: float(f"{variance:.4g}") for name, variance in self.variances.items()}
        if isinstance(self.term, Steps):
            return replace(self.term, variance=rounded)
        assert isinstance(self.term, Credibility | Interaction)
        return replace(self.term, variance=rounded[""])


def _with_public_classes(term: object) -> object:
    """A resolved term, with the private `TextFactor` turned into the `Factor` that users know."""
    if isinstance(term, Interaction):
        return replace(term, a=_with_public_classes(term.a), b=_with_public_classes(term.b))
    if isinstance(term, TextFactor):
        return Factor(**vars(term))
    return term


def read_terms(
    terms: Sequence[object] | None, frame: Frame, reserved: Collection[Name]
) -> tuple[list[Candidate], list[Name]]:
    """The term objects that the user gave, and the columns that are left to the search.

    Those columns are the plain names among the terms or, without any terms, all of X but the
    ``reserved`` ones, such as the exposure.
    """
    if terms is None:
        return [], [name for name in frame.columns if name not in reserved]
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")
    given = []
    for resolved in resolve_terms([term for term in terms if kind_for(term)], frame):
        term = _with_public_classes(resolved)
        columns = FittedTerm.kind_of(term).columns_of(term)
        given.append(Candidate(columns, term, reason="given", is_taken=True, is_forced=True))
    names = dict.fromkeys(frame.resolve(term) for term in terms if kind_for(term) is None)
    columns_of_given = {candidate.columns for candidate in given}
    return given, [name for name in names if (name,) not in columns_of_given]


def lenient_steps(column: Name, max_bands: int) -> Steps:
    """A `Steps` term that refuses no missing value and no new level."""
    return Steps(column, max_bands, missing="level", unknown="base")


def candidates_of(column: ColumnProfile, is_monotone: bool) -> list[Candidate]:
    """The terms that a column may become. A monotone column has one term, which is forced in."""
    name = column.name
    if is_monotone and column.reason:
        raise ValueError(
            f"Monotone({name!r}) names a column that is left out: it is {column.reason}. Remove "
            "the constraint, or give the column a term."
        )
    candidates = []
    if column.nominal and not (column.ordered and is_monotone):
        random_effect = Credibility(name, missing="level")
        size = column.n_values + 1  # One more coefficient serves the levels that were not seen.
        candidates.append(
            Candidate((name,), random_effect, size=size, is_open=True, is_code=column.ordered)
        )
    if column.ordered:
        steps = lenient_steps(name, MAX_BANDS)
        size = min(column.n_values, MAX_BANDS)
        candidates.append(Candidate((name,), steps, size=size, is_open=True))
    if is_monotone:
        first = candidates[0]
        return [replace(first, reason="constrained", is_open=False, is_taken=True, is_forced=True)]
    return candidates or [Candidate((name,), reason=column.reason)]


def by_falling_gain(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.gain)


def significant(
    candidates: Sequence[Candidate], n_taken: int, likely: bool = False
) -> list[Candidate]:
    """The candidates that gain more than the best of that many would by chance, the best first.

    The k-th of m needs ln(m / k) more than the least gain, as Benjamini and Hochberg's rule has it.
    Both k and m count the ``n_taken`` terms of earlier rounds. So a table of noise must show much,
    and one in which most columns matter, little. Pairs that are ``likely``, as both their columns
    matter, need only ln(m / k) and the least gain of a pair. Other pairs, and numbers as codes,
    are seldom real, and need a clear gain besides.
    """
    ranked = by_falling_gain(candidates)
    ranks = n_taken + np.arange(1, len(ranked) + 1)
    by_chance = np.log((n_taken + len(ranked)) / ranks)
    needed = np.maximum(by_chance, _MIN_PAIR_GAIN) if likely else by_chance + MIN_GAIN
    gains = np.array([candidate.gain for candidate in ranked])
    passed = np.flatnonzero(gains > needed)
    if not len(passed):
        return []
    # The rule steps up: all candidates that rank above one that passes are taken too.
    best = ranked[: passed[-1] + 1]
    if likely:
        return best
    return [
        candidate
        for candidate in best
        if candidate.gain > CLEAR_GAIN or not (candidate.is_code or candidate.is_pair)
    ]


def selection_table(candidates: Sequence[Candidate]) -> pd.DataFrame:
    """A row for each candidate: those taken first, and then by falling gain."""
    rows = []
    for candidate in candidates:
        kind = "" if candidate.term is None else type(candidate.term).__name__
        rows.append((candidate.label, kind, candidate.gain, candidate.is_taken, candidate.reason))
    table = pd.DataFrame(rows, columns=["candidate", "term", "gain", "taken", "reason"])
    table = table.astype({"gain": float, "taken": bool})
    return table.sort_values(["taken", "gain"], ascending=False, kind="stable", ignore_index=True)
