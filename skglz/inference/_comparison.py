"""Comparisons between fitted models."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator

from skglz._estimators._base.unwrap import fitted_model, fitted_regression
from skglz._messages import warn
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz.inference._wald import TestResult

#: The other families that each contains, perhaps as a limit.
_CONTAINS = {
    "negative_binomial": ("poisson",),
    "poisson_gamma": ("tweedie",),
    "student_t": ("normal",),
    "tweedie": ("gamma", "inverse_gaussian", "normal", "overdispersed_poisson"),
    "pareto": ("gamma",),
    "zero-inflated negative_binomial": ("zero-inflated poisson", "poisson"),
}


def _with_likelihood(name: object, estimator: BaseEstimator) -> FittedModel | CompoundModel:
    model = fitted_model(estimator)[0]
    if isinstance(model, FittedModel | CompoundModel) and np.isfinite(model.likelihood.value):
        return model
    raise ValueError(f"The model {name!r} has no finite log-likelihood; leave it out.")


def _comparable(estimators: Mapping[object, BaseEstimator]) -> list[FittedModel | CompoundModel]:
    """Their models, whose likelihoods must be of the same thing."""
    models = {name: _with_likelihood(name, estimator) for name, estimator in estimators.items()}
    (first, a), *others = ((name, model.likelihood) for name, model in models.items())
    for name, b in others:
        if not a.recorded.is_same(b.recorded):
            raise ValueError(
                f"The models {first!r} and {name!r} differ in their deductibles, limits or claim "
                "counts, so their likelihoods are not comparable. Give both the same "
                "deductible_column, limit_column and claim_count."
            )
        if not a.is_of_same_y(b):
            raise ValueError(
                f"The models {first!r} and {name!r} were fitted to different y, so their "
                "likelihoods are not comparable. Fit both to the same rows, both as totals or both "
                "as rates."
            )
        if not np.isclose(a.n_masses, b.n_masses):
            raise ValueError(
                f"A probability cannot be ranked against a density: {first!r} gives a probability "
                f"to {a.n_masses:,.0f} rows and {name!r} to {b.n_masses:,.0f}. Compare them with "
                "skglz.metrics.likelihood_scorer or crps_scorer."
            )
    return list(models.values())


def _describe(estimator: BaseEstimator) -> str:
    if not isinstance(model := fitted_model(estimator)[0], FittedModel):
        return type(estimator).__name__
    family = model.family
    return family.label + (f", power {family.power:.4g}" if family.distribution.free_power else "")


def _pearson_ratio(model: FittedModel | CompoundModel) -> tuple[float, bool]:
    """Pearson's dispersion over the likelihood's, at least 1, and whether that is beyond chance."""
    if isinstance(model, CompoundModel):
        return max(_pearson_ratio(model.frequency), _pearson_ratio(model.severity))
    if not model.values.get("dispersion", 0) > 0:
        return 1.0, False
    fit, n, pearson = model.statistics, model.likelihood.n_samples, model.scalars.dispersion
    if model.spec.family.dispersion == "mle" and model.family.is_scaled and fit.pearson > 0:
        pearson = fit.pearson / fit.df_resid
    ratio = pearson / model.values["dispersion"]
    return max(1.0, ratio), bool(ratio * fit.df_resid / n > 1.25 + 4 / np.sqrt(n))


def compare_models(*models: BaseEstimator) -> pd.DataFrame:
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

    Examples
    --------
    >>> import numpy as np
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import compare_models
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.normal(size=(500, 1)), rng.gamma(2, 500, 500)
    >>> models = {name: GLZRegressor(name).fit(X, y) for name in ["lognormal", "gamma"]}
    >>> compare_models(models)["delta_aic"].round(1).to_dict()
    {'gamma': 0.0, 'lognormal': 51.3}
    """
    given = (
        models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    )
    if not len(given):
        raise ValueError("compare_models needs at least one fitted model.")
    if not isinstance(given, Mapping):
        given = {f"{i}: {_describe(model)}": model for i, model in enumerate(given)}
    fitted = _comparable(given)
    likelihoods = (model.likelihood for model in fitted)
    table = pd.DataFrame(
        [(x.n_parameters, x.value, x.aic, x.aicc, x.bic) for x in likelihoods],
        pd.Index(list(given), name="model"),
        ["n_parameters", "log_likelihood", "aic", "aicc", "bic"],
    )
    ratio, heavy = _pearson_ratio(fitted[table.aic.argmin()])
    sizes = {
        x.statistics.df_resid if isinstance(x, FittedModel) else x.likelihood.n_parameters
        for x in fitted
    }
    if heavy and len(sizes) > 1:
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "the best model's distribution, so AIC favours terms that are only noise. Choose terms "
            "by the column qaic, which allows for that, or by cross-validation."
        )
    qaic = 2 * (table.n_parameters - table.log_likelihood / ratio)
    table = table.assign(delta_aic=table.aic - table.aic.min(), qaic=qaic)
    return table.assign(delta_qaic=qaic - qaic.min()).sort_values("aic", kind="stable")


def _is_maximised(model: FittedModel) -> bool:
    """Whether the dispersion in its likelihood is the likelihood's own, or a given number."""
    family = model.spec.family
    if not family.distribution.has_dispersion:
        return model.scalars.dispersion == 1
    by_moments = family.is_exponential and family.power == 1 and "dispersion" in model.values
    auto = family.dispersion == "auto" and not by_moments
    return auto or family.dispersion == "mle" or isinstance(family.dispersion, float)


