"""How y was observed. An observation wraps the distribution, so the solver never learns of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skglz._data._outcomes import Outcomes, Sample
from skglz._messages import which_rows
from skglz._typing import Array, Value
from skglz.distributions import Parameters
from skglz.distributions._family import Family


@dataclass(frozen=True)
class Observation:
    """y is seen exactly, and nothing else is. The other kinds are its subclasses."""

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
