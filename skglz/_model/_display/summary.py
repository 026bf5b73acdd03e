"""The table of a fitted model's coefficients, and what its summary says.

A summary has *facts* (named values such as the AIC), tables, and *notes* (sentences at its foot).
A model's *scalars* are the parameters that all rows share: the dispersion, the variance power and
any shapes. It can have two dispersions: one behind the standard errors, and a *predictive* one
behind the likelihood and the predicted distributions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skglz._design._terms.base import FittedTerm
from skglz._messages import check_level
from skglz._model._display.cautions import (
    small_errors_notes,
    total_fact,
    total_notes,
    warn_of_small_errors,
)
from skglz._model._display.render import Summary, build_summary, number
from skglz._model._display.term_tables import level_table, term_table
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._significance.score_test import is_quasi
from skglz._text import NBSP


def summarise(model: FittedModel, table: pd.DataFrame, **changes: Any) -> Summary:
    """Build the summary of a regression, whose table of coefficients is ``table``.

    ``changes`` add to the facts or replace them. A fact that is set to None is left out.
    """
    has_tests = not isinstance(model, PosteriorModel)
    tables = [term_table(model, has_tests)]
    notes = scalar_notes(model)

    for name, predictor in model.predictors.by_name.items():
        link = model.spec.links.get(name, model.family.link).name
        levels, level_notes = level_table(predictor, table, link == "log")
        heading = _predictor_heading(name, link) if model.predictors.others else None
        tables.append(levels.rename_axis(heading))
        notes += level_notes

    all_facts = fit_facts(model) | changes
    facts = {name: value for name, value in all_facts.items() if value is not None}
    tables.append(scalar_table(model))
    notes += _reading_notes(model, has_tests)
    return build_summary(model.inputs.owner, facts, tables, notes)


def _predictor_heading(name: str, link: str) -> str:
    """Head the table of a predictor, with an unusual link in front, as in "logit zero"."""
    if name == "mean" or link in ("log", "identity"):
        return name
    return f"{link} {name}"


def coefficient_table(model: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the coefficients, with their Wald tests and confidence intervals at ``level``."""
    check_level(level)
    warn_of_small_errors(model)
    coef = model.coef
    std_errors = model.std_errors
    with np.errstate(all="ignore"):
        statistic = np.where(np.isfinite(std_errors), coef / std_errors, np.nan)
    half_width = model.critical_value(level) * std_errors
    columns = {
        "coef": coef,
        "std_error": std_errors,
        "statistic": statistic,
        "p_value": 2 * stats.t.sf(np.abs(statistic), model.uncertainty.df),
        "lower": coef - half_width,
        "upper": coef + half_width,
    }
    return pd.DataFrame(columns, index=pd.Index(model.predictors.names))


def posterior_table(model: PosteriorModel, level: float = 0.95) -> pd.DataFrame:
    """Tabulate a Bayesian model's coefficients, with credible intervals at ``level``.

    ``p_value`` is twice the posterior probability of a coefficient's less likely sign, and ``ess``
    is the effective sample size of its draws.
    """
    table = coefficient_table(model, level)
    share_positive = (model.draws > 0).mean(axis=0)
    share_of_rarer_sign = np.minimum(share_positive, 1 - share_positive)
    table["p_value"] = np.where(np.isfinite(table.std_error), 2 * share_of_rarer_sign, np.nan)

    n_coefficients = len(table)
    table[["lower", "upper"]] = model.credible_intervals(level, "central")[:n_coefficients]
    table[["hdi_lower", "hdi_upper"]] = model.credible_intervals(level, "hdi")[:n_coefficients]
    return table.assign(ess=model.effective_sizes.round())


def scalar_table(model: FittedModel) -> pd.DataFrame:
    """Tabulate the shapes, and the dispersion and the power if they have standard errors."""
    scalars = model.scalars
    std_errors = model.uncertainty.scalar_errors
    estimates: dict[str, float | None] = {}
    if "dispersion" in std_errors:
        estimates["dispersion"] = scalars.dispersion
    if "power" in std_errors:
        estimates["power"] = scalars.power
    estimates.update(scalars.shapes)

    rows = [(estimate, std_errors.get(name, "fixed")) for name, estimate in estimates.items()]
    table = pd.DataFrame(rows, list(estimates), ["estimate", "std_error"], dtype=object)
    return table.rename_axis("parameter")


