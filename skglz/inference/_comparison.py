"""Comparisons between fitted models: by information criteria, and by the likelihood ratio test.

Both trust the likelihood, which finds effects too readily if y has heavier tails than the model's
distribution. So both warn if Pearson's dispersion is far above the likelihood's.

The likelihood's dispersion is the predictive one, ``model.values["dispersion"]``, which is absent
if it has terms. ``model.scalars.dispersion`` is the one that scales the standard errors.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator

from skglz._estimators._base.unwrap import fitted_model, fitted_regression
from skglz._messages import warn
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._methods.parts import regression_parts
from skglz.inference._wald import TestResult

#: For a distribution, the others that it contains as special cases or as limits.
_NESTED_DISTRIBUTIONS = {
    "negative_binomial": ("poisson",),
    "poisson_gamma": ("tweedie",),
    "student_t": ("normal",),
    "tweedie": ("gamma", "inverse_gaussian", "normal", "overdispersed_poisson"),
    "pareto": ("gamma",),
    "zero-inflated negative_binomial": ("zero-inflated poisson", "poisson"),
}
#: The tails count as heavy if Pearson's dispersion, taken per row and not per degree of freedom, is
#: more than this many times the likelihood's, plus the allowance below.
_HEAVY_TAIL_RATIO = 1.25
#: Pearson's estimate is noisy, so `_HEAVY_TAIL_RATIO` is raised by this over √(number of rows).
_NOISE_ALLOWANCE = 4
#: Two null deviances count as equal if they differ by at most this share.
_NULL_DEVIANCE_TOLERANCE = 1e-6
#: A likelihood ratio statistic may be negative by this share of 1 + |the larger model's deviance|
#: without a warning, since neither fit is converged exactly. With deductibles or limits, the log-
#: likelihood stands in for the deviance.
_NEGATIVE_STATISTIC_TOLERANCE = 1e-6


class _Overdispersion(NamedTuple):
    """How far y varies more than a model's likelihood assumes."""

    #: Pearson's dispersion over the likelihood's, but at least 1.
    ratio: float
    #: Whether that ratio is too large to put down to chance.
    has_heavy_tails: bool


def _overdispersion(model: FittedModel) -> _Overdispersion:
    """Compare Pearson's dispersion of a regression with the one in its likelihood."""
    likelihood_dispersion = model.values.get("dispersion", 0)
    if not likelihood_dispersion > 0:
        return _Overdispersion(ratio=1.0, has_heavy_tails=False)

    statistics = model.statistics
    if model.spec.family.dispersion_is_mle and model.family.is_scaled and statistics.pearson > 0:
        pearson_dispersion = statistics.pearson / statistics.df_resid
    else:
        # The dispersion behind the standard errors, which by default is Pearson's.
        pearson_dispersion = model.scalars.dispersion
    ratio = pearson_dispersion / likelihood_dispersion

    # The likelihood divides by the rows, and Pearson's estimate by the degrees of freedom.
    n_rows = model.likelihood.n_samples
    ratio_by_rows = ratio * statistics.df_resid / n_rows
    threshold = _HEAVY_TAIL_RATIO + _NOISE_ALLOWANCE / np.sqrt(n_rows)
    return _Overdispersion(max(1.0, ratio), bool(ratio_by_rows > threshold))


def _model_with_likelihood(name: object, estimator: BaseEstimator) -> FittedModel | CompoundModel:
    """Get an estimator's fitted model, and refuse one without a finite log-likelihood."""
    model, _ = fitted_model(estimator)
    if isinstance(model, FittedModel | CompoundModel) and np.isfinite(model.likelihood.value):
        return model
    raise ValueError(f"The model {name!r} has no finite log-likelihood; leave it out.")


def _comparable_models(
    estimators: Mapping[object, BaseEstimator],
) -> list[FittedModel | CompoundModel]:
    """Get the fitted models of named estimators, and refuse likelihoods that cannot be compared."""
    models = {
        name: _model_with_likelihood(name, estimator) for name, estimator in estimators.items()
    }
    first_name, *other_names = models
    first = models[first_name].likelihood
    for name in other_names:
        other = models[name].likelihood
        if not first.recorded.is_same(other.recorded):
            raise ValueError(
                f"The models {first_name!r} and {name!r} differ in their deductibles, limits or "
                "claim counts, so their likelihoods are not comparable. Give both the same "
                "deductible_column, limit_column and claim_count."
            )
        if not first.is_of_same_y(other):
            raise ValueError(
                f"The models {first_name!r} and {name!r} were fitted to different y, so their "
                "likelihoods are not comparable. Fit both to the same rows, both as totals or both "
                "as rates."
            )
        if not np.isclose(first.n_masses, other.n_masses):
            raise ValueError(
                f"A probability cannot be ranked against a density: {first_name!r} gives a "
                f"probability to {first.n_masses:,.0f} rows and {name!r} to {other.n_masses:,.0f}. "
                "Compare them with skglz.metrics.likelihood_scorer or crps_scorer."
            )
    return list(models.values())


