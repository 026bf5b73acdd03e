"""Where to cut a number: a histogram that partitions can share, and bands of equal exposure.

Values are read through a `Scale`. Only what is ``written``, and edges, are in the column's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal
from functools import partial

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import as_written
from skglz._design._columns.learning import Learning, ask
from skglz._design._columns.scale import PLAIN, Scale
from skglz._typing import Array

_POOLED = {"least": np.minimum, "most": np.maximum, "weight": np.add, "written": np.maximum}


def _pool(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """One bucket for each key, in increasing order; ``written`` is ``most`` in decimals."""
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(joined["key"], kind="stable")
    keys = joined["key"][order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    pooled = {name: how.reduceat(joined[name][order], starts) for name, how in _POOLED.items()}
    return pooled | {"key": keys[starts]}


def _fill_buckets(
    frame: Frame, weight: Array, column: object, origins: Array, scale: Scale
) -> dict[str, Array]:
    """Values share a bucket if their distance from the origin below agrees to three digits."""
    codes, own = pd.factorize(scale.clipped(frame, column, allow_missing=True))
    sums, values = np.bincount(codes + 1, weight, len(own) + 1)[1:], scale.apply(own)
    origin = np.searchsorted(origins[1:], values, side="right")
    key = origin << 22 | np.abs(values - origins[origin]).view(np.int64) >> 42
    buckets = _pool([{"key": key, "least": values, "most": values, "weight": sums, "written": own}])
    return buckets | {"written": as_written(buckets["written"], frame.precision(column))}


def _too_coarse(buckets: pd.DataFrame, resolution: int) -> Array:
    """The starts of the buckets that hide several values where so many are to be told apart."""
    least, most, weight = (buckets[name].to_numpy() for name in ("least", "most", "weight"))
    heavy = weight * resolution > weight.sum()
    return least[(least < most) & (heavy | (len(buckets) <= resolution))]


def _extremes(
    frame: Frame, weight: Array, column: object, missing: bool, scale: Scale
) -> tuple[float, float]:
    values = scale.read(frame, column, allow_missing=missing)
    finite = np.isfinite(values)
    return values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)


def learn_range(
    column: object, allow_missing: bool = False, scale: Scale = PLAIN
) -> Learning[tuple[float, float]]:
    """The least and the greatest finite value."""
    answers = yield from ask(partial(_extremes, column=column, missing=allow_missing, scale=scale))
    return float(min(a for a, _ in answers)), float(max(b for _, b in answers))


def learn_histogram(column: object, origins: Array, scale: Scale = PLAIN) -> Learning[pd.DataFrame]:
    """Buckets with their ``least`` and ``most`` value and ``weight``, finest above each origin."""
    parts = yield from ask(partial(_fill_buckets, column=column, origins=origins, scale=scale))
    return pd.DataFrame(_pool(parts))


def refined(
    column: object, buckets: pd.DataFrame, resolution: int, scale: Scale = PLAIN
) -> Learning[pd.DataFrame]:
    """Buckets of the column's values, none of several values above 1 / resolution of the exposure.

    One far value, such as -999 for unknown, puts all others in a bucket; further passes split it.
    """
    origins = buckets["least"].to_numpy()[:1]
    while len(more := np.union1d(origins, _too_coarse(buckets, resolution))) > len(origins):
        origins = more
        buckets = yield from learn_histogram(column, origins, scale)
    return buckets


def quantiles(weight: Array, n: int) -> Array:
    """The distinct indices at which the cumulative weight reaches 1/n, 2/n, ..., 1."""
    shares = np.arange(1, n + 1) / n - 1e-12
    return np.unique(np.searchsorted(np.cumsum(weight) / weight.sum(), shares))


def _last_of_each_band(weight: Array, n: int) -> Array:
    """The indices after which to cut, for n bands or one for each value."""
    if len(weight) <= n:
        return np.arange(len(weight) - 1)
    if len(ends := quantiles(weight, n)) < n:
        # A heavy value took the place of several bands. Count none for more than one band's share.
        without_heaviest = np.cumsum(np.sort(weight))[::-1][:n]
        share = (without_heaviest / np.arange(n, 0, -1)).min()
        ends = quantiles(np.minimum(weight, share), n)
    return ends[:-1]


def _short(value: float, following: float) -> float:
    """The value if it is short, else rounded up to as few digits as keep it below the next."""
    if value.is_integer() or float(f"{value:.6g}") == value:
        return value
    rounded = (float(Context(n, ROUND_CEILING).plus(Decimal(repr(value)))) for n in range(3, 17))
    # Halfway at most, so that the next value stays above the edge in a narrower float too.
    return next((edge for edge in rounded if edge <= value + (following - value) / 2), value)


def learn_equal_bands(column: object, n: int, scale: Scale = PLAIN) -> Learning[Array]:
    """Short edges that cut n bands of about equal exposure, or as many as there are values."""
    lower, _ = yield from learn_range(column, True, scale)
    buckets = yield from learn_histogram(column, np.array([lower]), scale)
    buckets = yield from refined(column, buckets, 10 * n, scale)
    ends = _last_of_each_band(buckets["weight"].to_numpy(), n)
    last, following = buckets["written"].to_numpy()[ends], buckets["least"].to_numpy()[ends + 1]
    return np.array(list(map(_short, last.tolist(), scale.undo(following).tolist())), dtype=float)
