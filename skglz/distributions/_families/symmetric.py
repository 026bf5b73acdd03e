"""Distributions on the whole line, symmetric about the mean μ.

With v = dispersion |μ|^power / weight, each is y = μ + scale z, where z has a standard density:

    normal     scale √v          exp(-z² / 2) / √(2π)
    Student t  scale √v          Γ((df + 1) / 2) / (Γ(df / 2) √(π df)) (1 + z² / df)^(-(df + 1) / 2)
    Laplace    scale √(v / 2)    exp(-|z|) / 2
    logistic   scale √(3 v) / π  exp(z) / (1 + exp(z))²

A "law" is a distribution with its parameters filled in; the laws here are those of z. Their
`_stop_loss` is E max(Z - x, 0), and `half_mean_difference` is E|Z - Z'| / 2 for two draws.
`_information` lists pairs: a function of the parameters, and Fisher's information in it.
`_closed_log_sf` is ln P(Y > y), by a formula that can carry derivatives.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._math.jet import trigamma, value_of
from skglz.distributions._math.special import LOG_TWO_PI, log1p_ratio, stirling_error
from skglz.distributions._math.tails import log_laplace_tail, log_normal_tail, log_student_integral
from skglz.distributions._parameters import Free, Parameters, Pilot

#: The bounds of a Student t's estimated degrees of freedom.
_DF_BOUNDS = Free(0.5, 1000.0, log=True, step=1.0)
#: Starting degrees of freedom, each with its squared scale as a share of the residuals' variance.
#: The share is (df - 2) / df where the variance exists, and small where it does not.
_STUDENT_STARTS = ((30.0, 0.93), (8.0, 0.75), (4.0, 0.5), (2.5, 0.2), (1.5, 0.02), (1.0, 1e-3))
#: Newton's method needs a smooth density, so the Laplace is fitted with its corner rounded over
#: each of these shares of its scale in turn.
_LAPLACE_ROUNDINGS = tuple(10.0**-digits for digits in range(1, 7))


class _Symmetric(Distribution):
    """What the symmetric distributions share: by default their variance is constant."""

    support = "real"
    default_power = 0.0
    free_power = True


class _SymmetricLaw(Law):
    """A law that is symmetric about 0, given by its distribution and quantile functions."""

    @property
    def lower(self) -> Value:
        return -np.inf

    def mean(self) -> Value:
        return 0.0

    def skewness(self) -> Value:
        return 0.0

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _ppf(self, q: Array) -> Array:
        raise NotImplementedError

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(Z > x) if ``upper``, and else P(Z <= x)."""
        return self._cdf(-x if upper else x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The x whose ``upper`` tail, or else lower tail, has the probability q."""
        return -self._ppf(q) if upper else self._ppf(q)


class Normal(_Symmetric):
    """Normal with variance ``dispersion * abs(mean)**power / weight``, for any real power.

    Examples
    --------
    >>> from skglz.distributions import Normal, Parameters
    >>> print(Normal().ppf(0.975, Parameters(mean=10, dispersion=4)).round(4))
    13.9199
    """

    name = "normal"

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_normal(y - at.mean, at.variance)

    def _is_exponential(self, power: float | None) -> bool:
        """Whether this power makes it an exponential family, which its deviance alone can fit."""
        return power == 0

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        return log_normal_tail((y - at.mean) / np.sqrt(at.variance))

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return normal_information(at.mean, at.variance)

    def _law(self, at: Parameters) -> Law:
        return Affine(NormalLaw(), np.sqrt(at.variance), at.mean)

    def _is_additive(self) -> bool:
        """True, as y at the weight n is the average of n independent values at the weight 1."""
        return True


def log_normal(residual: Value, variance: Value) -> Value:
    """The normal log-density."""
    return -0.5 * (np.square(residual) / variance + (np.log(variance) + LOG_TWO_PI))


def normal_information(location: Value, variance: Value) -> list[tuple[Value, Value]]:
    """A normal's Fisher information: 1 / variance in its location, and 1/2 in ln(variance)."""
    return [(location, 1 / value_of(variance)), (np.log(variance), 0.5)]


class NormalLaw(_SymmetricLaw):
    """The standard normal."""

    def variance(self) -> Value:
        return 1.0

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(x)

    def _ppf(self, q: Array) -> Array:
        return special.ndtri(q)

    def _stop_loss(self, x: Array) -> Array:
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi) - x * special.ndtr(-x)

    def half_mean_difference(self) -> Value:
        return 1 / np.sqrt(np.pi)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.standard_normal(size)


