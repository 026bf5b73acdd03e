"""Which lines of a table make up a row's effect, and with what weights.

A *line* is one entry of a rating table: a level, a band, or a point of a curve. A model's tables
and a tariff's are looked up by the same arithmetic, which is here.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from skglz._data._frame import Frame
from skglz._design._columns.scale import Scale
from skglz._design._terms.base import Axis
from skglz._typing import Array


def scaled_reference(reference: float, scale: Scale) -> float:
    """A number's reference value on the scale on which its effect is a straight line."""
    return float(np.log(reference)) if scale.log else reference


def units_above(values: Array, reference: float, unit: float, scale: Scale) -> Array:
    """How many units the values lie above a reference, after any clipping and logarithm."""
    distance = scale.apply(values) - scaled_reference(reference, scale)
    return distance if unit == 1 else distance / unit


def interpolation_weights(points: Array, values: Array, missing_line: int) -> tuple[Array, Array]:
    """The two points around each value, and their weights in a linear interpolation.

    Both results have two rows, for the lower and the upper point, and a column for each value.
    Beyond the first or the last point, that point counts alone. NaN gets the ``missing_line``.
    """
    position = np.interp(values, points, np.arange(len(points)))
    position[np.isnan(values)] = missing_line
    lower = position.astype(np.intp)
    upper_weight = position - lower
    upper = np.ceil(position).astype(np.intp)
    return np.array([lower, upper]), np.array([1 - upper_weight, upper_weight])


def _points(axis: Axis) -> Array:
    """The values at which a spline is tabulated, without its line for missing values."""
    return axis.values[: axis.missing, 0]


def next_lines(axis: Axis, frame: Frame, handle_unknown: str) -> Array:
    """The line of each row, as a model keeps its exposure. On a curve that is the next point up."""
    return axis.locate(frame, handle_unknown)


def nearest_lines(axis: Axis, frame: Frame, handle_unknown: str) -> Array:
    """The line of each row, as tariffs and exhibits count. On a curve that is the nearest point."""
    lines = axis.locate(frame, handle_unknown)
    if axis.kind != "spline":
        return lines
    points = _points(axis)
    midpoints = (points[1:] + points[:-1]) / 2
    values = axis.scale.clipped(frame, axis.term.columns[0], allow_missing=True)
    return np.where(np.isnan(values), lines, np.searchsorted(midpoints, values))


def table_lines(axes: tuple[Axis, ...], frame: Frame) -> Array:
    """The nearest line of each row in a model's table that has these axes."""
    # Any unknown level that the model does not accept has been refused by predict already.
    lines_by_axis = [nearest_lines(axis, frame, "neutral") for axis in axes]
    return np.asarray(np.ravel_multi_index(lines_by_axis, [len(axis) for axis in axes]))


def _weighted_lines(axis: Axis, frame: Frame) -> list[tuple[Array, Array | float]]:
    """The lines along one axis that make up each row's effect, with their weights.

    A spline of many values is tabulated at only some, and is interpolated between those.
    """
    if axis.kind != "spline":
        return [(axis.locate(frame, "neutral"), axis.multiplier(frame))]
    points = axis.scale.apply(_points(axis))
    values = axis.scale.read(frame, axis.term.columns[0], allow_missing=True)
    missing_line = -1 if axis.missing is None else axis.missing
    lines, weights = interpolation_weights(points, values, missing_line)
    return list(zip(lines, weights, strict=True))


def row_effects(axes: tuple[Axis, ...], effect: Array, frame: Frame) -> Array:
    """Each row's effect from a model's table that has these axes, and this effect by line."""
    grid = effect.reshape([len(axis) for axis in axes])
    total = np.zeros(frame.n_rows)
    # With two splines this is bilinear interpolation between the four corners of a cell.
    for corner in product(*(_weighted_lines(axis, frame) for axis in axes)):
        lines, weights = zip(*corner, strict=True)
        total += grid[lines] * math.prod(weights)
    return total
