"""The tail: what is paid after a triangle's last lag (development period).

The tail factor leads from the cumulative amount at the last lag to the ultimate. The user gives it
as a number, or asks for an exponential decay of the development factors f:

    ln(f(t) - 1) = a + b t,    tail factor = Π f(t) over the times t after the last lag.

a and b are fitted by least squares to the factors above 1 (see docs/reserving.md).

``lag_factors`` are the model's incremental payment pattern. With g[j] that of lag j, the
development factor into lag j is 1 + g[j] / (g[0] + ... + g[j - 1]).
"""

from __future__ import annotations

import numpy as np

from skglz._messages import is_number, warn
from skglz._typing import Array
from skglz.reserving._projection.delta_method import ValueWithJacobian
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.periods import as_index, read_times

#: A given tail factor must be above this. It catches 0.05 written for 5% more.
_MIN_GIVEN_FACTOR = 0.5
#: A given tail factor must be below this. It catches 105 written for 105%.
_MAX_GIVEN_FACTOR = 100
#: A fitted tail factor above this gets a warning, as it is more often a poor fit than a fact.
_DOUBTFUL_FACTOR = 1.5
#: A fitted tail factor below this gets no warning, as it adds too little for a poor fit to matter.
_NEGLIGIBLE_FACTOR = 1.01
#: The curve is doubted if the last lags developed by less than this share of what it gives them.
_MIN_SHARE_OF_CURVE = 0.5
#: The curve is followed until ln(f - 1) has fallen by this much, and for at least as many lags as
#: the triangle has. The rest is below rounding error.
_LOG_DECAY_TO_FOLLOW = 40
#: The curve is followed for at most this many lags. One that would need more is refused.
_MAX_CURVE_LAGS = 100_000
#: A curve is refused if the logarithm of its tail factor may reach this, a factor of about 150.
_MAX_LOG_FACTOR = 5


def read_tail(tail: object) -> float | str | None:
    """Check the parameter ``tail`` of `ReserveRegressor`. A factor of 1 becomes None, no tail."""
    if tail is None or (isinstance(tail, str) and tail == "exponential"):
        return tail
    if is_number(tail):
        factor = float(np.asarray(tail))
        if factor == 1:
            return None
        if _MIN_GIVEN_FACTOR < factor < _MAX_GIVEN_FACTOR:
            return factor
    raise ValueError(
        f"tail must be None, 'exponential', or a factor between {_MIN_GIVEN_FACTOR} and "
        f"{_MAX_GIVEN_FACTOR} from the last lag to ultimate, such as 1.05 for 5% more; got "
        f"{tail!r}."
    )


def check_lags_for_tail(tail: float | str | None, grid: Grid) -> None:
    """Refuse a tail on a triangle with a single lag, which has no development to continue."""
    if tail is not None and len(grid.lags) < 2:
        raise ValueError(
            "tail= needs a triangle of at least two lags, and this one has known increments only "
            f"at the lag {grid.lags[0]}. A cumulative amount gives an increment only if the one "
            "before it is known too. Fill in more cells, or leave tail= out."
        )


def with_tail(grid: Grid, tail: float | str | None) -> Grid:
    """Extend the grid by the lags in which the tail is paid.

    A given factor is paid in one further lag, and a curve in as many as the triangle has
    development factors.
    """
    if tail is None:
        return grid
    ages = read_times(list(grid.lags), "lag").values
    n_tail_lags = len(ages) - 1 if tail == "exponential" else 1
    steps_beyond = np.arange(1, n_tail_lags + 1)
    lags = np.append(ages, ages[-1] + steps_beyond * np.diff(ages).min())
    across = np.append(grid.across, grid.across[-1] + steps_beyond * np.diff(grid.across).min())
    return grid._replace(lags=as_index(list(lags), "lag"), across=across)


def _factor_times(grid: Grid) -> Array:
    """Return the time t at which each development factor ends, in lags since the first lag."""
    return grid.across[1:] / np.diff(grid.across).min()


