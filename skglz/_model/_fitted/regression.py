"""The result of a fit: a frozen value from which every prediction, table and test follows.

- A *rate* is the prediction for one unit of exposure. It is the inverse link of the linear
  predictor, times one less the probability of an excess zero if the distribution has those.
- A *scalar* is a parameter that all rows share, such as the power.
- The fit works with *centred* numeric columns, and the stored covariance belongs to those. ``coef``
  belongs to the user's columns. ``predictors.uncentre()`` maps centred coefficients to those.
- An estimate *diverges* if the likelihood keeps rising as it grows, as for a level without claims.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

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
from skglz.distributions._links import Link

#: The kinds of residual that `FittedModel.residuals` computes.
RESIDUALS = ("response", "pearson", "deviance", "standardized", "standardized_deviance", "quantile")

#: A contrast diverges if its net move along the direction of divergence is over this share of its
#: terms' absolute moves. A prediction does if its linear predictor moves by more than this, where
#: the direction has a size of about 1. It is known only roughly, so parts that should cancel leave
#: a rest.
_MIN_DIVERGING_SHARE = 0.01
#: An over-dispersed Poisson warns if its predictive distribution's means total over this many times
#: the predictions.
_MAX_MEAN_RATIO = 1.1
#: A row whose leverage is this close to 1 is fitted exactly, so it has no standardized residual.
_LEVERAGE_ROUNDING = 1e-9
#: A contrast's variance is rounding error below this share of what uncorrelated coefficients give.
_VARIANCE_ROUNDING = 1e-12


class Contrasts(NamedTuple):
    """Linear combinations of the coefficients, with intervals from value - down to value + up.

    A standard error is NaN if the combination was not free to move, and infinite if it diverges.
    """

    value: Array
    std_error: Array
    down: Array
    up: Array


def _to_standard_errors(variances: Array, diverges: Array | np.bool_) -> Array:
    """Overwrite variances with their roots, and with infinity where the estimate diverges."""
    variances.clip(0, out=variances)
    errors = np.sqrt(variances, out=variances)
    errors[diverges] = np.inf
    return errors


def _inverse_link_interval(link: Link, predictor: Array, half_width: Array) -> Array:
    """Map ``predictor`` ± ``half_width`` through the inverse link, with the lower ends first."""
    signs = (1, -1) if link.name == "inverse" else (-1, 1)
    ends = np.empty((len(predictor), 2))
    for column, sign in enumerate(signs):
        end = predictor + sign * half_width
        if link.name in ("sqrt", "inverse"):
            # These links are monotone on either side of 0 only, so the interval stops there.
            end = np.where(end * predictor > 0, end, np.copysign(0.0, predictor))
        with np.errstate(all="ignore"):
            ends[:, column] = link.inverse(end)
    return ends


@dataclass(frozen=True)
class FittedModel(PredictiveModel):
    """A model's specification, with all that was estimated for it.

    ``coef`` holds the coefficients of all linear predictors, for columns that are not centred.
    """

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
        """The measures of misfit, which for an exponential family follow its variance function."""
        if self.spec.family.is_exponential:
            return Discrepancy.quasi(self.family)
        return Discrepancy(self.family.distribution)

    @property
    def measure(self) -> Measure:
        """Whether y is discrete, continuous, or mixed: continuous but for a mass at zero."""
        has_mass_at_zero, has_mass_at_one = self.family.is_atom(np.array([0.0, 1.0]))
        if has_mass_at_one:
            return "discrete"
        if has_mass_at_zero:
            return "mixed"
        return "continuous"

    @property
    def values(self) -> dict[str, float]:
        """The power, predictive dispersion and shapes by name, except those that have terms."""
        values = {
            "power": self.scalars.power or 0.0,
            "dispersion": self.scalars.predictive_dispersion,
            **self.scalars.shapes,
        }
        return {name: value for name, value in values.items() if name not in self.predictors.others}

    @property
    def edf(self) -> dict[str, float]:
        """Each term's effective degrees of freedom."""
        edf = self.uncertainty.edf
        return {label: float(edf[indices].sum()) for label, _, indices in self.predictors}

    @property
    def is_penalised(self) -> bool:
        """Whether the model has an elastic net, a smooth or a shrunk term."""
        return bool(self.spec.alpha or self.statistics.smoothing or self.statistics.variances)

    def handling_unknown(self, how: str) -> Self:
        """Return this model with another rule for the levels that it has not seen."""
        if how == self.spec.handle_unknown:
            return self
        return replace(self, spec=replace(self.spec, handle_unknown=how))

    # Predictions

    def design(self, frame: Frame, predictor: str = "mean", centred: bool = False) -> Design:
        """Build the rows' design matrix: for ``coef`` or, if centred, for the stored covariance."""
        return self.predictors[predictor].encode(frame, self.spec.handle_unknown, centred)

    def linear_predictor(self, frame: Frame, offset: Array | None) -> Array:
        """Compute the linear predictor of each row's mean, with its offset."""
        return self._predictor_from_design(self.design(frame), self.coef, frame, offset)

    def _predictor_from_design(
        self, design: Design, coef: Array, frame: Frame, offset: Array | None
    ) -> Array:
        """Compute design @ coef + offset, and let each term warn of rows unlike those it saw."""
        predictor = design.predictor(coef)
        for term in self.predictors.mean.terms:
            term.warn_of_new_rows(frame)
        return predictor if offset is None else predictor + offset

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        family = self.spec.family
        with np.errstate(all="ignore"):
            mean = family.link.inverse(self.linear_predictor(frame, offset))
        self._warn_of_invalid_means(mean, frame)
        if family.has_excess_zeros:
            return mean * (1 - self.parameter("zero", frame))
        return mean

    def _warn_of_invalid_means(self, mean: Array, frame: Frame) -> None:
        """Warn of means that are not finite, or that the distribution cannot have."""
        family = self.spec.family
        is_invalid = ~np.isfinite(mean)
        if family.distribution.support != "real" and family.start_power != 0:
            is_invalid |= mean < 0
        if family.support == "unit":
            is_invalid |= mean > 1
        if is_invalid.any():
            warn(
                f"The prediction is no valid mean in {which_rows(is_invalid, frame.positions)}, "
                f"which lie too far from the training data for link={family.link.name!r}. Check "
                "these rows."
            )

    def parameter(self, name: str, frame: Frame) -> Value:
        """Return the predictive dispersion or a shape: one for each row if it has terms."""
        if name not in self.predictors.others:
            return self.values[name]
        predictor = self.design(frame, name).predictor(self.coef)
        return self.spec.links[name].inverse(predictor)

    def predict_parameter(self, name: str, X: Table) -> Array:
        """Read a user's rows, and give each one's predictive dispersion or shape."""
        frame = self.inputs.frame(X)
        return np.full(frame.n_rows, self.parameter(name, frame))

    def parameters(self, sample: Sample, predictive: bool = True) -> Parameters:
        """Compute the parameters of each row's distribution.

        The dispersion is the predictive one or, without ``predictive``, that of the covariance.
        """
        values: dict[str, Value] = self.values
        if not predictive:
            values["dispersion"] = self.scalars.dispersion
        for name in self.predictors.others:
            values[name] = self.parameter(name, sample.frame)
        without_mean = as_parameters(values | {"mean": np.nan}, sample.weight)
        # The mean parameter is the rate, divided by the probability of not being an excess zero.
        return self.family.predicting(without_mean, self.rate(sample.frame, sample.offset))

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
        """Return the distribution at the estimates, as if they were the truth."""
        self.check_density()
        return PredictiveDistribution(
            self.family.distribution, self.parameters(sample), sample.scale
        )

    def checked_distribution(self, sample: Sample) -> FrozenDistribution:
        """Return the distribution of y, and warn if its mean is well above the prediction."""
        distribution = self.distribution(sample)
        family = self.family
        # The over-dispersed Poisson is scored by Mack's zero-modified continuous scaled Poisson
        # (ZMCSP). Its mean is too high where the prediction is small against the dispersion.
        is_overdispersed_poisson = (
            family.distribution.has_dispersion and family.power == 1 and family.is_exponential
        )
        if not is_overdispersed_poisson:
            return distribution
        predicted_total = np.abs(self.rate(sample.frame, sample.offset)) @ sample.scale
        mean_total = np.sum(distribution.mean())
        if mean_total > _MAX_MEAN_RATIO * predicted_total:
            warn(
                "These rows expect so little against the dispersion that their distribution, the "
                f"ZMCSP, has {mean_total / predicted_total:.1f} times the predicted mean. Use "
                "'tweedie' with a power above 1 for amounts, or 'negative_binomial' for counts."
            )
        return distribution

    def uncertain_mean(self, frame: Frame, estimated: PredictiveDistribution) -> UncertainMean:
        """Pair the rows' distribution at the estimates with the standard errors of its rates."""
        variance = self.rate_variance(frame, estimated.at.mean)
        if np.isnan(variance).any():
            raise ValueError(
                "This model has no standard errors, so the error of its mean is unknown. See the "
                "warnings of its fit, or leave include_mean_error=False."
            )
        if self.uncertainty.divergence.any() and not self.predictors.is_product:
            variance[self._diverging_rows(self.design(frame, centred=True))] = np.inf
        return UncertainMean.of(self.family, estimated, variance)

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """Mix ``estimated``, the distribution at the estimates, over the error of its means."""
        if not isinstance(estimated, PredictiveDistribution):
            raise ValueError(
                "include_mean_error does not apply to cells whose mean is negative. Use simulate, "
                "whose draws include the error of the parameters."
            )
        mean = self.uncertain_mean(sample.frame, estimated)
        nodes, probabilities = normal_nodes(mean.spacing())
        return PosteriorPredictive([mean.at(node) for node in nodes], probabilities)

    def check_outcomes(self, sample: Sample) -> None:
        self.family.check_support(sample.y, sample.positions)

    # Deductibles and limits

    def as_recorded(self, sample: Sample) -> Sample:
        """Cut each y at its limit, if the model has limits."""
        return self.spec.observation.as_recorded(self.family, sample)

    def recorded_distribution(self, sample: Sample) -> FrozenDistribution:
        """Return the distribution of y given that it passes any deductible, cut at any limit."""
        observation = self.spec.observation
        if isinstance(observation, InLayer):
            return observation.distribution(self.family, sample, self.parameters(sample))
        return self.distribution(sample)

    def recorded_rate(self, sample: Sample) -> Array:
        """Predict the rate of a loss that passes any deductible, cut at any limit."""
        if self.spec.observation.is_whole:
            return self.rate(sample.frame, sample.offset)
        return self.recorded_distribution(sample).mean()

    def require_whole(self, purpose: str, cure: str) -> None:
        """Refuse a model of truncated or censored losses.

        For the message, ``purpose`` names what was asked for, and ``cure`` says what to do instead.
        """
        if not self.spec.observation.is_whole:
            raise ValueError(
                f"{purpose} is for losses that are seen whole, and this model has a "
                f"deductible_column or limit_column. {cure}."
            )

    def single_losses(self, purpose: str, frame: Frame, offset: Vector) -> Parameters:
        """Compute the parameters of one loss from the ground up in each row, whatever its exposure.

        ``purpose`` names what was asked for, in case the distribution is not one of single losses.
        """
        check_severity(self.family, purpose)
        ones = np.ones(frame.n_rows)
        offset = self.inputs.read(frame, "offset", offset)
        sample = Sample(ones, ones, offset=offset, frame=frame)
        return replace(self.parameters(sample), weight=1.0)

    def predict_payment(
        self, X: Table, deductible: Vector = None, limit: Vector = None, offset: Vector = None
    ) -> Array:
        """Predict the payment on one loss of each row, after its deductible and limit."""
        frame = self.inputs.frame(X)
        at = self.single_losses("predict_payment", frame, offset)
        layer = self.inputs.layer(frame, deductible, limit)
        deductibles, limits = checked_layers(
            self.family, layer["deductible"], layer["limit"], positions=None
        )
        return RecordedDistribution(self.family.distribution, at, deductibles, limits).payment()

    # Residuals

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        """Compute one of the `RESIDUALS` for each row of the sample."""
        if kind == "response":
            sample = self.as_recorded(sample)
            return (sample.y - self.recorded_rate(sample)) * sample.scale
        self.check_outcomes(sample)
        if kind == "quantile":
            return self.quantile_residuals(sample, random_state)

        self.require_whole(f"kind={kind!r}", "Use kind='quantile' or 'response'")
        at = self.parameters(sample, predictive=False)
        discrepancy = self.discrepancy
        with np.errstate(all="ignore"):
            if kind in ("deviance", "standardized_deviance"):
                # This is ``at.mean`` times the probability of not being an excess zero.
                centre = self.family.prediction(at)
                squares = discrepancy.deviance(sample, at).clip(0)
            else:
                centre, _ = discrepancy.moments(at)
                squares = discrepancy.pearson(sample, at)
            residuals = np.sign(sample.y - centre) * np.sqrt(squares)
            if kind in ("standardized", "standardized_deviance"):
                return residuals / np.sqrt(self._residual_variances(sample, at))
            return residuals

    def _residual_variances(self, sample: Sample, at: Parameters) -> Array:
        """Compute dispersion * (1 - h), the variance of a Pearson or deviance residual.

        The leverage h is the variance of a row's fitted rate over that of its y. A dispersion that
        is not proportional to the variance is part of the residual already, and is left out.
        """
        discrepancy = self.discrepancy
        if discrepancy.proportional:
            dispersion = at.dispersion
            _, unit_variance = discrepancy.moments(replace(at, dispersion=1.0))
            variance = dispersion * unit_variance
        else:
            dispersion = 1.0
            _, variance = discrepancy.moments(at)
        unexplained = 1 - self.rate_variance(sample.frame, at.mean) / variance
        return np.where(unexplained > _LEVERAGE_ROUNDING, unexplained, np.nan) * dispersion

    # Uncertainty

    def critical_value(self, level: float) -> float:
        """Find how many standard errors a central interval reaches to either side."""
        return stats.t.isf((1 - level) / 2, self.uncertainty.df)

    def scalar_index(self, shape: str) -> int | None:
        """Find where the covariance has a shape that all rows share; None if it does not."""
        given = self.family.distribution.shapes()
        estimated = [name for name in given if given[name] is None and name in self.scalars.shapes]
        if shape not in estimated:
            return None
        # The coefficients come first, then the power if it was estimated, and then the shapes.
        index = len(self.coef) + estimated.index(shape)
        if self.spec.family.power is None:
            index += 1
        return index if index < self.uncertainty.covariance.size else None

    def _zero_inflated_log_variance(
        self, frame: Frame, mean: Array, covariance: Covariance
    ) -> Array:
        """Compute the variance of the log rate, ln(mean) + ln(1 - zero), by the delta method.

        Let U be the predictor of the mean, V that of the probability of an excess zero, and a and
        b the slopes of the log rate in them. A design gives variances but no covariances, so

            var(a U + b V) = a (a - b) var(U) + b (b - a) var(V) + a b var(U + V).
        """
        mean_design = self.design(frame, centred=True)
        zero = self.parameter("zero", frame)
        a = self.family.link.slope(mean) / mean
        var_u = mean_design.variances(covariance)
        if "zero" in self.predictors.others:
            b = -zero  # V is the logit of the probability.
            zero_design = self.design(frame, "zero", centred=True)
        else:
            index = self.scalar_index("zero")
            if index is None:
                return a * a * var_u
            b = -zero / (1 - zero)  # V is the logarithm of the probability.
            ones = Dense(np.ones((frame.n_rows, 1)))
            zero_design = Design(((ones, np.array([index])),), frame.n_rows)
        sum_design = Design((*mean_design.parts, *zero_design.parts), frame.n_rows)
        var_sum = sum_design.variances(covariance)
        var_v = zero_design.variances(covariance)
        return a * (a - b) * var_u + b * (b - a) * var_v + a * b * var_sum

    def rate_variance(self, frame: Frame, mean: Array) -> Array:
        """Compute the model-based variance of each row's fitted rate, by the delta method.

        ``mean`` is the inverse link of each row's linear predictor.
        """
        covariance = self.uncertainty.model_based or self.uncertainty.covariance
        if self.family.has_excess_zeros:
            rate = mean * (1 - self.parameter("zero", frame))
            return self._zero_inflated_log_variance(frame, mean, covariance) * np.square(rate)
        predictor_variance = self.design(frame, centred=True).variances(covariance)
        return predictor_variance * np.square(self.family.link.slope(mean))

    def _diverging_rows(self, centred_design: Design) -> Array | np.bool_:
        """Mark the rows whose predictor has no finite estimate. A single False stands for none."""
        divergence = self.uncertainty.divergence
        if not divergence.any():
            return np.False_
        return np.abs(centred_design.matvec(divergence)) > _MIN_DIVERGING_SHARE

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """Compute Wald intervals on the scale of the link or, with excess zeros, the log rate."""
        link = self.family.link
        covariance = self.uncertainty.covariance
        design = self.design(frame, centred=True)
        centred_coef = self.predictors.uncentre(sign=-1) @ self.coef
        predictor = self._predictor_from_design(design, centred_coef, frame, offset)
        diverges = self._diverging_rows(design)

        if self.family.has_excess_zeros:
            variance = self._zero_inflated_log_variance(frame, link.inverse(predictor), covariance)
        else:
            variance = design.variances(covariance)
        half_width = _to_standard_errors(variance, diverges)
        half_width *= self.critical_value(level)
        if not self.family.has_excess_zeros:
            return _inverse_link_interval(link, predictor, half_width)
        with np.errstate(all="ignore"):
            ends = self.rate(frame, offset)[:, None] * np.exp(np.outer(half_width, [-1, 1]))
        return ends.clip(max=1.0 if self.family.support == "unit" else np.inf)

    @property
    def covariance(self) -> Covariance:
        """The covariance of ``coef``, and perhaps of scalars after it."""
        centred = self.uncertainty.covariance
        return centred.transformed(self.predictors.uncentre(centred.size))

    def diverges(self, contrasts: SparseMatrix | None = None) -> Array:
        """Mark the rows of ``contrasts @ coef``, or the coefficients, without a finite estimate."""
        centred = self.predictors.uncentre()
        if contrasts is not None:
            centred = contrasts @ centred
        direction = self.uncertainty.divergence
        net_move = np.abs(centred @ direction)
        gross_move = abs(centred) @ np.abs(direction)
        return net_move > _MIN_DIVERGING_SHARE * gross_move

    @property
    def std_errors(self) -> Array:
        """The standard errors of ``coef``: NaN if not free to move, and infinite if diverging."""
        variances = self.covariance.diagonal()[: len(self.coef)]
        errors = np.where(self.uncertainty.fixed, np.nan, np.sqrt(variances.clip(0)))
        return np.where(self.diverges(), np.inf, errors)

    def covariance_matrix(self) -> Array:
        """Return the covariance of ``coef`` as an array, NaN and infinite where the errors are."""
        matrix = self.covariance.block(np.arange(len(self.coef)))
        diverging = self.diverges()
        unknown = diverging | self.uncertainty.fixed
        matrix[unknown] = np.nan
        matrix[:, unknown] = np.nan
        matrix[diverging, diverging] = np.inf
        return matrix

    def contrasts(self, matrix: SparseMatrix, level: float) -> Contrasts:
        """Estimate each row of ``matrix @ coef``, with its standard error and Wald interval."""
        matrix = sparse.csr_array(matrix)
        covariance = self.uncertainty.covariance
        centred = matrix @ self.predictors.uncentre()
        variance = covariance.variances(centred)
        error = np.sqrt(variance.clip(0))

        # A contrast of a level with its base has the level's coefficients as its positive entries.
        # If none of those was free to move, it has no error.
        positive_entries = (matrix > 0).astype(float)
        n_free = positive_entries @ ~self.uncertainty.fixed
        is_held = (positive_entries.sum(axis=1) > 0) & (n_free == 0)
        # Nor has it one if a constraint ties it to the base, which leaves only rounding error.
        if_uncorrelated = centred.multiply(centred) @ covariance.diagonal()[: len(self.coef)]
        is_tied = variance <= _VARIANCE_ROUNDING * if_uncorrelated
        error[is_held | is_tied] = np.nan
        error[self.diverges(matrix)] = np.inf
        is_base = abs(matrix).sum(axis=1) == 0
        error[is_base] = 0.0

        half_width = self.critical_value(level) * error
        return Contrasts(matrix @ self.coef, error, half_width, half_width)

    def log_rate(self, matrix: SparseMatrix, level: float) -> Contrasts:
        """Estimate the log rates ``matrix @ coef + ln(1 - zero)`` of a model with excess zeros.

        The link must be the log, each row of the matrix must include the intercept, and the
        probability ``zero`` of an excess zero must be the same for all rows.
        """
        log_mean = self.contrasts(matrix, level)
        zero = self.scalars.shapes["zero"]
        error = log_mean.std_error
        index = self.scalar_index("zero")
        if index is not None:
            # By the delta method. The covariance is that of ln(zero).
            covariance = self.uncertainty.covariance
            gradient = np.zeros((len(error), covariance.size))
            gradient[:, : len(self.coef)] = (matrix @ self.predictors.uncentre()).toarray()
            gradient[:, index] = -zero / (1 - zero)
            variance = covariance.variances(sparse.csr_array(gradient))
            error = np.where(np.isfinite(error), np.sqrt(variance.clip(0)), error)
        half_width = self.critical_value(level) * error
        return Contrasts(log_mean.value + np.log1p(-zero), error, half_width, half_width)
