"""The estimator that multiplies a model of claim counts by a model of claim sizes.

These two, the frequency and the severity, are called its parts.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags

from skglz._data._data import Data
from skglz._data._inputs import refuse_column_name
from skglz._data._outcomes import Sample
from skglz._design._columns.levels import UNKNOWN_LEVELS
from skglz._estimators._base.linear import LinearRegressor, likelihood_attributes
from skglz._estimators._base.regressor import Regressor, model_of
from skglz._estimators._glz import GLZRegressor
from skglz._messages import arguments_of, check_choice, holding_warnings, warn
from skglz._model._display.cautions import total_notes
from skglz._model._display.render import Summary, join_summaries
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.deviance import rates_over_actual
from skglz._model._likelihood.spec import Term
from skglz._model._methods.frequency_severity import (
    CompoundModel,
    accept_claim_free_levels,
    check_amounts,
    knows_every_factor,
    read_claims,
    repeated_terms,
    with_shared_bands,
)
from skglz._random import Seed
from skglz._typing import Array, Table, Vector
from skglz.distributions._family import Family

#: The distribution of each part for which the user gives no estimator.
_DEFAULT_DISTRIBUTIONS = {"frequency": "poisson", "severity": "gamma"}


class FrequencySeverityRegressor(Regressor[CompoundModel]):
    """The expected number of claims times their expected size.

    Its ``score`` is the likelihood of the total amount, so a search can set it against a Tweedie.

    Parameters
    ----------
    frequency : skglz estimator, default=GLZRegressor("poisson")
        The model of the counts: Poisson, over-dispersed Poisson, negative binomial or binomial.
    severity : skglz estimator, default=GLZRegressor("gamma")
        The model of the amounts, fitted to the rows with claims with their number as exposure. A
        level that had exposure but no claim gets the severity of the base level.
    terms : list, optional
        The terms of each part that has none of its own. Where both parts ask for the same number
        of `Bins` of a column, they share one set of bands, cut by exposure. If both take
        these terms, thin levels are pooled by exposure, and a ``fixed`` relativity is that of the
        premium: the frequency has it, and the severity is that of the base level.
    exposure_column, offset_column : str or int, optional
        Those of the frequency, unless it names its own. Neither becomes a term of the severity.
    weight_type : {"prior", "frequency"}, default="prior"
        For both parts, as for `GLZRegressor`.
    handle_unknown : {"error", "base", "neutral"}, default="error"
        For each part that would refuse an unknown level.

    Attributes
    ----------
    frequency_, severity_ : fitted estimators
    log_likelihood_, aic_, aicc_, bic_, n_parameters_, n_samples_ : float
        Of the total amounts.
    fitted_over_actual_ : float
        The total of the predicted amounts over that of the actual ones, in the training rows.
    converged_ : bool

    Examples
    --------
    >>> from skglz import FrequencySeverityRegressor
    >>> X, amount, count = [[0], [0], [0], [1], [1]], [0, 300, 300, 900, 1100], [0, 1, 2, 2, 2]
    >>> model = FrequencySeverityRegressor().fit(X, amount, claim_count=count)
    >>> model.frequency_.predict([[1]]).round(6), model.severity_.predict([[1]]).round(6)
    (array([2.]), array([500.]))
    """

    frequency_: LinearRegressor[FittedModel]
    severity_: LinearRegressor[FittedModel]

    def __init__(
        self,
        frequency: LinearRegressor[FittedModel] | None = None,
        severity: LinearRegressor[FittedModel] | None = None,
        *,
        terms: Sequence[Term] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        weight_type: str = "prior",
        handle_unknown: str = "error",
    ) -> None:
        self.frequency = frequency
        self.severity = severity
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters; ``severity__power`` and the like work on a default part too."""
        for name, distribution in _DEFAULT_DISTRIBUTIONS.items():
            sets_part_parameter = any(key.startswith(f"{name}__") for key in params)
            if sets_part_parameter and params.get(name, getattr(self, name)) is None:
                params[name] = GLZRegressor(distribution)
        return super().set_params(**params)

    def _check_part(self, name: str, part: Any) -> None:
        """Refuse an estimator that cannot serve as the "frequency" or the "severity"."""
        if not isinstance(part, LinearRegressor):
            raise ValueError(
                f"{name} must be an estimator of skglz such as GLZRegressor; got {part!r}."
            )
        has_deductible = getattr(part, "deductible_column", None) is not None
        has_limit = getattr(part, "limit_column", None) is not None
        if has_deductible or has_limit:
            raise ValueError(
                f"The {name} has a deductible_column or limit_column, which apply to single "
                "losses, while y here is each row's total. Fit the severity to a table of claims, "
                "and multiply its predict_payment by the frequency."
            )
        if Family.names_claims_estimator(getattr(part, "dispersion", None)):
            needed = "the squares of claims"
            alternative = "dispersion='pearson'"
        elif getattr(part, "covariance", None) == "cluster":
            needed = "clusters"
            alternative = "covariance='hc1'"
        else:
            return
        raise ValueError(
            f"The {name} needs {needed}, which {type(self).__name__} cannot pass on. Give it "
            f"{alternative}, or fit it on its own."
        )

    def _new_part(self, name: str) -> Any:
        """Make the unfitted "frequency" or "severity": a clone of the user's, or the default."""
        template = getattr(self, name)
        if template is None:
            part = GLZRegressor(_DEFAULT_DISTRIBUTIONS[name])
        else:
            self._check_part(name, template)
            part = clone(template)
        part.weight_type = self.weight_type
        if part.terms is None:
            part.terms = self.terms
        return part

    def _call_part(
        self, name: str, part: Any, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        """Call a part's function. If a message advises the part's arguments, say whose they are.

        The arguments meant are those of the part's constructor and of its ``fit``.
        """
        part_only_arguments = arguments_of(part) - arguments_of(self)

        def naming_the_part(message: str) -> str:
            words = re.findall(r"\w+", message)
            if part_only_arguments.isdisjoint(words):
                return message
            return (
                f"{message} This concerns the {name}, so change the estimator that you pass as "
                f"{name}=, or use set_params({name}__...)."
            )

        try:
            result, held = holding_warnings(function, *arguments)
        except ValueError as error:
            if len(error.args) == 1:
                error.args = (naming_the_part(str(error)),)
            raise
        for message, category in held:
            warn(naming_the_part(message), category)
        return result

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        claim_count: Vector = None,
        offset: Vector = None,
    ) -> Self:
        """Fit both parts.

        Parameters
        ----------
        X, y, sample_weight, exposure
            As for `GLZRegressor.fit`; y is the claim amount.
        claim_count : array of shape (n_samples,), optional
            The number of claims behind each row. Without it a positive amount counts as one claim
            (for each unit of ``sample_weight``).
        offset : array of shape (n_samples,), optional
            Added to the frequency's linear predictor.
        """
        check_choice("handle_unknown", self.handle_unknown, UNKNOWN_LEVELS)
        frequency = self._new_part("frequency")
        severity = self._new_part("severity")
        if frequency.exposure_column is None:
            frequency.exposure_column = self.exposure_column
        if frequency.offset_column is None:
            frequency.offset_column = self.offset_column
        data = Data.of(
            X,
            {"y": y, "sample_weight": sample_weight, "exposure": exposure, "offset": offset},
            distributable=False,
            owner=type(self).__name__,
            weight_type=self.weight_type,
            exposure_column=frequency.exposure_column,
            offset_column=frequency.offset_column,
        )
        sample = data.sample()
        check_amounts(sample)
        refuse_column_name("claim_count", claim_count)
        claims = read_claims(data.inputs, data.frame, sample, sample_weight, claim_count)

        frequency_data = (X, claims.count, claims.weight, exposure, offset)
        self._call_part("frequency", frequency, frequency.fit, *frequency_data)

        severity.terms = self._severity_terms(frequency, severity, data, sample)
        severity.exposure_column = None  # The severity's exposure is the number of claims.
        severity_data = (X, claims.amount, claims.weight, claims.exposure)
        self._call_part("severity", severity, severity.fit, *severity_data)
        if knows_every_factor(model_of(frequency), model_of(severity)):
            severity.handle_unknown = "neutral"

        model = CompoundModel.of(
            data.inputs, self._model_of_part(frequency), self._model_of_part(severity), sample
        )
        ratio = rates_over_actual(model.rate(sample.frame, sample.offset), sample)
        return self._adopt(
            model, frequency_=frequency, severity_=severity, fitted_over_actual_=ratio
        )

    def _severity_terms(self, frequency: Any, severity: Any, data: Data, sample: Sample) -> Any:
        """Adapt the severity's terms to the fitted frequency, so that both can price every row.

        The severity sees only the rows with claims. Left alone, it would cut other bands, pool
        other levels, and know no level that had no claim.
        """
        terms = severity.terms
        if terms is None:
            reserved = list(data.inputs.reserved)
            for column in (severity.exposure_column, severity.offset_column):
                if column is not None:
                    reserved.append(data.frame.resolve(column))
            terms = [column for column in data.frame.columns if column not in reserved]
        elif terms is frequency.terms:
            terms = repeated_terms(terms, sample)
        terms = with_shared_bands(terms, frequency.terms, sample)
        handle_unknown = self._model_of_part(frequency).spec.handle_unknown
        return accept_claim_free_levels(terms, model_of(frequency), handle_unknown, data.frame)

    def _model_of_part(self, part: LinearRegressor[FittedModel]) -> FittedModel:
        """Get a part's model, with this estimator's ``handle_unknown`` in place of an "error"."""
        model = model_of(part)
        if part.handle_unknown == "error" and self.handle_unknown in UNKNOWN_LEVELS:
            return model.handling_unknown(self.handle_unknown)
        return model

    def _attributes(self, model: CompoundModel) -> dict[str, Any]:
        """Derive the public fitted attributes. The fit has converged only if both parts have."""
        attributes = super()._attributes(model) | likelihood_attributes(model.likelihood)
        parts = (model.frequency, model.severity)
        attributes["converged_"] = all(part.statistics.converged for part in parts)
        return attributes

    def _with_edits(self, model: CompoundModel) -> CompoundModel:
        """Give the model the parts that ``frequency_`` and ``severity_`` hold, with any edits."""
        frequency = self._model_of_part(self.frequency_)
        severity = self._model_of_part(self.severity_)
        return replace(model, frequency=frequency, severity=severity)

    def _parts(self) -> dict[str, LinearRegressor[FittedModel]]:
        """Get the two fitted estimators, by name."""
        self._fitted()  # This raises if there has been no fit.
        return {"frequency": self.frequency_, "severity": self.severity_}

    def residuals(
        self,
        X: Table,
        y: Vector,
        kind: str = "quantile",
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        random_state: Seed = None,
    ) -> Array:
        """The "response", "pearson" (of variance 1) or "quantile" residuals of the total amounts.

        The arguments are those of `GLZRegressor.residuals`.
        """
        check_choice("kind", kind, ("response", "pearson", "quantile"))
        model = self._fitted()
        sample = model.inputs.observed("residuals", X, y, sample_weight, exposure, offset)
        return sample.for_all_rows(model.residuals(sample, kind, random_state))

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Both parts' coefficient tables, under "frequency" and "severity"."""
        tables = {
            name: self._call_part(name, part, part.coef_table, level)
            for name, part in self._parts().items()
        }
        return pd.concat(tables)

    def summary(self) -> Summary:
        """Both parts' summaries, and the fitted total of their product over the actual one."""
        summaries = {
            name.capitalize(): self._call_part(name, part, part.summary)
            for name, part in self._parts().items()
        }
        ratio = getattr(self, "fitted_over_actual_", None)
        if ratio is None:  # The model was stored by skglz 0.1.0.
            return join_summaries(summaries)
        total = f"Frequency times severity: Fitted / actual {ratio:.3f}"
        return join_summaries(summaries, [total, *total_notes(ratio)])
