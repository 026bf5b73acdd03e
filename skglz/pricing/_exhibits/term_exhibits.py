"""Exhibits of one term: its table as a grid, and its relativities beside the experience.

A term's table has a *side* for each variable. An *effect* is on the scale of the link.
"""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._values import kind_of
from skglz._estimators._base.unwrap import fitted_model
from skglz._evaluation import Evaluation
from skglz._messages import check_choice
from skglz._model._display.cautions import warn_of_small_errors
from skglz._typing import Array, Table, Vector
from skglz.distributions._links import get_link
from skglz.pricing._exhibits.comparison import has_layers
from skglz.pricing._exhibits.experience import totals_by_segment
from skglz.pricing._exhibits.rated_groups import rated_by
from skglz.pricing._exhibits.segments import (
    MAX_UNBANDED_VALUES,
    Segments,
    Variable,
    banded_variable,
    variables_of,
)
from skglz.pricing._exhibits.sources import exhibit_tables
from skglz.pricing._exhibits.whole_effects import effect_on_rows, find_grid
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.keys import Levels

#: With bins="auto", a number with many values, or a term with many bands, gets this many bands.
_N_BANDS_OF_NUMBER = 20
#: Rows that are grouped by a term's relativity form at most this many groups.
_N_BANDS_OF_RELATIVITY = 10
#: A range of relativities counts as at least this wide, so that its logarithm is finite.
_MIN_RANGE_OF_RELATIVITIES = 1e-9


def as_grid(table: EffectTable, values: Array) -> pd.DataFrame:
    """A value for each line of a two-way table, with the first side down and the second across."""
    down, across = (pd.Index(side.labels, name=side.name, dtype=object) for side in table.sides)
    return pd.DataFrame(values.reshape(len(down), -1), down, across, copy=True)


def rating_grid(
    model: BaseEstimator,
    term: Any,
    X: Table = None,
    *,
    values: str | None = None,
    level: float = 0.95,
    predictor: str = "mean",
    sample_weight: Vector = None,
    exposure: Vector = None,
) -> pd.DataFrame:
    """A two-way term of `rating_table`, with one variable down and the other across.

    Its relativities multiply those of both variables' own tables.

    Parameters
    ----------
    model : fitted regression, search, pipeline or tariff
    term : str or pair of columns
        An interaction, by its name in the rating table or by its two columns, rows first. Two
        columns that have several tables give their product.
    X, level, predictor, sample_weight, exposure
        As for `rating_table`.
    values : {"relativity", "lower", "upper", "exposure", "effect"}, optional
        The figure in the cells: by default the relativity or, without the log link, the effect.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import rating_grid
    >>> from skglz.terms import Interaction
    >>> X = pd.DataFrame({"area": list("aabb") * 2, "use": ["home", "work"] * 4})
    >>> terms = ["area", "use", Interaction("area", "use")]
    >>> model = GLZRegressor(terms=terms).fit(X, [1, 2, 3, 9] * 2)
    >>> rating_grid(model, "area:use").round(2).values.tolist()
    [[1.0, 1.0], [1.0, 1.5]]
    """
    table = find_grid(exhibit_tables(model, X, level, predictor, sample_weight, exposure), term)
    figures = {}
    if table.link == "log":
        figures["relativity"] = table.shown(table.effect)
    figures["effect"] = table.effect
    figures["exposure"] = table.exposure
    figures["lower"] = table.shown(table.lower)
    figures["upper"] = table.shown(table.upper)
    if values is None:
        values = "relativity" if table.link == "log" else "effect"
    check_choice("values", values, figures)
    if values in ("lower", "upper"):
        warn_of_small_errors(fitted_model(model)[0])

    grid = as_grid(table, figures[values])
    asked_in_reverse = isinstance(term, list | tuple) and list(term) == table.columns[::-1]
    if asked_in_reverse and list(term) != table.columns:
        return grid.T
    return grid


