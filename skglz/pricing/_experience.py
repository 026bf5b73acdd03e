"""Outcomes against predictions: by a rating variable, or by the prediction itself."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._data._values import Level, as_column, kind_of, to_numbers
from skglz._design._learning import learn
from skglz._design._levels import MAX_LEVELS, level_labels
from skglz._design._terms.base import Setting
from skglz._design._terms.bins import FittedBins
from skglz._evaluation import Evaluation
from skglz._messages import check_number, first_few, is_number
from skglz._typing import Array, Table, Vector
from skglz.pricing._groups import combine, level_codes
from skglz.terms import Bins

#: Unless it is told otherwise, a number with more distinct values than this is banded.
_MOST_VALUES = 30
#: The most bands of a variable, or of a lift table.
MAX_BANDS = MAX_LEVELS


def _comparison(sums: Array, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(sums.T, index, ["exposure", "actual", "expected"])
    return table.assign(
        actual_rate=table.actual / table.exposure,
        expected_rate=table.expected / table.exposure,
        ratio=table.actual / table.expected,
    )


def _groups(data: Evaluation, column: Any, name: Any, bins: Any) -> tuple[Array, list[Level]]:
    """Each counted row's index in the levels or bands."""
    positions = data.sample.positions
    rows = slice(None) if positions is None else positions
    if isinstance(bins, str):
        if bins != "auto":
            raise ValueError(f"bins must be 'auto', None, a number or the edges; got {bins!r}.")
        number = kind_of(column) == "number" and not (data.model and data.model.is_factor(name))
        many = number and len(pd.unique(to_numbers(column, "by")[rows])) > _MOST_VALUES
        bins = 10 if many else None
    if bins is None:
        codes, levels = level_codes(column, "by")
        return codes[rows], levels
    frame = Frame(pd.DataFrame({"by": to_numbers(column, "To be cut into bins, `by`")[rows]}))
    term = Bins("by", bins, missing="level")
    rows_of_by = Rows([Sample(data.actual, data.weight, frame=frame)])
    bands = learn(FittedBins.learn(term, Setting([term], True, False)), rows_of_by)
    return bands.lines(frame)[0], bands.levels


def _index(levels: list[Level], name: Any) -> pd.Index:
    """The levels as they are, but for that of missing values."""
    pairs = zip(levels, level_labels(levels), strict=True)
    return pd.Index([label if level is None else level for level, label in pairs], name=name)


def _variables(frame: Frame, by: Any) -> list[tuple[Any, Any]]:
    """The name and the column of each variable. A list as long as X holds one's values."""
    several = isinstance(by, list | tuple) and 0 < len(by) != frame.n_rows
    if several and any(map(is_number, by)):
        several = all(is_scalar(x) and x in frame for x in by) and len(set(by)) == len(by)
    variables = []
    for one in by if several else [by]:
        if is_scalar(one):
            variables.append((frame.resolve(one), frame.column(frame.resolve(one))))
        else:
            column = as_column(one, "by", frame.n_rows, frame.index)
            variables.append((getattr(one, "name", None), column))
    return variables


def _bins_of(variables: list[tuple[Any, Any]], bins: Any) -> list[Any]:
    """Each variable's bins. Among several, those given for all are for the numbers."""
    names = [name for name, _ in variables]
    if isinstance(bins, Mapping):
        if unknown := [name for name in bins if name not in names]:
            raise ValueError(f"bins names {first_few(unknown)}, but by has {first_few(names)}.")
        each = [bins.get(name, "auto") for name in names]
    else:
        alone = len(variables) == 1 or isinstance(bins, str)
        each = [bins if alone or kind_of(x) == "number" else None for _, x in variables]
    for one in each:
        size = one if is_number(one) else len(one) - 1 if isinstance(one, Sized) else 0
        if size > MAX_BANDS:
            raise ValueError(
                f"bins asks for {size:,.0f} bands or more, and the limit is {MAX_BANDS:,}. Ask for "
                "fewer, or pass bins=None for a group of each value."
            )
    return each


def actual_vs_expected(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    by: Any,
    *,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Observed and predicted totals for each level or band of a variable, or of several.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        A regressor of another library must predict y as given. With deductibles and limits the
        totals are of the losses as recorded: given that they pass the one, and cut at the other.
    X, y, sample_weight, exposure, offset
        As for the model's ``score``.
    by : column name or array of shape (n_samples,), or a list of those
        It need not be in the model. Missing values form the group "(missing)". A list gives a line
        for each combination that has exposure; ``table["ratio"].unstack()`` lays two out as a grid.
    bins : "auto", None, int, sequence of float, or a dict of those by name, default="auto"
        Bands as for `skglz.terms.Bins`, or None for a group of each value. "auto" cuts a number
        with more than 30 values into ten bands, unless the model has it as a factor. The limit is
        100,000 bands.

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
    variables = _variables(Frame(X), by)
    each = _bins_of(variables, bins)
    data = Evaluation.of("actual_vs_expected", model, X, y, sample_weight, exposure, offset)
    groups = [_groups(data, x, name, cut) for (name, x), cut in zip(variables, each, strict=True)]
    cell, first = combine([codes for codes, _ in groups])
    sums = np.stack([np.bincount(cell, data.weight * x) for x in (1, data.actual, data.rate)])
    labels = [_index(x, name) for (name, _), (_, x) in zip(variables, groups, strict=True)]
    lines = [index[codes[first]] for index, (codes, _) in zip(labels, groups, strict=True)]
    if len(lines) == 1:
        return _comparison(sums, lines[0])
    # Levels in their own order, so that unstack does not sort bands as text.
    ordered = [
        pd.CategoricalIndex(x, i.unique(), name=i.name) for x, i in zip(lines, labels, strict=True)
    ]
    return _comparison(sums, pd.MultiIndex.from_arrays(ordered))


def lift_table(
    model: BaseEstimator,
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
        The number of bands, at most 100,000.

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
    check_number("n_bands", n_bands, 1, MAX_BANDS, whole=True)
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
