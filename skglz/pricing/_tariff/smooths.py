"""Points at which smooths are tabulated, close enough for interpolation to follow the model.

A tariff lists a spline or a surface at some points, and joins their effects (the logarithms of the
relativities) by straight lines. The *miss* is the largest gap between those lines and the model's
effect. An interval is halved until its miss is within the smooth's share of the *allowance*, the
error that the user accepts in a rate. An *axis* holds the points of one variable, and a spline is
*crossed* if it interacts with another spline.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skglz._data._frame import Frame
from skglz._design._terms.base import Axis
from skglz._design._terms.smooth import FittedSmooth
from skglz._typing import Array
from skglz.pricing._tables.model_part import MAX_LINES, AxesByKey, ModelPart, TableAxes
from skglz.pricing._tariff.keys import numeral

#: The miss of an interval is measured at the ends of this many equal pieces of it.
_N_PIECES_PER_INTERVAL = 8
#: The miss may be a little larger between those, so only this share of the allowance is used.
_USABLE_ALLOWANCE = 0.9
#: A spline of whole numbers is tabulated at every whole number, if its range is at most this.
_MAX_WHOLE_RANGE = 1_000
#: A crossed spline of whole numbers is tabulated at every one, if its range is at most this.
_MAX_WHOLE_RANGE_IF_CROSSED = 250
#: An axis of a two-way grid (a crossed spline, or either coordinate of a surface) gets this many
#: shares of the allowance where a lone spline gets one, because every further point costs a whole
#: row of the grid.
_SHARES_OF_GRID_AXIS = 6
#: The misses of this many intervals are measured together.
_N_INTERVALS_AT_ONCE = 128
#: The miss of a crossed spline is measured at this many points of the other spline.
_N_PROBE_POINTS = 40
#: Without X, the logarithm of a number is taken to lie at most this far from its reference's.
_ASSUMED_LOG_DISTANCE = 3.0
#: Without X, a number is taken to lie as far from its reference as 0 does, and at least this far.
_MIN_ASSUMED_DISTANCE = 10.0
#: A surface's two axes are refined in turn this many times, since new points on one can show new
#: misses along the other.
_N_SURFACE_ROUNDS = 2
#: A surface's points count as real places if the gap from its lower end to the first of them is
#: less than its range divided by this.
_PLACES_END_DIVISOR = 100

#: A function from some points to the effects there: for each table, a row for each point.
Curve = Callable[[Array], list[Array]]


def round_middle(low: float, high: float) -> float:
    """A number of few digits within an eighth of the width from the middle; ``low`` if none is."""
    middle = (low + high) / 2
    fewest_decimals = -math.floor(math.log10(high - low)) - 1
    for decimals in range(fewest_decimals, fewest_decimals + 4):
        rounded = round(middle, decimals)
        if abs(rounded - middle) <= (high - low) / 8:
            return rounded
    return low


def _interval_misses(curve: Curve, lows: Array, highs: Array) -> Array:
    """The miss of a straight line over each interval, summed over the curve's tables."""
    fractions = np.linspace(0, 1, _N_PIECES_PER_INTERVAL + 1)
    probes = lows + fractions[:, None] * (highs - lows)
    upper_weight = fractions[:, None, None]
    total = np.zeros(len(lows))
    for effects in curve(probes.ravel()):
        # The dimensions are the fraction, the interval, and the line of any second variable.
        exact = effects.reshape(len(fractions), len(lows), -1)
        miss = np.abs(exact - (1 - upper_weight) * exact[0] - upper_weight * exact[-1])
        total += np.nan_to_num(miss).max(axis=(0, 2))
    return total


def _refine(curve: Curve, points: Array, max_miss: float) -> tuple[Array, float]:
    """Add points wherever the miss is above ``max_miss``; return all, and the miss that is left."""
    pending = list(pairwise(points.tolist()))
    largest_miss = 0.0
    while pending:
        batch = pending[:_N_INTERVALS_AT_ONCE]
        pending = pending[_N_INTERVALS_AT_ONCE:]
        lows, highs = np.array(batch).T
        new_points = []
        for (low, high), miss in zip(batch, _interval_misses(curve, lows, highs), strict=True):
            if miss > max_miss:
                middle = round_middle(low, high)
                if low < middle < high:
                    pending += [(low, middle), (middle, high)]
                    new_points.append(middle)
                    continue
            largest_miss = max(largest_miss, float(miss))
        points = np.union1d(points, new_points)
    return points, largest_miss


def _smooth_of(axis: Axis) -> FittedSmooth:
    assert isinstance(axis.term, FittedSmooth)
    return axis.term


