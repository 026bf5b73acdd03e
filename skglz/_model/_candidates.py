"""The terms that a search may take, and the rules by which it takes and drops them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg

from skglz._design._terms.base import FittedTerm
from skglz._typing import Array
from skglz.terms import Credibility, Interaction, Steps

#: No term is worth having for less than this gain in the restricted log-likelihood.
LEAST_GAIN = 1.0
#: Nor is a pair worth trying for less than this.
_LEAST_PAIR_GAIN = 2.0


@dataclass(eq=False)
class Candidate:
    """A term, or a column that can be none, with what the search has made of it so far.

    It is ``open`` while it may still be taken, and ``fixed`` if it stays whatever its gain.
    ``variances`` are those to start from, by the name of the term's part, and ``size`` is about the
    number of its coefficients.
    """

    columns: tuple[Hashable, ...]
    term: object = None
    reason: str = ""
    size: int = 0
    open: bool = False
    taken: bool = False
    fixed: bool = False
    gain: float = np.nan
    variances: dict[str, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def is_indicator(self) -> bool:
        return isinstance(self.term, Credibility)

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


def parts_of(term: FittedTerm) -> dict[str, str]:
    """The names of a term's priors, by their part; a term of one prior has the part ""."""
    return {x.name.removeprefix(term.label).strip("[]"): x.name for x in term.penalties()}


def significant(
    candidates: Sequence[Candidate], n_taken: int, likely: bool = False
) -> list[Candidate]:
    """Those that gain more than the best of so many would by chance, the best first.

    The k-th of m needs ln(m / k) more than the least gain, as Benjamini and Hochberg's rule has it.
    So a table of noise must show much, and one in which most columns matter, little. Pairs that
    are ``likely``, as both their columns matter, need only ln(m / k).
    """
    ranked = sorted(candidates, key=lambda x: -x.gain)
    ranks = n_taken + np.arange(1, len(ranked) + 1)
    chance = np.log((n_taken + len(ranked)) / ranks)
    least = np.array([_LEAST_PAIR_GAIN if x.is_pair else 0.0 for x in ranked])
    needed = np.maximum(chance + LEAST_GAIN * (not likely), least)
    passed = np.flatnonzero(np.array([x.gain for x in ranked]) > needed)
    return ranked[: passed[-1] + 1] if len(passed) else []


@dataclass(frozen=True)
class Posterior:
    """The coefficients of some terms, in units of their priors, and where each term has its own."""

    mean: Array
    covariance: Array
    places: Mapping[Candidate, Array]

    def gain(self, term: Candidate) -> float:
        """What the restricted log-likelihood would lose without it: Savage and Dickey's ratio."""
        own = self.places[term]
        values, vectors = linalg.eigh(self.covariance[np.ix_(own, own)])
        values = values.clip(1e-14)
        return float((np.square(self.mean[own] @ vectors) / values + np.log(values)).sum() / 2)

    def without(self, term: Candidate) -> Posterior:
        """That of the other terms, once this one is 0."""
        own = self.places[term]
        slopes = self.covariance[:, own] @ linalg.pinvh(self.covariance[np.ix_(own, own)])
        covariance = self.covariance - slopes @ self.covariance[own]
        return Posterior(self.mean - slopes @ self.mean[own], covariance, self.places)


def selection_table(candidates: Sequence[Candidate]) -> pd.DataFrame:
    """A row for each candidate: those taken first, and then by falling gain."""
    rows = [
        (x.label, "" if x.term is None else type(x.term).__name__, x.gain, x.taken, x.reason)
        for x in candidates
    ]
    table = pd.DataFrame(rows, columns=["candidate", "term", "gain", "taken", "reason"])
    table = table.astype({"gain": float, "taken": bool})
    return table.sort_values(["taken", "gain"], ascending=False, kind="stable", ignore_index=True)
