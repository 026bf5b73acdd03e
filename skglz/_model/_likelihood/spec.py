"""The specification of a model: everything that a fit needs to know, apart from the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from skglz._data._outcomes import Outcomes
from skglz._design._columns.levels import UNKNOWN_LEVELS
from skglz._design._predictors import Predictors
from skglz._messages import check_choice, check_flag, check_number
from skglz._model._likelihood.observations import Observation
from skglz._typing import Array
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.distributions import Parameters
from skglz.distributions._family import Family
from skglz.distributions._links import Link
from skglz.terms import TermDescription

#: An entry of an estimator's ``terms``: a column's name or position, or an object of `skglz.terms`.
Term: TypeAlias = str | int | TermDescription
#: An entry of an estimator's ``constraints``.
Constraint: TypeAlias = Bound | Linear | MeanBound | Monotone

#: The values that the argument ``covariance`` may take.
COVARIANCES = ("expected", "observed", "hc0", "hc1", "hc3", "cluster")


@dataclass(frozen=True)
class ModelSpec:
    """A model before it has seen data. The fields mean what `GLZRegressor`'s parameters do.

    ``terms`` maps the name of each parameter that has a linear predictor, "mean" first, to that
    predictor's terms. None in place of a list stands for every column of X.
    """

    family: Family
    terms: Mapping[str, Sequence[Any] | None] = field(default_factory=lambda: {"mean": None})
    observation: Observation = field(default_factory=Observation)
    fit_intercept: bool = True
    alpha: float = 0.0
    l1_ratio: float = 0.0
    constraints: Sequence[Any] | None = None
    covariance: str = "expected"
    handle_unknown: str = "error"
    max_iter: int = 100
    tol: float = 1e-6
    verbose: bool = False

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, lower=0)
        check_number("l1_ratio", self.l1_ratio, lower=0, upper=1)
        check_number("max_iter", self.max_iter, lower=1, whole=True)
        check_number("tol", self.tol, lower=0)
        check_choice("covariance", self.covariance, COVARIANCES)
        check_choice("handle_unknown", self.handle_unknown, UNKNOWN_LEVELS)
        check_flag("fit_intercept", self.fit_intercept)

    @property
    def links(self) -> dict[str, Link]:
        """The link of each parameter that has terms, other than the mean."""
        names = ["dispersion", *self.family.distribution.shapes()]
        return {name: self.family.link_of(name) for name in names if name in self.terms}

    def needs_mean_only(self, predictors: Predictors) -> bool:
        """Whether only the mean has terms, and a deviance takes in all that was observed."""
        return not predictors.others and self.observation.suits_deviance

    def log_likelihood(self, rows: Outcomes, at: Parameters) -> Array:
        """Compute each row's log-likelihood of y as the user gave it."""
        return self.observation.log_likelihood(self.family, rows, at)
