"""The layout of a summary, as text for a terminal and as HTML for a notebook.

A summary has a title, *facts* (named values such as the AIC, set in two columns), tables, and notes
in whole sentences. A *grid* is a table whose cells are already text: a list of rows, of which the
first holds the headings, and in each of which the first cell is the row's label.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any, Self

import pandas as pd

from skglz._pickling import pickled_by_public_name
from skglz._text import NBSP, escape_unprintable

_Grid = list[list[str]]

#: Notes and long labels are wrapped at this many characters.
_PAGE_WIDTH = 100
#: A label of up to this many characters stays beside its figures, however wide those are.
_MIN_LABEL_WIDTH = 10
#: A large number is written out in full if it is below this, and otherwise with an exponent.
_MAX_WITHOUT_EXPONENT = 1e13
#: The significant digits of a number, unless one of the following constants applies.
_DEFAULT_DIGITS = 6
#: The significant digits of a fact, such as a log-likelihood, of which small differences matter.
_FACT_DIGITS = 9
#: The significant digits of these columns, in any table.
_DIGITS_BY_COLUMN = {"p_value": 3, "statistic": 3, "edf": 3, "chi2": 4, "exposure": 4}
#: The significant digits of these columns in a table of relativities, which has many columns.
_RELATIVITY_TABLE_DIGITS = {"relativity": 4, "lower": 4, "upper": 4, "coef": 4, "std_error": 3}

#: The opening tag of every HTML table, with its spacing.
_TABLE_TAG = '<table style="border-collapse:separate;border-spacing:1em 2px;margin-bottom:1em">'


@pickled_by_public_name
class Summary(str):
    """The text that an estimator's ``summary()`` returns. A notebook shows it as HTML.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> summary = GLZRegressor().fit([[0], [0], [1]], [1, 3, 5]).summary()
    >>> summary.splitlines()[0]
    'GLZRegressor'
    """

    _html: str

    def __new__(cls, text: str = "") -> Self:
        summary = super().__new__(cls, text)
        summary._html = f"<pre>{_escape_html(text)}</pre>"  # Plain text has no tables to show.
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

    def __getstate__(self) -> dict[str, str]:
        return {"html": self._html}

    def __setstate__(self, state: dict[str, str]) -> None:
        # Pickles of skglz 0.1.0 have the attribute's own name.
        self._html = state["html"] if "html" in state else state["_html"]


def build_summary(
    title: str,
    facts: dict[str, Any],
    tables: Sequence[pd.DataFrame],
    notes: Sequence[str] = (),
) -> Summary:
    """Lay out a summary as text and as HTML. Tables without rows are left out."""
    fact_rows = _facts_in_two_columns(facts)
    grids = [_as_grid(table) for table in tables if len(table)]
    text = _as_text(title, fact_rows, grids, notes)
    markup = _as_html(title, fact_rows, grids, notes)
    return _summary_with_html(text, markup)


def join_summaries(parts: dict[str, Summary], notes: Sequence[str] = ()) -> Summary:
    """Put several summaries under their names, with notes on them all at the end."""
    texts = [f"{name}: {part}" for name, part in parts.items()]
    texts += [_wrap_note(note) for note in notes]
    blocks = [f"<h3>{name}</h3>{part._repr_html_()}" for name, part in parts.items()]
    blocks += [_html_paragraph(note) for note in notes]
    return _summary_with_html("\n\n".join(texts), "".join(blocks))


def _summary_with_html(text: str, markup: str) -> Summary:
    """Make a summary that prints as ``text``, and that a notebook shows as the HTML ``markup``."""
    summary = Summary(text)
    vars(summary).update(_html=markup)
    return summary


def number(value: Any, digits: int = _DEFAULT_DIGITS) -> str:
    """Format a number to ``digits`` significant digits. Text, booleans and None stay as they are.

    A number with more digits than that before the point keeps them all, as in "1,234,567".
    """
    if isinstance(value, str | bool) or value is None:
        return str(value)
    if 10.0**digits <= abs(value) < _MAX_WITHOUT_EXPONENT:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def _facts_in_two_columns(facts: dict[str, Any]) -> list[list[str]]:
    """Format the facts as rows of [name, value, name, value], with the first half on the left."""
    pairs = [
        (name, escape_unprintable(number(value, _FACT_DIGITS))) for name, value in facts.items()
    ]
    n_rows = (len(pairs) + 1) // 2
    side_by_side = zip_longest(pairs[:n_rows], pairs[n_rows:], fillvalue=("", ""))
    return [[*left, *right] for left, right in side_by_side]


def _as_grid(table: pd.DataFrame) -> _Grid:
    """Format a table's cells as text, and leave out the columns that are blank throughout."""
    is_filled = [any(cell != "" for cell in column) for _, column in table.items()]
    table = table.loc[:, is_filled]

    digits_by_column = _DIGITS_BY_COLUMN
    if "relativity" in table:
        digits_by_column = digits_by_column | _RELATIVITY_TABLE_DIGITS
    digits = [digits_by_column.get(name, _DEFAULT_DIGITS) for name in table.columns]

    grid: list[list[Any]] = [[table.index.name or "", *table.columns]]
    for label, *values in table.itertuples(name=None):
        grid.append([escape_unprintable(label), *map(number, values, digits)])
    return grid


