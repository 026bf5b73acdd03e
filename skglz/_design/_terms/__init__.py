"""Fitted terms, one file for each kind. Importing a kind here makes it known."""

from skglz._design._terms import bins, factor, interaction, numeric, spline, surface

__all__ = ["bins", "factor", "interaction", "numeric", "spline", "surface"]
