"""Rows that live on Dask workers. Only sums and summaries of them come back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import dask

from skglz._data._rows import Rows, add, quietly
from skglz._messages import Held, holding_warnings, warn

#: So many partial sums are added in one task.
_FAN_IN = 8
#: What a task gives: a list of results, and the warnings on the way to them.
Outcome = tuple[list[Any], Held]


def _each(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    return [quietly(function, piece, *args) for piece in pieces]


def _flat(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    return [new for result in _each(function, args, pieces) for new in result]


def _sum(function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]) -> list[Any]:
    """A list of the one sum, or of none for an empty partition."""
    return [reduce(add, (quietly(function, piece, *args) for piece in pieces))] if pieces else []


def _step(how: Callable[[list[Any]], list[Any]], outcome: Outcome) -> Outcome:
    results, held = holding_warnings(how, outcome[0])
    return results, outcome[1] + held


def _combine(*sums: Outcome) -> Outcome:
    terms = [term for one, _ in sums for term in one]
    held = list(dict.fromkeys(warning for _, some in sums for warning in some))
    # A task must leave its inputs as they are, since it may be run again.
    return [reduce(add, terms[1:], copy.deepcopy(terms[0]))] if terms else [], held


class DaskRows(Rows):
    """Each piece is a delayed `Outcome`, with what ``Rows`` would hold for one partition.

    Nothing is scattered, so the scheduler can rebuild whatever a lost worker held. Warnings
    come back with the results, and ``given`` has those that the user has had already.
    """

    def __init__(self, pieces: Iterable[Any], given: Held | None = None) -> None:
        super().__init__(pieces)
        self._given = [] if given is None else given

    def _compute(self, tasks: list[Any]) -> list[Any]:
        outcomes = dask.compute(*tasks)
        for warning in (warning for _, held in outcomes for warning in held):
            if warning not in self._given:
                self._given.append(warning)
                warn(*warning)
        return [x for results, _ in outcomes for x in results]

    def _tasks(self, how: Callable[..., Any], function: Any, args: tuple[Any, ...]) -> list[Any]:
        task = dask.delayed(
            partial(_step, partial(how, function, args)), pure=False, traverse=False
        )
        return [task(piece) for piece in self._pieces]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self._compute(self._tasks(_each, function, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        sums, combine = self._tasks(_sum, function, args), dask.delayed(_combine, pure=False)
        while len(sums) > 1:
            sums = [combine(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return self._compute(sums)[0]

    def map(self, function: Callable[..., list[Any]], *args: Any) -> DaskRows:
        return DaskRows(self._tasks(_flat, function, args), self._given)

    def regrouped(self, function: Callable[[list[Any]], list[Any]]) -> DaskRows:
        return self.kept()  # each partition has codes of its own

    def kept(self) -> DaskRows:
        return DaskRows(dask.persist(*self._pieces), self._given)
