"""Two sets of prices for the same rows: which fits better, and who pays how much more.

*Prices* are a fitted model, a tariff, another library's estimator, or each row's predicted total.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._estimators._base.unwrap import fitted_model
from skglz._evaluation import Evaluation
from skglz._messages import check_number, first_few, which_rows
from skglz._model._fitted.base import PredictiveModel
from skglz._typing import Array, Prices, Table, Vector
from skglz.pricing._exhibits.experience import bands_of_equal_exposure
from skglz.pricing._exhibits.rated_groups import as_rated
from skglz.pricing._exhibits.segments import (
    MAX_BANDS,
    Segments,
    Variable,
    column_or_values,
    variables_of,
)
from skglz.pricing._tables.contrasts import has_offset
from skglz.pricing._tariff.plan import Plan

#: The default edges between the bands of change in a dislocation; 0.1 is 10% more.
DEFAULT_CHANGES = (-0.5, -0.3, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
#: Changes and the edges of their bands are rounded to this many decimals, so that a rise of exactly
#: 10% does not land above that edge by a rounding error.
_CHANGE_DECIMALS = 10
#: Changes of premiums that came in single precision are rounded to this many decimals.
_CHANGE_DECIMALS_IN_SINGLE_PRECISION = 6
#: Rates came in single precision if `Evaluation.tied`, their relative rounding error, reaches this.
_SINGLE_PRECISION_TIES = 1e-10


def layer_columns(model: PredictiveModel | None) -> tuple[Any, Any]:
    """The columns of a model's deductibles and limits; None for each that it lacks."""
    if model is None:
        return None, None
    return model.inputs.deductible_column, model.inputs.limit_column


def has_layers(model: PredictiveModel | None) -> bool:
    """Whether a model has a column of deductibles or of limits."""
    return layer_columns(model) != (None, None)


class _ModelWithRows(NamedTuple):
    """A model of skglz, with X as it reaches that model through any pipeline."""

    model: PredictiveModel
    frame: Frame

    def needs_argument(self, name: str) -> bool:
        """Whether the model has an "exposure" or an "offset" that it cannot read from X."""
        inputs = self.model.inputs
        column = getattr(inputs, f"{name}_column")
        return name in inputs.arguments or (column is not None and column not in self.frame)

    @property
    def predicts_rates(self) -> bool:
        """Whether its predictions are for one unit of exposure, even if it names no exposure."""
        inputs = self.model.inputs
        if has_offset(inputs):  # The offset may hold the exposure.
            return False
        return isinstance(self.model, Plan) or inputs.weighted


def _models_among(rivals: Mapping[str, Prices], X: Table) -> dict[str, _ModelWithRows]:
    """Those of the prices that are models or tariffs of skglz, by name."""
    models = {}
    for name, prices in rivals.items():
        model, transformed = fitted_model(prices, X)
        if model is not None:
            models[name] = _ModelWithRows(model, model.inputs.frame(transformed))
    return models


def _exposure_columns(models: Mapping[str, _ModelWithRows]) -> dict[str, Array]:
    """The exposure of each model that finds its exposure column in X."""
    exposures = {}
    for name, (model, frame) in models.items():
        column = model.inputs.exposure_column
        if column is not None and column in frame:
            exposures[name] = np.asarray(model.inputs.read(frame, "exposure", None))
    return exposures


def _check_same_exposure(
    models: Mapping[str, _ModelWithRows], from_columns: Mapping[str, Array], exposure: Vector
) -> None:
    """Refuse a model whose exposure column differs from the exposure of the comparison."""
    for name, values in from_columns.items():
        differs = np.not_equal(values, exposure)
        if differs.any():
            column = models[name].model.inputs.exposure_column
            raise ValueError(
                f"The exposure column {column!r} of {name} differs from the other exposure in "
                f"{which_rows(differs)}, so the rates are in different units. Pass the totals that "
                "each predicts, as arrays."
            )


