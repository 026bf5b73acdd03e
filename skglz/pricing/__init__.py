"""From policy and claims tables to a tariff that can be reviewed and deployed."""

from skglz.pricing._claims import aggregate_claims, unmatched_claims
from skglz.pricing._credibility import credibility_table
from skglz.pricing._experience import actual_vs_expected, lift_table, one_way
from skglz.pricing._export import export_rating_tables
from skglz.pricing._layers import layer_factors
from skglz.pricing._rating.tariff import Tariff
from skglz.pricing._rating_table import rating_table
from skglz.pricing._report import report
from skglz.pricing._rivals import dislocation, double_lift_table
from skglz.pricing._term_exhibits import rating_grid, term_experience

__all__ = [
    "Tariff",
    "actual_vs_expected",
    "aggregate_claims",
    "credibility_table",
    "dislocation",
    "double_lift_table",
    "export_rating_tables",
    "layer_factors",
    "lift_table",
    "one_way",
    "rating_grid",
    "rating_table",
    "report",
    "term_experience",
    "unmatched_claims",
]
