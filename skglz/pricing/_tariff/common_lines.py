"""Lines on which several tables of one column can be multiplied.

A *line* is one entry of a table, and a *key* describes the lines along one column: levels, bands,
the points of a curve, or one relativity per unit. A *side* is a key's position in its table, 0 or
1. `common_key` finds levels, bands or points that are fine enough for all of the tables, and a
`LineMap` reads each table's figures there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._typing import Array, SparseMatrix
from skglz.pricing._tariff.keys import Band, Bands, Key, Levels, PerUnit, Points, settle_band_ends
from skglz.pricing._tariff.plan import RatingTable
from skglz.pricing._tariff.smooths import round_middle

#: A curve makes the jump between two bands within this many digits of their edge. That is finer
#: than any rating variable, and outlasts the 15 digits of a spreadsheet.
_JUMP_DIGITS = 10
#: Under a logarithm, neighbouring points differ by at most this factor.
_MAX_LOG_RATIO = 1.03
#: A straight line between two such points misses the logarithm by at most this.
LOG_ERROR = math.log(_MAX_LOG_RATIO) ** 2 / 8
#: Neighbouring bands are joined again if their relativities differ by at most this share, which
#: only rounding can have caused.
_SAME_RELATIVITY_TOLERANCE = 1e-12


def beside(edge: float, direction: int) -> float:
    """The point just above (1) or just below (-1) an edge, at which a jump is complete."""
    decimals = _JUMP_DIGITS - 1 - math.floor(math.log10(abs(edge) or 1.0))
    return round(edge + direction * 10.0**-decimals, decimals + 2)


def _inside(band: Band) -> float:
    """Some finite value in a band: its middle, unless the band is unbounded."""
    if band.low == -np.inf:
        return 0.0 if band.high == np.inf else band.high - abs(band.high) - 1
    if band.high == np.inf:
        return band.low + abs(band.low) + 1
    return (band.low + band.high) / 2


def values_of(key: Key) -> Array:
    """A number that stands for each line. It is NaN for text, "(other)" and "(missing)"."""
    known: Sequence[float] | Array = []
    if isinstance(key, Points):
        known = key.points
    elif isinstance(key, Bands):
        known = [_inside(band) for band in key.bands]
    elif isinstance(key, Levels):
        known = pd.to_numeric(pd.Series(key.levels, dtype=object), errors="coerce").to_numpy(float)
    values = np.full(len(key), np.nan)
    values[: len(known)] = known
    return values


def _band_lines(key: Bands, values: Array) -> Array:
    """The band that holds each value, or -1."""
    _, low, high, has_low, has_high = map(np.array, zip(*key.bands, strict=True))
    lines = np.minimum(np.searchsorted(high, values), len(high) - 1)
    return settle_band_ends(lines, values, low, high, has_low, has_high)


def _find_levels(source: Levels, target: Levels) -> Array:
    """The source's line for each level of the target, under any of its spellings; or -1."""
    lines = source.index.find(target.levels)
    for spelling, level in target.spellings:
        position = target.index.texts.get(level)
        if position is not None and lines[position] < 0:
            lines[position] = source.index.spellings.get(spelling, -1)
    return lines