def _refuse_unknown_unit(name: str) -> NoReturn:
    """Raise the error for a model that might predict either rates or totals."""
    raise ValueError(
        f"{name} was fitted without an exposure and the other with one, so it is not known whether "
        f"{name} predicts rates or totals. Pass its total for each row as an array, such as "
        f"{name}.predict(X) or that times the exposure."
    )


def evaluate_both(
    purpose: str,
    rivals: Mapping[str, Prices],
    X: Table,
    y: Vector,
    sample_weight: Vector,
    exposure: Vector,
    offset: Vector,
) -> tuple[Evaluation, Evaluation]:
    """Evaluate two sets of prices on the same rows, as rates for the same exposure.

    ``rivals`` has the prices under the names of their arguments, and ``purpose`` names the public
    function; both are for messages. Without ``exposure``, either model's column serves both.
    """
    frame = Frame(X)
    models = _models_among(rivals, X)
    if offset is not None and not any(rival.needs_argument("offset") for rival in models.values()):
        raise ValueError(f"Neither {' nor '.join(rivals)} was fitted with offset=. Leave it out.")

    from_columns = _exposure_columns(models)
    exposure = column_or_values(frame, exposure)
    exposure_is_from_a_model = exposure is None and bool(from_columns)
    if exposure_is_from_a_model:
        exposure = next(iter(from_columns.values()))
    if exposure is not None:
        exposure = read_vector(exposure, "exposure", frame.n_rows, frame.index)
    _check_same_exposure(models, from_columns, exposure)

    def evaluate(name: str, prices: Prices) -> Evaluation:
        """Evaluate one rival: a model of ours, another estimator, or predicted totals by row."""
        borrows_exposure = exposure_is_from_a_model and name not in from_columns
        if name in models:
            rival = models[name]
            if borrows_exposure and not (rival.needs_argument("exposure") or rival.predicts_rates):
                _refuse_unknown_unit(name)
            its_exposure = None if name in from_columns else exposure
            its_offset = offset if rival.needs_argument("offset") else None
            return Evaluation.of(purpose, prices, X, y, sample_weight, its_exposure, its_offset)
        if hasattr(prices, "predict"):
            if borrows_exposure:
                _refuse_unknown_unit(name)
            return Evaluation.of(purpose, prices, X, y, sample_weight, exposure)
        totals = read_vector(column_or_values(frame, prices), name, frame.n_rows, frame.index)
        outcomes = read_vector(y, "y", frame.n_rows)
        return Evaluation.of_predictions(outcomes, totals, sample_weight, exposure)

    first, second = (evaluate(name, prices) for name, prices in rivals.items())
    return first, second


def check_premiums(rivals: Mapping[str, Prices], cure: str) -> None:
    """Refuse models of losses before deductibles and limits, since those are not premiums.

    ``cure`` is the last sentence of the error, without its full stop.
    """
    for name, prices in rivals.items():
        if has_layers(fitted_model(prices)[0]):
            raise ValueError(
                f"{name} has a deductible_column or limit_column, so it predicts a loss from the "
                f"ground up, which is no premium. {cure}."
            )


def _ratio_of_rates(numerator: Evaluation, denominator: Evaluation, name: str) -> Array:
    """Each row's ratio of two predicted rates. ``name`` is what an error calls the denominator."""
    not_positive = denominator.rate <= 0
    if not_positive.any():
        rows = which_rows(not_positive, denominator.sample.positions)
        raise ValueError(
            f"The {name} is not positive in {rows}, so nothing has a ratio to it. Leave these rows "
            "out."
        )
    return numerator.rate / denominator.rate


