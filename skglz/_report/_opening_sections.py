"""The sections that open a report: the warnings, the data and the model.

An `Evaluation` holds the report's rows, with their outcomes and the model's predicted rates. The
*parts* of a model are its regressions: one, or a frequency and a severity. A tariff, whose class is
`Plan`, has none.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from skglz._design._terms.base import FittedTerm
from skglz._evaluation import Evaluation
from skglz._model._display.render import number
from skglz._model._display.summary import fit_facts, scalar_notes
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.parts import regression_parts
from skglz._report._blocks import Note, Section, TextTable
from skglz._report._formats import DASH, EXPERIENCE_COLUMNS, ratios, significant
from skglz._typing import Array
from skglz.pricing._exhibits.comparison import has_layers, layer_columns
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.plan import Plan

#: The report lists at most this many warnings.
_MAX_WARNINGS = 100
#: Of a tariff's edits, it lists at most this many of the latest.
_MAX_EDITS = 100
#: The report's words for the kinds of a table's variables, where they differ from the code's.
_WORDS_FOR_KINDS = {"bins": "bands", "spline": "curve"}


def warnings_section(model: PredictiveModel, report_warnings: Sequence[str]) -> Section:
    """List the warnings of the fit, and those that came up in making the report."""
    section = Section("Warnings")
    if model.warnings is None and isinstance(model, Plan):
        section.add(Note("A tariff's files keep no warnings of a fit. See its model's report."))
    elif model.warnings is None:
        section.add(Note("This model was stored without its fit's warnings. Refit to see them."))
    elif not model.warnings:
        section.add(Note("The fit gave no warning."))

    messages = [f"In the fit: {message}" for message in model.warnings or ()]
    messages += [f"On these rows: {message}" for message in report_warnings]
    for message in messages[:_MAX_WARNINGS]:
        section.add(Note(message, is_alert=True))
    n_unlisted = len(messages) - _MAX_WARNINGS
    if n_unlisted > 0:
        section.add(Note(f"There are {n_unlisted:,} more."))
    return section


def data_section(evaluation: Evaluation, n_rows: int, by_period: pd.DataFrame | None) -> Section:
    """Describe the data. ``n_rows`` counts all rows of X, also those without exposure or weight.

    ``by_period`` has the actual and expected totals of each period, if the user gave a time.
    """
    section = Section("Data")
    facts = {"Rows": f"{n_rows:,}"}
    n_left_out = n_rows - len(evaluation.sample)
    if n_left_out:
        facts["Rows left out, for no exposure or weight"] = f"{n_left_out:,}"
    facts["Rows with an outcome other than 0"] = f"{np.count_nonzero(evaluation.actual):,}"
    figures = {
        "Exposure": evaluation.total_weight,
        "Actual total": evaluation.actual_total,
        "Actual rate": evaluation.actual_total / evaluation.total_weight,
        "Largest outcome of a row": evaluation.sample.given.max(),
    }
    for name, value in figures.items():
        facts[name] = significant([value])[0]
    section.add_facts(facts)

    if has_layers(evaluation.model):
        note = (
            "Actual and expected losses are as recorded: above the deductible, cut at the limit. "
            "Relativities are those of losses from the ground up."
        )
        section.add(Note(note))
    if by_period is not None:
        section.add(TextTable.of(by_period, EXPERIENCE_COLUMNS, f"By {by_period.index.name}"))
    return section


def model_section(
    model: PredictiveModel,
    base_fact: Mapping[str, str],
    tables: Sequence[EffectTable],
    row_effects: Sequence[Array],
) -> Section:
    """Describe the model: its facts, the notes on its fit, its terms, and a tariff's edits.

    ``base_fact`` names and gives the base rate. For each of the rating ``tables``, ``row_effects``
    has its effect on every row.
    """
    section = Section("Model")
    parts = {name.title() or "Fit": part for name, part in regression_parts(model).items()}

    facts = {"Kind": model.inputs.owner, **base_fact, **_special_columns(model)}
    if isinstance(model, FittedModel):
        facts |= _regression_facts(model)
    section.add_facts(facts)
    if len(parts) > 1:
        side_by_side = [
            TextTable([], list(_regression_facts(part).items()), caption=name)
            for name, part in parts.items()
        ]
        section.add(*side_by_side)

    for part in parts.values():
        for note in scalar_notes(part):
            section.add(Note(note))
        active_constraints = "; ".join(part.statistics.active_constraints)
        if active_constraints:
            section.add(Note(f"Active constraints: {active_constraints}."))

    if tables:
        section.add(_table_of_terms(tables, row_effects, parts))
    if isinstance(model, Plan) and model.edits:
        section.add(_table_of_edits(model))
    return section


def _special_columns(model: PredictiveModel) -> dict[str, str]:
    """Name the columns of X that hold the model's exposure, offset, deductible or limit."""
    deductible_column, limit_column = layer_columns(model)
    columns = {
        "Exposure column": model.inputs.exposure_column,
        "Offset column": model.inputs.offset_column,
        "Deductible column": deductible_column,
        "Limit column": limit_column,
    }
    return {role: str(column) for role, column in columns.items() if column is not None}


