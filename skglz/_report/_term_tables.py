"""The table of figures in a term's section of the report: in full, or as an extract if it is long.

A rating table has a `Side` for each variable. A *line* is one of its entries: a level, a band, a
point of a curve, or a pair of those. An *effect* is on the scale of the link, so under the log link
it is the logarithm of a relativity.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skglz._evaluation import Evaluation
from skglz._report._blocks import Note, Section, TextTable
from skglz._report._formats import DASH, amounts, formatted, ratios, significant
from skglz._typing import Array
from skglz.plots._canvas import evenly_spaced
from skglz.pricing._exhibits.term_exhibits import as_grid
from skglz.pricing._tables.effect_table import EffectTable, Side

#: A table of up to this many lines fills the page's width, and shows actual and expected totals.
_MAX_LINES_WITH_EXPERIENCE = 30
#: A table of up to this many lines is listed in full, in three narrow tables side by side.
_MAX_LINES_IN_FULL = 120
#: Of a longer table whose lines have an order, this many are listed, evenly spaced.
_N_LINES_IN_ORDERED_EXTRACT = 60
#: Of any other, this many each of the lowest, the highest and the largest lines are listed.
_N_LINES_IN_RANKED_EXTRACT = 12
#: The grid of an interaction shows at most this many rows.
_MAX_GRID_ROWS = 30
#: It shows at most this many columns, which is what the page's width holds.
_MAX_GRID_COLUMNS = 13
#: A grid of up to this many columns is narrow enough for its two halves to stand side by side.
_MAX_COLUMNS_TO_HALVE = 4
#: It is halved only if it has more rows than this.
_MAX_ROWS_UNHALVED = 12
#: The labels of a smooth's points are rounded if any has more characters than this.
_MAX_UNROUNDED_CHARACTERS = 12
#: A relativity per unit gets at most this many decimals, since a float holds no more.
_MAX_DECIMALS = 15


def add_one_way_table(section: Section, table: EffectTable, evaluation: Evaluation | None) -> None:
    """Add the lines of a table of one side. Few lines also get the totals of any ``evaluation``."""
    (side,) = table.sides
    n_lines = len(table.effect)
    all_lines = np.arange(n_lines)
    if n_lines <= _MAX_LINES_WITH_EXPERIENCE:
        experience = {} if evaluation is None else _experience_columns(table, evaluation)
        section.add(_table_of_lines(table, all_lines, extra_columns=experience))
    elif n_lines <= _MAX_LINES_IN_FULL:
        section.add(*_table_of_lines(table, all_lines).split(3))
    elif side.is_nominal or table.is_surface:
        section.add(*_ranked_extracts(table))
    else:
        lines = evenly_spaced(n_lines, _N_LINES_IN_ORDERED_EXTRACT)
        section.add(
            Note(f"{len(lines)} of its {n_lines:,} lines, each with only its own exposure:")
        )
        section.add(*_table_of_lines(table, lines).split(3))


def _experience_columns(table: EffectTable, evaluation: Evaluation) -> dict[str, list[str]]:
    """Format the actual and the expected total of each line of a table, and their ratio."""
    line_of_row = table.lines(evaluation.sample.frame)
    n_lines = len(table.effect)
    # As series, they divide by 0 without a warning.
    actual = pd.Series(np.bincount(line_of_row, evaluation.weight * evaluation.actual, n_lines))
    expected = pd.Series(np.bincount(line_of_row, evaluation.weight * evaluation.rate, n_lines))
    return {
        "Actual": amounts(actual),
        "Expected": amounts(expected),
        "Actual / expected": ratios(actual / expected),
    }


def _ranked_extracts(table: EffectTable) -> list[TextTable]:
    """Tabulate the lines with the lowest effects, the highest effects and the most exposure."""
    candidates = np.flatnonzero(np.isfinite(table.effect) & (table.exposure != 0))
    by_rising_effect = candidates[np.argsort(table.effect[candidates], kind="stable")]
    rankings = {
        "lowest": by_rising_effect,
        "highest": by_rising_effect[::-1],
        "largest": np.argsort(-table.exposure, kind="stable"),
    }
    extracts = []
    for name, lines in rankings.items():
        caption = f"The {name} of {len(table.effect):,} lines"
        extracts.append(_table_of_lines(table, lines[:_N_LINES_IN_RANKED_EXTRACT], caption))
    return extracts


def _table_of_lines(
    table: EffectTable,
    lines: Array,
    caption: str = "",
    extra_columns: Mapping[str, list[str]] | None = None,
) -> TextTable:
    """Tabulate the lines at these positions of a table of one side, with any further columns."""
    (side,) = table.sides
    columns = {"Exposure": amounts(table.exposure[lines])}
    if table.indicated is None:
        heading = "Relativity" if table.link == "log" else "Effect"
    else:  # an edited tariff, which also keeps the effects from before its edits
        heading = "Selected"
        columns["Indicated"] = _format_effects(table, table.indicated[lines])
    columns[heading] = _format_effects(table, table.effect[lines])

    # Only a table with extra columns has the page's whole width. A narrow one has no room for both
    # the indicated effects and the intervals.
    if extra_columns or table.indicated is None:
        columns["95% interval"] = _format_intervals(table, lines)
    columns.update(extra_columns or {})

    rows = list(zip(_format_labels(side, lines), *columns.values(), strict=True))
    return TextTable([side.name, *columns], rows, caption)


def _format_intervals(table: EffectTable, lines: Array) -> list[str]:
    """Write these lines' confidence intervals: "base" at the base level, and a dash if unknown."""
    lower = table.lower[lines]
    upper = table.upper[lines]
    formatted_ends = zip(_format_effects(table, lower), _format_effects(table, upper), strict=True)
    texts = []
    for position, (lower_text, upper_text) in enumerate(formatted_ends):
        if lower[position] < upper[position]:
            texts.append(f"{lower_text} to {upper_text}")
        elif lower[position] == 0 and upper[position] == 0:
            texts.append("base")
        else:
            texts.append(DASH)
    return texts


