"""A fit before it is solved, and after."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skglz._design._arrow import Covariance
from skglz._design._encoders import Roughness
from skglz._estimators._family import Family
from skglz._solver._model import Model
from skglz._solver._newton import Control
from skglz._solver._objectives import Objective, Point, QuasiLoss
from skglz._solver._rows import Rows
from skglz._solver._steps import Space
from skglz._solver._totals import Totals
from skglz._storage._state import stored
from skglz._typing import Array


@dataclass(frozen=True)
class Problem:
    """Everything that an estimation needs.

    The model has no scalars yet, and the space's penalties are on the scale of half a deviance.
    ``spread`` is how far each coefficient's column varies, or 0 if its size says nothing about
    divergence. ``escape`` is a direction in which the start has gone as good as infinitely far, and
    ``first`` the quasi-likelihood at the start, if known. ``dispersion`` indexes the coefficients
    of the log dispersion, the intercept first.
    """

    rows: Rows
    totals: Totals
    family: Family
    model: Model
    names: list[str]
    space: Space
    start: Array
    spread: Array
    escape: Array
    control: Control = field(default_factory=Control)
    covariance: str = "expected"
    first: Point | None = None
    roughness: list[Roughness] = field(default_factory=list)
    dispersion: Array = field(default_factory=lambda: np.arange(0))
    has_intercept: bool = True
    warm: dict[str, float] = field(default_factory=dict)
    pooled: Rows | None = None

    @property
    def quasi(self) -> Objective:
        """Half the deviance of the family's variance function, from the pooled rows if any."""
        return Objective(self.pooled or self.rows, QuasiLoss(self.model, self.family.variance))


@stored
@dataclass(frozen=True)
class Uncertainty:
    """What standard errors, intervals and tests need; it is part of a stored model.

    The covariances are for centred columns, and cover the scalars after the coefficients.
    ``model_based`` is None where it is ``covariance``. ``fixed`` marks coefficients that were not
    free to move, and ``escape`` is the direction in which others diverge. Statistics follow
    Student's t with ``df`` degrees of freedom, which may be infinite.
    """

    kind: str
    covariance: Covariance
    model_based: Covariance | None
    fixed: Array
    escape: Array
    edf: Array
    df: float
    scalar_errors: dict[str, float]


@dataclass(frozen=True)
class Estimate:
    """The coefficients for centred columns, their uncertainty, and the fitted attributes."""

    theta: Array
    uncertainty: Uncertainty
    attributes: dict[str, Any]
