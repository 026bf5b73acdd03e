"""Test each term of a model by a refit without it, as R's ``drop1`` does.

The "full" model has all terms, and a "null" model lacks one. The test depends on the case:

- the drop in deviance, if the null model is simply nested in the full one;
- Rao's score test, if penalties or imposed values spoil that nesting;
- a score test against shuffled residuals, if the term is shrunk, a constraint binds, or the claims
  are too few for a chi-squared;
- Wald's test, if the covariance is clustered.
"""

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
from skglz._model._setup.constraints import to_inequalities
from skglz._model._significance.score_test import (
    ScoreMoments,
    ScoreTest,
    is_quasi,
    objective_dispersion,
    scored_rows,
)
from skglz._model._significance.wald import tail, term_test
from skglz._typing import Array

#: A row of the resulting table, by the names of its columns.
Line = dict[str, float | str]

#: A refit that minimises a deviance without any penalty must repeat it to this relative tolerance.
_TIGHT_RTOL = 1e-7
#: Any other refit must repeat the deviance, and any joint likelihood, to this relative tolerance.
#: REML stops a little short, and the deviance of a maximum likelihood fit is not at its minimum.
_LOOSE_RTOL = 1e-4
#: A refit's deviance may differ by this much besides, since an exact fit's is all rounding error.
_DEVIANCE_ATOL = 1e-9
#: A chi-squared reference needs at least this many effective claims, whatever the term. That number
#: is 1 over the excess kurtosis of the scores' sum, as it is for a Poisson count.
_MIN_CLAIMS = 50
#: A chi-squared reference needs this many more claims for each unit of df**1.5, since its error
#: grows with that power over the number of claims.
_CLAIMS_PER_DF_UNIT = 10
#: An error in the dispersion is harmless if it moves the statistic by less than this share of its
#: standard deviation.
_HARMLESS_SHARE = 0.1


def _reason_to_keep(term: FittedTerm, predictor: Predictor) -> str | None:
    """Why a term cannot be dropped to leave a smaller model of the same kind; None if it can."""
    for other in predictor.terms:
        if len(term.sides) < len(other.sides) and set(term.columns) <= set(other.columns):
            return f"kept: marginal to {other.label}"
    first_factor = next((other for other in predictor.terms if other.has_levels), None)
    if not predictor.intercept and (term is first_factor or len(predictor.terms) == 1):
        return "kept: stands for the intercept"
    return None


def _spec_for_refits(model: FittedModel, data: Data) -> ModelSpec:
    """The model's spec, with exactly one description for each fitted term."""
    spec = model.spec
    terms = {}
    for name, requested in spec.terms.items():
        resolved = resolve_terms(requested, data.frame, data.inputs.reserved)
        # Implied terms, such as a factor's parents, are listed and must not return once dropped.
        terms[name] = [FittedTerm.kind_of(term).without_implied_terms(term) for term in resolved]
    # Deviances can be compared only at one power, so an estimated one is held.
    family = model.family if is_quasi(model) else spec.family
    return replace(spec, family=family, terms=terms, covariance="expected", verbose=False)


def _is_same_fit(refit: FittedModel, model: FittedModel) -> bool:
    """Whether a refit has the model's coefficient names, outcomes, deviance and likelihood."""
    rtol = _TIGHT_RTOL if is_quasi(model) and not model.is_penalised else _LOOSE_RTOL
    same_values = np.isclose(
        refit.statistics.deviance,
        model.statistics.deviance,
        rtol,
        atol=_DEVIANCE_ATOL,
        equal_nan=True,
    )
    if not is_quasi(model):
        same_values &= np.isclose(
            refit.likelihood.value, model.likelihood.value, rtol, equal_nan=True
        )
    same_names = refit.predictors.names == model.predictors.names
    return bool(same_values and same_names and refit.likelihood.is_of_same_y(model.likelihood))


