"""The stored form of a fitted triangle, which docs/storage.md describes.

A function ``_check_...`` gets a record's values by name, and refuses those that do not go together.
The *grid* has the labels of the origins, the lags and the calendar periods. The cell of origin i
and lag j lies on the diagonal ``down[i] + across[j]``. The terms declare their own stored fields.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from skglz._design._terms.base import TERMS, FittedTerm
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


def _check_grid(values: Fields) -> None:
    """Refuse a stored grid whose positions do not fit its origins, lags and periods."""
    for name in ("origins", "lags", "periods"):
        labels = values[name]
        require(isinstance(labels, pd.Index) and len(labels), name, "be an index of labels")
    # Each of these has an entry for every label of one index, which points into another index.
    for name, entry_for, points_into in (
        ("down", "origins", "periods"),
        ("last", "origins", "lags"),
        ("across", "lags", "periods"),
    ):
        require_shape(name, values[name], len(values[entry_for]))
        require_indices(name, values[name], len(values[points_into]))


def _check_reserve(values: Fields) -> None:
    """Everything that is by origin, lag or diagonal must match the grid."""
    grid = values["grid"]
    factors = values["predictors"]
    n_origins = len(grid.origins)
    n_diagonals = int(grid.down.max() + grid.across.max() + 1)
    n_levels = (n_origins, len(grid.lags), n_diagonals)
    for i, (term, size) in enumerate(zip(factors.terms, n_levels, strict=True)):
        require_shape(f"predictors[{i}].constant", term.constant, size)
    require_shape("exposure", values["exposure"], n_origins)
    require_shape("latest", values["latest"], n_origins)
    require_length("cell_columns", values["cell_columns"], 2)
    if factors.drift is not None:
        _check_drift(factors.drift, grid, n_diagonals)
    _check_prior(values["prior"], n_origins)
    read_tail(values["tail"])  # refuses an invalid one


def _check_drift(drift: Drift, grid: Grid, n_diagonals: int) -> None:
    """A drift must be laid out on this grid, with no steps or one into each later diagonal."""
    same_down = np.array_equal(drift.down, grid.down)
    same_across = np.array_equal(drift.across, grid.across)
    require(same_down and same_across, "predictors[3]", "have the grid's down and across")
    require(len(drift.steps) in (0, n_diagonals - 1), "predictors[3].steps", "match the grid")


def _check_prior(prior: object, n_origins: int) -> None:
    """The prior loss ratios must be one for each origin, "cape_cod", or absent."""
    if isinstance(prior, np.ndarray) and prior.dtype == float:
        require_shape("prior", prior, n_origins)
        return
    is_cape_cod = isinstance(prior, str) and prior == "cape_cod"
    require(is_cape_cod or prior is None, "prior", "be a vector, 'cape_cod' or null")


def _terms_of(factors: Factors) -> list[FittedTerm]:
    """A triangle's predictors as they are stored: the one term of each."""
    return [term for _, term, _ in factors]


def _factors_of(terms: list[TiedFactor | Drift]) -> Factors:
    """Build a triangle's predictors from their terms, and refuse any other list of terms."""
    axes = tuple(term.label for term in terms[: len(AXES)] if isinstance(term, TiedFactor))
    further_types = [type(term) for term in terms[len(AXES) :]]
    is_valid = axes == AXES and further_types in ([], [Drift])
    require(is_valid, "predictors", f"be the tied terms of {AXES}, and perhaps a drift")
    return Factors.of(*terms)


#: How a triangle's `Grid` is stored, and checked on loading.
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
#: How a fitted `ReserveModel` is stored, and checked on loading.
RESERVE = MODELS.add(
    "reserve",
    ReserveModel,
    {
        "predictors": Converted(ListOf(TERMS), _terms_of, _factors_of),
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


def _factors_from_format_1(structure: Fields) -> Factors:
    """Split the one sparse matrix that format 1 had for all factors into a term for each axis.

    Its rows are the levels of all three axes, each of which begins at one of its ``ends``.
    """
    rules = [{"const": constant} for constant in structure["constant"]]
    entries = zip(structure["rows"], structure["columns"], structure["entries"], strict=True)
    for level, parameter, multiplier in entries:
        rules[level][structure["names"][parameter]] = multiplier
    rules_by_axis = [rules[start:end] for start, end in pairwise(structure["ends"])]
    return _factors_of(list(map(TiedFactor.of, AXES, rules_by_axis)))


@migration("_structure")
def _from_format_1(old: Fields) -> PredictiveModel:
    """Make the fitted model from the attributes that a `ReserveRegressor` had in format 1."""
    factors = _factors_from_format_1(old.pop("_structure"))
    triangle_fields = {
        "grid": Grid(**GRID.build(old.pop("_grid"))),
        "cell_columns": old.pop("_cell_columns"),
        "exposure": old.pop("_exposure"),
        "latest": np.array(old["reserves_"]["latest"])[:-1],  # without the row of totals
    }
    coef = np.array(old["params_"])
    return RESERVE.build(regression_fields(old, factors, coef) | triangle_fields)
