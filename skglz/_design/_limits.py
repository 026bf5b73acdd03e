"""How large a predictor may be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar

#: The most coefficients beside those of the largest factor.
MAX_COEFFICIENTS = 5_000
#: The most for the largest factor's levels times the other coefficients, but for large factors'.
MAX_BORDER = 25_000_000
#: The largest factor is eliminated from the Newton step if it has more levels than this.
ELIMINATE_ABOVE = 256


class _Term(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def size(self) -> int: ...
    @property
    def is_indicator(self) -> bool: ...


T = TypeVar("T", bound=_Term)


def largest_factor(terms: Sequence[T]) -> T | None:
    """The term that is worth eliminating, if any."""
    factors = [term for term in terms if term.is_indicator and term.size > ELIMINATE_ABOVE]
    return max(factors, key=lambda term: term.size, default=None)


def check_size(terms: Sequence[_Term], can_eliminate: bool = True) -> None:
    """Refuse terms whose Hessian would be too large."""
    largest = largest_factor(terms) if can_eliminate else None
    others = [term for term in terms if term is not largest]
    size = sum(term.size for term in others)
    # Most pairs of levels of two large factors never meet, and take no room.
    dense = size - sum(x.size for x in others if x.is_indicator and x.size > ELIMINATE_ABOVE)
    if size > MAX_COEFFICIENTS:
        culprit, limit = max(others, key=lambda term: term.size), MAX_COEFFICIENTS
        beside = "" if largest is None else " beside its largest factor"
        problem = f"The model has {size:,} coefficients{beside}"
    elif largest is not None and largest.size * max(dense, 100) > MAX_BORDER:
        culprit, limit = largest, MAX_BORDER // max(dense, 100)
        problem = f"Beside {dense:,} other coefficients, the largest factor has {largest.size:,}"
    else:
        return
    raise ValueError(
        f"{problem}, and the limit is {limit:,}. The term {culprit.label!r} has {culprit.size:,}: "
        "group its levels, lower its bins or n_basis or leave it out, or convert it to numbers if "
        "it holds amounts as text."
    )
