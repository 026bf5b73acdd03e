"""The estimator that chooses its own terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.utils import Tags
from tqdm import tqdm

from skglz._estimators._base.truncation import RecordedRegressor
from skglz._messages import check_flag, check_number
from skglz._model._auto.search import search
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import Constraint, Term
from skglz._random import Seed
from skglz._typing import Table, Vector
from skglz.distributions import Distribution


class AutoGLZRegressor(RecordedRegressor):
    """A tariff that builds itself from a raw table: a GLM about as accurate as gradient boosting.

    It gives each number or ordered factor `Steps` and each other factor `Credibility`, leaves out
    the columns that show no more than chance, finds the interactions, and shrinks everything by its
    evidence. The result is an ordinary model, with rating tables and standard errors.

    Parameters
    ----------
    distribution, power, dispersion, link
        As for `GLZRegressor`.
    terms : list, optional
        A column name is left to the search, and an object from `skglz.terms` is kept as it is. By
        default every column but the exposure and the offset is left to the search.
    max_interactions : int, default=12
        The maximum number of pairs of columns that the search adds; 0 gives main effects only.
    constraints : list, optional
        Objects from `skglz.constraints`. A `Monotone` column is always in the model, and in no
        interaction, so that the constraint holds for every risk.
    exposure_column, offset_column, weight_type
        As for `GLZRegressor`. With the current tariff as the offset, it finds what that misses.
    handle_unknown : {"error", "base", "neutral"}, default="error"
        For the terms that you give. Those of the search price a new level at the portfolio, and a
        missing number that the fit never met at the median.
    progress : bool, default=False
        Show each step of the search.
    random_state : int or Generator, optional
        Has no effect: the search draws no random numbers.

    Attributes
    ----------
    terms_ : list
        The terms with their variances. A `GLZRegressor` of these gives the same predictions.
    selection_ : DataFrame
        For each ``candidate``: its kind of ``term``, its ``gain`` in the restricted log-likelihood
        beside the other terms, whether it was ``taken``, and the ``reason``.
    coef_, intercept_, variances_, ...
        All those of `GLZRegressor`.

    Examples
    --------
    >>> from skglz import AutoGLZRegressor
    >>> from skglz.datasets import make_portfolio
    >>> policies = make_portfolio(20_000).policies
    >>> X = policies[["IDpol", "Area", "BonusMalus", "Exposure"]]
    >>> model = AutoGLZRegressor(exposure_column="Exposure").fit(X, policies.ClaimNb)
    >>> model.selection_[["candidate", "taken", "reason"]]
             candidate  taken                     reason
    0       BonusMalus   True     gains more than chance
    1             Area   True     gains more than chance
    2  Area:BonusMalus  False  gains no more than chance
    3            IDpol  False              an identifier
    """

    _fits_dask = True
    terms_: list[Any]
    selection_: pd.DataFrame

    def __init__(
        self,
        distribution: str | Distribution = "poisson",
        *,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: Sequence[Term] | None = None,
        max_interactions: int = 12,
        constraints: Sequence[Constraint] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        weight_type: str = "prior",
        handle_unknown: str = "error",
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.distribution = distribution
        self.power = power
        self.dispersion = dispersion
        self.link = link
        self.terms = terms
        self.max_interactions = max_interactions
        self.constraints = constraints
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown
        self.progress = progress
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _attributes(self, model: FittedModel) -> dict[str, Any]:
        """Add ``terms_``, the terms that the search chose, to the public fitted attributes."""
        return super()._attributes(model) | {"terms_": list(model.spec.terms["mean"] or ())}

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        sum_squares: Vector = None,
        claim_count: Vector = None,
    ) -> Self:
        """Choose the terms and fit them. The arguments are those of `GLZRegressor.fit`."""
        check_number("max_interactions", self.max_interactions, lower=0, whole=True)
        check_flag("progress", self.progress)
        arguments = {
            "y": y,
            "sample_weight": sample_weight,
            "exposure": exposure,
            "offset": offset,
            "sum_squares": sum_squares,
            "claim_count": claim_count,
        }
        spec = replace(self._spec(), observation=self._observation(arguments))
        spec.observation.check(spec.family)
        data = self._data(X, **arguments)
        with tqdm(bar_format="{desc} [{elapsed}]", disable=not self.progress) as bar:
            show_step = bar.set_description_str
            model, selection = search(spec, data, int(self.max_interactions), show_step)
        return self._adopt(model, selection_=selection)
