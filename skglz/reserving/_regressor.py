"""`ReserveRegressor`, the estimator for a run-off triangle.

It checks its parameters, hands the cells to `fit_reserve`, and shows the fitted `ReserveModel` as
attributes. A *tie* is a rule that makes several origins, lags or diagonals share parameters.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.utils import Tags

from skglz._estimators._base.linear import MeanRegressor
from skglz._messages import check_choice, check_number, which_rows
from skglz._model._display.render import Summary, build_summary
from skglz._model._display.summary import fit_facts, scalar_notes, scalar_table
from skglz._random import Seed, generator
from skglz._typing import Table, Vector
from skglz.distributions import Distribution
from skglz.distributions._family import Family
from skglz.reserving import _records  # noqa: F401 - it adds triangles to the stored format
from skglz.reserving._fit.fit import fit_reserve
from skglz.reserving._model.negative_means import is_mirrored
from skglz.reserving._model.quasi import Quasi
from skglz.reserving._model.ties import Ties
from skglz.reserving._projection.fitted import ReserveModel
from skglz.reserving._triangle.limits import MAX_DRAWS, check_values

#: The summary leaves out these facts of a GLM, since a product of factors has no link to choose and
#: no intercept.
_IRRELEVANT_FACTS = ("Link", "Null deviance")


class ReserveRegressor(MeanRegressor[ReserveModel]):
    """A loss reserve and its errors, from a mean of origin x lag x diagonal factors.

    X has the columns ``origin`` and ``lag`` and y is incremental, as `skglz.reserving.to_cells`
    returns them. With the defaults the reserve is the chain ladder's. A cell whose mean is 0 has
    no residual but the raw one.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="overdispersed_poisson"
    power : float, "mle" or None, default=None
    dispersion : str or float, default="auto"
        As for `GLZRegressor`. The variance goes by the absolute value of a negative mean.
        The distribution "quasi" has the variance of any ``power``, and takes cells of any sign.
    origin, lag, diagonal : dict, optional
        Ties. Each maps a level to a parameter's name, a number, or a dict of name to multiplier in
        which "const" is a constant. An origin or lag not listed has a parameter of its own, and a
        diagonal not listed is 1. Origins and lags go by their labels; diagonals count from 0.
    drift : bool or dict, default=False
        Whether calendar periods follow a random walk, and settlement may speed up or slow down.
        The errors then include both, and the error of the estimated dispersion. A dict sets any of
        the standard deviations ``calendar`` (0.15, of a year's step) and ``settlement`` (0.05, of
        the yearly change in speed), and ``periods_per_year`` where the labels do not tell it.
    prior : float, dict or "cape_cod", optional
        Bornhuetter-Ferguson with this loss ratio on the exposure, which counts as certain; origins
        that a dict does not list keep the model's reserve. Cape Cod estimates one ratio for all.
    tail : float or "exponential", optional
        The factor from the last lag to ultimate, or a curve through the development factors.
    exposure_column : str, optional
        The column of X with each origin's exposure. The origin factors are then rates.
    covariance : {"expected", "observed"}, default="expected"
        The information matrix behind the parameter error.
    max_iter : int, default=100
        The maximum number of Newton iterations.
    tol : float, default=1e-6
        The fit ends with a step shorter than this many standard errors.

    Attributes
    ----------
    reserves_ : DataFrame
        By origin and in a last row "total": ``latest``, ``ultimate``, ``reserve``, ``process_sd``,
        ``parameter_sd`` and ``total_sd``.
    cash_flows_ : DataFrame
        By future calendar period: the expected ``payment``, and the same three errors.
    development_ : DataFrame
        By lag: the ``factor`` to the next lag (from the last, the tail), the factor
        ``to_ultimate``, and the ``share_paid``. Diagonals and drift are not in it.
    prior_ : Series
        With a ``prior``, each origin's loss ratio in it.
    params_ : Series
        The parameters by name. Unless the ties set the scale, the lags add up to 1.
    covariance_ : ndarray
        The covariance of ``params_``; NaN for a parameter that is held at 0.
    factors_ : dict of Series
        The factor of each "origin", "lag" and "diagonal", and with a drift "calendar" period.
    power_, dispersion_, predictive_dispersion_, shape_params_, log_likelihood_, deviance_, aic_
        As for `GLZRegressor`, like ``aicc_``, ``bic_``, ``df_resid_``, ``n_iter_``, ``converged_``.

    Examples
    --------
    >>> from skglz import ReserveRegressor
    >>> from skglz.datasets import load_taylor_ashe
    >>> model = ReserveRegressor().fit(*load_taylor_ashe(return_X_y=True))
    >>> model.reserves_.loc["total", ["reserve", "total_sd"]].round().tolist()
    [18680856.0, 2945646.0]
    """

    params_: pd.Series
    reserves_: pd.DataFrame

    def __init__(
        self,
        distribution: str | Distribution = "overdispersed_poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        origin: dict[Any, Any] | None = None,
        lag: dict[Any, Any] | None = None,
        diagonal: dict[int, Any] | None = None,
        drift: bool | dict[str, float] = False,
        prior: float | dict[Any, float] | str | None = None,
        tail: float | str | None = None,
        exposure_column: str | int | None = None,
        covariance: str = "expected",
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        self.distribution = distribution
        self.power = power
        self.dispersion = dispersion
        self.origin = origin
        self.lag = lag
        self.diagonal = diagonal
        self.drift = drift
        self.prior = prior
        self.tail = tail
        self.exposure_column = exposure_column
        self.covariance = covariance
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        tags.input_tags.categorical = True
        return tags

    def _resolve_family(self) -> Family:
        """Check the distribution, the power and the dispersion, and refuse what no triangle has."""
        is_named_quasi = isinstance(self.distribution, str) and self.distribution == Quasi.name
        distribution = Quasi() if is_named_quasi else self.distribution
        family = Family.resolve(distribution, self.power, self.dispersion, "identity")
        if isinstance(distribution, Quasi) and "mle" in (self.power, self.dispersion):
            raise ValueError(
                "A quasi-likelihood has no 'mle'. Give the power as a number, and leave the "
                "dispersion to Pearson's estimate."
            )
        if family.needs_claims:
            raise ValueError(
                f"dispersion={self.dispersion!r} needs single claims, which a triangle does not "
                "have. Use 'pearson' or 'mle', or estimate it from the claims and pass the number."
            )
        if family.has_excess_zeros:
            raise ValueError("A triangle has no excess zeros. Use 'negative_binomial'.")
        if family.support == "unit":
            raise ValueError("A triangle holds amounts or counts, not proportions. Use 'poisson'.")
        return family

    def fit(
        self, X: Table, y: Vector, sample_weight: Vector = None, exposure: Vector = None
    ) -> Self:
        """Fit the model and work out the reserve. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : table or array of shape (n_cells, 2)
            The origin and the lag of each known cell.
        y : array of shape (n_cells,)
            The increments.
        sample_weight : array of shape (n_cells,), optional
            Prior weights; a future cell has weight 1. A cell of weight 0 counts towards ``latest``
            but not towards the fit. The amount of a gap has the weight of the row that records it.
        exposure : array of shape (n_cells,), optional
            The exposure of each cell's origin, unless it is a column of X.
        """
        check_choice("covariance", self.covariance, ("expected", "observed"))
        spec = self._spec()
        ties = Ties(self.origin, self.lag, self.diagonal)
        data = self._data(X, y=y, sample_weight=sample_weight, exposure=exposure)
        return self._adopt(fit_reserve(spec, data, ties, self.drift, self.prior, self.tail))

    def _attributes(self, model: ReserveModel) -> dict[str, Any]:
        """Compute the fitted attributes, by name."""
        attributes = super()._attributes(model) | {
            "params_": pd.Series(model.coef, model.predictors.names, copy=True),
            "reserves_": model.reserves(),
            "cash_flows_": model.cash_flows(),
            "factors_": model.factors(),
            "development_": model.development(),
        }
        if model.prior is not None:
            loss_ratios = model.projection.prior_loss_ratios.value
            attributes["prior_"] = pd.Series(loss_ratios, model.grid.origins, copy=True)
        return attributes

    def _with_edits(self, model: ReserveModel) -> ReserveModel:
        """Put into the model any estimates that the user has overwritten, such as ``params_``."""
        return replace(super()._with_edits(model), coef=self.params_.to_numpy())

    def simulate(self, n: int = 10_000, random_state: Seed = None) -> pd.DataFrame:
        """Draw the run-off, with parameter error and process error.

        Each draw takes means for the future cells with the covariance of their estimates, and then
        payments about these means. The draws are centred on ``reserves_``. With ``drift`` each
        also has its own dispersion, and its own future of the calendar's walk.

        Parameters
        ----------
        n : int, default=10000
            The number of draws: at most 10 million, and 125 million numbers in the result.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            A row for each draw, a column for each origin, and a last column "total".
        """
        check_number("n, the number of draws,", n, 1, MAX_DRAWS, whole=True)
        model = self._fitted()
        n_columns = len(model.latest) + 1
        check_values(int(n), n_columns, "The draws", "Lower n, or draw in batches.")
        return model.simulate(int(n), generator(random_state))

    def predict_distribution(
        self,
        X: Table,
        exposure: Vector = None,
        offset: Vector = None,
        sample_weight: Vector = None,
        *,
        include_mean_error: bool = False,
    ) -> Any:
        """The distribution of each cell's payment; see `GLZRegressor`."""
        model = self._fitted()
        if is_mirrored(model.spec.family):
            # The fit allows negative means, though the distribution itself has none.
            negative = model.predict_rate(X) < 0
            if negative.any():
                raise ValueError(
                    f"The mean is negative in {which_rows(negative)}, which this distribution "
                    "cannot have. Use simulate or predict_interval, or distribution='normal' with "
                    "power=1."
                )
        return super().predict_distribution(
            X, exposure, offset, sample_weight, include_mean_error=include_mean_error
        )

    def summary(self) -> Summary:
        """The fit, the parameters and the reserves: text in a terminal, HTML in a notebook."""
        model = self._fitted()
        parameters = self.coef_table().rename_axis("parameter")
        drift = model.predictors.drift
        if drift is not None:
            parameters = parameters.drop(drift.steps)
        notes = scalar_notes(model) + _reserve_notes(model)
        facts = {
            name: fact for name, fact in fit_facts(model).items() if name not in _IRRELEVANT_FACTS
        }
        reserves = self.reserves_.rename(lambda origin: str(origin).removesuffix(" 00:00:00"))
        tables = [parameters, scalar_table(model), reserves]
        return build_summary(type(self).__name__, facts, tables, notes)


