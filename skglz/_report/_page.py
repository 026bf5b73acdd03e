"""From a model and its rows to one page of HTML."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import resources

import jinja2
import numpy as np
from markupsafe import Markup
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._evaluation import Evaluation
from skglz._messages import holding_warnings, warn
from skglz._model._fitted.regression import FittedModel
from skglz._report import _sections as sections
from skglz._report._blocks import Note, Section, changes, ratios, significant
from skglz._report._terms import term_section
from skglz._typing import Prices, Table, Vector
from skglz.plots._canvas import MANY, drawable
from skglz.plots._experience import MOST_PERIODS
from skglz.pricing._exhibits.comparison import check_premiums, evaluate_both, has_layers
from skglz.pricing._exhibits.experience import totals_by_segment
from skglz.pricing._exhibits.rated_groups import rated_by
from skglz.pricing._exhibits.segments import Segments, Variable
from skglz.pricing._exhibits.sources import ExhibitTables, exhibit_tables
from skglz.pricing._exhibits.term_exhibits import period_variable
from skglz.pricing._exhibits.whole_effects import sum_by_row, whole_effect
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.keys import Levels
from skglz.pricing._tariff.names import NamedTables, columns_of, name_alone

#: Of more terms than this, only those that move the rates most get charts.
_MOST_DRAWN = 40
#: The dislocation by a column of many bands is drawn in this many.
_BANDS_OF_CHANGE = 10
_READING = (
    "Intervals are of 95%. The observed and the fitted rate of a level both hold the mix of all "
    "other variables in it; the modelled rate follows this term alone."
)
_STABILITY = (
    " A period's line shows the relativities that would meet its outcomes, with all other terms "
    "held and the period's total met. Lines that stay together show a stable effect."
)


def _segmenting(tables: Sequence[EffectTable], data: Evaluation) -> list[Variable]:
    """The columns by which the dislocation is shown: each once, and none with many levels."""
    variables = []
    for column in columns_of([table for table in tables if len(table.columns) == 1]):
        key = rated_by(data.model, column)
        is_fine = key is not None and len(key) > MANY
        if is_fine and isinstance(key, Levels):
            continue
        bins = _BANDS_OF_CHANGE if is_fine else "auto"
        variables.append(Variable(column, data.sample.frame.column(column), bins))
    return variables


def _whole_effect(found: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """A column's tables as one. A surface has no lines along a column, so it is left out."""
    return whole_effect(found, replace(term, tables=[x for x in term.tables if not x.has_places]))


def _note_of_whole(term: NamedTables[EffectTable]) -> str:
    """Which tables the section of a column is made of."""
    sentences = []
    if len(term.one_way) > 1:
        names = ", ".join(table.name for table in term.one_way)
        sentences.append(f"These are the tables {names} together.")
    if term.two_way:
        names = ", ".join(table.name for table in term.two_way)
        sentences.append(
            f"The effect of {term.column} also depends on {names}. The table holds where the other "
            "columns are at their base, and the modelled rate takes each row's whole effect."
        )
    return " ".join(sentences)


def _term_sections(
    found: ExhibitTables,
    data: Evaluation,
    period: Variable | None,
    drawn: Collection[str],
    predictor: str = "mean",
) -> Iterator[Section]:
    """A section for each table. The first of a column shows its whole effect.

    ``drawn`` has the names of the tables that get charts.
    """
    judged = predictor == "mean" and not has_layers(data.model)
    section = partial(term_section, data=data, time=period, predictor=predictor)
    for table in found.tables:
        term = NamedTables.of_column(table.columns[0], found.tables)
        if table not in term.one_way or len(term.tables) == 1:
            yield section(table, judged=judged, drawn=table.name in drawn)
            continue
        if table is not term.one_way[0]:
            continue
        parts = term.one_way if len(term.one_way) > 1 else []
        whole = replace(_whole_effect(found, term), by_row=partial(sum_by_row, term.tables))
        if parts:
            whole = replace(whole, name=f"{term.column}, whole effect")
        has_charts = any(part.name in drawn for part in term.one_way)
        yield section(whole, judged=judged, drawn=has_charts, note=_note_of_whole(term))
        for part in parts:
            # The experience of a column speaks of its whole effect, and not of this part.
            note = f"This table is only a part of the effect of {term.column}."
            alone = replace(part, name=name_alone(part))
            yield section(alone, judged=False, drawn=part.name in drawn, note=note)


