"""Rows that live on Dask workers. Only sums and summaries of them come back."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import dask

from skglz._solver._rows import Rows, add, quietly

#: So many partial sums are added in one task.
_FAN_IN = 8


def _each(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    return [quietly(function, piece, *args) for piece in pieces]


def _flat(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    return [new for result in _each(function, args, pieces) for new in result]


def _sum(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    """A list of the one sum, or of none for an empty partition."""
    return [reduce(add, (quietly(function, piece, *args) for piece in pieces))] if pieces else []


def _combine(*sums: list[Any]) -> list[Any]:
    terms = [term for one in sums for term in one]
    # A task must leave its inputs as they are, since it may be run again.
    return [reduce(add, terms[1:], copy.deepcopy(terms[0]))] if terms else []


class DaskRows(Rows):
    """Each piece is a delayed list of what ``Rows`` would hold for one partition.

    Nothing is scattered, so the scheduler can rebuild whatever a lost worker held.
    """

    def _tasks(self, how: Callable[..., Any], function: Any, args: tuple[Any, ...]) -> list[Any]:
        task = dask.delayed(partial(how, function, args), pure=False, traverse=False)
        return [task(piece) for piece in self._pieces]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [x for results in dask.compute(*self._tasks(_each, function, args)) for x in results]

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        sums, combine = self._tasks(_sum, function, args), dask.delayed(_combine, pure=False)
        while len(sums) > 1:
            sums = [combine(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return sums[0].compute()[0]

    def map(self, function: Callable[..., list[Any]], *args: Any) -> DaskRows:
        return DaskRows(self._tasks(_flat, function, args))

    def gathered(self) -> DaskRows:
        return self.kept()  # each partition has codes of its own

    def kept(self) -> DaskRows:
        return DaskRows(dask.persist(*self._pieces))
