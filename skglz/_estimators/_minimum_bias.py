"""Multiplicative factors by the iteration of Fu and Wu."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from skglz._estimators._base.regressor import Regressor
from skglz._model._methods.minimum_bias import MinimumBiasModel, fit_minimum_bias
from skglz._typing import Table, Vector


class MinimumBiasRegressor(Regressor[MinimumBiasModel]):
    """A multiplicative plan by the minimum-bias iteration of Fu and Wu. Every column is a factor.

    In turn, each level's factor becomes ``(sum(w u**(r - s) q**s) / sum(w u**r))**(1 / s)`` over
    its rows, where q is the rate, w the weight and u the product of the other factors. This is the
    log-link fit of ``q**s`` with variance power ``2 - r / s``.

    Parameters
    ----------
    r : float, default=1
        At ``s=1``: 1 is Bailey's balance principle, the Poisson fit and the chain ladder; 2 is
        least squares, 0 the gamma fit and -1 the inverse Gaussian.
    s : float, default=1
        The fit estimates ``E(q**s)**(1 / s)``, so the mean only at 1; 0 is the geometric mean.
        A negative y needs ``s=1``, and a zero ``s > 0``.
    exposure_column : str or int, optional
        The column of X that holds the exposure, and is no factor.
    handle_unknown : {"auto", "error", "base"}, default="auto"
        A level not seen in ``fit`` is refused, or priced as the base level. "auto" refuses it too,
        except in a column of fractional numbers, where it takes the nearest level and warns.
    max_iter : int, default=1000
        The maximum number of sweeps over all factors.
    tol : float, default=1e-10
        The iteration ends when no factor changes by more than this share.

    Attributes
    ----------
    factors_ : dict of Series
        For each column the relativity of each level; the level of most weight has 1.
    base_rate_ : float
        The rate at the base levels. A prediction is this times the factors and the exposure.
    n_iter_ : int
    converged_ : bool
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import MinimumBiasRegressor
    >>> cells = pd.DataFrame({"age": ["old", "old", "young", "young"], "area": [1, 2, 1, 2]})
    >>> model = MinimumBiasRegressor().fit(cells, [100, 150, 200, 300], sample_weight=[9, 5, 3, 1])
    >>> model.factors_["area"].round(6).to_dict()
    {1: 1.0, 2: 1.5}
    """

    factors_: dict[Any, pd.Series]
    base_rate_: float

    # The iteration assumes no distribution, so these inherited methods are hidden.
    predict_distribution = available_if(lambda _: False)(Regressor.predict_distribution)
    predict_interval = available_if(lambda _: False)(Regressor.predict_interval)

    def __init__(
        self,
        r: float = 1,
        s: float = 1,
        *,
        exposure_column: str | int | None = None,
        handle_unknown: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
    ) -> None:
        self.r = r
        self.s = s
        self.exposure_column = exposure_column
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self, X: Table, y: Vector, sample_weight: Vector = None, exposure: Vector = None
    ) -> Self:
        """Fit the factors. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : table or array of shape (n_samples, n_features)
        y : array of shape (n_samples,)
            A total over each row's exposure.
        sample_weight, exposure : array of shape (n_samples,), optional
            The iteration fits ``y / exposure`` with their product as its weights.
        """
        data = self._data(X, y=y, sample_weight=sample_weight, exposure=exposure)
        model = fit_minimum_bias(data, self.r, self.s, self.handle_unknown, self.max_iter, self.tol)
        return self._adopt(model)

    def _attributes(self, model: MinimumBiasModel) -> dict[str, Any]:
        """Derive the public fitted attributes; ``factors_`` has each column's relativities."""
        factors = {}
        for term, relativities in zip(model.terms, model.factors, strict=True):
            levels = pd.Index(term.levels, name=term.column)
            factors[term.column] = pd.Series(relativities, index=levels, copy=True)
        return super()._attributes(model) | {
            "factors_": factors,
            "base_rate_": model.base_rate,
            "n_iter_": model.n_iter,
            "converged_": model.converged,
        }

    def _with_edits(self, model: MinimumBiasModel) -> MinimumBiasModel:
        """Put into the model the relativities, base rate and rule that a user may have edited."""
        factors = [factor.to_numpy() for factor in self.factors_.values()]
        return replace(
            model, factors=factors, base_rate=self.base_rate_, handle_unknown=self.handle_unknown
        )

    def score(  # type: ignore[override]
        self, X: Table, y: Vector, sample_weight: Vector = None, exposure: Vector = None
    ) -> float:
        """R² of the rates, weighted as in ``fit``. There is no likelihood to score by."""
        model = self._fitted()
        sample = model.inputs.observed("score", X, y, sample_weight, exposure)
        predicted_rate = model.rate(sample.frame, offset=None)
        return float(r2_score(sample.y, predicted_rate, sample_weight=sample.weight))
