"""The terms that a search may take, and the rule by which it takes them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._design._default_terms import TextFactor
from skglz._design._survey import resolve_terms
from skglz._design._terms.base import kind_for
from skglz._model._auto.columns import ColumnProfile, Name
from skglz.terms import Credibility, Factor, Interaction, Steps

#: Gains in the restricted log-likelihood: the least for which a term is worth having, the least for
#: which a pair is worth trying, and one that chance hardly ever has.
LEAST_GAIN, _LEAST_PAIR_GAIN, CLEAR_GAIN = 1.0, 2.0, 5.0
#: The most bands of a number.
FINE_BANDS = 100
BY_CHANCE, STAND_IN = "gains no more than chance", "says what other terms say"


@dataclass(eq=False)
class Candidate:
    """A term, or a column that can be none, with what the search has made of it so far.

    It is ``open`` while it may still be taken, and ``fixed`` if it stays whatever its gain. It
    ``is_code`` if it reads numbers as names. ``variances`` are those last found, by the term's
    part, and ``size`` is about the number of its coefficients.
    """

    columns: tuple[Name, ...]
    term: object = None
    reason: str = ""
    size: int = 0
    open: bool = False
    taken: bool = False
    fixed: bool = False
    is_code: bool = False
    gain: float = np.nan
    variances: dict[str, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def is_indicator(self) -> bool:
        return isinstance(self.term, Credibility | Factor)

    @property
    def is_pair(self) -> bool:
        return isinstance(self.term, Interaction)

    def settle(self, taken: bool, reason: str) -> None:
        self.open, self.taken, self.reason = False, taken, reason

    def with_variances(self) -> object:
        """The term with the variances that it was found to have, to four digits."""
        own = {part: float(f"{x:.4g}") for part, x in self.variances.items()}
        if isinstance(self.term, Steps):
            return replace(self.term, variance=own)
        assert isinstance(self.term, Credibility | Interaction)
        return replace(self.term, variance=own[""])


def _columns_of(term: object) -> tuple[Name, ...]:
    if isinstance(term, Interaction):
        return *_columns_of(term.a), *_columns_of(term.b)
    return tuple(getattr(term, name) for name in ("col", "col1", "col2") if hasattr(term, name))


def _public(term: object) -> object:
    """A resolved term in the classes that users know."""
    if isinstance(term, Interaction):
        return replace(term, a=_public(term.a), b=_public(term.b))
    return Factor(**vars(term)) if isinstance(term, TextFactor) else term


def read_terms(
    terms: Sequence[object] | None, frame: Frame, reserved: Collection[Name]
) -> tuple[list[Candidate], list[Name]]:
    """The terms that the user gave, and the columns that are left to the search."""
    if terms is None:
        return [], [name for name in frame.columns if name not in reserved]
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")
    kept = map(_public, resolve_terms([term for term in terms if kind_for(term)], frame))
    given = [Candidate(_columns_of(x), x, "given", taken=True, fixed=True) for x in kept]
    names = dict.fromkeys(frame.resolve(term) for term in terms if kind_for(term) is None)
    return given, [name for name in names if not any(x.columns == (name,) for x in given)]


def steps_of(column: Name, bands: int) -> Steps:
    """Steps that refuse no missing value and no new level."""
    return Steps(column, bands, missing="level", unknown="base")


def candidates_of(column: ColumnProfile, monotone: bool) -> list[Candidate]:
    """The terms that a column may become. If it is to be monotone, it has one from the start."""
    name, out = column.name, []
    if monotone and column.reason:
        raise ValueError(
            f"Monotone({name!r}) names a column that is left out: it is {column.reason}. Remove "
            "the constraint, or give the column a term."
        )
    if column.nominal and not (column.ordered and monotone):
        term, size = Credibility(name, missing="level"), column.n_values + 1
        out.append(Candidate((name,), term, size=size, open=True, is_code=column.ordered))
    if column.ordered:
        size = min(column.n_values, FINE_BANDS)
        out.append(Candidate((name,), steps_of(name, FINE_BANDS), size=size, open=True))
    if monotone:
        out = [replace(out[0], reason="constrained", open=False, taken=True, fixed=True)]
    return out or [Candidate((name,), reason=column.reason)]


def significant(
    candidates: Sequence[Candidate], n_taken: int, likely: bool = False
) -> list[Candidate]:
    """Those that gain more than the best of so many would by chance, the best first.

    The k-th of m needs ln(m / k) more than the least gain, as Benjamini and Hochberg's rule has it.
    So a table of noise must show much, and one in which most columns matter, little. Pairs that
    are ``likely``, as both their columns matter, need only ln(m / k). Other pairs, and numbers as
    codes, are seldom real, and need a clear gain besides.
    """
    ranked = sorted(candidates, key=lambda x: -x.gain)
    chance = np.log((n_taken + len(ranked)) / (n_taken + np.arange(1, len(ranked) + 1)))
    needed = np.maximum(chance, _LEAST_PAIR_GAIN) if likely else chance + LEAST_GAIN
    passed = np.flatnonzero(np.array([x.gain for x in ranked]) > needed)
    best = ranked[: passed[-1] + 1] if len(passed) else []
    return [x for x in best if likely or x.gain > CLEAR_GAIN or not (x.is_code or x.is_pair)]


def selection_table(candidates: Sequence[Candidate]) -> pd.DataFrame:
    """A row for each candidate: those taken first, and then by falling gain."""
    rows = [
        (x.label, "" if x.term is None else type(x.term).__name__, x.gain, x.taken, x.reason)
        for x in candidates
    ]
    table = pd.DataFrame(rows, columns=["candidate", "term", "gain", "taken", "reason"])
    table = table.astype({"gain": float, "taken": bool})
    return table.sort_values(["taken", "gain"], ascending=False, kind="stable", ignore_index=True)