@dataclass(frozen=True)
class LineMap:
    """How each line of a target key is made of the ``n_sources`` lines of a table's own key.

    A target line's effect is the sum of two ``lines``' effects times their ``weights``. The line
    -1 says that the table has no rate there.
    """

    lines: Array
    weights: Array
    n_sources: int

    @classmethod
    def at_values(cls, source: Key, values: Array) -> LineMap:
        """The map to some numbers, from a key of bands or points, or from one per unit."""
        lines = np.zeros((2, len(values)), dtype=np.intp)
        weights = np.array([np.ones(len(values)), np.zeros(len(values))])
        if isinstance(source, Points):
            lookup = source.between(values)
            assert lookup.weights is not None
            lines = lookup.lines
            weights = lookup.weights
        elif isinstance(source, Bands):
            lines[:] = _band_lines(source, values)
        else:
            assert isinstance(source, PerUnit)
            with np.errstate(divide="ignore", invalid="ignore"):
                weights[0] = source.distance(values)
        unpriced = np.isnan(values) | ~np.isfinite(weights[0])
        lines[:, unpriced] = -1
        weights[:, unpriced] = [[1.0], [0.0]]
        return cls(lines, weights, len(source))

    @classmethod
    def of_lines(cls, lines: Array, n_sources: int) -> LineMap:
        """The map in which target line i is a copy of the source line ``lines[i]``."""
        weights = np.array([np.ones(len(lines)), np.zeros(len(lines))])
        return cls(np.array([lines, lines], dtype=np.intp), weights, n_sources)

    @classmethod
    def between(cls, source: Key, target: Key) -> LineMap:
        """The map to a key that `common_key` made of this source and others."""
        if source == target:
            return cls.of_lines(np.arange(len(source)), len(source))
        if isinstance(source, Levels):
            assert isinstance(target, Levels)
            other_line = len(source.levels) if source.other else -1
            matches = _find_levels(source, target)
            lines = np.full(len(target), other_line)
            lines[: len(matches)] = np.where(matches < 0, other_line, matches)
            result = cls.of_lines(lines, len(source))
        else:
            result = cls.at_values(source, values_of(target))
        if isinstance(target, Levels) and not isinstance(source, Levels):
            if isinstance(source, Bands):  # A column of text may hold the names of the bands.
                named = pd.Index(source.names).get_indexer(pd.Index(target.levels))
                result.lines[:, np.flatnonzero(named >= 0)] = named[named >= 0]
            if target.other:  # The unlisted levels have no one value, so the number is left out.
                result.lines[:, len(target.levels)] = 0
                result.weights[:, len(target.levels)] = 0.0
        if target.missing:
            result.lines[:, -1] = source.missing_line
            result.weights[:, -1] = [1.0, 0.0]
        return result

    @property
    def is_copy(self) -> Array:
        """Which target lines are one source line as it stands."""
        return (self.weights[0] == 1) & (self.weights[1] == 0)

    def matrix(self) -> SparseMatrix:
        """The matrix from source effects to target effects, with NaN where there is no rate."""
        n_targets = self.lines.shape[1]
        weights = np.where(self.lines < 0, np.nan, self.weights)
        used = self.weights != 0
        rows = np.broadcast_to(np.arange(n_targets), used.shape)
        entries = weights[used], (rows[used], self.lines[used].clip(0))
        return sparse.csr_array(entries, shape=(n_targets, self.n_sources))

    def ratios(self, values: Array) -> Array:
        """Relativities by target line, from an array with a row for each source line."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            result = np.exp(self.matrix() @ np.log(values))
        # A line that is only copied keeps all its digits.
        copied = self.is_copy & (self.lines[0] >= 0)
        result[copied] = values[self.lines[0, copied]]
        return result


def _common_levels(keys: Sequence[Levels]) -> Levels:
    """The first key, with the levels that later keys tell apart within its line "(other)"."""
    common = keys[0]
    for key in keys[1:]:
        if not common.other:  # No level that it does not list can be priced.
            break
        unlisted = [key.levels[i] for i in np.flatnonzero(_find_levels(common, key) < 0)]
        mixes_kinds = bool(unlisted) and key.kind != common.kind
        kind = "text" if mixes_kinds else common.kind
        spellings = tuple(dict.fromkeys([*common.spellings, *key.spellings]))
        common = replace(common, levels=(*common.levels, *unlisted), kind=kind, spellings=spellings)
    return common


def cuts_of(band: Band) -> tuple[tuple[float, bool], tuple[float, bool]]:
    """A band's two ends, each as a value and whether the cut comes after that value."""
    return (band.low, not band.has_low), (band.high, band.has_high)


