"""Tests of coefficients, and comparisons between fitted models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from skglz._design._encoders import Encoder
from skglz._estimators._inequalities import combination
from skglz._estimators._linear import LinearRegressor
from skglz._estimators._predictors import Predictors
from skglz._estimators._regressor import Regressor
from skglz._messages import first_few, warn
from skglz._typing import Array, Vector
from skglz.inference._smooth_test import smooth_test, wald_tail

#: The other families that each contains, perhaps as a limit.
_CONTAINS = {
    "negative_binomial": ("poisson",),
    "poisson_gamma": ("tweedie",),
    "student_t": ("normal",),
    "tweedie": ("gamma", "inverse_gaussian", "normal", "overdispersed_poisson"),
    "pareto": ("gamma",),
}


class TestResult(NamedTuple):
    """A chi-squared statistic with its degrees of freedom and p-value."""

    statistic: float
    df: float
    p_value: float


TestResult.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it by its name


def check_regression(model: Any) -> None:
    """Refuse anything but a fitted model with linear predictors."""
    if not isinstance(model, LinearRegressor):
        raise TypeError(
            f"This needs a fitted regression such as GLZRegressor; got {type(model).__name__}. Of "
            "a search pass best_estimator_, and of a frequency-severity model one of its parts."
        )
    model._check_fitted()


def _terms_named(predictors: Predictors, name: str) -> list[tuple[Encoder, Array]]:
    """A column's own terms; else the term with this label; else those that share the column."""
    own: list[tuple[Encoder, Array]] = []
    labelled, shared = own.copy(), own.copy()
    for prefix, encoder, indices in predictors:
        columns = {f"{prefix}{column}" for column in encoder.columns}
        if name in columns:
            (own if len(columns) == 1 else shared).append((encoder, indices))
        elif name == prefix + encoder.label:
            labelled.append((encoder, indices))
    return own or labelled or shared


def _contrasts(model: Any, hypothesis: Any) -> Array:
    predictors = model._predictors
    size, rows = len(predictors.names), []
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
        for encoder, indices in terms:
            units = np.zeros((len(indices), size))
            units[np.arange(len(indices)), indices] = 1
            # A factor with all its levels has no effect if they are equal.
            rows.extend(np.diff(units, axis=0) if getattr(encoder, "full", False) else units)
    return np.array(rows).reshape(-1, size)


