"""Pictures of tariffs, fits and reserves. They need matplotlib: ``pip install 'skglz[plot]'``.

Each function draws on ``ax``, or on a new figure, and returns the axes.

To read the code, start at `_canvas`, which all plots share. A public ``plot_`` function reads its
arguments and computes a table. A ``draw_`` function draws such a table, and also serves the report.
"""

from skglz.plots._diagnostics import plot_power_profile, plot_pp, plot_residuals
from skglz.plots._experience import (
    plot_actual_vs_expected,
    plot_lift,
    plot_lorenz,
    plot_one_way,
    plot_term_experience,
)
from skglz.plots._maps import plot_surface
from skglz.plots._relativities import plot_relativities
from skglz.plots._reserves import plot_backtest, plot_reserve_distribution, plot_triangle_residuals
from skglz.plots._rivals import plot_dislocation, plot_double_lift

__all__ = [
    "plot_actual_vs_expected",
    "plot_backtest",
    "plot_dislocation",
    "plot_double_lift",
    "plot_lift",
    "plot_lorenz",
    "plot_one_way",
    "plot_power_profile",
    "plot_pp",
    "plot_relativities",
    "plot_reserve_distribution",
    "plot_residuals",
    "plot_surface",
    "plot_term_experience",
    "plot_triangle_residuals",
]