def _common_bands(keys: Sequence[Bands]) -> Bands:
    """The bands between all cuts of all keys, as far as the first key prices them."""
    # A band that is not split keeps its label, and the earliest key's label wins.
    band_by_cuts = {cuts_of(band): band for key in reversed(keys) for band in key.bands}
    cuts = sorted({cut for both_cuts in band_by_cuts for cut in both_cuts})
    bands = []
    for lower_cut, upper_cut in pairwise(cuts):
        band = band_by_cuts.get((lower_cut, upper_cut))
        if band is None:
            low, is_cut_after_low = lower_cut
            high, is_cut_after_high = upper_cut
            band = Band.of(low, high, has_low=not is_cut_after_low, has_high=is_cut_after_high)
        bands.append(band)
    priced = _band_lines(keys[0], np.array([_inside(band) for band in bands])) >= 0
    return replace(keys[0], bands=tuple(bands[i] for i in np.flatnonzero(priced)))


def _jumps(key: Bands) -> list[float]:
    """The points that a curve needs to follow these bands: the edges, and one beside each."""
    points = [end for band in key.bands for end in (band.low, band.high) if math.isfinite(end)]
    for below, above in pairwise(key.bands):
        if not below.has_high:
            points.append(beside(below.high, direction=-1))
        if not above.has_low:
            points.append(beside(above.low, direction=1))
    first = key.bands[0]
    last = key.bands[-1]
    if math.isfinite(first.low) and not first.has_low:
        points.append(beside(first.low, direction=1))
    if math.isfinite(last.high) and not last.has_high:
        points.append(beside(last.high, direction=-1))
    return points


def _along_logarithm(points: Array) -> list[float]:
    """The points to put between these positive ones, for straight lines to follow a logarithm."""
    added = []
    gaps = list(pairwise(points.tolist()))
    while gaps:
        low, high = gaps.pop()
        if high > _MAX_LOG_RATIO * low:
            # The logarithm bends most at the low end, so a wide gap is split near that.
            middle = round_middle(low, min(high, 4 * low))
            added.append(middle)
            gaps += [(low, middle), (middle, high)]
    return added


def _common_points(keys: Sequence[Key], more_points: Iterable[float]) -> Points:
    """A curve that can follow all these keys: their points, jumps, clips and logarithms."""
    listed = list(more_points)
    for key in keys:
        if isinstance(key, Points):
            listed += key.points
        elif isinstance(key, Bands):
            listed += _jumps(key)
    numbers = [key for key in keys if isinstance(key, PerUnit)]
    if any(key.scale.log and key.scale.low <= 0 for key in numbers):
        listed = [point for point in listed if point > 0]
    # A curve needs two points.
    if len(set(listed)) < 2:
        listed += [key.reference for key in numbers]
    if len(set(listed)) < 2:
        last = max(listed, default=0.0)
        listed += [last, last + 1]
    points = np.unique(listed)
    for key in numbers:
        scale = key.scale
        bends = [end for end in (scale.low, scale.high) if points[0] < end < points[-1]]
        points = np.union1d(points, bends)
        if scale.log:
            unclipped = points[(points >= scale.low) & (points <= scale.high)]
            points = np.union1d(points, _along_logarithm(unclipped))
    return Points(keys[0].column, keys[0].missing, tuple(points.tolist()))


def common_key(keys: Sequence[Key], more_points: Iterable[float] = ()) -> Key:
    """A key on whose lines all these keys of one column can be read.

    It has levels if any of them has, and bands if all have. Otherwise it is a curve, which also
    gets ``more_points``. A relativity per unit goes on beyond the ends of that curve.
    """
    levels = [key for key in keys if isinstance(key, Levels)]
    if levels:
        return _common_levels(levels)
    bands = [key for key in keys if isinstance(key, Bands)]
    if len(bands) == len(keys):
        return _common_bands(bands)
    return _common_points(keys, more_points)


