"""A term's table as exhibits see it, whether it is a model's or a tariff's."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._design._columns.scale import PLAIN, Scale
from skglz._design._terms.base import Axis
from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._messages import check_choice, check_level
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import (
    Effects,
    EffectTables,
    nearest_lines,
    tabulate,
    term_axes,
    weighted_rows,
)
from skglz.pricing._tariff.keys import Bands, Key, Levels, PerUnit, Places, Points, Risks
from skglz.pricing._tariff.plan import Plan, RatingTable
from skglz.pricing._tariff.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Side:
    """The lines along one variable: a "factor", "bins", a "spline", a "number" or a "surface".

    ``values`` has a column for each of the ``columns``: a band's upper edge, a point, a level that
    is a number, or the reference of a number, whose first line counts once for each ``unit``.
    """

    kind: str
    columns: list[Any]
    labels: list[str]
    values: Array
    missing: int | None
    scale: Scale = PLAIN
    unit: float = 1.0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return ", ".join(map(str, self.columns))

    @property
    def known(self) -> Array:
        """Which lines are not that of missing values."""
        return np.arange(len(self)) != self.missing

    @property
    def is_nominal(self) -> bool:
        """Whether its levels have no order but the alphabet's, or are codes like a random effect's.

        Those are known by the line for all other levels.
        """
        special = [x for x in self.labels[-2:] if re.fullmatch(r"\(+(missing|other)\)+", x)]
        own = self.labels[: len(self) - len(special)]
        if self.kind != "factor" or np.isnan(self.values).all():
            return self.kind == "factor" and own == sorted(own)
        return any("other" in label for label in special)

    def distance(self, x: Array) -> Array:
        """How many times the line of a number counts at these values; once where it is missing."""
        key = PerUnit(self.columns[0], False, self.values[0, 0], self.unit, self.scale)
        return np.nan_to_num(key.distance(x), nan=1.0)

    @classmethod
    def of_axis(cls, axis: Axis) -> Side:
        labels = [", ".join(map(str, line)) for line in axis.labels]
        kind = "number" if axis.per_unit else axis.kind
        return cls(kind, axis.term.columns, labels, axis.values, axis.missing, axis.scale)

    @classmethod
    def of_key(cls, key: Key) -> Side:
        kind, known, scale, unit = key.kind, list[Any](), PLAIN, 1.0
        match key:
            case Levels():
                kind, known = "factor", [*key.levels] * (key.kind == "code")
            case Bands():
                known = [band.high for band in key.bands]
            case Points():
                known = [*key.points]
            case Places():
                known = [*key.places]
            case PerUnit():
                known, scale, unit = [key.reference], key.scale, key.unit
        values = np.full((len(key), len(key.columns)), np.nan)
        values[: len(known)] = np.array(known, dtype=float).reshape(-1, len(key.columns))
        missing = key.missing_line if key.missing else None
        return cls(kind, list(key.columns), key.labels, values, missing, scale, unit)


@dataclass(frozen=True, eq=False)
class View:
    """One table on the scale of the link. With two sides, the second runs fastest.

    A line that ``diverges`` has no finite estimate. If a tariff was edited, the intervals are those
    of the ``indicated`` effects. ``lines`` and ``by_row`` give each row's line and effect.
    """

    name: str
    sides: tuple[Side, ...]
    link: str
    effect: Array
    lower: Array
    upper: Array
    exposure: Array
    diverges: Array
    lines: Callable[[Frame], Array]
    by_row: Callable[[Frame], Array]
    indicated: Array | None = None
    #: Those of a model's variables, by which its terms are known.
    keys: tuple[object, ...] = ()
    #: The table that it shows; None for the whole effect of a column.
    source: Effects | RatingTable | None = None
    #: The names of the columns that a column interacts with. ``effect`` holds where those are at
    #: their base, and ``spread`` has its lowest and highest value elsewhere.
    partners: tuple[Any, ...] = ()
    spread: Array | None = None

    @property
    def columns(self) -> list[Any]:
        return [column for side in self.sides for column in side.columns]

    @property
    def is_surface(self) -> bool:
        return is_surface(self.sides)

    @property
    def has_places(self) -> bool:
        """Whether its lines are single places, and no grid of two columns."""
        return self.sides[0].kind == "surface"

    def shown(self, effect: Array) -> Array:
        """Effects as people read them: as relativities, under the log link."""
        with np.errstate(over="ignore"):
            return np.exp(effect) if self.link == "log" else effect

    def coordinates(self) -> Array:
        """A row for each column of X, with its value on each line."""
        lines = np.indices([len(side) for side in self.sides])
        return np.vstack([x.values[i.ravel()].T for x, i in zip(self.sides, lines, strict=True)])


def is_surface(sides: Sequence[Side]) -> bool:
    return [side.kind for side in sides] in (["surface"], ["spline", "spline"])


def _around(axis: Axis, frame: Frame) -> list[tuple[Array, Array | float]]:
    """The lines that make up each row's effect, with their weights.

    A spline of many values is listed at only some, and is interpolated between those.
    """
    if axis.kind != "spline":
        return [(axis.locate(frame, "neutral"), axis.multiplier(frame))]
    column, missing = axis.term.columns[0], axis.missing is not None
    points = axis.scale.apply(axis.values[: len(axis) - missing, 0])
    found = Points(column, missing, tuple(points)).between(axis.scale.read(frame, column, True))
    assert found.weights is not None
    return list(zip(found.lines, found.weights, strict=True))


def _of_effects(table: Effects, link: str) -> View:
    shape = list(map(len, table.axes))

    def lines(frame: Frame) -> Array:
        # Whatever else the model does not know, predict has refused.
        each = [nearest_lines(axis, frame, "neutral") for axis in table.axes]
        return np.asarray(np.ravel_multi_index(each, shape))

    def by_row(frame: Frame) -> Array:
        effects, total = table.effect.reshape(shape), np.zeros(frame.n_rows)
        for corner in product(*(_around(axis, frame) for axis in table.axes)):
            at, weights = zip(*corner, strict=True)
            total += effects[at] * math.prod(weights)
        return total

    figures = table.effect, table.lower, table.upper, table.exposure, np.isinf(table.std_error)
    sides, keys = tuple(map(Side.of_axis, table.axes)), tuple(x.term.key for x in table.axes)
    return View(table.name, sides, link, *figures, lines, by_row, None, keys, table)


def _of_table(table: RatingTable, frame: Frame | None, weight: Array) -> View:
    held = table.exposure
    if frame is not None:
        held = np.bincount(table.nearest(Risks(frame)), weight, len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        effect, indicated, lower, upper = np.log(
            [table.relativity, table.indicated, table.lower, table.upper]
        )
    same = np.isclose(effect, indicated, rtol=0, atol=1e-12, equal_nan=True)
    return View(
        table.name,
        tuple(map(Side.of_key, table.keys)),
        "log",
        effect,
        lower,
        upper,
        held,
        np.isinf(lower) & np.isinf(upper) & same,
        lambda rows: table.nearest(Risks(rows)),
        lambda rows: np.log(table.relativities(Risks(rows))),
        None if same.all() else indicated,
        source=table,
    )


def plan_in(model: BaseEstimator) -> Plan | None:
    """The tables of a tariff or of a minimum-bias plan; those of any other model are contrasts."""
    own = fitted_model(model)[0]
    if isinstance(own, MinimumBiasModel):
        own = fitted_model(Tariff.from_model(unwrap(model)[0]))[0]
    return own if isinstance(own, Plan) else None


def sides_by_term(
    model: BaseEstimator, X: Table, predictor: str, sample_weight: Vector, exposure: Vector
) -> dict[str, list[Side]]:
    """The sides of each table, which tell its size before it is computed."""
    if (plan := plan_in(model)) is not None:
        return {table.name: list(map(Side.of_key, table.keys)) for table in plan.tables}
    terms = term_axes(model, X, predictor, sample_weight, exposure)
    return {name: list(map(Side.of_axis, axes)) for name, axes in terms}


@dataclass(frozen=True)
class Views:
    """All tables of a model or a tariff, and the ``base`` as people read it.

    ``about`` says what the base is. ``frame`` has any rows of X that count, with their ``weight``,
    and a model's tables come with their ``estimates``.
    """

    base: float
    about: str
    tables: list[View]
    frame: Frame | None
    weight: Array
    estimates: EffectTables | None = None


def views(
    model: BaseEstimator,
    X: Table,
    level: float,
    predictor: str,
    sample_weight: Vector,
    exposure: Vector,
) -> Views:
    """With the arguments of `rating_table`."""
    plan = plan_in(model)
    if plan is None:
        found = tabulate(model, X, level, predictor, sample_weight, exposure, None, nearest_lines)
        base, *tables = (_of_effects(table, found.link) for table in found.tables)
        frame, weight = weighted_rows(model, X, sample_weight, exposure)
        return Views(float(base.shown(base.effect)[0]), found.about, tables, frame, weight, found)
    check_level(level)
    check_choice("predictor", predictor, ["mean"])
    frame, weight = weighted_rows(model, X, sample_weight, exposure)
    tables = [_of_table(table, frame, weight) for table in plan.tables]
    return Views(plan.base_rate, plan.about, tables, frame, weight)
