"""Metrics and scorers that respect exposure.

Pass a scorer as ``scoring=``, or call it as ``scorer(model, X, y, sample_weight=None,
exposure=None, offset=None)``. It reads its arguments as the model's own ``score`` does, also inside
a pipeline, and asks for all three under metadata routing. Higher is better, so losses are negated.
A model with deductibles or limits is judged by the loss as it is recorded, and its mean.

Attributes
----------
poisson_deviance_scorer, gamma_deviance_scorer
    Minus the mean deviance of the rates, weighted by exposure.
d2_scorer
    The share of the null deviance that the model explains, by its own deviance. It does not compare
    powers or distributions; `make_d2_scorer` fixes the yardstick.
gini_scorer
    `gini_score` of the predictions.
crps_scorer
    Minus the mean continuous ranked probability score of y as given. It compares any two
    distributions, even a discrete with a continuous one.
likelihood_scorer
    The mean log-probability of each row's total, to the resolution at which the totals are
    recorded. Use it to choose a distribution: it puts counts, densities and mixtures on one
    footing, whatever the unit of y and whether y is a rate or a total.

Examples
--------
>>> import numpy as np
>>> from skglz import GLZRegressor
>>> from skglz.metrics import crps_scorer, d2_scorer, gini_scorer, likelihood_scorer
>>> from skglz.metrics import gamma_deviance_scorer, poisson_deviance_scorer
>>> X, y = [[0], [0], [1], [1]], [1, 3, 4, 8]
>>> model = GLZRegressor().fit(X, y)
>>> round(poisson_deviance_scorer(model, X, y), 3), round(gamma_deviance_scorer(model, X, y), 3)
(-0.601, -0.203)
>>> round(d2_scorer(model, X, y), 3), round(gini_scorer(model, X, y), 3)
(0.635, 0.25)
>>> round(crps_scorer(model, X, y), 3)
-0.881

A search for the distribution of claim frequencies:

>>> from sklearn.model_selection import GridSearchCV
>>> rng = np.random.default_rng(0)
>>> X, years = rng.normal(size=(600, 1)), rng.uniform(50, 500, 600)
>>> frequency = rng.poisson(0.05 * years * rng.gamma(2, 0.5, 600)) / years
>>> grid = {"distribution": ["poisson", "negative_binomial", "tweedie"]}
>>> search = GridSearchCV(GLZRegressor(), grid, scoring=likelihood_scorer, cv=2)
>>> search.fit(X, frequency, sample_weight=years).best_params_
{'distribution': 'negative_binomial'}
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block
from skglz._estimators._base.unwrap import fitted_model
from skglz._evaluation import Evaluation
from skglz._messages import check_number, which_rows
from skglz._model._fitted.log_score import log_score
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._setup.null import null_intercept
from skglz._typing import Array, Table, Vector
from skglz.distributions._links import get_link
from skglz.distributions._variance import PowerVariance, VarianceFunction

__all__ = [
    "crps_scorer",
    "d2_scorer",
    "gamma_deviance_scorer",
    "gini_score",
    "gini_scorer",
    "likelihood_scorer",
    "make_d2_scorer",
    "make_deviance_scorer",
    "poisson_deviance_scorer",
]


def gini_score(
    y_true: Vector,
    y_pred: Vector,
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    normalize: bool = False,
) -> float:
    """How well predictions rank the risks: twice the area between diagonal and Lorenz curve.

    The curve is the share of ``y_true`` against the share of the exposure, from the lowest
    predicted rate to the highest. It is straight across tied rates, so the order of the rows does
    not matter and a constant rate scores 0.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_samples,)
        With ``exposure`` both are totals over it, as ``predict`` returns them; else both are rates.
    sample_weight, exposure : array of shape (n_samples,), optional
        Rows are weighted by their product.
    normalize : bool, default=False
        Divide by the index of a ranking by the outcomes themselves, so that a perfect one scores 1.

    Examples
    --------
    >>> from skglz.metrics import gini_score
    >>> gini_score([0, 0, 1, 3], [1, 1, 2, 2])
    0.5
    >>> gini_score([0, 0, 1, 3], [1, 1, 2, 2], normalize=True)
    0.8
    """
    data = Evaluation.of_predictions(y_true, y_pred, sample_weight, exposure)
    best = data.gini(data.actual) if normalize else 1.0
    if not best > 0:
        raise ValueError("Every row has the same rate, so no ranking is best; set normalize=False.")
    return data.gini() / best


class _Scorer:
    """A measure of an evaluation, in the form that scikit-learn calls."""

    _by_mean = True  # for those in searches that were pickled without it

    def __init__(
        self, name: str, measure: Callable[[Evaluation], float], by_mean: bool = True
    ) -> None:
        self._name, self._measure, self._by_mean = name, measure, by_mean

    def __call__(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> float:
        data = Evaluation.of(
            "score", estimator, X, y, sample_weight, exposure, offset, self._by_mean
        )
        return float(self._measure(data))

    def __repr__(self) -> str:
        return self._name

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the scorer as its public name, or as the call that made it."""
        if isinstance(self._measure, partial):
            make = make_d2_scorer if self._measure.func is _d2 else make_deviance_scorer
            return make, (self._measure.keywords["power"],)
        return pkgutil.resolve_name, (f"{__name__}:{self._name}",)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self._name)
        for name in ("sample_weight", "exposure", "offset"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without metadata routing, scikit-learn asks this of each scorer in a dict."""
        return True


class _LikelihoodScorer(_Scorer):
    """Prior weights change a likelihood's meaning, so it warns as ``score`` does without them."""

    def __call__(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> float:
        if (model := fitted_model(estimator)[0]) is not None:
            model.inputs.warn_if_unweighted(sample_weight)
        return super().__call__(estimator, X, y, sample_weight, exposure, offset)


def _tweedie_deviance(data: Evaluation, power: float) -> Callable[[Array], float]:
    """The total deviance as a function of the rates, once it is known to exist."""
    y, positions = data.actual, data.sample.positions
    if power != 0 and (outside := y <= 0 if power >= 2 else y < 0).any():
        raise ValueError(
            f"A deviance of power {power:g} needs y {'>' if power >= 2 else '>='} 0, which fails "
            f"in {which_rows(outside, positions)}. Score these rows at a power that allows them: "
            "below 2 for zeros, and 0 for negative amounts."
        )
    if power != 0 and (outside := data.rate <= 0).any():
        raise ValueError(
            f"A deviance of power {power:g} needs positive predictions, which fails in "
            f"{which_rows(outside, positions)}. Use link='log', or score at power 0."
        )
    return lambda rate: float(data.weight @ PowerVariance(power).unit_deviance(y, rate))


def _own_deviance(model: FittedModel, data: Evaluation) -> Callable[[Array], float]:
    sample = data.sample
    model.require_whole("d2_scorer", "Use likelihood_scorer, or make_d2_scorer(power)")
    model.check_outcomes(sample)
    at, deviance = model.parameters(sample, predictive=False), model.discrepancy.deviance
    return lambda rate: sample.total(deviance(sample, model.family.predicting(at, rate)))


def _null_rates(data: Evaluation, variance: VarianceFunction) -> Array:
    """Those of an intercept and the offset, under the link to which the offset belongs."""
    model = data.model.frequency if isinstance(data.model, CompoundModel) else data.model
    offset, rows = data.sample.offset, Rows([Block.of(data.sample, {})])
    if offset is None:
        return np.full(len(data.rate), np.average(data.actual, weights=data.weight))
    link = model.family.link if isinstance(model, FittedModel) else get_link("log")
    return link.inverse(null_intercept(rows, Totals.of(rows), link, variance) + offset)


def _d2(data: Evaluation, power: float | None = None) -> float:
    variance: VarianceFunction
    if power is not None:
        deviance, variance = _tweedie_deviance(data, power), PowerVariance(power)
    elif isinstance(data.model, FittedModel):
        deviance, variance = _own_deviance(data.model, data), data.model.family.variance
    else:
        raise TypeError(
            "This model has no deviance of its own. Name one with "
            "skglz.metrics.make_d2_scorer(power)."
        )
    with np.errstate(all="ignore"):
        null = deviance(_null_rates(data, variance))
    constant = data.sample.offset is None and np.ptp(data.actual) == 0
    if constant or not 0 < null < np.inf:
        raise ValueError(
            "D² does not exist here: the null deviance is 0 or not finite, as when every row has "
            "the same rate or none has a claim. Score more rows."
        )
    return 1 - deviance(data.rate) / null


def _minus_deviance(data: Evaluation, power: float) -> float:
    return -_tweedie_deviance(data, power)(data.rate) / data.weight.sum()


def _minus_crps(data: Evaluation) -> float:
    sample = data.sample
    losses = data.probabilistic("crps_scorer").recorded_distribution(sample).crps(sample.given)
    return -np.average(losses, weights=data.weight / sample.scale)


def _log_score(data: Evaluation) -> float:
    model, sample = data.probabilistic("likelihood_scorer"), data.sample
    model.check_outcomes(sample)
    law = model.recorded_distribution(replace(sample, exposure=sample.weight))
    censored = sample.y >= sample.extras.get("limit", np.inf)
    return log_score(law, model.measure, sample.y, sample.weight, sample.count, censored)


def make_deviance_scorer(power: float) -> Callable[..., float]:
    """A scorer of minus the mean Tweedie deviance of the rates, weighted by exposure.

    Parameters
    ----------
    power : float
        0 is the normal deviance, 1 the Poisson, 2 the gamma and 3 the inverse Gaussian.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.metrics import make_deviance_scorer
    >>> model = GLZRegressor("normal").fit([[0], [0], [1]], [1, 3, 5])
    >>> round(make_deviance_scorer(0)(model, [[0], [1]], [3, 8]), 6)
    -5.0
    """
    check_number("power", power)
    return _Scorer(f"make_deviance_scorer({power:g})", partial(_minus_deviance, power=float(power)))


def make_d2_scorer(power: float) -> Callable[..., float]:
    """A scorer of D² by one Tweedie deviance, whatever the model's distribution.

    D² is 1 less the deviance over the null deviance: that of an intercept, with the offset if there
    is one, fitted to the scored rows.

    Parameters
    ----------
    power : float
        As for `make_deviance_scorer`.

    Examples
    --------
    At power 0 it is R².

    >>> from skglz import GLZRegressor
    >>> from skglz.metrics import make_d2_scorer
    >>> X, y = [[0], [0], [1]], [1, 3, 5]
    >>> round(make_d2_scorer(0)(GLZRegressor("gamma").fit(X, y), X, y), 6)
    0.75
    """
    check_number("power", power)
    return _Scorer(f"make_d2_scorer({power:g})", partial(_d2, power=float(power)))


poisson_deviance_scorer = make_deviance_scorer(1)
gamma_deviance_scorer = make_deviance_scorer(2)
d2_scorer = _Scorer("d2_scorer", _d2)
gini_scorer = _Scorer("gini_scorer", Evaluation.gini)
crps_scorer = _Scorer("crps_scorer", _minus_crps, by_mean=False)
likelihood_scorer = _LikelihoodScorer("likelihood_scorer", _log_score, by_mean=False)
