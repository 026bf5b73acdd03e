"""What a distribution tells the rest of the package."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
from sklearn.base import BaseEstimator

from skglz._pickling import pickled_by_public_name
from skglz._random import Seed
from skglz._typing import Array, Value
from skglz.distributions._laws.base import DiscreteLaw, Law, draw, evaluate
from skglz.distributions._laws.finite_differences import by_differences
from skglz.distributions._laws.numeric import MomentsLaw, numerical_law
from skglz.distributions._laws.numeric_tail import integrated_log_tail
from skglz.distributions._math.jet import value_of
from skglz.distributions._parameters import Free, Parameters, Pilot
from skglz.distributions._variance import PowerVariance, VarianceFunction

#: What a built-in family knows about its own density, and a new density cannot inherit.
_SHORTCUTS = (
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
#: What a user's distribution may give in closed form, in place of the numerical law's.
_OVERRIDES = ("skewness", "cdf", "sf", "ppf", "isf", "rvs", "limited_expected_value")


def check_shape(name: str, value: object, above: float = 0.0) -> float | None:
    """A constructor's argument as a shape: a finite number above a limit, or None."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < np.inf:
        limit = f" above {above:g}" if above > -np.inf else ""
        raise ValueError(
            f"{name} must be a finite number{limit}, or None to estimate it; got {value!r}."
        )
    return float(value)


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
    #: How far from the usual power further searches start, if the power is estimated.
    _other_powers: tuple[float, ...] = (-3.0, 3.0)
    #: Whether the weight changes the law of y at all.
    uses_weight: bool = True

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)

        def built_in(attribute: str) -> bool:
            owner = next(c for c in cls.__mro__ if attribute in vars(c))
            return owner.__module__.startswith("skglz.distributions")

        if not built_in("log_density"):
            for attribute in filter(built_in, _SHORTCUTS):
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
        return evaluate(self._freeze(at), lambda law, y: law.tail(y, False), y)

    def sf(self, y: Value, at: Parameters) -> Array:
        """The probability of more than y."""
        return evaluate(self._freeze(at), lambda law, y: law.tail(y, True), y)

    def ppf(self, q: Value, at: Parameters) -> Array:
        """The least y whose `cdf` is at least q."""
        return evaluate(self._freeze(at), lambda law, q: law.quantile(q, False), q)

    def isf(self, q: Value, at: Parameters) -> Array:
        """The least y whose `sf` is at most q."""
        return evaluate(self._freeze(at), lambda law, q: law.quantile(q, True), q)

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

    # The engine's side

    def _label(self) -> str:
        return self.name or type(self).__name__

    def _shape(self, name: str, at: Parameters) -> Value:
        """A further parameter: that of the rows, or else the one fixed in the constructor."""
        value = at.shape[name] if name in at.shape else self.shapes()[name]
        if value is None:
            raise ValueError(f"{self._label()} needs a value for {name} in Parameters.shape.")
        return np.float64(value) if isinstance(value, float) else value

    def _predicts_mean(self, power: float, shape: dict[str, float]) -> bool:
        """Whether the linear predictor models the mean, and not a median or a scale."""
        with np.errstate(all="ignore"):
            return not abs(self.mean(Parameters(1.0, 1.0, power, 1.0, shape)) - 1) > 1e-9

    def _share(self, at: Parameters) -> Value:
        """A model's prediction over ``at.mean``: the share of rows that are no excess zeros."""
        return 1.0

    def _shape_link(self, name: str) -> str:
        """The link under which terms keep a shape in the range in which it is searched."""
        any_data = Pilot(self.default_power or 0.0, 1.0, 1.0, 1.0, 0.0, 2.0, 1.0, 0.5, 100.0)
        search = self.free(any_data)[name]
        if not (search.log or search.lower >= 0):
            return "identity"
        return "logit" if search.upper <= 1 else "log"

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
        try:
            return self.log_density(y, at)
        except (TypeError, AttributeError):  # It calls something that cannot take a jet.
            return by_differences(self, y, at)

    def _closed_log_sf(self, y: Value, at: Parameters) -> Value | None:
        """`_log_sf` as a formula that takes jets, y among them; None if there is none."""
        return None

    def _log_sf(self, y: Array, at: Parameters) -> Value:
        """ln of the chance of more than y, which is inside the support; a jet if ``at`` has any."""
        if (closed := self._closed_log_sf(y, at)) is not None:
            return closed
        if type(self).sf is not Distribution.sf:

            def own(y: Array, at: Parameters) -> Array:
                return np.log(self.sf(y, at))

            if (value := own(y, at.map(value_of))).min() > -600:  # or else it may underflow
                return by_differences(self, y, at, own) if at.has_jets else value
        return integrated_log_tail(self, self._differentiate, y, at)

    def _information(self, y: Array, at: Parameters) -> list[tuple[Value, Value]] | None:
        """Fisher's information as pairs (u, c): it is the sum of c grad(u) grad(u)'.

        Each u is a function of the parameters, and c a plain array. None if there is no closed
        form, in which case the observed information stands in.
        """
        return None

    def _law(self, at: Parameters) -> Law:
        """The law of y for each row."""
        return numerical_law(self, at)

    def _freeze(self, at: Parameters) -> Law:
        """``_law``, with as many rows as ``at`` even if it ignores the parameters that vary."""
        with np.errstate(all="ignore"):
            law = self._law(at)
            ones = np.ones(MomentsLaw(self, at).shape())
            return law if law.shape() == ones.shape else law.scaled(ones)

    def _has_own_methods(self) -> bool:
        return any(getattr(type(self), m) is not getattr(Distribution, m) for m in _OVERRIDES)

    def _claim_count(self, at: Parameters) -> tuple[DiscreteLaw, Value]:
        """A count and a batch size, whose product is weight times y."""
        raise ValueError(
            "The number of claims must be Poisson, over-dispersed Poisson, negative binomial or "
            f"binomial; got {self._label()}."
        )

    def _is_additive(self) -> bool:
        """Whether y at weight n is exactly the average of n independent values at weight 1."""
        return False

    def _unit_mean(self, at: Parameters) -> tuple[Parameters, Value]:
        """Parameters that vary less by row, and the scale that restores y, at every weight."""
        return at, 1.0
