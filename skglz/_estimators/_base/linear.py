"""The base classes of the estimators that hold a `FittedModel`: a distribution with coefficients.

A predictor is a sum of terms for one parameter of the distribution. There is always one for the
mean, and there may be others, such as for the dispersion.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skglz._design._columns.levels import UNKNOWN_LEVELS
from skglz._design._limits import MAX_COEFFICIENTS
from skglz._estimators._base.regressor import Regressor
from skglz._estimators._base.snapshot import snapshot_of_constraints, snapshot_of_terms
from skglz._messages import check_choice, check_flag
from skglz._model._display.render import Summary
from skglz._model._display.summary import coefficient_table, summarise
from skglz._model._fitted.regression import RESIDUALS, FittedModel
from skglz._model._fitted.results import Likelihood
from skglz._model._likelihood.spec import ModelSpec
from skglz._random import Seed
from skglz._typing import Array, Table, Vector
from skglz.distributions._family import Family

F = TypeVar("F", bound=FittedModel)


def likelihood_attributes(likelihood: Likelihood) -> dict[str, float]:
    """Give the fitted attributes by which models are compared: the likelihood, AIC and so on."""
    return {
        "log_likelihood_": likelihood.value,
        "n_samples_": likelihood.n_samples,
        "n_parameters_": likelihood.n_parameters,
        "aic_": likelihood.aic,
        "aicc_": likelihood.aicc,
        "bic_": likelihood.bic,
    }


class MeanRegressor(Regressor[F]):
    """An estimator that gives each row the parameters of one distribution."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        try:
            family = self._resolve_family()
            tags.target_tags.positive_only = family.support != "real" or family.link.name == "log"
        except (ValueError, TypeError):
            pass  # fit says what is wrong with the parameters
        return tags

    def _resolve_family(self) -> Family:
        """Make the `Family` from those of its parameters that this estimator has."""
        names = ("distribution", "power", "dispersion", "link")
        parameters = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return Family.resolve(**parameters)

    def _spec(self, **terms: Any) -> ModelSpec:
        """Describe the model that the estimator's parameters ask for.

        Each field of `ModelSpec` is taken from the parameter of the same name, if there is one.
        ``terms`` has the terms of any predictors beside the mean's, by name.
        """
        names = [field.name for field in fields(ModelSpec) if hasattr(self, field.name)]
        parameters = {name: getattr(self, name) for name in names}
        parameters["constraints"] = snapshot_of_constraints(parameters.get("constraints"))
        all_terms = {"mean": parameters.pop("terms", ()), **terms}
        copied_terms = {name: snapshot_of_terms(listed) for name, listed in all_terms.items()}
        return ModelSpec(self._resolve_family(), copied_terms, **parameters)

    def _adopt(self, model: F, **more: Any) -> Self:
        """Make this the fitted model, and set its attributes, with ``fitted_over_actual_``."""
        # A stored model has no field for this ratio, so the attribute is what keeps it.
        ratio = model.statistics.fitted_over_actual
        if ratio is not None:
            more["fitted_over_actual_"] = ratio
        return super()._adopt(model, **more)

    def _attributes(self, model: F) -> dict[str, Any]:
        """Derive the public fitted attributes from a model, except for the coefficients."""
        scalars = model.scalars
        statistics = model.statistics
        uncertainty = model.uncertainty
        attributes = super()._attributes(model) | likelihood_attributes(model.likelihood)
        attributes |= {
            "power_": scalars.power,
            "shape_params_": dict(scalars.shapes),
            "deviance_": statistics.deviance,
            "null_deviance_": statistics.null_deviance,
            "df_resid_": statistics.df_resid,
            "n_iter_": statistics.n_iter,
            "converged_": statistics.converged,
        }
        if "dispersion" not in model.predictors.others:
            attributes["dispersion_"] = scalars.dispersion
            attributes["predictive_dispersion_"] = scalars.predictive_dispersion
        if "power" in uncertainty.scalar_errors:
            attributes["power_std_error_"] = uncertainty.scalar_errors["power"]
        if uncertainty.power_interval is not None:
            attributes["power_interval_"] = uncertainty.power_interval
        return attributes

    def _with_edits(self, model: F) -> F:
        """Put into the model the scalar estimates, such as ``power_``, with any edits."""
        attributes = vars(self)
        names = ("power", "dispersion", "predictive_dispersion")
        edited = {name: attributes[f"{name}_"] for name in names if f"{name}_" in attributes}
        scalars = replace(model.scalars, shapes=attributes["shape_params_"], **edited)
        ratio = attributes.get("fitted_over_actual_")
        statistics = replace(model.statistics, fitted_over_actual=ratio)
        return replace(model, scalars=scalars, statistics=statistics)

    def residuals(
        self,
        X: Table,
        y: Vector,
        kind: str = "deviance",
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        random_state: Seed = None,
    ) -> Array:
        """Each row's residual; NaN for a row of weight or exposure 0.

        Parameters
        ----------
        X, y, sample_weight, exposure, offset
            As for ``fit``.
        kind : str, default="deviance"
            "response" is y less its prediction. "pearson" and "deviance" are R's, whose squares sum
            to Pearson's statistic and the deviance. "standardized" and "standardized_deviance"
            divide those by ``sqrt(dispersion * (1 - leverage))``, for rows of the training data.
            "quantile" is the normal score of y in its predictive distribution, randomised within a
            point mass; it is standard normal if the model is right. With a deductible or a limit
            there are only "response" and "quantile", which are those of y as it is recorded.
        random_state : int or Generator, optional
            For the quantile residuals.
        """
        if isinstance(kind, str):
            kind = kind.replace("ised", "ized")  # The British spelling works too.
        check_choice("kind", kind, RESIDUALS)
        model = self._fitted()
        sample = model.inputs.observed("residuals", X, y, sample_weight, exposure, offset)
        return sample.for_all_rows(model.residuals(sample, kind, random_state))

    @property
    def covariance_(self) -> Array:
        """The covariance of the rows of ``coef_table()``; built each time it is read."""
        return self._fitted().covariance_matrix()

    def __dir__(self) -> list[str]:
        # A notebook's display reads every attribute listed, and the covariance can take gigabytes.
        if self.__sklearn_is_fitted__() and len(self._model.coef) > MAX_COEFFICIENTS:
            return [name for name in object.__dir__(self) if name != "covariance_"]
        return super().__dir__()

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its standard error, Wald test and confidence interval.

        As in R, the statistic follows Student's t if the dispersion is Pearson's or the deviance's
        and the covariance is not robust, and else the normal distribution. It warns if Pearson's
        dispersion is far larger than the estimate behind the standard errors.

        Returns
        -------
        DataFrame
            With the columns ``coef``, ``std_error``, ``statistic``, ``p_value``, ``lower`` and
            ``upper``.
        """
        return coefficient_table(self._fitted(), level)


def _attribute_prefix(predictor: str) -> str:
    """The prefix of a predictor's attributes: ``dispersion_coef_``, but ``coef_`` for the mean."""
    return "" if predictor == "mean" else f"{predictor}_"


