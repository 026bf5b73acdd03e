"""The stored form of a fitted triangle, which docs/storage.md describes."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from skglz._design._terms.base import TERMS
from skglz._model._fitted.base import PredictiveModel
from skglz._schema import (
    INDICES,
    VALUE,
    VECTOR,
    Converted,
    Field,
    Fields,
    ListOf,
    Record,
    require,
    require_indices,
    require_length,
    require_shape,
)
from skglz._storage._format_1 import migration, regression_fields
from skglz._storage._records import MODELS, REGRESSION
from skglz.reserving._model.drift import Drift
from skglz.reserving._model.factors import AXES, Factors, TiedFactor
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._projection.tail import read_tail
from skglz.reserving._triangle.grid import Grid


def _check_grid(x: Fields) -> None:
    for name in ("origins", "lags", "periods"):
        require(isinstance(x[name], pd.Index) and len(x[name]), name, "be an index of labels")
    for name, along in (("down", "origins"), ("last", "origins"), ("across", "lags")):
        require_shape(name, x[name], len(x[along]))
        require_indices(name, x[name], len(x["lags" if name == "last" else "periods"]))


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


def _factors(terms: list[TiedFactor | Drift]) -> Factors:
    axes = tuple(term.label for term in terms[:3] if isinstance(term, TiedFactor))
    fits = axes == AXES and [type(term) for term in terms[3:]] in ([], [Drift])
    require(fits, "predictors", f"be the tied terms of {AXES}, and perhaps a drift")
    return Factors.of(*terms)


GRID = Record(
    "grid",
    dict,
    {
        "origins": VALUE,
        "lags": VALUE,
        "down": INDICES,
        "across": INDICES,
        "last": INDICES,
        "periods": VALUE,
    },
    check=_check_grid,
)
RESERVE = MODELS.add(
    "reserve",
    ReserveModel,
    {
        "predictors": Converted(ListOf(TERMS), lambda own: [x for _, x, _ in own], _factors),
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