def _refit(model: FittedModel, data: Data) -> FittedModel:
    """Fit the full model again, and refuse data that are not those of its first fit."""
    full = fit(_spec_for_refits(model, data), data, model)
    if not _is_same_fit(full, model):
        message = (
            "drop1 refits the model, so it needs the X, y, weights, exposure and offset of its "
            f"fit. These give a deviance of {full.statistics.deviance:,.9g} on "
            f"{full.likelihood.n_samples:,.0f} rows, and the model has "
            f"{model.statistics.deviance:,.9g} on {model.likelihood.n_samples:,.0f}."
        )
        if not model.statistics.converged:
            message += " It also has to have converged, which it has not."
        raise ValueError(message)
    return full


def _renumbered(by_name: dict[str, Predictor]) -> Predictors:
    """These predictors, with the coefficients of each following those of the one before."""
    placed = {}
    start = 0
    for name, predictor in by_name.items():
        placed[name] = replace(predictor, start=start)
        start += len(predictor.indices)
    return Predictors(placed)


@dataclass(frozen=True)
class _Comparison:
    """Compares null models with ``full``, which is the user's ``model`` refitted to the ``data``.

    In its methods, ``name`` is that of the predictor that has the term, such as "mean", and
    ``indices`` are the term's coefficients in the full model.
    """

    model: FittedModel
    full: FittedModel
    data: Data
    samples: Rows
    rng: np.random.Generator

    def _constraint_applies(self, constraint: object, predictors: Predictors) -> bool:
        """Whether the predictors have all the terms that a constraint names."""
        link = self.full.family.link
        try:
            to_inequalities(
                [constraint], predictors, self.data.frame, link, self.data.inputs.offset_column
            )
        except ValueError:  # It was valid for the full model, so it names the term that is gone.
            return False
        return True

    def fit_without(self, name: str, position: int) -> FittedModel:
        """Fit without the predictor's term at this position, or any constraint that names it."""
        spec = self.full.spec
        predictor = self.full.predictors[name]
        descriptions = list(spec.terms[name] or ())
        del descriptions[position]
        terms = list(predictor.terms)
        del terms[position]
        remaining = _renumbered(
            {**self.full.predictors.by_name, name: replace(predictor, terms=terms)}
        )
        constraints = [
            constraint
            for constraint in spec.constraints or ()
            if self._constraint_applies(constraint, remaining)
        ]
        null_terms = {**spec.terms, name: descriptions}
        return fit(replace(spec, terms=null_terms, constraints=constraints or None), self.data)

    def _deviance_change(self, null: FittedModel) -> float:
        """The rise in the deviance without the term, or in minus twice the log-likelihood."""
        if is_quasi(self.full):
            return null.statistics.deviance - self.full.statistics.deviance
        return 2 * (self.full.likelihood.value - null.likelihood.value)

    def _degrees_of_freedom(self, null: FittedModel, indices: Array) -> float:
        """The test's df: the term's effective ones under any penalty, else those the null loses."""
        edf = self.full.uncertainty.edf
        if self.full.is_penalised:
            # The other terms' freedom changes too, which is no part of the test.
            return float(edf[indices].sum())
        return round(float(edf.sum() - null.uncertainty.edf.sum()), 6)

    def _is_nested(self, term: FittedTerm) -> bool:
        """Whether dropping the term only sets free coefficients to 0, as classical tests assume."""
        full = self.full
        return not (full.is_penalised or term.imposes or full.statistics.active_constraints)

    def line(self, null: FittedModel, name: str, term: FittedTerm, indices: Array) -> Line:
        """The term's row of the table: what the fit loses without it, and the tests of that."""
        full = self.full
        df = self._degrees_of_freedom(null, indices)
        deviance_change = self._deviance_change(null)
        line: Line = {
            "df": df,
            "delta_deviance": deviance_change,
            "delta_aic": null.likelihood.aic - full.likelihood.aic,
        }
        is_nested = self._is_nested(term)
        if is_nested and df > 0:
            chi2 = max(deviance_change, 0) / objective_dispersion(full)
            line["p_classical"] = float(tail(chi2, df, full.uncertainty.df))
        if not term.size or (is_nested and df <= 0):
            return line | {"test": "none: nothing is estimated"}
        if self.model.spec.covariance == "cluster":
            statistic, df, p_value = term_test(self.model, term, indices)
            return line | {"statistic": statistic / df, "p_value": p_value, "test": "wald"}
        return line | self._test(null, name, term, indices, df, deviance_change)

    def _test(
        self,
        null: FittedModel,
        name: str,
        term: FittedTerm,
        indices: Array,
        df: float,
        deviance_change: float,
    ) -> Line:
        """The statistic, p-value and name of the deviance or score test that suits the case."""
        full = self.full
        if null.statistics.active_constraints:
            # What the constraints cost is no evidence for the term.
            null = fit(replace(null.spec, constraints=None), self.data, null)
        rows = scored_rows(self.samples, null, full, name)
        moments = ScoreMoments.of(rows)

        is_shrunk = bool(term.penalties() or (full.spec.alpha and term.penalty))
        enough_claims = moments.n_claims >= _MIN_CLAIMS + _CLAIMS_PER_DF_UNIT * max(df, 0) ** 1.5
        if is_shrunk or full.statistics.active_constraints or not enough_claims or df <= 0:
            score_test = ScoreTest.of(rows, full, null, term, indices)
            statistic, p_value = score_test.shuffled(moments.dispersion, self.rng)
            return {"statistic": statistic, "p_value": p_value, "test": "shuffled score"}

        if self._is_nested(term):
            test = "deviance"
            chi2 = max(deviance_change, 0)
        else:
            test = "score"
            chi2 = ScoreTest.of(rows, full, null, term, indices).rao()
        dispersion, df_resid = self._dispersion_for_test(name, df)
        return {
            "statistic": chi2 / dispersion / df,
            "p_value": float(tail(chi2 / dispersion, df, df_resid)),
            "test": test,
        }

    def _dispersion_for_test(self, name: str, df: float) -> tuple[float, float]:
        """The dispersion that scales a statistic on ``df``, and the dispersion's own df.

        It is the model's, unless the variance of the rows' scores differs from that by more than
        chance explains, and by enough to matter.
        """
        full = self.full
        df_resid = full.statistics.df_resid
        assumed = objective_dispersion(full)
        if df_resid < 1:
            return assumed, np.inf
        moments = ScoreMoments.of(scored_rows(self.samples, full, full, name))
        observed = moments.dispersion * full.likelihood.n_samples / df_resid
        # Two relative standard errors of the observed dispersion.
        by_chance = 2 * np.sqrt(1 / moments.n_claims + 2 / df_resid)
        # A chi-squared has the relative standard deviation √(2 / df).
        harmless = _HARMLESS_SHARE * np.sqrt(2 / df)
        if abs(observed / assumed - 1) <= max(by_chance, harmless):
            return assumed, full.uncertainty.df
        return observed, df_resid


def drop_each(
    model: FittedModel, data: Data, rng: np.random.Generator
) -> Iterator[tuple[str, Line]]:
    """Each term's label and its row of the table. The refits do not repeat the fit's warnings."""
    full, _ = holding_warnings(_refit, model, data)
    samples = data.samples(partial(full.spec.observation.prepare, full.spec.family))
    comparison = _Comparison(model, full, data, samples, rng)
    for name, predictor in full.predictors.by_name.items():
        for position, (term, indices) in enumerate(predictor):
            label = predictor.prefix + term.label
            reason = _reason_to_keep(term, predictor)
            if reason:
                yield label, {"test": reason}
                continue
            null, _ = holding_warnings(comparison.fit_without, name, position)
            if not null.statistics.converged:
                advice = "Raise max_iter." if caller_takes("max_iter") else "Do not rely on it."
                warn(
                    f"The fit without {label!r} did not converge, so its line overstates the "
                    f"term. {advice}",
                    ConvergenceWarning,
                )
            line, _ = holding_warnings(comparison.line, null, name, term, indices)
            yield label, line
