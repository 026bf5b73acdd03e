"""The warning about a Student's t whose likelihood has no maximum.

A model with p parameters can pass exactly through p of the n cells. As the scale s goes to 0, the
likelihood then goes as s ** ((n - p) * df - p), which is unbounded for df < p / (n - p). A triangle
has few cells for each parameter, so an estimated df often falls that low.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import warn
from skglz._model._fitted.regression import FittedModel
from skglz.distributions import StudentT
from skglz.reserving._fit.problem import Triangle


def warn_of_exact_fit(triangle: Triangle, model: FittedModel) -> None:
    """Warn if Student's t, with an estimated dispersion, has too few degrees of freedom."""
    n_spare_cells = model.statistics.df_resid
    if not isinstance(model.family.distribution, StudentT) or not n_spare_cells > 0:
        return
    n_parameters = triangle.cells.shape[1] - n_spare_cells
    critical_df = n_parameters / n_spare_cells
    df = model.scalars.shapes["df"]
    if df > critical_df:
        return
    # Twice the limit keeps the scale from 0, and the variance is finite only above 2.
    advised_df = np.ceil(2 * critical_df) + 2
    warn(
        f"Student's t with df={df:.3g} has no best fit on this triangle: it can pass exactly "
        "through as many cells as it has parameters, and take the others for outliers. The reserve "
        "is then arbitrary, and more iterations do not help. Fix df at a higher value, as in "
        f"ReserveRegressor(skglz.distributions.StudentT(df={advised_df:g}))."
    )
