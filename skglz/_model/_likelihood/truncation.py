"""Losses that are seen only above a deductible (truncated), and only up to a limit (censored).

With the density f and the survival function S of a loss from the ground up, a row with the
deductible d and the limit u has the likelihood

    f(y) / S(d)   if y < u,
    S(u) / S(d)   if the loss reached the limit.

The range from d to u is the row's *layer*.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from skglz._data._outcomes import Outcomes, Sample
from skglz._messages import which_rows
from skglz._model._likelihood.observations import Observation, Recorded
from skglz._typing import Array, Value
from skglz.distributions import Free, Parameters, Tweedie
from skglz.distributions._family import Family
from skglz.distributions._frozen.truncated import RecordedDistribution, log_passing, log_recorded

#: An amount that falls short of its deductible or limit by at most this share counts as equal to
#: it. That is the rounding error of single precision, in which data are often stored.
_ROUNDING = 2.0**-23


def check_severity(family: Family, purpose: str) -> None:
    """Refuse a family that is not the distribution of one loss. ``purpose`` starts the message."""
    if family.power is None:
        family = family.at_power(2.0)  # A Tweedie's power will be estimated from 2 upwards.
    has_point_masses = family.is_atom(np.array([0.0, 1.0])).any()
    if has_point_masses or not family.has_density:
        raise ValueError(
            f"{purpose} needs a continuous distribution of single losses, such as 'gamma', "
            f"'lognormal', 'pareto' or 'tweedie' with a power of at least 2; got {family.label}."
        )


def checked_layers(
    family: Family, deductible: Array, limit: Array, positions: Array | None
) -> tuple[Array, Array]:
    """Check the deductibles and limits, and return them with infinity for each missing limit.

    ``positions`` gives the rows' numbers for a message.
    """
    limit = np.where(np.isnan(limit), np.inf, limit)
    allows_negative = family.support == "real"

    is_invalid = np.isnan(deductible) | (deductible == np.inf)
    if not allows_negative:
        is_invalid |= (deductible < 0) & np.isfinite(deductible)  # Minus infinity means none.
    if is_invalid.any():
        raise ValueError(
            "The deductible is missing, infinite or negative in "
            f"{which_rows(is_invalid, positions)}. Fill it in, with 0 where there is none."
        )

    least_loss = deductible if allows_negative else deductible.clip(0)
    is_empty = limit <= least_loss
    if is_empty.any():
        raise ValueError(
            f"The limit is not above the deductible in {which_rows(is_empty, positions)}. It "
            "counts from the ground up, so add the deductible to a limit on the payment; and where "
            "there is none, let it be missing or infinite."
        )
    return deductible, limit


def is_censored(rows: Outcomes) -> Array:
    """Mark the losses that reached their limit."""
    return rows.y >= rows.extras["limit"]


def _with_unit_weight(at: Parameters) -> Parameters:
    """Replace the weights, which are all 1, by one number, so that shared values stay numbers."""
    return replace(at, weight=1.0)


def _check_single_losses(sample: Sample) -> None:
    """Refuse rows that stand for more or less than one loss."""
    is_weighted = (sample.weight != 1) | (sample.scale != 1)
    if is_weighted.any():
        raise ValueError(
            "A deductible or a limit applies to a single loss, but the exposure or prior weight "
            f"is not 1 in {which_rows(is_weighted, sample.positions)}. Give each claim a row of "
            "its own, and use weight_type='frequency' for repeated rows."
        )


@dataclass(frozen=True)
class InLayer(Observation):
    """One loss from the ground up, recorded only if above its deductible, and cut at its limit."""

    is_whole: ClassVar[bool] = False
    suits_deviance: ClassVar[bool] = False

    def check(self, family: Family) -> None:
        """Refuse a family that is not one of single losses, or a dispersion not given or by MLE."""
        check_severity(family, "A deductible_column or limit_column")
        if not (family.dispersion_follows_likelihood or family.dispersion_is_given):
            raise ValueError(
                f"dispersion={family.dispersion!r} is for losses that are seen whole, so not with "
                "a deductible_column or limit_column. Use 'mle' or a number."
            )

    def prepare(self, family: Family, sample: Sample) -> Sample:
        return self.as_recorded(family, sample)

    def as_recorded(self, family: Family, sample: Sample) -> Sample:
        """Check that each row is one loss that reaches its deductible, and cut it at its limit."""
        _check_single_losses(sample)
        y = sample.y
        extras = sample.extras
        positions = sample.positions
        deductible, limit = checked_layers(family, extras["deductible"], extras["limit"], positions)

        rounded_up = y + _ROUNDING * np.abs(y)
        is_below = rounded_up < deductible
        if is_below.any():
            raise ValueError(
                f"y is below its deductible in {which_rows(is_below, positions)}. It must be the "
                "loss from the ground up: if the amounts are net of the deductible, add it to them."
            )
        if family.support != "real" and (y <= 0).any():
            raise ValueError(
                f"y is not positive in {which_rows(y <= 0, positions)}, but with a deductible or "
                "a limit each row is one loss. Remove the rows without a loss."
            )
        recorded = np.where(rounded_up >= limit, limit, np.maximum(y, deductible))
        return replace(sample, y=recorded, extras={**extras, "limit": limit})

    def searches(self, family: Family, free: Mapping[str, Free]) -> dict[str, Free]:
        """Give the ranges of the free parameters, with a Tweedie's power kept from 2 upwards."""
        if isinstance(family.distribution, Tweedie):
            # Below the power 2, a Tweedie is a total of several claims.
            return {**free, "power": replace(free["power"], lower=2.0)}
        return dict(free)

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Compute the logarithm of each row's likelihood, by the formula at the top of the file."""
        deductible = rows.extras["deductible"]
        limit = rows.extras["limit"]
        return log_recorded(family.distribution, rows.y, deductible, limit, _with_unit_weight(at))

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Give the log Jacobian from a rate to the user's y, which is 0 at an exposure of 1."""
        return 0.0

    def log_passing(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """Compute ln S(d), the log-probability that a loss exceeds its deductible."""
        return log_passing(family.distribution, rows.extras["deductible"], _with_unit_weight(at))

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        """Give the information as pairs (u, c) for Σ c grad(u) grad(u)'; None for the observed."""
        has_kink = len(family.stages()) > 1
        if not has_kink:
            return None
        # A density with a kink has no observed information, so the squared scores stand in.
        return [(self.log_density(family, rows, at), 1.0)]

    def distribution(self, family: Family, rows: Outcomes, at: Parameters) -> RecordedDistribution:
        """Return the distribution of the losses as they are recorded: truncated and censored."""
        deductible = rows.extras["deductible"]
        limit = rows.extras["limit"]
        return RecordedDistribution(family.distribution, _with_unit_weight(at), deductible, limit)

    def expected(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """Predict the mean of each loss, given that it passes its deductible, cut at its limit."""
        return self.distribution(family, rows, at).mean()

    def record(self, rows: Outcomes) -> Recorded:
        """Sum the deductibles and count the censored losses, to tell if two fits are comparable.

        A row counts as often as it is repeated, and has no other weight.
        """
        deductible = np.nan_to_num(rows.extras["deductible"], neginf=0.0)
        return Recorded(
            deductibles=rows.total(deductible), n_censored=rows.total(is_censored(rows))
        )
