"""How large a tariff's tables would be, before any is computed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from skglz._evaluation import unwrap
from skglz._typing import Table, Vector
from skglz.pricing._axes import Axis, axis_key
from skglz.pricing._tariff import _axes, _parts, _sides, weighted_rows


def term_axes(
    model: Any, X: Table, predictor: str, sample_weight: Vector, exposure: Vector
) -> Iterator[tuple[str, list[Axis]]]:
    """Each term's name, with the axes of its table."""
    model, X = unwrap(model, X)
    parts = _parts(model, predictor)[0]
    axes = _axes(parts, weighted_rows(model, X, sample_weight, exposure)[0])[0]
    for part in parts:
        for encoder in part.layout.encoders:
            yield encoder.label, [axes[axis_key(side)] for side in _sides(encoder)]
