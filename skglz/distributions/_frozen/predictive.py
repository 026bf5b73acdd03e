"""Frozen, vectorised distributions in the style of ``scipy.stats``, for each row of a prediction.

These classes check and broadcast a user's arguments, and leave the mathematics to a "law", which is
a distribution with each row's parameters filled in (`_laws.base`). A row is "certain" if it is 0
for certain, as with no exposure. No law describes such a row, so its answers are put in here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from skglz._pickling import pickled_by_public_name
from skglz._random import Seed
from skglz._typing import Array, Value, Vector
from skglz.distributions._base import Distribution
from skglz.distributions._compound import CompoundLaw
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.evaluation import draw, evaluate
from skglz.distributions._laws.numeric import MomentsLaw
from skglz.distributions._parameters import Parameters
from skglz.distributions._registry import get_distribution

#: What picks rows out of a prediction.
RowIndex: TypeAlias = int | slice | Sequence[int] | Array
#: These attributes follow from a distribution's arguments, so they are left out of a pickle and
#: ignored in an old one. Only skglz 0.1.0 had "_total".
_DERIVED = ("_certain", "_law", "_usable", "_total")


def _number_if_constant(values: Value) -> Value:
    """Replace an array whose rows are all the same by that one number, which saves work."""
    if np.ndim(values) and len(values) and np.all(values == values[0]):
        return values[0]
    return values


@dataclass(frozen=True)
class _ScaledDensity(MomentsLaw):
    """The log-density of ``scale`` times y, dressed as a law so that `evaluate` broadcasts it."""

    distribution: Distribution
    scale: Value

    def is_valid(self) -> Value:
        return True  # The density itself is NaN for invalid parameters.

    def log_density(self, x: Array) -> Array:
        y = x / self.scale
        power = np.max(self.at.power)
        if not self.distribution._has_density(power):
            raise self._no_probabilities()
        # Scaling stretches a density, but leaves the probability of a point mass as it is.
        log_jacobian = np.where(self.distribution._is_atom(y, power), 0.0, np.log(self.scale))
        log_density = self.distribution.log_density(y, self.at) - log_jacobian
        return np.where(np.isinf(x), -np.inf, log_density)


@dataclass(frozen=True, kw_only=True)
class _UserLaw(Affine):
    """A scaled law that calls the public methods of a user's distribution, such as its ``cdf``.

    Any of them that the user has not overridden falls back to the numerical law.
    """

    distribution: Distribution
    at: Parameters

    def skewness(self) -> Value:
        return self.distribution.skewness(self.at)

    def tail(self, x: Array, upper: bool) -> Array:
        tail = self.distribution.sf if upper else self.distribution.cdf
        return tail(x / self.factor, self.at)

    def quantile(self, q: Array, upper: bool) -> Array:
        quantile = self.distribution.isf if upper else self.distribution.ppf
        return self.factor * quantile(q, self.at)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.factor * self.distribution.rvs(self.at, size, rng)

    def limited_mean(self, x: Array) -> Array:
        """E min(Y, x)."""
        return self.factor * self.distribution.limited_expected_value(x / self.factor, self.at)


@pickled_by_public_name
class FrozenDistribution:
    """The methods of a distribution with one law for each row.

    Arguments broadcast against the rows, which are on the last axis.
    """

    #: The rows that are 0 for certain. Its shape is that of the rows.
    _certain: Array

    def _prepare(self) -> None:
        """Check the arguments, and set the attributes that follow from them."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name not in _DERIVED})
        self._prepare()

    @cached_property
    def _law(self) -> Law:
        """The law of each row. On the rows that are certain it is arbitrary."""
        raise NotImplementedError

    def _log_density(self, y: Array) -> Array:
        """The log-density of y. On the rows that are certain it is arbitrary."""
        raise NotImplementedError

    def _apply(self, function: Callable[..., Value], if_certain: Value, *arguments: Array) -> Array:
        """Compute ``function(law, *arguments)``, but give ``if_certain`` on the certain rows."""
        values = evaluate(self._law, function, *arguments)
        return self._with_certain_rows(values, if_certain, *arguments)

    def _with_certain_rows(self, values: Array, if_certain: Value, *arguments: Array) -> Array:
        """Put ``if_certain`` on the rows that are certain, or NaN where an argument is NaN."""
        for argument in arguments:
            if_certain = np.where(np.isnan(argument), np.nan, if_certain)
        return np.where(self._certain, if_certain, values)[()]

    def __getitem__(self, rows: RowIndex) -> FrozenDistribution:
        raise NotImplementedError

    def __len__(self) -> int:
        return self._certain.size

    def mean(self) -> Array:
        """The mean; infinite or NaN where there is none."""
        return self._apply(lambda law: law.mean(), 0.0)

    def var(self) -> Array:
        """The variance."""
        return self._apply(lambda law: law.variance(), 0.0)

    def std(self) -> Array:
        """The standard deviation."""
        return np.sqrt(self.var())

    def skewness(self) -> Array:
        """The third central moment over the cube of the standard deviation."""
        return self._apply(lambda law: law.skewness(), np.nan)

    def median(self) -> Array:
        """The least value whose `cdf` is at least one half."""
        return self.ppf(0.5)

    def logpdf(self, y: Vector) -> Array:
        """The log-density, or the log-probability at a point mass: the log-likelihood of y."""
        y = np.asarray(y, dtype=float)
        if_certain = np.where(y == 0, 0.0, -np.inf)
        return self._with_certain_rows(self._log_density(y), if_certain, y)

    def pdf(self, y: Vector) -> Array:
        """The density, or the probability at a point mass."""
        return np.exp(self.logpdf(y))

    logpmf = logpdf
    pmf = pdf

    def mass(self, y: Vector) -> Array:
        """The probability of exactly y: the jump of `cdf` there."""
        y = np.asarray(y, dtype=float)
        return self._apply(lambda law, y: law.mass(y), y == 0, y)

    def cdf(self, y: Vector) -> Array:
        """The probability of y or less."""
        y = np.asarray(y, dtype=float)
        return self._apply(lambda law, y: law.tail(y, upper=False), y >= 0, y)

    def sf(self, y: Vector) -> Array:
        """The probability of more than y, accurate far into the tail."""
        y = np.asarray(y, dtype=float)
        return self._apply(lambda law, y: law.tail(y, upper=True), y < 0, y)

    def ppf(self, q: Vector) -> Array:
        """The least value whose `cdf` is at least q; NaN for q outside [0, 1]."""
        return self._quantile(q, upper=False)

    def isf(self, q: Vector) -> Array:
        """The least value whose `sf` is at most q; NaN for q outside [0, 1]."""
        return self._quantile(q, upper=True)

    def _quantile(self, q: Vector, upper: bool) -> Array:
        q = np.asarray(q, dtype=float)
        if_certain = np.where((q >= 0) & (q <= 1), 0.0, np.nan)
        return self._apply(lambda law, q: law.quantile(q, upper), if_certain, q)

    def interval(self, level: Vector = 0.95) -> tuple[Array, Array]:
        """The ends of the central interval that holds at least this probability."""
        level = np.asarray(level, dtype=float)
        if not np.all((level >= 0) & (level <= 1)):
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random draws: one for each row, or n for each with ``size=(n, len(self))``.

        ``random_state`` is an integer, a NumPy ``Generator`` or a ``RandomState``.
        """
        return self._with_certain_rows(draw(self._law, size, random_state), if_certain=0.0)

    def limited_expected_value(self, limit: Vector) -> Array:
        """The mean of min(y, limit)."""
        limit = np.asarray(limit, dtype=float)
        return self._apply(lambda law, x: law.limited_mean(x), np.minimum(limit, 0), limit)

    def layer(self, attachment: Vector, limit: Vector = np.inf) -> Array:
        """The expected payment of ``limit`` in excess of ``attachment``.

        That is the mean of min(max(y - attachment, 0), limit).
        """
        attachment = np.asarray(attachment, dtype=float)
        limit = np.asarray(limit, dtype=float)
        if np.any(limit < 0) or np.any(attachment == -np.inf):
            raise ValueError(
                "limit is the layer's width, so it must be at least 0, and attachment must be "
                "finite."
            )
        if_certain = np.clip(-attachment, 0, limit)
        top = attachment + limit
        return self._apply(lambda law, *ends: law.layer(*ends), if_certain, attachment, top)

    def crps(self, y: Vector) -> Array:
        """The continuous ranked probability score of y, in its units; less is better."""
        y = np.asarray(y, dtype=float)
        return self._apply(lambda law, y: law.crps(y), np.abs(y), y)


class PredictiveDistribution(FrozenDistribution):
    """The distribution of each row's outcome, with methods like those of ``scipy.stats``.

    Parameters
    ----------
    distribution : str or Distribution
        The family.
    at : Parameters
        Its parameters for the rate, each a number or an array with one entry for each row.
    scale : float or array, default=1.0
        The outcome is ``scale`` times the rate; usually it is the exposure. A row whose scale is
        0 is 0 for certain.

    Examples
    --------
    >>> from skglz.distributions import Parameters, PredictiveDistribution
    >>> claims = PredictiveDistribution("gamma", Parameters([1000, 2000], dispersion=1, power=2))
    >>> claims.layer(attachment=1000, limit=4000).round(1)
    array([ 361.1, 1048.9])
    """

    def __init__(
        self, distribution: str | Distribution, at: Parameters, scale: Vector = 1.0
    ) -> None:
        self.distribution = get_distribution(distribution)
        self.distribution.shapes()  # This checks the arguments of its constructor.
        self.at = at
        self.scale = np.asarray(scale, dtype=float)[()]
        self._prepare()

    def _prepare(self) -> None:
        """Check the arguments, and mark in ``_certain`` the rows that are 0 for certain."""
        at = self.at
        if not np.all((self.scale >= 0) & np.isfinite(self.scale)):
            raise ValueError("scale must be finite and not negative.")
        shape = _ScaledDensity(self.distribution, at, self.scale).shape()
        if len(shape) > 1:
            raise ValueError(f"Parameters need one entry for each row; got the shape {shape}.")
        # At power 0 a Tweedie is a normal, which varies even if its mean is 0.
        is_nonnegative = (at.power != 0) & (self.distribution.support == "nonnegative")
        no_claims = (at.mean == 0) & is_nonnegative
        self._certain = np.broadcast_to((self.scale == 0) | no_claims, shape)

    def __repr__(self) -> str:
        return f"PredictiveDistribution({self.distribution!r}, {len(self)} rows)"

    def __getitem__(self, rows: RowIndex) -> PredictiveDistribution:
        shape = self._certain.shape or (1,)
        at = self.at.map(lambda x: np.broadcast_to(x, shape)[rows])
        return PredictiveDistribution(self.distribution, at, np.full(shape, self.scale)[rows])

    @cached_property
    def _usable(self) -> tuple[Parameters, Value]:
        """The parameters and the scale, with a weight and a scale of 1 on the certain rows."""
        at = self.at
        scale = self.scale
        if self._certain.any():
            at = replace(at, weight=np.where(self._certain, 1.0, at.weight))
            scale = np.where(self._certain, 1.0, scale)
        return at.map(_number_if_constant), _number_if_constant(scale)

    @cached_property
    def _law(self) -> Law:
        at, scale = self._usable
        law = self.distribution._freeze(at)
        scale = np.full(self._certain.shape, scale)
        if self.distribution._has_own_methods():
            return _UserLaw(law, scale, distribution=self.distribution, at=at)
        return law.scaled(scale)

    def _log_density(self, y: Array) -> Array:
        at, scale = self._usable
        return evaluate(_ScaledDensity(self.distribution, at, scale), _ScaledDensity.log_density, y)


class CompoundDistribution(FrozenDistribution):
    """The total of a random number of claims on each row, with the methods of a prediction.

    Parameters
    ----------
    frequency : PredictiveDistribution
        The number of claims: Poisson, negative binomial or binomial. An over-dispersed Poisson
        number is the dispersion times a Poisson count.
    severity : PredictiveDistribution
        One claim. The average of n claims has this law at n times the weight, which is exact for
        the gamma, the inverse Gaussian and the normal.

    Examples
    --------
    >>> from skglz.distributions import CompoundDistribution, Parameters, PredictiveDistribution
    >>> count = PredictiveDistribution("poisson", Parameters([0.1, 2.0]))
    >>> claim = PredictiveDistribution("gamma", Parameters(1000, dispersion=1, power=2))
    >>> CompoundDistribution(count, claim).mass(0).round(4)
    array([0.9048, 0.1353])
    """

    def __init__(self, frequency: PredictiveDistribution, severity: PredictiveDistribution) -> None:
        self.frequency = frequency
        self.severity = severity
        self._prepare()

    def _prepare(self) -> None:
        """Refuse a severity that is not continuous, and set the certain rows and the law."""
        self._certain = np.asarray(self.frequency._certain | self.severity._certain)
        count_at, count_scale = self.frequency._usable
        claim_at, claim_scale = self.severity._usable
        family = self.severity.distribution
        power = np.max(claim_at.power)
        has_zero_mass = family._is_atom(np.zeros(1), power).any()
        if has_zero_mass or not family._has_density(power):
            raise ValueError(f"The severity must be continuous; got {family._label()}.")

        with np.errstate(all="ignore"):
            # The number of claims is scale * y, where weight * y is ``batch`` times the count.
            count, batch = self.frequency.distribution._claim_count(count_at)
            batch = batch * (count_scale / count_at.weight)
            # The claims are summed in a unit that makes their parameters vary less by row.
            claim_at, unit = family._unit_mean(claim_at)
        total = CompoundLaw(count, family, claim_at, batch).map(_number_if_constant)
        self._law = Affine(total, np.full(self._certain.shape, unit * claim_scale))

    def __repr__(self) -> str:
        return f"CompoundDistribution({self.frequency!r}, {self.severity!r})"

    def __getitem__(self, rows: RowIndex) -> CompoundDistribution:
        positions = np.arange(len(self))[rows]
        # A part with one row stands for every row.
        frequency = self.frequency[positions % len(self.frequency)]
        severity = self.severity[positions % len(self.severity)]
        return CompoundDistribution(frequency, severity)

    def _log_density(self, y: Array) -> Array:
        def log_density(scaled: Affine, y: Array) -> Array:
            assert isinstance(scaled.law, CompoundLaw)
            log_jacobian = np.where(y == 0, 0.0, np.log(scaled.scale))
            return scaled.law.log_density(y / scaled.scale) - log_jacobian

        return evaluate(self._law, log_density, y)
