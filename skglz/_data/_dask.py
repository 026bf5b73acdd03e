"""Rows that live on Dask workers. Only sums and summaries of them come back.

Each partition of the user's DataFrame becomes a list of pieces, as `Rows` holds them in memory. A
warning on a worker would not reach the user, so every task returns its warnings with its results.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import dask

from skglz._data._rows import Rows, add, quietly
from skglz._messages import Held, holding_warnings, warn

#: One task adds up at most this many partial sums, so the total is built as a tree of tasks.
_MAX_SUMS_PER_TASK = 8
#: What a task returns: a list of results, and the warnings that arose on the way to them.
TaskResult = tuple[list[Any], Held]


def _gather_partition(
    function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]
) -> list[Any]:
    """Call the function on each piece of one partition, and list the results."""
    return [quietly(function, piece, *args) for piece in pieces]


def _map_partition(
    function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]
) -> list[Any]:
    """Join the lists of new pieces that the function makes from each piece of one partition."""
    results = _gather_partition(function, args, pieces)
    return [new_piece for new_pieces in results for new_piece in new_pieces]


def _sum_partition(
    function: Callable[..., Any], args: tuple[Any, ...], pieces: list[Any]
) -> list[Any]:
    """Sum the function over one partition. The list holds that sum, or nothing without pieces."""
    if not pieces:
        return []
    terms = (quietly(function, piece, *args) for piece in pieces)
    return [reduce(add, terms)]


def _run_task(operation: Callable[[list[Any]], list[Any]], previous: TaskResult) -> TaskResult:
    """Apply an operation to the pieces from an earlier task, and pass on the warnings of both."""
    pieces, earlier_warnings = previous
    results, new_warnings = holding_warnings(operation, pieces)
    return results, earlier_warnings + new_warnings


def _add_partial_sums(*partial_sums: TaskResult) -> TaskResult:
    """Add up the sums from several tasks, and keep each of their warnings once."""
    terms = []
    all_warnings: Held = []
    for sums, task_warnings in partial_sums:
        terms += sums
        all_warnings += task_warnings
    distinct_warnings = list(dict.fromkeys(all_warnings))
    if not terms:
        return [], distinct_warnings
    # `add` works in place, and a task must leave its inputs as they are, since it may be run again.
    total = reduce(add, terms[1:], copy.deepcopy(terms[0]))
    return [total], distinct_warnings


class DaskRows(Rows):
    """`Rows` on Dask. It holds a delayed `TaskResult` with the pieces of each partition.

    Nothing is scattered, so the scheduler can rebuild whatever a lost worker held.
    ``issued_warnings`` lists the warnings that the user has had already. It is shared with all rows
    that derive from these, so that a warning is not repeated in every pass.
    """

    def __init__(self, pieces: Iterable[Any], issued_warnings: Held | None = None) -> None:
        super().__init__(pieces)
        self._issued_warnings = [] if issued_warnings is None else issued_warnings

    def _compute(self, tasks: list[Any]) -> list[Any]:
        """Run the tasks, issue their new warnings, and join their lists of results."""
        all_results = []
        for results, task_warnings in dask.compute(*tasks):
            all_results += results
            for warning in task_warnings:
                if warning not in self._issued_warnings:
                    self._issued_warnings.append(warning)
                    warn(*warning)
        return all_results

    def _tasks(
        self, operation: Callable[..., Any], function: Any, args: tuple[Any, ...]
    ) -> list[Any]:
        """Make a delayed ``operation(function, args, pieces)`` for each partition."""
        run = partial(_run_task, partial(operation, function, args))
        task = dask.delayed(run, pure=False, traverse=False)
        return [task(partition) for partition in self._pieces]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """List ``function(piece, *args)`` for each piece of each partition, computed at once."""
        return self._compute(self._tasks(_gather_partition, function, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Sum ``function(piece, *args)`` over all pieces, by running a tree of tasks."""
        sums = self._tasks(_sum_partition, function, args)
        combine = dask.delayed(_add_partial_sums, pure=False)
        while len(sums) > 1:
            starts = range(0, len(sums), _MAX_SUMS_PER_TASK)
            sums = [combine(*sums[start : start + _MAX_SUMS_PER_TASK]) for start in starts]
        return self._compute(sums)[0]

    def map(self, function: Callable[..., list[Any]], *args: Any) -> DaskRows:
        """Make lazy rows, in which the list ``function(piece, *args)`` replaces each piece."""
        return DaskRows(self._tasks(_map_partition, function, args), self._issued_warnings)

    def regrouped(self, function: Callable[[list[Any]], list[Any]]) -> DaskRows:
        """Only persist the pieces; the function that would divide them anew is ignored."""
        # Each partition codes its levels in its own way, so pieces cannot be joined across them.
        return self.kept()

    def kept(self) -> DaskRows:
        """Persist the pieces in the workers' memory, so that later passes do not redo them."""
        return DaskRows(dask.persist(*self._pieces), self._issued_warnings)
