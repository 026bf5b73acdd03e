"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
#: A two-dimensional sparse array of SciPy.
SparseMatrix: TypeAlias = Any
#: An array or a sparse one.
Matrix: TypeAlias = Any
#: A number, an array with one entry for each row, or a jet of either.
Value: TypeAlias = Any
#: A pandas, polars or Arrow table, a NumPy array or a SciPy sparse matrix.
Table: TypeAlias = Any
#: Whatever NumPy can read as one number for each row.
Vector: TypeAlias = Any
#: Whatever prices rows: a fitted model or a tariff, its predictions, or the column that has them.
Prices: TypeAlias = Any
