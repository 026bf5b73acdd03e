"""A model of the number of claims (the frequency) times a model of their size (the severity).

The estimator fits the two "parts" itself. This file reads their outcomes, adapts the severity's
terms to the frequency's, and multiplies the fitted parts. A "side" is either of the two terms in
an interaction; any other term is its own only side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skglz._data._frame import Frame
from skglz._data._inputs import Inputs
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._data._values import check_not_negative, read_vector
from skglz._design._columns.learning import learn, together
from skglz._design._terms.base import kind_for
from skglz._design._terms.bins import learn_edges
from skglz._messages import which_rows
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.log_score import Measure
from skglz._model._fitted.mean_error import normal_nodes
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Likelihood
from skglz._model._likelihood.observations import check_counts
from skglz._random import Seed
from skglz._typing import Array, Vector
from skglz.distributions import CompoundDistribution, PosteriorPredictive
from skglz.distributions._frozen.predictive import FrozenDistribution
from skglz.terms import Bins, Interaction

#: The error of each part's mean is sampled at this spacing, in standard errors. A finer one would
#: cost too much, since each pair of means has a compound distribution of its own.
_MEAN_SPACING = 1.0
#: Pairs of means that are less likely than this are left out.
_NEGLIGIBLE_CHANCE = 1e-5


def check_amounts(sample: Sample) -> None:
    """Refuse a negative y, which cannot be a total of claims."""
    negative = sample.y < 0
    if negative.any():
        raise ValueError(
            f"A total of claims needs y >= 0, but y is negative in "
            f"{which_rows(negative, sample.positions)}. Correct these rows, or use "
            "GLZRegressor('overdispersed_poisson')."
        )


@dataclass(frozen=True)
class Claims:
    """What the two parts are fitted to, for each row of X."""

    amount: Array
    count: Array
    #: The ``sample_weight``, if there is one.
    weight: Array | None
    #: The severity's exposure: the count, but 0 in rows that have no weight or no exposure.
    exposure: Array


def read_claims(
    inputs: Inputs, frame: Frame, sample: Sample, sample_weight: Vector, claim_count: Vector
) -> Claims:
    """Read the amounts and the counts. Without a ``claim_count``, a positive y is one claim."""
    amount = np.nan_to_num(sample.for_all_rows(sample.given))
    is_used = sample.for_all_rows(sample.scale) > 0
    weight = inputs.read(frame, "sample_weight", sample_weight)
    if claim_count is None:
        count = (amount > 0).astype(float)
    else:
        count = read_vector(claim_count, "claim_count", frame.n_rows, frame.index)
        check_not_negative(count, "claim_count")
        check_counts(count, amount, is_used)
        if weight is not None and inputs.weight_type == "prior":
            # Under prior weights y is a mean over that many units, so the count must be one too.
            count = count / np.where(is_used, weight, 1.0)
    return Claims(amount, count, weight, exposure=np.where(is_used, count, 0.0))


def _map_sides(terms: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a change to each side of each term. Anything but a list or tuple is left as it is."""
    if not isinstance(terms, list | tuple):
        return terms
    changed = []
    for term in terms:
        if isinstance(term, Interaction):
            changed.append(replace(term, a=change(term.a), b=change(term.b)))
        else:
            changed.append(change(term))
    return changed


def repeated_terms(terms: Any, sample: Sample) -> Any:
    """The frequency's terms, adapted to serve the severity too.

    They merge the same levels, and do not impose the frequency's fixed relativities a second time.
    """

    def repeated(term: Any) -> Any:
        kind = kind_for(term)
        if kind is None or not kind.has_levels:
            return term
        return kind.repeated(kind.resolve(term, sample.frame), Rows([sample]))

    if np.iterable(terms):
        terms = list(terms)
    return _map_sides(terms, repeated)


def accept_claim_free_levels(terms: Any, frequency: FittedModel, unknown: str, frame: Frame) -> Any:
    """The severity's terms, made to accept unknown levels where the frequency refuses them.

    The severity never sees a level without claims, and must not refuse it as unknown. ``unknown``
    is the frequency's ``handle_unknown``.
    """
    guarded_columns = set()
    for term in frequency.predictors.mean.terms:
        for side in term.sides:
            if side.refuses_unseen(unknown):
                guarded_columns.add(side.columns[0])

    def lenient(term: Any) -> Any:
        refuses_unknown = getattr(term, "unknown", None) == "error"
        if refuses_unknown and frame.resolve(term.col) in guarded_columns:
            return replace(term, unknown="neutral")
        return term

    return _map_sides(terms, lenient)


def _column_and_n_bands(term: Any, frame: Frame) -> tuple[Any, Any] | None:
    """The column and the number of bands of a `Bins` that asks for a number of them; else None."""
    if isinstance(term, Bins) and np.isscalar(term.bins):
        return frame.resolve(term.col), term.bins
    return None


def with_shared_bands(terms: Any, frequency_terms: Any, sample: Sample) -> Any:
    """The severity's terms, with the frequency's band edges where both ask for the same bands.

    Otherwise the severity would find its own edges, from the rows with claims alone.
    """
    if not (isinstance(terms, list | tuple) and isinstance(frequency_terms, list | tuple)):
        return terms
    requests = []
    for term in frequency_terms:
        sides = (term.a, term.b) if isinstance(term, Interaction) else (term,)
        for side in sides:
            request = _column_and_n_bands(side, sample.frame)
            if request is not None and request not in requests:
                requests.append(request)
    learners = together(learn_edges(Bins(column, n_bands)) for column, n_bands in requests)
    edges = dict(zip(requests, learn(learners, Rows([sample])), strict=True))

    def with_edges(term: Any) -> Any:
        request = _column_and_n_bands(term, sample.frame)
        if request is not None and request in edges:
            return replace(term, bins=edges[request].tolist())
        return term

    return _map_sides(terms, with_edges)


