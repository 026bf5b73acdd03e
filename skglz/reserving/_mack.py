"""The chain ladder's errors: Mack's up to ultimate, and Merz and Wüthrich's for one year.

C[i, k] is the cumulative amount of origin i at the lag (development period) k. *Step* k leads from
lag k to lag k + 1, and C[i, k + 1] / C[i, k] is a link ratio. Mack's model has independent origins,
and

    E(C[i, k + 1] | C[i, k])   = f[k] C[i, k]
    Var(C[i, k + 1] | C[i, k]) = σ²[k] |C[i, k]|.

The absolute value extends it to negative amounts. Below, Ĉ[i, k] is the latest or projected amount
from which a future step starts, and F[k] = f[k + 1] f[k + 2] ... is the factor from the end of
step k to ultimate.

Sources: Mack (1993), ASTIN Bulletin 23, 213-225; Merz and Wüthrich (2008), "Modelling the claims
development result for solvency purposes", CAS E-Forum.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._messages import first_few, warn
from skglz._typing import Array, Table, Vector
from skglz.reserving._fit.chain_ladder import net_total
from skglz.reserving._fit.history import UNKNOWN_ZEROS_CURE
from skglz.reserving._triangle.cells import to_triangle
from skglz.reserving._triangle.checks import check_triangle
from skglz.reserving._triangle.grid import Grid, read_cells
from skglz.reserving._triangle.shape import refuse_dates_as_lags

#: A cumulative amount counts as 0 if it is at most this share of its origin's largest. Payments and
#: recoveries that cancel leave a rounding error, and a link ratio on that would be huge.
_ROUNDING_SHARE = 1e-13


class DevelopmentFactors(NamedTuple):
    """The chain ladder's estimates, with an entry for each step from one lag to the next."""

    #: The development factor f.
    factor: Array
    #: The factor's denominator: the total before the step, of the origins known at both its ends.
    volume: Array
    #: The process variance σ² of the step, for each unit of the amount before it.
    sigma2: Array
    #: The variance of the estimate of f.
    factor_variance: Array


def _divide_or_zero(numerator: Array, denominator: Array) -> Array:
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator != 0)


def _cumulative_and_latest(X: Table, y: Array, grid: Grid) -> tuple[Array, Array]:
    """Return the cumulative triangle, with NaN where unknown, and each origin's latest amount."""
    cumulative = to_triangle(X, y, cumulative=True).to_numpy()
    latest_cells = (np.arange(len(cumulative)), grid.last)
    unknown = np.isnan(cumulative[latest_cells])
    if unknown.any():
        raise ValueError(
            f"The origins {first_few(map(str, grid.origins[unknown]))} have unknown increments, "
            "and Mack's method needs their cumulative amounts. Give to_cells or read_triangle "
            "the cumulative triangle or, if the empty cells are zeros, pass missing='zero'."
        )
    largest = np.nanmax(np.abs(cumulative), axis=1, keepdims=True)
    cumulative = np.where(np.abs(cumulative) <= _ROUNDING_SHARE * largest, 0.0, cumulative)
    return cumulative, cumulative[latest_cells]


def _extrapolate_sigma2(sigma2: Array) -> Array:
    """Fill in σ² where it is NaN, for the steps that have fewer than two link ratios.

    Mack's rule is σ²[k] = min(σ⁴[k - 1] / σ²[k - 2], σ²[k - 2], σ²[k - 1]). The second step takes
    the first one's σ², and the first stays NaN.
    """
    sigma2 = sigma2.copy()
    missing_steps = np.flatnonzero(np.isnan(sigma2[1:])) + 1
    for step in missing_steps.tolist():
        two_back = sigma2[max(step - 2, 0)]
        one_back = sigma2[step - 1]
        if two_back > one_back:
            sigma2[step] = min(one_back / two_back * one_back, two_back)
        else:
            sigma2[step] = np.fmin(two_back, one_back)
    return sigma2


def _check_factors(before: Array, after: Array, paired: Array, needed: Array, grid: Grid) -> None:
    """Refuse an infinite or unknown factor, and warn of 0 / 0 and of amounts that grow from 0.

    By origin and step, ``before`` and ``after`` hold the cumulative amounts where both are known
    (``paired``), and else 0. Only the steps that are ``needed`` for the reserve are checked.
    """
    end_lags = grid.lags[1:]
    no_volume = needed & (net_total(before, axis=0) == 0)
    undefined = no_volume & ((net_total(after, axis=0) != 0) | ~paired.any(axis=0))
    if undefined.any():
        raise ValueError(
            f"The chain ladder's factor to lag {end_lags[undefined][0]} is infinite or unknown: "
            "the origins that reach that lag have no known total other than 0 before it. Merge the "
            "early lags, or use ReserveRegressor with ties."
        )
    if no_volume.any():
        warn(
            f"The factors to the lags {first_few(end_lags[no_volume])} are 0 / 0, and are taken "
            "as 1."
        )
    grows_from_zero = needed & ((before == 0) & (after != 0)).any(axis=0)
    if grows_from_zero.any():
        warn(
            f"Some amounts grow from 0 at the lags {first_few(end_lags[grows_from_zero])}, which "
            "Mack's model rules out. They count in the factors but not in the variances, so the "
            f"errors may be too small. {UNKNOWN_ZEROS_CURE} If they are true zeros, take the "
            "errors from ReserveRegressor."
        )


