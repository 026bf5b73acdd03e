"""Users' tables as checked rows, in memory or on Dask. Nothing here knows a model.

Start at `_inputs`, which reads the arguments of a fit, and then `_rows`, which sums over them.
"""
