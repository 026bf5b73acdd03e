"""ter Berg's Bayesian estimator: a uniform prior on a convex set, integrated by Monte Carlo."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from skglz._estimators._base.linear import LinearRegressor
from skglz._messages import check_choice, check_level
from skglz._model._display.render import Summary
from skglz._model._display.summary import posterior_table, summarise
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._likelihood.deviance import rates_over_actual
from skglz._model._likelihood.spec import Constraint, Term
from skglz._model._methods.bayes import fit_posterior
from skglz._random import Seed, generator
from skglz._typing import Table, Vector
from skglz.distributions import Distribution


class BayesianGLZRegressor(LinearRegressor[PosteriorModel]):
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
    fitted_over_actual_ : float
        The total of ``predict`` over that of y, in the training rows.
    effective_sample_size_ : float
        The smallest effective sample size of any parameter.

    Notes
    -----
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

    def __init__(
        self,
        distribution: str | Distribution = "poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: Sequence[Term] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        constraints: Sequence[Constraint] | None = None,
        n_draws: int = 4000,
        random_state: Seed = None,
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
        spec = self._spec()
        rng = generator(self.random_state)
        data = self._data(X, y=y, sample_weight=sample_weight, exposure=exposure, offset=offset)
        model = fit_posterior(spec, data, self.n_draws, rng)
        # The predictions are posterior means, so their total is not that of the mode.
        sample = data.sample()
        ratio = rates_over_actual(model.rate(sample.frame, sample.offset), sample)
        statistics = replace(model.statistics, fitted_over_actual=ratio)
        return self._adopt(replace(model, statistics=statistics))

    def _attributes(self, model: PosteriorModel) -> dict[str, Any]:
        """Add the posterior draws and their effective number to the public fitted attributes."""
        return super()._attributes(model) | {
            "draws_": model.draws,
            "parameter_draws_": dict(model.scalar_draws),
            "effective_sample_size_": model.effective_size,
        }

    def credible_interval(self, level: float = 0.95, kind: str = "central") -> pd.DataFrame:
        """The ``lower`` and ``upper`` ends for each coefficient, and then each further parameter.

        Parameters
        ----------
        level : float, default=0.95
            The posterior probability inside.
        kind : {"central", "hdi"}, default="central"
            Equal tails, or the highest-density interval, which is the shortest.
        """
        model = self._fitted()
        check_level(level)
        check_choice("kind", kind, ("central", "hdi"))
        names = [*model.predictors.names, *model.scalar_draws]
        return pd.DataFrame(model.credible_intervals(level, kind), names, ["lower", "upper"])

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's posterior mean and standard deviation, with intervals.

        ``lower`` and ``upper`` are the central credible interval, ``hdi_lower`` and ``hdi_upper``
        the highest-density one, ``p_value`` twice the probability of the less likely sign, and
        ``ess`` the effective sample size.
        """
        return posterior_table(self._fitted(), level)

    def summary(self) -> Summary:
        """The model and its posterior: text in a terminal, HTML in a notebook."""
        model = self._fitted()
        table = self.coef_table().drop(columns=["statistic", "p_value"])
        # A fact that is None is left out of the summary.
        facts = {
            "Iterations": None,
            "Draws": len(model.draws),
            "Effective draws": round(model.effective_size),
        }
        if "dispersion" in model.scalar_draws:
            facts["Dispersion"] = None
        return summarise(model, table, **facts)