def _estimate_factors(cumulative: Array, latest: Array, grid: Grid) -> DevelopmentFactors:
    """Estimate each step's volume-weighted development factor and its variances.

    With sums over the origins known at both ends of step k, of which n[k] do not start at 0,

        f[k]     = Σ C[i, k + 1] / Σ C[i, k]
        σ²[k]    = Σ (C[i, k + 1] - f[k] C[i, k])² / |C[i, k]| / (n[k] - 1)
        Var f[k] = σ²[k] Σ |C[i, k]| / (Σ C[i, k])².
    """
    paired = ~np.isnan(cumulative[:, :-1] + cumulative[:, 1:])
    before = np.where(paired, cumulative[:, :-1], 0.0)
    after = np.where(paired, cumulative[:, 1:], 0.0)
    # A step matters only if an origin with something to develop has yet to take it.
    needed = np.asarray(grid.future[latest != 0, 1:].any(axis=0))
    _check_factors(before, after, paired, needed, grid)

    volume = net_total(before, axis=0)
    factor = np.where(volume == 0, 1.0, _divide_or_zero(net_total(after, axis=0), volume))

    sum_of_squares = _divide_or_zero((after - factor * before) ** 2, np.abs(before)).sum(axis=0)
    n_link_ratios = np.count_nonzero(before, axis=0)
    sigma2 = np.where(n_link_ratios > 1, _divide_or_zero(sum_of_squares, n_link_ratios - 1), np.nan)
    sigma2 = _extrapolate_sigma2(sigma2)
    no_variance = needed & np.isnan(sigma2)
    if no_variance.any():
        warn(
            f"The step to lag {grid.lags[1:][no_variance][0]} has fewer than two link ratios, as "
            "have all before it, so its variance is unknown and the errors that need it are NaN. "
            "Use ReserveRegressor with the dispersion as a number."
        )

    factor_variance = sigma2 * _divide_or_zero(np.abs(before).sum(axis=0), volume**2)
    return DevelopmentFactors(factor, volume, sigma2, factor_variance)


def _diagonals_in_a_year(grid: Grid) -> int:
    """Count the diagonals that the one-year error looks ahead.

    If the origins are not dated, the longer of an origin period and a lag is taken as a year.
    """
    by_dates = grid.diagonals_per_year
    if by_dates:
        return max(int(by_dates), 1)
    origin_length = np.diff(grid.down).min() if len(grid.down) > 1 else 1
    lag_length = np.diff(grid.across).min() if len(grid.across) > 1 else 1
    return int(max(origin_length, lag_length))


def _with_total(by_origin: Array) -> Array:
    """Append the sum over the origins as a last row."""
    return np.concatenate([by_origin, by_origin.sum(axis=0, keepdims=True)])


def _sum_over_steps(weights: Array, variances: Array) -> Array:
    """Sum weight times variance along each row. Where the weight is 0, the variance may be NaN."""
    return np.where(weights == 0, 0.0, weights * variances).sum(axis=1)


def _ultimate_variances(
    opening: Array, factors: DevelopmentFactors, to_ultimate: Array
) -> tuple[Array, Array]:
    """Compute Mack's process and parameter variance, by origin and in a last entry for the total.

    ``opening`` is Ĉ by origin and step, with 0 for past steps, and ``to_ultimate`` is F:

        process[i]   = Σ_k |Ĉ[i, k]| F[k]² σ²[k]
        parameter[i] = Σ_k (Ĉ[i, k] F[k])² Var f[k].

    The origins share the estimated factors, so for the total Ĉ is summed before it is squared.
    """
    process = _sum_over_steps(_with_total(np.abs(opening)) * to_ultimate**2, factors.sigma2)
    parameter = _sum_over_steps((_with_total(opening) * to_ultimate) ** 2, factors.factor_variance)
    return process, parameter