def _as_text(
    title: str, fact_rows: list[list[str]], grids: list[_Grid], notes: Sequence[str]
) -> str:
    """Write a whole summary as plain text."""
    lines = [title, "=" * len(title)]

    # A wider gap sets the two columns of facts apart.
    spaced_rows = [
        [left_name, left_value, "  " + right_name, right_value]
        for left_name, left_value, right_name, right_value in fact_rows
    ]
    lines += _align_columns(spaced_rows, flush_left=True)

    for grid in grids:
        heading, *body = _text_table(grid)
        lines += ["", heading, "-" * len(heading), *body]

    if notes:
        lines.append("")
    lines += [_wrap_note(escape_unprintable(note)) for note in notes]
    # No-break spaces serve only to steer the wrapping.
    return "\n".join(lines).replace(NBSP, " ")


def _wrap_note(note: str) -> str:
    return textwrap.fill(note, _PAGE_WIDTH, subsequent_indent="  ")


def _align_columns(rows: Sequence[Sequence[str]], *, flush_left: bool) -> list[str]:
    """Join each row's cells into a line, padded so that all columns are flush left or right."""
    pad = str.ljust if flush_left else str.rjust
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(pad, row, widths)).rstrip() for row in rows]


def _text_table(grid: _Grid) -> list[str]:
    """Write a grid as lines of text. A label too long for the page goes above its figures."""
    labels = [row[0] for row in grid]
    # The empty first cell leaves a gap between a label and its figures.
    figure_lines = _align_columns([["", *row[1:]] for row in grid], flush_left=False)
    room_on_page = _PAGE_WIDTH - max(map(len, figure_lines))
    room_for_label = max(room_on_page, len(labels[0]), _MIN_LABEL_WIDTH)
    label_width = max(len(label) for label in labels if len(label) <= room_for_label)

    lines = []
    for label, figures in zip(labels, figure_lines, strict=True):
        if len(label) <= room_for_label:
            line = label.ljust(label_width) + figures
        else:
            lines += textwrap.wrap(label, _PAGE_WIDTH)
            line = " " * label_width + figures
        lines.append(line.rstrip())
    return lines


def _as_html(
    title: str, fact_rows: list[list[str]], grids: list[_Grid], notes: Sequence[str]
) -> str:
    """Write a whole summary as an HTML ``div``."""
    fact_lines = [_html_row(row, label_columns=(0, 2)) for row in fact_rows]
    blocks = [f"<h4>{_escape_html(title)}</h4>", _html_table(fact_lines)]
    for headings, *body in grids:
        lines = [_html_heading_row(headings)]
        lines += [_html_row(row, label_columns=(0,)) for row in body]
        blocks.append(_html_table(lines))
    blocks += [_html_paragraph(note) for note in notes]
    return f"<div>{''.join(blocks)}</div>"


def _html_table(html_rows: Sequence[str]) -> str:
    return f"{_TABLE_TAG}{''.join(html_rows)}</table>"


def _html_heading_row(headings: Sequence[str]) -> str:
    tags = [f'<th style="text-align:right">{_escape_html(heading)}</th>' for heading in headings]
    return f"<tr>{''.join(tags)}</tr>"


def _html_row(cells: Sequence[str], label_columns: Collection[int]) -> str:
    """Write a table's row, with labels at the positions ``label_columns`` and figures elsewhere."""
    tags = []
    for position, cell in enumerate(cells):
        if position in label_columns:
            tags.append(f'<th style="text-align:left">{_escape_html(cell)}</th>')
        else:
            tags.append(f'<td style="text-align:right">{_escape_html(cell)}</td>')
    return f"<tr>{''.join(tags)}</tr>"


def _html_paragraph(text: str) -> str:
    return f"<p>{_escape_html(text)}</p>"


def _escape_html(text: str) -> str:
    """Escape text for a notebook's HTML, with ordinary spaces in place of no-break ones."""
    escaped = html.escape(text.replace(NBSP, " "))
    # The span keeps a notebook from reading the text between two dollar signs as mathematics.
    return escaped.replace("$", "<span>$</span>")
