"""The expected payments of cells: by the model alone, by Bornhuetter-Ferguson, or by Cape Cod.

A cell's *rate* is its expected payment per unit of exposure (premium). For origin i and lag j,

    rate[i, j] = U[i] p[i, j],

where U[i] is the origin's factor, and the *pattern* p is the product of all other factors: the
lag's, the diagonal's and any drift's. Let P[i] be the sum of an origin's pattern up to ultimate,
with any tail. A *prior* is an expected loss ratio q[i], and replaces U[i] by q[i] / P[i] in the
future cells. That gives the method of Bornhuetter and Ferguson (1972):

    reserve[i] = premium[i] * q[i] * the share of P[i] that is still unpaid.

Cape Cod does the same with one loss ratio that is estimated from the triangle (see
docs/reserving.md). Every result carries its derivatives in the parameters, for the delta method.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._messages import check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.reserving._model.factors import AXES, Cells, Factors, cells_at
from skglz.reserving._projection.delta_method import ValueWithJacobian
from skglz.reserving._projection.tail import tail_shares
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.periods import Times, comparable, locate, read_times

#: A prior may list origins after the triangle's last: by as much as its origins span, plus this
#: margin. For dated origins the margin is in months, and so a year.
_LATER_ORIGIN_MARGIN = 12
#: A pattern adds up to 0, but for rounding, if its sum is at most this share of the lags' sizes.
_ZERO_PATTERN_SHARE = 1e-9
#: A prior that is more than this many powers of ten from the triangle's own loss ratio gets a
#: warning. It is probably in percent, or the premiums are in another unit than the amounts.
_MAX_LOG10_PRIOR_RATIO = 1


def read_prior(prior: object, origins: pd.Index, has_exposure: bool) -> Array | str | None:
    """Check the parameter ``prior`` of `ReserveRegressor`.

    The result is None, "cape_cod", or a loss ratio for each origin, with NaN where none is given.
    """
    if prior is None:
        return None
    loss_ratios: Array | str
    if isinstance(prior, str) and prior == "cape_cod":
        loss_ratios = prior
    elif isinstance(prior, Mapping | pd.Series) and len(prior):
        loss_ratios = _loss_ratios_by_origin(dict(prior.items()), origins)
    elif is_number(prior):
        check_number("prior", prior, 0)
        loss_ratios = np.full(len(origins), prior, dtype=float)
    else:
        raise ValueError(
            "prior must be a loss ratio such as 0.6, a dict of origin to loss ratio, or "
            f"'cape_cod'; got {prior!r}."
        )
    if not has_exposure:
        raise ValueError(
            "prior= is a loss ratio, so it needs each origin's premium. Pass exposure= to to_cells "
            "and set exposure_column='exposure'."
        )
    return loss_ratios


def _is_later_origin(label: object, origin_times: Times) -> bool:
    """Whether a label names an origin after the triangle's last, and not implausibly far after."""
    time = comparable(label, origin_times, "origin")
    if time is None:
        return False
    distance = time - origin_times.values[-1]
    return bool(0 < distance <= np.ptp(origin_times.values) + _LATER_ORIGIN_MARGIN)


def _loss_ratios_by_origin(given: dict[object, float], origins: pd.Index) -> Array:
    """Put the user's loss ratios in the order of the origins, with NaN for those not listed.

    Later origins are ignored, so that the same prior serves at the valuations of a back-test.
    """
    loss_ratios = np.full(len(origins), np.nan)
    origin_times = read_times(list(origins), "origin")
    positions = locate(list(given), origins, "origin")
    for (label, loss_ratio), position in zip(given.items(), positions, strict=True):
        check_number(f"The prior of origin {label!r}", loss_ratio, 0)
        if position >= 0:
            if not np.isnan(loss_ratios[position]):
                raise ValueError(
                    "prior lists the same origin twice, written in two ways. Remove one."
                )
            loss_ratios[position] = loss_ratio
        elif not _is_later_origin(label, origin_times):
            raise ValueError(
                f"prior lists the origin {label!r}, which the triangle does not have. Its origins "
                f"are {first_few(map(str, origins), most=3)}; a prior goes by these labels."
            )
    if np.isnan(loss_ratios).all():
        warn("prior lists only origins after the triangle's last, so it is not used. Check them.")
    return loss_ratios


