"""The fit: a function from a `ModelSpec` and data to a frozen `FittedModel`.

The folders are the steps of that job. `_likelihood` says what is fitted, `_setup` prepares it,
`_fit` solves it, and `_fitted` is the result. `_methods` and `_auto` are other ways to a result,
and `_significance` and `_display` test and show one. Start at `_fit/fit.py`.
"""
