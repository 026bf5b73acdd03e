"""The records that a fit passes from step to step: the `Problem`, its `Start` and its `Optimum`.

Theta is the vector that the solver works on. It holds the coefficients of centred columns, and in
a maximum likelihood fit also the *scalars*: the parameters that all rows share, such as the power.
A *space* says which entries of theta are free, and holds their bounds, constraints and penalties.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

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

#: Every Newton step changes the coefficient of a factor's level by at most this, a limit that
#: doubles for as long as steps that it cuts short succeed. A full step overshoots in a level whose
#: mean is far above its start. The mean's levels are limited only under a log or logit link, and
#: those of the other predictors always.
_MAX_LEVEL_STEP = 5.0
#: On more rows than this, a pass without a Hessian saves enough to be worth a further step. REML
#: then also reuses Hessians and adjustments, and estimates variances to fewer digits.
_REUSE_HESSIAN_ABOVE = 20_000


@dataclass(frozen=True)
class Start:
    """Where the search for the optimum starts."""

    theta: Array
    #: The direction in which coefficients are known to have no finite estimate; all 0 if none.
    divergence: Array
    #: How much each coefficient's column varies, or 0 if a long step is no sign of divergence.
    column_scale: Array
    #: The quasi-likelihood loss with its derivatives at ``theta``, if that is known.
    point: Point | None = None
    #: The dispersion, power and shapes of an earlier fit, by name.
    scalars: Mapping[str, float] = field(default_factory=dict)
    #: The variances of an earlier fit's priors, by name.
    variances: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """A model's specification with its encoded rows: all that is needed to solve for it."""

    spec: ModelSpec
    inputs: Inputs
    predictors: Predictors
    #: The constraints on the coefficients that the user sees. The space has them in terms of theta.
    constraints: Inequalities | None
    rows: Rows
    totals: Totals
    #: Its penalties are on the scale of half a deviance.
    space: Space
    start: Start
    #: The rows pooled by their combination of levels, where that makes a deviance quicker to sum.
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
        """Build the problem with every coefficient free, and starting at 0."""
        size = predictors.size
        is_level = predictors.indicators()
        space = Space.open(size)
        if spec.family.link.name in ("log", "logit"):
            space.max_step[is_level] = _MAX_LEVEL_STEP
        else:
            space.max_step[is_level & ~predictors.in_mean] = _MAX_LEVEL_STEP
        if predictors.has_intercept:
            space.max_step[0] = np.inf
        if constraints is not None:
            on_theta = replace(constraints, matrix=constraints.matrix @ predictors.uncentre())
            space = replace(space, inequalities=on_theta)
        start = Start(
            theta=np.zeros(size), divergence=np.zeros(size), column_scale=is_level.astype(float)
        )
        problem = cls(spec, inputs, predictors, constraints, rows, Totals.of(rows), space, start)
        return problem.with_alpha(spec.alpha)

    def with_alpha(self, alpha: float) -> Problem:
        """Return the problem under an elastic net of this strength.

        A coefficient b adds alpha * (l1_ratio * abs(b) + (1 - l1_ratio) * b² / 2) to half the
        deviance, times the total weight of the rows and the ``penalty`` of its term.
        """
        strength = np.zeros(self.predictors.size)
        for _, term, indices in self.predictors:
            strength[indices] = alpha * self.totals.weight * term.penalty
        l1_ratio = self.spec.l1_ratio
        space = replace(self.space, ridge=strength * (1 - l1_ratio), lasso=strength * l1_ratio)
        return replace(self, spec=replace(self.spec, alpha=alpha), space=space)

    def with_family(self, **changes: Any) -> Problem:
        """Return the problem with these fields of its `Family` changed."""
        family = replace(self.family, **changes)
        return replace(self, spec=replace(self.spec, family=family))

    def with_free(self, free: Array) -> Problem:
        """Return the problem in which only the marked coefficients leave their starting values."""
        return replace(self, space=replace(self.space, free=free))

    def starting_at(self, theta: Array, point: Point | None = None, **changes: Any) -> Problem:
        """Return the problem with these fields of its `Start` changed."""
        return replace(self, start=replace(self.start, theta=theta, point=point, **changes))

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def control(self) -> Control:
        """The solver's settings."""
        return Control(
            max_iter=int(self.spec.max_iter),
            tol=self.spec.tol,
            verbose=bool(self.spec.verbose),
            reuse_hessian=self.totals.n_rows > _REUSE_HESSIAN_ABOVE,
        )

    @property
    def parametrization(self) -> Parametrization:
        """The map to each row's parameters from a theta that has no scalars."""
        predictors = self.predictors
        return Parametrization(
            link=self.family.link,
            size=predictors.size,
            eliminated=predictors.eliminated(),
            factors=predictors.factors,
            logged=predictors.logged,
            links=self.spec.links,
        )

    @property
    def quasi(self) -> Objective:
        """The quasi-likelihood objective: half the deviance of the family's variance function."""
        loss = QuasiLoss(self.parametrization, self.family.variance)
        return Objective(self.cells or self.rows, loss)

    def dispersion_index(self, scalars: Mapping[str, Scalar]) -> int | None:
        """Find where a theta with these scalars has the log dispersion or its intercept, if so."""
        if "dispersion" in scalars:
            return scalars["dispersion"].index
        predictor = self.predictors.others.get("dispersion")
        return None if predictor is None else predictor.start

    def coefficients(self, theta: Array, active: list[str]) -> Array:
        """Compute the coefficients that the user sees. ``active`` names the binding constraints."""
        coef = self.predictors.uncentre() @ theta[: self.predictors.size]
        if self.constraints is None:
            return coef
        return snap(coef, self.constraints, active)


@dataclass(frozen=True)
class Optimum:
    """The minimum of a penalised objective.

    ``space`` holds the final penalties, and ``shrinkage`` says how their weights were chosen.
    """

    objective: Objective
    solution: Solution
    space: Space
    shrinkage: Shrinkage = field(default_factory=Shrinkage)

    @property
    def smoothing(self) -> dict[str, float]:
        """The weight of each smooth's penalty, by name."""
        return self.shrinkage.smoothing

    @property
    def variances(self) -> dict[str, float]:
        """The variance of each prior, by name."""
        return self.shrinkage.variances

    @property
    def theta(self) -> Array:
        return self.solution.theta

    def with_solution(self, **changes: Any) -> Optimum:
        """Return the optimum with these fields of its `Solution` changed."""
        return replace(self, solution=replace(self.solution, **changes))
