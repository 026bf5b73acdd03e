"""The effect tables of whatever a user passes to an exhibit or a plot: a model or a tariff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._design._columns.scale import PLAIN
from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._messages import check_choice, check_level
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import ModelTables, tabulate, term_axes, weighted_rows
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tables.lookup import nearest_lines
from skglz.pricing._tariff.keys import Bands, Key, Levels, PerUnit, Places, Points, Risks
from skglz.pricing._tariff.plan import Plan, RatingTable
from skglz.pricing._tariff.tariff import Tariff

#: A line counts as not edited if its selected and its indicated effect differ by at most this.
_UNEDITED_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ExhibitTables:
    """All effect tables of a model or a tariff, with the rows that they are shown for."""

    #: The base rate or, without the log link, the base of the linear predictor.
    base: float
    #: What the base is of, in words.
    about: str
    tables: list[EffectTable]
    #: The rows of X that have weight, and their weights. Both are None if X was not given.
    frame: Frame | None
    weight: Array
    #: Of a model: its estimates, which can give the standard error of a sum of tables.
    estimates: ModelTables | None = None
    #: Of a tariff: its content, whose tables are in the order of ``tables``.
    plan: Plan | None = None


def side_of_key(key: Key) -> Side:
    """Describe the lines of a tariff's key, as `Side.of_axis` does for a model's term."""
    kind = key.kind
    scale = PLAIN
    unit = 1.0
    listed_values: list[Any] = []
    match key:
        case Levels():
            kind = "factor"
            if key.kind == "code":
                listed_values = list(key.levels)
        case Bands():
            listed_values = [band.high for band in key.bands]
        case Points():
            listed_values = list(key.points)
        case Places():
            listed_values = list(key.places)
        case PerUnit():
            listed_values = [key.reference]
            scale = key.scale
            unit = key.unit
    n_columns = len(key.columns)
    values = np.full((len(key), n_columns), np.nan)
    values[: len(listed_values)] = np.array(listed_values, dtype=float).reshape(-1, n_columns)
    missing = key.missing_line if key.missing else None
    return Side(kind, list(key.columns), key.labels, values, missing, scale, unit)


def _as_effect_table(table: RatingTable, frame: Frame | None, weight: Array) -> EffectTable:
    """A tariff's table on the log scale, with the exposure of these rows if there are any."""
    exposure = table.exposure
    if frame is not None:
        exposure = np.bincount(table.nearest(Risks(frame)), weight, len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        effect, indicated, lower, upper = np.log(
            [table.relativity, table.indicated, table.lower, table.upper]
        )
    unedited = np.isclose(effect, indicated, rtol=0, atol=_UNEDITED_TOLERANCE, equal_nan=True)
    return EffectTable(
        name=table.name,
        sides=tuple(map(side_of_key, table.keys)),
        link="log",
        effect=effect,
        lower=lower,
        upper=upper,
        exposure=exposure,
        diverges=np.isinf(lower) & np.isinf(upper) & unedited,
        lines=lambda rows: table.nearest(Risks(rows)),
        by_row=lambda rows: np.log(table.relativities(Risks(rows))),
        indicated=None if unedited.all() else indicated,
    )


def _plan_in(estimator: BaseEstimator) -> Plan | None:
    """The content of a tariff, or of the tariff of a minimum-bias plan. A regression has none."""
    model = fitted_model(estimator)[0]
    if isinstance(model, MinimumBiasModel):
        tariff = Tariff.from_model(unwrap(estimator)[0])
        model = fitted_model(tariff)[0]
    return model if isinstance(model, Plan) else None


def sides_by_term(
    model: BaseEstimator, X: Table, predictor: str, sample_weight: Vector, exposure: Vector
) -> dict[str, list[Side]]:
    """The sides of each table, which tell its size before it is computed."""
    plan = _plan_in(model)
    if plan is not None:
        return {table.name: list(map(side_of_key, table.keys)) for table in plan.tables}
    terms = term_axes(model, X, predictor, sample_weight, exposure)
    return {name: list(map(Side.of_axis, axes)) for name, axes in terms}


def exhibit_tables(
    model: BaseEstimator,
    X: Table,
    level: float,
    predictor: str,
    sample_weight: Vector,
    exposure: Vector,
) -> ExhibitTables:
    """The tables of a model or a tariff. The arguments are those of `rating_table`."""
    plan = _plan_in(model)
    if plan is None:
        estimates = tabulate(
            model, X, level, predictor, sample_weight, exposure, locate=nearest_lines
        )
        base_table, *tables = estimates.tables
        base = float(base_table.shown(base_table.effect)[0])
        frame, weight = weighted_rows(model, X, sample_weight, exposure)
        return ExhibitTables(base, estimates.about, tables, frame, weight, estimates=estimates)
    check_level(level)
    check_choice("predictor", predictor, ["mean"])
    frame, weight = weighted_rows(model, X, sample_weight, exposure)
    tables = [_as_effect_table(table, frame, weight) for table in plan.tables]
    return ExhibitTables(plan.base_rate, plan.about, tables, frame, weight, plan=plan)
