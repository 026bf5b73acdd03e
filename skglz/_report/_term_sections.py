"""A report's section on one term: its charts and its table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skglz._evaluation import Evaluation
from skglz._report._blocks import Note, Section, TextTable, amounts, formatted, ratios, significant
from skglz._typing import Array
from skglz.plots._canvas import evenly
from skglz.plots._experience import draw_rates, draw_stability, readable_bins
from skglz.plots._maps import MOST_CELLS, draw_surface
from skglz.plots._relativities import draw_relativities
from skglz.pricing._exhibits.segments import Variable
from skglz.pricing._exhibits.term_exhibits import as_grid, experience_by_level
from skglz.pricing._tables.effect_table import EffectTable, Side
from skglz.pricing._tariff.plan import CURVE_EXPOSURE_RULE

#: A table of up to so many lines has their experience too, and one beyond the second is an extract.
_FEW_LINES, _MOST_LINES = 30, 120
#: The most rows and columns of a grid, and the lines in each part of an extract.
_GRID_ROWS, _GRID_COLUMNS, _EXTRACT = 30, 13, 12


def _figures(table: EffectTable, effects: Array) -> list[str]:
    if table.link != "log":
        return significant(effects)
    if not any(side.kind == "number" for side in table.sides):
        return ratios(table.shown(effects))
    # Raised to a power, a relativity needs the digits of its distance from 1.
    nearest = np.abs(table.effect[np.abs(table.effect) > 0]).min(initial=0.01)
    return formatted(table.shown(effects), f",.{min(2 - int(np.floor(np.log10(nearest))), 15)}f")


def _labels(side: Side, at: Array) -> list[str]:
    """Those of a smooth's points have all the digits of a float, which no reader needs."""
    rounded = side.kind in ("spline", "surface") and max(map(len, side.labels)) > 12
    return [
        ", ".join(f"{x:.6g}" for x in side.values[i])
        if rounded and np.isfinite(side.values[i]).all()
        else side.labels[i]
        for i in at
    ]


def _lines(table: EffectTable, at: Array, caption: str = "", /, **more: list[str]) -> TextTable:
    """These lines of a table of one side, and any further columns."""
    (side,), name = table.sides, "Relativity" if table.link == "log" else "Effect"
    columns = {"Exposure": amounts(table.exposure[at])}
    if table.indicated is not None:
        name, columns["Indicated"] = "Selected", _figures(table, table.indicated[at])
    columns[name] = _figures(table, table.effect[at])
    lower, upper = (_figures(table, ends[at]) for ends in (table.lower, table.upper))
    ranges = np.array([f"{a} to {b}" for a, b in zip(lower, upper, strict=True)], dtype=str)
    is_base = (table.lower[at] == 0) & (table.upper[at] == 0)
    known = table.lower[at] < table.upper[at]
    if more or table.indicated is None:  # a narrow table has no room for both
        columns["95% interval"] = np.select([known, is_base], [ranges, "base"], "–").tolist()
    cells = _labels(side, at), *columns.values(), *more.values()
    return TextTable([side.name, *columns, *more], list(zip(*cells, strict=True)), caption)


def _one_way_table(section: Section, table: EffectTable, data: Evaluation | None) -> None:
    (side,), n = table.sides, len(table.effect)
    if n <= _FEW_LINES:
        more = {}
        if data is not None:
            lines = table.lines(data.sample.frame)
            actual, expected = (
                pd.Series(np.bincount(lines, data.weight * x, n)) for x in (data.actual, data.rate)
            )
            more = {"Actual": amounts(actual), "Expected": amounts(expected)}
            more["Actual / expected"] = ratios(actual / expected)
        section.add(_lines(table, np.arange(n), "", **more))
        return
    if n > _MOST_LINES and (side.is_nominal or table.is_surface):
        rated = np.flatnonzero(np.isfinite(table.effect) & (table.exposure != 0))
        rising = rated[np.argsort(table.effect[rated], kind="stable")]
        largest = np.argsort(-table.exposure, kind="stable")
        picks = {"lowest": rising, "highest": rising[::-1], "largest": largest}
        extracts = ((at[:_EXTRACT], f"The {name} of {n:,} lines") for name, at in picks.items())
        section.add(*(_lines(table, *extract) for extract in extracts))
        return
    at = evenly(n, _MOST_LINES if n <= _MOST_LINES else _MOST_LINES // 2)
    if len(at) < n:
        section.add(Note(f"{len(at)} of its {n:,} lines, each with only its own exposure:"))
    section.add(*_lines(table, at).in_columns(3))


def _two_way_table(section: Section, table: EffectTable) -> None:
    cells, held = as_grid(table, table.effect), as_grid(table, table.exposure)
    down, across = table.sides
    if len(across) > len(down):
        cells, held, down, across = cells.T, held.T, across, down
    at = evenly(cells.shape[0], _GRID_ROWS), evenly(cells.shape[1], _GRID_COLUMNS)
    shown = cells.iloc[*at]
    text = np.reshape(_figures(table, shown.to_numpy().ravel()), shown.shape).astype(object)
    empty = held.iloc[*at].to_numpy() == 0
    text[empty] = "(" + text[empty] + ")"
    what = "Relativities" if table.link == "log" else "Effects"
    caption = f"{what} by {down.name} (down) and {across.name} (across)"
    caption += "; in brackets where these rows have no exposure" * bool(empty.any())
    if shown.shape != cells.shape:
        caption += ". An extract of {:,} by {:,} cells".format(*cells.shape)
    rows = [[name, *row] for name, row in zip(_labels(down, at[0]), text, strict=True)]
    section.add(Note(f"{caption}:"))
    narrow = len(across) <= 4 and len(down) > 12
    section.add(*TextTable([down.name, *_labels(across, at[1])], rows).in_columns(1 + narrow))


def term_section(
    table: EffectTable,
    data: Evaluation,
    time: Variable | None,
    *,
    predictor: str = "mean",
    judged: bool = True,
    drawn: bool = True,
    note: str = "",
) -> Section:
    """The charts and the table of a term, below any note.

    If the term is ``judged``, its experience in these rows stands beside it.
    """
    name = table.name if predictor == "mean" else f"{table.name}, in the {predictor}"
    section = Section(name)
    if note:
        section.add(Note(note))
    charts: list[tuple[Any, ...]] = []
    if drawn and table.is_surface:
        charts.append((f"Map of {name}", draw_surface, table))
    elif drawn and (len(table.sides) == 1 or len(table.effect) <= MOST_CELLS):
        caption = f"{'Relativities' if table.link == 'log' else 'Effects'} of {name}"
        rows = data.sample.frame, data.weight
        charts.append((caption, draw_relativities, table, rows, "auto", None, predictor))
    if drawn and judged:
        rates = experience_by_level(data, table, readable_bins(table, False), None)
        charts.append((f"Experience by {name}", draw_rates, rates))
        if time is not None:
            by_period = experience_by_level(data, table, readable_bins(table, True), time)
            charts.append((f"Stability of {name} by {time.name}", draw_stability, by_period))
    section.draw(*charts)
    if any(side.kind == "spline" for side in table.sides):
        section.add(Note(CURVE_EXPOSURE_RULE))
    if len(table.sides) == 1:
        _one_way_table(section, table, data if predictor == "mean" else None)
    else:
        _two_way_table(section, table)
    return section