class LinearRegressor(MeanRegressor[F]):
    """An estimator in which the link function of the mean is a sum of terms."""

    handle_unknown: str

    def _previous(self) -> F | None:
        """Get the last fit's model if ``warm_start`` asks to start from it, and else None."""
        warm_start = getattr(self, "warm_start", False)
        check_flag("warm_start", warm_start)
        return self._fitted() if warm_start and self.__sklearn_is_fitted__() else None

    def _attributes(self, model: F) -> dict[str, Any]:
        """Add each predictor's coefficients, and the penalties' results, to the attributes."""
        attributes = super()._attributes(model) | {
            "edf_": model.edf,
            "smoothing_": dict(model.statistics.smoothing),
            "variances_": dict(model.statistics.variances),
            "active_constraints_": list(model.statistics.active_constraints),
        }
        for name, predictor in model.predictors.by_name.items():
            prefix = _attribute_prefix(name)
            if predictor.intercept:
                intercept = float(model.coef[predictor.start])
                slopes = slice(1, None)
            else:
                intercept = 0.0
                slopes = slice(None)
            attributes[f"{prefix}intercept_"] = intercept
            attributes[f"{prefix}coef_"] = model.coef[predictor.indices[slopes]]
            attributes[f"{prefix}coef_names_"] = np.array(predictor.names()[slopes], dtype=object)
        return attributes

    def _with_edits(self, model: F) -> F:
        """Put into the model the user's edits, also of coefficients or ``handle_unknown``."""
        attributes = vars(self)
        coef_by_predictor = []
        for name, predictor in model.predictors.by_name.items():
            prefix = _attribute_prefix(name)
            intercept = [attributes[f"{prefix}intercept_"]] if predictor.intercept else []
            coef_by_predictor.append(np.append(intercept, attributes[f"{prefix}coef_"]))
        model = replace(super()._with_edits(model), coef=np.concatenate(coef_by_predictor))
        if self.handle_unknown not in UNKNOWN_LEVELS:
            return model  # The next fit refuses the invalid value.
        return model.handling_unknown(self.handle_unknown)

    def summary(self) -> Summary:
        """The fit, each term's test and the relativities: text, or HTML in a notebook."""
        return summarise(self._fitted(), self.coef_table())