def fit_facts(model: FittedModel) -> dict[str, Any]:
    """Say what the model is and how well it fits, by the names that the summary prints."""
    spec = model.spec
    family = spec.family
    statistics = model.statistics
    likelihood = model.likelihood

    facts: dict[str, Any] = {"Distribution": family.label, "Link": family.link.name}
    if model.scalars.power is not None:
        power = number(model.scalars.power)
        is_estimated = family.power is None
        facts["Variance power"] = f"{power} (mle)" if is_estimated else power
    facts |= _dispersion_facts(model)
    if spec.alpha:
        facts["Penalty"] = f"alpha {number(spec.alpha)}, l1_ratio {number(spec.l1_ratio)}"

    outcome = "converged" if statistics.converged else "NOT CONVERGED"
    return facts | {
        "Covariance": model.uncertainty.kind,
        "Iterations": f"{statistics.n_iter} ({outcome})",
        "Rows": likelihood.n_samples,
        "Residual df": round(statistics.df_resid, 2),
        **_outcome_facts(model),
        "Log-likelihood": likelihood.value,
        "AIC": likelihood.aic,
        "BIC": likelihood.bic,
        **total_fact(statistics.fitted_over_actual),
    }


def _dispersion_facts(model: FittedModel) -> dict[str, str]:
    """Give the dispersion with its estimator, and the predictive dispersion if that differs."""
    family = model.spec.family
    scalars = model.scalars
    if "dispersion" in model.predictors.others:
        return {"Dispersion": "loglinear"}
    if family.dispersion_is_one:
        return {}

    facts = {"Dispersion": f"{number(scalars.dispersion)} ({_dispersion_method(model)})"}
    differs = scalars.predictive_dispersion != scalars.dispersion and scalars.dispersion > 0
    if family.distribution.has_dispersion and differs:
        facts["Predictive dispersion"] = f"{number(scalars.predictive_dispersion)} (mle)"
    return facts


def _dispersion_method(model: FittedModel) -> str:
    """Name where the dispersion came from: "given", or an estimator such as "pearson" or "mle"."""
    family = model.spec.family
    if family.dispersion_is_given:
        return "given"
    if family.dispersion_is_auto:
        return "pearson" if is_quasi(model) else "mle"
    if family.dispersion_is_mle:
        return "mle"
    return family.dispersion_estimator


def _outcome_facts(model: FittedModel) -> dict[str, float]:
    """Give the deviances, or, for losses with deductibles or limits, how those cut the losses."""
    recorded = model.likelihood.recorded
    if not model.spec.observation.is_whole:
        mean_deductible = recorded.deductibles / model.likelihood.n_samples
        return {"Mean deductible": float(f"{mean_deductible:.6g}"), "Censored": recorded.n_censored}

    statistics = model.statistics
    facts = {"Deviance": statistics.deviance, "Null deviance": statistics.null_deviance}
    if recorded.n_claims:
        facts["Claims"] = recorded.n_claims
    return facts


def scalar_notes(model: FittedModel) -> list[str]:
    """Write the notes on the fit as a whole: any cautions, and the interval of the power."""
    notes = total_notes(model.statistics.fitted_over_actual)
    notes += [f"CAUTION: {note[0].lower()}{note[1:]}" for note in small_errors_notes(model)]
    if model.uncertainty.power_interval is not None:
        lower, upper = (number(end, digits=5) for end in model.uncertainty.power_interval)
        notes.append(f"95% profile likelihood interval of the power: {lower} to {upper}.")
    return notes


def _reading_notes(model: FittedModel, has_tests: bool) -> list[str]:
    """Write the notes that say how to read the summary's tables.

    ``has_tests`` is False for a Bayesian model, whose tables have no tests.
    """
    predictors = model.predictors
    uncertainty = model.uncertainty
    notes = []
    if model.family.link.name == "log" and predictors.has_intercept:
        notes.append(_intercept_note(model))

    if any(term.has_levels and term.base_name is None for _, term, _ in predictors):
        notes.append("A factor without a base level has a coefficient for every level.")

    unpenalised = [indices for _, term, indices in predictors if not term.penalties()]
    if any(uncertainty.fixed[indices].any() for indices in unpenalised):
        causes = "aliased, in a single cluster" if uncertainty.kind == "cluster" else "aliased"
        notes.append(f"No standard error: {causes}, or held by the lasso or by a constraint.")

    if model.family.has_excess_zeros:
        notes.append("The mean's coefficients are before the excess zeros; predict is after them.")

    if uncertainty.divergence.any():
        notes.append(
            "A coefficient with an infinite standard error has no finite estimate, and its term no "
            "test."
        )

    if model.spec.constraints and uncertainty.kind != "posterior":
        # No-break spaces keep each constraint on one line.
        active = [name.replace(" ", NBSP) for name in model.statistics.active_constraints]
        notes.append(f"Active constraints: {'; '.join(active) or 'none'}.")

    if has_tests:
        notes.append(
            "Intervals are at 95%. Tests are Wald's; inference.drop1 allows for heavy tails."
        )
    else:
        notes.append("Intervals are the posterior's central 95%.")
    notes.append(_dispersion_note(model))
    return notes