class StudentT(_Symmetric):
    """Student's t with squared scale ``dispersion * abs(mean)**power / weight``.

    Parameters
    ----------
    df : float, default=None
        The degrees of freedom; None estimates them. The variance is finite above 2, and at 1 or
        less the predictor is the median only.

    Examples
    --------
    >>> from skglz.distributions import Parameters, StudentT
    >>> print(StudentT(df=4).ppf(0.975, Parameters(mean=0)).round(4))
    2.7764
    """

    name = "student_t"

    def __init__(self, df: float | None = None) -> None:
        self.df = df

    def shapes(self) -> dict[str, float | None]:
        return {"df": check_shape("df", self.df)}

    def log_density(self, y: Array, at: Parameters) -> Value:
        squared_scale = at.variance
        z_squared = np.square(y - at.mean) / squared_scale
        return _log_student_t(z_squared, self._shape("df", at)) - 0.5 * np.log(squared_scale)

    def variance(self, at: Parameters) -> Value:
        df = self._shape("df", at)
        has_variance = df > 2
        safe_divisor = np.where(has_variance, df - 2, 1.0)
        return at.variance * np.where(has_variance, df / safe_divisor, np.inf)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """The weighted squared residual, damped as it is in the ML equation of the dispersion."""
        df = self._shape("df", at)
        z_squared = np.square(y - at.mean) / at.variance
        return at.dispersion * z_squared * (df + 1) / (df + z_squared)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        return super().free(pilot) | {"df": _DF_BOUNDS}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        return [
            {"dispersion": share * pilot.dispersion, "power": pilot.power, "df": df}
            for df, share in _STUDENT_STARTS
        ]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Fisher's information. For n degrees of freedom and the squared scale v, it is

            in the mean:     (n + 1) / ((n + 3) v)
            in ln v:         n / (2 (n + 3))
            in ln v and n:   -1 / ((n + 1) (n + 3))
            in n:            (ψ'(n / 2) - ψ'((n + 1) / 2)) / 4 - (n + 5) / (2 n (n + 1) (n + 3)).

        Completing the square removes the mixed term: ln v - coupling * n is orthogonal to n.
        """
        df = self._shape("df", at)
        squared_scale = at.variance
        n = value_of(df)
        of_scale = n / (2 * (n + 3))
        coupling = 2 / (n * (n + 1))
        of_df = (trigamma(n / 2) - trigamma((n + 1) / 2)) / 4
        of_df -= (n + 5) / (2 * n * (n + 1) * (n + 3))
        return [
            (at.mean, (n + 1) / ((n + 3) * value_of(squared_scale))),
            (np.log(squared_scale) - coupling * df, of_scale),
            (df, np.maximum(of_df - of_scale * coupling**2, 0.0)),
        ]

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        z = (y - at.mean) / np.sqrt(at.variance)
        df = self._shape("df", at)
        log_constant = _log_student_t(0.0, df)
        return log_constant + log_student_integral(z, df)

    def _law(self, at: Parameters) -> Law:
        return Affine(_StudentLaw(self._shape("df", at)), np.sqrt(at.variance), at.mean)


def _log_student_t(z_squared: Value, df: Value) -> Value:
    """The standard t log-density, given the square of its argument.

    Its constant is written with Stirling's error δ, so that it does not cancel at a large df:

        (df ln(1 + 1/df) - 1 - ln 2π) / 2 + δ((df + 1) / 2) - δ(df / 2).
    """
    stirling = stirling_error(2 / (df + 1)) - stirling_error(2 / df)
    log_constant = 0.5 * (log1p_ratio(1 / df) - 1 - LOG_TWO_PI) + stirling
    return log_constant - (df + 1) / 2 * np.log1p(z_squared / df)


@dataclass(frozen=True)
class _StudentLaw(_SymmetricLaw):
    """The standard t. Its moment of order k exists only for df > k."""

    df: Value

    def mean(self) -> Value:
        return np.where(self.df > 1, 0.0, np.nan)

    def variance(self) -> Value:
        return np.where(self.df > 1, self.df / np.maximum(self.df - 2, 0.0), np.nan)

    def skewness(self) -> Value:
        return np.where(self.df > 3, 0.0, np.nan)

    def centre_and_width(self) -> tuple[Value, Value]:
        """A rough centre and width to guide numerical searches, finite even without a mean."""
        return 0.0, np.where(self.df > 0, 1.0, np.nan)

    def _cdf(self, x: Array) -> Array:
        return special.stdtr(self.df, x)

    def _ppf(self, q: Array) -> Array:
        return special.stdtrit(self.df, q)

    def _stop_loss(self, x: Array) -> Array:
        df = self.df
        density = np.exp(_log_student_t(x * x, df))
        return (df + x * x) / (df - 1) * density - x * self._cdf(-x)

    def limited_mean(self, x: Array) -> Array:
        """E min(Z, x)."""
        # Without a mean, the left tail makes it minus infinity at every finite limit.
        return np.where((self.df > 1) | (x == np.inf), super().limited_mean(x), -np.inf)

    def half_mean_difference(self) -> Value:
        df = self.df
        beta_ratio = special.beta(0.5, df - 0.5) / special.beta(0.5, df / 2) ** 2
        return 2 * np.sqrt(df) / (df - 1) * beta_ratio

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.standard_t(self.df, size)


class Laplace(_Symmetric):
    """Laplace with variance ``dispersion * abs(mean)**power / weight``: a median regression.

    Examples
    --------
    >>> from skglz.distributions import Laplace, Parameters
    >>> print(Laplace().sf(1, Parameters(mean=0, dispersion=2)).round(4))
    0.1839
    """

    name = "laplace"

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale = np.sqrt(at.variance / 2)
        return -abs(y - at.mean) / scale - np.log(2 * scale)

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        return log_laplace_tail((y - at.mean) / np.sqrt(at.variance / 2))

    def _stages(self) -> list[Distribution]:
        """Ever closer smooth forms of the density, which a fit maximises one after another."""
        return [_SmoothLaplace(epsilon) for epsilon in _LAPLACE_ROUNDINGS]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        variance = at.variance
        return [(at.mean, 2 / value_of(variance)), (np.log(variance), 0.25)]

    def _law(self, at: Parameters) -> Law:
        return Affine(_LaplaceLaw(), np.sqrt(at.variance / 2), at.mean)


class _SmoothLaplace(Laplace):
    """The Laplace with its corner rounded over ``epsilon`` times the scale."""

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon

    def _distance(self, y: Array, at: Parameters) -> Value:
        """√(z² + epsilon²): the smooth stand-in for |z|, the residual over the scale."""
        return np.sqrt(2 * np.square(y - at.mean) / at.variance + self.epsilon**2)

    def log_density(self, y: Array, at: Parameters) -> Value:
        return -self._distance(y, at) - 0.5 * np.log(2 * at.variance)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """Use the weights of reweighted least squares, whose steps do not leap over the corners."""
        weight = 2 / value_of(at.variance) / value_of(self._distance(y, at))
        return [(at.mean, weight), (np.log(at.variance), 0.25)]


class _LaplaceLaw(_SymmetricLaw):
    """The standard Laplace, with the density exp(-|z|) / 2."""

    def variance(self) -> Value:
        return 2.0

    def _cdf(self, x: Array) -> Array:
        return np.where(x < 0, np.exp(x) / 2, 1 - np.exp(-x) / 2)

    def _ppf(self, q: Array) -> Array:
        return np.where(q < 0.5, np.log(2 * q), -np.log(2 * (1 - q)))

    def _stop_loss(self, x: Array) -> Array:
        return np.exp(-np.abs(x)) / 2 - np.minimum(x, 0)

    def half_mean_difference(self) -> Value:
        return 0.75


class Logistic(_Symmetric):
    """Logistic with variance ``dispersion * abs(mean)**power / weight``.

    Examples
    --------
    >>> from skglz.distributions import Logistic, Parameters
    >>> print(Logistic().ppf(0.975, Parameters(mean=0)).round(4))
    2.0198
    """

    name = "logistic"

    @staticmethod
    def _scale(at: Parameters) -> Value:
        return np.sqrt(at.variance * (3 / np.pi**2))

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale = self._scale(at)
        z = (y - at.mean) / scale
        return z - 2 * np.logaddexp(0.0, z) - np.log(scale)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        scale = self._scale(at)
        return [(at.mean, 1 / (3 * value_of(scale) ** 2)), (np.log(scale), (np.pi**2 + 3) / 9)]

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value:
        return -np.logaddexp(0.0, (y - at.mean) / self._scale(at))

    def _law(self, at: Parameters) -> Law:
        return Affine(_LogisticLaw(), self._scale(at), at.mean)


class _LogisticLaw(_SymmetricLaw):
    """The standard logistic, with the distribution function 1 / (1 + exp(-z))."""

    def variance(self) -> Value:
        return np.pi**2 / 3

    def _cdf(self, x: Array) -> Array:
        return special.expit(x)

    def _ppf(self, q: Array) -> Array:
        return special.logit(q)

    def _stop_loss(self, x: Array) -> Array:
        return np.logaddexp(0, -x)

    def half_mean_difference(self) -> Value:
        return 1.0
