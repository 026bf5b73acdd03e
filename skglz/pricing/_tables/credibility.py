"""The experience and the credibility of each level of a random effect."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._design._columns.levels import level_index
from skglz._design._terms.credibility import FittedCredibility
from skglz._estimators._base.unwrap import fitted_model, fitted_regression
from skglz._messages import first_few
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.parts import regression_parts
from skglz._typing import Array


def _table_of_term(model: FittedModel, term: FittedCredibility, indices: Array) -> pd.DataFrame:
    """The table of one random effect, whose coefficients are at ``indices``."""
    # The last entry is that of all other levels, which have no experience.
    actual, expected, credibility = model.statistics.experience[term.label][:, :-1]
    effect = model.coef[indices[:-1]]
    if not model.statistics.variances[term.label]:
        credibility = 0 * credibility
    link = model.family.link.name
    with np.errstate(all="ignore"):
        if link == "log":
            relativity = np.exp(effect)
        elif link == "identity":
            relativity = 1 + effect * term.exposure / expected
        else:
            relativity = np.nan * effect
    columns = {
        "exposure": term.exposure,
        "actual": actual,
        "expected": expected,
        "z": credibility,
        "relativity": relativity,
        "effect": effect,
    }
    table = pd.DataFrame(columns, level_index(term.levels, term.column))
    return table if term.within is None else table.assign(parent=term.parents)


def _tables_by_column(model: FittedModel) -> dict[Hashable, pd.DataFrame]:
    """The table of each random effect of the mean, by its column."""
    return {
        term.column: _table_of_term(model, term, indices)
        for term, indices in model.predictors.mean
        if isinstance(term, FittedCredibility)
    }


def credibility_table(model: BaseEstimator, col: Hashable) -> pd.DataFrame:
    """Each level of a `skglz.terms.Credibility` term with its experience and its credibility.

    Parameters
    ----------
    model : fitted skglz regression, or a search or pipeline that ends in one
    col : str or int
        The term's column.

    Returns
    -------
    DataFrame
        By level, over the training rows: the ``exposure``, the ``actual`` total, the total
        ``expected`` without this term, the credibility ``z``, the ``relativity`` and the ``effect``
        on the linear predictor. The relativity is about ``z * actual / expected + 1 - z``, unless
        deductibles and limits damp both totals, which are of the losses as recorded. Under an
        identity link it is the level's fitted total over the expected, and under any other but the
        log it is NaN. A nested term has each level's ``parent``, to which it is relative. A
        frequency-severity model gives its parts' tables under "frequency" and "severity".

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import credibility_table
    >>> from skglz.terms import Credibility
    >>> X, claims = pd.DataFrame({"town": list("abc"), "years": [1000, 1000, 10]}), [80, 120, 3]
    >>> model = GLZRegressor(terms=[Credibility("town", variance=0.04)], exposure_column="years")
    >>> credibility_table(model.fit(X, claims), "town")[["z", "relativity"]].round(2).to_dict()
    {'z': {'a': 0.77, 'b': 0.82, 'c': 0.04}, 'relativity': {'a': 0.82, 'b': 1.13, 'c': 1.08}}
    """
    parts = regression_parts(fitted_model(model)[0])
    if len(parts) < 2:
        # This refuses whatever is not a regression with terms.
        parts = {"": fitted_regression(model)[0]}
    tables_by_part = {name: _tables_by_column(part) for name, part in parts.items()}
    wanted = {name: tables[col] for name, tables in tables_by_part.items() if col in tables}
    if not wanted:
        columns = dict.fromkeys(column for tables in tables_by_part.values() for column in tables)
        raise ValueError(
            f"The model has no Credibility term of {col!r}; it has {first_few(columns) or 'none'}. "
            f"Fit it with skglz.terms.Credibility({col!r})."
        )
    return wanted[""] if len(parts) == 1 else pd.concat(wanted)