def double_lift_table(
    a: Prices,
    b: Prices,
    X: Table,
    y: Vector,
    n_bands: int = 10,
    *,
    balance: bool = False,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Outcomes against two models, in bands of equal exposure by the ratio of a to b.

    The outer bands hold the rows on which the two disagree most, and the better one stays nearer
    to the outcomes there. Ties are pooled as in `lift_table`.

    Parameters
    ----------
    a, b : fitted estimator, pipeline, search, tariff, array of shape (n_samples,) or column
        An array or a column holds predictions of y as given: totals, if there is an exposure.
    X, y, n_bands, sample_weight
        As for `lift_table`.
    balance : bool, default=False
        Scale each to the actual total, so that only their shapes are compared.
    exposure : array of shape (n_samples,) or column name, optional
        The exposure of both, unless a or b has it as a column.
    offset : array of shape (n_samples,), optional
        The offset of whichever of a and b was fitted with one.

    Returns
    -------
    DataFrame
        Indexed by band from 1, with the ``exposure``, the totals ``actual``, ``expected_a`` and
        ``expected_b``, the rates ``actual_rate``, ``rate_a`` and ``rate_b``, the ratios of actual
        to expected ``ratio_a`` and ``ratio_b``, and the ``lowest`` and ``highest`` ratio of a to b.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import double_lift_table
    >>> X, y = [[0], [0], [1], [1]], [1, 2, 4, 5]
    >>> fine, flat = GLZRegressor().fit(X, y), GLZRegressor(terms=[]).fit(X, y)
    >>> double_lift_table(fine, flat, X, y, 2)[["ratio_a", "ratio_b"]].round(2).values.tolist()
    [[1.0, 0.5], [1.0, 1.5]]
    """
    check_number("n_bands", n_bands, 1, MAX_BANDS, whole=True)
    if layer_columns(fitted_model(a)[0]) != layer_columns(fitted_model(b)[0]):
        raise ValueError(
            "a and b differ in their deductible_column or limit_column, so they do not predict the "
            "same losses. Compare models that have the same."
        )
    first, second = evaluate_both(
        "double_lift_table", {"a": a, "b": b}, X, y, sample_weight, exposure, offset
    )
    return double_lift(first, second, n_bands, balance)


def double_lift(first: Evaluation, second: Evaluation, n_bands: int, balance: bool) -> pd.DataFrame:
    """The table of `double_lift_table`, for rows that are already evaluated."""
    if balance:
        actual_total = float(first.weight @ first.actual)
        first = _scaled_to_total(first, actual_total)
        second = _scaled_to_total(second, actual_total)
    # The ratio is only as precise as the less precise of the two rates.
    first = replace(first, tied=max(first.tied, second.tied))
    ratios, totals = first.ranked(_ratio_of_rates(first, second, "prediction of b"), second.rate)
    band_totals, ratio_range = bands_of_equal_exposure(ratios, totals, n_bands)
    index = pd.RangeIndex(1, int(n_bands) + 1, name="band")
    table = pd.DataFrame(band_totals.T, index, ["exposure", "actual", "expected_a", "expected_b"])
    return table.assign(
        actual_rate=table.actual / table.exposure,
        rate_a=table.expected_a / table.exposure,
        rate_b=table.expected_b / table.exposure,
        ratio_a=table.actual / table.expected_a,
        ratio_b=table.actual / table.expected_b,
        **ratio_range,
    )


def _scaled_to_total(data: Evaluation, total: float) -> Evaluation:
    """The evaluation with all rates times one factor, so that its predictions add up to a total."""
    predicted_total = data.weight @ data.rate
    if not (predicted_total > 0 and total > 0):
        raise ValueError("A total is not positive, so it cannot be balanced. Set balance=False.")
    return replace(data, rate=data.rate * (total / predicted_total))


def _bands_of_change(change: Array, edges: Sequence[float]) -> Segments:
    """Group the rows by the relative change of their premiums, in bands such as "(+2%, +5%]"."""
    cuts = read_vector(edges, "changes")
    if not len(cuts) or (np.diff(cuts) <= 0).any() or cuts[0] < -1:
        raise ValueError(
            "changes must be rising shares of at least -1, such as [-0.1, 0, 0.1]; got "
            f"{first_few(cuts, most=20)}."
        )
    percentages = [f"{100 * cut:+.10g}%" if cut else "0%" for cut in cuts]
    labels = [f"({low}, {high}]" for low, high in pairwise(["-inf", *percentages])]
    labels.append(f"({percentages[-1]}, inf)")
    codes = np.searchsorted(cuts.round(_CHANGE_DECIMALS), change)
    return Segments(codes, pd.Index(labels, name="band"))


def dislocation(
    old: Prices,
    new: Prices,
    X: Table,
    by: Any = None,
    *,
    bins: Any = "auto",
    changes: Sequence[float] = DEFAULT_CHANGES,
    balance: bool = False,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Who pays how much more under new prices: by the size of the change, or by segment.

    Parameters
    ----------
    old, new : fitted estimator, pipeline, search, tariff, array of shape (n_samples,) or column
        An array or a column holds each row's premium, for its exposure.
    X, sample_weight, exposure, offset
        As for `double_lift_table`.
    by, bins : optional
        The segments, as for `actual_vs_expected`. "auto" takes a column's levels or bands from
        ``new`` or, if that has none, from ``old``.
    changes : sequence of float, default=±2%, ±5%, ±10%, ±20%, ±30% and ±50%
        Without ``by``, the edges between the bands of change; 0.1 is 10% more.
    balance : bool, default=False
        Scale the new premiums to the old total, to see only how they are shared out.

    Returns
    -------
    DataFrame
        Indexed by band or level, with the number of ``rows``, their ``exposure`` and its ``share``,
        the total premiums ``old`` and ``new``, their ``change``, the ``lowest`` and ``highest``
        change of a row, and the shares of the line's exposure that pay ``more`` and ``less``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz.pricing import dislocation
    >>> X = pd.DataFrame({"area": list("aabb"), "now": 100, "next": [90, 100, 110, 130]})
    >>> dislocation("now", "next", X, changes=[-0.05, 0.05])["rows"].to_dict()
    {'(-inf, -5%]': 1, '(-5%, +5%]': 1, '(+5%, inf)': 2}
    >>> dislocation("now", "next", X, by="area")["change"].round(2).to_dict()
    {'a': -0.05, 'b': 0.2}
    """
    frame = Frame(X)
    rivals = {"old": old, "new": new}
    variables = None if by is None else variables_of(frame, by, bins)
    check_premiums(rivals, "Pass an array, such as its predict_payment(X)")
    no_claims = np.zeros(frame.n_rows)
    before, after = evaluate_both(
        "dislocation", rivals, X, no_claims, sample_weight, exposure, offset
    )
    if balance:
        after = _scaled_to_total(after, float(before.weight @ before.rate))
    return dislocation_table(before, after, variables, changes)


def dislocation_table(
    before: Evaluation,
    after: Evaluation,
    variables: Sequence[Variable] | None = None,
    changes: Sequence[float] = DEFAULT_CHANGES,
) -> pd.DataFrame:
    """The table of `dislocation`, by these variables or else by bands of change."""
    weight = before.weight
    decimals = _CHANGE_DECIMALS
    if max(before.tied, after.tied) >= _SINGLE_PRECISION_TIES:
        decimals = _CHANGE_DECIMALS_IN_SINGLE_PRECISION
    change = _ratio_of_rates(after, before, "old premium") - 1
    change = change.round(decimals) + 0.0  # Adding 0 turns -0.0 into 0.0.
    if variables is None:
        segments = _bands_of_change(change, changes)
    else:
        variables = [as_rated(variable, [after, before]) for variable in variables]
        segments = Segments.of(variables, before.sample)
    table = pd.DataFrame({"rows": segments.sum(None)}, segments.index)
    table["exposure"] = segments.sum(weight)
    table["share"] = table.exposure / weight.sum()
    table["old"] = segments.sum(weight * before.rate)
    table["new"] = segments.sum(weight * after.rate)
    table["change"] = table.new / table.old - 1
    table["lowest"], table["highest"] = segments.extremes(change)
    table["more"] = segments.sum(weight * (change > 0)) / table.exposure
    table["less"] = segments.sum(weight * (change < 0)) / table.exposure
    return table
