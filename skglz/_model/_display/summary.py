"""The table of a fitted model's coefficients, and what its summary says."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skglz._design._terms.numeric import FittedNumeric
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


def coefficient_table(model: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """Wald tests and intervals."""
    check_level(level)
    warn_of_small_errors(model)
    values, errors = model.coef, model.std_errors
    with np.errstate(all="ignore"):
        statistic = np.where(np.isfinite(errors), values / errors, np.nan)
    reach = model.critical_value(level) * errors
    columns = {
        "coef": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * stats.t.sf(np.abs(statistic), model.uncertainty.df),
        "lower": values - reach,
        "upper": values + reach,
    }
    return pd.DataFrame(columns, index=pd.Index(model.predictors.names))


def posterior_table(model: PosteriorModel, level: float = 0.95) -> pd.DataFrame:
    """The same with the posterior's probabilities and intervals."""
    table, positive = coefficient_table(model, level), (model.draws > 0).mean(axis=0)
    less_likely = np.minimum(positive, 1 - positive)
    table["p_value"] = np.where(np.isfinite(table.std_error), 2 * less_likely, np.nan)
    for kind, columns in (("central", ["lower", "upper"]), ("hdi", ["hdi_lower", "hdi_upper"])):
        table[columns] = model.credible_intervals(level, kind)[: len(table)]
    return table.assign(ess=model.effective_sizes.round())


def _dispersion_facts(model: FittedModel) -> dict[str, Any]:
    family, own = model.spec.family, model.scalars
    if "dispersion" in model.predictors.others:
        return {"Dispersion": "loglinear"}
    how = "given" if isinstance(family.dispersion, float) else family.dispersion
    if how in ("auto", "mle") and not family.distribution.has_dispersion:
        return {}
    if how == "auto":
        how = "pearson" if is_quasi(model) else "mle"
    facts = {"Dispersion": f"{number(own.dispersion)} ({how})"}
    differs = own.predictive_dispersion != own.dispersion and own.dispersion > 0
    if family.distribution.has_dispersion and differs:
        facts["Predictive dispersion"] = f"{number(own.predictive_dispersion)} (mle)"
    return facts


def fit_facts(model: FittedModel) -> dict[str, Any]:
    """The model and how well it fits, by name."""
    spec, fit, likelihood = model.spec, model.statistics, model.likelihood
    family = spec.family
    facts = {"Distribution": family.label, "Link": family.link.name}
    if model.scalars.power is not None:
        facts["Variance power"] = number(model.scalars.power) + " (mle)" * (family.power is None)
    facts |= _dispersion_facts(model)
    if spec.alpha:
        facts["Penalty"] = f"alpha {number(spec.alpha)}, l1_ratio {number(spec.l1_ratio)}"
    seen = {"Deviance": fit.deviance, "Null deviance": fit.null_deviance}
    if likelihood.recorded.n_claims:
        seen["Claims"] = likelihood.recorded.n_claims
    if not spec.observation.is_whole:
        mean = likelihood.recorded.deductibles / likelihood.n_samples
        seen = {"Mean deductible": float(f"{mean:.6g}"), "Censored": likelihood.recorded.n_censored}
    return facts | {
        "Covariance": model.uncertainty.kind,
        "Iterations": f"{fit.n_iter} ({'converged' if fit.converged else 'NOT CONVERGED'})",
        "Rows": likelihood.n_samples,
        "Residual df": round(fit.df_resid, 2),
        **seen,
        "Log-likelihood": likelihood.value,
        "AIC": likelihood.aic,
        "BIC": likelihood.bic,
        **total_fact(fit.fitted_over_actual),
    }


def scalar_table(model: FittedModel) -> pd.DataFrame:
    """The further parameters, with standard errors where they were estimated."""
    own, errors = model.scalars, model.uncertainty.scalar_errors
    usual = {"dispersion": own.dispersion, "power": own.power}
    shown = {name: x for name, x in usual.items() if name in errors} | dict(own.shapes)
    rows = [(x, errors.get(name, "fixed")) for name, x in shown.items()]
    table = pd.DataFrame(rows, list(shown), ["estimate", "std_error"], dtype=object)
    return table.rename_axis("parameter")


def scalar_notes(model: FittedModel) -> list[str]:
    """Write the notes on the fit as a whole: any cautions, and the interval of the power."""
    notes = total_notes(model.statistics.fitted_over_actual)
    notes += [f"CAUTION: {note[0].lower()}{note[1:]}" for note in small_errors_notes(model)]
    if model.uncertainty.power_interval is not None:
        lower, upper = (number(end, 5) for end in model.uncertainty.power_interval)
        notes.append(f"95% profile likelihood interval of the power: {lower} to {upper}.")
    return notes


