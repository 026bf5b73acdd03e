"""A penalised cubic spline of one number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skglz._data._frame import Frame
from skglz._design._histogram import quantiles, refined
from skglz._design._learning import Learning
from skglz._design._terms.base import Setting
from skglz._design._terms.smooth import FittedSmooth, learn_basis, read_smoothing
from skglz._typing import Array
from skglz.terms import Spline

#: The most B-splines.
_MAX_BASIS = 200
#: A spline is tabulated at every value of its column if that has at most this many.
_TABLE_ROWS = 200


@dataclass(frozen=True)
class FittedSpline(FittedSmooth):
    """Its points are the column's values or, if they are many, a spread of them."""

    kind, description = "spline", Spline

    @classmethod
    def learn(cls, term: Spline, setting: Setting) -> Learning[Self]:
        basis, buckets = yield from learn_basis(term.col, term, _MAX_BASIS)
        buckets = yield from refined(term.col, buckets, _TABLE_ROWS)
        values, weight = buckets["written"].to_numpy(), buckets["weight"].to_numpy()
        if len(values) > _TABLE_ROWS:
            even = np.searchsorted(values, np.linspace(values[0], values[-1], _TABLE_ROWS // 4))
            rows = np.union1d(quantiles(weight, _TABLE_ROWS // 4), even)
            values, weight = values[rows], np.diff(np.cumsum(weight)[rows], prepend=0)
        return cls([term.col], [basis], read_smoothing(term, 1), values[:, None], weight)

    def rises(self, order: Sequence[Any] | None, relation: str) -> tuple[Array, list[str]]:
        """A spline never falls if the coefficients of its B-splines do not."""
        steps = np.diff(self.transform(), axis=0)
        return steps, [f"piece {i + 1} of {len(steps)}" for i in range(len(steps))]

    def reference(self) -> Array:
        """The median by exposure."""
        return self.points[
            np.argmax(np.cumsum(self.exposure) >= self.exposure.sum() * (0.5 - 1e-12))
        ]

    def nearest(self, frame: Frame, points: Array) -> Array:
        """The first point that is not below the row's value."""
        (column,) = self.coordinates
        return frame.cut(column, points[:-1, 0], frame.numbers(column))
