"""What the estimators share that hold a `FittedModel`."""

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
    """The attributes by which models are compared."""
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
        names = ("distribution", "power", "dispersion", "link")
        return Family.resolve(
            **{name: getattr(self, name) for name in names if hasattr(self, name)}
        )

    def _spec(self, **terms: Any) -> ModelSpec:
        """The model that the parameters ask for, with the terms of any further predictors."""
        names = [field.name for field in fields(ModelSpec) if hasattr(self, field.name)]
        given = {name: getattr(self, name) for name in names}
        given["constraints"] = snapshot_of_constraints(given.get("constraints"))
        terms = {"mean": given.pop("terms", ()), **terms}
        terms = {name: snapshot_of_terms(listed) for name, listed in terms.items()}
        return ModelSpec(self._resolve_family(), terms, **given)

    def _adopt(self, model: F, **more: Any) -> Self:
        # A stored model has no field for this ratio, so the attribute is what keeps it.
        ratio = model.statistics.fitted_over_actual
        if ratio is not None:
            more["fitted_over_actual_"] = ratio
        return super()._adopt(model, **more)

    def _attributes(self, model: F) -> dict[str, Any]:
        scalars, fit, uncertainty = model.scalars, model.statistics, model.uncertainty
        out = super()._attributes(model) | likelihood_attributes(model.likelihood)
        out |= {
            "power_": scalars.power,
            "shape_params_": dict(scalars.shapes),
            "deviance_": fit.deviance,
            "null_deviance_": fit.null_deviance,
            "df_resid_": fit.df_resid,
            "n_iter_": fit.n_iter,
            "converged_": fit.converged,
        }
        if "dispersion" not in model.predictors.others:
            out["dispersion_"] = scalars.dispersion
            out["predictive_dispersion_"] = scalars.predictive_dispersion
        if "power" in uncertainty.scalar_errors:
            out["power_std_error_"] = uncertainty.scalar_errors["power"]
        if uncertainty.power_interval is not None:
            out["power_interval_"] = uncertainty.power_interval
        return out

    def _with_edits(self, model: F) -> F:
        attributes = vars(self)
        names = ("power", "dispersion", "predictive_dispersion")
        given = {name: attributes[f"{name}_"] for name in names if f"{name}_" in attributes}
        scalars = replace(model.scalars, shapes=attributes["shape_params_"], **given)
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
        kind = kind.replace("ised", "ized") if isinstance(kind, str) else kind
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


def _prefix(predictor: str) -> str:
    """What the names of a predictor's attributes start with."""
    return "" if predictor == "mean" else f"{predictor}_"


class LinearRegressor(MeanRegressor[F]):
    """An estimator whose mean is a link's inverse of a sum of terms."""

    handle_unknown: str

    def _previous(self) -> F | None:
        """The fit to start from."""
        check_flag("warm_start", warm := getattr(self, "warm_start", False))
        return self._fitted() if warm and self.__sklearn_is_fitted__() else None

    def _attributes(self, model: F) -> dict[str, Any]:
        out = super()._attributes(model) | {
            "edf_": model.edf,
            "smoothing_": dict(model.statistics.smoothing),
            "variances_": dict(model.statistics.variances),
            "active_constraints_": list(model.statistics.active_constraints),
        }
        for name, own in model.predictors.by_name.items():
            prefix, slopes = _prefix(name), slice(int(own.intercept), None)
            out[f"{prefix}intercept_"] = float(model.coef[own.start]) if own.intercept else 0.0
            out[f"{prefix}coef_"] = model.coef[own.indices[slopes]]
            out[f"{prefix}coef_names_"] = np.array(own.names()[slopes], dtype=object)
        return out

    def _with_edits(self, model: F) -> F:
        coef = [
            np.append(
                [vars(self)[f"{prefix}intercept_"]] * own.intercept, vars(self)[f"{prefix}coef_"]
            )
            for name, own in model.predictors.by_name.items()
            for prefix in [_prefix(name)]
        ]
        model = replace(super()._with_edits(model), coef=np.concatenate(coef))
        valid = self.handle_unknown in UNKNOWN_LEVELS  # any other is for the next fit to refuse
        return model.handling_unknown(self.handle_unknown) if valid else model

    def summary(self) -> Summary:
        """The fit, each term's test and the relativities: text, or HTML in a notebook."""
        return summarise(self._fitted(), self.coef_table())
