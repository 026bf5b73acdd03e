"""Two sets of prices for the same rows: which fits better, and who pays how much more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._estimators._base.unwrap import fitted_model
from skglz._evaluation import Evaluation
from skglz._messages import check_number, first_few, which_rows
from skglz._model._fitted.base import PredictiveModel
from skglz._typing import Array, Prices, Table, Vector
from skglz.pricing._exhibits.experience import equal_bands
from skglz.pricing._exhibits.rated_groups import as_rated
from skglz.pricing._exhibits.segments import (
    MAX_BANDS,
    Segments,
    Variable,
    named_values,
    variables_of,
)
from skglz.pricing._tariff.plan import Plan

#: The usual edges between bands of change.
DEFAULT_CHANGES = (-0.5, -0.3, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)


def layer_columns(model: PredictiveModel | None) -> tuple[Any, Any]:
    """The columns of a model's deductibles and limits."""
    if model is None:
        return None, None
    return model.inputs.deductible_column, model.inputs.limit_column


def has_layers(model: PredictiveModel | None) -> bool:
    return layer_columns(model) != (None, None)


def _takes(model: PredictiveModel, frame: Frame, name: str) -> bool:
    """Whether a model lacks the exposure or the offset, unless it is given as an argument."""
    column = getattr(model.inputs, f"{name}_column")
    return name in model.inputs.arguments or (column is not None and column not in frame)


def _gives_rates(model: PredictiveModel) -> bool:
    """Whether what it predicts is for one unit of exposure, though it knows of none."""
    inputs = model.inputs
    offset = inputs.offset_column is not None or "offset" in inputs.arguments
    return not offset and (isinstance(model, Plan) or inputs.weighted)


def evaluate_both(
    purpose: str,
    rivals: Mapping[str, Prices],
    X: Table,
    y: Vector,
    sample_weight: Vector,
    exposure: Vector,
    offset: Vector,
) -> tuple[Evaluation, Evaluation]:
    """Two sets of prices, by the names of their arguments, as rates for the same exposure."""
    frame = Frame(X)
    own: dict[str, tuple[PredictiveModel, Frame]] = {}
    for name, prices in rivals.items():
        model, inner = fitted_model(prices, X)
        if model is not None:
            own[name] = model, model.inputs.frame(inner)
    if offset is not None and not any(_takes(*x, "offset") for x in own.values()):
        raise ValueError(f"Neither {' nor '.join(rivals)} was fitted with offset=. Leave it out.")
    columns = {
        name: np.asarray(model.inputs.read(inner, "exposure", None))
        for name, (model, inner) in own.items()
        if model.inputs.exposure_column is not None and model.inputs.exposure_column in inner
    }
    given = named_values(frame, exposure)
    exposure = next(iter(columns.values()), None) if given is None else given
    if exposure is not None:
        exposure = read_vector(exposure, "exposure", frame.n_rows, frame.index)
    for name, values in columns.items():
        if (odd := np.not_equal(values, exposure)).any():
            raise ValueError(
                f"The exposure column {own[name][0].inputs.exposure_column!r} of {name} differs "
                f"from the other exposure in {which_rows(odd)}, so the rates are in different "
                "units. Pass the totals that each predicts, as arrays."
            )

    def evaluate(name: str, prices: Prices) -> Evaluation:
        lent = exposure is not None and given is None and name not in columns
        if name in own:
            model, inner = own[name]
            if lent and not (_takes(model, inner, "exposure") or _gives_rates(model)):
                _refuse_unexposed(name)
            mine = None if name in columns else exposure
            more = offset if _takes(model, inner, "offset") else None
            return Evaluation.of(purpose, prices, X, y, sample_weight, mine, more)
        if hasattr(prices, "predict"):
            if lent:
                _refuse_unexposed(name)
            return Evaluation.of(purpose, prices, X, y, sample_weight, exposure)
        totals = read_vector(named_values(frame, prices), name, frame.n_rows, frame.index)
        return Evaluation.of_predictions(
            read_vector(y, "y", frame.n_rows), totals, sample_weight, exposure
        )

    first, second = (evaluate(*rival) for rival in rivals.items())
    return first, second


def _refuse_unexposed(name: str) -> None:
    raise ValueError(
        f"{name} was fitted without an exposure and the other with one, so it is not known whether "
        f"{name} predicts rates or totals. Pass its total for each row as an array, such as "
        f"{name}.predict(X) or that times the exposure."
    )


def check_premiums(rivals: Mapping[str, Prices], cure: str) -> None:
    """Refuse models whose predictions nobody would be charged."""
    for name, prices in rivals.items():
        if has_layers(fitted_model(prices)[0]):
            raise ValueError(
                f"{name} has a deductible_column or limit_column, so it predicts a loss from the "
                f"ground up, which is no premium. {cure}."
            )


