"""One view of X, whether it is a pandas, polars or Arrow table, an array or a sparse matrix."""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skglz._data._values import (
    check_finite,
    factorize,
    is_decimal,
    kind_of,
    plain_level,
    precision_of,
    to_numbers,
    unmasked,
)
from skglz._messages import first_few, warn
from skglz._typing import Array, Table

#: The methods by which the lazy tables of various libraries are loaded. The error for such a table
#: advises the first that it has; none is called.
_LOADING_METHODS = ("to_arrow_table", "to_pyarrow", "toPandas", "collect")
#: The error for an unknown column lists at most this many of the columns that X has.
_MAX_COLUMNS_LISTED = 20


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection; Dask is not imported to find out."""
    return hasattr(type(data), "__dask_graph__")


def as_table(X: Table) -> Table:
    """Turn a holder of named columns that narwhals does not know into a table that it does.

    Anything else is returned as it is. Without this, the names would be lost and the columns
    matched by position.
    """
    if isinstance(X, np.ndarray) and X.dtype.names is not None and X.ndim == 1:
        return pd.DataFrame(X)
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow is not None and isinstance(X, pyarrow.RecordBatch):
        return pyarrow.Table.from_batches([X])
    if pyarrow is not None and isinstance(X, pyarrow.RecordBatchReader):
        raise TypeError("X is a stream that can be read only once. Load it with .read_all().")
    return X


def _refuse_unloaded(X: Table) -> None:
    """Refuse what has columns but is no table in memory, and say how to make it one."""
    if isinstance(X, nw.LazyFrame):
        native_type = type(X.to_native())
        method = next((name for name in _LOADING_METHODS if hasattr(native_type, name)), "collect")
        raise TypeError(f"X is a lazy table. Load it first, with .{method}().")
    is_records = isinstance(X, list | tuple) and len(X) > 0 and isinstance(X[0], Mapping)
    # SciPy's DOK matrices are mappings too.
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)
    if is_records or is_dict:
        raise TypeError(f"X is a {type(X).__name__}. Make it a table, with pandas.DataFrame(X).")
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "to_table"):
        raise TypeError("X is a lazy table. Load it first, with .to_table().")


class Frame:
    """Columns of X by name. It reads them when asked and never changes them.

    An array's columns are called x0, x1, ..., and any column may be named by its position.
    Indexing a frame gives a view of some rows, which shares the data. Every method but `column`
    returns values for the rows in view only.
    """

    def __init__(self, X: Table) -> None:
        if is_dask(X):
            raise TypeError(
                "X is a Dask collection, and this cannot run distributed. What can is fit of "
                "GLZRegressor, AutoGLZRegressor and DoubleGLZRegressor, and predict, predict_rate, "
                "predict_dispersion and score. Call .compute() on X first, or use X.map_partitions."
            )
        X = as_table(X)
        #: The row labels of a pandas DataFrame, or None.
        self.index = X.index if isinstance(X, pd.DataFrame) else None
        if not isinstance(X, pd.DataFrame | np.ndarray):
            X = nw.from_native(X, pass_through=True)
        _refuse_unloaded(X)
        #: Whether X is a table with column names, and not an array.
        self.named = isinstance(X, pd.DataFrame | nw.DataFrame)
        self.data = X if self.named else _check_matrix(X)
        # A sparse matrix is held as float64, so its original float type is noted here.
        self._sparse_precision = precision_of(X) if sparse.issparse(X) else np.float64
        self.n_rows: int = self.data.shape[0]
        labels = X.columns if self.named else (f"x{j}" for j in range(self.data.shape[1]))
        self._set_names([plain_level(label) for label in labels])
        #: The positions in X of the rows in view, or None if all are.
        self.positions: Array | None = None
        #: A cache of a DataFrame's columns by position, since pandas is slow to make a Series.
        self._series: dict[int, pd.Series] = {}
        #: A cache of the results of `codes`.
        self.codes_by_column: dict[Hashable, tuple[Array, Any, bool]] = {}
        #: A cache of each row's band, by the column and the bytes of the edges.
        self.bands: dict[tuple[Hashable, bytes], Array] = {}

    def _set_names(self, columns: Sequence[Any]) -> None:
        """Give the columns these names, which must be distinct."""
        self.columns = list(columns)
        self._position_by_name = {name: position for position, name in enumerate(columns)}
        if len(self._position_by_name) < len(columns):
            repeated = [name for name, count in Counter(columns).items() if count > 1]
            raise ValueError(f"X has duplicate column names: {first_few(repeated)}. Rename them.")

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.data)

    def align(self, columns: Sequence[Any], named: bool, owner: str) -> Frame:
        """Match the columns of the training data: by name if both have names, else by position.

        ``columns`` are the training columns, ``named`` says whether the training data had names,
        and ``owner`` is the estimator's name. Matching by position renames this frame's columns.
        """
        if self.named and named:
            return self
        if len(self.columns) != len(columns):
            raise ValueError(
                f"X has {len(self.columns)} features, but {owner} is expecting {len(columns)} "
                "features as input."
            )
        # As in scikit-learn, only text counts as a feature name.
        if named and any(isinstance(name, str) for name in columns):
            warn(
                f"X does not have valid feature names, but {owner} was fitted with feature names; "
                "its columns are matched by position."
            )
        elif self.named and any(isinstance(name, str) for name in self.columns):
            warn(
                f"X has feature names, but {owner} was fitted without feature names; its columns "
                "are matched by position."
            )
        self._set_names(columns)
        return self

    def __getitem__(self, rows: slice | Array) -> Frame:
        """Make a view of some rows, given by their indices or a mask."""
        positions = np.arange(self.n_rows) if self.positions is None else self.positions
        view = copy.copy(self)
        view.positions = positions[rows]
        view.n_rows = len(view.positions)
        view.codes_by_column = {}
        view.bands = {}
        return view

    def __contains__(self, column: Hashable) -> bool:
        return column in self._position_by_name

    def resolve(self, column: Any) -> Any:
        """The name of a column that is given by name or by position."""
        if isinstance(column, Hashable) and column in self._position_by_name:
            return self.columns[self._position_by_name[column]]
        by_position = isinstance(column, int | np.integer) and 0 <= column < len(self.columns)
        if by_position and all(isinstance(label, str) for label in self.columns):
            return self.columns[column]
        listed = first_few(self.columns, _MAX_COLUMNS_LISTED)
        raise ValueError(f"X has no column {column!r}; it has {listed}.")

    def column(self, column: Hashable) -> Any:
        """Get a whole column as X holds it, including any rows that are not in view."""
        position = self._position(column)
        if isinstance(self.data, pd.DataFrame):
            if position not in self._series:
                self._series[position] = self.data.iloc[:, position]
            return self._series[position]
        if self.named:
            return self.data.get_column(self.data.columns[position])
        if not self.is_sparse:
            return self.data[:, position]
        values = np.zeros(self.data.shape[0])
        entries = self._stored_entries(position)
        values[self.data.indices[entries]] = self.data.data[entries]
        return values.astype(self._sparse_precision, copy=False)

    def _stored_entries(self, position: int) -> slice:
        """Find where a sparse X, which is held in CSC format, stores the entries of one column."""
        return slice(self.data.indptr[position], self.data.indptr[position + 1])

    def _position(self, column: Hashable) -> int:
        if column not in self._position_by_name:
            raise ValueError(f"X lacks the column {column!r}, which the model uses. Add it.")
        return self._position_by_name[column]

    def _in_view(self, values: Any) -> Any:
        """Reduce values for all rows of X to those of the rows in view."""
        return values if self.positions is None else values[self.positions]

    def is_ordered(self, column: Hashable) -> bool:
        """Whether a factor's levels have a declared order."""
        _, _, has_declared_levels = self.codes(column)
        # A pandas category always declares its levels, so there its own flag decides.
        return bool(getattr(self.column(column).dtype, "ordered", has_declared_levels))

    def is_factor(self, column: Hashable) -> bool:
        """Whether a column is a factor by default: text, category or boolean."""
        if not self.named and self.data.dtype.kind in "fiu":
            return False
        values = self.column(column)
        kind = kind_of(values)
        if kind in ("date", "complex"):
            to_numbers(values, f"Column {column!r}")  # This raises the error for such a column.
        if kind == "mixed":
            factorize(values, f"column {column!r}")  # This refuses values that cannot be levels.
            warn(
                f"Column {column!r} mixes values of several types and is read as a factor. If it "
                "is a number, convert it with pandas.to_numeric; if not, make it all text."
            )
        return kind != "number" and not self.is_sparse

    def is_full(self, column: Hashable) -> bool:
        """Whether a column stores a value for every row, as all but sparse ones do."""
        position = self._position(column)
        if not self.is_sparse:
            return True
        entries = self._stored_entries(position)
        return entries.stop - entries.start == self.data.shape[0]

    def numbers(self, column: Hashable, allow_missing: bool = False) -> Array:
        """Read a column as floats. NaN and infinity are refused, unless ``allow_missing``."""
        values = self._in_view(to_numbers(self.column(column), f"Column {column!r}"))
        if not allow_missing:
            check_finite(values, f"Column {column!r}", self.positions)
        return values

    def precision(self, column: Hashable) -> type[np.floating]:
        """The float type in which X holds a column; float64 for any other type."""
        return precision_of(self.column(column))

    def cut(self, column: Hashable, edges: Array, values: Array) -> Array:
        """Count the edges below each of a column's ``values``, which gives the index of its band.

        The edges are rounded to the column's precision, so that a float32 of 1.2 is not above 1.2.
        """
        if is_decimal(self.column(column)):
            # An edge may have been learnt from a cast to float that was one bit too low.
            edges = edges + np.abs(np.spacing(edges))
        with np.errstate(over="ignore"):
            rounded_edges = edges.astype(self.precision(column)).astype(float)
            return np.searchsorted(rounded_edges, values)

    def _finite_array_columns(self, columns: Sequence[Any]) -> Array | None:
        """Read several columns of a numeric array at once, which is faster than one by one.

        The result is None if X is no such array, or if a value may not be finite.
        """
        if not (isinstance(self.data, np.ndarray) and self.data.dtype.kind in "fiub"):
            return None
        positions = [self._position(column) for column in columns]
        is_whole_array = positions == list(range(self.data.shape[1]))
        values = self._in_view(self.data if is_whole_array else self.data[:, positions])
        values = values.astype(float, copy=False)
        # A NaN or an infinity shows in its column's sum, which needs no mask as large as X.
        with np.errstate(all="ignore"):
            column_sums = np.ones(len(values)) @ values
        return values if np.isfinite(column_sums).all() else None

    def sums(self, columns: Sequence[Any], weight: Array) -> Array:
        """Compute the weighted sum of each of several numeric columns."""
        values = self._finite_array_columns(columns)
        if values is not None:
            return weight @ values
        with np.errstate(all="ignore"):
            sums = np.array([weight @ self.numbers(name, allow_missing=True) for name in columns])
        for index in np.flatnonzero(~np.isfinite(sums)).tolist():
            self.numbers(columns[index])  # This raises the error that names the rows at fault.
        return sums

    def matrix(self, columns: Sequence[Any], centres: Sequence[float] | None = None) -> Array:
        """Put numeric columns side by side, less their centres. The result may share X's memory."""
        values = self._finite_array_columns(columns)
        if values is not None:
            return values if centres is None else values - centres
        matrix = np.empty((self.n_rows, len(columns)), order="F")
        for index, column in enumerate(columns):
            centre = 0.0 if centres is None else centres[index]
            np.subtract(self.numbers(column), centre, out=matrix[:, index])
        return matrix

    def sparse_matrix(self, columns: Sequence[Any]) -> Any:
        """Read several columns of a sparse X as a CSR array of finite numbers."""
        positions = [self._position(column) for column in columns]
        values = self._in_view(self.data[:, positions].tocsr())
        faulty_columns = values.indices[~np.isfinite(values.data)]
        if len(faulty_columns):
            self.numbers(columns[faulty_columns[0]])  # This raises the error that names the rows.
        return values

    def codes(self, column: Hashable) -> tuple[Array, Any, bool]:
        """Read a column as a factor.

        The result is each row's code (-1 where missing), the value that each code stands for, and
        whether the column's type declares the order of those values.
        """
        if column not in self.codes_by_column:
            codes, values, declared = factorize(self.column(column), f"column {column!r}")
            self.codes_by_column[column] = self._in_view(codes), values, declared
        return self.codes_by_column[column]


def _check_matrix(X: Table) -> Any:
    """Validate an X without column names, and return it as a 2-D array or a CSC array."""
    X = unmasked(X)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.asarray(X, dtype=object)  # Otherwise numbers beside text would become text.
    X = check_array(
        nw.to_native(X, pass_through=True),
        accept_sparse=True,
        dtype=None,
        ensure_all_finite=False,
        input_name="X",
    )
    if sparse.issparse(X):
        X = sparse.csc_array(X, dtype=float, copy=True)
        X.sum_duplicates()
    return X
