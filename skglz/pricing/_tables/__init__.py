"""A fitted model's estimates as tables: relativities, credibility, and factors for layers.

Start at `effect_table`, the type that all readers of a term's table share. `contrasts` makes those
tables, and `rating_table` and `export` hand them to the user.
"""
