"""The chain ladder, as the solution of the plain over-dispersed Poisson model.

That model gives the increment of origin i at the lag (development period) j the mean U[i] g[j].
Its estimates make the fitted total of each origin and of each lag equal to the actual one. With
negative factors these equations are a saddle of the quasi-likelihood, which no minimiser finds, but
the chain ladder solves them in closed form. With C the cumulative amounts, sums over the origins
known at both lags, and G[j] = g[0] + ... + g[j] the cumulative pattern,

    f[j] = Σ C[i, j] / Σ C[i, j - 1]    the development factor into lag j
    G[j] = G[j - 1] f[j]
    U[i] = C[i, last lag of i] / G[last lag of i].

The scale of the pattern is arbitrary; here G starts at 1. See docs/triangle-models.md.

A *gap* is a run of an origin's cells of which only the total is known.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skglz._messages import first_few
from skglz._model._methods.minimum_bias import iterate
from skglz._typing import Array
from skglz.reserving._triangle.gaps import cells_in_gaps
from skglz.reserving._triangle.grid import Grid

#: A sum counts as 0 if it is at most this share of the sizes of its terms: the rest is rounding.
ROUNDING_SHARE = 1e-10
#: A development factor of exactly 0 is replaced by this, so that the pattern can be divided by.
_NEARLY_ZERO_FACTOR = 1e-15
#: Sharing out the totals of gaps is given up after this many iterations.
_MAX_GAP_ITERATIONS = 5_000
#: Sharing out the totals of gaps ends when no mean moves by more than this share of the largest
#: amount.
_GAP_TOLERANCE = 1e-13
#: In this many first iterations of sharing out gaps, the cells' variances follow the means in full.
_UNDAMPED_ITERATIONS = 50
#: After the undamped iterations, a variance moves by this to the power of the iteration's number,
#: times the full step. Means near 0 can swing between the signs for ever unless variances settle.
_DAMPING = 0.99
#: Where the chain ladder does not apply, the totals are matched in at most this many sweeps.
_MAX_SWEEPS = 20_000
#: Those sweeps over the origins and the lags end once no factor changes by more than this share.
_SWEEP_TOLERANCE = 1e-12


class Spans(NamedTuple):
    """The positions of each observation's origin, and of the first and last lag that it covers.

    The two lags are the same for a single cell, and differ for a gap.
    """

    origin: Array
    first_lag: Array
    last_lag: Array


class _Ladder(NamedTuple):
    """The chain ladder's estimates."""

    #: U, by origin.
    origin_factors: Array
    #: g, by lag.
    lag_factors: Array
    #: False if a development factor of 0 makes the means of some past cells infinite.
    has_finite_means: bool


def net_total(values: Array, axis: int | None = None) -> Array:
    """Add up values, and return exactly 0 where they cancel but for rounding."""
    total = values.sum(axis=axis)
    gross = np.abs(values).sum(axis=axis)
    return np.where(np.abs(total) > ROUNDING_SHARE * gross, total, 0.0)


def _refuse_infinite_factor(grid: Grid, lag: int, needs_factor: Array) -> None:
    """Refuse an infinite factor into this lag, if the mask marks any origin as needing it."""
    if needs_factor.any():
        raise ValueError(
            f"The chain ladder's factor to lag {grid.lags[lag]} is infinite: the origins "
            "that reach that lag had paid a total of 0 before it, so the reserve of origin "
            f"{grid.origins[needs_factor][0]} has no bound. Tie it to other "
            "origins with origin=, tie the lag with lag=, or merge the early lags."
        )


