"""What REML needs to know about the dispersion and the shapes, and what it tells about them.

REML is restricted maximum likelihood. Its criterion holds ln det(H + S), where H is the
information of the coefficients and S their penalty.

The solver sees no rows. So whoever calls it supplies a `Nuisance`, which looks at the rows in the
light of a `LaplacePosterior` and says how noisy they are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.covariance import Covariance
from skglz._solver._marginal import damped_factor
from skglz._solver._newton import Function, Point
from skglz._typing import Array

#: The dispersions that REML estimates are raised to this. An exact fit has the dispersion 0, by
#: which weights could not be divided.
LEAST_DISPERSION = 1e-150
#: An adjustment's exponent is capped at this, since a line search may try a parameter so far out
#: that the exponential would overflow.
_LARGEST_EXPONENT = 100.0


@dataclass(frozen=True)
class LaplacePosterior:
    """The normal approximation to the ``free`` parameters' posterior, at a dispersion of 1.

    Its precision is the information plus the ridge, and the parameters use ``edf`` effective
    degrees of freedom.
    """

    information: ArrowMatrix
    free: Array
    ridge: Array
    edf: float

    @cached_property
    def covariance(self) -> Covariance | None:
        """The inverse of the precision; None if it has none."""
        factor = damped_factor(self.information, self.free, self.ridge)
        return None if factor is None else factor.inverse()

    def among(self, which: Array) -> LaplacePosterior:
        """The posterior of some of the parameters, with the others held."""
        return replace(self, free=self.free & which)


@dataclass(frozen=True)
class Adjustment:
    """How the criterion's half log determinant changes as parameters move from ``origin``.

    Added to minus a log-likelihood, it keeps the dispersion and the shapes from taking the fitted
    effects for known (Cox and Reid 1987). Its slope in a parameter is
    ``slope * exp(rate * move) + steady_slope``, and the rate matters in two ways:

    - As a dispersion falls, the effects use ever more degrees of freedom. Without the growing
      slope, a search could take it to 0 and fit every row.
    - A parameter may head for a limit at which it no longer matters, as a negative binomial's
      dispersion does near 0. The slope then fades, and does not hold it back.

    A concave adjustment has the rate on its fading side only, or it could outgrow the likelihood.
    """

    origin: Array
    slope: Array
    rate: Array
    steady_slope: Array

    def _value_and_derivatives(self, theta: Array) -> tuple[float, Array, Array]:
        """The adjustment's value, its gradient and the diagonal of its Hessian, at theta."""
        move = theta - self.origin
        exponent = self.rate * move
        is_convex = self.slope * self.rate > 0
        is_curved = is_convex | (exponent < 0)
        exponent = np.where(is_curved, np.minimum(exponent, _LARGEST_EXPONENT), 0.0)
        # The integral of exp(rate * t) over the move, which is the move itself at a rate of 0.
        effective_move = np.divide(np.expm1(exponent), self.rate, out=move.copy(), where=is_curved)
        slope = self.slope * np.exp(exponent)
        value = self.slope @ effective_move + self.steady_slope @ move
        return float(value), slope + self.steady_slope, slope * self.rate * is_curved

    def gradient(self, theta: Array) -> Array:
        return self._value_and_derivatives(theta)[1]

    def add_to(self, point: Point, theta: Array) -> Point:
        """A point of the plain objective as one of the adjusted objective."""
        value, gradient, hessian_diagonal = self._value_and_derivatives(theta)
        hessian = point.hessian
        if hessian is not None and hessian_diagonal.any():
            hessian = hessian.plus_diagonal(hessian_diagonal)
        return replace(
            point,
            value=point.value + value,
            size=point.size + abs(value),
            gradient=point.gradient + gradient,
            hessian=hessian,
        )

    def applied(self, function: Function) -> Function:
        """The adjusted objective."""
        return lambda theta, curvature: self.add_to(function(theta, curvature), theta)


class Nuisance:
    """The rows' side of the marginal likelihood. In this base class the dispersion is known.

    The objective is the dispersion times minus a log-likelihood. Subclasses estimate that
    dispersion, or adjust a likelihood that has dispersion and shapes among its parameters.
    """

    #: Whether `dispersion` or `adjustment` depends on the fit.
    is_estimated = False

    def __init__(self, dispersion: float = 1.0, curvature: str = "expected") -> None:
        #: Which Hessian of the objective is the H of the criterion: "expected" or "observed".
        self.curvature = curvature
        self._known_dispersion = dispersion

    def scalars(self, size: int) -> Array:
        """Which parameters are a dispersion or shapes, and so are not integrated out."""
        return np.zeros(size, dtype=bool)

    def information(self, theta: Array, point: Point) -> ArrowMatrix:
        """A positive semidefinite information at theta, where the objective has this point."""
        assert point.hessian is not None
        return point.hessian

    def first_dispersion(self, theta: Array) -> float:
        """The dispersion to start from, before anything is known of the effects."""
        return self._known_dispersion

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        """The dispersion against which the penalties are weighed."""
        return self._known_dispersion

    def adjustment(self, theta: Array, posterior: LaplacePosterior) -> Adjustment | None:
        """What to add to the objective, if it holds a dispersion or shapes."""
        return None
