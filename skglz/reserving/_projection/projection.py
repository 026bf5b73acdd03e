"""The means of future cells: the model's own, or a prior's on its pattern, and with any tail."""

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
from skglz.reserving._triangle.periods import comparable, locate, read_times


def read_prior(prior: object, origins: pd.Index, exposed: bool) -> Array | str | None:
    """The parameter ``prior``, checked: "cape_cod", or by origin a loss ratio or NaN for none."""
    if prior is None:
        return None
    ratios: Array | str
    if isinstance(prior, str) and prior == "cape_cod":
        ratios = prior
    elif isinstance(prior, Mapping | pd.Series) and len(prior):
        ratios = _by_origin(dict(prior.items()), origins)
    elif is_number(prior):
        check_number("prior", prior, 0)
        ratios = np.full(len(origins), prior, dtype=float)
    else:
        raise ValueError(
            "prior must be a loss ratio such as 0.6, a dict of origin to loss ratio, or "
            f"'cape_cod'; got {prior!r}."
        )
    if not exposed:
        raise ValueError(
            "prior= is a loss ratio, so it needs each origin's premium. Pass exposure= to to_cells "
            "and set exposure_column='exposure'."
        )
    return ratios


def _by_origin(given: dict[object, float], origins: pd.Index) -> Array:
    """Later origins are passed over, so that the same prior serves at earlier valuations."""
    ratios, times = np.full(len(origins), np.nan), read_times(list(origins), "origin")
    for (key, ratio), k in zip(given.items(), locate(list(given), origins, "origin"), strict=True):
        check_number(f"The prior of origin {key!r}", ratio, 0)
        if k >= 0 and not np.isnan(ratios[k]):
            raise ValueError("prior lists the same origin twice, written in two ways. Remove one.")
        if k >= 0:
            ratios[k] = ratio
            continue
        time = comparable(key, times, "origin")
        if time is None or not 0 < time - times.values[-1] <= np.ptp(times.values) + 12:
            raise ValueError(
                f"prior lists the origin {key!r}, which the triangle does not have. Its origins "
                f"are {first_few(map(str, origins), 3)}; a prior goes by these labels."
            )
    if np.isnan(ratios).all():
        warn("prior lists only origins after the triangle's last, so it is not used. Check them.")
    return ratios


@dataclass(frozen=True)
class Projection:
    """A cell's rate is its origin's level times its part of the origin's pattern."""

    factors: Factors
    coef: Array
    grid: Grid
    exposure: Array
    prior: Array | str | None
    tail: float | str | None

    def _fitted(self, axis: str) -> ValueWithJacobian:
        """The model's own factors of the origins or the lags."""
        term, indices = self.factors.axes[AXES.index(axis)]
        return ValueWithJacobian(
            term.values(self.coef[indices]), self.factors.placed(term.basis, indices)
        )

    def _pattern(self, cells: Cells) -> ValueWithJacobian:
        """The means of cells within the grid, if their origins' factors were 1."""
        unit = self.factors.with_unit_origins()
        return ValueWithJacobian(unit.means(self.coef, cells), unit.jacobian(self.coef, cells))

    def _total(self, which: Array) -> ValueWithJacobian:
        """By origin, the pattern's sum over these cells of the grid."""
        cells = cells_at(self.grid, *np.nonzero(which))
        return self._pattern(cells).summed(cells[0], len(which))

    @cached_property
    def _within(self) -> ValueWithJacobian:
        return self._total(np.ones_like(self.grid.future))

    @property
    def lag_factors(self) -> ValueWithJacobian:
        """The fitted factor of each lag."""
        return self._fitted("lag")

    @cached_property
    def shares(self) -> ValueWithJacobian:
        """The tail's, if there is one."""
        lags = self.lag_factors
        if self.tail is None:
            return lags.known(np.zeros(0))
        return tail_shares(self.tail, self.grid, lags)

    @cached_property
    def _ultimate(self) -> ValueWithJacobian:
        """By origin, the whole pattern. It takes no error from calendar steps still to come.

        Those are to raise or lower the payments, and not to be made up for within a prior.
        """
        within, n = self._within, len(self.exposure)
        whole = within + within * self.shares.combined(np.ones((n, len(self.shares.value))))
        known = sparse.diags_array(1.0 - self.factors.steps_after(self.grid.latest))
        return replace(whole, gradient=whole.gradient @ known)

    @cached_property
    def cape_cod(self) -> ValueWithJacobian:
        """One loss ratio: what the model has paid so far, over the premium that this used up."""
        past, premium = self._total(~self.grid.future), self.exposure[None]
        paid, used_up = self._fitted("origin") * past, past / self._ultimate
        return paid.combined(premium) / used_up.combined(premium)

    @cached_property
    def ratios(self) -> ValueWithJacobian:
        """The prior loss ratio of each origin, or NaN."""
        assert self.prior is not None
        if isinstance(self.prior, str):
            return self.cape_cod[np.zeros(len(self.exposure), dtype=int)]
        return self._fitted("origin").known(self.prior)

    @cached_property
    def _levels(self) -> ValueWithJacobian:
        own = self._fitted("origin")
        if self.prior is None:
            return own
        n = len(own.value)
        both = own.joined(self.ratios / self._ultimate)
        return both[np.arange(n) + n * ~np.isnan(self.ratios.value)]

    def rates(self, cells: Cells) -> ValueWithJacobian:
        """The fitted means of past cells and the projected ones of future cells, per exposure."""
        if self.prior is None and self.tail is None:
            means = self.factors.means(self.coef, cells)
            return ValueWithJacobian(means, self.factors.jacobian(self.coef, cells))
        (i, j, _), n = cells, len(self.grid.lags)
        late = j >= n
        pattern = self._pattern(cells[:, ~late])
        if late.any():
            pattern = pattern.joined(self._within[i[late]] * self.shares[j[late] - n])
            pattern = pattern[np.argsort(np.argsort(late, kind="stable"))]
        levels = self._fitted("origin").joined(self._levels)
        return levels[i + len(self.exposure) * (j > self.grid.last[i])] * pattern

    def check_prior(self) -> None:
        """Refuse a pattern that cannot spread a prior, and warn of a prior in another unit."""
        if self.prior is None:
            return
        size = np.abs(self._fitted("lag").value).sum()
        if not (np.abs(self._within.value) > 1e-9 * size).all():
            raise ValueError(
                "The lags add up to 0, so there is no share paid for prior= to work on. Leave it "
                "out, or tie the lags."
            )
        own, given = self.cape_cod.value[0], self.ratios.value
        given = given[given > 0]
        if own > 0 and len(odd := given[np.abs(np.log10(given / own)) > 1]):
            warn(
                f"The prior {odd[0]:g} is more than tenfold off the triangle's own loss ratio, "
                f"{own:.3g}. Write 60% as 0.6, and give amounts and premiums in the same unit."
            )