def _dispersion_note(model: FittedModel) -> str:
    """Which dispersion serves what."""
    family, own, fit = model.spec.family, model.scalars, model.statistics
    if "dispersion" in model.predictors.others:
        return "Each row's own dispersion serves the errors, the likelihood and predicted outcomes."
    if isinstance(model, PosteriorModel) and "dispersion" in model.scalar_draws:
        return "The dispersion is drawn with the coefficients, so all intervals allow for it."
    errors = "standard errors"
    if model.uncertainty.model_based is not None:
        errors = "standardized residuals (the errors are a sandwich's, and need none)"
    if not family.distribution.has_dispersion and own.dispersion == 1:
        pearson = fit.pearson / fit.df_resid if fit.df_resid > 0 else np.nan
        found = f"; Pearson's estimate is {number(pearson, 3)}" if pearson >= 0 else ""
        return f"A dispersion of 1 serves the likelihood and the {errors}{found}."
    first, second = number(own.dispersion, 4), number(own.predictive_dispersion, 4)
    if first == second:
        return f"One dispersion serves the likelihood, predicted outcomes and the {errors}."
    return (
        f"The dispersion {first} serves the {errors}, and {second} the likelihood, AIC and "
        "predicted outcomes."
    )


def _intercept_note(model: FittedModel) -> str:
    """Say which risk has the intercept's relativity as its rate, if any has."""
    sides = [side for term in model.predictors.mean.terms for side in term.sides]
    numbers = [side for side in sides if isinstance(side, FittedNumeric)]
    factors = [side for side in sides if side.base_name is not None]
    is_shrunk = any(term.penalties() for term in model.predictors.mean.terms)

    # A curve or a shrunk term is 0 at no particular value. A number may be kept from 0 by its clip,
    # and one column cannot be both at 0 and in its base band.
    origins = [1.0 if side.scale.log else 0.0 for side in numbers]
    is_clipped = any(
        not side.scale.low <= origin <= side.scale.high
        for side, origin in zip(numbers, origins, strict=True)
    )
    readings = {side.key: side.columns[0] for side in sides}
    shares_a_column = len(set(readings.values())) < len(readings)
    if is_shrunk or is_clipped or shares_a_column or len(numbers) + len(factors) < len(sides):
        return (
            "The intercept's relativity is a constant factor of every rate, and need not be any "
            "risk's rate. pricing.rating_table gives the base rate."
        )

    conditions = []
    if 0.0 in origins:
        conditions.append("numbers at 0")
    if 1.0 in origins:
        conditions.append("logged numbers at 1")
    if model.inputs.offset_column is not None or "offset" in model.inputs.arguments:
        conditions.append("the offset at 0")
    note = "The intercept's relativity is the rate"
    if factors:
        note += " at the base levels"
    if conditions:
        note += ", with " + " and ".join(conditions)
    if model.family.has_excess_zeros:
        note += ", before the excess zeros"
    return f"{note}."


def _notes(model: FittedModel, tested: bool) -> list[str]:
    predictors, uncertainty, notes = model.predictors, model.uncertainty, []
    terms = [term for _, term, _ in predictors]
    if model.family.link.name == "log" and predictors.has_intercept:
        notes.append(_intercept_note(model))
    if any(x.has_levels and x.base_name is None for x in terms):
        notes.append("A factor without a base level has a coefficient for every level.")
    if any(uncertainty.fixed[at].any() for _, term, at in predictors if not term.penalties()):
        alone = " in a single cluster," * (uncertainty.kind == "cluster")
        notes.append(f"No standard error: aliased,{alone} or held by the lasso or by a constraint.")
    if model.family.has_excess_zeros:
        notes.append("The mean's coefficients are before the excess zeros; predict is after them.")
    if uncertainty.divergence.any():
        notes.append(
            "A coefficient with an infinite standard error has no finite estimate, and its term no "
            "test."
        )
    if model.spec.constraints and uncertainty.kind != "posterior":
        active = "; ".join(x.replace(" ", NBSP) for x in model.statistics.active_constraints)
        notes.append(f"Active constraints: {active or 'none'}.")
    how = "Intervals are the posterior's central 95%."
    if tested:
        how = "Intervals are at 95%. Tests are Wald's; inference.drop1 allows for heavy tails."
    return [*notes, how, _dispersion_note(model)]


def summarise(model: FittedModel, table: pd.DataFrame, **changes: Any) -> Summary:
    """The summary of a regression with this table of coefficients; ``changes`` amend its facts."""
    tested = not isinstance(model, PosteriorModel)
    tables, notes = [term_table(model, tested)], scalar_notes(model)
    for name, predictor in model.predictors.by_name.items():
        link = model.spec.links.get(name, model.family.link).name
        levels, more = level_table(predictor, table, link == "log")
        title = name if name == "mean" or link in ("log", "identity") else f"{link} {name}"
        tables.append(levels.rename_axis(title if model.predictors.others else None))
        notes += more
    facts = {name: x for name, x in (fit_facts(model) | changes).items() if x is not None}
    tables.append(scalar_table(model))
    return build_summary(model.inputs.owner, facts, tables, notes + _notes(model, tested))
