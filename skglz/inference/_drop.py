"""What each term is worth to a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._data import Data
from skglz._data._frame import is_dask
from skglz._data._inputs import refuse_column_name
from skglz._estimators._base.snapshot import snapshot_of_constraints, snapshot_of_terms
from skglz._estimators._base.unwrap import fitted_model, fitted_regression, unwrap
from skglz._estimators._closed_form import LogLeastSquaresRegressor
from skglz._messages import advising
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.observations import WithCounts, WithReciprocals
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._methods.frequency_severity import CompoundModel, read_claims
from skglz._model._significance.drop1 import drop_each
from skglz._random import Seed, generator
from skglz._typing import Table, Vector

_COLUMNS = ["df", "delta_deviance", "delta_aic", "statistic", "p_value", "p_classical", "test"]


def _listed(model: FittedModel) -> ModelSpec:
    """Give the model's spec with plain lists of terms and constraints.

    Models stored by skglz 0.1.0 hold them as the user gave them.
    """
    inputs = model.inputs
    # The default terms are the training columns, since X may now have more.
    columns = [column for column in inputs.columns if column not in inputs.reserved]
    terms = {
        name: columns if given is None else snapshot_of_terms(given)
        for name, given in model.spec.terms.items()
    }
    constraints = snapshot_of_constraints(model.spec.constraints)
    return replace(model.spec, terms=terms, constraints=constraints)


def _require_extras(spec: ModelSpec, arguments: dict[str, Vector]) -> None:
    """Refuse to refit without something that the fit had beside y."""
    needs = {
        "claim_count": isinstance(spec.observation, WithCounts),
        "sum_reciprocals": isinstance(spec.observation, WithReciprocals),
        "sum_squares": spec.family.needs_claims,
    }
    for name, is_needed in needs.items():
        if is_needed and arguments.get(name) is None:
            raise ValueError(f"This model was fitted with {name}=, so drop1 needs {name}= too.")


def _table(
    model: FittedModel, X: Table, arguments: dict[str, Vector], rng: np.random.Generator
) -> pd.DataFrame:
    inputs = model.inputs
    if isinstance(model, PosteriorModel) or inputs.owner == LogLeastSquaresRegressor.__name__:
        raise TypeError(
            f"drop1 compares fits of greatest likelihood, which a {inputs.owner} is not. Pass a "
            "GLZRegressor with the same terms."
        )
    inputs.require("drop1", exposure=arguments.get("exposure"), offset=arguments.get("offset"))
    _require_extras(model.spec, arguments)
    if is_dask(X):
        data = replace(Data.of(X, arguments, True, owner=inputs.owner), inputs=inputs)
    else:
        data = Data(X, inputs.frame(X), arguments, inputs)
    model = replace(model, spec=_listed(model))
    lines = dict(drop_each(model, data, rng))
    table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="term"), _COLUMNS)
    return table.astype(dict.fromkeys(_COLUMNS[:-1], float))


def _by_part(
    model: CompoundModel, X: Table, arguments: dict[str, Vector], rng: np.random.Generator
) -> pd.DataFrame:
    """The parts' tables, from the counts and amounts as their fits had them."""
    claim_count, weight = arguments.pop("claim_count"), arguments["sample_weight"]
    rows = arguments["y"], weight, arguments["exposure"], arguments["offset"]
    sample, frame = model.inputs.observed("drop1", X, *rows), model.inputs.frame(X)
    refuse_column_name("claim_count", claim_count)
    claims = read_claims(model.inputs, frame, sample, weight, claim_count)
    n_claims = sample.total(sample.selected(claims.count))
    same_amounts = np.isclose(sample.total(sample.given), model.likelihood.sum_of_y, rtol=1e-9)
    same_counts = np.isclose(n_claims, model.frequency.likelihood.sum_of_y, rtol=1e-9)
    if claim_count is None and same_amounts and not same_counts:
        raise ValueError(
            "This model was fitted with claim_count=, so drop1 needs claim_count= too."
        )
    amounts = {"y": claims.amount, "sample_weight": weight, "exposure": claims.exposure}
    parts = {
        "frequency": _table(model.frequency, X, arguments | {"y": claims.count}, rng),
        "severity": _table(model.severity, X, amounts, rng),
    }
    return pd.concat(parts, names=["part"])


def drop1(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
    claim_count: Vector = None,
    sum_squares: Vector = None,
    sum_reciprocals: Vector = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Refit a model without each of its terms, and test the term in a way that suits claims.

    Parameters
    ----------
    model : fitted skglz regression, or a pipeline or search that ends in one
    X, y, sample_weight, exposure, offset, claim_count, sum_squares, sum_reciprocals
        What the model was fitted to; other data are refused.
    random_state : int or Generator, default=0
        For the shuffles.

    Returns
    -------
    DataFrame
        By term, and by part for a frequency-severity model. ``df`` is the term's effective degrees
        of freedom, and ``delta_deviance`` and ``delta_aic`` are the rises without it. ``statistic``
        is about 1 for noise, ``p_value`` allows for over-dispersion, heavy tails and thin levels,
        and ``test`` names its method. ``p_classical`` is the chi-squared or F test of the deviance
        at the model's own dispersion, which allows for none of them. As in R, a term that is part
        of an interaction is not dropped, and ``test`` says so.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import drop1
    >>> X, y = [[0], [0], [0], [1], [1], [1]], [1, 2, 3, 2, 4, 6]
    >>> table = drop1(GLZRegressor().fit(X, y), X, y)
    >>> table.loc["x0", ["df", "delta_deviance", "p_value"]].astype(float).round(4).tolist()
    [1.0, 2.0388, 0.1533]
    """
    arguments = {
        "y": y,
        "sample_weight": sample_weight,
        "exposure": exposure,
        "offset": offset,
        "claim_count": claim_count,
        "sum_squares": sum_squares,
        "sum_reciprocals": sum_reciprocals,
    }
    fitted, X = fitted_model(model, X)
    rng = generator(random_state)
    estimator = unwrap(model)[0]
    if isinstance(fitted, CompoundModel):
        with advising(estimator):
            return _by_part(fitted, X, arguments, rng)
    regression = fitted_regression(model)[0]
    with advising(estimator):
        return _table(regression, X, arguments, rng)