def _ratio(top: Evaluation, bottom: Evaluation, name: str) -> Array:
    if (odd := bottom.rate <= 0).any():
        raise ValueError(
            f"The {name} is not positive in {which_rows(odd, bottom.sample.positions)}, so "
            "nothing has a ratio to it. Leave these rows out."
        )
    return top.rate / bottom.rate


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
        Unless a or b has it as a column. It serves both.
    offset : array of shape (n_samples,), optional
        For those that were fitted with one.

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
    if len({layer_columns(fitted_model(x)[0]) for x in (a, b)}) > 1:
        raise ValueError(
            "a and b differ in their deductible_column or limit_column, so they do not predict the "
            "same losses. Compare models that have the same."
        )
    rows = X, y, sample_weight, exposure, offset
    first, second = evaluate_both("double_lift_table", {"a": a, "b": b}, *rows)
    return double_lift(first, second, n_bands, balance)


def double_lift(first: Evaluation, second: Evaluation, n_bands: int, balance: bool) -> pd.DataFrame:
    """The table of `double_lift_table`."""
    if balance:
        total = float(first.weight @ first.actual)
        first, second = _scaled(first, total), _scaled(second, total)
    ranked = replace(first, tied=max(first.tied, second.tied)).ranked(
        _ratio(first, second, "prediction of b"), second.rate
    )
    sums, ends = equal_bands(*ranked, n_bands)
    index = pd.RangeIndex(1, int(n_bands) + 1, name="band")
    table = pd.DataFrame(sums.T, index, ["exposure", "actual", "expected_a", "expected_b"])
    table["actual_rate"] = table.actual / table.exposure
    rates = {f"rate_{x}": table[f"expected_{x}"] / table.exposure for x in "ab"}
    ratios = {f"ratio_{x}": table.actual / table[f"expected_{x}"] for x in "ab"}
    return table.assign(**rates, **ratios, **ends)


def _scaled(data: Evaluation, total: float) -> Evaluation:
    if not ((own := data.weight @ data.rate) > 0 and total > 0):
        raise ValueError("A total is not positive, so it cannot be balanced. Set balance=False.")
    return replace(data, rate=data.rate * (total / own))


def _bands_of_change(change: Array, edges: Sequence[float]) -> Segments:
    cuts = read_vector(edges, "changes")
    if not len(cuts) or (np.diff(cuts) <= 0).any() or cuts[0] < -1:
        raise ValueError(
            "changes must be rising shares of at least -1, such as [-0.1, 0, 0.1]; got "
            f"{first_few(cuts, 20)}."
        )
    ends = ["-inf", *(f"{100 * x:+.10g}%" if x else "0%" for x in cuts)]
    labels = [f"({low}, {high}]" for low, high in zip(ends, ends[1:], strict=False)]
    index = pd.Index([*labels, f"({ends[-1]}, inf)"], name="band")
    return Segments(np.searchsorted(cuts.round(10), change), index)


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
    frame, rivals = Frame(X), {"old": old, "new": new}
    variables = None if by is None else variables_of(frame, by, bins)
    check_premiums(rivals, "Pass an array, such as its predict_payment(X)")
    no_claims = np.zeros(frame.n_rows)
    before, after = evaluate_both(
        "dislocation", rivals, X, no_claims, sample_weight, exposure, offset
    )
    if balance:
        after = _scaled(after, float(before.weight @ before.rate))
    return dislocation_table(before, after, variables, changes)


def dislocation_table(
    before: Evaluation,
    after: Evaluation,
    variables: Sequence[Variable] | None = None,
    changes: Sequence[float] = DEFAULT_CHANGES,
) -> pd.DataFrame:
    """The table of `dislocation`."""
    weight, digits = before.weight, 10 if max(before.tied, after.tied) < 1e-10 else 6
    # A rise of exactly 10% must not land above that edge by a rounding error.
    change = (_ratio(after, before, "old premium") - 1).round(digits) + 0.0
    if variables is None:
        segments = _bands_of_change(change, changes)
    else:
        variables = [as_rated(variable, [after, before]) for variable in variables]
        segments = Segments.of(variables, before.sample)
    table = pd.DataFrame({"rows": segments.sum(None)}, segments.index)
    table["exposure"] = segments.sum(weight)
    table["share"] = table.exposure / weight.sum()
    table["old"], table["new"] = (segments.sum(weight * x.rate) for x in (before, after))
    table["change"] = table.new / table.old - 1
    table["lowest"], table["highest"] = segments.extremes(change)
    table["more"] = segments.sum(weight * (change > 0)) / table.exposure
    table["less"] = segments.sum(weight * (change < 0)) / table.exposure
    return table
