"""The report's section "Terms", which has a subsection with charts and figures for each table.

A column of X can have several rating tables: *one-way* tables of that column alone, and *two-way*
tables of its interactions. Its *whole effect* is all of those together. A term's *experience* is
the actual rate by level beside the model's, which an `Evaluation` gives for the report's rows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from skglz._evaluation import Evaluation
from skglz._report._blocks import Note, Section
from skglz._report._svg import Drawing
from skglz._report._term_tables import add_one_way_table, add_two_way_table
from skglz.plots._experience import draw_rates, draw_stability, readable_bins
from skglz.plots._maps import MAX_HEAT_MAP_CELLS, draw_surface
from skglz.plots._relativities import draw_relativities
from skglz.pricing._exhibits.comparison import has_layers
from skglz.pricing._exhibits.segments import Variable
from skglz.pricing._exhibits.sources import ExhibitTables
from skglz.pricing._exhibits.term_exhibits import experience_by_level
from skglz.pricing._exhibits.whole_effects import sum_by_row, whole_effect
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.names import NamedTables, name_alone
from skglz.pricing._tariff.plan import CURVE_EXPOSURE_RULE

#: At most this many tables of a predictor get charts, which take time to draw and room in the file.
_MAX_TABLES_WITH_CHARTS = 40
#: The note that opens the section.
_HOW_TO_READ = (
    "Intervals are of 95%. The observed and the fitted rate of a level both hold the mix of all "
    "other variables in it; the modelled rate follows this term alone."
)
#: This is added to that note if there are charts by period.
_HOW_TO_READ_STABILITY = (
    "A period's line shows the relativities that would meet its outcomes, with all other terms "
    "held and the period's total met. Lines that stay together show a stable effect."
)


def terms_section(
    evaluation: Evaluation,
    period: Variable | None,
    mean_tables: ExhibitTables,
    strongest_first: Sequence[EffectTable],
) -> Section:
    """Write the section, with subsections for the rating tables of the mean.

    ``strongest_first`` has the mean's tables in the order of how much they move the rates.
    """
    section = Section("Terms")
    if period is None:
        section.add(Note(_HOW_TO_READ))
    else:
        section.add(Note(f"{_HOW_TO_READ} {_HOW_TO_READ_STABILITY}"))
    if len(strongest_first) > _MAX_TABLES_WITH_CHARTS:
        note = f"The {_MAX_TABLES_WITH_CHARTS} terms that move the rates most have charts."
        section.add(Note(note))

    charted = {table.name for table in strongest_first[:_MAX_TABLES_WITH_CHARTS]}
    section.parts += _PredictorWriter("mean", mean_tables, charted, evaluation, period).sections()
    return section


def other_predictor_sections(
    predictor: str, tables: ExhibitTables, evaluation: Evaluation
) -> Iterator[Section]:
    """Write subsections for the tables of a parameter besides the mean, such as the dispersion."""
    charted = {table.name for table in tables.tables[:_MAX_TABLES_WITH_CHARTS]}
    return _PredictorWriter(predictor, tables, charted, evaluation, period=None).sections()


@dataclass(frozen=True)
class _PredictorWriter:
    """Writes the subsections for the tables of one linear predictor, such as the mean's."""

    predictor: str
    tables: ExhibitTables
    #: The names of the tables that get charts.
    charted: Collection[str]
    evaluation: Evaluation
    #: The rows' periods, if the stability of the terms over time is to be drawn.
    period: Variable | None

    def sections(self) -> Iterator[Section]:
        """Write a subsection for each table. A column with several starts with its whole effect."""
        all_tables = self.tables.tables
        for table in all_tables:
            of_column = NamedTables.of_column(table.columns[0], all_tables)
            stands_alone = table not in of_column.one_way or len(of_column.tables) == 1
            if stands_alone:
                yield self._section(table, has_charts=table.name in self.charted)
            elif table is of_column.one_way[0]:  # This also covers the other one-way tables.
                yield from self._sections_of_column(of_column)

    def _sections_of_column(self, of_column: NamedTables[EffectTable]) -> Iterator[Section]:
        """Write the whole effect of a column, and then each one-way table if it has several."""
        one_way_tables = of_column.one_way
        # A surface has no lines along one column, so it counts only in each row's effect.
        with_lines = [table for table in of_column.tables if not table.has_places]
        whole = whole_effect(self.tables, replace(of_column, tables=with_lines))
        whole = replace(whole, by_row=partial(sum_by_row, of_column.tables))
        if len(one_way_tables) > 1:
            whole = replace(whole, name=f"{of_column.column}, whole effect")
        has_charts = any(table.name in self.charted for table in one_way_tables)
        yield self._section(whole, has_charts=has_charts, note=_note_on_whole_effect(of_column))

        if len(one_way_tables) == 1:
            return
        for table in one_way_tables:
            # The experience by a column tests its whole effect, and not this part of it.
            yield self._section(
                replace(table, name=name_alone(table)),
                has_charts=table.name in self.charted,
                with_experience=False,
                note=f"This table is only a part of the effect of {of_column.column}.",
            )

    def _section(
        self, table: EffectTable, *, has_charts: bool, with_experience: bool = True, note: str = ""
    ) -> Section:
        """Write one table's subsection: any note, its charts, and its figures."""
        is_mean = self.predictor == "mean"
        title = table.name if is_mean else f"{table.name}, in the {self.predictor}"
        section = Section(title)
        if note:
            section.add(Note(note))

        if has_charts:
            charts = self._chart_of_effects(table, title)
            # Losses cut by deductibles or limits do not follow the relativities of whole losses.
            if with_experience and is_mean and not has_layers(self.evaluation.model):
                charts |= self._charts_of_experience(table, title)
            section.add_charts(charts)

        if any(side.kind == "spline" for side in table.sides):
            section.add(Note(CURVE_EXPOSURE_RULE))
        if len(table.sides) == 1:
            add_one_way_table(section, table, self.evaluation if is_mean else None)
        else:
            add_two_way_table(section, table)
        return section

    def _chart_of_effects(self, table: EffectTable, title: str) -> dict[str, Drawing]:
        """Give the chart of a table's effects by its caption, or none if it is too large."""
        if table.is_surface:
            return {f"Map of {title}": partial(draw_surface, table=table)}
        if len(table.sides) > 1 and len(table.effect) > MAX_HEAT_MAP_CELLS:
            return {}
        quantity = "Relativities" if table.link == "log" else "Effects"
        drawing = partial(
            draw_relativities,
            table=table,
            frame=self.evaluation.sample.frame,
            weight=self.evaluation.weight,
            predictor=self.predictor,
        )
        return {f"{quantity} of {title}": drawing}

    def _charts_of_experience(self, table: EffectTable, title: str) -> dict[str, Drawing]:
        """Give the chart of a table's experience and, given periods, that of its stability."""
        bins = readable_bins(table, by_period=False)
        by_level = experience_by_level(self.evaluation, table, bins, time=None)
        charts: dict[str, Drawing] = {f"Experience by {title}": partial(draw_rates, table=by_level)}
        if self.period is not None:
            bins = readable_bins(table, by_period=True)
            by_period = experience_by_level(self.evaluation, table, bins, self.period)
            caption = f"Stability of {title} by {self.period.name}"
            charts[caption] = partial(draw_stability, table=by_period)
        return charts


def _note_on_whole_effect(of_column: NamedTables[EffectTable]) -> str:
    """Say which tables make up the whole effect of a column."""
    sentences = []
    if len(of_column.one_way) > 1:
        names = ", ".join(table.name for table in of_column.one_way)
        sentences.append(f"These are the tables {names} together.")
    if of_column.two_way:
        names = ", ".join(table.name for table in of_column.two_way)
        sentences.append(
            f"The effect of {of_column.column} also depends on {names}. The table holds where the "
            "other columns are at their base, and the modelled rate takes each row's whole effect."
        )
    return " ".join(sentences)
