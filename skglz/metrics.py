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
    powers or distributions; for that, `make_d2_scorer` scores all models by one deviance.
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
    """Compute the Gini index, which measures how well predictions rank the risks.

    The index is twice the area between the diagonal and the Lorenz curve. That curve is the share
    of ``y_true`` against the share of the exposure, from the lowest predicted rate to the highest.
    It is straight across tied rates, so the order of the rows does not matter and a constant rate
    scores 0.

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
    evaluation = Evaluation.of_predictions(y_true, y_pred, sample_weight, exposure)
    if not normalize:
        return evaluation.gini()
    perfect_gini = evaluation.gini(by=evaluation.actual)
    if not perfect_gini > 0:
        raise ValueError("Every row has the same rate, so no ranking is best; set normalize=False.")
    return evaluation.gini() / perfect_gini


class _Scorer:
    """A scorer in the form that scikit-learn calls: ``scorer(estimator, X, y)``.

    ``measure`` computes the score from an `Evaluation`, which holds the outcomes and the model's
    predictions. ``by_mean`` is False for a measure that judges the predicted distributions, and so
    does not need the predicted means.
    """

    #: The default for scorers in old pickles, which lack this attribute.
    _by_mean = True

    def __init__(
        self, name: str, measure: Callable[[Evaluation], float], by_mean: bool = True
    ) -> None:
        self._name = name
        self._measure = measure
        self._by_mean = by_mean

    def __call__(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> float:
        evaluation = Evaluation.of(
            "score", estimator, X, y, sample_weight, exposure, offset, self._by_mean
        )
        return float(self._measure(evaluation))

    def __repr__(self) -> str:
        return self._name

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the scorer as its public name, or as the call that made it."""
        if isinstance(self._measure, partial):
            make = make_d2_scorer if self._measure.func is _d2 else make_deviance_scorer
            return make, (self._measure.keywords["power"],)
        return pkgutil.resolve_name, (f"{__name__}:{self._name}",)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask scikit-learn's metadata routing for the weights, the exposure and the offset."""
        request = MetadataRequest(owner=self._name)
        for name in ("sample_weight", "exposure", "offset"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Say that weights are taken. Without routing, scikit-learn asks each scorer in a dict."""
        return True


class _LikelihoodScorer(_Scorer):
    """A scorer that warns if the model was fitted with sample weights and is scored without.

    Prior weights change the meaning of a likelihood, so the model's own ``score`` warns likewise.
    """

    def __call__(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> float:
        model, _ = fitted_model(estimator)
        if model is not None:
            model.inputs.warn_if_unweighted(sample_weight)
        return super().__call__(estimator, X, y, sample_weight, exposure, offset)


def _check_tweedie_domain(evaluation: Evaluation, power: float) -> None:
    """Refuse outcomes or predictions for which the Tweedie deviance of this power is undefined."""
    if power == 0:  # The normal deviance takes any numbers.
        return
    positions = evaluation.sample.positions
    if power >= 2:
        requirement = "y > 0"
        is_bad_outcome = evaluation.actual <= 0
    else:
        requirement = "y >= 0"
        is_bad_outcome = evaluation.actual < 0
    if is_bad_outcome.any():
        raise ValueError(
            f"A deviance of power {power:g} needs {requirement}, which fails in "
            f"{which_rows(is_bad_outcome, positions)}. Score these rows at a power that allows "
            "them: below 2 for zeros, and 0 for negative amounts."
        )

    is_bad_prediction = evaluation.rate <= 0
    if is_bad_prediction.any():
        raise ValueError(
            f"A deviance of power {power:g} needs positive predictions, which fails in "
            f"{which_rows(is_bad_prediction, positions)}. Use link='log', or score at power 0."
        )


def _tweedie_deviance(evaluation: Evaluation, power: float) -> Callable[[Array], float]:
    """Make the function that gives the outcomes' total Tweedie deviance from predicted rates."""
    _check_tweedie_domain(evaluation, power)

    def total_deviance(rate: Array) -> float:
        unit_deviances = PowerVariance(power).unit_deviance(evaluation.actual, rate)
        return float(evaluation.weight @ unit_deviances)

    return total_deviance


def _model_deviance(model: FittedModel, evaluation: Evaluation) -> Callable[[Array], float]:
    """Make the function that gives the model's own total deviance from predicted rates.

    All parameters but the mean stay as the model fitted them.
    """
    sample = evaluation.sample
    model.require_whole("d2_scorer", "Use likelihood_scorer, or make_d2_scorer(power)")
    model.check_outcomes(sample)
    fitted_parameters = model.parameters(sample, predictive=False)
    row_deviances = model.discrepancy.deviance

    def total_deviance(rate: Array) -> float:
        parameters = model.family.predicting(fitted_parameters, rate)
        return sample.total(row_deviances(sample, parameters))

    return total_deviance


def _null_rates(evaluation: Evaluation, variance: VarianceFunction) -> Array:
    """Predict the rates with the null model: an intercept, and the offset if there is one.

    The intercept is fitted to the scored rows, with this variance function.
    """
    offset = evaluation.sample.offset
    if offset is None:
        mean_rate = np.average(evaluation.actual, weights=evaluation.weight)
        return np.full(len(evaluation.rate), mean_rate)

    # The offset is on the scale of the model's link. Of two parts, it belongs to the frequency.
    model = evaluation.model
    if isinstance(model, CompoundModel):
        model = model.frequency
    link = model.family.link if isinstance(model, FittedModel) else get_link("log")
    rows = Rows([Block.of(evaluation.sample, {})])
    intercept = null_intercept(rows, Totals.of(rows), link, variance)
    return link.inverse(intercept + offset)


def _d2(evaluation: Evaluation, power: float | None = None) -> float:
    """Compute D² = 1 - deviance / null deviance.

    The deviance is the Tweedie one of ``power``, or the model's own if that is None.
    """
    model = evaluation.model
    variance: VarianceFunction
    if power is not None:
        deviance = _tweedie_deviance(evaluation, power)
        variance = PowerVariance(power)
    elif isinstance(model, FittedModel):
        deviance = _model_deviance(model, evaluation)
        variance = model.family.variance
    else:
        raise TypeError(
            "This model has no deviance of its own. Name one with "
            "skglz.metrics.make_d2_scorer(power)."
        )

    with np.errstate(all="ignore"):
        null_deviance = deviance(_null_rates(evaluation, variance))
    # Rounding can leave a tiny null deviance where all rates are equal.
    is_constant = evaluation.sample.offset is None and np.ptp(evaluation.actual) == 0
    if is_constant or not 0 < null_deviance < np.inf:
        raise ValueError(
            "D² does not exist here: the null deviance is 0 or not finite, as when every row has "
            "the same rate or none has a claim. Score more rows."
        )
    return 1 - deviance(evaluation.rate) / null_deviance


def _minus_deviance(evaluation: Evaluation, power: float) -> float:
    """Compute minus the weighted mean of the Tweedie deviance of this power."""
    deviance = _tweedie_deviance(evaluation, power)
    return -deviance(evaluation.rate) / evaluation.weight.sum()


def _minus_crps(evaluation: Evaluation) -> float:
    """Compute minus the mean continuous ranked probability score of y as the user gave it."""
    sample = evaluation.sample
    model = evaluation.probabilistic("crps_scorer")
    losses = model.recorded_distribution(sample).crps(sample.given)
    # The score of a total already grows with its exposure, so only the sample weight counts.
    sample_weight = evaluation.weight / sample.scale
    return -np.average(losses, weights=sample_weight)


def _log_score(evaluation: Evaluation) -> float:
    """Compute the mean log-probability of the rows' totals under their predicted distributions."""
    model = evaluation.probabilistic("likelihood_scorer")
    sample = evaluation.sample
    model.check_outcomes(sample)
    # With the weight as the exposure, the distribution is of a total even if y was given as a rate.
    distribution = model.recorded_distribution(replace(sample, exposure=sample.weight))
    is_censored = sample.y >= sample.extras.get("limit", np.inf)
    return log_score(
        distribution, model.measure, sample.y, sample.weight, sample.count, is_censored
    )


def make_deviance_scorer(power: float) -> Callable[..., float]:
    """Make a scorer of minus the mean Tweedie deviance of the rates, weighted by exposure.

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
    """Make a scorer of D² by one Tweedie deviance, whatever the model's distribution.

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
