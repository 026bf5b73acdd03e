"""The result of a fit: a frozen value from which every prediction, table and test follows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, stats

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Dense
from skglz._design._predictors import Predictors
from skglz._messages import warn, which_rows
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.log_score import Measure
from skglz._model._fitted.mean_error import UncertainMean, normal_nodes
from skglz._model._fitted.results import Likelihood, Scalars, Statistics, Uncertainty
from skglz._model._likelihood.deviance import Discrepancy
from skglz._model._likelihood.parametrization import as_parameters
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._likelihood.truncation import InLayer, check_severity, checked_layers
from skglz._random import Seed
from skglz._typing import Array, SparseMatrix, Table, Value, Vector
from skglz.distributions import Parameters, PosteriorPredictive, PredictiveDistribution
from skglz.distributions._family import Family
from skglz.distributions._frozen.predictive import FrozenDistribution
from skglz.distributions._frozen.truncated import RecordedDistribution

RESIDUALS = ("response", "pearson", "deviance", "standardized", "standardized_deviance", "quantile")


class Contrasts(NamedTuple):
    """Combinations of the coefficients, and how far their intervals reach down and up.

    An error is NaN if the combination was not free to move, and infinite if it diverges.
    """

    value: Array
    std_error: Array
    down: Array
    up: Array


def _errors(variances: Array, diverges: Array | np.bool_) -> Array:
    """Standard errors, in the place of their variances."""
    errors = np.sqrt(variances.clip(0, out=variances), out=variances)
    errors[diverges] = np.inf
    return errors


@dataclass(frozen=True)
class FittedModel(PredictiveModel):
    """A spec with what was learnt for it. ``coef`` is for all predictors, as the user sees it."""

    spec: ModelSpec
    predictors: Predictors
    coef: Array
    scalars: Scalars
    uncertainty: Uncertainty
    likelihood: Likelihood
    statistics: Statistics

    # What was fitted

    @property
    def family(self) -> Family:
        """The spec's family, at the fitted power."""
        return self.spec.family.at_power(self.scalars.power)

    @property
    def discrepancy(self) -> Discrepancy:
        exponential = self.spec.family.is_exponential
        return (
            Discrepancy.quasi(self.family) if exponential else Discrepancy(self.family.distribution)
        )

    @property
    def measure(self) -> Measure:
        zero, other = self.family.is_atom(np.array([0.0, 1.0]))
        return "discrete" if other else "mixed" if zero else "continuous"

    @property
    def values(self) -> dict[str, float]:
        """The power, predictive dispersion and shapes by name, but for those with a predictor."""
        own = self.scalars
        values = {"power": own.power or 0.0, "dispersion": own.predictive_dispersion, **own.shapes}
        return {name: x for name, x in values.items() if name not in self.predictors.others}

    @property
    def edf(self) -> dict[str, float]:
        """Each term's effective degrees of freedom."""
        return {label: float(self.uncertainty.edf[at].sum()) for label, _, at in self.predictors}

    @property
    def is_penalised(self) -> bool:
        return bool(self.spec.alpha or self.statistics.smoothing or self.statistics.variances)

    def handling_unknown(self, how: str) -> Self:
        """The same model with another rule for the levels that it has not seen."""
        same = how == self.spec.handle_unknown
        return self if same else replace(self, spec=replace(self.spec, handle_unknown=how))

    # Predictions

    def design(self, frame: Frame, predictor: str = "mean", centred: bool = False) -> Design:
        """The rows' design: for ``coef`` or, if centred, for the covariance."""
        return self.predictors[predictor].encode(frame, self.spec.handle_unknown, centred)

    def linear_predictor(self, frame: Frame, offset: Array | None) -> Array:
        """The link of each row's rate."""
        return self._predictor(self.design(frame), self.coef, frame, offset)

    def _predictor(self, design: Design, coef: Array, frame: Frame, offset: Array | None) -> Array:
        out = design.predictor(coef)
        for term in self.predictors.mean.terms:
            term.warn_of_new_rows(frame)
        return out if offset is None else out + offset

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        family = self.spec.family
        with np.errstate(all="ignore"):
            rate = family.link.inverse(self.linear_predictor(frame, offset))
        invalid = ~np.isfinite(rate)
        if family.distribution.support != "real" and family.start_power != 0:
            invalid |= rate < 0
        if family.support == "unit":
            invalid |= rate > 1
        if invalid.any():
            warn(
                f"The prediction is no valid mean in {which_rows(invalid, frame.positions)}, which "
                f"lie too far from the training data for link={family.link.name!r}. Check these "
                "rows."
            )
        return rate * (1 - self.parameter("zero", frame)) if family.has_excess_zeros else rate

    def parameter(self, name: str, frame: Frame) -> Value:
        """The predictive dispersion or a shape: one for each row, if it has a predictor."""
        if name not in self.predictors.others:
            return self.values[name]
        return self.spec.links[name].inverse(self.design(frame, name).predictor(self.coef))

    def predict_parameter(self, name: str, X: Table) -> Array:
        frame = self.inputs.frame(X)
        return np.full(frame.n_rows, self.parameter(name, frame))

    def parameters(self, sample: Sample, predictive: bool = True) -> Parameters:
        """Each row's parameters, with the predictive dispersion or with that of the errors."""
        values: dict[str, Value] = self.values
        if not predictive:
            values["dispersion"] = self.scalars.dispersion
        values |= {name: self.parameter(name, sample.frame) for name in self.predictors.others}
        at = as_parameters(values | {"mean": np.nan}, sample.weight)
        return self.family.predicting(at, self.rate(sample.frame, sample.offset))

    def check_density(self) -> None:
        """Refuse a quasi-likelihood that belongs to no distribution."""
        if not self.family.has_density:
            raise ValueError(
                f"The {self.family.label} distribution has no density at power "
                f"{self.scalars.power:g}, so no score and no predictive distribution. Use power 0 "
                "or one of at least 1, or distribution='gamma' or 'normal', which have a density "
                "at every power."
            )

    def distribution(self, sample: Sample) -> FrozenDistribution:
        return self.plug_in_distribution(sample)

    def plug_in_distribution(self, sample: Sample) -> PredictiveDistribution:
        """The distribution at the estimates, as if they were the truth."""
        self.check_density()
        return PredictiveDistribution(
            self.family.distribution, self.parameters(sample), sample.scale
        )

    def checked_distribution(self, sample: Sample) -> FrozenDistribution:
        law, family = self.distribution(sample), self.family
        if not (family.distribution.has_dispersion and family.power == 1 and family.is_exponential):
            return law
        expected = np.abs(self.rate(sample.frame, sample.offset)) @ sample.scale
        if (total := np.sum(law.mean())) > 1.1 * expected:
            warn(
                f"These rows expect so little against the dispersion that their distribution, the "
                f"ZMCSP, has {total / expected:.1f} times the predicted mean. Use 'tweedie' with a "
                "power above 1 for amounts, or 'negative_binomial' for counts."
            )
        return law

    def uncertain_mean(self, frame: Frame, estimated: PredictiveDistribution) -> UncertainMean:
        """A distribution of these rows, with the standard errors of its rates."""
        variance = self.rate_variance(frame, estimated.at.mean)
        if np.isnan(variance).any():
            raise ValueError(
                "This model has no standard errors, so the error of its mean is unknown. See the "
                "warnings of its fit, or leave include_mean_error=False."
            )
        divergence = self.uncertainty.divergence
        if divergence.any() and not self.predictors.is_product:
            variance[np.abs(self.design(frame, centred=True).matvec(divergence)) > 0.01] = np.inf
        return UncertainMean.of(self.family, estimated, variance)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        if not isinstance(estimated, PredictiveDistribution):
            raise ValueError(
                "include_mean_error does not apply to cells whose mean is negative. Use simulate, "
                "whose draws include the error of the parameters."
            )
        mean = self.uncertain_mean(sample.frame, estimated)
        nodes, chances = normal_nodes(mean.spacing())
        return PosteriorPredictive([mean.at(node) for node in nodes], chances)

    def check_outcomes(self, sample: Sample) -> None:
        self.family.check_support(sample.y, sample.positions)

    # Deductibles and limits

    def as_recorded(self, sample: Sample) -> Sample:
        return self.spec.observation.as_recorded(self.family, sample)

    def recorded_distribution(self, sample: Sample) -> FrozenDistribution:
        if isinstance(seen := self.spec.observation, InLayer):
            return seen.distribution(self.family, sample, self.parameters(sample))
        return self.distribution(sample)

    def recorded_rate(self, sample: Sample) -> Array:
        if self.spec.observation.is_whole:
            return self.rate(sample.frame, sample.offset)
        return self.recorded_distribution(sample).mean()

    def require_whole(self, purpose: str, cure: str) -> None:
        """Refuse what would take truncated or censored losses for whole ones."""
        if not self.spec.observation.is_whole:
            raise ValueError(
                f"{purpose} is for losses that are seen whole, and this model has a "
                f"deductible_column or limit_column. {cure}."
            )

    def single_losses(self, purpose: str, frame: Frame, offset: Vector) -> Parameters:
        """The parameters of one loss from the ground up in each row, whatever its exposure."""
        check_severity(self.family, purpose)
        ones, offset = np.ones(frame.n_rows), self.inputs.read(frame, "offset", offset)
        return replace(self.parameters(Sample(ones, ones, offset=offset, frame=frame)), weight=1.0)

    def predict_payment(
        self, X: Table, deductible: Vector = None, limit: Vector = None, offset: Vector = None
    ) -> Array:
        frame = self.inputs.frame(X)
        at = self.single_losses("predict_payment", frame, offset)
        given = self.inputs.layer(frame, deductible, limit)
        layer = checked_layers(self.family, given["deductible"], given["limit"], None)
        return RecordedDistribution(self.family.distribution, at, *layer).payment()

    # Residuals

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        """One of the `RESIDUALS` for each row of the sample."""
        if kind != "response":
            self.check_outcomes(sample)
        if kind == "quantile":
            return self.quantile_residuals(sample, random_state)
        if kind == "response":
            sample = self.as_recorded(sample)
            return (sample.y - self.recorded_rate(sample)) * sample.scale
        self.require_whole(f"kind={kind!r}", "Use kind='quantile' or 'response'")
        at, own = self.parameters(sample, predictive=False), self.discrepancy
        rate = self.family.prediction(at)
        with np.errstate(all="ignore"):
            mean, variance = own.moments(at)
            if kind.endswith("deviance"):
                out = np.sign(sample.y - rate) * np.sqrt(own.deviance(sample, at).clip(0))
            else:
                out = np.sign(sample.y - mean) * np.sqrt(own.pearson(sample, at))
            if not kind.startswith("standardized"):
                return out
            if own.proportional:
                variance = at.dispersion * own.moments(replace(at, dispersion=1.0))[1]
            room = 1 - self.rate_variance(sample.frame, at.mean) / variance
            room = np.where(room > 1e-9, room, np.nan)
            return out / np.sqrt(room * (at.dispersion if own.proportional else 1))

    # Uncertainty

    def critical_value(self, level: float) -> float:
        """How many standard errors a central interval reaches to either side."""
        return stats.t.isf((1 - level) / 2, self.uncertainty.df)

    def scalar_index(self, shape: str) -> int | None:
        """Where the covariance has a shape that all rows share; None if it was not estimated."""
        given = self.family.distribution.shapes()
        free = [name for name, x in given.items() if x is None and name in self.scalars.shapes]
        index = len(self.coef) + (self.spec.family.power is None) + [*free, shape].index(shape)
        return index if shape in free and index < self.uncertainty.covariance.size else None

    def _inflated_variance(self, frame: Frame, mean: Array, covariance: Covariance) -> Array:
        """That of the logarithm of a rate with excess zeros, by the delta method."""
        count, zero = self.design(frame, centred=True), self.parameter("zero", frame)
        a, of_count = self.family.link.slope(mean) / mean, count.variances(covariance)
        if "zero" in self.predictors.others:
            b, excess = -zero, self.design(frame, "zero", centred=True)
        elif (index := self.scalar_index("zero")) is not None:  # estimated as its logarithm
            column = Dense(np.ones((frame.n_rows, 1))), np.array([index])
            b, excess = -zero / (1 - zero), Design((column,), frame.n_rows)
        else:
            return a * a * of_count
        of_sum = Design((*count.parts, *excess.parts), frame.n_rows).variances(covariance)
        return a * (a - b) * of_count + b * (b - a) * excess.variances(covariance) + a * b * of_sum

    def rate_variance(self, frame: Frame, mean: Array) -> Array:
        """The model-based variance of each row's fitted rate, at these inverse links."""
        covariance = self.uncertainty.model_based or self.uncertainty.covariance
        if self.family.has_excess_zeros:
            rate = mean * (1 - self.parameter("zero", frame))
            return self._inflated_variance(frame, mean, covariance) * np.square(rate)
        variance = self.design(frame, centred=True).variances(covariance)
        return variance * np.square(self.family.link.slope(mean))

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        design, link = self.design(frame, centred=True), self.family.link
        centre = self._predictor(
            design, self.predictors.uncentre(sign=-1) @ self.coef, frame, offset
        )
        covariance, divergence = self.uncertainty.covariance, self.uncertainty.divergence
        diverges = divergence.any() and np.abs(design.matvec(divergence)) > 0.01
        if self.family.has_excess_zeros:
            variance = self._inflated_variance(frame, link.inverse(centre), covariance)
            reach = self.critical_value(level) * _errors(variance, diverges)
            with np.errstate(all="ignore"):
                ends = self.rate(frame, offset)[:, None] * np.exp(np.outer(reach, [-1, 1]))
            return ends.clip(max=1.0 if self.family.support == "unit" else np.inf)
        reach = self.critical_value(level) * _errors(design.variances(covariance), diverges)
        ends = np.empty((len(centre), 2))
        for end, sign in zip(ends.T, (1, -1) if link.name == "inverse" else (-1, 1), strict=True):
            at = centre + sign * reach
            if link.name in ("sqrt", "inverse"):  # the interval stops where the link does
                at = np.where(at * centre > 0, at, np.copysign(0.0, centre))
            with np.errstate(all="ignore"):
                end[:] = link.inverse(at)
        return ends

    @property
    def covariance(self) -> Covariance:
        """That of ``coef``, and perhaps of scalars after it."""
        centred = self.uncertainty.covariance
        return centred.transformed(self.predictors.uncentre(centred.size))

    def diverges(self, contrasts: SparseMatrix | None = None) -> Array:
        """Which combinations of ``coef``, by default the coefficients, have no finite estimate."""
        centred, direction = self.predictors.uncentre(), self.uncertainty.divergence
        centred = centred if contrasts is None else contrasts @ centred
        return np.abs(centred @ direction) > 0.01 * (abs(centred) @ np.abs(direction))

    @property
    def std_errors(self) -> Array:
        """NaN for a coefficient that was not free to move, and infinite if it diverges."""
        errors = np.sqrt(self.covariance.diagonal()[: len(self.coef)].clip(0))
        return np.where(self.diverges(), np.inf, np.where(self.uncertainty.fixed, np.nan, errors))

    def covariance_matrix(self) -> Array:
        """The covariance of ``coef`` as an array, NaN and infinite where the errors are."""
        out, diverging = self.covariance.block(np.arange(len(self.coef))), self.diverges()
        unknown = diverging | self.uncertainty.fixed
        out[unknown] = out[:, unknown] = np.nan
        out[diverging, diverging] = np.inf
        return out

    def contrasts(self, matrix: SparseMatrix, level: float) -> Contrasts:
        """The estimate of each row of ``matrix @ coef``."""
        matrix, covariance = sparse.csr_array(matrix), self.uncertainty.covariance
        centred = matrix @ self.predictors.uncentre()
        variance = covariance.variances(centred)
        error = np.sqrt(variance.clip(0))
        # A level that was not free to move, or that a constraint ties to the base, has no error.
        own, uncorrelated = (matrix > 0).astype(float), covariance.diagonal()[: len(self.coef)]
        held = (own.sum(axis=1) > 0) & (own @ ~self.uncertainty.fixed == 0)
        error[held | (variance <= 1e-12 * (centred.multiply(centred) @ uncorrelated))] = np.nan
        error[self.diverges(matrix)] = np.inf
        error[abs(matrix).sum(axis=1) == 0] = 0.0
        reach = self.critical_value(level) * error
        return Contrasts(matrix @ self.coef, error, reach, reach)

    def log_rate(self, matrix: SparseMatrix, level: float) -> Contrasts:
        """`contrasts` that hold a log link's intercept, less a constant share of excess zeros."""
        out, zero = self.contrasts(matrix, level), self.scalars.shapes["zero"]
        error, covariance = out.std_error, self.uncertainty.covariance
        if (index := self.scalar_index("zero")) is not None:
            centred = np.zeros((len(error), covariance.size))
            centred[:, : len(self.coef)] = (matrix @ self.predictors.uncentre()).toarray()
            centred[:, index] = -zero / (1 - zero)
            variance = covariance.variances(sparse.csr_array(centred))
            error = np.where(np.isfinite(error), np.sqrt(variance.clip(0)), error)
        reach = self.critical_value(level) * error
        return Contrasts(out.value + np.log1p(-zero), error, reach, reach)
