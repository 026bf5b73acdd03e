"""A model of the number of claims times a model of their size."""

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
    """Refuse what can be no total of claims."""
    if (negative := sample.y < 0).any():
        raise ValueError(
            f"A total of claims needs y >= 0, but y is negative in "
            f"{which_rows(negative, sample.positions)}. Correct these rows, or use "
            "GLZRegressor('overdispersed_poisson')."
        )


@dataclass(frozen=True)
class Claims:
    """For each row of X, what the parts are fitted to. ``weight`` is the ``sample_weight``."""

    amount: Array
    count: Array
    weight: Array | None
    #: The severity's: the count, but 0 in the rows that do not matter.
    exposure: Array


def read_claims(
    inputs: Inputs, frame: Frame, sample: Sample, sample_weight: Vector, claim_count: Vector
) -> Claims:
    """Without a ``claim_count``, a positive amount is one claim."""
    amount = np.nan_to_num(sample.for_all_rows(sample.given))
    matters = sample.for_all_rows(sample.scale) > 0
    weight, count = inputs.read(frame, "sample_weight", sample_weight), (amount > 0).astype(float)
    if claim_count is not None:
        count = read_vector(claim_count, "claim_count", frame.n_rows, frame.index)
        check_not_negative(count, "claim_count")
        check_counts(count, amount, matters)
        if weight is not None and inputs.weight_type == "prior":
            count = count / np.where(matters, weight, 1.0)  # a mean over so many units, as y is
    return Claims(amount, count, weight, count * matters)


def _with_each_side(terms: Any, change: Callable[[Any], Any]) -> Any:
    """The terms, with each of them changed, or each side of an interaction."""

    def changed(term: Any) -> Any:
        if isinstance(term, Interaction):
            return replace(term, a=change(term.a), b=change(term.b))
        return change(term)

    return [changed(term) for term in terms] if isinstance(terms, list | tuple) else terms


def repeated_terms(terms: Any, sample: Sample) -> Any:
    """The frequency's terms for the severity: the same groups, and fixed levels at the base's."""

    def repeated(term: Any) -> Any:
        if (kind := kind_for(term)) is None or not kind.has_levels:
            return term
        return kind.repeated(kind.resolve(term, sample.frame), Rows([sample]))

    return _with_each_side(list(terms) if np.iterable(terms) else terms, repeated)


def sparing_claim_free(terms: Any, frequency: FittedModel, unknown: str, frame: Frame) -> Any:
    """The severity's terms, which leave it to the frequency to refuse levels where that does."""
    sides = (side for term in frequency.predictors.mean.terms for side in term.sides)
    guarded = {side.columns[0] for side in sides if side.refuses_unseen(unknown)}

    def sparing(term: Any) -> Any:
        spared = getattr(term, "unknown", None) == "error" and frame.resolve(term.col) in guarded
        return replace(term, unknown="neutral") if spared else term

    return _with_each_side(terms, sparing)


def with_shared_bands(terms: Any, frequency_terms: Any, sample: Sample) -> Any:
    """The severity's terms; where the frequency has as many bands of a column, with its edges."""
    if not (isinstance(terms, list | tuple) and isinstance(frequency_terms, list | tuple)):
        return terms

    def request(term: Any) -> tuple[Any, Any] | None:
        counted = isinstance(term, Bins) and np.isscalar(term.bins)
        return (sample.frame.resolve(term.col), term.bins) if counted else None

    pairs = [(t.a, t.b) if isinstance(t, Interaction) else (t,) for t in frequency_terms]
    requests = list({key for pair in pairs for key in map(request, pair) if key})
    found = learn(together(learn_edges(Bins(*key)) for key in requests), Rows([sample]))
    edges = dict(zip(requests, found, strict=True))

    def shared(term: Any) -> Any:
        key = request(term)
        return replace(term, bins=edges[key].tolist()) if key in edges else term

    return _with_each_side(terms, shared)


def knows_every_factor(frequency: FittedModel, severity: FittedModel) -> bool:
    """Whether the frequency has all factors of the severity, and so sees every unknown level."""

    def factors(model: FittedModel) -> set[object]:
        sides = (side for _, term, _ in model.predictors for side in term.sides)
        return {side.columns[0] for side in sides if side.is_indicator}

    return factors(severity) <= factors(frequency)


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
        totals, atoms = Totals.of(Rows([sample])), np.array([True, False])
        model = cls(inputs, frequency, severity, Likelihood.of(np.nan, n_parameters, totals, atoms))
        if not np.all(severity.parameter("dispersion", sample.frame) > 0):
            return model  # the severity has warned that it has no dispersion
        value = sample.total(model.log_densities(sample))
        return replace(model, likelihood=replace(model.likelihood, value=value))

    @property
    def measure(self) -> Measure:
        return "mixed"

    def _severity_offset(self, frame: Frame) -> Array | None:
        column = self.severity.inputs.offset_column
        return None if column is None else frame.numbers(column)

    def check_outcomes(self, sample: Sample) -> None:
        check_amounts(sample)

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        count = self.frequency.rate(frame, offset)
        return count * self.severity.rate(frame, self._severity_offset(frame))

    def distribution(self, sample: Sample) -> CompoundDistribution:
        frame, ones = sample.frame, np.ones(len(sample))
        # The count is over all the units behind a row, and y their total over the prior weight.
        share = np.divide(sample.scale, sample.weight, out=0 * ones, where=sample.weight > 0)
        claim = Sample(ones, ones, None, share, self._severity_offset(frame), frame=frame)
        # A posterior enters by its means: a compound of mixtures would cost too much.
        return CompoundDistribution(
            self.frequency.plug_in_distribution(replace(sample, exposure=sample.weight)),
            self.severity.plug_in_distribution(claim),
        )

    def with_mean_error(self, sample: Sample, estimated: FrozenDistribution) -> FrozenDistribution:
        """The two parts' errors are independent, so the mixture runs over pairs of their means."""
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
        """The parts are independent, so their reaches add in squares on the log scale."""
        rate, squares = np.ones((frame.n_rows, 1)), np.zeros((frame.n_rows, 2))
        for part, shift in (
            (self.frequency, offset),
            (self.severity, self._severity_offset(frame)),
        ):
            own = part.rate(frame, shift)[:, None]
            with np.errstate(divide="ignore"):
                squares += np.square(np.log(part.rate_interval(frame, shift, level).clip(0) / own))
            rate = rate * own
        return rate * np.exp(np.sqrt(squares) * [-1, 1])

    def residuals(self, sample: Sample, kind: str, random_state: Seed = None) -> Array:
        """The "response", "pearson" or "quantile" residuals of the total amounts."""
        if kind == "quantile":
            return self.quantile_residuals(sample, random_state)
        error = (sample.y - self.rate(sample.frame, sample.offset)) * sample.scale
        return error / (self.distribution(sample).std() if kind == "pearson" else 1)
