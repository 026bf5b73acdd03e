"""What passes between a fit and a distribution: parameters, their bounds, and facts for a start.

While a fit differentiates the likelihood, parameters are jets: arrays that carry their derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skglz._pickling import pickled_by_public_name
from skglz._typing import Value
from skglz.distributions._math.jet import Jet
from skglz.distributions._math.special import power_of


def _as_float(x: Value) -> Value:
    """Convert to a NumPy float, or an array of them. A jet stays as it is."""
    return x if isinstance(x, Jet) else np.asarray(x, dtype=float)[()]


@pickled_by_public_name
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

    Examples
    --------
    >>> from skglz.distributions import Parameters
    >>> Parameters(mean=[10, 20], dispersion=0.5, power=2, weight=[1, 4]).variance
    array([50., 50.])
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
        shape = {name: _as_float(value) for name, value in self.shape.items()}
        object.__setattr__(self, "shape", shape)

    def map(self, function: Callable[[Value], Value]) -> Parameters:
        """These parameters, with ``function`` applied to each that is not a plain number."""

        def apply(value: Value) -> Value:
            return function(value) if isinstance(value, Jet) or np.ndim(value) else value

        shape = {name: apply(value) for name, value in self.shape.items()}
        return Parameters(
            apply(self.mean), apply(self.dispersion), apply(self.power), apply(self.weight), shape
        )

    def __getitem__(self, rows: Any) -> Parameters:
        return self.map(lambda x: x[rows])

    def arguments(self) -> list[Value]:
        """The mean, dispersion, power and shapes, in that order: a likelihood's variables."""
        return [self.mean, self.dispersion, self.power, *self.shape.values()]

    def with_arguments(self, values: Sequence[Value]) -> Parameters:
        """Parameters with the same weights and new values, given in the order of `arguments`."""
        mean, dispersion, power, *shapes = values
        shape = dict(zip(self.shape, shapes, strict=True))
        return Parameters(mean, dispersion, power, self.weight, shape)

    @property
    def has_jets(self) -> bool:
        """Whether any parameter carries derivatives."""
        return any(isinstance(x, Jet) for x in self.arguments())

    @property
    def variance(self) -> Value:
        """``dispersion * abs(mean)**power / weight``."""
        return self.dispersion / self.weight * power_of(abs(self.mean), self.power)

    @property
    def relative_variance(self) -> Value:
        """``variance / mean**2`` for a positive mean; it is free of the mean at power 2."""
        return self.dispersion / self.weight * power_of(self.mean, self.power - 2)


@pickled_by_public_name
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
        The longest move in one iteration, on the scale of the search.

    Examples
    --------
    >>> from skglz.distributions import Free
    >>> Free(0.5, 1000.0, log=True)
    Free(lower=0.5, upper=1000.0, log=True, step=2.0)
    """

    lower: float = -np.inf
    upper: float = np.inf
    log: bool = False
    step: float = 2.0


@pickled_by_public_name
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

    Examples
    --------
    >>> from skglz.distributions import Gamma, Pilot
    >>> pilot = Pilot(2.0, 0.8, 900, 1, 5, 7000, smallest_mean=400, zeros=0, rows=250)
    >>> Gamma().starts(pilot)
    [{'dispersion': 0.8, 'power': 2.0}]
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
