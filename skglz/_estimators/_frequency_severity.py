"""A model of the number of claims times a model of their size."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags

from skglz._design._encoders import Encoder, InteractionEncoder
from skglz._design._frame import Frame
from skglz._design._survey import learn, learn_edges
from skglz._design._values import check_not_negative, read_vector
from skglz._estimators._estimate import criteria
from skglz._estimators._glz import GLZRegressor
from skglz._estimators._inputs import Inputs, Sample, ask
from skglz._estimators._linear import LinearRegressor, MeanRegressor
from skglz._estimators._regressor import Regressor
from skglz._estimators._summary import Summary
from skglz._messages import check_choice, warn, which_rows
from skglz._solver._rows import Block, Rows
from skglz._solver._totals import Totals
from skglz._typing import Array, Table, Vector
from skglz.distributions import CompoundDistribution
from skglz.terms import Bins, Interaction


def _factor_columns(encoders: list[Encoder]) -> set[Any]:
    pairs = [[e.a, e.b] if isinstance(e, InteractionEncoder) else [e] for e in encoders]
    return {e.columns[0] for pair in pairs for e in pair if e.is_indicator()}


def _with_shared_bands(terms: Any, frequency_terms: Any, sample: Sample) -> Any:
    """The severity's terms; where the frequency has as many bands of a column, with its edges."""
    if not (isinstance(terms, list | tuple) and isinstance(frequency_terms, list | tuple)):
        return terms

    def request(term: Any) -> tuple[Any, Any] | None:
        counted = isinstance(term, Bins) and np.isscalar(term.bins)
        return (sample.frame.resolve(term.col), term.bins) if counted else None

    pairs = [(t.a, t.b) if isinstance(t, Interaction) else (t,) for t in frequency_terms]
    requests = list({key for pair in pairs for key in map(request, pair) if key})
    found = learn([learn_edges(Bins(*key)) for key in requests], partial(ask, Rows([sample])))
    edges = dict(zip(requests, found, strict=True))

    def shared(term: Any) -> Any:
        if isinstance(term, Interaction):
            return replace(term, a=shared(term.a), b=shared(term.b))
        key = request(term)
        return replace(term, bins=edges[key].tolist()) if key in edges else term

    return [shared(term) for term in terms]


def _check_counts(count: Array, amount: Array, matters: Array) -> None:
    if (odd := matters & (count == 0) & (amount > 0)).any():
        raise ValueError(
            f"y is positive but claim_count is 0 in {which_rows(odd)}. Count these claims; "
            "skglz.pricing.aggregate_claims takes counts and amounts from one table."
        )
    if (odd := matters & (count > 0) & (amount == 0)).any():
        raise ValueError(
            f"claim_count is positive but y is 0 in {which_rows(odd)}. Leave claims without a "
            "payment out of the count: pass claim_count * (y > 0)."
        )
    if (odd := matters & (np.abs(count - np.round(count)) > 1e-6)).any():
        warn(
            f"claim_count is no whole number in {which_rows(odd)}. It should be the number of "
            "claims behind each row, not a frequency, also where y is a rate."
        )


def _check_predicts_mean(severity: Any) -> None:
    distribution = severity._family.distribution
    if not distribution._predicts_mean(severity.power_ or 0.0, severity.shape_params_):
        raise ValueError(
            "The severity predicts a median or a scale, not the mean claim, so the product would "
            "be no premium. Use 'gamma', 'lognormal' or 'log_scale_normal' in a GLZRegressor."
        )


