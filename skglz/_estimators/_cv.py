"""The estimator that chooses the strength of its penalty by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Sized
from typing import Any, Self

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from tqdm import tqdm

from skglz._data._frame import Frame
from skglz._data._inputs import refuse_column_name
from skglz._data._values import read_vector
from skglz._estimators._base.linear import LinearRegressor
from skglz._messages import check_limit, check_number
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import Constraint, Term
from skglz._model._methods.cross_validation import fit_by_cross_validation
from skglz._typing import Array, Table, Vector
from skglz.distributions import Distribution

#: The maximum number of alphas to try. Each takes a fit in every fold.
_MAX_ALPHAS = 10_000
#: The maximum number of folds. Each takes a fit for every alpha.
_MAX_FOLDS = 10_000


class GLZRegressorCV(LinearRegressor[FittedModel]):
    """A `GLZRegressor` whose ``alpha`` is chosen by cross-validation.

    The data are encoded once, and each fit starts from that at the next larger alpha. A level that
    a fold's training part lacks is priced at the portfolio's mean.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="poisson"
    alphas : int or sequence of float, default=20
        The positive values to try, or how many to spread over the range in which they matter.
        At most 10,000, and 50 million over all coefficients.
    cv : int, splitter or iterable of (train, test), default=5
        A number asks for that many shuffled folds, always the same ones. At most 10,000 folds.
    progress : bool, default=False
        Show a progress bar.
    power, dispersion, link, terms, exposure_column, offset_column, fit_intercept, l1_ratio
        As for `GLZRegressor`.
    constraints, covariance, weight_type, handle_unknown, max_iter, tol
        As for `GLZRegressor`.

    Attributes
    ----------
    alpha_ : float
        The alpha with the least loss, averaged over the folds by ``fold_weights_``. The model is
        refitted to all rows with it.
    alphas_ : ndarray of shape (n_alphas,)
        In falling order.
    loss_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out deviance per unit of weight for an exponential family of fixed power, and else
        minus the mean log-likelihood. NaN for a fold that is skipped, as a part has no weight.
    fold_weights_ : ndarray of shape (n_folds,)
        What each fold's loss is a mean over: its held-out weight, or else its rows.
    coef_path_ : ndarray of shape (n_alphas, n_coefficients)
        ``coef_`` on all rows, for each alpha.

    Notes
    -----
    The other attributes are those of `GLZRegressor`.

    Examples
    --------
    >>> from skglz import GLZRegressorCV
    >>> from skglz.datasets import make_portfolio
    >>> policies = make_portfolio(20_000, spatial=True).policies
    >>> model = GLZRegressorCV(terms=["Postcode"], exposure_column="Exposure", alphas=8)
    >>> model.fit(policies, policies["ClaimNb"]).loss_path_.shape
    (8, 5)
    """

    def __init__(
        self,
        distribution: str | Distribution = "poisson",
        *,
        alphas: int | Vector = 20,
        l1_ratio: float = 0.0,
        cv: Any = 5,
        progress: bool = False,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: Sequence[Term] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        constraints: Sequence[Constraint] | None = None,
        covariance: str = "expected",
        weight_type: str = "prior",
        handle_unknown: str = "error",
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        self.distribution = distribution
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.progress = progress
        self.power = power
        self.dispersion = dispersion
        self.link = link
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.fit_intercept = fit_intercept
        self.constraints = constraints
        self.covariance = covariance
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol

    def get_metadata_routing(self) -> MetadataRequest:
        """The metadata that the model asks for: ``groups`` too, if its splitter uses them."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            wanted = get_routing_for_object(self.cv).consumes("split", ["groups"])
            request.fit.add_request(param="groups", alias=bool(wanted))
        return request

    def _alphas(self) -> Array | int:
        """Check ``alphas``, and give its values in falling order, or their requested number."""
        has_dimensions = getattr(self.alphas, "ndim", 1) > 0
        if not (isinstance(self.alphas, Sized) and has_dimensions):
            check_number("alphas", self.alphas, lower=1, whole=True)
            check_limit("alphas", int(self.alphas), _MAX_ALPHAS)
            return int(self.alphas)
        check_limit("alphas", len(self.alphas), _MAX_ALPHAS)
        alphas = np.unique(read_vector(self.alphas, "alphas"))[::-1].copy()
        if not len(alphas) or alphas[-1] <= 0:
            raise ValueError(f"alphas must be positive; got {self.alphas!r}. Try 1e-10 for 0.")
        return alphas

    def _folds(self, n_rows: int, y: Vector, groups: Vector) -> tuple[Iterator[Any], int]:
        """Give an iterator over the (train, test) indices of the folds, and their number.

        They come one at a time, since each fold's indices are as long as the data.
        """
        if isinstance(self.cv, int | np.integer):
            splitter = KFold(self.cv, shuffle=True, random_state=0)
        else:
            splitter = check_cv(self.cv)
        X_without_columns = np.empty((n_rows, 0))
        arguments = X_without_columns, np.asarray(y), groups
        if hasattr(splitter, "get_n_splits"):
            n_folds = splitter.get_n_splits(*arguments)
        else:
            n_folds = sum(1 for _ in splitter.split(*arguments))
        check_limit("folds in cv", n_folds, _MAX_FOLDS)
        return iter(splitter.split(*arguments)), n_folds

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        sum_squares: Vector = None,
        cluster: Vector = None,
        groups: Vector = None,
    ) -> Self:
        """Choose alpha and fit, as `GLZRegressor.fit` does; ``groups`` go to the splitter."""
        refuse_column_name("y", y)
        refuse_column_name("groups", groups)
        spec = self._spec()
        alphas = self._alphas()
        n_rows = Frame(X).n_rows
        folds, n_folds = self._folds(n_rows, y, groups)
        data = self._data(
            X,
            y=y,
            sample_weight=sample_weight,
            exposure=exposure,
            offset=offset,
            sum_squares=sum_squares,
            cluster=cluster,
            # The folds refer to the rows of X, of which the fit leaves out those without weight.
            position=np.arange(n_rows),
        )
        n_alphas = alphas if isinstance(alphas, int) else len(alphas)
        n_fits = n_alphas * (n_folds + 1)  # Each alpha is also fitted to all rows.
        with tqdm(
            desc="Cross-validating alpha", total=n_fits, unit="fit", disable=not self.progress
        ) as bar:
            model, path = fit_by_cross_validation(spec, data, alphas, folds, bar.update)
        slopes = path.coef[:, 1:] if spec.fit_intercept else path.coef
        return self._adopt(
            model,
            alphas_=path.alphas,
            loss_path_=path.losses,
            fold_weights_=path.fold_weights,
            coef_path_=np.ascontiguousarray(slopes),
        )

    def _attributes(self, model: FittedModel) -> dict[str, Any]:
        return super()._attributes(model) | {"alpha_": model.spec.alpha}