def wald_test(model: Any, hypothesis: Any, value: Vector = 0.0) -> TestResult:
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
        smooth gets Wood's (2013) test, whose ``df`` is fractional.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> model = GLZRegressor().fit([[0], [0], [0], [1], [1], [1]], [1, 2, 3, 2, 4, 6])
    >>> round(wald_test(model, "x0").p_value, 4)
    0.1657
    """
    check_regression(model)
    matrix = _contrasts(model, hypothesis)
    covariance, diverging = model._uncentred()
    if (involved := diverging & matrix.any(axis=0)).any():
        raise ValueError(
            f"{first_few(np.array(model._predictors.names)[involved])} has no finite estimate, so "
            "a Wald test says nothing. Use likelihood_ratio_test."
        )
    gap = matrix @ model._coefficients() - np.asarray(value, dtype=float)
    matrix = np.pad(
        matrix * ~model._uncertainty.fixed, [(0, 0), (0, covariance.size - len(diverging))]
    )
    variance = matrix @ (covariance @ matrix.T)
    scale = np.sqrt(variance.diagonal().clip(0))
    if not np.isfinite(variance).all() or not scale.any():
        raise ValueError("These coefficients have no standard errors, so they cannot be tested.")
    keep = np.flatnonzero(scale)
    involved = np.count_nonzero(matrix[:, : len(diverging)], axis=0) > 0
    smooth = any(e.roughness() and involved[at].any() for _, e, at in model._predictors)
    if smooth and not model.active_constraints_:
        return _test_smooth(model, matrix[keep], gap[keep], variance[np.ix_(keep, keep)])
    correlation = variance[np.ix_(keep, keep)] / scale[keep] / scale[keep, None]
    inverse, rank = linalg.pinvh(correlation, rtol=1e-11, return_rank=True)
    z = gap[keep] / scale[keep]
    statistic, spare = float(z @ inverse @ z), model._uncertainty.df
    # A penalty leaves its coefficients less freedom than their number.
    edf = model._uncertainty.edf[involved]
    df = float(rank) if edf.sum() > rank - 1e-6 or not _is_penalised(model) else max(edf.sum(), 1.0)
    return TestResult(statistic, float(df), float(wald_tail(statistic, df, spare)))


def _test_smooth(model: Any, matrix: Array, gap: Array, variance: Array) -> TestResult:
    uncertainty = model._uncertainty
    posterior = uncertainty.model_based or uncertainty.covariance
    posterior = posterior.transformed(model._predictors.uncentre(posterior.size))
    # A coefficient's effective degrees of freedom are 1 less its variance times its penalty.
    size, columns = len(uncertainty.edf), posterior @ matrix.T
    own = posterior.diagonal()[:size]
    penalty = (1 - uncertainty.edf).clip(0) / np.where(~uncertainty.fixed & (own > 0), own, np.inf)
    bias = columns[:size].T * penalty @ columns[:size]
    robust = None if uncertainty.model_based is None else variance
    return TestResult(*smooth_test(gap, matrix @ columns, bias, robust, uncertainty.df))


def _is_penalised(model: Any) -> bool:
    alpha = getattr(model, "alpha_", getattr(model, "alpha", 0))
    return bool(alpha or getattr(model, "smoothing_", None))


def _same_y(a: dict[str, float], b: dict[str, float]) -> bool:
    scales = {"rows": a["rows"], "squares": a["squares"], "sum": np.sqrt(a["rows"] * a["squares"])}
    return all(abs(a[name] - b[name]) <= 1e-9 * scale for name, scale in scales.items())


def _check_comparable(models: Mapping[Any, Any]) -> None:
    for name, model in models.items():
        if isinstance(model, Regressor):
            model._check_fitted()
        if not np.isfinite(getattr(model, "log_likelihood_", np.nan)):
            raise ValueError(f"The model {name!r} has no finite log-likelihood; leave it out.")
    (first, a), *others = ((name, model._outcomes) for name, model in models.items())
    for name, b in others:
        if not _same_y(a, b):
            raise ValueError(
                f"The models {first!r} and {name!r} were fitted to different y, so their "
                "likelihoods are not comparable. Fit both to the same rows, both as totals or both "
                "as rates."
            )
        if not np.isclose(a["masses"], b["masses"]):
            raise ValueError(
                f"A probability cannot be ranked against a density: {first!r} gives a probability "
                f"to {a['masses']:,.0f} rows and {name!r} to {b['masses']:,.0f}. Compare them with "
                "skglz.metrics.likelihood_scorer or crps_scorer."
            )


def _describe(model: Any) -> str:
    if not hasattr(model, "_family"):
        return type(model).__name__
    family = model._family
    free = family.distribution.free_power
    return family.distribution._label() + (f", power {model.power_:.4g}" if free else "")


def _excess_dispersion(model: Any) -> tuple[float, bool]:
    """Pearson's dispersion over the likelihood's, at least 1, and whether that is beyond chance."""
    if hasattr(model, "severity_"):
        return max(_excess_dispersion(model.frequency_), _excess_dispersion(model.severity_))
    if not getattr(model, "predictive_dispersion_", 0) > 0:
        return 1.0, False
    ratio, n = model.dispersion_ / model.predictive_dispersion_, model.n_samples_
    return max(1.0, ratio), bool(ratio * model.df_resid_ / n > 1.25 + 4 / np.sqrt(n))


def compare_models(*models: Any) -> pd.DataFrame:
    """Rank models that were fitted to the same y by AIC.

    Parameters
    ----------
    *models : fitted skglz estimators, or one list or dict of them
        The keys of a dict name the rows.

    Returns
    -------
    DataFrame
        ``n_parameters``, ``log_likelihood``, ``aic``, ``aicc``, ``bic`` and ``delta_aic``, the best
        model first. ``qaic`` and ``delta_qaic`` allow for tails that are heavier than the
        distribution's: they divide every log-likelihood by Pearson's dispersion over the
        likelihood's, in the first model. If that is far above 1, a warning says to go by them.

    Raises
    ------
    ValueError
        If the models saw different y, or one gives a probability where another gives a density.
    """
    given = (
        models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    )
    if not len(given):
        raise ValueError("compare_models needs at least one fitted model.")
    if not isinstance(given, Mapping):
        given = {f"{i}: {_describe(model)}": model for i, model in enumerate(given)}
    _check_comparable(given)
    columns = ["n_parameters", "log_likelihood", "aic", "aicc", "bic"]
    rows = [[getattr(model, f"{name}_") for name in columns] for model in given.values()]
    table = pd.DataFrame(rows, pd.Index(list(given), name="model"), columns)
    ratio, heavy = _excess_dispersion(list(given.values())[table.aic.argmin()])
    sizes = {getattr(model, "df_resid_", model.n_parameters_) for model in given.values()}
    if heavy and len(sizes) > 1:
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "the best model's distribution, so AIC favours terms that are only noise. Choose terms "
            "by the column qaic, which allows for that, or by cross-validation."
        )
    qaic = 2 * (table.n_parameters - table.log_likelihood / ratio)
    table = table.assign(delta_aic=table.aic - table.aic.min(), qaic=qaic)
    return table.assign(delta_qaic=qaic - qaic.min()).sort_values("aic", kind="stable")


def _is_maximised(model: Any) -> bool:
    """Whether the dispersion in its likelihood is the likelihood's own, or a given number."""
    family = model._family
    if not family.distribution.has_dispersion:
        return getattr(model, "dispersion_", 1.0) == 1
    by_moments = family.distribution._is_exponential(family.power) and family.power == 1
    auto = family.dispersion == "auto" and not (by_moments and hasattr(model, "dispersion_"))
    return auto or family.dispersion == "mle" or isinstance(family.dispersion, float)


