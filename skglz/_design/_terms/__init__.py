"""Fitted terms, one file for each kind. Importing a kind here makes it known."""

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