class FrequencySeverityRegressor(Regressor):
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
        of `Bins` of a column, they share one set of bands, cut by exposure.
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
    converged_ : bool

    Examples
    --------
    >>> from skglz import FrequencySeverityRegressor
    >>> X, amount, count = [[0], [0], [0], [1], [1]], [0, 300, 300, 900, 1100], [0, 1, 2, 2, 2]
    >>> model = FrequencySeverityRegressor().fit(X, amount, claim_count=count)
    >>> model.frequency_.predict([[1]]).round(6), model.severity_.predict([[1]]).round(6)
    (array([2.]), array([500.]))
    """

    frequency_: LinearRegressor
    severity_: LinearRegressor

    def __init__(
        self,
        frequency: Any = None,
        severity: Any = None,
        *,
        terms: list[Any] | None = None,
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
        for name, distribution in (("frequency", "poisson"), ("severity", "gamma")):
            nested = any(key.startswith(f"{name}__") for key in params)
            if nested and params.get(name, getattr(self, name)) is None:
                params[name] = GLZRegressor(distribution)
        return super().set_params(**params)

    def _part(self, name: str, distribution: str) -> Any:
        given = getattr(self, name)
        if given is not None and not isinstance(given, LinearRegressor):
            raise ValueError(
                f"{name} must be an estimator of skglz such as GLZRegressor; got {given!r}."
            )
        part = GLZRegressor(distribution) if given is None else clone(given)
        part.weight_type = self.weight_type
        part.terms = self.terms if part.terms is None else part.terms
        return part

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
        check_choice("handle_unknown", self.handle_unknown, ("error", "base", "neutral"))
        frequency, severity = self._part("frequency", "poisson"), self._part("severity", "gamma")
        for name in ("exposure_column", "offset_column"):
            if getattr(frequency, name) is None:
                setattr(frequency, name, getattr(self, name))
        frame = Frame(X)
        inputs = Inputs.of(
            frequency, frame, sample_weight=sample_weight, exposure=exposure, offset=offset
        )
        inputs = replace(inputs, owner=type(self).__name__)
        sample = inputs.sample(frame, y, sample_weight, exposure, offset)
        self._check_outcomes(sample)
        y, counts = (
            np.nan_to_num(sample.spread(sample.block.y * sample.scale)),
            sample.spread(sample.scale) > 0,
        )
        weight = inputs.read(frame, "sample_weight", sample_weight)
        count = (y > 0).astype(float)
        if claim_count is not None:
            count = read_vector(claim_count, "claim_count", frame.n_rows, frame.index)
            check_not_negative(count, "claim_count")
            _check_counts(count, y, counts)
            if weight is not None and self.weight_type == "prior":
                count = count / np.where(counts, weight, 1.0)  # a mean over so many units, as y is
        frequency.fit(X, count, weight, exposure, offset)

        if severity.terms is None:
            reserved = [*inputs.reserved, *Inputs.of(severity, frame).reserved]
            severity.terms = [column for column in frame.columns if column not in reserved]
        severity.terms = _with_shared_bands(severity.terms, frequency.terms, sample)
        severity.exposure_column = None
        severity.fit(X, y, weight, count * counts)
        _check_predicts_mean(severity)
        parts = {"_inputs": inputs, "frequency_": frequency, "severity_": severity}
        model = clone(self)._adopt(parts)
        if model._guarded():
            severity.handle_unknown = "neutral"
        block = sample.block
        log_likelihood = np.nan  # the severity has warned if it has no dispersion
        if np.all(severity._dispersions(sample.frame, True) > 0):
            log_likelihood = block.total(model._distribution(sample).logpdf(block.y * sample.scale))
        totals, n_parameters = (
            Totals.of(Rows([block])),
            frequency.n_parameters_ + severity.n_parameters_,
        )
        state = criteria(log_likelihood, n_parameters, totals, np.array([True, False]))
        state["converged_"] = frequency.converged_ and severity.converged_
        return self._adopt(parts | state | inputs.attributes())

    def _guarded(self) -> bool:
        """Whether the frequency knows every factor of the severity, and so every unknown level."""
        frequency, severity = (
            _factor_columns([encoder for _, encoder, _ in part._predictors])
            for part in (self.frequency_, self.severity_)
        )
        return severity <= frequency

    def _parts(self) -> list[Any]:
        """The fitted parts, with this estimator's current ``handle_unknown``."""
        parts: list[Any] = [self.frequency_, self.severity_]
        for i, part in enumerate(parts):
            if part.handle_unknown == "error" != self.handle_unknown:
                parts[i] = object.__new__(type(part))
                vars(parts[i]).update(vars(part), handle_unknown=self.handle_unknown)
        return parts

    def _severity_offset(self, frame: Frame) -> Array | None:
        column = self.severity_._inputs.offset_column
        return None if column is None else frame.numbers(column)

    def _check_outcomes(self, sample: Sample) -> None:
        if (negative := sample.block.y < 0).any():
            raise ValueError(
                f"A total of claims needs y >= 0, but y is negative in "
                f"{which_rows(negative, sample.frame.positions)}. Correct these rows, or use "
                "GLZRegressor('overdispersed_poisson')."
            )

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        frequency, severity = self._parts()
        return frequency._rate(frame, offset) * severity._rate(frame, self._severity_offset(frame))

    def _distribution(self, sample: Sample) -> CompoundDistribution:
        frequency, severity = self._parts()
        frame, block, ones = sample.frame, sample.block, np.ones(sample.frame.n_rows)
        # The count is over all the units behind a row, and y their total over the prior weight.
        share = np.divide(sample.scale, block.weight, out=0 * ones, where=block.weight > 0)
        claim = Block(ones, ones, exposure=share, offsets=(self._severity_offset(frame),))
        count = replace(block, exposure=block.weight)
        return CompoundDistribution(
            MeanRegressor._distribution(frequency, Sample(frame, count)),
            MeanRegressor._distribution(severity, Sample(frame, claim)),
        )

    def _mean_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """The parts are independent, so their reaches add in squares on the log scale."""
        frequency, severity = self._parts()
        rate, squares = np.ones((frame.n_rows, 1)), np.zeros((frame.n_rows, 2))
        for part, shift in ((frequency, offset), (severity, self._severity_offset(frame))):
            own = part._rate(frame, shift)[:, None]
            with np.errstate(divide="ignore"):
                squares += np.square(np.log(part._mean_interval(frame, shift, level).clip(0) / own))
            rate = rate * own
        return rate * np.exp(np.sqrt(squares) * [-1, 1])

    def residuals(
        self,
        X: Table,
        y: Vector,
        kind: str = "quantile",
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        random_state: Any = None,
    ) -> Array:
        """The "response", "pearson" (of variance 1) or "quantile" residuals of the total amounts.

        The arguments are those of `GLZRegressor.residuals`.
        """
        check_choice("kind", kind, ("response", "pearson", "quantile"))
        sample = self._observed("residuals", X, y, sample_weight, exposure, offset)
        if kind == "quantile":
            return sample.spread(self._quantile_residuals(sample, random_state))
        error = (sample.block.y - self._rate(sample.frame, sample.block.offsets[0])) * sample.scale
        return sample.spread(error / (self._distribution(sample).std() if kind == "pearson" else 1))

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Both parts' coefficient tables, under "frequency" and "severity"."""
        self._check_fitted()
        parts = {"frequency": self.frequency_, "severity": self.severity_}
        return pd.concat({name: part.coef_table(level) for name, part in parts.items()})

    def summary(self) -> Summary:
        """Both parts' summaries."""
        self._check_fitted()
        parts = {"Frequency": self.frequency_.summary(), "Severity": self.severity_.summary()}
        return Summary.join_all(parts)
