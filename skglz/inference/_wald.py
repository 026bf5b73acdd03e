"""Wald tests of a linear hypothesis Lβ = value about the coefficients β.

This file turns the user's hypothesis into the matrix L. The statistics are computed in
`skglz._model._significance.wald`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skglz._design._limits import MAX_COEFFICIENTS
from skglz._design._predictors import Predictors
from skglz._design._terms.base import FittedTerm
from skglz._estimators._base.unwrap import fitted_regression
from skglz._model._display.cautions import warn_of_small_errors
from skglz._model._setup.constraints import multiplier_vector
from skglz._model._significance.wald import term_test, wald
from skglz._pickling import pickled_by_public_name
from skglz._typing import Array, Vector


@pickled_by_public_name
class TestResult(NamedTuple):
    """A chi-squared statistic with its degrees of freedom and p-value.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import wald_test
    >>> X, y = [[0], [0], [0], [1], [1], [1]], [1, 2, 3, 2, 4, 6]
    >>> statistic, df, p_value = wald_test(GLZRegressor().fit(X, y), "x0")
    >>> print(f"{statistic:.2f} on {df:g} degree of freedom: p = {p_value:.3f}")
    1.92 on 1 degree of freedom: p = 0.166
    """

    statistic: float
    df: float
    p_value: float


TestResult.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it by its name


def wald_test(model: BaseEstimator, hypothesis: Any, value: Vector = 0.0) -> TestResult:
    """Test a linear hypothesis about the coefficients, with the model's own covariance.

    Parameters
    ----------
    model : fitted skglz regression
    hypothesis : str, dict, list of those, or matrix
        A column such as ``"Age"`` (none of its terms has an effect, interactions apart), one term
        such as ``"s(Age)"``, a coefficient such as ``"Area[B]"``, or a combination such as
        ``{"Area[B]": 1, "Area[C]": -1}``. A matrix has one column for each row of ``coef_table()``.
    value : float or array, default=0
        What each coefficient or combination equals under the hypothesis.

    Returns
    -------
    TestResult
        Where ``coef_table()`` uses Student's t, the p-value is that of F = statistic / df. A
        smooth gets Wood's (2013) test, and a random effect one of its variance; their ``df`` is
        fractional.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import wald_test
    >>> model = GLZRegressor().fit([[0], [0], [0], [1], [1], [1]], [1, 2, 3, 2, 4, 6])
    >>> round(wald_test(model, "x0").p_value, 4)
    0.1657
    """
    fitted, _ = fitted_regression(model)
    warn_of_small_errors(fitted)

    # That one term has no effect has a test of its own, which also suits smooths, random effects
    # and factors too large for a dense matrix.
    name = _single_name(hypothesis)
    if name is not None:
        terms = _terms_named(fitted.predictors, name)
        if len(terms) == 1 and np.ndim(value) == 0 and not value:
            term, indices = terms[0]
            return TestResult(*term_test(fitted, term, indices))

    matrix = _hypothesis_matrix(fitted.predictors, hypothesis)
    return TestResult(*wald(fitted, matrix, np.asarray(value, dtype=float)))


def _single_name(hypothesis: Any) -> str | None:
    """Give the name, if a hypothesis is one name or a list of just one. Otherwise give None."""
    if isinstance(hypothesis, list) and len(hypothesis) == 1:
        hypothesis = hypothesis[0]
    return hypothesis if isinstance(hypothesis, str) else None


def _terms_named(predictors: Predictors, name: str) -> list[tuple[FittedTerm, Array]]:
    """Find the terms that a name stands for, each with the indices of its coefficients.

    These are the terms that use the column of that name alone. Failing those, it is the term with
    that label. Failing that, they are the terms that use the column together with another.
    """
    of_column_alone = []
    with_label = []
    with_other_columns = []
    for predictor in predictors.by_name.values():
        for term, indices in predictor:
            columns = {f"{predictor.prefix}{column}" for column in term.columns}
            if columns == {name}:
                of_column_alone.append((term, indices))
            elif name in columns:
                with_other_columns.append((term, indices))
            elif name == predictor.prefix + term.label:
                with_label.append((term, indices))
    return of_column_alone or with_label or with_other_columns


def _hypothesis_matrix(predictors: Predictors, hypothesis: Any) -> Array:
    """Turn any form of hypothesis that `wald_test` takes into L, with a column by coefficient."""
    n_coefficients = predictors.size
    if isinstance(hypothesis, str | Mapping):
        hypothesis = [hypothesis]

    is_matrix = not all(isinstance(item, str | Mapping) for item in hypothesis)
    if is_matrix:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        if matrix.shape[1] != n_coefficients:
            raise ValueError(
                f"The matrix needs {n_coefficients} columns, one for each row of coef_table()."
            )
        return matrix

    rows = []
    for item in hypothesis:
        if isinstance(item, str):
            rows += _rows_for_name(predictors, item)
        else:
            rows.append(multiplier_vector(predictors, item))
    return np.array(rows).reshape(-1, n_coefficients)


def _rows_for_name(predictors: Predictors, name: str) -> list[Array]:
    """Give the rows of L that test the column, the term or the single coefficient of this name."""
    terms = _terms_named(predictors, name)
    if not terms:
        return [multiplier_vector(predictors, {name: 1})]

    rows: list[Array] = []
    for term, indices in terms:
        if term.size > MAX_COEFFICIENTS:
            raise ValueError(
                f"{term.label!r} has {term.size:,} coefficients, so it can only be tested "
                "alone and against 0. Name it alone, or use drop1."
            )
        rows.extend(predictors.placed(term.effects(), indices).toarray())
    return rows
