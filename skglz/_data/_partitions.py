"""Dask DataFrames as input: partitions are read where they are, by the code that reads a table."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skglz._data._frame import Frame, is_dask
from skglz._data._rows import Rows
from skglz._data._values import kind_of
from skglz._messages import holding_warnings
from skglz._typing import Array, Table, Vector


def _check_collections(X: Table, arguments: Mapping[str, Vector]) -> None:
    """Require a Dask DataFrame, and arguments that are partitioned like it or single numbers."""
    if not hasattr(X, "columns"):
        raise TypeError("X is a Dask array. Make it a Dask DataFrame, with .to_dask_dataframe().")
    for name, values in arguments.items():
        if values is None:
            continue
        may_be_scalar = name != "y"
        if may_be_scalar and not is_dask(values) and np.ndim(values) == 0:
            continue
        if not is_dask(values) or values.ndim != 1 or values.npartitions != X.npartitions:
            raise ValueError(
                f"X is a Dask DataFrame, so {name} must be a Dask Series with the same partitions, "
                "such as a column of the same DataFrame."
            )


def _non_numeric_columns(partition: pd.DataFrame) -> pd.Series:
    """Say for each column, by name, whether this partition has anything but numbers in it."""
    is_non_numeric = [kind_of(partition[column]) != "number" for column in partition]
    return pd.Series(is_non_numeric, partition.columns)


def schema(X: Table) -> Frame:
    """Make a frame with the columns and types of a Dask DataFrame, and no rows."""
    _check_collections(X, {})
    empty_columns = [pd.Series(name=column, dtype=dtype) for column, dtype in X.dtypes.items()]
    empty = pd.concat(empty_columns, axis=1)
    Frame(empty)  # This refuses duplicate names.
    # The type "object" does not say whether a column holds numbers, so its values must be read.
    object_columns = [column for column, dtype in X.dtypes.items() if dtype == np.dtype(object)]
    if object_columns:
        by_partition = X[object_columns].map_partitions(_non_numeric_columns, meta=(None, bool))
        is_text = by_partition.compute().groupby(level=0).any()
        dtypes = {column: "string" if is_text[column] else float for column in object_columns}
        empty = empty.astype(dtypes)
    return Frame(empty)


def _read_partition(
    read: Callable[..., Any], names: list[str], X: Table, *values: Vector
) -> list[Any]:
    """Call ``read(frame, arguments)`` on one partition. ``names`` are those of the ``values``.

    The list holds the result, or nothing if the partition has no rows.
    """
    if len(X) == 0:
        return []
    try:
        return [read(Frame(X), dict(zip(names, values, strict=True)))]
    except ValueError as error:
        error.add_note(
            f"Positions count within the partition whose index starts at {X.index[0]!r}."
        )
        raise


def _delayed_partitions(values: Any, n_partitions: int) -> list[Any]:
    """Split a Dask collection into its partitions. A number or None is repeated for each."""
    if not is_dask(values):
        return [values] * n_partitions
    # Optimised one by one, X and y would have their partitions merged differently.
    return list(values.to_delayed(optimize_graph=False))


def read_partitions(
    read: Callable[[Frame, Mapping[str, Vector]], Any], X: Table, arguments: Mapping[str, Vector]
) -> Rows:
    """Make lazy `Rows` whose pieces are ``read(frame, arguments)`` of each partition with rows."""
    import dask

    from skglz._data._dask import DaskRows

    _check_collections(X, arguments)
    collections = [X, *arguments.values()]
    partitioned = [_delayed_partitions(values, X.npartitions) for values in collections]
    read_one = partial(_read_partition, read, list(arguments))
    task = dask.delayed(partial(holding_warnings, read_one), pure=False, traverse=False)
    return DaskRows(task(*partition) for partition in zip(*partitioned, strict=True))


def _apply_to_partition(
    X: Table, *values: Vector, function: Callable[..., Array], names: list[str]
) -> pd.Series:
    """Call the function on one partition, with the ``values`` as keywords of these ``names``."""
    arguments = dict(zip(names, values, strict=True))
    results: Vector = function(X, **arguments) if len(X) else []
    return pd.Series(results, index=X.index, dtype=float)


def by_row(function: Callable[..., Array], X: Table, **arguments: Vector) -> Any:
    """Call ``function(X, **arguments)``, which gives a number for each row.

    For a Dask DataFrame it is called on each partition, and the result is a lazy Series.
    """
    if not is_dask(X):
        return function(X, **arguments)
    _check_collections(X, arguments)
    given = {name: values for name, values in arguments.items() if values is not None}
    has_dask_array = any(hasattr(values, "chunks") for values in given.values())
    if has_dask_array:
        raise ValueError(f"To predict lazily, {' and '.join(given)} must be Dask Series.")
    # The Series is computed later, and a change to the model in between must not reach it.
    apply = partial(_apply_to_partition, function=copy.deepcopy(function), names=list(given))
    return X.map_partitions(apply, *given.values(), meta=(None, float))
