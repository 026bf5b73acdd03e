"""From policy and claims tables to a tariff that can be reviewed and deployed."""

from skglz.pricing._claims import aggregate_claims, unmatched_claims

__all__ = ["aggregate_claims", "unmatched_claims"]