def _points_of(axis: Axis) -> Array:
    """The points of a spline's axis, without its line for missing values."""
    return axis.values[~np.isnan(axis.values[:, 0]), 0]


def _with_points(axis: Axis, points: Array) -> Axis:
    """The axis at other points, one to a row. They must include its base point.

    Any line for missing values is kept.
    """
    labels = [[numeral(coordinate) for coordinate in point] for point in points]
    if axis.missing is not None:
        points = np.vstack([points, [np.nan]])
        labels.append(list(axis.labels[-1]))
    is_base = (points == axis.values[axis.base]).all(axis=1)
    base = int(np.argmax(is_base))
    return replace(axis, labels=np.array(labels, dtype=object), values=points, base=base)


def _starting_axis(axis: Axis, is_crossed: bool) -> Axis:
    """A spline's axis before it is refined: at the values of the fit and of X.

    If those are whole numbers in a small range, it has every whole number in that range.
    """
    fitted_points = _smooth_of(axis).points[:, 0]
    low = np.nanmin(fitted_points)
    high = np.nanmax(fitted_points)
    points = np.union1d(fitted_points[~np.isnan(fitted_points)], _points_of(axis).clip(low, high))
    max_range = _MAX_WHOLE_RANGE_IF_CROSSED if is_crossed else _MAX_WHOLE_RANGE
    if (points == np.rint(points)).all() and high - low <= max_range:
        points = np.arange(low, high + 1)
    return _with_points(axis, points[:, None])


def _probe_axis(axis: Axis) -> Axis:
    """A spline's axis at its base, and at a few points between each two of its knots."""
    (basis,) = _smooth_of(axis).bases
    knots = np.unique(basis.knots)  # They run from 0 to 1.
    fractions = np.interp(np.linspace(0, 1, _N_PROBE_POINTS), np.linspace(0, 1, len(knots)), knots)
    points = axis.scale.undo(basis.lower + fractions * (basis.upper - basis.lower))
    return _with_points(axis, np.union1d(points, axis.values[axis.base])[:, None])


def _crossed_splines(parts: list[ModelPart], splines: list[Hashable]) -> set[Hashable]:
    """The keys of those splines that interact with another."""
    crossed: set[Hashable] = set()
    for part in parts:
        for term in part.predictor.terms:
            keys = [side.key for side in term.sides if side.key in splines]
            if len(keys) == 2:
                crossed.update(keys)
    return crossed


def has_places(term: FittedSmooth) -> bool:
    """Whether a surface kept the very places of its data, rather than the middles of a grid.

    Real places reach the end of the surface's range, and the middles of grid cells do not.
    """
    basis = term.bases[0]
    gap = term.points[:, 0].min() - basis.lower
    return bool(gap < (basis.upper - basis.lower) / _PLACES_END_DIVISOR)


def _round_points(low: float, high: float) -> Array:
    """The two ends, and between them the multiples of a power of ten, of which 5 to 50 fit in."""
    step = 10.0 ** math.floor(math.log10((high - low) / 5))
    multiples = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
    # This turns 0.30000000000000004 into 0.3.
    multiples = np.array([float(f"{multiple:.14g}") for multiple in multiples])
    return np.union1d([low, high], multiples[(multiples > low) & (multiples < high)])


def _surface_function(parts: list[ModelPart], axis: Axis) -> Callable[[Array, Array], Array]:
    """A function from values of two coordinates to a surface's effects on their grid.

    The effects are Bx W By', for the B-splines Bx and By and a matrix of weights W, summed over
    the parts of the model.
    """
    tensors = []
    for part in parts:
        for term, indices in part.predictor:
            if isinstance(term, FittedSmooth) and term.key == axis.term.key:
                x_basis, y_basis = term.bases
                weights = term.transform() @ part.model.coef[indices]
                tensors.append((x_basis, y_basis, weights.reshape(len(x_basis.transform), -1)))

    def effects(x: Array, y: Array) -> Array:
        if len(x) * len(y) > MAX_LINES:
            raise ValueError(
                f"To follow {axis.term.label!r} within max_error, its grid would need over "
                f"{MAX_LINES:,} lines. Allow a larger error."
            )
        grids = []
        for x_basis, y_basis, weights in tensors:
            along_x = x_basis.splines(x) @ weights
            grids.append((y_basis.splines(y) @ along_x.T).T)
        return np.sum(grids, axis=0)

    return effects


class SurfaceGrid(NamedTuple):
    """A surface's effects relative to its base point, with x down the rows and y across."""

    x: Array
    y: Array
    effects: Array


