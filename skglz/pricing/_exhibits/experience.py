"""Outcomes, alone or against predictions: by a rating variable, or by the prediction itself.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._inputs import Inputs, require_rows
from skglz._data._outcomes import Sample
from skglz._data._values import check_not_negative, read_vector
from skglz._evaluation import Evaluation
from skglz._messages import check_number, which_rows
from skglz._typing import Array, Table, Vector
from skglz.pricing._exhibits.rated_groups import as_rated
from skglz.pricing._exhibits.segments import MAX_BANDS, Segments, column_or_values, variables_of

#: Rows that reach into a band by less than this share of all exposure do so only by rounding, and
#: do not count for the band's lowest or highest rate.
_BORDER_TOLERANCE = 1e-12


def _with_rates(totals: Array, index: pd.Index) -> pd.DataFrame:
    """A table of actual against expected, from three rows: exposure, actual and expected totals."""
    table = pd.DataFrame(totals.T, index, ["exposure", "actual", "expected"])
    return table.assign(
        actual_rate=table.actual / table.exposure,
        expected_rate=table.expected / table.exposure,
        ratio=table.actual / table.expected,
    )


def totals_by_segment(data: Evaluation, segments: Segments) -> pd.DataFrame:
    """The table of `actual_vs_expected` for these segments."""
    exposure = segments.sum(data.weight)
    actual = segments.sum(data.weight * data.actual)
    expected = segments.sum(data.weight * data.rate)
    return _with_rates(np.stack([exposure, actual, expected]), segments.index)


def bands_of_equal_exposure(
    scores: Array, totals: Array, n_bands: int
) -> tuple[Array, dict[str, Array]]:
    """Share out pools of rows among bands of equal exposure, in the order of their scores.

    ``scores`` rise, and ``totals`` has a column for each, whose first entry is the exposure. A pool
    on the border of two bands is shared in proportion. Returns the totals with a column for each
    band, and each band's "lowest" and "highest" score.
    """
    cumulative = np.pad(np.cumsum(totals, axis=1), ((0, 0), (1, 0)))
    cumulative_exposure = cumulative[0]
    total_exposure = cumulative_exposure[-1]
    borders = np.linspace(0, total_exposure, int(n_bands) + 1)
    band_totals = np.diff([np.interp(borders, cumulative_exposure, row) for row in cumulative])

    margin = _BORDER_TOLERANCE * total_exposure
    pool_ends = cumulative_exposure[1:]
    score_range = {
        "lowest": scores[np.searchsorted(pool_ends, borders[:-1] + margin)],
        "highest": scores[np.searchsorted(pool_ends, borders[1:] - margin)],
    }
    return band_totals, score_range


def lift(data: Evaluation, n_bands: int) -> pd.DataFrame:
    """The table of `lift_table`, for rows that are already evaluated."""
    rates, totals = data.ranked()
    band_totals, rate_range = bands_of_equal_exposure(rates, totals, n_bands)
    table = _with_rates(band_totals, pd.RangeIndex(1, int(n_bands) + 1, name="band"))
    exposure, actual, _ = band_totals
    overall_rate = actual.sum() / exposure.sum()
    return table.assign(lift=table.actual_rate / overall_rate, **rate_range)


def _observed_rates(sample: Sample, segments: Segments) -> pd.DataFrame:
    """The table of `one_way`, without the columns about claims.

    The rate r of a segment is the mean of its n rows' rates y with the weights w. Its standard
    error is that of a ratio estimator: sqrt(n / (n - 1) * sum((w * (y - r))^2)) / sum(w).
    """
    weight = sample.mass
    n_rows = segments.sum(None)
    exposure = segments.sum(weight)
    actual = segments.sum(weight * sample.y)
    rate = actual / exposure
    sum_of_squares = segments.sum(np.square(weight * (sample.y - rate[segments.codes])))
    std_error = np.sqrt(sum_of_squares * n_rows / np.maximum(n_rows - 1, 1)) / exposure
    lowest, highest = segments.extremes(sample.y)

    table = pd.DataFrame({"rows": n_rows, "exposure": exposure, "actual": actual}, segments.index)
    table["actual_rate"] = rate
    # Rows that are all alike, as when none has a claim, say nothing about the error.
    table["std_error"] = np.where(lowest < highest, std_error, np.nan)
    table["relativity"] = table.actual_rate / (actual.sum() / exposure.sum())
    return table


def _read_claim_counts(claim_count: Vector, frame: Frame, sample: Sample) -> Array:
    """The number of claims in each row of the sample. An amount without a claim is refused."""
    counts = read_vector(claim_count, "claim_count", frame.n_rows, frame.index)
    check_not_negative(counts, "claim_count")
    counts = sample.selected(counts)
    amount_without_claim = (counts == 0) & (sample.y != 0)
    if amount_without_claim.any():
        rows = which_rows(amount_without_claim, sample.positions)
        raise ValueError(
            f"claim_count is 0 but y is not in {rows}. Count these claims; "
            "skglz.pricing.aggregate_claims takes counts and amounts from one table."
        )
    return counts


def one_way(
    X: Table,
    y: Vector,
    by: Any,
    *,
    bins: Any = "auto",
    claim_count: Vector = None,
    sample_weight: Vector = None,
    exposure: Vector = None,
) -> pd.DataFrame:
    """The experience of each level or band of a variable, or of several, without any model.

    Parameters
    ----------
    X : table or array of shape (n_samples, n_features)
    y : array of shape (n_samples,) or column name
        A total over each row's exposure.
    by, bins
        As for `actual_vs_expected`.
    claim_count : array of shape (n_samples,) or column name, optional
        The number of claims behind each row's amount. The weights do not multiply it.
    sample_weight, exposure : array of shape (n_samples,) or column name, optional
        Rows are weighted by their product.

    Returns
    -------
    DataFrame
        Indexed by level, with the number of ``rows``, the ``exposure``, the total ``actual``, the
        ``actual_rate``, its ``std_error`` and its ``relativity`` to the rate of all rows. The error
        follows from the scatter of the level's rows, and is NaN if they have none. With
        ``claim_count`` there are also ``claims``, ``frequency`` and ``severity``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz.pricing import one_way
    >>> X = pd.DataFrame({"area": list("aabb"), "years": [1, 1, 2, 1]})
    >>> one_way(X, [1, 0, 2, 4], "area", exposure="years")["actual_rate"].to_dict()
    {'a': 0.5, 'b': 2.0}
    """
    frame = Frame(X)
    variables = variables_of(frame, by, bins)
    y = column_or_values(frame, y)
    claim_count = column_or_values(frame, claim_count)
    sample_weight = column_or_values(frame, sample_weight)
    exposure = column_or_values(frame, exposure)
    sample = Inputs("one_way", frame.columns, frame.named).sample(frame, y, sample_weight, exposure)
    require_rows("one_way", len(sample))
    segments = Segments.of(variables, sample)
    table = _observed_rates(sample, segments)
    if claim_count is None:
        return table
    table["claims"] = segments.sum(_read_claim_counts(claim_count, frame, sample))
    table["frequency"] = table.claims / table.exposure
    table["severity"] = table.actual / table.claims
    return table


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
        Bands as for `skglz.terms.Bins`, or None for a group of each value. "auto" takes the
        levels or bands that the model has for the column, and cuts any other number with more than
        30 values into ten bands. The limit is 100,000 bands.

    Returns
    -------
    DataFrame
        Indexed by level, with ``exposure`` (times the sample weight), the totals ``actual`` and
        ``expected``, ``actual_rate``, ``expected_rate`` and the ``ratio`` of actual to expected.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import actual_vs_expected
    >>> X, y = pd.DataFrame({"area": list("aabb")}), [1, 2, 4, 5]
    >>> model = GLZRegressor(terms=[]).fit(X, y)
    >>> actual_vs_expected(model, X, y, "area")["ratio"].round(6).to_dict()
    {'a': 0.5, 'b': 1.5}
    """
    variables = variables_of(Frame(X), by, bins)
    data = Evaluation.of("actual_vs_expected", model, X, y, sample_weight, exposure, offset)
    variables = [as_rated(variable, [data]) for variable in variables]
    return totals_by_segment(data, Segments.of(variables, data.sample))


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
    >>> from skglz.pricing import lift_table
    >>> X, y = [[0], [0], [1], [1]], [1, 2, 4, 5]
    >>> lift_table(GLZRegressor().fit(X, y), X, y, 2)["lift"].tolist()
    [0.5, 1.5]
    """
    check_number("n_bands", n_bands, 1, MAX_BANDS, whole=True)
    data = Evaluation.of("lift_table", model, X, y, sample_weight, exposure, offset)
    return lift(data, n_bands)
