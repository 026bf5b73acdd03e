"""A model against itself without each of its terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import Rows
from skglz._design._predictors import Predictor, Predictors
from skglz._design._survey import resolve_terms
from skglz._design._terms.base import FittedTerm
from skglz._messages import ConvergenceWarning, caller_takes, holding_warnings, warn
from skglz._model._fit.fit import fit
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.constraints import translate
from skglz._model._significance.score_test import ScoreMoments, ScoreTest, is_quasi, scored_rows
from skglz._model._significance.wald import tail, term_test
from skglz._typing import Array
from skglz.terms import Credibility

#: A row of the table, by column.
Line = dict[str, float | str]


def _why_kept(term: FittedTerm, predictor: Predictor) -> str | None:
    """Why the model without a term would not be a smaller one of the same kind."""
    for other in (x for x in predictor.terms if x is not term):
        if len(term.sides) < len(other.sides) and set(term.columns) <= set(other.columns):
            return f"kept: marginal to {other.label}"
    first = next((x for x in predictor.terms if x.has_levels), None)
    if not predictor.intercept and (term is first or len(predictor.terms) == 1):
        return "kept: stands for the intercept"
    return None


def _resolved(model: FittedModel, data: Data) -> ModelSpec:
    """Its spec with one description for each fitted term, and a deviance of one power."""
    spec, reserved = model.spec, data.inputs.reserved
    terms = {name: resolve_terms(own, data.frame, reserved) for name, own in spec.terms.items()}
    for own in terms.values():  # parents are now listed, and must not come back once dropped
        own[:] = [replace(x, within=None) if isinstance(x, Credibility) else x for x in own]
    family = model.family if is_quasi(model) else spec.family
    return replace(spec, family=family, terms=terms, covariance="expected", verbose=False)


def _refit(model: FittedModel, data: Data) -> FittedModel:
    """The model once more, which shows whether these are its data."""
    full = fit(_resolved(model, data), data, model)
    # REML stops a little short, and a joint likelihood's deviance is not at its minimum.
    rtol = 1e-7 if is_quasi(model) and not model.is_penalised else 1e-4
    ours, theirs = full.statistics, model.statistics
    same = np.isclose(ours.deviance, theirs.deviance, rtol, 1e-9, equal_nan=True)
    if not is_quasi(model):
        same &= np.isclose(full.likelihood.value, model.likelihood.value, rtol, equal_nan=True)
    alike = full.predictors.names == model.predictors.names
    if not (same and alike and full.likelihood.is_of_same_y(model.likelihood)):
        cause = "" if theirs.converged else " It also has to have converged, which it has not."
        raise ValueError(
            "drop1 refits the model, so it needs the X, y, weights, exposure and offset of its "
            f"fit. These give a deviance of {ours.deviance:,.9g} on "
            f"{full.likelihood.n_samples:,.0f} rows, and the model has {theirs.deviance:,.9g} on "
            f"{model.likelihood.n_samples:,.0f}.{cause}"
        )
    return full


@dataclass(frozen=True)
class _Comparison:
    """The user's ``model``, and ``full``, its refit to the ``data``."""

    model: FittedModel
    full: FittedModel
    data: Data
    samples: Rows
    rng: np.random.Generator

    def _applies(self, constraint: object, predictors: Predictors) -> bool:
        link, offset = self.full.family.link, self.data.inputs.offset_column
        try:
            translate([constraint], predictors, self.data.frame, link, offset)
        except ValueError:  # it held for the full model, so it names the term that is gone
            return False
        return True

    def without(self, name: str, position: int) -> FittedModel:
        """The fit without a predictor's term, and without the constraints that name it."""
        spec, own = self.full.spec, self.full.predictors[name]
        described, terms = list(spec.terms[name] or ()), list(own.terms)
        del described[position], terms[position]
        predictors, start = {}, 0
        for key, each in {**self.full.predictors.by_name, name: replace(own, terms=terms)}.items():
            predictors[key] = replace(each, start=start)
            start += len(each.indices)
        rules = [x for x in spec.constraints or () if self._applies(x, Predictors(predictors))]
        spec = replace(spec, terms={**spec.terms, name: described}, constraints=rules or None)
        return fit(spec, self.data)

    def line(self, null: FittedModel, name: str, term: FittedTerm, indices: Array) -> Line:
        """What the fit loses with the term, and the tests of that."""
        full, quasi = self.full, is_quasi(self.full)
        loss = 2 * (full.likelihood.value - null.likelihood.value)
        loss = null.statistics.deviance - full.statistics.deviance if quasi else loss
        df = round(float(full.uncertainty.edf.sum() - null.uncertainty.edf.sum()), 6)
        shrunk = bool(term.penalties() or (full.spec.alpha and term.penalty))
        if full.is_penalised:  # the others' freedom changes too, which is no part of the test
            df = float(full.uncertainty.edf[indices].sum())
        gain = null.likelihood.aic - full.likelihood.aic
        line: Line = {"df": df, "delta_deviance": loss, "delta_aic": gain}
        nested = not (full.is_penalised or term.imposes or full.statistics.active_constraints)
        if nested and df > 0:
            usual = full.scalars.dispersion if quasi else 1.0
            line["p_classical"] = float(tail(max(loss, 0) / usual, df, full.uncertainty.df))
        if not term.size or (nested and df <= 0):
            return line | {"test": "none: nothing is estimated"}
        if self.model.spec.covariance == "cluster":
            statistic, df, p_value = term_test(self.model, term, indices)
            return line | {"statistic": statistic / df, "p_value": p_value, "test": "wald"}

        if null.statistics.active_constraints:  # what they cost is no evidence for the term
            null = fit(replace(null.spec, constraints=None), self.data, null)
        rows = scored_rows(self.samples, null, full, name)
        tails = ScoreMoments.of(rows)
        # The error of the chi-squared grows with df**1.5 over the number of claims.
        regular = tails.n_claims >= 50 + 10 * max(df, 0) ** 1.5
        if shrunk or full.statistics.active_constraints or not regular or df <= 0:
            test = ScoreTest.of(rows, full, null, term, indices)
            statistic, p_value = test.shuffled(tails.dispersion, self.rng)
            return line | {"statistic": statistic, "p_value": p_value, "test": "shuffled score"}
        chi2 = max(loss, 0) if nested else ScoreTest.of(rows, full, null, term, indices).rao()
        dispersion, df_resid = self._dispersion(name, df)
        return line | {
            "statistic": chi2 / dispersion / df,
            "p_value": float(tail(chi2 / dispersion, df, df_resid)),
            "test": "deviance" if nested else "score",
        }

    def _dispersion(self, name: str, df: float) -> tuple[float, float]:
        """The model's own with its degrees of freedom, unless the scores' variance belies it."""
        full, df_resid = self.full, self.full.statistics.df_resid
        usual = full.scalars.dispersion if is_quasi(full) else 1.0
        if df_resid < 1:
            return usual, np.inf
        n, tails = (
            full.likelihood.n_samples,
            ScoreMoments.of(scored_rows(self.samples, full, full, name)),
        )
        found = tails.dispersion * n / df_resid
        chance = 2 * np.sqrt(1 / tails.n_claims + 2 / df_resid)
        harmless = 0.1 * np.sqrt(2 / df)  # a tenth of the statistic's standard deviation
        if abs(found / usual - 1) <= max(chance, harmless):
            return usual, full.uncertainty.df
        return found, df_resid


def drop_each(
    model: FittedModel, data: Data, rng: np.random.Generator
) -> Iterator[tuple[str, Line]]:
    """Each term's label and line. The warnings of the user's own fit are not repeated."""
    full = holding_warnings(_refit, model, data)[0]
    samples = data.samples(partial(full.spec.observation.prepare, full.spec.family))
    comparison = _Comparison(model, full, data, samples, rng)
    for name, predictor in full.predictors.by_name.items():
        for position, (term, indices) in enumerate(predictor):
            label = predictor.prefix + term.label
            if reason := _why_kept(term, predictor):
                yield label, {"test": reason}
                continue
            null = holding_warnings(comparison.without, name, position)[0]
            if not null.statistics.converged:
                cure = "Raise max_iter." if caller_takes("max_iter") else "Do not rely on it."
                warn(
                    f"The fit without {label!r} did not converge, so its line overstates the "
                    f"term. {cure}",
                    ConvergenceWarning,
                )
            yield label, holding_warnings(comparison.line, null, name, term, indices)[0]
