"""Data in pieces, and the sums over them that make up every pass over the rows."""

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

#: The most rows in a block, unless its sums are so large that fewer blocks are cheaper.
BLOCK_ROWS = 2**17
#: More threads than this gain little, since NumPy holds Python's lock between operations.
_MAX_THREADS = 8


def add(total: Any, term: Any) -> Any:
    """total + term, through tuples; ``total`` may be changed."""
    if isinstance(total, tuple):
        return tuple(map(add, total, term))
    return None if total is None else operator.iadd(total, term)


def quietly(function: Callable[..., Any], item: Any, *args: Any) -> Any:
    """Call without floating-point warnings: callers check that results are finite."""
    with np.errstate(all="ignore"):
        return function(item, *args)


_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_controller = cache(ThreadpoolController)


@contextmanager
def threads() -> Iterator[None]:
    """Hand BLAS's threads to the blocks of rows while a fit runs.

    So whatever limits BLAS or OpenMP limits us: joblib's workers, ``threadpool_limits``,
    OMP_NUM_THREADS. Off the main thread the caller is parallel already, and nothing changes.
    """
    if _pool.get() is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    pools = _controller()
    n = min(_MAX_THREADS, min((library["num_threads"] for library in pools.info()), default=1))
    with pools.limit(limits=1, user_api="blas"), ThreadPoolExecutor(n) as executor:
        token = _pool.set((executor, n))
        try:
            yield
        finally:
            _pool.reset(token)


class Rows:
    """Data in pieces. Results are combined in the pieces' order, however many threads ran."""

    def __init__(self, pieces: Iterable[Any]) -> None:
        self._pieces = list(pieces)

    def _run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Any]:
        executor, n = _pool.get() or (None, 1)
        if executor is None or n == 1 or len(self._pieces) == 1:
            yield from (quietly(function, piece, *args) for piece in self._pieces)
            return
        running: deque[Future[Any]] = deque()
        for piece in self._pieces:
            running.append(executor.submit(quietly, function, piece, *args))
            if len(running) > n:  # few results wait in memory
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """``function(piece, *args)`` for each piece."""
        return list(self._run(function, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of ``function(piece, *args)``: numbers, new arrays, or tuples of them."""
        return reduce(add, self._run(function, args))

    def map(self, function: Callable[..., list[Any]], *args: Any) -> Rows:
        """New data: ``function(piece, *args)`` gives a list of pieces for each."""
        return Rows(new for pieces in self._run(function, args) for new in pieces)

    def kept(self) -> Rows:
        """The same data, held ready for many passes."""
        return self

    def regrouped(self, function: Callable[[list[Any]], list[Any]]) -> Rows:
        """The same data in the pieces that the function makes of all of them, where it can."""
        return Rows(function(self._pieces))
