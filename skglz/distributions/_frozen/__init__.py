"""Distributions with one law for each row, as `predict_distribution` returns them.

Start at `predictive`.
"""
