"""Losses that are seen only above a deductible, and only up to a limit."""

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

#: An amount within this share of its deductible or limit is at it: single precision.
_ROUNDING = 2.0**-23


def check_severity(family: Family, purpose: str) -> None:
    """Refuse a family that is not the law of one loss."""
    family = family.at_power(2.0) if family.power is None else family
    if family.is_atom(np.array([0.0, 1.0])).any() or not family.has_density:
        raise ValueError(
            f"{purpose} needs a continuous distribution of single losses, such as 'gamma', "
            f"'lognormal', 'pareto' or 'tweedie' with a power of at least 2; got {family.label}."
        )


def checked_layers(
    family: Family, deductible: Array, limit: Array, positions: Array | None
) -> tuple[Array, Array]:
    """The deductibles, and the limits with infinity where they are missing."""
    limit, on_line = np.where(np.isnan(limit), np.inf, limit), family.support == "real"
    wrong = np.isnan(deductible) | (deductible == np.inf)
    if (wrong := wrong | ((deductible < 0) & np.isfinite(deductible) & (not on_line))).any():
        raise ValueError(
            f"The deductible is missing, infinite or negative in {which_rows(wrong, positions)}. "
            "Fill it in, with 0 where there is none."
        )
    if (wrong := limit <= (deductible if on_line else deductible.clip(0))).any():
        raise ValueError(
            f"The limit is not above the deductible in {which_rows(wrong, positions)}. It counts "
            "from the ground up, so add the deductible to a limit on the payment; and where there "
            "is none, let it be missing or infinite."
        )
    return deductible, limit


def is_censored(rows: Outcomes) -> Array:
    """Which losses reached their limit."""
    return rows.y >= rows.extras["limit"]


def _single(at: Parameters) -> Parameters:
    """Every weight is 1. As one number, it keeps what the rows share from becoming an array."""
    return replace(at, weight=1.0)


@dataclass(frozen=True)
class InLayer(Observation):
    """y is one loss from the ground up, given that it is above its deductible, cut at its limit."""

    is_whole: ClassVar[bool] = False
    suits_deviance: ClassVar[bool] = False

    def check(self, family: Family) -> None:
        check_severity(family, "A deductible_column or limit_column")
        if family.dispersion not in ("auto", "mle") and not isinstance(family.dispersion, float):
            raise ValueError(
                f"dispersion={family.dispersion!r} is for losses that are seen whole, so not with "
                "a deductible_column or limit_column. Use 'mle' or a number."
            )

    def prepare(self, family: Family, sample: Sample) -> Sample:
        return self.as_recorded(family, sample)

    def as_recorded(self, family: Family, sample: Sample) -> Sample:
        y, extras, positions = sample.y, sample.extras, sample.positions
        if (several := (sample.weight != 1) | (sample.scale != 1)).any():
            raise ValueError(
                "A deductible or a limit applies to a single loss, but the exposure or prior "
                f"weight is not 1 in {which_rows(several, positions)}. Give each claim a row of "
                "its own, and use weight_type='frequency' for repeated rows."
            )
        deductible, limit = checked_layers(family, extras["deductible"], extras["limit"], positions)
        slack = _ROUNDING * np.abs(y)
        if (below := y + slack < deductible).any():
            raise ValueError(
                f"y is below its deductible in {which_rows(below, positions)}. It must be the loss "
                "from the ground up: if the amounts are net of the deductible, add it to them."
            )
        if family.support != "real" and (nothing := y <= 0).any():
            raise ValueError(
                f"y is not positive in {which_rows(nothing, positions)}, but with a deductible or "
                "a limit each row is one loss. Remove the rows without a loss."
            )
        y = np.where(y + slack >= limit, limit, np.maximum(y, deductible))
        return replace(sample, y=y, extras={**extras, "limit": limit})

    def searches(self, family: Family, free: Mapping[str, Free]) -> dict[str, Free]:
        if isinstance(family.distribution, Tweedie):  # below power 2 it is a total of claims
            return {**free, "power": replace(free["power"], lower=2.0)}
        return dict(free)

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        layer = rows.extras["deductible"], rows.extras["limit"]
        return log_recorded(family.distribution, rows.y, *layer, _single(at))

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return 0.0

    def log_passing(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """ln of the chance that a loss is recorded at all."""
        return log_passing(family.distribution, rows.extras["deductible"], _single(at))

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        kinked = len(family.stages()) > 1  # and so without an observed information
        return [(self.log_density(family, rows, at), 1.0)] if kinked else None

    def distribution(self, family: Family, rows: Outcomes, at: Parameters) -> RecordedDistribution:
        """That of the recorded losses."""
        layer = rows.extras["deductible"], rows.extras["limit"]
        return RecordedDistribution(family.distribution, _single(at), *layer)

    def expected(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        return self.distribution(family, rows, at).mean()

    def record(self, rows: Outcomes) -> Recorded:
        deductible = np.nan_to_num(rows.extras["deductible"], neginf=0.0)
        return Recorded(
            deductibles=rows.total(deductible), n_censored=rows.total(is_censored(rows))
        )