def _warn_of_heavy_tails(restricted: Any, full: Any) -> None:
    ratio, heavy = _excess_dispersion(full)
    if heavy and restricted.df_resid_ > full.df_resid_:
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "this distribution, so the test finds effects too readily. Refit both models with "
            "dispersion='pearson' and one fixed power, which gives R's anova, or use wald_test."
        )


def likelihood_ratio_test(restricted: Any, full: Any) -> TestResult:
    """Test a model against a larger one that contains it; that it does is for you to see to.

    Where the dispersion is not the likelihood's own, as for the over-dispersed Poisson, the
    statistic is the fall in deviance over the larger model's dispersion, as in R's ``anova``. For a
    Poisson against a negative binomial with the same terms the p-value is halved, because the
    dispersion 0 lies on a boundary. With penalties or splines the test is approximate.

    Parameters
    ----------
    restricted, full : fitted skglz estimators
        Fitted to the same y.
    """
    pair = {"restricted": restricted, "full": full}
    for model in pair.values():
        if not hasattr(model, "deviance_"):
            check_regression(model)
    labels = [model._family.distribution._label() for model in pair.values()]
    if labels[0] not in (
        labels[1],
        labels[1].removeprefix("shifted "),
        *_CONTAINS.get(labels[1], ()),
    ):
        warn(
            f"The {labels[1]} distribution is not known to contain the {labels[0]}, and if it does "
            "not, this test means nothing. Use compare_models."
        )
    df = full.n_parameters_ - restricted.n_parameters_
    if _is_maximised(restricted) and _is_maximised(full):
        _check_comparable(pair)
        statistic = 2 * (full.log_likelihood_ - restricted.log_likelihood_)
        _warn_of_heavy_tails(restricted, full)
    else:
        same = _same_y(restricted._outcomes, full._outcomes)
        alike = labels[0] == labels[1] and restricted.power_ == full.power_
        if not (same and alike and hasattr(full, "dispersion_") and full._law.variance_function):
            raise ValueError(
                "With a dispersion that is not the likelihood's, both models need the same y, the "
                "same exponential family and the same power. Refit them with dispersion='mle'."
            )
        statistic = (restricted.deviance_ - full.deviance_) / full.dispersion_
        df = restricted.df_resid_ - full.df_resid_
    if df <= 0:
        raise ValueError(
            "The second model must have more parameters than the first. Swap them, or use "
            "compare_models for models that are not nested."
        )
    if statistic < -1e-6 * (1 + abs(full.deviance_)) and not _is_penalised(full):
        warn("The larger model fits worse, so it does not contain the smaller. Use compare_models.")
    p_value = stats.chi2.sf(statistic, df)
    if labels == ["poisson", "negative_binomial"] and statistic > 0:
        p_value = (p_value + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2
    return TestResult(float(statistic), float(df), float(p_value))
