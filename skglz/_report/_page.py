"""Making the report's page of HTML from a model and its rows.

An `Evaluation` holds the rows, with their outcomes and one model's predicted rates. The *current*
prices are those in force, if the user gave any, and the model's are then the *proposed* ones.
``row_arguments`` holds the user's ``sample_weight``, ``exposure`` and ``offset`` by those names.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._evaluation import Evaluation
from skglz._messages import holding_warnings, warn
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._report._blocks import Section
from skglz._report._formats import DASH, changes, ratios, significant
from skglz._report._opening_sections import data_section, model_section, warnings_section
from skglz._report._term_sections import other_predictor_sections, terms_section
from skglz._report._validation_sections import comparison_section, gini_or_nan, validation_section
from skglz._text import drawable
from skglz._typing import Array, Prices, Table, Vector
from skglz.plots._canvas import MANY_LEVELS
from skglz.plots._experience import MAX_PERIODS
from skglz.pricing._exhibits.comparison import check_premiums, evaluate_both
from skglz.pricing._exhibits.experience import totals_by_segment
from skglz.pricing._exhibits.rated_groups import rated_by
from skglz.pricing._exhibits.segments import Segments, Variable
from skglz.pricing._exhibits.sources import ExhibitTables, exhibit_tables
from skglz.pricing._exhibits.term_exhibits import period_variable
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.keys import Levels
from skglz.pricing._tariff.names import columns_of

#: The level of all confidence intervals in the report, whose headings and notes say "95%".
_CONFIDENCE_LEVEL = 0.95
#: A column that is rated in more than `MANY_LEVELS` bands is cut into this many for its price
#: changes.
_N_BANDS_OF_CHANGE = 10
#: Any one text on the page is cut to this many characters.
_MAX_TEXT_CHARACTERS = 2_000


class _Contents(NamedTuple):
    """All that the page shows, except for the warnings."""

    model: PredictiveModel
    #: The figures at the top of the page, by name.
    headline: dict[str, str]
    sections: list[Section]


def render(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    current: Prices,
    time: Vector,
    title: str,
    row_arguments: Mapping[str, Vector],
) -> str:
    """Make the page's HTML, from the arguments of `skglz.pricing.report`."""
    # Many tables read the same rows and give the same warning. So the warnings are held back, and
    # each is then given once and also listed on the page.
    contents, held_warnings = holding_warnings(
        _compute_contents, model, X, y, current, time, row_arguments
    )
    category_by_message = dict(held_warnings)
    for message, category in category_by_message.items():
        warn(message, category)

    fitted = contents.model
    n_warnings = len(fitted.warnings or ()) + len(category_by_message)
    is_unknown = fitted.warnings is None and n_warnings == 0  # The fit's warnings were not kept.
    return _load_template().render(
        title=title,
        kind=fitted.inputs.owner,
        version=sys.modules["skglz"].__version__,
        figures=contents.headline | {"Warnings": DASH if is_unknown else str(n_warnings)},
        sections=[warnings_section(fitted, list(category_by_message)), *contents.sections],
    )


def _load_template() -> jinja2.Template:
    """Load the page's template, set up to escape every value that is put into it."""
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_as_page_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(source)


def _as_page_text(value: object) -> object:
    """Shorten a value for the page, and escape the characters that no page can hold.

    Markup, such as a chart, is left as it is.
    """
    return value if isinstance(value, Markup) else drawable(value, _MAX_TEXT_CHARACTERS)


