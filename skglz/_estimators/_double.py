"""The double GLM, with regressions for mean and dispersion, as in ter Berg's second paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self

from skglz._data._partitions import by_row
from skglz._estimators._base.truncation import RecordedRegressor
from skglz._model._likelihood.spec import Constraint, Term
from skglz._typing import Array, Table, Vector
from skglz.distributions import Distribution


class DoubleGLZRegressor(RecordedRegressor):
    """A model whose log dispersion is linear in terms of its own, fitted by joint likelihood.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="gamma"
        Any that has a dispersion. ter Berg's are "inverse_gaussian" with ``power=2`` and
        "log_scale_normal"; his shape coefficients are minus ``dispersion_coef_``.
    dispersion_terms : list, optional
        The terms of the log dispersion, given like ``terms``: by default the same, and ``[]``
        for a constant. It always has an intercept.
    power, link, terms, exposure_column, offset_column, fit_intercept, alpha, l1_ratio
        As for `GLZRegressor`. The offset belongs to the mean, and the penalty covers both
        predictors.
    shape_terms, deductible_column, limit_column
        As for `GLZRegressor`.
    constraints, covariance, weight_type, handle_unknown, max_iter, tol, warm_start, verbose
        As for `GLZRegressor`. The dispersion's coefficients are named like "dispersion:Area[B]".

    Attributes
    ----------
    dispersion_coef_, dispersion_coef_names_ : ndarray
    dispersion_intercept_ : float
    covariance_ : ndarray
        Of both predictors' coefficients, the mean's first.

    Notes
    -----
    The other attributes are those of `GLZRegressor`, without its two constant dispersions.

    Examples
    --------
    >>> from skglz import DoubleGLZRegressor
    >>> import pandas as pd
    >>> claims = pd.DataFrame({"area": list("aaaabbbb")})
    >>> model = DoubleGLZRegressor("normal").fit(claims, [9, 11, 9, 11, 17, 23, 17, 23])
    >>> model.predict_dispersion(claims.iloc[[0, -1]]).round(6)
    array([1., 9.])
    """

    _fits_dask = True

    def __init__(
        self,
        distribution: str | Distribution = "gamma",
        *,
        power: float | str | None = None,
        link: str = "auto",
        terms: Sequence[Term] | None = None,
        dispersion_terms: Sequence[Term] | None = None,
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
        self.link = link
        self.terms = terms
        self.dispersion_terms = dispersion_terms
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
        sum_reciprocals: Vector = None,
        cluster: Vector = None,
        claim_count: Vector = None,
    ) -> Self:
        """Fit both predictors.

        Parameters
        ----------
        X, y, sample_weight, exposure, offset, cluster, claim_count
            As for `GLZRegressor.fit`.
        sum_reciprocals : array of shape (n_samples,), optional
            For the inverse Gaussian, with the number of claims as the exposure: each row's sum of
            1 / claim. The fit is then that of the single claims, and so is ``log_likelihood_`` but
            for their term ``-1.5 * sum(ln(claim))``.
        """
        terms = self.terms if self.dispersion_terms is None else self.dispersion_terms
        spec = self._spec(dispersion=terms)
        if not (spec.family.distribution.has_dispersion and spec.family.has_density):
            raise ValueError(
                f"The {spec.family.label} distribution has no likelihood with a dispersion to "
                "model at this power. Use one that has, such as 'negative_binomial', 'gamma' or "
                "'tweedie' with a power of at least 1."
            )
        return self._fit(
            spec,
            X,
            y=y,
            sample_weight=sample_weight,
            exposure=exposure,
            offset=offset,
            sum_reciprocals=sum_reciprocals,
            cluster=cluster,
            claim_count=claim_count,
        )

    def predict_dispersion(self, X: Table) -> Array:
        """Each row's dispersion, for one unit of weight."""
        return by_row(partial(self._fitted().predict_parameter, "dispersion"), X)