def _dispersion_note(model: FittedModel) -> str:
    """Say which dispersion is used for the standard errors, and which for the likelihood."""
    scalars = model.scalars
    statistics = model.statistics
    if "dispersion" in model.predictors.others:
        return "Each row's own dispersion serves the errors, the likelihood and predicted outcomes."
    if isinstance(model, PosteriorModel) and "dispersion" in model.scalar_draws:
        return "The dispersion is drawn with the coefficients, so all intervals allow for it."

    has_sandwich = model.uncertainty.model_based is not None
    if has_sandwich:
        use = "standardized residuals (the errors are a sandwich's, and need none)"
    else:
        use = "standard errors"

    if not model.spec.family.distribution.has_dispersion and scalars.dispersion == 1:
        note = f"A dispersion of 1 serves the likelihood and the {use}"
        pearson = statistics.pearson / statistics.df_resid if statistics.df_resid > 0 else np.nan
        if pearson >= 0:
            note += f"; Pearson's estimate is {number(pearson, digits=3)}"
        return f"{note}."

    for_errors = number(scalars.dispersion, digits=4)
    for_likelihood = number(scalars.predictive_dispersion, digits=4)
    if for_errors == for_likelihood:
        return f"One dispersion serves the likelihood, predicted outcomes and the {use}."
    return (
        f"The dispersion {for_errors} serves the {use}, and {for_likelihood} the likelihood, AIC "
        "and predicted outcomes."
    )


def _neutral_value(variable: FittedTerm) -> float:
    """Give the value of a numeric column at which its term adds nothing to the predictor."""
    return 1.0 if variable.scale.log else 0.0


def _has_reference_risk(model: FittedModel) -> bool:
    """Whether there can be a risk to which no term adds anything, so that only the intercept does.

    Such a risk has each factor at its base level, and each number at 0 (or at 1, if logged).
    """
    terms = model.predictors.mean.terms
    # A term's sides are the two variables of an interaction, or else the term itself.
    variables = [side for term in terms for side in term.sides]
    numerics = [variable for variable in variables if variable.is_per_unit]
    n_with_base = sum(1 for variable in variables if variable.base_name is not None)

    # A curve or a shrunk term is 0 at no particular value.
    has_curve = len(numerics) + n_with_base < len(variables)
    is_shrunk = any(term.penalties() for term in terms)
    # A number's clip may keep it from the value at which it adds nothing.
    is_clipped = any(
        not numeric.scale.low <= _neutral_value(numeric) <= numeric.scale.high
        for numeric in numerics
    )
    # One column cannot be both at 0 and in its base band.
    column_by_variable = {variable.key: variable.columns[0] for variable in variables}
    shares_a_column = len(set(column_by_variable.values())) < len(column_by_variable)
    return not (has_curve or is_shrunk or is_clipped or shares_a_column)


def _intercept_note(model: FittedModel) -> str:
    """Say which risk has the intercept's relativity as its rate, if any has."""
    if not _has_reference_risk(model):
        return (
            "The intercept's relativity is a constant factor of every rate, and need not be any "
            "risk's rate. pricing.rating_table gives the base rate."
        )

    variables = [side for term in model.predictors.mean.terms for side in term.sides]
    numerics = [variable for variable in variables if variable.is_per_unit]
    conditions = []
    if any(not numeric.scale.log for numeric in numerics):
        conditions.append("numbers at 0")
    if any(numeric.scale.log for numeric in numerics):
        conditions.append("logged numbers at 1")
    if model.inputs.offset_column is not None or "offset" in model.inputs.arguments:
        conditions.append("the offset at 0")

    note = "The intercept's relativity is the rate"
    if any(variable.base_name is not None for variable in variables):
        note += " at the base levels"
    if conditions:
        note += ", with " + " and ".join(conditions)
    if model.family.has_excess_zeros:
        note += ", before the excess zeros"
    return f"{note}."
