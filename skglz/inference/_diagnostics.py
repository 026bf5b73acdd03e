"""Tests of a model's residuals: for a dispersion that varies, and for outliers.

Both follow section 7 of ter Berg, "Two pragmatic approaches to loglinear claim cost analysis", to
which the numbers of equations refer. They start from the weighted least-squares regression of the
log of the average claim on the model's terms.

In a `Sample`, ``y`` is the rate and ``given`` is y as the user gave it. ``weight`` is the prior
weight times the exposure, and ``mass`` is that times any frequency weight. ``total`` sums over the
rows with their frequency weights, so ``total(1.0)`` counts them.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import BaseEstimator

from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._algebra.matrix import Design
from skglz._design._predictors import Predictor
from skglz._design._survey import learn_predictor, resolve_terms
from skglz._estimators._base.unwrap import fitted_regression
from skglz._messages import check_choice, which_rows
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import Term
from skglz._typing import Array, Table, Vector
from skglz.inference._wald import TestResult

#: A row whose leverage is within this of 1 is fitted exactly, so its residual cannot be judged.
_FULL_LEVERAGE_TOLERANCE = 1e-9


class _Regression(NamedTuple):
    """A weighted least-squares fit."""

    fitted_values: Array
    #: The inverse of X'WX, without the aliased columns.
    inverse_gram: Covariance
    rank: int


class _Residuals(NamedTuple):
    """The residuals of a weighted least-squares fit."""

    #: Each residual times the root of its row's weight, so that all have the same variance.
    weighted: Array
    leverage: Array
    #: The residual degrees of freedom.
    df: float


def _regress(design: Design, predictor: Predictor, response: Array, weight: Array) -> _Regression:
    """Regress a response by weighted least squares on ``design``, the matrix of ``predictor``."""
    n_coefficients = len(predictor.indices)
    equations = LeastSquares.of(design, response, weight, n_coefficients, predictor.eliminated())
    is_estimable = ~equations.aliased()
    inverse_gram = equations.inverse(is_estimable)
    coef = inverse_gram @ equations.target
    return _Regression(design.matvec(coef), inverse_gram, int(is_estimable.sum()))


def _log_response(model: FittedModel, sample: Sample) -> Array:
    """Give the log of y less any offset. For a linear model of any real y, take y as it is."""
    link = model.family.link.name
    is_linear = link == "identity" and model.spec.family.support == "real"
    if is_linear:
        response = sample.y
    else:
        is_not_positive = sample.y <= 0
        if is_not_positive.any():
            rows = which_rows(is_not_positive, sample.positions)
            raise ValueError(
                f"This test takes the log of y, which is not positive in {rows}. Apply it to the "
                "rows with claims."
            )
        response = np.log(sample.y)

    if sample.offset is None or not sample.offset.any():
        return response
    if not is_linear and link != "log":
        raise ValueError(
            f"This test takes the log of y, but the offset is on the scale of link={link!r}. "
            "Use link='log', or make the offset a term."
        )
    return response - sample.offset


def _log_residuals(model: FittedModel, sample: Sample) -> _Residuals:
    """Regress the log of y on the terms of the model's mean, and give the residuals of eq. 7.6."""
    response = _log_response(model, sample)
    design = model.design(sample.frame, centred=True)
    if design.constant is not None:  # what fixed relativities add to the predictor
        response = response - design.constant

    regression = _regress(design, model.predictors.mean, response, sample.mass)
    df = sample.total(1.0) - regression.rank
    if df < 2:
        raise ValueError("The model leaves fewer than two degrees of freedom. Use fewer terms.")
    weighted = np.sqrt(sample.weight) * (response - regression.fitted_values)
    leverage = sample.weight * design.variances(regression.inverse_gram)
    return _Residuals(weighted, leverage, df)


