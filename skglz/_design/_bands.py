"""Where to cut a number: a histogram that partitions can share, and bands of equal exposure."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np
import pandas as pd

from skglz._design._frame import Frame
from skglz._design._values import as_written
from skglz._typing import Array

_POOLED = {"least": "min", "most": "max", "weight": "sum"}


def pool(buckets: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The buckets of all partitions, in increasing order; ``written`` is ``most`` in decimals."""
    return pd.concat(buckets).groupby(level=[0, 1]).agg(_POOLED | {"written": "max"})


def fill_buckets(frame: Frame, weight: Array, column: object, origins: Array) -> pd.DataFrame:
    """Values share a bucket if their distance from the origin below agrees to three digits."""
    codes, values = pd.factorize(frame.numbers(column, allow_missing=True))
    sums = np.bincount(codes + 1, weight, len(values) + 1)[1:]
    values, sums = values[np.isfinite(values)], sums[np.isfinite(values)]
    origin = np.searchsorted(origins[1:], values, side="right")
    digits = np.abs(values - origins[origin]).view(np.int64) >> 42
    columns = {"origin": origin, "digits": digits, "least": values, "most": values, "weight": sums}
    buckets = pd.DataFrame(columns).groupby(["origin", "digits"]).agg(_POOLED)
    return buckets.assign(written=as_written(buckets["most"].to_numpy(), frame.precision(column)))


def too_coarse(buckets: pd.DataFrame, resolution: int) -> Array:
    """The starts of the buckets that hide several values where so many are to be told apart."""
    heavy = buckets["weight"] * resolution > buckets["weight"].sum()
    mixed = buckets["least"] < buckets["most"]
    return buckets["least"][mixed & (heavy | (len(buckets) <= resolution))].to_numpy()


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


def equal_exposure_edges(buckets: pd.DataFrame, n: int) -> Array:
    """Short edges that cut n bands of about equal exposure, or as many as there are values."""
    ends = _last_of_each_band(buckets["weight"].to_numpy(), n)
    last, following = buckets["written"].to_numpy()[ends], buckets["least"].to_numpy()[ends + 1]
    return np.array(list(map(_short, last.tolist(), following.tolist())), dtype=float)
