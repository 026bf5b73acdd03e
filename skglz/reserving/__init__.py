"""Run-off triangles: reading them, laying them out, and splitting them for cross-validation."""

from skglz.reserving._cells import future_cells, to_cells, to_triangle
from skglz.reserving._development import development_design
from skglz.reserving._split import DiagonalSplit

__all__ = [
    "DiagonalSplit",
    "development_design",
    "future_cells",
    "to_cells",
    "to_triangle",
]
