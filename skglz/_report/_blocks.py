"""What a report is made of: sections of notes, tables of formatted numbers, and charts."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from skglz._typing import Vector

_COLOURS = ["#1f5a96", "#e07b1a", "#2e8b57", "#c0392b", "#7d5ba6"]
_COLOURS += ["#8c564b", "#d36aa8", "#666666", "#a3a323", "#17a2b8"]
_STYLE = {
    "svg.fonttype": "none",  # text stays text, for the browser to draw and the reader to search
    "font.size": 7.5,
    "font.sans-serif": ["DejaVu Sans"],
    "lines.linewidth": 1.2,
    "axes.linewidth": 0.6,
    "axes.edgecolor": "0.45",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={_COLOURS})",
}
#: Marks or paths with more points than this become pixels, which keeps the file small.
_MOST_POINTS = 1_500
Format: TypeAlias = Callable[[Vector], list[str]]


def formatted(values: Vector, spec: str) -> list[str]:
    """Numbers as text, with a dash for NaN."""
    return [
        "–" if np.isnan(x) else format(x, spec).replace("-", "−").replace("inf", "∞")
        for x in np.asarray(values, dtype=float)
    ]


def significant(values: Vector, digits: int = 4) -> list[str]:
    """A column with so many digits in its typical number, and the same decimals throughout."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes == sizes.round()).all() and sizes.max(initial=0) < 1e15:
        return formatted(values, ",.0f")
    order = int(np.floor(np.log10(np.median(sizes))))
    return formatted(values, f",.{max(digits - 1 - order, 0)}f" if -7 < order < 15 else ".3e")


amounts: Format = partial(significant, digits=3)
ratios: Format = partial(formatted, spec=",.3f")
shares: Format = partial(formatted, spec=".1%")


def changes(values: Vector) -> list[str]:
    return [text.replace("+0.0%", "0.0%") for text in formatted(values, "+z,.1%")]


@dataclass(frozen=True)
class Note:
    kind: ClassVar[str] = "note"

    text: str
    is_alert: bool = False


@dataclass(frozen=True)
class TextTable:
    """Cells of text. The first ``n_labels`` columns are words, and the others numbers."""

    kind: ClassVar[str] = "grid"

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    n_labels: int = 1

    def in_columns(self, n: int) -> list[TextTable]:
        """The rows in so many grids, to stand side by side."""
        size = -(-len(self.rows) // n)
        return [replace(self, rows=self.rows[i : i + size]) for i in range(0, len(self.rows), size)]

    @classmethod
    def of(
        cls, table: pd.DataFrame, columns: Mapping[str, tuple[str, Format]], caption: str = ""
    ) -> TextTable:
        """Some columns of a data frame, each with its heading and format."""
        cells = [list(map(str, table.index)), *(x(table[name]) for name, (_, x) in columns.items())]
        head = [str(table.index.name), *(heading for heading, _ in columns.values())]
        return cls(head, list(zip(*cells, strict=True)), caption)


@dataclass(frozen=True)
class Chart:
    """``svg`` is markup, in which all text is escaped."""

    kind: ClassVar[str] = "chart"

    svg: str
    caption: str

    @classmethod
    def of(cls, caption: str, draw: Callable[..., object], *args: Any, wide: bool = False) -> Chart:
        """What ``draw(ax, *args)`` draws, whatever style and backend the user has set."""
        # The salt keeps one chart's identifiers apart from another's, and the same in every run.
        own = _STYLE | {"svg.hashsalt": ascii(caption)}
        with style.context(["default", own]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not supp")
            warnings.filterwarnings("ignore", "constrained_layout not applied")
            figure = Figure((8.2, 2.4) if wide else (4.0, 2.6), layout="constrained")
            draw(figure.subplots(), *args)
            for ax in figure.axes:
                _lighten(ax)
            figure.savefig(file := io.BytesIO(), format="svg", dpi=170)
        return cls(_inline(file.getvalue()), caption)


def _lighten(ax: Axes) -> None:
    for line in ax.lines:
        line.set_markersize(0.7 * line.get_markersize())
        line.set_rasterized(line.get_marker() == "o" and np.size(line.get_xdata()) > 300)
    for group in ax.collections:
        paths = group.get_paths()
        size = sum(5 + np.size(x.vertices) // 2 for x in paths) + 5 * np.size(group.get_offsets())
        group.set_rasterized(group.get_rasterized() or size > _MOST_POINTS)


def _inline(document: bytes) -> str:
    """An SVG file as an element of a page: without its size, metadata and unused identifiers."""
    root = ElementTree.fromstring(document)
    used = set()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: x for name, x in element.attrib.items()}
        used |= {found for x in element.attrib.values() for found in re.findall(r"#(\w+)", x)}
        element.tail = None
        if element.tag not in ("text", "tspan"):
            element.text = None
        if "d" in element.attrib:  # a hundredth of a point is fine enough
            path = re.sub(r"(\.\d\d)\d+", r"\1", element.attrib["d"])
            element.set("d", " ".join(path.split()))
    for element in list(root.iter()):
        if element.get("id") not in used:
            element.attrib.pop("id", None)
        element[:] = [x for x in element if x.tag not in ("metadata", "style")]
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img"}
    return ElementTree.tostring(root, encoding="unicode")


Block: TypeAlias = Note | TextTable | Chart


@dataclass
class Section:
    """Rows of blocks that stand side by side, and then any ``parts``."""

    title: str
    rows: list[list[Block]] = field(default_factory=list)
    parts: list[Section] = field(default_factory=list)

    def add(self, *blocks: Block) -> None:
        self.rows.append(list(blocks))

    def draw(self, *charts: tuple[Any, ...]) -> None:
        """Add charts in pairs, each from the arguments of `Chart.of`. An odd last one is wide."""
        for i in range(0, len(charts), 2):
            pair = charts[i : i + 2]
            self.add(*(Chart.of(*chart, wide=len(pair) == 1) for chart in pair))

    def add_facts(self, facts: Mapping[str, str]) -> None:
        """Add names with their values, in two columns."""
        self.add(*TextTable([], list(facts.items())).in_columns(2))
