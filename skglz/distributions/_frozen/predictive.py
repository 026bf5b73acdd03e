"""Frozen, vectorised distributions in the style of ``scipy.stats``, with one law for each row."""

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
from skglz.distributions._laws.base import Affine, Law, draw, evaluate
from skglz.distributions._laws.numeric import MomentsLaw
from skglz.distributions._parameters import Parameters
from skglz.distributions._registry import get_distribution

#: What picks rows out of a prediction.
RowIndex: TypeAlias = int | slice | Sequence[int] | Array
#: What follows from a distribution's arguments, and so is left out of a pickle and ignored in an
#: old one. Only skglz 0.1.0 had "_total".
_DERIVED = ("_certain", "_law", "_usable", "_total")


def _number_if_constant(x: Value) -> Value:
    """A number in place of an array whose rows are all the same, which saves work."""
    return x[0] if np.ndim(x) and len(x) and np.all(x == x[0]) else x


@dataclass(frozen=True)
class _ScaledDensity(MomentsLaw):
    """Carries the log-density of ``scale`` times y through `evaluate`."""

    distribution: Distribution
    scale: Value

    def is_valid(self) -> Value:
        return True

    def log_density(self, x: Array) -> Array:
        y, power = x / self.scale, np.max(self.at.power)
        if not self.distribution._has_density(power):
            return self.lower
        jacobian = np.where(self.distribution._is_atom(y, power), 0.0, np.log(self.scale))
        return np.where(np.isinf(x), -np.inf, self.distribution.log_density(y, self.at) - jacobian)


