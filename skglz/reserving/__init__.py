"""Run-off triangles: reading them, laying them out, and splitting them for cross-validation.

A triangle holds the payments of each *origin* period, such as an accident year, by development
period, which is called the *lag*. The cells of one calendar period form a *diagonal*.

To read the code, start at `_regressor`. A triangle goes from `_reader` through `_triangle`,
`_model` and `_fit` to `_projection`.
"""

from skglz.reserving._backtest import backtest
from skglz.reserving._development import development_design
from skglz.reserving._mack import mack
from skglz.reserving._model.quasi import Quasi
from skglz.reserving._reader.read_triangle import read_triangle
from skglz.reserving._split import DiagonalSplit
from skglz.reserving._triangle.cells import future_cells, to_cells, to_triangle
from skglz.reserving._triangle.transactions import from_transactions

__all__ = [
    "DiagonalSplit",
    "Quasi",
    "backtest",
    "development_design",
    "from_transactions",
    "future_cells",
    "mack",
    "read_triangle",
    "to_cells",
    "to_triangle",
]
