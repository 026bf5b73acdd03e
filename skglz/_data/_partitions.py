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


def _check(X: Table, arguments: Mapping[str, Vector]) -> None:
    if not hasattr(X, "columns"):
        raise TypeError("X is a Dask array. Make it a Dask DataFrame, with .to_dask_dataframe().")
    for name, values in arguments.items():
        if values is None or (name != "y" and not is_dask(values) and np.ndim(values) == 0):
            continue
        if not is_dask(values) or values.ndim != 1 or values.npartitions != X.npartitions:
            raise ValueError(
                f"X is a Dask DataFrame, so {name} must be a Dask Series with the same partitions, "
                "such as a column of the same DataFrame."
            )


def _kinds(partition: pd.DataFrame) -> pd.Series:
    return pd.Series([kind_of(partition[c]) != "number" for c in partition], partition.columns)


def schema(X: Table) -> Frame:
    """A table with X's columns and types, and no rows."""
    _check(X, {})
    empty = pd.concat([pd.Series(name=c, dtype=t) for c, t in X.dtypes.items()], axis=1)
    Frame(empty)  # refuses duplicate names
    if vague := [column for column, dtype in X.dtypes.items() if dtype == np.dtype(object)]:
        is_text = (
            X[vague].map_partitions(_kinds, meta=(None, bool)).compute().groupby(level=0).any()
        )
        empty = empty.astype({column: "string" if is_text[column] else float for column in vague})
    return Frame(empty)


def _read(read: Callable[..., Any], names: list[str], X: Table, *values: Vector) -> list[Any]:
    try:
        return [read(Frame(X), dict(zip(names, values, strict=True)))] if len(X) else []
    except ValueError as error:
        error.add_note(
            f"Positions count within the partition whose index starts at {X.index[0]!r}."
        )
        raise


def read_partitions(
    read: Callable[[Frame, Mapping[str, Vector]], Any], X: Table, arguments: Mapping[str, Vector]
) -> Rows:
    """``read(frame, arguments)`` of every partition that has rows, not yet computed."""
    import dask

    from skglz._data._dask import DaskRows

    _check(X, arguments)
    # Optimised one by one, X and y would have their partitions merged differently.
    columns = [
        list(values.to_delayed(optimize_graph=False))
        if is_dask(values)
        else [values] * X.npartitions
        for values in (X, *arguments.values())
    ]
    function = partial(holding_warnings, partial(_read, read, list(arguments)))
    task = dask.delayed(function, pure=False, traverse=False)
    return DaskRows(task(*partition) for partition in zip(*columns, strict=True))


def _apply(
    X: Table, *values: Vector, function: Callable[..., Array], names: list[str]
) -> pd.Series:
    arguments = dict(zip(names, values, strict=True))
    return pd.Series(function(X, **arguments) if len(X) else [], X.index, float)


def by_row(function: Callable[..., Array], X: Table, **arguments: Vector) -> Any:
    """``function(X, **arguments)``, which gives a number for each row; on Dask, a lazy Series."""
    if not is_dask(X):
        return function(X, **arguments)
    _check(X, arguments)
    given = {name: values for name, values in arguments.items() if values is not None}
    if any(hasattr(values, "chunks") for values in given.values()):
        raise ValueError(f"To predict lazily, {' and '.join(given)} must be Dask Series.")
    apply = partial(_apply, function=copy.deepcopy(function), names=list(given))
    return X.map_partitions(apply, *given.values(), meta=(None, float))