def _default_name(estimator: BaseEstimator) -> str:
    """Name a model by its distribution and any free power, or else by its class."""
    model, _ = fitted_model(estimator)
    if not isinstance(model, FittedModel):
        return type(estimator).__name__
    family = model.family
    if family.distribution.free_power:
        return f"{family.label}, power {family.power:.4g}"
    return family.label


def _estimators_by_name(arguments: tuple[Any, ...]) -> Mapping[object, BaseEstimator]:
    """Read the arguments of `compare_models`: several estimators, or one list or dict of them."""
    is_one_collection = len(arguments) == 1 and isinstance(arguments[0], Mapping | list | tuple)
    estimators = arguments[0] if is_one_collection else arguments
    if not len(estimators):
        raise ValueError("compare_models needs at least one fitted model.")
    if isinstance(estimators, Mapping):
        return estimators
    return {
        f"{position}: {_default_name(estimator)}": estimator
        for position, estimator in enumerate(estimators)
    }


def _differ_in_terms(models: list[FittedModel | CompoundModel]) -> bool:
    """Whether the models spend different degrees of freedom, which is a sign of different terms."""
    sizes = set()
    for model in models:
        if isinstance(model, FittedModel):
            sizes.add(model.statistics.df_resid)
        else:
            sizes.add(model.likelihood.n_parameters)
    return len(sizes) > 1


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
    estimators = _estimators_by_name(models)
    fitted = _comparable_models(estimators)
    likelihoods = [model.likelihood for model in fitted]
    rows = [
        (likelihood.n_parameters, likelihood.value, likelihood.aic, likelihood.aicc, likelihood.bic)
        for likelihood in likelihoods
    ]
    table = pd.DataFrame(
        rows,
        index=pd.Index(list(estimators), name="model"),
        columns=["n_parameters", "log_likelihood", "aic", "aicc", "bic"],
    )

    # Of a frequency and a severity, the more overdispersed part counts.
    best_model = fitted[table.aic.argmin()]
    ratio, has_heavy_tails = max(map(_overdispersion, regression_parts(best_model).values()))
    if has_heavy_tails and _differ_in_terms(fitted):
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "the best model's distribution, so AIC favours terms that are only noise. Choose terms "
            "by the column qaic, which allows for that, or by cross-validation."
        )

    qaic = 2 * (table.n_parameters - table.log_likelihood / ratio)
    table = table.assign(
        delta_aic=table.aic - table.aic.min(),
        qaic=qaic,
        delta_qaic=qaic - qaic.min(),
    )
    return table.sort_values("aic", kind="stable")


