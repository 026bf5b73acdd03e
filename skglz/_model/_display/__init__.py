"""A fitted model's summary, as text and as HTML.

Start at `summary`, which gathers the facts and tables that `render` lays out.
"""
