"""ter Berg's Bayesian estimator: a uniform prior on a convex set, integrated by Monte Carlo."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skglz._design._arrow import Covariance
from skglz._design._frame import Frame
from skglz._estimators._fit import estimate
from skglz._estimators._inputs import Sample
from skglz._estimators._linear import LinearRegressor
from skglz._estimators._posterior import MOST_DRAWS, check_size, draw_posterior
from skglz._estimators._problem import Estimate
from skglz._estimators._report import summarise
from skglz._estimators._summary import Summary
from skglz._estimators._training import Training, read_settings
from skglz._messages import check_choice, check_level, check_number, first_few, warn
from skglz._random import generator
from skglz._solver._rows import threads
from skglz._solver._sampler import effective_sample_size
from skglz._typing import Array, Table, Vector
from skglz.distributions import Parameters, PredictiveDistribution
from skglz.distributions._ensemble import PosteriorPredictive

#: The posterior predictive distribution is a mixture over this many of the draws.
_MEMBERS = 200
#: Fewer effective draws than this leave a Monte Carlo error above 5% of a standard deviation.
_ENOUGH = 400


def highest_density(draws: Array, level: float) -> Array:
    """The shortest interval that holds this share of each column's draws."""
    ordered, inside = np.sort(draws, axis=0), int(np.ceil(level * len(draws)))
    first = np.argmin(ordered[inside - 1 :] - ordered[: len(draws) - inside + 1], axis=0)
    return np.take_along_axis(ordered, np.array([first, first + inside - 1]), axis=0).T


