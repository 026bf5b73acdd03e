"""What a summary says about a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skglz._design._encoders import FactorEncoder
from skglz._estimators._summary import NBSP, Summary, number
from skglz._messages import check_level
from skglz._typing import Array

#: A summary lists at most this many coefficients of one term.
_MOST_ROWS = 60


def coefficient_table(
    names: list[str], values: Array, errors: Array, df: float, level: float
) -> pd.DataFrame:
    """Wald tests and intervals."""
    check_level(level)
    with np.errstate(all="ignore"):
        statistic = np.where(np.isfinite(errors), values / errors, np.nan)
    reach = stats.t.isf((1 - level) / 2, df) * errors
    columns = {
        "coef": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * stats.t.sf(np.abs(statistic), df),
        "lower": values - reach,
        "upper": values + reach,
    }
    return pd.DataFrame(columns, index=pd.Index(names))


def _dispersion_facts(model: Any) -> dict[str, Any]:
    family = model._family
    if not hasattr(model, "dispersion_"):
        return {"Dispersion": "loglinear"}
    how = "given" if isinstance(family.dispersion, float) else family.dispersion
    if how in ("auto", "mle") and not family.distribution.has_dispersion:
        return {}
    if how == "auto":
        how = "mle" if model._law.variance_function is None else "pearson"
    facts = {"Dispersion": f"{number(model.dispersion_)} ({how})"}
    differs = model.predictive_dispersion_ != model.dispersion_ and model.dispersion_ > 0
    if family.distribution.has_dispersion and differs:
        facts["Predictive dispersion"] = f"{number(model.predictive_dispersion_)} (mle)"
    return facts


def fit_facts(model: Any) -> dict[str, Any]:
    """The model and how well it fits, by name."""
    family = model._family
    facts = {"Distribution": family.distribution._label(), "Link": family.link.name}
    if model.power_ is not None:
        facts["Variance power"] = number(model.power_) + " (mle)" * (family.power is None)
    facts |= _dispersion_facts(model)
    if getattr(model, "alpha_", getattr(model, "alpha", 0)):
        alpha = number(getattr(model, "alpha_", None) or model.alpha)
        facts["Penalty"] = f"alpha {alpha}, l1_ratio {number(model.l1_ratio)}"
    outcome = "converged" if model.converged_ else "NOT CONVERGED"
    return facts | {
        "Covariance": model._uncertainty.kind,
        "Iterations": f"{model.n_iter_} ({outcome})",
        "Rows": model.n_samples_,
        "Residual df": round(model.df_resid_, 2),
        "Deviance": model.deviance_,
        "Null deviance": model.null_deviance_,
        "Log-likelihood": model.log_likelihood_,
        "AIC": model.aic_,
        "BIC": model.bic_,
    }


def scalar_table(model: Any) -> pd.DataFrame:
    """The further parameters, with standard errors where they were estimated."""
    errors = model._uncertainty.scalar_errors
    shown = {name: getattr(model, f"{name}_") for name in ("dispersion", "power") if name in errors}
    rows = {k: (x, errors.get(k, "fixed")) for k, x in (shown | model.shape_params_).items()}
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "std_error"], dtype=object)
    return table.rename_axis("parameter")


def scalar_notes(model: Any) -> list[str]:
    if not hasattr(model, "power_interval_"):
        return []
    lower, upper = (number(end, 5) for end in model.power_interval_)
    return [f"95% profile likelihood interval of the power: {lower} to {upper}."]


def summarise(model: Any, table: pd.DataFrame, **changes: Any) -> Summary:
    """The summary of a regression with this table of coefficients; ``changes`` amend its facts."""
    predictors, uncertainty = model._predictors, model._uncertainty
    shown, smooths, notes = np.ones(len(table), dtype=bool), {}, scalar_notes(model)
    for prefix, encoder, indices in predictors:
        label = prefix + encoder.label
        if penalties := encoder.roughness():
            weights = ", ".join(number(model.smoothing_[prefix + r.name], 4) for r in penalties)
            shown[indices], smooths[label] = False, (model.edf_[label], len(indices), weights)
        elif len(indices) > _MOST_ROWS:
            shown[indices[10:]] = False
            notes.append(f"{label} has {len(indices):,} coefficients; coef_table() lists them all.")
    if bases := predictors.base_names():
        unbroken = (name.replace(" ", NBSP) for name in bases)
        notes.append(f"Base levels: {', '.join(unbroken)}.")
    if any(isinstance(e, FactorEncoder) and e.full and e.penalty for _, e, _ in predictors):
        notes.append("A factor without a base level has a coefficient for every level.")
    if uncertainty.fixed[shown].any():
        alone = " in a single cluster," * (uncertainty.kind == "cluster")
        notes.append(f"No standard error: aliased,{alone} or held by the lasso or by a constraint.")
    if uncertainty.escape.any():
        notes.append("A coefficient with an infinite standard error has no finite estimate.")
    if getattr(model, "constraints", None) and uncertainty.kind != "posterior":
        active = "; ".join(name.replace(" ", NBSP) for name in model.active_constraints_)
        notes.append(f"Active constraints: {active or 'none'}.")
    in_mean = np.arange(len(table)) < len(predictors.mean.indices)
    tables = [
        table[shown & in_mean].rename_axis("mean" if predictors.dispersion else None),
        table[shown & ~in_mean].rename_axis("log dispersion"),
        pd.DataFrame(
            list(smooths.values()), list(smooths), ["edf", "coefficients", "smoothing"]
        ).rename_axis("smooth"),
        scalar_table(model),
    ]
    facts = {name: x for name, x in (fit_facts(model) | changes).items() if x is not None}
    return Summary.build(type(model).__name__, facts, tables, notes)