def heteroscedasticity_test(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    dispersion_terms: Sequence[Term] | None = None,
    *,
    method: str = "koenker",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> TestResult:
    """Test a constant dispersion against a loglinear one (ter Berg's eq. 7.9).

    The log of the average claim (y itself for a model on the whole line) is regressed on the
    model's terms by least squares, and the squared residuals on ``dispersion_terms``. The variance
    of that log is dispersion / n only roughly for few claims, so terms that predict the number of
    claims in a row can show an effect that is not there; single claims avoid that.

    Parameters
    ----------
    model : fitted skglz regression
        It gives the terms of the mean, and the exposure column.
    X, y, sample_weight, exposure, offset
        As for its ``fit``.
    dispersion_terms : list, optional
        By default the model's own if it has any, else the terms of its mean.
    method : {"koenker", "godfrey"}, default="koenker"
        Godfrey's statistic, as in the paper, assumes normal residuals and rejects far too often on
        skewed claims. Koenker's studentises it, and holds its size.

    Examples
    --------
    The claims of the second group vary more than those of the first.

    >>> import numpy as np
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import heteroscedasticity_test
    >>> X = np.repeat([[0], [1]], 50, axis=0)
    >>> y = np.random.default_rng(0).lognormal(7, np.repeat([0.5, 1.0], 50))
    >>> model = GLZRegressor("lognormal").fit(X, y)
    >>> heteroscedasticity_test(model, X, y).p_value < 0.001
    True
    """
    fitted, X = fitted_regression(model, X)
    check_choice("method", method, ("koenker", "godfrey"))
    fitted.require_whole(
        "heteroscedasticity_test", "Use likelihood_ratio_test on a DoubleGLZRegressor"
    )
    sample = fitted.inputs.observed(
        "heteroscedasticity_test", X, y, sample_weight, exposure, offset
    )
    if dispersion_terms is None:
        terms = fitted.predictors.others.get("dispersion", fitted.predictors.mean).terms
    else:
        terms = learn_predictor(resolve_terms(dispersion_terms, sample.frame), Rows([sample]))

    # With the residuals e, q = e² / mean(e²) - 1 is regressed on the dispersion's terms Z. The
    # statistic is q'Z(Z'Z)⁻¹Z'q / var(q).
    squared_residuals = np.square(_log_residuals(fitted, sample).weighted)
    n_rows = sample.total(1.0)
    q = squared_residuals * n_rows / sample.total(squared_residuals) - 1
    repeats = sample.counted(np.ones(len(q)))
    predictor = Predictor(terms, intercept=True)
    design = predictor.encode(sample.frame, fitted.spec.handle_unknown)
    regression = _regress(design, predictor, q, repeats)
    if regression.rank < 2:
        raise ValueError("There is nothing to test: give dispersion_terms that vary.")

    # Godfrey takes the variance that q has if the residuals are normal, and Koenker estimates it.
    variance_of_q = 2 if method == "godfrey" else sample.total(q * q) / n_rows
    statistic = sample.total(q * regression.fitted_values) / variance_of_q
    df = regression.rank - 1.0
    return TestResult(statistic, df, float(stats.chi2.sf(statistic, df)))


def outlier_test(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    *,
    method: str = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Judge each training row as an outlier, allowing for how many rows there are.

    Parameters
    ----------
    model : fitted skglz regression
    X, y, sample_weight, exposure, offset
        As for its ``fit``.
    method : {"auto", "studentized", "quantile"}, default="auto"
        "studentized" is ter Berg's section 7.3: least-squares residuals of the log of the average
        claim (of y itself for a model on the whole line), standardised with their leverage and
        judged by their exact distribution. It assumes that they are normal with one dispersion.
        "quantile" takes the tail probability of y in the model's predictive distribution. "auto" is
        the first for a normal, lognormal or log-scale normal of its usual power, else the second.

    Returns
    -------
    DataFrame
        In the order of X: ``residual`` (standardised, or the normal score), ``p_value`` (two-sided)
        and ``p_adjusted`` (Bonferroni's); for "studentized" also ``leverage`` and ``studentized``,
        the residual judged without its own row, which follows Student's t.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import outlier_test
    >>> X, y = [[0]] * 4 + [[1]] * 4, [90, 100, 110, 105, 190, 200, 210, 900]
    >>> table = outlier_test(GLZRegressor("lognormal").fit(X, y), X, y)
    >>> table.loc[table["p_adjusted"] < 0.05, ["residual", "studentized"]].round(2)
       residual  studentized
    7      2.43        17.67
    """
    fitted, X = fitted_regression(model, X)
    check_choice("method", method, ("auto", "studentized", "quantile"))
    sample = fitted.inputs.observed("outlier_test", X, y, sample_weight, exposure, offset)

    if method == "studentized" or (method == "auto" and _has_normal_residuals(fitted)):
        fitted.require_whole("method='studentized'", "Use method='quantile'")
        columns = _studentized_columns(fitted, sample)
    else:
        sample = fitted.as_recorded(sample)
        columns = _quantile_columns(fitted, sample)

    n_rows = sample.total(1.0)
    columns["p_adjusted"] = np.minimum(columns["p_value"] * n_rows, 1)  # Bonferroni's adjustment
    for_all_rows = {name: sample.for_all_rows(values) for name, values in columns.items()}
    return pd.DataFrame(for_all_rows, sample.frame.index)


def _has_normal_residuals(model: FittedModel) -> bool:
    """Whether the model says that y or its log is normal, with one dispersion for all rows."""
    family = model.family
    return (
        family.label in ("normal", "lognormal", "log_scale_normal")
        and family.has_default_link
        and family.power == family.distribution.default_power
        and not model.predictors.others
        and model.spec.observation.is_whole  # no deductibles or limits
    )


def _studentized_columns(model: FittedModel, sample: Sample) -> dict[str, Array]:
    """Judge each row by its least-squares residual e, and give the columns of `outlier_test`.

    With the leverage h and s² = Σe² / df, the standardised residual is r = e / √(s² (1 - h)).
    Leaving the row out of s² gives r √((df - 1) / (df - r²)), which follows Student's t with
    df - 1 degrees of freedom.
    """
    residuals, leverage, df = _log_residuals(model, sample)
    one_less_leverage = np.where(leverage < 1 - _FULL_LEVERAGE_TOLERANCE, 1 - leverage, np.nan)
    variance = sample.total(residuals**2) / df
    standardised = residuals / np.sqrt(variance * one_less_leverage)
    with np.errstate(divide="ignore"):
        studentized = standardised * np.sqrt((df - 1) / (df - standardised**2).clip(0))
    return {
        "residual": standardised,
        "leverage": leverage,
        "studentized": studentized,
        "p_value": 2 * stats.t.sf(np.abs(studentized), df - 1),
    }


def _quantile_columns(model: FittedModel, sample: Sample) -> dict[str, Array]:
    """Judge each row by the predicted probability of a y as extreme as its own.

    The result holds the two-sided p-value, and as "residual" the normal score with that p-value.
    """
    distribution = model.recorded_distribution(sample)
    y = sample.given
    at_most_y = distribution.cdf(y)
    at_least_y = distribution.sf(y) + distribution.mass(y)
    p_value = np.minimum(2 * np.minimum(at_most_y, at_least_y), 1)
    # The quantile is never positive, so the sign turns it round for a y in the upper tail.
    normal_score = np.sign(at_least_y - at_most_y) * special.ndtri(p_value / 2)
    return {"residual": normal_score, "p_value": p_value}