def _format_effects(table: EffectTable, effects: Array) -> list[str]:
    """Format some effects of a table: as relativities, under the log link."""
    if table.link != "log":
        return significant(effects)
    is_per_unit = any(side.kind == "number" for side in table.sides)
    if not is_per_unit:
        return ratios(table.shown(effects))

    # A relativity per unit is raised to a power, so it needs three digits of its distance from 1.
    sizes = np.abs(table.effect)
    smallest = sizes[sizes > 0].min(initial=0.01)
    decimals = min(2 - int(np.floor(np.log10(smallest))), _MAX_DECIMALS)
    return formatted(table.shown(effects), f",.{decimals}f")


def _format_labels(side: Side, lines: Array) -> list[str]:
    """Give the labels of these lines. A smooth's points are rounded to six digits if long."""
    is_smooth = side.kind in ("spline", "surface")
    needs_rounding = is_smooth and max(map(len, side.labels)) > _MAX_UNROUNDED_CHARACTERS
    labels = []
    for line in lines:
        if needs_rounding and np.isfinite(side.values[line]).all():
            labels.append(", ".join(f"{value:.6g}" for value in side.values[line]))
        else:
            labels.append(side.labels[line])
    return labels


def add_two_way_table(section: Section, table: EffectTable) -> None:
    """Add a table of two sides as a grid, with the longer side running down."""
    effects = as_grid(table, table.effect).to_numpy()
    exposure = as_grid(table, table.exposure).to_numpy()
    row_side, column_side = table.sides
    if len(column_side) > len(row_side):
        column_side, row_side = table.sides
        effects = effects.T
        exposure = exposure.T

    n_rows, n_columns = effects.shape
    shown_rows = evenly_spaced(n_rows, _MAX_GRID_ROWS)
    shown_columns = evenly_spaced(n_columns, _MAX_GRID_COLUMNS)
    shown = np.ix_(shown_rows, shown_columns)
    texts = _format_effects(table, effects[shown].ravel())
    cells = np.reshape(texts, (len(shown_rows), len(shown_columns))).astype(object)
    is_empty = exposure[shown] == 0
    cells[is_empty] = "(" + cells[is_empty] + ")"

    quantity = "Relativities" if table.link == "log" else "Effects"
    caption = f"{quantity} by {row_side.name} (down) and {column_side.name} (across)"
    if is_empty.any():
        caption += "; in brackets where these rows have no exposure"
    if cells.shape != effects.shape:
        caption += f". An extract of {n_rows:,} by {n_columns:,} cells"
    section.add(Note(f"{caption}:"))

    head = [row_side.name, *_format_labels(column_side, shown_columns)]
    row_labels = _format_labels(row_side, shown_rows)
    rows = [[label, *row] for label, row in zip(row_labels, cells, strict=True)]
    is_halved = len(column_side) <= _MAX_COLUMNS_TO_HALVE and len(row_side) > _MAX_ROWS_UNHALVED
    section.add(*TextTable(head, rows).split(2 if is_halved else 1))
