"""The estimator for a run-off triangle."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils import Tags

from skglz._design._frame import Frame
from skglz._design._values import read_vector
from skglz._estimators._family import Family
from skglz._estimators._inputs import Inputs, Sample
from skglz._estimators._linear import MeanRegressor
from skglz._estimators._report import coefficient_table, fit_facts, scalar_notes, scalar_table
from skglz._estimators._summary import Summary
from skglz._inference._statistics import Law
from skglz._messages import check_choice, check_number, warn, which_rows
from skglz._random import generator
from skglz._solver._newton import Control
from skglz._solver._rows import threads
from skglz._typing import Array, Table, Vector
from skglz.distributions import Parameters, PredictiveDistribution
from skglz.reserving._checks import check_numbers_of_origins, check_triangle
from skglz.reserving._fit import Triangle, fit_triangle, is_mirrored
from skglz.reserving._gaps import GAP_AMOUNT, merged
from skglz.reserving._grid import Grid, cell_columns, locate_gaps, positions, read_cells
from skglz.reserving._limits import MAX_DRAWS, check_values
from skglz.reserving._mirror import MirroredDistribution, MirroredLaw
from skglz.reserving._runoff import Runoff, variances
from skglz.reserving._sums import with_gaps
from skglz.reserving._tables import by_origin
from skglz.reserving._ties import AXES, Structure, read_ties

_NOT_KEPT = ("smoothing_", "active_constraints_")


class ReserveRegressor(MeanRegressor):
    """A loss reserve and its errors, from a mean of origin x lag x diagonal factors.

    X has the columns ``origin`` and ``lag`` and y is incremental, as `skglz.reserving.to_cells`
    returns them. With the defaults the reserve is the chain ladder's.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="overdispersed_poisson"
    power : float, "mle" or None, default=None
    dispersion : str or float, default="auto"
        As for `GLZRegressor`. The variance goes by the absolute value of a negative mean.
    origin, lag, diagonal : dict, optional
        Ties. Each maps a level to a parameter's name, a number, or a dict of name to multiplier in
        which "const" is a constant. An origin or lag not listed has a parameter of its own, and a
        diagonal not listed is 1. Origins and lags go by their labels; diagonals count from 0.
    exposure_column : str, optional
        The column of X with each origin's exposure. The origin factors are then rates.
    covariance : {"expected", "observed"}, default="expected"
        The information matrix behind the parameter error.
    max_iter : int, default=100
        The most Newton steps.
    tol : float, default=1e-6
        The fit ends with a step shorter than this many standard errors.

    Attributes
    ----------
    reserves_ : DataFrame
        By origin and in a last row "total": ``latest``, ``ultimate``, ``reserve``, ``process_sd``,
        ``parameter_sd`` and ``total_sd``.
    cash_flows_ : DataFrame
        By future calendar period: the expected ``payment``, and the same three errors.
    params_ : Series
        The parameters by name. Unless the ties set the scale, the lags add up to 1.
    covariance_ : ndarray
        Of ``params_``.
    factors_ : dict of Series
        The factor of each "origin", "lag" and "diagonal".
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

    _cell_columns: list[Any]
    _grid: dict[str, Any]
    _structure: dict[str, Any]
    _exposure: Array
    params_: pd.Series
    reserves_: pd.DataFrame

    def __init__(
        self,
        distribution: Any = "overdispersed_poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        origin: dict[Any, Any] | None = None,
        lag: dict[Any, Any] | None = None,
        diagonal: dict[int, Any] | None = None,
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
        self.exposure_column = exposure_column
        self.covariance = covariance
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.categorical = False, True
        return tags

    def _resolve_family(self) -> Family:
        family = Family.resolve(self.distribution, self.power, self.dispersion, "identity")
        if family.needs_claims:
            raise ValueError(
                f"dispersion={self.dispersion!r} needs single claims, which a triangle does not "
                "have. Use 'pearson' or 'mle', or estimate it from the claims and pass the number."
            )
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
        family = self._resolve_family()
        check_choice("covariance", self.covariance, ("expected", "observed"))
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        frame = Frame(X)
        inputs = Inputs.of(self, frame, sample_weight=sample_weight, exposure=exposure)
        y = None if y is None else read_vector(y, "y", frame.n_rows, frame.index)
        exposure = inputs.read(frame, "exposure", exposure)
        sample = replace(inputs, exposure_column=None).sample(frame, y, sample_weight, exposure)
        if not len(sample.block.y):
            raise ValueError(
                "Every cell has a weight or exposure of zero: there is nothing to fit."
            )
        grid, i, j = read_cells(frame)
        check_triangle(frame, grid, i, j, y)
        if exposure is None and "exposure" in frame and self.origin is not None:
            warn(
                "X has a column 'exposure' that is not used, so the ties are between ultimates and "
                "not between loss ratios. Set exposure_column='exposure', or drop the column."
            )
        volume = by_origin(np.ones(len(i)) if exposure is None else exposure, i, grid.origins)
        grid, structure = read_ties(grid, self.origin, self.lag, self.diagonal)
        check_numbers_of_origins(structure, exposure is not None)
        rows = np.arange(len(i)) if sample.frame.positions is None else sample.frame.positions
        codes = structure.codes(grid, i[rows], j[rows])
        settings = family, Control(int(self.max_iter), self.tol), self.covariance
        triangle = Triangle(grid, structure, codes, sample.block, rows, *settings)
        gaps = locate_gaps(frame, grid, j)
        with threads():
            result = fit_triangle(
                with_gaps(triangle, gaps, merged(gaps, i, j)), np.flatnonzero(volume == 0)
            )

        state = {name: x for name, x in result.attributes.items() if name not in _NOT_KEPT}
        state |= inputs.attributes() | {
            "params_": pd.Series(result.theta, structure.names),
            "_inputs": inputs,
            "_family": family,
            "_uncertainty": result.uncertainty,
            "_cell_columns": cell_columns(frame),
            "_grid": grid._asdict(),
            "_structure": structure._asdict(),
            "_exposure": volume,
        }
        paid = y + frame.numbers(GAP_AMOUNT) if GAP_AMOUNT in frame else y
        trial = object.__new__(type(self))._adopt(state)
        return self._adopt(state | trial._tables(np.bincount(i, paid)))

    def _layout(self) -> tuple[Grid, Structure, Array]:
        self._check_fitted()
        return Grid(**self._grid), Structure(**self._structure), self.params_.to_numpy()

    def _runoff(self) -> tuple[Runoff, Array, Array]:
        """The future cells in which something is expected, and their origins and diagonals."""
        grid, structure, theta = self._layout()
        codes = structure.codes(grid, *np.nonzero(grid.future))
        codes = codes[:, structure.means(theta, codes) * self._exposure[codes[0]] != 0]
        mean, weight = structure.means(theta, codes), self._exposure[codes[0]]
        at = Parameters(mean, self.dispersion_, self.power_ or 0.0, weight, self.shape_params_)
        signed = self._family.support == "real" and not is_mirrored(self._family)
        jacobian, covariance = structure.jacobian(theta, codes), self._uncertainty.covariance.core
        runoff = Runoff(self._law, at, signed, jacobian, covariance)
        return runoff, codes[0], codes[2] - structure.ends[2]

    def _tables(self, latest: Array) -> dict[str, Any]:
        """The fitted attributes that follow from the parameters."""
        (grid, structure, theta), (runoff, origins, diagonals) = self._layout(), self._runoff()
        reserves = runoff.table(origins, len(grid.origins), "reserve")
        reserves.insert(0, "latest", np.append(latest, latest.sum()))
        reserves.insert(1, "ultimate", reserves["latest"] + reserves["reserve"])
        reserves.index = pd.Index([*grid.origins, "total"], dtype=object, name="origin")
        due = np.unique(np.maximum(grid.diagonals[grid.future], grid.latest + 1))
        flows = runoff.table(np.searchsorted(due, diagonals), len(due), "payment").iloc[:-1]
        factors = np.split(structure.factors(theta), structure.ends[1:3])
        labels = grid.origins, grid.lags, pd.Index(np.arange(len(factors[2])), name="diagonal")
        return {
            "reserves_": reserves,
            "cash_flows_": flows.set_axis(grid.periods[due]),
            "factors_": dict(zip(AXES, map(pd.Series, factors, labels), strict=True)),
        }

    def simulate(self, n: int = 10_000, random_state: Any = None) -> pd.DataFrame:
        """Draw the run-off, with parameter error and process error.

        Each draw takes means for the future cells with the covariance of their estimates, and then
        payments about these means. The draws are centred on ``reserves_``.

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
        self._check_fitted()
        check_values(int(n), len(self.reserves_), "The draws", "Lower n, or draw in batches.")
        runoff, origins, _ = self._runoff()
        reserve, error = self.reserves_[["reserve", "total_sd"]].iloc[-1]
        if np.isnan(error) or not np.isfinite(reserve):
            raise ValueError(
                "The model has no finite reserve or no estimate of its errors, as fit warned, so "
                "there is nothing to draw from. Tie parameters, or give the dispersion as a number."
            )
        draws = runoff.simulate(origins, len(self.reserves_) - 1, int(n), generator(random_state))
        mean, spread = draws[:, -1].mean(), draws[:, -1].std()
        off = abs(mean - reserve) > 5 * error / n**0.5 + 0.02 * abs(reserve)
        off |= abs(spread - error) > 0.25 * error + 1e-9 * abs(reserve)
        if (off and n >= 1000) or np.isinf(error):
            warn(
                f"The draws have mean {mean:,.6g} and standard deviation {spread:,.6g}, against "
                f"{reserve:,.6g} and {error:,.6g} in reserves_. Some factors are too uncertain, or "
                "the tails too heavy, for the percentiles to be trusted. Tie thin origins or lags."
            )
        return pd.DataFrame(draws, columns=self.reserves_.index, copy=False)

    def _codes(self, frame: Frame) -> Array:
        grid, structure, _ = self._layout()
        origin, lag = (frame.column(name) for name in self._cell_columns)
        i, j = positions(origin, grid.origins, "origin"), positions(lag, grid.lags, "lag")
        codes = structure.codes(grid, i, j)
        return codes if frame.positions is None else codes[:, frame.positions]

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        if offset is not None:
            raise ValueError("A ReserveRegressor takes no offset. Use exposure, or fix a factor.")
        _, structure, theta = self._layout()
        return structure.means(theta, self._codes(frame))

    def _mean_variance(self, frame: Frame, mean: Array) -> Array:
        _, structure, theta = self._layout()
        jacobian = structure.jacobian(theta, self._codes(frame))
        return variances(jacobian, self._uncertainty.covariance.core)

    def _mean_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        """A Wald interval; on the log scale where a mean cannot change its sign."""
        mean = self._rate(frame, offset)
        reach = stats.t.isf((1 - level) / 2, self._uncertainty.df)
        reach = np.outer(reach * np.sqrt(self._mean_variance(frame, mean)), [-1, 1])
        if self._family.support == "real" and not is_mirrored(self._family):
            return mean[:, None] + reach
        with np.errstate(over="ignore"):
            return mean[:, None] * np.exp(reach / np.where(mean == 0, 1.0, mean)[:, None])

    @property
    def _law(self) -> Law:
        law = super()._law
        return MirroredLaw(**vars(law)) if is_mirrored(self._family) else law

    def _check_outcomes(self, sample: Sample) -> None:
        live = self._rate(sample.frame, None) != 0
        super()._check_outcomes(Sample(sample.frame.keep(live), sample.block[np.flatnonzero(live)]))

    def _distribution(self, sample: Sample) -> Any:
        self._check_density()
        at = self._parameters(sample)
        mirrored = is_mirrored(self._family) and (at.mean < 0).any()
        kind = MirroredDistribution if mirrored else PredictiveDistribution
        return kind(self._family.distribution, at, np.where(at.mean == 0, 0.0, sample.scale))

    def predict_distribution(
        self, X: Table, exposure: Vector = None, offset: Vector = None, sample_weight: Vector = None
    ) -> Any:
        """The distribution of each cell's payment, given the parameters; see `GLZRegressor`."""
        negative = self._rate(self._frame(X), None) < 0
        if is_mirrored(self._family) and negative.any():
            raise ValueError(
                f"The mean is negative in {which_rows(negative)}, which this distribution cannot "
                "have. Use simulate or predict_interval, or distribution='normal' with power=1."
            )
        return super().predict_distribution(X, exposure, offset, sample_weight)

    def residuals(
        self,
        X: Table,
        y: Vector,
        kind: str = "deviance",
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        random_state: Any = None,
    ) -> Array:
        """Each cell's residual, as for `GLZRegressor`; NaN, unless raw, where the mean is 0."""
        with np.errstate(all="ignore"):
            out = super().residuals(X, y, kind, sample_weight, exposure, offset, random_state)
        frame = self._frame(X)
        certain = (self._rate(frame, None) == 0) & (kind != "response")
        return np.where(certain, np.nan, out)

    @property
    def covariance_(self) -> Array:
        """The covariance of ``params_``; NaN for a parameter that is held at 0."""
        self._check_fitted()
        fixed = self._uncertainty.fixed
        return np.where(fixed | fixed[:, None], np.nan, self._uncertainty.covariance.core)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter with its standard error, Wald test and confidence interval."""
        errors = np.sqrt(self.covariance_.diagonal().clip(0))
        names, values = list(self.params_.index), self.params_.to_numpy()
        return coefficient_table(names, values, errors, self._uncertainty.df, level)

    def summary(self) -> Summary:
        """The fit, the parameters and the reserves: text in a terminal, HTML in a notebook."""
        table, notes = self.coef_table().rename_axis("parameter"), scalar_notes(self)
        facts = {k: x for k, x in fit_facts(self).items() if k not in ("Link", "Null deviance")}
        if self._uncertainty.fixed.any():
            notes.append("No standard error: held at 0, since nothing was paid there.")
        notes.append(f"The reserve runs to lag {self._grid['lags'][-1]}.")
        reserves = self.reserves_.rename(lambda x: str(x).removesuffix(" 00:00:00"))
        return Summary.build(
            type(self).__name__, facts, [table, scalar_table(self), reserves], notes
        )
