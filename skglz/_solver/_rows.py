"""Blocks of rows, and the sums over them that make up every pass over the data."""

from __future__ import annotations

import operator
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from skglz._design._matrix import Design
from skglz._typing import Array, Value

#: The most rows in a block, unless its sums are so large that fewer blocks are cheaper.
BLOCK_ROWS = 2**17
#: More threads than this gain little, since NumPy holds Python's lock between operations.
_MAX_THREADS = 8


@dataclass(frozen=True)
class Block:
    """Some rows, all of positive weight.

    ``y`` is a rate, an average over ``weight`` units, and ``count`` says how often each row is
    repeated. There is one design and one offset for each linear predictor.
    """

    y: Array
    weight: Array
    count: Array | None = None
    exposure: Array | None = None
    offsets: tuple[Array | None, ...] = (None,)
    designs: tuple[Design, ...] = ()
    extras: dict[str, Array] = field(default_factory=dict)

    def counted(self, values: Value) -> Value:
        """Values of single rows, times the number of their repeats."""
        return values if self.count is None else self.count * values

    @property
    def mass(self) -> Array:
        """The weight of each row with its repeats."""
        return self.counted(self.weight)

    def total(self, values: Value) -> float:
        """The sum of values over the rows and their repeats."""
        return float(np.broadcast_to(self.counted(values), self.y.shape).sum())

    def __getitem__(self, rows: slice | Array) -> Block:
        def cut(values: Any) -> Any:
            return None if values is None else values[rows]

        vectors = map(cut, (self.y, self.weight, self.count, self.exposure))
        y, weight, count, exposure = vectors
        offsets, designs = tuple(map(cut, self.offsets)), tuple(map(cut, self.designs))
        extras = {name: values[rows] for name, values in self.extras.items()}
        return Block(y, weight, count, exposure, offsets, designs, extras)

    def __sizeof__(self) -> int:
        """The bytes of the arrays, by which a Dask worker decides when to spill to disk."""
        vectors = [
            self.y,
            self.weight,
            self.count,
            self.exposure,
            *self.offsets,
            *self.extras.values(),
        ]
        vectors += [part.data for design in self.designs for part, _ in design.parts]
        return sum(getattr(x, "nbytes", 12 * getattr(x, "nnz", 0)) for x in vectors)

    def can_pool(self) -> bool:
        """Whether the rows fall into so few cells that pooling them saves time."""
        return self.offsets[0] is None and 4 * self.designs[0].n_combinations <= len(self.y)

    def pooled(self) -> list[Block]:
        """One row for each cell of the mean's design. A quasi-likelihood is the same on these."""
        cell, mass = self.designs[0].combinations(), self.mass
        weight, row = np.bincount(cell, mass), np.zeros(cell.max() + 1, dtype=np.intp)
        row[cell], filled = np.arange(len(cell)), np.flatnonzero(weight)
        y = np.bincount(cell, mass * self.y)[filled] / weight[filled]
        return [Block(y, weight[filled], designs=(self.designs[0][row[filled]],))]

    def thinned(self, stride: int) -> list[Block]:
        """About one row in ``stride``, weighted up; but all with a claim, if those are few."""
        n, mass = len(self.y), self.mass
        starts = np.arange(0, n - stride + 1, stride)
        rows = starts + np.random.default_rng(0).integers(stride, size=len(starts))
        claims = np.flatnonzero(self.y != 0)
        claims = claims if len(claims) < 2 * len(rows) else claims[:0]
        rows = np.append(claims, rows[self.y[rows] == 0] if len(claims) else rows)
        weight = mass[rows]
        weight[len(claims) :] *= stride
        offsets = (None if self.offsets[0] is None else self.offsets[0][rows],)
        designs = (self.designs[0][rows],)
        return [Block(self.y[rows], weight, offsets=offsets, designs=designs)] if len(rows) else []

    def with_mean(self, mean: Array) -> Block:
        """The same rows without designs: the mean is the offset of an empty predictor."""
        return replace(self, offsets=(mean,), designs=(Design((), len(self.y)),))

    def split(self, at_least: int = 0) -> list[Block]:
        """Blocks of equal size, an even number of them; that depends on the data alone."""
        n = len(self.y)
        pieces = 2 * -(-n // (2 * max(BLOCK_ROWS, at_least))) if n > BLOCK_ROWS // 2 else 1
        ends = np.linspace(0, n, pieces + 1).astype(int)
        return [self[a:b] for a, b in zip(ends, ends[1:], strict=False)]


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

    def gathered(self) -> Rows:
        """What is left of the blocks after a selection, joined: every block has its overhead."""
        blocks = self._pieces
        if len(blocks) < 2 or sum(len(block.y) for block in blocks) > len(blocks) * BLOCK_ROWS // 2:
            return self

        def join(vectors: Iterable[Any]) -> Any:
            vectors = list(vectors)
            return None if vectors[0] is None else np.concatenate(vectors)

        y, weight, count = (join(getattr(b, k) for b in blocks) for k in ("y", "weight", "count"))
        offsets = (join(block.offsets[0] for block in blocks),)
        design = Design.stacked([block.designs[0] for block in blocks])
        return Rows(Block(y, weight, count, None, offsets, (design,)).split())
