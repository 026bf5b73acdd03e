"""The base class of all distributions, which says what a fit and a prediction may ask of one.

Three words recur. A "jet" is an array that carries its first two derivatives (`_math.jet`). A "law"
is a distribution with each row's parameters filled in, and has its probabilities (`_laws.base`).
The "pilot" is a first quasi-likelihood fit, from which the starting values come.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
from sklearn.base import BaseEstimator

from skglz._pickling import pickled_by_public_name
from skglz._random import Seed
from skglz._typing import Array, Value
from skglz.distributions._laws.base import DiscreteLaw, Law
from skglz.distributions._laws.evaluation import draw, evaluate
from skglz.distributions._laws.finite_differences import by_differences
from skglz.distributions._laws.numeric import MomentsLaw, numerical_law
from skglz.distributions._laws.numeric_tail import integrated_log_tail
from skglz.distributions._math.jet import value_of
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: These attributes hold only for a built-in family's own density. A subclass that replaces
#: ``log_density`` gets the generic ones back.
_TIED_TO_DENSITY = (
    "name",
    "deviance",
    "_is_exponential",
    "_stages",
    "_information",
    "_closed_log_sf",
    "_law",
    "_claim_count",
    "_is_additive",
    "_unit_mean",
)
#: A user's distribution may give these methods in closed form, in place of the numerical ones.
_USER_CLOSED_FORMS = ("skewness", "cdf", "sf", "ppf", "isf", "rvs", "limited_expected_value")
#: The predictor counts as the mean if the two differ by no more than this share, for rounding.
_MEAN_TOLERANCE = 1e-9
#: A user's ``sf`` may underflow below this logarithm. If any row is that low, the tails of all the
#: rows are integrated from the density instead.
_LOWEST_TRUSTED_LOG_TAIL = -600


def check_shape(name: str, value: object, above: float = 0.0) -> float | None:
    """Check a shape parameter given to a constructor: a finite number above a limit, or None."""
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < np.inf:
        return float(value)
    limit = f" above {above:g}" if above > -np.inf else ""
    raise ValueError(
        f"{name} must be a finite number{limit}, or None to estimate it; got {value!r}."
    )


@pickled_by_public_name
class Distribution(BaseEstimator):
    """The law of y, an average over ``weight`` units, given its mean and other parameters.

    A subclass needs only `log_density`, and `mean` and `variance` if they differ from the usual
    ones. Derivatives, probabilities, quantiles and draws then follow numerically.

    Examples
    --------
    >>> import numpy as np
    >>> from skglz.distributions import Distribution, Parameters
    >>> class Exponential(Distribution):
    ...     def log_density(self, y, at):
    ...         return -y / at.mean - np.log(at.mean)
    >>> print(Exponential().ppf(0.5, Parameters(mean=1000, power=2)).round(1))
    693.1
    """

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
    #: If the power is estimated, further searches start at the default power plus each of these.
    _other_powers: tuple[float, ...] = (-3.0, 3.0)
    #: Whether the weight changes the law of y at all.
    uses_weight: bool = True

    def __init_subclass__(cls, **kwargs: object) -> None:
        """Keep a subclass with a density of its own from inheriting a built-in's closed forms."""
        super().__init_subclass__(**kwargs)

        def is_built_in(attribute: str) -> bool:
            owner = next(parent for parent in cls.__mro__ if attribute in vars(parent))
            return owner.__module__.startswith("skglz.distributions")

        if is_built_in("log_density"):
            return
        for attribute in _TIED_TO_DENSITY:
            if is_built_in(attribute):
                setattr(cls, attribute, vars(Distribution)[attribute])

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

    # Prediction. Arguments broadcast against the rows, which are on the last axis.

    def skewness(self, at: Parameters) -> Array:
        """The skewness of y."""
        return evaluate(self._freeze(at), lambda law: law.skewness())

    def cdf(self, y: Value, at: Parameters) -> Array:
        """The probability of y or less."""
        return evaluate(self._freeze(at), lambda law, y: law.tail(y, upper=False), y)

    def sf(self, y: Value, at: Parameters) -> Array:
        """The probability of more than y."""
        return evaluate(self._freeze(at), lambda law, y: law.tail(y, upper=True), y)

    def ppf(self, q: Value, at: Parameters) -> Array:
        """The least y whose `cdf` is at least q."""
        return evaluate(self._freeze(at), lambda law, q: law.quantile(q, upper=False), q)

    def isf(self, q: Value, at: Parameters) -> Array:
        """The least y whose `sf` is at most q."""
        return evaluate(self._freeze(at), lambda law, q: law.quantile(q, upper=True), q)

    def limited_expected_value(self, limit: Value, at: Parameters) -> Array:
        """The mean of min(y, limit)."""
        return evaluate(self._freeze(at), lambda law, limit: law.limited_mean(limit), limit)

    def rvs(
        self, at: Parameters, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> Array:
        """Random draws; by default one for each row."""
        return draw(self._freeze(at), size, random_state)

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

    # Hooks for the rest of the package, which reaches them through `Family`

    def _label(self) -> str:
        """The distribution's name in messages and summaries."""
        return self.name or type(self).__name__

    def _shape(self, name: str, at: Parameters) -> Value:
        """The value of a shape parameter: that in ``at``, or else the constructor's."""
        value = at.shape[name] if name in at.shape else self.shapes()[name]
        if value is None:
            raise ValueError(f"{self._label()} needs a value for {name} in Parameters.shape.")
        return np.float64(value) if isinstance(value, float) else value

    def _predicts_mean(self, power: float, shape: dict[str, float]) -> bool:
        """Whether the linear predictor models the mean, and not a median or a scale.

        A distribution for which it does not is refused as a severity, and gets no warning that its
        fitted total is off.
        """
        at_one = Parameters(mean=1.0, dispersion=1.0, power=power, weight=1.0, shape=shape)
        with np.errstate(all="ignore"):
            differs = abs(self.mean(at_one) - 1) > _MEAN_TOLERANCE
        return not differs

    def _share(self, at: Parameters) -> Value:
        """The probability that a row is not an excess zero. Predictions are this times the mean."""
        return 1.0

    def _shape_link(self, name: str) -> str:
        """The link for a shape with terms: the one that keeps it within the bounds from `free`."""
        # Only the kind of the bounds matters, so any plausible data will do.
        dummy_pilot = Pilot(
            power=self.default_power or 0.0,
            dispersion=1.0,
            mean=1.0,
            weight=1.0,
            smallest=0.0,
            largest=2.0,
            smallest_mean=1.0,
            zeros=0.5,
            rows=100.0,
        )
        bounds = self.free(dummy_pilot)[name]
        is_positive = bounds.log or bounds.lower >= 0
        if not is_positive:
            return "identity"
        return "logit" if bounds.upper <= 1 else "log"

    def _support(self, power: float | None) -> str:
        """The values of y that can be fitted at this power; None stands for an estimated power."""
        return self.support

    def _default_link(self, power: float | None) -> str:
        """The link for ``link="auto"``."""
        return {"real": "identity", "unit": "logit"}.get(self.support, "log")

    def _is_exponential(self, power: float | None) -> bool:
        """Whether it is an exponential family, whose fit needs only the variance function.

        A power of None asks whether that holds at every power.
        """
        return False

    def _has_density(self, power: float) -> bool:
        """Whether there is a density at this power, and not merely a quasi-likelihood."""
        return True

    def _is_atom(self, y: Array, power: float) -> Array:
        """Which values of y are point masses, where ``log_density`` is a log-probability."""
        if self.measure == "mixed":
            return y == 0
        return np.full(len(y), self.measure == "discrete")

    def _variance_function(self, power: float) -> VarianceFunction:
        """The exponential family's variance function, or else a safe one for the pilot fit."""
        if self.support == "real":
            return PowerVariance(0.0)
        return PowerVariance(min(max(power, 1.0), 2.0))

    def _stages(self) -> list[Distribution]:
        """The distributions to fit in turn: itself, or ever closer smooth forms of a kinked one."""
        return [self]

    def _differentiate(self, y: Array, at: Parameters) -> Value:
        """``log_density`` with its derivatives, for parameters that are jets."""
        try:
            return self.log_density(y, at)
        except (TypeError, AttributeError):  # It calls something that cannot take a jet.
            return by_differences(self, y, at)

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value | None:
        """ln P(Y > y) by a formula in which y and the parameters may be jets; None without one."""
        return None

    def _log_sf(self, y: Array, at: Parameters) -> Value:
        """ln P(Y > y) for y inside the support; a jet if any parameter is one.

        It comes from a closed form, or else from a user's ``sf``, or else from the density.
        """
        closed_form = self._closed_log_sf(y, at)
        if closed_form is not None:
            return closed_form

        def log_of_sf(y: Array, at: Parameters) -> Array:
            return np.log(self.sf(y, at))

        if type(self).sf is not Distribution.sf:
            log_tail = log_of_sf(y, at.map(value_of))
            if log_tail.min() > _LOWEST_TRUSTED_LOG_TAIL:
                return by_differences(self, y, at, log_of_sf) if at.has_jets else log_tail
        return integrated_log_tail(self, self._differentiate, y, at)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        """Fisher's information as pairs (u, c): it is the sum of c grad(u) grad(u)'.

        The u are functions of the parameters in which the information is diagonal, and each c is
        its entry on that diagonal, as a plain array. None if there is no closed form, in which
        case the observed information stands in.
        """
        return None

    def _law(self, at: Parameters) -> Law:
        """The law of y for each row."""
        return numerical_law(self, at)

    def _freeze(self, at: Parameters) -> Law:
        """The law of y, with as many rows as ``at`` even if it ignores the parameters that vary."""
        with np.errstate(all="ignore"):
            law = self._law(at)
            shape_of_rows = MomentsLaw(self, at).shape()
            if law.shape() == shape_of_rows:
                return law
            return law.scaled(np.ones(shape_of_rows))

    def _has_own_methods(self) -> bool:
        """Whether a subclass overrides any method for prediction, such as ``cdf`` or ``rvs``."""
        return any(
            getattr(type(self), method) is not getattr(Distribution, method)
            for method in _USER_CLOSED_FORMS
        )

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """Describe weight times y as a number of claims: a count's law, and the claims per count.

        The latter is 1, except for an over-dispersed Poisson, where it is the dispersion.
        """
        raise ValueError(
            "The number of claims must be Poisson, over-dispersed Poisson, negative binomial or "
            f"binomial; got {self._label()}."
        )

    def _is_additive(self) -> bool:
        """Whether y at weight n is exactly the average of n independent values at weight 1."""
        return False

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        """Split off y's scale: return the parameters of y / scale, and the scale.

        A scale family divides by its mean. Its parameters are then often the same on all rows,
        which saves work. The split must hold at every weight.
        """
        return at, 1.0
