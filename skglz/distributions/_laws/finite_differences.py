"""Derivatives by finite differences, for a log-density that cannot take jets.

A jet is an array that carries its first two derivatives. With the step h, and the changes
D(k) = f(x + k h) - f(x), the five-point formulas (Richardson's extrapolation) are

    h f'   = (8 (D(1) - D(-1)) - (D(2) - D(-2))) / 12,
    h² f'' = (16 (D(1) + D(-1)) - (D(2) + D(-2))) / 12.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._laws.numeric import Density
from skglz.distributions._math.jet import Jet, lift, value_of
from skglz.distributions._parameters import Parameters

#: The step relative to a parameter's scale: it balances rounding against an error of its 4th power.
_RELATIVE_STEP = 2e-3
#: The function must be finite this many steps away on both sides, well clear of a range's end.
_PROBE_STEPS = 20
#: A step that comes too near that end is cut to a tenth, at most this many times.
_MAX_SHORTENINGS = 6
#: A shape's step is too short to rise above rounding if the probes change f by less than this.
_SMALLEST_CHANGE = 1e-3
#: Such a step is made ten times as long, at most this many times.
_MAX_LENGTHENINGS = 12
#: In `Parameters.arguments` the shapes start here, after the mean, the dispersion and the power.
_FIRST_SHAPE = 3

#: A move of some arguments: how far each goes, by its position in `Parameters.arguments`.
Move = dict[int, Value]


def by_differences(
    distribution: Density,
    y: Array,
    at: Parameters,
    function: Callable[[Array, Parameters], Array] | None = None,
) -> Value:
    """The log-density, or else ``function(y, at)``, as a jet in the parameters that are jets."""
    arguments = at.arguments()
    evaluate = function or distribution.log_density

    def value_after(move: Move) -> Array:
        moved = [value_of(argument) + move.get(i, 0.0) for i, argument in enumerate(arguments)]
        return evaluate(y, at.with_arguments(moved))

    value = value_after({})
    scales = _scales(distribution, at.map(value_of))
    steps = {}
    for i, argument in enumerate(arguments):
        if isinstance(argument, Jet):
            steps[i] = _adjust_step(value_after, value, i, _RELATIVE_STEP * scales[i])

    first: list[Value] = [0.0] * len(arguments)
    second = {}
    curvature_per_step = {}
    for i, step in steps.items():
        slope_per_step, curvature_per_step[i] = _five_point(value_after, value, {i: step})
        first[i] = slope_per_step / step
        second[i, i] = curvature_per_step[i] / step**2
    for i, j in combinations(steps, 2):
        # Along the diagonal, the curvature is that in i, plus that in j, plus twice the mixed one.
        _, diagonal = _five_point(value_after, value, {i: steps[i], j: steps[j]})
        twice_mixed = diagonal - curvature_per_step[i] - curvature_per_step[j]
        second[i, j] = twice_mixed / (2 * steps[i] * steps[j])
    return lift(arguments, value, first, second)


def _five_point(
    value_after: Callable[[Move], Array], value: Array, move: Move
) -> tuple[Array, Array]:
    """The first and second derivatives along a move, whose length is the unit."""

    def change(multiple: int) -> Array:
        return value_after({i: multiple * step for i, step in move.items()}) - value

    far_back = change(-2)
    back = change(-1)
    ahead = change(1)
    far_ahead = change(2)
    slope = (8 * (ahead - back) - (far_ahead - far_back)) / 12
    curvature = (16 * (back + ahead) - (far_back + far_ahead)) / 12
    return slope, curvature


def _scales(distribution: Density, at: Parameters) -> list[Value]:
    """How far each of `Parameters.arguments` must move to change the density appreciably."""
    size = np.abs(at.mean)
    sd = np.sqrt(distribution.variance(at))
    if distribution.support == "real" and np.all(at.power == 0):  # The mean is only a location.
        of_mean = np.where(np.isfinite(sd), sd, np.sqrt(at.variance))
    else:
        distance_to_end = np.minimum(size, 1 - size) if distribution.support == "unit" else size
        of_mean = np.fmin(sd, distance_to_end)
    of_power = 1 / np.fmax(np.abs(np.log(size)), 1.0)  # It acts through exp(power * ln(size)).
    of_shapes = [np.where(shape == 0, 1.0, np.abs(shape)) for shape in at.shape.values()]
    return [of_mean, at.dispersion, of_power, *of_shapes]


def _adjust_step(
    value_after: Callable[[Move], Array], value: Array, position: int, step: Value
) -> Value:
    """Shorten an argument's step near the end of its range; lengthen a shape's if it is too short.

    A shape may pass through 0, where its size, and so the first step, is no guide.
    """

    def largest_change(step: Value) -> float:
        multiples = (-_PROBE_STEPS, _PROBE_STEPS)
        changes = np.array([value_after({position: k * step}) - value for k in multiples])
        return np.abs(changes[:, np.isfinite(value)]).max(initial=0.0)

    for _ in range(_MAX_SHORTENINGS):
        change = largest_change(step)
        if np.isfinite(change):
            break
        step = step / 10
    if position < _FIRST_SHAPE:
        return step

    for _ in range(_MAX_LENGTHENINGS):
        is_too_short = change < _SMALLEST_CHANGE
        if not is_too_short:
            break
        change = largest_change(10 * step)
        if not np.isfinite(change):
            break
        step = step * 10
    return step
