"""A fitted model's estimates as tables: relativities, credibility, and factors for layers.

Start at `rating_table`. The relativities come from `contrasts`.
"""