def period_variable(X: Table, time: Any, data: Evaluation) -> Variable:
    """The period of each row, from the argument ``time``: a date's year, a level, or a band."""
    variables = variables_of(Frame(X), time, "auto")
    if len(variables) != 1:
        raise ValueError("time must be one column, or one value for each row.")
    name = variables[0].name
    column = variables[0].column
    if kind_of(column) == "date":
        dates = pd.Series(column.to_list() if isinstance(column, nw.Series) else column)
        if not isinstance(dates.dtype, pd.PeriodDtype):
            column = pd.to_datetime(dates).dt.year.astype("Int64")
    # A model's bands of a year would hide the very trend that the periods are to show.
    is_factor = isinstance(rated_by(data.model, name), Levels)
    bins = None if is_factor else "auto"
    return Variable("time" if name is None else name, column, bins)


def _relativity_variable(table: EffectTable, effect: Array, sample: Sample) -> Variable:
    """A variable that groups the rows by their relativity, given each row's effect of a table."""
    relativity = table.shown(effect)
    # Three significant digits of their range keep the labels short.
    value_range = max(np.ptp(relativity), _MIN_RANGE_OF_RELATIVITIES)
    relativity = relativity.round(2 - int(np.floor(np.log10(value_range))))
    has_many_values = len(pd.unique(relativity)) > _N_BANDS_OF_RELATIVITY
    bins = _N_BANDS_OF_RELATIVITY if has_many_values else None
    figure = "relativity" if table.link == "log" else "effect"
    return Variable(f"{figure} of {table.name}", sample.for_all_rows(relativity), bins)


def _grouping_variable(table: EffectTable, effect: Array, data: Evaluation, bins: Any) -> Variable:
    """The variable by which `term_experience` groups the rows, as its argument ``bins`` asks.

    By default that is the term's column, in the term's levels or, if they are few, its bands.
    """
    sample = data.sample
    bins_name = bins if isinstance(bins, str) else None
    has_two_columns = len(table.columns) > 1
    if bins_name == "relativity" or (bins_name == "auto" and has_two_columns):
        return _relativity_variable(table, effect, sample)
    if has_two_columns:
        raise ValueError(
            f"{table.name!r} is a term of two columns, so bins must be 'relativity'. For other "
            f"bands use actual_vs_expected with by={table.columns!r}."
        )
    (side,) = table.sides
    (variable,) = variables_of(sample.frame, table.columns[0], bins)
    variable = variable._replace(n_auto_bands=_N_BANDS_OF_NUMBER)
    if bins_name != "auto":
        return variable
    if side.kind == "factor":
        return variable._replace(bins=None)
    if side.kind == "bins" and side.known.sum() <= MAX_UNBANDED_VALUES:
        return banded_variable(variable.name, table.lines(sample.frame), side.labels, sample)
    is_factor = isinstance(rated_by(data.model, variable.name), Levels)
    return variable._replace(bins=None) if is_factor else variable


def experience_by_level(
    data: Evaluation, table: EffectTable, bins: Any, time: Variable | None
) -> pd.DataFrame:
    """The table of `term_experience`, for rows that are already evaluated."""
    link = get_link(table.link)
    weight = data.weight
    sample = data.sample
    effect = table.by_row(sample.frame)
    variable = _grouping_variable(table, effect, data, bins)
    segments = Segments.of([variable] if time is None else [variable, time], sample)
    totals = totals_by_segment(data, segments)

    def segment_mean(values: Array) -> Array:
        """For each segment, the exposure-weighted mean of the rows' values."""
        return segments.sum(weight * values) / totals.exposure.to_numpy()

    # Each period is taken at its own overall level, so that a trend does not look like instability.
    if time is None:
        periods = Segments(np.zeros(len(weight), dtype=np.intp), pd.RangeIndex(1))
    else:
        periods = Segments.of([time], sample)
    period_of_segment = np.zeros(len(totals), dtype=np.intp)
    period_of_segment[segments.codes] = periods.codes

    def period_total(values: Array | int) -> Array:
        """For each segment, the weighted total of the values over all rows of its period."""
        return periods.sum(weight * values)[period_of_segment]

    period_exposure = period_total(1)
    period_actual = period_total(data.actual)
    period_expected = period_total(data.rate)
    with np.errstate(all="ignore"):
        if table.link == "log":
            relativity = segment_mean(np.exp(effect))
            rate_at_relativity_one = period_expected / period_total(np.exp(effect))
            return totals.assign(
                modelled_rate=relativity * rate_at_relativity_one,
                relativity=relativity,
                implied=relativity * totals.ratio / (period_actual / period_expected),
            )
        # Under any other link, differences on the link's scale take the place of ratios.
        mean_effect = segment_mean(effect)
        period_predictor = link.predictor(period_expected / period_exposure)
        predictor_without_term = period_predictor - period_total(effect) / period_exposure
        segment_miss = link.predictor(totals.actual_rate) - link.predictor(totals.expected_rate)
        period_miss = link.predictor(period_actual / period_exposure) - period_predictor
        return totals.assign(
            modelled_rate=link.inverse(mean_effect + predictor_without_term),
            effect=mean_effect,
            implied=mean_effect + segment_miss - period_miss,
        )


