"""A run-off triangle as data: its periods, its grid of cells, and the checks of both.

Start at `cells`, which turns a user's table into the X and y of a fit, and then `grid`, which says
where each cell lies. `periods` reads the labels of origins and lags (development periods).
"""
