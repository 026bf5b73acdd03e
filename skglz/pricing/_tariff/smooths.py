"""Points at which smooths are tabulated, close enough for interpolation to follow the model."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from skglz._data._frame import Frame
from skglz._design._terms.base import Axis
from skglz._design._terms.smooth import FittedSmooth
from skglz._typing import Array
from skglz.pricing._tables.model_part import MAX_LINES, ModelPart
from skglz.pricing._tariff.keys import numeral

#: The error is measured at the ends of so many equal pieces between two points.
_PIECES = 8
#: It may be a little larger between those, so only this share of the allowance is used.
_MARGIN = 0.9
#: A column of whole numbers is tabulated at each of them, if they are at most so many.
_WHOLE, _WHOLE_CROSSED = 1_000, 250
#: How many shares of the allowance an axis gets, if its table grows with the square of its points.
_GRID_SHARES = 6

#: So many intervals are measured together, at so many points of a second smooth.
_AT_ONCE, _ACROSS = 128, 40

AxesByKey = dict[Hashable, Axis]
#: The effects of some tables at given points, with a row for each.
Curve = Callable[[Array], list[Array]]


def round_middle(low: float, high: float) -> float:
    """A number of few digits near the middle."""
    digits = -math.floor(math.log10(high - low)) - 1
    middles = (round((low + high) / 2, digits + more) for more in range(4))
    return next((x for x in middles if abs(x - (low + high) / 2) <= (high - low) / 8), low)


def _misses(effects: Curve, low: Array, high: Array) -> Array:
    """The most that straight lines from each low to its high miss, summed over the tables."""
    shares, total = np.linspace(0, 1, _PIECES + 1)[:, None, None], np.zeros(len(low))
    for table in effects((low + shares[:, 0] * (high - low)).ravel()):
        exact = table.reshape(_PIECES + 1, len(low), -1)
        miss = np.abs(exact - (1 - shares) * exact[0] - shares * exact[-1])
        total += np.nan_to_num(miss).max(axis=(0, 2))
    return total


def _refine(effects: Curve, points: Array, most: float) -> tuple[Array, float]:
    """The points, with more wherever a line misses by more than this; and what it then misses."""
    open_, worst = list(pairwise(points.tolist())), 0.0
    while open_:
        some, open_, more = open_[:_AT_ONCE], open_[_AT_ONCE:], []
        for (low, high), miss in zip(some, _misses(effects, *np.array(some).T), strict=True):
            if miss > most and low < (middle := round_middle(low, high)) < high:
                open_ += [(low, middle), (middle, high)]
                more.append(middle)
            else:
                worst = max(worst, float(miss))
        points = np.union1d(points, more)
    return points, worst


def _known(axis: Axis) -> Array:
    return axis.values[~np.isnan(axis.values[:, 0]), 0]


def _moved(axis: Axis, values: Array) -> Axis:
    """The axis at these points, which include its base, and with its line of missing values."""
    base, labels = axis.values[axis.base], [[numeral(x) for x in point] for point in values]
    if axis.missing is not None:
        values, labels = np.vstack([values, [np.nan]]), [*labels, list(axis.labels[-1])]
    line = int(np.argmax((values == base).all(axis=1)))
    return replace(axis, labels=np.array(labels, dtype=object), values=values, base=line)


def _spread(axis: Axis) -> Axis:
    """A spline's axis at a few points in each of its pieces."""
    (basis,) = _smooth(axis).bases
    knots = np.unique(basis.knots)
    unit = np.interp(np.linspace(0, 1, _ACROSS), np.linspace(0, 1, len(knots)), knots)
    points = axis.scale.undo(basis.lower + unit * (basis.upper - basis.lower))
    return _moved(axis, np.union1d(points, axis.values[axis.base])[:, None])


def _smooth(axis: Axis) -> FittedSmooth:
    assert isinstance(axis.term, FittedSmooth)
    return axis.term


def has_places(term: FittedSmooth) -> bool:
    """Whether a surface kept the places in its data; the middles of a grid reach no end."""
    basis = term.bases[0]
    return bool(term.points[:, 0].min() - basis.lower < (basis.upper - basis.lower) / 100)


