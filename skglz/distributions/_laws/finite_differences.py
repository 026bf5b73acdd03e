"""Derivatives by finite differences, for a log-density that cannot take jets."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._laws.numeric import Density
from skglz.distributions._math.jet import Jet, lift, value_of
from skglz.distributions._parameters import Parameters

#: The step relative to a parameter's scale: it balances rounding against an error of its 4th power.
STEP = 2e-3


def by_differences(
    distribution: Density,
    y: Array,
    at: Parameters,
    function: Callable[[Array, Parameters], Array] | None = None,
) -> Value:
    """The log-density or another function as a jet, by Richardson's extrapolated differences."""
    arguments, evaluate = at.arguments(), function or distribution.log_density

    def moved(steps: dict[int, Value]) -> Array:
        x = [value_of(a) + steps.get(i, 0.0) for i, a in enumerate(arguments)]
        return evaluate(y, at.with_arguments(x))

    value = moved({})

    def along(steps: dict[int, Value]) -> tuple[Array, Array]:
        """The first and second derivatives along a direction, per step."""
        a, b, c, d = (moved({i: k * h for i, h in steps.items()}) - value for k in (-2, -1, 1, 2))
        return (8 * (c - b) - (d - a)) / 12, (16 * (b + c) - (a + d)) / 12

    scales = _scales(distribution, at.map(value_of))
    steps = {
        i: _step(moved, value, i, STEP * scales[i], grow=i > 2)
        for i, argument in enumerate(arguments)
        if isinstance(argument, Jet)
    }
    first: list[Value] = [0.0] * len(arguments)
    second, curvature = {}, {}
    for i, h in steps.items():
        slope, curvature[i] = along({i: h})
        first[i], second[i, i] = slope / h, curvature[i] / h**2
    for i, j in combinations(steps, 2):
        both = along({i: steps[i], j: steps[j]})[1]
        second[i, j] = (both - curvature[i] - curvature[j]) / (2 * steps[i] * steps[j])
    return lift(arguments, value, first, second)


def _scales(distribution: Density, at: Parameters) -> list[Value]:
    """How far each parameter must move to change the density appreciably."""
    size, sd = np.abs(at.mean), np.sqrt(distribution.variance(at))
    if distribution.support == "real" and np.all(at.power == 0):
        mean = np.where(np.isfinite(sd), sd, np.sqrt(at.variance))
    else:
        mean = np.fmin(sd, np.minimum(size, 1 - size) if distribution.support == "unit" else size)
    shapes = [np.where(x == 0, 1.0, np.abs(x)) for x in at.shape.values()]
    return [mean, at.dispersion, 1 / np.fmax(np.abs(np.log(size)), 1.0), *shapes]


def _step(
    moved: Callable[[dict[int, Value]], Array], value: Array, i: int, step: Value, grow: bool
) -> Value:
    """``step``, shortened near the end of a parameter's range and lengthened if it is not felt."""

    def change(step: Value) -> float:
        ends = np.array([moved({i: k * step}) - value for k in (-20, 20)])
        return np.abs(ends[:, np.isfinite(value)]).max(initial=0.0)

    for _ in range(6):
        if np.isfinite(felt := change(step)):
            break
        step = step / 10
    # A further parameter may pass through 0, where its size is no guide.
    for _ in range(12 if grow else 0):
        if not (felt < 1e-3 and np.isfinite(felt := change(10 * step))):
            break
        step = step * 10
    return step
