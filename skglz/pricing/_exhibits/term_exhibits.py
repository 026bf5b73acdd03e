"""Exhibits of one term: its table as a grid, and its relativities beside the experience."""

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
from skglz.pricing._exhibits.segments import MAX_UNBANDED_VALUES, Segments, Variable, variables_of
from skglz.pricing._exhibits.sources import exhibit_tables
from skglz.pricing._exhibits.whole_effects import effect_on_rows, find_grid
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.keys import Levels

#: A number with many values, or a term with many bands, is shown in so many bands.
_USUAL_BANDS = 20


def as_grid(table: EffectTable, values: Array) -> pd.DataFrame:
    """A figure of each line of a two-way table, with the first side down the rows."""
    rows, columns = (pd.Index(x.labels, name=x.name, dtype=object) for x in table.sides)
    return pd.DataFrame(values.reshape(len(rows), -1), rows, columns, copy=True)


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
    figures = {"relativity": table.shown(table.effect)} if table.link == "log" else {}
    figures |= {"effect": table.effect, "exposure": table.exposure}
    figures |= {"lower": table.shown(table.lower), "upper": table.shown(table.upper)}
    values = next(iter(figures)) if values is None else values
    check_choice("values", values, figures)
    if values in ("lower", "upper"):
        warn_of_small_errors(fitted_model(model)[0])
    out = as_grid(table, figures[values])
    is_turned = (
        isinstance(term, list | tuple) and list(term) == table.columns[::-1] != table.columns
    )
    return out.T if is_turned else out


def period_variable(X: Table, time: Any, data: Evaluation) -> Variable:
    """The period of each row: a date's year, a level, or one of ten bands of a number."""
    found = variables_of(Frame(X), time, "auto")
    if len(found) != 1:
        raise ValueError("time must be one column, or one value for each row.")
    column = found[0].column
    if kind_of(column) == "date":
        dates = pd.Series(column.to_list() if isinstance(column, nw.Series) else column)
        if not isinstance(dates.dtype, pd.PeriodDtype):
            column = pd.to_datetime(dates).dt.year.astype("Int64")
    name = found[0].name
    # A model's bands of a year would hide the very trend that the periods are to show.
    is_factor = isinstance(rated_by(data.model, name), Levels)
    return Variable("time" if name is None else name, column, None if is_factor else "auto")


def _by_relativity(table: EffectTable, effect: Array, sample: Sample) -> Variable:
    shown = table.shown(effect)
    shown = shown.round(2 - int(np.floor(np.log10(max(np.ptp(shown), 1e-9)))))  # short labels
    name = f"{'relativity' if table.link == 'log' else 'effect'} of {table.name}"
    return Variable(name, sample.for_all_rows(shown), 10 if len(pd.unique(shown)) > 10 else None)


def _variable(table: EffectTable, effect: Array, data: Evaluation, bins: Any) -> Variable:
    """A term's column in its levels or, if they are few enough, its bands."""
    sample = data.sample
    how = bins if isinstance(bins, str) else None
    if how == "relativity" or (how == "auto" and len(table.columns) > 1):
        return _by_relativity(table, effect, sample)
    if len(table.columns) > 1:
        raise ValueError(
            f"{table.name!r} is a term of two columns, so bins must be 'relativity'. For other "
            f"bands use actual_vs_expected with by={table.columns!r}."
        )
    (side,) = table.sides
    (variable,) = variables_of(sample.frame, table.columns[0], bins)
    variable = variable._replace(usual=_USUAL_BANDS)
    if how != "auto":
        return variable
    if side.kind == "factor":
        return variable._replace(bins=None)
    if side.kind == "bins" and side.known.sum() <= MAX_UNBANDED_VALUES:
        lines = sample.for_all_rows(table.lines(sample.frame))
        bands = pd.Categorical.from_codes(np.nan_to_num(lines).astype(int), side.labels, True)
        return Variable(variable.name, pd.Series(bands), None)
    is_factor = isinstance(rated_by(data.model, variable.name), Levels)
    return variable._replace(bins=None) if is_factor else variable


def experience_by_level(
    data: Evaluation, table: EffectTable, bins: Any, time: Variable | None
) -> pd.DataFrame:
    """The table of `term_experience`."""
    link, weight, sample = get_link(table.link), data.weight, data.sample
    effect = table.by_row(sample.frame)
    variable = _variable(table, effect, data, bins)
    segments = Segments.of([variable] if time is None else [variable, time], sample)
    out = totals_by_segment(data, segments)

    def mean(values: Array) -> Array:
        return segments.sum(weight * values) / out.exposure.to_numpy()

    # Each period is taken at its own level, so that a trend is no instability.
    period = Segments(np.zeros(len(weight), dtype=np.intp), pd.RangeIndex(1))
    if time is not None:
        period = Segments.of([time], sample)
    own = np.zeros(len(out), dtype=np.intp)
    own[segments.cell] = period.cell
    held, actual, expected = (period.sum(weight * x) for x in (1, data.actual, data.rate))
    with np.errstate(all="ignore"):
        if table.link == "log":
            name, shown = "relativity", mean(np.exp(effect))
            modelled = shown * (expected / period.sum(weight * np.exp(effect)))[own]
            implied = shown * out.ratio / (actual / expected)[own]
        else:
            name, shown = "effect", mean(effect)
            rest = link.predictor(expected / held) - period.sum(weight * effect) / held
            modelled = link.inverse(shown + rest[own])
            miss = link.predictor(out.actual_rate) - link.predictor(out.expected_rate)
            level = link.predictor(actual / held) - link.predictor(expected / held)
            implied = shown + miss - np.asarray(level)[own]
    return out.assign(modelled_rate=modelled, **{name: shown}, implied=implied)


def evaluate_term(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    term: Any,
    sample_weight: Vector,
    exposure: Vector,
    offset: Vector,
) -> tuple[Evaluation, EffectTable]:
    """The rows with their predictions, and the term's table at their values."""
    data = Evaluation.of("term_experience", model, X, y, sample_weight, exposure, offset)
    if has_layers(data.model):
        raise ValueError(
            "This model has a deductible_column or limit_column, so its relativities are not those "
            "of the recorded losses. Use actual_vs_expected."
        )
    return data, effect_on_rows(
        exhibit_tables(model, X, 0.95, "mean", sample_weight, exposure), term
    )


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

    The observed and the fitted rate of a level both hold the mix of all other variables in it. The
    modelled rate follows this term alone.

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
    return experience_by_level(
        data, table, bins, None if time is None else period_variable(X, time, data)
    )
