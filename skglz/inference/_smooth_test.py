"""Wood's (2013) test that a smooth is zero.

A penalty shrinks most directions of a smooth to nothing, and a Wald statistic over all of them has
no known distribution. This one keeps the directions that the data decide, the last of them in part.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special, stats

from skglz._typing import Array


def wald_tail(statistic: Array | float, df: float, df_resid: float) -> Array:
    """The chi-squared p-value, or that of F if the dispersion has finite degrees of freedom."""
    if np.isinf(df_resid):
        return stats.chi2.sf(statistic, df)
    return stats.f.sf(statistic / df, df, df_resid)


def _fractional_tail(statistic: float, whole: int, part: float, df_resid: float) -> float:
    """The tail of a sum of ``whole + 1`` squared normals, the last two with unequal weights.

    That is a chi-squared times a function of an independent direction, which is averaged out.
    """
    nodes, weights = special.roots_sh_legendre(48)
    pair = (1 + part + np.sqrt(1 - part**2) * np.cos(np.pi * nodes)) / 2
    share = np.ones(len(nodes)) if whole == 1 else 1 - nodes ** (2 / (whole - 1))
    tails = wald_tail(statistic / (1 + np.outer(share, pair - 1)), whole + 1, df_resid)
    return float(weights @ tails @ weights)


def smooth_test(
    estimate: Array, posterior: Array, bias: Array, robust: Array | None, df_resid: float
) -> tuple[float, float, float]:
    """The statistic, its degrees of freedom and its p-value.

    ``posterior`` is the estimate's Bayesian covariance, and ``bias`` the part of it that is due to
    the penalty. ``robust``, a sandwich, stands in for the other part.
    """
    scale = np.sqrt(posterior.diagonal())
    variances, axes = linalg.eigh(posterior / scale / scale[:, None])
    keep = variances > 1e-11 * variances[-1]
    whiten = (axes[:, keep] / np.sqrt(variances[keep])).T / scale
    shrinkage, directions = linalg.eigh(whiten @ bias @ whiten.T)
    df = max(round(float(np.sum(1 - shrinkage.clip(0, 1) ** 2)), 6), 1.0)
    project = directions[:, : int(np.ceil(df))].T @ whiten
    z = project @ estimate
    if robust is not None:
        variances, axes = linalg.eigh(project @ (robust + bias) @ project.T)
        z = axes @ (axes.T @ z / np.sqrt(np.where(variances > 1e-11, variances, np.inf)))
    whole, part = int(df), df % 1
    statistic = float(z[:whole] @ z[:whole])
    if not part:
        return statistic, df, float(wald_tail(statistic, df, df_resid))
    statistic += part * float(z[-1]) ** 2
    # The sign of a direction is arbitrary, so the p-value is the mean over both.
    cross = np.sqrt(2 * part * (1 - part)) * z[-2] * z[-1]
    tails = [_fractional_tail(statistic + x, whole, part, df_resid) for x in (cross, -cross)]
    return statistic, df, min(sum(tails) / 2, 1.0)
