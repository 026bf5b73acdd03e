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
from skglz._solver._rows import Block, Rows
from skglz._solver._steps import Space
from skglz._storage._state import stored
from skglz._typing import Array

NO_ROWS = "X has no rows, or all have a weight or exposure of zero, so there is nothing to fit."


def _survey(block: Block) -> Array:
    mass, y = block.mass, block.y
    sums = block.total(1.0), block.total(y == 0), mass.sum(), mass @ y, mass @ np.abs(y)
    given = y if block.exposure is None else y * block.exposure
    return np.array([*sums, block.total(given), block.total(given * given), y.min(), y.max()])


@dataclass(frozen=True)
class Totals:
    """The number of rows and of zeros, the total weight, and the rates' means and extremes.

    ``given`` holds the sums of y as the user gave it and of its square, by which models know that
    they were fitted to the same data.
    """

    n_rows: float
    n_zeros: float
    weight: float
    mean: float
    mean_size: float
    smallest: float
    largest: float
    given: tuple[float, float]

    @classmethod
    def of(cls, rows: Rows) -> Totals:
        each = np.array(rows.gather(_survey)).reshape(-1, 9)
        if not len(each):
            raise ValueError(NO_ROWS)
        n, zeros, weight, total, size, first, second = each[:, :7].sum(axis=0).tolist()
        extremes = each[:, 7].min(), each[:, 8].max()
        return cls(n, zeros, weight, total / weight, size / weight, *extremes, (first, second))

    def outcomes(self, atoms: Array) -> dict[str, float]:
        """What a likelihood is of; ``atoms`` says whether a zero, and any other y, is a mass."""
        n_masses = float(atoms @ [self.n_zeros, self.n_rows - self.n_zeros])
        return {
            "rows": self.n_rows,
            "masses": n_masses,
            "sum": self.given[0],
            "squares": self.given[1],
        }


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
