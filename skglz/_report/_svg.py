"""Drawing a chart as compact SVG markup that can stand inside the report's page."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable
from typing import TypeAlias
from xml.etree import ElementTree

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: A function that draws a chart on the axes that it is given.
Drawing: TypeAlias = Callable[[Axes], object]

#: The colours that matplotlib calls "C0" to "C9", in shades that suit the page.
_COLOURS = [
    "#1f5a96",
    "#e07b1a",
    "#2e8b57",
    "#c0392b",
    "#7d5ba6",
    "#8c564b",
    "#d36aa8",
    "#666666",
    "#a3a323",
    "#17a2b8",
]
#: The settings of matplotlib for all charts, which are smaller than its usual figures.
_STYLE = {
    "svg.fonttype": "none",  # Text stays text, for the browser to draw and the reader to search.
    "font.size": 7.5,
    "font.sans-serif": ["DejaVu Sans"],
    "lines.linewidth": 1.2,
    "axes.linewidth": 0.6,
    "axes.edgecolor": "0.45",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={_COLOURS})",
}
#: The width and height in inches of a chart that fills the page's width.
_WIDE_SIZE = (8.2, 2.4)
#: The width and height in inches of a chart that stands beside another.
_NARROW_SIZE = (4.0, 2.6)
#: Markers are scaled by this, to suit the small charts.
_MARKER_SCALE = 0.7
#: A line with more dots than this becomes pixels, which keeps the file small.
_MAX_VECTOR_DOTS = 300
#: A collection of shapes becomes pixels if it takes more room in the file than this many points.
_MAX_VECTOR_POINTS = 1_500
#: In that count, each separate shape or offset is taken for this many points.
_POINTS_PER_ELEMENT = 5
#: The resolution of whatever becomes pixels, in dots per inch.
_PIXEL_DPI = 170


def draw_as_svg(draw: Drawing, caption: str, wide: bool) -> str:
    """Run a drawing and return it as an ``svg`` element, whatever style the user has set."""
    # The salt keeps one chart's identifiers apart from another's, and the same in every run.
    settings = _STYLE | {"svg.hashsalt": ascii(caption)}
    file = io.BytesIO()
    with style.context(["default", settings]), warnings.catch_warnings():
        # The browser draws the text, so it does not matter which characters matplotlib's font has.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not supp")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure = Figure(_WIDE_SIZE if wide else _NARROW_SIZE, layout="constrained")
        draw(figure.subplots())
        for ax in figure.axes:
            _shrink_markers(ax)
            _rasterize_large_artists(ax)
        figure.savefig(file, format="svg", dpi=_PIXEL_DPI)
    return _as_inline_element(file.getvalue())


def _shrink_markers(ax: Axes) -> None:
    for line in ax.lines:
        line.set_markersize(_MARKER_SCALE * line.get_markersize())


def _rasterize_large_artists(ax: Axes) -> None:
    """Have the lines and collections that would make a large SVG file saved as pixels."""
    for line in ax.lines:
        has_dots = line.get_marker() == "o"
        line.set_rasterized(has_dots and np.size(line.get_xdata()) > _MAX_VECTOR_DOTS)

    for collection in ax.collections:
        paths = collection.get_paths()
        n_vertices = sum(np.size(path.vertices) // 2 for path in paths)
        n_elements = len(paths) + np.size(collection.get_offsets())
        if n_vertices + _POINTS_PER_ELEMENT * n_elements > _MAX_VECTOR_POINTS:
            collection.set_rasterized(True)


def _as_inline_element(document: bytes) -> str:
    """Turn an SVG file into an element of a page, without its size, metadata and unused ids."""
    root = ElementTree.fromstring(document)
    referenced_ids = set()
    for element in root.iter():
        _drop_namespaces(element)
        for value in element.attrib.values():
            referenced_ids.update(re.findall(r"#(\w+)", value))
        _drop_needless_characters(element)

    for element in list(root.iter()):
        if element.get("id") not in referenced_ids:
            element.attrib.pop("id", None)
        element[:] = [child for child in element if child.tag not in ("metadata", "style")]
    # Without a width and a height, the chart takes its size from the page.
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img"}
    return ElementTree.tostring(root, encoding="unicode")


def _drop_namespaces(element: ElementTree.Element) -> None:
    """Take the "{namespace}" off an element's tag and attributes, since HTML needs none."""
    element.tag = element.tag.rpartition("}")[2]
    element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _drop_needless_characters(element: ElementTree.Element) -> None:
    """Remove the white space around an element, and cut a path's coordinates to two decimals."""
    element.tail = None
    if element.tag not in ("text", "tspan"):
        element.text = None
    if "d" in element.attrib:  # A hundredth of a point is fine enough.
        path = re.sub(r"(\.\d\d)\d+", r"\1", element.attrib["d"])
        element.set("d", " ".join(path.split()))