def _chain_ladder(grid: Grid, paid: Array, first_known: Array, last_known: Array) -> _Ladder:
    """Estimate the origin and lag factors from volume-weighted development factors.

    An origin's row of ``paid`` holds its cumulative amount at its lag ``first_known``, then its
    increments up to its lag ``last_known``, and zeros elsewhere. A development factor of 0 / 0 is
    taken as 1, and one of 0 as the limit of small ones.
    """
    latest = net_total(paid, axis=1)
    n_lags = paid.shape[1]
    pattern = np.zeros(n_lags)  # g
    cumulative_pattern = np.zeros(n_lags)  # G
    has_finite_means = True
    for lag in range(n_lags):
        has_increment = (last_known >= lag) & (first_known < max(lag, 1))
        before = net_total(paid[has_increment, :lag])
        added = net_total(paid[has_increment, lag : lag + 1])
        after = net_total(paid[has_increment, : lag + 1])

        if before and not cumulative_pattern[lag - 1]:
            # The earlier amounts cancelled out only together with those of younger origins.
            pattern[lag - 1] = 1.0
            cumulative_pattern[lag - 1] = 1.0

        if not added:
            # The development factor is 1.
            cumulative_pattern[lag] = cumulative_pattern[lag - 1] if lag else 0.0
        elif not before:
            # These are the first payments, so the pattern starts here.
            _refuse_infinite_factor(grid, lag, (last_known < lag) & (latest != 0))
            pattern[:lag] = 0.0
            cumulative_pattern[:lag] = 0.0
            pattern[lag] = 1.0
            cumulative_pattern[lag] = 1.0
        else:
            if not after:
                # The development factor is 0. An origin that ends here gets the tiny amount which
                # makes it positive, so that the origins' and the lags' totals still agree.
                if latest[has_increment].any():
                    has_finite_means = False
                after = _NEARLY_ZERO_FACTOR * before
                latest[np.flatnonzero(last_known == lag)[:1]] += after
            pattern[lag] = cumulative_pattern[lag - 1] * added / before
            cumulative_pattern[lag] = cumulative_pattern[lag - 1] * after / before

    developed = cumulative_pattern[last_known]
    origin_factors = np.divide(latest, developed, out=0 * latest, where=developed != 0)
    return _Ladder(origin_factors, pattern, has_finite_means)


def _typical_sizes(paid: Array, is_increment: Array) -> Array:
    """Average the sizes of each lag's known increments, which ``is_increment`` marks.

    A lag without any gets the smallest positive average of the others.
    """
    sizes = np.abs(paid)
    averages = sizes.sum(axis=0, where=is_increment) / np.maximum(is_increment.sum(axis=0), 1)
    smallest = averages[averages > 0].min(initial=sizes.max())
    return np.where(is_increment.any(axis=0), averages, smallest)


def _chain_ladder_with_gaps(
    grid: Grid, paid: Array, first_known: Array, last_known: Array, gaps: Spans
) -> _Ladder:
    """Run `_chain_ladder` on a triangle in which the last cell of each gap holds the gap's total.

    This is the EM algorithm. It alternates between sharing out each total among its cells and
    refitting the chain ladder. A cell with the mean μ and the variance v, which is about |μ|, gets

        μ + v (total - Σ μ) / Σ v,

    with sums over its gap. Unlike sharing in proportion to μ, this serves means of either sign.
    """
    if not len(gaps.origin):
        return _chain_ladder(grid, paid, first_known, last_known)
    gap_of_cell, lag_of_cell = cells_in_gaps(gaps.first_lag, gaps.last_lag)
    origin_of_cell = gaps.origin[gap_of_cell]
    totals = paid[gaps.origin, gaps.last_lag]
    paid = paid.copy()

    lags = np.arange(paid.shape[1])
    is_increment = (lags <= last_known[:, None]) & (first_known[:, None] < np.maximum(lags, 1))
    is_increment[origin_of_cell, lag_of_cell] = False
    variances = _typical_sizes(paid, is_increment)[lag_of_cell]
    means = np.zeros(len(lag_of_cell))
    tolerance = _GAP_TOLERANCE * np.abs(paid).max()

    for iteration in range(_MAX_GAP_ITERATIONS):
        # A gap whose cells all have the variance 0 is shared out equally.
        gap_has_variance = np.bincount(gap_of_cell, variances) > 0
        variances = np.where(gap_has_variance[gap_of_cell], variances, 1.0)
        misfit = totals - np.bincount(gap_of_cell, means)
        misfit_per_variance = misfit / np.bincount(gap_of_cell, variances)
        paid[origin_of_cell, lag_of_cell] = means + variances * misfit_per_variance[gap_of_cell]

        ladder = _chain_ladder(grid, paid, first_known, last_known)
        previous_means = means
        means = ladder.origin_factors[origin_of_cell] * ladder.lag_factors[lag_of_cell]
        if np.abs(means - previous_means).max() <= tolerance:
            return ladder
        step_share = 1.0 if iteration < _UNDAMPED_ITERATIONS else _DAMPING**iteration
        variances += (np.abs(means) - variances) * step_share

    origins = grid.origins[np.unique(gaps.origin)]
    raise ValueError(
        f"The known sums of the origins {first_few(map(str, origins))} cannot "
        "be shared out among their unknown cells. Fill in the holes, or tie their lags to others."
    )


