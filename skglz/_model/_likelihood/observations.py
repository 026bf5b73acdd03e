"""How y was observed: by itself, with its number of claims, or with its claims' reciprocals.

An `Observation` turns the distribution's density into the likelihood of what was recorded, so the
solver never learns of the difference. Deductibles and limits are in `truncation`.

In these rows ``y`` is a rate: the user's y divided by the exposure. Their ``extras`` are the
further columns that were passed to the fit, such as ``claim_count``.
"""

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

#: A claim count may miss a whole number by this much from rounding, and the product of a mean claim
#: and its mean reciprocal may fall this far below 1.
_ROUNDING = 1e-6
#: Two sums over the same rows agree to this relative tolerance, in whatever order they were added.
_SAME_SUM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Recorded:
    """Sums of what was recorded beside y. Two likelihoods compare only if theirs are the same."""

    deductibles: float = 0.0
    n_censored: float = 0.0
    n_claims: float = 0.0

    def __add__(self, other: Recorded) -> Recorded:
        return Recorded(*np.add(astuple(self), astuple(other)).tolist())

    def is_same(self, other: Recorded) -> bool:
        """Whether all the sums agree, apart from rounding."""
        return np.allclose(astuple(self), astuple(other), rtol=_SAME_SUM_TOLERANCE, atol=0)