def _factor_columns(model: FittedModel) -> set[object]:
    """The columns that a model reads as factors, in any of its predictors."""
    columns: set[object] = set()
    for _, term, _ in model.predictors:
        columns.update(side.columns[0] for side in term.sides if side.is_indicator)
    return columns


def knows_every_factor(frequency: FittedModel, severity: FittedModel) -> bool:
    """Whether the frequency has all factors of the severity, and so sees every unknown level.

    The estimator then lets the severity price unknown levels as neutral: a level without claims is
    unknown to the severity alone, and the frequency deals with those that are really new.
    """
    return _factor_columns(severity) <= _factor_columns(frequency)


@dataclass(frozen=True)
class CompoundModel(PredictiveModel):
    """Frequency times severity. The likelihood is that of the total amounts."""

    frequency: FittedModel
    severity: FittedModel
    likelihood: Likelihood

    @classmethod
    def of(
        cls, inputs: Inputs, frequency: FittedModel, severity: FittedModel, sample: Sample
    ) -> CompoundModel:
        """The product of two parts that were fitted to this sample."""
        if not severity.family.predicts_mean(dict(severity.scalars.shapes)):
            raise ValueError(
                "The severity predicts a median or a scale, not the mean claim, so the product "
                "would be no premium. Use 'gamma', 'lognormal' or 'log_scale_normal' in a "
                "GLZRegressor."
            )
        n_parameters = frequency.likelihood.n_parameters + severity.likelihood.n_parameters
        # A total of 0 has a probability, and any other total has a density.
        atoms = np.array([True, False])
        likelihood = Likelihood.of(np.nan, n_parameters, Totals.of(Rows([sample])), atoms)
        model = cls(inputs, frequency, severity, likelihood)
        if not np.all(severity.parameter("dispersion", sample.frame) > 0):
            return model  # The severity has warned that it has no dispersion.
        value = sample.total(model.log_densities(sample))
        return replace(model, likelihood=replace(model.likelihood, value=value))

    @property
    def measure(self) -> Measure:
        """The kind of distribution: a mass at zero, for no claim, and a density above it."""
        return "mixed"

    def _severity_offset(self, frame: Frame) -> Array | None:
        """Read the severity's ``offset_column``, if any. An offset argument is the frequency's."""
        column = self.severity.inputs.offset_column
        return None if column is None else frame.numbers(column)

    def check_outcomes(self, sample: Sample) -> None:
        check_amounts(sample)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        count = self.frequency.rate(frame, offset)
        return count * self.severity.rate(frame, self._severity_offset(frame))

    def distribution(self, sample: Sample) -> CompoundDistribution:
        """The distribution of each row's y, as a random number of claims of random size."""
        frame = sample.frame
        ones = np.ones(len(sample))
        # The count is over all the units behind a row, and y is their total over the prior weight.
        # So each claim enters y with the share 1 / prior weight.
        share = np.divide(sample.scale, sample.weight, out=0 * ones, where=sample.weight > 0)
        claim = Sample(
            y=ones, weight=ones, exposure=share, offset=self._severity_offset(frame), frame=frame
        )
        # A posterior enters by its means: a compound of mixtures would cost too much.
        return CompoundDistribution(
            self.frequency.plug_in_distribution(replace(sample, exposure=sample.weight)),
            self.severity.plug_in_distribution(claim),
        )

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """The ``estimated`` distribution, mixed over the errors of the two parts' means.

        Those errors are independent, so the mixture runs over pairs of means.
        """
        assert isinstance(estimated, CompoundDistribution)
        frequency = self.frequency.uncertain_mean(sample.frame, estimated.frequency)
        severity = self.severity.uncertain_mean(sample.frame, estimated.severity)
        nodes, chances = normal_nodes(_MEAN_SPACING)
        pair_chances = np.outer(chances, chances)
        is_kept = pair_chances > _NEGLIGIBLE_CHANCE
        members = [
            CompoundDistribution(frequency.at(nodes[i]), severity.at(nodes[j]))
            for i, j in np.argwhere(is_kept)
        ]
        return PosteriorPredictive(members, pair_chances[is_kept] / pair_chances[is_kept].sum())

    def rate_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """A confidence interval for each row's rate, as two columns.

        The parts are independent, so on the log scale the distances from their rates to the ends
        of their own intervals add in squares.
        """
        rate = np.ones((frame.n_rows, 1))
        squared_distances = np.zeros((frame.n_rows, 2))
        parts = [(self.frequency, offset), (self.severity, self._severity_offset(frame))]
        for part, part_offset in parts:
            part_rate = part.rate(frame, part_offset)[:, None]
            with np.errstate(divide="ignore"):
                ends = part.rate_interval(frame, part_offset, level).clip(0)
                squared_distances += np.square(np.log(ends / part_rate))
            rate = rate * part_rate
        return rate * np.exp(np.sqrt(squared_distances) * [-1, 1])

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        """The "response", "pearson" or "quantile" residuals of the total amounts."""
        if kind == "quantile":
            return self.quantile_residuals(sample, random_state)
        error = (sample.y - self.rate(sample.frame, sample.offset)) * sample.scale
        if kind == "pearson":
            return error / self.distribution(sample).std()
        return error
