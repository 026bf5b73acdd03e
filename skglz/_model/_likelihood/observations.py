"""How y was observed. An observation wraps the distribution, so the solver never learns of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import ClassVar

import numpy as np

from skglz._data._outcomes import Outcomes, Sample
from skglz._messages import warn, which_rows
from skglz._typing import Array, Value
from skglz.distributions import Free, InverseGaussian, Parameters, Tweedie
from skglz.distributions._families.tweedie import information_with_count, log_density_with_count
from skglz.distributions._family import Family


@dataclass(frozen=True)
class Recorded:
    """Sums of what was recorded beside y. Two likelihoods compare only if theirs are the same."""

    deductibles: float = 0.0
    n_censored: float = 0.0
    n_claims: float = 0.0

    def __add__(self, other: Recorded) -> Recorded:
        return Recorded(*np.add(astuple(self), astuple(other)).tolist())

    def is_same(self, other: Recorded) -> bool:
        return np.allclose(astuple(self), astuple(other), rtol=1e-9, atol=0)


@dataclass(frozen=True)
class Observation:
    """y is seen exactly, and nothing else is. The other kinds are its subclasses."""

    #: Whether y follows the family's distribution, so that it has a deviance and residuals.
    is_whole: ClassVar[bool] = True
    #: Whether an exponential family's deviance is all that the likelihood knows.
    suits_deviance: ClassVar[bool] = True

    def check(self, family: Family) -> None:
        """Refuse a family that cannot be observed in this way."""

    def as_recorded(self, family: Family, sample: Sample) -> Sample:
        """Rows that are to be fitted or judged, with y as far as it was seen."""
        return sample

    def searches(self, family: Family, free: Mapping[str, Free]) -> dict[str, Free]:
        """The distribution's searches, kept to where it can be observed in this way."""
        return dict(free)

    def record(self, rows: Outcomes) -> Recorded:
        return Recorded()

    def expected(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """What the model predicts for each row's rate as it is recorded."""
        return family.prediction(at)

    def prepare(self, family: Family, sample: Sample) -> Sample:
        """The rows checked, with whatever the other methods need among their extras."""
        return sample

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Each row's log-likelihood in terms of its rate. The parameters may be jets."""
        return family.log_density(rows.y, at)

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """By how much that exceeds the log-likelihood of y as the user gave it."""
        if rows.exposure is None:
            return 0.0
        continuous = ~family.at_power(float(at.power)).is_atom(rows.y)
        return np.log(rows.exposure, out=np.zeros(len(rows)), where=continuous)

    def log_likelihood(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """Each row's log-likelihood of y as the user gave it."""
        return self.log_density(family, rows, at) - self.log_scale(family, rows, at)

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        """As `Family.information`. Where it is None, the observed information stands in."""
        return family.information(rows.y, at)

    def squared_errors(self, rows: Outcomes, at: Parameters) -> Array:
        """Each row's weighted squared error, which is all 0 if the dispersion must be."""
        return at.weight * np.square(rows.y - at.mean)

    def rough_dispersions(self, rows: Outcomes, at: Parameters) -> Array:
        """Each row's estimate of the dispersion, for a starting value."""
        return np.nan_to_num(np.square(rows.y - at.mean) / at.variance, posinf=0)


@dataclass(frozen=True)
class WithReciprocals(Observation):
    """y comes with the sum of 1 / claim, and together they tell all that single claims would.

    That holds for the inverse Gaussian (ter Berg's eq. 5.11).
    """

    def check(self, family: Family) -> None:
        if type(family.distribution) is not InverseGaussian:
            raise ValueError("sum_reciprocals applies to distribution='inverse_gaussian' only.")

    def prepare(self, family: Family, sample: Sample) -> Sample:
        reciprocal = sample.extras["sum_reciprocals"] / sample.weight
        if (odd := reciprocal * sample.y < 1 - 1e-6).any():
            raise ValueError(
                "sum_reciprocals is less than any claims could give in "
                f"{which_rows(odd, sample.positions)}. It must hold the sum of 1 / claim, with the "
                "number of claims as the exposure."
            )
        return replace(sample, extras={**sample.extras, "reciprocal": reciprocal})

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return family.log_density_of_claims(rows.y, rows.extras["reciprocal"], at)

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return 0.0

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        single = family.information(rows.y, replace(at, weight=1.0))
        return single and [(u, c * rows.weight) for u, c in single]

    def squared_errors(self, rows: Outcomes, at: Parameters) -> Array:
        within = (rows.extras["reciprocal"] * rows.y - 1) * np.square(rows.y)
        return super().squared_errors(rows, at) + at.weight * within

    def rough_dispersions(self, rows: Outcomes, at: Parameters) -> Array:
        # The average of (x - mean)**2 / x over the single claims x.
        misfit = rows.extras["reciprocal"] * at.mean**2 - 2 * at.mean + rows.y
        return misfit * at.mean ** (1 - at.power)


def check_counts(
    count: Array, amount: Array, matters: Array | bool = True, positions: Array | None = None
) -> None:
    """Refuse numbers of claims that contradict their amounts, in the rows that matter."""
    if (odd := matters & (count == 0) & (amount > 0)).any():
        raise ValueError(
            f"y is positive but claim_count is 0 in {which_rows(odd, positions)}. Count these "
            "claims; skglz.pricing.aggregate_claims takes counts and amounts from one table."
        )
    if (odd := matters & (count > 0) & (amount == 0)).any():
        raise ValueError(
            f"claim_count is positive but y is 0 in {which_rows(odd, positions)}. Leave claims "
            "without a payment out of the count: pass claim_count * (y > 0)."
        )
    if (odd := matters & (np.abs(count - np.round(count)) > 1e-6)).any():
        warn(
            f"claim_count is no whole number in {which_rows(odd, positions)}. It should be the "
            "number of claims behind each row, not a frequency, also where y is a rate."
        )


@dataclass(frozen=True)
class WithCounts(Observation):
    """A Tweedie total comes with its number of claims (Smyth and Jørgensen 2002)."""

    suits_deviance: ClassVar[bool] = False

    def check(self, family: Family) -> None:
        if type(family.distribution) is not Tweedie or not 1 < family.start_power < 2:
            raise ValueError(
                "claim_count applies to distribution='tweedie' with a power between 1 and 2, or "
                "'mle'. For another severity pass the counts as its exposure, or use "
                "FrequencySeverityRegressor."
            )

    def prepare(self, family: Family, sample: Sample) -> Sample:
        check_counts(sample.extras["claim_count"], sample.y, positions=sample.positions)
        return sample

    def searches(self, family: Family, free: Mapping[str, Free]) -> dict[str, Free]:
        return {**free, "power": Free(1.01, 1.99, step=0.2)}

    def record(self, rows: Outcomes) -> Recorded:
        return Recorded(n_claims=rows.total(rows.extras["claim_count"]))

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return log_density_with_count(rows.y, rows.extras["claim_count"], at)

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        return information_with_count(rows.y, rows.extras["claim_count"], at)
