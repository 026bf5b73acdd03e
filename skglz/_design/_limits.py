"""How many coefficients a linear predictor may have, so that its Hessian fits in memory.

A factor's own block of the Hessian is diagonal. So the largest factor can be *eliminated*: a Newton
step solves for the other coefficients first, by the Schur complement. The Hessian then needs only a
square block for those others, and a *border* between them and the factor's levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar

#: The most coefficients besides those of the eliminated factor, which is the square block's side.
#: It limits other dense matrices too, with that factor counted: a clustered covariance, a term
#: within a joint Wald test, and a ``covariance_`` that ``dir`` lists.
MAX_COEFFICIENTS = 5_000
#: The most entries in the border: the eliminated factor's levels times the other coefficients,
#: without those of other large factors. The automatic search lets its bands use half of this.
MAX_BORDER = 25_000_000
#: A factor is large, and so may be eliminated, if it has more coefficients than this.
ELIMINATE_ABOVE = 256
#: The border counts as at least this wide, which limits a factor that has few terms beside it.
_MIN_BORDER_WIDTH = 100


class _Term(Protocol):
    """What the limits need to know of a fitted term, or of one that is only being considered."""

    @property
    def label(self) -> str: ...
    @property
    def size(self) -> int: ...
    @property
    def is_indicator(self) -> bool: ...


T = TypeVar("T", bound=_Term)


def _is_large_factor(term: _Term) -> bool:
    """Whether a term could be eliminated: it has many 0/1 columns, and no row has two ones."""
    return term.is_indicator and term.size > ELIMINATE_ABOVE


def largest_factor(terms: Sequence[T]) -> T | None:
    """The factor to eliminate: the largest, or None if none is large enough to be worth it."""
    factors = [term for term in terms if _is_large_factor(term)]
    return max(factors, key=lambda term: term.size, default=None)


def check_size(terms: Sequence[_Term], can_eliminate: bool = True) -> None:
    """Refuse terms whose Hessian would be too large, and name the term that is most to blame."""
    eliminated = largest_factor(terms) if can_eliminate else None
    others = [term for term in terms if term is not eliminated]
    n_others = sum(term.size for term in others)
    if n_others > MAX_COEFFICIENTS:
        problem = f"The model has {n_others:,} coefficients"
        if eliminated is not None:
            problem += " beside its largest factor"
        raise _too_large(problem, MAX_COEFFICIENTS, max(others, key=lambda term: term.size))
    if eliminated is None:
        return

    # Most pairs of levels of two large factors never meet, and take no room in the border.
    n_dense = sum(term.size for term in others if not _is_large_factor(term))
    width = max(n_dense, _MIN_BORDER_WIDTH)
    if eliminated.size * width > MAX_BORDER:
        problem = (
            f"Beside {n_dense:,} other coefficients, the largest factor has {eliminated.size:,}"
        )
        raise _too_large(problem, MAX_BORDER // width, eliminated)


def _too_large(problem: str, limit: int, culprit: _Term) -> ValueError:
    """The error that states a problem and its limit, and says how to make a term smaller."""
    return ValueError(
        f"{problem}, and the limit is {limit:,}. The term {culprit.label!r} has {culprit.size:,}: "
        "group its levels, lower its bins or n_basis or leave it out, or convert it to numbers if "
        "it holds amounts as text."
    )