@dataclass
class Smooths:
    """Chooses the points of all smooths of a model, so that no rate misses by over ``error``.

    It is left with the ``misses`` of each smooth, by its key, and each surface's grid.
    """

    error: float
    frame: Frame | None
    misses: dict[Hashable, float] = field(default_factory=dict)
    surfaces: dict[Hashable, tuple[Array, Array, Array]] = field(default_factory=dict)

    def __call__(self, parts: list[ModelPart], axes: AxesByKey) -> AxesByKey:
        terms = (term for part in parts for term in part.predictor.terms)
        tables = list(dict.fromkeys(tuple(side.key for side in term.sides) for term in terms))
        splines = [key for key, axis in axes.items() if axis.kind == "spline"]
        surfaces = [key for key, axis in axes.items() if axis.kind == "surface"]
        crossed = {
            key for table in tables if sum(x in splines for x in table) == 2 for key in table
        }
        shares = {key: _GRID_SHARES if key in crossed else 1 for key in splines}
        total = sum(shares.values()) + 2 * _GRID_SHARES * len(surfaces)
        share, axes = _MARGIN * math.log1p(self.error) / max(total, 1), dict(axes)
        for key in splines:
            axes[key] = self._start(axes[key], key in crossed)
        coarse = axes | {key: _spread(axes[key]) for key in crossed if key in splines}
        for key in splines:
            along = self._along(parts, coarse, key)
            points, self.misses[key] = _refine(along, _known(axes[key]), share * shares[key])
            axes[key] = _moved(axes[key], points[:, None])
        for key in surfaces:
            self._surface(parts, axes[key], share * _GRID_SHARES)
            if has_places(term := _smooth(axes[key])):
                axes[key] = _moved(axes[key], np.unique([*term.points, *axes[key].values], axis=0))
        return axes

    def _start(self, axis: Axis, crossed: bool) -> Axis:
        """The values of the fit and of X, and all whole numbers if those are whole."""
        own = _smooth(axis).points[:, 0]
        low, high = np.nanmin(own), np.nanmax(own)
        points = np.union1d(own[~np.isnan(own)], _known(axis).clip(low, high))
        if (points == np.rint(points)).all() and high - low <= (_WHOLE, _WHOLE_CROSSED)[crossed]:
            points = np.arange(low, high + 1)
        return _moved(axis, points[:, None])

    def _reach(self, axis: Axis) -> float:
        """How many times a row may get the effect of a line."""
        if not axis.per_unit:
            return 1.0
        if self.frame is not None:
            return max(float(np.abs(axis.multiplier(self.frame)).max()), 1.0)
        return 3.0 if axis.scale.log else max(abs(axis.values[0, 0]), 10.0)

    def _along(self, parts: list[ModelPart], axes: AxesByKey, key: Hashable) -> Curve:
        """All tables that depend on a spline's column, at their fullest weight."""

        def effects(points: Array) -> list[Array]:
            axis = _moved(axes[key], np.append(points, axes[key].values[axes[key].base])[:, None])
            found: dict[tuple[Axis, ...], Array] = {}
            for part in parts:
                for table, matrix, _ in part.contributions({**axes, key: axis}, only=key):
                    if axis in table:
                        found[table] = found.get(table, 0.0) + matrix @ part.model.coef
            columns = []
            for table, effect in found.items():
                grid = np.moveaxis(effect.reshape(list(map(len, table))), table.index(axis), 0)
                reach = math.prod(map(self._reach, table)) * table.count(axis)
                columns.append(grid.reshape(len(axis), -1)[: len(points)] * reach)
            return columns

        return effects

    def _surface(self, parts: list[ModelPart], axis: Axis, most: float) -> None:
        key, tensors = axis.term.key, []
        for part in parts:
            for term, indices in part.predictor:
                if isinstance(term, FittedSmooth) and term.key == key:
                    weights = term.transform() @ part.model.coef[indices]
                    tensors.append((term.bases, weights.reshape(len(term.bases[0].transform), -1)))

        def effects(x: Array, y: Array) -> Array:
            if len(x) * len(y) > MAX_LINES:
                raise ValueError(
                    f"To follow {axis.term.label!r} within max_error, its grid would need over "
                    f"{MAX_LINES:,} lines. Allow a larger error."
                )
            return np.sum([(b.splines(y) @ (a.splines(x) @ w).T).T for (a, b), w in tensors], 0)

        x, y = (_round_range(basis.lower, basis.upper) for basis in _smooth(axis).bases)
        for _ in range(2):
            x, first = _refine(lambda at: [effects(at, y)], x, most)  # noqa: B023
            y, second = _refine(lambda at: [effects(x, at).T], y, most)  # noqa: B023
        self.misses[key] = first + second
        self.surfaces[key] = x, y, effects(x, y) - effects(*axis.values[axis.base][:, None])


def _round_range(low: float, high: float) -> Array:
    """The ends, and round numbers between them."""
    step = 10.0 ** math.floor(math.log10((high - low) / 5))
    inner = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
    inner = np.array([float(f"{x:.14g}") for x in inner])
    return np.union1d([low, high], inner[(inner > low) & (inner < high)])