def _single(estimator: BaseEstimator) -> FittedModel:
    """The model of a regression or of a triangle."""
    model = fitted_model(estimator)[0]
    return model if isinstance(model, FittedModel) else fitted_regression(estimator)[0]


def _warn_of_heavy_tails(restricted: FittedModel, full: FittedModel) -> None:
    ratio, heavy = _pearson_ratio(full)
    if heavy and restricted.statistics.df_resid > full.statistics.df_resid:
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "this distribution, so the test finds effects too readily. Refit both models with "
            "dispersion='pearson' and one fixed power, which gives R's anova, or use wald_test."
        )


def _weighed_alike(*models: FittedModel) -> bool:
    """Whether two models gave the rows the same weights, as far as their null deviances tell."""
    small, large = (model.statistics.null_deviance for model in models)
    if np.isclose(small, large, rtol=1e-6, atol=0):
        return True
    weights, other_null = set(), False
    for model in models:
        inputs, own = model.inputs, model.predictors
        exposed = inputs.exposure_column is not None or "exposure" in inputs.arguments
        as_offset = exposed and model.scalars.power == 1
        weights.add((inputs.weighted, exposed and not as_offset))
        other_null |= as_offset or inputs.offset_column is not None or "offset" in inputs.arguments
        other_null |= own.is_product or not own.has_intercept
        other_null = other_null or any(term.imposes for term in own.mean.terms)
    return len(weights) == 1 and other_null


def _adds_one_on_boundary(small: FittedModel, large: FittedModel) -> bool:
    """Whether the smaller family is the larger with a dispersion or a share of zeros of 0."""
    inner, outer = small.family.label, large.family.label
    if outer == f"zero-inflated {inner}":
        return large.scalar_index("zero") is not None
    return inner.endswith("poisson") and outer == inner.replace("poisson", "negative_binomial")


def likelihood_ratio_test(restricted: BaseEstimator, full: BaseEstimator) -> TestResult:
    """Test a model against a larger one that contains it; that it does is for you to see to.

    Where the dispersion is not the likelihood's own, as for the over-dispersed Poisson, the
    statistic is the fall in deviance over the larger model's dispersion, as in R's ``anova``. For a
    Poisson against a negative binomial with the same terms the p-value is halved, because the
    dispersion 0 lies on a boundary; so it is for a constant share of excess zeros against none.
    With penalties or splines the test is approximate.

    Parameters
    ----------
    restricted, full : fitted skglz estimators
        Fitted to the same y, with the same weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import likelihood_ratio_test
    >>> X = pd.DataFrame({"area": list("aabb"), "fuel": list("dpdp")})
    >>> y = [10, 18, 21, 35]
    >>> restricted = GLZRegressor(terms=["area"]).fit(X, y)
    >>> full = GLZRegressor(terms=["area", "fuel"]).fit(X, y)
    >>> [round(x, 3) for x in likelihood_ratio_test(restricted, full)]
    [5.83, 1.0, 0.016]
    """
    small, large = _single(restricted), _single(full)
    inner, outer = small.family.label, large.family.label
    plainer = (outer.removeprefix(prefix) for prefix in ("", "shifted ", "zero-inflated "))
    if inner not in (*plainer, *_CONTAINS.get(outer, ())):
        warn(
            f"The {outer} distribution is not known to contain the {inner}, and if it does "
            "not, this test means nothing. Use compare_models."
        )
    df = large.likelihood.n_parameters - small.likelihood.n_parameters
    if _is_maximised(small) and _is_maximised(large):
        _comparable({"restricted": restricted, "full": full})
        statistic = 2 * (large.likelihood.value - small.likelihood.value)
        _warn_of_heavy_tails(small, large)
    else:
        alike = inner == outer and small.scalars.power == large.scalars.power
        by_deviance = large.spec.family.is_exponential and "dispersion" in large.values
        if not (small.likelihood.is_of_same_y(large.likelihood) and alike and by_deviance):
            raise ValueError(
                "With a dispersion that is not the likelihood's, both models need the same y, the "
                "same exponential family and the same power. Refit them with dispersion='mle'."
            )
        if not _weighed_alike(small, large):
            raise ValueError(
                "The models weigh the rows differently, so their deviances are not comparable. Fit "
                "both with the same sample_weight and exposure."
            )
        fall = small.statistics.deviance - large.statistics.deviance
        statistic = fall / large.scalars.dispersion
        df = small.statistics.df_resid - large.statistics.df_resid
    if df <= 0:
        raise ValueError(
            "The second model must have more parameters than the first. Swap them, or use "
            "compare_models for models that are not nested."
        )
    size = large.statistics.deviance if large.spec.observation.is_whole else large.likelihood.value
    if statistic < -1e-6 * (1 + abs(size)) and not large.is_penalised:
        warn("The larger model fits worse, so it does not contain the smaller. Use compare_models.")
    p_value = stats.chi2.sf(statistic, df)
    if _adds_one_on_boundary(small, large) and statistic > 0:
        p_value = (p_value + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2
    return TestResult(float(statistic), float(df), float(p_value))
