"""`drop1`, which refits a model without each of its terms to see what the term is worth.

This file reads the arguments and makes the table. The refits and the tests are in
`skglz._model._significance.drop1`. Here ``arguments`` always holds y and the other vectors that go
with the rows, by the names that ``fit`` has for them.
"""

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

#: The numeric columns of the result. The column "test", which is text, follows them.
_NUMERIC_COLUMNS = ["df", "delta_deviance", "delta_aic", "statistic", "p_value", "p_classical"]
#: The check for a forgotten ``claim_count`` takes the total amount, or the total number of claims,
#: to be the one that the model was fitted to if they differ by at most this share.
_SAME_TOTAL_TOLERANCE = 1e-9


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
    estimator, _ = unwrap(model)
    if isinstance(fitted, CompoundModel):
        with advising(estimator):
            return _frequency_severity_table(fitted, X, arguments, rng)
    regression, _ = fitted_regression(model)
    with advising(estimator):
        return _regression_table(regression, X, arguments, rng)


def _regression_table(
    model: FittedModel, X: Table, arguments: dict[str, Vector], rng: np.random.Generator
) -> pd.DataFrame:
    """Make the table of `drop1` for a single regression, with a row for each term."""
    inputs = model.inputs
    if isinstance(model, PosteriorModel) or inputs.owner == LogLeastSquaresRegressor.__name__:
        raise TypeError(
            f"drop1 compares fits of greatest likelihood, which a {inputs.owner} is not. Pass a "
            "GLZRegressor with the same terms."
        )
    inputs.require("drop1", exposure=arguments.get("exposure"), offset=arguments.get("offset"))
    _require_claim_statistics(model.spec, arguments)

    if is_dask(X):
        data = replace(Data.of(X, arguments, distributable=True, owner=inputs.owner), inputs=inputs)
    else:
        data = Data(X, inputs.frame(X), arguments, inputs)
    model = replace(model, spec=_spec_with_plain_lists(model))

    rows_by_term = dict(drop_each(model, data, rng))
    table = pd.DataFrame(
        list(rows_by_term.values()),
        index=pd.Index(list(rows_by_term), name="term"),
        columns=[*_NUMERIC_COLUMNS, "test"],
    )
    return table.astype(dict.fromkeys(_NUMERIC_COLUMNS, float))


def _frequency_severity_table(
    model: CompoundModel, X: Table, arguments: dict[str, Vector], rng: np.random.Generator
) -> pd.DataFrame:
    """Make the table of `drop1` for both parts of a frequency-severity model, one below the other.

    y is split into claim counts and amounts as the fit split it. This removes "claim_count" from
    ``arguments``, since the counts become the y of the frequency part.
    """
    claim_count = arguments.pop("claim_count")
    sample_weight = arguments["sample_weight"]
    sample = model.inputs.observed(
        "drop1", X, arguments["y"], sample_weight, arguments["exposure"], arguments["offset"]
    )
    frame = model.inputs.frame(X)
    refuse_column_name("claim_count", claim_count)
    claims = read_claims(model.inputs, frame, sample, sample_weight, claim_count)

    # The training amounts with another number of claims show that claim_count was forgotten.
    total_amount = sample.total(sample.given)
    n_claims = sample.total(sample.selected(claims.count))
    same_amounts = np.isclose(total_amount, model.likelihood.sum_of_y, rtol=_SAME_TOTAL_TOLERANCE)
    same_counts = np.isclose(
        n_claims, model.frequency.likelihood.sum_of_y, rtol=_SAME_TOTAL_TOLERANCE
    )
    if claim_count is None and same_amounts and not same_counts:
        raise ValueError(
            "This model was fitted with claim_count=, so drop1 needs claim_count= too."
        )

    frequency_arguments = arguments | {"y": claims.count}
    severity_arguments = {
        "y": claims.amount,
        "sample_weight": sample_weight,
        "exposure": claims.exposure,
    }
    tables = {
        "frequency": _regression_table(model.frequency, X, frequency_arguments, rng),
        "severity": _regression_table(model.severity, X, severity_arguments, rng),
    }
    return pd.concat(tables, names=["part"])


def _require_claim_statistics(spec: ModelSpec, arguments: dict[str, Vector]) -> None:
    """Refuse to refit without the claims' counts, reciprocals or squares, if the fit had them."""
    needs = {
        "claim_count": isinstance(spec.observation, WithCounts),
        "sum_reciprocals": isinstance(spec.observation, WithReciprocals),
        "sum_squares": spec.family.needs_claims,
    }
    for name, is_needed in needs.items():
        if is_needed and arguments.get(name) is None:
            raise ValueError(f"This model was fitted with {name}=, so drop1 needs {name}= too.")


def _spec_with_plain_lists(model: FittedModel) -> ModelSpec:
    """Give the model's spec with its terms and constraints written out as plain lists.

    Models stored by skglz 0.1.0 hold them as the user gave them.
    """
    inputs = model.inputs
    # The default terms are the training columns, since the X of this call may have more.
    default_terms = [column for column in inputs.columns if column not in inputs.reserved]
    terms = {
        predictor: default_terms if given is None else snapshot_of_terms(given)
        for predictor, given in model.spec.terms.items()
    }
    constraints = snapshot_of_constraints(model.spec.constraints)
    return replace(model.spec, terms=terms, constraints=constraints)
