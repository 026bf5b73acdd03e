"""What is paid after a triangle's last lag."""

from __future__ import annotations

import numpy as np

from skglz._messages import is_number, warn
from skglz._typing import Array
from skglz.reserving._projection.delta_method import ValueWithJacobian
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.periods import as_index, read_times

#: A fitted tail above this is more often a poor fit than a fact.
_DOUBTFUL = 1.5
#: A fitted tail below this adds too little for a poor curve to matter.
_NEGLIGIBLE = 1.01
#: The curve is doubted if the last lags developed by less than this share of what it gives them.
_MIN_SHARE_OF_CURVE = 0.5
#: The curve is followed until its terms have fallen by this many powers of e, or for so many lags.
_DEPTH, _MOST_LAGS = 40, 100_000


def read_tail(tail: object) -> float | str | None:
    """The parameter ``tail`` of `ReserveRegressor`, checked."""
    if tail is None or (isinstance(tail, str) and tail == "exponential"):
        return tail
    if is_number(tail) and 0.5 < (factor := float(np.asarray(tail))) < 100:
        return None if factor == 1 else factor
    raise ValueError(
        "tail must be None, 'exponential', or a factor between 0.5 and 100 from the last lag to "
        f"ultimate, such as 1.05 for 5% more; got {tail!r}."
    )


def check_lags_for_tail(tail: float | str | None, grid: Grid) -> None:
    """Refuse a tail on a triangle that has no development for it to go on from."""
    if tail is not None and len(grid.lags) < 2:
        raise ValueError(
            "tail= needs a triangle of at least two lags, and this one has known increments only "
            f"at the lag {grid.lags[0]}. A cumulative amount gives an increment only if the one "
            "before it is known too. Fill in more cells, or leave tail= out."
        )


def with_tail(grid: Grid, tail: float | str | None) -> Grid:
    """The grid with the tail's lags: one for a factor, and for a curve as many as it has again."""
    if tail is None:
        return grid
    values = read_times(list(grid.lags), "lag").values
    after = np.arange(1, len(values) if tail == "exponential" else 2)
    lags = np.append(values, values[-1] + after * np.diff(values).min())
    across = np.append(grid.across, grid.across[-1] + after * np.diff(grid.across).min())
    return grid._replace(lags=as_index(list(lags), "lag"), across=across)


def _factor_times(grid: Grid) -> Array:
    """When each development factor ends, in steps from the first lag."""
    return grid.across[1:] / np.diff(grid.across).min()


def tail_shares(tail: float | str, grid: Grid, lags: ValueWithJacobian) -> ValueWithJacobian:
    """What each of the tail's lags pays, for each unit that the triangle's lags do."""
    if not isinstance(tail, str):
        return lags.known(np.array([tail - 1]))
    n = len(grid.lags)
    times = _factor_times(grid)
    curve = _decay(times, lags)
    length = max(n, min(int(_DEPTH / -curve.value[1]), _MOST_LAGS))
    basis = np.vander(times[-1] + np.arange(1, length + 1), 2, increasing=True)
    excess = np.exp(basis @ curve.value)
    # The last lag holds all that is left.
    ends = np.append(np.arange(n - 2), length - 1)
    reached = np.cumprod(1 + excess)[ends]
    slopes = reached[:, None] * np.cumsum(basis * (excess / (1 + excess))[:, None], axis=0)[ends]
    gradient = curve.combined(np.diff(slopes, axis=0, prepend=0)).gradient
    return ValueWithJacobian(np.diff(reached, prepend=1), gradient)


def _decay(times: Array, lags: ValueWithJacobian) -> ValueWithJacobian:
    """The intercept and slope of ln(factor - 1) against time, over the factors above 1."""
    n = len(lags.value)
    before = lags.combined(np.tri(n - 1, n))
    rising = np.flatnonzero((lags.value[1:] > 0) & (before.value > 0))
    if len(rising) >= 2:
        excess = lags[rising + 1] / before[rising]
        logs = excess.mapped(np.log(excess.value), 1 / excess.value)
        curve = logs.combined(np.linalg.pinv(np.vander(times[rising], 2, increasing=True)))
        intercept, slope = curve.value
        # The logarithm of the tail factor is below the sum of the curve.
        if slope < -_DEPTH / _MOST_LAGS and intercept + slope * times[-1] < np.log(-5 * slope):
            return curve
    raise ValueError(
        "tail='exponential' needs at least two development factors above 1, which die away from "
        "lag to lag, and this triangle's do not. Give the tail as a number."
    )


def warn_of_doubtful_tail(grid: Grid, lags: ValueWithJacobian, tail_factor: float) -> None:
    """Warn of a fitted tail that the last development factors contradict, or that is very long."""
    if tail_factor < _NEGLIGIBLE:
        return
    times = _factor_times(grid)
    intercept, slope = _decay(times, lags).value
    on_curve = 1 + np.exp(intercept + slope * times)
    paid = np.cumsum(lags.value)

    # The curve does not see a factor of 1 or less, so it is tested from each late one on.
    left_out = (lags.value[1:] <= 0) & (paid[:-1] > 0)
    late = np.arange(len(times)) >= len(times) // 2
    for start in np.flatnonzero(left_out & late):
        observed = paid[-1] / paid[start]
        expected = on_curve[start:].prod()
        if observed - 1 < _MIN_SHARE_OF_CURVE * (expected - 1):
            warn(
                f"The fitted tail factor is {tail_factor:.4g}, but its curve goes only through the "
                f"development factors above 1. From the lag {grid.lags[start]} to the last, the "
                f"amounts develop by a factor of {observed:.4g}, where the curve has "
                f"{expected:.4g}. Give the tail as a number, or leave tail= out."
            )
            return
    if tail_factor > _DOUBTFUL:
        warn(
            f"The fitted tail factor is {tail_factor:.3g}: the development factors die away so "
            "slowly that much of the reserve rests on the curve alone. Check it against "
            "development_, or give the tail as a number."
        )
