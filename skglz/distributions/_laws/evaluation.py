"""Calling a law with a user's arguments, which may have any shape and may be NaN.

A law is a distribution with each row's parameters filled in. Its methods want flat arrays with one
valid entry for each row, and these functions supply them.
"""

from collections.abc import Callable

import numpy as np

from skglz._random import Seed, generator
from skglz._typing import Array, Value
from skglz.distributions._laws.base import Law
from skglz.distributions._laws.quadrature import in_chunks

#: At most this many values are computed at once, which bounds the memory that a law needs.
_MAX_VALUES_AT_ONCE = 65_536


def evaluate(law: Law, function: Callable[..., Value], *arguments: Value) -> Array:
    """Compute ``function(law, *arguments)``, with the arguments broadcast against the rows.

    The rows are on the last axis. The result is NaN where an argument is NaN or the parameters are
    invalid, and ``function`` never sees those entries.
    """
    shape_of_rows = law.shape()
    shape = np.broadcast_shapes(shape_of_rows, *map(np.shape, arguments))
    flat_arguments = [
        np.broadcast_to(np.asarray(argument, dtype=float), shape).ravel() for argument in arguments
    ]

    def evaluate_chunk(positions: Array) -> Array:
        chunk_law = law[positions % shape_of_rows[0]] if shape_of_rows else law
        chunk_arguments = [argument[positions] for argument in flat_arguments]
        is_valid = np.full(len(positions), chunk_law.is_valid())
        has_nan = np.isnan(chunk_arguments).any(axis=0)

        def on_usable(usable_law: Law, rows: Array) -> Value:
            return function(usable_law, *(argument[rows] for argument in chunk_arguments))

        return chunk_law.fill(np.full(len(positions), np.nan), is_valid & ~has_nan, on_usable)

    with np.errstate(all="ignore"):
        values = in_chunks(evaluate_chunk, int(np.prod(shape)), _MAX_VALUES_AT_ONCE)
    return values.reshape(shape)[()]


def draw(law: Law, size: int | tuple[int, ...] | None, random_state: Seed) -> Array:
    """Draw a random array of the shape ``size``, with the rows on its last axis."""
    rng = generator(random_state)
    shape_of_rows = law.shape()
    shape = shape_of_rows if size is None else tuple(np.atleast_1d(size).tolist())
    if shape_of_rows not in ((), (1,), shape[-1:]):
        n_rows = shape_of_rows[0]
        raise ValueError(
            f"size must end with the number of rows, {n_rows}; got {size}. "
            f"For n draws of every row, pass size=(n, {n_rows})."
        )
    # The zeros only tell `evaluate` the shape of the result.
    return evaluate(
        law, lambda chunk_law, zeros: chunk_law.sample(rng, len(zeros)), np.zeros(shape)
    )