def _regression_facts(model: FittedModel) -> dict[str, str]:
    """Format the facts that head a regression's summary, and its shape parameters."""
    shapes = {name.capitalize(): value for name, value in model.scalars.shapes.items()}
    facts = {}
    for name, value in (fit_facts(model) | shapes).items():
        # The report's own rows may be others than the model was fitted to.
        heading = "Rows in the fit" if name == "Rows" else name
        facts[heading] = number(value)
    return facts


def _table_of_edits(tariff: Plan) -> TextTable:
    """List the latest edits of a tariff."""
    edits = tariff.edits[-_MAX_EDITS:]
    caption = "Edits since the indicated tariff"
    if len(edits) < len(tariff.edits):
        caption += f": the last {len(edits)} of {len(tariff.edits):,}"
    return TextTable(["Edit", "Term", "Detail", "Note"], edits, caption, n_labels=4)


def _table_of_terms(
    tables: Sequence[EffectTable], row_effects: Sequence[Array], parts: Mapping[str, FittedModel]
) -> TextTable:
    """List each rating table with its form, size, degrees of freedom and range over the rows."""
    columns = {
        "Term": [table.name for table in tables],
        "Form": [_describe_form(table, parts) for table in tables],
        "Lines": [f"{len(table.effect):,}" for table in tables],
    }
    for name, part in parts.items():
        heading = "Effective df" if len(parts) == 1 else f"{name} df"
        columns[heading] = [_format_edf(table, part) for table in tables]

    lowest = []
    highest = []
    for table, effects in zip(tables, row_effects, strict=True):
        lowest.append(table.shown(np.min(effects)))
        highest.append(table.shown(np.max(effects)))
    is_log = tables[0].link == "log"
    format_column = ratios if is_log else significant
    columns["Lowest"] = format_column(lowest)
    columns["Highest"] = format_column(highest)

    quantity = "relativities" if is_log else "effects"
    caption = f"Terms, with the range of their {quantity} in these rows"
    rows = list(zip(*columns.values(), strict=True))
    return TextTable(list(columns), rows, caption, n_labels=2)


def _terms_behind(table: EffectTable, part: FittedModel) -> list[FittedTerm]:
    """Find the terms of a regression that contribute to a rating table.

    They are matched by their keys, which say what variable a term reads and how. Names would not
    do, because a frequency and a severity may have different terms of the same name.
    """
    return [
        term
        for term in part.predictors.mean.terms
        if tuple(side.key for side in term.sides) == table.term_keys
    ]


def _describe_form(table: EffectTable, parts: Mapping[str, FittedModel]) -> str:
    """Say what a table is looked up by and if it is shrunk, as in "bands, with credibility"."""
    form = " by ".join(_WORDS_FOR_KINDS.get(side.kind, side.kind) for side in table.sides)
    terms = [term for part in parts.values() for term in _terms_behind(table, part)]
    if any(term.is_shrunk for term in terms):
        return f"{form}, with credibility"
    return form


def _format_edf(table: EffectTable, part: FittedModel) -> str:
    """Give the effective degrees of freedom that a regression spends on a table, or a dash."""
    terms = _terms_behind(table, part)
    if not terms:
        return DASH
    edf = sum(part.edf[term.label] for term in terms)
    return f"{edf:,.1f}"
