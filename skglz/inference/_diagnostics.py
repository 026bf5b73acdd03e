"""The tests and efficiencies of ter Berg's second paper."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from sklearn.base import BaseEstimator

from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._data._values import read_vector
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._algebra.matrix import Design
from skglz._design._predictors import Predictor
from skglz._design._survey import learn_predictor, resolve_terms
from skglz._estimators._base.unwrap import fitted_regression
from skglz._messages import check_choice, which_rows
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import Term
from skglz._pickling import pickled_by_public_name
from skglz._typing import Array, Table, Vector
from skglz.inference._wald import TestResult


def _regress(
    design: Design, predictor: Predictor, response: Array, weight: Array
) -> tuple[Array, Covariance, int]:
    """The fitted values, the inverse of X'WX, and its rank."""
    size = len(predictor.indices)
    equations = LeastSquares.of(design, response, weight, size, predictor.eliminated())
    free = ~equations.aliased()
    inverse = equations.inverse(free)
    return design.matvec(inverse @ equations.target), inverse, int(free.sum())


def _log_residuals(model: FittedModel, sample: Sample) -> tuple[Array, Array, float]:
    """The residuals of eq. 7.6 on the model's terms, their leverages and degrees of freedom."""
    link = model.family.link.name
    linear = link == "identity" and model.spec.family.support == "real"
    if not linear and (outside := sample.y <= 0).any():
        raise ValueError(
            f"This test takes the log of y, which is not positive in "
            f"{which_rows(outside, sample.positions)}. Apply it to the rows with claims."
        )
    response = sample.y if linear else np.log(sample.y)
    if sample.offset is not None and sample.offset.any():
        if not linear and link != "log":
            raise ValueError(
                f"This test takes the log of y, but the offset is on the scale of link={link!r}. "
                "Use link='log', or make the offset a term."
            )
        response = response - sample.offset
    design = model.design(sample.frame, centred=True)
    response = response if design.constant is None else response - design.constant
    fitted, inverse, rank = _regress(design, model.predictors.mean, response, sample.mass)
    if (df := sample.total(1.0) - rank) < 2:
        raise ValueError("The model leaves fewer than two degrees of freedom. Use fewer terms.")
    residuals = np.sqrt(sample.weight) * (response - fitted)
    return residuals, sample.weight * design.variances(inverse), df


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
    fit, X = fitted_regression(model, X)
    check_choice("method", method, ("koenker", "godfrey"))
    fit.require_whole(
        "heteroscedasticity_test", "Use likelihood_ratio_test on a DoubleGLZRegressor"
    )
    sample = fit.inputs.observed("heteroscedasticity_test", X, y, sample_weight, exposure, offset)
    terms = fit.predictors.others.get("dispersion", fit.predictors.mean).terms
    if dispersion_terms is not None:
        terms = learn_predictor(resolve_terms(dispersion_terms, sample.frame), Rows([sample]))
    squares, n = np.square(_log_residuals(fit, sample)[0]), sample.total(1.0)
    q, count = squares * n / sample.total(squares) - 1, sample.counted(np.ones(len(squares)))
    predictor = Predictor(terms, intercept=True)
    design = predictor.encode(sample.frame, fit.spec.handle_unknown)
    fitted, _, rank = _regress(design, predictor, q, count)
    if rank < 2:
        raise ValueError("There is nothing to test: give dispersion_terms that vary.")
    statistic = sample.total(q * fitted) / (2 if method == "godfrey" else sample.total(q * q) / n)
    return TestResult(statistic, rank - 1.0, float(stats.chi2.sf(statistic, rank - 1)))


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
    fit, X = fitted_regression(model, X)
    check_choice("method", method, ("auto", "studentized", "quantile"))
    sample = fit.inputs.observed("outlier_test", X, y, sample_weight, exposure, offset)
    family = fit.family
    gaussian = (
        family.label in ("normal", "lognormal", "log_scale_normal") and family.has_default_link
    )
    gaussian &= family.power == family.distribution.default_power and not fit.predictors.others
    if method == "studentized" or (method == "auto" and gaussian and fit.spec.observation.is_whole):
        fit.require_whole("method='studentized'", "Use method='quantile'")
        errors, leverage, df = _log_residuals(fit, sample)
        room = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = errors / np.sqrt(sample.total(errors**2) / df * room)
        with np.errstate(divide="ignore"):
            deleted = residual * np.sqrt((df - 1) / (df - residual**2).clip(0))
        columns = {"residual": residual, "leverage": leverage, "studentized": deleted}
        p_value = 2 * stats.t.sf(np.abs(deleted), df - 1)
    else:
        sample = fit.as_recorded(sample)
        law, given = fit.recorded_distribution(sample), sample.given
        below, above = law.cdf(given), law.sf(given) + law.mass(given)
        p_value = np.minimum(2 * np.minimum(below, above), 1)
        columns = {"residual": np.sign(above - below) * special.ndtri(p_value / 2)}
    columns |= {"p_value": p_value, "p_adjusted": np.minimum(p_value * sample.total(1.0), 1)}
    return pd.DataFrame({k: sample.for_all_rows(x) for k, x in columns.items()}, sample.frame.index)