def _reserve_notes(model: ReserveModel) -> list[str]:
    """Write the summary's notes on zero factors, the tail, a variance floor, prior and drift."""
    notes = []
    if model.uncertainty.fixed.any():
        notes.append("No standard error: held at 0, since nothing was paid there.")

    extent = f"The reserve runs to lag {model.grid.lags[-1]}"
    if model.tail is not None:
        extent += f", and on by a tail factor of {model.tail_factor:.5g}"
    notes.append(f"{extent}.")

    distribution = model.family.distribution
    if isinstance(distribution, Quasi) and distribution.floor:
        notes.append(
            f"A mean smaller than {distribution.floor:.4g} has the variance of that floor."
        )

    if isinstance(model.prior, str):
        loss_ratio = model.projection.prior_loss_ratios.value[0]
        notes.append(f"Cape Cod, with the loss ratio {loss_ratio:.4g}.")
    elif model.prior is not None:
        notes.append("Bornhuetter-Ferguson; the errors take the prior loss ratio as certain.")

    drift = model.predictors.drift
    if drift is not None:
        notes.append(
            f"Drift, with standard deviations of {drift.step_sd:.3g} for a diagonal's step and "
            f"{drift.speed_sd:.3g} for the settlement. The walk is in factors_['calendar']."
        )
    return notes