def exposure_on(source: Key, target: Key, exposure: Array) -> Array:
    """Exposure with a row for each target line. It is NaN where a source line was split."""
    if source == target:
        return exposure
    result = np.full((len(target), *exposure.shape[1:]), np.nan)
    if isinstance(source, PerUnit) or np.isnan(exposure).all():
        return result
    if isinstance(source, Points) and isinstance(target, Points):
        # Each point's exposure goes to the nearest point of the target.
        result[:] = 0.0
        nearest = target.between(np.array(source.points))
        assert nearest.weights is not None
        lines = np.where(nearest.weights[1] > 0.5, nearest.lines[1], nearest.lines[0])
        np.add.at(result, lines, exposure[: len(lines)])
        if source.missing and target.missing:
            result[-1] = exposure[-1]
        return result
    line_map = LineMap.between(source, target)
    lines = line_map.lines[0]
    copied = line_map.is_copy & (lines >= 0)
    n_copies = np.bincount(lines[copied], minlength=len(source))
    is_unsplit = n_copies[lines] == 1
    has_no_exposure = (exposure[lines].reshape(len(lines), -1) == 0).all(axis=1)
    known = copied & (is_unsplit | has_no_exposure)
    result[known] = exposure[lines[known]]
    return result


def side_of(table: RatingTable, column: Any) -> int:
    """Which of a table's keys reads this column."""
    return [key.column for key in table.keys].index(column)


def rows_along(table: RatingTable, side: int, values: Array) -> Array:
    """A figure of a table as a new grid, with a row for each line of this side."""
    grid = values.reshape(len(table.keys[0]), -1)
    return np.array(grid.T if side else grid)


def flattened(grid: Array, side: int) -> Array:
    """The inverse of `rows_along`."""
    return (grid.T if side else grid).ravel()


def on_key(table: RatingTable, side: int, target: Key) -> RatingTable:
    """The table with a finer key on this side. It gives the same rates."""
    source = table.keys[side]
    if source == target:
        return table
    line_map = LineMap.between(source, target)
    figures = {}
    for name, values in table.figures.items():
        grid = rows_along(table, side, values)
        grid = exposure_on(source, target, grid) if name == "exposure" else line_map.ratios(grid)
        figures[name] = flattened(grid, side)
    keys = (*table.keys[:side], target, *table.keys[side + 1 :])
    return replace(table, keys=keys).with_figures(figures)


def _rejoin_bands(source: Bands, finer: Bands, rows: Array) -> tuple[Bands, Array]:
    """Join neighbouring bands of a finer key that have equal rows and lie in one source band.

    Returns the joined key and its rows. Any row for missing values stays last.
    """
    n_bands = len(finer.bands)
    source_lines = LineMap.between(source, finer).lines[0, :n_bands]
    band_rows = rows[:n_bands]
    equals_previous = np.isclose(
        band_rows[1:], band_rows[:-1], rtol=_SAME_RELATIVITY_TOLERANCE, atol=0, equal_nan=True
    ).all(axis=1)
    joins_previous = equals_previous & (np.diff(source_lines) == 0)
    starts = np.flatnonzero(np.append(True, ~joins_previous))
    source_band_by_cuts = {cuts_of(band): band for band in source.bands}
    bands = []
    for start, stop in pairwise([*starts, n_bands]):
        first = finer.bands[start]
        last = finer.bands[stop - 1]
        band = Band.of(first.low, last.high, first.has_low, last.has_high)
        bands.append(source_band_by_cuts.get(cuts_of(band), band))
    return replace(finer, bands=tuple(bands)), np.vstack([band_rows[starts], rows[n_bands:]])


def with_rows(table: RatingTable, side: int, key: Key, rows: Array) -> RatingTable:
    """The table with these relativities, which have a row for each line of a finer key.

    A band of the table is split only where the rows differ within it.
    """
    source = table.keys[side]
    if isinstance(source, Bands) and isinstance(key, Bands):
        key, rows = _rejoin_bands(source, key, rows)
    return replace(on_key(table, side, key), relativity=flattened(rows, side))


def product_on(tables: Iterable[RatingTable], key: Key, figure: str = "relativity") -> Array:
    """The product of some one-way tables at each line of a common key."""
    product = np.ones(len(key))
    for table in tables:
        product *= LineMap.between(table.keys[0], key).ratios(table.figures[figure])
    return product
