"""Where to cut a number: a histogram that partitions can share, and bands of equal exposure.

Exact quantiles would need all values in one place. Instead, each partition sorts its values into
buckets, and the buckets of all partitions are merged. Values share a bucket if their distances from
the nearest origin below agree to about three digits, so the buckets are finest just above an
origin. The first origin is the smallest value, and `refined` adds more where buckets are too
coarse.

A histogram is a table with a row for each bucket, in increasing order, and these columns:

    key          an integer that identifies the bucket in every partition
    least, most  its smallest and largest value, on the term's `Scale`, so perhaps as logarithms
    weight       its total weight
    written      its largest value in the column's own units, as the decimal that a user would write

Edges of bands are in the column's own units too.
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

#: A key drops this many of the 52 bits of a distance's mantissa. The other 10 are three digits.
_DROPPED_BITS = 42
#: The remaining bits of the distance are the low bits of a key, and the origin's index is above.
_DISTANCE_BITS = 64 - _DROPPED_BITS
#: For bands, a bucket of several values may hold at most one part in this many of a band's weight.
_BUCKETS_PER_BAND = 10
#: A cumulative share may fall short of a quantile by this much, so that rounding does not decide.
_SHARE_TOLERANCE = 1e-12
#: A value of at most this many significant digits serves as an edge without rounding.
_SHORT_DIGITS = 6
#: The numbers of significant digits that are tried in turn for a rounded edge.
_EDGE_DIGITS = range(3, 17)

#: How each column of a histogram is combined when buckets are merged.
_MERGE_BY = {"least": np.minimum, "most": np.maximum, "weight": np.add, "written": np.maximum}


def _merge_buckets(histograms: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """Combine histograms into one that has a single bucket for each key, in increasing order."""
    joined = {}
    for name in histograms[0]:
        joined[name] = np.concatenate([histogram[name] for histogram in histograms])
    order = np.argsort(joined["key"], kind="stable")
    keys = joined["key"][order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    merged = {}
    for name, operation in _MERGE_BY.items():
        merged[name] = operation.reduceat(joined[name][order], starts)
    merged["key"] = keys[starts]
    return merged


def _bucket_keys(values: Array, origins: Array) -> Array:
    """Give each value the key of its bucket. Keys increase with the values."""
    origin_index = np.searchsorted(origins[1:], values, side="right")
    distance = np.abs(values - origins[origin_index])
    # Read as integers, the bits of non-negative floats have the order of the floats.
    leading_bits = distance.view(np.int64) >> _DROPPED_BITS
    return (origin_index << _DISTANCE_BITS) | leading_bits


def _partition_histogram(
    frame: Frame, weight: Array, column: object, origins: Array, scale: Scale
) -> dict[str, Array]:
    """Make the histogram of one partition's values. Missing values are left out."""
    codes, distinct = pd.factorize(scale.clipped(frame, column, allow_missing=True))
    # Missing values have the code -1, so their weight lands in the entry that is dropped.
    weight_by_value = np.bincount(codes + 1, weight, len(distinct) + 1)[1:]
    scaled = scale.apply(distinct)
    single_values = {
        "key": _bucket_keys(scaled, origins),
        "least": scaled,
        "most": scaled,
        "weight": weight_by_value,
        "written": distinct,
    }
    buckets = _merge_buckets([single_values])
    buckets["written"] = as_written(buckets["written"], frame.precision(column))
    return buckets


def _starts_of_coarse_buckets(buckets: pd.DataFrame, resolution: int) -> Array:
    """Give the smallest value of each bucket that should be split.

    That is a bucket of several values which has more than 1 / resolution of the weight, or any
    bucket of several values while there are no more buckets than ``resolution``.
    """
    smallest = buckets["least"].to_numpy()
    largest = buckets["most"].to_numpy()
    weight = buckets["weight"].to_numpy()
    has_several_values = smallest < largest
    is_heavy = weight * resolution > weight.sum()
    too_few_buckets = len(buckets) <= resolution
    return smallest[has_several_values & (is_heavy | too_few_buckets)]


