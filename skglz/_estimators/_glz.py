"""`GLZRegressor`, the core estimator. Its base classes in `_base` hold most of its methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

from skglz._estimators._base.truncation import RecordedRegressor
from skglz._model._likelihood.spec import Constraint, Term
from skglz._typing import Table, Vector
from skglz.distributions import Distribution


class GLZRegressor(RecordedRegressor):
    """A generalised linear model, within the exponential family or beyond it.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="poisson"
        Such as "poisson", "overdispersed_poisson", "negative_binomial", "binomial", "gamma",
        "inverse_gaussian", "lognormal", "normal" or "tweedie".
    power : float, "mle" or None, default=None
        The power of the mean in the variance: the distribution's usual one, a number, or the
        maximum likelihood estimate.
    dispersion : str or float, default="auto"
        "pearson", "deviance", "mle", "rosenlund", "rosenlund_fitted" or a number. Under "auto" an
        exponential family takes Pearson's for its standard errors, as R does, and the likelihood's
        for its predictive distribution; other distributions take the likelihood's for both.
    link : {"auto", "log", "identity", "inverse", "sqrt", "logit"}, default="auto"
        "auto" is log, but identity for a distribution on the whole line and logit for the binomial.
    terms : list, optional
        Column names and objects from `skglz.terms`. By default every column but those named
        below: text, category and boolean columns as factors, and numbers as numbers.
    shape_terms : dict, optional
        Terms for the distribution's further parameters, such as ``{"zero": ["Area"]}``. Each has
        an intercept, and the logit link for a share, the log if it is positive, else the identity.
    exposure_column, offset_column : str or int, optional
        Columns of X, which then follow their rows through any splitter, pipeline and scorer.
    deductible_column, limit_column : str or int, optional
        Columns of X, for a y that is one loss from the ground up. A loss is recorded only if it
        exceeds its deductible, and a y at or above its limit says only that the loss reached the
        limit. A missing or infinite limit means no limit. ``score`` and ``log_likelihood_`` allow
        for both. ``predict`` is the mean from the ground up, and ``predict_payment`` the mean
        payment within the layer.
    fit_intercept : bool, default=True
        Without an intercept the first factor keeps all its levels.
    alpha : float, default=0
        Minimise ``deviance / (2 * total weight) + alpha * (l1_ratio * sum(abs(coef)) +
        (1 - l1_ratio) * sum(coef**2) / 2)``. A penalised factor keeps all its levels.
    l1_ratio : float, default=0
        From 0, the ridge, to 1, the lasso.
    constraints : list, optional
        Objects from `skglz.constraints`.
    covariance : {"expected", "observed", "hc0", "hc1", "hc3", "cluster"}, default="expected"
        The inverse of either information matrix, or a sandwich.
    weight_type : {"prior", "frequency"}, default="prior"
        Whether ``sample_weight`` divides a row's variance or counts its repeats.
    handle_unknown : {"error", "base", "neutral"}, default="error"
        A level not seen in ``fit`` is refused, priced as the base level, or given the coefficient
        0, which for a penalised factor is the portfolio's mean.
    max_iter : int, default=100
        The maximum number of Newton iterations.
    tol : float, default=1e-6
        The fit ends with a step shorter than this many standard errors.
    warm_start : bool, default=False
        Start from the last fit, if it had the same coefficients.
    verbose : bool, default=False
        Print each iteration.

    Attributes
    ----------
    coef_, coef_names_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    covariance_ : ndarray
        Of the intercept, if there is one, and ``coef_``.
    power_ : float or None
    power_std_error_, power_interval_ : float, pair of float
        With ``power="mle"``: the standard error and the 95% profile likelihood interval.
    dispersion_ : float
        The dispersion behind ``covariance_``.
    predictive_dispersion_ : float
        The dispersion behind ``score``, ``log_likelihood_`` and ``predict_distribution``.
    shape_params_ : dict
        The distribution's further parameters. One with ``shape_terms`` has attributes such as
        ``zero_coef_``, ``zero_coef_names_`` and ``zero_intercept_`` instead.
    log_likelihood_, deviance_, null_deviance_, aic_, aicc_, bic_ : float
        With a deductible or a limit there is no deviance, and both are NaN.
    n_samples_, n_parameters_, df_resid_ : float
        The rows that count, the effective number of all estimated parameters, and the rows less the
        effective number of coefficients.
    edf_, smoothing_ : dict
        Each term's effective degrees of freedom, and each smooth's penalty weight.
    variances_ : dict
        The variance of each `Credibility` term by its column, on the scale of the linear predictor,
        and those of `Steps` and of shrunk interactions.
    active_constraints_ : list of str
    n_iter_ : int
    converged_ : bool
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> policies = pd.DataFrame({"area": list("aaabbb"), "years": [1, 1, 1, 1, 0.5, 0.5]})
    >>> model = GLZRegressor("poisson", exposure_column="years").fit(policies, [1, 2, 3, 2, 4, 2])
    >>> model.predict_rate(pd.DataFrame({"area": ["a", "b"]})).round(6)
    array([2., 4.])
    """

    _fits_dask = True

    def __init__(
        self,
        distribution: str | Distribution = "poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: Sequence[Term] | None = None,
        shape_terms: Mapping[str, Sequence[Term] | None] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        deductible_column: str | int | None = None,
        limit_column: str | int | None = None,
        fit_intercept: bool = True,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        constraints: Sequence[Constraint] | None = None,
        covariance: str = "expected",
        weight_type: str = "prior",
        handle_unknown: str = "error",
        max_iter: int = 100,
        tol: float = 1e-6,
        warm_start: bool = False,
        verbose: bool = False,
    ) -> None:
        self.distribution = distribution
        self.power = power
        self.dispersion = dispersion
        self.link = link
        self.terms = terms
        self.shape_terms = shape_terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.deductible_column = deductible_column
        self.limit_column = limit_column
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.covariance = covariance
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        sum_squares: Vector = None,
        cluster: Vector = None,
        claim_count: Vector = None,
    ) -> Self:
        """Fit the model. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : table or array of shape (n_samples, n_features)
            A pandas, polars or Arrow table, a NumPy array or a SciPy sparse matrix. Or a Dask
            DataFrame, with the other arguments as Dask Series.
        y : array of shape (n_samples,)
            A total over each row's exposure.
        sample_weight : array of shape (n_samples,), optional
            See ``weight_type``. Rows of weight 0 count for nothing.
        exposure : array of shape (n_samples,), optional
            The years insured or, for a severity, the number of claims. The fit is that of
            ``y / exposure`` with these weights.
        offset : array of shape (n_samples,), optional
            Added to the linear predictor.
        sum_squares : array of shape (n_samples,), optional
            Each row's sum of squared single claims, for Rosenlund's dispersions.
        cluster : array of shape (n_samples,), optional
            Labels of groups of dependent rows, for ``covariance="cluster"``.
        claim_count : array of shape (n_samples,), optional
            For a Tweedie, the number of claims behind each row. The fit and ``log_likelihood_`` are
            then those of counts and amounts together; ``score`` stays that of the amounts.
        """
        return self._fit(
            self._spec(),
            X,
            y=y,
            sample_weight=sample_weight,
            exposure=exposure,
            offset=offset,
            sum_squares=sum_squares,
            cluster=cluster,
            claim_count=claim_count,
        )
