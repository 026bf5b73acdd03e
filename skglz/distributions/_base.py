"""What a distribution tells the rest of the package."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._typing import Array, Value
from skglz.distributions._jet import Jet, subset
from skglz.distributions._special import power_of
from skglz.distributions._variance import PowerVariance, VarianceFunction


def _as_float(x: Value) -> Value:
    return x if isinstance(x, Jet) else np.asarray(x, dtype=float)[()]


@dataclass(frozen=True)
class Parameters:
    """The parameters of some rows; each is a number or an array with one entry for each row.

    Attributes
    ----------
    mean
        The mean per unit of weight.
    dispersion, power
        The variance is usually ``dispersion * abs(mean)**power / weight``.
    weight
        Prior weight times exposure: y is an average over this many units.
    shape
        Further parameters by name.
    """

    mean: Value
    dispersion: Value = 1.0
    power: Value = 0.0
    weight: Value = 1.0
    shape: Mapping[str, Value] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # NumPy's floats give NaN or infinity where Python's would raise.
        for name in ("mean", "dispersion", "power", "weight"):
            object.__setattr__(self, name, _as_float(getattr(self, name)))
        object.__setattr__(self, "shape", {k: _as_float(x) for k, x in self.shape.items()})

    def __getitem__(self, rows: Any) -> Parameters:
        core = (subset(x, rows) for x in (self.mean, self.dispersion, self.power, self.weight))
        mean, dispersion, power, weight = core
        shape = {name: subset(x, rows) for name, x in self.shape.items()}
        return Parameters(mean, dispersion, power, weight, shape)

    @property
    def variance(self) -> Value:
        """``dispersion * abs(mean)**power / weight``."""
        return self.dispersion / self.weight * power_of(abs(self.mean), self.power)

    @property
    def relative_variance(self) -> Value:
        """``variance / mean**2`` for a positive mean; it is free of the mean at power 2."""
        return self.dispersion / self.weight * power_of(self.mean, self.power - 2)


@dataclass(frozen=True)
class Free:
    """How the solver treats a parameter that it estimates.

    Attributes
    ----------
    lower, upper
        Bounds that the estimate may reach; the fit warns when it does.
    log
        Whether the search runs on the logarithm.
    step
        The most that one iteration may move it, on the scale of the search.
    """

    lower: float = -np.inf
    upper: float = np.inf
    log: bool = False
    step: float = 2.0


@dataclass(frozen=True)
class Pilot:
    """What a first quasi-likelihood fit found out about the data, for starting values.

    Attributes
    ----------
    power
        The model's fixed power, or the distribution's default when it is to be estimated.
    dispersion
        The mean of ``weight * (y - mean)**2 / abs(mean)**power``.
    mean, weight
        The weighted average of abs(fitted mean), and the average weight.
    smallest, largest
        The extremes of y.
    smallest_mean
        The smallest fitted mean.
    zeros
        The share of rows with y = 0.
    rows
        The number of rows.
    """

    power: float
    dispersion: float
    mean: float
    weight: float
    smallest: float
    largest: float
    smallest_mean: float
    zeros: float
    rows: float


class Distribution(BaseEstimator):
    """The law of y, an average over ``weight`` units, given its mean and other parameters."""

    name: str = ""
    #: "real", "positive", "nonnegative" or "unit" (from 0 to 1).
    support: str = "positive"
    #: "continuous", "discrete", or "mixed": a density beside a mass at zero.
    measure: str = "continuous"
    #: The power for ``power=None``; None if the variance is no power of the mean.
    default_power: float | None = 2.0
    #: Whether any other power, or "mle", may be given.
    free_power: bool = False
    has_dispersion: bool = True
    #: Whether the variance is proportional to the dispersion.
    proportional: bool = True
    #: How many of the best ``starts`` are followed to their optimum.
    n_searches: int = 1

    # Mathematics

    def log_density(self, y: Array, at: Parameters) -> Value:
        """The log-density of y with all its constants; a log-probability at a point mass."""
        raise NotImplementedError

    def mean(self, at: Parameters) -> Value:
        """The mean of y."""
        return at.mean

    def variance(self, at: Parameters) -> Value:
        """The variance of y."""
        return at.variance

    def deviance(self, y: Array, at: Parameters) -> Array:
        """Each row's weighted deviance; not divided by the dispersion if ``proportional``.

        Unless a family has a deviance of its own, this is the squared Pearson residual.
        """
        if self.proportional:
            at = replace(at, dispersion=1.0)
        return np.square(y - self.mean(at)) / self.variance(at)

    # Fitting

    def shapes(self) -> dict[str, float | None]:
        """Further parameters by name: a number if fixed, None if estimated."""
        return {}

    def free(self, pilot: Pilot) -> dict[str, Free]:
        """How "dispersion", "power" and each shape are searched, should they be estimated."""
        shapes = {name: Free(log=True) for name in self.shapes()}
        return {"dispersion": Free(log=True), "power": Free(-10, 10, step=1.0), **shapes}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        """Candidate starting values for "dispersion", "power" and each shape."""
        shapes = dict.fromkeys(self.shapes(), 1.0)
        return [{"dispersion": pilot.dispersion, "power": pilot.power, **shapes}]

    # The engine's side

    def _label(self) -> str:
        return self.name or type(self).__name__

    def _check_power(self, power: float) -> None:
        """Refuse a fixed power that this family cannot have."""

    def _support(self, power: float | None) -> str:
        """The values of y that can be fitted; None stands for an estimated power."""
        return self.support

    def _default_link(self, power: float | None) -> str:
        return {"real": "identity", "unit": "logit"}.get(self.support, "log")

    def _is_exponential(self, power: float | None) -> bool:
        """Whether the coefficients follow from the variance function alone.

        None asks whether that holds for every power.
        """
        return False

    def _has_density(self, power: float) -> bool:
        return True

    def _is_atom(self, y: Array, power: float) -> Array:
        """The rows whose ``log_density`` is a log-probability."""
        return (y == 0) if self.measure == "mixed" else np.full(len(y), self.measure == "discrete")

    def _variance_function(self, power: float) -> VarianceFunction:
        """The exponential family's variance function, or that of a safe pilot fit."""
        return PowerVariance(0.0 if self.support == "real" else min(max(power, 1.0), 2.0))

    def _stages(self) -> list[Distribution]:
        """Smooth stand-ins, each closer than the last, that are fitted in turn; usually itself."""
        return [self]

    def _differentiate(self, y: Array, at: Parameters) -> Value:
        """``log_density`` as a jet, for parameters that are jets."""
        return self.log_density(y, at)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        """Fisher's information as pairs (u, c): it is the sum of c grad(u) grad(u)'.

        Each u is a function of the parameters, and c a plain array. None if there is no closed
        form, in which case the observed information stands in.
        """
        return None
