"""Fitted terms, one file for each kind. Importing a kind here makes it known.

Start at `base`, which says what a term must provide. `numeric` is a short example.
"""

from skglz._design._terms import (
    bins,
    credibility,
    factor,
    interaction,
    numeric,
    shrunk,
    spline,
    steps,
    surface,
)

__all__ = [
    "bins",
    "credibility",
    "factor",
    "interaction",
    "numeric",
    "shrunk",
    "spline",
    "steps",
    "surface",
]
