"""A fitted model's summary, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from skglz._pickling import pickled_by_public_name

_WIDTH = 100
#: Stands for a space at which a note is not wrapped.
NBSP = "\N{NO-BREAK SPACE}"
_TABLE = '<table style="border-collapse:separate;border-spacing:1em 2px;margin-bottom:1em">'
_DIGITS = {"p_value": 3, "statistic": 3, "edf": 3, "chi2": 4, "exposure": 4}
_BY_LEVEL = dict.fromkeys(["relativity", "lower", "upper", "coef"], 4) | {"std_error": 3}


def number(value: Any, digits: int = 6) -> str:
    """A number in a form that reads well in a table; any other value as text."""
    if isinstance(value, str | bool) or value is None:
        return str(value)
    if 10.0**digits <= abs(value) < 1e13:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def _printable(label: Any) -> str:
    """Text without line breaks or a terminal's control characters."""
    return "".join(c if c.isprintable() or c == NBSP else repr(c)[1:-1] for c in str(label))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    table = table.loc[:, [any(x != "" for x in column) for _, column in table.items()]]
    short = _DIGITS | (_BY_LEVEL if "relativity" in table else {})
    digits = [short.get(name, 6) for name in table.columns]
    body = [
        [_printable(label), *map(number, row, digits)]
        for label, *row in table.itertuples(name=None)
    ]
    return [[table.index.name or "", *table.columns], *body]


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
        summary._html = f"<pre>{_escape(text)}</pre>"  # Plain text has no tables to show.
        return summary

    @classmethod
    def of(cls, text: str, html: str) -> Summary:
        summary = cls(text)
        vars(summary).update(_html=html)
        return summary

    @classmethod
    def build(
        cls,
        title: str,
        facts: dict[str, Any],
        tables: Sequence[pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> Summary:
        pairs = [(name, _printable(number(value, 9))) for name, value in facts.items()]
        grids = [_cells(table) for table in tables if len(table)]
        return cls.of(_as_text(title, pairs, grids, notes), _as_html(title, pairs, grids, notes))

    @classmethod
    def join_all(cls, parts: dict[str, Summary], notes: Sequence[str] = ()) -> Summary:
        """Put several summaries under headings, with notes on them all at the end."""
        texts = [f"{name}: {part}" for name, part in parts.items()]
        texts += [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes]
        blocks = [f"<h3>{name}</h3>{part._repr_html_()}" for name, part in parts.items()]
        blocks += [f"<p>{_escape(note)}</p>" for note in notes]
        return cls.of("\n\n".join(texts), "".join(blocks))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

    def __getstate__(self) -> dict[str, str]:
        return {"html": self._html}

    def __setstate__(self, state: dict[str, str]) -> None:
        # Pickles of skglz 0.1.0 have the attribute's own name.
        self._html = state["html"] if "html" in state else state["_html"]


def _align(rows: Sequence[Sequence[str]], left: Sequence[int]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            (cell.ljust if j in left else cell.rjust)(widths[j]) for j, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def _table_lines(grid: list[list[str]]) -> list[str]:
    """A table's lines. A label that would make them too wide gets lines of its own."""
    figures = _align([["", *row[1:]] for row in grid], [0])
    room = max(_WIDTH - max(map(len, figures)), len(grid[0][0]), 10)
    width = max(len(row[0]) for row in grid if len(row[0]) <= room)
    lines = []
    for (label, *_), rest in zip(grid, figures, strict=True):
        if len(label) > room:
            lines += textwrap.wrap(label, _WIDTH)
        lines.append(((label if len(label) <= room else "").ljust(width) + rest).rstrip())
    return lines


def _two_columns(pairs: list[tuple[str, str]]) -> list[list[str]]:
    half = (len(pairs) + 1) // 2
    return [[*a, *b] for a, b in zip(pairs[:half], [*pairs[half:], ("", "")], strict=False)]


def _as_text(
    title: str, pairs: list[tuple[str, str]], grids: list[list[list[str]]], notes: Sequence[str]
) -> str:
    facts = _align([[a, b, "  " + c, d] for a, b, c, d in _two_columns(pairs)], range(4))
    lines = [title, "=" * len(title), *facts]
    for grid in grids:
        head, *body = _table_lines(grid)
        lines += ["", head, "-" * len(head), *body]
    wrapped = [textwrap.fill(_printable(note), _WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join(lines + [""] * bool(notes) + wrapped).replace(NBSP, " ")


def _escape(text: str) -> str:
    # The span keeps a notebook from reading the text between two dollar signs as mathematics.
    return html.escape(text.replace(NBSP, " ")).replace("$", "<span>$</span>")


def _as_html(
    title: str, pairs: list[tuple[str, str]], grids: list[list[list[str]]], notes: Sequence[str]
) -> str:
    def row(cells: Sequence[str], heads: Sequence[int]) -> str:
        head, plain = '<th style="text-align:left">{}</th>', '<td style="text-align:right">{}</td>'
        tags = ((head if j in heads else plain).format(_escape(c)) for j, c in enumerate(cells))
        return f"<tr>{''.join(tags)}</tr>"

    out = [f"<h4>{_escape(title)}</h4>{_TABLE}", *(row(r, (0, 2)) for r in _two_columns(pairs))]
    for head, *body in grids:
        names = "".join(f'<th style="text-align:right">{_escape(name)}</th>' for name in head)
        out += [f"</table>{_TABLE}<tr>{names}</tr>", *(row(cells, (0,)) for cells in body)]
    out += ["</table>", *(f"<p>{_escape(note)}</p>" for note in notes)]
    return f"<div>{''.join(out)}</div>"
