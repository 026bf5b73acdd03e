"""ter Berg's closed-form estimators: least squares on logarithms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

from skglz._estimators._base.linear import LinearRegressor
from skglz._messages import check_choice
from skglz._model._display.render import Summary
from skglz._model._display.summary import summarise
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import Term
from skglz._model._methods.closed_form import fit_closed_form
from skglz._typing import Table, Vector
from skglz.distributions import LogScaleNormal
from skglz.distributions._family import Family


class LogLeastSquaresRegressor(LinearRegressor[FittedModel]):
    """ter Berg's loglinear estimators that need no iteration, for well-filled tariff cells.

    Parameters
    ----------
    distribution : {"poisson", "gamma", "lognormal"}, default="poisson"
        "poisson" regresses ``ln((n - 1/2) / exposure)`` with weights ``n - 1/2`` on the cells with
        claims; on sparse cells that is biased upwards. For "gamma" and "lognormal" y is the total
        of ``exposure`` claims, and the log of their average is regressed with their number as
        weight. "gamma" corrects for the bias of the logarithm. "lognormal" does not, so it predicts
        a median, and its covariance is a sandwich that allows any dispersion in each cell.
    terms, exposure_column, offset_column, fit_intercept, weight_type, handle_unknown
        As for `GLZRegressor`, without splines.

    Notes
    -----
    The attributes are those of `GLZRegressor`.

    Examples
    --------
    >>> from skglz import LogLeastSquaresRegressor
    >>> model = LogLeastSquaresRegressor().fit([[0], [1]], [10, 40], exposure=[100, 200])
    >>> model.predict_rate([[0], [1]]).round(4)
    array([0.095 , 0.1975])
    """

    def __init__(
        self,
        distribution: str = "poisson",
        *,
        terms: Sequence[Term] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        weight_type: str = "prior",
        handle_unknown: str = "error",
    ) -> None:
        self.distribution = distribution
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown

    def _resolve_family(self) -> Family:
        """Make the family to fit from the parameter ``distribution``, which has three choices."""
        check_choice("distribution", self.distribution, ("poisson", "gamma", "lognormal"))
        if self.distribution == "lognormal":
            # Without the correction for bias, the model predicts the median.
            return Family.resolve(LogScaleNormal(bias_correction=False))
        return Family.resolve(self.distribution)

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> Self:
        """Compute the closed form. The arguments are those of `GLZRegressor.fit`."""
        spec = self._spec()
        data = self._data(X, y=y, sample_weight=sample_weight, exposure=exposure, offset=offset)
        return self._adopt(fit_closed_form(spec, data))

    def summary(self) -> Summary:
        """The model, its fit and its coefficients: text in a terminal, HTML in a notebook."""
        model = self._fitted()
        dispersion = model.scalars.dispersion if model.family.distribution.has_dispersion else None
        return summarise(model, self.coef_table(), Iterations=None, Dispersion=dispersion)