@dataclass(frozen=True, kw_only=True)
class _UserLaw(Affine):
    """Asks a user's distribution for its closed forms, and ``law`` for the rest."""

    distribution: Distribution
    at: Parameters

    def skewness(self) -> Value:
        return self.distribution.skewness(self.at)

    def tail(self, x: Array, upper: bool) -> Array:
        return (self.distribution.sf if upper else self.distribution.cdf)(x / self.factor, self.at)

    def quantile(self, q: Array, upper: bool) -> Array:
        return self.factor * (self.distribution.isf if upper else self.distribution.ppf)(q, self.at)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.factor * self.distribution.rvs(self.at, size, rng)

    def limited_mean(self, x: Array) -> Array:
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
        """The law of each row; anything valid on the rows that are certain."""
        raise NotImplementedError

    def _log_density(self, y: Array) -> Array:
        raise NotImplementedError

    def _apply(self, function: Callable[..., Value], if_certain: Value, *arguments: Array) -> Array:
        return self._choose(evaluate(self._law, function, *arguments), if_certain, *arguments)

    def _choose(self, values: Array, if_certain: Value, *arguments: Array) -> Array:
        for x in arguments:
            if_certain = np.where(np.isnan(x), np.nan, if_certain)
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
        return self._choose(self._log_density(y), np.where(y == 0, 0.0, -np.inf), y)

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
        return self._apply(lambda law, y: law.tail(y, False), y >= 0, y)

    def sf(self, y: Vector) -> Array:
        """The probability of more than y, accurate far into the tail."""
        y = np.asarray(y, dtype=float)
        return self._apply(lambda law, y: law.tail(y, True), y < 0, y)

    def ppf(self, q: Vector) -> Array:
        """The least value whose `cdf` is at least q; NaN for q outside [0, 1]."""
        return self._quantile(q, False)

    def isf(self, q: Vector) -> Array:
        """The least value whose `sf` is at most q; NaN for q outside [0, 1]."""
        return self._quantile(q, True)

    def _quantile(self, q: Vector, upper: bool) -> Array:
        q = np.asarray(q, dtype=float)
        zero = np.where((q >= 0) & (q <= 1), 0.0, np.nan)
        return self._apply(lambda law, q: law.quantile(q, upper), zero, q)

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
        return self._choose(draw(self._law, size, random_state), 0.0)

    def limited_expected_value(self, limit: Vector) -> Array:
        """The mean of min(y, limit)."""
        limit = np.asarray(limit, dtype=float)
        return self._apply(lambda law, x: law.limited_mean(x), np.minimum(limit, 0), limit)

    def layer(self, attachment: Vector, limit: Vector = np.inf) -> Array:
        """The expected payment of ``limit`` in excess of ``attachment``.

        That is the mean of min(max(y - attachment, 0), limit).
        """
        attachment, limit = np.asarray(attachment, dtype=float), np.asarray(limit, dtype=float)
        if np.any(limit < 0) or np.any(attachment == -np.inf):
            raise ValueError("limit is the layer's width, at least 0, above a finite attachment.")
        ends = attachment, attachment + limit
        return self._apply(lambda law, a, b: law.layer(a, b), np.clip(-attachment, 0, limit), *ends)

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
        self.distribution.shapes()
        self.at = at
        self.scale = np.asarray(scale, dtype=float)[()]
        self._prepare()

    def _prepare(self) -> None:
        at = self.at
        if not np.all((self.scale >= 0) & np.isfinite(self.scale)):
            raise ValueError("scale must be finite and not negative.")
        shape = _ScaledDensity(self.distribution, at, self.scale).shape()
        if len(shape) > 1:
            raise ValueError(f"Parameters need one entry for each row; got the shape {shape}.")
        no_claims = (at.mean == 0) & (at.power != 0) & (self.distribution.support == "nonnegative")
        self._certain = np.broadcast_to((self.scale == 0) | no_claims, shape)

    def __repr__(self) -> str:
        return f"PredictiveDistribution({self.distribution!r}, {len(self)} rows)"

    def __getitem__(self, rows: RowIndex) -> PredictiveDistribution:
        shape = self._certain.shape or (1,)
        at = self.at.map(lambda x: np.broadcast_to(x, shape)[rows])
        return PredictiveDistribution(self.distribution, at, np.full(shape, self.scale)[rows])

    @cached_property
    def _usable(self) -> tuple[Parameters, Value]:
        """The parameters and scale, with harmless ones on the rows that are certain."""
        at, scale, certain = self.at, self.scale, self._certain
        if certain.any():
            at = replace(at, weight=np.where(certain, 1.0, at.weight))
            scale = np.where(certain, 1.0, scale)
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
        return evaluate(
            _ScaledDensity(self.distribution, *self._usable), _ScaledDensity.log_density, y
        )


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
        frequency = self.frequency
        severity = self.severity
        self._certain = np.asarray(frequency._certain | severity._certain)
        (count_at, count_scale), (claim_at, claim_scale) = frequency._usable, severity._usable
        family, power = severity.distribution, np.max(claim_at.power)
        if family._is_atom(np.zeros(1), power).any() or not family._has_density(power):
            raise ValueError(f"The severity must be continuous; got {family._label()}.")
        with np.errstate(all="ignore"):
            count, batch = frequency.distribution._claim_count(count_at)
            claim_at, unit = family._unit_mean(claim_at)
            batch = batch * (count_scale / count_at.weight)
        total = CompoundLaw(count, family, claim_at, batch).map(_number_if_constant)
        self._law = Affine(total, np.full(self._certain.shape, unit * claim_scale))

    def __repr__(self) -> str:
        return f"CompoundDistribution({self.frequency!r}, {self.severity!r})"

    def __getitem__(self, rows: RowIndex) -> CompoundDistribution:
        index = np.arange(len(self))[rows]
        frequency, severity = (part[index % len(part)] for part in (self.frequency, self.severity))
        return CompoundDistribution(frequency, severity)

    def _log_density(self, y: Array) -> Array:
        def log_density(law: Affine, y: Array) -> Array:
            assert isinstance(law.law, CompoundLaw)
            return law.law.log_density(y / law.scale) - np.where(y == 0, 0.0, np.log(law.scale))

        return evaluate(self._law, log_density, y)