def tail_shares(tail: float | str, grid: Grid, lag_factors: ValueWithJacobian) -> ValueWithJacobian:
    """Compute each tail lag's payment, as a share of the cumulative amount at the last lag.

    The shares add up to the tail factor less 1. For a curve they are the increments of

        P(T) = Π f(t),  over the tail's times t up to T,

    whose derivative in (a, b) is P(T) Σ (1, t) (f(t) - 1) / f(t).
    """
    if not isinstance(tail, str):
        return lag_factors.constant(np.array([tail - 1]))
    n_lags = len(grid.lags)
    times = _factor_times(grid)
    curve = _fit_decay_curve(times, lag_factors)
    slope = curve.value[1]
    lags_to_die_away = int(_LOG_DECAY_TO_FOLLOW / -slope)
    n_followed = max(n_lags, min(lags_to_die_away, _MAX_CURVE_LAGS))

    design = np.vander(times[-1] + np.arange(1, n_followed + 1), 2, increasing=True)
    excess = np.exp(design @ curve.value)  # f(t) - 1
    # Each of the tail's lags takes one step of the curve, and the last takes all that is left.
    last_steps = np.append(np.arange(n_lags - 2), n_followed - 1)
    cumulative = np.cumprod(1 + excess)[last_steps]
    log_derivatives = np.cumsum(design * (excess / (1 + excess))[:, None], axis=0)[last_steps]
    derivatives = cumulative[:, None] * log_derivatives

    jacobian = curve.premultiplied(np.diff(derivatives, axis=0, prepend=0)).jacobian
    return ValueWithJacobian(np.diff(cumulative, prepend=1), jacobian)


def _fit_decay_curve(times: Array, lag_factors: ValueWithJacobian) -> ValueWithJacobian:
    """Fit ln(f - 1) = a + b t to the development factors above 1, and return (a, b)."""
    n_lags = len(lag_factors.value)
    paid_before = lag_factors.premultiplied(np.tri(n_lags - 1, n_lags))
    above_one = np.flatnonzero((lag_factors.value[1:] > 0) & (paid_before.value > 0))
    if len(above_one) >= 2:
        excess = lag_factors[above_one + 1] / paid_before[above_one]
        log_excess = excess.chain_rule(np.log(excess.value), 1 / excess.value)
        design = np.vander(times[above_one], 2, increasing=True)
        curve = log_excess.premultiplied(np.linalg.pinv(design))
        intercept, slope = curve.value
        if _converges(intercept, slope, times[-1]):
            return curve
    raise ValueError(
        "tail='exponential' needs at least two development factors above 1, which die away from "
        "lag to lag, and this triangle's do not. Give the tail as a number."
    )


def _converges(intercept: float, slope: float, last_time: float) -> bool:
    """Whether the curve dies away soon enough, and to a tail factor that is not absurd.

    Since ln f < f - 1, the logarithm of the tail factor is below the integral of the curve from the
    last time T on, which is exp(a + b T) / -b.
    """
    if not slope < -_LOG_DECAY_TO_FOLLOW / _MAX_CURVE_LAGS:
        return False
    return bool(intercept + slope * last_time < np.log(-_MAX_LOG_FACTOR * slope))


def warn_of_doubtful_tail(grid: Grid, lag_factors: ValueWithJacobian, tail_factor: float) -> None:
    """Warn of a fitted tail that the last development factors contradict, or that is very long."""
    if tail_factor < _NEGLIGIBLE_FACTOR:
        return
    times = _factor_times(grid)
    intercept, slope = _fit_decay_curve(times, lag_factors).value
    factors_on_curve = 1 + np.exp(intercept + slope * times)
    paid = np.cumsum(lag_factors.value)

    # The curve does not see a factor of 1 or less, so it is tested from each late one on.
    left_out = (lag_factors.value[1:] <= 0) & (paid[:-1] > 0)
    late = np.arange(len(times)) >= len(times) // 2
    for start in np.flatnonzero(left_out & late):
        observed = paid[-1] / paid[start]
        expected = factors_on_curve[start:].prod()
        if observed - 1 < _MIN_SHARE_OF_CURVE * (expected - 1):
            warn(
                f"The fitted tail factor is {tail_factor:.4g}, but its curve goes only through the "
                f"development factors above 1. From the lag {grid.lags[start]} to the last, the "
                f"amounts develop by a factor of {observed:.4g}, where the curve has "
                f"{expected:.4g}. Give the tail as a number, or leave tail= out."
            )
            return
    if tail_factor > _DOUBTFUL_FACTOR:
        warn(
            f"The fitted tail factor is {tail_factor:.3g}: the development factors die away so "
            "slowly that much of the reserve rests on the curve alone. Check it against "
            "development_, or give the tail as a number."
        )