def _last_lag_by_origin(spans: Spans, n_origins: int) -> Array:
    """Find the position of each origin's last observed lag; -1 if it has no observation."""
    last_known = np.full(n_origins, -1)
    np.maximum.at(last_known, spans.origin, spans.last_lag)
    return last_known


def chain_ladder_applies(spans: Spans, weight: Array) -> bool:
    """Whether each origin has a single weight, and observations that cover all its past lags."""
    n_origins = spans.origin.max() + 1
    n_past_cells = (_last_lag_by_origin(spans, n_origins) + 1).sum()
    n_covered_cells = (spans.last_lag - spans.first_lag + 1).sum()
    origin_weight = np.ones(n_origins)
    origin_weight[spans.origin] = weight
    has_one_weight_each = (origin_weight[spans.origin] == weight).all()
    return bool(n_covered_cells == n_past_cells and has_one_weight_each)


def _fit_in_closed_form(grid: Grid, spans: Spans, rate: Array, weight: Array) -> tuple[Array, bool]:
    """Lay the observations out as a triangle of amounts, and run the chain ladder on it."""
    n_origins, n_lags = grid.future.shape
    paid = np.zeros((n_origins, n_lags))
    paid[spans.origin, spans.last_lag] = rate * weight
    origin_weight = np.ones(n_origins)
    origin_weight[spans.origin] = weight

    # A gap at the start of an origin is just a cumulative amount. Only later ones are shared out.
    is_opening = spans.first_lag == 0
    first_known = np.zeros(n_origins, int)
    first_known[spans.origin[is_opening]] = spans.last_lag[is_opening]
    last_known = _last_lag_by_origin(spans, n_origins)
    is_later_gap = ~is_opening & (spans.first_lag < spans.last_lag)
    later_gaps = Spans(*(positions[is_later_gap] for positions in spans))

    ladder = _chain_ladder_with_gaps(grid, paid, first_known, last_known, later_gaps)
    coef = np.append(ladder.origin_factors / origin_weight, ladder.lag_factors)
    return coef, ladder.has_finite_means


def fit_marginal_totals(grid: Grid, spans: Spans, rate: Array, weight: Array) -> tuple[Array, bool]:
    """Find factors that reproduce the weighted total of each origin and of each lag.

    ``rate`` is each observation's amount per unit of exposure. The result holds the factors of the
    origins followed by those of the lags, and whether the means of all past cells are finite.
    """
    if chain_ladder_applies(spans, weight):
        return _fit_in_closed_form(grid, spans, rate, weight)

    # Bailey's balance principle, which is the minimum-bias iteration with both powers at 1.
    n_origins, n_lags = grid.future.shape
    levels = [spans.last_lag, spans.origin]
    (lag_factors, origin_factors), _, converged = iterate(
        levels,
        (n_lags, n_origins),
        rate,
        weight,
        r=1,
        s=1,
        max_iter=_MAX_SWEEPS,
        tol=_SWEEP_TOLERANCE,
    )
    if not converged:
        raise ValueError(
            "No factors reproduce the totals of the known cells by origin and by lag, as when zero "
            "or negative amounts are all that link some origins to the rest. Fill in the unknown "
            "cells (to_cells and read_triangle have missing='zero'), or tie such origins or lags "
            "to others."
        )
    return np.concatenate([origin_factors, lag_factors]), True
