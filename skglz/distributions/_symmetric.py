"""Distributions on the whole line, symmetric about the mean."""

import numpy as np

from skglz._typing import Array, Value
from skglz.distributions._base import Distribution, check_shape
from skglz.distributions._jet import trigamma, value_of
from skglz.distributions._laws.base import Affine, Law
from skglz.distributions._laws.continuous import LaplaceLaw, LogisticLaw, NormalLaw, StudentLaw
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._special import LOG_TWO_PI, log_student_t


def log_normal(residual: Value, variance: Value) -> Value:
    """The normal log-density."""
    return -0.5 * (np.square(residual) / variance + (np.log(variance) + LOG_TWO_PI))


def normal_information(location: Value, variance: Value) -> list[tuple[Value, Value]]:
    """Fisher's information of a normal variable."""
    return [(location, 1 / value_of(variance)), (np.log(variance), 0.5)]


class _Symmetric(Distribution):
    support = "real"
    default_power = 0.0
    free_power = True


class Normal(_Symmetric):
    """Normal with variance ``dispersion * abs(mean)**power / weight``, for any real power."""

    name = "normal"

    def log_density(self, y: Array, at: Parameters) -> Value:
        return log_normal(y - at.mean, at.variance)

    def _is_exponential(self, power: float | None) -> bool:
        return power == 0

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        return normal_information(at.mean, at.variance)

    def _law(self, at: Parameters) -> Law:
        return Affine(NormalLaw(), np.sqrt(at.variance), at.mean)

    def _is_additive(self) -> bool:
        return True


class StudentT(_Symmetric):
    """Student's t with squared scale ``dispersion * abs(mean)**power / weight``.

    Parameters
    ----------
    df : float, default=None
        The degrees of freedom; None estimates them. The variance is finite above 2, and at 1 or
        less the predictor is the median only.
    """

    name = "student_t"

    def __init__(self, df: float | None = None) -> None:
        self.df = df

    def shapes(self) -> dict[str, float | None]:
        return {"df": check_shape("df", self.df)}

    def log_density(self, y: Array, at: Parameters) -> Value:
        squared_scale = at.variance
        square = np.square(y - at.mean) / squared_scale
        return log_student_t(square, self._shape("df", at)) - 0.5 * np.log(squared_scale)

    def variance(self, at: Parameters) -> Value:
        df = self._shape("df", at)
        return at.variance * np.where(df > 2, df / np.where(df > 2, df - 2, 1.0), np.inf)

    def deviance(self, y: Array, at: Parameters) -> Array:
        """The weighted squared residual, damped as it is in the ML equation of the dispersion."""
        df, square = self._shape("df", at), np.square(y - at.mean) / at.variance
        return at.dispersion * square * (df + 1) / (df + square)

    def free(self, pilot: Pilot) -> dict[str, Free]:
        return super().free(pilot) | {"df": Free(0.5, 1000.0, log=True, step=1.0)}

    def starts(self, pilot: Pilot) -> list[dict[str, float]]:
        pairs = [(30.0, 0.93), (8.0, 0.75), (4.0, 0.5), (2.5, 0.2), (1.5, 0.02), (1.0, 1e-3)]
        return [
            {"dispersion": share * pilot.dispersion, "power": pilot.power, "df": df}
            for df, share in pairs
        ]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        df, squared_scale = self._shape("df", at), at.variance
        n = value_of(df)
        of_scale, tilt = n / (2 * (n + 3)), 2 / (n * (n + 1))
        of_df = (trigamma(n / 2) - trigamma((n + 1) / 2)) / 4
        of_df -= (n + 5) / (2 * n * (n + 1) * (n + 3))
        return [
            (at.mean, (n + 1) / ((n + 3) * value_of(squared_scale))),
            (np.log(squared_scale) - tilt * df, of_scale),
            (df, np.maximum(of_df - of_scale * tilt**2, 0.0)),
        ]

    def _law(self, at: Parameters) -> Law:
        return Affine(StudentLaw(self._shape("df", at)), np.sqrt(at.variance), at.mean)


class Laplace(_Symmetric):
    """Laplace with variance ``dispersion * abs(mean)**power / weight``: a median regression."""

    name = "laplace"

    def log_density(self, y: Array, at: Parameters) -> Value:
        scale = np.sqrt(at.variance / 2)
        return -abs(y - at.mean) / scale - np.log(2 * scale)

    def _stages(self) -> list[Distribution]:
        return [_SmoothLaplace(10.0**-k) for k in range(1, 7)]

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        variance = at.variance
        return [(at.mean, 2 / value_of(variance)), (np.log(variance), 0.25)]

    def _law(self, at: Parameters) -> Law:
        return Affine(LaplaceLaw(), np.sqrt(at.variance / 2), at.mean)


class _SmoothLaplace(Laplace):
    """The Laplace with its corner rounded over ``epsilon`` times the scale."""

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon

    def _distance(self, y: Array, at: Parameters) -> Value:
        return np.sqrt(2 * np.square(y - at.mean) / at.variance + self.epsilon**2)

    def log_density(self, y: Array, at: Parameters) -> Value:
        return -self._distance(y, at) - 0.5 * np.log(2 * at.variance)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]]:
        """The weights of reweighted least squares, whose steps do not leap over the corners."""
        weight = 2 / value_of(at.variance) / value_of(self._distance(y, at))
        return [(at.mean, weight), (np.log(at.variance), 0.25)]


class Logistic(_Symmetric):
    """Logistic with variance ``dispersion * abs(mean)**power / weight``."""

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

    def _law(self, at: Parameters) -> Law:
        return Affine(LogisticLaw(), self._scale(at), at.mean)
