"""Users' tables as checked rows, in memory or on Dask. Nothing here knows a model."""