def _compute_contents(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    current_prices: Prices,
    time: Vector,
    row_arguments: Mapping[str, Vector],
) -> _Contents:
    """Compute the headline figures, and all sections but that of the warnings."""
    evaluation, current = _evaluate(model, X, y, current_prices, row_arguments)
    fitted = evaluation.model
    assert fitted is not None
    sample_weight = row_arguments["sample_weight"]
    exposure = _exposure_argument(evaluation)

    def tables_of(predictor: str) -> ExhibitTables:
        return exhibit_tables(model, X, _CONFIDENCE_LEVEL, predictor, sample_weight, exposure)

    mean_tables = tables_of("mean")
    period = None if time is None else period_variable(X, time, evaluation)
    by_period = None if period is None else _totals_by_period(evaluation, period)
    row_effects = [table.by_row(evaluation.sample.frame) for table in mean_tables.tables]
    strongest_first = _by_strength(mean_tables.tables, row_effects, evaluation.weight)

    terms = terms_section(evaluation, period, mean_tables, strongest_first)
    if isinstance(fitted, FittedModel):
        for predictor in fitted.predictors.others:
            terms.parts += other_predictor_sections(predictor, tables_of(predictor), evaluation)

    base_fact = {f"Base {mean_tables.about}": significant([mean_tables.base], digits=6)[0]}
    if current is None:
        evaluations = {"Model": evaluation}
    else:
        evaluations = {"Proposed": evaluation, "Current": current}
    sections = [
        data_section(evaluation, Frame(X).n_rows, by_period),
        model_section(fitted, base_fact, mean_tables.tables, row_effects),
        validation_section(evaluations, by_period),
    ]
    if current is not None:
        variables = _variables_for_dislocation(strongest_first, evaluation)
        sections.append(comparison_section(evaluation, current, variables))
    if terms.parts:
        sections.append(terms)
    return _Contents(fitted, _headline_figures(evaluation, current), sections)


def _evaluate(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    current_prices: Prices,
    row_arguments: Mapping[str, Vector],
) -> tuple[Evaluation, Evaluation | None]:
    """Evaluate the model on the rows, and the current prices too if there are any."""
    if current_prices is None:
        return Evaluation.of("report", model, X, y, **row_arguments), None
    both = {"model": model, "current": current_prices}
    check_premiums(both, "Leave current out, and compare with double_lift_table")
    evaluation, current = evaluate_both("report", both, X, y, **row_arguments)
    return evaluation, current


def _exposure_argument(evaluation: Evaluation) -> Vector:
    """Give the exposure of every row of X, or None if there is none or the model reads it from X.

    It is taken from the evaluation, because it may have come from the current tariff's column.
    """
    assert evaluation.model is not None
    sample = evaluation.sample
    column = evaluation.model.inputs.exposure_column
    is_read_from_X = column is not None and column in sample.frame
    if sample.exposure is None or is_read_from_X:
        return None
    return np.nan_to_num(sample.for_all_rows(sample.exposure))


def _totals_by_period(evaluation: Evaluation, period: Variable) -> pd.DataFrame:
    """Tabulate actual against expected by period, and refuse more periods than can be drawn."""
    by_period = totals_by_segment(evaluation, Segments.of([period], evaluation.sample))
    if len(by_period) > MAX_PERIODS:
        raise ValueError(
            f"time has {len(by_period):,} periods, and the limit is {MAX_PERIODS}. Pass years."
        )
    return by_period


def _by_strength(
    tables: Sequence[EffectTable], row_effects: Sequence[Array], weight: Array
) -> list[EffectTable]:
    """Sort tables by the weighted variance of their effects on the rows, the largest first."""
    variances = [np.cov(effects, aweights=weight, ddof=0) for effects in row_effects]
    order = np.argsort(variances, kind="stable")[::-1]
    return [tables[position] for position in order]


def _variables_for_dislocation(
    tables: Sequence[EffectTable], evaluation: Evaluation
) -> list[Variable]:
    """Choose the variables by which price changes are shown: the columns of the one-way tables.

    A factor of very many levels is left out, and a number in very many bands gets fewer.
    """
    one_way_tables = [table for table in tables if len(table.columns) == 1]
    variables = []
    for column in columns_of(one_way_tables):
        groups = rated_by(evaluation.model, column)  # the model's levels or bands, if it has any
        has_many_groups = groups is not None and len(groups) > MANY_LEVELS
        if has_many_groups and isinstance(groups, Levels):
            continue
        bins = _N_BANDS_OF_CHANGE if has_many_groups else "auto"
        variables.append(Variable(column, evaluation.sample.frame.column(column), bins))
    return variables


def _headline_figures(evaluation: Evaluation, current: Evaluation | None) -> dict[str, str]:
    """Format the figures at the top of the page, except for the number of warnings."""
    actual = evaluation.actual_total
    expected = evaluation.expected_total
    actual_over_expected = actual / expected if expected else np.nan
    figures = {
        "Exposure": significant([evaluation.total_weight])[0],
        "Actual total": significant([actual])[0],
        "Actual / expected": ratios([actual_over_expected])[0],
        "Gini index": ratios([gini_or_nan(evaluation)])[0],
    }
    if current is not None:
        figures["Change on current"] = changes([expected / current.expected_total - 1])[0]
    return figures
