"""The fit of a triangle, and the warnings about it.

Start at `fit`.
"""
