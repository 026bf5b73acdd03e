"""Data in pieces, and the sums over them that make up every pass over the rows.

A piece is any object that stands for some of the rows, such as a partition's outcomes or a block of
the design matrix. Within `threads`, the pieces are worked on in parallel.
"""

from __future__ import annotations

import operator
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

#: The usual limit on the rows in a block, which is the work of one thread at a time. `Block.split`
#: raises it by half for a deviance fit, and further where a block's sums are so large that fewer
#: blocks are cheaper. It does not split up to half this many rows. Columns are learnt on threads
#: from this many rows on, and their levels' weights are summed in chunks of at least this length.
BLOCK_ROWS = 2**17
#: The most threads of a fit. More gain little, since NumPy holds Python's lock between operations.
_MAX_THREADS = 8


def add(total: Any, term: Any) -> Any:
    """Add a term to a total, in place where possible. Tuples are added entry by entry.

    A total of None stands for a sum that was not asked for, and stays None.
    """
    if isinstance(total, tuple):
        return tuple(map(add, total, term))
    return None if total is None else operator.iadd(total, term)


def quietly(function: Callable[..., Any], item: Any, *args: Any) -> Any:
    """Call a function without floating-point warnings. Callers check that results are finite."""
    with np.errstate(all="ignore"):
        return function(item, *args)


#: The thread pool of the running fit and its number of threads, or None outside `threads`.
_active_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
#: Gives the controller of BLAS's and OpenMP's threads. Finding those libraries is slow.
_library_controller = cache(ThreadpoolController)


@contextmanager
def threads() -> Iterator[None]:
    """Within this block, work on the pieces of `Rows` in parallel, and keep BLAS to one thread.

    The number of threads is the smallest that BLAS or OpenMP may use, so their limits apply here
    too: joblib's workers, ``threadpool_limits``, OMP_NUM_THREADS. Off the main thread the caller is
    parallel already, and nothing changes.
    """
    is_nested = _active_pool.get() is not None
    if is_nested or threading.current_thread() is not threading.main_thread():
        yield
        return
    controller = _library_controller()
    allowed = min((library["num_threads"] for library in controller.info()), default=1)
    n_threads = min(_MAX_THREADS, allowed)
    with controller.limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_threads) as executor:
        token = _active_pool.set((executor, n_threads))
        try:
            yield
        finally:
            _active_pool.reset(token)


class Rows:
    """Data in pieces. Results are combined in the pieces' order, however many threads ran."""

    def __init__(self, pieces: Iterable[Any]) -> None:
        self._pieces = list(pieces)

    def _run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Any]:
        """Yield ``function(piece, *args)`` for each piece in order, using any active threads."""
        executor, n_threads = _active_pool.get() or (None, 1)
        if executor is None or n_threads == 1 or len(self._pieces) == 1:
            yield from (quietly(function, piece, *args) for piece in self._pieces)
            return
        running: deque[Future[Any]] = deque()
        for piece in self._pieces:
            running.append(executor.submit(quietly, function, piece, *args))
            # Submitting all pieces at once would leave many large results waiting in memory.
            if len(running) > n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """List ``function(piece, *args)`` for each piece."""
        return list(self._run(function, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Sum ``function(piece, *args)`` over the pieces.

        The function gives a number, an array or a tuple of them. Its arrays must be new, since the
        first piece's are added to in place.
        """
        return reduce(add, self._run(function, args))

    def map(self, function: Callable[..., list[Any]], *args: Any) -> Rows:
        """Make new rows, in which the list ``function(piece, *args)`` replaces each piece."""
        return Rows(piece for new_pieces in self._run(function, args) for piece in new_pieces)

    def kept(self) -> Rows:
        """Hold the pieces ready for many passes. Only lazy rows on Dask have anything to do."""
        return self

    def regrouped(self, function: Callable[[list[Any]], list[Any]]) -> Rows:
        """Divide the rows anew: the function turns the list of all pieces into the new list."""
        return Rows(function(self._pieces))
