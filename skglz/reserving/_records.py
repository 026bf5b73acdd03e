"""The stored form of a fitted triangle, which docs/storage.md describes."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from skglz._model._fitted.base import PredictiveModel
from skglz._storage._format_1 import migration, regression_fields
from skglz._storage._records import ANY_TERM, MODELS, REGRESSION, TERM, TERMS
from skglz._storage._schema import (
    FLOAT,
    TEXT,
    VALUE,
    VECTOR,
    ArrayOf,
    Converted,
    Field,
    Fields,
    ListOf,
    Record,
    require,
    require_length,
    require_shape,
)
from skglz._typing import Array
from skglz.reserving._model.drift import Drift
from skglz.reserving._model.factors import AXES, Factors, TiedFactor
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._projection.tail import read_tail
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.limits import MAX_PARAMETERS

_POSITIONS = ArrayOf(int)


def _require_below(where: str, positions: Array, end: int) -> None:
    require(((positions >= 0) & (positions < end)).all(), where, f"lie between 0 and {end - 1}")


def _check_tied(x: Fields) -> None:
    require(len(x["parameters"]) <= MAX_PARAMETERS, "parameters", f"be at most {MAX_PARAMETERS}")
    for name, within in (("entry_levels", "constant"), ("entry_parameters", "parameters")):
        require_shape(name, x[name], len(x["entry_multipliers"]))
        _require_below(name, x[name], len(x[within]))


def _check_grid(x: Fields) -> None:
    for name in ("origins", "lags", "periods"):
        require(isinstance(x[name], pd.Index) and len(x[name]), name, "be an index of labels")
    for name, along in (("down", "origins"), ("last", "origins"), ("across", "lags")):
        require_shape(name, x[name], len(x[along]))
        _require_below(name, x[name], len(x["lags" if name == "last" else "periods"]))


def _check_reserve(x: Fields) -> None:
    grid, terms = x["grid"], x["predictors"].terms
    sizes = len(grid.origins), len(grid.lags), int(grid.down.max() + grid.across.max() + 1)
    for k, (term, size) in enumerate(zip(terms, sizes, strict=True)):
        require_shape(f"predictors[{k}].constant", term.constant, size)
    for name in ("exposure", "latest"):
        require_shape(name, x[name], len(grid.origins))
    require_length("cell_columns", x["cell_columns"], 2)
    if (drift := x["predictors"].drift) is not None:
        same = np.array_equal(drift.down, grid.down) and np.array_equal(drift.across, grid.across)
        require(same, "predictors[3]", "have the grid's down and across")
        require(len(drift.steps) in (0, sizes[2] - 1), "predictors[3].steps", "match the grid")
    prior = x["prior"]
    if isinstance(prior, np.ndarray) and prior.dtype == float:
        require_shape("prior", prior, len(grid.origins))
    else:
        named = isinstance(prior, str) and prior == "cape_cod"
        require(named or prior is None, "prior", "be a vector, 'cape_cod' or null")
    read_tail(x["tail"])


def _check_drift(x: Fields) -> None:
    require_shape("years", x["years"], len(x["down"]))
    require_shape("lateness", x["lateness"], len(x["across"]))
    require(x["step_sd"] > 0 or not x["steps"], "step_sd", "be positive")
    require(x["speed_sd"] > 0 or x["steps"], "speed_sd", "be positive if there are no steps")


def _factors(terms: list[TiedFactor | Drift]) -> Factors:
    axes = tuple(term.label for term in terms[:3] if isinstance(term, TiedFactor))
    fits = axes == AXES and [type(term) for term in terms[3:]] in ([], [Drift])
    require(fits, "predictors", f"be the tied terms of {AXES}, and perhaps a drift")
    return Factors.of(*terms)


TERMS.add(
    "tied",
    dict,
    {
        "axis": TEXT,
        "parameters": ListOf(TEXT),
        "constant": VECTOR,
        "entry_levels": _POSITIONS,
        "entry_parameters": _POSITIONS,
        "entry_multipliers": VECTOR,
    },
    extends=ANY_TERM,
    check=_check_tied,
)
TERMS.add(
    "drift",
    dict,
    {
        "steps": ListOf(TEXT),
        "step_sd": FLOAT,
        "speed_sd": FLOAT,
        "down": _POSITIONS,
        "across": _POSITIONS,
        "years": VECTOR,
        "lateness": VECTOR,
    },
    extends=ANY_TERM,
    check=_check_drift,
)
GRID = Record(
    "grid",
    dict,
    {
        "origins": VALUE,
        "lags": VALUE,
        "down": _POSITIONS,
        "across": _POSITIONS,
        "last": _POSITIONS,
        "periods": VALUE,
    },
    check=_check_grid,
)
RESERVE = MODELS.add(
    "reserve",
    ReserveModel,
    {
        "predictors": Converted(ListOf(TERM), lambda own: [x for _, x, _ in own], _factors),
        "grid": Converted(GRID, Grid._asdict, lambda fields: Grid(**fields)),
        "cell_columns": ListOf(VALUE),
        "exposure": VECTOR,
        "latest": VECTOR,
        "prior": Field(VALUE, default=None),
        "tail": Field(VALUE, default=None),
    },
    extends=REGRESSION,
    check=_check_reserve,
)


@migration("_structure")
def _from_format_1(old: Fields) -> PredictiveModel:
    """Format 1 has one basis for the levels of all three axes, which change at its ``ends``."""
    structure = old.pop("_structure")
    rules = [{"const": constant} for constant in structure["constant"]]
    for level, k, x in zip(*map(structure.get, ("rows", "columns", "entries")), strict=True):
        rules[level][structure["names"][k]] = x
    axes = [rules[start:end] for start, end in pairwise(structure["ends"])]
    factors = _factors(list(map(TiedFactor.of, AXES, axes)))
    own = {
        "grid": Grid(**GRID.build(old.pop("_grid"))),
        "cell_columns": old.pop("_cell_columns"),
        "exposure": old.pop("_exposure"),
        "latest": np.array(old["reserves_"]["latest"])[:-1],
    }
    return RESERVE.build(regression_fields(old, factors, np.array(old["params_"])) | own)
