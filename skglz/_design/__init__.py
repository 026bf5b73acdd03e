"""Terms and their design matrices. Nothing here knows a distribution.

Start at `_predictors`, which puts the fitted terms of `_terms` together. These learn from the data
with `_columns`, and their matrices are those of `_algebra`.
"""
