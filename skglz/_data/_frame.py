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
        native = X.to_native()
        loaders = ("to_arrow_table", "to_pyarrow", "toPandas", "collect")
        method = next((name for name in loaders if hasattr(type(native), name)), "collect")
        raise TypeError(f"X is a lazy table. Load it first, with .{method}().")
    is_records = isinstance(X, list | tuple) and len(X) > 0 and isinstance(X[0], Mapping)
    if is_records or (isinstance(X, Mapping) and not sparse.issparse(X)):
        raise TypeError(f"X is a {type(X).__name__}. Make it a table, with pandas.DataFrame(X).")
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "to_table"):
        raise TypeError("X is a lazy table. Load it first, with .to_table().")


class Frame:
    """Columns of X by name. It reads them when asked and never changes them.

    An array's columns are called x0, x1, ..., and any column may be named by its position.
    """

    def __init__(self, X: Table) -> None:
        if is_dask(X):
            raise TypeError(
                "X is a Dask collection, and this cannot run distributed. What can is fit of "
                "GLZRegressor, AutoGLZRegressor and DoubleGLZRegressor, and predict, predict_rate, "
                "predict_dispersion and score. Call .compute() on X first, or use X.map_partitions."
            )
        X = as_table(X)
        self.index = X.index if isinstance(X, pd.DataFrame) else None
        if not isinstance(X, pd.DataFrame | np.ndarray):
            X = nw.from_native(X, pass_through=True)
        _refuse_unloaded(X)
        self.named = isinstance(X, pd.DataFrame | nw.DataFrame)
        self.data = X if self.named else _check_matrix(X)
        self._sparse_precision = precision_of(X) if sparse.issparse(X) else np.float64
        self.n_rows: int = self.data.shape[0]
        labels = X.columns if self.named else (f"x{j}" for j in range(self.data.shape[1]))
        self._name([plain_level(label) for label in labels])
        #: The positions in X of the rows in view, if they are not all.
        self.positions: Array | None = None
        self._series: dict[int, pd.Series] = {}
        self.codes_by_column: dict[Hashable, tuple[Array, Any, bool]] = {}
        #: Each row's band, by the column and the edges.
        self.bands: dict[tuple[Hashable, bytes], Array] = {}

    def _name(self, columns: Sequence[Any]) -> None:
        self.columns = list(columns)
        self._where = {label: j for j, label in enumerate(columns)}
        if len(self._where) < len(columns):
            twice = [label for label, count in Counter(columns).items() if count > 1]
            raise ValueError(f"X has duplicate column names: {first_few(twice)}. Rename them.")

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.data)

    def align(self, columns: Sequence[Any], named: bool, owner: str) -> Frame:
        """Match the columns of the training data: by name if both have names, else by position."""
        if self.named and named:
            return self
        if len(self.columns) != len(columns):
            raise ValueError(
                f"X has {len(self.columns)} features, but {owner} is expecting {len(columns)} "
                "features as input."
            )
        if any(isinstance(label, str) for label in (columns if named else self.columns)) and (
            named or self.named
        ):
            has = "does not have valid" if named else "has"
            warn(
                f"X {has} feature names, but {owner} was fitted {'with' if named else 'without'} "
                "feature names; its columns are matched by position."
            )
        self._name(columns)
        return self

    def __getitem__(self, rows: slice | Array) -> Frame:
        """A view of some rows, by their indices or a mask."""
        positions = np.arange(self.n_rows) if self.positions is None else self.positions
        view = copy.copy(self)
        view.positions, view.codes_by_column, view.bands = positions[rows], {}, {}
        view.n_rows = len(view.positions)
        return view

    def __contains__(self, column: Hashable) -> bool:
        return column in self._where

    def resolve(self, column: Any) -> Any:
        """The name of a column that is given by name or by position."""
        if isinstance(column, Hashable) and column in self._where:
            return self.columns[self._where[column]]
        by_position = isinstance(column, int | np.integer) and 0 <= column < len(self.columns)
        if by_position and all(isinstance(label, str) for label in self.columns):
            return self.columns[column]
        raise ValueError(f"X has no column {column!r}; it has {first_few(self.columns, 20)}.")

    def column(self, column: Hashable) -> Any:
        """A whole column, as X holds it."""
        j = self._position(column)
        if isinstance(self.data, pd.DataFrame):
            if j not in self._series:  # pandas is slow to make one
                self._series[j] = self.data.iloc[:, j]
            return self._series[j]
        if self.named:
            return self.data.get_column(self.data.columns[j])
        if not self.is_sparse:
            return self.data[:, j]
        values, entries = np.zeros(self.data.shape[0]), slice(*self.data.indptr[j : j + 2])
        values[self.data.indices[entries]] = self.data.data[entries]
        return values.astype(self._sparse_precision, copy=False)

    def _position(self, column: Hashable) -> int:
        if column not in self._where:
            raise ValueError(f"X lacks the column {column!r}, which the model uses. Add it.")
        return self._where[column]

    def _in_view(self, values: Any) -> Any:
        return values if self.positions is None else values[self.positions]

    def is_ordered(self, column: Hashable) -> bool:
        """Whether a factor's levels have a declared order."""
        return bool(getattr(self.column(column).dtype, "ordered", self.codes(column)[2]))

    def is_factor(self, column: Hashable) -> bool:
        """Whether a column is a factor by default: text, category or boolean."""
        if not self.named and self.data.dtype.kind in "fiu":
            return False
        values = self.column(column)
        kind = kind_of(values)
        if kind in ("date", "complex"):
            to_numbers(values, f"Column {column!r}")
        if kind == "mixed":
            factorize(values, f"column {column!r}")
            warn(
                f"Column {column!r} mixes values of several types and is read as a factor. If it "
                "is a number, convert it with pandas.to_numeric; if not, make it all text."
            )
        return kind != "number" and not self.is_sparse

    def is_full(self, column: Hashable) -> bool:
        """Whether a column stores a value for every row, as all but sparse ones do."""
        j = self._position(column)
        return not self.is_sparse or np.diff(self.data.indptr[j : j + 2])[0] == self.data.shape[0]

    def numbers(self, column: Hashable, allow_missing: bool = False) -> Array:
        """A column as finite floats."""
        values = self._in_view(to_numbers(self.column(column), f"Column {column!r}"))
        if not allow_missing:
            check_finite(values, f"Column {column!r}", self.positions)
        return values

    def precision(self, column: Hashable) -> type[np.floating]:
        """The float in which X holds a column."""
        return precision_of(self.column(column))

    def cut(self, column: Hashable, edges: Array, values: Array) -> Array:
        """How many edges lie below each of a column's values; in float32, 1.2 is not above 1.2."""
        if is_decimal(self.column(column)):  # an edge may have been learnt from an inexact cast
            edges = edges + np.abs(np.spacing(edges))
        with np.errstate(over="ignore"):
            return np.searchsorted(edges.astype(self.precision(column)).astype(float), values)

    def _at_once(self, columns: Sequence[Any]) -> Array | None:
        """Columns of an array of finite numbers, which is slow to read one by one; else None."""
        if not (isinstance(self.data, np.ndarray) and self.data.dtype.kind in "fiub"):
            return None
        where = [self._position(column) for column in columns]
        every = where == list(range(self.data.shape[1]))
        values = self._in_view(self.data if every else self.data[:, where])
        values = values.astype(float, copy=False)
        with np.errstate(all="ignore"):
            return values if np.isfinite(np.ones(len(values)) @ values).all() else None

    def sums(self, columns: Sequence[Any], weight: Array) -> Array:
        """The weighted sum of each of several numeric columns."""
        if (values := self._at_once(columns)) is not None:
            return weight @ values
        with np.errstate(all="ignore"):
            sums = np.array([weight @ self.numbers(x, allow_missing=True) for x in columns])
        for j in np.flatnonzero(~np.isfinite(sums)).tolist():
            self.numbers(columns[j])  # names the rows
        return sums

    def matrix(self, columns: Sequence[Any], centres: Sequence[float] | None = None) -> Array:
        """Several numeric columns side by side, less their centres; it may share X's memory."""
        if (values := self._at_once(columns)) is not None:
            return values if centres is None else values - centres
        out = np.empty((self.n_rows, len(columns)), order="F")
        for j, column in enumerate(columns):
            np.subtract(self.numbers(column), 0.0 if centres is None else centres[j], out=out[:, j])
        return out

    def sparse_matrix(self, columns: Sequence[Any]) -> Any:
        """Several columns of a sparse X, still sparse."""
        values = self._in_view(self.data[:, [self._position(c) for c in columns]].tocsr())
        for j in values.indices[~np.isfinite(values.data)][:1]:
            self.numbers(columns[j])
        return values

    def codes(self, column: Hashable) -> tuple[Array, Any, bool]:
        """A column's codes (-1 where missing), their values, and whether the order is declared."""
        if column not in self.codes_by_column:
            codes, values, declared = factorize(self.column(column), f"column {column!r}")
            self.codes_by_column[column] = self._in_view(codes), values, declared
        return self.codes_by_column[column]


def _check_matrix(X: Table) -> Any:
    X = unmasked(X)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.asarray(X, dtype=object)  # or numbers beside text would become text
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