@dataclass(frozen=True)
class Observation:
    """The usual case, in which y is seen exactly and nothing else is. Other cases subclass it."""

    #: Whether y is neither truncated nor censored, so that it has a deviance and residuals.
    is_whole: ClassVar[bool] = True
    #: Whether, in an exponential family, the coefficients can be fitted by the deviance alone.
    suits_deviance: ClassVar[bool] = True

    def check(self, family: Family) -> None:
        """Refuse a family that cannot be observed in this way."""

    def as_recorded(self, family: Family, sample: Sample) -> Sample:
        """Return rows that are to be fitted or scored, with y cut at its limit if it has one."""
        return sample

    def searches(self, family: Family, free: Mapping[str, Free]) -> dict[str, Free]:
        """Narrow the ranges of the free parameters to those that suit this kind of observation."""
        return dict(free)

    def record(self, rows: Outcomes) -> Recorded:
        """Sum what these rows record beside y."""
        return Recorded()

    def expected(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """Predict each row's rate as it would be recorded."""
        # This is ``at.mean`` times the probability of not being an excess zero.
        return family.prediction(at)

    def prepare(self, family: Family, sample: Sample) -> Sample:
        """Check the training rows, and add to their extras whatever the other methods need."""
        return sample

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Compute each row's log-likelihood of its rate, with derivatives if ``at`` has them."""
        return family.log_density(rows.y, at)

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Compute the log Jacobian from a rate to y as the user gave it.

        It is ln(exposure) where the rate has a density, and 0 where it has a point mass.
        """
        if rows.exposure is None:
            return 0.0
        is_continuous = ~family.at_power(float(at.power)).is_atom(rows.y)
        return np.log(rows.exposure, out=np.zeros(len(rows)), where=is_continuous)

    def log_likelihood(self, family: Family, rows: Outcomes, at: Parameters) -> Array:
        """Compute each row's log-likelihood of y as the user gave it."""
        return self.log_density(family, rows, at) - self.log_scale(family, rows, at)

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        """Give Fisher's information as pairs (u, c), which stand for Σ c grad(u) grad(u)'.

        It is None where there is no formula, and the observed information then stands in.
        """
        return family.information(rows.y, at)

    def squared_errors(self, rows: Outcomes, at: Parameters) -> Array:
        """Compute each row's weighted squared error. If all are 0, so is the dispersion."""
        return at.weight * np.square(rows.y - at.mean)

    def rough_dispersions(self, rows: Outcomes, at: Parameters) -> Array:
        """Estimate the dispersion from each row alone. Their mean serves as a starting value."""
        return np.nan_to_num(np.square(rows.y - at.mean) / at.variance, posinf=0)


@dataclass(frozen=True)
class WithReciprocals(Observation):
    """An average inverse Gaussian claim y that comes with the sum of 1 / claim.

    The two are sufficient statistics, so they tell all that the single claims would (ter Berg's
    eq. 5.11). The row's weight is its number of claims.
    """

    def check(self, family: Family) -> None:
        if type(family.distribution) is not InverseGaussian:
            raise ValueError("sum_reciprocals applies to distribution='inverse_gaussian' only.")

    def prepare(self, family: Family, sample: Sample) -> Sample:
        """Check the sums of 1 / claim, and add their mean per claim as the extra "reciprocal"."""
        mean_reciprocal = sample.extras["sum_reciprocals"] / sample.weight
        # By Jensen's inequality, mean(1 / claim) * mean(claim) is at least 1.
        is_impossible = mean_reciprocal * sample.y < 1 - _ROUNDING
        if is_impossible.any():
            raise ValueError(
                "sum_reciprocals is less than any claims could give in "
                f"{which_rows(is_impossible, sample.positions)}. It must hold the sum of "
                "1 / claim, with the number of claims as the exposure."
            )
        return replace(sample, extras={**sample.extras, "reciprocal": mean_reciprocal})

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return family.log_density_of_claims(rows.y, rows.extras["reciprocal"], at)

    def log_scale(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        """Give no log Jacobian: the density is of the single claims, which no exposure divides."""
        return 0.0

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        """Give Fisher's information as pairs (u, c): that of one claim, times their number."""
        of_one_claim = family.information(rows.y, replace(at, weight=1.0))
        if of_one_claim is None:
            return None
        return [(u, c * rows.weight) for u, c in of_one_claim]

    def squared_errors(self, rows: Outcomes, at: Parameters) -> Array:
        """Add the spread of a row's single claims to the weighted squared error of their mean."""
        # This is 0 only if all the claims of a row are equal.
        within_row = (rows.extras["reciprocal"] * rows.y - 1) * np.square(rows.y)
        return super().squared_errors(rows, at) + at.weight * within_row

    def rough_dispersions(self, rows: Outcomes, at: Parameters) -> Array:
        # This is the average of (x - mean)**2 / x over the single claims x.
        misfit = rows.extras["reciprocal"] * at.mean**2 - 2 * at.mean + rows.y
        return misfit * at.mean ** (1 - at.power)


def check_counts(
    count: Array, amount: Array, matters: Array | bool = True, positions: Array | None = None
) -> None:
    """Refuse numbers of claims that contradict their amounts, and warn of fractional ones.

    ``matters`` marks the rows to check, and ``positions`` gives the rows' numbers for a message.
    """
    is_uncounted = matters & (count == 0) & (amount > 0)
    if is_uncounted.any():
        raise ValueError(
            f"y is positive but claim_count is 0 in {which_rows(is_uncounted, positions)}. Count "
            "these claims; skglz.pricing.aggregate_claims takes counts and amounts from one table."
        )
    is_unpaid = matters & (count > 0) & (amount == 0)
    if is_unpaid.any():
        raise ValueError(
            f"claim_count is positive but y is 0 in {which_rows(is_unpaid, positions)}. Leave "
            "claims without a payment out of the count: pass claim_count * (y > 0)."
        )
    is_fraction = matters & (np.abs(count - np.round(count)) > _ROUNDING)
    if is_fraction.any():
        warn(
            f"claim_count is no whole number in {which_rows(is_fraction, positions)}. It should be "
            "the number of claims behind each row, not a frequency, also where y is a rate."
        )


@dataclass(frozen=True)
class WithCounts(Observation):
    """A Tweedie total that comes with its number of claims (Smyth and Jørgensen 2002).

    The likelihood is the Poisson probability of the count, times the gamma density of the total
    given that count.
    """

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
        # Only between the powers 1 and 2 is a Tweedie a Poisson number of gamma claims.
        return {**free, "power": Free(lower=1.01, upper=1.99, step=0.2)}

    def record(self, rows: Outcomes) -> Recorded:
        return Recorded(n_claims=rows.total(rows.extras["claim_count"]))

    def log_density(self, family: Family, rows: Outcomes, at: Parameters) -> Value:
        return log_density_with_count(rows.y, rows.extras["claim_count"], at)

    def information(
        self, family: Family, rows: Outcomes, at: Parameters
    ) -> list[tuple[Value, Value]] | None:
        return information_with_count(rows.y, rows.extras["claim_count"], at)
