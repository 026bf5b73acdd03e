"""What a term learns from a column: its levels, bands, knots and scale, and how values match them.

Start at `learning`, which says how a term asks questions of data that may be in partitions.
"""
