"""A penalised cubic spline of one number: the fitted term of `skglz.terms.Spline`.

Its *points* are the values at which a rating table lists it, and its *reference* is the point whose
relativity is 1. The module `smooth` has what it shares with a surface.
"""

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
from skglz._design._columns.levels import level_label, read_numbers, weighted_median_index
from skglz._design._columns.scale import Scale
from skglz._design._terms.base import Axis, PredictorContext
from skglz._design._terms.smooth import FittedSmooth, learn_basis, read_smoothing
from skglz._messages import check_choice, first_few, warn
from skglz._typing import Array, SparseMatrix
from skglz.terms import Spline, Steps

#: The largest ``n_basis``, which is the number of B-splines.
_MAX_BASIS = 200
#: A rating table lists every value of the column if there are at most this many. It is also the
#: resolution to which the column's histogram is refined.
_MAX_LISTED_VALUES = 200
#: Otherwise it lists this many quantiles of the exposure, and this many evenly spaced values.
_N_SPREAD_POINTS = 50

#: The warning about outlying values considers up to this many values at each end.
_MAX_OUTLIERS = 3
#: It needs at least this many other values, whose range the gap is compared with.
_MIN_OTHER_VALUES = 5
#: Values are outlying if the gap before them is over this many times the range of the others.
_OUTLIER_GAP = 10
#: The smaller multiple that is enough if a value looks like a code for unknown, such as 999.
_CODE_GAP = 3


def _warn_of_far_values(column: Hashable, scaled: Array, written: Array) -> None:
    """Warn if a few values at the ends squeeze all others into a sliver of the spline's range.

    ``written`` are the column's distinct values in rising order, and ``scaled`` are the same after
    any clip and logarithm.
    """
    n_values = len(scaled)
    for n_low, n_high in product(range(_MAX_OUTLIERS, -1, -1), repeat=2):
        end = n_values - n_high
        if n_low + n_high == 0 or end - n_low < _MIN_OTHER_VALUES:
            continue
        gaps = []
        if n_low:
            gaps.append(scaled[n_low] - scaled[n_low - 1])
        if n_high:
            gaps.append(scaled[end] - scaled[end - 1])
        outliers = [plain_level(value) for value in (*written[:n_low], *written[end:])]
        looks_like_code = any(str(value).lstrip("-").startswith("99") for value in outliers)
        multiple = _CODE_GAP if looks_like_code else _OUTLIER_GAP
        if min(gaps) > multiple * np.ptp(scaled[n_low:end]):
            warn(
                f"Column {column!r} has {first_few(outliers, most=6)}, far from its other values "
                f"({written[n_low]:g} to {written[end - 1]:g}), so its spline can hardly bend "
                "over those. If that is a code for unknown, make it NaN and set missing='level'; "
                "if it is real, set clip=(low, high)."
            )
            return


def _missing_exposure(frame: Frame, weight: Array, column: Hashable) -> float:
    """The weight of the rows in which the column is missing."""
    return weight[np.isnan(frame.numbers(column, allow_missing=True))].sum()


def _spread_points(values: Array, scaled: Array, weight: Array) -> tuple[Array, Array]:
    """Choose some of many rising values for a rating table, and give each its exposure.

    They are quantiles of the weight, and values that are evenly spaced on the spline's scale. Each
    gets the weight of all values after the previous chosen one.
    """
    evenly_spaced = np.searchsorted(scaled, np.linspace(scaled[0], scaled[-1], _N_SPREAD_POINTS))
    chosen = np.union1d(quantiles(weight, _N_SPREAD_POINTS), evenly_spaced)
    return values[chosen], np.diff(np.cumsum(weight)[chosen], prepend=0)


