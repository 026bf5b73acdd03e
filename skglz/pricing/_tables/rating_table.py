"""A model's tables of effects as one tidy data frame, with a row for each line of a table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._estimators._base.unwrap import fitted_model
from skglz._messages import warn
from skglz._model._display.cautions import warn_of_small_errors
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import ModelTables, tabulate
from skglz.pricing._tables.effect_table import EffectTable

#: The columns that come last, and only if some term needs them.
_OPTIONAL_COLUMNS = ("group", "clip_low", "clip_high", "group_2", "clip_low_2", "clip_high_2")
#: Beyond an effect of this size there is a warning, because exp overflows a little above it.
_MAX_LOG_RELATIVITY = 700


def numeric_columns(table: EffectTable) -> dict[str, Array]:
    """The estimates and the exposure of a model's table, by heading, in the order of the output."""
    assert table.std_error is not None
    if table.link != "log":
        return {
            "effect": table.effect,
            "lower": table.lower,
            "upper": table.upper,
            "exposure": table.exposure,
            "std_error": table.std_error,
        }
    if (np.abs(table.effect) > _MAX_LOG_RELATIVITY).any():
        warn(
            f"A relativity of {table.name!r} is beyond the range of floats. Use its logarithm, in "
            "the column 'effect', or refit with the column in smaller units."
        )
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp([table.effect, table.lower, table.upper])
    return {
        "relativity": relativity,
        "lower": lower,
        "upper": upper,
        "exposure": table.exposure,
        "effect": table.effect,
        "std_error": table.std_error,
    }


def _frame_of_table(table: EffectTable, base_label: str) -> pd.DataFrame:
    """The rows of `rating_table` for one table. The base has no levels, and gets ``base_label``."""
    names: dict[str, Any] = {"term": table.name, "level": base_label, "level_2": ""}
    lookup: dict[str, Any] = {
        "kind": table.kind,
        "column": "",
        "value": np.nan,
        "column_2": "",
        "value_2": np.nan,
    }
    for suffix, column in zip(("", "_2"), table.lookup_columns(), strict=False):
        names[f"level{suffix}"] = column.labels
        lookup[f"column{suffix}"] = str(column.name)
        lookup[f"value{suffix}"] = column.values
        if column.groups is not None:
            lookup[f"group{suffix}"] = column.groups
        scale = column.axis.scale
        if scale.clips:
            lookup[f"clip_low{suffix}"] = scale.low
            lookup[f"clip_high{suffix}"] = scale.high
    return pd.DataFrame(names | numeric_columns(table) | lookup)


def tidy_frame(tables: ModelTables) -> pd.DataFrame:
    """The result of `rating_table`: all tables, one below the other."""
    frames = [_frame_of_table(table, tables.about) for table in tables.tables]
    frame = pd.concat(frames, ignore_index=True).fillna({"group": "", "group_2": ""})
    usual_columns = [name for name in frame if name not in _OPTIONAL_COLUMNS]
    optional_columns = [name for name in _OPTIONAL_COLUMNS if name in frame]
    return frame[usual_columns + optional_columns]


def rating_table(
    model: BaseEstimator,
    X: Table = None,
    *,
    level: float = 0.95,
    predictor: str = "mean",
    sample_weight: Vector = None,
    exposure: Vector = None,
) -> pd.DataFrame:
    """The base rate, and a relativity with its interval and exposure for each level of each term.

    A risk's rate is the base rate times one relativity from each term. The relativity of a number
    is raised to the power ``x - value``, or ``ln(x / value)`` if its kind is "log_number", which
    gives ``(x / value) ** effect``. A line for missing values counts once. Under another link than
    the log there are no relativities: the effects add up to the linear predictor, and a number's
    effect is multiplied by that power.

    Parameters
    ----------
    model : fitted regression of skglz, or a search or pipeline that ends in one
        A frequency-severity model gives the product of its parts. A Bayesian model gives its
        posterior-mean coefficients with credible intervals; its ``predict`` averages the rate over
        the posterior, which is not exactly multiplicative.
    X : table, optional
        Rows whose exposure is shown, and at whose values the smooths are tabulated if there are at
        most 4,096. By default, the exposure and the points that the model kept from training.
    level : float, default=0.95
        The confidence level of the intervals, which are those of the contrast with the base.
    predictor : str, default="mean"
        Or the "dispersion" of a `DoubleGLZRegressor`, or a shape that has ``shape_terms``. Excess
        zeros that vary by row are left out of the mean's table, as its first line then says.
    sample_weight, exposure : array of shape (n_samples,), optional
        The weights and exposures of the rows of X, as for ``fit``.

    Returns
    -------
    DataFrame
        The first row is the base. ``term`` and ``level`` name a line, with ``level_2`` for a second
        column. Then ``relativity``, ``lower``, ``upper``, ``exposure``, ``effect`` (the logarithm)
        and its ``std_error``, which is 0 at a base or fixed level, infinite without a finite
        estimate, and NaN for a level that was aliased or held. A level that ``predict`` refuses has
        NaN throughout. ``kind``, ``column``, ``value``, ``column_2`` and ``value_2`` tell a program
        how to look a line up; the value is a band's upper edge, a smooth's point or a number's
        reference, in the column's own units. If a term needs them there are also ``group``, the
        name of a level's group, and ``clip_low`` and ``clip_high``, to which x is clipped first;
        for a second column they end in ``_2``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import rating_table
    >>> model = GLZRegressor().fit(pd.DataFrame({"area": list("aaabbb")}), [1, 2, 3, 2, 4, 6])
    >>> rating_table(model)[["term", "level", "relativity", "lower", "upper"]].round(2)
         term level  relativity  lower  upper
    0  (base)  rate         2.0   0.90   4.45
    1    area     a         1.0   1.00   1.00
    2    area     b         2.0   0.75   5.33
    """
    tables = tabulate(model, X, level, predictor, sample_weight, exposure)
    warn_of_small_errors(fitted_model(model)[0])
    return tidy_frame(tables)