@pickled_by_public_name
class AggregationEfficiency(NamedTuple):
    """The result of `aggregation_efficiency`. Each lies between 0 and 1, and 1 is no loss.

    Attributes
    ----------
    efficiency : float
        The generalised variance of the mean's coefficients from single claims over that from cell
        totals (eqs. 5.12 and 5.10).
    per_coefficient : float
        Its K-th root, for K coefficients: the share of the claims that aggregation is worth.
    simple_estimator : float
        The efficiency per coefficient of least squares on logs (eq. 7.3) against weighting each
        cell by its true dispersion.
    watson_bound : float
        The least that ``simple_estimator`` can be: 4 r / (1 + r)**2, where r is the largest
        dispersion over the smallest (eq. 7.5).

    Examples
    --------
    With one dispersion for all cells, least squares on logs loses nothing.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import aggregation_efficiency
    >>> cells = pd.DataFrame({"area": list("aabb"), "claims": [4, 6, 5, 5]})
    >>> model = GLZRegressor("inverse_gaussian", power=2, terms=["area"], exposure_column="claims")
    >>> model = model.fit(cells, [150, 900, 400, 2200])
    >>> result = aggregation_efficiency(model, cells)
    >>> round(result.simple_estimator, 3), round(result.watson_bound, 3)
    (1.0, 1.0)
    """

    efficiency: float
    per_coefficient: float
    simple_estimator: float
    watson_bound: float


def aggregation_efficiency(
    model: BaseEstimator, X: Table, *, sample_weight: Vector = None, exposure: Vector = None
) -> AggregationEfficiency:
    """What fitting ter Berg's inverse Gaussian to cell totals costs, against single claims.

    Passing ``sum_reciprocals`` to `DoubleGLZRegressor.fit` recovers the loss.

    Parameters
    ----------
    model : fitted GLZRegressor or DoubleGLZRegressor
        An inverse Gaussian of power 2 with a log link.
    X : table
        The cells.
    sample_weight, exposure : array, optional
        Each cell's number of claims, unless that is the model's exposure column. Frequency weights
        repeat a cell.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import aggregation_efficiency
    >>> cells = pd.DataFrame({"area": list("aabb"), "claims": [4, 6, 5, 5]})
    >>> model = GLZRegressor("inverse_gaussian", power=2, terms=["area"], exposure_column="claims")
    >>> model = model.fit(cells, [150, 900, 400, 2200])
    >>> round(aggregation_efficiency(model, cells).per_coefficient, 2)
    0.7
    """
    fit, X = fitted_regression(model, X)
    fit.require_whole("aggregation_efficiency", "Such losses cannot be aggregated")
    family, predictors = fit.family, fit.predictors
    if (family.label, family.power, family.link.name) != ("inverse_gaussian", 2, "log"):
        raise ValueError(
            "aggregation_efficiency is for distribution='inverse_gaussian' with power=2 and a log "
            "link. The coefficients of an exponential family lose nothing by aggregation."
        )
    if "exposure" in fit.inputs.arguments and exposure is None and sample_weight is None:
        raise ValueError("This model was fitted with exposure=; pass the cells' claim counts too.")
    sample = fit.inputs.unobserved(X, sample_weight, exposure)
    repeats = np.ones(len(sample))
    if fit.inputs.weight_type == "frequency" and sample_weight is not None:
        repeats = read_vector(sample_weight, "sample_weight")
    n = repeats * sample.weight
    frame, repeats, n = sample.frame[n > 0], repeats[n > 0], n[n > 0]
    shape = np.full(len(n), 1 / fit.parameter("dispersion", frame))
    mean, size = fit.design(frame, centred=True), len(predictors.mean.indices)
    other = predictors.others.get("dispersion", Predictor([], intercept=True, start=size))
    dispersion, total = other.encode(frame, fit.spec.handle_unknown), size + len(other.indices)
    kept = np.flatnonzero(~LeastSquares.of(mean, 0.0, n, size).aliased())

    def mean_gram(weight: Array) -> Array:
        return LeastSquares.of(mean, 0.0, weight, size).gram.toarray()[np.ix_(kept, kept)]

    def log_information(count: Array) -> float:
        """The log-determinant of X'NΦX + X'(C - CZ(Z'CZ)⁻¹Z'C)X / 2."""
        gram = LeastSquares.of(dispersion, 0.0, count, total).gram
        mean.gram(count, gram, dispersion)
        both = gram.toarray()
        cross, own = both[kept, size:], both[size:, size:]
        explained = cross @ linalg.pinvh(own) @ cross.T
        return np.linalg.slogdet(mean_gram(n * shape) + (mean_gram(count) - explained) / 2)[1]

    log_ratio = min(log_information(repeats) - log_information(n), 0.0)
    plain, best, filling = (np.linalg.slogdet(mean_gram(n * shape**k))[1] for k in (0, 1, -1))
    spread = shape.max() / shape.min()
    return AggregationEfficiency(
        float(np.exp(log_ratio)),
        float(np.exp(log_ratio / len(kept))),
        float(np.exp((2 * plain - best - filling) / len(kept))),
        float(4 * spread / (1 + spread) ** 2),
    )
