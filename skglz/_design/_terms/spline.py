"""A penalised cubic spline of one number."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from skglz._data._frame import Frame
from skglz._data._values import plain_level
from skglz._design._columns.histogram import quantiles, refined
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._columns.levels import level_label, middle, read_numbers
from skglz._design._columns.scale import Scale
from skglz._design._terms.base import Axis, PredictorContext
from skglz._design._terms.smooth import FittedSmooth, learn_basis, read_smoothing
from skglz._messages import check_choice, first_few, warn
from skglz._typing import Array, SparseMatrix
from skglz.terms import Spline, Steps

#: The most B-splines.
_MAX_BASIS = 200
#: A spline is tabulated at every value of its column if that has at most this many.
_TABLE_ROWS = 200
#: Values are far from the rest if the gap is so many times the rest's range; less for 999 and such.
_FAR, _FAR_CODE = 10, 3


def _warn_of_far_values(column: Hashable, values: Array, written: Array) -> None:
    """Warn if up to three values at either end leave the others a sliver of the range."""
    for below, above in product(range(3, -1, -1), repeat=2):
        rest = values[below : len(values) - above]
        if not (below or above) or len(values) - below - above < 5:
            continue
        far = [plain_level(x) for x in (*written[:below], *written[len(values) - above :])]
        gaps = np.diff(values)[[below - 1] * bool(below) + [-above] * bool(above)]
        coded = any(str(x).lstrip("-").startswith("99") for x in far)
        if gaps.min() > (_FAR_CODE if coded else _FAR) * np.ptp(rest):
            warn(
                f"Column {column!r} has {first_few(far, 6)}, far from its other values "
                f"({written[below]:g} to {written[-above - 1]:g}), so its spline can hardly bend "
                "over those. If that is a code for unknown, make it NaN and set missing='level'; "
                "if it is real, set clip=(low, high)."
            )
            return


def _missing_exposure(frame: Frame, weight: Array, column: Hashable) -> float:
    return weight[np.isnan(frame.numbers(column, allow_missing=True))].sum()


@dataclass(frozen=True)
class FittedSpline(FittedSmooth):
    """Its points are the column's values or, if they are many, a spread of them.

    A missing value counts as the reference. If the fit met any, they are the last point, NaN, and
    have the last coefficient.
    """

    kind, description = "spline", Spline

    @classmethod
    def learn(cls, term: Spline, setting: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        scale, gaps = Scale.of(term), term.missing == "level"
        questions: list[Learning[Any]] = [learn_basis(term.col, term, _MAX_BASIS, scale, gaps)]
        questions += [ask(partial(_missing_exposure, column=term.col))] if gaps else []
        (basis, buckets), *answers = yield from together(questions)
        buckets = yield from refined(term.col, buckets, _TABLE_ROWS, scale)
        values, weight = buckets["written"].to_numpy(), buckets["weight"].to_numpy()
        _warn_of_far_values(term.col, seen := scale.apply(values), values)
        if len(values) > _TABLE_ROWS:
            even = np.searchsorted(seen, np.linspace(seen[0], seen[-1], _TABLE_ROWS // 4))
            rows = np.union1d(quantiles(weight, _TABLE_ROWS // 4), even)
            values, weight = values[rows], np.diff(np.cumsum(weight)[rows], prepend=0)
        if missing := np.sum(answers):
            values, weight = np.append(values, np.nan), np.append(weight, missing)
        own = [term.col], [basis], read_smoothing(term, 1), values[:, None], weight
        return cls(*own, scale=scale, missing=term.missing)

    @classmethod
    def table_side(cls, term: Spline, n_bands: int, keep_bands: bool = False) -> Steps:
        return Steps(term.col, n_bands, clip=term.clip, missing=term.missing)

    @property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.points[-1, 0]))

    def accepts_missing(self, unknown: str) -> bool:
        """Missing values that the fit never met are like an unseen level."""
        return self.has_missing or (self.missing == "level" and unknown != "error")

    @property
    def size(self) -> int:
        return super().size + self.has_missing

    def names(self) -> list[str]:
        names = super().names()
        return [*names[:-1], f"{self.label}[{level_label(None)}]"] if self.has_missing else names

    def values(self, frame: Frame, unknown: str) -> list[Array]:
        column, accepted = self.coordinates[0], self.accepts_missing(unknown)
        return [read_numbers(frame, column, self.scale, self.missing, accepted, "Spline")]

    def transform(self) -> Array:
        own = super().transform()
        return linalg.block_diag(own, 1.0) if self.has_missing else own

    def splines(self, values: list[Array]) -> SparseMatrix:
        gaps = np.isnan(values[0])
        rows = super().splines([self.scale.apply(np.where(gaps, self.reference(), values[0]))])
        if not self.has_missing:
            return rows
        return sparse.hstack([rows, sparse.csr_array(gaps[:, None].astype(float))], "csr")

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """A spline never falls if the coefficients of its B-splines do not."""
        steps = np.diff(self.transform()[: len(self.bases[0].transform)], axis=0)
        return steps, [f"piece {i + 1} of {len(steps)}" for i in range(len(steps))]

    def reference(self) -> Array:
        """The median by exposure."""
        exposure = self.exposure[: len(self.exposure) - self.has_missing]
        return self.points[middle(exposure)]

    def places(self, axis: Axis) -> Array:
        """The line of each of its points, on an axis that may have further points."""
        return np.searchsorted(axis.values[:, 0], self.points[:, 0])

    def nearest(self, frame: Frame, points: Array) -> Array:
        """The first point that is not below the row's value."""
        (values,), edges = self.values(frame, "base"), points[~np.isnan(points)][:-1]
        # The column is compared at its own precision, which the ends of the clip must share.
        if self.scale.clips:
            values = values.astype(frame.precision(self.coordinates[0])).astype(float)
        lines = frame.cut(self.coordinates[0], edges, values)
        return np.where(np.isnan(values), len(points) - 1, lines)
