"""From policy and claims tables to a tariff that can be reviewed and deployed.

To read the code, start at `_tables` for estimates, `_exhibits` for checks, or `_tariff`.
"""

from skglz.pricing._claims import aggregate_claims, unmatched_claims
from skglz.pricing._exhibits.comparison import dislocation, double_lift_table
from skglz.pricing._exhibits.experience import actual_vs_expected, lift_table, one_way
from skglz.pricing._exhibits.report import report
from skglz.pricing._exhibits.term_exhibits import rating_grid, term_experience
from skglz.pricing._tables.credibility import credibility_table
from skglz.pricing._tables.export import export_rating_tables
from skglz.pricing._tables.layer_factors import layer_factors
from skglz.pricing._tables.rating_table import rating_table
from skglz.pricing._tariff.tariff import Tariff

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