def _partition_range(
    frame: Frame, weight: Array, column: object, allow_missing: bool, scale: Scale
) -> tuple[float, float]:
    """Find one partition's smallest and largest finite value; (inf, -inf) if it has none."""
    values = scale.read(frame, column, allow_missing=allow_missing)
    finite = np.isfinite(values)
    return values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)


def learn_range(
    column: object, allow_missing: bool = False, scale: Scale = PLAIN
) -> Learning[tuple[float, float]]:
    """Learn a column's smallest and largest finite value, on the scale."""
    question = partial(_partition_range, column=column, allow_missing=allow_missing, scale=scale)
    ranges = yield from ask(question)
    minima, maxima = zip(*ranges, strict=True)
    return float(min(minima)), float(max(maxima))


def learn_histogram(column: object, origins: Array, scale: Scale = PLAIN) -> Learning[pd.DataFrame]:
    """Learn a column's histogram. ``origins`` are sorted, and start at its smallest value."""
    question = partial(_partition_histogram, column=column, origins=origins, scale=scale)
    histograms = yield from ask(question)
    return pd.DataFrame(_merge_buckets(histograms))


def refined(
    column: object, buckets: pd.DataFrame, resolution: int, scale: Scale = PLAIN
) -> Learning[pd.DataFrame]:
    """Refine a histogram until no bucket of several values has over 1 / resolution of the weight.

    One far value, such as -999 for unknown, puts all others in one bucket. Each further pass makes
    the start of such a bucket an origin, which splits it.
    """
    origins = buckets["least"].to_numpy()[:1]
    while True:
        more_origins = np.union1d(origins, _starts_of_coarse_buckets(buckets, resolution))
        if len(more_origins) <= len(origins):
            return buckets
        origins = more_origins
        buckets = yield from learn_histogram(column, origins, scale)


def quantiles(weight: Array, n: int) -> Array:
    """Find the distinct indices at which the cumulative weight reaches 1/n, 2/n, ..., 1 of all."""
    target_shares = np.arange(1, n + 1) / n - _SHARE_TOLERANCE
    cumulative_share = np.cumsum(weight) / weight.sum()
    return np.unique(np.searchsorted(cumulative_share, target_shares))


def _band_ends(weight: Array, n_bands: int) -> Array:
    """Find the indices of the buckets after which to cut, for bands of about equal weight.

    With no more buckets than bands, each bucket is a band.
    """
    if len(weight) <= n_bands:
        return np.arange(len(weight) - 1)
    ends = quantiles(weight, n_bands)
    if len(ends) < n_bands:
        # A heavy value took the place of several bands, so cap each weight at that of one band. If
        # the k heaviest values get a band each, the other weight is spread over n_bands - k bands.
        other_weight = np.cumsum(np.sort(weight))[::-1][:n_bands]
        other_bands = np.arange(n_bands, 0, -1)
        band_weight = (other_weight / other_bands).min()
        ends = quantiles(np.minimum(weight, band_weight), n_bands)
    return ends[:-1]


def _short_edge(value: float, next_value: float) -> float:
    """Choose an edge of few digits between a band's last value and the next band's first.

    It is the value itself if that is short, and else the value rounded up.
    """
    if value.is_integer() or float(f"{value:.{_SHORT_DIGITS}g}") == value:
        return value
    # Halfway at most, so that the next value stays above the edge in a narrower float too.
    halfway = value + (next_value - value) / 2
    for n_digits in _EDGE_DIGITS:
        edge = float(Context(n_digits, ROUND_CEILING).plus(Decimal(repr(value))))
        if edge <= halfway:
            return edge
    return value


def learn_equal_bands(column: object, n: int, scale: Scale = PLAIN) -> Learning[Array]:
    """Learn short edges that cut n bands of about equal exposure, or a band for each value."""
    smallest, _ = yield from learn_range(column, allow_missing=True, scale=scale)
    buckets = yield from learn_histogram(column, np.array([smallest]), scale)
    buckets = yield from refined(column, buckets, _BUCKETS_PER_BAND * n, scale)
    ends = _band_ends(buckets["weight"].to_numpy(), n)
    last_values = buckets["written"].to_numpy()[ends]
    next_values = scale.undo(buckets["least"].to_numpy()[ends + 1])
    edges = map(_short_edge, last_values.tolist(), next_values.tolist())
    return np.array(list(edges), dtype=float)