def likelihood_ratio_test(restricted: BaseEstimator, full: BaseEstimator) -> TestResult:
    """Test a model against a larger one. You must make sure that the larger one contains it.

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
    small = _regression_or_triangle(restricted)
    large = _regression_or_triangle(full)
    _warn_unless_nested(small.family.label, large.family.label)

    if _has_true_likelihood(small) and _has_true_likelihood(large):
        _comparable_models({"restricted": restricted, "full": full})
        statistic = 2 * (large.likelihood.value - small.likelihood.value)
        df = large.likelihood.n_parameters - small.likelihood.n_parameters
        _warn_of_heavy_tails(small, large)
    else:
        _check_deviances_comparable(small, large)
        fall_in_deviance = small.statistics.deviance - large.statistics.deviance
        statistic = fall_in_deviance / large.scalars.dispersion
        df = small.statistics.df_resid - large.statistics.df_resid

    if df <= 0:
        raise ValueError(
            "The second model must have more parameters than the first. Swap them, or use "
            "compare_models for models that are not nested."
        )
    _warn_if_larger_fits_worse(statistic, large)

    p_value = stats.chi2.sf(statistic, df)
    if _tests_a_boundary(small, large) and statistic > 0:
        # With one parameter on its boundary, the statistic follows an equal mixture of χ²(df) and
        # χ²(df - 1), where χ²(0) is a point mass at 0.
        p_value_with_one_less = stats.chi2.sf(statistic, df - 1) if df > 1 else 0
        p_value = (p_value + p_value_with_one_less) / 2
    return TestResult(float(statistic), float(df), float(p_value))


def _regression_or_triangle(estimator: BaseEstimator) -> FittedModel:
    """Get the fitted model of a regression or of a run-off triangle, and refuse any other."""
    model, _ = fitted_model(estimator)
    if isinstance(model, FittedModel):
        return model
    return fitted_regression(estimator)[0]  # This raises the error that suits the estimator.


def _warn_unless_nested(small_label: str, large_label: str) -> None:
    """Warn unless the distribution of the larger model is known to contain that of the smaller."""
    contained = (
        large_label,
        large_label.removeprefix("shifted "),
        large_label.removeprefix("zero-inflated "),
        *_NESTED_DISTRIBUTIONS.get(large_label, ()),
    )
    if small_label not in contained:
        warn(
            f"The {large_label} distribution is not known to contain the {small_label}, and if it "
            "does not, this test means nothing. Use compare_models."
        )


def _has_true_likelihood(model: FittedModel) -> bool:
    """Whether the dispersion in a model's log-likelihood is fixed or of maximum likelihood.

    That is the predictive dispersion, and not ``dispersion_``, which scales the standard errors and
    may be Pearson's even so. If this holds for both models, the test compares their likelihoods,
    and otherwise their deviances.
    """
    family = model.spec.family
    if not family.distribution.has_dispersion:
        return model.scalars.dispersion == 1
    if family.dispersion_is_auto:
        is_quasi_poisson = (
            family.is_exponential and family.power == 1 and "dispersion" in model.values
        )
        return not is_quasi_poisson
    return family.dispersion_is_mle or family.dispersion_is_given


def _warn_of_heavy_tails(small: FittedModel, large: FittedModel) -> None:
    """Warn if the larger model adds terms, and y has heavier tails than its distribution."""
    ratio, has_heavy_tails = _overdispersion(large)
    if has_heavy_tails and small.statistics.df_resid > large.statistics.df_resid:
        warn(
            f"Pearson's dispersion is {ratio:.1f} times the likelihood's: y has heavier tails than "
            "this distribution, so the test finds effects too readily. Refit both models with "
            "dispersion='pearson' and one fixed power, which gives R's anova, or use wald_test."
        )


def _check_deviances_comparable(small: FittedModel, large: FittedModel) -> None:
    """Refuse two models whose deviances are not of the same y, family, power and weights."""
    same_y = small.likelihood.is_of_same_y(large.likelihood)
    same_distribution = small.family.label == large.family.label
    same_power = small.scalars.power == large.scalars.power
    has_scaled_deviance = large.spec.family.is_exponential and "dispersion" in large.values
    if not (same_y and same_distribution and same_power and has_scaled_deviance):
        raise ValueError(
            "With a dispersion that is not the likelihood's, both models need the same y, the "
            "same exponential family and the same power. Refit them with dispersion='mle'."
        )
    if not _have_same_weights(small, large):
        raise ValueError(
            "The models weigh the rows differently, so their deviances are not comparable. Fit "
            "both with the same sample_weight and exposure."
        )


def _have_same_weights(small: FittedModel, large: FittedModel) -> bool:
    """Whether two models of the same y gave the rows the same weights, as far as can be told.

    A model does not keep its weights, but equal null deviances show that they were the same. Null
    deviances that differ are excused if something else can explain that, and the models at least
    took their weights from the same arguments.
    """
    if np.isclose(
        small.statistics.null_deviance,
        large.statistics.null_deviance,
        rtol=_NULL_DEVIANCE_TOLERANCE,
        atol=0,
    ):
        return True
    same_sources = _sources_of_weights(small) == _sources_of_weights(large)
    return same_sources and (_has_special_null_model(small) or _has_special_null_model(large))


def _has_exposure(model: FittedModel) -> bool:
    return model.inputs.exposure_column is not None or "exposure" in model.inputs.arguments


def _exposure_acts_as_offset(model: FittedModel) -> bool:
    """Whether the model has an exposure and the power 1, at which that amounts to an offset."""
    return _has_exposure(model) and model.scalars.power == 1


def _sources_of_weights(model: FittedModel) -> tuple[bool, bool]:
    """Say whether a model's rows were weighted by sample weights, and whether by an exposure."""
    return model.inputs.weighted, _has_exposure(model) and not _exposure_acts_as_offset(model)


def _has_special_null_model(model: FittedModel) -> bool:
    """Whether a model's null deviance may be that of something other than a plain intercept."""
    predictors = model.predictors
    has_offset = model.inputs.offset_column is not None or "offset" in model.inputs.arguments
    has_fixed_relativities = any(term.imposes for term in predictors.mean.terms)
    return (
        has_offset
        or _exposure_acts_as_offset(model)
        or has_fixed_relativities
        or predictors.is_product
        or not predictors.has_intercept
    )


def _warn_if_larger_fits_worse(statistic: float, large: FittedModel) -> None:
    """Warn of a clearly negative test statistic, unless a penalty can explain it."""
    # Losses with deductibles or limits have no deviance.
    if large.spec.observation.is_whole:
        magnitude = abs(large.statistics.deviance)
    else:
        magnitude = abs(large.likelihood.value)
    if statistic < -_NEGATIVE_STATISTIC_TOLERANCE * (1 + magnitude) and not large.is_penalised:
        warn("The larger model fits worse, so it does not contain the smaller. Use compare_models.")


def _tests_a_boundary(small: FittedModel, large: FittedModel) -> bool:
    """Whether the smaller distribution is the larger with a parameter at the end of its range.

    That is a constant share of excess zeros of 0, or a negative binomial's dispersion of 0.
    """
    small_label = small.family.label
    large_label = large.family.label
    if large_label == f"zero-inflated {small_label}":
        return large.scalar_index("zero") is not None
    if not small_label.endswith("poisson"):
        return False
    return large_label == small_label.replace("poisson", "negative_binomial")
