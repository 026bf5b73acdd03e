"""Outcomes against predictions: by a rating variable, or by the prediction itself."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skglz._design._encoders import BinsEncoder, FactorEncoder, level_label
from skglz._design._frame import Frame
from skglz._design._layout import table_rows
from skglz._design._survey import learn, learn_bins
from skglz._design._values import Level, as_column, kind_of, to_numbers
from skglz._evaluation import Evaluation
from skglz._messages import check_number
from skglz._typing import Array, Table, Vector
from skglz.pricing._groups import level_codes
from skglz.terms import Bins

#: Unless it is told otherwise, a number with more distinct values than this is banded.
_MOST_VALUES = 30


def _comparison(sums: Array, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(sums.T, index, ["exposure", "actual", "expected"])
    return table.assign(
        actual_rate=table.actual / table.exposure,
        expected_rate=table.expected / table.exposure,
        ratio=table.actual / table.expected,
    )


def _is_model_factor(model: Any, name: Any) -> bool:
    predictors = getattr(getattr(model, "frequency_", model), "_predictors", ())
    return any(type(e) is FactorEncoder and e.column == name for _, e, _ in predictors)


def _groups(data: Evaluation, column: Any, name: Any, bins: Any) -> tuple[Array, list[Level]]:
    """Each counted row's index in the levels or bands."""
    positions = data.sample.frame.positions
    rows = slice(None) if positions is None else positions
    if isinstance(bins, str):
        if bins != "auto":
            raise ValueError(f"bins must be 'auto', None, a number or the edges; got {bins!r}.")
        number = kind_of(column) == "number" and not _is_model_factor(data.model, name)
        many = number and len(pd.unique(to_numbers(column, "by")[rows])) > _MOST_VALUES
        bins = 10 if many else None
    if bins is None:
        codes, levels = level_codes(column, "by")
        return codes[rows], levels
    frame = Frame(pd.DataFrame({"by": to_numbers(column, "To be cut into bins, `by`")[rows]}))
    term = Bins("by", bins, missing="level")
    bands: BinsEncoder = learn(
        [learn_bins(term)], lambda questions: [[ask(frame, data.weight) for ask in questions]]
    )[0]
    return table_rows(bands, frame)[0], bands.levels


def actual_vs_expected(
    model: Any,
    X: Table,
    y: Vector,
    by: Any,
    *,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Observed and predicted totals for each level or band of a variable.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        A regressor of another library must predict y as given.
    X, y, sample_weight, exposure, offset
        As for the model's ``score``.
    by : column name or array of shape (n_samples,)
        It need not be in the model. Missing values form the group "(missing)".
    bins : "auto", None, int or sequence of float, default="auto"
        Bands as for `skglz.terms.Bins`, or None for a group of each value. "auto" cuts a number
        with more than 30 values into ten bands, unless the model has it as a factor.

    Returns
    -------
    DataFrame
        Indexed by level, with ``exposure`` (times the sample weight), the totals ``actual`` and
        ``expected``, ``actual_rate``, ``expected_rate`` and the ``ratio`` of actual to expected.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> X, y = pd.DataFrame({"area": list("aabb")}), [1, 2, 4, 5]
    >>> model = GLZRegressor(terms=[]).fit(X, y)
    >>> actual_vs_expected(model, X, y, "area")["ratio"].round(6).to_dict()
    {'a': 0.5, 'b': 1.5}
    """
    data = Evaluation.of("actual_vs_expected", model, X, y, sample_weight, exposure, offset)
    frame = Frame(X)
    if pd.api.types.is_scalar(by):
        name = frame.resolve(by)
        column = frame.column(name)
    else:
        name, column = getattr(by, "name", None), as_column(by, "by", frame.n_rows, frame.index)
    codes, levels = _groups(data, column, name, bins)
    sums = np.stack(
        [np.bincount(codes, data.weight * x, len(levels)) for x in (1, data.actual, data.rate)]
    )
    index = pd.Index([level_label(x) if x is None else x for x in levels], name=name)
    return _comparison(sums[:, sums[0] > 0], index[sums[0] > 0])


def lift_table(
    model: Any,
    X: Table,
    y: Vector,
    n_bands: int = 10,
    *,
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Observed and predicted totals in bands of equal exposure, from the lowest predicted rate up.

    Rows with the same rate are pooled, and a pool on the border of two bands is shared between them
    in proportion. So the bands are exactly equal, and the order of the rows does not matter.

    Parameters
    ----------
    model, X, y, sample_weight, exposure, offset
        As for `actual_vs_expected`.
    n_bands : int, default=10
        The number of bands.

    Returns
    -------
    DataFrame
        Indexed by band from 1, with the columns of `actual_vs_expected`, ``lift`` (the actual rate
        over that of all rows), and the ``lowest`` and ``highest`` predicted rate.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> X, y = [[0], [0], [1], [1]], [1, 2, 4, 5]
    >>> lift_table(GLZRegressor().fit(X, y), X, y, 2)["lift"].tolist()
    [0.5, 1.5]
    """
    check_number("n_bands", n_bands, 1, whole=True)
    data = Evaluation.of("lift_table", model, X, y, sample_weight, exposure, offset)
    rates, sums = data.ranked()
    running = np.pad(np.cumsum(sums, axis=1), ((0, 0), (1, 0)))
    weight, total = running[0], running[0, -1]
    borders = np.linspace(0, total, int(n_bands) + 1)
    bands = np.diff([np.interp(borders, weight, values) for values in running])
    table = _comparison(bands, pd.RangeIndex(1, len(borders), name="band"))
    margin = 1e-12 * total  # a pool that ends on a border is not in the next band
    return table.assign(
        lift=table.actual_rate / (running[1, -1] / total),
        lowest=rates[np.searchsorted(weight[1:], borders[:-1] + margin)],
        highest=rates[np.searchsorted(weight[1:], borders[1:] - margin)],
    )