class BayesianGLZRegressor(LinearRegressor):
    """Posterior means under a prior that is uniform wherever the constraints hold.

    Where constrained maximum likelihood ties two levels together, this keeps them apart and in
    order, and gives honest intervals. The log dispersion, a free power and any shapes have flat
    priors too, and are integrated with the coefficients. A spline's penalty acts as a normal prior.

    Parameters
    ----------
    distribution, power, link, terms, exposure_column, offset_column, fit_intercept
        As for `GLZRegressor`.
    dispersion : "auto", "pearson", "deviance" or float, default="auto"
        "auto" integrates over it. Anything else fixes it; for a Poisson that widens the posterior.
    constraints : list, optional
        Objects from `skglz.constraints`.
    n_draws : int, default=4000
        The number of draws to keep: at most a million, and 20 million over all coefficients.
    random_state : int, Generator or None, default=None
        The same integer gives the same draws.
    weight_type, handle_unknown, max_iter, tol
        As for `GLZRegressor`; the last two concern the search for the mode.

    Attributes
    ----------
    draws_ : ndarray of shape (n_draws, n_coefficients)
        The intercept first.
    parameter_draws_ : dict of ndarray
        The draws of the dispersion, power and shapes that were integrated.
    coef_, intercept_, covariance_, dispersion_, power_, shape_params_
        The posterior's means and covariance.
    effective_sample_size_ : float
        The least over all parameters.

    The other attributes, such as ``log_likelihood_``, are those of `GLZRegressor` at the mode.
    ``predict`` is the posterior mean of each row's mean, and ``predict_distribution`` and ``score``
    mix over 200 of the draws.

    Examples
    --------
    >>> from skglz import BayesianGLZRegressor
    >>> from skglz.constraints import Monotone
    >>> model = BayesianGLZRegressor(constraints=[Monotone("x0")], random_state=0)
    >>> bool(model.fit([[0], [1]], [22, 18]).draws_[:, 1].min() > 0)
    True
    """

    draws_: Array
    parameter_draws_: dict[str, Array]
    effective_sample_size_: float
    _effective_sizes: Array

    def __init__(
        self,
        distribution: Any = "poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: list[Any] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        constraints: list[Any] | None = None,
        n_draws: int = 4000,
        random_state: Any = None,
        weight_type: str = "prior",
        handle_unknown: str = "error",
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        self.distribution = distribution
        self.power = power
        self.dispersion = dispersion
        self.link = link
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.fit_intercept = fit_intercept
        self.constraints = constraints
        self.n_draws = n_draws
        self.random_state = random_state
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> Self:
        """Draw from the posterior. The arguments are those of `GLZRegressor.fit`."""
        check_number("n_draws", self.n_draws, 20, MOST_DRAWS, whole=True)
        family, settings, n = self._resolve_family(), read_settings(self), int(self.n_draws)
        if family.needs_claims:
            raise ValueError(
                "Fit Rosenlund's dispersion with GLZRegressor, and pass it as a number."
            )
        rng = generator(self.random_state)
        with threads():
            training = Training.prepare(
                self, family, settings, X, y, sample_weight, exposure, offset
            )
            check_size(len(training.predictors.names), n)
            problem = training.problem()
            mode = estimate(problem)
            chains, scalars = draw_posterior(problem, mode, n, rng)
        size = len(problem.names)
        centred = chains.reshape(-1, size)[:n]
        by_chain = (chains.reshape(-1, size) @ training.predictors.uncentre().T).reshape(
            chains.shape
        )
        sizes = effective_sample_size(np.dstack([by_chain, *scalars.values()])).clip(max=n)
        least = float(np.nan_to_num(sizes, nan=n).min())
        if least < _ENOUGH:
            worst = first_few(np.array([*problem.names, *scalars])[sizes < _ENOUGH])
            warn(
                f"The effective sample size is only {least:.0f} ({worst}), so the posterior's "
                "summaries are noisy. Raise n_draws, or merge levels with little data."
            )

        others = {name: values.ravel()[:n] for name, values in scalars.items()}
        errors = {name: float(values.std(ddof=1)) for name, values in others.items()}
        covariance = Covariance(np.atleast_2d(np.cov(centred, rowvar=False)))
        uncertainty = replace(
            mode.uncertainty,
            kind="posterior",
            covariance=covariance,
            fixed=np.isnan(sizes[:size]) & (mode.uncertainty.escape == 0),
            df=np.inf,
            scalar_errors=errors,
        )
        attributes: dict[str, Any] = {
            k: x for k, x in mode.attributes.items() if k != "power_interval_"
        }
        attributes["active_constraints_"] = []
        for name, values in others.items():
            if name in attributes["shape_params_"]:
                attributes["shape_params_"][name] = float(values.mean())
            else:
                attributes[f"{name}_"] = float(values.mean())
        if "dispersion" in others:
            attributes["predictive_dispersion_"] = attributes["dispersion_"]
        if "power" in others:
            attributes["power_std_error_"] = errors["power"]
        state = training.state(Estimate(centred.mean(axis=0), uncertainty, attributes))
        draws = np.ascontiguousarray(by_chain.reshape(-1, size)[:n])
        state |= {"draws_": draws, "parameter_draws_": others, "effective_sample_size_": least}
        return self._adopt(state | {"_effective_sizes": sizes[:size]})

    def _rates(
        self, frame: Frame, offset: Array | None, draws: Array
    ) -> tuple[Iterator[Array], Array]:
        """Each distinct row's rate under each draw, a few rows at a time, and each row's number."""
        design = self._design(frame)
        cell = design.cells(offset)
        first, step = np.unique(cell, return_index=True)[1], max(2**21 // len(draws), 1)

        def chunks() -> Iterator[Array]:
            for rows in np.array_split(first, max(-(-len(first) // step), 1)):
                predictor = design[rows].matvec(draws.T)
                yield self._family.link.inverse(
                    predictor if offset is None else predictor + offset[rows, None]
                )

        return chunks(), cell

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        chunks, cell = self._rates(frame, offset, self.draws_)
        return np.concatenate([rates.mean(axis=1) for rates in chunks])[cell]

    def _mean_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        chunks, cell = self._rates(frame, offset, self.draws_)
        tails = [(1 - level) / 2, (1 + level) / 2]
        return np.vstack([np.quantile(rates, tails, axis=1).T for rates in chunks])[cell]

    def _distribution(self, sample: Sample) -> PosteriorPredictive:
        self._check_density()
        chosen = np.unique(np.linspace(0, len(self.draws_) - 1, _MEMBERS).astype(int))
        chunks, cell = self._rates(sample.frame, sample.block.offsets[0], self.draws_[chosen])
        rates, members = np.vstack(list(chunks)), []
        for rate, draw in zip(rates.T, chosen, strict=True):
            values = {"dispersion": self.predictive_dispersion_, "power": self.power_ or 0.0}
            values |= self.shape_params_ | {k: x[draw] for k, x in self.parameter_draws_.items()}
            dispersion, power = values.pop("dispersion"), values.pop("power")
            at = Parameters(rate[cell], dispersion, power, sample.block.weight, values)
            members.append(PredictiveDistribution(self._family.distribution, at, sample.scale))
        return PosteriorPredictive(members)

    def credible_interval(self, level: float = 0.95, kind: str = "central") -> pd.DataFrame:
        """The ``lower`` and ``upper`` ends for each coefficient, and then each further parameter.

        Parameters
        ----------
        level : float, default=0.95
            The posterior probability inside.
        kind : {"central", "hdi"}, default="central"
            Equal tails, or the highest-density interval, which is the shortest.
        """
        self._check_fitted()
        check_level(level)
        check_choice("kind", kind, ("central", "hdi"))
        draws = np.column_stack([self.draws_, *self.parameter_draws_.values()])
        tails = [(1 - level) / 2, (1 + level) / 2]
        ends = (
            highest_density(draws, level) if kind == "hdi" else np.quantile(draws, tails, axis=0).T
        )
        errors = self._errors()
        ends[np.flatnonzero(np.isinf(errors))] = -np.inf, np.inf
        return pd.DataFrame(
            ends, [*self._predictors.names, *self.parameter_draws_], ["lower", "upper"]
        )

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's posterior mean and standard deviation, with intervals.

        ``lower`` and ``upper`` are the central credible interval, ``hdi_lower`` and ``hdi_upper``
        the highest-density one, ``p_value`` twice the probability of the less likely sign, and
        ``ess`` the effective sample size.
        """
        table = super().coef_table(level)
        central, shortest = (
            self.credible_interval(level, k).to_numpy()[: len(table)] for k in ("central", "hdi")
        )
        positive = (self.draws_ > 0).mean(axis=0)
        table["p_value"] = np.where(
            np.isfinite(table.std_error), 2 * np.minimum(positive, 1 - positive), np.nan
        )
        table[["lower", "upper"]], table[["hdi_lower", "hdi_upper"]] = central, shortest
        return table.assign(ess=self._effective_sizes.round())

    def summary(self) -> Summary:
        """The model and its posterior: text in a terminal, HTML in a notebook."""
        table = self.coef_table().drop(columns=["statistic", "p_value"])
        facts = {
            "Iterations": None,
            "Draws": len(self.draws_),
            "Effective draws": round(self.effective_sample_size_),
        }
        if "dispersion" in self.parameter_draws_:
            facts["Dispersion"] = None
        return summarise(self, table, **facts)