@dataclass(frozen=True)
class FittedSpline(FittedSmooth):
    """A smooth of one column. Its points are the column's values or, if many, a spread of them.

    A missing value counts as the reference. If the fit met missing values, they also have the last
    coefficient, and the last point, which is NaN.
    """

    kind = "spline"
    description = Spline

    @classmethod
    def table_side(cls, term: Spline, n_bands: int, keep_bands: bool = False) -> Steps:
        """Its description as a side of a shrunk interaction: at most ``n_bands`` ordered bands."""
        return Steps(term.col, n_bands, clip=term.clip, missing=term.missing)

    @classmethod
    def learn(cls, term: Spline, context: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        scale = Scale.of(term)
        allow_missing = term.missing == "level"
        learners: list[Learning[Any]] = [
            learn_basis(term.col, term, _MAX_BASIS, scale, allow_missing)
        ]
        if allow_missing:
            learners.append(ask(partial(_missing_exposure, column=term.col)))
        (basis, histogram), *missing_exposures = yield from together(learners)

        histogram = yield from refined(term.col, histogram, _MAX_LISTED_VALUES, scale)
        points = histogram["written"].to_numpy()
        exposure = histogram["weight"].to_numpy()
        scaled = scale.apply(points)
        _warn_of_far_values(term.col, scaled, points)
        if len(points) > _MAX_LISTED_VALUES:
            points, exposure = _spread_points(points, scaled, exposure)
        missing_exposure = np.sum(missing_exposures)
        if missing_exposure:
            points = np.append(points, np.nan)
            exposure = np.append(exposure, missing_exposure)
        return cls(
            coordinates=[term.col],
            bases=[basis],
            smoothing=read_smoothing(term, n_axes=1),
            points=points[:, None],
            exposure=exposure,
            scale=scale,
            missing=term.missing,
        )

    @property
    def has_missing(self) -> bool:
        """Whether the fit met missing values."""
        return bool(np.isnan(self.points[-1, 0]))

    def accepts_missing(self, unknown: str) -> bool:
        """Whether it prices missing values. If the fit met none, they count as an unseen level."""
        return self.has_missing or (self.missing == "level" and unknown != "error")

    @property
    def size(self) -> int:
        return super().size + 1 if self.has_missing else super().size

    def names(self) -> list[str]:
        names = super().names()
        if self.has_missing:
            names[-1] = f"{self.label}[{level_label(None)}]"
        return names

    def values(self, frame: Frame, unknown: str) -> list[Array]:
        """The clipped column, as a list of one array. It has NaN only if that is priced."""
        column = self.coordinates[0]
        accepted = self.accepts_missing(unknown)
        return [read_numbers(frame, column, self.scale, self.missing, accepted, "Spline")]

    def transform(self) -> Array:
        """The matrix from its coefficients to those of the columns that `splines` gives."""
        transform = super().transform()
        return linalg.block_diag(transform, 1.0) if self.has_missing else transform

    def splines(self, values: list[Array]) -> SparseMatrix:
        """The B-splines and, if the fit met missing values, a last column that marks those."""
        is_missing = np.isnan(values[0])
        filled = np.where(is_missing, self.reference(), values[0])
        splines = super().splines([self.scale.apply(filled)])
        if not self.has_missing:
            return splines
        indicator = sparse.csr_array(is_missing[:, None].astype(float))
        return sparse.hstack([splines, indicator], "csr")

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """A spline never falls if the coefficients of its B-splines do not."""
        n_splines = len(self.bases[0].transform)
        differences = np.diff(self.transform()[:n_splines], axis=0)
        n_pieces = len(differences)
        return differences, [f"piece {i + 1} of {n_pieces}" for i in range(n_pieces)]

    def reference(self) -> Array:
        """The median of the known values, by exposure."""
        exposure = self.exposure[:-1] if self.has_missing else self.exposure
        return self.points[weighted_median_index(exposure)]

    def places(self, axis: Axis) -> Array:
        """The line of each of its points, on an axis that may have further points."""
        return np.searchsorted(axis.values[:, 0], self.points[:, 0])

    def nearest(self, frame: Frame, points: Array) -> Array:
        """For each row, the first point that is not below its value, or else the highest point.

        A missing value gets the last point.
        """
        column = self.coordinates[0]
        (values,) = self.values(frame, "base")
        edges = points[~np.isnan(points)][:-1]
        # The column is compared at its own precision, which the ends of the clip must share.
        if self.scale.clips:
            values = values.astype(frame.precision(column)).astype(float)
        lines = frame.cut(column, edges, values)
        return np.where(np.isnan(values), len(points) - 1, lines)