def evaluate_term(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    term: Any,
    sample_weight: Vector,
    exposure: Vector,
    offset: Vector,
) -> tuple[Evaluation, EffectTable]:
    """The rows with their predictions, and the table that ``term`` names, at the rows' values."""
    data = Evaluation.of("term_experience", model, X, y, sample_weight, exposure, offset)
    if has_layers(data.model):
        raise ValueError(
            "This model has a deductible_column or limit_column, so its relativities are not those "
            "of the recorded losses. Use actual_vs_expected."
        )
    tables = exhibit_tables(
        model, X, level=0.95, predictor="mean", sample_weight=sample_weight, exposure=exposure
    )
    return data, effect_on_rows(tables, term)


def term_experience(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    term: Any,
    *,
    time: Any = None,
    bins: Any = "auto",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """A term's observed, fitted and modelled rates, and how stable they are over time.

    The observed and the fitted rate of a level both reflect the mix of all other variables in it.
    The modelled rate follows this term alone.

    Parameters
    ----------
    model : fitted regression, search, pipeline or tariff
    X, y, sample_weight, exposure, offset
        As for the model's ``score``.
    term : str
        A column, which means the product of all its tables, or one table of the rating table by
        its name. A table that is named as its column, such as "age", is called "age (1)".
    time : column name or array of shape (n_samples,), optional
        Each row's period, such as its year; a date stands for its year.
    bins : "auto", "relativity", None, int or sequence of float, default="auto"
        As for `actual_vs_expected`, but "auto" takes the term's own levels or up to 30 bands of its
        own, and cuts any other number with more than 30 values into 20 bands. "relativity" groups
        the rows into ten bands of the term's own relativity, which suits thousands of levels; it is
        what "auto" does for a term of two columns.

    Returns
    -------
    DataFrame
        Indexed by level, or by level and period, with the columns of `actual_vs_expected` and:

        - ``relativity``, the term's own, averaged over the line's exposure;
        - ``modelled_rate``, that relativity scaled to the expected total of all rows, or of the
          period's;
        - ``implied``, the relativity at which the line's actual total would be met with all other
          terms held, once the actual total of all rows, or of the period's, is met.

        Without the log link ``effect`` stands in place of ``relativity``, and ``implied`` is a
        first step towards such an effect.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import term_experience
    >>> X, y = pd.DataFrame({"area": list("abab"), "year": [2024, 2024, 2025, 2025]}), [2, 4, 3, 3]
    >>> model = GLZRegressor(terms=["area"]).fit(X, y)
    >>> table = term_experience(model, X, y, "area", time="year")
    >>> table["implied"].unstack().round(2).values.tolist()
    [[0.8, 1.2], [1.6, 1.2]]
    """
    data, table = evaluate_term(model, X, y, term, sample_weight, exposure, offset)
    period = None if time is None else period_variable(X, time, data)
    return experience_by_level(data, table, bins, period)
