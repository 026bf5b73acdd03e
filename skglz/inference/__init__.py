"""Tests, profiles and comparisons of fitted models.

To read the code, start at `_wald`. The tests themselves are computed in `skglz._model`.
"""

from skglz.inference._aggregation import AggregationEfficiency, aggregation_efficiency
from skglz.inference._cells import cell_dispersions
from skglz.inference._comparison import compare_models, likelihood_ratio_test
from skglz.inference._diagnostics import heteroscedasticity_test, outlier_test
from skglz.inference._drop import drop1
from skglz.inference._power import PowerProfile, profile_power
from skglz.inference._screen import screen_interactions
from skglz.inference._wald import TestResult, wald_test

__all__ = [
    "AggregationEfficiency",
    "PowerProfile",
    "TestResult",
    "aggregation_efficiency",
    "cell_dispersions",
    "compare_models",
    "drop1",
    "heteroscedasticity_test",
    "likelihood_ratio_test",
    "outlier_test",
    "profile_power",
    "screen_interactions",
    "wald_test",
]
