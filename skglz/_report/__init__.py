"""The report of `skglz.pricing.report`. It is made of tables and plots, so it stands above both.

Start at `_page`.
"""