def _tabulate_surface(
    parts: list[ModelPart], axis: Axis, max_miss: float
) -> tuple[SurfaceGrid, float]:
    """A grid that misses by at most ``max_miss`` along each coordinate, and its miss in all."""
    effects = _surface_function(parts, axis)

    def along_x(y: Array) -> Curve:
        """The surface as a function of x, with a column for each of these y."""
        return lambda points: [effects(points, y)]

    def along_y(x: Array) -> Curve:
        """The surface as a function of y, with a column for each of these x."""
        return lambda points: [effects(x, points).T]

    x, y = (_round_points(basis.lower, basis.upper) for basis in _smooth_of(axis).bases)
    for _ in range(_N_SURFACE_ROUNDS):
        x, x_miss = _refine(along_x(y), x, max_miss)
        y, y_miss = _refine(along_y(x), y, max_miss)
    base_x, base_y = axis.values[axis.base][:, None]
    return SurfaceGrid(x, y, effects(x, y) - effects(base_x, base_y)), x_miss + y_miss


@dataclass
class SmoothTabulator:
    """Chooses the points of all smooths of a model. `refine` fills in the last two fields."""

    #: The largest share by which a rate may differ from the model's.
    max_error: float
    #: The rows of X, if there are any.
    frame: Frame | None
    #: The miss that is left of each smooth, by its key.
    misses: dict[Hashable, float] = field(default_factory=dict)
    #: The grid of each surface, by its key.
    surfaces: dict[Hashable, SurfaceGrid] = field(default_factory=dict)

    def refine(self, parts: list[ModelPart], axes: AxesByKey) -> AxesByKey:
        """The axes, with enough points on those of the smooths."""
        axes = dict(axes)
        splines = [key for key, axis in axes.items() if axis.kind == "spline"]
        surfaces = [key for key, axis in axes.items() if axis.kind == "surface"]
        crossed = _crossed_splines(parts, splines)

        # The misses of all smooths add up on the log scale, so they share the allowance.
        n_shares = {key: _SHARES_OF_GRID_AXIS if key in crossed else 1 for key in splines}
        total_shares = sum(n_shares.values()) + 2 * _SHARES_OF_GRID_AXIS * len(surfaces)
        miss_per_share = _USABLE_ALLOWANCE * math.log1p(self.max_error) / max(total_shares, 1)

        for key in splines:
            axes[key] = _starting_axis(axes[key], key in crossed)
        probe_axes = axes | {key: _probe_axis(axes[key]) for key in crossed}
        for key in splines:
            curve = self._curve_of_spline(parts, probe_axes, key)
            max_miss = miss_per_share * n_shares[key]
            points, self.misses[key] = _refine(curve, _points_of(axes[key]), max_miss)
            axes[key] = _with_points(axes[key], points[:, None])

        for key in surfaces:
            axis = axes[key]
            max_miss = miss_per_share * _SHARES_OF_GRID_AXIS
            self.surfaces[key], self.misses[key] = _tabulate_surface(parts, axis, max_miss)
            term = _smooth_of(axis)
            if has_places(term):
                axes[key] = _with_points(axis, np.unique([*term.points, *axis.values], axis=0))
        return axes

    def _largest_multiplier(self, axis: Axis) -> float:
        """The most times that a row may get the effect of one line of an axis."""
        if not axis.per_unit:
            return 1.0
        if self.frame is not None:
            return max(float(np.abs(axis.multiplier(self.frame)).max()), 1.0)
        if axis.scale.log:
            return _ASSUMED_LOG_DISTANCE
        return max(abs(axis.values[0, 0]), _MIN_ASSUMED_DISTANCE)

    def _curve_of_spline(self, parts: list[ModelPart], axes: AxesByKey, key: Hashable) -> Curve:
        """The effects of all tables that read a spline, each at the most that it can count."""
        base_point = axes[key].values[axes[key].base]

        def curve(points: Array) -> list[Array]:
            axis = _with_points(axes[key], np.append(points, base_point)[:, None])
            effects: dict[TableAxes, Array] = {}
            for part in parts:
                for table, matrix, _ in part.contributions({**axes, key: axis}, only=key):
                    if axis in table:
                        effects[table] = effects.get(table, 0.0) + matrix @ part.model.coef
            by_point = []
            for table, effect in effects.items():
                grid = effect.reshape(list(map(len, table)))
                grid = np.moveaxis(grid, table.index(axis), 0).reshape(len(axis), -1)
                # A spline that interacts with itself is interpolated along both axes.
                multiplier = math.prod(map(self._largest_multiplier, table)) * table.count(axis)
                by_point.append(grid[: len(points)] * multiplier)
            return by_point

        return curve