@dataclass(frozen=True)
class Projection:
    """The rates of any cells of a fitted triangle, under its prior and its tail."""

    factors: Factors
    #: The fitted parameters.
    coef: Array
    #: The triangle's origins and lags, without the lags of the tail.
    grid: Grid
    #: The premium of each origin.
    exposure: Array
    #: None, "cape_cod", or each origin's prior loss ratio, with NaN where it has none.
    prior: Array | str | None
    #: None, "exponential", or the tail factor.
    tail: float | str | None

    def _fitted_factors(self, axis: str) -> ValueWithJacobian:
        """Return the fitted factor of each origin or of each lag, as ``axis`` says."""
        term, indices = self.factors.axes[AXES.index(axis)]
        values = term.values(self.coef[indices])
        return ValueWithJacobian(values, self.factors.placed(term.basis, indices))

    def _pattern(self, cells: Cells) -> ValueWithJacobian:
        """Compute p for cells within the grid: their rates if every origin's factor were 1."""
        factors = self.factors.with_unit_origins()
        means = factors.means(self.coef, cells)
        return ValueWithJacobian(means, factors.jacobian(self.coef, cells))

    def _pattern_sum(self, included: Array) -> ValueWithJacobian:
        """Sum each origin's pattern over the cells that a mask by origin and lag includes."""
        cells = cells_at(self.grid, *np.nonzero(included))
        return self._pattern(cells).sum_by_group(cells[0], len(included))

    @cached_property
    def _pattern_to_last_lag(self) -> ValueWithJacobian:
        """The sum of each origin's pattern over all lags, without the tail."""
        return self._pattern_sum(np.ones_like(self.grid.future))

    @property
    def lag_factors(self) -> ValueWithJacobian:
        """The fitted factor of each lag."""
        return self._fitted_factors("lag")

    @cached_property
    def tail_shares(self) -> ValueWithJacobian:
        """Each tail lag's payment as a share of the amount at the last lag; empty with no tail."""
        lag_factors = self.lag_factors
        if self.tail is None:
            return lag_factors.constant(np.zeros(0))
        return tail_shares(self.tail, self.grid, lag_factors)

    @cached_property
    def _pattern_to_ultimate(self) -> ValueWithJacobian:
        """P: the sum of each origin's pattern, with the tail.

        Its derivatives in a drift's future calendar steps are set to 0. Future inflation should
        raise or lower the payments, and would cancel out if the prior were divided by it.
        """
        before_tail = self._pattern_to_last_lag
        sum_for_each_origin = np.ones((len(self.exposure), len(self.tail_shares.value)))
        total = before_tail + before_tail * self.tail_shares.premultiplied(sum_for_each_origin)
        is_future_step = self.factors.steps_after(self.grid.latest)
        drop_future_steps = sparse.diags_array(np.where(is_future_step, 0.0, 1.0))
        return replace(total, jacobian=total.jacobian @ drop_future_steps)

    @cached_property
    def cape_cod_loss_ratio(self) -> ValueWithJacobian:
        """Cape Cod's one loss ratio: the fitted payments to date over the used-up premium.

        With past[i] the sum of an origin's pattern over its past cells,

            q = Σ premium[i] U[i] past[i] / Σ premium[i] past[i] / P[i].
        """
        past = self._pattern_sum(~self.grid.future)
        premiums = self.exposure[None]
        paid_rate = self._fitted_factors("origin") * past
        share_paid = past / self._pattern_to_ultimate
        return paid_rate.premultiplied(premiums) / share_paid.premultiplied(premiums)

    @cached_property
    def prior_loss_ratios(self) -> ValueWithJacobian:
        """The prior loss ratio of each origin, or NaN. A given one counts as certain."""
        assert self.prior is not None
        if isinstance(self.prior, str):
            once_for_each_origin = np.zeros(len(self.exposure), dtype=int)
            return self.cape_cod_loss_ratio[once_for_each_origin]
        return self._fitted_factors("origin").constant(self.prior)

    @cached_property
    def _future_origin_factors(self) -> ValueWithJacobian:
        """Each origin's factor in its future cells: q / P if it has a prior, and else U."""
        fitted = self._fitted_factors("origin")
        if self.prior is None:
            return fitted
        fitted_then_prior = fitted.followed_by(self.prior_loss_ratios / self._pattern_to_ultimate)
        n_origins = len(fitted.value)
        origins = np.arange(n_origins)
        has_prior = ~np.isnan(self.prior_loss_ratios.value)
        return fitted_then_prior[np.where(has_prior, n_origins + origins, origins)]

    def _pattern_with_tail(self, cells: Cells) -> ValueWithJacobian:
        """Compute p for cells that may lie in the tail's lags."""
        origin_index, lag_index, _ = cells
        n_lags = len(self.grid.lags)
        in_tail = lag_index >= n_lags
        pattern = self._pattern(cells[:, ~in_tail])
        if not in_tail.any():
            return pattern
        before_tail = self._pattern_to_last_lag[origin_index[in_tail]]
        tail_pattern = before_tail * self.tail_shares[lag_index[in_tail] - n_lags]
        # The tail's cells are computed last, so the order of the cells has to be restored.
        order_computed = np.argsort(in_tail, kind="stable")
        return pattern.followed_by(tail_pattern)[np.argsort(order_computed)]

    def rates(self, cells: Cells) -> ValueWithJacobian:
        """Compute the fitted rates of past cells, and the projected rates of future ones."""
        if self.prior is None and self.tail is None:
            means = self.factors.means(self.coef, cells)
            return ValueWithJacobian(means, self.factors.jacobian(self.coef, cells))
        pattern = self._pattern_with_tail(cells)
        origin_index, lag_index, _ = cells
        is_future = lag_index > self.grid.last[origin_index]
        past_then_future = self._fitted_factors("origin").followed_by(self._future_origin_factors)
        n_origins = len(self.exposure)
        rows = np.where(is_future, n_origins + origin_index, origin_index)
        return past_then_future[rows] * pattern

    def check_prior(self) -> None:
        """Refuse a pattern that adds up to 0, and warn of a prior that seems in another unit."""
        if self.prior is None:
            return
        size_of_lags = np.abs(self.lag_factors.value).sum()
        pattern_sums = self._pattern_to_last_lag.value
        if not (np.abs(pattern_sums) > _ZERO_PATTERN_SHARE * size_of_lags).all():
            raise ValueError(
                "The lags add up to 0, so there is no share paid for prior= to work on. Leave it "
                "out, or tie the lags."
            )
        estimated = self.cape_cod_loss_ratio.value[0]
        priors = self.prior_loss_ratios.value
        if not estimated > 0:
            return
        priors = priors[priors > 0]
        far_off = priors[np.abs(np.log10(priors / estimated)) > _MAX_LOG10_PRIOR_RATIO]
        if len(far_off):
            warn(
                f"The prior {far_off[0]:g} is more than tenfold off the triangle's own loss ratio, "
                f"{estimated:.3g}. Write 60% as 0.6, and give amounts and premiums in the same "
                "unit."
            )