def _one_year_variance(
    opening: Array, known_next_year: Array, factors: DevelopmentFactors, to_ultimate: Array
) -> Array:
    """Compute the variance of next year's change in the ultimate, by origin and for the total.

    This is Merz and Wüthrich's error of the claims development result, to first order. ``opening``
    is Ĉ by origin and step, with 0 for past steps, and ``to_ultimate`` is F.

    Let D[i, k] be Ĉ[i, k] if the step is ``known_next_year``, and else 0. A surprise in such a step
    moves its own origin in full. It also moves the re-estimated factor, and so each origin that has
    yet to take the step, by the share

        a[i, k] = (Ĉ[i, k] - D[i, k]) / (volume[k] + Σ_l D[l, k]).

    So, with l running over the origins,

        process[i]   = Σ_k (|D[i, k]| (1 + 2 a[i, k]) + a[i, k]² Σ_l |D[l, k]|) F[k]² σ²[k]
        parameter[i] = Σ_k (D[i, k] + a[i, k] Σ_l D[l, k])² F[k]² Var f[k].
    """
    developing = np.where(known_next_year, opening, 0.0)
    next_volume = factors.volume + developing.sum(axis=0)
    share = _with_total(_divide_or_zero(opening - developing, next_volume))
    size = _with_total(np.abs(developing))
    amount = _with_total(developing)

    process_weights = size * (1 + 2 * share) + size[-1] * share**2
    parameter_weights = (amount + amount[-1] * share) ** 2
    process = _sum_over_steps(process_weights * to_ultimate**2, factors.sigma2)
    parameter = _sum_over_steps(parameter_weights * to_ultimate**2, factors.factor_variance)
    return process + parameter


def _warn_of_origins_at_zero(latest: Array, grid: Grid) -> None:
    """Warn of origins that are still developing, but have no amount for a factor to multiply."""
    at_zero = (latest == 0) & grid.future[:, 1:].any(axis=1)
    if at_zero.any():
        warn(
            f"The origins {first_few(map(str, grid.origins[at_zero]))} stand at 0, so the chain "
            "ladder gives them no reserve and no error. If more is to come, use ReserveRegressor "
            "with ties."
        )


def mack(X: Table, y: Vector) -> pd.DataFrame:
    """The chain ladder's reserves, with Mack's error and Merz and Wüthrich's for one year.

    The factors are weighted by volume, and there is no tail. Origins are independent, and a step's
    variance is in proportion to the size of the cumulative amount before it. A step with one link
    ratio gets its variance from the two before it, by Mack's rule. No error allows for a change in
    inflation or in the speed of settlement.

    Parameters
    ----------
    X : table
        The columns ``origin`` and ``lag``, as from `to_cells`.
    y : array of shape (n_cells,)
        The increments.

    Returns
    -------
    DataFrame
        By origin and "total": ``latest``, ``ultimate`` and ``reserve``; the ``process_sd`` of the
        payments up to the last lag, the ``parameter_sd`` of the factors, and the ``total_sd`` of
        both; and ``one_year_sd``, that of the change in the ultimate over the next twelve months,
        or over the next period if the origins are mere numbers.

    Examples
    --------
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.reserving import mack, to_cells
    >>> table = mack(*to_cells(load_taylor_ashe(), cumulative=False))
    >>> table.loc["total", ["reserve", "total_sd", "one_year_sd"]].round().tolist()
    [18680856.0, 2447095.0, 1778968.0]
    """
    frame = Frame(X)
    grid, origin_index, lag_index = read_cells(frame)
    refuse_dates_as_lags(grid)
    increments = read_vector(y, "y", frame.n_rows, frame.index)
    cumulative, latest = _cumulative_and_latest(X, increments, grid)
    check_triangle(frame, grid, origin_index, lag_index, increments)
    factors = _estimate_factors(cumulative, latest, grid)
    _warn_of_origins_at_zero(latest, grid)

    factor_into_cell = np.where(grid.future, np.append(1.0, factors.factor), 1.0)
    projected = latest[:, None] * np.cumprod(factor_into_cell, axis=1)
    ultimate = projected[:, -1]

    # Ĉ and F in the formulas of this module.
    opening = np.where(grid.future[:, 1:], projected[:, :-1], 0.0)
    to_ultimate = np.cumprod(np.append(factors.factor, 1.0)[::-1])[::-1][1:]
    process, parameter = _ultimate_variances(opening, factors, to_ultimate)
    known_next_year = grid.diagonals[:, 1:] <= grid.latest + _diagonals_in_a_year(grid)
    one_year = _one_year_variance(opening, known_next_year, factors, to_ultimate)

    columns = {
        "latest": _with_total(latest),
        "ultimate": _with_total(ultimate),
        "reserve": _with_total(ultimate - latest),
        "process_sd": np.sqrt(process),
        "parameter_sd": np.sqrt(parameter),
        "total_sd": np.sqrt(process + parameter),
        "one_year_sd": np.sqrt(one_year),
    }
    return pd.DataFrame(columns, grid.origins_and_total)