def _exposure_argument(data: Evaluation) -> Vector:
    """The exposure, unless the model reads it from X. It may have come from the current tariff."""
    assert data.model is not None
    sample, column = data.sample, data.model.inputs.exposure_column
    if sample.exposure is None or (column is not None and column in sample.frame):
        return None
    return np.nan_to_num(sample.for_all_rows(sample.exposure))


def _contents(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    current: Prices,
    time: Vector,
    rows: Mapping[str, Vector],
) -> tuple[Evaluation, dict[str, str], list[Section]]:
    """The model's predictions, the headline figures, and all sections but the warnings."""
    old = None
    if current is None:
        data = Evaluation.of("report", model, X, y, **rows)
    else:
        both = {"model": model, "current": current}
        check_premiums(both, "Leave current out, and compare with double_lift_table")
        data, old = evaluate_both("report", both, X, y, **rows)
    own, sample = data.model, data.sample
    assert own is not None
    weights = rows["sample_weight"], _exposure_argument(data)
    found = exhibit_tables(model, X, 0.95, "mean", *weights)
    tables = found.tables
    period = None if time is None else period_variable(X, time, data)
    by_period = None if period is None else totals_by_segment(data, Segments.of([period], sample))
    if by_period is not None and (n := len(by_period)) > MOST_PERIODS:
        raise ValueError(f"time has {n:,} periods, and the limit is {MOST_PERIODS}. Pass years.")

    effects = [table.by_row(sample.frame) for table in tables]
    spread = [np.cov(effect, aweights=data.weight, ddof=0) for effect in effects]
    strongest = np.argsort(spread, kind="stable")[::-1]
    terms = Section("Terms")
    terms.add(Note(_READING + _STABILITY * (period is not None)))
    if len(tables) > _MOST_DRAWN:
        terms.add(Note(f"The {_MOST_DRAWN} terms that move the rates most have charts."))
    drawn = {tables[i].name for i in strongest[:_MOST_DRAWN]}
    terms.parts += _term_sections(found, data, period, drawn)
    for name in own.predictors.others if isinstance(own, FittedModel) else ():
        other = exhibit_tables(model, X, 0.95, name, *weights)
        drawn = {table.name for table in other.tables[:_MOST_DRAWN]}
        terms.parts += _term_sections(other, data, None, drawn, name)

    rivals = {"Model": data} if old is None else {"Proposed": data, "Current": old}
    base = {f"Base {found.about}": significant([found.base], 6)[0]}
    out = [
        sections.data_section(data, Frame(X).n_rows, by_period),
        sections.model_section(own, base, [*zip(tables, effects, strict=True)]),
        sections.validation_section(rivals, by_period),
    ]
    exposure, actual, expected = sections.totals(data)
    figures = {"Exposure": significant([exposure])[0], "Actual total": significant([actual])[0]}
    figures["Actual / expected"] = ratios([actual / expected if expected else np.nan])[0]
    figures["Gini index"] = ratios([sections.gini(data)])[0]
    if old is not None:
        by = _segmenting([tables[i] for i in strongest], data)
        out.append(sections.comparison_section(data, old, by))
        figures["Change on current"] = changes([expected / sections.totals(old)[2] - 1])[0]
    return data, figures, out + [terms] * bool(terms.parts)


def _as_text(value: object) -> object:
    """Whatever is put into the page, with escapes for the characters that no page can hold."""
    return value if isinstance(value, Markup) else drawable(value, 2_000)


def render(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    current: Prices,
    time: Vector,
    title: str,
    rows: Mapping[str, Vector],
) -> str:
    """The page, with the arguments of `skglz.pricing.report`."""
    (data, figures, parts), held = holding_warnings(_contents, model, X, y, current, time, rows)
    distinct = dict(held)  # many tables read the same rows
    for message, category in distinct.items():
        warn(message, category)
    alerts = sections.warnings_section(data.model, list(distinct))
    n_alerts = len(data.model.warnings or ()) + len(distinct)
    figures["Warnings"] = str(n_alerts) if n_alerts or data.model.warnings is not None else "–"
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(source).render(
        title=title,
        kind=data.model.inputs.owner,
        version=sys.modules["skglz"].__version__,
        figures=figures,
        sections=[alerts, *parts],
    )
