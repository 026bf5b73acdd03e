"""Signs that a sound fit misleads: a total that is far off, or standard errors that are too small.

A search by likelihood can pick such a model, because its score sees neither fault. The functions
here write the *notes* that say so, which are sentences at the foot of a summary, and the warnings.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import warn
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.parts import regression_parts

#: A note is written if the fitted total differs from the actual one by more than this share. A
#: gamma's or a Tweedie's total is seldom off by more than 1 or 2%.
_LARGE_GAP = 0.05
#: A note is written if Pearson's dispersion is more than this many times the one behind the
#: standard errors. At this ratio, a test at the 5% level rejects a true hypothesis 17% of the time.
_LARGE_RATIO = 2.0
#: Pearson's estimate is noisy, so `_LARGE_RATIO` is raised by this over √(number of claims).
_NOISE_ALLOWANCE = 4.0


def total_fact(ratio: float | None) -> dict[str, str]:
    """Give the summary's line on the fitted total over the actual one, if that is known."""
    return {} if ratio is None else {"Fitted / actual": f"{ratio:.3f}"}


def total_notes(ratio: float | None) -> list[str]:
    """Point out a large gap between the fitted total and the actual one."""
    if ratio is None or abs(ratio - 1) <= _LARGE_GAP:
        return []
    direction = "low" if ratio < 1 else "high"
    return [
        f"CAUTION: the fitted total is {ratio:.0%} of the actual one, so these predictions are too "
        f"{direction} in total. Scale them before use, or try another distribution: a Poisson with "
        "an intercept keeps the total, and a gamma or Tweedie usually comes close."
    ]


def _dispersion_source(model: FittedModel) -> str | None:
    """Name the estimate of the dispersion behind the standard errors, as a message words it.

    The result is None unless that estimate is one that heavy tails in y fail to raise.
    """
    family = model.spec.family
    if model.uncertainty.model_based is not None:  # A sandwich needs no dispersion.
        return None
    if family.dispersion_by_deviance:
        return "the deviance's"
    if family.dispersion_follows_likelihood and family.distribution.has_dispersion:
        return "the likelihood's"
    return None


def small_errors_notes(model: FittedModel) -> list[str]:
    """Point out that Pearson's dispersion is far above the one behind the standard errors."""
    source = _dispersion_source(model)
    statistics = model.statistics
    likelihood = model.likelihood
    dispersion = model.scalars.dispersion
    if source is None or not (dispersion > 0 and statistics.df_resid > 0):
        return []

    # The likelihood divides by the rows. Comparing on that footing keeps small samples quiet.
    ratio_by_rows = statistics.pearson / likelihood.n_samples / dispersion
    n_claims = likelihood.n_samples
    if model.measure == "mixed":  # The rows at the point mass are the zeros.
        n_claims = n_claims - likelihood.n_masses
    if not ratio_by_rows > _LARGE_RATIO + _NOISE_ALLOWANCE / np.sqrt(max(n_claims, 1)):
        return []

    ratio = statistics.pearson / statistics.df_resid / dispersion
    if "dispersion" in model.predictors.others:
        advice = "Refit with covariance='hc1'."
    else:
        advice = "Refit with dispersion='pearson'."
    return [
        f"The standard errors are about {np.sqrt(ratio):.1f} times too small, and so are the "
        f"intervals: they use {source} dispersion, and Pearson's is {ratio:.1f} times as large, as "
        f"when y has heavier tails than the distribution. {advice}"
    ]


def warn_of_small_errors(model: PredictiveModel | None) -> None:
    """Warn whoever is about to read standard errors that are too small."""
    for name, part in regression_parts(model).items():
        for note in small_errors_notes(part):
            if name:
                warn(f"{note} This concerns the estimator that you pass as {name}=.")
            else:
                warn(note)
