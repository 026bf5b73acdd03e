"""What a report is made of: sections, which hold *blocks*. A block is a note, a table or a chart.

The template report.html.jinja reads these classes' fields, and tells blocks apart by ``kind``.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

import pandas as pd

from skglz._report._formats import Columns
from skglz._report._svg import Drawing, draw_as_svg


@dataclass(frozen=True)
class Note:
    """A paragraph of text. An alert is highlighted."""

    kind: ClassVar[str] = "note"

    text: str
    is_alert: bool = False


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text. The first ``n_labels`` columns are words, the rest numbers."""

    kind: ClassVar[str] = "grid"

    #: The headings of the columns. A table without any has no row of headings.
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    n_labels: int = 1

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Columns, caption: str = "") -> TextTable:
        """Format the index and some columns of a data frame."""
        head = [str(table.index.name)]
        cells_by_column = [list(map(str, table.index))]
        for name, (heading, format_column) in columns.items():
            head.append(heading)
            cells_by_column.append(format_column(table[name]))
        return cls(head, list(zip(*cells_by_column, strict=True)), caption)

    def split(self, n_tables: int) -> list[TextTable]:
        """Split the rows among at most ``n_tables`` tables, which can stand side by side."""
        n_rows_each = math.ceil(len(self.rows) / n_tables)
        starts = range(0, len(self.rows), n_rows_each)
        return [replace(self, rows=self.rows[start : start + n_rows_each]) for start in starts]


@dataclass(frozen=True)
class Chart:
    """A picture with a caption."""

    kind: ClassVar[str] = "chart"

    #: Markup, in which all text is already escaped.
    svg: str
    caption: str


Block: TypeAlias = Note | TextTable | Chart


@dataclass
class Section:
    """A title, rows of blocks that stand side by side, and then any subsections in ``parts``."""

    title: str
    rows: list[list[Block]] = field(default_factory=list)
    parts: list[Section] = field(default_factory=list)

    def add(self, *blocks: Block) -> None:
        """Add one row, in which these blocks stand side by side."""
        self.rows.append(list(blocks))

    def add_charts(self, drawings: Mapping[str, Drawing]) -> None:
        """Add charts, given by their captions, two to a row. An odd last one fills its row."""
        captions = list(drawings)
        for start in range(0, len(captions), 2):
            in_row = captions[start : start + 2]
            wide = len(in_row) == 1
            charts = [
                Chart(draw_as_svg(drawings[caption], caption, wide), caption) for caption in in_row
            ]
            self.add(*charts)

    def add_facts(self, facts: Mapping[str, str]) -> None:
        """Add names with their values, in two columns."""
        self.add(*TextTable([], list(facts.items())).split(2))
