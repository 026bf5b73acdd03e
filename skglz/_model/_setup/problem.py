"""A fit before it is solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skglz._data._inputs import Inputs
from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._predictors import Predictors
from skglz._model._likelihood.objective import Objective, QuasiLoss
from skglz._model._likelihood.parametrization import Parametrization, Scalar
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.constraints import snap
from skglz._solver._newton import Control, Point, Solution
from skglz._solver._reml import Shrinkage
from skglz._solver._steps import Inequalities, Space
from skglz._typing import Array
from skglz.distributions._family import Family

#: The first iteration changes a level's predictor by at most this, under a log or logit link.
_LONGEST_STEP = 5.0
#: On more rows than this, a pass without a Hessian saves enough to be worth a further step.
_REUSE_HESSIAN_ABOVE = 20_000


@dataclass(frozen=True)
class Start:
    """Where the search sets out.

    ``divergence`` is a direction in which ``theta`` has gone as good as infinitely far.
    ``column_scale`` is how far each coefficient's column varies, or 0 if its size says nothing
    about divergence. ``point`` is the quasi-likelihood at ``theta``, if that is known, and
    ``scalars`` are the dispersion, power and shapes of an earlier fit, as are ``variances``.
    """

    theta: Array
    divergence: Array
    column_scale: Array
    point: Point | None = None
    scalars: Mapping[str, float] = field(default_factory=dict)
    variances: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """A spec with its encoded rows. Its coefficients, theta, are those of centred columns.

    The space's penalties are on the scale of half a deviance. ``constraints`` are on the
    coefficients that the user sees, and ``cells`` are the rows pooled, where that saves time.
    """

    spec: ModelSpec
    inputs: Inputs
    predictors: Predictors
    constraints: Inequalities | None
    rows: Rows
    totals: Totals
    space: Space
    start: Start
    cells: Rows | None = None

    @classmethod
    def of(
        cls,
        spec: ModelSpec,
        inputs: Inputs,
        predictors: Predictors,
        rows: Rows,
        constraints: Inequalities | None = None,
    ) -> Problem:
        """The problem with every coefficient free, and starting at 0."""
        size, indicators = predictors.size, predictors.indicators()
        space = Space.open(size)
        bounded = ~predictors.in_mean | (spec.family.link.name in ("log", "logit"))
        space.max_step[indicators & bounded] = _LONGEST_STEP
        if predictors.has_intercept:
            space.max_step[0] = np.inf
        if constraints is not None:
            centred = replace(constraints, matrix=constraints.matrix @ predictors.uncentre())
            space = replace(space, inequalities=centred)
        start = Start(np.zeros(size), np.zeros(size), indicators.astype(float))
        problem = cls(spec, inputs, predictors, constraints, rows, Totals.of(rows), space, start)
        return problem.with_alpha(spec.alpha)

    def with_alpha(self, alpha: float) -> Problem:
        """The problem under an elastic net of this strength, weighted by term."""
        weight, share = np.zeros(self.predictors.size), self.spec.l1_ratio
        for _, term, indices in self.predictors:
            weight[indices] = alpha * self.totals.weight * term.penalty
        space = replace(self.space, ridge=weight * (1 - share), lasso=weight * share)
        return replace(self, spec=replace(self.spec, alpha=alpha), space=space)

    def with_family(self, **changes: Any) -> Problem:
        return replace(self, spec=replace(self.spec, family=replace(self.family, **changes)))

    def with_free(self, free: Array) -> Problem:
        """The problem in which the other coefficients keep their starting values."""
        return replace(self, space=replace(self.space, free=free))

    def starting_at(self, theta: Array, point: Point | None = None, **changes: Any) -> Problem:
        return replace(self, start=replace(self.start, theta=theta, point=point, **changes))

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def control(self) -> Control:
        spec, many = self.spec, self.totals.n_rows > _REUSE_HESSIAN_ABOVE
        return Control(int(spec.max_iter), spec.tol, bool(spec.verbose), reuse_hessian=many)

    @property
    def parametrization(self) -> Parametrization:
        """That of the coefficients alone, without scalars."""
        own, links = self.predictors, self.spec.links
        return Parametrization(
            self.family.link, own.size, own.eliminated(), own.factors, own.logged, links=links
        )

    @property
    def quasi(self) -> Objective:
        """Half the deviance of the family's variance function."""
        loss = QuasiLoss(self.parametrization, self.family.variance)
        return Objective(self.cells or self.rows, loss)

    def dispersion_index(self, scalars: Mapping[str, Scalar]) -> int | None:
        """Where a theta with these scalars has the log dispersion or its intercept, if it does."""
        if "dispersion" in scalars:
            return scalars["dispersion"].index
        predictor = self.predictors.others.get("dispersion")
        return None if predictor is None else predictor.start

    def coefficients(self, theta: Array, active: list[str]) -> Array:
        """The coefficients that the user sees, given the names of the active constraints."""
        coef = self.predictors.uncentre() @ theta[: self.predictors.size]
        return coef if self.constraints is None else snap(coef, self.constraints, active)


@dataclass(frozen=True)
class Optimum:
    """A minimum, with the space that holds its final penalties, and how they were chosen."""

    objective: Objective
    solution: Solution
    space: Space
    shrinkage: Shrinkage = field(default_factory=Shrinkage)

    @property
    def smoothing(self) -> dict[str, float]:
        return self.shrinkage.smoothing

    @property
    def variances(self) -> dict[str, float]:
        return self.shrinkage.variances

    @property
    def theta(self) -> Array:
        return self.solution.theta

    def with_solution(self, **changes: Any) -> Optimum:
        return replace(self, solution=replace(self.solution, **changes))
