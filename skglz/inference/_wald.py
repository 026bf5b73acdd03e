"""Tests of a linear hypothesis about the coefficients."""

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
from skglz._model._setup.constraints import combination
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


def _terms_named(predictors: Predictors, name: str) -> list[tuple[FittedTerm, Array]]:
    """A column's own terms; else the term with this label; else those that share the column."""
    own: list[tuple[FittedTerm, Array]] = []
    labelled, shared = own.copy(), own.copy()
    for predictor in predictors.by_name.values():
        for term, indices in predictor:
            columns = {f"{predictor.prefix}{column}" for column in term.columns}
            if name in columns:
                (own if len(columns) == 1 else shared).append((term, indices))
            elif name == predictor.prefix + term.label:
                labelled.append((term, indices))
    return own or labelled or shared


def _contrasts(predictors: Predictors, hypothesis: Any) -> Array:
    size, rows = predictors.size, []
    if isinstance(hypothesis, str | Mapping):
        hypothesis = [hypothesis]
    if not all(isinstance(item, str | Mapping) for item in hypothesis):
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        if matrix.shape[1] != size:
            raise ValueError(f"The matrix needs {size} columns, one for each row of coef_table().")
        return matrix
    for item in hypothesis:
        terms = _terms_named(predictors, item) if isinstance(item, str) else []
        if not terms:
            rows.append(combination(predictors, {item: 1} if isinstance(item, str) else item))
        for term, indices in terms:
            if term.size > MAX_COEFFICIENTS:
                raise ValueError(
                    f"{term.label!r} has {term.size:,} coefficients, so it can only be tested "
                    "alone and against 0. Name it alone, or use drop1."
                )
            rows.extend(predictors.placed(term.effects(), indices).toarray())
    return np.array(rows).reshape(-1, size)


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
    fitted = fitted_regression(model)[0]
    warn_of_small_errors(fitted)
    names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(names, list) and len(names) == 1 and isinstance(names[0], str):
        terms = _terms_named(fitted.predictors, names[0])
        if len(terms) == 1 and np.ndim(value) == 0 and not value:
            return TestResult(*term_test(fitted, *terms[0]))
    matrix = _contrasts(fitted.predictors, hypothesis)
    return TestResult(*wald(fitted, matrix, np.asarray(value, dtype=float)))
